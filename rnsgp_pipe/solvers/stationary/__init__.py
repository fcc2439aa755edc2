"""The stationary baselines: the exact GP and its FIC and DTC approximations, learnt by maximum likelihood."""

"""The stationary baselines: the exact GP and its FIC and DTC approximations, learnt by maximum likelihood."""

from rnsgp_pipe.solvers.stationary import exact, sparse  # noqa: F401  (they register their methods)
from rnsgp_pipe.solvers.stationary.learning import learn_series

__all__ = ["learn_series"]

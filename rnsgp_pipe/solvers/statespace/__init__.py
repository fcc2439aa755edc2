"""The state-space model: the fast solver on the vector kernels, the general one, and long series in windows."""

"""The state-space model: one interface, and its backends on the vector kernels, for sums, and in general."""

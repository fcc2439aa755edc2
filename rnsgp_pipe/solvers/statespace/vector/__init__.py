"""The paper's model on the vector kernels."""

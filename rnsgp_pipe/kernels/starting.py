"""Start Numba ahead of need. Its first call takes about a second, even if the function comes from the cache."""

from rnsgp_pipe.kernels.compiler import scalar_kernel


@scalar_kernel
def start_numba() -> int:
    return 0

"""Keep the linear algebra libraries to one thread while small matrices are solved.

Their own threads only fight with the pipeline's for the cores, which costs many times the work itself. They also change
the order of sums, so that results would differ in their last digits between a laptop's threads and a cluster's workers.
"""

from functools import cache

from threadpoolctl import ThreadpoolController

from rnsgp_pipe.kernels.shared_setting import SharedSetting


@cache
def _controller() -> ThreadpoolController:
    # SciPy brings a library of its own, which must be loaded before it can be found.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


one_blas_thread = SharedSetting(lambda: _controller().limit(limits=1, user_api="blas")).held

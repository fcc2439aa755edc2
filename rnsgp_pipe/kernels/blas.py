"""Keep the linear algebra libraries to one thread while small matrices are solved.

Their own threads only fight with the pipeline's for the cores, which costs many times the work itself. They also change
the order of sums, so that results would differ in their last digits between a laptop's threads and a cluster's workers.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    # SciPy brings a library of its own, which must be loaded before it can be found.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


class _SharedLimit:
    """The limit holds for the whole process, so the first thread to enter sets it, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


one_blas_thread = _SharedLimit().held

"""Settings for a whole process, and so only for those that are ours: the `rnsgp` command and its local workers."""

import atexit
import ctypes
import gc
import logging
import signal
import sys
from contextlib import suppress

# The garbage collector's threshold. It is high because the libraries' imports create a million objects that live for
# ever, and tasks create almost no reference cycles.
_NEW_OBJECTS_PER_COLLECTION = 100_000
# The thread switch interval: how long a thread that returns from NumPy may wait for the GIL. Python's default of 5 ms
# is longer than most such calls.
_SWITCH_SECONDS = 2e-4

# The numbers of the options of glibc's `mallopt`, from <malloc.h>.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
# Left alone, glibc returns each block's arrays to the system, only to fault them in again for the next.
_MALLOC_OPTIONS = {
    _M_TRIM_THRESHOLD: 2**28,  # Keep up to 256 MiB of freed memory.
    _M_MMAP_THRESHOLD: 2**25,  # Take arrays of under 32 MiB from that memory.
    _M_ARENA_MAX: 1,  # Let all threads share it.
}


def dedicate() -> None:
    """Tune this process's garbage collector, thread switching, logging and allocator for long numerical work."""
    gc.set_threshold(_NEW_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    sys.setswitchinterval(_SWITCH_SECONDS)
    # Dask logs a traceback, as mere information, when a connection closes while it has a message to send.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    with suppress(OSError, AttributeError):
        if sys.platform == "linux":
            for option, value in _MALLOC_OPTIONS.items():
                ctypes.CDLL(None).mallopt(option, value)


def dedicate_worker() -> None:
    """Tune a worker process that a run has started. It ignores Ctrl-C, since the run stops its own workers."""
    # The command imports this module too, and `--help` must not wait for numcodecs.
    from numcodecs import blosc

    # Only the main thread may set a signal's handler.
    with suppress(ValueError):
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    dedicate()
    # Stop Blosc from creating its inter-process lock. The lock is needed only for Blosc's own threads, and would be
    # reported as leaked when this process is killed.
    blosc._MUTEX_IS_INIT = True

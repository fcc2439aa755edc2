"""Settings for a whole process, and so only for those that are ours: the `rnsgp` command and its local workers."""

import atexit
import ctypes
import gc
import logging
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_SWITCH_SECONDS = 2e-4


def dedicate() -> None:
    # The libraries' imports make a million objects that live for ever, and tasks make next to no cycles.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # After each call into NumPy, a thread waits this long for one that runs Python. The default outlasts most calls.
    sys.setswitchinterval(_SWITCH_SECONDS)
    # Dask logs a traceback, as mere information, when a connection closes while it has a message to send.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    # Left alone, glibc returns each block's arrays to the system, only to fault them in again for the next.
    with suppress(OSError, AttributeError):
        if sys.platform == "linux":
            for option, value in ((_TRIM_THRESHOLD, 2**28), (_MMAP_THRESHOLD, 2**25), (_ARENA_MAX, 1)):
                ctypes.CDLL(None).mallopt(option, value)

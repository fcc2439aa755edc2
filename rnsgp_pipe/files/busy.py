"""Wait for a file that another program holds for a moment.

Windows refuses to replace or delete a file while a reader, a virus scanner or a search indexer has it open, and to open
one that is being replaced. A Windows share does the same to any client, so the wait applies on every system.
"""

import errno
from collections.abc import Callable
from time import sleep
from typing import TypeVar

Result = TypeVar("Result")

# Most holds last milliseconds. The pauses add up to 2.5 s, which is all that a lasting refusal costs.
_PAUSES_SECONDS = (0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.28)


def is_busy(error: BaseException) -> bool:
    """Whether waiting may help. Windows reports a file in use as it does a lack of rights."""
    return isinstance(error, PermissionError) or getattr(error, "errno", None) == errno.EBUSY


def when_free(operation: Callable[[], Result]) -> Result:
    """Carry out an operation that is safe to repeat, and try again while its file is busy."""
    for pause in _PAUSES_SECONDS:
        try:
            return operation()
        except OSError as error:
            if not is_busy(error):
                raise
        sleep(pause)
    return operation()

"""Stop in good order when told to, so that no worker, batch job or lock is left behind."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

# Ctrl-C, a batch system's request to stop, and a lost terminal. Windows has Ctrl-Break in place of the last.
_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


@contextmanager
def interrupted_once() -> Iterator[None]:
    """Make the first stopping signal act like Ctrl-C, and ignore later ones so that the clean-up can finish.

    If the program has its own handler for the signal, that handler is called instead. A signal that is already ignored,
    as under `nohup`, stays ignored.
    """
    earlier = {number: signal.getsignal(number) for number in _STOPPING}
    is_stopping = False

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal is_stopping
        if not is_stopping:
            is_stopping = True
            handler = earlier[number]
            if not callable(handler):
                raise KeyboardInterrupt
            handler(number, frame)
            # The program's handler has returned without raising, so the run goes on.
            is_stopping = False

    with _handled_by(stop):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignore the stopping signals, during a short piece of clearing up that must not be left half done."""
    with _handled_by(lambda number, frame: None):
        yield


@contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Give the stopping signals to `handler` for a while, except those that are ignored or handled outside Python."""
    earlier: dict[int, Any] = {}
    try:
        # Only the main thread receives signals.
        if threading.current_thread() is threading.main_thread():
            for number in _STOPPING:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    earlier[number] = signal.signal(number, handler)
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)

"""What the terminal shows: progress and notices on standard error."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console

Report = Callable[..., None]

# Progress is a line this often in a log, and on a terminal a bar that is redrawn this many times a second.
_LINE_SECONDS = 10.0
_REDRAWS_A_SECOND = 4


def plain(text: str, lines: bool = False) -> str:
    """Users' text with its control characters spelled out, so that it cannot steer the terminal.

    With `lines`, line breaks and tabs stay as they are.
    """
    kept = "\n\t" if lines else ""
    return "".join(char if char.isprintable() or char in kept else _spelled_out(char) for char in text)


def _spelled_out(char: str) -> str:
    return char.encode("unicode_escape").decode()


class _Notices(logging.Handler):
    """Shows each message once, however many workers send it."""

    def __init__(self) -> None:
        super().__init__()
        self._shown = set[str]()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._shown:
            self._shown.add(message)
            print(plain(message), file=sys.stderr, flush=True)


@contextmanager
def notices(level: int) -> Iterator[None]:
    """Show the package's log from `level` up on standard error."""
    logger = logging.getLogger("rnsgp_pipe")
    handler = _Notices()
    previous_level = logger.level
    logger.addHandler(handler)
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.setLevel(previous_level)
        logger.removeHandler(handler)


@contextmanager
def progress(what: str, *, quiet: bool = False, delay: float = 2.0) -> Iterator[Report]:
    """Show on standard error how far a slow command has come: a bar on a terminal, and otherwise a line now and then.

    Yields `report(done, total)`, which any thread may call, and whose third argument may replace the words `what`.
    No line is printed in the first `delay` seconds, so that a quick command leaves nothing in a log.
    """
    console = Console(stderr=True)
    if quiet:
        yield lambda done, total, words=what: None
    elif console.is_interactive:
        from rich import progress as bars

        text = bars.TextColumn("{task.description}", markup=False)
        columns = (bars.BarColumn(), bars.TaskProgressColumn(), text, bars.TimeElapsedColumn())
        with bars.Progress(*columns, console=console, transient=True, refresh_per_second=_REDRAWS_A_SECOND) as bar:
            task = bar.add_task(plain(what), total=None)

            def move_bar(done: float, total: float, words: str = what) -> None:
                bar.update(task, total=total, completed=done, description=plain(words))

            yield move_bar
    else:
        yield _lines(what, delay)


def _lines(what: str, delay: float) -> Report:
    """Progress for a log: a line after `delay` seconds and then now and again, and a last one if there were any."""
    last_line = ""
    next_due = time.monotonic() + delay

    def report(done: float, total: float, words: str = what) -> None:
        nonlocal last_line, next_due
        line = f"{done / (total or 1):4.0%}  {plain(words)}"
        is_closing_line = last_line and done >= total
        if line != last_line and (time.monotonic() >= next_due or is_closing_line):
            print(line, file=sys.stderr, flush=True)
            last_line = line
            next_due = time.monotonic() + _LINE_SECONDS

    return report

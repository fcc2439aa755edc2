"""Where tasks run: what the scheduler needs from an executor, and the executor that uses this process's threads.

A task is the name of a step of the run, with some units for it. A unit is one piece of that step's work, such as a
block of one recording.
"""

import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, Protocol

from rnsgp_pipe.pipeline import tasks

Deliver = Callable[[Any], None]


class Lost:
    """The result of a task whose workers died."""


class Executor(Protocol):
    """Whatever runs a scheduler's tasks. A task is the name of a step, and some units of work for it."""

    def threads(self) -> int:
        """Return how many tasks can run at once at present."""

    def most_tasks(self) -> int:
        """Return the largest number of tasks that should be submitted and unfinished at one time."""

    def submit(self, stage: str, units: Sequence[Any], deliver: Deliver) -> None:
        """Start a task, which runs the step named `stage` on `units`.

        `deliver` is later called, from any thread, with the result of `tasks.perform`, a `Lost`, or an exception.
        """

    def check(self) -> None:
        """Raise if no submitted task can ever finish."""


class Threads:
    """An executor on threads of this process.

    The kernels release the GIL, so threads use every core with no start-up cost and no socket. They are daemons,
    unlike those of the standard pools, so that an interrupted program does not wait for them.
    """

    def __init__(self, count: int) -> None:
        self._waiting: SimpleQueue[tuple[str, Sequence[Any], Deliver] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        for _ in range(count):
            self._add_thread(self._serve)

    def threads(self) -> int:
        return len(self._threads)

    def most_tasks(self) -> int:
        return len(self._threads)

    def submit(self, stage: str, units: Sequence[Any], deliver: Deliver) -> None:
        self._waiting.put((stage, units, deliver))

    def check(self) -> None:
        pass

    def close(self) -> None:
        """Tell each thread to end once the tasks that are waiting have been taken."""
        for _ in self._threads:
            self._waiting.put(None)

    def _add_thread(self, serve: Callable[[], None]) -> None:
        thread = threading.Thread(target=serve, name="rnsgp", daemon=True)
        self._threads.append(thread)
        thread.start()

    def _serve(self) -> None:
        """Run tasks from the queue, until a None comes."""
        while (task := self._waiting.get()) is not None:
            stage, units, deliver = task
            try:
                deliver(tasks.perform(tasks.own_version(), stage, units))
            except BaseException as error:
                deliver(error)

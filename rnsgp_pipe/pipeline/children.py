"""An executor for many short recordings: one thread of this process, and a child process on each further core.

Short recordings spend most of their time in Python, where threads must take turns. Dask's workers would do too, but
they take as long to start and stop as a hundred such recordings take. Here work begins at once, each child joins in
when it has loaded, and no socket is opened.

A task is the name of a step of the run, with some units for it. A unit is one piece of that step's work, such as a
block of one recording.
"""

import logging
import multiprocessing
import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cloudpickle

from rnsgp_pipe.errors import RnsgpError
from rnsgp_pipe.pipeline import process, tasks
from rnsgp_pipe.pipeline.executors import Lost, Threads

# Each child has one core, so its libraries need not start a thread for every core of the machine.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_logger = logging.getLogger(__name__)


class ThreadAndChildren(Threads):
    """An executor on `cores` cores: one thread here, and a child process for each of the others.

    It is only for a process of our own, since each child imports the main script again and inherits the environment.
    """

    def __init__(self, cores: int) -> None:
        super().__init__(1)
        for name in _THREAD_LIMITS:
            os.environ.setdefault(name, "1")
        self._children: list[_Child] = []
        self._is_closed = False
        self._starting = threading.Lock()
        for _ in range(cores - 1):
            self._add_thread(self._feed_children)

    def close(self) -> None:
        """Kill the child processes without waiting for their tasks, since all finished work is already in the store."""
        super().close()
        with self._starting:
            self._is_closed = True
        for child in self._children:
            child.kill()

    def _feed_children(self) -> None:
        """Pass tasks from the queue to one child process, and replace the child whenever it dies."""
        child = self._new_child()
        while child is not None and (task := self._waiting.get()) is not None:
            stage, units, deliver = task
            try:
                outcome = child.perform(stage, units)
            except BaseException as error:
                outcome = error
            deliver(outcome)
            if isinstance(outcome, Lost):
                child.kill()
                child = self._new_child()

    def _new_child(self) -> "_Child | None":
        """Start a child process and wait until it is ready. Return None if that fails or the executor is closed."""
        try:
            with self._starting:
                if self._is_closed:
                    return None
                child = _Child()
                self._children.append(child)
            child.wait_until_ready()
        except (EOFError, OSError):
            if not self._is_closed:
                _logger.info("a worker process could not be started, so the run goes on with fewer cores")
            return None
        return child


class _Child:
    """The parent's end of one child process."""

    def __init__(self) -> None:
        # A fork would copy the locks that this process's other threads hold.
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve_parent, args=(far_end,), name="rnsgp", daemon=True)
        with far_end:
            self._process.start()

    def wait_until_ready(self) -> None:
        """Wait for the empty message that the child sends once it has loaded the solver."""
        self._pipe.recv_bytes()

    def perform(self, stage: str, units: Sequence[Any]) -> Any:
        """Run a task in the child and return the result of `tasks.perform`, or `Lost` if the child dies."""
        task = cloudpickle.dumps((tasks.own_version(), stage, units))
        try:
            self._pipe.send_bytes(task)
            answer = self._pipe.recv_bytes()
        except (EOFError, OSError):
            return Lost()
        return cloudpickle.loads(answer)

    def kill(self) -> None:
        self._process.kill()
        self._process.join()


def _serve_parent(pipe: Any) -> None:
    """Run a child's main loop, answering tasks from the pipe."""
    process.dedicate_worker()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    tasks.start_solver()
    with suppress(EOFError, OSError):
        pipe.send_bytes(b"")
        while True:
            pipe.send_bytes(_answer(pipe.recv_bytes()))


def _answer(task: bytes) -> bytes:
    """Run a pickled task in the child, and return its pickled outcome."""
    try:
        return cloudpickle.dumps(tasks.perform(*cloudpickle.loads(task)))
    except Exception as error:
        # Only the type is named, as the text may hold credentials.
        message = f"a worker process could not run a task ({type(error).__name__}); try again with --threads 1"
        return cloudpickle.dumps(RnsgpError(message))


def _exit_with_parent() -> None:
    """Exit this child process when its parent ends, so that an orphan cannot go on writing to the store."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)

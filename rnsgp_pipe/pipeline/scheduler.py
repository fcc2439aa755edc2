"""Feed the units of all jobs to an executor, a bounded amount at a time, and publish what they finish.

A job is one recording to be done. It goes through steps, each cut into units such as one block of samples, and a task
is some units of one step. A marker is a file in the job's work folder which shows that a unit is done.

Later steps go first, so few recordings are in progress at once, whatever the size of the cohort.
"""

import math
import queue
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.pipeline.executors import Executor, Lost
from rnsgp_pipe.pipeline.plan import Planner
from rnsgp_pipe.pipeline.stages.recording import BLOCK_VALUES
from rnsgp_pipe.pipeline.tables import LongTable
from rnsgp_pipe.pipeline.tasks import (
    INGEST,
    SHORT,
    STEPS,
    TIDY,
    Failure,
    Published,
    RunStep,
    reason_for,
    share_done,
    step_after,
)
from rnsgp_pipe.pipeline.work import Ingested, Job, Unit, retire
from rnsgp_pipe.store.nodes import Node
from rnsgp_pipe.store.summary import EARLIER_RESULT, FAILED
from rnsgp_pipe.store.writer import Store

# A task takes units until it has about a block's worth of values, or this many.
MOST_UNITS = 24
# A recording fails once its worker has died this often with one unit. An expiring batch job and a recording that
# crashes its worker look the same, so once is not enough.
MOST_LOSSES = 3
# Workers publish recordings. The summary is rewritten whole, so that is spaced to take at most this share of the time.
PUBLISHING_SHARE = 0.03
# The shortest time between two rewritings of the summary.
PUBLISHING_SECONDS = 1.0

# How often progress is reported, and a silent executor is checked.
_TICK_SECONDS = 0.2


Report = Callable[[float, float, str], None]
"""Takes the recordings that are done, with the finished share of those in progress; their total; and that in words."""


@dataclass(eq=False)
class _Active:
    """A job in progress. Of its step's `units`, `waiting` are unfinished, and `running` are with the executor.

    `markers` are the files that an earlier run left in its work folder. `node` is its result, once that is published.
    """

    job: Job
    markers: set[str] = field(default_factory=set)
    step: RunStep = INGEST
    units: int = 1
    waiting: int = 0
    running: int = 0
    node: Node | None = None
    failed: bool = False


class _Item(NamedTuple):
    """The unit with this `number` in a job's present step. `losses` is how many workers have died with it."""

    active: _Active
    number: int
    losses: int = 0


class Scheduler:
    """Takes every job through the steps of `tasks.STEPS`, and enters the outcomes in the store's summary."""

    def __init__(self, store: Store, planner: Planner, executor: Executor, report: Report) -> None:
        self._store = store
        self._planner = planner
        self._executor = executor
        self._report = report
        self._ready: dict[RunStep, deque[_Item]] = {step: deque() for step in STEPS}
        # The executor's threads put each task's items here, with its result.
        self._returns: queue.SimpleQueue[tuple[list[_Item], Any]] = queue.SimpleQueue()
        self._tasks_out = 0
        self._begun: set[_Active] = set()
        # These are published, but not in the summary yet.
        self._finished: list[_Active] = []
        self._total = self._done = self._failed = 0
        self._is_summary_stale = False
        self._next_publishing = self._next_report = 0.0

    def run(self, jobs: Iterable[Job]) -> None:
        """Return when every job is done or has failed."""
        self._admit(jobs)
        while self._has_units_left() or self._finished:
            self._submit()
            if self._tasks_out:
                self._collect()
            is_last_chance = self._finished and not self._has_units_left()
            is_due = self._is_summary_stale and time.monotonic() > self._next_publishing
            if is_last_chance or is_due:
                self._update_summary()
            if time.monotonic() > self._next_report:
                self._report_progress()
        self._report_progress()

    def _has_units_left(self) -> bool:
        return self._tasks_out > 0 or any(self._ready.values())

    def _admit(self, jobs: Iterable[Job]) -> None:
        """Queue new jobs. One that an earlier run has read goes on from the markers in its work folder."""
        for job in jobs:
            self._total += 1
            if job.ingested is None:
                self._enter(_Active(job), INGEST)
            else:
                self._begin(_Active(job, set(job.folder.names(job.work))))

    def _begin(self, active: _Active) -> None:
        """Start on a recording that has been read. If it has just one block, one task takes it through all stages."""
        is_short = active.job.source_facts.tiling.shards == 1
        self._enter(active, SHORT if is_short else step_after(SHORT))

    def _enter(self, active: _Active, step: RunStep) -> None:
        """Queue the units of a step that have no marker, or else go on to the next step."""
        active.step = step
        active.units = step.count_units(active.job)
        numbers = [number for number in range(active.units) if step.marker(number) not in active.markers]
        active.waiting = len(numbers)
        self._ready[step].extend(_Item(active, number) for number in numbers)
        if step not in (INGEST, TIDY):
            self._begun.add(active)
        if not numbers:
            self._enter(active, step_after(step))

    def _submit(self) -> None:
        """Give the executor as many tasks as it wants, those of later steps first."""
        for step in reversed(STEPS):
            while self._ready[step] and self._tasks_out < self._executor.most_tasks():
                if items := self._take(step):
                    self._tasks_out += 1
                    units = [_unit(item) for item in items]
                    self._executor.submit(step.name, units, partial(self._deliver, items))

    def _deliver(self, items: list[_Item], result: Any) -> None:
        self._returns.put((items, result))

    def _take(self, step: RunStep) -> list[_Item]:
        """Take a task's worth of units from the queue, leaving enough for the workers that are idle.

        A unit whose worker has died goes alone, so that it cannot take other recordings down with it again.
        """
        ready = self._ready[step]
        idle_threads = max(1, self._executor.threads() - self._tasks_out)
        most_units = min(MOST_UNITS, math.ceil(len(ready) / idle_threads))
        items: list[_Item] = []
        values = 0
        while ready and len(items) < most_units and values < BLOCK_VALUES:
            item = ready[0]
            if not item.active.failed:
                values += BLOCK_VALUES if item.losses else step.weight(item.active.job)
                if items and values > BLOCK_VALUES:
                    break
                items.append(item)
                item.active.running += 1
            ready.popleft()
        return items

    def _collect(self) -> None:
        """Wait a moment for one task to return, and act on the outcome of each of its units."""
        try:
            items, result = self._returns.get(timeout=_TICK_SECONDS)
        except queue.Empty:
            return self._executor.check()
        self._tasks_out -= 1
        if isinstance(result, BaseException):
            raise result
        outcomes = [result] * len(items) if isinstance(result, Lost) else result
        for item, outcome in zip(items, outcomes, strict=True):
            active = item.active
            active.running -= 1
            if not active.failed:
                self._advance(item, outcome)
            if active.failed and not active.running:
                # No task of the failed recording is left, so its work folder and unpublished chunks can be deleted.
                retire(active.job.folder, active.job.work)

    def _advance(self, item: _Item, outcome: Any) -> None:
        """Act on one unit's outcome: queue it again, fail its recording, or take the recording further."""
        active = item.active
        if active.step is TIDY:
            return  # The result is published whatever happened, and the run ends by deleting leftover work.
        if isinstance(outcome, Lost) and item.losses + 1 < MOST_LOSSES:
            self._ready[active.step].appendleft(item._replace(losses=item.losses + 1))
        elif isinstance(outcome, Lost):
            stage = "solve" if active.step is SHORT else active.step.name
            self._fail(active, f"its workers kept dying in the {stage} stage; they may need more memory or time")
        elif isinstance(outcome, Failure):
            self._fail(active, outcome.reason)
        elif isinstance(outcome, Node):
            active.node = outcome
            self._is_summary_stale = True
            self._finished.append(active)
        elif isinstance(outcome, Ingested | LongTable):
            self._take_up(active, outcome)
        else:
            active.waiting -= 1
            if not active.waiting:
                self._enter(active, step_after(active.step))

    def _take_up(self, active: _Active, reading: Ingested | LongTable) -> None:
        """Go on with a recording that has been read. A long table gives way to a job for each of its subjects."""
        try:
            if isinstance(reading, Ingested):
                active.job = replace(active.job, ingested=reading)
                self._begin(active)
            else:
                self._admit(self._planner.split(active.job, reading))
                # The table itself no longer counts as a recording.
                self._total -= 1
                self._is_summary_stale = True
        except InputError as error:
            self._fail(active, reason_for(error, active.job))

    def _fail(self, active: _Active, reason: str) -> None:
        """Give up on a recording, and note the reason in its row of the summary."""
        if active.job.path in self._store.recordings:
            reason += EARLIER_RESULT
        row = self._store.rows[active.job.key]
        self._store.rows[active.job.key] = replace(row, status=FAILED, reason=reason)
        active.failed = True
        self._is_summary_stale = True
        self._begun.discard(active)
        self._failed += 1

    def _update_summary(self) -> None:
        """Write the summary with the newly finished recordings, and then queue the removal of their work folders."""
        began = time.monotonic()
        finished = self._finished
        self._finished = []
        for active in finished:
            assert active.node is not None
            self._store.add(active.job.path, active.node)
        self._planner.commit()
        for active in finished:
            self._begun.discard(active)
            self._enter(active, TIDY)
        self._done += len(finished)
        self._is_summary_stale = False
        now = time.monotonic()
        self._next_publishing = now + max(PUBLISHING_SECONDS, (now - began) / PUBLISHING_SHARE)

    def _report_progress(self) -> None:
        words = f"{self._done} of {self._total} recordings done"
        if self._failed:
            words += f", {self._failed} failed"
        in_progress = sum(map(_finished_share, self._begun))
        self._report(self._done + self._failed + in_progress, self._total, words)
        self._next_report = time.monotonic() + _TICK_SECONDS


def _finished_share(active: _Active) -> float:
    """How far a recording has come, from 0 to 1."""
    if active.node:
        return 1
    return share_done(active.step, 1 - active.waiting / active.units)


def _unit(item: _Item) -> Unit | Published:
    """What a worker is told about an item of the queue. A recording that has its result is left only to tidy up."""
    active = item.active
    if active.node is None:
        return Unit(active.job, item.number)
    return Published(active.job, active.node)

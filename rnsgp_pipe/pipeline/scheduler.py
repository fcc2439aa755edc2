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

# The most units in one task. A task is also full once its units have about `BLOCK_VALUES` values in all.
MOST_UNITS = 24
# A recording fails once this many workers have died while running the same unit. One death is not enough, since a batch
# job that expires looks the same as a recording that crashes its worker.
MOST_LOSSES = 3
# The summary is rewritten whole at each update, so updates are spaced to take at most this fraction of the run time.
PUBLISHING_SHARE = 0.03
# The shortest time between two rewritings of the summary.
PUBLISHING_SECONDS = 1.0

# The interval between progress reports, and between checks of an executor that has returned no result.
_TICK_SECONDS = 0.2


Report = Callable[[float, float, str], None]
"""Takes the recordings that are done, with the finished share of those in progress; their total; and that in words."""


@dataclass(eq=False)
class _Active:
    """The state of a job in progress.

    `units` counts the units of the present `step`. Of these, `waiting` are unfinished, and `running` are with the
    executor. `markers` names the files that an earlier run left in the work folder. `node` describes the published
    result, and is None until the result is published.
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
    """A queue entry: unit `number` of a job's present step. `losses` counts the workers that died running it."""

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
        # The number of tasks that have been submitted and have not returned.
        self._tasks_out = 0
        # The jobs that have been read and are not yet counted as done or failed, for the progress report.
        self._begun: set[_Active] = set()
        # The jobs whose results are published, but not yet in the summary.
        self._finished: list[_Active] = []
        self._total = self._done = self._failed = 0
        self._is_summary_stale = False
        self._next_publishing = self._next_report = 0.0

    def run(self, jobs: Iterable[Job]) -> None:
        """Run the jobs, and return when every one is done or has failed."""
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
        """Queue new jobs. If an earlier run has already read a job's source, resume from the job's markers."""
        for job in jobs:
            self._total += 1
            if job.ingested is None:
                self._enter(_Active(job), INGEST)
            else:
                self._begin(_Active(job, set(job.folder.names(job.work))))

    def _begin(self, active: _Active) -> None:
        """Queue the first step after reading. A recording of one block does all its stages in the one step `SHORT`."""
        # `tiling.shards` is the number of blocks, each of which is stored as one Zarr shard.
        is_short = active.job.source_facts.tiling.shards == 1
        self._enter(active, SHORT if is_short else step_after(SHORT))

    def _enter(self, active: _Active, step: RunStep) -> None:
        """Move a job to `step` and queue the units that have no marker. If all have one, go on to the next step."""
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
        """Take the units for one task from a step's queue, leaving enough for the other idle workers.

        A unit that has already lost a worker gets a task to itself, so that another crash affects no other recording.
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
        """Act on one unit's outcome: retry the unit, fail its recording, or record the progress."""
        active = item.active
        if active.step is TIDY:
            return  # The result is published whatever happened, and the run ends by deleting leftover work.
        if isinstance(outcome, Lost) and item.losses + 1 < MOST_LOSSES:
            self._ready[active.step].appendleft(item._replace(losses=item.losses + 1))
        elif isinstance(outcome, Lost):
            # `SHORT` runs all the stages in one task, and is reported to the user as "solve".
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
        """Continue a job whose source has just been read. A long table is replaced by a job for each subject."""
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
            # The store still holds an earlier result of this recording, so say that too.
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
    """Return the fraction of a recording's work that is done. A `node` means that the result is published."""
    if active.node:
        return 1
    return share_done(active.step, 1 - active.waiting / active.units)


def _unit(item: _Item) -> Unit | Published:
    """Build the argument that a worker receives for one queue item."""
    active = item.active
    # `node` describes the job's published result. Until there is one, the worker gets a numbered unit to compute.
    # Afterwards, the only step left is to delete the work folder, and that step takes a `Published`.
    if active.node is None:
        return Unit(active.job, item.number)
    return Published(active.job, active.node)

"""Feed the units of all jobs to an executor, a bounded amount at a time, and publish what they finish.

Later stages go first, so few recordings are in progress at once, whatever the size of the cohort.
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
from rnsgp_pipe.pipeline import fingerprint
from rnsgp_pipe.pipeline.executors import Executor, Lost
from rnsgp_pipe.pipeline.plan import Planner
from rnsgp_pipe.pipeline.stages.recording import BLOCK_VALUES
from rnsgp_pipe.pipeline.stages.stored import StoredRecording
from rnsgp_pipe.pipeline.tables import Table
from rnsgp_pipe.pipeline.tasks import STAGES, Failure, Published, reason_for, share_done
from rnsgp_pipe.pipeline.work import Ingested, Job, Unit, retire
from rnsgp_pipe.store.nodes import Node
from rnsgp_pipe.store.summary import FAILED
from rnsgp_pipe.store.writer import Store

# A task takes units until it has about a block's worth of values, or this many.
MOST_UNITS = 24
# An expiring batch job and a recording that crashes its worker look the same, so a lost unit gets more chances.
MOST_LOSSES = 3
# Workers publish recordings. The summary is rewritten whole, so that is spaced to take at most this share of the time.
PUBLISHING_SHARE = 0.03
PUBLISHING_SECONDS = 1.0

_ORDER = list(STAGES)
_BYTES_A_VALUE = 16
_TICK_SECONDS = 0.2


Report = Callable[[float, float, str], None]
"""Takes the recordings that are done, with the finished share of those in progress; their total; and that in words."""


@dataclass(eq=False)
class _Active:
    """A job in progress. Of its stage's `units`, `waiting` are unfinished, and `running` are with the executor."""

    job: Job
    markers: set[str] = field(default_factory=set)
    stage: str = _ORDER[0]
    units: int = 1
    waiting: int = 0
    running: int = 0
    node: Node | None = None
    failed: bool = False


class _Item(NamedTuple):
    """A unit in the queue, and how many workers have died with it."""

    active: _Active
    number: int
    losses: int = 0


class Scheduler:
    def __init__(self, store: Store, planner: Planner, executor: Executor, report: Report) -> None:
        self._store, self._planner, self._executor, self._report = store, planner, executor, report
        self._ready: dict[str, deque[_Item]] = {name: deque() for name in _ORDER}
        self._returns: queue.SimpleQueue[tuple[list[_Item], Any]] = queue.SimpleQueue()
        self._begun: set[_Active] = set()
        self._finished: list[_Active] = []
        self._tasks = self._total = self._done = self._failed = 0
        self._is_stale = False
        self._next_publishing = self._next_report = 0.0

    def run(self, jobs: Iterable[Job]) -> None:
        self._admit(jobs)
        while self._tasks or self._finished or any(self._ready.values()):
            self._submit()
            if self._tasks:
                self._collect()
            is_idle = not self._tasks and not any(self._ready.values())
            if (self._finished and is_idle) or (self._is_stale and time.monotonic() > self._next_publishing):
                self._publish()
            if time.monotonic() > self._next_report:
                self._tell()
        self._tell()

    def _admit(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            self._total += 1
            if job.ingested is None:
                self._enter(_Active(job), "ingest")
            else:
                self._begin(_Active(job, set(job.folder.names(job.work))))

    def _begin(self, active: _Active) -> None:
        """Start on a recording that has been read."""
        self._enter(active, "short" if active.job.found.tiling.shards == 1 else "survey")

    def _enter(self, active: _Active, name: str) -> None:
        """Queue the units of a stage that have no marker, or else go on to the next stage."""
        stage = STAGES[name]
        count = stage.units(StoredRecording.of(active.job)) if stage.module else 1
        numbers = [k for k in range(count) if not stage.module or stage.marker(k) not in active.markers]
        active.stage, active.units, active.waiting = name, count, len(numbers)
        self._ready[name].extend(_Item(active, number) for number in numbers)
        if name not in ("ingest", "tidy"):
            self._begun.add(active)
        if not numbers:
            self._enter(active, _ORDER[_ORDER.index(name) + 1])

    def _submit(self) -> None:
        for name in reversed(_ORDER):
            while self._ready[name] and self._tasks < self._executor.most_tasks():
                if items := self._take(name):
                    self._tasks += 1
                    units = [_unit(item) for item in items]
                    self._executor.submit(name, units, partial(self._deliver, items))

    def _deliver(self, items: list[_Item], result: Any) -> None:
        self._returns.put((items, result))

    def _take(self, name: str) -> list[_Item]:
        """A task's worth of units, leaving enough for the workers that are idle. A unit that was lost goes alone."""
        ready, items, values = self._ready[name], list[_Item](), 0
        most = min(MOST_UNITS, math.ceil(len(ready) / max(1, self._executor.threads() - self._tasks)))
        while ready and len(items) < most and values < BLOCK_VALUES:
            if not ready[0].active.failed:
                values += BLOCK_VALUES if ready[0].losses else _weight(name, ready[0].active.job)
                if items and values > BLOCK_VALUES:
                    break
                items.append(ready[0])
                ready[0].active.running += 1
            ready.popleft()
        return items

    def _collect(self) -> None:
        try:
            items, result = self._returns.get(timeout=_TICK_SECONDS)
        except queue.Empty:
            return self._executor.check()
        self._tasks -= 1
        if isinstance(result, BaseException):
            raise result
        for item, outcome in zip(items, [result] * len(items) if isinstance(result, Lost) else result, strict=True):
            active = item.active
            active.running -= 1
            if not active.failed:
                self._advance(item, outcome)
            if active.failed and not active.running:
                retire(active.job.folder, active.job.work)

    def _advance(self, item: _Item, outcome: Any) -> None:
        active = item.active
        if active.stage == "tidy":
            return  # The result is published whatever happened, and the run ends by retiring all that is left.
        if isinstance(outcome, Lost) and item.losses + 1 < MOST_LOSSES:
            self._ready[active.stage].appendleft(item._replace(losses=item.losses + 1))
        elif isinstance(outcome, Lost):
            stage = "solve" if active.stage == "short" else active.stage
            self._fail(active, f"its workers kept dying in the {stage} stage; they may need more memory or time")
        elif isinstance(outcome, Failure):
            self._fail(active, outcome.reason)
        elif isinstance(outcome, Node):
            active.node, self._is_stale = outcome, True
            self._finished.append(active)
        elif isinstance(outcome, Ingested | Table):
            self._take_up(active, outcome)
        else:
            active.waiting -= 1
            if not active.waiting:
                self._enter(active, _ORDER[_ORDER.index(active.stage) + 1])

    def _take_up(self, active: _Active, found: Ingested | Table) -> None:
        try:
            if isinstance(found, Ingested):
                active.job = replace(active.job, ingested=found)
                self._begin(active)
            else:
                self._admit(self._planner.split(active.job, found))
                self._total, self._is_stale = self._total - 1, True
        except InputError as error:
            self._fail(active, reason_for(error, active.job))

    def _fail(self, active: _Active, reason: str) -> None:
        if active.job.path in self._store.recordings:
            reason += " (the earlier result is still in the store)"
        rows, key = self._store.rows, active.job.key
        rows[key] = replace(rows[key], status=FAILED, reason=reason)
        active.failed, self._is_stale = True, True
        self._begun.discard(active)
        self._failed += 1

    def _publish(self) -> None:
        began, finished, self._finished = time.monotonic(), self._finished, []
        for active in finished:
            assert active.node is not None
            self._store.add(active.job.path, active.node)
        self._planner.commit()
        for active in finished:
            self._begun.discard(active)
            self._enter(active, "tidy")
        self._done, self._is_stale = self._done + len(finished), False
        now = time.monotonic()
        self._next_publishing = now + max(PUBLISHING_SECONDS, (now - began) / PUBLISHING_SHARE)

    def _tell(self) -> None:
        shares = (1 if each.node else share_done(each.stage, 1 - each.waiting / each.units) for each in self._begun)
        words = f"{self._done} of {self._total} recordings done" + (f", {self._failed} failed" if self._failed else "")
        self._report(self._done + self._failed + sum(shares), self._total, words)
        self._next_report = time.monotonic() + _TICK_SECONDS


def _unit(item: _Item) -> Unit | Published:
    job, node = item.active.job, item.active.node
    return Unit(job, item.number) if node is None else Published(job, node)


def _weight(stage: str, job: Job) -> int:
    """A unit's cost, as a number of values."""
    if stage == "ingest":
        return fingerprint.size(job.spec.source) // _BYTES_A_VALUE
    tiling, channels = job.found.tiling, len(job.found.channels)
    if stage in ("survey", "solve", "smooth", "flag"):
        return min(tiling.rows, tiling.shard) * channels
    return tiling.rows * channels

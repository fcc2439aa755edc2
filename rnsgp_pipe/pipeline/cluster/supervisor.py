"""Keep a cluster that we started at its size, or find that it cannot be kept.

A job is a batch job, or one local worker process. Dask's own `scale` and `adapt` are not used: they hide a refused
submission, wait for ever for a job that died before its workers connected, and miss jobs of several processes.
"""

import asyncio
import itertools
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import dask
from dask.utils import parse_timedelta

from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.pipeline.signals import uninterrupted

# Attempts in a row that may come to nothing. Once a worker has connected the settings are known to be right, so an
# outage gets longer. The waits between them add up to 30 s and to 122 s.
FIRST_ATTEMPTS = 5
LATER_ATTEMPTS = 7
FIRST_WAIT_SECONDS = 2.0
LONGEST_WAIT_SECONDS = 60.0
COMMAND_SECONDS = 120.0

_LOOK_SECONDS = 0.25
_STOP_SECONDS = 10.0
_logger = logging.getLogger(__name__)


class JobStatus(NamedTuple):
    """What the batch system says of a job, and in which words.

    A job that is held starts only if someone releases it. One that is impossible asks for what it can never get.
    """

    state: Literal["queued", "held", "impossible", "running", "ended", "unknown"]
    words: str = ""


class Launcher(Protocol):
    """How jobs of one kind are started, asked after and stopped."""

    noun: str

    async def start(self, name: str) -> Any:
        """Submit a job whose workers are called `name` or `name-0`, `name-1` and so on."""

    async def statuses(self, jobs: Sequence[Any]) -> list[JobStatus]: ...

    async def stop(self, job: Any) -> None: ...

    def last_words(self, job: Any) -> str:
        """The end of the job's log, or where to look for it."""

    def refusal(self, error: Exception) -> RnsgpError:
        """The error for the user when no job can be started."""

    def may_pass(self, error: Exception) -> bool:
        """Whether a failure to start a job is worth waiting out."""


@dataclass
class _Replica:
    """One of the jobs that should be running, through all its replacements.

    `news` is an answer about its job that it has not acted on yet.
    """

    job: Any = None
    status: JobStatus = JobStatus("unknown")  # noqa: RUF009
    news: JobStatus | None = None
    failures: int = 0
    is_hopeless: bool = False
    error: RnsgpError | None = None


class Supervisor:
    """Its coroutines run in the event loop of the cluster's scheduler; the run's thread only reads their findings."""

    def __init__(self, scheduler: Any, launcher: Launcher, jobs: int, patience: float) -> None:
        self._scheduler, self._launcher, self._patience = scheduler, launcher, patience
        self._replicas = [_Replica() for _ in range(jobs)]
        self._names = (f"rnsgp-{number}" for number in itertools.count())
        self._asking, self._stopping = asyncio.Lock(), asyncio.Event()
        self._keepers: list[asyncio.Task[None]] = []
        self._has_connected = False
        self._last_complaint = ""
        self.tasks_returned = 0

    def is_waiting(self) -> bool:
        """Whether a job is known to be on its way: in the queue, or due to be submitted again."""
        return any(each.status.state == "queued" if each.job else not self._is_spent(each) for each in self._replicas)

    def check(self) -> None:
        """Raise if no job is left, and no more will be started."""
        for keeper in self._keepers:
            if keeper.done():
                keeper.result()
        if all(each.job is None and self._is_spent(each) for each in self._replicas):
            last = self._replicas[0]
            # Before any worker has connected, a refusal is a fault of the call.
            kind = InputError if isinstance(last.error, InputError) and not self._has_connected else RnsgpError
            attempts = f"Gave up after {last.failures} attempts. " * (last.failures > 1)
            raise kind(f"{last.error}\n{attempts}Once that is mended, run the same command again")

    def diagnosis(self) -> str:
        """What is known of jobs that bring no workers."""
        for each in self._replicas:
            if (job := each.job) is not None:
                if each.status.state == "held":
                    return f"a {self._launcher.noun} is held ({each.status.words}); have it released, or ask why it is"
                if each.status.state == "unknown":
                    return f"a {self._launcher.noun} may be queued or dead, as {each.status.words or 'nothing tells'}"
                return f"a {self._launcher.noun} is running, but no worker of it works{self._launcher.last_words(job)}"
        return self._last_complaint

    async def start(self) -> None:
        """Returns once each job has been tried."""
        tried = [asyncio.Event() for _ in self._replicas]
        self._keepers = [asyncio.create_task(self._keep(*pair)) for pair in zip(self._replicas, tried, strict=True)]
        for each in tried:
            await each.wait()

    async def stop(self) -> None:
        # A submission under way gets time to return the job's number, without which the job could not be cancelled.
        self._stopping.set()
        if self._keepers:
            for keeper in (await asyncio.wait(self._keepers, timeout=_STOP_SECONDS))[1]:
                keeper.cancel()
        await asyncio.gather(*map(self._cancel, self._replicas))

    async def _keep(self, replica: _Replica, tried: asyncio.Event) -> None:
        while not self._stopping.is_set():
            is_futile = replica.status.state == "impossible"
            if self._is_spent(replica) and (is_futile or not self._scheduler.workers):
                await self._sleep(_LOOK_SECONDS)
                continue
            name, returned, has_worked = next(self._names), self.tasks_returned, False
            try:
                replica.status, replica.news = JobStatus("queued"), None
                replica.job = await asyncio.wait_for(self._launcher.start(name), COMMAND_SECONDS)
            except (RuntimeError, OSError, ValueError) as error:
                problem = self._launcher.refusal(error)
                replica.is_hopeless = not self._launcher.may_pass(error)
            else:
                replica.is_hopeless = False
                tried.set()
                has_worked = await self._watch(replica, name)
                if self._stopping.is_set():
                    return
                problem = self._ending(replica, has_worked)
                replica.is_hopeless = replica.status.state == "impossible"
            await self._cancel(replica)
            replica.error = problem
            replica.failures = 0 if has_worked and self.tasks_returned > returned else replica.failures + 1
            tried.set()
            await self._before_next(replica, has_worked)

    async def _watch(self, replica: _Replica, name: str) -> bool:
        """Returns when the job is over, and says whether a worker of it ever connected."""
        # A worker that crashed is restarted within its job, which takes a moment.
        restart = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        has_worked, since, wait, endings = False, time.monotonic(), FIRST_WAIT_SECONDS / 2, 0
        next_question = since + wait
        while not self._stopping.is_set():
            now = time.monotonic()
            if any(f"{worker.name}-".startswith(f"{name}-") for worker in self._scheduler.workers.values()):
                self._has_connected = has_worked = True
                replica.status, replica.news = JobStatus("running"), None
                since, wait = now, FIRST_WAIT_SECONDS / 2
            elif has_worked and now > since + restart:
                break
            elif now > next_question or replica.news is not None:
                replica.status = await self._ask(replica)
                # One answer is not trusted: a job that was just submitted may not be listed yet.
                endings = endings + 1 if replica.status.state in ("ended", "impossible") else 0
                since = since if has_worked or replica.status.state == "running" else now
                if endings > 1 or now > since + self._patience:
                    break
                wait = FIRST_WAIT_SECONDS / 2 if endings else min(1.5 * wait, LONGEST_WAIT_SECONDS / 2)
                next_question = time.monotonic() + wait
            await self._sleep(_LOOK_SECONDS)
        return has_worked

    def _ending(self, replica: _Replica, has_worked: bool) -> RnsgpError:
        words = f" ({replica.status.words})" * bool(replica.status.words)
        if has_worked:
            cause = f"ended{words} before any task did; it may need more walltime or memory"
        elif replica.status.state == "impossible":
            return InputError(
                f"a {self._launcher.noun} can never start{words}; make the jobqueue's cores, memory, walltime, qos, "
                "constraint and account fit what its queue allows"
            )
        elif replica.status.state == "ended":
            cause = f"ended{words} before its workers connected; check the path of Python and the interface"
        else:
            cause = f"ran for {self._patience:g} s, but its workers never connected; check the interface"
        return RnsgpError(f"a {self._launcher.noun} {cause}{self._launcher.last_words(replica.job)}")

    async def _before_next(self, replica: _Replica, has_worked: bool) -> None:
        if has_worked:
            _logger.info("a %s has ended; starting another", self._launcher.noun)
        elif not self._is_spent(replica) or self._scheduler.workers:
            wait = min(FIRST_WAIT_SECONDS * 2 ** min(replica.failures - 1, 30), LONGEST_WAIT_SECONDS)
            if str(replica.error) != self._last_complaint:
                self._last_complaint = str(replica.error)
                _logger.warning("%s; trying again in %g s", replica.error, wait)
            await self._sleep(wait)

    def _is_spent(self, replica: _Replica) -> bool:
        return replica.is_hopeless or replica.failures >= (LATER_ATTEMPTS if self._has_connected else FIRST_ATTEMPTS)

    async def _ask(self, asking: _Replica) -> JobStatus:
        """One question serves all the jobs, however many wait: the others find their answers as news."""
        async with self._asking:
            if asking.news is None and not self._stopping.is_set():
                submitted = [(replica, replica.job) for replica in self._replicas if replica.job is not None]
                statuses = await self._launcher.statuses([job for _, job in submitted])
                for (replica, job), status in zip(submitted, statuses, strict=True):
                    if replica.job is job:
                        replica.news = status
            news, asking.news = asking.news, None
        return news or JobStatus("unknown")

    async def _cancel(self, replica: _Replica) -> None:
        if replica.job is not None:
            with suppress(RuntimeError, OSError):
                await asyncio.wait_for(self._launcher.stop(replica.job), COMMAND_SECONDS)
            replica.job = None

    async def _sleep(self, seconds: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._stopping.wait(), seconds)


@contextmanager
def supervised(cluster: Any, launcher: Launcher, jobs: int, patience: float) -> Iterator[Supervisor]:
    """Run `jobs` jobs for the scheduler of `cluster`, and cancel them on the way out."""
    supervisor = Supervisor(cluster.scheduler, launcher, jobs, patience)
    try:
        cluster.sync(supervisor.start)
        supervisor.check()
        yield supervisor
    finally:
        with uninterrupted():
            cluster.sync(supervisor.stop)

"""Keep a cluster that we started at its size, or find that it cannot be kept.

A job is a batch job, or one local worker process. Dask's own `scale` and `adapt` are not used: they hide a refused
submission, wait for ever for a job that died before its workers connected, and miss jobs of several processes.

A replica is the place of one job, which is filled again whenever its job ends. Its keeper is the coroutine that does
so, and it is spent once it has used up its attempts.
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

# The failed attempts in a row that are allowed before any worker has connected. Their waits add up to 30 s.
FIRST_ATTEMPTS = 5
# The failed attempts allowed once a worker has connected. The settings are then known to be right, so an outage gets
# longer to pass: the waits add up to 122 s.
LATER_ATTEMPTS = 7
# The wait after the first failed attempt. It doubles with each further failure.
FIRST_WAIT_SECONDS = 2.0
# The upper limit of the wait between attempts.
LONGEST_WAIT_SECONDS = 60.0
# How long a command that submits or cancels a job may take.
COMMAND_SECONDS = 120.0

# How often a job's keeper looks whether its workers are connected.
_LOOK_SECONDS = 0.25
# On stopping, how long a submission that is under way is waited for.
_STOP_SECONDS = 10.0
# The batch system serves a whole site, so each wait between questions about a job is this much longer than the last.
_QUESTION_BACKOFF = 1.5
# A cap on the exponent of the doubling wait, to avoid overflow. The wait reaches its upper limit well before this.
_MOST_DOUBLINGS = 30
_logger = logging.getLogger(__name__)


class JobStatus(NamedTuple):
    """A job's state, with the batch system's own description of it in `words`.

    A "held" job starts only if someone releases it. An "impossible" job requests resources that it can never get.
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
        """Return text to append to an error: the end of the job's log, or where to look for the log."""

    def refusal(self, error: Exception) -> RnsgpError:
        """Build the error for the user when no job can be started."""

    def may_pass(self, error: Exception) -> bool:
        """Decide whether a failure to start a job may be temporary, and so is worth retrying."""


@dataclass
class _Replica:
    """The place of one job that should be running, kept across the job's replacements.

    `job` is None between jobs. `news` is a status from the batch system that the keeper has not acted on yet.
    `failures` counts the failed attempts in a row, `error` says why the last attempt ended, and `is_hopeless` means
    that another attempt would fail in the same way.
    """

    job: Any = None
    status: JobStatus = JobStatus("unknown")  # noqa: RUF009
    news: JobStatus | None = None
    failures: int = 0
    is_hopeless: bool = False
    error: RnsgpError | None = None


class Supervisor:
    """Starts `jobs` jobs, replaces those that end, and gives up on those that keep failing.

    A job that runs for `patience` seconds without a worker connecting counts as failed. The coroutines run in the
    event loop of the cluster's scheduler; the run's thread only reads their findings, and counts `tasks_returned`.
    """

    def __init__(self, scheduler: Any, launcher: Launcher, jobs: int, patience: float) -> None:
        self._scheduler = scheduler
        self._launcher = launcher
        self._patience = patience
        self._replicas = [_Replica() for _ in range(jobs)]
        self._names = (f"rnsgp-{number}" for number in itertools.count())
        self._asking = asyncio.Lock()
        self._stopping = asyncio.Event()
        self._keepers: list[asyncio.Task[None]] = []
        self._has_connected = False
        self._last_complaint = ""
        self.tasks_returned = 0

    def is_waiting(self) -> bool:
        """Return whether any job is known to be queued, or is due to be submitted again."""
        return any(map(self._is_on_its_way, self._replicas))

    def _is_on_its_way(self, replica: _Replica) -> bool:
        if replica.job:
            return replica.status.state == "queued"
        return not self._is_spent(replica)

    def check(self) -> None:
        """Raise if no job is left, and no more will be started."""
        for keeper in self._keepers:
            if keeper.done():
                # This raises whatever ended the keeper.
                keeper.result()
        if all(replica.job is None and self._is_spent(replica) for replica in self._replicas):
            first = self._replicas[0]
            # If no worker has ever connected, a refused job points to wrong settings, and stays an `InputError`.
            is_wrong_call = isinstance(first.error, InputError) and not self._has_connected
            error_class = InputError if is_wrong_call else RnsgpError
            attempts = f"Gave up after {first.failures} attempts. " if first.failures > 1 else ""
            raise error_class(f"{first.error}\n{attempts}Once that is mended, run the same command again")

    def diagnosis(self) -> str:
        """Explain why the jobs provide no workers, from the first job's state or else the last logged failure."""
        noun = self._launcher.noun
        for replica in self._replicas:
            # The event loop may drop the job meanwhile, so it is read only once.
            job = replica.job
            if job is None:
                continue
            state, words = replica.status
            if state == "held":
                return f"a {noun} is held ({words}); have it released, or ask why it is"
            if state == "unknown":
                return f"a {noun} may be queued or dead, as {words or 'the batch system does not say which'}"
            return f"a {noun} is running, but none of its workers takes tasks{self._launcher.last_words(job)}"
        return self._last_complaint

    async def start(self) -> None:
        """Start a keeper for each job, and return once each has tried to submit it."""
        first_tries = [asyncio.Event() for _ in self._replicas]
        self._keepers = [
            asyncio.create_task(self._keep(replica, tried))
            for replica, tried in zip(self._replicas, first_tries, strict=True)
        ]
        for tried in first_tries:
            await tried.wait()

    async def stop(self) -> None:
        """End the keepers, and cancel all the jobs."""
        self._stopping.set()
        if self._keepers:
            # A submission under way gets time to return the job's number, without which it could not be cancelled.
            _, unfinished = await asyncio.wait(self._keepers, timeout=_STOP_SECONDS)
            for keeper in unfinished:
                keeper.cancel()
        await asyncio.gather(*map(self._cancel, self._replicas))

    async def _keep(self, replica: _Replica, tried: asyncio.Event) -> None:
        """Submit a job, watch it, and submit another when it ends. Set `tried` after the first submission."""
        while not self._stopping.is_set():
            # A replica that is spent tries again while other jobs have workers, unless its job can never start.
            is_futile = replica.status.state == "impossible"
            if self._is_spent(replica) and (is_futile or not self._scheduler.workers):
                await self._sleep(_LOOK_SECONDS)
                continue
            name = next(self._names)
            returned_before = self.tasks_returned
            has_worked = False
            try:
                replica.status = JobStatus("queued")
                replica.news = None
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
                problem = self._why_it_ended(replica, has_worked)
                replica.is_hopeless = replica.status.state == "impossible"
            await self._cancel(replica)
            replica.error = problem
            # An attempt counts as a success only if the job had a worker and some task finished in the meantime.
            was_of_use = has_worked and self.tasks_returned > returned_before
            replica.failures = 0 if was_of_use else replica.failures + 1
            tried.set()
            await self._before_next(replica, has_worked)

    async def _watch(self, replica: _Replica, name: str) -> bool:
        """Wait until a job is over, and return whether a worker of it ever connected.

        While it has no worker, the batch system is asked about it, less and less often.
        """
        # A worker that crashed is restarted within its job, which takes a moment.
        restart_seconds = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        # The batch system is polled at intervals whose limits are half those of the wait between submissions.
        shortest_wait = FIRST_WAIT_SECONDS / 2
        longest_wait = LONGEST_WAIT_SECONDS / 2
        wait = shortest_wait
        has_worked = False
        times_said_over = 0
        # When the job last had a worker or, before its first, when it was last known not to be running yet.
        workerless_since = time.monotonic()
        next_question = workerless_since + wait

        while not self._stopping.is_set():
            now = time.monotonic()
            if self._has_worker(name):
                self._has_connected = has_worked = True
                replica.status = JobStatus("running")
                replica.news = None
                workerless_since = now
                wait = shortest_wait
            elif has_worked and now > workerless_since + restart_seconds:
                break
            elif now > next_question or replica.news is not None:
                replica.status = await self._ask(replica)
                is_said_over = replica.status.state in ("ended", "impossible")
                times_said_over = times_said_over + 1 if is_said_over else 0
                if not has_worked and replica.status.state != "running":
                    workerless_since = now
                # One answer is not trusted: a job that was just submitted may not be listed yet.
                if times_said_over > 1 or now > workerless_since + self._patience:
                    break
                wait = shortest_wait if is_said_over else min(_QUESTION_BACKOFF * wait, longest_wait)
                next_question = time.monotonic() + wait
            await self._sleep(_LOOK_SECONDS)
        return has_worked

    def _has_worker(self, job_name: str) -> bool:
        """Whether a worker called `job_name`, or `job_name-0` and so on, is connected."""
        return any(f"{worker.name}-".startswith(f"{job_name}-") for worker in self._scheduler.workers.values())

    def _why_it_ended(self, replica: _Replica, has_worked: bool) -> RnsgpError:
        """Build the error that explains why a job ended, to be raised if no later attempt succeeds."""
        words = f" ({replica.status.words})" if replica.status.words else ""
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
        """Log that another job will be tried. If no worker connected, also wait, twice as long with each failure."""
        if has_worked:
            _logger.info("a %s has ended; starting another", self._launcher.noun)
        elif not self._is_spent(replica) or self._scheduler.workers:
            doublings = min(replica.failures - 1, _MOST_DOUBLINGS)
            wait = min(FIRST_WAIT_SECONDS * 2**doublings, LONGEST_WAIT_SECONDS)
            if str(replica.error) != self._last_complaint:
                self._last_complaint = str(replica.error)
                _logger.warning("%s; trying again in %g s", replica.error, wait)
            await self._sleep(wait)

    def _is_spent(self, replica: _Replica) -> bool:
        """Decide whether a replica has used up its attempts, or cannot succeed."""
        attempts = LATER_ATTEMPTS if self._has_connected else FIRST_ATTEMPTS
        return replica.is_hopeless or replica.failures >= attempts

    async def _ask(self, asking: _Replica) -> JobStatus:
        """Return the status of one replica's job.

        One query covers all the jobs. The other replicas' answers are left in their `news`, so they need not ask.
        """
        async with self._asking:
            if asking.news is None and not self._stopping.is_set():
                submitted = [(replica, replica.job) for replica in self._replicas if replica.job is not None]
                statuses = await self._launcher.statuses([job for _, job in submitted])
                for (replica, job), status in zip(submitted, statuses, strict=True):
                    if replica.job is job:
                        replica.news = status
            news = asking.news
            asking.news = None
        return news or JobStatus("unknown")

    async def _cancel(self, replica: _Replica) -> None:
        """Cancel the replica's job, if it has one. A failure to do so is ignored."""
        if replica.job is not None:
            with suppress(RuntimeError, OSError):
                await asyncio.wait_for(self._launcher.stop(replica.job), COMMAND_SECONDS)
            replica.job = None

    async def _sleep(self, seconds: float) -> None:
        """Wait, but no longer than until the supervisor is stopped."""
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

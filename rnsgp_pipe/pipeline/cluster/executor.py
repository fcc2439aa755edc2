"""Run tasks on dask.distributed: a given client, an existing scheduler, worker processes here, or batch jobs.

A task is the name of a step of the run, with some units, which are pieces of that step's work. Each unit has a lease,
which is the right to write to the store. A supervisor keeps up the workers of a cluster that was started here. "The
scheduler" is Dask's.
"""

import logging
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from typing import Any

import dask
import distributed

from rnsgp_pipe.catalog.specs import TLS, ClusterSettings
from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.pipeline import process, tasks
from rnsgp_pipe.pipeline.cluster.batch_jobs import LOOPBACK, batch_jobs
from rnsgp_pipe.pipeline.cluster.job_status import job_statuses
from rnsgp_pipe.pipeline.cluster.supervisor import JobStatus, Supervisor, supervised
from rnsgp_pipe.pipeline.executors import Deliver, Lost
from rnsgp_pipe.pipeline.signals import interrupted_once

# How long to try to reach a scheduler.
CONNECT_SECONDS = 15

# The scheduler is asked about its workers at most this often.
_RECOUNT_SECONDS = 1.0
# After this long without a worker, the user is told that the run is waiting.
_NOTICE_SECONDS = 10.0
# Tasks submitted for each worker thread. The spare task hides the scheduler's latency, and gives an adaptive cluster a
# reason to grow.
_TASKS_A_THREAD = 2
# Shortens the scheduler's debugging log, which by default keeps a thousand tasks for each worker.
_SHORT_TASK_LOG = {"distributed.admin.low-level-log-length": 10}
# How long to wait when all workers are paused. Dask resumes a worker as soon as its memory use falls, so a worker that
# stays paused while idle will never resume.
_PAUSE_SECONDS = 30.0
# A worker that has not reported for this long counts as silent. Workers normally report at least every 5 s, and Dask
# itself would wait minutes before giving up on a suspended one.
_SILENCE_SECONDS = 15.0
# The logger on which the kernels say that they are being compiled.
_KERNELS = "rnsgp_pipe.kernels"
_logger = logging.getLogger(__name__)


class Distributed:
    """An executor on a `distributed.Client`, whose workers may come and go.

    It gives up after `patience` seconds in which no worker has run a task and no job is known to be queued.
    """

    def __init__(
        self,
        client: distributed.Client,
        patience: float = ClusterSettings.patience,
        supervisor: Supervisor | None = None,
    ) -> None:
        self._client = client
        self._patience = patience
        self._supervisor = supervisor
        # Workers send their notices of compiling to this topic.
        self._topic = f"rnsgp-{uuid.uuid4().hex}"
        self._futures: dict[distributed.Future, tuple[str, Sequence[Any], Deliver]] = {}
        self._threads = 0
        self._last_counted = -_RECOUNT_SECONDS
        # When a worker was last seen at work, a job was last seen in the queue, and the workers were last checked.
        self._last_busy = self._last_queued = self._last_checked = time.monotonic()
        self._has_announced_waiting = False
        self._silence = _SilenceWatch()
        # The workers that still report, while some others are silent. None means no preference.
        self._preferred_workers: list[str] | None = None
        _refuse_other_versions(client)
        # An event is a pair of its time and its message.
        client.subscribe_topic(self._topic, lambda event: logging.getLogger(_KERNELS).info("%s", event[1]))

    def threads(self) -> int:
        if time.monotonic() > self._last_counted + _RECOUNT_SECONDS:
            with self._connected():
                self._threads = sum(self._client.nthreads().values())
                self._last_counted = time.monotonic()
        return self._threads

    def most_tasks(self) -> int:
        return _TASKS_A_THREAD * max(1, self.threads())

    def submit(self, stage: str, units: Sequence[Any], deliver: Deliver) -> None:
        """Send a task to the cluster. `deliver` is called with its result, from another thread."""

        def conclude(future: distributed.Future) -> None:
            # A future is no longer in `_futures` if its task was resubmitted. The new future delivers the result.
            if self._futures.pop(future, None) is not None:
                self._last_busy = time.monotonic()
                if self._supervisor:
                    self._supervisor.tasks_returned += 1
                deliver(self._result(future))
            future.release()

        with self._connected():
            key = f"{stage}-{uuid.uuid4().hex}"
            task = _Task(tasks.own_version(), stage, [_lent_to(key, unit) for unit in units], self._topic)
            workers = self._preferred_workers
            future = self._client.submit(task, key=key, workers=workers, allow_other_workers=workers is not None)
        self._futures[future] = stage, units, deliver
        future.add_done_callback(conclude)

    def check(self) -> None:
        """Move tasks away from workers that have stalled, and raise if the cluster is lost or does nothing."""
        if self._client.status != "running":
            raise _disconnected(self._client.status)
        if self._supervisor:
            self._supervisor.check()
        now = time.monotonic()
        if now < max(self._last_checked, self._last_busy) + _RECOUNT_SECONDS:
            return
        self._last_checked = now

        with self._connected():
            # `n_workers=-1` asks for all the workers.
            workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
            idle = [name for name, worker in workers.items() if not _is_executing(worker)]
            paused = [name for name in idle if workers[name]["status"] == "paused"]
            if paused and len(paused) < len(workers):
                self._take_tasks_from(paused)
            self._avoid_silent_workers(workers, free=set(idle) - set(paused))

        if not workers and now > self._last_busy + _NOTICE_SECONDS and not self._has_announced_waiting:
            _logger.info("the scheduler has no workers; waiting for some")
            self._has_announced_waiting = True
        if len(idle) < len(workers):
            self._last_busy = now
            self._has_announced_waiting = False
        self._refuse_to_hang(len(workers), len(paused))

    def _avoid_silent_workers(self, workers: dict[str, Any], free: set[str]) -> None:
        """Direct new tasks away from workers that have stopped reporting.

        `free` names the workers that are neither busy nor paused. If one of these still reports, the silent workers'
        existing tasks are resubmitted too.
        """
        silent = self._silence.silent_among(workers)
        responsive = [name for name in workers if name not in silent]
        self._preferred_workers = responsive if silent and responsive else None
        if silent and free.intersection(responsive):
            _logger.info("a worker does not answer, and may be suspended; its tasks go to the others")
            self._take_tasks_from(silent)

    def _refuse_to_hang(self, workers: int, paused: int) -> None:
        """Raise, with the likely cause, if nothing has run or been queued for too long. The arguments are counts."""
        now = time.monotonic()
        if self._supervisor and self._supervisor.is_waiting():
            self._last_queued = now
        are_all_paused = 0 < paused == workers
        limit = min(self._patience, _PAUSE_SECONDS) if are_all_paused else self._patience
        if now < max(self._last_busy, self._last_queued) + limit:
            return
        if not self._supervisor and self._has_queued_jobs():
            self._last_queued = now
            return
        if paused:
            cause = "the workers have paused for lack of memory; give each at least 1.5 GB a thread"
        elif workers:
            cause = "the workers take no tasks; read their logs"
        else:
            cause = self._supervisor.diagnosis() if self._supervisor else "the scheduler has no workers"
        raise RnsgpError(
            f"nothing has run for {limit:g} s: {cause}. Run the same command again to resume; "
            "`cluster: {patience: SECONDS}` in a catalog sets how long to wait"
        )

    def _has_queued_jobs(self) -> bool:
        """Decide whether the client belongs to the caller's own dask-jobqueue cluster, and a job of it is queued."""
        jobs = [job for job in getattr(self._client.cluster, "workers", {}).values() if getattr(job, "job_id", None)]
        if not jobs:
            return False
        statuses = self._client.sync(job_statuses, jobs[0].config_name, [job.job_id for job in jobs])
        return any(status.state == "queued" for status in statuses)

    def _take_tasks_from(self, stalled: list[str]) -> None:
        """Submit anew the tasks of paused or suspended workers, which Dask would leave with them.

        The old task's lease is revoked, so that it writes nothing more if its worker wakes up.
        """
        stalled_keys: set[str] = set()
        for keys in self._client.processing(stalled).values():
            stalled_keys.update(keys)
        for future in list(self._futures):
            if future.key in stalled_keys and (task := self._futures.pop(future, None)) is not None:
                _, units, _ = task
                units[0].job.lease.revoke(future.key)
                future.cancel()
                self.submit(*task)

    def close(self) -> None:
        """Cancel the tasks that are left. The client stays open, since it may be the caller's."""
        if self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(list(self._futures))
                self._client.unsubscribe_topic(self._topic)

    def _result(self, future: distributed.Future) -> Any:
        """Return a finished task's result, or `Lost` if its workers died, or else an error for the user."""
        try:
            return future.result()
        except distributed.KilledWorker:
            return Lost()
        except BaseException as error:
            if future.cancelled():
                return _disconnected("the task was cancelled")
            return RnsgpError(
                scrub(f"a worker could not run a task ({error!r}); is the same rnsgp-pipe installed there?")
            )

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Turn a failure to reach the scheduler into an error for the user."""
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise _disconnected(error) from None
            raise


class _SilenceWatch:
    """Finds the workers that have stopped reporting, without comparing clocks of different machines."""

    def __init__(self) -> None:
        self._limit = _SILENCE_SECONDS
        # For each worker: its last report's time by the scheduler's clock, and when we first saw that, by ours.
        self._last_reports: dict[str, tuple[float, float]] = {}
        self._silent: list[str] = []

    def silent_among(self, workers: dict[str, Any]) -> list[str]:
        """Return the workers that have sent no new report for longer than the limit."""
        now = time.monotonic()
        reports = {}
        for name, worker in workers.items():
            last_seen, noticed = self._last_reports.get(name, (None, now))
            if last_seen != worker["last_seen"]:
                noticed = now
            reports[name] = worker["last_seen"], noticed
        silent = [name for name, (_, noticed) in reports.items() if now > noticed + self._limit]
        # A long call that holds the GIL silences its worker too. If a silent worker reports again, double the limit, so
        # that such a task is not moved from worker to worker for ever.
        has_one_come_back = any(name in workers and name not in silent for name in self._silent)
        if has_one_come_back:
            self._limit *= 2
        self._last_reports = reports
        self._silent = silent
        return silent


def _lent_to(task: str, unit: Any) -> Any:
    """Return a copy of the unit whose lease can be revoked for one task alone. `task` is the task's key in Dask."""
    lease = replace(unit.job.lease, task=task)
    return unit._replace(job=replace(unit.job, lease=lease))


class _Task:
    """A call of `tasks.perform` as one object, so that Dask neither searches the units for futures nor prints them."""

    def __init__(self, version: str, stage: str, units: Sequence[Any], topic: str) -> None:
        self.arguments = (version, stage, units)
        self.topic = topic

    def __call__(self) -> Any:
        # Relay the kernels' notices of compiling to the user, who cannot see the worker's log and would wonder at the
        # delay.
        logger = logging.getLogger(_KERNELS)
        relay = _Relay(self.topic)
        if not logger.isEnabledFor(logging.INFO):
            logger.setLevel(logging.INFO)
        logger.addHandler(relay)
        try:
            return tasks.perform(*self.arguments)
        finally:
            logger.removeHandler(relay)


class _Relay(logging.Handler):
    """Passes the log records of one task's thread from a worker to the run, by way of the scheduler."""

    def __init__(self, topic: str) -> None:
        super().__init__(logging.INFO)
        self._topic = topic
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            distributed.get_worker().log_event(self._topic, record.getMessage())


def _is_executing(worker: dict[str, Any]) -> bool:
    counts = worker["metrics"].get("task_counts", {})
    return bool(counts.get("executing") or counts.get("long-running"))


def _disconnected(cause: object) -> RnsgpError:
    return RnsgpError(scrub(f"lost the scheduler ({cause}); run the same command again to resume"))


def _refuse_other_versions(client: distributed.Client) -> None:
    """Raise if a worker has another version of the package. Those that join later are checked by their first task."""

    # A nested function is pickled by value, so it runs even on a worker that lacks this package.
    def installed_version() -> str:
        try:
            return import_module("rnsgp_pipe.pipeline.tasks").own_version()
        except (ImportError, AttributeError):
            return "missing or unusable"

    for address, version in client.run(installed_version, on_error="ignore").items():
        if version != tasks.own_version():
            raise tasks.version_refusal(f"the worker {address}", version, tasks.own_version())


@contextmanager
def on_cluster(settings: ClusterSettings, client: distributed.Client | None = None) -> Iterator[Distributed]:
    """Yield an executor on `client`, or else on the cluster of `settings`. Stop afterwards whatever was started."""
    with ExitStack() as stack:
        supervisor = None
        if client is None:
            client, supervisor = stack.enter_context(_connect(settings))
        yield stack.enter_context(closing(Distributed(client, settings.patience, supervisor)))


@contextmanager
def _connect(settings: ClusterSettings) -> Iterator[tuple[distributed.Client, Supervisor | None]]:
    """Yield a client and a supervisor, starting a cluster unless the settings name an existing scheduler.

    The supervisor is None for an existing scheduler.
    """
    security = _security(settings.tls)
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_SHORT_TASK_LOG))
        target = settings.scheduler
        supervisor = None
        if target is None:
            stack.enter_context(interrupted_once())
            start_cluster = batch_jobs if settings.jobqueue else _processes
            target, supervisor = stack.enter_context(start_cluster(settings, security))
        try:
            client = distributed.Client(target, security=security, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            message = f"cannot connect to the scheduler at {target} ({error}); check its address and TLS settings"
            raise InputError(scrub(message)) from None
        stack.callback(client.close)
        yield client, supervisor


def _security(tls: TLS | None) -> distributed.Security | None:
    """Build Dask's TLS settings, with one certificate for the client, the scheduler and the workers."""
    if tls is None:
        return None
    files: dict[str, str | None] = {}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_cert": tls.cert, f"tls_{role}_key": tls.key}
    return distributed.Security(require_encryption=True, tls_ca_file=tls.ca_file, **files)


@contextmanager
def _processes(settings: ClusterSettings, security: distributed.Security | None) -> Iterator[tuple[Any, Supervisor]]:
    """Start a scheduler in this process and worker processes on this machine. Yield the cluster and its supervisor."""
    cluster = distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        host=settings.host or LOOPBACK,
        security=security,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
        memory_limit=None,
        silence_logs=logging.CRITICAL,
        preload=[__name__],
    )
    with cluster, supervised(cluster, _Processes(cluster), settings.workers or 1, settings.patience) as supervisor:
        yield cluster, supervisor


class _Processes:
    """Starts worker processes on this machine, each under a Dask nanny that restarts it if it crashes."""

    noun = "worker"

    def __init__(self, cluster: distributed.LocalCluster) -> None:
        self._address = cluster.scheduler.address
        self._options = cluster.new_spec["options"]

    async def start(self, name: str) -> distributed.Nanny:
        return await distributed.Nanny(self._address, name=name, **self._options)

    async def statuses(self, jobs: Sequence[distributed.Nanny]) -> list[JobStatus]:
        return [JobStatus("running" if job.status == distributed.Status.running else "ended") for job in jobs]

    async def stop(self, job: Any) -> None:
        # Workers hold nothing that is not in the store, so there is no reason to wait for their tasks.
        with suppress(Exception):
            job.status = distributed.Status.closing_gracefully
            await job.process.process.kill()
        await job.close()

    def last_words(self, job: distributed.Nanny) -> str:
        return ""

    def may_pass(self, error: Exception) -> bool:
        # Never retry: in a script without a `__main__` guard, each attempt would run the script's top level again.
        return False

    def refusal(self, error: Exception) -> RnsgpError:
        return RnsgpError(
            f"cannot start a worker process ({error.__cause__ or error}); "
            'a script that gives `workers` needs the guard `if __name__ == "__main__":`'
        )


def dask_setup(worker: distributed.Worker) -> None:
    """Set up one of our own worker processes; Dask calls this."""
    process.dedicate_worker()
    tasks.load_solver()

"""Run tasks on dask.distributed: a given client, an existing scheduler, worker processes here, or batch jobs."""

import logging
import signal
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
from numcodecs import blosc

from rnsgp_pipe.catalog.specs import TLS, ClusterSettings
from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.pipeline import process, tasks
from rnsgp_pipe.pipeline.cluster.batch_jobs import LOOPBACK, batch_jobs
from rnsgp_pipe.pipeline.cluster.job_status import job_statuses
from rnsgp_pipe.pipeline.cluster.supervisor import JobStatus, Supervisor, supervised
from rnsgp_pipe.pipeline.executors import Deliver, Lost
from rnsgp_pipe.pipeline.signals import interrupted_once

CONNECT_SECONDS = 15

_RECOUNT_SECONDS = 1.0
_NOTICE_SECONDS = 10.0
# Dask resumes a worker as soon as its memory falls, so one that stays paused while idle has paused for good.
_PAUSE_SECONDS = 30.0
# Workers report at least every 5 s. Dask itself would wait for minutes before it gave up on a suspended one.
_SILENCE_SECONDS = 15.0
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
        self._client, self._topic = client, f"rnsgp-{uuid.uuid4().hex}"
        self._patience, self._supervisor = patience, supervisor
        self._futures: dict[distributed.Future, tuple[str, Sequence[Any], Deliver]] = {}
        self._threads, self._counted = 0, -_RECOUNT_SECONDS
        self._busy = self._queued = self._looked = time.monotonic()
        self._has_said_so = False
        self._silence = _SilenceWatch()
        self._preferred: list[str] | None = None
        _refuse_other_versions(client)
        client.subscribe_topic(self._topic, lambda event: logging.getLogger(_KERNELS).info("%s", event[1]))

    def threads(self) -> int:
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            with self._connected():
                self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return self._threads

    def most_tasks(self) -> int:
        # A task in reserve hides the scheduler's latency, and gives an adaptive cluster a reason to grow.
        return 2 * max(1, self.threads())

    def submit(self, stage: str, units: Sequence[Any], deliver: Deliver) -> None:
        def conclude(future: distributed.Future) -> None:
            # A task that was taken from a paused worker is delivered by its successor.
            if self._futures.pop(future, None) is not None:
                self._busy = time.monotonic()
                if self._supervisor:
                    self._supervisor.tasks_returned += 1
                deliver(self._result(future))
            future.release()

        with self._connected():
            key = f"{stage}-{uuid.uuid4().hex}"
            task = _Task(tasks.own_version(), stage, [_lent_to(key, unit) for unit in units], self._topic)
            is_choosy = self._preferred is not None
            future = self._client.submit(task, key=key, workers=self._preferred, allow_other_workers=is_choosy)
        self._futures[future] = stage, units, deliver
        future.add_done_callback(conclude)

    def check(self) -> None:
        if self._client.status != "running":
            raise _disconnected(self._client.status)
        if self._supervisor:
            self._supervisor.check()
        if (now := time.monotonic()) < max(self._looked, self._busy) + _RECOUNT_SECONDS:
            return
        self._looked = now
        with self._connected():
            workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
            idle = {name: each for name, each in workers.items() if not _is_executing(each)}
            paused = [name for name, each in idle.items() if each["status"] == "paused"]
            if paused and len(paused) < len(workers):
                self._take_tasks_from(paused)
            silent = self._silence.silent_among(workers)
            responsive = [name for name in workers if name not in silent]
            self._preferred = responsive if silent and responsive else None
            if silent and any(name in idle and name not in paused for name in responsive):
                _logger.info("a worker does not answer, and may be suspended; its tasks go to the others")
                self._take_tasks_from(silent)
        if not workers and now > self._busy + _NOTICE_SECONDS and not self._has_said_so:
            _logger.info("the scheduler has no workers; waiting for some")
            self._has_said_so = True
        if len(idle) < len(workers):
            self._busy, self._has_said_so = now, False
        self._refuse_to_hang(len(workers), len(paused))

    def _refuse_to_hang(self, workers: int, paused: int) -> None:
        now = time.monotonic()
        if self._supervisor and self._supervisor.is_waiting():
            self._queued = now
        limit = min(self._patience, _PAUSE_SECONDS) if 0 < paused == workers else self._patience
        if now < max(self._busy, self._queued) + limit:
            return
        if not self._supervisor and self._has_queued_jobs():
            self._queued = now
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
        """Whether the caller's own dask-jobqueue cluster, if that is what the client has, still waits in the queue."""
        jobs = [job for job in getattr(self._client.cluster, "workers", {}).values() if getattr(job, "job_id", None)]
        if not jobs:
            return False
        statuses = self._client.sync(job_statuses, jobs[0].config_name, [job.job_id for job in jobs])
        return any(status.state == "queued" for status in statuses)

    def _take_tasks_from(self, stalled: list[str]) -> None:
        """Dask leaves a paused or suspended worker the tasks that it has."""
        keys = {key for held in self._client.processing(stalled).values() for key in held}
        for future in list(self._futures):
            if future.key in keys and (task := self._futures.pop(future, None)) is not None:
                _, units, _ = task
                units[0].job.lease.revoke(future.key)
                future.cancel()
                self.submit(*task)

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(list(self._futures))
                self._client.unsubscribe_topic(self._topic)

    def _result(self, future: distributed.Future) -> Any:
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
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise _disconnected(error) from None
            raise


class _SilenceWatch:
    """Tells which workers have stopped reporting to the scheduler. No clocks are compared."""

    def __init__(self) -> None:
        self._limit = _SILENCE_SECONDS
        self._last_reports: dict[str, tuple[float, float]] = {}
        self._silent: list[str] = []

    def silent_among(self, workers: dict[str, Any]) -> list[str]:
        now = time.monotonic()
        reports = {}
        for name, worker in workers.items():
            stamp, noticed = self._last_reports.get(name, (None, now))
            reports[name] = worker["last_seen"], noticed if stamp == worker["last_seen"] else now
        silent = [name for name, (_, noticed) in reports.items() if now > noticed + self._limit]
        # A library that keeps Python's lock silences its worker too. Such a task must not be passed around for ever.
        if any(name in workers and name not in silent for name in self._silent):
            self._limit *= 2
        self._last_reports, self._silent = reports, silent
        return silent


def _lent_to(task: str, unit: Any) -> Any:
    """The unit with a lease that can be revoked for this task alone."""
    lease = replace(unit.job.lease, task=task)
    return unit._replace(job=replace(unit.job, lease=lease))


class _Task:
    """One object, so that Dask neither searches the units for futures nor prints them."""

    def __init__(self, version: str, stage: str, units: Sequence[Any], topic: str) -> None:
        self.arguments, self.topic = (version, stage, units), topic

    def __call__(self) -> Any:
        # Compiling takes long enough that the user must hear of it, and a worker's own log is out of sight.
        logger, relay = logging.getLogger(_KERNELS), _Relay(self.topic)
        if not logger.isEnabledFor(logging.INFO):
            logger.setLevel(logging.INFO)
        logger.addHandler(relay)
        try:
            return tasks.perform(*self.arguments)
        finally:
            logger.removeHandler(relay)


class _Relay(logging.Handler):
    def __init__(self, topic: str) -> None:
        super().__init__(logging.INFO)
        self._topic, self._thread = topic, threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            distributed.get_worker().log_event(self._topic, record.getMessage())


def _is_executing(worker: dict[str, Any]) -> bool:
    counts = worker["metrics"].get("task_counts", {})
    return bool(counts.get("executing") or counts.get("long-running"))


def _disconnected(cause: object) -> RnsgpError:
    return RnsgpError(scrub(f"lost the scheduler ({cause}); run the same command again to resume"))


def _refuse_other_versions(client: distributed.Client) -> None:
    """Workers that join later are checked by their first task."""

    # Sent by value, since a worker may have no such module.
    def found() -> str:
        try:
            return import_module("rnsgp_pipe.pipeline.tasks").own_version()
        except (ImportError, AttributeError):
            return "missing or unusable"

    for address, version in client.run(found, on_error="ignore").items():
        if version != tasks.own_version():
            raise tasks.version_refusal(f"the worker {address}", version, tasks.own_version())


@contextmanager
def on_cluster(settings: ClusterSettings, client: distributed.Client | None = None) -> Iterator[Distributed]:
    """An executor on `client`, or else on the cluster of the settings. What is started here is stopped afterwards."""
    with ExitStack() as stack:
        supervisor = None
        if client is None:
            client, supervisor = stack.enter_context(_connect(settings))
        yield stack.enter_context(closing(Distributed(client, settings.patience, supervisor)))


@contextmanager
def _connect(settings: ClusterSettings) -> Iterator[tuple[distributed.Client, Supervisor | None]]:
    security = _security(settings.tls)
    with ExitStack() as stack:
        # For debugging, a scheduler keeps its last thousand tasks for each worker, and would grow with the run.
        stack.enter_context(dask.config.set({"distributed.admin.low-level-log-length": 10}))
        target, supervisor = settings.scheduler, None
        if target is None:
            stack.enter_context(interrupted_once())
            target, supervisor = stack.enter_context(
                (batch_jobs if settings.jobqueue else _processes)(settings, security)
            )
        try:
            client = distributed.Client(target, security=security, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            message = f"cannot connect to the scheduler at {target} ({error}); check its address and TLS settings"
            raise InputError(scrub(message)) from None
        stack.callback(client.close)
        yield client, supervisor


def _security(tls: TLS | None) -> distributed.Security | None:
    if tls is None:
        return None
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{kind}": path for role in roles for kind, path in (("cert", tls.cert), ("key", tls.key))}
    return distributed.Security(require_encryption=True, tls_ca_file=tls.ca_file, **files)


@contextmanager
def _processes(settings: ClusterSettings, security: distributed.Security | None) -> Iterator[tuple[Any, Supervisor]]:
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
        self._address, self._options = cluster.scheduler.address, cluster.new_spec["options"]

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
        # Each attempt would run the top of an unguarded script once more.
        return False

    def refusal(self, error: Exception) -> RnsgpError:
        return RnsgpError(
            f"cannot start a worker process ({error.__cause__ or error}); "
            'a script that gives `workers` needs the guard `if __name__ == "__main__":`'
        )


def dask_setup(worker: distributed.Worker) -> None:
    """Dask calls this in each of our own worker processes. Ctrl-C reaches them too, but stopping them is our job."""
    process.dedicate()
    with suppress(ValueError):
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Blosc's lock between processes is unused without its threads, and would be reported as leaked when we kill this.
    blosc._MUTEX_IS_INIT = True
    tasks.load_solver()

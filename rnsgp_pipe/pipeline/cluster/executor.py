"""Run tasks on dask.distributed: a given client, an existing scheduler, worker processes here, or batch jobs."""

import logging
import signal
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

import dask
import distributed
from numcodecs import blosc

from rnsgp_pipe.catalog.study import TLS, ClusterSettings
from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.pipeline import process, tasks
from rnsgp_pipe.pipeline.cluster.batch_jobs import LOOPBACK, batch_jobs
from rnsgp_pipe.pipeline.cluster.staffing import kept_staffed
from rnsgp_pipe.pipeline.executors import Deliver, Lost

CONNECT_SECONDS = 15

_RECOUNT_SECONDS = 1.0
_PATIENCE_SECONDS = 10.0
_KERNELS = "rnsgp_pipe.kernels"
_logger = logging.getLogger(__name__)


class Distributed:
    """An executor on a `distributed.Client`, whose workers may come and go."""

    def __init__(self, client: distributed.Client) -> None:
        self._client, self._topic = client, f"rnsgp-{uuid.uuid4().hex}"
        self._futures: set[distributed.Future] = set()
        self._threads, self._counted = 0, -_RECOUNT_SECONDS
        self._staffed: float | None = time.monotonic()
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
            deliver(self._result(future))
            self._futures.discard(future)
            future.release()

        with self._connected():
            task = _Task(tasks.own_version(), stage, units, self._topic)
            future = self._client.submit(task, key=f"{stage}-{uuid.uuid4().hex}")
        self._futures.add(future)
        future.add_done_callback(conclude)

    def check(self) -> None:
        if self._client.status != "running":
            raise _disconnected(self._client.status)
        if self.threads():
            self._staffed = time.monotonic()
        elif self._staffed is not None and time.monotonic() > self._staffed + _PATIENCE_SECONDS:
            _logger.info("the scheduler has no workers; waiting for some")
            self._staffed = None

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
def connect(settings: ClusterSettings) -> Iterator[distributed.Client]:
    """A client of the cluster that the settings describe. What is started here is stopped on the way out."""
    security = _security(settings.tls)
    with ExitStack() as stack:
        # For debugging, a scheduler keeps its last thousand tasks for each worker, and would grow with the run.
        stack.enter_context(dask.config.set({"distributed.admin.low-level-log-length": 10}))
        if settings.scheduler is not None:
            target: Any = settings.scheduler
        elif settings.jobqueue is not None:
            target = stack.enter_context(batch_jobs(settings.jobqueue, settings.host, security))
        else:
            target = stack.enter_context(_processes(settings.workers or 1, settings.host, security))
        try:
            client = distributed.Client(target, security=security, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            message = f"cannot connect to the scheduler at {target} ({error}); check its address and TLS settings"
            raise InputError(scrub(message)) from None
        stack.callback(client.close)
        yield client


def _security(tls: TLS | None) -> distributed.Security | None:
    if tls is None:
        return None
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{kind}": path for role in roles for kind, path in (("cert", tls.cert), ("key", tls.key))}
    return distributed.Security(require_encryption=True, tls_ca_file=tls.ca_file, **files)


@contextmanager
def _processes(workers: int, host: str | None, security: distributed.Security | None) -> Iterator[Any]:
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=host or LOOPBACK,
        security=security,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
        memory_limit=None,
        silence_logs=logging.CRITICAL,
        preload=[__name__],
    )
    try:
        with kept_staffed(cluster, "worker"):
            yield cluster
    finally:
        _stop_at_once(cluster)


def dask_setup(worker: distributed.Worker) -> None:
    """Dask calls this in each of our own worker processes. Ctrl-C reaches them too, but stopping them is our job."""
    process.dedicate()
    with suppress(ValueError):
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Blosc's lock between processes is unused without its threads, and would be reported as leaked when we kill this.
    blosc._MUTEX_IS_INIT = True
    tasks.load_solver()


def _stop_at_once(cluster: Any) -> None:
    """Workers hold nothing that is not in the store, so there is no reason to wait for their tasks."""
    for nanny in cluster.workers.values():
        with suppress(Exception):
            nanny.status = distributed.Status.closing_gracefully
            nanny.process.process.kill()
    cluster.close()

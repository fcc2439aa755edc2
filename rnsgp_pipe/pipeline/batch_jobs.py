"""Workers in the jobs of a batch system, through dask-jobqueue."""

import asyncio
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import dask
import distributed
from dask.utils import parse_timedelta

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.pipeline.catalog import JobQueue

LOOPBACK = "127.0.0.1"

_CLASSES = {"local": "local.LocalCluster", "moab": "moab.MoabCluster", "htcondor": "htcondor.HTCondorCluster"}
_LOOK_SECONDS = 0.5
_logger = logging.getLogger(__name__)


@contextmanager
def batch_jobs(queue: JobQueue, host: str | None, security: distributed.Security | None) -> Iterator[Any]:
    module, _, name = _CLASSES.get(queue.kind, f"{queue.kind}.{queue.kind.upper()}Cluster").partition(".")
    try:
        kind = getattr(import_module(f"dask_jobqueue.{module}"), name)
    except ImportError:
        raise InputError("batch jobs need dask-jobqueue; install rnsgp-pipe[jobqueue]") from None
    try:
        cluster = kind(**queue.options, **_listening(queue, host), security=security, silence_logs=logging.CRITICAL)
    except (ValueError, TypeError, RuntimeError, OSError) as error:
        raise InputError(f"cannot start a {queue.kind} cluster: {error}") from None
    with cluster:
        try:
            cluster.sync(_submit, cluster, queue.jobs)
        except (RuntimeError, OSError) as error:
            raise InputError(f"cannot submit {queue.kind} jobs ({error}); is this a submit node?") from None
        keeper = asyncio.run_coroutine_threadsafe(_replace_ended(cluster), cluster.loop.asyncio_loop)
        try:
            yield cluster
        finally:
            keeper.cancel()


async def _submit(cluster: Any, count: int, ended: Sequence[str] = ()) -> None:
    """Submit `count` jobs and cancel `ended`. Dask's `scale` works in the background, where a refusal goes unseen."""
    # In this order the new jobs get new names, and are not taken for the ended ones, here or by Dask.
    for _ in range(count):
        cluster.worker_spec.update(cluster.new_worker_spec())
    try:
        await cluster.scale_down(ended)
    finally:
        # Dask cannot close a cluster with a job that neither started nor failed.
        for job in cluster.workers.values():
            if job.status == distributed.Status.created:
                job.status = distributed.Status.failed


async def _replace_ended(cluster: Any) -> None:
    """Submit a job for each whose workers came and have all gone. Dask's `adapt` misses jobs of several processes."""
    patience = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
    last_seen: dict[str, float] = {}
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        present, now = {worker.name for worker in cluster.scheduler.workers.values()}, time.monotonic()
        for job, spec in cluster.worker_spec.items():
            if any(f"{job}{suffix}" in present for suffix in spec.get("group", [""])):
                last_seen[job] = now
        if ended := [job for job in cluster.worker_spec if now > last_seen.get(job, now) + patience]:
            _logger.info("a batch job has ended; submitting another")
            try:
                await _submit(cluster, len(ended), ended)
            except (RuntimeError, OSError) as error:
                _logger.warning("cannot replace a batch job (%s); going on with the others", error)


def _listening(queue: JobQueue, host: str | None) -> dict[str, Any]:
    """Where the scheduler and the workers listen: on loopback, unless the catalog or Dask's settings say otherwise.

    Left alone, dask-jobqueue opens both, and their dashboards, on every interface.
    """
    configured = dask.config.get(f"jobqueue.{queue.kind}", {})
    scheduler = {
        "dashboard": False,
        "dashboard_address": f"{LOOPBACK}:0",
        **(configured.get("scheduler-options") or {}),
    }
    worker = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", *(configured.get("worker-extra-args") or [])]
    interface = queue.options.get("interface") or configured.get("interface")
    if host is not None or not (interface or {"host", "interface"} & set(scheduler)):
        scheduler["host"] = host or LOOPBACK
    if scheduler.get("host") in (LOOPBACK, "localhost") and not interface:
        worker = ["--host", LOOPBACK, *worker]
        if queue.kind != "local":
            _logger.info("the scheduler listens on loopback; for other nodes, set the jobqueue's interface or the host")
    return {"scheduler_options": scheduler, "worker_extra_args": worker}

"""Workers in the jobs of a batch system, through dask-jobqueue."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import dask
import distributed

from rnsgp_pipe.catalog.study import JobQueue
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.pipeline.cluster.staffing import kept_staffed, start_jobs

LOOPBACK = "127.0.0.1"

_CLASSES = {"local": "local.LocalCluster", "moab": "moab.MoabCluster", "htcondor": "htcondor.HTCondorCluster"}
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
            cluster.sync(start_jobs, cluster, queue.jobs)
        except (RuntimeError, OSError) as error:
            raise InputError(f"cannot submit {queue.kind} jobs ({error}); is this a submit node?") from None
        with kept_staffed(cluster, "batch job"):
            yield cluster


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

"""Keep a cluster that we started at its size. A job is a batch job, or one local worker process."""

import asyncio
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dask
import distributed
from dask.utils import parse_timedelta

_LOOK_SECONDS = 0.5
_logger = logging.getLogger(__name__)


@contextmanager
def kept_staffed(cluster: Any, noun: str) -> Iterator[None]:
    """Dask gives up on a job whose workers are away for a while, even one that is restarting, and starts no other."""
    keeper = asyncio.run_coroutine_threadsafe(_replace_ended(cluster, noun), cluster.loop.asyncio_loop)
    try:
        yield
    finally:
        keeper.cancel()


async def start_jobs(cluster: Any, count: int, ended: Sequence[str] = ()) -> None:
    """Start `count` jobs and cancel `ended`. Dask's `scale` works in the background, where a refusal goes unseen."""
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


async def _replace_ended(cluster: Any, noun: str) -> None:
    """Start a job for each whose workers came and have all gone. Dask's `adapt` misses jobs of several processes."""
    patience = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
    last_seen: dict[str, float] = {}
    while True:
        present, now = {str(worker.name) for worker in cluster.scheduler.workers.values()}, time.monotonic()
        for job, spec in cluster.worker_spec.items():
            # Workers that came and went between two looks show only in that Dask has dropped their job.
            if job not in cluster.workers:
                last_seen.setdefault(job, now)
            if any(f"{job}{suffix}" in present for suffix in spec.get("group", [""])):
                last_seen[job] = now
        if ended := [job for job in cluster.worker_spec if now > last_seen.get(job, now) + patience]:
            _logger.info("a %s has ended; starting another", noun)
            try:
                await start_jobs(cluster, len(ended), ended)
            except (RuntimeError, OSError) as error:
                _logger.warning("cannot replace a %s (%s); going on with the others", noun, error)
        await asyncio.sleep(_LOOK_SECONDS)

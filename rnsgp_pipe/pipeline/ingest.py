"""The first stage: one pass over a source writes its time stamps and values into the store, block by block."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from rnsgp_pipe.catalog.study import open_source
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import to_json
from rnsgp_pipe.pipeline import fingerprint
from rnsgp_pipe.pipeline.stages.grid import grid_of
from rnsgp_pipe.pipeline.tables import Table, part_blocks, read_table, spill, write_table
from rnsgp_pipe.pipeline.work import MANIFEST, TICKET, Job, Manifest, Unit, block_tiling
from rnsgp_pipe.store.arrays import Tiling, clear_slot
from rnsgp_pipe.store.summary import printable


def ingest(unit: Unit) -> Manifest | Table:
    """Read a recording. A long table is split by subject instead, and each subject then comes back as a job."""
    job = unit.job
    if (done := job.folder.get_json(f"{job.work}/{MANIFEST}")) is not None:
        return Manifest.from_json(done)
    if job.part is not None:
        table = read_table(job.folder, job.part.table)
        assert table is not None
        layout = _write(job, len(table.facts["channels"]), part_blocks(job.folder, job.part, table))
        return _conclude(job, Manifest(**layout, **table.facts, reader=table.readers[job.part.number]))

    with _identified(job.spec.source) as identity, open_source(job.spec) as stream:
        facts: dict[str, Any] = {"channels": [printable(name) for name in stream.channels]}
        facts |= {"units": [printable(unit) for unit in stream.units], "absolute": bool(stream.absolute)}
        if stream.has_subjects:
            pieces = spill(job, stream)
            readers = [stream.attributes(subject) for subject in pieces]
            return write_table(job, Table(job.fingerprint, facts | identity(), list(pieces.items()), readers))
        layout = _write(job, len(stream.channels), stream)
        return _conclude(job, Manifest(**layout, **facts, **identity(), reader=stream.attributes()))


def _conclude(job: Job, manifest: Manifest) -> Manifest:
    # An absurd grid is refused here, before any solving.
    grid_of(replace(job, manifest=manifest))
    job.write({f"{job.work}/{MANIFEST}": manifest.to_json()})
    return manifest


@contextmanager
def _identified(source: fingerprint.Source) -> Iterator[Callable[[], dict[str, Any]]]:
    """Take the checksum beside the reading. The function that is yielded waits for it."""
    before, abandoned = fingerprint.stamp(source), threading.Event()

    def stop_if_abandoned() -> None:
        if abandoned.is_set():
            raise CancelledError

    def identity() -> dict[str, Any]:
        found = {"source_stamp": before, "source_checksum": checksum.result()}
        if fingerprint.stamp(source) != before:
            raise InputError(f"{source}: the file changed while it was read; run again once it is complete")
        return found

    with ThreadPoolExecutor(1) as helper:
        checksum = helper.submit(fingerprint.checksum, source, stop_if_abandoned)
        try:
            yield identity
        finally:
            abandoned.set()


def _write(job: Job, channels: int, blocks: Iterable[Any]) -> dict[str, Any]:
    job.write({f"{job.work}/{TICKET}": to_json(job.ticket)})
    with ThreadPoolExecutor(1) as helper:
        writer = _Writer(job, channels, helper)
        for block in blocks:
            if block.restart:
                writer.wait()
                writer.check()
                clear_slot(job.folder, job.path, job.slot)
                writer = _Writer(job, channels, helper)
            writer.append(block.time, block.values)
        return writer.close()


class _Writer:
    """Cuts a stream into blocks. Reading is the run's one serial step, so a helper thread compresses and writes."""

    def __init__(self, job: Job, channels: int, helper: ThreadPoolExecutor) -> None:
        self._job, self._channels, self._helper = job, channels, helper
        self._tiling = block_tiling(job.spec.windows, channels)
        self._held: list[tuple[np.ndarray, np.ndarray]] = []
        self._rows = 0
        self._starts: list[int] = []
        self._writing: Future[None] | None = None

    def append(self, time: np.ndarray, values: np.ndarray) -> None:
        # A full block waits for one more sample: a recording of a single block gets a tiling of its own size.
        while len(time):
            if self._rows == (len(self._starts) + 1) * self._tiling.shard:
                self._flush(self._tiling)
            room = (len(self._starts) + 1) * self._tiling.shard - self._rows
            self._held.append((time[:room], values[:room]))
            self._rows += min(room, len(time))
            time, values = time[room:], values[room:]

    def close(self) -> dict[str, Any]:
        tiling, end = Tiling.fitted(self._rows, *self._tiling[1:]), int(self._held[-1][0][-1])
        self._flush(tiling)
        self.wait()
        return {"tiling": tiling, "starts": self._starts, "end": end}

    def wait(self) -> None:
        if self._writing is not None:
            self._writing.result()

    def check(self) -> None:
        """Stop a straggler whose task has been finished elsewhere: its rows may not be in their final order yet."""
        job = self._job
        if job.folder.exists(f"{job.work}/{MANIFEST}") or not job.folder.exists(f"{job.work}/{TICKET}"):
            job.lease.check()
            raise CancelledError

    def _flush(self, tiling: Tiling) -> None:
        self.wait()
        self._writing = self._helper.submit(self._write, tiling, len(self._starts), self._held)
        self._starts.append(int(self._held[0][0][0]))
        self._held = []

    def _write(self, tiling: Tiling, block: int, pieces: list[tuple[np.ndarray, np.ndarray]]) -> None:
        time = np.concatenate([time for time, _ in pieces])
        values = np.empty((self._channels, len(time)))
        np.concatenate([values.T for _, values in pieces], axis=1, out=values)
        stamps, observed = self._job.inputs(tiling, self._channels)
        files = stamps.encode(block, time) | observed.encode(block, values)
        self.check()
        self._job.write(files)

"""The first stage: one pass over a source writes its time stamps and values into the store, block by block."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from rnsgp_pipe.catalog.study import open_source
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import to_json
from rnsgp_pipe.models.variables import TIME
from rnsgp_pipe.pipeline import fingerprint
from rnsgp_pipe.pipeline.filling import filled_blocks
from rnsgp_pipe.pipeline.stages.recording import Sensor, block_tiling, channels_by_sensor, usual_rate
from rnsgp_pipe.pipeline.stages.stored import INGESTED_FILES, StoredRecording, input_arrays
from rnsgp_pipe.pipeline.tables import LongTable, part_blocks, read_table, spill, write_table
from rnsgp_pipe.pipeline.work import DESTINATION, INGESTED, Ingested, Job
from rnsgp_pipe.store.arrays import Tiling
from rnsgp_pipe.store.nodes import printable
from rnsgp_pipe.store.publish import discard


def ingest(job: Job, once_open: Callable[[], object] = lambda: None) -> Ingested | LongTable:
    """Read a recording. A long table is split by subject instead, and each subject then comes back as a job.

    `once_open` is called when the reader has imported what it needs, and begins on the samples.
    """
    if (done := job.folder.get_json(f"{job.work}/{INGESTED}")) is not None:
        return Ingested.from_json(done)
    if job.part is not None:
        table = read_table(job.folder, job.part.table)
        assert table is not None
        layout = _write(job, [""] * len(table.facts["channels"]), part_blocks(job.folder, job.part, table))
        return _conclude(job, Ingested(**layout, **table.facts, reader=table.readers[job.part.number]))

    with _identified(job.spec.source) as identity, open_source(job.spec) as stream:
        once_open()
        facts: dict[str, Any] = {"channels": [printable(name) for name in stream.channels]}
        facts |= {"units": [printable(unit) for unit in stream.units], "absolute": bool(stream.absolute)}
        if stream.has_subjects:
            pieces = spill(job, stream)
            readers = [stream.attributes(subject) for subject in pieces]
            return write_table(job, LongTable(job.fingerprint, facts | identity(), list(pieces.items()), readers))
        layout = _write(job, getattr(stream, "sensors", None) or [""] * len(stream.channels), stream)
        return _conclude(job, Ingested(**layout, **facts, **identity(), reader=stream.attributes()))


def _conclude(job: Job, ingested: Ingested) -> Ingested:
    # A channel without a model and an absurd grid are refused here, before any solving.
    StoredRecording.of(replace(job, ingested=ingested)).tiling(TIME)
    job.write({f"{job.work}/{INGESTED}": ingested.to_json()})
    return ingested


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


def _write(job: Job, labels: Sequence[str], blocks: Iterable[Any]) -> dict[str, Any]:
    """Store the samples, whose channels belong to the sensors with these `labels`, and return how they lie."""

    def writers() -> list[_Writer]:
        groups = [(None, list(range(len(labels)))), *enumerate(channels_by_sensor(labels))]
        return [_Writer(job, number, channels, helper) for number, channels in groups]

    if (max_gap := job.spec.output.longest_fill) is not None:
        blocks = filled_blocks(blocks, channels_by_sensor(labels), max_gap)
    job.write({f"{job.work}/{DESTINATION}": to_json(job.destination)})
    with ThreadPoolExecutor(1) as helper:
        whole, *sensors = writers()
        for block in blocks:
            if block.restart:
                for writer in (whole, *sensors):
                    writer.wait()
                whole.check()
                discard(job.folder, job.path, job.separator)
                whole, *sensors = writers()
            whole.append(block.time, block.values)
            for writer in sensors:
                writer.append_own(block.time, block.values)
        end = whole.last_time
        layout, *joined = (writer.close(end) for writer in (whole, *sensors))
    job.write({f"{job.work}/{INGESTED_FILES}": to_json(whole.files)})
    return {"tiling": layout.tiling, "starts": layout.starts, "end": end, "sensors": joined}


class _Writer:
    """Cuts one sensor's stream into blocks. Reading is serial, so a helper thread compresses and writes."""

    def __init__(self, job: Job, number: int | None, channels: list[int], helper: ThreadPoolExecutor) -> None:
        self._job, self._number, self._channels, self._helper = job, number, channels, helper
        self._tiling = block_tiling(job.spec.windows, len(channels))
        self._held: list[tuple[np.ndarray, np.ndarray]] = []
        self._rows = 0
        self._starts: list[int] = []
        self._rate: float | None = None
        self._writing: Future[None] | None = None
        self.files: dict[str, str] = {}

    @property
    def last_time(self) -> int:
        return int(self._held[-1][0][-1])

    def append_own(self, time: np.ndarray, values: np.ndarray) -> None:
        """Take from a joined recording the rows that have this sensor's values, and its first row in any case."""
        values = values[:, self._channels]
        is_own = ~np.isnan(values).all(axis=1)
        is_own[0] |= not self._rows
        self.append(time[is_own], values[is_own])

    def append(self, time: np.ndarray, values: np.ndarray) -> None:
        # A full block waits for one more sample: a recording of a single block gets a tiling of its own size.
        while len(time):
            if self._rows == (len(self._starts) + 1) * self._tiling.shard:
                self._flush(self._tiling)
            room = (len(self._starts) + 1) * self._tiling.shard - self._rows
            self._held.append((time[:room], values[:room]))
            self._rows += min(room, len(time))
            time, values = time[room:], values[room:]

    def close(self, end: int) -> Sensor:
        if self.last_time < end:
            self.append(np.array([end]), np.full((1, len(self._channels)), np.nan))
        tiling = Tiling.fitted(self._rows, *self._tiling[1:])
        self._flush(tiling)
        self.wait()
        return Sensor(self._number, self._channels, tiling, self._starts, self._rate)

    def wait(self) -> None:
        if self._writing is not None:
            self._writing.result()

    def check(self) -> None:
        """Stop a straggler whose task has been finished elsewhere: its rows may not be in their final order yet."""
        job = self._job
        if job.folder.exists(f"{job.work}/{INGESTED}") or not job.folder.exists(f"{job.work}/{DESTINATION}"):
            job.lease.check()
            raise CancelledError

    def _flush(self, tiling: Tiling) -> None:
        self.wait()
        self._writing = self._helper.submit(self._write, tiling, len(self._starts), self._held)
        self._starts.append(int(self._held[0][0][0]))
        self._held = []

    def _write(self, tiling: Tiling, block: int, pieces: list[tuple[np.ndarray, np.ndarray]]) -> None:
        time = np.concatenate([time for time, _ in pieces])
        values = np.empty((len(self._channels), len(time)))
        np.concatenate([values.T for _, values in pieces], axis=1, out=values)
        self._rate = self._rate or usual_rate(time)
        self.check()
        arrays = input_arrays(self._job, self._number, tiling, len(values))
        for array, data in zip(arrays, (time, values), strict=True):
            self.files |= self._job.write_shard(array, block, data)

"""The first stage: one pass over a source writes its time stamps and values into the store, block by block.

A job is one recording to be done, and a block is the stretch of rows that goes into one file. A long table is a file
with a subject column, which holds the recordings of several subjects.
"""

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
from rnsgp_pipe.pipeline.work import DESTINATION, INGESTED, Ingested, Job, Part
from rnsgp_pipe.store.arrays import Tiling
from rnsgp_pipe.store.nodes import printable
from rnsgp_pipe.store.publish import discard


def ingest(job: Job, once_open: Callable[[], object] = lambda: None) -> Ingested | LongTable:
    """Read a recording into the store. A long table is split by subject instead, and its description is returned.

    `once_open` is called when the reader has finished its imports and is about to read the samples.
    """
    earlier = job.folder.get_json(f"{job.work}/{INGESTED}")
    if earlier is not None:
        return Ingested.from_json(earlier)
    if job.part is not None:
        return _ingest_subject(job, job.part)

    with _identified(job.spec.source) as identity, open_source(job.spec) as stream:
        once_open()
        facts: dict[str, Any] = {
            "channels": [printable(name) for name in stream.channels],
            "units": [printable(unit) for unit in stream.units],
            "absolute": bool(stream.absolute),
        }
        if stream.has_subjects:
            pieces = spill(job, stream)
            readers = [stream.attributes(subject) for subject in pieces]
            table = LongTable(job.fingerprint, facts | identity(), list(pieces.items()), readers)
            return write_table(job, table)
        sensor_labels = getattr(stream, "sensors", None) or [""] * len(stream.channels)
        layout = _write_samples(job, sensor_labels, stream)
        return _conclude(job, Ingested(**layout, **facts, **identity(), reader=stream.attributes()))


def _ingest_subject(job: Job, part: Part) -> Ingested:
    """Read one subject of a long table, from the temporary files that were written when the table was split."""
    table = read_table(job.folder, part.table)
    assert table is not None
    sensor_labels = [""] * len(table.facts["channels"])
    layout = _write_samples(job, sensor_labels, part_blocks(job.folder, part, table))
    return _conclude(job, Ingested(**layout, **table.facts, reader=table.readers[part.number]))


def _conclude(job: Job, ingested: Ingested) -> Ingested:
    """Write the marker which says that the recording has been read."""
    # Called only for its checks: it raises, before any solving, if a channel has no model or the output grid is
    # unreasonable.
    StoredRecording.of(replace(job, ingested=ingested)).tiling(TIME)
    job.write({f"{job.work}/{INGESTED}": ingested.to_json()})
    return ingested


@contextmanager
def _identified(source: fingerprint.Source) -> Iterator[Callable[[], dict[str, Any]]]:
    """Compute the source's checksum on another thread while the caller reads the source.

    Yield a function that waits for the checksum and returns it with the stamp, a digest of the source's size and dates.
    That function raises if the source has changed in the meantime.
    """
    stamp_before = fingerprint.stamp(source)
    abandoned = threading.Event()

    def stop_if_abandoned() -> None:
        if abandoned.is_set():
            raise CancelledError

    def identity() -> dict[str, Any]:
        source_checksum = checksum.result()
        if fingerprint.stamp(source) != stamp_before:
            raise InputError(f"{source}: the file changed while it was read; run again once it is complete")
        return {"source_stamp": stamp_before, "source_checksum": source_checksum}

    with ThreadPoolExecutor(1) as helper:
        checksum = helper.submit(fingerprint.checksum, source, stop_if_abandoned)
        try:
            yield identity
        finally:
            abandoned.set()


def _write_samples(job: Job, sensor_labels: Sequence[str], blocks: Iterable[Any]) -> dict[str, Any]:
    """Store the samples, and return the fields `tiling`, `starts`, `end` and `sensors` of `Ingested`.

    `sensor_labels` names each channel's sensor. All channels are stored together on all the time stamps. If there are
    several sensors, each is also stored alone, on its own stamps.
    """
    sensor_channels = channels_by_sensor(sensor_labels)

    def new_writers() -> tuple[_Writer, list[_Writer]]:
        of_whole = _Writer(job, None, list(range(len(sensor_labels))), helper)
        of_sensors = [_Writer(job, number, channels, helper) for number, channels in enumerate(sensor_channels)]
        return of_whole, of_sensors

    max_gap = job.spec.output.longest_fill
    if max_gap is not None:
        blocks = filled_blocks(blocks, sensor_channels, max_gap)
    job.write({f"{job.work}/{DESTINATION}": to_json(job.destination)})

    with ThreadPoolExecutor(1) as helper:
        whole_writer, sensor_writers = new_writers()
        for block in blocks:
            if block.restart:
                # The reader begins again from the first row, so what has been written is void.
                for writer in (whole_writer, *sensor_writers):
                    writer.wait()
                whole_writer.stop_if_superseded()
                discard(job.folder, job.path, job.separator)
                whole_writer, sensor_writers = new_writers()
            whole_writer.append(block.time, block.values)
            for writer in sensor_writers:
                writer.append_own(block.time, block.values)
        end = whole_writer.last_time
        whole = whole_writer.close(end)
        sensors = [writer.close(end) for writer in sensor_writers]

    job.write({f"{job.work}/{INGESTED_FILES}": to_json(whole_writer.files)})
    return {"tiling": whole.tiling, "starts": whole.starts, "end": end, "sensors": sensors}


class _Writer:
    """Cuts one sensor's rows into blocks and stores them. A helper thread compresses and writes during reading.

    `number` is the sensor's index, or None for the whole recording. `files` collects the written files' checksums.
    `_tiling.shard` is the number of rows in a full block.
    """

    def __init__(self, job: Job, number: int | None, channels: list[int], helper: ThreadPoolExecutor) -> None:
        self._job = job
        self._number = number
        self._channels = channels
        self._helper = helper
        self._tiling = block_tiling(job.spec.windows, len(channels))
        # The pieces of the block that is being filled, as (time, values).
        self._held: list[tuple[np.ndarray, np.ndarray]] = []
        self._rows = 0
        # The first time stamp of each block that has been passed on for writing.
        self._starts: list[int] = []
        self._rate: float | None = None
        self._writing: Future[None] | None = None
        self.files: dict[str, str] = {}

    @property
    def last_time(self) -> int:
        time, _ = self._held[-1]
        return int(time[-1])

    def append_own(self, time: np.ndarray, values: np.ndarray) -> None:
        """Append the rows of a joined recording in which this sensor has a value.

        The recording's first row is always included, so that all sensors start at the same time.
        """
        values = values[:, self._channels]
        is_own = ~np.isnan(values).all(axis=1)
        is_own[0] |= not self._rows
        self.append(time[is_own], values[is_own])

    def append(self, time: np.ndarray, values: np.ndarray) -> None:
        """Append rows, with `values` on (time, channel), and write each full block once a further row arrives."""
        # The last block, even if full, is left to `close`, which fits the tiling to a recording of a single block.
        while len(time):
            if not self._room_in_block():
                self._flush(self._tiling)
            room = self._room_in_block()
            self._held.append((time[:room], values[:room]))
            self._rows += min(room, len(time))
            time = time[room:]
            values = values[room:]

    def _room_in_block(self) -> int:
        end_of_block = (len(self._starts) + 1) * self._tiling.shard
        return end_of_block - self._rows

    def close(self, end: int) -> Sensor:
        """Write the last block. A sensor that stops before the time `end` gets a missing sample there."""
        if self.last_time < end:
            self.append(np.array([end]), np.full((1, len(self._channels)), np.nan))
        tiling = Tiling.fitted(self._rows, self._tiling.chunk, self._tiling.shard)
        self._flush(tiling)
        self.wait()
        return Sensor(self._number, self._channels, tiling, self._starts, self._rate)

    def wait(self) -> None:
        """Wait until the block in progress is written, and re-raise any error from the writing thread."""
        if self._writing is not None:
            self._writing.result()

    def stop_if_superseded(self) -> None:
        """Raise if another worker has finished reading this recording, or if its work folder has been removed.

        This task must then write no more, since its rows may not be in their final order yet.
        """
        job = self._job
        if job.folder.exists(f"{job.work}/{INGESTED}") or not job.folder.exists(f"{job.work}/{DESTINATION}"):
            # If the cause is that the run has lost its lock on the store, that is the error to give.
            job.lease.check()
            raise CancelledError

    def _flush(self, tiling: Tiling) -> None:
        """Wait for the previous block to be written, then pass the buffered rows to the helper thread as one block."""
        self.wait()
        self._writing = self._helper.submit(self._write_block, tiling, len(self._starts), self._held)
        time, _ = self._held[0]
        self._starts.append(int(time[0]))
        self._held = []

    def _write_block(self, tiling: Tiling, block: int, pieces: list[tuple[np.ndarray, np.ndarray]]) -> None:
        """Store the time stamps of one block, and its values on (channel, time)."""
        time = np.concatenate([piece_time for piece_time, _ in pieces])
        values = np.empty((len(self._channels), len(time)))
        np.concatenate([piece_values.T for _, piece_values in pieces], axis=1, out=values)
        self._rate = self._rate or usual_rate(time)
        self.stop_if_superseded()
        arrays = input_arrays(self._job, self._number, tiling, len(values))
        for array, data in zip(arrays, (time, values), strict=True):
            self.files |= self._job.write_shard(array, block, data)

"""The sums that a long recording keeps: taken of each block while it is in memory, and joined when all are written.

Each block leaves its tables in a file of the recording's work. An epoch may lie across two blocks, and whether a
sample counts depends on those around it. So a block also leaves its first and last few seconds, which are summed
when the blocks are joined. No sum therefore depends on where the blocks were cut.

A block is a stretch of rows that one task writes. An epoch is the five seconds over which activity is measured. A seam
is the rows around the border of two blocks: the tail of one and the head of the next. A filler is a value that stands
in for a lost sample, and a node describes a result's arrays.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rnsgp_pipe.activity import seconds, wear
from rnsgp_pipe.activity.counted import (
    SECOND,
    Accelerations,
    Ints,
    SignalRows,
    counted_samples,
    joined_rows,
    longest_bridge,
)
from rnsgp_pipe.activity.rhythm_runs import PLACES, rhythm_runs
from rnsgp_pipe.activity.seconds import EPOCH
from rnsgp_pipe.calibration.gravity import accelerometers, pooled
from rnsgp_pipe.damage.fillers.finding import find_fillers, lost_together, without_fillers
from rnsgp_pipe.damage.shares import flagged_and_present, measured_only
from rnsgp_pipe.models.variables import MEASURED, TIME
from rnsgp_pipe.pipeline.products import Arrays, pack, unpack
from rnsgp_pipe.pipeline.stages.recording import Recording
from rnsgp_pipe.pipeline.work import Job
from rnsgp_pipe.readers.repair.losses import STEP_COLUMNS, step_table
from rnsgp_pipe.store.arrays import Array, Tiling, ceil_div
from rnsgp_pipe.store.nodes import Node, SumsName
from rnsgp_pipe.store.sums import CHUNK_ROWS, SHARD_ROWS

# The variables from which the sums are computed, besides the time stamps and `observed`.
SUMMED = ("signal", "bridged", "clipped", "rhythmic", "frequency")
# A recording with fewer rows than this keeps no sums, since reading its samples is quick.
FEWEST_ROWS = 2**18
# Below this rate, in Hz, the sums of a second are hardly smaller than its samples.
_LOWEST_RATE = 10.0
# The latest time that int64 holds, in nanoseconds.
_FOREVER = 2**63 - 1

_MEANINGS = {
    SumsName.SIGNAL: "for each second, the values of the signal, and those that are bridged",
    SumsName.OBSERVED: "for each second, the measured values, and those that are clipped",
    SumsName.MOTION: "for each second, the accelerometer's sums for ENMO and MAD, and a few samples, in g",
    SumsName.QUARTERS: "for each quarter of an hour, the accelerometer's moments and extremes, in g",
    SumsName.STEPS: "for each quarter of an hour and channel, a histogram of the steps between measured samples",
    SumsName.RUNS: "the runs of rhythmic samples in which no frequency changes",
    SumsName.RUN_FREQUENCY: "each channel's frequency in those runs, or 0 where it is not rhythmic",
}


@dataclass(frozen=True)
class _SummedSensor:
    """The accelerometer's channels by number, what 1 g reads on them, and its step in nanoseconds."""

    axes: tuple[int, ...]
    one_g: float
    step: int

    @property
    def probes(self) -> int:
        """How many samples of each second are kept beside its sums."""
        return seconds.probes_at(SECOND / self.step)

    def tables(self, rows: SignalRows, start: int, stop: int) -> Arrays:
        """Compute the tables by second and by quarter of an hour, from time `start` to `stop`, both edges of epochs."""
        parts = list(counted_samples([rows], self.step, start, stop))
        if not parts:
            return {}
        time, values, durations = (np.concatenate(columns, axis=-1) for columns in zip(*parts, strict=True))
        values /= self.one_g
        by_second = seconds.by_second(Accelerations(time, values, durations), self.probes)
        return {SumsName.MOTION: by_second, SumsName.QUARTERS: wear.by_quarter(time, values)}


@dataclass(frozen=True)
class Summing:
    """How one recording's sums are taken. Without an accelerometer in a stated unit there is no `sensor`."""

    job: Job
    recording: Recording
    sensor: _SummedSensor | None

    @classmethod
    def of(cls, job: Job, recording: Recording) -> "Summing | None":
        """Set up the sums for a recording, or return None if it is too short or too slowly sampled to keep any."""
        rate = recording.output.rate or max(sensor.rate or 0 for sensor in recording.sensors)
        if recording.tiling(TIME).rows < FEWEST_ROWS or round(rate) < _LOWEST_RATE:
            return None
        candidates = accelerometers(recording.channels, recording.units)
        if not candidates or candidates[0].one_g is None:
            return cls(job, recording, None)
        axes = candidates[0].axes
        accelerometer = next(sensor for sensor in recording.sensors if axes[0] in sensor.channels)
        accelerometer_rate = recording.output.rate or accelerometer.rate or rate
        step = round(SECOND / accelerometer_rate)
        return cls(job, recording, _SummedSensor(axes, candidates[0].one_g, step))

    def note_block(self, axis: str, block: int, stored: Arrays) -> None:
        """Compute a block's tables, and write them to the work folder.

        `stored` has the block's variables as they were stored, on (channel, time), without those that are all blank.
        """
        recording = self.recording
        start, stop = recording.tiling(axis).span(block)
        has_input_stamps = axis == MEASURED or recording.grid is None
        if has_input_stamps:
            time = recording.time(recording.whole, start, stop)
            observed = recording.values(recording.whole, start, stop)
        else:
            time = recording.output_times(start, stop)
            observed = None
        blank = np.broadcast_to(np.nan, (len(recording.channels), len(time)))
        signal = stored.get("signal", blank)
        bridged = stored.get("bridged", False)

        tables: dict[str, Any] = {}
        is_missing = None if observed is None else np.isnan(observed)
        if is_missing is not None and "bridged" in stored:
            is_missing |= bridged
        if axis == MEASURED or not recording.is_resampled:
            measured = self._without_fillers(block, observed, stored)
            tables[SumsName.OBSERVED] = _counts_by_second(time, measured, stored.get("clipped", False))
        # Count the time steps between measured samples once for each block of the input. Without a grid, do so on the
        # TIME axis, where `bridged` reveals the fillers. With a grid, only the MEASURED axis has the input's stamps.
        if is_missing is not None and (axis == TIME or recording.grid is not None):
            tables[SumsName.STEPS] = step_table(time, is_missing.T, wear.QUARTER)
        if axis == TIME:
            tables[SumsName.SIGNAL] = _counts_by_second(time, signal, bridged)
            if "rhythmic" in stored:
                runs = rhythm_runs(time, stored["rhythmic"], stored.get("frequency", blank), start)
                tables |= {SumsName.RUNS: runs.places, SumsName.RUN_FREQUENCY: runs.frequency}
            if self.sensor is not None:
                tables |= _motion_in_block(self.sensor, time, signal, is_missing)
        self.job.write({self._file(axis, block): pack(tables)})

    def add_to(self, node: Node) -> None:
        """Join the blocks' tables, write them a file at a time, and describe them in the `node`."""
        writers = {name: _TableWriter(self.job, name) for name in SumsName}
        quarters = []
        for tables in self._in_order():
            # A quarter of an hour may lie across blocks, so its rows are joined at the end.
            if SumsName.QUARTERS in tables:
                quarters.append(tables.pop(SumsName.QUARTERS))
            for name, rows in tables.items():
                writers[SumsName(name)].append(rows)
        writers[SumsName.QUARTERS].append(wear.joined_quarters(quarters))
        for name, writer in writers.items():
            writer.close(node, self._attributes(name))

    def _without_fillers(self, block: int, observed: Any, stored: Arrays) -> np.ndarray:
        """Return a block of `observed` with NaN for its fillers, which the stored array keeps as the file had them."""
        recording = self.recording
        if not recording.is_resampled:
            return measured_only(observed, stored.get("bridged"))
        if recording.grid is not None:
            together = lost_together(recording.channels, recording.units)
            return without_fillers(observed, find_fillers(observed, together, held=[1] * len(observed)))
        # Joined sensors have `bridged` from the stage before, which left no file where nothing was bridged.
        tiling = recording.tiling(TIME)
        bridged = self.job.blocks("bridged", bool, tiling, len(observed))
        if not self.job.folder.exists(bridged.key(block)):
            return observed
        return measured_only(observed, bridged.read(self.job.folder, *tiling.span(block)))

    def _in_order(self) -> Iterator[Arrays]:
        """Yield the blocks' tables in order of time, with the tables of the seams between them.

        A block's "inner" entry has the start and stop times of the epochs that it summed itself. Its "head" and "tail"
        are the rows needed for the seams before and after. A block with no tail lies wholly within a seam.
        """
        seam: list[SignalRows] = []
        summed_until = -_FOREVER
        axes = (TIME, MEASURED) if self.recording.is_resampled else (TIME,)
        for axis in axes:
            for block in range(self.recording.tiling(axis).shards):
                tables = unpack(self.job.folder.read(self._file(axis, block)))
                if "head" in tables:
                    seam.append(SignalRows(*tables.pop("head")))
                if "tail" in tables and self.sensor is not None:
                    start, stop = tables.pop("inner")
                    yield self.sensor.tables(joined_rows(seam), summed_until, start)
                    seam = [SignalRows(*tables.pop("tail"))]
                    summed_until = stop
                yield tables
        if self.sensor is not None:
            yield self.sensor.tables(joined_rows(seam), summed_until, _FOREVER)

    def _file(self, axis: str, block: int) -> str:
        """Return the key of the file in the work folder that has one block's tables."""
        return f"{self.job.work}/sums.{axis}.{block}"

    def _attributes(self, name: SumsName) -> dict[str, Any]:
        """Return a table's meaning and the names of its columns."""
        columns = {
            SumsName.SIGNAL: ["second", "values", "bridged"],
            SumsName.OBSERVED: ["second", "values", "clipped"],
            SumsName.MOTION: seconds.column_names(self.sensor.probes if self.sensor else 0),
            SumsName.QUARTERS: wear.COLUMNS,
            SumsName.STEPS: STEP_COLUMNS,
            SumsName.RUNS: PLACES,
            SumsName.RUN_FREQUENCY: self.recording.channels,
        }
        attributes: dict[str, Any] = {"long_name": _MEANINGS[name], "columns": list(columns[name])}
        if name == SumsName.MOTION and self.sensor is not None:
            attributes["axes"] = list(self.sensor.axes)
        return attributes


def _counts_by_second(time: Ints, values: Any, flags: np.ndarray | bool) -> Ints:
    """Tabulate each second that has rows: its number, its count of values over all channels, and the count flagged."""
    second = time // SECOND
    starts = np.r_[0, np.flatnonzero(second[1:] != second[:-1]) + 1]
    flagged, present = flagged_and_present(values, flags)
    return np.column_stack([second[starts], _marks_from(starts, present), _marks_from(starts, flagged)])


def _marks_from(starts: Ints, marks: np.ndarray) -> Ints:
    """Count the `marks`, on (channel, time), that are set from each of `starts` to the next, over all channels."""
    # Usually all the marks are set or none is, so those two cases have shortcuts.
    if marks.all():
        return len(marks) * np.diff(starts, append=marks.shape[1])
    if not marks.any():
        return np.zeros(len(starts), np.int64)
    return np.add.reduceat(marks, starts, axis=1, dtype=np.int64).sum(axis=0)


def _motion_in_block(
    sensor: _SummedSensor, time: Ints, signal: np.ndarray, is_missing: np.ndarray | None
) -> dict[str, Any]:
    """Compute the accelerometer's tables for the epochs that depend on this block alone, and keep the seams' rows.

    "inner" has the times at which those epochs start and stop, and "head" and "tail" the rows around them. A block too
    short for such an epoch is all "head". `is_missing` is None on a grid, which has no measured values.
    """
    values = signal[list(sensor.axes)]
    measured = np.isfinite(values).all(axis=0)
    if is_missing is not None:
        measured &= ~is_missing[list(sensor.axes)].any(axis=0)
    rows = SignalRows(time, values, measured)

    # Whether a sample counts depends on those within this many nanoseconds of it.
    reach = longest_bridge(sensor.step)
    start = ceil_div(int(time[0]) + reach, EPOCH) * EPOCH
    stop = (int(time[-1]) - reach) // EPOCH * EPOCH
    if start >= stop:
        return {"head": rows}
    head = rows.part(slice(np.searchsorted(time, start + reach, "right")))
    tail = rows.part(slice(np.searchsorted(time, stop - reach), None))
    return {"head": head, "tail": tail, "inner": [start, stop], **sensor.tables(rows, start, stop)}


class _TableWriter:
    """Takes a table's rows in order, and writes each file as soon as it is full."""

    def __init__(self, job: Job, name: SumsName) -> None:
        self._job = job
        self._name = name
        self._waiting: list[np.ndarray] = []
        self._written = 0
        self._files: dict[str, str] = {}

    def append(self, rows: np.ndarray) -> None:
        """Add rows to the table, and write any files that are full.

        Some rows always stay in the buffer, because the last second may continue in the next block, and because `close`
        needs a file to write.
        """
        if not len(rows):
            return
        if self._name in (SumsName.SIGNAL, SumsName.OBSERVED) and self._waiting:
            # The last second of one block may go on in the next, so rows of the same second are added up.
            last_row = self._waiting[-1][-1:]
            rows = pooled(np.vstack([last_row, rows]), 1)
            self._waiting[-1] = self._waiting[-1][:-1]
        self._waiting.append(rows)
        while sum(map(len, self._waiting)) > SHARD_ROWS:
            table = np.vstack(self._waiting)
            self._waiting = [table[SHARD_ROWS:].copy()]
            # The table's length is not known yet, and a full file does not depend on it.
            self._write(table[:SHARD_ROWS], Tiling(rows=0, chunk=CHUNK_ROWS, shard=SHARD_ROWS))

    def close(self, node: Node, attributes: Mapping[str, Any]) -> None:
        """Write the rows that still wait, and add the table to the `node`. A table without rows is left out."""
        if self._waiting:
            table = np.vstack(self._waiting)
            array = self._write(table, Tiling.fitted(self._written + len(table), CHUNK_ROWS, SHARD_ROWS))
            node.add(array, [f"{self._name}_row", f"{self._name}_column"], attributes, self._files)

    def _write(self, table: np.ndarray, tiling: Tiling) -> Array:
        """Write these rows as the table's next file, and return the array that they belong to."""
        array = self._job.array(self._name, table.dtype, tiling, table.shape[1])
        self._files |= self._job.write_shard(array, self._written // SHARD_ROWS, table.T)
        self._written += len(table)
        return array

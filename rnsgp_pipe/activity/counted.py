"""Select the accelerometer samples that count towards activity figures: those measured, and those in short gaps.

Times are in nanoseconds, and so is `step`, the sensor's usual sampling interval. To bridge a gap is to count its
restored samples as recorded time.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.series import default_max_gap

SECOND = 10**9

Ints = NDArray[np.int64]


class SignalRows(NamedTuple):
    """Stamps in nanoseconds, the signal on (axis, time), and whether all axes were `measured` in each row."""

    time: Ints
    values: Floats
    measured: NDArray[np.bool_]

    def part(self, rows: slice) -> "SignalRows":
        """Return a copy of some rows. A view would keep the full arrays in memory."""
        return SignalRows(self.time[rows].copy(), self.values[:, rows].copy(), self.measured[rows].copy())


class Accelerations(NamedTuple):
    """`values` is on (axis, time), in the channels' unit. `seconds` is the time for which each sample stands."""

    time: Ints
    values: Floats
    seconds: Floats


def longest_bridge(step: int) -> int:
    """Return the longest gap that still counts as recorded time, in nanoseconds. It is the default of `max_gap`."""
    return round(default_max_gap(step / SECOND) * SECOND)


def joined_rows(parts: Iterable[SignalRows]) -> SignalRows:
    """Concatenate blocks of rows along time."""
    return SignalRows(*(np.concatenate(columns, axis=-1) for columns in zip(*parts, strict=True)))


def counted_samples(blocks: Iterable[SignalRows], step: int, start: int, stop: int) -> Iterator[Accelerations]:
    """Yield the samples that count, from time `start` up to `stop`, with the duration that each stands for.

    `blocks` must extend `longest_bridge(step)` beyond both ends. Joined sensors share a time axis, so some rows exist
    only for other sensors. Such rows count only within a short gap, and at most one per `step`.
    """
    longest = longest_bridge(step)
    # The rows from the last measured sample onwards are held back until a later block shows where their gap ends.
    waiting = None
    for block in blocks:
        rows = block if waiting is None else joined_rows([waiting, block])
        if not rows.measured.any():
            continue
        last_measured = len(rows.time) - 1 - int(np.argmax(rows.measured[::-1]))
        beyond_bridge = np.searchsorted(rows.time, rows.time[last_measured] + longest, "right")
        waiting = rows.part(slice(last_measured, beyond_bridge))
        time = rows.time[: last_measured + 1]
        values = rows.values[:, : last_measured + 1]
        measured = rows.measured[: last_measured + 1]
        if not measured.all():
            kept = _counted(time, measured, step) & np.isfinite(values).all(axis=0)
            time, values = time[kept], values[:, kept]
        # A sample stands for the time until the next, or for one usual step if a long gap follows.
        steps = np.diff(time)
        seconds = np.where(steps > longest, step, steps) / SECOND
        yield from _within(Accelerations(time[:-1], values, seconds), start, stop)
    if waiting is not None:
        yield from _within(Accelerations(waiting.time[:1], waiting.values, np.array([step / SECOND])), start, stop)


def _counted(time: Ints, measured: np.ndarray, step: int) -> np.ndarray:
    """Mark the rows that count: the measured ones, and in each short gap one row for each sample that was lost.

    The last row must be measured.
    """
    measured_rows = np.flatnonzero(measured)
    gap_rows = np.flatnonzero(~measured)
    gap_rows = gap_rows[gap_rows > measured_rows[0]]
    # A gap is numbered by the measured sample that ends it.
    gap = np.searchsorted(measured_rows, gap_rows)
    gap_start = time[measured_rows[gap - 1]]
    gap_length = time[measured_rows[gap]] - gap_start

    # A row's slot is its time since the gap's start, rounded to whole steps (adding `step // 2` rounds to nearest).
    # Slots 0 and `end_slot` are the measured samples, so the lost samples had the slots in between.
    slot = (time[gap_rows] - gap_start + step // 2) // step
    end_slot = (gap_length + step // 2) // step
    is_first_in_slot = np.diff(slot, prepend=0).astype(bool) | np.diff(gap, prepend=0).astype(bool)
    is_bridged = (slot >= 1) & (slot < end_slot) & (gap_length <= longest_bridge(step))
    kept = measured.copy()
    kept[gap_rows[is_first_in_slot & is_bridged]] = True
    return kept


def _within(samples: Accelerations, start: int, stop: int) -> Iterator[Accelerations]:
    """Yield the samples from `start` up to `stop`, unless there are none."""
    first, last = np.searchsorted(samples.time, [start, stop])
    if first < last:
        yield Accelerations(samples.time[first:last], samples.values[:, first:last], samples.seconds[first:last])

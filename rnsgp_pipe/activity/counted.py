"""The samples of an accelerometer that count in its figures: those that were measured, or lie in a short gap."""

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
        """A copy, which does not keep the whole in memory."""
        return SignalRows(self.time[rows].copy(), self.values[:, rows].copy(), self.measured[rows].copy())


class Accelerations(NamedTuple):
    """`values` is on (axis, time), in the channels' unit. `seconds` is the time for which each sample stands."""

    time: Ints
    values: Floats
    seconds: Floats


def longest_bridge(step: int) -> int:
    """The longest gap that still counts as recorded time: the default of `max_gap`, in nanoseconds like `step`."""
    return round(default_max_gap(step / SECOND) * SECOND)


def joined_rows(parts: Iterable[SignalRows]) -> SignalRows:
    """Blocks of rows, end to end."""
    return SignalRows(*(np.concatenate(columns, axis=-1) for columns in zip(*parts, strict=True)))


def counted_samples(blocks: Iterable[SignalRows], step: int, start: int, stop: int) -> Iterator[Accelerations]:
    """The samples from `start` up to `stop` that count. The `blocks` must reach the longest bridge beyond both.

    Joined sensors share a time axis, so the other sensors' stamps count only in a short gap, and at this one's `step`.
    """
    longest = longest_bridge(step)
    # From the last measured sample on, rows wait for the next block to show how long their gap is.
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

    # A row's slot is its time into the gap, rounded to whole steps. The lost samples had the slots between the ends.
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

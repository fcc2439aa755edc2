"""Different rows on one stamp, in a file whose other stamps show the sensor's own step.

The stamp was late, or has lost its last digits as the time grew. The rows take the free sample times beside it.
"""

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.readers.table import Floats, Ints

# Rows fit into a span that leaves each this share of a step, since the stamps at its ends are rounded.
_TIGHTEST = 0.75
# The ticks of a coarse clock are equally long, whereas a gap is longer than the time since the last stamp. So a span
# is a tick if it is under this many times that, and leaves each row at most this many steps.
_LONGEST_TICK_RATIO = 1.5
_MOST_STEPS_TO_A_ROW = 4


class Slots:
    """Gives the rows on shared stamps their own times, block after block."""

    def __init__(self, step: float) -> None:
        self._step = step
        self._last_time: int | None = None
        self._last_stamp: int | None = None
        self._spare = 0.0  # steps that have passed, less the sample times that were given out

    def place(self, time: Ints, values: Floats, following: int | None) -> Ints:
        """New times for whole groups of rows, after which comes the stamp `following`. Rows with no room stay."""
        placed = time
        if (time[1:] == time[:-1]).any():
            placed = time.copy()
            starts = np.flatnonzero(np.append(True, time[1:] != time[:-1]))
            stops = np.append(starts[1:], len(time))
            shared = _hold_different_samples(values, starts, stops)
            for start, stop in zip(starts[shared].tolist(), stops[shared].tolist(), strict=True):
                before = int(placed[start - 1]) if start else self._last_time
                stamp_before = int(time[start - 1]) if start else self._last_stamp
                after = int(time[stop]) if stop < len(time) else following
                placed[start:stop] += self._offsets(int(time[start]), stop - start, before, stamp_before, after)
        self._last_time = int(placed[-1])
        self._last_stamp = int(time[-1])
        return placed

    def _offsets(self, stamp: int, rows: int, before: int | None, stamp_before: int | None, after: int | None) -> Ints:
        """How far from their stamp its rows lie. `before` is the time of the row above them."""
        needed = _TIGHTEST * rows * self._step
        room_before = 0 if before is None else stamp - before
        room_after = np.inf if after is None else after - stamp
        since = np.inf if stamp_before is None else stamp - stamp_before
        offsets: NDArray[np.floating]
        is_tick = room_after < _LONGEST_TICK_RATIO * since and room_after <= _MOST_STEPS_TO_A_ROW * rows * self._step
        if is_tick and room_after >= needed:
            offsets = self._within_tick(rows, room_after)
        elif room_before >= needed and room_after < needed:
            offsets = np.arange(1 - rows, 1) * min(self._step, room_before / rows)
        elif room_after >= needed and (after is not None or since >= needed):
            offsets = np.arange(rows) * min(self._step, room_after / rows)
        else:
            offsets = np.zeros(rows)
        return np.rint(offsets).astype(np.int64)

    def _within_tick(self, rows: int, tick: float) -> NDArray[np.floating]:
        """Rows spread over the sample times of a tick, so that those which were lost leave gaps of whole steps."""
        self._spare += tick / self._step
        slots = max(rows, int(self._spare))
        # Rounding moves at most one sample from a tick into the next.
        self._spare = max(self._spare - slots, -1.0)
        return (np.arange(rows) * slots // rows) * (tick / slots)


def groups_disagree(values: Floats, starts: Ints) -> np.ndarray:
    """Which groups of rows have different values in one channel. Rows that fill different channels do not disagree."""
    return np.asarray((np.fmax.reduceat(values, starts) > np.fmin.reduceat(values, starts)).any(axis=1))


def _hold_different_samples(values: Floats, starts: Ints, stops: Ints) -> np.ndarray:
    """Which groups of rows disagree, and fill the same channels. Others are copies, or rows of several sensors."""
    filled = np.add.reduceat(~np.isnan(values), starts, dtype=np.int64)
    return groups_disagree(values, starts) & (filled.max(axis=1) == stops - starts)

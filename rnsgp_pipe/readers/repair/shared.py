"""Rows that share a time stamp."""

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.repair.histogram import StepHistogram
from rnsgp_pipe.readers.repair.slots import Slots, groups_disagree
from rnsgp_pipe.readers.table import SECOND, Floats, Ints

# The rule is chosen from this many first rows, or as many more as hold this many stamps.
_DECIDING_ROWS = 2048
_DECIDING_STAMPS = 8
# A clock that advances less often than once a minute has lost its digits.
_COARSEST = 61 * SECOND
# The clock is coarse, and its rows are spread, if more than this share of the stamps have rows that disagree, and more
# than this many do. So it is if one such stamp has more than this share of all rows, and more than this many.
_COARSE_SHARE = 0.25
_FEW_STAMPS = 2
_FEW_ROWS = 4
# Stamps that are more than this many ticks apart have a gap between them.
_GAP_TICKS = 1.9


def _group_starts(time: Ints) -> Ints:
    """The first row on every stamp."""
    return np.flatnonzero(np.concatenate([[True], time[1:] != time[:-1]]))


class SharedStamps:
    """Takes rows in time order, and gives them back with strictly increasing times.

    `rule` is the option `shared_stamps`. Without it, the rows of a coarse clock are spread. Under any other clock they
    take free sample times beside their stamp, or else are averaged.
    """

    def __init__(self, rule: str | None, rate: float | None, notes: Notes) -> None:
        self._rule = rule
        self._rate = rate
        self._notes = notes
        self._waiting: tuple[Ints, Floats] | None = None
        self._decided = False
        self._tick = 0.0  # the usual time between stamps, in ns
        self._row_step = 0.0  # and between rows
        self._last_stamp: int | None = None
        self._slots: Slots | None = None

    def push(self, time: Ints, values: Floats, final: bool) -> tuple[Ints, Floats]:
        """Take the next rows, and give those whose times are settled. With `final`, none are held back."""
        if self._waiting:
            time = np.concatenate([self._waiting[0], time])
            values = np.concatenate([self._waiting[1], values])
        if not len(time):
            return time, values
        # The rows on the last stamp wait, as more may follow.
        last_group = int(np.searchsorted(time, time[-1]))
        end = len(time) if final else last_group
        if len(time) - last_group > limits.ROWS_ON_ONE_STAMP:
            raise _useless_clock(f"more than {limits.ROWS_ON_ONE_STAMP:,} rows share one time stamp")
        if not self._decided and not self._decide(time, values, final):
            end = 0
        self._waiting = time[end:].copy(), values[end:].copy()
        next_stamp = None if final else int(time[end])
        time = time[:end]
        values = values[:end]

        if end and self._rule == "spread":
            return self._spread(time, next_stamp), values
        if end and self._slots:
            time = self._in_free_slots(self._slots, time, values, next_stamp)
        if (time[1:] == time[:-1]).any():
            return self._merged(time, values)
        return time, values

    def _decide(self, time: Ints, values: Floats, final: bool) -> bool:
        """Choose the rule and measure the clock on the first rows; or give False, if too few have come for that."""
        starts = _group_starts(time)
        stamp_count = max(_DECIDING_STAMPS, int(np.searchsorted(starts, _DECIDING_ROWS)))
        if len(starts) <= stamp_count and not final:
            return False
        row_count = starts[stamp_count] if len(starts) > stamp_count else len(time)
        starts = starts[:stamp_count]
        sizes = np.diff(starts, append=row_count)
        if self._rule is None and _is_coarse_clock(values[:row_count], starts, sizes):
            self._rule = "spread"
        if self._rule == "spread":
            self._measure_clock(time[starts], sizes)
        elif self._rule is None:
            histogram = StepHistogram()
            histogram.add(time[starts])
            spacing = histogram.spacing()
            self._slots = Slots(spacing.step) if spacing else None
        self._decided = True
        return True

    def _measure_clock(self, stamps: Ints, sizes: Ints) -> None:
        """Find the usual time between stamps and between rows, from distinct `stamps` and their numbers of rows."""
        if len(stamps) > 1:
            self._tick = float(np.median(np.diff(stamps)))
            # The recording begins and ends in the middle of a tick.
            sizes_of_whole_ticks = sizes[1:-1] if len(sizes) > 2 else sizes.max(keepdims=True)
            self._row_step = self._tick / float(np.median(sizes_of_whole_ticks))
            if self._tick > _COARSEST and sizes.max() > 1:
                seconds = self._tick / SECOND
                raise _useless_clock(f"the time stamps advance only every {seconds:g} s, having lost their digits")
        elif self._rate or sizes[0] == 1:
            self._row_step = SECOND / (self._rate or 1)
            self._tick = self._row_step * sizes[0]
        else:
            raise _useless_clock("all rows have the same time stamp")

    def _spread(self, time: Ints, next_stamp: int | None) -> Ints:
        """Times that space the rows on every stamp evenly up to the next. `next_stamp` is None at the file's end."""
        starts = _group_starts(time)
        stamps = time[starts]
        sizes = np.diff(starts, append=len(time))
        until_next = np.diff(stamps, append=stamps[-1] if next_stamp is None else next_stamp).astype(float)
        if next_stamp is None:
            until_next[-1] = np.inf
        since_last = np.diff(stamps, prepend=stamps[0] if self._last_stamp is None else self._last_stamp).astype(float)
        if self._last_stamp is None:
            since_last[0] = np.inf
        self._last_stamp = int(stamps[-1])

        # Next to a gap a stamp covers only part of its tick: the end of it after the gap, the start of it before.
        before_gap = until_next > _GAP_TICKS * self._tick
        after_gap = since_last > _GAP_TICKS * self._tick
        begins_late = after_gap & ~before_gap & ((sizes + 1) * self._row_step < until_next)
        row_steps = np.where(before_gap, np.minimum(self._row_step, self._tick / sizes), until_next / sizes)
        row_steps = np.where(begins_late, self._row_step, row_steps)
        if (row_steps < 1).any():
            raise _useless_clock("rows share time stamps that are only nanoseconds apart")

        first_offsets = np.where(begins_late, until_next - sizes * row_steps, 0)
        place_on_stamp = np.arange(len(time)) - np.repeat(starts, sizes)
        offsets = np.repeat(first_offsets, sizes) + place_on_stamp * np.repeat(row_steps, sizes)
        self._notes.count("shared_stamps_spread", int(sizes[sizes > 1].sum()))
        return time + np.rint(offsets).astype(np.int64)

    def _in_free_slots(self, slots: Slots, time: Ints, values: Floats, next_stamp: int | None) -> Ints:
        """The times that `slots` gives, with a count of the rows that it has parted from a neighbour."""
        placed = slots.place(time, values, next_stamp)
        if placed is not time:
            parted_pairs = (time[1:] == time[:-1]) & (placed[1:] != placed[:-1])
            parted_rows = np.append(parted_pairs, False) | np.append(False, parted_pairs)
            self._notes.count("shared_stamps_spread", int(parted_rows.sum()))
        return placed

    def _merged(self, time: Ints, values: Floats) -> tuple[Ints, Floats]:
        """One row for every stamp: copies are dropped, and of the others the first or the mean is taken."""
        copies = _copied_rows(time, values)
        self._notes.count("repeated_rows_dropped", len(copies))
        time = np.delete(time, copies)
        values = np.delete(values, copies, axis=0)
        starts = _group_starts(time)
        surplus_rows = len(time) - len(starts)
        if not surplus_rows:
            return time, values
        if self._rule == "first":
            self._notes.count("shared_stamps_dropped", surplus_rows)
            return time[starts], values[starts]

        known = ~np.isnan(values)
        value_counts = np.add.reduceat(known, starts, dtype=np.int64)  # on (stamp, channel)
        clashes = int(np.maximum(value_counts.max(axis=1) - 1, 0).sum())
        if self._rule == "refuse" and clashes:
            raise InputError(f"different rows share a time stamp; choose a rule with {spell('shared_stamps')}")
        self._notes.count("shared_stamps_averaged", clashes)
        self._notes.count("partial_rows_joined", surplus_rows - clashes)
        sizes = np.diff(starts, append=len(time))
        divisors = np.repeat(np.maximum(value_counts, 1), sizes, axis=0)
        means = np.add.reduceat(np.where(known, values, 0) / divisors, starts)
        return time[starts], np.where(value_counts > 0, means, np.nan)


def _is_coarse_clock(values: Floats, starts: Ints, sizes: Ints) -> bool:
    """Whether different samples share a stamp as a rule. The stamps begin at the rows `starts`, and have `sizes`."""
    disagree = groups_disagree(values, starts)
    on_many_stamps = disagree.mean() > _COARSE_SHARE and disagree.sum() > _FEW_STAMPS
    on_one_long_stamp = sizes[disagree].max(initial=0) > max(_FEW_ROWS, _COARSE_SHARE * len(values))
    return bool(on_many_stamps or on_one_long_stamp)


def _copied_rows(time: Ints, values: Floats) -> Ints:
    """The rows that repeat the one above, in stamp and values."""
    on_same_stamp = np.flatnonzero(time[1:] == time[:-1]) + 1
    rows = values[on_same_stamp]
    above = values[on_same_stamp - 1]
    equal = (rows == above) | (np.isnan(rows) & np.isnan(above))
    return on_same_stamp[equal.all(axis=1)]


def _useless_clock(cause: str) -> InputError:
    """The error for stamps that cannot time the rows, with its remedy."""
    return InputError(
        f"{cause}; name a better column with {spell('time_column')}, "
        f"or give {spell('time_column', 'none')} and {spell('sample_rate')}"
    )

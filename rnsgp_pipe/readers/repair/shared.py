"""Rows that share a time stamp."""

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.repair.histogram import StepHistogram
from rnsgp_pipe.readers.repair.slots import Slots
from rnsgp_pipe.readers.table import SECOND, Floats, Ints

# The rule is chosen from this many first rows, or as many more as hold this many stamps.
_DECIDING_ROWS = 2048
_DECIDING_STAMPS = 8
_COARSEST = 61 * SECOND


def _group_starts(time: Ints) -> Ints:
    return np.flatnonzero(np.concatenate([[True], time[1:] != time[:-1]]))


class SharedStamps:
    """Takes rows in time order, and gives them back with strictly increasing times."""

    def __init__(self, rule: str | None, rate: float | None, notes: Notes) -> None:
        self._rule, self._rate, self._notes = rule, rate, notes
        self._held: tuple[Ints, Floats] | None = None
        self._decided = False
        self._tick = self._spacing = 0.0  # the usual time between stamps, and between rows
        self._last_stamp: int | None = None
        self._slots: Slots | None = None

    def push(self, time: Ints, values: Floats, final: bool) -> tuple[Ints, Floats]:
        if self._held:
            time, values = np.concatenate([self._held[0], time]), np.concatenate([self._held[1], values])
        if not len(time):
            return time, values
        # The rows on the last stamp wait, as more may follow.
        last = int(np.searchsorted(time, time[-1]))
        end = len(time) if final else last
        if len(time) - last > limits.ROWS_ON_ONE_STAMP:
            raise _stuck(f"more than {limits.ROWS_ON_ONE_STAMP:,} rows share one time stamp")
        if not self._decided and not self._decide(time, values, final):
            end = 0
        self._held = time[end:].copy(), values[end:].copy()
        following = None if final else int(time[end])
        time, values = time[:end], values[:end]
        if end and self._rule == "spread":
            return self._spread(time, following), values
        if end and self._slots:
            time = self._in_free_slots(self._slots, time, values, following)
        return self._merged(time, values) if (time[1:] == time[:-1]).any() else (time, values)

    def _decide(self, time: Ints, values: Floats, final: bool) -> bool:
        starts = _group_starts(time)
        count = max(_DECIDING_STAMPS, int(np.searchsorted(starts, _DECIDING_ROWS)))
        if len(starts) <= count and not final:
            return False
        end = starts[count] if len(starts) > count else len(time)
        time, values, starts = time[:end], values[:end], starts[:count]
        sizes = np.diff(starts, append=end)
        # Rows that fill different channels, as from two sensors, do not disagree.
        disagree = (np.fmax.reduceat(values, starts) > np.fmin.reduceat(values, starts)).any(axis=1)
        if self._rule is None and (
            (disagree.mean() > 0.25 and disagree.sum() > 2) or sizes[disagree].max(initial=0) > max(4, end / 4)
        ):
            self._rule = "spread"
        if self._rule == "spread":
            self._measure(time[starts], sizes)
        elif self._rule is None:
            histogram = StepHistogram()
            histogram.add(time[starts])
            spacing = histogram.spacing()
            self._slots = Slots(spacing.step) if spacing else None
        self._decided = True
        return True

    def _measure(self, stamps: Ints, sizes: Ints) -> None:
        if len(stamps) > 1:
            steps = np.diff(stamps)
            self._tick = float(np.median(steps))
            inner = sizes[1:-1] if len(sizes) > 2 else sizes.max(keepdims=True)
            self._spacing = self._tick / float(np.median(inner))
            if self._tick > _COARSEST and sizes.max() > 1:
                raise _stuck(f"the time stamps advance only every {self._tick / SECOND:g} s, having lost their digits")
        elif self._rate or sizes[0] == 1:
            self._spacing = SECOND / (self._rate or 1)
            self._tick = self._spacing * sizes[0]
        else:
            raise _stuck("all rows have the same time stamp")

    def _spread(self, time: Ints, following: int | None) -> Ints:
        starts = _group_starts(time)
        stamps, sizes = time[starts], np.diff(starts, append=len(time))
        room = np.diff(stamps, append=stamps[-1] if following is None else following).astype(float)
        if following is None:
            room[-1] = np.inf
        since = np.diff(stamps, prepend=stamps[0] if self._last_stamp is None else self._last_stamp).astype(float)
        if self._last_stamp is None:
            since[0] = np.inf
        self._last_stamp = int(stamps[-1])
        # Next to a gap a stamp covers only part of its tick: the end of it after the gap, the start of it before.
        closes, opens = room > 1.9 * self._tick, since > 1.9 * self._tick
        partial = opens & ~closes & ((sizes + 1) * self._spacing < room)
        spacing = np.where(closes, np.minimum(self._spacing, self._tick / sizes), room / sizes)
        spacing = np.where(partial, self._spacing, spacing)
        if (spacing < 1).any():
            raise _stuck("rows share time stamps that are only nanoseconds apart")
        lead = np.where(partial, room - sizes * spacing, 0)
        position = np.arange(len(time)) - np.repeat(starts, sizes)
        self._notes.count("shared_stamps_spread", int(sizes[sizes > 1].sum()))
        return time + np.rint(np.repeat(lead, sizes) + position * np.repeat(spacing, sizes)).astype(np.int64)

    def _in_free_slots(self, slots: Slots, time: Ints, values: Floats, following: int | None) -> Ints:
        placed = slots.place(time, values, following)
        if placed is not time:
            parted = (time[1:] == time[:-1]) & (placed[1:] != placed[:-1])
            self._notes.count("shared_stamps_spread", int((np.append(parted, False) | np.append(False, parted)).sum()))
        return placed

    def _merged(self, time: Ints, values: Floats) -> tuple[Ints, Floats]:
        later = np.flatnonzero(time[1:] == time[:-1]) + 1
        this, previous = values[later], values[later - 1]
        repeats = later[((this == previous) | (np.isnan(this) & np.isnan(previous))).all(axis=1)]
        self._notes.count("repeated_rows_dropped", len(repeats))
        time, values = np.delete(time, repeats), np.delete(values, repeats, axis=0)
        starts = _group_starts(time)
        if len(starts) == len(time):
            return time, values
        if self._rule == "first":
            self._notes.count("shared_stamps_dropped", len(time) - len(starts))
            return time[starts], values[starts]
        known = ~np.isnan(values)
        counts = np.add.reduceat(known, starts, dtype=np.int64)
        clashes = np.maximum(counts.max(axis=1) - 1, 0)
        if self._rule == "refuse" and clashes.any():
            raise InputError(f"different rows share a time stamp; choose a rule with {spell('shared_stamps')}")
        self._notes.count("shared_stamps_averaged", int(clashes.sum()))
        self._notes.count("partial_rows_joined", len(time) - len(starts) - int(clashes.sum()))
        shares = np.where(known, values, 0) / np.repeat(
            np.maximum(counts, 1), np.diff(starts, append=len(time)), axis=0
        )
        return time[starts], np.where(counts > 0, np.add.reduceat(shares, starts), np.nan)


def _stuck(cause: str) -> InputError:
    return InputError(
        f"{cause}; name a better column with {spell('time_column')}, "
        f"or give {spell('time_column', 'none')} and {spell('sample_rate')}"
    )

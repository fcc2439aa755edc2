"""The rate and the gaps of a recording, from a histogram of its steps whose size does not grow with its length."""

from typing import Any

import numpy as np

from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.table import DAY, HOUR, SECOND, Floats, Ints

_BINS_AN_OCTAVE = 64
_MILLISECOND = 10**6


def is_clock_change(before: int, after: int, shift: int, slack: float) -> bool:
    """Whether a step of a local clock is the usual one plus `shift`, on the hour, at night, in spring or autumn."""
    month = np.datetime64(before, "ns").astype("M8[M]").astype(int) % 12 + 1
    on_the_hour = (after - shift) % HOUR <= slack
    at_night = (after - shift) % DAY < 5 * HOUR
    return bool(0 <= after - shift - before <= slack and on_the_hour and at_night and month in (3, 4, 9, 10, 11))


class Steps:
    """A tally of the steps between samples, which also warns of those that look like a misread clock."""

    def __init__(self, local_clock: bool, notes: Notes) -> None:
        self._local_clock, self._notes = local_clock, notes
        self._bins: dict[int, Floats] = {}  # the number and the sum of the steps in each
        self._last: int | None = None
        self._longest = 0
        self.samples = 0

    def add(self, time: Ints) -> None:
        self.samples += len(time)
        time = time if self._last is None else np.concatenate([[self._last], time])
        self._last = int(time[-1])
        if not len(steps := np.diff(time)):
            return
        longest = int(steps.max())
        self._longest = max(self._longest, longest)
        # Most recordings have only a few distinct steps, and runs of equal ones.
        starts = np.flatnonzero(np.diff(steps, prepend=0))
        lengths, distinct = np.diff(starts, append=len(steps)), steps[starts].astype(float)
        bins = (np.log2(distinct) * _BINS_AN_OCTAVE).astype(np.int64)
        totals = np.column_stack([np.bincount(bins, lengths), np.bincount(bins, lengths * distinct)])
        for index in np.flatnonzero(totals[:, 0]).tolist():
            self._bins[index] = self._bins.get(index, 0) + totals[index]
        for row in np.flatnonzero(abs(steps - HOUR) <= SECOND) if self._local_clock and longest >= HOUR else ():
            if is_clock_change(int(time[row]), int(time[row + 1]), HOUR, SECOND):
                self._notes.warn(
                    f"the gap of one hour after {time[row].astype('M8[ns]').astype('M8[s]')} may be the start of "
                    f"summer time; it stays a gap unless {spell('time_zone')} says so"
                )
        for row in np.flatnonzero(abs(steps - 40.5 * SECOND) <= SECOND / 2) if longest > 40 * SECOND else ():
            if time[row + 1] < 240_000 * SECOND and time[row + 1] % (100 * SECOND) < steps[row] - 40 * SECOND:
                self._notes.warn(
                    "time leaps from 59 to 100; if the stamps are hours, minutes and seconds run together, "
                    f"give {spell('time_format', '%H%M%S.%f')}"
                )

    def summary(self, nominal_rate: float | None) -> dict[str, Any]:
        if not self._bins:
            return {"sample_rate": None, "gaps": 0, "longest_gap_s": 0.0}
        counts, sums = np.array([self._bins[index] for index in sorted(self._bins)]).T
        regular = sums / counts <= _longest_regular(sums / counts, counts)
        rate, gaps = float(counts[regular].sum() / sums[regular].sum() * SECOND), int(counts[~regular].sum())
        if nominal_rate and abs(rate / nominal_rate - 1) > 0.01:
            self._notes.warn(
                f"the time stamps give {rate:.5g} Hz, {rate / nominal_rate - 1:+.1%} from the nominal "
                f"{nominal_rate:g} Hz; the stamps were kept"
            )
        if not 1e-3 < rate < 5e4:
            self._notes.warn(f"a rate of {rate:.3g} Hz is unlikely for a motion sensor; check {spell('time_unit')}")
        if gaps and self._longest >= DAY:
            self._notes.warn(f"the longest break lasts {self._longest / DAY:.1f} days; it was kept as a gap")
        return {"sample_rate": round(rate, 9), "gaps": gaps, "longest_gap_s": self._longest / SECOND if gaps else 0.0}


def _longest_regular(steps: Floats, counts: Floats) -> float:
    """The step above which there is a gap."""
    low, median, high = steps[np.searchsorted(np.cumsum(counts), np.array([0.1, 0.5, 0.95]) * counts.sum())]
    if low == _MILLISECOND and high == 2 * _MILLISECOND:
        # Between 500 and 1,000 Hz, stamps in whole milliseconds.
        return 1.25 * high
    multiples = np.abs(steps / low - np.rint(steps / low)) < 0.1
    if counts[multiples & (steps < 8.5 * low)].sum() > 0.9 * counts.sum():
        # Lost packets leave whole multiples of the true step, and may outnumber it.
        return 1.55 * low
    # Stamps taken on arrival come in bursts, whose long steps are no gaps.
    return (
        2 * high
        if low < 0.6 * median or (high > 4 * median > 0 and counts[steps > 4 * median].sum() > 0.15 * counts.sum())
        else 1.55 * median
    )

"""The rate and the gaps of a recording, and warnings of steps that look like a misread clock."""

from typing import Any

import numpy as np

from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.repair.histogram import Spacing
from rnsgp_pipe.readers.table import DAY, HOUR, SECOND, Ints


def is_clock_change(before: int, after: int, shift: int, slack: float) -> bool:
    """Whether a step of a local clock is the usual one plus `shift`, on the hour, at night, in spring or autumn."""
    month = np.datetime64(before, "ns").astype("M8[M]").astype(int) % 12 + 1
    on_the_hour = (after - shift) % HOUR <= slack
    at_night = (after - shift) % DAY < 5 * HOUR
    return bool(0 <= after - shift - before <= slack and on_the_hour and at_night and month in (3, 4, 9, 10, 11))


class Steps:
    """Watches the steps between samples, block after block."""

    def __init__(self, local_clock: bool, notes: Notes) -> None:
        self._local_clock, self._notes = local_clock, notes
        self._last: int | None = None
        self._longest = 0

    def add(self, time: Ints) -> None:
        time = time if self._last is None else np.concatenate([[self._last], time])
        self._last = int(time[-1])
        if not len(steps := np.diff(time)):
            return
        longest = int(steps.max())
        self._longest = max(self._longest, longest)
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

    def summary(self, spacing: Spacing | None, nominal_rate: float | None) -> dict[str, Any]:
        if spacing is None:
            return {"sample_rate": None, "gaps": 0, "longest_gap_s": 0.0}
        rate = SECOND / spacing.step
        gaps = spacing.gaps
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

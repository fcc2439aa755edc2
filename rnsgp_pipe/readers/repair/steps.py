"""The rate and the gaps of a recording, and warnings of steps that look like a misread clock."""

from typing import Any

import numpy as np

from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.repair.histogram import Spacing
from rnsgp_pipe.readers.table import DAY, HOUR, SECOND, Ints

# Clocks change to and from summer time in these months, before this time of night.
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_END_OF_NIGHT = 5 * HOUR
# A measured rate that is further than this share from the nominal one gives a warning. So does one beyond these, in Hz.
_RATE_TOLERANCE = 0.01
_LOWEST_LIKELY_RATE = 1e-3
_HIGHEST_LIKELY_RATE = 5e4
# A time of day such as 103059.99, if it is read as seconds, leaps by this at every full minute, and stays below this.
_MINUTE_LEAP = 40 * SECOND
_MIDNIGHT_AS_SECONDS = 240_000 * SECOND


def is_clock_change(before: int, after: int, shift: int, slack: float) -> bool:
    """Whether a local clock was moved by `shift` between two stamps: on the hour, at night, in spring or autumn.

    `slack` is the longest step that the stamps would have without the change. All are in ns.
    """
    month = np.datetime64(before, "ns").astype("M8[M]").astype(int) % 12 + 1
    unshifted = after - shift
    follows_on = 0 <= unshifted - before <= slack
    on_the_hour = unshifted % HOUR <= slack
    at_night = unshifted % DAY < _END_OF_NIGHT
    return bool(follows_on and on_the_hour and at_night and month in _CLOCK_CHANGE_MONTHS)


class Steps:
    """Watches the steps between samples, block after block, for the longest and for signs of a misread clock."""

    def __init__(self, local_clock: bool, notes: Notes) -> None:
        self._local_clock = local_clock
        self._notes = notes
        self._last_time: int | None = None
        self._longest = 0

    def add(self, time: Ints) -> None:
        """Look at the steps up to and between the next times."""
        if self._last_time is not None:
            time = np.concatenate([[self._last_time], time])
        self._last_time = int(time[-1])
        steps = np.diff(time)
        if not len(steps):
            return
        longest = int(steps.max())
        self._longest = max(self._longest, longest)
        if self._local_clock and longest >= HOUR:
            self._warn_of_summer_time(time, steps)
        if longest > _MINUTE_LEAP:
            self._warn_of_times_run_together(time, steps)

    def _warn_of_summer_time(self, time: Ints, steps: Ints) -> None:
        """Warn of a gap of one hour at a time when clocks are put forward."""
        for row in np.flatnonzero(abs(steps - HOUR) <= SECOND):
            if is_clock_change(int(time[row]), int(time[row + 1]), HOUR, SECOND):
                moment = time[row].astype("M8[ns]").astype("M8[s]")
                self._notes.warn(
                    f"the gap of one hour after {moment} may be the start of summer time; "
                    f"it stays a gap unless {spell('time_zone')} says so"
                )

    def _warn_of_times_run_together(self, time: Ints, steps: Ints) -> None:
        """Warn of a step from 59 to the next hundred, as when 10:30:59 is written 103059 and read as seconds."""
        leaps = (steps >= _MINUTE_LEAP) & (steps <= _MINUTE_LEAP + SECOND)
        for row in np.flatnonzero(leaps):
            after_leap = time[row + 1]
            true_step = steps[row] - _MINUTE_LEAP
            if after_leap < _MIDNIGHT_AS_SECONDS and after_leap % (100 * SECOND) < true_step:
                self._notes.warn(
                    "time leaps from 59 to 100; if the stamps are hours, minutes and seconds run together, "
                    f"give {spell('time_format', '%H%M%S.%f')}"
                )

    def summary(self, spacing: Spacing | None, nominal_rate: float | None) -> dict[str, Any]:
        """The attributes of the rate and the gaps. It also warns of an odd rate, and of a break of a day or more."""
        if spacing is None:
            return {"sample_rate": None, "gaps": 0, "longest_gap_s": 0.0}
        rate = SECOND / spacing.step
        gaps = spacing.gaps
        if nominal_rate and abs(rate / nominal_rate - 1) > _RATE_TOLERANCE:
            self._notes.warn(
                f"the time stamps give {rate:.5g} Hz, {rate / nominal_rate - 1:+.1%} from the nominal "
                f"{nominal_rate:g} Hz; the stamps were kept"
            )
        if not _LOWEST_LIKELY_RATE < rate < _HIGHEST_LIKELY_RATE:
            self._notes.warn(f"a rate of {rate:.3g} Hz is unlikely for a motion sensor; check {spell('time_unit')}")
        if gaps and self._longest >= DAY:
            self._notes.warn(f"the longest break lasts {self._longest / DAY:.1f} days; it was kept as a gap")
        return {"sample_rate": round(rate, 9), "gaps": gaps, "longest_gap_s": self._longest / SECOND if gaps else 0.0}

"""From a clock's ticks to nanoseconds: counting rows, unwrapping counters and leaving a local time zone."""

import datetime

import numpy as np
import pandas as pd

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.table import SECOND, Ints
from rnsgp_pipe.readers.time.clock import Clock
from rnsgp_pipe.readers.time.numeric import LIMIT

# A step back is a wrap if the counter goes on within this many steps, and within this share of its range.
_WRAP_STEPS = 32
_WRAP_SLACK = 1 / 16


class Timeline:
    """Turns the ticks of one subject's rows, batch after batch, into times."""

    def __init__(self, clock: Clock, notes: Notes) -> None:
        self._clock, self._notes = clock, notes
        self._rows = 0
        self._last_tick: int | None = None
        self._wrapped = 0
        self._step = np.inf
        self._modulus: int | None = None
        self._last_local: int | None = None
        self._in_second_hour = False

    def place(self, ticks: Ints | None, count: int) -> Ints:
        """The times of the next `count` rows."""
        if ticks is None:
            ticks = np.arange(self._rows, self._rows + count)
        self._rows += count
        if self._clock.wraps:
            ticks = self._unwrapped(ticks)
        if self._clock.rate:
            ns = np.rint(ticks * (SECOND / self._clock.rate))
            if np.abs(ns).max() >= LIMIT:
                raise InputError(f"at this rate the samples span centuries; check {spell('sample_rate')}")
            return ns.astype(np.int64)
        ticks = ticks + self._clock.offset if self._clock.offset else ticks
        return self._in_utc(ticks, self._clock.zone) if self._clock.zone else ticks

    def _unwrapped(self, ticks: Ints) -> Ints:
        before = np.concatenate([ticks[:1] if self._last_tick is None else [self._last_tick], ticks[:-1]])
        self._last_tick = int(ticks[-1])
        steps = ticks - before
        if self._modulus is None and len(moving := steps[:256][steps[:256] > 0]):
            self._step = float(np.quantile(moving, 0.9, method="lower"))
        if self._modulus is None and steps.min() >= 0:
            return ticks
        for modulus in [self._modulus] if self._modulus else self._clock.wraps:
            # A 12-hour clock runs from 1 to 13, so the last stamp may lie a little above the modulus.
            slack = min(modulus * _WRAP_SLACK, _WRAP_STEPS * self._step)
            forward = (steps + modulus > 0) & (steps + modulus <= slack) & (before < 1.1 * modulus)
            if self._modulus or len(self._clock.wraps) == 1:
                forward = (steps + modulus > 0) & (steps < -modulus / 2)
            if forward.any() or self._modulus:
                self._modulus = modulus
                # A late row from before the wrap steps the other way.
                turns = np.cumsum(forward.astype(np.int64) - ((steps >= modulus - slack) & (steps < modulus)))
                self._notes.count("counter_wraps", int(forward.sum()))
                ticks = ticks + self._wrapped + turns * modulus
                self._wrapped += int(turns[-1]) * modulus
                break
        return ticks

    def _in_utc(self, local: Ints, zone: datetime.tzinfo) -> Ints:
        """An hour that occurs twice is the first until the stamps step back within it."""
        index = pd.DatetimeIndex(local.view("M8[ns]"))
        one, other = (index.tz_localize(zone, np.full(len(local), dst), "NaT") for dst in (True, False))
        if one.hasnans:
            raise InputError(
                f"{index[one.isna()][0]} does not exist in {zone}, so the clock did not follow summer time; "
                f"give {spell('time_zone')} as the fixed offset that it kept, such as +01:00"
            )
        first, second = (
            f(one.to_numpy("M8[ns]"), other.to_numpy("M8[ns]")).view(np.int64) for f in (np.minimum, np.maximum)
        )
        steps = np.diff(local, prepend=local[0] if self._last_local is None else self._last_local)
        twice, rows = second > first, np.arange(1, len(local) + 1)
        turned = twice & (steps < (first - second) // 2)
        last_turn = np.maximum.accumulate(np.where(turned, rows, 0 if self._in_second_hour else -1))
        later = last_turn > np.maximum.accumulate(np.where(twice, -1, rows))
        self._notes.count("summer_time_changes", int(turned.sum()))
        self._last_local, self._in_second_hour = int(local[-1]), bool(later[-1])
        return np.where(later, second, first)

"""From a clock's ticks to nanoseconds: counting rows, unwrapping counters, and taking the host's date and pace."""

import numpy as np

from rnsgp_pipe.damage.runs import LONGEST_LOSS_S
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.table import SECOND, Flags, Ints
from rnsgp_pipe.readers.time.clock import Clock
from rnsgp_pipe.readers.time.numeric import LIMIT
from rnsgp_pipe.readers.time.zone import LocalZone

# A step back is a wrap if the counter goes on within this many steps, and within this share of its range.
_WRAP_STEPS = 32
_WRAP_SLACK = 1 / 16
# The counter's step is this quantile of its steps forward, in this many first rows of a batch.
_STEP_QUANTILE = 0.9
_ROWS_FOR_STEP = 256
# A 12-hour clock runs from 1 to 13, so the last stamp before a wrap may be up to this many times the modulus.
_MOST_OVERSHOOT = 1.1


class Timeline:
    """Turns the ticks of one subject's rows, batch after batch, into times."""

    def __init__(self, clock: Clock, notes: Notes) -> None:
        self._clock = clock
        self._notes = notes
        self._rows = 0
        self._last_tick: int | None = None
        self._wrapped = 0  # the ticks that the wraps so far have taken off the counter
        self._step = np.inf  # in ticks
        self._modulus: int | None = None  # the counter's range, once it has gone round
        self._zone = LocalZone(clock.zone, notes) if clock.zone else None

    def place(self, ticks: Ints | None, count: int) -> Ints:
        """The times of the next `count` rows, in ns. Without `ticks`, each row is one tick after the last."""
        clock = self._clock
        if ticks is None:
            ticks = np.arange(self._rows, self._rows + count)
        self._rows += count
        time = self._unwrapped(ticks) if clock.wraps else ticks
        if clock.rate:
            ns = np.rint(time * (SECOND / clock.rate))
            if np.abs(ns).max() >= LIMIT:
                raise InputError(f"at this rate the samples span centuries; check {spell('sample_rate')}")
            time = ns.astype(np.int64)
        if clock.drift:
            time = time + np.rint((time - clock.dated_at) * clock.drift).astype(np.int64)
        if clock.offset:
            time = time + clock.offset
        return self._zone.in_utc(time) if self._zone else time

    def _unwrapped(self, ticks: Ints) -> Ints:
        """The ticks as if the counter had never returned to zero."""
        before = np.concatenate([ticks[:1] if self._last_tick is None else [self._last_tick], ticks[:-1]])
        self._last_tick = int(ticks[-1])
        steps = ticks - before
        first_wrap = 0
        if self._modulus is None:
            first_steps = steps[:_ROWS_FOR_STEP]
            steps_forward = first_steps[first_steps > 0]
            if len(steps_forward):
                self._step = float(np.quantile(steps_forward, _STEP_QUANTILE, method="lower"))
            if steps.min() >= 0 or not (wrap := self._first_wrap(before, steps)):
                return ticks
            first_wrap, self._modulus = wrap
        modulus = self._modulus
        forward = self._goes_round(ticks, steps, modulus)
        # A late row from before the wrap steps the other way.
        backward = (steps >= modulus - self._slack(modulus)) & (steps < modulus)
        forward[:first_wrap] = backward[:first_wrap] = False
        turns = np.cumsum(forward.astype(np.int64) - backward)
        self._notes.count("counter_wraps", int(forward.sum()))
        ticks = ticks + self._wrapped + turns * modulus
        self._wrapped += int(turns[-1]) * modulus
        return ticks

    def _slack(self, modulus: int) -> float:
        """The most ticks by which a counter of this range goes on, from the row before a wrap to that after."""
        return min(modulus * _WRAP_SLACK, _WRAP_STEPS * self._step)

    def _first_wrap(self, before: Ints, steps: Ints) -> tuple[int, int] | None:
        """The row at which the counter first goes round, and its range; None if no step back is a wrap."""
        wraps = []
        for modulus in self._clock.wraps:
            if len(self._clock.wraps) == 1:
                forward = self._goes_round(before + steps, steps, modulus)
            else:
                unwrapped_steps = steps + modulus
                goes_on = (unwrapped_steps > 0) & (unwrapped_steps <= self._slack(modulus))
                forward = goes_on & (before < _MOST_OVERSHOOT * modulus)
            if forward.any():
                wraps.append((int(forward.argmax()), modulus))
        return min(wraps, default=None)

    def _goes_round(self, ticks: Ints, steps: Ints, modulus: int) -> Flags:
        """Which steps back are wraps of a counter whose range is known."""
        forward = steps < -modulus / 2
        if self._clock.rate and modulus <= LONGEST_LOSS_S * self._clock.rate:
            # A loss can take most of so short a range. A late row would step back less, and a restart to the start.
            forward |= (steps < -self._slack(modulus)) & (ticks > 1)
        return forward & (steps + modulus > 0)

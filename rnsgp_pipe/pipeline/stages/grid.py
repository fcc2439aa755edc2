"""The even grid of `--rate`, and which of its times lie in long gaps. Times are nanoseconds."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.store.arrays import Tiling

# A wrong clock or rate must not fill the disk: the grid may exceed one of these limits, but not both.
MOST_POINTS = 10**8
MOST_POINTS_A_SAMPLE = 100

_NEVER, _ALWAYS = np.iinfo(np.int64).min, np.iinfo(np.int64).max


class Grid(NamedTuple):
    """The whole multiples of `period`, from multiple number `first`. All grids of one rate therefore line up."""

    first: int
    period: Fraction
    tiling: Tiling

    def times(self, start: int, stop: int) -> np.ndarray:
        # In integers, since a float cannot hold the nanoseconds since 1970.
        whole, rest = divmod(self.period.numerator, self.period.denominator)
        origin, carried = divmod((self.first + start) * self.period.numerator, self.period.denominator)
        count, parts = np.arange(stop - start), self.period.denominator
        return origin + count * whole + (2 * (carried + count * rest) + parts) // (2 * parts)


def grid_over(start: int, end: int, rate: float, samples: int) -> Grid:
    """The grid, in one block, over `samples` samples from time `start` to `end`. It has at least one time."""
    seconds = 1 / Fraction(rate).limit_denominator(10**6) if rate > 1 else Fraction(1 / rate).limit_denominator(10**6)
    period, half = 10**9 * seconds, Fraction(1, 2)
    first = math.ceil((start - half) / period)
    points = max(1, math.ceil((end + half) / period) - first)
    if period < 1 or points > max(MOST_POINTS, MOST_POINTS_A_SAMPLE * samples):
        raise InputError(
            f"a grid of {rate:g} Hz over {(end - start) / 1e9:.6g} s would have {points:.3g} times for "
            f"{samples} samples; lower the rate, or check the time stamps with `rnsgp inspect`"
        )
    if (first + points) * period > _ALWAYS:
        raise InputError(f"a grid of {rate:g} Hz has no time near this recording; raise the rate, which is in Hz")
    return Grid(first, period, Tiling(points, points, points))


def sightings(time: np.ndarray, y: np.ndarray, window: int) -> dict[str, np.ndarray]:
    """The first and last time at which each window has a value."""
    seen, starts = np.isfinite(y), np.arange(0, len(y), window)
    return {
        "first_seen": np.minimum.reduceat(np.where(seen, time, _ALWAYS), starts),
        "last_seen": np.maximum.reduceat(np.where(seen, time, _NEVER), starts),
    }


def neighbours(first_seen: np.ndarray, last_seen: np.ndarray) -> dict[str, np.ndarray]:
    """The nearest times with a value before and after each window, however many windows away."""
    return {
        "seen_before": np.concatenate([[_NEVER], np.maximum.accumulate(last_seen)[:-1]]),
        "seen_after": np.concatenate([np.minimum.accumulate(first_seen[::-1])[::-1][1:], [_ALWAYS]]),
    }


def in_long_gap(times: np.ndarray, seen: np.ndarray, max_gap: float, max_beyond: float) -> np.ndarray:
    """Which `times` lie in a gap of over `max_gap` seconds, or over `max_beyond` seconds beyond the data.

    `seen` has the times with a value, in order, from a `seen_before` to a `seen_after`.
    """
    before, after = seen[np.searchsorted(seen, times, side="right") - 1], seen[np.searchsorted(seen, times)]
    length = np.where(after == _ALWAYS, times, after) - np.where(before == _NEVER, times, before)
    is_beyond = (after == _ALWAYS) | (before == _NEVER)
    return length > np.where(is_beyond, max_beyond, max_gap) * 1e9

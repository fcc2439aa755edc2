"""The even grid of `--rate`, and which of its times lie in long gaps. Times are nanoseconds."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.store.arrays import Tiling

# A wrong clock or rate must not fill the disk. So a grid is refused if it has more than `MOST_POINTS` times, and also
# more than `MOST_POINTS_A_SAMPLE` times for each input sample.
MOST_POINTS = 10**8
MOST_POINTS_A_SAMPLE = 100

# A rate is taken as a fraction with at most this denominator, so that the float 58.8 means exactly 294/5 Hz.
_LARGEST_DENOMINATOR = 10**6

# These stand for "no value before" and "no value after".
_EARLIEST = np.iinfo(np.int64).min
_LATEST = np.iinfo(np.int64).max


class Grid(NamedTuple):
    """The whole multiples of `period` nanoseconds, beginning at `first` × `period`.

    All grids of one rate therefore line up. `tiling` has the number of times, and how they are cut into blocks.
    """

    first: int
    period: Fraction
    tiling: Tiling

    def times(self, start: int, stop: int) -> np.ndarray:
        """Return the grid's times `start` to `stop`, each rounded to the nearest nanosecond."""
        # In integers, since a float cannot hold the nanoseconds since 1970. Remainders count in 1 / denominator ns.
        numerator, denominator = self.period.as_integer_ratio()
        whole_step, step_remainder = divmod(numerator, denominator)
        origin, origin_remainder = divmod((self.first + start) * numerator, denominator)
        steps = np.arange(stop - start)
        remainders = origin_remainder + steps * step_remainder
        # This is remainders / denominator, rounded half up.
        rounded_remainders = (2 * remainders + denominator) // (2 * denominator)
        return origin + steps * whole_step + rounded_remainders


def grid_over(start: int, end: int, rate: float, samples: int) -> Grid:
    """Build the grid at `rate` Hz from time `start` to `end`, as one block with at least one time.

    `samples` is the number of input samples, which limits the grid's size.
    """
    period = 10**9 * _period_in_seconds(rate)
    # Times are rounded, so one that lies within half a nanosecond of the recording belongs to it.
    half = Fraction(1, 2)
    first = math.ceil((start - half) / period)
    points = max(1, math.ceil((end + half) / period) - first)
    if period < 1 or points > max(MOST_POINTS, MOST_POINTS_A_SAMPLE * samples):
        raise InputError(
            f"a grid of {rate:g} Hz over {(end - start) / 1e9:.6g} s would have {points:.3g} times for "
            f"{samples} samples; lower the rate, or check the time stamps with `rnsgp inspect`"
        )
    if (first + points) * period > _LATEST:
        raise InputError(f"a grid of {rate:g} Hz has no time near this recording; raise the rate, which is in Hz")
    return Grid(first, period, Tiling(rows=points, chunk=points, shard=points))


def _period_in_seconds(rate: float) -> Fraction:
    """Return the period of a rate in Hz as an exact fraction.

    The rate or the period, whichever is above 1, is rounded to a simple fraction.
    """
    if rate > 1:
        return 1 / Fraction(rate).limit_denominator(_LARGEST_DENOMINATOR)
    return Fraction(1 / rate).limit_denominator(_LARGEST_DENOMINATOR)


def sightings(time: np.ndarray, y: np.ndarray, window: int) -> dict[str, np.ndarray]:
    """Return the first and the last time at which each window of `y` has a value.

    An empty window gets `_LATEST` as its first time and `_EARLIEST` as its last.
    """
    has_value = np.isfinite(y)
    starts = np.arange(0, len(y), window)
    return {
        "first_seen": np.minimum.reduceat(np.where(has_value, time, _LATEST), starts),
        "last_seen": np.maximum.reduceat(np.where(has_value, time, _EARLIEST), starts),
    }


def neighbours(first_seen: np.ndarray, last_seen: np.ndarray) -> dict[str, np.ndarray]:
    """For each window, find the nearest times with a value before and after it, however many windows away."""
    last_so_far = np.maximum.accumulate(last_seen)
    first_from_here = np.minimum.accumulate(first_seen[::-1])[::-1]
    return {
        "seen_before": np.concatenate([[_EARLIEST], last_so_far[:-1]]),
        "seen_after": np.concatenate([first_from_here[1:], [_LATEST]]),
    }


def in_long_gap(times: np.ndarray, seen: np.ndarray, max_gap: float, max_beyond: float) -> np.ndarray:
    """Mark the `times` that lie in a gap of over `max_gap` seconds, or over `max_beyond` seconds outside the data.

    `seen` has the times with a value, in order. Its first entry is the last such time before all `times`, or
    `_EARLIEST` if there is none. Its last entry is likewise the next one after them, or `_LATEST`.
    """
    before = seen[np.searchsorted(seen, times, side="right") - 1]
    after = seen[np.searchsorted(seen, times)]
    is_before_data = before == _EARLIEST
    is_after_data = after == _LATEST
    gap_start = np.where(is_before_data, times, before)
    gap_end = np.where(is_after_data, times, after)
    longest_seconds = np.where(is_before_data | is_after_data, max_beyond, max_gap)
    return gap_end - gap_start > longest_seconds * 1e9

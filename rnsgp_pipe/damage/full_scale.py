"""The ranges in which motion sensors are sold, and the values at which their converters end.

A range, or full scale, is the largest value that a sensor can report. A step, or count, is the spacing of its values.
"""

import functools
import math

import numpy as np

from rnsgp_pipe.damage.units import STANDARD_GRAVITY, one_degree_per_second_in, one_g_in
from rnsgp_pipe.models import Floats

RANGES_IN_G = np.array([2.0, 4, 8, 16, 32])
RANGES_IN_DEG_PER_S = np.array([125.0, 250, 500, 1000, 2000, 4000])
# Signed converters of 10 to 16 bits, and of 24.
_RANGES_IN_COUNTS = 2.0 ** np.array([9, 10, 11, 12, 13, 14, 15, 23])
# With fewer steps than this in the range, an ordinary peak would too often fall on its end by chance.
_FEWEST_STEPS = 250
# With more steps than this in the range, the values were computed, not read from a 16-bit converter and printed.
_MOST_STEPS = 1 << 17
# A value within this many steps of a range is its last step. A converter's top value is one step short of the range,
# and rounding in a text file adds up to half a step.
_END_STEPS = 1.6
# How far from a whole number of steps a printed value may lie.
_ROUNDING_STEPS = 0.25


@functools.lru_cache(maxsize=64)
def usual_ranges(unit: str) -> Floats:
    """The usual full scales of a sensor that reads in `unit`, ascending. There are none for an unknown unit."""
    if one_g := one_g_in(unit):
        return one_g * RANGES_IN_G
    if one_degree_per_second := one_degree_per_second_in(unit):
        return one_degree_per_second * RANGES_IN_DEG_PER_S
    return np.empty(0)


@functools.lru_cache(maxsize=64)
def possible_ranges(unit: str) -> Floats:
    """Return the `usual_ranges` of `unit`, or for an unknown unit those in g, m/s², deg/s, rad/s and counts."""
    if len(ranges := usual_ranges(unit)):
        return ranges
    acceleration = [RANGES_IN_G, STANDARD_GRAVITY * RANGES_IN_G]
    rotation = [RANGES_IN_DEG_PER_S, math.radians(1) * RANGES_IN_DEG_PER_S]
    return np.unique(np.concatenate([*acceleration, *rotation, _RANGES_IN_COUNTS]))


def range_near(value: float, ranges: Floats, inside: float, outside: float) -> float | None:
    """The nearest of the `ranges` that `value` is close to, or None if it is close to none.

    The value may fall short of a range by the share `inside`, or pass it by the share `outside`.
    """
    near = ranges[(value >= (1 - inside) * ranges) & (value <= (1 + outside) * ranges)]
    return float(near[np.abs(near - value).argmin()]) if len(near) else None


def is_last_step(value: float, step: float, ranges: Floats) -> bool:
    """Whether `value` is the last of the steps in one of the `ranges`, as 7.999 is for ±8 in steps of 0.001."""
    is_quantised = _FEWEST_STEPS * step <= value <= _MOST_STEPS * step
    return is_quantised and bool((np.abs(ranges - value) <= _END_STEPS * step).any())


def is_last_count(value: float, step: float, others: Floats) -> bool:
    """Decide whether `value` is a converter's top count, 2ⁿ or 2ⁿ − 1, in any unit and at any gain.

    `step`, the smallest spacing of the channel's values, gives n. That fixes the size of one count, and the channel's
    `others` values must all be whole multiples of that size.
    """
    if not _FEWEST_STEPS * step <= value <= 2 * _RANGES_IN_COUNTS[-1] * step:
        return False
    power_of_two = 2 ** round(math.log2(value / step))
    for last_count in (power_of_two - 1, power_of_two):
        counts = others * (last_count / value)
        if np.abs(counts - np.rint(counts)).max() <= _ROUNDING_STEPS:
            return True
    return False

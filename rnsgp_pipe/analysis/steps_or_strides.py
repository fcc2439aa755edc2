"""Whether a cadence counts steps or strides.

The body sways to the left in one step and to the right in the next. So where a cadence counts steps, the motion is more
alike two cycles apart than one. Where it counts strides, every cycle is like the last in all directions.
"""

from collections import Counter
from enum import IntEnum

import numpy as np
import xarray as xr

from rnsgp_pipe.analysis.times import Ints, nanoseconds
from rnsgp_pipe.models import Floats

# What people walk and run at, in Hz.
_STEP_RATES = (1.0, 4.0)
_STRIDE_RATES = (0.5, 1.6)
# A window holds a few strides, and a bout is examined in up to so many windows.
_WINDOW_SECONDS = 8.0
_MOST_WINDOWS = 3
# A bout of fewer cycles than this is not examined.
_FEWEST_CYCLES = 5
# Cadences within this share of each other count the same thing.
_SAME_CADENCE = 0.15
# The lags that are tried, as shares of the one that the cadence gives.
_STRETCHES = np.linspace(0.92, 1.08, 17)
# The change over one cycle, over that over two. Above the first it alternates, and below the second it does not.
_ALTERNATES = 1.6
_DOES_NOT_ALTERNATE = 1.1
# The motion along the second strongest direction, over that along the first, below which no sway could be seen.
_LEAST_SECOND_DIRECTION = 0.03
# A cadence is named if more than this share of the time in the bouts that could be told agrees.
_AGREEMENT = 0.75
# This share of the motion's variance is added to each difference, as an exact repeat would leave nothing to divide by.
_DIFFERENCE_FLOOR = 1e-6


class Cycle(IntEnum):
    """What one cycle of a cadence is."""

    UNKNOWN = 0
    STEPS = 1
    STRIDES = 2


def cycle_counted(bout: xr.Dataset, seconds: float, cadence: float) -> Cycle:
    """What the `cadence` counts of a bout that lasts so many `seconds`. `bout` holds the channels of its sensor."""
    if "signal" not in bout or bout.sizes["channel"] < 2 or not seconds * cadence >= _FEWEST_CYCLES:
        return Cycle.UNKNOWN
    rows = bout.sizes["time"]
    width = min(rows, round(rows * _WINDOW_SECONDS / seconds))
    windows = min(rows // width, _MOST_WINDOWS)
    votes: Counter[Cycle] = Counter()
    for middle in (np.arange(windows) + 0.5) * rows / windows:
        first = max(int(middle - width / 2), 0)
        window = slice(first, first + width)
        stamps, signal, frequencies = (_read(bout.variables[name], window) for name in ("time", "signal", "frequency"))
        votes[_cycle_in(nanoseconds(stamps), signal.astype(float), frequencies, cadence)] += 1
    if votes[Cycle.STEPS] and votes[Cycle.STRIDES]:
        return Cycle.UNKNOWN
    # A window that could tell outweighs those that could not, since UNKNOWN is the least.
    return max(votes)


def _read(variable: xr.Variable, window: slice) -> np.ndarray:
    """Some rows, with time as the first axis. They are transposed only in memory, where that costs nothing."""
    return np.moveaxis(variable.isel(time=window).values, variable.dims.index("time"), 0)


def what_it_counts(cadence: float, seconds: Floats, frequency: Floats, cycles: Floats) -> str:
    """Say "steps", "strides" or nothing of the usual `cadence` of some bouts, as most of those near it agree."""
    near = np.abs(frequency - cadence) <= _SAME_CADENCE * cadence
    told = seconds[near & (cycles != Cycle.UNKNOWN)].sum()
    for cycle in (Cycle.STEPS, Cycle.STRIDES):
        if seconds[near & (cycles == cycle)].sum() > _AGREEMENT * told:
            return cycle.name.lower()
    return ""


def _cycle_in(stamps: Ints, signal: Floats, frequencies: Floats, cadence: float) -> Cycle:
    """What the `cadence` counts in one window, whose `signal` and `frequencies` are on (time, channel)."""
    near = frequencies[np.abs(frequencies - cadence) <= _SAME_CADENCE * cadence]
    known = np.isfinite(signal).all(axis=1)
    # Most of the window must be at this cadence, and at least half of it must have a signal.
    if 2 * len(near) <= np.isfinite(frequencies).sum() or 2 * known.sum() < len(signal):
        return Cycle.UNKNOWN
    stamps = stamps[known]
    t = (stamps - stamps[0]) / 1e9
    period = 1 / float(np.median(near))
    if t[-1] < (_FEWEST_CYCLES - 1) * period:
        return Cycle.UNKNOWN

    # The motion is taken along its principal directions, so it does not matter how the sensor was worn.
    variances, directions = np.linalg.eigh(np.cov(signal[known].T))
    moving = variances > _LEAST_SECOND_DIRECTION * variances[-1]
    if moving.sum() < 2:
        return Cycle.UNKNOWN
    motion = signal[known] @ directions[:, moving]
    one_on, two_on, three_on = (_least_difference(t, motion, cycles * period) for cycles in (1, 2, 3))
    alternation = np.max(one_on / two_on)
    # A foot's strongest harmonic may be the third of its stride, which counts neither.
    if np.max(np.minimum(one_on, two_on) / three_on) > max(alternation, _ALTERNATES):
        return Cycle.UNKNOWN
    if alternation > _ALTERNATES and _STEP_RATES[0] <= cadence <= _STEP_RATES[1]:
        return Cycle.STEPS
    # Unrelated values differ by twice their variance.
    repeats = (one_on < 2 * variances[moving]).all()
    if repeats and alternation < _DOES_NOT_ALTERNATE and _STRIDE_RATES[0] <= cadence <= _STRIDE_RATES[1]:
        return Cycle.STRIDES
    return Cycle.UNKNOWN


def _least_difference(t: Floats, motion: Floats, lag: float) -> Floats:
    """For each direction, the mean squared change of the motion over the lag near `lag` at which it is least in all."""
    early = t <= t[-1] - lag * _STRETCHES[-1]
    later = t[early] + lag * _STRETCHES[:, None]
    # On (direction, lag).
    differences = np.array([np.mean((np.interp(later, t, y) - y[early]) ** 2, axis=1) for y in motion.T])
    best_lag = differences.sum(axis=0).argmin()
    return differences[:, best_lag] + _DIFFERENCE_FLOOR * motion.var(axis=0)

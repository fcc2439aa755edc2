"""The measurement noise, from the stretches of a recording in which least is happening.

Maximum likelihood will not do: sensors low-pass their noise, and the likelihood then calls all of it signal. So the
power is measured octave by octave. White noise is level, low-passed noise rises and then stays, motion goes on rising.
The octaves are counted from the top one, which ends at half the sample rate.

A block is here a few dozen consecutive samples, and the quantum is the spacing of the values that the sensor can
report.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.series import Series

# No noise can be measured in fewer samples than this.
FEWEST_NOISE_SAMPLES = 8
# No noise variance is taken to be below this share of the data's variance.
LEAST_NOISE_SHARE = 1e-12
# A stretch with less than this share of the data's power is constant or clipped, and says nothing about the noise.
HELD_POWER_SHARE = 1e-14

# The samples in a block, which is quiet or not as a whole.
_BLOCK = 32
# Slower octaves get fewer samples to a block, so that a rest of a few seconds still holds several.
_BLOCK_BY_OCTAVE = (_BLOCK, _BLOCK, 16, 8, 8)
# Among fewer blocks than this, none is picked as quiet, and all are used.
_FEWEST_BLOCKS = 12
# The quietest blocks are the tenth with the least power, but at least the blocks up to this zero-based rank.
_LEAST_QUIET_RANK = 8
# Two powers within this factor count as equal.
_ALIKE = 1.35
# To test whether an octave is steady, its power is measured in groups of this many samples.
_STEADY_SAMPLES = 8
# The quantile of the groups' powers that is compared with their median.
_STEADY_QUANTILE = 0.95
# In steady Gaussian noise, that quantile is less than this many times the median.
_STEADY_RATIO = 5.5

# The pass band of low-passed noise ends in one of this many top octaves.
_PASS_BAND_OCTAVES = 3
# The pass band is wide if the second octave already has the pass band's power, to within this factor.
_WIDE_BAND_RATIO = 3
# The power has levelled off only if it grows by less than this factor from one octave to the next lower one.
_LEVEL_GROWTH = 2.0
# That growth must also be less than this share of the steepest growth among the higher octaves.
_LEVEL_SHARE_OF_STEEPEST = 0.85
# The white noise that models low-passed noise has at most this many times the true variance. At the pass band's full
# power, it would swamp motion above that band.
_MOST_INFLATION = 1.8

# A switch-like signal has at most this many distinct values.
_SWITCH_LEVELS = 3
# In a switch-like signal, less than this share of the changes are followed at once by another.
_SWITCH_FLICKER = 0.05
# A change of less than this many quanta counts as small.
_SMALL_CHANGE_QUANTA = 2.5
# Values count as quantised only if they show at least this many small changes.
_FEWEST_SMALL_CHANGES = 8
# Quantised values must also show at least one small change in this many samples.
_SAMPLES_A_SMALL_CHANGE = 200
# Steps that differ by less than this share are even.
_EVEN_STEPS = 1e-6

# The median of z², for a standard Gaussian z.
_MEDIAN_SQUARE = 0.455
# Values of z² beyond 3.5 standard deviations are trimmed.
_LARGEST_SQUARE = 3.5**2
# The mean of z² after that trimming.
_TRIMMED_MEAN_SQUARE = 0.9939
# How many times the variance is estimated again from the trimmed squares.
_TRIMMING_ROUNDS = 3


class Noise(NamedTuple):
    """An estimate of a channel's noise.

    Attributes
    ----------
    variance
        That of the white noise which the model assumes.
    floor
        The least that the variance can be, which is mostly that of rounding.
    is_bound
        Whether the variance is only an upper bound, because motion reaches the highest frequencies all the time.
    top_octave
        What the variance would be were the noise not low-passed.
    quantum
        The spacing of the sensor's values, or zero.
    error_floor
        The standard deviation of an error that averaging does not reduce.
    """

    variance: float
    floor: float
    is_bound: bool = False
    top_octave: float = math.inf
    quantum: float = 0.0
    error_floor: float = 0.0


class _Octave(NamedTuple):
    """The power of an octave's quietest blocks. Noise is Gaussian and steady; the vibration of a step is neither."""

    power: float
    is_steady: bool


def estimate_noise(stretches: Sequence[Series], still: Series | None = None) -> Noise:
    """Estimate the noise from the `still` stretch if there is one, or else from the quietest parts of `stretches`."""
    t, y = _joined(stretches)
    quantum = _quantisation_step(y)
    data_variance = float(np.var(y)) if len(y) else 0.0
    # The variance of an error that is uniform over one quantum.
    rounding_variance = quantum**2 / 12
    floor = max(rounding_variance, LEAST_NOISE_SHARE * data_variance)
    if still is not None:
        return Noise(max(_variance_about_line(still), floor), floor)
    if len(y) < FEWEST_NOISE_SAMPLES:
        # With too few samples to measure, the noise is given half the data's standard deviation.
        return Noise(max(data_variance / 4, floor), floor)

    octaves = _octaves(t, y, quantum)
    top_power = max(octaves[0].power, floor)
    white = Noise(top_power, floor, top_octave=top_power, quantum=quantum)
    if _is_white(octaves):
        return white
    if low_passed := _low_passed_variance(octaves):
        return white._replace(variance=max(low_passed, floor))
    # The noise is neither white nor low-passed. If motion reaches the top octave, the estimate is only an upper bound.
    rises_steeply = octaves[1].power > _ALIKE**2 * octaves[0].power
    return white._replace(is_bound=not octaves[0].is_steady or rises_steeply)


def is_switch(y: Floats) -> bool:
    """Decide whether `y` stays at each of a few exact levels for a while, like a square wave.

    A coarsely quantised sensor would flicker between levels instead.
    """
    changes = np.flatnonzero(np.diff(y))
    # A level lasts more than three samples on average.
    if not 2 <= len(changes) < len(y) / 3:
        return False
    levels = np.unique(y[changes + 1])
    return len(levels) <= _SWITCH_LEVELS and bool(np.mean(np.diff(changes) == 1) < _SWITCH_FLICKER)


def quantile(values: Floats, share: float = 0.5) -> float:
    """Return the same as `np.quantile`, by default the median, but without its overhead.

    The overhead matters because dozens of quantiles are taken of each short recording.
    """
    place = share * (values.size - 1)
    low, high = math.floor(place), math.ceil(place)
    parted = np.partition(values.ravel(), high)
    below = parted[:high].max() if low < high else parted[high]
    return float(below + (place - low) * (parted[high] - below))


def mean_of_neighbours(values: Floats) -> Floats:
    """Return, for each value, the mean of the two values before and the two after. The ends are mirrored."""
    mirrored = np.concatenate([values[2:0:-1], values, values[-2:-4:-1]])
    return np.convolve(mirrored, [0.25, 0.25, 0, 0.25, 0.25], "valid")


def _joined(stretches: Sequence[Series]) -> Series:
    """Return the observed samples, one stretch after another, with the first one's value subtracted from all.

    Where two stretches meet there seems to be a jump, which the statistics pass over.
    """
    steps = np.concatenate([stretch.steps for stretch in stretches])
    t = np.cumsum(steps) - steps
    y = np.concatenate([stretch.y for stretch in stretches])
    is_observed = np.isfinite(y)
    observed = y[is_observed]
    return Series(t[is_observed], observed - observed[:1])


def _variance_about_line(still: Series) -> float:
    """Return the variance of a still stretch about a fitted straight line, which allows for drift."""
    t, y = _joined([still])
    line = np.polynomial.Polynomial.fit(t, y, 1)
    # The line uses up two degrees of freedom.
    return float(np.sum((y - line(t)) ** 2)) / (len(y) - 2)


def _quantisation_step(y: Floats) -> float:
    """Estimate the spacing of the values that the sensor can report, or return zero if they are not quantised."""
    levels = np.unique(y)
    # Quantised values occur at least twice each on average.
    if len(levels) < 2 or len(levels) > 0.5 * len(y):
        return 0.0
    # The lower quartile of the spacings, since rare values lie further apart.
    step = float(np.sort(np.diff(levels))[(len(levels) - 2) // 4])
    # A clean signal that jumps between a few levels has few small changes, and is not taken for quantisation.
    changes = np.abs(np.diff(y))
    small_changes = np.count_nonzero((changes > 0) & (changes < _SMALL_CHANGE_QUANTA * step))
    return step if small_changes >= max(_FEWEST_SMALL_CHANGES, len(y) / _SAMPLES_A_SMALL_CHANGE) else 0.0


def _octaves(t: Floats, y: Floats, quantum: float) -> list[_Octave]:
    """Measure the octaves from the top one down, while enough samples remain. Stop at two if they show white noise."""
    # High differences are blind to the curve of ordinary motion, but a short series cannot spare their samples.
    order = 4 if len(y) >= _BLOCK * _FEWEST_BLOCKS else 2
    octaves = [_top_octave(t, y, order, quantum, _BLOCK)]
    while len(octaves) < len(_BLOCK_BY_OCTAVE) and len(y) >= 4 * _BLOCK:
        # Halve the rate, so that white noise keeps its variance.
        t = _sums_of_pairs(t / 2)
        y = _sums_of_pairs(y / np.sqrt(2))
        octaves.append(_top_octave(t, y, order, quantum, _BLOCK_BY_OCTAVE[len(octaves)]))
        if _is_white(octaves):
            break
    return octaves


def _sums_of_pairs(values: Floats) -> Floats:
    return values[: len(values) // 2 * 2].reshape(-1, 2).sum(axis=1)


def _is_white(octaves: list[_Octave]) -> bool:
    """Whether the second octave, if there is one, is no stronger than the top one."""
    return len(octaves) == 1 or octaves[1].power <= _ALIKE * octaves[0].power


def _low_passed_variance(octaves: list[_Octave]) -> float | None:
    """Return the variance of the white noise that models low-passed noise, or None if the noise is not low-passed.

    The noise is low-passed if the power levels off toward lower octaves, and the octaves down to there are steady.
    """
    powers = np.array([octave.power for octave in octaves]) + np.finfo(float).tiny
    growth = powers[1:] / powers[:-1]
    # `knee` is the octave from which the power may be level.
    for knee in range(1, min(_PASS_BAND_OCTAVES, len(growth))):
        if not all(octave.is_steady for octave in octaves[: knee + 1]):
            return None
        most_growth = min(_LEVEL_GROWTH, _LEVEL_SHARE_OF_STEEPEST * growth[:knee].max())
        levels_off = 1 / _ALIKE < growth[knee] < most_growth
        # A body at rest trembles at 5 to 12 Hz. That peak also looks level for an octave, so a narrow pass band counts
        # only if it goes on being level.
        is_wide = _WIDE_BAND_RATIO * powers[1] > powers[knee]
        stays_level = knee + 1 < len(growth) and 1 / _ALIKE < growth[knee + 1] < _ALIKE
        if levels_off and (is_wide or stays_level):
            # The octaves hold 1/2, 1/4, ... of the band, and the last one stands for all that lies below it.
            band_shares = 0.5 ** np.minimum(np.arange(1, knee + 3), knee + 1)
            variance = powers[: knee + 2] @ band_shares
            return float(min(powers[knee + 1], _MOST_INFLATION * variance))
    return None


def _top_octave(t: Floats, y: Floats, order: int, quantum: float, block: int) -> _Octave:
    """Measure the finest detail of a series, by its differences of this `order` in its quietest blocks."""
    squares = _in_quietest_blocks(_differences(t, y, order) ** 2, quantum, block)
    power = _trimmed_mean(squares, quantum)
    whole = len(squares) // _STEADY_SAMPLES * _STEADY_SAMPLES
    brief_powers = squares[:whole].reshape(-1, _STEADY_SAMPLES).mean(axis=1)
    if not len(brief_powers):
        return _Octave(power, is_steady=False)
    is_steady = quantile(brief_powers, _STEADY_QUANTILE) < _STEADY_RATIO * quantile(brief_powers)
    return _Octave(power, is_steady)


def _differences(t: Floats, y: Floats, order: int) -> Floats:
    """Return the divided differences of this `order`, scaled so that white noise keeps its variance on any grid."""
    steps = np.diff(t)
    if np.ptp(steps) < _EVEN_STEPS * steps[0]:
        # The squared weights of a difference of order n add up to C(2n, n).
        return np.diff(y, order) / math.sqrt(math.comb(2 * order, order))
    count = len(y) - order
    times = [t[i : i + count] for i in range(order + 1)]
    total = np.zeros(count)
    noise_gain = np.zeros(count)
    for i, time in enumerate(times):
        weight = 1 / np.prod([time - other for other in times if other is not time], axis=0)
        total += weight * y[i : i + count]
        noise_gain += weight * weight
    return total / np.sqrt(noise_gain)


def _trimmed_mean(squares: Floats, quantum: float) -> float:
    """Estimate the variance of zero-mean Gaussian values from their `squares`, ignoring outliers such as jumps."""
    variance = quantile(squares) / _MEDIAN_SQUARE
    # A coarse sensor's median may be zero, so the deviation is taken as at least half a quantum.
    least_variance = quantum**2 / 4
    for _ in range(_TRIMMING_ROUNDS):
        kept = squares[squares <= _LARGEST_SQUARE * max(variance, least_variance)]
        variance = float(kept.sum()) / len(kept) / _TRIMMED_MEAN_SQUARE
    return variance


def _in_quietest_blocks(squares: Floats, quantum: float, block: int) -> Floats:
    """Return the `squares` in the quietest tenth of the blocks, and in all blocks that are about as quiet.

    A block is judged by the power of its neighbours, so that blocks that are low by chance are not favoured.
    """
    count = len(squares) // block
    if count < _FEWEST_BLOCKS:
        return squares
    blocks = squares[: count * block].reshape(count, block)
    power = blocks.mean(axis=1)
    varies = power > HELD_POWER_SHARE * power.mean()
    if np.count_nonzero(varies) < _FEWEST_BLOCKS:
        return squares
    blocks = blocks[varies]
    power_around = mean_of_neighbours(power[varies])
    rank = max(_LEAST_QUIET_RANK, len(power_around) // 10)
    is_quietest = power_around <= np.sort(power_around)[rank]
    is_as_quiet = power_around <= _ALIKE * _trimmed_mean(blocks[is_quietest], quantum)
    return blocks[is_quietest | is_as_quiet].ravel()

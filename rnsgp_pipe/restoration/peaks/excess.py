"""From the oscillators' answer to the mean and standard deviation of a saturated sample's excess over its rail.

The oscillators are Gaussian, and know only what was measured. So they overshoot a flat top, such as the flight of a
running step, and fall short of a lone impact. The recording shows both: the first in how its values thin out toward
the rail, and the second in the steepness of the flanks.

A rail is the value at which a sensor saturates. A run is consecutive samples at one rail, given by its first index and
the index after its last. The tail is the measured values nearest to the rail, and the band is the error bar.
"""

import math

import numpy as np

from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.peaks.series import Filled

# The tail's slope is taken from as many samples below the rail as are at it, but from at least this many.
_FEWEST_IN_TAIL = 10
# Tails of motion thin out faster than an exponential, so the fitted exponential scale is multiplied by this.
_TAIL_SHARE = 0.7
# An impact is taken to exceed the oscillators' estimate by this share of the steepest step on its flanks.
_IMPACT_SHARE = 0.3
# The flanks of a run are this many samples on either side.
_FLANK = 3
# The standard deviation is the root sum of squares of four terms. Three have the factors below, which are rounded
# maximum-likelihood values from intact recordings that were clipped artificially. The fourth is the addition for an
# impact, which is taken as exponential, so that its standard deviation equals its mean. This factor is on the
# oscillators' own standard deviation, which ignores that their magnitudes are estimates.
_BANK_SHARE = 1.2
# The factor on the estimated excess, since the error grows with the height of the peak.
_HEIGHT_SHARE = 0.3
# The factor on the amount by which the tail lowered the oscillators' estimate.
_LOWERING_SHARE = 0.8
# A run that cannot be rebuilt gets a standard deviation of this share of the rail, or of the measured values' span if
# that is larger. The only clue is that a sensor's range is usually chosen to roughly suit the motion.
_UNKNOWN_SHARE = 0.5
# The excess is at least this share of its standard deviation, so that the result shows on which side of the rail it is.
_LEAST_EXCESS = 0.01
# Keeps the division by a tail's scale finite where the tail has no depth.
_LEAST_TAIL_SCALE = 1e-150


def excess_over_rail(series: Filled, runs: np.ndarray, fitted: Floats, fitted_std: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of the excess at the samples of the `runs`, one run after another.

    `fitted` is how far the oscillators put those samples beyond their rails.
    """
    lengths = runs[:, 1] - runs[:, 0]
    sides = series.side[runs[:, 0]]
    tail_scale = np.empty(len(runs))
    impact = np.empty(len(runs))
    steps = np.abs(np.diff(series.joined))
    for side in np.unique(sides):
        on_side = sides == side
        tail_scale[on_side] = _TAIL_SHARE * _tail_scale(series, side)
        steepest = [steps[max(start - _FLANK, 0) : stop + _FLANK - 1].max() for start, stop in runs[on_side]]
        # The oscillators already model peaks that recur, so the addition falls with the square of the number of peaks.
        impact[on_side] = _IMPACT_SHARE * np.array(steepest) / _peaks_on(series, side) ** 2
    tail_scale = np.repeat(tail_scale, lengths)
    impact = np.repeat(impact, lengths)

    # An excess far beyond the tail's scale is compressed, but by no more than its own standard deviation.
    fitted = fitted.clip(0)
    compressed = tail_scale * np.arcsinh(fitted / tail_scale)
    lowered = np.maximum(compressed, fitted - fitted_std)
    mean = lowered + impact
    parts = [_BANK_SHARE * fitted_std, _HEIGHT_SHARE * mean, _LOWERING_SHARE * (fitted - lowered), impact]
    std = np.linalg.norm(parts, axis=0)
    return np.maximum(mean, _LEAST_EXCESS * std), std


def unknown_excess(series: Filled, rails: Floats) -> tuple[Floats, Floats]:
    """The excess and its standard deviation for samples that cannot be rebuilt: next to none, with a wide band."""
    std = _UNKNOWN_SHARE * np.maximum(np.abs(rails), np.ptp(series.joined))
    return _LEAST_EXCESS * std, std


def _peaks_on(series: Filled, side: int) -> int:
    """Count the peaks that reach the upper rail (`side` 1) or the lower (−1).

    Samples that were lost within a peak do not split it.
    """
    is_saturated = series.side[~np.isnan(series.y)] == side
    return int(is_saturated[0] + np.count_nonzero(is_saturated[1:] & ~is_saturated[:-1]))


def _tail_scale(series: Filled, side: int) -> float:
    """Estimate the mean excess over a rail by extrapolating an exponential tail from the values just inside it."""
    is_saturated = series.side == side
    others = side * series.y[~is_saturated & ~np.isnan(series.y)]
    saturated = int(np.count_nonzero(is_saturated))
    count = min(max(saturated, _FEWEST_IN_TAIL), len(others))
    rail = (side * series.y[is_saturated]).min()
    # Lowering the threshold by `depth` raises the number of samples beyond it from `saturated` to `saturated + count`.
    # In an exponential tail, the log of that ratio is depth / scale.
    depth = rail - np.partition(others, -count)[-count]
    return max(depth / math.log1p(count / saturated), _LEAST_TAIL_SCALE)

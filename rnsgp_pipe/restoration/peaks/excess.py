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
# Tails of motion thin out faster than an exponential, so an excess is doubted from this share of its scale on.
_TAIL_SHARE = 0.7
# An impact rises above the oscillators' answer by this share of the steepest step within so many samples of it.
_IMPACT_SHARE = 0.3
_FLANK = 3
# The band adds, in squares, the oscillators' own and what they cannot know: that their magnitudes are estimates, an
# error that grows with the height, and the part by which the tail disagrees. These three shares are the likeliest,
# rounded, on whole recordings that were cut again. An impact's addition is exponential, so as wide as it is high.
_BANK_SHARE = 1.2
_HEIGHT_SHARE = 0.3
_LOWERING_SHARE = 0.8
# Of a run that is too long to rebuild, little is known but that ranges are chosen to about suit the motion. Its
# standard deviation is this share of the rail, or of the measured values' span if that is more.
_UNKNOWN_SHARE = 0.5
# A signal lies at least this share of its standard deviation beyond the rail, which so shows its side.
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
        # Peaks that come again are no surprise to the oscillators, so this fades quickly with their number.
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
    """How often the series runs into the upper rail (`side` 1) or the lower (−1).

    Samples that were lost within a peak do not split it.
    """
    is_saturated = series.side[~np.isnan(series.y)] == side
    return int(is_saturated[0] + np.count_nonzero(is_saturated[1:] & ~is_saturated[:-1]))


def _tail_scale(series: Filled, side: int) -> float:
    """The mean excess over a rail, if the values short of it thin out exponentially and go on doing so."""
    is_saturated = series.side == side
    others = side * series.y[~is_saturated & ~np.isnan(series.y)]
    saturated = int(np.count_nonzero(is_saturated))
    count = min(max(saturated, _FEWEST_IN_TAIL), len(others))
    rail = (side * series.y[is_saturated]).min()
    # Over this depth below the rail, the number of samples beyond grows from `saturated` by `count`.
    depth = rail - np.partition(others, -count)[-count]
    return max(depth / math.log1p(count / saturated), _LEAST_TAIL_SCALE)

"""The distribution of a restored sample, as a map from a standard normal score to a value.

An interval takes two fixed scores through it, and a draw takes random ones. A sample is Gaussian, unless it was
saturated. Then its excess over the rail is a gamma variable with the sample's mean and standard deviation: never
negative, with a long tail, and nearly Gaussian where the peak is well known.

A rail is the value at which a sensor saturates. A value has wrapped round if an integer overflowed, so that it was
recorded at the other end of the range.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rnsgp_pipe.models import Floats

# Beyond this score a normal tail's probability is too small for the gamma's inverse to be accurate.
_MOST_SCORE = 8.0
# A signal within this relative distance of the recorded value counts as still at the rail, allowing for float32.
_AT_RAIL = 1e-6
# A value that wrapped round lies at least this many standard deviations from the signal, on the other side of zero.
_WRAPPED_SCORE = 2.0


def value_at_score(score: ArrayLike, signal: ArrayLike, signal_std: ArrayLike, rail: ArrayLike) -> Floats:
    """Return the quantile of a restored sample's distribution at probability Φ(`score`).

    `rail` is the recorded value of a saturated sample, and NaN at any other. The arguments broadcast. Where the
    standard deviation exceeds the signal's own excess, as in a run that was too long to rebuild, the excess is
    exponential with that standard deviation.
    """
    given = (np.asarray(array, np.float64) for array in (score, signal, signal_std, rail))
    score, signal, signal_std, rail = np.broadcast_arrays(*given)
    values = np.array(signal + score * signal_std)
    is_saturated = ~np.isnan(rail) & (signal_std > 0) & ~np.isnan(signal)
    if is_saturated.any():
        values[is_saturated] = _beyond_rail(*(array[is_saturated] for array in (score, signal, signal_std, rail)))
    return values


def _beyond_rail(score: Floats, signal: Floats, signal_std: Floats, recorded: Floats) -> Floats:
    """`value_at_score` for saturated samples, whose excess over the rail is a gamma variable."""
    distance = np.abs(signal - recorded)
    # A signal that was left at the rail is taken to lie beyond it on the side away from zero.
    is_off_rail = distance > _AT_RAIL * np.abs(recorded)
    side = np.where(is_off_rail, np.sign(signal - recorded), np.copysign(1.0, recorded))
    # A value that wrapped round was recorded at the other end of the range, which mirrors its rail.
    is_beyond_mirror = (side * recorded < 0) & (side * signal >= -side * recorded)
    has_wrapped = is_beyond_mirror & (distance > _WRAPPED_SCORE * signal_std)
    rail = np.where(has_wrapped, -recorded, recorded)

    mean = np.maximum(side * (signal - rail), signal_std)
    # The gamma distribution with this mean and standard deviation has this shape, and the scale `mean / shape`.
    shape = (mean / signal_std) ** 2
    outward = np.clip(side * score, -_MOST_SCORE, _MOST_SCORE)
    return rail + side * special.gammainccinv(shape, special.ndtr(-outward)) * (mean / shape)

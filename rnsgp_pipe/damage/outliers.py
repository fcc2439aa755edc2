"""Find wild and corrupt samples. Each verdict needs only nearby samples, so blocks do not change it.

A wild sample is a lone spike. A corrupt one lies so far off that no motion explains it. Limits are the values at which
the sensor saturates, and σ is the model's magnitude. A block is the part of a long recording that is processed at once.
"""

import numpy as np

from rnsgp_pipe.damage.saturation import Limits, is_clipped
from rnsgp_pipe.models import Floats, Outliers, StateSpaceNSGP

# The local variance around a sample is estimated from this many increments on each side.
_NEARBY = 4
# A corrupt sample lies more than this many times the model's baseline σ from the mean.
_FAR = 40.0
# A corrupt sample also lies outside the range of its neighbours by more than this many times that range.
_APART = 10.0
# The neighbours of a possibly corrupt sample are this many samples on either side.
_NEIGHBOURS = 32
# The first and last sample must lie this many times further from the mean to be corrupt. They have neighbours on one
# side only, and may be the end of an impact.
_FARTHER_AT_ENDS = 5
# A wild or corrupt sample's noise variance grows by this many times the square of its error, so it has next to no say.
_DISTRUST = 100
# Errors are capped at this size, so that their squares do not overflow.
_LARGEST_ERROR = 1e150
# A sample is at a limit if it lies within this share of the standard deviation that it would be given as a wild one.
_AT_LIMIT_SHARE = 0.01


def corrupt_variance(model: StateSpaceNSGP, y: Floats, noise: Floats) -> Floats:
    """Return the variance to add to each sample's `noise`, which is huge for corrupt samples and zero for the rest."""
    mean = model.mean or 0.0
    magnitude = max(float(model.magnitude.value()), float(np.sqrt(noise[0])))
    corrupt = find_corrupt(y, mean, _FAR * magnitude)
    extra = np.zeros(len(y))
    error = np.minimum(np.abs(y[corrupt] - mean), _LARGEST_ERROR)
    extra[corrupt] = _DISTRUST * error**2
    return extra


def find_corrupt(y: Floats, centre: float, reach: float) -> np.ndarray:
    """Return the indices of the values that lie beyond `reach` of `centre` and also far from their neighbours."""
    is_far = np.abs(y - centre) > reach
    is_far[[0, -1]] = np.abs(y[[0, -1]] - centre) > _FARTHER_AT_ENDS * reach
    far = np.flatnonzero(is_far)
    # How many far samples lie around each. Where they outnumber the ordinary ones, they are the signal.
    crowd = np.searchsorted(far, far + _NEIGHBOURS, side="right") - np.searchsorted(far, far - _NEIGHBOURS)
    far, crowd = far[crowd <= _NEIGHBOURS], crowd[crowd <= _NEIGHBOURS]
    if not len(far):
        return far
    ordinary = np.pad(np.where(is_far, np.nan, y), _NEIGHBOURS, constant_values=np.nan)
    around = ordinary[far[:, None] + np.arange(2 * _NEIGHBOURS + 1)]
    low, high = np.fmin.reduce(around, axis=1), np.fmax.reduce(around, axis=1)
    is_apart = np.maximum(y[far] - high, low - y[far]) > _APART * (high - low)
    return far[is_apart & (np.isfinite(around).sum(axis=1) > crowd)]


def wild_variance(settings: Outliers, y: Floats, noise: Floats, limits: Limits = (None, None)) -> Floats:
    """Return the variance to add to each sample's `noise`: zero, except at lone spikes that are not clipped peaks."""
    extra = np.zeros(len(y))
    is_observed = np.isfinite(y)
    if is_observed.sum() > 2:
        extra[is_observed] = _wild(y[is_observed], noise[is_observed], settings.threshold)
    wild = np.flatnonzero(extra)
    values = y[wild]
    for low, high in (limits, (settings.clip_low, settings.clip_high)):
        # A wild sample may lie far beyond a limit, but a clipped one is at it.
        beyond = np.abs(values - values.clip(-np.inf if low is None else low, high))
        is_at_limit = is_clipped(values, (low, high)) & (beyond < _AT_LIMIT_SHARE * np.sqrt(extra[wild]))
        extra[wild[is_at_limit]] = 0.0
    return extra


def _wild(y: Floats, noise: Floats, threshold: float) -> Floats:
    """Return the extra noise variance of each sample of `y`, which has no NaN. It is zero unless the sample is wild.

    A wild sample lies above both its neighbours, or below both, by more than `threshold` local standard deviations. An
    impact that lasts several samples raises that standard deviation, and so is not marked.
    """
    increments = np.diff(y, prepend=y[1], append=y[-2])
    rise, fall = increments[:-1], -increments[1:]
    height = np.where(rise * fall > 0, np.minimum(np.abs(rise), np.abs(fall)), 0.0)
    squares = np.pad(np.diff(y) ** 2, _NEARBY + 1)
    # Average the squared increments around each sample, leaving out the two that touch the sample itself.
    offsets = [*range(_NEARBY), *range(_NEARBY + 2, 2 * _NEARBY + 2)]
    liveliness = sum(squares[offset : offset + len(y)] for offset in offsets) / len(offsets)
    # An increment has the variance of two samples.
    local_variance = np.maximum(liveliness / 2, noise)
    is_wild = height**2 > threshold**2 * local_variance
    return np.where(is_wild, _DISTRUST * height**2, 0.0)

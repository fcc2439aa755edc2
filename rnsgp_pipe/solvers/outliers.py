"""Find wild and clipped samples. Each verdict needs only nearby samples, so windows do not change it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rnsgp_pipe.models import Floats, Outliers

# How many increments on each side say how lively the signal is there.
_NEARBY = 4
_CLIPPED_RUN = 2


def extra_variance(settings: Outliers, y: Floats, noise: Floats) -> Floats:
    """What to add to each sample's noise variance: zero for ordinary samples."""
    extra = np.zeros(len(y))
    seen = np.isfinite(y)
    if seen.sum() > 2:
        extra[seen] = np.maximum(_wild(y[seen], noise[seen], settings.threshold), _clipped(y[seen], settings))
    return extra


def _wild(y: Floats, noise: Floats, threshold: float) -> Floats:
    """A wild sample leaves both neighbours on the same side, by far more than the increments around it.

    An impact that lasts several samples has large increments next to each of its samples, and so passes.
    """
    increments = np.diff(y, prepend=y[1], append=y[-2])
    rise, fall = increments[:-1], -increments[1:]
    height = np.where(rise * fall > 0, np.minimum(np.abs(rise), np.abs(fall)), 0.0)
    squares = np.pad(np.diff(y) ** 2, _NEARBY + 1)
    offsets = [*range(_NEARBY), *range(_NEARBY + 2, 2 * _NEARBY + 2)]
    liveliness = sum(squares[offset : offset + len(y)] for offset in offsets) / len(offsets)
    return np.where(height**2 > threshold**2 * np.maximum(liveliness / 2, noise), 100 * height**2, 0.0)


def _clipped(y: Floats, settings: Outliers) -> Floats:
    """At a limit the truth lies beyond the reading by an unknown amount, taken to be like the increments nearby."""
    at_limit = np.zeros(len(y), dtype=bool)
    if settings.clip_low is not None:
        at_limit |= y <= settings.clip_low
    if settings.clip_high is not None:
        at_limit |= y >= settings.clip_high
    if not at_limit.any():
        return np.zeros(len(y))
    squares = np.pad(np.diff(y, prepend=y[0]) ** 2, 2 * _NEARBY)
    approach = sliding_window_view(squares, 4 * _NEARBY + 1).max(axis=1)
    reach = max(abs(limit) for limit in (settings.clip_low, settings.clip_high) if limit is not None)
    return np.where(at_limit, np.maximum(4 * approach, (0.1 * reach) ** 2), 0.0)


def find_limits(y: Floats, noise_variance: float) -> tuple[float | None, float | None]:
    """The lowest and highest value, each only if the data sit on it as a saturated sensor does."""
    centre = np.median(y)

    def limit(extreme: float) -> float | None:
        on_it = y == extreme
        far = (extreme - centre) ** 2 > 100 * noise_variance
        return float(extreme) if far and np.count_nonzero(on_it[1:] & on_it[:-1]) >= _CLIPPED_RUN else None

    return limit(y.min()), limit(y.max())

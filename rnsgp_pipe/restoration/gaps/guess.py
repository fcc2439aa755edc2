"""What a method says about the lost samples, and two tools that the methods share."""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats

# A gap of up to this many samples is bridged so well that other methods may learn from it as if it were measured.
SHORT_GAP = 4


class Guess(NamedTuple):
    """Values and their variances on (time, channel). Both are NaN where a method has no answer."""

    mean: Floats
    variance: Floats

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Guess":
        return cls(np.full(shape, np.nan), np.full(shape, np.nan))


def straight_lines(y: Floats) -> Floats:
    """Evenly spaced samples on (time, channel), with lines through their NaN. A channel without data is zero."""
    rows = np.arange(len(y))
    lines = np.zeros(y.shape)
    for channel, values in enumerate(y.T):
        is_measured = ~np.isnan(values)
        if is_measured.any():
            lines[:, channel] = np.interp(rows, rows[is_measured], values[is_measured])
    return lines


@scalar_kernel
def sum_nearby(values: Floats, reach: float) -> Floats:
    """Each value plus those on either side, with weights that fall by a factor of e every `reach` places."""
    memory = np.exp(-1 / reach)
    sums = values.copy()
    for k in range(1, len(values)):
        sums[k] += memory * sums[k - 1]
    later = 0.0
    for k in range(len(values) - 2, -1, -1):
        later = memory * (later + values[k + 1])
        sums[k] += later
    return sums


def matern(distance: np.ndarray) -> np.ndarray:
    """The Matérn 3/2 correlation at a distance in length-scales."""
    scaled = 3**0.5 * distance
    return (1 + scaled) * np.exp(-scaled)

"""Bring a sensor's motion onto the slow, even grid on which rhythm is sought."""

import math
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats

# The factor by which the norm is scaled relative to an axis. The norm follows the vertical, where every step shows.
_NORM_WEIGHT = 2.5
# Posture is the running mean over this many seconds on either side, and motion is what is left.
_POSTURE_REACH_S = 0.6
# A grid point counts as measured if the interpolation weights of its samples sum to more than this. A sample that lies
# exactly on the point has weight 1.
_LEAST_WEIGHT = 0.01


class MotionGrid(NamedTuple):
    """A sensor's `motion` on (row, point), and three values for each point.

    `seen` is 1 where the point was measured, and else 0. `fine` is the variance that is too fast for the grid, and
    `posture_change` the squared change of level from before the point to after it. Both are summed over the rows.
    """

    motion: Floats
    seen: Floats
    fine: Floats
    posture_change: Floats


def on_grid(t: Floats, y: Floats, rate: float, points: int) -> MotionGrid:
    """Resample `y`, on (row, time), to `points` grid points at `rate` Hz from `t[0]`, and subtract the posture."""
    motion = np.zeros((len(y), points))
    seen, fine, posture_change = np.zeros((3, points))
    places = (t - t[0]) * rate
    _decimate(places, y, round(_POSTURE_REACH_S * rate), motion, seen, fine, posture_change)
    return MotionGrid(motion, seen, fine, posture_change)


@scalar_kernel
def with_norm(y: Floats) -> Floats:
    """Append the scaled norm to an accelerometer's three axes. The norm follows the vertical in any orientation."""
    rows = np.empty((4, y.shape[1]))
    for k in range(y.shape[1]):
        for axis in range(3):
            rows[axis, k] = y[axis, k]
        rows[3, k] = _NORM_WEIGHT * math.sqrt(y[0, k] ** 2 + y[1, k] ** 2 + y[2, k] ** 2)
    return rows


@scalar_kernel
def _decimate(
    places: Floats, y: Floats, reach: int, motion: Floats, seen: Floats, fine: Floats, posture_change: Floats
) -> None:
    """Average `y` onto the grid, and fill in the four arrays of a `MotionGrid`, which must start as zeros.

    `places` is each sample's position on the grid, and `reach` is the half-width of the running mean that gives the
    posture. Both are in grid points.
    """
    points = len(seen)
    for row in range(len(y)):
        # Split each sample linearly between its two neighbouring grid points. The first valid value, `origin`, is
        # subtracted to limit rounding error.
        mean = np.zeros(points)
        square = np.zeros(points)
        weight = np.zeros(points)
        origin = np.nan
        for k in range(len(places)):
            if not math.isnan(y[row, k]):
                origin = y[row, k] if math.isnan(origin) else origin
                value = y[row, k] - origin
                # With an unsigned index, the compiled code skips the check for negative indices.
                left = np.uint64(places[k])
                right = left + np.uint64(1)
                share = places[k] - left
                weight[left] += 1 - share
                weight[right] += share
                mean[left] += (1 - share) * value
                mean[right] += share * value
                square[left] += (1 - share) * value**2
                square[right] += share * value**2

        # With running sums of the measured points, the mean over any stretch is one quotient.
        total = np.zeros(points + 1)
        count = np.zeros(points + 1)
        for i in range(points):
            is_seen = weight[i] > _LEAST_WEIGHT
            mean[i] = mean[i] / weight[i] if is_seen else 0.0
            total[i + 1] = total[i] + mean[i]
            count[i + 1] = count[i] + is_seen

        for i in range(points):
            if weight[i] > _LEAST_WEIGHT:
                first = max(i - reach, 0)
                stop = min(i + reach + 1, points)
                posture = (total[stop] - total[first]) / (count[stop] - count[first])
                motion[row, i] = mean[i] - posture
                seen[i] = 1.0
                fine[i] = fine[i] + square[i] / weight[i] - mean[i] ** 2

                # Compare the means before and after the point, each over a window as wide as the posture's.
                first = max(i - 2 * reach, 0)
                stop = min(i + 2 * reach + 1, points)
                posture_before = (total[i + 1] - total[first]) / (count[i + 1] - count[first])
                posture_after = (total[stop] - total[i]) / (count[stop] - count[i])
                posture_change[i] += (posture_after - posture_before) ** 2

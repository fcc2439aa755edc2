"""Bring a sensor's motion onto the slow, even grid on which rhythm is sought."""

import math
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats

# The norm counts this many times as much as an axis, since every step shows in the vertical.
_NORM_WEIGHT = 2.5
# Posture is the running mean over this many seconds on either side, and motion is what is left.
_POSTURE_REACH_S = 0.6
# A point of the grid counts as measured if the samples around it weigh more than this. One right on it weighs 1.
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
    """The motion in `y`, on (row, time), at so many `points` that begin at `t[0]` and follow at `rate` a second."""
    motion = np.zeros((len(y), points))
    seen, fine, posture_change = np.zeros((3, points))
    places = (t - t[0]) * rate
    _decimate(places, y, round(_POSTURE_REACH_S * rate), motion, seen, fine, posture_change)
    return MotionGrid(motion, seen, fine, posture_change)


@scalar_kernel
def with_norm(y: Floats) -> Floats:
    """An accelerometer's three axes, and their norm as a fourth row. It follows the vertical in any orientation."""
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
    """Fill the four arrays of a `MotionGrid`, which start as zeros.

    `places` says where each sample lies on the grid, and `reach` is that of the running mean. Both are in points.
    """
    points = len(seen)
    for row in range(len(y)):
        # Share each sample between the two points beside it. Values count from the first, which keeps their digits.
        mean = np.zeros(points)
        square = np.zeros(points)
        weight = np.zeros(points)
        origin = np.nan
        for k in range(len(places)):
            if not math.isnan(y[row, k]):
                origin = y[row, k] if math.isnan(origin) else origin
                value = y[row, k] - origin
                # An unsigned index needs no test for counting from the end.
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

                first = max(i - 2 * reach, 0)
                stop = min(i + 2 * reach + 1, points)
                posture_before = (total[i + 1] - total[first]) / (count[i + 1] - count[first])
                posture_after = (total[stop] - total[i]) / (count[stop] - count[i])
                posture_change[i] += (posture_after - posture_before) ** 2

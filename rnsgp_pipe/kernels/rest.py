"""A first guess of u where the sensor lies still, under the marginal objective.

At rest the optimum is far from the baseline, and the iterations approach it slowly. But there the data are a level y
under white noise, u is nearly constant, and Whittle's likelihood gives the cost of a sample in closed form:

    (1 − 1/2n) / sin(π/2n) · (c σ² x²ⁿ⁻¹ / R)^(1/2n)  +  y² x / (c σ²)  +  the prior and the penalty of u.

Here n is the size of the state, x = rate·Δt, and c σ²/rate is the spectral density of f at zero. The first term is the
smoother's bandwidth, and the second the price of the level. The sum is convex in u, and one step toward its minimum at
each sample keeps up with it.
"""

import math
from typing import NamedTuple

from rnsgp_pipe.kernels.elementary import exp, log
from rnsgp_pipe.kernels.frame import Record
from rnsgp_pipe.kernels.lanes import Lane, Traced, clip, maximum, minimum, where, zeros

# The running means remember about this many samples. They have then settled within a window's overlap.
_MEMORY = 64
# The scatter is the mean square about the level, in units of the noise's variance. At rest it is 1 ± 0.13. The guess is
# taken in full below the first of these, and not at all above the second: faint motion is slow to emerge from it.
_STILL, _MOVING = 1.2, 1.6
# A sample this far out ends a rest at once. None adds more to the scatter, so that a movement is soon forgotten.
_LARGEST_SQUARE = 16.0
# No rest lies further than this from the baseline, and the limit keeps the exponentials in range.
_LARGEST_U = 8.0
_TINY = 1e-30


class RestTracker(NamedTuple):
    """The running level and scatter of the data, and the u that would be best if they were at rest."""

    level: Lane
    scatter: Traced
    best_u: Traced

    @classmethod
    def starting_at(cls, y: Lane, processes: int) -> "RestTracker":
        return cls(y, 1.0, zeros(processes))

    @property
    def guess(self) -> Traced:
        stillness = (_MOVING - self.scatter) * (1 / (_MOVING - _STILL))
        return self.best_u * maximum(minimum(stillness, 1.0), 0.0)

    def after(self, lane: Record, order: int, free: tuple[int, ...], sample: tuple[Lane, ...]) -> "RestTracker":
        """Take in one more sample: its step, value and precision."""
        step, y, precision = sample
        is_measured = precision > 0.0
        deviation = where(is_measured, y - self.level, 0.0)
        # In a gap u returns to its baseline, as it does in this guess when the sensor moves.
        square = where(is_measured, minimum(deviation * deviation * precision, _LARGEST_SQUARE), _MOVING)
        scatter = self.scatter + (square - self.scatter) * (1 / _MEMORY)
        return RestTracker(
            level=self.level + deviation * (1 / _MEMORY),
            scatter=where(square < _LARGEST_SQUARE, scatter, maximum(scatter, _MOVING)),
            best_u=where(is_measured, self._improved(lane, order, free, step, precision), self.best_u),
        )

    def _improved(self, lane: Record, order: int, free: tuple[int, ...], step: Lane, precision: Lane) -> Traced:
        """One proximal Newton step in each free process."""
        density = 2 * 4 ** (order - 1) / math.comb(2 * order - 2, order - 1) * lane.variance
        x = maximum(lane.rate * step, _TINY)
        log_ratio = log(maximum(density * precision, _TINY)) + (2 * order - 1) * log(x)
        # The slopes of the two terms' logarithms in u^ℓ and u^σ.
        bandwidth_slopes = [(1 / (2 * order) - 1, 1 / order)[process] for process in free]
        level_slopes = [(-1.0, -2.0)[process] for process in free]
        share = (1 - 1 / (2 * order)) / math.sin(math.pi / (2 * order))
        bandwidth = share * exp(log_ratio * (1 / (2 * order)) + self.best_u @ bandwidth_slopes)
        level_cost = self.level * self.level * x / density * exp(self.best_u @ level_slopes)

        improved = zeros(len(free))
        for row, u in enumerate(self.best_u):
            prior = 0.5 * lane.u_precision[row] * lane.u_rate[row] * step
            gradient = bandwidth * bandwidth_slopes[row] + level_cost * level_slopes[row] + prior * u
            own_curvature = bandwidth * bandwidth_slopes[row] ** 2 + level_cost * level_slopes[row] ** 2
            # All processes step at once, so each takes only its share of a full step.
            step_size = 1 / (len(free) * own_curvature + prior + _TINY)
            point = u - step_size * gradient
            improved[row] = clip(point - clip(point, step_size * lane.strength[row]), _LARGEST_U)
        return improved

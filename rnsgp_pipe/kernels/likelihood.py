"""The part of the objective that the data enter, as a function of u: its value, gradient and curvature.

Objectives are twice a negative log density. A Kalman filter runs forward; de Jong's recursion runs backward with r,
the gradient of the log likelihood in the predicted state, and N, its curvature. Then for the step out of sample k

    ∂/∂Q = N − r rᵀ,        ∂/∂A = 2 (N A P − r x̂ᵀ)        (P filtered, x̂ smoothed)

in the marginal objective. The joint one, minimised over f, has Q⁻¹ for N in the first and nothing for N in the second.
"""

import math
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.elementary import log
from rnsgp_pipe.kernels.gaussian import Gaussian, factorise, from_triangle, kalman_gain, symmetric, triangle
from rnsgp_pipe.kernels.lanes import Traced, array, where, zeros
from rnsgp_pipe.kernels.sde import LaneTransition

_LOG_2PI = math.log(2 * math.pi)


class Message(NamedTuple):
    """What later data say about a state: r, and the lower triangle of N."""

    r: Traced
    n: Traced

    @classmethod
    def empty(cls, order: int) -> "Message":
        return cls(zeros(order), triangle(zeros(order, order)))

    def through(self, matrix: Traced) -> "Message":
        """The message about the state one step earlier."""
        return Message(matrix.T @ self.r, triangle(matrix.T @ (from_triangle(self.n) @ matrix)))

    def with_measurement(self, filtered: Gaussian, precision: Traced, score: Traced, noise_share: Traced) -> "Message":
        """The message about a predicted state, from that about the filtered one. `score` is v/S."""
        kept = np.eye(len(self.r)).astype(object)
        kept[:, 0] = array([noise_share, *-kalman_gain(filtered.covariance, precision)[1:]])
        r, n = self.through(kept)
        return Message(array([r[0] + score, *r[1:]]), array([n[0] + precision * noise_share, *n[1:]]))

    def posterior(self, filtered: Gaussian) -> tuple[Traced, Traced]:
        """The smoothed state, and a variance of f that is good enough to compare models by."""
        covariance = filtered.covariance.matrix
        variance = covariance[0, 0] - covariance[0] @ from_triangle(self.n) @ covariance[0]
        return filtered.mean + covariance @ self.r, variance


def measurement_cost(innovation: Traced, precision: Traced, noise_share: Traced, *, joint: bool = False) -> Traced:
    """One sample's term. Summed over time, v²/S is also the minimum over f of the joint objective's squares."""
    information = precision * noise_share
    square = innovation * innovation * information
    return square if joint else where(precision > 0.0, square - log(information) + _LOG_2PI, 0.0)


def transition_cost(step: LaneTransition) -> Traced:
    """log|2πQ|, which only the joint objective has."""
    return sum(log(d) + _LOG_2PI for d in factorise(step.noise).d)


def derivatives(
    step: LaneTransition, filtered: Gaussian, smoothed: Traced, after: Message, joint: bool, slack: Traced
) -> Traced:
    """The gradient in (log ℓ, log σ) of one step, and a positive definite stand-in for the Hessian.

    Scaling Q pulls down by tr(N Q) and up by rᵀ Q r. Either bounds the row sums of the Fisher information near the
    optimum; their mean also keeps a Newton step in log Q within ±2 far from it. `slack` is the share of σ's
    curvature that ℓ gets in the direction that leaves the scale of Q alone.
    """
    noise, (matrix_slope, noise_slope) = step.noise, step.slopes
    noise_inverse = factorise(noise).inverse
    n = noise_inverse if joint else from_triangle(after.n)
    outer = symmetric(np.outer(after.r, after.r))
    down, up = len(noise) if joint else _inner(n, noise), _inner(outer, noise)
    down_rate, up_rate = _inner(n, noise_slope), _inner(outer, noise_slope)

    drift = matrix_slope @ smoothed
    through_matrix = -(after.r @ drift)
    if not joint:
        through_matrix += np.sum((n @ step.matrix @ filtered.covariance.matrix) * matrix_slope)
    gradient = array([up_rate - down_rate - 2 * through_matrix, 2 * (down - up)])

    magnitude, cross = 2 * (down + up), -(down_rate + up_rate)
    length = cross * cross / (magnitude + 1e-30) + 2 * (drift @ noise_inverse @ drift) + slack * magnitude
    return gradient, array([[length, cross], [cross, magnitude]])


def own_magnitude_curvature(step: LaneTransition, after: Message) -> Traced:
    """The joint objective's exact second derivative in one step's log σ. It is negative where a jump is forming."""
    disturbance = step.noise @ after.r
    return 4 * (2 * (disturbance @ from_triangle(after.n) @ disturbance) - disturbance @ after.r)


def _inner(a: Traced, b: Traced) -> Traced:
    """tr(a b) for symmetric matrices."""
    below = np.tril_indices(len(a), -1)
    return np.diag(a) @ np.diag(b) + 2 * sum(a[below] * b[below])

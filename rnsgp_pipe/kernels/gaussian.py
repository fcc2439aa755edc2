"""Gaussian states with the covariance kept as L·diag(d)·Lᵀ, L unit lower triangular.

Every d is a sum of squares with positive weights, so no variance can go negative. The signal is the first component
of the state, so a measurement changes d[0] alone.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.lanes import Traced, array, zeros

# Keeps the reciprocal of a variance that is exactly zero finite.
_TINY = 1e-290


class Factor(NamedTuple):
    """A covariance: the entries of L below its diagonal, and d."""

    below: Traced
    d: Traced

    @property
    def lower(self) -> Traced:
        matrix = np.eye(len(self.d)).astype(object)
        matrix[np.tril_indices(len(self.d), -1)] = self.below
        return matrix

    @property
    def matrix(self) -> Traced:
        return symmetric((self.lower * self.d) @ self.lower.T)

    @property
    def inverse(self) -> Traced:
        inverse = invert_unit_lower(self.lower)
        return symmetric((inverse.T * (1 / self.d)) @ inverse)


class Gaussian(NamedTuple):
    """A Gaussian state. `mean` may have several columns, which are carried along alike."""

    mean: Traced
    covariance: Factor


def packed_size(order: int) -> int:
    return order * (order + 3) // 2


def pack(state: Gaussian) -> Traced:
    return np.concatenate([state.mean, *state.covariance])


def unpack(values: Traced, order: int) -> Gaussian:
    return Gaussian(values[:order], Factor(values[order:-order], values[-order:]))


def triangle(matrix: Traced) -> Traced:
    return matrix[np.tril_indices(len(matrix))]


def from_triangle(values: Traced) -> Traced:
    size = int((2 * len(values)) ** 0.5)
    matrix = zeros(size, size)
    matrix[np.tril_indices(size)] = values
    return symmetric(matrix)


def symmetric(matrix: Traced) -> Traced:
    """Mirror the lower triangle; the code for the upper one is then dropped."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def invert_unit_lower(lower: Traced) -> Traced:
    inverse = np.eye(len(lower)).astype(object)
    for i in range(1, len(lower)):
        inverse[i] = inverse[i] - lower[i, :i] @ inverse[:i]
    return inverse


def _factor(lower: Traced, d: Traced) -> Factor:
    return Factor(lower[np.tril_indices(len(d), -1)], array(d))


def factorise(matrix: Traced) -> Factor:
    """The factor of a well-conditioned, positive definite matrix."""
    rest, lower = matrix.copy(), zeros(*matrix.shape)
    for i in range(len(rest) - 1):
        lower[i + 1 :, i] = rest[i + 1 :, i] * (1 / rest[i, i])
        rest[i + 1 :, i + 1 :] -= np.outer(lower[i + 1 :, i], rest[i + 1 :, i])
    return _factor(lower, np.diag(rest))


def orthogonalise(rows: Traced, weights: Traced) -> Factor:
    """The factor of rows·diag(weights)·rowsᵀ, by weighted Gram–Schmidt (Thornton and Bierman)."""
    rows, lower, d = rows.copy(), zeros(len(rows), len(rows)), []
    for i, row in enumerate(rows):
        weighted = row * weights
        d.append(weighted @ row)
        for below in range(i + 1, len(rows)):
            lower[below, i] = (rows[below] @ weighted) * (1 / (d[i] + _TINY))
            rows[below] = rows[below] - row * lower[below, i]
    return _factor(lower, d)


def _spread(covariance: Factor, matrix: Traced, noise: Factor) -> Factor:
    return orthogonalise(np.hstack([matrix @ covariance.lower, noise.lower]), np.concatenate([covariance.d, noise.d]))


def predict(state: Gaussian, matrix: Traced, noise: Factor) -> Gaussian:
    """The state after x ← matrix·x + noise."""
    return Gaussian(matrix @ state.mean, _spread(state.covariance, matrix, noise))


def measure(state: Gaussian, y: Traced, precision: Traced) -> tuple[Gaussian, Traced, Traced]:
    """Condition on a measurement of the first component; a precision 1/R of zero means that there is none.

    Also gives the innovation v, and R/S, where S is the innovation's variance.
    """
    below, d = state.covariance
    noise_share = 1 / (1 + d[0] * precision)
    covariance = Factor(below, array([d[0] * noise_share, *d[1:]]))
    innovation = y - state.mean[0]
    mean = state.mean + np.multiply.outer(kalman_gain(covariance, precision), innovation)
    return Gaussian(mean, covariance), innovation, noise_share


def kalman_gain(filtered: Factor, precision: Traced) -> Traced:
    return filtered.lower[:, 0] * (filtered.d[0] * precision)


def smooth_back(filtered: Gaussian, matrix: Traced, noise: Factor, following: Gaussian) -> Gaussian:
    """The Rauch–Tung–Striebel step from the smoothed state that follows, by factoring the pair (next, this)."""
    n, (_, covariance) = len(matrix), filtered
    rows = np.block([[matrix @ covariance.lower, noise.lower], [covariance.lower, zeros(n, n)]])
    pair = orthogonalise(rows, np.concatenate([covariance.d, noise.d]))
    gain = pair.lower[n:, :n] @ invert_unit_lower(pair.lower[:n, :n])
    given_next = _factor(pair.lower[n:, n:], pair.d[n:])
    mean = filtered.mean + gain @ (following.mean - matrix @ filtered.mean)
    return Gaussian(mean, _spread(following.covariance, gain, given_next))

"""Dense GP regression, and the limit on its size."""

from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.statespace.general.chain import NotPositiveDefinite

# Time is cubic in the number of samples, and at this many each matrix takes 32 MB.
MAX_SAMPLES = 2000
JITTER = 1e-10
"""The share by which the diagonal of a covariance is raised, as a smooth one is singular to rounding."""
# How many new times are predicted at once.
_PIECE = 500


def check_size(samples: int, what: str) -> None:
    """Refuse a series that is too long for dense matrices. `what` names the method in the error."""
    if samples > MAX_SAMPLES:
        raise InputError(
            f"{what} takes cubic time, so it is limited to {MAX_SAMPLES} samples, not {samples}; "
            "StateSpaceNSGP is linear in time and takes any length"
        )


def pieces(count: int) -> list[slice]:
    """Split `count` prediction times into slices, so that each slice's covariance with the samples stays small."""
    return [slice(start, start + _PIECE) for start in range(0, count, _PIECE)]


def cholesky(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor of a covariance. Raises `NotPositiveDefinite` if there is none."""
    if not len(matrix):
        return matrix
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not np.isfinite(factor.diagonal()).all():
        raise NotPositiveDefinite(
            "the covariance is singular in floating point; lower ν or the length-scale, or raise the noise variance"
        )
    return factor


def inverse_and_log_det(matrix: Floats) -> tuple[Floats, float]:
    """Return the inverse and the log-determinant of a symmetric positive definite matrix."""
    if not len(matrix):
        return matrix, 0.0
    factor = cholesky(matrix)
    log_det = 2 * np.log(factor.diagonal()).sum()
    # LAPACK gives only the inverse's lower triangle.
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse, float(log_det)


class Regression:
    """The posterior of a zero-mean GP with the covariance C, given measurements `y` and their `precision`.

    Both are zero at a missing sample, and R is the noise's covariance. `gain` is (C + R)⁻¹, with zeros for the missing
    samples, and `tau` is gain·y. `mean` is the posterior mean at the samples, and `evidence` is −2 log p(y).
    """

    def __init__(self, covariance: Floats, y: Floats, precision: Floats) -> None:
        self.covariance = covariance
        self._precision = precision
        # With W = R^(−1/2), (C + R)⁻¹ = W (I + W C W)⁻¹ W, which also holds where a precision is zero.
        weights = np.outer(np.sqrt(precision), np.sqrt(precision))
        inverse, log_gain = inverse_and_log_det(np.eye(len(y)) + weights * covariance)
        self.gain = weights * inverse
        self.tau = self.gain @ y
        self.mean = covariance @ self.tau
        noise_log_det = np.log(2 * np.pi / precision[precision > 0]).sum()
        self.evidence = float(y @ self.tau + log_gain + noise_log_det)

    @cached_property
    def residual_map(self) -> Floats:
        """The matrix I − C (C + R)⁻¹, which maps y to y minus the posterior mean.

        The rows of measured samples are computed as R (C + R)⁻¹, which is equal but avoids cancellation.
        """
        is_measured = self._precision > 0
        rows = np.eye(len(is_measured))
        rows[is_measured] = self.gain[is_measured] / self._precision[is_measured, None]
        rows[~is_measured] -= self.covariance[~is_measured] @ self.gain
        return rows

    @property
    def variance(self) -> Floats:
        """The posterior variance at each sample."""
        return np.maximum(np.einsum("ij,ij->i", self.residual_map, self.covariance), 0.0)

    @property
    def posterior_covariance(self) -> Floats:
        """The posterior covariance of all samples."""
        return self.residual_map @ self.covariance

    def elsewhere(self, crossed: Floats, prior_variance: Floats | float) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance at new times.

        `crossed` has a row for each new time, with its prior covariances with the samples.
        """
        # Use a Cholesky factor here. With `gain`, the subtraction below would lose every digit when the noise is small.
        whitened = linalg.solve_triangular(self._factor, (crossed * np.sqrt(self._precision)).T, lower=True)
        explained_variance = np.square(whitened).sum(axis=0)
        return crossed @ self.tau, np.maximum(prior_variance - explained_variance, 0.0)

    @cached_property
    def _factor(self) -> Floats:
        """The Cholesky factor of I + W C W, with W = R^(−1/2)."""
        root = np.sqrt(self._precision)
        return cholesky(np.eye(len(root)) + np.outer(root, root) * self.covariance)

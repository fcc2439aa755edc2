"""Dense GP regression, and the limit on its size."""

from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.statespace.general.chain import NotPositiveDefinite

MAX_SAMPLES = 2000
JITTER = 1e-10
"""The share by which the diagonal of a covariance is raised, as a smooth one is singular to rounding."""
_PIECE = 500


def check_size(samples: int, what: str) -> None:
    if samples > MAX_SAMPLES:
        raise InputError(
            f"{what} takes cubic time, so it is limited to {MAX_SAMPLES} samples, not {samples}; "
            "StateSpaceNSGP is linear in time and takes any length"
        )


def pieces(count: int) -> list[slice]:
    """Runs of new times, short enough that their covariance with the samples is small."""
    return [slice(start, start + _PIECE) for start in range(0, count, _PIECE)]


def cholesky(matrix: Floats) -> Floats:
    factor, failed = lapack.dpotrf(matrix, lower=True) if len(matrix) else (matrix, False)
    if failed or not np.isfinite(factor.diagonal()).all():
        raise NotPositiveDefinite(
            "the covariance is singular in floating point; lower ν or the length-scale, or raise the noise variance"
        )
    return factor


def inverse_and_log_det(matrix: Floats) -> tuple[Floats, float]:
    """For a symmetric positive definite matrix."""
    if not len(matrix):
        return matrix, 0.0
    factor = cholesky(matrix)
    log_det = 2 * np.log(factor.diagonal()).sum()
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse, float(log_det)


class Regression:
    """A zero-mean GP given measurements, as `weighted` returns them.

    `gain` is (C + R)⁻¹, with zeros for the missing samples, and `tau` is gain·y.
    """

    def __init__(self, covariance: Floats, y: Floats, precision: Floats) -> None:
        self.covariance, self._precision = covariance, precision
        weights = np.outer(np.sqrt(precision), np.sqrt(precision))
        inverse, log_gain = inverse_and_log_det(np.eye(len(y)) + weights * covariance)
        self.gain = weights * inverse
        self.tau = self.gain @ y
        self.mean = covariance @ self.tau
        self.evidence = float(y @ self.tau + log_gain + np.log(2 * np.pi / precision[precision > 0]).sum())
        """−2 log p(y)."""

    @cached_property
    def residual_map(self) -> Floats:
        """I − C (C + R)⁻¹. A measured sample's row is that of R (C + R)⁻¹, which loses no digits to a difference."""
        seen = self._precision > 0
        rows = np.eye(len(seen))
        rows[seen] = self.gain[seen] / self._precision[seen, None]
        rows[~seen] -= self.covariance[~seen] @ self.gain
        return rows

    @property
    def variance(self) -> Floats:
        return np.maximum(np.einsum("ij,ij->i", self.residual_map, self.covariance), 0.0)

    @property
    def posterior_covariance(self) -> Floats:
        return self.residual_map @ self.covariance

    def elsewhere(self, crossed: Floats, prior_variance: Floats | float) -> tuple[Floats, Floats]:
        """The mean and variance at new times, whose covariances with the samples are the rows of `crossed`."""
        # Through `gain` the difference would lose every digit when the noise is small.
        explained = linalg.solve_triangular(self._factor, (crossed * np.sqrt(self._precision)).T, lower=True)
        return crossed @ self.tau, np.maximum(prior_variance - np.square(explained).sum(axis=0), 0.0)

    @cached_property
    def _factor(self) -> Floats:
        root = np.sqrt(self._precision)
        return cholesky(np.eye(len(root)) + np.outer(root, root) * self.covariance)

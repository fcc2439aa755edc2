"""The Matérn correlation for any ν, and the non-stationary covariance C_f of Paciorek and Schervish."""

import math
from functools import cached_property

import numpy as np
from scipy.special import kv

from rnsgp_pipe.models import Floats


def matern(nu: float, s: Floats) -> tuple[Floats, Floats]:
    """M(s) = 2¹⁻ᵛ sᵛ K_ν(s) / Γ(ν), and s·M′(s).

    ν is raised from (0, 1] by a recurrence that only adds, so that a large ν cannot overflow, and from ν = 1/2 it gives
    the closed forms of the half-integers.
    """
    rises = math.ceil(nu) - 1
    base = nu - rises
    if base == 0.5:
        value = np.exp(-s)
        slope = -s * value
    else:
        apart = s > 1e-150
        safe = np.where(apart, s, 1.0)
        factor = 2 ** (1 - base) / math.gamma(base) * safe**base
        value = np.where(apart, factor * kv(base, safe), 1.0)
        slope = np.where(apart, -factor * safe * kv(base - 1, safe), 0.0)
    for order in base + np.arange(rises):
        value, slope = value - slope / (2 * order), -(s**2) * value / (2 * order)
    return value, slope


def stationary(nu: float, lags: Floats, length_scale: float, magnitude: float) -> tuple[Floats, Floats]:
    """The Matérn covariance at `lags`, and its derivative in log|lag|."""
    value, slope = matern(nu, np.abs(lags) * (math.sqrt(2 * nu) / length_scale))
    return magnitude**2 * value, magnitude**2 * slope


class Paciorek:
    """C_f at the times t, with its derivatives in log ℓ. With ℓ constant it is a Matérn of length-scale √(ℓ/2).

    Entry (i, j) depends on samples i and j only, so each derivative is a matrix too.
    """

    def __init__(self, nu: float, t: Floats, length_scale: Floats, magnitude: Floats) -> None:
        total = length_scale[:, None] + length_scale
        self._nu, self._share = nu, length_scale[:, None] / total
        self._s = np.abs(t[:, None] - t) * np.sqrt(8 * nu / total)
        prefactor = np.outer(magnitude, magnitude) * np.sqrt(2 * np.sqrt(self._share * self._share.T))
        value, slope = matern(nu, self._s)
        self.covariance, self._slope = prefactor * value, prefactor * slope

    @cached_property
    def row_slope(self) -> Floats:
        """The derivative of entry (i, j) in log ℓᵢ."""
        return self.covariance / 4 - self._share * (self.covariance + self._slope) / 2

    def second_derivatives(self) -> tuple[Floats, Floats]:
        """The derivatives of `row_slope` in log ℓᵢ and in log ℓⱼ."""
        own, other = self._share, self._share.T
        bend = self._s**2 * self.covariance + 2 * self._nu * self._slope  # (s d/ds)² M, by Bessel's equation
        in_log_s = self._slope / 4 - own * (self._slope + bend) / 2
        in_share = own * other * (self.covariance + self._slope) / 2
        return (
            (0.25 - own / 2) * self.row_slope - own * in_log_s / 2 - in_share,
            (0.25 - other / 2) * self.row_slope - other * in_log_s / 2 + in_share,
        )

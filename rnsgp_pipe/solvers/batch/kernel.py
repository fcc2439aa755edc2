"""The Matérn correlation for any ν, and the non-stationary covariance C_f of Paciorek and Schervish.

ν is the smoothness, ℓ the length-scale and σ the magnitude. The equations' numbers are the paper's.
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import kv

from rnsgp_pipe.models import Floats

# K_ν is infinite at zero, so a smaller s takes the limits M = 1 and s·M′ = 0.
_LEAST_DISTANCE = 1e-150


def matern(nu: float, s: Floats) -> tuple[Floats, Floats]:
    """Return the Matérn correlation M(s) = 2¹⁻ᵛ sᵛ K_ν(s) / Γ(ν) at the scaled distances s, and its slope s·M′(s).

    K_ν is the modified Bessel function of the second kind. Both results are first computed for an order `base` in (0,
    1], which a recurrence then raises by one at a time to ν. The recurrence only adds positive terms, so a large ν
    cannot overflow. From a base of 1/2 it gives the closed forms of the half-integer orders.
    """
    rises = math.ceil(nu) - 1
    base = nu - rises
    if base == 0.5:
        value = np.exp(-s)
        slope = -s * value
    else:
        apart = s > _LEAST_DISTANCE
        safe = np.where(apart, s, 1.0)
        factor = 2 ** (1 - base) / math.gamma(base) * safe**base
        value = np.where(apart, factor * kv(base, safe), 1.0)
        slope = np.where(apart, -factor * safe * kv(base - 1, safe), 0.0)
    for order in base + np.arange(rises):
        # M_{ν+1} = M_ν − s·M_ν′/(2ν), and s·M_{ν+1}′ = −s²·M_ν/(2ν), with ν = `order`.
        next_value = value - slope / (2 * order)
        slope = -(s**2) * value / (2 * order)
        value = next_value
    return value, slope


def stationary(nu: float, lags: Floats, length_scale: float, magnitude: float) -> tuple[Floats, Floats]:
    """Return the Matérn covariance at the time differences `lags`, and its derivative with respect to log|lag|."""
    value, slope = matern(nu, np.abs(lags) * (math.sqrt(2 * nu) / length_scale))
    return magnitude**2 * value, magnitude**2 * slope


class Paciorek:
    """C_f of equation (3) at the times t, with its derivatives in log ℓ.

    With ℓ constant it is a Matérn of length-scale √(ℓ/2). Entry (i, j) depends on samples i and j only, so each
    derivative is a matrix too.
    """

    def __init__(self, nu: float, t: Floats, length_scale: Floats, magnitude: Floats) -> None:
        self._nu = nu
        # For entry (i, j): ℓᵢ + ℓⱼ, the share that ℓᵢ has of it, and the scaled distance s.
        total = length_scale[:, None] + length_scale
        self._share = length_scale[:, None] / total
        self._s = np.abs(t[:, None] - t) * np.sqrt(8 * nu / total)
        # σᵢσⱼ (ℓᵢℓⱼ)^¼ / √((ℓᵢ + ℓⱼ)/2), written in terms of the shares.
        prefactor = np.outer(magnitude, magnitude) * np.sqrt(2 * np.sqrt(self._share * self._share.T))
        correlation, slope = matern(nu, self._s)
        self.covariance = prefactor * correlation
        # The covariance's derivative in log s.
        self._slope = prefactor * slope

    @cached_property
    def row_slope(self) -> Floats:
        """The derivative of entry (i, j) in log ℓᵢ."""
        # In log ℓᵢ, the prefactor's logarithm has the slope 1/4 − share/2, and log s has the slope −share/2.
        return self.covariance / 4 - self._share * (self.covariance + self._slope) / 2

    def second_derivatives(self) -> tuple[Floats, Floats]:
        """Return the derivatives of entry (i, j) of `row_slope` with respect to log ℓᵢ and to log ℓⱼ.

        Each has three terms, as ℓ enters through the prefactor, through s, and through the share ℓᵢ/(ℓᵢ + ℓⱼ).
        """
        share_i = self._share
        share_j = self._share.T
        # The covariance's second derivative in log s, by Bessel's equation.
        curvature = self._s**2 * self.covariance + 2 * self._nu * self._slope
        in_log_s = self._slope / 4 - share_i * (self._slope + curvature) / 2
        in_share = share_i * share_j * (self.covariance + self._slope) / 2
        in_i = (0.25 - share_i / 2) * self.row_slope - share_i * in_log_s / 2 - in_share
        in_j = (0.25 - share_j / 2) * self.row_slope - share_j * in_log_s / 2 + in_share
        return in_i, in_j

"""Exact steps of the Matérn SDE of any half-integer ν, for many steps at once. The state is (x, x′, x″, …)."""

from functools import cache
from math import comb, factorial
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.statespace.general.chain import Chain, outer

# Beyond this many time constants a step forgets everything, in floating point too.
_FORGOTTEN = 800.0


class _UnitSDE(NamedTuple):
    """dx = F x dt + √density·e dW at unit rate and variance, with e the last unit vector.

    F + I is nilpotent, so exp(Fs) = e⁻ˢ Σ a_terms[m] sᵐ and Q(s) = Σ q_terms[m] P(m + 1, 2s), with P the regularised
    incomplete gamma function. That keeps every entry of Q accurate however short the step.
    """

    drift: Floats
    density: float
    a_terms: Floats
    q_terms: Floats


@cache
def _unit_sde(order: int) -> _UnitSDE:
    drift = np.eye(order, k=1)
    drift[-1] = [-comb(order, m) for m in range(order)]
    a_terms = np.array([np.linalg.matrix_power(drift + np.eye(order), m) / factorial(m) for m in range(order)])
    q_terms = np.zeros((2 * order - 1, order, order))
    for i, j in np.ndindex(order, order):
        q_terms[i + j] += np.outer(a_terms[i, :, -1], a_terms[j, :, -1]) * factorial(i + j) / 2 ** (i + j + 1)
    density = 1 / q_terms[:, 0, 0].sum()
    return _UnitSDE(drift, density, a_terms, density * q_terms)


def order_of(nu: float) -> int:
    return round(nu + 0.5)


def rate_of(order: int, length_scale: Floats | float) -> Floats:
    return np.sqrt(2 * order - 1) / np.asarray(length_scale)


def stationary_covariance(order: int, length_scale: Floats | float, variance: float) -> Floats:
    units = rate_of(order, length_scale) ** np.arange(order)
    return variance * _unit_sde(order).q_terms.sum(axis=0) * np.outer(units, units)


def exact_steps(order: int, steps: Floats, length_scale: Floats | float, magnitude: Floats | float) -> Chain:
    sde, rate = _unit_sde(order), np.broadcast_to(rate_of(order, length_scale), steps.shape)
    span = np.minimum(rate * steps, _FORGOTTEN)[:, None]
    if order == 1:
        return Chain(np.exp(-span)[:, None], -(np.square(magnitude) * np.expm1(-2 * span[:, 0]))[:, None, None])
    a = np.tensordot(np.exp(-span) * span ** np.arange(order), sde.a_terms, 1)
    q = np.tensordot(_gamma_fractions(2 * order - 1, 2 * span[:, 0]), sde.q_terms, 1)
    units = rate[:, None] ** np.arange(order)
    spread = units * np.asarray(magnitude)[..., None]
    return Chain(a * outer(units, 1 / units), q * outer(spread, spread))


def _gamma_fractions(count: int, x: Floats) -> Floats:
    """P(1, x) … P(count, x) as columns, by the downward recurrence, which only adds."""
    columns, decay = [gammainc(count, x)], np.exp(-x)
    for m in range(count - 1, 0, -1):
        columns.append(columns[-1] + decay * x**m / factorial(m))
    return np.stack(columns[::-1], axis=1)


def log_slopes(exact: Chain, steps: Floats, length_scale: Floats | float, magnitude: Floats | float) -> Chain:
    """The derivatives of `exact_steps` in log ℓ and in log σ, along a new first axis."""
    order = exact.a.shape[-1]
    sde, rate, powers = _unit_sde(order), np.broadcast_to(rate_of(order, length_scale), steps.shape), np.arange(order)
    span, units = (rate * steps)[:, None, None], rate[:, None] ** powers
    drift = sde.drift * outer(units, 1 / units)
    kick = exact.a[:, :, -1] * (units[:, -1] * magnitude)[:, None]
    a = (powers[:, None] - powers) * exact.a + span * (drift @ exact.a)
    q = (powers[:, None] + powers) * exact.q + span * sde.density * outer(kick, kick)
    return Chain(np.stack([-a, np.zeros_like(a)]), np.stack([-q, 2 * exact.q]))


def stationary_chain(order: int, steps: Floats, length_scale: float, magnitude: float) -> Chain:
    """A stationary process over `len(steps) + 1` samples."""
    start = stationary_covariance(order, length_scale, magnitude**2)
    return exact_steps(order, steps, length_scale, magnitude).after(start)

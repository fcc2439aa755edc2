"""The exact step of a Matérn process whose parameters are held over the step.

The state is f and its first `order − 1` derivatives, with ν = order − 1/2. With rate = √(2ν)/ℓ and x = rate·Δt,

    A[i, j] = rateⁱ⁻ʲ e⁻ˣ aᵢⱼ(x),        Q[i, j] = σ² rateⁱ⁺ʲ ∫₀ˣ e⁻²ˢ qᵢⱼ(s) ds,

for polynomials a and q. The usual Q = P∞ − A P∞ Aᵀ cancels to nothing for tiny x; the integral does not.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from rnsgp_pipe.kernels.elementary import exp_and_expm1, polynomial
from rnsgp_pipe.kernels.gaussian import symmetric
from rnsgp_pipe.kernels.lanes import Traced, array, maximum, minimum, where

# Beyond the first limit nothing is remembered; the second keeps Q from underflowing.
_LONGEST, _SHORTEST = 60.0, 1e-25
_X = Polynomial([0.0, 1.0])


def _matrix(order: int, entry: Callable[[int, int], Traced]) -> Traced:
    return array([[entry(i, j) for j in range(order)] for i in range(order)])


def _moments(q: Polynomial) -> list[float]:
    """Each term's part of ∫₀^∞ e⁻²ˢ q(s) ds."""
    return [float(c) * math.factorial(m) / 2 ** (m + 1) for m, c in enumerate(q.coef)]


@cache
def _polynomials(order: int) -> tuple[dict[tuple[int, int], Polynomial], dict[tuple[int, int], Polynomial]]:
    """a and q. The drift matrix plus the identity is nilpotent, so the series of its exponential ends."""
    nilpotent = np.eye(order) + np.eye(order, k=1)
    nilpotent[-1] -= [math.comb(order, j) for j in range(order)]
    terms = np.array([np.linalg.matrix_power(nilpotent, n) / math.factorial(n) for n in range(order)])
    a = {(i, j): Polynomial(terms[:, i, j]) for i, j in np.ndindex(order, order)}
    last = order - 1
    variance = sum(_moments(a[0, last] ** 2))
    return a, {(i, j): a[i, last] * a[j, last] / variance for i, j in a}


def stationary_covariance(order: int, rate: Traced, variance: Traced) -> Traced:
    q = _polynomials(order)[1]
    return _matrix(order, lambda i, j: variance * round(sum(_moments(q[i, j])), 15) * rate ** (i + j))


class Transition(NamedTuple):
    """One step. `decay` is e⁻ˣ and `tail` the regularised incomplete gamma function P(2·order − 1, 2x)."""

    order: int
    rate: Traced
    variance: Traced
    x: Traced
    decay: Traced
    tail: Traced

    @property
    def matrix(self) -> Traced:
        a = _polynomials(self.order)[0]
        return _matrix(self.order, lambda i, j: self._decaying(a[i, j], i - j))

    @property
    def matrix_slope(self) -> Traced:
        """∂A/∂log(rate)."""
        a = _polynomials(self.order)[0]
        return _matrix(self.order, lambda i, j: self._decaying((i - j - _X) * a[i, j] + _X * a[i, j].deriv(), i - j))

    @property
    def noise(self) -> Traced:
        q, gammas = _polynomials(self.order)[1], [self.tail]
        for m in range(2 * self.order - 2, 0, -1):
            gammas.insert(0, gammas[0] + self.decay**2 * self.x**m * (2**m / math.factorial(m)))

        def entry(i: int, j: int) -> Traced:
            integral = sum(part * gamma for part, gamma in zip(_moments(q[i, j]), gammas, strict=False))
            return self.variance * self.rate ** (i + j) * integral

        return symmetric(_matrix(self.order, entry))

    @property
    def noise_slope(self) -> Traced:
        """∂Q/∂log(rate)."""
        q, noise = _polynomials(self.order)[1], self.noise
        edge = self.variance * self.x * self.decay
        return symmetric(
            _matrix(self.order, lambda i, j: (i + j) * noise[i, j] + edge * self._decaying(q[i, j], i + j))
        )

    def _decaying(self, part: Polynomial, power: int) -> Traced:
        return self.decay * self.rate**power * polynomial(self.x, part.coef.tolist())


def scaled_step(step: Traced, rate: Traced) -> Traced:
    return maximum(_SHORTEST, minimum(_LONGEST, rate * step))


def transition(order: int, step: Traced, rate: Traced, variance: Traced) -> Transition:
    x = scaled_step(step, rate)
    decay, decay_minus_one = exp_and_expm1(-x)
    if order == 1:
        return Transition(order, rate, variance, x, decay, -decay_minus_one * (1 + decay))
    shape, z = 2 * order - 1, 2 * x
    series = z**shape * polynomial(z, [1 / math.factorial(shape + i) for i in range(13)])
    head = polynomial(z, [1 / math.factorial(i) for i in range(shape)])
    return Transition(order, rate, variance, x, decay, where(z < 0.8, decay**2 * series, 1 - decay**2 * head))

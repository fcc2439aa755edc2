"""The linear SDE behind a state-space model, described once for every solver.

The formulas use arithmetic alone, and `xp` for the little else that they need. So a number here can be a float, a NumPy
array with a value for each step (`xp` is `NUMPY`), or a vector of lanes inside a kernel (`xp` is `kernels.sde.VECTOR`).
A matrix is a list of rows of such numbers.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.polynomial import Polynomial

Number = Any
Matrix = list[list[Number]]


class Functions(NamedTuple):
    """What the formulas need beyond arithmetic. `shortest` is the least rate·Δt, which keeps Q from underflowing."""

    exp_and_expm1: Callable[[Number], tuple[Number, Number]]
    where: Callable[[Number, Number, Number], Number]
    minimum: Callable[[Number, Number], Number]
    maximum: Callable[[Number, Number], Number]
    shortest: float


# No floor: a line search needs slopes that match the values, however long the length-scale.
NUMPY = Functions(lambda x: (np.exp(x), np.expm1(x)), np.where, np.minimum, np.maximum, 0.0)


class Transition(Protocol):
    """One step of the state: x ← A x + N(0, Q)."""

    @property
    def matrix(self) -> Matrix:
        """The transition matrix A."""

    @property
    def noise(self) -> Matrix:
        """The covariance Q of the process noise, which is proportional to the variance."""

    @property
    def matrix_slope(self) -> Matrix:
        """∂A/∂log(rate)."""

    @property
    def noise_slope(self) -> Matrix:
        """∂Q/∂log(rate)."""

    @property
    def costly(self) -> tuple[Number, Number]:
        """The two numbers that took longest to find, which a kernel keeps for its backward sweep."""


class SDE(Protocol):
    """A linear SDE with two parameters, a rate and a variance. What is observed is the first entry of its state."""

    @property
    def size(self) -> int:
        """The number of entries in the state."""

    def rate(self, length_scale: Number) -> Number:
        """The rate, which is inversely proportional to the length-scale."""

    def stationary_covariance(self, rate: Number, variance: Number) -> Matrix:
        """The covariance of the state when the parameters have never changed."""

    def transition(
        self, step: Number, rate: Number, variance: Number, xp: Functions, costly: Sequence[Number] | None = None
    ) -> Transition:
        """The exact step over `step` seconds in which the parameters are held.

        Passing `costly` from an earlier transition over the same step saves computing it again.
        """


def polynomial(x: Number, coefficients: Sequence[Number]) -> Number:
    """Σ coefficients[i] xⁱ by Estrin's scheme, whose chain of dependent operations is short."""
    terms = [float(c) if isinstance(c, int | np.number) else c for c in coefficients]
    while len(terms) > 1:
        # Join neighbouring terms into the coefficients of a polynomial in x².
        unpaired = terms[-1:] if len(terms) % 2 else []
        terms = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)] + unpaired
        x = x * x
    return terms[0]


def stacked(matrix: Matrix, shape: tuple[int, ...] = ()) -> np.ndarray:
    """A matrix of NumPy numbers of one `shape`, as an array whose last two axes are its rows and columns."""
    result = np.empty((*shape, len(matrix), len(matrix)))
    for i, row in enumerate(matrix):
        for j, entry in enumerate(row):
            result[..., i, j] = entry
    return result


# Beyond this many time constants nothing is remembered.
_LONGEST = 60.0
# The incomplete gamma function P(n, z) is one minus a sum, which loses its digits for a small z.
# Below this z its power series is summed instead, to so many terms.
_SERIES_BELOW = 0.8
_SERIES_TERMS = 13


@dataclass(frozen=True)
class MaternSDE:
    """The Matérn process of ν = size − 1/2. The state is f and its first `size − 1` derivatives.

    With rate = √(2ν)/ℓ and x = rate·Δt,

        A[i, j] = rateⁱ⁻ʲ e⁻ˣ aᵢⱼ(x),        Q[i, j] = σ² rateⁱ⁺ʲ ∫₀ˣ e⁻²ˢ qᵢⱼ(s) ds,

    for polynomials a and q. The usual Q = P∞ − A P∞ Aᵀ cancels to nothing for tiny x; the integral does not.
    """

    size: int

    @classmethod
    def of(cls, nu: float) -> "MaternSDE":
        """The SDE for a half-integer ν."""
        return cls(round(nu + 0.5))

    def rate(self, length_scale: Number) -> Number:
        return math.sqrt(2 * self.size - 1) / length_scale

    def stationary_covariance(self, rate: Number, variance: Number) -> Matrix:
        terms = _coefficients(self.size)

        def entry(i: int, j: int) -> Number:
            # The rounding makes an entry that should be zero exactly so.
            integral = round(sum(terms[i, j].moments), 15)
            return variance * integral * rate ** (i + j)

        return _symmetric(self.size, entry)

    def transition(
        self, step: Number, rate: Number, variance: Number, xp: Functions, costly: Sequence[Number] | None = None
    ) -> "MaternTransition":
        x = xp.maximum(xp.shortest, xp.minimum(_LONGEST, rate * step))
        decay, tail = self._costly(x, xp) if costly is None else costly
        return MaternTransition(self.size, rate, variance, x, decay, tail)

    def _costly(self, x: Number, xp: Functions) -> tuple[Number, Number]:
        """e⁻ˣ and the regularised incomplete gamma function P(2·size − 1, 2x), both accurate for a tiny x."""
        decay, decay_minus_one = xp.exp_and_expm1(-x)
        if self.size == 1:
            # P(1, 2x) = 1 − e⁻²ˣ.
            return decay, -decay_minus_one * (1 + decay)
        shape = 2 * self.size - 1
        z = 2 * x
        # Split the series of eᶻ before its term in z^shape. Then P is e⁻ᶻ·rest, and also 1 − e⁻ᶻ·head.
        rest = z**shape * polynomial(z, [1 / math.factorial(shape + i) for i in range(_SERIES_TERMS)])
        head = polynomial(z, [1 / math.factorial(i) for i in range(shape)])
        return decay, xp.where(z < _SERIES_BELOW, decay**2 * rest, 1 - decay**2 * head)


class MaternTransition(NamedTuple):
    """One step of a `MaternSDE`, whose docstring has the formulas. Each matrix is computed when it is asked for.

    `decay` is e⁻ˣ, and `tail` the regularised incomplete gamma function P(2·size − 1, 2x).
    """

    size: int
    rate: Number
    variance: Number
    x: Number
    decay: Number
    tail: Number

    @property
    def costly(self) -> tuple[Number, Number]:
        return self.decay, self.tail

    @property
    def matrix(self) -> Matrix:
        terms = _coefficients(self.size)
        return _matrix(self.size, lambda i, j: self._decaying(terms[i, j].a, i - j))

    @property
    def matrix_slope(self) -> Matrix:
        terms = _coefficients(self.size)
        return _matrix(self.size, lambda i, j: self._decaying(terms[i, j].a_slope, i - j))

    @property
    def noise(self) -> Matrix:
        terms = _coefficients(self.size)
        # P(m, 2x) for m = 1, 2, …, by a recurrence down from `tail` that only adds.
        gammas = [self.tail]
        for m in range(2 * self.size - 2, 0, -1):
            gammas.insert(0, gammas[0] + self.decay**2 * self.x**m * (2**m / math.factorial(m)))

        def entry(i: int, j: int) -> Number:
            integral = sum(part * gamma for part, gamma in zip(terms[i, j].moments, gammas, strict=False))
            return self.variance * self.rate ** (i + j) * integral

        return _symmetric(self.size, entry)

    @property
    def noise_slope(self) -> Matrix:
        terms = _coefficients(self.size)
        noise = self.noise
        edge = self.variance * self.x * self.decay

        def entry(i: int, j: int) -> Number:
            # The rate enters through its power, and through the integral's upper limit.
            return (i + j) * noise[i][j] + edge * self._decaying(terms[i, j].q, i + j)

        return _symmetric(self.size, entry)

    def _decaying(self, coefficients: list[float], power: int) -> Number:
        """e⁻ˣ times a power of the rate, times the polynomial in x with these coefficients."""
        return self.decay * self.rate**power * polynomial(self.x, coefficients)


class _MatrixEntry(NamedTuple):
    """The polynomials behind one entry of A and of Q, as lists of coefficients.

    `a` and `q` are those of `MaternSDE`, and `a_slope` takes the place of a in ∂A/∂log(rate). `moments` has each
    term's part of ∫₀^∞ e⁻²ˢ q ds.
    """

    a: list[float]
    a_slope: list[float]
    q: list[float]
    moments: list[float]


@cache
def _coefficients(size: int) -> dict[tuple[int, int], _MatrixEntry]:
    """The polynomials for each entry (i, j) of a Matérn state of this size.

    At a rate of one, the drift matrix F plus the identity is nilpotent. So in exp(F x) = e⁻ˣ exp((F + I) x), the
    series of the second factor ends, and that is the polynomial a.
    """
    x = Polynomial([0.0, 1.0])
    last = size - 1
    nilpotent = np.eye(size) + np.eye(size, k=1)
    nilpotent[-1] -= [math.comb(size, j) for j in range(size)]
    terms = np.array([np.linalg.matrix_power(nilpotent, n) / math.factorial(n) for n in range(size)])
    a = {(i, j): Polynomial(terms[:, i, j]) for i, j in np.ndindex(size, size)}

    def floats(q: Polynomial) -> list[float]:
        return np.asarray(q.coef, dtype=np.float64).tolist()

    def moments(q: Polynomial) -> list[float]:
        return [c * math.factorial(m) / 2 ** (m + 1) for m, c in enumerate(floats(q))]

    def entry(i: int, j: int) -> _MatrixEntry:
        # Noise drives the last entry of the state, with the intensity that gives f a variance of one.
        q = a[i, last] * a[j, last] / sum(moments(a[0, last] ** 2))
        slope = (i - j - x) * a[i, j] + x * a[i, j].deriv()
        return _MatrixEntry(floats(a[i, j]), floats(slope), floats(q), moments(q))

    return {index: entry(*index) for index in a}


def _matrix(size: int, entry: Callable[[int, int], Number]) -> Matrix:
    """The matrix with the entries `entry(i, j)`."""
    return [[entry(i, j) for j in range(size)] for i in range(size)]


def _symmetric(size: int, entry: Callable[[int, int], Number]) -> Matrix:
    """The symmetric matrix with the entries `entry(i, j)`, which is called for the lower triangle alone."""
    lower = [[entry(i, j) for j in range(i + 1)] for i in range(size)]
    return _matrix(size, lambda i, j: lower[max(i, j)][min(i, j)])

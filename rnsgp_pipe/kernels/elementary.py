"""exp and log from arithmetic alone, since the C library's take one number at a time. Good to a few ulp."""

import math
from typing import NamedTuple

from rnsgp_pipe.kernels.lanes import Lane, clip, where
from rnsgp_pipe.models.sde import polynomial

__all__ = ["exp", "exp_and_expm1", "log", "polynomial"]


class _FloatFormat(NamedTuple):
    """A floating-point format: its bits of fraction, its exponent's bias, the largest x in eˣ, and terms to sum."""

    fraction: int
    bias: int
    limit: float
    exp_terms: int
    log_terms: int


_FORMATS = {64: _FloatFormat(52, 1023, 700.0, 12, 10), 32: _FloatFormat(23, 127, 80.0, 6, 4)}
# What the double nearest to ln 2 lacks.
_LN2_REST = 2.3190468138462996e-17


def exp_and_expm1(x: Lane) -> tuple[Lane, Lane]:
    """eˣ and eˣ − 1, with x limited to ±700, or to ±80 in single precision."""
    kind = _FORMATS[x.bits]
    # Adding this leaves the nearest integer in the lowest bits of the sum.
    rounder = 1.5 * 2.0**kind.fraction
    # ln 2 in two parts, the first so short that its product with any exponent is exact.
    head = round(math.log(2) * 2 ** (x.bits // 2 - 2)) / 2 ** (x.bits // 2 - 2)
    x = clip(x, kind.limit)
    shifted = x * (1 / math.log(2)) + rounder
    exponent = shifted - rounder
    rest = x - exponent * head - exponent * ((math.log(2) - head) + _LN2_REST)
    growth = rest * polynomial(rest, [1 / math.factorial(i + 1) for i in range(kind.exp_terms)])
    power = shifted.on_bits(("add", kind.bias), ("shl", kind.fraction))
    return power * growth + power, power * growth + (power - 1.0)


def exp(x: Lane) -> Lane:
    return exp_and_expm1(x)[0]


def log(x: Lane) -> Lane:
    """The logarithm of a positive, normal number."""
    fraction, bias, *_, terms = _FORMATS[x.bits]
    exponent = x.on_bits(("lshr", fraction), ("or_", (bias + fraction) << fraction)) - (2.0**fraction + bias)
    mantissa = x.on_bits(("and_", 2**fraction - 1), ("or_", bias << fraction))
    exponent, mantissa = where(mantissa > math.sqrt(2), (exponent + 1.0, mantissa * 0.5), (exponent, mantissa))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2) + s * polynomial(s * s, [2 / (2 * i + 1) for i in range(terms)])

"""exp and log from arithmetic alone, since the C library's take one number at a time. Good to a few ulp."""

import math

from rnsgp_pipe.kernels.lanes import Lane, clip, where
from rnsgp_pipe.models.sde import polynomial

__all__ = ["exp", "exp_and_expm1", "log", "polynomial"]

# Adding this leaves a double's nearest integer in the lowest bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# ln 2 in two parts, the first so short that its product with any exponent is exact.
_LN2_HEAD = round(math.log(2) * 2**30) / 2**30
_LN2_TAIL = (math.log(2) - _LN2_HEAD) + 2.3190468138462996e-17


def exp_and_expm1(x: Lane) -> tuple[Lane, Lane]:
    """eˣ and eˣ − 1, with x limited to ±700."""
    x = clip(x, 700.0)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    exponent = shifted - _ROUNDER
    rest = x - exponent * _LN2_HEAD - exponent * _LN2_TAIL
    growth = rest * polynomial(rest, [1 / math.factorial(i) for i in range(1, 13)])
    power = shifted.on_bits(("add", 1023), ("shl", 52))
    return power * growth + power, power * growth + (power - 1.0)


def exp(x: Lane) -> Lane:
    return exp_and_expm1(x)[0]


def log(x: Lane) -> Lane:
    """The logarithm of a positive, normal number."""
    exponent = x.on_bits(("lshr", 52), ("or_", 0x433 << 52)) - (2.0**52 + 1023)
    mantissa = x.on_bits(("and_", 2**52 - 1), ("or_", 1023 << 52))
    exponent, mantissa = where(mantissa > math.sqrt(2), (exponent + 1.0, mantissa * 0.5), (exponent, mantissa))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2) + s * polynomial(s * s, [2 / (2 * i + 1) for i in range(10)])

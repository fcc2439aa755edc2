"""Zero the bits of a result that mean nothing, so that it compresses."""

import math

import numpy as np

# The largest error, as a share of the noise's standard deviation.
TOLERANCE = 1 / 512

_MANTISSA_BITS = 52
# These also keep a relative precision. Events are told from the two parameters, by their distance from the baseline.
_LEAST_BITS = {"length_scale": 20, "magnitude": 20}
_USUAL_BITS = 12
_ABSOLUTE = ("signal", "signal_map")


def round_result(name: str, values: np.ndarray, noise_std: float) -> None:
    """Round one channel's float64 values in place."""
    error = TOLERANCE * noise_std
    largest = max(np.fmax.reduce(values, initial=0.0), -np.fmin.reduce(values, initial=0.0))
    if not 0 < largest < error * 2.0 ** (_MANTISSA_BITS - 3):
        return
    if name in _ABSOLUTE:
        # At the size of this number, floats are spaced by the largest power of two that is at most twice the error.
        shift = 1.5 * 2.0 ** (_MANTISSA_BITS + math.floor(math.log2(2 * error)))
        values += shift
        values -= shift
    else:
        kept = max(_LEAST_BITS.get(name, _USUAL_BITS), math.ceil(math.log2(largest) - math.log2(error)))
        dropped = _MANTISSA_BITS - kept
        bits = values.view(np.int64)
        bits += 1 << (dropped - 1)
        bits &= -1 << dropped

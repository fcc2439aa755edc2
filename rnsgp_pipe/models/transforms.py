"""The paper's g: maps from a parameter process to a positive length-scale or magnitude."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models.checks import Floats


class Transform(NamedTuple):
    """g, and d log g / du."""

    value: Callable[[Floats], Floats]
    log_slope: Callable[[Floats], Floats]


def _softplus(u: Floats) -> Floats:
    return np.logaddexp(0.0, u)


def _logistic(u: Floats) -> Floats:
    return np.exp(-_softplus(-u))


TRANSFORMS = {
    "exp": Transform(np.exp, np.ones_like),
    "softplus": Transform(_softplus, lambda u: _logistic(u) / _softplus(u)),
    "logistic": Transform(_logistic, lambda u: _logistic(-u)),
}

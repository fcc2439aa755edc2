"""The paper's g: maps from a parameter process to a positive length-scale or magnitude."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models.checks import Floats


class Transform(NamedTuple):
    """g, and the first two derivatives of log g."""

    value: Callable[[Floats], Floats]
    log_slope: Callable[[Floats], Floats]
    log_curvature: Callable[[Floats], Floats]


def _softplus(u: Floats) -> Floats:
    return np.logaddexp(0.0, u)


def _logistic(u: Floats) -> Floats:
    return np.exp(-_softplus(-u))


def _softplus_log_slope(u: Floats) -> Floats:
    return _logistic(u) / _softplus(u)


def _softplus_log_curvature(u: Floats) -> Floats:
    slope = _softplus_log_slope(u)
    return slope * (_logistic(-u) - slope)


TRANSFORMS = {
    "exp": Transform(np.exp, np.ones_like, np.zeros_like),
    "softplus": Transform(_softplus, _softplus_log_slope, _softplus_log_curvature),
    "logistic": Transform(_logistic, lambda u: _logistic(-u), lambda u: -_logistic(u) * _logistic(-u)),
}

"""The step on a process u with an Ornstein–Uhlenbeck prior, given a quadratic model of the likelihood.

Objectives are twice a negative log density, as everywhere in the package.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from rnsgp_pipe.models import Floats, Penalty


class Prior(NamedTuple):
    """The tridiagonal Hessian of the prior's term. `link[k]` ties value k to the next; the last is zero."""

    diagonal: Floats
    link: Floats

    @classmethod
    def of(cls, steps: Floats, time_scale: float, magnitude: float) -> "Prior":
        """An infinite step parts independent series. The last step is not used."""
        decay = np.append(steps[:-1], np.inf) / time_scale
        memory, bond = np.exp(-decay), -2 / (magnitude**2 * np.expm1(-2 * decay))
        return cls(np.roll(bond, 1) + bond * memory**2, -bond * memory)


class Split(NamedTuple):
    """The ADMM's sparse copy w of u, and its multiplier over ρ."""

    w: Floats
    dual: Floats


def _factorised(prior: Prior, curvature: Floats) -> tuple[Floats, Floats]:
    # LAPACK's wrapper wants one link even for a single value.
    return dpttrf(prior.diagonal + curvature, prior.link[: max(len(curvature) - 1, 1)])[:2]


def newton_step(prior: Prior, u: Floats, gradient: Floats, curvature: Floats) -> Floats:
    """The u that minimises the prior's term plus the likelihood's, which has this gradient and curvature at `u`."""
    return dpttrs(*_factorised(prior, curvature), curvature * u - gradient)[0]


def admm_steps(
    prior: Prior, u: Floats, gradient: Floats, curvature: Floats, penalty: Penalty, split: Split, rho: float, count: int
) -> tuple[Floats, Split]:
    """The same with a penalty on u, by `count` iterations of the paper's ADMM (section 3)."""
    factor, target, (w, dual) = _factorised(prior, curvature + rho), curvature * u - gradient, split
    for _ in range(count):
        u = dpttrs(*factor, target + rho * (w - dual))[0]
        w = np.asarray(penalty.prox(u + dual, 1 / rho))
        dual = dual + u - w
    return u, Split(w, dual)


def magnitude_derivatives(down: Floats, up: Floats) -> tuple[Floats, Floats]:
    """The gradient in log magnitude, and a curvature that is never too small, from tr(N Q) and rᵀQ r."""
    down = np.maximum(down, 0.0)
    return 2 * (down - up), 2 * (down + up)

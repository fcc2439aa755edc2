"""The step on a process u with an Ornstein–Uhlenbeck prior, given a quadratic model of the likelihood.

Objectives are twice a negative log density, as everywhere in the package.

u is the departure of one parameter, such as a log magnitude, from its baseline at each sample. ρ is ADMM's weight on
the distance between u and its sparse copy w.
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
        """Build the Hessian for a u with this time scale and standard deviation, at samples `steps` seconds apart.

        An infinite step separates independent series. The last step is not used.
        """
        relative_steps = np.append(steps[:-1], np.inf) / time_scale
        # u[k + 1] = memory·u[k] + N(0, Q), with Q = magnitude²·(1 − memory²). Each step adds weight·(u[k + 1] −
        # memory·u[k])²/2 to the objective, with weight = 2/Q.
        memory = np.exp(-relative_steps)
        weight = -2 / (magnitude**2 * np.expm1(-2 * relative_steps))
        # The infinite last step rolls round to the front, where it gives the first value its stationary prior.
        weight_of_step_before = np.roll(weight, 1)
        return cls(diagonal=weight_of_step_before + weight * memory**2, link=-weight * memory)


class Split(NamedTuple):
    """What ADMM carries between iterations: the sparse copy `w` of u, and `dual`, its multiplier divided by ρ."""

    w: Floats
    dual: Floats


def _factorised(prior: Prior, curvature: Floats) -> tuple[Floats, Floats]:
    """Return the LDLᵀ factors of the prior's Hessian plus a diagonal `curvature`, as LAPACK's `dpttrs` takes them."""
    # LAPACK's wrapper wants one link even for a single value.
    links = max(len(curvature) - 1, 1)
    return dpttrf(prior.diagonal + curvature, prior.link[:links])[:2]


def newton_step(prior: Prior, u: Floats, gradient: Floats, curvature: Floats) -> Floats:
    """Return the minimiser of the prior's term plus a quadratic with this gradient and diagonal curvature at `u`."""
    return dpttrs(*_factorised(prior, curvature), curvature * u - gradient)[0]


def admm_steps(
    prior: Prior, u: Floats, gradient: Floats, curvature: Floats, penalty: Penalty, split: Split, rho: float, count: int
) -> tuple[Floats, Split]:
    """Approach the minimum of `newton_step`'s objective plus a penalty on u, by `count` iterations of ADMM.

    They are the paper's equations (22) to (24). Returns the new u, and the split to go on from.
    """
    factors = _factorised(prior, curvature + rho)
    right_side = curvature * u - gradient
    w, dual = split
    for _ in range(count):
        u = dpttrs(*factors, right_side + rho * (w - dual))[0]
        w = np.asarray(penalty.prox(u + dual, 1 / rho))
        dual = dual + u - w
    return u, Split(w, dual)


def magnitude_derivatives(down: Floats, up: Floats) -> tuple[Floats, Floats]:
    """Return the gradient of the objective in a step's log magnitude, and a cautious (large) curvature.

    `down` = tr(N Q) pulls the magnitude down and `up` = rᵀQ r pulls it up; see `kernels.likelihood.derivatives`.
    Q is the step's process noise, and r and N are those of de Jong's backward recursion.
    """
    # Rounding can take the trace just below zero.
    down = np.maximum(down, 0.0)
    # Q is proportional to the squared magnitude, so its derivative in the log magnitude is 2Q.
    return 2 * (down - up), 2 * (down + up)

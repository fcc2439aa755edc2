"""The paper's a(z) and Q(z): how f steps from one sample to the next, given u at the first of them.

The u processes are linear, so they step exactly under every scheme.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Component, Floats, Process, StateSpaceNSGP
from rnsgp_pipe.models.sde import NUMPY, SDE, Transition, stacked
from rnsgp_pipe.solvers.series import Problem, steps_of
from rnsgp_pipe.solvers.statespace.general.chain import Chain

_NUDGE = 1e-5


def _exact(sde: SDE, steps: Floats, length_scale: Floats | float, magnitude: Floats | float) -> Transition:
    return sde.transition(steps, sde.rate(length_scale), np.square(magnitude), NUMPY)


def exact_steps(sde: SDE, steps: Floats, length_scale: Floats | float, magnitude: Floats | float) -> Chain:
    exact = _exact(sde, steps, length_scale, magnitude)
    return Chain(stacked(exact.matrix, steps.shape), stacked(exact.noise, steps.shape))


def process_chain(process: Process, steps: Floats, magnitude: float) -> Chain:
    """The prior of a process's u over `len(steps) + 1` samples."""
    start = process.sde.stationary_covariance(process.sde.rate(process.length_scale), magnitude**2)
    return exact_steps(process.sde, steps, process.length_scale, magnitude).after(stacked(start))


def _euler(model: StateSpaceNSGP, steps: Floats, u: Floats) -> tuple[Floats, Floats]:
    span = steps / model.length_scale.value(u[0])
    return 1 - span, 2 * model.magnitude.value(u[1]) ** 2 * span


def _tme2(model: StateSpaceNSGP, steps: Floats, u: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of f to second order in Δt, including what the motion of u within the step adds."""
    span = steps / model.length_scale.value(u[0])
    rate_growth = steps * _growth(model.length_scale, u[0], power=-1)
    variance_growth = steps * _growth(model.magnitude, u[1], power=2)
    a = 1 - span + span * (span - rate_growth) / 2
    return a, _euler(model, steps, u)[1] * (1 - span + (rate_growth + variance_growth) / 2)


def _growth(process: Process, u: Floats, power: int) -> Floats:
    """𝒜h / h for h = g(u)^power, with 𝒜 the generator of u. For a Matérn 3/2 u its mean given u is zero."""
    if process.nu != 0.5 or process.magnitude == 0:
        return np.zeros_like(u)
    slope, curvature = (power * derivative for derivative in process.log_derivatives(u))
    return (process.magnitude**2 * (slope**2 + curvature) - u * slope) / process.length_scale


_SCHEMES: dict[str, Callable[[StateSpaceNSGP, Floats, Floats], tuple[Floats, Floats]]] = {
    "euler": _euler,
    "tme2": _tme2,
}


def transitions(model: StateSpaceNSGP, steps: Floats, u: Floats) -> Chain:
    """A and Q for each of `steps`, with u of shape (2, len(steps))."""
    if model.discretisation == "exact":
        return exact_steps(model.sde, steps, model.length_scale.value(u[0]), model.magnitude.value(u[1]))
    if model.order > 1:
        raise InputError(
            f"discretisation {model.discretisation!r} makes Q singular or indefinite for ν = {model.nu:g}, "
            "as noise drives only the highest derivative; use discretisation='exact', or ν = 0.5"
        )
    a, q = _SCHEMES[model.discretisation](model, steps, u)
    if not (valid := q > 0).all():
        k = np.argmin(valid)
        raise InputError(
            f"discretisation {model.discretisation!r} makes Q singular or indefinite ({q[k]:.3g}) over a step of "
            f"{steps[k]:.3g} s, where the length-scale is {model.length_scale.value(u[0, k]):.3g} s; "
            "use discretisation='exact', which holds for any step"
        )
    return Chain(a[:, None, None], q[:, None, None])


def transition_slopes(model: StateSpaceNSGP, steps: Floats, u: Floats, at_u: Chain) -> Chain:
    """The derivatives of `at_u = transitions(model, steps, u)` in u^ℓ and u^σ, along a new first axis."""
    if model.discretisation != "exact":
        scheme = _SCHEMES[model.discretisation]
        slopes = central_differences(lambda nudged: np.array(scheme(model, steps, nudged)), u)[..., None, None]
        return Chain(slopes[:, 0], slopes[:, 1])
    exact = _exact(model.sde, steps, model.length_scale.value(u[0]), model.magnitude.value(u[1]))
    a, q = stacked(exact.matrix_slope, steps.shape), stacked(exact.noise_slope, steps.shape)
    in_logs = Chain(np.stack([-a, np.zeros_like(a)]), np.stack([-q, 2 * at_u.q]))
    factors = np.array([process.log_derivatives(row)[0] for process, row in zip(model.processes, u, strict=True)])
    return Chain(in_logs.a * factors[..., None, None], in_logs.q * factors[..., None, None])


def central_differences(function: Callable[[Floats], Floats], u: Floats, nudge: float = _NUDGE) -> Floats:
    """The derivatives in both rows of u, for a function that treats each column by itself."""
    return np.array([function(u + shift) - function(u - shift) for shift in nudge * np.eye(2)[..., None]]) / (2 * nudge)


def signal_chain(problem: Problem, u: Floats) -> Chain:
    """The prior of f's state at every sample, given u of shape (2, n)."""
    model = problem.model
    start = stacked(model.sde.stationary_covariance(model.sde.rate(model.length_scale.value()), problem.start_variance))
    return transitions(model, problem.steps[:-1], u[:, :-1]).after(start)


def prior_chain(model: StateSpaceNSGP, t: Floats, u: Floats) -> Chain:
    """The same with no data at all."""
    return signal_chain(Problem(replace(model, mean=0.0), steps_of(t), np.zeros(len(t)), np.ones(len(t))), u)


def component_chain(component: Component, t: Floats, u: Floats | float) -> Chain:
    """The prior of a component's state at every time, given the u of its magnitude."""
    matrix, noise = component.discretised(np.diff(t))
    variance = np.broadcast_to(component.magnitude.value(u) ** 2, t.shape)[:-1, None, None]
    return Chain(matrix, noise * variance).after(component.stationary_covariance() * component.magnitude.value() ** 2)


def scalar_transitions(model: StateSpaceNSGP, steps: Floats, u: Floats) -> tuple[Floats, Floats]:
    """For ν = 1/2, the coefficient and the noise variance of each step k → k + 1.

    The last step may be a dummy, so where the scheme fails on it, the exact one stands in.
    """
    body = transitions(model, steps[:-1], u[:, :-1])
    try:
        last = transitions(model, steps[-1:], u[:, -1:])
    except InputError:
        last = exact_steps(model.sde, steps[-1:], model.length_scale.value(u[0, -1]), model.magnitude.value(u[1, -1]))
    return np.append(body.a, last.a), np.append(body.q, last.q)

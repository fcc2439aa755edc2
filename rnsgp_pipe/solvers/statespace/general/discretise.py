"""The paper's a(z) and Q(z), equation (11): how f steps from one sample to the next, given u at the first of them.

The u processes are linear, so they step exactly under every scheme.

f is the signal without its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from
their baselines, by default on a log scale. `u[0]` is u^ℓ and `u[1]` is u^σ, and the transform g maps each, added to its
baseline, to its parameter. A chain is a linear Gauss–Markov model, with a transition matrix A and a noise covariance Q
for each step.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Component, Floats, Process, StateSpaceNSGP
from rnsgp_pipe.models.sde import NUMPY, SDE, Transition, stacked
from rnsgp_pipe.solvers.series import Problem, steps_of
from rnsgp_pipe.solvers.statespace.general.chain import Chain

# The step in u of a central difference, whose error is least for a step near the cube root of machine epsilon.
_NUDGE = 1e-5


def _exact(sde: SDE, steps: Floats, length_scale: Floats | float, magnitude: Floats | float) -> Transition:
    """Discretise the SDE exactly over each time step, with ℓ and σ constant within a step."""
    return sde.transition(steps, sde.rate(length_scale), np.square(magnitude), NUMPY)


def exact_steps(sde: SDE, steps: Floats, length_scale: Floats | float, magnitude: Floats | float) -> Chain:
    """Return the exact A and Q of each time step as stacks of matrices, with ℓ and σ constant within a step."""
    exact = _exact(sde, steps, length_scale, magnitude)
    return Chain(stacked(exact.matrix, steps.shape), stacked(exact.noise, steps.shape))


def process_chain(process: Process, steps: Floats, magnitude: float) -> Chain:
    """Return the prior chain of a process's u over `len(steps) + 1` samples, with `magnitude` in place of its own."""
    sde = process.sde
    start = sde.stationary_covariance(sde.rate(process.length_scale), magnitude**2)
    return exact_steps(sde, steps, process.length_scale, magnitude).after(stacked(start))


def _euler(model: StateSpaceNSGP, steps: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Return the Euler–Maruyama step for ν = 1/2: a = 1 − Δt/ℓ and Q = 2σ²Δt/ℓ."""
    relative_step = steps / model.length_scale.value(u[0])
    variance = model.magnitude.value(u[1]) ** 2
    return 1 - relative_step, 2 * variance * relative_step


def _tme2(model: StateSpaceNSGP, steps: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Return a and Q for ν = 1/2 by the Taylor moment expansion, to second order in Δt.

    Unlike the other schemes, this one accounts for the expected motion of u within a step.
    """
    relative_step = steps / model.length_scale.value(u[0])
    # The expected relative growth of 1/ℓ and of σ² over the step.
    rate_growth = steps * _growth(model.length_scale, u[0], power=-1)
    variance_growth = steps * _growth(model.magnitude, u[1], power=2)
    euler_a, euler_q = _euler(model, steps, u)
    # Add the second-order Taylor terms to Euler's. The growth is halved, as its mean over the step is what counts.
    a = euler_a + relative_step * (relative_step - rate_growth) / 2
    q = euler_q * (1 - relative_step + (rate_growth + variance_growth) / 2)
    return a, q


def _growth(process: Process, u: Floats, power: int) -> Floats:
    """Return the expected relative growth per second of h = g(u)^power: 𝒜h / h, with 𝒜 the generator of u's SDE.

    For a Matérn 3/2 u the growth is proportional to u′, whose mean given u is zero, so this gives zero.
    """
    if process.nu != 0.5 or process.magnitude == 0:
        return np.zeros_like(u)
    # The first two derivatives of log h. Itô's formula for the Ornstein–Uhlenbeck process u then gives two terms.
    slope, curvature = (power * derivative for derivative in process.log_derivatives(u))
    from_diffusion = process.magnitude**2 * (slope**2 + curvature)
    from_drift = -u * slope
    return (from_diffusion + from_drift) / process.length_scale


# The approximate discretisations by name. Each gives the scalar a and Q of every step.
_SCHEMES: dict[str, Callable[[StateSpaceNSGP, Floats, Floats], tuple[Floats, Floats]]] = {
    "euler": _euler,
    "tme2": _tme2,
}


def transitions(model: StateSpaceNSGP, steps: Floats, u: Floats) -> Chain:
    """Return A and Q for each of `steps` under the model's discretisation. `u` has the shape (2, len(steps))."""
    if model.discretisation == "exact":
        return exact_steps(model.sde, steps, model.length_scale.value(u[0]), model.magnitude.value(u[1]))
    if model.order > 1:
        raise InputError(
            f"discretisation {model.discretisation!r} makes Q singular or indefinite for ν = {model.nu:g}, "
            "as noise drives only the highest derivative; use discretisation='exact', or ν = 0.5"
        )
    a, q = _SCHEMES[model.discretisation](model, steps, u)
    is_valid = q > 0
    if not is_valid.all():
        k = np.argmin(is_valid)
        raise InputError(
            f"discretisation {model.discretisation!r} makes Q singular or indefinite ({q[k]:.3g}) over a step of "
            f"{steps[k]:.3g} s, where the length-scale is {model.length_scale.value(u[0, k]):.3g} s; "
            "use discretisation='exact', which holds for any step"
        )
    return Chain(a[:, None, None], q[:, None, None])


def transition_slopes(model: StateSpaceNSGP, steps: Floats, u: Floats, at_u: Chain) -> Chain:
    """Return the derivatives of `at_u = transitions(model, steps, u)` in u^ℓ and u^σ, along a new first axis."""
    if model.discretisation != "exact":
        scheme = _SCHEMES[model.discretisation]
        slopes = central_differences(lambda nudged: np.array(scheme(model, steps, nudged)), u)
        # `slopes` has the axes (row of u, a or Q, step). Each scalar becomes a 1 × 1 matrix.
        return Chain(slopes[:, 0, :, None, None], slopes[:, 1, :, None, None])

    exact = _exact(model.sde, steps, model.length_scale.value(u[0]), model.magnitude.value(u[1]))
    a_in_log_rate = stacked(exact.matrix_slope, steps.shape)
    q_in_log_rate = stacked(exact.noise_slope, steps.shape)
    # In log ℓ and log σ. The rate is proportional to 1/ℓ, A does not depend on σ, and Q is proportional to σ².
    a_in_logs = np.stack([-a_in_log_rate, np.zeros_like(a_in_log_rate)])
    q_in_logs = np.stack([-q_in_log_rate, 2 * at_u.q])
    # The chain rule to u needs the slopes of log ℓ and log σ, which are the first of their two derivatives.
    log_slopes = np.array([process.log_derivatives(row)[0] for process, row in zip(model.processes, u, strict=True)])
    return Chain(a_in_logs * log_slopes[..., None, None], q_in_logs * log_slopes[..., None, None])


def central_differences(function: Callable[[Floats], Floats], u: Floats, nudge: float = _NUDGE) -> Floats:
    """Differentiate `function` numerically in each of the two rows of u, and stack the results on a new first axis.

    A whole row is nudged at once, so each step's result must depend only on that step's column of u.
    """
    shifts = nudge * np.eye(2)[..., None]
    changes = [function(u + shift) - function(u - shift) for shift in shifts]
    return np.array(changes) / (2 * nudge)


def signal_chain(problem: Problem, u: Floats) -> Chain:
    """Return the prior chain of f's state over all samples, given u of shape (2, n)."""
    model = problem.model
    baseline_rate = model.sde.rate(model.length_scale.value())
    start = stacked(model.sde.stationary_covariance(baseline_rate, problem.start_variance))
    return transitions(model, problem.steps[:-1], u[:, :-1]).after(start)


def prior_chain(model: StateSpaceNSGP, t: Floats, u: Floats) -> Chain:
    """Return the prior chain of f's state at the times t, given u, without any data."""
    # By default the first state's variance grows with y's distance from the mean, so use dummy data at the mean.
    at_the_mean = Problem(replace(model, mean=0.0), steps_of(t), y=np.zeros(len(t)), noise=np.ones(len(t)))
    return signal_chain(at_the_mean, u)


def component_chain(component: Component, t: Floats, u: Floats | float) -> Chain:
    """Return the prior chain of a component, such as an oscillator, given the u of its magnitude at the times t."""
    matrix, unit_noise = component.discretised(np.diff(t))
    variance = np.broadcast_to(component.magnitude.value(u) ** 2, t.shape)
    noise = unit_noise * variance[:-1, None, None]
    start = component.stationary_covariance() * component.magnitude.value() ** 2
    return Chain(matrix, noise).after(start)


def scalar_transitions(model: StateSpaceNSGP, steps: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Return the scalar a and Q of each step k → k + 1, for ν = 1/2.

    The last step may be a placeholder with no sample after it. So if the model's discretisation gives no valid Q for
    that step, the exact discretisation is used instead of raising an error.
    """
    body = transitions(model, steps[:-1], u[:, :-1])
    try:
        last = transitions(model, steps[-1:], u[:, -1:])
    except InputError:
        last = exact_steps(model.sde, steps[-1:], model.length_scale.value(u[0, -1]), model.magnitude.value(u[1, -1]))
    return np.append(body.a, last.a), np.append(body.q, last.q)

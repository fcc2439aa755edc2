"""`solve` for the state-space model: estimate u, then smooth f given u."""

from typing import Any

import numpy as np

from rnsgp_pipe.damage import outliers, saturation
from rnsgp_pipe.damage.pages import Wanted
from rnsgp_pipe.damage.saturation import Limits
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import ADMM, Algorithm, Floats, StateSpaceNSGP, checked_algorithm
from rnsgp_pipe.restoration.oscillators.restorer import restore_series
from rnsgp_pipe.solvers.api import solve
from rnsgp_pipe.solvers.fit import Estimate, Fit, Request
from rnsgp_pipe.solvers.series import Problem, Series, model_for
from rnsgp_pipe.solvers.statespace.sums import estimate as sums
from rnsgp_pipe.solvers.statespace.sums import stitching as sums_given_u
from rnsgp_pipe.solvers.statespace.vector import admm as fast
from rnsgp_pipe.solvers.statespace.vector import smoother as given_u


@solve.register(StateSpaceNSGP)
def solve_state_space(
    model: StateSpaceNSGP, t: Floats, y: Floats, algorithm: Algorithm | None = None, **options: Any
) -> Fit:
    model, series = model_for(model, y), Series(t, y)
    algorithm, request = checked_algorithm(algorithm), Request(**options)
    check_request(model, request.derivative)
    if model.components and (request.history or request.uncertainty == "laplace"):
        raise InputError("a model with components has no history and no Laplace approximation; leave that option out")
    limits = limits_of(model, y)
    problem, (_, extra) = weighted_problem(model, series.steps, y, model.noise_variance, limits=limits)
    found = estimate(problem, algorithm, request.history)
    posterior = smooth_given(problem, found.u, request.derivative)
    if request.uncertainty == "laplace":
        from rnsgp_pipe.solvers.statespace.general import laplace

        posterior["signal_std"], (posterior["u_length_scale_std"], posterior["u_magnitude_std"]) = laplace(
            problem, found
        )
    restore_series(problem, limits, Wanted(np.arange(len(y)), None, posterior))
    fields: dict[str, Any] = posterior
    return Fit(
        **fields,
        u_components=found.u[2:] if model.components else None,
        clipped=saturation.is_clipped(y, limits) & (True if extra is None else extra == 0),
        signal_map=posterior["signal"] if found.signal_map is None else found.signal_map,
        u_length_scale=found.u[0],
        u_magnitude=found.u[1],
        converged=found.converged,
        iterations=found.iterations,
        outlier=None if extra is None else extra > 0,
        history=found.history,
    )


def check_request(model: StateSpaceNSGP, derivative: bool) -> None:
    if derivative and model.order == 1:
        raise InputError("a signal with nu = 0.5 has no derivative; use nu = 1.5 or 2.5")
    if not model.components:
        fast.warn_if_slow(model, stacklevel=4)


def limits_of(model: StateSpaceNSGP, y: Floats) -> Limits:
    """Where a whole series saturates."""
    return saturation.limits([saturation.survey(y)], stated=model.outliers)


def weighted_problem(
    model: StateSpaceNSGP,
    steps: Floats,
    y: Floats,
    noise_variance: float | Floats,
    start: int = 0,
    limits: Limits = (None, None),
) -> tuple[Problem, outliers.Weights]:
    """The problem with its wild samples and noisier stretches down-weighted, and those weights."""
    noise = np.broadcast_to(noise_variance, y.shape)
    weights = outliers.weigh(model, steps, y, noise, start, limits)
    return Problem(model, steps, y, weights.applied_to(noise)), weights


def estimate(problem: Problem, algorithm: Algorithm, history: bool = False) -> Estimate:
    if problem.model.components:
        return sums.estimate([problem], algorithm)[0]
    if not (isinstance(algorithm, ADMM) and fast.handles(problem.model)):
        from rnsgp_pipe.solvers.statespace import general

        return general.estimate(problem, algorithm, history)
    n = len(problem.y)
    (rows, _), u = given_u.side_by_side([problem], rows=3), np.zeros((2, n + 1))
    job = fast.Job(problem.model, 0, n, (0, n), problem.start_variance)
    [outcome] = fast.solve_jobs([job], rows, u, algorithm, history=history)
    return Estimate(u[:, :n], outcome.converged, outcome.iterations, history=outcome.history)


def smooth_given(problem: Problem, u: Floats, derivative: bool = False) -> dict[str, Floats]:
    """The Kalman smoother over one whole series, under the names of `Fit`."""
    model, n = problem.model, len(problem.y)
    if model.components:
        result, _ = sums_given_u.smooth([sums_given_u.Given(problem, u)], None, derivative)
        return given_u.named(result, model) | sums_given_u.parameters(model, u)
    spec, rows, whole = given_u.spec_of(model), given_u.side_by_side([problem], rows=5)[0], [(0, n)]
    given_u.put_parameters(rows, model, u)
    boundary = given_u.boundaries(model, problem.start_variance, given_u.summarise(spec, rows, whole))
    result, _ = given_u.smooth(spec, rows, whole, boundary, derivative)
    return given_u.named(result, model) | given_u.parameters(model, u)

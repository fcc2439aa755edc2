"""`solve` and `predict` for `BatchNSGP`: the MAP estimate of u, then the uncertainty (section 3.3 of the paper)."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Algorithm, BatchNSGP, Floats, Process, checked_algorithm
from rnsgp_pipe.solvers.api import predict, solve
from rnsgp_pipe.solvers.batch.dense import Regression, check_size, cholesky, inverse_and_log_det, pieces
from rnsgp_pipe.solvers.batch.kernel import stationary
from rnsgp_pipe.solvers.batch.objective import BatchObjective, process_covariance, signal_kernel
from rnsgp_pipe.solvers.fit import Fit, Request
from rnsgp_pipe.solvers.optimise import Point, minimise
from rnsgp_pipe.solvers.predict import predict_method
from rnsgp_pipe.solvers.series import Series, model_for
from rnsgp_pipe.solvers.statespace.general.chain import NotPositiveDefinite, weighted


@solve.register(BatchNSGP)
def solve_batch(model: BatchNSGP, t: Floats, y: Floats, algorithm: Algorithm | None = None, **options: Any) -> Fit:
    model, series = model_for(model, y), Series(t, y)
    algorithm, request = checked_algorithm(algorithm), Request(**options)
    check_size(len(series.t), "BatchNSGP")
    if request.derivative:
        raise InputError("BatchNSGP holds no derivative; use StateSpaceNSGP with nu=1.5 or 2.5")
    objective = BatchObjective(model, series)
    found = minimise(algorithm, objective)
    point, u = objective.at(found.u), objective.values(found.u)
    given_u = Regression(signal_kernel(model, series.t, u).covariance, objective.y, objective.precision)
    fit = Fit(
        signal=given_u.mean + (model.mean or 0.0),
        signal_std=np.sqrt(given_u.variance),
        signal_map=(found.f if objective.terms.act_on_f else given_u.mean) + (model.mean or 0.0),
        length_scale=model.length_scale.value(u[0]),
        magnitude=model.magnitude.value(u[1]),
        u_length_scale=u[0],
        u_magnitude=u[1],
        converged=found.converged,
        iterations=found.iterations,
        history=found.history if request.history else None,
    )
    if request.uncertainty != "laplace":
        return fit
    signal_std, u_std = laplace(objective, point, given_u)
    return replace(fit, signal_std=signal_std, u_length_scale_std=u_std[0], u_magnitude_std=u_std[1])


def laplace(objective: BatchObjective, point: Point, given_u: Regression) -> tuple[Floats, Floats]:
    """The standard deviations of f and both u. Where the Hessian is indefinite, the average information stands in."""
    if not objective.free:
        return np.sqrt(given_u.variance), objective.values(point.u)
    shifts = point.detail.shifts * objective.log_derivatives(point.u)[0]
    covariance = None
    with suppress(NotPositiveDefinite):
        covariance = inverse_and_log_det(objective.hessian(point) / 2)[0]
    if covariance is None:
        covariance = inverse_and_log_det(objective.prior_precision + shifts.T @ given_u.gain @ shifts / 2)[0]
    sensitivity = given_u.residual_map @ shifts
    from_u = np.einsum("ij,ij->i", sensitivity @ covariance, sensitivity)
    return np.sqrt(given_u.variance + from_u), objective.values(np.sqrt(covariance.diagonal()))


@predict.register(BatchNSGP)
@predict_method
def _posterior_at(
    model: BatchNSGP, series: Series, times: Floats, algorithm: Algorithm | None, derivative: bool
) -> dict[str, Floats]:
    """f at `times` given u at the samples. Between them u takes its prior's conditional mean."""
    model = model_for(model, series.y)
    fit = solve(model, *series, algorithm, derivative=derivative)
    u = np.array([fit.u_length_scale, fit.u_magnitude])
    t, samples = series.t, len(series.t)
    given_u = Regression(
        signal_kernel(model, t, u).covariance, *weighted(series.y - (model.mean or 0.0), model.noise_variance)
    )
    new_u = np.array([_interpolated(process, t, row, times) for process, row in zip(model.processes, u, strict=True)])
    mean, variance = np.empty((2, len(times)))
    for piece in pieces(len(times)):
        both = signal_kernel(model, np.append(t, times[piece]), np.hstack([u, new_u[:, piece]])).covariance
        mean[piece], variance[piece] = given_u.elsewhere(both[samples:, :samples], both.diagonal()[samples:])
    return {"signal": mean + (model.mean or 0.0), "signal_std": np.sqrt(variance)}


def _interpolated(process: Process, t: Floats, u: Floats, times: Floats) -> Floats:
    values = np.zeros(len(times))
    if process.magnitude > 0:
        weights = linalg.cho_solve((cholesky(process_covariance(process, t)), True), u)
        for piece in pieces(len(times)):
            lags = times[piece, None] - t
            values[piece] = stationary(process.nu, lags, process.length_scale, process.magnitude)[0] @ weights
    # The jitter would move u at the samples themselves.
    nearest = np.minimum(np.searchsorted(t, times), len(t) - 1)
    return np.where(t[nearest] == times, u[nearest], values)

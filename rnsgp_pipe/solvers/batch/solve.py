"""`solve` and `predict` for `BatchNSGP`: the MAP estimate of u, then the uncertainty (section 3.3 of the paper).

f is the signal without its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from
their baselines, by default on a log scale.
"""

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
    """Find the MAP estimate of u, and the posterior of f given that u: the paper's equations (7) and (15)."""
    model = model_for(model, y)
    algorithm = checked_algorithm(algorithm)
    request = Request(**options)
    check_size(len(t), "BatchNSGP")
    if request.derivative:
        raise InputError("BatchNSGP holds no derivative; use StateSpaceNSGP with nu=1.5 or 2.5")

    objective = BatchObjective(model, Series(t, y))
    minimum = minimise(algorithm, objective)
    point = objective.at(minimum.u)
    u = objective.values(minimum.u)
    given_u = Regression(signal_kernel(model, t, u).covariance, objective.y, objective.precision)
    map_f = minimum.f if objective.terms.act_on_f else given_u.mean
    mean = model.mean or 0.0
    fit = Fit(
        signal=given_u.mean + mean,
        signal_std=np.sqrt(given_u.variance),
        signal_map=map_f + mean,
        length_scale=model.length_scale.value(u[0]),
        magnitude=model.magnitude.value(u[1]),
        u_length_scale=u[0],
        u_magnitude=u[1],
        converged=minimum.converged,
        iterations=minimum.iterations,
        history=minimum.history if request.history else None,
    )
    if request.uncertainty != "laplace":
        return fit
    signal_std, u_std = laplace(objective, point, given_u)
    return replace(fit, signal_std=signal_std, u_length_scale_std=u_std[0], u_magnitude_std=u_std[1])


def laplace(objective: BatchObjective, point: Point, given_u: Regression) -> tuple[Floats, Floats]:
    """Return the standard deviations of f, and of the two rows of u, by the Laplace approximation at `point`.

    `given_u` is the posterior of f given `point.u`. If the Hessian is indefinite, the precision of u is instead that of
    its prior plus the likelihood's average information (the mean of the observed and the expected information).
    """
    if not objective.free:
        # Both rows of u are held at zero, so their standard deviations are those same zeros.
        return np.sqrt(given_u.variance), objective.values(point.u)
    log_slopes, _ = objective.log_derivatives(point.u)
    # `point.detail` is the objective's `Expansion`. Its `shifts` are (∂C_f/∂θ) C_f⁻¹f, with C_f the prior covariance of
    # f, for each θ among log ℓ and log σ. `log_slopes` converts them to derivatives in u.
    shifts = point.detail.shifts * log_slopes
    u_covariance = None
    with suppress(NotPositiveDefinite):
        # The objective is twice the negative log posterior, so half its Hessian is the precision of u.
        u_covariance, _ = inverse_and_log_det(objective.hessian(point) / 2)
    if u_covariance is None:
        average_information = shifts.T @ given_u.gain @ shifts / 2
        u_covariance, _ = inverse_and_log_det(objective.prior_precision + average_information)

    # How the mean of f moves with each entry of u.
    sensitivity = given_u.residual_map @ shifts
    variance_from_u = np.einsum("ij,ij->i", sensitivity @ u_covariance, sensitivity)
    return np.sqrt(given_u.variance + variance_from_u), objective.values(np.sqrt(u_covariance.diagonal()))


@predict.register(BatchNSGP)
@predict_method
def _posterior_at(
    model: BatchNSGP, series: Series, times: Floats, algorithm: Algorithm | None, derivative: bool
) -> dict[str, Floats]:
    """Return the posterior of f at `times`, with u estimated at the samples and interpolated by its GP prior."""
    t, y = series
    model = model_for(model, y)
    fit = solve(model, t, y, algorithm, derivative=derivative)
    u = np.array([fit.u_length_scale, fit.u_magnitude])
    measurements = weighted(y - (model.mean or 0.0), model.noise_variance)
    given_u = Regression(signal_kernel(model, t, u).covariance, *measurements)
    new_u = np.array([_interpolated(process, t, row, times) for process, row in zip(model.processes, u, strict=True)])

    mean, variance = np.empty((2, len(times)))
    for piece in pieces(len(times)):
        # The prior covariance of the samples, followed by these new times.
        joint = signal_kernel(model, np.append(t, times[piece]), np.hstack([u, new_u[:, piece]])).covariance
        crossed = joint[len(t) :, : len(t)]
        prior_variance = joint.diagonal()[len(t) :]
        mean[piece], variance[piece] = given_u.elsewhere(crossed, prior_variance)
    return {"signal": mean + (model.mean or 0.0), "signal_std": np.sqrt(variance)}


def _interpolated(process: Process, t: Floats, u: Floats, times: Floats) -> Floats:
    """Interpolate a process's `u` from the sample times t to `times`, by the conditional mean of its GP prior."""
    values = np.zeros(len(times))
    if process.magnitude > 0:
        factor = cholesky(process_covariance(process, t))
        weights = linalg.cho_solve((factor, True), u)
        for piece in pieces(len(times)):
            lags = times[piece, None] - t
            crossed, _ = stationary(process.nu, lags, process.length_scale, process.magnitude)
            values[piece] = crossed @ weights
    # At a sample's own time, copy u: the jitter on the covariance's diagonal makes the interpolation inexact.
    next_sample = np.minimum(np.searchsorted(t, times), len(t) - 1)
    return np.where(t[next_sample] == times, u[next_sample], values)

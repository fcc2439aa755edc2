"""`solve` for `BatchNSGP`: the MAP estimate of u, then either kind of uncertainty (section 3.3 of the paper)."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Algorithm, BatchNSGP, Floats, checked_algorithm
from rnsgp_pipe.solvers.api import solve
from rnsgp_pipe.solvers.batch.dense import Regression, check_size, inverse_and_log_det
from rnsgp_pipe.solvers.batch.objective import BatchObjective, signal_kernel
from rnsgp_pipe.solvers.fit import Fit, Request
from rnsgp_pipe.solvers.optimise import Point, minimise
from rnsgp_pipe.solvers.series import Series, model_for
from rnsgp_pipe.solvers.statespace.general.chain import NotPositiveDefinite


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

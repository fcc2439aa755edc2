"""The batch posterior at times other than the samples'."""

import numpy as np
from scipy import linalg

from rnsgp_pipe.models import Algorithm, BatchNSGP, Floats, Process
from rnsgp_pipe.solvers.api import predict, solve
from rnsgp_pipe.solvers.batch.dense import Regression, cholesky, pieces
from rnsgp_pipe.solvers.batch.kernel import stationary
from rnsgp_pipe.solvers.batch.objective import process_covariance, signal_kernel
from rnsgp_pipe.solvers.predict import predict_method
from rnsgp_pipe.solvers.series import Series, model_for
from rnsgp_pipe.solvers.statespace.general.chain import weighted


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

"""`StationaryGP`: in linear time for ν = 1/2, 3/2 and 5/2, and dense for any other.

A setting is open if the model leaves it at None, to be learnt from the data. The settings are the length-scale ℓ, the
magnitude σ and the noise variance, and f is the signal without its noise.
"""

from typing import Any

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Algorithm, Floats, Process, StateSpaceNSGP, StationaryGP, checked_algorithm
from rnsgp_pipe.models.nsgp import STATE_SPACE_NU
from rnsgp_pipe.solvers.api import learn, solve
from rnsgp_pipe.solvers.batch.dense import Regression, check_size, pieces
from rnsgp_pipe.solvers.batch.kernel import stationary
from rnsgp_pipe.solvers.fit import Fit, Request
from rnsgp_pipe.solvers.series import Problem, Series, model_for
from rnsgp_pipe.solvers.statespace.backends import smooth_given
from rnsgp_pipe.solvers.statespace.general.chain import weighted
from rnsgp_pipe.solvers.statespace.vector import smoother as vector_smoother
from rnsgp_pipe.solvers.stationary.learning import (
    Cost,
    Learnt,
    Search,
    best_of,
    learnt_model,
    observed,
    settings_of,
    stationary_fit,
)
from rnsgp_pipe.solvers.stationary.likelihood import Likelihood, Stationary

# The step of a central difference, in the logarithm of a setting.
_NUDGE = 1e-4
# This fraction of σ² is added to the diagonal of the dense covariance during the search. Without it, the covariance
# plus a very small noise could be numerically singular.
_SEARCH_JITTER = 1e-12


def as_state_space(model: StationaryGP) -> StateSpaceNSGP:
    """Return the `StateSpaceNSGP` that has the same prior as `model`."""
    length_scale, magnitude, noise_variance = settings_of(model)
    # A `Process` takes the logarithm of its baseline, and `magnitude=0.0` holds it constant.
    return StateSpaceNSGP(
        nu=model.nu,
        noise_variance=noise_variance,
        length_scale=Process(np.log(length_scale), magnitude=0.0),
        magnitude=Process(np.log(magnitude), magnitude=0.0),
        mean=model.mean,
        initial_variance=magnitude**2,
    )


@learn.register(StationaryGP)
def _learn(model: StationaryGP, t: Floats, y: Floats, algorithm: Algorithm | None = None) -> StationaryGP:
    return learnt_model(learn_exact(model_for(model, y), Series(t, y), checked_algorithm(algorithm)))


def learn_exact(model: StationaryGP, series: Series, algorithm: Algorithm) -> Learnt:
    """Fill in the model's open settings by maximum likelihood."""
    data, data_model = observed(model, series)
    if model.nu not in STATE_SPACE_NU:
        check_size(len(data.t), "StationaryGP with a nu other than 0.5, 1.5 or 2.5")
    search = Search(data_model, data)
    cost = filter_cost(search, data) if model.nu in STATE_SPACE_NU else dense_cost(search, data)
    best = best_of(cost, search.guesses, search.bounds, len(data.t), algorithm)
    return Learnt(search.filled(best.point, model), best.converged, best.history)


def filter_cost(search: Search, data: Series) -> Cost:
    """Return a function from the logarithms of the open settings to −2 log p(y) and its gradient.

    The value comes from a Kalman filter, which is fast enough for the gradient to be taken by central differences.
    """
    # Build the compiled filter's table of data only once, with every open setting at one (a logarithm of zero). If the
    # noise variance is open, each trial value is then passed as a factor on the table's noise variance.
    unit_model = as_state_space(search.filled(np.zeros(len(search.names))))
    rows, _ = vector_smoother.side_by_side([Problem.of(unit_model, data)], vector_smoother.DATA_ROWS)
    likelihood = Likelihood(rows, [(0, len(data.t))], unit_model.nu)

    def value(logs: Floats) -> float:
        length_scale, magnitude, noise_variance = settings_of(search.filled(logs))
        noise_scale = float(noise_variance) if "noise_variance" in search.names else 1.0
        return likelihood(Stationary(length_scale, magnitude, noise_scale))

    def cost(logs: Floats) -> tuple[float, Floats]:
        changes = [value(logs + nudge) - value(logs - nudge) for nudge in _NUDGE * np.eye(len(logs))]
        return value(logs), np.array(changes) / (2 * _NUDGE)

    return cost


def dense_cost(search: Search, data: Series) -> Cost:
    """Return a function from the logarithms of the open settings to −2 log p(y) and its exact gradient.

    With C the dense covariance of f, R that of the noise and τ = (C + R)⁻¹y, the gradient is tr[((C + R)⁻¹ − ττᵀ) ∂(C +
    R)].
    """

    def cost(logs: Floats) -> tuple[float, Floats]:
        length_scale, magnitude, noise_variance = settings_of(search.filled(logs))
        covariance, in_log_lag = stationary(search.model.nu, data.t[:, None] - data.t, length_scale, magnitude)
        jitter = _SEARCH_JITTER * magnitude**2 * np.eye(len(data.t))
        regression = Regression(covariance + jitter, *weighted(data.y, noise_variance))

        weights = regression.gain - np.outer(regression.tau, regression.tau)
        # C depends on lag/ℓ, hence the minus sign, and is proportional to σ², hence the factor 2.
        in_length_scale = -np.vdot(weights, in_log_lag)
        in_magnitude = 2 * np.vdot(weights, regression.covariance)
        in_noise = np.sum(weights.diagonal() * noise_variance)
        return regression.evidence, search.select(np.array([in_length_scale, in_magnitude, in_noise]))

    return cost


@solve.register(StationaryGP)
def solve_exact(model: StationaryGP, t: Floats, y: Floats, algorithm: Algorithm | None = None, **options: Any) -> Fit:
    """Learn the model's open settings, and give the posterior of f under them."""
    model = model_for(model, y)
    series = Series(t, y)
    algorithm = checked_algorithm(algorithm)
    request = Request(**options)
    if request.derivative and model.nu not in (1.5, 2.5):
        raise InputError(f"StationaryGP gives a derivative for nu = 1.5 or 2.5, not {model.nu:g}")

    learnt = learn_exact(model, series, algorithm)
    if model.nu in STATE_SPACE_NU:
        problem = Problem.of(as_state_space(learnt.model), series)
        # u, the departure of ℓ and σ from their baselines, is zero in a stationary model.
        posterior = smooth_given(problem, u=np.zeros((2, len(t))), derivative=request.derivative)
    else:
        posterior = _dense_posterior(learnt.model, series)
    return stationary_fit(learnt, posterior, request)


def _dense_posterior(model: StationaryGP, series: Series) -> dict[str, Floats]:
    """Return the posterior of f at every time of the series, from the dense covariance of the measured samples."""
    data, data_model = observed(model, series)
    length_scale, magnitude, noise_variance = settings_of(data_model)

    def covariance_with_data(times: Floats) -> Floats:
        return stationary(model.nu, times[:, None] - data.t, length_scale, magnitude)[0]

    regression = Regression(covariance_with_data(data.t), *weighted(data.y, noise_variance))
    moments = []
    for piece in pieces(len(series.t)):
        moments.append(regression.elsewhere(covariance_with_data(series.t[piece]), magnitude**2))
    mean, variance = np.hstack(moments)
    return {"signal": mean + model.mean, "signal_std": np.sqrt(variance)}

"""`StationaryGP`: in linear time for ν = 1/2, 3/2 and 5/2, and dense for any other."""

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

_NUDGE = 1e-4


def as_state_space(model: StationaryGP) -> StateSpaceNSGP:
    """The same prior as a hierarchical model in which nothing moves."""
    length_scale, magnitude, noise_variance = settings_of(model)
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
    data, on_data = observed(model, series)
    if model.nu not in STATE_SPACE_NU:
        check_size(len(data.t), "StationaryGP with a nu other than 0.5, 1.5 or 2.5")
    search = Search(on_data, data)
    cost = filter_cost if model.nu in STATE_SPACE_NU else dense_cost
    best = best_of(cost(search, data), search.guesses, search.bounds, len(data.t), algorithm)
    return Learnt(search.filled(best.at, model), best.converged, best.history)


def filter_cost(search: Search, data: Series) -> Cost:
    """By the Kalman filter, which is fast enough to take differences of."""
    unit = as_state_space(search.filled(np.zeros(len(search.names))))
    rows = vector_smoother.side_by_side([Problem.of(unit, data)], rows=3)[0]
    likelihood = Likelihood(rows, [(0, len(data.t))], unit.nu)

    def value(logs: Floats) -> float:
        length_scale, magnitude, noise_variance = settings_of(search.filled(logs))
        noise_scale = float(noise_variance) if "noise_variance" in search.names else 1.0
        return likelihood(Stationary(length_scale, magnitude, noise_scale))

    def cost(logs: Floats) -> tuple[float, Floats]:
        changes = [value(logs + nudge) - value(logs - nudge) for nudge in _NUDGE * np.eye(len(logs))]
        return value(logs), np.array(changes) / (2 * _NUDGE)

    return cost


def dense_cost(search: Search, data: Series) -> Cost:
    def cost(logs: Floats) -> tuple[float, Floats]:
        length_scale, magnitude, noise_variance = settings_of(search.filled(logs))
        covariance, in_log_lag = stationary(search.model.nu, data.t[:, None] - data.t, length_scale, magnitude)
        # Keeps the search clear of settings at which a smooth covariance swamps the noise in rounding.
        jitter = 1e-12 * magnitude**2 * np.eye(len(data.t))
        given = Regression(covariance + jitter, *weighted(data.y, noise_variance))
        weights = given.gain - np.outer(given.tau, given.tau)
        in_noise = np.sum(weights.diagonal() * noise_variance)
        gradient = np.array([-np.vdot(weights, in_log_lag), 2 * np.vdot(weights, given.covariance), in_noise])
        return given.evidence, search.select(gradient)

    return cost


@solve.register(StationaryGP)
def solve_exact(model: StationaryGP, t: Floats, y: Floats, algorithm: Algorithm | None = None, **options: Any) -> Fit:
    model, series = model_for(model, y), Series(t, y)
    algorithm, request = checked_algorithm(algorithm), Request(**options)
    if request.derivative and model.nu not in STATE_SPACE_NU[1:]:
        raise InputError(f"StationaryGP gives a derivative for nu = 1.5 or 2.5, not {model.nu:g}")
    learnt = learn_exact(model, series, algorithm)
    if model.nu not in STATE_SPACE_NU:
        return stationary_fit(learnt, _dense_posterior(learnt.model, series), request)
    problem = Problem.of(as_state_space(learnt.model), series)
    return stationary_fit(learnt, smooth_given(problem, np.zeros((2, len(series.t))), request.derivative), request)


def _dense_posterior(model: StationaryGP, series: Series) -> dict[str, Floats]:
    data, on_data = observed(model, series)
    length_scale, magnitude, noise_variance = settings_of(on_data)

    def crossed(times: Floats) -> Floats:
        return stationary(model.nu, times[:, None] - data.t, length_scale, magnitude)[0]

    given = Regression(crossed(data.t), *weighted(data.y, noise_variance))
    mean, variance = np.hstack([given.elsewhere(crossed(series.t[p]), magnitude**2) for p in pieces(len(series.t))])
    return {"signal": mean + model.mean, "signal_std": np.sqrt(variance)}

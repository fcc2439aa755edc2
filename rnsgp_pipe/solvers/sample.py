"""Draws from the prior of the whole hierarchy, and from the posterior of f."""

from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
from numpy.random import Generator

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Algorithm, BatchNSGP, Floats, Process, SparseGP, StateSpaceNSGP, StationaryGP
from rnsgp_pipe.models.baselines import Matern
from rnsgp_pipe.models.nsgp import NSGP, STATE_SPACE_NU
from rnsgp_pipe.solvers.api import covariance, learn, sample, solve
from rnsgp_pipe.solvers.batch.dense import Regression, check_size
from rnsgp_pipe.solvers.fit import Draws
from rnsgp_pipe.solvers.series import Problem, Series, model_for
from rnsgp_pipe.solvers.statespace.general.chain import Chain, Posterior, weighted
from rnsgp_pipe.solvers.statespace.general.discretise import component_chain, prior_chain, process_chain, signal_chain
from rnsgp_pipe.solvers.statespace.general.recursions import propagate
from rnsgp_pipe.solvers.statespace.sums import stitching
from rnsgp_pipe.solvers.stationary.exact import as_state_space
from rnsgp_pipe.solvers.stationary.learning import observed, settings_of
from rnsgp_pipe.solvers.stationary.sparse import Projection, SparseRegression


@sample.register(SparseGP)
@sample.register(StationaryGP)
def _sample_stationary(
    model: Matern,
    t: Floats,
    y: Floats | None = None,
    algorithm: Algorithm | None = None,
    *,
    draws: int = 1,
    seed: int | Generator | None = None,
) -> Draws:
    ready = _with_mean(model, y) if y is None else learn(model, t, y, algorithm)
    u = np.zeros((draws, 2, len(t)))
    length_scale, magnitude = (np.full_like(u[:, 0], value) for value in settings_of(ready)[:2])
    signal = draw_signal(ready, t, u[0], None if y is None else Series(t, y), draws, np.random.default_rng(seed))
    return Draws(signal + ready.mean, length_scale, magnitude, u[:, 0], u[:, 1])


@sample.register(BatchNSGP)
def sample_hierarchy(
    model: NSGP,
    t: Floats,
    y: Floats | None = None,
    algorithm: Algorithm | None = None,
    *,
    draws: int = 1,
    seed: int | Generator | None = None,
) -> Draws:
    ready, u, rng = _with_mean(model, y), np.zeros((draws, 2, len(t))), np.random.default_rng(seed)
    signal = _draw_prior(ready, t, u, rng) if y is None else _draw_posterior(ready, Series(t, y), algorithm, u, rng)
    return draws_of(ready, signal, u)


def draws_of(model: NSGP, signal: Floats, u: Floats) -> Draws:
    """Name draws of f, less the mean, and of u, which is on (draw, process, time)."""
    length_scale, magnitude = (process.value(u[:, row]) for row, process in enumerate(model.processes))
    return Draws(signal + (model.mean or 0.0), length_scale, magnitude, u[:, 0], u[:, 1])


def _with_mean(model: Matern | NSGP, y: Floats | None) -> Any:
    if y is None and model.mean is None:
        raise InputError("a model whose mean is None takes it from the data; give a mean, or pass y")
    return model if y is None else model_for(model, y)


def _draw_prior(model: NSGP, t: Floats, u: Floats, rng: Generator) -> Floats:
    """Fills `u` too."""
    for row, process in enumerate(model.processes):
        u[:, row] = _draw_process(process, t, len(u), rng)
    signal = np.concatenate([draw_signal(model, t, each, None, 1, rng) for each in u])
    for component in getattr(model, "components", ()):
        for row, own in zip(signal, _draw_process(component.magnitude, t, len(u), rng), strict=True):
            row += _draw_forward(component_chain(component, t, own), 1, rng)[0]
    return signal


def _draw_posterior(model: Any, series: Series, algorithm: Algorithm | None, u: Floats, rng: Generator) -> Floats:
    """Fills `u` too."""
    fit = solve(model, *series, algorithm)
    u[:] = fit.u_length_scale, fit.u_magnitude
    if fit.u_components is None:
        return draw_signal(model, series.t, u[0], series, len(u), rng)
    return draw_given_u(Problem.of(model, series), series.t, np.vstack([u[0], fit.u_components]), len(u), rng)


def draw_given_u(problem: Problem, t: Floats, u: Floats, draws: int, rng: Generator) -> Floats:
    """Draws of f, less the mean, from the posterior of a state-space model given u."""
    if len(u) > 2:
        return _draw_sum(problem, t, u, draws, rng)
    data = weighted(problem.y - (problem.model.mean or 0.0), problem.noise)
    return _draw_chain(Posterior.observing(signal_chain(problem, u), *data), draws, rng)


def _draw_sum(problem: Problem, t: Floats, u: Floats, draws: int, rng: Generator) -> Floats:
    """Matheron's rule: a draw from the prior, plus the posterior mean of what the data add to it."""
    model = problem.model
    problem = problem._replace(model=replace(model, initial_variance=problem.start_variance))
    chains = [component_chain(component, t, own) for component, own in zip(model.components, u[2:], strict=True)]
    prior = np.sum([_draw_forward(chain, draws, rng) for chain in (signal_chain(problem, u[:2]), *chains)], axis=0)
    residuals = problem.y - prior - np.sqrt(problem.noise) * rng.standard_normal(prior.shape)
    series = [stitching.SumSeries(problem._replace(y=residual), u) for residual in residuals]
    means = stitching.smooth(series, None, False)[0][0]
    return prior + means.reshape(prior.shape)


def _draw_forward(chain: Chain, draws: int, rng: Generator) -> Floats:
    """By eigenvalues, as Q may be singular to rounding."""
    variances, axes = np.linalg.eigh(chain.q)
    shocks = axes @ (np.sqrt(variances.clip(0))[..., None] * rng.standard_normal((*variances.shape, draws)))
    return propagate(np.ascontiguousarray(chain.a), shocks)[:, 0].T


def _draw_process(process: Process, t: Floats, draws: int, rng: Generator) -> Floats:
    unit = process_chain(process, np.diff(t), magnitude=1.0)
    return process.magnitude * _draw_chain(_unobserved(unit), draws, rng)


def _unobserved(chain: Chain) -> Posterior:
    return Posterior.observing(chain, *np.zeros((2, len(chain.a))))


def _draw_chain(posterior: Posterior, draws: int, rng: Generator) -> Floats:
    shocks = posterior.root @ rng.standard_normal((*posterior.mean.shape, draws))
    return posterior.mean[:, 0] + propagate(posterior.gain, shocks)[:, 0].T


def _draw_dense(covariance: Floats, draws: int, rng: Generator) -> Floats:
    """By eigenvalues of the correlation, as a smooth covariance is singular to rounding and σ may span many decades."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    return (rng.standard_normal((draws, len(scale))) * np.sqrt(np.maximum(variances, 0.0))) @ axes.T * scale


@singledispatch
def draw_signal(model: Any, t: Floats, u: Floats, data: Series | None, draws: int, rng: Generator) -> Floats:
    """f less the mean, given u and any `data` at the same times. By default, from the dense covariance."""
    check_size(len(t), f"a draw from this {type(model).__name__}")
    prior = covariance(model, t, *u)
    if data is None:
        return _draw_dense(prior, draws, rng)
    given = Regression(prior, *weighted(data.y - model.mean, model.noise_variance))
    return given.mean + _draw_dense(given.posterior_covariance, draws, rng)


@draw_signal.register
def _state_space(
    model: StateSpaceNSGP, t: Floats, u: Floats, data: Series | None, draws: int, rng: Generator
) -> Floats:
    if data is None:
        return _draw_chain(_unobserved(prior_chain(model, t, u)), draws, rng)
    return draw_given_u(Problem.of(model, data), t, u, draws, rng)


@draw_signal.register
def _stationary(model: StationaryGP, t: Floats, u: Floats, data: Series | None, draws: int, rng: Generator) -> Floats:
    if model.nu in STATE_SPACE_NU:
        return draw_signal(as_state_space(model), t, u, data, draws, rng)
    return draw_signal.dispatch(BatchNSGP)(model, t, u, data, draws, rng)


@draw_signal.register
def _sparse(model: SparseGP, t: Floats, u: Floats, data: Series | None, draws: int, rng: Generator) -> Floats:
    """What the inducing points miss is drawn for each time by itself. DTC's prior leaves it out."""
    projection = Projection(model)
    features, missed = projection.features(projection.kernel(t)[0])
    weights = rng.standard_normal((draws, len(features)))
    if data is not None:
        seen, on_data = observed(model, data)
        given = SparseRegression(on_data, seen)
        weights = given.weights + np.linalg.solve(given.root.T, weights.T).T
    elif model.approximation == "dtc":
        missed[:] = 0.0
    return weights @ features + np.sqrt(missed) * rng.standard_normal((draws, len(t)))

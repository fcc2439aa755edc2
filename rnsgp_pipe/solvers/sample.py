"""Draws from the prior of the whole hierarchy, and from the posterior of f.

f is the signal without its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from
their baselines, by default on a log scale. Each row of u is a process with a Gaussian prior of its own, and the
hierarchy is those priors with that of f given u. A chain is a linear Gauss–Markov model, with a transition matrix A and
a noise covariance Q for each step. A component is a further process, such as an oscillator, that is added to the
signal.
"""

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
    """Draws of f under a stationary model. Given `y`, the settings that are None are first learnt from it."""
    complete = _with_mean(model, y) if y is None else learn(model, t, y, algorithm)
    length_scale, magnitude, _ = settings_of(complete)
    data = None if y is None else Series(t, y)
    signal = draw_signal(complete, t, np.zeros((2, len(t))), data, draws, np.random.default_rng(seed))
    shape = (draws, len(t))
    return Draws(
        signal=signal + complete.mean,
        length_scale=np.full(shape, length_scale),
        magnitude=np.full(shape, magnitude),
        u_length_scale=np.zeros(shape),
        u_magnitude=np.zeros(shape),
    )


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
    """Draws from the prior of the whole hierarchy, equation (1); or given `y`, of f at the estimate of u."""
    model = _with_mean(model, y)
    rng = np.random.default_rng(seed)
    if y is None:
        signal, u = _draw_prior(model, t, draws, rng)
    else:
        signal, u = _draw_posterior(model, Series(t, y), algorithm, draws, rng)
    return draws_of(model, signal, u)


def draws_of(model: NSGP, signal: Floats, u: Floats) -> Draws:
    """Make `Draws` from draws of f, less the mean, and of u, which is on (draw, process, time)."""
    length_scale, magnitude = (process.value(u[:, row]) for row, process in enumerate(model.processes))
    return Draws(signal + (model.mean or 0.0), length_scale, magnitude, u[:, 0], u[:, 1])


def _with_mean(model: Matern | NSGP, y: Floats | None) -> Any:
    """The model with a number for its mean, which it takes from `y` if it has none."""
    if y is None and model.mean is None:
        raise InputError("a model whose mean is None takes it from the data; give a mean, or pass y")
    return model if y is None else model_for(model, y)


def _draw_prior(model: NSGP, t: Floats, draws: int, rng: Generator) -> tuple[Floats, Floats]:
    """Draws of f, less the mean, each given its own draw of u; and those u, on (draw, process, time)."""
    u = np.zeros((draws, 2, len(t)))
    for row, process in enumerate(model.processes):
        u[:, row] = _draw_process(process, t, draws, rng)
    signal = np.concatenate([draw_signal(model, t, drawn_u, data=None, draws=1, rng=rng) for drawn_u in u])
    for component in getattr(model, "components", ()):
        component_u = _draw_process(component.magnitude, t, draws, rng)
        for draw in range(draws):
            signal[draw] += _draw_forward(component_chain(component, t, component_u[draw]), draws=1, rng=rng)[0]
    return signal, u


def _draw_posterior(
    model: Any, series: Series, algorithm: Algorithm | None, draws: int, rng: Generator
) -> tuple[Floats, Floats]:
    """Draws of f, less the mean, given the data and the estimate of u; and that u, repeated for each draw."""
    fit = solve(model, *series, algorithm)
    u = np.array([fit.u_length_scale, fit.u_magnitude], dtype=np.float64)
    if fit.u_components is None:
        signal = draw_signal(model, series.t, u, series, draws, rng)
    else:
        all_u = np.vstack([u, fit.u_components])
        signal = draw_given_u(Problem.of(model, series), series.t, all_u, draws, rng)
    return signal, np.tile(u, (draws, 1, 1))


def draw_given_u(problem: Problem, t: Floats, u: Floats, draws: int, rng: Generator) -> Floats:
    """Draws of f, less the mean, from the posterior of a state-space model given u."""
    # After the rows of ℓ and σ, u has one for each component's magnitude.
    has_components = len(u) > 2
    if has_components:
        return _draw_sum(problem, t, u, draws, rng)
    y, precision = weighted(problem.y - (problem.model.mean or 0.0), problem.noise)
    return _draw_chain(Posterior.observing(signal_chain(problem, u), y, precision), draws, rng)


def _draw_sum(problem: Problem, t: Floats, u: Floats, draws: int, rng: Generator) -> Floats:
    """Posterior draws for a model with components, by Matheron's rule.

    Each is a draw from the prior, plus the posterior mean of what the data add to it.
    """
    model = problem.model
    # The start's variance would otherwise follow each draw's residuals.
    problem = problem._replace(model=replace(model, initial_variance=problem.start_variance))
    chains = [signal_chain(problem, u[:2])]
    for component, component_u in zip(model.components, u[2:], strict=True):
        chains.append(component_chain(component, t, component_u))
    prior = np.sum([_draw_forward(chain, draws, rng) for chain in chains], axis=0)
    noise = np.sqrt(problem.noise) * rng.standard_normal(prior.shape)

    residuals = problem.y - prior - noise
    series = [stitching.SumSeries(problem._replace(y=residual), u) for residual in residuals]
    (means, _), _ = stitching.smooth(series, boundary=None, derivative=False)
    return prior + means.reshape(prior.shape)


def _draw_forward(chain: Chain, draws: int, rng: Generator) -> Floats:
    """Draws of the first entry of a chain's state, on (draw, time), by running it forward."""
    # Q is factored by its eigenvalues, as it may be singular to rounding.
    variances, axes = np.linalg.eigh(chain.q)
    normals = rng.standard_normal((*variances.shape, draws))
    shocks = axes @ (np.sqrt(variances.clip(0))[..., None] * normals)
    return propagate(np.ascontiguousarray(chain.a), shocks)[:, 0].T


def _draw_process(process: Process, t: Floats, draws: int, rng: Generator) -> Floats:
    """Draws of a process's u from its GP prior, on (draw, time)."""
    # Drawn at a magnitude of one and then scaled, as a magnitude of zero would make Q singular.
    unit_chain = process_chain(process, np.diff(t), magnitude=1.0)
    return process.magnitude * _draw_chain(_unobserved(unit_chain), draws, rng)


def _unobserved(chain: Chain) -> Posterior:
    """The chain's prior, as the posterior given no measurements."""
    zeros = np.zeros(len(chain.a))
    return Posterior.observing(chain, y=zeros, precision=zeros)


def _draw_chain(posterior: Posterior, draws: int, rng: Generator) -> Floats:
    """Draws of the first entry of the state from a chain's posterior, on (draw, time)."""
    shocks = posterior.root @ rng.standard_normal((*posterior.mean.shape, draws))
    return posterior.mean[:, 0] + propagate(posterior.gain, shocks)[:, 0].T


def _draw_dense(covariance: Floats, draws: int, rng: Generator) -> Floats:
    """Zero-mean draws with this covariance, on (draw, time).

    They use the eigenvalues of the correlation, as a smooth covariance is singular to rounding and σ may span many
    decades.
    """
    std = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    variances, axes = np.linalg.eigh(covariance / std / std[:, None])
    along_axes = rng.standard_normal((draws, len(std))) * np.sqrt(np.maximum(variances, 0.0))
    return along_axes @ axes.T * std


@singledispatch
def draw_signal(model: Any, t: Floats, u: Floats, data: Series | None, draws: int, rng: Generator) -> Floats:
    """Draws of f, less the mean, given u and the `data` at the same times, or from the prior if `data` is None.

    This default uses the dense covariance. The methods below are for the types of model that have a faster way.
    """
    check_size(len(t), f"a draw from this {type(model).__name__}")
    prior = covariance(model, t, *u)
    if data is None:
        return _draw_dense(prior, draws, rng)
    regression = Regression(prior, *weighted(data.y - model.mean, model.noise_variance))
    return regression.mean + _draw_dense(regression.posterior_covariance, draws, rng)


@draw_signal.register
def _state_space(
    model: StateSpaceNSGP, t: Floats, u: Floats, data: Series | None, draws: int, rng: Generator
) -> Floats:
    """Draw in linear time, along the model's chain."""
    if data is None:
        return _draw_chain(_unobserved(prior_chain(model, t, u)), draws, rng)
    return draw_given_u(Problem.of(model, data), t, u, draws, rng)


@draw_signal.register
def _stationary(model: StationaryGP, t: Floats, u: Floats, data: Series | None, draws: int, rng: Generator) -> Floats:
    """Draw in linear time if ν has a state-space form, and otherwise by the default method, as a batch model does."""
    if model.nu in STATE_SPACE_NU:
        return draw_signal(as_state_space(model), t, u, data, draws, rng)
    return draw_signal.dispatch(BatchNSGP)(model, t, u, data, draws, rng)


@draw_signal.register
def _sparse(model: SparseGP, t: Floats, u: Floats, data: Series | None, draws: int, rng: Generator) -> Floats:
    """Draw the weights of the features, and for each time by itself what they miss. DTC's prior leaves that out."""
    projection = Projection(model)
    features, missed = projection.features(projection.kernel(t)[0])
    weights = rng.standard_normal((draws, len(features)))
    if data is not None:
        measured, data_model = observed(model, data)
        regression = SparseRegression(data_model, measured)
        weights = regression.weights + np.linalg.solve(regression.root.T, weights.T).T
    elif model.approximation == "dtc":
        missed[:] = 0.0
    return weights @ features + np.sqrt(missed) * rng.standard_normal((draws, len(t)))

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
    """Draw f under a stationary model. If `y` is given, first learn the model's settings that are None from `y`."""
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
    """Draw u and f from their prior, the paper's equation (1). If `y` is given, estimate u and draw only f."""
    model = _with_mean(model, y)
    rng = np.random.default_rng(seed)
    if y is None:
        signal, u = _draw_prior(model, t, draws, rng)
    else:
        signal, u = _draw_posterior(model, Series(t, y), algorithm, draws, rng)
    return draws_of(model, signal, u)


def draws_of(model: NSGP, signal: Floats, u: Floats) -> Draws:
    """Build `Draws` from draws of f and of u, adding the model's mean to f and converting u to ℓ and σ.

    `u` has the axes (draw, process, time), where process 0 is for ℓ and process 1 for σ.
    """
    length_scale, magnitude = (process.value(u[:, row]) for row, process in enumerate(model.processes))
    return Draws(signal + (model.mean or 0.0), length_scale, magnitude, u[:, 0], u[:, 1])


def _with_mean(model: Matern | NSGP, y: Floats | None) -> Any:
    """Return the model with a numeric mean. If `model.mean` is None, use the mean of `y`."""
    if y is None and model.mean is None:
        raise InputError("a model whose mean is None takes it from the data; give a mean, or pass y")
    return model if y is None else model_for(model, y)


def _draw_prior(model: NSGP, t: Floats, draws: int, rng: Generator) -> tuple[Floats, Floats]:
    """Draw u from its prior, and then one f for each draw of u.

    Returns f minus the model's mean, with the axes (draw, time), and u, with the axes (draw, process, time). The two
    processes are those of ℓ and σ.
    """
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
    """Estimate u from the data, and draw f given the data and that estimate.

    Returns the draws of f minus the model's mean, and the rows of u for ℓ and σ, repeated for each draw.
    """
    fit = solve(model, *series, algorithm)
    u = np.array([fit.u_length_scale, fit.u_magnitude], dtype=np.float64)
    if fit.u_components is None:
        signal = draw_signal(model, series.t, u, series, draws, rng)
    else:
        all_u = np.vstack([u, fit.u_components])
        signal = draw_given_u(Problem.of(model, series), series.t, all_u, draws, rng)
    return signal, np.tile(u, (draws, 1, 1))


def draw_given_u(problem: Problem, t: Floats, u: Floats, draws: int, rng: Generator) -> Floats:
    """Draw f, minus the model's mean, from the posterior of a state-space model given u."""
    # After the rows of ℓ and σ, u has one for each component's magnitude.
    has_components = len(u) > 2
    if has_components:
        return _draw_sum(problem, t, u, draws, rng)
    y, precision = weighted(problem.y - (problem.model.mean or 0.0), problem.noise)
    return _draw_chain(Posterior.observing(signal_chain(problem, u), y, precision), draws, rng)


def _draw_sum(problem: Problem, t: Floats, u: Floats, draws: int, rng: Generator) -> Floats:
    """Draw f from the posterior of a model with components, by Matheron's rule.

    Each draw is a draw from the prior plus a correction. The correction is the posterior mean given the residuals: the
    data minus the prior draw and minus simulated noise. Rows 0 and 1 of `u` are for ℓ and σ, and each further row is
    for a component's magnitude.
    """
    model = problem.model
    # Fix the variance of the first state. By default it depends on y, so it would differ between the residuals.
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
    """Simulate a chain forward in time, and return the first entry of its state, with the axes (draw, time)."""
    # Q is factored by its eigenvalues, as it may be singular to rounding.
    variances, axes = np.linalg.eigh(chain.q)
    normals = rng.standard_normal((*variances.shape, draws))
    shocks = axes @ (np.sqrt(variances.clip(0))[..., None] * normals)
    return propagate(np.ascontiguousarray(chain.a), shocks)[:, 0].T


def _draw_process(process: Process, t: Floats, draws: int, rng: Generator) -> Floats:
    """Draw a process's u from its GP prior, with the axes (draw, time)."""
    # Drawn at a magnitude of one and then scaled, as a magnitude of zero would make Q singular.
    unit_chain = process_chain(process, np.diff(t), magnitude=1.0)
    return process.magnitude * _draw_chain(_unobserved(unit_chain), draws, rng)


def _unobserved(chain: Chain) -> Posterior:
    """Return the chain's prior as a `Posterior`, by conditioning it on no measurements."""
    zeros = np.zeros(len(chain.a))
    return Posterior.observing(chain, y=zeros, precision=zeros)


def _draw_chain(posterior: Posterior, draws: int, rng: Generator) -> Floats:
    """Draw from a chain's posterior, and return the first entry of the state, with the axes (draw, time)."""
    # The deviations from the mean form a chain too, with the transitions `gain` and the noise factors `root`.
    shocks = posterior.root @ rng.standard_normal((*posterior.mean.shape, draws))
    return posterior.mean[:, 0] + propagate(posterior.gain, shocks)[:, 0].T


def _draw_dense(covariance: Floats, draws: int, rng: Generator) -> Floats:
    """Draw from a zero-mean Gaussian with this covariance, with the axes (draw, time).

    The matrix is factored by its eigenvalues, because a smooth covariance is numerically singular. It is first scaled
    to a correlation matrix, because σ may span many decades.
    """
    std = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    variances, axes = np.linalg.eigh(covariance / std / std[:, None])
    along_axes = rng.standard_normal((draws, len(std))) * np.sqrt(np.maximum(variances, 0.0))
    return along_axes @ axes.T * std


@singledispatch
def draw_signal(model: Any, t: Floats, u: Floats, data: Series | None, draws: int, rng: Generator) -> Floats:
    """Draw f minus the model's mean, given u and the `data` at the times t, or from the prior if `data` is None.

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
    """Draw f as a random weighted sum of the inducing points' features, plus independent noise at each time.

    The noise has the variance `missed`, the part of the prior variance that the features do not explain. The prior of
    the DTC approximation leaves this noise out.
    """
    projection = Projection(model)
    features, missed = projection.features(projection.kernel(t)[0])
    weights = rng.standard_normal((draws, len(features)))
    if data is not None:
        measured, data_model = observed(model, data)
        regression = SparseRegression(data_model, measured)
        # Turn the standard normal draws into posterior ones. `root` is the Cholesky factor of the weights' precision.
        weights = regression.weights + np.linalg.solve(regression.root.T, weights.T).T
    elif model.approximation == "dtc":
        missed[:] = 0.0
    return weights @ features + np.sqrt(missed) * rng.standard_normal((draws, len(t)))

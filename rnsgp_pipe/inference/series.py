"""`solve`, `predict` and `sample` for the state-space model. One whole series is a block with a single window.

A block is what the steps for long recordings work on: a stretch of one channel, with its model. f is the signal without
its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from their baselines, by
default on a log scale. A filler is a value that a logger or an exporter wrote in the place of a lost sample. The
hold-out trial hides intact samples, restores them and compares, and so sets the blends, which are the weights of the
methods that bridge gaps.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from rnsgp_pipe.damage import saturation
from rnsgp_pipe.damage.fillers.finding import fillers_in_series, without_fillers
from rnsgp_pipe.damage.losses import count_losses, pattern_of
from rnsgp_pipe.damage.runs import usual_step
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.inference.block_types import Block
from rnsgp_pipe.inference.channels import try_restoration
from rnsgp_pipe.inference.posterior import PosteriorQuery, posterior, smooth
from rnsgp_pipe.inference.weights import Weights, weighted_problem
from rnsgp_pipe.models import Algorithm, Floats, StateSpaceNSGP, Windows, checked_algorithm
from rnsgp_pipe.restoration.draws import draw_rows
from rnsgp_pipe.restoration.holdout import ChannelTrial, trial_starts
from rnsgp_pipe.restoration.scores import Restored, Shocks
from rnsgp_pipe.solvers.api import predict, sample, solve, warn_unless_converged
from rnsgp_pipe.solvers.fit import Draws, Estimate, Fit, Request
from rnsgp_pipe.solvers.predict import predict_method
from rnsgp_pipe.solvers.sample import draw_given_u, draws_of, sample_hierarchy
from rnsgp_pipe.solvers.series import Series, model_for
from rnsgp_pipe.solvers.statespace.backends import backend_for
from rnsgp_pipe.solvers.statespace.interface import Given, Span


class EstimatedSeries(NamedTuple):
    """A series whose samples have been weighted and whose u has been estimated, ready for `posterior`."""

    query: PosteriorQuery
    weights: Weights
    estimate: Estimate


def estimate_series(
    model: StateSpaceNSGP,
    series: Series,
    algorithm: Algorithm | None,
    request: Request,
    bridges_absent_rows: bool = False,
) -> EstimatedSeries:
    """Find the values at which a series saturates, down-weight its doubtful samples, and estimate u.

    With `bridges_absent_rows`, long steps between samples count as losses in the hold-out trial, as missing values do.
    """
    fillers = fillers_in_series(series.y) if model.restore else None
    series = Series(series.t, without_fillers(series.y, fillers))
    model = model_for(model, series.y)
    algorithm = checked_algorithm(algorithm)
    _check_request(model, request)
    backend = backend_for(model, algorithm)
    backend.warn_if_slow(model, stacklevel=4)
    limits = saturation.limits(series.y, stated=model.outliers)
    rows = len(series.y)
    block = Block(model, Windows(rows), series.steps, series.y, start=0, stop=rows, limits=limits, fillers=fillers)
    if model.restore:
        block = block._replace(blends=_trial(block, bridges_absent_rows).blends)
    problem, weights = weighted_problem(block)
    whole = Span(problem=0, samples=block.core, core=block.core)
    [estimate] = backend.estimate([problem], [whole], algorithm, request.history)
    return EstimatedSeries(PosteriorQuery(block, Given(problem, estimate.u)), weights, estimate)


def _trial(block: Block, bridges_absent_rows: bool) -> ChannelTrial:
    """Run the hold-out trial on a whole series. With `bridges_absent_rows`, long time steps count as losses too."""
    rows = len(block.y)
    steps_in_samples = None
    if bridges_absent_rows and rows > 1:
        steps_in_samples = block.steps / usual_step(np.cumsum(block.steps))
    pattern = pattern_of([count_losses(block.y[None], steps_in_samples)])
    # Every excerpt holds the whole series. Its `lead` says at which row the round of the trial begins.
    excerpts = ([block._replace(start=start, lead=start)] for start in trial_starts(rows))
    return try_restoration(excerpts, pattern, rows)[0]


def _check_request(model: StateSpaceNSGP, request: Request) -> None:
    """Refuse a request for something that this model cannot give."""
    if request.derivative and model.order == 1:
        raise InputError("a signal with nu = 0.5 has no derivative; use nu = 1.5 or 2.5")
    if model.components and (request.history or request.uncertainty == "laplace"):
        raise InputError("a model with components has no history and no Laplace approximation; leave that option out")


@solve.register(StateSpaceNSGP)
def solve_state_space(
    model: StateSpaceNSGP, t: Floats, y: Floats, algorithm: Algorithm | None = None, **options: Any
) -> Fit:
    """Implement `solve` for the state-space model: estimate u over the whole series, then smooth and restore."""
    request = Request(**options)
    query, weights, estimate = estimate_series(model, Series(t, y), algorithm, request)
    fields: dict[str, Any] = {}
    if request.uncertainty == "laplace":
        from rnsgp_pipe.solvers.statespace.general import laplace

        signal_std, u_std = laplace(query.given.problem, estimate)
        fields["u_length_scale_std"], fields["u_magnitude_std"] = u_std
        query = query._replace(signal_std=signal_std)
    fields |= posterior([query], request.derivative)[0].samples

    if weights.outlier_variance is not None:
        fields["outlier"] = weights.outlier_variance > 0
    return Fit(
        **fields,
        clipped=_clipped(query.block, weights),
        signal_map=fields["signal"] if estimate.signal_map is None else estimate.signal_map,
        u_length_scale=estimate.u[0],
        u_magnitude=estimate.u[1],
        u_components=estimate.u[2:] if len(estimate.u) > 2 else None,
        converged=estimate.converged,
        iterations=estimate.iterations,
        history=estimate.history,
    )


@predict.register(StateSpaceNSGP)
@predict_method
def _between_steps(
    model: StateSpaceNSGP, series: Series, times: Floats, algorithm: Algorithm | None, derivative: bool
) -> dict[str, Floats]:
    """Implement `predict` for the state-space model.

    u is constant between samples, so adding times does not change the posterior at the samples.
    """
    request = Request(derivative=derivative)
    query, _, estimate = estimate_series(model, series, algorithm, request, bridges_absent_rows=True)
    warn_unless_converged(estimate, stacklevel=4)
    # The early times lie before the first sample, and so in no step of the series.
    early, late = np.split(times, [np.searchsorted(times, series.t[0])])
    sample_before = np.searchsorted(series.t, late, "right") - 1
    at = (sample_before, late - series.t[sample_before])
    results = posterior([query._replace(at=at)], derivative)[0].samples
    if not len(early):
        return results
    early_results = _before_first_sample(query.given, early - early[0], series.t[0] - early[0], derivative)
    return {name: np.concatenate([values, results[name]]) for name, values in early_results.items()}


def _before_first_sample(given: Given, delays: Floats, lead_time: float, derivative: bool) -> dict[str, Floats]:
    """Return the posterior at times before the series' first sample, where u is zero.

    The earliest of them lies `lead_time` seconds before that sample, and `delays` are seconds after the earliest.
    """
    # A missing sample is put first. Its noise is never used.
    problem = given.problem
    # Insert a missing sample at the earliest time. Its noise variance, 1.0, is a placeholder that is never used.
    extended = problem._replace(
        steps=np.insert(problem.steps, 0, lead_time),
        y=np.insert(problem.y, 0, np.nan),
        noise=np.insert(problem.noise, 0, 1.0),
    )
    u = np.insert(np.asarray(given.u), 0, 0.0, axis=1)
    # Each time is given as the number of the sample before it, here the one just put first, and its delay.
    after_first_sample = (np.zeros(len(delays), np.int64), delays)
    return smooth([Given(extended, u)], [after_first_sample], derivative)[0].samples


@sample.register(StateSpaceNSGP)
def _sample(
    model: StateSpaceNSGP,
    t: Floats,
    y: Floats | None = None,
    algorithm: Algorithm | None = None,
    *,
    draws: int = 1,
    seed: int | Generator | None = None,
) -> Draws:
    """Implement `sample` for the state-space model.

    The signal is drawn given u. Where the series is damaged, draws from the restorer's posterior replace the
    smoother's.
    """
    has_own_solver = solve.dispatch(type(model)) is not solve_state_space
    if y is None or has_own_solver:
        return sample_hierarchy(model, t, y, algorithm, draws=draws, seed=seed)
    query, weights, estimate = estimate_series(model, Series(t, y), algorithm, Request())
    warn_unless_converged(estimate, stacklevel=3)
    problem = query.given.problem
    rng = np.random.default_rng(seed)
    signal = draw_given_u(problem, t, estimate.u, draws, rng)
    # Only the rows of ℓ and σ are reported, and they are the same in every draw.
    drawn = draws_of(problem.model, signal, np.tile(estimate.u[:2], (draws, 1, 1)))
    restored = _restored_series(query, weights)
    if restored.is_damaged.any():
        # The series is the only channel of `restored`, and so has the index 0.
        is_damaged = restored.is_damaged[:, 0]
        restorer_seed = int(rng.integers(2**63))
        # `Shocks` supplies the random numbers for the restorer's draws.
        shocks = Shocks(restorer_seed, range(draws))
        drawn.signal[:, is_damaged] = draw_rows(restored, shocks)[:, is_damaged, 0]
    return drawn


def _restored_series(query: PosteriorQuery, weights: Weights) -> Restored:
    """Smooth and restore the series, and return the result as a `Restored` with one channel.

    A sample counts as damaged if it was saturated, or lost and then bridged.
    """
    block = query.block
    results = posterior([query])[0].samples
    clipped = _clipped(block, weights)
    is_damaged = clipped | results.get("bridged", False)
    seconds = np.cumsum(block.steps) - block.steps
    return Restored(
        time=np.rint(1e9 * seconds).astype(np.int64),
        signal=results["signal"][:, None],
        signal_std=results["signal_std"][:, None],
        rail=np.where(clipped, block.y, np.nan)[:, None],
        is_damaged=is_damaged[:, None],
        is_sampled=~np.isnan(block.y)[:, None],
    )


def _clipped(block: Block, weights: Weights) -> np.ndarray:
    """Return a mask of the saturated samples, leaving out those that were down-weighted as outliers."""
    clipped = saturation.is_clipped(block.y, block.limits)
    return clipped if weights.outlier_variance is None else clipped & ~(weights.outlier_variance > 0)

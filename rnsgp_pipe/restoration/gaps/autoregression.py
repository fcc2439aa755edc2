"""Bridge gaps by an autoregression on all of a sensor's channels, whose innovations have a moving magnitude.

That magnitude is the paper's σ(t) again. The coefficients and the lost samples are estimated in turn, by expectation
maximisation. This is the best of the methods for the one or two samples that a radio link loses at a time.

A row is all channels at one time, and an equation predicts one row from the `ORDER` rows before it.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.gaps.banded import BandedGaussian, Equations
from rnsgp_pipe.restoration.gaps.guess import Guess, sum_nearby

# How many earlier rows predict the next. More did worse on scattered loss, and long gaps are left to the analogues.
ORDER = 8
# The number of rounds of expectation maximisation. Further rounds changed the error by under 1%.
_ROUNDS = 3
# If runs of lost rows are longer than this on average, most equations have no lost sample, and one round suffices.
_LONG_RUN = 2 * ORDER
# A row is weighted by its local variance to this power. At 1, long rests would outvote the motion that matters.
_WEIGHT_POWER = -0.7
# The local variance is taken over about this many rows on either side: the length of a heel strike at 100 Hz.
_LOCAL_ROWS = 8.0
# Inside a gap the nearest rows are a poor guide, so an average over about this many rows is mixed in.
_WIDE_ROWS = 64.0
# The weight of a row in that wide average, relative to the local one.
_WIDE_WEIGHT = 0.02
# A coarse sensor can stand perfectly still, so no local variance is taken to be below this share of their mean.
_LEAST_VARIANCE = 1e-3
# The weight, in the local variance, of the innovation after a lost row. That innovation is too small, because the lost
# row was estimated by minimising it.
_TRUST_AFTER_LOSS = 0.3
# A lost row takes part in the fit only if measured rows lie within about this many.
_NEAR_MEASURED_ROWS = 2.0
# Keeps matrices regular when channels are constant or copies of each other.
_JITTER = 1e-6


class AutoregressionFit(NamedTuple):
    """The result of one round's regression.

    `whitening` maps an equation's samples to its `innovations`, which are uncorrelated between channels.
    `local_variance` is their mean square near each row. `innovation_variance` is each channel's residual variance
    before whitening.
    """

    whitening: Floats
    innovations: Floats
    local_variance: Floats
    innovation_variance: Floats


def autoregression(lines: Floats, is_lost: np.ndarray) -> Guess:
    """Guess the lost samples of channels on (time, channel), starting from `lines`, their linear interpolation."""
    gaussian, values, scale = posterior(lines, is_lost)
    variance = np.zeros(lines.shape)
    variance[is_lost] = gaussian.variance
    return Guess(values, variance * scale**2)


def posterior(lines: Floats, is_lost: np.ndarray) -> tuple[BandedGaussian, Floats, Floats]:
    """Fit the autoregression to channels on (time, channel), which have straight `lines` through their gaps.

    Returns the Gaussian over the lost samples, in units of each channel's typical step; all samples in their own units,
    with the lost ones estimated; and each channel's typical step. The Gaussian's mean is only the last round's change.
    """
    rows, channels = lines.shape
    level = lines.mean(axis=0)
    scale = np.sqrt(np.mean(np.diff(lines, axis=0) ** 2, axis=0))
    x = np.ascontiguousarray((lines - level) / np.where(scale > 0, scale, 1.0))
    unknown = np.flatnonzero(is_lost)
    equations = Equations(unknown, rows, channels, ORDER)
    # A view with a row for each equation, which follows `x` as the lost samples are updated.
    lagged = sliding_window_view(x.reshape(-1), (ORDER + 1) * channels)[::channels]

    measured_share = 1 - is_lost.mean(axis=1)
    # Each equation's weight in the local variance, which is lower if its own row or the previous one has lost samples.
    trust = measured_share[ORDER:] * np.interp(measured_share[ORDER - 1 : -1], [0, 1], [_TRUST_AFTER_LOSS, 1])
    # A row is near measured ones if their weights, which decay with distance, add up to over half a row.
    is_near_measured = sum_nearby(measured_share, _NEAR_MEASURED_ROWS)[ORDER:] > 0.5
    local_variance = _local_variance(np.diff(x, axis=0)[ORDER - 1 :], trust)
    innovation_variance = np.ones(channels)
    gaussian = None
    runs = runs_of(measured_share < 1)
    has_long_runs = np.mean(runs[:, 1] - runs[:, 0]) > _LONG_RUN
    for _ in range(1 if has_long_runs else _ROUNDS):
        # Straight lines would teach the first round that nothing moves, so it learns from measured rows alone.
        takes_part = measured_share[ORDER:] if gaussian is None else is_near_measured
        weights = _row_weights(local_variance, trust) * takes_part
        weighted = lagged * np.sqrt(weights)[:, None]
        moments = weighted.T @ weighted
        if gaussian is not None:
            moments += equations.summed_covariance(gaussian, weights, len(moments))
        fit = _fit(lagged, moments, innovation_variance, np.sum(weights * local_variance), trust)
        local_variance, innovation_variance = fit.local_variance, fit.innovation_variance
        gaussian = _solve_for_lost(equations, fit, _row_weights(local_variance, trust), rows)
        x.reshape(-1)[unknown] += gaussian.mean
    assert gaussian is not None
    return gaussian, x * scale + level, scale


def _local_variance(innovations: Floats, trust: Floats) -> Floats:
    """The mean square of the innovations near each row, in which each row counts by its `trust`."""
    squares = np.einsum("ij,ij->i", innovations, innovations) / innovations.shape[1]

    def nearby(values: Floats) -> Floats:
        return sum_nearby(values, _LOCAL_ROWS) + _WIDE_WEIGHT * sum_nearby(values, _WIDE_ROWS)

    variance = nearby(squares * trust) / (nearby(trust) + np.finfo(float).tiny)
    return variance + _LEAST_VARIANCE * variance.mean() + _JITTER**2


def _row_weights(local_variance: Floats, trust: Floats) -> Floats:
    """Return each equation's weight, a power of its local variance, scaled so the weighted variances average one."""
    weights = local_variance**_WEIGHT_POWER
    return weights / np.average(weights * local_variance, weights=trust + _JITTER)


def _fit(
    lagged: Floats, moments: Floats, innovation_variance: Floats, effective_rows: float, trust: Floats
) -> AutoregressionFit:
    """Regress each row on the `ORDER` rows before it.

    `lagged` has each equation's samples, oldest first, and `moments` is the weighted sum of their products.
    `effective_rows` is what the summed squares of the residuals are divided by, and `trust` is how much each equation
    says about the local variance. `innovation_variance` is each channel's, from the round before.

    The ridge grows with the lag, and pulls toward a random walk. With little to learn from, gaps so get straight lines.
    """
    channels = len(innovation_variance)
    ridge = np.outer(np.arange(ORDER, 0, -1), innovation_variance).ravel()
    random_walk = np.eye(ORDER * channels, channels, k=-(ORDER - 1) * channels)
    past = moments[:-channels, :-channels]
    past = past + np.diag(ridge + _JITTER**2 * past.diagonal())
    past_with_present = moments[:-channels, -channels:]
    coefficients = np.linalg.solve(past, past_with_present + ridge[:, None] * random_walk)
    to_residual = np.vstack([-coefficients, np.eye(channels)])
    covariance = to_residual.T @ moments @ to_residual / (effective_rows + _JITTER)
    covariance += _JITTER * (np.trace(covariance) + _JITTER) * np.eye(channels)
    whitening = linalg.solve_triangular(linalg.cholesky(covariance), to_residual.T, trans="T").T
    innovations = np.ascontiguousarray(lagged) @ whitening
    return AutoregressionFit(whitening, innovations, _local_variance(innovations, trust), covariance.diagonal())


def _solve_for_lost(equations: Equations, fit: AutoregressionFit, weights: Floats, rows: int) -> BandedGaussian:
    """Return the Gaussian whose mean is the change of the lost samples that minimises the weighted innovations."""
    channels = equations.channels
    pulls = (fit.innovations * weights[:, None]) @ fit.whitening.T
    gradient = np.zeros((rows, channels))
    for lag in range(ORDER + 1):
        gradient[lag : rows - ORDER + lag] += pulls[:, lag * channels : (lag + 1) * channels]
    # No equation predicts the first `ORDER` rows, so give their lost samples a weak prior, with the variance of a
    # random walk of `ORDER` steps.
    wandering = ORDER * fit.local_variance[0] * fit.innovation_variance[equations.unknown % channels]
    prior_precision = np.where(equations.unknown < ORDER * channels, 1 / wandering, 0.0)
    form = fit.whitening @ fit.whitening.T
    return equations.solve(form, weights, prior_precision, -gradient.reshape(-1)[equations.unknown])

"""Blend the methods' guesses into one signal and its band, by weights that a recording's hold-out trial has set.

A blend is a row: the weight of each method, and then the factor on the band. A channel has one for each class of gap
length, with and without neighbours.

The trial hides intact samples and compares each method's guesses with them. The band is the error bar of the signal,
and neighbours are other channels that went on measuring during a gap.
"""

import numpy as np
from scipy import optimize

from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.gaps.methods import METHODS, NEIGHBOURS, Guesses

# The longest gap of each class but the last, in samples.
CLASS_LIMITS = np.array([2, 4, 16, 64])
CLASSES = len(CLASS_LIMITS) + 1
# The share of the true values that the band should cover.
COVERAGE = 0.95
# The half-width, in standard deviations, of a Gaussian interval with that coverage.
HALF_WIDTH = 1.96

# The blends from which a trial starts, also used without a trial. The first row is for gaps without neighbours, the
# second for gaps with them. The weights did best on the tuning recordings. The factor on the band is above one because
# the methods ignore the uncertainty of their fitted models.
_FIRST_BLENDS = np.array([[0.05, 0.15, 0.8, 0.0, 1.15], [0.0, 0.05, 0.2, 0.75, 1.15]])
DEFAULT_BLENDS = np.repeat(_FIRST_BLENDS[:, None], CLASSES, axis=1)
# The starting blend counts as much as this many hidden gaps.
_PRIOR_GAPS = 4.0
# This is added to the starting weight of the method that did best, which may otherwise be zero.
_LEAST_FIRST_WEIGHT = 0.05
# The weight of the least-squares row that forces the methods' weights to sum to one.
_SUM_TO_ONE = 1e3
# A floor on the methods' disagreement, which keeps the least-squares problem regular if they agree exactly.
_LEAST_DISAGREEMENT = 1e-9


def class_of(gap_length: np.ndarray) -> np.ndarray:
    """The class of each gap's length, from 0 for the shortest."""
    return np.searchsorted(CLASS_LIMITS, gap_length)


def blended(guesses: Guesses, blends: Floats) -> tuple[Floats, Floats]:
    """Return each sample's blended mean and standard deviation. `blends` has one row per sample."""
    weights = blends[:, :-1].T
    factor = blends[:, -1]
    mean = np.sum(weights * guesses.mean, axis=0)
    # This is the variance of a mixture, so disagreement between the methods widens the band.
    variance = np.sum(weights * (guesses.variance + (guesses.mean - mean) ** 2), axis=0)
    return mean, factor * np.sqrt(variance)


def blends_for(guesses: Guesses, channel: np.ndarray, blends: Floats) -> Floats:
    """Each sample's blend, picked from `blends` on (channel, has neighbours, class) by the sample's `channel`."""
    return blends[channel, guesses.has_neighbours.astype(np.int64), class_of(guesses.gap_length)]


def fit_blends(guesses: Guesses, truth: Floats, gap: np.ndarray) -> Floats:
    """Fit the blends on (has neighbours, class) to the `truth` of hidden samples. `gap` numbers each sample's gap."""
    blends = DEFAULT_BLENDS.copy()
    classes = class_of(guesses.gap_length)
    for length_class in np.unique(classes):
        # Neighbours add a guess and change no other, so every gap also shows what would be best without them.
        in_class = classes == length_class
        for has_neighbours, chosen in enumerate((in_class, in_class & guesses.has_neighbours)):
            if chosen.any():
                class_guesses = guesses.where(chosen)
                blend = blends[has_neighbours, length_class]
                # The neighbours' method comes last, so its index is the number of methods without it.
                methods = len(METHODS) if has_neighbours else NEIGHBOURS
                errors = class_guesses.mean[:methods] - truth[chosen]
                blend[:methods] = _best_weights(errors, gap[chosen], blend[:methods])
                blend[-1] = _band_factor(class_guesses, truth[chosen], gap[chosen], blend)
    return blends


def _best_weights(errors: Floats, gap: np.ndarray, first_weights: Floats) -> Floats:
    """Find the non-negative weights, summing to one, that minimise the squared blend of `errors` (method, sample).

    `gap` numbers the gap of each sample. The fewer gaps there are, the nearer the result stays to `first_weights`.
    """
    squares = np.sum(errors**2, axis=1)
    if not squares.min() > 0:
        return np.eye(len(squares))[np.argmin(squares)]
    # Shrink the starting weight of each method that did much worse than the best, even if there were few gaps.
    first_weights = first_weights * (squares.min() / squares) ** 2 + _LEAST_FIRST_WEIGHT * (squares == squares.min())
    first_weights /= first_weights.sum()
    first_errors = first_weights @ errors
    by_gap = np.bincount(gap, first_errors**2) + np.finfo(float).eps * squares.min()
    # Use the effective sample size, which is below the number of gaps if a few gaps hold most of the error.
    effective_gaps = by_gap.sum() ** 2 / np.sum(by_gap**2)
    moments = errors @ errors.T / by_gap.sum()
    # The pull toward the first weights is scaled by how much the methods differ, so that it yields to a clear winner.
    disagreement = np.mean(np.sum((errors - first_errors) ** 2, axis=1)) / by_gap.sum()
    pull = np.sqrt(_PRIOR_GAPS / effective_gaps * np.clip(disagreement, _LEAST_DISAGREEMENT, 1.0))

    # Non-negative least squares, with rows for the errors, for the pull, and for the sum.
    eigenvalues, eigenvectors = np.linalg.eigh(moments)
    root_of_moments = (eigenvectors * np.sqrt(eigenvalues.clip(0))).T
    count = len(first_weights)
    rows = np.vstack([root_of_moments, pull * np.eye(count), np.full(count, _SUM_TO_ONE)])
    targets = np.concatenate([np.zeros(count), pull * first_weights, [_SUM_TO_ONE]])
    weights, _ = optimize.nnls(rows, targets)
    return weights / weights.sum()


def _band_factor(guesses: Guesses, truth: Floats, gap: np.ndarray, blend: Floats) -> float:
    """Return the factor by which the band must be scaled to cover the share `COVERAGE` of the hidden samples.

    It is averaged with the factor that `blend` has so far, which counts for `_PRIOR_GAPS` gaps.
    """
    mean, std = blended(guesses, np.append(blend[:-1], 1.0)[None])
    if not (has_band := std > 0).any():
        return blend[-1]
    factor = np.quantile(np.abs(mean - truth)[has_band] / std[has_band], COVERAGE) / HALF_WIDTH
    gaps = len(np.unique(gap))
    return (gaps * factor + _PRIOR_GAPS * blend[-1]) / (gaps + _PRIOR_GAPS)

"""Bridge a gap from the person's other sensors, which went on measuring.

A Gaussian process maps their values around a moment to this sensor's values at that moment. Its covariance is linear
plus Matérn 3/2, and it learns from the moments at which all were measured.
"""

import numpy as np
from scipy import linalg

from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.gaps.guess import Guess, matern

# The other sensors are read at these offsets in seconds, which span the delay of a movement along a limb.
_OFFSETS_S = np.linspace(-0.06, 0.06, 13)
# The largest number of training rows, or moments. The cost grows with the cube of their number.
_MOST_MOMENTS = 1536
# With fewer training rows than this, the method gives no answer.
_FEWEST_MOMENTS = 32
# The variance of the linear part of the covariance, relative to the Matérn part.
_LINEAR = 0.3
# The variance of the noise, which the other sensors cannot predict, relative to the Matérn part.
_NUGGET = 0.01
# The Matérn length-scale. Input vectors have a length of about one, so two random ones lie about √2 apart.
_LENGTH_SCALE = 2.0
# Keeps divisions finite for channels that are constant.
_TINY = 1e-12


def from_neighbours(y: Floats, others: Floats, is_usable: np.ndarray, is_wanted: np.ndarray, rate: float) -> Guess:
    """Guess the wanted rows of `y` by regression on the channels `others`.

    Both arrays are on (time, channel), at `rate` Hz. `y` is NaN where it was lost. `others` has no NaN, but is trusted
    only in the rows marked in `is_usable`.
    """
    guess = Guess.blank(y.shape)
    is_measured = ~np.isnan(y).any(axis=1)
    candidates = np.flatnonzero(is_measured & is_usable)
    wanted = np.flatnonzero(is_wanted & is_usable)
    if len(candidates) < _FEWEST_MOMENTS or not len(wanted):
        return guess
    z = ((others - others.mean(axis=0)) / (others.std(axis=0) + _TINY)).astype(np.float32)
    offsets = np.unique(np.rint(_OFFSETS_S * rate).astype(np.int64))

    def describe(rows: np.ndarray) -> np.ndarray:
        """Return each row's input vector: the other sensors' values at the offsets, scaled to about unit length."""
        values = z[np.clip(rows[:, None] + offsets, 0, len(z) - 1)].reshape(len(rows), -1)
        return values / np.float32(values.shape[1] ** 0.5)

    moments = _spread_over_motion(candidates, z)
    learnt = describe(moments).astype(np.float64)
    level = y[moments].mean(axis=0)
    covariance = _covariance(learnt, learnt) + _NUGGET * np.eye(len(moments))
    root = linalg.cholesky(covariance, lower=True, check_finite=False)
    whitened = linalg.solve_triangular(root, y[moments] - level, lower=True, check_finite=False)

    descriptions = describe(wanted)
    cross = _covariance(learnt.astype(np.float32), descriptions)
    whitened_cross = linalg.solve_triangular(root.astype(np.float32), cross, lower=True, check_finite=False)
    prior = 1 + _LINEAR * np.einsum("ij,ij->i", descriptions, descriptions)
    explained = np.einsum("ij,ij->j", whitened_cross, whitened_cross)
    unexplained = np.maximum(prior - explained, 0) + _NUGGET
    guess.mean[wanted] = level + whitened_cross.T @ whitened
    # Each channel's scale is that of maximum likelihood.
    guess.variance[wanted] = np.outer(unexplained, np.mean(whitened**2, axis=0))
    return guess


def _spread_over_motion(candidates: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Choose at most `_MOST_MOMENTS` training rows among the `candidates`, favouring fast motion.

    Their density is proportional to the square root of the speed at which the other sensors' values `z` change.
    """
    if len(candidates) <= _MOST_MOMENTS:
        return candidates
    speed = np.sqrt(np.linalg.norm(np.gradient(z, axis=0), axis=1))[candidates] + _TINY
    travelled = np.cumsum(speed, dtype=np.float64)
    marks = (np.arange(_MOST_MOMENTS) + 0.5) * travelled[-1] / _MOST_MOMENTS
    return candidates[np.unique(np.searchsorted(travelled, marks))]


def _covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Linear plus Matérn 3/2, between the descriptions in the rows of the two arrays."""
    products = first @ second.T
    squares = np.einsum("ij,ij->i", first, first)[:, None] + np.einsum("ij,ij->i", second, second) - 2 * products
    return _LINEAR * products + matern(np.sqrt(np.maximum(squares, 0)) / _LENGTH_SCALE)

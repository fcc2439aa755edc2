"""The highest and lowest values of a channel, gathered piece by piece. It does not matter where the pieces are cut.

A survey is what is kept of a piece. Its tail is a table of the highest distinct values, or levels, with the rows
`VALUE`, `COUNT`, `EXITS` and `DROP`. An exit is an end of a stretch of samples that lie at or above a level, and the
drop is the step down from that end to the sample beside it.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats

# How many distinct values are kept at either end.
LEVELS = 256
# The rows of a tail, which has one column per level, highest first. `COUNT` is the number of samples at the level.
# `EXITS` sums the signs of their differences from both adjacent samples, and `DROP` sums those differences. In a
# cumulative sum over the highest levels, steps within a stretch cancel, and only the steps at its exits remain.
VALUE, COUNT, EXITS, DROP = range(4)
# A coarse survey keeps this many binary digits of each value, so that its levels are 0.2 to 0.4% apart.
_COARSE_BITS = 8
# The largest relative spacing of a coarse survey's levels.
COARSE_STEP = 2.0**-_COARSE_BITS
# `_places_among` builds a lookup table only for more values than this.
_MANY_VALUES = 2048
# The highest values are sought among the maxima of groups of this many samples.
_GROUP = 16
_NO_TAIL = np.empty((4, 0))


class Survey(NamedTuple):
    """The extremes of consecutive finite samples.

    `repeats` counts those that equal the one before, and `first` and `last` are the values at the two ends.
    `upper` is the tail of the highest values, and `lower` that of their negatives.
    """

    samples: int
    repeats: int
    first: float
    last: float
    upper: Floats
    lower: Floats

    def to_array(self) -> Floats:
        """Pack the survey into one vector: its four scalars, the number of levels in `upper`, and both tails."""
        return np.concatenate([self[:4], [self.upper.shape[1]], self.upper.ravel(), self.lower.ravel()])

    @classmethod
    def from_array(cls, array: ArrayLike) -> Self:
        """The inverse of `to_array`."""
        head, tails = np.split(np.asarray(array, dtype=np.float64), [5])
        samples, repeats, first, last, upper_levels = head.tolist()
        upper, lower = (tail.reshape(4, -1) for tail in np.split(tails, [4 * int(upper_levels)]))
        return cls(int(samples), int(repeats), first, last, upper, lower)


EMPTY = Survey(samples=0, repeats=0, first=0.0, last=0.0, upper=_NO_TAIL, lower=_NO_TAIL)


def survey(y: np.ndarray) -> Survey:
    """Collect the extremes of one piece of a channel, ignoring NaN and infinities."""
    y = _finite(y)
    if not len(y):
        return EMPTY
    repeats = int(np.count_nonzero(y[1:] == y[:-1]))
    return Survey(len(y), repeats, float(y[0]), float(y[-1]), _highest(y), _highest(-y))


def coarse_survey(y: np.ndarray, floor: float) -> Survey:
    """Survey the values after rounding them toward zero, so that the same number of levels covers a wider range.

    The tails hold only the values from ±`floor` outward, and an infinite `floor` gives the empty survey. Repeats are
    not counted.
    """
    if floor == np.inf or not len(y := _finite(y)):
        return EMPTY
    first, last = _coarsened(y[[0, -1]])
    if max(y.max(), -y.min()) < floor:
        return Survey(len(y), repeats=0, first=first, last=last, upper=_NO_TAIL, lower=_NO_TAIL)
    coarse = _coarsened(y)
    upper = _tail(coarse, np.flatnonzero(coarse >= floor))
    lower = _tail(-coarse, np.flatnonzero(coarse <= -floor))
    return Survey(len(y), repeats=0, first=first, last=last, upper=upper, lower=lower)


def merge(surveys: Iterable[Survey]) -> Survey:
    """Combine the surveys of consecutive pieces, given in order, into the survey of the whole."""
    whole = EMPTY
    for piece in surveys:
        if whole.samples and piece.samples:
            drop = whole.last - piece.first
            # Neither piece saw the step between them. It comes in as two more columns of a tail, which count no sample.
            joint = np.array([[whole.last, piece.first], [0, 0], np.sign([drop, -drop]), [drop, -drop]])
            upper = _by_value(np.hstack([whole.upper, piece.upper, joint]))
            lower = _by_value(np.hstack([whole.lower, piece.lower, -joint]))
            repeats = whole.repeats + piece.repeats + (drop == 0)
            whole = Survey(whole.samples + piece.samples, repeats, whole.first, piece.last, upper, lower)
        elif piece.samples:
            whole = piece
    return whole


def _finite(y: np.ndarray) -> Floats:
    y = np.asarray(y, dtype=np.float64)
    is_finite = np.isfinite(y)
    return y if is_finite.all() else y[is_finite]


def _coarsened(y: Floats) -> Floats:
    """The values rounded toward zero, by clearing all but the first `_COARSE_BITS` of their mantissas."""
    dropped_bits = np.finfo(np.float64).nmant - _COARSE_BITS
    return (np.ascontiguousarray(y).view(np.int64) & -(1 << dropped_bits)).view(np.float64)


def _highest(y: Floats) -> Floats:
    """Return the tail of the `LEVELS` highest distinct values in `y`."""
    # The maxima of small groups give a threshold that spares sorting the whole piece.
    maxima = np.unique(y[: len(y) // _GROUP * _GROUP].reshape(_GROUP, -1).max(axis=0))
    threshold = maxima[-LEVELS] if len(maxima) >= LEVELS else -np.inf
    return _tail(y, np.flatnonzero(y >= threshold))


def _tail(y: Floats, rows: np.ndarray) -> Floats:
    """Build a tail from the samples of `y` at the indices `rows`."""
    negatives = -y.take(rows)
    levels = np.unique(negatives)
    sums = _sums_by_level(np.ascontiguousarray(y), rows, _places_among(levels, negatives), len(levels))
    return np.vstack([-levels, sums])[:, :LEVELS]


@scalar_kernel
def _sums_by_level(y: Floats, rows: np.ndarray, level_of_row: np.ndarray, levels: int) -> Floats:
    """Sum a tail's `COUNT`, `EXITS` and `DROP` rows over the samples at `rows`. Steps beyond the ends of `y` are 0."""
    sums = np.zeros((3, levels))
    for place in range(len(rows)):
        row = rows[place]
        before = y[row] - y[max(row - 1, 0)]
        after = y[row] - y[min(row + 1, len(y) - 1)]
        level = level_of_row[place]
        sums[0, level] += 1
        sums[1, level] += int(before > 0) + int(after > 0) - int(before < 0) - int(after < 0)
        sums[2, level] += before + after
    return sums


def _by_value(columns: Floats) -> Floats:
    """Build a tail from unsorted `columns`, adding up those with the same value."""
    levels, level_of_column = np.unique(-columns[VALUE], return_inverse=True)
    sums = [np.bincount(level_of_column, row) for row in columns[1:]]
    return np.array([-levels, *sums])[:, :LEVELS]


def _places_among(levels: Floats, values: Floats) -> np.ndarray:
    """Return the index of each value in the sorted `levels`, which must contain all the values.

    A coarse sensor puts most of its samples in a tail, at about evenly spaced levels. A lookup table is then faster
    than a binary search.
    """
    if len(values) > _MANY_VALUES and len(levels) > 1:
        with np.errstate(over="ignore", invalid="ignore"):
            # At two slots to the smallest spacing, no two levels share a slot.
            scale = 2 / np.diff(levels).min()
            slots = (levels - levels[0]) * scale
        if 0 < slots[-1] < len(values):
            table = np.zeros(int(slots[-1]) + 1, np.intp)
            table[slots.astype(np.intp)] = np.arange(len(levels))
            return table.take(((values - levels[0]) * scale).astype(np.intp))
    return levels.searchsorted(values)

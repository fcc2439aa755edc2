"""The highest and lowest values of a channel, gathered piece by piece. It does not matter where the pieces are cut."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.models import Floats

# How many distinct values are kept at either end.
LEVELS = 256
# A tail has a column for each value, highest first. Over the samples at that value it sums 1, and the sign and the size
# of the drop to either neighbour. Summed over the highest columns, the drops among them cancel, and the exits remain.
VALUE, COUNT, EXITS, DROP = range(4)
# A coarse survey keeps this many binary digits of each value, so that its levels are 0.2 to 0.4% apart.
_COARSE_BITS = 8
COARSE_STEP = 2.0**-_COARSE_BITS
# Below this many values, a table of their levels is not worth making.
_MANY_VALUES = 2048
_NO_TAIL = np.empty((4, 0))


class Survey(NamedTuple):
    """The extremes of consecutive samples. `lower` is the upper tail of their negatives."""

    samples: int
    repeats: int
    first: float
    last: float
    upper: Floats
    lower: Floats

    def to_array(self) -> Floats:
        """Finite numbers, for storing."""
        return np.concatenate([self[:4], [self.upper.shape[1]], self.upper.ravel(), self.lower.ravel()])

    @classmethod
    def from_array(cls, array: ArrayLike) -> Self:
        """The inverse of `to_array`."""
        head, tails = np.split(np.asarray(array, dtype=np.float64), [5])
        upper, lower = (tail.reshape(4, -1) for tail in np.split(tails, [4 * int(head[4])]))
        return cls(int(head[0]), int(head[1]), float(head[2]), float(head[3]), upper, lower)


EMPTY = Survey(0, 0, 0.0, 0.0, _NO_TAIL, _NO_TAIL)


def survey(y: np.ndarray) -> Survey:
    """The extremes of one piece of a channel."""
    y = _finite(y)
    if not len(y):
        return EMPTY
    repeats = int(np.count_nonzero(y[1:] == y[:-1]))
    return Survey(len(y), repeats, float(y[0]), float(y[-1]), _highest(y), _highest(-y))


def coarse_survey(y: np.ndarray, floor: float) -> Survey:
    """The same for values rounded toward zero, whose tails reach far down. They hold only from ±`floor` outward."""
    if floor == np.inf or not len(y := _finite(y)):
        return EMPTY
    ends = _coarsened(y[[0, -1]])
    if max(y.max(), -y.min()) < floor:
        return Survey(len(y), 0, ends[0], ends[1], _NO_TAIL, _NO_TAIL)
    coarse = _coarsened(y)
    upper = _tail(coarse, np.flatnonzero(coarse >= floor))
    lower = _tail(-coarse, np.flatnonzero(coarse <= -floor))
    return Survey(len(y), 0, ends[0], ends[1], upper, lower)


def merge(surveys: Iterable[Survey]) -> Survey:
    """The survey of consecutive pieces as one."""
    whole = EMPTY
    for piece in surveys:
        if whole.samples and piece.samples:
            drop = whole.last - piece.first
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
    dropped_bits = np.finfo(np.float64).nmant - _COARSE_BITS
    return (np.ascontiguousarray(y).view(np.int64) & -(1 << dropped_bits)).view(np.float64)


def _highest(y: Floats) -> Floats:
    # The maxima of short runs give a threshold that spares sorting the whole piece.
    peaks = np.unique(y[: len(y) // 16 * 16].reshape(16, -1).max(axis=0))
    if len(peaks) < LEVELS:
        peaks = np.unique(y)
    return _tail(y, np.flatnonzero(y >= peaks[-LEVELS:][0]))


def _tail(y: Floats, rows: np.ndarray) -> Floats:
    values = y.take(rows)
    before = values - y.take(rows - 1, mode="clip")
    after = values - y.take(rows + 1, mode="clip")
    # Comparisons do not branch, as `np.sign` does, which is slow on noise.
    rises = (before > 0).view(np.int8) + (after > 0).view(np.int8)
    falls = (before < 0).view(np.int8) + (after < 0).view(np.int8)
    return _by_value([values, np.ones(len(rows)), rises - falls, before + after])


def _by_value(columns: Floats | list[np.ndarray]) -> Floats:
    negatives = -columns[VALUE]
    levels = np.unique(negatives)
    index = _places_among(levels, negatives)
    return np.array([-levels, *(np.bincount(index, row) for row in columns[1:])])[:, :LEVELS]


def _places_among(levels: Floats, values: Floats) -> np.ndarray:
    """Where each value is among its sorted levels.

    Most of a coarse sensor's samples lie in a tail. Its levels are about evenly spaced, so a table spares the search.
    """
    if len(values) > _MANY_VALUES and len(levels) > 1:
        with np.errstate(over="ignore", invalid="ignore"):
            scale = 2 / np.diff(levels).min()
            slots = (levels - levels[0]) * scale
        if 0 < slots[-1] < len(values):
            table = np.zeros(int(slots[-1]) + 1, np.intp)
            table[slots.astype(np.intp)] = np.arange(len(levels))
            return table.take(((values - levels[0]) * scale).astype(np.intp))
    return levels.searchsorted(values)

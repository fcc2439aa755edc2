"""Find the limits at which a sensor saturates, from its header's range or from the values of a whole channel.

Samples pile up at a limit, and the signal runs into it at an angle. A quantised plateau is entered by single counts, a
square wave by jumps, and a held value is no more frequent than its neighbours, so none of those passes.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.models import Floats, Outliers

Limits = tuple[float | None, float | None]

# The distinct values that are kept at either end. A channel with fewer than `_FEWEST_LEVELS` is a switch, not a scale.
_LEVELS, _FEWEST_LEVELS = 256, 8
# A tail has a column for each value, highest first. Over the samples at that value it sums 1, and the sign and the size
# of the drop to either neighbour. Summed over the highest columns, the drops among them cancel, and the exits remain.
_VALUE, _COUNT, _EXITS, _DROP = range(4)
# Calibration against temperature or the other axes spreads a limit by up to this share of the channel's span.
_WOBBLE = 0.015
# The crest of a quantised sine holds up to 2.41 times as many samples as the level below it.
_CREST = 2.6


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
        upper, lower = (each.reshape(4, -1) for each in np.split(tails, [4 * int(head[4])]))
        return cls(int(head[0]), int(head[1]), float(head[2]), float(head[3]), upper, lower)


_EMPTY = Survey(0, 0, 0.0, 0.0, np.empty((4, 0)), np.empty((4, 0)))


def survey(y: np.ndarray) -> Survey:
    """What `limits` needs to know of one piece of a channel. It does not matter where the pieces are cut."""
    y = np.asarray(y, dtype=np.float64)
    if not (seen := np.isfinite(y)).all():
        y = y[seen]
    if not len(y):
        return _EMPTY
    return Survey(len(y), int(np.count_nonzero(y[1:] == y[:-1])), float(y[0]), float(y[-1]), _tail(y), _tail(-y))


def _tail(y: Floats) -> Floats:
    # The maxima of short runs give a threshold that spares sorting the whole piece.
    peaks = np.unique(y[: len(y) // 16 * 16].reshape(16, -1).max(axis=0))
    at = np.flatnonzero(y >= peaks[-_LEVELS]) if len(peaks) >= _LEVELS else np.arange(len(y))
    values = y[at]
    before, after = values - y[np.maximum(at - 1, 0)], values - y[np.minimum(at + 1, len(y) - 1)]
    return _by_value(np.array([values, np.ones(len(at)), np.sign(before) + np.sign(after), before + after]))


def _by_value(columns: Floats) -> Floats:
    negatives, index = np.unique(-columns[_VALUE], return_inverse=True)
    return np.array([-negatives, *(np.bincount(index, row) for row in columns[1:])])[:, :_LEVELS]


def merge(surveys: Iterable[Survey]) -> Survey:
    """The survey of consecutive pieces as one."""
    whole = _EMPTY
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


def limits(
    surveys: Iterable[Survey], sensor_range: float | Sequence[float] | None = None, stated: Outliers | None = None
) -> Limits:
    """The lowest and the highest value that the sensor can report, each only if the channel reaches it.

    `surveys` are those of the channel's pieces, in order. `sensor_range` is the header's: r for ±r, or (low, high).
    The `clip_low` and `clip_high` of `stated` are taken as they are.
    """
    whole = merge(surveys)
    ends = np.full(2, np.nan) if sensor_range is None else np.asarray(sensor_range, dtype=np.float64).ravel()
    bottom, top = ends if len(ends) == 2 else (-ends[0], ends[0])
    low = _limit(whole, whole.lower, whole.upper, -bottom, top - bottom)
    high = _limit(whole, whole.upper, whole.lower, top, top - bottom)
    low = None if low is None else -low
    if stated is not None:
        low = low if stated.clip_low is None else stated.clip_low
        high = high if stated.clip_high is None else stated.clip_high
    return low, high


def is_clipped(y: np.ndarray, limits: Limits) -> np.ndarray:
    """Which samples lie at or beyond a limit."""
    low, high = limits
    y = np.asarray(y, dtype=np.float64)
    return (y <= (-np.inf if low is None else low)) | (y >= (np.inf if high is None else high))


def _limit(whole: Survey, tail: Floats, opposite: Floats, rated: float, rated_span: float) -> float | None:
    """The limit in `tail`. `rated` is the header's, and NaN if there is none."""
    values, found = tail[_VALUE], None
    if len(values) >= _FEWEST_LEVELS:
        # Wild samples at either end must neither hide a limit nor stretch the span.
        spans = values + _without_wild(opposite[_VALUE], values)
        below_wild = 1 + np.flatnonzero(-np.diff(values) > 0.5 * spans[1:])
        for first in (0, *below_wild[below_wild <= min(16, len(values) - _FEWEST_LEVELS)]):
            if (found := _pile(whole, tail[:, first:], spans[first])) is not None:
                break
    # A sensor's gain and offset move its limit a little from the rated one.
    near = values[(values >= rated - 0.005 * rated_span) & (values <= rated + 0.025 * rated_span)]
    if found is None and len(near) and not (values[0] > near[0] and values[values > near[0]][-1] < rated + rated_span):
        return float(near[near >= near[0] - 0.001 * rated_span][-1])
    return found


def _without_wild(values: Floats, opposite: Floats) -> float:
    """The highest of `values` that is not cut off from the others by many times their span."""
    apart = np.flatnonzero(-np.diff(values[:17]) > 4 * np.abs(values[1:17] + opposite[_FEWEST_LEVELS // 2]))
    return float(values[apart[-1] + 1 if len(apart) else 0])


def _pile(whole: Survey, tail: Floats, span: float) -> float | None:
    """The lowest of the highest values that together hold a pile of saturated samples."""
    values, counts = tail[_VALUE], tail[_COUNT]
    quantum = float(np.quantile(-np.diff(values), 0.1, method="lower"))
    size, exits, drop = np.cumsum(tail[1:], axis=1)
    exits = np.maximum(exits, 1)
    run, drop, width = 2 * size / exits, drop / exits, values[0] - values + quantum
    # Were the signal to go on at the angle of its arrival, it would peak about `run * drop / 2` beyond the limit.
    is_peak = (size < whole.samples / 3) & (drop > 1.2 * quantum) & (run * drop < np.clip(exits / 2, 1.5, 6) * span)
    is_peak &= -np.diff(values, append=-np.inf) < 0.5 * span
    # A sensor that repeats its readings piles them up at every value.
    repeats_itself = whole.repeats - size[0] > 0.5 * whole.samples
    is_peak &= exits >= (6 if repeats_itself else 0)

    reach = np.maximum((values[0] - values[1:5]) / quantum, [1, 2, 3, 4])
    expected = max(counts[1] / reach[0], counts[1:5].sum() / reach[-1])
    enough = max(_CREST * expected + 4 * math.sqrt(expected), 2.5 * counts[1:5].mean())
    # A limit close to a rest cuts into a slope of ever more frequent values. That is no crest, so less will do.
    if counts[2:6].mean() >= 0.9 * counts[1] >= 8 and drop[0] < 12 * quantum and not repeats_itself:
        nearest = max(counts[1], counts[1:3].mean())
        enough = min(enough, 1.5 * nearest + 4 * math.sqrt(nearest))
    if is_peak[0] and size[0] >= enough:
        return float(values[0])

    floor = values - 3 * width
    lowest = np.searchsorted(-values, -floor, side="right") - 1
    below = size[lowest] - size
    is_dense = (size >= 6) & (size > 2 * below + 2 * np.sqrt(below)) & (floor > values[-1])
    is_flat = (width <= _WOBBLE * span) & (drop > np.maximum(4 * width, 0.02 * span)) & (run >= 2.5)
    # The noise of a plateau crosses a line near its edge again and again, so its shape is judged from well below.
    is_flat &= is_peak[lowest] & (run[lowest] * drop[lowest] < 2.5 * span)
    piles = np.flatnonzero(is_peak & is_dense & is_flat & (counts[0] < 0.8 * size) & (not repeats_itself))
    return float(values[piles[np.argmax((size - 2 * below)[piles])]]) if len(piles) else None

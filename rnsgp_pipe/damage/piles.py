"""Find the level at which a channel's samples pile up because its sensor saturates.

Samples pile up at a rail, and the signal runs into it at an angle. A quantised plateau is entered by single counts, a
square wave by jumps, and a held value is no more frequent than its neighbours, so none of those passes.
"""

import math
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.extremes import COARSE_STEP, COUNT, VALUE, Survey
from rnsgp_pipe.models import Floats

# Calibration against temperature or the other axes spreads a rail by up to this share of the channel's span.
_WOBBLE = 0.015
# The crest of a quantised sine holds up to 2.41 times as many samples as the level below it.
_CREST = 2.6
# A level that holds over a third of the samples is often a rest. It is a rail only if it is left this many times.
_EXITS_OF_A_LARGE_PILE = 6
# Even a badly chosen range leaves this share of the samples unsaturated.
_LEAST_UNSATURATED = 0.2
# The steps off a top, times its length, over its depth. That is 4 for a parabola, and more for a top that was cut off.
# A single top must pass it by a margin, which shrinks with the root of their number.
_FLATNESS, _FLATNESS_MARGIN = 4.5, 5.0
# A filter or a calibration matrix spreads a rail over at most this share of its value.
_BLUR = 0.04
# A top of fewer samples than this has no shape to judge.
_SHORTEST_TOP = 2.5


class _Tops(NamedTuple):
    """For each level of a tail, the stretches of the signal that lie at or above it.

    `size` counts their samples and `exits` their ends. `run` is their mean length, and `drop` the mean step off them.
    """

    size: Floats
    exits: Floats
    run: Floats
    drop: Floats

    def is_cut_peak(self, span: float) -> np.ndarray:
        """Whether the signal, going on as steeply as it arrives, would peak within reason, unlike a square wave."""
        return self.run * self.drop < np.clip(self.exits / 2, 1.5, 6) * span


def _tops(tail: Floats) -> _Tops:
    size, exits, drop = np.cumsum(tail[COUNT:], axis=1)
    exits = np.maximum(exits, 1)
    return _Tops(size, exits, 2 * size / exits, drop / exits)


def pile(whole: Survey, tail: Floats, span: float) -> float | None:
    """The lowest of the highest values that together hold a pile of saturated samples."""
    values, counts = tail[VALUE], tail[COUNT]
    quantum = float(np.quantile(-np.diff(values), 0.1, method="lower"))
    tops = _tops(tail)
    size, exits, run, drop = tops
    width = values[0] - values + quantum
    is_peak = (drop > 1.2 * quantum) & tops.is_cut_peak(span) & (-np.diff(values, append=-np.inf) < 0.5 * span)
    # A sensor that repeats its readings piles them up at every value.
    repeats_itself = whole.repeats - size[0] > 0.5 * whole.samples
    is_peak &= exits >= (6 if repeats_itself else 0)
    # Zero is where a rectified signal rests, such as a force under the foot.
    may_be_large = (exits >= _EXITS_OF_A_LARGE_PILE) & (size < (1 - _LEAST_UNSATURATED) * whole.samples) & (values != 0)
    is_small = size < whole.samples / 3

    reach = np.maximum((values[0] - values[1:5]) / quantum, [1, 2, 3, 4])
    expected = max(counts[1] / reach[0], counts[1:5].sum() / reach[-1])
    enough = max(_CREST * expected + 4 * math.sqrt(expected), 2.5 * counts[1:5].mean())
    # A rail close to a rest cuts into a slope of ever more frequent values. That is no crest, so less will do.
    if counts[2:6].mean() >= 0.9 * counts[1] >= 8 and drop[0] < 12 * quantum and not repeats_itself and is_small[0]:
        nearest = max(counts[1], counts[1:3].mean())
        enough = min(enough, 1.5 * nearest + 4 * math.sqrt(nearest))
    if is_peak[0] and size[0] >= enough and (is_small[0] or may_be_large[0]):
        return float(values[0])

    is_peak &= is_small
    floor = values - 3 * width
    lowest = np.searchsorted(-values, -floor, side="right") - 1
    below = size[lowest] - size
    is_dense = (size >= 6) & (size > 2 * below + 2 * np.sqrt(below)) & (floor > values[-1])
    is_flat = (width <= _WOBBLE * span) & (drop > np.maximum(4 * width, 0.02 * span)) & (run >= _SHORTEST_TOP)
    # The noise of a plateau crosses a line near its edge again and again, so its shape is judged from well below.
    is_flat &= is_peak[lowest] & (run[lowest] * drop[lowest] < 2.5 * span)
    piles = np.flatnonzero(is_peak & is_dense & is_flat & (counts[0] < 0.8 * size) & (not repeats_itself))
    return float(values[piles[np.argmax((size - 2 * below)[piles])]]) if len(piles) else None


def shoulder(coarse_tail: Floats, span: float) -> float | None:
    """Where a blurred rail begins: a thin band at the top, more crowded than the next, whose tops are flat."""
    tail = coarse_tail[:, coarse_tail[COUNT] > 0]
    if not tail.shape[1]:
        return None
    values, tops = tail[VALUE], _tops(tail)
    depth = values[0] - values + COARSE_STEP * values[0]
    next_band_end = np.searchsorted(-values, depth - values, side="right") - 1
    in_next_band = tops.size[next_band_end] - tops.size
    crowding = tops.size - 1.5 * in_next_band
    is_rail = (depth <= _BLUR * values[0]) & (crowding > 2 * np.sqrt(in_next_band))
    flatness = tops.run * tops.drop / depth
    is_rail &= (tops.run >= _SHORTEST_TOP) & (flatness > _FLATNESS + _FLATNESS_MARGIN / np.sqrt(tops.exits))
    # The noise of a plateau crosses a line near its edge again and again, so its shape is judged from below too.
    is_cut_peak = tops.is_cut_peak(span) & (tops.drop < 0.5 * span)
    is_rail &= is_cut_peak & is_cut_peak[next_band_end]
    return float(values[np.where(is_rail, crowding, -np.inf).argmax()]) if is_rail.any() else None

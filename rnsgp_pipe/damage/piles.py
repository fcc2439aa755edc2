"""Find the level at which a channel's samples pile up because its sensor saturates.

Samples pile up at a rail, and the signal runs into it at an angle. A quantised plateau is entered by single counts, a
square wave by jumps, and a held value is no more frequent than its neighbours, so none of those passes.

A tail is a table of a channel's highest values, as `extremes` makes it. A quantum is the spacing of those values, and
the span is the distance from the channel's lowest value to its highest. Chance moves a count n by about √n.

A rail is the value at which a sensor saturates. A top is a stretch of the signal that lies at or above some level, and
its exits are its two ends. A crest is the smooth top of a peak that was not cut off.
"""

import math
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.extremes import COARSE_STEP, COUNT, VALUE, Survey
from rnsgp_pipe.models import Floats

# The quantum is this quantile of the distances between a tail's values, since rare values lie further apart.
_QUANTUM_QUANTILE = 0.1
# A cut peak is left by more than this many quanta on average, whereas a plateau is left by one.
_LEAST_DROP_QUANTA = 1.2
# A step of this share of the span is the jump of a square wave.
_JUMP_SHARE = 0.5
# For a cut peak, a top's length times the step off it must stay below a number of spans. That number is the count of
# tops, clipped to these limits.
_CUT_PEAK_SPANS = (1.5, 6)
# A top of fewer samples than this has no shape to judge.
_SHORTEST_TOP = 2.5

# A sensor is taken to repeat its readings if more than this share of its samples equal the previous one.
_REPEATING_SHARE = 0.5
# In such a sensor, the tops at a rail must have at least this many exits.
_EXITS_IF_REPEATING = 6
# A level that holds over a third of the samples is often a rest. It is a rail only if it is left this many times.
_EXITS_OF_A_LARGE_PILE = 6
# Even a badly chosen range leaves this share of the samples unsaturated.
_LEAST_UNSATURATED = 0.2

# The crest of a quantised sine holds up to 2.41 times as many samples as the level below it.
_CREST = 2.6
# A pile on one value must exceed the count of such a crest by this many standard deviations.
_PILE_DEVIATIONS = 4
# The pile must also hold this many times the mean count of the next four values.
_PILE_OVER_NEXT = 2.5
# The histogram below a rail is a slope if its counts stay at this share of the count just below the rail.
_SLOPE_SHARE = 0.9
# For a slope, that share of the count just below the rail must be at least this many samples.
_FEWEST_ON_SLOPE = 8
# A rail can cut into a slope only if the mean step off the rail is under this many quanta.
_GENTLE_DROP_QUANTA = 12
# On a slope, a pile needs only this many times the count below it, plus the margin for chance.
_PILE_OVER_SLOPE = 1.5

# Calibration against temperature or the other axes spreads a rail by up to this share of the channel's span.
_WOBBLE = 0.015
# Such a band of values is compared with a layer so many times as wide below it.
_LAYER_WIDTHS = 3
# The band must hold at least this many samples.
_FEWEST_IN_BAND = 6
# The band must hold this many times the samples of the layer, plus two standard deviations of the layer's count.
_BAND_OVER_LAYER = 2
# The mean step off the band must exceed this many times the band's width.
_BAND_DROP_WIDTHS = 4
# That step must also exceed this share of the span.
_BAND_DROP_SHARE = 0.02
# At the bottom of the layer, a top's length times the step off it is below this many spans.
_LAYER_PEAK_SPANS = 2.5
# If the highest value holds this share of the band, the band is that value, which has been judged already.
_ONE_VALUE_SHARE = 0.8

# A filter or a calibration matrix spreads a rail over at most this share of its value.
_BLUR = 0.04
# A blurred rail holds over this many times the samples of the next band, plus two standard deviations of that count.
_BLUR_OVER_NEXT_BAND = 1.5
# The least flatness of a cut top. Flatness is the step off a top, times its length, over its depth: 4 for a parabola.
_FLATNESS = 4.5
# The flatness must pass that threshold by this margin, divided by the square root of the number of exits.
_FLATNESS_MARGIN = 5.0


class _Tops(NamedTuple):
    """For each level of a tail, the stretches of the signal that lie at or above it.

    `size` counts their samples and `exits` their ends. `run` is their mean length, and `drop` the mean step off them.
    """

    size: Floats
    exits: Floats
    run: Floats
    drop: Floats

    def is_cut_peak(self, span: float) -> np.ndarray:
        """Decide for each level whether its tops could be cut peaks, as opposed to the plateaus of a square wave.

        Length times step measures how high a peak would rise at the slope of its flanks. That must be a few spans at
        most.
        """
        return self.run * self.drop < np.clip(self.exits / 2, *_CUT_PEAK_SPANS) * span


def _tops(tail: Floats) -> _Tops:
    """Describe the tops at each level by summing the tail from its highest level down. Each top has two exits."""
    size, exits, drop = np.cumsum(tail[COUNT:], axis=1)
    exits = np.maximum(exits, 1)
    return _Tops(size, exits, 2 * size / exits, drop / exits)


def pile(whole: Survey, tail: Floats, span: float) -> float | None:
    """Return the value from which saturated samples pile up at the top of `tail`, or None if there is no pile.

    `whole` is the survey of the channel that `tail` comes from.
    """
    values = tail[VALUE]
    tops = _tops(tail)
    quantum = float(np.quantile(-np.diff(values), _QUANTUM_QUANTILE, method="lower"))
    distance_to_next = -np.diff(values, append=-np.inf)
    is_peak = tops.is_cut_peak(span) & (tops.drop > _LEAST_DROP_QUANTA * quantum)
    is_peak &= distance_to_next < _JUMP_SHARE * span
    # A sensor that repeats its readings piles them up at every value.
    repeats_itself = whole.repeats - tops.size[0] > _REPEATING_SHARE * whole.samples
    if repeats_itself:
        is_peak &= tops.exits >= _EXITS_IF_REPEATING
    # A level that holds a third of all samples or more may be a rest.
    is_small = tops.size < whole.samples / 3

    # These arrays have an entry for each level of the tail, so index 0 is the highest value alone.
    may_cut_a_slope = is_small[0] and not repeats_itself and tops.drop[0] < _GENTLE_DROP_QUANTA * quantum
    is_piled = tops.size[0] >= _least_pile(tail, quantum, may_cut_a_slope)
    if is_peak[0] and is_piled and (is_small[0] or _is_large_rail(tops, values[0], whole.samples)):
        return float(values[0])
    if repeats_itself:
        return None
    return _spread_pile(tail, tops, is_peak & is_small, quantum, span)


def _least_pile(tail: Floats, quantum: float, may_cut_a_slope: bool) -> float:
    """Return the count that the highest value needs to be a pile and not a crest, given the counts just below it."""
    values, counts = tail[VALUE], tail[COUNT]
    # Levels that no sample fell on count too.
    quanta_below = np.maximum((values[0] - values[1:5]) / quantum, [1, 2, 3, 4])
    per_level = max(counts[1] / quanta_below[0], counts[1:5].sum() / quanta_below[-1])
    least = max(_CREST * per_level + _PILE_DEVIATIONS * math.sqrt(per_level), _PILE_OVER_NEXT * counts[1:5].mean())
    # If the rail is near the resting value, the counts rise steadily below it. That rules out a crest, so a smaller
    # pile suffices.
    if counts[2:6].mean() >= _SLOPE_SHARE * counts[1] >= _FEWEST_ON_SLOPE and may_cut_a_slope:
        on_slope = max(counts[1], counts[1:3].mean())
        least = min(least, _PILE_OVER_SLOPE * on_slope + _PILE_DEVIATIONS * math.sqrt(on_slope))
    return least


def _is_large_rail(tops: _Tops, highest: float, samples: int) -> bool:
    """Whether a highest value that holds over a third of the samples is a rail, and not a rest."""
    # Zero is where a rectified signal rests, such as a force under the foot.
    leaves_enough = tops.size[0] < (1 - _LEAST_UNSATURATED) * samples
    return bool(highest != 0 and leaves_enough and tops.exits[0] >= _EXITS_OF_A_LARGE_PILE)


def _spread_pile(tail: Floats, tops: _Tops, is_peak: np.ndarray, quantum: float, span: float) -> float | None:
    """Return the lowest value of a pile that calibration has spread over a thin band, or None if there is none.

    Each level is tried as the band's bottom. `is_peak` says, by level, whether its tops look like peaks that were cut.
    """
    values = tail[VALUE]
    width = values[0] - values + quantum
    layer_bottom = values - _LAYER_WIDTHS * width
    lowest = np.searchsorted(-values, -layer_bottom, side="right") - 1
    in_layer = tops.size[lowest] - tops.size

    is_rail = is_peak & (layer_bottom > values[-1]) & (width <= _WOBBLE * span)
    is_rail &= tops.size >= _FEWEST_IN_BAND
    is_rail &= tops.size > _BAND_OVER_LAYER * in_layer + 2 * np.sqrt(in_layer)
    is_rail &= tail[COUNT, 0] < _ONE_VALUE_SHARE * tops.size
    is_rail &= tops.run >= _SHORTEST_TOP
    is_rail &= tops.drop > np.maximum(_BAND_DROP_WIDTHS * width, _BAND_DROP_SHARE * span)
    # The noise of a plateau crosses a line near its edge again and again, so its shape is judged from well below.
    is_rail &= is_peak[lowest] & (tops.run[lowest] * tops.drop[lowest] < _LAYER_PEAK_SPANS * span)
    crowding = tops.size - _BAND_OVER_LAYER * in_layer
    return _most_crowded(values, crowding, is_rail)


def shoulder(coarse_tail: Floats, span: float) -> float | None:
    """Return the value at which a rail begins that filtering or calibration has blurred, or None if there is none.

    Such a rail is a thin band of the highest values that has flat tops, and more samples than the equally wide band
    below it. `coarse_tail` comes from `extremes.coarse_survey`.
    """
    tail = coarse_tail[:, coarse_tail[COUNT] > 0]
    if not tail.shape[1]:
        return None
    values = tail[VALUE]
    tops = _tops(tail)
    depth = values[0] - values + COARSE_STEP * values[0]
    next_band_end = np.searchsorted(-values, depth - values, side="right") - 1
    in_next_band = tops.size[next_band_end] - tops.size
    crowding = tops.size - _BLUR_OVER_NEXT_BAND * in_next_band
    is_rail = (depth <= _BLUR * values[0]) & (crowding > 2 * np.sqrt(in_next_band))
    flatness = tops.run * tops.drop / depth
    is_rail &= (tops.run >= _SHORTEST_TOP) & (flatness > _FLATNESS + _FLATNESS_MARGIN / np.sqrt(tops.exits))
    # The noise of a plateau crosses a line near its edge again and again, so its shape is judged from below too.
    is_cut_peak = tops.is_cut_peak(span) & (tops.drop < _JUMP_SHARE * span)
    is_rail &= is_cut_peak & is_cut_peak[next_band_end]
    return _most_crowded(values, crowding, is_rail)


def _most_crowded(values: Floats, crowding: Floats, is_rail: np.ndarray) -> float | None:
    """Return the value with the highest `crowding` among those marked in `is_rail`, or None if none is marked."""
    if not is_rail.any():
        return None
    return float(values[np.where(is_rail, crowding, -np.inf).argmax()])

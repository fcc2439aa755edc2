"""Find the rails, which are the values at which a sensor saturates, from the extremes of its channels.

The highest or lowest value of a channel is a rail if

- samples pile up at it, or crowd with flat tops just around a usual full scale;
- it is the last value that a converter can give, and no axis of the sensor goes further;
- it lies at the range that the header or the user states; or
- it lies at the rail of the other side, or of another axis of the sensor.

The rails of a rotated sensor, and values that wrap round, have modules of their own.

A survey holds a channel's extremes, and a tail is its table of the highest distinct values, highest first (see
`extremes`). The lower end is mirrored, so that it can be judged as the upper is. A wild value is an outlier far beyond
the rest, and the span is the distance between the two ends without those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage import full_scale, piles, rotated
from rnsgp_pipe.damage.extremes import COUNT, DROP, EMPTY, EXITS, VALUE, Survey, survey
from rnsgp_pipe.models import Floats, Outliers

# The lower and the upper rail, each None if the channel does not saturate there.
Limits = tuple[float | None, float | None]
SensorRange = float | Sequence[float] | None

# A channel with fewer distinct values than this is a switch, not a scale.
_FEWEST_LEVELS = 8
# It takes this many distinct values to see the converter's step in them.
_LEVELS_FOR_A_STEP = 32
# If the range has at least this many steps, under one ordinary peak in a thousand falls on the last step by chance.
_STEPS_BEYOND_DOUBT = 4000
# Up to this many distinct values at either end may be wild ones.
_MOST_WILD = 16
# A value is wild if its distance from the next lower value exceeds this many times the span of the values below it.
_WILD_SPANS = 4
# A pile is also sought below any jump between successive values that exceeds this share of the remaining span.
_LEAP_SHARE = 0.5
# A coarse survey begins at this share of the least usual range, well below any blurred rail.
_COARSE_FLOOR_SHARE = 0.85
# Gain and offset errors can move a rail inside the nominal range by this share of that range.
_INSIDE = 0.02
# They can move it outside the nominal range by this share.
_OUTSIDE = 0.05
# Rails of one chip agree to this share.
_SAME_RAIL = 0.012
# The mean step down from a clipped peak is at least this many converter steps. A smooth peak is left by single steps.
_STEEP = 4.0
# Even in a fall, the next highest value lies within this share of the span below the rail.
_FURTHEST_LEAP = 0.8
# Values within this share of the span of the stated range belong to the same rail.
_JITTER = 0.001


class ChannelExtremes(NamedTuple):
    """The extremes of a whole channel, and what is known about its sensor.

    `sensor_range` is r for ±r, or (low, high). `stated` has the user's outlier settings, which may give the rails.
    """

    survey: Survey
    coarse_survey: Survey = EMPTY
    unit: str = ""
    sensor_range: SensorRange = None
    stated: Outliers | None = None


class Rails(NamedTuple):
    """How one channel saturates.

    `limits` has the rails that the channel reaches, `wraps_at` is the range at which its values may wrap round, and
    `warning` is a message for the user. If the sensor was rotated, `axes` are its three channels and `faces` are the
    planes on which they saturate together (see `rotated`).
    """

    limits: Limits
    wraps_at: float | None = None
    warning: str = ""
    axes: list[int] | None = None
    faces: Floats | None = None


class _End:
    """The upper or lower end of a channel's values. A lower end is negated, so that it looks like an upper one.

    `tail` is this end's tail and `opposite` is the other end's. `rated` is this end of the stated range and
    `rated_span` is that range's width; both are NaN if none is stated. `reach` is the highest value that is not wild,
    `tame_tail` is the tail from `reach` down, and `step` is the smallest spacing of the values in `tame_tail`.
    """

    def __init__(self, channel: ChannelExtremes, is_upper: bool) -> None:
        fine, coarse = channel.survey, channel.coarse_survey
        rated = np.asarray(np.nan if channel.sensor_range is None else channel.sensor_range, np.float64).ravel()
        bottom, top = rated if len(rated) == 2 else (-rated[0], rated[0])
        self.channel = channel
        self.tail, self.opposite = (fine.upper, fine.lower) if is_upper else (fine.lower, fine.upper)
        self.coarse_tail = coarse.upper if is_upper else coarse.lower
        self.rated = top if is_upper else -bottom
        self.rated_span = top - bottom
        self.reach = -np.inf
        self.span = 0.0
        if self.tail.shape[1] >= _FEWEST_LEVELS:
            self.reach = _highest_tame(self.tail[VALUE], self.opposite[VALUE])
            self.span = self.reach + _highest_tame(self.opposite[VALUE], self.tail[VALUE])
        self.tame_tail = self.tail[:, self.tail[VALUE] <= self.reach]
        self.step = float(-np.diff(self.tame_tail[VALUE]).max(initial=-np.inf))


class _Rail(NamedTuple):
    """The value from which one end of a channel is saturated, mirrored as that end is."""

    level: float
    is_blurred: bool = False


def coarse_floor(unit: str) -> float:
    """Return the smallest magnitude that a coarse survey must cover, or infinity if `unit` has no usual ranges."""
    return _COARSE_FLOOR_SHARE * full_scale.usual_ranges(unit).min(initial=np.inf)


def sensor_rails(axes: Sequence[ChannelExtremes]) -> list[Rails]:
    """Find the rails of each axis of one sensor. An end with no rail of its own may share that of another end."""
    ends = []
    for axis in axes:
        ends += [_End(axis, is_upper=False), _End(axis, is_upper=True)]
    reaches = [end.reach for end in ends]
    own_rails = [_own_rail(end, max(reaches)) for end in ends]
    # Only a rail at the sensor's furthest values can be its range, and so be shared.
    furthest = [reach for reach, rail in zip(reaches, own_rails, strict=True) if rail and _is_furthest(reach, reaches)]
    rails = []
    for reach, rail in zip(reaches, own_rails, strict=True):
        is_shared = any(abs(reach - other) <= _SAME_RAIL * other for other in furthest)
        rails.append(_Rail(reach) if rail is None and is_shared else rail)

    may_wrap = not any(_stops_at_its_end(end) for end, rail in zip(ends, own_rails, strict=True) if rail)
    by_axis = []
    for place, axis in enumerate(axes):
        lower, upper = 2 * place, 2 * place + 1
        wraps_at = _wrapping_range(ends[lower], ends[upper], reaches) if may_wrap else None
        warning = _warning(ends[lower : upper + 1], rails[lower : upper + 1])
        by_axis.append(Rails(_limits(rails[lower], rails[upper], axis.stated), wraps_at, warning))
    return by_axis


def with_tilted_faces(rails: list[Rails], furthest: Floats, axes: list[int], unit: str) -> list[Rails]:
    """Add to the `rails` of the three channels `axes` the tilted faces that their `furthest` samples reveal."""
    ranges = full_scale.usual_ranges(unit)
    faces = rotated.tilted_faces(rotated.furthest_samples(furthest, ranges), ranges)
    # A face that concerns one axis alone is an ordinary rail.
    faces = faces[(np.abs(faces[:, :3]) >= rotated.LEAST_SHARE).sum(axis=1) > 1]
    warning = (
        "the sensor saturates, and its axes were rotated afterwards; each axis is rebuilt where any was at its limit, "
        "with a wide band; use the raw recording if there is one"
    )
    shared = []
    for axis, axis_rails in enumerate(rails):
        axis_faces = faces[np.abs(faces[:, axis]) >= rotated.LEAST_SHARE]
        if len(axis_faces):
            shared.append(axis_rails._replace(warning=warning, axes=axes, faces=axis_faces))
        else:
            shared.append(axis_rails)
    return shared


def limits(y: np.ndarray, sensor_range: SensorRange = None, stated: Outliers | None = None) -> Limits:
    """The rails of a lone series without a unit.

    `sensor_range` is r for ±r, or (low, high), if it is known. Limits that the user gave in `stated` prevail.
    """
    return sensor_rails([ChannelExtremes(survey(y), sensor_range=sensor_range, stated=stated)])[0].limits


def is_clipped(y: np.ndarray, limits: Limits) -> np.ndarray:
    """Which samples lie at or beyond a limit."""
    low, high = limits
    y = np.asarray(y, dtype=np.float64)
    return (y <= (-np.inf if low is None else low)) | (y >= (np.inf if high is None else high))


def _is_furthest(reach: float, reaches: Sequence[float]) -> bool:
    """Decide whether `reach` is the largest of a sensor's `reaches`, allowing for errors of gain and offset."""
    return reach > 0 and max(reaches) <= (1 + _OUTSIDE) * reach


def _own_rail(end: _End, sensor_reach: float) -> _Rail | None:
    """Find the rail that one end shows by itself, or None. `sensor_reach` is the largest reach of the sensor's ends."""
    reach = end.reach
    piled = _pile(end)
    if piled == reach:
        return _Rail(reach)
    if reach > 0:
        is_furthest = _is_furthest(reach, [sensor_reach])
        # Unnamed channels may belong to different sensors. So with very fine steps, where a chance hit on the last step
        # is unlikely, accept the hit even if another channel goes further.
        is_converter_end = (is_furthest or reach >= _STEPS_BEYOND_DOUBT * end.step) and _is_converter_end(end)
        if is_converter_end and end.tame_tail[COUNT, 0] > 1:
            return _Rail(reach)
        if is_furthest and (blurred := _shoulder(end)) is not None:
            return _Rail(blurred if piled is None else min(blurred, piled), is_blurred=True)
        if is_converter_end and piled is None:
            return _Rail(reach)
    level = _at_stated_range(end) if piled is None else piled
    return None if level is None else _Rail(level)


def _pile(end: _End) -> float | None:
    """The level at which samples pile up, at the highest values or just below a few wild ones. None if they do not."""
    values = end.tail[VALUE]
    if len(values) < _FEWEST_LEVELS:
        return None
    # Wild samples at either end must neither hide a rail nor stretch the span.
    spans = values + _highest_tame(end.opposite[VALUE], values)
    below_leap = 1 + np.flatnonzero(-np.diff(values) > _LEAP_SHARE * spans[1:])
    most_skipped = min(_MOST_WILD, len(values) - _FEWEST_LEVELS)
    for first in (0, *below_leap[below_leap <= most_skipped]):
        if (level := piles.pile(end.channel.survey, end.tail[:, first:], spans[first])) is not None:
            return level
    return None


def _shoulder(end: _End) -> float | None:
    """Return where a blurred rail begins, or None. Only an end near a usual or the stated range is examined."""
    ranges = full_scale.usual_ranges(end.channel.unit)
    if full_scale.range_near(end.reach, np.append(ranges, end.rated), inside=_INSIDE, outside=_OUTSIDE) is None:
        return None
    levels = end.coarse_tail[VALUE]
    is_known = (levels <= end.reach) & (levels >= coarse_floor(end.channel.unit))
    return piles.shoulder(end.coarse_tail[:, is_known], end.span)


def _is_converter_end(end: _End) -> bool:
    """Whether the highest value is the last that a converter gives, and was reached by vigorous motion."""
    tail = end.tame_tail
    step = end.step
    value, count = tail[VALUE, 0], tail[COUNT, 0]
    is_vigorous = end.span >= value / 2
    is_a_rest = count > end.channel.survey.samples / 3
    if tail.shape[1] < _LEVELS_FOR_A_STEP or not is_vigorous or is_a_rest:
        return False
    drop = tail[DROP, 0] / max(tail[EXITS, 0], 1)
    # A value that stands far above all others is a sentinel or a square wave's top, and no cut peak.
    if drop < _STEEP * step or value - tail[VALUE, 1] > _FURTHEST_LEAP * end.span:
        return False
    ranges = full_scale.possible_ranges(end.channel.unit)
    if full_scale.is_last_step(value, step, ranges):
        return True
    is_near_range = full_scale.range_near(value, ranges, _SAME_RAIL / 2, _SAME_RAIL / 2) is not None
    # An offset moves the end by a few counts, but it is still one value that comes again.
    has_known_unit = len(full_scale.usual_ranges(end.channel.unit)) > 0
    # The slice 1:5 selects the next four values below the highest.
    if is_near_range and has_known_unit and count > tail[COUNT, 1:5].max():
        return True
    # Data that were scaled to fill their integers also end at the last count, but once, and at no usual range.
    return (is_near_range or count > 1) and full_scale.is_last_count(value, step, tail[VALUE])


def _at_stated_range(end: _End) -> float | None:
    """Return the lowest value of a rail at the stated range.

    Return None if no range is stated, or if the values stop short of it or go beyond it.
    """
    values = end.tail[VALUE]
    half_span = end.rated_span / 2
    near = values[(values >= end.rated - _INSIDE * half_span) & (values <= end.rated + _OUTSIDE * half_span)]
    if not len(near) or _passes_stated_range(end):
        return None
    return float(near[near >= near[0] - _JITTER * end.rated_span][-1])


def _passes_stated_range(end: _End) -> bool:
    """Decide whether values exceed the stated range, ignoring those a whole range's width beyond, which are codes."""
    excess = end.tail[VALUE] - end.rated
    return bool(((excess > _OUTSIDE * end.rated_span / 2) & (excess < end.rated_span)).any())


def _highest_tame(values: Floats, opposite: Floats) -> float:
    """Return the highest of `values` that is not wild, that is, not above a jump of over `_WILD_SPANS` spans.

    `values` are those of one end's tail, and `opposite` those of the other end's, which has the opposite sign.
    """
    highest = values[: _MOST_WILD + 1]
    # The span is measured from a few values inside the other end, which may have wild ones too.
    span_below = np.abs(highest[1:] + opposite[_FEWEST_LEVELS // 2])
    cut_off = np.flatnonzero(-np.diff(highest) > _WILD_SPANS * span_below)
    first_tame = cut_off[-1] + 1 if len(cut_off) else 0
    return float(values[first_tame])


def _limits(lower: _Rail | None, upper: _Rail | None, stated: Outliers | None) -> Limits:
    """Return a channel's (low, high) rails, undoing the mirroring of the lower. Limits that the user `stated` win."""
    low = None if lower is None else -lower.level
    high = None if upper is None else upper.level
    if stated is not None:
        low = low if stated.clip_low is None else stated.clip_low
        high = high if stated.clip_high is None else stated.clip_high
    return low, high


def _warning(ends: Sequence[_End], rails: Sequence[_Rail | None]) -> str:
    """What the user should know about a channel's rails, or nothing."""
    if any(rail and rail.is_blurred for rail in rails):
        return (
            "the sensor saturates, and a filter or a calibration has blurred its limit; the flat tops are rebuilt with "
            "a wide band, but the samples beside them may be too low; use the raw recording if there is one"
        )
    if any(_passes_stated_range(end) for end in ends):
        return (
            "the values go beyond the stated range of the sensor, which is not used there; check "
            "sensor_range (--sensor-range), which must be in the unit of the values"
        )
    return ""


def _stops_at_its_end(end: _End) -> bool:
    """Decide whether the converter clips at its last value, which shows that it does not wrap round on overflow."""
    values, counts = end.tame_tail[VALUE], end.tame_tail[COUNT]
    ranges = full_scale.possible_ranges(end.channel.unit)
    if len(values) < _LEVELS_FOR_A_STEP or not full_scale.is_last_step(end.reach, end.step, ranges):
        return False
    # The last value must be over twice as frequent as each of the next four, or the fourth must lie well below it.
    is_frequent = counts[0] > 2 * counts[1:5].max()
    stands_apart = values[4] < (1 - _SAME_RAIL) * end.reach
    return bool(is_frequent or stands_apart)


def _wrapping_range(lower: _End, upper: _End, sensor_reaches: Sequence[float]) -> float | None:
    """The range at which a channel's values may have wrapped round, or None.

    Such values come close to one end of a range, lie far out on the other side, and never pass it.
    """
    reach = max(lower.reach, upper.reach)
    if min(lower.reach, upper.reach) < reach / 2 or not _is_furthest(reach, sensor_reaches):
        return None
    ranges = full_scale.possible_ranges(upper.channel.unit) if np.isnan(upper.rated) else np.array([upper.rated])
    return full_scale.range_near(reach, ranges, inside=_OUTSIDE, outside=_JITTER)

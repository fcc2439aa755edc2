"""Fillers that were made from the samples beside them: the last row again, and a straight line.

In both, a difference vanishes on all axes at once: the first in a repeat and the second in a line. That marks a filler
if it seldom vanishes nearby. `y` is one sensor's values on (axis, row). Runs of rows are as `runs_of` gives them.

A filler is a value that a logger or an exporter wrote in the place of a lost sample. A bend is a second difference. The
step of rounding is the spacing of the values, which is estimated for each page of `ROUNDING_ROWS` rows. `held` is the
number of rows over which the sensor holds each of its samples.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.fillers.nearby import CONTEXT, LEAST_CHANCE, LONGEST_RUN, NEIGHBOURS, Nearby, lengths, nearby
from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.models import Floats

# The rounding of the values is estimated anew for this many rows, counted from the recording's first.
ROUNDING_ROWS = 1024
# Every third of them is enough for that.
_ROUNDING_STRIDE = 3
# Rounding bends a line by up to two of its steps.
_ROUNDING_STEPS = 2.5
# Text with six significant digits, and float32, are exact only to this share of the values' size.
_PRECISION = 1e-5
# That size is the third largest of a few values, so that a wild one does not set it.
_SIZE_VALUES = 16
# A line meets the motion at a corner of this many steps, whereas a smooth curve leaves its inflection gently.
_CORNER_STEPS = 7.5
# Where the pattern has this chance in a single row, the sensor is coarse and at rest, and long runs prove nothing.
_RESTING_CHANCE = 0.04
# Successive rows of smooth motion are not independent, so a run's length must make it far less likely than one row.
_LEAST_CHANCE_OF_RUN = 1e-7
# The chance from the size of the motion is not limited by how few neighbours there are, and can be held to more.
_LEAST_CHANCE_BY_SIZE = 1e-5
# With fewer rows of motion on either side, a run is not amid motion.
_FEWEST_NEIGHBOURS = 4
# From this many rows to a new value on, the sensor is slow or upsampled. A loss then outlasts several of its samples.
_SLOW_ROWS = 1.75
_SLOW_SAMPLES = 3
# A sensor that is read a little faster than it measures makes runs of up to this many rows, again and again.
_BRIEF_ROWS = 3
_MOST_BRIEF_RUNS_A_ROW = 0.02
# Such runs are losses after all if more than half end in a larger step, by this many standard deviations of chance.
_SKIPPING_DEVIATIONS = 4.5
# Calibration hides a sensor's steps, so a brief run may be chance where values span under this share of their size.
_RESTING_SPAN = 0.05
# Every fifth neighbour is enough to measure that span.
_SPAN_STRIDE = 5


class Bends(NamedTuple):
    """The `size` of each second difference on (axis, row), and the values' step of `rounding` on (axis, page)."""

    size: Floats
    rounding: Floats

    def rounding_at(self, rows: np.ndarray) -> Floats:
        """The step of rounding on (axis, row)."""
        return self.rounding.take(rows // ROUNDING_ROWS, axis=1)


def bends_of(y: Floats) -> Bends:
    """How much a sensor's values bend at each row, and how finely they are rounded.

    `y` must begin at a multiple of `ROUNDING_ROWS` in its recording. The sizes are padded to whole pages.
    """
    axes, rows = y.shape
    page_count = -(-rows // ROUNDING_ROWS)
    # Single precision is enough for a difference, and halves the time of every pass over them.
    size = np.empty((axes, page_count * ROUNDING_ROWS), np.float32)
    for axis, axis_size in zip(y, size, strict=True):
        steps = np.diff(axis)
        np.subtract(steps[1:], steps[:-1], out=axis_size[1 : rows - 1])
    size[:, 0] = size[:, rows - 1 :] = np.nan
    pages = np.abs(size, out=size).reshape(axes, page_count, ROUNDING_ROWS)

    # No rounding is finer than the precision of a page's values.
    value_sizes = np.zeros((axes, page_count * _SIZE_VALUES))
    spaced = y[:, :: ROUNDING_ROWS // _SIZE_VALUES]
    value_sizes[:, : spaced.shape[1]] = np.fmax(np.abs(spaced), 0.0)
    third_largest = np.sort(value_sizes.reshape(axes, page_count, _SIZE_VALUES))[:, :, -3]
    floor = _PRECISION * third_largest
    # The smallest bend is one step of the rounding.
    floor = floor.astype(np.float32)
    smallest = _smallest_above(pages[:, :, ::_ROUNDING_STRIDE], floor)
    return Bends(size, np.where(np.isfinite(smallest) & (smallest > floor), smallest, floor))


def _smallest_above(sizes: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Along the last axis, the smallest size above `floor`, or else some other. Both are float32 and not negative.

    Such floats are ordered as their bits are. Less the floor's bits, the sizes below it wrap round to the top, which
    is several times quicker than masking them.
    """
    least = floor.view(np.uint32) + np.uint32(1)
    excess = sizes.view(np.uint32) - least[..., None]
    return (excess.min(axis=-1) + least).view(np.float32)


def repeat_runs(y: Floats, bends: Bends, held: int) -> np.ndarray:
    """The runs in which the last row is repeated amid motion."""
    is_same = np.zeros(y.shape, bool)
    np.equal(y[:, 1:], y[:, :-1], out=is_same[:, 1:])
    runs = runs_of(np.all(is_same, axis=0))
    # A quick test that spares most of a coarse sensor's rest: on either side of the run, most axes move.
    beside = np.array([runs[:, 0] - 1, runs[:, 1]])
    still_axes = is_same.take(beside, axis=1, mode="clip").sum(axis=0)
    runs = runs.compress((2 * still_axes < len(y)).all(axis=0), axis=0)
    # A coarse sensor comes to rest by single steps, whereas a loss cuts in anywhere.
    last = runs[:, 0] - 1
    arrival = np.abs(y.take(last, axis=1) - y.take(last - 1, axis=1, mode="clip"))
    arrives_gently = (arrival <= _ROUNDING_STEPS * bends.rounding_at(last)).all(axis=0)
    runs = runs.compress(~arrives_gently, axis=0)
    if (is_habit := _is_habit(runs, y.shape[1])).any():
        runs = runs[~is_habit | _skips_motion(y, runs)]
    # Two values are rounded to the same if they differ by up to half a step.
    pattern = _VanishingDifference(is_same, lambda rows: np.abs(y[:, rows] - y[:, rows - 1]), steps=0.5)
    runs = _unexplained(y, pattern, runs, bends, held)
    return runs[~_is_plateau(y, runs)] if len(runs) else runs


def line_runs(y: Floats, bends: Bends, held: int) -> np.ndarray:
    """The runs that lie on a straight line between the rows beside them, amid motion."""
    pages = bends.size.reshape(len(y), -1, ROUNDING_ROWS)
    is_straight = (pages <= _ROUNDING_STEPS * bends.rounding[:, :, None]).reshape(len(y), -1)[:, : y.shape[1]]
    runs = runs_of(np.all(is_straight, axis=0))
    before, after = runs[:, 0] - 1, runs[:, 1]
    least = _CORNER_STEPS * bends.rounding_at(before)
    corner = np.fmax(bends.size.take(before, axis=1), bends.size.take(after, axis=1))
    has_corner = (corner > least).any(axis=0)
    # A level line is a rest or a plateau.
    has_slope = (np.abs(y.take(after, axis=1) - y.take(before, axis=1)) > least).any(axis=0)
    # A quick test that spares most single rows, which are straight by chance unless all axes bend sharply nearby.
    may_tell = (lengths(runs) > 1) | (corner > least).all(axis=0)
    is_line = has_corner & has_slope
    runs = runs.compress(is_line, axis=0)
    runs = runs.compress(may_tell[is_line] & ~_is_habit(runs, y.shape[1]), axis=0)
    pattern = _VanishingDifference(is_straight, lambda rows: bends.size.take(rows, axis=1), _ROUNDING_STEPS)
    return _unexplained(y, pattern, runs, bends, held)


class _VanishingDifference(NamedTuple):
    """The pattern that marks one kind of filler: a first or a second difference that is next to zero.

    `vanishes` says where it is, on (axis, row). `size_at(rows)` gives the size of the difference at those rows, and it
    counts as zero within `steps` steps of the rounding.
    """

    vanishes: np.ndarray
    size_at: Callable[[np.ndarray], Floats]
    steps: float


def _unexplained(y: Floats, pattern: _VanishingDifference, runs: np.ndarray, bends: Bends, held: int) -> np.ndarray:
    """Those of `runs` that neither chance nor a slower sensor explains."""
    shortest = _SLOW_SAMPLES * held if held > 1 else 1
    runs = runs[(shortest <= lengths(runs)) & (lengths(runs) <= LONGEST_RUN)]
    runs = runs[(lengths(runs) > _BRIEF_ROWS) | _is_moving(y, runs)]
    if not len(runs):
        return runs
    near = nearby(~(np.all(pattern.vanishes, axis=0) | np.any(np.isnan(y), axis=0)), runs)
    chance = near.chance(pattern.vanishes.take(near.rows, axis=1))
    is_unlikely = (chance < LEAST_CHANCE) | (chance ** lengths(runs) < _LEAST_CHANCE_OF_RUN)
    is_unlikely &= (chance < _RESTING_CHANCE) & (near.counts.min(axis=1) >= _FEWEST_NEIGHBOURS)
    runs = runs[is_unlikely]
    if not len(runs):
        return runs
    near = Nearby(near.rows[is_unlikely], near.exists[is_unlikely])
    chance = _chance_by_size(pattern, near, bends.rounding_at(runs[:, 0]))
    is_amid_motion = (chance < _RESTING_CHANCE) & (chance ** lengths(runs) < _LEAST_CHANCE_BY_SIZE)
    return runs[is_amid_motion & ~_is_slow_sample(runs, near)]


def _is_moving(y: Floats, runs: np.ndarray) -> np.ndarray:
    """Whether a few rows around each run span more than a resting sensor's noise."""
    outwards = np.arange(0, NEIGHBOURS, _SPAN_STRIDE)[:, None]
    around = y.take(np.vstack([runs[:, 0] - 1 - outwards, runs[:, 1] + outwards]), axis=1, mode="clip")
    span = np.fmax.reduce(around, axis=1) - np.fmin.reduce(around, axis=1)
    return span.max(axis=0) > _RESTING_SPAN * np.linalg.norm(y[:, runs[:, 0]], axis=0)


def _chance_by_size(pattern: _VanishingDifference, near: Nearby, rounding: Floats) -> Floats:
    """How likely a row is to show the pattern, from how many steps of the rounding the motion nearby makes."""
    sizes = np.sort(np.where(near.exists, pattern.size_at(near.rows), np.nan))
    median = np.take_along_axis(sizes, near.counts[None, :, :, None] // 2, axis=-1)[..., 0]
    width = pattern.steps * rounding[:, :, None]
    # Half of the differences are within the median, and lie about evenly there.
    by_axis = np.where(2 * median > width, width / (2 * median), 1.0)
    return by_axis.prod(axis=0).max(axis=-1)


def _is_slow_sample(runs: np.ndarray, near: Nearby) -> np.ndarray:
    """Which runs are no longer than a few samples of a sensor that has a new value only every so many rows."""
    # The row just before each run, and the row just after it.
    beside = runs - [1, 0]
    spanned = 1 + np.max(np.abs(near.rows - beside[:, :, None]), axis=-1, where=near.exists, initial=0)
    rows_to_a_value = (spanned / near.counts).min(axis=1)
    return (rows_to_a_value >= _SLOW_ROWS) & (lengths(runs) < _SLOW_SAMPLES * rows_to_a_value)


def _is_habit(runs: np.ndarray, rows: int) -> np.ndarray:
    """Which runs are brief and have many like them nearby, as when a sensor is read or resampled at a higher rate."""
    is_brief = lengths(runs) <= _BRIEF_ROWS
    rows_nearby = np.minimum(runs[:, 0] + CONTEXT, rows) - np.maximum(runs[:, 0] - CONTEXT, 0)
    return is_brief & (_count_nearby(runs, is_brief) - 1 > _MOST_BRIEF_RUNS_A_ROW * rows_nearby)


def _skips_motion(y: Floats, runs: np.ndarray) -> np.ndarray:
    """Whether the brief repeats near each run mostly end in a larger step than they began with.

    The step after a loss makes up for the samples that are gone. A sensor that is read too often has skipped none.
    """
    last = runs[:, 0] - 1
    following = np.minimum(runs[:, 1], y.shape[1] - 1)
    arrival = np.linalg.norm(y[:, last] - y[:, np.maximum(last - 1, 0)], axis=0)
    departure = np.linalg.norm(y[:, following] - y[:, last], axis=0)
    is_brief = lengths(runs) <= _BRIEF_ROWS
    larger = _count_nearby(runs, is_brief & (departure > arrival))
    both = _count_nearby(runs, is_brief)
    return larger > both / 2 + _SKIPPING_DEVIATIONS * np.sqrt(both) / 2


def _count_nearby(runs: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """How many of the counted runs begin within `CONTEXT` rows of each run."""
    starts = runs[is_counted, 0]
    return np.searchsorted(starts, runs[:, 0] + CONTEXT) - np.searchsorted(starts, runs[:, 0] - CONTEXT)


def _is_plateau(y: Floats, runs: np.ndarray) -> np.ndarray:
    """Whether every axis stands at its highest or lowest value nearby, as it does when saturated."""
    outwards = np.arange(NEIGHBOURS)
    rows = np.hstack([runs[:, :1] - 1 - outwards, runs[:, 1:] + outwards])
    excess = y.take(rows, axis=1, mode="clip") - y[:, runs[:, :1]]
    return ~np.any((excess > 0).any(axis=-1) & (excess < 0).any(axis=-1), axis=0)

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

# The step of rounding is estimated separately for each page of this many rows, counted from the recording's start.
ROUNDING_ROWS = 1024
# That estimate uses only every third row of a page.
_ROUNDING_STRIDE = 3
# A difference within this many steps of rounding counts as zero, since rounding alone can bend a line by two steps.
_ROUNDING_STEPS = 2.5
# Text with six significant digits, and float32, are exact only to this share of the values' size.
_PRECISION = 1e-5
# The size of a page's values is the third largest of this many evenly spaced ones, so that an outlier does not set it.
_SIZE_VALUES = 16
# An interpolated line must end in a bend of over this many steps of rounding. A smooth curve, which is also straight
# near an inflection, has no such corner.
_CORNER_STEPS = 7.5
# If a single row shows the pattern with at least this probability, the sensor is coarse and at rest, and even a long
# run is no evidence of a filler.
_RESTING_CHANCE = 0.04
# The threshold on the probability of a whole run. It is far below `LEAST_CHANCE`, the threshold for one row, because it
# treats successive rows as independent, which in smooth motion they are not.
_LEAST_CHANCE_OF_RUN = 1e-7
# The threshold on a run's probability from `_chance_by_size`. It can be stricter than `LEAST_CHANCE`, because that
# estimate is not limited by the small number of neighbours.
_LEAST_CHANCE_BY_SIZE = 1e-5
# A run needs at least this many neighbours without the pattern on each side to count as surrounded by motion.
_FEWEST_NEIGHBOURS = 4
# A sensor that takes at least this many rows per new value is slow or upsampled.
_SLOW_ROWS = 1.75
# In a slow sensor, a run counts as a loss only if it lasts at least this many of the sensor's own samples.
_SLOW_SAMPLES = 3
# A run of up to this many rows is brief. A sensor that is read a little faster than it measures makes many such runs.
_BRIEF_ROWS = 3
# If there are more brief runs per row than this, they are put down to such oversampling.
_MOST_BRIEF_RUNS_A_ROW = 0.02
# Frequent brief repeats are losses after all if more than half of them end in a larger step than they began with. The
# count must exceed one half by this many binomial standard deviations.
_SKIPPING_DEVIATIONS = 4.5
# A sensor is at rest if its nearby values span less than this fraction of their size. A brief run may then be chance,
# since calibration hides the step of rounding.
_RESTING_SPAN = 0.05
# Every fifth neighbour is enough to measure that span.
_SPAN_STRIDE = 5


class Bends(NamedTuple):
    """The `size` of each second difference on (axis, row), and the values' step of `rounding` on (axis, page)."""

    size: Floats
    rounding: Floats

    def rounding_at(self, rows: np.ndarray) -> Floats:
        """Return the step of rounding at the given `rows`, on (axis, row)."""
        return self.rounding.take(rows // ROUNDING_ROWS, axis=1)


def bends_of(y: Floats) -> Bends:
    """Compute the absolute second difference at each row, and estimate the step of rounding on each page.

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
    """Find the smallest size above `floor` along the last axis. If there is none, the result is at most `floor`.

    Both arrays are non-negative float32, so they sort like their bit patterns as unsigned integers. Subtracting the
    floor's bits makes the smaller sizes wrap round to huge integers, which is several times faster than masking them.
    """
    least = floor.view(np.uint32) + np.uint32(1)
    excess = sizes.view(np.uint32) - least[..., None]
    return (excess.min(axis=-1) + least).view(np.float32)


def repeat_runs(y: Floats, bends: Bends, held: int) -> np.ndarray:
    """Find the runs that repeat the previous row although the sensor is moving."""
    is_same = np.zeros(y.shape, bool)
    np.equal(y[:, 1:], y[:, :-1], out=is_same[:, 1:])
    runs = runs_of(np.all(is_same, axis=0))
    # Keep only the runs with most axes moving on both sides. This cheaply discards most rests of a coarse sensor.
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
    """Find the runs that lie on a straight line between the rows beside them although the sensor is moving."""
    pages = bends.size.reshape(len(y), -1, ROUNDING_ROWS)
    is_straight = (pages <= _ROUNDING_STEPS * bends.rounding[:, :, None]).reshape(len(y), -1)[:, : y.shape[1]]
    runs = runs_of(np.all(is_straight, axis=0))
    before, after = runs[:, 0] - 1, runs[:, 1]
    least = _CORNER_STEPS * bends.rounding_at(before)
    corner = np.fmax(bends.size.take(before, axis=1), bends.size.take(after, axis=1))
    has_corner = (corner > least).any(axis=0)
    # A level line is a rest or a plateau.
    has_slope = (np.abs(y.take(after, axis=1) - y.take(before, axis=1)) > least).any(axis=0)
    # A single row is often straight by chance, so keep it only if every axis bends sharply beside it.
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
    """Return the `runs` whose `pattern` is explained neither by chance nor by a sensor slower than the rows."""
    shortest = _SLOW_SAMPLES * held if held > 1 else 1
    runs = runs[(shortest <= lengths(runs)) & (lengths(runs) <= LONGEST_RUN)]
    runs = runs[(lengths(runs) > _BRIEF_ROWS) | _is_moving(y, runs)]
    if not len(runs):
        return runs
    near = nearby(~(np.all(pattern.vanishes, axis=0) | np.any(np.isnan(y), axis=0)), runs)
    # First estimate the pattern's probability from how often each axis shows it nearby.
    chance = near.chance(pattern.vanishes.take(near.rows, axis=1))
    is_unlikely = (chance < LEAST_CHANCE) | (chance ** lengths(runs) < _LEAST_CHANCE_OF_RUN)
    is_unlikely &= (chance < _RESTING_CHANCE) & (near.counts.min(axis=1) >= _FEWEST_NEIGHBOURS)
    runs = runs[is_unlikely]
    if not len(runs):
        return runs
    near = Nearby(near.rows[is_unlikely], near.exists[is_unlikely])
    # Then test the remaining runs against a second estimate, from the size of the nearby differences.
    chance = _chance_by_size(pattern, near, bends.rounding_at(runs[:, 0]))
    is_amid_motion = (chance < _RESTING_CHANCE) & (chance ** lengths(runs) < _LEAST_CHANCE_BY_SIZE)
    return runs[is_amid_motion & ~_is_slow_sample(runs, near)]


def _is_moving(y: Floats, runs: np.ndarray) -> np.ndarray:
    """Decide for each run whether the nearby values vary by more than the noise of a sensor at rest."""
    outwards = np.arange(0, NEIGHBOURS, _SPAN_STRIDE)[:, None]
    around = y.take(np.vstack([runs[:, 0] - 1 - outwards, runs[:, 1] + outwards]), axis=1, mode="clip")
    span = np.fmax.reduce(around, axis=1) - np.fmin.reduce(around, axis=1)
    return span.max(axis=0) > _RESTING_SPAN * np.linalg.norm(y[:, runs[:, 0]], axis=0)


def _chance_by_size(pattern: _VanishingDifference, near: Nearby, rounding: Floats) -> Floats:
    """Estimate the probability that a row near each run shows the pattern, from the median nearby difference."""
    sizes = np.sort(np.where(near.exists, pattern.size_at(near.rows), np.nan))
    median = np.take_along_axis(sizes, near.counts[None, :, :, None] // 2, axis=-1)[..., 0]
    width = pattern.steps * rounding[:, :, None]
    # Half of the differences are below the median. If they are uniform there, width / (2 × median) of all are below
    # `width`.
    by_axis = np.where(2 * median > width, width / (2 * median), 1.0)
    return by_axis.prod(axis=0).max(axis=-1)


def _is_slow_sample(runs: np.ndarray, near: Nearby) -> np.ndarray:
    """Mark the runs that a slow sensor explains: new values are sparse nearby, and the run lasts only a few of them."""
    # The row just before each run, and the row just after it.
    beside = runs - [1, 0]
    spanned = 1 + np.max(np.abs(near.rows - beside[:, :, None]), axis=-1, where=near.exists, initial=0)
    rows_to_a_value = (spanned / near.counts).min(axis=1)
    return (rows_to_a_value >= _SLOW_ROWS) & (lengths(runs) < _SLOW_SAMPLES * rows_to_a_value)


def _is_habit(runs: np.ndarray, rows: int) -> np.ndarray:
    """Mark the brief runs that have many others nearby, as when a sensor is read or resampled at a higher rate."""
    is_brief = lengths(runs) <= _BRIEF_ROWS
    rows_nearby = np.minimum(runs[:, 0] + CONTEXT, rows) - np.maximum(runs[:, 0] - CONTEXT, 0)
    # Subtract one, so that a run does not count itself.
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
    # By chance, `larger` would be binomial, with mean n / 2 and standard deviation √n / 2 for n = `both`.
    return larger > both / 2 + _SKIPPING_DEVIATIONS * np.sqrt(both) / 2


def _count_nearby(runs: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """Count the runs marked in `is_counted` that begin within `CONTEXT` rows of each run's start."""
    starts = runs[is_counted, 0]
    return np.searchsorted(starts, runs[:, 0] + CONTEXT) - np.searchsorted(starts, runs[:, 0] - CONTEXT)


def _is_plateau(y: Floats, runs: np.ndarray) -> np.ndarray:
    """Decide for each run whether every axis is at its local maximum or minimum, as in saturation."""
    outwards = np.arange(NEIGHBOURS)
    rows = np.hstack([runs[:, :1] - 1 - outwards, runs[:, 1:] + outwards])
    excess = y.take(rows, axis=1, mode="clip") - y[:, runs[:, :1]]
    return ~np.any((excess > 0).any(axis=-1) & (excess < 0).any(axis=-1), axis=0)

"""Find the fillers in a recording's values, sensor by sensor.

A filler is a value that a logger or an exporter wrote in the place of a lost sample. It is a zero on all axes, a repeat
of the last row, a straight line, or a sentinel, which is a code such as −32768.
"""

from collections import Counter
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from rnsgp_pipe.damage.fillers import constants, patterns
from rnsgp_pipe.damage.fillers.nearby import CONTEXT, LONGEST_RUN, lengths
from rnsgp_pipe.damage.sensors import sensors_of
from rnsgp_pipe.models import Floats

# No verdict depends on a row further away than this.
REACH = LONGEST_RUN + CONTEXT + patterns.ROUNDING_ROWS + 2


class FillerKind(IntEnum):
    """What stands in a lost sample's place. A measured sample has 0."""

    ZERO = 1
    REPEAT = 2
    LINE = 3
    SENTINEL = 4


def span_to_judge(start: int, stop: int, rows: int) -> tuple[int, int]:
    """The rows that `find_fillers` must see to judge rows `start` to `stop` as it would in all `rows`."""
    first = max(start - REACH, 0)
    return first - first % patterns.ROUNDING_ROWS, min(stop + REACH, rows)


def lost_together(channels: Sequence[str], units: Sequence[str]) -> list[list[int]]:
    """The channels of each sensor, by number. Six or more that no name tells apart are taken three at a time."""
    groups = []
    for axes in sensors_of(channels, units):
        while len(axes) >= 6:
            groups.append(axes[:3])
            axes = axes[3:]
        groups.append(axes)
    return groups


def find_fillers(values: Floats, sensors: Sequence[Sequence[int]], held: Sequence[int]) -> np.ndarray | None:
    """The `FillerKind` of each of `values` (channel, row), or None if all were measured.

    `sensors` has the channels of each sensor to judge. `held` says, for each channel, over how many rows it holds each
    of its samples, which is more than one for a slow sensor in a faster table.
    """
    if values.shape[1] < 3:
        return None
    kinds = np.zeros(values.shape, np.int8)
    for axes in sensors:
        y = np.ascontiguousarray(values if len(axes) == len(values) else values[list(axes)], np.float64)
        # Infinite and absurd values are refused or set aside elsewhere.
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            kinds[list(axes)] = _in_sensor(y, max(held[axis] for axis in axes))
    return kinds if kinds.any() else None


def without_fillers(values: Floats, kinds: np.ndarray | None) -> Floats:
    """`values` with NaN for their fillers. `kinds` is what `find_fillers` gave, and so None if there are none."""
    return values if kinds is None else np.where(kinds, np.nan, values)


def fillers_in_series(y: Floats) -> np.ndarray | None:
    """The `FillerKind` of each value, as far as one series alone shows it, or None if all were measured."""
    kinds = find_fillers(y[None], sensors=[[0]], held=[1])
    return None if kinds is None else kinds[0]


def rows_by_kind(kinds: np.ndarray | None) -> Counter[FillerKind]:
    """How many rows of `kinds` (channel, row) hold each kind of filler in some channel."""
    if kinds is None:
        return Counter()
    # The unary plus drops the kinds whose count is zero.
    return +Counter({kind: int(np.count_nonzero((kinds == kind).any(axis=0))) for kind in FillerKind})


def _in_sensor(y: Floats, held: int) -> np.ndarray:
    """The `FillerKind` of each of one sensor's values on (axis, row). Where several kinds fit, the last prevails.

    `held` is the number of rows over which the sensor holds each of its samples.
    """
    kinds = np.zeros(y.shape, np.int8)
    codes = constants.is_code(y)
    # By row: all axes have one value, which is zero, or else is shared by three axes or more, as a code would be.
    is_alike = (y[1:] == y[0]).all(axis=0)
    is_zero = is_alike & (y[0] == 0)
    is_shared = is_alike & ~is_zero & (len(y) >= 3)
    is_fixed = is_zero | codes.any(axis=0)

    # One or two axes are often zero, which would break a run.
    is_set_aside = is_fixed if len(y) >= 3 else codes.any(axis=0)
    varying = np.where(is_set_aside, np.nan, y) if is_set_aside.any() else y
    bends = patterns.bends_of(varying)
    kinds[:, _rows_in(patterns.line_runs(varying, bends, held))] = FillerKind.LINE
    repeats = patterns.repeat_runs(varying, bends, held)
    kinds[:, _rows_in(repeats[~is_zero[repeats[:, 0]]])] = FillerKind.REPEAT
    if is_zero.any():
        is_ordinary = ~is_fixed & ~np.isnan(y).any(axis=0)
        kinds[:, _rows_in(constants.zero_runs(y, is_zero, is_ordinary))] = FillerKind.ZERO
    if codes.any() or is_shared.any():
        kinds[constants.is_sentinel(y, codes, is_shared, is_zero & (len(y) >= 3))] = FillerKind.SENTINEL
    return kinds


def _rows_in(runs: np.ndarray) -> np.ndarray:
    """The numbers of all the rows in some runs."""
    sizes = lengths(runs)
    return np.arange(sizes.sum()) + np.repeat(runs[:, 1] - sizes.cumsum(), sizes)

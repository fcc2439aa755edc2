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

# Whether a value is a filler depends only on the rows within this distance of it.
REACH = LONGEST_RUN + CONTEXT + patterns.ROUNDING_ROWS + 2


class FillerKind(IntEnum):
    """The kind of filler that replaces a lost sample. Arrays of kinds hold 0 for a measured sample."""

    ZERO = 1
    REPEAT = 2
    LINE = 3
    SENTINEL = 4


def span_to_judge(start: int, stop: int, rows: int) -> tuple[int, int]:
    """Return the first and stop row that `find_fillers` needs in order to judge rows `start` to `stop`.

    With that span it gives the same result as with the whole recording, which has `rows` rows.
    """
    first = max(start - REACH, 0)
    # The quantisation step is estimated on fixed pages, so the span must begin where a page does.
    return first - first % patterns.ROUNDING_ROWS, min(stop + REACH, rows)


def lost_together(channels: Sequence[str], units: Sequence[str]) -> list[list[int]]:
    """Group the channel indices by sensor, since a sensor's axes lose their samples together.

    Six or more channels whose names do not tell their sensors apart are split into groups of three.
    """
    groups = []
    for axes in sensors_of(channels, units):
        while len(axes) >= 6:
            groups.append(axes[:3])
            axes = axes[3:]
        groups.append(axes)
    return groups


def find_fillers(values: Floats, sensors: Sequence[Sequence[int]], held: Sequence[int]) -> np.ndarray | None:
    """Return the `FillerKind` of each of `values` (channel, row), or None if there are no fillers.

    `sensors` lists the channel indices of each sensor to judge. `held` gives, for each channel, the number of rows over
    which each sample is repeated. That is more than one for a slow sensor in a faster table.
    """
    # A second difference needs three rows.
    if values.shape[1] < 3:
        return None
    kinds = np.zeros(values.shape, np.int8)
    for axes in sensors:
        y = np.ascontiguousarray(values if len(axes) == len(values) else values[list(axes)], np.float64)
        # Infinite and absurdly large values are dealt with elsewhere, so they need not cause warnings here.
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            kinds[list(axes)] = _in_sensor(y, max(held[axis] for axis in axes))
    return kinds if kinds.any() else None


def without_fillers(values: Floats, kinds: np.ndarray | None) -> Floats:
    """Replace the fillers in `values` by NaN. `kinds` comes from `find_fillers`, and is None if there are none."""
    return values if kinds is None else np.where(kinds, np.nan, values)


def fillers_in_series(y: Floats) -> np.ndarray | None:
    """Return the `FillerKind` of each value, judging the series as a one-axis sensor, or None without fillers."""
    kinds = find_fillers(y[None], sensors=[[0]], held=[1])
    return None if kinds is None else kinds[0]


def rows_by_kind(kinds: np.ndarray | None) -> Counter[FillerKind]:
    """Count, for each kind of filler, the rows of `kinds` (channel, row) that have it in any channel."""
    if kinds is None:
        return Counter()
    # The unary plus drops the kinds whose count is zero.
    return +Counter({kind: int(np.count_nonzero((kinds == kind).any(axis=0))) for kind in FillerKind})


def _in_sensor(y: Floats, held: int) -> np.ndarray:
    """Return the `FillerKind` of each of one sensor's values on (axis, row).

    The sensor repeats each sample over `held` rows. If several kinds fit a value, the one that is tested last wins.
    """
    kinds = np.zeros(y.shape, np.int8)
    codes = constants.is_code(y)
    # Find the rows in which all axes are equal. A nonzero value on three or more axes may be a scaled code.
    is_alike = (y[1:] == y[0]).all(axis=0)
    is_zero = is_alike & (y[0] == 0)
    is_shared = is_alike & ~is_zero & (len(y) >= 3)
    is_fixed = is_zero | codes.any(axis=0)

    # Hide codes and zeros from the search for lines and repeats. With only one or two axes, keep the zeros: they are
    # often real, and hiding them would split a run.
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
    """Return the indices of all rows in the `runs`, which are (start, stop) pairs."""
    sizes = lengths(runs)
    return np.arange(sizes.sum()) + np.repeat(runs[:, 1] - sizes.cumsum(), sizes)

"""Find when an accelerometer was not worn, by GGIR's rule of 2023.

An hour that starts on a quarter of the clock counts as non-wear if at least two axes are at rest throughout. The rule
works on a table with a row for each quarter of an hour that has samples. Column 0 numbers the quarter. Then come the
sample count, and the three axes' sums, sums of squares, minima and maxima.
"""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rnsgp_pipe.activity.counted import SECOND, Ints
from rnsgp_pipe.calibration.gravity import STILL, moments, pooled, spread
from rnsgp_pipe.models import Floats

QUARTER = 900 * SECOND
COLUMNS = ("quarter", "samples", *(f"{name}_{axis}" for name in ("sum", "squares", "least", "most") for axis in "xyz"))
TOO_SHORT = "too short to judge"

_QUARTERS_IN_HOUR = 4
# GGIR's limit on the range (maximum − minimum) of an axis at rest, in g. A sleeper's twitches stay within `STILL`, the
# limit on the standard deviation, but exceed this one.
STILL_RANGE = 0.150
# Slices of `COLUMNS`. The moments are the columns that `gravity.moments` returns, up to the sums of squares.
_MOMENTS = slice(0, 8)
_LEAST = slice(8, 11)
_GREATEST = slice(11, 14)


def by_quarter(time: Ints, values: Floats) -> Floats:
    """Build the table of quarter hours from time stamps in nanoseconds and `values` on (axis, time)."""
    table = moments(time, values, QUARTER)
    starts = np.searchsorted(time, table[:, 0].astype(np.int64) * QUARTER)
    least = np.minimum.reduceat(values, starts, axis=1)
    greatest = np.maximum.reduceat(values, starts, axis=1)
    return np.hstack([table, least.T, greatest.T])


def in_g(quarters: Floats, one_g: float) -> Floats:
    """The table of quarters, converted from a unit in which 1 g reads `one_g`."""
    # The quarter's number and count have no unit. Then come three sums, three sums of squares and six extremes.
    return quarters / np.repeat([1, one_g, one_g**2, one_g], [2, 3, 3, 6])


def joined_quarters(parts: Iterable[Floats]) -> Floats:
    """Merge the tables of several blocks, combining the rows of any quarter that is split between blocks."""
    table = np.vstack([np.empty((0, len(COLUMNS))), *parts])
    table = table[np.argsort(table[:, 0], kind="stable")]
    starts = np.unique(table[:, 0], return_index=True)[1]
    least = np.minimum.reduceat(table[:, _LEAST], starts)
    greatest = np.maximum.reduceat(table[:, _GREATEST], starts)
    # `pooled` adds up the rows that agree in the first column, which is the quarter's number.
    return np.hstack([pooled(table[:, _MOMENTS], 1), least, greatest])


def unworn_quarters(parts: Iterable[Floats]) -> Floats | None:
    """Return the numbers of the non-wear quarters, given all of a recording's tables in g.

    Returns None if there are fewer than four quarters.

    Quarters without samples are skipped, so an hour is any four that follow each other in the table.
    """
    quarters = joined_quarters(parts)
    if len(quarters) < _QUARTERS_IN_HOUR:
        return None
    hours = sliding_window_view(quarters, _QUARTERS_IN_HOUR, axis=0)
    deviation = spread(hours[:, _MOMENTS].sum(axis=-1))
    extent = hours[:, _GREATEST].max(axis=-1) - hours[:, _LEAST].min(axis=-1)
    axes_at_rest = np.count_nonzero((deviation < STILL) & (extent < STILL_RANGE), axis=1)

    # A quarter is judged by the stillest of the hours that it lies in.
    padded = np.pad(axes_at_rest, _QUARTERS_IN_HOUR - 1)
    most_at_rest = sliding_window_view(padded, _QUARTERS_IN_HOUR).max(axis=-1)
    is_off = most_at_rest >= 2
    # Between two quarters of non-wear, one axis at rest is enough.
    is_off[1:-1] |= (most_at_rest[1:-1] == 1) & is_off[:-2] & is_off[2:]
    return quarters[is_off, 0]

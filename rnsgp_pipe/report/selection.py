"""Choose recordings of a store, and stretches of them, without reading the rest."""

import bisect
from typing import Any

import xarray as xr


def rows_between(time: xr.Variable, start: Any, end: Any) -> slice:
    """The rows from `start` to `end`, both included, found by bisection. None leaves that side open."""

    def stamp(row: int) -> Any:
        return time[row].values

    rows = range(len(time))
    first = 0 if start is None else bisect.bisect_left(rows, start, key=stamp)
    return slice(first, len(rows) if end is None else bisect.bisect_right(rows, end, lo=first, key=stamp))

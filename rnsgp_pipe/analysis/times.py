"""A result's time axis, read only as far as needed."""

import bisect
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats

BLOCK_SAMPLES = 2**19


def seconds_after(time: NDArray[Any], origin: Any) -> Floats:
    """Time stamps are subtracted before they become floats, which could not hold their nanoseconds."""
    elapsed = np.asarray(time) - origin
    return elapsed / np.timedelta64(1, "s") if elapsed.dtype.kind == "m" else elapsed.astype(np.float64)


def origin_of(result: xr.Dataset, dim: str = "time") -> Any:
    """The first stamp if times are dates, and otherwise zero."""
    first = stamps(result, dim, slice(0, 1))
    if not len(first):
        raise InputError("there is nothing to show: the selection holds no samples")
    return first[0] if first.dtype.kind == "M" else first[0] - first[0]


def stamps(result: xr.Dataset, dim: str, part: slice) -> NDArray[Any]:
    """Some of the time stamps, with any zone turned into UTC."""
    if dim not in result.variables:
        return np.arange(*part.indices(result.sizes[dim]))
    variable = result.variables[dim][part]
    return variable.to_index().tz_convert(None).to_numpy() if getattr(variable.dtype, "tz", None) else variable.values


def blocks(result: xr.Dataset, dim: str, size: int) -> Iterator[tuple[NDArray[Any], dict[str, NDArray[Any]]]]:
    """The stamps and the data variables, with `dim` first, of `size` samples at a time."""
    for start in range(0, result.sizes[dim], size):
        part = slice(start, start + size)
        block = xr.Dataset({name: result.variables[name][{dim: part}] for name in result.data_vars})
        loaded = block.compute().variables
        yield stamps(result, dim, part), {str(name): each.transpose(dim, ...).values for name, each in loaded.items()}


def rows_between(time: xr.Variable, start: Any, end: Any) -> slice:
    """The rows from `start` to `end`, both included, found by bisection. None leaves that side open."""

    def stamp(row: int) -> Any:
        return time[row].values

    rows = range(len(time))
    first = 0 if start is None else bisect.bisect_left(rows, start, key=stamp)
    return slice(first, len(rows) if end is None else bisect.bisect_right(rows, end, lo=first, key=stamp))


def time_scale(span: float) -> tuple[float, str]:
    """Seconds in the unit that suits an axis of this many seconds, and the unit."""
    units = ((4 * 86400, 86400.0, "days"), (3 * 3600, 3600.0, "h"), (1200, 60.0, "min"))
    return next(((seconds, name) for least, seconds, name in units if span > least), (1.0, "s"))


def time_label(result: xr.Dataset, dim: str, unit: str) -> str:
    origin = origin_of(result, dim)
    if not isinstance(origin, np.datetime64):
        return f"time ({unit})"
    stamp = np.datetime_as_string(origin, "ms").replace("T", " ").removesuffix(".000")
    reader = result.attrs.get("reader")
    zone = (reader if isinstance(reader, dict) else result.attrs).get("time_zone")
    is_utc = zone == "UTC" or getattr(result.variables[dim].dtype, "tz", None)
    return f"time ({unit} after {stamp}{' UTC' if is_utc else ''})"

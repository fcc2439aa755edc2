"""A result's time axis, read only as far as needed, and its local clock."""

import bisect
import datetime
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from rnsgp_pipe.damage.runs import usual_step
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.readers.options import zone_of

BLOCK_SAMPLES = 2**18
SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR

# Epochs are worked out for about this long at a time, and for at most this many.
_SPAN = 6 * HOUR
_MOST_EPOCHS_IN_SPAN = 2**16
# Bisection ends at this many stamps, which are read at once for the price of one.
_STAMPS_AT_ONCE = 2**12

Ints = NDArray[np.int64]


def nanoseconds(time: NDArray[Any]) -> Ints:
    """Dates, elapsed times or seconds as whole nanoseconds."""
    if time.dtype.kind in "mM":
        return time.astype(f"{time.dtype.kind}8[ns]", copy=False).view(np.int64)
    if time.dtype.kind not in "fiu":
        raise InputError(f"times must be datetimes, timedeltas or seconds, not {time.dtype}")
    whole = np.floor(time)
    return whole.astype(np.int64) * SECOND + np.rint((time - whole) * 1e9).astype(np.int64)


def epoch_length(length: Any) -> int:
    """The length that a user gave, in nanoseconds."""
    try:
        if isinstance(length, datetime.timedelta | np.timedelta64) or (
            isinstance(length, str) and length[-1:].isalpha()
        ):
            seconds = pd.Timedelta(length) / pd.Timedelta(1, "s")
        else:
            seconds = float(length)
    except (TypeError, ValueError):
        seconds = math.nan
    if not 1e-6 <= seconds <= 1e9:
        raise InputError(f"length must be a positive number of seconds, or text such as '5min', not {length!r}")
    return round(seconds * 1e9)


def step_in_nanoseconds(time: Ints) -> int:
    """The usual step, as a whole number that can be divided by, even for a single sample."""
    return max(1, int(usual_step(time))) if len(time) > 1 else 1


def is_deferred(result: xr.Dataset) -> bool:
    """Whether reading a part of it would solve all of it, as for a lazy result of `smooth`."""
    if "source_checksum" in result.attrs:
        return False
    signal = result.variables["signal"]
    return signal.chunks is not None and not signal.encoding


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
    # A stored recording is read here, even within a task of the user's scheduler.
    scheduler = "synchronous" if "source_checksum" in result.attrs else None
    for start in range(0, result.sizes[dim], size):
        part = slice(start, start + size)
        block: Mapping[Any, xr.Variable] = {name: result.variables[name][{dim: part}] for name in result.data_vars}
        if any(each.chunks is not None for each in block.values()):
            block = xr.Dataset(block).compute(scheduler=scheduler).variables
        arrays = {str(name): np.moveaxis(each.values, each.dims.index(dim), 0) for name, each in block.items()}
        yield stamps(result, dim, part), arrays


def first_and_last(result: xr.Dataset) -> tuple[int, int]:
    if not result.sizes["time"]:
        raise InputError("there is nothing to analyse: the selection holds no samples")
    first, last = (int(nanoseconds(stamps(result, "time", part))[0]) for part in (slice(0, 1), slice(-1, None)))
    return first, last


def between(result: xr.Dataset, start: int, stop: int) -> xr.Dataset:
    """The data variables from `start` up to `stop`, in nanoseconds, without loading their stamps into an index."""
    time = result.variables["time"]
    first, last = np.array([start, stop - 1]).view(time.dtype)
    return result.drop_indexes("time", errors="ignore").isel(time=rows_between(time, first, last))


def rows_by_epoch(time: Ints, edges: Ints) -> tuple[Ints, Ints, Ints]:
    """The epochs between `edges` that hold some of the sorted `time`, with the first row and the count of each."""
    cuts = np.searchsorted(time, edges)
    held = np.flatnonzero(counts := np.diff(cuts))
    return held, cuts[held], counts[held]


def rows_between(time: xr.Variable, start: Any, end: Any) -> slice:
    """The rows from `start` to `end`, both included, found by bisection. None leaves that side open."""

    def stamp(row: int) -> Any:
        return time[row].values

    def place(moment: Any, side: Literal["left", "right"]) -> int:
        search = bisect.bisect_left if side == "left" else bisect.bisect_right
        strides = range(0, len(time), _STAMPS_AT_ONCE)
        low = max(search(strides, moment, key=stamp) - 1, 0) * _STAMPS_AT_ONCE
        return low + int(np.searchsorted(time[low : low + _STAMPS_AT_ONCE].values, moment, side))

    count = len(time)
    first = 0 if start is None or not count or start <= stamp(0) else place(start, "left")
    if end is None or not count or end >= stamp(count - 1):
        return slice(first, count)
    return slice(first, max(first, place(end, "right")))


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


def local_zone(result: xr.Dataset, given: str | None = None) -> datetime.tzinfo | None:
    """The zone in which stamps in UTC are local time, or None if they are the device's own clock or elapsed time.

    That is `given`, or else the first that is known of: `time_zone` in the catalog's metadata, the reader's option of
    that name, the offset that the file states, and UTC.
    """
    reader, metadata = (result.attrs.get(name) for name in ("reader", "metadata"))
    found = reader if isinstance(reader, dict) else result.attrs
    listed = metadata.get("time_zone") if isinstance(metadata, dict) else None
    name = str(given or listed or found.get("local_zone") or found.get("utc_offset") or "")
    try:
        zone = zone_of(name.removeprefix("UTC") or "UTC")
    except InputError as error:
        raise InputError(f"time_zone {error}, not {name!r}") from None
    if "UTC" not in (found.get("time_zone"), result.variables["time"].attrs.get("time_zone")):
        return None
    return zone if name else UNKNOWN_ZONE


UNKNOWN_ZONE = datetime.timezone(datetime.timedelta(0), "unknown")
NO_ZONE_NOTE = "the times are in UTC and no local zone is known, so days begin at midnight UTC; give time_zone"


def on_local_clock(time: Ints, zone: datetime.tzinfo | None) -> Ints:
    if zone is None:
        return time
    return pd.DatetimeIndex(time.view("M8[ns]"), tz="UTC").tz_convert(zone).tz_localize(None).to_numpy().view(np.int64)


@dataclass(frozen=True)
class Epochs:
    """Stretches of `length` from `origin`, in nanoseconds. With a `zone`, both are on its local clock."""

    origin: int
    length: int
    zone: datetime.tzinfo | None = None

    @classmethod
    def on_clock(cls, first: int, length: int, zone: datetime.tzinfo | None) -> "Epochs":
        """Counted from local midnight, and beginning with the one that holds the stamp `first`."""
        local = int(on_local_clock(np.array([first]), zone)[0])
        late = local % DAY % length
        # Summer time moves the clock by whole short epochs, which so keep their length and their place on it.
        return cls(first - late, length) if length <= HOUR else cls(local - late, length, zone)

    def edges(self, numbers: range) -> Ints:
        """The start of each of these epochs, and the end of the last."""
        edges = self.origin + self.length * np.arange(numbers.start, numbers.stop + 1)
        if self.zone is None:
            return edges
        local = pd.DatetimeIndex(edges.view("M8[ns]"))
        placed = local.tz_localize(self.zone, ambiguous=np.ones(len(edges), bool), nonexistent="shift_forward")
        return placed.tz_convert(None).to_numpy().view(np.int64)

    def holding(self, stamp: int) -> int:
        number = (int(on_local_clock(np.array([stamp]), self.zone)[0]) - self.origin) // self.length
        # In the hour that is repeated, the clock reads less than the start of an epoch that has begun.
        return number + int(stamp >= self.edges(range(number, number + 1))[1])


def epoch_spans(result: xr.Dataset, grid: Epochs) -> Iterator[tuple[Ints, float]]:
    """The edges of a few hours of epochs at a time, each with the share of the samples that lie before its end.

    Hours without samples are passed over, and no epoch lies after the last sample.
    """
    time = result.variables["time"]
    count = min(max(1, _SPAN // grid.length), _MOST_EPOCHS_IN_SPAN)
    stop = grid.holding(first_and_last(result)[1]) + 1
    row = 0
    while row < len(time):
        first = grid.holding(int(nanoseconds(time[row : row + 1].values)[0]))
        edges = grid.edges(range(first, min(first + count, stop)))
        row = rows_between(time, edges[-1:].view(time.dtype)[0], None).start
        yield edges, row / len(time)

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
from rnsgp_pipe.readers.options import spell, zone_of

# A recording is read this many rows at a time, which bounds memory: 44 minutes at 100 Hz, and 2 MB a channel.
BLOCK_SAMPLES = 2**18
# Stamps and lengths of time are whole nanoseconds, since a float cannot hold those since 1970.
SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR
# The stamp that reads as NaT when it is viewed as a date.
NOT_A_TIME = np.iinfo(np.int64).min

# This stands in for the local zone of stamps in UTC where none is known. It is recognised by its identity.
UNKNOWN_ZONE = datetime.timezone(datetime.timedelta(0), "unknown")
NO_ZONE_NOTE = (
    "the times are in UTC and no local zone is known, so days begin at midnight UTC; "
    f"give {spell('time_zone')}, such as Europe/Helsinki"
)

# In seconds, the lengths that an epoch may have: from a microsecond to about 30 years.
_SHORTEST_EPOCH = 1e-6
_LONGEST_EPOCH = 1e9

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
    """An epoch's length in nanoseconds, from what a user gave: seconds, a timedelta, or text such as "5min"."""
    is_text_with_unit = isinstance(length, str) and length[-1:].isalpha()
    try:
        if is_text_with_unit or isinstance(length, datetime.timedelta | np.timedelta64):
            seconds = pd.Timedelta(length) / pd.Timedelta(1, "s")
        else:
            seconds = float(length)
    except (TypeError, ValueError):
        seconds = math.nan
    if not _SHORTEST_EPOCH <= seconds <= _LONGEST_EPOCH:
        raise InputError(f"length must be a positive number of seconds, or text such as '5min', not {length!r}")
    return round(seconds * 1e9)


def step_in_nanoseconds(time: Ints) -> int:
    """The usual step between these stamps. It is at least 1, even for a single stamp, so one can divide by it."""
    return max(1, int(usual_step(time))) if len(time) > 1 else 1


def is_deferred(result: xr.Dataset) -> bool:
    """Whether reading a part of it would solve all of it, as for a lazy result of `smooth`."""
    # Only a stored recording has a checksum, and only a variable that was opened from a file has an encoding.
    if "source_checksum" in result.attrs:
        return False
    signal = result.variables["signal"]
    return signal.chunks is not None and not signal.encoding


def seconds_after(time: NDArray[Any], origin: Any) -> Floats:
    """The seconds from `origin` to each stamp. They are subtracted first, as floats could not hold the stamps."""
    elapsed = np.asarray(time) - origin
    return elapsed / np.timedelta64(1, "s") if elapsed.dtype.kind == "m" else elapsed.astype(np.float64)


def origin_of(result: xr.Dataset, dim: str = "time") -> Any:
    """The moment from which a result's seconds count: its first stamp if times are dates, and otherwise zero."""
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
        if any(variable.chunks is not None for variable in block.values()):
            block = xr.Dataset(block).compute(scheduler=scheduler).variables
        arrays = {
            str(name): np.moveaxis(variable.values, variable.dims.index(dim), 0) for name, variable in block.items()
        }
        yield stamps(result, dim, part), arrays


def first_and_last(result: xr.Dataset) -> tuple[int, int]:
    """A result's first and last stamp, in nanoseconds."""
    if not result.sizes["time"]:
        raise InputError("there is nothing to analyse: the selection holds no samples")
    first = int(nanoseconds(stamps(result, "time", slice(0, 1)))[0])
    last = int(nanoseconds(stamps(result, "time", slice(-1, None)))[0])
    return first, last


def between(result: xr.Dataset, start: int, stop: int) -> xr.Dataset:
    """The data variables from `start` up to `stop`, in nanoseconds, without loading their stamps into an index."""
    time = result.variables["time"]
    first, last = np.array([start, stop - 1]).view(time.dtype)
    return result.drop_indexes("time", errors="ignore").isel(time=rows_between(time, first, last))


def rows_by_epoch(time: Ints, edges: Ints) -> tuple[Ints, Ints, Ints]:
    """The epochs between `edges` that hold some of the sorted `time`, with the first row and the count of each."""
    first_rows = np.searchsorted(time, edges)
    counts = np.diff(first_rows)
    occupied = np.flatnonzero(counts)
    return occupied, first_rows[occupied], counts[occupied]


def rows_between(time: xr.Variable, start: Any, end: Any) -> slice:
    """The rows from `start` to `end`, both included, found by bisection. None leaves that side open."""

    def stamp(row: int) -> Any:
        return time[row].values

    def place(moment: Any, side: Literal["left", "right"]) -> int:
        """Like `np.searchsorted`, but it reads single stamps until one block of them is left."""
        search = bisect.bisect_left if side == "left" else bisect.bisect_right
        block_starts = range(0, len(time), _STAMPS_AT_ONCE)
        block = max(search(block_starts, moment, key=stamp) - 1, 0)
        low = block * _STAMPS_AT_ONCE
        return low + int(np.searchsorted(time[low : low + _STAMPS_AT_ONCE].values, moment, side))

    count = len(time)
    first = 0 if start is None or not count or start <= stamp(0) else place(start, "left")
    if end is None or not count or end >= stamp(count - 1):
        return slice(first, count)
    return slice(first, max(first, place(end, "right")))


def time_scale(span: float) -> tuple[float, str]:
    """The unit that suits an axis of `span` seconds: its length in seconds, and its name."""
    if span > 4 * 86400:
        return 86400.0, "days"
    if span > 3 * 3600:
        return 3600.0, "h"
    if span > 20 * 60:
        return 60.0, "min"
    return 1.0, "s"


def time_label(result: xr.Dataset, dim: str, unit: str) -> str:
    """The title of a plot's time axis, such as "time (s after 2025-01-06 09:30:00 UTC)"."""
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
    reader = result.attrs.get("reader")
    # A stored recording nests its reader's findings. A result in memory has them among its own attributes.
    findings = reader if isinstance(reader, dict) else result.attrs
    metadata = result.attrs.get("metadata")
    in_catalog = metadata.get("time_zone") if isinstance(metadata, dict) else None
    name = str(given or in_catalog or findings.get("local_zone") or findings.get("utc_offset") or "")
    try:
        zone = zone_of(name.removeprefix("UTC") or "UTC")
    except InputError as error:
        raise InputError(f"time_zone {error}, not {name!r}") from None
    is_in_utc = "UTC" in (findings.get("time_zone"), result.variables["time"].attrs.get("time_zone"))
    if not is_in_utc:
        return None
    return zone if name else UNKNOWN_ZONE


def on_local_clock(time: Ints, zone: datetime.tzinfo | None) -> Ints:
    """What the clock in `zone` reads at these stamps in UTC. Without a zone, the stamps are local already."""
    if zone is None:
        return time
    in_zone = pd.DatetimeIndex(time.view("M8[ns]"), tz="UTC").tz_convert(zone)
    return in_zone.tz_localize(None).to_numpy().view(np.int64)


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
        into_epoch = local % DAY % length
        if length <= HOUR:
            # Summer time moves the clock by a whole number of short epochs, so these need no zone.
            return cls(first - into_epoch, length)
        return cls(local - into_epoch, length, zone)

    def edges(self, numbers: range) -> Ints:
        """The start of each of these epochs, and the end of the last."""
        edges = self.origin + self.length * np.arange(numbers.start, numbers.stop + 1)
        if self.zone is None:
            return edges
        local = pd.DatetimeIndex(edges.view("M8[ns]"))
        placed = local.tz_localize(self.zone, ambiguous=np.ones(len(edges), bool), nonexistent="shift_forward")
        return placed.tz_convert(None).to_numpy().view(np.int64)

    def holding(self, stamp: int) -> int:
        """The number of the epoch in which `stamp` lies."""
        local = int(on_local_clock(np.array([stamp]), self.zone)[0])
        number = (local - self.origin) // self.length
        # In the hour that is repeated, the clock reads less than the start of an epoch that has begun.
        return number + int(stamp >= self.edges(range(number, number + 1))[1])


def epoch_spans(result: xr.Dataset, grid: Epochs) -> Iterator[tuple[Ints, float]]:
    """The edges of a few hours of epochs at a time, each with the share of the samples that lie before its end.

    Hours without samples are passed over, and no epoch lies after the last sample.
    """
    time = result.variables["time"]
    epochs_in_span = min(max(1, _SPAN // grid.length), _MOST_EPOCHS_IN_SPAN)
    stop = grid.holding(first_and_last(result)[1]) + 1
    row = 0
    while row < len(time):
        first = grid.holding(int(nanoseconds(time[row : row + 1].values)[0]))
        edges = grid.edges(range(first, min(first + epochs_in_span, stop)))
        span_end = edges[-1:].view(time.dtype)[0]
        row = rows_between(time, span_end, None).start
        yield edges, row / len(time)

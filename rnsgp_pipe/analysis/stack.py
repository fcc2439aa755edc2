"""Many recordings as one lazy array, on the time since each one's first sample."""

import math
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from rnsgp_pipe.analysis import times
from rnsgp_pipe.analysis.needs import require_stored
from rnsgp_pipe.analysis.selection import Names, Results, Selection, known_names, select, texts
from rnsgp_pipe.analysis.times import NOT_A_TIME, SECOND, Ints
from rnsgp_pipe.damage.runs import is_lost
from rnsgp_pipe.damage.units import unit_key
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.models.variables import VARIABLES, attributes
from rnsgp_pipe.store.on_demand import RowsOnDemand
from rnsgp_pipe.store.time_index import time_coordinate

# Rows of one task: 44 minutes at 100 Hz, and 2 MB a channel.
BLOCK_ROWS = 2**18
# So many first rows show a channel's usual step.
_FIRST_ROWS = 2**14
# A measured rate is rounded to this many digits, so that 99.9998 Hz gives steps of 10 ms.
_RATE_DIGITS = 3
# More rows are refused. They would be over three years at 100 Hz.
_MOST_ROWS = 10**10
_SAMPLE_DIMS = (("time", "channel"), ("observed_time", "channel"))


def stack(
    store: Results,
    variable: str = "signal",
    *,
    rate: float | None = None,
    subjects: Names = None,
    recordings: Names = None,
    dim: Hashable | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Lay the finished recordings side by side, on the time since each one's first sample.

    Values between two samples lie on the straight line between them, and a flag is that of the nearer one, as 0 or 1.
    They are NaN in a gap, after a recording's end, and for a channel that it lacks.

    Parameters
    ----------
    store : str, path, xarray.Dataset or xarray.DataTree
        The path or URL of a store, or what `smooth` or `open_results` returned.
    variable : str
        Any variable on time, such as ``"signal_std"``.
    rate : float, optional
        Of the common times, in Hz. The default is that of the fastest recording. A lower one filters nothing out.
    subjects, recordings : str or list of str, optional
        Only these.
    dim : str, optional
        The time dimension of a result in memory, if it cannot be told.
    storage_options : dict, optional
        For fsspec, if the store is a URL.

    Returns
    -------
    xarray.DataArray
        On (recording, elapsed, channel), computed by Dask on demand. The subject, the recording's name, its `start`
        and the metadata are coordinates on `recording`.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.simulate(seed=1, duration=10).to_pandas().to_csv("walk.csv")
    >>> _ = rp.run("walk.csv", "out.zarr")
    >>> rp.stack("out.zarr").dims
    ('recording', 'elapsed', 'channel')
    """
    if rate is not None and not (isinstance(rate, Real) and 0 < rate <= SECOND):
        raise InputError(f"rate must be a positive number of samples a second, not {rate!r}")
    selection = select(store, subjects, recordings, storage_options, dim)
    rows = selection.finished()
    members = [_member(selection, path, variable) for path in rows["path"]]
    units = _common_units(members, list(rows.index))
    if rate is None:
        shortest_step = min(min(member.steps) for member in members)
        rate = float(f"{SECOND / shortest_step:.{_RATE_DIGITS}g}")
    elapsed = _ElapsedTimes(rate, max(member.last - member.first for member in members))

    starts = [member.first if member.is_dated else NOT_A_TIME for member in members]
    coords: dict[str, Any] = {
        "recording": rows.index.to_numpy(object),
        "channel": np.array(list(units), object),
        "units": ("channel", np.array(list(units.values()), object)),
        "start": ("recording", np.array(starts, np.int64).view("M8[ns]")),
    }
    for column in ("subject", "name", *selection.metadata):
        is_taken = column in (*coords, "elapsed", variable)
        coords[f"metadata_{column}" if is_taken else column] = ("recording", rows[column].to_numpy())
    described = attributes(variable, units.values()) if variable in VARIABLES else {}
    values = _lazy_values(members, elapsed, list(units))
    stacked = xr.DataArray(values, coords, ("recording", "elapsed", "channel"), variable, described | {"rate": rate})
    return stacked.assign_coords(time_coordinate("elapsed", elapsed))


class _ElapsedTimes(RowsOnDemand):
    """Even times from zero to `span` nanoseconds. They are worked out as needed, since a week's take 484 MB."""

    def __init__(self, rate: float, span: int) -> None:
        self._step = SECOND / rate
        self.shape = (math.floor((span + 0.5) / self._step) + 1,)
        self.dtype = np.dtype("m8[ns]")
        self.chunk = BLOCK_ROWS
        if self.shape[0] > _MOST_ROWS:
            raise InputError(f"at {rate:g} Hz the longest recording would have {self.shape[0]:,} rows; lower the rate")

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.rint(np.arange(start, stop) * self._step).astype(np.int64).view(self.dtype)


@dataclass(frozen=True)
class _StackMember:
    """What a task is told about one recording's variable, in place of its data. Times are in nanoseconds."""

    open: Callable[[], xr.Dataset]
    fingerprints: tuple[Any, ...]
    variable: str
    time_dim: str
    units: dict[str, str]
    steps: list[int]  # the usual one of each channel
    first: int
    last: int
    is_dated: bool


def _member(selection: Selection, path: str, variable: str) -> _StackMember:
    """Describe the recording at `path` for the tasks. It must have the `variable`, and on time."""
    result = selection.open(path)
    require_stored(result, [variable], "this stack")
    on_time = [str(name) for name, array in result.data_vars.items() if array.dims in _SAMPLE_DIMS]
    known_names(variable, on_time, f"{selection}: {path} has on time no variable")
    time_dim = str(result[variable].dims[0])
    steps = _usual_steps(result, variable, time_dim)
    units = dict(zip(texts(result["channel"]), texts(result["units"]), strict=True))
    first, last = times.first_and_last(result)
    is_dated = result.variables["time"].dtype.kind == "M"
    opener = selection.opener(path)
    return _StackMember(opener, _fingerprints(result), variable, time_dim, units, steps, first, last, is_dated)


def _usual_steps(result: xr.Dataset, variable: str, time_dim: str) -> list[int]:
    """The usual step of each channel, in nanoseconds.

    Joined sensors have results on the union of their stamps, so only what was measured shows each one's own step.
    Where `observed` was not stored, the rates that the reader noted stand in for it.
    """
    is_measured = "observed" in result and time_dim in result["observed"].dims
    time, values = _samples(result, "observed" if is_measured else variable, time_dim, slice(0, _FIRST_ROWS))
    if len(time) < 2:
        return [SECOND] * values.shape[1]
    reader = result.attrs.get("reader")
    is_on_grid = "observed_time" in result.dims or "rate" in result.attrs
    rates = reader.get("channel_rates", {}) if isinstance(reader, dict) and not (is_measured or is_on_grid) else {}
    steps = []
    for channel, has_value in zip(texts(result["channel"]), ~np.isnan(values.T), strict=True):
        if rates.get(channel):
            steps.append(round(SECOND / rates[channel]))
        else:
            steps.append(times.step_in_nanoseconds(time[has_value] if has_value.sum() > 1 else time))
    return steps


def _fingerprints(result: xr.Dataset) -> tuple[Any, ...]:
    """What changes when a stored recording is made anew from other data or with other settings."""
    return result.attrs.get("source_checksum"), result.attrs.get("fingerprint")


def _samples(result: xr.Dataset, variable: str, time_dim: str, rows: slice) -> tuple[Ints, Floats]:
    """Read some rows of a variable: their stamps in nanoseconds, and the values on (time, channel)."""
    values = result.variables[variable][rows].compute(scheduler="synchronous").values
    return times.nanoseconds(times.stamps(result, time_dim, rows)), values.astype(np.float64)


def _common_units(members: list[_StackMember], labels: list[str]) -> dict[str, str]:
    """The unit of each channel that any recording has."""
    units: dict[str, str] = {}
    first_with: dict[str, str] = {}
    for member, label in zip(members, labels, strict=True):
        for channel, unit in member.units.items():
            first_with.setdefault(channel, label)
            if unit_key(units.setdefault(channel, unit)) != unit_key(unit):
                raise InputError(
                    f"{channel} is in {units[channel]!r} in {first_with[channel]}, but in {unit!r} in {label}; "
                    "stack those of one unit, with subjects= or recordings="
                )
    return units


def _lazy_values(members: list[_StackMember], elapsed: _ElapsedTimes, channels: list[str]) -> dask.array.Array:
    """The Dask array on (recording, elapsed, channel), with a task for each recording and block of rows."""
    name = f"stack-{uuid.uuid4().hex}"
    spans = list(pairwise([*range(0, elapsed.shape[0], BLOCK_ROWS), elapsed.shape[0]]))
    graph = {}
    for row, member in enumerate(members):
        for block, (start, stop) in enumerate(spans):
            graph[name, row, block, 0] = (_block, member, elapsed, slice(start, stop), channels)
    chunks = ((1,) * len(members), tuple(stop - start for start, stop in spans), (len(channels),))
    return dask.array.Array(graph, name, chunks, meta=np.empty((0, 0, 0)))


def _block(member: _StackMember, elapsed: _ElapsedTimes, rows: slice, channels: list[str]) -> Floats:
    """One chunk of the stack: a recording's values at these `rows` of the common times, by linear interpolation."""
    wanted = member.first + elapsed.read(rows.start, rows.stop).view(np.int64)
    block = np.full((1, len(wanted), len(channels)), np.nan)
    if wanted[0] > member.last:
        return block
    result = member.open()
    if _fingerprints(result) != member.fingerprints:
        raise InputError("a recording was replaced after it was stacked; call stack again")
    stamps = result.variables[member.time_dim]
    # The first and last of the wanted times need a sample beyond them to interpolate from.
    margin = 2 * max(member.steps)
    start, end = np.array([wanted[0] - margin, wanted[-1] + margin]).view(stamps.dtype)
    time, values = _samples(result, member.variable, member.time_dim, times.rows_between(stamps, start, end))
    is_flag = result.variables[member.variable].dtype == bool

    # In integers, since a float cannot hold the nanoseconds since 1970.
    measured = (time - wanted[0]).astype(np.float64)
    grid = (wanted - wanted[0]).astype(np.float64)
    for channel, step, series in zip(member.units, member.steps, values.T, strict=True):
        if (has_value := ~np.isnan(series)).any():
            line = np.interp(grid, measured[has_value], series[has_value])
            line[is_lost(measured[has_value], step, grid)] = np.nan
            block[0, :, channels.index(channel)] = np.rint(line) if is_flag else line
    return block

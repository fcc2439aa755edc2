"""Results as Parquet, CSV or netCDF files, written a block at a time."""

import datetime
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis.export.netcdf import write_netcdf
from rnsgp_pipe.analysis.export.tables import EVENT_ROWS, Piece, sample_rows, write_summary, write_table
from rnsgp_pipe.analysis.selection import Names, Selection, known_names, open_node, select
from rnsgp_pipe.analysis.times import origin_of, rows_between
from rnsgp_pipe.catalog.specs import Location
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.output import destination, head, published
from rnsgp_pipe.models.variables import VARIABLES

FORMATS = {"parquet": ".parquet", "csv": ".csv", "netcdf": ".nc"}

Moment = str | float | datetime.datetime | np.datetime64 | None

_TIME_DIMS = ("time", "observed_time")


def export(
    store: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    format: str | None = None,
    subjects: Names = None,
    recordings: Names = None,
    start: Moment = None,
    end: Moment = None,
    variables: Names = None,
    events: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> list[str]:
    """Write a store's finished recordings in another format, and return the files' paths.

    An `output` that ends in .parquet, .csv or .nc is one file. Any other is a folder, which gets a file for each
    recording and summary.csv. `start` and `end`, both included, are dates with times, or seconds on each recording's
    own axis. `events` writes the table of events instead of the samples. Existing files are replaced only with
    `overwrite`.
    """
    selection = select(store, subjects, recordings, storage_options)
    target = destination(output, selection.store, "-events" if events else "-export")
    format, is_file = _chosen_format(target, format)
    if events and (variables or format == "netcdf"):
        raise InputError("events are a table with columns of its own: name no variables, and write Parquet or CSV")
    cut = _Cut(selection, _moment(start, "start"), _moment(end, "end"))
    paths, names = cut.survey(variables, is_table=format != "netcdf")

    if is_file:
        files = {target.url: paths}
    else:
        files = {f"{target.url}/{path.partition('/')[2]}{FORMATS[format]}": [path] for path in paths}
    summary = None if is_file else replace(target, url=f"{target.url}/summary.csv")
    locations = [replace(target, url=url) for url in files]
    for location in [] if overwrite else filter(None, [*locations, summary]):
        if head(location, 1) is not None:
            raise InputError(f"{location}: this exists; name another output, or replace it with --overwrite")

    for location in locations:
        with published(location) as partial:
            pieces = cut.pieces(files[location.url], names)
            if format == "netcdf":
                write_netcdf(partial, pieces, len(files[location.url]))
            else:
                write_table(partial, format, pieces, EVENT_ROWS if events else sample_rows(names))
    if summary:
        with published(summary) as partial:
            write_summary(partial, selection.table)
    return [str(location) for location in filter(None, [*locations, summary])]


def _chosen_format(target: Location, format: str | None) -> tuple[str, bool]:
    if format is not None and format not in FORMATS:
        raise InputError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")
    suffix = os.path.splitext(target.url)[1].lower()
    implied = next((name for name, own in FORMATS.items() if own == suffix), None)
    if suffix in (".gz", ".zip", ".tsv", ".txt", ".xlsx", ".json", ".h5", ".mat", ".zarr"):
        raise InputError(f"{target}: cannot write {suffix}; end the name in .parquet, .csv or .nc, or name a folder")
    if implied and format and implied != format:
        raise InputError(f"{target}: the name says {implied} but the format is {format}; change one")
    return format or implied or "parquet", implied is not None


def _moment(given: Moment, name: str) -> float | pd.Timestamp | None:
    """Seconds, or a date and time."""
    if given is None:
        return None
    try:
        if isinstance(given, datetime.datetime | np.datetime64):
            return pd.Timestamp(given).as_unit("ns")
        try:
            seconds = float(given)
        except ValueError:
            datetime.datetime.fromisoformat(str(given))  # pandas alone would guess at 01/02/2024.
            return pd.Timestamp(given).as_unit("ns")
        if math.isfinite(seconds) and abs(seconds) < 4e9:
            return seconds
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be seconds, or an ISO date and time such as 2025-01-06T09:30:00, not {given!r}")


@dataclass(frozen=True)
class _Cut:
    """The stretch from `start` to `end` of each recording."""

    selection: Selection
    start: float | pd.Timestamp | None
    end: float | pd.Timestamp | None

    def survey(self, variables: Names, is_table: bool) -> tuple[list[str], list[str]]:
        """The recordings that have samples in the stretch, and the variables to write."""
        paths, axes = [], dict[str, set[str]]()
        for path in self.selection.finished()["path"]:
            result = self._piece(path).result
            if result.sizes["time"]:
                paths.append(path)
                for name, variable in result.data_vars.items():
                    if variable.dims[0] in _TIME_DIMS:
                        axes.setdefault(str(name), set()).add(str(variable.dims[0]))
        if not paths:
            raise InputError(f"{self.selection.store}: no samples from {self.start} to {self.end}; widen the range")
        apart = {name for name, dims in axes.items() if is_table and "observed_time" in dims}
        names = known_names(variables, axes, f"{self.selection.store}: no variable")
        if apart & set(names) and set(names) - apart:
            raise InputError(
                f"beside an even grid, {min(apart & set(names))} has the input's time stamps; export it to a table of "
                "its own"
            )
        return paths, names or [name for name in VARIABLES if name in axes and name not in apart]

    def pieces(self, paths: list[str], names: list[str]) -> Iterator[Piece]:
        for path in paths:
            piece = self._piece(path)
            series = [name for name, each in piece.result.data_vars.items() if each.dims[0] in _TIME_DIMS]
            yield piece._replace(result=piece.result.drop_vars([name for name in series if name not in names]))

    def _piece(self, path: str) -> Piece:
        result = open_node(self.selection.store, path)
        origin = origin_of(result)
        start, end = (_stamp(moment, origin, result) for moment in (self.start, self.end))
        rows = {dim: rows_between(result.variables[dim], start, end) for dim in _TIME_DIMS if dim in result.dims}
        if start is not None or end is not None:
            # Windows refer to samples by number, which a cut changes.
            result = result.drop_dims("window", errors="ignore")
        return Piece(path, result.isel(rows), origin)


def _stamp(moment: float | pd.Timestamp | None, origin: Any, result: xr.Dataset) -> Any:
    if not isinstance(moment, pd.Timestamp):
        return None if moment is None else origin + np.timedelta64(round(moment * 1e9), "ns")
    name = f"{result.attrs['subject']}/{result.attrs['recording']}"
    if not isinstance(origin, np.datetime64):
        raise InputError(f"{name} has no dates, only elapsed time; give the range in seconds")
    if moment.tz is not None and result.attrs["reader"].get("time_zone") != "UTC":
        raise InputError(f"{name} has a clock of unknown zone; give the range on that clock, with no offset")
    return moment.to_datetime64()

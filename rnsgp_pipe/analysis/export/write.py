"""Results as Parquet, CSV or netCDF files, written a block at a time."""

import datetime
import math
import os
import warnings
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis.bouts import has_rhythm, why_no_rhythm
from rnsgp_pipe.analysis.export import tables
from rnsgp_pipe.analysis.export.epoch_rows import EpochRows
from rnsgp_pipe.analysis.export.netcdf import write_netcdf
from rnsgp_pipe.analysis.export.replacing import check_replaceable
from rnsgp_pipe.analysis.export.tables import ExportPiece, TableKind
from rnsgp_pipe.analysis.needs import require_stored
from rnsgp_pipe.analysis.selection import Names, Progress, Results, Selection, known_names, listed, select, texts
from rnsgp_pipe.analysis.times import epoch_length, local_zone, origin_of, rows_between
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location, PathLike
from rnsgp_pipe.files.output import published
from rnsgp_pipe.models.variables import MEASURED, TIME, on_axes

FORMATS = {"parquet": ".parquet", "csv": ".csv", "netcdf": ".nc"}

_USUAL_EPOCH = "1min"
# An output with one of these endings is meant as a file that cannot be written, so it is not taken for a folder.
_OTHER_SUFFIXES = (".gz", ".zip", ".tsv", ".txt", ".xlsx", ".json", ".h5", ".mat", ".zarr")
# The bound on a time in seconds, about 127 years. Added to a date, it still fits in 64 bits of nanoseconds.
_MOST_SECONDS = 4e9

Moment = str | float | datetime.datetime | np.datetime64 | None


def export(
    store: Results,
    output: PathLike | None = None,
    *,
    format: str | None = None,
    subjects: Names = None,
    recordings: Names = None,
    start: Moment = None,
    end: Moment = None,
    variables: Names = None,
    wide: bool = False,
    events: bool = False,
    bouts: bool = False,
    epochs: bool | float | str | datetime.timedelta = False,
    time_zone: str | None = None,
    sensor: str | None = None,
    overwrite: bool = False,
    dim: Hashable | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Progress = None,
) -> list[str]:
    """Write finished recordings as Parquet, CSV or netCDF. A warning names those that are left out.

    Parameters
    ----------
    store : str, path, xarray.Dataset or xarray.DataTree
        The path or URL of a store, or what `smooth` or `open_results` returned.
    output : str or path, optional
        One file if it ends in .parquet, .csv or .nc. Any other is a folder, which gets a file for each recording and
        summary.csv. The default is a folder beside the store.
    format : {"parquet", "csv", "netcdf"}, optional
        For a folder; the default is Parquet.
    subjects, recordings, variables : str or list of str, optional
        Only these.
    start, end : str, float or datetime, optional
        Dates with times, or seconds on each recording's own axis. Both are included.
    wide : bool
        A row for each time, with the signal in a column for each channel, instead of a row for each time and channel.
    events, bouts : bool
        That table instead of the samples.
    epochs : bool, float, str or datetime.timedelta
        The table of ENMO, MAD and wear instead, for epochs on the local clock. Their length is seconds, text such as
        ``"5s"``, or True for a minute.
    time_zone, sensor : str, optional
        For epochs: the local zone of recordings that are stamped in UTC, and which of several accelerometers.
    overwrite : bool
        Replace earlier exports. A source is never replaced.
    dim : str, optional
        The time dimension of a result in memory, if it cannot be told.
    storage_options : dict, optional
        For fsspec, if the store is a URL.
    progress : callable, optional
        Called now and then with the work that is done, and the whole.

    Returns
    -------
    list of str
        The paths of the files.

    Examples
    --------
    >>> import pandas as pd, rnsgp_pipe as rp
    >>> (path,) = rp.export(rp.smooth(rp.simulate(seed=1, duration=5)), "walk.csv", wide=True)
    >>> list(pd.read_csv(path))
    ['subject', 'recording', 'time', 'seconds', 'acc_x', 'acc_y', 'acc_z']
    """
    selection = select(store, subjects, recordings, storage_options, dim)
    epoch_ns = None
    if epochs is not False:
        epoch_ns = epoch_length(_USUAL_EPOCH if epochs is True else epochs)
    elif time_zone is not None or sensor is not None:
        raise InputError("time_zone and sensor concern the table of epochs; ask for that, or leave them out")
    instead_of_samples = {"events": events, "bouts": bouts, "epochs": epoch_ns}
    asked = [name for name, is_asked in instead_of_samples.items() if is_asked]
    target = selection.output(output, f"-{asked[0]}" if asked else "-export")
    format, is_file = _chosen_format(target, format)
    _check_combination(asked, wide, variables, format)

    cut = _Cut(selection, _moment(start, "start"), _moment(end, "end"), progress)
    cut.survey(needs_rhythm=bouts)
    epoch_rows = None
    if epoch_ns is not None:
        epoch_rows = EpochRows(selection, epoch_ns, time_zone)
        with_accelerometer = epoch_rows.survey(list(cut.units), sensor)
        cut.units = {path: cut.units[path] for path in with_accelerometer}
    chosen = cut.variables(variables or ("signal" if wide else None), is_table=format != "netcdf")

    # Each file to write, with the paths of the recordings that go in it.
    if is_file:
        files = [(target, list(cut.units))]
    else:
        files = [(target.child(path.partition("/")[2] + FORMATS[format]), [path]) for path in cut.units]
    summary = None if is_file else target.child("summary.csv")
    outputs = [location for location, _ in files]
    if summary is not None:
        outputs.append(summary)
    for location in outputs:
        check_replaceable(location, selection, overwrite)

    def table_kind(paths: list[str]) -> TableKind:
        if epoch_rows is not None:
            return epoch_rows.kind()
        if events or bouts:
            return tables.EVENT_ROWS if events else tables.BOUT_ROWS
        return tables.wide_rows(chosen, cut.common_units(paths)) if wide else tables.long_rows(chosen)

    for location, paths in files:
        kind = None if format == "netcdf" else table_kind(paths)
        with published(location) as partial:
            if kind is None:
                write_netcdf(partial, cut.pieces(paths, list(chosen)), len(paths))
            else:
                tables.write_table(partial, format, cut.pieces(paths), kind)
    if summary is not None:
        with published(summary) as partial:
            tables.write_frame(partial, "csv", selection.table)
    return [str(location) for location in outputs]


def _check_combination(asked: list[str], wide: bool, variables: Names, format: str) -> None:
    """Refuse options that exclude each other. `asked` names the tables that are wanted in place of the samples."""
    if wide + len(asked) > 1:
        raise InputError("wide, events, bouts and epochs are different tables; ask for one at a time")
    if asked and (variables or format == "netcdf"):
        raise InputError(f"{asked[0]} are a table with columns of its own: name no variables, and write Parquet or CSV")
    if wide and format == "netcdf":
        raise InputError("wide is the shape of a table; write Parquet or CSV, or leave it out")


def table_format(target: Location) -> str:
    """The format of a file that holds one small table."""
    if (suffix := os.path.splitext(target.url)[1].lower()) not in (".csv", ".parquet"):
        raise InputError(f"{target}: end the name in .csv or .parquet")
    return suffix[1:]


def _chosen_format(target: Location, format: str | None) -> tuple[str, bool]:
    """The format to write, from the option or the target's ending, and whether the target is one file or a folder."""
    if format is not None and format not in FORMATS:
        raise InputError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")
    suffix = os.path.splitext(target.url)[1].lower()
    implied = next((name for name, ending in FORMATS.items() if ending == suffix), None)
    if suffix in _OTHER_SUFFIXES:
        raise InputError(f"{target}: cannot write {suffix}; end the name in .parquet, .csv or .nc, or name a folder")
    if implied and format and implied != format:
        raise InputError(f"{target}: the name says {implied} but the format is {format}; change one")
    return format or implied or "parquet", implied is not None


def _moment(given: Moment, name: str) -> float | pd.Timestamp | None:
    """Read the argument `name`, which is `start` or `end`, as seconds or as a date and time."""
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
        if math.isfinite(seconds) and abs(seconds) < _MOST_SECONDS:
            return seconds
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be seconds, or an ISO date and time such as 2025-01-06T09:30:00, not {given!r}")


@dataclass
class _Cut:
    """The stretch from `start` to `end` of each recording.

    `survey` must be called first. It fills `units`, by path and channel, for the recordings with samples in the
    stretch, and `series` with the type of each variable on time that any of them holds.
    """

    selection: Selection
    start: float | pd.Timestamp | None
    end: float | pd.Timestamp | None
    progress: Progress
    units: dict[str, dict[str, str]] = field(default_factory=dict)
    series: dict[str, np.dtype] = field(default_factory=dict)
    # The series that have the input's stamps beside an even grid.
    _measured: set[str] = field(default_factory=set)
    # The subject and name of each path.
    _names: dict[str, tuple[str, str]] = field(default_factory=dict)
    # For the progress bar, in samples.
    _total: int = 0
    _done: float = 0.0

    def survey(self, needs_rhythm: bool) -> None:
        """See what each recording holds in the stretch, so that most errors come before anything is written."""
        rows = self.selection.finished()
        for path, subject, name in zip(rows["path"], rows["subject"], rows["name"], strict=True):
            self._names[path] = subject, name
        empty = []
        for label, path in rows["path"].items():
            result = self._piece(path).result
            if not result.sizes[TIME]:
                empty.append(str(label))
                continue
            if needs_rhythm and not has_rhythm(result):
                raise InputError(f"{label} has no bouts to give: {why_no_rhythm(result)}")
            self.units[path] = dict(zip(texts(result["channel"]), texts(result["units"]), strict=True))
            self._total += result.sizes[TIME]
            for name in _series(result):
                self.series[name] = result[name].dtype
                if MEASURED in result[name].dims:
                    self._measured.add(name)
        if not self.units:
            start = "the start" if self.start is None else self.start
            end = "the end" if self.end is None else self.end
            raise InputError(f"{self.selection}: no samples from {start} to {end}; widen the range")
        if empty:
            warnings.warn(f"{listed(empty)}: no samples in this range of time, so left out", stacklevel=3)

    def variables(self, wanted: Names, is_table: bool) -> dict[str, np.dtype]:
        """The variables to write, with their types: those that are `wanted`, or else the usual ones.

        A table has one time axis, and by default leaves out variables that the user has added.
        """
        on_other_axis = self._measured if is_table else set()
        wanted_names = {wanted} if isinstance(wanted, str) else set(wanted or ())
        if absent := wanted_names - self.series.keys():
            first_path = next(iter(self.units))
            require_stored(self.selection.open(first_path), sorted(absent), "this export")
        names = known_names(wanted, self.series, f"{self.selection}: no variable")
        if on_other_axis & set(names) and set(names) - on_other_axis:
            raise InputError(
                f"beside an even grid, {min(on_other_axis & set(names))} has the input's time stamps; export it to a "
                "table of its own"
            )
        usual = [name for name in on_axes(TIME, MEASURED) if name not in on_other_axis] if is_table else self.series
        return {name: self.series[name] for name in names or usual if name in self.series}

    def common_units(self, paths: list[str]) -> dict[str, str]:
        """The unit of each channel in the recordings at `paths`, which must agree to share a wide table."""
        units: dict[str, str] = {}
        for path in paths:
            for channel, unit in self.units[path].items():
                if units.setdefault(channel, unit) != unit:
                    raise InputError(
                        f"{channel} is in {units[channel]!r} and in {unit!r}, which one column would mix; name a "
                        "folder as the output, for a file for each recording"
                    )
        return units

    def pieces(self, paths: list[str], names: list[str] | None = None) -> Iterator[ExportPiece]:
        """The stretch of each recording at `paths`, one at a time. With `names`, no other series is kept."""
        for path in paths:
            piece = self._piece(path)
            unwanted = [] if names is None else [name for name in _series(piece.result) if name not in names]
            yield piece._replace(result=piece.result.drop_vars(unwanted))

    def _piece(self, path: str) -> ExportPiece:
        """Open one recording and cut it to the stretch."""
        result = self.selection.open(path)
        origin = origin_of(result)
        label = "/".join(self._names[path])
        if self.start is not None or self.end is not None:
            start, end = (_stamp(moment, origin, result, label) for moment in (self.start, self.end))
            dims = [dim for dim in (TIME, MEASURED) if dim in result.dims]
            result = result.isel({dim: rows_between(result.variables[dim], start, end) for dim in dims})
            # Windows refer to samples by number, which a cut changes.
            result = result.drop_dims("window", errors="ignore")

        def advance(share: float) -> None:
            self._done += share * result.sizes[TIME]
            if self.progress is not None:
                self.progress(min(self._done, self._total), self._total)

        return ExportPiece(path, *self._names[path], result, origin, advance)


def _series(result: xr.Dataset) -> list[str]:
    """The names of the numbers and flags on time or on (time, channel), with any that the user has added."""
    series_dims = [(TIME,), (TIME, "channel"), (MEASURED,), (MEASURED, "channel")]
    return [
        str(name)
        for name, variable in result.data_vars.items()
        if variable.dims in series_dims and variable.dtype.kind in "fiub"
    ]


def _stamp(moment: float | pd.Timestamp | None, origin: Any, result: xr.Dataset, label: str) -> Any:
    """A moment that the user gave, as a stamp on the axis of one recording, whose seconds count from `origin`."""
    if moment is None:
        return None
    if not isinstance(moment, pd.Timestamp):
        return origin + np.timedelta64(round(moment * 1e9), "ns")
    if not isinstance(origin, np.datetime64):
        raise InputError(f"{label} has no dates, only elapsed time; give the range in seconds")
    if moment.tz is not None and local_zone(result, "UTC") is None:
        raise InputError(f"{label} has a clock of unknown zone; give the range on that clock, with no offset")
    return moment.to_datetime64()

"""The recordings to analyse, from a store or from a result in memory, each as a Dataset on (time, channel)."""

import difflib
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis.needs import require_stored
from rnsgp_pipe.analysis.times import is_deferred, nanoseconds
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import open_folder
from rnsgp_pipe.files.location import Location, PathLike, locate
from rnsgp_pipe.files.output import destination
from rnsgp_pipe.readers.labels import first_spellings, plain_label
from rnsgp_pipe.store.nodes import SUBJECTS, SUMMARY
from rnsgp_pipe.store.nodes import Names as NodeNames
from rnsgp_pipe.store.results import open_node
from rnsgp_pipe.store.root import UNLISTED_REMEDY, Contents
from rnsgp_pipe.store.summary import DONE, EARLIER_RESULT
from rnsgp_pipe.store.sums import without_sums

Names = str | Iterable[str] | None
Progress = Callable[[float, float], None] | None

# A list of names in a message is cut after about this many letters.
_LISTED_LETTERS = 200
# The columns of a store's summary that a table of results in memory has too.
_LABELS = ("subject", "name", "path", "source", "status", "reason")


class _InMemory(NamedTuple):
    """One recording in memory. `subject` and `name` are used where its own attributes give none."""

    result: xr.Dataset
    subject: str
    name: str
    metadata: dict[str, Any]


@dataclass(frozen=True)
class Selection:
    """A row of the summary for each chosen recording, and the names of its columns that hold metadata.

    For results in memory `store` is None, `held` has the recordings by path, and the table may lack the figures.
    `sources` names the files of all recordings, chosen or not. Of a Dataset, `given_time` is its own time coordinate,
    `channel_dim` the dimension that was taken for the channels, and `is_single` says that it was one recording.
    """

    store: Location | None
    table: pd.DataFrame
    metadata: tuple[str, ...]
    sources: tuple[str, ...] = ()
    held: Mapping[str, xr.Dataset] = field(default_factory=dict)
    given_time: xr.Variable | None = None
    is_single: bool = False
    channel_dim: Hashable = "channel"

    def __str__(self) -> str:
        return "the result" if self.store is None else str(self.store)

    def finished(self) -> pd.DataFrame:
        """The rows of the finished recordings. A warning names the others.

        A recording whose replacement failed counts with its earlier result, lest a person drop out of the tables.
        """
        has_earlier = self.table["reason"].astype(str).str.endswith(EARLIER_RESULT)
        if self.store is None:
            has_earlier &= self.table["path"].isin(self.held)
        if has_earlier.any():
            earlier = self.table[has_earlier]
            names = listed(earlier["subject"] + "/" + earlier["name"])
            message = f"{names} could not be redone, so the earlier result is used; `rnsgp status` says why"
            warnings.warn(message, stacklevel=3)
        is_done = (self.table["status"] == DONE) | has_earlier
        if not is_done.any():
            raise InputError(f"{self}: none of these recordings is finished; `rnsgp status` says why")
        if not is_done.all():
            unfinished = self.table[~is_done]
            names = listed(unfinished["subject"] + "/" + unfinished["name"] + " (" + unfinished["status"] + ")")
            message = f"{len(unfinished)} of {len(self.table)} recordings are not finished and are left out: {names}"
            warnings.warn(f"{message}; see `rnsgp status`", stacklevel=3)
        return self.table[is_done]

    def open(self, path: str) -> xr.Dataset:
        """One recording, which is read as it is sliced. A result that is still to be solved is computed, once."""
        result = self.opener(path)()
        return result.load() if is_deferred(result) else result

    def opener(self, path: str) -> Callable[[], xr.Dataset]:
        """A function that opens one recording and computes nothing. For a store, it can be sent to a worker."""
        return partial(_same, self.held[path]) if self.store is None else partial(open_node, self.store, path)

    def stacked(self, table_of: Callable[[xr.Dataset, str], pd.DataFrame]) -> pd.DataFrame:
        """Call `table_of` with each finished recording and its label, and put the tables below one another."""
        tables = []
        for label, row in self.finished().iterrows():
            table = table_of(self.open(row["path"]), str(self if self.is_single else label))
            if not self.is_single:
                table.insert(0, "subject", row["subject"])
                table.insert(1, "recording", row["name"])
            tables.append(table)
        # If all are empty, one is kept for its columns.
        with_rows = [table for table in tables if len(table)]
        return pd.concat(with_rows or tables[:1], ignore_index=True)

    def output(self, output: PathLike | None, suffix: str) -> Location:
        """Where to write: by default beside the store, under its name with `suffix`. Never a source."""
        if self.store is not None:
            target = destination(output, self.store, suffix)
        elif output is None:
            raise InputError("a result in memory has no store to write beside; name the output")
        else:
            target = locate(output)
            target = replace(target, url=target.url.rstrip("/") or "/")
        self.refuse_source(target)
        return target

    def refuse_source(self, target: Location) -> None:
        """Raise if `target` is, or lies in, a file or folder that a recording was read from, under any name."""
        path = os.path.realpath(target.url) if target.is_local else str(target)
        path_and_parents = [path[:end] for end, letter in enumerate(f"{path}/") if letter in ("/", os.sep) and end]
        if any(_file_identity(place) in self._source_identities for place in path_and_parents):
            raise InputError(f"{target}: this is a source of the results, and is never replaced; name another output")

    @cached_property
    def _source_identities(self) -> set[Hashable]:
        """The identity of every file that was read. The source of a joined recording has " + " between its files."""
        files = set(self.sources)
        for source in self.sources:
            files.update(source.split(" + "))
        return {_file_identity(file) for file in files - {"", "simulated"}}


Results = PathLike | xr.Dataset | xr.DataTree | Selection


def select_opened(result: xr.Dataset) -> Selection:
    """One recording from `Selection.open`. It is as it was stored, so unlike a user's Dataset it keeps its sums."""
    return _of_recordings([_InMemory(result, "unnamed", "recording", {})])


def select(
    results: Results,
    subjects: Names = None,
    recordings: Names = None,
    storage_options: Mapping[str, Any] | None = None,
    dim: Hashable | None = None,
) -> Selection:
    """The named subjects' recordings with the given names. None, or no names, stands for all."""
    if isinstance(results, Selection):
        whole = results
    elif isinstance(results, xr.DataTree):
        whole = _of_dataset(results.to_dataset(), dim) if "signal" in results.data_vars else _of_tree(results, dim)
    elif isinstance(results, xr.Dataset):
        whole = _of_dataset(results, dim)
    elif isinstance(results, str | os.PathLike):
        location = locate(results, storage_options)
        location = replace(location, url=location.url.rstrip("/") or "/")
        whole = _of_summary(location, open_node(location, SUMMARY))
        _warn_of_unlisted(location, whole.table["path"])
    else:
        raise InputError(
            f"give the path or URL of a store, such as 'out.zarr', or a result of smooth or open_results, not a "
            f"{type(results).__name__}"
        )
    table = _with_look_alikes_merged(whole.table, ["subject", *whole.metadata])
    for column, kind, names in (("subject", "subject", subjects), ("name", "recording", recordings)):
        if wanted := known_names(names, table[column], f"{whole}: no {kind}"):
            table = table[table[column].isin(wanted)]
    return replace(whole, table=table)


def _with_look_alikes_merged(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Labels that look the same are spelt the same, so that a person or a group is not split in two."""
    table = table.copy()
    for column in columns:
        spellings = first_spellings(label for label in table[column] if isinstance(label, str))
        for label, first in spellings.items():
            if label != first:
                table.loc[table[column] == label, column] = first
    return table


def _warn_of_unlisted(store: Location, paths: Iterable[str]) -> None:
    """Warn of recordings that lie in the store although its summary, which has these `paths`, lacks them."""
    if unlisted := Contents.of(open_folder(store)).unlisted(paths):
        message = f"{len(unlisted)} recordings lie in the store but not in its summary, and are left out"
        warnings.warn(f"{message}: {listed(unlisted)}; {UNLISTED_REMEDY}", stacklevel=4)


def time_dimension(result: xr.Dataset, dim: Hashable | None) -> Hashable:
    """`dim`, or else the dimension along which the result was smoothed."""
    dims = result["signal"].dims
    if dim is not None:
        if dim not in dims:
            raise InputError(f"there is no dimension {dim!r} among {dims}; name the time dimension with dim=")
        return dim
    # The model's values are given once for each series, so they have every dimension but time.
    per_series = result["noise_std"].dims if "noise_std" in result else ("channel",)
    not_per_series = [name for name in dims if name not in per_series]
    called_time = [name for name in dims if name == "time"]
    holding_times = [name for name in dims if name in result.coords and result.variables[name].dtype.kind in "mM"]
    for candidates in (not_per_series, called_time, holding_times):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(f"cannot tell which of the dimensions {dims} is time; name it with dim=")


def known_names(names: Names, known: Iterable[str], complaint: str) -> list[str]:
    """The `known` names that look like one of `names`. One without a match raises `complaint`, with the nearest."""
    if names is None:
        wanted = []
    elif isinstance(names, str):
        wanted = [names]
    else:
        wanted = [str(name) for name in names]
    spellings = defaultdict(list)
    for name in dict.fromkeys(known):
        spellings[plain_label(name)].append(name)
    chosen = []
    for name in wanted:
        if plain_label(name) not in spellings:
            nearest = difflib.get_close_matches(name, sorted(spellings), n=3, cutoff=0.0)
            raise InputError(f"{complaint} {name!r}; the nearest: {', '.join(map(repr, nearest)) or 'none'}")
        chosen += spellings[plain_label(name)]
    return list(dict.fromkeys(chosen))


def listed(names: Iterable[str]) -> str:
    """The first few names, for a message."""
    all_names = list(names)
    letters_so_far = np.cumsum([len(name) + len(", ") for name in all_names])
    shown = max(1, int(np.searchsorted(letters_so_far, _LISTED_LETTERS)))
    text = ", ".join(all_names[:shown])
    return f"{text} and {len(all_names) - shown} more" if len(all_names) > shown else text


def warn_by_note(notes: Mapping[str, str]) -> None:
    """One warning for each different note, which names the recordings that have it."""
    for note in dict.fromkeys(filter(None, notes.values())):
        warnings.warn(f"{listed(name for name in notes if notes[name] == note)}: {note}", stacklevel=3)


def texts(variable: xr.DataArray) -> list[str]:
    """The labels of a coordinate, such as `channel`, as a list of strings, even if it is a scalar."""
    return [str(label) for label in np.atleast_1d(variable.values)]


def _same(result: xr.Dataset) -> xr.Dataset:
    """The opener of a recording in memory. Unlike a lambda, it can be pickled."""
    return result


def _file_identity(path: str) -> Hashable:
    """A value that is equal for two paths to one file, however links and letter case spell them."""
    if "://" in path:
        return path.rstrip("/")
    with suppress(OSError, ValueError):
        status = os.stat(path)
        if status.st_ino:
            return status.st_dev, status.st_ino
    return os.path.realpath(path)


def _of_summary(store: Location | None, summary: xr.Dataset) -> Selection:
    """Select all the recordings that a store's summary lists."""
    # The user may have added variables on other dimensions.
    names = [name for name, variable in summary.data_vars.items() if variable.dims == ("recording",)]
    table = summary[names].to_dataframe()
    metadata = tuple(sorted(str(name) for name in names if "metadata_key" in summary[name].attrs))
    return Selection(store, table, metadata, tuple(table["source"]))


def _of_tree(tree: xr.DataTree, dim: Hashable | None) -> Selection:
    """Select all the recordings in a tree. If it has a summary, that gives their figures, and the unfinished ones."""
    nodes = {node.relative_to(tree): node.to_dataset() for node in tree.subtree if "signal" in node.data_vars}
    if SUMMARY in tree.children and "path" in tree[SUMMARY].data_vars:
        whole = _of_summary(None, tree[SUMMARY].to_dataset())
        table = whole.table[whole.table["path"].isin(nodes) | (whole.table["status"] != DONE)]
        held = {path: _in_store_layout(nodes[path], dim) for path in table["path"] if path in nodes}
        return replace(whole, table=table, held=held)
    if not nodes:
        raise InputError("this tree holds no smoothed recording; give a store, or what open_results or smooth returned")
    return _of_recordings(
        [_InMemory(_in_store_layout(result, dim), *_subject_and_name(path), {}) for path, result in nodes.items()]
    )


def _subject_and_name(path: str) -> tuple[str, str]:
    """The last two parts of a node's path. A node without a parent is its own subject."""
    parent, _, name = path.rpartition("/")
    return parent.rpartition("/")[2] or name, name


def _of_dataset(result: xr.Dataset, dim: Hashable | None) -> Selection:
    """Select the recordings in a Dataset. Dimensions besides time and the channels, such as `subject`, part them."""
    require_stored(result, ["signal"], "an analysis")
    if "signal" not in result.data_vars:
        raise InputError("this is no smoothed recording, for it has no `signal`; give what smooth returned, or a store")
    time = time_dimension(result, dim)
    channel_dim = _channel_dimension(result, time)
    if channel_dim != "channel":
        result = result.rename({channel_dim: "channel"})
    if time not in result.coords:
        raise InputError(f"the dimension {time!r} has no coordinate; assign its times as datetimes or seconds")
    recording_dims = [name for name in result["signal"].dims if name not in (time, "channel")]
    metadata_names = [
        name
        for name, coordinate in result.coords.items()
        if coordinate.dims and set(coordinate.dims) <= set(recording_dims) and name not in recording_dims
    ]

    laid_out = _in_store_layout(result, time)
    recordings = []
    for index in np.ndindex(*(result.sizes[name] for name in recording_dims)):
        position = dict(zip(recording_dims, index, strict=True))
        recordings.append(_recording_at(laid_out, position, metadata_names))
    selection = _of_recordings(recordings)
    return replace(selection, given_time=result.variables[time], is_single=not recording_dims, channel_dim=channel_dim)


def _channel_dimension(result: xr.Dataset, time: Hashable) -> Hashable:
    """The dimension to take for the channels: `channel`, or else the last that may be it, preferring three axes."""
    dims = [name for name in result["signal"].dims if name != time]
    if "channel" in result.coords or "channel" in dims:
        return "channel"
    candidates = [name for name in dims if name not in ("subject", "recording")]
    of_three_axes = [name for name in candidates if result.sizes[name] == 3]
    return (of_three_axes or candidates or ["channel"])[-1]


def _recording_at(result: xr.Dataset, position: dict[Hashable, int], metadata_names: list[Hashable]) -> _InMemory:
    """The recording at one `position` on the dimensions that part recordings, named after its labels there."""
    recording = result.isel(position)
    labels = {dim: recording[dim].values[()] if dim in recording.coords else number for dim, number in position.items()}
    has_subject = "subject" in recording.coords and not recording["subject"].ndim
    subject = recording["subject"].values[()] if has_subject else labels.get("subject", "unnamed")
    name = "-".join(str(label) for dim, label in labels.items() if dim != "subject") or "recording"
    metadata = {str(key): recording[key].values[()] for key in metadata_names}
    if position:
        # The whole Dataset's attributes would give all of its recordings the same name.
        recording.attrs = {key: value for key, value in recording.attrs.items() if key not in ("subject", "recording")}
    return _InMemory(recording, str(subject), name, metadata)


def _of_recordings(recordings: list[_InMemory]) -> Selection:
    """Select recordings in memory, with the paths and the table that a store would give them."""
    node_names = NodeNames(())
    held = {}
    rows = []
    metadata_columns: dict[str, None] = {}
    for recording in recordings:
        attributes = recording.result.attrs
        subject = str(attributes.get("subject", recording.subject))
        name = str(attributes.get("recording", recording.name))
        path = node_names.path((subject, name))
        if path in held:
            raise InputError(f"two recordings are both called {subject}/{name}; give them different labels")
        held[path] = recording.result.assign_attrs(subject=subject, recording=name)

        metadata = _metadata_by_column(recording)
        metadata_columns |= dict.fromkeys(metadata)
        labels = (subject, name, path, str(attributes.get("source", "")), DONE, "")
        rows.append(dict(zip(_LABELS, labels, strict=True)) | metadata)
    index = pd.Index([path.removeprefix(f"{SUBJECTS}/") for path in held], name="recording")
    table = pd.DataFrame(rows, index)
    return Selection(None, table, tuple(metadata_columns), tuple(table["source"]), held)


def _metadata_by_column(recording: _InMemory) -> dict[str, Any]:
    """The metadata in a recording's attributes and coordinates. A key that the table uses itself gets a prefix."""
    stored = recording.result.attrs.get("metadata")
    metadata = (stored if isinstance(stored, dict) else {}) | recording.metadata
    taken = (*_LABELS, "recording")
    return {f"metadata_{key}" if key in taken else key: value for key, value in metadata.items()}


def _in_store_layout(result: xr.Dataset, dim: Hashable | None) -> xr.Dataset:
    """A user's result as a store would hold it: on (time, channel), with `units`, and with times in nanoseconds."""
    result = without_sums(result)
    result = _with_time_dimensions_renamed(result, time_dimension(result, dim))
    result = _with_channels_and_units(result)
    result = _with_times_in_nanoseconds(result)
    return result.transpose(..., "channel")


def _with_time_dimensions_renamed(result: xr.Dataset, time: Hashable) -> xr.Dataset:
    """Call the signal's time `time`, and that of the measured values, if they have their own, `observed_time`."""
    measured_dims = []
    if "observed" in result:
        measured_dims = [name for name in result["observed"].dims if name not in result["signal"].dims]
    pairs = zip([time, *measured_dims], ["time", "observed_time"], strict=False)
    new_names = {old: new for old, new in pairs if old != new}
    in_the_way = [name for name in new_names.values() if name in result.variables]
    return result.drop_vars(in_the_way).rename(new_names)


def _with_channels_and_units(result: xr.Dataset) -> xr.Dataset:
    """Give the result a dimension `channel` with labels, and a loaded coordinate `units` on it."""
    signal_unit = result["signal"].attrs.get("units", "")
    if "channel" not in result.dims:
        result = result.expand_dims("channel") if "channel" in result.coords else result.expand_dims(channel=["value"])
    if "channel" not in result.coords:
        result = result.assign_coords(channel=np.arange(result.sizes["channel"]).astype(str))
    if "units" not in result.coords or "channel" not in result["units"].dims:
        units = result["units"] if "units" in result.coords else xr.DataArray("" if signal_unit == "1" else signal_unit)
        result = result.assign_coords(units=units.variable.set_dims({**units.sizes, **result["channel"].sizes}))
    return result.assign_coords(units=result["units"].variable.compute(scheduler="synchronous"))


def _with_times_in_nanoseconds(result: xr.Dataset) -> xr.Dataset:
    """Turn the stamps into dates or elapsed times in nanoseconds. Dates in a zone become UTC, and the zone is noted."""
    for name in {"time", "observed_time"} & set(result.coords):
        stamps = result.variables[name]
        if zone := getattr(stamps.dtype, "tz", None):
            utc = stamps.to_index().tz_convert(None).as_unit("ns").to_numpy()
            result = result.assign_coords({name: utc}).assign_attrs(time_zone="UTC", local_zone=str(zone))
        elif stamps.dtype not in ("M8[ns]", "m8[ns]"):
            dtype = "M8[ns]" if stamps.dtype.kind == "M" else "m8[ns]"
            result = result.assign_coords({name: nanoseconds(stamps.values).view(dtype)})
    return result

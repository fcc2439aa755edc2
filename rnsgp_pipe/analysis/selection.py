"""The recordings to analyse, from a store or from a result in memory, each as a Dataset on (time, channel)."""

import difflib
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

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

_LISTED_LETTERS = 200
_LABELS = ("subject", "name", "path", "source", "status", "reason")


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
        if len(earlier := self.table[has_earlier]):
            names = listed(earlier["subject"] + "/" + earlier["name"])
            message = f"{names} could not be redone, so the earlier result is used; `rnsgp status` says why"
            warnings.warn(message, stacklevel=3)
        is_done = (self.table["status"] == DONE) | has_earlier
        if not is_done.any():
            raise InputError(f"{self}: none of these recordings is finished; `rnsgp status` says why")
        if len(left := self.table[~is_done]):
            names = listed(left["subject"] + "/" + left["name"] + " (" + left["status"] + ")")
            message = f"{len(left)} of {len(self.table)} recordings are not finished and are left out: {names}"
            warnings.warn(f"{message}; see `rnsgp status`", stacklevel=3)
        return self.table[is_done]

    def open(self, path: str) -> xr.Dataset:
        """One recording, which is read as it is sliced. A result that is still to be solved is computed, once."""
        result = self.opener(path)()
        return result.load() if is_deferred(result) else result

    def opener(self, path: str) -> Callable[[], xr.Dataset]:
        """What opens one recording and computes nothing. For a store it is small enough to send to a worker."""
        return partial(_same, self.held[path]) if self.store is None else partial(open_node, self.store, path)

    def stacked(self, table_of: Callable[[xr.Dataset, str], pd.DataFrame]) -> pd.DataFrame:
        """The tables that a function makes of each finished recording and its label, as one."""
        tables = []
        for label, row in self.finished().iterrows():
            tables.append(table := table_of(self.open(row["path"]), str(self if self.is_single else label)))
            if not self.is_single:
                table.insert(0, "subject", row["subject"])
                table.insert(1, "recording", row["name"])
        return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)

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
        places = [path[:end] for end, letter in enumerate(f"{path}/") if letter in ("/", os.sep) and end]
        if any(self._source_marks & _marks(place) for place in places):
            raise InputError(f"{target}: this is a source of the results, and is never replaced; name another output")

    @cached_property
    def _source_marks(self) -> set[Any]:
        files = {file for source in self.sources for file in (source, *source.split(" + "))} - {"", "simulated"}
        return {mark for file in files for mark in _marks(file)}


Results = PathLike | xr.Dataset | xr.DataTree | Selection


def select_opened(result: xr.Dataset) -> Selection:
    """One recording from `Selection.open`. It is as it was stored, so unlike a user's Dataset it keeps its sums."""
    return _of_recordings([(result, "unnamed", "recording", {})])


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
    dated = [each for each in dims if each in result.coords and result.variables[each].dtype.kind in "mM"]
    for found in ([each for each in dims if each not in per_series], [each for each in dims if each == "time"], dated):
        if len(found) == 1:
            return found[0]
    raise InputError(f"cannot tell which of the dimensions {dims} is time; name it with dim=")


def known_names(names: Names, known: Iterable[str], complaint: str) -> list[str]:
    """The `known` names that look like one of `names`. A name without any is refused, with the nearest."""
    wanted = [] if names is None else [names] if isinstance(names, str) else [str(name) for name in names]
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
    every = list(names)
    count = max(1, int(np.searchsorted(np.cumsum([len(name) + 2 for name in every]), _LISTED_LETTERS)))
    return ", ".join(every[:count]) + (f" and {len(every) - count} more" if len(every) > count else "")


def warn_by_note(notes: Mapping[str, str]) -> None:
    """One warning for each different note, which names the recordings that have it."""
    for note in dict.fromkeys(filter(None, notes.values())):
        warnings.warn(f"{listed(name for name in notes if notes[name] == note)}: {note}", stacklevel=3)


def texts(variable: xr.DataArray) -> list[str]:
    return [str(each) for each in np.atleast_1d(variable.values)]


def _same(result: xr.Dataset) -> xr.Dataset:
    return result


def _marks(path: str) -> set[Any]:
    """What a file is known by, however links and letter case spell its path."""
    if "://" in path:
        return {path.rstrip("/")}
    with suppress(OSError, ValueError):
        if (found := os.stat(path)).st_ino:
            return {(found.st_dev, found.st_ino)}
    return {os.path.realpath(path)}


def _of_summary(store: Location | None, summary: xr.Dataset) -> Selection:
    # The user may have added variables on other dimensions.
    names = [name for name, each in summary.data_vars.items() if each.dims == ("recording",)]
    table = summary[names].to_dataframe()
    metadata = tuple(sorted(str(name) for name in names if "metadata_key" in summary[name].attrs))
    return Selection(store, table, metadata, tuple(table["source"]))


def _of_tree(tree: xr.DataTree, dim: Hashable | None) -> Selection:
    nodes = {node.relative_to(tree): node.to_dataset() for node in tree.subtree if "signal" in node.data_vars}
    if SUMMARY in tree.children and "path" in tree[SUMMARY].data_vars:
        whole = _of_summary(None, tree[SUMMARY].to_dataset())
        table = whole.table[whole.table["path"].isin(nodes) | (whole.table["status"] != DONE)]
        held = {path: _standard(nodes[path], dim) for path in table["path"] if path in nodes}
        return replace(whole, table=table, held=held)
    if not nodes:
        raise InputError("this tree holds no smoothed recording; give a store, or what open_results or smooth returned")
    return _of_recordings([(_standard(each, dim), *_split(path), {}) for path, each in nodes.items()])


def _split(path: str) -> tuple[str, str]:
    above, _, name = path.rpartition("/")
    return above.rpartition("/")[2] or name, name


def _of_dataset(result: xr.Dataset, dim: Hashable | None) -> Selection:
    """Dimensions other than time and the channels, such as `subject`, tell recordings apart."""
    require_stored(result, ["signal"], "an analysis")
    if "signal" not in result.data_vars:
        raise InputError("this is no smoothed recording, for it has no `signal`; give what smooth returned, or a store")
    time = time_dimension(result, dim)
    others = [each for each in result["signal"].dims if each != time]
    channel: Hashable = "channel"
    if "channel" not in result.coords and "channel" not in others:
        axes = [each for each in others if each not in ("subject", "recording")]
        if len(axes) > 1:
            axes = [each for each in axes if result.sizes[each] == 3] or axes
        if axes:
            channel, result = axes[-1], result.rename({axes[-1]: "channel"})
    others = [each for each in result["signal"].dims if each not in (time, "channel")]
    labels = [name for name, each in result.coords.items() if each.dims and set(each.dims) <= set(others)]
    if time not in result.coords:
        raise InputError(f"the dimension {time!r} has no coordinate; assign its times as datetimes or seconds")
    given_time, found = result.variables[time], []
    standard = _standard(result, time)
    for index in np.ndindex(*(result.sizes[each] for each in others)):
        one = standard.isel(dict(zip(others, index, strict=True)))
        place = {each: one[each].values[()] if each in one.coords else k for each, k in zip(others, index, strict=True)}
        subject = one["subject"].values[()] if "subject" in one.coords and not one["subject"].ndim else "unnamed"
        name = "-".join(str(label) for each, label in place.items() if each != "subject") or "recording"
        metadata = {str(each): one[each].values[()] for each in labels if each not in others}
        if others:
            one.attrs = {key: value for key, value in one.attrs.items() if key not in ("subject", "recording")}
        found.append((one, str(place.get("subject", subject)), name, metadata))
    return replace(_of_recordings(found), given_time=given_time, is_single=not others, channel_dim=channel)


def _of_recordings(found: list[tuple[xr.Dataset, str, str, dict[str, Any]]]) -> Selection:
    """Each comes with its metadata, and with a subject and name for when its attributes give none."""
    nodes, held, rows, keys = NodeNames(()), {}, [], dict[str, None]()
    for result, subject, name, metadata in found:
        subject, name = str(result.attrs.get("subject", subject)), str(result.attrs.get("recording", name))
        if (path := nodes.path((subject, name))) in held:
            raise InputError(f"two recordings are both called {subject}/{name}; give them different labels")
        held[path] = result.assign_attrs(subject=subject, recording=name)
        stored = result.attrs.get("metadata")
        metadata = {**(stored if isinstance(stored, dict) else {}), **metadata}
        metadata = {f"metadata_{key}" if key in (*_LABELS, "recording") else key: metadata[key] for key in metadata}
        keys |= dict.fromkeys(metadata)
        labels = (subject, name, path, str(result.attrs.get("source", "")), DONE, "")
        rows.append(dict(zip(_LABELS, labels, strict=True)) | metadata)
    table = pd.DataFrame(rows, pd.Index([path.removeprefix(f"{SUBJECTS}/") for path in held], name="recording"))
    return Selection(None, table, tuple(keys), tuple(table["source"]), held)


def _standard(result: xr.Dataset, dim: Hashable | None) -> xr.Dataset:
    """As a store holds it: on (time, channel) with `units`, and with dates or elapsed times in nanoseconds."""
    result = without_sums(result)
    time, signal = time_dimension(result, dim), result["signal"]
    own = [each for each in result["observed"].dims if each not in signal.dims] if "observed" in result else []
    names = {old: new for old, new in zip([time, *own], ["time", "observed_time"], strict=False) if old != new}
    result = result.drop_vars([new for new in names.values() if new in result.variables]).rename(names)
    if "channel" not in result.dims:
        result = result.expand_dims("channel") if "channel" in result.coords else result.expand_dims(channel=["value"])
    if "channel" not in result.coords:
        result = result.assign_coords(channel=np.arange(result.sizes["channel"]).astype(str))
    if "units" not in result.coords or "channel" not in result["units"].dims:
        unit = signal.attrs.get("units", "")
        units = result["units"] if "units" in result.coords else xr.DataArray("" if unit == "1" else unit)
        result = result.assign_coords(units=units.variable.set_dims({**units.sizes, **result["channel"].sizes}))
    result = result.assign_coords(units=result["units"].variable.compute(scheduler="synchronous"))
    for name in {"time", "observed_time"} & set(result.coords):
        stamps = result.variables[name]
        if zone := getattr(stamps.dtype, "tz", None):
            utc = stamps.to_index().tz_convert(None).as_unit("ns").to_numpy()
            result = result.assign_coords({name: utc}).assign_attrs(time_zone="UTC", local_zone=str(zone))
        elif stamps.dtype not in ("M8[ns]", "m8[ns]"):
            kind = "M8[ns]" if stamps.dtype.kind == "M" else "m8[ns]"
            result = result.assign_coords({name: nanoseconds(stamps.values).view(kind)})
    return result.transpose(..., "channel")

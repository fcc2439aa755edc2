"""Open what a store has published, as lazy xarray objects that check every value they read.

A node describes a recording or the summary: its attributes, arrays and checksums. Its manifest is the file that records
it. Additions are the arrays and attributes that the user has added to a group.
"""

import uuid
import warnings
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.files.folder import Folder, StoreError, folder_at, open_folder
from rnsgp_pipe.files.location import Location, PathLike
from rnsgp_pipe.models.variables import MEASURED, TIME
from rnsgp_pipe.store import time_index
from rnsgp_pipe.store.additions import Additions, added_attributes
from rnsgp_pipe.store.arrays import Array, DamageError, Document
from rnsgp_pipe.store.nodes import (
    METADATA,
    SUBJECTS,
    SUMMARY,
    Node,
    below,
    member_names,
    read_attributes,
    read_document,
    read_manifest,
)
from rnsgp_pipe.store.on_demand import RowsOnDemand
from rnsgp_pipe.store.publish import sizes
from rnsgp_pipe.store.root import VERSION_KEY, Contents
from rnsgp_pipe.store.summary import DONE, Row
from rnsgp_pipe.store.sums import with_sums_aside, without_sums

# The time dimensions: that of the results, and that of the measured samples when the results are on a grid.
_TIMES = (TIME, MEASURED)
# The attributes of stored time stamps that xarray keeps in a variable's encoding.
_TIME_ENCODING = ("units", "calendar", "dtype")
# Stands for a group that is neither a recording nor the summary, and so has only what the user added.
_PLAIN_GROUP = Node(attributes={}, arrays={}, checksums={})


def open_results(
    store: PathLike, path: str | None = None, *, storage_options: Mapping[str, Any] | None = None
) -> xr.DataTree:
    """Open the finished recordings and the summary of a store, with whatever has been added to them.

    Variables on time are Dask arrays, and long time indexes stay on disk, so a slice reads only its own chunks. Each
    chunk is checked as it is read: if it is lost or altered, or its recording has been replaced since this call, an
    `RnsgpError` names the recording and the remedy.

    Parameters
    ----------
    store : str or path
        The path or fsspec URL that `run` wrote to.
    path : str, optional
        Open only this node and those below it, such as "summary" or "subjects/S01/walk". One recording opens as
        fast in a large cohort as in a small one.
    storage_options : dict, optional
        Options for fsspec, such as credentials.

    Returns
    -------
    xarray.DataTree
        With the nodes /summary and /subjects/<subject>/<recording>, or else the tree at `path`.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.simulate(seed=1, duration=10).to_pandas().to_csv("walk.csv")
    >>> _ = rp.run("walk.csv", "out.zarr")
    >>> path = rp.open_results("out.zarr", "summary")["path"].item()
    >>> rp.open_results("out.zarr", path)["signal"].dims
    ('time', 'channel')
    """
    contents = Contents.of(folder_at(store, storage_options))
    top = (path or "").strip("/")
    nodes = _find_groups(contents, top)
    lazy_index = sum(map(_count_stamps, nodes.values())) > time_index.LOADED_STAMPS
    datasets = {}
    for node_path, node in nodes.items():
        dataset = _open_group(contents, node_path, node, lazy_index, chunked=True)
        datasets[node_path.removeprefix(top) or "/"] = without_sums(dataset)
    try:
        return xr.DataTree.from_dict(datasets)
    except ValueError as error:
        raise InputError(
            f"{contents.folder.location}: something that was added does not line up with the groups above or below it, "
            f"so they make no tree; open one node at a time. {str(error).splitlines()[0]}"
        ) from None


def open_node(store: Location, path: str) -> xr.Dataset:
    """One recording, or the summary, without Dask: a slice of a variable reads just its chunks, and checks them."""
    contents = Contents.of(open_folder(store))
    node = _own_node(contents, path) or _find_groups(contents, path)[path]
    lazy_index = _count_stamps(node) > time_index.LOADED_STAMPS
    return with_sums_aside(_open_group(contents, path, node, lazy_index, chunked=False))


def _count_stamps(node: Node) -> int:
    """Count the time stamps of a node, over both of its time dimensions."""
    return sum(node.arrays[name]["shape"][0] for name in _TIMES if name in node.arrays)


def _own_node(contents: Contents, path: str) -> Node | None:
    """The recording or the summary at `path`, or None for any other group."""
    # A copy that xarray has encoded in its own way is read as the user's groups are.
    if contents.is_foreign:
        return None
    if path == SUMMARY:
        return contents.summary()
    # A recording's path is subjects/<subject>/<recording>.
    is_at_depth_of_recordings = path.count("/") == 2
    return contents.node(path) if is_at_depth_of_recordings else None


def _find_groups(contents: Contents, top: str) -> dict[str, Node]:
    """Find the groups at and below `top`, by path. A group that is no recording or summary gets an empty node.

    Raise `DamageError` if the summary lists a finished recording that the store lacks.
    """
    folder = contents.folder
    top_node = _own_node(contents, top)
    rows = _rows_below(contents, top) if top_node is None else {}
    promised = _promised_members(rows.values())
    nodes: dict[str, Node] = {}

    def visit(path: str, node: Node | None) -> None:
        if node is None:
            if path in rows and (rows[path].status == DONE or folder.exists(f"{path}/{METADATA}")):
                raise contents.lost(path)
            if path not in promised and not _holds_group(folder, path):
                return
            node = _PLAIN_GROUP
        nodes[path] = node
        members = {*member_names(folder, path), *promised.get(path, ())}
        for name in sorted(members - node.arrays.keys()):
            member_path = below(path, name)
            visit(member_path, _own_node(contents, member_path))

    if ".." not in top.split("/"):
        visit(top, top_node)
    if top not in nodes:
        raise InputError(
            f"{folder.location}: there is no finished {top!r} in this store; the summary's `path` column lists the "
            "recordings, and its `status` says which are done"
        )
    return nodes


def _rows_below(contents: Contents, top: str) -> dict[str, Row]:
    """The summary's rows for the recordings at and below `top`, by path."""
    may_hold_recordings = not top or top.split("/")[0] == SUBJECTS
    if contents.is_foreign or not may_hold_recordings:
        return {}
    return {row.path: row for row in contents.rows() if not top or f"{row.path}/".startswith(f"{top}/")}


def _promised_members(rows: Iterable[Row]) -> dict[str, set[str]]:
    """Return the members that each group must have, by the group's path, given the finished recordings in `rows`.

    A folder listing is not enough: it cannot reveal a lost folder, and a web server gives no listing.
    """
    members: dict[str, set[str]] = {"": {SUMMARY, SUBJECTS}}
    for row in rows:
        if row.status == DONE:
            subject_path, _, name = row.path.rpartition("/")
            members.setdefault(subject_path, set()).add(name)
            members.setdefault(SUBJECTS, set()).add(subject_path.rpartition("/")[2])
    return members


def _holds_group(folder: Folder, path: str) -> bool:
    document = read_document(folder, path)
    return document is not None and document["node_type"] == "group"


def _open_group(contents: Contents, path: str, node: Node, lazy_index: bool, chunked: bool) -> xr.Dataset:
    """A group as a Dataset. The summary is loaded at once, since a run in progress keeps replacing its files."""

    def load_summary() -> xr.Dataset:
        latest = contents.summary() or node
        return _dataset(contents, path, latest, lazy_index=False, chunked=False).load()

    if path == SUMMARY and node.arrays:
        # `steadily` tries again if a run replaces the summary during the reading.
        return contents.steadily(load_summary)
    return _dataset(contents, path, node, lazy_index, chunked)


def _dataset(contents: Contents, path: str, node: Node, lazy_index: bool, chunked: bool) -> xr.Dataset:
    """Build a Dataset of lazy variables from a node's arrays and the user's additions.

    With `lazy_index` the time stamps stay on disk too. If `chunked`, the variables on time are Dask arrays.
    """
    folder = contents.folder
    stored = {}
    variables = {}
    for name, document in node.arrays.items():
        stored[name] = _Stored(folder, node.array(folder, path, name), document)
        variables[name] = _variable(stored[name], document)
    added = _additions(folder, path, node)
    variables |= _added_variables(folder, path, node, added)

    coordinate_names = _coordinate_names(variables.values())
    coordinates = {name: variable for name, variable in variables.items() if name in coordinate_names}
    data = {name: variable for name, variable in variables.items() if name not in coordinate_names}
    indexed = _indexed(coordinates, stored, lazy_index)
    if chunked:
        data = _with_dask(data, stored)
    attributes = node.attributes if path else {VERSION_KEY: contents.format}
    return xr.Dataset(data, indexed, added.attributes | attributes)


def _coordinate_names(variables: Iterable[xr.Variable]) -> set[Hashable]:
    """The names that these variables have as dimensions, or list as their coordinates."""
    names: set[Hashable] = set()
    for variable in variables:
        names.update(variable.dims)
        names.update(variable.encoding.get("coordinates", "").split())
    return names


def _indexed(variables: Mapping[str, xr.Variable], stored: Mapping[str, "_Stored"], lazy_index: bool) -> xr.Coordinates:
    """Turn `variables` into coordinates, and index the dimension coordinates. `lazy_index` leaves times on disk."""
    coordinates: dict[Hashable, Any] = {}
    indexes: dict[Hashable, xr.Index] = {}
    for name, variable in variables.items():
        coordinates[name] = variable
        if lazy_index and name in _TIMES and name in stored:
            indexes[name] = time_index.LazyTimeIndex(name, variable, stored[name].array.tiling.chunk)
        elif variable.dims == (name,):
            indexes[name] = _loaded_index(name, variable)
        if name in indexes:
            coordinates |= indexes[name].create_variables({name: variable})
    return xr.Coordinates(coordinates, indexes)


def _with_dask(variables: Mapping[str, xr.Variable], stored: Mapping[str, "_Stored"]) -> dict[str, xr.Variable]:
    """Return `variables`, with those that have a time dimension converted to Dask arrays.

    Each Dask block matches one file, so there are few tasks, and no two tasks write to the same file when xarray
    appends.
    """
    block_rows: dict[Hashable, int] = {name: stored[name].array.tiling.shard for name in _TIMES if name in stored}
    chunked = dict(variables)
    for name, variable in variables.items():
        chunks = {dimension: block_rows[dimension] for dimension in variable.dims if dimension in block_rows}
        if name in stored and variable.dims[0] in chunks:
            chunked[name] = variable.copy(data=stored[name].in_blocks(chunks[variable.dims[0]]))
        elif chunks:
            chunked[name] = variable.chunk(chunks, name=f"{name}-{uuid.uuid4().hex}")
    return chunked


def _loaded_index(name: Hashable, coordinate: xr.Variable) -> xr.Index:
    """Load a coordinate, and return an ordinary pandas-backed index of it."""
    values = coordinate.values
    # Integers, times and texts go straight to pandas. Given an array, xarray would first import Dask and Pint, to ask
    # whether it is one of theirs.
    if values.dtype.kind in "iMmT":
        return xr.indexes.PandasIndex(pd.Index(values, name=name), name, coord_dtype=coordinate.dtype)
    return xr.indexes.PandasIndex.from_variables({name: coordinate}, options={})


def _additions(folder: Folder, path: str, node: Node) -> Additions:
    """The user's attributes and arrays in one group, without those of the groups below."""
    attributes = read_attributes(folder, path)
    arrays = {}
    for name in member_names(folder, path):
        if name not in node.arrays:
            document = read_document(folder, below(path, name))
            if document and document["node_type"] == "array":
                arrays[name] = document
    # Ignore attributes with another result's fingerprint: during a replacement, the group's zarr.json briefly still
    # describes the old result.
    if node.arrays and attributes.get("fingerprint") not in (None, node.attributes.get("fingerprint")):
        return Additions(attributes={}, members=arrays)
    own_attributes = node.attributes if path else [VERSION_KEY]
    return Additions(added_attributes(attributes, own_attributes), arrays)


def _added_variables(folder: Folder, path: str, node: Node, added: Additions) -> dict[str, xr.Variable]:
    """Open the arrays that the user added as variables.

    An array that cannot be opened is skipped with a warning, so that the results can still be read.
    """
    variables = {}
    result_sizes = sizes(node.arrays)
    for name, document in added.members.items():
        # Only a store with additions needs zarr-python, so only that imports it.
        from rnsgp_pipe.store.foreign import open_arrays

        try:
            variable = open_arrays(folder, path, {name: document}, decode_coords=False).variables[name]
            if any(result_sizes.get(str(dimension), size) != size for dimension, size in variable.sizes.items()):
                raise ValueError("its length differs from that of the results")
            if variable.dims == (name,) or path == SUMMARY:
                variable.load()
        except StoreError:
            raise
        except Exception as error:  # zarr-python and each of its codecs have exceptions of their own.
            warnings.warn(f"{folder.location}: {below(path, name)} is left out: {error}", stacklevel=2)
            continue
        if "coordinates" in variable.attrs:
            variable.encoding["coordinates"] = variable.attrs.pop("coordinates")
        variables[name] = variable
    return variables


def _variable(stored: "_Stored", document: Document) -> xr.Variable:
    """Wrap one of a node's arrays as a lazy variable, splitting its metadata into attrs and encoding as xarray does.

    Zarr's `shards` setting is left out of the encoding. `to_zarr` would apply it to differently chunked data, and the
    writes would then race or be refused.
    """
    dimensions = document["dimension_names"]
    attributes = dict(document["attributes"])
    encoding: dict[str, Any] = {}
    if stored.dtype.kind in "Mm":
        encoding = {key: attributes.pop(key) for key in _TIME_ENCODING if key in attributes}
        encoding["dtype"] = np.dtype("i8")
    elif "coordinates" in attributes:
        encoding["coordinates"] = attributes.pop("coordinates")
    encoding["preferred_chunks"] = {dimensions[0]: stored.array.tiling.shard}
    return stored.variable(dimensions, attributes, encoding)


class _Stored(RowsOnDemand):
    """One of a node's own arrays, as xarray indexes it."""

    def __init__(self, folder: Folder, array: Array, document: Document) -> None:
        self.folder = folder
        self.array = array
        self.shape = tuple(document["shape"])
        self.chunk = array.tiling.chunk
        name = array.path.rpartition("/")[2]
        if document["dimension_names"] == [name] and name in _TIMES:
            self.dtype = np.dtype("M8[ns]" if "calendar" in document["attributes"] else "m8[ns]")
        elif array.dtype == object:
            self.dtype = np.dtypes.StringDType()
        else:
            self.dtype = array.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read and verify rows `start` up to `stop`. Return them with time first, in the dtype that users see."""
        try:
            values = self.array.read(self.folder, start, stop).T
        except DamageError:
            self._refuse_if_replaced()
            raise
        return values.view(self.dtype) if self.dtype.kind in "Mm" else values.astype(self.dtype, copy=False)

    def _refuse_if_replaced(self) -> None:
        """After a failed read, raise a clearer error if a run has replaced or removed the recording."""
        path, _, name = self.array.path.rpartition("/")
        with suppress(DamageError):
            node = read_manifest(self.folder, path)
            if node is None:
                is_replaced = not self.folder.exists(f"{path}/{METADATA}")
            else:
                checksums_now = node.checksums.get(name)
                checksums_when_opened = self.array.expected or checksums_now
                is_replaced = node.separator != self.array.separator or checksums_now != checksums_when_opened
            if is_replaced and path != SUMMARY:
                raise RnsgpError(
                    f"{self.folder.location}: {path} has been replaced, renamed or removed since it was opened; "
                    "open the store again"
                ) from None

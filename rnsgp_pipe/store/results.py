"""Open what a store has published, as lazy xarray objects that check every value they read."""

import uuid
import warnings
from collections.abc import Hashable, Mapping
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
from rnsgp_pipe.store.nodes import METADATA, SUBJECTS, SUMMARY, Node, below, member_names, read_document, read_manifest
from rnsgp_pipe.store.on_demand import RowsOnDemand
from rnsgp_pipe.store.publish import sizes
from rnsgp_pipe.store.root import VERSION_KEY, Contents
from rnsgp_pipe.store.summary import DONE
from rnsgp_pipe.store.sums import with_sums_aside, without_sums

_TIMES = (TIME, MEASURED)
_TIME_ENCODING = ("units", "calendar", "dtype")
_NOTHING = Node({}, {}, {})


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
    contents, top = Contents.of(folder_at(store, storage_options)), (path or "").strip("/")
    nodes = _find(contents, top)
    stamps = sum(node.arrays[name]["shape"][0] for node in nodes.values() for name in _TIMES if name in node.arrays)
    datasets = {
        name.removeprefix(top) or "/": without_sums(
            _open(contents, name, node, stamps > time_index.LOADED_STAMPS, chunked=True)
        )
        for name, node in nodes.items()
    }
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
    node = _own_node(contents, path) or _find(contents, path)[path]
    stamps = sum(node.arrays[name]["shape"][0] for name in _TIMES if name in node.arrays)
    return with_sums_aside(_open(contents, path, node, stamps > time_index.LOADED_STAMPS, chunked=False))


def _own_node(contents: Contents, path: str) -> Node | None:
    """None in a copy that xarray has encoded in its own way, which is read as the user's groups are."""
    if contents.is_foreign:
        return None
    return contents.summary() if path == SUMMARY else contents.node(path) if path.count("/") == 2 else None


def _find(contents: Contents, top: str) -> dict[str, Node]:
    """The groups at and below `top`. Those that are not recordings or the summary have an empty node."""
    folder, own = contents.folder, _own_node(contents, top)
    wanted = {}
    if own is None and not contents.is_foreign and (not top or top.split("/")[0] == SUBJECTS):
        wanted = {row.path: row for row in contents.rows() if not top or f"{row.path}/".startswith(f"{top}/")}
    nodes: dict[str, Node] = {}

    def visit(path: str, node: Node | None) -> None:
        if node is None and path in wanted and (wanted[path].status == DONE or folder.exists(f"{path}/{METADATA}")):
            raise contents.lost(path)
        if node is None and path not in known and (read_document(folder, path) or {}).get("node_type") != "group":
            return
        nodes[path] = node or _NOTHING
        for name in sorted({*member_names(folder, path), *known.get(path, ())} - nodes[path].arrays.keys()):
            visit(below(path, name), _own_node(contents, below(path, name)))

    # A folder that is lost, or that a web server holds, is in no listing.
    known: dict[str, set[str]] = {"": {SUMMARY, SUBJECTS}}
    for path in (path for path, row in wanted.items() if row.status == DONE):
        subject, _, name = path.rpartition("/")
        known.setdefault(subject, set()).add(name)
        known.setdefault(SUBJECTS, set()).add(subject.rpartition("/")[2])
    if ".." not in top.split("/"):
        visit(top, own)
    if top not in nodes:
        raise InputError(f"{folder.location}: there is no finished {top!r}; the summary's `path` lists what is")
    return nodes


def _open(contents: Contents, path: str, node: Node, lazy_index: bool, chunked: bool) -> xr.Dataset:
    if path == SUMMARY and node.arrays:
        return contents.steadily(lambda: _dataset(contents, path, contents.summary() or node, False, False).load())
    return _dataset(contents, path, node, lazy_index, chunked)


def _dataset(contents: Contents, path: str, node: Node, lazy_index: bool, chunked: bool) -> xr.Dataset:
    folder = contents.folder
    stored = {name: _Stored(folder, node.array(folder, path, name), each) for name, each in node.arrays.items()}
    variables = {name: _variable(stored[name], document) for name, document in node.arrays.items()}
    added = _additions(folder, path, node)
    variables |= _added_variables(folder, path, node, added)
    names = {
        name for each in variables.values() for name in (*each.dims, *each.encoding.get("coordinates", "").split())
    }
    coordinates: dict[Hashable, Any] = {name: variables.pop(name) for name in list(variables) if name in names}

    indexes: dict[Hashable, xr.Index] = {}
    for name, each in list(coordinates.items()):
        if name in _TIMES and name in stored and lazy_index:
            indexes[name] = time_index.LazyTimeIndex(name, each, stored[str(name)].array.tiling.chunk)
        elif each.dims == (name,):
            indexes[name] = _loaded_index(name, each)
        if name in indexes:
            coordinates |= indexes[name].create_variables({name: each})

    shards = {name: stored[name].array.tiling.shard for name in _TIMES if name in stored}
    for name, each in variables.items() if chunked else ():
        if name in stored and each.dims[0] in shards:
            # A block for each file: so there are few tasks, and no two write to one file when xarray appends.
            variables[name] = each.copy(data=stored[name].in_blocks(shards[str(each.dims[0])]))
        elif chunks := {dimension: shards[str(dimension)] for dimension in each.dims if dimension in shards}:
            variables[name] = each.chunk(chunks, name=f"{name}-{uuid.uuid4().hex}")
    own = {VERSION_KEY: contents.format} if not path else node.attributes
    return xr.Dataset(variables, xr.Coordinates(coordinates, indexes), added.attributes | own)


def _loaded_index(name: Hashable, coordinate: xr.Variable) -> xr.Index:
    """Given an array, xarray would first import Dask and Pint, to ask whether it is one of theirs."""
    values = coordinate.values
    if values.dtype.kind not in "iMmT":
        return xr.indexes.PandasIndex.from_variables({name: coordinate}, options={})
    return xr.indexes.PandasIndex(pd.Index(values, name=name), name, coord_dtype=coordinate.dtype)


def _additions(folder: Folder, path: str, node: Node) -> Additions:
    """The user's attributes and arrays in one group, without those of the groups below."""
    found = (read_document(folder, path) or {}).get("attributes", {})
    # For a moment in a replacement, the group's file still has the attributes of the result before.
    is_former = bool(node.arrays) and found.get("fingerprint") not in (None, node.attributes.get("fingerprint"))
    own = node.attributes if path else [VERSION_KEY]
    names = [name for name in member_names(folder, path) if name not in node.arrays]
    documents = {name: read_document(folder, below(path, name)) for name in names}
    arrays = {name: each for name, each in documents.items() if each and each["node_type"] == "array"}
    return Additions({} if is_former else added_attributes(found, own), arrays)


def _added_variables(folder: Folder, path: str, node: Node, added: Additions) -> dict[str, xr.Variable]:
    """One that cannot be opened is left out, with a warning, so that it does not take the results with it."""
    variables, own = {}, sizes(node.arrays)
    for name, document in added.members.items():
        from rnsgp_pipe.store.foreign import open_arrays

        try:
            variable = open_arrays(folder, path, {name: document}, decode_coords=False).variables[name]
            if any(own.get(str(dimension), size) != size for dimension, size in variable.sizes.items()):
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
    """Zarr's shards stay out of the encoding: `to_zarr` would apply them to other chunks, which race or are refused."""
    attributes, encoding = dict(document["attributes"]), dict[str, Any]()
    if stored.dtype.kind in "Mm":
        encoding = {key: attributes.pop(key) for key in _TIME_ENCODING if key in attributes} | {"dtype": np.dtype("i8")}
    elif "coordinates" in attributes:
        encoding = {"coordinates": attributes.pop("coordinates")}
    encoding["preferred_chunks"] = {document["dimension_names"][0]: stored.array.tiling.shard}
    return stored.variable(document["dimension_names"], attributes, encoding)


class _Stored(RowsOnDemand):
    """One of a node's own arrays, as xarray indexes it."""

    def __init__(self, folder: Folder, array: Array, document: Document) -> None:
        self.folder, self.array, self.shape = folder, array, tuple(document["shape"])
        self.chunk = array.tiling.chunk
        self.dtype = np.dtypes.StringDType() if array.dtype == object else array.dtype
        if document["dimension_names"] == [name := array.path.rpartition("/")[2]] and name in _TIMES:
            self.dtype = np.dtype("M8[ns]" if "calendar" in document["attributes"] else "m8[ns]")

    def read(self, start: int, stop: int) -> np.ndarray:
        try:
            values = self.array.read(self.folder, start, stop).T
        except DamageError:
            self._refuse_if_replaced()
            raise
        return values.view(self.dtype) if self.dtype.kind in "Mm" else values.astype(self.dtype, copy=False)

    def _refuse_if_replaced(self) -> None:
        path, _, name = self.array.path.rpartition("/")
        with suppress(DamageError):
            node = read_manifest(self.folder, path)
            if node is None:
                is_replaced = not self.folder.exists(f"{path}/{METADATA}")
            else:
                known = self.array.expected or node.checksums.get(name)
                is_replaced = node.separator != self.array.separator or node.checksums.get(name) != known
            if is_replaced and path != SUMMARY:
                raise RnsgpError(
                    f"{self.folder.location}: {path} has been replaced, renamed or removed since it was opened; "
                    "open the store again"
                ) from None

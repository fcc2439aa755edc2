"""Open what a store has published, as lazy xarray objects."""

import uuid
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import Folder, PathLike, folder_at, to_json
from rnsgp_pipe.files.location import Location
from rnsgp_pipe.store.nodes import METADATA, Node, group_document
from rnsgp_pipe.store.root import published_nodes, steadily
from rnsgp_pipe.store.summary import SUMMARY
from rnsgp_pipe.store.time_index import LOADED_STAMPS, LazyTimeIndex

_TIMES = ("time", "observed_time")


def open_results(
    store: PathLike, path: str | None = None, *, storage_options: Mapping[str, Any] | None = None
) -> xr.DataTree:
    """The finished recordings and the summary, or only the node at `path`, such as "summary" or "subjects/S01/walk".

    Variables on time are Dask arrays, and long time indexes stay on disk, so a slice reads only its own chunks.
    """
    folder, top = folder_at(store, storage_options), (path or "").strip("/")

    def snapshot() -> tuple[dict[str, Node], dict[str, xr.Dataset]]:
        nodes = published_nodes(folder)
        if top not in nodes:
            raise InputError(f"{folder.location}: there is no finished {top!r}; the summary's `path` lists what is")
        if nodes[top].arrays:
            nodes = {top: nodes[top]}
        chosen = {name: node for name, node in nodes.items() if not top or f"{name}/".startswith(f"{top}/")}
        # A run in progress replaces the summary every few seconds.
        loaded = {SUMMARY: _open(folder, SUMMARY, chosen[SUMMARY], False).load()} if SUMMARY in chosen else {}
        return chosen, loaded

    nodes, datasets = steadily(folder, snapshot)
    stamps = sum(node.arrays[name]["shape"][0] for node in nodes.values() for name in _TIMES if name in node.arrays)
    for name, node in nodes.items():
        if name not in datasets:
            datasets[name] = _open(folder, name, node, stamps > LOADED_STAMPS)
    return xr.DataTree.from_dict({name.removeprefix(top) or "/": datasets[name] for name in nodes})


def open_node(store: Location, path: str) -> xr.Dataset:
    """One recording, or the summary, without Dask: a slice of a variable reads just its chunks, and checks them."""
    return open_results(store.url, path, storage_options=store.storage_options).to_dataset()


def _open(folder: Folder, path: str, node: Node, lazy_index: bool) -> xr.Dataset:
    if not node.arrays:
        return xr.Dataset(attrs=node.attributes)
    zarr_store: Any = _Described(folder, path, node)
    dataset = xr.open_dataset(zarr_store, engine="zarr", zarr_format=3, create_default_indexes=False, cache=False)
    coordinates = {name: each.variable for name, each in dataset.coords.items()}
    indexes: dict[Hashable, xr.Index] = {}
    for name in dataset.dims:
        if name in _TIMES and lazy_index:
            indexes[name] = LazyTimeIndex(name, coordinates[name], coordinates[name].encoding["chunks"][0])
        elif name in coordinates:
            indexes[name] = xr.indexes.PandasIndex.from_variables({name: coordinates[name]}, options={})
    for name, index in indexes.items():
        coordinates |= index.create_variables({name: coordinates[name]})

    variables = {}
    for name, each in dataset.data_vars.variables.items():
        if each.dims[0] in _TIMES:
            each = each.chunk(each.encoding["preferred_chunks"], name=f"{name}-{uuid.uuid4().hex}")
        variables[name] = each
    return xr.Dataset(variables, xr.Coordinates(coordinates, indexes), dataset.attrs)


class _Described(WrapperStore):
    """One node's chunks under the metadata that the root published for it, which spares parsing every other node's."""

    def __init__(self, folder: Folder, path: str, node: Node) -> None:
        url, options = folder.location.url.rstrip("/"), dict(folder.location.storage_options)
        if "://" in url:
            super().__init__(FsspecStore.from_url(f"{url}/{path}", options or None, read_only=True))
        else:
            super().__init__(LocalStore(f"{url}/{path}", read_only=True))
        self._document = to_json(group_document(node.attributes, node.arrays))

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if key == METADATA:
            return prototype.buffer.from_bytes(self._document)
        return await super().get(key, prototype, byte_range)

"""Arrays that this package did not write, such as the user's additions, read and written through xarray."""

import asyncio
import json
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import MemoryStore, WrapperStore

from rnsgp_pipe.errors import RnsgpError
from rnsgp_pipe.files.folder import Folder, to_json
from rnsgp_pipe.store.arrays import OTHER_SEPARATOR, Document, separator_of
from rnsgp_pipe.store.nodes import METADATA, RECORDING, below, group_document


def open_arrays(folder: Folder, path: str, arrays: Mapping[str, Document], **options: Any) -> xr.Dataset:
    """Some arrays of the group at `path`, given their zarr.json, as lazy variables with no indexes."""
    store: Any = _Described(folder, path, arrays)
    return xr.open_dataset(store, engine="zarr", zarr_format=3, create_default_indexes=False, cache=False, **options)


def realigned(
    folder: Folder, path: str, columns: Mapping[str, Document], old: Sequence[str], new: Sequence[str]
) -> tuple[dict[str, Document], dict[str, bytes], set[str]]:
    """Columns on the labels `old`, encoded for the labels `new` under the other separator.

    Returns their zarr.json, their chunk files, and the names of those that have values for labels that are gone.
    New rows are NaN, NaT or empty text, so whole numbers and flags become floats.
    """
    try:
        table = open_arrays(folder, path, columns, decode_coords=False).load().drop_encoding()
    except (ValueError, RuntimeError, TypeError, KeyError) as error:
        raise RnsgpError(
            f"{folder.location}: what was added to /{path} cannot be read ({error}); look at {', '.join(columns)} "
            "there, and restore or delete the folder of the one that is damaged"
        ) from None
    table, blanks = table.assign_coords({RECORDING: list(old)}), {}
    for name in columns:
        if table[name].dtype.kind in "OUT":
            table[name], blanks[name] = table[name].astype(object), ""
        elif table[name].dtype.kind == "b" and not set(new) <= set(old):
            table[name] = table[name].astype(float)
    gone = table.drop_sel({RECORDING: list(new)}, errors="ignore")
    cut = {name for name in columns if (gone[name] != "" if name in blanks else gone[name].notnull()).any()}

    written: dict[str, Any] = {}
    table = table.reindex({RECORDING: list(new)}, fill_value=blanks).drop_vars(RECORDING)
    table.to_zarr(MemoryStore(written), zarr_format=3, consolidated=False)  # type: ignore[call-overload]
    documents, files = {}, {}
    for name in columns:
        separator = OTHER_SEPARATOR[separator_of(columns[name])]
        documents[name] = json.loads(written[f"{name}/{METADATA}"].to_bytes())
        documents[name]["chunk_key_encoding"] = {"name": "default", "configuration": {"separator": separator}}
        for key in (key for key in written if key.startswith(f"{name}/c/")):
            files[f"{path}/{name}/{key.removeprefix(f'{name}/').replace('/', separator)}"] = written[key].to_bytes()
    return documents, files, cut


class _Described(WrapperStore):
    """A group that has just the given arrays, and whose bytes come through a `Folder`."""

    def __init__(self, folder: Folder, path: str, arrays: Mapping[str, Document]) -> None:
        super().__init__(MemoryStore(read_only=True))
        self._folder, self._path, self._document = folder, path, to_json(group_document({}, arrays))

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        span: tuple[int, ...] = ()
        if isinstance(byte_range, RangeByteRequest):
            span = byte_range.start, byte_range.end
        elif byte_range is not None:
            span = (byte_range.offset if isinstance(byte_range, OffsetByteRequest) else -byte_range.suffix,)
        if key == METADATA:
            return prototype.buffer.from_bytes(self._document)
        data = await asyncio.to_thread(self._folder.get, below(self._path, key), *span)
        return None if data is None else prototype.buffer.from_bytes(data)

"""Arrays that this package did not write, such as the user's additions, read and written through xarray.

Zarr allows "." or "/" as the separator in the names of chunk files. An array's replacement takes the one that the array
does not use, so that both lie side by side until its zarr.json is switched.
"""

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
    """Reindex the columns that the user added to the summary, from the row labels `old` to the labels `new`.

    Returns each column's new zarr.json, the new chunk files, and the names of the columns that lose a value because its
    row is dropped. New rows hold NaN, NaT or empty text, so integer and Boolean columns become floats.
    """
    table = _load_columns(folder, path, columns).assign_coords({RECORDING: list(old)})
    text_fill = {}
    for name in columns:
        if table[name].dtype.kind in "OUT":
            table[name] = table[name].astype(object)
            text_fill[name] = ""
        elif table[name].dtype.kind == "b" and not set(new) <= set(old):
            table[name] = table[name].astype(float)

    dropped_rows = table.drop_sel({RECORDING: list(new)}, errors="ignore")
    losing_values = set()
    for name in columns:
        has_value = dropped_rows[name] != "" if name in text_fill else dropped_rows[name].notnull()
        if has_value.any():
            losing_values.add(name)

    table = table.reindex({RECORDING: list(new)}, fill_value=text_fill).drop_vars(RECORDING)
    documents, files = _encode_beside(table, path, columns)
    return documents, files, losing_values


def _load_columns(folder: Folder, path: str, columns: Mapping[str, Document]) -> xr.Dataset:
    """Load the columns that the user added to the group at `path` into memory."""
    try:
        return open_arrays(folder, path, columns, decode_coords=False).load().drop_encoding()
    except (ValueError, RuntimeError, TypeError, KeyError) as error:
        raise RnsgpError(
            f"{folder.location}: what was added to /{path} cannot be read ({error}); look at {', '.join(columns)} "
            "there, and restore or delete the folder of the one that is damaged"
        ) from None


def _encode_beside(
    table: xr.Dataset, path: str, columns: Mapping[str, Document]
) -> tuple[dict[str, Document], dict[str, bytes]]:
    """Encode `table` as zarr.json documents and chunk files that can lie beside those of the stored `columns`."""
    written: dict[str, Any] = {}
    table.to_zarr(MemoryStore(written), zarr_format=3, consolidated=False)  # type: ignore[call-overload]
    documents = {}
    files = {}
    for name, stored in columns.items():
        separator = OTHER_SEPARATOR[separator_of(stored)]
        documents[name] = json.loads(written[f"{name}/{METADATA}"].to_bytes())
        documents[name]["chunk_key_encoding"] = {"name": "default", "configuration": {"separator": separator}}
        for key, buffer in written.items():
            if key.startswith(f"{name}/c/"):
                chunk_name = key.removeprefix(f"{name}/").replace("/", separator)
                files[f"{path}/{name}/{chunk_name}"] = buffer.to_bytes()
    return documents, files


class _Described(WrapperStore):
    """A read-only Zarr store that presents the given arrays as one group, and reads their files through a `Folder`."""

    def __init__(self, folder: Folder, path: str, arrays: Mapping[str, Document]) -> None:
        super().__init__(MemoryStore(read_only=True))
        self._folder = folder
        self._path = path
        self._document = to_json(group_document({}, arrays))

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        """The bytes that zarr-python asks for, or None if there is no such file."""
        if key == METADATA:
            return prototype.buffer.from_bytes(self._document)
        span: tuple[int, ...]
        if byte_range is None:
            span = ()
        elif isinstance(byte_range, RangeByteRequest):
            span = (byte_range.start, byte_range.end)
        elif isinstance(byte_range, OffsetByteRequest):
            span = (byte_range.offset,)
        else:
            span = (-byte_range.suffix,)
        data = await asyncio.to_thread(self._folder.get, below(self._path, key), *span)
        return None if data is None else prototype.buffer.from_bytes(data)

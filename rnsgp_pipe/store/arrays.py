"""Zarr arrays whose chunks are written before any metadata describes them.

zarr-python cannot write to an array that readers do not see yet, and its cost a chunk would rival the solver's. So
shards are packed here, following the Zarr 3 specification; every reader of results goes through zarr-python.
In memory an array is (channel, time), as the kernels want it; the transpose codec keeps that order in each chunk.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc

from rnsgp_pipe.files.folder import Folder

Document = dict[str, Any]

# Two slots of chunk keys under one array, so that a replacement can be written beside the original.
SEPARATORS = (".", "/")

_ABSENT = np.iinfo(np.uint64).max
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_COMPRESSOR, _LEVEL = "lz4", 5
_FILL = {"f": "NaN", "b": False, "i": 0, "O": ""}

# Blosc's own threads order its blocks by chance. zarr-python turns them off too.
blosc.use_threads = False


def compress(values: np.ndarray) -> bytes:
    if values.dtype == object:
        values = np.frombuffer(VLenUTF8().encode(values), np.uint8)
    return blosc.compress(np.ascontiguousarray(values), _COMPRESSOR.encode(), _LEVEL, blosc.SHUFFLE, 0)


def decompress(data: bytes | memoryview, dtype: np.dtype, shape: Sequence[int]) -> np.ndarray:
    if dtype == np.dtype(object):
        return VLenUTF8().decode(blosc.decompress(data))
    values = np.empty(shape, dtype)
    if values.size:
        blosc.decompress(data, values)
    return values


class Tiling(NamedTuple):
    """`rows` samples, in files of `shard` samples that are compressed `chunk` samples at a time."""

    rows: int
    chunk: int
    shard: int

    @classmethod
    def fitted(cls, rows: int, chunk: int, shard: int) -> Self:
        """The tiling with no more padding than a short array needs."""
        chunk = max(1, min(chunk, rows))
        return cls(rows, chunk, min(shard, max(1, -(-rows // chunk)) * chunk))

    @property
    def shards(self) -> int:
        return -(-self.rows // self.shard)

    def span(self, shard: int) -> tuple[int, int]:
        return shard * self.shard, min((shard + 1) * self.shard, self.rows)


@dataclass(frozen=True)
class Array:
    """`columns` is the length of the second dimension, or None for a vector."""

    path: str
    slot: int
    dtype: np.dtype
    tiling: Tiling
    columns: int | None = None

    @classmethod
    def whole(cls, path: str, slot: int, values: np.ndarray) -> Self:
        """An array of one chunk that would hold `values`."""
        rows = values.shape[-1]
        return cls(path, slot, values.dtype, Tiling.fitted(rows, rows, rows), len(values) if values.ndim > 1 else None)

    def encode(self, shard: int, values: np.ndarray) -> dict[str, bytes]:
        """The file of one shard, by key."""
        step = self.tiling.chunk
        chunks = [compress(self._padded(values[..., at : at + step])) for at in range(0, values.shape[-1], step)]
        if self._is_sharded:
            index = np.full((self.tiling.shard // step, 2), _ABSENT, "<u8")
            sizes = np.array([len(chunk) for chunk in chunks])
            index[: len(chunks)] = np.column_stack([np.cumsum(sizes) - sizes, sizes])
            chunks.append(index.tobytes())
        return {self._key(shard): b"".join(chunks)}

    def checksums(self, shard: int, values: np.ndarray) -> dict[str, str]:
        """The CRC-32C of the values in each chunk of one shard, as eight digits a chunk, by the shard's key."""
        step, values = self.tiling.chunk, values.astype(self.dtype, copy=False)
        chunks = (values[..., at : at + step].tobytes() for at in range(0, values.shape[-1], step))
        return {self._key(shard): "".join(f"{google_crc32c.value(chunk):08x}" for chunk in chunks)}

    def read(self, folder: Folder, start: int, stop: int) -> np.ndarray:
        """Samples `start` to `stop`, from only the chunks that hold them."""
        _, step, shard_size = self.tiling
        values = np.empty(self._shape(stop - start), self.dtype)
        for shard in range(start // shard_size, -(-stop // shard_size)):
            origin = shard * shard_size
            first, last = max(start - origin, 0) // step, -(-min(stop - origin, shard_size) // step)
            for number, data in enumerate(self._chunks(folder, shard, first, last), first):
                at = origin + number * step
                low, high = max(start, at), min(stop, at + step)
                chunk = decompress(data, self.dtype, self._shape(step))
                values[..., low - start : high - start] = chunk[..., low - at : high - at]
        return values

    def document(self, dimensions: Sequence[str], attributes: Mapping[str, Any]) -> Document:
        """The array's zarr.json."""
        rows, chunk, shard = self.tiling
        codecs = self._codecs()
        if self._is_sharded:
            inner = {"chunk_shape": self._shape(chunk)[::-1], "codecs": codecs}
            index = {"index_codecs": [_BYTES], "index_location": "end"}
            codecs = [{"name": "sharding_indexed", "configuration": inner | index}]
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self._shape(rows)[::-1],
            "data_type": "string" if self.dtype.kind == "O" else self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self._shape(shard)[::-1]}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": SEPARATORS[self.slot]}},
            "fill_value": _FILL[self.dtype.kind],
            "codecs": codecs,
            "dimension_names": list(dimensions),
            "attributes": dict(attributes),
        }

    @property
    def _is_sharded(self) -> bool:
        return self.tiling.shard > self.tiling.chunk

    def _shape(self, rows: int) -> list[int]:
        return [rows] if self.columns is None else [self.columns, rows]

    def _key(self, shard: int) -> str:
        return SEPARATORS[self.slot].join([f"{self.path}/c", str(shard), *([] if self.columns is None else ["0"])])

    def _padded(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(self.dtype, copy=False)
        if missing := self.tiling.chunk - values.shape[-1]:
            return np.concatenate([values, np.zeros(self._shape(missing), self.dtype)], axis=-1)
        return values

    def _chunks(self, folder: Folder, shard: int, first: int, last: int) -> list[Any]:
        key = self._key(shard)
        if not self._is_sharded:
            return [folder.read(key)]
        count = self.tiling.shard // self.tiling.chunk
        index = np.frombuffer(folder.read(key, -16 * count), "<u8").reshape(count, 2)[first:last].tolist()
        origin = index[0][0]
        data = memoryview(folder.read(key, origin, sum(index[-1])))
        return [data[offset - origin : offset - origin + size] for offset, size in index]

    def _codecs(self) -> list[Document]:
        is_text = self.dtype.kind == "O"
        size = 1 if is_text else self.dtype.itemsize
        settings = {"typesize": size, "cname": _COMPRESSOR, "clevel": _LEVEL, "shuffle": "shuffle", "blocksize": 0}
        return [
            *([] if self.columns is None else [{"name": "transpose", "configuration": {"order": [1, 0]}}]),
            {"name": "vlen-utf8", "configuration": {}} if is_text else _BYTES,
            {"name": "blosc", "configuration": settings},
        ]


def read_vector(folder: Folder, path: str, document: Document) -> np.ndarray:
    """The values of a vector that `Array.whole` wrote."""
    dtype = np.dtype(object if document["data_type"] == "string" else document["data_type"])
    (rows,) = document["shape"]
    return Array(path, slot_of(document), dtype, Tiling.fitted(rows, rows, rows)).read(folder, 0, rows)


def slot_of(document: Document) -> int:
    return SEPARATORS.index(document["chunk_key_encoding"]["configuration"]["separator"])


def clear_slot(folder: Folder, path: str, slot: int) -> None:
    """Delete one slot's chunks from every array of the group at `path`."""
    prefix = f"c{SEPARATORS[slot]}"
    keys = [key for key in folder.walk(path) if key.removeprefix(f"{path}/").partition("/")[2].startswith(prefix)]
    if keys:
        folder.remove(keys)
        folder.prune(path)

"""Zarr arrays whose chunks are written before any metadata describes them, and are checked as they are read.

zarr-python cannot write to an array that readers do not see yet, takes a lost file for fill values, and its cost a
chunk would rival the solver's. So shards are packed and unpacked here, following the Zarr 3 specification.
In memory an array is (channel, time), as the kernels want it; the transpose codec keeps that order in each chunk.
"""

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc

from rnsgp_pipe.errors import RnsgpError
from rnsgp_pipe.files.folder import Folder

Document = dict[str, Any]

# Zarr allows either separator in chunk keys. A replacement takes the other one, and so lies beside the original.
FIRST_SEPARATOR = "."
OTHER_SEPARATOR = {".": "/", "/": "."}

_ABSENT = np.iinfo(np.uint64).max
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CRC = {"name": "crc32c"}
_LAYOUT = ("shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs", "dimension_names")
_BLOSC_HEADER = struct.Struct("<4xI4xI")
_FILL = {"f": "NaN", "b": False, "i": 0, "O": ""}
# The checksum of a chunk that holds only the fill value, which Zarr need not store.
BLANK_CHECKSUM = "-" * 8
# How many values are read at once in a pass over a whole array: a few megabytes.
_PIECE_VALUES = 2**20
_SHUFFLES = {"shuffle": blosc.SHUFFLE, "bitshuffle": blosc.BITSHUFFLE}

# Blosc's own threads order its blocks by chance. zarr-python turns them off too.
blosc.use_threads = False


class Compression(NamedTuple):
    """Blosc's settings. If it `parts_channels`, each channel of a chunk is compressed on its own."""

    compressor: str
    level: int
    shuffle: str
    parts_channels: bool


FAST = Compression("lz4", 5, "shuffle", parts_channels=False)
# Sensor counts, rounded results and time stamps vary in few of their bits, which sorting by bit brings together.
DENSE = Compression("zstd", 1, "bitshuffle", parts_channels=True)


class DamageError(RnsgpError):
    """A file of a store is lost or altered. `problem` says which, without the remedy."""

    problem = ""


def damage(folder: Folder, path: str, problem: str) -> DamageError:
    """The error for a `problem` in the node at `path`."""
    error = DamageError(
        f"{folder.location}: {path} is damaged: {problem}. Run the `rnsgp run` command that made it again, with "
        "--overwrite; `rnsgp verify` lists all that is damaged"
    )
    error.problem = problem
    return error


def crc(data: bytes) -> int:
    return google_crc32c.value(data)


def compress(values: np.ndarray, compression: Compression = FAST, block_bytes: int = 0) -> bytes:
    if values.dtype == object:
        values = np.frombuffer(VLenUTF8().encode(values), np.uint8)
    compressor, level, shuffle, _ = compression
    return blosc.compress(np.ascontiguousarray(values), compressor.encode(), level, _SHUFFLES[shuffle], block_bytes)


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

    def chunks_in(self, shard: int) -> int:
        start, stop = self.span(shard)
        return -(-(stop - start) // self.chunk)


@dataclass(frozen=True)
class Array:
    """`columns` is the length of the second dimension, or None for a vector.

    `expected` has the checksums of each shard, where they are known. Stores of format 1 lack the CRC codec.
    """

    path: str
    separator: str
    dtype: np.dtype
    tiling: Tiling
    columns: int | None = None
    expected: Sequence[str | None] | None = None
    has_crc: bool = True
    compression: Compression = FAST

    @classmethod
    def whole(cls, path: str, separator: str, values: np.ndarray) -> Self:
        """An array of one chunk that would hold `values`."""
        rows, columns = values.shape[-1], len(values) if values.ndim > 1 else None
        return cls(path, separator, values.dtype, Tiling.fitted(rows, rows, rows), columns)

    @classmethod
    def from_document(cls, path: str, document: Document) -> Self | None:
        """The array that a zarr.json describes, or None unless it is laid out as this class would write it."""
        try:
            dtype = np.dtype(object if document["data_type"] == "string" else document["data_type"])
            rows, *columns = document["shape"]
            shard = document["chunk_grid"]["configuration"]["chunk_shape"][0]
            chunk = document["codecs"][0].get("configuration", {}).get("chunk_shape", [shard])[0]
            separator = separator_of(document)
            found = cls(path, separator, dtype, Tiling(rows, chunk, shard), *columns[:1])
            for array in (found, replace(found, compression=DENSE), replace(found, has_crc=False)):
                layout = array.document(document["dimension_names"], document.get("attributes", {}))
                if separator in OTHER_SEPARATOR and chunk > 0 and is_laid_out_alike(document, layout):
                    return array
        except (LookupError, TypeError, ValueError, AttributeError):
            pass
        return None

    def key(self, shard: int) -> str:
        return self.separator.join([f"{self.path}/c", str(shard), *([] if self.columns is None else ["0"])])

    def encode(self, shard: int, values: np.ndarray) -> dict[str, bytes]:
        """The file of one shard, by key."""
        chunks = (compress(self._padded(chunk), self.compression, self._block_bytes) for chunk in self._split(values))
        return {self.key(shard): self.file_of([self._sealed(chunk) for chunk in chunks])}

    def file_of(self, chunks: Sequence[bytes | None]) -> bytes:
        """A shard of these compressed chunks. None stands for a blank one, which is left out."""
        parts = [chunk for chunk in chunks if chunk is not None]
        if self._is_sharded:
            index = np.full((self.tiling.shard // self.tiling.chunk, 2), _ABSENT, "<u8")
            sizes = np.array([len(part) for part in parts])
            places = [place for place, chunk in enumerate(chunks) if chunk is not None]
            index[places] = np.column_stack([np.cumsum(sizes) - sizes, sizes])
            parts.append(self._sealed(index.tobytes()))
        return b"".join(parts)

    def compressed_chunks(self, folder: Folder, shard: int) -> list[bytes | None]:
        """The inverse of `file_of`. Each chunk's CRC is checked, but it is not decompressed."""
        try:
            chunks = self._stored(folder, shard, 0, self.tiling.chunks_in(shard))
            for chunk in chunks or ():
                if chunk is not None:
                    self._unsealed(chunk)
        except ValueError:
            raise self._damage(folder, shard, "is cut short or altered") from None
        if chunks is None:
            raise self._damage(folder, shard, "is missing")
        return chunks

    def pieces(self) -> Iterator[tuple[int, int]]:
        """Spans of whole chunks that cover the array, each within one shard and small enough to read at once."""
        chunk = self.tiling.chunk
        step = chunk * max(1, _PIECE_VALUES // (chunk * (self.columns or 1)))
        for shard in range(self.tiling.shards):
            start, stop = self.tiling.span(shard)
            for first in range(start, stop, step):
                yield first, min(first + step, stop)

    def checksums(self, values: np.ndarray) -> str:
        """Eight digits for each chunk of one shard, or none if the shard is blank and so needs no file.

        They are taken of the values, because xarray writes a group's coordinates again when a variable is added.
        """
        found = "".join(_checksum(chunk) for chunk in self._split(values))
        return found if found.strip("-") else ""

    def read(self, folder: Folder, start: int, stop: int) -> np.ndarray:
        """Samples `start` to `stop`, from only the chunks that hold them. Anything amiss is a `DamageError`."""
        _, step, shard_size = self.tiling
        values = np.empty(self._shape(stop - start), self.dtype)
        for shard in range(start // shard_size, -(-stop // shard_size)) if stop > start else ():
            origin = shard * shard_size
            first, last = max(start - origin, 0) // step, -(-min(stop - origin, shard_size) // step)
            for number, chunk in enumerate(self._checked(folder, shard, first, last), first):
                at = origin + number * step
                low, high = max(start, at), min(stop, at + step)
                values[..., low - start : high - start] = chunk[..., low - at : high - at]
        return values

    def document(self, dimensions: Sequence[str], attributes: Mapping[str, Any]) -> Document:
        """The array's zarr.json."""
        rows, chunk, shard = self.tiling
        codecs = self._codecs()
        if self._is_sharded:
            inner = {"chunk_shape": self._shape(chunk)[::-1], "codecs": codecs}
            index = {"index_codecs": [_BYTES, *[_CRC] * self.has_crc], "index_location": "end"}
            codecs = [{"name": "sharding_indexed", "configuration": inner | index}]
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self._shape(rows)[::-1],
            "data_type": "string" if self.dtype.kind == "O" else self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self._shape(shard)[::-1]}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": self.separator}},
            "fill_value": _FILL[self.dtype.kind],
            "codecs": codecs,
            "dimension_names": list(dimensions),
            "attributes": dict(attributes),
        }

    @property
    def _is_sharded(self) -> bool:
        return self.tiling.shard > self.tiling.chunk

    @property
    def _block_bytes(self) -> int:
        """How much of a chunk Blosc compresses at a time. With 0 it chooses."""
        return self.tiling.chunk * self.dtype.itemsize if self.compression.parts_channels else 0

    def _shape(self, rows: int) -> list[int]:
        return [rows] if self.columns is None else [self.columns, rows]

    def _codecs(self) -> list[Document]:
        is_text = self.dtype.kind == "O"
        size = 1 if is_text else self.dtype.itemsize
        compressor, level, shuffle, _ = self.compression
        settings = {"typesize": size, "cname": compressor, "clevel": level, "shuffle": shuffle}
        settings["blocksize"] = self._block_bytes
        return [
            *([] if self.columns is None else [{"name": "transpose", "configuration": {"order": [1, 0]}}]),
            {"name": "vlen-utf8", "configuration": {}} if is_text else _BYTES,
            {"name": "blosc", "configuration": settings},
            *[_CRC] * self.has_crc,
        ]

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        step, values = self.tiling.chunk, values.astype(self.dtype, copy=False)
        return [values[..., at : at + step] for at in range(0, values.shape[-1], step)]

    def _padded(self, values: np.ndarray) -> np.ndarray:
        if missing := self.tiling.chunk - values.shape[-1]:
            return np.concatenate([values, np.zeros(self._shape(missing), self.dtype)], axis=-1)
        return values

    def _sealed(self, data: bytes) -> bytes:
        return data + crc(data).to_bytes(4, "little") if self.has_crc else data

    def _unsealed(self, data: bytes) -> bytes:
        body = data[:-4] if self.has_crc else data
        if self.has_crc and crc(body).to_bytes(4, "little") != data[-4:]:
            raise ValueError("wrong CRC")
        return body

    def _checked(self, folder: Folder, shard: int, first: int, last: int) -> list[np.ndarray]:
        """Some chunks of a shard, without their padding."""
        expected = None if self.expected is None else self.expected[shard]
        step, (start, stop) = self.tiling.chunk, self.tiling.span(shard)
        try:
            stored = self._stored(folder, shard, first, last)
            if stored is None and expected != "":
                raise self._damage(folder, shard, "is missing")
            chunks = [self._decoded(data) for data in stored or [None] * (last - first)]
        except (ValueError, RuntimeError, struct.error):
            raise self._damage(folder, shard, "is cut short or altered") from None
        chunks = [chunk[..., : stop - start - number * step] for number, chunk in enumerate(chunks, first)]
        if expected is not None:
            wanted = expected[8 * first : 8 * last] or BLANK_CHECKSUM * len(chunks)
            if "".join(map(_checksum, chunks)) != wanted:
                raise self._damage(folder, shard, "holds other values than were written")
        return chunks

    def _stored(self, folder: Folder, shard: int, first: int, last: int) -> list[bytes | None] | None:
        """The bytes of some chunks, None for those that the shard leaves out, or None if there is no file."""
        key = self.key(shard)
        if not self._is_sharded:
            return None if (data := folder.get(key)) is None else [data]
        count = self.tiling.shard // self.tiling.chunk
        if (tail := folder.get(key, -16 * count - 4 * self.has_crc)) is None:
            return None
        index = np.frombuffer(self._unsealed(tail), "<u8").reshape(count, 2)[first:last].tolist()
        spans = [None if offset == size == _ABSENT else (offset, offset + size) for offset, size in index]
        if not any(spans):
            return [None] * len(spans)
        low, high = min(span[0] for span in spans if span), max(span[1] for span in spans if span)
        if high > 2 * math.prod(self._shape(self.tiling.shard)) * self.dtype.itemsize + 64 * count:
            raise ValueError("the index points beyond any such file")
        data = folder.get(key, low, high) or b""
        return [span and data[span[0] - low : span[1] - low] for span in spans]

    def _decoded(self, data: bytes | None) -> np.ndarray:
        shape = self._shape(self.tiling.chunk)
        if data is None:
            return np.full(shape, _FILL[self.dtype.kind], self.dtype)
        # Blosc and the text codec trust the sizes in their headers.
        data = self._unsealed(data)
        size, stored_size = _BLOSC_HEADER.unpack_from(data)
        if stored_size != len(data):
            fits = False
        elif self.dtype.kind == "O":
            fits = size < 2**12 * len(data) and struct.unpack_from("<I", blosc.decompress(data)) == (shape[0],)
        else:
            fits = size == math.prod(shape) * self.dtype.itemsize
        if not fits:
            raise ValueError("wrong size")
        return decompress(data, self.dtype, shape)

    def _damage(self, folder: Folder, shard: int, what: str) -> DamageError:
        node = self.path.rpartition("/")[0]
        return damage(folder, node, f"{self.key(shard).removeprefix(f'{node}/')} {what}")


def is_laid_out_alike(one: Document, other: Document) -> bool:
    """Whether two zarr.json files give the same values from the same chunks."""

    def plain(part: Any) -> Any:
        # zarr-python leaves out the byte order of flags when it consolidates metadata.
        if isinstance(part, dict):
            return {"name": "bytes"} if part == _BYTES else {key: plain(each) for key, each in part.items()}
        return [plain(each) for each in part] if isinstance(part, list) else part

    return all(one.get(key) == other.get(key) or plain(one.get(key)) == plain(other.get(key)) for key in _LAYOUT)


def separator_of(document: Document) -> str:
    return document["chunk_key_encoding"].get("configuration", {}).get("separator", "/")


def chunk_keys(folder: Folder, path: str, separator: str) -> list[str]:
    """The keys of an array's chunk files that have this separator."""
    return [key for key in folder.walk(path) if key.startswith(f"{path}/c{separator}")]


def _checksum(chunk: np.ndarray) -> str:
    if chunk.dtype.kind == "f":
        is_blank = np.isnan(chunk.flat[0]) and np.isnan(chunk).all()
    else:
        is_blank = not (chunk.flat[0] or chunk.any())
    if is_blank:
        return BLANK_CHECKSUM
    return f"{crc(bytes(VLenUTF8().encode(chunk)) if chunk.dtype == object else chunk.tobytes()):08x}"

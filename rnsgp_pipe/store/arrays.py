"""Zarr arrays whose chunks are written before any metadata describes them, and are checked as they are read.

zarr-python cannot write to an array that readers do not see yet, takes a lost file for fill values, and its cost a
chunk would rival the solver's. So shards are packed and unpacked here, following the Zarr 3 specification.
In memory an array is (channel, time), as the kernels want it; the transpose codec keeps that order in each chunk.

A chunk is the rows that are compressed together, and a shard is one file of chunks. Either is blank if it holds only
the fill value. A key is a file's path in the store.
"""

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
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

# A shard ends in an index, whose entries give each chunk's offset and size as two uint64.
_INDEX_ENTRY_BYTES = 16
# The offset and the size in the index entry of a chunk that is not stored.
_ABSENT = np.iinfo(np.uint64).max
_CRC_BYTES = 4
# Two of Zarr's codecs, as a zarr.json lists them.
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CRC = {"name": "crc32c"}
# The entries of a zarr.json that decide which values its chunks give.
_LAYOUT = ("shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs", "dimension_names")
# Reads two sizes in bytes from Blosc's 16-byte header: uncompressed, then compressed.
_BLOSC_HEADER = struct.Struct("<4xI4xI")
# The fill value, by the kind of NumPy's dtype. Zarr's metadata spells NaN as a string, which NumPy accepts too.
_FILL = {"f": "NaN", "b": False, "i": 0, "O": ""}
# A chunk's checksum is a CRC-32C in hexadecimal. A shard's checksums are its chunks', in one string.
CHECKSUM_DIGITS = 8
# The checksum of a chunk that holds only the fill value, which Zarr need not store.
BLANK_CHECKSUM = "-" * CHECKSUM_DIGITS
# How many values are read at once in a pass over a whole array: a few megabytes.
_PIECE_VALUES = 2**20
# The loose bounds below stop a corrupted size from allocating gigabytes. A stored chunk may take twice its uncompressed
# size, plus this many bytes.
_MOST_CHUNK_OVERHEAD = 64
# The highest compression ratio that is accepted for a chunk of text.
_MOST_TEXT_COMPRESSION = 2**12
_SHUFFLES = {"shuffle": blosc.SHUFFLE, "bitshuffle": blosc.BITSHUFFLE}

# With threads, Blosc writes its blocks in an unpredictable order. zarr-python turns the threads off too.
blosc.use_threads = False


class Compression(NamedTuple):
    """Blosc's settings. If `parts_channels` is true, each channel of a chunk is compressed separately."""

    compressor: str
    level: int
    shuffle: str
    parts_channels: bool


FAST = Compression("lz4", 5, "shuffle", parts_channels=False)
# Sensor counts, rounded results and time stamps vary in only a few bits, which bit shuffling groups together.
DENSE = Compression("zstd", 1, "bitshuffle", parts_channels=True)


class DamageError(RnsgpError):
    """A file of a store is lost or altered. `problem` says which, without the remedy."""

    problem = ""


def damage(folder: Folder, path: str, problem: str) -> DamageError:
    """The error for a `problem` in the node at `path`."""
    error = DamageError(
        f"{folder.location}: {path} is damaged: {problem}. Repeat the `rnsgp restore` or `rnsgp run` command that "
        "made it, with --overwrite; `rnsgp verify` lists all that is damaged"
    )
    error.problem = problem
    return error


def ceil_div(dividend: int, divisor: int) -> int:
    """The quotient, rounded up."""
    return -(-dividend // divisor)


def crc(data: bytes) -> int:
    """The CRC-32C of `data`, which is the checksum that Zarr's own codec uses."""
    return google_crc32c.value(data)


def compress(values: np.ndarray, compression: Compression = FAST, block_bytes: int = 0) -> bytes:
    """Compress numbers or strings with Blosc, in blocks of `block_bytes`. With 0, Blosc chooses the block size."""
    if values.dtype == object:
        values = np.frombuffer(VLenUTF8().encode(values), np.uint8)
    compressor, level, shuffle, _ = compression
    return blosc.compress(np.ascontiguousarray(values), compressor.encode(), level, _SHUFFLES[shuffle], block_bytes)


def decompress(data: bytes | memoryview, dtype: np.dtype, shape: Sequence[int]) -> np.ndarray:
    """The inverse of `compress`. Blosc trusts its header, so the caller must know that `data` fits the `shape`."""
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
        """Return a tiling whose `chunk` and `shard` sizes are reduced, where needed, to fit a short array."""
        chunk = max(1, min(chunk, rows))
        chunks = max(1, ceil_div(rows, chunk))
        return cls(rows, chunk, min(shard, chunks * chunk))

    @property
    def shards(self) -> int:
        """The number of files."""
        return ceil_div(self.rows, self.shard)

    def span(self, shard: int) -> tuple[int, int]:
        """The first row of the shard with this number, and the row after its last."""
        return shard * self.shard, min((shard + 1) * self.shard, self.rows)

    def chunks_in(self, shard: int) -> int:
        """How many chunks of the shard with this number hold rows. Only the last shard may have room for more."""
        start, stop = self.span(shard)
        return ceil_div(stop - start, self.chunk)


@dataclass(frozen=True)
class Array:
    """Where one Zarr array lies and how it is encoded. It turns values into files and back, and holds none itself.

    `columns` is the length of the second dimension, or None for a vector. `expected` has the checksums of each shard,
    where they are known. Stores of format 1 lack the CRC codec.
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
        """Return the description of an array that holds all of `values` in a single chunk."""
        rows = values.shape[-1]
        columns = len(values) if values.ndim > 1 else None
        return cls(path, separator, values.dtype, Tiling.fitted(rows, rows, rows), columns)

    @classmethod
    def from_document(cls, path: str, document: Document) -> Self | None:
        """Return the array that a zarr.json describes, or None if this class would not have written that layout."""
        # A damaged document may hold anything in any place.
        with suppress(LookupError, TypeError, ValueError, AttributeError):
            dtype = np.dtype(object if document["data_type"] == "string" else document["data_type"])
            rows, *columns = document["shape"]
            shard = document["chunk_grid"]["configuration"]["chunk_shape"][0]
            sharding = document["codecs"][0].get("configuration", {})
            chunk = sharding.get("chunk_shape", [shard])[0]
            separator = separator_of(document)

            usual = cls(path, separator, dtype, Tiling(rows, chunk, shard), *columns[:1])
            dense = replace(usual, compression=DENSE)
            of_format1 = replace(usual, has_crc=False)
            for array in (usual, dense, of_format1):
                layout = array.document(document["dimension_names"], document.get("attributes", {}))
                if separator in OTHER_SEPARATOR and chunk > 0 and is_laid_out_alike(document, layout):
                    return array
        return None

    def key(self, shard: int) -> str:
        """The key of a shard's file, such as signal/c.3.0. All columns lie in one file, so their index is 0."""
        key = f"{self.path}/c{self.separator}{shard}"
        return key if self.columns is None else f"{key}{self.separator}0"

    def encode(self, shard: int, values: np.ndarray) -> dict[str, bytes]:
        """Encode the `values` of one shard, and return {key: content} for the shard's file."""
        chunks = []
        for chunk in self._split(values):
            compressed = compress(self._padded(chunk), self.compression, self._block_bytes)
            chunks.append(self._with_crc(compressed))
        return {self.key(shard): self.file_of(chunks)}

    def file_of(self, chunks: Sequence[bytes | None]) -> bytes:
        """Join compressed chunks into a shard's file content. None stands for a blank chunk, which is omitted."""
        parts = [chunk for chunk in chunks if chunk is not None]
        if self._is_sharded:
            index = np.full((self.tiling.shard // self.tiling.chunk, 2), _ABSENT, "<u8")
            sizes = np.array([len(part) for part in parts])
            offsets = np.cumsum(sizes) - sizes
            present = [number for number, chunk in enumerate(chunks) if chunk is not None]
            index[present] = np.column_stack([offsets, sizes])
            parts.append(self._with_crc(index.tobytes()))
        return b"".join(parts)

    def compressed_chunks(self, folder: Folder, shard: int) -> list[bytes | None]:
        """Read a shard's chunks, undoing `file_of`. Check each chunk's CRC, but do not decompress the chunk."""
        try:
            chunks = self._stored(folder, shard, 0, self.tiling.chunks_in(shard))
            for chunk in chunks or ():
                if chunk is not None:
                    self._without_crc(chunk)
        except ValueError:
            raise self._damage(folder, shard, "is cut short or altered") from None
        if chunks is None:
            raise self._damage(folder, shard, "is missing")
        return chunks

    def pieces(self) -> Iterator[tuple[int, int]]:
        """Yield (start, stop) row ranges that cover the array, each a few megabytes of whole chunks in one shard."""
        chunk = self.tiling.chunk
        values_in_chunk = chunk * (self.columns or 1)
        step = chunk * max(1, _PIECE_VALUES // values_in_chunk)
        for shard in range(self.tiling.shards):
            start, stop = self.tiling.span(shard)
            for first in range(start, stop, step):
                yield first, min(first + step, stop)

    def checksums(self, values: np.ndarray) -> str:
        """Return the concatenated checksums of one shard's chunks, or "" if the shard is blank and needs no file.

        The checksums cover the values rather than the stored bytes, because xarray rewrites a group's coordinates when
        a variable is added.
        """
        checksums = "".join(_checksum(chunk) for chunk in self._split(values))
        is_blank = not checksums.strip("-")
        return "" if is_blank else checksums

    def read(self, folder: Folder, start: int, stop: int) -> np.ndarray:
        """Read rows `start` up to `stop` from only the chunks that hold them. Raise `DamageError` on any corruption."""
        _, chunk_rows, shard_rows = self.tiling
        values = np.empty(self._shape(stop - start), self.dtype)
        if stop == start:
            return values
        for shard in range(start // shard_rows, ceil_div(stop, shard_rows)):
            shard_start = shard * shard_rows
            first = max(start - shard_start, 0) // chunk_rows
            after = ceil_div(min(stop - shard_start, shard_rows), chunk_rows)
            for number, chunk in enumerate(self._checked(folder, shard, first, after), first):
                chunk_start = shard_start + number * chunk_rows
                low = max(start, chunk_start)
                high = min(stop, chunk_start + chunk_rows)
                values[..., low - start : high - start] = chunk[..., low - chunk_start : high - chunk_start]
        return values

    def document(self, dimensions: Sequence[str], attributes: Mapping[str, Any]) -> Document:
        """The array's zarr.json."""
        rows, chunk, shard = self.tiling
        codecs = self._codecs()
        if self._is_sharded:
            inner = {"chunk_shape": self._shape(chunk)[::-1], "codecs": codecs}
            index_codecs = [_BYTES, _CRC] if self.has_crc else [_BYTES]
            index = {"index_codecs": index_codecs, "index_location": "end"}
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
        """Whether a file holds several chunks and an index, rather than one bare chunk."""
        return self.tiling.shard > self.tiling.chunk

    @property
    def _block_bytes(self) -> int:
        """The size of Blosc's blocks: one channel of a chunk, or 0 to let Blosc choose."""
        return self.tiling.chunk * self.dtype.itemsize if self.compression.parts_channels else 0

    def _shape(self, rows: int) -> list[int]:
        """Return the in-memory shape of `rows` rows. A zarr.json gives the shape reversed, with time first."""
        return [rows] if self.columns is None else [self.columns, rows]

    def _codecs(self) -> list[Document]:
        """Return the codecs that encode a chunk, in order, as a zarr.json lists them."""
        is_text = self.dtype.kind == "O"
        settings = {
            "typesize": 1 if is_text else self.dtype.itemsize,
            "cname": self.compression.compressor,
            "clevel": self.compression.level,
            "shuffle": self.compression.shuffle,
            "blocksize": self._block_bytes,
        }
        codecs: list[Document] = []
        if self.columns is not None:
            codecs.append({"name": "transpose", "configuration": {"order": [1, 0]}})
        codecs.append({"name": "vlen-utf8", "configuration": {}} if is_text else _BYTES)
        codecs.append({"name": "blosc", "configuration": settings})
        if self.has_crc:
            codecs.append(_CRC)
        return codecs

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        """The values of a shard in chunks, of which the last may be short."""
        chunk_rows = self.tiling.chunk
        values = values.astype(self.dtype, copy=False)
        return [values[..., start : start + chunk_rows] for start in range(0, values.shape[-1], chunk_rows)]

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """A chunk filled up with zeros, since Zarr stores even the last one at its full size."""
        if missing := self.tiling.chunk - values.shape[-1]:
            return np.concatenate([values, np.zeros(self._shape(missing), self.dtype)], axis=-1)
        return values

    def _with_crc(self, data: bytes) -> bytes:
        """`data` with its CRC appended."""
        return data + crc(data).to_bytes(_CRC_BYTES, "little") if self.has_crc else data

    def _without_crc(self, data: bytes) -> bytes:
        """Check the CRC at the end of `data` and strip it off. Raise `ValueError` if the CRC is wrong."""
        if not self.has_crc:
            return data
        body = data[:-_CRC_BYTES]
        if crc(body).to_bytes(_CRC_BYTES, "little") != data[-_CRC_BYTES:]:
            raise ValueError("wrong CRC")
        return body

    def _checked(self, folder: Folder, shard: int, first: int, after: int) -> list[np.ndarray]:
        """Read a shard's chunks `first` up to `after`, strip their padding, and verify them against their checksums."""
        expected = None if self.expected is None else self.expected[shard]
        try:
            stored = self._stored(folder, shard, first, after)
            # Only a shard that is known to be blank may lack its file.
            if stored is None and expected != "":
                raise self._damage(folder, shard, "is missing")
            padded = [self._decoded(data) for data in stored or [None] * (after - first)]
        except (ValueError, RuntimeError, struct.error):
            raise self._damage(folder, shard, "is cut short or altered") from None

        start, stop = self.tiling.span(shard)
        chunks = []
        for number, chunk in enumerate(padded, first):
            rows_left = stop - start - number * self.tiling.chunk
            chunks.append(chunk[..., :rows_left])
        if expected is not None:
            written = expected[CHECKSUM_DIGITS * first : CHECKSUM_DIGITS * after] or BLANK_CHECKSUM * len(chunks)
            if "".join(map(_checksum, chunks)) != written:
                raise self._damage(folder, shard, "holds other values than were written")
        return chunks

    def _stored(self, folder: Folder, shard: int, first: int, after: int) -> list[bytes | None] | None:
        """The bytes of a shard's chunks `first` up to `after`, or None if there is no file.

        A chunk that the shard leaves out is None. The index is read first, and then the chunks in one piece.
        """
        key = self.key(shard)
        if not self._is_sharded:
            data = folder.get(key)
            return None if data is None else [data]

        count = self.tiling.shard // self.tiling.chunk
        index_bytes = _INDEX_ENTRY_BYTES * count + (_CRC_BYTES if self.has_crc else 0)
        tail = folder.get(key, -index_bytes)
        if tail is None:
            return None
        index = np.frombuffer(self._without_crc(tail), "<u8").reshape(count, 2)
        entries = index[first:after].tolist()
        spans = [None if offset == size == _ABSENT else (offset, offset + size) for offset, size in entries]
        if not any(spans):
            return [None] * len(spans)

        low = min(span[0] for span in spans if span)
        high = max(span[1] for span in spans if span)
        uncompressed_bytes = math.prod(self._shape(self.tiling.shard)) * self.dtype.itemsize
        # Twice the uncompressed size is a loose upper bound on the size of a valid file.
        if high > 2 * uncompressed_bytes + _MOST_CHUNK_OVERHEAD * count:
            raise ValueError("the index points beyond any such file")
        data = folder.get(key, low, high) or b""
        return [None if span is None else data[span[0] - low : span[1] - low] for span in spans]

    def _decoded(self, data: bytes | None) -> np.ndarray:
        """Decode one stored chunk, including its padding. None, for an omitted chunk, gives the fill value."""
        shape = self._shape(self.tiling.chunk)
        if data is None:
            return np.full(shape, _FILL[self.dtype.kind], self.dtype)
        data = self._without_crc(data)
        if not self._has_right_sizes(data, shape):
            raise ValueError("wrong size")
        return decompress(data, self.dtype, shape)

    def _has_right_sizes(self, data: bytes, shape: Sequence[int]) -> bool:
        """Whether a compressed chunk's headers fit the `shape`. Blosc and the text codec would trust them blindly."""
        size, compressed_size = _BLOSC_HEADER.unpack_from(data)
        if compressed_size != len(data):
            return False
        if self.dtype.kind != "O":
            return size == math.prod(shape) * self.dtype.itemsize
        if size >= _MOST_TEXT_COMPRESSION * len(data):
            return False
        # The text codec's output begins with the number of strings, as a uint32.
        (text_count,) = struct.unpack_from("<I", blosc.decompress(data))
        return text_count == shape[0]

    def _damage(self, folder: Folder, shard: int, what: str) -> DamageError:
        """Return an error that says `what` is wrong with a shard's file, and names the recording that owns the file."""
        node_path = self.path.rpartition("/")[0]
        file = self.key(shard).removeprefix(f"{node_path}/")
        return damage(folder, node_path, f"{file} {what}")


def is_laid_out_alike(one: Document, other: Document) -> bool:
    """Whether two zarr.json files give the same values from the same chunks."""
    for key in _LAYOUT:
        entry, other_entry = one.get(key), other.get(key)
        if entry != other_entry and _without_byte_order(entry) != _without_byte_order(other_entry):
            return False
    return True


def _without_byte_order(part: Any) -> Any:
    """Return part of a zarr.json with the byte order removed from every `bytes` codec.

    zarr-python omits the byte order of Boolean arrays when it consolidates metadata.
    """
    if part == _BYTES:
        return {"name": "bytes"}
    if isinstance(part, dict):
        return {key: _without_byte_order(value) for key, value in part.items()}
    if isinstance(part, list):
        return [_without_byte_order(value) for value in part]
    return part


def separator_of(document: Document) -> str:
    """The separator in the chunk keys of the array that a zarr.json describes. Zarr's default is "/"."""
    return document["chunk_key_encoding"].get("configuration", {}).get("separator", "/")


def chunk_keys(folder: Folder, path: str, separator: str) -> list[str]:
    """The keys of an array's chunk files that have this separator."""
    return [key for key in folder.walk(path) if key.startswith(f"{path}/c{separator}")]


def _checksum(chunk: np.ndarray) -> str:
    """The checksum of a chunk's values, which is `BLANK_CHECKSUM` if all are the fill value."""
    # Test the first value before the rest: that nearly always shows that the chunk is not blank.
    if chunk.dtype.kind == "f":
        is_blank = np.isnan(chunk.flat[0]) and np.isnan(chunk).all()
    else:
        is_blank = not (chunk.flat[0] or chunk.any())
    if is_blank:
        return BLANK_CHECKSUM
    data = bytes(VLenUTF8().encode(chunk)) if chunk.dtype == object else chunk.tobytes()
    return f"{crc(data):08x}"

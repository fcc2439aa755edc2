"""A recording's file as a lazy Dataset.

Repairs decide how many samples there are and where each lies, and they depend on all that came before. So the file is
read once, a block at a time, and the repaired samples wait compressed in a temporary file, for any slice to read.
"""

import os
import tempfile
import threading
import warnings
import weakref
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
import xarray as xr

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location
from rnsgp_pipe.readers.labelled import flat_attributes, read
from rnsgp_pipe.readers.notes import ReadWarning
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.stream import Stream, open_recording
from rnsgp_pipe.readers.table import SampleBlock
from rnsgp_pipe.store.arrays import crc
from rnsgp_pipe.store.on_demand import RowsOnDemand
from rnsgp_pipe.store.time_index import time_coordinate

# Rows in a chunk of the temporary file: eleven minutes at 100 Hz. A chunk is quick to decompress for a single value,
# and a week needs fewer than a thousand chunks.
CHUNK_ROWS = 2**16
# Rows in a Dask block when the file is opened with `chunks={}`: 16 MB of one channel.
_BLOCK_ROWS = 32 * CHUNK_ROWS
_CODEC = numcodecs.Blosc("lz4", clevel=5, shuffle=numcodecs.Blosc.SHUFFLE)
_TIME_COLUMN = 0


@dataclass(frozen=True)
class FileToDecode:
    """All that it takes to read a recording again, in any process."""

    location: Location
    options: ReadOptions
    subject: str | None

    def open(self) -> Stream:
        return open_recording(self.location.url, self.options, self.location.storage_options)


def open_decoded(source: FileToDecode) -> xr.Dataset:
    """Open a recording as a lazy Dataset, with one variable along time for each channel.

    A table that holds several subjects is loaded into memory instead, unless `source` selects one subject.
    """
    with source.open() as stream:
        if stream.has_subjects and source.subject is None:
            return _all_subjects(source)
        samples = _DecodedSamples(source, stream)
    attributes = flat_attributes(stream.attributes(source.subject)) | {"source": str(source.location)}
    if source.options.repeats:
        attributes["repeats"] = source.options.repeats
    for warning in attributes["warnings"].splitlines():
        warnings.warn(f"{stream.name}: {warning}", ReadWarning, stacklevel=2)

    variables = {}
    for column, (name, unit) in enumerate(zip(stream.channels, stream.units, strict=True), start=_TIME_COLUMN + 1):
        values = _DecodedColumn(samples, column, np.dtype(np.float64))
        variables[name] = values.variable("time", _unit_attribute(unit), {"preferred_chunks": {"time": _BLOCK_ROWS}})
    stamps = _DecodedColumn(samples, _TIME_COLUMN, np.dtype("M8[ns]" if stream.absolute else "m8[ns]"))
    dataset = xr.Dataset(variables, time_coordinate("time", stamps), attributes)
    if source.subject is not None:
        dataset = dataset.assign_coords(subject=source.subject)
    dataset.set_close(samples.close)
    return dataset


def _unit_attribute(unit: str) -> dict[str, str]:
    """Return a channel's `units` attribute, or no attributes if the unit is unknown."""
    return {"units": unit} if unit else {}


def _all_subjects(source: FileToDecode) -> xr.Dataset:
    """Load a long-format table of several subjects into memory, with one variable for each channel."""
    table = read(source.location.url, storage_options=source.location.storage_options, **source.options.to_mapping())
    dataset = table.drop_vars(["units", "sensor"], errors="ignore").to_dataset("channel")
    for variable, unit in zip(dataset.data_vars.values(), table["units"].values, strict=True):
        variable.attrs = _unit_attribute(unit)
    return dataset


class _ChunkFile:
    """Samples in a temporary file, in chunks of rows whose columns are compressed one by one.

    Column 0 has the time stamps, and the others the channels, all as the bits of int64. `checksum` tells whether a
    second decoding gave the same samples. The file is removed with this object, or by `remove`.
    """

    def __init__(self, blocks: Iterable[SampleBlock]) -> None:
        descriptor, self.path = tempfile.mkstemp(prefix="rnsgp-")
        self.remove = weakref.finalize(self, _remove_own, self.path, os.getpid())
        self.rows = 0
        self.checksum = 0
        self._places: list[list[tuple[int, int]]] = []  # by chunk and column: the first byte, and the length
        with open(descriptor, "wb") as file:
            waiting: list[np.ndarray] = []
            for block in blocks:
                # `restart` means that the reader is starting this subject over, so discard the samples so far.
                if block.restart:
                    waiting.clear()
                    self._places.clear()
                    self.rows = self.checksum = 0
                waiting.append(np.vstack([block.time, block.values.T.view(np.int64)]))
                self.rows += len(block.time)
                waiting_rows = self.rows - len(self._places) * CHUNK_ROWS
                if waiting_rows >= CHUNK_ROWS:
                    waiting = [self._write(file, np.hstack(waiting), fewest=CHUNK_ROWS)]
            if waiting:
                self._write(file, np.hstack(waiting), fewest=1)

    def __getstate__(self) -> dict[str, Any]:
        # Another process may read the file, but only the process that created the file removes it.
        return vars(self) | {"remove": None}

    def _write(self, file: Any, columns: np.ndarray, fewest: int) -> np.ndarray:
        """Write chunks of `columns`, on (column, row), while at least `fewest` rows are left, and return the rest."""
        while columns.shape[1] >= fewest:
            chunk = columns[:, :CHUNK_ROWS].copy()
            columns = columns[:, CHUNK_ROWS:]
            self.checksum = hash((self.checksum, crc(chunk.tobytes())))
            # The differences between time stamps compress far better than the stamps.
            chunk[_TIME_COLUMN] = np.diff(chunk[_TIME_COLUMN], prepend=0)
            places = []
            for column in chunk:
                offset = file.tell()
                length = file.write(_CODEC.encode(column))
                places.append((offset, length))
            self._places.append(places)
        return columns

    def read(self, column: int, start: int, stop: int) -> np.ndarray:
        """Return rows `start` up to `stop` of a column, with each value's bits viewed as int64."""
        bits = np.empty(stop - start, np.int64)
        if stop == start:
            return bits
        with open(self.path, "rb") as file:
            for chunk_start in range(start - start % CHUNK_ROWS, stop, CHUNK_ROWS):
                offset, length = self._places[chunk_start // CHUNK_ROWS][column]
                file.seek(offset)
                chunk = np.frombuffer(_CODEC.decode(file.read(length)), np.int64)
                if column == _TIME_COLUMN:
                    # Time stamps are stored as differences, which compress far better.
                    chunk = np.cumsum(chunk)
                wanted = chunk[max(0, start - chunk_start) : stop - chunk_start]
                first_row = max(0, chunk_start - start)
                bits[first_row : first_row + len(wanted)] = wanted
        return bits


def _remove_own(path: str, maker: int) -> None:
    """Remove a temporary file, but only in the process that made it: a forked one inherits the finalizer too."""
    if os.getpid() == maker:
        with suppress(OSError):
            os.remove(path)


class _DecodedSamples:
    """A recording's repaired samples. After `close`, or on another machine, they are decoded again on first use."""

    _decoding = threading.Lock()

    def __init__(self, source: FileToDecode, stream: Stream) -> None:
        self._source = source
        self._file = self._decode(stream)
        self.rows = self._file.rows

    def __deepcopy__(self, memo: Any) -> "_DecodedSamples":
        return self

    def close(self) -> None:
        if self._file.remove:
            self._file.remove()

    def read(self, column: int, start: int, stop: int) -> np.ndarray:
        """Return rows of a column, viewed as int64. Decode the recording again if the temporary file is gone."""
        with self._decoding:
            if not os.path.exists(self._file.path):
                self._decode_again()
        return self._file.read(column, start, stop)

    def _decode(self, stream: Stream) -> _ChunkFile:
        """Read the whole stream, and keep the chosen subject's samples in a temporary file."""
        subject = self._source.subject
        try:
            file = _ChunkFile(block for block in stream if block.subject == subject)
        except OSError as error:
            raise InputError(
                f"{stream.name}: no room for temporary files ({error}); free some, or set TMPDIR"
            ) from None
        if not file.rows:
            raise InputError(f"{stream.name}: there is no subject {subject!r}; `rnsgp inspect` lists those there are")
        return file

    def _decode_again(self) -> None:
        """Replace a temporary file that is gone, unless the recording now gives other samples."""
        with self._source.open() as stream:
            file = self._decode(stream)
        if file.checksum != self._file.checksum:
            raise InputError(f"{stream.name}: the file has changed since it was opened; open it again")
        self._file = file


class _DecodedColumn(RowsOnDemand):
    """The time stamps or one channel of a decoded recording, as xarray indexes them."""

    def __init__(self, samples: _DecodedSamples, column: int, dtype: np.dtype) -> None:
        self._samples = samples
        self._column = column
        self.shape = (samples.rows,)
        self.dtype = dtype
        self.chunk = CHUNK_ROWS

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._samples.read(self._column, start, stop).view(self.dtype)

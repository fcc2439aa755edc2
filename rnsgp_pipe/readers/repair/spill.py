"""Rows kept on disk, so that a recording of any length can be sorted."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.busy import when_free
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.table import Floats, Ints

Rows = NDArray[Any]  # with the fields "time" and "values"
# Rows are read, and sorted in memory, in pieces of this size.
SORT_BYTES = 32 << 20
# The bounds between buckets are chosen from this many stamps of every piece.
_STAMPS_A_PIECE = 256
# Only rows that share a stamp can make a bucket larger than so many pieces and so many rows.
_LARGEST_BUCKET_PIECES = 8
_SPARE_ROWS = 4096


class Spill:
    """A file of rows, each a time and its values."""

    def __init__(self, path: Path, channels: int) -> None:
        self._path = path
        self.channels = channels
        self._dtype = np.dtype([("time", np.int64), ("values", np.float64, (channels,))])
        self._piece_rows = max(1, SORT_BYTES // self._dtype.itemsize)
        self.count = 0

    def append(self, time: Ints, values: Floats) -> None:
        """Write rows at the end of the file."""
        rows = np.empty(len(time), self._dtype)
        rows["time"] = time
        rows["values"] = values
        with self._path.open("ab") as file:
            file.write(rows.data)
        self.count += len(rows)

    def read(self, start: int, stop: int) -> Rows:
        """The rows from `start` up to `stop`, or as many of them as there are."""
        count = max(0, min(stop, self.count) - start)
        if not count:
            return np.empty(0, self._dtype)
        return np.fromfile(self._path, self._dtype, count, offset=start * self._dtype.itemsize)

    def time_at(self, row: int) -> int:
        return int(self.read(row, row + 1)["time"][0])

    def pieces(self) -> Iterator[tuple[int, Rows]]:
        """All rows as they were written, a piece at a time, with the number of its first row."""
        for start in range(0, self.count, self._piece_rows):
            yield start, self.read(start, start + self._piece_rows)

    def sibling(self, name: object) -> "Spill":
        """An empty spill for the same channels, in a file beside this one."""
        return Spill(self._path.with_name(f"{self._path.name}-{name}"), self.channels)

    def remove(self) -> None:
        """Delete the file. The spill is then empty, and can be written again."""
        when_free(lambda: self._path.unlink(missing_ok=True))
        self.count = 0

    def in_order(self, reverse_ties: bool) -> Iterator[Rows]:
        """The rows by time, from buckets of about `SORT_BYTES` that each hold one span of time. It empties the spill.

        Rows on one stamp keep their order, or with `reverse_ties` come last first.
        """
        buckets = self._split_into_buckets() if self.count > self._piece_rows else [self]
        for bucket in buckets:
            if bucket.count > _LARGEST_BUCKET_PIECES * self._piece_rows + _SPARE_ROWS:
                raise InputError(
                    f"a great many rows share one time stamp; name a better column with {spell('time_column')}"
                )
            if bucket.count:
                rows = bucket.read(0, bucket.count)
                if reverse_ties:
                    rows = rows[::-1]
                yield rows[np.argsort(rows["time"], kind="stable")]
            bucket.remove()

    def _split_into_buckets(self) -> list["Spill"]:
        """Move the rows into spills for successive spans of time, each of about one piece, as a sample sort does."""
        stride = max(1, self._piece_rows // _STAMPS_A_PIECE)
        some_stamps = np.sort(np.concatenate([rows["time"][::stride].copy() for _, rows in self.pieces()]))
        stamps_to_a_bucket = self._piece_rows // stride
        bounds = np.unique(some_stamps[stamps_to_a_bucket::stamps_to_a_bucket])
        buckets = [self.sibling(index) for index in range(len(bounds) + 1)]
        for _, rows in self.pieces():
            bucket_of_row = np.searchsorted(bounds, rows["time"], side="right")
            for bucket in np.flatnonzero(np.bincount(bucket_of_row)):
                bucket_rows = rows[bucket_of_row == bucket]
                buckets[bucket].append(bucket_rows["time"], bucket_rows["values"])
        self.remove()
        return buckets

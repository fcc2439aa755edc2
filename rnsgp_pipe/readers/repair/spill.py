"""Rows kept on disk, so that a recording of any length can be sorted."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.busy import when_free
from rnsgp_pipe.readers.table import Floats, Ints

Rows = NDArray[Any]  # with the fields "time" and "values"
SORT_BYTES = 32 << 20


class Spill:
    """A file of rows, each a time and its values."""

    def __init__(self, path: Path, channels: int) -> None:
        self._path, self.channels = path, channels
        self._dtype = np.dtype([("time", np.int64), ("values", np.float64, (channels,))])
        self._piece = max(1, SORT_BYTES // self._dtype.itemsize)
        self.count = 0

    def append(self, time: Ints, values: Floats) -> None:
        rows = np.empty(len(time), self._dtype)
        rows["time"], rows["values"] = time, values
        with self._path.open("ab") as file:
            file.write(rows.data)
        self.count += len(rows)

    def read(self, start: int, stop: int) -> Rows:
        count = max(0, min(stop, self.count) - start)
        if not count:
            return np.empty(0, self._dtype)
        return np.fromfile(self._path, self._dtype, count, offset=start * self._dtype.itemsize)

    def time_at(self, row: int) -> int:
        return int(self.read(row, row + 1)["time"][0])

    def pieces(self) -> Iterator[tuple[int, Rows]]:
        for start in range(0, self.count, self._piece):
            yield start, self.read(start, start + self._piece)

    def sibling(self, name: object) -> "Spill":
        return Spill(self._path.with_name(f"{self._path.name}-{name}"), self.channels)

    def remove(self) -> None:
        when_free(lambda: self._path.unlink(missing_ok=True))
        self.count = 0

    def in_order(self, reverse_ties: bool) -> Iterator[Rows]:
        """The rows by time, from buckets of about `SORT_BYTES` that each hold one span of time."""
        for bucket in self._buckets() if self.count > self._piece else [self]:
            if bucket.count > 8 * self._piece + 4096:
                raise InputError("a great many rows share one time stamp; name a better time column")
            if bucket.count:
                rows = bucket.read(0, bucket.count)[:: -1 if reverse_ties else 1]
                yield rows[np.argsort(rows["time"], kind="stable")]
            bucket.remove()

    def _buckets(self) -> list["Spill"]:
        stride = max(1, self._piece // 256)
        sample = np.sort(np.concatenate([rows["time"][::stride].copy() for _, rows in self.pieces()]))
        bounds = np.unique(sample[:: self._piece // stride][1:])
        buckets = [self.sibling(index) for index in range(len(bounds) + 1)]
        for _, rows in self.pieces():
            homes = np.searchsorted(bounds, rows["time"], side="right")
            for home in np.flatnonzero(np.bincount(homes)):
                own = rows[homes == home]
                buckets[home].append(own["time"], own["values"])
        self.remove()
        return buckets

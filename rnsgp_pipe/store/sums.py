"""The tables of sums that a long recording has beside its results, so that an analysis need not read its samples.

They are arrays of the recording like any other, with checksums. Each is sorted by its first column. They describe the
recording as it was stored, so they are kept from users' Datasets, which may be sliced or changed.
"""

from __future__ import annotations

import bisect
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rnsgp_pipe.store.nodes import SUMS_NAMES

# A run needs the sizes below, and is spared the import of xarray.
if TYPE_CHECKING:
    import xarray as xr

CHUNK_ROWS = 2**12
# A file of a table by the second holds a day and a half.
SHARD_ROWS = 2**17

_KEY = "rnsgp_sums"
_BATCH_ROWS = 4 * CHUNK_ROWS


class StoredSums:
    """A recording's tables by name, which are read as they are sliced."""

    def __init__(self, tables: Mapping[str, xr.Variable], sizes: Mapping[Hashable, int]) -> None:
        self._tables = tables
        self._sizes = sizes
        self._first_keys: dict[tuple[str, int], Any] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._tables

    def attributes(self, name: str) -> Mapping[str, Any]:
        return self._tables[name].attrs

    def batches(self, name: str) -> Iterator[np.ndarray]:
        """All rows, some thousands at a time. A table without rows is not stored."""
        for start in range(0, len(self._tables[name]) if name in self else 0, _BATCH_ROWS):
            yield self._tables[name][start : start + _BATCH_ROWS].values

    def between(self, name: str, start: int, stop: int) -> np.ndarray:
        """The rows whose first column lies from `start` up to `stop`."""
        table = self._tables[name]

        def first_key(row: int) -> Any:
            if (name, row) not in self._first_keys:
                self._first_keys[name, row] = table[row, 0].values
            return self._first_keys[name, row]

        chunks = range(0, len(table), CHUNK_ROWS)
        first = max(bisect.bisect_left(chunks, start, key=first_key) - 1, 0)
        after = bisect.bisect_left(chunks, stop, key=first_key)
        rows = table[first * CHUNK_ROWS : after * CHUNK_ROWS].values
        return rows[slice(*np.searchsorted(rows[:, 0], [start, stop]))]

    def describes(self, result: xr.Dataset) -> bool:
        return all(self._sizes.get(dim) == size for dim, size in result.sizes.items())


def without_sums(result: xr.Dataset) -> xr.Dataset:
    plain = result.drop_vars(SUMS_NAMES, errors="ignore")
    plain.encoding = {key: value for key, value in result.encoding.items() if key != _KEY}
    return plain


def with_sums_aside(result: xr.Dataset) -> xr.Dataset:
    """The recording without its tables among the variables, but such that `sums_of` finds them."""
    plain = without_sums(result)
    if tables := {name: result.variables[name] for name in SUMS_NAMES if name in result.variables}:
        plain.encoding[_KEY] = StoredSums(tables, dict(plain.sizes))
    return plain


def sums_of(result: xr.Dataset) -> StoredSums | None:
    """The tables of a recording that `open_node` gave, unless it has none or only a part of it is left."""
    sums = result.encoding.get(_KEY)
    return sums if sums is not None and sums.describes(result) else None

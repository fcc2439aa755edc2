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

# Rows in a chunk: a little over an hour, in a table with one row per second.
CHUNK_ROWS = 2**12
# Rows in a file: a day and a half, in a table with one row per second.
SHARD_ROWS = 2**17

# Where a Dataset's encoding keeps its tables.
_KEY = "rnsgp_sums"
# How many rows are in memory at once in a pass over a whole table.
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
        """All rows of a table, some thousands at a time."""
        # A table without rows is not stored.
        if name not in self:
            return
        table = self._tables[name]
        for start in range(0, len(table), _BATCH_ROWS):
            yield table[start : start + _BATCH_ROWS].values

    def between(self, name: str, start: int, stop: int) -> np.ndarray:
        """The rows whose first column lies from `start` up to `stop`."""
        table = self._tables[name]

        def first_key(row: int) -> Any:
            # The key of a row is its value in the first column.
            if (name, row) not in self._first_keys:
                self._first_keys[name, row] = table[row, 0].values
            return self._first_keys[name, row]

        # Bisection over the chunks' first rows finds the chunks to read.
        chunk_starts = range(0, len(table), CHUNK_ROWS)
        first_chunk = max(bisect.bisect_left(chunk_starts, start, key=first_key) - 1, 0)
        after_chunk = bisect.bisect_left(chunk_starts, stop, key=first_key)
        rows = table[first_chunk * CHUNK_ROWS : after_chunk * CHUNK_ROWS].values
        first_row, after_row = np.searchsorted(rows[:, 0], [start, stop])
        return rows[first_row:after_row]

    def describes(self, result: xr.Dataset) -> bool:
        """Return whether `result` still has the sizes of the whole recording that the tables were computed from."""
        return all(self._sizes.get(dim) == size for dim, size in result.sizes.items())


def without_sums(result: xr.Dataset) -> xr.Dataset:
    """The recording as users get it, with its tables neither among the variables nor in the encoding."""
    plain = result.drop_vars(SUMS_NAMES, errors="ignore")
    plain.encoding = {key: value for key, value in result.encoding.items() if key != _KEY}
    return plain


def with_sums_aside(result: xr.Dataset) -> xr.Dataset:
    """Move a recording's tables of sums from its variables into its encoding, where `sums_of` finds them."""
    plain = without_sums(result)
    if tables := {name: result.variables[name] for name in SUMS_NAMES if name in result.variables}:
        plain.encoding[_KEY] = StoredSums(tables, dict(plain.sizes))
    return plain


def sums_of(result: xr.Dataset) -> StoredSums | None:
    """Return the tables that `with_sums_aside` attached, or None if there are none or `result` was sliced."""
    sums = result.encoding.get(_KEY)
    return sums if sums is not None and sums.describes(result) else None

"""Arrays whose rows are read only when xarray or Dask asks for them."""

import uuid
from abc import abstractmethod
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


class RowsOnDemand(BackendArray):
    """The base of lazy arrays. A subclass reads a span of rows, and any selection is put together from such spans.

    `chunk` is the number of rows that are stored together, and so cost no more to read than one of them.
    """

    shape: tuple[int, ...]
    dtype: Any
    chunk: int

    @abstractmethod
    def read(self, start: int, stop: int) -> np.ndarray:
        """The rows from `start` up to `stop`."""

    def variable(self, dims: Any, attributes: Any = None, encoding: Any = None) -> xr.Variable:
        """Wrap this array as a lazy xarray variable, without Dask."""
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), attributes, encoding)

    def in_blocks(self, rows: int) -> Any:
        """Wrap this array as a Dask array with `rows` rows in a block. A short slice reads only its own rows."""
        # Dask takes long to import, and most commands do without it.
        import dask.array

        return dask.array.from_array(
            _NumpyIndexed(self),
            chunks=(rows, *self.shape[1:]),
            name=f"stored-{uuid.uuid4().hex}",
            meta=np.empty((0,) * len(self.shape), self.dtype),
        )

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self.take)

    def take(self, key: tuple[Any, ...]) -> np.ndarray:
        """The values at a NumPy index, whose first entry is one row, a slice of rows or an array of rows."""
        rows, *columns = key
        if isinstance(rows, int | np.integer):
            row = range(self.shape[0])[rows]
            return np.asarray(self.read(row, row + 1)[0, *columns], self.dtype)
        if isinstance(rows, slice):
            rows = range(self.shape[0])[rows]
            if rows.step == 1:
                return self.read(rows.start, max(rows.start, rows.stop))[:, *columns]
        return self._scattered(np.asarray(rows, np.int64))[:, *columns]

    def _scattered(self, rows: np.ndarray) -> np.ndarray:
        """Read arbitrary rows, one chunk at a time, so that the rows between distant ones are never loaded."""
        if not len(rows):
            return self.read(0, 0)
        chunk_changes = np.flatnonzero(np.diff(rows // self.chunk)) + 1
        pieces = []
        for rows_in_chunk in np.split(rows, chunk_changes):
            first = int(rows_in_chunk.min())
            span = self.read(first, int(rows_in_chunk.max()) + 1)
            pieces.append(span[rows_in_chunk - first])
        return np.concatenate(pieces)


class _NumpyIndexed:
    """Wraps a `RowsOnDemand` for Dask, which indexes with plain tuples in place of xarray's indexers."""

    def __init__(self, rows: RowsOnDemand) -> None:
        self._rows = rows
        self.shape = rows.shape
        self.dtype = rows.dtype
        self.ndim = len(rows.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._rows.take(key if isinstance(key, tuple) else (key,))

"""Arrays whose rows are read only when xarray or Dask asks for them."""

import uuid
from abc import abstractmethod
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


class RowsOnDemand(BackendArray):
    """A subclass reads a span of rows, which costs least in spans of `chunk`. Any selection is made of those."""

    shape: tuple[int, ...]
    dtype: Any
    chunk: int

    @abstractmethod
    def read(self, start: int, stop: int) -> np.ndarray:
        """The rows from `start` up to `stop`."""

    def variable(self, dims: Any, attributes: Any = None, encoding: Any = None) -> xr.Variable:
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), attributes, encoding)

    def in_blocks(self, rows: int) -> Any:
        """As a Dask array. Dask passes a slice of it on to `read`, so a short selection reads no whole block."""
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
        """Scattered rows are read a chunk at a time, so that memory follows what is asked for."""
        rows, *columns = key
        if isinstance(rows, int | np.integer):
            row = range(self.shape[0])[rows]
            return np.asarray(self.read(row, row + 1)[(0, *columns)], self.dtype)
        if isinstance(rows, slice):
            rows = range(self.shape[0])[rows]
            if rows.step == 1:
                return self.read(rows.start, max(rows.start, rows.stop))[(slice(None), *columns)]
        rows = np.asarray(rows, np.int64)
        groups = np.split(rows, np.flatnonzero(np.diff(rows // self.chunk)) + 1) if len(rows) else []
        pieces = [self.read(int(group.min()), int(group.max()) + 1)[group - group.min()] for group in groups]
        return np.concatenate(pieces or [self.read(0, 0)])[(slice(None), *columns)]


class _NumpyIndexed:
    """Takes the plain tuples with which Dask indexes, in place of xarray's indexers."""

    def __init__(self, rows: RowsOnDemand) -> None:
        self._rows = rows
        self.shape = rows.shape
        self.dtype = rows.dtype
        self.ndim = len(rows.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._rows.take(key if isinstance(key, tuple) else (key,))

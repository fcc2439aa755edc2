"""A stored variable as a Dask array."""

import uuid
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import dask.array
import numpy as np

from rnsgp_pipe.store.time_index import EqualToBase

Read = Callable[[int, int], np.ndarray]


def in_shards(read: Read, shape: tuple[int, ...], dtype: np.dtype, shard: int) -> dask.array.Array:
    """A block for each file: so there are few tasks, and no two write to one file when xarray appends to the store."""
    full, rest = divmod(shape[0], shard)
    return _Sliceable.over(read, 0, ((shard,) * full + (rest,) * (rest > 0), *((size,) for size in shape[1:])), dtype)


class _Sliceable(dask.array.Array, metaclass=EqualToBase):
    """Dask computes a whole block before it takes a slice of it. Here a slice of the rows reads only those rows."""

    _read: Read
    _start: int

    @classmethod
    def over(cls, read: Read, start: int, chunks: tuple[tuple[int, ...], ...], dtype: np.dtype) -> "_Sliceable":
        name, spans = f"stored-{uuid.uuid4().hex}", pairwise(accumulate(chunks[0], initial=start))
        graph = {(name, k, *[0] * (len(chunks) - 1)): (read, *span) for k, span in enumerate(spans)}
        array = cls(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
        array._read, array._start = read, start
        return array

    def __getitem__(self, key: Any) -> dask.array.Array:
        rows, *rest = key if isinstance(key, tuple) and key else (key,)
        is_own = self.name.startswith("stored-") and hasattr(self, "_read")
        if not is_own or not isinstance(rows, slice) or rows.step not in (None, 1) or rows == slice(None):
            return super().__getitem__(key)
        chunks = super().__getitem__(rows).chunks
        part = self.over(self._read, self._start + rows.indices(len(self))[0], chunks, self.dtype)
        return part[(slice(None), *rest)]

"""An xarray index over sorted time stamps that stay on disk."""

import bisect
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray import IndexSelResult
from xarray.indexes import PandasIndex

from rnsgp_pipe.store.on_demand import RowsOnDemand

# Up to this many stamps (16 MB, or six hours at 100 Hz) are simply loaded, which gives an ordinary index.
LOADED_STAMPS = 2**21


def time_coordinate(name: str, stamps: RowsOnDemand) -> xr.Coordinates:
    """Return sorted time stamps as an indexed coordinate, which stays on disk if it exceeds `LOADED_STAMPS`."""
    if stamps.shape[0] <= LOADED_STAMPS:
        return xr.Coordinates({name: stamps.read(0, stamps.shape[0])})
    return xr.Coordinates.from_xindex(LazyTimeIndex(name, stamps.variable(name), stamps.chunk))


class EqualToBase(type):
    """Lets a subclass of an index be aligned with its base.

    xarray matches indexes by their exact type, and has no public way to say that two types mix. Without this,
    subtracting a short selection, or any array of the user's, from a long recording would raise.
    """

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.__base__

    def __hash__(cls) -> int:
        return hash(cls.__base__)


class LazyTimeIndex(PandasIndex, metaclass=EqualToBase):
    """Finds labels by bisection over chunks, and leaves the meaning of a label, such as "2025-01", to pandas.

    A short selection gets an ordinary index. What needs every stamp, such as `resample` or aligning with other
    times, loads them.
    """

    def __init__(self, name: Hashable, stamps: xr.Variable, chunk: int, rows: range | None = None) -> None:
        """The index covers these `rows` of the `stamps`, or with None all. They are read `chunk` rows at a time."""
        self._name = name
        self._stamps = stamps
        self._chunk = chunk
        self._rows = range(len(stamps)) if rows is None else rows
        self.dim = stamps.dims[0]
        self.coord_dtype = stamps.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._name, self._stamps, self._chunk, self._rows)

    def __repr__(self) -> str:
        return f"LazyTimeIndex({len(self._rows)} stamps)"

    @functools.cached_property
    def index(self) -> pd.Index:  # type: ignore[override]
        """All stamps as a pandas index. Any inherited method that uses this property loads the whole coordinate."""
        return self._loaded(slice(None)).index

    def create_variables(self, variables: Mapping[Any, xr.Variable] | None = None) -> dict[Any, xr.Variable]:
        """The coordinate, still on disk, with the attributes and encoding that it has among `variables`."""
        coordinate = self._stamps[self._rows.start : self._rows.stop : self._rows.step]
        if variables and self._name in variables:
            coordinate.attrs = variables[self._name].attrs
            coordinate.encoding = variables[self._name].encoding
        return {self._name: coordinate}

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> IndexSelResult:
        """Find the rows of `labels`. A forward slice or a single label reads a few chunks; anything else reads all."""
        (dim,) = self._stamps.dims
        label = labels[self._name]
        if isinstance(label, slice) and method is None and (label.step or 1) > 0:
            first, stop = self._bounds(label.start, label.stop)
            return IndexSelResult({dim: slice(first, stop, label.step)})
        if isinstance(label, slice) or np.ndim(label):
            return super().sel(labels, method, tolerance)

        # One more stamp on either side lets pandas apply a `method`, such as "nearest".
        first, stop = self._bounds(label, label)
        first = max(0, first - 1)
        nearby = self._loaded(slice(first, stop + 1))
        rows = nearby.sel(labels, method, tolerance).dim_indexers[dim]
        if isinstance(rows, slice):
            return IndexSelResult({dim: slice(rows.start + first, rows.stop + first)})
        return IndexSelResult({dim: rows + first})

    def isel(self, indexers: Mapping[Any, Any]) -> PandasIndex | None:
        """Return the index of the selected rows: lazy for a long slice, and None if the time dimension is dropped."""
        (dim,) = self._stamps.dims
        wanted = indexers[dim]
        if isinstance(wanted, slice):
            rows = self._rows[wanted]
            if len(rows) > LOADED_STAMPS and rows.step > 0:
                return type(self)(self._name, self._stamps, self._chunk, rows)
            return self._loaded(wanted)
        is_vector = wanted.dims == (dim,) if isinstance(wanted, xr.Variable) else np.ndim(wanted) == 1
        return self._loaded(wanted) if is_vector else None

    def equals(self, other: xr.Index, *, exclude: frozenset[Hashable] | None = None) -> bool:
        """Compare two indexes' stamps, loading them only if the lengths match and the underlying variables differ."""
        if isinstance(other, LazyTimeIndex) and self._stamps is other._stamps:
            return self._rows == other._rows
        if not isinstance(other, PandasIndex):
            return False
        length = len(other._rows) if isinstance(other, LazyTimeIndex) else len(other.index)
        return length == len(self._rows) and super().equals(other)

    def join(self, other: Any, how: str = "inner") -> Any:
        return self._ordinary().join(other, how)

    def roll(self, shifts: Mapping[Any, int]) -> Any:
        return self._ordinary().roll(shifts)

    def __getitem__(self, indexer: Any) -> Any:
        return self._loaded(indexer)

    @classmethod
    def concat(cls, indexes: Sequence[Any], dim: Hashable, positions: Any = None) -> Any:
        return PandasIndex.concat(indexes, dim, positions)

    def rename(self, name_dict: Mapping[Any, Hashable], dims_dict: Mapping[Any, Hashable]) -> "LazyTimeIndex":
        stamps = self._stamps.copy(deep=False)
        stamps.dims = tuple(dims_dict.get(dim, dim) for dim in stamps.dims)
        return type(self)(name_dict.get(self._name, self._name), stamps, self._chunk, self._rows)

    def _copy(self, deep: bool = True, memo: dict[int, Any] | None = None) -> "LazyTimeIndex":
        """Return this index itself. xarray copies through this private method, whose base version loads every stamp."""
        return self

    def _ordinary(self) -> PandasIndex:
        """An ordinary index of all the stamps."""
        return PandasIndex(self.index, self.dim, self.coord_dtype)

    def _loaded(self, wanted: Any) -> PandasIndex:
        """Load the stamps of the `wanted` rows, and return an ordinary index of them."""
        stamps = self.create_variables()[self._name][wanted]
        return PandasIndex(pd.Index(stamps.values, name=self._name), stamps.dims[0])

    def _bounds(self, start: Any, end: Any) -> tuple[int, int]:
        """The first row of the label `start`, and the row after the last of the label `end`. None is an open end."""
        chunk_starts = range(0, len(self._rows), self._chunk)

        @functools.cache
        def stamps_from(chunk_start: int) -> pd.Index:
            return self._loaded(slice(chunk_start, chunk_start + self._chunk)).index

        def row_of(label: Any, is_end: bool) -> int:
            if isinstance(label, xr.DataArray | xr.Variable | np.ndarray):
                # pandas needs the scalar within an array of no dimensions.
                label = np.asarray(label)[()]

            def row_in_chunk(chunk_start: int) -> int:
                stamps = stamps_from(chunk_start)
                if is_end:
                    return int(stamps.slice_locs(None, label)[1])
                return int(stamps.slice_locs(label, None)[0])

            def reaches_label(chunk_start: int) -> bool:
                return row_in_chunk(chunk_start) < len(stamps_from(chunk_start))

            chunk = bisect.bisect_left(chunk_starts, True, key=reaches_label)
            if chunk == len(chunk_starts):
                return len(self._rows)
            return chunk_starts[chunk] + row_in_chunk(chunk_starts[chunk])

        first = 0 if start is None else row_of(start, is_end=False)
        stop = len(self._rows) if end is None else row_of(end, is_end=True)
        return first, stop

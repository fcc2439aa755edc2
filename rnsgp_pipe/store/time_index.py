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

# Up to this many stamps are simply loaded, which gives an ordinary index.
LOADED_STAMPS = 2**21


def time_coordinate(name: str, stamps: RowsOnDemand) -> xr.Coordinates:
    """Sorted stamps as an indexed coordinate. Only a short one is loaded."""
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
        self._name, self._stamps, self._chunk = name, stamps, chunk
        self._rows = range(len(stamps)) if rows is None else rows
        self.dim, self.coord_dtype = stamps.dims[0], stamps.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._name, self._stamps, self._chunk, self._rows)

    def __repr__(self) -> str:
        return f"LazyTimeIndex({len(self._rows)} stamps)"

    @functools.cached_property
    def index(self) -> pd.Index:  # type: ignore[override]
        return self._loaded(slice(None)).index

    def create_variables(self, variables: Mapping[Any, xr.Variable] | None = None) -> dict[Any, xr.Variable]:
        own = self._stamps[self._rows.start : self._rows.stop : self._rows.step]
        if variables and self._name in variables:
            own.attrs, own.encoding = variables[self._name].attrs, variables[self._name].encoding
        return {self._name: own}

    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> IndexSelResult:
        (dim,), label = self._stamps.dims, labels[self._name]
        if isinstance(label, slice) and method is None and (label.step or 1) > 0:
            return IndexSelResult({dim: slice(*self._bounds(label.start, label.stop), label.step)})
        if isinstance(label, slice) or np.ndim(label):
            return super().sel(labels, method, tolerance)
        first, stop = self._bounds(label, label)
        first = max(0, first - 1)
        found = self._loaded(slice(first, stop + 1)).sel(labels, method, tolerance).dim_indexers[dim]
        shifted = slice(found.start + first, found.stop + first) if isinstance(found, slice) else found + first
        return IndexSelResult({dim: shifted})

    def isel(self, indexers: Mapping[Any, Any]) -> PandasIndex | None:
        (dim,) = self._stamps.dims
        wanted = indexers[dim]
        if isinstance(wanted, slice) and len(rows := self._rows[wanted]) > LOADED_STAMPS and rows.step > 0:
            return type(self)(self._name, self._stamps, self._chunk, rows)
        is_vector = wanted.dims == (dim,) if isinstance(wanted, xr.Variable) else np.ndim(wanted) == 1
        return self._loaded(wanted) if is_vector or isinstance(wanted, slice) else None

    def equals(self, other: xr.Index, *, exclude: frozenset[Hashable] | None = None) -> bool:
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
        """The one private method that is overridden: xarray copies by it, and its base's would load every stamp."""
        return self

    def _ordinary(self) -> PandasIndex:
        return PandasIndex(self.index, self.dim, self.coord_dtype)

    def _loaded(self, wanted: Any) -> PandasIndex:
        stamps = self.create_variables()[self._name][wanted]
        return PandasIndex(pd.Index(stamps.values, name=self._name), stamps.dims[0])

    def _bounds(self, start: Any, end: Any) -> tuple[int, int]:
        """The rows from the label `start` to the label `end`, both included."""
        starts = range(0, len(self._rows), self._chunk)
        piece = functools.cache(lambda first: self._loaded(slice(first, first + self._chunk)).index)

        def row(label: Any, side: int) -> int:
            label = np.asarray(label)[()] if isinstance(label, xr.DataArray | xr.Variable | np.ndarray) else label

            def within(first: int) -> int:
                return int(piece(first).slice_locs(*((None, label) if side else (label, None)))[side])

            found = bisect.bisect_left(starts, True, key=lambda first: within(first) < len(piece(first)))
            return starts[found] + within(starts[found]) if found < len(starts) else len(self._rows)

        return 0 if start is None else row(start, 0), len(self._rows) if end is None else row(end, 1)

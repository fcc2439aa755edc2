"""The package's functions as methods of xarray's objects: `recording.rnsgp.smooth()`, `result.rnsgp.bouts()`.

This module loads with xarray, so it imports nothing heavy.
"""

import os
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import xarray as xr

import rnsgp_pipe as rp

if TYPE_CHECKING:
    import pandas as pd


@xr.register_dataarray_accessor("rnsgp")
class RecordingAccessor:
    """`.rnsgp` of a DataArray."""

    def __init__(self, recording: xr.DataArray) -> None:
        self._recording = recording

    def smooth(self, *args: Any, **options: Any) -> xr.Dataset:
        """`rnsgp_pipe.smooth` of this array."""
        return rp.smooth(self._recording, *args, **options)

    def by_sensor(self) -> xr.Dataset:
        """`rnsgp_pipe.by_sensor` of this array."""
        return rp.by_sensor(self._recording)


@xr.register_datatree_accessor("rnsgp")
@xr.register_dataset_accessor("rnsgp")
class ResultAccessor:
    """`.rnsgp` of a Dataset or a DataTree."""

    def __init__(self, result: xr.Dataset | xr.DataTree) -> None:
        self._result = result

    def smooth(self, *args: Any, **options: Any) -> xr.Dataset:
        """`rnsgp_pipe.smooth` of these variables."""
        return rp.smooth(self._dataset(), *args, **options)

    def by_sensor(self) -> xr.Dataset:
        """`rnsgp_pipe.by_sensor` of this result's signal, or of these variables."""
        return rp.by_sensor(self._result)

    def stack(self, *args: Any, **options: Any) -> xr.DataArray:
        """`rnsgp_pipe.stack` of these results."""
        return rp.stack(self._result, *args, **options)

    def epochs(self, *args: Any, **options: Any) -> xr.Dataset:
        """`rnsgp_pipe.epochs` of this result."""
        return rp.epochs(self._result, *args, **options)

    def bouts(self, **options: Any) -> "pd.DataFrame":
        """`rnsgp_pipe.bouts` of this result."""
        return rp.bouts(self._result, **options)

    def events(self, **options: Any) -> "pd.DataFrame":
        """`rnsgp_pipe.events` of this result."""
        return rp.events(self._result, **options)

    def summarise(self, *args: Any, **options: Any) -> "pd.DataFrame":
        """`rnsgp_pipe.summarise` of this result."""
        return rp.summarise(self._result, *args, **options)

    def apply_gravity_calibration(self, **options: Any) -> xr.Dataset:
        """`rnsgp_pipe.apply_gravity_calibration` of this result."""
        return rp.apply_gravity_calibration(self._result, **options)

    def export(self, *args: Any, **options: Any) -> list[str]:
        """`rnsgp_pipe.export` of this result."""
        return rp.export(self._result, *args, **options)

    def report(self, *args: Any, **options: Any) -> str:
        """`rnsgp_pipe.write_report` of this result."""
        return rp.write_report(self._result, *args, **options)

    write_report = report

    def plot(self, **options: Any) -> Any:
        """`rnsgp_pipe.plot` of this result."""
        return rp.plot(self._result, **options)

    def to_netcdf(self, path: str | os.PathLike[str], **options: Any) -> str:
        """Write one netCDF file a block at a time, with nested attributes as JSON text.

        Parameters
        ----------
        path : str or path
            A name that ends in .nc. An earlier export there is replaced.
        **options
            As for `rnsgp_pipe.export`.

        Returns
        -------
        str
            The file's path.
        """
        if not os.fspath(path).lower().endswith(".nc"):
            raise rp.InputError(f"{os.fspath(path)}: end the name of a netCDF file in .nc")
        return rp.export(self._result, path, **{"overwrite": True, **options})[0]

    def to_dataframe(self, variable: str | None = None, *, dim: Hashable | None = None) -> "pd.DataFrame":
        """Load the samples of one result as a table, without what is given by window or by channel.

        Parameters
        ----------
        variable : str, optional
            Only this variable, such as ``"signal"``, with a row for each time and a column for each channel.
        dim : str, optional
            The time dimension, if it cannot be told.

        Returns
        -------
        pandas.DataFrame
            Without `variable`, a row for each time and channel, and a column for each variable on the signal's axes.
        """
        from rnsgp_pipe.analysis.selection import known_names, time_dimension

        result = self._dataset()
        if "signal" not in result.data_vars:
            raise rp.InputError("to_dataframe takes one result, such as tree[path]; export writes a table of many")
        time = time_dimension(result, dim)
        signal_dims = result["signal"].dims
        if variable is None:
            on_time = [name for name, array in result.data_vars.items() if time in array.dims]
            names = [name for name in on_time if set(result[name].dims) <= set(signal_dims)]
            other_dims = [name for name in signal_dims if name != time]
            return result[names].to_dataframe([time, *other_dims])
        known_names(variable, map(str, result.data_vars), "no variable")
        values = result[variable].reset_coords(drop=True)
        if "channel" not in values.dims or values.ndim == 1:
            return values.to_dataframe()
        row_dims = [name for name in values.dims if name != "channel"]
        return values.to_dataset("channel").to_dataframe(row_dims)

    def _dataset(self) -> xr.Dataset:
        return self._result.to_dataset() if isinstance(self._result, xr.DataTree) else self._result

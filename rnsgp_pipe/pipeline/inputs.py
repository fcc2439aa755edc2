"""Whatever `smooth` is given becomes one labelled array, whose time coordinate has been checked."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.solvers.series import check_times

CHANNEL = "channel"

# NumPy's dtype kinds for real numbers: float, signed integer and unsigned integer.
_NUMBER_KINDS = "fiu"
# The dtype kinds of timedelta and datetime.
_CLOCK_KINDS = "mM"
# The dtype kinds that are taken for times: floats (seconds), timedeltas and datetimes. Integers are left out, since
# they may be row numbers, counts or milliseconds.
_TIME_KINDS = "fmM"


def labelled(data: Any, dim: Hashable, sample_rate: float | None) -> tuple[xr.DataArray, Hashable]:
    """Convert any supported input to a DataArray, and return it with the name of its time dimension.

    The variables of a Dataset and the columns of a table become the dimension `channel`.
    """
    if sample_rate is not None:
        is_number = isinstance(sample_rate, int | float | np.number)
        if not (is_number and 0 < sample_rate < np.inf):
            raise InputError(f"sample_rate must be a positive number of Hz, not {sample_rate!r}")

    if isinstance(data, xr.DataTree):
        data = data.to_dataset()
    elif isinstance(data, pd.Series):
        data = _from_series(data, dim, sample_rate)
    elif isinstance(data, pd.DataFrame):
        data = _from_frame(data, dim, sample_rate)
    elif not isinstance(data, xr.DataArray | xr.Dataset):
        data = _from_array(data, dim, sample_rate)
    dim = _time_dimension(data, dim)
    array = _from_dataset(data, dim) if isinstance(data, xr.Dataset) else data
    if array.dtype.kind not in _NUMBER_KINDS or not array.size:
        raise InputError(f"the recording must hold real numbers, not {array.size} values of {array.dtype}")

    if sample_rate is not None:
        if dim in array.coords and array[dim].dtype.kind in _TIME_KINDS:
            raise InputError(f"the recording has times of its own along {dim!r}; leave out sample_rate, or drop them")
        array = array.assign_coords({dim: np.arange(array.sizes[dim]) / sample_rate})
    elif dim not in array.coords:
        raise InputError(
            f"the dimension {dim!r} has no coordinate; assign its times as datetimes or seconds, or give sample_rate="
        )
    return array, dim


def times_of(array: xr.DataArray, dim: Hashable) -> np.ndarray:
    """Return the times along `dim`, checked to be strictly increasing. Datetimes with a zone are converted to UTC."""
    index: Any = array.indexes.get(dim)
    has_zone = getattr(index, "tz", None)
    time = index.tz_convert(None).to_numpy() if has_zone else np.asarray(array[dim].values)
    if time.dtype.kind not in _NUMBER_KINDS + _CLOCK_KINDS:
        raise InputError(f"the coordinate {dim!r} must hold datetimes, timedeltas or seconds, not {time.dtype}")
    check_times(time, str(dim))
    return time


def _time_dimension(data: xr.DataArray | xr.Dataset, dim: Hashable) -> Hashable:
    """Return `dim` if the data have it. Otherwise, for the default name, find the only date or timedelta dimension."""
    if dim in data.dims:
        return dim
    timed = [name for name in data.dims if name in data.coords and data[name].dtype.kind in _CLOCK_KINDS]
    # "time" is the default of `dim`. Any other name is the caller's choice, and is never replaced.
    if dim != "time" or len(timed) != 1:
        raise InputError(f"there is no dimension {dim!r} among {tuple(data.dims)}; name the time dimension with dim=")
    return timed[0]


def _from_array(data: Any, dim: Hashable, sample_rate: float | None) -> xr.DataArray:
    """Label a bare array, or nested lists, as (time) or (time, channel). It needs a `sample_rate`."""
    if sample_rate is None:
        raise InputError(
            f"a {type(data).__name__} has no times; give its sample_rate= in Hz, "
            "or pass a DataArray, Dataset, DataFrame or Series. read() makes one from a file"
        )
    try:
        array = xr.DataArray(data if hasattr(data, "ndim") else np.asarray(data))
    except ValueError:
        raise InputError("the recording's rows differ in length; give one row a sample") from None
    has_more_channels_than_samples = array.ndim == 2 and array.shape[1] > max(array.shape[0], 1)
    if array.ndim not in (1, 2) or has_more_channels_than_samples:
        raise InputError(
            f"an array must be on (time) or (time, channel), which the shape {array.shape} is not; "
            "transpose it, or label it as a DataArray"
        )
    return xr.DataArray(array.data, dims=[dim, CHANNEL][: array.ndim]).rename(None)


def _time_index(index: pd.Index, dim: Hashable, sample_rate: float | None) -> dict[Hashable, Any]:
    """Return a pandas index as a time coordinate, or an empty mapping if `sample_rate` is to give the times."""
    if index.dtype.kind in _TIME_KINDS:
        return {dim: index.rename(dim)}
    if sample_rate is None:
        raise InputError("the index holds no times; make it datetimes, timedeltas or seconds, or give sample_rate=")
    return {}


def _numbers(table: pd.Series | pd.DataFrame) -> np.ndarray:
    """Return the values as floats, with NaN for missing ones, or unconverted if any column is not numeric."""
    dtypes = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype]
    is_numeric = all(dtype.kind in _NUMBER_KINDS for dtype in dtypes)
    return table.to_numpy(np.float64, na_value=np.nan) if is_numeric else table.to_numpy()


def _from_series(series: pd.Series, dim: Hashable, sample_rate: float | None) -> xr.DataArray:
    """Label a pandas Series as one channel, which takes its name."""
    coords = _time_index(series.index, dim, sample_rate)
    if series.name is not None:
        coords[CHANNEL] = str(series.name)
    return xr.DataArray(_numbers(series), coords, [dim], attrs=series.attrs)


def _from_frame(frame: pd.DataFrame, dim: Hashable, sample_rate: float | None) -> xr.DataArray:
    """Make a channel of each numeric column of a table. The other columns stay, as coordinates."""
    names = pd.Index([_column_name(column) for column in frame.columns])
    if names.has_duplicates:
        raise InputError(f"several columns are named {names[names.duplicated()][0]!r}; rename them")
    if frame.index.dtype.kind not in _TIME_KINDS and sample_rate is None:
        # The reader knows how to find a time column, and its unit.
        from rnsgp_pipe.readers.labelled import read

        return read(frame).rename({"time": dim})

    frame = frame.set_axis(names, axis=1)
    is_numeric = np.array([dtype.kind in _NUMBER_KINDS for dtype in frame.dtypes], bool)
    is_channel = is_numeric & (names != dim)
    other_columns = {name: (dim, frame[name].to_numpy()) for name in names[~is_channel] if name not in (dim, CHANNEL)}
    coords = {
        **other_columns,
        **_time_index(frame.index, dim, sample_rate),
        CHANNEL: names[is_channel].to_numpy(object),
    }
    return xr.DataArray(_numbers(frame.loc[:, is_channel]), coords, [dim, CHANNEL], attrs=frame.attrs)


def _column_name(column: Hashable) -> str:
    """Return a column's label as text. The levels of a MultiIndex are joined, as in "acc_x"."""
    return "_".join(map(str, column)) if isinstance(column, tuple) else str(column)


def _from_dataset(dataset: xr.Dataset, dim: Hashable) -> xr.DataArray:
    """Make channels of a Dataset's numeric variables along `dim`. The other variables stay, as coordinates.

    A dimension that not every variable has is spread over channels too: `acc` on (time, axis) gives "acc_x" and so on.
    """
    names = [
        name for name, array in dataset.data_vars.items() if dim in array.dims and array.dtype.kind in _NUMBER_KINDS
    ]
    if not names:
        raise InputError(f"the Dataset has no numeric variable along {dim!r}; name the time dimension with dim=")
    if {"observed", "signal"} <= set(names):
        raise InputError("this Dataset is already a result; to smooth its recording again, pass its `observed`")
    dataset = dataset.set_coords([name for name in dataset.data_vars if name not in names])
    arrays = [dataset[name] for name in names]
    first = arrays[0]
    if len(arrays) == 1 and CHANNEL in first.dims:
        return first.assign_attrs(dataset.attrs | first.attrs)

    dims_of_all = set(first.dims).intersection(*(array.dims for array in arrays))
    shared_dims = [name for name in first.dims if name in dims_of_all and name != CHANNEL]
    series = []
    labels = []
    units = []
    for array in arrays:
        for label, channel in _channels_of(array, shared_dims):
            series.append(channel.variable.transpose(*shared_dims))
            labels.append(label)
            units.append(str(array.attrs.get("units") or _scalar_unit(channel)))

    coords = {name: coord.variable for name, coord in dataset.coords.items() if set(coord.dims) <= set(shared_dims)}
    by_channel = {CHANNEL: np.array(labels, object), "units": (CHANNEL, np.array(units, object))}
    values = xr.Variable.concat(series, CHANNEL).transpose(*shared_dims, CHANNEL)
    # The channels' own units take the place of the Dataset's.
    attrs = {key: value for key, value in dataset.attrs.items() if key != "units" or not any(units)}
    return xr.DataArray(values.data, coords | by_channel, values.dims, attrs=attrs).rename(None)


def _channels_of(array: xr.DataArray, shared_dims: list[Hashable]) -> Iterator[tuple[str, xr.DataArray]]:
    """Split a variable along its dimensions other than `shared_dims`, and give each part with its channel's name."""
    split_dims = [name for name in array.dims if name not in shared_dims]
    for index in np.ndindex(*(array.sizes[name] for name in split_dims)):
        selection = dict(zip(split_dims, index, strict=True))
        suffixes = [str(array[name].values[position]) for name, position in selection.items()]
        yield "_".join([str(array.name), *suffixes]), array.isel(selection)


def _scalar_unit(channel: xr.DataArray) -> Any:
    """Return the channel's coordinate `units` if it is a single value, and otherwise an empty string."""
    is_scalar = "units" in channel.coords and not channel.coords["units"].ndim
    return channel.coords["units"].values if is_scalar else ""

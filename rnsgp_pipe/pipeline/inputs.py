"""Whatever `smooth` is given becomes one labelled array, whose time coordinate has been checked."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.solvers.series import check_times

CHANNEL = "channel"


def labelled(data: Any, dim: Hashable, sample_rate: float | None) -> tuple[xr.DataArray, Hashable]:
    """The array and its time dimension. The variables of a Dataset and the columns of a table become `channel`."""
    if sample_rate is not None and not (isinstance(sample_rate, int | float | np.number) and 0 < sample_rate < np.inf):
        raise InputError(f"sample_rate must be a positive number of Hz, not {sample_rate!r}")
    data = data.to_dataset() if isinstance(data, xr.DataTree) else data
    if isinstance(data, pd.Series):
        name = {} if data.name is None else {CHANNEL: str(data.name)}
        index = _time_index(data.index, dim, sample_rate)
        data = xr.DataArray(_numbers(data), {**index, **name}, [dim], attrs=data.attrs)
    elif isinstance(data, pd.DataFrame):
        data = _from_frame(data, dim, sample_rate)
    elif not isinstance(data, xr.DataArray | xr.Dataset):
        data = _from_array(data, dim, sample_rate)
    dim = _time_dimension(data, dim)
    array = _from_dataset(data, dim) if isinstance(data, xr.Dataset) else data
    if array.dtype.kind not in "fiu" or not array.size:
        raise InputError(f"the recording must hold real numbers, not {array.size} values of {array.dtype}")
    if sample_rate is not None:
        if dim in array.coords and array[dim].dtype.kind in "fmM":
            raise InputError(f"the recording has times of its own along {dim!r}; leave out sample_rate, or drop them")
        array = array.assign_coords({dim: np.arange(array.sizes[dim]) / sample_rate})
    elif dim not in array.coords:
        raise InputError(
            f"the dimension {dim!r} has no coordinate; assign its times as datetimes or seconds, or give sample_rate="
        )
    return array, dim


def times_of(array: xr.DataArray, dim: Hashable) -> np.ndarray:
    """Strictly increasing datetimes (in UTC, if they have a zone), timedeltas or seconds."""
    index: Any = array.indexes.get(dim)
    time = index.tz_convert(None).to_numpy() if getattr(index, "tz", None) else np.asarray(array[dim].values)
    if time.dtype.kind not in "fiumM":
        raise InputError(f"the coordinate {dim!r} must hold datetimes, timedeltas or seconds, not {time.dtype}")
    check_times(time, str(dim))
    return time


def _time_dimension(data: xr.DataArray | xr.Dataset, dim: Hashable) -> Hashable:
    """`dim`, or in place of the default, the only dimension that has datetimes or timedeltas."""
    if dim in data.dims:
        return dim
    timed = [name for name in data.dims if name in data.coords and data[name].dtype.kind in "mM"]
    if dim != "time" or len(timed) != 1:
        raise InputError(f"there is no dimension {dim!r} among {tuple(data.dims)}; name the time dimension with dim=")
    return timed[0]


def _from_array(data: Any, dim: Hashable, sample_rate: float | None) -> xr.DataArray:
    if sample_rate is None:
        raise InputError(
            f"a {type(data).__name__} has no times; give its sample_rate= in Hz, "
            "or pass a DataArray, Dataset, DataFrame or Series. read() makes one from a file"
        )
    try:
        array = xr.DataArray(data if hasattr(data, "ndim") else np.asarray(data))
    except ValueError:
        raise InputError("the recording's rows differ in length; give one row a sample") from None
    if array.ndim not in (1, 2) or array.shape[-1] > max(array.shape[0], 1):
        raise InputError(
            f"an array must be on (time) or (time, channel), which the shape {array.shape} is not; "
            "transpose it, or label it as a DataArray"
        )
    return xr.DataArray(array.data, dims=[dim, CHANNEL][: array.ndim]).rename(None)


def _time_index(index: pd.Index, dim: Hashable, sample_rate: float | None) -> dict[Hashable, Any]:
    """Whole numbers may be row numbers, counts or milliseconds, so they are never taken for seconds."""
    if index.dtype.kind in "fmM":
        return {dim: index.rename(dim)}
    if sample_rate is None:
        raise InputError("the index holds no times; make it datetimes, timedeltas or seconds, or give sample_rate=")
    return {}


def _numbers(table: pd.Series | pd.DataFrame) -> np.ndarray:
    kinds = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype]
    is_numeric = all(each.kind in "fiu" for each in kinds)
    return table.to_numpy(np.float64, na_value=np.nan) if is_numeric else table.to_numpy()


def _from_frame(frame: pd.DataFrame, dim: Hashable, sample_rate: float | None) -> xr.DataArray:
    """Columns that hold no numbers stay, as coordinates."""
    names = pd.Index(["_".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in frame.columns])
    if names.has_duplicates:
        raise InputError(f"several columns are named {names[names.duplicated()][0]!r}; rename them")
    if frame.index.dtype.kind not in "fmM" and sample_rate is None:
        # The reader knows how to find a time column, and its unit.
        from rnsgp_pipe.readers.labelled import read

        return read(frame).rename({"time": dim})
    frame = frame.set_axis(names, axis=1)
    is_data = np.array([each.kind in "fiu" for each in frame.dtypes], bool) & (names != dim)
    coords = {name: (dim, frame[name].to_numpy()) for name in names[~is_data] if name not in (dim, CHANNEL)}
    coords = {**coords, **_time_index(frame.index, dim, sample_rate), CHANNEL: names[is_data].to_numpy(object)}
    return xr.DataArray(_numbers(frame.loc[:, is_data]), coords, [dim, CHANNEL], attrs=frame.attrs)


def _from_dataset(dataset: xr.Dataset, dim: Hashable) -> xr.DataArray:
    """A dimension that not every variable has is spread over channels too. Other variables stay, as coordinates."""
    names = [name for name, each in dataset.data_vars.items() if dim in each.dims and each.dtype.kind in "fiu"]
    if not names:
        raise InputError(f"the Dataset has no numeric variable along {dim!r}; name the time dimension with dim=")
    if {"observed", "signal"} <= set(names):
        raise InputError("this Dataset is already a result; to smooth its recording again, pass its `observed`")
    dataset = dataset.set_coords([name for name in dataset.data_vars if name not in names])
    if len(names) == 1 and CHANNEL in dataset[names[0]].dims:
        return dataset[names[0]].assign_attrs(dataset.attrs | dataset[names[0]].attrs)
    shared = [
        each for each in dataset[names[0]].dims if each != CHANNEL and all(each in dataset[n].dims for n in names)
    ]
    series, labels, units = [], [], []
    for name in names:
        array = dataset[name]
        own = [each for each in array.dims if each not in shared]
        for index in np.ndindex(*(array.sizes[each] for each in own)):
            one = array.isel(dict(zip(own, index, strict=True)))
            series.append(one.variable.transpose(*shared))
            labels.append("_".join([str(name), *(str(array[d].values[k]) for d, k in zip(own, index, strict=True))]))
            stated = one.coords["units"].values if "units" in one.coords and not one.coords["units"].ndim else ""
            units.append(str(array.attrs.get("units") or stated))
    coords = {name: each.variable for name, each in dataset.coords.items() if set(each.dims) <= set(shared)}
    by_channel = {CHANNEL: np.array(labels, object), "units": (CHANNEL, np.array(units, object))}
    values = xr.Variable.concat(series, CHANNEL).transpose(*shared, CHANNEL)
    attrs = {key: value for key, value in dataset.attrs.items() if key != "units" or not any(units)}
    return xr.DataArray(values.data, coords | by_channel, values.dims, attrs=attrs).rename(None)

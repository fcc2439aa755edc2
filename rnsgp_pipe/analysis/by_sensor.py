"""A variable for each sensor, in units that pint and the CF conventions both understand."""

import math
import os
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np
import xarray as xr

from rnsgp_pipe.analysis.selection import texts
from rnsgp_pipe.damage.sensors import sensors_of
from rnsgp_pipe.damage.units import STANDARD_GRAVITY, one_degree_per_second_in, one_g_in
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models.variables import MIXED_UNITS, VARIABLES
from rnsgp_pipe.readers.names import sensor_named

# How many microtesla there are in each unit of the magnetic field, spelt in lower case.
_MICROTESLA_IN = {"t": 1e6, "tesla": 1e6, "mt": 1e3, "ut": 1.0, "μt": 1.0, "microtesla": 1.0, "nt": 1e-3}
_MICROTESLA_IN |= {"gauss": 100.0, "mgauss": 0.1}
# On a magnetometer, G is the gauss.
_MAGNETOMETER_MICROTESLA_IN = _MICROTESLA_IN | {"g": 100.0, "mg": 0.1}
# The units of other sensors are not converted, but only kept or spelt anew.
_UNDERSTOOD_AS_THEY_ARE = ("Pa", "hPa", "kPa", "mbar", "V", "mV", "uV", "m", "cm", "mm", "m/s", "rad", "K", "N", "Hz")
_RESPELT = {"°C": "degC", "deg": "degree", "°": "degree", "lux": "lux", "lx": "lux", "μV": "uV", "%": "percent"}
_AXES = ["x", "y", "z"]
# Only these attributes are kept. The others, such as a sensor's range, may be in the file's own units.
_KEPT_ATTRIBUTES = ("source", "subject", "recording", "time_zone", "local_zone")


class _Conversion(NamedTuple):
    factor: float
    unit: str | None  # None where the file's own is unknown, or a mere count


def by_sensor(data: xr.DataArray | xr.Dataset | xr.DataTree) -> xr.Dataset:
    """Give each sensor a variable of its own, in units that pint-xarray and the CF conventions understand.

    Acceleration is converted to m/s^2, angular rate to rad/s and the magnetic field to uT. A sensor whose unit is not
    known keeps its values, and has no `units`. What is lazy in Dask stays so.

    Parameters
    ----------
    data : xarray.DataArray, xarray.Dataset or xarray.DataTree
        An array on `channel`, such as what `read` or `stack` gives, or ``result.signal_std``. Of a result, `signal`
        is taken. A Dataset with a variable for each channel, as from ``xr.open_dataset``, will do too.

    Returns
    -------
    xarray.Dataset
        With variables such as `acc` and `gyr`, on `axis` in place of `channel`. The attribute `original_units` has
        the file's own unit.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> sensors = rp.by_sensor(rp.simulate(duration=2))
    >>> sensors.acc.dims, sensors.acc.attrs["units"]
    (('time', 'axis'), 'm/s^2')
    """
    array = _on_channels(data)
    channels = texts(array["channel"])
    units = texts(array["units"])
    # The registry says how a result's unit follows from the data's, as "{}/s" does for the derivative.
    template = VARIABLES[str(array.name)].units if array.name in VARIABLES else "{}"
    groups = _sensor_groups(channels, units)
    stems = Counter(_stem(channels, group) for group in groups)
    channel_coords = [key for key in array.coords if "channel" in array[key].dims]

    variables = {}
    for group in groups:
        names = [channels[number] for number in group]
        stem = _stem(channels, group)
        is_usable = stem and stems[stem] == 1 and stem not in (*array.coords, *array.dims, "axis")
        name = stem if is_usable else "_".join(names)
        values = array.isel(channel=group).drop_vars(channel_coords)
        values = _converted(values, name, units[group[0]], template)
        variables[name] = _on_axes(values, name, names)
    return xr.Dataset(variables, attrs={key: value for key, value in data.attrs.items() if key in _KEPT_ATTRIBUTES})


def _on_channels(data: xr.DataArray | xr.Dataset | xr.DataTree) -> xr.DataArray:
    """Whatever `by_sensor` was given, as one array with the dimension `channel` and a coordinate `units` on it."""
    if isinstance(data, xr.DataTree):
        data = data.to_dataset()
    if isinstance(data, xr.Dataset) and "signal" in data.data_vars:
        data = data["signal"]
    elif isinstance(data, xr.Dataset) and data.data_vars and "channel" not in data.dims:
        units = [variable.attrs.get("units", "") for variable in data.data_vars.values()]
        data = data.to_dataarray("channel").transpose(..., "channel").assign_coords(units=("channel", units))
    if not isinstance(data, xr.DataArray) or "channel" not in data.coords:
        raise InputError("by_sensor takes an array with the coordinate `channel`, or one recording's result")
    if "channel" not in data.dims:
        data = data.expand_dims("channel", -1)
    if "units" not in data.coords or not data["units"].ndim:
        unit = data["units"].item() if "units" in data.coords else data.attrs.get("units", "")
        data = data.assign_coords(units=("channel", ["" if unit == MIXED_UNITS else unit] * data.sizes["channel"]))
    if data["units"].dims != ("channel",):
        raise InputError("these recordings differ in a channel's unit; give by_sensor those of one unit")
    return data


def _sensor_groups(channels: list[str], units: list[str]) -> list[list[int]]:
    """The channel numbers of each sensor. Channels that share a unit but no part of their names are kept apart."""
    groups = []
    for group in sensors_of(channels, units):
        are_axes = _stem(channels, group) or {channels[number].lower() for number in group} <= set(_AXES)
        groups += [group] if are_axes else [[number] for number in group]
    return groups


def _stem(channels: list[str], group: list[int]) -> str:
    """What the names of a sensor's channels have in common, such as "left_acc". A lone channel keeps its name."""
    names = [channels[number] for number in group]
    if len(names) == 1:
        return names[0]
    start = os.path.commonprefix(names)  # noqa: RUF071
    end = os.path.commonprefix([name[len(start) :][::-1] for name in names])[::-1]  # noqa: RUF071
    return "_".join(filter(None, (start.strip(" _-.,"), end.strip(" _-.,"))))


def _converted(values: xr.DataArray, name: str, unit: str, template: str) -> xr.DataArray:
    """One sensor's values, converted from `unit` and labelled with the new unit.

    `template` says how the variable's unit follows from the data's. Without "{}" in it, the values do not depend on it.
    """
    described = {key: values.attrs[key] for key in ("long_name",) if key in values.attrs}
    if "{}" not in template:
        return values.drop_attrs(deep=False).assign_attrs(described | ({"units": template} if template else {}))
    conversion = _conversion(name, unit)
    if conversion.unit:
        described["units"] = template.format(conversion.unit)
    if unit:
        described["original_units"] = template.format(unit)
    scaled = values if conversion.factor == 1 else values * conversion.factor
    return scaled.drop_attrs(deep=False).assign_attrs(described)


def _conversion(sensor: str, unit: str) -> _Conversion:
    """How to get from `unit` to the standard one of its quantity. The sensor's name tells gauss from g."""
    plain = unicodedata.normalize("NFKC", unit).strip()
    fields = _MAGNETOMETER_MICROTESLA_IN if sensor_named(sensor) == "mag" else _MICROTESLA_IN
    if plain.lower() in fields:
        return _Conversion(fields[plain.lower()], "uT")
    if one_g := one_g_in(unit):
        return _Conversion(STANDARD_GRAVITY / one_g, "m/s^2")
    if one_degree := one_degree_per_second_in(unit):
        return _Conversion(math.radians(1.0) / one_degree, "rad/s")
    return _Conversion(1.0, plain if plain in _UNDERSTOOD_AS_THEY_ARE else _RESPELT.get(plain))


def _on_axes(values: xr.DataArray, sensor: str, channels: list[str]) -> xr.DataArray:
    """Replace the dimension `channel` of one sensor: by `axis` for x, y and z, else by one of its own, or by none."""
    if len(channels) == 1:
        return values.squeeze("channel")
    axes = [channel[-1:].lower() for channel in channels]
    if sorted(axes) == _AXES:
        return values.isel(channel=np.argsort(axes)).rename(channel="axis").assign_coords(axis=_AXES)
    return values.rename(channel=f"{sensor}_axis").assign_coords({f"{sensor}_axis": channels})

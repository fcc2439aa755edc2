"""Smooth data that are in memory or backed by Dask."""

import json
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.calibration.calibrate import Settings, can_differentiate
from rnsgp_pipe.catalog.specs import Output
from rnsgp_pipe.damage.stated_ranges import ranges_by_channel
from rnsgp_pipe.errors import ConvergenceWarning, InputError
from rnsgp_pipe.inference.blocks import check_model
from rnsgp_pipe.models import (
    Algorithm,
    Calibration,
    Outliers,
    StateSpaceNSGP,
    Windows,
    checked_algorithm,
    from_mapping,
    variables,
)
from rnsgp_pipe.models.variables import MEASURED, TIME, VARIABLES
from rnsgp_pipe.pipeline.filling import filled_array
from rnsgp_pipe.pipeline.inputs import CHANNEL, labelled, times_of
from rnsgp_pipe.pipeline.stages.memory import PER_SERIES, ArrayRecording, ArrayTimes, LazyRecording, sensor_of
from rnsgp_pipe.pipeline.stages.recording import batches, channels_by_sensor
from rnsgp_pipe.pipeline.stages.sequence import run_stages
from rnsgp_pipe.readers.notes import Notes, ReadWarning
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.repair.fillers import FILLER_REPAIRS, keep_quiet_about_chance
from rnsgp_pipe.readers.repair.held import HEAD_ROWS, held_rows
from rnsgp_pipe.readers.repair.idle import device_sleeps

# These say what to do about damage and rhythm, so they also apply to a model that is given.
_SWITCHES = ("restore", "outliers", "components")
_MOST_GRID_VALUES = 3 * 10**7


def smooth(
    recording: Any,
    model: StateSpaceNSGP | Mapping[str, StateSpaceNSGP] | None = None,
    algorithm: Algorithm | None = None,
    *,
    dim: Hashable = "time",
    sample_rate: float | None = None,
    rate: float | None = None,
    max_gap: float | None = None,
    fill: bool = False,
    window: int | None = None,
    overlap: int | None = None,
    derivative: bool = False,
    sensor_range: float | str | Mapping[str, Any] | None = None,
    **pinned: Any,
) -> xr.Dataset:
    """Restore every series of a recording, and give its uncertainty.

    Parameters
    ----------
    recording : DataArray, Dataset, DataFrame, Series or array
        The samples; NaN is a missing one. Times are datetimes, timedeltas or seconds. The variables of a Dataset and
        the columns of a table become the dimension `channel`. An array is on (time) or (time, channel). Series that
        differ only in `channel` are one recording. Input that Dask backs gives lazy output.
    model : StateSpaceNSGP or mapping of them by channel name, optional
        By default each series gets its own, from `calibrate`.
    algorithm : ADMM or Subgradient, optional
        How each window is solved.
    dim : hashable
        The time dimension. If none is named "time", the only one with datetimes or timedeltas is taken.
    sample_rate : float, optional
        In Hz, for input that has no times.
    rate : float, optional
        Give the results on an even grid of this many Hz. The measured samples then keep their own times, on the
        dimension `observed_time`.
    max_gap : float, optional
        The longest gap to bridge, in seconds. The default is 10 with `fill`. With `rate` alone it is 1, or ten usual
        steps if that is longer.
    fill : bool
        Put back the rows that are absent, at the sensor's own sample times. Measured samples keep their times and
        values.
    window, overlap : int, optional
        The samples in a window's core, and those on either side of it.
    derivative : bool
        Add the signal's time derivative and its standard deviation.
    sensor_range : float or mapping, optional
        Where the sensors saturate, such as ``{"acc": 8, "gyr": 2000}``. It is needed only where that is not found.
    **pinned
        Settings that `calibrate` can pin, such as `nu=1.5`. `restore`, `outliers` and `components` also change a
        `model` that is given.

    Returns
    -------
    xarray.Dataset
        `observed`, `signal`, `signal_std` and the other variables of docs/results.md, with the input's labels.

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> result = rp.smooth(rp.simulate(seed=1, duration=5))
    >>> result.signal.dims
    ('time', 'channel')
    >>> y = np.sin(np.arange(500) / 20) + np.random.default_rng(0).normal(0, 0.05, 500)
    >>> rp.smooth(y, sample_rate=100, rate=20).signal.shape
    (100,)
    """
    if max_gap is not None and rate is None and not fill:
        raise InputError("max_gap applies only to an even grid or to filling; give rate= or fill=True too")
    output = Output(rate, max_gap, bool(derivative), bool(fill))
    array, dim = labelled(recording, dim, sample_rate)
    if output.longest_fill is not None:
        array = filled_array(array, dim, output.longest_fill)
    others = [name for name in array.dims if name not in (dim, CHANNEL)]
    ordered = array.transpose(*others, ..., dim)
    settings = _settings(ordered, model, pinned)
    settings = [can_differentiate(each) for each in settings] if derivative else settings
    common = {"plan": Windows.given(window, overlap), "algorithm": checked_algorithm(algorithm)}
    recordings = _recordings(ordered, settings, sensor_range, output=output, **common)
    solve = _lazily if recordings[0].is_lazy else _eagerly
    arrays = solve(recordings, variables.outputs(settings, derivative))
    _warn_of_fillers(recordings, ordered.attrs)
    return _dataset(array, ordered, recordings[0], arrays)


def _each_series(ordered: xr.DataArray, name: Hashable) -> list[Any] | None:
    """A coordinate's value for each series, in the order of the flattened array."""
    if name not in ordered.coords or ordered.dims[-1] in ordered[name].dims:
        return None
    # `chunk()` defers these few labels along with the data; they are read here, not on the user's scheduler.
    labels = ordered[name].variable.to_base_variable().compute(scheduler="synchronous")
    return labels.set_dims({dim: ordered.sizes[dim] for dim in ordered.dims[:-1]}).values.ravel().tolist()


def _settings(ordered: xr.DataArray, model: Any, pinned: dict[str, Any]) -> list[Settings]:
    """The settings of each series."""
    count = ordered.size // ordered.shape[-1]
    pinned = {name: value for name, value in pinned.items() if value is not None or name not in _SWITCHES}
    if model is None:
        return [from_mapping(pinned, "smooth", Calibration)] * count
    if steering := [name for name in pinned if name not in _SWITCHES]:
        raise InputError(f"{', '.join(steering)} would steer a calibration, but a model is given; leave one out")
    if not isinstance(model, Mapping):
        return [_switched(model, pinned)] * count
    if (channels := _each_series(ordered, CHANNEL)) is None:
        raise InputError("models by channel name need a coordinate 'channel'; give one model instead")
    if missing := sorted({str(name) for name in channels if name not in model}):
        raise InputError(f"no model for the channels {', '.join(missing)}; add them, or select the others")
    return [_switched(model[name], pinned) for name in channels]


def _switched(model: Any, switches: dict[str, Any]) -> Settings:
    if not isinstance(model, Settings):
        raise InputError(f"smooth needs a StateSpaceNSGP, not a {type(model).__name__}; solve() takes other models")
    if isinstance(switches.get("outliers"), bool):
        switches = switches | {"outliers": (model.outliers or Outliers()) if switches["outliers"] else None}
    return replace(model, **switches) if switches else model


def _units(ordered: xr.DataArray) -> list[str] | None:
    if ordered.attrs.get("units"):
        return [str(ordered.attrs["units"])] * (ordered.size // ordered.shape[-1])
    return (units := _each_series(ordered, "units")) and [str(unit) for unit in units]


def _recordings(
    ordered: xr.DataArray, settings: list[Settings], sensor_range: Any, **common: Any
) -> list[ArrayRecording]:
    """One for each place along the dimensions other than `channel` and time."""
    stamps, count = ArrayTimes(times_of(ordered, ordered.dims[-1])), ordered.sizes.get(CHANNEL, 1)
    data = ordered.data.reshape(-1, count, len(stamps.time))
    channels = _each_series(ordered, CHANNEL) or [""] * len(settings)
    units = _units(ordered) or [""] * len(settings)
    by_series: dict[str, Any] = {
        "channels": _names(ordered),
        "units": units,
        "settings": settings,
        "sensor_ranges": _sensor_ranges(ordered, sensor_range, channels, units),
    }
    groups = channels_by_sensor((_each_series(ordered, "sensor") or [])[:count])
    whole, recordings = sensor_of(stamps, common["plan"], None, range(count)), []
    for key, values in enumerate(data):
        rows = [_own_rows(values[group]) for group in groups]
        joined = [sensor_of(stamps, common["plan"], k, group, rows[k]) for k, group in enumerate(groups)]
        own = {name: each[key * count : (key + 1) * count] for name, each in by_series.items()}
        own["held"] = _held(ordered, channels[key * count : (key + 1) * count], values)
        own["keeps_fillers"] = ordered.attrs.get("idle") == "keep"
        own["sleeps"] = device_sleeps(ordered.attrs)
        kind = ArrayRecording if ordered.chunks is None else LazyRecording
        layout: dict[str, Any] = {"whole": whole, "sensors": joined or [whole], "rows": rows}
        recordings.append(kind(key=key, stamps=stamps, data=values, **layout, **own, **common))
    return recordings


def _held(ordered: xr.DataArray, channels: list[str], values: Any) -> Any:
    """Each channel's rows to a sample. They are deferred if Dask backs the values."""
    head = values[:, :HEAD_ROWS]
    if ordered.chunks is None:
        return held_rows(ordered.attrs, channels, head)
    import dask

    return dask.delayed(held_rows)(dict(ordered.attrs), channels, dask.delayed(np.asarray)(head))


def _warn_of_fillers(recordings: Sequence[ArrayRecording], attrs: Mapping[Hashable, Any]) -> None:
    """Name each kind that the reader has not named already."""
    notes = Notes()
    for recording in recordings:
        for kind, rows in recording.filler_rows.items():
            if FILLER_REPAIRS[kind] not in str(attrs.get("repairs", "")):
                notes.count(FILLER_REPAIRS[kind], rows)
    keep_quiet_about_chance(notes, sum(recording.whole.tiling.rows for recording in recordings))
    for sentence in notes.warnings:
        warnings.warn(sentence, ReadWarning, stacklevel=3)


def _sensor_ranges(ordered: xr.DataArray, given: Any, channels: list[Any], units: list[str]) -> list[Any]:
    """Each series' range: the one that is `given`, or else that of the recording's header."""
    in_header = ordered.attrs.get("sensor_range", {})
    in_header = json.loads(in_header) if isinstance(in_header, str) and in_header.startswith("{") else in_header
    in_header = in_header if isinstance(in_header, Mapping) else {}
    stated: dict[str, list[float]] = {}
    if given is not None:
        items = ReadOptions(sensor_range=given).sensor_range or ()
        stated = ranges_by_channel(items, [str(name) for name in channels], units)
        if not stated:
            raise InputError(f"sensor_range={given!r} names none of the channels; give their names, or one number")
    return [stated.get(str(name), in_header.get(name)) for name in channels]


def _names(ordered: xr.DataArray) -> list[str]:
    """What a warning or an error calls each series."""
    labels = [[str(each) for each in ordered[dim].values] for dim in ordered.dims[:-1]]
    if CHANNEL not in ordered.dims and CHANNEL in ordered.coords and not ordered[CHANNEL].ndim:
        labels.append([str(ordered[CHANNEL].values)])
    return ["/".join(each) for each in product(*labels)]


def _own_rows(values: Any) -> np.ndarray:
    """The rows at which a joined sensor has a value, and the first and last, so that all sensors span one time."""
    is_own = np.array(~np.isnan(values).all(axis=0))
    is_own[[0, -1]] = True
    return np.flatnonzero(is_own)


def _solved(recordings: Sequence[ArrayRecording]) -> list[Any]:
    """Each recording's variables by channel. Short recordings go through the stages together."""
    per_series = []
    for group in batches(recordings, size=lambda recording: recording.data.size, kind=type):
        run_stages(group)
        per_series += [recording.conclude() for recording in group]
    return per_series


def _eagerly(recordings: Sequence[ArrayRecording], names: Sequence[str]) -> dict[str, Any]:
    first, arrays = recordings[0], dict[str, Any]()
    series = len(recordings) * len(first.channels)
    if first.grid and series * first.grid.tiling.rows > max(_MOST_GRID_VALUES, 10 * series * first.whole.tiling.rows):
        raise InputError(
            f"a grid of {first.grid.tiling.rows:.3g} times is too large to hold in memory; lower the rate, "
            "call .chunk() on the recording for a lazy result, or use run()"
        )
    for name in names:
        variable = VARIABLES[name]
        shape = len(recordings), len(first.channels), first.tiling(variable.axis).rows
        arrays[name] = np.empty(shape, variable.dtype)
        for recording, rows in zip(recordings, arrays[name], strict=True):
            recording.results[name] = rows
    found = _solved(recordings)
    arrays |= {name: np.stack([each[name] for each in found]) for name in PER_SERIES}
    if not arrays["converged"].all():
        message = "some windows did not converge (see `converged`); raise the algorithm's max_iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return arrays


def _lazily(recordings: Sequence[ArrayRecording], names: Sequence[str]) -> dict[str, Any]:
    import dask.array as da

    for recording in recordings:
        recording.results = {name: [] for name in names}
        # The solver would say so too, but only at the computation, and perhaps on a worker.
        for given in (each for each in recording.settings if isinstance(each, StateSpaceNSGP)):
            check_model(given, recording.plan.count(recording.whole.tiling.rows))
    found = _solved(recordings)
    arrays = {name: da.stack([da.concatenate(each.results[name], axis=1) for each in recordings]) for name in names}
    return arrays | {name: da.stack([each[name] for each in found]) for name in PER_SERIES}


def _dataset(array: xr.DataArray, ordered: xr.DataArray, first: ArrayRecording, arrays: dict[str, Any]) -> xr.Dataset:
    """The results with the labels of the input `array`, and with its chunks if it has any."""
    dim, units, order = ordered.dims[-1], _units(ordered) or ["1"], array.dims
    axes: dict[str, Hashable] = {TIME: dim, MEASURED: dim if first.grid is None else f"observed_{dim}"}
    zone = getattr(array.indexes.get(dim), "tz", None)
    array = array if first.grid is None else array.rename({dim: axes[MEASURED]})
    result = xr.Dataset(coords=array.coords, attrs=dict(array.attrs))
    if first.grid is not None:
        times: Any = first.stamps.like(first.grid.times(0, first.grid.tiling.rows))
        result.coords[dim] = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone) if zone else times
        result.attrs |= {"rate": first.output.rate, "max_gap": min(map(first.max_gap, first.sensors))}
    observed = xr.Variable(array.dims, array.data, {**variables.attributes("observed", units), **array.attrs})
    labelled_arrays = {"observed": observed}
    for name, values in arrays.items():
        axis = [] if name in PER_SERIES else [axes[VARIABLES[name].axis]]
        shaped = values.reshape(ordered.shape[:-1] + values.shape[2:])
        variable = xr.Variable([*ordered.dims[:-1], *axis], shaped, variables.attributes(name, units))
        own_order = [own for other in order for own in (axis if other == dim else [other])]
        labelled_arrays[name] = variable.transpose(*own_order)
    # All at once, since every assignment merges the whole Dataset anew.
    result.update(labelled_arrays)
    return result if array.chunks is None else result.chunk(dict(zip(array.dims, array.chunks, strict=True)))

"""Smooth data that are in memory or backed by Dask.

A series is the samples of one channel along time, and the series that differ only in `channel` are one recording.
Throughout, `ordered` is the input transposed to (any further dimensions, channel, time). A joined sensor is a group of
channels with time stamps of its own. To pin a setting is to give it, so that calibration does not choose it.
"""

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

# The settings for handling damage and rhythm. Unlike other pinned settings, they may be combined with a given model.
_SWITCHES = ("restore", "outliers", "components")
# A mistaken rate or clock must not fill the memory, so an output grid is refused if it exceeds both of the next two
# limits. The first is a number of values, which take 240 MB in each float64 variable.
_MOST_GRID_VALUES = 3 * 10**7
# The second limit, as a multiple of the number of input values.
_MOST_GRID_GROWTH = 10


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

    # From here on, `ordered` is on (any further dimensions, channel, time), and a series is one row of it.
    further_dims = [name for name in array.dims if name not in (dim, CHANNEL)]
    ordered = array.transpose(*further_dims, ..., dim)
    settings = _settings(ordered, model, pinned)
    if derivative:
        settings = [can_differentiate(of_series) for of_series in settings]
    plan = Windows.given(window, overlap)
    recordings = _recordings(ordered, settings, sensor_range, output, plan, checked_algorithm(algorithm))

    solve = _solve_lazily if recordings[0].is_lazy else _solve_eagerly
    arrays = solve(recordings, variables.outputs(settings, derivative))
    _warn_of_fillers(recordings, ordered.attrs)
    return _dataset(array, ordered, recordings[0], arrays)


def _count_series(ordered: xr.DataArray) -> int:
    return ordered.size // ordered.shape[-1]


def _coordinate_by_series(ordered: xr.DataArray, name: Hashable) -> list[Any] | None:
    """Return a coordinate's value for each series, in flattened order, or None if it is absent or varies in time."""
    *series_dims, time_dim = ordered.dims
    if name not in ordered.coords or time_dim in ordered[name].dims:
        return None
    # If the user called `chunk()` on the input, these few labels are Dask arrays too. They are needed now, so they are
    # computed in this thread, and not on the user's scheduler.
    labels = ordered[name].variable.to_base_variable().compute(scheduler="synchronous")
    broadcast = labels.set_dims({dim: ordered.sizes[dim] for dim in series_dims})
    return broadcast.values.ravel().tolist()


def _settings(ordered: xr.DataArray, model: Any, pinned: dict[str, Any]) -> list[Settings]:
    """Return for each series the given model, or else a `Calibration` with the pinned settings."""
    series_count = _count_series(ordered)
    pinned = {name: value for name, value in pinned.items() if value is not None or name not in _SWITCHES}
    if model is None:
        return [from_mapping(pinned, "smooth", Calibration)] * series_count

    steering = [name for name in pinned if name not in _SWITCHES]
    if steering:
        raise InputError(f"{', '.join(steering)} cannot be set together with a model; leave one out")
    if not isinstance(model, Mapping):
        return [_with_switches(model, pinned)] * series_count

    channels = _coordinate_by_series(ordered, CHANNEL)
    if channels is None:
        raise InputError("models by channel name need a coordinate 'channel'; give one model instead")
    missing = sorted({str(name) for name in channels if name not in model})
    if missing:
        raise InputError(f"no model for the channels {', '.join(missing)}; add them, or select the others")
    return [_with_switches(model[name], pinned) for name in channels]


def _with_switches(model: Any, switches: dict[str, Any]) -> Settings:
    """Return the model with `restore`, `outliers` and `components` changed as the caller asks."""
    if not isinstance(model, Settings):
        raise InputError(f"smooth needs a StateSpaceNSGP, not a {type(model).__name__}; solve() takes other models")
    if switches.get("outliers") is True:
        switches = switches | {"outliers": model.outliers or Outliers()}
    elif switches.get("outliers") is False:
        switches = switches | {"outliers": None}
    return replace(model, **switches) if switches else model


def _units(ordered: xr.DataArray) -> list[str] | None:
    """Return each series' unit, from the attribute `units` or else the coordinate, or None if there is neither."""
    if ordered.attrs.get("units"):
        return [str(ordered.attrs["units"])] * _count_series(ordered)
    units = _coordinate_by_series(ordered, "units")
    return None if units is None else [str(unit) for unit in units]


def _recordings(
    ordered: xr.DataArray,
    settings: list[Settings],
    sensor_range: Any,
    output: Output,
    plan: Windows,
    algorithm: Algorithm,
) -> list[ArrayRecording]:
    """Split the array into recordings for the stages, one for each index along the further dimensions."""
    stamps = ArrayTimes(times_of(ordered, ordered.dims[-1]))
    channel_count = ordered.sizes.get(CHANNEL, 1)
    data = ordered.data.reshape(-1, channel_count, len(stamps.time))

    # These have an entry for each series of all the recordings.
    channels = _coordinate_by_series(ordered, CHANNEL) or [""] * len(settings)
    units = _units(ordered) or [""] * len(settings)
    names = _series_names(ordered)
    sensor_ranges = _sensor_ranges(ordered, sensor_range, channels, units)
    sensor_labels = _coordinate_by_series(ordered, "sensor") or []

    sensor_channels = channels_by_sensor(sensor_labels[:channel_count])
    whole = sensor_of(stamps, plan, number=None, channels=range(channel_count))
    recording_class = ArrayRecording if ordered.chunks is None else LazyRecording
    recordings = []
    for key, values in enumerate(data):
        its_series = slice(key * channel_count, (key + 1) * channel_count)
        sensor_rows = [_rows_of_sensor(values[group]) for group in sensor_channels]
        joined_sensors = [
            sensor_of(stamps, plan, number, group, sensor_rows[number]) for number, group in enumerate(sensor_channels)
        ]
        recording = recording_class(
            key=key,
            stamps=stamps,
            data=values,
            whole=whole,
            sensors=joined_sensors or [whole],
            rows=sensor_rows,
            channels=names[its_series],
            units=units[its_series],
            settings=settings[its_series],
            sensor_ranges=sensor_ranges[its_series],
            held=_rows_per_sample(ordered, channels[its_series], values),
            # The reader sets this attribute to "keep" if runs of identical rows are to count as real samples.
            keeps_fillers=ordered.attrs.get("idle") == "keep",
            # Whether the reader found that the long gaps are times when the idle device slept.
            sleeps=device_sleeps(ordered.attrs),
            output=output,
            plan=plan,
            algorithm=algorithm,
        )
        recordings.append(recording)
    return recordings


def _rows_per_sample(ordered: xr.DataArray, channels: list[str], values: Any) -> Any:
    """Find the channels that repeat each value over several rows, and return that number of rows for each.

    Other channels get 1. The numbers come from the reader's attributes if these state them, and otherwise from the
    first `HEAD_ROWS` rows of `values` (channel, time). If Dask backs the values, the result is delayed.
    """
    head = values[:, :HEAD_ROWS]
    if ordered.chunks is None:
        return held_rows(ordered.attrs, channels, head)
    import dask

    return dask.delayed(held_rows)(dict(ordered.attrs), channels, dask.delayed(np.asarray)(head))


def _warn_of_fillers(recordings: Sequence[ArrayRecording], attrs: Mapping[Hashable, Any]) -> None:
    """Warn of each kind of filler, a value that stands in for a lost sample, unless the reader has done so."""
    notes = Notes()
    for recording in recordings:
        for kind, rows in recording.filler_rows.items():
            if FILLER_REPAIRS[kind] not in str(attrs.get("repairs", "")):
                notes.count(FILLER_REPAIRS[kind], rows)
    # Drop the warnings about repeats or straight lines that are rare enough to be chance.
    keep_quiet_about_chance(notes, sum(recording.whole.tiling.rows for recording in recordings))
    for sentence in notes.warnings:
        warnings.warn(sentence, ReadWarning, stacklevel=3)


def _sensor_ranges(ordered: xr.DataArray, given: Any, channels: list[Any], units: list[str]) -> list[Any]:
    """Return each series' saturation range: from `given`, or else from the recording's header, or else None."""
    in_header = _ranges_in_header(ordered.attrs)
    stated: dict[str, list[float]] = {}
    if given is not None:
        items = ReadOptions(sensor_range=given).sensor_range or ()
        stated = ranges_by_channel(items, [str(name) for name in channels], units)
        if not stated:
            raise InputError(f"sensor_range={given!r} names none of the channels; give their names, or one number")
    return [stated.get(str(name), in_header.get(name)) for name in channels]


def _ranges_in_header(attrs: Mapping[Hashable, Any]) -> Mapping[Any, Any]:
    """Return the attribute `sensor_range` as a mapping by channel name, decoding it if it is JSON text."""
    ranges = attrs.get("sensor_range", {})
    if isinstance(ranges, str) and ranges.startswith("{"):
        ranges = json.loads(ranges)
    return ranges if isinstance(ranges, Mapping) else {}


def _series_names(ordered: xr.DataArray) -> list[str]:
    """Return the name of each series for warnings and errors, such as "ann/acc_x"."""
    labels_by_dim = [list(map(str, ordered[dim].values)) for dim in ordered.dims[:-1]]
    has_scalar_channel = CHANNEL not in ordered.dims and CHANNEL in ordered.coords and not ordered[CHANNEL].ndim
    if has_scalar_channel:
        labels_by_dim.append([str(ordered[CHANNEL].values)])
    return ["/".join(labels) for labels in product(*labels_by_dim)]


def _rows_of_sensor(values: Any) -> np.ndarray:
    """Return the rows in which a joined sensor has a value, plus the first and last, so all sensors span alike."""
    is_own = np.array(~np.isnan(values).all(axis=0))
    is_own[[0, -1]] = True
    return np.flatnonzero(is_own)


def _run_all_stages(recordings: Sequence[ArrayRecording]) -> list[Any]:
    """Fill in each recording's `results`, and return for each its `PER_SERIES` variables, which have no time axis.

    Short recordings go through the stages together.
    """
    per_series = []
    for group in batches(recordings, size=lambda recording: recording.data.size, kind=type):
        run_stages(group)
        per_series += [recording.conclude() for recording in group]
    return per_series


def _solve_eagerly(recordings: Sequence[ArrayRecording], names: Sequence[str]) -> dict[str, Any]:
    """Compute the variables `names` on (recording, channel, time), and those of `PER_SERIES`, as NumPy arrays."""
    _check_grid_fits(recordings)
    first = recordings[0]
    arrays: dict[str, Any] = {}
    for name in names:
        variable = VARIABLES[name]
        shape = len(recordings), len(first.channels), first.tiling(variable.axis).rows
        arrays[name] = np.empty(shape, variable.dtype)
        # The stages write straight into these views.
        for recording, view in zip(recordings, arrays[name], strict=True):
            recording.results[name] = view

    conclusions = _run_all_stages(recordings)
    for name in PER_SERIES:
        arrays[name] = np.stack([conclusion[name] for conclusion in conclusions])
    if not arrays["converged"].all():
        message = "some windows did not converge (see `converged`); raise the algorithm's max_iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return arrays


def _check_grid_fits(recordings: Sequence[ArrayRecording]) -> None:
    """Refuse an even grid that is both very large and far larger than the input."""
    first = recordings[0]
    if not first.grid:
        return
    series_count = len(recordings) * len(first.channels)
    grid_values = series_count * first.grid.tiling.rows
    input_values = series_count * first.whole.tiling.rows
    if grid_values > max(_MOST_GRID_VALUES, _MOST_GRID_GROWTH * input_values):
        raise InputError(
            f"a grid of {first.grid.tiling.rows:.3g} times is too large to hold in memory; lower the rate, "
            "call .chunk() on the recording for a lazy result, or use run()"
        )


def _solve_lazily(recordings: Sequence[ArrayRecording], names: Sequence[str]) -> dict[str, Any]:
    """Build the variables `names` on (recording, channel, time), and those of `PER_SERIES`, as Dask arrays."""
    import dask.array as da

    for recording in recordings:
        recording.results = {name: [] for name in names}
        # The solver would refuse a wrong model too, but only at the computation, and perhaps on a worker.
        for settings in recording.settings:
            if isinstance(settings, StateSpaceNSGP):
                check_model(settings, recording.plan.count(recording.whole.tiling.rows))

    conclusions = _run_all_stages(recordings)
    arrays = {}
    for name in names:
        arrays[name] = da.stack([da.concatenate(recording.results[name], axis=1) for recording in recordings])
    for name in PER_SERIES:
        arrays[name] = da.stack([conclusion[name] for conclusion in conclusions])
    return arrays


def _dataset(array: xr.DataArray, ordered: xr.DataArray, first: ArrayRecording, arrays: dict[str, Any]) -> xr.Dataset:
    """Assemble the result `arrays` into a Dataset with the labels and any chunks of the input `array`.

    `first` is the first recording. Its `grid` is the even output grid, or None if results are not resampled.
    """
    *series_dims, dim = ordered.dims
    input_dims = array.dims
    units = _units(ordered) or ["1"]
    zone = getattr(array.indexes.get(dim), "tz", None)

    # An even grid takes the time dimension's name, and the measured samples move to a dimension of their own.
    dim_of_axis: dict[str, Hashable] = {TIME: dim, MEASURED: dim}
    if first.grid is not None:
        dim_of_axis[MEASURED] = f"observed_{dim}"
        array = array.rename({dim: dim_of_axis[MEASURED]})
    result = xr.Dataset(coords=array.coords, attrs=dict(array.attrs))
    if first.grid is not None:
        times: Any = first.stamps.like(first.grid.times(0, first.grid.tiling.rows))
        result.coords[dim] = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone) if zone else times
        result.attrs |= {"rate": first.output.rate, "max_gap": min(map(first.max_gap, first.sensors))}

    observed_attrs = {**variables.attributes("observed", units), **array.attrs}
    labelled_arrays = {"observed": xr.Variable(array.dims, array.data, observed_attrs)}
    time_position = input_dims.index(dim)
    for name, values in arrays.items():
        time_dims = [] if name in PER_SERIES else [dim_of_axis[VARIABLES[name].axis]]
        shaped = values.reshape(ordered.shape[:-1] + values.shape[2:])
        variable = xr.Variable([*series_dims, *time_dims], shaped, variables.attributes(name, units))
        input_order = [*input_dims[:time_position], *time_dims, *input_dims[time_position + 1 :]]
        labelled_arrays[name] = variable.transpose(*input_order)
    # All at once, since every assignment merges the whole Dataset anew.
    result.update(labelled_arrays)

    if array.chunks is None:
        return result
    return result.chunk(dict(zip(array.dims, array.chunks, strict=True)))

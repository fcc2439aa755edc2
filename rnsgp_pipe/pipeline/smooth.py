"""Smooth a labelled array that is in memory or backed by Dask."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from rnsgp_pipe.errors import ConvergenceWarning, InputError
from rnsgp_pipe.models import Algorithm, Calibration, Floats, StateSpaceNSGP, Windows, checked_algorithm, from_mapping
from rnsgp_pipe.models.variables import attributes
from rnsgp_pipe.pipeline.stages.channels import PER_SERIES, Settings, Task, rows_per_task, smooth_rows
from rnsgp_pipe.solvers.calibration.calibrate import can_differentiate
from rnsgp_pipe.solvers.series import check_noise, check_times, steps_of


def smooth(
    recording: xr.DataArray,
    model: StateSpaceNSGP | Mapping[str, StateSpaceNSGP] | None = None,
    algorithm: Algorithm | None = None,
    *,
    dim: Hashable = "time",
    window: int | None = None,
    overlap: int | None = None,
    derivative: bool = False,
    **pinned: Any,
) -> xr.Dataset:
    """Denoise every series along `dim`, whose coordinate holds datetimes, timedeltas or seconds.

    Each series gets its own calibrated model, with the `pinned` settings of `calibrate`, unless `model` gives one for
    all or one for each channel name. `window` and `overlap` are in samples. Dask-backed input gives lazy output.
    """
    steps = _steps(recording, dim)
    ordered = recording.transpose(..., dim)
    settings = _settings(ordered, model, pinned)
    if derivative:
        settings = [can_differentiate(each) for each in settings]
    names = ["signal", "signal_std", "length_scale", "magnitude"]
    names += ["derivative", "derivative_std"] * derivative
    names += ["outlier"] * any(each.outliers for each in settings)
    names += ["signal_map"] * any(getattr(each, "penalises_f", False) for each in settings)
    task = Task(Windows.given(window, overlap), checked_algorithm(algorithm), tuple(names))
    solve = _eagerly if recording.chunks is None else _lazily
    arrays = solve(ordered.data.reshape(-1, len(steps)), steps, settings, task)

    result = xr.Dataset(coords=recording.coords, attrs=dict(recording.attrs))
    result["observed"] = recording.dims, recording.data, {**attributes("observed", _unit(recording)), **recording.attrs}
    for name, values in arrays.items():
        dims = ordered.dims[:-1] if name in PER_SERIES else ordered.dims
        variable = xr.Variable(dims, values.reshape(ordered.shape[: len(dims)]), attributes(name, _unit(recording)))
        result[name] = variable.transpose(*recording.dims, missing_dims="ignore")
    return result


def _steps(recording: xr.DataArray, dim: Hashable) -> Floats:
    if not isinstance(recording, xr.DataArray):
        raise InputError(f"smooth takes an xarray.DataArray, not a {type(recording).__name__}; read() makes one")
    if dim not in recording.dims:
        raise InputError(f"there is no dimension {dim!r} among {recording.dims}; name the time dimension with dim=")
    if dim not in recording.coords:
        raise InputError(f"the dimension {dim!r} has no coordinate; assign its times as datetimes or seconds")
    if recording.dtype.kind not in "fiu" or not recording.size:
        raise InputError(f"the recording must hold real numbers, not {recording.size} values of {recording.dtype}")
    index: Any = recording.indexes.get(dim)
    time = index.tz_convert(None).to_numpy() if getattr(index, "tz", None) else np.asarray(recording[dim].values)
    if time.dtype.kind not in "fiumM":
        raise InputError(f"the coordinate {dim!r} must hold datetimes, timedeltas or seconds, not {time.dtype}")
    check_times(time, str(dim))
    return steps_of(time)


def _settings(ordered: xr.DataArray, model: Any, pinned: dict[str, Any]) -> list[Settings]:
    """The settings of each series, in the order of the flattened array."""
    first = ordered[..., 0]
    if model is None:
        settings = [from_mapping(pinned, "smooth", Calibration)] * first.size
    elif pinned:
        raise InputError(f"{', '.join(pinned)} would steer a calibration, but a model is given; leave one out")
    elif isinstance(model, Mapping):
        if "channel" not in first.coords:
            raise InputError("models by channel name need a coordinate 'channel'; give one model instead")
        channels = first["channel"].broadcast_like(first).transpose(*first.dims).values.ravel().tolist()
        if missing := sorted({str(name) for name in channels if name not in model}):
            raise InputError(f"no model for the channels {', '.join(missing)}; add them, or select the others")
        settings = [model[name] for name in channels]
    else:
        settings = [model] * first.size
    for each in settings:
        if not isinstance(each, Settings):
            raise InputError(f"smooth needs a StateSpaceNSGP, not a {type(each).__name__}; solve() takes other models")
        check_noise(each.noise_variance, ordered.shape[-1])
    return settings


def _unit(recording: xr.DataArray) -> str:
    if recording.attrs.get("units") or "units" not in recording.coords:
        return str(recording.attrs.get("units") or "1")
    # `chunk()` defers these few labels along with the data; they are read here, not on the user's scheduler.
    units = recording.coords["units"].variable.compute(scheduler="synchronous").values
    return ", ".join(dict.fromkeys(map(str, units.ravel())))


def _row_groups(values: Any) -> list[slice]:
    size = rows_per_task(values.shape[1])
    return [slice(start, min(start + size, len(values))) for start in range(0, len(values), size)]


def _dtype(name: str) -> type:
    return PER_SERIES.get(name, np.bool_ if name == "outlier" else np.float64)


def _eagerly(values: np.ndarray, steps: Floats, settings: Sequence[Settings], task: Task) -> dict[str, Any]:
    arrays: dict[str, np.ndarray] = {name: np.empty(values.shape, _dtype(name)) for name in task.names}
    arrays |= {name: np.empty(len(values), _dtype(name)) for name in PER_SERIES}
    for rows in _row_groups(values):
        per_series, blocks = smooth_rows(values[rows], steps, settings[rows], task, lambda function: function)
        for name in PER_SERIES:
            arrays[name][rows] = per_series[name]
        for core, block in blocks:
            for name in task.names:
                np.stack(block[name], out=arrays[name][rows, core])
    if not arrays["converged"].all():
        message = "some windows did not converge (see `converged`); raise the algorithm's max_iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return arrays


def _lazily(values: Any, steps: Floats, settings: Sequence[Settings], task: Task) -> dict[str, Any]:
    import dask
    import dask.array as da

    def deferred(found: Any, name: str, *shape: int) -> Any:
        return da.from_delayed(dask.delayed(np.array)(found[name]), shape, _dtype(name))

    pieces: dict[str, list[Any]] = {name: [] for name in (*task.names, *PER_SERIES)}
    for rows in _row_groups(values):
        per_series, blocks = smooth_rows(values[rows], steps, settings[rows], task, dask.delayed)
        height = rows.stop - rows.start
        for name in PER_SERIES:
            pieces[name].append(deferred(per_series, name, height))
        for name in task.names:
            pieces[name].append([deferred(block, name, height, core.stop - core.start) for core, block in blocks])
    return {name: da.block(parts) for name, parts in pieces.items()}

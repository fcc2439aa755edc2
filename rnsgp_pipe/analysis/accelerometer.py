"""A result's accelerometer: which channels it is, the samples that count, and its calibration against gravity."""

import warnings
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rnsgp_pipe.activity.counted import Accelerations, SignalRows, counted_samples, longest_bridge
from rnsgp_pipe.analysis.measured import measured_blocks
from rnsgp_pipe.analysis.selection import select, texts, time_dimension
from rnsgp_pipe.analysis.times import (
    BLOCK_SAMPLES,
    SECOND,
    Ints,
    between,
    nanoseconds,
    step_in_nanoseconds,
)
from rnsgp_pipe.calibration import gravity
from rnsgp_pipe.calibration.gravity import Accelerometer, GravityFit
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.models.variables import attributes
from rnsgp_pipe.readers.options import spell

COEFFICIENTS = tuple(f"gravity_{name}" for name in GravityFit._fields)

# A signal that has been corrected has this attribute.
_APPLIED = "gravity_calibration"
# An accelerometer's unit, its step and whether it senses gravity are judged from about so many first samples.
_FIRST_SAMPLES = 2**12
# The median size, in g, of the readings of an accelerometer that is worn and senses gravity.
_PLAUSIBLE = (0.6, 2.5)
# Movement averages out over a second, and gravity does not. So the size of a second's mean, in g, lies within these
# bounds even on a swinging limb, and near 0 where gravity was taken out.
_MEAN_WITH_GRAVITY = (0.5, 5.0)
# A start that seems to lack gravity is checked against this many later stretches.
_FURTHER_LOOKS = 4
_NO_GRAVITY = (
    "the acceleration does not average 1 g, so it has no ENMO or MAD; if the device took gravity out, export its raw "
    f"acceleration, and if the unit is wrong, restore the recording again with the right {spell('units')}"
)
# Stating a unit only labels the values, so it is no remedy for raw counts.
_UNIT_REMEDY = (
    f"restore the recording again with {spell('units')} such as g or m/s2; raw counts must first be converted to g, "
    "by the factor in the sensor's data sheet"
)


@dataclass(frozen=True)
class ChosenSensor:
    """The accelerometer's channels by number, what 1 g reads on them, and its usual step in nanoseconds.

    ENMO and MAD mean nothing unless it `has_gravity`.
    """

    axes: tuple[int, ...]
    one_g: float
    step: int
    has_gravity: bool = True


def find_sensor(result: xr.Dataset, name: str | None = None) -> tuple[ChosenSensor | None, str]:
    """The accelerometer called `name`, or else the first with gravity, and what the user should be told about it."""
    candidates = gravity.accelerometers(texts(result["channel"]), texts(result["units"]))
    names = [candidate.name for candidate in candidates]
    if not candidates:
        return None, ""
    if name is not None:
        # The names are in lower case, whereas a user copies the channels' own spelling.
        if name.lower() not in names:
            return None, f"there is no accelerometer {name!r}, only {', '.join(map(repr, names))}"
        return _examined(result, candidates[names.index(name.lower())])

    used = 0
    sensor, note = _examined(result, candidates[used])
    if sensor is not None and not sensor.has_gravity:
        for number in range(1, len(candidates)):
            other, other_note = _examined(result, candidates[number])
            if other is not None and other.has_gravity:
                used, sensor, note = number, other, other_note
                break
    if sensor is None or len(names) == 1:
        return sensor, note
    choices = ", ".join(map(repr, names))
    choice = f"the tables describe the accelerometer {names[used]!r}; {spell('sensor')} chooses among {choices}"
    return sensor, "; ".join(filter(None, [choice, note]))


def _examined(result: xr.Dataset, candidate: Accelerometer) -> tuple[ChosenSensor | None, str]:
    """Settle an accelerometer's unit and whether it senses gravity. It is None without samples or a known unit."""
    time, values = _first_samples(result, candidate.axes)
    if not len(time):
        return None, ""
    notes = []
    one_g = candidate.one_g
    if one_g is None:
        size = np.median(np.linalg.norm(values, axis=1))
        fitting = [scale for scale in gravity.USUAL_SCALES if _PLAUSIBLE[0] < size / scale < _PLAUSIBLE[1]]
        if candidate.unit or not fitting:
            unit = f"unit {candidate.unit!r} is not known" if candidate.unit else "unit is not stated"
            return None, f"the accelerometer's {unit}, so it has no figures in g; {_UNIT_REMEDY}"
        one_g = fitting[0]
        unit = "g" if one_g == 1 else "m/s²"
        notes.append(
            f"no unit is stated, and by its size {unit} is assumed; if that is wrong, restore the recording again "
            f"with the right {spell('units')}"
        )
    has_gravity = _senses_gravity(result, candidate.axes, one_g, (time, values))
    if not has_gravity:
        notes.append(_NO_GRAVITY)
    return ChosenSensor(candidate.axes, one_g, _signal_step(result, time), has_gravity), "; ".join(notes)


def _senses_gravity(result: xr.Dataset, axes: tuple[int, ...], one_g: float, first: tuple[Ints, Floats]) -> bool:
    """Whether the acceleration averages about 1 g, in its `first` samples or else in most of the recording."""

    def is_near_one_g(time: Ints, values: Floats) -> bool:
        """Whether the median size of these samples' means by second is that of a sensor with gravity."""
        if not len(time):
            return False
        by_second = gravity.moments(time, values.T, SECOND)
        counts = by_second[:, 1:2]
        means = by_second[:, 2:5] / counts
        size = np.median(np.linalg.norm(means, axis=1)) / one_g
        return bool(_MEAN_WITH_GRAVITY[0] < size < _MEAN_WITH_GRAVITY[1])

    if is_near_one_g(*first):
        return True
    dim = result[_measured_name(result)].dims[0]
    starts = np.linspace(0, result.sizes[dim], _FURTHER_LOOKS + 2)[1:-1].astype(int)
    looks = [_first_samples(result.isel({dim: slice(start, None)}), axes) for start in starts]
    return 2 * sum(is_near_one_g(*look) for look in looks) > _FURTHER_LOOKS


def samples(result: xr.Dataset, sensor: ChosenSensor, start: int, stop: int) -> Iterator[Accelerations]:
    """The signal from `start` up to `stop`, a block at a time, where it was measured or lies in a short gap."""
    longest = longest_bridge(sensor.step)
    near = between(result, start - longest, stop + longest + 1)

    def read() -> Iterator[SignalRows]:
        """The accelerometer's rows near the range, with a mark on those in which all axes were measured."""
        for stamps, block in measured_blocks(near, _signal_and_observed(result), "time", BLOCK_SAMPLES):
            values = block["signal"].T[list(sensor.axes)]
            measured = np.isfinite(values).all(axis=0)
            for axis in sensor.axes if "observed" in block else ():
                measured &= np.isfinite(block["observed"][:, axis])
            yield SignalRows(nanoseconds(stamps), values, measured)

    return counted_samples(read(), sensor.step, start, stop)


def gravity_fit(result: xr.Dataset, sensor: ChosenSensor) -> GravityFit:
    """The gain and offset by which the sensor's signal is to be corrected: 1 and 0 if that was done already."""
    coefficients = _coefficients(result)
    gain, offset, error_before, error_after = (coefficients[name][list(sensor.axes)] for name in COEFFICIENTS)
    if _APPLIED in result["signal"].attrs:
        gain, offset = np.ones(3), np.zeros(3)
    return GravityFit(gain, offset, float(error_before[0]), float(error_after[0]))


def apply_gravity_calibration(result: xr.Dataset | xr.DataTree, *, dim: Hashable | None = None) -> xr.Dataset:
    """Correct each accelerometer for the gain and offset that its still periods show.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataTree
        What `smooth` returned, or one recording of `open_results`. Stored coefficients are used, also for a part of
        the recording; otherwise they are worked out here.
    dim : str, optional
        The time dimension, if it cannot be told.

    Returns
    -------
    xarray.Dataset
        A copy in which `signal` is ``(signal - gravity_offset) / gravity_gain``, and its band and derivative are
        scaled alike. `observed` stays as measured, and lazy variables stay lazy. The coefficients are on `channel`,
        with `gravity_error_before` and `gravity_error_after` in g. If the still periods do not cover the sphere, a
        warning says so and the signal is unchanged. A second call changes nothing.

    Examples
    --------
    >>> import numpy as np, rnsgp_pipe as rp, xarray as xr
    >>> faces = np.vstack([np.eye(3), -np.eye(3)]).repeat(100, axis=0)
    >>> coords = {"time": np.arange(600) / 25, "channel": ["x", "y", "z"]}
    >>> measured = 1.03 * faces + 0.04 + np.random.default_rng(0).normal(0, 0.002, faces.shape)
    >>> result = rp.smooth(xr.DataArray(measured, coords, attrs={"units": "g"}))
    >>> corrected = rp.apply_gravity_calibration(result)
    >>> corrected.gravity_gain.values.round(2), corrected.gravity_offset.values.round(2)
    (array([1.03, 1.03, 1.03]), array([0.04, 0.04, 0.04]))
    """
    dataset = result.to_dataset() if isinstance(result, xr.DataTree) else result
    if not isinstance(dataset, xr.Dataset) or "signal" not in dataset:
        raise InputError("give one recording: what smooth returned, or open_results(store, path)")
    if _APPLIED in dataset["signal"].attrs:
        return dataset
    selection = select(dataset, dim=dim)
    paths = selection.table["path"]
    by_recording = [_coefficients(selection.open(path)) for path in paths]
    for (label, path), coefficients in zip(paths.items(), by_recording, strict=True):
        if reason := _why_not_calibrated(selection.held[path], coefficients):
            warnings.warn(reason if selection.is_single else f"{label}: {reason}", stacklevel=2)

    # The coefficients have every dimension but time, with the channels last.
    series = dataset["signal"].isel({time_dimension(dataset, dim): 0}, drop=True)
    dims = sorted(series.dims, key=lambda name: name == selection.channel_dim)
    shape = [series.sizes[name] for name in dims]
    unit = str(dataset["signal"].attrs.get("units", ""))
    corrected = dataset.copy()
    for name in COEFFICIENTS:
        values = np.reshape([coefficients[name] for coefficients in by_recording], shape)
        corrected[name] = dims, values, attributes(name, unit)
    gain, offset = (corrected.variables[name] for name in COEFFICIENTS[:2])
    for name in ("signal", "signal_map", "signal_std", "magnitude", "derivative", "derivative_std"):
        if (variable := dataset.variables.get(name)) is not None:
            shifted = variable - offset if name in ("signal", "signal_map") else variable
            corrected[name] = variable.copy(data=(shifted / gain).transpose(*variable.dims).data)
    corrected["signal"].attrs[_APPLIED] = "(measured - gravity_offset) / gravity_gain"
    return corrected


def _why_not_calibrated(result: xr.Dataset, coefficients: dict[str, Floats]) -> str:
    """A warning that says which accelerometers are left as measured and why, or "" if all are corrected."""
    sensors = gravity.accelerometers(texts(result["channel"]), texts(result["units"]))
    if not sensors:
        return "there is no accelerometer with three axes in a known unit, so nothing is calibrated"
    fits = {}
    for sensor in sensors:
        fits[sensor.name] = GravityFit(*(coefficients[name][sensor.axes[0]] for name in COEFFICIENTS))
    reasons = [f"{name}: gravity calibration {fit.verdict}" for name, fit in fits.items() if not fit.is_applied]
    return f"{'; '.join(reasons)}; its signal stays as measured" if reasons else ""


def _coefficients(result: xr.Dataset) -> dict[str, Floats]:
    """The `COEFFICIENTS` of each channel: those that the result holds, or else from a pass over its signal."""
    if all(name in result for name in COEFFICIENTS):
        return {name: result.variables[name].values for name in COEFFICIENTS}
    channels = texts(result["channel"])
    units = texts(result["units"])

    def surveys() -> Iterator[Any]:
        for time, block in measured_blocks(result, _signal_and_observed(result), "time", BLOCK_SAMPLES):
            observed = block["observed"].T if "observed" in block else None
            yield gravity.survey(nanoseconds(time), block["signal"].T, observed, channels, units)

    return gravity.calibrate(surveys(), channels, units)


def _signal_and_observed(result: xr.Dataset) -> list[str]:
    """The variables that show which samples of the signal count.

    On an even grid `observed` has other stamps. It is not needed there, as the signal itself is missing in long gaps.
    """
    if "observed" in result and "time" in result["observed"].dims:
        return ["signal", "observed"]
    return ["signal"]


def _measured_name(result: xr.Dataset) -> str:
    """The variable that comes nearest to what the sensor measured."""
    return "observed" if "observed" in result else "signal"


def _first_samples(result: xr.Dataset, axes: tuple[int, ...]) -> tuple[Ints, Floats]:
    """The first few measured samples in which all axes have a value: their stamps, and the values on (time, axis)."""
    name = _measured_name(result)
    dim = str(result[name].dims[0])
    stamps = [np.empty(0, np.int64)]
    values = [np.empty((0, 3))]
    # Blocks are longer than what is sought, since rows may be empty or belong to another sensor.
    for time, block in measured_blocks(result, [name], dim, 4 * _FIRST_SAMPLES):
        acceleration = block[name][:, list(axes)]
        is_measured = np.isfinite(acceleration).all(axis=1)
        stamps.append(nanoseconds(time)[is_measured])
        values.append(acceleration[is_measured])
        if sum(map(len, stamps)) >= _FIRST_SAMPLES:
            break
    return np.concatenate(stamps), np.concatenate(values)


def _signal_step(result: xr.Dataset, first_stamps: Ints) -> int:
    """The usual step of the accelerometer's signal: that of its first measured samples, or else of the even grid."""
    if "time" in result[_measured_name(result)].dims:
        return step_in_nanoseconds(first_stamps)
    return step_in_nanoseconds(nanoseconds(result.variables["time"][:_FIRST_SAMPLES].values))

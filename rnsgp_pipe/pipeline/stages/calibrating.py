"""The stage that chooses each channel's limits and model.

A sensor is a group of channels that share their time stamps, and a unit is a recording with the number of one of its
sensors. Rails are the limits at which a channel saturates. The survey has noted the extreme values of each block of
samples. `recording.call(f)` is `f` itself, or for a recording that Dask backs, a deferred `f`.
"""

import sys
import traceback
import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rnsgp_pipe.calibration.calibrate import NoiseWarning, can_differentiate, choose_models, draw_sample
from rnsgp_pipe.damage import saturation
from rnsgp_pipe.damage.extremes import Survey, merge
from rnsgp_pipe.damage.sensors import sensors_of
from rnsgp_pipe.damage.wrapping import unwrapped
from rnsgp_pipe.errors import InputError, SaturationWarning
from rnsgp_pipe.models import Floats, StateSpaceNSGP
from rnsgp_pipe.pipeline.products import MODELS, SURVEYS, ChannelModel, ChannelSurvey
from rnsgp_pipe.pipeline.stages.recording import Recording, Sensor, Units


def calibrate(units: Units) -> None:
    """Choose the saturation limits and the model of every channel of these sensors, in one batch."""
    samples = []
    rails = []
    labels = []
    for recording, number in units:
        sensor = recording.sensors[number]
        settings = sensor.select(recording.settings)
        if recording.output.derivative:
            settings = [can_differentiate(setting) for setting in settings]
        surveys = [recording.load(SURVEYS, block) for block in recording.blocks_of(sensor)]
        names = sensor.select(recording.channels)
        ranges = sensor.select(recording.sensor_ranges)
        sensor_rails = recording.call(_rails)(surveys, names, sensor.select(recording.units), ranges, settings)
        rails.append(sensor_rails)
        labels.append((recording.key, names))
        samples.append(_sample(recording, sensor, settings, sensor_rails))
    first_recording, _ = units[0]
    models = first_recording.call(_choose)(samples, rails, labels)
    for place, (recording, number) in enumerate(units):
        recording.save(MODELS, number, models[place])


def _rails(
    surveys: list[list[ChannelSurvey]], names: list[str], units: list[str], ranges: list[Any], settings: list[Any]
) -> list[saturation.Rails]:
    """Find the rails of each channel, from `surveys`, which is indexed by block and then by channel."""
    rails: dict[int, saturation.Rails] = {}
    # `axes` has the numbers of the channels that belong to one physical sensor, such as an accelerometer.
    for axes in sensors_of(names, units):
        extremes = []
        for axis in axes:
            fine = merge(Survey.from_array(block[axis].extremes) for block in surveys)
            coarse = merge(Survey.from_array(block[axis].coarse_extremes) for block in surveys)
            extremes.append(
                saturation.ChannelExtremes(fine, coarse, units[axis], ranges[axis], settings[axis].outliers)
            )
        sensor_rails = saturation.sensor_rails(extremes)

        # If the axes were rotated after they saturated, the rails are the tilted faces of a cube, and show only in the
        # samples furthest from zero. The survey stored those samples, for all three axes, under the first axis.
        first_axis = [block[axes[0]] for block in surveys]
        furthest = [survey.furthest for survey in first_axis if survey.furthest is not None]
        if furthest:
            sensor_rails = saturation.with_tilted_faces(sensor_rails, np.hstack(furthest), axes, units[axes[0]])
        rails.update(zip(axes, sensor_rails, strict=True))
    return [rails[channel] for channel in range(len(names))]


def _sample(recording: Recording, sensor: Sensor, settings: list[Any], rails: Any) -> Any:
    """Read the stretches of a sensor from which its models are chosen. `rails` has an entry for each channel."""

    def read(span: slice) -> tuple[Floats, Any]:
        values = recording.call(_unwrapped)(recording.samples(sensor, span.start, span.stop), rails)
        return recording.steps(sensor, span.start, span.stop), values

    # Without `call`, `draw_sample` computes at once, and so reads only as much as calibration needs.
    call = recording.call if recording.is_lazy else None
    units = sensor.select(recording.units)
    limits = [rails[channel].limits for channel in range(len(units))]
    locate = partial(_still_span, recording, sensor)
    return draw_sample(read, sensor.tiling.rows, settings, units=units, limits=limits, locate=locate, call=call)


def _unwrapped(values: np.ndarray, rails: list[saturation.Rails]) -> np.ndarray:
    """Return `values`, on (channel, time), with any wrap-around at the end of the sensor's range undone."""
    ranges = [channel_rails.wraps_at for channel_rails in rails]
    if not any(ranges):
        return values
    rows = np.asarray(values, np.float64)
    return np.array([unwrapped(y, wraps_at)[0] for y, wraps_at in zip(rows, ranges, strict=True)])


def _still_span(recording: Recording, sensor: Sensor, seconds: tuple[float, float]) -> slice:
    """Find the samples of the stretch that the user named as still.

    `seconds` has its start and end, counted from the first sample.
    """
    # The sensor's first time stamp. Like `recording.end`, it is in nanoseconds.
    origin = sensor.starts[0]
    times = [min(origin + round(second * 1e9), recording.end + 1) for second in seconds]
    start, stop = (recording.samples_before(sensor, time) for time in times)
    if stop <= start:
        raise InputError(
            f"the still stretch from {seconds[0]:g} s to {seconds[1]:g} s holds no samples; "
            f"name one within the recording's {(recording.end - origin) / 1e9:g} s"
        )
    return slice(start, stop)


def _choose(
    samples: list[Any], rails: list[list[saturation.Rails]], labels: list[tuple[Hashable, list[str]]]
) -> list[list[ChannelModel]]:
    """Choose the models, by sensor and channel, and issue any warnings.

    `labels` has the recording key and the channel names of each sensor, for the warnings.
    """
    by_sensor = []
    for choices, sensor_rails, (key, channels) in zip(choose_models(samples), rails, labels, strict=True):
        models = []
        for choice, rail, channel in zip(choices, sensor_rails, channels, strict=True):
            model = _with_limits(choice.model, rail.limits)
            models.append(ChannelModel(model, rail.limits, rail.wraps_at, rail.axes, rail.faces))
            if choice.warning:
                _warn(NoiseWarning, choice.warning, channel, key)
            if rail.warning:
                _warn(SaturationWarning, rail.warning, channel, key)
        by_sensor.append(models)
    return by_sensor


def _warn(category: type[Warning], text: str, channel: str, recording_key: Hashable) -> None:
    """Warn about a channel. The warning names its recording, since one task calibrates several."""
    warning = category(f"{channel}: {text}" if channel else text)
    warning.recording = recording_key  # type: ignore[attr-defined]
    warnings.warn(warning, stacklevel=_level_of_caller())


def _level_of_caller() -> int:
    """Return the `stacklevel` that attributes a warning to the first caller outside this package.

    In a batch run, the search stops at the task instead, which records the warning for the user.
    """
    level = 1
    for frame, _ in traceback.walk_stack(sys._getframe(1)):
        module = frame.f_globals.get("__name__", "")
        if not module.startswith("rnsgp_pipe.") or "tasks" in module:
            break
        level += 1
    return level


def _with_limits(model: StateSpaceNSGP, limits: saturation.Limits) -> StateSpaceNSGP:
    """Return the model with the sensor's `limits` in its outlier settings, unless those have limits already.

    This matters for a model that the user gave, which calibration leaves without limits.
    """
    outliers = model.outliers
    if outliers is None:
        return model
    lowest, highest = limits
    low = lowest if outliers.clip_low is None else outliers.clip_low
    high = highest if outliers.clip_high is None else outliers.clip_high
    return replace(model, outliers=replace(outliers, clip_low=low, clip_high=high))

"""The stage that looks at every sample before any model is chosen.

A sensor is a group of channels that share their time stamps, and a block is a stretch of its samples. A unit is a
recording with the number of a block. A filler is a value that stands in for a lost sample, and rails are the limits at
which a sensor saturates. `recording.call(f)` is `f` itself, or for a recording that Dask backs, a deferred `f`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rnsgp_pipe.damage import extremes, saturation
from rnsgp_pipe.damage.fillers.finding import find_fillers, lost_together, span_to_judge
from rnsgp_pipe.damage.full_scale import usual_ranges
from rnsgp_pipe.damage.losses import count_losses
from rnsgp_pipe.damage.rotated import furthest_samples
from rnsgp_pipe.damage.sensors import sensors_of
from rnsgp_pipe.pipeline.products import FILLERS, LOSSES, SURVEYS, BlockLosses, ChannelSurvey
from rnsgp_pipe.pipeline.stages.recording import Recording, Sensor, Units
from rnsgp_pipe.solvers.series import check_values


def survey(units: Units) -> None:
    """Note the fillers, the losses and the extreme values of some blocks. Damage may lie anywhere in a recording."""
    for recording, number in units:
        sensor, block = recording.blocks[number]
        start, stop = sensor.tiling.span(block)
        values = _set_fillers_aside(recording, number, start, stop)
        # Rows that are absent from the file count as losses only in a resampled result, since no other restores them.
        steps_in_samples = None
        if recording.is_resampled and sensor.rate:
            steps_in_samples = recording.steps(sensor, start, stop) * sensor.rate
        recording.save(LOSSES, number, recording.call(_losses)(values, steps_in_samples))
        channel_names = sensor.select(recording.channels)
        channel_units = sensor.select(recording.units)
        recording.save(SURVEYS, number, recording.call(_survey)(values, start, channel_names, channel_units))


def _set_fillers_aside(recording: Recording, number: int, start: int, stop: int) -> Any:
    """Find and save a block's fillers, and return its values with NaN for the fillers and for repeated samples."""
    sensor, _ = recording.blocks[number]
    groups = _groups_to_search(recording, sensor)
    # The search for fillers needs some rows of context on either side of the block.
    first, after = span_to_judge(start, stop, sensor.tiling.rows) if groups else (start, stop)
    values = recording.values(sensor, first, after)
    core = slice(start - first, stop - first)
    fillers = recording.call(_fillers_in_core)(values, groups, recording.held_by(sensor), core)
    recording.save(FILLERS, number, fillers)
    return recording.measured(sensor, values[:, core], fillers)


def _groups_to_search(recording: Recording, sensor: Sensor) -> list[list[int]]:
    """Return the groups of channels in which to look for fillers.

    A group is channels that lose their samples together, and is searched only if all of them are to be restored.
    """
    if recording.keeps_fillers:
        return []
    restores = [setting.restore for setting in sensor.select(recording.settings)]
    groups = []
    for axes in lost_together(sensor.select(recording.channels), sensor.select(recording.units)):
        if all(restores[axis] for axis in axes):
            groups.append(axes)
    return groups


def _fillers_in_core(values: np.ndarray, groups: list[list[int]], held: list[int], core: slice) -> np.ndarray | None:
    """Return the `FillerKind` of each value in the rows `core`, or None if there is no filler among them.

    The other rows of `values` serve as context. `held` is the number of rows over which each channel repeats a value.
    """
    kinds = find_fillers(values, groups, held)
    if kinds is None or not kinds[:, core].any():
        return None
    return kinds[:, core]


def _losses(values: np.ndarray, steps_in_samples: np.ndarray | None) -> BlockLosses:
    """Count a block's gaps: its missing values and, if `steps_in_samples` is given, its absent rows too."""
    return BlockLosses(*count_losses(np.asarray(values, np.float64), steps_in_samples))


def _survey(values: np.ndarray, start: int, names: list[str], units: list[str]) -> list[ChannelSurvey]:
    """Collect each channel's extreme values in a block that begins at sample `start`. Raise on an infinite value."""
    values = np.ascontiguousarray(values, np.float64)
    surveys = []
    for y, unit in zip(values, units, strict=True):
        check_values(y, start)
        coarse = extremes.coarse_survey(y, saturation.coarse_floor(unit))
        surveys.append(ChannelSurvey(extremes=extremes.survey(y).to_array(), coarse_extremes=coarse.to_array()))
    for axes in sensors_of(names, units):
        if len(axes) != 3:
            continue
        # If the three axes were rotated after they saturated, only the samples furthest from zero show the rails.
        ranges = usual_ranges(units[axes[0]])
        if len(ranges):
            surveys[axes[0]] = replace(surveys[axes[0]], furthest=furthest_samples(values[axes], ranges))
    return surveys

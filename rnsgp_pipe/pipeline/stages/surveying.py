"""The stage that looks at every sample before any model is chosen."""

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
from rnsgp_pipe.pipeline.stages.recording import Recording, Units
from rnsgp_pipe.solvers.series import check_values


def survey(units: Units) -> None:
    """Note each block's extreme values, since saturation may lie anywhere in a recording."""
    for recording, number in units:
        sensor, block = recording.blocks[number]
        start, stop = sensor.tiling.span(block)
        values = _set_fillers_aside(recording, number, start, stop)
        # Absent rows are restored only in a resampled result.
        steps = recording.steps(sensor, start, stop) * sensor.rate if recording.is_resampled and sensor.rate else None
        recording.save(LOSSES, number, recording.call(_losses)(values, steps))
        labels = sensor.select(recording.channels), sensor.select(recording.units)
        recording.save(SURVEYS, number, recording.call(_survey)(values, start, *labels))


def _set_fillers_aside(recording: Recording, number: int, start: int, stop: int) -> Any:
    """Save a block's fillers, and give its samples without them. They are sought where losses are to be restored."""
    sensor, _ = recording.blocks[number]
    settings = sensor.select(recording.settings)
    groups = (
        []
        if recording.keeps_fillers
        else lost_together(sensor.select(recording.channels), sensor.select(recording.units))
    )
    judged = [axes for axes in groups if all(settings[axis].restore for axis in axes)]
    first, after = span_to_judge(start, stop, sensor.tiling.rows) if judged else (start, stop)
    values = recording.values(sensor, first, after)
    own = slice(start - first, stop - first)
    fillers = recording.call(_own_fillers)(values, judged, recording.held_by(sensor), own)
    recording.save(FILLERS, number, fillers)
    return recording.measured(sensor, values[:, own], fillers)


def _own_fillers(values: np.ndarray, judged: list[list[int]], held: list[int], own: slice) -> np.ndarray | None:
    kinds = find_fillers(values, judged, held)
    return kinds[:, own] if kinds is not None and kinds[:, own].any() else None


def _losses(values: np.ndarray, steps_in_samples: np.ndarray | None) -> BlockLosses:
    return BlockLosses(*count_losses(np.asarray(values, np.float64), steps_in_samples))


def _survey(values: np.ndarray, start: int, names: list[str], units: list[str]) -> list[ChannelSurvey]:
    values = np.ascontiguousarray(values, np.float64)
    surveys = []
    for y, unit in zip(values, units, strict=True):
        check_values(y, start)
        coarse = extremes.coarse_survey(y, saturation.coarse_floor(unit))
        surveys.append(ChannelSurvey(extremes=extremes.survey(y).to_array(), coarse_extremes=coarse.to_array()))
    for axes in sensors_of(names, units):
        if len(axes) == 3 and len(ranges := usual_ranges(units[axes[0]])):
            surveys[axes[0]] = replace(surveys[axes[0]], furthest=furthest_samples(values[axes], ranges))
    return surveys

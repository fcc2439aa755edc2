"""The stage that looks at every sample before any model is chosen."""

import numpy as np

from rnsgp_pipe.damage import saturation
from rnsgp_pipe.pipeline.products import SURVEYS, ChannelSurvey
from rnsgp_pipe.pipeline.stages.recording import Units
from rnsgp_pipe.solvers.series import check_values


def survey(units: Units) -> None:
    """Note each block's extreme values, since saturation may lie anywhere in a recording."""
    for recording, number in units:
        sensor, block = recording.blocks[number]
        start, stop = sensor.tiling.span(block)
        values = recording.samples(sensor, start, stop)
        recording.save(SURVEYS, number, recording.call(_survey)(values, start))


def _survey(values: np.ndarray, start: int) -> list[ChannelSurvey]:
    surveys = []
    for y in np.ascontiguousarray(values, np.float64):
        check_values(y, start)
        surveys.append(ChannelSurvey(extremes=saturation.survey(y).to_array()))
    return surveys

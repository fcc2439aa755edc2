"""Fill a block of results from the arrays of single channels.

A block is a stretch of the result's rows. `Outputs` has each variable's values in each channel, or None where they are
all blank, which means that they have the variable's value for "nothing", such as NaN.
"""

from itertools import chain

import numpy as np

from rnsgp_pipe.models import Calibration, StateSpaceNSGP, variables
from rnsgp_pipe.models.variables import MEASURED, VARIABLES
from rnsgp_pipe.pipeline.products import MODELS, Arrays, ChannelModel
from rnsgp_pipe.pipeline.stages.recording import Outputs, Recording


def output_names(recording: Recording, axes: tuple[str, ...]) -> list[str]:
    """Return the names of the result's variables on these `axes`, which depend on the models that were chosen."""
    models = recording.load_by_sensor(MODELS)
    # If Dask backs the recording, the models are deferred, and `call` defers `_names` too.
    return recording.call(_names)(list(recording.settings), models, recording.output.derivative, axes)


def _names(
    settings: list[Calibration | StateSpaceNSGP],
    by_sensor: list[list[ChannelModel]],
    derivative: bool,
    axes: tuple[str, ...],
) -> list[str]:
    """Do the work of `output_names`, once the models in `by_sensor` have been computed."""
    models = [chosen.model for chosen in chain.from_iterable(by_sensor)]
    names = variables.outputs([*settings, *models], derivative)
    return [name for name in names if VARIABLES[name].axis in axes]


def blank_outputs(names: list[str], channels: int) -> Outputs:
    """Return a block in which these variables are blank in every channel."""
    return {name: [None] * channels for name in names}


def put_channel(outputs: Outputs, channel: int, arrays: Arrays, rows: np.ndarray | None, length: int) -> None:
    """Write one channel's `arrays` at `rows` of a block that has `length` rows.

    With None for `rows`, fill the block.
    """
    for name in arrays.keys() & outputs.keys():
        if rows is None:
            outputs[name][channel] = arrays[name]
        elif len(rows):
            values = outputs[name][channel]
            if values is None:
                values = np.full(length, VARIABLES[name].blank)
                outputs[name][channel] = values
            values[rows] = arrays[name]


def about_measured(estimates: Arrays) -> Arrays:
    """Select from the solver's `estimates` the variables that describe measured samples, such as `outlier`."""
    results = {}
    if "outlier_variance" in estimates:
        results["outlier"] = estimates["outlier_variance"] > 0
    return results | {name: estimates[name] for name in estimates.keys() & variables.on_axes(MEASURED)}

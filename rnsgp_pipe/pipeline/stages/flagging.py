"""The stage that writes the results about measured samples, which resampling leaves on the input's time stamps.

These are flags such as `clipped` and `outlier`. A sensor is a group of channels that share their time stamps, and is
cut into blocks of its own samples; the input's blocks cut the time stamps of all sensors together. A unit is a
recording with the number of one of the input's blocks. `recording.call(f)` is `f` itself, or for a recording that Dask
backs, a deferred `f`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models.variables import MEASURED
from rnsgp_pipe.pipeline.products import ESTIMATES, FLAGGED, Arrays, FlaggedBlock
from rnsgp_pipe.pipeline.stages.outputs import about_measured, blank_outputs, output_names, put_channel
from rnsgp_pipe.pipeline.stages.recording import Outputs, Recording, Units, rows_of


class _FlagSource(NamedTuple):
    """The solver's arrays by sample, `estimates`, for each of the `channels` in one block of a sensor.

    The samples from `offset` on belong at these `rows` of the input's block.
    """

    channels: Sequence[int]
    estimates: list[Arrays]
    offset: int
    rows: np.ndarray


def flag(units: Units) -> None:
    """Write the results about measured samples for some blocks of the input."""
    for recording, number in units:
        recording.save(FLAGGED, number, _flag_block(recording, number))


def _flag_block(recording: Recording, number: int) -> FlaggedBlock:
    """Write the flags of one block of the input.

    The result also has `reached`: for each sensor, its count of samples up to the end of each of the block's windows.
    """
    # `recording.whole` stands for all channels, on the time stamps of all sensors together.
    time = recording.time(recording.whole, *recording.whole.tiling.span(number))
    window = recording.plan.window
    window_ends = np.append(time[window - 1 : -1 : window], time[-1])
    sources = []
    reached = []
    for sensor in recording.sensors:
        start = recording.samples_before(sensor, time[0])
        stop = recording.samples_before(sensor, time[-1] + 1)
        if stop == start:
            reached.append(np.full(len(window_ends), start))
            continue
        sensor_time = recording.time(sensor, start, stop)
        reached.append(start + np.searchsorted(sensor_time, window_ends, side="right"))
        for low, high in sensor.cut_at_blocks(start, stop):
            block, offset = recording.locate(sensor, low)
            rows = np.searchsorted(time, sensor_time[low - start : high - start])
            sources.append(_FlagSource(sensor.channels, recording.load(ESTIMATES, block), offset, rows))
    names = output_names(recording, (MEASURED,))
    outputs = recording.call(_flags)(sources, names, len(recording.channels), len(time))
    return FlaggedBlock(recording.write(MEASURED, number, outputs), reached)


def _flags(sources: list[_FlagSource], names: list[str], channels: int, length: int) -> Outputs:
    """Assemble the variables `names` for a block of `length` rows. Rows in which a channel has no sample stay blank."""
    outputs = blank_outputs(names, channels)
    for source in sources:
        samples = slice(source.offset, source.offset + len(source.rows))
        for channel, estimates in zip(source.channels, source.estimates, strict=True):
            put_channel(outputs, channel, about_measured(rows_of(estimates, samples)), source.rows, length)
    return outputs

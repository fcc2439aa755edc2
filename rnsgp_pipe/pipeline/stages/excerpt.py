"""Some windows of a sensor's samples, on their way from the recording to the solver.

A sensor is a group of channels that share their time stamps. The halo is the further samples on either side that the
solver may look at. A filler is a value that stands in for a lost sample, and a rail is a limit at which a channel
saturates. A sensor's trial is the test of its restoration on hidden samples.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.damage.pages import Neighbours
from rnsgp_pipe.damage.rotated import side_beyond_faces
from rnsgp_pipe.damage.wrapping import Overrange, unwrapped
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.models import Floats, Windows
from rnsgp_pipe.pipeline.products import MODELS, ChannelModel, SensorTrial
from rnsgp_pipe.pipeline.stages.recording import Recording, Sensor


class Excerpt(NamedTuple):
    """A sensor's samples `start` to `stop`, with `lead` more before them and a halo after them too.

    `steps`, `values` and `fillers` include the halo, and `fillers` is None if there are none. `time` leaves out the
    halo, and is None unless results are resampled. `neighbours` has the samples of the other joined sensors, if they
    are needed. `trial` is None until the trial has been made.

    In a recording that Dask backs, `models` and `values` are deferred, so `channel_blocks` can be used only within a
    function that is passed to `Recording.call`.
    """

    sensor_key: Hashable
    channels: list[str]
    units: list[str]
    models: list[ChannelModel]
    plan: Windows
    steps: Floats
    values: Any
    fillers: Any
    time: np.ndarray | None
    start: int
    stop: int
    lead: int
    neighbours: Neighbours | None = None
    trial: SensorTrial | None = None

    @property
    def values_in_core(self) -> int:
        """The number of values without the halo, by which excerpts are put into batches."""
        return (self.stop - self.start) * len(self.channels)

    def channel_blocks(self) -> list[blocks.Block]:
        """Build the solver's input, one block for each channel."""
        recorded = np.ascontiguousarray(self.values, np.float64)
        # The other sensors help only to restore losses. Until the trial has run, assume that there are some.
        needs_neighbours = self.trial is None or self.trial.has_losses
        channel_blocks = []
        for channel, chosen in enumerate(self.models):
            y, overrange = _in_and_out_of_range(recorded, channel, chosen)
            block = blocks.Block(
                model=chosen.model,
                plan=self.plan,
                steps=self.steps,
                y=y,
                start=self.start,
                stop=self.stop,
                lead=self.lead,
                recording=self.sensor_key,
                name=self.channels[channel],
                unit=self.units[channel],
                fillers=None if self.fillers is None else self.fillers[channel],
                limits=(chosen.limits[0], chosen.limits[1]),
                overrange=overrange,
                neighbours=self.neighbours if needs_neighbours else None,
                blends=None if self.trial is None else self.trial.blends[channel],
            )
            channel_blocks.append(block)
        return channel_blocks


def _in_and_out_of_range(recorded: Floats, channel: int, chosen: ChannelModel) -> tuple[Floats, Overrange]:
    """Return one channel of `recorded`, with any wrap-around undone, and the samples at which it was out of range.

    Only two cases are listed, neither of which shows as a constant value at a rail: values that wrapped round, and
    three axes that were rotated after they saturated. In the second case, `chosen.faces` has the rotated limits, and
    `chosen.axes` has the numbers of the three channels.
    """
    if chosen.axes is None or chosen.faces is None:
        return unwrapped(recorded[channel], chosen.wraps_at)
    side = side_beyond_faces(recorded[chosen.axes], chosen.faces, chosen.axes.index(channel))
    return recorded[channel], Overrange(np.flatnonzero(side), side[side != 0])


def read_for_restoring(
    recording: Recording, sensor: Sensor, start: int, stop: int, trial: SensorTrial | None = None
) -> Excerpt:
    """Read an excerpt with the halo and the other sensors that restoration needs, and attach the sensor's `trial`."""
    excerpt = read_excerpt(recording, sensor, start, stop, blocks.halo(recording.plan))._replace(trial=trial)
    # The other sensors serve only to restore losses. A lazy recording cannot tell yet whether it has any.
    has_no_losses = trial is not None and not recording.is_lazy and not trial.has_losses
    if len(recording.sensors) == 1 or has_no_losses:
        return excerpt
    # The stamps must cover the halo too: `lead` samples of it come before `start`, and `steps` has one for each sample.
    first = start - excerpt.lead
    stamps = recording.time(sensor, first, first + len(excerpt.steps))
    others = []
    for other in recording.sensors:
        low = recording.samples_before(other, stamps[0])
        high = recording.samples_before(other, stamps[-1])
        if other.number != sensor.number and high > low:
            others.append((recording.time(other, low, high), recording.samples(other, low, high)))
    return excerpt._replace(neighbours=Neighbours(stamps, others))


def read_excerpt(recording: Recording, sensor: Sensor, start: int, stop: int, halo: int) -> Excerpt:
    """Read a sensor's samples `start` to `stop`, with up to `halo` more on either side, and its channels' models."""
    low = max(0, start - halo)
    high = min(sensor.tiling.rows, stop + halo)
    fillers = recording.fillers(sensor, low, high)
    return Excerpt(
        sensor_key=(recording.key, sensor.number),
        channels=sensor.select(recording.channels),
        units=sensor.select(recording.units),
        models=recording.load(MODELS, sensor.number or 0),
        plan=recording.plan,
        steps=recording.steps(sensor, low, high),
        values=recording.measured(sensor, recording.values(sensor, low, high), fillers),
        fillers=fillers,
        time=recording.time(sensor, start, stop) if recording.is_resampled else None,
        start=start,
        stop=stop,
        lead=start - low,
    )

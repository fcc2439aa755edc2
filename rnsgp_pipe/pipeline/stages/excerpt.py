"""Some windows of a sensor's samples, on their way from the recording to the solver."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.damage.wrapping import unwrapped
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.models import Floats, Windows
from rnsgp_pipe.pipeline.products import MODELS, ChannelModel
from rnsgp_pipe.pipeline.stages.recording import Recording, Sensor


class Excerpt(NamedTuple):
    """A sensor's samples `start` to `stop`, with `lead` more before them and a halo after them too.

    `time` leaves out the halo, and is there only for resampling. In a lazy recording `models` and `values` are
    deferred, so the solver's blocks can be made only within `Recording.call`.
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

    @property
    def values_in_core(self) -> int:
        return (self.stop - self.start) * len(self.channels)

    def channel_blocks(self) -> list[blocks.Block]:
        """The solver's input, one for each channel."""
        recorded = np.ascontiguousarray(self.values, np.float64)
        rows = [unwrapped(y, chosen.wraps_at) for y, chosen in zip(recorded, self.models, strict=True)]
        fillers = [None] * len(rows) if self.fillers is None else self.fillers
        return [
            blocks.Block(
                model=chosen.model,
                plan=self.plan,
                steps=self.steps,
                y=y,
                start=self.start,
                stop=self.stop,
                lead=self.lead,
                recording=self.sensor_key,
                name=name,
                unit=unit,
                fillers=kinds,
                limits=(chosen.limits[0], chosen.limits[1]),
                wrapped=wrapped,
            )
            for chosen, (y, wrapped), name, unit, kinds in zip(
                self.models, rows, self.channels, self.units, fillers, strict=True
            )
        ]


def read_excerpt(recording: Recording, sensor: Sensor, start: int, stop: int) -> Excerpt:
    halo = blocks.halo(recording.plan)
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

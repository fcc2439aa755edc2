"""A block, which is a run of whole windows of one channel, and what is computed for it.

A window is a stretch of samples on which the length-scale and the magnitude are estimated at once. A block's core is
its own samples, and its halo is the samples on either side that it only reads. A filler is a value that a logger or an
exporter wrote in the place of a lost sample. A rail is the value at which a sensor saturates. The hold-out trial hides
intact samples, restores them and compares, and so sets the blends, which are the weights of the methods that bridge
gaps.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.pages import Neighbours
from rnsgp_pipe.damage.wrapping import IN_RANGE, Overrange
from rnsgp_pipe.models import Floats, StateSpaceNSGP, Windows

Arrays = dict[str, np.ndarray]


class Block(NamedTuple):
    """Samples `start` to `stop` of one channel; `start` is a multiple of the window, and so is `stop` unless last.

    `steps` and `y` begin `lead` samples before `start` and may go on past `stop`. There are `blocks.halo`
    samples on either side, or as many as the recording has. `steps[k]` is the time in
    seconds to the recording's next sample, also for the last k, unless the recording ends there.

    Blocks with the same `recording` and `start` are channels on the same time stamps, and may help each other.
    `limits` are the lowest and highest value that the sensor can report, where it is known to reach them.
    `fillers` has the `FillerKind` that the recording holds in the place of each of `y`, which is NaN there.
    `overrange` are the rows of `y` that had wrapped round and were put back, or that lie at a rotated sensor's rail.
    `neighbours` are the samples of the recording's other sensors, and `blends` is what the hold-out trial set.
    Where they are None, there are no fillers, there are no other sensors, and the default blends serve.
    A block whose `recording` is None shares its time stamps with no other.
    """

    model: StateSpaceNSGP
    plan: Windows
    steps: Floats
    y: Floats
    start: int
    stop: int
    lead: int = 0
    recording: Hashable = None
    unit: str = ""
    limits: tuple[float | None, float | None] = (None, None)
    name: str = ""
    fillers: np.ndarray | None = None
    overrange: Overrange = IN_RANGE
    neighbours: Neighbours | None = None
    blends: Floats | None = None

    @property
    def core(self) -> slice:
        """The slice of `y` that holds samples `start` to `stop`, without the halo."""
        return slice(self.lead, self.lead + self.stop - self.start)

    @property
    def noise(self) -> Floats:
        """The model's noise variance, for each sample in `y`."""
        noise = self.model.noise_variance
        if isinstance(noise, np.ndarray):
            first = self.start - self.lead
            return noise[first : first + len(self.y)]
        return np.broadcast_to(noise, self.y.shape)

    @property
    def window_edges(self) -> np.ndarray:
        """The index of each window's first sample, counted from `start`, followed by the end of the last window."""
        return np.append(np.arange(0, self.stop - self.start, self.plan.window), self.stop - self.start)


class Solved(NamedTuple):
    """Named arrays whose first axis is a block's samples, and others whose first axis is its windows."""

    samples: Arrays
    windows: Arrays

"""A recording is restored in pages of a fixed number of samples, counted from its first.

Each page sees only a fixed number of samples around it, so no result depends on where blocks are cut. A block needs
`LONGEST + PAGE + REACH` samples on either side for that.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage import outliers
from rnsgp_pipe.inference.block_types import Arrays, Block
from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.oscillators.guides import REACH
from rnsgp_pipe.restoration.oscillators.series import LONGEST, Measured

PAGE = 2048
# Fewer samples than this say too little to restore anything by.
FEWEST_SAMPLES = 16


class Wanted(NamedTuple):
    """Times, each `delay` seconds after the sample `row` of a block's `y`, and the results for them."""

    row: np.ndarray
    delay: Floats | None
    results: Arrays

    def between(self, first: int, stop: int) -> slice:
        return slice(self.row.searchsorted(first), self.row.searchsorted(stop))


class Channel:
    """A block, with its wild samples taken out and its saturated ones marked."""

    def __init__(self, block: Block, wanted: Wanted) -> None:
        self.block, self.wanted, self.y = block, wanted, block.y
        self.noise = np.broadcast_to(block.noise_variance, block.y.shape)
        model = replace(block.model, follow_noise=False)
        wild = outliers.weigh(model, block.steps, block.y, self.noise, 0, block.limits).outlier_variance
        if wild is not None and wild.any():
            self.y = np.where(wild > 0, np.nan, block.y)
        self.side = np.zeros(len(self.y), np.int8)
        low, high = block.limits
        if low is not None:
            self.side[self.y <= low] = -1
        if high is not None:
            self.side[self.y >= high] = 1


class Page:
    """Rows `first` to `stop` of some channels on the same time stamps, and the rows `view` that they may look at."""

    def __init__(self, channels: list[Channel], first: int) -> None:
        self.channels, self.first, self.stop = channels, first, first + PAGE
        self.view = slice(max(first - REACH, 0), min(self.stop + REACH, len(channels[0].y)))

    @cached_property
    def t(self) -> Floats:
        return np.concatenate([[0.0], self.channels[0].block.steps[self.view][:-1].cumsum()])

    def times(self, wanted: Wanted, part: slice) -> Floats:
        times = self.t[wanted.row[part] - self.view.start]
        return times if wanted.delay is None else times + wanted.delay[part]

    def measured(self, channel: Channel) -> Measured:
        row = self.view.start + np.flatnonzero(~np.isnan(channel.y[self.view]))
        return Measured(row, self.t[row - self.view.start], channel.y[row], channel.side[row], channel.noise[row])


def pages_of(channels: list[Channel]) -> Iterator[Page]:
    """Those that the block overlaps, and the one before if a run that began there can reach it."""
    block = channels[0].block
    origin = block.start - block.lead
    for first in range(max(block.start - LONGEST - 1, origin) // PAGE * PAGE, block.stop, PAGE):
        yield Page(channels, first - origin)

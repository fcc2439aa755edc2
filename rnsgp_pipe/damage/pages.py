"""A recording is examined in pages of a fixed number of samples, counted from its first.

Each page sees only a fixed number of samples around it, so no result depends on where blocks are cut.

A block is the part of a long recording that is processed at once. The hold-out trial hides intact samples and restores
them, to set `blends`, the weights of the methods that bridge gaps. A wild sample is a lone outlier.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models import Floats, Restorer

# The number of samples in a page.
PAGE = 2048
# The number of samples that a page may look at on either side.
REACH = 2048
# The longest run of saturated samples that is rebuilt.
LONGEST = 512
# A run that reaches a block may begin in the page before it, so a block needs this many samples on either side.
HALO = LONGEST + PAGE + REACH
# Gaps are bridged on larger pages, since the more a method sees, the better the analogues that it finds.
GAP_PAGE = 4096
# The number of samples that such a page may look at on either side.
GAP_REACH = 6144
# The longest gap that is bridged, in samples.
LONGEST_GAP = 2048
# As `HALO`, for the pages on which gaps are bridged.
GAP_HALO = LONGEST_GAP + GAP_PAGE + GAP_REACH
# Nothing is restored from fewer measured samples than this.
FEWEST_SAMPLES = 16


class Wanted(NamedTuple):
    """The times at which results are wanted, and the arrays in `results` that have an entry for each of them.

    Each time lies `delay` seconds after the channel's sample `row`. If `delay` is None, they are those samples' own
    times.
    """

    row: np.ndarray
    delay: Floats | None
    results: dict[str, np.ndarray]

    def between(self, first: int, stop: int) -> slice:
        """Return the slice of the wanted times whose `row` is at least `first` and below `stop`."""
        return slice(self.row.searchsorted(first), self.row.searchsorted(stop))


class Neighbours(NamedTuple):
    """The other sensors that the same person wore, whose data can help to bridge a channel's gaps.

    `own_stamps` are the channel's time stamps. `sensors` has each other sensor's time stamps, and its values on
    (channel, time). All stamps are in nanoseconds.
    """

    own_stamps: np.ndarray
    sensors: list[tuple[np.ndarray, Floats]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Channel:
    """Consecutive samples of one channel, with their damage marked.

    `y` is `recorded` without its wild samples. `side` is 1 at the sensor's upper limit, −1 at its lower, and else 0.
    `restore` and `error_floor` are the model's, and `blends` is what the hold-out trial set.
    """

    steps: Floats
    recorded: Floats
    y: Floats
    side: np.ndarray
    noise: Floats
    wanted: Wanted
    name: str = ""
    unit: str = ""
    restore: bool | Restorer = True
    error_floor: float = 0.0
    neighbours: Neighbours | None = None
    blends: Floats | None = None


class Page:
    """Rows `first` to `stop` of some channels on the same time stamps, and the rows `view` that they may look at."""

    def __init__(self, channels: list[Channel], first: int, size: int = PAGE, reach: int = REACH) -> None:
        self.channels = channels
        self.first = first
        self.stop = first + size
        self.reach = reach
        self.view = slice(max(first - reach, 0), min(self.stop + reach, len(channels[0].y)))

    @cached_property
    def t(self) -> Floats:
        """The times of the view, in seconds from its first."""
        return np.concatenate([[0.0], self.channels[0].steps[self.view][:-1].cumsum()])

    def times(self, wanted: Wanted, part: slice) -> Floats:
        """Return the `part` of the wanted times, in seconds from the start of the view."""
        times = self.t[wanted.row[part] - self.view.start]
        return times if wanted.delay is None else times + wanted.delay[part]


def pages_of(channels: list[Channel], origin: int, start: int, stop: int) -> Iterator[Page]:
    """Yield the pages that hold samples `start` to `stop`, and the previous page if its runs can reach `start`.

    The channels begin at sample `origin` of their recording.
    """
    first_page = max(start - LONGEST - 1, origin) // PAGE
    for first in range(first_page * PAGE, _after_last_step(channels, origin, stop), PAGE):
        yield Page(channels, first - origin)


def gap_pages_of(channels: list[Channel], origin: int, start: int, stop: int) -> Iterator[Page]:
    """As `pages_of`, but the larger pages on which gaps are bridged."""
    first_page = max(start - LONGEST_GAP, origin) // GAP_PAGE
    for first in range(first_page * GAP_PAGE, _after_last_step(channels, origin, stop), GAP_PAGE):
        yield Page(channels, first - origin, GAP_PAGE, GAP_REACH)


def _after_last_step(channels: list[Channel], origin: int, stop: int) -> int:
    """Return the sample index up to which pages are needed, exclusive, for a block that ends at `stop`.

    Times that are wanted within a block's last step lie beside the next sample, and so need its page too.
    """
    has_times_between = any(channel.wanted.delay is not None for channel in channels)
    return min(stop + has_times_between, origin + len(channels[0].y))

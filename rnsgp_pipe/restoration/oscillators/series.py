"""Where a stretch of one channel is damaged, and the evenly filled series on which it is restored.

NaN and a gap in the time stamps are the same thing here: only the samples that were measured count.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.pages import LONGEST, Channel, Page
from rnsgp_pipe.damage.runs import LOSS, runs_of
from rnsgp_pipe.models import Floats

# The most samples that one series gains by filling its gaps.
_MOST_FILLED = 1 << 14


class Measured(NamedTuple):
    """The samples that were measured, with their rows. `side` is 1 at the upper limit, −1 at the lower, and else 0."""

    row: np.ndarray
    t: Floats
    y: Floats
    side: np.ndarray
    noise: Floats


class Filled(NamedTuple):
    """Measured samples, and NaN at about the usual step in each loss. Those take the row of the sample before them.

    `runs` has the first index of each run of lost or saturated samples, and the index after its last.
    """

    row: np.ndarray
    t: Floats
    y: Floats
    side: np.ndarray
    noise: Floats
    step: float
    runs: np.ndarray


def measured_in(page: Page, channel: Channel) -> Measured:
    row = page.view.start + np.flatnonzero(~np.isnan(channel.y[page.view]))
    return Measured(row, page.t[row - page.view.start], channel.y[row], channel.side[row], channel.noise[row])


def filled(measured: Measured, step: float) -> Filled:
    gaps = np.diff(measured.t, append=measured.t[-1])
    wanted = np.where(gaps > LOSS * step, np.rint(gaps / step).clip(2, LONGEST + 2), 1).astype(np.int64)
    wanted[(wanted > LONGEST + 1) | (np.diff(measured.row, append=measured.row[-1]) > LONGEST + 1)] = 1
    counts = 1 + np.ceil((wanted - 1) * min(1.0, _MOST_FILLED / max((wanted - 1).sum(), 1))).astype(np.int64)
    origin = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(origin)) - (np.cumsum(counts) - counts)[origin]
    y, side = np.where(place, np.nan, measured.y[origin]), np.where(place, 0, measured.side[origin])
    t = measured.t[origin] + place * (gaps / counts)[origin]
    return Filled(measured.row[origin], t, y, side, measured.noise[origin], step, runs_of((place > 0) | (side != 0)))

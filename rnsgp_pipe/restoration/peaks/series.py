"""The evenly filled series on which a channel's peaks are rebuilt.

NaN and a gap in the time stamps are the same thing here: only the samples that were measured count.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.pages import LONGEST, Channel, Page
from rnsgp_pipe.damage.runs import LOSS, usual_step
from rnsgp_pipe.models import Floats

# The most samples that one series gains by filling its gaps, which bounds the memory.
_MOST_FILLED = 1 << 14
# Up to this many lost samples between two saturated ones are taken as saturated too, or the peak would have a notch.
_MOST_LOST_IN_PEAK = 4


class Filled(NamedTuple):
    """Measured samples, and NaN at about the usual `step` in each loss. Those take the `row` of the sample before them.

    `side` is 1 at the upper rail, −1 at the lower, and else 0. `joined` is `y` with a straight line through each loss.
    """

    row: np.ndarray
    t: Floats
    y: Floats
    joined: Floats
    side: np.ndarray
    noise: Floats
    step: float


def series_in(page: Page, channel: Channel) -> Filled | None:
    """What a page sees of a channel, unless that is too little to have a step."""
    rows = page.view.start + np.flatnonzero(~np.isnan(channel.y[page.view]))
    if len(rows) < 2:
        return None
    times, values = page.t[rows - page.view.start], channel.y[rows]
    step = usual_step(times)
    gaps = np.diff(times, append=times[-1])
    lost = np.where(gaps > LOSS * step, np.rint(gaps / step).clip(2, LONGEST + 2) - 1, 0)
    # Across a longer gap nothing carries over, and it stays one step.
    lost[lost > LONGEST] = 0
    counts = 1 + np.ceil(lost * min(1.0, _MOST_FILLED / max(lost.sum(), 1))).astype(np.int64)

    origin = np.repeat(np.arange(len(counts)), counts)
    place_in_gap = np.arange(len(origin)) - (np.cumsum(counts) - counts)[origin]
    is_lost, row = place_in_gap > 0, rows[origin]
    t = times[origin] + place_in_gap * (gaps / counts)[origin]
    joined, side = np.interp(t, times, values), channel.side[rows]
    is_within_peak = (side != 0) & (side == np.roll(side, -1)) & (lost <= _MOST_LOST_IN_PEAK) & bool(channel.restore)
    is_lost &= ~is_within_peak[origin]
    return Filled(
        row=row,
        t=t,
        y=np.where(is_lost, np.nan, joined),
        joined=joined,
        side=np.where(is_lost, 0, side[origin]),
        noise=channel.noise[row],
        step=step,
    )

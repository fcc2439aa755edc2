"""The evenly filled series on which a channel's peaks are rebuilt.

NaN and a gap in the time stamps are the same thing here: only the samples that were measured count.

A page is a stretch of fixed length that is restored at once, and its view adds the rows around it that it may look at.
A rail is the value at which a sensor saturates. A loss is a place where samples are missing.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.pages import LONGEST, Channel, Page
from rnsgp_pipe.damage.runs import LOSS, subdivided, usual_step
from rnsgp_pipe.models import Floats

# The most samples that one series gains by filling its gaps, which bounds the memory.
_MOST_FILLED = 1 << 14
# Up to this many lost samples between two saturated ones are taken as saturated too, or the peak would have a notch.
_MOST_LOST_IN_PEAK = 4


class Filled(NamedTuple):
    """A channel's measured samples, with NaN inserted at about the usual `step` wherever samples were lost.

    `row` is each sample's row in the channel; an inserted sample has the row of the measured one before it. `side` is 1
    at the upper rail, −1 at the lower, and else 0. `joined` is `y` with a straight line through each loss.
    """

    row: np.ndarray
    t: Floats
    y: Floats
    joined: Floats
    side: np.ndarray
    noise: Floats
    step: float


def series_in(page: Page, channel: Channel) -> Filled | None:
    """A channel's samples in a page's view, evenly filled. None if fewer than two were measured there."""
    rows = page.view.start + np.flatnonzero(~np.isnan(channel.y[page.view]))
    if len(rows) < 2:
        return None
    times = page.t[rows - page.view.start]
    step = usual_step(times)
    steps = np.diff(times, append=times[-1])
    # How many samples were lost after each measured one.
    lost_after = np.where(steps > LOSS * step, np.rint(steps / step).clip(2, LONGEST + 2) - 1, 0)
    # A gap of more than `LONGEST` samples is left as a single step, since its two sides are unrelated anyway.
    lost_after[lost_after > LONGEST] = 0
    affordable_share = min(1.0, _MOST_FILLED / max(lost_after.sum(), 1))
    samples_in_step = 1 + np.ceil(lost_after * affordable_share).astype(np.int64)

    origin, place_in_step, t = subdivided(times, steps, samples_in_step)
    row = rows[origin]
    joined = np.interp(t, times, channel.y[rows])
    side = channel.side[rows]
    is_before_same_rail = (side != 0) & (side == np.roll(side, -1))
    is_within_peak = is_before_same_rail & (lost_after <= _MOST_LOST_IN_PEAK) & bool(channel.restore)
    is_lost = (place_in_step > 0) & ~is_within_peak[origin]
    return Filled(
        row=row,
        t=t,
        y=np.where(is_lost, np.nan, joined),
        joined=joined,
        side=np.where(is_lost, 0, side[origin]),
        noise=channel.noise[row],
        step=step,
    )

"""Turn the solver's blocks into the channels that restoration sees, and try the restoration on them.

A block is a stretch of one channel with its model, and a wild sample is a lone outlier. The hold-out trial hides intact
samples, restores them and compares, and so sets the blends, which are the weights of the methods that bridge gaps.
"""

from collections.abc import Iterable

import numpy as np

from rnsgp_pipe.damage.losses import LossPattern
from rnsgp_pipe.damage.pages import GAP_PAGE, GAP_REACH, Channel, Page, Wanted
from rnsgp_pipe.inference.block_types import Block
from rnsgp_pipe.inference.weights import weigh
from rnsgp_pipe.restoration.holdout import ChannelTrial, hold_out


def channel_of(block: Block, wanted: Wanted) -> Channel:
    """Convert a block to a `Channel`, with its wild samples set to NaN and its saturated samples marked.

    `wanted` has the times at which results are needed, and the arrays that restoration writes them to.
    """
    y = block.y
    outlier_variance = weigh(block, follow_noise=False).outlier_variance
    if outlier_variance is not None and outlier_variance.any():
        y = np.where(outlier_variance > 0, np.nan, y)

    # The limit at which each sample is saturated: -1 for the lower, 1 for the upper, and 0 for neither.
    side = np.zeros(len(y), np.int8)
    low, high = block.limits
    if low is not None:
        side[y <= low] = -1
    if high is not None:
        side[y >= high] = 1
    # `overrange` lists samples that were out of range without lying at a limit, because they wrapped round or because
    # the sensor's axes were rotated after they saturated.
    side[block.overrange.rows] = block.overrange.side
    side[np.isnan(y)] = 0
    return Channel(
        steps=block.steps,
        recorded=block.y,
        y=y,
        side=side,
        noise=block.noise,
        wanted=wanted,
        name=block.name,
        unit=block.unit,
        restore=block.model.restore,
        error_floor=block.model.error_floor,
        neighbours=block.neighbours,
        blends=block.blends,
    )


def try_restoration(excerpts: Iterable[list[Block]], pattern: LossPattern, rows: int) -> list[ChannelTrial]:
    """Run the hold-out trial on a sensor that has `rows` samples, and return the outcome for each channel.

    Samples are hidden in the `pattern` of the real losses. There is an excerpt for each of `holdout.trial_starts`, with
    a block for every channel.
    """

    def page_of(blocks: list[Block]) -> Page:
        # A page is the stretch that one round of the trial works on. The trial writes no results, so none are wanted.
        nothing = Wanted(row=np.empty(0, np.int64), delay=None, results={})
        return Page([channel_of(block, nothing) for block in blocks], blocks[0].lead, GAP_PAGE, GAP_REACH)

    return hold_out(map(page_of, excerpts), pattern, rows)

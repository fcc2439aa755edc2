"""Replace the smoother's signal where samples were lost or saturated, by each channel's restorer."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rnsgp_pipe.damage.pages import FEWEST_SAMPLES, Channel, Page
from rnsgp_pipe.damage.runs import LOSS, is_lost, is_nearest_to_lost, usual_step
from rnsgp_pipe.kernels.blas import one_blas_thread
from rnsgp_pipe.models import Restorer
from rnsgp_pipe.restoration.default import bridge_gaps
from rnsgp_pipe.restoration.peaks import rebuild_peaks
from rnsgp_pipe.restoration.windows import by_restorer, checked_answer, restore_page


@one_blas_thread()
def restore(pages: Sequence[Page], gap_pages: Sequence[Page]) -> None:
    """Change the channels' results in place, and fill in `bridged`. Both kinds of page cover the same samples.

    A channel with `restore=False` still has its saturated samples rebuilt, as by the default restorer.
    """
    saturated_pages = []
    for page in pages:
        for channel in page.channels:
            if _may_have_losses(page, channel):
                _mark_lost(page, channel)
        by_default = [channel for channel in page.channels if not isinstance(channel.restore, Restorer)]
        if saturated := [channel for channel in by_default if _saturates(page, channel)]:
            saturated_pages.append((page, saturated))
    for page in gap_pages:
        for restorer, channels in by_restorer(page.channels):
            is_given = isinstance(restorer, Restorer)
            damaged = [own for own in channels if _may_have_losses(page, own) or (is_given and _saturates(page, own))]
            if damaged:
                method = partial(checked_answer, restorer) if isinstance(restorer, Restorer) else bridge_gaps
                restore_page(method, page, damaged, with_peaks=is_given)
    # The peaks of all pages are rebuilt side by side, in the vector lanes.
    rebuild_peaks(saturated_pages)


def _saturates(page: Page, channel: Channel) -> bool:
    return bool(channel.side[max(page.first - 1, 0) : page.stop + 1].any())


def _may_have_losses(page: Page, channel: Channel) -> bool:
    """A quick test that spares whole pages all further work."""
    reach = slice(max(page.first - 1, 0), page.stop + 1)
    if not channel.restore:
        return False
    steps = channel.steps[reach]
    has_gaps = channel.wanted.delay is not None and steps.max() > LOSS * steps.min()
    return bool(has_gaps or np.isnan(channel.recorded[reach]).any())


def _mark_lost(page: Page, channel: Channel) -> None:
    """Set `bridged`. In a gap too long to restore the smoother's own guess stays, within what was seen nearby."""
    results, own = channel.wanted.results, channel.wanted.between(page.first, page.stop)
    seen = page.t[~np.isnan(channel.recorded[page.view])]
    y, signal = channel.y[page.view], results["signal"][own]
    step = usual_step(seen) if len(seen) > 1 else 0.0
    times = page.times(channel.wanted, own)
    lost = is_lost(seen, step, times)
    marked = lost if channel.wanted.delay is None else is_nearest_to_lost(seen, step, times)
    results["bridged"][own] = marked & ~np.isnan(signal)
    if np.isfinite(y).sum() >= FEWEST_SAMPLES:
        signal[lost] = signal[lost].clip(np.nanmin(y), np.nanmax(y))

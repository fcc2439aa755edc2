"""Replace the smoother's signal where samples were lost or saturated, by each channel's restorer.

A page is a stretch of fixed length that is restored at once, and its view adds the rows around it that it may look at.
Peaks are rebuilt on `pages`, and gaps are bridged on the larger `gap_pages`. A rail is the value at which a sensor
saturates. A channel's wanted times are those at which results were asked for. Their `delay` is None if they are the
samples' own times.
"""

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
    """Restore lost and saturated samples in the channels' results, in place, and set their `bridged` flags.

    `pages` and `gap_pages` must cover the same samples.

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
            # A user's restorer is handed the saturated samples too. The default one rebuilds them below.
            with_peaks = isinstance(restorer, Restorer)
            damaged = [
                channel
                for channel in channels
                if _may_have_losses(page, channel) or (with_peaks and _saturates(page, channel))
            ]
            if damaged:
                method = partial(checked_answer, restorer) if isinstance(restorer, Restorer) else bridge_gaps
                restore_page(method, page, damaged, with_peaks)
    # The peaks of all pages are rebuilt in one call, which fits several at once in the processor's vector registers.
    rebuild_peaks(saturated_pages)


def _saturates(page: Page, channel: Channel) -> bool:
    """Whether a sample on the page, or next to it, is at a rail."""
    return bool(channel.side[max(page.first - 1, 0) : page.stop + 1].any())


def _may_have_losses(page: Page, channel: Channel) -> bool:
    """Check cheaply whether a channel may have a NaN or a time gap to restore on this page. Most pages have neither."""
    reach = slice(max(page.first - 1, 0), page.stop + 1)
    if not channel.restore:
        return False
    steps = channel.steps[reach]
    # A long time step matters only if results are wanted between the samples.
    has_gaps = channel.wanted.delay is not None and steps.max() > LOSS * steps.min()
    return bool(has_gaps or np.isnan(channel.recorded[reach]).any())


def _mark_lost(page: Page, channel: Channel) -> None:
    """Set `bridged` at a page's wanted times, and clip the smoother's signal in losses to the values in the view.

    The clipped signal is the final result in any gap that is too long to restore.
    """
    results = channel.wanted.results
    on_page = channel.wanted.between(page.first, page.stop)
    times = page.times(channel.wanted, on_page)
    signal = results["signal"][on_page]
    measured_times = page.t[~np.isnan(channel.recorded[page.view])]
    step = usual_step(measured_times) if len(measured_times) > 1 else 0.0
    in_loss = is_lost(measured_times, step, times)
    is_bridged = in_loss if channel.wanted.delay is None else is_nearest_to_lost(measured_times, step, times)
    results["bridged"][on_page] = is_bridged & ~np.isnan(signal)
    y = channel.y[page.view]
    if np.isfinite(y).sum() >= FEWEST_SAMPLES:
        signal[in_loss] = signal[in_loss].clip(np.nanmin(y), np.nanmax(y))

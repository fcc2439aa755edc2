"""Replace the smoother's signal where samples were lost or saturated, by each channel's restorer."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rnsgp_pipe.damage.pages import FEWEST_SAMPLES, Channel, Page
from rnsgp_pipe.damage.runs import LOSS, is_lost, is_nearest_to_lost, usual_step
from rnsgp_pipe.models import Restorer
from rnsgp_pipe.restoration.oscillators.restorer import OscillatorBank
from rnsgp_pipe.restoration.windows import DamagedPage, restore_pages

DEFAULT_RESTORER = OscillatorBank()


def restore(pages: Sequence[Page]) -> None:
    """Change the channels' results in place, and fill in `bridged`.

    A channel with `restore=False` still has its saturated samples rebuilt, by the default restorer.
    """
    work: dict[int, list[DamagedPage]] = defaultdict(list)
    restorers: list[Restorer] = []
    for page in pages:
        damaged: dict[int, list[Channel]] = defaultdict(list)
        for channel in page.channels:
            if not _may_be_damaged(page, channel):
                continue
            if channel.restore:
                _mark_lost(page, channel)
            restorer = channel.restore if isinstance(channel.restore, Restorer) else DEFAULT_RESTORER
            if restorer not in restorers:
                restorers.append(restorer)
            damaged[restorers.index(restorer)].append(channel)
        for number, channels in damaged.items():
            work[number].append((page, channels))
    for number, own_pages in work.items():
        restore_pages(restorers[number], own_pages)


def _may_be_damaged(page: Page, channel: Channel) -> bool:
    """A quick test that spares whole pages all further work."""
    reach = slice(max(page.first - 1, 0), page.stop + 1)
    if channel.side[reach].any():
        return True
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

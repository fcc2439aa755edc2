"""Restore smoothed blocks: replace the signal where samples were lost or saturated, and mark where there is rhythm."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np
from scipy.interpolate import CubicSpline

from rnsgp_pipe.damage.pages import FEWEST_SAMPLES, Channel, Page, Wanted, pages_of
from rnsgp_pipe.damage.saturation import Limits
from rnsgp_pipe.inference.block_types import Block
from rnsgp_pipe.models import Floats, Windows
from rnsgp_pipe.restoration.oscillators import series as damage
from rnsgp_pipe.restoration.oscillators.fit import Posterior, Sibling, Window, fit
from rnsgp_pipe.restoration.oscillators.series import LONGEST
from rnsgp_pipe.rhythm.marking import mark_rhythm
from rnsgp_pipe.solvers.series import Problem

# A window has at least this many samples on either side of its damage, and at least the second number in all.
_MARGIN, _SHORTEST_WINDOW = 128, 1024
_MOST_SIBLINGS, _WINDOWS_AT_ONCE = 5, 64


def needs_restoring(block: Block) -> bool:
    """Saturated samples are rebuilt under any model."""
    return block.model.restore or tuple(block.limits) != (None, None)


def restore(blocks: Sequence[tuple[Block, Wanted]]) -> None:
    """Change the `results` in place, and add `bridged`, `rhythmic` and `frequency` where the model restores."""
    together = defaultdict(list)
    for number, (block, wanted) in enumerate(blocks):
        if block.model.restore:
            wanted.results.update({name: np.zeros(len(wanted.row), bool) for name in ("bridged", "rhythmic")})
            wanted.results["frequency"] = np.full(len(wanted.row), np.nan)
        stamps = number if block.recording is None else (block.recording, block.start, block.lead, len(block.y))
        together[stamps].append(Channel(block, wanted))
    pages = [page for channels in together.values() for page in pages_of(channels)]
    damaged = [(page, each) for page in pages for each in page.channels if _may_be_damaged(page, each)]
    for page, channel in damaged:
        if channel.block.model.restore:
            _mark_lost(page, channel)
    windows = ((page, channel, window) for page, channel in damaged if (window := _window(page, channel)))
    derivative = any("derivative" in wanted.results for _, wanted in blocks)
    while batch := list(islice(windows, _WINDOWS_AT_ONCE)):
        for number, posterior in fit([window for *_, window in batch], derivative):
            _write(*batch[number], posterior)
    mark_rhythm(pages)


def restore_series(problem: Problem, limits: Limits, wanted: Wanted) -> None:
    """The same for one whole series."""
    model, steps, y, _ = problem
    if needs_restoring(block := Block(model, Windows(), steps, y, 0, len(y), limits=limits)):
        restore([(block, wanted)])


def _may_be_damaged(page: Page, channel: Channel) -> bool:
    reach = slice(max(page.first - 1, 0), page.stop + 1)
    if channel.side[reach].any():
        return True
    if not channel.block.model.restore:
        return False
    steps = channel.block.steps[reach]
    has_gaps = channel.wanted.delay is not None and steps.max() > damage.LOSS * steps.min()
    return bool(has_gaps or np.isnan(channel.block.y[reach]).any())


def _window(page: Page, channel: Channel) -> Window | None:
    """The window around the runs that begin in a page, if any time in them is wanted."""
    model, measured = channel.block.model, page.measured(channel)
    if len(measured.t) < FEWEST_SAMPLES:
        return None
    series = damage.filled(measured, damage.usual_step(measured.t))
    runs, rows = series.runs, series.row[series.runs - [0, 1]]
    is_own = (rows[:, 0] >= page.first) & (rows[:, 0] < page.stop) & (rows[:, 1] - rows[:, 0] <= LONGEST)
    if not model.restore or model.components:
        saturated = np.concatenate([[0], np.cumsum(series.side != 0)])
        is_own &= saturated[runs[:, 1]] > saturated[runs[:, 0]]
    runs = runs[is_own]
    if not len(runs):
        return None
    margin = max(_MARGIN, (_SHORTEST_WINDOW - runs[-1, 1] + runs[0, 0]) // 2)
    span = slice(max(runs[0, 0] - margin, 0), min(runs[-1, 1] + margin, len(series.t)))
    window = Window(series, span, runs, [])
    is_wanted = len(_places(page, channel, window)[0])
    return window._replace(siblings=_siblings(page, channel, window)) if is_wanted else None


def _mark_lost(page: Page, channel: Channel) -> None:
    """The smoother's own guess stays in gaps too long to restore, but not beyond anything that was seen nearby."""
    results, own = channel.wanted.results, channel.wanted.between(page.first, page.stop)
    seen, y, signal = page.t[~np.isnan(channel.block.y[page.view])], channel.y[page.view], results["signal"][own]
    is_lost = damage.is_lost(seen, damage.usual_step(seen) if len(seen) > 1 else 0.0, page.times(channel.wanted, own))
    results["bridged"][own] = is_lost & ~np.isnan(signal)
    if np.isfinite(y).sum() >= FEWEST_SAMPLES and not channel.block.model.components:
        signal[is_lost] = signal[is_lost].clip(np.nanmin(y), np.nanmax(y))


def _places(page: Page, channel: Channel, window: Window) -> tuple[np.ndarray, Floats]:
    """Which of the wanted times lie in a window's runs, and those times."""
    series, wanted, runs = window.series, channel.wanted, window.runs
    last = min(series.row[runs[-1, 1] - 1] + LONGEST + 1, page.view.stop)
    part = wanted.between(series.row[max(runs[0, 0] - 1, 0)], last)
    times, stamps = page.times(wanted, part), np.concatenate([[-np.inf], series.t, [np.inf]])
    # A run reaches to the good samples beside it, but not across a gap that was too long to fill.
    steps = np.diff(stamps)[runs]
    reach = np.where(steps < LONGEST * series.step, steps, series.step)
    starts, stops = series.t[runs[:, 0]] - reach[:, 0], series.t[runs[:, 1] - 1] + reach[:, 1]
    edges = np.column_stack([starts + 1e-3 * series.step, stops - 1e-3 * series.step]).ravel()
    inside = np.flatnonzero(np.searchsorted(edges, times) % 2)
    if not channel.block.model.restore:
        nearest = np.interp(times[inside], series.t, np.abs(series.side))
        inside = inside[nearest > 1e-3]
    return part.start + inside, times[inside]


def _siblings(page: Page, channel: Channel, window: Window) -> list[Sibling]:
    """The other channels that were measured in much of this one's damage, those in the same unit first."""
    series, found = window.series, list[Sibling]()
    times, is_damaged = series.t[window.span], (np.isnan(series.y) | (series.side != 0))[window.span]
    rows = np.searchsorted(page.t, times[is_damaged] - 1e-3 * series.step).clip(max=len(page.t) - 1)
    for other in sorted(page.channels, key=lambda other: other.block.unit != channel.block.unit):
        if other is channel or len(found) == _MOST_SIBLINGS or np.isnan(other.y[page.view][rows]).all():
            continue
        measured = page.measured(other)
        is_known = ~damage.is_lost(measured.t[measured.side == 0], series.step, times)
        if is_known[is_damaged].mean() > 0.25 and is_known.mean() > 0.5:
            found.append(Sibling(np.interp(times, measured.t, measured.y), is_known))
    return found


def _write(page: Page, channel: Channel, window: Window, posterior: Posterior) -> None:
    results, t = channel.wanted.results, window.series.t[window.span]
    places, times = _places(page, channel, window)
    is_between = np.abs(np.interp(times, t, np.arange(len(t)) + 0.5) % 1 - 0.5).max() > 1e-6
    needs_curve = is_between or posterior.derivative_std is not None
    curve = CubicSpline(t, posterior.signal) if needs_curve else partial(np.interp, xp=t, fp=posterior.signal)
    results["signal"][places] = curve(times.clip(t[0], t[-1]))
    results["signal_std"][places] = np.interp(times, t, posterior.signal_std).clip(channel.block.model.error_floor)
    if posterior.derivative_std is not None and channel.block.model.order > 1:
        results["derivative"][places] = curve(times, 1)
        results["derivative_std"][places] = np.interp(times, t, posterior.derivative_std)

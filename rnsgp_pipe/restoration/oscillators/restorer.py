"""The default restorer: a bank of oscillators that is fitted around the damage, with guides from what looks alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from scipy.interpolate import CubicSpline

from rnsgp_pipe.damage.pages import FEWEST_SAMPLES, LONGEST, Channel, Page, Wanted, pages_of
from rnsgp_pipe.damage.runs import is_lost, usual_step
from rnsgp_pipe.models import Floats, Restorer
from rnsgp_pipe.models.restorers import Window
from rnsgp_pipe.restoration.oscillators.fit import BankPosterior, BankWindow, Sibling, fit
from rnsgp_pipe.restoration.oscillators.series import filled, measured_in
from rnsgp_pipe.restoration.windows import DamagedPage
from rnsgp_pipe.solvers.series import steps_of

# A window has at least this many samples on either side of its damage, and at least the second number in all.
_MARGIN, _SHORTEST_WINDOW = 128, 1024
_MOST_SIBLINGS, _WINDOWS_AT_ONCE = 5, 64


@dataclass(frozen=True)
class OscillatorBank(Restorer):
    """Twelve damped oscillators with moving magnitudes, fitted to each channel around its damage."""

    def restore(self, window: Window) -> tuple[Floats, Floats]:
        signal, signal_std = np.full((2, *window.y.shape), np.nan)
        steps, rows, channels = steps_of(window.t), np.arange(len(window.t)), []
        for column, y in enumerate(window.y.T):
            wanted = Wanted(rows, None, {"signal": signal[:, column], "signal_std": signal_std[:, column]})
            side, noise = window.side[:, column], window.noise_variance[:, column]
            channels.append(Channel(steps=steps, recorded=y, y=y, side=side, noise=noise, wanted=wanted))
        rebuild_peaks([(page, channels) for page in pages_of(channels, 0, 0, len(rows))])
        return signal, signal_std


def rebuild_peaks(pages: Sequence[DamagedPage]) -> None:
    """Many windows are fitted at once, one to a vector lane."""
    damaged = [(page, channel) for page, channels in pages for channel in channels]
    windows = ((page, channel, window) for page, channel in damaged if (window := _window(page, channel)))
    derivative = any("derivative" in channel.wanted.results for _, channel in damaged)
    while batch := list(islice(windows, _WINDOWS_AT_ONCE)):
        for number, posterior in fit([window for *_, window in batch], derivative):
            _write(*batch[number], posterior)


def _window(page: Page, channel: Channel) -> BankWindow | None:
    """The window around the runs that begin in a page, if any time in them is wanted."""
    measured = measured_in(page, channel)
    if len(measured.t) < FEWEST_SAMPLES:
        return None
    series = filled(measured, usual_step(measured.t))
    runs, rows = series.runs, series.row[series.runs - [0, 1]]
    is_own = (rows[:, 0] >= page.first) & (rows[:, 0] < page.stop) & (rows[:, 1] - rows[:, 0] <= LONGEST)
    saturated = np.concatenate([[0], np.cumsum(series.side != 0)])
    is_own &= saturated[runs[:, 1]] > saturated[runs[:, 0]]
    runs = runs[is_own]
    if not len(runs):
        return None
    margin = max(_MARGIN, (_SHORTEST_WINDOW - runs[-1, 1] + runs[0, 0]) // 2)
    span = slice(max(runs[0, 0] - margin, 0), min(runs[-1, 1] + margin, len(series.t)))
    window = BankWindow(series, span, runs, [])
    is_wanted = len(_places(page, channel, window)[0])
    return window._replace(siblings=_siblings(page, channel, window)) if is_wanted else None


def _places(page: Page, channel: Channel, window: BankWindow) -> tuple[np.ndarray, Floats]:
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
    nearest = np.interp(times[inside], series.t, np.abs(series.side))
    inside = inside[nearest > 1e-3]
    return part.start + inside, times[inside]


def _siblings(page: Page, channel: Channel, window: BankWindow) -> list[Sibling]:
    """The other channels that were measured in much of this one's damage, those in the same unit first."""
    series, found = window.series, list[Sibling]()
    times, is_damaged = series.t[window.span], (np.isnan(series.y) | (series.side != 0))[window.span]
    rows = np.searchsorted(page.t, times[is_damaged] - 1e-3 * series.step).clip(max=len(page.t) - 1)
    for other in sorted(page.channels, key=lambda other: other.unit != channel.unit):
        if other is channel or len(found) == _MOST_SIBLINGS or np.isnan(other.y[page.view][rows]).all():
            continue
        measured = measured_in(page, other)
        is_known = ~is_lost(measured.t[measured.side == 0], series.step, times)
        if is_known[is_damaged].mean() > 0.25 and is_known.mean() > 0.5:
            found.append(Sibling(np.interp(times, measured.t, measured.y), is_known))
    return found


def _write(page: Page, channel: Channel, window: BankWindow, posterior: BankPosterior) -> None:
    results, t = channel.wanted.results, window.series.t[window.span]
    places, times = _places(page, channel, window)
    is_between = np.abs(np.interp(times, t, np.arange(len(t)) + 0.5) % 1 - 0.5).max() > 1e-6
    needs_curve = is_between or posterior.derivative_std is not None
    curve = CubicSpline(t, posterior.signal) if needs_curve else partial(np.interp, xp=t, fp=posterior.signal)
    results["signal"][places] = curve(times.clip(t[0], t[-1]))
    results["signal_std"][places] = np.interp(times, t, posterior.signal_std).clip(channel.error_floor)
    if posterior.derivative_std is not None and not np.isnan(results["derivative"][places]).all():
        results["derivative"][places] = curve(times, 1)
        results["derivative_std"][places] = np.interp(times, t, posterior.derivative_std)

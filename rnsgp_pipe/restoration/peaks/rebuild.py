"""Rebuild the saturated samples of some pages, and put them among the results.

A page is a stretch of fixed length that is restored at once, and its view adds the rows around it that it may look at.
A rail is the value at which a sensor saturates. A run is consecutive samples at one rail, and its `side` is 1 at the
upper and −1 at the lower. A stretch is the samples around some runs, to which a sum of oscillators is fitted. A
channel's wanted times are those at which results were asked for, and the band is their error bar.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.interpolate import CubicSpline

from rnsgp_pipe.damage.pages import FEWEST_SAMPLES, LONGEST, Channel, Page, Wanted, pages_of
from rnsgp_pipe.damage.runs import LOSS, SAME_TIME, runs_of
from rnsgp_pipe.models import Floats
from rnsgp_pipe.models.restorers import Window
from rnsgp_pipe.restoration.peaks.excess import excess_over_rail, unknown_excess
from rnsgp_pipe.restoration.peaks.fit import BankFit, Stretch, fit
from rnsgp_pipe.restoration.peaks.series import Filled, series_in
from rnsgp_pipe.solvers.series import steps_of

# A stretch extends at least this many samples beyond its peaks on either side, if the series allows.
_MARGIN = 128
# The margins are widened to bring a stretch up to this many samples.
_SHORTEST_STRETCH = 1024
# This many stretches are held at once: enough to fit ones of like length side by side in vector registers.
_STRETCHES_AT_ONCE = 64


def rebuild_peaks(pages: Sequence[tuple[Page, list[Channel]]]) -> None:
    """Change these channels' results in place, in their saturated peaks and at the wanted times beside those.

    `pages` pairs each page with those of its channels that are to be rebuilt.
    """
    channels: list[tuple[Page, Channel]] = []
    for page, damaged in pages:
        channels += [(page, channel) for channel in damaged]
    derivative = any("derivative" in channel.wanted.results for _, channel in channels)
    work = _stretches(channels)
    while batch := list(islice(work, _STRETCHES_AT_ONCE)):
        for number, fitted in fit([stretch for _, _, stretch in batch], derivative):
            _put_rebuilt(*batch[number], fitted)


def peaks_in(window: Window) -> tuple[Floats, Floats]:
    """The signal and its standard deviation in a window's saturated peaks, and NaN elsewhere."""
    signal, signal_std = np.full((2, *window.y.shape), np.nan)
    steps = steps_of(window.t)
    rows = np.arange(len(window.t))
    channels = []
    for column, y in enumerate(window.y.T):
        # These are views, so rebuilding writes straight into the two arrays.
        results = {"signal": signal[:, column], "signal_std": signal_std[:, column]}
        wanted = Wanted(row=rows, delay=None, results=results)
        side = window.side[:, column]
        noise = window.noise_variance[:, column]
        channels.append(Channel(steps=steps, recorded=y, y=y, side=side, noise=noise, wanted=wanted))
    rebuild_peaks([(page, channels) for page in pages_of(channels, origin=0, start=0, stop=len(rows))])
    return signal, signal_std


def _stretches(channels: list[tuple[Page, Channel]]) -> Iterator[tuple[Page, Channel, Stretch]]:
    """Yield, for each page and channel, a stretch around the saturated runs that begin on that page.

    As a side effect, write the results for the runs that cannot be rebuilt.
    """
    for page, channel in channels:
        if not channel.side[max(page.first - 1, 0) : page.stop + 1].any():
            continue
        if (series := series_in(page, channel)) is None:
            continue
        runs = np.vstack([runs_of(series.side == side) for side in (-1, 1)])
        runs = runs[np.argsort(runs[:, 0])]
        first_rows, last_rows = series.row[runs[:, 0]], series.row[runs[:, 1] - 1]
        can_rebuild = last_rows - first_rows < LONGEST
        can_rebuild &= np.count_nonzero((series.side == 0) & ~np.isnan(series.y)) >= FEWEST_SAMPLES
        if not can_rebuild.all():
            _put_unknown(page, channel, series, runs[~can_rebuild])
        begins_on_page = (first_rows >= page.first) & (first_rows < page.stop)
        runs = runs[can_rebuild & begins_on_page]
        if not len(runs):
            continue
        places, _ = _wanted_beside(page, channel, series, runs)
        if len(places):
            first, stop = runs[0, 0], runs[-1, 1]
            margin = max(_MARGIN, (_SHORTEST_STRETCH - (stop - first)) // 2)
            span = slice(max(first - margin, 0), min(stop + margin, len(series.t)))
            yield page, channel, Stretch(series, span, runs)


def _samples_of(runs: np.ndarray) -> np.ndarray:
    return np.concatenate([np.arange(start, stop) for start, stop in runs])


def _wanted_beside(page: Page, channel: Channel, series: Filled, runs: np.ndarray) -> tuple[np.ndarray, Floats]:
    """Find the wanted times in the `runs` or within a step of them. Return their result indices and the times."""
    first_row = series.row[max(runs[0, 0] - 1, 0)]
    last_row = series.row[min(runs[-1, 1], len(series.t) - 1)]
    part = channel.wanted.between(first_row, last_row + 1)
    times = page.times(channel.wanted, part)
    is_in_run = np.zeros(len(series.t), bool)
    is_in_run[_samples_of(runs)] = True
    # The samples on either side of each time, which are the same one if it lies on a sample.
    tolerance = SAME_TIME * series.step
    before = (np.searchsorted(series.t, times + tolerance) - 1).clip(0)
    after = np.searchsorted(series.t, times - tolerance).clip(max=len(series.t) - 1)
    is_beside = is_in_run[before] | is_in_run[after]
    is_beside &= series.t[after] - series.t[before] <= LOSS * series.step
    is_beside &= times <= series.t[-1] + tolerance
    return part.start + np.flatnonzero(is_beside), times[is_beside]


def _put_unknown(page: Page, channel: Channel, series: Filled, runs: np.ndarray) -> None:
    """Write the results for runs that cannot be rebuilt: a signal just beyond the rail, with a wide band.

    Such a run may extend beyond the page's view, so each page writes only the wanted times that lie on it.
    """
    samples = _samples_of(runs)
    excess, excess_std = unknown_excess(series, series.y[samples])
    signal = series.joined.copy()
    signal_std = np.sqrt(series.noise)
    signal[samples] += series.side[samples] * excess
    signal_std[samples] = np.maximum(excess_std, signal_std[samples])
    places, times = _wanted_beside(page, channel, series, runs)
    on_page = channel.wanted.between(page.first, page.stop)
    is_on_page = (places >= on_page.start) & (places < on_page.stop)
    places, times = places[is_on_page], times[is_on_page]
    results = channel.wanted.results
    results["signal"][places] = np.interp(times, series.t, signal)
    results["signal_std"][places] = np.interp(times, series.t, signal_std).clip(channel.error_floor)


def _put_rebuilt(page: Page, channel: Channel, stretch: Stretch, fitted: BankFit) -> None:
    """Correct the fitted peaks by `excess_over_rail`, and interpolate them into the channel's results."""
    series, span, runs = stretch
    t = series.t[span]
    side = series.side[span]
    # A saturated sample was recorded as its rail.
    rails = series.joined[span]
    peaks = _samples_of(runs) - span.start
    signal, signal_std = fitted.signal, fitted.signal_std
    fitted_excess = side[peaks] * (signal[peaks] - rails[peaks])
    excess, signal_std[peaks] = excess_over_rail(series, runs, fitted_excess, signal_std[peaks])
    signal[peaks] = rails[peaks] + side[peaks] * excess

    places, times = _wanted_beside(page, channel, series, runs)
    results = channel.wanted.results
    curve = CubicSpline(t, signal)
    values = curve(times)
    # Between two saturated samples a spline could dip inside the rail, and a straight line cannot.
    side_at_times = np.interp(times, t, side)
    excess_at_times = side_at_times * (values - np.interp(times, t, rails))
    dips = (np.abs(side_at_times) == 1) & (excess_at_times <= 0)
    results["signal"][places] = np.where(dips, np.interp(times, t, signal), values)
    results["signal_std"][places] = np.interp(times, t, signal_std).clip(channel.error_floor)
    # A model without a derivative has NaN there, and keeps it.
    if fitted.derivative_std is not None and not np.isnan(results["derivative"][places]).all():
        results["derivative"][places] = curve(times, 1)
        results["derivative_std"][places] = np.interp(times, t, fitted.derivative_std)

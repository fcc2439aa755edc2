"""Hand damaged pages to a restorer as windows, and put what it gives in place."""

from collections.abc import Sequence
from functools import singledispatch

import numpy as np
from scipy.interpolate import CubicSpline

from rnsgp_pipe.damage.pages import LONGEST, Channel, Page
from rnsgp_pipe.damage.runs import LOSS, SAME_TIME, usual_step
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats, Restorer
from rnsgp_pipe.models.restorers import Window

# A page, and those of its channels that are damaged there.
DamagedPage = tuple[Page, list[Channel]]


@singledispatch
def restore_pages(restorer: Restorer, pages: Sequence[DamagedPage]) -> None:
    """Change the damaged channels' results in place. A restorer that is faster on many pages registers a method."""
    for page, channels in pages:
        if len(page.t) < 2:
            continue
        step = usual_step(page.t)
        window = window_of(page, step)
        is_damaged = np.isnan(window.y) | (window.side != 0)
        # The restorer gets copies, so that it may work in place.
        signal, signal_std = _checked(restorer, restorer.restore(Window(*map(np.copy, window))), window)
        for channel in channels:
            column = page.channels.index(channel)
            values = np.where(is_damaged[:, column], signal[:, column], window.y[:, column])
            std = np.where(is_damaged[:, column], signal_std[:, column], np.sqrt(window.noise_variance[:, column]))
            _put(page, channel, window.t, step, is_damaged[:, column], values, std)


def window_of(page: Page, step: float) -> Window:
    """What a page sees, with a row of NaN for each absent one, unless its gap is too long to restore."""
    gaps = np.diff(page.t, append=page.t[-1])
    rows_in_step = np.where(gaps > LOSS * step, np.rint(gaps / step), 1)
    rows_in_step = np.where(rows_in_step > LONGEST + 1, 1, rows_in_step).astype(np.int64)
    origin = np.repeat(np.arange(len(gaps)), rows_in_step)
    place_in_step = np.arange(len(origin)) - (np.cumsum(rows_in_step) - rows_in_step)[origin]
    t = page.t[origin] + place_in_step * (gaps / rows_in_step)[origin]

    rows, is_absent = page.view.start + origin, (place_in_step > 0)[:, None]
    y = np.column_stack([channel.y[rows] for channel in page.channels])
    side = np.column_stack([channel.side[rows] for channel in page.channels])
    noise_variance = np.column_stack([channel.noise[rows] for channel in page.channels])
    return Window(t, np.where(is_absent, np.nan, y), np.where(is_absent, 0, side), noise_variance)


def _checked(restorer: Restorer, answer: tuple[Floats, Floats], window: Window) -> tuple[Floats, Floats]:
    name = type(restorer).__name__
    try:
        signal, signal_std = (np.asarray(values, np.float64) for values in answer)
        signal_std = np.broadcast_to(signal_std, window.y.shape)
        is_right = signal.shape == window.y.shape
    except (TypeError, ValueError):
        is_right = False
    if not is_right:
        raise InputError(
            f"{name}.restore must return the signal and its standard deviation, as two arrays of the shape of "
            f"window.y, which is {window.y.shape} here"
        )
    if (signal_std < 0).any():
        raise InputError(f"{name}.restore gave a negative standard deviation; return NaN where it has no answer")
    return signal, signal_std


def _put(
    page: Page, channel: Channel, t: Floats, step: float, is_damaged: np.ndarray, signal: Floats, signal_std: Floats
) -> None:
    """Give one channel's restored samples to those of the page's wanted times that lie at or beside damage."""
    is_known = np.isfinite(signal) & np.isfinite(signal_std)
    own, results = channel.wanted.between(page.first, page.stop), channel.wanted.results
    times = page.times(channel.wanted, own)
    before = np.searchsorted(t, times + SAME_TIME * step) - 1
    after = np.searchsorted(t, times - SAME_TIME * step).clip(max=len(t) - 1)
    is_restored = (is_damaged[before] | is_damaged[after]) & is_known[before] & is_known[after]
    is_restored &= t[after] - t[before] <= LOSS * step
    if not is_restored.any() or is_known.sum() < 2:
        return
    places, times = own.start + np.flatnonzero(is_restored), times[is_restored]
    before, is_at_sample = before[is_restored], (before == after)[is_restored]
    curve = CubicSpline(t[is_known], signal[is_known])
    results["signal"][places] = np.where(is_at_sample, signal[before], curve(times))
    std_between = np.interp(times, t[is_known], signal_std[is_known])
    results["signal_std"][places] = np.where(is_at_sample, signal_std[before], std_between)
    if "derivative" in results:
        has_derivative = ~np.isnan(results["derivative"][places])
        results["derivative"][places] = np.where(has_derivative, curve(times, 1), np.nan)

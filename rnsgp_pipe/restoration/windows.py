"""Hand the damaged parts of some channels to a restorer as windows, and put what it gives in place.

A page is a stretch of fixed length that is restored at once, and its view adds the rows around it that it may look at.
A window is such a view as a restorer takes it: on (time, channel), with a row of NaN for each absent row, which is one
that the time stamps skip. A slow sensor fills only some rows of its table. A channel's wanted times are those at which
results were asked for.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from rnsgp_pipe.damage.losses import ADJACENT_SHARE
from rnsgp_pipe.damage.pages import LONGEST_GAP, Channel, Page
from rnsgp_pipe.damage.runs import LOSS, SAME_TIME, runs_of, subdivided, usual_step
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats, Restorer
from rnsgp_pipe.models.restorers import Window
from rnsgp_pipe.restoration.gaps.blend import DEFAULT_BLENDS
from rnsgp_pipe.restoration.gaps.guess import SHORT_GAP

# A page, and those of its channels that are damaged there.
DamagedPage = tuple[Page, list[Channel]]

# To bound memory, a window inserts at most about this many absent rows per row that the recording has.
_MOST_ABSENT = 4
# Slow channels belong to one sensor if the rows that both fill exceed this share of the rows that either fills.
_SAME_ROWS = 0.6


class PageWindow(NamedTuple):
    """A window of some `channels` of a page. `row` is the channels' row at or before each of its times.

    `is_absent` marks the times that were put in for rows which the recording lacks. `is_slow` says that the channels
    fill only some rows of their table.
    """

    window: Window
    channels: list[Channel]
    row: np.ndarray
    is_absent: np.ndarray
    step: float
    is_slow: bool = False


def windows_of(page: Page) -> Iterator[PageWindow]:
    """Yield the windows of a page's view: one for the channels at the full rate, and one for each slow sensor."""
    at_full_rate = []
    slow_sensors: list[tuple[np.ndarray, list[Channel]]] = []
    for channel in page.channels:
        is_measured = ~np.isnan(channel.recorded[page.view])
        spacings = np.diff(np.flatnonzero(is_measured))
        if not len(spacings) or np.mean(spacings == 1) >= ADJACENT_SHARE:
            at_full_rate.append(channel)
            continue
        for has_values, channels in slow_sensors:
            if np.sum(has_values & is_measured) > _SAME_ROWS * np.sum(has_values | is_measured):
                has_values |= is_measured
                channels.append(channel)
                break
        else:
            slow_sensors.append((is_measured, [channel]))
    rows = np.arange(page.view.start, page.view.stop)
    if at_full_rate and len(rows) > 1:
        yield _window(page, at_full_rate, rows)
    for has_values, channels in slow_sensors:
        yield _window(page, channels, rows[has_values])._replace(is_slow=True)


def _window(page: Page, channels: list[Channel], rows: np.ndarray) -> PageWindow:
    """Build a window from `rows` of a page's view, inserting NaN for absent rows unless their gap is too long."""
    times = page.t[rows - page.view.start]
    step = usual_step(times)
    steps = np.diff(times, append=times[-1])
    origin, place_in_step, t = subdivided(times, steps, _rows_in_steps(steps, step))
    row = rows[origin]
    is_absent = place_in_step > 0
    y = np.column_stack([channel.y[row] for channel in channels])
    side = np.column_stack([channel.side[row] for channel in channels])
    y[is_absent] = np.nan
    side[is_absent] = 0
    window = Window(
        t=t,
        y=y,
        side=side,
        noise_variance=np.column_stack([channel.noise[row] for channel in channels]),
        neighbours=_neighbours_at(page, t),
        blends=np.array([DEFAULT_BLENDS if channel.blends is None else channel.blends for channel in channels]),
    )
    return PageWindow(window, channels, row, is_absent, step)


def _rows_in_steps(steps: Floats, usual: float) -> np.ndarray:
    """Return the number of window rows for each time step: one, plus one for each sample that was lost in the step.

    A gap stays one row if it exceeds `LONGEST_GAP`, or if filling it would take too much memory.
    """
    rows_in_step = np.where(steps > (LOSS + SAME_TIME) * usual, np.rint(steps / usual), 1).astype(np.int64)
    shortest_first = np.sort(rows_in_step)
    most_rows = (1 + _MOST_ABSENT) * len(steps) + LONGEST_GAP
    affordable = np.count_nonzero(np.cumsum(shortest_first) <= most_rows)
    # Gaps of one length are all filled, or none of them.
    longest = shortest_first[-1] if affordable == len(steps) else max(shortest_first[affordable] - 1, 1)
    rows_in_step[rows_in_step > min(longest, LONGEST_GAP + 1)] = 1
    return rows_in_step


def _neighbours_at(page: Page, t: Floats) -> Floats | None:
    """Interpolate the other sensors' channels linearly to the times `t` of a page's view, on (time, channel).

    A channel is NaN in its own gaps of more than `SHORT_GAP` samples. Return None if no other sensor has samples in the
    view.
    """
    if (neighbours := page.channels[0].neighbours) is None:
        return None
    columns = []
    first_stamp = neighbours.own_stamps[page.view.start]
    for stamps, values in neighbours.sensors:
        # In integers, so that the times do not depend on where the block begins.
        seconds = (stamps - first_stamp) / 1e9
        in_view = slice(*np.searchsorted(seconds, [t[0], t[-1]]))
        for y in values[:, in_view]:
            is_measured = ~np.isnan(y)
            times = seconds[in_view][is_measured]
            if len(times) > 1:
                after = np.searchsorted(times, t).clip(1, len(times) - 1)
                is_near = times[after] - times[after - 1] < (SHORT_GAP + LOSS) * usual_step(times)
                column = np.interp(t, times, y[is_measured], left=np.nan, right=np.nan)
                columns.append(np.where(is_near, column, np.nan))
    return np.column_stack(columns) if columns else None


def restore_page(
    restore: Callable[[Window], tuple[Floats, Floats]], page: Page, channels: list[Channel], with_peaks: bool
) -> None:
    """Change the results of some of a page's channels in place, in the runs of damage that begin on that page.

    `restore` gives the signal and its standard deviation for a window. Lost samples count as damage, and saturated ones
    too if `with_peaks`.
    """
    for view in windows_of(page):
        window = view.window
        is_damaged = np.isnan(window.y) | (with_peaks & (window.side != 0))
        is_wanted = np.zeros(window.y.shape, bool)
        targets = {}
        for column, channel in enumerate(view.channels):
            if channel in channels:
                is_wanted[:, column] = _own_runs(page, view, channel, is_damaged[:, column])
                targets[column] = _targets(page, view, channel, is_wanted[:, column])
        if not any(len(target.places) for target in targets.values()):
            continue
        signal, signal_std = restore(window._replace(is_wanted=is_wanted))
        signal = np.where(is_wanted, signal, window.y)
        signal_std = np.where(is_wanted, signal_std, np.sqrt(window.noise_variance))
        for column, target in targets.items():
            _put(view.channels[column], target, window.t, signal[:, column], signal_std[:, column])


def _own_runs(page: Page, view: PageWindow, channel: Channel, is_damaged: np.ndarray) -> np.ndarray:
    """Mark the runs of damage that this page restores: those that begin on it, are short enough, and are wanted."""
    starts, stops = runs_of(is_damaged).T
    first_row = view.row[starts]
    is_own = (first_row >= page.first) & (first_row < page.stop)
    is_own &= stops - starts <= LONGEST_GAP
    # A run that touches the end of the view may continue beyond it, unless the data end there too.
    sees_the_end = page.view.stop < page.stop + page.reach
    is_own &= (stops < len(is_damaged)) | sees_the_end
    # A slow sensor's run must also be short in table rows, since a block's overlap with the next is counted in those.
    following_row = view.row[np.minimum(stops, len(is_damaged) - 1)]
    is_own &= following_row - first_row <= LONGEST_GAP
    if channel.wanted.delay is None and not view.is_slow:
        # Results are wanted only at the recording's own rows, so a run must hold one.
        rows_so_far = np.concatenate([[0], np.cumsum(~view.is_absent)])
        is_own &= rows_so_far[stops] > rows_so_far[starts]
    is_wanted = np.zeros(len(is_damaged), bool)
    is_wanted[is_damaged] = np.repeat(is_own, stops - starts)
    return is_wanted


class _Targets(NamedTuple):
    """The `places` in a channel's results that take restored values, and their `times`.

    `before` and `after` are the window's rows on either side of each time, and are equal if it lies on a row.
    """

    places: np.ndarray
    times: Floats
    before: np.ndarray
    after: np.ndarray


def _targets(page: Page, view: PageWindow, channel: Channel, is_restored: np.ndarray) -> _Targets:
    """Find the channel's wanted times that lie on a restored sample or between such a sample and the next."""
    t = view.window.t
    tolerance = SAME_TIME * view.step
    restored = np.flatnonzero(is_restored)
    if not len(restored):
        return _Targets(restored, t[restored], restored, restored)
    first_row = view.row[max(restored[0] - 1, 0)]
    last_row = view.row[min(restored[-1] + 1, len(t) - 1)]
    near = channel.wanted.between(first_row, last_row + 1)
    times = page.times(channel.wanted, near)
    before = np.searchsorted(t, times + tolerance) - 1
    after = np.searchsorted(t, times - tolerance).clip(max=len(t) - 1)
    is_target = is_restored[before] | is_restored[after]
    is_target &= t[after] - t[before] <= LOSS * view.step + tolerance
    return _Targets(near.start + np.flatnonzero(is_target), times[is_target], before[is_target], after[is_target])


def _put(channel: Channel, targets: _Targets, t: Floats, signal: Floats, signal_std: Floats) -> None:
    """Write a window's restored samples into a channel's results, by a spline where times lie between them."""
    results = channel.wanted.results
    is_known = np.isfinite(signal) & np.isfinite(signal_std)
    has_answer = is_known[targets.before] & is_known[targets.after]
    places, times, before, after = (field[has_answer] for field in targets)
    if not len(places):
        return
    values, std = signal[before], signal_std[before]
    is_between = before != after
    if (is_between.any() or "derivative" in results) and is_known.sum() > 1:
        curve = CubicSpline(t[is_known], signal[is_known])
        values[is_between] = curve(times[is_between])
        std[is_between] = np.interp(times[is_between], t[is_known], signal_std[is_known])
        if "derivative" in results:
            has_derivative = ~np.isnan(results["derivative"][places])
            results["derivative"][places] = np.where(has_derivative, curve(times, 1), np.nan)
    results["signal"][places] = values
    results["signal_std"][places] = np.maximum(std, channel.error_floor)


def by_restorer(channels: list[Channel]) -> list[tuple[bool | Restorer, list[Channel]]]:
    """Group the channels by restorer, leaving out those with `restore=False`. True stands for the default restorer."""
    restorers: list[bool | Restorer] = []
    for channel in channels:
        if channel.restore and channel.restore not in restorers:
            restorers.append(channel.restore)
    groups = []
    for restorer in restorers:
        users = [channel for channel in channels if channel.restore == restorer]
        groups.append((restorer, users))
    return groups


def checked_answer(restorer: Restorer, window: Window) -> tuple[Floats, Floats]:
    """Run a user's restorer on a copy of the window, and check the signal and standard deviation that it returns."""
    name = type(restorer).__name__
    copies = [None if field is None else field.copy() for field in window]
    answer = restorer.restore(Window(*copies))  # type: ignore[arg-type]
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

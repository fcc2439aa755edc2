"""Mark rhythm in pages. The axes of a sensor are judged together, and each sensor on its own."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.pages import FEWEST_SAMPLES, Channel, Page
from rnsgp_pipe.damage.runs import usual_of_steps
from rnsgp_pipe.damage.sensors import sensors_of
from rnsgp_pipe.damage.units import one_degree_per_second_in, one_g_in, unit_key
from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats
from rnsgp_pipe.rhythm import cadence
from rnsgp_pipe.rhythm.look_alikes import drop_look_alikes

# The sway and tremor of a person at rest.
_SWAY_IN_G = 0.04
_SWAY_IN_DEGREES_PER_SECOND = 10.0
# In seconds. A longer loss may hide a stop, so nothing in it is marked, and it ends a bout as a gap in the stamps does.
_LONGEST_LOSS = 1.0
# The usual step of a page is taken from this many steps on either side of its first sample.
_STEP_REACH = 128
# Motion also counts as rest up to this many times the variance of the noise, which is twice its size.
_REST_OVER_NOISE = 4
# A field and a mid-scale are judged from every this many samples.
_THINNING = 7
# A field outweighs the motion if its squared length is this many times the mean square of an axis. At rest it is 3.
_STEADY_FIELD = 1.2
# Frequencies are given in whole multiples of 1/512 Hz.
_STEPS_PER_HZ = 512
_RAW_UNITS = ("", "count", "counts", "lsb", "raw")
# The mid-scale of an 8-bit converter.
_LEAST_MID_SCALE = 128
# No accelerometer has a range below ±2 g, so gravity lies within half of mid-scale. This leaves room for an offset.
_GRAVITY_OVER_MID_SCALE = 0.6


class _SensorFrames(NamedTuple):
    """A sensor's frames around a page, and the times of the page's own rows among them."""

    page: Page
    axes: list[Channel]
    frames: cadence.Frames
    t: Floats


def mark_rhythm(pages: Sequence[Page]) -> None:
    """Fill in `rhythmic` and `frequency` among the results of the pages' channels."""
    sensors = [sensor for page in pages for sensor in _moving_sensors(page)]
    if not sensors:
        return
    for sensor, is_on in zip(sensors, cadence.is_on([sensor.frames for sensor in sensors]), strict=True):
        drop_look_alikes(sensor.frames, is_on)
        if is_on.any():
            _mark(sensor, is_on)


def _moving_sensors(page: Page) -> Iterator[_SensorFrames]:
    """The frames of each of a page's sensors that is fast enough, and moves enough, to have a rhythm."""
    channels = []
    for channel in page.channels:
        wanted = channel.wanted.between(page.first, page.stop)
        if channel.restore and wanted.stop > wanted.start:
            channels.append(channel)
    if not channels or page.view.stop - page.view.start < FEWEST_SAMPLES:
        return
    steps = page.channels[0].steps[page.view][:-1]
    first = page.first - page.view.start
    step = usual_of_steps(steps[max(first - _STEP_REACH, 0) : first + _STEP_REACH - 1])
    if step * cadence.SLOWEST_RATE > 1:
        return
    view_t = _times(np.ascontiguousarray(steps), 2 * cadence.MARGIN)
    page_t = view_t[first : page.stop - page.view.start]
    near = slice(view_t.searchsorted(page_t[0] - cadence.MARGIN), view_t.searchsorted(page_t[-1] + cadence.MARGIN))

    names = [channel.name for channel in channels]
    units = [channel.unit for channel in channels]
    for numbers in sensors_of(names, units):
        axes = [channels[number] for number in numbers]
        y = np.array([channel.y[page.view][near] for channel in axes])
        noise_variance = sum(channel.noise[page.first] for channel in axes)
        if frames := _frames(view_t[near], y, step, axes[0].unit, noise_variance):
            yield _SensorFrames(page, axes, frames, page_t)


@scalar_kernel
def _times(steps: Floats, longest: float) -> Floats:
    """Times from zero, with a gap shortened to the `longest` step, so that it takes no room on the grid."""
    t = np.empty(len(steps) + 1)
    t[0] = time = 0.0
    for k in range(len(steps)):
        time += min(steps[k], longest)
        t[k + 1] = time
    return t


def _frames(t: Floats, y: Floats, step: float, unit: str, noise_variance: float) -> cadence.Frames | None:
    """A sensor's frames, with what counts as rest and as gravity taken from its unit."""
    one_g = one_g_in(unit)
    is_raw = unit_key(unit) in _RAW_UNITS
    field = 0.0
    is_steady = False
    if len(y) == 3:
        if is_raw:
            y = y - _mid_scale(y)
        field, is_steady = _field(y)

    if one_degree_per_second := one_degree_per_second_in(unit):
        sway = _SWAY_IN_DEGREES_PER_SECOND * one_degree_per_second
    else:
        # Three axes in an unknown unit measure a field, most often gravity, which a sway turns by the same angle.
        sway = _SWAY_IN_G * (one_g or field)
    has_gravity = is_steady and (is_raw or one_g is not None)
    rest_variance = sway**2 + _REST_OVER_NOISE * noise_variance
    return cadence.frames(t, y, step, rest_variance, has_gravity)


def _whole_rows(y: Floats) -> Floats:
    """A thinned sample of the times at which every axis has a value."""
    thinned = y[:, ::_THINNING]
    is_partial = np.isnan(thinned.sum(axis=0))
    return thinned[:, ~is_partial] if is_partial.any() else np.ascontiguousarray(thinned)


def _mid_scale(y: Floats) -> float:
    """The zero of unsigned counts, which is the power of two that all three axes lie around. Other values have 0."""
    values = _whole_rows(y)
    if not values.size or values.min() < 0 or values.mean() < _LEAST_MID_SCALE / 2 or (values % 1).any():
        return 0.0
    mid_scale = 2.0 ** round(math.log2(values.mean()))
    distance = math.hypot(*(values.mean(axis=1) - mid_scale))
    return mid_scale if distance < _GRAVITY_OVER_MID_SCALE * mid_scale else 0.0


def _field(y: Floats) -> tuple[float, bool]:
    """The length of the axes' mean, and whether it outweighs the motion. If not, the norm would double a frequency."""
    values = _whole_rows(y)
    length = math.hypot(*values.sum(axis=1)) / max(values.shape[1], 1)
    is_steady = length**2 * values.size > _STEADY_FIELD * np.vdot(values, values)
    return length, bool(is_steady)


def _mark(sensor: _SensorFrames, is_on: np.ndarray) -> None:
    """Write the cadence of the frames that are on into the results of the axes that move in them."""
    page, axes, frames, t = sensor
    # Each of the page's rows belongs to the nearest frame.
    between_frames = (frames.t[1:] + frames.t[:-1]) / 2
    edges = np.concatenate([[0], np.searchsorted(t, between_frames), [len(t)]])
    rows_in_frame = edges[1:] - edges[:-1]
    # The prior carries a rhythm across frames that show no period of their own. They take that of the next which does.
    with_period = np.flatnonzero(frames.frequency)
    following = np.searchsorted(with_period, np.arange(len(is_on)))
    source_frame = with_period[following.clip(max=len(with_period) - 1)]
    rounded = np.round(frames.frequency[source_frame] * _STEPS_PER_HZ) / _STEPS_PER_HZ
    by_frame = np.where(is_on, rounded, np.nan)

    for channel, is_moving in zip(axes, frames.is_moving[:, source_frame], strict=True):
        wanted = channel.wanted
        on_page = wanted.between(page.first, page.stop)
        by_row = np.where(is_moving, by_frame, np.nan).repeat(rows_in_frame)
        frequency = by_row.take(wanted.row[on_page] - page.first)
        if wanted.delay is not None or np.isnan(channel.y[page.view]).any():
            frequency[_in_long_loss(page, channel, on_page)] = np.nan
        wanted.results["frequency"][on_page] = frequency
        wanted.results["rhythmic"][on_page] = frequency > 0


def _in_long_loss(page: Page, channel: Channel, on_page: slice) -> np.ndarray:
    """Which of a channel's wanted times lie between two measured samples that are over a second apart."""
    is_lost = np.isnan(channel.y[page.view])
    # A loss that goes on past the view is taken to end just beyond it.
    measured = np.concatenate([[np.nextafter(0, -1)], page.t[~is_lost], [np.nextafter(page.t[-1], np.inf)]])
    times = page.times(channel.wanted, on_page)
    after = np.searchsorted(measured, times).clip(max=len(measured) - 1)
    return (measured[after] > times) & (measured[after] - measured[after - 1] > _LONGEST_LOSS)

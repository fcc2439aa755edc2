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
    """Fill `rhythmic` and `frequency`."""
    sensors = [sensor for page in pages for sensor in _moving_sensors(page)]
    if not sensors:
        return
    for sensor, is_on in zip(sensors, cadence.is_on([sensor.frames for sensor in sensors]), strict=True):
        drop_look_alikes(sensor.frames, is_on)
        if is_on.any():
            _mark(sensor, is_on)


def _moving_sensors(page: Page) -> Iterator[_SensorFrames]:
    channels = []
    for channel in page.channels:
        wanted = channel.wanted.between(page.first, page.stop)
        if channel.restore and wanted.stop > wanted.start:
            channels.append(channel)
    if not channels or page.view.stop - page.view.start < FEWEST_SAMPLES:
        return
    steps, first = page.channels[0].steps[page.view][:-1], page.first - page.view.start
    step = usual_of_steps(steps[max(first - 128, 0) : first + 127])
    if step * cadence.SLOWEST_RATE > 1:
        return
    t = _times(np.ascontiguousarray(steps), 2 * cadence.MARGIN)
    own = t[first : page.stop - page.view.start]
    near = slice(t.searchsorted(own[0] - cadence.MARGIN), t.searchsorted(own[-1] + cadence.MARGIN))

    for numbers in sensors_of([channel.name for channel in channels], [channel.unit for channel in channels]):
        axes = [channels[number] for number in numbers]
        y = np.array([channel.y[page.view][near] for channel in axes])
        noise_variance = sum(channel.noise[page.first] for channel in axes)
        if frames := _frames(t[near], y, step, axes[0].unit, noise_variance):
            yield _SensorFrames(page, axes, frames, own)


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
    field, is_steady = 0.0, False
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
    return cadence.frames(t, y, step, sway**2 + 4 * noise_variance, has_gravity)


def _whole_rows(y: Floats) -> Floats:
    """A thinned sample of the times at which every axis has a value."""
    some = y[:, ::7]
    is_partial = np.isnan(some.sum(axis=0))
    return some[:, ~is_partial] if is_partial.any() else np.ascontiguousarray(some)


def _mid_scale(y: Floats) -> float:
    """The zero of unsigned counts, which is the power of two that all three axes lie around. Other values have 0."""
    some = _whole_rows(y)
    if not some.size or some.min() < 0 or some.mean() < _LEAST_MID_SCALE / 2 or (some % 1).any():
        return 0.0
    mid_scale = 2.0 ** round(math.log2(some.mean()))
    distance = math.hypot(*(some.mean(axis=1) - mid_scale))
    return mid_scale if distance < _GRAVITY_OVER_MID_SCALE * mid_scale else 0.0


def _field(y: Floats) -> tuple[float, bool]:
    """The length of the axes' mean, and whether it outweighs the motion. If not, the norm would double a frequency."""
    some = _whole_rows(y)
    length = math.hypot(*some.sum(axis=1)) / max(some.shape[1], 1)
    return length, bool(length**2 * some.size > 1.2 * np.vdot(some, some))


def _mark(sensor: _SensorFrames, is_on: np.ndarray) -> None:
    page, axes, frames, t = sensor
    edges = np.concatenate([[0], np.searchsorted(t, (frames.t[1:] + frames.t[:-1]) / 2), [len(t)]])
    rows = edges[1:] - edges[:-1]
    # The prior carries a rhythm across frames that show no period of their own.
    known = np.flatnonzero(frames.frequency)
    source = known[np.searchsorted(known, np.arange(len(is_on))).clip(max=len(known) - 1)]
    frequency = np.where(is_on, np.round(frames.frequency[source] * 512) / 512, np.nan)
    for channel, is_moving in zip(axes, frames.is_moving[:, source], strict=True):
        wanted, own = channel.wanted, channel.wanted.between(page.first, page.stop)
        by_row = np.where(is_moving, frequency, np.nan).repeat(rows).take(wanted.row[own] - page.first)
        if wanted.delay is not None or np.isnan(channel.y[page.view]).any():
            by_row[_in_long_loss(page, channel, own)] = np.nan
        wanted.results["frequency"][own], wanted.results["rhythmic"][own] = by_row, by_row > 0


def _in_long_loss(page: Page, channel: Channel, own: slice) -> np.ndarray:
    """Which of a channel's wanted times lie between two measured samples that are over a second apart."""
    is_lost = np.isnan(channel.y[page.view])
    # A loss that goes on past the view is taken to end just beyond it.
    measured = np.concatenate([[np.nextafter(0, -1)], page.t[~is_lost], [np.nextafter(page.t[-1], np.inf)]])
    times = page.times(channel.wanted, own)
    after = np.searchsorted(measured, times).clip(max=len(measured) - 1)
    return (measured[after] > times) & (measured[after] - measured[after - 1] > _LONGEST_LOSS)

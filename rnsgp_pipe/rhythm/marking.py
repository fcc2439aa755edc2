"""Mark the rhythmic samples of a recording, and their cadence, a page at a time.

A page is a block of rows of some channels, from `page.first` up to `page.stop`. `page.view` also includes the context
on either side. A channel's `wanted` holds the times at which results are needed, and the arrays for those results. The
axes of a sensor are judged together, and each sensor separately.
"""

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

# The size of the sway and tremor of a person at rest, for an accelerometer and for a gyroscope.
_SWAY_IN_G = 0.04
_SWAY_IN_DEGREES_PER_SECOND = 10.0
# The longest loss of samples, in seconds, that a rhythm is carried across. A longer loss may hide a stop, so it is left
# unmarked and ends a bout, as a gap in the time stamps does.
_LONGEST_LOSS = 1.0
# A page's usual sampling interval is estimated from this many intervals on either side of its first sample.
_STEP_REACH = 128
# This multiple of the noise variance (twice the standard deviation) is added to the variance that counts as rest.
_REST_OVER_NOISE = 4
# The constant field (usually gravity) and a converter's mid-scale are estimated from one in this many samples.
_THINNING = 7
# A constant field dominates the motion if its squared length exceeds this multiple of the mean square per axis. The
# ratio is 3 at rest.
_STEADY_FIELD = 1.2
# Frequencies are given in whole multiples of 1/512 Hz.
_STEPS_PER_HZ = 512
# The units that are taken for a converter's raw counts.
_RAW_UNITS = ("", "count", "counts", "lsb", "raw")
# The mid-scale of an 8-bit converter.
_LEAST_MID_SCALE = 128
# The furthest that the axes' mean may lie from mid-scale, as a share of mid-scale. No accelerometer has a range below
# ±2 g, so gravity accounts for at most 0.5. The rest allows for an offset.
_GRAVITY_OVER_MID_SCALE = 0.6


class _SensorFrames(NamedTuple):
    """One sensor's frames for a page and its margins. `t` has the times of the page's rows, on the frames' clock."""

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
    """Yield the frames of each sensor on a page that is sampled fast enough, and moves enough, to show a rhythm."""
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
    # A gap of two margins already separates the data on its two sides, so longer gaps are shortened to that.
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
    """Accumulate `steps` into times from zero, capping each at `longest` so that long gaps do not inflate the grid."""
    t = np.empty(len(steps) + 1)
    t[0] = time = 0.0
    for k in range(len(steps)):
        time += min(steps[k], longest)
        t[k + 1] = time
    return t


def _frames(t: Floats, y: Floats, step: float, unit: str, noise_variance: float) -> cadence.Frames | None:
    """Compute a sensor's frames. Its `unit` sets the variance at rest, and whether it may sense gravity."""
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
        # Three axes in an unknown unit are taken to measure a constant field, usually gravity. Sway tilts any field by
        # the same angle, so the field's length stands in for 1 g.
        sway = _SWAY_IN_G * (one_g or field)
    has_gravity = is_steady and (is_raw or one_g is not None)
    rest_variance = sway**2 + _REST_OVER_NOISE * noise_variance
    return cadence.frames(t, y, step, rest_variance, has_gravity)


def _whole_rows(y: Floats) -> Floats:
    """Return every `_THINNING`th sample of `y`, on (axis, time), without the samples in which any axis is NaN."""
    thinned = y[:, ::_THINNING]
    is_partial = np.isnan(thinned.sum(axis=0))
    return thinned[:, ~is_partial] if is_partial.any() else np.ascontiguousarray(thinned)


def _mid_scale(y: Floats) -> float:
    """Return the count that stands for zero in a converter's unsigned output, or 0 if `y` is not such output.

    That count is the power of two around which all three axes lie.
    """
    values = _whole_rows(y)
    # Unsigned counts are non-negative integers, with a mean of at least half the smallest mid-scale.
    if not values.size or values.min() < 0 or values.mean() < _LEAST_MID_SCALE / 2 or (values % 1).any():
        return 0.0
    mid_scale = 2.0 ** round(math.log2(values.mean()))
    distance = math.hypot(*(values.mean(axis=1) - mid_scale))
    return mid_scale if distance < _GRAVITY_OVER_MID_SCALE * mid_scale else 0.0


def _field(y: Floats) -> tuple[float, bool]:
    """Return the length of the mean vector of the axes, and whether that constant field dominates the motion.

    Without a dominant field, the norm of the axes would rectify the motion and double its frequency.
    """
    values = _whole_rows(y)
    length = math.hypot(*values.sum(axis=1)) / max(values.shape[1], 1)
    is_steady = length**2 * values.size > _STEADY_FIELD * np.vdot(values, values)
    return length, bool(is_steady)


def _mark(sensor: _SensorFrames, is_on: np.ndarray) -> None:
    """Write the cadence of the frames in `is_on` into the results of the axes that move in those frames."""
    page, axes, frames, t = sensor
    # Each of the page's rows belongs to the nearest frame.
    between_frames = (frames.t[1:] + frames.t[:-1]) / 2
    edges = np.concatenate([[0], np.searchsorted(t, between_frames), [len(t)]])
    rows_in_frame = edges[1:] - edges[:-1]
    # The prior can switch on frames that show no period themselves. These copy the next frame that has a period, or the
    # last such frame if none follows.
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
        # `delay` is set when results are wanted between the samples, and so possibly within a gap.
        if wanted.delay is not None or np.isnan(channel.y[page.view]).any():
            frequency[_in_long_loss(page, channel, on_page)] = np.nan
        wanted.results["frequency"][on_page] = frequency
        wanted.results["rhythmic"][on_page] = frequency > 0


def _in_long_loss(page: Page, channel: Channel, on_page: slice) -> np.ndarray:
    """Return a mask of the wanted times that lie between measured samples more than `_LONGEST_LOSS` apart."""
    is_lost = np.isnan(channel.y[page.view])
    # A loss that goes on past the view is taken to end just beyond it.
    measured = np.concatenate([[np.nextafter(0, -1)], page.t[~is_lost], [np.nextafter(page.t[-1], np.inf)]])
    times = page.times(channel.wanted, on_page)
    after = np.searchsorted(measured, times).clip(max=len(measured) - 1)
    return (measured[after] > times) & (measured[after] - measured[after - 1] > _LONGEST_LOSS)

"""Mark rhythm in pages. Channels in one unit are taken for the axes of one sensor, and judged together."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.calibration.gravity import one_g_in
from rnsgp_pipe.damage.pages import FEWEST_SAMPLES, Channel, Page
from rnsgp_pipe.damage.runs import usual_step
from rnsgp_pipe.models import Floats
from rnsgp_pipe.rhythm import cadence

# The sway and tremor of a person at rest: in g, and for gyroscopes in their own units.
_SWAY = 0.04
_SWAY_IN = {"deg/s": 10.0, "rad/s": math.radians(10.0)}


class _SensorFrames(NamedTuple):
    """A sensor's frames around a page, and the times of the page's own rows among them."""

    page: Page
    axes: list[Channel]
    frames: cadence.Frames
    t: Floats


def mark_rhythm(pages: Sequence[Page]) -> None:
    """Fill `rhythmic` and `frequency`."""
    if sensors := [sensor for page in pages for sensor in _sensors(page)]:
        for sensor, is_on in zip(sensors, cadence.is_on([each.frames for each in sensors]), strict=True):
            if is_on.any():
                _mark(sensor, is_on)


def _sensors(page: Page) -> Iterator[_SensorFrames]:
    by_unit = defaultdict(list)
    for channel in page.channels:
        wanted = channel.wanted.between(page.first, page.stop)
        if channel.restore and wanted.stop > wanted.start:
            by_unit[channel.unit].append(channel)
    if not by_unit or len(page.t) < FEWEST_SAMPLES:
        return
    t, steps, first = page.t, page.channels[0].steps[page.view][:-1], page.first - page.view.start
    step = usual_step(t[max(first - 128, 0) : first + 128])
    if step * cadence.SLOWEST_RATE > 1:
        return
    if steps.max() > 2 * cadence.MARGIN:
        t = np.concatenate([[0.0], np.cumsum(steps.clip(max=2 * cadence.MARGIN))])
    own = t[first : page.stop - page.view.start]
    near = slice(*np.searchsorted(t, [own[0] - cadence.MARGIN, own[-1] + cadence.MARGIN]))
    for unit, axes in by_unit.items():
        y = np.array([channel.y[page.view][near] for channel in axes])
        field, has_gravity = _field(y) if len(axes) == 3 else (0.0, False)
        # Three axes in an unknown unit measure a field, most often gravity, which a sway turns by the same angle.
        sway = _SWAY_IN.get(unit) or _SWAY * (one_g_in(unit) or field)
        rest = sway**2 + 4 * sum(channel.noise[page.first] for channel in axes)
        has_gravity &= not unit or one_g_in(unit) is not None
        if frames := cadence.frames(t[near], y, step, rest, has_gravity):
            yield _SensorFrames(page, axes, frames, own)


def _field(y: Floats) -> tuple[float, bool]:
    """The length of the axes' mean, and whether it outweighs the motion. If not, the norm would double a frequency."""
    some = y[:, ::7]
    some = some[:, ~np.isnan(some.sum(axis=0))]
    length = math.hypot(*some.sum(axis=1)) / max(some.shape[1], 1)
    return length, bool(length**2 * some.size > 1.2 * np.vdot(some, some))


def _mark(sensor: _SensorFrames, is_on: np.ndarray) -> None:
    page, axes, frames, t = sensor
    rows = np.diff(np.searchsorted(t, (frames.t[1:] + frames.t[:-1]) / 2), prepend=0, append=len(t))
    # The prior carries a rhythm across frames that show no period of their own.
    known = np.flatnonzero(frames.frequency)
    source = known[np.searchsorted(known, np.arange(len(is_on))).clip(max=len(known) - 1)]
    frequency = np.where(is_on, np.round(frames.frequency[source] * 512) / 512, np.nan)
    for channel, is_moving in zip(axes, frames.is_moving[:, source], strict=True):
        wanted, own = channel.wanted, channel.wanted.between(page.first, page.stop)
        by_row = np.repeat(np.where(is_moving, frequency, np.nan), rows)[wanted.row[own] - page.first]
        wanted.results["frequency"][own], wanted.results["rhythmic"][own] = by_row, by_row > 0

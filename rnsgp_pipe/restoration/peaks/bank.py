"""The oscillators for one stretch, and the hierarchy of their magnitudes.

The constants were chosen on axes of the public cohort that the benchmark does not score.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats, Oscillator, Process
from rnsgp_pipe.solvers.statespace.sums.magnitudes import magnitude_derivatives

BROAD, NARROW = 8, 3
COUNT = 1 + BROAD + NARROW
# Magnitudes are held over this many samples.
STRIDE = 4

# The lowest broad oscillator lies just below the slowest stride, or lower where the rate leaves too little above that.
_LOWEST_HZ, _LOWEST_OF_RATE = 0.7, 0.02
# The highest lies just below the Nyquist frequency. An exponent below 1 crowds the rest toward it, where impacts ring.
_HIGHEST_OF_RATE, _CROWDING = 0.4, 0.6
# Posture is overdamped, neighbouring broad oscillators overlap, and a narrow one rings for a few cycles, as gait does.
_SLOW_QUALITY, _BROAD_QUALITIES, _NARROW_QUALITY = 0.3, (1.3, 2.0), 8.0
# As multiples of the lowest broad frequency: the slow oscillator, where the first band begins, and the lowest peak.
_SLOW_OF_LOWEST, _FIRST_EDGE, _LEAST_PEAK = 0.3, 0.55, 0.7
# Likewise, the width of a peak, and that of the background against which it stands, which takes in a few harmonics.
_PEAK_WIDTH, _BACKGROUND_WIDTH = 0.1, 3.0
# As the broad oscillators overlap, each starts with this share of the power in its band.
_BROAD_SHARE = 0.7
# Above 1, so that of two peaks that are equally clear the stronger is taken.
_STRENGTH = 1.3
# A segment of the spectrum holds several strides, and is padded so that a peak's frequency can be read closely.
_SEGMENT_SECONDS, _LEAST_SEGMENT, _PADDING = 8.0, 256, 4
# The curvature is an upper bound, so a Newton step on this share of it converges sooner.
CURVATURE_SHARE = 0.8


class _Level(NamedTuple):
    """An Ornstein–Uhlenbeck process in the log magnitude of components `first` to `stop`: shared, or one for each.

    It is held over `hold` strides, and its time scale is in samples.
    """

    first: int
    stop: int
    is_shared: bool
    hold: int
    time_scale: float
    magnitude: float


_LEVELS = (
    # Each oscillator's own size, the strength of the whole motion, that of a step's phases, and a drifting spectrum.
    _Level(0, COUNT, False, 1 << 20, 1.0, 2.0),
    _Level(0, COUNT, True, 8, 500.0, 0.6),
    _Level(0, 1 + BROAD, True, 1, 30.0, 0.5),
    _Level(0, COUNT, False, 8, 300.0, 0.7),
    # An impact stirs the high frequencies for a moment, and a change of posture the low ones for longer.
    _Level(1 + BROAD // 2, 1 + BROAD, True, 1, 15.0, 0.7),
    _Level(0, 3, True, 4, 60.0, 0.7),
)
_TABLE = np.array(_LEVELS)
_UNIT = Process(0.0)


class Tuning(NamedTuple):
    """Of one oscillator."""

    frequency: float
    quality: float


def choose(y: Floats, step: float) -> tuple[list[Tuning], Floats]:
    """The oscillators for a series without NaN, and a first guess of their variances.

    They are a slow one for posture, broad ones that span the spectrum, and narrow ones at its clearest peaks.
    """
    frequency, power = _spectrum(y, step)
    spacing, log_power = frequency[1], np.log(power)
    lowest = min(_LOWEST_HZ, _LOWEST_OF_RATE / step)
    slow = Tuning(_SLOW_OF_LOWEST * lowest, _SLOW_QUALITY)
    slow_variance = y.var() / 2 + power.min()

    centres = lowest * (_HIGHEST_OF_RATE / step / lowest) ** np.linspace(0, 1, BROAD) ** _CROWDING
    broad = list(map(Tuning, centres, np.geomspace(*_BROAD_QUALITIES, BROAD)))
    edges = np.concatenate([[_FIRST_EDGE * lowest], np.sqrt(centres[1:] * centres[:-1]), frequency[-1:]])
    # The geometric mean of a band's power leaves its peaks to the narrow oscillators.
    log_areas = np.interp(edges, frequency, np.cumsum(log_power) * spacing)
    broad_variances = _BROAD_SHARE * np.exp(np.diff(log_areas) / np.diff(edges)) * np.diff(edges)

    background = ndimage.uniform_filter1d(log_power, int(_BACKGROUND_WIDTH * lowest / spacing) | 1, mode="nearest")
    least_frequency = _LEAST_PEAK * lowest
    is_peak = (log_power > np.roll(log_power, 1)) & (log_power > np.roll(log_power, -1)) & (frequency > least_frequency)
    clearness = np.where(is_peak, _STRENGTH * log_power - background, -np.inf)
    peaks = np.argsort(-clearness, kind="stable")[:NARROW]
    narrow = [Tuning(max(peak, least_frequency), _NARROW_QUALITY) for peak in frequency[peaks]]
    narrow_variances = _PEAK_WIDTH * lowest * power[peaks]
    return [slow, *broad, *narrow], np.concatenate([[slow_variance], broad_variances, narrow_variances])


def _spectrum(y: Floats, step: float) -> tuple[Floats, Floats]:
    """Welch's, with a floor that keeps its logarithm finite."""
    length = min(len(y), max(round(_SEGMENT_SECONDS / step), _LEAST_SEGMENT))
    starts = np.linspace(0, len(y) - length, max(2 * len(y) // length - 1, 1)).astype(np.int64)
    segments, taper = y[starts[:, None] + np.arange(length)], np.hanning(length + 2)[1:-1]
    size = fft.next_fast_len(max(_PADDING * length, _LEAST_SEGMENT), real=True)
    centred = segments - (segments @ taper / taper.sum())[:, None]
    power = np.abs(fft.rfft(centred * taper, size)) ** 2
    power = power.mean(axis=0) * (2 * step / (taper @ taper))
    return fft.rfftfreq(size, step), power + 1e-14 * power.max() + 1e-200


def discretised(oscillators: list[Tuning], steps: Floats) -> tuple[Floats, Floats, Floats]:
    """A and Q on (step, component, row, column), and each component's stationary covariance, at a magnitude of one."""
    matrix, noise, start = zip(*(_discretised(tuning, steps.tobytes()) for tuning in oscillators), strict=True)
    return np.stack(matrix, axis=1), np.stack(noise, axis=1), np.array(start)


@lru_cache(maxsize=64)
def _discretised(tuning: Tuning, steps: bytes) -> tuple[Floats, Floats, Floats]:
    """All but the narrow oscillators are the same in every window of an evenly sampled recording."""
    oscillator = Oscillator(*tuning, _UNIT)
    return *oscillator.discretised(np.frombuffer(steps)), oscillator.stationary_covariance()


class Magnitudes:
    """The log magnitudes on (stride, component): a first guess plus the levels of the hierarchy."""

    def __init__(self, variances: Floats, samples: int) -> None:
        self.log = np.tile(0.5 * np.log(variances), (-(-samples // STRIDE), 1))
        self._u = np.zeros((len(_LEVELS), *self.log.shape))

    def improve(self, down: Floats, up: Floats) -> None:
        """One Newton step for each level in turn, each on what the ones before it have left of the gradient."""
        gradient, curvature = magnitude_derivatives(down[: len(self.log)], up[: len(self.log)])
        _newton_steps(_TABLE, self._u, self.log, gradient, CURVATURE_SHARE * curvature)


@scalar_kernel
def _newton_steps(levels: Floats, u: Floats, log: Floats, gradient: Floats, curvature: Floats) -> None:
    """`magnitudes.newton_step` for every process of the hierarchy, by the Thomas algorithm."""
    strides = len(log)
    for level in range(len(levels)):
        first, stop, hold = int(levels[level, 0]), int(levels[level, 1]), int(levels[level, 3])
        spread = 0 if levels[level, 2] else 1
        count, cells = (stop - first if spread else 1), (strides - 1) // hold + 1
        pivot, target = np.zeros((cells, count)), np.zeros((cells, count))
        for k in range(strides):
            cell = k // hold
            for j in range(stop - first):
                pivot[cell, j * spread] += curvature[k, first + j]
                target[cell, j * spread] -= gradient[k, first + j]
        memory, precision = np.exp(-hold * STRIDE / levels[level, 4]), 2 / levels[level, 5] ** 2
        bond = precision / (1 - memory**2)
        link = bond * memory
        for cell in range(cells):
            prior = (bond if cell else precision) + (link * memory if cell < cells - 1 else 0.0)
            for j in range(count):
                target[cell, j] += pivot[cell, j] * u[level, cell, j]
                pivot[cell, j] += prior
                if cell:
                    target[cell, j] += link * pivot[cell - 1, j] * target[cell - 1, j]
                    pivot[cell, j] -= link * link * pivot[cell - 1, j]
                pivot[cell, j] = 1 / pivot[cell, j]
        for cell in range(cells - 1, -1, -1):
            for j in range(count):
                new = pivot[cell, j] * (target[cell, j] + (link * u[level, cell + 1, j] if cell < cells - 1 else 0.0))
                target[cell, j], u[level, cell, j] = new - u[level, cell, j], new
        for k in range(strides):
            cell = k // hold
            for j in range(stop - first):
                log[k, first + j] += target[cell, j * spread]
                gradient[k, first + j] += curvature[k, first + j] * target[cell, j * spread]

"""The oscillators for one window, and the hierarchy of their magnitudes.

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
    """For a series without NaN: a slow oscillator for posture, broad ones that span the spectrum, and narrow ones at
    its clearest peaks; and a first guess of their variances."""
    frequency, power = _spectrum(y, step)
    lowest = min(0.7, 0.02 / step)
    broad = lowest * (0.4 / step / lowest) ** np.linspace(0, 1, BROAD) ** 0.6
    edges = np.concatenate([[0.55 * lowest], np.sqrt(broad[1:] * broad[:-1]), frequency[-1:]])
    level = np.log(power)
    areas = np.interp(edges, frequency, np.cumsum(level) * frequency[1])
    variances = 0.7 * np.exp(np.diff(areas) / np.diff(edges)) * np.diff(edges)

    background = ndimage.uniform_filter1d(level, int(3 * lowest / frequency[1]) | 1, mode="nearest")
    is_peak = (level > np.roll(level, 1)) & (level > np.roll(level, -1)) & (frequency > 0.7 * lowest)
    # Of two peaks that are equally clear, the stronger matters more.
    peaks = np.argsort(np.where(is_peak, background - 1.3 * level, np.inf), kind="stable")[:NARROW]
    oscillators = [Tuning(0.3 * lowest, 0.3), *map(Tuning, broad, np.geomspace(1.3, 2.0, BROAD))]
    oscillators += [Tuning(max(each, 0.7 * lowest), 8.0) for each in frequency[peaks]]
    return oscillators, np.concatenate([[0.5 * y.var() + power.min()], variances, 0.1 * lowest * power[peaks]])


def _spectrum(y: Floats, step: float) -> tuple[Floats, Floats]:
    """Welch's, from segments of about eight seconds."""
    length = min(len(y), max(round(8 / step), 256))
    starts = np.linspace(0, len(y) - length, max(2 * len(y) // length - 1, 1)).astype(np.int64)
    segments, taper = y[starts[:, None] + np.arange(length)], np.hanning(length + 2)[1:-1]
    size = fft.next_fast_len(max(4 * length, 256), real=True)
    power = np.abs(fft.rfft((segments - (segments @ taper / taper.sum())[:, None]) * taper, size)) ** 2
    power = power.mean(axis=0) * (2 * step / (taper @ taper))
    return fft.rfftfreq(size, step), power + 1e-14 * power.max() + 1e-200


def discretised(oscillators: list[Tuning], steps: Floats) -> tuple[Floats, Floats, Floats]:
    """A and Q on (step, component, row, column), and each component's stationary covariance, at a magnitude of one."""
    matrix, noise, start = zip(*(_discretised(each, steps.tobytes()) for each in oscillators), strict=True)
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
        _newton_steps(_TABLE, self._u, self.log, gradient, 0.8 * curvature)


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

"""The oscillators for one window, and the hierarchy of their magnitudes.

The constants were chosen on axes of the public cohort that the benchmark does not score.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from rnsgp_pipe.models import Floats, Oscillator
from rnsgp_pipe.solvers.components.magnitudes import Prior, magnitude_derivatives, newton_step

BROAD, NARROW = 8, 2
COUNT = 1 + BROAD + NARROW
# Magnitudes are held over this many samples.
STRIDE = 4


class _Level(NamedTuple):
    """An Ornstein–Uhlenbeck process in the log magnitude of some components: one that they share, or one for each.

    It is held over `hold` strides, and its time scale is in samples.
    """

    members: slice
    is_shared: bool
    hold: int
    time_scale: float
    magnitude: float


_ALL = slice(0, COUNT)
_LEVELS = (
    _Level(_ALL, False, 1 << 20, 1.0, 2.0),
    _Level(_ALL, True, 8, 500.0, 0.6),
    _Level(slice(0, 1 + BROAD), True, 1, 30.0, 0.5),
    _Level(_ALL, False, 8, 300.0, 0.7),
    # An impact stirs the high frequencies for a moment, and a change of posture the low ones for longer.
    _Level(slice(1 + BROAD // 2, 1 + BROAD), True, 1, 15.0, 0.7),
    _Level(slice(0, 3), True, 4, 60.0, 0.7),
)


def choose(y: Floats, step: float) -> tuple[list[Oscillator], Floats]:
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
    oscillators = [Oscillator(0.3 * lowest, 0.3), *map(Oscillator, broad, np.geomspace(1.3, 2.0, BROAD))]
    oscillators += [Oscillator(max(each, 0.7 * lowest), 8.0) for each in frequency[peaks]]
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


@lru_cache(maxsize=256)
def _prior(level: int, cells: int) -> Prior:
    members, is_shared, hold, time_scale, magnitude = _LEVELS[level]
    steps = np.append(np.full(cells - 1, float(hold * STRIDE)), np.inf)
    return Prior.of(np.tile(steps, 1 if is_shared else members.stop - members.start), time_scale, magnitude)


class Magnitudes:
    """The log magnitudes on (component, stride): a first guess plus the levels of the hierarchy."""

    def __init__(self, variances: Floats, samples: int) -> None:
        self.log = np.repeat(0.5 * np.log(variances)[:, None], -(-samples // STRIDE), axis=1)
        self._u: list[Floats | float] = [0.0] * len(_LEVELS)

    def improve(self, down: Floats, up: Floats) -> None:
        """One Newton step for each level in turn, each on what the ones before it have left of the gradient."""
        strides = self.log.shape[1]
        gradient, curvature = magnitude_derivatives(down[:, :strides], up[:, :strides])
        curvature *= 0.8
        for number, (members, is_shared, hold, _, _) in enumerate(_LEVELS):
            starts = np.arange(0, strides, hold)
            both = np.array([gradient[members], curvature[members]])
            both = both.sum(axis=1, keepdims=True) if is_shared else both
            pull, stiffness = (np.add.reduceat(both, starts, axis=2) if hold > 1 else both).reshape(2, -1)
            u = newton_step(_prior(number, len(starts)), self._u[number], pull, stiffness)
            change, self._u[number] = (u - self._u[number]).reshape(-1, len(starts)), u
            change = np.repeat(change, np.diff(starts, append=strides), axis=1) if hold > 1 else change
            self.log[members] += change
            gradient[members] += curvature[members] * change

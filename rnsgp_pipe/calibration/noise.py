"""The measurement noise, from the stretches of a recording in which least is happening.

Maximum likelihood will not do: sensors low-pass their noise, and the likelihood then calls all of it signal. So the
power is measured octave by octave. White noise is level, low-passed noise rises and then stays, motion goes on rising.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.series import Series

_BLOCK = 32
# Slower octaves get fewer samples to a block, so that a rest of a few seconds still holds several.
_BLOCK_BY_OCTAVE = (_BLOCK, _BLOCK, 16, 8, 8)
_FEWEST_BLOCKS = 12
# Two powers within this factor count as equal.
_ALIKE = 1.35
# In steady Gaussian noise, the power of eight samples is seldom this many times its median.
_STEADY = 5.5
# White noise as strong as low-passed noise is in its pass band would also swamp motion above that band.
_MOST_INFLATION = 1.8


class Noise(NamedTuple):
    """`variance` is at least `floor`, and only an upper bound if motion reaches the highest frequencies all the time.

    `top_octave` is what it would be were the noise not low-passed, `quantum` the spacing of the sensor's values, and
    `error_floor` the size of an error that averaging does not reduce.
    """

    variance: float
    floor: float
    is_bound: bool = False
    top_octave: float = math.inf
    quantum: float = 0.0
    error_floor: float = 0.0


class _Octave(NamedTuple):
    power: float
    # Noise is Gaussian and steady, and the vibration of a step is neither.
    is_steady: bool


def quantile(values: Floats, share: float = 0.5) -> float:
    """The same as NumPy's, without its overhead, which counts when dozens are taken of each short recording."""
    place = share * (values.size - 1)
    low, high = math.floor(place), math.ceil(place)
    parted = np.partition(values.ravel(), high)
    below = parted[:high].max() if low < high else parted[high]
    return float(below + (place - low) * (parted[high] - below))


def estimate_noise(stretches: Sequence[Series], still: Series | None = None) -> Noise:
    """The noise of a `still` stretch, or else of the quietest parts of the `stretches`."""
    t, y = _joined(stretches)
    quantum, spread = _quantisation_step(y), float(np.var(y)) if len(y) else 0.0
    floor = max(quantum**2 / 12, 1e-12 * spread)
    if still is not None:
        t, y = _joined([still])
        line = np.polynomial.Polynomial.fit(t, y, 1)
        return Noise(max(float(np.sum((y - line(t)) ** 2)) / (len(y) - 2), floor), floor)
    if len(y) < 8:
        return Noise(max(spread / 4, floor), floor)
    # High differences are blind to the curve of ordinary motion, but a short series cannot spare their samples.
    order = 4 if len(y) >= _BLOCK * _FEWEST_BLOCKS else 2
    octaves = [_octave(t, y, order, quantum, _BLOCK)]
    while len(octaves) < len(_BLOCK_BY_OCTAVE) and len(y) >= 4 * _BLOCK:
        t, y = (values[: len(values) // 2 * 2].reshape(-1, 2).sum(axis=1) for values in (t / 2, y / np.sqrt(2)))
        octaves.append(_octave(t, y, order, quantum, _BLOCK_BY_OCTAVE[len(octaves)]))
        if octaves[1].power <= _ALIKE * octaves[0].power:
            break
    top = max(octaves[0].power, floor)
    white = Noise(top, floor, top_octave=top, quantum=quantum)
    if len(octaves) == 1 or octaves[1].power <= _ALIKE * octaves[0].power:
        return white
    if low_passed := _low_passed(octaves):
        return white._replace(variance=max(low_passed, floor))
    return white._replace(is_bound=not octaves[0].is_steady or octaves[1].power > _ALIKE**2 * octaves[0].power)


def is_switch(y: Floats) -> bool:
    """Whether a few exact levels are each held for a while, as in a square wave. A coarse sensor would flicker."""
    changes = np.flatnonzero(np.diff(y))
    if not 2 <= len(changes) < len(y) / 3:
        return False
    return len(np.unique(y[changes + 1])) <= 3 and bool(np.mean(np.diff(changes) == 1) < 0.05)


def _low_passed(octaves: list[_Octave]) -> float | None:
    """The variance that stands for low-passed noise, if the powers level off while they are still steady."""
    powers = np.array([octave.power for octave in octaves]) + np.finfo(float).tiny
    growth = powers[1:] / powers[:-1]
    for last in range(1, min(3, len(growth))):
        if not all(octave.is_steady for octave in octaves[: last + 1]):
            return None
        # A body at rest trembles at 5 to 12 Hz. That peak also looks level for an octave, so a narrow pass band counts
        # only if it goes on being level.
        is_wide = 3 * powers[1] > powers[last]
        goes_on = last + 1 < len(growth) and 1 / _ALIKE < growth[last + 1] < _ALIKE
        if (is_wide or goes_on) and 1 / _ALIKE < growth[last] < min(2.0, 0.85 * growth[:last].max()):
            variance = powers[: last + 2] @ 0.5 ** np.minimum(np.arange(1, last + 3), last + 1)
            return float(min(powers[last + 1], _MOST_INFLATION * variance))
    return None


def _joined(stretches: Sequence[Series]) -> Series:
    """The observed samples, one stretch after another. A joint looks like a jump, which the statistics pass over."""
    steps = np.concatenate([stretch.steps for stretch in stretches])
    t, y = np.cumsum(steps) - steps, np.concatenate([stretch.y for stretch in stretches])
    seen = np.isfinite(y)
    return Series(t[seen], y[seen] - y[seen][:1])


def _quantisation_step(y: Floats) -> float:
    """The spacing of the values that the sensor can report; zero if they do not repeat."""
    values = np.unique(y)
    # A few levels are a clean signal, not a scale.
    if len(values) < 2 or len(values) > 0.5 * len(y):
        return 0.0
    changes = np.abs(np.diff(y))
    step = float(np.sort(np.diff(values))[(len(values) - 2) // 4])
    return step if np.count_nonzero((changes > 0) & (changes < 2.5 * step)) >= max(8, len(y) / 200) else 0.0


def _octave(t: Floats, y: Floats, order: int, quantum: float, block: int) -> _Octave:
    squares = _quiet(_differences(t, y, order) ** 2, quantum, block)
    power = _trimmed_mean(squares, quantum)
    blocks = squares[: len(squares) // 8 * 8].reshape(-1, 8).mean(axis=1)
    return _Octave(power, len(blocks) > 0 and bool(quantile(blocks, 0.95) < _STEADY * quantile(blocks)))


def _differences(t: Floats, y: Floats, order: int) -> Floats:
    """Divided differences, scaled so that white noise keeps its variance on any grid."""
    count = len(y) - order
    if np.ptp(steps := np.diff(t)) < 1e-6 * steps[0]:
        return np.diff(y, order) / math.sqrt(math.comb(2 * order, order))
    times = [t[i : i + count] for i in range(order + 1)]
    total, gain = np.zeros(count), np.zeros(count)
    for i, time in enumerate(times):
        weight = 1 / np.prod([time - other for other in times if other is not time], axis=0)
        total += weight * y[i : i + count]
        gain += weight * weight
    return total / np.sqrt(gain)


def _trimmed_mean(squares: Floats, quantum: float) -> float:
    """The variance of Gaussians from their squares, without those beyond 3.5 deviations that a jump made."""
    variance = quantile(squares) / 0.455
    for _ in range(3):
        kept = squares[squares <= 12.25 * max(variance, quantum**2 / 4)]
        variance = float(kept.sum()) / len(kept) / 0.9939
    return variance


def around_each(values: Floats) -> Floats:
    """The mean of each value's two neighbours on either side."""
    return np.convolve(np.concatenate([values[2:0:-1], values, values[-2:-4:-1]]), [0.25, 0.25, 0, 0.25, 0.25], "valid")


def _quiet(squares: Floats, quantum: float, block: int) -> Floats:
    """Those of the quietest blocks. A block is judged by its neighbours, or chance lows would be picked."""
    count = len(squares) // block
    blocks = squares[: count * block].reshape(count, block)
    if count < _FEWEST_BLOCKS:
        return squares
    energy = blocks.mean(axis=1)
    # A value that is held or clipped says nothing about the noise.
    alive = energy > 1e-14 * energy.mean()
    if np.count_nonzero(alive) < _FEWEST_BLOCKS:
        return squares
    blocks, energy = blocks[alive], energy[alive]
    around = around_each(energy)
    lowest = around <= np.sort(around)[max(8, len(around) // 10)]
    return blocks[lowest | (around <= _ALIKE * _trimmed_mean(blocks[lowest], quantum))].ravel()

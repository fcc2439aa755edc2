"""Follow noise that changes in time. Each verdict needs only the samples within `HALO`, so blocks do not change it.

A stretch counts as noisier only if its finest detail is Gaussian, and about as strong as the octave below. The finest
detail of motion comes in bursts, or is far weaker than that octave.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats

# In samples, and then in such frames: the stretch that is tested, and how far its level may carry into motion.
FRAME, _STRETCH, _REACH = 32, 16, 40
# In samples: more than the `_REACH` frames that a level is carried, plus the stretch that it was measured in.
HALO = 2048
# A smaller rise costs the band little, and could be chance.
_LEAST_RISE = 1.8
# (mean |x|)² / mean x² is 0.64 for a Gaussian, 0.81 for a tone, and below 0.55 for heel strikes.
_GAUSSIAN = 0.595, 0.69
_LEVEL = 0.55, 2.0


def noise_scale(steps: Floats, y: Floats, variance: float, start: int = 0) -> np.ndarray:
    """By how much each sample's noise variance exceeds `variance`; `y[0]` is sample `start` of its recording."""
    lead = start % FRAME
    sums = _frame_sums(np.ascontiguousarray(steps), np.ascontiguousarray(y), lead)
    count, _, power, _ = sums
    scale = np.ones(len(count), np.float32)
    if len(count) >= _STRETCH:
        with np.errstate(divide="ignore", invalid="ignore"):
            own = np.where(count >= FRAME // 4, power / count, np.nan)
            # Noise shows between the impacts, so a stretch is judged without its loudest frames.
            kept = _stretches(own) <= 3.5 * np.sort(_stretches(own), axis=1)[:, [_STRETCH // 3]]
            weights = kept.astype(np.float64)
            n, size, total, below = (np.einsum("ij,ij->i", _stretches(row), weights) for row in sums)
            level, shape, tilt = total / n, size**2 / (n * total), below / total
        is_noise = (n >= FRAME * _STRETCH // 4) & (shape > _GAUSSIAN[0]) & (shape < _GAUSSIAN[1])
        is_noise &= (tilt > _LEVEL[0]) & (tilt < _LEVEL[1])
        if (level[is_noise] > _LEAST_RISE * variance).any():
            level = _nearest(level, is_noise)
            # The level stops short of frames that are too quiet to hold it, which gives a sudden change a sharp edge.
            around = np.pad(own, 1, mode="edge")
            is_quiet = np.fmax(own, np.fmin(around[:-2], around[2:])) < 0.15 * level
            scale[:] = np.where((level > _LEAST_RISE * variance) & ~is_quiet, level / variance, 1.0)
    return np.repeat(scale, FRAME)[lead : lead + len(y)]


def octaves(y: Floats, lead: int = 0) -> tuple[Floats, Floats]:
    """The top octave and the one below it, after `lead` places and in whole frames. White noise keeps its variance.

    They are fourth differences, of the samples and of their sums in pairs, and NaN near a NaN or an end.
    """
    table = np.full(-(-(lead + len(y)) // FRAME) * FRAME + 9, np.nan)
    table[lead + 4 : lead + 4 + len(y)] = y
    weights = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)
    return np.correlate(table[2:-3], weights), np.correlate(table, np.repeat(weights, 2) / np.sqrt(2))


@scalar_kernel
def _frame_sums(steps: Floats, y: Floats, lead: int) -> Floats:
    """By frame, over its evenly spaced samples: their number, Σ|d| and Σd² of the top octave, and Σd² of the next.

    The octaves are those of `octaves`, which are here summed as they are made.
    """
    frames = -(-(lead + len(y)) // FRAME)
    table = np.full(frames * FRAME + 9, np.nan)
    table[lead + 4 : lead + 4 + min(len(y), 1)] = y[:1]
    later, later_y, later_steps = table[lead + 5 :], y[1:], steps[1:]
    for k in range(len(y) - 1):
        later[k] = np.nan if abs(later_steps[k] - steps[k]) > 0.4 * later_steps[k] else later_y[k]

    sums = np.zeros((4, frames))
    for frame in range(frames):
        near = table[frame * FRAME :]
        count, size, power, power_below = 0, 0.0, 0.0, 0.0
        for k in range(FRAME):
            top = near[k + 2] + near[k + 6] - 4 * (near[k + 3] + near[k + 5]) + 6 * near[k + 4]
            outer = (near[k] + near[k + 1]) + (near[k + 8] + near[k + 9])
            inner = (near[k + 2] + near[k + 3]) + (near[k + 6] + near[k + 7])
            below = outer - 4 * inner + 6 * (near[k + 4] + near[k + 5])
            if below == below:
                count += 1
                size += abs(top)
                power += top * top
                power_below += below * below
        sums[0, frame], sums[1, frame] = count, size / np.sqrt(70.0)
        sums[2, frame], sums[3, frame] = power / 70, power_below / 140
    return sums


def _stretches(values: Floats) -> Floats:
    return sliding_window_view(values, _STRETCH)


def _nearest(level: Floats, is_noise: np.ndarray) -> Floats:
    """For each frame, the mean level of the stretches of noise that hold it, or else of the nearest; or zero."""
    total, count = (_stretches(np.pad(np.where(is_noise, each, 0), _STRETCH - 1)).sum(axis=1) for each in (level, 1))
    known, frames = np.flatnonzero(count), np.arange(len(count))
    after = np.searchsorted(known, frames)
    left, right = known[np.maximum(after - 1, 0)], known[np.minimum(after, len(known) - 1)]
    nearest = np.where(np.abs(frames - left) <= np.abs(right - frames), left, right)
    return np.where(np.abs(nearest - frames) <= _REACH, total[nearest] / count[nearest], 0.0)

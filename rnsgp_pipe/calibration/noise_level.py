"""Follow noise that changes in time. Each verdict needs only the samples within `HALO`, so blocks do not change it.

A stretch counts as noisier only if its finest detail is Gaussian, and about as strong as the octave below. The finest
detail of motion comes in bursts, or is far weaker than that octave.

A block is the part of a long recording that is processed at once. The top octave is the finest detail, from a quarter
to half of the sample rate, and the second octave lies just below it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats

# The samples in a frame, which has one level of noise, and the fewest of them that give it a power.
FRAME = 32
FEWEST_IN_FRAME = FRAME // 4
# In frames: the stretch that is tested, and how far its level may carry into motion.
_STRETCH = 16
_REACH = 40
# In samples: more than the `_REACH` frames that a level is carried, plus the stretch that it was measured in.
HALO = 2048
# A smaller rise of the variance than by this factor costs the band little, and could be chance.
_LEAST_RISE = 1.8
# The shape (mean |x|)² / mean x² is 0.64 for a Gaussian, 0.81 for a tone, and below 0.55 for heel strikes.
_LEAST_SHAPE, _MOST_SHAPE = 0.595, 0.69
# The tilt is the power of the second octave over that of the top one, which is 1 for white noise.
_LEAST_TILT, _MOST_TILT = 0.55, 2.0
# A frame holds an impact if it has this many times the power that a third of its stretch's frames stay below.
_IMPACT_RATIO = 3.5
# A frame with less than this share of a level's power is too quiet to hold that noise.
_TOO_QUIET_SHARE = 0.15
# A sample whose step differs from the one before by more than this share is not evenly spaced.
_UNEVEN_SHARE = 0.4

# The weights of a fourth difference, and the sum of their squares, by which it amplifies white noise.
_FOURTH_DIFFERENCE = (1, -4, 6, -4, 1)
_NOISE_GAIN = 70.0
# That of sums in pairs spans ten samples, so a series is padded with so many NaN before it, and so many in all.
_PADDING_BEFORE, _PADDING = 4, 9


def noise_scale(steps: Floats, y: Floats, variance: float, start: int = 0) -> np.ndarray:
    """By what factor each sample's noise variance exceeds `variance`; `y[0]` is sample `start` of its recording."""
    # Frames are counted from the recording's first sample, so this many of the first one lie before `y`.
    lead = start % FRAME
    sums = _frame_sums(np.ascontiguousarray(steps), np.ascontiguousarray(y), lead)
    return np.repeat(_scale_by_frame(sums, variance), FRAME)[lead : lead + len(y)]


def octaves(y: Floats, lead: int = 0) -> tuple[Floats, Floats]:
    """The top octave and the one below it, after `lead` places and in whole frames. White noise keeps its variance.

    They are fourth differences, of the samples and of their sums in pairs, and NaN near a NaN or an end.

    `lead` is how many places of the first frame lie before `y`.
    """
    frames = -(-(lead + len(y)) // FRAME)
    first = lead + _PADDING_BEFORE
    padded = np.full(frames * FRAME + _PADDING, np.nan)
    padded[first : first + len(y)] = y
    weights = np.array(_FOURTH_DIFFERENCE) / np.sqrt(_NOISE_GAIN)
    top = np.correlate(padded[2:-3], weights)
    second = np.correlate(padded, np.repeat(weights, 2) / np.sqrt(2))
    return top, second


def _scale_by_frame(sums: Floats, variance: float) -> np.ndarray:
    """Each frame's factor on the noise `variance`, from its `_frame_sums`. It is 1 unless the noise clearly rose."""
    count, _, squares, _ = sums
    scale = np.ones(len(count), np.float32)
    if len(count) < _STRETCH:
        return scale
    with np.errstate(divide="ignore", invalid="ignore"):
        frame_power = np.where(count >= FEWEST_IN_FRAME, squares / count, np.nan)
        stretch_level, is_noise = _judge_stretches(sums, frame_power)
    if not (stretch_level[is_noise] > _LEAST_RISE * variance).any():
        return scale

    level = _level_by_frame(stretch_level, is_noise)
    # The level stops short of frames that are too quiet to hold it, which gives a sudden change a sharp edge.
    padded_power = np.pad(frame_power, 1, mode="edge")
    quieter_neighbour = np.fmin(padded_power[:-2], padded_power[2:])
    is_too_quiet = np.fmax(frame_power, quieter_neighbour) < _TOO_QUIET_SHARE * level
    has_risen = (level > _LEAST_RISE * variance) & ~is_too_quiet
    scale[:] = np.where(has_risen, level / variance, 1.0)
    return scale


def _judge_stretches(sums: Floats, frame_power: Floats) -> tuple[Floats, np.ndarray]:
    """For the stretch that begins at each frame: the power of its top octave, and whether that is white noise."""
    # Noise shows between the impacts, so a stretch is judged without its loudest frames.
    powers = _stretches(frame_power)
    calm_power = np.sort(powers, axis=1)[:, [_STRETCH // 3]]
    is_kept = (powers <= _IMPACT_RATIO * calm_power).astype(np.float64)
    count, sizes, squares, second_squares = (np.einsum("ij,ij->i", _stretches(row), is_kept) for row in sums)

    shape = sizes**2 / (count * squares)
    tilt = second_squares / squares
    is_noise = count >= FEWEST_IN_FRAME * _STRETCH
    is_noise &= (shape > _LEAST_SHAPE) & (shape < _MOST_SHAPE)
    is_noise &= (tilt > _LEAST_TILT) & (tilt < _MOST_TILT)
    return squares / count, is_noise


def _level_by_frame(stretch_level: Floats, is_noise: np.ndarray) -> Floats:
    """For each frame, the mean level of the stretches of noise that hold it.

    A frame in none takes that of the nearest frame that is, or zero if that lies beyond `_REACH`.
    """

    def sum_over_holders(values: Floats | int) -> Floats:
        return _stretches(np.pad(np.where(is_noise, values, 0), _STRETCH - 1)).sum(axis=1)

    total = sum_over_holders(stretch_level)
    count = sum_over_holders(1)
    frames = np.arange(len(count))
    in_noise = np.flatnonzero(count)
    following = np.searchsorted(in_noise, frames)
    left = in_noise[np.maximum(following - 1, 0)]
    right = in_noise[np.minimum(following, len(in_noise) - 1)]
    nearest = np.where(np.abs(frames - left) <= np.abs(right - frames), left, right)
    return np.where(np.abs(nearest - frames) <= _REACH, total[nearest] / count[nearest], 0.0)


def _stretches(by_frame: Floats) -> Floats:
    return sliding_window_view(by_frame, _STRETCH)


@scalar_kernel
def _frame_sums(steps: Floats, y: Floats, lead: int) -> Floats:
    """By frame, over its evenly spaced samples: their number, Σ|d| and Σd² of the top octave, and Σd² of the next.

    The octaves are those of `octaves`, which are here summed as they are made.
    """
    frames = -(-(lead + len(y)) // FRAME)
    first = lead + _PADDING_BEFORE
    padded = np.full(frames * FRAME + _PADDING, np.nan)
    padded[first : first + min(len(y), 1)] = y[:1]
    # Slices, since an index with an offset keeps a loop from being vectorised.
    later_padded = padded[first + 1 :]
    later_y, later_steps = y[1:], steps[1:]
    for k in range(len(y) - 1):
        is_uneven = abs(later_steps[k] - steps[k]) > _UNEVEN_SHARE * later_steps[k]
        later_padded[k] = np.nan if is_uneven else later_y[k]

    sums = np.zeros((4, frames))
    for frame in range(frames):
        # `near[k + 4]` is the frame's sample k, and the weights below are those of `_FOURTH_DIFFERENCE`.
        near = padded[frame * FRAME :]
        count = 0
        sizes = squares = second_squares = 0.0
        for k in range(FRAME):
            top = near[k + 2] + near[k + 6] - 4 * (near[k + 3] + near[k + 5]) + 6 * near[k + 4]
            outer = (near[k] + near[k + 1]) + (near[k + 8] + near[k + 9])
            inner = (near[k + 2] + near[k + 3]) + (near[k + 6] + near[k + 7])
            second = outer - 4 * inner + 6 * (near[k + 4] + near[k + 5])
            if not np.isnan(second):
                count += 1
                sizes += abs(top)
                squares += top * top
                second_squares += second * second
        sums[0, frame] = count
        sums[1, frame] = sizes / np.sqrt(_NOISE_GAIN)
        sums[2, frame] = squares / _NOISE_GAIN
        sums[3, frame] = second_squares / (2 * _NOISE_GAIN)
    return sums

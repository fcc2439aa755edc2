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

# The number of samples in a frame, which has one level of noise.
FRAME = 32
# A frame needs at least this many usable samples for its power to be measured.
FEWEST_IN_FRAME = FRAME // 4
# The number of frames in a stretch, which is tested for noise as a whole.
_STRETCH = 16
# A measured level of noise is carried this many frames into neighbouring motion.
_REACH = 40
# In samples: more than the `_REACH` frames that a level is carried, plus the stretch that it was measured in.
HALO = 2048
# A rise of the noise variance by less than this factor is ignored. It hardly affects the error band, and could be
# chance.
_LEAST_RISE = 1.8
# The shape (mean |x|)² / mean x² is 0.64 for a Gaussian, 0.81 for a tone, and below 0.55 for heel strikes.
_LEAST_SHAPE, _MOST_SHAPE = 0.595, 0.69
# The tilt is the power of the second octave over that of the top one, which is 1 for white noise.
_LEAST_TILT, _MOST_TILT = 0.55, 2.0
# A frame holds an impact if its power exceeds this many times the lower tercile of the powers in its stretch.
_IMPACT_RATIO = 3.5
# A frame with less than this share of a level's power is too quiet to hold that noise.
_TOO_QUIET_SHARE = 0.15
# A sample whose step differs from the one before by more than this share is not evenly spaced.
_UNEVEN_SHARE = 0.4

# The weights of a fourth difference.
_FOURTH_DIFFERENCE = (1, -4, 6, -4, 1)
# The sum of the squared weights, by which a fourth difference multiplies the variance of white noise.
_NOISE_GAIN = 70.0
# A fourth difference of pairwise sums spans ten samples. So a series is padded with 9 NaN, 4 of them in front.
_PADDING_BEFORE, _PADDING = 4, 9


def noise_scale(steps: Floats, y: Floats, variance: float, start: int = 0) -> np.ndarray:
    """Return the factor by which each sample's noise variance exceeds `variance`.

    `y[0]` is sample number `start` of the recording.
    """
    # Frames are counted from the recording's first sample, so this many of the first one lie before `y`.
    lead = start % FRAME
    sums = _frame_sums(np.ascontiguousarray(steps), np.ascontiguousarray(y), lead)
    return np.repeat(_scale_by_frame(sums, variance), FRAME)[lead : lead + len(y)]


def octaves(y: Floats, lead: int = 0) -> tuple[Floats, Floats]:
    """Return the top octave and the second octave of `y`, scaled so that white noise keeps its variance.

    The top octave is the fourth difference of the samples, and the second is that of their pairwise sums. Both are NaN
    near a NaN or an end. They are padded to whole frames, with `lead` places before `y[0]`.
    """
    frames = -(-(lead + len(y)) // FRAME)
    first = lead + _PADDING_BEFORE
    padded = np.full(frames * FRAME + _PADDING, np.nan)
    padded[first : first + len(y)] = y
    weights = np.array(_FOURTH_DIFFERENCE) / np.sqrt(_NOISE_GAIN)
    # The top octave spans five samples rather than ten, so it needs only two places of padding on either side.
    top = np.correlate(padded[2:-3], weights)
    second = np.correlate(padded, np.repeat(weights, 2) / np.sqrt(2))
    return top, second


def _scale_by_frame(sums: Floats, variance: float) -> np.ndarray:
    """Return each frame's factor on the noise `variance`, from `_frame_sums`. It is 1 unless the noise clearly rose."""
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
    """For the stretch that begins at each frame, return the top octave's power and whether it is white noise."""
    # Noise shows between the impacts, so a stretch is judged without its loudest frames.
    powers = _stretches(frame_power)
    calm_power = np.sort(powers, axis=1)[:, [_STRETCH // 3]]
    is_kept = (powers <= _IMPACT_RATIO * calm_power).astype(np.float64)
    count, sizes, squares, second_squares = (np.einsum("ij,ij->i", _stretches(row), is_kept) for row in sums)

    # `sizes` and `squares` are Σ|d| and Σd² of the top octave d, and `second_squares` is Σd² of the second octave.
    shape = sizes**2 / (count * squares)
    tilt = second_squares / squares
    is_noise = count >= FEWEST_IN_FRAME * _STRETCH
    is_noise &= (shape > _LEAST_SHAPE) & (shape < _MOST_SHAPE)
    is_noise &= (tilt > _LEAST_TILT) & (tilt < _MOST_TILT)
    return squares / count, is_noise


def _level_by_frame(stretch_level: Floats, is_noise: np.ndarray) -> Floats:
    """Return each frame's noise level, which is the mean level of the stretches of noise that contain the frame.

    A frame outside all such stretches takes the level of the nearest frame inside one, or zero if that frame is more
    than `_REACH` frames away.
    """

    def sum_over_holders(values: Floats | int) -> Floats:
        """For each frame, add up the `values` of the stretches of noise that contain the frame."""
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
    """Return four sums over each frame's evenly spaced samples, on (sum, frame).

    The sums are the count of samples, Σ|d| and Σd² of the top octave d, and Σd² of the second octave. The octaves are
    computed as in `octaves`, but not stored. `lead` places of the first frame lie before `y`.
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
        # Adding samples in pairs doubles the variance of white noise.
        sums[3, frame] = second_squares / (2 * _NOISE_GAIN)
    return sums

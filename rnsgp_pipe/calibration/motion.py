"""Tell noise from motion where the quietest stretches alone would mistake one for the other.

Removing motion is far worse than leaving noise. So a first estimate stands only as far as there is evidence for it:
noise is Gaussian, its spectrum never rises with frequency, and it is alike on a sensor's axes and small in its unit.

The thresholds are empirical, and all ratios are of variances. `python -m benchmarks.noise` shows what they do.

A frame is `FRAME` consecutive samples. The top octave is the finest detail, up to half the sample rate, and its shape,
(mean |x|)² / mean x², is 0.64 for a Gaussian. Low-passed noise is modelled by a white stand-in, as strong as its pass
band. A channel's siblings are the other channels in its unit, and it is slow if motion can fill its whole band.
"""

import math
from collections.abc import Sequence

import numpy as np

from rnsgp_pipe.calibration.evidence import LEAST_GAUSSIAN_SHAPE, MOST_GAUSSIAN_SHAPE, Evidence, is_gaussian
from rnsgp_pipe.calibration.noise import HELD_POWER_SHARE, Noise, quantile
from rnsgp_pipe.calibration.noise_level import FRAME

# The quantiles of the frames that stand for a channel at its calmest, at the floor of its values, and in lively motion.
_CALM_QUANTILE = 0.1
_FLOOR_QUANTILE = 0.15
_LIVELY_QUANTILE = 0.9

# White noise below this share of the channel's variance can do no harm, and is not checked against the spectrum.
_NEGLIGIBLE_SHARE = 0.05
# That spectrum is taken from runs of this many samples.
_CEILING_RUN = 64
# The white stand-in for low-passed noise is as strong as its pass band, and so exceeds its mean by up to this factor.
_STAND_IN_OVER_MEAN = 2.5
# The noise is at most this many times the variance of the quietest two frames. A stand-in is stronger than its noise.
_WHITE_OVER_REST = 6
_STAND_IN_OVER_REST = 30
# The axes of a sensor have one level of noise if they lie within this factor.
_AXES_AGREE = 1.7

# Whether a spectrum has a floor is judged from runs of this many samples.
_FLOOR_RUN = 24
# Its median may lie above that floor by the first factor, plus the second over √n for chance, up to the third.
_MEDIAN_OVER_FLOOR = 1.2
_MEDIAN_CHANCE = 7
_MOST_MEDIAN_OVER_FLOOR = 1.5

# From this rate on, in Hz, the top of the band is beyond what a body does.
_FAST_RATE = 75.0
# Vibration lasts: it shows in at least so many frames, and in this share of them.
_FEWEST_SHAKING_FRAMES = 16
_LEAST_SHAKING_SHARE = 0.9
# In most frames, its top octave has this many times the power of the second.
_SHAKING_TILT = 1.25
# Its calm frames have between these shares of the median power. Bursts have weaker ones, and a tone has none as weak.
_SHAKING_CALM_SHARES = (0.02, 0.75)
# No frame counts for more than this many times the median, so that impacts do not add to it.
_LOUDEST_SHAKING = 10

# A noise is harmless at this share of the lively motion, or at the second where the unit is unknown.
_HARMLESS_SHARE = 0.01
_HARMLESS_SHARE_WITHOUT_UNIT = 0.005
# So is one of this share of a poor sensor's, whatever the motion.
_HARMLESS_SHARE_OF_POOR = 0.1

# No sensor has this many times a poor one's noise, and no axis this many times that of its noisiest sibling.
_MOST_OVER_POOR = 30
_MOST_OVER_SIBLINGS = 4
# A sibling whose noise lies within this factor vouches for a channel's.
_LIKE_SIBLING = 2
# A channel rests at times if its loudest frame has this many times the variance of its calm ones, beside the noise.
_LOUDEST_OVER_CALM = 4
# In a slow channel that never rests, an implausible noise is cut down from the first share of its variance on, and
# any noise is in doubt from the second.
_IMPLAUSIBLE_SHARE = 0.1
_DOUBTFUL_SHARE = 0.25
# A noise in doubt looks low-passed if it is this many times the top octave.
_LOW_PASSED_OVER_TOP = 2

# What is left in the signal is at most so many times the noise that is removed, and the floor of the frames' variances.
_LEFT_OVER_NOISE = 3
_LEFT_OVER_FLOOR = 1.6
# Noise of this variance, in squared quanta, dithers the rounding fully.
_FULL_DITHER = 0.25

_NOISE_REMEDY = "give the seconds of a rest as `still` (--still START END), or in Python pin `noise_variance`"
_WHITE_WARNING = (
    "the whole channel looks like white noise, and has been smoothed as such; if it is motion sampled slowly, "
    f"{_NOISE_REMEDY}"
)
_LOW_PASSED_WARNING = (
    "the whole channel looks like low-passed noise, but may be motion and has been kept; if it is noise, "
    f"{_NOISE_REMEDY}"
)


def review(channels: Sequence[Evidence]) -> list[tuple[Noise, str | None]]:
    """The noise of each of a recording's channels, and a warning where nothing says whether it is noise or motion.

    Channels in the same unit are taken to be the axes of one sensor, and are each other's siblings.
    """
    judged = [channel for channel in channels if channel.can_be_judged]
    variances = {}
    for channel in judged:
        sensor = [axis for axis in judged if axis.unit == channel.unit]
        variances[channel] = _supported_variance(channel, sensor)
    # Where something stands out of the noise, the noise is not all of the channel's motion, and can vouch for others.
    vouching = [channel for channel in judged if channel.stands_out(variances[channel])]

    verdicts = []
    for channel in channels:
        noise = channel.first._replace(is_bound=False)
        warning = None
        if channel.can_be_judged:
            siblings = [axis for axis in vouching if axis.unit == channel.unit and axis is not channel]
            sibling_variances = [variances[axis] for axis in siblings]
            variance, warning = _noise_or_motion(channel, variances[channel], sibling_variances)
            # A channel that was kept as motion may be noise through and through.
            is_kept = warning is _LOW_PASSED_WARNING
            left = channel.variance if is_kept else _left_in_signal(channel, variance)
            noise = noise._replace(variance=max(variance, noise.floor), error_floor=math.sqrt(left))
        error_floor = max(noise.error_floor, _rounding_error(channel))
        verdicts.append((noise._replace(error_floor=error_floor), warning))
    return verdicts


def _supported_variance(channel: Evidence, sensor: Sequence[Evidence]) -> float:
    """As much of the first noise variance as the evidence supports. `sensor` has the channel and its siblings."""
    first = channel.first
    if vibration := _vibration(channel):
        return max(vibration, first.variance)

    variance = max(first.variance, channel.low_passed.stand_in)
    is_low_passed = variance > first.top_octave
    # Written so that a shape of NaN counts too.
    is_tonal = not channel.quiet_shape < MOST_GAUSSIAN_SHAPE
    if is_low_passed or is_tonal or variance > _NEGLIGIBLE_SHARE * channel.variance:
        variance = min(variance, _most_under_spectrum(channel, is_low_passed))
    most_over_rest = _STAND_IN_OVER_REST if is_low_passed else _WHITE_OVER_REST
    variance = min(variance, _quietest_variance(channel) * most_over_rest)
    if not channel.is_slow:
        return variance

    # At a slow rate, motion may be all that even the top octave holds.
    variance = min(variance, first.top_octave)
    if _axes_agree(sensor):
        return variance
    if is_gaussian(channel.top_octave[channel.is_quiet]) and _spectrum_has_floor(channel):
        return variance
    return min(variance, _harmless_variance(channel))


def _most_under_spectrum(channel: Evidence, is_low_passed: bool) -> float:
    """The largest noise variance that fits under the channel's spectrum. Noise never rises with frequency."""
    spectrum = channel.spectrum(_CEILING_RUN)
    if spectrum is None:
        return math.inf
    envelope = np.minimum.accumulate(spectrum)
    if not is_low_passed:
        return float(envelope.mean())
    # The pass band is read at an eighth of the band.
    pass_band = envelope[len(envelope) // 8]
    return float(min(_STAND_IN_OVER_MEAN * envelope.mean(), pass_band))


def _axes_agree(sensor: Sequence[Evidence]) -> bool:
    """Whether three axes or more have one level of Gaussian noise. Motion that passes for it differs between them."""
    levels = [axis.first.top_octave for axis in sensor]
    shape = np.mean([axis.quiet_shape for axis in sensor])
    has_one_level = max(levels) < _AXES_AGREE * min(levels)
    return len(sensor) >= 3 and has_one_level and bool(LEAST_GAUSSIAN_SHAPE < shape < MOST_GAUSSIAN_SHAPE)


def _quietest_variance(channel: Evidence) -> float:
    """The least variance of two frames in a row. A rest that is too short to measure the noise in still bounds it."""
    varies = channel.frame_variances > HELD_POWER_SHARE * channel.variance
    variances = np.where(varies, channel.frame_variances, np.inf)
    return float(np.maximum(variances[1:], variances[:-1]).min())


def _spectrum_has_floor(channel: Evidence) -> bool:
    """Whether the quiet frames' spectrum has a floor, and not just dips between the harmonics of a gait."""
    spectrum = channel.spectrum(_FLOOR_RUN, channel.is_quiet)
    if spectrum is None:
        return True
    chance = _MEDIAN_CHANCE / math.sqrt(FRAME * channel.is_quiet.sum() + 1)
    tolerance = min(_MEDIAN_OVER_FLOOR + chance, _MOST_MEDIAN_OVER_FLOOR)
    return quantile(spectrum) < tolerance * quantile(spectrum, _FLOOR_QUANTILE)


def _vibration(channel: Evidence) -> float:
    """The power of lasting, irregular shaking near half of a high rate, far above larger and slower motion; or zero."""
    power = channel.top_power[np.isfinite(channel.top_power)]
    fewest_frames = max(_FEWEST_SHAKING_FRAMES, _LEAST_SHAKING_SHARE * len(power))
    if channel.rate < _FAST_RATE or np.count_nonzero(power) < fewest_frames:
        return 0.0
    median_power = quantile(power)
    # The small term only keeps the quotient finite.
    tilts = channel.top_power / (channel.second_power + 1e-9 * median_power)
    if np.count_nonzero(tilts > _SHAKING_TILT) <= len(power) / 2:
        return 0.0
    least_calm, most_calm = _SHAKING_CALM_SHARES
    if not least_calm < quantile(power, _CALM_QUANTILE) / median_power < most_calm:
        return 0.0
    shaking = float(np.mean(np.minimum(power, _LOUDEST_SHAKING * median_power)))
    return shaking if shaking < channel.variance else 0.0


def _harmless_variance(channel: Evidence) -> float:
    """A noise variance that is too small to take much from the channel's motion."""
    lively = quantile(channel.frame_variances, _LIVELY_QUANTILE)
    poor = channel.poor_noise
    if not poor:
        return _HARMLESS_SHARE_WITHOUT_UNIT * lively
    return min(max(_HARMLESS_SHARE * lively, _HARMLESS_SHARE_OF_POOR * poor), poor)


def _noise_or_motion(channel: Evidence, variance: float, siblings: list[float]) -> tuple[float, str | None]:
    """Decide whether what looks like noise of this `variance` is noise or motion, from the unit and the other axes.

    `siblings` are the noise variances of those axes. Returns the variance to use, and a warning if nothing settles it.
    """
    poor = channel.poor_noise
    is_too_large = poor is not None and variance > _MOST_OVER_POOR * poor
    is_unlike_siblings = bool(siblings) and variance > _MOST_OVER_SIBLINGS * max(siblings)
    calm = quantile(channel.frame_variances, _CALM_QUANTILE)
    has_rests = channel.frame_variances.max() > _LOUDEST_OVER_CALM * calm + variance
    may_be_all_motion = channel.is_slow and not has_rests

    is_implausible = is_too_large or is_unlike_siblings
    if may_be_all_motion and is_implausible and variance > _IMPLAUSIBLE_SHARE * channel.variance:
        return min(variance, _harmless_variance(channel), *siblings), None

    is_doubtful = may_be_all_motion and variance > _DOUBTFUL_SHARE * channel.variance
    if channel.stands_out(variance) and not is_doubtful:
        return variance, None
    if poor is not None and not is_too_large:
        return variance, None
    if any(1 / _LIKE_SIBLING < variance / sibling < _LIKE_SIBLING for sibling in siblings):
        return variance, None
    if variance > _LOW_PASSED_OVER_TOP * channel.first.top_octave:
        return channel.first.top_octave, _LOW_PASSED_WARNING
    return variance, _WHITE_WARNING


def _left_in_signal(channel: Evidence, noise_variance: float) -> float:
    """The variance of the low-passed noise that smoothing leaves in the signal. The band must allow for it."""
    if not noise_variance > channel.first.top_octave:
        return 0.0
    floor = quantile(channel.frame_variances, _FLOOR_QUANTILE)
    most = min(_LEFT_OVER_NOISE * noise_variance, _LEFT_OVER_FLOOR * floor)
    return min(channel.low_passed.left_in_signal, most)


def _rounding_error(channel: Evidence) -> float:
    """The standard deviation of the rounding that averaging leaves, because there is too little noise to dither it."""
    quantum = channel.first.quantum
    power = channel.top_power[np.isfinite(channel.top_power)]
    if not quantum or not len(power):
        return 0.0
    # The variance of the noise before rounding, in squared quanta. Rounding itself adds 1/12.
    dither = max(quantile(power, _CALM_QUANTILE) / quantum**2 - 1 / 12, 0.0)
    if not dither < _FULL_DITHER:
        return 0.0
    # The error is a sawtooth in the value, whose first harmonic Gaussian noise damps by this exponential.
    return quantum / math.sqrt(12) * math.exp(-2 * math.pi**2 * dither)

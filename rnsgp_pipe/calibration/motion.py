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

# This quantile of the frames' powers or variances represents a channel at its calmest.
_CALM_QUANTILE = 0.1
# This quantile is taken as the floor of a spectrum, or of the frames' variances.
_FLOOR_QUANTILE = 0.15
# This quantile of the frames' variances represents a channel in lively motion.
_LIVELY_QUANTILE = 0.9

# White noise below this share of the channel's variance can do no harm, and is not checked against the spectrum.
_NEGLIGIBLE_SHARE = 0.05
# The spectrum that caps the noise variance is estimated from runs of this many samples.
_CEILING_RUN = 64
# The white stand-in for low-passed noise is as strong as its pass band, and so exceeds its mean by up to this factor.
_STAND_IN_OVER_MEAN = 2.5
# White noise has at most this many times the variance of the quietest two consecutive frames.
_WHITE_OVER_REST = 6
# The same limit for a white stand-in, which is stronger than the low-passed noise that it models.
_STAND_IN_OVER_REST = 30
# The axes of a sensor have one level of noise if they lie within this factor.
_AXES_AGREE = 1.7

# Whether a spectrum has a floor is judged from runs of this many samples.
_FLOOR_RUN = 24
# A spectrum has a flat floor if its median is less than this many times its `_FLOOR_QUANTILE`.
_MEDIAN_OVER_FLOOR = 1.2
# For n samples, `_MEDIAN_CHANCE` / √n is added to `_MEDIAN_OVER_FLOOR`, to allow for chance.
_MEDIAN_CHANCE = 7
# The cap on that ratio, with the allowance for chance included.
_MOST_MEDIAN_OVER_FLOOR = 1.5

# From this rate on, in Hz, the top of the band is beyond what a body does.
_FAST_RATE = 75.0
# Vibration must show in at least this many frames.
_FEWEST_SHAKING_FRAMES = 16
# Vibration must also show in at least this share of the frames.
_LEAST_SHAKING_SHARE = 0.9
# In most frames of vibration, the top octave has over this many times the power of the octave below.
_SHAKING_TILT = 1.25
# The calm frames of vibration have between these shares of the median power. The share is lower for bursts, and higher
# for a steady tone.
_SHAKING_CALM_SHARES = (0.02, 0.75)
# Each frame's power is capped at this many times the median, so that impacts do not count as vibration.
_LOUDEST_SHAKING = 10

# A noise variance of this share of the variance in lively motion removes little of the motion.
_HARMLESS_SHARE = 0.01
# The stricter share that applies where the channel's unit is unknown.
_HARMLESS_SHARE_WITHOUT_UNIT = 0.005
# This share of a poor sensor's noise variance is harmless too, whatever the motion.
_HARMLESS_SHARE_OF_POOR = 0.1

# A noise variance of over this many times that of a poor sensor is implausible.
_MOST_OVER_POOR = 30
# A noise variance of over this many times that of the noisiest sibling is implausible.
_MOST_OVER_SIBLINGS = 4
# A channel's noise variance is confirmed if a sibling's lies within this factor of it.
_LIKE_SIBLING = 2
# A channel rests at times if its loudest frame has this many times the variance of its calm ones, beside the noise.
_LOUDEST_OVER_CALM = 4
# In a slow channel that never rests, an implausible noise is reduced if it exceeds this share of the channel's
# variance.
_IMPLAUSIBLE_SHARE = 0.1
# In a slow channel that never rests, any noise above this share of the channel's variance may be motion.
_DOUBTFUL_SHARE = 0.25
# A doubtful noise looks low-passed if its variance exceeds this many times the top octave's power.
_LOW_PASSED_OVER_TOP = 2

# The low-passed noise that stays in the signal has at most this many times the variance of the noise that is removed.
_LEFT_OVER_NOISE = 3
# The noise that stays also has at most this many times the `_FLOOR_QUANTILE` of the frames' variances.
_LEFT_OVER_FLOOR = 1.6
# Noise of this variance dithers the sensor's rounding fully. The unit is the squared quantisation step.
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
    """Return the noise of each of a recording's channels, with a warning where noise cannot be told from motion.

    Channels in the same unit are taken to be the axes of one sensor, and are each other's siblings.
    """
    judged = [channel for channel in channels if channel.can_be_judged]
    variances = {}
    for channel in judged:
        sensor = [axis for axis in judged if axis.unit == channel.unit]
        variances[channel] = _supported_variance(channel, sensor)
    # A channel with signal above its noise has not had all its motion mistaken for noise. Only such channels serve as a
    # reference for their siblings.
    vouching = [channel for channel in judged if channel.stands_out(variances[channel])]

    verdicts = []
    for channel in channels:
        # After the review, the first estimate is no longer treated as a mere upper bound.
        noise = channel.first._replace(is_bound=False)
        warning = None
        if channel.can_be_judged:
            siblings = [axis for axis in vouching if axis.unit == channel.unit and axis is not channel]
            sibling_variances = [variances[axis] for axis in siblings]
            variance, warning = _noise_or_motion(channel, variances[channel], sibling_variances)
            # A channel that was kept as motion may still be pure noise, so the error band must cover its whole
            # variance.
            is_kept = warning is _LOW_PASSED_WARNING
            left = channel.variance if is_kept else _left_in_signal(channel, variance)
            noise = noise._replace(variance=max(variance, noise.floor), error_floor=math.sqrt(left))
        error_floor = max(noise.error_floor, _rounding_error(channel))
        verdicts.append((noise._replace(error_floor=error_floor), warning))
    return verdicts


def _supported_variance(channel: Evidence, sensor: Sequence[Evidence]) -> float:
    """Revise the channel's first estimate of the noise variance to what the evidence supports.

    `sensor` has the channel and its siblings.
    """
    first = channel.first
    if vibration := _vibration(channel):
        return max(vibration, first.variance)

    variance = max(first.variance, channel.low_passed.stand_in)
    # `first.top_octave` is the variance that the noise would have if it were white.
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
    """Return the largest noise variance that fits under the channel's spectrum, if noise never rises with frequency."""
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
    """Decide whether three or more axes have the same level of Gaussian noise.

    Motion that resembles noise would differ between the axes.
    """
    levels = [axis.first.top_octave for axis in sensor]
    shape = np.mean([axis.quiet_shape for axis in sensor])
    has_one_level = max(levels) < _AXES_AGREE * min(levels)
    return len(sensor) >= 3 and has_one_level and bool(LEAST_GAUSSIAN_SHAPE < shape < MOST_GAUSSIAN_SHAPE)


def _quietest_variance(channel: Evidence) -> float:
    """Return the variance of the quietest two consecutive frames, taken as the larger of the two.

    Even a rest that is too short for measuring the noise gives this upper bound. Constant frames are ignored.
    """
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
    """Return the power of lasting, irregular vibration near the Nyquist frequency, or zero if there is none.

    Vibration is sought only at high sample rates, where its frequency is far above that of the body's motion.
    """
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
    """Return a noise variance so small that smoothing with it removes little of the channel's motion."""
    lively = quantile(channel.frame_variances, _LIVELY_QUANTILE)
    poor = channel.poor_noise
    if not poor:
        return _HARMLESS_SHARE_WITHOUT_UNIT * lively
    # `poor` is the noise variance of a poor sensor, in the channel's unit.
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
    """Return the variance of the low-passed noise that smoothing leaves in the signal, which widens the error band."""
    # A noise that is no stronger than the top octave is white, and none of it is left.
    if not noise_variance > channel.first.top_octave:
        return 0.0
    floor = quantile(channel.frame_variances, _FLOOR_QUANTILE)
    most = min(_LEFT_OVER_NOISE * noise_variance, _LEFT_OVER_FLOOR * floor)
    return min(channel.low_passed.left_in_signal, most)


def _rounding_error(channel: Evidence) -> float:
    """Return the standard deviation of the quantisation error that averaging cannot remove.

    The error is zero if there is enough noise to dither the rounding. `quantum` is the sensor's quantisation step.
    """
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

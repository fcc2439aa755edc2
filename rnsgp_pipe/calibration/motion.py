"""Tell noise from motion where the quietest stretches alone would mistake one for the other.

Removing motion is far worse than leaving noise. So a first estimate stands only as far as there is evidence for it:
noise is Gaussian, its spectrum never rises with frequency, and it is alike on a sensor's axes and small in its unit.
"""

import math
import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rnsgp_pipe.calibration.gravity import one_g_in
from rnsgp_pipe.calibration.noise import Noise, around_each, quantile
from rnsgp_pipe.calibration.noise_level import FRAME, octaves
from rnsgp_pipe.calibration.spectra import capon
from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.series import Series

# At these rates, in Hz, the motion of a body can fill the whole band.
_SLOW = 3.0, 35.0
# From this rate on, the top of the band is beyond what a body does.
_FAST = 75.0
# The noise of a poor sensor, in g and in degrees a second. Even a faulty one seldom has five times as much.
_POOR_G, _POOR_DEGREES = 0.01, 1.0
# (mean |x|)² / mean x² is 0.64 for a Gaussian, 0.81 for a tone, and below 0.59 for steps.
_GAUSSIAN = 0.605, 0.69
# Low-passed noise may show only between steps. But the tremor of a body at rest reaches 0.61, and walking under white
# noise, whose spectrum falls less far, 0.62.
_BETWEEN_STEPS, _NO_TREMOR, _NO_WALKING = 0.595, 0.622, 0.632

_WHITE = (
    "the whole channel looks like white noise, and has been smoothed as such; if it is motion sampled slowly, "
    "name a `still` stretch or pin `noise_variance`"
)
_COLOURED = (
    "the whole channel looks like low-passed noise, but may be motion and has been kept; if it is noise, "
    "name a `still` stretch or pin `noise_variance`"
)


class Evidence:
    """The statistics of one channel's sample, which has no NaN, and the first estimate of its noise."""

    def __init__(self, stretches: Sequence[Series], unit: str, first: Noise) -> None:
        self.unit, self.first = unit, first
        steps, y = np.concatenate([each.steps for each in stretches]), np.concatenate([each.y for each in stretches])
        step = quantile(steps)
        self.rate, self.variance = round(1 / step, 3), float(y.var())
        # A NaN at every gap and after every stretch keeps the statistics to evenly spaced samples.
        is_last = steps > 1.6 * step
        is_last[np.cumsum([len(each.y) for each in stretches]) - 1] = True
        self.y = np.insert(y - y.mean(), np.flatnonzero(is_last) + 1, np.nan)
        self.top, self.below = (each.reshape(-1, FRAME) for each in octaves(self.y))
        self.power, self.power_below = _mean_squares(self.top), _mean_squares(self.below)

    @property
    def is_enough(self) -> bool:
        return int(np.isfinite(self.y).sum()) >= 2 * FRAME and self.first.variance > self.first.floor

    @property
    def is_slow(self) -> bool:
        return _SLOW[0] <= self.rate <= _SLOW[1]

    @cached_property
    def poor_noise(self) -> float | None:
        """The noise variance of a poor sensor, if the unit is known."""
        if g := one_g_in(self.unit):
            return (_POOR_G * g) ** 2
        turn = re.fullmatch(r"(?:(rad(?:ians?)?)|deg(?:rees?)?|°|d)(?:/s(?:ec(?:ond)?)?|ps)", self.unit.lower())
        return turn and (math.radians(_POOR_DEGREES) if turn[1] else _POOR_DEGREES) ** 2

    @cached_property
    def quiet(self) -> np.ndarray:
        """The frames whose finest detail is about as weak as any. Their neighbours judge, or chance lows would win."""
        alive = np.flatnonzero(self.power > 1e-14 * self.variance)
        quiet = np.zeros(len(self.power), bool)
        if len(alive) < 5:
            quiet[alive] = True
            return quiet
        power = self.power[alive]
        around = around_each(power)
        lowest = np.sort(around)[max(4, len(around) // 10)]
        level = quantile(power[around <= lowest])
        quiet[alive] = (around <= max(lowest, 1.6 * level)) & (power < 4 * level)
        return quiet

    def shape(self, octave: Floats, frames: np.ndarray) -> float:
        """How Gaussian an octave is in some frames; see `_GAUSSIAN`."""
        values = octave[frames]
        values = values[np.isfinite(values)]
        return float(np.abs(values).mean() ** 2 / np.mean(values**2)) if values.any() else math.nan

    def is_gaussian(self, octave: Floats, frames: np.ndarray, least: float = _GAUSSIAN[0]) -> bool:
        chance = min(0.5 / math.sqrt(FRAME * frames.sum() + 1), 0.02)
        return least - chance < self.shape(octave, frames) < _GAUSSIAN[1] + chance

    def spectrum(self, size: int, frames: np.ndarray | None = None) -> Floats | None:
        """That of some frames, from runs of up to `size` samples, divided by how low chance may make its lowest."""
        y = self.y if frames is None else np.where(np.repeat(frames, FRAME)[: len(self.y)], self.y, np.nan)
        missing = np.append(0, np.cumsum(np.isnan(y)))
        while size >= 4:
            if len(starts := np.flatnonzero(missing[size:] == missing[:-size])) >= 30 * size:
                starts = starts[:: len(starts) // 4096 | 1]
                return capon(sliding_window_view(y, size)[starts]) / (1 - 2 * math.sqrt(size / len(starts)))
            size = size * 3 // 4
        return None

    @cached_property
    def low_passed(self) -> tuple[float, float]:
        """For a steady Gaussian source that weakens toward half the rate, two variances; or zeros.

        The first is that of its white stand-in. The second is what it seems to hold beyond that at low frequencies,
        where it cannot be told from motion. That part stays in the signal, and so belongs in the band.
        """
        power = self.power_below
        quiet = self.quiet & np.isfinite(power)
        if self.is_slow or quiet.mean() < 0.1 or (level := quantile(power[quiet])) < 1.3 * self.first.top_octave:
            return 0.0, 0.0
        quiet &= power < 5 * level
        may_be_noise = self.is_gaussian(self.below, quiet, _BETWEEN_STEPS)
        if not may_be_noise or (spectrum := self.spectrum(20, quiet)) is None:
            return 0.0, 0.0
        shares = [1 / 18, 1 / 9, 1 / 7, 1 / 6, 0.45]
        lowest, ninth, seventh, sixth, top = np.interp(shares, np.linspace(0, 0.5, len(spectrum)), spectrum).tolist()
        if sixth < 15 * top:
            is_noise = sixth > 2.5 * top and self.is_gaussian(self.below, quiet, _NO_WALKING)
        else:
            is_noise = self.is_gaussian(self.below, quiet, _NO_TREMOR) or _is_steady_between_bursts(self.below)
        if not is_noise:
            return 0.0, 0.0
        # The pass band is taken to go on rising no more steeply than it was seen to.
        passed = min(lowest, ninth * (ninth / sixth) ** 1.7)
        return 0.8 * min(ninth, 2 * seventh), 0.24 * max(passed - ninth, 0.0)

    @cached_property
    def frame_variances(self) -> Floats:
        frames = _frames(self.y[np.isfinite(self.y)], FRAME)
        return frames.var(axis=1)

    def stands_out(self, variance: float) -> bool:
        """Whether anything in the sample is more than noise of this variance would give."""
        loudest = np.mean(_frames(self.y[np.isfinite(self.y)], 2 * FRAME) ** 2, axis=1).max()
        if variance <= self.first.top_octave:
            chance = 4 / math.sqrt(len(self.y))
            return bool(self.variance > (1.15 + chance) * variance or loudest > 2.5 * variance)
        # Low-passed noise is weaker than its white stand-in, and varies more by chance.
        variance = min(variance, 1.2 * quantile(self.frame_variances))
        return bool(self.variance > 1.5 * variance or loudest > 4 * variance)


def _frames(y: Floats, size: int) -> Floats:
    return y[: len(y) // size * size].reshape(-1, size)


def _is_steady_between_bursts(octave: Floats) -> bool:
    """Whether the weaker stretches of 16 samples differ no more than those of noise, where the ratio is about 2.5."""
    power = np.convolve(octave[np.isfinite(octave)] ** 2, np.ones(16), "valid")
    return len(power) > 1000 and quantile(power, 0.4) < 2.8 * quantile(power, 0.05)


def _mean_squares(frames: Floats) -> Floats:
    """By row, or NaN if it has too few values."""
    count, known = np.isfinite(frames).sum(axis=1), np.where(np.isfinite(frames), frames, 0.0)
    return np.einsum("ij,ij->i", known, known) / np.where(count >= FRAME // 4, count, np.nan)


def review(channels: Sequence[Evidence]) -> list[tuple[Noise, str | None]]:
    """The noise of each of a recording's channels, and a warning where nothing says whether it is noise or motion."""
    sensors = {each: [other for other in channels if other.is_enough and other.unit == each.unit] for each in channels}
    variances = {each: _own_variance(each, sensors[each]) for each in channels if each.is_enough}
    settled = {each for each, variance in variances.items() if each.stands_out(variance)}
    results = []
    for channel in channels:
        noise, warning = channel.first._replace(is_bound=False), None
        if channel.is_enough:
            siblings = [variances[other] for other in sensors[channel] if other is not channel and other in settled]
            variance, warning = _beside(channel, variances[channel], siblings)
            # Low-passed noise that is left in the signal, in part or whole, is an error that the band must allow for.
            most = min(3 * variance, 1.6 * quantile(channel.frame_variances, 0.15))
            left = min(channel.low_passed[1], most) if variance > noise.top_octave else 0.0
            left = channel.variance if warning is _COLOURED else left
            noise = noise._replace(variance=max(variance, noise.floor), error_floor=math.sqrt(left))
        results.append((noise._replace(error_floor=max(noise.error_floor, _rounding_error(channel))), warning))
    return results


def _own_variance(channel: Evidence, sensor: Sequence[Evidence]) -> float:
    """As much of the first estimate as the evidence supports. `sensor` has the channel and its siblings."""
    first = channel.first
    if vibration := _vibration(channel):
        return max(vibration, first.variance)
    variance = max(first.variance, channel.low_passed[0])
    is_coloured, is_tonal = variance > first.top_octave, not channel.shape(channel.top, channel.quiet) < _GAUSSIAN[1]
    may_harm = is_coloured or is_tonal or variance > 0.05 * channel.variance
    if may_harm and (spectrum := channel.spectrum(64)) is not None:
        envelope = np.minimum.accumulate(spectrum)
        # The white stand-in for low-passed noise is as strong as its pass band, and so exceeds its mean.
        ceiling = min(2.5 * envelope.mean(), envelope[len(envelope) // 8]) if is_coloured else envelope.mean()
        variance = min(variance, float(ceiling))
    variance = min(variance, _shortest_rest(channel) * (30 if is_coloured else 6))
    if not channel.is_slow:
        return variance
    variance = min(variance, first.top_octave)
    is_noise = _agree(sensor) or (channel.is_gaussian(channel.top, channel.quiet) and _is_level(channel))
    return variance if is_noise else min(variance, _harmless(channel))


def _agree(sensor: Sequence[Evidence]) -> bool:
    """Whether three axes or more have one level of noise. Motion that passes for noise differs between them."""
    levels = [each.first.top_octave for each in sensor]
    shape = np.mean([each.shape(each.top, each.quiet) for each in sensor])
    return len(sensor) >= 3 and max(levels) < 1.7 * min(levels) and bool(_GAUSSIAN[0] < shape < _GAUSSIAN[1])


def _shortest_rest(channel: Evidence) -> float:
    """The least variance of two frames in a row. A rest that is too short to measure the noise in still bounds it."""
    variances = np.where(channel.frame_variances > 1e-14 * channel.variance, channel.frame_variances, np.inf)
    return float(np.maximum(variances[1:], variances[:-1]).min())


def _is_level(channel: Evidence) -> bool:
    """Whether the quiet frames' spectrum has a floor, and not just dips between the harmonics of a gait."""
    spectrum = channel.spectrum(24, channel.quiet)
    tolerance = min(1.2 + 7 / math.sqrt(FRAME * channel.quiet.sum() + 1), 1.5)
    return spectrum is None or bool(quantile(spectrum) < tolerance * quantile(spectrum, 0.15))


def _vibration(channel: Evidence) -> float:
    """The power of lasting, irregular shaking near half of a high rate, far above larger and slower motion; or zero."""
    power = channel.power[np.isfinite(channel.power)]
    if channel.rate < _FAST or np.count_nonzero(power) < max(16, 0.9 * len(power)):
        return 0.0
    top = quantile(power)
    tilts = channel.power / (channel.power_below + 1e-9 * top)
    # Bursts have weaker frames between them than that, and a tone has none as weak.
    if np.count_nonzero(tilts > 1.25) <= len(power) / 2 or not 0.02 < quantile(power, 0.1) / top < 0.75:
        return 0.0
    shaking = float(np.mean(np.minimum(power, 10 * top)))
    return shaking if shaking < channel.variance else 0.0


def _harmless(channel: Evidence) -> float:
    """A noise variance that is too small to take much from the channel's motion."""
    lively, poor = quantile(channel.frame_variances, 0.9), channel.poor_noise
    return min(max(0.01 * lively, 0.1 * poor), poor) if poor else 0.005 * lively


def _beside(channel: Evidence, variance: float, siblings: list[float]) -> tuple[float, str | None]:
    """The verdict in view of the unit, and of the noise of those siblings in which something stands out of it."""
    poor = channel.poor_noise
    is_too_large = poor is not None and variance > 30 * poor
    is_unlike = bool(siblings) and variance > 4 * max(siblings)
    rests = channel.frame_variances.max() > 4 * quantile(channel.frame_variances, 0.1) + variance
    if channel.is_slow and not rests and (is_too_large or is_unlike) and variance > 0.1 * channel.variance:
        return min(variance, _harmless(channel), *siblings), None
    is_much = channel.is_slow and not rests and variance > 0.25 * channel.variance
    if (channel.stands_out(variance) and not is_much) or (poor is not None and not is_too_large):
        return variance, None
    if any(0.5 < variance / each < 2 for each in siblings):
        return variance, None
    if variance > 2 * channel.first.top_octave:
        return channel.first.top_octave, _COLOURED
    return variance, _WHITE


def _rounding_error(channel: Evidence) -> float:
    """The error of rounding that averaging leaves, because there is too little noise to dither it."""
    quantum, power = channel.first.quantum, channel.power[np.isfinite(channel.power)]
    if not quantum or not len(power):
        return 0.0
    dither = max(quantile(power, 0.1) / quantum**2 - 1 / 12, 0.0)
    return quantum / math.sqrt(12) * math.exp(-2 * math.pi**2 * dither) if dither < 0.25 else 0.0

"""The statistics by which `motion.review` tells a channel's noise from its motion.

The sample is cut into frames of `FRAME` samples. The top octave is its finest detail, up to half the sample rate,
and the second octave lies just below it. The shape of some values is (mean |x|)² / mean x², which tells a Gaussian.
Low-passed noise is modelled by a white stand-in, which is as strong as its pass band.

The thresholds are empirical. `python -m benchmarks.noise` shows what they do to noise and to motion.
"""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rnsgp_pipe.calibration.noise import HELD_POWER_SHARE, Noise, mean_of_neighbours, quantile
from rnsgp_pipe.calibration.noise_level import FEWEST_IN_FRAME, FRAME, octaves
from rnsgp_pipe.calibration.spectra import capon
from rnsgp_pipe.damage.units import one_g_in
from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.series import Series

# Between these sample rates, in Hz, the motion of a body can fill the whole band.
_SLOW_RATES = (3.0, 35.0)
# A time step of more than this many median steps is a gap.
_GAP_STEPS = 1.6
# The noise of a poor accelerometer and of a poor gyroscope, as standard deviations. Even a faulty sensor seldom has
# five times as much.
_POOR_NOISE_G = 0.01
_POOR_NOISE_DEG_PER_S = 1.0
_ANGULAR_RATE = re.compile(r"(?:(?P<radians>rad(?:ians?)?)|deg(?:rees?)?|°|d)(?:/s(?:ec(?:ond)?)?|ps)")

# The shape (mean |x|)² / mean x² is 0.64 for a Gaussian, 0.81 for a tone, and below 0.59 for steps.
LEAST_GAUSSIAN_SHAPE = 0.605
MOST_GAUSSIAN_SHAPE = 0.69
# The shape of n values varies by chance by about `_SHAPE_CHANCE` / √n. Both limits above are widened by that much.
_SHAPE_CHANCE = 0.5
# The most by which chance may widen a limit on the shape.
_MOST_SHAPE_CHANCE = 0.02
# The least shape of low-passed noise. The limit is lenient, since such noise may show only between footsteps.
_SHAPE_BETWEEN_STEPS = 0.595
# The least shape that rules out the tremor of a body at rest, which reaches 0.61.
_SHAPE_ABOVE_TREMOR = 0.622
# The least shape that rules out walking under white noise, which reaches 0.62 and has a less steep spectrum.
_SHAPE_ABOVE_WALKING = 0.632

# The quietest frames are the tenth with the least power, but at least the frames up to this zero-based rank.
_LEAST_QUIET_RANK = 4
# The neighbours of a quiet frame have at most this many times the median power of the quietest frames.
_QUIET_AROUND = 1.6
# A quiet frame itself has less than this many times the median power of the quietest frames.
_QUIET_ITSELF = 4

# A spectrum is estimated from runs of consecutive samples. Runs of length n must number at least n times this.
_RUNS_PER_SAMPLE = 30
# The fewest samples in a run.
_SHORTEST_RUN = 4
# About this many runs are enough, so more are thinned out.
_ENOUGH_RUNS = 4096

# Low-passed noise is sought only if at least this share of the frames is quiet.
_LEAST_QUIET_SHARE = 0.1
# In low-passed noise, the quiet frames' second octave has at least this many times the power of the top octave.
_LEAST_LOW_PASS_TILT = 1.3
# A frame whose second octave has this many times the quiet frames' power is not quiet after all.
_QUIET_IN_SECOND_OCTAVE = 5
# The spectrum of low-passed noise is estimated from runs of this many samples.
_LOW_PASS_RUN = 20
# The frequencies at which that spectrum is read, as shares of the sample rate.
_LOW_PASS_FREQUENCIES = (1 / 18, 1 / 9, 1 / 7, 1 / 6, 0.45)
# From 1/6 to 0.45 of the sample rate, the spectrum of low-passed noise falls by more than this factor.
_LEAST_FALL = 2.5
# A fall by at least this factor, over the same frequencies, counts as steep.
_STEEP_FALL = 15
# log(18/9) / log(9/6), which extrapolates the spectrum's rise between 1/6 and 1/9 of the rate on to 1/18.
_LOWEST_STEP_RATIO = 1.7
# The white stand-in has this share of the power at 1/9 of the sample rate.
_STAND_IN_SHARE = 0.8
# For the stand-in, the power at 1/9 of the rate is capped at this many times the power at 1/7.
_MOST_NINTH_OVER_SEVENTH = 2
# This share of the further rise below 1/9 of the rate is left in the signal.
_LEFT_SHARE = 0.24

# To tell steady noise from bursts, the power is measured in sliding stretches of this many samples.
_BURST_SAMPLES = 16
# In pure noise, these two quantiles of the stretches' powers differ by a factor of about 2.5.
_WEAKEST_QUANTILE, _WEAK_QUANTILE = 0.05, 0.4
# The stretches count as steady if the two quantiles differ by less than this factor.
_MOST_STEADY_RATIO = 2.8
# The test of steadiness needs more than this many stretches.
_FEWEST_BURST_STRETCHES = 1000

# A sample holds more than white noise if its variance exceeds the noise variance by this factor.
_WHOLE_OVER_WHITE = 1.15
# A sample also holds more than white noise if its loudest pair of frames exceeds the noise variance by this factor.
_LOUDEST_OVER_WHITE = 2.5
# For n samples, `_WHOLE_CHANCE` / √n is added to `_WHOLE_OVER_WHITE`, to allow for chance.
_WHOLE_CHANCE = 4
# The two corresponding factors for low-passed noise, which varies more by chance.
_WHOLE_OVER_LOW_PASSED = 1.5
_LOUDEST_OVER_LOW_PASSED = 4
# Low-passed noise is weaker than its white stand-in, and has at most this many times the median frame's variance.
_LOW_PASSED_OVER_MEDIAN = 1.2


class LowPassedNoise(NamedTuple):
    """Two variances of a noise that weakens toward half the rate. Both are zero if there is none.

    `stand_in` is that of its white stand-in. `left_in_signal` is what it seems to hold beyond that at low frequencies,
    where it cannot be told from motion. That part stays in the signal, and so belongs in the band.
    """

    stand_in: float = 0.0
    left_in_signal: float = 0.0


class Evidence:
    """The statistics of one channel's sample, which has no NaN, and the `first` estimate of its noise.

    `top_octave` and `second_octave` are on (frame, sample), and `top_power` and `second_power` are their mean squares.
    """

    def __init__(self, stretches: Sequence[Series], unit: str, first: Noise) -> None:
        self.unit = unit
        self.first = first
        steps = np.concatenate([stretch.steps for stretch in stretches])
        y = np.concatenate([stretch.y for stretch in stretches])
        step = quantile(steps)
        self.rate = round(1 / step, 3)
        self.variance = float(y.var())

        # A NaN at every gap and after every stretch keeps the statistics to evenly spaced samples.
        is_last = steps > _GAP_STEPS * step
        stretch_ends = np.cumsum([len(stretch.y) for stretch in stretches])
        is_last[stretch_ends - 1] = True
        self.y = np.insert(y - y.mean(), np.flatnonzero(is_last) + 1, np.nan)

        top, second = octaves(self.y)
        self.top_octave = top.reshape(-1, FRAME)
        self.second_octave = second.reshape(-1, FRAME)
        self.top_power = _mean_squares(self.top_octave)
        self.second_power = _mean_squares(self.second_octave)

    @property
    def can_be_judged(self) -> bool:
        """Whether there are at least two frames of samples, and the first noise estimate exceeds its lower bound."""
        return int(np.isfinite(self.y).sum()) >= 2 * FRAME and self.first.variance > self.first.floor

    @property
    def is_slow(self) -> bool:
        """Whether the rate is so low that motion can fill the whole band."""
        return _SLOW_RATES[0] <= self.rate <= _SLOW_RATES[1]

    @cached_property
    def poor_noise(self) -> float | None:
        """The noise variance of a poor sensor, in the channel's unit. None if that unit is not known."""
        if one_g := one_g_in(self.unit):
            return (_POOR_NOISE_G * one_g) ** 2
        if match := _ANGULAR_RATE.fullmatch(self.unit.lower()):
            std = math.radians(_POOR_NOISE_DEG_PER_S) if match["radians"] else _POOR_NOISE_DEG_PER_S
            return std**2
        return None

    @cached_property
    def frame_variances(self) -> Floats:
        """The variance of the values in each frame, motion and all."""
        return _frames(self.y[np.isfinite(self.y)], FRAME).var(axis=1)

    @cached_property
    def is_quiet(self) -> np.ndarray:
        """A mask of the frames whose top octave has about the lowest power in the sample.

        A frame is judged mainly by the power of its neighbours, so that frames that are low by chance are not favoured.
        """
        # Frames with next to no power hold a constant or clipped value, and say nothing about the noise.
        varying = np.flatnonzero(self.top_power > HELD_POWER_SHARE * self.variance)
        is_quiet = np.zeros(len(self.top_power), bool)
        if len(varying) <= _LEAST_QUIET_RANK:
            is_quiet[varying] = True
            return is_quiet
        power = self.top_power[varying]
        power_around = mean_of_neighbours(power)
        rank = max(_LEAST_QUIET_RANK, len(power_around) // 10)
        quietest_limit = np.sort(power_around)[rank]
        quiet_power = quantile(power[power_around <= quietest_limit])
        has_quiet_neighbours = power_around <= max(quietest_limit, _QUIET_AROUND * quiet_power)
        is_quiet[varying] = has_quiet_neighbours & (power < _QUIET_ITSELF * quiet_power)
        return is_quiet

    @property
    def quiet_shape(self) -> float:
        """The shape of the top octave in the quiet frames, which is 0.64 if it is Gaussian."""
        return _shape(self.top_octave[self.is_quiet])

    def spectrum(self, run_length: int, frames: np.ndarray | None = None) -> Floats | None:
        """Estimate an upper bound on the spectrum, or return None if gaps leave too few runs of consecutive samples.

        `frames` is a mask of the frames to use, and None means all. The runs have `run_length` samples, and are
        shortened by a quarter at a time until there are enough of them.
        """
        y = self.y
        if frames is not None:
            y = np.where(np.repeat(frames, FRAME)[: len(y)], y, np.nan)
        missing_so_far = np.append(0, np.cumsum(np.isnan(y)))
        while run_length >= _SHORTEST_RUN:
            starts = np.flatnonzero(missing_so_far[run_length:] == missing_so_far[:-run_length])
            if len(starts) >= _RUNS_PER_SAMPLE * run_length:
                # Thin the runs out. `| 1` makes the stride odd, and at least 1.
                odd_stride = len(starts) // _ENOUGH_RUNS | 1
                starts = starts[::odd_stride]
                # Chance can lower the estimate to about this share of the truth, so dividing by it gives an upper
                # bound.
                lowest_by_chance = 1 - 2 * math.sqrt(run_length / len(starts))
                return capon(sliding_window_view(y, run_length)[starts]) / lowest_by_chance
            run_length = run_length * 3 // 4
        return None

    @cached_property
    def low_passed(self) -> LowPassedNoise:
        """The noise in the quiet frames, if it is steady and Gaussian, and weakens toward half the rate."""
        is_quiet = self.is_quiet & np.isfinite(self.second_power)
        if self.is_slow or is_quiet.mean() < _LEAST_QUIET_SHARE:
            return LowPassedNoise()
        quiet_power = quantile(self.second_power[is_quiet])
        if quiet_power < _LEAST_LOW_PASS_TILT * self.first.top_octave:
            return LowPassedNoise()
        is_quiet &= self.second_power < _QUIET_IN_SECOND_OCTAVE * quiet_power
        quiet_detail = self.second_octave[is_quiet]
        if not is_gaussian(quiet_detail, _SHAPE_BETWEEN_STEPS):
            return LowPassedNoise()
        spectrum = self.spectrum(_LOW_PASS_RUN, is_quiet)
        if spectrum is None:
            return LowPassedNoise()

        # In shares of the sample rate, up to the Nyquist frequency.
        frequencies = np.linspace(0, 0.5, len(spectrum))
        # The power at 1/18, 1/9, 1/7 and 1/6 of the sample rate, and near half of it.
        lowest, ninth, seventh, sixth, top = np.interp(_LOW_PASS_FREQUENCIES, frequencies, spectrum).tolist()
        if sixth < _STEEP_FALL * top:
            is_noise = sixth > _LEAST_FALL * top and is_gaussian(quiet_detail, _SHAPE_ABOVE_WALKING)
        else:
            is_noise = is_gaussian(quiet_detail, _SHAPE_ABOVE_TREMOR) or _is_steady_between_bursts(self.second_octave)
        if not is_noise:
            return LowPassedNoise()
        # The power in the pass band is that at 1/18 of the rate, capped by extrapolating the slope from 1/6 to 1/9.
        pass_band = min(lowest, ninth * (ninth / sixth) ** _LOWEST_STEP_RATIO)
        return LowPassedNoise(
            stand_in=_STAND_IN_SHARE * min(ninth, _MOST_NINTH_OVER_SEVENTH * seventh),
            left_in_signal=_LEFT_SHARE * max(pass_band - ninth, 0.0),
        )

    def stands_out(self, noise_variance: float) -> bool:
        """Decide whether the whole sample, or its loudest pair of frames, has more power than this noise explains."""
        pairs_of_frames = _frames(self.y[np.isfinite(self.y)], 2 * FRAME)
        loudest = np.mean(pairs_of_frames**2, axis=1).max()
        # `first.top_octave` is the variance that the noise would have if it were white. Only a stand-in is larger.
        is_white = noise_variance <= self.first.top_octave
        if is_white:
            whole_factor = _WHOLE_OVER_WHITE + _WHOLE_CHANCE / math.sqrt(len(self.y))
            loudest_factor = _LOUDEST_OVER_WHITE
        else:
            noise_variance = min(noise_variance, _LOW_PASSED_OVER_MEDIAN * quantile(self.frame_variances))
            whole_factor = _WHOLE_OVER_LOW_PASSED
            loudest_factor = _LOUDEST_OVER_LOW_PASSED
        return bool(self.variance > whole_factor * noise_variance or loudest > loudest_factor * noise_variance)


def is_gaussian(frames: Floats, least_shape: float = LEAST_GAUSSIAN_SHAPE) -> bool:
    """Whether some frames of an octave have the shape of a Gaussian, allowing for chance."""
    chance = min(_SHAPE_CHANCE / math.sqrt(frames.size + 1), _MOST_SHAPE_CHANCE)
    return least_shape - chance < _shape(frames) < MOST_GAUSSIAN_SHAPE + chance


def _shape(frames: Floats) -> float:
    """Return (mean |x|)² / mean x², which is high for a tone and low for impacts.

    The result is NaN if all values are zero or missing.
    """
    values = frames[np.isfinite(frames)]
    if not values.any():
        return math.nan
    return float(np.abs(values).mean() ** 2 / np.mean(values**2))


def _frames(y: Floats, size: int) -> Floats:
    """Cut `y` into rows of `size` samples, and drop the remainder."""
    return y[: len(y) // size * size].reshape(-1, size)


def _is_steady_between_bursts(octave: Floats) -> bool:
    """Decide whether the weaker stretches of an octave vary in power as little as pure noise would."""
    power = np.convolve(octave[np.isfinite(octave)] ** 2, np.ones(_BURST_SAMPLES), "valid")
    if len(power) <= _FEWEST_BURST_STRETCHES:
        return False
    return quantile(power, _WEAK_QUANTILE) < _MOST_STEADY_RATIO * quantile(power, _WEAKEST_QUANTILE)


def _mean_squares(frames: Floats) -> Floats:
    """Return the mean square of each frame, or NaN for a frame with too few finite values."""
    is_known = np.isfinite(frames)
    count = is_known.sum(axis=1)
    known = np.where(is_known, frames, 0.0)
    return np.einsum("ij,ij->i", known, known) / np.where(count >= FEWEST_IN_FRAME, count, np.nan)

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

# At these rates, in Hz, the motion of a body can fill the whole band.
_SLOW_RATES = (3.0, 35.0)
# A step of more than this many median ones is a gap.
_GAP_STEPS = 1.6
# The noise of a poor sensor, as a standard deviation. Even a faulty one seldom has five times as much.
_POOR_NOISE_G = 0.01
_POOR_NOISE_DEG_PER_S = 1.0
_ANGULAR_RATE = re.compile(r"(?:(?P<radians>rad(?:ians?)?)|deg(?:rees?)?|°|d)(?:/s(?:ec(?:ond)?)?|ps)")

# The shape (mean |x|)² / mean x² is 0.64 for a Gaussian, 0.81 for a tone, and below 0.59 for steps.
LEAST_GAUSSIAN_SHAPE = 0.605
MOST_GAUSSIAN_SHAPE = 0.69
# Chance moves the shape of n values by about this over √n. Both limits yield by as much, up to the second figure.
_SHAPE_CHANCE = 0.5
_MOST_SHAPE_CHANCE = 0.02
# Low-passed noise may show only between steps. But the tremor of a body at rest reaches 0.61, and walking under white
# noise, whose spectrum falls less far, 0.62.
_SHAPE_BETWEEN_STEPS = 0.595
_SHAPE_ABOVE_TREMOR = 0.622
_SHAPE_ABOVE_WALKING = 0.632

# The quietest frames are the lowest tenth, but at least those up to this rank.
_LEAST_QUIET_RANK = 4
# In multiples of their power: the most that a quiet frame's neighbours may have, and the frame itself.
_QUIET_AROUND = 1.6
_QUIET_ITSELF = 4

# A spectrum needs so many runs of samples for each sample in a run, and runs of at least this length.
_RUNS_PER_SAMPLE = 30
_SHORTEST_RUN = 4
# About this many runs are enough, so more are thinned out.
_ENOUGH_RUNS = 4096

# Low-passed noise is sought only if this share of the frames is quiet, and their second octave this many times the top.
_LEAST_QUIET_SHARE = 0.1
_LEAST_LOW_PASS_TILT = 1.3
# A frame whose second octave has this many times the quiet frames' power is not quiet after all.
_QUIET_IN_SECOND_OCTAVE = 5
# Its spectrum is taken from runs of this many samples, and read at these shares of the sample rate.
_LOW_PASS_RUN = 20
_LOW_PASS_FREQUENCIES = (1 / 18, 1 / 9, 1 / 7, 1 / 6, 0.45)
# From a sixth of the rate to the top, its spectrum falls by at least the first factor, and steeply from the second on.
_LEAST_FALL = 2.5
_STEEP_FALL = 15
# The step from 1/9 of the rate to 1/18 is this many times that from 1/6 to 1/9, on a logarithmic scale.
_LOWEST_STEP_RATIO = 1.7
# The stand-in has this share of the power at 1/9 of the rate, which counts up to so many times that at 1/7.
_STAND_IN_SHARE = 0.8
_MOST_NINTH_OVER_SEVENTH = 2
# This share of the further rise below 1/9 of the rate is left in the signal.
_LEFT_SHARE = 0.24

# Over stretches of so many samples, the powers of noise at these two quantiles differ by a factor of about 2.5.
_BURST_SAMPLES = 16
_WEAKEST_QUANTILE, _WEAK_QUANTILE = 0.05, 0.4
_MOST_STEADY_RATIO = 2.8
_FEWEST_BURST_STRETCHES = 1000

# In multiples of a white noise's variance, what stands out of it: in the whole sample, and in two frames.
_WHOLE_OVER_WHITE = 1.15
_LOUDEST_OVER_WHITE = 2.5
# The first of those is raised by this over √n, for what chance does to n samples.
_WHOLE_CHANCE = 4
# Likewise for low-passed noise, which varies more by chance.
_WHOLE_OVER_LOW_PASSED = 1.5
_LOUDEST_OVER_LOW_PASSED = 4
# Such noise is weaker than its white stand-in, and has at most this many times the median frame's variance.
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
        """Whether there are two frames of samples, and more noise than the least that it can be."""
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
        """The frames whose finest detail is about as weak as any. Their neighbours judge, or chance lows would win."""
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
        """An upper estimate of the spectrum in the `frames` of a mask, or else in all. None if gaps leave too little.

        It comes from runs of `run_length` samples, or shorter ones if those are too few. It is divided by how low
        chance may make its lowest value.
        """
        y = self.y
        if frames is not None:
            y = np.where(np.repeat(frames, FRAME)[: len(y)], y, np.nan)
        missing_so_far = np.append(0, np.cumsum(np.isnan(y)))
        while run_length >= _SHORTEST_RUN:
            starts = np.flatnonzero(missing_so_far[run_length:] == missing_so_far[:-run_length])
            if len(starts) >= _RUNS_PER_SAMPLE * run_length:
                odd_stride = len(starts) // _ENOUGH_RUNS | 1
                starts = starts[::odd_stride]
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

        frequencies = np.linspace(0, 0.5, len(spectrum))
        # The power at 1/18, 1/9, 1/7 and 1/6 of the sample rate, and near half of it.
        lowest, ninth, seventh, sixth, top = np.interp(_LOW_PASS_FREQUENCIES, frequencies, spectrum).tolist()
        if sixth < _STEEP_FALL * top:
            is_noise = sixth > _LEAST_FALL * top and is_gaussian(quiet_detail, _SHAPE_ABOVE_WALKING)
        else:
            is_noise = is_gaussian(quiet_detail, _SHAPE_ABOVE_TREMOR) or _is_steady_between_bursts(self.second_octave)
        if not is_noise:
            return LowPassedNoise()
        # The pass band is taken to go on rising no more steeply than it was seen to.
        pass_band = min(lowest, ninth * (ninth / sixth) ** _LOWEST_STEP_RATIO)
        return LowPassedNoise(
            stand_in=_STAND_IN_SHARE * min(ninth, _MOST_NINTH_OVER_SEVENTH * seventh),
            left_in_signal=_LEFT_SHARE * max(pass_band - ninth, 0.0),
        )

    def stands_out(self, noise_variance: float) -> bool:
        """Whether anything in the sample is more than noise of this variance would give."""
        pairs_of_frames = _frames(self.y[np.isfinite(self.y)], 2 * FRAME)
        loudest = np.mean(pairs_of_frames**2, axis=1).max()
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
    """(mean |x|)² / mean x², which is high for a tone and low for impacts. NaN if all values are zero or missing."""
    values = frames[np.isfinite(frames)]
    if not values.any():
        return math.nan
    return float(np.abs(values).mean() ** 2 / np.mean(values**2))


def _frames(y: Floats, size: int) -> Floats:
    return y[: len(y) // size * size].reshape(-1, size)


def _is_steady_between_bursts(octave: Floats) -> bool:
    """Whether the weaker stretches of an octave differ in power no more than those of noise do."""
    power = np.convolve(octave[np.isfinite(octave)] ** 2, np.ones(_BURST_SAMPLES), "valid")
    if len(power) <= _FEWEST_BURST_STRETCHES:
        return False
    return quantile(power, _WEAK_QUANTILE) < _MOST_STEADY_RATIO * quantile(power, _WEAKEST_QUANTILE)


def _mean_squares(frames: Floats) -> Floats:
    """The mean square of each frame, or NaN if it has too few values."""
    is_known = np.isfinite(frames)
    count = is_known.sum(axis=1)
    known = np.where(is_known, frames, 0.0)
    return np.einsum("ij,ij->i", known, known) / np.where(count >= FEWEST_IN_FRAME, count, np.nan)

"""The oscillators for one stretch, and the hierarchy of their magnitudes.

The constants were chosen on axes of the public cohort that the benchmark does not score.

A stretch is the samples around some saturated peaks, and its signal is modelled as a sum of damped oscillators, the
bank. Each oscillator's log magnitude is a first guess plus several random processes in time, which are the levels of
the hierarchy. u holds the values of those processes.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats, Oscillator, Process
from rnsgp_pipe.solvers.statespace.sums.magnitudes import magnitude_derivatives

# The numbers of broad-band and narrow-band oscillators. The bank has one slow oscillator, then the broad, then the
# narrow.
BROAD = 8
NARROW = 3
COUNT = 1 + BROAD + NARROW
# The magnitudes are constant over this many samples. Such a group is called a stride, which has nothing to do with
# gait.
STRIDE = 4

# The frequency of the lowest broad oscillator, which is just below that of the slowest gait.
_LOWEST_HZ = 0.7
# At low sampling rates, that frequency is reduced to this share of the rate.
_LOWEST_OF_RATE = 0.02
# The frequency of the highest broad oscillator as a share of the sampling rate, just below the Nyquist frequency.
_HIGHEST_OF_RATE = 0.4
# The exponent that spaces the broad oscillators in log frequency. Below 1 it crowds them upward, where impacts ring.
_CROWDING = 0.6
# The quality factor of the slow oscillator, which models posture and is overdamped.
_SLOW_QUALITY = 0.3
# The quality factors of the lowest and highest broad oscillator, low enough that adjacent bands overlap.
_BROAD_QUALITIES = (1.3, 2.0)
# The quality factor of a narrow oscillator, which rings for a few cycles, as gait does.
_NARROW_QUALITY = 8.0
# The slow oscillator's frequency. This and the next four constants are multiples of the lowest broad frequency.
_SLOW_OF_LOWEST = 0.3
# The lower edge of the first broad oscillator's band.
_FIRST_EDGE = 0.55
# The lowest frequency of a narrow oscillator.
_LEAST_PEAK = 0.7
# The assumed width of a spectral peak, which converts its power density to a variance.
_PEAK_WIDTH = 0.1
# The width of the moving average that gives the spectrum's background. It spans a few harmonics.
_BACKGROUND_WIDTH = 3.0
# As the broad oscillators overlap, each starts with this share of the power in its band.
_BROAD_SHARE = 0.7
# The weight of a peak's own log power. Above 1, so that of two peaks that are equally clear the stronger is taken.
_PEAK_POWER_WEIGHT = 1.3
# The duration of a segment in Welch's method, which covers several cycles of gait.
_SEGMENT_SECONDS = 8.0
# A segment has at least this many samples, if the series is long enough.
_LEAST_SEGMENT = 256
# A segment is zero-padded to this many times its length, so that a peak's frequency can be read precisely.
_PADDING = 4
# This share of the highest power is added to the spectrum, to keep its logarithm finite.
_LEAST_POWER_SHARE = 1e-14
# This is added too, for a constant series, whose highest power is zero.
_LEAST_POWER = 1e-200
# The curvature is an upper bound, so a Newton step on this share of it converges sooner.
CURVATURE_SHARE = 0.8


class _Level(NamedTuple):
    """One level of the hierarchy: an Ornstein–Uhlenbeck process in the log magnitudes of oscillators `first:stop`.

    The oscillators share one process if `is_shared`, and otherwise have one each. The process is constant over `hold`
    strides. Its `time_scale` is in samples, and its stationary variance is `magnitude`² / 2.
    """

    first: int
    stop: int
    is_shared: bool
    hold: int
    time_scale: float
    magnitude: float


# A `hold` longer than any stretch, which makes a level constant in time.
_FOR_EVER = 1 << 20
_LEVELS = (
    # Each oscillator's own size.
    _Level(0, COUNT, is_shared=False, hold=_FOR_EVER, time_scale=1.0, magnitude=2.0),
    # The strength of the whole motion.
    _Level(0, COUNT, is_shared=True, hold=8, time_scale=500.0, magnitude=0.6),
    # The strength of the motion in the phases of a step, shared by all but the narrow oscillators.
    _Level(0, 1 + BROAD, is_shared=True, hold=1, time_scale=30.0, magnitude=0.5),
    # A drifting spectrum.
    _Level(0, COUNT, is_shared=False, hold=8, time_scale=300.0, magnitude=0.7),
    # An impact stirs the upper half of the broad oscillators for a moment.
    _Level(1 + BROAD // 2, 1 + BROAD, is_shared=True, hold=1, time_scale=15.0, magnitude=0.7),
    # A change of posture stirs the three lowest for longer.
    _Level(0, 3, is_shared=True, hold=4, time_scale=60.0, magnitude=0.7),
)
# The same as an array for the kernel, and its columns.
_TABLE = np.array(_LEVELS)
_FIRST, _STOP, _IS_SHARED, _HOLD, _TIME_SCALE, _MAGNITUDE = range(len(_Level._fields))
_UNIT_MAGNITUDE = Process(0.0)


class Tuning(NamedTuple):
    """An oscillator's frequency in Hz, and its quality factor, which is the higher the longer it rings."""

    frequency: float
    quality: float


def choose(y: Floats, step: float) -> tuple[list[Tuning], Floats]:
    """Choose the oscillators for a series `y` without NaN, and return them with a first guess of their variances.

    `step` is the sampling interval in seconds. There is one slow oscillator for posture, broad ones that span the
    spectrum, and narrow ones at the spectrum's clearest peaks.
    """
    frequency, power = _spectrum(y, step)
    lowest = min(_LOWEST_HZ, _LOWEST_OF_RATE / step)
    highest = _HIGHEST_OF_RATE / step
    slow = Tuning(_SLOW_OF_LOWEST * lowest, _SLOW_QUALITY)
    # The slow oscillator starts with half of the variance. The added term keeps that positive for a constant series.
    slow_variance = y.var() / 2 + power.min()
    broad, broad_variances = _broad_oscillators(frequency, power, lowest, highest)
    narrow, narrow_variances = _narrow_oscillators(frequency, power, lowest)
    return [slow, *broad, *narrow], np.concatenate([[slow_variance], broad_variances, narrow_variances])


def _broad_oscillators(frequency: Floats, power: Floats, lowest: float, highest: float) -> tuple[list[Tuning], Floats]:
    """Oscillators from the `lowest` to the `highest` frequency, and their variances from the power in their bands."""
    positions = np.linspace(0, 1, BROAD) ** _CROWDING
    centres = lowest * (highest / lowest) ** positions
    qualities = np.geomspace(*_BROAD_QUALITIES, BROAD)
    between_centres = np.sqrt(centres[1:] * centres[:-1])
    edges = np.concatenate([[_FIRST_EDGE * lowest], between_centres, frequency[-1:]])
    widths = np.diff(edges)
    # The geometric mean of a band's power leaves its peaks to the narrow oscillators.
    spacing = frequency[1]
    log_areas = np.interp(edges, frequency, np.cumsum(np.log(power)) * spacing)
    band_power = np.exp(np.diff(log_areas) / widths)
    return list(map(Tuning, centres, qualities)), _BROAD_SHARE * band_power * widths


def _narrow_oscillators(frequency: Floats, power: Floats, lowest: float) -> tuple[list[Tuning], Floats]:
    """Oscillators at the peaks that stand highest above the spectrum around them, and those peaks' variances."""
    spacing = frequency[1]
    log_power = np.log(power)
    odd_width = int(_BACKGROUND_WIDTH * lowest / spacing) | 1
    background = ndimage.uniform_filter1d(log_power, odd_width, mode="nearest")
    least_frequency = _LEAST_PEAK * lowest
    is_peak = (log_power > np.roll(log_power, 1)) & (log_power > np.roll(log_power, -1))
    is_peak &= frequency > least_frequency
    clearness = np.where(is_peak, _PEAK_POWER_WEIGHT * log_power - background, -np.inf)
    clearest = np.argsort(-clearness, kind="stable")[:NARROW]
    oscillators = [Tuning(max(peak, least_frequency), _NARROW_QUALITY) for peak in frequency[clearest]]
    return oscillators, _PEAK_WIDTH * lowest * power[clearest]


def _spectrum(y: Floats, step: float) -> tuple[Floats, Floats]:
    """The frequencies and Welch's one-sided power density, with a floor that keeps its logarithm finite."""
    length = min(len(y), max(round(_SEGMENT_SECONDS / step), _LEAST_SEGMENT))
    # The segments overlap by about half.
    count = max(2 * len(y) // length - 1, 1)
    starts = np.linspace(0, len(y) - length, count).astype(np.int64)
    segments = y[starts[:, None] + np.arange(length)]
    taper = np.hanning(length + 2)[1:-1]
    centred = segments - (segments @ taper / taper.sum())[:, None]
    size = fft.next_fast_len(max(_PADDING * length, _LEAST_SEGMENT), real=True)
    power = np.abs(fft.rfft(centred * taper, size)) ** 2
    density = power.mean(axis=0) * (2 * step / (taper @ taper))
    return fft.rfftfreq(size, step), density + _LEAST_POWER_SHARE * density.max() + _LEAST_POWER


def discretised(oscillators: list[Tuning], steps: Floats) -> tuple[Floats, Floats, Floats]:
    """Discretise the oscillators at unit magnitude for the time `steps`.

    Return the transitions A and process noises Q on (step, component, row, column), and the stationary covariances.
    """
    by_oscillator = [_discretised(tuning, steps.tobytes()) for tuning in oscillators]
    transitions, process_noises, covariances = zip(*by_oscillator, strict=True)
    return np.stack(transitions, axis=1), np.stack(process_noises, axis=1), np.array(covariances)


@lru_cache(maxsize=64)
def _discretised(tuning: Tuning, steps: bytes) -> tuple[Floats, Floats, Floats]:
    """`discretised` for one oscillator. The steps come as bytes, so that they can be a key of the cache.

    All but the narrow oscillators are the same in every window of an evenly sampled recording.
    """
    oscillator = Oscillator(*tuning, _UNIT_MAGNITUDE)
    return *oscillator.discretised(np.frombuffer(steps)), oscillator.stationary_covariance()


class Magnitudes:
    """The log magnitudes on (stride, component): a first guess plus the levels of the hierarchy."""

    def __init__(self, variances: Floats, samples: int) -> None:
        strides = -(-samples // STRIDE)
        # A magnitude is a standard deviation, so its logarithm is half that of the variance.
        self.log = np.tile(0.5 * np.log(variances), (strides, 1))
        self._u = np.zeros((len(_LEVELS), *self.log.shape))

    def improve(self, down: Floats, up: Floats) -> None:
        """Update the log magnitudes by one Newton step for each level in turn, adjusting the gradient after each.

        `down` and `up` are on (stride, component). They are the disturbance smoother's tr(N Q) and rᵀQ r, the two terms
        of the likelihood's gradient, which pull a magnitude down and up.
        """
        gradient, curvature = magnitude_derivatives(down[: len(self.log)], up[: len(self.log)])
        _newton_steps(_TABLE, self._u, self.log, gradient, CURVATURE_SHARE * curvature)


@scalar_kernel
def _newton_steps(levels: Floats, u: Floats, log: Floats, gradient: Floats, curvature: Floats) -> None:
    """`magnitudes.newton_step` for every process of the hierarchy, by the Thomas algorithm.

    It updates `u`, the log magnitudes and their gradient in place. A cell is the strides over which a level is held.
    """
    strides = len(log)
    for level in range(len(levels)):
        first = int(levels[level, _FIRST])
        components = int(levels[level, _STOP]) - first
        hold = int(levels[level, _HOLD])
        cells = (strides - 1) // hold + 1
        # Component j belongs to the process `j * is_separate`.
        is_separate = 0 if levels[level, _IS_SHARED] else 1
        processes = components if is_separate else 1

        # Sum the likelihood's curvature and gradient over each cell. `pivot` is the diagonal of the tridiagonal system,
        # and `target` is its right-hand side.
        pivot = np.zeros((cells, processes))
        target = np.zeros((cells, processes))
        for k in range(strides):
            cell = k // hold
            for j in range(components):
                pivot[cell, j * is_separate] += curvature[k, first + j]
                target[cell, j * is_separate] -= gradient[k, first + j]

        # The prior's precision is tridiagonal, with −link beside its diagonal. Eliminate forward.
        memory = np.exp(-hold * STRIDE / levels[level, _TIME_SCALE])
        # The stationary variance of the process is magnitude² / 2.
        precision = 2 / levels[level, _MAGNITUDE] ** 2
        innovation_precision = precision / (1 - memory**2)
        link = innovation_precision * memory
        for cell in range(cells):
            from_before = innovation_precision if cell else precision
            from_after = link * memory if cell < cells - 1 else 0.0
            prior = from_before + from_after
            for j in range(processes):
                target[cell, j] += pivot[cell, j] * u[level, cell, j]
                pivot[cell, j] += prior
                if cell:
                    target[cell, j] += link * pivot[cell - 1, j] * target[cell - 1, j]
                    pivot[cell, j] -= link * link * pivot[cell - 1, j]
                pivot[cell, j] = 1 / pivot[cell, j]

        # Substitute back. The change of u takes the place of the target.
        change = target
        for cell in range(cells - 1, -1, -1):
            for j in range(processes):
                pull_of_next = link * u[level, cell + 1, j] if cell < cells - 1 else 0.0
                new_u = pivot[cell, j] * (target[cell, j] + pull_of_next)
                change[cell, j] = new_u - u[level, cell, j]
                u[level, cell, j] = new_u

        for k in range(strides):
            cell = k // hold
            for j in range(components):
                log[k, first + j] += change[cell, j * is_separate]
                gradient[k, first + j] += curvature[k, first + j] * change[cell, j * is_separate]

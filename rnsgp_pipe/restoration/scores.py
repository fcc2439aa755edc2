"""Standard normal scores for a stretch of a result, correlated as the errors of its signal are.

The errors of lost and saturated samples take their correlation from an autoregression, which is fitted to the stretch
with those samples unknown. That needs nothing but the result, so it serves any restorer. The errors of measured samples
are what the smoother left of the noise, and are independent of those.

A score says where in its distribution a sample is drawn, and shocks are the independent random numbers that scores are
made from. A rail is the value at which a sensor saturates.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rnsgp_pipe.damage.pages import FEWEST_SAMPLES
from rnsgp_pipe.damage.runs import usual_step
from rnsgp_pipe.kernels.blas import one_blas_thread
from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.gaps import autoregression
from rnsgp_pipe.restoration.gaps.banded import BandedGaussian
from rnsgp_pipe.restoration.gaps.guess import straight_lines

# Two channels are one sensor's if they are measured together in this share of the rows where neither is damaged.
_SAME_STAMPS = 0.95
# At most this many channels (three six-axis IMUs) are fitted together, since the cost grows with their number squared.
_MOST_CHANNELS = 18
# Where no autoregression can be fitted, neighbouring errors correlate by this, as in a gap of some tens of samples.
_UNFITTED_CORRELATION = 0.95
# A restorer that makes one peak too low tends to make all of them so. So at a restored peak, a score that the whole
# recording shares has this weight, which is half of the variance. It was set by the coverage of peaks in gait.
_SHARED_AT_PEAK = 0.7
# A lost sample counts fully as a peak if it lies this many local standard deviations from the local mean.
_PEAK_STDS = 1.5
# The local mean and standard deviation are taken over this many rows on either side.
PEAK_REACH = 128


class Restored(NamedTuple):
    """Some rows of a result. `time` is in nanoseconds, and the next five arrays are on (time, channel).

    `rail` is NaN but at saturated samples. `is_sampled` marks the rows in which a channel's own sensor gave a value.
    `noise_std` is on channel, if it is known.
    """

    time: np.ndarray
    signal: Floats
    signal_std: Floats
    rail: Floats
    is_damaged: np.ndarray
    is_sampled: np.ndarray
    noise_std: Floats | None = None

    def part(self, rows: slice | np.ndarray, channels: slice | list[int] = slice(None)) -> "Restored":
        """Some of the rows and channels."""
        arrays = (self.signal, self.signal_std, self.rail, self.is_damaged, self.is_sampled)
        signal, signal_std, rail, is_damaged, is_sampled = (array[rows][:, channels] for array in arrays)
        noise_std = None if self.noise_std is None else self.noise_std[channels]
        return Restored(self.time[rows], signal, signal_std, rail, is_damaged, is_sampled, noise_std)


class Shocks(NamedTuple):
    """Independent standard normal numbers for some `draws`. Those of one draw do not depend on the others asked for."""

    seed: int
    draws: range
    place: tuple[int, ...] = ()

    def at(self, place: int) -> "Shocks":
        """Return an independent stream of shocks, keyed by one more `place`, such as the number of a page."""
        return self._replace(place=(*self.place, place))

    def shared(self) -> Floats:
        """One number for each draw, which is the same at every place."""
        return self._replace(place=()).normal(1)[0]

    def normal(self, count: int) -> Floats:
        """`count` numbers for each draw, on (number, draw)."""
        numbers = np.empty((len(self.draws), count))
        for row, draw in zip(numbers, self.draws, strict=True):
            seed = np.random.SeedSequence(self.seed, spawn_key=(*self.place, draw))
            np.random.default_rng(seed).standard_normal(out=row)
        return np.ascontiguousarray(numbers.T)


class _Scores(NamedTuple):
    """`values` is on (time, channel, draw). `next_correlation` is that of each score with the one a row later."""

    values: Floats
    next_correlation: Floats


@one_blas_thread()
def scores_of(stretch: Restored, shocks: Shocks, damage_only: bool = False) -> Floats:
    """The scores on (time, channel, draw). With `damage_only`, those of the measured samples are zero."""
    scores = np.empty((*stretch.signal.shape, len(shocks.draws)))
    for channels in _sensors(stretch):
        sensor = stretch.part(slice(None), channels)
        rows = _own_rows(sensor)
        # A sensor's shocks are named by its first channel.
        sensor_scores = _sensor_scores(sensor.part(rows), shocks.at(channels[0]), damage_only)
        if len(rows) == len(scores):
            scores[:, channels] = sensor_scores.values
        else:
            scores[:, channels] = _between(sensor_scores, sensor.time[rows], sensor.time)
    return scores


def with_shared_error(scores: Floats, weights: Floats, shocks: Shocks) -> Floats:
    """Mix each draw's shared score into `scores` (draw, time, channel) by `weights`, keeping a variance of one."""
    return np.sqrt(1 - weights**2) * scores + weights * shocks.shared()[:, None, None]


def shared_weights(stretch: Restored) -> Floats:
    """Return the weight of the recording's shared score in each sample's error, on (time, channel).

    The weight is positive at restored maxima, negative at restored minima, and zero at undamaged samples.
    """
    if not stretch.is_damaged.any():
        return np.zeros(stretch.signal.shape)
    is_known = np.isfinite(stretch.signal)

    def nearby(values: Floats) -> Floats:
        # Not a running sum, whose rounding would depend on where the stretch begins.
        return ndimage.convolve1d(np.where(is_known, values, 0.0), np.ones(2 * PEAK_REACH + 1), axis=0, mode="constant")

    with np.errstate(divide="ignore", invalid="ignore"):
        count = nearby(np.ones(is_known.shape))
        deviation = stretch.signal - nearby(stretch.signal) / count
        local_std = np.sqrt(nearby(deviation**2) / count)
        height = np.nan_to_num(deviation / (_PEAK_STDS * local_std)).clip(-1, 1)
    # A saturated sample is at a peak for certain.
    side = np.sign(np.nan_to_num(stretch.signal - stretch.rail))
    return _SHARED_AT_PEAK * np.where(np.isnan(stretch.rail), height, side) * stretch.is_damaged


def _sensors(stretch: Restored) -> list[list[int]]:
    """The channels, in groups that share their time stamps."""

    def share_stamps(first: int, second: int) -> bool:
        is_intact = ~(stretch.is_damaged[:, first] | stretch.is_damaged[:, second])
        one = stretch.is_sampled[:, first] & is_intact
        other = stretch.is_sampled[:, second] & is_intact
        return bool(np.count_nonzero(one & other) >= _SAME_STAMPS * np.count_nonzero(one | other))

    groups: list[list[int]] = []
    for channel in range(stretch.signal.shape[1]):
        for group in groups:
            if len(group) < _MOST_CHANNELS and share_stamps(group[0], channel):
                group.append(channel)
                break
        else:
            groups.append([channel])
    return groups


def _own_rows(sensor: Restored) -> np.ndarray:
    """Return the rows at the sensor's own rate: those that it sampled, and the row nearest to each lost sample.

    The other rows come from a finer output grid or from another sensor in the table, and would mislead an
    autoregression.
    """
    is_sampled = sensor.is_sampled.any(axis=1)
    is_damaged = sensor.is_damaged.any(axis=1)
    is_foreign = ~is_sampled & ~is_damaged & np.isfinite(sensor.signal).any(axis=1)
    if not is_foreign.any() or is_sampled.sum() < 2:
        return np.arange(len(sensor.time))
    seconds = (sensor.time - sensor.time[0]) / 1e9
    sampled = seconds[is_sampled]
    step = usual_step(sampled)
    # Express each row's time in the sensor's sample numbers, which are whole where a sample was taken or lost.
    counts = np.r_[0, np.cumsum(np.maximum(np.rint(np.diff(sampled) / step), 1))]
    beyond_ends = seconds - seconds.clip(sampled[0], sampled[-1])
    place = np.interp(seconds, sampled, counts) + beyond_ends / step
    whole = np.rint(place)
    # For each whole sample number, keep only the nearest row.
    nearest_first = np.lexsort((np.abs(place - whole), whole))
    return nearest_first[np.diff(whole[nearest_first], prepend=-np.inf) > 0]


def _between(own: _Scores, own_time: np.ndarray, time: np.ndarray) -> Floats:
    """Interpolate the scores `own` linearly from `own_time` to `time`, and rescale them to a variance of one."""
    before = (np.searchsorted(own_time, time, "right") - 1).clip(0, len(own_time) - 2)
    step = own_time[before + 1] - own_time[before]
    later = ((time - own_time[before]) / step).clip(0, 1)[:, None]
    earlier = 1 - later
    std = np.sqrt(earlier**2 + later**2 + 2 * earlier * later * own.next_correlation[before])
    return (earlier / std)[..., None] * own.values[before] + (later / std)[..., None] * own.values[before + 1]


def _sensor_scores(sensor: Restored, shocks: Shocks, damage_only: bool) -> _Scores:
    """Draw one sensor's scores at its own rate, correlated as by the smoother or, if damaged, by an autoregression."""
    shape = sensor.signal.shape
    if damage_only:
        scores = _Scores(np.zeros((*shape, len(shocks.draws))), np.zeros(shape))
    else:
        # The measured samples take the shocks at place 0, and the unknown ones those at place 1.
        scores = _chain(_smoother_correlation(sensor), shocks.at(0))
    if sensor.is_damaged.any():
        is_unknown = sensor.is_damaged | ~np.isfinite(sensor.signal)
        values, next_correlation = _unknown_scores(sensor.signal, is_unknown, shocks.at(1))
        # A measured sample's error is independent of the unknown one that follows it.
        scores.next_correlation[:-1][is_unknown[1:]] = 0.0
        scores.values[is_unknown] = values
        scores.next_correlation[is_unknown] = next_correlation
    return scores


def _smoother_correlation(sensor: Restored) -> Floats:
    """Estimate the correlation of each measured sample's error with that of the next sample.

    The smoother passes low-frequency noise unchanged, so a long mean of the signal errs as much as the mean of the
    noise. The correlations at all lags must therefore sum to (`noise_std` / `signal_std`)². For a first-order
    autoregression with correlation ρ, that sum is (1 + ρ) / (1 − ρ), which is solved here for ρ.
    """
    if sensor.noise_std is None:
        return np.zeros(sensor.signal.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        noise_left = np.fmin((sensor.signal_std / sensor.noise_std) ** 2, 1.0)
    return (1 - noise_left) / (1 + noise_left)


def _chain(next_correlation: Floats, shocks: Shocks) -> _Scores:
    """Draw scores that follow a first-order autoregression in each channel, with the given `next_correlation`."""
    values = shocks.normal(next_correlation.size).reshape(*next_correlation.shape, -1)
    next_correlation = np.ascontiguousarray(next_correlation)
    _correlate_in_time(values, next_correlation)
    return _Scores(values, next_correlation)


@scalar_kernel
def _correlate_in_time(values: Floats, next_correlation: Floats) -> None:
    """Turn independent standard normal `values` into a first-order autoregression of variance one, in place."""
    for row in range(1, len(values)):
        for channel in range(values.shape[1]):
            kept = next_correlation[row - 1, channel]
            fresh = np.sqrt(1 - kept * kept)
            for draw in range(values.shape[2]):
                values[row, channel, draw] = kept * values[row - 1, channel, draw] + fresh * values[row, channel, draw]


def _unknown_scores(signal: Floats, is_unknown: np.ndarray, shocks: Shocks) -> tuple[Floats, Floats]:
    """The scores of the unknown samples on (sample, draw), and the correlation of each with the one a row later."""
    # For each unknown sample, whether the next one in its channel is unknown too.
    is_followed = np.vstack([is_unknown[1:], np.zeros_like(is_unknown[:1])])[is_unknown]
    gaussian = _fitted(signal, is_unknown)
    if gaussian is None:
        unfitted = _chain(np.full(signal.shape, _UNFITTED_CORRELATION), shocks)
        return unfitted.values[is_unknown], _UNFITTED_CORRELATION * is_followed

    std = np.sqrt(gaussian.variance)
    unknown = np.flatnonzero(is_unknown)
    # Pairs of unknown samples that lie a row apart in one channel, by their numbers among the unknown.
    first = np.flatnonzero(is_followed)
    second = np.searchsorted(unknown, unknown[first] + signal.shape[1])
    # The covariance is stored as a band whose middle column is the diagonal.
    middle = gaussian.covariance.shape[1] // 2
    next_correlation = np.zeros(len(unknown))
    next_correlation[first] = gaussian.covariance[first, middle + second - first] / (std[first] * std[second])
    return gaussian.deviations(shocks.normal(len(unknown))) / std[:, None], next_correlation


def _fitted(signal: Floats, is_unknown: np.ndarray) -> BandedGaussian | None:
    """Fit an autoregression and return its Gaussian over the unknown samples, or None if no fit is possible."""
    if np.count_nonzero(~is_unknown.all(axis=1)) < FEWEST_SAMPLES:
        return None
    try:
        with np.errstate(all="ignore"):
            gaussian = autoregression.posterior(straight_lines(signal), is_unknown)[0]
    except (np.linalg.LinAlgError, ValueError):
        return None
    # The first column of `factors` is D in the precision's factorisation Uᵀ D U, and must be positive.
    is_proper = np.isfinite(gaussian.variance) & (gaussian.variance > 0) & (gaussian.factors[:, 0] > 0)
    return gaussian if is_proper.all() else None

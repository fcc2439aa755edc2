"""Choose each channel's model from a bounded sample of the data.

`draw_sample` takes the sample. `choose_models` cleans it of damage, estimates the noise (`noise.py`), checks that this
is not motion (`motion.py`), and searches for the model that predicts held-out samples best (`search.py`).

A pin is a setting that the user has fixed. The sample is some stretches of each channel, and a trial is a fit of one
candidate model to them. The band is the signal's error bar. A `Pending` result is a generator, which yields the fits
that it needs (see `lockstep`).
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.calibration.evidence import Evidence
from rnsgp_pipe.calibration.lockstep import Pending, resolve
from rnsgp_pipe.calibration.motion import review
from rnsgp_pipe.calibration.noise import (
    FEWEST_NOISE_SAMPLES,
    LEAST_NOISE_SHARE,
    Noise,
    estimate_noise,
    is_switch,
    quantile,
)
from rnsgp_pipe.calibration.noise_level import noise_scale
from rnsgp_pipe.calibration.sampling import ChannelSample, Sample, Settings, draw_sample
from rnsgp_pipe.calibration.search import search
from rnsgp_pipe.calibration.trials import Trials, TrialStretch
from rnsgp_pipe.damage import saturation
from rnsgp_pipe.damage.fillers.finding import fillers_in_series, without_fillers
from rnsgp_pipe.damage.outliers import find_corrupt, wild_variance
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Calibration, Floats, Outliers, StateSpaceNSGP, from_mapping
from rnsgp_pipe.solvers.series import Series, checked_series, observed_mean

__all__ = ["Choice", "NoiseWarning", "Settings", "calibrate", "can_differentiate", "choose_models", "draw_sample"]

# The noise level may vary in time only at sample rates of at least this many Hz. At lower rates, a stretch of walking
# can be mistaken for noise.
_FOLLOWS_NOISE_FROM = 20.0
# Jitter below this share of the noise's standard deviation is hidden by the noise, so the error band allows for that
# much. The share depends on the smoothness ν, since jitter matters more on a rough signal.
_UNSEEN_JITTER = {0.5: 0.27, 1.5: 0.15, 2.5: 0.15}
# The ordinary range of a channel's values lies between these two quantiles.
_ORDINARY_QUANTILES = (0.02, 0.98)
# A value more than this many ordinary ranges from the median may be corrupt.
_CORRUPT_RANGES = 3
# A constant channel shows no noise, but a variance must be positive. So the noise's standard deviation is set to this
# share of the channel's value.
_CONSTANT_NOISE_SHARE = 1e-9
# Where the estimate of the noise variance is only an upper bound, the search may go down to this share of it.
_LEAST_NOISE_SCALE = 0.05


class NoiseWarning(UserWarning):
    """A whole channel looks like noise, and neither its siblings, its unit nor a rest says whether it is motion.

    Name a `still` stretch or pin `noise_variance` to settle it.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = rp.calibrate(np.arange(500) / 100, np.random.default_rng(0).normal(size=500))
    >>> caught[0].category is rp.NoiseWarning
    True
    """


class Choice(NamedTuple):
    """A channel's model, and what its user should be warned of."""

    model: StateSpaceNSGP
    warning: str | None = None


def calibrate(t: ArrayLike, y: ArrayLike, **pinned: Any) -> StateSpaceNSGP:
    """A model for one series, with every setting that is not pinned taken from the data.

    Parameters
    ----------
    t : array_like
        Strictly increasing times, as seconds or datetimes.
    y : array_like
        The samples, with NaN for those that are missing.
    **pinned
        ``nu``, ``noise_variance``, ``mean``, ``objective`` and ``components`` are those of `StateSpaceNSGP`.
        ``length_scale`` and ``magnitude`` pin a whole `Process`, and ``length_scale_baseline`` and
        ``magnitude_baseline`` only its baseline. ``u_length_scale``, ``u_magnitude`` and ``strength`` (λ) pin those of
        both processes. ``still=(start, end)``, in seconds after the first sample, names a stretch to take the noise
        from. ``outliers=True`` down-weights lone wild samples, and ``differentiable=True`` leaves out ν = 1/2.
        ``restore=False`` gives the paper's process alone, with noise that is taken to be white and constant, and
        ``restore`` may also be a `Restorer`. ``review_noise``, ``firm_penalty``, ``floor_error`` and ``quick_search``
        are on when ``restore`` is, unless they are pinned; docs/calibration.md describes them.

    Returns
    -------
    StateSpaceNSGP

    Warns
    -----
    NoiseWarning
        If the whole series looks like noise.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> y = rp.simulate(seed=1, duration=30, noise=0.02).sel(channel="acc_z")
    >>> model = rp.calibrate(y.time, y, nu=1.5)
    >>> model.nu, round(model.noise_variance**0.5, 2)
    (1.5, 0.02)
    """
    series = checked_series(t, y)
    settings = from_mapping(pinned, "calibrate", Calibration)
    steps = series.steps
    values = series.y
    if settings.restore:
        values = without_fillers(values, fillers_in_series(values))
    limits = saturation.limits(values, stated=settings.outliers)
    # The first argument reads a span: its time steps, and its values as a table of one channel.
    sample = draw_sample(lambda span: (steps[span], values[None, span]), len(steps), [settings], limits=[limits])
    [[choice]] = choose_models([sample])
    if choice.warning:
        warnings.warn(choice.warning, NoiseWarning, stacklevel=2)
    return choice.model


def can_differentiate(settings: Settings) -> Settings:
    """Return the settings, restricted to models that have a derivative. Raise if ν is pinned at 1/2."""
    if settings.nu == 0.5:
        raise InputError("a signal with nu = 0.5 has no derivative; use nu = 1.5 or 2.5")
    return replace(settings, differentiable=True) if isinstance(settings, Calibration) else settings


def choose_models(samples: Sequence[Sample]) -> list[list[Choice]]:
    """Choose the model of each channel of each recording. A model that the user gave only has its mean filled in."""
    searches = []
    for sample in samples:
        searches += _begin_searches([_without_damage(channel) for channel in sample])
    # `resolve` runs all the searches to their ends, with their fits solved together.
    choices = iter(resolve(searches))
    return [list(islice(choices, len(sample))) for sample in samples]


def _begin_searches(sample: Sample) -> list[Pending[Choice]]:
    """Estimate the noise of a recording's channels jointly, and return an unstarted model search for each channel."""
    first_noises: dict[int, Noise] = {}
    evidence: dict[int, Evidence] = {}
    for number, channel in enumerate(sample):
        if not isinstance(channel.settings, Calibration):
            continue
        first_noises[number] = _first_noise(channel)
        if _reviews_noise(channel) and not _knows_noise(channel) and (observed := _observed_stretches(channel)):
            evidence[number] = Evidence(observed, channel.unit, first_noises[number])
    # By the channel's number: its noise after the review, and a warning or None.
    verdicts = dict(zip(evidence, review(list(evidence.values())), strict=True))
    # The channels whose level of noise may change in time.
    follows_noise = {number for number in evidence if evidence[number].rate >= _FOLLOWS_NOISE_FROM}

    def choose(number: int, channel: ChannelSample) -> Pending[Choice]:
        """Search for one channel's model. A model that the user gave needs no search, and only gets its mean."""
        if not isinstance(channel.settings, Calibration):
            return Choice(replace(channel.settings, mean=_mean(channel)))
        noise, warning = verdicts.get(number, (first_noises[number], None))
        model = yield from _calibrated(channel, channel.settings, noise, follow_noise=number in follows_noise)
        return Choice(model, warning)

    return [choose(number, channel) for number, channel in enumerate(sample)]


def _without_damage(channel: ChannelSample) -> ChannelSample:
    """Return the channel's sample with NaN in place of its corrupt and saturated values."""
    # `screens_values` says whether the settings allow a search for corrupt values.
    if not channel.settings.screens_values:
        return channel
    y = _observed_values(channel)
    if not len(y):
        return channel
    median = quantile(y)
    low, high = (quantile(y, share) for share in _ORDINARY_QUANTILES)
    # Values that are nearly all the same give no range to judge by.
    reach = _CORRUPT_RANGES * (high - low) or np.inf

    def cleaned(stretch: Series) -> Series:
        values = stretch.y.copy()
        values[find_corrupt(values, median, reach)] = np.nan
        is_clipped = saturation.is_clipped(values, channel.limits)
        # A stretch that is mostly saturated stays whole, or too little of it would be left.
        if np.count_nonzero(~is_clipped) > len(values) / 2:
            values[is_clipped] = np.nan
        return Series(stretch.t, values)

    still = channel.still
    if still is not None:
        cleaned_still = cleaned(still)
        if np.count_nonzero(np.isfinite(cleaned_still.y)) >= FEWEST_NOISE_SAMPLES:
            still = cleaned_still
    return channel._replace(stretches=[cleaned(stretch) for stretch in channel.stretches], still=still)


def _observed_values(channel: ChannelSample) -> Floats:
    y = np.concatenate([np.empty(0), *(stretch.y for stretch in channel.stretches)])
    return y[np.isfinite(y)]


def _observed_stretches(channel: ChannelSample) -> list[Series]:
    """Return the stretches without their missing samples. A stretch with fewer than two samples left is dropped."""
    stretches = []
    for t, y in channel.stretches:
        is_observed = np.isfinite(y)
        if is_observed.sum() > 1:
            stretches.append(Series(t[is_observed], y[is_observed]))
    return stretches


def _mean(channel: ChannelSample) -> float:
    """Return the pinned mean, or else the mean of the observed values."""
    if channel.settings.mean is not None:
        return channel.settings.mean
    return observed_mean(_observed_values(channel))


def _reviews_noise(channel: ChannelSample) -> bool:
    return isinstance(channel.settings, Calibration) and channel.settings.switches.review_noise


def _knows_noise(channel: ChannelSample) -> bool:
    """Decide whether the user pinned the noise variance, or named a still stretch in which to measure the noise."""
    return channel.settings.noise_variance is not None or channel.still is not None


def _first_noise(channel: ChannelSample) -> Noise:
    """Return the pinned noise, or else a first estimate from this channel alone, which may still include motion."""
    if channel.settings.noise_variance is not None:
        return Noise(float(np.mean(channel.settings.noise_variance)), floor=0.0)
    if _reviews_noise(channel) and channel.still is None:
        y = _observed_values(channel)
        # A few exact levels, each held for a while, have no noise to measure.
        if is_switch(y):
            next_to_none = LEAST_NOISE_SHARE * float(y.var())
            return Noise(next_to_none, floor=next_to_none)
    noise = estimate_noise(channel.stretches, channel.still)
    if noise.variance > 0:
        return noise
    size = abs(_mean(channel)) or 1.0
    next_to_none = (_CONSTANT_NOISE_SHARE * size) ** 2
    return Noise(next_to_none, floor=next_to_none)


def _calibrated(
    channel: ChannelSample, settings: Calibration, noise: Noise, follow_noise: bool
) -> Pending[StateSpaceNSGP]:
    """Search for a channel's processes under this noise, and complete the model with its other settings.

    With `follow_noise`, the model lets the level of the noise change in time.
    """
    mean = _mean(channel)
    stretches = _trial_stretches(channel, mean, noise.variance, follow_noise)
    trials = Trials(stretches, quick=settings.switches.quick_search)
    # If the estimate is only an upper bound, the search may scale the noise variance down, as far as `noise.floor`.
    least_scale = max(noise.floor / noise.variance, _LEAST_NOISE_SCALE) if noise.is_bound else 1.0
    model, scale = yield from search(settings, trials, least_scale)

    # `error_floor` is the standard deviation of an error that averaging does not reduce, and widens the band.
    # `channel.noises` is set only if the user gave a noise variance for every sample.
    unseen_jitter = 0.0
    if settings.switches.floor_error and model.objective == "marginal" and not channel.noises:
        unseen_jitter = _UNSEEN_JITTER[model.nu] * math.sqrt(noise.variance)
    return replace(
        model,
        mean=mean,
        noise_variance=noise.variance * scale if settings.noise_variance is None else settings.noise_variance,
        outliers=settings.outliers and _with_limits(settings.outliers, channel.limits),
        restore=settings.restore,
        components=settings.components,
        follow_noise=follow_noise,
        error_floor=max(noise.error_floor, unseen_jitter),
    )


def _trial_stretches(
    channel: ChannelSample, mean: float, noise_variance: float, follow_noise: bool
) -> list[TrialStretch]:
    """Prepare the stretches for the trials: drop missing samples, subtract `mean`, and attach the noise variances."""
    outliers = channel.settings.outliers
    variances_by_stretch = _noise_variances(channel, noise_variance, follow_noise)
    stretches = []
    for (t, y), variances in zip(channel.stretches, variances_by_stretch, strict=True):
        is_observed = np.isfinite(y)
        if np.count_nonzero(is_observed) > 1:
            observed = Series(t[is_observed], y[is_observed])
            noise = variances[is_observed]
            # The variance that is added to lone outliers, to down-weight them.
            extra = wild_variance(outliers, observed.y, noise) if outliers else np.zeros(len(noise))
            stretches.append(TrialStretch(observed.steps, observed.y - mean, noise, extra))
    if stretches:
        return stretches
    # With next to no data every candidate is alike, and the search only has to honour the pins. Two zeros will do.
    steps = np.full(2, channel.stretches[0].steps[0])
    return [TrialStretch(steps, y=np.zeros(2), noise=np.full(2, noise_variance), extra=np.zeros(2))]


def _noise_variances(channel: ChannelSample, least_variance: float, follow_noise: bool) -> list[Floats]:
    """Return the noise variance of each sample of each stretch.

    Variances that the user gave for every sample are used as they are. Otherwise the variance is `least_variance`,
    which `follow_noise` raises in the noisier parts.
    """
    if channel.noises:
        return channel.noises
    y = np.concatenate([stretch.y for stretch in channel.stretches])
    variances = np.full(len(y), least_variance)
    if follow_noise:
        steps = np.concatenate([stretch.steps for stretch in channel.stretches])
        variances *= noise_scale(steps, y, least_variance)
    joints = np.cumsum([len(stretch.y) for stretch in channel.stretches[:-1]], dtype=int)
    return np.split(variances, joints)


def _with_limits(outliers: Outliers, limits: saturation.Limits) -> Outliers:
    """Return the outlier settings with their clipping limits replaced by the sensor's `limits`, where known."""
    low, high = limits
    return replace(
        outliers,
        clip_low=outliers.clip_low if low is None else low,
        clip_high=outliers.clip_high if high is None else high,
    )

"""Choose each channel's model from a bounded sample of the data."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.calibration.lockstep import Pending, resolve
from rnsgp_pipe.calibration.motion import Evidence, review
from rnsgp_pipe.calibration.noise import Noise, estimate_noise, is_switch, quantile
from rnsgp_pipe.calibration.noise_level import noise_scale
from rnsgp_pipe.calibration.sampling import ChannelSample, Sample, Settings, draw_sample
from rnsgp_pipe.calibration.search import search
from rnsgp_pipe.calibration.trials import Trials, TrialStretch
from rnsgp_pipe.damage import saturation
from rnsgp_pipe.damage.fillers.finding import fillers_in_series, without_fillers
from rnsgp_pipe.damage.outliers import find_corrupt, wild_variance
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Calibration, Floats, StateSpaceNSGP, from_mapping
from rnsgp_pipe.solvers.series import Series, checked_series, observed_mean

__all__ = ["Choice", "NoiseWarning", "Settings", "calibrate", "can_differentiate", "choose_models", "draw_sample"]

# Below this rate, in Hz, a stretch of walking can pass for a stretch of noise.
_FOLLOWS_NOISE_FROM = 20.0
# Jitter this much smaller than the noise cannot be found in it, so the band allows for it: more so on a rough signal.
_UNSEEN = {0.5: 0.27, 1.5: 0.15, 2.5: 0.15}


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
    settings, steps = from_mapping(pinned, "calibrate", Calibration), series.steps
    if settings.restore:
        series = Series(series.t, without_fillers(series.y, fillers_in_series(series.y)))
    limits = saturation.limits(series.y, stated=settings.outliers)
    sample = draw_sample(lambda span: (steps[span], series.y[None, span]), len(steps), [settings], limits=[limits])
    [[(model, warning)]] = choose_models([sample])
    if warning:
        warnings.warn(warning, NoiseWarning, stacklevel=2)
    return model


def can_differentiate(settings: Settings) -> Settings:
    """Settings whose model has a derivative."""
    if settings.nu == 0.5:
        raise InputError("a signal with nu = 0.5 has no derivative; use nu = 1.5 or 2.5")
    return replace(settings, differentiable=True) if isinstance(settings, Calibration) else settings


def choose_models(samples: Sequence[Sample]) -> list[list[Choice]]:
    """The model of each channel of each recording. A complete model comes back as it is, with its mean filled in."""
    searches = []
    for sample in samples:
        searches += _searches([_without_damage(channel) for channel in sample])
    choices = iter(resolve(searches))
    return [list(islice(choices, len(sample))) for sample in samples]


def _searches(sample: Sample) -> list[Pending[Choice]]:
    """Settle the noise of a recording's channels, each in view of the others, and begin each one's search."""
    noises = {i: _noise(each) for i, each in enumerate(sample) if isinstance(each.settings, Calibration)}
    evidence = {
        i: Evidence(observed, sample[i].unit, noise)
        for i, noise in noises.items()
        if _reviews_noise(sample[i]) and not _knows_noise(sample[i]) and (observed := _observed(sample[i]))
    }
    reviewed = dict(zip(evidence, review(list(evidence.values())), strict=True))

    def choice(i: int, channel: ChannelSample, follows: bool) -> Pending[Choice]:
        if not isinstance(channel.settings, Calibration):
            return Choice(replace(channel.settings, mean=_mean(channel)))
        noise, warning = reviewed.get(i, (noises[i], None))
        model = yield from _calibrated(channel, channel.settings, noise, follows)
        return Choice(model, warning)

    following = {i for i in evidence if evidence[i].rate >= _FOLLOWS_NOISE_FROM}
    return [choice(i, channel, i in following) for i, channel in enumerate(sample)]


def _without_damage(channel: ChannelSample) -> ChannelSample:
    """The sample with corrupt and saturated values as missing."""
    if not channel.settings.screens_values or not len(y := _values(channel)):
        return channel
    low, centre, high = (quantile(y, share) for share in (0.02, 0.5, 0.98))

    def cleaned(stretch: Series) -> Series:
        values = stretch.y.copy()
        values[find_corrupt(values, centre, 3 * (high - low) or np.inf)] = np.nan
        if np.count_nonzero(~(clipped := saturation.is_clipped(values, channel.limits))) > len(values) / 2:
            values[clipped] = np.nan
        return Series(stretch.t, values)

    still = channel.still and cleaned(channel.still)
    still = still if still and np.count_nonzero(np.isfinite(still.y)) >= 8 else channel.still
    return channel._replace(stretches=[cleaned(each) for each in channel.stretches], still=still)


def _values(channel: ChannelSample) -> Floats:
    y = np.concatenate([np.empty(0), *(stretch.y for stretch in channel.stretches)])
    return y[np.isfinite(y)]


def _observed(channel: ChannelSample) -> list[Series]:
    """The stretches without their missing samples, where that leaves a step."""
    masks = [np.isfinite(stretch.y) for stretch in channel.stretches]
    return [Series(t[seen], y[seen]) for (t, y), seen in zip(channel.stretches, masks, strict=True) if seen.sum() > 1]


def _mean(channel: ChannelSample) -> float:
    return observed_mean(_values(channel)) if channel.settings.mean is None else channel.settings.mean


def _reviews_noise(channel: ChannelSample) -> bool:
    return isinstance(channel.settings, Calibration) and channel.settings.switches.review_noise


def _knows_noise(channel: ChannelSample) -> bool:
    return channel.settings.noise_variance is not None or channel.still is not None


def _noise(channel: ChannelSample) -> Noise:
    if channel.settings.noise_variance is not None:
        return Noise(float(np.mean(channel.settings.noise_variance)), 0.0)
    if _reviews_noise(channel) and channel.still is None and is_switch(y := _values(channel)):
        return Noise(1e-12 * float(y.var()), 1e-12 * float(y.var()))
    noise = estimate_noise(channel.stretches, channel.still)
    # A constant channel shows no noise at all, but a variance must be positive.
    least = (1e-9 * (abs(_mean(channel)) or 1.0)) ** 2
    return noise if noise.variance > 0 else Noise(least, least)


def _calibrated(channel: ChannelSample, settings: Calibration, noise: Noise, follows: bool) -> Pending[StateSpaceNSGP]:
    mean, stretches = _mean(channel), []
    for (t, y), variances in zip(channel.stretches, _variances(channel, noise.variance, follows), strict=True):
        if np.count_nonzero(seen := np.isfinite(y)) > 1:
            y, variances = y[seen], variances[seen]
            extra = wild_variance(settings.outliers, y, variances) if settings.outliers else np.zeros(len(y))
            stretches.append(TrialStretch(Series(t[seen], y).steps, y - mean, variances, extra))
    # With next to no data every candidate is alike, and the search only has to honour the pins.
    level = TrialStretch(
        np.full(2, channel.stretches[0].steps[0]), np.zeros(2), np.full(2, noise.variance), np.zeros(2)
    )
    least = max(noise.floor / noise.variance, 0.05) if noise.is_bound else 1.0
    trials = Trials(stretches or [level], quick=settings.switches.quick_search)
    model, scale = yield from search(settings, trials, least)
    has_floor = settings.switches.floor_error and model.objective == "marginal"
    unseen = _UNSEEN[model.nu] * math.sqrt(noise.variance) if has_floor else 0.0
    outliers = settings.outliers and replace(settings.outliers, **_limit_fields(channel))
    return replace(
        model,
        mean=mean,
        noise_variance=noise.variance * scale if settings.noise_variance is None else settings.noise_variance,
        outliers=outliers,
        restore=settings.restore,
        components=settings.components,
        follow_noise=follows,
        error_floor=max(noise.error_floor, 0.0 if channel.noises else unseen),
    )


def _variances(channel: ChannelSample, least: float, follows: bool) -> list[Floats]:
    """The noise variance of each sample of each stretch."""
    if channel.noises:
        return channel.noises
    y = np.concatenate([each.y for each in channel.stretches])
    variances = np.full(len(y), least)
    if follows:
        variances *= noise_scale(np.concatenate([each.steps for each in channel.stretches]), y, least)
    return np.split(variances, np.cumsum([len(each.y) for each in channel.stretches[:-1]], dtype=int))


def _limit_fields(channel: ChannelSample) -> dict[str, float]:
    named = zip(("clip_low", "clip_high"), channel.limits, strict=True)
    return {name: limit for name, limit in named if limit is not None}

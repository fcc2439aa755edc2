"""Choose a model from a bounded sample of the data."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Calibration, Floats, Outliers, StateSpaceNSGP, from_mapping
from rnsgp_pipe.solvers.calibration.noise import Noise, estimate_noise
from rnsgp_pipe.solvers.calibration.search import search
from rnsgp_pipe.solvers.calibration.trials import Stretch, Trials
from rnsgp_pipe.solvers.outliers import extra_variance, find_limits
from rnsgp_pipe.solvers.series import Series, check_noise, checked_series, observed_mean

Settings = Calibration | StateSpaceNSGP

_SPANS, _SPAN = 32, 1024
# A sample with fewer changes of value than this may have missed the only part of a channel that has data.
_FEW_CHANGES = 32
PIECE = 1 << 18


def calibrate(t: ArrayLike, y: ArrayLike, **pinned: Any) -> StateSpaceNSGP:
    """A model for the samples `y` at the times `t` (seconds), with every setting that is not pinned from the data.

    To pin: `nu`, `noise_variance`, `mean`, `objective`; `length_scale` and `magnitude` (each a whole `Process`) or
    `length_scale_baseline` and `magnitude_baseline`; `u_length_scale`, `u_magnitude` and `strength` (λ) for both
    processes. `still=(start, end)`, in seconds after the first sample, names a stretch to take the noise from.
    `outliers=True` down-weights wild and clipped samples, and `differentiable=True` leaves out ν = 1/2.
    """
    series = checked_series(t, y)
    settings = from_mapping(pinned, "calibrate", Calibration)
    n = len(series.y)
    check_noise(settings.noise_variance, n)

    def part(span: slice) -> Series:
        return Series(series.t[span], series.y[span])

    still = still_span(settings, series.steps) if settings.still else None
    pieces = (part(slice(start, start + PIECE)) for start in range(0, n, PIECE))
    spares = (spare_stretch(piece.steps, piece.y) for piece in pieces)
    return choose_model(settings, [part(span) for span in sample_spans(n)], still and part(still), spares)


def sample_spans(samples: int) -> list[slice]:
    """The stretches of a recording that calibration sees: bounded in total, and spread over its whole length."""
    count = min(_SPANS, -(-samples // _SPAN))
    length = min(_SPAN, -(-samples // count))
    starts = np.linspace(0, samples - length, count).round().astype(int).tolist()
    return [slice(start, start + length) for start in starts]


def spare_stretch(steps: Floats, y: np.ndarray) -> Series:
    """The observed samples around the first change of value, or only the first if there is none."""
    for head in (y[: 8 * _SPAN], y):
        seen = np.flatnonzero(np.isfinite(head))
        changes = np.flatnonzero(np.diff(head[seen]))
        keep = seen[max(changes[0] - _SPAN // 4, 0) :][: 4 * _SPAN] if len(changes) else seen[:1]
        if len(keep) == 4 * _SPAN:
            break
    t = np.append(0.0, np.cumsum(steps[: keep.max(initial=0)]))
    return Series(t[keep], y[keep].astype(np.float64))


def still_span(settings: Settings, steps: np.ndarray) -> slice | None:
    """The samples of the still stretch that `settings` names, if any."""
    if not isinstance(settings, Calibration) or settings.still is None:
        return None
    elapsed = np.append(0.0, np.cumsum(steps[:-1]))
    return slice(*np.searchsorted(elapsed.round(6), settings.still).tolist())


def can_differentiate(settings: Settings) -> Settings:
    """Settings whose model has a derivative."""
    if settings.nu == 0.5:
        raise InputError("a signal with nu = 0.5 has no derivative; use nu = 1.5 or 2.5")
    return replace(settings, differentiable=True) if isinstance(settings, Calibration) else settings


def choose_model(
    settings: Settings, stretches: Sequence[Series], still: Series | None = None, spares: Iterable[Series] = ()
) -> StateSpaceNSGP:
    """The model for one channel, from its `sample_spans` and, if `settings.still` names one, that stretch.

    Each stretch's times may have any origin. `spares` has the `spare_stretch` of each `PIECE` of the channel, and is
    read only if the spans missed its data. A complete model comes back as it is, with its mean filled in.
    """
    if isinstance(settings, StateSpaceNSGP) and settings.mean is not None:
        return settings
    noises = _pinned_noises(settings)
    if sum(len(each.y) for each in stretches) == _SPANS * _SPAN and _changes(stretches) < _FEW_CHANGES:
        found = list(islice((each for each in spares if len(each.y)), _SPANS))
        if _changes(found) > _changes(stretches) or not any(np.isfinite(each.y).any() for each in stretches):
            stretches, noises = found or stretches, None
    y = np.concatenate([stretch.y for stretch in stretches])
    if isinstance(settings, StateSpaceNSGP):
        return replace(settings, mean=observed_mean(y))
    return _calibrated(settings, stretches, noises, still)


def _changes(stretches: Sequence[Series]) -> int:
    return sum(int(np.count_nonzero(np.diff(each.y[np.isfinite(each.y)]))) for each in stretches)


def _pinned_noises(settings: Settings) -> list[Floats] | None:
    noise = settings.noise_variance
    return [noise[span] for span in sample_spans(len(noise))] if isinstance(noise, np.ndarray) else None


def _calibrated(
    settings: Calibration, stretches: Sequence[Series], noises: list[Floats] | None, still: Series | None
) -> StateSpaceNSGP:
    y = np.concatenate([stretch.y for stretch in stretches])
    y = y[np.isfinite(y)]
    mean = observed_mean(y) if settings.mean is None else settings.mean
    noise = _noise(settings, stretches, still if len(y) else None, mean)
    outliers = settings.outliers and _with_limits(settings.outliers, y, noise.variance)
    observed = []
    noises = noises or [np.full(len(stretch.y), noise.variance) for stretch in stretches]
    for stretch, variances in zip(stretches, noises, strict=True):
        if np.count_nonzero(seen := np.isfinite(stretch.y)) > 1:
            values, variances = stretch.y[seen], variances[seen]
            extra = extra_variance(outliers, values, variances) if outliers else np.zeros(len(values))
            observed.append(Stretch(Series(stretch.t[seen], values).steps, values - mean, variances, extra))
    # With next to no data every candidate is alike, and the search only has to honour the pins.
    level = Stretch(np.full(2, stretches[0].steps[0]), np.zeros(2), np.full(2, noise.variance), np.zeros(2))
    least = max(noise.floor / noise.variance, 0.05) if noise.is_bound else 1.0
    model, scale = search(settings, Trials(observed or [level]), least)
    variance = noise.variance * scale if settings.noise_variance is None else settings.noise_variance
    return replace(model, mean=mean, noise_variance=variance, outliers=outliers)


def _noise(settings: Calibration, stretches: Sequence[Series], still: Series | None, mean: float) -> Noise:
    if settings.noise_variance is not None:
        return Noise(float(np.mean(settings.noise_variance)), 0.0)
    if still is not None and (count := np.count_nonzero(np.isfinite(still.y))) < 8:
        raise InputError(
            f"the still stretch {settings.still} holds {count} samples; name one of at least 8, "
            "in seconds after the first sample"
        )
    noise = estimate_noise(stretches, still)
    # A constant channel shows no noise at all, but a variance must be positive.
    return noise if noise.variance > 0 else Noise((1e-9 * (abs(mean) or 1.0)) ** 2, 0.0)


def _with_limits(outliers: Outliers, y: Floats, noise_variance: float) -> Outliers:
    low, high = find_limits(y, noise_variance) if len(y) else (None, None)
    return replace(
        outliers,
        clip_low=low if outliers.clip_low is None else outliers.clip_low,
        clip_high=high if outliers.clip_high is None else outliers.clip_high,
    )

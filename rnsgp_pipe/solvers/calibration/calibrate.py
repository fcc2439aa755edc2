"""Choose a model from a bounded sample of the data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import islice, tee
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Calibration, Floats, StateSpaceNSGP, from_mapping
from rnsgp_pipe.solvers.calibration.noise import Noise, estimate_noise
from rnsgp_pipe.solvers.calibration.search import search
from rnsgp_pipe.solvers.calibration.trials import Stretch, Trials
from rnsgp_pipe.solvers.outliers import wild_variance
from rnsgp_pipe.solvers.saturation import Limits
from rnsgp_pipe.solvers.series import Series, check_noise, checked_series, observed_mean

Settings = Calibration | StateSpaceNSGP

_SPANS, _SPAN = 32, 1024
# A sample with fewer changes of value than this may have missed the only part of a channel that has data.
_FEW_CHANGES = 32
PIECE = 1 << 18


class NoiseWarning(UserWarning):
    """A channel looks like white noise throughout, so what was smoothed away may have been motion.

    Name a `still` stretch or pin `noise_variance` to settle it.

    Examples
    --------
    >>> import warnings
    >>> import rnsgp_pipe as rp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", rp.NoiseWarning)
    ...     result = rp.smooth(rp.simulate(1, duration=30))
    """


class Channel(NamedTuple):
    """What calibration sees of one channel. Each stretch's times start anew; `noises` are its pinned variances."""

    settings: Settings
    unit: str
    limits: Limits
    stretches: list[Series]
    noises: list[Floats] | None
    still: Series | None


class Choice(NamedTuple):
    """A channel's model, and what its user should be warned of."""

    model: StateSpaceNSGP
    warning: str | None = None


Sample = list[Channel]
# The steps, and the values on (channel, time), of some consecutive samples.
Excerpt = tuple[Floats, Any]


def draw_sample(
    read: Callable[[slice], Excerpt],
    samples: int,
    settings: Sequence[Settings],
    *,
    units: Sequence[str] | None = None,
    limits: Sequence[Limits] | None = None,
    locate: Callable[[tuple[float, float]], slice] | None = None,
    call: Callable[..., Any] | None = None,
) -> Sample:
    """What `choose_models` needs of one recording of `samples` samples. The sequences have an entry for each channel.

    `locate` finds the samples from one time to another, in seconds after the first. With `call=dask.delayed`, `read`
    may give Dask arrays, and the result is delayed.
    """
    for each in settings:
        check_noise(each.noise_variance, samples)
    if all(isinstance(each, StateSpaceNSGP) and each.mean is not None for each in settings):
        return [Channel(each, "", (None, None), [], None, None) for each in settings]

    def still(row: int, seconds: tuple[float, float]) -> Excerpt:
        span = locate(seconds) if locate else _between(read(slice(0, samples))[0], seconds)
        steps, y = read(span) if span.stop > span.start else (np.empty(0), np.empty((len(settings), 0)))
        return steps, y[row]

    stills = [still(row, each.still) if getattr(each, "still", None) else None for row, each in enumerate(settings)]
    excerpts = [read(span) for span in sample_spans(samples)]
    starts = range(0, samples, PIECE) if samples >= _SPANS * _SPAN else ()
    pieces = (read(slice(start, min(start + PIECE, samples))) for start in starts)
    # A graph must name all that it might need, whereas the generator is read only if the spans miss a channel's data.
    spares = [call(_spares)(*piece) for piece in pieces] if call else (_spares(*piece) for piece in pieces)
    return (call(_gather) if call else _gather)(list(settings), units, limits, excerpts, stills, spares)


def _between(steps: Floats, seconds: tuple[float, float]) -> slice:
    return slice(*np.searchsorted(_times(steps).round(6), seconds).tolist())


def _times(steps: Floats) -> Floats:
    return np.append(0.0, np.cumsum(steps[:-1]))[: len(steps)]


def _spares(steps: Floats, y: np.ndarray) -> list[Series]:
    return [spare_stretch(steps, row) for row in y]


def _gather(
    settings: list[Settings],
    units: Sequence[str] | None,
    limits: Sequence[Limits] | None,
    excerpts: list[Excerpt],
    stills: list[Excerpt | None],
    spares: Iterable[list[Series]],
) -> Sample:
    times, sample = [_times(steps) for steps, _ in excerpts], []
    for row, (each, reserve) in enumerate(zip(settings, tee(spares, len(settings)), strict=True)):
        stretches = [Series(t, np.array(y[row], dtype=np.float64)) for t, (_, y) in zip(times, excerpts, strict=True)]
        noises = _pinned_noises(each)
        if _changes(stretches) < _FEW_CHANGES:
            found = list(islice((piece[row] for piece in reserve if len(piece[row].y)), _SPANS))
            if _changes(found) > _changes(stretches) or not any(np.isfinite(y).any() for _, y in stretches):
                stretches, noises = found or stretches, None
        still = None
        if (excerpt := stills[row]) and any(np.isfinite(y).any() for _, y in stretches):
            still = Series(_times(excerpt[0]), np.array(excerpt[1], dtype=np.float64))
            if (count := np.count_nonzero(np.isfinite(still.y))) < 8:
                raise InputError(
                    f"the still stretch {getattr(each, 'still', None)} holds {count} samples; name one of at least 8, "
                    "in seconds after the first sample"
                )
        unit, bounds = units[row] if units else "", limits[row] if limits else (None, None)
        sample.append(Channel(each, unit, bounds, stretches, noises, still))
    return sample


def choose_models(samples: Sequence[Sample]) -> list[list[Choice]]:
    """The model of each channel of each recording. A complete model comes back as it is, with its mean filled in."""
    return [[Choice(_choose(channel)) for channel in sample] for sample in samples]


def _choose(channel: Channel) -> StateSpaceNSGP:
    if isinstance(channel.settings, Calibration):
        return _calibrated(channel.settings, channel.stretches, channel.noises, channel.still)
    return choose_model(channel.settings, channel.stretches)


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
    outliers = settings.outliers
    observed = []
    noises = noises or [np.full(len(stretch.y), noise.variance) for stretch in stretches]
    for stretch, variances in zip(stretches, noises, strict=True):
        if np.count_nonzero(seen := np.isfinite(stretch.y)) > 1:
            values, variances = stretch.y[seen], variances[seen]
            extra = wild_variance(outliers, values, variances) if outliers else np.zeros(len(values))
            observed.append(Stretch(Series(stretch.t[seen], values).steps, values - mean, variances, extra))
    # With next to no data every candidate is alike, and the search only has to honour the pins.
    level = Stretch(np.full(2, stretches[0].steps[0]), np.zeros(2), np.full(2, noise.variance), np.zeros(2))
    least = max(noise.floor / noise.variance, 0.05) if noise.is_bound else 1.0
    model, scale = search(settings, Trials(observed or [level]), least)
    variance = noise.variance * scale if settings.noise_variance is None else settings.noise_variance
    return replace(model, mean=mean, noise_variance=variance, outliers=outliers, restore=settings.restore)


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

"""The bounded sample of a recording that calibration sees, whether the recording is in memory, lazy or stored."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice, tee
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.damage.saturation import Limits
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Calibration, Floats, StateSpaceNSGP
from rnsgp_pipe.solvers.series import Series, check_noise

Settings = Calibration | StateSpaceNSGP
# The steps, and the values on (channel, time), of some consecutive samples.
Excerpt = tuple[Floats, Any]

_SPANS, _SPAN = 32, 1024
# A sample with fewer changes of value than this may have missed the only part of a channel that has data.
_FEW_CHANGES = 32
PIECE = 1 << 18


class ChannelSample(NamedTuple):
    """What calibration sees of one channel. Each stretch's times start anew; `noises` are its pinned variances."""

    settings: Settings
    unit: str
    limits: Limits
    stretches: list[Series]
    noises: list[Floats] | None
    still: Series | None


Sample = list[ChannelSample]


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
        return [ChannelSample(each, "", (None, None), [], None, None) for each in settings]

    def still(row: int, seconds: tuple[float, float]) -> Excerpt:
        span = locate(seconds) if locate else _between(read(slice(0, samples))[0], seconds)
        steps, y = read(span) if span.stop > span.start else (np.empty(0), np.empty((len(settings), 0)))
        return steps, y[row]

    named = [getattr(each, "still", None) for each in settings]
    stills = [seconds and still(row, seconds) for row, seconds in enumerate(named)]
    excerpts = [read(span) for span in sample_spans(samples)]
    starts = range(0, samples, PIECE) if samples >= _SPANS * _SPAN else ()
    pieces = (read(slice(start, min(start + PIECE, samples))) for start in starts)
    # A graph must name all that it might need, whereas the generator is read only if the spans miss a channel's data.
    spares = [call(_spares)(*piece) for piece in pieces] if call else (_spares(*piece) for piece in pieces)
    return (call(_gather) if call else _gather)(list(settings), units, limits, excerpts, stills, spares)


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
    return Series(_times(steps[: keep.max(initial=0) + 1])[keep], y[keep].astype(np.float64))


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
        noise = each.noise_variance
        noises = [noise[span] for span in sample_spans(len(noise))] if isinstance(noise, np.ndarray) else None
        if _changes(stretches) < _FEW_CHANGES:
            found = list(islice((piece[row] for piece in reserve if len(piece[row].y)), _SPANS))
            if found and (_changes(found) > _changes(stretches) or not _has_data(stretches)):
                stretches, noises = found, None
        excerpt = stills[row]
        still = _checked_still(each, *excerpt) if excerpt and _has_data(stretches) else None
        unit, bounds = units[row] if units else "", limits[row] if limits else (None, None)
        sample.append(ChannelSample(each, unit, bounds, stretches, noises, still))
    return sample


def _checked_still(settings: Any, steps: Floats, y: np.ndarray) -> Series:
    if (count := np.count_nonzero(np.isfinite(y))) < 8:
        raise InputError(
            f"the still stretch {settings.still} holds {count} samples; name one of at least 8, "
            "in seconds after the first sample"
        )
    return Series(_times(steps), np.array(y, dtype=np.float64))


def _has_data(stretches: Sequence[Series]) -> bool:
    return any(np.isfinite(each.y).any() for each in stretches)


def _changes(stretches: Sequence[Series]) -> int:
    return sum(int(np.count_nonzero(np.diff(each.y[np.isfinite(each.y)]))) for each in stretches)

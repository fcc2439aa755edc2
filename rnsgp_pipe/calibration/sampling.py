"""The bounded sample of a recording that calibration sees, whether the recording is in memory, lazy or stored.

The sample is some spans, spread evenly over the recording. Where those miss all of a channel's data, spare stretches
from the places where it does change take their place.

A span is a slice of consecutive samples, and an excerpt is what was read there. A piece is a far longer slice, which is
searched for a spare stretch.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice, tee
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.calibration.noise import FEWEST_NOISE_SAMPLES
from rnsgp_pipe.damage.saturation import Limits
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Calibration, Floats, StateSpaceNSGP
from rnsgp_pipe.solvers.series import Series, check_noise

Settings = Calibration | StateSpaceNSGP
# The steps, and the values on (channel, time), of some consecutive samples.
Excerpt = tuple[Floats, Any]

# The most spans in a sample. With `_SPAN`, this bounds calibration's cost, however long the recording is.
_SPANS = 32
# The most samples in one span.
_SPAN = 1024
# A sample with fewer changes of value than this may have missed the only part of a channel that has data.
_FEW_CHANGES = 32
# The search for spare stretches reads pieces of this many samples, and takes at most one stretch from each.
PIECE = 1 << 18
# The most samples in a spare stretch.
_SPARE_LENGTH = 4 * _SPAN
# A spare stretch begins this many samples before the first change of value.
_SPARE_LEAD = _SPAN // 4
# This many samples at the start of a piece are searched first, which often spares searching the rest.
_PIECE_HEAD = 8 * _SPAN
_NO_LIMITS: Limits = (None, None)


class ChannelSample(NamedTuple):
    """What calibration sees of one channel. Each stretch's times start anew.

    `limits` are the values at which it saturates. `noises` are the stretches' noise variances if the user gave one for
    every sample, and `still` is the stretch that the user named as still. Otherwise each is None.
    """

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
    """Read what `choose_models` needs from a recording of `samples` samples.

    The sequences have an entry for each channel.

    `read` gives some consecutive samples. `locate` finds those from one time to another, in seconds after the first.
    If it is None, they are found by adding up all the time steps. Without `units` or `limits`, none are known.
    With `call=dask.delayed`, `read` may give Dask arrays, and the result is delayed.
    """
    for channel_settings in settings:
        check_noise(channel_settings.noise_variance, samples)
    if all(map(_is_complete_model, settings)):
        # Nothing is left to choose, so nothing is read.
        return [
            ChannelSample(model, unit="", limits=_NO_LIMITS, stretches=[], noises=None, still=None)
            for model in settings
        ]

    def read_still(channel: int) -> Excerpt | None:
        """Return the stretch that the user named as still for this channel, or None if none was named."""
        seconds = getattr(settings[channel], "still", None)
        if not seconds:
            return None
        if locate:
            span = locate(seconds)
        else:
            all_steps, _ = read(slice(0, samples))
            span = _span_between(all_steps, seconds)
        if span.stop <= span.start:
            return np.empty(0), np.empty(0)
        steps, y = read(span)
        return steps, y[channel]

    stills = [read_still(channel) for channel in range(len(settings))]
    excerpts = [read(span) for span in sample_spans(samples)]

    # The spans of a shorter recording cover it whole.
    piece_starts = range(0, samples, PIECE) if samples >= _SPANS * _SPAN else ()
    pieces = (read(slice(start, min(start + PIECE, samples))) for start in piece_starts)
    if call:
        # `call(f)(...)` puts a call of f in Dask's graph, to be run later. A graph must name all that it might need,
        # so here every piece is searched.
        delayed_spares = [call(_spares_by_channel)(*piece) for piece in pieces]
        return call(_gather)(list(settings), units, limits, excerpts, stills, delayed_spares)
    # The generator is read only if the spans miss a channel's data.
    spares = (_spares_by_channel(*piece) for piece in pieces)
    return _gather(list(settings), units, limits, excerpts, stills, spares)


def sample_spans(samples: int) -> list[slice]:
    """Choose the spans that calibration reads: a bounded number, spread evenly over a recording of this length."""
    count = min(_SPANS, -(-samples // _SPAN))
    length = min(_SPAN, -(-samples // count))
    starts = np.linspace(0, samples - length, count).round().astype(int).tolist()
    return [slice(start, start + length) for start in starts]


def spare_stretch(steps: Floats, y: np.ndarray) -> Series:
    """Return the observed samples around the first change of value in `y`, or only the first if there is no change."""
    for searched in (y[:_PIECE_HEAD], y):
        observed = np.flatnonzero(np.isfinite(searched))
        changes = np.flatnonzero(np.diff(searched[observed]))
        if len(changes):
            first = max(changes[0] - _SPARE_LEAD, 0)
            kept = observed[first : first + _SPARE_LENGTH]
        else:
            kept = observed[:1]
        if len(kept) == _SPARE_LENGTH:
            break
    t = _times(steps[: kept.max(initial=0) + 1])
    return Series(t[kept], y[kept].astype(np.float64))


def _is_complete_model(settings: Settings) -> bool:
    return isinstance(settings, StateSpaceNSGP) and settings.mean is not None


def _span_between(steps: Floats, seconds: tuple[float, float]) -> slice:
    """Return the samples from one time to another.

    Times are rounded to microseconds, since summed steps are not exact.
    """
    first, stop = np.searchsorted(_times(steps).round(6), seconds).tolist()
    return slice(first, stop)


def _times(steps: Floats) -> Floats:
    """Convert the time steps between samples to seconds since the first sample."""
    return np.append(0.0, np.cumsum(steps[:-1]))[: len(steps)]


def _spares_by_channel(steps: Floats, y: np.ndarray) -> list[Series]:
    return [spare_stretch(steps, values) for values in y]


def _gather(
    settings: list[Settings],
    units: Sequence[str] | None,
    limits: Sequence[Limits] | None,
    excerpts: list[Excerpt],
    stills: list[Excerpt | None],
    spares: Iterable[list[Series]],
) -> Sample:
    """Sort what was read into a sample for each channel. `spares` has, piece by piece, a stretch for each channel."""
    times = [_times(steps) for steps, _ in excerpts]
    # Every channel may go through the pieces, but none is read twice.
    piece_readers = tee(spares, len(settings))
    sample = []
    for channel, channel_settings in enumerate(settings):
        values = [np.array(y[channel], dtype=np.float64) for _, y in excerpts]
        stretches = [Series(t, y) for t, y in zip(times, values, strict=True)]
        noises = _noises_in_spans(channel_settings)

        if _count_changes(stretches) < _FEW_CHANGES:
            with_data = (piece[channel] for piece in piece_readers[channel] if len(piece[channel].y))
            spare_stretches = list(islice(with_data, _SPANS))
            show_more = _count_changes(spare_stretches) > _count_changes(stretches) or not _has_data(stretches)
            if spare_stretches and show_more:
                stretches = spare_stretches
                noises = None

        still = None
        if (still_excerpt := stills[channel]) and _has_data(stretches):
            still = _checked_still(channel_settings, *still_excerpt)
        unit = units[channel] if units else ""
        channel_limits = limits[channel] if limits else _NO_LIMITS
        sample.append(ChannelSample(channel_settings, unit, channel_limits, stretches, noises, still))
    return sample


def _noises_in_spans(settings: Settings) -> list[Floats] | None:
    """Return the noise variances in each span, if the user gave one for every sample, and otherwise None."""
    variances = settings.noise_variance
    if not isinstance(variances, np.ndarray):
        return None
    return [variances[span] for span in sample_spans(len(variances))]


def _checked_still(settings: Any, steps: Floats, y: np.ndarray) -> Series:
    """Return the stretch that the user named as still. Raise if it is too short for measuring the noise."""
    count = np.count_nonzero(np.isfinite(y))
    if count < FEWEST_NOISE_SAMPLES:
        raise InputError(
            f"the still stretch {settings.still} holds {count} samples, but needs at least {FEWEST_NOISE_SAMPLES}; "
            "give its start and end in seconds after the first sample"
        )
    return Series(_times(steps), np.array(y, dtype=np.float64))


def _has_data(stretches: Sequence[Series]) -> bool:
    return any(np.isfinite(stretch.y).any() for stretch in stretches)


def _count_changes(stretches: Sequence[Series]) -> int:
    """Count the observed values that differ from the previous observed value."""
    return sum(int(np.count_nonzero(np.diff(y[np.isfinite(y)]))) for _, y in stretches)

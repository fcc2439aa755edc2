"""A result of any length, reduced in one pass to what a picture can show. Extremes survive and gaps stay open."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, blocks, origin_of, seconds_after, stamps
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats

GAP_STEPS = 5
Z_95 = 1.959964
COLOURS = {
    "observed": "#777777",
    "signal": "#0b5394",
    "band": "#8ec1ec",
    "length_scale": "#1b7f5c",
    "magnitude": "#c25a00",
}

Bounds = Mapping[str, tuple[Any, Any]]


@dataclass(frozen=True)
class Envelope:
    """Least and greatest values, on (bin, ...), of bins of `size` consecutive samples; a gap also ends a bin.

    `first` and `last` are the times of each bin's outer samples, in seconds after the origin.
    """

    size: int
    first: Floats
    last: Floats
    after_gap: NDArray[np.bool_]
    low: Mapping[str, Floats]
    high: Mapping[str, Floats]

    def times(self) -> Floats:
        """Where to draw each bin. Those at the ends of a stretch sit on its ends, so that no gap looks wider."""
        starts = np.r_[True, self.after_gap[1:]]
        return np.where(starts, self.first, np.where(np.roll(starts, -1), self.last, (self.first + self.last) / 2))

    def opened(self, values: Floats) -> Floats:
        """Values by bin with NaN in each gap, where a plot lifts its pen."""
        return np.insert(values, np.flatnonzero(self.after_gap), np.nan, axis=0)


def envelopes(result: xr.Dataset, bins: int, dim: str = "time") -> tuple[Envelope, Envelope]:
    """The envelope of `observed`, and that of `signal`, its 95% `band`, `length_scale` and `magnitude`."""
    origin = origin_of(result, dim)
    fitted = result[["signal", "signal_std", "length_scale", "magnitude"]]
    data_dim = "observed_time" if "observed_time" in result["observed"].dims else dim
    data = _reduce(result[["observed"]], data_dim, origin, bins, lambda block: {"observed": (block["observed"],) * 2})
    return data, _reduce(fitted, dim, origin, bins, _fitted_bounds)


def _fitted_bounds(block: Mapping[str, Floats]) -> Bounds:
    reach = Z_95 * block["signal_std"]
    bounds = {name: (block[name], block[name]) for name in ("signal", "length_scale", "magnitude")}
    return {**bounds, "band": (block["signal"] - reach, block["signal"] + reach)}


def _reduce(
    result: xr.Dataset, dim: str, origin: Any, bins: int, bounds_of: Callable[[Mapping[str, Floats]], Bounds]
) -> Envelope:
    samples = result.sizes[dim]
    if not samples:
        raise InputError("there is nothing to show: the selection holds no samples")
    size = -(-samples // bins)
    longest_step = _longest_step(result, dim, origin, bins)
    pieces, previous = [], np.inf
    for time, block in blocks(result, dim, max(1, BLOCK_SAMPLES // size) * size):
        t = seconds_after(time, origin)
        after_gap = np.diff(t, prepend=previous) > longest_step
        edges = np.union1d(np.arange(0, len(t), size), np.flatnonzero(after_gap))
        bounds = bounds_of(block)
        low = {name: np.fmin.reduceat(pair[0], edges) for name, pair in bounds.items()}
        high = {name: np.fmax.reduceat(pair[1], edges) for name, pair in bounds.items()}
        pieces.append(Envelope(size, t[edges], t[np.r_[edges[1:], len(t)] - 1], after_gap[edges], low, high))
        previous = t[-1]
    return _joined(pieces)


def _longest_step(result: xr.Dataset, dim: str, origin: Any, bins: int) -> float:
    """The longest step that is no gap. In an envelope, gaps too narrow to see are ignored, which bounds its size."""
    head = seconds_after(stamps(result, dim, slice(0, 4096)), origin)
    if len(head) < 2:
        return np.inf
    span = seconds_after(stamps(result, dim, slice(-1, None)), origin)[0] - head[0]
    visible = span / (2 * bins) if result.sizes[dim] > bins else 0.0
    return max(GAP_STEPS * float(np.median(np.diff(head))), visible)


def _joined(pieces: list[Envelope]) -> Envelope:
    def by_name(side: str) -> dict[str, Floats]:
        names = pieces[0].low
        return {name: np.concatenate([getattr(each, side)[name] for each in pieces], dtype=float) for name in names}

    first, last, after_gap = (
        np.concatenate([getattr(each, name) for each in pieces]) for name in ("first", "last", "after_gap")
    )
    return Envelope(pieces[0].size, first, last, after_gap, by_name("low"), by_name("high"))

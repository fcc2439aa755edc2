"""A result of any length, reduced in one pass to what a picture can show. Extremes survive and gaps stay open."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats

BLOCK_SAMPLES = 2**19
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


def seconds_after(time: NDArray[Any], origin: Any) -> Floats:
    """Time stamps are subtracted before they become floats, which could not hold their nanoseconds."""
    elapsed = np.asarray(time) - origin
    return elapsed / np.timedelta64(1, "s") if elapsed.dtype.kind == "m" else elapsed.astype(np.float64)


def origin_of(result: xr.Dataset, dim: str = "time") -> Any:
    """The first stamp if times are dates, and otherwise zero."""
    first = stamps(result, dim, slice(0, 1))
    if not len(first):
        raise InputError("there is nothing to show: the selection holds no samples")
    return first[0] if first.dtype.kind == "M" else first[0] - first[0]


def stamps(result: xr.Dataset, dim: str, part: slice) -> NDArray[Any]:
    """Some of the time stamps, with any zone turned into UTC."""
    if dim not in result.variables:
        return np.arange(*part.indices(result.sizes[dim]))
    variable = result.variables[dim][part]
    return variable.to_index().tz_convert(None).to_numpy() if getattr(variable.dtype, "tz", None) else variable.values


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
    step = max(1, BLOCK_SAMPLES // size) * size
    pieces, previous = [], np.inf
    for start in range(0, samples, step):
        part = slice(start, start + step)
        t = seconds_after(stamps(result, dim, part), origin)
        after_gap = np.diff(t, prepend=previous) > longest_step
        edges = np.union1d(np.arange(0, len(t), size), np.flatnonzero(after_gap))
        block = xr.Dataset({name: result.variables[name][{dim: part}] for name in result.data_vars}).compute()
        bounds = bounds_of({str(name): each.transpose(dim, ...).values for name, each in block.variables.items()})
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


def time_scale(span: float) -> tuple[float, str]:
    """Seconds in the unit that suits an axis of this many seconds, and the unit."""
    units = ((4 * 86400, 86400.0, "days"), (3 * 3600, 3600.0, "h"), (1200, 60.0, "min"))
    return next(((seconds, name) for least, seconds, name in units if span > least), (1.0, "s"))


def time_label(origin: Any, unit: str) -> str:
    if not isinstance(origin, np.datetime64):
        return f"time ({unit})"
    stamp = np.datetime_as_string(origin, "ms").replace("T", " ").removesuffix(".000")
    return f"time ({unit} after {stamp})"

"""A result of any length, reduced in one pass to what a picture can show. Extremes survive and gaps stay open."""

import math
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from rnsgp_pipe.analysis.measured import measured_beside_grid
from rnsgp_pipe.analysis.times import origin_of, rows_between, seconds_after, stamps
from rnsgp_pipe.damage.runs import LOSS, usual_step
from rnsgp_pipe.damage.shares import measured_only
from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.intervals import value_at_score

# A result is read this many rows at a time, which bounds memory.
BLOCK_SAMPLES = 2**18
# A line is broken where two samples lie more than this many usual steps apart.
GAP_STEPS = 5
# The 95% band reaches this many standard deviations to each side.
Z_95 = 1.959964
FITTED = ("signal", "signal_std", "length_scale", "magnitude")
COLOURS = {
    "observed": "#777777",
    "signal": "#0b5394",
    "band": "#8ec1ec",
    "length_scale": "#1b7f5c",
    "magnitude": "#8a6d00",
    "bridged": "#e07b00",
    "rebuilt": "#c2185b",
    "bouts": "#1b7f5c",
    "not worn": "#5c6670",
    "events": "#8a4fa8",
}

# The steps between samples are judged from this many first rows.
_HEAD_SAMPLES = 2**13


class Samples(NamedTuple):
    """Consecutive samples from the row `row` on: their seconds after the origin, and variables on (channel, time)."""

    row: int
    t: Floats
    values: dict[str, NDArray[Any]]


class Traces:
    """What is drawn of a result: the measured data, and the fit. With an even grid each has its own time stamps.

    The data are `observed`, `residual` (observed less signal) and `rebuilt`; the fit is `FITTED` and `bridged`. In a
    block where samples of the fit were saturated it also has `rail`, their recorded values, which `band_of` needs.
    """

    def __init__(self, result: xr.Dataset, dim: str = "time") -> None:
        self.dim = dim
        self.origin = origin_of(result, dim)
        self.data_dim = next((str(name) for name in result["observed"].dims if name not in result["signal"].dims), dim)
        self.on_grid = self.data_dim != dim
        self.result = _data_within_grid(result, dim, self.data_dim) if self.on_grid else result

        # In seconds: the fit's first and last time, and the steps of the fit, of the data, and of each channel.
        self.start = float(self._seconds(dim, slice(1))[0])
        self.end = float(self._seconds(dim, slice(-1, None))[0])
        head = self._load(["observed"], self.data_dim, slice(0, _HEAD_SAMPLES))
        self.step = _long_step(self._seconds(dim, slice(_HEAD_SAMPLES)), otherwise=1.0)
        self.data_step = _long_step(head.t, otherwise=self.step)
        measured_times = [head.t[np.isfinite(y)] for y in head.values["observed"]]
        self.channel_steps = [usual_step(t) if len(t) > 1 else self.data_step for t in measured_times]

    def __len__(self) -> int:
        return self.result.sizes[self.dim]

    def __iter__(self) -> Iterator[tuple[Samples, Samples]]:
        """The data and the fit, a block at a time. The next is read while the caller works on one."""
        # Beside a coarse grid the data have more rows than the fit, so the fit's blocks are shortened.
        size = max(1, round(BLOCK_SAMPLES * min(1.0, self.data_step / self.step))) if self.on_grid else BLOCK_SAMPLES
        block = self.read(0, min(size, len(self)))
        with ThreadPoolExecutor(1) as reader:
            for start in range(size, len(self), size):
                ahead = reader.submit(self.read, start, min(start + size, len(self)))
                yield block
                block = ahead.result()
        yield block

    def read(self, start: int, stop: int) -> tuple[Samples, Samples]:
        """The data and the fit from the fit's row `start` until its row `stop`."""
        if self.on_grid:
            data, fit = self._read_beside_grid(start, stop)
        else:
            fit = self._load(["observed", "clipped", *FITTED, "bridged"], self.dim, slice(start, stop))
            measured = {name: fit.values.pop(name) for name in {"observed", "clipped"} & {*fit.values}}
            data = fit._replace(values=measured)
            data.values["observed"] = measured_only(data.values["observed"], fit.values.get("bridged"))
            data.values["residual"] = data.values["observed"] - fit.values["signal"]
        data.values["rebuilt"] = data.values.pop("clipped", np.zeros(data.values["observed"].shape, bool))
        if not self.on_grid and data.values["rebuilt"].any():
            fit.values["rail"] = np.where(data.values["rebuilt"], data.values["observed"], np.nan)
        if "bridged" not in fit.values:
            fit.values["bridged"] = self._bridged(data, fit)
        return data, fit

    def binnings(self, bins: int) -> tuple["Binning", "Binning"]:
        """Empty binnings of about `bins` bins, for the data and for the fit.

        Gaps narrower than half a bin cannot be seen and are ignored, which bounds an envelope's size.
        """

        def binning(samples: int, step: float) -> Binning:
            narrowest_visible = (self.end - self.start) / (2 * bins) if samples > bins else 0.0
            samples_in_bin = max(1, math.ceil(samples / bins))
            return Binning(samples_in_bin, longest_step=max(GAP_STEPS * step, narrowest_visible))

        return binning(self.result.sizes[self.data_dim], self.data_step), binning(len(self), self.step)

    def _read_beside_grid(self, start: int, stop: int) -> tuple[Samples, Samples]:
        """`read` for a fit on an even grid, where the data have stamps of their own."""
        # The residual is taken from the line between grid points, so one more of these is read.
        fit = self._load([*FITTED, "bridged"], self.dim, slice(start, stop + 1))
        first = self._data_row_at(start, at_an_end=0)
        after = self._data_row_at(stop, at_an_end=self.result.sizes[self.data_dim])
        data = self._load(["observed", "clipped"], self.data_dim, slice(first, after))
        if "bridged" in fit.values:
            data.values["observed"] = measured_beside_grid(self.result, data.values["observed"])
        signal_at_data = [np.interp(data.t, fit.t, signal, np.nan, np.nan) for signal in fit.values["signal"]]
        data.values["residual"] = data.values["observed"] - signal_at_data
        kept = stop - start
        return data, Samples(start, fit.t[:kept], {name: values[:, :kept] for name, values in fit.values.items()})

    def _data_row_at(self, grid_row: int, at_an_end: int) -> int:
        """The first row of the data that is not before a row of the grid. At the grid's ends it is `at_an_end`."""
        if not 0 < grid_row < len(self):
            return at_an_end
        moment = self.result.variables[self.dim][grid_row].values
        return rows_between(self.result.variables[self.data_dim], moment, None).start

    def _bridged(self, data: Samples, fit: Samples) -> NDArray[np.bool_]:
        """For a result without the variable `bridged`: where there is a signal although the channel lost samples."""
        bridged = np.zeros(fit.values["signal"].shape, bool)
        for channel, (y, step) in enumerate(zip(data.values["observed"], self.channel_steps, strict=True)):
            measured = np.isfinite(y)
            if self.on_grid or not measured.all():
                # Stamps are added just outside the block, so that every sample of the fit has one on each side.
                edges = np.r_[fit.t[0] - step / 4, data.t[measured], fit.t[-1] + step / 4]
                after = np.searchsorted(edges, fit.t)
                is_in_gap = edges[after] - edges[after - 1] > LOSS * step
                is_lost = is_in_gap & (edges[after] != fit.t)
                bridged[channel] = is_lost & np.isfinite(fit.values["signal"][channel])
        return bridged

    def _seconds(self, dim: str, rows: slice) -> Floats:
        return seconds_after(stamps(self.result, dim, rows), self.origin)

    def _load(self, names: list[str], dim: str, rows: slice) -> Samples:
        """Read some rows of those of the variables `names` that the result has."""
        present = {name: self.result.variables[name][{dim: rows}] for name in names if name in self.result.variables}
        loaded = xr.Dataset(present).compute().variables
        values = {name: np.atleast_2d(np.ascontiguousarray(loaded[name].transpose(..., dim))) for name in present}
        # Masking with `where`, for one, turns flags into floats.
        values |= {name: values[name] > 0 for name in {"clipped", "bridged"} & {*values} if values[name].dtype != bool}
        return Samples(rows.start, self._seconds(dim, rows), values)


def band_of(values: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """The ends of the fit's 95% band, as `interval` gives them: beyond the rail, where a sample was saturated."""
    signal, signal_std = values["signal"], values["signal_std"]
    low = signal - Z_95 * signal_std
    high = signal + Z_95 * signal_std
    if "rail" in values:
        at_rail = np.isfinite(values["rail"])
        moments = (signal[at_rail], signal_std[at_rail], values["rail"][at_rail])
        low[at_rail] = value_at_score(-Z_95, *moments)
        high[at_rail] = value_at_score(Z_95, *moments)
    return low, high


def _data_within_grid(result: xr.Dataset, dim: str, data_dim: str) -> xr.Dataset:
    """Cut the data to the grid's range and one sample to each side, since selecting in time leaves them whole."""
    first, last = (result.variables[dim][index].values for index in (0, -1))
    rows = rows_between(result.variables[data_dim], first, last)
    with_neighbours = slice(max(rows.start - 1, 0), rows.stop + 1)
    return result.drop_indexes(data_dim, errors="ignore").isel({data_dim: with_neighbours})


def _long_step(t: Floats, otherwise: float) -> float:
    """The step that nine in ten stay within, beside which a gap stands out.

    Joined sensors interleave their stamps, so the usual step of their shared axis would be far too short.
    """
    return float(np.quantile(np.diff(t), 0.9, method="lower")) if len(t) > 1 else otherwise


@dataclass(frozen=True)
class Envelope:
    """Least and greatest values, on (channel, bin), of bins of `size` consecutive samples; a gap also ends a bin.

    `first` and `last` are the times of each bin's outer samples. A flag has only `high`: whether it is set anywhere
    in the bin. In place of `signal_std` there is the 95% `band`.
    """

    size: int
    first: Floats
    last: Floats
    after_gap: NDArray[np.bool_]
    low: Mapping[str, Floats]
    high: Mapping[str, NDArray[Any]]


class Binning:
    """Builds an envelope from blocks of samples, which may end anywhere.

    A bin holds `size` samples, or ends earlier at a step of more than `longest_step` seconds.
    """

    def __init__(self, size: int, longest_step: float) -> None:
        self._size = size
        self._longest_step = longest_step
        # For each block: its bins, and which of them are new ones, not the rest of the previous block's last.
        self._pieces: list[Envelope] = []
        self._is_new_bin: list[NDArray[np.bool_]] = []

    def add(self, samples: Samples) -> None:
        """Take in the next block."""
        row, t, values = samples
        if not len(t):
            return
        previous_time = self._pieces[-1].last[-1] if self._pieces else t[0]
        after_gap = np.diff(t, prepend=previous_time) > self._longest_step
        regular_edges = np.arange(-row % self._size, len(t), self._size)
        edges = np.union1d(np.r_[0, regular_edges], np.flatnonzero(after_gap))

        low = {name: series for name, series in values.items() if series.dtype != bool}
        high = dict(values)
        if "signal_std" in values:
            low["band"], high["band"] = band_of(values)
            for name in {"signal_std", "rail"} & {*values}:
                del low[name], high[name]
        self._pieces.append(_binned(Envelope(self._size, t, t, after_gap, low, high), edges))
        self._is_new_bin.append(after_gap[edges] | ((row + edges) % self._size == 0))

    def envelope(self) -> Envelope:
        """The envelope of all blocks so far. Bins that were cut by the end of a block are made whole."""
        pieces = self._pieces
        first = np.concatenate([piece.first for piece in pieces])
        last = np.concatenate([piece.last for piece in pieces])
        after_gap = np.concatenate([piece.after_gap for piece in pieces])
        low = joined_in_time([piece.low for piece in pieces])
        high = joined_in_time([piece.high for piece in pieces])
        edges = np.flatnonzero(np.concatenate(self._is_new_bin))
        return _binned(Envelope(self._size, first, last, after_gap, low, high), edges)


def joined_in_time(blocks: list[Mapping[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    """Put each variable of the first block, on (channel, time), end to end with its values in the other blocks."""
    joined = {}
    for name in blocks[0]:
        joined[name] = np.hstack([block[name] for block in blocks])
    return joined


def _binned(fine: Envelope, edges: NDArray[np.intp]) -> Envelope:
    """Merge the bins from each of `edges` until the next."""

    def greatest(values: NDArray[Any]) -> NDArray[Any]:
        if values.dtype == bool:
            return np.maximum.reduceat(values.view(np.uint8), edges, axis=1).astype(bool)
        return np.fmax.reduceat(values, edges, axis=1).astype(float)

    low = {name: np.fmin.reduceat(values, edges, axis=1).astype(float) for name, values in fine.low.items()}
    high = {name: greatest(values) for name, values in fine.high.items()}
    ends = np.r_[edges[1:], len(fine.last)] - 1
    return Envelope(fine.size, fine.first[edges], fine.last[ends], fine.after_gap[edges], low, high)


def envelopes(traces: Traces, bins: int) -> tuple[Envelope, Envelope]:
    """The envelopes of the data and of the fit, each of about `bins` bins."""
    of_data, of_fit = traces.binnings(bins)
    for data, fit in traces:
        of_data.add(data)
        of_fit.add(fit)
    return of_data.envelope(), of_fit.envelope()

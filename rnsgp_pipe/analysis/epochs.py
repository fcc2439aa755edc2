"""Figures for each epoch of a whole cohort, as one lazy Dataset."""

import datetime
import math
import os
import uuid
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis.selection import Names, open_node, select, texts
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, blocks, rows_between, stamps
from rnsgp_pipe.catalog.specs import Location
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats

FIGURES = {
    "samples": "number of samples that the figures rest on",
    "level": "mean of the signal",
    "spread": "standard deviation of the signal about its mean",
    "minimum": "least value of the signal",
    "maximum": "greatest value of the signal",
    "uncertainty": "mean posterior standard deviation of the signal",
    "length_scale": "geometric mean of the length-scale",
    "magnitude": "geometric mean of the magnitude",
}

_EPOCH_ATTRIBUTES = {"long_name": "start of the epoch after the recording's first sample", "units": "s"}
_TASK_NS = 6 * 3600 * 10**9
_TASK_EPOCHS = 2**16
_MAX_EPOCHS = 10**8


@dataclass(frozen=True)
class _Recording:
    """Where a recording is, its first and last stamp, and its channels' units."""

    store: Location
    path: str
    first: Any
    last: Any
    units: Mapping[str, str]

    def epochs(self, length: int) -> int:
        return int((self.last - self.first) // np.timedelta64(length, "ns")) + 1


def epochs(
    store: str | os.PathLike[str],
    length: float | str | datetime.timedelta = 60.0,
    *,
    subjects: Names = None,
    recordings: Names = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Summarise a store's finished recordings in epochs of `length` (seconds, or text such as "5min").

    The Dataset is on (recording, epoch, channel) and is computed by Dask on demand. Epochs count from each recording's
    first sample; those without samples hold NaN. The subject and the catalog's metadata are coordinates, for `groupby`.
    """
    nanoseconds = _nanoseconds(length)
    selection = select(store, subjects, recordings, storage_options)
    rows = selection.finished()
    if len(rows) < len(selection.table):
        message = f"{len(selection.table) - len(rows)} of {len(selection.table)} recordings are not finished"
        warnings.warn(f"{message} and are left out; see `rnsgp status`", stacklevel=2)
    found = [_describe(selection.store, path) for path in rows["path"]]
    channels = list(dict.fromkeys(channel for each in found for channel in each.units))
    figures = _lazy_figures(found, channels, nanoseconds)

    coords: dict[str, Any] = {
        "recording": rows.index.to_numpy(object),
        "epoch": ("epoch", np.arange(figures.shape[2]) * (nanoseconds / 1e9), _EPOCH_ATTRIBUTES),
        "channel": np.array(channels, object),
        "units": _units(found, channels),
        "start": ("recording", np.array([_date(each.first) for each in found])),
    }
    for column in ("subject", "name", *selection.metadata):
        taken = column in coords or column in FIGURES
        coords[f"metadata_{column}" if taken else column] = ("recording", rows[column].to_numpy())
    dims = ("recording", "epoch", "channel")
    variables = {name: (dims, figures[k], {"long_name": meaning}) for k, (name, meaning) in enumerate(FIGURES.items())}
    return xr.Dataset(variables, coords, {"epoch_length": nanoseconds / 1e9})


def _nanoseconds(length: Any) -> int:
    try:
        if isinstance(length, datetime.timedelta | np.timedelta64) or (
            isinstance(length, str) and length[-1:].isalpha()
        ):
            seconds = pd.Timedelta(length) / pd.Timedelta(1, "s")
        else:
            seconds = float(length)
    except (TypeError, ValueError):
        seconds = math.nan
    if not 1e-6 <= seconds <= 1e9:
        raise InputError(f"length must be a positive number of seconds, or text such as '5min', not {length!r}")
    return round(seconds * 1e9)


def _date(stamp: Any) -> np.datetime64:
    return stamp if isinstance(stamp, np.datetime64) else np.datetime64("NaT", "ns")


def _describe(store: Location, path: str) -> _Recording:
    result = open_node(store, path)
    first, last = (stamps(result, "time", part)[0] for part in (slice(0, 1), slice(-1, None)))
    units = dict(zip(texts(result["channel"]), texts(result["units"]), strict=True))
    return _Recording(store, path, first, last, units)


def _units(found: list[_Recording], channels: list[str]) -> tuple[Any, np.ndarray]:
    used = {name: {each.units[name] for each in found if name in each.units} for name in channels}
    if not (mixed := [name for name in channels if len(used[name]) > 1]):
        return "channel", np.array([used[name].pop() for name in channels], object)
    message = f"recordings differ in the unit of {mixed[0]} ({sorted(used[mixed[0]])}); convert before comparing them"
    warnings.warn(message, stacklevel=3)
    return ("recording", "channel"), np.array([[each.units.get(name, "") for name in channels] for each in found], "O")


def _lazy_figures(found: list[_Recording], channels: list[str], length: int) -> dask.array.Array:
    """On (figure, recording, epoch, channel). A task gets a location and a range of epochs, not data."""
    count = max(each.epochs(length) for each in found)
    if count > _MAX_EPOCHS:
        raise InputError(f"epochs of {length / 1e9:g} s would number {count:,} in one recording; make them longer")
    step = min(max(1, _TASK_NS // length), _TASK_EPOCHS)
    spans = [range(first, min(first + step, count)) for first in range(0, count, step)]
    name = f"epochs-{uuid.uuid4().hex}"
    graph = {
        (name, 0, row, column, 0): (partial(_span_figures, recording, span, length, channels),)
        for row, recording in enumerate(found)
        for column, span in enumerate(spans)
    }
    chunks = ((len(FIGURES),), (1,) * len(found), tuple(map(len, spans)), (len(channels),))
    return dask.array.Array(graph, name, chunks, dtype=np.float64)


def _span_figures(recording: _Recording, span: range, length: int, channels: list[str]) -> Floats:
    figures = np.full((len(FIGURES), len(span), len(channels)), np.nan)
    figures[0] = 0
    if span.start < recording.epochs(length):
        result = open_node(recording.store, recording.path)
        start = recording.first + np.timedelta64(span.start * length, "ns")
        end = start + np.timedelta64(len(span) * length - 1, "ns")
        names = ["signal", "signal_std", "length_scale", "magnitude"] + ["observed"] * ("observed_time" not in result)
        inside = result[names].isel(time=rows_between(result.variables["time"], start, end))
        totals = _Totals(len(span), len(recording.units))
        for time, block in blocks(inside, "time", BLOCK_SAMPLES):
            totals.add((time - start) // np.timedelta64(length, "ns"), block)
        figures[:, :, [channels.index(name) for name in recording.units]] = totals.figures()
    return figures[:, np.newaxis]


class _Totals:
    """Running figures on (epoch, channel), as an epoch may be longer than a block."""

    def __init__(self, *shape: int) -> None:
        self.count, self.mean, self.squares = np.zeros((3, *shape))
        self.sums = np.zeros((3, *shape))
        self.least, self.most = np.full((2, *shape), np.nan)

    def add(self, epoch: np.ndarray, block: Mapping[str, Floats]) -> None:
        at, edges, lengths = np.unique(epoch, return_index=True, return_counts=True)
        # What the model fills in for a missing sample is no measurement, so it does not count.
        used = np.isfinite(block["signal"]) & np.isfinite(block.get("observed", 0.0))
        signal = np.where(used, block["signal"], np.nan).astype(np.float64)

        def total(values: Any) -> Floats:
            return np.add.reduceat(np.where(used, values, 0.0), edges, dtype=np.float64)

        count = total(1.0)
        mean = total(signal) / np.maximum(count, 1)
        # Chan, Golub and LeVeque's update, which does not cancel under a large offset.
        share, shift = count / np.maximum(self.count[at] + count, 1), mean - self.mean[at]
        self.squares[at] += total((signal - mean.repeat(lengths, axis=0)) ** 2) + shift**2 * self.count[at] * share
        self.mean[at] += shift * share
        self.count[at] += count
        with np.errstate(divide="ignore"):
            summed = (block["signal_std"], np.log(block["length_scale"]), np.log(block["magnitude"]))
        self.sums[:, at] += [total(values) for values in summed]
        self.least[at] = np.fmin(self.least[at], np.fmin.reduceat(signal, edges))
        self.most[at] = np.fmax(self.most[at], np.fmax.reduceat(signal, edges))

    def figures(self) -> Floats:
        """In the order of `FIGURES`."""
        count = np.where(self.count > 0, self.count, np.nan)
        level, spread = np.where(self.count > 0, self.mean, np.nan), np.sqrt(self.squares / count)
        means = self.sums / count
        return np.array([self.count, level, spread, self.least, self.most, means[0], *np.exp(means[1:])])

"""Figures for each epoch of a whole cohort, as one lazy Dataset."""

import datetime
import uuid
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis import times
from rnsgp_pipe.analysis.accelerometer import ChosenSensor, find_sensor, gravity_fit
from rnsgp_pipe.analysis.intensity import Intensity, intensity, motion_sums, sums_give_enmo, sums_give_mad, unworn_in
from rnsgp_pipe.analysis.measured import measured_blocks
from rnsgp_pipe.analysis.needs import not_stored, require_stored
from rnsgp_pipe.analysis.selection import Names, Results, Selection, select, texts, warn_by_note
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, Epochs, Ints
from rnsgp_pipe.calibration.gravity import GravityFit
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
SENSOR_FIGURES = {
    "enmo": {"long_name": "mean Euclidean norm minus one, with negative values set to zero", "units": "g"},
    "mad": {"long_name": "mean amplitude deviation", "units": "g"},
    "wear_time": {"long_name": "time with data outside non-wear", "units": "s"},
    "worn": {"long_name": "the epoch has data, and most of it lies outside non-wear"},
}

_CALIBRATED = {"long_name": "enmo and mad are corrected for gain and offset, as the still periods cover the sphere"}
_AVERAGED = ("signal_std", "length_scale", "magnitude")
_TASK_NS = 6 * times.HOUR
_TASK_EPOCHS = 2**16
_MAX_EPOCHS = 10**8


@dataclass(frozen=True)
class _RecordingHandle:
    """What a task is told about a recording, in place of its data."""

    open: Callable[[], xr.Dataset]
    identity: tuple[Any, ...]
    units: Mapping[str, str]
    sensor: ChosenSensor | None
    epochs: Epochs
    count: int
    is_dated: bool
    zone: datetime.tzinfo | None
    # The store's sums give ENMO and wear for these epochs, so only MAD needs the samples.
    reads_mad_apart: bool

    def opened(self, solved: xr.Dataset | None) -> xr.Dataset:
        result = self.open() if solved is None else solved
        if _identity(result) != self.identity:
            raise InputError("a recording was replaced after its epochs were asked for; call epochs again")
        return result


def epochs(
    store: Results,
    length: float | str | datetime.timedelta = 60.0,
    *,
    align: str = "start",
    time_zone: str | None = None,
    sensor: str | None = None,
    gravity_calibration: bool = True,
    subjects: Names = None,
    recordings: Names = None,
    dim: Hashable | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Give ENMO, MAD, wear and each channel's figures, epoch by epoch, for all finished recordings.

    Parameters
    ----------
    store : str, path, xarray.Dataset or xarray.DataTree
        The path or URL of a store, or what `smooth` or `open_results` returned.
    length : float, str or datetime.timedelta
        Seconds, or text such as ``"5min"`` or ``"1D"``.
    align : {"start", "clock"}
        Epochs count from each recording's first sample, or follow the local clock from midnight.
    time_zone : str, optional
        The local zone of recordings that are stamped in UTC, such as ``"Europe/Helsinki"``.
    sensor : str, optional
        Which of several accelerometers, by its channels' name without the axis, such as ``"left_acc"``.
    gravity_calibration : bool
        Whether ENMO and MAD are corrected for gain and offset, where the still periods allow it.
    subjects, recordings : str or list of str, optional
        Only these.
    dim : str, optional
        The time dimension of a result in memory, if it cannot be told.
    storage_options : dict, optional
        For fsspec, if the store is a URL.

    Returns
    -------
    xarray.Dataset
        Computed by Dask on demand. `enmo` and `mad` (in g), `worn` and `wear_time` are on (recording, epoch), and
        `level`, `spread` and the like on (recording, epoch, channel). Epochs without samples hold NaN.
        `gravity_calibrated` says which recordings were corrected. The subject and the catalog's metadata are
        coordinates, for `groupby`; with ``align="clock"``, so is `local_time`.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> found = rp.epochs(rp.smooth(rp.simulate(seed=1, duration=20)), "5s").compute()
    >>> found.enmo.dims, found.enmo.shape, bool(found.worn.all())
    (('recording', 'epoch'), (1, 4), True)
    """
    step = times.epoch_length(length)
    if align not in ("start", "clock"):
        raise InputError(f"align must be 'start' or 'clock', not {align!r}")
    if time_zone is not None and align != "clock":
        raise InputError("time_zone places epochs on the local clock; give align='clock' with it")
    selection = select(store, subjects, recordings, storage_options, dim)
    rows = selection.finished()
    described = [_describe(_opener(selection, row), step, align, time_zone, sensor) for _, row in rows.iterrows()]
    found = [recording for recording, _ in described]
    warn_by_note({label: note for label, (_, note) in zip(rows.index, described, strict=True)})
    if sensor is not None and not any(each.sensor for each in found):
        raise InputError(f"{selection}: no recording has an accelerometer {sensor!r} in a known unit")
    if step > times.HOUR:
        zones = zip(rows.index, found, strict=True)
        warn_by_note({label: times.NO_ZONE_NOTE for label, each in zones if each.zone is times.UNKNOWN_ZONE})
    channels = list(dict.fromkeys(channel for each in found for channel in each.units))
    graph = _Graph(found, step, [selection.held.get(path) for path in rows["path"]])

    dims = ("recording", "epoch", "channel")
    by_channel, (by_sensor, is_calibrated) = graph.by_channel(channels), graph.by_sensor(gravity_calibration)
    variables: dict[str, Any] = {
        name: (dims, by_channel[k], {"long_name": meaning}) for k, (name, meaning) in enumerate(FIGURES.items())
    }
    for name, attributes in SENSOR_FIGURES.items():
        variables[name] = dims[:2], by_sensor[name], attributes
    variables["gravity_calibrated"] = "recording", is_calibrated, _CALIBRATED

    meaning = f"start of the epoch after {'that of the first' if align == 'clock' else 'the first sample'}"
    starts = [each.epochs.edges(range(0))[0] if each.is_dated else np.iinfo(np.int64).min for each in found]
    coords: dict[str, Any] = {
        "recording": rows.index.to_numpy(object),
        "epoch": ("epoch", np.arange(graph.spans[-1].stop) * (step / 1e9), {"long_name": meaning, "units": "s"}),
        "channel": np.array(channels, object),
        "units": _units(found, channels),
        "start": ("recording", np.array(starts, np.int64).view("M8[ns]")),
    }
    if align == "clock":
        coords["local_time"] = dims[:2], graph.local_times(), {"long_name": "start of the epoch on the local clock"}
    for column in ("subject", "name", *selection.metadata):
        taken = column in coords or column in variables
        coords[f"metadata_{column}" if taken else column] = ("recording", rows[column].to_numpy())
    return xr.Dataset(variables, coords, {"epoch_length": step / 1e9})


def _opener(selection: Selection, row: pd.Series) -> Callable[[], xr.Dataset]:
    """`observed` is half of a store, and here it only tells which samples were lost, so it is not read if none was."""
    opener = selection.opener(row["path"])
    return partial(_without_observed, opener) if selection.store is not None and row["missing"] == 0 else opener


def _without_observed(opener: Callable[[], xr.Dataset]) -> xr.Dataset:
    result = opener()
    # An older store has no gravity calibration, and working it out takes the measured values.
    is_spare = "gravity_gain" in result and "observed" in result and "time" in result["observed"].dims
    return result.drop_vars("observed") if is_spare else result


def _identity(result: xr.Dataset) -> tuple[Any, ...]:
    return tuple(result.attrs.get(name) for name in ("source_checksum", "fingerprint"))


def _describe(
    opener: Callable[[], xr.Dataset], length: int, align: str, time_zone: str | None, sensor: str | None
) -> tuple[_RecordingHandle, str]:
    result = opener()
    require_stored(result, ["signal"], "a table of epochs")
    if reason := not_stored(result, [*_AVERAGED, "observed", "bridged"]):
        warnings.warn(f"epochs lack some figures, or count lost samples as measured: {reason}", stacklevel=4)
    first, last = times.first_and_last(result)
    zone = times.local_zone(result, time_zone) if align == "clock" else None
    grid = Epochs.on_clock(first, length, zone) if align == "clock" else Epochs(first, length)
    units = dict(zip(texts(result["channel"]), texts(result["units"]), strict=True))
    found, note = find_sensor(result, sensor)
    is_dated = result.variables["time"].dtype.kind == "M"
    edges = grid.edges(range(1))
    has_sums = found is not None and motion_sums(result, found) is not None
    reads_mad_apart = has_sums and sums_give_enmo(edges) and not sums_give_mad(edges)
    count = grid.holding(last) + 1
    return _RecordingHandle(opener, _identity(result), units, found, grid, count, is_dated, zone, reads_mad_apart), note


def _units(found: list[_RecordingHandle], channels: list[str]) -> tuple[Any, np.ndarray]:
    used = {name: {each.units[name] for each in found if name in each.units} for name in channels}
    if not (mixed := [name for name in channels if len(used[name]) > 1]):
        return "channel", np.array([used[name].pop() for name in channels], object)
    message = f"recordings differ in the unit of {mixed[0]} ({sorted(used[mixed[0]])}); convert before comparing them"
    warnings.warn(f"{message} (enmo and mad are in g for all)", stacklevel=3)
    return ("recording", "channel"), np.array([[each.units.get(name, "") for name in channels] for each in found], "O")


class _Graph:
    """Dask arrays with a task for each recording and span of epochs. Only what is asked for is read."""

    def __init__(self, found: list[_RecordingHandle], length: int, held: list[xr.Dataset | None]) -> None:
        count = max(each.count for each in found)
        if count > _MAX_EPOCHS:
            raise InputError(f"epochs of {length / 1e9:g} s would number {count:,} in one recording; make them longer")
        step = min(max(1, _TASK_NS // length), _TASK_EPOCHS)
        self.spans = [range(first, min(first + step, count)) for first in range(0, count, step)]
        self._found, self._token = found, uuid.uuid4().hex
        self._chunks = (1,) * len(found), tuple(map(len, self.spans))
        self._tasks: dict[Any, Any] = {}
        # A lazy result of `smooth` is solved once, within the graph, and handed to the tasks that read it.
        self._solved: list[Any] = [None] * len(found)
        for row, result in enumerate(held):
            if result is not None and times.is_deferred(result):
                solved = dask.delayed(xr.Dataset.copy)(result)
                self._tasks |= dict(solved.dask)
                self._solved[row] = solved.key

    def by_channel(self, channels: list[str]) -> dask.array.Array:
        """On (figure, recording, epoch, channel)."""
        for row, recording in enumerate(self._found):
            for column, span in enumerate(self.spans):
                task = partial(_channel_figures, recording, span, channels)
                self._add("epochs", (0, row, column, 0), task, self._solved[row])
        return self._array("epochs", ((len(FIGURES),), *self._chunks, (len(channels),)), np.float64)

    def by_sensor(self, calibrates: bool) -> tuple[dict[str, dask.array.Array], dask.array.Array]:
        """Each of `SENSOR_FIGURES` on (recording, epoch), and whether each recording was calibrated."""
        for row, (recording, solved) in enumerate(zip(self._found, self._solved, strict=True)):
            fit = self._add("gravity", (row,), partial(_fit, recording, calibrates), solved)
            self._add("calibrated", (row,), _is_applied, fit)
            parts = []
            for column, span in enumerate(self.spans):
                part = with_mad = None
                if recording.sensor is not None and span.start < recording.count:
                    task = partial(_intensity, recording, span)
                    with_mad = part = self._add("intensity", (row, column), task, solved, fit, True)
                    if recording.reads_mad_apart:
                        part = self._add("summed-intensity", (row, column), task, solved, fit, False)
                parts.append(part)
                self._add("mad", (row, column), partial(_mad, len(span)), with_mad)
            unworn = self._add("non-wear", (row,), partial(_unworn, recording), solved, *filter(None, parts))
            for column, (span, part) in enumerate(zip(self.spans, parts, strict=True)):
                self._add("sensor-epochs", (0, row, column), partial(_enmo_and_wear, len(span)), part, unworn)
        enmo, wear_time, worn = self._array("sensor-epochs", ((3,), *self._chunks), np.float64)
        mad = self._array("mad", self._chunks, np.float64)
        figures = {"enmo": enmo, "mad": mad, "wear_time": wear_time, "worn": worn.astype(bool)}
        return figures, self._array("calibrated", self._chunks[:1], bool)

    def local_times(self) -> dask.array.Array:
        for row, recording in enumerate(self._found):
            for column, span in enumerate(self.spans):
                self._add("local-time", (row, column), partial(_local_times, recording, span))
        return self._array("local-time", self._chunks, "M8[ns]")

    def _add(self, name: str, place: tuple[int, ...], *task: Any) -> tuple[Any, ...]:
        self._tasks[key := (f"{name}-{self._token}", *place)] = task
        return key

    def _array(self, name: str, chunks: tuple[tuple[int, ...], ...], dtype: Any) -> dask.array.Array:
        return dask.array.Array(dict(self._tasks), f"{name}-{self._token}", chunks, dtype=dtype)


def _local_times(recording: _RecordingHandle, span: range) -> np.ndarray:
    starts = times.on_local_clock(recording.epochs.edges(span)[:-1], recording.zone).view("M8[ns]")
    return (starts if recording.is_dated else np.full(len(span), "NaT", "M8[ns]"))[np.newaxis]


def _fit(recording: _RecordingHandle, calibrates: bool, solved: xr.Dataset | None) -> GravityFit:
    if recording.sensor is None or not calibrates:
        return GravityFit.declined()
    return gravity_fit(recording.opened(solved), recording.sensor)


def _is_applied(fit: GravityFit) -> np.ndarray:
    return np.array([fit.is_applied])


def _intensity(
    recording: _RecordingHandle, span: range, solved: xr.Dataset | None, fit: GravityFit, needs_mad: bool
) -> Intensity:
    assert recording.sensor is not None
    return intensity(recording.opened(solved), recording.sensor, fit, recording.epochs.edges(span), needs_mad)


def _unworn(recording: _RecordingHandle, solved: xr.Dataset | None, *parts: Intensity) -> Floats | None:
    if recording.sensor is None:
        return None
    return unworn_in(recording.opened(solved), recording.sensor, [part.quarters for part in parts])


def _mad(count: int, part: Intensity | None) -> Floats:
    return np.full((1, count), np.nan) if part is None else part.mad[np.newaxis]


def _enmo_and_wear(count: int, part: Intensity | None, unworn: Floats | None) -> Floats:
    """`enmo`, `wear_time` and `worn`, on (figure, recording, epoch)."""
    if part is None:
        return np.repeat([[[np.nan]], [[0.0]], [[0.0]]], count, axis=2)
    wear_time = part.seconds(unworn)
    return np.array([part.enmo, wear_time, wear_time > part.seconds() / 2])[:, np.newaxis]


def _channel_figures(
    recording: _RecordingHandle, span: range, channels: list[str], solved: xr.Dataset | None
) -> Floats:
    figures = np.full((len(FIGURES), 1, len(span), len(channels)), np.nan)
    figures[0] = 0
    if span.start < recording.count:
        result, edges = recording.opened(solved), recording.epochs.edges(span)
        names = [name for name in ("signal", *_AVERAGED, "observed") if name in result and "time" in result[name].dims]
        totals = [_Totals(edges) for _ in recording.units]
        for time, block in measured_blocks(times.between(result, edges[0], edges[-1]), names, "time", BLOCK_SAMPLES):
            for number, own in enumerate(totals):
                own.add(times.nanoseconds(time), {name: values[:, number] for name, values in block.items()})
        for name, own in zip(recording.units, totals, strict=True):
            figures[:, 0, :, channels.index(name)] = own.figures()
    return figures


class _Totals:
    """One channel's running figures by epoch, as an epoch may be longer than a block."""

    def __init__(self, edges: Ints) -> None:
        self.edges = edges
        self.count, self.mean, self.squares = np.zeros((3, len(edges) - 1))
        self.sums = np.zeros((len(_AVERAGED), len(edges) - 1))
        self.least, self.most = np.full((2, len(edges) - 1), np.nan)

    def add(self, time: Ints, block: Mapping[str, Floats]) -> None:
        # What the model fills in for a missing sample is no measurement, so it does not count.
        used = np.isfinite(block["signal"]) & np.isfinite(block.get("observed", 0.0))
        if not used.all():
            time, block = time[used], {name: values[used] for name, values in block.items()}
        if not len(time):
            return
        at, starts, count = times.rows_by_epoch(time, self.edges)
        signal = block["signal"].astype(np.float64, copy=False)
        mean = np.add.reduceat(signal, starts) / count
        # Chan, Golub and LeVeque's update, which does not cancel under a large offset.
        share, shift = count / (self.count[at] + count), mean - self.mean[at]
        squares = np.add.reduceat((signal - mean.repeat(count)) ** 2, starts)
        self.squares[at] += squares + shift**2 * self.count[at] * share
        self.mean[at] += shift * share
        self.count[at] += count
        for sums, name in zip(self.sums, _AVERAGED, strict=True):
            with np.errstate(divide="ignore"):
                values = block.get(name) if name == "signal_std" or name not in block else np.log(block[name])
            sums[at] += np.nan if values is None else np.add.reduceat(values, starts, dtype=np.float64)
        self.least[at] = np.fmin(self.least[at], np.minimum.reduceat(signal, starts))
        self.most[at] = np.fmax(self.most[at], np.maximum.reduceat(signal, starts))

    def figures(self) -> Floats:
        """In the order of `FIGURES`."""
        count = np.where(self.count > 0, self.count, np.nan)
        level, spread = np.where(self.count > 0, self.mean, np.nan), np.sqrt(self.squares / count)
        means = self.sums / count
        return np.array([self.count, level, spread, self.least, self.most, means[0], *np.exp(means[1:])])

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
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, NOT_A_TIME, Epochs, Ints
from rnsgp_pipe.calibration.gravity import GravityFit
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats

# The figures of each channel, and those of the accelerometer as a whole.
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
# The variables whose means are `uncertainty`, `length_scale` and `magnitude`.
_AVERAGED = ("signal_std", "length_scale", "magnitude")
# One Dask task covers this long a time, in nanoseconds, but no more than this many epochs.
_TASK_NS = 6 * times.HOUR
_TASK_EPOCHS = 2**16
# More epochs in one recording are refused. One figure of one channel would take 800 MB.
_MAX_EPOCHS = 10**8


@dataclass(frozen=True)
class _RecordingHandle:
    """What a task is told about a recording, in place of its data.

    `units` is by channel, and `count` is the number of `epochs` that the recording reaches into.
    """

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
        """The recording, unless the graph has `solved` it already. It must still be the one that was described."""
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
    >>> figures = rp.epochs(rp.smooth(rp.simulate(seed=1, duration=20)), "5s").compute()
    >>> figures.enmo.dims, figures.enmo.shape, bool(figures.worn.all())
    (('recording', 'epoch'), (1, 4), True)
    """
    length_ns = times.epoch_length(length)
    if align not in ("start", "clock"):
        raise InputError(f"align must be 'start' or 'clock', not {align!r}")
    if time_zone is not None and align != "clock":
        raise InputError("time_zone places epochs on the local clock; give align='clock' with it")
    selection = select(store, subjects, recordings, storage_options, dim)
    rows = selection.finished()
    described = [_describe(_opener(selection, row), length_ns, align, time_zone, sensor) for _, row in rows.iterrows()]
    handles = [handle for handle, _ in described]
    sensor_notes = [note for _, note in described]
    warn_by_note(dict(zip(rows.index, sensor_notes, strict=True)))
    if sensor is not None and not any(handle.sensor for handle in handles):
        raise InputError(f"{selection}: no recording has an accelerometer {sensor!r} in a known unit")
    if length_ns > times.HOUR:
        lacks_zone = [handle.zone is times.UNKNOWN_ZONE for handle in handles]
        warn_by_note(dict.fromkeys(rows.index[lacks_zone], times.NO_ZONE_NOTE))

    channels = list(dict.fromkeys(channel for handle in handles for channel in handle.units))
    graph = _Graph(handles, length_ns, [selection.held.get(path) for path in rows["path"]])
    variables = _lazy_variables(graph, channels, gravity_calibration)

    seconds = length_ns / 1e9
    meaning = f"start of the epoch after {'that of the first' if align == 'clock' else 'the first sample'}"
    starts = [handle.epochs.edges(range(0))[0] if handle.is_dated else NOT_A_TIME for handle in handles]
    coords: dict[str, Any] = {
        "recording": rows.index.to_numpy(object),
        "epoch": ("epoch", np.arange(graph.spans[-1].stop) * seconds, {"long_name": meaning, "units": "s"}),
        "channel": np.array(channels, object),
        "units": _units_coordinate(handles, channels),
        "start": ("recording", np.array(starts, np.int64).view("M8[ns]")),
    }
    if align == "clock":
        attributes = {"long_name": "start of the epoch on the local clock"}
        coords["local_time"] = ("recording", "epoch"), graph.local_times(), attributes
    for column in ("subject", "name", *selection.metadata):
        is_taken = column in coords or column in variables
        coords[f"metadata_{column}" if is_taken else column] = ("recording", rows[column].to_numpy())
    return xr.Dataset(variables, coords, {"epoch_length": seconds})


def _lazy_variables(graph: "_Graph", channels: list[str], calibrates: bool) -> dict[str, Any]:
    """The data variables of `epochs`, each as its dimensions, its Dask array and its attributes."""
    by_channel = graph.by_channel(channels)
    by_sensor, is_calibrated = graph.by_sensor(calibrates)
    variables: dict[str, Any] = {}
    for number, (name, meaning) in enumerate(FIGURES.items()):
        variables[name] = ("recording", "epoch", "channel"), by_channel[number], {"long_name": meaning}
    for name, attributes in SENSOR_FIGURES.items():
        variables[name] = ("recording", "epoch"), by_sensor[name], attributes
    variables["gravity_calibrated"] = "recording", is_calibrated, _CALIBRATED
    return variables


def _opener(selection: Selection, row: pd.Series) -> Callable[[], xr.Dataset]:
    """A function that opens the recording in this row of the summary, without `observed` if no sample is missing.

    `observed` is half of a store, and here it only tells which samples were lost.
    """
    opener = selection.opener(row["path"])
    return partial(_without_observed, opener) if selection.store is not None and row["missing"] == 0 else opener


def _without_observed(opener: Callable[[], xr.Dataset]) -> xr.Dataset:
    """Open a recording, and drop `observed` unless something other than the losses depends on it."""
    result = opener()
    # An older store has no gravity calibration, and working it out takes the measured values.
    is_spare = "gravity_gain" in result and "observed" in result and "time" in result["observed"].dims
    return result.drop_vars("observed") if is_spare else result


def _identity(result: xr.Dataset) -> tuple[Any, ...]:
    """What changes when a stored recording is made anew from other data or with other settings."""
    return tuple(result.attrs.get(name) for name in ("source_checksum", "fingerprint"))


def _describe(
    opener: Callable[[], xr.Dataset], length: int, align: str, time_zone: str | None, sensor: str | None
) -> tuple[_RecordingHandle, str]:
    """Lay out one recording's epochs of `length` nanoseconds. The text is a warning about its accelerometer, or ""."""
    result = opener()
    require_stored(result, ["signal"], "a table of epochs")
    if reason := not_stored(result, [*_AVERAGED, "observed", "bridged"]):
        warnings.warn(f"epochs lack some figures, or count lost samples as measured: {reason}", stacklevel=4)
    first, last = times.first_and_last(result)
    if align == "clock":
        zone = times.local_zone(result, time_zone)
        grid = Epochs.on_clock(first, length, zone)
    else:
        zone = None
        grid = Epochs(first, length)
    accelerometer, note = find_sensor(result, sensor)
    has_sums = accelerometer is not None and motion_sums(result, accelerometer) is not None
    first_epoch = grid.edges(range(1))
    handle = _RecordingHandle(
        open=opener,
        identity=_identity(result),
        units=dict(zip(texts(result["channel"]), texts(result["units"]), strict=True)),
        sensor=accelerometer,
        epochs=grid,
        count=grid.holding(last) + 1,
        is_dated=result.variables["time"].dtype.kind == "M",
        zone=zone,
        reads_mad_apart=has_sums and sums_give_enmo(first_epoch) and not sums_give_mad(first_epoch),
    )
    return handle, note


def _units_coordinate(handles: list[_RecordingHandle], channels: list[str]) -> tuple[Any, np.ndarray]:
    """The dimensions and values of `units`: by channel, or with a warning also by recording if these differ."""
    units_used: dict[str, set[str]] = {channel: set() for channel in channels}
    for handle in handles:
        for channel, unit in handle.units.items():
            units_used[channel].add(unit)
    mixed = [channel for channel in channels if len(units_used[channel]) > 1]
    if not mixed:
        return "channel", np.array([units_used[channel].pop() for channel in channels], object)

    message = f"recordings differ in the unit of {mixed[0]} ({sorted(units_used[mixed[0]])})"
    warnings.warn(f"{message}; convert before comparing them (enmo and mad are in g for all)", stacklevel=3)
    by_recording = []
    for handle in handles:
        by_recording.append([handle.units.get(channel, "") for channel in channels])
    return ("recording", "channel"), np.array(by_recording, object)


class _Graph:
    """Dask arrays with a task for each recording and span of epochs. Only what is asked for is read.

    A task's key is its name and its place in an array. Given as an argument, a key stands for that task's result.
    """

    def __init__(self, handles: list[_RecordingHandle], length: int, held: list[xr.Dataset | None]) -> None:
        """`length` is an epoch's, in nanoseconds. `held` has each recording that is in memory, and else None."""
        count = max(handle.count for handle in handles)
        if count > _MAX_EPOCHS:
            raise InputError(f"epochs of {length / 1e9:g} s would number {count:,} in one recording; make them longer")
        epochs_in_task = min(max(1, _TASK_NS // length), _TASK_EPOCHS)
        self.spans = [range(first, min(first + epochs_in_task, count)) for first in range(0, count, epochs_in_task)]
        self._handles = handles
        self._token = uuid.uuid4().hex
        self._chunks = (1,) * len(handles), tuple(map(len, self.spans))
        self._tasks: dict[Any, Any] = {}
        # A lazy result of `smooth` is solved once, within the graph, and handed to the tasks that read it.
        self._solved: list[Any] = [None] * len(handles)
        for row, result in enumerate(held):
            if result is not None and times.is_deferred(result):
                solved = dask.delayed(xr.Dataset.copy)(result)
                self._tasks |= dict(solved.dask)
                self._solved[row] = solved.key

    def by_channel(self, channels: list[str]) -> dask.array.Array:
        """All of `FIGURES`, on (figure, recording, epoch, channel)."""
        for row, recording in enumerate(self._handles):
            for column, span in enumerate(self.spans):
                task = partial(_channel_figures, recording, span, channels)
                self._add("epochs", (0, row, column, 0), task, self._solved[row])
        return self._array("epochs", ((len(FIGURES),), *self._chunks, (len(channels),)), np.float64)

    def by_sensor(self, calibrates: bool) -> tuple[dict[str, dask.array.Array], dask.array.Array]:
        """Each of `SENSOR_FIGURES` on (recording, epoch), and whether each recording was calibrated."""
        for row in range(len(self._handles)):
            self._add_sensor_tasks(row, calibrates)
        enmo, wear_time, worn = self._array("sensor-epochs", ((3,), *self._chunks), np.float64)
        mad = self._array("mad", self._chunks, np.float64)
        figures = {"enmo": enmo, "mad": mad, "wear_time": wear_time, "worn": worn.astype(bool)}
        return figures, self._array("calibrated", self._chunks[:1], bool)

    def local_times(self) -> dask.array.Array:
        """Each epoch's start on the local clock, on (recording, epoch)."""
        for row, recording in enumerate(self._handles):
            for column, span in enumerate(self.spans):
                self._add("local-time", (row, column), partial(_local_times, recording, span))
        return self._array("local-time", self._chunks, "M8[ns]")

    def _add_sensor_tasks(self, row: int, calibrates: bool) -> None:
        """Add one recording's tasks: the gravity calibration, then each span's intensity, then non-wear from all."""
        recording = self._handles[row]
        solved = self._solved[row]
        fit = self._add("gravity", (row,), partial(_gravity_fit, recording, calibrates), solved)
        self._add("calibrated", (row,), _is_applied, fit)

        intensities = []
        for column, span in enumerate(self.spans):
            for_enmo = for_mad = None
            if recording.sensor is not None and span.start < recording.count:
                task = partial(_intensity, recording, span)
                # The last argument says whether MAD is needed.
                for_enmo = for_mad = self._add("intensity", (row, column), task, solved, fit, True)
                if recording.reads_mad_apart:
                    for_enmo = self._add("summed-intensity", (row, column), task, solved, fit, False)
            intensities.append(for_enmo)
            self._add("mad", (row, column), partial(_mad, len(span)), for_mad)

        unworn = self._add("non-wear", (row,), partial(_unworn, recording), solved, *filter(None, intensities))
        for column, (span, for_enmo) in enumerate(zip(self.spans, intensities, strict=True)):
            self._add("sensor-epochs", (0, row, column), partial(_enmo_and_wear, len(span)), for_enmo, unworn)

    def _add(self, name: str, place: tuple[int, ...], *task: Any) -> tuple[Any, ...]:
        """Add a task, which is a function and its arguments, and return its key."""
        key = (f"{name}-{self._token}", *place)
        self._tasks[key] = task
        return key

    def _array(self, name: str, chunks: tuple[tuple[int, ...], ...], dtype: Any) -> dask.array.Array:
        """The array whose chunks are the results of the tasks called `name`."""
        return dask.array.Array(dict(self._tasks), f"{name}-{self._token}", chunks, dtype=dtype)


def _local_times(recording: _RecordingHandle, span: range) -> np.ndarray:
    """One chunk of `local_time`. It is NaT for a recording without dates."""
    starts = times.on_local_clock(recording.epochs.edges(span)[:-1], recording.zone).view("M8[ns]")
    return (starts if recording.is_dated else np.full(len(span), "NaT", "M8[ns]"))[np.newaxis]


def _gravity_fit(recording: _RecordingHandle, calibrates: bool, solved: xr.Dataset | None) -> GravityFit:
    if recording.sensor is None or not calibrates:
        return GravityFit.declined()
    return gravity_fit(recording.opened(solved), recording.sensor)


def _is_applied(fit: GravityFit) -> np.ndarray:
    return np.array([fit.is_applied])


def _intensity(
    recording: _RecordingHandle, span: range, solved: xr.Dataset | None, fit: GravityFit, needs_mad: bool
) -> Intensity:
    """The task that gives ENMO, MAD and the seconds of data for one span of a recording's epochs."""
    assert recording.sensor is not None
    return intensity(recording.opened(solved), recording.sensor, fit, recording.epochs.edges(span), needs_mad)


def _unworn(recording: _RecordingHandle, solved: xr.Dataset | None, *parts: Intensity) -> Floats | None:
    """The recording's quarters of an hour of non-wear, from the intensities of all its spans. None if unknown."""
    if recording.sensor is None:
        return None
    return unworn_in(recording.opened(solved), recording.sensor, [part.quarters for part in parts])


def _mad(count: int, part: Intensity | None) -> Floats:
    """One chunk of `mad`, for `count` epochs. `part` is None where there are no accelerometer data."""
    return np.full((1, count), np.nan) if part is None else part.mad[np.newaxis]


def _enmo_and_wear(count: int, part: Intensity | None, unworn: Floats | None) -> Floats:
    """One chunk of `enmo`, `wear_time` and `worn`, for `count` epochs, on (figure, recording, epoch)."""
    if part is None:
        return np.repeat([[[np.nan]], [[0.0]], [[0.0]]], count, axis=2)
    wear_time = part.seconds(unworn)
    is_worn = wear_time > part.seconds() / 2
    return np.array([part.enmo, wear_time, is_worn])[:, np.newaxis]


def _channel_figures(
    recording: _RecordingHandle, span: range, channels: list[str], solved: xr.Dataset | None
) -> Floats:
    """One chunk of `FIGURES`, on (figure, recording, epoch, channel). Without samples, all but their count is NaN."""
    figures = np.full((len(FIGURES), 1, len(span), len(channels)), np.nan)
    figures[0] = 0
    if span.start >= recording.count:
        return figures

    result = recording.opened(solved)
    edges = recording.epochs.edges(span)
    names = [name for name in ("signal", *_AVERAGED, "observed") if name in result and "time" in result[name].dims]
    totals_by_channel = [_Totals(edges) for _ in recording.units]
    within_span = times.between(result, edges[0], edges[-1])
    for time, block in measured_blocks(within_span, names, "time", BLOCK_SAMPLES):
        for number, totals in enumerate(totals_by_channel):
            totals.add(times.nanoseconds(time), {name: values[:, number] for name, values in block.items()})
    for channel, totals in zip(recording.units, totals_by_channel, strict=True):
        figures[:, 0, :, channels.index(channel)] = totals.figures()
    return figures


class _Totals:
    """One channel's running figures by epoch, as an epoch may be longer than a block."""

    def __init__(self, edges: Ints) -> None:
        self.edges = edges
        # `squares` is the sum of squares about the mean, and `sums` has a row for each of `_AVERAGED`.
        self.count, self.mean, self.squares = np.zeros((3, len(edges) - 1))
        self.sums = np.zeros((len(_AVERAGED), len(edges) - 1))
        self.least, self.most = np.full((2, len(edges) - 1), np.nan)

    def add(self, time: Ints, block: Mapping[str, Floats]) -> None:
        """Take in one block of the channel's variables, with its stamps in nanoseconds."""
        # What the model fills in for a missing sample is no measurement, so it does not count.
        used = np.isfinite(block["signal"]) & np.isfinite(block.get("observed", 0.0))
        if not used.all():
            time = time[used]
            block = {name: values[used] for name, values in block.items()}
        if not len(time):
            return
        epoch, starts, count = times.rows_by_epoch(time, self.edges)
        signal = block["signal"].astype(np.float64, copy=False)
        mean = np.add.reduceat(signal, starts) / count
        squares = np.add.reduceat((signal - mean.repeat(count)) ** 2, starts)

        # Chan, Golub and LeVeque's update, which does not cancel under a large offset.
        new_share = count / (self.count[epoch] + count)
        shift = mean - self.mean[epoch]
        self.squares[epoch] += squares + shift**2 * self.count[epoch] * new_share
        self.mean[epoch] += shift * new_share
        self.count[epoch] += count

        for sums, name in zip(self.sums, _AVERAGED, strict=True):
            if name not in block:
                sums[epoch] += np.nan
                continue
            # The length-scale and the magnitude have geometric means, so their logarithms are summed.
            with np.errstate(divide="ignore"):
                values = block[name] if name == "signal_std" else np.log(block[name])
            sums[epoch] += np.add.reduceat(values, starts, dtype=np.float64)
        self.least[epoch] = np.fmin(self.least[epoch], np.minimum.reduceat(signal, starts))
        self.most[epoch] = np.fmax(self.most[epoch], np.maximum.reduceat(signal, starts))

    def figures(self) -> Floats:
        """The channel's `FIGURES`, on (figure, epoch)."""
        count = np.where(self.count > 0, self.count, np.nan)
        level = np.where(self.count > 0, self.mean, np.nan)
        spread = np.sqrt(self.squares / count)
        means = self.sums / count
        uncertainty = means[0]
        length_scale, magnitude = np.exp(means[1:])
        return np.array([self.count, level, spread, self.least, self.most, uncertainty, length_scale, magnitude])

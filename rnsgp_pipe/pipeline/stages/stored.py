"""A recording in a store. Its samples are read a chunk at a time, and the stages' findings are files of its work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from rnsgp_pipe.calibration import gravity
from rnsgp_pipe.damage.shares import measured_only, squares_about_mean
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import to_json
from rnsgp_pipe.models import StateSpaceNSGP, variables
from rnsgp_pipe.models.variables import MEASURED, TIME, VARIABLES
from rnsgp_pipe.pipeline.products import (
    DIAGNOSTICS,
    FLAGGED,
    MODELS,
    SMOOTHED,
    TRIALS,
    Arrays,
    ChannelModel,
    FlaggedBlock,
    Product,
    SmoothedBlock,
    Value,
    WriteReceipt,
    pack,
    unpack,
)
from rnsgp_pipe.pipeline.stages.grid import Grid
from rnsgp_pipe.pipeline.stages.recording import Outputs, Recording, Sensor, stack
from rnsgp_pipe.pipeline.stages.summing import SUMMED, Summing
from rnsgp_pipe.pipeline.work import Job
from rnsgp_pipe.readers.repair.held import held_rows
from rnsgp_pipe.readers.repair.idle import device_sleeps
from rnsgp_pipe.store.arrays import Array, Tiling
from rnsgp_pipe.store.nodes import digest

INGESTED_FILES = "checksums"

_WARNING = "warning."
_COUNTS = {"observed": "observed_samples", "active": "active_samples"}


class Result(NamedTuple):
    """All that is left to store once the stages have written the variables `names`.

    `windows` is on (channel, window). `totals` has, for each channel, its own `samples`, the count of each flag, and
    two sums of squares over the measured values: their `residual` from the signal and their `spread` about their
    mean. `files` has the checksums of every shard that was written.
    """

    models: list[StateSpaceNSGP]
    names: list[str]
    grid: Grid | None
    by_channel: Arrays
    windows: Arrays
    totals: Arrays
    attributes: dict[str, Any]
    files: dict[str, str]
    summing: Summing | None


@dataclass(kw_only=True, eq=False)
class StoredRecording(Recording):
    """What is saved stays in memory until `commit`. `warnings` has each one's category, by its text."""

    job: Job
    warnings: dict[str, str] = field(default_factory=dict)
    _saved: dict[tuple[Product[Any], int], Any] = field(default_factory=dict)
    _loaded: dict[tuple[Product[Any], int], Any] = field(default_factory=dict)
    _last_read: dict[str, tuple[int, np.ndarray]] = field(default_factory=dict)

    @classmethod
    def of(cls, job: Job) -> Self:
        found, spec = job.found, job.spec
        whole = Sensor(None, range(len(found.channels)), found.tiling, found.starts, found.reader["sample_rate"])
        joined = [Sensor(*each)._replace(tiling=Tiling(*each[2])) for each in found.sensors]
        return cls(
            job=job,
            key=job.path,
            channels=found.channels,
            units=found.units,
            settings=[_settings(spec.model, channel) for channel in found.channels],
            sensor_ranges=[found.reader.get("sensor_range", {}).get(channel) for channel in found.channels],
            held=held_rows(found.reader, found.channels),
            keeps_fillers=found.reader.get("idle") == "keep",
            sleeps=device_sleeps(found.reader),
            whole=whole,
            sensors=joined or [whole],
            plan=spec.windows,
            algorithm=spec.algorithm,
            output=spec.output,
        )

    @property
    def end(self) -> int:
        return self.job.found.end

    def time(self, sensor: Sensor, start: int, stop: int) -> np.ndarray:
        return self._read(input_arrays(self.job, sensor.number, sensor.tiling, len(sensor.channels))[0], start, stop)

    def values(self, sensor: Sensor, start: int, stop: int) -> np.ndarray:
        return self._read(input_arrays(self.job, sensor.number, sensor.tiling, len(sensor.channels))[1], start, stop)

    def _read(self, array: Array, start: int, stop: int) -> np.ndarray:
        """The chunks that were read last are kept, since the next read often lies within them."""
        first, values = self._last_read.get(array.path, (0, np.empty(0)))
        if not first <= start < stop <= first + values.shape[-1]:
            rows, chunk, _ = array.tiling
            first = start // chunk * chunk
            values = array.read(self.job.folder, first, min(rows, -(-stop // chunk) * chunk))
            self._last_read[array.path] = first, values
        return values[..., start - first : stop - first]

    def save(self, product: Product[Value], number: int, value: Value) -> None:
        self._saved[product, number] = value

    def load(self, product: Product[Value], number: int) -> Value:
        if (product, number) in self._saved:
            return self._saved[product, number]
        if (product, number) in self._loaded:
            return self._loaded[product, number]
        value = unpack(self.job.folder.read(self.job.file_of(product, number)))
        if product in (MODELS, TRIALS):
            # They are small, slow to rebuild, and wanted several times for each block.
            self._loaded[product, number] = value
        return value

    def commit(self, products: Sequence[Product[Any]]) -> None:
        """Write the warnings, and then these products in their order. So a marker follows all that it stands for."""
        for warning in self.warnings.items():
            self.job.write({f"{self.job.work}/{_WARNING}{digest(warning)[:20]}": to_json(warning)})
        for product, number in sorted(self._saved, key=lambda key: products.index(key[0])):
            self.job.write({self.job.file_of(product, number): pack(self._saved[product, number])})

    @cached_property
    def chosen(self) -> list[ChannelModel]:
        """Each channel's model and limits."""
        return self.in_channel_order(self.load_by_sensor(MODELS))

    def write(self, axis: str, block: int, outputs: Outputs) -> WriteReceipt:
        """Round and store a block. While it is in memory, its flags are counted and its still periods noted."""
        job = self.job
        tiling = self.tiling(axis)
        count = len(self.channels)
        start, stop = tiling.span(block)
        noise = [float(np.sqrt(np.min(chosen.model.noise_variance))) for chosen in self.chosen]
        files: dict[str, str] = {}
        counts: Arrays = {}
        stored: Arrays = {}
        still_periods = None
        if axis == TIME and self.grid is not None:
            files |= job.write_shard(job.blocks(TIME, np.int64, tiling), block, self.grid.times(start, stop))
        for name, channels in outputs.items():
            # The summary and the sums are the same whatever is stored, so they still need their variables.
            is_flag = VARIABLES[name].dtype is np.bool_
            if not (is_flag or name in SUMMED or job.stores(name)) or all(values is None for values in channels):
                continue
            table = stack(name, channels, np.empty((count, stop - start), VARIABLES[name].dtype))
            for row, noise_std in zip(table, noise, strict=True):
                variables.round_result(name, row, noise_std, self.output.lean)
            # The sums of joined sensors read `bridged` back.
            if job.stores(name) or name == "bridged":
                files |= job.write_shard(job.blocks(name, table.dtype, tiling, count), block, table)
            if name in SUMMED:
                stored[name] = table
            if is_flag:
                counts[name] = np.count_nonzero(table, axis=1)
            if name == "signal":
                observed: Any = None if self.grid else self.values(self.whole, start, stop)
                if observed is not None and "bridged" in outputs:
                    bridged = stack("bridged", outputs["bridged"], np.empty(table.shape, bool))
                    observed = measured_only(observed, bridged)
                time = self.output_times(start, stop)
                still_periods = gravity.survey(time, list(table), observed, self.channels, self.units)
        if summing := Summing.of(job, self):
            summing.note_block(axis, block, stored)
        return WriteReceipt(files, counts, still_periods)

    def result(self) -> Result:
        """Gather what the stages found."""
        models = [chosen.model for chosen in self.chosen]
        smoothed = [self.load(SMOOTHED, block) for block in range(self.tiling(TIME).shards)]
        flagged = [self.load(FLAGGED, block) for block in range(self.tiling(MEASURED).shards) if self.is_resampled]
        written: list[SmoothedBlock | FlaggedBlock] = [*smoothed, *flagged]
        receipts = [block.receipt for block in written if block.receipt is not None]
        names = variables.outputs([*self.settings, *models], self.output.derivative)
        diagnostics = self._diagnostics(smoothed)

        values = [variables.model_values(model) for model in models]
        by_channel = {name: np.array([each[name] for each in values], np.float64) for name in values[0]}
        trials = self.load_by_sensor(TRIALS)
        by_channel["holdout_error"] = np.array(self.in_channel_order([list(trial.error) for trial in trials]))
        by_channel["holdout_coverage"] = np.array(self.in_channel_order([list(trial.coverage) for trial in trials]))
        still = (receipt.still_periods for receipt in receipts if receipt.still_periods is not None)
        by_channel |= gravity.calibrate(still, self.channels, self.units)

        files = self.job.folder.get_json(f"{self.job.work}/{INGESTED_FILES}")
        for receipt in receipts:
            files |= receipt.files
        totals = self._totals(diagnostics, [receipt.counts for receipt in receipts], names)
        windows = self._on_windows(diagnostics, [block.reached for block in flagged])
        return Result(
            models, names, self.grid, by_channel, windows, totals, self._attributes(), files, Summing.of(self.job, self)
        )

    def _diagnostics(self, smoothed: Sequence[SmoothedBlock]) -> list[Arrays]:
        """Each channel's arrays on its own windows: those of the scan, and the runs that each block smoothed."""
        channels = [dict(windows) for windows in self.in_channel_order(self.load_by_sensor(DIAGNOSTICS))]
        for block in smoothed:
            for windows, runs in zip(channels, block.runs, strict=True):
                for run in runs:
                    for name, values in run.diagnostics.items():
                        if (stored := _COUNTS.get(name, name)) not in windows:
                            windows[stored] = np.zeros(len(windows["converged"]), values.dtype)
                        windows[stored][run.numbers] = values
        return channels

    def _totals(self, diagnostics: list[Arrays], counts: list[Arrays], names: list[str]) -> Arrays:
        seen, total, squares, residual = (
            np.array([each[name].sum() for each in diagnostics])
            for name in ("observed_samples", "sum", "sum_of_squares", "residual")
        )
        totals = {"residual": residual, "spread": squares_about_mean(seen, total, squares)}
        totals["samples"] = np.array(self.in_channel_order([[s.tiling.rows] * len(s.channels) for s in self.sensors]))
        for name in (name for name in names if VARIABLES[name].dtype is np.bool_):
            totals[name] = sum((each[name] for each in counts if name in each), np.zeros(len(self.channels), int))
        return totals

    def _on_windows(self, diagnostics: list[Arrays], reached: Sequence[Sequence[np.ndarray]]) -> Arrays:
        """The diagnostics on (channel, window). A joined sensor has fewer windows, which are spread over these."""
        names = [name for name in variables.on_axes(variables.WINDOW) if all(name in each for each in diagnostics)]
        if len(self.sensors) > 1:
            ends = [np.concatenate(each) for each in zip(*reached, strict=True)]
            ends = self.in_channel_order([[own] * len(s.channels) for s, own in zip(self.sensors, ends, strict=True)])
            diagnostics = [
                {name: _spread(name, own[name], samples, self.plan.window) for name in names}
                for own, samples in zip(diagnostics, ends, strict=True)
            ]
        return {name: np.stack([each[name] for each in diagnostics]) for name in names}

    def _attributes(self) -> dict[str, Any]:
        folder, work = self.job.folder, self.job.work
        earlier = (folder.get_json(f"{work}/{name}") for name in folder.names(work) if name.startswith(_WARNING))
        warnings = dict(sorted((dict(earlier) | self.warnings).items()))
        attributes: dict[str, Any] = {"warnings": list(warnings), "warning_categories": list(warnings.values())}
        limits = {channel: list(chosen.limits) for channel, chosen in zip(self.channels, self.chosen, strict=True)}
        attributes["limits"] = {channel: pair for channel, pair in limits.items() if pair != [None, None]}
        if self.grid is not None:
            attributes["rate"] = self.output.rate
        if self.is_resampled:
            attributes["max_gap"] = min(self.max_gap(sensor) for sensor in self.sensors)
        if self.output.longest_fill is not None:
            attributes["filled_up_to"] = self.output.longest_fill
        if self.output.lean:
            attributes["lean"] = True
        return attributes


def _spread(name: str, values: np.ndarray, reached: np.ndarray, window: int) -> np.ndarray:
    """A sensor's values by window, for windows that end where it has `reached` so many of its samples.

    Counts are shared out by the number of samples, and anything else is that of the window of the last sample.
    """
    if name not in _COUNTS.values():
        return values[(reached - 1) // window]
    edges = np.minimum(np.arange(len(values) + 1) * window, reached[-1])
    return np.diff(np.rint(np.interp(reached, edges, np.append(0, np.cumsum(values)))).astype(np.int64), prepend=0)


def _settings(given: Any, channel: str) -> Any:
    if not isinstance(given, Mapping):
        return given
    if channel not in given:
        raise InputError(
            f"there is no model for the channel {channel!r}, only for {', '.join(given)}; "
            "add one, or choose the channels with --channels"
        )
    return given[channel]


def input_arrays(job: Job, sensor: int | None, tiling: Tiling, channels: int) -> tuple[Array, Array]:
    """The arrays of time stamps and of values: the result's own, or a joined sensor's, which are part of the work."""
    time, values = job.inputs(tiling, channels)
    if sensor is None:
        return time, values
    return replace(time, path=f"{job.work}/time.{sensor}"), replace(values, path=f"{job.work}/observed.{sensor}")

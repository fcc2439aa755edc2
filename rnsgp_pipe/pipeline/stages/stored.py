"""A recording in a store. Its samples are read a chunk at a time, and the stages' findings are files.

Those findings, the products, lie in the work folder of the recording's job until the result is published. A sensor is a
group of channels that share their time stamps; a recording has several if their files were joined. A block is a run of
windows, and goes into one file, or shard, of each array. A flag is a boolean variable such as `clipped`, and the sums
are the tables by second that a long recording keeps for analyses.
"""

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
    WindowRun,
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
from rnsgp_pipe.store.arrays import Array, Tiling, ceil_div
from rnsgp_pipe.store.nodes import digest

# The file in a recording's work that has the checksums of its time stamps and measured values.
INGESTED_FILES = "checksums"

# Each warning is a file in the work folder, named by this prefix and a hash, so that it is kept only once.
_WARNING = "warning."
# The number of digits of the hash in that name.
_WARNING_DIGITS = 20
# The smoother's counts of samples by window, with the names under which they are stored.
_COUNTS = {"observed": "observed_samples", "active": "active_samples"}


class Result(NamedTuple):
    """All that is left to store once the stages have written the variables `names`.

    `windows` has the diagnostics on (channel, window). `totals` has, for each channel, the number of its own `samples`,
    the count of each flag, and two sums of squares over the measured values: their `residual` from the signal and their
    `spread` about their mean. `files` has the checksums of every shard that was written. `grid` is None unless results
    are on an even grid, and `summing` is None unless the recording keeps sums.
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
    """A recording whose samples have been read into a store, as one task sees it.

    What is saved stays in memory until `commit`. `warnings` has each one's category, by its text.
    """

    job: Job
    warnings: dict[str, str] = field(default_factory=dict)
    _saved: dict[tuple[Product[Any], int], Any] = field(default_factory=dict)
    _loaded: dict[tuple[Product[Any], int], Any] = field(default_factory=dict)
    _last_read: dict[str, tuple[int, np.ndarray]] = field(default_factory=dict)

    @classmethod
    def of(cls, job: Job) -> Self:
        """Build the recording of a job whose source file has been read into the store."""
        # What was learnt while reading the source. Its `reader` is the file reader's report, as a dictionary.
        ingested = job.source_facts
        spec = job.spec
        channels = ingested.channels
        whole = Sensor(
            number=None,
            channels=range(len(channels)),
            tiling=ingested.tiling,
            starts=ingested.starts,
            rate=ingested.reader["sample_rate"],
        )
        joined = []
        for fields in ingested.sensors:
            sensor = Sensor(*fields)
            # From JSON, the tiling comes back as a list.
            joined.append(sensor._replace(tiling=Tiling(*sensor.tiling)))
        sensor_ranges = ingested.reader.get("sensor_range", {})
        return cls(
            job=job,
            key=job.path,
            channels=channels,
            units=ingested.units,
            settings=[_settings(spec.model, channel) for channel in channels],
            sensor_ranges=[sensor_ranges.get(channel) for channel in channels],
            held=held_rows(ingested.reader, channels),
            keeps_fillers=ingested.reader.get("idle") == "keep",
            sleeps=device_sleeps(ingested.reader),
            whole=whole,
            sensors=joined or [whole],
            plan=spec.windows,
            algorithm=spec.algorithm,
            output=spec.output,
        )

    @property
    def end(self) -> int:
        return self.job.source_facts.end

    def time(self, sensor: Sensor, start: int, stop: int) -> np.ndarray:
        stamps, _ = input_arrays(self.job, sensor.number, sensor.tiling, len(sensor.channels))
        return self._read(stamps, start, stop)

    def values(self, sensor: Sensor, start: int, stop: int) -> np.ndarray:
        _, observed = input_arrays(self.job, sensor.number, sensor.tiling, len(sensor.channels))
        return self._read(observed, start, stop)

    def _read(self, array: Array, start: int, stop: int) -> np.ndarray:
        """Read rows `start` to `stop` of an array.

        The last chunks read are cached, as the next read often lies in them.
        """
        first, values = self._last_read.get(array.path, (0, np.empty(0)))
        is_at_hand = first <= start < stop <= first + values.shape[-1]
        if not is_at_hand:
            rows, chunk, _ = array.tiling
            first = start // chunk * chunk
            after = min(rows, ceil_div(stop, chunk) * chunk)
            values = array.read(self.job.folder, first, after)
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
        """Write the warnings, and then what was saved, in the order of `products`.

        The file of a stage's last product shows that the work is done, so it must come after all the others.
        """
        for warning in self.warnings.items():
            name = _WARNING + digest(warning)[:_WARNING_DIGITS]
            self.job.write({f"{self.job.work}/{name}": to_json(warning)})
        for product, number in sorted(self._saved, key=lambda key: products.index(key[0])):
            self.job.write({self.job.file_of(product, number): pack(self._saved[product, number])})

    @cached_property
    def chosen(self) -> list[ChannelModel]:
        """Each channel's model and limits."""
        return self.in_channel_order(self.load_by_sensor(MODELS))

    def write(self, axis: str, block: int, outputs: Outputs) -> WriteReceipt:
        """Round and store one block of results.

        While the block is in memory, also count its flags, find its still periods for the gravity calibration, and take
        its sums.
        """
        job = self.job
        tiling = self.tiling(axis)
        start, stop = tiling.span(block)
        files: dict[str, str] = {}
        counts: Arrays = {}
        to_sum: Arrays = {}
        still_periods = None
        if axis == TIME and self.grid is not None:
            files |= job.write_shard(job.blocks(TIME, np.int64, tiling), block, self.grid.times(start, stop))
        for name, channels in outputs.items():
            # The summary and the sums are the same whatever is stored, so they still need their variables.
            is_needed = _is_flag(name) or name in SUMMED or job.stores(name)
            if not is_needed or all(values is None for values in channels):
                continue
            table = self._rounded(name, channels, stop - start)
            # `bridged` is written even if it is not to be published, since `Summing` reads it back for joined sensors.
            if job.stores(name) or name == "bridged":
                files |= job.write_shard(job.blocks(name, table.dtype, tiling, len(self.channels)), block, table)
            if name in SUMMED:
                to_sum[name] = table
            if _is_flag(name):
                counts[name] = np.count_nonzero(table, axis=1)
            if name == "signal":
                still_periods = self._still_periods(table, outputs, start, stop)
        if summing := Summing.of(job, self):
            summing.note_block(axis, block, to_sum)
        return WriteReceipt(files, counts, still_periods)

    @cached_property
    def _least_noise_std(self) -> list[float]:
        """Each channel's lowest standard deviation of the noise, which sets how finely its results are stored."""
        return [float(np.sqrt(np.min(chosen.model.noise_variance))) for chosen in self.chosen]

    def _rounded(self, name: str, channels: Sequence[np.ndarray | None], rows: int) -> np.ndarray:
        """Stack one variable of a block on (channel, time), and round it for storage."""
        table = stack(name, channels, np.empty((len(self.channels), rows), VARIABLES[name].dtype))
        for values, noise_std in zip(table, self._least_noise_std, strict=True):
            # `output.lean` is the user's request for a smaller store.
            variables.round_result(name, values, noise_std, self.output.lean)
        return table

    def _still_periods(self, signal: np.ndarray, outputs: Outputs, start: int, stop: int) -> Arrays | None:
        """Find where the accelerometer is still in the rows `start` to `stop`, for its calibration against gravity."""
        # Only measured samples count, since a bridged gap looks still. A grid's rows have no measured values.
        observed: Any = None if self.grid else self.values(self.whole, start, stop)
        if observed is not None and "bridged" in outputs:
            bridged = stack("bridged", outputs["bridged"], np.empty(signal.shape, bool))
            observed = measured_only(observed, bridged)
        time = self.output_times(start, stop)
        return gravity.survey(time, list(signal), observed, self.channels, self.units)

    def result(self) -> Result:
        """Gather what the stages found, once all have run."""
        models = [chosen.model for chosen in self.chosen]
        smoothed = [self.load(SMOOTHED, block) for block in range(self.tiling(TIME).shards)]
        flagged = []
        if self.is_resampled:
            flagged = [self.load(FLAGGED, block) for block in range(self.tiling(MEASURED).shards)]
        written: list[SmoothedBlock | FlaggedBlock] = [*smoothed, *flagged]
        receipts = [block.receipt for block in written if block.receipt is not None]
        names = variables.outputs([*self.settings, *models], self.output.derivative)
        diagnostics = self._diagnostics(smoothed)

        files = self.job.folder.get_json(f"{self.job.work}/{INGESTED_FILES}")
        for receipt in receipts:
            files |= receipt.files
        return Result(
            models=models,
            names=names,
            grid=self.grid,
            by_channel=self._by_channel(models, receipts),
            windows=self._on_windows(diagnostics, [block.reached for block in flagged]),
            totals=self._totals(diagnostics, [receipt.counts for receipt in receipts], names),
            attributes=self._attributes(),
            files=files,
            summing=Summing.of(self.job, self),
        )

    def _by_channel(self, models: list[StateSpaceNSGP], receipts: list[WriteReceipt]) -> Arrays:
        """Collect the variables that each channel has once, from its model, hold-out trial and gravity calibration."""
        model_values = [variables.model_values(model) for model in models]
        by_channel = {}
        for name in model_values[0]:
            by_channel[name] = np.array([values[name] for values in model_values], np.float64)
        trials = self.load_by_sensor(TRIALS)
        by_channel["holdout_error"] = np.array(self.in_channel_order([list(trial.error) for trial in trials]))
        by_channel["holdout_coverage"] = np.array(self.in_channel_order([list(trial.coverage) for trial in trials]))
        still_periods = (receipt.still_periods for receipt in receipts if receipt.still_periods is not None)
        return by_channel | gravity.calibrate(still_periods, self.channels, self.units)

    def _diagnostics(self, smoothed: Sequence[SmoothedBlock]) -> list[Arrays]:
        """Collect each channel's diagnostics by window, from the scan and from the `smoothed` blocks."""
        channels = [dict(windows) for windows in self.in_channel_order(self.load_by_sensor(DIAGNOSTICS))]
        for block in smoothed:
            for windows, runs in zip(channels, block.runs, strict=True):
                for run in runs:
                    _enter_run(windows, run)
        return channels

    def _totals(self, diagnostics: list[Arrays], counts: list[Arrays], names: list[str]) -> Arrays:
        """Compute `Result.totals`, from each channel's `diagnostics` by window and each block's `counts` of flags."""

        def over_windows(name: str) -> np.ndarray:
            return np.array([windows[name].sum() for windows in diagnostics])

        spread = squares_about_mean(
            over_windows("observed_samples"), over_windows("sum"), over_windows("sum_of_squares")
        )
        samples = self._for_each_channel([sensor.tiling.rows for sensor in self.sensors])
        totals = {"residual": over_windows("residual"), "spread": spread, "samples": np.array(samples)}
        for flag in filter(_is_flag, names):
            by_block = (block[flag] for block in counts if flag in block)
            totals[flag] = sum(by_block, np.zeros(len(self.channels), int))
        return totals

    def _for_each_channel(self, by_sensor: Sequence[Any]) -> list[Any]:
        """Expand a sequence with an entry for each sensor into a list with an entry for each channel."""
        pairs = zip(self.sensors, by_sensor, strict=True)
        return self.in_channel_order([[entry] * len(sensor.channels) for sensor, entry in pairs])

    def _on_windows(self, diagnostics: list[Arrays], reached: Sequence[Sequence[np.ndarray]]) -> Arrays:
        """Stack the diagnostics on (channel, window).

        A joined sensor has fewer windows than the whole recording, so its diagnostics are mapped onto the recording's
        windows.

        `reached` has, by block and sensor, how many samples the sensor has had by the end of each window.
        """
        are_joined = len(self.sensors) > 1
        if are_joined:
            reached_by_sensor = [np.concatenate(blocks) for blocks in zip(*reached, strict=True)]
            reached_by_channel = self._for_each_channel(reached_by_sensor)
        on_windows = {}
        for name in variables.on_axes(variables.WINDOW):
            if not all(name in windows for windows in diagnostics):
                continue
            by_channel = [windows[name] for windows in diagnostics]
            if are_joined:
                pairs = zip(by_channel, reached_by_channel, strict=True)
                by_channel = [_spread(name, values, samples, self.plan.window) for values, samples in pairs]
            on_windows[name] = np.stack(by_channel)
        return on_windows

    def _attributes(self) -> dict[str, Any]:
        """Return the result's attributes for the warnings, the saturation limits and the output options."""
        warnings = self._all_warnings()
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

    def _all_warnings(self) -> dict[str, str]:
        """Return the warnings of earlier tasks and of this one, as a mapping from text to category, sorted by text."""
        folder = self.job.folder
        work = self.job.work
        files = [f"{work}/{name}" for name in folder.names(work) if name.startswith(_WARNING)]
        warnings = dict(folder.get_json(file) for file in files) | self.warnings
        return dict(sorted(warnings.items()))


def _is_flag(name: str) -> bool:
    return VARIABLES[name].dtype is np.bool_


def _enter_run(windows: Arrays, run: WindowRun) -> None:
    """Copy the diagnostics of a `run` of consecutive windows into `windows`, the arrays for the whole channel."""
    window_count = len(windows["converged"])
    for name, values in run.diagnostics.items():
        stored_name = _COUNTS.get(name, name)
        if stored_name not in windows:
            windows[stored_name] = np.zeros(window_count, values.dtype)
        windows[stored_name][run.numbers] = values


def _spread(name: str, values: np.ndarray, reached: np.ndarray, window: int) -> np.ndarray:
    """Map a joined sensor's `values` from its own windows onto the windows of the whole recording.

    `reached` is how many samples the sensor has had by the end of each of the recording's windows. Counts are shared
    out by the number of samples. Anything else is taken from the sensor's window that has the last of those samples.
    """
    if name not in _COUNTS.values():
        return values[(reached - 1) // window]
    sensor_edges = np.minimum(np.arange(len(values) + 1) * window, reached[-1])
    total_at_edges = np.append(0, np.cumsum(values))
    total_reached = np.rint(np.interp(reached, sensor_edges, total_at_edges)).astype(np.int64)
    return np.diff(total_reached, prepend=0)


def _settings(model: Any, channel: str) -> Any:
    """Return one channel's model or calibration. `model` is either one for all channels, or a mapping by channel."""
    if not isinstance(model, Mapping):
        return model
    if channel not in model:
        raise InputError(
            f"there is no model for the channel {channel!r}, only for {', '.join(model)}; "
            "add one, or choose the channels with --channels"
        )
    return model[channel]


def input_arrays(job: Job, sensor: int | None, tiling: Tiling, channels: int) -> tuple[Array, Array]:
    """Return the arrays of time stamps and of values for the joined sensor with this number.

    A joined sensor's arrays lie in the work folder. If `sensor` is None, the arrays are those of the whole recording,
    which become part of the result.
    """
    time, values = job.inputs(tiling, channels)
    if sensor is None:
        return time, values
    return replace(time, path=f"{job.work}/time.{sensor}"), replace(values, path=f"{job.work}/observed.{sensor}")

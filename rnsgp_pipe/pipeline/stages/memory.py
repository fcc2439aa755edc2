"""Recordings that are arrays: solved at once, or, if Dask backs them, built into its graph.

A sensor is a group of channels that share their time stamps; the one whose number is None has all channels and all
stamps. A block is a run of whole windows, and a product is what one stage saves for later ones. A filler is a value
that stands in for a lost sample, and a trial is the test of a sensor's restoration on hidden samples.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from rnsgp_pipe.damage.fillers.finding import FillerKind, rows_by_kind
from rnsgp_pipe.damage.runs import usual_of_steps
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats, Windows
from rnsgp_pipe.models.variables import VARIABLES, model_values
from rnsgp_pipe.pipeline.products import (
    DIAGNOSTICS,
    FILLERS,
    MODELS,
    TRIALS,
    Arrays,
    ChannelModel,
    Product,
    SensorTrial,
    Value,
)
from rnsgp_pipe.pipeline.stages.recording import BLOCK_VALUES, Outputs, Recording, Sensor, stack, usual_rate
from rnsgp_pipe.solvers.series import steps_of
from rnsgp_pipe.store.arrays import Tiling

# The variables of a result that have one value for each channel.
PER_SERIES = (
    "nu",
    "noise_std",
    "baseline_length_scale",
    "baseline_magnitude",
    "seam_disagreement",
    "converged",
    "holdout_error",
    "holdout_coverage",
)

# The most samples in a block of an array (44 minutes at 100 Hz).
_BLOCK_SAMPLES = 1 << 18
# The fewest windows in a block, even if that exceeds `_BLOCK_SAMPLES`.
_FEWEST_BLOCK_WINDOWS = 8
# The sample rate is estimated from the first `_BLOCK_SAMPLES` / 16 samples, as many as in a stored recording.
_RATE_SAMPLES_DIVISOR = 16
# The limit of int64 time stamps: just under 2**63 nanoseconds, which is 292 years.
_MOST_NANOSECONDS = 9.2e18


class ArrayTimes:
    """An array's time stamps: datetimes, timedeltas or seconds. The solver's `steps` come from them unrounded."""

    def __init__(self, time: np.ndarray) -> None:
        self.time = time
        self.steps = steps_of(time)

    @cached_property
    def nanoseconds(self) -> np.ndarray:
        """The stamps as int64, counted from 1970 or from zero."""
        time = self.time
        is_in_seconds = time.dtype.kind not in "mM"
        origin = np.zeros((), time.dtype)
        second = 1 if is_in_seconds else np.timedelta64(1, "s")
        end_seconds = (time[[0, -1]] - origin) / second
        if np.abs(end_seconds).max() * 1e9 > _MOST_NANOSECONDS:
            raise InputError("a grid needs times within 290 years of 1970, or of zero seconds; shift or rescale them")
        if is_in_seconds:
            return np.rint(time.astype(np.float64) * 1e9).astype(np.int64)
        return time.astype(f"{time.dtype.kind}8[ns]", copy=False).view(np.int64)

    def like(self, nanoseconds: np.ndarray) -> np.ndarray:
        """Convert times in `nanoseconds` to the form of these stamps: datetimes, timedeltas or seconds."""
        kind = self.time.dtype.kind
        return nanoseconds.view(f"{kind}8[ns]") if kind in "mM" else nanoseconds / 1e9


class _Starts(Sequence[int]):
    """Each block's first time. Few calls need nanoseconds, so the stamps are converted only if this is read."""

    def __init__(self, stamps: ArrayTimes, rows: Sequence[int]) -> None:
        self._stamps = stamps
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, block: Any) -> Any:
        return self._stamps.nanoseconds[self._rows[block]].item()


def sensor_of(
    stamps: ArrayTimes, plan: Windows, number: int | None, channels: Sequence[int], rows: Any = None
) -> Sensor:
    """Build the sensor whose samples lie at these `rows` of the stamps, cut into blocks of whole windows.

    If `rows` is None, the sensor has every row.
    """
    most_samples = min(_BLOCK_SAMPLES, BLOCK_VALUES // len(channels))
    block_samples = max(most_samples // plan.window, _FEWEST_BLOCK_WINDOWS) * plan.window
    rate: float | None
    if rows is None:
        rows = range(len(stamps.time))
        rate = 1 / usual_of_steps(stamps.steps[: _BLOCK_SAMPLES // _RATE_SAMPLES_DIVISOR])
    else:
        rate = usual_rate(stamps.nanoseconds[rows])
    tiling = Tiling.fitted(len(rows), plan.window, block_samples)
    return Sensor(number, channels, tiling, _Starts(stamps, rows[::block_samples]), rate)


@dataclass(kw_only=True, eq=False)
class ArrayRecording(Recording):
    """A recording that is an array, `data`, on (channel, time). Its results go into the arrays in `results`.

    `rows` has, for each joined sensor, the places along time at which it has a sample. `filler_rows` is filled by
    `conclude`, with the number of rows that held each kind of filler.
    """

    stamps: ArrayTimes
    data: Any
    rows: Sequence[np.ndarray]
    results: dict[str, Any] = field(default_factory=dict)
    filler_rows: Counter[FillerKind] = field(default_factory=Counter)
    _saved: dict[tuple[Product[Any], int], Any] = field(default_factory=dict)

    @property
    def end(self) -> int:
        return int(self.stamps.nanoseconds[-1])

    def time(self, sensor: Sensor, start: int, stop: int) -> np.ndarray:
        rows = slice(start, stop) if sensor.number is None else self.rows[sensor.number][start:stop]
        return self.stamps.nanoseconds[rows]

    def steps(self, sensor: Sensor, start: int, stop: int) -> Floats:
        return self.stamps.steps[start:stop] if sensor.number is None else super().steps(sensor, start, stop)

    def values(self, sensor: Sensor, start: int, stop: int) -> Any:
        if sensor.number is None:
            return self.data[:, start:stop]
        rows = self.rows[sensor.number][start:stop]
        # Slicing first keeps the copies that the two selections make small.
        span = self.data[:, rows[0] : rows[-1] + 1]
        return span[sensor.channels][:, rows - rows[0]]

    def save(self, product: Product[Value], number: int, value: Value) -> None:
        self._saved[product, number] = value

    def load(self, product: Product[Value], number: int) -> Value:
        return self._saved[product, number]

    def write(self, axis: str, block: int, outputs: Outputs) -> None:
        start, stop = self.tiling(axis).span(block)
        for name in outputs.keys() & self.results.keys():
            stack(name, outputs[name], out=self.results[name][:, start:stop])

    def conclude(self) -> Any:
        """Return the variables `PER_SERIES` once all stages have run, and free all that the stages saved."""
        models = self.load_by_sensor(MODELS)
        diagnostics = self.load_by_sensor(DIAGNOSTICS)
        trials = self.load_by_sensor(TRIALS)
        if not self.is_lazy:
            for block in range(len(self.blocks)):
                self.filler_rows += rows_by_kind(self.load(FILLERS, block))
        self._saved.clear()
        order = list(chain.from_iterable(sensor.channels for sensor in self.sensors))
        # `call` defers `_per_series` if Dask backs the recording, and otherwise leaves it as it is.
        return self.call(_per_series)(order, models, diagnostics, trials)


def _per_series(
    order: list[int], models: list[list[ChannelModel]], diagnostics: list[list[Arrays]], trials: list[SensorTrial]
) -> Arrays:
    """Collect the variables in `PER_SERIES`, each with a value for every channel, in the recording's order.

    `models`, `diagnostics` and `trials` are by sensor and channel, and `order` has those channels' numbers.
    """
    errors = chain.from_iterable(trial.error for trial in trials)
    coverages = chain.from_iterable(trial.coverage for trial in trials)
    rows: list[dict[str, Any]] = []
    for chosen, windows, error, coverage in zip(chain(*models), chain(*diagnostics), errors, coverages, strict=True):
        verdicts = {
            "converged": windows["converged"].all(),
            "seam_disagreement": windows["seam_disagreement"].max(),
            "holdout_error": error,
            "holdout_coverage": coverage,
        }
        rows.append(model_values(chosen.model) | verdicts)
    rows = [rows[place] for place in np.argsort(order)]
    per_series: Arrays = {}
    for name in PER_SERIES:
        per_series[name] = np.array([row[name] for row in rows], VARIABLES[name].dtype)
    return per_series


class LazyRecording(ArrayRecording):
    """A recording that is a Dask array. The stages build a graph for it, and compute nothing.

    Everything that it saves is delayed, and `results` has a list of Dask arrays, by block, for each variable.
    """

    is_lazy = True

    def call(self, function: Callable[..., Any]) -> Callable[..., Any]:
        import dask

        return dask.delayed(function)

    def values(self, sensor: Sensor, start: int, stop: int) -> Any:
        # Dask can mix up the arguments of a call that has both arrays and delayed values.
        return self.call(np.asarray)(super().values(sensor, start, stop))

    def write(self, axis: str, block: int, outputs: Any) -> None:
        import dask.array as da

        start, stop = self.tiling(axis).span(block)
        shape = len(self.channels), stop - start
        for name, parts in self.results.items():
            if not self.is_resampled or VARIABLES[name].axis == axis:
                deferred = self.call(_stacked)(outputs, name, shape)
                parts.append(da.from_delayed(deferred, shape, VARIABLES[name].dtype))

    def conclude(self) -> dict[str, Any]:
        import dask.array as da

        deferred = super().conclude()
        shape = (len(self.channels),)
        return {name: da.from_delayed(deferred[name], shape, VARIABLES[name].dtype) for name in PER_SERIES}


def _stacked(outputs: Outputs, name: str, shape: tuple[int, int]) -> np.ndarray:
    """Stack the channels of one variable of a block into a new array on (channel, time)."""
    return stack(name, outputs[name], np.empty(shape, VARIABLES[name].dtype))

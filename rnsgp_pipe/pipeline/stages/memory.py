"""Recordings that are arrays: solved at once, or, if Dask backs them, built into its graph."""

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

_BLOCK_SAMPLES = 1 << 18
_MOST_NANOSECONDS = 9.2e18


class ArrayTimes:
    """Datetimes, timedeltas or seconds. The solver's steps come from them as they are, with nothing rounded."""

    def __init__(self, time: np.ndarray) -> None:
        self.time, self.steps = time, steps_of(time)

    @cached_property
    def nanoseconds(self) -> np.ndarray:
        time = self.time
        origin = np.zeros((), time.dtype)
        seconds = (time[[0, -1]] - origin) / (np.timedelta64(1, "s") if time.dtype.kind in "mM" else 1)
        if np.abs(seconds).max() * 1e9 > _MOST_NANOSECONDS:
            raise InputError("a grid needs times within 290 years of 1970, or of zero seconds; shift or rescale them")
        if time.dtype.kind in "mM":
            return time.astype(f"{time.dtype.kind}8[ns]", copy=False).view(np.int64)
        return np.rint(time.astype(np.float64) * 1e9).astype(np.int64)

    def like(self, nanoseconds: np.ndarray) -> np.ndarray:
        """Other times, of the same kind as these."""
        return nanoseconds.view(f"{kind}8[ns]") if (kind := self.time.dtype.kind) in "mM" else nanoseconds / 1e9


class _Starts(Sequence[int]):
    """Each block's first time. Few calls need nanoseconds, so the stamps are converted only if this is read."""

    def __init__(self, stamps: ArrayTimes, rows: Sequence[int]) -> None:
        self._stamps, self._rows = stamps, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, block: Any) -> Any:
        return self._stamps.nanoseconds[self._rows[block]].item()


def sensor_of(
    stamps: ArrayTimes, plan: Windows, number: int | None, channels: Sequence[int], rows: Any = None
) -> Sensor:
    """The sensor that has these `rows` of the stamps, or all."""
    block = max(min(_BLOCK_SAMPLES, BLOCK_VALUES // len(channels)) // plan.window, 8) * plan.window
    own = range(len(stamps.time)) if rows is None else rows
    head = stamps.steps[: _BLOCK_SAMPLES // 16]
    rate = 1 / usual_of_steps(head) if rows is None else usual_rate(stamps.nanoseconds[rows])
    return Sensor(number, channels, Tiling.fitted(len(own), plan.window, block), _Starts(stamps, own[::block]), rate)


@dataclass(kw_only=True, eq=False)
class ArrayRecording(Recording):
    """`data` is on (channel, time), and `rows` has each joined sensor's rows of it. Results go into `results`."""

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
        return self.data[:, rows[0] : rows[-1] + 1][sensor.channels][:, rows - rows[0]]

    def save(self, product: Product[Value], number: int, value: Value) -> None:
        self._saved[product, number] = value

    def load(self, product: Product[Value], number: int) -> Value:
        return self._saved[product, number]

    def write(self, axis: str, block: int, outputs: Outputs) -> None:
        for name in outputs.keys() & self.results.keys():
            stack(name, outputs[name], self.results[name][:, slice(*self.tiling(axis).span(block))])

    def conclude(self) -> Any:
        """The variables that each channel has once. All else that was saved is let go."""
        models = self.load_by_sensor(MODELS)
        diagnostics = self.load_by_sensor(DIAGNOSTICS)
        for block in () if self.is_lazy else range(len(self.blocks)):
            self.filler_rows += rows_by_kind(self.load(FILLERS, block))
        trials = self.load_by_sensor(TRIALS)
        self._saved.clear()
        order = [channel for sensor in self.sensors for channel in sensor.channels]
        return self.call(_per_series)(order, models, diagnostics, trials)


def _per_series(
    order: list[int], models: list[list[ChannelModel]], diagnostics: list[list[Arrays]], trials: list[SensorTrial]
) -> Arrays:
    """`models` and `diagnostics` are by sensor and channel, and `order` has those channels' numbers."""
    rows: list[dict[str, Any]] = []
    for chosen, windows in zip(chain(*models), chain(*diagnostics), strict=True):
        verdict = {"converged": windows["converged"].all(), "seam_disagreement": windows["seam_disagreement"].max()}
        rows.append(model_values(chosen.model) | verdict)
    scores = (score for trial in trials for score in zip(trial.error, trial.coverage, strict=True))
    for row, (error, coverage) in zip(rows, scores, strict=True):
        row |= {"holdout_error": error, "holdout_coverage": coverage}
    rows = [rows[place] for place in np.argsort(order)]
    return {name: np.array([row[name] for row in rows], VARIABLES[name].dtype) for name in PER_SERIES}


class LazyRecording(ArrayRecording):
    """Everything that it saves is delayed, and `results` has a list of Dask arrays, by block, for each variable."""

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
                parts.append(da.from_delayed(self.call(_stacked)(outputs, name, shape), shape, VARIABLES[name].dtype))

    def conclude(self) -> dict[str, Any]:
        import dask.array as da

        deferred, shape = super().conclude(), (len(self.channels),)
        return {name: da.from_delayed(deferred[name], shape, VARIABLES[name].dtype) for name in PER_SERIES}


def _stacked(outputs: Outputs, name: str, shape: tuple[int, int]) -> np.ndarray:
    return stack(name, outputs[name], np.empty(shape, VARIABLES[name].dtype))

"""The stages before the smoother: find the sensor's limits, choose the models, solve the windows, scan them.

Each stage gathers its input from the recording, computes through `Recording.call`, and saves what it found.
"""

import sys
import traceback
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.calibration.calibrate import NoiseWarning, can_differentiate, choose_models, draw_sample
from rnsgp_pipe.damage import saturation
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.models import Algorithm, Floats, StateSpaceNSGP, Windows
from rnsgp_pipe.pipeline.stages.grid import neighbours, sightings
from rnsgp_pipe.pipeline.stages.recording import Arrays, Recording, Sensor, Units, batches
from rnsgp_pipe.solvers.series import check_values


class Stretch(NamedTuple):
    """A sensor's samples `start` to `stop`, with `lead` more before them and a halo after them too.

    `chosen` has each channel's model and limits. `time` leaves out the halo, and is there only for resampling.
    """

    recording: Hashable
    channels: list[str]
    units: list[str]
    chosen: Any
    plan: Windows
    steps: Floats
    values: Any
    time: np.ndarray | None
    start: int
    stop: int
    lead: int

    @property
    def values_in_core(self) -> int:
        return (self.stop - self.start) * len(self.channels)

    def blocks(self) -> list[blocks.Block]:
        """The solver's input, one for each channel."""
        rows, place = np.ascontiguousarray(self.values, np.float64), (self.start, self.stop, self.lead)
        return [
            blocks.Block(each["model"], self.plan, self.steps, y, *place, self.recording, unit, tuple(each["limits"]))
            for each, y, unit in zip(self.chosen, rows, self.units, strict=True)
        ]


def read_stretch(recording: Recording, sensor: Sensor, start: int, stop: int) -> Stretch:
    halo = recording.plan.halo
    low, high = max(0, start - halo), min(sensor.tiling.rows, stop + halo)
    return Stretch(
        (recording.key, sensor.number),
        _own(recording.channels, sensor),
        _own(recording.units, sensor),
        recording.load(f"calibrate.{sensor.number or 0}"),
        recording.plan,
        recording.steps(sensor, low, high),
        recording.samples(sensor, low, high),
        recording.time(sensor, start, stop) if recording.is_resampled else None,
        start,
        stop,
        start - low,
    )


def _own(by_channel: Sequence[Any], sensor: Sensor) -> list[Any]:
    return [by_channel[channel] for channel in sensor.channels]


def survey(units: Units) -> None:
    """Note each block's extreme values, since saturation may lie anywhere in a recording."""
    for recording, number in units:
        sensor, block = recording.blocks[number]
        start, stop = sensor.tiling.span(block)
        recording.save(f"survey.{number}", recording.call(_survey)(recording.samples(sensor, start, stop), start))


def _survey(values: np.ndarray, start: int) -> list[Floats]:
    rows = np.ascontiguousarray(values, np.float64)
    for y in rows:
        check_values(y, start)
    return [saturation.survey(y).to_array() for y in rows]


def calibrate(units: Units) -> None:
    """Choose the limits and the model of every channel of some sensors, side by side."""
    samples, limits, labels = [], [], []
    for recording, number in units:
        sensor = recording.sensors[number]
        settings = _own(recording.settings, sensor)
        settings = [can_differentiate(each) for each in settings] if recording.output.derivative else settings
        surveys = [recording.load(f"survey.{k}") for k in recording.blocks_of(sensor)]
        limits.append(recording.call(_limits)(surveys, _own(recording.sensor_ranges, sensor), settings))
        labels.append((recording.key, _own(recording.channels, sensor)))
        samples.append(_sample(recording, sensor, settings, limits[-1]))
    chosen = units[0][0].call(_choose)(samples, limits, labels)
    for k, (recording, number) in enumerate(units):
        recording.save(f"calibrate.{number}", chosen[k])


def _limits(surveys: list[list[Floats]], ranges: list[Any], settings: list[Any]) -> list[saturation.Limits]:
    return [
        saturation.limits(map(saturation.Survey.from_array, own), sensor_range, each.outliers)
        for own, sensor_range, each in zip(zip(*surveys, strict=True), ranges, settings, strict=True)
    ]


def _sample(recording: Recording, sensor: Sensor, settings: list[Any], limits: Any) -> Any:
    def read(span: slice) -> tuple[Floats, Any]:
        return recording.steps(sensor, span.start, span.stop), recording.samples(sensor, span.start, span.stop)

    # A recording that computes at once is read only as far as calibration needs.
    call = recording.call if recording.is_lazy else None
    units, locate = _own(recording.units, sensor), partial(_still_span, recording, sensor)
    return draw_sample(read, sensor.tiling.rows, settings, units=units, limits=limits, locate=locate, call=call)


def _still_span(recording: Recording, sensor: Sensor, seconds: tuple[float, float]) -> slice:
    origin, end = sensor.starts[0], recording.end
    span = slice(*(recording.samples_before(sensor, min(origin + round(each * 1e9), end + 1)) for each in seconds))
    if span.stop <= span.start:
        raise InputError(
            f"the still stretch from {seconds[0]:g} s to {seconds[1]:g} s holds no samples; "
            f"name one within the recording's {(end - origin) / 1e9:g} s"
        )
    return span


def _choose(samples: list[Any], limits: list[Any], labels: list[tuple[Hashable, list[str]]]) -> list[list[dict]]:
    chosen: list[list[dict]] = []
    for choices, own_limits, (key, channels) in zip(choose_models(samples), limits, labels, strict=True):
        chosen.append([])
        for choice, own, channel in zip(choices, own_limits, channels, strict=True):
            chosen[-1].append({"model": _with_limits(choice.model, own), "limits": own})
            if choice.warning:
                warning = NoiseWarning(f"{channel}: {choice.warning}" if channel else choice.warning)
                warning.recording = key  # type: ignore[attr-defined]
                warnings.warn(warning, stacklevel=_level_of_caller())
    return chosen


def _level_of_caller() -> int:
    """The stack level of the user's own call, or in a run, of the task, which keeps the warning for the user."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return 1 + len(list(takewhile(lambda name: name.startswith("rnsgp_pipe.") and "tasks" not in name, modules)))


def _with_limits(model: StateSpaceNSGP, limits: saturation.Limits) -> StateSpaceNSGP:
    """A model that was given, and so never calibrated, must also learn the limits that its outliers are to heed."""
    if model.outliers is None:
        return model
    stated = model.outliers.clip_low, model.outliers.clip_high
    low, high = (found if given is None else given for given, found in zip(stated, limits, strict=True))
    return replace(model, outliers=replace(model.outliers, clip_low=low, clip_high=high))


def solve(units: Units) -> None:
    """Find u in every window of some blocks, and sum each window up for the scan."""

    def read(recording: Recording, number: int) -> tuple[Recording, int, Stretch]:
        sensor, block = recording.blocks[number]
        return recording, number, read_stretch(recording, sensor, *sensor.tiling.span(block))

    work = (read(*unit) for unit in units)
    for batch in batches(work, size=lambda each: each[2].values_in_core, kind=lambda each: each[0].algorithm):
        first = batch[0][0]
        solved = first.call(_solve)([stretch for _, _, stretch in batch], first.algorithm)
        for k, (recording, number, _) in enumerate(batch):
            recording.save(f"u.{number}", solved[k][0])
            recording.save(f"solve.{number}", solved[k][1])


def _solve(stretches: list[Stretch], algorithm: Algorithm) -> list[tuple[list[Arrays], list[Arrays]]]:
    """For each stretch, every channel's arrays by sample, and those by window."""
    given = [each.blocks() for each in stretches]
    results = iter(blocks.solve_blocks([block for own in given for block in own], algorithm))
    found = []
    for stretch, own in zip(stretches, given, strict=True):
        solved = list(zip(own, islice(results, len(own)), strict=True))
        samples = [_clipped(block, each.samples) | each.samples for block, each in solved]
        found.append((samples, [each.windows | _seen(block, stretch.time) for block, each in solved]))
    return found


def _clipped(block: blocks.Block, samples: Arrays) -> Arrays:
    """A wild sample may lie beyond a limit, but is not a saturated one."""
    is_tame = samples.get("outlier_variance", 0) == 0
    return {"clipped": saturation.is_clipped(block.y[block.core], block.limits) & is_tame}


def _seen(block: blocks.Block, time: np.ndarray | None) -> Arrays:
    """Where a channel has values: always, to tell no data from divergence, and with `time`, for finding gaps."""
    y = block.y[block.core]
    found = {"has_data": np.full(block.plan.count(len(y)), not np.isnan(y).all())}
    return found if time is None else found | sightings(time, y, block.plan.window)


def scan(units: Units) -> None:
    """Give every window of some sensors its boundary conditions, from the summaries of all the others."""
    for recording, number in units:
        own = recording.blocks_of(recording.sensors[number])
        solved = [recording.load(f"solve.{k}") for k in own]
        found = recording.call(_scan)(recording.load(f"calibrate.{number}"), solved)
        for block, k in enumerate(own):
            recording.save(f"edges.{k}", found[0][block])
        recording.save(f"scan.{number}", found[1])


def _scan(chosen: list[dict], solved: list[list[Arrays]]) -> tuple[list[list[Arrays]], list[Arrays]]:
    """What the smoother needs, by block and channel, and each channel's diagnostics."""
    edges, diagnostics = [], []
    for each, windows in zip(chosen, end_to_end(solved), strict=True):
        scanned = blocks.scan(each["model"], windows.pop("summary"))
        has_data = windows.pop("has_data")
        edges.append({"boundary": scanned.pop("boundary"), "has_data": np.full_like(has_data, has_data.any())})
        if "first_seen" in windows:
            edges[-1] |= neighbours(windows.pop("first_seen"), windows.pop("last_seen"))
        diagnostics.append(windows | scanned)
    stops = np.cumsum([len(block[0]["has_data"]) for block in solved]).tolist()
    return [rows_of(edges, slice(*span)) for span in zip([0, *stops], stops, strict=False)], diagnostics


def rows_of(channels: Sequence[Arrays], rows: slice) -> list[Arrays]:
    return [{name: values[rows] for name, values in each.items()} for each in channels]


def end_to_end(pieces: Sequence[Sequence[Arrays]]) -> list[Arrays]:
    """Every channel's named arrays, from consecutive pieces of them."""
    return [
        {name: np.concatenate([piece[name] for piece in channel]) for name in channel[0]}
        for channel in zip(*pieces, strict=True)
    ]

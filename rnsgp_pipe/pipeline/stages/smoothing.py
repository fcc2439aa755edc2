"""The stages that write results: the smoother, under the boundary conditions from the scan, and the samples' flags.

A result is resampled if it is wanted on an even grid, or if sensors with time stamps of their own were joined. Each
sensor is still solved on its own samples, and the smoother is then read at the output's times.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby, islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.errors import RnsgpError
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.models import variables
from rnsgp_pipe.models.variables import MEASURED, TIME, VARIABLES
from rnsgp_pipe.pipeline.stages.grid import in_long_gap
from rnsgp_pipe.pipeline.stages.recording import Arrays, Outputs, Recording, Sensor, Units, batches
from rnsgp_pipe.pipeline.stages.solving import Stretch, read_stretch, rows_of

# Sums over each window's measured samples, from which the summary tells how much of a recording was changed.
SUMS = ("sum", "sum_of_squares", "residual")


class _Readout(NamedTuple):
    """The `times` at which a piece is wanted. It is smoothed even without any if it `is_needed` for diagnostics."""

    times: np.ndarray
    max_gap: float
    is_needed: bool


class _Piece(NamedTuple):
    """Whole windows of one sensor, `offset` samples into the block that `samples` and `edges` were saved for."""

    stretch: Stretch
    samples: Any
    edges: Any
    offset: int
    readout: _Readout | None


class _Smoothed(NamedTuple):
    """Each channel's arrays by time and by window. Those by time belong at the `rows` of the output's block."""

    samples: list[Arrays]
    windows: list[Arrays]
    rows: np.ndarray | None = None


def smooth(units: Units) -> None:
    """Write some blocks of the output."""
    smoothed = _in_batches((unit, *each) for unit in units for each in _pieces(*unit))
    for (recording, number), group in groupby(smoothed, key=lambda each: each[0]):
        parts = [(sensor.channels, first, found) for _, sensor, first, found in group]
        start, stop = recording.tiling(TIME).span(number)
        axes = (TIME,) if recording.is_resampled else (TIME, MEASURED)
        names = recording.call(_names)(_settings(recording), recording.output.derivative, axes)
        block = recording.call(_assemble)(parts, names, len(recording.channels), stop - start)
        recording.save(f"smooth.{number}", {"written": recording.write(TIME, number, block[0]), "windows": block[1]})


def _settings(recording: Recording) -> list[Any]:
    """What decides which variables there are: the settings, and each sensor's models."""
    return [list(recording.settings), *(recording.load(f"calibrate.{k}") for k in range(len(recording.sensors)))]


def _names(settings: list[Any], derivative: bool, axes: tuple[str, ...]) -> list[str]:
    models = [each["model"] for sensor in settings[1:] for each in sensor]
    return [name for name in variables.outputs([*settings[0], *models], derivative) if VARIABLES[name].axis in axes]


def _pieces(recording: Recording, number: int) -> Iterator[tuple[Sensor, int, _Piece]]:
    """What one block of the output needs of each sensor, and the row of the block where each piece begins."""
    if not recording.is_resampled:
        yield recording.whole, 0, _piece(recording, recording.whole, *recording.whole.tiling.span(number))
        return
    tiling, window = recording.tiling(TIME), recording.plan.window
    first, after = tiling.span(number)
    times = recording.output_times(first, after)
    for sensor in recording.sensors:
        # The samples from this block's first time to the next block's are its to diagnose.
        rows = sensor.tiling.rows
        low = recording.samples_before(sensor, times[0]) if first else 0
        following = recording.output_times(after, after + 1)[0] if after < tiling.rows else None
        high = rows if following is None else recording.samples_before(sensor, following)
        start, stop = max(0, low - 1) // window * window, min(rows, recording.plan.count(high) * window)
        for a, b in _cut_at_blocks(sensor, start, stop):
            begin = int(np.searchsorted(times, recording.time(sensor, a, a + 1)[0]))
            end = int(np.searchsorted(times, recording.time(sensor, b, b + 1)[0])) if b < rows else len(times)
            readout = _Readout(times[begin:end], recording.max_gap(sensor), max(a, low) < min(b, high))
            yield sensor, begin, _piece(recording, sensor, a, b, readout)


def _cut_at_blocks(sensor: Sensor, start: int, stop: int) -> Iterator[tuple[int, int]]:
    shard = sensor.tiling.shard
    return pairwise([start, *range((start // shard + 1) * shard, stop, shard), stop])


def _piece(recording: Recording, sensor: Sensor, start: int, stop: int, readout: _Readout | None = None) -> _Piece:
    block, offset = divmod(start, sensor.tiling.shard)
    samples, edges = (recording.load(f"{name}.{recording.blocks_of(sensor)[block]}") for name in ("u", "edges"))
    return _Piece(read_stretch(recording, sensor, start, stop), samples, edges, offset, readout)


def _in_batches(work: Iterator[tuple[Any, Sensor, int, _Piece]]) -> Iterator[tuple[Any, Sensor, int, Any]]:
    """The same tuples, each with its piece smoothed. Only a batch's input is held at a time."""

    def kind(each: tuple[Any, ...]) -> tuple[bool, bool]:
        return each[0][0].output.derivative, each[0][0].is_resampled

    for batch in batches(work, size=lambda each: each[3].stretch.values_in_core, kind=kind):
        recording = batch[0][0][0]
        found = recording.call(_smooth)([piece for *_, piece in batch], recording.output.derivative)
        yield from ((unit, sensor, first, found[k]) for k, (unit, sensor, first, _) in enumerate(batch))


class _Prepared(NamedTuple):
    """A piece as the solver takes it. If it is resampled, `wanted` and `measured` find times among those of `at`."""

    stretch: Stretch
    blocks: list[blocks.Block]
    samples: list[Arrays]
    edges: list[Arrays]
    at: tuple[np.ndarray, np.ndarray] | None = None
    rows: np.ndarray | None = None
    wanted: np.ndarray | None = None
    measured: np.ndarray | slice = slice(None)
    unknown: np.ndarray | None = None


def _smooth(pieces: list[_Piece], derivative: bool) -> list[_Smoothed | None]:
    """None for a piece that lies wholly in a long gap."""
    prepared = [_prepared(piece) for piece in pieces]
    if not (jobs := [job for job in prepared if job is not None]):
        return [None] * len(pieces)
    results = blocks.smooth_blocks(
        [block for job in jobs for block in job.blocks],
        [samples for job in jobs for samples in job.samples],
        [edges["boundary"] for job in jobs for edges in job.edges],
        derivative=derivative,
        at=[job.at for job in jobs for _ in job.blocks if job.at is not None] or None,
    )
    remaining = iter(results)
    return [job and _read_out(job, list(islice(remaining, len(job.blocks)))) for job in prepared]


def _prepared(piece: _Piece) -> _Prepared | None:
    stretch, readout = piece.stretch, piece.readout
    stop = piece.offset + stretch.stop - stretch.start
    edges = rows_of(piece.edges, slice(stretch.plan.count(piece.offset), stretch.plan.count(stop)))
    job = _Prepared(stretch, stretch.blocks(), rows_of(piece.samples, slice(piece.offset, stop)), edges)
    if readout is None or (time := stretch.time) is None:
        return job
    seen = (
        np.concatenate([each["seen_before"][:1], time[np.isfinite(block.y[block.core])], each["seen_after"][-1:]])
        for block, each in zip(job.blocks, edges, strict=True)
    )
    unknown = np.array([in_long_gap(readout.times, each, readout.max_gap) for each in seen])
    rows = np.flatnonzero(~unknown.all(axis=0))
    if not len(rows) and not readout.is_needed:
        return None
    times = np.union1d(readout.times[rows], time)
    before = np.searchsorted(time, times, side="right") - 1
    wanted, measured = np.searchsorted(times, readout.times[rows]), np.searchsorted(times, time)
    at = before, (times - time[before]) / 1e9
    return job._replace(at=at, rows=rows, wanted=wanted, measured=measured, unknown=unknown[:, rows])


def _read_out(job: _Prepared, solved: list[blocks.Solved]) -> _Smoothed:
    found = _Smoothed([], [], job.rows)
    for channel, (block, (samples, windows)) in enumerate(zip(job.blocks, solved, strict=True)):
        if job.edges[channel]["has_data"][0]:
            _check_finite(job.stretch.channels[channel], block, samples)
        numbers = np.arange(block.plan.count(block.start), block.plan.count(block.stop))
        found.windows.append(windows | _sums(block, samples["signal"][job.measured]) | {"window": numbers})
        if job.unknown is None:
            found.samples.append({"signal_map": samples["signal"]} | _of_measured(job.samples[channel]) | samples)
            continue
        found.samples.append({name: samples[name][job.wanted] for name in samples.keys() & variables.on_axes(TIME)})
        for name, values in found.samples[-1].items():
            values[job.unknown[channel]] = VARIABLES[name].blank
    return found


def _check_finite(channel: str, block: blocks.Block, samples: Arrays) -> None:
    if not (np.isfinite(samples["signal"]).all() and np.isfinite(samples["signal_std"]).all()):
        raise RnsgpError(
            f"the solver diverged in the channel {channel!r}, between samples {block.start} and "
            f"{block.stop}; look there for absurd values, and check any model that was given"
        )


def _sums(block: blocks.Block, signal: np.ndarray) -> Arrays:
    y, starts = block.y[block.core], block.window_edges[:-1]
    centred, residual = y - (block.model.mean or 0.0), y - signal
    if (missing := np.isnan(y)).any():
        centred[missing] = residual[missing] = 0.0
    total = np.add.reduceat(centred, starts)
    squares = (np.add.reduceat(np.square(each, out=each), starts) for each in (centred, residual))
    return dict(zip(SUMS, (total, *squares), strict=True))


def _of_measured(samples: Arrays) -> Arrays:
    """The results about measured samples, among those that solving the windows gave."""
    found = {"outlier": samples["outlier_variance"] > 0} if "outlier_variance" in samples else {}
    return found | {name: samples[name] for name in samples.keys() & variables.on_axes(MEASURED)}


def _assemble(
    parts: list[tuple[Sequence[int], int, _Smoothed | None]], names: list[str], channels: int, length: int
) -> tuple[Outputs, list[list[Arrays]]]:
    """A block's variables, which are blank wherever no piece gives them, and each channel's runs of windows."""
    block: Outputs = {name: [None] * channels for name in names}
    windows: list[list[Arrays]] = [[] for _ in range(channels)]
    for own, first, found in parts:
        if found is not None:
            rows = None if found.rows is None else first + found.rows
            for channel, samples, diagnostics in zip(own, found.samples, found.windows, strict=True):
                windows[channel].append(diagnostics)
                _put(block, channel, samples, rows, length)
    return block, windows


def _put(block: Outputs, channel: int, samples: Arrays, rows: np.ndarray | None, length: int) -> None:
    """Place one channel's arrays at some `rows` of a block, or with None, at all."""
    for name in samples.keys() & block.keys():
        if rows is None:
            block[name][channel] = samples[name]
        elif len(rows):
            if (values := block[name][channel]) is None:
                values = block[name][channel] = np.full(length, VARIABLES[name].blank)
            values[rows] = samples[name]


def flag(units: Units) -> None:
    """Write, for some blocks of the input, the results about measured samples, which resampling leaves in place.

    The marker also says how many of its own samples each sensor has had by the end of each window of the input.
    """
    for recording, number in units:
        time, window = recording.time(recording.whole, *recording.whole.tiling.span(number)), recording.plan.window
        ends, parts, reached = np.append(time[window - 1 : -1 : window], time[-1]), [], []
        for sensor in recording.sensors:
            start, stop = (recording.samples_before(sensor, each) for each in (time[0], time[-1] + 1))
            own = recording.time(sensor, start, stop) if stop > start else time[:0]
            reached.append(start + np.searchsorted(own, ends, side="right"))
            for a, b in _cut_at_blocks(sensor, start, stop) if stop > start else ():
                block, offset = divmod(a, sensor.tiling.shard)
                saved = recording.load(f"u.{recording.blocks_of(sensor)[block]}")
                parts.append((sensor.channels, saved, offset, np.searchsorted(time, own[a - start : b - start])))
        names = recording.call(_names)(_settings(recording), False, (MEASURED,))
        found = recording.call(_flags)(parts, names, len(recording.channels), len(time))
        recording.save(f"flag.{number}", {"written": recording.write(MEASURED, number, found), "reached": reached})


def _flags(parts: list[Any], names: list[str], channels: int, length: int) -> Outputs:
    block: Outputs = {name: [None] * channels for name in names}
    for own, saved, offset, rows in parts:
        for channel, samples in zip(own, rows_of(saved, slice(offset, offset + len(rows))), strict=True):
            _put(block, channel, _of_measured(samples), rows, length)
    return block

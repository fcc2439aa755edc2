"""The stage that smooths, under the boundary conditions from the scan, and writes the results.

A result is resampled if it is wanted on an even grid, or if sensors with time stamps of their own were joined. Each
sensor is still solved on its own samples, and the smoother is then read at the output's times.

A sensor is a group of channels that share their time stamps, and a block is a run of rows: the output and each sensor
are cut into blocks of their own. A unit is a recording with the number of a block of its output, and a piece is what
that needs of one block of a sensor. The solver's `blocks.Block` is one channel of a piece, whose `core` leaves out the
further samples on either side. `recording.call(f)` is `f` itself, or for a recording that Dask backs, a deferred `f`.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.errors import RnsgpError
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats, variables
from rnsgp_pipe.models.variables import MEASURED, TIME, VARIABLES
from rnsgp_pipe.pipeline.products import (
    EDGES,
    ESTIMATES,
    SMOOTHED,
    TRIALS,
    Arrays,
    SmoothedBlock,
    WindowEdges,
    WindowRun,
)
from rnsgp_pipe.pipeline.stages.excerpt import Excerpt, read_for_restoring
from rnsgp_pipe.pipeline.stages.grid import in_long_gap
from rnsgp_pipe.pipeline.stages.outputs import about_measured, blank_outputs, output_names, put_channel
from rnsgp_pipe.pipeline.stages.recording import Outputs, Recording, Sensor, Units, batches, rows_of

_OutputBlock = tuple[Recording, int]


class _SensorPiece(NamedTuple):
    """What a block of the output needs of one block of a sensor: whole windows, from `offset` samples into it.

    `times` is None unless results are resampled. They are then wanted at `times`, which begin at `first_row` of the
    output's block. They stay blank in gaps of over `max_gap` seconds, and over `max_beyond` seconds beyond the data. A
    piece that gives only blanks is skipped unless it `is_diagnosed`, which means that this block of the output is the
    one to report on its windows.
    """

    excerpt: Excerpt
    channels: Sequence[int]
    block_estimates: list[Arrays]
    block_edges: list[WindowEdges]
    offset: int
    times: np.ndarray | None = None
    first_row: int = 0
    max_gap: float = np.inf
    max_beyond: float = np.inf
    is_diagnosed: bool = True

    @property
    def samples(self) -> slice:
        """Where the piece lies among the samples of the sensor's block."""
        return slice(self.offset, self.offset + self.excerpt.stop - self.excerpt.start)

    @property
    def windows(self) -> slice:
        """Where the piece lies among the windows of the sensor's block."""
        count = self.excerpt.plan.count
        return slice(count(self.samples.start), count(self.samples.stop))


class _Resampling(NamedTuple):
    """Where the smoother is read in a resampled piece: at the sensor's times and the output's, merged in order.

    `at` gives each merged time as the sample at or before it, and the seconds since that sample. `measured` and
    `wanted` are the places of the sensor's times and of the output's among the merged ones. The wanted times belong at
    `rows` of the output's block, and `in_gap` marks, by channel, those to leave blank.
    """

    at: tuple[np.ndarray, Floats]
    measured: np.ndarray
    wanted: np.ndarray
    rows: np.ndarray
    in_gap: np.ndarray


class _SmoothedChannel(NamedTuple):
    """One channel of a piece. Its `arrays` belong at some `rows` of the output's block, or fill it if that is None."""

    channel: int
    arrays: Arrays
    rows: np.ndarray | None
    run: WindowRun


def smooth(units: Units) -> None:
    """Smooth and restore some blocks of the output, and write them."""
    for (recording, number), group in groupby(_smoothed_pieces(units), key=itemgetter(0)):
        pieces = [piece for _, piece in group]
        start, stop = recording.tiling(TIME).span(number)
        names = output_names(recording, (TIME,) if recording.is_resampled else (TIME, MEASURED))
        assembled = recording.call(_assemble)(pieces, names, len(recording.channels), stop - start)
        # `assembled` is the pair (variables, runs of windows). If deferred, it can be indexed, but not unpacked.
        receipt = recording.write(TIME, number, assembled[0])
        recording.save(SMOOTHED, number, SmoothedBlock(receipt, runs=assembled[1]))


def _smoothed_pieces(units: Units) -> Iterator[tuple[_OutputBlock, list[_SmoothedChannel]]]:
    """Smooth the pieces of all units in batches, and yield each with its unit.

    Only one batch's input is in memory at a time.
    """

    def size(work: tuple[_OutputBlock, _SensorPiece]) -> int:
        _, piece = work
        return piece.excerpt.values_in_core

    def kind(work: tuple[_OutputBlock, _SensorPiece]) -> tuple[bool, bool]:
        (recording, _), _ = work
        return recording.output.derivative, recording.is_resampled

    def all_work() -> Iterator[tuple[_OutputBlock, _SensorPiece]]:
        for unit in units:
            for piece in _pieces(*unit):
                yield unit, piece

    for batch in batches(all_work(), size, kind):
        owners, pieces = zip(*batch, strict=True)
        recording, _ = owners[0]
        smoothed = recording.call(_smooth)(list(pieces), recording.output.derivative)
        for place, unit in enumerate(owners):
            yield unit, smoothed[place]


def _pieces(recording: Recording, number: int) -> Iterator[_SensorPiece]:
    """Yield the pieces of each sensor that are needed for the output's block with this `number`."""
    tiling = recording.tiling(TIME)
    first, after = tiling.span(number)
    if not recording.is_resampled:
        yield _read_piece(recording, recording.whole, first, after)
        return
    times = recording.output_times(first, after)
    window = recording.plan.window
    for sensor in recording.sensors:
        # This output block reports the diagnostics of the sensor's samples `low` to `high`, which lie from the block's
        # first time up to the next block's.
        low = recording.samples_before(sensor, times[0]) if first else 0
        high = sensor.tiling.rows
        if after < tiling.rows:
            high = recording.samples_before(sensor, recording.output_times(after, after + 1)[0])
        # Only whole windows can be smoothed. Start with the window that has the last sample before this block's times.
        first_sample = max(0, low - 1) // window * window
        after_sample = min(sensor.tiling.rows, recording.plan.count(high) * window)
        for start, stop in sensor.cut_at_blocks(first_sample, after_sample):
            first_row = _times_before(times, recording, sensor, start)
            after_row = _times_before(times, recording, sensor, stop)
            yield _read_piece(recording, sensor, start, stop)._replace(
                times=times[first_row:after_row],
                first_row=first_row,
                max_gap=recording.max_gap(sensor),
                max_beyond=recording.max_beyond(sensor),
                is_diagnosed=max(start, low) < min(stop, high),
            )


def _times_before(times: np.ndarray, recording: Recording, sensor: Sensor, sample: int) -> int:
    """Count the `times` before the sensor's sample number `sample`. If that is past the last sample, count all."""
    if sample == sensor.tiling.rows:
        return len(times)
    return int(np.searchsorted(times, recording.time(sensor, sample, sample + 1)[0]))


def _read_piece(recording: Recording, sensor: Sensor, start: int, stop: int) -> _SensorPiece:
    """Read a sensor's samples `start` to `stop`, which lie within one block, and the earlier stages' results."""
    block, offset = recording.locate(sensor, start)
    return _SensorPiece(
        excerpt=read_for_restoring(recording, sensor, start, stop, recording.load(TRIALS, sensor.number or 0)),
        channels=sensor.channels,
        block_estimates=recording.load(ESTIMATES, block),
        block_edges=recording.load(EDGES, block),
        offset=offset,
    )


def _smooth(pieces: list[_SensorPiece], derivative: bool) -> list[list[_SmoothedChannel]]:
    """Smooth all pieces in one call, and give each piece's channels, or an empty list for a piece that is skipped."""
    all_blocks: list[blocks.Block] = []
    estimates: list[Arrays] = []
    boundaries: list[Floats] = []
    at: list[tuple[np.ndarray, Floats]] = []
    submitted = []
    for place, piece in enumerate(pieces):
        channel_blocks = piece.excerpt.channel_blocks()
        resampling = _resampling(piece, channel_blocks)
        if resampling is not None:
            if not len(resampling.rows) and not piece.is_diagnosed:
                continue
            at += [resampling.at] * len(channel_blocks)
        all_blocks += channel_blocks
        estimates += [rows_of(arrays, piece.samples) for arrays in piece.block_estimates]
        boundaries += [edges.boundary[piece.windows] for edges in piece.block_edges]
        submitted.append((place, channel_blocks, resampling))

    results: list[list[_SmoothedChannel]] = [[] for _ in pieces]
    if submitted:
        solutions = iter(blocks.smooth_blocks(all_blocks, estimates, boundaries, derivative=derivative, at=at or None))
        for place, channel_blocks, resampling in submitted:
            piece_solutions = list(islice(solutions, len(channel_blocks)))
            results[place] = _read_out(pieces[place], channel_blocks, piece_solutions, resampling)
    return results


def _resampling(piece: _SensorPiece, channel_blocks: list[blocks.Block]) -> _Resampling | None:
    """Work out the times at which to read the smoother, or return None if the piece is not resampled.

    They are the sensor's sample times and the output's `piece.times`, all in nanoseconds. An output time is left out
    if, on every channel, it lies in a gap of over `max_gap` seconds, or over `max_beyond` seconds outside the data.
    """
    sample_times = piece.excerpt.time
    if piece.times is None or sample_times is None:
        return None
    in_gap = np.empty((len(channel_blocks), len(piece.times)), bool)
    for channel, (block, edges) in enumerate(zip(channel_blocks, piece.block_edges, strict=True)):
        # For each of the solver's windows, the nearest times with a value before and after it, wherever they lie.
        nearest = rows_of(edges.neighbours, piece.windows)
        seen_within = sample_times[np.isfinite(block.y[block.core])]
        seen = np.concatenate([nearest["seen_before"][:1], seen_within, nearest["seen_after"][-1:]])
        in_gap[channel] = in_long_gap(piece.times, seen, piece.max_gap, piece.max_beyond)
    rows = np.flatnonzero(~in_gap.all(axis=0))
    all_times = np.union1d(piece.times[rows], sample_times)
    # No output time of a piece comes before its first sample, so this is never −1.
    sample_before = np.searchsorted(sample_times, all_times, side="right") - 1
    seconds_since = (all_times - sample_times[sample_before]) / 1e9
    return _Resampling(
        at=(sample_before, seconds_since),
        measured=np.searchsorted(all_times, sample_times),
        wanted=np.searchsorted(all_times, piece.times[rows]),
        rows=piece.first_row + rows,
        in_gap=in_gap[:, rows],
    )


def _read_out(
    piece: _SensorPiece,
    channel_blocks: list[blocks.Block],
    solutions: list[blocks.Solved],
    resampling: _Resampling | None,
) -> list[_SmoothedChannel]:
    """Extract each channel's output arrays, and the diagnostics of its windows, from the smoother's `solutions`."""
    results = []
    for place, (block, (samples, windows)) in enumerate(zip(channel_blocks, solutions, strict=True)):
        if piece.block_edges[place].has_data:
            _check_finite(piece.excerpt.channels[place], block, samples)
        signal = samples["signal"]
        if resampling is None:
            estimates = rows_of(piece.block_estimates[place], piece.samples)
            # The MAP signal equals the smoothed one, unless `samples` has its own, as under a penalty on the signal.
            arrays = {"signal_map": signal} | about_measured(estimates) | samples
            rows = None
        else:
            signal = signal[resampling.measured]
            arrays = {name: samples[name][resampling.wanted] for name in samples.keys() & variables.on_axes(TIME)}
            for name, values in arrays.items():
                values[resampling.in_gap[place]] = VARIABLES[name].blank
            rows = resampling.rows
        numbers = np.arange(block.plan.count(block.start), block.plan.count(block.stop))
        run = WindowRun(numbers, windows | _sums(block, signal))
        results.append(_SmoothedChannel(piece.channels[place], arrays, rows, run))
    return results


def _check_finite(channel: str, block: blocks.Block, samples: Arrays) -> None:
    """Raise if the smoothed signal or its standard deviation has a NaN or an infinity."""
    if not (np.isfinite(samples["signal"]).all() and np.isfinite(samples["signal_std"]).all()):
        raise RnsgpError(
            f"the solver diverged in the channel {channel!r}, between samples {block.start} and "
            f"{block.stop}; look there for absurd values, and check any model that was given"
        )


def _sums(block: blocks.Block, signal: np.ndarray) -> Arrays:
    """Return sums over each window's measured samples, from which the summary computes how much was changed."""
    y = np.ascontiguousarray(block.y[block.core])
    mean = float(block.model.mean or 0.0)
    total, squares, residual = _window_sums(y, np.ascontiguousarray(signal), mean, block.window_edges)
    return {"sum": total, "sum_of_squares": squares, "residual": residual}


@scalar_kernel
def _window_sums(y: Floats, signal: Floats, mean: float, edges: np.ndarray) -> Floats:
    """Sum y − mean, its square, and (y − signal)² over each window's measured samples, on (sum, window)."""
    sums = np.zeros((3, len(edges) - 1))
    for window in range(len(edges) - 1):
        window_y = y[edges[window] : edges[window + 1]]
        window_signal = signal[edges[window] : edges[window + 1]]
        total = 0.0
        squares = 0.0
        residual = 0.0
        for k in range(len(window_y)):
            is_measured = window_y[k] == window_y[k]  # False only for NaN.
            if is_measured:
                total += window_y[k] - mean
                squares += (window_y[k] - mean) ** 2
                residual += (window_y[k] - window_signal[k]) ** 2
        sums[0, window] = total
        sums[1, window] = squares
        sums[2, window] = residual
    return sums


def _assemble(
    pieces: list[list[_SmoothedChannel]], names: list[str], channels: int, length: int
) -> tuple[Outputs, list[list[WindowRun]]]:
    """Merge the pieces into one block of variables, and list each channel's `WindowRun` diagnostics.

    Rows that no piece covers stay blank.
    """
    outputs = blank_outputs(names, channels)
    runs: list[list[WindowRun]] = [[] for _ in range(channels)]
    for piece in pieces:
        for smoothed in piece:
            runs[smoothed.channel].append(smoothed.run)
            put_channel(outputs, smoothed.channel, smoothed.arrays, smoothed.rows, length)
    return outputs, runs

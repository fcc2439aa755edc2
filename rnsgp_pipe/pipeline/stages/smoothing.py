"""The stage that writes results: the smoother, block by block, under the boundary conditions from the scan."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice, pairwise
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.errors import RnsgpError
from rnsgp_pipe.pipeline.stages.grid import grid_of, in_long_gap
from rnsgp_pipe.pipeline.stages.outputs import OF_MEASURED_SAMPLES, blank, kinds_of, write_block
from rnsgp_pipe.pipeline.stages.solving import joined, load_stretch, sample_at
from rnsgp_pipe.pipeline.work import BLOCK_VALUES, Arrays, Job, Unit
from rnsgp_pipe.solvers.statespace import blocks


class _Piece(NamedTuple):
    """Whole windows within one block. On a grid, `at` places its times, and `unknown` marks those in long gaps."""

    unit: Unit
    blocks: list[blocks.Block]
    samples: list[Arrays]
    edges: list[Arrays]
    at: tuple[np.ndarray, np.ndarray] | None = None
    unknown: list[np.ndarray] | None = None


class _Smoothed(NamedTuple):
    unit: Unit
    samples: list[Arrays]
    windows: list[Arrays]


def smooth(units: Sequence[Unit]) -> list[None]:
    """Write some blocks of the output."""
    pieces = (piece for unit in units for piece in _pieces(unit))
    smoothed = (each for batch in _batches(pieces) for each in _smooth(batch))
    for _, group in groupby(smoothed, key=lambda each: id(each.unit)):
        _write(list(group))
    return [None] * len(units)


def max_gap_of(job: Job) -> float:
    # This loads every solver of the package, which a run without a grid is spared.
    from rnsgp_pipe.solvers.predict import default_max_gap

    rate = job.found.reader["sample_rate"]
    return job.spec.output.max_gap or default_max_gap(1 / rate if rate else 0.0)


def _pieces(unit: Unit) -> Iterator[_Piece]:
    job, number = unit
    tiling, window = job.found.tiling, job.spec.windows.window
    if (grid := grid_of(job)) is None:
        yield _piece(unit, *tiling.span(number))
        return
    # Reaching to the next block's first time leaves no window without its diagnostics.
    first, after = grid.tiling.span(number)
    times = grid.times(first, after + 1)
    start = sample_at(job, times[0]) // window * window
    last = tiling.rows - 1 if after == grid.tiling.rows else sample_at(job, times[-1])
    stop = min(tiling.rows, (last // window + 1) * window)
    cuts = [start, *range((start // tiling.shard + 1) * tiling.shard, stop, tiling.shard), stop]
    for low, high in pairwise(cuts):
        yield _piece(unit, low, high, times[:-1])


def _piece(unit: Unit, start: int, stop: int, times: np.ndarray | None = None) -> _Piece:
    job = unit.job
    block, offset = divmod(start, job.found.tiling.shard)
    own_samples = slice(offset, offset + stop - start)
    own_windows = slice(*(job.spec.windows.count(sample) for sample in (own_samples.start, own_samples.stop)))
    stretch = load_stretch(job, start, stop)
    edges = [_sliced(each, own_windows) for each in job.load(f"edges.{block}")]
    samples = [_sliced(each, own_samples) for each in job.load(f"u.{block}")]
    piece = _Piece(unit, stretch.blocks, samples, edges)
    if times is None:
        return piece

    end = job.time(stop, stop + 1)[0] if stop < job.found.tiling.rows else job.found.end + 1
    times = times[slice(*np.searchsorted(times, [stretch.time[0], end]))]
    before = np.searchsorted(stretch.time, times, side="right") - 1
    seen = (
        np.concatenate([each["seen_before"][:1], stretch.time[np.isfinite(channel.y)], each["seen_after"][-1:]])
        for channel, each in zip(stretch.blocks, edges, strict=True)
    )
    unknown = [in_long_gap(times, each, max_gap_of(job)) for each in seen]
    return piece._replace(at=(before, (times - stretch.time[before]) / 1e9), unknown=unknown)


def _sliced(arrays: Arrays, rows: slice) -> Arrays:
    return {name: values[rows] for name, values in arrays.items()}


def _batches(pieces: Iterable[_Piece]) -> Iterator[list[_Piece]]:
    """Runs of pieces that can share one call of the smoother, bounded in size."""
    for _, alike in groupby(pieces, key=lambda piece: piece.unit.job.spec.output):
        batch, values = [], 0
        for piece in alike:
            batch.append(piece)
            if (values := values + sum(len(block.y) for block in piece.blocks)) >= BLOCK_VALUES:
                yield batch
                batch, values = [], 0
        if batch:
            yield batch


def _smooth(batch: Sequence[_Piece]) -> Iterator[_Smoothed]:
    at = [piece.at for piece in batch for _ in piece.blocks if piece.at is not None]
    results = iter(
        blocks.smooth_blocks(
            [block for piece in batch for block in piece.blocks],
            [samples for piece in batch for samples in piece.samples],
            [edges["boundary"] for piece in batch for edges in piece.edges],
            derivative=batch[0].unit.job.spec.output.derivative,
            at=at or None,
        )
    )
    for piece in batch:
        solved = list(islice(results, len(piece.blocks)))
        for channel, (block, (samples, windows)) in enumerate(zip(piece.blocks, solved, strict=True)):
            if piece.edges[channel]["has_data"][0]:
                _check_finite(piece.unit.job, channel, block, samples)
            if piece.unknown is not None:
                for name, values in samples.items():
                    samples[name] = np.where(piece.unknown[channel], blank(values), values)
            windows["window"] = np.arange(block.plan.count(block.start), block.plan.count(block.stop))
        yield _Smoothed(piece.unit, [each.samples for each in solved], [each.windows for each in solved])


def _check_finite(job: Job, channel: int, block: blocks.Block, samples: Arrays) -> None:
    if not (np.isfinite(samples["signal"]).all() and np.isfinite(samples["signal_std"]).all()):
        raise RnsgpError(
            f"the solver diverged in the channel {job.found.channels[channel]!r}, between samples {block.start} and "
            f"{block.stop}; look there for absurd values, and check any model that was given"
        )


def _write(pieces: Sequence[_Smoothed]) -> None:
    job, number = pieces[0].unit
    channels = pieces[0].samples if len(pieces) == 1 else joined([piece.samples for piece in pieces])
    if (grid := grid_of(job)) is None:
        write_block(job, job.found.tiling, number, channels)
    else:
        job.write(job.array("time", np.int64, grid.tiling).encode(number, grid.times(*grid.tiling.span(number))))
        on_grid = [{name: each[name] for name in each if name not in OF_MEASURED_SAMPLES} for each in channels]
        write_block(job, grid.tiling, number, on_grid)
    job.save(f"smooth.{number}", [kinds_of(channels), *joined([piece.windows for piece in pieces])])

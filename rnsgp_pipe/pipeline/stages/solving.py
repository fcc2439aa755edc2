"""The stages that solve the windows one by one, and then scan them for their boundary conditions.

Solving finds u, which is how far the log length-scale ℓ(t) and the log magnitude σ(t) depart from their baselines. The
scan is one pass over all windows of a channel, which tells each what the rest of the recording knows at its edges.

A sensor is a group of channels that share their time stamps, and a block is a run of its windows. A unit is a recording
with the number of a block or a sensor. The solver's `blocks.Block` is one channel of a block, whose `core` leaves out
the further samples on either side. `recording.call(f)` is `f` itself, or for a recording that Dask backs, a deferred
`f`.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage import saturation
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.models import Algorithm
from rnsgp_pipe.pipeline.products import (
    DIAGNOSTICS,
    EDGES,
    ESTIMATES,
    MODELS,
    SUMMARIES,
    Arrays,
    ChannelModel,
    WindowEdges,
    WindowSummaries,
)
from rnsgp_pipe.pipeline.stages.excerpt import Excerpt, read_excerpt
from rnsgp_pipe.pipeline.stages.grid import neighbours, sightings
from rnsgp_pipe.pipeline.stages.recording import Recording, Units, batches, rows_of


class _BlockToSolve(NamedTuple):
    """The samples of the block with this `number` in `Recording.blocks`."""

    recording: Recording
    number: int
    excerpt: Excerpt


class _SolvedExcerpt(NamedTuple):
    """What solving a block gives: arrays by sample and summaries by window, each with an entry for every channel."""

    estimates: list[Arrays]
    summaries: list[WindowSummaries]


def solve(units: Units) -> None:
    """Find u, which sets ℓ(t) and σ(t), in every window of some blocks, and sum each window up for the scan."""
    all_batches = batches(
        _read_blocks(units),
        size=lambda block: block.excerpt.values_in_core,
        kind=lambda block: block.recording.algorithm,
    )
    for batch in all_batches:
        first_recording = batch[0].recording
        solved = first_recording.call(_solve)([block.excerpt for block in batch], first_recording.algorithm)
        for place, (recording, number, _) in enumerate(batch):
            recording.save(ESTIMATES, number, solved[place].estimates)
            recording.save(SUMMARIES, number, solved[place].summaries)


def _read_blocks(units: Units) -> Iterator[_BlockToSolve]:
    """Yield each unit's block with its samples, reading one block at a time."""
    for recording, number in units:
        sensor, block = recording.blocks[number]
        start, stop = sensor.tiling.span(block)
        excerpt = read_excerpt(recording, sensor, start, stop, blocks.solving_halo(recording.plan))
        yield _BlockToSolve(recording, number, excerpt)


def _solve(excerpts: list[Excerpt], algorithm: Algorithm) -> list[_SolvedExcerpt]:
    """Solve every channel of these excerpts in one call, so that their windows fill the processor's vector lanes."""
    by_excerpt = [excerpt.channel_blocks() for excerpt in excerpts]
    all_blocks = list(chain.from_iterable(by_excerpt))
    solutions = iter(blocks.solve_blocks(all_blocks, algorithm))
    results = []
    for excerpt, channel_blocks in zip(excerpts, by_excerpt, strict=True):
        result = _SolvedExcerpt(estimates=[], summaries=[])
        for block in channel_blocks:
            solution = next(solutions)
            result.estimates.append({"clipped": _is_clipped(block, solution.samples)} | solution.samples)
            result.summaries.append(_summaries(block, solution.windows, excerpt.time))
        results.append(result)
    return results


def _is_clipped(block: blocks.Block, estimates: Arrays) -> np.ndarray:
    """Mark the saturated samples of a block's core. An outlier does not count, even if it lies beyond a limit."""
    has_limits = tuple(block.limits) != (None, None)
    is_clipped = saturation.is_clipped(block.y, block.limits) if has_limits else np.zeros(len(block.y), bool)
    # These samples were out of range without lying at a limit: they wrapped round, or the sensor's axes were rotated.
    is_clipped[block.overrange.rows] = True
    if "outlier_variance" not in estimates:
        return is_clipped[block.core]
    return is_clipped[block.core] & (estimates["outlier_variance"] == 0)


def _summaries(block: blocks.Block, windows: Arrays, time: np.ndarray | None) -> WindowSummaries:
    """Collect what `scan` needs from a block's solved `windows`.

    Given `time`, the result also has the first and last time at which each window has a value.
    """
    y = block.y[block.core]
    diagnostics = dict(windows)
    summary = diagnostics.pop("summary")
    seen = {} if time is None else sightings(time, y, block.plan.window)
    return WindowSummaries(summary, diagnostics, has_data=blocks.has_data(y), sightings=seen)


def scan(units: Units) -> None:
    """Give every window of some sensors its boundary conditions, from the summaries of all the others."""
    for recording, number in units:
        block_numbers = recording.blocks_of(recording.sensors[number])
        summaries = [recording.load(SUMMARIES, block) for block in block_numbers]
        scanned = recording.call(_scan)(recording.load(MODELS, number), summaries)
        for place, block in enumerate(block_numbers):
            recording.save(EDGES, block, scanned.edges[place])
        recording.save(DIAGNOSTICS, number, scanned.diagnostics)


class _ScannedSensor(NamedTuple):
    """What the scan gives for a sensor. `edges` are by block and channel, and `diagnostics` by channel."""

    edges: list[list[WindowEdges]]
    diagnostics: list[Arrays]


def _scan(models: list[ChannelModel], summaries: list[list[WindowSummaries]]) -> _ScannedSensor:
    """Scan each channel of a sensor, and split the boundary conditions by block.

    `summaries` is indexed by block and then by channel.
    """
    result = _ScannedSensor(edges=[[] for _ in summaries], diagnostics=[])
    for channel, chosen in enumerate(models):
        parts = [block[channel] for block in summaries]
        scanned = blocks.scan(chosen.model, np.concatenate([part.summary for part in parts]))
        boundary = scanned.pop("boundary")
        result.diagnostics.append(_end_to_end([part.diagnostics for part in parts]) | scanned)

        has_data = any(part.has_data for part in parts)
        # `sightings` has each window's first and last time with a value. It is empty unless results are resampled.
        seen = _end_to_end([part.sightings for part in parts])
        nearest = neighbours(**seen) if seen else {}
        start = 0
        for block_edges, part in zip(result.edges, parts, strict=True):
            windows = slice(start, start + len(part.summary))
            block_edges.append(WindowEdges(boundary[windows], has_data, rows_of(nearest, windows)))
            start = windows.stop
    return result


def _end_to_end(parts: Sequence[Arrays]) -> Arrays:
    """Concatenate the arrays of the same name in consecutive parts."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

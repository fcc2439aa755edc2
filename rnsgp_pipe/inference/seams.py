"""Estimate u window by window, compare neighbours where they meet, and solve again with more overlap if they differ."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.inference.block_types import Block
from rnsgp_pipe.models import Algorithm, Floats
from rnsgp_pipe.solvers.fit import Estimate
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.backends import backend_for, by_backend
from rnsgp_pipe.solvers.statespace.interface import Span

# Neighbours are compared at these samples, counted from the first of the later window.
_AROUND_SEAM = np.arange(-4, 4)
# How many numbers a window gives for that: those around its first sample, and those around the next window's.
SEAM_SIZE = 2 * len(_AROUND_SEAM)
# In standard deviations of the noise.
LARGE_DISAGREEMENT = 0.05


class WindowEstimate(NamedTuple):
    """u on a window's core, the signal around its two seams in units of the noise, and whether it was solved again."""

    estimate: Estimate
    at_seams: Floats
    widened: bool


def disagreement(at_seams: Floats) -> Floats:
    """Between each window and the next, in standard deviations of the noise."""
    starts, ends = np.split(at_seams, 2, axis=1)
    return np.sqrt(np.mean((ends[:-1] - starts[1:]) ** 2, axis=1))


def span_of(number: int, block: Block, window: int, overlap: int) -> Span:
    """A window of block `number`. Window −1, and the one past the last, are its neighbours in the halo."""
    start = block.lead + window * block.plan.window
    core = slice(start, min(start + block.plan.window, len(block.y)))
    samples = slice(max(start - overlap, 0), min(core.stop + overlap, len(block.y)))
    probes = _probes(core.start - samples.start, core.stop - samples.start, samples.stop - samples.start)
    return Span(number, samples, core, probes)


@lru_cache(maxsize=64)
def _probes(core_start: int, core_stop: int, samples: int) -> np.ndarray:
    """The samples of a span that lie around its two seams. Nearly all spans share one answer."""
    around_seams = np.concatenate([core_start + _AROUND_SEAM, core_stop + _AROUND_SEAM])
    probes = np.clip(around_seams, 0, samples - 1)
    probes.flags.writeable = False
    return probes


def estimate_windows(
    blocks: Sequence[Block], problems: Sequence[Problem], algorithm: Algorithm
) -> list[list[WindowEstimate]]:
    """The windows of each block. Its neighbours are solved too, so a seam is treated alike wherever blocks are cut."""
    backends = [backend_for(block.model, algorithm) for block in blocks]

    def solve(places: list[tuple[int, int]], widened: bool) -> dict[tuple[int, int], WindowEstimate]:
        spans = []
        for number, window in places:
            plan = blocks[number].plan
            spans.append(span_of(number, blocks[number], window, plan.wide_overlap if widened else plan.overlap))
        own_backends = [backends[span.problem] for span in spans]
        estimates = by_backend(own_backends, spans, lambda backend, own: backend.estimate(problems, own, algorithm))
        windows = {}
        for place, span, estimate in zip(places, spans, estimates, strict=True):
            noise = problems[span.problem].noise[span.samples][span.probes]
            windows[place] = WindowEstimate(estimate, estimate.probed / np.sqrt(noise), widened)
        return windows

    counts = [block.plan.count(block.stop - block.start) for block in blocks]
    with_neighbours = [
        range(-(block.start > 0), count + (block.core.stop < len(block.y)))
        for block, count in zip(blocks, counts, strict=True)
    ]
    solved = solve([(number, window) for number, own in enumerate(with_neighbours) for window in own], widened=False)

    again = []
    for number, windows in enumerate(with_neighbours):
        if blocks[number].plan.overlap:
            at_seams = np.array([solved[number, window].at_seams for window in windows])
            large = np.flatnonzero(disagreement(at_seams) > LARGE_DISAGREEMENT)
            beside = {windows[seam] + side for seam in large for side in (0, 1)}
            again += [(number, window) for window in sorted(beside) if 0 <= window < counts[number]]
    solved |= solve(again, widened=True)
    return [[solved[number, window] for window in range(count)] for number, count in enumerate(counts)]

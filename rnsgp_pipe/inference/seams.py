"""Estimate u window by window, compare neighbours where they meet, and solve again with more overlap if they differ.

u holds, at each sample, the departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default
on a log scale. A block is a run of whole windows of one channel, and its halo is the samples on either side of it. A
window's core is its own samples, and its span is the core with the overlap on either side. A seam is where two cores
meet.
"""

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
# How many signal values a window keeps for the comparison: those around its start, and those around its end.
SEAM_SIZE = 2 * len(_AROUND_SEAM)
# Neighbours that differ by more than this many standard deviations of the noise are both solved again.
LARGE_DISAGREEMENT = 0.05

# The number of a block, and that of a window in it.
_Place = tuple[int, int]


class WindowEstimate(NamedTuple):
    """u on a window's core, the signal around its two seams in units of the noise, and whether it was solved again."""

    estimate: Estimate
    at_seams: Floats
    widened: bool


def disagreement(at_seams: Floats) -> Floats:
    """Return the root mean square difference between each window's signal and the next one's, around their seam.

    `at_seams` has a row for each window. Both it and the result are in standard deviations of the noise.
    """
    starts, ends = np.split(at_seams, 2, axis=1)
    return np.sqrt(np.mean((ends[:-1] - starts[1:]) ** 2, axis=1))


def span_of(number: int, block: Block, window: int, overlap: int) -> Span:
    """Return the span of one `window` of a block. `number` is the block's index in the caller's list.

    Window −1, and the one past the last, are the block's neighbours in the halo.
    """
    start = block.lead + window * block.plan.window
    core = slice(start, min(start + block.plan.window, len(block.y)))
    samples = slice(max(start - overlap, 0), min(core.stop + overlap, len(block.y)))
    probes = _probes(core.start - samples.start, core.stop - samples.start, samples.stop - samples.start)
    return Span(number, samples, core, probes)


@lru_cache(maxsize=64)
def _probes(core_start: int, core_stop: int, samples: int) -> np.ndarray:
    """Return the indices in a span of the samples around its two seams. Most spans are alike, hence the cache."""
    around_seams = np.concatenate([core_start + _AROUND_SEAM, core_stop + _AROUND_SEAM])
    probes = np.clip(around_seams, 0, samples - 1)
    probes.flags.writeable = False
    return probes


def estimate_windows(
    blocks: Sequence[Block], problems: Sequence[Problem], algorithm: Algorithm
) -> list[list[WindowEstimate]]:
    """Estimate u in the windows of each block, and again with more overlap on either side of a seam that disagrees.

    A block's neighbouring windows are solved too, so a seam is treated alike wherever blocks are cut.
    """
    backends = [backend_for(block.model, algorithm) for block in blocks]

    def solve(places: list[_Place], widened: bool) -> dict[_Place, WindowEstimate]:
        """Estimate u in the windows at these places, with the wide overlap if `widened`."""
        spans = []
        for number, window in places:
            plan = blocks[number].plan
            overlap = plan.wide_overlap if widened else plan.overlap
            spans.append(span_of(number, blocks[number], window, overlap))
        # `span.problem` is the number of the span's block.
        span_backends = [backends[span.problem] for span in spans]
        estimates = by_backend(
            span_backends, spans, lambda backend, share: backend.estimate(problems, share, algorithm)
        )
        windows = {}
        for place, span, estimate in zip(places, spans, estimates, strict=True):
            noise = problems[span.problem].noise[span.samples][span.probes]
            # `estimate.probed` is the signal at the span's probes, which are the samples around its seams.
            windows[place] = WindowEstimate(estimate, estimate.probed / np.sqrt(noise), widened)
        return windows

    places = []
    for number, block in enumerate(blocks):
        places += [(number, window) for window in _with_neighbours(block)]
    solved = solve(places, widened=False)

    to_widen = []
    for number, block in enumerate(blocks):
        if block.plan.overlap:
            at_seams = np.array([solved[number, window].at_seams for window in _with_neighbours(block)])
            to_widen += [(number, window) for window in _beside_bad_seams(block, at_seams)]
    solved |= solve(to_widen, widened=True)

    by_block = []
    for number, block in enumerate(blocks):
        by_block.append([solved[number, window] for window in _windows_of(block)])
    return by_block


def _windows_of(block: Block) -> range:
    return range(block.plan.count(block.stop - block.start))


def _with_neighbours(block: Block) -> range:
    """Return the numbers of a block's windows, plus the window before (−1) and the one after if those exist."""
    count = len(_windows_of(block))
    first = -1 if block.start > 0 else 0
    after = count + 1 if block.core.stop < len(block.y) else count
    return range(first, after)


def _beside_bad_seams(block: Block, at_seams: Floats) -> list[int]:
    """Find the block's windows that disagree with a neighbour.

    `at_seams` has a row for each window in `_with_neighbours(block)`.
    """
    windows = _with_neighbours(block)
    beside = set()
    for seam in np.flatnonzero(disagreement(at_seams) > LARGE_DISAGREEMENT):
        beside |= {windows[seam], windows[seam + 1]}
    return [window for window in _windows_of(block) if window in beside]

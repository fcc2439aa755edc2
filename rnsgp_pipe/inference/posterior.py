"""The posterior once u is known: smooth, restore what was damaged, and mark rhythm.

`solve`, `predict` and the windows of a long recording all come this way.

u holds, at each sample, the departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default
on a log scale. A block is a stretch of one channel, and its core is the part of it whose results are wanted.
Restoration works on pages, which are stretches of a fixed length. A filler is a value that a logger or an exporter
wrote in the place of a lost sample. A lane is one slot of the processor's vector registers, in which a compiled kernel
works on a series of its own.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.pages import Channel, Page, Wanted, gap_pages_of, pages_of
from rnsgp_pipe.inference.block_types import Arrays, Block
from rnsgp_pipe.inference.channels import channel_of
from rnsgp_pipe.models import Floats
from rnsgp_pipe.restoration.restore import restore
from rnsgp_pipe.rhythm.marking import mark_rhythm
from rnsgp_pipe.solvers.series import interleave
from rnsgp_pipe.solvers.statespace.backends import backend_for, by_backend
from rnsgp_pipe.solvers.statespace.interface import Given, Smoothed

# Sorted times, as the number of the last sample at or before each, and the seconds since that sample.
Times = tuple[np.ndarray, Floats]


class PosteriorQuery(NamedTuple):
    """Asks for the posterior on a block's core, whose weighted samples and u are `given`.

    It is wanted `at` other times, or at the samples if that is None.
    A `signal_std` other than None replaces the smoother's own, as under the Laplace approximation.
    """

    block: Block
    given: Given
    at: Times | None = None
    signal_std: Floats | None = None


def posterior(queries: Sequence[PosteriorQuery], derivative: bool = False) -> list[Smoothed]:
    """Smooth and restore the block of each query, and return the results in order.

    Queries that are passed together share the vector lanes, and the channels of one sensor help to restore each other.
    """
    answers = smooth([query.given for query in queries], [query.at for query in queries], derivative)
    for query, answer in zip(queries, answers, strict=True):
        if query.signal_std is not None:
            answer.samples["signal_std"] = query.signal_std
    pages, gap_pages = _pages(queries, [answer.samples for answer in answers])
    restore(pages, gap_pages)
    mark_rhythm(pages)
    for query, answer in zip(queries, answers, strict=True):
        _mark_fillers(query, answer.samples)
    return answers


def _mark_fillers(query: PosteriorQuery, results: Arrays) -> None:
    """Flag a block's fillers as `bridged` (filled in) in `results`, wherever the signal is not NaN.

    Restoration flags only what it sees as a gap. It misses fillers that leave no gap in the sensor's usual spacing,
    such as those between the samples of a slower sensor.
    """
    block = query.block
    if block.fillers is not None and "bridged" in results:
        # Another time takes the flag of the last sample at or before it, which `at[0]` numbers.
        rows = slice(None) if query.at is None else query.at[0]
        is_filler = block.fillers[block.core][rows] > 0
        results["bridged"] |= is_filler & ~np.isnan(results["signal"])


def smooth(givens: Sequence[Given], times: Sequence[Times | None], derivative: bool) -> list[Smoothed]:
    """Run the Gaussian-process smoother alone, without restoration.

    Each problem is read at its entry of `times`, or at its own samples if that entry is None.
    """
    givens = list(givens)
    wanted_rows: list[np.ndarray | slice] = [slice(None)] * len(givens)
    for number, at in enumerate(times):
        if at is not None:
            givens[number], wanted_rows[number] = _with_times(givens[number], at)
    backends = [backend_for(given.problem.model) for given in givens]
    # Each backend is called once, with its share of the problems.
    smoothed = by_backend(backends, givens, lambda backend, share: backend.smooth(share, derivative))
    answers = []
    for (samples, whiteness), rows in zip(smoothed, wanted_rows, strict=True):
        answers.append(Smoothed({name: values[rows] for name, values in samples.items()}, whiteness))
    return answers


def _with_times(given: Given, at: Times) -> tuple[Given, np.ndarray]:
    """Insert the times `at` as missing samples, and return the new problem and the rows of those times.

    An inserted sample takes the u of the sample before it.
    """
    merged, original_sample, rows = interleave(given.problem, *at)
    u = [process[original_sample] for process in given.u]
    edges = None if given.edges is None else np.searchsorted(original_sample, given.edges)
    return Given(merged, u, edges, given.boundary), rows


def _pages(queries: Sequence[PosteriorQuery], results: Sequence[Arrays]) -> tuple[list[Page], list[Page]]:
    """Cut the blocks that may need restoring into the pages and the gap pages that restoration works on.

    Blocks on the same time stamps share their pages, so that their channels can help each other.
    """
    channels: dict[Hashable, list[Channel]] = defaultdict(list)
    blocks: dict[Hashable, Block] = {}
    for number, (query, query_results) in enumerate(zip(queries, results, strict=True)):
        block = query.block
        # `overrange` lists samples that were out of the sensor's range without lying at one of its `limits`.
        may_saturate = tuple(block.limits) != (None, None) or len(block.overrange.rows) > 0
        if not (block.model.restore or may_saturate):
            continue
        is_alone = block.recording is None
        stamps_key: Hashable = number if is_alone else (block.recording, block.start, block.lead, len(block.y))
        channels[stamps_key].append(_channel(query, query_results))
        blocks[stamps_key] = block

    pages: list[Page] = []
    gap_pages: list[Page] = []
    for stamps_key, block in blocks.items():
        first_sample = block.start - block.lead
        pages += pages_of(channels[stamps_key], first_sample, block.start, block.stop)
        gap_pages += gap_pages_of(channels[stamps_key], first_sample, block.start, block.stop)
    return pages, gap_pages


def _channel(query: PosteriorQuery, results: Arrays) -> Channel:
    """Convert the query's block to a `Channel`, through which restoration writes into `results`.

    If the model restores, `bridged`, `rhythmic` and `frequency` are added to `results`, with nothing marked yet.
    """
    block = query.block
    rows, delays = query.at or (np.arange(block.stop - block.start), None)
    if block.model.restore:
        results["bridged"], results["rhythmic"] = np.zeros((2, len(rows)), bool)
        results["frequency"] = np.full(len(rows), np.nan)
    return channel_of(block, Wanted(row=block.lead + rows, delay=delays, results=results))

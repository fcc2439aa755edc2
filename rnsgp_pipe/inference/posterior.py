"""The posterior once u is known: smooth, restore what was damaged, and mark rhythm.

`solve`, `predict` and the windows of a long recording all come this way.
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

    It is wanted at the samples, or else `at` other times. A `signal_std` stands in for the smoother's own.
    """

    block: Block
    given: Given
    at: Times | None = None
    signal_std: Floats | None = None


def posterior(queries: Sequence[PosteriorQuery], derivative: bool = False) -> list[Smoothed]:
    """Answer many queries at once, so that they share the vector lanes and the channels of a sensor help each other."""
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
    """A filler is bridged even where its sensor's spacing shows no loss, as between a slower sensor's samples."""
    block = query.block
    if block.fillers is not None and "bridged" in results:
        rows = slice(None) if query.at is None else query.at[0]
        results["bridged"] |= (block.fillers[block.core][rows] > 0) & ~np.isnan(results["signal"])


def smooth(givens: Sequence[Given], times: Sequence[Times | None], derivative: bool) -> list[Smoothed]:
    """The paper's smoother alone. Other `times` join the samples as missing ones, with u held over each step."""
    givens = list(givens)
    wanted: list[np.ndarray | slice] = [slice(None)] * len(givens)
    for number, (given, at) in enumerate(zip(givens, times, strict=True)):
        if at is not None:
            merged, origin, wanted[number] = interleave(given.problem, *at)
            edges = None if given.edges is None else np.searchsorted(origin, given.edges)
            givens[number] = Given(merged, [row[origin] for row in given.u], edges, given.boundary)
    backends = [backend_for(given.problem.model) for given in givens]
    smoothed = by_backend(backends, givens, lambda backend, own: backend.smooth(own, derivative))
    return [
        Smoothed({name: values[rows] for name, values in samples.items()}, whiteness)
        for (samples, whiteness), rows in zip(smoothed, wanted, strict=True)
    ]


def _pages(queries: Sequence[PosteriorQuery], results: Sequence[Arrays]) -> tuple[list[Page], list[Page]]:
    """The pages and the gap pages of the blocks that restore or saturate. Those on the same stamps share theirs."""
    channels: dict[Hashable, list[Channel]] = defaultdict(list)
    blocks: dict[Hashable, Block] = {}
    for number, (query, own_results) in enumerate(zip(queries, results, strict=True)):
        block = query.block
        if block.model.restore or tuple(block.limits) != (None, None) or len(block.overrange.rows):
            stamps: Hashable = (
                number if block.recording is None else (block.recording, block.start, block.lead, len(block.y))
            )
            channels[stamps].append(_channel(query, own_results))
            blocks[stamps] = block
    pages, gap_pages = list[Page](), list[Page]()
    for stamps, block in blocks.items():
        place = block.start - block.lead, block.start, block.stop
        pages += pages_of(channels[stamps], *place)
        gap_pages += gap_pages_of(channels[stamps], *place)
    return pages, gap_pages


def _channel(query: PosteriorQuery, results: Arrays) -> Channel:
    """The channel that restoration sees. Adds blank marks to its `results`."""
    block, model = query.block, query.block.model
    row, delay = query.at or (np.arange(block.stop - block.start), None)
    if model.restore:
        results["bridged"], results["rhythmic"] = np.zeros((2, len(row)), bool)
        results["frequency"] = np.full(len(row), np.nan)

    return channel_of(block, Wanted(block.lead + row, delay, results))

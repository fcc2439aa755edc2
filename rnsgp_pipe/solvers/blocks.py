"""The three steps that smooth a long channel in pieces: solve the windows, scan their summaries, smooth.

A block is a run of whole windows. No result depends on how windows are grouped into blocks, or blocks into calls.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models import Algorithm, Floats, StateSpaceNSGP, Windows

Arrays = dict[str, np.ndarray]


class Block(NamedTuple):
    """Samples `start` to `stop` of one channel; `start` is a multiple of the window, and so is `stop` unless last.

    `steps` and `y` begin `lead` samples before `start` and may go on past `stop`. `solve_blocks` needs `plan.halo`
    samples on either side, or as many as the recording has; `smooth_blocks` needs none. `steps[k]` is the time in
    seconds to the recording's next sample, also for the last k, unless the recording ends there.
    """

    model: StateSpaceNSGP
    plan: Windows
    steps: Floats
    y: Floats
    start: int
    stop: int
    lead: int = 0


class Solved(NamedTuple):
    """Named arrays whose first axis is a block's samples, and others whose first axis is its windows."""

    samples: Arrays
    windows: Arrays


def solve_blocks(blocks: Sequence[Block], algorithm: Algorithm | None = None) -> list[Solved]:
    """Step 1. All windows of all blocks share the vector lanes, so pass many at once.

    samples: `u_length_scale` and `u_magnitude` (float32), and with some models `outlier_variance` and `signal_map`.
    windows: `converged`, `iterations`, `widened` (solved again with more overlap), and for `scan`, `summary` (2-D).
    """
    raise NotImplementedError


def scan(model: StateSpaceNSGP, summary: Floats) -> Arrays:
    """Step 2, over the summaries of all of a channel's windows.

    Gives, by window, `boundary` (2-D) and `seam_disagreement` with the next window, in standard deviations of noise.
    """
    raise NotImplementedError


def smooth_blocks(
    blocks: Sequence[Block],
    samples: Sequence[Mapping[str, np.ndarray]],
    boundaries: Sequence[Floats],
    *,
    derivative: bool = False,
    at: Sequence[tuple[np.ndarray, Floats]] | None = None,
) -> list[Solved]:
    """Step 3, given each block's `samples` from step 1 and its rows of `boundary` from step 2.

    samples: `signal`, `signal_std`, `length_scale`, `magnitude`; `derivative` and `derivative_std` on request (NaN for
    ν = 1/2); `outlier` (bool) if the model has outliers; `signal_map` if it has a penalty on f.
    windows: `observed` and `active` (counts of samples), `whiteness` (lag-one correlation of the innovations).
    `at` gives the samples at other times instead: for each block, sorted pairs of the index within the block of the
    last sample at or before the time, and the seconds since that sample.
    """
    raise NotImplementedError

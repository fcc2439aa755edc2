"""The three steps that smooth a long channel in pieces: solve the windows, scan their summaries, smooth.

A block is a run of whole windows. No result depends on how windows are grouped into blocks, or blocks into calls.

A window is a stretch of samples on which u is estimated at once, and a seam is where two windows meet. u holds, at each
sample, the departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default on a log scale. A
block's core is its own samples, and its halo is the samples on either side that it only reads. A lane is one slot of
the processor's vector registers, in which a compiled kernel works on a series of its own.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from rnsgp_pipe.calibration import noise_level
from rnsgp_pipe.damage import pages, wrapping
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.inference import seams
from rnsgp_pipe.inference.block_types import Arrays, Block, Solved
from rnsgp_pipe.inference.posterior import PosteriorQuery, Times, posterior
from rnsgp_pipe.inference.series import solve_state_space
from rnsgp_pipe.inference.weights import Weights, weighted_problem
from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import ADMM, Algorithm, Floats, StateSpaceNSGP, Windows
from rnsgp_pipe.models.penalties import is_l1, is_separable
from rnsgp_pipe.solvers.activity import activity
from rnsgp_pipe.solvers.api import solve
from rnsgp_pipe.solvers.series import Problem, check_values
from rnsgp_pipe.solvers.statespace.backends import backend_for, by_backend
from rnsgp_pipe.solvers.statespace.interface import Given

__all__ = [
    "Block",
    "Solved",
    "check_model",
    "halo",
    "has_data",
    "scan",
    "smooth_blocks",
    "solve_blocks",
    "solving_halo",
]


def solving_halo(plan: Windows) -> int:
    """Return how many samples `solve_blocks` needs on either side of a block."""
    # The first term covers a neighbouring window with its overlap, or a widened overlap. The other two are the context
    # needed to track the noise level, and to undo the wrap-around of values beyond the sensor's range.
    return max(plan.window + plan.overlap, plan.wide_overlap) + noise_level.HALO + wrapping.REACH


def halo(plan: Windows) -> int:
    """Return how many samples on either side of a block are enough for every step, including restoration.

    Restoration works on fixed stretches, called pages, and reads `pages.HALO` or `pages.GAP_HALO` samples around each.
    """
    return max(solving_halo(plan), max(pages.HALO, pages.GAP_HALO) + wrapping.REACH)


def check_model(model: StateSpaceNSGP, windows: int = 1) -> None:
    """Raise if the model cannot be solved in this many `windows`, and warn if solving it will be slow."""
    if solve.dispatch(type(model)) is not solve_state_space:
        raise InputError(
            f"{type(model).__name__} has a solve method of its own, which windows cannot use; call solve()"
        )
    for penalty in model.penalties:
        if windows > 1 and not (is_l1(penalty) or is_separable(penalty)):
            raise InputError(
                f"the proximal step of {type(penalty).__name__} ties samples together, so windows would change the "
                "result; use solve(), or a window as long as the recording"
            )
    backend_for(model).warn_if_slow(model)


def solve_blocks(blocks: Sequence[Block], algorithm: Algorithm | None = None) -> list[Solved]:
    """Step 1: estimate u in each window, and summarise the window. Pass many blocks at once, to fill the vector lanes.

    Each block's result has these arrays.
    samples: `u_length_scale` and `u_magnitude` (float32), and with some models `Weights`, `u_components` (2-D)
    and `signal_map`.
    windows: `converged`, `iterations`, `widened` (solved again with more overlap), and for `scan`, `summary` (2-D).
    """
    for block in blocks:
        first_sample = block.start - block.lead
        check_model(block.model, windows=block.plan.count(first_sample + len(block.y)))
        check_values(block.y, first_sample)
    problems, weights = zip(*map(weighted_problem, blocks), strict=True)
    estimates = seams.estimate_windows(blocks, problems, algorithm or ADMM())
    samples = list(map(_kept_by_sample, blocks, weights, estimates))

    backends = [backend_for(block.model) for block in blocks]
    givens = list(map(_given, blocks, samples))
    # Each backend is called once, with its share of the blocks.
    summaries = by_backend(backends, givens, lambda backend, share: backend.summarise(share))
    windows = map(_kept_by_window, blocks, problems, estimates, summaries)
    return list(map(Solved, samples, windows))


def _kept_by_sample(block: Block, weights: Weights, windows: list[seams.WindowEstimate]) -> Arrays:
    """Collect the arrays that `smooth_blocks` will need, each with a value for every sample of the block's core."""
    u = np.concatenate([window.estimate.u for window in windows], axis=1, dtype=np.float32)
    samples = {"u_length_scale": u[0], "u_magnitude": u[1]}
    samples |= {name: values[block.core] for name, values in weights._asdict().items() if values is not None}
    # With a penalty on the signal f, the MAP signal differs from the smoother's mean, and so is kept too.
    if block.model.penalises_f:
        samples["signal_map"] = np.concatenate([np.asarray(window.estimate.signal_map) for window in windows])
    # Rows 0 and 1 of u belong to ℓ and σ, and any further rows to the model's components.
    if len(u) > 2:
        samples["u_components"] = np.ascontiguousarray(u[2:].T)
    return samples


def _kept_by_window(block: Block, problem: Problem, windows: list[seams.WindowEstimate], summaries: Floats) -> Arrays:
    """Collect the diagnostics of a block's windows, and for each window the `summary` row that `scan` needs."""
    first_window = seams.span_of(0, block, window=0, overlap=block.plan.overlap)
    # The filter's initial variance. It is repeated in every row, but `scan` reads only that of the channel's first
    # window.
    start_variance = np.full(len(windows), problem.part(first_window.samples).start_variance)
    y = block.y[block.core]
    has_samples = [has_data(y[start:stop]) for start, stop in pairwise(block.window_edges.tolist())]
    at_seams = [window.at_seams for window in windows]
    return {
        "converged": np.array([window.estimate.converged for window in windows]),
        "iterations": np.array([window.estimate.iterations for window in windows]),
        "widened": np.array([window.widened for window in windows]),
        "summary": np.column_stack([summaries, has_samples, start_variance, at_seams]),
    }


def has_data(y: Floats) -> bool:
    """Decide whether `y` has any value other than NaN. Testing the first value usually spares a pass over the rest."""
    return not (math.isnan(y[0]) and np.isnan(y).all())


def scan(model: StateSpaceNSGP, summary: Floats) -> Arrays:
    """Step 2: compute each window's boundary conditions, from the `summary` rows of all of a channel's windows.

    The result has two arrays, with a row for each window. `boundary` (2-D) holds what the samples before and after the
    window say about the state at its edges. `seam_disagreement` is how far the window's signal differs from the next
    window's at their seam, in standard deviations of the noise, and is 0 for the last window.
    """
    backend = backend_for(model)
    # `_kept_by_window` stacked the backend's summary, whose width varies, then one column each for `has_samples` and
    # `start_variance`, and then `SEAM_SIZE` values of the signal around the seams. So the cuts count from the right.
    cuts = [-seams.SEAM_SIZE - 2, -seams.SEAM_SIZE - 1, -seams.SEAM_SIZE]
    summaries, has_samples, start_variance, at_seams = np.split(summary, cuts, axis=1)
    boundary = backend.scan(model, start_variance[0, 0], summaries)
    # The backend's summaries cannot show whether the channel has data: after a long gap, the information that a
    # window's samples give about its first state underflows to zero. Hence the separate `has_samples` column.
    if not has_samples.any():
        # A channel without data is better left missing than shown as the prior.
        boundary[:] = np.nan
    return {"boundary": boundary, "seam_disagreement": np.append(seams.disagreement(at_seams), 0.0)}


def smooth_blocks(
    blocks: Sequence[Block],
    samples: Sequence[Mapping[str, np.ndarray]],
    boundaries: Sequence[Floats],
    *,
    derivative: bool = False,
    at: Sequence[Times] | None = None,
) -> list[Solved]:
    """Step 3: smooth and restore, given each block's `samples` from step 1 and its rows of `boundary` from step 2.

    Each block's result has these arrays.
    samples: `signal`, `signal_std`, `length_scale`, `magnitude`; `derivative` and `derivative_std` on request (NaN for
    ν = 1/2); `outlier` (bool) if the model has outliers; `signal_map` if it has a penalty on f; `bridged`, `rhythmic`
    and `frequency` if it restores.
    windows: `observed` and `active` (counts of samples), `whiteness` (lag-one correlation of the innovations).
    `at` has, for each block, other times at which those arrays are wanted. With None they are at the block's samples.
    """
    givens = list(map(_given, blocks, samples, boundaries))
    times: Sequence[Times | None] = at or [None] * len(blocks)
    queries = list(map(PosteriorQuery, blocks, givens, times))
    solved = []
    for query, kept, answer in zip(queries, samples, posterior(queries, derivative), strict=True):
        # Another time takes the values of the last sample at or before it, which `at[0]` numbers.
        rows = slice(None) if query.at is None else query.at[0]
        if "outlier_variance" in kept:
            answer.samples["outlier"] = kept["outlier_variance"][rows] > 0
        if "signal_map" in kept:
            answer.samples["signal_map"] = kept["signal_map"][rows]
        solved.append(Solved(answer.samples, _counts(query) | {"whiteness": answer.whiteness}))
    return solved


def _given(block: Block, samples: Mapping[str, np.ndarray], boundary: Floats | None = None) -> Given:
    """Build the solver backend's input for a block's core, from the `samples` that `solve_blocks` returned.

    `boundary` has the block's rows from `scan`, and is None before that step has run.
    """
    weights = Weights(samples.get("noise_scale"), samples.get("outlier_variance"))
    noise = weights.applied_to(block.noise[block.core])
    problem = Problem(block.model, block.steps[block.core], block.y[block.core], noise)
    u = [samples["u_length_scale"], samples["u_magnitude"]]
    if "u_components" in samples:
        u += list(samples["u_components"].T)
    return Given(problem, u, block.window_edges, boundary)


def _counts(query: PosteriorQuery) -> Arrays:
    """Count each window's measured samples, and its active samples as `solvers.activity` defines them."""
    block = query.block
    model = block.model
    edges = block.window_edges
    missing = _count_by_window(np.isnan(block.y[block.core]), edges)
    # The logarithms of ℓ and σ over their baselines. Any further rows of u belong to components.
    log_ratios = [process.log_ratio(u) for process, u in zip(model.processes, query.given.u, strict=False)]
    is_active = activity(model.nu, *log_ratios) > 0
    return {"observed": np.diff(edges) - missing, "active": _count_by_window(is_active, edges)}


@scalar_kernel
def _count_by_window(flags: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Count the `flags` that are set between each pair of consecutive `edges`."""
    counts = np.zeros(len(edges) - 1, np.int64)
    for window in range(len(counts)):
        window_flags = flags[edges[window] : edges[window + 1]]
        count = 0
        for k in range(len(window_flags)):
            count += window_flags[k]
        counts[window] = count
    return counts

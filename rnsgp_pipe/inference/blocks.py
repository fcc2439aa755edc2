"""The three steps that smooth a long channel in pieces: solve the windows, scan their summaries, smooth.

A block is a run of whole windows. No result depends on how windows are grouped into blocks, or blocks into calls.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from rnsgp_pipe.damage.outliers import Weights
from rnsgp_pipe.damage.pages import Wanted
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.inference import seams
from rnsgp_pipe.inference.block_types import Arrays, Block, Solved
from rnsgp_pipe.kernels.smoother import Spec
from rnsgp_pipe.models import ADMM, Algorithm, Floats, StateSpaceNSGP
from rnsgp_pipe.models.penalties import is_l1, is_separable
from rnsgp_pipe.restoration.oscillators.restorer import needs_restoring, restore
from rnsgp_pipe.solvers.activity import activity
from rnsgp_pipe.solvers.api import solve
from rnsgp_pipe.solvers.series import Problem, check_values, interleave
from rnsgp_pipe.solvers.statespace.sums import stitching as sums
from rnsgp_pipe.solvers.statespace.vector import admm as fast
from rnsgp_pipe.solvers.statespace.vector import smoother as given_u

__all__ = ["Block", "Solved", "check_model", "scan", "smooth_blocks", "solve_blocks"]


def check_model(model: StateSpaceNSGP, windows: int = 1) -> None:
    """Refuse a model that these steps cannot honour in that many windows, and warn of one that makes them slow."""
    if solve.dispatch(type(model)) is not solve.dispatch(StateSpaceNSGP):
        raise InputError(
            f"{type(model).__name__} has a solve method of its own, which windows cannot use; call solve()"
        )
    for penalty in model.penalties if windows > 1 else ():
        if not (is_l1(penalty) or is_separable(penalty)):
            raise InputError(
                f"the proximal step of {type(penalty).__name__} ties samples together, so windows would change the "
                "result; use solve(), or a window as long as the recording"
            )
    if not model.components:
        fast.warn_if_slow(model)


def solve_blocks(blocks: Sequence[Block], algorithm: Algorithm | None = None) -> list[Solved]:
    """Step 1. All windows of all blocks share the vector lanes, so pass many at once.

    samples: `u_length_scale` and `u_magnitude` (float32), and with some models `Weights`, `u_components` (2-D)
    and `signal_map`.
    windows: `converged`, `iterations`, `widened` (solved again with more overlap), and for `scan`, `summary` (2-D).
    """
    for block in blocks:
        check_model(block.model, block.plan.count(block.start - block.lead + len(block.y)))
        check_values(block.y, block.start - block.lead)
    estimates = seams.estimate_windows(blocks, algorithm or ADMM())
    problems = [_core_problem(block, found.samples) for block, found in zip(blocks, estimates, strict=True)]
    summaries = {
        i: sums.summarise(sums.Given(problems[i], _all_u(estimates[i].samples)).cut(block.window_edges))
        for i, block in enumerate(blocks)
        if block.model.components
    }
    for spec, members, rows, places in _by_kernel(problems):
        for i, place in zip(members, places, strict=True):
            given_u.put_parameters(rows[:, place], blocks[i].model, _u(estimates[i].samples))
        runs = [_runs(blocks[i].window_edges, place) for i, place in zip(members, places, strict=True)]
        table = given_u.summarise(spec, rows, [run for each in runs for run in each])
        summaries |= zip(members, np.split(table, np.cumsum([len(each) for each in runs])), strict=False)
    for i, (_, windows) in enumerate(estimates):
        windows["summary"] = np.column_stack([summaries[i], windows.pop("start_variance"), windows.pop("edges")])
    return estimates


def scan(model: StateSpaceNSGP, summary: Floats) -> Arrays:
    """Step 2, over the summaries of all of a channel's windows.

    Gives, by window, `boundary` (2-D) and `seam_disagreement` with the next window, in standard deviations of noise.
    """
    size = sums.summary_size(model) if model.components else given_u.spec_of(model).summary_size
    boundary = (sums if model.components else given_u).boundaries(model, summary[0, size], summary[:, :size])
    information = size - (sums.states(model) ** 2 if model.components else model.order * (model.order + 1) // 2)
    if not summary[:, information].any():
        # No window has any information, and a channel without data is better left missing than shown as the prior.
        boundary[:] = np.nan
    return {"boundary": boundary, "seam_disagreement": np.append(seams.disagreement(summary[:, size + 1 :]), 0.0)}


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
    ν = 1/2); `outlier` (bool) if the model has outliers; `signal_map` if it has a penalty on f; `bridged`, `rhythmic`
    and `frequency` if it restores.
    windows: `observed` and `active` (counts of samples), `whiteness` (lag-one correlation of the innovations).
    `at` gives the samples at other times instead: for each block, sorted pairs of the index within the block of the
    last sample at or before the time, and the seconds since that sample.
    """
    problems = [_core_problem(block, each) for block, each in zip(blocks, samples, strict=True)]
    windows = [_counts(block, each) for block, each in zip(blocks, samples, strict=True)]
    inputs = [{name: np.asarray(values) for name, values in each.items()} for each in samples]
    edges = [block.window_edges for block in blocks]
    wanted: list[np.ndarray | slice] = [slice(None)] * len(blocks)
    for i, (before, delay) in enumerate(at or ()):
        problems[i], origin, wanted[i] = interleave(problems[i], before, delay)
        inputs[i] = {name: values[origin] for name, values in inputs[i].items()}
        edges[i] = np.searchsorted(origin, edges[i])

    results: list[Arrays] = [_passed_on(each) for each in inputs]
    for i, model in enumerate(block.model for block in blocks):
        if model.components:
            given = sums.Given(problems[i], _all_u(inputs[i]))
            smoothed, windows[i]["whiteness"] = sums.smooth(given.cut(edges[i]), boundaries[i], derivative)
            results[i] |= given_u.named(smoothed, model) | sums.parameters(model, given.u)
    for spec, members, rows, places in _by_kernel(problems):
        for i, place in zip(members, places, strict=True):
            given_u.put_parameters(rows[:, place], blocks[i].model, _u(inputs[i]))
            results[i] |= given_u.parameters(blocks[i].model, _u(inputs[i]))
        runs = [run for i, place in zip(members, places, strict=True) for run in _runs(edges[i], place)]
        boundary = np.concatenate([boundaries[i] for i in members])
        smoothed, whiteness = given_u.smooth(spec, rows, runs, boundary, derivative)
        for i, place in zip(members, places, strict=True):
            results[i] |= given_u.named(smoothed[:, place], blocks[i].model)
            windows[i]["whiteness"], whiteness = np.split(whiteness, [len(edges[i]) - 1])
    results = [{name: each[name][keep] for name in each} for each, keep in zip(results, wanted, strict=True)]
    restoring = [i for i, block in enumerate(blocks) if needs_restoring(block)]
    times = {i: at[i] if at else (np.arange(blocks[i].stop - blocks[i].start), None) for i in restoring}
    restore([(blocks[i], Wanted(blocks[i].lead + row, delay, results[i])) for i, (row, delay) in times.items()])
    return list(map(Solved, results, windows))


def _u(samples: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    return [samples["u_length_scale"], samples["u_magnitude"]]


def _all_u(samples: Mapping[str, np.ndarray]) -> Floats:
    return np.vstack([*_u(samples), samples["u_components"].T], dtype=np.float64)


def _core_problem(block: Block, samples: Mapping[str, np.ndarray]) -> Problem:
    noise = np.broadcast_to(block.noise_variance, block.y.shape)[block.core]
    noise = Weights(*map(samples.get, Weights._fields)).applied_to(noise)
    return Problem(block.model, block.steps[block.core], block.y[block.core], noise)


def _by_kernel(problems: Sequence[Problem]) -> Iterator[tuple[Spec, list[int], Floats, list[slice]]]:
    """Group the problems that can share the paper's kernels; yields their indices, data rows, and own columns."""
    groups = defaultdict(list)
    for i, problem in enumerate(problems):
        if not problem.model.components:
            groups[given_u.spec_of(problem.model)].append(i)
    for spec, members in groups.items():
        yield spec, members, *given_u.side_by_side([problems[i] for i in members], rows=5)


def _runs(edges: np.ndarray, place: slice) -> list[tuple[int, int]]:
    return [(place.start + start, stop - start) for start, stop in pairwise(edges.tolist())]


def _counts(block: Block, samples: Mapping[str, np.ndarray]) -> Arrays:
    ratios = [process.log_ratio(u) for process, u in zip(block.model.processes, _u(samples), strict=True)]
    active = activity(block.model.nu, *ratios) > 0
    flags = {"observed": ~np.isnan(block.y[block.core]), "active": active}
    spans = list(pairwise(block.window_edges.tolist()))
    return {name: np.array([np.count_nonzero(flag[a:b]) for a, b in spans]) for name, flag in flags.items()}


def _passed_on(samples: Arrays) -> Arrays:
    passed = {"outlier": samples["outlier_variance"] > 0} if "outlier_variance" in samples else {}
    return passed | {name: samples[name] for name in samples.keys() & {"signal_map"}}

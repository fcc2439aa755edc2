"""Estimate u window by window, compare neighbours where they meet, and solve again with more overlap if they differ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.inference.block_types import Block, Solved
from rnsgp_pipe.inference.series import estimate, smooth_given, weighted_problem
from rnsgp_pipe.models import ADMM, Algorithm, Floats
from rnsgp_pipe.solvers.fit import Estimate
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.sums import estimate as sums
from rnsgp_pipe.solvers.statespace.vector import admm as fast
from rnsgp_pipe.solvers.statespace.vector import smoother as given_u

# Neighbours are compared at these samples, counted from the first of the later window.
_AROUND_SEAM = np.arange(-4, 4)
# In standard deviations of the noise.
LARGE_DISAGREEMENT = 0.05


class _Window(NamedTuple):
    """Window `place` of block `block`; −1 and one past the last are its neighbours in the halo."""

    block: int
    place: int
    core: slice
    span: slice

    @property
    def probes(self) -> np.ndarray:
        core, last = self.core_in_span, self.span.stop - self.span.start - 1
        return np.minimum(np.maximum(np.add.outer((core.start, core.stop), _AROUND_SEAM).ravel(), 0), last)

    @property
    def core_in_span(self) -> slice:
        return slice(self.core.start - self.span.start, self.core.stop - self.span.start)


class _Found(NamedTuple):
    converged: bool
    iterations: int
    edges: Floats
    widened: bool = False


def disagreement(edges: Floats) -> Floats:
    """Between each window and the next, from their signals around both their seams in units of the noise."""
    starts, ends = np.split(edges, 2, axis=1)
    return np.sqrt(np.mean((ends[:-1] - starts[1:]) ** 2, axis=1))


def _window(number: int, block: Block, index: int, overlap: int) -> _Window:
    start = block.lead + index * block.plan.window
    core = slice(start, min(start + block.plan.window, len(block.y)))
    return _Window(number, index, core, slice(max(start - overlap, 0), min(core.stop + overlap, len(block.y))))


class _Solver:
    """The blocks' data side by side, and the estimates that solving a window writes on its core."""

    def __init__(self, problems: Sequence[Problem], algorithm: Algorithm) -> None:
        self.problems, self.algorithm = problems, algorithm
        self.rows, self.places = given_u.side_by_side(problems, rows=3)
        self.u = np.zeros((2, self.rows.shape[1] + 1))
        self.u_components = [np.zeros((len(each.model.components), len(each.y))) for each in problems]
        self.signal_map = {i: np.empty(len(each.y)) for i, each in enumerate(problems) if each.model.penalises_f}

    def part(self, window: _Window) -> Problem:
        model, *arrays = self.problems[window.block]
        return Problem(model, *(values[window.span] for values in arrays))

    def solve(self, windows: list[_Window]) -> dict[tuple[int, int], _Found]:
        with_components = [window for window in windows if self.problems[window.block].model.components]
        estimates = sums.estimate([self.part(window) for window in with_components], self.algorithm)
        found = {window[:2]: self._keep(window, each) for window, each in zip(with_components, estimates, strict=True)}
        if isinstance(self.algorithm, ADMM):
            handled = [fast.handles(problem.model) and not problem.model.components for problem in self.problems]
            quick = [window for window in windows if handled[window.block]]
            jobs = [self._job(window) for window in quick]
            outcomes = fast.solve_jobs(jobs, self.rows, self.u, self.algorithm, lambda i: quick[i].probes)
            for window, outcome in zip(quick, outcomes, strict=True):
                found[window[:2]] = self._found(window, outcome.converged, outcome.iterations, outcome.signal)
        others = [window for window in windows if window[:2] not in found]
        return found | {each[:2]: self._keep(each, estimate(self.part(each), self.algorithm)) for each in others}

    def _job(self, window: _Window) -> fast.Job:
        part, core = self.part(window), window.core_in_span
        first = self.places[window.block].start + window.span.start
        return fast.Job(part.model, first, len(part.y), (core.start, core.stop), part.start_variance)

    def _keep(self, window: _Window, found: Estimate) -> _Found:
        part, u = self.part(window), found.u[:, window.core_in_span]
        self.u[:, self.places[window.block]][:, window.core] = u[:2]
        self.u_components[window.block][:, window.core] = u[2:]
        if found.signal_map is not None:
            self.signal_map[window.block][window.core] = found.signal_map[window.core_in_span]
        signal = smooth_given(part, found.u)["signal"] if found.signal_map is None else found.signal_map
        return self._found(window, found.converged, found.iterations, signal[window.probes] - part.model.mean)

    def _found(self, window: _Window, converged: bool, iterations: int, signal: Floats) -> _Found:
        noise = self.problems[window.block].noise[window.span][window.probes]
        return _Found(converged, iterations, signal / np.sqrt(noise))


def estimate_windows(blocks: Sequence[Block], algorithm: Algorithm) -> list[Solved]:
    """A block's neighbours are solved too, so that a seam is treated alike wherever the blocks are cut."""
    weighted = [weighted_problem(b.model, b.steps, b.y, b.noise_variance, b.start - b.lead, b.limits) for b in blocks]
    solver = _Solver([problem for problem, _ in weighted], algorithm)
    counts = [block.plan.count(block.stop - block.start) for block in blocks]
    indices = [range(-(b.start > 0), count + (b.core.stop < len(b.y))) for b, count in zip(blocks, counts, strict=True)]
    found = solver.solve([_window(i, b, j, b.plan.overlap) for i, b in enumerate(blocks) for j in indices[i]])

    again = []
    for i, block in enumerate(blocks):
        large = disagreement(np.array([found[i, j].edges for j in indices[i]])) > LARGE_DISAGREEMENT
        beside = {indices[i][seam] + side for seam in np.flatnonzero(large) for side in (0, 1)}
        if block.plan.overlap:
            again += [_window(i, block, j, block.plan.wide_overlap) for j in sorted(beside) if 0 <= j < counts[i]]
    found |= {key: each._replace(widened=True) for key, each in solver.solve(again).items()}

    results = []
    for i, (block, (_, weights)) in enumerate(zip(blocks, weighted, strict=True)):
        u = solver.u[:, solver.places[i]][:, block.core].astype(np.float32)
        optional = {**weights._asdict(), "signal_map": solver.signal_map.get(i)}
        if block.model.components:
            optional["u_components"] = solver.u_components[i].T.astype(np.float32)
        samples = {name: values[block.core] for name, values in optional.items() if values is not None}
        own = [found[i, j] for j in range(counts[i])]
        windows = {name: np.array(values) for name, values in zip(_Found._fields, zip(*own, strict=True), strict=True)}
        windows["start_variance"] = np.full(
            counts[i], solver.part(_window(i, block, 0, block.plan.overlap)).start_variance
        )
        results.append(Solved({"u_length_scale": u[0], "u_magnitude": u[1], **samples}, windows))
    return results

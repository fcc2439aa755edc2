"""The posterior of a model with components once u is known: of whole series, and of windows stitched exactly.

u has rows for ℓ, for σ, and for each component's magnitude. The paper's process is the first block of the state.
A window's summary is that of `kernels.smoother`: (A, b, C, η, J), here for a state of any size.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rnsgp_pipe.kernels.components import SumsSpec
from rnsgp_pipe.models import Floats, StateSpaceNSGP
from rnsgp_pipe.models.sde import NUMPY, Transition, stacked
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.interface import Given
from rnsgp_pipe.solvers.statespace.sums.smoother import Boundary, Smoother, System, in_lanes


class SumSeries(NamedTuple):
    """Consecutive samples and their u, as one table."""

    problem: Problem
    u: Floats


def windows_of(given: Given) -> list[SumSeries]:
    u = np.vstack(list(given.u), dtype=np.float64)
    return [SumSeries(given.problem.part(window), u[:, window]) for window in given.windows]


def spec_of(model: StateSpaceNSGP) -> SumsSpec:
    """Smaller blocks are padded with zeros."""
    return SumsSpec(1 + len(model.components), max(2, model.order, *(len(each.drift()) for each in model.components)))


def _padded(blocks: Sequence[Floats], size: int) -> Floats:
    result = np.zeros((*blocks[0].shape[:-2], len(blocks), size, size))
    for i, block in enumerate(blocks):
        result[..., i, : block.shape[-1], : block.shape[-1]] = block
    return result


def first_transition(given: SumSeries) -> Transition:
    """The steps of the paper's process, at a magnitude of one."""
    model = given.problem.model
    return model.sde.transition(given.problem.steps, model.sde.rate(model.length_scale.value(given.u[0])), 1.0, NUMPY)


def start_covariance(model: StateSpaceNSGP, start_variance: float) -> Floats:
    first = model.sde.stationary_covariance(model.sde.rate(float(model.length_scale.value())), start_variance)
    others = [each.stationary_covariance() * each.magnitude.value() ** 2 for each in model.components]
    return _padded([stacked(first), *others], spec_of(model).size)


def system_of(given: SumSeries) -> System:
    model, steps, y, noise = given.problem
    first, (distinct, back) = first_transition(given), np.unique(steps, return_inverse=True)
    blocks = [(stacked(first.matrix, steps.shape), stacked(first.noise, steps.shape))]
    blocks += [(a[back], q[back]) for a, q in (each.discretised(distinct) for each in model.components)]
    matrix, driving = (_padded(each, spec_of(model).size) for each in zip(*blocks, strict=True))
    seen, start = ~np.isnan(y), start_covariance(model, given.problem.start_variance)
    return System(np.where(seen, y - (model.mean or 0.0), 0.0), seen / noise, matrix, driving, start)


def parameters(model: StateSpaceNSGP, u: Floats | Sequence[np.ndarray]) -> dict[str, Floats]:
    return {"length_scale": model.length_scale.value(u[0]), "magnitude": model.magnitude.value(u[1])}


def variances(given: SumSeries) -> Floats:
    """On (sample, component)."""
    processes = given.problem.model.all_processes
    return np.transpose([process.value(u) ** 2 for process, u in zip(processes[1:], given.u[1:], strict=True)])


def loaded(
    parts: Sequence[SumSeries], spec: Callable[[StateSpaceNSGP], SumsSpec]
) -> Iterator[tuple[Smoother, Sequence[int]]]:
    """A smoother with the next parts of one kind in its lanes, and which parts those are."""
    specs = [spec(part.problem.model) for part in parts]
    for kind in dict.fromkeys(specs):
        alike = [i for i, each in enumerate(specs) if each == kind]
        smoother = Smoother(kind, max(parts[i].u.shape[1] for i in alike))
        for members in in_lanes(alike):
            smoother.load([system_of(parts[i]) for i in members])
            for lane, i in enumerate(members):
                smoother.put(lane, variance=variances(parts[i]))
            yield smoother, members


def summarise(windows: Sequence[SumSeries]) -> Floats:
    """A row for each window of one model, from a run whose first state is known to be zero."""
    summaries = []
    for smoother, members in loaded(windows, lambda model: spec_of(model)._replace(transfer=True)):
        vector = np.zeros(smoother.spec.blocks * smoother.spec.size)
        smoother.run([Boundary(vector, np.diag(vector), vector, np.diag(vector))] * len(members))
        for transfer, ends in map(smoother.ends, range(len(members))):
            summaries.append(np.concatenate([each.ravel() for each in (transfer, *ends)]))
    return np.array(summaries)


def states(model: StateSpaceNSGP) -> int:
    return spec_of(model).blocks * spec_of(model).size


def _boundary(row: Floats, states: int) -> Boundary:
    mean, covariance, r, n = np.split(row, np.cumsum([states, states**2, states]))
    return Boundary(mean, covariance.reshape(states, states), r, n.reshape(states, states))


def boundaries(model: StateSpaceNSGP, start_variance: float, summaries: Floats) -> Floats:
    """Each window's `Boundary` as a row: a filter and a backward recursion that take a window at a step."""
    covariance = linalg.block_diag(*start_covariance(model, start_variance))
    states, steps = len(covariance), []
    # A state's entries are derivatives, of very different sizes, which would mislead the pivoting.
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))[:, None]
    mean = np.zeros(states)
    for row in summaries:
        matrix = row[: states**2].reshape(states, states)
        offset, noise, eta, information = _boundary(row[states**2 :], states)
        kept = linalg.inv(scale * (np.eye(states) + information @ covariance) / scale.T) * scale.T / scale
        score, transfer = kept @ (eta - information @ mean), matrix @ kept.T
        steps.append((mean, covariance, score, kept @ information, transfer))
        mean, covariance = offset + matrix @ (mean + covariance @ score), noise + transfer @ covariance @ matrix.T
        covariance = (covariance + covariance.T) / 2
    r, n, rows = np.zeros(states), np.zeros((states, states)), []
    for mean, covariance, score, information, transfer in reversed(steps):
        rows.append(np.concatenate([mean, covariance.ravel(), r, n.ravel()]))
        r, n = score + transfer.T @ r, information + transfer.T @ n @ transfer
        n = (n + n.T) / 2
    return np.array(rows[::-1])


def smooth(windows: Sequence[SumSeries], edges: Floats | None, derivative: bool) -> tuple[Floats, Floats]:
    """Rows of the mean and standard deviation of f − mean (and of f′) over all windows, and the whiteness of each.

    Without `edges`, the rows of `boundaries`, each window is a series of its own.
    """
    model, rows, whiteness = windows[0].problem.model, [], []
    drifts = [np.eye(model.order, k=1), *(np.asarray(each.drift()) for each in model.components)]
    for smoother, members in loaded(windows, lambda model: spec_of(model)._replace(probes=int(derivative))):
        count, size = smoother.spec[:2]
        if derivative:
            smoother.probe(_padded(drifts, size)[None, :, 0])
        smoother.run([] if edges is None else [_boundary(edges[i], count * size) for i in members])
        for lane in range(len(members)):
            names = ("signal", "spread", "probe_mean", "probe_spread")[: 4 if derivative else 2]
            rows.append([smoother.get(lane, name).ravel() for name in names])
            information = smoother.get(lane, "information")
            standard = smoother.get(lane, "score")[information > 0] / np.sqrt(information[information > 0])
            whiteness.append(standard[1:] @ standard[:-1] / (standard @ standard) if standard.any() else np.nan)
    result = np.concatenate(rows, axis=1)
    result[1::2] = np.sqrt(np.maximum(result[1::2], 0.0))
    if min(map(len, drifts)) == 1:
        result[2:] = np.nan
    return result, np.array(whiteness)

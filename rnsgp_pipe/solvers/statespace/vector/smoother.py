"""The posterior of f once u is known, for runs of samples laid side by side in the kernels' rows."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from rnsgp_pipe.kernels import gaussian, smoother
from rnsgp_pipe.kernels.compiler import Layout, Workspace, scalar_kernel
from rnsgp_pipe.kernels.frame import PRECISION, RATE, STEP, VARIANCE, Y
from rnsgp_pipe.kernels.sde import stationary_factor
from rnsgp_pipe.models import Floats, Process, StateSpaceNSGP
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.vector.admm import baseline_rate, width_for

# The first column and the number of columns of each run.
Runs = Sequence[tuple[int, int]]

# So many samples take no longer to look at than the call to NumPy does.
_GLANCE = 4096


def spec_of(model: StateSpaceNSGP) -> smoother.SmootherSpec:
    return smoother.SmootherSpec(model.sde, explicit=model.discretisation != "exact")


def _empty_rows(rows: int, columns: int) -> Floats:
    """Rows that are not a multiple of 4 kB apart, or they would all compete for one set of the processor's cache."""
    return np.empty((rows, columns + (72 - columns) % 512))[:, :columns]


def side_by_side(problems: Sequence[Problem], rows: int) -> tuple[Floats, list[slice]]:
    """Rows with the problems' data one after another, and the columns of each."""
    edges = np.cumsum([0, *(len(problem.y) for problem in problems)]).tolist()
    table, places = _empty_rows(rows, edges[-1]), [slice(*pair) for pair in pairwise(edges)]
    for problem, place in zip(problems, places, strict=True):
        _put_data(table[:, place], problem)
    return table, places


def _put_data(rows: Floats, problem: Problem) -> None:
    rows[STEP] = problem.steps
    # One variance for all samples comes as a broadcast, and needs one division.
    rows[PRECISION] = 1.0 / (problem.noise if problem.noise.strides[0] else problem.noise[:1])
    if _centre(np.ascontiguousarray(problem.y), float(problem.model.mean or 0.0), rows[Y]):
        rows[PRECISION, np.isnan(problem.y)] = 0.0


@scalar_kernel
def _centre(y: Floats, mean: float, centred: Floats) -> int:
    """Write y less its mean, with zero for a missing sample, and count those."""
    missing = 0
    for k in range(len(y)):
        is_missing = y[k] != y[k]
        centred[k] = 0.0 if is_missing else y[k] - mean
        missing += is_missing
    return missing


@scalar_kernel
def _scale(growth: np.ndarray, baseline: float, squared: bool, row: Floats) -> None:
    for k in range(len(row)):
        value = growth[k] * baseline
        row[k] = value * value if squared else value


def _fill(row: Floats, process: Process, u: np.ndarray, squared: bool = False) -> Floats:
    """Write a process's parameter or its square into `row`, in as few passes over memory as may be."""
    if _is_zero(u):
        row[:] = np.square(process.value()) if squared else process.value()
    elif process.transform == "exp" and u.dtype == np.float32:
        # NumPy's exp is several times faster in single precision, and adds no more than the rounding that u has.
        _scale(np.exp(u), float(process.value()), squared, row)
    else:
        _scale(np.ascontiguousarray(process.value(u), np.float64), 1.0, squared, row)
    return row


def _is_zero(u: np.ndarray) -> bool:
    # A comparison is vectorised, which `any` on floats is not. A u that moves at all mostly does so early on.
    return not ((u[:_GLANCE] != 0).any() or (u != 0).any())


def parameters(model: StateSpaceNSGP, u: Floats | Sequence[np.ndarray]) -> dict[str, Floats]:
    """ℓ and σ by name."""
    rows = map(_fill, np.empty((2, len(u[0]))), model.processes, u)
    return dict(zip(("length_scale", "magnitude"), rows, strict=True))


def put_parameters(rows: Floats, model: StateSpaceNSGP, u: Floats | Sequence[np.ndarray]) -> None:
    """Fill the rows that depend on u, after those of the data."""
    if spec_of(model).explicit:
        from rnsgp_pipe.solvers.statespace.general import scalar_transitions

        rows[RATE], rows[VARIANCE] = scalar_transitions(model, rows[STEP], np.asarray(u, dtype=np.float64))
    else:
        if _is_zero(u[0]):
            rows[RATE] = model.sde.rate(1.0) / model.length_scale.value()
        else:
            np.divide(model.sde.rate(1.0), _fill(rows[RATE], model.length_scale, u[0]), out=rows[RATE])
        _fill(rows[VARIANCE], model.magnitude, u[1], squared=True)


def _groups(space: Workspace, runs: Runs) -> Iterator[np.ndarray]:
    """Give each run a lane, with like lengths together; yields the run in each lane."""
    firsts, lengths = np.transpose(runs)
    order = np.argsort(-lengths, kind="stable")
    # Spare lanes repeat the last run, and so write the same numbers to the same place.
    padded = np.concatenate([order, np.full(-len(order) % space.width, order[-1])])
    for members in padded.reshape(-1, space.width):
        space.lane["first"][:] = firsts[members]
        space.lane["length"][:] = lengths[members]
        yield members


def _workspace(layout: Layout, runs: Runs) -> Workspace:
    lengths = [length for _, length in runs]
    return Workspace(layout, max(lengths), width_for(lengths))


def summarise(spec: smoother.SmootherSpec, rows: Floats, runs: Runs) -> Floats:
    space, summaries = _workspace(spec.layout._replace(cell={}), runs), np.empty((len(runs), spec.summary_size))
    for members in _groups(space, runs):
        space.run(smoother.summarise, spec, rows, rows)
        summaries[members] = space.lane["summary"].T
    return summaries


def boundaries(model: StateSpaceNSGP, start_variance: float, summaries: Floats) -> Floats:
    """For each of a channel's windows, its incoming prior and the smoothed state at the start of the next."""
    spec = spec_of(model)
    prior = stationary_factor(model.sde, baseline_rate(model), start_variance)
    space = Workspace(spec.layout, len(summaries), width=1)
    space.lane["length"][:] = len(summaries)
    space.lane["incoming"][:, 0] = gaussian.pack(gaussian.Gaussian(np.zeros(model.order), prior))
    result = np.empty((2 * gaussian.packed_size(model.order), len(summaries) + 1))
    space.run(smoother.chain, spec, np.ascontiguousarray(summaries.T, dtype=np.float64), result)
    return np.ascontiguousarray(result[:, :-1].T)


def smooth(
    spec: smoother.SmootherSpec, rows: Floats, runs: Runs, boundary: Floats, derivative: bool
) -> tuple[Floats, Floats]:
    """Rows of the mean and standard deviation of f − mean (and of f′), and the whiteness of each run."""
    space, whiteness = _workspace(spec.layout, runs), np.empty(len(runs))
    result = _empty_rows(4 if derivative else 2, rows.shape[1] + 1)
    formula = smoother.smooth_with_derivative if derivative and spec.order > 1 else smoother.smooth
    for members in _groups(space, runs):
        space.lane["incoming"][:], space.lane["following"][:] = boundary[members].T.reshape(2, -1, space.width)
        space.run(formula, spec, rows, result)
        whiteness[members] = space.lane["whiteness"]
    if spec.order == 1:
        result[2:] = np.nan
    return result[:, :-1], whiteness

"""The posterior of f once u is known, for runs of samples laid side by side in the kernels' rows.

The rows are numbered in `kernels.frame`: three of data (`STEP`, `Y`, `PRECISION`), then two that
depend on u (`RATE`, `VARIANCE`).

f is the signal without its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from
their baselines, by default on a log scale. A lane is one slot of the processor's vector registers, in which a compiled
kernel works on a series of its own. A run's whiteness is the lag-one correlation of its innovations.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from rnsgp_pipe.kernels import gaussian, smoother
from rnsgp_pipe.kernels.compiler import Layout, Workspace, scalar_kernel
from rnsgp_pipe.kernels.frame import PRECISION, RATE, STEP, VARIANCE, Y
from rnsgp_pipe.kernels.sde import stationary_factor
from rnsgp_pipe.models import Floats, Process, StateSpaceNSGP
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.vector.admm import width_for
from rnsgp_pipe.solvers.statespace.vector.settings import baseline_rate

# The first column and the number of columns of each run.
Runs = Sequence[tuple[int, int]]

# How many rows hold the data alone, and how many there are with the parameters.
DATA_ROWS = 3
ALL_ROWS = 5

# So many samples take no longer to look at than the call to NumPy does.
_GLANCE = 4096
# Rows that are a multiple of 4 kB (512 doubles) apart would all compete for one set of the
# processor's cache. So each starts nine cache lines (72 doubles) later than such a multiple.
_CACHE_PERIOD = 512
_CACHE_STAGGER = 72


def spec_of(model: StateSpaceNSGP) -> smoother.SmootherSpec:
    """Which compiled smoother serves this model."""
    return smoother.SmootherSpec(model.sde, explicit=model.discretisation != "exact")


def _empty_rows(rows: int, columns: int) -> Floats:
    """An uninitialised table whose rows are spaced to suit the processor's cache."""
    padding = (_CACHE_STAGGER - columns) % _CACHE_PERIOD
    return np.empty((rows, columns + padding))[:, :columns]


def side_by_side(problems: Sequence[Problem], rows: int) -> tuple[Floats, list[slice]]:
    """A table of `rows` rows with the problems' data one after another, and the columns of each problem."""
    lengths = [len(problem.y) for problem in problems]
    edges = np.cumsum([0, *lengths]).tolist()
    places = [slice(start, stop) for start, stop in pairwise(edges)]
    table = _empty_rows(rows, edges[-1])
    for problem, place in zip(problems, places, strict=True):
        _put_data(table[:, place], problem)
    return table, places


def _put_data(rows: Floats, problem: Problem) -> None:
    """Fill the rows of the data. A missing sample becomes a zero with a precision of zero."""
    rows[STEP] = problem.steps
    # One variance for all samples comes as a broadcast, and needs one division.
    is_broadcast = problem.noise.strides[0] == 0
    rows[PRECISION] = 1.0 / (problem.noise[:1] if is_broadcast else problem.noise)
    missing_count = _centre(np.ascontiguousarray(problem.y), float(problem.model.mean or 0.0), rows[Y])
    if missing_count:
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
    """Write growth × baseline, or its square, into `row` in one pass."""
    for k in range(len(row)):
        value = growth[k] * baseline
        row[k] = value * value if squared else value


def _fill(row: Floats, process: Process, u: np.ndarray, squared: bool = False) -> Floats:
    """Write a process's parameter, ℓ or σ, or its square into `row`, in as few passes over memory as may be."""
    if _is_zero(u):
        row[:] = np.square(process.value()) if squared else process.value()
    elif process.transform == "exp" and u.dtype == np.float32:
        # NumPy's exp is several times faster in single precision, and adds no more than the rounding that u has.
        _scale(np.exp(u), float(process.value()), squared, row)
    else:
        # These values include the baseline already, so the factor is one.
        _scale(np.ascontiguousarray(process.value(u), np.float64), 1.0, squared, row)
    return row


def _is_zero(u: np.ndarray) -> bool:
    """Whether u is zero throughout. A u that moves at all mostly does so early on, so its start is looked at first."""
    # A comparison is vectorised, which `any` on floats is not.
    return not ((u[:_GLANCE] != 0).any() or (u != 0).any())


def parameters(model: StateSpaceNSGP, u: Floats | Sequence[np.ndarray]) -> dict[str, Floats]:
    """ℓ and σ at each sample, under the names of `Fit`."""
    length_scale, magnitude = np.empty((2, len(u[0])))
    _fill(length_scale, model.length_scale, u[0])
    _fill(magnitude, model.magnitude, u[1])
    return {"length_scale": length_scale, "magnitude": magnitude}


def put_parameters(rows: Floats, model: StateSpaceNSGP, u: Floats | Sequence[np.ndarray]) -> None:
    """Fill the rows that depend on u, after those of the data.

    They hold the SDE's rate and σ², or under an approximate discretisation each step's a and Q.
    """
    if spec_of(model).explicit:
        from rnsgp_pipe.solvers.statespace.general import scalar_transitions

        rows[RATE], rows[VARIANCE] = scalar_transitions(model, rows[STEP], np.asarray(u, dtype=np.float64))
        return
    rate_at_unit_length = model.sde.rate(1.0)
    if _is_zero(u[0]):
        rows[RATE] = rate_at_unit_length / model.length_scale.value()
    else:
        length_scale = _fill(rows[RATE], model.length_scale, u[0])
        np.divide(rate_at_unit_length, length_scale, out=rows[RATE])
    _fill(rows[VARIANCE], model.magnitude, u[1], squared=True)


def _groups(space: Workspace, runs: Runs) -> Iterator[np.ndarray]:
    """Point the lanes at one group of runs after another, with like lengths together. Yields the runs' numbers."""
    firsts, lengths = np.transpose(runs)
    longest_first = np.argsort(-lengths, kind="stable")
    # Spare lanes repeat the last run, and so write the same numbers to the same place.
    spare_lanes = -len(longest_first) % space.width
    padded = np.concatenate([longest_first, np.full(spare_lanes, longest_first[-1])])
    for members in padded.reshape(-1, space.width):
        space.lane["first"][:] = firsts[members]
        space.lane["length"][:] = lengths[members]
        yield members


def _workspace(layout: Layout, runs: Runs) -> Workspace:
    """A kernel's memory, large enough for the longest of the runs."""
    lengths = [length for _, length in runs]
    return Workspace(layout, max(lengths), width_for(lengths))


def summarise(spec: smoother.SmootherSpec, rows: Floats, runs: Runs) -> Floats:
    """A row for each run: how it maps its first state to its last, and what its data say about the first."""
    # A summary needs only a forward sweep, so nothing is kept for each step.
    space = _workspace(spec.layout._replace(cell={}), runs)
    summaries = np.empty((len(runs), spec.summary_size))
    for members in _groups(space, runs):
        space.run(smoother.summarise, spec, rows, rows)
        summaries[members] = space.lane["summary"].T
    return summaries


def boundaries(model: StateSpaceNSGP, start_variance: float, summaries: Floats) -> Floats:
    """For each of a channel's windows, its incoming prior and the smoothed state at the start of the next."""
    spec = spec_of(model)
    start_factor = stationary_factor(model.sde, baseline_rate(model), start_variance)
    start = gaussian.Gaussian(np.zeros(model.order), start_factor)
    space = Workspace(spec.layout, len(summaries), width=1)
    space.lane["length"][:] = len(summaries)
    space.lane["incoming"][:, 0] = gaussian.pack(start)
    # A kernel's output needs a spare last column, to which the lanes that have nothing to give write.
    result = np.empty((2 * gaussian.packed_size(model.order), len(summaries) + 1))
    space.run(smoother.chain, spec, np.ascontiguousarray(summaries.T, dtype=np.float64), result)
    return np.ascontiguousarray(result[:, :-1].T)


def smooth(
    spec: smoother.SmootherSpec, rows: Floats, runs: Runs, boundary: Floats, derivative: bool
) -> tuple[Floats, Floats]:
    """Rows of the mean and standard deviation of f − mean (and of f′), and the whiteness of each run.

    `boundary` has a row from `boundaries` for each run. With ν = 1/2 there is no f′, and its rows are NaN.
    """
    space = _workspace(spec.layout, runs)
    whiteness = np.empty(len(runs))
    # A kernel's output has one spare column.
    result = _empty_rows(4 if derivative else 2, rows.shape[1] + 1)
    formula = smoother.smooth_with_derivative if derivative and spec.order > 1 else smoother.smooth
    for members in _groups(space, runs):
        incoming, following = boundary[members].T.reshape(2, -1, space.width)
        space.lane["incoming"][:] = incoming
        space.lane["following"][:] = following
        space.run(formula, spec, rows, result)
        whiteness[members] = space.lane["whiteness"]
    if spec.order == 1:
        result[2:] = np.nan
    return result[:, :-1], whiteness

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

# The number of rows in a table that holds only the data.
DATA_ROWS = 3
# The number of rows in a table that also holds the two parameters that depend on u.
ALL_ROWS = 5

# `_is_zero` checks this many samples first, which takes no longer than the overhead of a call to NumPy.
_GLANCE = 4096
# Rows that are a multiple of this many doubles (4 kB) apart would all compete for one set of the processor's cache.
_CACHE_PERIOD = 512
# So the distance between rows exceeds such a multiple by this many doubles, which is nine cache lines.
_CACHE_STAGGER = 72


def spec_of(model: StateSpaceNSGP) -> smoother.SmootherSpec:
    """Return the specification of the compiled smoother for this model.

    An `explicit` smoother reads each step's transition and noise variance from the rows, instead of computing them.
    """
    return smoother.SmootherSpec(model.sde, explicit=model.discretisation != "exact")


def _empty_rows(rows: int, columns: int) -> Floats:
    """Allocate an uninitialised table whose rows are spaced to suit the processor's cache."""
    padding = (_CACHE_STAGGER - columns) % _CACHE_PERIOD
    return np.empty((rows, columns + padding))[:, :columns]


def side_by_side(problems: Sequence[Problem], rows: int) -> tuple[Floats, list[slice]]:
    """Copy the problems' data, one after another, into the columns of a new table with `rows` rows.

    Returns the table and each problem's slice of columns. Any rows after the three of data are left uninitialised.
    """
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
    # A single variance for all samples arrives as a broadcast array (a stride of zero), and needs only one division.
    is_broadcast = problem.noise.strides[0] == 0
    rows[PRECISION] = 1.0 / (problem.noise[:1] if is_broadcast else problem.noise)
    missing_count = _centre(np.ascontiguousarray(problem.y), float(problem.model.mean or 0.0), rows[Y])
    if missing_count:
        rows[PRECISION, np.isnan(problem.y)] = 0.0


@scalar_kernel
def _centre(y: Floats, mean: float, centred: Floats) -> int:
    """Write y − `mean` into `centred`, with zero for each NaN, and return the number of NaNs."""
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
    """Write a process's parameter (ℓ or σ) at `u`, or its square, into `row`, and return `row`.

    The special cases only save time.
    """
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
    """Return whether u is zero throughout. The start is checked first, as a nonzero u usually shows there."""
    # A comparison is vectorised, which `any` on floats is not.
    return not ((u[:_GLANCE] != 0).any() or (u != 0).any())


def parameters(model: StateSpaceNSGP, u: Floats | Sequence[np.ndarray]) -> dict[str, Floats]:
    """Return ℓ and σ at each sample, by their field names in `Fit`."""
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
    """Assign the runs to the workspace's lanes, one group of similar lengths at a time.

    After setting the lanes for a group, yield the index of the run in each lane.
    """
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
    """Allocate a kernel's working memory, large enough for the longest of the runs."""
    lengths = [length for _, length in runs]
    return Workspace(layout, max(lengths), width_for(lengths))


def summarise(spec: smoother.SmootherSpec, rows: Floats, runs: Runs) -> Floats:
    """Reduce each run to one row of numbers, from which `boundaries` joins the runs.

    A row describes how the run's last state depends on its first, and the likelihood of the run's data as a function of
    the first state.
    """
    # A summary needs only a forward sweep, so nothing is kept for each step.
    space = _workspace(spec.layout._replace(cell={}), runs)
    summaries = np.empty((len(runs), spec.summary_size))
    for members in _groups(space, runs):
        space.run(smoother.summarise, spec, rows, rows)
        summaries[members] = space.lane["summary"].T
    return summaries


def boundaries(model: StateSpaceNSGP, start_variance: float, summaries: Floats) -> Floats:
    """Compute a row of boundary conditions for each of a channel's windows, from the summaries of all windows.

    A row holds two packed Gaussians: the prior of the window's first state given the earlier windows, and the smoothed
    state at the start of the next window.
    """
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
    """Smooth the runs, and return the posterior and the whiteness of each run.

    The posterior has rows for the mean and the standard deviation of f minus the model's mean. With `derivative`, two
    more rows hold those of f′.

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

"""Feed runs of samples to the vector kernels' ADMM, refilling lanes as they converge.

A lane is one slot of the processor's vector registers, so each lane solves a run of its own at no
extra cost. The iterations only have to find u to about 1%, so they run in single precision, with
twice the lanes, wherever a run's own numbers allow it. The smoother that then gives the signal
always runs in double precision.

u holds, at each sample, the departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default
on a log scale. Each row of u is a process, which is free if its prior's magnitude is above zero, and otherwise held at
zero. A job is one run to solve, and `rows` is the table that holds the samples of all runs, a column for each. A
penalty or a transform is traced when its operations are recorded so that the kernels can compile them.
"""

import math
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.kernels import admm
from rnsgp_pipe.kernels.compiler import LANES, Workspace
from rnsgp_pipe.kernels.frame import Y
from rnsgp_pipe.models import ADMM, Calibration, Floats, StateSpaceNSGP
from rnsgp_pipe.models.penalties import is_l1
from rnsgp_pipe.solvers.fit import History, SlowSolverWarning
from rnsgp_pipe.solvers.statespace.vector.penalties import fits_kernels, hold_of, prox_of, steepness_of
from rnsgp_pipe.solvers.statespace.vector.settings import TOLERANCE, lane_settings
from rnsgp_pipe.solvers.statespace.vector.transforms import needs_tracing, transform_fits_kernels, transform_of

MAX_ITERATIONS = 500
# Beyond this many samples a lone series gets one lane, as the idle ones would cost too much memory.
_LONG_RUN = 1 << 15
# Single precision is not used for a tolerance tighter than this.
_SINGLE_TOLERANCE = 1e-3
# Single precision is not used if a free process's prior standard deviation is below this.
_SINGLE_MAGNITUDE = 1e-3
# A run that has not converged after this many iterations in single precision starts again in double.
_SINGLE_ITERATIONS = 60
# Refilling costs about two iterations, so it waits until only one lane in this many is still running.
_REFILL_AT_ONE_IN = 8
# The row of u^σ in u, after that of u^ℓ.
_MAGNITUDE_ROW = 1

# Maps the index of a job to the samples at which its signal is to be reported.
Probes = Callable[[int], np.ndarray | slice]


class LaneJob(NamedTuple):
    """Solve the columns `first` to `first + length` of the rows, and keep u on `core`, counted from `first`."""

    model: StateSpaceNSGP
    first: int
    length: int
    core: tuple[int, int]
    start_variance: float


class LaneOutcome(NamedTuple):
    """The solver's last values at the samples that were asked for.

    `signal` is less the mean. With the innovation v and its variance S, `score` is v/S and `noise_share` is R/S.
    `length_pull` is the largest gradient in u^ℓ if `solve_jobs` held that at zero as a shortcut, and otherwise zero.
    """

    converged: bool
    iterations: int
    signal: Floats
    variance: Floats
    score: Floats
    noise_share: Floats
    length_pull: float
    history: History | None = None


def handles(model: StateSpaceNSGP) -> bool:
    """Decide whether the vector kernels' ADMM can solve this model. If not, the general solver is used."""
    if not all(process.nu == 0.5 and fits_kernels(process.penalty) for process in model.processes):
        return False
    if model.penalty is not None or model.discretisation != "exact":
        return False
    # If any transform has to be traced, the kernel needs traces of all, even of the built-in "exp".
    if _has_transforms(model) and not all(map(transform_fits_kernels, model.processes)):
        return False
    # `model.magnitude.magnitude` is the prior standard deviation of u^σ. If it is zero, σ is constant.
    if model.objective != "joint" or model.magnitude.magnitude == 0:
        return True
    # As log σ falls by one, the joint objective's log|Q| falls by 2 for each of the state's `order` entries. A penalty
    # that rises more slowly lets the process noise Q collapse toward zero, where the kernel's steps in u stall. `slope`
    # is the largest derivative of log σ in u.
    slope = transform_of(model.magnitude).steepest if needs_tracing(model.magnitude) else 1.0
    return steepness_of(model.magnitude.penalty) >= 2 * model.order * slope


def warn_if_slow(model: StateSpaceNSGP | Calibration, stacklevel: int = 2) -> None:
    """Warn if a penalty other than L1, or a custom transform, forces this model onto the slower general solver."""
    processes = [process for process in (model.length_scale, model.magnitude) if process is not None]
    slow_penalties = [process.penalty for process in processes if not fits_kernels(process.penalty)]
    # The kernels take no penalty on f at all.
    slow_penalties.append(getattr(model, "penalty", None))
    names = [type(penalty).__name__ for penalty in slow_penalties if penalty is not None and not is_l1(penalty)]
    for process in processes:
        is_built_in = isinstance(process.transform, str)
        if not is_built_in and not transform_fits_kernels(process):
            names.append(type(process.transform).__name__)
    if names:
        culprits = " or ".join(dict.fromkeys(names))
        message = (
            f"the vector kernels cannot take {culprits}, so this model runs on the general solver, which is much slower"
        )
        warnings.warn(message, SlowSolverWarning, stacklevel=stacklevel + 1)


def width_for(lengths: Sequence[int]) -> int:
    """Return the number of double-precision lanes to use for runs of these lengths."""
    return 1 if max(lengths) > _LONG_RUN else LANES


def solve_jobs(
    jobs: Sequence[LaneJob],
    rows: Floats,
    u: Floats,
    algorithm: ADMM,
    probes: Probes = lambda index: slice(0),
    history: bool = False,
) -> list[LaneOutcome]:
    """Solve each job, writing u^ℓ and u^σ into `u`, which is as wide as `rows` with one spare column.

    `probes(i)` says at which of job i's samples to report the signal. By default that is at none.

    Two shortcuts are tried first: holding u^ℓ at zero ("screening"), and single precision. A job
    for which one of them fails is solved again without it.
    """
    outcomes: dict[int, LaneOutcome] = {}
    for screening in (True, False):
        for dtype in (np.float32, np.float64):
            unsolved = {index: job for index, job in enumerate(jobs) if index not in outcomes}
            if dtype is np.float32:
                # A history is kept only in double precision.
                unsolved = {} if history else _fit_for_single(unsolved, algorithm)
            for (spec, is_long), members in _by_kernel(unsolved, history, screening).items():
                pool = _LanePool(members, spec, dtype, is_long, rows, u, algorithm)
                outcomes |= pool.solve(probes)
        wrongly_held = _wrongly_held(jobs, outcomes)
        if not wrongly_held:
            break
        for index in wrongly_held:
            del outcomes[index]
    return [outcomes[index] for index in range(len(jobs))]


def _models_of(jobs: dict[int, LaneJob]) -> dict[int, StateSpaceNSGP]:
    """Return the jobs' distinct models, keyed by `id`, so that work on a model is not repeated for each job."""
    return {id(job.model): job.model for job in jobs.values()}


def _fit_for_single(jobs: dict[int, LaneJob], algorithm: ADMM) -> dict[int, LaneJob]:
    """Select the jobs that are worth trying in single precision."""
    allowed = {key: _may_be_single(model, algorithm) for key, model in _models_of(jobs).items()}
    return {index: job for index, job in jobs.items() if allowed[id(job.model)] and job.length <= _LONG_RUN}


def _may_be_single(model: StateSpaceNSGP, algorithm: ADMM) -> bool:
    """Decide whether the settings allow single precision. The kernel checks each run's data later, on loading."""
    # A transform's formula may lose all its digits in single precision.
    if _has_transforms(model):
        return False
    tolerance = algorithm.tolerance or TOLERANCE
    magnitudes = [process.magnitude for process in model.processes if process.magnitude > 0]
    return tolerance >= _SINGLE_TOLERANCE and min(magnitudes, default=0.0) >= _SINGLE_MAGNITUDE


def _by_kernel(
    jobs: dict[int, LaneJob], history: bool, screening: bool
) -> dict[tuple[admm.AdmmSpec, bool], dict[int, LaneJob]]:
    """Group the jobs that can share a compiled kernel: by its spec, and by whether they are long."""
    specs = {key: _spec(model, history, screening) for key, model in _models_of(jobs).items()}
    groups: dict[tuple[admm.AdmmSpec, bool], dict[int, LaneJob]] = defaultdict(dict)
    for index, job in jobs.items():
        is_long = job.length > _LONG_RUN
        groups[specs[id(job.model)], is_long][index] = job
    return groups


def _wrongly_held(jobs: Sequence[LaneJob], outcomes: dict[int, LaneOutcome]) -> list[int]:
    """Return the indices of the jobs for which the shortcut of holding u^ℓ at zero was not valid.

    Zero is optimal only if the largest gradient in u^ℓ (`length_pull`) is within what the penalty can balance at zero
    (`hold_of`, which is λ for an L1 penalty).
    """
    models = _models_of(dict(enumerate(jobs)))
    holds = {key: hold_of(model.length_scale.penalty) for key, model in models.items()}
    return [index for index, outcome in outcomes.items() if outcome.length_pull > holds[id(jobs[index].model)]]


def _spec(model: StateSpaceNSGP, history: bool, screening: bool) -> admm.AdmmSpec:
    """Return the specification of the compiled kernel that solves this model.

    With `screening`, the kernel holds u^ℓ at zero if u^ℓ is likely to stay there anyway. It then records the largest
    gradient in u^ℓ (`watch`), so that the caller can check the shortcut.
    """
    free = tuple(row for row, process in enumerate(model.processes) if process.magnitude > 0)
    holds_length_scale = screening and len(free) == 2 and _length_scale_rarely_moves(model)
    # A kernel needs a free process. A model without one runs as if σ were free, under an overwhelming prior.
    if holds_length_scale or not free:
        free = (_MAGNITUDE_ROW,)
    spec = admm.AdmmSpec(model.sde, model.objective == "joint", free, history, watch=holds_length_scale)

    processes = [model.processes[row] for row in free]
    penalties = [process.penalty for process in processes if process.magnitude > 0]
    if not all(penalty is None or is_l1(penalty) for penalty in penalties):
        spec = spec._replace(proxes=tuple(prox_of(penalty).program for penalty in penalties))
    if _has_transforms(model):
        programs = []
        for process in processes:
            programs.append(tuple(trace.program for trace in transform_of(process).traces))
        spec = spec._replace(transforms=tuple(programs))
    return spec


def _length_scale_rarely_moves(model: StateSpaceNSGP) -> bool:
    """Decide whether u^ℓ is likely to stay zero throughout. Holding it at zero then halves the work.

    The process noise Q scales as σ²/ℓ²ᵛ. So if the strengths of the two penalties satisfy λ_ℓ > ν·λ_σ, the joint
    objective explains a jump more cheaply by σ than by ℓ.
    """
    if model.objective != "joint" or _has_transforms(model):
        return False
    return hold_of(model.length_scale.penalty) > model.nu * steepness_of(model.magnitude.penalty)


def _has_transforms(model: StateSpaceNSGP) -> bool:
    """Return whether any free process has a transform other than the built-in "exp"."""
    return any(map(needs_tracing, model.processes))


class _LanePool:
    """The lanes of one kernel, and the queue of jobs that wait for them, longest first.

    Jobs are known by their keys in `jobs`. The workspace has fields for each lane, and a cell of fields for each step.
    """

    def __init__(
        self,
        jobs: dict[int, LaneJob],
        spec: admm.AdmmSpec,
        dtype: type,
        is_long: bool,
        rows: Floats,
        u: Floats,
        algorithm: ADMM,
    ) -> None:
        self._jobs = jobs
        self._spec = spec
        self._rows = rows
        self._u = u
        self._is_single = dtype is np.float32
        self._max_iterations = algorithm.max_iterations or MAX_ITERATIONS

        full_width = 2 * LANES if self._is_single else LANES
        self._width = 1 if is_long else full_width
        longest = max(job.length for job in jobs.values())
        self._space = Workspace(spec.layout, longest, self._width, dtype)
        # A view of the cells' fields `admm.REPORTED`, on (step, field, lane).
        cells = self._space.cells
        cell_fields: np.ndarray = cells.view(dtype).reshape(len(cells), -1, self._width)
        self._reported = cell_fields[:, -len(admm.REPORTED) :]

        self._settings = {key: self._settings_of(model, algorithm) for key, model in _models_of(jobs).items()}
        self._queue = deque(sorted(jobs, key=lambda index: -jobs[index].length))
        # From each busy lane to the key of its job, and for every lane the model whose settings it holds.
        self._job_in_lane: dict[int, int] = {}
        self._model_in_lane: list[StateSpaceNSGP | None] = [None] * self._width

    def solve(self, probes: Probes) -> dict[int, LaneOutcome]:
        """Run all jobs, and return their outcomes by key. A job that fails in single precision is left out."""
        fields = self._space.lane
        outcomes = {}
        history_rows = defaultdict(list)
        while self._queue or self._job_in_lane:
            self._refill()
            self._iterate()
            if self._spec.history:
                for lane, index in self._job_in_lane.items():
                    history_rows[index].append(self._history_row(lane, self._jobs[index]))

            finished = [lane for lane in self._job_in_lane if not fields["running"][lane]]
            solved = [lane for lane in finished if not self._needs_double(lane)]
            if solved:
                self._run_on(solved, admm.unload)
            for lane in solved:
                index = self._job_in_lane[lane]
                outcomes[index] = self._outcome(lane, probes(index), history_rows.get(index))
            for lane in finished:
                del self._job_in_lane[lane]
                # The kernel takes as many steps as its longest lane has, so give an idle lane the least length.
                fields["length"][lane] = 1
        return outcomes

    def _settings_of(self, model: StateSpaceNSGP, algorithm: ADMM) -> dict[str, Any]:
        """Return the values of the lane fields that are the same for all jobs of this model."""
        limit = self._max_iterations
        if self._is_single:
            limit = min(limit, _SINGLE_ITERATIONS)
        return lane_settings(model, self._spec, algorithm, self._space.dtype) | {"max_iterations": limit}

    def _refill(self) -> None:
        """Give the next jobs of the queue to the vacant lanes, and load their samples."""
        vacant = [lane for lane in range(self._width) if lane not in self._job_in_lane]
        vacant = vacant[: len(self._queue)]
        if not vacant:
            return
        # A setting may overflow single precision. Such a job fails here, and is solved again in double.
        with np.errstate(over="ignore"):
            for lane in vacant:
                index = self._queue.popleft()
                self._job_in_lane[lane] = index
                self._start(lane, self._jobs[index])
        self._run_on(vacant, admm.load)

    def _start(self, lane: int, job: LaneJob) -> None:
        """Set a lane's fields for a new job."""
        fields = self._space.lane
        if job.model is not self._model_in_lane[lane]:
            for name, value in self._settings[id(job.model)].items():
                fields[name][..., lane] = value
            self._model_in_lane[lane] = job.model

        core_start, core_stop = job.core
        # A kernel that holds u^ℓ at zero does not write it, so its row is cleared here.
        self._u[0, job.first + core_start : job.first + core_stop] = 0.0
        fields["first"][lane] = job.first
        fields["length"][lane] = job.length
        fields["core_start"][lane] = core_start
        fields["core_stop"][lane] = core_stop
        # `scales[Y]` converts the data's values to the kernel's units, so a variance takes its square.
        fields["start_variance"][lane] = job.start_variance * fields["scales"][Y, lane] ** 2
        # The first pass only filters and smooths under the first guess, and is not counted.
        fields["iterations"][lane] = -1
        fields["running"][lane] = 1

    def _iterate(self) -> None:
        """Run the ADMM until enough lanes have finished to refill them, or for one iteration if the history is kept."""
        fields = self._space.lane
        # The kernel returns once no more than `wanted` lanes are still running.
        if self._spec.history:
            fields["wanted"][:] = self._width
        elif self._queue:
            fields["wanted"][:] = self._width // _REFILL_AT_ONE_IN
        else:
            fields["wanted"][:] = 0
        if fields["running"].any():
            self._space.run(admm.iterate, self._spec, self._rows, self._u)

    def _run_on(self, lanes: list[int], formula: Callable) -> None:
        """Run `admm.load` or `admm.unload` on these lanes, leaving the others as they are."""
        self._space.lane["chosen"][:] = 0
        self._space.lane["chosen"][lanes] = 1
        self._space.run(formula, self._spec, self._rows, self._u)

    def _needs_double(self, lane: int) -> bool:
        """Decide whether this lane's finished job failed in single precision, and must be solved again in double."""
        if not self._is_single:
            return False
        fields = self._space.lane
        # An unconverged job that stopped before the user's limit has hit the lower limit for single precision.
        gave_up = not fields["converged"][lane] and fields["iterations"][lane] < self._max_iterations
        diverged = not math.isfinite(self._space.cells["signal"][0, lane])
        return bool(fields["needs_double"][lane] or gave_up or diverged)

    def _history_row(self, lane: int, job: LaneJob) -> list[float]:
        """Return the objective, the Lagrangian, and the primal and dual residuals after the lane's latest iteration."""
        fields = self._space.lane
        objective = fields["objective"][lane]
        lagrangian = fields["lagrangian"][lane]
        # The kernel leaves out the cost of traced penalties.
        if self._spec.proxes:
            cells = self._space.cells[: job.length]
            # The kernel stores only the free rows of u, and `slot` counts those. Entry 0 of "split" is w, ADMM's sparse
            # copy of u.
            for slot, row in enumerate(self._spec.free):
                penalty = job.model.processes[row].penalty
                if penalty is None:
                    continue
                cost_of_u = np.sum(penalty.cost(cells["u"][:, slot, lane].copy()))
                cost_of_w = np.sum(penalty.cost(cells["split"][:, 0, slot, lane].copy()))
                # Before convergence u may violate the penalty's constraint, and then the cost of w is used.
                objective += cost_of_u if np.isfinite(cost_of_u) else cost_of_w
                lagrangian += cost_of_w
        return [objective, lagrangian, fields["primal"][lane], fields["dual"][lane]]

    def _outcome(self, lane: int, probes: np.ndarray | slice, history_rows: list[list[float]] | None) -> LaneOutcome:
        """Collect a solved lane's results at the samples `probes`, in double precision and in the data's units."""
        fields = self._space.lane
        reported = self._reported[:, :, lane]
        # `reported` has the axes (sample, field). Entry [0, 0] is the signal at the first sample.
        if not math.isfinite(reported[0, 0]):
            raise InputError("the solver diverged; check that the model's baselines and noise are in the data's units")
        signal, variance, score, noise_share = reported[probes].T.astype(np.float64, order="C")
        scale = fields["scales"][Y, lane]
        # Drop the first row, which comes from the pass under the initial guess and is not an iteration.
        history = History(*np.array(history_rows[1:]).T) if history_rows else None
        return LaneOutcome(
            converged=bool(fields["converged"][lane]),
            iterations=int(fields["iterations"][lane]),
            signal=signal / scale,
            variance=variance / scale**2,
            score=score * scale,
            noise_share=noise_share,
            length_pull=float(fields["length_pull"][lane]),
            history=history,
        )

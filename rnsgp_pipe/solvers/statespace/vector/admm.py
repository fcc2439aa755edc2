"""Feed runs of samples to the vector kernels' ADMM, refilling lanes as they converge.

The iterations only have to find u to about 1%, so they run in single precision, with twice the lanes, wherever a run's
own numbers allow it. The smoother that then gives the signal always runs in double precision.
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
from rnsgp_pipe.kernels.splitting import most_constants
from rnsgp_pipe.kernels.transforms import most_transform_constants
from rnsgp_pipe.models import ADMM, Calibration, Floats, Process, StateSpaceNSGP
from rnsgp_pipe.models.penalties import is_l1
from rnsgp_pipe.solvers.fit import History, SlowSolverWarning
from rnsgp_pipe.solvers.statespace.vector.penalties import fits_kernels, hold_of, prox_of, steepness_of
from rnsgp_pipe.solvers.statespace.vector.transforms import needs_tracing, transform_fits_kernels, transform_of

# In u, so about 1% of ℓ and σ. By then the signal moves by far less than its standard deviation.
TOLERANCE = 1e-2
MAX_ITERATIONS = 500
# Beyond this many samples a lone series gets one lane, as the idle ones would cost too much memory.
_LONG = 1 << 15
# ρ/λ. A large ρ holds u to a w that is zero; a small one lets the two move together where w is not.
_RHO_ZERO, _RHO_FREE = 8.0, 0.3
# Under a penalty weaker than this, u is dense and converges slowly, long after the signal has stopped moving.
_WEAK = 0.25
# There it stops when the signal's RMS shift in an iteration is this share of its standard deviation.
_SIGNAL_TOLERANCE = 3e-3
# Single precision is not used for a tighter tolerance than this, nor for more iterations.
_SINGLE_TOLERANCE, _SINGLE_ITERATIONS = 1e-3, 60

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
    `length_pull` is the largest gradient in u^ℓ if that was held at zero on trial, and otherwise zero.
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
    """Whether the vector kernels' ADMM solves this model; the general solver takes the rest."""
    plain = all(process.nu == 0.5 and fits_kernels(process.penalty) for process in model.processes)
    if not plain or model.penalty is not None or model.discretisation != "exact":
        return False
    # Beside another transform, "exp" is traced too.
    if _has_transforms(model) and not all(map(transform_fits_kernels, model.processes)):
        return False
    if model.objective != "joint" or model.magnitude.magnitude == 0:
        return True
    # Under a weaker penalty the joint objective drives Q toward zero, where a step in u at fixed f stalls.
    slope = transform_of(model.magnitude).steepest if needs_tracing(model.magnitude) else 1.0
    return _strength(model.magnitude) >= 2 * model.order * slope


def warn_if_slow(model: StateSpaceNSGP | Calibration, stacklevel: int = 2) -> None:
    """Say so if a penalty or a transform that is not the paper's sends this model to the general solver."""
    processes = [each for each in (model.length_scale, model.magnitude) if each is not None]
    penalties = [process.penalty for process in processes if not fits_kernels(process.penalty)]
    penalties.append(getattr(model, "penalty", None))
    names = [type(penalty).__name__ for penalty in penalties if penalty is not None and not is_l1(penalty)]
    own = [process for process in processes if not isinstance(process.transform, str)]
    names += [type(process.transform).__name__ for process in own if not transform_fits_kernels(process)]
    if names:
        message = (
            f"the vector kernels cannot take {' or '.join(dict.fromkeys(names))}, so this model runs on the general "
            "solver, which is much slower"
        )
        warnings.warn(message, SlowSolverWarning, stacklevel=stacklevel + 1)


def _strength(process: Process) -> float:
    return steepness_of(process.penalty)


def width_for(lengths: Sequence[int]) -> int:
    return 1 if max(lengths) > _LONG else LANES


def baseline_rate(model: StateSpaceNSGP) -> float:
    return model.sde.rate(float(model.length_scale.value()))


def _spec(model: StateSpaceNSGP, history: bool, screening: bool) -> admm.AdmmSpec:
    # A model in which nothing moves runs as one whose σ is held by an overwhelming prior.
    free = tuple(i for i, process in enumerate(model.processes) if process.magnitude > 0) or (1,)
    joint = model.objective == "joint"
    # Q scales as σ²/ℓ²ᵛ, so under these penalties σ explains a jump more cheaply than ℓ does, and u^ℓ is nearly always
    # zero throughout. Holding it there halves the work; a run whose gradient then exceeds λ is solved again in full.
    watch = screening and joint and len(free) == 2 and not _has_transforms(model)
    watch = watch and hold_of(model.length_scale.penalty) > model.nu * _strength(model.magnitude)
    if watch:
        free = (1,)
    spec = admm.AdmmSpec(model.sde, joint, free, history, watch)
    penalties = [model.processes[i].penalty for i in free if model.processes[i].magnitude > 0]
    if not all(penalty is None or is_l1(penalty) for penalty in penalties):
        spec = spec._replace(proxes=tuple(prox_of(penalty).program for penalty in penalties))
    if _has_transforms(model):
        by_process = [transform_of(model.processes[i]).traces for i in free]
        spec = spec._replace(transforms=tuple(tuple(trace.program for trace in traces) for traces in by_process))
    return spec


def _has_transforms(model: StateSpaceNSGP) -> bool:
    return any(map(needs_tracing, model.processes))


def _constants(model: StateSpaceNSGP, spec: admm.AdmmSpec) -> Floats:
    """The numbers in each free process's traced prox."""
    table = np.zeros((len(spec.free), most_constants(spec.proxes)))
    for row, process in zip(table, spec.free, strict=True):
        constants = prox_of(model.processes[process].penalty).constants[: len(row)]
        row[: len(constants)] = constants
    return table


def _transform_settings(model: StateSpaceNSGP, spec: admm.AdmmSpec) -> dict[str, Any]:
    """The lane's fields that `kernels.transforms.transform_fields` lists."""
    processes = [model.processes[i] for i in spec.free]
    transforms = [transform_of(process) for process in processes]
    width = most_transform_constants(spec.transforms)
    constants = np.zeros((len(processes), 3, width))
    for table, transform in zip(constants, transforms, strict=True):
        for row, trace in zip(table, transform.traces, strict=True):
            used = trace.constants[:width]
            row[: len(used)] = used
    return {
        "baseline": [process.baseline for process in processes],
        "log_at_baseline": [math.log(process.value()) for process in processes],
        "reach": [transform.reach for transform in transforms],
        "transform_constants": constants,
    }


def _process_settings(process: Process, algorithm: ADMM, time_unit: float) -> dict[str, float]:
    precision = 2 / max(process.magnitude, 1e-9) ** 2
    settings = {"u_rate": time_unit / process.length_scale, "u_precision": precision}
    if process.magnitude == 0:
        return {**settings, "strength": 1e30, "rho_zero": 1e30, "rho_free": 1e30}
    if process.penalty is None or _strength(process) == 0:
        return {**settings, "strength": 1e-30, "rho_zero": 1e-18, "rho_free": 1e-18}
    strength, given = _strength(process), process.penalty.rho or algorithm.rho
    zero, free = _RHO_ZERO * strength, _RHO_FREE * strength
    return {**settings, "strength": strength, "rho_zero": given or zero, "rho_free": given or free}


def _pace(model: StateSpaceNSGP, algorithm: ADMM) -> dict[str, float]:
    """`stiffness` scales the curvature of the Newton step; see `likelihood.derivatives` for `slack`."""
    penalties = [process.penalty for process in model.processes if process.magnitude > 0 and process.penalty]
    if model.objective == "joint" or any(steepness_of(each) > _WEAK or each.rho or algorithm.rho for each in penalties):
        return {"momentum": 0.0, "stiffness": 1.0, "slack": 0.1, "signal_tolerance": 0.0}
    enough = 0.0 if algorithm.tolerance else _SIGNAL_TOLERANCE
    return {"momentum": 0.8, "stiffness": 0.65, "slack": 0.03, "signal_tolerance": enough}


def _settings(model: StateSpaceNSGP, spec: admm.AdmmSpec, algorithm: ADMM, dtype: type) -> dict[str, Any]:
    """The fields of a lane that depend on the model alone.

    Single precision has a narrow range, so there the units are the noise and the baseline's time scale.
    """
    single, limit = dtype is np.float32, algorithm.max_iterations or MAX_ITERATIONS
    time_unit, unit = (1 / baseline_rate(model), math.sqrt(np.min(model.noise_variance))) if single else (1.0, 1.0)
    by_process = [_process_settings(model.processes[i], algorithm, time_unit) for i in spec.free]
    return {
        "scales": [1 / time_unit, 1 / unit, unit**2],
        "rate": baseline_rate(model) * time_unit,
        "variance": (float(model.magnitude.value()) / unit) ** 2,
        "tolerance": algorithm.tolerance or TOLERANCE,
        "max_iterations": min(limit, _SINGLE_ITERATIONS) if single else limit,
        **_pace(model, algorithm),
        **({"constants": _constants(model, spec)} if spec.proxes else {}),
        **(_transform_settings(model, spec) if spec.transforms else {}),
        **{name: [settings[name] for settings in by_process] for name in by_process[0]},
    }


def solve_jobs(
    jobs: Sequence[LaneJob],
    rows: Floats,
    u: Floats,
    algorithm: ADMM,
    probes: Probes = lambda index: slice(0),
    history: bool = False,
) -> list[LaneOutcome]:
    """Solve each job, writing u^ℓ and u^σ into `u`, which is as wide as `rows` with one spare column.

    `probes(i)` says at which of job i's samples to report the signal.
    """
    outcomes: dict[int, LaneOutcome] = {}
    models = {id(job.model): job.model for job in jobs}
    for screening in (True, False):
        specs = {key: _spec(model, history, screening) for key, model in models.items()}
        for dtype in (np.float32, np.float64):
            allowed = {key: dtype is np.float64 or _may_be_single(each, algorithm) for key, each in models.items()}
            groups: dict[tuple[admm.AdmmSpec, bool], dict[int, LaneJob]] = defaultdict(dict)
            for index, job in enumerate(jobs):
                is_long = job.length > _LONG
                if (
                    index not in outcomes
                    and allowed[id(job.model)]
                    and not (dtype is np.float32 and (is_long or history))
                ):
                    groups[specs[id(job.model)], is_long][index] = job
            for (spec, is_long), members in groups.items():
                width = 1 if is_long else LANES * 8 // np.dtype(dtype).itemsize
                space = Workspace(spec.layout, max(job.length for job in members.values()), width, dtype)
                outcomes |= _solve_alike(members, spec, space, rows, u, algorithm, probes)
        holds = {key: hold_of(model.length_scale.penalty) for key, model in models.items()}
        pulled = [i for i, outcome in outcomes.items() if outcome.length_pull > holds[id(jobs[i].model)]]
        if not pulled:
            break
        outcomes = {index: each for index, each in outcomes.items() if index not in pulled}
    return [outcomes[index] for index in range(len(jobs))]


def _may_be_single(model: StateSpaceNSGP, algorithm: ADMM) -> bool:
    """What the settings say about single precision; the kernel looks at each run's data as it loads them."""
    # A transform's formula may lose all its digits in single precision.
    if _has_transforms(model):
        return False
    magnitudes = [process.magnitude for process in model.processes if process.magnitude > 0]
    return (algorithm.tolerance or TOLERANCE) >= _SINGLE_TOLERANCE and min(magnitudes, default=0.0) >= 1e-3


def _solve_alike(
    jobs: dict[int, LaneJob],
    spec: admm.AdmmSpec,
    space: Workspace,
    rows: Floats,
    u: Floats,
    algorithm: ADMM,
    probes: Probes,
) -> dict[int, LaneOutcome]:
    """Jobs that share a kernel. Those that single precision turns out not to solve get no outcome."""
    queue = deque(sorted(jobs, key=lambda index: -jobs[index].length))
    models = {id(job.model): job.model for job in jobs.values()}
    settings = {key: _settings(model, spec, algorithm, space.dtype) for key, model in models.items()}
    lane, width, course, outcomes = space.lane, space.width, defaultdict(list), dict[int, LaneOutcome]()
    fields: np.ndarray = space.cells.view(space.dtype).reshape(len(space.cells), -1, width)
    reported = fields[:, -len(admm.REPORTED) :]
    job_in: dict[int, int] = {}
    model_in: list[StateSpaceNSGP | None] = [None] * width
    while queue or job_in:
        if vacant := [i for i in range(width) if i not in job_in][: len(queue)]:
            for i in vacant:
                job_in[i] = queue.popleft()
                job = jobs[job_in[i]]
                if job.model is not model_in[i]:
                    _set_model(lane, i, settings[id(job.model)])
                    model_in[i] = job.model
                u[0, job.first + job.core[0] : job.first + job.core[1]] = 0.0
            _start_jobs(lane, vacant, [jobs[job_in[i]] for i in vacant])
            _run_on(space, vacant, admm.load, spec, rows, u)
        # Refilling costs about two iterations, so it waits until nearly all lanes are free.
        lane["wanted"][:] = width if spec.history else width // 8 if queue else 0
        if lane["running"].any():
            space.run(admm.iterate, spec, rows, u)
        for i, index in job_in.items() if spec.history else ():
            course[index].append(_progress(space, i, spec, jobs[index]))
        finished = [i for i in job_in if not lane["running"][i]]
        if solved := [i for i in finished if not _needs_double(space, i, algorithm)]:
            _run_on(space, solved, admm.unload, spec, rows, u)
            for i in solved:
                outcomes[job_in[i]] = _outcome(lane, reported, i, probes(job_in[i]), course.get(job_in[i]))
        for i in finished:
            del job_in[i]
            lane["length"][i] = 1
    return outcomes


def _progress(space: Workspace, i: int, spec: admm.AdmmSpec, job: LaneJob) -> list[float]:
    """Lane `i`'s row of the history. The kernel leaves out the cost of traced penalties."""
    objective, lagrangian, primal, dual = (
        space.lane[name][i] for name in ("objective", "lagrangian", "primal", "dual")
    )
    cells = space.cells[: job.length]
    for row, process in enumerate(spec.free if spec.proxes else ()):
        if (penalty := job.model.processes[process].penalty) is not None:
            at_u = np.sum(penalty.cost(cells["u"][:, row, i].copy()))
            at_w = np.sum(penalty.cost(cells["split"][:, 0, row, i].copy()))
            # Until the end, u may lie just outside what the penalty allows.
            objective += at_u if np.isfinite(at_u) else at_w
            lagrangian += at_w
    return [objective, lagrangian, primal, dual]


def _set_model(lane: dict[str, Floats], i: int, settings: dict[str, Any]) -> None:
    with np.errstate(over="ignore"):
        for name, value in settings.items():
            lane[name][..., i] = value


def _start_jobs(lane: dict[str, Floats], chosen: list[int], jobs: list[LaneJob]) -> None:
    """Give each of the chosen lanes a job, for whose model it is already set."""
    with np.errstate(over="ignore"):
        for i, job in zip(chosen, jobs, strict=True):
            lane["first"][i] = job.first
            lane["length"][i] = job.length
            lane["core_start"][i], lane["core_stop"][i] = job.core
            lane["start_variance"][i] = job.start_variance * lane["scales"][Y, i] ** 2
            # The first pass only filters and smooths under the first guess, and is not counted.
            lane["iterations"][i] = -1
            lane["running"][i] = 1


def _run_on(
    space: Workspace, chosen: list[int], formula: Callable, spec: admm.AdmmSpec, rows: Floats, u: Floats
) -> None:
    space.lane["chosen"][:] = 0
    space.lane["chosen"][chosen] = 1
    space.run(formula, spec, rows, u)


def _needs_double(space: Workspace, i: int, algorithm: ADMM) -> bool:
    if space.dtype is not np.float32:
        return False
    lane = space.lane
    gave_up = not lane["converged"][i] and lane["iterations"][i] < (algorithm.max_iterations or MAX_ITERATIONS)
    return bool(lane["needs_double"][i] or gave_up or not math.isfinite(space.cells["signal"][0, i]))


def _outcome(
    lane: dict[str, Floats],
    reported: np.ndarray,
    i: int,
    probes: np.ndarray | slice,
    course: list[list[float]] | None,
) -> LaneOutcome:
    """`reported` has the cells' fields `admm.REPORTED`, on (step, field, lane)."""
    scale = lane["scales"][Y, i]
    if not math.isfinite(reported[0, 0, i]):
        raise InputError("the solver diverged; check that the model's baselines and noise are in the data's units")
    signal, variance, score, noise_share = reported[:, :, i][probes].T.astype(np.float64, order="C")
    return LaneOutcome(
        converged=bool(lane["converged"][i]),
        iterations=int(lane["iterations"][i]),
        signal=signal / scale,
        variance=variance / scale**2,
        score=score * scale,
        noise_share=noise_share,
        length_pull=float(lane["length_pull"][i]),
        history=History(*np.array(course[1:]).T) if course else None,
    )

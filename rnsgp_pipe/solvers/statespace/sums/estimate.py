"""The MAP estimate of u for a model with components: ADMM, with f integrated out by a smoother pass an iteration."""

import math
from collections.abc import Sequence

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.kernels.components import SumsSpec
from rnsgp_pipe.models import ADMM, Algorithm, Floats, StateSpaceNSGP
from rnsgp_pipe.models.sde import stacked
from rnsgp_pipe.solvers.fit import Estimate
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.sums import stitching
from rnsgp_pipe.solvers.statespace.sums.magnitudes import Prior, Split, admm_steps, magnitude_derivatives, newton_step
from rnsgp_pipe.solvers.statespace.sums.smoother import Smoother
from rnsgp_pipe.solvers.statespace.sums.stitching import SumSeries

_TOLERANCE, _MAX_ITERATIONS = 1e-3, 300
# Unless a tolerance is given, it also stops when the signal's RMS shift is this share of its standard deviation.
_SIGNAL_TOLERANCE = 2e-3
# ADMM iterations on each quadratic model. They cost far less than the smoother pass that renews it.
_INNER = 4
_U_LIMIT = 40.0


def spec_of(model: StateSpaceNSGP) -> SumsSpec:
    """The gradient in ℓ needs the posterior of the first block's whole state."""
    return stitching.spec_of(model)._replace(probes=model.order if model.length_scale.magnitude else 0)


def prepare(smoother: Smoother) -> None:
    count, size, probes, _ = smoother.spec
    if probes:
        smoother.probe(np.eye(probes, count * size).reshape(probes, count, size))


def derivatives(smoother: Smoother, lane: int, given: SumSeries) -> tuple[Floats, Floats]:
    """The gradient of twice the negative log likelihood in each row of u, and a diagonal stand-in for the Hessian."""
    gradient, curvature = np.zeros((2, *given.u.shape))
    gradient[1:], curvature[1:] = magnitude_derivatives(smoother.get(lane, "down").T, smoother.get(lane, "up").T)
    if smoother.spec.probes:
        gradient[0], curvature[0] = _length_scale_derivatives(smoother, lane, given, curvature[1])
        # Over short steps ℓ and σ do the same thing, and both move at once.
        curvature[:2] *= 2
    for row, process in enumerate(given.problem.model.all_processes):
        slope = process.log_derivatives(given.u[row])[0]
        gradient[row], curvature[row] = gradient[row] * slope, curvature[row] * slope**2
    return gradient, curvature


def _length_scale_derivatives(
    smoother: Smoother, lane: int, given: SumSeries, magnitude: Floats
) -> tuple[Floats, Floats]:
    """The formulas of `kernels.likelihood`, for the first block."""
    order, shape, step = smoother.spec.probes, given.u.shape[1:], stitching.first_transition(given)
    r, n = smoother.get(lane, "first_r")[:, :order], smoother.get(lane, "first_n")[:, :order, :order]
    variance = smoother.get(lane, "variance")[:, :1, None]
    noise, noise_slope = (stacked(each, shape) * variance for each in (step.noise, step.noise_slope))
    matrix_slope = stacked(step.matrix_slope, shape)
    down, up = np.einsum("kij,kij->k", n, noise_slope), np.einsum("ki,kij,kj->k", r, noise_slope, r)
    drift = np.einsum("kij,kj->ki", matrix_slope, smoother.get(lane, "probe_mean"))
    product = smoother.get(lane, "first_product")[..., :order]
    through_matrix = np.einsum("kji,kij->k", product, matrix_slope) - np.sum(r * drift, axis=1)
    stiffness = np.sum(drift * np.linalg.solve(noise, drift[..., None])[..., 0], axis=1)
    return up - down - 2 * through_matrix, (down + up) ** 2 / (magnitude + 1e-30) + 2 * stiffness


class _Course:
    """One series on its way to the optimum."""

    def __init__(self, problem: Problem, algorithm: ADMM) -> None:
        self.algorithm, self.processes = algorithm, problem.model.all_processes
        self.given = SumSeries(problem, np.zeros((len(self.processes), len(problem.y))))
        self.priors = {
            row: Prior.of(problem.steps, process.length_scale, process.magnitude)
            for row, process in enumerate(self.processes)
            if process.magnitude
        }
        self.splits = {row: Split(*np.zeros((2, len(problem.y)))) for row in self.priors if self.processes[row].penalty}
        self.signal, self.iterations, self.converged = np.zeros(len(problem.y)), 0, False

    @property
    def is_running(self) -> bool:
        return not self.converged and self.iterations < (self.algorithm.max_iterations or _MAX_ITERATIONS)

    def advance(self, smoother: Smoother, lane: int) -> None:
        (gradient, curvature), u, residual = derivatives(smoother, lane, self.given), self.given.u, 0.0
        for row, prior in self.priors.items():
            if (penalty := self.processes[row].penalty) is None:
                new = newton_step(prior, u[row], gradient[row], curvature[row])
            else:
                # The geometric mean of the extreme curvatures, which are the prior's and about the likelihood's.
                rho = penalty.rho or self.algorithm.rho or math.sqrt(0.2 * np.median(prior.diagonal))
                model = u[row], gradient[row], curvature[row]
                new, self.splits[row] = admm_steps(prior, *model, penalty, self.splits[row], rho, _INNER)
                residual = max(residual, np.abs(new - self.splits[row].w).max())
            new = np.clip(new, -_U_LIMIT, _U_LIMIT)
            residual, u[row] = max(residual, np.abs(new - u[row]).max()), new
        signal = smoother.get(lane, "signal")
        shift = np.mean((signal - self.signal) ** 2 / np.maximum(smoother.get(lane, "spread"), 1e-300))
        is_still = self.algorithm.tolerance is None and self.iterations > 2 and shift < _SIGNAL_TOLERANCE**2
        self.signal, self.iterations = signal, self.iterations + 1
        self.converged = bool(residual <= (self.algorithm.tolerance or _TOLERANCE) or is_still)
        if 0 in self.priors:
            smoother.reload(lane, stitching.system_of(self.given))
        smoother.put(lane, variance=stitching.variances(self.given))

    def result(self) -> Estimate:
        u = [self.splits[row].w if row in self.splits else each for row, each in enumerate(self.given.u)]
        return Estimate(np.array(u), self.converged, self.iterations)


def estimate(problems: Sequence[Problem], algorithm: Algorithm) -> list[Estimate]:
    """The problems share the vector lanes, so pass many at once."""
    if not problems:
        return []
    if not isinstance(algorithm, ADMM):
        raise InputError("a model with components is solved by ADMM only; leave out the algorithm")
    courses = [_Course(problem, algorithm) for problem in problems]
    for smoother, members in stitching.loaded([course.given for course in courses], spec_of):
        prepare(smoother)
        while running := [(lane, courses[i]) for lane, i in enumerate(members) if courses[i].is_running]:
            smoother.run()
            for lane, course in running:
                course.advance(smoother, lane)
    return [course.result() for course in courses]

"""The MAP estimate of u for a model with components.

Each iteration runs the smoother, which integrates f out and gives a quadratic model of the
likelihood in u. A few steps of ADMM on that model then move each process.

The signal f is the paper's process plus components, such as oscillators. Each has a block of the state, and the paper's
process has the first. u holds, at each sample, how far their parameters depart from their baselines, by default on a
log scale. Row 0 is for the length-scale ℓ, row 1 for the magnitude σ, and each further row for a component's magnitude.
A row is free to move if its prior's magnitude is above zero, and otherwise stays zero.

A lane is one slot of the processor's vector registers, in which a compiled kernel works on a series of its own. A probe
is a linear function of the state whose posterior the smoother reports.
"""

import math
from collections.abc import Sequence

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.kernels.components import SumsSpec
from rnsgp_pipe.models import ADMM, Algorithm, Floats, Penalty, StateSpaceNSGP
from rnsgp_pipe.models.sde import stacked
from rnsgp_pipe.solvers.fit import Estimate
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.sums import stitching
from rnsgp_pipe.solvers.statespace.sums.magnitudes import Prior, Split, admm_steps, magnitude_derivatives, newton_step
from rnsgp_pipe.solvers.statespace.sums.smoother import Smoother
from rnsgp_pipe.solvers.statespace.sums.stitching import SumSeries

# The default tolerance on u, which is about 0.1% of ℓ and of the magnitudes.
_TOLERANCE = 1e-3
_MAX_ITERATIONS = 300
# Unless the user gave a tolerance, the search also stops once the signal's RMS change in an iteration is below this
# fraction of its standard deviation.
_SIGNAL_TOLERANCE = 2e-3
# The test on the signal's change is skipped in this many first iterations.
_WARM_UP_ITERATIONS = 3
# ADMM iterations on each quadratic model. They cost far less than the smoother pass that renews it.
_STEPS_PER_MODEL = 4
# A rough value of the likelihood's curvature in one sample's u. It is used only to set ADMM's default weight ρ.
_TYPICAL_DATA_CURVATURE = 0.2
# The largest size of u, which keeps its exponential far from overflow.
_U_LIMIT = 40.0
# Added to a curvature before dividing by it.
_TINY_CURVATURE = 1e-30
# The floor on a variance before dividing by it.
_TINY_VARIANCE = 1e-300


def estimate(problems: Sequence[Problem], algorithm: Algorithm) -> list[Estimate]:
    """Return the MAP estimate of u for each problem. The problems share the vector lanes, so pass many at once."""
    if not problems:
        return []
    if not isinstance(algorithm, ADMM):
        raise InputError("a model with components is solved by ADMM only; leave out the algorithm")
    searches = [_SeriesSearch(problem, algorithm) for problem in problems]
    # Each smoother comes loaded with as many series as it has lanes. `members` has the number of each lane's series.
    for smoother, members in stitching.loaded([search.series for search in searches], spec_of):
        prepare(smoother)
        by_lane = [searches[number] for number in members]
        while any(search.is_running for search in by_lane):
            smoother.run()
            for lane, search in enumerate(by_lane):
                if search.is_running:
                    search.advance(smoother, lane)
    return [search.result() for search in searches]


def spec_of(model: StateSpaceNSGP) -> SumsSpec:
    """Return the specification of the kernel that estimates u for this model.

    If ℓ is free, the gradient in ℓ needs one probe for each entry of the first block's state.
    """
    probes = model.order if model.length_scale.magnitude else 0
    return stitching.spec_of(model)._replace(probes=probes)


def prepare(smoother: Smoother) -> None:
    """Set the smoother's probes, if it has any, so that probe i reports entry i of the first block's state."""
    blocks, size, probes, _ = smoother.spec
    if probes:
        smoother.probe(np.eye(probes, blocks * size).reshape(probes, blocks, size))


def derivatives(smoother: Smoother, lane: int, series: SumSeries) -> tuple[Floats, Floats]:
    """Return the gradient of −2 log p(y) in each row of u, and a diagonal approximation of the Hessian.

    The smoother must just have been run, with `series` in the lane `lane`.
    """
    # First in the logarithms of the parameters.
    gradient, curvature = np.zeros((2, *series.u.shape))
    # The two terms of the gradient that pull each magnitude down and up; see `magnitude_derivatives`.
    down = smoother.get(lane, "down").T
    up = smoother.get(lane, "up").T
    gradient[1:], curvature[1:] = magnitude_derivatives(down, up)
    if smoother.spec.probes:
        gradient[0], curvature[0] = _length_scale_derivatives(smoother, lane, series, curvature[1])
        # Only a model whose ℓ is free has probes. Over short time steps ℓ and σ have the same effect, and both are
        # updated at once, so their curvatures are doubled to halve each one's step.
        curvature[:2] *= 2

    # Then in u, by the chain rule.
    for row, process in enumerate(series.problem.model.all_processes):
        slope, _ = process.log_derivatives(series.u[row])
        gradient[row] *= slope
        curvature[row] *= slope**2
    return gradient, curvature


def _length_scale_derivatives(
    smoother: Smoother, lane: int, series: SumSeries, magnitude_curvature: Floats
) -> tuple[Floats, Floats]:
    """Return the gradient and the approximate curvature of −2 log p(y) in each step's log ℓ.

    This is `kernels.likelihood.derivatives` for the first block. ℓ acts through both the transition matrix A and the
    process noise Q. r and N are the gradient and the information of de Jong's backward smoothing recursion. The part of
    the curvature that acts through Q is scaled from `magnitude_curvature`, the curvature in log σ.
    """
    # There is one probe for each entry of the first block's state. The "first_" fields below belong to that block.
    order = smoother.spec.probes
    shape = series.u.shape[1:]
    transition = stitching.first_transition(series)
    variance = smoother.get(lane, "variance")[:, :1, None]
    noise = stacked(transition.noise, shape) * variance
    noise_slope = stacked(transition.noise_slope, shape) * variance
    matrix_slope = stacked(transition.matrix_slope, shape)
    r = smoother.get(lane, "first_r")[:, :order]
    n = smoother.get(lane, "first_n")[:, :order, :order]

    # Through Q: tr(N ∂Q) and rᵀ ∂Q r.
    down = np.einsum("kij,kij->k", n, noise_slope)
    up = np.einsum("ki,kij,kj->k", r, noise_slope, r)
    # Through A: tr(N A P ∂Aᵀ) − rᵀ ∂A x̂.
    drift = np.einsum("kij,kj->ki", matrix_slope, smoother.get(lane, "probe_mean"))
    product = smoother.get(lane, "first_product")[..., :order]
    through_matrix = np.einsum("kji,kij->k", product, matrix_slope) - np.sum(r * drift, axis=1)
    # The slopes ∂A and ∂Q are in the log of the SDE's rate, which is proportional to 1/ℓ, so the sign is reversed.
    gradient = up - down - 2 * through_matrix

    weighted_drift = np.linalg.solve(noise, drift[..., None])[..., 0]
    drift_curvature = np.sum(drift * weighted_drift, axis=1)
    noise_curvature = (down + up) ** 2 / (magnitude_curvature + _TINY_CURVATURE)
    return gradient, noise_curvature + 2 * drift_curvature


class _SeriesSearch:
    """The state of the iterations on one series. They update `series.u` in place.

    `signal` is that of the latest iteration, by which the next one judges whether it still changes.
    """

    def __init__(self, problem: Problem, algorithm: ADMM) -> None:
        samples = len(problem.y)
        self.algorithm = algorithm
        self.processes = problem.model.all_processes
        # The search starts with every parameter at its baseline.
        self.series = SumSeries(problem, u=np.zeros((len(self.processes), samples)))
        self.signal = np.zeros(samples)
        self.iterations = 0
        self.converged = False

        # Both are keyed by the row of u. Each free row has a prior. If it also has a penalty it has a split, which is
        # ADMM's sparse copy w of that row with its multiplier.
        self.priors: dict[int, Prior] = {}
        self.splits: dict[int, Split] = {}
        for row, process in enumerate(self.processes):
            if process.magnitude:
                self.priors[row] = Prior.of(problem.steps, time_scale=process.length_scale, magnitude=process.magnitude)
                if process.penalty:
                    self.splits[row] = Split(w=np.zeros(samples), dual=np.zeros(samples))

    @property
    def is_running(self) -> bool:
        return not self.converged and self.iterations < (self.algorithm.max_iterations or _MAX_ITERATIONS)

    def advance(self, smoother: Smoother, lane: int) -> None:
        """Move u after a run of the smoother, and put the new parameters in the lane for the next run."""
        residual = self._move_u(*derivatives(smoother, lane, self.series))
        signal = smoother.get(lane, "signal")
        # The smoother's "spread" is the signal's posterior variance.
        is_still = self._is_still(signal, smoother.get(lane, "spread"))
        self.converged = bool(residual <= (self.algorithm.tolerance or _TOLERANCE) or is_still)
        self.signal = signal
        self.iterations += 1

        # A new ℓ (row 0) changes the transition matrices, whereas new magnitudes only scale the process noise.
        length_scale_is_free = 0 in self.priors
        if length_scale_is_free:
            smoother.reload(lane, stitching.system_of(self.series))
        smoother.put(lane, variance=stitching.variances(self.series))

    def result(self) -> Estimate:
        """Return the current estimate. A penalised row is taken from ADMM's sparse copy w, which has exact zeros."""
        u = self.series.u.copy()
        for row, split in self.splits.items():
            u[row] = split.w
        return Estimate(u, self.converged, self.iterations)

    def _move_u(self, gradient: Floats, curvature: Floats) -> float:
        """Update each free row of u, given the likelihood's gradient and diagonal curvature in u.

        Returns the residual: the largest change in u, or the largest gap between u and ADMM's sparse copy w if larger.
        """
        u = self.series.u
        residual = 0.0
        for row, prior in self.priors.items():
            penalty = self.processes[row].penalty
            quadratic = u[row], gradient[row], curvature[row]
            if penalty is None:
                new_u = newton_step(prior, *quadratic)
            else:
                rho = self._rho(penalty, prior)
                new_u, split = admm_steps(prior, *quadratic, penalty, self.splits[row], rho, _STEPS_PER_MODEL)
                self.splits[row] = split
                residual = max(residual, np.abs(new_u - split.w).max())
            new_u = np.clip(new_u, -_U_LIMIT, _U_LIMIT)
            residual = max(residual, np.abs(new_u - u[row]).max())
            u[row] = new_u
        return residual

    def _rho(self, penalty: Penalty, prior: Prior) -> float:
        """Return ADMM's weight ρ: the user's, or else the geometric mean of the likelihood's and prior's curvatures."""
        return penalty.rho or self.algorithm.rho or math.sqrt(_TYPICAL_DATA_CURVATURE * np.median(prior.diagonal))

    def _is_still(self, signal: Floats, variance: Floats) -> bool:
        """Decide whether the signal has changed so little since the last iteration that the search may stop."""
        if self.algorithm.tolerance is not None or self.iterations < _WARM_UP_ITERATIONS:
            return False
        squared_shift = np.mean((signal - self.signal) ** 2 / np.maximum(variance, _TINY_VARIANCE))
        return bool(squared_shift < _SIGNAL_TOLERANCE**2)

"""The state-space objective 𝓛^S-NSGP of the paper, and its marginal counterpart, with f solved for.

As in the vector kernels, the value leaves out the constant log-determinants: those of the priors of u, and in the joint
objective that of f's first state.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Algorithm, Floats
from rnsgp_pipe.solvers.fit import Estimate
from rnsgp_pipe.solvers.optimise import Metric, Point, Pull, minimise
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.general.bands import banded_metric, pulled_states
from rnsgp_pipe.solvers.statespace.general.chain import (
    Chain,
    Posterior,
    contract,
    earlier,
    evidence,
    inverse,
    misfit,
    times,
    transposed,
    weighted,
)
from rnsgp_pipe.solvers.statespace.general.discretise import signal_chain, transition_slopes
from rnsgp_pipe.solvers.statespace.general.layout import StateLayout

# An increment is a jump when its square is this many times what the baseline and the noise explain.
_JUMP = 16.0


class Linearised(NamedTuple):
    """f's chain at some u, its states x with their multipliers r, and the derivatives of its n − 1 steps in u."""

    chain: Chain
    x: Floats
    r: Floats
    slopes: Chain

    @classmethod
    def at(cls, problem: Problem, u: Floats, chain: Chain, x: Floats, r: Floats) -> "Linearised":
        return cls(chain, x, r, transition_slopes(problem.model, problem.steps[:-1], u[:, :-1], chain.steps))

    @property
    def shifts(self) -> Floats:
        """How far a unit of u^ℓ or u^σ moves the end of each step, at fixed x and r: shape (n − 1, order, 2)."""
        return np.moveaxis(times(self.slopes.a, self.x[:-1]) + times(self.slopes.q, self.r[1:]), 0, -1)


class StateSpaceObjective:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.layout, self.samples = problem, StateLayout(problem.model), len(problem.y)
        self.y, self.precision = weighted(problem.y - (problem.model.mean or 0.0), problem.noise)
        self.terms = self.layout.terms(problem)
        self._prior = self.layout.prior(problem.steps[:-1])
        self._prior_precision = inverse(self._prior.q)

    def start(self) -> Floats:
        """Zero, but under the joint objective a u^σ that explains each jump, lest it be spread over its neighbours."""
        values, penalty = np.zeros((2, self.samples)), self.problem.model.magnitude.penalty
        baseline = signal_chain(self.problem, values).q[1:, 0, 0]
        if not self._is_joint:
            return self.layout.spread(values)
        strength = self.terms.strength(penalty)
        squares, noise = np.diff(self.problem.y) ** 2, self.problem.noise
        jumps = np.flatnonzero(squares > _JUMP * (baseline + noise[:-1] + noise[1:]))
        values[1, jumps] = np.log(squares[jumps] / baseline[jumps] / (1 + strength / 2)) / 2
        try:
            signal_chain(self.problem, values)
        except InputError:
            values[:] = 0.0
        return self.layout.spread(values)

    def at(self, u: Floats, pull: Pull | None = None) -> Point:
        values = self.layout.values(u, self.samples)
        chain = signal_chain(self.problem, values)
        x, r, value, slopes = self._joint(chain, pull) if self._is_joint else self._marginal(chain)
        local = Linearised.at(self.problem, values, chain, x, r)
        gradient = np.zeros_like(values)
        gradient[:, :-1] = contract(slopes.steps, local.slopes)
        prior_value, prior_gradient = self._prior_at(u.reshape(self.samples, self.layout.size))
        return Point(u, x.ravel(), value + prior_value, self.layout.spread(gradient) + prior_gradient.ravel(), local)

    @property
    def _is_joint(self) -> bool:
        return self.problem.model.objective == "joint"

    def _marginal(self, chain: Chain) -> tuple[Floats, Floats, float, Chain]:
        posterior = Posterior.observing(chain, self.y, self.precision)
        return posterior.mean, posterior.multipliers, *evidence(posterior, self.y, self.precision)

    def _joint(self, chain: Chain, pull: Pull | None) -> tuple[Floats, Floats, float, Chain]:
        if pull is None:
            posterior = Posterior.observing(chain, self.y, self.precision)
            x, r, log_det = posterior.mean, posterior.multipliers, posterior.log_noise
        else:
            x, r = pulled_states(chain, self.y, self.precision, pull)
            log_det = np.linalg.slogdet(chain.q)[1].sum()
        value, slopes = misfit(chain, x, r, self.y, self.precision)
        log_det += x[1:].size * np.log(2 * np.pi) - np.linalg.slogdet(chain.q[0])[1]
        return x, r, value + log_det, Chain(slopes.a, slopes.q + inverse(chain.q))

    def _prior_at(self, u: Floats) -> tuple[float, Floats]:
        innovations = u - times(self._prior.a, earlier(u))
        gradient = 2 * times(self._prior_precision, innovations)
        value = np.vdot(innovations, gradient) / 2
        gradient[:-1] -= times(transposed(self._prior.a[1:]), gradient[1:])
        return float(value), gradient

    def metric(self, point: Point, stiffness: csr_array) -> Metric:
        """The prior's precision, plus each step's own share of the curvature that the data add."""
        a, precision, columns = self._prior.a[1:], 2 * self._prior_precision, self.layout.columns
        diagonal = precision.copy()
        diagonal[:-1] += transposed(a) @ precision[1:] @ a
        curvature = self._step_curvature(point.detail)[:, self.layout.free][:, :, self.layout.free]
        diagonal[:-1, columns[:, None], columns] += curvature
        return banded_metric(diagonal, -precision[1:] @ a, stiffness)

    def _step_curvature(self, local: Linearised) -> Floats:
        seen = Posterior.observing(local.chain, self.y, self.precision).log_det_slopes.q[1:]
        curvature = transposed(local.shifts) @ seen @ local.shifts
        if self._is_joint:
            return curvature
        relative = inverse(local.chain.q[1:]) @ local.slopes.q
        return (curvature + np.einsum("akij,bkji->kab", seen @ local.slopes.q, relative)) / 2


def estimate(problem: Problem, algorithm: Algorithm, history: bool = False) -> Estimate:
    """The MAP estimate of u for any state-space model, in time and memory linear in the number of samples."""
    objective = StateSpaceObjective(problem)
    found = minimise(algorithm, objective)
    signal = found.f[:: problem.model.order] + (problem.model.mean or 0.0)
    return Estimate(
        u=objective.layout.values(found.u, objective.samples),
        converged=found.converged,
        iterations=found.iterations,
        signal_map=signal if problem.model.penalises_f else None,
        history=found.history if history else None,
    )

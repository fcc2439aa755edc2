"""The state-space objective 𝓛^S-NSGP, equation (13) of the paper, and its marginal counterpart, with f solved for.

As in the vector kernels, the value leaves out the constant log-determinants: those of the priors of u, and in the joint
objective that of f's first state.

Here x is f's state at each sample, and r[k] = Q⁻¹(x[k] − A x[k − 1]) is the multiplier of the step into it.

f is the signal without its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from
their baselines, by default on a log scale. Those two rows are u^ℓ and u^σ, and the flat u is the one vector that the
algorithms search over. A chain is a linear Gauss–Markov model, with a transition matrix A and a noise covariance Q for
each step. A pull is a quadratic term by which the penalties act on f, and is None if they do not.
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

# An increment of y counts as a jump if its square exceeds this many times its variance at u = 0, noise included. That
# is four standard deviations.
_JUMP_RATIO = 16.0


def estimate(problem: Problem, algorithm: Algorithm, history: bool = False) -> Estimate:
    """Find the MAP estimate of u for any state-space model, in time and memory linear in the number of samples."""
    model = problem.model
    objective = StateSpaceObjective(problem)
    minimum = minimise(algorithm, objective)
    # The signal is the first entry of each sample's state.
    signal = minimum.f[:: model.order] + (model.mean or 0.0)
    return Estimate(
        u=objective.layout.values(minimum.u, objective.samples),
        converged=minimum.converged,
        iterations=minimum.iterations,
        signal_map=signal if model.penalises_f else None,
        history=minimum.history if history else None,
    )


class Linearised(NamedTuple):
    """f's chain at some u, its states x with their multipliers r, and the derivatives of its n − 1 steps in u."""

    chain: Chain
    x: Floats
    r: Floats
    slopes: Chain

    @classmethod
    def at(cls, problem: Problem, u: Floats, chain: Chain, x: Floats, r: Floats) -> "Linearised":
        """Compute the derivatives of A and Q in u, and bundle them with the `chain` that was built for `u`.

        `u` has the shape (2, n). Its last column is left out, as no step follows the last sample.
        """
        slopes = transition_slopes(problem.model, problem.steps[:-1], u[:, :-1], chain.steps)
        return cls(chain, x, r, slopes)

    @property
    def shifts(self) -> Floats:
        """The derivative of each step's end state, A x + Q r, in u^ℓ and u^σ at fixed x and r.

        The shape is (n − 1, size of the state, 2).
        """
        through_a = times(self.slopes.a, self.x[:-1])
        through_q = times(self.slopes.q, self.r[1:])
        return np.moveaxis(through_a + through_q, 0, -1)


class _DataTerm(NamedTuple):
    """The part of the objective that involves f, at the best states: its value, and its slopes in each A and Q."""

    x: Floats
    r: Floats
    value: float
    slopes: Chain


class StateSpaceObjective:
    """One series' objective as the algorithms of `solvers.optimise` take it. `StateLayout` describes their flat u."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.samples = len(problem.y)
        self.layout = StateLayout(problem.model)
        self.y, self.precision = weighted(problem.y - (problem.model.mean or 0.0), problem.noise)
        self.terms = self.layout.terms(problem)
        self._is_joint = problem.model.objective == "joint"
        self._prior = self.layout.prior(problem.steps[:-1])
        self._prior_precision = inverse(self._prior.q)

    def start(self) -> Floats:
        """Return the initial flat u.

        It is zero, except that under the joint objective u^σ is raised at each jump in the data. Started from zero,
        that objective might spread a jump over the neighbouring samples.
        """
        u_rows = np.zeros((2, self.samples))
        # The variance that each step adds to f while u is zero.
        baseline_variance = signal_chain(self.problem, u_rows).q[1:, 0, 0]
        if not self._is_joint:
            return self.layout.spread(u_rows)

        squared_increments = np.diff(self.problem.y) ** 2
        noise = self.problem.noise
        explained = baseline_variance + noise[:-1] + noise[1:]
        jumps = np.flatnonzero(squared_increments > _JUMP_RATIO * explained)
        # With Q = baseline·exp(2u) and λ the `strength` of the penalty on u^σ, the u that minimises increment²/Q + log
        # Q + λu has Q = increment² / (1 + λ/2).
        strength = self.terms.strength(self.problem.model.magnitude.penalty)
        variance_ratio = squared_increments[jumps] / baseline_variance[jumps] / (1 + strength / 2)
        u_rows[1, jumps] = np.log(variance_ratio) / 2
        try:
            signal_chain(self.problem, u_rows)
        except InputError:
            # An approximate discretisation may have no valid Q at so large a u.
            u_rows[:] = 0.0
        return self.layout.spread(u_rows)

    def at(self, u: Floats, pull: Pull | None = None) -> Point:
        """Solve for the best f given this u, and return f with the objective's value and its gradient in u."""
        u_rows = self.layout.values(u, self.samples)
        chain = signal_chain(self.problem, u_rows)
        data = self._joint(chain, pull) if self._is_joint else self._marginal(chain)
        linearised = Linearised.at(self.problem, u_rows, chain, data.x, data.r)
        # The last sample's u governs no step, so the data say nothing about it.
        data_gradient = np.zeros_like(u_rows)
        data_gradient[:, :-1] = contract(data.slopes.steps, linearised.slopes)

        prior_value, prior_gradient = self._prior_at(u.reshape(self.samples, self.layout.size))
        gradient = self.layout.spread(data_gradient) + prior_gradient.ravel()
        return Point(u, data.x.ravel(), data.value + prior_value, gradient, linearised)

    def _marginal(self, chain: Chain) -> _DataTerm:
        """Return the marginal objective's data term, −2 log p(y | u), in which f is integrated out."""
        posterior = Posterior.observing(chain, self.y, self.precision)
        value, slopes = evidence(posterior, self.y, self.precision)
        return _DataTerm(posterior.mean, posterior.multipliers, value, slopes)

    def _joint(self, chain: Chain, pull: Pull | None) -> _DataTerm:
        """Return the joint objective's data term: the squared errors of equation (13) plus Σ log|2πQ|.

        The term is evaluated at the states x that minimise the squared errors plus the `pull`.
        """
        if pull is None:
            posterior = Posterior.observing(chain, self.y, self.precision)
            x = posterior.mean
            r = posterior.multipliers
            log_det = posterior.log_noise
        else:
            x, r = pulled_states(chain, self.y, self.precision, pull)
            log_det = np.linalg.slogdet(chain.q).logabsdet.sum()
        squares, slopes = misfit(chain, x, r, self.y, self.precision)
        # Leave out the first state's log|Q|, which is constant, and add log 2π for each entry of the other states.
        start_log_det = np.linalg.slogdet(chain.q[0]).logabsdet
        log_det += x[1:].size * np.log(2 * np.pi) - start_log_det
        # The derivative of log|Q| in Q is Q⁻¹.
        return _DataTerm(x, r, squares + log_det, Chain(slopes.a, slopes.q + inverse(chain.q)))

    def _prior_at(self, u: Floats) -> tuple[float, Floats]:
        """Return the prior's term Σ ‖u[k] − A u[k − 1]‖²_Q and its gradient, where ‖v‖²_Q = vᵀQ⁻¹v.

        A and Q are those of the prior of u. `u` has the axes (sample, entry of the state).
        """
        innovations = u - times(self._prior.a, earlier(u))
        gradient = 2 * times(self._prior_precision, innovations)
        value = np.vdot(innovations, gradient) / 2
        # Each u[k] also enters the next innovation.
        gradient[:-1] -= times(transposed(self._prior.a[1:]), gradient[1:])
        return float(value), gradient

    def metric(self, point: Point, stiffness: csr_array) -> Metric:
        """Return a function that multiplies a vector by (H + `stiffness`)⁻¹, with H an approximate Hessian in u.

        H is block tridiagonal. It is the exact Hessian of u's prior, plus the curvature of the data term in each step's
        own u at `point`. The data's coupling between steps is left out. `stiffness` is the curvature that the algorithm
        adds for its penalties and for damping.
        """
        a = self._prior.a[1:]
        # The prior's term is Σ vᵀQ⁻¹v over the innovations v = u[k] − A u[k − 1]. It has no factor ½, so its Hessian in
        # v is 2Q⁻¹.
        precision = 2 * self._prior_precision
        diagonal = precision.copy()
        diagonal[:-1] += transposed(a) @ precision[1:] @ a
        below_diagonal = -precision[1:] @ a

        # `free` lists the rows of (u^ℓ, u^σ) that are estimated, and `columns` their places in a sample's block.
        free = self.layout.free
        columns = self.layout.columns
        # `at` stored f's chain, states and derivatives at this u in `point.detail`, as a `Linearised`.
        curvature = self._step_curvature(point.detail)
        diagonal[:-1, columns[:, None], columns] += curvature[:, free][:, :, free]
        return banded_metric(diagonal, below_diagonal, stiffness)

    def _step_curvature(self, linearised: Linearised) -> Floats:
        """Approximate the data term's Hessian in each step's own (u^ℓ, u^σ). The shape is (n − 1, 2, 2)."""
        posterior = Posterior.observing(linearised.chain, self.y, self.precision)
        # N of de Jong's smoother: the information that later measurements hold about the state at the end of a step.
        information = posterior.log_det_slopes.q[1:]
        shifts = linearised.shifts
        from_shifts = transposed(shifts) @ information @ shifts
        if self._is_joint:
            return from_shifts
        # For the marginal objective, average `from_shifts` with tr(N ∂Q Q⁻¹ ∂Q), the curvature through the noise Q.
        q_slopes = linearised.slopes.q
        relative_slopes = inverse(linearised.chain.q[1:]) @ q_slopes
        from_noise = np.einsum("akij,bkji->kab", information @ q_slopes, relative_slopes)
        return (from_shifts + from_noise) / 2

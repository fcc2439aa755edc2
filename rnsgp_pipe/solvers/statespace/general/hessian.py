"""The Laplace approximation (section 3.3 of the paper) from the block-tridiagonal Hessian, in linear time.

Half the Hessian in z = (f, u) is the precision of a linear chain, in which δu shifts the next δf, plus a block at each
sample. So the diagonal of its inverse is one sweep each way.

f is the signal without its noise. u holds, at each sample, the departures of f's length-scale ℓ and magnitude σ from
their baselines, by default on a log scale. Each row of u is a process, which is free if its prior's magnitude is above
zero, and otherwise held at zero. A chain is a linear Gauss–Markov model, with a transition matrix A and a noise
covariance Q for each step. x is f's state, and r[k] = Q⁻¹(x[k] − A x[k − 1]) is the multiplier of the step into it.
"""

from contextlib import suppress

import numpy as np

from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.fit import Estimate
from rnsgp_pipe.solvers.series import Problem
from rnsgp_pipe.solvers.statespace.general.chain import (
    Chain,
    NotPositiveDefinite,
    Posterior,
    contract,
    inverse,
    misfit,
    times,
    transposed,
    weighted,
)
from rnsgp_pipe.solvers.statespace.general.discretise import (
    central_differences,
    signal_chain,
    transition_slopes,
    transitions,
)
from rnsgp_pipe.solvers.statespace.general.layout import StateLayout
from rnsgp_pipe.solvers.statespace.general.objective import Linearised

# The step in u for central differences of a gradient. That gradient may itself be a difference with a tenth of the
# step.
_NUDGE = 1e-4


def laplace(problem: Problem, estimate: Estimate) -> tuple[Floats, Floats]:
    """Return the Laplace standard deviations of f, and of u^ℓ and u^σ as two rows.

    The expansion is around `estimate.u` and the mean of f given that u. The variance of f is its variance given u, plus
    the variance that the uncertainty of u causes through the steps.

    The joint objective uses its Hessian without the penalties, as the paper proposes. That Hessian is often indefinite,
    because an estimate under an L1 penalty does not minimise the unpenalised objective. The marginal objective's
    Hessian is dense. In both of these cases u gets the precision prior + ½ Gᵀ(C_f + R)⁻¹G instead. C_f and R are the
    covariances of f and of the noise, and G is the response of f to the shift that u gives each step. For u^σ the
    second term is the likelihood's average information; for u^ℓ it omits a term that runs backward in time.
    """
    expansion = _StateExpansion(problem, estimate.u)
    variances = None
    if problem.model.objective == "joint":
        with suppress(NotPositiveDefinite):
            variances = expansion.exact_variances()
    if variances is None:
        variances = expansion.average_information_variances()
    signal_variance = variances[:, 0]
    u_variances = expansion.layout.values(variances[:, expansion.order :], len(problem.y))
    return np.sqrt(signal_variance), np.sqrt(u_variances)


class _StateExpansion:
    """The objective to second order in the whole state z, around an estimate of u and the mean of f given it.

    At each sample z has the `order` entries of f's state, then those of the free processes. Variances are on
    (sample, entry of z).
    """

    def __init__(self, problem: Problem, u: Floats) -> None:
        self.problem = problem
        self.u = u
        self.order = problem.model.order
        self.layout = StateLayout(problem.model)
        self.y, self.precision = weighted(problem.y - (problem.model.mean or 0.0), problem.noise)
        chain = signal_chain(problem, u)
        self.given_u = Posterior.observing(chain, self.y, self.precision)
        self.linearised = Linearised.at(problem, u, chain, self.given_u.mean, self.given_u.multipliers)
        self._f_entries = slice(None, self.order)
        # Where in z the value of each free process is.
        self._u_values = self.order + self.layout.columns

    def exact_variances(self) -> Floats:
        """Return the variances of z from the joint objective's exact Hessian.

        Raises `NotPositiveDefinite` if the Hessian is indefinite.
        """
        free = self.layout.free
        # The second derivatives in x and u: −(∂A)ᵀr, for the step out of each sample.
        by_process = times(transposed(self.linearised.slopes.a), self.linearised.r[1:])
        mixed = -np.moveaxis(by_process, 0, -1)[:, :, free]
        in_u = self._step_hessians()[:, free][:, :, free]

        # The precision is half the Hessian. `mixed` is already halved, and `in_u` is halved below.
        blocks = self._data_blocks()
        blocks[:-1, self._f_entries, self._u_values] = mixed
        blocks[:-1, self._u_values, self._f_entries] = transposed(mixed)
        blocks[:-1, self._u_values[:, None], self._u_values] = in_u / 2
        return self._variances(blocks, prior_weight=1.0)

    def average_information_variances(self) -> Floats:
        """Return the variances of z when u has the positive definite precision prior + ½ Gᵀ(C_f + R)⁻¹G.

        G is the response of f to u, and C_f and R are the covariances of f and of the noise.
        """
        # `_variances` gives u the precision weight·prior + Gᵀ(C_f + R)⁻¹G. With a weight of 2 that is twice the wanted
        # precision, so the part of each variance that stems from u comes out halved, and is added a second time.
        variances = self._variances(self._data_blocks(), prior_weight=2.0)
        from_u = variances.copy()
        from_u[:, self._f_entries] -= _diagonals(self.given_u.covariance)
        return variances + np.maximum(from_u, 0.0)

    def _data_blocks(self) -> Floats:
        """Return, for each sample, the matrix that its measurement of f (entry 0 of z) adds to the precision of z."""
        size = self.order + self.layout.size
        blocks = np.zeros((len(self.y), size, size))
        blocks[:, 0, 0] = self.precision
        return blocks

    def _step_hessians(self) -> Floats:
        """Return each step's Hessian in (u^ℓ, u^σ) of log|Q| − rᵀQ r − 2 rᵀA x, at fixed x and r."""
        model = self.problem.model
        steps = self.problem.steps[:-1]
        chain, x, r, _ = self.linearised
        _, misfit_slopes = misfit(chain, x, r, self.y, self.precision)
        fixed_slopes = misfit_slopes.steps

        def gradient(u: Floats) -> Floats:
            at_u = transitions(model, steps, u)
            slopes = Chain(fixed_slopes.a, fixed_slopes.q + inverse(at_u.q))
            return contract(slopes, transition_slopes(model, steps, u, at_u))

        hessians = np.moveaxis(central_differences(gradient, self.u[:, :-1], _NUDGE), -1, 0)
        return (hessians + transposed(hessians)) / 2

    def _variances(self, blocks: Floats, prior_weight: float) -> Floats:
        """Return the variances of z under the linearised chain, with `blocks` added to its precision at each sample.

        The precision of u's prior is multiplied by `prior_weight`.
        """
        f_block = np.s_[:, : self.order, : self.order]
        u_block = np.s_[:, self.order :, self.order :]
        prior = self.layout.prior(self.problem.steps[:-1])
        a = np.zeros_like(blocks)
        q = np.zeros_like(blocks)
        a[f_block], q[f_block] = self.linearised.chain
        a[u_block] = prior.a
        q[u_block] = prior.q / prior_weight
        # The linearised effect of each sample's u on the next state of f.
        a[1:, self._f_entries, self._u_values] = self.linearised.shifts[:, :, self.layout.free]
        posterior = Posterior(Chain(a, q), information=blocks, drive=np.zeros(blocks.shape[:2]))
        return _diagonals(posterior.covariance)


def _diagonals(matrices: Floats) -> Floats:
    """Return the diagonal of each matrix in a stack."""
    return np.einsum("kii->ki", matrices)

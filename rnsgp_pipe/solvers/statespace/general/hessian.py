"""The Laplace approximation (section 3.3 of the paper) from the block-tridiagonal Hessian, in linear time.

Half the Hessian in z = (f, u) is the precision of a linear chain, in which δu shifts the next δf, plus a block at each
sample. So the diagonal of its inverse is one sweep each way.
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


def laplace(problem: Problem, estimate: Estimate) -> tuple[Floats, Floats]:
    """The standard deviations of f, and of u^ℓ and u^σ as two rows, around `estimate.u` and the mean of f given it.

    The joint objective takes the Hessian of its smooth part, as the paper proposes. An L1 estimate is no minimum of
    that part, so its Hessian is often indefinite. Then, and for the marginal objective, whose own Hessian is dense,
    u takes the precision prior + ½ Gᵀ(C_f + R)⁻¹G, with G the response of f to the shift that u gives each step. In u^σ
    that is the likelihood's average information; in u^ℓ it leaves out a term that runs backward in time.
    f adds to its variance given u what the uncertainty of u causes through the steps.
    """
    expansion = _StateExpansion(problem, estimate.u)
    variances = None
    if problem.model.objective == "joint":
        with suppress(NotPositiveDefinite):
            variances = expansion.exact_variances()
    if variances is None:
        variances = expansion.average_information_variances()
    return np.sqrt(variances[:, 0]), np.sqrt(expansion.layout.values(variances[:, expansion.order :], len(problem.y)))


class _StateExpansion:
    def __init__(self, problem: Problem, u: Floats) -> None:
        self.problem, self.u, self.layout, self.order = problem, u, StateLayout(problem.model), problem.model.order
        self.y, self.precision = weighted(problem.y - (problem.model.mean or 0.0), problem.noise)
        chain = signal_chain(problem, u)
        self.given_u = Posterior.observing(chain, self.y, self.precision)
        self.local = Linearised.at(problem, u, chain, self.given_u.mean, self.given_u.multipliers)
        self.columns = self.order + self.layout.columns

    def exact_variances(self) -> Floats:
        free, blocks = self.layout.free, self._data_blocks()
        crossed = -np.moveaxis(times(transposed(self.local.slopes.a), self.local.r[1:]), 0, -1)[:, :, free]
        blocks[:-1, : self.order, self.columns] = crossed
        blocks[:-1, self.columns, : self.order] = transposed(crossed)
        blocks[:-1, self.columns[:, None], self.columns] = self._bend()[:, free][:, :, free] / 2
        return self._variances(blocks, prior_weight=1.0)

    def average_information_variances(self) -> Floats:
        # The chain alone gives u the precision prior + Gᵀ(C_f + R)⁻¹G. To halve the second term, double the first,
        # and then double every variance that stems from u.
        variances = self._variances(self._data_blocks(), prior_weight=2.0)
        from_u = variances.copy()
        from_u[:, : self.order] -= np.einsum("kii->ki", self.given_u.covariance)
        return variances + np.maximum(from_u, 0.0)

    def _data_blocks(self) -> Floats:
        size = self.order + self.layout.size
        blocks = np.zeros((len(self.y), size, size))
        blocks[:, 0, 0] = self.precision
        return blocks

    def _bend(self) -> Floats:
        """The second derivatives in u of log|Q| − rᵀQ r − 2 rᵀA x for each step, at fixed x and r."""
        model, steps, local = self.problem.model, self.problem.steps[:-1], self.local
        fixed = misfit(local.chain, local.x, local.r, self.y, self.precision)[1].steps

        def gradient(u: Floats) -> Floats:
            at_u = transitions(model, steps, u)
            return contract(Chain(fixed.a, fixed.q + inverse(at_u.q)), transition_slopes(model, steps, u, at_u))

        bend = np.moveaxis(central_differences(gradient, self.u[:, :-1], nudge=1e-4), -1, 0)
        return (bend + transposed(bend)) / 2

    def _variances(self, blocks: Floats, prior_weight: float) -> Floats:
        f, u = np.s_[:, : self.order, : self.order], np.s_[:, self.order :, self.order :]
        prior = self.layout.prior(self.problem.steps[:-1])
        a, q = np.zeros_like(blocks), np.zeros_like(blocks)
        a[f], q[f] = self.local.chain
        a[u], q[u] = prior.a, prior.q / prior_weight
        a[1:, : self.order, self.columns] = self.local.shifts[:, :, self.layout.free]
        return np.einsum("kii->ki", Posterior(Chain(a, q), blocks, np.zeros(blocks.shape[:2])).covariance)

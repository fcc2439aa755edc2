"""Algorithm 1 of the paper, for either construction: a smooth step, the proximal step, a step of the multipliers.

The equations' numbers are those of the batch construction; (21) to (24) are their state-space
counterparts. v is the sparse copy of the penalised values, and η (`eta`) its multiplier.

The unknowns are the signal f and u, the departures of its length-scale ℓ and magnitude σ from their baselines. A term
is one penalty with the values that it acts on. λ is its strength, and ρ its weight in the augmented Lagrangian.
"""

import numpy as np

from rnsgp_pipe.models import ADMM, Floats
from rnsgp_pipe.solvers.fit import History
from rnsgp_pipe.solvers.optimise.descent import Descent, largest
from rnsgp_pipe.solvers.optimise.interface import Minimum, Objective, minimise
from rnsgp_pipe.solvers.optimise.terms import Terms

# For both residuals, in the units of `Terms`: about 0.1% of ℓ and σ, or of the noise for f.
TOLERANCE = 1e-3
MAX_ITERATIONS = 5000

# Unless it is given, ρ starts at this multiple of λ, and at no less than one.
_FIRST_RHO_PER_STRENGTH = 2.0
# ρ is first reviewed after this many iterations. Each later interval is one longer, so that ρ settles.
_FIRST_REVIEW = 10
# ρ moves only when one residual is this many times the other, and by no more than this factor.
_IMBALANCE = 5.0
_LARGEST_RHO_CHANGE = 4.0
# A primal residual that keeps more than this share of itself from one review to the next has stalled.
_STALLED_SHARE = 0.7
# Once the iterates have circled under some ρ, it stays at least this many times as large.
_RISE_AFTER_CIRCLING = 1.5
# Keeps the ratio of two residuals defined when they are zero.
_TINY_RESIDUAL = 1e-12


@minimise.register
def admm(algorithm: ADMM, objective: Objective) -> Minimum:
    """Minimise the objective plus its penalties, until both residuals are within the tolerance."""
    terms = objective.terms
    tolerance = algorithm.tolerance or TOLERANCE
    schedule = _Schedule(algorithm, terms)
    descent = Descent(objective, objective.at(objective.start()), schedule.rho)
    v = terms.apply(descent.point.f, descent.point.u)
    eta = np.zeros_like(v)
    history_rows = []

    for _ in range(algorithm.max_iterations or MAX_ITERATIONS):
        rho = terms.by_row(schedule.rho)
        previous_v = v

        # (18): one step on the smooth subproblem.
        descent.aim(v - eta / rho)
        distance = descent.step()
        point = descent.point
        # (19): the proximal step, which under L1 is soft thresholding.
        penalised = terms.apply(point.f, point.u)
        v = terms.prox(penalised + eta / rho, schedule.rho)
        # (20): the multipliers' step.
        gap = penalised - v
        eta = eta + rho * gap

        # (16), (17): the augmented Lagrangian.
        lagrangian = point.value + terms.cost(v) + float((eta + rho / 2 * gap) @ gap)
        cost = terms.cost(penalised)
        if not np.isfinite(cost):
            # Until the end, the values may lie just outside what a penalty allows.
            cost = terms.cost(v)

        primal_by_term = terms.largest(gap)
        dual_by_term = terms.largest(rho * (v - previous_v)) / np.maximum(terms.strengths, 1.0)
        primal = largest(primal_by_term)
        # The smooth subproblem is not solved fully, so its remaining distance counts too.
        dual = max(largest(dual_by_term), distance)
        history_rows.append((point.value + cost, lagrangian, primal, dual))

        converged = max(primal, dual) <= tolerance
        if converged:
            break
        if schedule.revised(lagrangian, primal_by_term, dual_by_term):
            descent.set_rho(schedule.rho)

    f, u = terms.snapped(point.f, point.u, v)
    return Minimum(u, f, bool(converged), len(history_rows), History(*np.array(history_rows).T))


class _Schedule:
    """ρ for each term, reviewed at ever longer intervals.

    A ρ that the user did not give is open, and changes to balance the two residuals (Boyd et al. 2011, section 3.4.1).
    But the objective is not convex, and below some ρ the iterates circle for ever (the paper's Assumption 4). A ρ that
    made them do so is never used again, even if the user gave it.
    """

    def __init__(self, algorithm: ADMM, terms: Terms) -> None:
        # NaN marks an open ρ. `Terms` divided each term's matrix by its unit, so a given ρ is scaled to match.
        given_rho = np.array([rho or algorithm.rho or np.nan for rho in terms.given_rho]) * terms.units**2
        default_rho = np.maximum(_FIRST_RHO_PER_STRENGTH * terms.strengths, 1.0)
        self._is_open = np.isnan(given_rho)
        self.rho = np.where(self._is_open, default_rho, given_rho)
        self._least_rho = np.zeros_like(given_rho)
        self._tolerance = algorithm.tolerance or TOLERANCE
        self._last_primal = np.full_like(given_rho, np.inf)
        self._interval = _FIRST_REVIEW
        self._recent: list[tuple[float, Floats, Floats]] = []

    def revised(self, lagrangian: float, primal: Floats, dual: Floats) -> bool:
        """Record an iteration with the residuals of each term, review ρ if that is due, and say whether it changed."""
        self._recent.append((lagrangian, primal, dual))
        if len(self._recent) < self._interval:
            return False
        lagrangians, primals, duals = map(np.array, zip(*self._recent, strict=True))
        self._recent = []
        self._interval += 1

        # The first half of the interval still shows the last change of ρ.
        half = len(lagrangians) // 2
        primal = primals[half:].max(axis=0)
        dual = duals[half:].max(axis=0)
        is_circling = self._is_circling(lagrangians, primal)
        self._least_rho = np.where(is_circling, _RISE_AFTER_CIRCLING * self.rho, self._least_rho)
        self._last_primal = primal

        old_rho = self.rho
        balanced_rho = np.where(self._is_open, old_rho * _balancing_factor(primal, dual), old_rho)
        self.rho = np.maximum(balanced_rho, self._least_rho)
        return not np.array_equal(old_rho, self.rho)

    def _is_circling(self, lagrangians: Floats, primal: Floats) -> np.ndarray:
        """For each term, whether its primal residual has stalled while the Lagrangian goes to and fro."""
        changes = np.diff(lagrangians)
        goes_to_and_fro = abs(changes.sum()) < np.abs(changes).sum() / 2
        has_stalled = primal > np.maximum(_STALLED_SHARE * self._last_primal, self._tolerance)
        return goes_to_and_fro & has_stalled


def _balancing_factor(primal: Floats, dual: Floats) -> Floats:
    """The factor on each term's ρ that brings its residuals together. A larger ρ shrinks the primal one."""
    ratio = (primal + _TINY_RESIDUAL) / (dual + _TINY_RESIDUAL)
    is_imbalanced = np.maximum(ratio, 1 / ratio) > _IMBALANCE
    factor = np.clip(np.sqrt(ratio), 1 / _LARGEST_RHO_CHANGE, _LARGEST_RHO_CHANGE)
    return np.where(is_imbalanced, factor, 1.0)

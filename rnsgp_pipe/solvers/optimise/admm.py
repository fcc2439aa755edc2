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

# The default tolerance on the primal and dual residuals, in the scaled units of `Terms`. It amounts to about 0.1% of ℓ
# and σ, or for a penalty on f, 0.1% of the noise's standard deviation.
TOLERANCE = 1e-3
MAX_ITERATIONS = 5000

# Unless it is given, ρ starts at this multiple of λ, and at no less than one.
_FIRST_RHO_PER_STRENGTH = 2.0
# ρ is first reviewed after this many iterations. Each later interval is one longer, so that ρ settles.
_FIRST_REVIEW = 10
# ρ is rebalanced only when one residual is more than this many times the other.
_IMBALANCE = 5.0
# One rebalancing multiplies or divides ρ by at most this factor.
_LARGEST_RHO_CHANGE = 4.0
# A primal residual has stalled if it is still above this fraction of its value at the previous review.
_STALLED_SHARE = 0.7
# If the iterates oscillate without converging, ρ is from then on kept at least this many times its current value.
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
            # Before convergence the values may violate a penalty's constraint, so use the cost of v, which cannot.
            cost = terms.cost(v)

        primal_by_term = terms.largest(gap)
        # The multipliers are of the size of λ, so the dual residual is taken relative to any λ above one.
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
    """Holds the ρ of each term, and reviews it at ever longer intervals.

    A ρ that the user did not give is called open, and is adapted to balance the primal and dual residuals (Boyd et al.
    2011, section 3.4.1). The objective is not convex, so with too small a ρ the iterates circle, that is, oscillate for
    ever (the paper's Assumption 4). When they do, ρ is raised for good, even if the user gave it.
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
        """Record one iteration's Lagrangian and residuals, review ρ if that is due, and return whether ρ changed."""
        self._recent.append((lagrangian, primal, dual))
        if len(self._recent) < self._interval:
            return False
        lagrangians, primals, duals = map(np.array, zip(*self._recent, strict=True))
        self._recent = []
        self._interval += 1

        # Use only the second half of the interval, as the first is still disturbed by the last change of ρ.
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
        """Decide for each term whether its primal residual has stalled while the Lagrangian oscillates."""
        changes = np.diff(lagrangians)
        # The Lagrangian oscillates if its net change is less than half of the total distance that it moved.
        goes_to_and_fro = abs(changes.sum()) < np.abs(changes).sum() / 2
        has_stalled = primal > np.maximum(_STALLED_SHARE * self._last_primal, self._tolerance)
        return goes_to_and_fro & has_stalled


def _balancing_factor(primal: Floats, dual: Floats) -> Floats:
    """Return the factor on each term's ρ that brings its primal and dual residuals closer together.

    A larger ρ shrinks the primal residual and enlarges the dual one, so the factor is the square root of their ratio.
    """
    ratio = (primal + _TINY_RESIDUAL) / (dual + _TINY_RESIDUAL)
    is_imbalanced = np.maximum(ratio, 1 / ratio) > _IMBALANCE
    factor = np.clip(np.sqrt(ratio), 1 / _LARGEST_RHO_CHANGE, _LARGEST_RHO_CHANGE)
    return np.where(is_imbalanced, factor, 1.0)

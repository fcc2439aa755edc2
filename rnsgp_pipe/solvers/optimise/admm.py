"""Algorithm 1 of the paper, for either construction: a smooth step, the proximal step, a step of the multipliers."""

import numpy as np

from rnsgp_pipe.models import ADMM, Floats
from rnsgp_pipe.solvers.fit import History
from rnsgp_pipe.solvers.optimise.descent import Descent, largest
from rnsgp_pipe.solvers.optimise.interface import Minimum, Objective, minimise
from rnsgp_pipe.solvers.optimise.terms import Terms

TOLERANCE = 1e-3
MAX_ITERATIONS = 5000
_REVIEW_EVERY = 10
_IMBALANCE = 5.0


@minimise.register
def admm(algorithm: ADMM, objective: Objective) -> Minimum:
    terms, tolerance = objective.terms, algorithm.tolerance or TOLERANCE
    schedule = _Schedule(algorithm, terms)
    descent = Descent(objective, objective.at(objective.start()), schedule.rho)
    v = terms.apply(descent.point.f, descent.point.u)
    eta, course = np.zeros_like(v), []
    for _ in range(algorithm.max_iterations or MAX_ITERATIONS):
        rho, previous = terms.by_row(schedule.rho), v
        descent.aim(v - eta / rho)
        distance = descent.step()
        point = descent.point
        values = terms.apply(point.f, point.u)
        v = terms.prox(values + eta / rho, schedule.rho)
        gap = values - v
        eta = eta + rho * gap

        primal, dual = terms.largest(gap), terms.largest(rho * (v - previous)) / np.maximum(terms.strengths, 1.0)
        lagrangian = point.value + terms.cost(v) + float((eta + rho / 2 * gap) @ gap)
        # Until the end, the values may lie just outside what a penalty allows.
        if not np.isfinite(cost := terms.cost(values)):
            cost = terms.cost(v)
        course.append((point.value + cost, lagrangian, largest(primal), max(largest(dual), distance)))
        if converged := max(course[-1][2:]) <= tolerance:
            break
        if schedule.revised(lagrangian, primal, dual):
            descent.set_rho(schedule.rho)
    f, u = terms.snapped(point.f, point.u, v)
    return Minimum(u, f, bool(converged), len(course), History(*np.array(course).T))


class _Schedule:
    """ρ for each term, reviewed at ever longer intervals.

    One that the user left open moves to balance the two residuals (Boyd et al. 2011, section 3.4.1). But the objective
    is not convex, and below some ρ the iterates circle for ever (the paper's Assumption 4). A ρ that made them do so is
    never used again, even if the user gave it.
    """

    def __init__(self, algorithm: ADMM, terms: Terms) -> None:
        given = np.array([rho or algorithm.rho or np.nan for rho in terms.given_rho]) * terms.units**2
        self._open, self._tolerance = np.isnan(given), algorithm.tolerance or TOLERANCE
        self.rho = np.where(self._open, np.maximum(2.0 * terms.strengths, 1.0), given)
        self._floor, self._last_primal = np.zeros_like(given), np.full_like(given, np.inf)
        self._recent: list[tuple[float, Floats, Floats]] = []
        self._interval = _REVIEW_EVERY

    def revised(self, lagrangian: float, primal: Floats, dual: Floats) -> bool:
        """Record an iteration, and say whether ρ changed."""
        self._recent.append((lagrangian, primal, dual))
        if len(self._recent) < self._interval:
            return False
        lagrangians, primals, duals = (np.array(each) for each in zip(*self._recent, strict=True))
        self._recent, self._interval = [], self._interval + 1
        primal, dual = (each[len(each) // 2 :].max(axis=0) for each in (primals, duals))
        changes = np.diff(lagrangians)
        to_and_fro = abs(changes.sum()) < np.abs(changes).sum() / 2
        circling = to_and_fro & (primal > np.maximum(0.7 * self._last_primal, self._tolerance))
        self._floor, self._last_primal = np.where(circling, 1.5 * self.rho, self._floor), primal
        ratio = (primal + 1e-12) / (dual + 1e-12)
        factor = np.where(np.maximum(ratio, 1 / ratio) > _IMBALANCE, np.clip(np.sqrt(ratio), 0.25, 4.0), 1.0)
        before, self.rho = self.rho, np.maximum(np.where(self._open, self.rho * factor, self.rho), self._floor)
        return not np.array_equal(before, self.rho)

"""Algorithm 1 of the paper, for either construction: a smooth step, soft thresholding, and a step of the multipliers."""

import numpy as np

from rnsgp_pipe.models import ADMM, Floats
from rnsgp_pipe.solvers.fit import History
from rnsgp_pipe.solvers.penalised.descent import Descent, largest
from rnsgp_pipe.solvers.penalised.interface import Minimum, Objective, minimise
from rnsgp_pipe.solvers.penalised.terms import Terms

TOLERANCE = 1e-3
MAX_ITERATIONS = 3000
_BALANCE_EVERY = 10
_IMBALANCE = 5.0


def soft_threshold(values: Floats, threshold: Floats) -> Floats:
    return values - np.clip(values, -threshold, threshold)


@minimise.register
def admm(algorithm: ADMM, objective: Objective) -> Minimum:
    terms, tolerance = objective.terms, algorithm.tolerance or TOLERANCE
    rho, adaptive = _first_rho(algorithm, terms)
    descent = Descent(objective, objective.at(objective.start()), rho)
    v = terms.apply(descent.point.f, descent.point.u)
    eta = np.zeros_like(v)
    course, converged, next_balance = [], False, _BALANCE_EVERY
    for iteration in range(1, (algorithm.max_iterations or MAX_ITERATIONS) + 1):
        row_rho, previous = terms.by_row(rho), v
        descent.aim(v - eta / row_rho)
        distance = descent.step()
        point = descent.point
        values = terms.apply(point.f, point.u)
        v = soft_threshold(values + eta / row_rho, terms.row_strengths / row_rho)
        gap = values - v
        eta = eta + row_rho * gap

        primal, dual = terms.largest(gap), rho * terms.largest(v - previous) / np.maximum(terms.strengths, 1.0)
        lagrangian = point.value + terms.cost(v) + (eta + row_rho / 2 * gap) @ gap
        course.append((point.value + terms.cost(values), lagrangian, largest(primal), max(largest(dual), distance)))
        if converged := max(course[-1][2:]) <= tolerance:
            break
        if iteration == next_balance:
            next_balance += _BALANCE_EVERY + iteration // 10
            if (balanced := np.where(adaptive, _balanced(rho, primal, dual), rho)).tolist() != rho.tolist():
                descent.set_rho(rho := balanced)
    f, u = terms.snapped(point.f, point.u, v)
    return Minimum(u, f, bool(converged), iteration, History(*np.array(course).T))


def _first_rho(algorithm: ADMM, terms: Terms) -> tuple[Floats, np.ndarray]:
    """ρ for each term, and whether it is left to the solver."""
    given = np.array([rho or algorithm.rho or np.nan for rho in terms.given_rho]) * terms.units**2
    return np.where(np.isnan(given), np.maximum(2.0 * terms.strengths, 1.0), given), np.isnan(given)


def _balanced(rho: Floats, primal: Floats, dual: Floats) -> Floats:
    """Residual balancing (Boyd et al. 2011, section 3.4.1)."""
    ratio = (primal + 1e-12) / (dual + 1e-12)
    return np.where((ratio > _IMBALANCE) | (ratio < 1 / _IMBALANCE), rho * np.clip(np.sqrt(ratio), 0.25, 4.0), rho)

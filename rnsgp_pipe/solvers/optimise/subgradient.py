"""The paper's "GD": descent along a subgradient, which takes sign(0) = 0 and so gives no exact zeros.

The subgradient is measured in the objective's metric, as a plain one would barely move under a stiff prior. The step
is halved whenever the best value has stood for a while, and the best point is the result.
"""

import numpy as np
from scipy import sparse

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats, Subgradient
from rnsgp_pipe.models.penalties import is_l1
from rnsgp_pipe.solvers.fit import History
from rnsgp_pipe.solvers.optimise.descent import LONGEST_STEP, capped, largest
from rnsgp_pipe.solvers.optimise.interface import Metric, Minimum, Objective, Point, Pull, minimise

STEP = 1.0
TOLERANCE = 1e-3
MAX_ITERATIONS = 5000
_PATIENCE = 20


@minimise.register
def subgradient(algorithm: Subgradient, objective: Objective) -> Minimum:
    terms, step, tolerance = objective.terms, algorithm.step or STEP, algorithm.tolerance or TOLERANCE
    for penalty in terms.penalties:
        if not is_l1(penalty):
            raise InputError(f"Subgradient knows the slopes of L1 only, not of {type(penalty).__name__}; use ADMM")
    point = best = objective.at(objective.start())
    values = terms.apply(point.f, point.u)
    lowest = record = point.value + terms.cost(values)
    f_kinks, u_kinks = terms.stiffness(terms.strengths)
    course, converged, waited = [], False, 0
    for iteration in range(algorithm.max_iterations or MAX_ITERATIONS):
        slopes = terms.row_strengths * np.sign(values)
        gradient = point.gradient + terms.to_u @ slopes
        if iteration % _PATIENCE == 0:
            metric = _metric(objective, point, gradient, u_kinks)
        move = step * metric(gradient)
        # f feels the subgradient as a force. Tied to its last value, it cannot run away where samples are missing.
        pull = Pull(f_kinks / step, f_kinks @ point.f / step - terms.to_f @ slopes) if terms.act_on_f else None
        previous = values
        point = _moved(objective, point.u, capped(move), pull)
        values = terms.apply(point.f, point.u)
        total = point.value + terms.cost(values)
        course.append((total, total, 0.0, max(largest(move), largest(values - previous))))
        if total < lowest:
            best, lowest = point, total
        if converged := course[-1][-1] <= tolerance:
            break
        waited += 1
        if lowest < record - tolerance:
            record, waited = lowest, 0
        elif waited == _PATIENCE:
            step, waited = step / 2, 0
    return Minimum(best.u, best.f, bool(converged), len(course), History(*np.array(course).T))


def _metric(objective: Objective, point: Point, gradient: Floats, kinks: sparse.csr_array) -> Metric:
    if not len(gradient):
        return np.copy
    return objective.metric(point, kinks + sparse.diags_array(np.abs(gradient) / LONGEST_STEP))


def _moved(objective: Objective, u: Floats, move: Floats, pull: Pull | None) -> Point:
    """The point after `move`, which is shortened if it leaves the region where the model is valid."""
    for _ in range(10):
        try:
            return objective.at(u - move, pull)
        except InputError:
            move = move / 2
    return objective.at(u - move, pull)

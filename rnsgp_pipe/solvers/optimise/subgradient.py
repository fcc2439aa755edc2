"""The paper's "GD": descent along a subgradient, which takes sign(0) = 0 and so gives no exact zeros.

The subgradient is measured in the objective's metric, as a plain one would barely move under a stiff prior. The step
is halved whenever the best value has stood for a while, and the best point is the result.

The search is over u, the departures of the length-scale ℓ and the magnitude σ from their baselines, and f is the
signal. A metric multiplies by the inverse of a positive definite stand-in for the Hessian in u.
"""

import numpy as np
from scipy import sparse

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats, Subgradient
from rnsgp_pipe.models.penalties import is_l1
from rnsgp_pipe.solvers.fit import History
from rnsgp_pipe.solvers.optimise.descent import LONGEST_STEP, capped, largest
from rnsgp_pipe.solvers.optimise.interface import Metric, Minimum, Objective, Point, Pull, minimise

# The first step size. In the objective's metric, one is a full Newton step.
STEP = 1.0
# The default tolerance on the largest move in an iteration, in the scaled units of `Terms`: about 0.1% of ℓ and σ.
TOLERANCE = 1e-3
MAX_ITERATIONS = 5000
# The step is halved after this many iterations without progress. The metric is renewed just as often.
_PATIENCE = 20
# A move that gives an invalid covariance is halved up to this many times, to about a thousandth of its length.
_HALVINGS = 10


@minimise.register
def subgradient(algorithm: Subgradient, objective: Objective) -> Minimum:
    """Minimise the objective plus its L1 penalties, until an iteration moves by less than the tolerance."""
    terms = objective.terms
    for penalty in terms.penalties:
        if not is_l1(penalty):
            raise InputError(f"Subgradient knows the slopes of L1 only, not of {type(penalty).__name__}; use ADMM")
    step = algorithm.step or STEP
    tolerance = algorithm.tolerance or TOLERANCE
    # An L1 penalty λ‖A z‖₁ has no curvature except at its kinks, so Σ λ AᵀA stands in: one block for f, one for u.
    f_kinks, u_kinks = terms.stiffness(terms.strengths)

    point = best_point = objective.at(objective.start())
    penalised = terms.apply(point.f, point.u)
    best_total = total_at_last_progress = point.value + terms.cost(penalised)
    idle_iterations = 0
    converged = False
    history_rows = []

    for iteration in range(algorithm.max_iterations or MAX_ITERATIONS):
        slopes = terms.row_strengths * np.sign(penalised)
        gradient = point.gradient + terms.to_u @ slopes
        if iteration % _PATIENCE == 0:
            metric = _metric(objective, point, gradient, u_kinks)
        move = step * metric(gradient)
        pull = None
        if terms.act_on_f:
            # f is solved for under the penalties' subgradient, as a linear term. A quadratic term ties f to its last
            # value, so that f cannot run away where samples are missing.
            force = f_kinks @ point.f / step - terms.to_f @ slopes
            pull = Pull(f_kinks / step, force)
        point = _moved(objective, point.u, capped(move), pull)

        previous = penalised
        penalised = terms.apply(point.f, point.u)
        total = point.value + terms.cost(penalised)
        largest_move = max(largest(move), largest(penalised - previous))
        # The fields of `History`. Unlike ADMM, this method has no constraint, so the Lagrangian equals the objective
        # and the primal residual is zero.
        history_rows.append((total, total, 0.0, largest_move))
        if total < best_total:
            best_point = point
            best_total = total
        converged = largest_move <= tolerance
        if converged:
            break

        idle_iterations += 1
        if best_total < total_at_last_progress - tolerance:
            total_at_last_progress = best_total
            idle_iterations = 0
        elif idle_iterations == _PATIENCE:
            step = step / 2
            idle_iterations = 0

    history = History(*np.array(history_rows).T)
    return Minimum(best_point.u, best_point.f, bool(converged), len(history_rows), history)


def _metric(objective: Objective, point: Point, gradient: Floats, kinks: sparse.csr_array) -> Metric:
    """Return the objective's metric at `point`, with two terms added to the Hessian.

    `kinks` stands in for the curvature of the L1 penalties. A diagonal damping shortens the step in the entries whose
    gradient is large.
    """
    if not len(gradient):
        # The model holds both ℓ and σ constant, so u is empty and there is nothing to scale.
        return np.copy
    damping = sparse.diags_array(np.abs(gradient) / LONGEST_STEP)
    return objective.metric(point, kinks + damping)


def _moved(objective: Objective, u: Floats, move: Floats, pull: Pull | None) -> Point:
    """Evaluate the objective at u − `move`, halving the move while the model has no valid covariance there."""
    for _ in range(_HALVINGS):
        try:
            return objective.at(u - move, pull)
        except InputError:
            move = move / 2
    return objective.at(u - move, pull)

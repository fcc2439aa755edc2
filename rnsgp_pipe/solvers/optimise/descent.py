"""The smooth subproblem of ADMM, equations (18) and (22), by L-BFGS on top of the objective's own metric.

The search is over u, the departures of the length-scale ℓ and the magnitude σ from their baselines. The signal f
follows at its best value. A metric multiplies by the inverse of a positive definite stand-in for the Hessian in u.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.optimise.interface import Metric, Objective, Point, Pull

# No entry of u moves further in one step. Under "exp" that is a factor of e in ℓ or σ.
LONGEST_STEP = 1.0
# How many of its latest steps L-BFGS remembers.
_MEMORY = 8
# L-BFGS needs positive curvature, so it keeps a step only if the slope along it rose by this fraction of its size.
_LEAST_SLOPE_CHANGE = 1e-3
# The metric is rebuilt once any entry of u has moved this far since the metric was last built.
_STALE_AFTER = 0.25
# The line search halves a step this many times, to about a millionth of its length, before it gives up.
_HALVINGS = 20
# The usual constant of Armijo's condition: the value must fall by this fraction of the fall that the slope predicts.
_SUFFICIENT_DECREASE = 1e-4
# The relative rounding error that the line search allows the objective's value.
_ROUNDING = 1e-12


def largest(vector: Floats) -> float:
    """Return the largest absolute value, or zero for an empty vector."""
    return float(np.abs(vector).max(initial=0.0))


def capped(step: Floats) -> Floats:
    """Scale the step down, if necessary, so that no entry exceeds `LONGEST_STEP`."""
    return step * (LONGEST_STEP / max(largest(step), LONGEST_STEP))


class _Secant(NamedTuple):
    """A step that L-BFGS remembers: the move s in u, the change y of the gradient, and sᵀy."""

    move: Floats
    gradient_change: Floats
    curvature: float


class Descent:
    """Lowers objective + Σ ρ/2 ‖A z − target‖² from `point`, where z = (f, u) and A z are the penalised values.

    A new target leaves the Hessian as it was, so the curvature learnt in one ADMM iteration serves the next.
    """

    def __init__(self, objective: Objective, point: Point, rho: Floats) -> None:
        self.objective = objective
        self.terms = objective.terms
        self.point = point
        self._secants: deque[_Secant] = deque(maxlen=_MEMORY)
        self._u_of_metric = point.u
        self.set_rho(rho)

    def set_rho(self, rho: Floats) -> None:
        """Set the ADMM weight ρ of each penalty, and discard the metric, since ρ changes the Hessian."""
        self._rho = self.terms.by_row(rho)
        # The Hessian Σ ρ AᵀA of the quadratic terms, as its block for f and its block for u.
        self._f_stiffness, self._u_stiffness = self.terms.stiffness(rho)
        self._metric: Metric | None = None

    def aim(self, target: Floats) -> None:
        """Set the target of the penalised values A z. If a penalty involves f, solve for the best f again."""
        self._target = target
        if self.terms.act_on_f:
            self.point = self._at(self.point.u)

    def step(self) -> float:
        """Take one L-BFGS step, and return an estimate of how far the minimum was before the step.

        The estimate is the largest entry of the full step in u, or the square root of the largest decrease of the
        objective that the gradient predicts from one entry, whichever is larger.
        """
        if not len(self.point.u):
            return 0.0
        value, gradient = self._augmented(self.point)
        direction = -self._inverse_hessian(gradient)
        distance = max(largest(direction), np.sqrt(largest(direction * gradient)))
        new_point = self._line_search(capped(direction), value, gradient)
        if new_point is None:
            # The direction was poor, so the next step starts from a new metric.
            self._metric = None
            return distance

        _, new_gradient = self._augmented(new_point)
        move = new_point.u - self.point.u
        gradient_change = new_gradient - gradient
        curvature = float(move @ gradient_change)
        promised_decrease = -(move @ gradient)
        if curvature > _LEAST_SLOPE_CHANGE * promised_decrease > 0:
            self._secants.append(_Secant(move, gradient_change, curvature))
        self.point = new_point
        return distance

    def _at(self, u: Floats) -> Point:
        """Evaluate the objective at `u`, with f pulled toward the target if a penalty involves f."""
        if not self.terms.act_on_f:
            return self.objective.at(u)
        # With A z = A_f f + A_u u, `on_u` is A_u and `to_f` is A_fᵀ.
        target_for_f = self._target - self.terms.on_u @ u
        force = self.terms.to_f @ (self._rho * target_for_f)
        return self.objective.at(u, Pull(self._f_stiffness, force))

    def _augmented(self, point: Point) -> tuple[float, Floats]:
        """Return the value and the gradient in u at `point`, including the terms ρ/2 ‖A z − target‖²."""
        gap = self.terms.apply(point.f, point.u) - self._target
        force = self._rho * gap
        value = point.value + float(force @ gap) / 2
        # `to_u` is the transpose of the columns of A that act on u.
        gradient = point.gradient + self.terms.to_u @ force
        return value, gradient

    def _line_search(self, step: Floats, value: float, gradient: Floats) -> Point | None:
        """Halve the step until Armijo's condition holds, and return the point reached, or None if it never holds.

        `value` and `gradient` are those at the current point.

        If even the shortest step leaves the model without a valid covariance, that error is raised.
        """
        # The number of unknowns is added so that the allowance does not vanish where the value is near zero.
        rounding = _ROUNDING * (abs(value) + len(step))
        for attempt in range(_HALVINGS):
            try:
                trial = self._at(self.point.u + step)
                trial_value, _ = self._augmented(trial)
                if trial_value <= value + _SUFFICIENT_DECREASE * (gradient @ step) + rounding:
                    return trial
            except InputError:
                if attempt == _HALVINGS - 1:
                    raise
            step = step / 2
        return None

    def _inverse_hessian(self, gradient: Floats) -> Floats:
        """Multiply the gradient by L-BFGS's inverse Hessian, by the two-loop recursion with the metric as its seed."""
        if self._metric is None or largest(self.point.u - self._u_of_metric) > _STALE_AFTER:
            # Add |gradient| to the Hessian's diagonal, which keeps each entry of the step near `LONGEST_STEP` or below.
            # Otherwise one extreme sample would make `capped` shorten the step of all the others.
            damping = sparse.diags_array(np.abs(gradient) / LONGEST_STEP)
            self._metric = self.objective.metric(self.point, self._u_stiffness + damping)
            self._u_of_metric = self.point.u
            self._secants.clear()

        weights = []
        for move, gradient_change, curvature in reversed(self._secants):
            weight = move @ gradient / curvature
            gradient = gradient - weight * gradient_change
            weights.append(weight)
        result = self._metric(gradient)
        for (move, gradient_change, curvature), weight in zip(self._secants, reversed(weights), strict=True):
            result = result + (weight - gradient_change @ result / curvature) * move
        return result

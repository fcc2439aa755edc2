"""The smooth subproblem of ADMM, by L-BFGS on top of the objective's own metric."""

from collections import deque

import numpy as np
from scipy import sparse

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.optimise.interface import Metric, Objective, Point, Pull

LONGEST_STEP = 1.0
_MEMORY = 8
_HALVINGS = 20
_STALE_AFTER = 0.25


def largest(vector: Floats) -> float:
    return float(np.abs(vector).max(initial=0.0))


def capped(step: Floats) -> Floats:
    return step * (LONGEST_STEP / max(largest(step), LONGEST_STEP))


class Descent:
    """Lowers objective + Σ ρ/2 ‖A z − target‖² from `point`.

    A new target leaves the Hessian as it was, so the curvature learnt in one ADMM iteration serves the next.
    """

    def __init__(self, objective: Objective, point: Point, rho: Floats) -> None:
        self.objective, self.terms, self.point = objective, objective.terms, point
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
        self.set_rho(rho)

    def set_rho(self, rho: Floats) -> None:
        self._rho = self.terms.by_row(rho)
        self._f_stiffness, self._u_stiffness = self.terms.stiffness(rho)
        self._metric: Metric | None = None

    def aim(self, target: Floats) -> None:
        self._target = target
        if self.terms.act_on_f:
            self.point = self._at(self.point.u)

    def step(self) -> float:
        """Take one step. Returns how far the minimum was: the full step's largest entry, in u or in √objective."""
        if not len(self.point.u):
            return 0.0
        value, gradient = self._augmented(self.point)
        direction = -self._inverse_hessian(gradient)
        distance = max(largest(direction), np.sqrt(largest(direction * gradient)))
        found = self._search(capped(direction), value, gradient)
        if found is None:
            self._metric = None
            return distance
        moved, change = found.u - self.point.u, self._augmented(found)[1] - gradient
        if (curvature := float(moved @ change)) > 1e-3 * -(moved @ gradient) > 0:
            self._pairs.append((moved, change, curvature))
        self.point = found
        return distance

    def _at(self, u: Floats) -> Point:
        if not self.terms.act_on_f:
            return self.objective.at(u)
        force = self.terms.to_f @ (self._rho * (self._target - self.terms.on_u @ u))
        return self.objective.at(u, Pull(self._f_stiffness, force))

    def _augmented(self, point: Point) -> tuple[float, Floats]:
        gap = self.terms.apply(point.f, point.u) - self._target
        force = self._rho * gap
        return point.value + float(force @ gap) / 2, point.gradient + self.terms.to_u @ force

    def _search(self, step: Floats, value: float, gradient: Floats) -> Point | None:
        """Backtrack until the value falls. If the model's own limits bar even the shortest step, say so."""
        rounding = 1e-12 * (abs(value) + len(step))
        for attempt in range(_HALVINGS):
            try:
                trial = self._at(self.point.u + step)
                if self._augmented(trial)[0] <= value + 1e-4 * (gradient @ step) + rounding:
                    return trial
            except InputError:
                if attempt == _HALVINGS - 1:
                    raise
            step = step / 2
        return None

    def _inverse_hessian(self, gradient: Floats) -> Floats:
        """The two-loop recursion."""
        if self._metric is None or largest(self.point.u - self._anchor) > _STALE_AFTER:
            # Damping each entry by its own gradient keeps one wild sample from shortening the step of all the others.
            damping = sparse.diags_array(np.abs(gradient) / LONGEST_STEP)
            self._metric = self.objective.metric(self.point, self._u_stiffness + damping)
            self._anchor: Floats = self.point.u
            self._pairs.clear()
        weights = []
        for moved, change, curvature in reversed(self._pairs):
            weights.append(moved @ gradient / curvature)
            gradient = gradient - weights[-1] * change
        result = self._metric(gradient)
        for (moved, change, curvature), weight in zip(self._pairs, reversed(weights), strict=True):
            result = result + (weight - change @ result / curvature) * moved
        return result

"""Minimise a smooth objective plus L1 terms. The batch and the banded solver share these algorithms."""

from rnsgp_pipe.solvers.penalised import admm, subgradient  # noqa: F401  (they register with `minimise`)
from rnsgp_pipe.solvers.penalised.interface import Metric, Minimum, Objective, Point, Pull, minimise
from rnsgp_pipe.solvers.penalised.terms import Terms, differences

__all__ = ["Metric", "Minimum", "Objective", "Point", "Pull", "Terms", "differences", "minimise"]

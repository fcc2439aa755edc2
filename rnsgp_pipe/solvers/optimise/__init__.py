"""Minimise a smooth objective plus L1 terms. The batch and the banded solver share these algorithms."""

from rnsgp_pipe.solvers.optimise import admm, subgradient  # noqa: F401  (they register their methods)
from rnsgp_pipe.solvers.optimise.interface import Metric, Minimum, Objective, Point, Pull, minimise
from rnsgp_pipe.solvers.optimise.terms import Terms, differences

__all__ = ["Metric", "Minimum", "Objective", "Point", "Pull", "Terms", "differences", "minimise"]

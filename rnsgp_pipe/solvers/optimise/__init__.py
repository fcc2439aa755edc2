"""Minimise a smooth objective plus penalties. The batch and the general solver share these algorithms."""

from rnsgp_pipe.solvers.optimise import admm, subgradient  # noqa: F401  (they register their methods)
from rnsgp_pipe.solvers.optimise.interface import Metric, Minimum, Objective, Point, Pull, minimise
from rnsgp_pipe.solvers.optimise.terms import Terms, differences

__all__ = ["Metric", "Minimum", "Objective", "Point", "Pull", "Terms", "differences", "minimise"]

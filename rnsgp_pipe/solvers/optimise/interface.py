"""What an algorithm needs from an objective, and what it gives back.

The unknowns are two flat vectors. f is the signal, and u has the departures of its length-scale and magnitude from
their baselines, leaving out either one that the model holds constant. Given u, every objective is quadratic in f, so it
solves for f itself and the algorithms search over u alone.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple, Protocol

from scipy.sparse import csr_array

from rnsgp_pipe.models import Floats
from rnsgp_pipe.solvers.fit import History
from rnsgp_pipe.solvers.optimise.terms import Terms

Metric = Callable[[Floats], Floats]
"""Multiplies a vector by the inverse of a positive definite stand-in for the Hessian in u."""


class Pull(NamedTuple):
    """The quadratic term ½ fᵀ·stiffness·f − forceᵀf, which an algorithm adds to represent the penalties on f.

    `stiffness` is the term's Hessian in f, and `force` is its negative gradient at f = 0.
    """

    stiffness: csr_array
    force: Floats


class Point(NamedTuple):
    """A u with its best f, and the objective's value and gradient in u there, without penalties and pull.

    In `detail` the objective keeps whatever its `metric` will need at this point.
    """

    u: Floats
    f: Floats
    value: float
    gradient: Floats
    detail: Any = None


class Objective(Protocol):
    """A smooth function of u, with the penalties that are to be added to it in `terms`."""

    terms: Terms

    def start(self) -> Floats:
        """Return the u from which the search starts."""

    def at(self, u: Floats, pull: Pull | None = None) -> Point:
        """Evaluate the objective at `u`, with the f that minimises the objective plus the term `pull`.

        `pull` is None if no penalty acts on f.

        Raises `InputError` where the model has no valid covariance.
        """

    def metric(self, point: Point, stiffness: csr_array) -> Metric:
        """Return a function that multiplies a vector by (H + `stiffness`)⁻¹, where H approximates the Hessian in u.

        H is taken at `point`. `stiffness` is the curvature that the algorithm adds for its penalties and for damping.
        """


class Minimum(NamedTuple):
    """The flat u and f at which an algorithm stopped, and how it got there."""

    u: Floats
    f: Floats
    converged: bool
    iterations: int
    history: History


@singledispatch
def minimise(algorithm: object, objective: Objective) -> Minimum:
    """Find a local minimum of the objective plus its penalties, by the method registered for the algorithm's type."""
    raise NotImplementedError(type(algorithm).__name__)

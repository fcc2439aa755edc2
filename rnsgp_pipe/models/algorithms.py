"""How a model is solved."""

from dataclasses import dataclass

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import checks
from rnsgp_pipe.models.registry import Serialisable


@dataclass(frozen=True)
class ADMM(Serialisable):
    """The alternating direction method of multipliers (section 3 of the paper). None leaves a setting to the solver.

    Parameters
    ----------
    rho : float, optional
        The weight ρ of the augmented Lagrangian.
    tolerance : float, optional
        It stops when the primal and dual residuals fall below this.
    max_iterations : int, optional
        It stops here at the latest, with a `ConvergenceWarning`.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.ADMM(tolerance=1e-4)
    ADMM(rho=None, tolerance=0.0001, max_iterations=None)
    """

    rho: float | None = None
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        checks.number(self, "rho", above=0.0, optional=True)
        checks.number(self, "tolerance", above=0.0, optional=True)
        checks.count(self, "max_iterations", at_least=1, optional=True)


@dataclass(frozen=True)
class Subgradient(Serialisable):
    """Descent along a subgradient: the paper's "GD", for L1 penalties only. None leaves a setting to the solver.

    Parameters
    ----------
    step : float, optional
        The length of the first steps, in the objective's own metric.
    tolerance : float, optional
        It stops when a step is shorter than this.
    max_iterations : int, optional
        It stops here at the latest, with a `ConvergenceWarning`.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.Subgradient(max_iterations=200)
    Subgradient(step=None, tolerance=None, max_iterations=200)
    """

    step: float | None = None
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        checks.number(self, "step", above=0.0, optional=True)
        checks.number(self, "tolerance", above=0.0, optional=True)
        checks.count(self, "max_iterations", at_least=1, optional=True)


Algorithm = ADMM | Subgradient


def checked_algorithm(algorithm: object) -> Algorithm:
    """The user's algorithm, with `ADMM()` in place of None. Anything else is refused."""
    if not isinstance(algorithm, Algorithm | None):
        raise InputError(f"algorithm must be ADMM(...) or Subgradient(...), not {algorithm!r}")
    return algorithm or ADMM()

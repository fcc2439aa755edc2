"""How a model is solved."""

from dataclasses import dataclass

from rnsgp_pipe.models import checks


@dataclass(frozen=True)
class ADMM:
    """The alternating direction method of multipliers (section 3 of the paper).

    It picks ρ itself unless given one, and stops when the primal and dual residuals fall below `tolerance`.
    None leaves a setting to the solver.
    """

    rho: float | None = None
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        checks.number(self, "rho", above=0.0, optional=True)
        checks.number(self, "tolerance", above=0.0, optional=True)
        checks.count(self, "max_iterations", at_least=1, optional=True)


@dataclass(frozen=True)
class Subgradient:
    """Descent along a subgradient of the penalised objective: the paper's "GD". None leaves a setting to the solver."""

    step: float | None = None
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        checks.number(self, "step", above=0.0, optional=True)
        checks.number(self, "tolerance", above=0.0, optional=True)
        checks.count(self, "max_iterations", at_least=1, optional=True)


Algorithm = ADMM | Subgradient

"""L1 penalties and the linear operators inside them (the paper's Φ and Ψ)."""

from dataclasses import dataclass

from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats


@dataclass(frozen=True)
class Difference:
    """Differences of neighbouring samples; order 1 makes an L1 penalty total variation."""

    order: int = 1

    def __post_init__(self) -> None:
        checks.count(self, "order", at_least=1)


@dataclass(frozen=True)
class Derivative:
    """A time derivative held in the state of a state-space process; needs order < ν."""

    order: int = 1

    def __post_init__(self) -> None:
        checks.count(self, "order", at_least=1)


@dataclass(frozen=True)
class L1:
    """The penalty `strength · ‖operator · x‖₁`, added to twice the negative log posterior.

    `operator` is None for the identity, a `Difference`, a `Derivative`, or a matrix: Φ over the samples in a batch
    model, Ψ over the state at each sample in a state-space model. `rho` overrides the ADMM's ρ for this term.
    """

    strength: float
    operator: Difference | Derivative | Floats | None = None
    rho: float | None = None

    def __post_init__(self) -> None:
        checks.number(self, "strength", at_least=0.0)
        checks.number(self, "rho", above=0.0, optional=True)
        if not isinstance(self.operator, Difference | Derivative | None):
            checks.frozen_array(self, "operator", ndim=2, wanted="None, a Difference, a Derivative or a finite matrix")

"""The stationary models that the paper compares with."""

from dataclasses import dataclass

from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats


@dataclass(frozen=True, kw_only=True)
class Matern:
    """A stationary Matérn prior. A setting left at None is learnt by maximum likelihood."""

    nu: float = 0.5
    noise_variance: float | Floats | None = None
    length_scale: float | None = None
    magnitude: float | None = None
    mean: float | None = 0.0

    def __post_init__(self) -> None:
        checks.number(self, "nu", above=0.0)
        checks.noise_variance(self, optional=True)
        checks.number(self, "length_scale", above=0.0, optional=True)
        checks.number(self, "magnitude", above=0.0, optional=True)
        checks.number(self, "mean", optional=True)


@dataclass(frozen=True, kw_only=True)
class StationaryGP(Matern):
    """An exact stationary Matérn GP."""


@dataclass(frozen=True, kw_only=True)
class SparseGP(Matern):
    """A FIC or DTC approximation. `inducing` is a number of points to learn, or their fixed times."""

    approximation: str = "fic"
    inducing: int | Floats = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice(self, "approximation", ("fic", "dtc"))
        if hasattr(self.inducing, "__len__"):
            checks.frozen_array(self, "inducing", ndim=1, wanted="a count, or finite times")
        else:
            checks.count(self, "inducing", at_least=1)

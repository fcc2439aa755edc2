"""The stationary models that the paper compares with."""

from dataclasses import dataclass

from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.registry import Serialisable


@dataclass(frozen=True, kw_only=True)
class Matern(Serialisable):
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
    """An exact stationary Matérn GP. A setting left at None is learnt by maximum likelihood.

    Parameters
    ----------
    nu : float
        The smoothness. For 1/2, 3/2 and 5/2 the cost is linear in the number of samples, and otherwise cubic.
    noise_variance : float or array_like, optional
        One number, or one for each sample.
    length_scale : float, optional
        In seconds.
    magnitude : float, optional
        The prior standard deviation of the signal.
    mean : float or None
        None stands for the mean of the series.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> model = rp.StationaryGP(length_scale=1.0, magnitude=1.0, noise_variance=1.0)
    >>> rp.solve(model, [0.0], [2.0]).signal
    array([1.])
    """


@dataclass(frozen=True, kw_only=True)
class SparseGP(Matern):
    """A sparse approximation of `StationaryGP`.

    Parameters
    ----------
    nu, noise_variance, length_scale, magnitude, mean
        As in `StationaryGP`.
    approximation : {"fic", "dtc"}
        Fully independent conditional, or deterministic training conditional.
    inducing : int or array_like
        A number of inducing points to learn, or their fixed times.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> model = rp.SparseGP(length_scale=1.0, magnitude=1.0, noise_variance=1.0, inducing=[0.0])
    >>> rp.solve(model, [0.0, 50.0], [2.0, 2.0]).signal.round(3)
    array([1., 0.])
    """

    approximation: str = "fic"
    inducing: int | Floats = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice(self, "approximation", ("fic", "dtc"))
        if hasattr(self.inducing, "__len__"):
            checks.frozen_array(self, "inducing", ndim=1, wanted="a count, or finite times")
        else:
            checks.count(self, "inducing", at_least=1)

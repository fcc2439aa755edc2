"""A parameter that moves in time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.penalties import Penalty, check_penalty
from rnsgp_pipe.models.registry import Serialisable
from rnsgp_pipe.models.sde import SDE, MaternSDE
from rnsgp_pipe.models.transforms import TRANSFORMS, Transform, check_transform

# Under "exp", so large a baseline gives about 1e65. A larger one is likelier the parameter itself than its logarithm.
_LARGEST_LOG_BASELINE = 150


@dataclass(frozen=True)
class Process(Serialisable):
    """A parameter of f that moves in time: ``transform(baseline + u(t))``, with u a zero-mean Matérn GP.

    Parameters
    ----------
    baseline : float
        Under "exp", the logarithm of the parameter where u is zero.
    length_scale : float
        The time scale of u, in seconds.
    magnitude : float
        The prior standard deviation of u. Zero holds u at zero.
    penalty : Penalty, optional
        On u; the paper's is `L1`.
    nu : {0.5, 1.5}
        The smoothness of u.
    transform : {"exp", "softplus", "logistic"} or Transform
        The paper's g.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.Process(0.0, length_scale=0.5, penalty=rp.L1(2.0)).value([0.0, 1.0]).round(3)
    array([1.   , 2.718])
    """

    baseline: float
    length_scale: float = 1.0
    magnitude: float = 1.0
    penalty: Penalty | None = None
    nu: float = 0.5
    transform: str | Transform = "exp"

    def __post_init__(self) -> None:
        checks.number(self, "baseline")
        checks.number(self, "length_scale", above=0.0)
        checks.number(self, "magnitude", at_least=0.0)
        check_penalty(self)
        checks.choice(self, "nu", (0.5, 1.5))
        if type(self).value is not Process.value or type(self).log_derivatives is not Process.log_derivatives:
            raise InputError(f"{type(self).__name__} redefines how a Process maps u; give it a Transform instead")
        if isinstance(self.transform, Transform):
            check_transform(self.transform, self.baseline)
        elif not (isinstance(self.transform, str) and self.transform in TRANSFORMS):
            raise checks.refusal(self, "transform", f"one of {', '.join(map(repr, TRANSFORMS))}, or a Transform")
        if abs(self.baseline) > _LARGEST_LOG_BASELINE and self.transform == "exp":
            wanted = f"within ±{_LARGEST_LOG_BASELINE} (it is the logarithm of the parameter)"
            raise checks.refusal(self, "baseline", wanted)

    @property
    def sde(self) -> SDE:
        """The linear SDE that u follows."""
        return MaternSDE.of(self.nu)

    @property
    def as_transform(self) -> Transform:
        """The transform as an object, also if it was given by name."""
        return TRANSFORMS[self.transform] if isinstance(self.transform, str) else self.transform

    def value(self, u: ArrayLike = 0.0) -> Floats:
        """The parameter where the process is at `u`; by default, at its baseline."""
        return self.as_transform.value(np.add(np.asarray(u), self.baseline, dtype=np.float64))

    def log_ratio(self, u: np.ndarray) -> np.ndarray:
        """The logarithm of the parameter at `u` over that at the baseline."""
        return u if self.transform == "exp" else np.log(self.value(u) / self.value())

    def log_derivatives(self, u: Floats) -> tuple[Floats, Floats]:
        """The first and second derivative of the parameter's logarithm at `u`."""
        transform = self.as_transform
        shifted = u + self.baseline
        # A transform may give one number for a derivative that is constant.
        zeros = np.zeros(np.shape(u))
        return zeros + transform.log_slope(shifted), zeros + transform.log_curvature(shifted)

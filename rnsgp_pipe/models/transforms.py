"""The paper's g: maps from a parameter process to a positive length-scale or magnitude."""

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.registry import Serialisable

# A user's transform is tried at these distances from the baseline. The outer two are not round numbers, as a transform
# may well have a kink at one.
_TRIAL_OFFSETS = np.array([-0.0371, 0.0, 0.0593])
# The step in u of the central difference with which its slope is compared.
_NUDGE = 1e-5


class Transform(Serialisable):
    """Base of the maps g from a process to a positive parameter.

    A new transform has the three methods below, each of which takes an array and gives one like it. If it has settings,
    it is a frozen dataclass. `Process` also takes the names "exp", "softplus" and "logistic". The vector kernels
    trace methods that are elementwise NumPy; any other transform runs on the general solver.

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> class Cosh(rp.Transform):
    ...     def value(self, u):
    ...         return np.cosh(u)
    ...
    ...     def log_slope(self, u):
    ...         return np.tanh(u)
    ...
    ...     def log_curvature(self, u):
    ...         return np.cosh(u) ** -2
    >>> float(rp.Process(0.0, transform=Cosh()).value())
    1.0
    """

    def value(self, u: Floats) -> Floats:
        """g(u), which is positive. `u` includes the process's baseline."""
        raise NotImplementedError

    def log_slope(self, u: Floats) -> Floats:
        """The first derivative of log g."""
        raise NotImplementedError

    def log_curvature(self, u: Floats) -> Floats:
        """The second derivative of log g."""
        raise NotImplementedError


class _Exp(Transform):
    """g(u) = eᵘ."""

    def value(self, u: Floats) -> Floats:
        return np.exp(u)

    def log_slope(self, u: Floats) -> Floats:
        return np.ones_like(u)

    def log_curvature(self, u: Floats) -> Floats:
        return np.zeros_like(u)


class _Softplus(Transform):
    """g(u) = log(1 + eᵘ)."""

    def value(self, u: Floats) -> Floats:
        return np.logaddexp(0.0, u)

    def log_slope(self, u: Floats) -> Floats:
        return _logistic(u) / self.value(u)

    def log_curvature(self, u: Floats) -> Floats:
        slope = self.log_slope(u)
        return slope * (_logistic(-u) - slope)


class _Logistic(Transform):
    """g(u) = eᵘ/(1 + eᵘ), which the paper calls the softplus."""

    def value(self, u: Floats) -> Floats:
        return _logistic(u)

    def log_slope(self, u: Floats) -> Floats:
        return _logistic(-u)

    def log_curvature(self, u: Floats) -> Floats:
        return -_logistic(u) * _logistic(-u)


def _logistic(u: Floats) -> Floats:
    """1/(1 + e⁻ᵘ), in a form that cannot overflow."""
    return np.exp(-np.logaddexp(0.0, -u))


TRANSFORMS = {"exp": _Exp(), "softplus": _Softplus(), "logistic": _Logistic()}


def check_transform(transform: Transform, baseline: float) -> None:
    """Try a transform around a baseline. With a wrong slope the solver would stop at a wrong answer."""
    checks.implements(transform, Transform, "value", "log_slope", "log_curvature")
    name = type(transform).__name__
    u = baseline + _TRIAL_OFFSETS
    below, values, above = (np.asarray(transform.value(u + shift)) for shift in (-_NUDGE, 0.0, _NUDGE))
    if values.shape != u.shape or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"{name}.value must give a positive number for each u, but gives {values} for {u}")

    # The baseline itself may lie at a kink, so its slope is not compared.
    off_baseline = _TRIAL_OFFSETS != 0
    stated = np.broadcast_to(transform.log_slope(u), u.shape)[off_baseline]
    measured = np.log(above / below)[off_baseline] / (2 * _NUDGE)
    # The tolerances are loose, since a mistake in a formula is far larger than the error of a difference.
    if not np.allclose(stated, measured, rtol=1e-3, atol=1e-6):
        raise InputError(
            f"{name}.log_slope must be the derivative of log(value): "
            f"at u = {u[off_baseline]} that is {measured}, not {stated}"
        )

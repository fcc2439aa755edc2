"""Components: further processes that are added to the paper's, each with a moving magnitude of its own."""

import math
from dataclasses import dataclass

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.process import Process
from rnsgp_pipe.models.registry import Serialisable

# The time scale, in seconds, of an oscillator's magnitude that is given as a number.
_MAGNITUDE_SECONDS = 3.0
# At this quality an oscillator is critically damped. Below it, it no longer swings.
_CRITICAL_QUALITY = 0.5


class Component(Serialisable):
    """Base of the components: a stable linear SDE, dx = F x dt + noise on the last entry, that adds x[0] to f.

    A new component is a frozen dataclass with a field `magnitude`, a `Process` for its standard deviation, and a
    method `drift` that gives F.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> @dataclass(frozen=True)
    ... class Wander(rp.Component):
    ...     seconds: float
    ...     magnitude: rp.Process
    ...
    ...     def drift(self):
    ...         return np.array([[-1 / self.seconds]])
    >>> Wander(60.0, rp.Process(0.0)).stationary_covariance()
    array([[1.]])
    """

    magnitude: Process

    def drift(self) -> Floats:
        """The matrix F, per second."""
        raise NotImplementedError

    def stationary_covariance(self) -> Floats:
        """The covariance of the state at a steady magnitude of one."""
        from scipy import linalg

        drift = np.asarray(self.drift(), dtype=np.float64)
        # White noise drives the last entry alone.
        diffusion = np.diag(np.eye(len(drift))[-1])
        covariance = linalg.solve_continuous_lyapunov(drift, -diffusion)
        # Made exactly symmetric, and scaled so that the first entry has a variance of one.
        return (covariance + covariance.T) / (2 * covariance[0, 0])

    def transition(self, steps: Floats) -> Floats:
        """exp(F Δt) for each of `steps`, along the first axis."""
        from scipy import linalg

        return linalg.expm(np.multiply.outer(steps, self.drift()))

    def discretised(self, steps: Floats) -> tuple[Floats, Floats]:
        """A, and Q at a magnitude of one, for each of `steps`."""
        matrix = self.transition(steps)
        covariance = self.stationary_covariance()
        return matrix, covariance - matrix @ covariance @ matrix.swapaxes(1, 2)


@dataclass(frozen=True)
class Oscillator(Component):
    """A damped oscillator that noise keeps going: x″ + (ω/q) x′ + ω² x = white noise.

    Parameters
    ----------
    frequency : float
        ω/2π, in Hz.
    quality : float
        q, which is about the number of cycles that it remembers, times three. 1/2 is a Matérn 3/2 process; below that
        it drifts, as posture does, and at 10 or more it is a rhythm.
    magnitude : Process or float
        Its standard deviation σ(t). A number is the baseline of one that moves over about three seconds.

    Examples
    --------
    >>> import numpy as np
    >>> import rnsgp_pipe as rp
    >>> t = np.arange(500) / 50
    >>> y = np.sin(2 * np.pi * 2 * t)
    >>> y[240:265] = np.nan
    >>> held = rp.Process(-3.0, magnitude=0.0)
    >>> model = rp.StateSpaceNSGP(
    ...     noise_variance=1e-4, length_scale=held, magnitude=held, components=(rp.Oscillator(2.0, quality=50.0),)
    ... )
    >>> bool(np.abs(rp.solve(model, t, y).signal - np.sin(2 * np.pi * 2 * t)).max() < 0.05)
    True
    """

    frequency: float
    quality: float = 20.0
    magnitude: Process = 1.0  # type: ignore[assignment]

    def __post_init__(self) -> None:
        checks.number(self, "frequency", above=0.0)
        checks.number(self, "quality", above=0.0)
        if not isinstance(self.magnitude, Process):
            checks.number(self, "magnitude", above=0.0)
            object.__setattr__(self, "magnitude", Process(math.log(self.magnitude), length_scale=_MAGNITUDE_SECONDS))

    def drift(self) -> Floats:
        omega = 2 * math.pi * self.frequency
        return np.array([[0.0, 1.0], [-(omega**2), -omega / self.quality]])

    def stationary_covariance(self) -> Floats:
        return np.diag([1.0, (2 * math.pi * self.frequency) ** 2])

    def transition(self, steps: Floats) -> Floats:
        """exp(F Δt) for each of `steps`, in closed form."""
        if type(self).drift is not Oscillator.drift:
            # The closed form does not hold for a subclass with another F.
            return super().transition(steps)
        omega = 2 * math.pi * self.frequency
        damping = omega / (2 * self.quality)
        damped_omega = math.sqrt(abs(omega**2 - damping**2))
        # With β for that damped ω, `cosine` is cos(β Δt) and `sine` is sin(β Δt)/β, both times the decay.
        if self.quality >= _CRITICAL_QUALITY:
            decay = np.exp(-damping * steps)
            cosine = decay * np.cos(damped_omega * steps)
            sine = decay * steps * np.sinc(damped_omega * steps / math.pi)
        else:
            # Here they are cosh and sinh, written with the slower of the two decays so that nothing overflows.
            slow_decay = np.exp(-(omega**2) / (damping + damped_omega) * steps)
            fast_over_slow_minus_one = np.expm1(-2 * damped_omega * steps)
            cosine = slow_decay * (1 + fast_over_slow_minus_one / 2)
            sine = -slow_decay * fast_over_slow_minus_one / (2 * damped_omega)
        entries = [cosine + damping * sine, sine, -(omega**2) * sine, cosine - damping * sine]
        return np.stack(entries, axis=-1).reshape(-1, 2, 2)


def check_components(owner: object) -> None:
    """Check a `components` field, and make it a tuple."""
    components = owner.components  # type: ignore[attr-defined]
    if isinstance(components, Component):
        components = (components,)
    is_sequence = isinstance(components, tuple | list)
    if not (is_sequence and all(isinstance(component, Component) for component in components)):
        raise checks.refusal(owner, "components", "a tuple of components, such as (Oscillator(2.0),)")
    object.__setattr__(owner, "components", tuple(components))
    for component in components:
        checks.implements(component, Component, "drift")
        checks.instance(component, "magnitude", Process)
        drift = np.asarray(component.drift(), dtype=np.float64)
        is_square = drift.ndim == 2 and drift.shape[0] == drift.shape[1] and np.isfinite(drift).all()
        if not (is_square and np.linalg.eigvals(drift).real.max() < 0):
            raise InputError(
                f"{type(component).__name__}.drift must give a square matrix whose eigenvalues have negative real parts"
            )

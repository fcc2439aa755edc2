"""The hierarchical models. Fields are in the data's own units and in seconds."""

from dataclasses import dataclass

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.components import Component, check_components
from rnsgp_pipe.models.penalties import Penalty, check_penalty, is_l1, strength_of
from rnsgp_pipe.models.process import Process
from rnsgp_pipe.models.registry import Serialisable
from rnsgp_pipe.models.restorers import Restorer, check_restore
from rnsgp_pipe.models.sde import SDE, MaternSDE

OBJECTIVES = ("marginal", "joint")
STATE_SPACE_NU = (0.5, 1.5, 2.5)
DISCRETISATIONS = ("exact", "euler", "tme2")
# The state of a u has at most this many entries, as its ν is at most 3/2.
_LARGEST_U_STATE = 2


@dataclass(frozen=True)
class Outliers(Serialisable):
    """Down-weight lone wild samples, and state the sensor's limits.

    Parameters
    ----------
    threshold : float
        A sample is wild when it stands this many local standard deviations away from both neighbours.
    clip_low, clip_high : float, optional
        The sensor's limits. `calibrate` fills in those that it finds in the data.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.Outliers(clip_low=-8, clip_high=8)
    Outliers(threshold=6.0, clip_low=-8.0, clip_high=8.0)
    """

    threshold: float = 6.0
    clip_low: float | None = None
    clip_high: float | None = None

    def __post_init__(self) -> None:
        checks.number(self, "threshold", above=0.0)
        checks.number(self, "clip_low", optional=True)
        checks.number(self, "clip_high", optional=True)
        if self.clip_low is not None and self.clip_high is not None and self.clip_low >= self.clip_high:
            raise checks.refusal(self, "clip_high", "above clip_low")


@dataclass(frozen=True, kw_only=True)
class NSGP(Serialisable):
    """The fields that both constructions share; `StateSpaceNSGP` describes them."""

    nu: float = 0.5
    noise_variance: float | Floats
    objective: str = "marginal"
    length_scale: Process
    magnitude: Process
    mean: float | None = 0.0
    penalty: Penalty | None = None

    def __post_init__(self) -> None:
        checks.number(self, "nu", above=0.0)
        checks.noise_variance(self)
        checks.choice(self, "objective", OBJECTIVES)
        checks.instance(self, "length_scale", Process)
        checks.instance(self, "magnitude", Process)
        checks.number(self, "mean", optional=True)
        check_penalty(self)
        if self.penalty is not None and self.objective != "joint":
            raise checks.refusal(self, "objective", "'joint' with a penalty on f, which cannot be integrated out")

    @property
    def processes(self) -> tuple[Process, Process]:
        """ℓ and σ, in the order of the rows of u."""
        return self.length_scale, self.magnitude

    @property
    def penalties(self) -> list[Penalty]:
        """The model's penalties: on f, on u^ℓ and on u^σ, leaving out any that is None."""
        return [owner.penalty for owner in (self, self.length_scale, self.magnitude) if owner.penalty is not None]

    def __str__(self) -> str:
        noise = np.sqrt(np.mean(self.noise_variance))
        mean = "that of the series" if self.mean is None else f"{self.mean:.6g}"
        lines = [
            f"{type(self).__name__}: Matérn ν = {self.nu:g}, {self.objective} objective",
            f"  mean          {mean}",
            f"  noise std     {noise:.4g}" + (" (varies by sample)" if np.ndim(self.noise_variance) else ""),
            f"  length-scale  {_describe(self.length_scale, ' s')}",
            f"  magnitude     {_describe(self.magnitude, '')}",
        ]
        if self.penalty is not None:
            lines.append(f"  penalty on f  {_describe_penalty(self.penalty)}")
        return "\n".join(lines)


def _describe_penalty(penalty: Penalty) -> str:
    return f"λ = {strength_of(penalty):.3g}" if is_l1(penalty) else repr(penalty)


def _describe(process: Process, unit: str) -> str:
    """One line on a process for the printed model. `unit` follows its value at the baseline."""
    level = f"{float(process.value()):.4g}{unit}"
    if process.magnitude == 0:
        return f"{level}, fixed"
    penalty = "no penalty" if process.penalty is None else _describe_penalty(process.penalty)
    return (
        f"{level} at baseline; u: time scale {process.length_scale:.3g} s, magnitude {process.magnitude:.3g}, {penalty}"
    )


@dataclass(frozen=True, kw_only=True)
class StateSpaceNSGP(NSGP):
    """The state-space construction (section 2.2 of the paper): linear in time and memory. ℓ is a length in seconds.

    Parameters
    ----------
    nu : {0.5, 1.5, 2.5}
        The smoothness of f.
    noise_variance : float or array_like
        One number, or one for each sample.
    objective : {"marginal", "joint"}
        Integrate f out, or take the paper's MAP over (f, u).
    length_scale, magnitude : Process
        ℓ(t) and σ(t).
    mean : float or None
        None stands for the mean of each series that the model is used on.
    penalty : Penalty, optional
        On f. It needs the joint objective.
    discretisation : {"exact", "euler", "tme2"}
        How f steps from one sample to the next. The last two need ν = 1/2.
    initial_variance : float, optional
        The prior variance of f at the first sample. None takes σ² at its baseline, or the first sample's squared
        distance from the mean if that is larger, so that the prior does not pull the start.
    outliers : Outliers, optional
        Down-weight wild samples.
    components : tuple of Component
        Further processes, such as `Oscillator`, that are added to this one. They need the marginal objective.
    restore : bool or Restorer
        Bridge lost samples, and look for rhythm. True takes the default restorer.
    follow_noise : bool
        Raise the noise variance wherever five hundred samples or more hold stronger white noise.
    error_floor : float
        The least `signal_std`: an error that averaging does not reduce, such as that of coarse rounding.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> model = rp.StateSpaceNSGP(
    ...     nu=1.5,
    ...     noise_variance=0.01,
    ...     length_scale=rp.Process(0.0, magnitude=0.0),
    ...     magnitude=rp.Process(0.0, length_scale=0.5, penalty=rp.L1(2.0)),
    ... )
    >>> print(model)
    StateSpaceNSGP: Matérn ν = 1.5, marginal objective
      mean          0
      noise std     0.1
      length-scale  1 s, fixed
      magnitude     1 at baseline; u: time scale 0.5 s, magnitude 1, λ = 2
    """

    discretisation: str = "exact"
    initial_variance: float | None = None
    outliers: Outliers | None = None
    components: tuple[Component, ...] = ()
    restore: bool | Restorer = False
    follow_noise: bool = False
    error_floor: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice(self, "nu", STATE_SPACE_NU)
        checks.choice(self, "discretisation", DISCRETISATIONS)
        checks.number(self, "initial_variance", above=0.0, optional=True)
        checks.instance(self, "outliers", Outliers, optional=True)
        check_restore(self)
        checks.instance(self, "follow_noise", bool)
        checks.number(self, "error_floor", at_least=0.0)
        if self.follow_noise and np.ndim(self.noise_variance):
            raise checks.refusal(self, "follow_noise", "False when each sample has a noise variance of its own")
        check_components(self)
        if self.components:
            self._check_sum()

    def _check_sum(self) -> None:
        """Refuse the options that the solver for models with components does not have."""
        for name, wanted in {"objective": "marginal", "discretisation": "exact"}.items():
            if getattr(self, name) != wanted:
                raise checks.refusal(self, name, f"{wanted!r} in a model with components")
        for process in self.all_processes:
            if process.nu != 0.5 or (process.penalty is not None and process.penalty.operator is not None):
                raise InputError("with components, each Process needs nu = 0.5 and a penalty without operator")

    def __str__(self) -> str:
        lines = [super().__str__()]
        for component in self.components:
            numbers = {name: value for name, value in vars(component).items() if isinstance(value, float)}
            settings = ", ".join(f"{name} {value:.4g}" for name, value in numbers.items())
            lines.append(f"  + {type(component).__name__} ({settings}): {_describe(component.magnitude, '')}")
        return "\n".join(lines)

    @property
    def screens_values(self) -> bool:
        """Whether values that no motion explains are set aside."""
        return bool(self.restore or self.outliers)

    @property
    def all_processes(self) -> tuple[Process, ...]:
        """ℓ, σ, and each component's magnitude."""
        return *self.processes, *(component.magnitude for component in self.components)

    @property
    def penalties(self) -> list[Penalty]:
        """The model's penalties: on f and on every process, the components' too, leaving out any that is None."""
        penalties = [self.penalty, *(process.penalty for process in self.all_processes)]
        return [penalty for penalty in penalties if penalty is not None]

    @property
    def sde(self) -> SDE:
        """The linear SDE that f follows. Every solver, and sampling and stitching, take their steps from it."""
        return MaternSDE.of(self.nu)

    @property
    def order(self) -> int:
        """The size of f's state: f and its derivatives."""
        return self.sde.size

    @property
    def penalises_f(self) -> bool:
        """Whether a penalty acts on f, which makes the MAP f differ from the posterior mean."""
        if self.penalty is not None:
            return True
        # A process's penalty reaches f too, if its Ψ spans the whole state and has entries in f's columns.
        for process in self.processes:
            psi = getattr(process.penalty, "operator", None)
            if isinstance(psi, np.ndarray) and psi.shape[1] > _LARGEST_U_STATE and psi[:, : self.order].any():
                return True
        return False


@dataclass(frozen=True, kw_only=True)
class BatchNSGP(NSGP):
    """The Paciorek–Schervish construction (section 2.1): any ν > 0, cubic in time. ℓ is a squared length.

    Parameters
    ----------
    nu, noise_variance, objective, length_scale, magnitude, mean, penalty
        As in `StateSpaceNSGP`. It takes at most 2,000 samples.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> model = rp.BatchNSGP(nu=1.0, noise_variance=0.01, length_scale=rp.Process(0.0), magnitude=rp.Process(0.0))
    >>> rp.solve(model, [0.0, 0.1, 0.2], [1.0, 1.1, 0.9]).converged
    True
    """

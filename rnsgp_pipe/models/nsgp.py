"""The hierarchical models. Fields are in the data's own units and in seconds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.penalties import L1
from rnsgp_pipe.models.transforms import TRANSFORMS

OBJECTIVES = ("marginal", "joint")
STATE_SPACE_NU = (0.5, 1.5, 2.5)
DISCRETISATIONS = ("exact", "euler", "tme2")


@dataclass(frozen=True)
class Process:
    """A parameter of f that moves in time: `transform(baseline + u(t))`, with u a zero-mean Matérn GP.

    `length_scale` (seconds), `magnitude` and `nu` are those of u. A magnitude of zero holds u at zero.
    """

    baseline: float
    length_scale: float = 1.0
    magnitude: float = 1.0
    penalty: L1 | None = None
    nu: float = 0.5
    transform: str = "exp"

    def __post_init__(self) -> None:
        checks.number(self, "baseline")
        checks.number(self, "length_scale", above=0.0)
        checks.number(self, "magnitude", at_least=0.0)
        checks.instance(self, "penalty", L1, optional=True)
        checks.choice(self, "nu", (0.5, 1.5))
        checks.choice(self, "transform", TRANSFORMS)
        if abs(self.baseline) > 150 and self.transform == "exp":
            raise checks.refusal(self, "baseline", "within ±150 (it is the logarithm of the parameter)")

    def value(self, u: ArrayLike = 0.0) -> Floats:
        """The parameter where the process is at `u`; by default, at its baseline."""
        return TRANSFORMS[self.transform].value(np.add(np.asarray(u), self.baseline, dtype=np.float64))

    def log_derivatives(self, u: Floats) -> tuple[Floats, Floats]:
        """The first and second derivative of the parameter's logarithm at `u`."""
        transform = TRANSFORMS[self.transform]
        return transform.log_slope(u + self.baseline), transform.log_curvature(u + self.baseline)


@dataclass(frozen=True)
class Outliers:
    """Down-weight lone wild samples, and runs of samples at the sensor's limits.

    A sample is wild when it stands `threshold` local standard deviations away from both neighbours.
    `clip_low` and `clip_high` are the limits; `calibrate` fills in those that it finds in the data.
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
class NSGP:
    """The fields that both constructions share.

    `objective` is "joint" for the paper's MAP over (f, u), or "marginal" to integrate f out. `penalty` acts on f.
    A `mean` of None stands for the mean of each series that the model is used on.
    """

    nu: float = 0.5
    noise_variance: float | Floats
    objective: str = "marginal"
    length_scale: Process
    magnitude: Process
    mean: float | None = 0.0
    penalty: L1 | None = None

    def __post_init__(self) -> None:
        checks.number(self, "nu", above=0.0)
        checks.noise_variance(self)
        checks.choice(self, "objective", OBJECTIVES)
        checks.instance(self, "length_scale", Process)
        checks.instance(self, "magnitude", Process)
        checks.number(self, "mean", optional=True)
        checks.instance(self, "penalty", L1, optional=True)
        if self.penalty is not None and self.objective != "joint":
            raise checks.refusal(self, "objective", "'joint' with a penalty on f, which cannot be integrated out")

    @property
    def processes(self) -> tuple[Process, Process]:
        return self.length_scale, self.magnitude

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
            lines.append(f"  penalty on f  λ = {self.penalty.strength:.3g}")
        return "\n".join(lines)


def _describe(process: Process, unit: str) -> str:
    level = f"{float(process.value()):.4g}{unit}"
    if process.magnitude == 0:
        return f"{level}, fixed"
    penalty = "no penalty" if process.penalty is None else f"λ = {process.penalty.strength:.3g}"
    return (
        f"{level} at baseline; u: time scale {process.length_scale:.3g} s, magnitude {process.magnitude:.3g}, {penalty}"
    )


@dataclass(frozen=True, kw_only=True)
class StateSpaceNSGP(NSGP):
    """The state-space construction (section 2.2 of the paper): linear in time and memory. ℓ is a length in seconds.

    `initial_variance` is the prior variance of f at the first sample. None takes σ² at its baseline, or the first
    sample's squared distance from the mean if that is larger, so that the prior does not pull the start.
    With `restore`, lost samples are bridged by a sum of components fitted around them, and rhythm is looked for.
    """

    discretisation: str = "exact"
    initial_variance: float | None = None
    outliers: Outliers | None = None
    restore: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice(self, "nu", STATE_SPACE_NU)
        checks.choice(self, "discretisation", DISCRETISATIONS)
        checks.number(self, "initial_variance", above=0.0, optional=True)
        checks.instance(self, "outliers", Outliers, optional=True)
        checks.instance(self, "restore", bool)

    @property
    def order(self) -> int:
        """The size of f's state: f and its derivatives."""
        return round(self.nu + 0.5)

    @property
    def penalises_f(self) -> bool:
        """Whether the MAP f is a result of its own. A process's Ψ reaches f if it is wider than any state of u."""
        matrices = [getattr(process.penalty, "operator", None) for process in self.processes]
        wide = [psi for psi in matrices if isinstance(psi, np.ndarray) and psi.shape[1] > 2]
        return self.penalty is not None or any(psi[:, : self.order].any() for psi in wide)


@dataclass(frozen=True, kw_only=True)
class BatchNSGP(NSGP):
    """The Paciorek–Schervish construction (section 2.1): any ν > 0, cubic in time. ℓ is a squared length."""

"""What the user pins before the data choose the rest."""

from dataclasses import dataclass
from typing import NamedTuple

from rnsgp_pipe.models import checks
from rnsgp_pipe.models.checks import Floats
from rnsgp_pipe.models.components import Component, check_components
from rnsgp_pipe.models.nsgp import OBJECTIVES, STATE_SPACE_NU, Outliers, Process
from rnsgp_pipe.models.penalties import is_l1
from rnsgp_pipe.models.registry import Serialisable
from rnsgp_pipe.models.restorers import Restorer, check_restore


class CalibrationSwitches(NamedTuple):
    """Where calibration departs from the paper's plain recipe.

    `review_noise` tells noise from motion by further evidence, and follows it in time. `firm_penalty` doubles λ for
    smooth signals, whose band is otherwise a little narrow. `floor_error` lets the band allow for jitter that cannot be
    seen in the noise. `quick_search` takes the stationary fits from the spectrum, and skips unpromising candidates.
    """

    review_noise: bool
    firm_penalty: bool
    floor_error: bool
    quick_search: bool


@dataclass(frozen=True, kw_only=True)
class Calibration(Serialisable):
    """Pinned settings of a `StateSpaceNSGP`; None leaves one to the data.

    `calibrate` describes the fields.
    """

    nu: float | None = None
    noise_variance: float | Floats | None = None
    mean: float | None = None
    objective: str | None = None
    length_scale: Process | None = None
    magnitude: Process | None = None
    length_scale_baseline: float | None = None
    magnitude_baseline: float | None = None
    u_length_scale: float | None = None
    u_magnitude: float | None = None
    strength: float | None = None
    still: tuple[float, float] | None = None
    outliers: Outliers | None = None
    differentiable: bool = False
    restore: bool | Restorer = True
    components: tuple[Component, ...] = ()
    review_noise: bool | None = None
    firm_penalty: bool | None = None
    floor_error: bool | None = None
    quick_search: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.outliers, bool):
            object.__setattr__(self, "outliers", Outliers() if self.outliers else None)
        checks.choice(self, "nu", STATE_SPACE_NU, optional=True)
        checks.noise_variance(self, optional=True)
        checks.choice(self, "objective", OBJECTIVES, optional=True)
        checks.instance(self, "outliers", Outliers, optional=True)
        checks.instance(self, "differentiable", bool)
        check_restore(self)
        for name in CalibrationSwitches._fields:
            checks.instance(self, name, bool, optional=True)
        check_components(self)
        if self.components and self.objective == "joint":
            raise checks.refusal(self, "objective", "'marginal' with components")
        checks.number(self, "mean", optional=True)
        checks.number(self, "u_length_scale", above=0.0, optional=True)
        for name in ("u_magnitude", "strength"):
            checks.number(self, name, at_least=0.0, optional=True)
        self._check_process("length_scale")
        self._check_process("magnitude")
        if self.still is not None:
            self._check_still()

    @property
    def switches(self) -> CalibrationSwitches:
        """The switches, each as it was pinned, or else on exactly when `restore` is."""
        pinned = (getattr(self, name) for name in CalibrationSwitches._fields)
        return CalibrationSwitches(*(bool(self.restore) if switch is None else switch for switch in pinned))

    @property
    def screens_values(self) -> bool:
        """Whether values that no motion explains are set aside."""
        return bool(self.restore or self.outliers)

    def _check_process(self, name: str) -> None:
        """Check the pins of ℓ or of σ. A whole `Process` must not contradict the pins of its parts."""
        baseline_name = f"{name}_baseline"
        checks.instance(self, name, Process, optional=True)
        checks.number(self, baseline_name, optional=True)
        process = getattr(self, name)
        if process is None:
            return
        if getattr(self, baseline_name) is not None:
            raise checks.refusal(self, baseline_name, f"left out when {name} is given")
        if self.strength is not None and process.penalty is not None and not is_l1(process.penalty):
            raise checks.refusal(self, "strength", f"left out when {name} has a penalty of its own")

    def _check_still(self) -> None:
        """Check the still period from which the noise is to be measured, and store it as a tuple."""
        wanted = "(start, end) in seconds after the first sample"
        still = checks.frozen_array(self, "still", ndim=1, wanted=wanted)
        object.__setattr__(self, "still", tuple(still.tolist()))
        if len(still) != 2 or not 0 <= still[0] < still[1]:
            raise checks.refusal(self, "still", wanted)
        if self.noise_variance is not None:
            raise checks.refusal(self, "still", "left out when noise_variance is given")

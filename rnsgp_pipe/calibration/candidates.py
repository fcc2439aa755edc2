"""The models that calibration chooses from, in units of the typical step and of a stationary fit."""

import math
from dataclasses import replace
from typing import NamedTuple

from rnsgp_pipe.calibration.trials import Trials
from rnsgp_pipe.models import L1, Calibration, Process, StateSpaceNSGP


class Moving(NamedTuple):
    """Ordinary motion under the marginal objective. The baselines are shares of the stationary fit's ℓ and σ."""

    nu: float
    u_magnitudes: tuple[float, float]
    u_steps: float
    shares: tuple[float, float]
    strength: float = 0.02

    @property
    def brisk(self) -> "Moving":
        """The variant with a faster u, for bursts."""
        return self._replace(u_steps=15.0)

    @property
    def calm(self) -> "Moving":
        """The variant that is nearly stationary."""
        return self._replace(u_magnitudes=(0.15, 0.15), shares=(1.0, 1.0))

    def model(self, trials: Trials) -> StateSpaceNSGP:
        fit = trials.stationary(self.nu)
        length_scale, magnitude = (
            Process(math.log(value * share), self.u_steps * trials.step, u_magnitude, L1(self.strength))
            for value, share, u_magnitude in zip(fit, self.shares, self.u_magnitudes, strict=False)
        )
        return StateSpaceNSGP(nu=self.nu, noise_variance=1.0, length_scale=length_scale, magnitude=magnitude)


MOVING = {
    0.5: Moving(0.5, (1.0, 1.0), 100.0, (1.0, 0.7)),
    1.5: Moving(1.5, (0.7, 0.8), 60.0, (0.6, 0.7)),
    2.5: Moving(2.5, (0.5, 0.8), 60.0, (0.6, 0.7)),
}
# The band of a smooth model is a little narrow, and a stronger penalty widens it by keeping σ from dipping.
FIRM = {nu: each._replace(strength=0.04) if nu > 0.5 else each for nu, each in MOVING.items()}


class Jumping(NamedTuple):
    """A signal that is level between jumps, under the joint objective.

    At the baseline it takes about `steady_steps` samples to drift as far as the noise reaches.
    """

    nu: float
    steady_steps: float

    def model(self, trials: Trials) -> StateSpaceNSGP:
        length_scale = 2 * self.steady_steps * trials.step * (trials.spread / trials.noise_std) ** (1 / self.nu)
        # Below 2 for each state of f, λ would let σ collapse.
        strength = 2 * (self.nu + 0.5) + 2
        return StateSpaceNSGP(
            nu=self.nu,
            noise_variance=1.0,
            objective="joint",
            length_scale=Process(math.log(length_scale), trials.step, 0.0),
            magnitude=Process(math.log(trials.spread), trials.step / 4, 5.0, L1(strength)),
        )


STEADY_STEPS = (1e5, 3e3, 1e2)
# These are tried too when the joint objective is pinned, as it must then serve for ordinary motion.
LIVELY_STEPS = (10.0, 1.0, 0.1, 0.01)


def with_pins(model: StateSpaceNSGP, settings: Calibration) -> StateSpaceNSGP:
    """`model` with what `settings` pin of its two processes."""
    pins = "length_scale", "magnitude", "length_scale_baseline", "magnitude_baseline", "u_length_scale", "u_magnitude"
    if all(getattr(settings, name) is None for name in (*pins, "strength")):
        return model

    def pinned(process: Process, baseline: float | None) -> Process:
        return replace(
            process,
            baseline=process.baseline if baseline is None else baseline,
            length_scale=settings.u_length_scale or process.length_scale,
            magnitude=process.magnitude
            if settings.u_magnitude is None or not process.magnitude
            else settings.u_magnitude,
            penalty=process.penalty if settings.strength is None or not process.magnitude else L1(settings.strength),
        )

    return replace(
        model,
        length_scale=settings.length_scale or pinned(model.length_scale, settings.length_scale_baseline),
        magnitude=settings.magnitude or pinned(model.magnitude, settings.magnitude_baseline),
    )

"""The models that calibration chooses from, in units of the typical step and of a stationary fit.

Their numbers are fixed starting points. The search decides between them on each channel's own data.

u holds, at each sample, the departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default
on a log scale. λ is the strength of the L1 penalty on u, and ν is the signal's smoothness. `Trials` holds the channel's
sample, with its typical step and its stationary fits. A pin is a setting that the user has fixed.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from rnsgp_pipe.calibration.trials import Trials
from rnsgp_pipe.models import L1, Calibration, Process, StateSpaceNSGP

# λ for ordinary motion. It is so weak that u is hardly ever exactly zero.
_STRENGTH = 0.02
# The band of a smooth model is a little narrow, and a stronger penalty widens it by keeping σ from dipping.
_FIRM_STRENGTH = 0.04
# The time scale, in steps, of a u that can follow bursts.
_BRISK_U_STEPS = 15.0
# A u of this magnitude moves ℓ and σ by about 15%, which leaves the model nearly stationary.
_CALM_U_MAGNITUDE = 0.15

# At a jump, σ spikes for one sample. So the time scale of σ's u is only this share of a step.
_SPIKE_STEPS = 1 / 4
# The prior standard deviation of σ's u in a jumping candidate, which is large to allow for the spikes.
_SPIKE_MAGNITUDE = 5.0
# The values of `Jumping.steady_steps` to try, the steadiest first.
STEADY_STEPS = (1e5, 3e3, 1e2)
# Further values to try when the joint objective is pinned, as `Jumping` must then model ordinary motion too.
LIVELY_STEPS = (10.0, 1.0, 0.1, 0.01)

# The settings that pin something of the two processes.
_PROCESS_PINS = (
    "length_scale",
    "magnitude",
    "length_scale_baseline",
    "magnitude_baseline",
    "u_length_scale",
    "u_magnitude",
    "strength",
)


class Moving(NamedTuple):
    """Ordinary motion under the marginal objective. Each pair has a value for ℓ and one for σ.

    `u_steps` is the time scale of both u in steps, and `shares` are the baselines as shares of the stationary fit.
    """

    nu: float
    u_magnitudes: tuple[float, float]
    u_steps: float
    shares: tuple[float, float]
    strength: float = _STRENGTH

    @property
    def brisk(self) -> "Moving":
        """The variant with a faster u, for bursts."""
        return self._replace(u_steps=_BRISK_U_STEPS)

    @property
    def calm(self) -> "Moving":
        """The variant that is nearly the stationary fit."""
        return self._replace(u_magnitudes=(_CALM_U_MAGNITUDE, _CALM_U_MAGNITUDE), shares=(1.0, 1.0))

    def model(self, trials: Trials) -> StateSpaceNSGP:
        """This candidate in a channel's units. The trials bring their own noise variances."""

        def process(baseline: float, u_magnitude: float) -> Process:
            time_scale = self.u_steps * trials.step
            return Process(
                math.log(baseline), length_scale=time_scale, magnitude=u_magnitude, penalty=L1(self.strength)
            )

        fit = trials.stationary(self.nu)
        return StateSpaceNSGP(
            nu=self.nu,
            noise_variance=1.0,
            length_scale=process(fit.length_scale * self.shares[0], self.u_magnitudes[0]),
            magnitude=process(fit.magnitude * self.shares[1], self.u_magnitudes[1]),
        )


# The candidate for ordinary motion at each ν, the roughest first.
MOVING = {
    0.5: Moving(nu=0.5, u_magnitudes=(1.0, 1.0), u_steps=100.0, shares=(1.0, 0.7)),
    1.5: Moving(nu=1.5, u_magnitudes=(0.7, 0.8), u_steps=60.0, shares=(0.6, 0.7)),
    2.5: Moving(nu=2.5, u_magnitudes=(0.5, 0.8), u_steps=60.0, shares=(0.6, 0.7)),
}
# The candidates that replace `MOVING` when the setting `firm_penalty` is on.
FIRM = {
    0.5: MOVING[0.5],
    1.5: MOVING[1.5]._replace(strength=_FIRM_STRENGTH),
    2.5: MOVING[2.5]._replace(strength=_FIRM_STRENGTH),
}


class Jumping(NamedTuple):
    """A signal that is level between jumps, under the joint objective.

    At the baseline it takes about `steady_steps` samples to drift as far as the noise reaches.
    """

    nu: float
    steady_steps: float

    def model(self, trials: Trials) -> StateSpaceNSGP:
        """This candidate in a channel's units. ℓ is constant, and σ spikes at the jumps."""
        signal_to_noise = trials.spread / trials.noise_std
        # Over a time t ≪ ℓ, a process with ν = 1/2 drifts by a variance of 2σ²t/ℓ. This ℓ makes that drift equal to the
        # noise variance after `steady_steps` steps. The exponent extends the rule roughly to other ν.
        length_scale = 2 * self.steady_steps * trials.step * signal_to_noise ** (1 / self.nu)
        # The signal has ν + 1/2 states. A λ below 2 for each state would let σ collapse, so λ is set 2 above that
        # limit.
        states = self.nu + 0.5
        strength = 2 * states + 2
        return StateSpaceNSGP(
            nu=self.nu,
            noise_variance=1.0,
            objective="joint",
            length_scale=Process(math.log(length_scale), length_scale=trials.step, magnitude=0.0),
            magnitude=Process(
                math.log(trials.spread),
                length_scale=_SPIKE_STEPS * trials.step,
                magnitude=_SPIKE_MAGNITUDE,
                penalty=L1(strength),
            ),
        )


def with_pins(model: StateSpaceNSGP, settings: Calibration) -> StateSpaceNSGP:
    """Return `model` with the user's pins applied to its length-scale and magnitude processes."""
    if all(getattr(settings, name) is None for name in _PROCESS_PINS):
        return model
    length_scale = settings.length_scale or _pinned(model.length_scale, settings.length_scale_baseline, settings)
    magnitude = settings.magnitude or _pinned(model.magnitude, settings.magnitude_baseline, settings)
    return replace(model, length_scale=length_scale, magnitude=magnitude)


def _pinned(process: Process, baseline: float | None, settings: Calibration) -> Process:
    """Return `process` with the user's pins on u applied, and with `baseline` unless that is None.

    A constant process, whose `magnitude` is zero, stays constant.
    """
    pins: dict[str, Any] = {"length_scale": settings.u_length_scale or process.length_scale}
    if baseline is not None:
        pins["baseline"] = baseline
    if process.magnitude and settings.u_magnitude is not None:
        pins["magnitude"] = settings.u_magnitude
    if process.magnitude and settings.strength is not None:
        pins["penalty"] = L1(settings.strength)
    return replace(process, **pins)

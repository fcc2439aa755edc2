"""Pick a candidate. Each stage keeps what it has unless a challenger is clearly better."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.calibration.candidates import (
    FIRM,
    LIVELY_STEPS,
    MOVING,
    STEADY_STEPS,
    Jumping,
    Moving,
    with_pins,
)
from rnsgp_pipe.calibration.lockstep import Pending, in_lockstep
from rnsgp_pipe.calibration.trials import Trials, gain
from rnsgp_pipe.models import L1, Calibration, Floats, Process, StateSpaceNSGP
from rnsgp_pipe.models.penalties import strength_of
from rnsgp_pipe.solvers.statespace.vector import admm as vector_admm

# Where a smoother ν predicts no better than a rougher one, its band is too narrow. So it must win, by this many
# standard errors and nats a sample.
_SMOOTHER_BY = {1.5: (0.0, 0.002), 2.5: (1.5, 0.02)}
_LESS_NOISE = 0.4
# A quick search tries the brisk variant only where the fitted log σ/ℓᵛ changes by more than this from one sample to the
# next, and the calm one only where its standard deviation is below this. Elsewhere they hardly ever win.
_BRISK_FROM, _CALM_BELOW = 0.06, 0.45


class Winner(NamedTuple):
    """The model's processes, ν and objective, and the factor on the noise variances."""

    model: StateSpaceNSGP
    noise_scale: float


class _Contender(NamedTuple):
    candidate: Moving
    trials: Trials
    scores: Floats
    u: Floats

    def beats(self, holder: "_Contender", errors: float, margin: float = 0.0) -> bool:
        mean, error = gain(self.scores, holder.scores)
        return mean > max(margin, errors * error)


def search(settings: Calibration, trials: Trials, least_noise_scale: float) -> Pending[Winner]:
    """The noise in `trials` may be scaled down as far as `least_noise_scale`."""
    choices = [nu for nu in MOVING if nu > 0.5 or not settings.differentiable] if settings.nu is None else [settings.nu]
    best: Moving | Jumping
    if settings.objective == "joint":
        candidates = [Jumping(nu, steps) for nu in choices[:2] for steps in STEADY_STEPS + LIVELY_STEPS]
        lengths = yield from _description_lengths(candidates, trials, settings)
        best = candidates[lengths.index(min(lengths))]
    else:
        entry, may_jump = yield from _moving(settings, trials, choices, least_noise_scale)
        best, trials = entry.candidate, entry.trials
        if may_jump and choices[0] == 0.5 and _leaves_objective_free(settings):
            best = (yield from _jumping(settings, trials, best)) or best
    return Winner(with_pins(best.model(trials), settings), trials.noise_scale)


def _moving(
    settings: Calibration, trials: Trials, choices: list[float], least_scale: float
) -> Pending[tuple[_Contender, bool]]:
    """The best model of ordinary motion, and whether the signal is rough enough that it may jump instead."""

    def enter(candidate: Moving, trials: Trials) -> Pending[_Contender]:
        scores, u = yield from trials.held_out(_on_trial(candidate, trials, settings))
        return _Contender(candidate, trials, scores, u)

    moving = FIRM if settings.switches.firm_penalty else MOVING
    best = roughest = yield from enter(moving[choices[0]], trials)
    for nu in choices[1:]:
        if trials.quick and nu == 2.5 and not _spectrum_is_steep(trials):
            break
        smoother = yield from enter(moving[nu], trials)
        if not smoother.beats(best, *_SMOOTHER_BY[nu]):
            break
        best = smoother
    may_jump = not (trials.quick and best.beats(roughest, 2.5))
    while (scale := best.trials.noise_scale * _LESS_NOISE) >= least_scale:
        quieter = yield from enter(best.candidate, Trials(trials.stretches, scale))
        if not quieter.beats(best, 2.0):
            break
        best = quieter
    for candidate in _variants(best):
        variant = yield from enter(candidate, best.trials)
        if variant.beats(best, 2.0):
            best = variant
    return best, may_jump


def _spectrum_is_steep(trials: Trials) -> bool:
    rougher, smoother = (trials.periodogram.matern(nu)[2] for nu in (1.5, 2.5))
    return smoother < rougher - 0.005


def _variants(entry: _Contender) -> list[Moving]:
    candidate, quick = entry.candidate, entry.trials.quick
    liveliness = entry.u[1] - candidate.nu * entry.u[0]
    changes = np.abs(np.diff(liveliness))
    # The few largest changes are those from one stretch to the next.
    is_brisk = math.sqrt(np.mean(np.minimum(changes, 0.5) ** 2)) > _BRISK_FROM
    promising = {candidate.brisk: is_brisk, candidate.calm: liveliness.std() < _CALM_BELOW}
    return [variant for variant, promises in promising.items() if promises or not quick]


def _jumping(settings: Calibration, trials: Trials, moving: Moving) -> Pending[Jumping | None]:
    """The model of levels and jumps, if it describes the sample more briefly than motion does."""
    candidates = [Jumping(0.5, steps) for steps in STEADY_STEPS]
    lengths = yield from _description_lengths(candidates, trials, settings)
    shortest = min(lengths)
    if shortest < trials.stationary_length(moving.nu):
        [moving_length] = yield from _description_lengths([moving], trials, settings)
        if shortest < moving_length:
            # A livelier baseline is one more fitted number, and must pay for itself.
            return next(each for each, length in zip(candidates, lengths, strict=True) if length <= shortest + 4)
    return None


def _description_lengths(
    candidates: Sequence[Moving | Jumping], trials: Trials, settings: Calibration
) -> Pending[list[float]]:
    return in_lockstep([trials.description_length(_on_trial(candidate, trials, settings)) for candidate in candidates])


def _leaves_objective_free(settings: Calibration) -> bool:
    """Settings of u mean different things in the two objectives; pinned ones are taken to be the marginal's."""
    names = "objective", "length_scale", "magnitude", "u_magnitude", "strength"
    return not settings.components and all(getattr(settings, name) is None for name in names)


def _on_trial(candidate: Moving | Jumping, trials: Trials, settings: Calibration) -> StateSpaceNSGP:
    """The candidate with its pins. A pinned process that the vector kernels do not solve gets a plain stand-in."""

    def plain(process: Process) -> Process:
        penalty = process.penalty and L1(strength_of(process.penalty))
        return Process(math.log(process.value()), process.length_scale, process.magnitude, penalty)

    model = with_pins(candidate.model(trials), settings)
    # The search reads u as the logarithm of a parameter.
    if vector_admm.handles(model) and all(process.transform == "exp" for process in model.processes):
        return model
    return replace(model, length_scale=plain(model.length_scale), magnitude=plain(model.magnitude))

"""Pick a candidate. Each stage keeps what it has unless a challenger is clearly better.

The stages choose the smoothness ν, the size of the noise, the pace of u, and last whether the signal jumps.

u holds, at each sample, the departures of the signal's length-scale ℓ and magnitude σ from their baselines, by default
on a log scale. A moving candidate models ordinary motion, and a jumping one models levels with jumps between them.
`Trials` fits and scores candidates on the channel's sample. A description length is −2 log p of that sample plus a
price for u, so that less is better. A pin is a setting that the user has fixed. A `Pending` result is a generator,
which yields the fits that it needs (see `lockstep`).
"""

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
from rnsgp_pipe.calibration.trials import Trials, mean_gain
from rnsgp_pipe.models import L1, Calibration, Floats, Process, StateSpaceNSGP
from rnsgp_pipe.models.penalties import strength_of
from rnsgp_pipe.solvers.statespace.vector import admm as vector_admm


class _WinningMargin(NamedTuple):
    """By how much a challenger's held-out scores must be better: in standard errors, and in nats a sample."""

    standard_errors: float
    nats: float = 0.0


# The usual two standard errors.
_CLEAR_WIN = _WinningMargin(2.0)
# The margin by which each ν must beat the next rougher one. A smoother model that predicts no better has too narrow an
# error band.
_SMOOTHER_WIN = {1.5: _WinningMargin(0.0, nats=0.002), 2.5: _WinningMargin(1.5, nats=0.02)}
# A quick search does not look for jumps in a signal on which a smooth model beats the roughest by this much.
_TOO_SMOOTH_TO_JUMP = _WinningMargin(2.5)
# A quick search tries ν = 5/2 only if that fits the spectrum better than 3/2 does, by this many nats a sample.
_STEEP_SPECTRUM_NATS = 0.005
# Where only an upper bound on the noise is known, each try multiplies the noise variance by this factor.
_LESS_NOISE = 0.4

# A quick search tries the brisk variant, which has a faster u, only if the fitted log σ/ℓᵛ changes by more than this
# from sample to sample (root mean square). Otherwise that variant hardly ever wins.
_BRISK_FROM = 0.06
# A quick search tries the calm, nearly stationary variant only if the standard deviation of log σ/ℓᵛ is below this.
_CALM_BELOW = 0.45
# Each change of log σ/ℓᵛ is capped at this, since the few largest are those from one stretch to the next.
_LARGEST_CHANGE = 0.5
# A jumping candidate that drifts faster between jumps counts as one more fitted number. It is preferred to a steadier
# candidate only if it shortens the description length by more than this.
_PRICE_OF_BASELINE = 4


class Winner(NamedTuple):
    """The model's processes, ν and objective, and the factor on the noise variances."""

    model: StateSpaceNSGP
    noise_scale: float


class _Contender(NamedTuple):
    """A candidate that has been tried, with the score of each held-out sample and the u that was fitted."""

    candidate: Moving
    trials: Trials
    scores: Floats
    u: Floats

    def beats(self, holder: "_Contender", margin: _WinningMargin) -> bool:
        """Whether this candidate predicts held-out samples better than `holder`, the best so far, by `margin`."""
        gain, standard_error = mean_gain(self.scores, holder.scores)
        return gain > max(margin.nats, margin.standard_errors * standard_error)


def search(settings: Calibration, trials: Trials, least_noise_scale: float) -> Pending[Winner]:
    """Find a channel's best model within its pins. The noise variance may be scaled down to `least_noise_scale`."""
    nus = _allowed_nus(settings)
    best: Moving | Jumping
    if settings.objective == "joint":
        best = yield from _best_joint(settings, trials, nus)
    else:
        contender, may_jump = yield from _best_moving(settings, trials, nus, least_noise_scale)
        best = contender.candidate
        trials = contender.trials
        # The jumping candidates have ν = 1/2 and the joint objective, so the pins must allow both.
        if may_jump and nus[0] == 0.5 and _leaves_objective_free(settings):
            jumping = yield from _jumping_if_better(settings, trials, best)
            best = jumping or best
    return Winner(with_pins(best.model(trials), settings), trials.noise_scale)


def _allowed_nus(settings: Calibration) -> list[float]:
    """Return the values of ν to choose from, the roughest first. At ν = 1/2 a signal has no derivative."""
    if settings.nu is not None:
        return [settings.nu]
    return [nu for nu in MOVING if nu > 0.5 or not settings.differentiable]


def _best_joint(settings: Calibration, trials: Trials, nus: list[float]) -> Pending[Jumping]:
    """Find the jumping candidate with the least description length, among the two roughest of `nus`.

    This search serves when the user has pinned the joint objective.
    """
    candidates: list[Jumping] = []
    for nu in nus[:2]:
        candidates += [Jumping(nu, steps) for steps in STEADY_STEPS + LIVELY_STEPS]
    lengths = yield from _description_lengths(candidates, trials, settings)
    return candidates[lengths.index(min(lengths))]


def _best_moving(
    settings: Calibration, trials: Trials, nus: list[float], least_noise_scale: float
) -> Pending[tuple[_Contender, bool]]:
    """Find the best model of ordinary motion, and decide whether the signal is rough enough to try jumps as well."""

    def tried(candidate: Moving, trials: Trials) -> Pending[_Contender]:
        scores, u = yield from trials.held_out(_on_trial(candidate, trials, settings))
        return _Contender(candidate, trials, scores, u)

    # Raise ν for as long as that improves the prediction of held-out samples.
    candidates = FIRM if settings.switches.firm_penalty else MOVING
    best = roughest = yield from tried(candidates[nus[0]], trials)
    for nu in nus[1:]:
        if trials.quick and nu == 2.5 and not _spectrum_is_steep(trials):
            break
        smoother = yield from tried(candidates[nu], trials)
        if not smoother.beats(best, _SMOOTHER_WIN[nu]):
            break
        best = smoother
    may_jump = not (trials.quick and best.beats(roughest, _TOO_SMOOTH_TO_JUMP))

    # Lower the noise variance for as long as that improves the prediction.
    while (noise_scale := best.trials.noise_scale * _LESS_NOISE) >= least_noise_scale:
        quieter = yield from tried(best.candidate, Trials(trials.stretches, noise_scale))
        if not quieter.beats(best, _CLEAR_WIN):
            break
        best = quieter

    for candidate in _variants_to_try(best):
        variant = yield from tried(candidate, best.trials)
        if variant.beats(best, _CLEAR_WIN):
            best = variant
    return best, may_jump


def _spectrum_is_steep(trials: Trials) -> bool:
    """Whether ν = 5/2 fits the spectrum clearly better than 3/2."""
    rougher = trials.periodogram.matern(1.5)
    smoother = trials.periodogram.matern(2.5)
    return smoother.cost < rougher.cost - _STEEP_SPECTRUM_NATS


def _variants_to_try(contender: _Contender) -> list[Moving]:
    """Return the candidate's brisk and calm variants. A quick search keeps only those that suit the fitted u."""
    candidate = contender.candidate
    if not contender.trials.quick:
        return [candidate.brisk, candidate.calm]
    u_length_scale, u_magnitude = contender.u
    # This is log σ/ℓᵛ about its baseline, which sets how far the signal moves in a step.
    liveliness = u_magnitude - candidate.nu * u_length_scale
    changes = np.minimum(np.abs(np.diff(liveliness)), _LARGEST_CHANGE)
    variants = []
    if math.sqrt(np.mean(changes**2)) > _BRISK_FROM:
        variants.append(candidate.brisk)
    if liveliness.std() < _CALM_BELOW:
        variants.append(candidate.calm)
    return variants


def _jumping_if_better(settings: Calibration, trials: Trials, moving: Moving) -> Pending[Jumping | None]:
    """Return a jumping candidate if one has a shorter description length than `moving`, and otherwise None."""
    candidates = [Jumping(nu=0.5, steady_steps=steps) for steps in STEADY_STEPS]
    lengths = yield from _description_lengths(candidates, trials, settings)
    shortest = min(lengths)
    # The stationary model is cheaper to evaluate than `moving`, so it is compared first.
    if shortest < trials.stationary_description_length(moving.nu):
        [moving_length] = yield from _description_lengths([moving], trials, settings)
        if shortest < moving_length:
            is_good_enough = [length <= shortest + _PRICE_OF_BASELINE for length in lengths]
            steadiest = is_good_enough.index(True)
            return candidates[steadiest]
    return None


def _description_lengths(
    candidates: Sequence[Moving | Jumping], trials: Trials, settings: Calibration
) -> Pending[list[float]]:
    """Return the description length of the sample under each candidate. Their fits are solved together."""
    models = [_on_trial(candidate, trials, settings) for candidate in candidates]
    return in_lockstep([trials.description_length(model) for model in models])


def _leaves_objective_free(settings: Calibration) -> bool:
    """Decide whether the pins allow a switch from the marginal objective to the joint one.

    The settings of u mean different things under the two, and pinned values are taken to be meant for the marginal.
    """
    names = "objective", "length_scale", "magnitude", "u_magnitude", "strength"
    return not settings.components and all(getattr(settings, name) is None for name in names)


def _on_trial(candidate: Moving | Jumping, trials: Trials, settings: Calibration) -> StateSpaceNSGP:
    """Build the model that is fitted to score a candidate, which is the candidate with the user's pins.

    If the fast, compiled solver cannot take a pinned process, or its transform is not "exp", both processes get plain
    stand-ins, with "exp" and at most an L1 penalty.
    """

    def plain(process: Process) -> Process:
        penalty = process.penalty and L1(strength_of(process.penalty))
        return Process(math.log(process.value()), process.length_scale, process.magnitude, penalty)

    model = with_pins(candidate.model(trials), settings)
    # The search reads u as the logarithm of a parameter.
    if vector_admm.handles(model) and all(process.transform == "exp" for process in model.processes):
        return model
    return replace(model, length_scale=plain(model.length_scale), magnitude=plain(model.magnitude))

"""The ADMM's w-step and dual step at one sample: built in for L1, and from a traced `prox` for any other penalty.

Both keep their state in the cell's field `split`, and choose ρ for each sample. A large ρ holds u to a w that sits at a
kink of the penalty; a small one lets the two move together where it does not.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.frame import Record
from rnsgp_pipe.kernels.lanes import Lane, Traced, array, clip, elementwise, maximum, minimum, where, zeros
from rnsgp_pipe.kernels.tracing import Program, count_constants, on_lanes

# The slope of a prox is measured over this share of its argument, which single precision still resolves.
_NUDGE = 1e-3
# A slope below this counts as a kink.
_FLAT = 1e-6
# At a bound, the likelihood's curvature in log σ is about twice its pull. With a ρ far above that, u settles slowly.
_CURVATURE_OVER_GRADIENT = 2.0


class Coupling(NamedTuple):
    """What ties u to its copy w, for each free process: w, the multiplier η, and ρ."""

    w: Traced
    eta: Traced
    rho: Traced


class SoftThreshold:
    """The w-step and the dual step under L1.

    The sparse copy w and the multiplier η share one number, w + η/λ, since |η| = λ wherever w ≠ 0.
    """

    def __init__(self, lane: Record) -> None:
        self._strength, self._rhos = lane.strength, (lane.rho_free, lane.rho_zero)
        self._thresholds = [self._strength / rho for rho in self._rhos]
        self._gains = [rho / self._strength for rho in self._rhos]

    def start(self, u: Traced) -> Traced:
        """The state for a first guess."""
        return u + elementwise(_is_positive, u) - elementwise(_is_positive, -u)

    def coupling(self, split: Traced) -> Coupling:
        pull = _pull(split)
        return Coupling(split - pull, self._strength * pull, _by_branch(split, *self._rhos))

    def advance(self, u: Traced, split: Traced) -> Traced:
        threshold, gain = _by_branch(split, *self._thresholds), _by_branch(split, *self._gains)
        point, inside = u + threshold * _pull(split), u * gain + _pull(split)

        def shrink(point: Lane, threshold: Lane, inside: Lane) -> Lane:
            pull = clip(inside, 1.0)
            return where(abs(inside) > 1.0, point - threshold * pull + pull, pull)

        return elementwise(shrink, point, threshold, inside)

    def cost(self, values: Traced) -> Traced:
        return self._strength @ abs(values)


class TracedProx:
    """The w-step and the dual step under any elementwise penalty, from a traced program for each free process.

    The state has a row each for w, η and ρ.
    """

    def __init__(self, lane: Record, programs: tuple[Program, ...]) -> None:
        self._programs = programs
        self._constants = lane.constants
        self._strength, self._rho_free, self._rho_zero = lane.strength, lane.rho_free, lane.rho_zero

    def start(self, u: Traced) -> Traced:
        """The state for a first guess, which is not negative."""
        is_away = elementwise(_is_positive, u)
        rho = self._rho_free * is_away + self._rho_zero * (1.0 - is_away)
        return array([u, self._strength * is_away, rho])

    def coupling(self, split: Traced) -> Coupling:
        return Coupling(*split)

    def advance(self, u: Traced, split: Traced) -> Traced:
        advanced = zeros(*split.shape)
        for process, (_, eta, rho) in enumerate(np.transpose(split)):
            advanced[:, process] = self._advance_process(process, u[process], eta, rho)
        return advanced

    def _advance_process(self, process: int, u: Lane, eta: Lane, rho: Lane) -> tuple[Lane, Lane, Lane]:
        program, constants = self._programs[process], self._constants[process]
        rho_free, rho_zero = self._rho_free[process], self._rho_zero[process]
        step = 1 / rho
        point = u + eta * step
        w = on_lanes(program, (point, step), constants)
        eta = rho * (point - w)

        # The best ρ is near the penalty's curvature, which is ρ (1/slope − 1) for the slope of its prox.
        nudge = _NUDGE * (1.0 + abs(point))
        rise = on_lanes(program, (point + nudge, step), constants) - w
        curvature = rho * (nudge / maximum(rise, _FLAT * nudge) - 1.0)
        # At a bound, η may be far above λ, and would take hundreds of iterations to get there unless ρ grew with it.
        grown = maximum(_CURVATURE_OVER_GRADIENT * abs(eta), rho_zero)
        # A ρ that the user gave is the same on both branches, and stays as it is.
        ceiling = where(rho_zero > rho_free, grown, rho_zero)
        return w, eta, minimum(rho_free + maximum(curvature, 0.0), ceiling)

    def cost(self, values: Traced) -> Traced:
        """Zero. A penalty's `cost` is not traced, so the caller adds it to the history."""
        return 0.0


def most_constants(programs: tuple[Program, ...]) -> int:
    """The length of each process's row in the lane's field `constants`."""
    return max(1, *map(count_constants, programs))


def _is_positive(u: Traced) -> Traced:
    return where(u > 0.0, 1.0, 0.0) if isinstance(u, Lane) else u


def _pull(split: Traced) -> Traced:
    """η/λ under L1."""
    return elementwise(lambda value: clip(value, 1.0), split)


def _by_branch(split: Traced, where_free: Traced, where_zero: Traced) -> Traced:
    """One of two settings, by whether w is away from zero."""
    return elementwise(lambda value, free, zero: where(abs(value) > 1.0, free, zero), split, where_free, where_zero)

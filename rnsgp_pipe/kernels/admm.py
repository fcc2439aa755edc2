"""ADMM for the state-space model (section 3.2 of the paper), one window in each lane.

The z-step is one Newton step on u, with f eliminated by a smoother pass. An iteration is two sweeps:

    backward   smoother → gradient and curvature → eliminate the block tridiagonal Newton system
    forward    substitute back → new u → w-step and dual step → Kalman filter under the new u

The marginal objective, whose Newton steps are cautious, may add a share of the last step (Polyak's momentum).
The w-step and the dual step, which depend on the penalty, are in splitting.py.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels import gaussian, likelihood
from rnsgp_pipe.kernels.compiler import Layout
from rnsgp_pipe.kernels.elementary import exp, exp_and_expm1, log
from rnsgp_pipe.kernels.frame import PRECISION, STEP, Frame, Record, Step, Y
from rnsgp_pipe.kernels.gaussian import Gaussian, factorise, from_triangle, triangle
from rnsgp_pipe.kernels.lanes import Lane, Traced, array, clip, elementwise, maximum, minimum, where, zeros
from rnsgp_pipe.kernels.likelihood import Message
from rnsgp_pipe.kernels.rest import RestTracker
from rnsgp_pipe.kernels.sde import LaneTransition, stationary_factor
from rnsgp_pipe.kernels.splitting import SoftThreshold, TracedProx, most_constants
from rnsgp_pipe.kernels.tracing import Program
from rnsgp_pipe.kernels.transforms import TracedTransforms, TransformPrograms, transform_fields
from rnsgp_pipe.models.sde import SDE

_LARGEST_LOG_RATIO = 40.0
# An increment starts as a jump when its square is this many times what the baseline and the noise explain.
_JUMP = 16.0
# A lane that needs more iterations than this is taken to be oscillating, and its steps shorten from then on.
_PATIENCE = 40
# The momentum reaches half of its setting after this many iterations. Earlier it would overshoot the first long steps.
_RAMP = 10.0
# Where the joint objective is flatter in u^σ than its bound, the step lengthens until the curvature is this share of
# the bound. More than twice the bound's own step could climb.
_LEAST_CURVATURE = 0.5
# Single precision is good enough up to this many standard deviations of the noise, and down to steps that are these
# shares of the time scales of f and of u.
_LARGEST_SINGLE, _SHORTEST_SINGLE, _SHORTEST_SINGLE_IN_U = 2e4, 1e-5, 1e-4

# The last fields of each step's record: the signal, its variance, the score and the noise's share.
REPORTED = ("signal", "spread", "score", "noise_share")


class AdmmSpec(NamedTuple):
    """What a kernel is compiled for. `free` lists the processes that move: 0 for ℓ, 1 for σ.

    With `watch`, the largest gradient in u^ℓ is kept as `length_pull`, though ℓ is held. `proxes` has the traced
    proximal step of each free process, and is empty if all have L1 penalties or none. `transforms` has the traced
    transform of each, and is empty if all have "exp".
    """

    sde: SDE
    joint: bool
    free: tuple[int, ...]
    history: bool = False
    watch: bool = False
    proxes: tuple[Program, ...] = ()
    transforms: tuple[TransformPrograms, ...] = ()

    @property
    def layout(self) -> Layout:
        m = len(self.free)
        settings = ("rate", "variance", "start_variance", "core_start", "core_stop", "momentum", "stiffness", "slack")
        stopping = ("tolerance", "signal_tolerance", "max_iterations", "chosen", "running", "wanted", "converged")
        progress = ("iterations", "primal", "dual", "objective", "lagrangian", "length_pull", "needs_double")
        by_process = ("u_rate", "u_precision", "strength", "rho_zero", "rho_free")
        lane = {**dict.fromkeys(settings + stopping + progress, ()), **dict.fromkeys(by_process, (m,)), "scales": (3,)}
        if self.proxes:
            lane["constants"] = (m, most_constants(self.proxes))
        if self.transforms:
            lane |= transform_fields(self.transforms)
        # The sweeps are bound by memory, so what they only read comes first and shares its cache lines.
        cell = {
            **dict.fromkeys(("step", "y", "precision"), ()),
            **dict.fromkeys(("prior", "link"), (m,)),
            "costly": (2,),
            **({"rate": ()} if 0 in self.free else {}),
            "variance": (),
            "filtered": (gaussian.packed_size(self.sde.size),),
            "u": (m,),
            "split": (3, m) if self.proxes else (m,),
            **({} if self.joint else {"movement": (m,)}),
            "target": (m,),
            "gain": (m * (m + 1) // 2,),
            **dict.fromkeys(REPORTED, ()),
        }
        return Layout(lane, cell)


def _splitting(frame: Frame, spec: AdmmSpec) -> SoftThreshold | TracedProx:
    return TracedProx(frame.lane, spec.proxes) if spec.proxes else SoftThreshold(frame.lane)


def load(frame: Frame, spec: AdmmSpec) -> None:
    """Fill the chosen lanes: their data, the tridiagonal precision of u's prior, and a first guess."""
    lane, splitting = frame.lane, _splitting(frame, spec)

    def sample(at: Step, ahead: int) -> tuple[Lane, ...]:
        # All rows are read at one column, since finding each lane's column costs more than reading it.
        return tuple(at.read(row, ahead, scaled=True) for row in (STEP, Y, PRECISION))

    def fill(at: Step, carry: Traced) -> Traced:
        inherited, (step, y, precision), rest, largest, shortest = carry
        following = sample(at, ahead=1)
        precision = where(at.inside, precision, 0.0)
        baseline = LaneTransition(spec.sde, step, lane.rate, lane.variance)
        memory, change = np.transpose(array([exp_and_expm1(-step * rate) for rate in lane.u_rate]))
        bond = where(at.has_next, lane.u_precision / (-change * (1 + memory)), lane.u_precision)
        link = where(at.has_next, bond * memory, zeros(len(memory)))
        u = zeros(len(spec.free))
        # Both guesses are logarithms of the parameters, which u is only under "exp".
        if 1 in spec.free and spec.joint and not spec.transforms:
            u[-1] = _first_guess(baseline.noise[0, 0], lane.strength[-1], (y, precision), following[1:])
        # Only L1 is sure to allow the guess. Under a strong one, which has no momentum, u stays near zero anyway.
        if not (spec.joint or spec.proxes or spec.transforms):
            # u governs the step to the following sample, so that sample must be at rest too.
            rest = rest.after(lane, spec.sde.size, spec.free, following)
            u = where(lane.momentum > 0.0, rest.guess, u)
        at.cell.update(
            lane.chosen > 0.0,
            step=step,
            y=y,
            precision=precision,
            prior=inherited + link * memory,
            link=link,
            u=u,
            target=u,
            split=splitting.start(u),
            gain=triangle(zeros(len(u), len(u))),
        )
        if not spec.joint:
            at.cell.update(lane.chosen > 0.0, movement=zeros(len(u)))
        if 0 not in spec.free:
            at.cell.update(lane.chosen > 0.0, costly=baseline.costly)
        shortest = where(at.has_next, minimum(step, shortest), shortest)
        return bond, following, rest, maximum(largest, y * y * precision), shortest

    first = sample(frame.start, ahead=0)
    rest = RestTracker.starting_at(first[Y], len(spec.free))
    *_, largest, shortest = frame.sweep(fill, (lane.u_precision, first, rest, 0.0, 1e30))
    if frame.zero.bits < 64:
        enough = (largest < _LARGEST_SINGLE**2) & (shortest * lane.rate > _SHORTEST_SINGLE)
        for rate in lane.u_rate:
            enough &= shortest * rate > _SHORTEST_SINGLE_IN_U
        lane.update(lane.chosen > 0.0, needs_double=where(enough, 0.0, 1.0), running=where(enough, 1.0, 0.0))


def _first_guess(baseline: Lane, strength: Lane, this: tuple[Lane, ...], following: tuple[Lane, ...]) -> Lane:
    """u^σ that explains a large increment; from zero, it would be spread over its neighbours first.

    `baseline` is the increment's variance at u = 0, and each sample is a value with its precision.
    """
    square = (following[0] - this[0]) ** 2
    is_jump = square > _JUMP * (baseline + 1 / this[1] + 1 / following[1])
    return where(is_jump, 0.5 * log(square / (baseline * (1 + 0.5 * strength))), 0.0)


def iterate(frame: Frame, spec: AdmmSpec) -> Lane:
    """One iteration; it repeats until no more than `wanted` lanes are running. A finished lane stays as it is."""
    lane = frame.lane
    running = lane.running > 0.0
    damping = maximum(1.0, lane.iterations * (1 / _PATIENCE))
    done = maximum(lane.iterations, 0.0)
    momentum = lane.momentum * done / ((done + _RAMP) * damping)
    primal, dual, objective, augmentation = _forward(frame, spec, running, momentum)
    shift, length_pull = _backward(frame, spec, lane.stiffness * damping)
    iterations, dual = lane.iterations + 1.0, dual * damping
    settled = (primal <= lane.tolerance) & (dual <= lane.tolerance)
    if not spec.joint:
        settled |= (shift * damping**2 < lane.signal_tolerance**2 * lane.length) & (iterations > 2.0)
    settled &= iterations > 0.0
    lane.update(running, iterations=iterations, primal=primal, dual=dual, converged=where(settled, 1.0, 0.0))
    lane.update(running, length_pull=length_pull)
    if spec.history:
        lane.objective, lane.lagrangian = objective, objective + augmentation
    running = running & ~settled & (iterations < lane.max_iterations)
    lane.running = where(running, 1.0, 0.0)
    return frame.count(running) > lane.wanted


def unload(frame: Frame, spec: AdmmSpec) -> None:
    """Write the chosen lanes' w, which has exact zeros, on their cores."""
    lane, splitting = frame.lane, _splitting(frame, spec)

    def write(at: Step, _: Traced) -> Traced:
        mask = (lane.chosen > 0.0) & (at.k >= lane.core_start) & (at.k < lane.core_stop)
        for row, w in zip(spec.free, splitting.coupling(at.cell.split).w, strict=True):
            at.write(row, w, mask)
        return ()

    frame.sweep(write)


def _limited(log_ratios: Traced) -> Traced:
    return elementwise(lambda value: clip(value, _LARGEST_LOG_RATIO), log_ratios)


def _parameters(lane: Record, spec: AdmmSpec, u: Traced) -> tuple[Lane, Lane]:
    """The rate and the variance at `u`."""
    log_ratios = _limited(TracedTransforms(lane, spec.transforms).log_ratios(u)) if spec.transforms else u
    by_process = dict(zip(spec.free, log_ratios, strict=True))
    rate = lane.rate * exp(-by_process[0]) if 0 in by_process else lane.rate
    return rate, lane.variance * exp(2 * by_process[1]) if 1 in by_process else lane.variance


def _forward(frame: Frame, spec: AdmmSpec, running: Lane, momentum: Lane) -> Traced:
    lane, m = frame.lane, len(spec.free)
    splitting = _splitting(frame, spec)

    def advance(at: Step, carry: Traced) -> Traced:
        state, pulled, previous, (primal, dual, objective, augmentation) = carry
        cell = at.cell
        newton = cell.target + from_triangle(cell.gain) @ pulled
        u = newton if spec.joint else newton + cell.movement * momentum
        u = elementwise(clip, u, lane.reach) if spec.transforms else _limited(u)
        split = splitting.advance(u, cell.split)
        u, split = where(running, (u, split), (cell.u, cell.split))
        w, eta, rho = splitting.coupling(split)
        for distance in abs(u - w):
            primal = maximum(distance, primal)
        for movement in abs(u - cell.u):
            dual = maximum(movement, dual)
        if not spec.joint:
            cell.movement = u - cell.u
        cell.u, cell.split = u, split

        filtered, innovation, noise_share = gaussian.measure(state, cell.y, cell.precision)
        rate, variance = _parameters(lane, spec, u)
        step = LaneTransition(spec.sde, cell.step, rate, variance, None if 0 in spec.free else cell.costly)
        cell.filtered, cell.noise_share = gaussian.pack(filtered), noise_share
        cell.score = innovation * cell.precision * noise_share
        cell.variance = variance
        if 0 in spec.free:
            cell.rate, cell.costly = rate, step.costly
        if spec.history:
            objective += likelihood.measurement_cost(innovation, cell.precision, noise_share, joint=spec.joint)
            objective += where(at.has_next, likelihood.transition_cost(step), 0.0) if spec.joint else 0.0
            objective += 0.5 * u @ (cell.prior * u - 2 * previous) + splitting.cost(u)
            slack = u - w
            augmentation += splitting.cost(w) - splitting.cost(u) + (eta + 0.5 * rho * slack) @ slack
        predicted = gaussian.predict(filtered, step.matrix, factorise(step.noise))
        return predicted, cell.link * newton, cell.link * u, (primal, dual, objective, augmentation)

    start = stationary_factor(spec.sde, lane.rate, lane.start_variance)
    return frame.sweep(advance, (Gaussian(zeros(spec.sde.size), start), zeros(m), zeros(m), (0.0,) * 4))[-1]


def _backward(frame: Frame, spec: AdmmSpec, stiffness: Lane) -> Traced:
    """Gives the sum of the signal's squared shifts, in units of its filtered variance, and the pull on a held ℓ."""
    lane, free, m = frame.lane, list(spec.free), len(spec.free)
    splitting = _splitting(frame, spec)

    def retreat(at: Step, carry: Traced) -> Traced:
        after, next_gain, next_target, (shift, length_pull) = carry
        cell = at.cell
        step = LaneTransition(spec.sde, cell.step, cell.rate if 0 in free else lane.rate, cell.variance, cell.costly)
        filtered = gaussian.unpack(cell.filtered, spec.sde.size)
        message = after.through(step.matrix)
        smoothed, cell.spread = message.posterior(filtered)
        shift += where(at.inside, (smoothed[0] - cell.signal) ** 2 / filtered.covariance.d[0], 0.0)
        cell.signal = smoothed[0]

        gradient, curvature = likelihood.derivatives(step, filtered, smoothed, after, spec.joint, lane.slack)
        if spec.joint and free == [1]:
            exact, bound = likelihood.own_magnitude_curvature(step, after), curvature[1, 1]
            curvature[1, 1] = maximum(minimum(exact, bound), _LEAST_CURVATURE * bound)
        if spec.watch:
            length_pull = maximum(where(at.has_next, abs(gradient[0]), 0.0), length_pull)
        gradient = where(at.has_next, gradient[free], zeros(m))
        curvature = where(at.has_next, curvature[np.ix_(free, free)] * stiffness, zeros(m, m))
        if spec.transforms:
            gradient, curvature = TracedTransforms(lane, spec.transforms).in_u(cell.u, gradient, curvature)
        (w, eta, rho), link = splitting.coupling(cell.split), cell.link
        block = curvature + np.diag(cell.prior + rho) - from_triangle(next_gain) * np.outer(link, link)
        gain = _invert(block)
        target = gain @ (curvature @ cell.u - gradient + rho * w - eta + link * next_target)
        cell.gain, cell.target = triangle(gain), target
        before = message.with_measurement(filtered, cell.precision, cell.score, cell.noise_share)
        return before, triangle(gain), target, (shift, length_pull)

    end = Message.empty(spec.sde.size), triangle(zeros(m, m)), zeros(m), (0.0, 0.0)
    return frame.sweep(retreat, end, backward=True)[-1]


def _invert(block: Traced) -> Traced:
    if len(block) == 1:
        return 1 / block
    (a, _), (b, c) = block
    return gaussian.symmetric(array([[c, 0.0], [-b, a]]) * (1 / (a * c - b * b)))

"""Find where a sensor moves rhythmically, and at what cadence.

The motion is taken as an irregular part plus a rhythmic component that repeats after a period T(t). The ratio of their
variances is (e²ᵘ − 1)/2, so the motion correlates with itself a period later by tanh(u), and at u = 0 the component is
off. u has the paper's Ornstein–Uhlenbeck prior and an L1 penalty, which keeps it exactly zero unless the data call for
it. Given a frame's sample correlation c, u is nearly Gaussian around atanh(c) (Fisher's z). All this runs at 20 Hz.

`frames` measures the correlations, and `is_on` solves for u. `python -m benchmarks.rhythm` scores the constants of this
package, also on people whom they were not tuned on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats, OneSidedL1
from rnsgp_pipe.rhythm.grid import on_grid, with_norm
from rnsgp_pipe.rhythm.periods import GRID_RATE, PERIOD_REACH_S, find_periods
from rnsgp_pipe.solvers.statespace.sums.magnitudes import Prior, Split, admm_steps

# The context, in seconds, that is needed on either side of a stretch to judge its rhythm.
MARGIN = 5.0
# In Hz. No rhythm is sought in a sensor that is slower than this.
SLOWEST_RATE = 4.0
# The length of a frame in seconds. Each frame is classed as rhythmic or not as a whole.
_FRAME_S = 0.25

# λ, the weight of the L1 penalty on each frame's u. For u to be nonzero, a steady correlation must exceed about tanh(λ
# / _CURVATURE).
STRENGTH = 0.7
# The second derivative of a measured frame's negative log-likelihood with respect to u.
_CURVATURE = 2
# The time constant of the Ornstein–Uhlenbeck prior on u.
_U_TIME_SCALE_S = 8.0
# The standard deviation of that prior.
_U_MAGNITUDE = 0.7
# Correlations are clipped to this range, so that no single frame outweighs those around it.
_CORRELATION_RANGE = (-0.2, 0.7)
# ADMM's ρ, and its fixed number of iterations.
_ADMM_RHO = 4.0
_ADMM_ITERATIONS = 20

# Two variances are added, with the weights below, to the denominator of each correlation. The first is the variance
# that is too fast for the grid, which can alias into a slower rhythm.
_FINE_WEIGHT = 0.05
# The second is the squared change of posture, which must not be mistaken for a rhythm either.
_POSTURE_WEIGHT = 0.5
# The correlation expected by chance, per unit by which the energy's concentration exceeds that of three equal axes.
# `_spread_over_axes` defines the concentration.
_CHANCE = 0.5
# A slow sensor has fewer samples per frame, so its chance correlation is higher by this factor times (√(GRID_RATE /
# rate) − 1). At 5 Hz the increase equals the factor.
_CHANCE_WHEN_SLOW = 0.1
# An axis takes part in the motion if it has more than this share of the strongest one's energy.
_MOVING_SHARE = 0.01
# A floor on the energy, which avoids dividing by zero for a perfectly still sensor. Its square does not underflow.
_LEAST_ENERGY = 1e-150


class Frames(NamedTuple):
    """A sensor's motion, and what is known of its rhythm in every quarter of a second.

    Attributes
    ----------
    t
        The middle of each frame, in seconds.
    correlation
        The motion's correlation with itself one period later, minus the correlation expected by chance.
    weight
        1 where the frame was measured, and else 0.
    frequency, period
        The cadence in Hz, and the period in points of the grid. Both are 0 where no period shows.
    is_moving
        Which axes take part, on (axis, frame).
    motion
        On (row, point of the grid). The rows are the axes, and then their norm if they sense gravity.
    fine
        At each point, the variance that is too fast for the grid.
    rate
        The grid's points a second.
    """

    t: Floats
    correlation: Floats
    weight: Floats
    frequency: Floats
    period: Floats
    is_moving: np.ndarray
    motion: Floats
    fine: Floats
    rate: float


def frames(t: Floats, y: Floats, step: float, rest: float, has_gravity: bool = False) -> Frames | None:
    """Measure how well a sensor's motion repeats itself, frame by frame.

    `y` is on (axis, time), and `step` is the usual sampling interval in seconds. `rest` is the variance of a sensor at
    rest; correlations are shrunk towards zero for motion that is small in comparison. With `has_gravity`, the norm of
    the axes is added as a fourth row. Returns None if the motion is so small that the penalty would keep u at zero
    whatever the correlation.
    """
    axes = len(y)
    if has_gravity:
        y = with_norm(y)
    rate = min(GRID_RATE, 1 / step)
    per_frame = max(round(_FRAME_S * rate), 1)
    # The 2 makes room for the grid points on both sides of the last sample, and the 1 rounds up to whole frames.
    frame_count = int((t[-1] - t[0]) * rate + 2) // per_frame + 1
    grid = on_grid(t, y, rate, frame_count * per_frame)

    energy = np.einsum("ij,ij->j", grid.motion, grid.motion)
    if energy.max() < rest * math.tanh(STRENGTH / _CURVATURE):
        return None

    energy_floor = rest + _FINE_WEIGHT * grid.fine + _POSTURE_WEIGHT * grid.posture_change
    periods = find_periods(grid.motion, grid.seen, energy_floor, per_frame, rate)
    reach = round(PERIOD_REACH_S * rate / per_frame)
    chance, is_moving = _spread_over_axes(grid.motion[:axes], per_frame, reach)
    chance += _CHANCE_WHEN_SLOW * (math.sqrt(GRID_RATE / rate) - 1)
    middle_points = np.arange(frame_count) * per_frame + (per_frame - 1) / 2
    return Frames(
        t=t[0] + middle_points / rate,
        correlation=periods.correlation - chance,
        weight=periods.weight,
        frequency=periods.frequency,
        period=periods.period,
        is_moving=is_moving,
        motion=grid.motion,
        fine=grid.fine,
        rate=rate,
    )


def is_on(stretches: Sequence[Frames], strength: float | None = None) -> list[np.ndarray]:
    """Solve for u, and return for each stretch a Boolean mask of the frames where u is nonzero (rhythmic).

    `strength` overrides the default λ. The stretches are solved in one call, but do not affect each other.
    """
    ends = np.cumsum([len(stretch.t) for stretch in stretches])
    t = np.concatenate([stretch.t for stretch in stretches])
    correlation = np.concatenate([stretch.correlation for stretch in stretches])
    weight = np.concatenate([stretch.weight for stretch in stretches])

    # Over an infinite step the prior forgets everything, which keeps the stretches apart.
    steps = np.diff(t, append=np.inf)
    steps[ends - 1] = np.inf
    prior = Prior.of(steps, _U_TIME_SCALE_S, _U_MAGNITUDE)
    penalty = OneSidedL1(STRENGTH if strength is None else strength)

    # Expand the negative log-likelihood around its minimum, Fisher's z, where the gradient is zero.
    z = np.arctanh(correlation.clip(*_CORRELATION_RANGE))
    curvature = _CURVATURE * weight
    zero = np.zeros(len(steps))
    _, split = admm_steps(prior, z, zero, curvature, penalty, Split(zero, zero), _ADMM_RHO, _ADMM_ITERATIONS)
    # `split.w` is ADMM's sparse copy of u, which is exactly zero where the penalty switches the rhythm off.
    return np.split(split.w > 0, ends[:-1])


@scalar_kernel
def _spread_over_axes(motion: Floats, per_frame: int, reach: int) -> tuple[Floats, np.ndarray]:
    """Return each frame's chance correlation, and a mask on (axis, frame) of the axes that move.

    Both come from the axes' energies within `reach` frames on either side. Motion along one axis repeats itself by
    chance more readily than motion along three. `per_frame` is the number of grid points in a frame.
    """
    frame_count = motion.shape[1] // per_frame
    energy = np.full((len(motion), frame_count), _LEAST_ENERGY)
    # One axis's energy in each frame, continued by its mirror image at both ends.
    mirrored = np.empty(frame_count + 2 * reach)
    for axis in range(len(motion)):
        for place in range(len(mirrored)):
            frame = place - reach
            while not 0 <= frame < frame_count:
                frame = -1 - frame if frame < 0 else 2 * frame_count - 1 - frame
            mirrored[place] = 0.0
            for value in motion[axis, frame * per_frame : (frame + 1) * per_frame]:
                mirrored[place] += value * value
        for shift in range(2 * reach + 1):
            shifted = mirrored[shift:]
            for frame in range(frame_count):
                energy[axis, frame] += shifted[frame]

    chance = np.empty(frame_count)
    is_moving = np.empty(energy.shape, np.bool_)
    for frame in range(frame_count):
        total = squares = strongest = 0.0
        for value in energy[:, frame]:
            total += value
            squares += value * value
            strongest = max(strongest, value)
        # This is 1 if one axis has all the energy, and 1/√3 if three share it equally.
        concentration = math.sqrt(squares) / total
        chance[frame] = _CHANCE * max(concentration - 3**-0.5, 0.0)
        for axis in range(len(motion)):
            is_moving[axis, frame] = energy[axis, frame] > _MOVING_SHARE * strongest
    return chance, is_moving

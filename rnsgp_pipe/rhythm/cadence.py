"""Find where a sensor moves rhythmically, and at what cadence.

The motion is taken as an irregular part plus a rhythmic component that repeats after a period T(t). The ratio of their
variances is (e²ᵘ − 1)/2, so the motion correlates with itself a period later by tanh(u), and at u = 0 the component is
off. u has the paper's Ornstein–Uhlenbeck prior and an L1 penalty, which keeps it exactly zero unless the data call for
it. Given a frame's sample correlation c, u is nearly Gaussian around atanh(c) (Fisher's z). All this runs at 20 Hz.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats, OneSidedL1
from rnsgp_pipe.solvers.statespace.sums.magnitudes import Prior, Split, admm_steps

# λ, for a frame. The likelihood's curvature is 2, so a steady correlation must exceed about tanh(λ/2).
STRENGTH = 0.7
_TIME_SCALE, _MAGNITUDE, _ITERATIONS = 8.0, 0.7, 20
# Seconds on either side of a stretch that bear on it.
MARGIN = 5.0
SLOWEST_RATE = 4.0
_RATE, _FRAME = 20.0, 0.25
_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.35, 1.7
# As a share of the grid's rate. With the longest period, it bounds the number of harmonics, counted from zero.
_HIGHEST_CADENCE = 0.45
_HARMONICS = int(_HIGHEST_CADENCE * (_LONGEST_PERIOD * _RATE + 1)) + 1
# Seconds on either side of a frame over which its correlation is taken, and its period chosen.
_NEAR, _FAR = 0.75, 1.75
# The weights of a change of posture, of the correlation that comes by chance, and of the vertical among the axes.
_TURN, _CHANCE, _VERTICAL = 0.5, 0.5, 2.5
# A slow sensor has fewer samples in a frame, so they correlate more by chance. This is what is added at 5 Hz.
_CHANCE_WHEN_SLOW = 0.1


class Frames(NamedTuple):
    """For every quarter of a second: the best correlation, its weight, the cadence, and which channels take part.

    `period` is in points of the grid of `motion`, which has `rate` points a second, on (row, point). Its rows are the
    axes, and then their norm if they sense gravity. `fine` is the variance that is too fast for the grid.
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
    """Of a sensor's channels on (channel, time). Motion with less than the variance `rest` counts for little.

    None if the motion is so small that the penalty would keep u at zero whatever the correlation.
    """
    if has_gravity:
        y = _with_norm(y)
    rate = min(_RATE, 1 / step)
    per_frame = max(round(_FRAME * rate), 1)
    count = int((t[-1] - t[0]) * rate + 2) // per_frame + 1
    motion, (seen, fine, turn) = np.zeros((len(y), count * per_frame)), np.zeros((3, count * per_frame))
    _decimate((t - t[0]) * rate, y, round(0.6 * rate), motion, seen, fine, turn)
    if np.einsum("ij,ij->j", motion, motion).max() < rest * math.tanh(STRENGTH / 2):
        return None
    times = t[0] + (np.arange(count) * per_frame + (per_frame - 1) / 2) / rate
    correlation, weight, frequency, period = np.zeros((4, count))
    # What is too fast for this rate leaks into it, and must not pass for a slower rhythm. Nor may a change of posture.
    floor = rest + 0.05 * fine + _TURN * turn
    _correlate(motion, seen, floor, per_frame, rate, correlation, weight, frequency, period)
    chance, is_moving = _spread_over_axes(motion[: len(y) - has_gravity], per_frame, round(_FAR * rate / per_frame))
    chance += _CHANCE_WHEN_SLOW * (math.sqrt(_RATE / rate) - 1)
    return Frames(times, correlation - chance, weight, frequency, period, is_moving, motion, fine, rate)


@scalar_kernel
def _spread_over_axes(motion: Floats, per_frame: int, reach: int) -> tuple[Floats, np.ndarray]:
    """For each frame, from the energy within `reach` frames: the correlation to expect by chance, and which axes move.

    Motion along one axis repeats itself by chance more readily than motion along three.
    """
    count = motion.shape[1] // per_frame
    energy, mirrored = np.full((len(motion), count), 1e-150), np.empty(count + 2 * reach)
    for axis in range(len(motion)):
        for place in range(len(mirrored)):
            frame = place - reach
            while not 0 <= frame < count:
                frame = -1 - frame if frame < 0 else 2 * count - 1 - frame
            mirrored[place] = 0.0
            for value in motion[axis, frame * per_frame : (frame + 1) * per_frame]:
                mirrored[place] += value * value
        for shift in range(2 * reach + 1):
            shifted = mirrored[shift:]
            for frame in range(count):
                energy[axis, frame] += shifted[frame]

    chance, is_moving = np.empty(count), np.empty(energy.shape, np.bool_)
    for frame in range(count):
        total, squares, most = 0.0, 0.0, 0.0
        for value in energy[:, frame]:
            total, squares, most = total + value, squares + value * value, max(most, value)
        chance[frame] = _CHANCE * max(math.sqrt(squares) / total - 3**-0.5, 0.0)
        for axis in range(len(motion)):
            is_moving[axis, frame] = energy[axis, frame] > 0.01 * most
    return chance, is_moving


@scalar_kernel
def _with_norm(y: Floats) -> Floats:
    """The norm follows the vertical, where every step shows, however the sensor is turned."""
    rows = np.empty((4, y.shape[1]))
    for k in range(y.shape[1]):
        for axis in range(3):
            rows[axis, k] = y[axis, k]
        rows[3, k] = _VERTICAL * math.sqrt(y[0, k] ** 2 + y[1, k] ** 2 + y[2, k] ** 2)
    return rows


@scalar_kernel
def _decimate(place: Floats, y: Floats, half: int, motion: Floats, seen: Floats, fine: Floats, turn: Floats) -> None:
    """Triangular means on a grid, less their running mean; where there are any; the variance left out;
    and the squared change of level from before each point to after it."""
    points = len(seen)
    for channel in range(len(y)):
        mean, square, weight, level = np.zeros(points), np.zeros(points), np.zeros(points), np.nan
        for k in range(len(place)):
            if y[channel, k] == y[channel, k]:
                level = y[channel, k] if level != level else level
                # An unsigned index needs no test for counting from the end.
                value, before = y[channel, k] - level, np.uint64(place[k])
                share, after = place[k] - before, before + np.uint64(1)
                weight[before] += 1 - share
                weight[after] += share
                mean[before] += (1 - share) * value
                mean[after] += share * value
                square[before] += (1 - share) * value**2
                square[after] += share * value**2
        total, counted = np.zeros(points + 1), np.zeros(points + 1)
        for i in range(points):
            is_seen = weight[i] > 0.01
            mean[i] = mean[i] / weight[i] if is_seen else 0.0
            total[i + 1], counted[i + 1] = total[i] + mean[i], counted[i] + is_seen
        for i in range(points):
            if weight[i] > 0.01:
                low, high = max(i - half, 0), min(i + half + 1, points)
                motion[channel, i] = mean[i] - (total[high] - total[low]) / (counted[high] - counted[low])
                seen[i], fine[i] = 1.0, fine[i] + square[i] / weight[i] - mean[i] ** 2
                low, high = max(i - 2 * half, 0), min(i + 2 * half + 1, points)
                before = (total[i + 1] - total[low]) / (counted[i + 1] - counted[low])
                turn[i] += ((total[high] - total[i]) / (counted[high] - counted[i]) - before) ** 2


@scalar_kernel
def _correlate(
    motion: Floats,
    seen: Floats,
    floor: Floats,
    per_frame: int,
    rate: float,
    correlation: Floats,
    weight: Floats,
    frequency: Floats,
    periods: Floats,
) -> None:
    """Correlate each frame with the motion a lag before and after it, and take the lag that does best around there."""
    count, points, lags = len(correlation), len(seen), int(_LONGEST_PERIOD * rate) + 2
    energy = np.zeros(points)
    for channel in range(len(motion)):
        for i in range(points):
            energy[i] += motion[channel, i] ** 2

    # Running sums over frames of the products, and of the energies, of the pairs of points that touch a frame.
    sums, products, energies = np.zeros((2, count + 1, lags)), np.zeros(points + lags), np.zeros(points + lags)
    frame_products, frame_energies = np.zeros(count), np.zeros(count)
    for lag in range(1, min(lags, points)):
        # Slices, since an index with an offset keeps a loop from being vectorised. A pair lies at its middle.
        pairs, late_energy, late_seen = points - lag, energy[lag:], seen[lag:]
        products[:], energies[:] = 0.0, 0.0
        own_products, own_energies = products[lag // 2 :], energies[lag // 2 :]
        for i in range(pairs):
            own_energies[i] = seen[i] * late_seen[i] * (0.5 * (energy[i] + late_energy[i]) + floor[i])
        for channel in range(len(motion)):
            early, late = motion[channel], motion[channel, lag:]
            for i in range(pairs):
                own_products[i] += early[i] * late[i]
        # Each frame is summed on its own first, so that no addition waits for those of the frame before.
        frame_products[:], frame_energies[:] = 0.0, 0.0
        for within in range(per_frame):
            some_products, some_energies = products[within::per_frame], energies[within::per_frame]
            for frame in range(count):
                frame_products[frame] += some_products[frame]
                frame_energies[frame] += some_energies[frame]
        product, both = 0.0, 0.0
        for frame in range(count):
            product, both = product + frame_products[frame], both + frame_energies[frame]
            sums[0, frame + 1, lag], sums[1, frame + 1, lag] = product, both

    near, far, local = round(_NEAR * rate / per_frame), round(_FAR * rate / per_frame), np.zeros((count + 1, lags))
    for frame in range(count):
        low, high = max(frame - near, 0), min(frame + near + 1, count)
        so_far, following = local[frame], local[frame + 1]
        for lag in range(lags):
            product, both = sums[0, high, lag] - sums[0, low, lag], sums[1, high, lag] - sums[1, low, lag]
            following[lag] = so_far[lag] + (product / both if both > 0 else 0.0)

    around = np.zeros(lags)
    twice_cosine, previous, power = np.zeros(_HARMONICS), np.zeros(_HARMONICS), np.zeros(_HARMONICS)
    for frame in range(count):
        low, high, best = max(frame - far, 0), min(frame + far + 1, count), 0
        for lag in range(lags):
            around[lag] = (local[high, lag] - local[low, lag]) / (high - low)
        around[0], dip = -np.inf, np.inf
        for lag in range(2, lags - 1):
            # A slow sway correlates at any short lag. A rhythm first ceases to.
            dip = min(dip, around[lag - 1])
            is_peak = around[lag - 1] < around[lag] >= around[lag + 1] and dip < 0
            if is_peak and lag >= _SHORTEST_PERIOD * rate and around[lag] > around[best]:
                best = lag
        weight[frame] = seen[frame * per_frame + per_frame // 2]
        if not best:
            continue
        if sums[1, min(frame + near + 1, count), best] == sums[1, max(frame - near, 0), best]:
            weight[frame] = 0.0
        correlation[frame] = min(local[frame + 1, best] - local[frame, best], around[best] + 0.2)
        bend = 2 * around[best] - around[best - 1] - around[best + 1]
        period = best + 0.5 * (around[best + 1] - around[best - 1]) / bend
        periods[frame] = period

        # The period may be a stride of two steps, or more, so the cadence is the harmonic that moves the sensor most.
        around[0], strongest = 2 * around[1] - around[2] + 2 * (around[2] - around[1]) / 3, -np.inf
        # Goertzel's recurrence, for all harmonics side by side. Their cosines follow from the first.
        twice_cosine[0], twice_cosine[1] = 2.0, 2 * math.cos(2 * math.pi / period)
        for harmonic in range(2, _HARMONICS):
            twice_cosine[harmonic] = twice_cosine[1] * twice_cosine[harmonic - 1] - twice_cosine[harmonic - 2]
        previous[:], power[:] = 0.0, 0.0
        for lag in range(best, 0, -1):
            at_lag = around[lag]
            for harmonic in range(_HARMONICS):
                latest = power[harmonic]
                power[harmonic] = at_lag + twice_cosine[harmonic] * latest - previous[harmonic]
                previous[harmonic] = latest
        for harmonic in range(1, int(_HIGHEST_CADENCE * period) + 1):
            strength = (0.5 * twice_cosine[harmonic] * power[harmonic] - previous[harmonic]) / math.sqrt(harmonic)
            if strength > strongest:
                strongest, frequency[frame] = strength, harmonic * rate / period


def is_on(stretches: Sequence[Frames], strength: float | None = None) -> list[np.ndarray]:
    """The frames in which u is not zero. The stretches are solved together, but do not affect each other."""
    ends = np.cumsum([len(frames.t) for frames in stretches])
    steps = np.diff(np.concatenate([frames.t for frames in stretches]), append=np.inf)
    steps[ends - 1] = np.inf
    z = np.arctanh(np.concatenate([frames.correlation for frames in stretches]).clip(-0.2, 0.7))
    curvature, zero = 2 * np.concatenate([frames.weight for frames in stretches]), np.zeros(len(steps))
    prior, penalty = Prior.of(steps, _TIME_SCALE, _MAGNITUDE), OneSidedL1(STRENGTH if strength is None else strength)
    w = admm_steps(prior, z, zero, curvature, penalty, Split(zero, zero), 4.0, _ITERATIONS)[1].w
    return np.split(w > 0, ends[:-1])

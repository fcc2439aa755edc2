"""Tell a rhythm from what only looks like one for a few seconds.

Noise that rings in a resonance, as a car's body does on its springs, repeats for a cycle or two by chance. But what
drives it does not repeat, and it soon loses its phase. Steps repeat in their detail, or else keep their phase.
A few steps between two turns show neither, but have the period of the plain walking beside them.
Vibration that is too fast for the grid shows on it as a slower one, but leaves most of its variance behind.
"""

import math
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats
from rnsgp_pipe.rhythm.cadence import Frames

# Periods are the median of this many frames on either side, or 5 s. Each frame's own would follow chance.
_STEADY_FRAMES = 20
# That median is renewed at every this many frames, which saves time.
_MEDIAN_STRIDE = 4
# How well the detail must repeat, in standard errors. It is above the usual two, since the stretch and its period were
# chosen for correlating.
_DETAIL_REPEATS = 3.0
# The same for the vertical alone, where a step's detail may be all. It is one more try, and so is held to more.
_VERTICAL_DETAIL_REPEATS = 3.5

# What choosing the period adds to a correlation, however long the stretch is.
_CHOSEN = 0.04
# An axis with less than this share of the strongest one's variance has no say in whether the phase holds.
_MOVING = 0.05
# Fisher's z of the axes' mean correlation two periods on, times the root of the seconds. A bounce seldom passes 1.
_PHASE_HOLDS = 1.2
# A higher correlation adds no evidence, so that half a second is never enough.
_MOST_CORRELATION = 0.9
# The correlation of neighbouring points at 0.43 of the grid's rate. Nearer to half of it, no alias can be told apart.
_FASTEST = -0.9
# The variance on the grid over that left behind is 0.5 at 8 Hz, and 0.12 for 11 Hz, which shows as 9 Hz.
_LEAST_ON_GRID = 0.25
# A stretch with this many times the evidence that it needs vouches for others. A bounce that passes does so narrowly.
_VOUCHES = 1.3
# They lie within so many seconds of it, and have its period, or half or twice that, to within this share.
_BESIDE_S = 4.0
_SAME_PERIOD = 0.12


class _BoutStretch(NamedTuple):
    """The frames `first` to `stop`, their median period, and their evidence of a rhythm, of which 1 is enough."""

    first: int
    stop: int
    period: float
    evidence: float


def drop_look_alikes(frames: Frames, is_on: np.ndarray) -> None:
    """Switch off each run of frames in `is_on` that is chance, a resonance or an alias."""
    if not is_on.any():
        return
    per_frame = frames.motion.shape[1] // len(is_on)
    stretches = []
    for first, stop in runs_of(is_on).tolist():
        points = first * per_frame, stop * per_frame
        if frames.frequency[first:stop].any() and not _is_alias(frames, *points):
            periods = _running_median(frames.period[first:stop], _STEADY_FRAMES)
            evidence = _evidence(frames, periods.repeat(per_frame), *points)
            stretches.append(_BoutStretch(first, stop, float(np.median(periods)), evidence))

    vouching = [stretch for stretch in stretches if stretch.evidence > _VOUCHES]
    reach = _BESIDE_S * frames.rate / per_frame
    is_on[:] = False
    for stretch in stretches:
        if stretch.evidence > 1 or any(_carries_on(stretch, other, reach) for other in vouching):
            is_on[stretch.first : stretch.stop] = True


def _carries_on(stretch: _BoutStretch, other: _BoutStretch, reach: float) -> bool:
    """Whether a stretch lies within `reach` frames of the other, with the same step or stride."""
    if max(stretch.first - other.stop, other.first - stretch.stop) > reach:
        return False
    return any(abs(times * stretch.period - other.period) < _SAME_PERIOD * other.period for times in (0.5, 1, 2))


def _is_alias(frames: Frames, first: int, stop: int) -> bool:
    """Whether the motion from point `first` to `stop` is too fast for the grid, and only shows on it as a rhythm."""
    motion = frames.motion[:, first:stop]
    energy = np.einsum("ij,ij", motion, motion)
    neighbour_products = np.einsum("ij,ij", motion[:, 1:], motion[:, :-1])
    if neighbour_products <= _FASTEST * energy:
        return True
    is_in_upper_half_of_band = neighbour_products < 0
    return bool(is_in_upper_half_of_band and energy < _LEAST_ON_GRID * frames.fine[first:stop].sum())


def _evidence(frames: Frames, periods: Floats, first: int, stop: int) -> float:
    """The evidence of a true rhythm from point `first` to `stop`, in multiples of what is enough.

    It is that of a lasting phase or of a repeating detail, whichever is stronger. `periods` has one for each point.
    """
    of_phase = _evidence_of_phase(frames, periods, first, stop)
    if of_phase > _VOUCHES:
        return of_phase
    return max(of_phase, *_evidence_of_detail(frames, periods, first, stop))


def _evidence_of_phase(frames: Frames, periods: Floats, first: int, stop: int) -> float:
    """How clearly the moving axes still correlate with themselves two periods on."""
    axes = len(frames.is_moving)
    motion = frames.motion[:, first:stop]
    energy = np.einsum("ij,ij->i", motion, motion)[:axes]
    is_moving = energy > _MOVING * energy.max()
    correlations = _correlations(frames.motion[:axes], periods, 2, first, stop)
    correlation = float(correlations[is_moving].mean())
    fishers_z = math.atanh(min(max(correlation, 0), _MOST_CORRELATION))
    seconds = (stop - first) / frames.rate
    return fishers_z * math.sqrt(seconds) / _PHASE_HOLDS


def _evidence_of_detail(frames: Frames, periods: Floats, first: int, stop: int) -> tuple[float, float]:
    """How clearly the motion repeats once its resonance is taken out: in all rows, and in the vertical alone."""
    axes = len(frames.is_moving)
    points = stop - first
    drive = _drive(frames.motion, first, stop)
    correlations = _correlations(drive, periods, 1, first, stop) - _CHOSEN
    # The norm is the vertical axis over again, whose variance so counts four times.
    has_norm = len(correlations) > axes
    variance_of_sum = axes + 3 * has_norm
    in_all_rows = correlations.sum() * math.sqrt(points / variance_of_sum) / _DETAIL_REPEATS
    in_vertical = correlations[-1] * math.sqrt(points) / _VERTICAL_DETAIL_REPEATS if has_norm else 0.0
    return in_all_rows, in_vertical


@scalar_kernel
def _running_median(values: Floats, reach: int) -> Floats:
    """The median within `reach` on either side, renewed at every fourth value. It is always one of the values."""
    medians = np.empty(len(values))
    for first in range(0, len(values), _MEDIAN_STRIDE):
        middle = first + _MEDIAN_STRIDE // 2
        near = values[max(middle - reach, 0) : middle + reach]
        for candidate in near:
            below = above = 0
            for value in near:
                below += value < candidate
                above += value > candidate
            if 2 * max(below, above) <= len(near):
                medians[first : first + _MEDIAN_STRIDE] = candidate
                break
    return medians


@scalar_kernel
def _correlations(motion: Floats, periods: Floats, repeats: int, first: int, stop: int) -> Floats:
    """The correlation of each row with itself `repeats` periods later.

    It is taken over the pairs whose middle lies from point `first` to `stop`. `periods` has one for each of those.
    """
    correlations = np.zeros(len(motion))
    for row in range(len(motion)):
        product = early_energy = late_energy = 0.0
        for point in range(first, stop):
            lag = repeats * periods[point - first]
            early = point - int(lag / 2)
            # The later value is read off a straight line between two points.
            late = early + int(lag)
            share = lag - int(lag)
            if lag > 0 and early >= 0 and late + 1 < motion.shape[1]:
                later = (1 - share) * motion[row, late] + share * motion[row, late + 1]
                product += motion[row, early] * later
                early_energy += motion[row, early] ** 2
                late_energy += later**2
        if early_energy * late_energy > 0:
            correlations[row] = product / math.sqrt(early_energy * late_energy)
    return correlations


@scalar_kernel
def _drive(motion: Floats, first: int, stop: int) -> Floats:
    """What is left of each row after the resonance, an AR(2) process, that best fits it from `first` to `stop`."""
    drive = np.zeros(motion.shape)
    for row in range(len(motion)):
        y = motion[row]
        # The autocovariances at lags of zero, one and two points, each centred on the same point.
        energy = one_on = two_on = 0.0
        for point in range(max(first, 2), stop):
            energy += (y[point] ** 2 + 2 * y[point - 1] ** 2 + y[point - 2] ** 2) / 4
            one_on += (y[point] + y[point - 2]) * y[point - 1] / 2
            two_on += y[point] * y[point - 2]
        # The Yule–Walker equations.
        determinant = energy**2 - one_on**2
        if determinant > 0:
            last = one_on * (energy - two_on) / determinant
            last_but_one = (energy * two_on - one_on**2) / determinant
            for point in range(2, len(y)):
                drive[row, point] = y[point] - last * y[point - 1] - last_but_one * y[point - 2]
    return drive

"""Reject motion that only looks rhythmic for a few seconds.

Noise that excites a resonance, such as a car's body on its springs, repeats for a cycle or two by chance. Real steps
pass one of two tests that such noise fails. The phase test asks whether the motion still correlates with itself two
periods later. The detail test asks whether the motion still repeats once a fitted resonance is filtered out. A few
steps between two turns may pass neither, and are kept if clear walking nearby has the same period.

Vibration that is too fast for the grid aliases to a slower rhythm, but most of its variance never reaches the grid.
"""

import math
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats
from rnsgp_pipe.rhythm.cadence import Frames

# The half-width, in frames (5 s), of the running median that smooths the periods. A single frame's period would follow
# chance correlations.
_STEADY_FRAMES = 20
# To save time, the running median is recomputed only once in this many frames.
_MEDIAN_STRIDE = 4
# The threshold of the detail test over all rows, in standard errors. It is above the usual two, because the stretch and
# its period were selected for their high correlation.
_DETAIL_REPEATS = 3.0
# The threshold of the detail test on the vertical alone, which may hold all of a step's detail. It is stricter because
# it gives the stretch a second chance to pass.
_VERTICAL_DETAIL_REPEATS = 3.5

# The upward bias of a correlation from choosing the best period, whatever the length of the stretch.
_CHOSEN = 0.04
# An axis with less than this share of the strongest axis's variance is left out of the phase test.
_MOVING = 0.05
# The threshold of the phase test. Its statistic is Fisher's z of the axes' mean correlation at a lag of two periods,
# times the square root of the duration in seconds. A resonance seldom exceeds 1.
_PHASE_HOLDS = 1.2
# The phase test caps the correlation at this value, so that a stretch of half a second can never pass.
_MOST_CORRELATION = 0.9
# The lag-one correlation of a sinusoid at 0.43 of the grid's rate. Closer to the Nyquist frequency, a rhythm cannot be
# distinguished from an alias.
_FASTEST = -0.9
# Fast motion is an alias if its variance on the grid, over the variance lost in resampling, is below this. The ratio is
# 0.5 for a true 8 Hz, and 0.12 for 11 Hz, which aliases to 9 Hz.
_LEAST_ON_GRID = 0.25
# A stretch with more than this many times the required evidence also validates similar stretches nearby. A resonance
# that passes the tests does so only narrowly.
_VOUCHES = 1.3
# The longest gap, in seconds, across which one stretch validates another.
_BESIDE_S = 4.0
# The relative tolerance within which the two stretches' periods must be equal, or differ by a factor of two.
_SAME_PERIOD = 0.12


class _BoutStretch(NamedTuple):
    """Frames `first` up to `stop`, their median period in grid points, and their evidence, which passes above 1."""

    first: int
    stop: int
    period: float
    evidence: float


def drop_look_alikes(frames: Frames, is_on: np.ndarray) -> None:
    """Clear, in place, each run of frames in `is_on` that is due to chance, a resonance or aliasing."""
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
    """Decide whether `stretch` continues `other`: within `reach` frames, and with a matching period.

    The periods may differ by a factor of two, because either may be one step or a stride of two steps.
    """
    if max(stretch.first - other.stop, other.first - stretch.stop) > reach:
        return False
    return any(abs(times * stretch.period - other.period) < _SAME_PERIOD * other.period for times in (0.5, 1, 2))


def _is_alias(frames: Frames, first: int, stop: int) -> bool:
    """Decide whether the motion from grid point `first` to `stop` is an alias of a vibration too fast for the grid."""
    motion = frames.motion[:, first:stop]
    energy = np.einsum("ij,ij", motion, motion)
    neighbour_products = np.einsum("ij,ij", motion[:, 1:], motion[:, :-1])
    if neighbour_products <= _FASTEST * energy:
        return True
    # The lag-one correlation is negative for frequencies above a quarter of the grid's rate.
    is_in_upper_half_of_band = neighbour_products < 0
    return bool(is_in_upper_half_of_band and energy < _LEAST_ON_GRID * frames.fine[first:stop].sum())


def _evidence(frames: Frames, periods: Floats, first: int, stop: int) -> float:
    """Score the motion from grid point `first` to `stop` by the phase and detail tests. A score above 1 passes.

    The best score is returned, but the detail test is skipped if the phase score already exceeds `_VOUCHES`. `periods`
    gives the period at each of these points.
    """
    of_phase = _evidence_of_phase(frames, periods, first, stop)
    if of_phase > _VOUCHES:
        return of_phase
    return max(of_phase, *_evidence_of_detail(frames, periods, first, stop))


def _evidence_of_phase(frames: Frames, periods: Floats, first: int, stop: int) -> float:
    """Score how well the moving axes correlate with themselves two periods later. A score above 1 passes."""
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
    """Score how well the motion repeats with its resonance filtered out: over all rows, and in the vertical alone."""
    axes = len(frames.is_moving)
    points = stop - first
    drive = _drive(frames.motion, first, stop)
    correlations = _correlations(drive, periods, 1, first, stop) - _CHOSEN
    # By chance, each row's correlation has a variance of 1 / points. The norm, if present, is the last row and
    # duplicates the vertical axis. That pair adds 2² = 4 such variances to the sum in place of 1, hence the extra 3.
    has_norm = len(correlations) > axes
    variance_of_sum = axes + 3 * has_norm
    in_all_rows = correlations.sum() * math.sqrt(points / variance_of_sum) / _DETAIL_REPEATS
    in_vertical = correlations[-1] * math.sqrt(points) / _VERTICAL_DETAIL_REPEATS if has_norm else 0.0
    return in_all_rows, in_vertical


@scalar_kernel
def _running_median(values: Floats, reach: int) -> Floats:
    """Return the running median over `reach` values on either side, recomputed every `_MEDIAN_STRIDE` values.

    The median of an even number of values is one of the middle two, never their mean.
    """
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
    """Return the correlation of each row with itself `repeats` periods later.

    The correlation is over the pairs whose midpoint lies from grid point `first` to `stop`. `periods` gives the period
    at each of these points.
    """
    correlations = np.zeros(len(motion))
    for row in range(len(motion)):
        product = early_energy = late_energy = 0.0
        for point in range(first, stop):
            lag = repeats * periods[point - first]
            early = point - int(lag / 2)
            # The lag is fractional, so interpolate the later value linearly.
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
    """Fit a resonance (an AR(2) model) to each row from `first` to `stop`. Return residuals for all points."""
    drive = np.zeros(motion.shape)
    for row in range(len(motion)):
        y = motion[row]
        # The autocovariances at lags 0, 1 and 2. Lags 0 and 1 are averaged, with weights (1, 2, 1) / 4 and (1, 1) / 2,
        # so that all three are centred on `point - 1`.
        energy = one_on = two_on = 0.0
        for point in range(max(first, 2), stop):
            energy += (y[point] ** 2 + 2 * y[point - 1] ** 2 + y[point - 2] ** 2) / 4
            one_on += (y[point] + y[point - 2]) * y[point - 1] / 2
            two_on += y[point] * y[point - 2]
        # Solve the Yule–Walker equations for the two AR coefficients.
        determinant = energy**2 - one_on**2
        if determinant > 0:
            last = one_on * (energy - two_on) / determinant
            last_but_one = (energy * two_on - one_on**2) / determinant
            for point in range(2, len(y)):
                drive[row, point] = y[point] - last * y[point - 1] - last_but_one * y[point - 2]
    return drive

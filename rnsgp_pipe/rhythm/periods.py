"""Find each frame's period and cadence, from how the motion on the grid correlates with itself at every lag."""

import math
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.kernels.compiler import scalar_kernel
from rnsgp_pipe.models import Floats

# The rate, in Hz, of the even grid on which motion is analysed. A slower sensor keeps its own rate.
GRID_RATE = 20.0
# The periods that are sought. A faster rhythm shows as a harmonic of one of them.
_SHORTEST_PERIOD_S = 0.35
_LONGEST_PERIOD_S = 1.7
# The highest cadence that is reported, as a share of the grid's rate.
_HIGHEST_CADENCE = 0.45
# The number of harmonics of the longest period up to that cadence. One lag is added because a period is interpolated
# between lags, and one entry for harmonic 0.
_HARMONICS = int(_HIGHEST_CADENCE * (_LONGEST_PERIOD_S * GRID_RATE + 1)) + 1
# The half-width, in seconds, of the window over which a frame's correlation is computed.
_CORRELATION_REACH_S = 0.75
# The half-width, in seconds, of the window over which correlations are averaged to choose a frame's period.
PERIOD_REACH_S = 1.75
# A frame's correlation is capped at this much above the mean correlation of the surrounding frames.
_MOST_ABOVE_AROUND = 0.2


class Periods(NamedTuple):
    """The per-frame fields of `cadence.Frames` with the same names, before chance is subtracted from `correlation`."""

    correlation: Floats
    weight: Floats
    frequency: Floats
    period: Floats


def find_periods(motion: Floats, seen: Floats, energy_floor: Floats, per_frame: int, rate: float) -> Periods:
    """Find each frame's period, as the lag at which the surrounding motion correlates best with itself.

    `motion` is on (row, grid point), and `seen` is 1 at the measured points. A frame has `per_frame` points.
    `energy_floor` is added to each point's energy, which shrinks the correlation of motion that is small in comparison.
    """
    products, energies = _lagged_sums(motion, seen, energy_floor, per_frame, rate)
    correlation, weight, frequency, period = np.zeros((4, len(products) - 1))
    # A frame counts as measured if its middle point was.
    weight[:] = seen[per_frame // 2 :: per_frame]
    _choose_periods(products, energies, per_frame, rate, correlation, weight, frequency, period)
    return Periods(correlation, weight, frequency, period)


@scalar_kernel
def _lagged_sums(
    motion: Floats, seen: Floats, energy_floor: Floats, per_frame: int, rate: float
) -> tuple[Floats, Floats]:
    """Return cumulative sums over frames of the products, and of the energies, of pairs of points a lag apart.

    Both arrays are on (frame + 1, lag). A pair belongs to the frame that holds its midpoint, and its energy is the mean
    of its two points' energies plus `energy_floor`. Over any range of frames, the summed products divided by the summed
    energies give a correlation.
    """
    points = len(seen)
    frame_count = points // per_frame
    # The 2 adds lag 0, and one lag past the longest period so that a peak there can be recognised.
    lags = int(_LONGEST_PERIOD_S * rate) + 2
    energy = np.zeros(points)
    for row in range(len(motion)):
        for i in range(points):
            energy[i] += motion[row, i] ** 2

    running_products = np.zeros((frame_count + 1, lags))
    running_energies = np.zeros((frame_count + 1, lags))
    point_products, point_energies = np.zeros(points + lags), np.zeros(points + lags)
    frame_products, frame_energies = np.zeros(frame_count), np.zeros(frame_count)
    for lag in range(1, min(lags, points)):
        pairs = points - lag
        point_products[:] = 0.0
        point_energies[:] = 0.0
        # Offset by slicing, because adding an offset to the index would stop the loops from being vectorised.
        pair_products, pair_energies = point_products[lag // 2 :], point_energies[lag // 2 :]
        late_energy, late_seen = energy[lag:], seen[lag:]
        for i in range(pairs):
            pair_energies[i] = seen[i] * late_seen[i] * (0.5 * (energy[i] + late_energy[i]) + energy_floor[i])
        for row in range(len(motion)):
            early, late = motion[row], motion[row, lag:]
            for i in range(pairs):
                pair_products[i] += early[i] * late[i]

        # Each frame is summed on its own first, so that no addition waits for those of the frame before.
        frame_products[:] = 0.0
        frame_energies[:] = 0.0
        for within in range(per_frame):
            strided_products = point_products[within::per_frame]
            strided_energies = point_energies[within::per_frame]
            for frame in range(frame_count):
                frame_products[frame] += strided_products[frame]
                frame_energies[frame] += strided_energies[frame]

        product_so_far = energy_so_far = 0.0
        for frame in range(frame_count):
            product_so_far += frame_products[frame]
            energy_so_far += frame_energies[frame]
            running_products[frame + 1, lag] = product_so_far
            running_energies[frame + 1, lag] = energy_so_far
    return running_products, running_energies


@scalar_kernel
def _choose_periods(
    products: Floats,
    energies: Floats,
    per_frame: int,
    rate: float,
    correlation: Floats,
    weight: Floats,
    frequency: Floats,
    periods: Floats,
) -> None:
    """Fill in each frame's `correlation`, `frequency` and period, from the outputs of `_lagged_sums`.

    A frame without a correlation peak is left unchanged. `weight` is set to 0 for a frame that has no measured pairs of
    points at the chosen lag.
    """
    frame_count = len(correlation)
    lags = products.shape[1]
    correlation_reach = round(_CORRELATION_REACH_S * rate / per_frame)
    period_reach = round(PERIOD_REACH_S * rate / per_frame)

    # Each frame's correlation at every lag, again as a running sum over the frames.
    running = np.zeros((frame_count + 1, lags))
    for frame in range(frame_count):
        first = max(frame - correlation_reach, 0)
        stop = min(frame + correlation_reach + 1, frame_count)
        so_far, following = running[frame], running[frame + 1]
        for lag in range(lags):
            product = products[stop, lag] - products[first, lag]
            energy = energies[stop, lag] - energies[first, lag]
            following[lag] = so_far[lag] + (product / energy if energy > 0 else 0.0)

    # By lag, the mean correlation of the frames around the present one.
    around = np.zeros(lags)
    twice_cosine = np.zeros(_HARMONICS)
    state, previous_state = np.zeros(_HARMONICS), np.zeros(_HARMONICS)
    for frame in range(frame_count):
        first = max(frame - period_reach, 0)
        stop = min(frame + period_reach + 1, frame_count)
        for lag in range(lags):
            around[lag] = (running[stop, lag] - running[first, lag]) / (stop - first)

        # The period is the highest peak that follows a dip below zero, since a slow sway correlates at any short lag.
        best = 0
        around[0] = -np.inf
        dip = np.inf
        for lag in range(2, lags - 1):
            dip = min(dip, around[lag - 1])
            is_peak = around[lag - 1] < around[lag] >= around[lag + 1] and dip < 0
            if is_peak and lag >= _SHORTEST_PERIOD_S * rate and around[lag] > around[best]:
                best = lag
        if not best:
            continue

        first = max(frame - correlation_reach, 0)
        stop = min(frame + correlation_reach + 1, frame_count)
        if energies[stop, best] == energies[first, best]:
            weight[frame] = 0.0
        frame_correlation = running[frame + 1, best] - running[frame, best]
        correlation[frame] = min(frame_correlation, around[best] + _MOST_ABOVE_AROUND)
        # A parabola through the peak and its neighbours places the period between two lags.
        bend = 2 * around[best] - around[best - 1] - around[best + 1]
        period = best + 0.5 * (around[best + 1] - around[best - 1]) / bend
        periods[frame] = period

        # The period may be a stride of two steps, or more, so the cadence is the harmonic that moves the sensor most.
        # Goertzel's recurrence gives the power of all harmonics side by side. Their cosines follow from the first.
        twice_cosine[0] = 2.0
        twice_cosine[1] = 2 * math.cos(2 * math.pi / period)
        for harmonic in range(2, _HARMONICS):
            twice_cosine[harmonic] = twice_cosine[1] * twice_cosine[harmonic - 1] - twice_cosine[harmonic - 2]
        state[:] = 0.0
        previous_state[:] = 0.0
        for lag in range(best, 0, -1):
            lag_correlation = around[lag]
            for harmonic in range(_HARMONICS):
                latest = state[harmonic]
                state[harmonic] = lag_correlation + twice_cosine[harmonic] * latest - previous_state[harmonic]
                previous_state[harmonic] = latest
        strongest = -np.inf
        for harmonic in range(1, int(_HIGHEST_CADENCE * period) + 1):
            power = 0.5 * twice_cosine[harmonic] * state[harmonic] - previous_state[harmonic]
            # Penalise higher harmonics, so that one wins only with clearly more power.
            strength = power / math.sqrt(harmonic)
            if strength > strongest:
                strongest = strength
                frequency[frame] = harmonic * rate / period

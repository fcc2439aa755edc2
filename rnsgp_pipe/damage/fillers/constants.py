"""Fillers that are one fixed value: zeros on all axes, and sentinels such as −32768.

`y` is one sensor's values on (axis, row).

A filler is a value that a logger or an exporter wrote in the place of a lost sample. A code is a value that programs
write for a missing one, and a sentinel is a code that was used so here. An ordinary row is one that is neither
suspected nor missing. A rail is the value at which a sensor saturates.
"""

import numpy as np

from rnsgp_pipe.damage.fillers.nearby import LEAST_CHANCE, LONGEST_RUN, Nearby, lengths, nearby
from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.models import Floats

# The limits of 16- and 32-bit integers, without their sign. A converter may also saturate at these.
_INTEGER_ENDS = (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)
# Codes made of nines, which are only ever written on purpose.
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_CODES = (*_NINES, *_INTEGER_ENDS)
# A value of this size or more is a code, such as NetCDF's fill value or the largest float32.
_ABSURD = 1e30
# A code is a sentinel if its distance from the nearby values exceeds this multiple of their range. A signal that runs
# into a rail comes closer.
_SENTINEL_RANGES = 3.0
# The same multiple for a code on all axes at once, which is suspicious by itself.
_SHARED_CODE_RANGES = 0.5
# Zeros are fillers if the drop to zero exceeds this many times the mean step between nearby rows.
_JUMP_STEPS = 3.0
# The same multiple for a sensor with one or two axes, which often passes through zero by itself.
_JUMP_STEPS_OF_FEW_AXES = 8.0
# A value within this fraction of the mean step counts as zero, since calibration shifts an axis's zero a little.
_NEAR_ZERO_STEPS = 0.02
# A coarse sensor at rest stays within this many quantisation steps of zero.
_LEVELS_ABOVE_REST = 12
# A sensor is taken to measure a steady field, such as gravity, if its mean exceeds this fraction of its rms.
_FIELD_SHARE = 0.7
# In a steady field, a drop to zero of more than this fraction of the mean is too sudden to be motion.
_FIELD_DROP = 0.25
# A run of at least this many zeros may be a real rest, whose small values the device has rounded to zero.
_RESTING_ROWS = 10


def is_code(y: Floats) -> np.ndarray:
    """Mark the values that equal one of the known codes, with either sign, or are absurdly large."""
    codes = np.zeros(y.shape, bool)
    if np.fmax.reduce(y, axis=None) >= min(_CODES) or np.fmin.reduce(y, axis=None) <= -min(_CODES):
        size = np.abs(y)
        codes = size >= _ABSURD
        for code in _CODES:
            codes |= size == code
    return codes


def zero_runs(y: Floats, is_zero: np.ndarray, is_ordinary: np.ndarray) -> np.ndarray:
    """Return the runs of all-zero rows that are fillers, as (start, stop) pairs.

    Each run is compared with the nearest ordinary rows on both sides. `is_zero` and `is_ordinary` are masks of rows.
    """
    runs = runs_of(is_zero)
    runs = runs[lengths(runs) <= LONGEST_RUN]
    near = nearby(is_ordinary, runs)
    # The nearby values on (axis, run, side, neighbour), with the nearest neighbour first.
    around = near.values(y)
    steps = np.linalg.norm(np.diff(around), axis=0)
    changes = (steps > 0).sum(axis=(1, 2))
    usual_step = np.nansum(steps, axis=(1, 2)) / np.maximum(changes, 1)
    # The distance from the nearest ordinary row to zero, on whichever side of the run it is smaller.
    drop = np.fmin.reduce(np.linalg.norm(around[..., 0], axis=0), axis=1)
    is_short = lengths(runs) < _RESTING_ROWS
    if len(y) < 3:
        is_filler = is_short & (drop > _JUMP_STEPS_OF_FEW_AXES * usual_step)
    else:
        is_abrupt = is_short | (drop > usual_step)
        is_filler = (drop > _JUMP_STEPS * usual_step) | _is_out_of_place(near, around, drop, usual_step, is_abrupt)
    # If the nearby values never change, the zeros are one level of a square wave.
    return runs[is_filler & (changes > 0)]


def _is_out_of_place(
    near: Nearby, around: Floats, drop: Floats, usual_step: Floats, is_abrupt: np.ndarray
) -> np.ndarray:
    """Decide for each run of zeros whether the nearby values make a true reading of zero implausible.

    This catches fillers amid vigorous motion, where the drop to zero is no larger than a few ordinary steps.

    `near` has the ordinary rows beside each run, and `around` has their values on (axis, run, side, neighbour). The
    other arguments have one entry per run: `drop` is the distance to zero from the row beside the run, `usual_step` is
    the mean step between nearby rows, and `is_abrupt` says that the run is short or that `drop` exceeds `usual_step`.
    """
    least = _NEAR_ZERO_STEPS * usual_step[:, None, None]
    is_near_zero = np.abs(around) < least
    # Estimate the quantisation step as the smallest nearby value or difference that does not count as zero.
    sizes = np.abs(np.concatenate([around, np.diff(around)], axis=-1))
    finest = np.min(sizes, axis=(0, 2, 3), where=sizes >= least, initial=np.inf)
    # First test: the axes are so seldom zero nearby that all of them are unlikely to be zero at once by chance.
    is_unlikely = is_abrupt & (near.chance(is_near_zero) < LEAST_CHANCE)
    # Second test: gravity or a magnetic field keeps the sensor away from zero.
    count = np.maximum(near.counts.sum(axis=1), 1)
    mean = np.linalg.norm(np.nansum(around, axis=(2, 3)), axis=0) / count
    rms = np.sqrt(np.nansum(around**2, axis=(0, 2, 3)) / count)
    is_in_field = (mean > _FIELD_SHARE * rms) & (drop > _FIELD_DROP * mean)
    # Either test suffices, unless the drop is so small that a coarse sensor may simply be at rest.
    return (is_unlikely | is_in_field) & (drop > _LEVELS_ABOVE_REST * finest)


def is_sentinel(y: Floats, codes: np.ndarray, is_shared: np.ndarray, is_zero: np.ndarray) -> np.ndarray:
    """Mark the sentinels: suspect values that lie far from their neighbours, and codes in very long runs.

    `codes` is the mask from `is_code`. `is_shared` marks the rows in which all axes have the same nonzero value. Such
    rows are suspect too, since they may hold a code that was scaled to a physical unit. `is_zero` marks all-zero rows.
    """
    apart = np.zeros(y.shape)
    for number, axis in enumerate(y):
        is_suspect = codes[number] | is_shared
        if is_suspect.any():
            is_ordinary = ~(is_suspect | is_zero | np.isnan(axis))
            apart[number, is_suspect] = _ranges_apart(axis, is_suspect, is_ordinary)
    least = np.where(codes.all(axis=0), _SHARED_CODE_RANGES, _SENTINEL_RANGES)
    sentinels = (codes & (apart > _SENTINEL_RANGES)) | (apart > least).all(axis=0)
    return sentinels | _in_lasting_code(y, codes) if codes.any() else sentinels


def _ranges_apart(axis: Floats, is_suspect: np.ndarray, is_ordinary: np.ndarray) -> Floats:
    """Return how far each suspect value lies outside the range of its run's neighbours, in units of that range."""
    runs = runs_of(is_suspect)
    around = nearby(is_ordinary, runs).values(axis[None])[0]
    low = np.fmin.reduce(around, axis=(1, 2))
    high = np.fmax.reduce(around, axis=(1, 2))
    # An infinite span gives a distance of zero. This clears runs that are too long to judge, and runs with constant
    # neighbours, which are the other level of a square wave.
    span = np.where((high > low) & (lengths(runs) <= LONGEST_RUN), high - low, np.inf)
    low, high, span = np.repeat([low, high, span], lengths(runs), axis=1)
    return np.maximum(axis[is_suspect] - high, low - axis[is_suspect]) / span


def _in_lasting_code(y: Floats, codes: np.ndarray) -> np.ndarray:
    """Mark the codes in runs longer than `LONGEST_RUN`, which cannot be judged by their neighbours.

    An integer limit counts only if all axes hold a code, because a single axis may be saturated at that limit.
    """
    lasting = codes & (codes.all(axis=0) | ~np.isin(np.abs(y), _INTEGER_ENDS))
    for axis in lasting:
        runs = runs_of(axis)
        # Each axis is a view of `lasting`, in which only the long runs stay marked.
        axis[axis] = np.repeat(lengths(runs) > LONGEST_RUN, lengths(runs))
    return lasting

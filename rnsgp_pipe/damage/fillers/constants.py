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

# The ends of integer types are also where a converter saturates. Rows of nines are only ever written on purpose.
_INTEGER_ENDS = (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_CODES = (*_NINES, *_INTEGER_ENDS)
# NetCDF's fill value and the largest float32 lie beyond this, and no measurement does.
_ABSURD = 1e30
# A sentinel lies this many ranges of its neighbours away from them. A signal that runs into a rail comes closer.
_SENTINEL_RANGES = 3.0
# A code on all axes at once is suspicious by itself, and need not lie so far.
_SHARED_CODE_RANGES = 0.5
# A drop to zero of this many usual steps is no motion. One or two axes cross zero by themselves, and need more.
_JUMP_STEPS = 3.0
_JUMP_STEPS_OF_FEW_AXES = 8.0
# Calibration moves an axis's zero a little, by up to this share of a usual step.
_NEAR_ZERO_STEPS = 0.02
# A coarse sensor at rest stays within this many of its levels of zero.
_LEVELS_ABOVE_REST = 12
# A field makes the mean at least this share of the rms, and a drop of that share of the field is no slow arrival.
_FIELD_SHARE = 0.7
_FIELD_DROP = 0.25
# From this many rows on, zeros may be a rest that the device has rounded off.
_RESTING_ROWS = 10


def is_code(y: Floats) -> np.ndarray:
    """Which values are among those that programs write for a missing one."""
    codes = np.zeros(y.shape, bool)
    if np.fmax.reduce(y, axis=None) >= min(_CODES) or np.fmin.reduce(y, axis=None) <= -min(_CODES):
        size = np.abs(y)
        codes = size >= _ABSURD
        for code in _CODES:
            codes |= size == code
    return codes


def zero_runs(y: Floats, is_zero: np.ndarray, is_ordinary: np.ndarray) -> np.ndarray:
    """The runs of zeros on all axes that the sensor did not come down to by itself."""
    runs = runs_of(is_zero)
    runs = runs[lengths(runs) <= LONGEST_RUN]
    near = nearby(is_ordinary, runs)
    around = near.values(y)
    steps = np.linalg.norm(np.diff(around), axis=0)
    changes = (steps > 0).sum(axis=(1, 2))
    usual_step = np.nansum(steps, axis=(1, 2)) / np.maximum(changes, 1)
    # From the nearest ordinary row to zero, on the side where that is less.
    drop = np.fmin.reduce(np.linalg.norm(around[..., 0], axis=0), axis=1)
    is_short = lengths(runs) < _RESTING_ROWS
    if len(y) < 3:
        is_filler = is_short & (drop > _JUMP_STEPS_OF_FEW_AXES * usual_step)
    else:
        is_abrupt = is_short | (drop > usual_step)
        is_filler = (drop > _JUMP_STEPS * usual_step) | _is_out_of_place(near, around, drop, usual_step, is_abrupt)
    # Beside the zeros of a square wave nothing changes.
    return runs[is_filler & (changes > 0)]


def _is_out_of_place(
    near: Nearby, around: Floats, drop: Floats, usual_step: Floats, is_abrupt: np.ndarray
) -> np.ndarray:
    """Whether each run of zeros is a filler although the motion around it is too lively for its drop to show that.

    `around` has the nearby values on (axis, run, side, neighbour). By run, `drop` is the distance from the nearest of
    them to zero, `usual_step` is their mean step, and `is_abrupt` says that the run is short or was entered by more
    than such a step.
    """
    least = _NEAR_ZERO_STEPS * usual_step[:, None, None]
    is_near_zero = np.abs(around) < least
    # The sensor's finest level shows in its smallest values and steps.
    sizes = np.abs(np.concatenate([around, np.diff(around)], axis=-1))
    finest = np.min(sizes, axis=(0, 2, 3), where=sizes >= least, initial=np.inf)
    # A gyroscope passes close to zero, but its axes are seldom exactly there.
    is_unlikely = is_abrupt & (near.chance(is_near_zero) < LEAST_CHANCE)
    # Gravity or a magnetic field keeps a sensor away from zero.
    count = np.maximum(near.counts.sum(axis=1), 1)
    mean = np.linalg.norm(np.nansum(around, axis=(2, 3)), axis=0) / count
    rms = np.sqrt(np.nansum(around**2, axis=(0, 2, 3)) / count)
    is_in_field = (mean > _FIELD_SHARE * rms) & (drop > _FIELD_DROP * mean)
    return (is_unlikely | is_in_field) & (drop > _LEVELS_ABOVE_REST * finest)


def is_sentinel(y: Floats, codes: np.ndarray, is_shared: np.ndarray, is_zero: np.ndarray) -> np.ndarray:
    """Which values are a code far from their neighbours. A value that `is_shared` by all axes may be a scaled code.

    `codes` is the mask from `is_code`. `is_shared` and `is_zero` mark the rows in which all axes have one value other
    than zero, and those in which all are zero.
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
    """How far each suspect value lies from its run's neighbours, as a multiple of their range."""
    runs = runs_of(is_suspect)
    around = nearby(is_ordinary, runs).values(axis[None])[0]
    low = np.fmin.reduce(around, axis=(1, 2))
    high = np.fmax.reduce(around, axis=(1, 2))
    # Neighbours that never change are the other level of a square wave.
    span = np.where((high > low) & (lengths(runs) <= LONGEST_RUN), high - low, np.inf)
    low, high, span = np.repeat([low, high, span], lengths(runs), axis=1)
    return np.maximum(axis[is_suspect] - high, low - axis[is_suspect]) / span


def _in_lasting_code(y: Floats, codes: np.ndarray) -> np.ndarray:
    """Which values lie in a run of codes too long to judge by its neighbours. One axis alone may be at its rail."""
    lasting = codes & (codes.all(axis=0) | ~np.isin(np.abs(y), _INTEGER_ENDS))
    for axis in lasting:
        runs = runs_of(axis)
        # Each axis is a view of `lasting`, in which only the long runs stay marked.
        axis[axis] = np.repeat(lengths(runs) > LONGEST_RUN, lengths(runs))
    return lasting

"""Undo the overflow of a signed integer, which writes a value beyond +R as one near −R.

A run has wrapped if the signal heads for one end of the range, jumps to the other and back, and is far smoother with
the run moved by 2R. Each verdict needs only nearby samples, so blocks do not change it.

R is the sensor's full scale. A rail is the value at which a sensor saturates. A block is the part of a long recording
that is processed at once.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.models import Floats

# The longest run that is unwrapped, in samples.
_LONGEST = 128
# The signal must have been well inside the range at some point in this many samples before the run.
_APPROACH = 32
# Whether a sample has wrapped depends only on the samples within this distance of it.
REACH = 2 * _LONGEST + _APPROACH + 2
# At least one of a run's two jumps must be this many times R.
_CLEAR_JUMP = 1.6
# A value is well inside the range if its size is below this share of R.
_INSIDE = 0.9
# Unwrapping must reduce the sum of squared second differences to less than this share.
_ROUGHNESS_LEFT = 0.25
# The stricter share for a run of one sample, which the ringing of an impact can also throw across the range.
_ROUGHNESS_LEFT_IF_LONE = 0.03
# An unwrapped run was also clipped if its flatness exceeds this. Flatness is the mean step at the run's ends, times its
# length, over its height above R. A parabola gives 4.
_CUT_OFF = 6.0


class Overrange(NamedTuple):
    """The `rows` at which a channel was out of range without showing a rail of its own.

    `side` is 1 or −1 where the true value lies above or below the given one, and 0 where unwrapping recovered it fully.
    """

    rows: np.ndarray
    side: np.ndarray


IN_RANGE = Overrange(np.empty(0, np.int64), np.empty(0, np.int8))


def unwrapped(y: Floats, full_scale: float | None) -> tuple[Floats, Overrange]:
    """Move wrapped runs back beyond ±`full_scale`, and return the corrected values and the rows that were moved.

    A `full_scale` of None says that the channel is not known to wrap, and the values come back as they are.
    """
    if full_scale is None:
        return y, IN_RANGE
    # A run begins at the sample after a jump, and stops at the sample after the next.
    edges = 1 + np.flatnonzero(np.abs(np.diff(y)) > full_scale)
    mended = y.copy()
    rows, sides = [], []
    follows_a_wrap = False
    for start, stop in pairwise(edges.tolist()):
        has_wrapped = _has_wrapped(y, start, stop, full_scale)
        # The jump that ends one run cannot also begin the next.
        if has_wrapped and not follows_a_wrap:
            side = np.sign(y[start - 1])
            mended[start:stop] += 2 * side * full_scale
            is_cut_off = _is_cut_off(side * mended[start - 1 : stop + 1], full_scale)
            rows.append(np.arange(start, stop))
            sides.append(np.full(stop - start, side * is_cut_off, np.int8))
        follows_a_wrap = has_wrapped
    if not rows:
        return y, IN_RANGE
    return mended, Overrange(np.concatenate(rows), np.concatenate(sides))


def _has_wrapped(y: Floats, start: int, stop: int, full_scale: float) -> bool:
    """Whether the run between two jumps is an overflow. It is judged with two samples on either side."""
    if stop - start > _LONGEST or start < 2 or stop + 2 > len(y):
        return False
    # In units of the range, with the end that the signal heads for at +1.
    around = np.sign(y[start - 1]) * y[start - 2 : stop + 2] / full_scale
    run = around[2:-2]
    jumps = np.array([around[1] - run[0], around[-2] - run[-1]])
    if jumps.min() <= 1 or jumps.max() < _CLEAR_JUMP or not (run < 0).all():
        return False
    # A square wave is never inside, and a converter that stays at its end for two samples does not overflow there.
    came_from_inside = (np.abs(y[max(start - _APPROACH, 0) : start]) < _INSIDE * full_scale).any()
    if not came_from_inside or around[0] == around[1] or around[-1] == around[-2]:
        return False
    roughness = np.sum(np.diff(around, 2) ** 2)
    # Unwrap the run, which in these units moves it up by 2.
    around[2:-2] += 2
    share = _ROUGHNESS_LEFT if len(run) > 1 else _ROUGHNESS_LEFT_IF_LONE
    return bool(np.sum(np.diff(around, 2) ** 2) < share * roughness)


def _is_cut_off(peak: Floats, full_scale: float) -> bool:
    """Decide whether an unwrapped peak was also clipped, as when an offset is added after a converter saturated.

    `peak` has the run and one sample on either side, with the sign chosen so that the peak is positive.
    """
    drop = (peak[1] - peak[0] + peak[-2] - peak[-1]) / 2
    return bool(drop * (len(peak) - 2) > _CUT_OFF * (peak.max() - full_scale))

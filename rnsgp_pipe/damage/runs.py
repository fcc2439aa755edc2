"""Runs of consecutive samples, the sensor's own step, and the losses between samples."""

import numpy as np

from rnsgp_pipe.models import Floats

# A step of more than this many usual ones has lost a sample: halfway between none lost and one.
LOSS = 1.5
# A longer step, in seconds, is a break in the recording, in which the sensor was off, and no loss.
LONGEST_LOSS_S = 60
# At least this many time steps in ten are assumed to contain no loss, which is true unless most samples are lost.
_WHOLE_STEPS_IN_TEN = 3
# Under heavier loss, the step at the 10th percentile is the sensor's own if nearly all steps are whole multiples of it.
# A ratio within this distance of a whole number counts as whole.
_OFF_A_MULTIPLE = 0.1
# The share of the steps that must be such whole multiples.
_NEARLY_ALL = 0.9
# Two times this close, as a share of the usual step, are one and the same.
SAME_TIME = 1e-3


def runs_of(mask: np.ndarray) -> np.ndarray:
    """Return a (start, stop) row for each run of True in `mask`, with `stop` exclusive."""
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    return (padded[1:] != padded[:-1]).nonzero()[0].reshape(-1, 2)


def run_lengths(mask: np.ndarray) -> np.ndarray:
    """The length of the run that each True lies in, and zero for each False."""
    starts, stops = runs_of(mask).T
    lengths = np.zeros(len(mask), np.int64)
    lengths[mask] = np.repeat(stops - starts, stops - starts)
    return lengths


def subdivided(times: Floats, steps: Floats, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray, Floats]:
    """Divide the step after each of the `times` into its number of equal `parts`.

    Return three arrays with an entry per new time: the index of the original time at or before it, its position within
    that step (0 for an original time), and the new time itself.
    """
    origin = np.repeat(np.arange(len(parts)), parts)
    place_in_step = np.arange(len(origin)) - (np.cumsum(parts) - parts)[origin]
    return origin, place_in_step, times[origin] + place_in_step * (steps / parts)[origin]


def usual_step(t: np.ndarray) -> float:
    """The sensor's own step, in the unit of `t`: the median of the steps in which nothing was lost.

    The median of all steps would mislead where half of the samples are gone.
    """
    return usual_of_steps(t[1:] - t[:-1])


def usual_of_steps(steps: np.ndarray) -> float:
    """`usual_step`, from the steps between the times."""
    steps = np.sort(steps)
    short_step = steps[_WHOLE_STEPS_IN_TEN * len(steps) // 10]
    shortest_step = steps[len(steps) // 10]
    if short_step > LOSS * shortest_step > 0:
        multiples = steps / shortest_step
        if np.mean(np.abs(multiples - np.rint(multiples)) < _OFF_A_MULTIPLE) > _NEARLY_ALL:
            short_step = shortest_step
    whole_steps = steps.searchsorted(LOSS * short_step, side="right")
    return float(steps[whole_steps // 2])


def is_lost(measured: Floats, step: float, times: Floats) -> np.ndarray:
    """Mark the `times` that lie in a gap between the `measured` times, or outside them. `step` is the usual step."""
    edges = np.concatenate([[-np.inf], measured, [np.inf]])
    following = np.searchsorted(edges, times)
    since = times - edges[following - 1]
    until = edges[following] - times
    return (since + until > (LOSS + SAME_TIME) * step) & (np.minimum(since, until) > SAME_TIME * step)


def is_nearest_to_lost(measured: Floats, step: float, times: Floats) -> np.ndarray:
    """Mark the `times` that are nearer to a lost sample than to a `measured` one.

    Each sample thus stands for one `step` of time, so the marked share of any even grid is the share of lost samples.
    """
    edges = np.concatenate([[-np.inf], measured, [np.inf]])
    following = np.searchsorted(edges, times)
    # A time exactly halfway goes to the later sample, whatever the rounding.
    shifted = times + SAME_TIME * step
    distance = np.minimum(shifted - edges[following - 1], edges[following] - shifted)
    return is_lost(measured, step, times) & (distance > step / 2)

"""Runs of consecutive samples, the sensor's own step, and the losses between samples."""

import numpy as np

from rnsgp_pipe.models import Floats

# A step of more than this many usual ones has lost a sample: halfway between none lost and one.
LOSS = 1.5
# A longer step, in seconds, is a break in the recording, in which the sensor was off, and no loss.
LONGEST_LOSS_S = 60
# At least this many steps in ten are taken to have lost nothing, which holds until most of the samples are gone.
_WHOLE_STEPS_IN_TEN = 3
# Where even more is lost, the steps are whole multiples of the shortest tenth: nearly all, to this share of it.
_OFF_A_MULTIPLE = 0.1
_NEARLY_ALL = 0.9
# Two times this close, as a share of the usual step, are one and the same.
SAME_TIME = 1e-3


def runs_of(mask: np.ndarray) -> np.ndarray:
    """A row for each run of True: its first index, and the index after its last."""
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

    Returns, for each new time, the number of the old one at or before it, its place in that step from 0, and the time.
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
    """Which of `times` lie in a loss between the `measured` times, or beyond them. `step` is the sensor's usual one."""
    edges = np.concatenate([[-np.inf], measured, [np.inf]])
    following = np.searchsorted(edges, times)
    since = times - edges[following - 1]
    until = edges[following] - times
    return (since + until > (LOSS + SAME_TIME) * step) & (np.minimum(since, until) > SAME_TIME * step)


def is_nearest_to_lost(measured: Floats, step: float, times: Floats) -> np.ndarray:
    """Which of `times` are nearer to a lost sample than to a `measured` one.

    Each sample so stands for one step of time, and the share of any even grid that is marked is the share lost.
    """
    edges = np.concatenate([[-np.inf], measured, [np.inf]])
    following = np.searchsorted(edges, times)
    # A time exactly halfway goes to the later sample, whatever the rounding.
    shifted = times + SAME_TIME * step
    distance = np.minimum(shifted - edges[following - 1], edges[following] - shifted)
    return is_lost(measured, step, times) & (distance > step / 2)

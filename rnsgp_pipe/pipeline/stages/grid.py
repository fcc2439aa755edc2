"""The even grid of `--rate`, and which of its times lie in long gaps. Times are nanoseconds."""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.pipeline.work import BLOCK_VALUES, CHUNK_SAMPLES, Arrays, Job
from rnsgp_pipe.store.arrays import Tiling

# A wrong clock or rate must not fill the disk: the grid may exceed one of these limits, but not both.
MOST_POINTS = 10**8
MOST_POINTS_A_SAMPLE = 100

_NEVER, _ALWAYS = np.iinfo(np.int64).min, np.iinfo(np.int64).max
_SMALLEST_BLOCK = 256


class Grid(NamedTuple):
    origin: int
    rate: float
    tiling: Tiling

    def times(self, start: int, stop: int) -> np.ndarray:
        return self.origin + np.rint(np.arange(start, stop) * (1e9 / self.rate)).astype(np.int64)


def grid_of(job: Job) -> Grid | None:
    """The grid from the first sample to the last, in blocks that each take about as long as a block of the input."""
    found, output = job.found, job.spec.output
    if output.rate is None:
        return None
    span, period = found.end - found.starts[0], 1e9 / output.rate
    points = int((span + 0.5) / period) + 1
    points -= round((points - 1) * period) > span
    if period < 1 or points > max(MOST_POINTS, MOST_POINTS_A_SAMPLE * found.tiling.rows):
        raise InputError(
            f"a grid of {output.rate:g} Hz over {span / 1e9:.6g} s would have {points:.3g} times for "
            f"{found.tiling.rows} samples; lower the rate, or check the time stamps with `rnsgp inspect`"
        )
    usual = found.reader["sample_rate"] or output.rate
    alike = min(found.tiling.shard * output.rate / usual, BLOCK_VALUES / len(found.channels))
    block = max(_SMALLEST_BLOCK, int(alike), points if found.tiling.shards == 1 and points <= CHUNK_SAMPLES else 0)
    chunk = min(CHUNK_SAMPLES, block)
    return Grid(found.starts[0], output.rate, Tiling.fitted(points, chunk, block // chunk * chunk))


def sightings(time: np.ndarray, y: np.ndarray, window: int) -> Arrays:
    """The first and last time at which each window has a value."""
    seen, starts = np.isfinite(y), np.arange(0, len(y), window)
    return {
        "first_seen": np.minimum.reduceat(np.where(seen, time, _ALWAYS), starts),
        "last_seen": np.maximum.reduceat(np.where(seen, time, _NEVER), starts),
    }


def neighbours(first_seen: np.ndarray, last_seen: np.ndarray) -> Arrays:
    """The nearest times with a value before and after each window, however many windows away."""
    return {
        "seen_before": np.concatenate([[_NEVER], np.maximum.accumulate(last_seen)[:-1]]),
        "seen_after": np.concatenate([np.minimum.accumulate(first_seen[::-1])[::-1][1:], [_ALWAYS]]),
    }


def in_long_gap(times: np.ndarray, seen: np.ndarray, max_gap: float) -> np.ndarray:
    """Which `times` lie in a gap of over `max_gap` seconds, or that far beyond the data.

    `seen` has the times with a value, in order, from a `seen_before` to a `seen_after`.
    """
    before, after = seen[np.searchsorted(seen, times, side="right") - 1], seen[np.searchsorted(seen, times)]
    return np.where(after == _ALWAYS, times, after) - np.where(before == _NEVER, times, before) > max_gap * 1e9

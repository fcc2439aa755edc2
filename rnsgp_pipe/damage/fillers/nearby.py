"""The rows on either side of a suspicious run, by which it is judged. They are few, so that blocks change nothing.

A run is consecutive rows that may have been written in the place of lost samples. Its side 0 lies before it, and its
side 1 after it. A block is the part of a long recording that is processed at once.
"""

from typing import NamedTuple

import numpy as np

# A run of more rows than this (20 s at 100 Hz) is not compared with its surroundings, which may lie outside the block.
LONGEST_RUN = 2048
# A run is compared with this many usable rows on each side.
NEIGHBOURS = 16
# Usable rows are sought up to this many rows away from the run.
CONTEXT = 1024
# A pattern with a lower probability than this is not put down to chance. A single row of three axes just qualifies if
# no neighbour shows the pattern.
LEAST_CHANCE = 3e-4


class Nearby(NamedTuple):
    """The row indices of each run's neighbours on (run, side, neighbour), nearest first, and a mask of valid ones."""

    rows: np.ndarray
    exists: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """The number of neighbours that exist, on (run, side)."""
        return _count_true(self.exists)

    def values(self, y: np.ndarray) -> np.ndarray:
        """Return the neighbours' values in `y` on (axis, run, side, neighbour), with NaN for missing neighbours."""
        return np.where(self.exists, y[:, self.rows], np.nan)

    def chance(self, happened: np.ndarray) -> np.ndarray:
        """Estimate, for each run, the probability that an event occurs on all axes in the same row.

        `happened` marks the event at the neighbours, on (axis, run, side, neighbour). The axes are treated as
        independent, and the larger of the two sides' probabilities is returned.
        """
        times = _count_true(happened & self.exists)
        # Half a count is added, as what was not seen in a few rows is still possible.
        by_axis = (times + 0.5) / (self.counts + 1)
        return by_axis.prod(axis=0).max(axis=-1)


def _count_true(flags: np.ndarray) -> np.ndarray:
    """Count the true flags along the last axis. With only `NEIGHBOURS` entries, `einsum` is far faster than `sum`."""
    return np.einsum("...i->...", flags.view(np.int8)).astype(np.int64)


def nearby(is_usable: np.ndarray, runs: np.ndarray) -> Nearby:
    """Find the nearest usable rows before and after each run. The runs themselves must contain no usable row."""
    usable = np.flatnonzero(is_usable)
    if not len(usable):
        shape = len(runs), 2, NEIGHBOURS
        return Nearby(np.zeros(shape, int), np.zeros(shape, bool))
    outwards = np.arange(NEIGHBOURS)
    places = np.searchsorted(usable, runs[:, 0])[:, None, None] + np.array([-1 - outwards, outwards])
    rows = usable.take(places, mode="clip")
    is_close = np.abs(rows - runs[:, :, None]) <= CONTEXT
    return Nearby(rows, is_close & (places >= 0) & (places < len(usable)))


def lengths(runs: np.ndarray) -> np.ndarray:
    """Return the number of rows in each run, given as a (start, stop) pair."""
    return runs[:, 1] - runs[:, 0]

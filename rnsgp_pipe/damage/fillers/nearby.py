"""The rows on either side of a suspicious run, by which it is judged. They are few, so that blocks change nothing.

A run is consecutive rows that may have been written in the place of lost samples. Its side 0 lies before it, and its
side 1 after it. A block is the part of a long recording that is processed at once.
"""

from typing import NamedTuple

import numpy as np

# A longer run is not judged by its surroundings, which a block might not hold. It is 20 s at 100 Hz.
LONGEST_RUN = 2048
# A run is compared with this many rows on each side, which are sought no further than `CONTEXT` rows away.
NEIGHBOURS = 16
CONTEXT = 1024
# A coincidence less likely than this is no coincidence. One row of three lively axes is just enough.
LEAST_CHANCE = 3e-4


class Nearby(NamedTuple):
    """Row numbers on (run, side, neighbour), the nearest first, and which of them exist."""

    rows: np.ndarray
    exists: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """How many there are, on (run, side)."""
        return _count_true(self.exists)

    def values(self, y: np.ndarray) -> np.ndarray:
        """Those of `y` (axis, row), on (axis, run, side, neighbour), with NaN where there is no neighbour."""
        return np.where(self.exists, y[:, self.rows], np.nan)

    def chance(self, happened: np.ndarray) -> np.ndarray:
        """For each run, how likely all axes are to do at once what each has sometimes done nearby.

        `happened` is on (axis, run, side, neighbour). The side on which it is likelier counts.
        """
        times = _count_true(happened & self.exists)
        # Half a count is added, as what was not seen in a few rows is still possible.
        by_axis = (times + 0.5) / (self.counts + 1)
        return by_axis.prod(axis=0).max(axis=-1)


def _count_true(flags: np.ndarray) -> np.ndarray:
    """How many of the `NEIGHBOURS` flags along the last axis are set. On so short an axis, `sum` is far slower."""
    return np.einsum("...i->...", flags.view(np.int8)).astype(np.int64)


def nearby(is_usable: np.ndarray, runs: np.ndarray) -> Nearby:
    """The usable rows that are nearest to each of some runs, which hold none themselves."""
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
    """The number of rows in each of some runs, as `runs_of` gives them."""
    return runs[:, 1] - runs[:, 0]

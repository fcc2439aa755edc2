"""The rhythmic samples of a recording as runs, within which nothing changes. Bouts are put together from these."""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.activity.counted import Ints, longest_bridge
from rnsgp_pipe.models import Floats

PLACES = ("first_row", "last_row", "start", "end")
# In a run's frequencies, this marks a channel that is not rhythmic.
NOT_RHYTHMIC = 0.0


class RhythmRuns(NamedTuple):
    """`places` has the columns `PLACES`, whose stamps are in nanoseconds. `frequency` is on (run, channel)."""

    places: Ints
    frequency: Floats


def rhythm_runs(time: Ints, rhythmic: np.ndarray, frequency: Floats, first_row: int) -> RhythmRuns:
    """The runs in a block that begins at `first_row`. `rhythmic` and `frequency` are on (channel, time).

    A run ends at every gap that could end a bout, whatever the sensor's rate.
    """
    rows = np.flatnonzero(rhythmic.any(axis=0))
    time = time[rows]
    frequency = np.where(rhythmic[:, rows], frequency[:, rows], NOT_RHYTHMIC).astype(float, copy=False)
    # Frequencies are compared by their bits, since NaN does not equal itself.
    bits = frequency.view(np.int64)
    frequency_changes = (bits[:, 1:] != bits[:, :-1]).any(axis=0)
    # The fastest sensors, with a step of 1 ns, have the shortest gap that ends a bout.
    is_gap = np.diff(time) > longest_bridge(1)
    is_break = (np.diff(rows) > 1) | is_gap | frequency_changes
    firsts = np.flatnonzero(np.r_[True, is_break])[: len(rows)]
    lasts = np.flatnonzero(np.r_[is_break, True])[: len(rows)]
    places = np.column_stack([first_row + rows[firsts], first_row + rows[lasts], time[firsts], time[lasts]])
    return RhythmRuns(places, frequency[:, firsts].T)

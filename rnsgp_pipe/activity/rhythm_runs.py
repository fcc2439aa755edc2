"""Run-length encode the rhythmic samples of a recording. Bouts are assembled from these runs.

A run is a sequence of consecutive rhythmic rows in which no channel's frequency changes.
"""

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
    """Find the runs in a block of samples whose first row is row `first_row` of the recording.

    `rhythmic` and `frequency` are on (channel, time). A run also ends at every gap in `time` that could end a bout,
    whatever the sensor's rate.
    """
    rows = np.flatnonzero(rhythmic.any(axis=0))
    time = time[rows]
    frequency = np.where(rhythmic[:, rows], frequency[:, rows], NOT_RHYTHMIC).astype(float, copy=False)
    # Frequencies are compared by their bits, since NaN does not equal itself.
    bits = frequency.view(np.int64)
    frequency_changes = (bits[:, 1:] != bits[:, :-1]).any(axis=0)
    # The shortest gap that can end a bout is the one for the shortest possible sampling interval, 1 ns.
    is_gap = np.diff(time) > longest_bridge(1)
    is_break = (np.diff(rows) > 1) | is_gap | frequency_changes
    # The slices make both arrays empty if no row is rhythmic.
    firsts = np.flatnonzero(np.r_[True, is_break])[: len(rows)]
    lasts = np.flatnonzero(np.r_[is_break, True])[: len(rows)]
    places = np.column_stack([first_row + rows[firsts], first_row + rows[lasts], time[firsts], time[lasts]])
    return RhythmRuns(places, frequency[:, firsts].T)

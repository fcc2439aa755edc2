"""Count the fillers among a recording's rows. The values stay as the file has them, and smoothing sets them aside."""

from collections.abc import Callable

import numpy as np

from rnsgp_pipe.damage.fillers.finding import REACH, FillerKind, find_fillers, rows_by_kind, span_to_judge
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.repair.held import Held
from rnsgp_pipe.readers.table import Flags, Floats, Ints

FILLER_REPAIRS = {
    FillerKind.ZERO: "lost_as_zeros",
    FillerKind.REPEAT: "lost_as_repeats",
    FillerKind.LINE: "lost_as_lines",
    FillerKind.SENTINEL: "lost_as_sentinels",
}
# Rows are judged this many at a time: few enough to stay in the processor's cache, and many more than `REACH`.
_BATCH_ROWS = 1 << 16
# A repeat or a line passes for a filler where its chance is under 10⁻⁵ a row, so days of whole data have a few.
# Ten times that share of the rows is no chance.
_CHANCE_SHARE = 1e-4


def keep_quiet_about_chance(notes: Notes, rows: int) -> None:
    """Give no warning of repeats or lines that are few enough, among so many `rows`, to have come by chance."""
    for repair in (FILLER_REPAIRS[FillerKind.REPEAT], FILLER_REPAIRS[FillerKind.LINE]):
        if notes.repairs[repair] < _CHANCE_SHARE * rows:
            notes.keep_quiet(repair)


class FillerCount:
    """Holds rows back until those after them have come, and then tells `count_missing` which values are no samples."""

    def __init__(
        self, sensors: list[list[int]], held: Held, notes: Notes, count_missing: Callable[[Ints, Flags], None]
    ) -> None:
        self._sensors = sensors
        self._held = held
        self._notes = notes
        self._count_missing = count_missing
        self._times: list[Ints] = []
        self._values: list[Floats] = []
        # Row numbers in the recording: the first that is kept, the first not yet judged, and the next to come.
        self._first = self._judged = self._rows = 0

    def add(self, time: Ints, values: Floats) -> None:
        """Take the next rows, and judge a batch if enough have come."""
        self._times.append(time.copy())
        self._values.append(values.T.copy())
        self._rows += len(time)
        if self._rows - self._judged >= _BATCH_ROWS + REACH:
            self._judge(self._rows - REACH)

    def finish(self) -> None:
        """Judge the rows that are left."""
        if self._rows > self._judged:
            self._judge(self._rows)
        keep_quiet_about_chance(self._notes, self._rows)

    def _judge(self, until: int) -> None:
        """Count the fillers before the row `until`, and keep only the rows that later judgements need."""
        time = np.concatenate(self._times)
        values = np.hstack(self._values) if len(self._values) > 1 else self._values[0]
        held_channels = self._held.channels()
        rows_to_a_sample = [held_channels.get(channel, 1) for channel in range(len(values))]
        kinds = find_fillers(values, self._sensors, rows_to_a_sample)
        new_rows = slice(self._judged - self._first, until - self._first)
        missing = np.isnan(values[:, new_rows])
        if kinds is not None:
            missing |= kinds[:, new_rows] > 0
            for kind, rows in rows_by_kind(kinds[:, new_rows]).items():
                self._notes.count(FILLER_REPAIRS[kind], rows)
        self._count_missing(time[new_rows], missing.T)

        first, _ = span_to_judge(until, until, self._rows)
        self._times = [time[first - self._first :].copy()]
        self._values = [values[:, first - self._first :].copy()]
        self._first = first
        self._judged = until

"""Lone rows that a logger wrote before it had a time or a sample for them."""

from collections.abc import Iterable, Iterator

import numpy as np

from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.repair.histogram import LONGEST_LOSS
from rnsgp_pipe.readers.rows import SubjectRows
from rnsgp_pipe.readers.table import Flags, Floats, Ints
from rnsgp_pipe.readers.time.clock import Clock

# A stamp is far from its neighbours at this many times the distance between those.
_FAR = 16


def without_placeholders(batches: Iterable[SubjectRows], clock: Clock, notes: Notes) -> Iterator[SubjectRows]:
    """The rows, less a lone stamp of zero amid a running clock, and a first row of zeros long before the rest."""
    filters: dict[str | None, _Placeholders] = {}
    for subject, ticks, values in batches:
        if ticks is None:
            yield SubjectRows(subject, None, values)
            continue
        if subject not in filters:
            filters[subject] = _Placeholders(clock, notes)
        ticks, values = filters[subject].push(ticks, values)
        if len(ticks):
            yield SubjectRows(subject, ticks, values)
    for subject, row_filter in filters.items():
        if row_filter.waiting:
            yield SubjectRows(subject, *row_filter.waiting)


class _Placeholders:
    """Drops one subject's placeholders. A row that cannot be judged yet waits for the next ones."""

    def __init__(self, clock: Clock, notes: Notes) -> None:
        self._clock = clock
        self._notes = notes
        self.waiting: tuple[Ints, Floats] | None = None
        self._earlier = np.empty(0, np.int64)  # the last two ticks that were passed on

    def push(self, ticks: Ints, values: Floats) -> tuple[Ints, Floats]:
        """Take the next rows, and give those to keep. It takes three to judge the first, and one after a zero."""
        if self.waiting:
            ticks = np.concatenate([self.waiting[0], ticks])
            values = np.concatenate([self.waiting[1], values])
        at_start = not len(self._earlier)
        if at_start and len(ticks) < 3:
            self.waiting = ticks, values
            return ticks[:0], values[:0]
        stray = self._lone_zeros(ticks)
        stray[0] |= at_start and self._begins_with_placeholder(ticks, values)
        if stray.any():
            self._notes.count("stray_stamps_dropped", int(stray.sum()))
            ticks = ticks[~stray]
            values = values[~stray]
        end = len(ticks) - int(ticks[-1] == 0)
        self.waiting = (ticks[end:], values[end:]) if end < len(ticks) else None
        self._earlier = np.append(self._earlier, ticks[:end][-2:])[-2:]
        return ticks[:end], values[:end]

    def _begins_with_placeholder(self, ticks: Ints, values: Floats) -> bool:
        """Whether the first row has a stamp or values of zero, and stands long before the second."""
        blank = ticks[0] == 0 or not np.nan_to_num(values[0]).any()
        wait = int(ticks[1]) - int(ticks[0])
        step = abs(int(ticks[2]) - int(ticks[1]))
        return bool(blank and not self._clock.rate and wait > max(LONGEST_LOSS, _FAR * step))

    def _lone_zeros(self, ticks: Ints) -> Flags:
        """Zeros past which the clock runs on. After a wrap or a restart it would go on from zero."""
        lone = np.zeros(len(ticks), bool)
        if self._clock.wraps and not ticks.all():
            known = np.concatenate([self._earlier, ticks])
            rows = np.flatnonzero(known[2:-1] == 0) + 2
            before = known[rows - 1]
            steps = np.array([before - known[rows - 2], known[rows + 1] - before])
            runs_on = ((steps >= 0) & (steps < before // _FAR)).all(axis=0)
            lone[rows[runs_on] - len(self._earlier)] = True
        return lone

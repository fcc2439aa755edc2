"""Idle sleep that an exporter filled with zeros or with the last value."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.table import SECOND, Floats, Ints

_ZERO_ROWS = 10
_HELD_ROWS = 20
_HELD_TIME = 2 * SECOND
# A sensor with fewer levels than this up to its usual reading really does repeat itself at rest.
_FINE_LEVELS = 150

# The attribute `long_gaps` of a recording whose format tells that its gaps of a second or more are no losses.
IDLE_SLEEP = "idle sleep"


def device_sleeps(attributes: Mapping[Any, Any]) -> bool:
    """Whether the long gaps are idle sleep, by the attributes of a recording, or of a result in memory or stored."""
    findings = attributes["reader"] if isinstance(attributes.get("reader"), Mapping) else attributes
    return findings.get("long_gaps") == IDLE_SLEEP


class Idle:
    """Sets long runs of identical rows to NaN. `watched` are the channels that must all stand still."""

    def __init__(self, watched: list[int], notes: Notes, *, zero_is_a_reading: bool, held: bool | None) -> None:
        """`held` says whether held values are idle; None leaves that to the sensor's resolution."""
        self._watched, self._notes = watched, notes
        self._zero_is_a_reading, self._held_is_idle = zero_is_a_reading, held
        self._held: tuple[Ints, Floats] | None = None
        self._asleep_at: Floats | None = None  # the row of a run that is already known to be idle and may go on
        self._row_before = np.full(len(watched), np.nan)
        self._resolution, self._size, self._signed = np.inf, 0.0, False

    def push(self, time: Ints, values: Floats, final: bool) -> tuple[Ints, Floats]:
        if self._held and len(self._held[0]):
            time, values = np.concatenate([self._held[0], time]), np.concatenate([self._held[1], values])
        if not len(time):
            return time, values
        same = np.ones(len(time) - 1, bool)
        for channel in self._watched:
            same &= values[1:, channel] == values[:-1, channel]
            if not same.any():
                break
        starts, last_rows = runs_of(same).T
        ends = last_rows + 1
        self._learn(values)
        done = self._continue_sleep(values)
        long = (ends - starts >= _ZERO_ROWS) & (starts >= done)
        for start, end in zip(starts[long], ends[long], strict=True):
            if self._mask(time, values, start, end):
                done = end
        if done < len(time):
            self._asleep_at = None
        # A run that is still too short to judge waits for the next rows.
        last_run = int(starts[-1]) if len(ends) and ends[-1] == len(time) else len(time) - 1
        judged = time[-1] - time[last_run] >= _HELD_TIME and len(time) - last_run >= _HELD_ROWS
        end = len(time) if final or judged or done == len(time) else last_run
        self._row_before = values[end - 1, self._watched] if end else self._row_before
        self._held = time[end:].copy(), values[end:].copy()
        return time[:end], values[:end]

    def _learn(self, values: Floats) -> None:
        """Keep the smallest change of any channel, and the largest usual reading."""
        middle = len(values) // 2
        for rows in (values[:512], values[middle : middle + 512], values[-512:]):
            rows = rows[:, self._watched[:3]]
            changes = np.abs(np.diff(rows, axis=0))
            self._resolution = min(self._resolution, changes[changes > 0].min(initial=np.inf))
            self._size = max(self._size, float(np.median(np.fmax.reduce(np.abs(rows), axis=1, initial=0))))
            self._signed |= bool((rows < 0).any())

    def _holding_is_idle(self) -> bool:
        if self._held_is_idle is not None:
            return self._held_is_idle
        # The counts of a small converter sit in the middle of its range, so their size says nothing of its resolution.
        raw_counts = not self._signed and self._resolution >= 1 and self._size < 1024
        return not raw_counts and self._size > _FINE_LEVELS * self._resolution

    def _continue_sleep(self, values: Floats) -> int:
        if self._asleep_at is None:
            return 0
        awake = (values[:, self._watched] != self._asleep_at).any(axis=1)
        end = int(awake.argmax()) if awake.any() else len(values)
        self._notes.count("idle_held_rows" if self._asleep_at.any() else "idle_zero_rows", end)
        values[:end, self._watched] = np.nan
        return end

    def _mask(self, time: Ints, values: Floats, start: int, end: int) -> bool:
        row = values[start, self._watched]
        lasting = end - start >= _HELD_ROWS and time[end - 1] - time[start] >= _HELD_TIME
        before = values[start - 1, self._watched] if start else self._row_before
        # A coarse sensor at rest, with gravity taken off, comes down to zero by single levels.
        settles = np.abs(before).max() < 2.5 * self._resolution and self._held_is_idle is not True
        if not row.any() and not settles and (lasting or not self._zero_is_a_reading):
            self._notes.count("idle_zero_rows", end - start)
        elif row.any() and lasting and self._holding_is_idle():
            # The first of the held rows was measured.
            start += 1
            self._notes.count("idle_held_rows", end - start)
        else:
            return False
        values[start:end, self._watched] = np.nan
        self._asleep_at = row
        return True

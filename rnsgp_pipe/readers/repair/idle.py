"""Idle sleep that an exporter filled with zeros or with the last value."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.table import SECOND, Floats, Ints

# A run of zeros is idle from this many rows on. One of any other value must last so many rows, and so long.
_ZERO_ROWS = 10
_HELD_ROWS = 20
_HELD_TIME = 2 * SECOND
# A sensor with fewer levels than this up to its usual reading really does repeat itself at rest.
_FINE_LEVELS = 150
# Whole, positive readings below this are the counts of a converter of up to 10 bits.
_SMALL_CONVERTER_LEVELS = 1024
# A row within this many levels of zero, which is two with room for rounding, may really be followed by zeros.
_SETTLING_LEVELS = 2.5
# The resolution is measured on this many rows at the start, middle and end of a block, in this many channels.
_ROWS_TO_MEASURE = 512
_CHANNELS_TO_MEASURE = 3

# The attribute `long_gaps` of a recording whose format tells that its gaps of a second or more are no losses.
IDLE_SLEEP = "idle sleep"


def device_sleeps(attributes: Mapping[Any, Any]) -> bool:
    """Whether the long gaps are idle sleep, by the attributes of a recording, or of a result in memory or stored."""
    findings = attributes["reader"] if isinstance(attributes.get("reader"), Mapping) else attributes
    return findings.get("long_gaps") == IDLE_SLEEP


class Idle:
    """Sets long runs of identical rows to NaN. `watched` are the channels that must all stand still."""

    def __init__(self, watched: list[int], notes: Notes, *, zero_is_a_reading: bool, held_is_idle: bool | None) -> None:
        """Where `zero_is_a_reading`, as of a still gyroscope, zeros must last as long as held values to be idle.

        `held_is_idle` may be None, which leaves it to the sensor's resolution.
        """
        self._watched = watched
        self._notes = notes
        self._zero_is_a_reading = zero_is_a_reading
        self._held_is_idle = held_is_idle
        self._waiting: tuple[Ints, Floats] | None = None
        self._asleep_at: Floats | None = None  # the row of a run that is already known to be idle and may go on
        self._row_before = np.full(len(watched), np.nan)  # the last that was passed on
        self._resolution = np.inf
        self._usual_size = 0.0
        self._has_negatives = False

    def push(self, time: Ints, values: Floats, final: bool) -> tuple[Ints, Floats]:
        """Take the next rows, and give those that have been judged. With `final`, none are held back."""
        if self._waiting and len(self._waiting[0]):
            time = np.concatenate([self._waiting[0], time])
            values = np.concatenate([self._waiting[1], values])
        if not len(time):
            return time, values
        starts, stops = self._runs_of_equal_rows(values)
        self._measure_sensor(values)

        masked_until = self._continue_sleep(values)
        long_enough = (stops - starts >= _ZERO_ROWS) & (starts >= masked_until)
        for start, stop in zip(starts[long_enough], stops[long_enough], strict=True):
            if self._mask_if_idle(time, values, start, stop):
                masked_until = stop
        ends_asleep = masked_until == len(time)
        if not ends_asleep:
            self._asleep_at = None

        # A run that is still too short to judge waits for the next rows. A single last row may begin one.
        ends_in_run = len(stops) and stops[-1] == len(time)
        last_run = int(starts[-1]) if ends_in_run else len(time) - 1
        end = len(time) if final or ends_asleep or _lasts_long(time, last_run, len(time)) else last_run
        if end:
            self._row_before = values[end - 1, self._watched]
        self._waiting = time[end:].copy(), values[end:].copy()
        return time[:end], values[:end]

    def _runs_of_equal_rows(self, values: Floats) -> tuple[Ints, Ints]:
        """The first row of every run in which the watched channels stand still, and the row after its last."""
        same_as_next = np.ones(len(values) - 1, bool)
        for channel in self._watched:
            same_as_next &= values[1:, channel] == values[:-1, channel]
            if not same_as_next.any():
                break
        starts, last_rows = runs_of(same_as_next).T
        return starts, last_rows + 1

    def _measure_sensor(self, values: Floats) -> None:
        """Keep the smallest change of any channel, the largest usual reading, and whether any is negative."""
        middle = len(values) // 2
        parts = (values[:_ROWS_TO_MEASURE], values[middle : middle + _ROWS_TO_MEASURE], values[-_ROWS_TO_MEASURE:])
        for part in parts:
            rows = part[:, self._watched[:_CHANNELS_TO_MEASURE]]
            changes = np.abs(np.diff(rows, axis=0))
            self._resolution = min(self._resolution, changes[changes > 0].min(initial=np.inf))
            largest_in_row = np.fmax.reduce(np.abs(rows), axis=1, initial=0)
            self._usual_size = max(self._usual_size, float(np.median(largest_in_row)))
            self._has_negatives |= bool((rows < 0).any())

    def _holding_is_idle(self) -> bool:
        """Whether held values are idle: as was stated, or else if the sensor is too fine to repeat itself at rest."""
        if self._held_is_idle is not None:
            return self._held_is_idle
        # The counts of a small converter sit in the middle of its range, so their size says nothing of its resolution.
        raw_counts = not self._has_negatives and self._resolution >= 1 and self._usual_size < _SMALL_CONVERTER_LEVELS
        return not raw_counts and self._usual_size > _FINE_LEVELS * self._resolution

    def _continue_sleep(self, values: Floats) -> int:
        """Set to NaN the first rows, as far as they go on with an idle run of the block before. Gives their number."""
        if self._asleep_at is None:
            return 0
        awake = (values[:, self._watched] != self._asleep_at).any(axis=1)
        stop = int(awake.argmax()) if awake.any() else len(values)
        self._notes.count("idle_held_rows" if self._asleep_at.any() else "idle_zero_rows", stop)
        values[:stop, self._watched] = np.nan
        return stop

    def _mask_if_idle(self, time: Ints, values: Floats, start: int, stop: int) -> bool:
        """Set a run of equal rows to NaN if it is idle, and say whether it was."""
        row = values[start, self._watched]
        all_zero = not row.any()
        lasts_long = _lasts_long(time, start, stop)
        row_before = values[start - 1, self._watched] if start else self._row_before
        # A coarse sensor at rest, with gravity taken off, comes down to zero by single levels.
        settles = np.abs(row_before).max() < _SETTLING_LEVELS * self._resolution and self._held_is_idle is not True
        if all_zero and not settles and (lasts_long or not self._zero_is_a_reading):
            self._notes.count("idle_zero_rows", stop - start)
        elif not all_zero and lasts_long and self._holding_is_idle():
            # The first of the held rows was measured.
            start += 1
            self._notes.count("idle_held_rows", stop - start)
        else:
            return False
        values[start:stop, self._watched] = np.nan
        self._asleep_at = row
        return True


def _lasts_long(time: Ints, start: int, stop: int) -> bool:
    """Whether a run of rows is long enough, both in rows and in time, for a held value to be idle."""
    return bool(stop - start >= _HELD_ROWS and time[stop - 1] - time[start] >= _HELD_TIME)

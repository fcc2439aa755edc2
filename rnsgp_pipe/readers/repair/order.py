"""Time that steps back: either the rows are out of order, or the clock was set back.

The rows are cut into segments wherever time jumps. A segment that jumps back onto time already covered, with other
values, shows that the clock was set back, and so does one that restarts far from everything else. Any other is sorted.
"""

import bisect
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.repair.spill import Rows, Spill
from rnsgp_pipe.readers.repair.steps import is_clock_change
from rnsgp_pipe.readers.table import HOUR, MINUTE, SECOND, YEAR, Flags, Floats, Ints
from rnsgp_pipe.readers.time.clock import Clock
from rnsgp_pipe.readers.time.numeric import LIMIT

# Steps of up to this many samples are jitter, and segments of up to this many rows say nothing about the clock.
_JITTER = 16
# With more segments than this the rows are only sorted, and with more jumps back the file is refused.
_MOST_SEGMENTS = 1_000_000
_MOST_JUMPS = 5000
# The usual steps are measured on this many first rows.
_DECIDING_ROWS = 4096
# Stamps taken on arrival come in bursts, and the pauses between those are no jumps. A pause is this quantile of the
# steps, but no longer than this time unless the usual step is.
_PAUSE_QUANTILE = 0.97
_LONGEST_PAUSE = SECOND / 4
# A jump is this many pauses. Where rows share their stamps, one tick that is skipped is a jump already.
_JUMP_PAUSES = 2.5
_JUMP_PAUSES_OF_SHARED_STAMPS = 1.5
# Up to this many steps back are few in any file.
_FEW_STEPS_BACK = 3
# With fewer steps forward than these to a step back, the stamps jitter, or the rows are shuffled or newest first.
_FORWARD_STEPS_IF_JITTERING = 100
_FORWARD_STEPS_IF_SHUFFLED = 3
# A span is crowded if it has this many times the rows that the usual rate puts in it.
_CROWDING = 1.3
# An elapsed clock that has just restarted shows less than this.
_JUST_RESTARTED = MINUTE
# A lone row is a stray if it lies further outside the recording than this many jumps, and than this time.
_STRAY_JUMPS = 100
_STRAY_TIME = MINUTE


@dataclass(frozen=True)
class _Segments:
    """Runs of rows in which time does not jump, in the order of the file."""

    start: Ints  # row numbers
    stop: Ints
    low: Ints  # the earliest time in each, and the latest
    high: Ints


class _TimeSurvey(NamedTuple):
    """How the time runs in a file."""

    segments: _Segments | None  # None if there are too many
    steps_back: int
    steps_forward: int


class _UsualSteps(NamedTuple):
    """How the stamps advance where nothing is wrong."""

    tick: int  # from one stamp to the next, in ns
    rows_on_stamp: float
    jump: float  # the step, in ns, beyond which a new segment begins


def ordered(spill: Spill, rule: str | None, clock: Clock, notes: Notes) -> Iterator[tuple[Ints, Floats]]:
    """The rows of `spill` in time order. `rule` is the option `backward_time`; without it, each jump back is judged."""
    usual = _usual_steps(spill.read(0, _DECIDING_ROWS)["time"])
    if rule == "continue":
        yield from _continued(spill, usual.tick, notes)
        return

    jump_back = usual.jump if usual.rows_on_stamp < 2 else usual.tick / 2
    segments, steps_back, steps_forward = _survey(spill, usual.jump, jump_back)
    few_steps_back = steps_back <= _FEW_STEPS_BACK
    if not few_steps_back and steps_back > steps_forward / _FORWARD_STEPS_IF_JITTERING:
        usual = usual._replace(jump=max(_JITTER * usual.tick / usual.rows_on_stamp, usual.jump))
        segments = _survey(spill, usual.jump, usual.jump).segments

    has_repeats = False
    shuffled = not few_steps_back and steps_forward <= _FORWARD_STEPS_IF_SHUFFLED * steps_back
    if rule is None and segments is not None and not shuffled:
        corrections = _ClockCorrections(spill, segments, usual, clock, notes)
        has_repeats = corrections.has_repeats
        spill = corrections.applied()
        steps_back = _survey(spill, usual.jump, usual.jump).steps_back

    notes.count("backward_steps_sorted", steps_back)
    newest_first = steps_back > steps_forward
    for rows in spill.in_order(reverse_ties=newest_first):
        if has_repeats:
            rows = _without_repeats(rows, notes)
        yield rows["time"].copy(), rows["values"].copy()


def _usual_steps(time: Ints) -> _UsualSteps:
    """Measure the usual steps on a file's first rows, which may be in any order."""
    stamps, rows_by_stamp = np.unique(time, return_counts=True)
    tick = int(np.median(np.diff(stamps))) if len(stamps) > 1 else SECOND
    rows_on_stamp = float(np.median(rows_by_stamp))
    steps = np.abs(np.diff(time))
    pause = float(np.quantile(steps[steps > 0], _PAUSE_QUANTILE, method="lower")) if steps.any() else tick
    pause = min(pause, max(tick, _LONGEST_PAUSE))
    pauses_to_a_jump = _JUMP_PAUSES if rows_on_stamp < 2 else _JUMP_PAUSES_OF_SHARED_STAMPS
    return _UsualSteps(tick, rows_on_stamp, pauses_to_a_jump * pause)


def _continued(spill: Spill, tick: int, notes: Notes) -> Iterator[tuple[Ints, Floats]]:
    """The rows in the order of the file, with every step back taken for a reset and made one `tick` forward."""
    last_stamp = spill.time_at(0)
    offset = 0
    for _, rows in spill.pieces():
        steps = np.diff(rows["time"], prepend=last_stamp)
        shifts = np.where(steps < 0, tick - steps, 0)
        _check_span(offset + shifts.sum(dtype=float) + rows["time"].max())
        notes.count("clock_resets", int((steps < 0).sum()))
        yield rows["time"] + offset + np.cumsum(shifts), rows["values"].copy()
        last_stamp = int(rows["time"][-1])
        offset += int(shifts.sum())


def _check_span(latest: float) -> None:
    """Refuse to move rows to a time that 64 bits cannot safely hold."""
    if latest >= LIMIT:
        raise InputError(f"the time stamps jump about by centuries; check {spell('time_column')}")


def _survey(spill: Spill, jump_ahead: float, jump_back: float) -> _TimeSurvey:
    """Count the steps, and cut the rows into segments at those that go further ahead, or back, than so many ns."""
    # A segment that spans several pieces of the spill has a fragment in each.
    fragments = []
    fragment_count = 0
    steps_back = 0
    steps_forward = 0
    last_stamp = spill.time_at(0)
    for first_row, rows in spill.pieces():
        time = rows["time"]
        steps = np.diff(time, prepend=last_stamp)
        last_stamp = int(time[-1])
        steps_back += int((steps < 0).sum())
        steps_forward += int((steps > 0).sum())
        jumps = (steps > jump_ahead) | (steps < -jump_back)
        starts = np.union1d([0], np.flatnonzero(jumps))
        fragment_count += len(starts)
        if fragment_count <= _MOST_SEGMENTS:
            start_rows = first_row + starts
            begins_segment = jumps[starts] | (start_rows == 0)
            low = np.minimum.reduceat(time, starts)
            high = np.maximum.reduceat(time, starts)
            fragments.append((start_rows, begins_segment, low, high))
    if fragment_count > _MOST_SEGMENTS:
        return _TimeSurvey(None, steps_back, steps_forward)

    start_rows, begins_segment, low, high = (np.concatenate(column) for column in zip(*fragments, strict=True))
    first_fragments = np.flatnonzero(begins_segment)
    segments = _Segments(
        start=start_rows[first_fragments],
        stop=np.append(start_rows[first_fragments][1:], spill.count),
        low=np.minimum.reduceat(low, first_fragments),
        high=np.maximum.reduceat(high, first_fragments),
    )
    return _TimeSurvey(segments, steps_back, steps_forward)


def _without_repeats(rows: Rows, notes: Notes) -> Rows:
    """The rows, less those that equal an earlier one in stamp and values."""
    rows_as_bytes = rows.view(f"V{rows.itemsize}")
    _, firsts = np.unique(rows_as_bytes, return_index=True)
    notes.count("repeated_rows_dropped", len(rows) - len(firsts))
    return rows[np.sort(firsts)]


class _ClockCorrections:
    """Works out how far each segment's clock is behind, by judging every jump back in the order of the file.

    Segments go by their numbers. The arguments `low` and `high` are the earliest and the latest time of all of them,
    with the corrections so far.
    """

    def __init__(self, spill: Spill, segments: _Segments, usual: _UsualSteps, clock: Clock, notes: Notes) -> None:
        self._spill = spill
        self._segments = segments
        self._usual = usual
        self._clock = clock
        self._notes = notes
        self._offsets = np.zeros(len(segments.start), np.int64)  # in ns, to be added
        self._long = _long_segments(segments, spill.count)
        self.has_repeats = False  # whether some rows are in the file twice

        goes_back = segments.low[self._long[1:]] < segments.high[self._long[:-1]] - usual.tick // 2
        jumps_back = np.flatnonzero(goes_back) + 1
        if len(jumps_back) > _MOST_JUMPS:
            raise InputError(
                f"time jumps back {len(jumps_back):,} times; if the table holds several recordings, give "
                f"{spell('subject_column')}, and otherwise {spell('backward_time')}"
            )
        for begin, end in itertools.pairwise([*jumps_back, len(self._long)]):
            self._judge(self._long[:begin], self._long[begin:end])

    def _corrected_spans(self) -> tuple[Ints, Ints]:
        return self._segments.low + self._offsets, self._segments.high + self._offsets

    def _judge(self, earlier: Ints, stretch: Ints) -> None:
        """Decide whether the `stretch` of segments from one jump back to the next follows a change of the clock.

        If so, it and all later segments are moved on. Otherwise it is a copy, or merely out of order.
        """
        low, high = self._corrected_spans()
        before_jump = earlier[-1]
        after_jump = stretch[0]
        overlap = self._first_overlap(earlier, stretch, low, high)
        if overlap and self._is_repeat(*overlap):
            self.has_repeats = True
            return

        last_stamp = int(self._segments.high[before_jump])
        next_stamp = int(self._segments.low[after_jump])
        step_back = int(high[before_jump] - low[after_jump])
        is_local_clock = self._clock.absolute and not self._clock.utc
        place = f"row {self._segments.start[after_jump] + 1}"
        if is_local_clock and is_clock_change(last_stamp, next_stamp, -HOUR, self._usual.jump):
            self._notes.count("summer_time_changes", 1, place)
            shift = HOUR
        elif (overlap and self._is_crowded(*overlap, low, high)) or self._restarts(after_jump, step_back, low, high):
            self._notes.count("clock_resets", 1, place)
            shift = int(high[earlier].max()) - int(low[after_jump]) + self._usual.tick
        else:
            return
        _check_span(float(high[after_jump:].max()) + shift)
        self._offsets[after_jump:] += shift

    def _first_overlap(self, earlier: Ints, stretch: Ints, low: Ints, high: Ints) -> tuple[int, int] | None:
        """An earlier segment and one of the stretch that cover the same time, beyond what jitter explains."""
        begin_in_the_past = stretch[low[stretch] < high[earlier].max()]
        for segment in begin_in_the_past[:_MOST_JUMPS]:
            shared_time = np.minimum(high[earlier], high[segment]) - np.maximum(low[earlier], low[segment])
            duration = high[segment] - low[segment]
            if shared_time.max() > min(self._usual.jump, duration) / 2:
                return int(earlier[shared_time.argmax()]), int(segment)
        return None

    def _is_repeat(self, earlier: int, later: int) -> bool:
        """Whether two segments have the same rows where they begin to overlap."""
        if self._offsets[earlier] != self._offsets[later]:
            return False
        since = max(self._segments.low[earlier], self._segments.low[later]) + 1
        earlier_rows = self._first_rows(earlier, since)
        later_rows = self._first_rows(later, since)
        count = min(len(earlier_rows), len(later_rows))
        return count > 0 and earlier_rows[:count].tobytes() == later_rows[:count].tobytes()

    def _first_rows(self, segment: int, since: int) -> Rows:
        """A few rows of a segment, from the stamp `since` on."""
        start = int(self._segments.start[segment])
        stop = int(self._segments.stop[segment])
        row = bisect.bisect_left(range(stop), since, start, key=self._spill.time_at)
        return self._spill.read(row, min(row + _JITTER, stop))

    def _is_crowded(self, earlier: int, later: int, low: Ints, high: Ints) -> bool:
        """Whether the time that two segments share has too many rows for one to be filling the other's holes."""
        usual = self._usual
        since = int(max(low[earlier], low[later]))
        until = int(min(high[earlier], high[later]))
        if until - since > _JITTER * max(usual.tick, usual.jump):
            return True
        row_count = 0
        for segment in (earlier, later):
            rows = range(self._segments.start[segment], self._segments.stop[segment])
            offset = self._offsets[segment]
            start = bisect.bisect_left(rows, since - offset, key=self._spill.time_at)
            stop = bisect.bisect_right(rows, until - offset, key=self._spill.time_at)
            row_count += stop - start
        stamp_count = (until - since) / usual.tick + 1
        return row_count > _CROWDING * usual.rows_on_stamp * stamp_count

    def _restarts(self, segment: int, step_back: int, low: Ints, high: Ints) -> bool:
        """Whether a segment joins no other, and looks like a clock that began again `step_back` ns earlier."""
        others = self._long[self._long != segment]
        reach = max(self._usual.jump, SECOND)
        leads_to_another = (np.abs(low[others] - high[segment]) <= reach).any()
        follows_another = (np.abs(low[segment] - high[others]) <= reach).any()
        if leads_to_another or follows_another:
            return False
        set_back_an_hour = 0 < HOUR - step_back <= self._usual.jump
        if set_back_an_hour:
            return True
        if self._clock.absolute:
            return step_back > YEAR
        before_all_earlier = low[segment] < low[others[others < segment]].min()
        return bool(before_all_earlier and self._segments.low[segment] < _JUST_RESTARTED)

    def _strays(self) -> Flags:
        """Which segments are lone rows far outside the span of all the long ones."""
        low, high = self._corrected_spans()
        if not len(self._long):
            return np.zeros(len(low), bool)
        first_time = int(low[self._long].min())
        last_time = int(high[self._long].max())
        margin = max(_STRAY_JUMPS * self._usual.jump, _STRAY_TIME)
        lone = self._segments.stop - self._segments.start == 1
        return lone & ((high < first_time - margin) | (low > last_time + margin))

    def applied(self) -> Spill:
        """The rows with their times corrected and without the strays. The spill that was given may be removed."""
        strays = self._strays()
        if not strays.any() and not self._offsets.any():
            return self._spill
        first_stray_row = self._segments.start[strays.argmax()]
        self._notes.count("stray_stamps_dropped", int(strays.sum()), f"row {first_stray_row + 1}")
        moved = self._spill.sibling("moved")
        for first_row, rows in self._spill.pieces():
            row_numbers = np.arange(first_row, first_row + len(rows))
            segment = np.searchsorted(self._segments.start, row_numbers, side="right") - 1
            time = rows["time"] + self._offsets[segment]
            kept = ~strays[segment]
            moved.append(time[kept], rows["values"][kept])
        self._spill.remove()
        return moved


def _long_segments(segments: _Segments, total_rows: int) -> Ints:
    """The numbers of the segments that have enough rows to tell of the clock. In a short file, over an eighth do."""
    lengths = segments.stop - segments.start
    long = lengths > min(_JITTER, max(1, total_rows // 8))
    # In mid-file a few odd rows are a glitch, but a reset can leave as few at either end.
    ends = [0, -1]
    long[ends] |= lengths[ends] > 2
    return np.flatnonzero(long)

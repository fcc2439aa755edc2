"""Time that steps back: either the rows are out of order, or the clock was set back.

The rows are cut into segments wherever time jumps. A segment that jumps back onto time already covered, with other
values, shows that the clock was set back, and so does one that restarts far from everything else. Any other is sorted.
"""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.repair.spill import Rows, Spill
from rnsgp_pipe.readers.repair.steps import is_clock_change
from rnsgp_pipe.readers.table import HOUR, SECOND, YEAR, Flags, Floats, Ints
from rnsgp_pipe.readers.time.clock import Clock
from rnsgp_pipe.readers.time.numeric import LIMIT

# Steps of up to this many samples are jitter, and segments of up to this many rows say nothing about the clock.
_JITTER = 16
_MOST_SEGMENTS = 1_000_000
_MOST_JUMPS = 5000


@dataclass(frozen=True)
class _Segments:
    start: Ints  # row numbers
    stop: Ints
    low: Ints  # times
    high: Ints


def ordered(spill: Spill, rule: str | None, clock: Clock, notes: Notes) -> Iterator[tuple[Ints, Floats]]:
    """The rows of `spill` in time order."""
    stamps, sizes = np.unique(spill.read(0, 4096)["time"], return_counts=True)
    tick = int(np.median(np.diff(stamps))) if len(stamps) > 1 else SECOND
    if rule == "continue":
        yield from _continued(spill, tick, notes)
        return
    size = float(np.median(sizes))
    # Stamps taken on arrival come in bursts, and the pauses between those are no jumps.
    strides = np.abs(np.diff(spill.read(0, 4096)["time"]))
    stride = float(np.quantile(strides[strides > 0], 0.97, method="lower")) if strides.any() else tick
    jump = (2.5 if size < 2 else 1.5) * min(stride, max(tick, SECOND / 4))
    segments, backward, forward = _survey(spill, jump, jump if size < 2 else tick / 2)
    if backward > max(3, forward / 100):
        jump = max(_JITTER * tick / size, jump)
        segments = _survey(spill, jump, jump)[0]
    repeats = False
    # Rows that are shuffled, or newest first, step back about as often as forward.
    if rule is None and segments is not None and (backward < 4 or 3 * backward < forward):
        plan = _Plan(spill, segments, tick, size, jump, clock, notes)
        spill, repeats = plan.applied(), plan.repeats
        backward = _survey(spill, jump, jump)[1]
    notes.count("backward_steps_sorted", backward)
    for rows in spill.in_order(reverse_ties=backward > forward):
        rows = _without_repeats(rows, notes) if repeats else rows
        yield rows["time"].copy(), rows["values"].copy()


def _continued(spill: Spill, tick: int, notes: Notes) -> Iterator[tuple[Ints, Floats]]:
    last, offset = spill.time_at(0), 0
    for _, rows in spill.pieces():
        steps = np.diff(rows["time"], prepend=last)
        shifts = np.where(steps < 0, tick - steps, 0)
        _check_span(offset + shifts.sum(dtype=float) + rows["time"].max())
        notes.count("clock_resets", int((steps < 0).sum()))
        yield rows["time"] + offset + np.cumsum(shifts), rows["values"].copy()
        last, offset = int(rows["time"][-1]), offset + int(shifts.sum())


def _check_span(latest: float) -> None:
    if latest >= LIMIT:
        raise InputError(f"the time stamps jump about by centuries; check {spell('time_column')}")


def _survey(spill: Spill, ahead: float, back: float) -> tuple[_Segments | None, int, int]:
    """The segments, unless there are too many, and the numbers of backward and forward steps."""
    parts, count, backward, forward, last = [], 0, 0, 0, spill.time_at(0)
    for first_row, rows in spill.pieces():
        time = rows["time"]
        steps, last = np.diff(time, prepend=last), int(time[-1])
        backward, forward = backward + int((steps < 0).sum()), forward + int((steps > 0).sum())
        cuts = (steps > ahead) | (steps < -back)
        starts = np.union1d([0], np.flatnonzero(cuts))
        if (count := count + len(starts)) <= _MOST_SEGMENTS:
            extremes = np.minimum.reduceat(time, starts), np.maximum.reduceat(time, starts)
            parts.append((first_row + starts, cuts[starts] | (first_row + starts == 0), *extremes))
    if count > _MOST_SEGMENTS:
        return None, backward, forward
    start, is_new, low, high = (np.concatenate(column) for column in zip(*parts, strict=True))
    new = np.flatnonzero(is_new)
    stop = np.append(start[new][1:], spill.count)
    return _Segments(start[new], stop, np.minimum.reduceat(low, new), np.maximum.reduceat(high, new)), backward, forward


def _without_repeats(rows: Rows, notes: Notes) -> Rows:
    firsts = np.sort(np.unique(rows.view(f"V{rows.itemsize}"), return_index=True)[1])
    notes.count("repeated_rows_dropped", len(rows) - len(firsts))
    return rows[firsts]


class _Plan:
    """How far each segment's clock is behind."""

    def __init__(
        self, spill: Spill, segments: _Segments, tick: int, size: float, jump: float, clock: Clock, notes: Notes
    ) -> None:
        """`tick` is the usual time between stamps, and `size` the usual number of rows on one."""
        self._spill, self._segments, self._tick, self._size, self._jump = spill, segments, tick, size, jump
        self._clock, self._notes = clock, notes
        self._offsets = np.zeros(len(segments.start), np.int64)
        lengths = segments.stop - segments.start
        long = lengths > min(_JITTER, max(1, spill.count // 8))
        # In mid-file a few odd rows are a glitch, but a reset can leave as few at either end.
        long[[0, -1]] |= lengths[[0, -1]] > 2
        self._long = np.flatnonzero(long)
        self.repeats = False
        jumps = np.flatnonzero(segments.low[self._long[1:]] < segments.high[self._long[:-1]] - tick // 2) + 1
        if len(jumps) > _MOST_JUMPS:
            raise InputError(
                f"time jumps back {len(jumps):,} times; if the table holds several recordings, give "
                f"{spell('subject_column')}, and otherwise {spell('backward_time')}"
            )
        for begin, end in zip(jumps, np.append(jumps, len(self._long))[1:], strict=True):
            self._judge(self._long[:begin], self._long[begin:end])

    def _judge(self, earlier: Ints, stretch: Ints) -> None:
        """Decide on the segments from one jump back to the next."""
        low, high = self._segments.low + self._offsets, self._segments.high + self._offsets
        before, first = earlier[-1], stretch[0]
        clash = self._first_clash(earlier, stretch, low, high)
        if clash and self._is_repeat(*clash):
            self.repeats = True
            return
        last_stamp, next_stamp = int(self._segments.high[before]), int(self._segments.low[first])
        local = self._clock.absolute and not self._clock.utc
        place = f"row {self._segments.start[first] + 1}"
        if local and is_clock_change(last_stamp, next_stamp, -HOUR, self._jump):
            self._notes.count("summer_time_changes", 1, place)
            shift = HOUR
        elif (clash and self._is_crowded(*clash, low, high)) or self._restarts(
            first, int(high[before] - low[first]), low, high
        ):
            self._notes.count("clock_resets", 1, place)
            shift = int(high[earlier].max()) - int(low[first]) + self._tick
        else:
            return
        _check_span(float(high[first:].max()) + shift)
        self._offsets[first:] += shift

    def _first_clash(self, earlier: Ints, stretch: Ints, low: Ints, high: Ints) -> tuple[int, int] | None:
        """An earlier segment and one of the stretch that cover the same time, beyond what jitter explains."""
        for segment in stretch[low[stretch] < high[earlier].max()][:_MOST_JUMPS]:
            shared = np.minimum(high[earlier], high[segment]) - np.maximum(low[earlier], low[segment])
            if shared.max() > min(self._jump, high[segment] - low[segment]) / 2:
                return int(earlier[shared.argmax()]), int(segment)
        return None

    def _is_repeat(self, earlier: int, later: int) -> bool:
        """Whether two segments have the same rows where they begin to overlap."""
        if self._offsets[earlier] != self._offsets[later]:
            return False
        since = max(self._segments.low[earlier], self._segments.low[later]) + 1
        heads = []
        for segment in (earlier, later):
            start, stop = int(self._segments.start[segment]), int(self._segments.stop[segment])
            row = bisect.bisect_left(range(stop), since, start, key=self._spill.time_at)
            heads.append(self._spill.read(row, min(row + _JITTER, stop)))
        count = min(map(len, heads))
        return count > 0 and heads[0][:count].tobytes() == heads[1][:count].tobytes()

    def _is_crowded(self, earlier: int, later: int, low: Ints, high: Ints) -> bool:
        """Whether the time that two segments share has too many rows for one to be filling the other's holes."""
        since, until = int(max(low[earlier], low[later])), int(min(high[earlier], high[later]))
        if until - since > _JITTER * max(self._tick, self._jump):
            return True
        count = 0
        for segment in (earlier, later):
            rows, offset = range(self._segments.start[segment], self._segments.stop[segment]), self._offsets[segment]
            count += bisect.bisect_right(rows, until - offset, key=self._spill.time_at)
            count -= bisect.bisect_left(rows, since - offset, key=self._spill.time_at)
        return count > 1.3 * self._size * ((until - since) / self._tick + 1)

    def _restarts(self, segment: int, back: int, low: Ints, high: Ints) -> bool:
        """Whether a segment joins no other and looks like a clock that began again."""
        others = self._long[self._long != segment]
        reach = max(self._jump, SECOND)
        if (np.abs(low[others] - high[segment]) <= reach).any() or (np.abs(low[segment] - high[others]) <= reach).any():
            return False
        if 0 < HOUR - back <= self._jump:
            return True
        if self._clock.absolute:
            return back > YEAR
        return bool(low[segment] < low[others[others < segment]].min() and self._segments.low[segment] < 60 * SECOND)

    def _strays(self) -> Flags:
        """Lone rows far outside the span of all the long segments."""
        low, high = self._segments.low + self._offsets, self._segments.high + self._offsets
        if not len(self._long):
            return np.zeros(len(low), bool)
        first, last = int(low[self._long].min()), int(high[self._long].max())
        margin = max(100 * self._jump, 60 * SECOND)
        return (self._segments.stop - self._segments.start == 1) & ((high < first - margin) | (low > last + margin))

    def applied(self) -> Spill:
        strays = self._strays()
        if not strays.any() and not self._offsets.any():
            return self._spill
        self._notes.count("stray_stamps_dropped", int(strays.sum()), f"row {self._segments.start[strays.argmax()] + 1}")
        moved = self._spill.sibling("moved")
        for start, rows in self._spill.pieces():
            segment = np.searchsorted(self._segments.start, np.arange(start, start + len(rows)), side="right") - 1
            kept = ~strays[segment]
            moved.append((rows["time"] + self._offsets[segment])[kept], rows["values"][kept])
        self._spill.remove()
        return moved

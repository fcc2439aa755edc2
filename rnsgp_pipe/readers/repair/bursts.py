"""Samples that were stamped on arrival: several in quick succession, and then none for a while.

Such a stamp can be late, but never early. So the samples lie evenly on the line that runs just below the stamps. A
delay that the following stamps make up is no loss, and one that lasts is a gap.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.table import SECOND, Flags, Floats, Ints

# Whether a file was stamped on arrival is decided on this many first rows, which must hold more than so many packets.
_DECIDING_ROWS = 2048
_FEWEST_PACKETS = 12
# Packets come more often than this. A longer wait is a break.
_LONGEST_INTERVAL = 2.5 * SECOND
# In a file that is stamped on arrival, at least this share of the rows follows hard on the row before.
_HURRIED_SHARE = 0.02
# If they come in packets, at least this share does.
_PACKED_SHARE = 0.1
# A radio link makes up a delay within this many packets.
_CATCH_UP_PACKETS = 16
# The line may bend once in this many rows, to follow a sensor whose rate wanders.
_KNOT_ROWS = 256
# Rows are placed in pieces of a fixed length, with this much in view on either side, however the file was cut.
_PIECE_ROWS = 64 * _KNOT_ROWS
_CONTEXT_ROWS = 16 * _KNOT_ROWS

# Short steps within this share of the stated rate's are the sensor's own.
_STATED_STEP_TOLERANCE = 0.2
# The rows of a packet share their stamp if less than this share of its steps advance.
_ADVANCING_SHARE = 0.1
# Packets are regular if this share of them is within half of the usual size.
_REGULAR_SHARE = 0.8
# The short steps are equal if more than this share of them are.
_EQUAL_SHARE = 0.9
# Catching up is judged on more than this many packets. Equal short steps may be the sensor's own, between losses, and
# it takes more packets to rule that out.
_PACKETS_TO_JUDGE = 1.25 * _CATCH_UP_PACKETS
_PACKETS_TO_JUDGE_EQUAL_STEPS = 6 * _CATCH_UP_PACKETS
# Samples arrive one by one if the usual step of their stamps is within this share of the sensor's.
_SINGLE_STEP_TOLERANCE = 0.1
# A coarse clock has more than the first share of its intervals within the second share of a tick from a whole number.
_ON_TICK_SHARE = 0.8
_TICK_TOLERANCE = 0.02
# The sensor's step is first guessed over spans of so many packets, and then refined this many times.
_PACKET_SPANS = (1, 4)
_REFINEMENTS = 4
# A loss takes a whole packet, and must stand out of the jitter. So it lasts at least these multiples of a step, of the
# usual packet, and of the usual delay that is made up.
_LOSS_IN_STEPS = 0.75
_LOSS_IN_PACKETS = 0.6
_LOSS_IN_DELAYS = 2


@dataclass(frozen=True)
class _Link:
    """How a sensor's samples arrive. All are in ns."""

    step: float  # between samples
    least_loss: float  # the shortest lasting delay that is taken for a loss
    longest_delay: float  # of those that were made up


class Bursts:
    """Takes rows in time order, and spaces them evenly if the first ones were stamped on arrival."""

    def __init__(self, rate: float | None, notes: Notes, *, only_regular: bool) -> None:
        """`only_regular` leaves uneven packets alone, for a user who has chosen a rule for shared stamps."""
        self._rate = rate
        self._notes = notes
        self._only_regular = only_regular
        self._waiting: tuple[Ints, Floats] | None = None
        self._earlier = np.empty(0, np.int64)  # the stamps of the last rows that were placed
        self._decided = False
        self._link: _Link | None = None
        self._shift = 0  # that keeps elapsed time from beginning below zero
        self._latest = np.iinfo(np.int64).min

    def push(self, time: Ints, values: Floats, final: bool) -> tuple[Ints, Floats]:
        """Take the next rows, and give those whose times are settled. With `final`, none are held back."""
        if self._waiting:
            time = np.concatenate([self._waiting[0], time])
            values = np.concatenate([self._waiting[1], values])
        self._waiting = None
        if not self._decided and (final or len(time) >= _DECIDING_ROWS):
            self._decided = True
            self._link = self._find_link(time[:_DECIDING_ROWS], values[:_DECIDING_ROWS])
        if self._decided and self._link is None:
            return time, values
        placed = [time[:0]]
        done = 0
        while self._link and len(time) - done >= (1 if final else _PIECE_ROWS + _CONTEXT_ROWS):
            placed.append(self._place_piece(time[done : done + _PIECE_ROWS + _CONTEXT_ROWS], self._link))
            done += len(placed[-1])
        self._notes.count("bursts_spread", done)
        self._waiting = time[done:], values[done:]
        return np.concatenate(placed), values[:done]

    def _place_piece(self, stamps: Ints, link: _Link) -> Ints:
        """The sample times of the next piece, from its stamps and some that follow."""
        context = len(self._earlier)
        time = _sample_times(np.concatenate([self._earlier, stamps]), link)[context : context + _PIECE_ROWS]
        if not context and time[0] < 0 <= stamps[0]:
            # Elapsed time still begins at the first stamp.
            self._shift = int(stamps[0] - time[0])
        self._earlier = stamps[:_PIECE_ROWS][-_CONTEXT_ROWS:].copy()
        # Where the rate changes abruptly the line can step back. The rows keep their order even then.
        order = np.arange(1, len(time) + 1)
        time = np.maximum.accumulate(np.maximum(time + self._shift - order, self._latest)) + order
        self._latest = int(time[-1])
        return time

    def _find_link(self, time: Ints, values: Floats) -> _Link | None:
        """How the samples arrive, if these first rows were stamped on arrival.

        A step is "hurried" if it is at most half of the mean one. Any other step ends a packet.
        """
        steps = np.diff(time)
        if len(steps) < 2 * _FEWEST_PACKETS:
            return None
        hurried = steps <= np.minimum(steps, _LONGEST_INTERVAL).mean() / 2
        ends = np.flatnonzero(~hurried)
        if len(ends) <= _FEWEST_PACKETS or hurried.mean() < _HURRIED_SHARE:
            return None
        intervals = np.diff(time[ends])
        if np.median(intervals) > _LONGEST_INTERVAL or not _are_samples_of_one_sensor(values, hurried):
            return None
        short_steps = steps[hurried]
        mean_short_step = short_steps.mean()
        if self._rate and abs(mean_short_step * self._rate / SECOND - 1) < _STATED_STEP_TOLERANCE:
            return None
        # Equal stamps at regular intervals come from a coarse clock, and are the matter of `SharedStamps`.
        equal_stamps = np.mean(short_steps > 0) < _ADVANCING_SHARE
        if equal_stamps and (self._only_regular or _are_ticks(intervals)):
            return None

        link = _measure_link(time, ends)
        equal_steps = np.mean(short_steps == np.median(short_steps)) > _EQUAL_SHARE
        enough_packets = len(ends) > (_PACKETS_TO_JUDGE_EQUAL_STEPS if equal_steps else _PACKETS_TO_JUDGE)
        on_arrival = _are_regular_packets(np.diff(ends)) or (
            enough_packets and not self._only_regular and _catches_up(_delays(time, link.step)[ends])
        )
        in_packets = mean_short_step < link.step / 3 and hurried.mean() >= _PACKED_SHARE
        one_by_one = not equal_steps and abs(np.median(steps) / link.step - 1) < _SINGLE_STEP_TOLERANCE
        return link if on_arrival and (in_packets or one_by_one) else None


def _are_regular_packets(sizes: Ints) -> bool:
    """Whether packets of so many rows usually hold several, and mostly about as many."""
    usual = np.median(sizes)
    return bool(usual >= 2 and np.mean(np.abs(sizes - usual) <= usual / 2) >= _REGULAR_SHARE)


def _are_samples_of_one_sensor(values: Floats, hurried: Flags) -> bool:
    """Whether the hurried rows are new samples, rather than rows written twice or those of sensors that take turns."""
    missing = np.isnan(values)
    fills_other_channels = (missing[1:] != missing[:-1]).any(axis=1)
    take_turns = np.mean(fills_other_channels) > 0.5
    changes = np.asarray((np.abs(np.diff(values, axis=0)) > 0).any(axis=1))
    written_twice = changes[hurried].mean() < changes[~hurried].mean() / 4
    return not take_turns and not written_twice


def _are_ticks(intervals: Ints) -> bool:
    """Whether nearly all intervals are whole multiples of the usual one."""
    ticks = intervals / np.quantile(intervals, 0.5, method="lower")
    return bool(np.mean(np.abs(ticks - np.rint(ticks)) < _TICK_TOLERANCE) > _ON_TICK_SHARE)


def _catches_up(delays: Floats) -> bool:
    """Whether the packets' delays stay bounded. Losses would add up, to four times the scatter over 16 packets."""

    def scatter(lag: int) -> float:
        changes = delays[lag:] - delays[:-lag]
        return float(np.median(np.abs(changes - np.median(changes))))

    return scatter(_CATCH_UP_PACKETS) <= 2 * scatter(1)


def _delays(time: Ints, step: float) -> Floats:
    """How late each stamp is, if the first was on time and nothing was lost."""
    return (time - time[0]) - step * np.arange(len(time))


def _least_ahead(delays: Floats) -> Floats:
    """For each packet, the least delay among it and those that could make its delay up."""
    padded = np.append(delays, np.full(_CATCH_UP_PACKETS - 1, np.inf))
    return sliding_window_view(padded, _CATCH_UP_PACKETS).min(axis=1)


def _measure_link(time: Ints, ends: Ints) -> _Link:
    """Measure the link on `ends`, the last row of each packet, which has waited least."""

    def step_over(packets: int) -> float:
        later = ends[packets:]
        earlier = ends[:-packets]
        return float(np.median((time[later] - time[earlier]) / (later - earlier)))

    # Spans of a few packets average out the jitter, and single ones seldom hold a loss, which would lengthen the step.
    step = min(map(step_over, _PACKET_SPANS))
    packet_rows = float(np.median(np.diff(ends)))
    # The step shows the losses, and the stretches between them give a better step.
    for _ in range(_REFINEMENTS):
        delays = _delays(time, step)[ends]
        made_up = delays - _least_ahead(delays)
        least_loss = max(
            _LOSS_IN_STEPS * step,
            _LOSS_IN_PACKETS * step * packet_rows,
            _LOSS_IN_DELAYS * float(np.median(made_up)),
        )
        # Even a doubtful loss ends a stretch here.
        breaks = _rows_after_losses(time, _Link(step, least_loss, longest_delay=0.0))
        stretch = np.searchsorted(breaks, ends, side="right")
        # The step is wrong by the least-squares slope of the delays, with an intercept for every stretch.
        mean_rows = np.bincount(stretch, ends) / np.maximum(np.bincount(stretch), 1)
        centred_rows = ends - mean_rows[stretch]
        if centred_rows.any():
            step += float(centred_rows @ delays / (centred_rows @ centred_rows))
    return _Link(step, least_loss, float(made_up.max()))


def _rows_after_losses(time: Ints, link: _Link) -> Ints:
    """The rows from which the stamps are late for good."""
    ends = np.append(np.flatnonzero(np.diff(time) > link.step / 2), len(time) - 1)
    rises = np.diff(_least_ahead(_delays(time, link.step)[ends]))
    certain = rises > link.least_loss + link.longest_delay
    # A certain loss, or the end of the file, may come before a delay is made up.
    interruptions = np.append(np.flatnonzero(certain), len(rises))
    packets = np.arange(len(rises))
    has_time = interruptions[np.searchsorted(interruptions, packets)] - packets >= _CATCH_UP_PACKETS // 2
    return ends[:-1][certain | (has_time & (rises > link.least_loss))] + 1


def _sample_times(stamps: Ints, link: _Link) -> Ints:
    """Even times that follow the least delay between one loss and the next."""
    delays = _delays(stamps, link.step)
    least = np.empty(len(stamps))
    starts = np.append(0, _rows_after_losses(stamps, link))
    for start, stop in zip(starts, np.append(starts[1:], len(stamps)), strict=True):
        first_knot = -(-start // _KNOT_ROWS) * _KNOT_ROWS
        knots = range(first_knot, stop, _KNOT_ROWS) or [start]
        at_knots = [delays[max(start, knot - _KNOT_ROWS) : min(stop, knot + _KNOT_ROWS)].min() for knot in knots]
        least[start:stop] = np.interp(np.arange(start, stop), knots, at_knots)
    return stamps - np.rint(delays - least).astype(np.int64)

"""Samples that were stamped when their packet arrived, several in quick succession and then none for a while."""

import numpy as np

from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.table import SECOND, Floats, Ints

_DECIDING_ROWS = 2048
_FEWEST_PACKETS = 12
_LONGEST_INTERVAL = 2.5 * SECOND
# Spacing this many packets together averages out the jitter of their arrival.
_PACKETS_TOGETHER = 16
_MOST_WAITING_ROWS = 1 << 17


class Bursts:
    """Takes rows in time order, and spaces them evenly if the first ones come in packets of about one size."""

    def __init__(self, rate: float | None, notes: Notes) -> None:
        self._rate, self._notes = rate, notes
        self._waiting: tuple[Ints, Floats] | None = None
        self._decided = False
        self._step = 0.0  # between samples; 0 if there are no bursts
        self._gap = 0.0  # between packets, above which some were lost

    def push(self, time: Ints, values: Floats, final: bool) -> tuple[Ints, Floats]:
        if self._waiting:
            time, values = np.concatenate([self._waiting[0], time]), np.concatenate([self._waiting[1], values])
        self._waiting = None
        if not self._decided and (final or len(time) >= _DECIDING_ROWS):
            self._decided = True
            self._decide(time[:_DECIDING_ROWS], values[:_DECIDING_ROWS])
        if self._decided and (not self._step or not len(time)):
            return time, values
        spread = self._spread(time, final or len(time) > _MOST_WAITING_ROWS) if self._decided else time[:0]
        end = len(spread)
        self._waiting = time[end:], values[end:]
        return spread, values[:end]

    def _decide(self, time: Ints, values: Floats) -> None:
        steps = np.diff(time)
        if len(steps) < 2 * _FEWEST_PACKETS:
            return
        typical = np.minimum(steps, _LONGEST_INTERVAL).mean()
        starts = np.flatnonzero(steps > typical / 2) + 1
        sizes, intervals, within = np.diff(starts), np.diff(time[starts]), steps[steps <= typical / 2]
        # Equal stamps are the matter of `SharedStamps`.
        if len(sizes) < _FEWEST_PACKETS or (size := np.median(sizes)) < 2 or np.mean(within > 0) < 0.1:
            return
        interval = float(np.median(intervals))
        regular = np.mean(np.abs(sizes - size) <= size / 2) >= 0.8 and interval <= _LONGEST_INTERVAL
        as_stated = self._rate and abs(within.mean() * self._rate / SECOND - 1) < 0.2
        # The rows of two sensors that take turns also come in pairs.
        missing = np.isnan(values)
        take_turns = np.mean((missing[1:] != missing[:-1]).any(axis=1)) > 0.5
        if regular and within.mean() < interval / size / 3 and not as_stated and not take_turns:
            self._gap = max(1.75 * interval, 1.1 * float(np.quantile(intervals, 0.9)))
            self._step = intervals[intervals <= self._gap].sum() / sizes[intervals <= self._gap].sum()

    def _spread(self, time: Ints, final: bool) -> Ints:
        """The new times of the rows that are ready, which end where a group of packets does."""
        packets = np.flatnonzero(np.diff(time, prepend=time[0] - SECOND * 10) > self._step / 2)
        after_gap = np.diff(time[packets], prepend=time[0]) > self._gap
        number = np.arange(len(packets))
        leads = (number - np.maximum.accumulate(np.where(after_gap, number, 0))) % _PACKETS_TOGETHER == 0
        starts = packets[leads]
        sizes = np.diff(starts, append=len(time))
        spacing = np.append(np.diff(time[starts]) / sizes[:-1], self._step)
        spacing = np.where(np.append(after_gap[leads][1:], True), np.minimum(spacing, self._step), spacing)
        end = len(time) if final else int(starts[-1])
        self._notes.count("bursts_spread", end)
        position = np.arange(len(time)) - np.repeat(starts, sizes)
        return (np.repeat(time[starts], sizes) + np.rint(position * np.repeat(spacing, sizes)).astype(np.int64))[:end]

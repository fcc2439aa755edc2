"""A slow sensor in a fast table, which repeats each value until it has the next. Only the first is a sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rnsgp_pipe.readers.table import Floats, Ints

_DECIDING_ROWS = 2048
_FEWEST_RUNS = 16


def rows_to_a_sample(column: Floats) -> int:
    """The most rows for which a channel holds one sample; 1 if it repeats itself only by chance, as coarse sensors do.

    Chance makes runs of every length, with single rows the most common, whereas holding makes runs of one length.
    """
    column = column[~np.isnan(column)][:_DECIDING_ROWS]
    jumps = np.diff(column)
    changes = np.flatnonzero(jumps)
    if not _FEWEST_RUNS < len(changes) < 0.88 * len(jumps):
        return 1
    runs, sizes = np.diff(changes), np.abs(jumps[changes])
    # A square wave, or a smooth signal that climbs level by level, also has even runs.
    if np.mean(sizes > 1.5 * sizes.min()) < 0.15:
        return 1
    usual = float(np.median(runs))
    if usual < 2:
        twice, longer = np.mean(runs == 2), np.mean(runs > 2)
        return 2 if len(runs) > 200 and twice > 0.15 and longer < twice**2 / 8 else 1
    near = np.abs(runs - usual) <= max(1, 0.15 * usual)
    even = near.mean() >= 0.6 and np.mean(runs <= usual / 2) < 0.15
    return int(np.quantile(runs[near], 0.98, method="higher")) if even else 1


def _blank_repeats(column: Floats, rows: int, before: tuple[float, int]) -> tuple[float, int]:
    """Set the repeats to NaN. `before` is the last value so far and its place in its run; the new pair is returned."""
    known = np.flatnonzero(~np.isnan(column))
    if not len(known):
        return before
    values, index = column[known], np.arange(len(known))
    place = index - np.maximum.accumulate(np.where(np.diff(values, prepend=before[0]) != 0, index, -1 - before[1]))
    # In a run that outlasts one sample, the sensor measured the same value again.
    column[known[place % rows > 0]] = np.nan
    return values[-1], int(place[-1])


def without_repeats(values: Floats, attrs: Mapping[Any, Any]) -> Floats:
    """`values`, on (time, channel), with NaN for the repeats of held channels, unless they were read to be kept."""
    held = [rows_to_a_sample(column) for column in values[: 64 * _DECIDING_ROWS].T]
    if attrs.get("repeats") == "keep" or max(held, default=1) == 1:
        return values
    values = values.copy()
    for channel in np.flatnonzero(np.array(held) > 1):
        _blank_repeats(values[:, channel], held[channel], (np.nan, 0))
    return values


class Held:
    """Finds the held channels in the first rows, and with `blank` sets their repeats to NaN."""

    def __init__(self, blank: bool) -> None:
        self.channels: dict[int, int] = {}  # rows to a sample, by position
        self._blank = blank
        self._first: list[tuple[Ints, Floats]] | None = []
        self._before: dict[int, tuple[float, int]] = {}

    def push(self, time: Ints, values: Floats, final: bool) -> tuple[Ints, Floats]:
        if self._first is not None:
            self._first.append((time, values))
            if sum(len(each) for each, _ in self._first) < _DECIDING_ROWS and not final:
                return time[:0], values[:0]
            time, values = (np.concatenate(each) for each in zip(*self._first, strict=True))
            found = map(rows_to_a_sample, values[:_DECIDING_ROWS].T)
            self._first, self.channels = None, {channel: rows for channel, rows in enumerate(found) if rows > 1}
        for channel, rows in self.channels.items() if self._blank else ():
            self._before[channel] = _blank_repeats(values[:, channel], rows, self._before.get(channel, (np.nan, 0)))
        return time, values

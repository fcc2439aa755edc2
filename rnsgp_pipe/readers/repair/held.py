"""A slow sensor in a fast table, which repeats each value until it has the next. Only the first is a sample."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rnsgp_pipe.models import Floats

_DECIDING_ROWS = 2048
_FEWEST_RUNS = 16
# In an array, the deciding rows are sought among this many, as most may be empty.
HEAD_ROWS = 16 * _DECIDING_ROWS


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
    if np.mean(sizes > 1.5 * np.quantile(sizes, 0.1)) < 0.15:
        return 1
    usual = float(np.median(runs))
    if usual < 2:
        twice, longer = np.mean(runs == 2), np.mean(runs > 2)
        return 2 if len(runs) > 200 and twice > 0.15 and longer < twice**2 / 8 else 1
    near = np.abs(runs - usual) <= max(1, 0.15 * usual)
    even = near.mean() >= 0.6 and np.mean(runs <= usual / 2) < 0.15
    return int(np.quantile(runs[near], 0.98, method="higher")) if even else 1


def held_rows(attrs: Mapping[Any, Any], channels: Sequence[str], values: Any = None) -> list[int]:
    """The rows to a sample in each channel: as the reader's `attrs` say, or else as `values` (channel, time) show."""
    stated = attrs.get("held_channels", {})
    stated = json.loads(stated) if isinstance(stated, str) else stated
    if stated or attrs.get("repeats") == "keep" or not isinstance(values, np.ndarray):
        return [stated.get(channel, 1) for channel in channels]
    return [rows_to_a_sample(np.asarray(column[:HEAD_ROWS], float)) for column in values]


def without_repeats(values: Any, held: Sequence[int]) -> Floats:
    """A copy of `values` (channel, time), with NaN for the repeats. `held` is each channel's rows to a sample."""
    values = np.array(values, float)
    for column, rows in zip(values, held, strict=True):
        known = np.flatnonzero(~np.isnan(column))
        index = np.arange(len(known))
        place = index - np.maximum.accumulate(np.where(np.diff(column[known], prepend=np.nan) != 0, index, 0))
        # In a run that outlasts one sample, the sensor measured the same value again.
        column[known[place % rows > 0]] = np.nan
    return values


class Held:
    """Keeps a recording's first rows, to find the held channels in them."""

    def __init__(self) -> None:
        self._first: list[Floats] = []
        self._wanted = _DECIDING_ROWS
        self._decided: dict[int, int] | None = None

    def add(self, values: Floats) -> None:
        if self._wanted:
            self._decided = None
            self._first.append(values[: self._wanted].copy())
            self._wanted -= len(self._first[-1])

    def channels(self) -> dict[int, int]:
        """The rows to a sample, by the position of each channel that has more than one."""
        if self._decided is None:
            by_channel = map(rows_to_a_sample, np.concatenate(self._first).T) if self._first else ()
            self._decided = {channel: rows for channel, rows in enumerate(by_channel) if rows > 1}
        return self._decided

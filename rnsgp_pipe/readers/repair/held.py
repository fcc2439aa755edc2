"""A slow sensor in a fast table, which repeats each value until it has the next. Only the first is a sample."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rnsgp_pipe.models import Floats

# A channel is judged on this many first values, which must change more than so many times.
_DECIDING_ROWS = 2048
_FEWEST_RUNS = 16
# In an array, the deciding rows are sought among this many, as most may be empty.
HEAD_ROWS = 16 * _DECIDING_ROWS
# A channel that changes in this share of its rows, or more, holds nothing.
_MOST_CHANGING_SHARE = 0.88
# A sensor's jumps vary in size: at least this share of them is over so many times a small one, which is this quantile.
_LARGE_JUMP_SHARE = 0.15
_LARGE_JUMP_RATIO = 1.5
_SMALL_JUMP_QUANTILE = 0.1
# A sensor that is only a little slower than the table holds some samples for two rows. That shows in more than this
# many runs, if more than this share of them are pairs, and longer runs are so many times rarer than chance makes them.
_RUNS_TO_JUDGE_PAIRS = 200
_PAIR_SHARE = 0.15
_RARER_THAN_CHANCE = 8
# A run has the usual length if it is within a row, or within this share, of it.
_LENGTH_TOLERANCE = 0.15
# Runs are even if at least the first share have the usual length, and less than the second have half of it or less.
_USUAL_RUN_SHARE = 0.6
_SHORT_RUN_SHARE = 0.15
# The longest run of one sample is this quantile of the usual runs, so that a few odd ones do not count.
_LONGEST_RUN_QUANTILE = 0.98


def rows_to_a_sample(column: Floats) -> int:
    """The most rows for which a channel holds one sample; 1 if it repeats itself only by chance, as coarse sensors do.

    Chance makes runs of every length, with single rows the most common, whereas holding makes runs of one length.
    """
    column = column[~np.isnan(column)][:_DECIDING_ROWS]
    # Infinite values are refused or set aside later.
    with np.errstate(invalid="ignore"):
        jumps = np.diff(column)
    changes = np.flatnonzero(jumps)
    if not _FEWEST_RUNS < len(changes) < _MOST_CHANGING_SHARE * len(jumps):
        return 1
    # A square wave, or a smooth signal that climbs level by level, also has even runs. But its jumps are all alike.
    jump_sizes = np.abs(jumps[changes])
    small_jump = np.quantile(jump_sizes, _SMALL_JUMP_QUANTILE)
    if np.mean(jump_sizes > _LARGE_JUMP_RATIO * small_jump) < _LARGE_JUMP_SHARE:
        return 1

    run_lengths = np.diff(changes)
    usual_length = float(np.median(run_lengths))
    if usual_length < 2:
        return 2 if _holds_some_for_two_rows(run_lengths) else 1
    is_usual = np.abs(run_lengths - usual_length) <= max(1, _LENGTH_TOLERANCE * usual_length)
    is_short = run_lengths <= usual_length / 2
    if is_usual.mean() >= _USUAL_RUN_SHARE and is_short.mean() < _SHORT_RUN_SHARE:
        return int(np.quantile(run_lengths[is_usual], _LONGEST_RUN_QUANTILE, method="higher"))
    return 1


def _holds_some_for_two_rows(run_lengths: np.ndarray) -> bool:
    """Whether many runs are pairs and hardly any are longer. By chance, about the pairs' share squared would be."""
    pair_share = np.mean(run_lengths == 2)
    longer_share = np.mean(run_lengths > 2)
    many_pairs = len(run_lengths) > _RUNS_TO_JUDGE_PAIRS and pair_share > _PAIR_SHARE
    return bool(many_pairs and longer_share < pair_share**2 / _RARER_THAN_CHANCE)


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
        starts_run = np.diff(column[known], prepend=np.nan) != 0
        place_in_run = index - np.maximum.accumulate(np.where(starts_run, index, 0))
        # In a run that outlasts one sample, the sensor measured the same value again.
        column[known[place_in_run % rows > 0]] = np.nan
    return values


class Held:
    """Keeps a recording's first rows, to find the held channels in them."""

    def __init__(self) -> None:
        self._first: list[Floats] = []
        self._wanted = _DECIDING_ROWS
        self._decided: dict[int, int] | None = None

    def add(self, values: Floats) -> None:
        """Keep as many of the next rows as are still wanted."""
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

"""The pattern of a sensor's losses: how long its gaps are, and which channels vanish together.

It is counted a block at a time, and does not depend on where the blocks were cut.

A block is the part of a long recording that is processed at once. A row is absent if the time stamps skip it. A slow
channel fills only some rows of its table.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.pages import LONGEST_GAP
from rnsgp_pipe.damage.runs import LOSS
from rnsgp_pipe.models import Floats

# A channel is a slow one in a faster table if less than this share of its samples lie in adjacent rows.
ADJACENT_SHARE = 0.05
# Two channels vanish together if the rows that both lack exceed this fraction of each one's lost rows.
_TOGETHER = 0.5


class LossCount(NamedTuple):
    """The losses in some consecutive rows, where a row that is absent counts as a row.

    `spacings[channel, k]` is how often the next measured sample came k rows after the last. Longer spacings than it has
    room for are left out. `first` and `last` are each channel's first and last measured row, or −1 if it has none.
    `together[i, j]` is the number of rows that both channel i and channel j lack.
    """

    rows: int
    first: np.ndarray
    last: np.ndarray
    spacings: np.ndarray
    together: Floats


def count_losses(y: Floats, steps_in_samples: Floats | None = None) -> LossCount:
    """Count the NaN in `y`, on (channel, time), and the absent rows.

    `steps_in_samples` is each row's time step to the next, in usual steps. If it is None, no row counts as absent.
    """
    channels, rows = y.shape
    is_lost = np.isnan(y)
    # Where each row lies once the absent ones are counted, if there are any.
    positions = None
    if steps_in_samples is not None and steps_in_samples.max() > LOSS:
        rows_in_step = np.where(steps_in_samples > LOSS, np.rint(steps_in_samples), 1).astype(np.int64)
        positions = np.cumsum(rows_in_step) - rows_in_step
        rows = int(rows_in_step.sum())
    first = np.zeros(channels, np.int64)
    last = np.full(channels, rows - 1)
    spacings = np.zeros((channels, LONGEST_GAP + 2), np.int64)
    if positions is None and not is_lost.any():
        # Nothing is lost, so every sample comes one row after the last.
        spacings[:, 1] = rows - 1
        return LossCount(rows, first, last, spacings[:, :2], np.zeros((channels, channels)))
    for channel, lost in enumerate(is_lost):
        measured = np.flatnonzero(~lost) if positions is None else positions[~lost]
        first[channel], last[channel] = measured[[0, -1]] if len(measured) else (-1, -1)
        apart = np.diff(measured)
        spacings[channel] = np.bincount(apart[apart < spacings.shape[1]], minlength=spacings.shape[1])
    lost_rows = is_lost[:, is_lost.any(axis=0)].astype(np.float64)
    absent_rows = rows - y.shape[1]
    together = lost_rows @ lost_rows.T + absent_rows
    return LossCount(rows, first, last, spacings, together)


class LossPattern(NamedTuple):
    """The losses of a whole recording.

    `gaps[channel, k]` counts the channel's gaps that are k of its own samples long. Each of the `groups` lists channels
    that tend to be lost together.
    """

    gaps: np.ndarray
    groups: list[list[int]]


def pattern_of(counts: Iterable[LossCount]) -> LossPattern:
    """Combine the counts of a recording's blocks, given in order, into its pattern of losses."""
    counts = list(counts)
    channels = len(counts[0].first)
    spacings = np.zeros((channels, LONGEST_GAP + 2), np.int64)
    together = np.zeros((channels, channels))
    last_measured = np.full(channels, -1)
    offset = 0
    for count in counts:
        spacings[:, : count.spacings.shape[1]] += count.spacings
        together += count.together
        has_data = count.first >= 0
        # The spacing from an earlier block's last measured row to this one's first.
        across = offset + count.first - last_measured
        is_counted = has_data & (last_measured >= 0) & (across < spacings.shape[1])
        spacings[is_counted, across[is_counted]] += 1
        last_measured = np.where(has_data, offset + count.last, last_measured)
        offset += count.rows
    gaps = np.array([_gaps_in_own_samples(channel_spacings) for channel_spacings in spacings])
    with_gaps = np.flatnonzero(gaps.any(axis=1)).tolist()
    return LossPattern(gaps, _vanishing_together(with_gaps, together))


def _vanishing_together(channels: list[int], together: Floats) -> list[list[int]]:
    """Put each channel in the first group whose first channel shares most of its lost rows, or else in a new one."""
    groups: list[list[int]] = []
    for channel in channels:
        for group in groups:
            leader = group[0]
            most_lost = max(together[channel, channel], together[leader, leader])
            if together[channel, leader] > _TOGETHER * most_lost:
                group.append(channel)
                break
        else:
            groups.append([channel])
    return groups


def _gaps_in_own_samples(spacings: np.ndarray) -> np.ndarray:
    """The number of gaps of each length in a channel's own samples, from its row of `LossCount.spacings`.

    The empty rows between a slow channel's samples are no gaps.
    """
    own_spacing = 1
    if spacings[1] < ADJACENT_SHARE * spacings.sum():
        own_spacing = int(np.argmax(spacings))
    # Convert each spacing to a number of lost samples. A spacing of up to `LOSS` times the usual one loses none, since
    # a slow sensor whose rate does not divide the table's is sometimes a row late.
    lengths = np.maximum(np.ceil(np.arange(len(spacings)) / own_spacing - LOSS), 0).astype(np.int64)
    gaps = np.bincount(lengths, spacings, minlength=LONGEST_GAP + 1).astype(np.int64)
    gaps[0] = 0
    return gaps

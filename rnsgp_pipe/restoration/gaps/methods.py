"""Give each method the channels and the gaps of a window that suit it, and collect their guesses.

A window is a stretch of samples on (time, channel), with NaN where they were lost. A group is channels that lost the
very same samples, and a bundle is one or more groups that share an autoregression. Analogues are other places of the
recording that look like a gap's surroundings, and neighbours are channels that went on measuring during it.
"""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.pages import FEWEST_SAMPLES
from rnsgp_pipe.damage.runs import run_lengths, runs_of, usual_step
from rnsgp_pipe.models import Floats
from rnsgp_pipe.models.restorers import Window
from rnsgp_pipe.restoration.gaps.analogues import analogues
from rnsgp_pipe.restoration.gaps.autoregression import autoregression
from rnsgp_pipe.restoration.gaps.guess import SHORT_GAP, Guess, straight_lines
from rnsgp_pipe.restoration.gaps.neighbours import from_neighbours

METHODS = ("straight line", "autoregression", "analogues", "neighbours")
LINE, AUTOREGRESSION, ANALOGUES, NEIGHBOURS = range(len(METHODS))

# A group of fewer channels than this, which is one sensor's axes, is bundled with another if possible.
_FEWEST_CHANNELS = 3
# A group or bundle has at most this many channels: those of an accelerometer and a gyroscope.
_MOST_CHANNELS = 6
# The autoregression learns from this many rows on either side of the gaps.
_MARGIN_ROWS = 1024
# Analogues are sought for at most this many gaps, the longest. Scattered loss has more, and gains little from them.
_MOST_GAPS = 256
# Another channel is a neighbour if it kept measuring in at least this share of the rows of the long gaps.
GOES_ON = 0.7
# At most this many neighbours are used, starting with the channels nearest in the table's order.
_MOST_NEIGHBOURS = 24


class Guesses(NamedTuple):
    """Each method's guess for the wanted samples, on (method, sample), in the order of `np.nonzero`.

    Where a method has no answer it repeats the autoregression's. `gap_length` is in rows.
    """

    mean: Floats
    variance: Floats
    gap_length: np.ndarray
    has_neighbours: np.ndarray

    def where(self, chosen: np.ndarray) -> "Guesses":
        """Return the guesses for the `chosen` samples only."""
        return Guesses(*(field[..., chosen] for field in self))


def guesses_for(window: Window, is_wanted: np.ndarray) -> Guesses:
    """Run all methods for some of a window's lost samples. `is_wanted` is on (time, channel)."""
    is_lost = np.isnan(window.y)
    rate = 1 / usual_step(window.t)
    gap_length = np.column_stack([run_lengths(lost) for lost in is_lost.T])
    lines = straight_lines(window.y)
    groups = _lost_together(is_lost)
    by_autoregression = _autoregressions(window, lines, is_wanted, groups)
    # The other two methods learn from the series as the autoregression has filled it.
    filled = np.where(is_lost & ~np.isnan(by_autoregression.mean), by_autoregression.mean, lines)

    by_analogues = Guess.blank(lines.shape)
    by_neighbours = Guess.blank(lines.shape)
    for group in groups:
        is_wanted_row = np.asarray(is_wanted[:, group].any(axis=1))
        if not is_wanted_row.any():
            continue
        group_gap_length = gap_length[:, group[0]]
        if len(gaps := _longest_gaps(is_wanted_row, group_gap_length)):
            # The analogues may learn from a filled gap only if it is short, and shorter than every gap being bridged.
            shortest_gap = int((gaps[:, 1] - gaps[:, 0]).min())
            is_doubtful = group_gap_length >= min(SHORT_GAP + 1, shortest_gap)
            _place(by_analogues, group, analogues(filled[:, group], is_doubtful, gaps, rate))
        in_long_gap = is_wanted_row & (group_gap_length > SHORT_GAP)
        if (neighbours := _neighbours(window, filled, gap_length, group, in_long_gap)) is not None:
            _place(by_neighbours, group, from_neighbours(window.y[:, group], *neighbours, is_wanted_row, rate))

    # A straight line has no variance of its own, and borrows the autoregression's.
    by_method = [Guess(lines, by_autoregression.variance), by_autoregression, by_analogues, by_neighbours]
    mean = np.array([guess.mean[is_wanted] for guess in by_method])
    variance = np.array([guess.variance[is_wanted] for guess in by_method])
    has_answer = np.isfinite(mean) & np.isfinite(variance)
    return Guesses(
        mean=np.where(has_answer, mean, mean[AUTOREGRESSION]),
        variance=np.where(has_answer, variance, variance[AUTOREGRESSION]),
        gap_length=gap_length[is_wanted],
        has_neighbours=has_answer[NEIGHBOURS],
    )


def _place(whole: Guess, channels: list[int], part: Guess, rows: slice = slice(None)) -> None:
    """Copy a guess for some `channels` and `rows` into the guess for the `whole` window."""
    whole.mean[rows, channels] = part.mean
    whole.variance[rows, channels] = part.variance


def _lost_together(is_lost: np.ndarray) -> list[list[int]]:
    """Group the channels that lost exactly the same samples, leaving out those with too few measured samples."""
    by_pattern: dict[bytes, list[int]] = {}
    for channel, lost in enumerate(is_lost.T):
        if np.count_nonzero(~lost) >= FEWEST_SAMPLES:
            by_pattern.setdefault(np.packbits(lost).tobytes(), []).append(channel)
    groups: list[list[int]] = []
    for channels in by_pattern.values():
        groups += [channels[first : first + _MOST_CHANNELS] for first in range(0, len(channels), _MOST_CHANNELS)]
    return groups


def bundles_of(groups: list[list[int]]) -> list[list[int]]:
    """Merge adjacent groups if either is small, so that an axis that was lost alone is modelled with other axes."""
    bundles: list[list[int]] = []
    for group in groups:
        is_small = bool(bundles) and min(len(bundles[-1]), len(group)) < _FEWEST_CHANNELS
        if is_small and len(bundles[-1]) + len(group) <= _MOST_CHANNELS:
            bundles[-1] = bundles[-1] + group
        else:
            bundles.append(group)
    return bundles


def _autoregressions(window: Window, lines: Floats, is_wanted: np.ndarray, groups: list[list[int]]) -> Guess:
    """The guess of an autoregression for each bundle of channels, fitted to the rows around its wanted samples."""
    guess = Guess.blank(lines.shape)
    for bundle in bundles_of(groups):
        if len(wanted_rows := np.flatnonzero(is_wanted[:, bundle].any(axis=1))):
            rows = slice(max(wanted_rows[0] - _MARGIN_ROWS, 0), wanted_rows[-1] + _MARGIN_ROWS)
            is_lost = np.isnan(window.y[rows, bundle])
            _place(guess, bundle, autoregression(lines[rows, bundle], is_lost), rows)
    return guess


def _longest_gaps(is_wanted: np.ndarray, gap_length: np.ndarray) -> np.ndarray:
    """Select the wanted gaps for which analogues are sought, as (start, stop) pairs of rows.

    Gaps of one sample are left out, and so are the shortest gaps if there are more than `_MOST_GAPS`. `gap_length` has,
    for each row, the length of the gap that contains it.
    """
    gaps = runs_of(is_wanted)
    lengths = gaps[:, 1] - gaps[:, 0]
    too_short = max(np.sort(lengths)[-_MOST_GAPS - 1], SHORT_GAP) if len(gaps) > _MOST_GAPS else 1
    is_whole_gap = lengths == gap_length[gaps[:, 0]]
    return gaps[(lengths > too_short) & is_whole_gap]


def _neighbours(
    window: Window, filled: Floats, gap_length: np.ndarray, group: list[int], in_long_gap: np.ndarray
) -> tuple[Floats, np.ndarray] | None:
    """Find the other channels that kept measuring during the long gaps of a `group`.

    Return their values on (time, channel), and a mask of the rows in which all of them are usable. Return None if no
    row is marked in `in_long_gap`, or if there is no such channel.
    """
    if not in_long_gap.any():
        return None
    others = [channel for channel in range(filled.shape[1]) if channel not in group]
    others.sort(key=lambda channel: abs(channel - np.mean(group)))
    values = filled[:, others]
    is_usable = gap_length[:, others] <= SHORT_GAP
    if window.neighbours is not None:
        values = np.hstack([values, straight_lines(window.neighbours)])
        is_usable = np.hstack([is_usable, ~np.isnan(window.neighbours)])
    goes_on = is_usable[in_long_gap].mean(axis=0) >= GOES_ON
    chosen = np.flatnonzero(goes_on)[:_MOST_NEIGHBOURS]
    if not len(chosen):
        return None
    return values[:, chosen], np.asarray(is_usable[:, chosen].all(axis=1))

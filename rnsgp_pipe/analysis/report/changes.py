"""How much of each channel was changed, bridged and rebuilt, and where the largest repairs lie."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.analysis.envelope import Samples
from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.damage.shares import changed_share, flagged_and_present, flagged_share, squares_about_mean
from rnsgp_pipe.models import Floats

# The kinds of repair, and how many of each the page links to.
KINDS = ("bridged", "rebuilt", "changed")
LISTED = 4

# Two listed repairs of a kind lie more than this many rows apart. Since that rules some out, each channel keeps
# more candidates than will be listed.
_APART_ROWS = 100
_CANDIDATES = 24
# A sample counts as changed if it moved by more than this many standard deviations of the noise.
_NOTABLE_STDS = 3


class MarkedStretch(NamedTuple):
    """Consecutive samples that are marked. `row` is the fit's row at `start`, and `size` what they are ranked by."""

    row: int
    start: float
    end: float
    samples: int
    size: float


class Repair(NamedTuple):
    """A stretch that was repaired in one of the `KINDS`, and the number of its channel."""

    kind: str
    channel: int
    stretch: MarkedStretch


class MarkedStretches:
    """Counts the marked stretches of one channel, block by block, and keeps the largest."""

    def __init__(self) -> None:
        self.count = self.samples = 0
        # The largest stretches that have ended, and the one that reaches the end of the last block.
        self._closed: list[MarkedStretch] = []
        self._open: MarkedStretch | None = None

    def add(self, t: Floats, marked: NDArray[np.bool_], fit: Samples, sizes: Floats | None = None) -> None:
        """Take in the next block, whose samples at the times `t` are `marked` or not. `fit` is the fit's same block.

        A stretch's size is the greatest of its samples' `sizes`, or without those its number of samples.
        """
        if not len(t):
            return
        runs = runs_of(marked)
        self.count += len(runs)
        self.samples += int(np.diff(runs).sum())
        stretches = _candidates(t, marked, runs, fit, sizes)

        if self._open and marked[0]:
            # The last block's open stretch goes on in this block's first.
            rest = stretches[0]
            samples = self._open.samples + rest.samples
            size = samples if sizes is None else max(self._open.size, rest.size)
            stretches[0] = self._open._replace(end=rest.end, samples=samples, size=size)
            self.count -= 1
        elif self._open:
            stretches.insert(0, self._open)
        self._open = stretches.pop() if marked[-1] else None
        self._closed = _largest(self._closed + stretches)

    def largest(self) -> list[MarkedStretch]:
        """The largest stretches so far, in descending order."""
        return _largest([*self._closed, self._open] if self._open else self._closed)


def _candidates(
    t: Floats, marked: NDArray[np.bool_], runs: np.ndarray, fit: Samples, sizes: Floats | None
) -> list[MarkedStretch]:
    """The largest of a block's `runs` of marked samples, and the first and last, which may reach beyond it."""
    if not len(runs):
        return []
    firsts, stops = runs.T
    lengths = stops - firsts
    run_sizes = lengths
    if sizes is not None:
        run_sizes = np.nan_to_num(np.fmax.reduceat(sizes[marked], np.cumsum(lengths) - lengths))
    kept = np.union1d(np.argsort(-run_sizes)[:_CANDIDATES], [0, len(runs) - 1]).tolist()
    fit_rows = (fit.row + np.searchsorted(fit.t, t[firsts[kept]])).tolist()
    return [
        MarkedStretch(row, float(t[firsts[run]]), float(t[stops[run] - 1]), int(lengths[run]), float(run_sizes[run]))
        for row, run in zip(fit_rows, kept, strict=True)
    ]


def _largest(stretches: list[MarkedStretch]) -> list[MarkedStretch]:
    return sorted(stretches, key=lambda stretch: -stretch.size)[:_CANDIDATES]


class Changes:
    """What was done to one channel, added up block by block."""

    def __init__(self, channel: int, noise_std: float) -> None:
        self._channel = channel
        self._noise_std = noise_std
        self.stretches = {kind: MarkedStretches() for kind in KINDS}
        self.present = {"bridged": 0, "rebuilt": 0}  # the values among which each flag is counted
        # The data are summed about their first value, so that a large offset does not cancel their spread.
        self._centre: float | None = None
        # The number of samples with a residual, their sum and sum of squares, and the residuals' sum of squares.
        self._sums = np.zeros(4)

    def add(self, data: Samples, fit: Samples) -> None:
        """Take in the next block of the data and of the fit."""
        y, residual, rebuilt = (data.values[name][self._channel] for name in ("observed", "residual", "rebuilt"))
        signal, bridged = (fit.values[name][self._channel] for name in ("signal", "bridged"))
        bridged, has_signal = flagged_and_present(signal, bridged)
        rebuilt, is_measured = flagged_and_present(y, rebuilt)
        change = np.abs(residual)
        # On clean data nothing is far beyond the noise, and changes of over half the block's largest are listed.
        largest_change = np.fmax.reduce(change, initial=0.0)
        is_notable = change > np.fmin(_NOTABLE_STDS * self._noise_std, largest_change / 2)

        self.stretches["bridged"].add(fit.t, bridged, fit)
        self.stretches["rebuilt"].add(data.t, rebuilt, fit, change)
        self.stretches["changed"].add(data.t, is_notable & ~rebuilt, fit, change)
        self.present["bridged"] += int(np.count_nonzero(has_signal))
        self.present["rebuilt"] += int(np.count_nonzero(is_measured))
        self._add_to_sums(y, residual)

    def _add_to_sums(self, y: Floats, residual: Floats) -> None:
        """Add the measured values `y` that have a residual to the sums behind `spread` and `change`."""
        has_residual = np.isfinite(residual)
        if not has_residual.all():
            y, residual = y[has_residual], residual[has_residual]
        if not len(y):
            return
        if self._centre is None:
            self._centre = float(y[0])
        centred = y - np.float64(self._centre)
        self._sums += len(y), centred.sum(), np.einsum("i,i", centred, centred), np.einsum("i,i", residual, residual)

    @property
    def residual_squares(self) -> float:
        return float(self._sums[3])

    @property
    def spread_squares(self) -> float:
        """The data's sum of squares about their mean."""
        return float(squares_about_mean(*self._sums[:3]))

    @property
    def spread(self) -> float:
        """The standard deviation of the data."""
        return self._root_mean(self.spread_squares)

    @property
    def change(self) -> float:
        """The root mean square of the residual."""
        return self._root_mean(self.residual_squares)

    def _root_mean(self, squares: float) -> float:
        count = self._sums[0]
        return float(np.sqrt(squares / count)) if count else np.nan


def shares_of(channels: list[Changes]) -> dict[str, float]:
    """The changed, bridged and rebuilt shares of one channel, or of several together."""
    residual_squares = [channel.residual_squares for channel in channels]
    spread_squares = [channel.spread_squares for channel in channels]
    shares = {"changed": changed_share(residual_squares, spread_squares)}
    for kind in ("bridged", "rebuilt"):
        flagged = sum(channel.stretches[kind].samples for channel in channels)
        present = sum(channel.present[kind] for channel in channels)
        shares[kind] = flagged_share(flagged, present)
    return shares


def largest_repairs(channels: list[Changes]) -> list[Repair]:
    """A few repairs of each kind from any channel: the largest of each kind, then the second largest, and so on."""
    ranked: list[tuple[int, Repair]] = []
    for kind in KINDS:
        ranked += enumerate(_largest_of_kind(kind, channels))
    ranked.sort(key=lambda rank_and_repair: rank_and_repair[0])
    return [repair for _, repair in ranked]


def _largest_of_kind(kind: str, channels: list[Changes]) -> list[Repair]:
    """Up to `LISTED` repairs of one kind, at different places in the recording, with the largest first."""

    def comparable_size(repair: Repair) -> float:
        """A gap's size is its number of samples. A change is taken relative to its channel's spread."""
        spread = channels[repair.channel].spread
        return repair.stretch.size / (spread if kind != "bridged" and spread > 0 else 1.0)

    candidates = []
    for number, changes in enumerate(channels):
        candidates += [Repair(kind, number, stretch) for stretch in changes.stretches[kind].largest()]
    chosen: list[Repair] = []
    for repair in sorted(candidates, key=comparable_size, reverse=True):
        is_apart = all(abs(repair.stretch.row - other.stretch.row) > _APART_ROWS for other in chosen)
        if is_apart and len(chosen) < LISTED:
            chosen.append(repair)
    return chosen

"""How much of each channel was changed, bridged and rebuilt, and where the largest repairs lie."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.analysis.envelope import Samples
from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.damage.shares import changed_share, flagged_and_present, flagged_share, squares_about_mean
from rnsgp_pipe.models import Floats

KINDS = ("bridged", "rebuilt", "changed")
LISTED = 4

_CANDIDATES = 24
_APART_ROWS = 100


class MarkedStretch(NamedTuple):
    """Consecutive samples that are marked. `row` is the fit's row at `start`, and `size` what they are ranked by."""

    row: int
    start: float
    end: float
    samples: int
    size: float


class Repair(NamedTuple):
    kind: str
    channel: int
    stretch: MarkedStretch


class MarkedStretches:
    """Counts the marked stretches of one channel, block by block, and keeps the largest."""

    def __init__(self) -> None:
        self.count = self.samples = 0
        self._closed: list[MarkedStretch] = []
        self._open: MarkedStretch | None = None

    def add(self, t: Floats, marked: NDArray[np.bool_], fit: Samples, sizes: Floats | None = None) -> None:
        """A stretch's size is the greatest of its `sizes`, or else its number of samples."""
        if not len(t):
            return
        firsts, stops = runs_of(marked).T
        lengths = stops - firsts
        ranks = lengths
        if sizes is not None and len(firsts):
            ranks = np.nan_to_num(np.fmax.reduceat(sizes[marked], np.cumsum(lengths) - lengths))
        kept = np.union1d(np.argsort(-ranks)[:_CANDIDATES], [0, len(ranks) - 1]).tolist() if len(ranks) else []
        rows = (fit.row + np.searchsorted(fit.t, t[firsts[kept]])).tolist()
        found = [
            MarkedStretch(row, float(t[firsts[k]]), float(t[stops[k] - 1]), int(lengths[k]), float(ranks[k]))
            for row, k in zip(rows, kept, strict=True)
        ]
        self.count, self.samples = self.count + len(firsts), self.samples + int(lengths.sum())
        if (before := self._open) and marked[0]:
            samples = before.samples + found[0].samples
            size = samples if sizes is None else max(before.size, found[0].size)
            found[0] = before._replace(end=found[0].end, samples=samples, size=size)
            self.count -= 1
        elif before:
            found.insert(0, before)
        self._open = found.pop() if marked[-1] else None
        self._closed = _largest(self._closed + found)

    def largest(self) -> list[MarkedStretch]:
        return _largest([*self._closed, self._open] if self._open else self._closed)


def _largest(stretches: list[MarkedStretch]) -> list[MarkedStretch]:
    return sorted(stretches, key=lambda each: -each.size)[:_CANDIDATES]


class Changes:
    """What was done to one channel, added up block by block."""

    def __init__(self, channel: int, noise_std: float) -> None:
        self._channel, self._noise_std = channel, noise_std
        self.stretches = {kind: MarkedStretches() for kind in KINDS}
        self.present = {"bridged": 0, "rebuilt": 0}  # the values among which each flag is counted
        self._centre: float | None = None
        self._sums = np.zeros(4)

    def add(self, data: Samples, fit: Samples) -> None:
        y, residual, rebuilt = (data.values[name][self._channel] for name in ("observed", "residual", "rebuilt"))
        change = np.abs(residual)
        # On clean data nothing is far beyond the noise, and the block's own largest changes are listed.
        notable = change > np.fmin(3 * self._noise_std, np.fmax.reduce(change, initial=0.0) / 2)
        signal, bridged = (fit.values[name][self._channel] for name in ("signal", "bridged"))
        bridged, has_signal = flagged_and_present(signal, bridged)
        rebuilt, is_measured = flagged_and_present(y, rebuilt)
        self.stretches["bridged"].add(fit.t, bridged, fit)
        self.stretches["rebuilt"].add(data.t, rebuilt, fit, change)
        self.stretches["changed"].add(data.t, notable & ~rebuilt, fit, change)
        self.present["bridged"] += int(np.count_nonzero(has_signal))
        self.present["rebuilt"] += int(np.count_nonzero(is_measured))
        if not (known := np.isfinite(residual)).all():
            y, residual = y[known], residual[known]
        if len(y):
            self._centre = float(y[0]) if self._centre is None else self._centre
            y = y - np.float64(self._centre)
            self._sums += len(y), y.sum(), np.einsum("i,i", y, y), np.einsum("i,i", residual, residual)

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
    """A few of each kind from any channel, at different places: the largest of each kind, then the second, ..."""

    def rank(repair: Repair) -> float:
        spread = channels[repair.channel].spread
        return -repair.stretch.size / (spread if repair.kind != "bridged" and spread > 0 else 1.0)

    chosen: list[tuple[int, Repair]] = []
    for kind in KINDS:
        found = [Repair(kind, k, each) for k, own in enumerate(channels) for each in own.stretches[kind].largest()]
        apart: list[Repair] = []
        for repair in sorted(found, key=rank):
            if len(apart) < LISTED and all(abs(repair.stretch.row - each.stretch.row) > _APART_ROWS for each in apart):
                apart.append(repair)
        chosen += enumerate(apart)
    return [repair for _, repair in sorted(chosen, key=lambda each: each[0])]

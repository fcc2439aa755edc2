"""The steps between samples, in a histogram whose size does not grow with the recording."""

from typing import NamedTuple

import numpy as np

from rnsgp_pipe.damage.runs import LONGEST_LOSS_S, LOSS
from rnsgp_pipe.readers.table import SECOND, Floats, Ints

# In ns. A longer step is a break in the recording, and no loss.
LONGEST_LOSS = LONGEST_LOSS_S * SECOND
# A device that sleeps does so for whole seconds, so any longer step is its own choice.
LONGEST_LOSS_IF_SLEEPING = SECOND
# The steps in a bin differ by about 1%.
_BINS_AN_OCTAVE = 64
_MILLISECOND = 10**6
# A step may differ from the usual one by this share of it, just over half, with nothing lost.
_JITTER = 0.55
# Steps that lie within this share of a step from its multiples count as such. By chance half of them would.
_SCATTER = 0.25
# The quantiles that stand for a short, the usual and a long step.
_QUANTILES = (0.1, 0.5, 0.95)
# The sensor's step is known if more than this share of all steps are multiples of it, up to eight times.
_MULTIPLES_SHARE = 0.9
_LONGEST_MULTIPLE = 8.5
# Stamps come in bursts if more than this share of the steps are over so many times the usual one.
_PAUSE_SHARE = 0.15
_PAUSE_RATIO = 4
# They are uneven if a short step is below this share of the usual one.
_UNEVEN_RATIO = 0.6
# Where steps differ with nothing lost, a gap is this many times a long step.
_GAP_RATIO_OF_ROUNDED_STAMPS = 1.25
_GAP_RATIO_OF_UNEVEN_STAMPS = 2


class Spacing(NamedTuple):
    """How a sensor's samples lie in time."""

    step: float  # the sensor's own, in ns
    gaps: int
    absent: float  # the samples that would fill the gaps, but not the breaks
    longest_regular: float  # the step above which there is a gap, in ns


def _bin_of(steps: Floats) -> Ints:
    """The logarithmic bin of every step. Breaks are moved up by one, so that they never share a bin with losses."""
    return (np.log2(steps) * _BINS_AN_OCTAVE).astype(np.int64) + (steps > LONGEST_LOSS)


class StepHistogram:
    """Counts the steps between strictly increasing times, which it takes block after block."""

    def __init__(self) -> None:
        self._bins: dict[int, Floats] = {}  # the number and the sum of the steps in each
        self.first: int | None = None
        self.last: int | None = None
        self.samples = 0

    def add(self, time: Ints) -> None:
        """Count the steps up to and between the next times."""
        if not len(time):
            return
        self.samples += len(time)
        if self.last is None:
            self.first = int(time[0])
            steps = np.diff(time)
        else:
            steps = np.diff(time, prepend=self.last)
        self.last = int(time[-1])
        self._count(steps)

    def bins(self) -> Ints:
        """A row for each bin that is used: its index, and the number and the sum of its steps."""
        return np.array([[index, *self._bins[index]] for index in sorted(self._bins)], np.int64).reshape(-1, 3)

    @classmethod
    def joined(cls, firsts: Ints, lasts: Ints, bins: Ints) -> "StepHistogram":
        """The histogram of stretches that follow each other, from each one's first and last time, and their bins."""
        histogram = cls()
        if len(firsts):
            histogram.first = int(firsts[0])
            histogram.last = int(lasts[-1])
            histogram.samples = len(firsts) + int(bins[:, 1].sum())
            histogram._count(firsts[1:] - lasts[:-1])
            histogram._add_to_bins(*bins.T)
        return histogram

    def _count(self, steps: Ints) -> None:
        """Add steps, in ns, to their bins."""
        if not len(steps):
            return
        # With jitter all steps differ, but most often too little to leave one bin.
        lowest, highest = _bin_of(np.array([steps.min(), steps.max()], float))
        if lowest == highest:
            self._bins[int(lowest)] = self._bins.get(int(lowest), 0) + np.array([len(steps), steps.sum()], float)
            return
        # Most recordings have only a few distinct steps, and runs of equal ones.
        starts = np.flatnonzero(np.diff(steps, prepend=0))
        lengths = np.diff(starts, append=len(steps))
        distinct = steps[starts].astype(float)
        self._add_to_bins(_bin_of(distinct), lengths, lengths * distinct)

    def _add_to_bins(self, bins: Ints, counts: Ints, sums: Floats) -> None:
        totals = np.column_stack([np.bincount(bins, counts), np.bincount(bins, sums)])
        for index in np.flatnonzero(totals[:, 0]).tolist():
            self._bins[index] = self._bins.get(index, 0) + totals[index]

    def spacing(self, longest_loss: float = LONGEST_LOSS) -> Spacing | None:
        """The sensor's own step and the gaps; None for fewer than two samples. Beyond `longest_loss` is a break."""
        if not self._bins:
            return None
        counts, sums = np.array([self._bins[index] for index in sorted(self._bins)]).T
        steps = sums / counts
        shortest, longest = _regular_steps(steps, counts)
        regular = (shortest <= steps) & (steps <= longest)
        step = float(sums[regular].sum() / counts[regular].sum())
        # A late stamp makes a long step and then a short one, which cancel.
        irregular = ~regular & (steps <= longest_loss)
        absent = float(sums[irregular].sum() / step - counts[irregular].sum())
        return Spacing(step, int(counts[steps > longest].sum()), max(absent, 0.0), longest)


def _regular_steps(steps: Floats, counts: Floats) -> tuple[float, float]:
    """The shortest and the longest step that is the sensor's own. Above them there is a gap.

    `steps` are the mean steps of a histogram's bins, in rising order, and `counts` their numbers.
    """
    total = counts.sum()
    short, usual, long = steps[np.searchsorted(np.cumsum(counts), np.array(_QUANTILES) * total)]
    if short == _MILLISECOND and long == 2 * _MILLISECOND:
        # Between 500 and 1,000 Hz, stamps in whole milliseconds.
        return 0.0, _GAP_RATIO_OF_ROUNDED_STAMPS * long

    # Lost packets leave whole multiples of the true step, and may outnumber it.
    single = (steps > (1 - _JITTER) * short) & (steps < LOSS * short)
    true_step = float(np.average(steps[single], weights=counts[single]))
    ratios = steps / true_step
    in_range = (steps > true_step / 2) & (steps < _LONGEST_MULTIPLE * true_step)
    multiples = in_range & (np.abs(ratios - np.rint(ratios)) < _SCATTER)
    if counts[multiples].sum() > _MULTIPLES_SHARE * total:
        return (1 - _JITTER) * true_step, LOSS * true_step

    # Stamps taken on arrival come in bursts, whose long steps are no gaps.
    pause = _PAUSE_RATIO * usual
    in_bursts = long > pause > 0 and counts[steps > pause].sum() > _PAUSE_SHARE * total
    if short < _UNEVEN_RATIO * usual or in_bursts:
        return 0.0, _GAP_RATIO_OF_UNEVEN_STAMPS * long
    return (1 - _JITTER) * usual, (1 + _JITTER) * usual

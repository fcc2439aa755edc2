"""The share of each channel's samples that a file lacks, whether their rows are absent or hold no value."""

import copy

import numpy as np

from rnsgp_pipe.readers.repair.histogram import LONGEST_LOSS, LONGEST_LOSS_IF_SLEEPING, StepHistogram
from rnsgp_pipe.readers.table import Flags, Ints

# The columns of `step_table`. The channel `_ALL_ROWS` stands for the rows themselves, with or without values.
STEP_COLUMNS = ("period", "channel", "first", "last", "bin", "steps", "sum")
_ALL_ROWS = -1
_CHANNEL, _FIRST, _LAST, _BIN = map(STEP_COLUMNS.index, ("channel", "first", "last", "bin"))
# A span that rounding leaves short of a whole number of steps, by up to this share of one, counts as whole.
_ROUNDING = 0.01


class Losses:
    """Counts the lost samples of every channel, block after block.

    It goes by each channel's own step, so that the empty cells between a slower sensor's samples are no losses.
    """

    def __init__(self, channels: int) -> None:
        self.rows = StepHistogram()
        self._channels = channels
        # Channels that have had their values in the same rows share a histogram. Any other has had one in every row.
        self._incomplete: list[tuple[list[int], StepHistogram]] = []
        self._complete = list(range(channels))

    def add(self, time: Ints, missing: Flags) -> None:
        """Count the next rows. `missing` is on (time, channel), and true where a row holds no measurement."""
        groups = self._incomplete
        if missing.any():
            damaged = [channel for channel in self._complete if missing[:, channel].any()]
            self._complete = [channel for channel in self._complete if channel not in damaged]
            groups = [*groups, (damaged, self.rows)]
        self._incomplete = []
        for channels, histogram in groups:
            by_pattern: dict[bytes, list[int]] = {}
            for channel in channels:
                by_pattern.setdefault(missing[:, channel].tobytes(), []).append(channel)
            for alike in by_pattern.values():
                continued = copy.deepcopy(histogram)
                continued.add(time[~missing[:, alike[0]]])
                self._incomplete.append((alike, continued))
        self.rows.add(time)

    @classmethod
    def from_table(cls, table: Ints, channels: int) -> "Losses":
        """The losses in the stretches that some rows of `step_table` describe."""
        histograms = []
        for channel in range(_ALL_ROWS, channels):
            rows = table[table[:, _CHANNEL] == channel]
            # A stretch has a row for every bin, and all of them give its first and last time.
            _, one_of_every_stretch = np.unique(rows[:, _FIRST], return_index=True)
            stretches = rows[one_of_every_stretch]
            histograms.append(StepHistogram.joined(stretches[:, _FIRST], stretches[:, _LAST], rows[:, _BIN:]))
        losses = cls(channels)
        losses.rows = histograms[0]
        losses._complete = []
        losses._incomplete = [([channel], histograms[1 + channel]) for channel in range(channels)]
        return losses

    def histograms(self) -> list[StepHistogram]:
        """Each channel's steps between the rows in which it has a value."""
        histograms = [self.rows] * self._channels
        for channels, histogram in self._incomplete:
            for channel in channels:
                histograms[channel] = histogram
        return histograms

    def shares(self, sleeps: bool = False) -> list[float | None]:
        """The lost share of each channel; None for a channel with no values at all. Idle sleep is no loss."""
        longest_loss = LONGEST_LOSS_IF_SLEEPING if sleeps else LONGEST_LOSS
        return [self._share(histogram, longest_loss) for histogram in self.histograms()]

    def _share(self, measured: StepHistogram, longest_loss: float) -> float | None:
        """The lost share of one channel: the samples absent from its gaps, before its first and after its last."""
        if measured.first is None or measured.last is None or self.rows.first is None or self.rows.last is None:
            return None
        spacing = measured.spacing(longest_loss)
        if spacing is None:
            return 1 - measured.samples / self.rows.samples
        ends = (measured.first - self.rows.first, self.rows.last - measured.last)
        # A slower sensor begins and ends up to one of its steps within the table, with nothing lost.
        at_ends = sum(np.floor(end / spacing.step + _ROUNDING) for end in ends if end <= longest_loss)
        absent = round(spacing.absent + at_ends)
        return absent / (absent + measured.samples)


def step_table(time: Ints, missing: Flags, period: int) -> Ints:
    """The histograms of some rows, for each `period` nanoseconds on the clock, as a table that can be stored."""
    periods = time // period
    cuts = np.flatnonzero(periods[1:] != periods[:-1]) + 1
    parts = []
    for period_time, period_missing in zip(np.split(time, cuts), np.split(missing, cuts), strict=True):
        losses = Losses(missing.shape[1])
        losses.add(period_time, period_missing)
        for channel, histogram in enumerate([losses.rows, *losses.histograms()], _ALL_ROWS):
            if histogram.samples:
                # A lone sample has no step, and takes a row with an empty bin.
                bins = histogram.bins() if histogram.samples > 1 else np.zeros((1, 3), np.int64)
                stretch = np.array([period_time[0] // period, channel, histogram.first, histogram.last], np.int64)
                parts.append(np.hstack([np.tile(stretch, (len(bins), 1)), bins]))
    return np.vstack(parts)


def overall_share(shares: list[float | None]) -> float:
    """The lost share of a recording: the mean over the channels that have values."""
    known = [share for share in shares if share is not None]
    return round(float(np.mean(known)), 9) if known else 1.0

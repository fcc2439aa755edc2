"""The share of each channel's samples that a file lacks, whether their rows are absent or hold no value."""

import copy

import numpy as np

from rnsgp_pipe.readers.repair.histogram import LONGEST_LOSS, StepHistogram
from rnsgp_pipe.readers.table import Flags, Ints


class Losses:
    """Counts by each channel's own step, so that the empty cells between a slower sensor's samples are no losses."""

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
                own = copy.deepcopy(histogram)
                own.add(time[~missing[:, alike[0]]])
                self._incomplete.append((alike, own))
        self.rows.add(time)

    def shares(self) -> list[float | None]:
        """The lost share of each channel; None for a channel with no values at all."""
        shares = [self._share(self.rows)] * self._channels
        for channels, histogram in self._incomplete:
            share = self._share(histogram)
            for channel in channels:
                shares[channel] = share
        return shares

    def _share(self, measured: StepHistogram) -> float | None:
        if measured.first is None or measured.last is None or self.rows.first is None or self.rows.last is None:
            return None
        spacing = measured.spacing()
        if spacing is None:
            return 1 - measured.samples / self.rows.samples
        ends = (measured.first - self.rows.first, self.rows.last - measured.last)
        # A slower sensor begins and ends up to one of its steps within the table, with nothing lost.
        at_ends = sum(np.floor(end / spacing.step + 0.01) for end in ends if end <= LONGEST_LOSS)
        absent = round(spacing.absent + at_ends)
        return absent / (absent + measured.samples)


def overall_share(shares: list[float | None]) -> float:
    """The lost share of a recording: the mean over the channels that have values."""
    known = [share for share in shares if share is not None]
    return round(float(np.mean(known)), 9) if known else 1.0

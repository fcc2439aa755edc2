"""An accelerometer's sums for each second, from which ENMO and MAD follow without the samples.

The sums are taken before the gravity calibration is known, and ENMO is not linear in it. So each second also keeps a
few of its samples, the probes. The calibration changes a sum by about what it changes the same sum over the probes,
scaled to the second's count. That estimate has no bias to speak of, and without a calibration the sums are exact.

A table has a row for each second with samples, and all its accelerations are in g.
"""

import numpy as np

from rnsgp_pipe.activity.counted import SECOND, Accelerations, Ints
from rnsgp_pipe.models import Floats

# GGIR's default epoch length. MAD measures deviations from each epoch's mean, so its sums are valid only for this
# length.
EPOCH = 5 * SECOND

# The first columns of a table. The probes follow: all x values, then all y values, then all z values.
SUMS = ("second", "samples", "duration", "excess", "deviation")
NUMBER, SAMPLES, DURATION, EXCESS, DEVIATION = range(len(SUMS))

# A probe takes about 7 bytes, so one in twelve samples keeps the table under a byte a sample.
_SAMPLES_TO_A_PROBE = 12
# The limits on the number of probes in a second.
_FEWEST_PROBES = 4
_MOST_PROBES = 8
# Values are rounded to these resolutions so that the table compresses well. For a probe this is 0.12 mg.
_PROBE_RESOLUTION = 2.0**-13
# About a millionth of a g.
_SUM_RESOLUTION = 2.0**-20
# About a nanosecond.
_DURATION_RESOLUTION = 2.0**-30
# Multiples of the golden ratio, modulo 1, spread evenly. Shifting each second's probes by them keeps the probes from
# locking onto a periodic motion.
_GOLDEN = (5**0.5 - 1) / 2


def probes_at(rate: float) -> int:
    """Return the number of probes to keep per second, for a sampling `rate` in Hz."""
    return int(np.clip(rate // _SAMPLES_TO_A_PROBE, _FEWEST_PROBES, _MOST_PROBES))


def column_names(probes: int) -> list[str]:
    """The names of the table's columns, with this many probes in a second."""
    return [*SUMS, *(f"probe_{axis}{number}" for axis in "xyz" for number in range(probes))]


def by_second(samples: Accelerations, probes: int) -> Floats:
    """Build the table, with `probes` probes per second, from samples in g that cover whole epochs.

    `excess` sums max(|a| − 1, 0), and `deviation` the distance of |a| from its mean in the epoch.
    """
    second = samples.time // SECOND
    starts, counts = _groups(second)
    numbers = second[starts]
    norm = np.sqrt(np.einsum("at,at->t", samples.values, samples.values))
    excess, deviation = _sums(norm, numbers, counts)
    duration = np.add.reduceat(samples.seconds, starts)

    # The probes are spread evenly over a second's samples, from a start that differs from second to second.
    phase = numbers * _GOLDEN % 1
    shares = (np.arange(probes)[:, None] + phase) / probes
    rows = starts + np.minimum(shares * counts, counts - 1).astype(int)
    probed = _rounded(samples.values[:, rows], _PROBE_RESOLUTION).reshape(3 * probes, -1)

    sums = _rounded(np.array([excess, deviation]), _SUM_RESOLUTION)
    return np.vstack([numbers, counts, _rounded(duration, _DURATION_RESOLUTION), sums, probed]).T


def calibrated(table: Floats, gain: Floats, offset: Floats) -> tuple[Floats, Floats]:
    """Estimate each second's `excess` and `deviation` after the calibration measured = gain × true + offset.

    `offset` is in g, and `table` must hold whole epochs.
    """
    measured = table[:, len(SUMS) :].reshape(len(table), 3, -1)
    true = (measured - offset[:, None]) / gain[:, None]
    numbers = table[:, NUMBER].astype(np.int64)
    counts = np.full(len(table), measured.shape[-1])
    # The number of samples that each probe stands for.
    weights = table[:, SAMPLES] / counts

    def sums_over(probes: Floats) -> Floats:
        """Excess and deviation of each second's `probes`, which are on (second, axis, probe)."""
        norm = np.sqrt(np.einsum("sap,sap->sp", probes, probes)).ravel()
        return np.array(_sums(norm, numbers, counts, weights))

    change = weights * (sums_over(true) - sums_over(measured))
    return table[:, EXCESS] + change[0], table[:, DEVIATION] + change[1]


def _sums(norm: Floats, numbers: Ints, counts: Ints, weights: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """Return each second's sum of max(norm − 1 g, 0), and its sum of absolute deviations from the epoch's mean norm.

    `numbers` identifies the seconds, and `counts` says how many consecutive entries of `norm` each second has.
    `weights` gives each second's weight per entry, and affects only the epoch's mean.
    """
    starts = np.cumsum(counts) - counts
    epoch_starts, seconds = _groups(numbers // (EPOCH // SECOND))
    totals = np.add.reduceat(weights * np.add.reduceat(norm, starts), epoch_starts)
    means = totals / np.add.reduceat(weights * counts, epoch_starts)
    distance = np.abs(norm - means.repeat(seconds).repeat(counts))
    return np.add.reduceat(np.maximum(norm - 1, 0), starts), np.add.reduceat(distance, starts)


def _groups(keys: Ints) -> tuple[Ints, Ints]:
    """Return the start index and the length of each run of equal keys."""
    starts = np.r_[0, np.flatnonzero(keys[1:] != keys[:-1]) + 1]
    return starts, np.diff(starts, append=len(keys))


def _rounded(values: Floats, resolution: float) -> Floats:
    return np.rint(values / resolution) * resolution

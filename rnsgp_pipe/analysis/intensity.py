"""ENMO, MAD and non-wear of an accelerometer, epoch by epoch.

ENMO is the mean of max(|a| − 1 g, 0), and MAD the mean of ||a| − mean |a||.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis.accelerometer import Accelerations, ChosenSensor, find_sensor, samples
from rnsgp_pipe.analysis.times import Ints, first_and_last, rows_by_epoch
from rnsgp_pipe.analysis.wear import QUARTER, QUARTER_COLUMNS, by_quarter, in_g, unworn_quarters
from rnsgp_pipe.calibration.gravity import GravityFit
from rnsgp_pipe.models import Floats

# MAD needs an epoch's mean first. Up to this many samples are kept for that; longer epochs are read twice.
_KEPT_SAMPLES = 2**22


class Intensity(NamedTuple):
    """`enmo` and `mad` by epoch, in g, and what the rule for non-wear needs.

    `quarters` is the table of `wear.by_quarter`, in g. A row of `cover` is an epoch, a quarter and the seconds of data
    that they share.
    """

    enmo: Floats
    mad: Floats
    quarters: Floats
    cover: Floats

    def seconds(self, unworn: Floats | None = None) -> Floats:
        """The seconds of data in each epoch, outside the quarters `unworn`."""
        epoch, quarter, seconds = self.cover.T
        counted = seconds if unworn is None else np.where(np.isin(quarter, unworn), 0.0, seconds)
        return np.bincount(epoch.astype(int), counted, len(self.enmo)).astype(float)


def intensity(result: xr.Dataset, sensor: ChosenSensor, fit: GravityFit, edges: Ints) -> Intensity:
    """The figures of the epochs between `edges`; NaN for those without samples, and for all without gravity."""
    count, total, excess, deviation = np.zeros((4, len(edges) - 1))
    quarters, cover = [np.empty((0, QUARTER_COLUMNS))], [np.empty((0, 3))]
    kept: list[tuple[tuple[Ints, Ints, Ints], Floats]] = []

    def read() -> Iterator[tuple[Accelerations, tuple[Ints, Ints, Ints], Floats]]:
        for block in samples(result, sensor, int(edges[0]), int(edges[-1])):
            true = block.values - fit.offset[:, None]
            true /= fit.gain[:, None] * sensor.one_g
            yield block, rows_by_epoch(block.time, edges), np.sqrt(np.einsum("at,at->t", true, true))

    for block, (epochs, starts, counts), norm in read():
        count[epochs] += counts
        total[epochs] += np.add.reduceat(norm, starts)
        excess[epochs] += np.add.reduceat(np.maximum(norm - 1, 0), starts)
        quarters.append(_quarters(block, sensor))
        cuts = np.union1d(starts, np.cumsum(quarters[-1][:-1, 1]).astype(int))
        places = epochs[np.searchsorted(starts, cuts, "right") - 1], block.time[cuts] // QUARTER
        cover.append(np.column_stack([*places, np.add.reduceat(block.seconds, cuts)]))
        if count.sum() <= _KEPT_SAMPLES:
            kept.append(((epochs, starts, counts), norm))
    for (epochs, starts, counts), norm in kept if count.sum() <= _KEPT_SAMPLES else (each[1:] for each in read()):
        deviation[epochs] += np.add.reduceat(np.abs(norm - (total[epochs] / count[epochs]).repeat(counts)), starts)
    count[(count == 0) | (not sensor.has_gravity)] = np.nan
    return Intensity(excess / count, deviation / count, np.vstack(quarters), np.vstack(cover))


def unworn_in(result: xr.Dataset, sensor: ChosenSensor) -> Floats | None:
    """The numbers of a recording's quarters of non-wear, or None if it is too short to judge."""
    first, last = first_and_last(result)
    return unworn_quarters(_quarters(block, sensor) for block in samples(result, sensor, first, last + 1))


def nonwear(result: xr.Dataset) -> pd.DataFrame | None:
    """The `start` and `end` of each stretch of non-wear in one opened recording.

    None means that it cannot be told, since there is no accelerometer or the recording is too short to judge.
    """
    if (sensor := find_sensor(result)[0]) is None:
        return None
    if (unworn := unworn_in(result, sensor)) is None:
        return None
    first, last = first_and_last(result)
    numbers = unworn.astype(np.int64)
    starts, ends = numbers[~np.isin(numbers - 1, numbers)], numbers[~np.isin(numbers + 1, numbers)] + 1
    kind = result.variables["time"].dtype
    edges = ((each * QUARTER).clip(first, last).view(kind) for each in (starts, ends))
    return pd.DataFrame(dict(zip(("start", "end"), edges, strict=True)))


def _quarters(block: Accelerations, sensor: ChosenSensor) -> Floats:
    return in_g(by_quarter(block.time, block.values), sensor.one_g)

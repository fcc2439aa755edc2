"""ENMO, MAD and non-wear of an accelerometer, epoch by epoch.

ENMO is the mean of max(|a| − 1 g, 0), and MAD the mean of ||a| − mean |a||.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.activity import seconds as by_second
from rnsgp_pipe.activity.counted import SECOND, Accelerations
from rnsgp_pipe.activity.wear import COLUMNS, QUARTER, by_quarter, in_g, unworn_quarters
from rnsgp_pipe.analysis.accelerometer import ChosenSensor, find_sensor, samples
from rnsgp_pipe.analysis.times import Ints, first_and_last, rows_by_epoch
from rnsgp_pipe.calibration.gravity import GravityFit, pooled
from rnsgp_pipe.models import Floats
from rnsgp_pipe.store.nodes import SumsName
from rnsgp_pipe.store.sums import StoredSums, sums_of

# MAD needs an epoch's mean first. Up to this many samples are kept for that; longer epochs are read twice.
_KEPT_SAMPLES = 2**22


class Intensity(NamedTuple):
    """`enmo` and `mad` by epoch, in g, and what the rule for non-wear needs.

    `quarters` is the table of `wear.by_quarter` in g, if the samples were read. A row of `cover` is an epoch, a
    quarter and the seconds of data that they share.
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


def intensity(
    result: xr.Dataset, sensor: ChosenSensor, fit: GravityFit, edges: Ints, needs_mad: bool = True
) -> Intensity:
    """The figures of the epochs between `edges`; NaN for those without samples, and for all without gravity.

    A store's sums give ENMO for epochs of whole seconds on the clock, and MAD for those of 5 s. For any other the
    samples are read, unless only MAD is lacking and nothing `needs_mad`.
    """
    sums = motion_sums(result, sensor)
    if sums is not None and sums_give_enmo(edges) and (sums_give_mad(edges) or not needs_mad):
        return _from_sums(sums, sensor, fit, edges)
    return _from_samples(result, sensor, fit, edges)


def motion_sums(result: xr.Dataset, sensor: ChosenSensor) -> StoredSums | None:
    """The recording's sums, if they are those of this accelerometer."""
    sums = sums_of(result)
    if sums is None or SumsName.MOTION not in sums:
        return None
    return sums if tuple(sums.attributes(SumsName.MOTION)["axes"]) == sensor.axes else None


def sums_give_enmo(edges: Ints) -> bool:
    return not (edges % SECOND).any()


def sums_give_mad(edges: Ints) -> bool:
    return bool(edges[0] % by_second.EPOCH == 0 and (np.diff(edges) == by_second.EPOCH).all())


def _from_sums(sums: StoredSums, sensor: ChosenSensor, fit: GravityFit, edges: Ints) -> Intensity:
    table = sums.between(SumsName.MOTION, edges[0] // SECOND, edges[-1] // SECOND)
    excess, deviation = table[:, by_second.EXCESS], table[:, by_second.DEVIATION]
    if fit.is_applied and len(table):
        excess, deviation = by_second.calibrated(table, fit.gain, fit.offset / sensor.one_g)

    time = table[:, by_second.NUMBER].astype(np.int64) * SECOND
    epoch = np.searchsorted(edges, time, "right") - 1
    count = np.bincount(epoch, table[:, by_second.SAMPLES], len(edges) - 1).astype(float)
    count[(count == 0) | (not sensor.has_gravity)] = np.nan
    # The probes may take a little more from a sum than it holds.
    enmo, mad = (np.maximum(np.bincount(epoch, sum_, len(count)), 0) / count for sum_ in (excess, deviation))
    if not sums_give_mad(edges):
        mad[:] = np.nan

    cover = pooled(np.column_stack([epoch, time // QUARTER, table[:, by_second.DURATION]]), 2)
    return Intensity(enmo, mad, np.empty((0, len(COLUMNS))), cover)


def _from_samples(result: xr.Dataset, sensor: ChosenSensor, fit: GravityFit, edges: Ints) -> Intensity:
    count, total, excess, deviation = np.zeros((4, len(edges) - 1))
    quarters, cover = [np.empty((0, len(COLUMNS)))], [np.empty((0, 3))]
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


def unworn_in(result: xr.Dataset, sensor: ChosenSensor, quarters: Iterable[Floats] | None = None) -> Floats | None:
    """The numbers of a recording's quarters of non-wear, or None if it is too short to judge.

    The `quarters` of `Intensity` for all of the recording spare a pass over the samples where there are no sums.
    """
    if (sums := motion_sums(result, sensor)) is not None:
        quarters = sums.batches(SumsName.QUARTERS)
    elif quarters is None:
        first, last = first_and_last(result)
        quarters = (_quarters(block, sensor) for block in samples(result, sensor, first, last + 1))
    return unworn_quarters(quarters)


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

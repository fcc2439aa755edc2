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

# What `rows_by_epoch` gives: the epochs that a block reaches into, and the first row and count of each.
_BlockEpochs = tuple[Ints, Ints, Ints]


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
    """Whether a store's sums give ENMO for the epochs between `edges`: each must consist of whole seconds."""
    return not (edges % SECOND).any()


def sums_give_mad(edges: Ints) -> bool:
    """Whether a store's sums give MAD for the epochs between `edges`: only for those that they were taken in."""
    return bool(edges[0] % by_second.EPOCH == 0 and (np.diff(edges) == by_second.EPOCH).all())


def _from_sums(sums: StoredSums, sensor: ChosenSensor, fit: GravityFit, edges: Ints) -> Intensity:
    """`intensity` from a store's sums for each second, without reading a sample."""
    table = sums.between(SumsName.MOTION, edges[0] // SECOND, edges[-1] // SECOND)
    excess, deviation = table[:, by_second.EXCESS], table[:, by_second.DEVIATION]
    if fit.is_applied and len(table):
        excess, deviation = by_second.calibrated(table, fit.gain, fit.offset / sensor.one_g)

    time = table[:, by_second.NUMBER].astype(np.int64) * SECOND
    epoch = np.searchsorted(edges, time, "right") - 1
    count = np.bincount(epoch, table[:, by_second.SAMPLES], len(edges) - 1).astype(float)
    count[(count == 0) | (not sensor.has_gravity)] = np.nan
    # The probes may take a little more from a sum than it holds.
    enmo = np.maximum(np.bincount(epoch, excess, len(count)), 0) / count
    mad = np.maximum(np.bincount(epoch, deviation, len(count)), 0) / count
    if not sums_give_mad(edges):
        mad[:] = np.nan

    cover = pooled(np.column_stack([epoch, time // QUARTER, table[:, by_second.DURATION]]), 2)
    return Intensity(enmo, mad, np.empty((0, len(COLUMNS))), cover)


def _from_samples(result: xr.Dataset, sensor: ChosenSensor, fit: GravityFit, edges: Ints) -> Intensity:
    """`intensity` from the samples, in two passes: for ENMO and each epoch's mean norm, and then for MAD about it."""

    def read() -> Iterator[tuple[Accelerations, _BlockEpochs, Floats]]:
        """Each block, its rows by epoch, and the norm of its calibrated samples in g."""
        for block in samples(result, sensor, int(edges[0]), int(edges[-1])):
            calibrated = block.values - fit.offset[:, None]
            calibrated /= fit.gain[:, None] * sensor.one_g
            norm = np.sqrt(np.einsum("at,at->t", calibrated, calibrated))
            yield block, rows_by_epoch(block.time, edges), norm

    count, norm_sum, excess, deviation = np.zeros((4, len(edges) - 1))
    quarters = [np.empty((0, len(COLUMNS)))]
    cover = [np.empty((0, 3))]
    kept: list[tuple[_BlockEpochs, Floats]] = []
    for block, epoch_rows, norm in read():
        epochs, starts, counts = epoch_rows
        count[epochs] += counts
        norm_sum[epochs] += np.add.reduceat(norm, starts)
        excess[epochs] += np.add.reduceat(np.maximum(norm - 1, 0), starts)
        quarters.append(_quarters(block, sensor))
        cover.append(_cover(block, epoch_rows, quarters[-1]))
        if count.sum() <= _KEPT_SAMPLES:
            kept.append((epoch_rows, norm))

    all_are_kept = count.sum() <= _KEPT_SAMPLES
    second_pass = kept if all_are_kept else ((epoch_rows, norm) for _, epoch_rows, norm in read())
    for (epochs, starts, counts), norm in second_pass:
        mean_norm = norm_sum[epochs] / count[epochs]
        deviation[epochs] += np.add.reduceat(np.abs(norm - mean_norm.repeat(counts)), starts)
    count[(count == 0) | (not sensor.has_gravity)] = np.nan
    return Intensity(excess / count, deviation / count, np.vstack(quarters), np.vstack(cover))


def _cover(block: Accelerations, epoch_rows: _BlockEpochs, quarters: Floats) -> Floats:
    """One block's rows of `Intensity.cover`. The block is cut wherever an epoch or a quarter of an hour begins."""
    epochs, epoch_starts, _ = epoch_rows
    quarter_starts = np.cumsum(quarters[:-1, COLUMNS.index("samples")]).astype(int)
    cuts = np.union1d(epoch_starts, quarter_starts)
    epoch = epochs[np.searchsorted(epoch_starts, cuts, "right") - 1]
    quarter = block.time[cuts] // QUARTER
    return np.column_stack([epoch, quarter, np.add.reduceat(block.seconds, cuts)])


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
    starts = numbers[~np.isin(numbers - 1, numbers)] * QUARTER
    ends = (numbers[~np.isin(numbers + 1, numbers)] + 1) * QUARTER
    dtype = result.variables["time"].dtype
    return pd.DataFrame({"start": starts.clip(first, last).view(dtype), "end": ends.clip(first, last).view(dtype)})


def _quarters(block: Accelerations, sensor: ChosenSensor) -> Floats:
    """One block's table for the rule of non-wear, in g."""
    return in_g(by_quarter(block.time, block.values), sensor.one_g)

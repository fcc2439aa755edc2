"""How far lost and saturated samples leave a mean ENMO in doubt.

The restored signal is a mean, which lacks some of the energy of the true one, so its ENMO tends to be too low. Draws
have that energy, and tend to have too much: their band is set to hold rare large errors, and most errors are small. So
the interval spans both figures, and reaches beyond them by the spread of the draws.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from rnsgp_pipe.activity.seconds import EPOCH
from rnsgp_pipe.activity.wear import QUARTER
from rnsgp_pipe.analysis.accelerometer import ChosenSensor, samples
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, SECOND, Ints, blocks, nanoseconds, rows_between
from rnsgp_pipe.calibration.gravity import GravityFit, pooled
from rnsgp_pipe.models import Floats
from rnsgp_pipe.models.variables import MEASURED, TIME
from rnsgp_pipe.store.nodes import SumsName
from rnsgp_pipe.store.sums import sums_of

# These names of a day's sums hold what draws add to its ENMO, in mg times seconds, and the variance of that.
SHIFT = "enmo shift"
VARIANCE = "enmo variance"

# Damage is drawn in stretches of whole epochs, each within one quarter of an hour, with a margin for context.
_STRETCH = 30 * SECOND
_MARGIN = 5 * SECOND
# Where more stretches are damaged, a sample of so many stands for all. That bounds the cost, and widens the interval.
_MOST_STRETCHES = 32
# In mg. A stretch is sampled by its damage times its MAD plus this, so that still ones have a chance too.
_STILL_MAD = 10.0
# The number of draws, and Student's multiple of their standard deviation for 95%.
_DRAWS = 32
_HALF_WIDTH = 2.04
# Days of whole data have a few values that pass for losses by chance. Drawing those would take longer than all the
# rest of a summary, so a bound stands in for draws if under this many values are damaged for each second of wear,
_SLIGHT_DAMAGE = 1e-3
# and if that bound on the standard deviation of the mean ENMO is below this many mg, which no study reports.
_NEGLIGIBLE_STD = 0.002
_NEEDED = ("signal", "signal_std", "observed", "bridged", "clipped")


def enmo_bounds(enmo: float, shift: float, variance: float, seconds: float) -> tuple[float, float]:
    """The 95% interval around an ENMO in mg, given the sums of `enmo_doubt` over the same `seconds` of wear."""
    if not seconds > 0 or np.isnan(enmo + shift + variance):
        return np.nan, np.nan
    spread = _HALF_WIDTH * np.sqrt(variance)
    low = enmo + (min(shift, 0) - spread) / seconds
    high = enmo + (max(shift, 0) + spread) / seconds
    return max(low, 0.0), high


def enmo_doubt(
    result: xr.Dataset,
    sensor: ChosenSensor,
    fit: GravityFit,
    worn_mad: Mapping[int, float],
    days: Ints,
    wear_seconds: Floats,
) -> dict[str, Floats]:
    """`SHIFT` and `VARIANCE` for each day between the edges `days`. Both add up over days and recordings.

    `worn_mad` has the MAD in mg of each quarter of an hour that was worn, and `wear_seconds` the wear of each day.
    """
    shift, variance = np.zeros((2, len(days) - 1))
    if not {"signal_std", "observed", "clipped"} <= set(result.data_vars):
        return {SHIFT: shift + np.nan, VARIANCE: variance + np.nan}
    numbers, counts = pooled(np.vstack([np.empty((0, 2)), *_damage_by_stretch(result)]), 1).T
    starts = numbers.astype(np.int64) * _STRETCH
    mad = np.array([worn_mad.get(quarter, np.nan) for quarter in starts // QUARTER])
    # A stretch that was not worn has no MAD, and belongs to no day.
    day_of_stretch = np.where(np.isnan(mad), -1, np.searchsorted(days[1:-1], starts, "right"))
    for day in np.unique(day_of_stretch[day_of_stretch >= 0]):
        in_day = day_of_stretch == day
        if counts[in_day].sum() < _SLIGHT_DAMAGE * wear_seconds[day]:
            greatest_std = _greatest_std(result, sensor, starts[in_day], counts[in_day])
            if greatest_std < _NEGLIGIBLE_STD * wear_seconds[day]:
                variance[day] = greatest_std**2
                continue
        chosen, chance = _sample(counts[in_day] * (mad[in_day] + _STILL_MAD))
        # On (stretch, draw). Divided by its chance, a stretch stands also for those that were not chosen.
        changes = np.array([_drawn_changes(result, sensor, fit, int(start)) for start in starts[in_day][chosen]])
        changes /= chance[:, None]
        totals = changes.sum(axis=0)
        shift[day] = totals.mean()
        variance[day] = totals.var(ddof=1)
        # Where only some stretches were drawn, the choice among them adds a variance of its own.
        is_sampled = chance < 1
        if is_sampled.sum() > 1:
            variance[day] += np.sum(1 - chance) * changes[is_sampled].mean(axis=1).var(ddof=1)
    return {SHIFT: shift, VARIANCE: variance}


def _damage_by_stretch(result: xr.Dataset) -> Iterator[Floats]:
    """Tables of a stretch's number and its count of bridged or clipped values. A store's sums spare reading flags."""

    def table(time: Ints, counts: np.ndarray) -> Floats:
        return pooled(np.column_stack([time // _STRETCH, counts])[counts > 0].astype(float), 1)

    stored = sums_of(result)
    for flag, name in (("bridged", SumsName.SIGNAL), ("clipped", SumsName.OBSERVED)):
        if stored is not None:
            for by_second in stored.batches(name):
                second, _, flagged = by_second.T
                yield table(second.astype(np.int64) * SECOND, flagged)
        elif flag in result:
            for time, block in blocks(result[[flag]], str(result[flag].dims[0]), BLOCK_SAMPLES):
                yield table(nanoseconds(time), np.count_nonzero(block[flag], axis=1))


def _sample(sizes: Floats) -> tuple[Ints, Floats]:
    """Some stretches, evenly spread and with chances in proportion to their `sizes`, and those chances."""
    if len(sizes) <= _MOST_STRETCHES:
        return np.arange(len(sizes)), np.ones(len(sizes))
    # A stretch whose chance would pass 1 is taken for certain, and the others share the places that are left.
    is_certain = np.zeros(len(sizes), bool)
    while True:
        places_left = _MOST_STRETCHES - is_certain.sum()
        chance = np.where(is_certain, 1.0, places_left * sizes / sizes[~is_certain].sum())
        if chance.max() <= 1:
            break
        is_certain |= chance > 1
    chosen = np.searchsorted(np.cumsum(chance), np.arange(_MOST_STRETCHES) + 0.5)
    return chosen, chance[chosen]


def _greatest_std(result: xr.Dataset, sensor: ChosenSensor, starts: Ints, counts: Floats) -> float:
    """A bound on the standard deviation that `counts` damaged values in some stretches give ENMO, in mg times seconds.

    A value moves the norm by no more than its own error, and errors add up most when they all go the same way.
    """
    time = result.variables[TIME]
    total = 0.0
    for start, count in zip(starts, counts, strict=True):
        rows = rows_between(time, *np.array([start, start + _STRETCH]).view(time.dtype))
        signal_std = result.variables["signal_std"].isel({TIME: rows}).values[:, list(sensor.axes)]
        total += count * np.fmax.reduce(signal_std, axis=None, initial=0.0)
    return 1000 * total / sensor.one_g * sensor.step / SECOND


def _drawn_changes(result: xr.Dataset, sensor: ChosenSensor, fit: GravityFit, start: int) -> Floats:
    """What each draw adds to the ENMO of the stretch that begins at `start`, in mg times seconds."""
    # Numba and SciPy take longer to load than a whole recording takes to summarise, so only damage loads them.
    from rnsgp_pipe.analysis.restored import restored_arrays
    from rnsgp_pipe.restoration.intervals import value_at_score
    from rnsgp_pipe.restoration.scores import Restored, Shocks, scores_of, shared_weights, with_shared_error

    part = _loaded(result, start - _MARGIN, start + _STRETCH + _MARGIN)
    counted = list(samples(part, sensor, start, start + _STRETCH)) if part.sizes[TIME] else []
    if not counted:
        return np.zeros(_DRAWS)
    arrays = restored_arrays(part.isel(channel=list(sensor.axes)), TIME)
    stretch = Restored(nanoseconds(part.variables[TIME].values), *arrays)

    # As in the figure itself, the samples of an epoch share its time equally.
    time = np.concatenate([block.time for block in counted])
    epoch = (time - start) // EPOCH
    epoch_seconds = np.bincount(epoch, np.concatenate([block.seconds for block in counted]))
    seconds = epoch_seconds[epoch] / np.bincount(epoch)[epoch]
    rows = np.searchsorted(stretch.time, time)
    is_changed = stretch.is_damaged[rows].any(axis=1)
    if not is_changed.any():
        return np.zeros(_DRAWS)

    # The random numbers follow from the stretch's place in time, so the same recording always has the same interval.
    shocks = Shocks(0, range(_DRAWS)).at(start // _STRETCH % 2**63)
    scores = scores_of(stretch, shocks, damage_only=True)[rows[is_changed]].transpose(2, 0, 1)
    scores = with_shared_error(scores, shared_weights(stretch)[rows[is_changed]], shocks)
    changed = stretch.part(rows[is_changed])
    drawn = value_at_score(scores, changed.signal, changed.signal_std, changed.rail)

    def enmo(values: Floats) -> Floats:
        calibrated = (values - fit.offset) / (fit.gain * sensor.one_g)
        norm = np.sqrt(np.einsum("...a,...a->...", calibrated, calibrated))
        return 1000 * np.maximum(norm - 1, 0)

    return (enmo(drawn) - enmo(changed.signal)) @ seconds[is_changed]


def _loaded(result: xr.Dataset, start: int, stop: int) -> xr.Dataset:
    """What draws need of the time from `start` to `stop`."""
    part = result[[name for name in _NEEDED if name in result]].drop_indexes([TIME, MEASURED], errors="ignore")
    for dim in {TIME, MEASURED} & set(part.dims):
        time = part.variables[dim]
        part = part.isel({dim: rows_between(time, *np.array([start, stop]).view(time.dtype))})
    # A Dask array is computed here and now. A store's own variables are read without importing Dask.
    if any(variable.chunks for variable in part.variables.values()):
        return part.compute(scheduler="synchronous")
    return part

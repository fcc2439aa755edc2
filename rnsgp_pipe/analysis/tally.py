"""One recording's sums for each local day. `summarise` adds them up into the rows of its table."""

import datetime
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.activity.seconds import EPOCH
from rnsgp_pipe.activity.wear import QUARTER
from rnsgp_pipe.analysis import times
from rnsgp_pipe.analysis.accelerometer import ChosenSensor, find_sensor, gravity_fit
from rnsgp_pipe.analysis.bouts import bouts_with_counts, has_rhythm, why_no_rhythm
from rnsgp_pipe.analysis.cycle import Wear, WornQuarters
from rnsgp_pipe.analysis.enmo_interval import SHIFT, VARIANCE, enmo_doubt
from rnsgp_pipe.analysis.intensity import intensity, unworn_in
from rnsgp_pipe.analysis.lost import lost_by_day
from rnsgp_pipe.analysis.measured import measured_blocks
from rnsgp_pipe.analysis.needs import damage_note, require_stored
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, DAY, NOT_A_TIME, Epochs, Ints
from rnsgp_pipe.calibration.gravity import GravityFit, pooled
from rnsgp_pipe.damage.shares import flagged_and_present
from rnsgp_pipe.models import Floats
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.store.nodes import SumsName
from rnsgp_pipe.store.sums import sums_of

# With samples in less than this share of a recording's span, the user is warned that gaps may bias its figures.
_LEAST_RECORDED_SHARE = 0.8
_MOSTLY_GAPS_NOTE = (
    "over a fifth of the time has no samples, and long gaps count in no figure; if packets were lost, report "
    "lost_share beside the figures; if the device slept while at rest, wear time is too short and mean ENMO too high, "
    "so turn its idle sleep off for future recordings"
)
_NO_DATES_NOTE = (
    "there are no dates, so the day is left empty; for figures by day, restore the recording again with its first "
    f"sample's date and time as {spell('start_time')}"
)
# For the progress bar alone: how much of a recording's work is the pass for ENMO, and the pass for each flag.
_ACTIVITY_WORK = 0.6
_FLAG_WORK = 0.15

# This is called with the share of some work that is done.
Advance = Callable[[float], None]
# By the name of a sum, its value on each day.
DailySums = dict[str, np.ndarray]


class TallyOptions(NamedTuple):
    """The arguments of `summarise` that affect a recording's tally, after they were checked."""

    by: str
    time_zone: str | None
    sensor: str | None
    calibrates: bool
    thresholds: tuple[float, ...]
    valid_hours: float


class DayTally(NamedTuple):
    """One recording's part of one local day, or all of the recording if it is not split into days.

    `date` is the local midnight in nanoseconds, or else `NOT_A_TIME`. `sums` add up over days and recordings, and lack
    what the recording cannot give. A row of `bouts` has the seconds of a bout within the day, its frequency, 1 if it
    began on that day, and the `Cycle` that its frequency counts. `verdict` says whether the accelerometer was
    calibrated against gravity, and is None if there is no accelerometer.
    """

    date: int
    sums: dict[str, float]
    bouts: np.ndarray | None
    verdict: str | None


class RecordingTally(NamedTuple):
    """All that the table needs of one recording.

    `span` is the first and last stamp, if they are dates, and `version` that of the method that gave the result.
    `notes` has a place for each kind of warning, which is empty where there is nothing to say.
    """

    days: list[DayTally]
    has_sensor: bool
    wear: Wear | None
    span: tuple[int, int] | None
    version: Any
    notes: tuple[str, ...]


def tally_recording(result: xr.Dataset, options: TallyOptions, advance: Advance) -> RecordingTally:
    """Add up one opened recording's activity, wear, damage and bouts, day by day."""
    require_stored(result, ["signal"], "a table")
    first, last = times.first_and_last(result)
    is_dated = result.variables["time"].dtype.kind == "M"
    zone = times.local_zone(result, options.time_zone)
    day_edges, dates = _calendar(first, last, zone, splits_days=options.by == "day" and is_dated)

    sensor, sensor_note = find_sensor(result, options.sensor)
    sums: DailySums = {}
    verdict = wear = None
    if sensor is not None:
        fit = gravity_fit(result, sensor) if options.calibrates else GravityFit.declined()
        verdict = fit.verdict if options.calibrates else "not asked for"
        activity = _activity(result, sensor, fit, options.thresholds, _part_of(advance, 0.0, _ACTIVITY_WORK))
        sums = _activity_by_day(activity, day_edges, options.thresholds, sensor.has_gravity)
        wear = _wear(activity, sensor, is_dated, zone)
    sums |= _damage_by_day(result, day_edges, advance)
    if sensor is not None and sensor.has_gravity:
        sums |= _enmo_doubt_by_day(result, sensor, fit, activity, day_edges, sums)

    # If the user named a sensor, the bouts are those of its channels alone.
    bout_channels = result.isel(channel=list(sensor.axes)) if sensor and options.sensor else result
    bouts = bouts_with_counts(bout_channels) if has_rhythm(result) else None
    advance(1.0)

    # Days without samples are left out, but every recording keeps at least one.
    days = []
    for day in np.flatnonzero(sums["signal"]) if sums["signal"].any() else [0]:
        day_sums = {name: by_day[day] for name, by_day in sums.items()}
        day_bouts = None if bouts is None else _bouts_within(bouts, day_edges[day], day_edges[day + 1])
        days.append(DayTally(int(dates[day]), day_sums, day_bouts, verdict))

    is_mostly_gaps = sensor is not None and sums["recorded"].sum() < _LEAST_RECORDED_SHARE * (last - first) / 1e9
    needs_midnight = options.by == "day" or sum(sums.get("wear", ())) >= 3600 * options.valid_hours
    notes = (
        sensor_note,
        _MOSTLY_GAPS_NOTE if is_mostly_gaps else "",
        f"there are no figures for bouts: {why_no_rhythm(result)}" if bouts is None else "",
        damage_note(result),
        times.NO_ZONE_NOTE if needs_midnight and zone is times.UNKNOWN_ZONE else "",
        _NO_DATES_NOTE if options.by == "day" and not is_dated else "",
    )
    span = (first, last) if is_dated else None
    return RecordingTally(days, sensor is not None, wear, span, result.attrs.get("results_version"), notes)


def _calendar(first: int, last: int, zone: datetime.tzinfo | None, splits_days: bool) -> tuple[Ints, Ints]:
    """The edges of the local days that hold the stamps from `first` to `last`, and the date of each day.

    Unless it `splits_days`, the whole recording is one day without a date.
    """
    if splits_days:
        calendar = Epochs.on_clock(first, DAY, zone)
        edges = calendar.edges(range(calendar.holding(last) + 1))
        dates = calendar.origin + DAY * np.arange(len(edges) - 1)
    else:
        edges = np.array([first, last + 1])
        dates = np.array([NOT_A_TIME])
    # Measured samples may lie just beyond the ends of an even grid, and count in its first and last day.
    return np.r_[edges[0] - DAY, edges[1:-1], edges[-1] + DAY], dates


def _part_of(advance: Advance, start: float, size: float) -> Advance:
    """Report the progress of one pass, which is the share `size` of the whole work and begins at `start`."""
    return lambda share: advance(start + size * share)


class _Activity(NamedTuple):
    """A recording's quarters of an hour with data: their numbers, their seconds of data, and which were worn.

    `enmo` and `mad` are in mg times seconds, and `above` has a column of seconds for each threshold. If the recording
    `is_too_short` to judge non-wear, all quarters count as worn.
    """

    quarter: Ints
    seconds: Floats
    enmo: Floats
    mad: Floats
    above: Floats
    is_worn: np.ndarray
    is_too_short: bool


def _activity(
    result: xr.Dataset, sensor: ChosenSensor, fit: GravityFit, thresholds: tuple[float, ...], advance: Advance
) -> _Activity:
    """Work out ENMO and MAD in epochs of 5 s, and add them up by quarter of an hour, in which wear is judged."""
    wear_tables = []
    # The columns are the quarter, its seconds, ENMO and MAD, and then one for each threshold.
    parts = [np.empty((0, 4 + len(thresholds)))]
    for edges, share_done in times.epoch_spans(result, Epochs(0, EPOCH)):
        figures = intensity(result, sensor, fit, edges)
        epoch, quarter, seconds = figures.cover.T
        enmo_mg = 1000 * figures.enmo[epoch.astype(int)]
        mad_mg = 1000 * figures.mad[epoch.astype(int)]
        seconds_above = [seconds * (enmo_mg >= level) for level in thresholds]
        by_epoch = np.column_stack([quarter, seconds, seconds * enmo_mg, seconds * mad_mg, *seconds_above])
        parts.append(pooled(by_epoch, 1))
        wear_tables.append(figures.quarters)
        advance(share_done)

    table = pooled(np.vstack(parts), 1)
    quarter, seconds, enmo, mad = table[:, :4].T
    unworn = unworn_in(result, sensor, wear_tables)
    is_worn = ~np.isin(quarter, [] if unworn is None else unworn)
    return _Activity(quarter.astype(np.int64), seconds, enmo, mad, table[:, 4:], is_worn, unworn is None)


def _activity_by_day(
    activity: _Activity, day_edges: Ints, thresholds: tuple[float, ...], has_gravity: bool
) -> DailySums:
    """Add up the quarters of an hour by day. All sums but `recorded` are over the time worn."""
    amounts = {"wear": activity.seconds}
    if has_gravity:
        amounts |= {"wear with gravity": activity.seconds, "enmo": activity.enmo, "mad": activity.mad}
        for level, seconds in zip(thresholds, activity.above.T, strict=True):
            amounts[f"above {level:g}"] = seconds
    by_quarter = {name: values * activity.is_worn for name, values in amounts.items()}
    by_quarter["recorded"] = activity.seconds
    # Every zone's midnight is the start of a quarter of an hour, so no quarter lies in two days.
    day = np.searchsorted(day_edges[1:-1], activity.quarter * QUARTER, "right")
    return {name: np.bincount(day, values, len(day_edges) - 1) for name, values in by_quarter.items()}


def _wear(activity: _Activity, sensor: ChosenSensor, is_dated: bool, zone: datetime.tzinfo | None) -> Wear:
    """The worn quarters of an hour on the local clock. Without dates, that clock starts at the first quarter."""
    start = activity.quarter * QUARTER
    local_start = times.on_local_clock(start, zone) if is_dated else start - start[:1]
    totals = np.column_stack([activity.enmo, activity.above])
    worn = activity.is_worn
    quarters = WornQuarters(activity.quarter[worn], local_start[worn], activity.seconds[worn], totals[worn])
    return Wear(quarters, is_dated, sensor.has_gravity, activity.is_too_short)


def _damage_by_day(result: xr.Dataset, day_edges: Ints, advance: Advance) -> DailySums:
    """Each day's counts of bridged, lost and clipped values, and of the values among which each is counted."""
    sums = _count_flag(result, "bridged", "signal", day_edges, _part_of(advance, _ACTIVITY_WORK, _FLAG_WORK))
    sums |= lost_by_day(result, day_edges)
    if "clipped" in result and "observed" in result:
        last_pass = _part_of(advance, _ACTIVITY_WORK + _FLAG_WORK, _FLAG_WORK)
        sums |= _count_flag(result, "clipped", "observed", day_edges, last_pass)
    return sums


def _count_flag(result: xr.Dataset, flag: str, among: str, day_edges: Ints, advance: Advance) -> DailySums:
    """For each day, how many values the variable `among` has, and how many of them have the `flag`.

    The two counts go by those two names. If the result lacks the flag, there is no count of it.
    """
    names = [name for name in (among, flag) if name in result]
    day_count = len(day_edges) - 1
    present_counts, flagged_counts = np.zeros((2, day_count))
    if (stored := sums_of(result)) is not None:
        for table in stored.batches(SumsName.SIGNAL if among == "signal" else SumsName.OBSERVED):
            second, present, flagged = table.T
            day_of_second = np.searchsorted(day_edges[1:-1], second * times.SECOND, "right")
            present_counts += np.bincount(day_of_second, present, day_count)
            flagged_counts += np.bincount(day_of_second, flagged, day_count)
    else:
        dim = str(result[among].dims[0])
        rows_done = 0
        for time, block in measured_blocks(result, names, dim, BLOCK_SAMPLES):
            is_flagged, is_present = flagged_and_present(block[among], block.get(flag, False))
            for day, start, count in zip(*times.rows_by_epoch(times.nanoseconds(time), day_edges), strict=True):
                present_counts[day] += np.count_nonzero(is_present[start : start + count])
                flagged_counts[day] += np.count_nonzero(is_flagged[start : start + count])
            rows_done += len(time)
            advance(rows_done / result.sizes[dim])
    return dict(zip(names, (present_counts, flagged_counts), strict=False))


def _enmo_doubt_by_day(
    result: xr.Dataset,
    sensor: ChosenSensor,
    fit: GravityFit,
    activity: _Activity,
    day_edges: Ints,
    sums: Mapping[str, np.ndarray],
) -> DailySums:
    """The sums behind ENMO's interval. Where the other `sums` show no restored sample, nothing is read for them."""
    if not any(np.any(sums.get(flag, 0)) for flag in ("bridged", "clipped")):
        return dict.fromkeys([SHIFT, VARIANCE], np.zeros(len(day_edges) - 1))
    worn = activity.is_worn & (activity.seconds > 0)
    mad_mg = activity.mad[worn] / activity.seconds[worn]
    mad_by_quarter = dict(zip(activity.quarter[worn], mad_mg, strict=True))
    return enmo_doubt(result, sensor, fit, mad_by_quarter, day_edges, sums["wear"])


def _bouts_within(bouts: pd.DataFrame, start: int, stop: int) -> np.ndarray:
    """The rows of `DayTally.bouts` for the day from `start` up to `stop`. A bout across midnight is in both days."""
    began = times.nanoseconds(bouts["start"].to_numpy())
    ended = times.nanoseconds(bouts["end"].to_numpy())
    seconds = (ended.clip(start, stop) - began.clip(start, stop)) / 1e9
    rows = np.column_stack([seconds, bouts["frequency"], began >= start, bouts["counts"]])
    return rows[(ended >= start) & (began < stop)]

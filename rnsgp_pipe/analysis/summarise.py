"""The table that a study reports: a row for each person, day or recording."""

import datetime
import os
import sys
import warnings
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.activity.seconds import EPOCH
from rnsgp_pipe.activity.wear import QUARTER
from rnsgp_pipe.analysis import times
from rnsgp_pipe.analysis.accelerometer import ChosenSensor, find_sensor, gravity_fit
from rnsgp_pipe.analysis.bouts import bouts_with_counts, has_rhythm, usual_cadence, why_no_rhythm
from rnsgp_pipe.analysis.cycle import VALID_HOURS, Wear, WornQuarters, cycle_columns
from rnsgp_pipe.analysis.enmo_interval import SHIFT, VARIANCE, enmo_bounds, enmo_doubt
from rnsgp_pipe.analysis.intensity import intensity, unworn_in
from rnsgp_pipe.analysis.lost import lost_by_day
from rnsgp_pipe.analysis.measured import measured_blocks
from rnsgp_pipe.analysis.needs import damage_note, require_stored
from rnsgp_pipe.analysis.selection import Names, Progress, Results, Selection, listed, select, warn_by_note
from rnsgp_pipe.analysis.steps_or_strides import what_it_counts
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, DAY, Epochs, Ints
from rnsgp_pipe.calibration.gravity import GravityFit, pooled
from rnsgp_pipe.damage.shares import flagged_and_present, flagged_share
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import Floats
from rnsgp_pipe.store.nodes import SumsName
from rnsgp_pipe.store.sums import sums_of

# GGIR's defaults: light, moderate and vigorous activity from these ENMOs in mg.
THRESHOLDS = (40, 100, 400)

# ENMO's interval is warned of when more than this share of the samples was lost but not bridged.
_MOST_UNBRIDGED = 0.05
_KEYS = {"subject": ["subject"], "day": ["subject", "day"], "recording": ["subject", "recording"]}
_MOST_THREADS = 4
_NO_DATE = np.iinfo(np.int64).min
_MOSTLY_GAPS = (
    "over a fifth of the time has no samples and counts in no figure; if that is idle sleep, wear time is too short "
    "and mean ENMO too high"
)

Advance = Callable[[float], None]


class _Day(NamedTuple):
    """One recording's share of one local day.

    `sums` add up over days and recordings, and lack what the recording cannot give. A row of `bouts` has the seconds
    of a bout within the day, its frequency, 1 if it began then, and the `Cycle` that its frequency counts.
    """

    date: int
    sums: dict[str, float]
    bouts: np.ndarray | None
    verdict: str | None


class _Options(NamedTuple):
    by: str
    time_zone: str | None
    sensor: str | None
    calibrates: bool
    thresholds: tuple[float, ...]
    valid_hours: float


def summarise(
    store: Results,
    by: str = "subject",
    *,
    thresholds: tuple[float, ...] = THRESHOLDS,
    valid_hours: float = VALID_HOURS,
    time_zone: str | None = None,
    sensor: str | None = None,
    gravity_calibration: bool = True,
    subjects: Names = None,
    recordings: Names = None,
    dim: Hashable | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Progress = None,
) -> pd.DataFrame:
    """Give wear time, ENMO, time above thresholds, bouts and repairs for each person, day or recording.

    Parameters
    ----------
    store : str, path, xarray.Dataset or xarray.DataTree
        The path or URL of a store, or what `smooth` or `open_results` returned.
    by : {"subject", "day", "recording"}
        What a row stands for. Days begin at local midnight.
    thresholds : tuple of float
        In mg. Time is counted in epochs of 5 s whose ENMO reaches each.
    valid_hours : float
        The hours of wear that make a day valid.
    time_zone : str, optional
        The local zone of recordings that are stamped in UTC, such as ``"Europe/Helsinki"``.
    sensor : str, optional
        Which of several accelerometers, by its channels' name without the axis, such as ``"left_acc"``.
    gravity_calibration : bool
        Whether ENMO and MAD are corrected for gain and offset, where the still periods allow it.
    subjects, recordings : str or list of str, optional
        Only these.
    dim : str, optional
        The time dimension of a result in memory, if it cannot be told.
    storage_options : dict, optional
        For fsspec, if the store is a URL.
    progress : callable, optional
        Called now and then with the work that is done, and the whole.

    Returns
    -------
    pandas.DataFrame
        `subject`, and `day` or `recording`; `recordings`, `recorded_hours` and `wear_hours`; over the time worn,
        `enmo_mg`, `mad_mg` and `above_100mg_minutes` and its like; `bouts`, `bout_minutes` and `cadence_hz`;
        `lost_share`, `bridged_share` and `rebuilt_share`; `gravity_calibration`, which says if it was applied;
        `cadence_counts`, which is "steps", "strides", or empty where the data do not tell;
        `enmo_mg_low` and `enmo_mg_high`, a 95% interval for the damage alone, which is what the bridged and rebuilt
        samples leave in doubt, and not the sensor's calibration or the person's variation from day to day;
        `valid_days`; over a cycle of 24 hours, `enmo_24h_mg` and `above_100mg_minutes_per_day` and its like;
        `wear_note`, which says why those are NaN or what limits them; and the catalog's metadata. Without bouts the
        cadence is 0. What a recording cannot give, such as a gyroscope's ENMO, is NaN.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> table = rp.summarise(rp.smooth(rp.simulate(seed=1, duration=36, gap=0)))
    >>> table[["recordings", "wear_hours"]].round(3)
       recordings  wear_hours
    0           1        0.01
    """
    if by not in _KEYS:
        raise InputError(f"by must be one of {', '.join(_KEYS)}, not {by!r}")
    if not (isinstance(valid_hours, Real) and 0 < float(valid_hours) <= 24):
        raise InputError(f"valid_hours must be a number of hours, above 0 and up to 24, not {valid_hours!r}")
    options = _Options(by, time_zone, sensor, gravity_calibration, _checked(thresholds), float(valid_hours))
    selection = select(store, subjects, recordings, storage_options, dim)
    rows = selection.finished()
    tallies = _tallies(selection, list(rows["path"]), options, progress or (lambda done, whole: None))
    found = dict(zip(rows.index, tallies, strict=True))
    for notes in zip(*(each.notes for each in found.values()), strict=True):
        warn_by_note(dict(zip(found, notes, strict=True)))
    if sensor is not None and not any(each.has_sensor for each in found.values()):
        raise InputError(f"{selection}: no recording has an accelerometer {sensor!r} in a known unit")
    verdicts = [each.days[0].verdict for each in found.values() if each.has_sensor and gravity_calibration]
    if declined := len(verdicts) - verdicts.count("applied"):
        message = f"gravity calibration declined for {declined} of {len(verdicts)} recordings"
        reason = "whose still periods do not cover the sphere; their figures keep the sensor's gain and offset"
        warnings.warn(f"{message}, {reason}", stacklevel=2)
    if len({each.version for each in found.values()}) > 1:
        message = "these recordings were smoothed by different methods; `rnsgp run --overwrite` renews the earlier"
        warnings.warn(message, stacklevel=2)
    if by != "recording":
        _warn_of_overlap(rows["subject"], found)

    groups: dict[tuple[Any, ...], list[tuple[Hashable, _Day]]] = {}
    for label, subject, name in zip(rows.index, rows["subject"], rows["name"], strict=True):
        for day in found[label].days:
            keys = {"subject": subject, "recording": name, "day": day.date}
            groups.setdefault(tuple(keys[key] for key in _KEYS[by]), []).append((label, day))
    table = pd.DataFrame([dict(zip(_KEYS[by], key, strict=True)) | _row(groups[key], options) for key in groups])
    _warn_of_unbridged_losses(table)
    table = table.join(_cycle_table(groups, found, rows["subject"], options))
    for column in selection.metadata:
        values = rows[column].to_dict()
        agreed = [_agreed([values[label] for label, _ in members]) for members in groups.values()]
        table[f"metadata_{column}" if column in table else column] = agreed
    if by == "day":
        table = table.sort_values(_KEYS[by], ignore_index=True)
        table["day"] = table["day"].to_numpy(np.int64).view("M8[ns]")
    return table


def _warn_of_unbridged_losses(table: pd.DataFrame) -> None:
    """Rows that are absent and were not filled take no part in the draws, so ENMO's interval knows nothing of them."""
    is_short = table["enmo_mg_low"].notna() & (table["lost_share"] - table["bridged_share"] > _MOST_UNBRIDGED)
    if is_short.any():
        message = (
            f"{listed(list(table['subject'][is_short].unique()))} lost samples that were not bridged, so the interval "
            "of ENMO is too narrow; use `rnsgp restore` or --fill, and for long gaps --max-gap"
        )
        warnings.warn(message, stacklevel=3)


def _checked(thresholds: Any) -> tuple[float, ...]:
    try:
        values = tuple(float(each) for each in np.atleast_1d(thresholds))
    except (TypeError, ValueError):
        values = (np.nan,)
    if not all(1 <= each < np.inf for each in values):
        raise InputError(f"thresholds must be numbers of mg, from 1 up, such as (40, 100, 400), not {thresholds!r}")
    return values


class _RecordingTally(NamedTuple):
    """`span` is the first and last stamp, if they are dates. `notes` has a place for each kind of warning."""

    days: list[_Day]
    has_sensor: bool
    wear: Wear | None
    span: tuple[int, int] | None
    version: Any
    notes: tuple[str, ...]


def _tallies(
    selection: Selection, paths: list[str], options: _Options, progress: Callable[[float, float], None]
) -> list[_RecordingTally]:
    """A store's recordings are tallied by the workers of the current Dask client. Otherwise a few threads do it."""
    if selection.store is not None and (client := _current_client()) is not None:
        futures = [client.submit(_tally_stored, selection.opener(path), options, pure=False) for path in paths]
        try:
            for count, future in enumerate(futures, 1):
                future.result()
                progress(count, len(paths))
            return client.gather(futures)
        finally:
            client.cancel(futures)

    done = np.zeros(len(paths))

    def tally(number: int) -> _RecordingTally:
        def advance(share: float) -> None:
            done[number] = share
            progress(float(done.sum()), len(done))

        return _tally(selection.open(paths[number]), options, advance)

    pool = ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1))
    try:
        return list(pool.map(tally, range(len(paths))))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _current_client() -> Any:
    """There can be none unless its module was imported, which takes long and so is not done here."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):
            return distributed.Client.current()
    return None


def _tally_stored(opener: Callable[[], xr.Dataset], options: _Options) -> _RecordingTally:
    return _tally(opener(), options, lambda share: None)


def _tally(result: xr.Dataset, options: _Options, advance: Advance) -> _RecordingTally:
    require_stored(result, ["signal"], "a table")
    first, last = times.first_and_last(result)
    is_dated = result.variables["time"].dtype.kind == "M"
    zone = times.local_zone(result, options.time_zone)
    if options.by == "day" and is_dated:
        calendar = Epochs.on_clock(first, DAY, zone)
        edges = calendar.edges(range(calendar.holding(last) + 1))
        dates = calendar.origin + DAY * np.arange(len(edges) - 1)
    else:
        edges, dates = np.array([first, last + 1]), np.array([_NO_DATE])
    # Measured samples may lie just beyond the ends of an even grid, and count in its first and last day.
    edges = np.r_[edges[0] - DAY, edges[1:-1], edges[-1] + DAY]

    sensor, note = find_sensor(result, options.sensor)
    sums, verdict = dict[str, np.ndarray](), None
    wear = None
    if sensor is not None:
        fit = gravity_fit(result, sensor) if options.calibrates else GravityFit.declined()
        verdict = fit.verdict if options.calibrates else "not asked for"
        activity = _activity(result, sensor, fit, options.thresholds, lambda share: advance(0.6 * share))
        sums = _sums_by_day(activity, edges, options.thresholds, sensor.has_gravity)
        wear = _wear(activity, sensor, is_dated, zone)
    sums |= _flagged(result, "bridged", "signal", edges, lambda share: advance(0.6 + 0.15 * share))
    sums |= lost_by_day(result, edges)
    if "clipped" in result and "observed" in result:
        sums |= _flagged(result, "clipped", "observed", edges, lambda share: advance(0.75 + 0.15 * share))
    if sensor is not None and sensor.has_gravity:
        sums |= _doubt(result, sensor, fit, activity, edges, sums)
    moving = result.isel(channel=list(sensor.axes)) if sensor and options.sensor else result
    bouts = bouts_with_counts(moving) if has_rhythm(result) else None
    advance(1.0)
    days = [
        _Day(int(dates[k]), {name: each[k] for name, each in sums.items()}, _cut(bouts, *edges[k : k + 2]), verdict)
        for k in (np.flatnonzero(sums["signal"]) if sums["signal"].any() else [0])
    ]
    needs_midnight = options.by == "day" or sum(sums.get("wear", ())) >= 3600 * options.valid_hours
    notes = (
        note,
        _MOSTLY_GAPS * bool(sensor and sums["recorded"].sum() < 0.8 * (last - first) / 1e9),
        f"there are no figures for bouts: {why_no_rhythm(result)}" * (bouts is None),
        damage_note(result),
        times.NO_ZONE_NOTE * bool(needs_midnight and zone is times.UNKNOWN_ZONE),
        "there are no dates, so the day is left empty; the reader's option `start_time` gives them"
        * (options.by == "day" and not is_dated),
    )
    span = (first, last) if is_dated else None
    return _RecordingTally(days, sensor is not None, wear, span, result.attrs.get("results_version"), notes)


class _Activity(NamedTuple):
    """A recording's quarters of an hour with data: their numbers, their seconds of data, and which were worn.

    `enmo` and `mad` are in mg times seconds, and `above` has a column of seconds for each threshold.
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
    quarters = []
    parts = [np.empty((0, 4 + len(thresholds)))]
    for edges, share in times.epoch_spans(result, Epochs(0, EPOCH)):
        figures = intensity(result, sensor, fit, edges)
        epoch, quarter, seconds = figures.cover.T
        enmo = 1000 * figures.enmo[epoch.astype(int)]
        mad = 1000 * figures.mad[epoch.astype(int)]
        above = [seconds * (enmo >= level) for level in thresholds]
        parts.append(pooled(np.column_stack([quarter, seconds, seconds * enmo, seconds * mad, *above]), 1))
        quarters.append(figures.quarters)
        advance(share)
    table = pooled(np.vstack(parts), 1)
    quarter, seconds, enmo, mad = table[:, :4].T
    unworn = unworn_in(result, sensor, quarters)
    is_worn = ~np.isin(quarter, [] if unworn is None else unworn)
    return _Activity(quarter.astype(np.int64), seconds, enmo, mad, table[:, 4:], is_worn, unworn is None)


def _sums_by_day(
    activity: _Activity, days: Ints, thresholds: tuple[float, ...], has_gravity: bool
) -> dict[str, np.ndarray]:
    """All but `recorded` are over the time worn. Every zone's midnight is the start of a quarter of an hour."""
    worn = {"wear": activity.seconds}
    if has_gravity:
        worn |= {"wear with gravity": activity.seconds, "enmo": activity.enmo, "mad": activity.mad}
        worn |= {f"above {level:g}": seconds for level, seconds in zip(thresholds, activity.above.T, strict=True)}
    sums = {name: values * activity.is_worn for name, values in worn.items()}
    sums["recorded"] = activity.seconds
    day = np.searchsorted(days[1:-1], activity.quarter * QUARTER, "right")
    return {name: np.bincount(day, values, len(days) - 1) for name, values in sums.items()}


def _doubt(
    result: xr.Dataset,
    sensor: ChosenSensor,
    fit: GravityFit,
    activity: _Activity,
    days: Ints,
    sums: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """The sums behind ENMO's interval. Where the other `sums` show no restored sample, nothing is read for them."""
    if not any(np.any(sums.get(flag, 0)) for flag in ("bridged", "clipped")):
        return dict.fromkeys([SHIFT, VARIANCE], np.zeros(len(days) - 1))
    worn = activity.is_worn & (activity.seconds > 0)
    worn_mad = dict(zip(activity.quarter[worn], activity.mad[worn] / activity.seconds[worn], strict=True))
    return enmo_doubt(result, sensor, fit, worn_mad, days, sums["wear"])


def _wear(activity: _Activity, sensor: ChosenSensor, is_dated: bool, zone: datetime.tzinfo | None) -> Wear:
    """Without dates, days are counted from the first quarter of an hour."""
    start = activity.quarter * QUARTER
    local = times.on_local_clock(start, zone) if is_dated else start - start[:1]
    totals = np.column_stack([activity.enmo, activity.above])
    worn = activity.is_worn
    quarters = WornQuarters(activity.quarter[worn], local[worn], activity.seconds[worn], totals[worn])
    return Wear(quarters, is_dated, sensor.has_gravity, activity.is_too_short)


def _cycle_table(
    groups: Mapping[tuple[Any, ...], list[tuple[Hashable, _Day]]],
    tallies: Mapping[Any, _RecordingTally],
    subjects: pd.Series,
    options: _Options,
) -> pd.DataFrame:
    """The columns of valid days and of the 24-hour cycle. A day is completed from all of its subject's recordings."""
    by_subject: dict[str, list[Wear]] = {}
    for label, tally in tallies.items():
        if tally.wear is not None:
            by_subject.setdefault(subjects[label], []).append(tally.wear)
    rows = []
    for (subject, *_), members in groups.items():
        own = [wear for label, _ in members if (wear := tallies[label].wear) is not None]
        date = members[0][1].date
        day = None if date == _NO_DATE else (date, by_subject.get(subject, []))
        rows.append(cycle_columns(own, options.thresholds, options.valid_hours, day))
    return pd.DataFrame(rows)


def _flagged(result: xr.Dataset, flag: str, among: str, days: Ints, advance: Advance) -> dict[str, np.ndarray]:
    """For each day, how many values of the variable `among` there are, and how many of them have the flag."""
    names = [name for name in (among, flag) if name in result]
    dim, counts, done = str(result[among].dims[0]), np.zeros((2, len(days) - 1)), 0
    if (stored := sums_of(result)) is not None:
        for table in stored.batches(SumsName.SIGNAL if among == "signal" else SumsName.OBSERVED):
            day = np.searchsorted(days[1:-1], table[:, 0] * times.SECOND, "right")
            counts += [np.bincount(day, column, len(days) - 1) for column in table[:, 1:].T]
        return dict(zip(names, counts, strict=False))
    for time, block in measured_blocks(result, names, dim, BLOCK_SAMPLES):
        flagged, present = flagged_and_present(block[among], block.get(flag, False))
        for day, start, count in zip(*times.rows_by_epoch(times.nanoseconds(time), days), strict=True):
            for row, marked in zip(counts, (present, flagged), strict=True):
                row[day] += np.count_nonzero(marked[start : start + count])
        advance((done := done + len(time)) / result.sizes[dim])
    return dict(zip(names, counts, strict=False))


def _cut(bouts: pd.DataFrame | None, start: int, stop: int) -> np.ndarray | None:
    if bouts is None:
        return None
    began, ended = (times.nanoseconds(bouts[side].to_numpy()) for side in ("start", "end"))
    seconds = (ended.clip(start, stop) - began.clip(start, stop)) / 1e9
    rows = np.column_stack([seconds, bouts["frequency"], began >= start, bouts["counts"]])
    return rows[(ended >= start) & (began < stop)]


def _row(members: list[tuple[Hashable, _Day]], options: _Options) -> dict[str, Any]:
    days = [day for _, day in members]
    # A gyroscope's file beside the accelerometer's holds the same walks again.
    worn = [day for day in days if day.verdict is not None] or days

    def total(name: str) -> float:
        return float(sum(own)) if (own := [day.sums[name] for day in days if name in day.sums]) else np.nan

    def ratio(part: str, whole: str) -> float:
        return total(part) / total(whole) if total(whole) > 0 else np.nan

    row: dict[str, Any] = {"recordings": len({label for label, _ in members})}
    row |= {"recorded_hours": total("recorded") / 3600, "wear_hours": total("wear") / 3600}
    row |= {"enmo_mg": ratio("enmo", "wear with gravity"), "mad_mg": ratio("mad", "wear with gravity")}
    row |= {f"above_{each:g}mg_minutes": total(f"above {each:g}") / 60 for each in options.thresholds}
    row |= dict.fromkeys(["bouts", "bout_minutes", "cadence_hz"], np.nan)
    cadence_counts = ""
    if all(day.bouts is not None for day in worn):
        seconds, frequency, began, cycles = np.vstack([day.bouts for day in worn if day.bouts is not None]).T
        cadence = usual_cadence(seconds, frequency)
        row |= {"bouts": int(began.sum()), "bout_minutes": seconds.sum() / 60, "cadence_hz": cadence}
        cadence_counts = what_it_counts(cadence, seconds, frequency, cycles)
    row["lost_share"] = ratio("lost", "due")
    row["bridged_share"] = flagged_share(total("bridged"), total("signal"))
    row["rebuilt_share"] = flagged_share(total("clipped"), total("observed"))
    verdicts = [day.verdict for day in worn if day.verdict is not None]
    if 0 < (applied := verdicts.count("applied")) < len(verdicts):
        verdicts = [f"applied to {applied} of {len(verdicts)} recordings"]
    row["gravity_calibration"] = max(verdicts, default="no accelerometer in a known unit")
    low, high = enmo_bounds(row["enmo_mg"], total(SHIFT), total(VARIANCE), total("wear with gravity"))
    return row | {"cadence_counts": cadence_counts, "enmo_mg_low": low, "enmo_mg_high": high}


def _agreed(values: list[Any]) -> Any:
    """The value of a row's recordings, or a blank if they differ."""
    given = list(dict.fromkeys(each for each in values if not pd.isna(each) and each != ""))
    return given[0] if len(given) == 1 else "" if isinstance(values[0], str) else np.nan


def _warn_of_overlap(subjects: pd.Series, found: Mapping[Any, _RecordingTally]) -> None:
    spans = sorted(
        (subjects[label], *each.span, label) for label, each in found.items() if each.has_sensor and each.span
    )
    pairs = [f"{a[3]} and {b[3]}" for a, b in pairwise(spans) if a[0] == b[0] and b[1] < a[2]]
    if pairs:
        message = (
            f"{listed(pairs)} overlap in time, which is counted twice; choose recordings, or summarise by recording"
        )
        warnings.warn(message, stacklevel=3)

"""The table that a study reports: a row for each person, day or recording."""

import os
import sys
import warnings
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis.bouts import usual_cadence
from rnsgp_pipe.analysis.cycle import VALID_HOURS, Wear, cycle_columns
from rnsgp_pipe.analysis.enmo_interval import SHIFT, VARIANCE, enmo_bounds
from rnsgp_pipe.analysis.selection import Names, Progress, Results, Selection, listed, select, warn_by_note
from rnsgp_pipe.analysis.steps_or_strides import what_it_counts
from rnsgp_pipe.analysis.tally import DayTally, RecordingTally, TallyOptions, tally_recording
from rnsgp_pipe.analysis.times import NOT_A_TIME
from rnsgp_pipe.damage.shares import flagged_share
from rnsgp_pipe.errors import InputError

# GGIR's defaults: light, moderate and vigorous activity from these ENMOs in mg.
THRESHOLDS = (40, 100, 400)

# ENMO's interval is warned of when more than this share of the samples was lost but not bridged.
_MOST_UNBRIDGED = 0.05
# For each value of `by`, the columns that tell the rows apart.
_KEY_COLUMNS = {"subject": ["subject"], "day": ["subject", "day"], "recording": ["subject", "recording"]}
# Without a Dask client, up to this many recordings are read at once.
_MOST_THREADS = 4

# Each recording's tally, by its label in the selection's table.
_Tallies = Mapping[Any, RecordingTally]
# The days that make up one row, each with the label of its recording.
_RowDays = list[tuple[Hashable, DayTally]]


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
    if by not in _KEY_COLUMNS:
        raise InputError(f"by must be one of {', '.join(_KEY_COLUMNS)}, not {by!r}")
    if not (isinstance(valid_hours, Real) and 0 < float(valid_hours) <= 24):
        raise InputError(f"valid_hours must be a number of hours, above 0 and up to 24, not {valid_hours!r}")
    options = TallyOptions(
        by, time_zone, sensor, gravity_calibration, _checked_thresholds(thresholds), float(valid_hours)
    )
    selection = select(store, subjects, recordings, storage_options, dim)
    finished = selection.finished()
    in_order = _tally_all(selection, list(finished["path"]), options, progress or (lambda done, whole: None))
    tallies = dict(zip(finished.index, in_order, strict=True))

    for notes_of_one_kind in zip(*(tally.notes for tally in in_order), strict=True):
        warn_by_note(dict(zip(tallies, notes_of_one_kind, strict=True)))
    if sensor is not None and not any(tally.has_sensor for tally in in_order):
        raise InputError(f"{selection}: no recording has an accelerometer {sensor!r} in a known unit")
    if gravity_calibration:
        _warn_of_declined_calibration(tallies)
    _warn_of_mixed_methods(tallies)
    if by != "recording":
        _warn_of_overlap(finished["subject"], tallies)

    key_columns = _KEY_COLUMNS[by]
    days_by_row = _days_by_row(finished, tallies, key_columns)
    table = pd.DataFrame(
        [dict(zip(key_columns, key, strict=True)) | _row_figures(days, options) for key, days in days_by_row.items()]
    )
    _warn_of_unbridged_losses(table)
    table = table.join(_cycle_table(days_by_row, tallies, finished["subject"], options))
    for column in selection.metadata:
        heading = f"metadata_{column}" if column in table else column
        by_label = finished[column].to_dict()
        table[heading] = [_shared_metadata(by_label, days) for days in days_by_row.values()]
    if by == "day":
        table = table.sort_values(key_columns, ignore_index=True)
        table["day"] = table["day"].to_numpy(np.int64).view("M8[ns]")
    return table


def _checked_thresholds(thresholds: Any) -> tuple[float, ...]:
    """The user's thresholds as floats. One below 1 mg is refused, as is anything that is no finite number."""
    try:
        levels = tuple(float(level) for level in np.atleast_1d(thresholds))
    except (TypeError, ValueError):
        levels = (np.nan,)
    if not all(1 <= level < np.inf for level in levels):
        raise InputError(f"thresholds must be numbers of mg, from 1 up, such as (40, 100, 400), not {thresholds!r}")
    return levels


def _tally_all(
    selection: Selection, paths: list[str], options: TallyOptions, progress: Callable[[float, float], None]
) -> list[RecordingTally]:
    """Tally the recordings at `paths`: a store's on the current Dask client if there is one, and else in threads."""
    if selection.store is not None and (client := _current_client()) is not None:
        futures = [client.submit(_tally_stored, selection.opener(path), options, pure=False) for path in paths]
        try:
            for count, future in enumerate(futures, 1):
                future.result()
                progress(count, len(paths))
            return client.gather(futures)
        finally:
            client.cancel(futures)

    shares_done = np.zeros(len(paths))

    def tally(number: int) -> RecordingTally:
        def advance(share: float) -> None:
            shares_done[number] = share
            progress(float(shares_done.sum()), len(paths))

        return tally_recording(selection.open(paths[number]), options, advance)

    pool = ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1))
    try:
        return list(pool.map(tally, range(len(paths))))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _current_client() -> Any:
    """The current Dask client, or None. `distributed` is slow to import, and unless it was there can be no client."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):
            return distributed.Client.current()
    return None


def _tally_stored(opener: Callable[[], xr.Dataset], options: TallyOptions) -> RecordingTally:
    """The task that a Dask worker runs for one recording of a store."""
    return tally_recording(opener(), options, lambda share: None)


def _days_by_row(finished: pd.DataFrame, tallies: _Tallies, key_columns: list[str]) -> dict[tuple[Any, ...], _RowDays]:
    """Sort the days of all recordings into the table's rows, by their values in the `key_columns`."""
    days_by_row: dict[tuple[Any, ...], _RowDays] = {}
    for label, subject, name in zip(finished.index, finished["subject"], finished["name"], strict=True):
        for day in tallies[label].days:
            values = {"subject": subject, "recording": name, "day": day.date}
            key = tuple(values[column] for column in key_columns)
            days_by_row.setdefault(key, []).append((label, day))
    return days_by_row


def _row_figures(row_days: _RowDays, options: TallyOptions) -> dict[str, Any]:
    """One row's columns from `recordings` to `enmo_mg_high`. A figure that none of its days can give is NaN."""
    days = [day for _, day in row_days]
    accelerometer_days = [day for day in days if day.verdict is not None]

    def total(name: str) -> float:
        amounts = [day.sums[name] for day in days if name in day.sums]
        return float(sum(amounts)) if amounts else np.nan

    def ratio(part: str, whole: str) -> float:
        return total(part) / total(whole) if total(whole) > 0 else np.nan

    # A gyroscope's file beside the accelerometer's holds the same walks again, so its bouts are not added.
    bout_figures, cadence_counts = _bout_figures(accelerometer_days or days)
    enmo = ratio("enmo", "wear with gravity")
    enmo_low, enmo_high = enmo_bounds(enmo, total(SHIFT), total(VARIANCE), total("wear with gravity"))
    return {
        "recordings": len({label for label, _ in row_days}),
        "recorded_hours": total("recorded") / 3600,
        "wear_hours": total("wear") / 3600,
        "enmo_mg": enmo,
        "mad_mg": ratio("mad", "wear with gravity"),
        **{f"above_{level:g}mg_minutes": total(f"above {level:g}") / 60 for level in options.thresholds},
        **bout_figures,
        "lost_share": ratio("lost", "due"),
        "bridged_share": flagged_share(total("bridged"), total("signal")),
        "rebuilt_share": flagged_share(total("clipped"), total("observed")),
        "gravity_calibration": _calibration_verdict(days),
        "cadence_counts": cadence_counts,
        "enmo_mg_low": enmo_low,
        "enmo_mg_high": enmo_high,
    }


def _bout_figures(days: list[DayTally]) -> tuple[dict[str, Any], str]:
    """The columns of bouts, and whether the cadence counts steps or strides. NaN if any day cannot tell its bouts."""
    tables = [day.bouts for day in days if day.bouts is not None]
    if len(tables) < len(days):
        return dict.fromkeys(["bouts", "bout_minutes", "cadence_hz"], np.nan), ""
    seconds, frequency, began, cycles = np.vstack(tables).T
    cadence = usual_cadence(seconds, frequency)
    figures = {"bouts": int(began.sum()), "bout_minutes": seconds.sum() / 60, "cadence_hz": cadence}
    return figures, what_it_counts(cadence, seconds, frequency, cycles)


def _calibration_verdict(days: list[DayTally]) -> str:
    """Say whether a row's recordings were calibrated against gravity: all of them, so many, or why not."""
    verdicts = [day.verdict for day in days if day.verdict is not None]
    applied = verdicts.count("applied")
    if 0 < applied < len(verdicts):
        return f"applied to {applied} of {len(verdicts)} recordings"
    return max(verdicts, default="no accelerometer in a known unit")


def _cycle_table(
    days_by_row: Mapping[tuple[Any, ...], _RowDays], tallies: _Tallies, subjects: pd.Series, options: TallyOptions
) -> pd.DataFrame:
    """The columns of valid days and of the 24-hour cycle. A day is completed from all of its subject's recordings."""
    wear_by_subject: dict[str, list[Wear]] = {}
    for label, tally in tallies.items():
        if tally.wear is not None:
            wear_by_subject.setdefault(subjects[label], []).append(tally.wear)
    rows = []
    for (subject, *_), row_days in days_by_row.items():
        row_wear = [wear for label, _ in row_days if (wear := tallies[label].wear) is not None]
        _, first_day = row_days[0]
        day = None if first_day.date == NOT_A_TIME else (first_day.date, wear_by_subject.get(subject, []))
        rows.append(cycle_columns(row_wear, options.thresholds, options.valid_hours, day))
    return pd.DataFrame(rows)


def _shared_metadata(by_label: Mapping[Any, Any], row_days: _RowDays) -> Any:
    """The value that a row's recordings have in one column of metadata, or a blank if they differ."""
    values = [by_label[label] for label, _ in row_days]
    distinct = list(dict.fromkeys(value for value in values if not pd.isna(value) and value != ""))
    if len(distinct) == 1:
        return distinct[0]
    return "" if isinstance(values[0], str) else np.nan


def _warn_of_declined_calibration(tallies: _Tallies) -> None:
    """Say how many accelerometers could not be calibrated against gravity."""
    verdicts = [tally.days[0].verdict for tally in tallies.values() if tally.has_sensor]
    if declined := len(verdicts) - verdicts.count("applied"):
        message = f"gravity calibration declined for {declined} of {len(verdicts)} recordings"
        reason = (
            "in which the sensor did not rest in enough orientations, as is usual in short recordings; their figures "
            "are not corrected for the sensor's gain and offset, which can bias ENMO"
        )
        warnings.warn(f"{message}, {reason}", stacklevel=3)


def _warn_of_mixed_methods(tallies: _Tallies) -> None:
    if len({tally.version for tally in tallies.values()}) > 1:
        message = "these recordings were smoothed by different methods; `rnsgp run --overwrite` renews the earlier"
        warnings.warn(message, stacklevel=3)


def _warn_of_overlap(subjects: pd.Series, tallies: _Tallies) -> None:
    """Name each subject's successive accelerometer recordings that overlap in time."""
    spans = sorted(
        (subjects[label], *tally.span, label) for label, tally in tallies.items() if tally.has_sensor and tally.span
    )
    pairs = []
    for (subject, _, end, label), (next_subject, next_start, _, next_label) in pairwise(spans):
        if subject == next_subject and next_start < end:
            pairs.append(f"{label} and {next_label}")
    if pairs:
        message = (
            f"{listed(pairs)} overlap in time, which is counted twice; choose recordings, or summarise by recording"
        )
        warnings.warn(message, stacklevel=3)


def _warn_of_unbridged_losses(table: pd.DataFrame) -> None:
    """Warn where ENMO's interval is too narrow: samples that were lost and not filled take no part in its draws."""
    unbridged_share = table["lost_share"] - table["bridged_share"]
    is_too_narrow = table["enmo_mg_low"].notna() & (unbridged_share > _MOST_UNBRIDGED)
    if is_too_narrow.any():
        names = listed(list(table["subject"][is_too_narrow].unique()))
        message = (
            f"{names} lost samples that were not bridged, so the interval of ENMO is too narrow; "
            "use `rnsgp restore` or --fill, and for long gaps --max-gap"
        )
        warnings.warn(message, stacklevel=3)

"""Which column tells the time."""

import contextlib
import datetime
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.columns import Column, find, is_none
from rnsgp_pipe.readers.names import time_unit
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell, zone_of
from rnsgp_pipe.readers.table import SECOND, Table, finite, is_numeric
from rnsgp_pipe.readers.time.clock import Clock, Clocks, is_temporal
from rnsgp_pipe.readers.time.counter import counting_of
from rnsgp_pipe.readers.time.dates import ParsedStamps
from rnsgp_pipe.readers.time.host import counter_dated_by, fit_host_line, with_drift
from rnsgp_pipe.readers.time.numeric import LostDigitsError

_HOST_WORDS = {"phone", "host", "pc", "computer", "system", "logging", "received", "arrival"}
_SENSOR_WORDS = {"sensor", "device", "imu"}
# A clock's jitter is the median distance of its steps from the usual one, as a share of that step.
# Stamps whose steps scatter by this share were taken on arrival. Rounding to milliseconds does less, up to 100 Hz.
_ARRIVAL_JITTER = 0.11
# Stamps with less jitter than this are steady enough to be a sensor's own.
_STEADY_JITTER = 0.03
# Among clocks that are otherwise equal, one with less jitter than this is preferred.
_PREFERRED_JITTER = 0.02
# A host's stamps have at least this many times the jitter of the sensor's own.
_HOST_JITTER_RATIO = 4
# The mean steps of a sensor's clock and of its host's differ by at most this share.
_HOST_STEP_TOLERANCE = 0.1
# Two clocks disagree if their usual steps differ by more than this share, and neither has more jitter than that.
_DISAGREEMENT = 0.25
# A clock is about as fine as the finest if it has this share of as many distinct stamps.
_FINE_SHARE = 0.8
# A step is a break if it outlasts this time by so many usual steps.
_BREAK_TIME = 2 * SECOND
_BREAK_STEPS = 10
# A number that stays the same for this many rows can be a date in Unix time if it is at least this large.
_FEWEST_STUCK_ROWS = 4
_SMALLEST_UNIX_TIME = 1e9

# A column that gives no clock, and why.
_Refusal = tuple[Column, InputError]


class _TriedClock(NamedTuple):
    """A clock, and how it does on the first rows."""

    column: Column
    clock: Clock
    notes: Notes  # which reach the user only if this clock is chosen
    distinct_stamps: int
    step: float  # the usual one, in ns
    jitter: float  # as a share of the step
    mean_step: float  # in ns, without the breaks


def choose_clock(table: Table, columns: list[Column], options: ReadOptions, notes: Notes, *, one_wearer: bool) -> Clock:
    """The clock of a table: that which the user names, or else the best. `one_wearer` is false for a long table."""
    clocks = Clocks(table, columns, options)
    if options.time_column is None:
        return _best_clock(clocks, notes, one_wearer)
    if is_none(options.time_column):
        return clocks.by_rate(None)
    column = find(columns, options.time_column, "time_column")[0]
    return clocks.from_column(column, notes)


def with_start(clock: Clock, table: Table, options: ReadOptions) -> Clock:
    """The clock with the date of its first sample, and with its zone."""
    options = options.or_else(table.hints.stated_options)
    zone = zone_of(options.time_zone) if options.time_zone else None
    if options.start_time:
        moment = datetime.datetime.fromisoformat(options.start_time)
        return _started(clock, moment if moment.tzinfo else moment.replace(tzinfo=zone))
    if clock.rate and not clock.absolute and table.hints.start is not None:
        moment = pd.Timestamp(table.hints.start).to_pydatetime(warn=False)
        return _started(clock, moment.replace(tzinfo=datetime.UTC if table.hints.utc else zone))
    if zone and clock.absolute and not clock.utc:
        return replace(clock, zone=zone, utc=True)
    return clock


def _started(clock: Clock, moment: datetime.datetime) -> Clock:
    """The clock with its first sample at `moment`."""
    return replace(clock, start=pd.Timestamp(moment).as_unit("ns").value, absolute=True, utc=bool(moment.tzinfo))


def _best_clock(clocks: Clocks, notes: Notes, one_wearer: bool) -> Clock:
    """Of the columns that tell the time about as finely as any, the steadiest, with the best date that any has."""
    usable, refusals = _try_candidates(clocks)
    usable += _retry_at_measured_rate(clocks, usable, refusals)
    most_stamps = max((tried.distinct_stamps for tried in usable), default=0)
    none_advances = most_stamps < 2
    if refusals and none_advances:
        _, first_reason = refusals[0]
        raise first_reason
    if not usable or (none_advances and len(clocks.columns[0].sample) > 2 and clocks.rate):
        counter = next((column for column in clocks.columns if counting_of(column)), None)
        return clocks.by_rate(counter)

    fine = [tried for tried in usable if tried.distinct_stamps >= _FINE_SHARE * most_stamps]
    chosen = max(fine, key=_merit)
    _check_agreement(chosen, fine, notes)
    if sensors_own := _sensors_own(chosen, fine):
        chosen = _against_host(clocks.table, sensors_own, chosen, notes, one_wearer)
    elif one_wearer and chosen.jitter > _ARRIVAL_JITTER and not chosen.clock.rate:
        chosen = _by_counter(clocks, chosen, notes)

    for warning in chosen.notes.warnings:
        notes.warn(warning)
    if not chosen.clock.absolute:
        for column, reason in refusals:
            notes.warn(f"column {excerpt(column.name)} was not used for the time, because {reason}")
    return chosen.clock


def _try_candidates(clocks: Clocks) -> tuple[list[_TriedClock], list[_Refusal]]:
    """The clocks of the columns that may tell the time, and the refusals that the user should hear of."""
    usable = []
    refusals = []
    for column in _candidates(clocks):
        notes = Notes()
        named_time = column.meaning.role == "time"
        try:
            clock = clocks.from_column(column, notes)
        except InputError as error:
            surely_time = named_time or isinstance(error, LostDigitsError)
            if surely_time or not is_numeric(column.sample) or not clocks.rate:
                refusals.append((column, error))
            continue
        if not named_time and is_numeric(column.sample) and not (clock.absolute or column.unit):
            notes.warn(
                f"column {excerpt(column.name)} rises and was read as the time; "
                f"if that is wrong, give {spell('time_column')}"
            )
        usable.append(_tried(clocks.table, column, clock, notes))
    return usable, refusals


def _retry_at_measured_rate(clocks: Clocks, usable: list[_TriedClock], refusals: list[_Refusal]) -> list[_TriedClock]:
    """The time columns that state no unit, read at the rate that another one shows. They leave `refusals`."""
    step = next((tried.mean_step for tried in usable if tried.mean_step), None)
    if not step or clocks.rate:
        return []
    rescued = []
    for refusal in list(refusals):
        column, _ = refusal
        notes = Notes()
        with contextlib.suppress(InputError):
            at_rate = Clocks(clocks.table.hinted(rate=SECOND / step), clocks.columns, clocks.options)
            clock = at_rate.from_column(column, notes)
            if not clock.rate:
                refusals.remove(refusal)
                rescued.append(_tried(clocks.table, column, clock, notes))
    return rescued


def _sensors_own(chosen: _TriedClock, fine: list[_TriedClock]) -> _TriedClock | None:
    """A sensor's own clock, if the chosen time was taken when the row was logged, as its jitter or its name shows."""
    stamped = [tried for tried in fine if not tried.clock.rate]
    sensor = min(stamped, key=lambda tried: tried.jitter, default=chosen)
    jitter_shows_it = chosen.jitter >= _STEADY_JITTER and chosen.jitter >= _HOST_JITTER_RATIO * sensor.jitter
    if not jitter_shows_it:
        named = [tried for tried in fine if _is_named(tried, _SENSOR_WORDS) and tried.jitter < _STEADY_JITTER]
        if not named or not _is_named(chosen, _HOST_WORDS):
            return None
        sensor = named[0]
    agrees = abs(sensor.mean_step - chosen.mean_step) <= _HOST_STEP_TOLERANCE * chosen.mean_step
    return sensor if agrees and sensor is not chosen and not sensor.clock.rate else None


def _is_named(tried: _TriedClock, words: set[str]) -> bool:
    """Whether the header of a clock's column has any of these words."""
    return not words.isdisjoint(tried.column.meaning.words.split())


def _against_host(table: Table, sensor: _TriedClock, host: _TriedClock, notes: Notes, one_wearer: bool) -> _TriedClock:
    """A sensor's clock, with the host's date and pace if it has no date of its own."""
    if sensor.clock.absolute or not host.clock.absolute:
        return sensor
    if not one_wearer and host.jitter < _STEADY_JITTER:
        # One line cannot date several subjects, and steady stamps need none.
        return host
    clock = dated_by(table, sensor.clock, host.clock)
    if one_wearer:
        line = fit_host_line(table, sensor.clock, host.clock)
        clock = with_drift(clock, line, sensor.step, notes)
    return sensor._replace(clock=clock)


def _by_counter(clocks: Clocks, host: _TriedClock, notes: Notes) -> _TriedClock:
    """Even times from a counter beside stamps that were taken on arrival; or those stamps, if there is none."""
    if not host.mean_step:
        return host
    rate = clocks.rate or SECOND / host.mean_step
    for column in clocks.columns:
        counting = counting_of(column)
        if counting is None or counting.rows > 1:
            continue
        counter = Clocks(clocks.table.hinted(rate=rate), [column], clocks.options).by_rate(column)
        if clock := counter_dated_by(clocks.table, counter, host.clock, notes):
            return host._replace(clock=clock)
    return host


def distinct_stamps(table: Table, clock: Clock) -> int:
    """The number of different stamps in the first rows."""
    stamps = _first_stamps(table, clock)
    return len(np.unique(stamps.ns[stamps.valid]))


def dated_by(table: Table, clock: Clock, dated: Clock) -> Clock:
    """An elapsed clock, moved so that it agrees with a dated one on the first row that has both."""
    elapsed_stamps = _first_stamps(table, clock)
    dated_stamps = _first_stamps(table, dated)
    rows_with_both = np.flatnonzero(elapsed_stamps.valid & dated_stamps.valid)
    if clock.rate or not len(rows_with_both):
        return clock
    elapsed = int(elapsed_stamps.ns[rows_with_both[0]])
    date = int(dated_stamps.ns[rows_with_both[0]])
    return replace(
        clock,
        description=f"{clock.description}, dated by {dated.description}",
        offset=date - elapsed,
        dated_at=elapsed,
        absolute=True,
        utc=dated.utc,
    )


def _merit(tried: _TriedClock) -> tuple[bool, ...]:
    """The key by which the best clock is greatest: first by what it says of the date, then by being the sensor's."""
    clock = tried.clock
    has_stamps = clock.rate is None
    # A sensor's own stamps are steadier than those taken on arrival, and ROS keeps them in a message's header.
    steady = tried.jitter < _PREFERRED_JITTER
    in_ros_header = "header" in tried.column.meaning.words
    return clock.utc, clock.absolute, has_stamps, steady, in_ros_header


def stamp_columns(clocks: Clocks) -> list[Column]:
    """The columns whose name, type or text marks them as time; or else those that rise, and are in a unit of time."""
    certain = []
    likely = []
    for column in clocks.columns:
        if not column.has_values:
            continue
        text_kind, _ = clocks.kinds[column.index]
        if column.meaning.role == "time" or is_temporal(column) or text_kind:
            certain.append(column)
        elif time_unit(column.unit) or re.fullmatch(r"t\d+", column.meaning.words):
            likely.append(column)
    return certain or [column for column in likely if column.meaning.role in ("other", "counter") and column.rises]


def _candidates(clocks: Clocks) -> list[Column]:
    """The columns that may tell the time: those marked as such, or else the first numeric one if it looks the part."""
    if marked := stamp_columns(clocks):
        return marked
    filled = [column for column in clocks.columns if column.has_values]
    # Labels may stand before the time.
    unlabelled = (column for column in filled if column.meaning.role in ("other", "counter", "motion"))
    first = next((column for column in unlabelled if is_numeric(column.sample)), None)
    if first is None or first.meaning.role == "motion" or first is filled[-1]:
        return []
    is_one_bare_row = len(first.sample) == 1 and not first.header
    looks_like_time = first.rises or is_one_bare_row or _is_stuck_date(first)
    is_counter = not clocks.options.time_unit and (first.counts_rows or first.meaning.role == "counter")
    return [first] if looks_like_time and not is_counter else []


def _is_stuck_date(column: Column) -> bool:
    """Whether all the first rows hold one Unix time, as when a spreadsheet has cut its last digits."""
    values = finite(column.sample)
    return bool(len(values) >= _FEWEST_STUCK_ROWS and values.min() == values.max() >= _SMALLEST_UNIX_TIME)


def _tried(table: Table, column: Column, clock: Clock, notes: Notes) -> _TriedClock:
    """Measure a clock's steps on the first rows."""
    stamps = _first_stamps(table, clock)
    ticks = stamps.ns[stamps.valid]
    ns_per_tick = SECOND / clock.rate if clock.rate else 1.0
    steps = np.abs(np.diff(ticks)) * ns_per_tick
    step = float(np.median(steps)) if len(steps) else 0.0
    jitter = float(np.median(np.abs(steps - step))) / step if step else np.inf
    # Rows that are logged in bursts have a mean step far above their usual one, but a break must not count.
    unbroken = steps < _BREAK_TIME + _BREAK_STEPS * step
    mean_step = float(steps[unbroken].mean()) if len(steps) else 0.0
    return _TriedClock(column, clock, notes, len(np.unique(ticks)), step, jitter, mean_step)


def _first_stamps(table: Table, clock: Clock) -> ParsedStamps:
    """What a clock reads in the table's first rows."""
    assert clock.read
    wanted = clock.columns.items()
    if any(is_numeric(table.sample[index]) and pa.types.is_string(arrow_type) for index, arrow_type in wanted):
        # As numbers, the first rows have lost their spelling. They are read again, and cut or padded to as many.
        stamps = clock.read(next(table.batches(clock.columns, Notes())))
        rows = len(table.sample[0])
        was_read = np.arange(rows) < len(stamps.ns)
        return ParsedStamps(np.resize(stamps.ns, rows), np.resize(stamps.valid, rows) & was_read)
    return clock.read({index: pc.cast(table.sample[index], arrow_type, safe=False) for index, arrow_type in wanted})


def _check_agreement(chosen: _TriedClock, candidates: list[_TriedClock], notes: Notes) -> None:
    """Warn of a time column that gives another rate than the chosen one; refuse it if their headers are the same."""
    for other in candidates:
        too_unsteady = max(chosen.jitter, other.jitter) > _DISAGREEMENT
        if too_unsteady or abs(other.step - chosen.step) <= _DISAGREEMENT * chosen.step:
            continue
        rates = " and ".join(f"{excerpt(tried.column.name)} {SECOND / tried.step:.4g} Hz" for tried in (chosen, other))
        if other.column.header == chosen.column.header:
            raise InputError(
                f"the channels have time columns of their own, which differ ({rates}); "
                f"read one sensor at a time, with {spell('time_column')} and {spell('channels')}"
            )
        notes.warn(
            f"two time columns disagree ({rates}), and the first was used; "
            f"to use the other, give {spell('time_column')}"
        )

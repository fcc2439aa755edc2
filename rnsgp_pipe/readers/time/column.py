"""Which column tells the time."""

import contextlib
import datetime
import re
from collections.abc import Iterator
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
# Stamps whose steps scatter by this share were taken on arrival. Rounding to milliseconds does less, up to 100 Hz.
_ARRIVAL_JITTER = 0.11


class _TriedClock(NamedTuple):
    """A clock, and how it does on the first rows."""

    column: Column
    clock: Clock
    notes: Notes
    distinct: int  # stamps
    step: float  # the usual one, in ns
    jitter: float  # as a share of the step
    mean_step: float


def choose_clock(table: Table, columns: list[Column], options: ReadOptions, notes: Notes, *, one_wearer: bool) -> Clock:
    clocks = Clocks(table, columns, options)
    if options.time_column is None:
        return _best(clocks, notes, one_wearer)
    if is_none(options.time_column):
        return clocks.by_rate(None)
    return clocks.from_column(find(columns, options.time_column, "time_column")[0], notes)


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
    return replace(clock, zone=zone, utc=True) if zone and clock.absolute and not clock.utc else clock


def _started(clock: Clock, moment: datetime.datetime) -> Clock:
    return replace(clock, start=pd.Timestamp(moment).as_unit("ns").value, absolute=True, utc=bool(moment.tzinfo))


def _best(clocks: Clocks, notes: Notes, one_wearer: bool) -> Clock:
    """Of the columns that tell the time about as finely as any, the steadiest, with the best date that any has."""
    found, refusals = [], []
    for column in _candidates(clocks):
        own = Notes()
        try:
            clock = clocks.from_column(column, own)
        except InputError as error:
            surely_time = column.meaning.role == "time" or isinstance(error, LostDigitsError)
            if surely_time or not is_numeric(column.sample) or not clocks.rate:
                refusals.append((column, error))
            continue
        if column.meaning.role != "time" and is_numeric(column.sample) and not (clock.absolute or column.unit):
            own.warn(f"column {excerpt(column.name)} rises and was read as the time; see {spell('time_column')}")
        found.append(_tried(clocks.table, column, clock, own))
    found += _by_the_others(clocks, found, refusals)
    finest = max((each.distinct for each in found), default=0)
    if refusals and (not found or finest < 2):
        raise refusals[0][1]
    if not found or (finest < 2 < len(clocks.columns[0].sample) and clocks.rate):
        return clocks.by_rate(next((column for column in clocks.columns if counting_of(column)), None))
    fine = [each for each in found if each.distinct >= 0.8 * finest]
    chosen = max(fine, key=_merit)
    _check_agreement(chosen, fine, notes)
    if sensors_own := _sensors_own(chosen, fine):
        chosen = _against_host(clocks.table, sensors_own, chosen, notes, one_wearer)
    elif one_wearer and chosen.jitter > _ARRIVAL_JITTER and not chosen.clock.rate:
        chosen = _by_counter(clocks, chosen, notes)
    for warning in chosen.notes.warnings:
        notes.warn(warning)
    for column, reason in refusals if not chosen.clock.absolute else []:
        notes.warn(f"column {excerpt(column.name)} was not used for the time, because {reason}")
    return chosen.clock


def _by_the_others(
    clocks: Clocks, found: list[_TriedClock], refusals: list[tuple[Column, InputError]]
) -> Iterator[_TriedClock]:
    """The time columns that state no unit, read at the rate that another one shows."""
    step = next((each.mean_step for each in found if each.mean_step), None)
    for refusal in list(refusals) if step and not clocks.rate else ():
        assert step
        with contextlib.suppress(InputError):
            timed = Clocks(clocks.table.hinted(rate=SECOND / step), clocks.columns, clocks.options)
            if not (clock := timed.from_column(refusal[0], own := Notes())).rate:
                refusals.remove(refusal)
                yield _tried(clocks.table, refusal[0], clock, own)


def _sensors_own(chosen: _TriedClock, fine: list[_TriedClock]) -> _TriedClock | None:
    """A sensor's own clock, if the chosen time was taken when the row was logged, as its jitter or its name shows."""
    own = min((tried for tried in fine if not tried.clock.rate), key=lambda tried: tried.jitter, default=chosen)
    if chosen.jitter < 0.03 or 4 * own.jitter > chosen.jitter:
        named = [tried for tried in fine if _is_named(tried, _SENSOR_WORDS) and tried.jitter < 0.03]
        if not named or not _is_named(chosen, _HOST_WORDS):
            return None
        own = named[0]
    agrees = abs(own.mean_step - chosen.mean_step) <= 0.1 * chosen.mean_step
    return own if agrees and own is not chosen and not own.clock.rate else None


def _is_named(tried: _TriedClock, words: set[str]) -> bool:
    return not words.isdisjoint(tried.column.meaning.words.split())


def _against_host(table: Table, own: _TriedClock, host: _TriedClock, notes: Notes, one_wearer: bool) -> _TriedClock:
    """A sensor's clock, with the host's date and pace if it has no date of its own."""
    if own.clock.absolute or not host.clock.absolute:
        return own
    if not one_wearer and host.jitter < 0.03:
        # One line cannot date several subjects, and steady stamps need none.
        return host
    clock = dated_by(table, own.clock, host.clock)
    if one_wearer:
        clock = with_drift(clock, fit_host_line(table, own.clock, host.clock), own.step, notes)
    return own._replace(clock=clock)


def _by_counter(clocks: Clocks, host: _TriedClock, notes: Notes) -> _TriedClock:
    """Even times from a counter beside stamps that were taken on arrival; or those stamps, if there is none."""
    for column in clocks.columns if host.mean_step else ():
        counting = counting_of(column)
        if counting is None or counting.rows > 1:
            continue
        timed = Clocks(clocks.table.hinted(rate=clocks.rate or SECOND / host.mean_step), [column], clocks.options)
        if clock := counter_dated_by(clocks.table, timed.by_rate(column), host.clock, notes):
            return host._replace(clock=clock)
    return host


def distinct_stamps(table: Table, clock: Clock) -> int:
    """The number of different stamps in the first rows."""
    stamps = _first_stamps(table, clock)
    return len(np.unique(stamps.ns[stamps.valid]))


def dated_by(table: Table, clock: Clock, dated: Clock) -> Clock:
    """An elapsed clock, moved so that it agrees with a dated one on the first row that has both."""
    own, theirs = _first_stamps(table, clock), _first_stamps(table, dated)
    if clock.rate or not len(rows := np.flatnonzero(own.valid & theirs.valid)):
        return clock
    return replace(
        clock,
        description=f"{clock.description}, dated by {dated.description}",
        offset=int(theirs.ns[rows[0]]) - int(own.ns[rows[0]]),
        dated_at=int(own.ns[rows[0]]),
        absolute=True,
        utc=dated.utc,
    )


def _merit(candidate: _TriedClock) -> tuple[bool, ...]:
    clock = candidate.clock
    # A sensor's own stamps are steadier than those taken on arrival, and ROS keeps them in a message's header.
    own = candidate.jitter < 0.02, "header" in candidate.column.meaning.words
    return clock.utc, clock.absolute, clock.rate is None, *own


def stamp_columns(clocks: Clocks) -> list[Column]:
    """The columns whose name, type or unit marks them as time."""
    filled = [column for column in clocks.columns if column.sample.null_count < len(column.sample)]
    named = [c for c in filled if c.meaning.role == "time" or is_temporal(c) or clocks.kinds[c.index][0]]
    likely = [c for c in filled if time_unit(c.unit) or re.fullmatch(r"t\d+", c.meaning.words)]
    return named or [c for c in likely if c.meaning.role in ("other", "counter") and c.rises]


def _candidates(clocks: Clocks) -> Iterator[Column]:
    yield from (marked := stamp_columns(clocks))
    filled = [column for column in clocks.columns if column.sample.null_count < len(column.sample)]
    # Labels may stand before the time.
    first = next((c for c in filled if c.meaning.role in ("other", "counter", "motion") and is_numeric(c.sample)), None)
    for column in [first] if first and not marked and first.meaning.role != "motion" else []:
        alone = len(column.sample) == 1 and not column.header
        leads = column is not filled[-1] and (column.rises or alone or _is_stuck_date(column))
        counts = not clocks.options.time_unit and (column.counts_rows or column.meaning.role == "counter")
        if leads and not counts:
            yield column


def _is_stuck_date(column: Column) -> bool:
    values = finite(column.sample)
    return bool(len(values) > 3 and values.min() == values.max() >= 1e9)


def _tried(table: Table, column: Column, clock: Clock, notes: Notes) -> _TriedClock:
    stamps = _first_stamps(table, clock)
    ticks = stamps.ns[stamps.valid]
    steps = np.abs(np.diff(ticks)) * (SECOND / clock.rate if clock.rate else 1.0)
    step = float(np.median(steps)) if len(steps) else 0.0
    jitter = float(np.median(np.abs(steps - step))) / step if step else np.inf
    # Rows that are logged in bursts have a mean step far above their usual one, but a break must not count.
    mean = float(steps[steps < 2 * SECOND + 10 * step].mean()) if len(steps) else 0.0
    return _TriedClock(column, clock, notes, len(np.unique(ticks)), step, jitter, mean)


def _first_stamps(table: Table, clock: Clock) -> ParsedStamps:
    assert clock.read
    if any(is_numeric(table.sample[index]) and pa.types.is_string(kind) for index, kind in clock.columns.items()):
        # As numbers, the first rows have lost their spelling.
        batch = next(table.batches(clock.columns, Notes()))
        stamps, rows = clock.read(batch), len(table.sample[0])
        return ParsedStamps(
            np.resize(stamps.ns, rows), np.resize(stamps.valid, rows) & (np.arange(rows) < len(stamps.ns))
        )
    return clock.read({index: pc.cast(table.sample[index], kind, safe=False) for index, kind in clock.columns.items()})


def _check_agreement(chosen: _TriedClock, candidates: list[_TriedClock], notes: Notes) -> None:
    for other in candidates:
        if max(chosen.jitter, other.jitter) > 0.25 or abs(other.step - chosen.step) <= 0.25 * chosen.step:
            continue
        rates = " and ".join(f"{excerpt(each.column.name)} {SECOND / each.step:.4g} Hz" for each in (chosen, other))
        if other.column.header == chosen.column.header:
            raise InputError(
                f"the channels have time columns of their own, which differ ({rates}); "
                f"read one sensor at a time, with {spell('time_column')} and {spell('channels')}"
            )
        notes.warn(f"two time columns disagree ({rates}), and the first was used; see {spell('time_column')}")

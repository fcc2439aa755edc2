"""Which column tells the time."""

import datetime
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


class _Candidate(NamedTuple):
    """A clock, and how it does on the first rows."""

    column: Column
    clock: Clock
    notes: Notes
    distinct: int  # stamps
    step: float  # the usual one, in ns
    jitter: float  # as a share of the step


def choose_clock(table: Table, columns: list[Column], options: ReadOptions, notes: Notes) -> Clock:
    clocks = Clocks(table, columns, options)
    if options.time_column is None:
        clock = _best(clocks, notes)
    elif is_none(options.time_column):
        clock = clocks.by_rate(None)
    else:
        clock = clocks.from_column(find(columns, options.time_column, "time_column")[0], notes)
    zone = zone_of(options.time_zone) if options.time_zone else None
    if options.start_time:
        moment = datetime.datetime.fromisoformat(options.start_time)
        return _started(clock, moment if moment.tzinfo else moment.replace(tzinfo=zone))
    if clock.rate and table.hints.start is not None:
        moment = pd.Timestamp(table.hints.start).to_pydatetime(warn=False)
        return _started(clock, moment.replace(tzinfo=datetime.UTC if table.hints.utc else zone))
    return replace(clock, zone=zone, utc=True) if zone and clock.absolute and not clock.utc else clock


def _started(clock: Clock, moment: datetime.datetime) -> Clock:
    return replace(clock, start=pd.Timestamp(moment).as_unit("ns").value, absolute=True, utc=bool(moment.tzinfo))


def _best(clocks: Clocks, notes: Notes) -> Clock:
    """Of the columns that tell the time about as finely as any, the one that says most about the date."""
    found, refusals = [], []
    for column in _candidates(clocks):
        own = Notes()
        try:
            clock = clocks.from_column(column, own)
        except InputError as error:
            if column.meaning.role == "time" or not is_numeric(column.sample) or not clocks.rate:
                refusals.append((column, error))
            continue
        if column.meaning.role != "time" and is_numeric(column.sample) and not (clock.absolute or column.unit):
            own.warn(f"column {excerpt(column.name)} rises and was read as the time; see {spell('time_column')}")
        found.append(_tried(clocks.table, column, clock, own))
    finest = max((each.distinct for each in found), default=0)
    if refusals and (not found or finest < 2):
        raise refusals[0][1]
    if not found or (finest < 2 < len(clocks.columns[0].sample) and clocks.rate):
        return clocks.by_rate(next((column for column in clocks.columns if _counts(column)), None))
    fine = [each for each in found if each.distinct >= 0.8 * finest]
    chosen = max(fine, key=_merit)
    _check_agreement(chosen, fine, notes)
    for warning in chosen.notes.warnings:
        notes.warn(warning)
    for column, reason in refusals if not chosen.clock.absolute else []:
        notes.warn(f"column {excerpt(column.name)} was not used for the time, because {reason}")
    return chosen.clock


def _merit(candidate: _Candidate) -> tuple[bool, ...]:
    clock = candidate.clock
    # A sensor's own stamps are steadier than those taken on arrival, and ROS keeps them in a message's header.
    own = candidate.jitter < 0.02, "header" in candidate.column.meaning.words
    return clock.utc, clock.absolute, clock.rate is None, *own


def _candidates(clocks: Clocks) -> Iterator[Column]:
    filled = [column for column in clocks.columns if column.sample.null_count < len(column.sample)]
    named = [
        column
        for column in filled
        if column.meaning.role == "time" or is_temporal(column) or clocks.kinds[column.index][0]
    ]
    yield from named
    for column in filled if not named else []:
        if column.meaning.role not in ("other", "counter") or not is_numeric(column.sample):
            continue
        alone = len(column.sample) == 1 and not column.header
        leads = column is filled[0] and len(filled) > 1 and (column.rises or alone)
        counts = not clocks.options.time_unit and (column.counts_rows or column.meaning.role == "counter")
        if (time_unit(column.unit) and column.rises) or (leads and not counts):
            yield column


def _counts(column: Column) -> bool:
    if column.meaning.role == "counter" and pa.types.is_integer(column.sample.type):
        steps = np.diff(finite(column.sample))
        return bool(len(steps) and np.mean(steps == 1) > 0.2 and np.mean(steps > 0) > 0.8)
    return column.index == 0 and column.meaning.role in ("other", "auxiliary") and column.counts_rows


def _tried(table: Table, column: Column, clock: Clock, notes: Notes) -> _Candidate:
    assert clock.read
    stamps = clock.read({index: _as_read(table.sample[index], kind) for index, kind in clock.columns.items()})
    ticks = stamps.ns[stamps.valid]
    steps = np.abs(np.diff(ticks)) * (SECOND / clock.rate if clock.rate else 1.0)
    step = float(np.median(steps)) if len(steps) else 0.0
    jitter = float(np.median(np.abs(steps - step))) / step if step else np.inf
    return _Candidate(column, clock, notes, len(np.unique(ticks)), step, jitter)


def _check_agreement(chosen: _Candidate, candidates: list[_Candidate], notes: Notes) -> None:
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


def _as_read(sample: pa.Array, kind: pa.DataType) -> pa.Array:
    if pa.types.is_floating(sample.type) and pa.types.is_string(kind):
        # Arrow would write large numbers with an exponent.
        return pa.array([(value and np.format_float_positional(value)) or None for value in sample.to_pylist()], kind)
    return pc.cast(sample, kind, safe=False)

"""Tables in which the sensors have clocks of their own: a time column or a rate for each."""

import functools
import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.columns import Column
from rnsgp_pipe.readers.names import sensor_named, time_unit, without_time_words
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import Table, finite, is_numeric
from rnsgp_pipe.readers.time.clock import SAME_DEVICE, Clock, Clocks
from rnsgp_pipe.readers.time.column import dated_by, distinct_stamps, stamp_columns
from rnsgp_pipe.readers.time.numeric import time_per_row


class Group(NamedTuple):
    """Columns that share a clock, which is a time column or a rate."""

    members: list[Column]
    time: Column | None = None
    rate: float | None = None


def clock_groups(table: Table, columns: list[Column], options: ReadOptions) -> tuple[list[Group], list[Column]]:
    """The groups and all their time columns; or no groups, if the table has one clock.

    A column takes the time column that is named after its sensor, and else the nearest to its left.
    """
    if options.time_column is not None:
        return [], []
    marked = stamp_columns(Clocks(table, columns, options)) or _unnamed_clocks(columns)
    times = [column for column in marked if _advances(column)]
    data = [column for column in columns if column not in times and is_numeric(column.sample)]
    if not times:
        return _by_rate(table, data), []
    readings = [column for column in data if column.meaning.role in ("motion", "other")]
    if len(times) < 2 or len({_clock_of(column, times, readings) for column in readings}) < 2:
        return [], []
    owners = {column: _clock_of(column, times, readings) for column in data}
    same = _first_equal(table, list(dict.fromkeys(owners.values())))
    groups = {same[time]: [column for column in data if same[owners[column]] is same[time]] for time in same}
    rates = table.hints.column_rates
    return [Group(own, time, rates.get(own[0].index)) for time, own in groups.items()], times


def _unnamed_clocks(columns: list[Column]) -> list[Column]:
    """Without a header, the columns that rise, if they cut the table into equal parts that each begin with one."""
    filled = [column for column in columns if column.sample.null_count < len(column.sample)]
    rising = [column for column in filled if not column.header and len(column.sample) > 20 and column.rises]
    width = len(filled) // max(1, len(rising))
    return rising if width > 1 and filled[::width] == rising and not any(c.counts_rows for c in rising) else []


def _advances(column: Column) -> bool:
    """A temperature called T, or the clock of a satellite receiver, times no sensor."""
    is_foreign = re.search(r"\b(gps|gnss)\b", column.meaning.words)
    return not is_foreign and (column.rises or not is_numeric(column.sample))


def _by_rate(table: Table, data: list[Column]) -> list[Group]:
    rates = table.hints.column_rates
    if len(set(rates.values())) < 2:
        return []
    filled = [np.flatnonzero(column.sample.is_valid()) for column in data]
    # Slower columns are either packed at the top, or spaced out over the rows of the fastest.
    if any(len(rows) > 1 and np.median(np.diff(rows)) > 1 for rows in filled):
        return []
    distinct = dict.fromkeys(rates.values())
    return [Group([column for column in data if rates.get(column.index) == rate], rate=rate) for rate in distinct]


def _naming(time: Column, column: Column) -> int:
    """How well a time column is named after the sensor of `column`; 0 if it is named after something else.

    A word that both names have counts for more than another word for the same kind of sensor.
    """
    words = without_time_words(time.meaning.words)
    sensor = column.meaning.sensor or sensor_named(column.meaning.words)
    own = column.meaning.words.split()
    fits = [word in own or (sensor and sensor_named(word) == sensor) for word in words]
    return len(words) + sum(word in own for word in words) if all(fits) and not set(words) <= set("xyz") else 0


def _clock_of(column: Column, times: list[Column], readings: list[Column]) -> Column:
    def nearest(among: list[Column]) -> Column:
        follows = times[0].index > readings[0].index and times[-1].index > readings[-1].index
        side = [time for time in among if (time.index > column.index) == follows]
        return min(side or among, key=lambda time: abs(time.index - column.index))

    if best := max(_naming(time, column) for time in times):
        return nearest([time for time in times if _naming(time, column) == best])
    general = [time for time in times if not sensor_named(time.meaning.words)] or times
    # `time` and `elapsed` tell one time if they keep step, and so do columns side by side, such as a date and an hour.
    own = [time for time in general if _spelling(time) == _spelling(general[0]) or _out_of_step(time, general[0])]
    return nearest([t for t in own if all(t.index != other.index + 1 for other in general)])


def _spelling(time: Column) -> list[str]:
    others = without_time_words(time.meaning.words)
    return [word for word in time.meaning.words.split() if word not in others and not time_unit(word)]


@functools.lru_cache(maxsize=64)
def _out_of_step(one: Column, other: Column) -> bool:
    """Whether two numeric clocks advance differently, by more than a unit can explain."""
    steps = [time_per_row(finite(each.sample)) if is_numeric(each.sample) else None for each in (one, other)]
    if not steps[0] or not steps[1] or min(steps[0], steps[1]) < 1e-5:
        return False
    thousands = math.log(steps[0] / steps[1], 1000)
    return abs(thousands - round(thousands)) > 0.01


def _first_equal(table: Table, times: list[Column]) -> dict[Column, Column]:
    """For each time column, the first one that holds the same stamps all through the file."""

    def split(same: dict[Column, Column], cells: dict[int, pa.Array]) -> dict[Column, Column]:
        return {
            time: next(t for t in times if same[t] is same[time] and cells[t.index].equals(cells[time.index]))
            for time in times
        }

    texts = {time.index: pc.cast(time.sample, pa.string()) for time in times}
    same = split(dict.fromkeys(times, times[0]), texts)
    if len(set(same.values())) < len(times):
        for batch in table.batches(dict.fromkeys(texts, pa.string()), Notes()):
            same = split(same, {index: pc.utf8_trim_whitespace(batch[index]) for index in texts})
    return same


def group_clocks(
    table: Table, groups: list[Group], times: list[Column], columns: list[Column], options: ReadOptions, notes: Notes
) -> list[Clock]:
    """The clock of each group. Clocks that count from a restart take their date from a time column that has one."""
    clocks: list[Clock] = []
    for group in groups:
        own = Clocks(table.hinted(rate=group.rate or table.hints.rate), columns, options)
        clock = own.from_column(group.time, notes) if group.time else own.by_rate(None)
        clocks.append(replace(clock, description=f"{clock.description}, for {excerpt(group.members[0].name)}"))
    dated = _finest_date(table, times, columns, options)
    if dated is None:
        return clocks
    clocks = [clock if clock.absolute else dated_by(table, clock, dated) for clock in clocks]
    # Sensors of one device count from the same moment, and so keep their true offsets.
    first = next((clock.offset for clock in clocks if clock.offset), 0)
    return [replace(c, offset=first) if c.offset and abs(c.offset - first) < SAME_DEVICE else c for c in clocks]


def _finest_date(table: Table, times: list[Column], columns: list[Column], options: ReadOptions) -> Clock | None:
    """Of the dated time columns, that which changes most often. One that never does dates something else."""
    finest = None
    most_stamps = 0
    for time in times:
        try:
            clock = Clocks(table, columns, options).from_column(time, Notes())
        except InputError:
            continue
        stamps = distinct_stamps(table, clock) if clock.absolute else 0
        if stamps > most_stamps and (stamps > 1 or time.meaning.role == "time"):
            finest = clock
            most_stamps = stamps
    return finest

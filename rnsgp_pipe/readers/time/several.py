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
from rnsgp_pipe.readers.columns import ROWS_TO_JUDGE, Column
from rnsgp_pipe.readers.names import sensor_named, time_unit, without_time_words
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import Table, finite, is_numeric
from rnsgp_pipe.readers.time.clock import SAME_DEVICE, Clock, Clocks
from rnsgp_pipe.readers.time.column import dated_by, distinct_stamps, stamp_columns
from rnsgp_pipe.readers.time.numeric import time_per_row

# Two clocks keep step if their steps differ by a power of 1000, as units do, to within this in the exponent (7%).
_EXPONENT_TOLERANCE = 0.01
# A smaller step is likely one in days, which no power of 1000 turns into seconds, and so it is not compared.
_SMALLEST_COMPARED_STEP = 1e-5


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
    times = [column for column in marked if _may_time_a_sensor(column)]
    data = [column for column in columns if column not in times and is_numeric(column.sample)]
    if not times:
        return _groups_by_rate(table, data), []
    measurements = [column for column in data if column.meaning.role in ("motion", "other")]
    if len(times) < 2 or len({_time_column_of(column, times, measurements) for column in measurements}) < 2:
        return [], []

    time_of = {column: _time_column_of(column, times, measurements) for column in data}
    first_equal = _first_equal(table, list(dict.fromkeys(time_of.values())))
    members_by_time: dict[Column, list[Column]] = {}
    for column in data:
        members_by_time.setdefault(first_equal[time_of[column]], []).append(column)
    rates = table.hints.column_rates
    return [Group(members, time, rates.get(members[0].index)) for time, members in members_by_time.items()], times


def _unnamed_clocks(columns: list[Column]) -> list[Column]:
    """Without a header, the columns that rise, if they cut the table into equal parts that each begin with one."""
    filled = [column for column in columns if column.has_values]
    rising = [column for column in filled if not column.header and len(column.sample) > ROWS_TO_JUDGE and column.rises]
    width = len(filled) // max(1, len(rising))
    cut_equal_parts = width > 1 and filled[::width] == rising
    return rising if cut_equal_parts and not any(column.counts_rows for column in rising) else []


def _may_time_a_sensor(column: Column) -> bool:
    """Whether a time column is neither a temperature called T, which does not rise, nor a satellite receiver's."""
    is_satellite_time = re.search(r"\b(gps|gnss)\b", column.meaning.words)
    return not is_satellite_time and (column.rises or not is_numeric(column.sample))


def _groups_by_rate(table: Table, data: list[Column]) -> list[Group]:
    """A group for every rate that the columns state; none if the rows share one clock after all."""
    rates = table.hints.column_rates
    if len(set(rates.values())) < 2:
        return []
    filled_rows = [np.flatnonzero(column.sample.is_valid()) for column in data]
    # Slower columns are either packed at the top, or spaced out over the rows of the fastest.
    spaced_out = any(len(rows) > 1 and np.median(np.diff(rows)) > 1 for rows in filled_rows)
    if spaced_out:
        return []
    groups = []
    for rate in dict.fromkeys(rates.values()):
        members = [column for column in data if rates.get(column.index) == rate]
        groups.append(Group(members, rate=rate))
    return groups


def _name_score(time: Column, column: Column) -> int:
    """How well a time column is named after the sensor of `column`; 0 if it is named after something else.

    A word that both names have counts for more than another word for the same kind of sensor.
    """
    time_words = without_time_words(time.meaning.words)
    column_words = column.meaning.words.split()
    sensor = column.meaning.sensor or sensor_named(column.meaning.words)
    all_fit = all(word in column_words or (sensor and sensor_named(word) == sensor) for word in time_words)
    names_only_an_axis = set(time_words) <= set("xyz")
    if not all_fit or names_only_an_axis:
        return 0
    return len(time_words) + sum(word in column_words for word in time_words)


def _time_column_of(column: Column, times: list[Column], measurements: list[Column]) -> Column:
    """The one of `times` that is named after a column's sensor, or else the nearest that names no sensor."""

    def nearest(candidates: list[Column]) -> Column:
        """The nearest to the left; or to the right, in a table whose time columns follow their measurements."""
        times_follow = times[0].index > measurements[0].index and times[-1].index > measurements[-1].index
        on_that_side = [time for time in candidates if (time.index > column.index) == times_follow]
        return min(on_that_side or candidates, key=lambda time: abs(time.index - column.index))

    if best_score := max(_name_score(time, column) for time in times):
        return nearest([time for time in times if _name_score(time, column) == best_score])
    general = [time for time in times if not sensor_named(time.meaning.words)] or times
    # `time` and `elapsed` tell one time if they keep step, and so do columns side by side, such as a date and an hour.
    first = general[0]
    separate = [
        time for time in general if _words_for_time(time) == _words_for_time(first) or _out_of_step(time, first)
    ]
    right_of_another = {time.index + 1 for time in general}
    return nearest([time for time in separate if time.index not in right_of_another])


def _words_for_time(time: Column) -> list[str]:
    """The words by which a header says that it is time, such as "timestamp" or "elapsed"."""
    others = without_time_words(time.meaning.words)
    return [word for word in time.meaning.words.split() if word not in others and not time_unit(word)]


@functools.lru_cache(maxsize=64)
def _out_of_step(one: Column, other: Column) -> bool:
    """Whether two numeric clocks advance differently, by more than a unit can explain."""
    if not is_numeric(one.sample) or not is_numeric(other.sample):
        return False
    one_step = time_per_row(finite(one.sample))
    other_step = time_per_row(finite(other.sample))
    if not one_step or not other_step or min(one_step, other_step) < _SMALLEST_COMPARED_STEP:
        return False
    exponent = math.log(one_step / other_step, 1000)
    return abs(exponent - round(exponent)) > _EXPONENT_TOLERANCE


def _first_equal(table: Table, times: list[Column]) -> dict[Column, Column]:
    """For each time column, the first one that holds the same stamps all through the file."""

    def refined(so_far: dict[Column, Column], cells: dict[int, pa.Array]) -> dict[Column, Column]:
        """The answer after some more rows, in which columns that were equal `so_far` may differ."""
        answer = {}
        for time in times:
            equal_so_far = (other for other in times if so_far[other] is so_far[time])
            answer[time] = next(other for other in equal_so_far if cells[other.index].equals(cells[time.index]))
        return answer

    first_rows = {time.index: pc.cast(time.sample, pa.string()) for time in times}
    first_equal = refined(dict.fromkeys(times, times[0]), first_rows)
    if len(set(first_equal.values())) < len(times):
        wanted = {time.index: pa.string() for time in times}
        for batch in table.batches(wanted, Notes()):
            first_equal = refined(first_equal, {index: pc.utf8_trim_whitespace(batch[index]) for index in wanted})
    return first_equal


def group_clocks(
    table: Table, groups: list[Group], times: list[Column], columns: list[Column], options: ReadOptions, notes: Notes
) -> list[Clock]:
    """The clock of each group. Clocks that count from a restart take their date from a time column that has one."""
    clocks: list[Clock] = []
    for group in groups:
        at_group_rate = Clocks(table.hinted(rate=group.rate or table.hints.rate), columns, options)
        clock = at_group_rate.from_column(group.time, notes) if group.time else at_group_rate.by_rate(None)
        clocks.append(replace(clock, description=f"{clock.description}, for {excerpt(group.members[0].name)}"))
    dated = _finest_date(table, times, columns, options)
    if dated is None:
        return clocks
    clocks = [clock if clock.absolute else dated_by(table, clock, dated) for clock in clocks]
    # Sensors of one device count from the same moment, and so keep their true offsets.
    first_offset = next((clock.offset for clock in clocks if clock.offset), 0)
    for position, clock in enumerate(clocks):
        if clock.offset and abs(clock.offset - first_offset) < SAME_DEVICE:
            clocks[position] = replace(clock, offset=first_offset)
    return clocks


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

"""How a column, or a rate alone, tells the time."""

import datetime
import functools
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.columns import Column, listing
from rnsgp_pipe.readers.names import time_unit
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import DAY, HOUR, SECOND, Batch, Table, finite, is_numeric
from rnsgp_pipe.readers.time import calendar as calendar_time
from rnsgp_pipe.readers.time import dates
from rnsgp_pipe.readers.time.counter import Counting, counting_of, seen_modulus
from rnsgp_pipe.readers.time.date_order import date_order
from rnsgp_pipe.readers.time.dates import ParsedStamps
from rnsgp_pipe.readers.time.numeric import (
    LIMIT,
    NANOSECONDS,
    UNPADDED_ADVANTAGE,
    check_digits,
    fractional_tick,
    to_nanoseconds,
    unit_and_origin,
    unpadded_reader,
)

# The usual values at which a time stamp, and a counter of samples or packets, return to zero.
_STAMP_MODULI = (2**15, 2**16, 2**24, 2**31, 2**32)
_COUNTER_MODULI = (2**7, 2**8, 1000, 2**10, 2**12, 10_000, *_STAMP_MODULI)
# Clocks whose zeros are dated this close together are one clock, whose packets took different times to arrive.
SAME_DEVICE = 2 * SECOND
# strptime puts a time that has no date on the first day of 1900.
_YEAR_1900 = -25_567 * DAY
# The kind of a text column's stamps is judged on up to this many cells, spread over the first rows.
_CELLS_TO_JUDGE = 20


@dataclass(frozen=True)
class Clock:
    """How a table tells the time. `read` gives ticks; without it, each row is one tick after the last."""

    description: str
    columns: Mapping[int, pa.DataType] = field(default_factory=dict)
    read: Callable[[Batch], ParsedStamps] | None = None
    rate: float | None = None  # ticks a second, where they are not nanoseconds
    wraps: tuple[int, ...] = ()  # in ticks: where a counter may return to zero
    absolute: bool = False
    utc: bool = False
    zone: datetime.tzinfo | None = None  # from which the stamps are to be turned into UTC
    start: int | None = None  # where the first sample is put
    offset: int = 0  # from a sensor's own count to the date
    dated_at: int = 0  # the sensor's own time, in ns, at which that offset holds
    drift: float = 0.0  # by which the offset grows in each ns from then on
    counts_packets: bool = False  # whether the rows of a packet share a tick


def _text_kind(column: Column) -> tuple[str | None, str]:
    """The kind of stamp that most of a text column holds, and one such stamp; or None and "" if it holds none."""
    if not column.is_text:
        return None, ""
    filled = column.sample.drop_null()
    stride = len(filled) // _CELLS_TO_JUDGE + 1
    texts = filled.take(np.arange(0, len(filled), stride)).to_pylist()
    kinds = [dates.kind_of(text) for text in texts]
    if not kinds or kinds.count(None) > len(kinds) / 2:
        return None, ""
    kind, _ = Counter(filter(None, kinds)).most_common(1)[0]
    return kind, texts[kinds.index(kind)]


def _is_unpadded(texts: pa.Array, kind: str, order: str | None) -> bool:
    """Whether stamps run .980, .990, .0, .10: in order only if the digits after the point count milliseconds."""

    def steps_back(*, unpadded: bool) -> int:
        stamps = dates.parse(texts, kind, order, unpadded)
        return int((np.diff(stamps.ns[stamps.valid]) < 0).sum())

    back_as_fraction = steps_back(unpadded=False)
    back_as_count = steps_back(unpadded=True)
    return back_as_fraction > 1 and back_as_fraction > UNPADDED_ADVANTAGE * back_as_count


def is_temporal(column: Column) -> bool:
    """Whether a column's own type is one of time stamps, durations or times of day."""
    return any(test(column.sample.type) for test in (pa.types.is_timestamp, pa.types.is_duration, pa.types.is_time))


class Clocks:
    """Makes the clock that any of a table's columns would give."""

    def __init__(self, table: Table, columns: list[Column], options: ReadOptions) -> None:
        self.table = table
        self.columns = columns
        self.options = options
        self.rate = options.sample_rate or table.hints.rate
        # By the column's position: the kind of text stamp that it holds, if any, and an example.
        self.kinds = {column.index: _text_kind(column) for column in columns}

    def by_rate(self, counter: Column | None) -> Clock:
        """The clock that counts samples at the stated rate: by a `counter` column, or else by the rows."""
        if not self.rate:
            rising = [column for column in self.columns if column.rises and not column.counts_rows]
            hint = ""
            if rising:
                hint = (
                    f"; these columns rise as a clock does: {listing(rising)}; "
                    f"try {spell('time_column', rising[0].index)}"
                )
            raise InputError(
                f"there is no time column and no sampling rate; give {spell('sample_rate')} in Hz, or "
                f"{spell('time_column')} and {spell('time_unit')}{hint}"
            )
        if counter is None:
            return Clock(f"row number at {self.rate:g} Hz", rate=self.rate, start=0)
        index = counter.index
        # A column that the user has named counts samples, whatever it looks like.
        counting = Counting()
        if self.options.time_column is None:
            counting = counting_of(counter) or counting
        counted = "samples" if counting.rows == 1 else f"packets of {counting.rows} samples"
        stride = "" if counting.stride == 1 else f", in steps of {counting.stride}"
        return Clock(
            f"column {excerpt(counter.name)} counts {counted} at {self.rate:g} Hz{stride}",
            {index: counter.sample.type},
            lambda batch: to_nanoseconds(batch[index], 1),
            rate=self.rate * counting.stride / counting.rows,
            wraps=self._wraps(1, seen_modulus(counter) or _COUNTER_MODULI),
            start=0,
            counts_packets=counting.rows > 1,
        )

    def _wraps(self, scale: int, usual: tuple[int, ...]) -> tuple[int, ...]:
        """Where a counter with `scale` ticks to a count may return to zero: at `time_wrap`, or else the `usual`."""
        moduli = usual if self.options.time_wrap is None else [self.options.time_wrap]
        return tuple(modulus * scale for modulus in sorted(moduli) if 0 < modulus * scale < LIMIT)

    def from_column(self, column: Column, notes: Notes) -> Clock:
        """The clock that a column gives, with any others that complete it. Raises `InputError` if it gives none."""
        if is_temporal(column):
            clock = self._temporal(column)
        elif self.options.time_format:
            clock = self._formatted(column, self.options.time_format)
        elif is_numeric(column.sample):
            clock = self._calendar(column) or self._numeric(column, notes)
        else:
            clock = self._text(column)
        return self._with_fraction(clock)

    def _temporal(self, column: Column) -> Clock:
        """The clock of a column whose type already is one of time, as in Parquet or a DataFrame."""
        arrow_type = column.sample.type
        absolute = pa.types.is_timestamp(arrow_type)
        return Clock(
            f"column {excerpt(column.name)}",
            {column.index: arrow_type},
            lambda batch: dates.from_temporal(batch[column.index]),
            wraps=(DAY,) if pa.types.is_time(arrow_type) else (),
            absolute=absolute,
            utc=absolute and (arrow_type.tz is not None or self.table.hints.utc),
        )

    def _calendar(self, column: Column) -> Clock | None:
        """The clock of numbers that spell a date or a time of day; None if the column's numbers are a count."""
        if self.options.time_unit or self.options.time_origin:
            return None
        if fields := calendar_time.field_columns(column, self.columns):
            has_date = "year" in fields
            return Clock(
                "columns " + ", ".join(excerpt(part.name) for part in fields.values()),
                {part.index: pa.float64() for part in fields.values()},
                functools.partial(calendar_time.read_fields, fields),
                wraps=() if has_date else (DAY,),
                absolute=has_date,
                utc=has_date and "utc" in column.meaning.words,
            )
        if time_unit(column.unit) or not calendar_time.is_compact(column):
            return None
        return Clock(
            f"column {excerpt(column.name)} as year, month, day and time with no separators",
            {column.index: pa.string()},
            lambda batch: calendar_time.read_compact(batch[column.index]),
            absolute=True,
        )

    def _numeric(self, column: Column, notes: Notes) -> Clock:
        """The clock of numbers that count some unit from some origin, such as milliseconds since 1970."""
        check_digits(column, self.options)
        if tick := fractional_tick(self.options):
            return Clock(
                f"column {excerpt(column.name)} in ticks of {SECOND / tick:.9g} Hz, elapsed",
                {column.index: column.sample.type},
                lambda batch: to_nanoseconds(batch[column.index], 1),
                rate=SECOND / tick,
                wraps=self._wraps(1, _STAMP_MODULI),
            )
        scale, origin = unit_and_origin(column, self.rate, self.options, notes)
        if scale is None:
            return self.by_rate(column)
        unit = next((name for name, ns in NANOSECONDS.items() if ns == scale), f"ticks of {scale} ns")
        read_unpadded = unpadded_reader(self.table, column) if scale == SECOND else None
        read = read_unpadded or functools.partial(to_nanoseconds, scale=scale, origin=origin)
        if read_unpadded:
            notes.warn(
                f"the fractions in column {excerpt(column.name)} lack their leading zeros, and were read so: "
                "among milliseconds, 12.5 stands for 12.005 s"
            )
        at_midnight = DAY // scale
        return Clock(
            f"column {excerpt(column.name)} in {unit}, {origin}",
            {column.index: pa.string() if read_unpadded else column.sample.type},
            lambda batch: read(batch[column.index]),
            wraps=self._wraps(scale, (*_STAMP_MODULI, at_midnight)) if origin == "elapsed" else (),
            absolute=origin != "elapsed",
            utc=origin == "unix",
        )

    def _formatted(self, column: Column, pattern: str) -> Clock:
        """The clock of stamps that follow the user's strptime `pattern`."""
        has_year = bool(re.search(r"%[YyGcx]", pattern))
        has_day = has_year or bool(re.search(r"%[dj]", pattern))

        def read(batch: Batch) -> ParsedStamps:
            texts = pc.utf8_trim_whitespace(pc.cast(batch[column.index], pa.string())).to_pandas()
            moments = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
            ns, valid = dates.from_temporal(pa.array(moments))
            return ParsedStamps(ns if has_year else ns - _YEAR_1900, valid)

        return Clock(
            f"column {excerpt(column.name)} as {pattern}",
            {column.index: pa.string()},
            read,
            wraps=() if has_day else (DAY,),
            absolute=has_year,
            utc=has_year and "%z" in pattern.lower(),
        )

    def _text(self, column: Column) -> Clock:
        """The clock of stamps written as text. A column of dates and one of times of day are read together."""
        kind, example = self.kinds[column.index]
        if kind is None:
            first_cell = next(iter(column.sample.drop_null()), "")
            raise InputError(
                f"cannot read {excerpt(first_cell)} in column {excerpt(column.name)} as a time; "
                f"give {spell('time_format')} or {spell('time_column')}"
            )
        part_kinds = {column: kind}
        if partner_kind := {"date": "clock", "clock": "date"}.get(kind):
            partners = [other for other in self.columns if self.kinds[other.index][0] == partner_kind]
            if partners:
                part_kinds[partners[0]] = partner_kind

        dated = next((part for part in part_kinds if part_kinds[part] not in ("clock", "minutes")), None)
        order = None
        if dated:
            _, date_example = self.kinds[dated.index]
            order = date_order(self.table, dated, part_kinds[dated], date_example, self.options)
        unpadded = any(_is_unpadded(part.sample, part_kind, order) for part, part_kind in part_kinds.items())

        def read(batch: Batch) -> ParsedStamps:
            stamps = [dates.parse(batch[part.index], part_kinds[part], order, unpadded) for part in part_kinds]
            return stamps[0] if len(stamps) == 1 else dates.added(*stamps)

        description = " and ".join(f"column {excerpt(part.name)}" for part in part_kinds)
        description += f", such as {excerpt(example)}"
        if order:
            description += f", {order}"
        if unpadded:
            description += ", with milliseconds that lack their leading zeros"

        wraps: tuple[int, ...] = ()
        if not dated and self.options.time_wrap != 0:
            # A time of day begins again after 24 or 12 hours, and minutes and seconds do after one.
            wraps = (DAY, DAY // 2) if kind == "clock" else (HOUR,)
        return Clock(
            description,
            {part.index: pa.string() for part in part_kinds},
            read,
            wraps=wraps,
            absolute=bool(dated),
            utc=kind == "zoned" or (bool(dated) and "utc" in column.header.lower()),
        )

    def _with_fraction(self, clock: Clock) -> Clock:
        """A clock of whole seconds plus the next column, if that holds the part below a second, as in ROS."""
        read_seconds = clock.read
        assert read_seconds
        next_index = max(clock.columns) + 1
        column = next((column for column in self.columns if column.index == next_index), None)
        if column is None or clock.rate:
            return clock
        last_word = column.meaning.words.rpartition(" ")[2]
        unit = time_unit(last_word)
        if unit not in ("ms", "us", "ns") or not pa.types.is_integer(column.sample.type):
            return clock
        scale = NANOSECONDS[unit]
        if finite(column.sample).max(initial=0) * scale >= SECOND:
            return clock
        first_rows = dict(enumerate(self.table.sample))
        if (read_seconds(first_rows).ns % SECOND).any():
            return clock
        return replace(
            clock,
            description=f"{clock.description}, plus column {excerpt(column.name)}",
            columns={**clock.columns, next_index: column.sample.type},
            read=lambda batch: dates.added(read_seconds(batch), to_nanoseconds(batch[next_index], scale)),
        )

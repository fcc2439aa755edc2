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
    NANOSECONDS,
    check_digits,
    fractional_tick,
    to_nanoseconds,
    unit_and_origin,
    unpadded_reader,
)

_STAMP_MODULI = (2**15, 2**16, 2**24, 2**31, 2**32)
_COUNTER_MODULI = (2**7, 2**8, 1000, 2**10, 2**12, 10_000, *_STAMP_MODULI)
# Clocks whose zeros are dated this close together are one clock, whose packets took different times to arrive.
SAME_DEVICE = 2 * SECOND
_YEAR_1900 = -25_567 * DAY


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
    """The kind of stamp that most of a text column holds, and one such stamp."""
    if not pa.types.is_string(column.sample.type):
        return None, ""
    filled = column.sample.drop_null()
    texts = filled.take(np.arange(0, len(filled), len(filled) // 20 + 1)).to_pylist()
    kinds = [dates.kind_of(text) for text in texts]
    if not kinds or kinds.count(None) > len(kinds) / 2:
        return None, ""
    kind = Counter(filter(None, kinds)).most_common(1)[0][0]
    return kind, texts[kinds.index(kind)]


def _is_unpadded(texts: pa.Array, kind: str, order: str | None) -> bool:
    """Whether stamps run .980, .990, .0, .10: in order only if the digits after the point count milliseconds."""
    readings = (dates.parse(texts, kind, order, unpadded) for unpadded in (False, True))
    decimal, counted = (int((np.diff(stamps.ns[stamps.valid]) < 0).sum()) for stamps in readings)
    return decimal > 1 and decimal > 4 * counted


def is_temporal(column: Column) -> bool:
    return any(test(column.sample.type) for test in (pa.types.is_timestamp, pa.types.is_duration, pa.types.is_time))


class Clocks:
    """The clock that each of a table's columns would give."""

    def __init__(self, table: Table, columns: list[Column], options: ReadOptions) -> None:
        self.table, self.columns, self.options = table, columns, options
        self.rate = options.sample_rate or table.hints.rate
        self.kinds = {column.index: _text_kind(column) for column in columns}

    def by_rate(self, counter: Column | None) -> Clock:
        if not self.rate:
            rising = [column for column in self.columns if column.rises and not column.counts_rows]
            raise InputError(
                f"there is no time column and no sampling rate; give {spell('sample_rate')} in Hz, or "
                f"{spell('time_column')} and {spell('time_unit')}"
                + (f" (these columns rise as a clock does: {listing(rising)})" if rising else "")
            )
        if counter is None:
            return Clock(f"row number at {self.rate:g} Hz", rate=self.rate, start=0)
        index = counter.index
        # A column that the user has named counts samples, whatever it looks like.
        counting = (self.options.time_column is None and counting_of(counter)) or Counting()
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
        moduli = usual if self.options.time_wrap is None else [self.options.time_wrap]
        return tuple(modulus * scale for modulus in sorted(moduli) if 0 < modulus * scale < 2**62)

    def from_column(self, column: Column, notes: Notes) -> Clock:
        index, kind = column.index, column.sample.type
        if is_temporal(column):
            absolute = pa.types.is_timestamp(kind)
            clock = Clock(
                f"column {excerpt(column.name)}",
                {index: kind},
                lambda batch: dates.from_temporal(batch[index]),
                wraps=(DAY,) if pa.types.is_time(kind) else (),
                absolute=absolute,
                utc=absolute and (kind.tz is not None or self.table.hints.utc),
            )
        elif self.options.time_format:
            clock = self._formatted(column, self.options.time_format)
        elif is_numeric(column.sample):
            clock = self._calendar(column) or self._numeric(column, notes)
        else:
            clock = self._text(column)
        return self._with_fraction(clock)

    def _calendar(self, column: Column) -> Clock | None:
        if self.options.time_unit or self.options.time_origin:
            return None
        if fields := calendar_time.field_columns(column, self.columns):
            return Clock(
                "columns " + ", ".join(excerpt(each.name) for each in fields.values()),
                {each.index: pa.float64() for each in fields.values()},
                functools.partial(calendar_time.read_fields, fields),
                wraps=() if "year" in fields else (DAY,),
                absolute="year" in fields,
                utc="year" in fields and "utc" in column.meaning.words,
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
        unpadded = unpadded_reader(self.table, column) if scale == SECOND else None
        read = unpadded or functools.partial(to_nanoseconds, scale=scale, origin=origin)
        if unpadded:
            notes.warn(f"the fractions in column {excerpt(column.name)} lack their leading zeros, and were read so")
        return Clock(
            f"column {excerpt(column.name)} in {unit}, {origin}",
            {column.index: pa.string() if unpadded else column.sample.type},
            lambda batch: read(batch[column.index]),
            wraps=self._wraps(scale, (*_STAMP_MODULI, DAY // scale)) if origin == "elapsed" else (),
            absolute=origin != "elapsed",
            utc=origin == "unix",
        )

    def _formatted(self, column: Column, pattern: str) -> Clock:
        def read(batch: Batch) -> ParsedStamps:
            texts = pc.utf8_trim_whitespace(pc.cast(batch[column.index], pa.string())).to_pandas()
            ns, valid = dates.from_temporal(pa.array(pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)))
            return ParsedStamps(ns if dated else ns - _YEAR_1900, valid)

        dated = bool(re.search(r"%[YyGcx]", pattern))
        return Clock(
            f"column {excerpt(column.name)} as {pattern}",
            {column.index: pa.string()},
            read,
            wraps=() if re.search(r"%[YyGcxdj]", pattern) else (DAY,),
            absolute=dated,
            utc=dated and "%z" in pattern.lower(),
        )

    def _text(self, column: Column) -> Clock:
        kind, example = self.kinds[column.index]
        if kind is None:
            raise InputError(
                f"cannot read {excerpt(next(iter(column.sample.drop_null()), ''))} in column "
                f"{excerpt(column.name)} as a time; give {spell('time_format')} or {spell('time_column')}"
            )
        parts = [(column, kind)]
        if partner := {"date": "clock", "clock": "date"}.get(kind):
            parts += [(other, partner) for other in self.columns if self.kinds[other.index][0] == partner][:1]
        dated = [(each, its) for each, its in parts if its not in ("clock", "minutes")]
        order = date_order(self.table, *dated[0], self.kinds[dated[0][0].index][1], self.options) if dated else None
        unpadded = any(_is_unpadded(each.sample, its, order) for each, its in parts)

        def read(batch: Batch) -> ParsedStamps:
            stamps = [dates.parse(batch[each.index], its, order, unpadded) for each, its in parts]
            return stamps[0] if len(stamps) == 1 else dates.added(*stamps)

        return Clock(
            " and ".join(f"column {excerpt(each.name)}" for each, _ in parts)
            + f", such as {excerpt(example)}"
            + (f", {order}" if order else "")
            + (", with milliseconds that lack their leading zeros" if unpadded else ""),
            {each.index: pa.string() for each, _ in parts},
            read,
            wraps=() if dated or self.options.time_wrap == 0 else (DAY, DAY // 2) if kind == "clock" else (HOUR,),
            absolute=bool(dated),
            utc=kind == "zoned" or (bool(dated) and "utc" in column.header.lower()),
        )

    def _with_fraction(self, clock: Clock) -> Clock:
        """Add the column that holds the part below a second, as ROS and some loggers write one."""
        whole = clock.read
        assert whole
        for column in self.columns:
            unit = time_unit(column.meaning.words.rpartition(" ")[2])
            if column.index != max(clock.columns) + 1 or unit not in ("ms", "us", "ns") or clock.rate:
                continue
            scale, index = NANOSECONDS[unit], column.index
            if not pa.types.is_integer(column.sample.type) or finite(column.sample).max(initial=0) * scale >= SECOND:
                continue
            if not (whole(dict(enumerate(self.table.sample))).ns % SECOND).any():
                return replace(
                    clock,
                    description=f"{clock.description}, plus column {excerpt(column.name)}",
                    columns={**clock.columns, index: column.sample.type},
                    read=lambda batch, i=index, s=scale: dates.added(whole(batch), to_nanoseconds(batch[i], s)),  # type: ignore[misc]
                )
        return clock

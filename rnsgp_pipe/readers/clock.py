"""Which columns tell the time, and how to read them."""

import datetime
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import dates
from rnsgp_pipe.readers.columns import Column, find, is_none, listing
from rnsgp_pipe.readers.dates import Stamps
from rnsgp_pipe.readers.names import time_unit
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.numeric_time import NANOSECONDS, to_nanoseconds, unit_and_origin
from rnsgp_pipe.readers.options import ReadOptions, spell, zone_of
from rnsgp_pipe.readers.table import DAY, HOUR, SECOND, Batch, Table, finite, is_numeric

_COUNTER_BITS = (15, 16, 24, 31, 32)


@dataclass(frozen=True)
class Clock:
    """How a table tells the time. `read` gives ticks; without it, each row is one tick after the last."""

    description: str
    columns: Mapping[int, pa.DataType] = field(default_factory=dict)
    read: Callable[[Batch], Stamps] | None = None
    rate: float | None = None  # ticks a second, where they are not nanoseconds
    wraps: tuple[int, ...] = ()  # in ticks: where a counter may return to zero
    absolute: bool = False
    utc: bool = False
    zone: datetime.tzinfo | None = None  # from which the stamps are to be turned into UTC
    start: int | None = None  # where the first sample is put


def choose_clock(table: Table, columns: list[Column], options: ReadOptions, notes: Notes) -> Clock:
    chooser = _Chooser(table, columns, options)
    if options.time_column is None:
        clock = chooser.best(notes)
    elif is_none(options.time_column):
        clock = chooser.by_rate(None)
    else:
        clock = chooser.from_column(find(columns, options.time_column, "time_column")[0], notes)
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


def _is_temporal(column: Column) -> bool:
    return any(test(column.sample.type) for test in (pa.types.is_timestamp, pa.types.is_duration, pa.types.is_time))


class _Chooser:
    def __init__(self, table: Table, columns: list[Column], options: ReadOptions) -> None:
        self.table, self.columns, self.options = table, columns, options
        self.rate = options.sample_rate or table.hints.rate
        self.kinds = {column.index: _text_kind(column) for column in columns}

    def best(self, notes: Notes) -> Clock:
        """Of the columns that tell the time about as finely as any, the one that says most about the date."""
        found, refusals = [], []
        for column in self._candidates():
            own = Notes()
            try:
                clock = self.from_column(column, own)
            except InputError as error:
                if column.meaning.role == "time" or not is_numeric(column.sample) or not self.rate:
                    refusals.append((column, error))
                continue
            if column.meaning.role != "time" and is_numeric(column.sample) and not clock.absolute:
                own.warn(f"column {excerpt(column.name)} rises and was read as the time; see {spell('time_column')}")
            found.append((self._distinct(clock), clock, own))
        finest = max((distinct for distinct, _, _ in found), default=0)
        if refusals and (not found or finest < 2):
            raise refusals[0][1]
        if not found or (finest < 2 < len(self.columns[0].sample) and self.rate):
            return self.by_rate(next((column for column in self.columns if self._counts(column)), None))
        fine = [(clock, own) for distinct, clock, own in found if distinct >= 0.8 * finest]
        clock, own = max(fine, key=lambda each: (each[0].utc, each[0].absolute, each[0].rate is None))
        for warning in own.warnings:
            notes.warn(warning)
        for column, error in refusals if not clock.absolute else []:
            notes.warn(f"column {excerpt(column.name)} was not used for the time, because {error}")
        return clock

    def _candidates(self) -> Iterator[Column]:
        filled = [column for column in self.columns if column.sample.null_count < len(column.sample)]
        named = [
            column
            for column in filled
            if column.meaning.role == "time" or _is_temporal(column) or self.kinds[column.index][0]
        ]
        yield from named
        for column in filled if not named else []:
            if column.meaning.role not in ("other", "counter") or not is_numeric(column.sample):
                continue
            alone = len(column.sample) == 1 and not column.header
            if time_unit(column.unit) and column.rises:
                yield column
            elif column is filled[0] and len(filled) > 1 and (column.rises or alone):
                if self.options.time_unit or not (column.counts_rows or column.meaning.role == "counter"):
                    yield column

    def _counts(self, column: Column) -> bool:
        if column.meaning.role == "counter" and pa.types.is_integer(column.sample.type):
            steps = np.diff(finite(column.sample))
            return bool(len(steps) and np.mean(steps == 1) > 0.2 and np.mean(steps > 0) > 0.9)
        return column.index == 0 and column.meaning.role in ("other", "auxiliary") and column.counts_rows

    def _distinct(self, clock: Clock) -> int:
        assert clock.read
        stamps = clock.read({index: pc.cast(self.table.sample[index], kind) for index, kind in clock.columns.items()})
        return len(np.unique(stamps.ns[stamps.valid]))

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
        return Clock(
            f"column {excerpt(counter.name)} counts samples at {self.rate:g} Hz",
            {index: counter.sample.type},
            lambda batch: to_nanoseconds(batch[index], 1),
            rate=self.rate,
            wraps=self._wraps(1, (8, *_COUNTER_BITS)),
            start=0,
        )

    def _wraps(self, scale: int, bits: tuple[int, ...]) -> tuple[int, ...]:
        moduli = [1 << n for n in bits] if self.options.time_wrap is None else [self.options.time_wrap]
        return tuple(modulus * scale for modulus in moduli if 0 < modulus * scale < 2**62)

    def from_column(self, column: Column, notes: Notes) -> Clock:
        index, kind = column.index, column.sample.type
        if _is_temporal(column):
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
            clock = self._numeric(column, notes)
        else:
            clock = self._text(column)
        return self._with_fraction(clock)

    def _numeric(self, column: Column, notes: Notes) -> Clock:
        scale, origin = unit_and_origin(column, self.rate, self.options, notes)
        if scale is None:
            return self.by_rate(column)
        unit = next((name for name, ns in NANOSECONDS.items() if ns == scale), f"ticks of {scale} ns")
        return Clock(
            f"column {excerpt(column.name)} in {unit}, {origin}",
            {column.index: column.sample.type},
            lambda batch: to_nanoseconds(batch[column.index], scale, origin),
            wraps=self._wraps(scale, _COUNTER_BITS) if origin == "elapsed" else (),
            absolute=origin != "elapsed",
            utc=origin == "unix",
        )

    def _formatted(self, column: Column, pattern: str) -> Clock:
        def read(batch: Batch) -> Stamps:
            texts = pc.utf8_trim_whitespace(pc.cast(batch[column.index], pa.string())).to_pandas()
            return dates.from_temporal(pa.array(pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)))

        description = f"column {excerpt(column.name)} as {pattern}"
        return Clock(description, {column.index: pa.string()}, read, absolute=True, utc="%z" in pattern.lower())

    def _text(self, column: Column) -> Clock:
        kind, example = self.kinds[column.index]
        if kind is None:
            raise InputError(
                f"cannot read {excerpt(column.sample.drop_null()[:1].to_pylist() or '')} in column "
                f"{excerpt(column.name)} as a time; give {spell('time_format')} or {spell('time_column')}"
            )
        parts = [(column, kind)]
        if partner := {"date": "clock", "clock": "date"}.get(kind):
            parts += [(other, partner) for other in self.columns if self.kinds[other.index][0] == partner][:1]
        dated = [(each, its) for each, its in parts if its not in ("clock", "minutes")]
        order = self._date_order(*dated[0]) if dated else None

        def read(batch: Batch) -> Stamps:
            stamps = [dates.parse(batch[each.index], its, order) for each, its in parts]
            return stamps[0] if len(stamps) == 1 else _added(*stamps)

        return Clock(
            " and ".join(f"column {excerpt(each.name)}" for each, _ in parts)
            + f", such as {excerpt(example)}"
            + (f", {order}" if order else ""),
            {each.index: pa.string() for each, _ in parts},
            read,
            wraps=() if dated or self.options.time_wrap == 0 else (DAY, DAY // 2) if kind == "clock" else (HOUR,),
            absolute=bool(dated),
            utc=kind == "zoned" or (bool(dated) and "utc" in column.header.lower()),
        )

    def _date_order(self, column: Column, kind: str) -> str | None:
        example = self.kinds[column.index][1]
        found = dates.fields(example)
        if "first" not in found:
            return None
        if self.options.date_order:
            return self.options.date_order
        orders = ["dmy"] if found["mark"] == "." else ["dmy", "mdy"]
        if len(found["year"]) == 2 and found["mark"] == "-" and len(found["first"]) == 2:
            orders.append("ymd")
        for batch in self.table.batches({column.index: pa.string()}, Notes()) if len(orders) > 1 else ():
            orders, agree = _plausible_orders(
                pa.concat_arrays([pa.array([example]), batch[column.index]]), kind, orders
            )
            if len(orders) == 1 or self.table.hints.date_order in orders:
                break
        if self.table.hints.date_order in orders:
            return self.table.hints.date_order
        if len(orders) > 1 and not agree:
            raise InputError(
                f"the order of day and month in {excerpt(example)} (column {excerpt(column.name)}) is ambiguous; "
                f"give {' or '.join(spell('date_order', order) for order in orders)}"
            )
        return orders[0]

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
                    read=lambda batch, i=index, s=scale: _added(whole(batch), to_nanoseconds(batch[i], s)),  # type: ignore[misc]
                )
        return clock


def _added(first: Stamps, second: Stamps) -> Stamps:
    return Stamps(first.ns + second.ns, first.valid & second.valid)


def _plausible_orders(texts: pa.Array, kind: str, orders: list[str]) -> tuple[list[str], bool]:
    """The orders under which most dates exist and midnight leads to the next day, and whether they all agree."""
    readings = {order: dates.parse(texts, kind, order) for order in orders}
    most = max(stamps.valid.sum() for stamps in readings.values())
    times = {order: stamps.ns[stamps.valid] for order, stamps in readings.items() if stamps.valid.sum() >= 0.99 * most}
    unbroken = [order for order, ns in times.items() if np.abs(np.diff(ns // DAY)).max(initial=0) <= 1]
    if any(np.diff(times[order][1:] // DAY).any() for order in unbroken):
        times = {order: times[order] for order in unbroken}
    first, *others = times.values()
    return list(times), all(np.array_equal(first, ns) for ns in others)

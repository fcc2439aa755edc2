"""Time stamps written as text.

Stamps that differ only in their digits have one shape. A regular expression finds the fields of each shape once, and
the digits of all its stamps are then read together, so any spelling goes at the speed of array arithmetic.
"""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rnsgp_pipe.readers.table import DAY, HOUR, MINUTE, SECOND, Flags, Ints, as_flags

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
# The patterns match shapes, in which every digit is a 0. `first` and `second` are the day and month, in either order.
_DATES = (
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<second>00?)[-/.] ?(?P<year>0000|00)",
    rf"(?P<day>00?)\.?[- /]?{_NAME}[- /,]*(?P<year>0000|00)",
    rf"{_NAME} +(?P<day>00?),? (?P<year>0000)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
)
_FRACTION = r"(?:(?P<point>[.,:_])(?P<fraction>0+))?"
_ZONE = r" ?(?P<half>[ap]m)? ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<zone_h>00?)(?::?(?P<zone_m>00))?)?"
# The name of a zone is passed over: abbreviations are ambiguous, and a full name follows an offset.
_ZONE += r"(?: utc| ?\[[a-z_/]+\]| [a-z]{2,3}t)?"
_CLOCK = rf"(?P<h>00?)[-:.](?P<m>00?)(?:[-:.](?P<s>00?){_FRACTION})?{_ZONE}"
_PATTERNS = [
    re.compile(rf"\s*'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{pattern}\s*", re.IGNORECASE)
    for pattern in (
        *(rf"{date}(?:(?:[t_-]|,? +){_CLOCK})?" for date in _DATES),
        rf"(?P<year>0000)(?P<month>00)(?P<day>00)[t _-](?P<h>00):?(?P<m>00):?(?P<s>00){_FRACTION}{_ZONE}",
        rf"{_NAME} +(?P<day>00?) {_CLOCK} (?P<year>0000)",
        rf"(?:(?P<days>0{{1,4}}) days?,? )?(?P<h>0{{1,4}}):(?P<m>00?):(?P<s>00?){_FRACTION} ?(?P<half>[ap]m)?",
        r"(?P<m>0{1,4}):(?P<s>00)(?P<point>[.,])(?P<fraction>0+)",
    )
]
_TO_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)
# A longer text is no stamp.
_LONGEST_STAMP = 64
# A fraction is read down to nanoseconds, and so many digits also fit in 32 bits.
_MOST_DIGITS = 9
_MILLISECOND_DIGITS = 3
# A year of two digits is in the 2000s below this, and in the 1900s from it on.
_CENTURY_PIVOT = 70
# datetime64[ns] holds the whole of every year between these two.
_YEAR_BEFORE_FIRST = 1678
_YEAR_AFTER_LAST = 2262


class ParsedStamps(NamedTuple):
    """The times of some rows in nanoseconds, and which of them could be read. The others are arbitrary."""

    ns: Ints
    valid: Flags


@functools.lru_cache(maxsize=1024)
def _match(shape: bytes) -> re.Match[str] | None:
    """The match of the first pattern that fits a shape, which says where its fields lie."""
    if len(shape) > _LONGEST_STAMP:
        return None
    text = shape.decode("latin-1")
    return next((match for pattern in _PATTERNS if (match := pattern.fullmatch(text))), None)


def _fields_of(match: re.Match[str]) -> dict[str, str]:
    return {name: text for name, text in match.groupdict().items() if text}


def fields(text: str) -> dict[str, str]:
    """The fields that a stamp has, each with its digits as zeros; empty if it is no stamp."""
    match = _match(text.encode(errors="replace").translate(_TO_SHAPE))
    return _fields_of(match) if match else {}


def kind_of(text: str) -> str | None:
    """One of "zoned" and "local" (both with date and time), "date", "clock" and "minutes"; None if it is no stamp."""
    return _kind_with(fields(text))


def _kind_with(present: dict[str, str]) -> str | None:
    """The kind of a stamp in which these fields are present."""
    if not present:
        return None
    if "year" not in present:
        return "clock" if "h" in present else "minutes"
    if "h" not in present:
        return "date"
    return "zoned" if "utc" in present or "sign" in present else "local"


class _Shape:
    """Reads the stamps of one shape, which begin at `starts` in the bytes `data`."""

    def __init__(self, match: re.Match[str], data: NDArray[np.uint8], starts: Ints) -> None:
        self.fields = _fields_of(match)
        self._match = match
        self._data = data
        self._starts = starts

    def number(self, name: str) -> Ints:
        """The value of one field in every stamp, read digit by digit; zeros if the shape lacks the field."""
        total = np.zeros(len(self._starts), np.int32)
        if name in self.fields:
            start, end = self._match.span(name)
            for position in range(start, min(end, start + _MOST_DIGITS)):
                total *= 10
                total += self._data[position:].take(self._starts) - np.uint8(ord("0"))
        return total.astype(np.int64)

    def date(self, order: str | None) -> ParsedStamps:
        """Midnight of every stamp's date. One such as 03/04/2024 is valid only with an `order`."""
        year = self.number("year")
        month = self.number("month")
        day = self.number("day")
        if "name" in self.fields:
            month += _MONTHS.index(self.fields["name"].lower()) + 1
        elif "first" in self.fields:
            if order is None:
                return ParsedStamps(year, np.zeros(len(year), bool))
            first = self.number("first")
            second = self.number("second")
            third = year
            by_order = {"dmy": (third, second, first), "mdy": (third, first, second), "ymd": (first, second, third)}
            year, month, day = by_order[order]
        if len(self.fields["year"]) == 2:
            year = year + np.where(year < _CENTURY_PIVOT, 2000, 1900)
        return from_fields(year, month, day)

    def clock(self, unpadded: bool) -> ParsedStamps:
        """Every stamp's time since midnight, less its offset from UTC. If `unpadded`, .5 is 5 ms."""
        hour = self.number("h")
        minute = self.number("m")
        second = self.number("s")
        # There are leap seconds, and the first field of an elapsed time may grow beyond an hour or a day.
        valid = second <= 60
        if "h" in self.fields:
            valid &= minute < 60
        if "year" in self.fields:
            valid &= hour <= 24
        if am_or_pm := self.fields.get("half"):
            afternoon = 12 if am_or_pm.lower() == "pm" else 0
            hour = np.where(hour > 12, hour, hour % 12 + afternoon)
        ns = (hour * 3600 + minute * 60 + second) * SECOND
        if digits := min(len(self.fields.get("fraction", "")), _MOST_DIGITS):
            # After a colon stands a count of milliseconds, which some devices do not pad.
            if unpadded or self.fields["point"] == ":":
                digits = max(digits, _MILLISECOND_DIGITS)
            ns += self.number("fraction") * (SECOND // 10**digits)
        if "days" in self.fields:
            ns += self.number("days") * DAY
        if sign := self.fields.get("sign"):
            offset = self.number("zone_h") * HOUR + self.number("zone_m") * MINUTE
            ns -= offset if sign == "+" else -offset
        return ParsedStamps(ns, valid)


@functools.cache
def _month_starts() -> Ints:
    """The first day of every month, in days since 1970, from January of `_YEAR_BEFORE_FIRST` on."""
    months = np.arange(f"{_YEAR_BEFORE_FIRST}-01", f"{_YEAR_AFTER_LAST}-02", dtype="M8[M]")
    return months.astype("M8[D]").astype(np.int64)


def _shapes(column: pa.Array) -> Iterator[tuple[Ints, _Shape]]:
    """Every shape of stamp in a column, with the rows that have it. Cells that are no stamps are passed over."""
    column = pc.cast(column, pa.string()).fill_null("")
    # Arrow keeps all the texts in one buffer of bytes, and where each begins in another.
    _, offsets, data = column.buffers()
    if not data or not len(column):
        return
    digits_as_zeros = pa.py_buffer(data.to_pybytes().translate(_TO_SHAPE))
    shapes = pa.Array.from_buffers(pa.binary(), len(column), [None, offsets, digits_as_zeros], offset=column.offset)
    encoded = shapes.dictionary_encode()
    codes = encoded.indices.to_numpy()
    starts = np.frombuffer(offsets, np.int32)[column.offset :].astype(np.int64)
    rows_by_shape = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, rows in zip(encoded.dictionary.to_pylist(), rows_by_shape, strict=True):
        if match := _match(shape):
            yield rows, _Shape(match, np.frombuffer(data, np.uint8), starts[rows])


def parse(column: pa.Array, kind: str, order: str | None = None, unpadded: bool = False) -> ParsedStamps:
    """Nanoseconds since 1970, or since midnight, of the stamps that are of `kind`. If `unpadded`, .5 is 5 ms."""
    may_be_iso = kind in ("local", "zoned") and order is None and not unpadded
    if may_be_iso and (stamps := _parse_iso(column, kind)):
        return stamps
    ns = np.zeros(len(column), np.int64)
    valid = np.zeros(len(column), bool)
    for rows, shape in _shapes(column):
        shape_kind = _kind_with(shape.fields)
        # Spreadsheets leave out the time of day at midnight.
        is_midnight = shape_kind == "date" and kind == "local"
        if shape_kind == kind or is_midnight:
            parts = [shape.clock(unpadded)]
            if "year" in shape.fields:
                parts.append(shape.date(order))
            ns[rows], valid[rows] = added(*parts)
    return ParsedStamps(ns, valid)


def _parse_iso(column: pa.Array, kind: str) -> ParsedStamps | None:
    """The stamps by Arrow's own parser; None unless all of them are ISO 8601."""
    wanted = pa.timestamp("ns", "UTC" if kind == "zoned" else None)
    try:
        # A cast fails slowly, so a few stamps are tried first.
        pc.cast(column[:4], wanted)
        return from_temporal(pc.cast(column, wanted))
    except pa.ArrowException:
        return None


def from_temporal(column: pa.Array) -> ParsedStamps:
    """Nanoseconds of a column of Arrow time stamps, durations or times of day."""
    scale = {"s": SECOND, "ms": 10**6, "us": 1000, "ns": 1}[column.type.unit]
    stored_type = pa.int64() if column.type.bit_width == 64 else pa.int32()
    counts = pc.cast(column.view(stored_type), pa.int64()).fill_null(0).to_numpy()
    largest = np.iinfo(np.int64).max // scale
    valid = as_flags(column.is_valid()) & (counts >= -largest) & (counts <= largest)
    return ParsedStamps(counts * scale, valid)


def from_fields(year: Ints, month: Ints, day: Ints) -> ParsedStamps:
    """Midnight of each date. One that the calendar lacks, such as 30 February, is not valid."""
    valid = (year > _YEAR_BEFORE_FIRST) & (year < _YEAR_AFTER_LAST) & (month >= 1) & (month <= 12) & (day >= 1)
    month_index = np.where(valid, (year - _YEAR_BEFORE_FIRST) * 12 + month - 1, 0)
    days = _month_starts()[month_index] + day - 1
    within_month = days < _month_starts()[month_index + 1]
    return ParsedStamps(days * DAY, valid & within_month)


def added(*parts: ParsedStamps) -> ParsedStamps:
    """The sum of the parts of stamps, such as a date and a time of day. It is valid where all of them are."""
    ns = np.add.reduce([part.ns for part in parts])
    valid = np.logical_and.reduce([part.valid for part in parts])
    return ParsedStamps(ns, valid)


def parse_one(text: str, order: str | None = None) -> int | None:
    """A single date and time on a local clock."""
    stamps = parse(pa.array([text]), "local", order)
    return int(stamps.ns[0]) if stamps.valid[0] else None

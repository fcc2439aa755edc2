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

from rnsgp_pipe.readers.table import DAY, HOUR, SECOND, Flags, Ints, as_flags

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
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


class ParsedStamps(NamedTuple):
    ns: Ints
    valid: Flags


@functools.lru_cache(maxsize=1024)
def _match(shape: bytes) -> re.Match[str] | None:
    if len(shape) > 64:
        return None
    text = shape.decode("latin-1")
    return next((match for pattern in _PATTERNS if (match := pattern.fullmatch(text))), None)


def fields(text: str) -> dict[str, str]:
    """The fields that a stamp has, each with its digits as zeros; empty if it is no stamp."""
    match = _match(text.encode(errors="replace").translate(_TO_SHAPE))
    return {name: value for name, value in match.groupdict().items() if value} if match else {}


def kind_of(text: str) -> str | None:
    """One of "zoned" and "local" (both with date and time), "date", "clock" and "minutes"; None if it is no stamp."""
    return _kind(fields(text))


def _kind(found: dict[str, str]) -> str | None:
    if "year" in found:
        return "date" if "h" not in found else "zoned" if "utc" in found or "sign" in found else "local"
    return "clock" if "h" in found else "minutes" if found else None


class _Shape:
    """The stamps of one shape."""

    def __init__(self, match: re.Match[str], data: NDArray[np.uint8], starts: Ints) -> None:
        self.found = {name: value for name, value in match.groupdict().items() if value}
        self._match, self._data, self._starts = match, data, starts

    def number(self, name: str) -> Ints:
        total = np.zeros(len(self._starts), np.int32)
        if name in self.found:
            start, end = self._match.span(name)
            for position in range(start, min(end, start + 9)):
                total *= 10
                total += self._data[position:].take(self._starts) - np.uint8(ord("0"))
        return total.astype(np.int64)

    def date(self, order: str | None) -> ParsedStamps:
        year, month, day = self.number("year"), self.number("month"), self.number("day")
        if "name" in self.found:
            month += _MONTHS.index(self.found["name"].lower()) + 1
        elif "first" in self.found:
            first, second = self.number("first"), self.number("second")
            orders = {"dmy": (year, second, first), "mdy": (year, first, second), "ymd": (first, second, year)}
            if order is None:
                return ParsedStamps(year, np.zeros(len(year), bool))
            year, month, day = orders[order]
        if len(self.found["year"]) == 2:
            year = year + np.where(year < 70, 2000, 1900)
        return from_fields(year, month, day)

    def clock(self, unpadded: bool) -> ParsedStamps:
        hour, minute, second = self.number("h"), self.number("m"), self.number("s")
        valid = (second <= 60) & ((minute < 60) | ("h" not in self.found)) & ((hour <= 24) | ("year" not in self.found))
        if half := self.found.get("half"):
            hour = np.where(hour > 12, hour, hour % 12 + 12 * (half.lower() == "pm"))
        ns = (hour * 3600 + minute * 60 + second) * SECOND
        if digits := min(len(self.found.get("fraction", "")), 9):
            # After a colon stands a count of milliseconds, which some devices do not pad.
            digits = max(digits, 3) if unpadded or self.found["point"] == ":" else digits
            ns += self.number("fraction") * 10 ** (9 - digits)
        if "days" in self.found:
            ns += self.number("days") * DAY
        if sign := self.found.get("sign"):
            ns -= (self.number("zone_h") * HOUR + self.number("zone_m") * 60 * SECOND) * (1 if sign == "+" else -1)
        return ParsedStamps(ns, valid)


@functools.cache
def _month_starts() -> Ints:
    return np.arange("1678-01", "2262-02", dtype="M8[M]").astype("M8[D]").astype(np.int64)


def _shapes(column: pa.Array) -> Iterator[tuple[Ints, _Shape]]:
    column = pc.cast(column, pa.string()).fill_null("")
    _, offsets, data = column.buffers()
    if not data or not len(column):
        return
    masked = pa.py_buffer(data.to_pybytes().translate(_TO_SHAPE))
    shapes = pa.Array.from_buffers(pa.binary(), len(column), [None, offsets, masked], offset=column.offset)
    encoded = shapes.dictionary_encode()
    codes = encoded.indices.to_numpy()
    starts = np.frombuffer(offsets, np.int32)[column.offset :].astype(np.int64)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, rows in zip(encoded.dictionary.to_pylist(), groups, strict=True):
        if match := _match(shape):
            yield rows, _Shape(match, np.frombuffer(data, np.uint8), starts[rows])


def parse(column: pa.Array, kind: str, order: str | None = None, unpadded: bool = False) -> ParsedStamps:
    """Nanoseconds since 1970, or since midnight, of the stamps that are of `kind`. If `unpadded`, .5 is 5 ms."""
    if kind in ("local", "zoned") and order is None and not unpadded and (quick := _parse_iso(column, kind)):
        return quick
    ns, valid = np.zeros(len(column), np.int64), np.zeros(len(column), bool)
    for rows, shape in _shapes(column):
        # Spreadsheets leave out the time of day at midnight.
        if _kind(shape.found) == kind or (_kind(shape.found), kind) == ("date", "local"):
            parts = [shape.clock(unpadded), *([shape.date(order)] if "year" in shape.found else [])]
            ns[rows], valid[rows] = added(*parts)
    return ParsedStamps(ns, valid)


def _parse_iso(column: pa.Array, kind: str) -> ParsedStamps | None:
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
    ticks = pc.cast(column.view(pa.int64() if column.type.bit_width == 64 else pa.int32()), pa.int64())
    counts = ticks.fill_null(0).to_numpy()
    limit = np.iinfo(np.int64).max // scale
    return ParsedStamps(counts * scale, as_flags(column.is_valid()) & (counts >= -limit) & (counts <= limit))


def from_fields(year: Ints, month: Ints, day: Ints) -> ParsedStamps:
    """Midnight of each date."""
    valid = (year > 1678) & (year < 2262) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1678) * 12 + month - 1, 0)
    days = _month_starts()[months] + day - 1
    return ParsedStamps(days * DAY, valid & (days < _month_starts()[months + 1]))


def added(*parts: ParsedStamps) -> ParsedStamps:
    return ParsedStamps(
        np.add.reduce([part.ns for part in parts]), np.logical_and.reduce([part.valid for part in parts])
    )


def parse_one(text: str, order: str | None = None) -> int | None:
    """A single date and time on a local clock."""
    stamps = parse(pa.array([text]), "local", order)
    return int(stamps.ns[0]) if stamps.valid[0] else None

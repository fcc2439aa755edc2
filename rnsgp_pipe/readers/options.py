"""Every guess that a reader makes, as an option that overrides it."""

import codecs
import dataclasses
import datetime
import math
import re
import zoneinfo
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import cloudpickle

from rnsgp_pipe.damage.stated_ranges import parse_ranges
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models.serialise import unknown_key
from rnsgp_pipe.readers import registry

TIME_UNITS = ("s", "ms", "us", "ns", "min", "h", "days", "samples")
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "spaces": " ", "pipe": "|"}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?([0-5]\d))?(?::00)?", re.IGNORECASE)
# A positive number with no leading zeros, such as the 100 of 100us.
_MULTIPLE = r"(?=[0.]*[1-9])(0|[1-9]\d{0,5})(\.\d{1,12})?"
# Up to 18 digits fit in 64 bits.
_WHOLE_NUMBER = r"[0-9]{1,18}"
# In Hz. Times are whole nanoseconds, so no rate can be higher; the lowest is a sample in 12 days.
_LOWEST_RATE = 1e-6
_HIGHEST_RATE = 1e9
# The whole years that datetime64[ns] holds.
_FIRST_YEAR = 1679
_LAST_YEAR = 2261

# The parsers below take a flag's text, or plain data, and return the option's value in its one standard form.
# Their errors continue a sentence that begins with the option's name.


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral) or value == "":
        raise InputError("must be text")
    return str(value)


def _one_of(*allowed: str) -> Callable[[Any], str]:
    """A parser that takes one of these words, in any case."""

    def parse(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in allowed:
            raise InputError(f"must be one of {', '.join(allowed)}")
        return value.lower()

    return parse


def _format(value: Any) -> str:
    return _one_of(*registry.formats())(value)


def _time_unit(value: Any) -> str:
    """One of `TIME_UNITS`, or a multiple of a second or less, such as "100us"."""
    unit = str(value).lower()
    if unit not in TIME_UNITS and not re.fullmatch(rf"{_MULTIPLE}(s|ms|us|ns)", unit):
        raise InputError(f"must be one of {', '.join(TIME_UNITS)}, or a multiple such as 100us")
    return unit


def _count(value: Any) -> int:
    if not re.fullmatch(_WHOLE_NUMBER, str(value)):
        raise InputError("must be a whole number, 0 or more")
    return int(value)


def _rate(value: Any) -> float:
    """A sampling rate in Hz, from a number or its text."""
    try:
        rate = float(value) if isinstance(value, str | Real) and not isinstance(value, bool) else math.nan
    except (ValueError, OverflowError):
        rate = math.nan
    if not _LOWEST_RATE <= rate <= _HIGHEST_RATE:
        raise InputError("must be a positive number of samples a second")
    return rate


def _column(value: Any) -> str | int:
    """A column's number, or else its name."""
    return _count(value) if re.fullmatch(r"-?[0-9]+", str(value)) else _text(value)


def _items(value: Any) -> list[Any]:
    """The items of a list, of text with commas between them, or a single item."""
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, Mapping) else [value]
    if not items:
        raise InputError("must name at least one")
    return items


def _columns(value: Any) -> tuple[str | int, ...]:
    return tuple(_column(item) for item in _items(value))


def _texts(value: Any) -> tuple[str, ...]:
    return tuple(str(item) if isinstance(item, float) else _text(item) for item in _items(value))


def _units(value: Any) -> tuple[str, ...]:
    """Units as items such as "g" or "acc_*=g". A mapping gives items of the second kind."""
    if isinstance(value, Mapping):
        return tuple(f"{_text(name)}={_text(unit)}" for name, unit in value.items())
    return _texts(value)


def _delimiter(value: Any) -> str:
    """One character that can separate cells, from itself or from its name."""
    delimiter = _DELIMITERS.get(_text(value).lower(), str(value))
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '\0\r\n"':
        raise InputError("must be one character, or comma, semicolon, tab, space or pipe")
    return delimiter


def _encoding(value: Any) -> str:
    """Python's own name for a text encoding. Codecs that give no text, such as base64, are refused."""
    try:
        b" ".decode(_text(value), "ignore")
    except (LookupError, ValueError):
        raise InputError("must name a text encoding, such as utf-8, utf-16 or cp1252") from None
    return codecs.lookup(value).name


def _start_time(value: Any) -> str:
    """A date and time, in the full ISO spelling."""
    try:
        moment = datetime.datetime.fromisoformat(str(value))
    except ValueError:
        raise InputError("must be an ISO date and time, such as 2024-03-01T09:30:00") from None
    if not _FIRST_YEAR <= moment.year <= _LAST_YEAR:
        raise InputError(f"must lie between the years {_FIRST_YEAR} and {_LAST_YEAR}")
    return moment.isoformat()


def zone_of(name: str) -> datetime.tzinfo:
    """The zone with an IANA name, or at a fixed offset such as +01:00."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return datetime.UTC
    try:
        if match := _OFFSET.fullmatch(name):
            sign, hours, minutes = match.groups()
            offset = datetime.timedelta(hours=int(hours), minutes=int(minutes or 0))
            return datetime.timezone(-offset if sign == "-" else offset)
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError("must be a zone such as Europe/Helsinki, or an offset in quotes such as '+02:00'") from None


def _time_zone(value: Any) -> str:
    zone_of(_text(value))
    return str(value)


def _option(parse: Callable[[Any], Any], help: str) -> Any:
    """A field of `ReadOptions`, with its parser and the text that --help shows for it."""
    return dataclasses.field(default=None, metadata={"parse": parse, "help": help})


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a recording. None leaves the choice to the reader. Columns are named, or numbered from 0."""

    format: str | None = _option(
        _format,
        f"read the file as this kind, whatever its name: {', '.join(kind.name for kind in registry.BUILT_IN)}",
    )
    encoding: str | None = _option(
        _encoding, "read a text file in this character encoding, such as utf-8, utf-16 or cp1252"
    )
    delimiter: str | None = _option(
        _delimiter, "split the columns at this character, or at a comma, semicolon, tab, space or pipe given by name"
    )
    decimal: str | None = _option(
        _one_of(".", ","), "say whether numbers have a decimal point (give .) or a decimal comma (give ,)"
    )
    skip_rows: int | None = _option(_count, "ignore this many lines at the top of the file")
    header_rows: int | None = _option(
        _count, "take this many lines above the data as the columns' names and units; give 0 if there are none"
    )
    names: tuple[str, ...] | None = _option(
        _texts, "name all the file's columns yourself, from left to right, as in time,acc_x,acc_y,acc_z"
    )
    missing: tuple[str, ...] | None = _option(
        _texts, "read these values as missing, such as -9999; empty cells, NaN and NA always are"
    )
    empty_rows: str | None = _option(
        _one_of("skip", "missing"),
        "in a file without time stamps, say whether a row of empty cells is a lost sample (missing) "
        "or takes no time (skip)",
    )
    variable: str | None = _option(
        _text,
        "read this part of a file that holds several: a variable or group of a MATLAB, netCDF or Zarr file, "
        "a file in a zip archive, or a sensor in a JSON file",
    )
    sheet: str | None = _option(_text, "read this sheet of a workbook; give its name, or its number counted from 0")
    channels: tuple[str | int, ...] | None = _option(
        _columns,
        "read only these columns as signals; give names, patterns such as acc_*, or numbers counted from 0, "
        "with commas between them, or give all for every numeric column",
    )
    units: tuple[str, ...] | None = _option(
        _units,
        "state the unit of all channels (g) or of some (acc_*=g,gyr_*=deg/s); this labels the values and does not "
        "convert them",
    )
    sensor_range: tuple[str, ...] | None = _option(
        parse_ranges,
        "state the largest value that the sensor can measure, beyond which peaks are cut off, for all channels (8) "
        "or for each sensor (acc=8,gyr=2000)",
    )
    subject_column: tuple[str | int, ...] | None = _option(
        _columns,
        "split the table into subjects by this column, or these columns; give none to read all rows as one recording",
    )
    time_column: str | int | None = _option(
        _column,
        "take the time stamps from this column; give its name or its number counted from 0, or give none to time "
        "the rows by the sampling rate alone",
    )
    time_unit: str | None = _option(
        _time_unit,
        f"read numeric time stamps in this unit: {', '.join(TIME_UNITS)}, or a multiple such as 100us",
    )
    time_origin: str | None = _option(
        _one_of("elapsed", "unix", "spreadsheet", "matlab"),
        "say whether numeric time stamps are time without a date (elapsed), time since 1970 (unix), "
        "or the day numbers of Excel (spreadsheet) or MATLAB (matlab)",
    )
    time_format: str | None = _option(
        _text, "read the time stamps by this pattern of Python's strptime codes, such as '%d.%m.%Y %H:%M:%S.%f'"
    )
    date_order: str | None = _option(
        _one_of("dmy", "mdy", "ymd"),
        "say whether a date such as 03/04/24 begins with the day (dmy), the month (mdy) or the year (ymd)",
    )
    time_zone: str | None = _option(
        _time_zone,
        "state the time zone of the device's clock, such as Europe/Helsinki or +02:00, if its time stamps do not",
    )
    start_time: str | None = _option(
        _start_time, "put the first sample at this date and time, such as 2024-03-01T09:30:00"
    )
    sample_rate: float | None = _option(
        _rate,
        "state the file's sampling rate in Hz; it times the rows of a file without time stamps, and nothing is "
        "resampled",
    )
    time_wrap: int | None = _option(
        _count,
        "state the value at which the device's time counter starts again from zero, such as 65536; "
        "give 0 if it never does",
    )
    shared_stamps: str | None = _option(
        _one_of("spread", "mean", "first", "refuse"),
        "when different rows have the same time stamp, space them evenly (spread), average them (mean), "
        "keep only the first (first), or stop with an error (refuse)",
    )
    backward_time: str | None = _option(
        _one_of("sort", "continue", "refuse"),
        "when a time stamp is earlier than the one before it, sort the rows by time (sort), keep their order "
        "because the clock was reset (continue), or stop with an error (refuse)",
    )
    idle: str | None = _option(
        _one_of("missing", "keep"),
        "treat rows that a device filled in while asleep or out of reach, such as zeros or its last value, "
        "as lost samples (missing) or as real ones (keep)",
    )
    bursts: str | None = _option(
        _one_of("spread", "keep"),
        "when time stamps come in bunches because a phone or computer took them on arrival, space the samples "
        "evenly (spread) or leave the stamps as they are (keep)",
    )
    repeats: str | None = _option(
        _one_of("skip", "keep"),
        "when a slow sensor repeats each value over several rows of a faster table, smooth only the first of them "
        "(skip) or all of them (keep)",
    )

    def __post_init__(self) -> None:
        for option in OPTIONS:
            if (value := getattr(self, option.name)) is not None:
                object.__setattr__(self, option.name, option.parse(value))

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker process has not run the code that registered a user's formats, so they travel with the options.
        added_formats = cloudpickle.dumps(registry.ADDED) if registry.ADDED else b""
        return _unpickled, (self.to_mapping(), added_formats)

    @classmethod
    def from_mapping(cls, mapping: object, where: str = "read options") -> Self:
        """Options from plain data. Errors start with `where`."""
        if not isinstance(mapping, Mapping):
            raise InputError(f"{where}: expected `key: value` options, not {mapping!r}")
        known = [option.name for option in OPTIONS]
        for key in mapping:
            if key not in known:
                raise unknown_key(key, known, where)
        try:
            return cls(**mapping)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None

    def or_else(self, defaults: Mapping[str, Any]) -> Self:
        """A copy with `defaults` for the options that are not set.

        The defaults' time unit and origin describe their own time column, so they do not apply if another is named.
        """
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        if self.time_column is not None:
            unset = {name: value for name, value in unset.items() if name not in ("time_unit", "time_origin")}
        return dataclasses.replace(self, **unset) if unset else self

    def to_mapping(self) -> dict[str, Any]:
        """The options that are set, as JSON-ready data that `from_mapping` reads back."""
        given = {name: value for name, value in dataclasses.asdict(self).items() if value is not None}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}


def _unpickled(options: Mapping[str, Any], formats: bytes) -> ReadOptions:
    """Rebuild options in another process, after registering there the formats that travelled with them."""
    registry.ADDED.update(cloudpickle.loads(formats) if formats else {})
    return ReadOptions(**options)


class Option(NamedTuple):
    """One field of `ReadOptions`. `parse` takes a string, or plain data, and raises `InputError`."""

    name: str
    help: str
    parse: Callable[[Any], Any]


def _as_option(field: dataclasses.Field[Any]) -> Option:
    """A field as an `Option`, whose errors name it and the value that was refused."""

    def parse(value: Any) -> Any:
        try:
            return field.metadata["parse"](value)
        except InputError as error:
            raise InputError(f"{field.name} {error}, not {value!r}") from None

    return Option(field.name, field.metadata["help"], parse)


OPTIONS = tuple(_as_option(field) for field in dataclasses.fields(ReadOptions))


def spell(name: str, value: object = None) -> str:
    """An option as a message names it: the key of the catalog and of `read`, then the flag."""
    flag = "--" + name.replace("_", "-")
    return f"{name} ({flag})" if value is None else f"{name}={value} ({flag} {value})"

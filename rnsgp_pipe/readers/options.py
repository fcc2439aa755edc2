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


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral) or value == "":
        raise InputError("must be text")
    return str(value)


def _one_of(*allowed: str) -> Callable[[Any], str]:
    def parse(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in allowed:
            raise InputError(f"must be one of {', '.join(allowed)}")
        return value.lower()

    return parse


def _format(value: Any) -> str:
    return _one_of(*registry.formats())(value)


def _time_unit(value: Any) -> str:
    multiple = r"(?=[0.]*[1-9])(0|[1-9]\d{0,5})(\.\d{1,12})?"
    if not re.fullmatch(rf"{multiple}(s|ms|us|ns)|{'|'.join(TIME_UNITS)}", str(value).lower()):
        raise InputError(f"must be one of {', '.join(TIME_UNITS)}, or a multiple such as 100us")
    return str(value).lower()


def _count(value: Any) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", str(value)):
        raise InputError("must be a whole number, 0 or more")
    return int(value)


def _rate(value: Any) -> float:
    try:
        rate = float(value) if isinstance(value, str | Real) and not isinstance(value, bool) else math.nan
    except (ValueError, OverflowError):
        rate = math.nan
    if not 1e-6 <= rate <= 1e9:
        raise InputError("must be a positive number of samples a second")
    return rate


def _column(value: Any) -> str | int:
    return _count(value) if re.fullmatch(r"-?[0-9]+", str(value)) else _text(value)


def _items(value: Any) -> list[Any]:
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
    if isinstance(value, Mapping):
        return tuple(f"{_text(name)}={_text(unit)}" for name, unit in value.items())
    return _texts(value)


def _delimiter(value: Any) -> str:
    delimiter = _DELIMITERS.get(_text(value).lower(), str(value))
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '\0\r\n"':
        raise InputError("must be one character, or comma, semicolon, tab, space or pipe")
    return delimiter


def _encoding(value: Any) -> str:
    try:
        b" ".decode(_text(value), "ignore")
    except (LookupError, ValueError):
        raise InputError("must name a text encoding, such as utf-8, utf-16 or cp1252") from None
    return codecs.lookup(value).name


def _start_time(value: Any) -> str:
    try:
        moment = datetime.datetime.fromisoformat(str(value))
    except ValueError:
        raise InputError("must be an ISO date and time, such as 2024-03-01T09:30:00") from None
    if not 1678 < moment.year < 2262:
        raise InputError("must lie between the years 1679 and 2261")
    return moment.isoformat()


def zone_of(name: str) -> datetime.tzinfo:
    """The zone with an IANA name, or at a fixed offset such as +01:00."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return datetime.UTC
    try:
        if match := _OFFSET.fullmatch(name):
            offset = datetime.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
            return datetime.timezone(-offset if match[1] == "-" else offset)
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError("must be a zone such as Europe/Helsinki, or an offset in quotes such as '+02:00'") from None


def _time_zone(value: Any) -> str:
    zone_of(_text(value))
    return str(value)


def _option(parse: Callable[[Any], Any], help: str) -> Any:
    return dataclasses.field(default=None, metadata={"parse": parse, "help": help})


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a recording. None leaves the choice to the reader. Columns are named, or numbered from 0."""

    format: str | None = _option(_format, f"kind of file: {', '.join(each.name for each in registry.BUILT_IN)}")
    encoding: str | None = _option(_encoding, "text encoding, such as utf-8, utf-16 or cp1252")
    delimiter: str | None = _option(_delimiter, "column separator: a character, or comma, semicolon, tab, space, pipe")
    decimal: str | None = _option(_one_of(".", ","), "decimal mark: . or ,")
    skip_rows: int | None = _option(_count, "lines to ignore at the top of the file")
    header_rows: int | None = _option(_count, "lines of column names and units above the data; 0 for none")
    names: tuple[str, ...] | None = _option(_texts, "a name for every column, in order, separated by commas")
    missing: tuple[str, ...] | None = _option(_texts, "further values that mean missing, such as -9999")
    empty_rows: str | None = _option(
        _one_of("skip", "missing"), "rows of empty cells where only a rate tells the time: skip or missing"
    )
    variable: str | None = _option(
        _text, "variable or group of a MATLAB, netCDF or Zarr file, member of a zip archive, or sensor in JSON"
    )
    sheet: str | None = _option(_text, "sheet of a workbook, by name or number from 0")
    channels: tuple[str | int, ...] | None = _option(
        _columns, "channels to smooth, by name, pattern (acc_*) or column number from 0, or all"
    )
    units: tuple[str, ...] | None = _option(_units, "unit of every channel (g), or of some (acc_*=g,gyr_*=deg/s)")
    sensor_range: tuple[str, ...] | None = _option(
        parse_ranges, "range at which every channel saturates (8), or each sensor does (acc=8,gyr=2000)"
    )
    subject_column: tuple[str | int, ...] | None = _option(
        _columns, "column, or columns, that name the subject of each row, or none"
    )
    time_column: str | int | None = _option(_column, "column of time stamps, by name or number from 0, or none")
    time_unit: str | None = _option(
        _time_unit, f"unit of numeric time stamps: {', '.join(TIME_UNITS)}, or a multiple such as 100us"
    )
    time_origin: str | None = _option(
        _one_of("elapsed", "unix", "spreadsheet", "matlab"),
        "what numeric time stamps count from: elapsed, unix, spreadsheet or matlab",
    )
    time_format: str | None = _option(_text, "strptime format of text time stamps")
    date_order: str | None = _option(_one_of("dmy", "mdy", "ymd"), "order of day, month and year: dmy, mdy or ymd")
    time_zone: str | None = _option(_time_zone, "zone of time stamps that carry no offset, such as Europe/Helsinki")
    start_time: str | None = _option(_start_time, "ISO date and time of the first sample, where the file has none")
    sample_rate: float | None = _option(_rate, "samples a second in the input, where it has no time stamps")
    time_wrap: int | None = _option(_count, "value at which the time counter returns to zero; 0 for never")
    shared_stamps: str | None = _option(
        _one_of("spread", "mean", "first", "refuse"), "different rows on one time stamp: spread, mean, first or refuse"
    )
    backward_time: str | None = _option(
        _one_of("sort", "continue", "refuse"), "when time steps back: sort, continue (the clock was reset) or refuse"
    )
    idle: str | None = _option(_one_of("missing", "keep"), "zeros, held values and other fillers: missing or keep")
    bursts: str | None = _option(_one_of("spread", "keep"), "samples stamped on arrival: spread or keep")
    repeats: str | None = _option(
        _one_of("skip", "keep"), "in smoothing, the repeats of a slow sensor's values in a faster table: skip or keep"
    )

    def __post_init__(self) -> None:
        for option in OPTIONS:
            if (value := getattr(self, option.name)) is not None:
                object.__setattr__(self, option.name, option.parse(value))

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker process has not run the code that registered a user's formats, so they travel with the options.
        return _unpickled, (self.to_mapping(), cloudpickle.dumps(registry.ADDED) if registry.ADDED else b"")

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
        """With `defaults` for the options that are not set. Those of the time column go together."""
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        if self.time_column is not None:
            unset = {name: value for name, value in unset.items() if name not in ("time_unit", "time_origin")}
        return dataclasses.replace(self, **unset) if unset else self

    def to_mapping(self) -> dict[str, Any]:
        """The options that are set, as JSON-ready data that `from_mapping` reads back."""
        given = {name: value for name, value in dataclasses.asdict(self).items() if value is not None}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}


def _unpickled(options: Mapping[str, Any], formats: bytes) -> ReadOptions:
    registry.ADDED.update(cloudpickle.loads(formats) if formats else {})
    return ReadOptions(**options)


class Option(NamedTuple):
    """One field of `ReadOptions`. `parse` takes a string, or plain data, and raises `InputError`."""

    name: str
    help: str
    parse: Callable[[Any], Any]


def _described(field: dataclasses.Field[Any]) -> Option:
    def parse(value: Any) -> Any:
        try:
            return field.metadata["parse"](value)
        except InputError as error:
            raise InputError(f"{field.name} {error}, not {value!r}") from None

    return Option(field.name, field.metadata["help"], parse)


OPTIONS = tuple(_described(field) for field in dataclasses.fields(ReadOptions))


def spell(name: str, value: object = None) -> str:
    """An option as a message names it: the key of the catalog and of `read`, then the flag."""
    flag = "--" + name.replace("_", "-")
    return f"{name} ({flag})" if value is None else f"{name}={value} ({flag} {value})"

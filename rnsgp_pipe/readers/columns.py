"""Which columns are channels, what they are called, and which one names the subject."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.names import SENSORS, Meaning, interpret, sensor_measured, sensor_named
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import Table, finite, is_numeric


@dataclass(frozen=True, eq=False)
class Column:
    index: int
    header: str
    name: str  # unique in its table
    unit: str
    meaning: Meaning
    sample: pa.Array

    @property
    def counts_rows(self) -> bool:
        """Whether the sample holds whole numbers that nearly always go up by one."""
        if not is_numeric(self.sample) or len(values := finite(self.sample)) < 2:
            return False
        return bool((values == np.rint(values)).all() and np.mean(np.diff(values) == 1) > 0.9)

    @property
    def rises(self) -> bool:
        """Whether the sample goes up as a clock does."""
        if not is_numeric(self.sample) or len(values := finite(self.sample)) < 2:
            return False
        steps = np.diff(values)
        return bool((steps > 0).sum() > 20 * (steps < 0).sum())


def describe_columns(table: Table, file_name: str, options: ReadOptions, notes: Notes) -> list[Column]:
    headers = list(options.names or table.names)
    if len(headers) != len(table.names):
        raise InputError(f"{spell('names')} lists {len(headers)} names, but the table has {len(table.names)} columns")
    sensor = table.hints.sensor or sensor_named(file_name)
    meanings = [interpret(header, unit) for header, unit in zip(headers, table.units, strict=True)]
    meanings = [replace(m, sensor=sensor) if m.axis and not m.sensor and not m.unit else m for m in meanings]
    names = _unique(_names(meanings), notes)
    return [
        Column(i, headers[i], names[i], m.unit or table.hints.units.get(m.sensor or "", ""), m, table.sample[i])
        for i, m in enumerate(meanings)
    ]


def _names(meanings: list[Meaning]) -> list[str]:
    qualifiers = {sensor: {m.qualifier for m in meanings if m.sensor == sensor} for sensor in SENSORS}
    axes = Counter((m.sensor, m.axis) for m in meanings if m.sensor)
    doubled = {sensor for (sensor, _), n in axes.items() if n > 1}
    names = []
    for index, m in enumerate(meanings):
        if m.sensor is None:
            names.append(m.axis or m.label or f"column_{index}")
        elif m.sensor in doubled and len(qualifiers[m.sensor]) > 1 and m.qualifier:
            names.append(f"{m.qualifier}_{m.sensor}_{m.axis}")
        else:
            names.append(f"{m.sensor}_{m.axis}")
    counts = Counter(names)
    return [m.label if counts[name] > 1 and m.label else name for name, m in zip(names, meanings, strict=True)]


def _unique(names: list[str], notes: Notes) -> list[str]:
    taken, seen, unique = set(names), set(), []
    for index, name in enumerate(names):
        renamed = name
        while name in seen and renamed in taken:
            renamed += f"_{index}"
        if renamed != name:
            notes.warn(f"more than one column is called {excerpt(name)}; the later ones carry their column number")
        seen.add(name)
        taken.add(renamed)
        unique.append(renamed)
    return unique


def _matching(columns: list[Column], key: str | int) -> list[Column]:
    if isinstance(key, int):
        return [column for column in columns if column.index == key]
    for spelling in (str, str.lower):
        for label in (lambda c: c.name, lambda c: c.header, lambda c: c.meaning.label):
            if found := [column for column in columns if spelling(label(column).strip()) == spelling(key)]:
                return found
    return [column for column in columns if fnmatchcase(column.name.lower(), key.lower())]


def find(columns: list[Column], key: str | int, option: str) -> list[Column]:
    """The columns that an option's name, pattern or number stands for."""
    if found := _matching(columns, key):
        return found
    raise InputError(f"{spell(option)}: there is no column {key!r}; there are {listing(columns)}")


def listing(columns: list[Column]) -> str:
    shown = ", ".join(f"{column.index}: {excerpt(column.name)}" for column in columns[:24])
    return shown + (", ..." if len(columns) > 24 else "")


def is_none(key: str | int | None) -> bool:
    return isinstance(key, str) and key.lower() == "none"


def channel_columns(columns: list[Column], taken: Collection[int], options: ReadOptions, notes: Notes) -> list[Column]:
    """The channels, with their units. `taken` are the positions of the time and subject columns."""
    free = [column for column in columns if column.index not in taken]
    if options.channels == ("all",):
        chosen = [column for column in free if _holds_numbers(column) and column.meaning.role != "time"]
    elif options.channels:
        found = {column.index: column for key in options.channels for column in find(free, key, "channels")}
        chosen = list(found.values())
    else:
        chosen = _default_channels(free)
        _warn_of_spoilt_numbers(free, chosen, notes)
    if not chosen:
        raise InputError(
            f"no column holds plain numbers to smooth, among {listing(columns)} (the first row reads "
            f"{excerpt(' | '.join(str(column.sample[0]) for column in columns[:24]))}); "
            f"check {spell('delimiter')} and {spell('decimal')}, or name some with {spell('channels')}"
        )
    return _with_units(chosen, options.units or ())


def _holds_numbers(column: Column) -> bool:
    return is_numeric(column.sample) and bool(column.header or column.sample.null_count < len(column.sample))


def _default_channels(free: list[Column]) -> list[Column]:
    numeric = [column for column in free if _holds_numbers(column) and not _is_unnamed_counter(column)]
    order = (*SENSORS, None)
    motion = [column for column in free if column.meaning.role == "motion"]
    motion.sort(key=lambda c: (order.index(c.meaning.sensor), c.name[:-1] * ("_" in c.name), c.name))
    if chosen := motion + _other_axes(numeric, motion):
        return chosen
    for role in ("other", "auxiliary"):
        if chosen := [column for column in numeric if column.meaning.role == role]:
            return chosen
    return []


def _other_axes(numeric: list[Column], motion: list[Column]) -> list[Column]:
    """A sensor's axes that are not called x, y and z, such as AccV, AccML and AccAP, or a quaternion's w."""
    sensors = {column.meaning.sensor for column in motion}
    others = [column for column in numeric if column.meaning.role == "other"]
    chosen = [column for column in others if column.meaning.words == "w" and None in sensors]
    for sensor in (sensor for sensor in SENSORS if sensor not in sensors):
        axes = [column for column in others if sensor_measured(column.meaning) == sensor]
        chosen += axes if len(axes) >= 3 else []
    return chosen


def _warn_of_spoilt_numbers(free: list[Column], chosen: list[Column], notes: Notes) -> None:
    """Where no names show which columns matter, none that holds measurements is passed over in silence."""
    for column in free if not any(column.meaning.role == "motion" for column in chosen) else ():
        if pa.types.is_string(column.sample.type) and column.meaning.role == "other":
            cells = column.sample.drop_null()[:16].to_pylist()
            if len(set(cells)) > 1 and all(re.fullmatch(r"[^\d]{0,9}\d+[.,]\d+[^\d]{0,9}", cell) for cell in cells):
                notes.warn(f"column {excerpt(column.name)} was left out, as {excerpt(cells[0])} is not a plain number")


def _is_unnamed_counter(column: Column) -> bool:
    return not column.header and pa.types.is_integer(column.sample.type) and len(column.sample) > 20 and column.rises


def _with_units(channels: list[Column], units: tuple[str, ...]) -> list[Column]:
    if len(units) > 1 and not any("=" in item for item in units):
        if len(units) != len(channels):
            raise InputError(f"{spell('units')} lists {len(units)} units for the channels {listing(channels)}")
        return [replace(column, unit=unit) for column, unit in zip(channels, units, strict=True)]
    given = {}
    for item in units:
        key, _, unit = item.rpartition("=")
        given.update({column.index: unit for column in find(channels, key or "*", "units")})
    return [replace(column, unit=given.get(column.index, column.unit)) for column in channels]

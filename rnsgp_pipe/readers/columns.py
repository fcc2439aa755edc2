"""Which columns are channels, what they are called, and which one names the subject."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.names import SENSORS, Meaning, interpret, sensor_measured, sensor_named, time_unit
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import Table, finite, is_numeric


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a table, with its first rows."""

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
    sensor = table.hints.sensor or sensor_named(table.hints.part) or sensor_named(file_name)
    meanings = [interpret(header, unit) for header, unit in zip(headers, table.units, strict=True)]
    meanings = [replace(m, sensor=sensor) if m.axis and not m.sensor and not m.unit else m for m in meanings]
    if sensor == "mag":
        meanings = [_in_gauss(meaning) for meaning in meanings]
    meanings = _with_specific_force(meanings)
    if table.hints.meanings and not options.names:
        meanings = list(table.hints.meanings)
    names = _unique(_names(meanings), meanings, notes)
    return [
        Column(i, headers[i], names[i], m.unit or table.hints.units.get(m.sensor or "", ""), m, table.sample[i])
        for i, m in enumerate(meanings)
    ]


def _in_gauss(meaning: Meaning) -> Meaning:
    """In a magnetometer's file, a column that only its G or mG would make an accelerometer's is in gauss."""
    if meaning.sensor != "acc" or sensor_named(meaning.words) or meaning.words.replace(" ", "").startswith("a"):
        return meaning
    unit = {"g": "gauss", "mg": "mgauss"}.get(meaning.unit.lower())
    return meaning if unit is None else replace(meaning, sensor="mag", unit=unit)


def _with_specific_force(meanings: list[Meaning]) -> list[Meaning]:
    """Beside a gyroscope with no accelerometer, f_x, f_y and f_z are the specific force, as navigation writes it."""
    sensors = {meaning.sensor for meaning in meanings}
    found = [re.fullmatch(r"f(?: ?b| ib b)? ?([xyz])(?: b)?", m.words) if not m.unit else None for m in meanings]
    if "acc" in sensors or "gyr" not in sensors or sorted(match[1] for match in found if match) != list("xyz"):
        return meanings
    pairs = zip(meanings, found, strict=True)
    return [replace(m, role="motion", sensor="acc", axis=match[1]) if match else m for m, match in pairs]


def holds_samples(table: Table) -> bool:
    """Whether a table is a recording, rather than a log, a list of participants or a sheet of results."""
    meanings = [interpret(name, unit) for name, unit in zip(table.names, table.units, strict=True)]
    numeric = [meaning for meaning, sample in zip(meanings, table.sample, strict=True) if is_numeric(sample)]
    rows, roles = len(table.sample[0]), {meaning.role for meaning in meanings}
    if any(meaning.role == "motion" for meaning in numeric):
        return True
    is_series = not any(table.names) or table.hints.rate or ("time" in roles and "subject" not in roles)
    return 2 * len(numeric) >= len(meanings) and rows >= (50 if is_series else 1000)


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


def _unique(names: list[str], meanings: list[Meaning], notes: Notes) -> list[str]:
    taken, seen, unique = set(names), set(), []
    for index, name in enumerate(names):
        renamed = name
        while name in seen and renamed in taken:
            renamed += f"_{index}"
        if renamed != name and meanings[index].role != "time" and not time_unit(meanings[index].unit):
            notes.warn(f"more than one column is called {excerpt(name)}; the later ones carry their column number")
        seen.add(name)
        taken.add(renamed)
        unique.append(renamed)
    return unique


def matching(columns: list[Column], key: str | int) -> list[Column]:
    if isinstance(key, int):
        return [column for column in columns if column.index == key]
    for spelling in (str, str.lower):
        for label in (lambda c: c.name, lambda c: c.header, lambda c: c.meaning.label):
            if found := [column for column in columns if spelling(label(column).strip()) == spelling(key)]:
                return found
    by_name = [column for column in columns if fnmatchcase(column.name.lower(), key.lower())]
    return by_name or [column for column in columns if fnmatchcase(column.header.strip().lower(), key.lower())]


def find(columns: list[Column], key: str | int, option: str) -> list[Column]:
    """The columns that an option's name, pattern or number stands for."""
    if found := matching(columns, key):
        return found
    raise InputError(f"{spell(option)}: there is no column {key!r}; there are {listing(columns)}")


def listing(columns: list[Column]) -> str:
    shown = ", ".join(f"{column.index}: {excerpt(column.name)}" for column in columns[:24])
    return shown + (", ..." if len(columns) > 24 else "")


def is_none(key: str | int | None) -> bool:
    return isinstance(key, str) and key.lower() == "none"


def channel_columns(columns: list[Column], taken: Collection[int], options: ReadOptions, notes: Notes) -> list[Column]:
    """The channels. `taken` are the positions of the time and subject columns."""
    free = [column for column in columns if column.index not in taken]
    if options.channels == ("all",):
        chosen = [column for column in free if _holds_numbers(column) and column.meaning.role != "time"]
    elif options.channels:
        found = {column.index: column for key in options.channels for column in find(free, key, "channels")}
        chosen = list(found.values())
    else:
        chosen = _default_channels(free)
        _warn_of_spoilt_numbers(free, chosen, notes)
        _warn_of_unknown_axes(free, chosen, notes)
    if not chosen:
        raise InputError(
            f"no column holds plain numbers to smooth, among {listing(columns)} (the first row reads "
            f"{excerpt(' | '.join(str(column.sample[0]) for column in columns[:24]))}); "
            f"check {spell('delimiter')} and {spell('decimal')}, or name some with {spell('channels')}"
        )
    return chosen


def _holds_numbers(column: Column) -> bool:
    return is_numeric(column.sample) and bool(column.header or column.sample.null_count < len(column.sample))


def _default_channels(free: list[Column]) -> list[Column]:
    numeric = [column for column in free if _holds_numbers(column) and not _is_unnamed_counter(column)]
    while _ends_in_a_label(numeric):
        numeric.pop()
    order = (*SENSORS, None)
    motion = [column for column in free if column.meaning.role == "motion"]
    motion.sort(key=lambda c: (order.index(c.meaning.sensor), c.name[:-1] * ("_" in c.name), c.name))
    if chosen := motion + _other_axes(numeric, motion):
        return chosen
    for role in ("other", "auxiliary"):
        if chosen := [column for column in numeric if column.meaning.role == role]:
            return chosen
    return []


def _ends_in_a_label(numeric: list[Column]) -> bool:
    """Whether the last column has no name and keeps one whole number for long, after three or more of fractions."""
    fractions = [column for column in numeric if pa.types.is_floating(column.sample.type)]
    if len(fractions) < 3 or numeric[-1].header or not pa.types.is_integer(numeric[-1].sample.type):
        return False
    values = finite(numeric[-1].sample)
    return bool(len(values) >= 20 and np.mean(np.diff(values) != 0) < 0.05)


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


def _warn_of_unknown_axes(free: list[Column], chosen: list[Column], notes: Notes) -> None:
    """Three axes of an unknown name may be the accelerometer, if no other column is."""
    axes = [c for c in free if c not in chosen and _holds_numbers(c) and re.search(r"[xyz]$", c.meaning.words)]
    if len(axes) >= 3 and not any("acc" in (c.meaning.sensor, sensor_measured(c.meaning)) for c in chosen):
        notes.warn(f"no accelerometer was found, and {listing(axes)} were left out; see {spell('channels')}")


def left_out(columns: list[Column], used: Collection[int]) -> list[str]:
    """The names of the numeric columns that are not read, but for those that only tell the time or count the rows."""
    return [
        column.name
        for column in columns
        if column.index not in used
        and is_numeric(column.sample)
        and column.sample.null_count < len(column.sample)
        and not (column.counts_rows or (column.meaning.role == "counter" and column.rises))
        and not (column.meaning.role == "time" and (column.rises or column.meaning.words != "t"))
    ]


def _is_unnamed_counter(column: Column) -> bool:
    return not column.header and pa.types.is_integer(column.sample.type) and len(column.sample) > 20 and column.rises


def with_units(channels: list[Column], units: tuple[str, ...]) -> list[Column]:
    if len(units) > 1 and not any("=" in item for item in units):
        if len(units) != len(channels):
            raise InputError(f"{spell('units')} lists {len(units)} units for the channels {listing(channels)}")
        return [replace(column, unit=unit) for column, unit in zip(channels, units, strict=True)]
    given = {}
    for item in units:
        key, _, unit = item.rpartition("=")
        given.update(dict.fromkeys(find(channels, key or "*", "units"), unit))
    return [replace(column, unit=given.get(column, column.unit)) for column in channels]

"""Which columns are channels, what they are called, and which one names the subject."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from operator import attrgetter

import numpy as np
import pyarrow as pa

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.names import SENSORS, Meaning, interpret, sensor_measured, sensor_named, time_unit
from rnsgp_pipe.readers.notes import MOST_LISTED, Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import Table, finite, is_numeric

# A row counter goes up by one in more than this share of its steps. The rest may be losses or wraps.
_COUNTING_SHARE = 0.9
# A clock has more than this many steps forward for every step back.
_RISES_TO_A_FALL = 20
# It takes about this many rows to judge a column that has no name by its values.
ROWS_TO_JUDGE = 20
# A label changes its value in less than this share of the rows.
_LABEL_CHANGE_SHARE = 0.05
# With no motion channel by name, a table is a recording only from this many rows on. It needs fewer if
# it looks like a time series in other ways.
_FEWEST_ROWS_OF_SERIES = 50
_FEWEST_ROWS_OF_OTHER_TABLE = 1000
_AXES = 3
# A decimal number with a little text around it, such as "0.98 g", is looked for in this many first cells.
_NUMBER_AMID_TEXT = re.compile(r"[^\d]{0,9}\d+[.,]\d+[^\d]{0,9}")
_CELLS_TO_JUDGE = 16
# The words of f_x, fb_x, f_ib_b_x or f_x_b.
_SPECIFIC_FORCE = re.compile(r"f(?: ?b| ib b)? ?(?P<axis>[xyz])(?: b)?")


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
    def has_values(self) -> bool:
        """Whether any cell of the first rows is filled."""
        return bool(self.sample.null_count < len(self.sample))

    @property
    def is_blank(self) -> bool:
        """Whether there is neither a header nor a value, as after a trailing separator."""
        return not self.header and not self.has_values

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_string(self.sample.type))

    @property
    def counts_rows(self) -> bool:
        """Whether the sample holds whole numbers that nearly always go up by one."""
        if not is_numeric(self.sample) or len(values := finite(self.sample)) < 2:
            return False
        whole = (values == np.rint(values)).all()
        return bool(whole and np.mean(np.diff(values) == 1) > _COUNTING_SHARE)

    @property
    def rises(self) -> bool:
        """Whether the sample goes up as a clock does."""
        if not is_numeric(self.sample) or len(values := finite(self.sample)) < 2:
            return False
        steps = np.diff(values)
        return bool((steps > 0).sum() > _RISES_TO_A_FALL * (steps < 0).sum())


def describe_columns(table: Table, file_name: str, options: ReadOptions, notes: Notes) -> list[Column]:
    """A table's columns, each with its meaning, its unit and a name that no other has."""
    headers = list(options.names or table.names)
    if len(headers) != len(table.names):
        raise InputError(f"{spell('names')} lists {len(headers)} names, but the table has {len(table.names)} columns")
    if table.hints.meanings and not options.names:
        meanings = list(table.hints.meanings)
    else:
        meanings = _meanings_of_headers(table, headers, file_name)
    names = _made_unique(_standard_names(meanings), meanings, notes)
    columns = []
    for index, meaning in enumerate(meanings):
        unit = meaning.unit or table.hints.units.get(meaning.sensor or "", "")
        columns.append(Column(index, headers[index], names[index], unit, meaning, table.sample[index]))
    return columns


def _meanings_of_headers(table: Table, headers: list[str], file_name: str) -> list[Meaning]:
    """What the headers say. A bare x, y or z belongs to the sensor that the table or its file is named after."""
    file_sensor = table.hints.sensor or sensor_named(table.hints.part) or sensor_named(file_name)
    meanings = []
    for header, unit in zip(headers, table.units, strict=True):
        meaning = interpret(header, unit)
        if meaning.axis and not meaning.sensor and not meaning.unit:
            meaning = replace(meaning, sensor=file_sensor)
        if file_sensor == "mag":
            meaning = _in_gauss(meaning)
        meanings.append(meaning)
    return _with_specific_force(meanings)


def _in_gauss(meaning: Meaning) -> Meaning:
    """In a magnetometer's file, a column that only its G or mG would make an accelerometer's is in gauss."""
    if meaning.sensor != "acc" or sensor_named(meaning.words) or meaning.words.replace(" ", "").startswith("a"):
        return meaning
    unit = {"g": "gauss", "mg": "mgauss"}.get(meaning.unit.lower())
    return meaning if unit is None else replace(meaning, sensor="mag", unit=unit)


def _with_specific_force(meanings: list[Meaning]) -> list[Meaning]:
    """Beside a gyroscope with no accelerometer, f_x, f_y and f_z are the specific force, as navigation writes it."""
    sensors = {meaning.sensor for meaning in meanings}
    if "acc" in sensors or "gyr" not in sensors:
        return meanings
    force_axes = {}  # by the column's position
    for index, meaning in enumerate(meanings):
        if not meaning.unit and (match := _SPECIFIC_FORCE.fullmatch(meaning.words)):
            force_axes[index] = match["axis"]
    if sorted(force_axes.values()) != ["x", "y", "z"]:
        return meanings
    meanings = list(meanings)
    for index, axis in force_axes.items():
        meanings[index] = replace(meanings[index], role="motion", sensor="acc", axis=axis)
    return meanings


def holds_samples(table: Table) -> bool:
    """Whether a table is a recording, rather than a log, a list of participants or a sheet of results."""
    meanings = [interpret(name, unit) for name, unit in zip(table.names, table.units, strict=True)]
    numeric = [meaning for meaning, sample in zip(meanings, table.sample, strict=True) if is_numeric(sample)]
    rows = len(table.sample[0])
    if any(meaning.role == "motion" for meaning in numeric):
        return True
    roles = {meaning.role for meaning in meanings}
    is_series = not any(table.names) or table.hints.rate or ("time" in roles and "subject" not in roles)
    fewest_rows = _FEWEST_ROWS_OF_SERIES if is_series else _FEWEST_ROWS_OF_OTHER_TABLE
    half_numeric = 2 * len(numeric) >= len(meanings)
    return half_numeric and rows >= fewest_rows


def _standard_names(meanings: list[Meaning]) -> list[str]:
    """Names such as acc_x for the motion channels, or left_acc_x beside a second sensor of the kind.

    Other columns, and those whose standard names would clash, keep their labels.
    """
    qualifiers: defaultdict[str | None, set[str]] = defaultdict(set)
    for meaning in meanings:
        qualifiers[meaning.sensor].add(meaning.qualifier)
    axis_counts = Counter((meaning.sensor, meaning.axis) for meaning in meanings if meaning.sensor)
    doubled_sensors = {sensor for (sensor, _), count in axis_counts.items() if count > 1}

    names = []
    for index, meaning in enumerate(meanings):
        sensor = meaning.sensor
        if sensor is None:
            names.append(meaning.axis or meaning.label or f"column_{index}")
        elif sensor in doubled_sensors and len(qualifiers[sensor]) > 1 and meaning.qualifier:
            names.append(f"{meaning.qualifier}_{sensor}_{meaning.axis}")
        else:
            names.append(f"{sensor}_{meaning.axis}")

    name_counts = Counter(names)
    return [
        meaning.label if name_counts[name] > 1 and meaning.label else name
        for name, meaning in zip(names, meanings, strict=True)
    ]


def _made_unique(names: list[str], meanings: list[Meaning], notes: Notes) -> list[str]:
    """The names, with its column's number added to any that an earlier column has."""
    taken = set(names)
    seen = set()
    unique = []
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
    """The columns that a number, name or pattern stands for; none if it fits none.

    A name, header or label that is spelt exactly so comes first, then one in another case, and then a pattern.
    """
    if isinstance(key, int):
        return [column for column in columns if column.index == key]
    for spelling in (str, str.lower):
        for title_of in map(attrgetter, ("name", "header", "meaning.label")):
            if equal := [column for column in columns if spelling(title_of(column).strip()) == spelling(key)]:
                return equal
    pattern = key.lower()
    by_name = [column for column in columns if fnmatchcase(column.name.lower(), pattern)]
    return by_name or [column for column in columns if fnmatchcase(column.header.strip().lower(), pattern)]


def find(columns: list[Column], key: str | int, option: str) -> list[Column]:
    """The columns that an option's name, pattern or number stands for. There must be at least one."""
    if matches := matching(columns, key):
        return matches
    raise InputError(f"{spell(option)}: there is no column {key!r}; there are {listing(columns)}")


def listing(columns: list[Column]) -> str:
    """The columns' numbers and names, for a message."""
    shown = ", ".join(f"{column.index}: {excerpt(column.name)}" for column in columns[:MOST_LISTED])
    return shown + (", ..." if len(columns) > MOST_LISTED else "")


def is_none(key: str | int | None) -> bool:
    """Whether an option's value is the word "none", by which a user says that there is no such column."""
    return isinstance(key, str) and key.lower() == "none"


def channel_columns(columns: list[Column], taken: Collection[int], options: ReadOptions, notes: Notes) -> list[Column]:
    """The columns to read as channels. `taken` are the positions of the time and subject columns."""
    free = [column for column in columns if column.index not in taken]
    if options.channels == ("all",):
        chosen = [column for column in free if _holds_numbers(column) and column.meaning.role != "time"]
    elif options.channels:
        named = []
        for key in options.channels:
            named += find(free, key, "channels")
        chosen = list(dict.fromkeys(named))
    else:
        chosen = _default_channels(free)
        _warn_of_spoilt_numbers(free, chosen, notes)
        _warn_of_unknown_axes(free, chosen, notes)
    if not chosen:
        first_row = " | ".join(str(column.sample[0]) for column in columns[:MOST_LISTED])
        raise InputError(
            f"no column holds plain numbers to smooth, among {listing(columns)} "
            f"(the first row reads {excerpt(first_row)}); "
            f"check {spell('delimiter')} and {spell('decimal')}, or name some with {spell('channels')}"
        )
    return chosen


def _holds_numbers(column: Column) -> bool:
    return is_numeric(column.sample) and not column.is_blank


def _default_channels(free: list[Column]) -> list[Column]:
    """The motion channels; failing those the numeric columns of unknown meaning, and last the auxiliary ones."""
    numeric = [column for column in free if _holds_numbers(column) and not _is_unnamed_counter(column)]
    while _ends_in_a_label(numeric):
        numeric.pop()
    motion = [column for column in free if column.meaning.role == "motion"]
    motion.sort(key=_standard_order)
    if chosen := motion + _other_axes(numeric, motion):
        return chosen
    for role in ("other", "auxiliary"):
        if chosen := [column for column in numeric if column.meaning.role == role]:
            return chosen
    return []


def _standard_order(column: Column) -> tuple[int, str, str]:
    """The key that sorts motion channels by the kind of sensor, then by the sensor, and then by the axis."""
    kind = (*SENSORS, None).index(column.meaning.sensor)
    name_without_axis = column.name[:-1] if "_" in column.name else ""
    return kind, name_without_axis, column.name


def _ends_in_a_label(numeric: list[Column]) -> bool:
    """Whether the last column has no name and keeps one whole number for long, after three or more of fractions."""
    fractions = [column for column in numeric if pa.types.is_floating(column.sample.type)]
    if len(fractions) < _AXES:
        return False
    last = numeric[-1]
    if last.header or not pa.types.is_integer(last.sample.type):
        return False
    values = finite(last.sample)
    return bool(len(values) >= ROWS_TO_JUDGE and np.mean(np.diff(values) != 0) < _LABEL_CHANGE_SHARE)


def _other_axes(numeric: list[Column], motion: list[Column]) -> list[Column]:
    """A sensor's axes that are not called x, y and z, such as AccV, AccML and AccAP, or a quaternion's w."""
    known_sensors = {column.meaning.sensor for column in motion}
    has_bare_axes = None in known_sensors
    others = [column for column in numeric if column.meaning.role == "other"]
    chosen = [column for column in others if has_bare_axes and column.meaning.words == "w"]
    for sensor in SENSORS:
        if sensor in known_sensors:
            continue
        axes = [column for column in others if sensor_measured(column.meaning) == sensor]
        if len(axes) >= _AXES:
            chosen += axes
    return chosen


def _warn_of_spoilt_numbers(free: list[Column], chosen: list[Column], notes: Notes) -> None:
    """Warn of text columns that hold measurements, such as "0.98 g", unless names show which columns matter."""
    if any(column.meaning.role == "motion" for column in chosen):
        return
    for column in free:
        if column.is_text and column.meaning.role == "other":
            cells = column.sample.drop_null()[:_CELLS_TO_JUDGE].to_pylist()
            if len(set(cells)) > 1 and all(_NUMBER_AMID_TEXT.fullmatch(cell) for cell in cells):
                notes.warn(f"column {excerpt(column.name)} was left out, as {excerpt(cells[0])} is not a plain number")


def _warn_of_unknown_axes(free: list[Column], chosen: list[Column], notes: Notes) -> None:
    """Warn if three axes of an unknown name are left out, and no channel is the accelerometer, since they may be."""
    passed_over = [column for column in free if column not in chosen and _holds_numbers(column)]
    axes = [column for column in passed_over if column.meaning.words.endswith(("x", "y", "z"))]
    has_accelerometer = any("acc" in (column.meaning.sensor, sensor_measured(column.meaning)) for column in chosen)
    if len(axes) >= _AXES and not has_accelerometer:
        notes.warn(
            f"no accelerometer was found, and {listing(axes)} were left out; "
            f"to read them, name them with {spell('channels')}"
        )


def left_out(columns: list[Column], used: Collection[int]) -> list[str]:
    """The names of the numeric columns that are not read, but for those that only tell the time or count the rows."""
    unread = [column for column in columns if column.index not in used]
    numeric = [column for column in unread if is_numeric(column.sample) and column.has_values]
    return [column.name for column in numeric if not _is_clock_or_counter(column)]


def _is_clock_or_counter(column: Column) -> bool:
    """Whether a numeric column only tells the time or counts the rows."""
    if column.counts_rows:
        return True
    if column.meaning.role == "time":
        # A column called T that does not rise is a temperature.
        return column.rises or column.meaning.words != "t"
    return column.meaning.role == "counter" and column.rises


def _is_unnamed_counter(column: Column) -> bool:
    unnamed_integers = not column.header and pa.types.is_integer(column.sample.type)
    return unnamed_integers and len(column.sample) > ROWS_TO_JUDGE and column.rises


def with_units(channels: list[Column], units: tuple[str, ...]) -> list[Column]:
    """The channels with the user's units: one for all, a list with one for every channel, or items like acc_*=g."""
    if len(units) > 1 and not any("=" in item for item in units):
        if len(units) != len(channels):
            raise InputError(f"{spell('units')} lists {len(units)} units for the channels {listing(channels)}")
        return [replace(column, unit=unit) for column, unit in zip(channels, units, strict=True)]
    stated_units = {}
    for item in units:
        key, _, unit = item.rpartition("=")
        for column in find(channels, key or "*", "units"):
            stated_units[column] = unit
    return [replace(column, unit=stated_units.get(column, column.unit)) for column in channels]

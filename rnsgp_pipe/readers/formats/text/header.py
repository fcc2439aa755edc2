"""The names and units of the columns, from the lines above the data."""

import itertools
import re
from dataclasses import dataclass

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.text.cells import COMMENT, is_text, is_value, split, trimmed
from rnsgp_pipe.readers.formats.text.layout import Body
from rnsgp_pipe.readers.names import interpret, is_unit, sensor_named
from rnsgp_pipe.readers.notes import excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.time import dates

# The header is among the last 30 lines with a word in them, within 200 lines above the data.
_LOOK_BACK = 30
_LOOK_BACK_LINES = 200
# Further above the data than so many lines, only a row with known names of columns can be the header.
_NEAR_LINES = 3
# A longer cell is no name, and no more of a line than this is searched for names with units.
_LONGEST_NAME = 80
_LONGEST_LINE = 20_000
# Row numbers rise by less than this within the first lines of a file.
_ROW_NUMBER_SPAN = 12_000
# A row of rates is looked for in so many lines, and a rate in Hz outside these bounds is passed over.
_RATE_LINES = 200
_LOWEST_RATE = 1e-6
_HIGHEST_RATE = 1e9

_INTEGER = re.compile(r"[-+]?\d+")
_RATE = re.compile(r"(\d+(?:[.,]\d+)?) ?(k?hz)?", re.IGNORECASE)
_RATE_LABEL = re.compile(r"(?i)\W*(sampl\w*[ _])?(rate|freq\w*|fs)\W*(hz)?\W*")
_PERIOD = re.compile(r"[\d.,eE-]+ ?m?s")
# As in "# columns: t, x, y, z".
_NAMES_LABEL = re.compile(r"(?i)^((columns?|fields|format)\s*[:=]|headers,)\s*")
# A word, with the unit in brackets that may follow it after a space.
_NAME_WITH_UNIT = re.compile(r"[^\s(\[]+(?:\s*(?:\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]))?")
_UNDERLINE = re.compile(r"\W*[-=]\W*")


@dataclass(frozen=True)
class Header:
    """The names and units of the columns, and where they stand."""

    names: list[str]
    units: list[str]
    start: int  # the first line of the header
    end: int  # the first line below it


def recognised(cells: list[str]) -> int:
    """How many of the cells name a time or a motion column."""
    return sum(interpret(cell).role in ("time", "motion") for cell in cells if len(cell) < _LONGEST_NAME)


def _used_width(body: Body) -> int:
    """The number of cells in a row of data, without the empty ones at its end."""
    return max(len(trimmed(row)) for row in body.rows)


def _cells(line: str, body: Body) -> list[str]:
    """The cells of a header line, which may be a comment, and may be spaced otherwise than the data."""
    comment = COMMENT.match(line)
    if comment:
        opening_quote = '"' * comment[0].count('"')
        line = _NAMES_LABEL.sub("", opening_quote + line[comment.end() :])
    cells = split(line, body.delimiter)
    is_spaced = body.delimiter == " "
    if not is_spaced and len(cells) != 1:
        return _aligned(cells, body)

    # Take the first way of splitting the line that gives a name for each column.
    with_units = _NAME_WITH_UNIT.findall(line[:_LONGEST_LINE])
    widely_spaced = re.split(r"\s{2,}|\t", line.strip())
    splittings = [widely_spaced, split(line, ","), split(line, ";"), with_units]
    tears_off_units = len(with_units) > 1 and any(cell[:1] in "([" for cell in cells)
    if not tears_off_units:
        splittings.insert(0, cells)
    for names in splittings:
        if len(names) == _used_width(body):
            return names if comment or is_spaced or recognised(names) > 1 else cells
    if is_spaced and '"' not in line and with_units:
        cells = with_units
    return _aligned(cells, body)


def _aligned(cells: list[str], body: Body) -> list[str]:
    """Supply the name that is left out for R's row numbers, or for the time of day after a date and a space."""
    if len(trimmed(cells)) != _used_width(body) - 1:
        return cells
    kinds = [dates.kind_of(cell) for cell in body.rows[-1]]
    for index in range(len(kinds) - 1):
        if kinds[index : index + 2] == ["date", "clock"]:
            return [*cells[: index + 1], "", *cells[index + 1 :]]
    numbers = [int(row[0]) for row in body.rows if re.fullmatch(r"[0-9]{1,6}", row[0])]
    is_rising = len(numbers) == len(body.rows) > 1 and numbers == sorted(set(numbers))
    # Under a first name such as "time", whole numbers in the second column suggest that the first is the time itself.
    may_shift = interpret(cells[0]).role != "time" or not all(_INTEGER.fullmatch(row[1]) for row in body.rows)
    if is_rising and may_shift and numbers[-1] - numbers[0] < _ROW_NUMBER_SPAN and _one_apart(numbers):
        return ["", *cells]
    return cells


def _one_apart(numbers: list[int]) -> bool:
    """Whether numbers from evenly spaced rows may count those rows one by one."""
    # The rows were taken with an odd stride, which a clock in tens of milliseconds does not show.
    steps = {later - earlier for earlier, later in itertools.pairwise(numbers)}
    return len(steps) == 1 and steps.pop() % 2 == 1


def _is_units(cells: list[str]) -> bool:
    """Whether at least half of a row's filled cells are units, and at most half are known names."""
    filled = [cell for cell in cells if cell]
    return bool(filled) and 2 * sum(map(is_unit, filled)) >= len(filled) and recognised(filled) <= len(filled) // 2


def _is_garbled(cells: list[str]) -> bool:
    """Whether a row is a sample gone wrong, as the first one from a serial port often is."""
    not_names = [cell for cell in trimmed(cells) if re.match(r"[-+]?\d", cell) or not re.search(r"[^\W\d]", cell)]
    return 2 * len(not_names) > len(cells)


def _may_be_names(cells: list[str], body: Body) -> bool:
    """Whether a row may be the header: mostly text, and about as wide as the data."""
    filled = [cell for cell in cells if re.search(r"\w", cell)]
    value_count = sum(map(is_value, filled))
    if 2 * value_count >= len(filled):
        return False
    if value_count:
        values_above_data, texts_above_data = body.tally(cells)
        if values_above_data >= texts_above_data:
            return False
    width = len(trimmed(cells))
    if width > body.width and recognised(cells) < 2:
        return False
    return width > max(body.values) and 2 * len(filled) >= len(body.values)


def take_rates(lines: list[str], body: Body) -> tuple[dict[int, float], int]:
    """The rates that a row below the names gives for each column, and the line below it and any row of periods.

    Those rows are blanked in `lines`, as they are neither names nor data.
    """
    for index, line in enumerate(lines[:_RATE_LINES]):
        if not re.search(r"(?i)hz|rate", line):
            continue
        cells = split(line, body.delimiter)
        rates = _rates_in(cells)
        above = split(lines[index - 1], body.delimiter) if index else []
        are_named = all(column < len(above) and is_text(above[column]) for column in rates)
        # Every filled cell but a label must be a rate.
        needed = max(min(2, body.width), sum(map(bool, cells)) - 1)
        if len(rates) < needed or not are_named:
            continue
        below = split(lines[index + 1], body.delimiter) if index + 1 < len(lines) else []
        has_periods = all(column < len(below) and _PERIOD.fullmatch(below[column]) for column in rates)
        end = index + (2 if has_periods else 1)
        lines[index:end] = [""] * (end - index)
        return {column: rate for column, rate in rates.items() if _LOWEST_RATE <= rate <= _HIGHEST_RATE}, end
    return {}, 0


def _rates_in(cells: list[str]) -> dict[int, float]:
    """The rates of a row in Hz, by column. A bare number counts only if the first cell labels the row as rates."""
    is_labelled = _RATE_LABEL.fullmatch(cells[0])
    rates = {}
    for column, cell in enumerate(cells):
        if match := _RATE.fullmatch(cell):
            number, unit = match.groups(default="")
            if unit or is_labelled:
                rates[column] = float(number.replace(",", ".")) * (1000 if unit.lower() == "khz" else 1)
    return rates


def find_header(lines: list[str], first: int, body: Body, options: ReadOptions) -> Header:
    """The header above line `first`, which is the first that looks like data."""
    if options.header_rows is not None:
        return _stated_header(lines, first, body, options)
    first_cells = split(lines[first], body.delimiter)
    if _is_default_numbering(first_cells, body):
        return _padded([], [], first, first + 1, body)
    if _has_numbered_names(first_cells, body):
        return _padded(first_cells, [], first, first + 1, body)

    in_reach = range(max(0, first - _LOOK_BACK_LINES), first)
    above = [index for index in in_reach if re.search(r"\w", lines[index])][-_LOOK_BACK:]
    rows = {index: _cells(lines[index], body) for index in above}
    candidates = [
        index
        for index, cells in rows.items()
        if _may_be_names(cells, body) and (index in above[-_NEAR_LINES:] or recognised(cells) > 1)
    ]
    if not candidates:
        if options.names is None:
            _refuse_a_misfit([(index, rows[index]) for index in above[-2:]], body)
        return _padded([], [], first, first, body)

    def merit(index: int) -> tuple[bool, int, bool, int]:
        return not _is_units(rows[index]), recognised(rows[index]), not COMMENT.match(lines[index]), index

    start = max(candidates, key=merit)
    names, units, end = _with_rows_below(start, rows, candidates, lines)
    # An underline, or a row of units that are all dashes.
    if end < first and _UNDERLINE.fullmatch(lines[end]):
        end += 1
    upper = rows.get(start - 1, [])
    if len(upper) > 1:
        if not units and _is_units(upper) and len(trimmed(upper)) > max(body.values):
            units = upper
            start -= 1
        elif _needs_groups(names, upper):
            names = _grouped(upper, names)
            start -= 1
    return _padded(names, units, start, end, body)


def _with_rows_below(
    names_line: int, rows: dict[int, list[str]], candidates: list[int], lines: list[str]
) -> tuple[list[str], list[str], int]:
    """The names, the units and the line below the header, once the `rows` between names and data are taken in.

    `rows` holds cells by line, and `candidates` are those lines that might have been the names.
    """
    names = rows[names_line]
    units: list[str] = []
    end = names_line + 1
    for index, cells in rows.items():
        if index <= names_line:
            continue
        is_units = _is_units(cells)
        may_be_units = is_units or (index in candidates and not units and not _is_garbled(cells))
        has_only_first_cell = len(trimmed(cells)) == 1 and len(cells) > 1
        if may_be_units and not _is_units(units) and not any(map(is_value, cells)):
            is_description = COMMENT.match(lines[index]) or any(interpret(name).unit for name in names)
            units = cells if is_units or not is_description else []
            end = index + 1
        elif has_only_first_cell and not names[0].startswith("Unnamed") and interpret(cells[0]).role == "time":
            # pandas writes the name of the index on a line of its own below several header rows.
            names = [cells[0], *names[1:]]
            end = index + 1
    return names, units, end


def _stated_header(lines: list[str], first: int, body: Body, options: ReadOptions) -> Header:
    """The header of as many rows as the user states: any rows of groups, then names, then perhaps units."""
    count = options.header_rows or 0
    start = 0 if options.skip_rows is not None else max(0, first - count)
    rows = [_cells(line, body) for line in lines[start : start + count]]
    units = rows.pop() if len(rows) > 1 and _is_units(rows[-1]) else []
    names = rows.pop() if rows else []
    for upper in reversed(rows):
        names = _grouped(upper, names)
    return _padded(names, units, start, start + count, body)


def _is_default_numbering(cells: list[str], body: Body) -> bool:
    """Whether a row is the header 0, 1, 2 that pandas gives to columns with no names."""
    numbers = cells[1:] if not cells[0] else cells
    if len(numbers) < 2 or numbers != [str(n) for n in range(len(numbers))]:
        return False
    return not cells[0] or not any(_INTEGER.fullmatch(row[-1]) for row in body.rows if row != cells)


def _has_numbered_names(cells: list[str], body: Body) -> bool:
    """Whether a row is a header such as time, 1, 2, 3."""
    numbered = all(_INTEGER.fullmatch(cell) for cell in trimmed(cells)[1:])
    return numbered and 0 in body.values and not is_value(cells[0]) and interpret(cells[0]).role == "time"


def _needs_groups(names: list[str], upper: list[str]) -> bool:
    """Whether the row `upper` completes the names below it, as "Gyroscope" does above a bare or repeated X, Y, Z."""
    filled = [name for name in names if name]
    has_repeats = len(set(filled)) < len(filled)
    has_bare_axis = any(interpret(name).axis and not interpret(name).sensor for name in filled)
    if has_repeats or (has_bare_axis and any(map(sensor_named, upper[1:]))):
        return 1 < len(trimmed(upper)) <= len(names)
    return not names[0] and interpret(upper[0]).role == "time" and len(upper) == len(names)


def _grouped(upper: list[str], names: list[str]) -> list[str]:
    """Join each name to the group name above it in `upper`. A group reaches to the next, or to an empty name."""
    joined = []
    group = ""
    for index, name in enumerate(names):
        if index < len(upper) and upper[index]:
            group = upper[index]
        elif not name:
            group = ""
        meaning = interpret(group)
        if interpret(name).role in ("time", "counter", "subject"):
            joined.append(name)
        elif meaning.unit and name and not interpret(name).unit:
            joined.append(f"{meaning.label} {name} [{meaning.unit}]")
        else:
            joined.append(f"{group} {name}".strip())
    return joined


def _padded(names: list[str], units: list[str], start: int, end: int, body: Body) -> Header:
    """A header with a name and a unit for every column, empty if need be. Units lose their brackets."""
    width = max(len(trimmed(names)), _used_width(body))
    units = [unit[1:-1] if unit[:1] + unit[-1:] in ("()", "[]") else unit for unit in units]
    units = ["" if unit in ("-", "no_units") else unit for unit in units]
    return Header((names + [""] * width)[:width], (units + [""] * width)[:width], start, end)


def _refuse_a_misfit(rows: list[tuple[int, list[str]]], body: Body) -> None:
    """Raise if one of the numbered `rows` is a header whose names do not match the columns in number.

    Such a header must not be passed over, nor matched by guesswork.
    """
    # Decimal commas between comma-separated cells turn each number into two whole ones.
    may_be_decimals = body.delimiter == "," and all(map(_INTEGER.fullmatch, trimmed(body.rows[-1])[1:]))
    for index, cells in reversed(rows):
        names = trimmed(cells)
        if any(map(is_value, names)):
            continue
        has_known_names = recognised(names) > 1 and body.delimiter != " "
        has_half_the_names = may_be_decimals and body.width == 2 * len(names)
        if has_known_names or (has_half_the_names and re.fullmatch(r"[\w ()/\[\]]+", names[0])):
            remedy = f"name every column with {spell('names')}"
            if may_be_decimals:
                remedy = (
                    f"if the commas are decimal marks, give {spell('decimal', ',')} or save the file with semicolons; "
                    f"else {remedy}"
                )
            raise InputError(
                f"the header in line {index + 1} ({excerpt(body.delimiter.join(names))}) has {len(names)} names, but "
                f"the rows have {_used_width(body)} cells; {remedy}"
            )

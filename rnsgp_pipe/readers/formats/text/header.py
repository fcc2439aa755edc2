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

_LOOK_BACK = 30
_INTEGER = re.compile(r"[-+]?\d+")
_RATE = re.compile(r"(\d+(?:[.,]\d+)?) ?(k?hz)?", re.IGNORECASE)
_RATE_LABEL = re.compile(r"(?i)\W*(sampl\w*[ _])?(rate|freq\w*|fs)\W*(hz)?\W*")


@dataclass(frozen=True)
class Header:
    """The names and units of the columns, and where they stand."""

    names: list[str]
    units: list[str]
    start: int  # the first line of the header
    end: int  # the first line below it


def recognised(cells: list[str]) -> int:
    """How many of the cells name a time or a motion column."""
    return sum(interpret(cell).role in ("time", "motion") for cell in cells if len(cell) < 80)


def _used_width(body: Body) -> int:
    return max(len(trimmed(row)) for row in body.rows)


def _cells(line: str, body: Body) -> list[str]:
    """The cells of a header line, which may be a comment, and may be spaced otherwise than the data."""
    if comment := COMMENT.match(line):
        line = re.sub(
            r"(?i)^((columns?|fields|format)\s*[:=]|headers,)\s*",
            "",
            line[: comment.end()].count('"') * '"' + line[comment.end() :],
        )
    cells = split(line, body.delimiter)
    if body.delimiter == " " or len(cells) == 1:
        with_units = re.findall(r"[^\s(\[]+(?:\s*(?:\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]))?", line[:20_000])
        wide = re.split(r"\s{2,}|\t", line.strip())
        for other in (cells, wide, split(line, ","), split(line, ";"), with_units):
            if len(other) == _used_width(body) and not any(
                cell[:1] in "([" for cell in other if other is cells and len(with_units) > 1
            ):
                return other if comment or body.delimiter == " " or recognised(other) > 1 else cells
        if body.delimiter == " " and '"' not in line and with_units:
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
    counts = len(numbers) == len(body.rows) > 1 and numbers == sorted(set(numbers))
    second_is_time = interpret(cells[0]).role != "time" or not all(_INTEGER.fullmatch(row[1]) for row in body.rows)
    if counts and second_is_time and numbers[-1] - numbers[0] < 12_000 and _one_apart(numbers):
        return ["", *cells]
    return cells


def _one_apart(numbers: list[int]) -> bool:
    # The rows were taken with an odd stride, which a clock in tens of milliseconds does not show.
    steps = {later - earlier for earlier, later in itertools.pairwise(numbers)}
    return len(steps) == 1 and steps.pop() % 2 == 1


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return bool(filled) and 2 * sum(map(is_unit, filled)) >= len(filled) and recognised(filled) <= len(filled) // 2


def _is_garbled(cells: list[str]) -> bool:
    """Whether a row is a sample gone wrong, as the first one from a serial port often is."""
    return 2 * sum(
        bool(re.match(r"[-+]?\d", cell) or not re.search(r"[^\W\d]", cell)) for cell in trimmed(cells)
    ) > len(cells)


def _may_be_names(cells: list[str], body: Body) -> bool:
    filled = [cell for cell in cells if re.search(r"\w", cell)]
    values = sum(map(is_value, filled))
    if 2 * values >= len(filled) or (values and body.tally(cells)[0] >= body.tally(cells)[1]):
        return False
    if len(trimmed(cells)) > body.width and recognised(cells) < 2:
        return False
    return len(trimmed(cells)) > max(body.values) and 2 * len(filled) >= len(body.values)


def take_rates(lines: list[str], body: Body) -> tuple[dict[int, float], int]:
    """The rates that a row below the names gives for each column, and the line below it and any row of periods.

    Those rows are blanked in `lines`, as they are neither names nor data.
    """
    for index, line in enumerate(lines[:200]):
        if not re.search(r"(?i)hz|rate", line):
            continue
        cells = split(line, body.delimiter)
        labelled = _RATE_LABEL.fullmatch(cells[0])
        found = {
            n: match for n, cell in enumerate(cells) if (match := _RATE.fullmatch(cell)) and (match[2] or labelled)
        }
        above = split(lines[index - 1], body.delimiter) if index else []
        named = all(n < len(above) and is_text(above[n]) for n in found)
        if len(found) < max(min(2, body.width), sum(map(bool, cells)) - 1) or not named:
            continue
        rates = {
            n: float(m[1].replace(",", ".")) * (1000 if (m[2] or "").lower() == "khz" else 1) for n, m in found.items()
        }
        below = split(lines[index + 1], body.delimiter) if index + 1 < len(lines) else []
        end = index + 1 + all(n < len(below) and bool(re.fullmatch(r"[\d.,eE-]+ ?m?s", below[n])) for n in found)
        lines[index:end] = [""] * (end - index)
        return {n: rate for n, rate in rates.items() if 1e-6 <= rate <= 1e9}, end
    return {}, 0


def find_header(lines: list[str], first: int, body: Body, options: ReadOptions) -> Header:
    """The header above line `first`, which is the first that looks like data."""
    if options.header_rows is not None:
        return _given(lines, first, body, options)
    if _is_default_numbering(split(lines[first], body.delimiter), body):
        return _padded([], [], first, first + 1, body)
    if _has_numbered_names(cells := split(lines[first], body.delimiter), body):
        return _padded(cells, [], first, first + 1, body)
    above = [index for index in range(max(0, first - 200), first) if re.search(r"\w", lines[index])][-_LOOK_BACK:]
    rows = {index: _cells(lines[index], body) for index in above}
    candidates = [i for i in above if _may_be_names(rows[i], body) and (i in above[-3:] or recognised(rows[i]) > 1)]
    if not candidates:
        if options.names is None:
            _refuse_a_misfit([(index, rows[index]) for index in above[-2:]], body)
        return _padded([], [], first, first, body)
    at = max(candidates, key=lambda i: (not _is_units(rows[i]), recognised(rows[i]), not COMMENT.match(lines[i]), i))
    names, start, end = rows[at], at, at + 1
    units: list[str] = []
    for index in above[above.index(at) + 1 :]:
        may_be_units = _is_units(rows[index]) or (index in candidates and not units and not _is_garbled(rows[index]))
        if may_be_units and not _is_units(units) and not any(map(is_value, rows[index])):
            describes = COMMENT.match(lines[index]) or any(interpret(name).unit for name in names)
            units, end = rows[index] if _is_units(rows[index]) or not describes else [], index + 1
        elif (
            len(trimmed(rows[index])) == 1
            and len(rows[index]) > 1
            and not names[0].startswith("Unnamed")
            and interpret(rows[index][0]).role == "time"
        ):
            # pandas writes the name of the index on a line of its own below several header rows.
            names, end = [rows[index][0], *names[1:]], index + 1
    # An underline, or a row of units that are all dashes.
    end += end < first and bool(re.fullmatch(r"\W*[-=]\W*", lines[end]))
    if (upper := rows.get(at - 1)) and len(upper) > 1:
        if not units and _is_units(upper) and len(trimmed(upper)) > max(body.values):
            units, start = upper, at - 1
        elif _needs_groups(names, upper):
            names, start = _grouped(upper, names), at - 1
    return _padded(names, units, start, end, body)


def _given(lines: list[str], first: int, body: Body, options: ReadOptions) -> Header:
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
    filled = [name for name in names if name]
    bare = any(interpret(name).axis and not interpret(name).sensor for name in filled)
    if len(set(filled)) < len(filled) or (bare and any(map(sensor_named, upper[1:]))):
        return len(trimmed(upper)) <= len(names) and len(trimmed(upper)) > 1
    return not names[0] and interpret(upper[0]).role == "time" and len(upper) == len(names)


def _grouped(upper: list[str], names: list[str]) -> list[str]:
    """Names under group names, each of which reaches to the next."""
    joined, group = [], ""
    for index, name in enumerate(names):
        group = upper[index] if index < len(upper) and upper[index] else group if name else ""
        meaning = interpret(group)
        if interpret(name).role in ("time", "counter", "subject"):
            joined.append(name)
        elif meaning.unit and name and not interpret(name).unit:
            joined.append(f"{meaning.label} {name} [{meaning.unit}]")
        else:
            joined.append(f"{group} {name}".strip())
    return joined


def _padded(names: list[str], units: list[str], start: int, end: int, body: Body) -> Header:
    width = max(len(trimmed(names)), _used_width(body))
    units = [unit[1:-1] if unit[:1] + unit[-1:] in ("()", "[]") else unit for unit in units]
    units = ["" if unit in ("-", "no_units") else unit for unit in units]
    return Header((names + [""] * width)[:width], (units + [""] * width)[:width], start, end)


def _refuse_a_misfit(rows: list[tuple[int, list[str]]], body: Body) -> None:
    """A header with fewer names than there are columns must not be passed over, nor matched by guesswork."""
    whole = body.delimiter == "," and all(_INTEGER.fullmatch(cell) for cell in trimmed(body.rows[-1])[1:])
    for index, cells in reversed(rows):
        names = trimmed(cells)
        split_decimals = whole and body.width == 2 * len(names) and re.fullmatch(r"[\w ()/\[\]]+", names[0])
        if not any(map(is_value, names)) and ((recognised(names) > 1 and body.delimiter != " ") or split_decimals):
            remedy = (
                f"if the commas are decimal marks, give {spell('decimal', ',')} or save the file with semicolons; else "
                if whole
                else ""
            )
            raise InputError(
                f"the header in line {index + 1} ({excerpt(body.delimiter.join(names))}) has {len(names)} names, but "
                f"the rows have {_used_width(body)} cells; {remedy}name every column with {spell('names')}"
            )

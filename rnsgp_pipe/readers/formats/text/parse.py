"""Chunks of lines become typed columns: in one call to Arrow where they are clean, line by line where they are not."""

import decimal
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.text.cells import COMMENT, MISSING, Numbers, is_text, is_value, split, trimmed
from rnsgp_pipe.readers.formats.text.header import recognised
from rnsgp_pipe.readers.formats.text.lines import count_lines
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.table import LOST, Batch, Flags, as_flags

# For time stamps with more digits than a float64 holds.
EXACT = pa.decimal128(38, 18)
_SUMMARY = re.compile(r"(?i)\W*(grand )?(totals?|sum|summe|mean|average|avg|median|min|max|std|count)\b")
# Unlike Max or Mean, these name no subject, so they mark a summary wherever the labels are.
_TOTAL = r'(?im)^"?(grand total|totals?|summe)"? *[,;|\t]'
_LINES_IN_A_CELL = 20
_SEPARATOR = "\x1f"


@dataclass(frozen=True)
class Dialect:
    """How a file writes its rows."""

    delimiter: str
    width: int  # cells in a row as the file writes it
    names: list[str]  # as the file writes them
    values: frozenset[int]  # the columns of numbers and time stamps
    numbers: Numbers
    empty_rows_are_samples: bool
    has_side_notes: bool = False  # beyond the named columns


def _arrow(data: bytes, width: int, parse: pa.csv.ParseOptions, **convert: object) -> pa.Table:
    names = [str(index) for index in range(width)]
    read = pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1)
    return pa.csv.read_csv(pa.py_buffer(data), read, parse, pa.csv.ConvertOptions(check_utf8=False, **convert))


def _columns(table: pa.Table) -> dict[int, pa.Array]:
    return {
        int(name): column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        for name, column in zip(table.column_names, table.columns, strict=True)
    }


def parse_clean(chunk: bytes, dialect: Dialect, wanted: Mapping[int, pa.DataType]) -> Batch | None:
    """The columns, or None if any line needs a closer look."""
    if max(wanted) >= dialect.width or not chunk:
        return None
    # A comment fails to convert only where the first column is read as numbers.
    if pa.types.is_string(wanted.get(0, pa.string())) and (
        _has_comment(chunk) or re.search(_TOTAL.encode(), chunk[-4096:])
    ):
        return None
    try:
        table = _arrow(
            chunk,
            dialect.width,
            pa.csv.ParseOptions(delimiter=dialect.delimiter),
            include_columns=[str(index) for index in wanted],
            column_types={str(index): kind for index, kind in wanted.items()},
            null_values=["", *(token for token in MISSING if "nan" not in token.lower())],
            decimal_point=dialect.numbers.decimal,
        )
    except pa.ArrowInvalid:
        return None
    # A stray quote swallows the lines that follow it.
    if b'"' in chunk and table.num_rows != count_lines(chunk):
        return None
    columns = _columns(table)
    numeric = [column for column in columns.values() if not pa.types.is_string(column.type)]
    holed = bool(numeric) and all(column.null_count for column in numeric)
    has_empty_row = holed and np.logical_and.reduce([as_flags(column.is_null()) for column in numeric]).any()
    return None if has_empty_row else columns


def _has_comment(chunk: bytes) -> bool:
    if not any(mark in chunk for mark in b"#%/"):
        return False
    codes = np.frombuffer(b"\n" + chunk, np.uint8)
    return bool(np.isin(codes[1:][codes[:-1] == ord("\n")], list(b"#%/")).any())


def split_rows(
    chunk: bytes, first_line: int, dialect: Dialect, notes: Notes
) -> tuple[list[pa.Array], list[int], Flags]:
    """Every column as text, without the lines that hold no sample; each row's line number; which rows are lost."""
    if (columns := _plain_columns(chunk, dialect)) is not None:
        return columns, list(range(first_line, first_line + len(columns[0]))), np.zeros(len(columns[0]), bool)
    lines = chunk.decode().replace(_SEPARATOR, " ").replace("\r", "").split("\n")
    delimiter, width = dialect.delimiter, len(dialect.names)
    padding = _SEPARATOR * max(0, width - dialect.width)
    ordinary = _ordinary_line(dialect)
    rows, numbers, lost, resume = [], [], [], 0
    for index, line in enumerate(lines):
        if not line or index < resume:
            continue
        if line.count(delimiter) == dialect.width - 1 and '"' not in line and ordinary(line):
            rows.append(line.replace(delimiter, _SEPARATOR) + padding)
        else:
            line, resume = _with_continuation(lines, index, dialect)
            cells = _repaired(line, f"line {first_line + index}", dialect, notes)
            if cells is None:
                continue
            lost += [] if cells else [first_line + index]
            rows.append(_SEPARATOR.join((cells + [""] * dialect.width + [""] * width)[: max(width, dialect.width)]))
        numbers.append(first_line + index)
    if not rows:
        return [pa.array([], pa.string())] * width, [], np.zeros(0, bool)
    parse = pa.csv.ParseOptions(delimiter=_SEPARATOR, quote_char=False, ignore_empty_lines=False)
    total = max(width, dialect.width)
    types = {str(index): pa.string() for index in range(total)}
    table = _arrow("\n".join([*rows, ""]).encode(), total, parse, column_types=types)
    return list(_columns(table).values())[:width], numbers, np.isin(numbers, lost)


def _plain_columns(chunk: bytes, dialect: Dialect) -> list[pa.Array] | None:
    """Every column as text, in one call to Arrow, if each line is full, has no quotes and begins with a number."""
    if min(dialect.values) or len(dialect.names) != dialect.width or b'"' in chunk or not chunk.strip():
        return None
    try:
        parse = pa.csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False)
        types = {str(index): pa.string() for index in range(dialect.width)}
        columns = list(_columns(_arrow(chunk, dialect.width, parse, column_types=types)).values())
    except pa.ArrowInvalid:
        return None
    return columns if pc.all(pc.match_substring_regex(columns[0], r"^ *[-+]?\d")).as_py() else None


def _ordinary_line(dialect: Dialect) -> Callable[[str], object]:
    """A quick test for a line that is no comment and has a number or stamp in its first value column."""
    mark = re.escape(dialect.delimiter)
    return re.compile(
        rf"(?! *(?:[#%/]|(?i:total|grand|sum|mean)))(?:[^{mark}]*{mark}){{{min(dialect.values)}}} *[-+]?\d"
    ).match


def _with_continuation(lines: list[str], index: int, dialect: Dialect) -> tuple[str, int]:
    """A line joined with those that a quoted cell runs on into, and the index of the line after them."""
    if lines[index].count('"') % 2:
        for end in range(index + 1, min(index + _LINES_IN_A_CELL, len(lines))):
            if lines[end].count('"') % 2:
                joined = " ".join(lines[index : end + 1])
                swallows = any(line.count(dialect.delimiter) >= dialect.width - 1 for line in lines[index + 1 : end])
                if len(split(joined, dialect.delimiter)) == dialect.width and not swallows:
                    return joined, end + 1
                break
    return lines[index], index + 1


def _repaired(line: str, place: str, dialect: Dialect, notes: Notes) -> list[str] | None:
    """The cells of an unusual line, none if its sample is lost, or None if it stands for no sample."""
    cells = split(line, dialect.delimiter)[: len(dialect.names) if dialect.has_side_notes else None]
    if not any(cells):
        if not line.strip(" "):
            return None
        notes.count("empty_rows_kept" if dialect.empty_rows_are_samples else "empty_rows_skipped", 1, place)
        return [] if dialect.empty_rows_are_samples else None
    place = f"{place}, {excerpt(line)}"
    own = [cells[index] for index in sorted(dialect.values) if index < len(cells)]
    values, short = sum(map(is_value, own)), len(cells) <= max(dialect.values)
    texts = [cell for cell in own if is_text(cell) and cell not in dialect.numbers.missing]
    # A sentence may hold a number, whereas a device writes one word for every reading that failed.
    prose = (
        (texts and not values) or (short and (texts or not values)) or (len(set(texts)) > values and own[0] in texts)
    )
    summary = _SUMMARY.match(cells[0]) and (0 in dialect.values or not cells[min(dialect.values) % len(cells)])
    if prose or summary or COMMENT.match(line) or re.match(_TOTAL, line):
        if not values:
            _refuse_another_table(cells, place, dialect)
        notes.count("text_lines_skipped", 1, place)
        return None
    # Between spaces, nothing shows which cell is the missing one.
    if any(map(is_value, cells[len(dialect.names) :])) or (short and dialect.delimiter == " "):
        notes.count("misfit_rows_dropped", 1, place)
        return []
    notes.count("short_rows_padded", short, place)
    return cells


def _refuse_another_table(cells: list[str], place: str, dialect: Dialect) -> None:
    names = [COMMENT.sub("", cell, count=1).lower() for cell in trimmed(cells)]
    known = [name.lower() for name in dialect.names if name]
    if len(names) < 2 or not any(known) or [name for name in names if name] == known:
        return
    if sorted(names) == sorted(known) or (recognised(names) > max(1, len(names) / 2) and names[-1] not in known[-1]):
        raise InputError(
            f"another table, with other columns, begins at {place}; "
            f"put each table in a file of its own, or read the later one with {spell('skip_rows')}"
        )


def parse_carefully(
    chunk: bytes, first_line: int, dialect: Dialect, wanted: Mapping[int, pa.DataType], notes: Notes
) -> Batch:
    columns, numbers, lost = split_rows(chunk, first_line, dialect, notes)
    batch = {}
    for index, kind in wanted.items():
        if pa.types.is_string(kind):
            batch[index] = columns[index]
            continue
        plain, unreadable = dialect.numbers.clean(columns[index])
        if count := int(unreadable.sum()):
            row = int(unreadable.argmax())
            name = excerpt(dialect.names[index] or index)
            place = f"line {numbers[row]}, column {name}, {excerpt(columns[index][row].as_py())}"
            if count > max(3, len(plain) / 10):
                raise InputError(
                    f"{count} cells of a column are not numbers (first: {place}); "
                    f"check {spell('decimal')}, or if they mark missing values, list them in {spell('missing')}"
                )
            notes.count("unreadable_cells", count, place)
        batch[index] = typed(plain, kind)
    return batch | {LOST: pa.array(lost)} if lost.any() else batch


def typed(plain: pa.Array, kind: pa.DataType) -> pa.Array:
    """Plain numbers as `kind`, or as the next type that holds them."""
    if kind == pa.float64():
        return pc.cast(plain, kind)
    plain = pc.if_else(pc.less(pc.abs(pc.cast(plain, pa.float64())), 1e19), plain, None)
    for attempt in dict.fromkeys((kind, EXACT)):
        try:
            pc.cast(plain[:16], attempt)
            return pc.cast(plain, attempt)
        except pa.ArrowInvalid:
            continue
    context, last_place = decimal.Context(prec=38), decimal.Decimal(1).scaleb(-EXACT.scale)
    rounded = [text and context.quantize(context.create_decimal(text), last_place) for text in plain.to_pylist()]
    return pa.array(rounded, EXACT)

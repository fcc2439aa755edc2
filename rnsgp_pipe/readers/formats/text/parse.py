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
# A row of totals is looked for in so much of a chunk's end.
_TOTAL_BYTES = 4096
_COMMENT_MARKS = b"#%/"
# A quoted cell may run over at most so many lines.
_LINES_IN_A_CELL = 20
# Repaired rows are joined again with ASCII's unit separator, which needs no quoting.
_SEPARATOR = "\x1f"
# A column is refused if more than one cell in ten is no number, unless those are only a stray few.
_CELLS_PER_UNREADABLE = 10
_STRAY_UNREADABLE = 3
# About the largest magnitude of a 64-bit integer. Larger numbers in a column of integers or stamps become null.
_LARGEST_EXACT = 1e19
# A cast is tried on so many cells first, so that one that is bound to fail does so early.
_TRIAL_CELLS = 16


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
    """Parse `data` as one block of `width` columns, which are named by their positions."""
    names = [str(index) for index in range(width)]
    read = pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1)
    return pa.csv.read_csv(pa.py_buffer(data), read, parse, pa.csv.ConvertOptions(check_utf8=False, **convert))


def _columns(table: pa.Table) -> dict[int, pa.Array]:
    """The columns of a table from `_arrow`, each in one piece, by position."""
    return {
        int(name): column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        for name, column in zip(table.column_names, table.columns, strict=True)
    }


def parse_clean(chunk: bytes, dialect: Dialect, wanted: Mapping[int, pa.DataType]) -> Batch | None:
    """The `wanted` columns of a chunk in one call to Arrow, or None if any line needs a closer look."""
    if max(wanted) >= dialect.width or not chunk:
        return None
    # A comment fails to convert only where the first column is read as numbers.
    first_is_text = pa.types.is_string(wanted.get(0, pa.string()))
    if first_is_text and (_has_comment(chunk) or re.search(_TOTAL.encode(), chunk[-_TOTAL_BYTES:])):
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
    return None if _has_empty_row(columns) else columns


def _has_empty_row(columns: Batch) -> bool:
    """Whether some row is null in all the columns of numbers."""
    numeric = [column for column in columns.values() if not pa.types.is_string(column.type)]
    if not numeric or not all(column.null_count for column in numeric):
        return False
    return bool(np.logical_and.reduce([as_flags(column.is_null()) for column in numeric]).any())


def _has_comment(chunk: bytes) -> bool:
    """Whether a line begins with a mark that may open a comment."""
    if not any(mark in chunk for mark in _COMMENT_MARKS):
        return False
    codes = np.frombuffer(b"\n" + chunk, np.uint8)
    first_characters = codes[1:][codes[:-1] == ord("\n")]
    return bool(np.isin(first_characters, list(_COMMENT_MARKS)).any())


def split_rows(
    chunk: bytes, first_line: int, dialect: Dialect, notes: Notes
) -> tuple[list[pa.Array], list[int], Flags]:
    """Split a chunk into columns of text, repairing odd lines and leaving out those that stand for no sample.

    Returns the columns, each row's line number, and which rows stand for a sample that is lost.
    """
    if (columns := _plain_columns(chunk, dialect)) is not None:
        row_count = len(columns[0])
        return columns, list(range(first_line, first_line + row_count)), np.zeros(row_count, bool)

    lines = chunk.decode().replace(_SEPARATOR, " ").replace("\r", "").split("\n")
    delimiter = dialect.delimiter
    named_width = len(dialect.names)
    full_width = max(named_width, dialect.width)
    padding = _SEPARATOR * (full_width - dialect.width)
    is_ordinary = _ordinary_line(dialect)
    rows = []
    line_numbers = []
    lost_lines = []
    next_unread = 0
    for index, line in enumerate(lines):
        if not line or index < next_unread:
            continue
        if line.count(delimiter) == dialect.width - 1 and '"' not in line and is_ordinary(line):
            rows.append(line.replace(delimiter, _SEPARATOR) + padding)
        else:
            line, next_unread = _with_continuation(lines, index, dialect)
            cells = _repaired(line, f"line {first_line + index}", dialect, notes)
            if cells is None:
                continue
            if not cells:
                lost_lines.append(first_line + index)
            padded = cells + [""] * full_width
            rows.append(_SEPARATOR.join(padded[:full_width]))
        line_numbers.append(first_line + index)
    if not rows:
        return [pa.array([], pa.string())] * named_width, [], np.zeros(0, bool)

    parse = pa.csv.ParseOptions(delimiter=_SEPARATOR, quote_char=False, ignore_empty_lines=False)
    columns = _text_columns("\n".join([*rows, ""]).encode(), full_width, parse)
    return columns[:named_width], line_numbers, np.isin(line_numbers, lost_lines)


def _text_columns(data: bytes, width: int, parse: pa.csv.ParseOptions) -> list[pa.Array]:
    types = {str(index): pa.string() for index in range(width)}
    table = _arrow(data, width, parse, column_types=types)
    return list(_columns(table).values())


def _plain_columns(chunk: bytes, dialect: Dialect) -> list[pa.Array] | None:
    """Every column as text, in one call to Arrow, if each line is full, has no quotes and begins with a number."""
    if min(dialect.values) or len(dialect.names) != dialect.width or b'"' in chunk or not chunk.strip():
        return None
    try:
        parse = pa.csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False)
        columns = _text_columns(chunk, dialect.width, parse)
    except pa.ArrowInvalid:
        return None
    return columns if pc.all(pc.match_substring_regex(columns[0], r"^ *[-+]?\d")).as_py() else None


def _ordinary_line(dialect: Dialect) -> Callable[[str], object]:
    """A quick test for a line that is no comment and has a number or stamp in its first value column."""
    mark = re.escape(dialect.delimiter)
    no_comment_or_summary = r"(?! *(?:[#%/]|(?i:total|grand|sum|mean)))"
    cells_before_values = rf"(?:[^{mark}]*{mark}){{{min(dialect.values)}}}"
    return re.compile(rf"{no_comment_or_summary}{cells_before_values} *[-+]?\d").match


def _with_continuation(lines: list[str], index: int, dialect: Dialect) -> tuple[str, int]:
    """A line joined with those that a quoted cell runs on into, and the index of the line after them."""
    if lines[index].count('"') % 2:
        for end in range(index + 1, min(index + _LINES_IN_A_CELL, len(lines))):
            if lines[end].count('"') % 2:
                joined = " ".join(lines[index : end + 1])
                between = lines[index + 1 : end]
                swallows_a_row = any(line.count(dialect.delimiter) >= dialect.width - 1 for line in between)
                if len(split(joined, dialect.delimiter)) == dialect.width and not swallows_a_row:
                    return joined, end + 1
                break
    return lines[index], index + 1


def _repaired(line: str, place: str, dialect: Dialect, notes: Notes) -> list[str] | None:
    """The cells of an unusual line: an empty list if its sample is lost, and None if it stands for no sample."""
    cells = split(line, dialect.delimiter)
    if dialect.has_side_notes:
        cells = cells[: len(dialect.names)]
    if not any(cells):
        if not line.strip(" "):
            return None
        notes.count("empty_rows_kept" if dialect.empty_rows_are_samples else "empty_rows_skipped", 1, place)
        return [] if dialect.empty_rows_are_samples else None

    place = f"{place}, {excerpt(line)}"
    value_cells = [cells[index] for index in sorted(dialect.values) if index < len(cells)]
    value_count = sum(map(is_value, value_cells))
    texts = [cell for cell in value_cells if is_text(cell) and cell not in dialect.numbers.missing]
    is_short = len(cells) <= max(dialect.values)
    if texts:
        # A sentence may hold a number, whereas a device writes one word for every reading that failed.
        is_sentence = len(set(texts)) > value_count and value_cells[0] in texts
        is_prose = is_short or not value_count or is_sentence
    else:
        is_prose = is_short and not value_count
    # A word such as Max may name a subject, so it must stand in place of the first value, or beside an empty one.
    is_summary = _SUMMARY.match(cells[0]) and (0 in dialect.values or not cells[min(dialect.values) % len(cells)])
    if is_prose or is_summary or COMMENT.match(line) or re.match(_TOTAL, line):
        if not value_count:
            _refuse_another_table(cells, place, dialect)
        notes.count("text_lines_skipped", 1, place)
        return None

    has_extra_values = any(map(is_value, cells[len(dialect.names) :]))
    # Between spaces, nothing shows which cell is the missing one.
    if has_extra_values or (is_short and dialect.delimiter == " "):
        notes.count("misfit_rows_dropped", 1, place)
        return []
    notes.count("short_rows_padded", is_short, place)
    return cells


def _refuse_another_table(cells: list[str], place: str, dialect: Dialect) -> None:
    """Raise if a line of text among the data is the header of other columns. The same header again is harmless."""
    names = [COMMENT.sub("", cell, count=1).lower() for cell in trimmed(cells)]
    known = [name.lower() for name in dialect.names if name]
    if len(names) < 2 or not any(known) or [name for name in names if name] == known:
        return
    is_reordered = sorted(names) == sorted(known)
    is_mostly_names = recognised(names) > max(1, len(names) / 2)
    if is_reordered or (is_mostly_names and names[-1] not in known[-1]):
        raise InputError(
            f"another table, with other columns, begins at {place}; "
            f"put each table in a file of its own, or read the later one with {spell('skip_rows')}"
        )


def parse_carefully(
    chunk: bytes, first_line: int, dialect: Dialect, wanted: Mapping[int, pa.DataType], notes: Notes
) -> Batch:
    """The `wanted` columns of a chunk that is not clean. What is repaired or unreadable goes into `notes`."""
    columns, line_numbers, lost = split_rows(chunk, first_line, dialect, notes)
    batch = {}
    for index, kind in wanted.items():
        if pa.types.is_string(kind):
            batch[index] = columns[index]
            continue
        plain, unreadable = dialect.numbers.clean(columns[index])
        if count := int(unreadable.sum()):
            row = int(unreadable.argmax())
            name = excerpt(dialect.names[index] or index)
            place = f"line {line_numbers[row]}, column {name}, {excerpt(columns[index][row].as_py())}"
            if count > max(_STRAY_UNREADABLE, len(plain) / _CELLS_PER_UNREADABLE):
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
    magnitudes = pc.abs(pc.cast(plain, pa.float64()))
    plain = pc.if_else(pc.less(magnitudes, _LARGEST_EXACT), plain, None)
    for attempt in dict.fromkeys((kind, EXACT)):
        try:
            pc.cast(plain[:_TRIAL_CELLS], attempt)
            return pc.cast(plain, attempt)
        except pa.ArrowInvalid:
            continue
    # Arrow does not round away the decimals that EXACT cannot hold.
    context = decimal.Context(prec=EXACT.precision)
    last_place = decimal.Decimal(1).scaleb(-EXACT.scale)
    rounded = [text and context.quantize(context.create_decimal(text), last_place) for text in plain.to_pylist()]
    return pa.array(rounded, EXACT)

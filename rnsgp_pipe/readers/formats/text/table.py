"""A text file as a `Table`."""

import functools
import re
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.encoding import LEGACY, detect_encoding, is_mostly_utf8
from rnsgp_pipe.readers.formats.text import parse, serial
from rnsgp_pipe.readers.formats.text.cells import Numbers, detect_numbers, is_value, split
from rnsgp_pipe.readers.formats.text.header import find_header, take_rates
from rnsgp_pipe.readers.formats.text.layout import Body, find_body, first_data_line, no_data
from rnsgp_pipe.readers.formats.text.lines import chunks, count_lines, single_spaced
from rnsgp_pipe.readers.formats.text.parse import Dialect
from rnsgp_pipe.readers.formats.text.vendors import Head, identify
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import SAMPLE_ROWS, Batch, Floats, Table, as_flags, as_floats, is_numeric

# The layout is worked out from the file's first lines: at most this much, read in steps of this size.
_HEAD_BYTES = 4 << 20
_HEAD_STEP_BYTES = 1 << 18
_ENCODING_PROBE_BYTES = 1 << 16
# With fewer whole lines than this, a last line that has no line end helps to find the layout too.
_FEW_LINES = 16
# So many first rows join the search for the decimal mark.
_OPENING_ROWS = 4
# A vendor is looked for in so many characters of each line above the header.
_PREAMBLE_LINE_CHARACTERS = 500
# A rewritten copy of a file moves from memory to disk at this size.
_SPOOL_BYTES = 1 << 22

# So many cells of a column are tried, of which more than half must be filled, to see whether it holds only words.
_PROBE_CELLS = 16
_MAY_BE_A_NUMBER = re.compile(r"[^:]*\d[^:]*|(?i:\W*na?n?\W*|null|none)|\W+")
# Only stamps that count from 1970 are large enough for a float64 to lose their nanoseconds.
_LARGE_STAMP = 1e8
# Seventeen digits, or Unix milliseconds with three decimals.
_TOO_MANY_DIGITS = r"^(\d\.?){17}|^\d{13}\.\d{3}"

# A chunk with an odd line is parsed again in pieces of this size. A piece may grow to close a quoted cell.
_PIECE_BYTES = 128 << 10
_QUOTED_CELL_BYTES = 4096
# Threads parse so many chunks ahead of the caller, if the chunks are larger than this.
_CHUNKS_AHEAD = 2
_THREADED_BYTES = 8 * _PIECE_BYTES

# A file is refused if its unusable lines outnumber both its rows and these: on the way, and at its end.
_HOPELESS_LINES = 100_000
_HOPELESS_LINES_AT_END = 1000

# A last line with no line end is compared with the lines above it: at most so many bytes and lines, and at least so
# many lines for their way of writing the last number to count as a rule.
_TAIL_BYTES = 1 << 15
_TAIL_LINES = 200
_FEWEST_TAIL_LINES = 8


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """The one table of a text file. The output of a serial monitor is first rewritten as a plain table."""
    encoding = options.encoding or _encoding_of(file)
    skipped = options.skip_rows or 0
    lines = _first_lines(file, encoding, skipped)
    rewrite = serial.rewriter(lines, options)
    if not rewrite:
        return [_table(file, name, encoding, lines, options)]

    source = _skip_lines(chunks(file, encoding), skipped)
    printed_lines = (line for chunk in source for line in chunk.decode().splitlines(keepends=True))
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_BYTES))  # noqa: SIM115
    copy.writelines(line.encode() for line in rewrite(printed_lines))
    copy_options = replace(options, skip_rows=None, delimiter=None)
    table = _table(copy, name, "utf-8", _first_lines(copy, "utf-8", 0), copy_options)
    return [replace(table.hinted(format="serial monitor text"), layout={"encoding": encoding})]


def _table(file: IO[bytes], name: str, encoding: str, lines: list[str], options: ReadOptions) -> Table:
    """Work out the layout, header, spelling of numbers and vendor of a file from its first `lines`."""
    body = find_body(lines, options)
    column_rates, below_rates = take_rates(lines, body)
    first_row = first_data_line(lines, body)
    header = find_header(lines, first_row, body, options)
    data_start = max(header.end, below_rates)

    numbers = _spelling_of_numbers(lines, first_row, body, options)
    dialect = Dialect(
        body.delimiter,
        body.width,
        header.names,
        body.values,
        numbers,
        empty_rows_are_samples=options.empty_rows == "missing",
        has_side_notes=body.margin is not None,
    )
    texts = _sample_texts(lines, data_start, dialect)
    sample = [_typed_sample(column, numbers) for column in texts]

    above_header = lines[: header.start]
    head = Head(
        file_name=name,
        preamble="\n".join(line[:_PREAMBLE_LINE_CHARACTERS] for line in above_header),
        names=header.names,
        cells=[column[0].as_py().strip() for column in texts],
        numbers=np.column_stack([_floats_or_nan(column) for column in sample]),
    )
    vendor = identify(head, named_by_user=options.names is not None)
    if options.header_rows is None:
        # Some vendors write header rows that look like data.
        for _ in range(vendor.header_rows):
            data_start = next(index for index in range(data_start, len(lines)) if lines[index].strip(" \t,;")) + 1
            sample = [_typed_sample(column, numbers) for column in _sample_texts(lines, data_start, dialect)]

    skipped = options.skip_rows or 0
    layout = {
        "encoding": encoding,
        "delimiter": body.delimiter,
        "decimal": numbers.decimal,
        "skip_rows": skipped + header.start,
        "header_rows": data_start - header.start,
    }
    rows_above = sum(map(body.is_data, above_header))
    batches = functools.partial(_batches, file, encoding, skipped + data_start, dialect, rows_above)

    warnings = list(vendor.hints.warnings)
    if dialect.has_side_notes:
        warnings.append(f"the cells beyond the empty column {body.margin} are no part of the table, and were not read")
    hints = replace(
        vendor.hints,
        rate=max(column_rates.values(), default=vendor.hints.rate),
        column_rates=column_rates,
        has_empty_cells=True,
        warnings=tuple(warnings),
        guessed_encoding=LEGACY if encoding == LEGACY and not options.encoding else None,
    )
    return Table(vendor.names or header.names, header.units, sample, batches, hints, layout)


def _spelling_of_numbers(lines: list[str], first_row: int, body: Body, options: ReadOptions) -> Numbers:
    """The decimal mark and the grouping of thousands, from rows all over `lines` and from the very first ones."""
    # Elapsed time starts with a leading zero, which shows the mark to be a decimal one.
    opening_lines = lines[first_row : first_row + _OPENING_ROWS]
    opening_rows = [split(line, body.delimiter) for line in opening_lines if body.is_data(line)]
    cells = chain.from_iterable(body.rows + opening_rows)
    return detect_numbers(cells, body.delimiter, options.decimal, options.missing or ())


def _floats_or_nan(column: pa.Array) -> Floats:
    return as_floats(column) if is_numeric(column) else np.full(len(column), np.nan)


def _encoding_of(file: IO[bytes]) -> str:
    """The encoding that the file's start shows. UTF-8 with a few stray bytes counts as UTF-8."""
    file.seek(0)
    head = file.read(_ENCODING_PROBE_BYTES)
    encoding = detect_encoding(head)
    return "utf-8" if encoding == LEGACY and is_mostly_utf8(head) else encoding


def _skip_lines(source: Iterator[bytes], count: int) -> Iterator[bytes]:
    """The chunks of `source` without its first `count` lines."""
    for chunk in source:
        if count:
            *dropped, chunk = chunk.split(b"\n", count)
            count -= len(dropped)
        if chunk and not count:
            yield chunk


def _first_lines(file: IO[bytes], encoding: str, skipped: int) -> list[str]:
    """Enough lines after the `skipped` ones to hold the longest header and a sample of rows."""
    wanted = limits.HEADER_LINES + SAMPLE_ROWS
    head = b""
    for chunk in _skip_lines(chunks(file, encoding, _HEAD_STEP_BYTES), skipped):
        # A last line with no line end may be cut short, so it counts only where there is little else.
        if chunk.endswith(b"\n") or count_lines(head) < _FEW_LINES:
            head += chunk
        if len(head) > _HEAD_BYTES or count_lines(head) > wanted:
            break
    return head.decode().replace("\r", "").split("\n", wanted)[:wanted]


def _sample_texts(lines: list[str], start: int, dialect: Dialect) -> list[pa.Array]:
    """Each column of the first rows from line `start` on, as text."""
    chunk = "\n".join(lines[start : start + SAMPLE_ROWS]).encode()
    if dialect.delimiter == " ":
        chunk = single_spaced(chunk)
    texts, _, lost = parse.split_rows(chunk, start + 1, dialect, Notes())
    texts = [column.filter(~lost) for column in texts]
    if not len(texts[0]):
        raise no_data(lines)
    return texts


def _typed_sample(texts: pa.Array, numbers: Numbers) -> pa.Array:
    """A column's first rows in the narrowest type that loses nothing: integers, floats, exact decimals or text."""
    if _holds_only_words(texts):
        return _as_text(texts)
    plain, unreadable = numbers.clean(texts)
    filled = unreadable | as_flags(pc.not_equal(plain, "nan"))
    if 2 * unreadable.sum() > filled.sum():
        return _as_text(texts)

    floats = pc.cast(plain, pa.float64())
    finite = pc.if_else(pc.is_finite(floats), plain, None)
    if finite.null_count == len(finite):
        return pa.nulls(len(finite), pa.float64())
    if not pc.any(pc.match_substring_regex(finite, "[.eE]")).as_py():
        return parse.typed(finite, pa.int64())
    is_large = pc.max(pc.abs(floats)).as_py() > _LARGE_STAMP
    if is_large and pc.any(pc.match_substring_regex(finite, _TOO_MANY_DIGITS)).as_py():
        return parse.typed(finite, parse.EXACT)
    return floats


def _holds_only_words(texts: pa.Array) -> bool:
    """Whether a few cells show a column to be labels or clock times, which spares trying every cell as a number."""
    stride = len(texts) // _PROBE_CELLS + 1
    probe = [cell for cell in texts[::stride].to_pylist() if cell.strip()]
    return 2 * len(probe) > _PROBE_CELLS and not any(map(_MAY_BE_A_NUMBER.fullmatch, probe))


def _as_text(texts: pa.Array) -> pa.Array:
    """The cells trimmed, and null where they are empty."""
    texts = pc.utf8_trim_whitespace(texts)
    return pc.if_else(pc.equal(texts, ""), None, texts)


def _batches(
    file: IO[bytes],
    encoding: str,
    skipped: int,
    dialect: Dialect,
    rows_above: int,
    wanted: Mapping[int, pa.DataType],
    notes: Notes,
) -> Iterator[Batch]:
    """One pass over the `wanted` columns, below the first `skipped` lines.

    `rows_above` is how many lines above the header look like data, which the user is warned of.
    """
    if rows_above:
        notes.warn(f"lines of numbers above the header were not read as data: {rows_above}; see {spell('skip_rows')}")
    line_number = skipped + 1
    row_count = 0
    tail = b""
    source = _skip_lines(chunks(file, encoding), skipped)
    for chunk, chunk_dialect, clean in _parsed_ahead(source, dialect, wanted):
        if not chunk.endswith(b"\n"):
            if _is_cut_short(chunk, tail, line_number, chunk_dialect, notes):
                break
            chunk += b"\n"
            clean = parse.parse_clean(chunk, chunk_dialect, wanted)
        batches = [clean] if clean else _in_pieces(chunk, line_number, chunk_dialect, wanted, notes)
        for batch in batches:
            first_column = next(iter(batch.values()))
            row_count += len(first_column)
            yield batch
            _refuse_if_hopeless(notes, max(row_count, _HOPELESS_LINES))
        line_number += count_lines(chunk)
        tail = (tail + chunk[-_TAIL_BYTES:])[-_TAIL_BYTES:]
    _refuse_if_hopeless(notes, max(row_count, _HOPELESS_LINES_AT_END))


def _parsed_ahead(
    source: Iterator[bytes], dialect: Dialect, wanted: Mapping[int, pa.DataType]
) -> Iterator[tuple[bytes, Dialect, Batch | None]]:
    """Each chunk with its dialect, and its columns if it is clean. Threads parse the next while the caller works."""
    waiting: deque[tuple[bytes, Dialect, Callable[[], Batch | None]]] = deque()
    with ThreadPoolExecutor(_CHUNKS_AHEAD) as pool:
        for chunk in source:
            if dialect.delimiter == " ":
                chunk = single_spaced(chunk)
            if not dialect.numbers.is_shown:
                dialect = _with_decimal_mark(dialect, chunk, wanted)
            job = functools.partial(parse.parse_clean, chunk, dialect, wanted)
            waiting.append((chunk, dialect, pool.submit(job).result if len(chunk) > _THREADED_BYTES else job))
            if len(waiting) > _CHUNKS_AHEAD:
                chunk, chunk_dialect, result = waiting.popleft()
                yield chunk, chunk_dialect, result()
        for chunk, chunk_dialect, result in waiting:
            yield chunk, chunk_dialect, result()


def _with_decimal_mark(dialect: Dialect, chunk: bytes, wanted: Mapping[int, pa.DataType]) -> Dialect:
    """Look in `chunk` for the decimal mark of a file whose rows so far held only whole numbers."""
    if dialect.delimiter == "," and b'"' not in chunk:
        return dialect
    pattern = rb'"[-+]?\d+,\d' if dialect.delimiter == "," else rb"\d,\d"
    if not (b"," in chunk and (match := re.search(pattern, chunk))):
        return dialect
    line_start = chunk.rfind(b"\n", 0, match.start()) + 1
    lines = chunk[line_start:].split(b"\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    rows = (split(line.decode(), dialect.delimiter) for line in lines)
    cells = (row[index] for row in rows for index in wanted if index < len(row))
    return replace(dialect, numbers=detect_numbers(cells, dialect.delimiter, None, dialect.numbers.missing))


def _in_pieces(
    chunk: bytes, line: int, dialect: Dialect, wanted: Mapping[int, pa.DataType], notes: Notes
) -> Iterator[Batch]:
    """Parse a chunk that is not clean in pieces, so that one odd line slows only its neighbours."""
    start = 0
    while start < len(chunk):
        end = chunk.find(b"\n", start + _PIECE_BYTES) + 1 or len(chunk)
        # A quoted cell may run over a line end.
        if chunk.count(b'"', start, end) % 2 and (closing := chunk.find(b'"', end, end + _QUOTED_CELL_BYTES)) > 0:
            end = chunk.find(b"\n", closing) + 1
        piece = chunk[start:end]
        clean = parse.parse_clean(piece, dialect, wanted) if len(piece) < len(chunk) else None
        yield clean or parse.parse_carefully(piece, line, dialect, wanted, notes)
        start = end
        line += count_lines(piece)


def _refuse_if_hopeless(notes: Notes, allowed: int) -> None:
    """Give up on a file once more than the `allowed` number of its lines were unusable."""
    if notes.repairs["text_lines_skipped"] + notes.repairs["misfit_rows_dropped"] > allowed:
        raise InputError(
            f"most lines do not fit the table that the file begins with: {'; '.join(notes.warnings)}. "
            f"Check {spell('delimiter')} and {spell('skip_rows')}"
        )


def _is_cut_short(last: bytes, tail: bytes, line: int, dialect: Dialect, notes: Notes) -> bool:
    """Whether a last line with no line end was cut off, judged by the lines in `tail` above it.

    It was if it lacks cells, ends in a bare sign, or has fewer decimals than the lines above all have.
    """
    cells = split(last.decode(), dialect.delimiter)
    if not any(re.match(r"\W*\d", cell) for cell in cells):
        return False
    # The tail may begin in the middle of a line.
    lines_above = tail.decode(errors="replace").splitlines()[1:][-_TAIL_LINES:]
    rows_above = [split(text, dialect.delimiter) for text in lines_above]
    column = len(cells) - 1
    values_above = [row[column] for row in rows_above if column < len(row) and is_value(row[column])]

    place = f"line {line}, {excerpt(last.decode())}"
    is_cut = len(cells) <= max(dialect.values)
    if not is_cut and len(values_above) == len(rows_above) >= _FEWEST_TAIL_LINES:
        ending = cells[-1]
        if is_value(ending):
            usual_lengths = set(map(_fraction_length, values_above))
            is_cut = len(usual_lengths) == 1 and _fraction_length(ending) < min(usual_lengths)
            shortest_above = min(len(value.lstrip("-")) for value in values_above)
            if not is_cut and len(ending.lstrip("-")) < shortest_above:
                notes.warn(f"the last line has no line end and a short last number, so it may be cut short: {place}")
        else:
            is_cut = ending in "+-"
    notes.count("cut_last_line_dropped", is_cut, place)
    return is_cut


def _fraction_length(number: str) -> int:
    """The number of characters from the decimal mark on."""
    return len(re.sub(r"^[^.,]*", "", number))

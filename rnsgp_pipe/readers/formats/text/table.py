"""A text file as a `Table`."""

import functools
import re
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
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
from rnsgp_pipe.readers.formats.text.layout import find_body, first_data_line, no_data
from rnsgp_pipe.readers.formats.text.lines import chunks, count_lines, single_spaced
from rnsgp_pipe.readers.formats.text.parse import Dialect
from rnsgp_pipe.readers.formats.text.vendors import Head, identify
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import SAMPLE_ROWS, Batch, Table, as_flags, as_floats, is_numeric

_HEAD_BYTES = 4 << 20
_PIECE_BYTES = 128 << 10
_CHUNKS_AHEAD = 2
_HOPELESS_LINES = 100_000


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    encoding = options.encoding or _encoding_of(file)
    lines = _first_lines(file, encoding, options.skip_rows or 0)
    if not (rewrite := serial.rewriter(lines, options)):
        return [_table(file, name, encoding, lines, options)]
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(1 << 22))  # noqa: SIM115
    source = _after(chunks(file, encoding), options.skip_rows or 0)
    copy.writelines(line.encode() for line in rewrite(line for c in source for line in c.decode().splitlines(True)))
    table = _table(
        copy, name, "utf-8", _first_lines(copy, "utf-8", 0), replace(options, skip_rows=None, delimiter=None)
    )
    return [replace(table.hinted(format="serial monitor text"), layout={"encoding": encoding})]


def _table(file: IO[bytes], name: str, encoding: str, lines: list[str], options: ReadOptions) -> Table:
    skipped = options.skip_rows or 0
    body = find_body(lines, options)
    rates, below_rates = take_rates(lines, body)
    first = first_data_line(lines, body)
    header = find_header(lines, first, body, options)
    header = replace(header, end=max(header.end, below_rates))
    # Elapsed time starts with a leading zero, which shows the mark to be a decimal one.
    opening = [split(line, body.delimiter) for line in lines[first : first + 4] if body.is_data(line)]
    cells = (cell for row in body.rows + opening for cell in row)
    numbers = detect_numbers(cells, body.delimiter, options.decimal, options.missing or ())
    keeps_empty, has_side_notes = options.empty_rows == "missing", body.margin is not None
    dialect = Dialect(body.delimiter, body.width, header.names, body.values, numbers, keeps_empty, has_side_notes)
    texts = _sample_texts(lines, header.end, dialect)
    sample = [_typed_sample(column, numbers) for column in texts]
    head = Head(
        name,
        "\n".join(line[:500] for line in lines[: header.start]),
        header.names,
        [column[0].as_py().strip() for column in texts],
        np.column_stack([as_floats(c) if is_numeric(c) else np.full(len(c), np.nan) for c in sample]),
    )
    vendor = identify(head, named_by_user=options.names is not None)
    end = header.end
    for _ in range(vendor.header_rows if options.header_rows is None else 0):
        end = next(index for index in range(end, len(lines)) if lines[index].strip(" \t,;")) + 1
        sample = [_typed_sample(column, numbers) for column in _sample_texts(lines, end, dialect)]
    layout = {
        "encoding": encoding,
        "delimiter": body.delimiter,
        "decimal": numbers.decimal,
        "skip_rows": skipped + header.start,
        "header_rows": end - header.start,
    }
    above = sum(map(body.is_data, lines[: header.start]))
    batches = functools.partial(_batches, file, encoding, skipped + end, dialect, above)
    side_notes = [f"the cells beyond the empty column {body.margin} are no part of the table, and were not read"]
    hints = replace(
        vendor.hints,
        rate=max(rates.values(), default=vendor.hints.rate),
        column_rates=rates,
        has_empty_cells=True,
        warnings=(*vendor.hints.warnings, *side_notes * has_side_notes),
        guessed_encoding=LEGACY if encoding == LEGACY and not options.encoding else None,
    )
    return Table(vendor.names or header.names, header.units, sample, batches, hints, layout)


def _encoding_of(file: IO[bytes]) -> str:
    file.seek(0)
    head = file.read(1 << 16)
    encoding = detect_encoding(head)
    return "utf-8" if encoding == LEGACY and is_mostly_utf8(head) else encoding


def _after(source: Iterator[bytes], skipped: int) -> Iterator[bytes]:
    for chunk in source:
        if skipped:
            lines = chunk.split(b"\n", skipped)
            chunk, skipped = (lines[-1], 0) if len(lines) > skipped else (b"", skipped - len(lines) + 1)
        if chunk:
            yield chunk


def _first_lines(file: IO[bytes], encoding: str, skipped: int) -> list[str]:
    wanted, head = limits.HEADER_LINES + SAMPLE_ROWS, b""
    for chunk in _after(chunks(file, encoding, 1 << 18), skipped):
        # A last line with no line end may be cut short, so it counts only where there is little else.
        if chunk.endswith(b"\n") or count_lines(head) < 16:
            head += chunk
        if len(head) > _HEAD_BYTES or count_lines(head) > wanted:
            break
    return head.decode().replace("\r", "").split("\n", wanted)[:wanted]


def _sample_texts(lines: list[str], start: int, dialect: Dialect) -> list[pa.Array]:
    chunk = "\n".join(lines[start : start + SAMPLE_ROWS]).encode()
    texts, _, lost = parse.split_rows(
        single_spaced(chunk) if dialect.delimiter == " " else chunk, start + 1, dialect, Notes()
    )
    texts = [column.filter(~lost) for column in texts]
    if not len(texts[0]):
        raise no_data(lines)
    return texts


def _typed_sample(texts: pa.Array, numbers: Numbers) -> pa.Array:
    """A column's first rows in the narrowest type that loses nothing."""
    probe = [cell for cell in texts[:: len(texts) // 16 + 1].to_pylist() if cell.strip()]
    if len(probe) > 8 and not any(re.fullmatch(r"[^:]*\d[^:]*|(?i:\W*na?n?\W*|null|none)|\W+", cell) for cell in probe):
        plain, unreadable = None, np.ones(len(texts), bool)
    else:
        plain, unreadable = numbers.clean(texts)
    if plain is None or 2 * unreadable.sum() > (unreadable | as_flags(pc.not_equal(plain, "nan"))).sum():
        texts = pc.utf8_trim_whitespace(texts)
        return pc.if_else(pc.equal(texts, ""), None, texts)
    floats = pc.cast(plain, pa.float64())
    known = pc.if_else(pc.is_finite(floats), plain, None)
    if known.null_count == len(known):
        return pa.nulls(len(known), pa.float64())
    if not pc.any(pc.match_substring_regex(known, "[.eE]")).as_py():
        return parse.typed(known, pa.int64())
    # Only stamps that count from 1970 are large enough for a float64 to lose their nanoseconds.
    large = pc.max(pc.abs(floats)).as_py() > 1e8
    if large and pc.any(pc.match_substring_regex(known, r"^(\d\.?){17}|^\d{13}\.\d{3}")).as_py():
        return parse.typed(known, parse.EXACT)
    return floats


def _batches(
    file: IO[bytes],
    encoding: str,
    skipped: int,
    dialect: Dialect,
    rows_above: int,
    wanted: Mapping[int, pa.DataType],
    notes: Notes,
) -> Iterator[Batch]:
    if rows_above:
        notes.warn(f"lines of numbers above the header were not read as data: {rows_above}; see {spell('skip_rows')}")
    line, rows, previous = skipped + 1, 0, b""
    for chunk, own, clean in _parsed_ahead(_after(chunks(file, encoding), skipped), dialect, wanted):
        if not chunk.endswith(b"\n"):
            if _is_cut_short(chunk, previous, line, own, notes):
                break
            chunk += b"\n"
            clean = parse.parse_clean(chunk, own, wanted)
        for batch in [clean] if clean else _in_pieces(chunk, line, own, wanted, notes):
            rows += len(next(iter(batch.values())))
            yield batch
            _refuse_if_hopeless(notes, max(rows, _HOPELESS_LINES))
        line, previous = line + count_lines(chunk), (previous + chunk[-(1 << 15) :])[-(1 << 15) :]
    _refuse_if_hopeless(notes, max(rows, 1000))


def _parsed_ahead(
    source: Iterator[bytes], dialect: Dialect, wanted: Mapping[int, pa.DataType]
) -> Iterator[tuple[bytes, Dialect, Batch | None]]:
    """Each chunk with its dialect, and its columns if it is clean. Threads parse the next while the caller works."""
    waiting: deque[tuple[bytes, Dialect, Callable[[], Batch | None]]] = deque()
    with ThreadPoolExecutor(_CHUNKS_AHEAD) as pool:
        for chunk in source:
            chunk = single_spaced(chunk) if dialect.delimiter == " " else chunk
            dialect = dialect if dialect.numbers.is_shown else _with_decimal_mark(dialect, chunk, wanted)
            job = functools.partial(parse.parse_clean, chunk, dialect, wanted)
            waiting.append((chunk, dialect, pool.submit(job).result if len(chunk) > _PIECE_BYTES * 8 else job))
            if len(waiting) > _CHUNKS_AHEAD:
                chunk, own, result = waiting.popleft()
                yield chunk, own, result()
        yield from ((chunk, own, result()) for chunk, own, result in waiting)


def _with_decimal_mark(dialect: Dialect, chunk: bytes, wanted: Mapping[int, pa.DataType]) -> Dialect:
    """Where the first rows hold only whole numbers, the first ones that have a mark show which it is."""
    if dialect.delimiter == "," and b'"' not in chunk:
        return dialect
    pattern = rb'"[-+]?\d+,\d' if dialect.delimiter == "," else rb"\d,\d"
    if not (b"," in chunk and (match := re.search(pattern, chunk))):
        return dialect
    lines = chunk[chunk.rfind(b"\n", 0, match.start()) + 1 :].split(b"\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    rows = (split(line.decode(), dialect.delimiter) for line in lines)
    cells = (row[index] for row in rows for index in wanted if index < len(row))
    return replace(dialect, numbers=detect_numbers(cells, dialect.delimiter, None, dialect.numbers.missing))


def _in_pieces(
    chunk: bytes, line: int, dialect: Dialect, wanted: Mapping[int, pa.DataType], notes: Notes
) -> Iterator[Batch]:
    """A large chunk that is not clean is taken in pieces, so that one odd line slows only its neighbours."""
    start = 0
    while start < len(chunk):
        end = chunk.find(b"\n", start + _PIECE_BYTES) + 1 or len(chunk)
        # A quoted cell may run over a line end.
        if chunk.count(b'"', start, end) % 2 and (closing := chunk.find(b'"', end, end + 4096)) > 0:
            end = chunk.find(b"\n", closing) + 1
        piece = chunk[start:end]
        clean = parse.parse_clean(piece, dialect, wanted) if len(piece) < len(chunk) else None
        yield clean or parse.parse_carefully(piece, line, dialect, wanted, notes)
        start, line = end, line + count_lines(piece)


def _refuse_if_hopeless(notes: Notes, allowed: int) -> None:
    if notes.repairs["text_lines_skipped"] + notes.repairs["misfit_rows_dropped"] > allowed:
        raise InputError(
            f"most lines do not fit the table that the file begins with: {'; '.join(notes.warnings)}. "
            f"Check {spell('delimiter')} and {spell('skip_rows')}"
        )


def _is_cut_short(last: bytes, previous: bytes, line: int, dialect: Dialect, notes: Notes) -> bool:
    """Whether a last line with no line end stops before the lines above it do."""
    cells = split(last.decode(), dialect.delimiter)
    above = [split(text, dialect.delimiter) for text in previous.decode(errors="replace").splitlines()[1:][-200:]]
    ends = [row[len(cells) - 1] for row in above if len(row) >= len(cells) and is_value(row[len(cells) - 1])]
    if not any(re.match(r"\W*\d", cell) for cell in cells):
        return False
    place = f"line {line}, {excerpt(last.decode())}"
    decimals = {len(re.sub(r"^[^.,]*", "", cell)) for cell in ends}
    cut = len(cells) <= max(dialect.values)
    if len(ends) >= 8 and len(ends) == len(above):
        own = len(re.sub(r"^[^.,]*", "", cells[-1]))
        cut = (
            cut
            or (not is_value(cells[-1]) and cells[-1] in "+-")
            or (len(decimals) == 1 and own < min(decimals) and is_value(cells[-1]))
        )
        if not cut and is_value(cells[-1]) and len(cells[-1].lstrip("-")) < min(len(end.lstrip("-")) for end in ends):
            notes.warn(f"the last line has no line end and a short last number, so it may be cut short: {place}")
    notes.count("cut_last_line_dropped", cut, place)
    return cut

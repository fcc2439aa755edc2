"""Excel and OpenDocument workbooks. A sheet is written out as text, and then read like any text table."""

import csv
import datetime
import io
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import IO, Any

import python_calamine

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.columns import holds_samples
from rnsgp_pipe.readers.formats.archives import check_unpacked, choose_parts, open_member
from rnsgp_pipe.readers.formats.text import table as text
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import Table

_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d*)["'](?![^<>]*/>)""")
_REPEATS = re.compile(rb"""(?:rows|columns)-repeated\s*=\s*["'](\d+)["']([^<>]*)>""")
_COUNT = re.compile(rb"""(?:[cC]ount|text:c)\s*=\s*["'](\d{8,})""")


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    file.seek(0)
    if file.read(2) == b"PK":
        _check_sizes(file)
    file.seek(0)
    with _explained():
        workbook = python_calamine.CalamineWorkbook.from_filelike(file)
    sheets = workbook.sheet_names
    wanted = options.sheet or options.variable
    if wanted and wanted not in sheets and wanted.isdecimal() and int(wanted) < len(sheets):
        wanted = sheets[int(wanted)]

    def table_of(sheet: str) -> Table:
        copy = stack.enter_context(tempfile.SpooledTemporaryFile(1 << 22))  # noqa: SIM115
        with _explained():
            _write_as_text(workbook.get_sheet_by_name(sheet), copy)
        [table] = text.open_tables(copy, name, replace(options, delimiter="\t", encoding="utf-8"), stack)
        layout = {"sheet": sheet} | {key: table.layout[key] for key in ("skip_rows", "header_rows")}
        kind = "workbook" if table.hints.format == "text" else f"workbook of {table.hints.format}"
        return replace(table.hinted(format=kind, part=sheet), layout=layout)

    if wanted:
        return [table_of(sheet) for sheet in choose_parts(sheets, wanted, "sheet", "the workbook")[0]]
    tables, errors = {}, []
    for sheet in sheets:
        try:
            tables[sheet] = table_of(sheet)
        except InputError as error:
            errors.append((sheet, error))
    refused = [(sheet, error) for sheet, error in errors if not re.match("no data rows|the file is empty", str(error))]
    recordings = [sheet for sheet in tables if holds_samples(tables[sheet])]
    if not recordings and (refused or not tables):
        sheet, cause = next(iter(refused or errors), ("", "there is none"))
        raise InputError(f"in sheet {sheet!r}, {cause}")
    # Beside a recording, sheets of notes and results are passed over. One that is refused may be a recording too.
    largest = [] if recordings else [max(tables, key=lambda sheet: len(tables[sheet].sample[0]))]
    chosen, warnings = choose_parts(recordings or largest, None, "sheet", "the workbook")
    warnings += [f"sheet {sheet!r} was not read: {error}" for sheet, error in refused]
    warnings += [f"sheet {largest[0]!r} was read, as the longest"] if largest and len(tables) > 1 else []
    return [tables[sheet].hinted(warnings=(*warnings, *tables[sheet].hints.warnings)) for sheet in chosen]


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except python_calamine.PasswordError:
        raise InputError("the workbook needs a password; save a copy without one") from None
    except BaseException as error:
        # A panic of the library's Rust code is no Exception, and its class cannot be imported.
        ours = isinstance(error, python_calamine.CalamineError | ValueError | OverflowError)
        if not ours and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"the workbook is damaged or cut short ({str(error)[:200]}); save the sheet as CSV") from None


def _check_sizes(file: IO[bytes]) -> None:
    """The library holds a sheet as a full rectangle, and aborts the process if it gets no memory for that."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        check_unpacked(sum(each.file_size for each in members), sum(each.compress_size for each in members))
        for member in members:
            rows = columns = 1
            with open_member(archive, member.filename) as content:
                rest = b""
                while member.filename.endswith(".xml") and (more := content.read(1 << 22)):
                    data, _, rest = (rest + more).rpartition(b"<")
                    height, width = _extent(data)
                    rows, columns, rest = max(rows, height), max(columns, width), b"<" + rest[-4096:]
            # A full sheet spends some bytes on each cell, so a larger rectangle is nearly all empty.
            if rows * columns > max(limits.EMPTY_CELLS, member.file_size):
                raise InputError(
                    f"a sheet spans more than the limit of {limits.EMPTY_CELLS:,} mostly empty cells; "
                    "delete the stray ones, or save the sheet as CSV"
                )


def _extent(xml: bytes) -> tuple[int, int]:
    """The last row and column that a piece of a sheet fills, or the largest size that it declares."""
    cells = _CELL.findall(xml)
    rows = max((int(row[:12]) for _, row in cells if row), default=1)
    letters = max({column.upper()[:9] for column, _ in cells}, key=lambda each: (len(each), each), default=b"")
    columns = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
    # OpenDocument ends a sheet with a million empty rows, which cost nothing; repeats before a value do.
    filled = xml[: xml.rfind(b"value-type") + 1]
    for match in _REPEATS.finditer(xml[: len(filled) + 200]):
        if match.start() < len(filled) and match[0].startswith(b"rows"):
            rows += int(match[1][:12])
        elif b"value-type" in match[2] or not re.match(rb"\s*</table:table-row", xml[match.end() :][:40]):
            columns = max(columns, int(match[1][:12]))
    return max([rows, *(int(count[:12]) for count in _COUNT.findall(xml))]), columns


def _write_as_text(sheet: Any, file: IO[bytes]) -> None:
    lines = io.StringIO()
    writer = csv.writer(lines, delimiter="\t", lineterminator="\n")
    for row in sheet.iter_rows() if sheet.height else ():
        writer.writerow([cell if type(cell) is float and not cell.is_integer() else _spelt(cell) for cell in row])
        if lines.tell() > 1 << 20:
            file.write(lines.getvalue().encode(errors="replace"))
            lines.seek(0)
            lines.truncate()
    file.write(lines.getvalue().encode(errors="replace"))


def _spelt(cell: Any) -> str:
    if isinstance(cell, str):
        return " ".join(cell.split())
    if isinstance(cell, float | int):
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat(timespec="microseconds")
    return str(cell)

"""Excel and OpenDocument workbooks. A sheet is written out as text, and then read like any text table."""

import csv
import datetime
import functools
import io
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import IO, Any

import python_calamine

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.columns import holds_samples
from rnsgp_pipe.readers.formats.archives import choose_parts
from rnsgp_pipe.readers.formats.sheet_sizes import check_sizes
from rnsgp_pipe.readers.formats.text import table as text
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import Table

# A time of day that has run past midnight is a number of 1 or more, which the library gives as a date after one of
# the two days from which workbooks count.
_DAYS_ZERO = (datetime.datetime(1899, 12, 31), datetime.datetime(1904, 1, 1))
# All but the old .xls workbooks are zip archives.
_ZIP_MAGIC = b"PK"
# A sheet's text is written in steps of so many characters, and moves from memory to disk at so many bytes.
_WRITE_CHARACTERS = 1 << 20
_SPOOL_BYTES = 1 << 22
# A message quotes so much of the library's error.
_QUOTED_ERROR_CHARACTERS = 200


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """The tables of the sheets that the user names or numbers, or else of those that hold the recording."""
    file.seek(0)
    if file.read(len(_ZIP_MAGIC)) == _ZIP_MAGIC:
        check_sizes(file)
    file.seek(0)
    with _explained():
        workbook = python_calamine.CalamineWorkbook.from_filelike(file)
    sheets = workbook.sheet_names
    wanted = options.sheet or options.variable
    if wanted and wanted not in sheets and wanted.isdecimal() and int(wanted) < len(sheets):
        wanted = sheets[int(wanted)]

    def table_of(sheet: str) -> Table:
        copy = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_BYTES))  # noqa: SIM115
        with _explained():
            _write_as_text(workbook.get_sheet_by_name(sheet), copy)
        [table] = text.open_tables(copy, name, replace(options, delimiter="\t", encoding="utf-8"), stack)
        layout = {"sheet": sheet} | {key: table.layout[key] for key in ("skip_rows", "header_rows")}
        kind = "workbook" if table.hints.format == "text" else f"workbook of {table.hints.format}"
        return replace(table.hinted(format=kind, part=sheet), layout=layout)

    if wanted:
        chosen, _ = choose_parts(sheets, wanted, "sheet", "the workbook")
        return [table_of(sheet) for sheet in chosen]
    return _tables_of_the_recording(sheets, table_of)


def _tables_of_the_recording(sheets: list[str], table_of: Callable[[str], Table]) -> list[Table]:
    """Try every sheet, and choose among those with samples. If none has any, the longest table is taken."""
    tables = {}
    errors = []
    for sheet in sheets:
        try:
            tables[sheet] = table_of(sheet)
        except InputError as error:
            errors.append((sheet, error))
    # Beside a recording, sheets of notes and results are passed over. One that is refused may be a recording too.
    refused = [(sheet, error) for sheet, error in errors if not re.match("no data rows|the file is empty", str(error))]
    recordings = [sheet for sheet, table in tables.items() if holds_samples(table)]
    if not recordings and (refused or not tables):
        sheet, cause = next(iter(refused or errors), ("", "there is none"))
        raise InputError(f"in sheet {sheet!r}, {cause}")

    candidates = recordings or [max(tables, key=lambda sheet: len(tables[sheet].sample[0]))]
    chosen, warnings = choose_parts(candidates, None, "sheet", "the workbook")
    warnings += [f"sheet {sheet!r} was not read: {error}" for sheet, error in refused]
    if not recordings and len(tables) > 1:
        warnings.append(f"sheet {candidates[0]!r} was read, as the longest")
    return [tables[sheet].hinted(warnings=(*warnings, *tables[sheet].hints.warnings)) for sheet in chosen]


@contextmanager
def _explained() -> Iterator[None]:
    """Turn the library's failures on a locked or damaged workbook into errors that name the remedy."""
    try:
        yield
    except python_calamine.PasswordError:
        raise InputError("the workbook needs a password; save a copy without one") from None
    except BaseException as error:
        # A panic of the library's Rust code is no Exception, and its class cannot be imported.
        is_panic = type(error).__name__ == "PanicException"
        if not is_panic and not isinstance(error, python_calamine.CalamineError | ValueError | OverflowError):
            raise
        cause = str(error)[:_QUOTED_ERROR_CHARACTERS]
        raise InputError(f"the workbook is damaged or cut short ({cause}); save the sheet as CSV") from None


def _write_as_text(sheet: Any, file: IO[bytes]) -> None:
    """Write a sheet to `file` as tab-separated UTF-8."""
    lines = io.StringIO()
    writer = csv.writer(lines, delimiter="\t", lineterminator="\n")
    for row in _rows(sheet) if sheet.height else ():
        writer.writerow([cell if type(cell) is float and not cell.is_integer() else _spelt(cell) for cell in row])
        if lines.tell() > _WRITE_CHARACTERS:
            file.write(lines.getvalue().encode(errors="replace"))
            lines.seek(0)
            lines.truncate()
    file.write(lines.getvalue().encode(errors="replace"))


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """The cells row by row. In a column of times of day, those past midnight become durations."""

    @functools.cache
    def holds_times_of_day(column: int) -> bool:
        return any(isinstance(row[column], datetime.time) for row in sheet.iter_rows() if column < len(row))

    for row in sheet.iter_rows():
        for column, cell in enumerate(row):
            if isinstance(cell, datetime.date) and cell.year <= _DAYS_ZERO[-1].year and holds_times_of_day(column):
                moment = datetime.datetime.fromisoformat(cell.isoformat())
                day_zero = max((day for day in _DAYS_ZERO if day <= moment), default=_DAYS_ZERO[0])
                row[column] = moment - day_zero
        yield row


def _spelt(cell: Any) -> str:
    """A cell as the text reader understands it: on one line, a whole number with no point, a duration as h:mm:ss."""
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

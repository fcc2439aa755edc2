"""Metadata by subject: written in the catalog, or kept in a spreadsheet beside it."""

import csv
import io
import re
from typing import Any

from rnsgp_pipe.catalog.document import MAX_BYTES, Node, plain_value
from rnsgp_pipe.catalog.search import read_text
from rnsgp_pipe.catalog.specs import Metadata
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location

_SUBJECT_COLUMNS = ("subject", "subject_id", "participant", "participant_id", "id")
_MISSING = ("na", "n/a", "nan")


def listed_subjects(node: Node) -> dict[str, Metadata]:
    return {
        subject: {key: each.data() for key, each in metadata.mapping().items()}
        for subject, metadata in node.mapping().items()
    }


def subject_table(location: Location, notes: list[str]) -> dict[str, Metadata]:
    """One row a subject, under a header with a column named `subject`. Anything above the header is passed over."""
    lines = read_text(location, MAX_BYTES, notes).split("\n")
    above, delimiter = _find_header(lines, location)
    reader = csv.reader(io.StringIO("\n".join(lines[above:])), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [
            (above + reader.line_num, [cell.strip("\0").strip() for cell in row])
            for row in reader
            if "".join(row).strip()
        ]
    except csv.Error as error:
        raise InputError(f"{location}, line {above + reader.line_num}: {error}; check the quotes") from None
    header = rows[0][1]
    if len(set(filter(None, header))) < len(list(filter(None, header))):
        raise InputError(f"{location}, line {above + 1}: two columns have the same name; rename one")
    column = _subject_column(header) or 0
    subjects: dict[str, Metadata] = {}
    for line, cells in rows[1:]:
        cells += [""] * (len(header) - len(cells))
        if any(cells[len(header) :]):
            raise InputError(f"{location}, line {line}: more cells than the header has; put quotes around the text")
        if not cells[column] or cells[column] in subjects:
            fault = f"the subject {cells[column]!r} is listed twice" if cells[column] else "the subject is empty"
            raise InputError(f"{location}, line {line}: {fault}; correct or remove the row")
        named = [(name, cell) for name, cell in zip(header, cells, strict=False) if name and name != header[column]]
        subjects[cells[column]] = {name: _value(cell, delimiter) for name, cell in named}
    return subjects


def _find_header(lines: list[str], location: Location) -> tuple[int, str]:
    for index, line in enumerate(lines[:100]):
        for delimiter in "\t;,|":
            cells = [cell.strip().strip('"') for cell in line.split(delimiter)]
            if len(cells) > 1 and _subject_column(cells) is not None:
                return index, delimiter
    raise InputError(f"{location}: no header with a column named `subject` beside others; add one")


def _subject_column(header: list[str]) -> int | None:
    names = [re.sub(r"[-\s]+", "_", name.strip().lower()) for name in header]
    return next((names.index(name) for name in _SUBJECT_COLUMNS if name in names), None)


def _value(cell: str, delimiter: str) -> Any:
    if delimiter == ";" and re.fullmatch(r"-?[0-9]+,[0-9]+", cell):
        return float(cell.replace(",", "."))
    return None if cell.lower() in _MISSING else plain_value(cell)

"""Metadata by subject: written in the catalog, or kept in a spreadsheet beside it."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from rnsgp_pipe.catalog.cells import column_values
from rnsgp_pipe.catalog.document import MAX_BYTES, YamlNode
from rnsgp_pipe.catalog.names import note
from rnsgp_pipe.catalog.small_files import read_bytes, read_text
from rnsgp_pipe.catalog.specs import Metadata, RecordingSpec
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location
from rnsgp_pipe.readers.labels import differing_in_case, plain_label

# What the column of subjects may be called. If a table has several, the earliest here counts.
_SUBJECT_COLUMNS = ("subject", "subject_id", "participant", "participant_id", "id")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_DELIMITERS = "\t;,|"
# The header must be among a table's first so many lines.
_HEADER_WITHIN_LINES = 100
# What a spreadsheet's last rows are called, when they sum up the others. Max and Min are also people's names.
_TOTALS = re.compile(
    r"((grand |sub-?)?totals?|sum|mean|average|median|sd|std\.? ?dev\.?|overall"
    r"|gesamt(ergebnis)?|summe|mittelwert|somme|moyenne|totaal|totale|suma|yhteensä|итого|合计|合計)( ?\(.*\))?:?",
    re.IGNORECASE,
)

# The number of a row's line in the file, and its cells.
_Row = tuple[int, list[str]]


def listed_subjects(node: YamlNode) -> dict[str, Metadata]:
    """The metadata by subject, where the catalog's `subjects` section spells it out."""
    subjects: dict[str, Metadata] = {}
    for subject, metadata in node.mapping().items():
        subjects[subject] = {key: value.data() for key, value in metadata.mapping().items()}
    return subjects


def subject_table(location: Location, notes: list[str]) -> dict[str, Metadata]:
    """The metadata by subject in a text table or a workbook.

    It has one row a subject, under a header with a column named `subject`. Anything above the header is passed over.
    """
    is_workbook = location.name.lower().endswith(_WORKBOOKS)
    text = _first_sheet(location) if is_workbook else read_text(location, MAX_BYTES, notes)
    lines = text.split("\n")
    lines_above, delimiter = _find_header(lines, location)
    (_, header), *rows = _split_rows(lines, lines_above, delimiter, location)

    column_names = [name for name in header if name]
    if len(set(column_names)) < len(column_names):
        raise InputError(f"{location}, line {lines_above + 1}: two columns have the same name; rename one")
    subject_column = _subject_column(header) or 0
    cells_by_subject = _cells_by_subject(rows, len(header), subject_column, location, notes)

    metadata: dict[str, dict[str, Any]] = {subject: {} for subject in cells_by_subject}
    for column, name in enumerate(header):
        if not name or column == subject_column:
            continue
        cells = {subject: row[column] for subject, row in cells_by_subject.items()}
        for subject, value in column_values(cells, delimiter, f"{location}: {name}", notes).items():
            metadata[subject][name] = value
    return dict(metadata)


def notes_on_case(specs: Sequence[RecordingSpec], subjects: Mapping[str, Metadata]) -> list[str]:
    """Notes on the labels that differ only in case. They stay apart, but are more often a slip than two groups."""
    labels: dict[str, set[str]] = defaultdict(set)
    labels["subject"] = set(subjects) | {spec.subject for spec in specs}
    all_metadata = list(subjects.values()) + [spec.metadata for spec in specs]
    for metadata in all_metadata:
        for key, value in metadata.items():
            if isinstance(value, str):
                labels[key].add(value)
    notes = []
    for key, values in labels.items():
        notes += note(f"labels of `{key}` differ only in case, and are kept apart", differing_in_case(values))
    return notes


def _first_sheet(location: Location) -> str:
    """A workbook's first sheet, as tab-separated text."""
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise InputError(f"{location}: a workbook needs rnsgp-pipe[formats]; install that, or save it as CSV") from None
    try:
        content = io.BytesIO(read_bytes(location, MAX_BYTES))
        sheet = CalamineWorkbook.from_filelike(content).get_sheet_by_index(0)
    except CalamineError as error:
        raise InputError(f"{location}: cannot read this workbook ({error}); save it again, or as CSV") from None
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in sheet.to_python(skip_empty_area=False):
        # A workbook's numbers come as floats, and subject 7 must not become 7.0.
        cells = [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in row]
        writer.writerow(cells)
    return text.getvalue()


def _find_header(lines: list[str], location: Location) -> tuple[int, str]:
    """The index of the first line that has a column of subjects beside others, and the delimiter between them."""
    for index, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in _DELIMITERS:
            cells = [cell.strip().strip('"') for cell in line.split(delimiter)]
            if len(cells) > 1 and _subject_column(cells) is not None:
                return index, delimiter
    raise InputError(f"{location}: no header with a column named `subject` beside others; add one")


def _subject_column(header: list[str]) -> int | None:
    """The index of the column that names the subjects, if the header has one."""
    names = [re.sub(r"[-\s]+", "_", name.strip().lower()) for name in header]
    for name in _SUBJECT_COLUMNS:
        if name in names:
            return names.index(name)
    return None


def _split_rows(lines: list[str], lines_above: int, delimiter: str, location: Location) -> list[_Row]:
    """The header and the rows under it, without the blank ones."""
    table = io.StringIO("\n".join(lines[lines_above:]))
    reader = csv.reader(table, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = []
    try:
        for row in reader:
            if "".join(row).strip():
                cells = [plain_label(cell.strip("\0")) for cell in row]
                rows.append((lines_above + reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"{location}, line {lines_above + reader.line_num}: {error}; check the quotes") from None
    return rows


def _cells_by_subject(
    rows: list[_Row], width: int, subject_column: int, location: Location, notes: list[str]
) -> dict[str, list[str]]:
    """Each subject's row, padded to the header's `width`. A row of totals is left out, with a note."""
    cells_by_subject: dict[str, list[str]] = {}
    for line, cells in rows:
        where = f"{location}, line {line}"
        cells += [""] * (width - len(cells))
        if any(cells[width:]):
            raise InputError(f"{where}: more cells than the header has; put quotes around the text")

        subject = cells[subject_column]
        # A word such as "Total" may stand in the first column, with the subject's cell left empty.
        label = subject or cells[0]
        if _TOTALS.fullmatch(label):
            notes.append(f"{where}: the row {label!r} is taken for totals, not for a subject")
            continue
        if not subject:
            raise InputError(f"{where}: the subject is empty; correct or remove the row")
        if subject in cells_by_subject:
            raise InputError(f"{where}: the subject {subject!r} is listed twice; correct or remove the row")
        cells_by_subject[subject] = cells
    return cells_by_subject

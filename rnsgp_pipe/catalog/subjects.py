"""Metadata by subject: written in the catalog, or kept in a spreadsheet beside it."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from rnsgp_pipe.catalog.document import MAX_BYTES, YamlNode, plain_value
from rnsgp_pipe.catalog.names import note
from rnsgp_pipe.catalog.search import read_bytes, read_text
from rnsgp_pipe.catalog.specs import Metadata, RecordingSpec
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location
from rnsgp_pipe.readers.labels import differing_in_case, plain_label

_SUBJECT_COLUMNS = ("subject", "subject_id", "participant", "participant_id", "id")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
# What a spreadsheet's last rows are called, when they sum up the others. Max and Min are also people's names.
_TOTALS = re.compile(
    r"((grand |sub-?)?totals?|sum|mean|average|median|sd|std\.? ?dev\.?|overall"
    r"|gesamt(ergebnis)?|summe|mittelwert|somme|moyenne|totaal|totale|suma|yhteensä|итого|合计|合計)( ?\(.*\))?:?",
    re.IGNORECASE,
)
_MISSING = ("na", "n/a", "nan")
# These stand for a missing value only among numbers.
_BLANKS = ("-", "--", "–", "—", ".", "?", "none", "missing", "unknown")
# A formula that failed, in any language: #DIV/0!, #NAME?, #WERT!, #¡VALOR!, #N/A, #NV, Err:502, or a column too narrow.
_FORMULA_ERROR = re.compile(r"#[¡¿]?[^\W\d_a-z][^a-z]{1,20}[!?]|#N/[ABD]|#NV|#I/T|Err:\d{3}|#{3,}")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]{1,3})?")
# With both a separator of thousands and a decimal mark, there is no doubt which is which.
_GROUPED = re.compile(r"([-+]?[0-9]{1,3}(?P<group>[,.' ])[0-9]{3}(?:(?P=group)[0-9]{3})*)(?!(?P=group))[.,]([0-9]+)")
_NARROW = str.maketrans("０１２３４５６７８９．，－＋\xa0\u202f’", "0123456789.,-+  '")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


def listed_subjects(node: YamlNode) -> dict[str, Metadata]:
    return {
        subject: {key: each.data() for key, each in metadata.mapping().items()}
        for subject, metadata in node.mapping().items()
    }


def subject_table(location: Location, notes: list[str]) -> dict[str, Metadata]:
    """One row a subject, under a header with a column named `subject`. Anything above the header is passed over."""
    is_workbook = location.name.lower().endswith(_WORKBOOKS)
    lines = (_first_sheet(location) if is_workbook else read_text(location, MAX_BYTES, notes)).split("\n")
    above, delimiter = _find_header(lines, location)
    reader = csv.reader(io.StringIO("\n".join(lines[above:])), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [
            (above + reader.line_num, [plain_label(cell.strip("\0")) for cell in row])
            for row in reader
            if "".join(row).strip()
        ]
    except csv.Error as error:
        raise InputError(f"{location}, line {above + reader.line_num}: {error}; check the quotes") from None
    header = rows[0][1]
    if len(set(filter(None, header))) < len(list(filter(None, header))):
        raise InputError(f"{location}, line {above + 1}: two columns have the same name; rename one")
    column = _subject_column(header) or 0
    subjects: dict[str, list[str]] = {}
    for line, cells in rows[1:]:
        cells += [""] * (len(header) - len(cells))
        if any(cells[len(header) :]):
            raise InputError(f"{location}, line {line}: more cells than the header has; put quotes around the text")
        # The word may stand in the first column, with the subject's cell left empty.
        if _TOTALS.fullmatch(label := cells[column] or cells[0]):
            notes.append(f"{location}, line {line}: the row {label!r} is taken for totals, not for a subject")
            continue
        if not cells[column] or cells[column] in subjects:
            fault = f"the subject {cells[column]!r} is listed twice" if cells[column] else "the subject is empty"
            raise InputError(f"{location}, line {line}: {fault}; correct or remove the row")
        subjects[cells[column]] = cells
    columns = {
        name: _column({subject: row[k] for subject, row in subjects.items()}, delimiter, f"{location}: {name}", notes)
        for k, name in enumerate(header)
        if name and k != column
    }
    return {subject: {name: values[subject] for name, values in columns.items()} for subject in subjects}


def notes_on_case(specs: Sequence[RecordingSpec], subjects: Mapping[str, Metadata]) -> list[str]:
    """Labels that differ only in case stay apart, but are more often a slip than two groups."""
    labels = defaultdict(set, subject={*subjects, *(spec.subject for spec in specs)})
    for metadata in [*subjects.values(), *(spec.metadata for spec in specs)]:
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
        sheet = CalamineWorkbook.from_filelike(io.BytesIO(read_bytes(location, MAX_BYTES))).get_sheet_by_index(0)
    except CalamineError as error:
        raise InputError(f"{location}: cannot read this workbook ({error}); save it again, or as CSV") from None
    text = io.StringIO()
    for row in sheet.to_python(skip_empty_area=False):
        cells = [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in row]
        csv.writer(text, delimiter="\t", lineterminator="\n").writerow(cells)
    return text.getvalue()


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


def _value(cell: str) -> Any:
    """A number, however it was typed or formatted, or else the cell as it is. A decimal comma is left for later."""
    text = cell.replace("−", "-").translate(_NARROW)
    if grouped := _GROUPED.fullmatch(text):
        text = f"{grouped[1].replace(grouped['group'], '')}.{grouped[3]}"
    value = plain_value(text)
    return cell if isinstance(value, str) and not _DECIMAL_COMMA.fullmatch(text) else value


def _column(cells: dict[str, str], delimiter: str, where: str, notes: list[str]) -> dict[str, Any]:
    """Each subject's value. The column as a whole decides, so that one odd cell does not turn numbers into text."""
    failed = {subject for subject, cell in cells.items() if _FORMULA_ERROR.fullmatch(cell)}
    notes += note(f"{where} is missing where a formula failed", (f"{each} ({cells[each]})" for each in failed))
    values = {
        subject: None if subject in failed or cell.lower() in _MISSING else _value(cell)
        for subject, cell in cells.items()
    }
    texts = {subject: value for subject, value in values.items() if isinstance(value, str)}
    commas = {subject: text for subject, text in texts.items() if _DECIMAL_COMMA.fullmatch(text)}
    words = {subject for subject, text in texts.items() if subject not in commas and text.lower() not in _BLANKS}
    if delimiter == ";" or not (words or all(map(_THOUSANDS.fullmatch, commas.values()))):
        values |= {subject: float(text.replace(",", ".")) for subject, text in commas.items()}
    else:
        words |= set(commas)
    numbers = sum(type(value) in (int, float) for value in values.values())
    if numbers and not words:
        return {subject: None if isinstance(value, str) else value for subject, value in values.items()}
    if numbers > len(words):
        notes += note(f"{where} is text, as these are not numbers", (f"{each} ({cells[each]})" for each in words))
    return values

"""What the cells in a column of a spreadsheet stand for, in whichever language and format they were typed."""

import re
from typing import Any

from rnsgp_pipe.catalog.document import plain_value
from rnsgp_pipe.catalog.names import note

_MISSING = ("na", "n/a", "nan")
# These stand for a missing value only among numbers.
_BLANKS = ("-", "--", "–", "—", ".", "?", "none", "missing", "unknown")
# A formula that failed, in any language: #DIV/0!, #NAME?, #WERT!, #¡VALOR!, #N/A, #NV, Err:502, or a column too narrow.
_FORMULA_ERROR = re.compile(r"#[¡¿]?[^\W\d_a-z][^a-z]{1,20}[!?]|#N/[ABD]|#NV|#I/T|Err:\d{3}|#{3,}")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]{1,3})?")
# 1,500 may mean 1500 or 1.5.
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# With both a separator of thousands and a decimal mark, as in 1.500,25, there is no doubt which is which.
_GROUPED = re.compile(
    r"(?P<whole>[-+]?[0-9]{1,3}(?P<separator>[,.' ])[0-9]{3}(?:(?P=separator)[0-9]{3})*)"
    r"(?!(?P=separator))[.,](?P<fraction>[0-9]+)"
)
# Full-width digits and signs, no-break spaces, the curly apostrophe and the typographic minus.
_TO_ASCII = str.maketrans("０１２３４５６７８９．，－＋\xa0\u202f’−", "0123456789.,-+  '-")


def column_values(cells: dict[str, str], delimiter: str, where: str, notes: list[str]) -> dict[str, Any]:
    """Each subject's value in one column, from the text of its `cells` by subject. A missing value is None.

    The column as a whole decides, so that one odd cell does not turn numbers into text.
    """

    def quoted(subjects: set[str]) -> list[str]:
        return [f"{subject} ({cells[subject]})" for subject in subjects]

    failed = {subject for subject, cell in cells.items() if _FORMULA_ERROR.fullmatch(cell)}
    notes += note(f"{where} is missing where a formula failed", quoted(failed))
    values = {}
    for subject, cell in cells.items():
        is_missing = subject in failed or cell.lower() in _MISSING
        values[subject] = None if is_missing else _cell_value(cell)

    texts = {subject: value for subject, value in values.items() if isinstance(value, str)}
    with_comma = {subject: text for subject, text in texts.items() if _DECIMAL_COMMA.fullmatch(text)}
    with_words = {subject for subject, text in texts.items() if text.lower() not in _BLANKS} - set(with_comma)

    # Spreadsheets put semicolons between cells where the comma is the decimal mark.
    may_be_thousands = all(_THOUSANDS.fullmatch(text) for text in with_comma.values())
    is_comma_decimal = delimiter == ";" or not (with_words or may_be_thousands)
    if is_comma_decimal:
        values |= {subject: float(text.replace(",", ".")) for subject, text in with_comma.items()}
    else:
        with_words |= set(with_comma)

    number_count = sum(type(value) in (int, float) for value in values.values())
    if number_count and not with_words:
        # Any text that is left is one of the blanks.
        return {subject: None if isinstance(value, str) else value for subject, value in values.items()}
    if number_count > len(with_words):
        notes += note(f"{where} is text, as these are not numbers", quoted(with_words))
    return values


def _cell_value(cell: str) -> Any:
    """A number, however it was typed or formatted, or else the cell as it is.

    A number with only a comma stays text, in ASCII, since it takes the whole column to tell what the comma means.
    """
    text = cell.translate(_TO_ASCII)
    if grouped := _GROUPED.fullmatch(text):
        whole = grouped["whole"].replace(grouped["separator"], "")
        text = f"{whole}.{grouped['fraction']}"
    value = plain_value(text)
    if isinstance(value, str) and not _DECIMAL_COMMA.fullmatch(text):
        return cell
    return value

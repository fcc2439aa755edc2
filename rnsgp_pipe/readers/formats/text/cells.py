"""The cells of a line, and numbers however they are spelt."""

import csv
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.notes import excerpt
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.table import Flags, as_flags
from rnsgp_pipe.readers.time import dates

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "-nan", "null", "NULL", "None", "<NA>", "NaT", "-", "--", "?")
# The mark that opens a comment. A spreadsheet's error, such as #N/A or #DIV/0!, is none.
COMMENT = re.compile(r"\s*\"?(?:#+(?!N/A|[A-Z/0]+[!?])|//+|%+|```|;(?=[A-Za-z][^;]*,[^;]*$))\s*")
_MISSING = frozenset(token.lower() for token in MISSING)
_PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NUMBER = re.compile(rf"{_PLAIN}|[-+]?inf(?:inity)?", re.IGNORECASE)
# With either decimal mark, grouped thousands, or Fortran's exponent D.
_ANY_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,']\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_OTHER_MARK = {".": ",", ",": "."}
# For each mark, the numbers in which it may group thousands.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+(?:[{point}]\d*)?")
    for mark, point in _OTHER_MARK.items()
}
# No number or time stamp has more characters.
_LONGEST_VALUE = 64
# Stands for a cell that is no number, while a column is cleaned.
_UNREADABLE = "?"
# A cell's shape has 1 for each of the digits 2 to 9. Cells of one shape are judged once, for speed.
_TO_SHAPE = str.maketrans("23456789", "1" * 8)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "’": "'"})


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, unquoted and trimmed."""
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _plain(cell: str) -> str:
    """A cell without typographic signs, a trailing delimiter, or the apostrophe that marks text in a spreadsheet."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    return cell.strip().removesuffix(";").removesuffix(",").removeprefix("'")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_value(cell: str) -> bool:
    """Whether a cell is a number, in any dialect, or a time stamp."""
    return len(cell) <= _LONGEST_VALUE and _is_value(cell.translate(_TO_SHAPE))


@functools.lru_cache(maxsize=4096)
def _is_value(cell: str) -> bool:
    cell = _plain(cell)
    return bool(_ANY_NUMBER.fullmatch(cell) or _GROUPED["."].fullmatch(cell) or dates.fields(cell))


def is_text(cell: str) -> bool:
    """Whether a cell holds words: it is no value, nor the mark of a missing one."""
    return not is_missing(cell) and not is_value(cell)


@dataclass(frozen=True)
class Numbers:
    """How a file writes numbers."""

    decimal: str = "."
    other_groups: bool | None = None  # whether the other mark groups thousands; None if nothing shows
    missing: tuple[str, ...] = ()
    is_shown: bool = True  # False while no number has had a mark

    def normalise(self, cell: str) -> str | None:
        """A number as Python spells it; None if the cell holds none."""
        cell = _plain(cell)
        other = _OTHER_MARK[self.decimal]
        if _GROUPED[other].fullmatch(cell):
            if self.decimal in cell or cell.count(other) != 1 or self.other_groups:
                cell = re.sub(rf"[{other}' ]", "", cell)
            elif self.other_groups is None:
                raise _ambiguous(cell)
        # Fortran writes 1.5D+03.
        cell = re.sub(r"(?<=\d)[dD](?=[-+]\d)", "e", cell.replace(",", "."))
        return cell if _NUMBER.fullmatch(cell) else None

    def clean(self, column: pa.Array) -> tuple[pa.Array, Flags]:
        """Text as plain numbers ("nan" where marked missing, null where empty), and which cells are unreadable."""
        pattern = "^" + _PLAIN.replace(r"\.", re.escape(self.decimal)) + "$"
        if self.decimal == "." and pc.all(pc.match_substring_regex(column, pattern)).as_py():
            return column, np.zeros(len(column), bool)
        # Only the distinct cells that are not plain numbers go through Python.
        encoded = pc.utf8_trim_whitespace(column).dictionary_encode()
        distinct = encoded.dictionary
        is_odd = pc.invert(pc.match_substring_regex(distinct, pattern))
        respelt = [self._respelt(cell) for cell in distinct.filter(is_odd).to_pylist()]
        with_points = pc.replace_substring(distinct, ",", ".")
        plain = pc.replace_with_mask(with_points, is_odd, pa.array(respelt, pa.string()))
        plain = plain.take(encoded.indices)
        unreadable = pc.equal(plain, _UNREADABLE)
        return pc.if_else(unreadable, "nan", plain), as_flags(unreadable)

    def _respelt(self, cell: str) -> str | None:
        """What `clean` puts in place of a cell that is not a plain number."""
        if not cell:
            return None
        if is_missing(cell) or cell in self.missing:
            return "nan"
        return self.normalise(cell) or _UNREADABLE


def _ambiguous(cell: str) -> InputError:
    """The error for a number such as 1,234 in a file that does not show what its mark means."""
    return InputError(
        f"in {excerpt(cell)} the mark may be a decimal mark or may group thousands; "
        f"give {spell('decimal', ',')} or {spell('decimal', '.')}"
    )


def detect_numbers(cells: Iterable[str], delimiter: str, decimal: str | None, missing: tuple[str, ...]) -> Numbers:
    """The decimal mark that `cells` show, unless `decimal` gives it."""
    if decimal:
        return Numbers(decimal, True, missing)
    votes, ambiguous = _votes_for_decimal_mark(list(cells))
    if not any(votes.values()):
        # Between semicolons, a comma is taken for the decimal mark.
        if "," in ambiguous and (delimiter != ";" or "." in ambiguous):
            raise _ambiguous(ambiguous[","])
        return Numbers("," if "," in ambiguous else ".", None, missing, is_shown=bool(ambiguous))

    decimal = max(votes, key=votes.__getitem__)
    other = _OTHER_MARK[decimal]
    if votes[other]:
        return Numbers(decimal, other_groups=False, missing=missing)
    # Spreadsheets group thousands in quotes, so that is safe with commas between the cells; elsewhere it is a guess.
    return Numbers(decimal, other_groups=True if other == delimiter else None, missing=missing)


def _votes_for_decimal_mark(cells: list[str]) -> tuple[dict[str, int], dict[str, str]]:
    """For each mark, how many cells show it to be the decimal one, and a cell such as 1,234 that leaves it open."""
    votes = {".": 0, ",": 0}
    ambiguous: dict[str, str] = {}
    # One cell of each shape stands for all.
    shapes = [cell.translate(_TO_SHAPE) for cell in cells]
    examples = dict(zip(shapes, cells, strict=True))
    for shape, count in Counter(shapes).items():
        cell = _plain(examples[shape])
        if len(cell) > _LONGEST_VALUE or not _ANY_NUMBER.fullmatch(cell):
            continue
        for mark, other in _OTHER_MARK.items():
            if mark not in cell:
                continue
            if not _GROUPED[mark].fullmatch(cell):
                votes[mark] += count
            elif cell.count(mark) > 1 or other in cell:
                votes[other] += count
            else:
                ambiguous[mark] = cell
    return votes, ambiguous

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
COMMENT = re.compile(r"\s*\"?(?:#+(?!N/A|[A-Z/0]+[!?])|//+|%+|```|;(?=[A-Za-z][^;]*,[^;]*$))\s*")
_MISSING = frozenset(token.lower() for token in MISSING)
_PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NUMBER = re.compile(rf"{_PLAIN}|[-+]?inf(?:inity)?", re.IGNORECASE)
_ANY_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,']\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+(?:[{point}]\d*)?") for mark, point in (",.", ".,")
}
_OTHER = {".": ",", ",": "."}
# Cells that differ only in these digits are values or not alike.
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
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _plain(cell: str) -> str:
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    return cell.strip().removesuffix(";").removesuffix(",").removeprefix("'")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_value(cell: str) -> bool:
    """Whether a cell is a number, in any dialect, or a time stamp."""
    return len(cell) <= 64 and _is_value(cell.translate(_TO_SHAPE))


@functools.lru_cache(maxsize=4096)
def _is_value(cell: str) -> bool:
    cell = _plain(cell)
    return bool(_ANY_NUMBER.fullmatch(cell) or _GROUPED["."].fullmatch(cell) or dates.fields(cell))


def is_text(cell: str) -> bool:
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
        cell, other = _plain(cell), _OTHER[self.decimal]
        if _GROUPED[other].fullmatch(cell):
            if self.decimal in cell or cell.count(other) != 1 or self.other_groups:
                cell = re.sub(rf"[{other}' ]", "", cell)
            elif self.other_groups is None:
                raise _ambiguous(cell)
        cell = re.sub(r"(?<=\d)[dD](?=[-+]\d)", "e", cell.replace(",", "."))
        return cell if _NUMBER.fullmatch(cell) else None

    def clean(self, column: pa.Array) -> tuple[pa.Array, Flags]:
        """Text as plain numbers ("nan" where marked missing, null where empty), and which cells are unreadable."""
        pattern = "^" + _PLAIN.replace(r"\.", re.escape(self.decimal)) + "$"
        if self.decimal == "." and pc.all(pc.match_substring_regex(column, pattern)).as_py():
            return column, np.zeros(len(column), bool)
        encoded = pc.utf8_trim_whitespace(column).dictionary_encode()
        cells = encoded.dictionary
        odd = pc.invert(pc.match_substring_regex(cells, pattern))
        spelt = [self._odd(cell) for cell in cells.filter(odd).to_pylist()]
        plain = pc.replace_with_mask(pc.replace_substring(cells, ",", "."), odd, pa.array(spelt, pa.string()))
        plain = plain.take(encoded.indices)
        unreadable = pc.equal(plain, "?")
        return pc.if_else(unreadable, "nan", plain), as_flags(unreadable)

    def _odd(self, cell: str) -> str | None:
        if not cell:
            return None
        return "nan" if is_missing(cell) or cell in self.missing else self.normalise(cell) or "?"


def _ambiguous(cell: str) -> InputError:
    return InputError(
        f"in {excerpt(cell)} the mark may be a decimal mark or may group thousands; "
        f"give {spell('decimal', ',')} or {spell('decimal', '.')}"
    )


def detect_numbers(cells: Iterable[str], delimiter: str, decimal: str | None, missing: tuple[str, ...]) -> Numbers:
    """The decimal mark that `cells` show, unless `decimal` gives it."""
    if decimal:
        return Numbers(decimal, True, missing)
    sure = {".": 0, ",": 0}
    unsure: dict[str, str] = {}
    cells = list(cells)
    # One cell of each shape stands for all.
    shapes = [cell.translate(_TO_SHAPE) for cell in cells]
    examples = dict(zip(shapes, cells, strict=True))
    for shape, count in Counter(shapes).items():
        cell = _plain(examples[shape])
        if len(cell) > 64 or not _ANY_NUMBER.fullmatch(cell):
            continue
        for mark in (mark for mark in sure if mark in cell):
            if not _GROUPED[mark].fullmatch(cell):
                sure[mark] += count
            elif cell.count(mark) > 1 or _OTHER[mark] in cell:
                sure[_OTHER[mark]] += count
            else:
                unsure[mark] = cell
    if not any(sure.values()):
        if "," in unsure and (delimiter != ";" or "." in unsure):
            raise _ambiguous(unsure[","])
        return Numbers("," if "," in unsure else ".", None, missing, is_shown=bool(unsure))
    decimal = max(sure, key=sure.__getitem__)
    other = _OTHER[decimal]
    # Spreadsheets group thousands in quotes, so that is safe with commas between the cells; elsewhere it is a guess.
    groups = False if sure[other] else True if other == delimiter else None
    return Numbers(decimal, groups, missing)

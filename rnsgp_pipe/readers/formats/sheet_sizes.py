"""Refuse a workbook that would not fit in memory, before it is opened.

The library holds a sheet as a full rectangle, and aborts the process if it gets no memory for that.
"""

import re
import zipfile
from typing import IO
from xml.parsers import expat

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.formats.archives import check_unpacked, open_member

# The place of a cell or row that is not empty, as in r="B12".
_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d*)["'](?![^<>]*/>)""")
# A declared count of ten million or more.
_COUNT = re.compile(rb"""[cC]ount\s*=\s*["'](\d{8,})""")
# XML is searched in pieces of this size, and so much of a tag that a piece cuts is carried over to the next.
_PIECE_BYTES = 1 << 22
_TAG_BYTES = 4096
# So many digits or letters are far beyond any limit, so the rest of a longer number need not be read.
_MOST_DIGITS = 12
_MOST_LETTERS = 9


def check_sizes(file: IO[bytes]) -> None:
    """Raise if a zipped workbook unpacks beyond the limit, or has a vast sheet that is nearly empty."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        check_unpacked(sum(member.file_size for member in members), sum(member.compress_size for member in members))
        for member in members:
            if not member.filename.endswith(".xml"):
                continue
            with open_member(archive, member.filename) as xml:
                cells = _open_document_cells(xml) if member.filename == "content.xml" else _excel_cells(xml)
            # A full sheet spends some bytes on each cell, so a larger rectangle is nearly all empty.
            if cells > max(limits.EMPTY_CELLS, member.file_size):
                raise InputError(
                    f"a sheet spans more than the limit of {limits.EMPTY_CELLS:,} mostly empty cells; "
                    "delete the stray ones, or save the sheet as CSV"
                )


def _excel_cells(xml: IO[bytes]) -> int:
    """The number of cells in the rectangle from A1 to the last row and column that an Excel sheet fills."""
    rows = columns = 1
    rest = b""
    while more := xml.read(_PIECE_BYTES):
        piece, _, rest = (rest + more).rpartition(b"<")
        rest = b"<" + rest[-_TAG_BYTES:]
        height, width = _extent(piece)
        rows = max(rows, height)
        columns = max(columns, width)
    return rows * columns


def _extent(xml: bytes) -> tuple[int, int]:
    """The last row and column that a piece of an Excel sheet fills, or the largest size that it declares."""
    cells = _CELL.findall(xml)
    last_row = max((int(row[:_MOST_DIGITS]) for _, row in cells if row), default=1)
    declared_counts = [int(count[:_MOST_DIGITS]) for count in _COUNT.findall(xml)]
    column_names = {letters.upper()[:_MOST_LETTERS] for letters, _ in cells}
    last_column = max(map(_column_number, column_names), default=0)
    return max([last_row, *declared_counts]), last_column


def _column_number(letters: bytes) -> int:
    """1 for column A, 26 for Z, 27 for AA, and so on."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _open_document_cells(xml: IO[bytes]) -> int:
    """The number of cells that the sheets of an OpenDocument workbook take in memory."""
    sheets = _OpenDocumentSheets()
    parser = expat.ParserCreate()
    parser.StartElementHandler = sheets.start
    try:
        parser.ParseFile(xml)
    except (expat.ExpatError, ValueError) as error:
        raise InputError(f"the workbook is damaged or cut short ({error}); save the sheet as CSV") from None
    return sheets.cells


class _OpenDocumentSheets:
    """Adds up the rectangles of the sheets, each as far as its last value.

    A sheet may end in a million repeated empty rows, and a row in thousands of empty cells. Those cost nothing.
    """

    def __init__(self) -> None:
        self._earlier_cells = 0
        self._row = self._column = 0
        self._height = self._width = 0

    @property
    def cells(self) -> int:
        return self._earlier_cells + self._height * self._width

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        """Take in the opening tag of an XML element."""
        if tag in ("table:table-cell", "table:covered-table-cell"):
            self._column += abs(int(attributes.get("table:number-columns-repeated", 1)))
            if any("value" in name or "formula" in name for name in attributes):
                self._height = self._row
                self._width = max(self._width, self._column)
        elif tag == "table:table-row":
            self._row += abs(int(attributes.get("table:number-rows-repeated", 1)))
            self._column = 0
        elif tag == "table:table":
            self._earlier_cells = self.cells
            self._row = self._height = self._width = 0
        elif tag == "text:s":
            # A run of spaces is stored as its length, and unpacked.
            self._earlier_cells += abs(int(attributes.get("text:c", 1)))

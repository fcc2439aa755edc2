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

_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d*)["'](?![^<>]*/>)""")
_COUNT = re.compile(rb"""[cC]ount\s*=\s*["'](\d{8,})""")


def check_sizes(file: IO[bytes]) -> None:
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
    rows = columns = 1
    rest = b""
    while more := xml.read(1 << 22):
        piece, _, rest = (rest + more).rpartition(b"<")
        rest = b"<" + rest[-4096:]
        height, width = _extent(piece)
        rows = max(rows, height)
        columns = max(columns, width)
    return rows * columns


def _extent(xml: bytes) -> tuple[int, int]:
    """The last row and column that a piece of an Excel sheet fills, or the largest size that it declares."""
    cells = _CELL.findall(xml)
    rows = max((int(row[:12]) for _, row in cells if row), default=1)
    letters = max({column.upper()[:9] for column, _ in cells}, key=lambda name: (len(name), name), default=b"")
    columns = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
    return max([rows, *(int(count[:12]) for count in _COUNT.findall(xml))]), columns


def _open_document_cells(xml: IO[bytes]) -> int:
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

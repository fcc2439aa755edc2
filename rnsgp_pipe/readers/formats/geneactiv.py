"""GENEActiv .bin files: a text header, then pages of 300 samples, each as 12 hexadecimal digits."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

import numpy as np
import pyarrow as pa

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.pages import CHUNK_BYTES, Pages, paged_table, signed, triple
from rnsgp_pipe.readers.formats.text.vendors import stated_offset, stated_ranges
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import Floats, Hints, Table
from rnsgp_pipe.readers.time import dates

_PAGE_MARK = b"Recorded Data"
_PAGE_SAMPLES = 300
_DIGITS = 12
_PAGE = re.compile(
    rb"Page Time:([ -~]{1,40})\s.{0,200}?Temperature:(-?\d+(?:[.,]\d+)?)?.{0,200}?"
    rb"Measurement Frequency:(\d{1,5}(?:[.,]\d+)?)[^\r\n]{0,20}\s+([0-9A-Fa-f]*)\s*\Z",
    re.DOTALL,
)
_COLUMNS = triple("acc", "g") | {"light": "lux", "button": "", "temperature": "°C"}


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    file.seek(0)
    header = file.read(1 << 16).partition(_PAGE_MARK)[0].decode("latin-1")

    def number(key: str, zero_allowed: bool = False) -> float:
        match = re.search(rf"^{key}: *(-?\d{{1,9}}(?:[.,]\d+)?)", header, re.MULTILINE)
        if not match or not (zero_allowed or float(match[1].replace(",", "."))):
            raise InputError(f"the GENEActiv header has no usable {key!r}; download the file from the device again")
        return float(match[1].replace(",", "."))

    gains = np.array([number(f"{axis} gain") for axis in "xyz"])
    offsets = np.array([number(f"{axis} offset", zero_allowed=True) for axis in "xyz"])
    lux = number("Lux", zero_allowed=True) / (number("Volts", zero_allowed=True) or np.nan)

    def read(notes: Notes) -> Iterator[Pages]:
        for texts, is_last in _page_texts(file):
            yield _decode(_sound_pages(texts, is_last, notes), gains, offsets, lux, notes)

    rate, ranges = number("Measurement Frequency"), stated_ranges(header)
    hints = Hints("GENEActiv .bin", rate=rate, utc_offset=stated_offset(header), ranges=ranges)
    return [paged_table(read, _COLUMNS, hints)]


def _page_texts(file: IO[bytes]) -> Iterator[tuple[list[bytes], bool]]:
    """The pages in each chunk of the file, and whether that is its last page."""
    file.seek(0)
    rest, in_header = b"", True
    while data := file.read(CHUNK_BYTES):
        *texts, rest = (rest[-CHUNK_BYTES:] + data).split(_PAGE_MARK)
        if texts:
            yield texts[in_header:], False
            in_header = False
    if not in_header:
        yield [rest], True


def _sound_pages(texts: list[bytes], is_last: bool, notes: Notes) -> list[re.Match[bytes]]:
    pages = []
    for text in texts:
        page = _PAGE.search(text) if len(text) < 2 * _PAGE_SAMPLES * _DIGITS else None
        digits = len(page[4]) if page and float(page[3].replace(b",", b".")) >= 1 else 0
        if is_last and digits < _PAGE_SAMPLES * _DIGITS:
            notes.warn(f"the file ends in the middle of a page, of which {digits // _DIGITS} whole samples were kept")
        elif digits != _PAGE_SAMPLES * _DIGITS:
            notes.count("damaged_blocks_dropped")
            continue
        if page and digits >= _DIGITS:
            pages.append(page)
    return pages


def _decode(pages: list[re.Match[bytes]], gains: Floats, offsets: Floats, lux: float, notes: Notes) -> Pages:
    stamps = dates.parse(pa.array([page[1].decode() for page in pages], pa.string()), "local")
    notes.count("damaged_blocks_dropped", int((~stamps.valid).sum()))
    pages = [page for page, valid in zip(pages, stamps.valid, strict=True) if valid]
    counts = np.array([len(page[4]) // _DIGITS for page in pages], np.int64)
    digits = b"".join(page[4][: count * _DIGITS] for page, count in zip(pages, counts, strict=True))
    # 48 bits a sample: x, y and z of 12 each, light of 10, the button, and one spare.
    words = np.frombuffer(bytes.fromhex(digits.decode()), ">u2").reshape(-1, 3).astype(np.int64)
    bits = (words[:, 0] << 32) | (words[:, 1] << 16) | words[:, 2]
    acceleration = (signed(bits[:, None] >> np.array([36, 24, 12]), 12) * 100 - offsets) / gains
    temperatures = [float((page[2] or b"nan").replace(b",", b".")) for page in pages]
    values = np.column_stack(
        [acceleration, ((bits >> 2) & 0x3FF) * lux, (bits >> 1) & 1, np.repeat(temperatures, counts)]
    )
    rates = np.array([float(page[3].replace(b",", b".")) for page in pages])
    return Pages(stamps.ns[stamps.valid], counts, rates, values)

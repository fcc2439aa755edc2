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

# The header is looked for in so much of the file.
_HEADER_BYTES = 1 << 16
_PAGE_MARK = b"Recorded Data"
_PAGE_SAMPLES = 300
_SAMPLE_DIGITS = 12
_PAGE_DIGITS = _PAGE_SAMPLES * _SAMPLE_DIGITS
_PAGE = re.compile(
    rb"Page Time:(?P<time>[ -~]{1,40})\s.{0,200}?Temperature:(?P<temperature>-?\d+(?:[.,]\d+)?)?.{0,200}?"
    rb"Measurement Frequency:(?P<rate>\d{1,5}(?:[.,]\d+)?)[^\r\n]{0,20}\s+(?P<digits>[0-9A-Fa-f]*)\s*\Z",
    re.DOTALL,
)
# A sample has 48 bits. From the top: x, y and z of 12 each, light of 10, the button, and one spare.
_AXIS_BITS = 12
_AXIS_SHIFTS = np.array([36, 24, 12])
_LIGHT_SHIFT = 2
_LIGHT_MASK = 0x3FF
_BUTTON_SHIFT = 1
# The header's gains and offsets are in hundredths of a count.
_HUNDREDTHS = 100
_COLUMNS = triple("acc", "g") | {"light": "lux", "button": "", "temperature": "°C"}


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """The one table of a GENEActiv file, calibrated as its header says."""
    file.seek(0)
    header = file.read(_HEADER_BYTES).partition(_PAGE_MARK)[0].decode("latin-1")

    def number(key: str, zero_allowed: bool = False) -> float:
        match = re.search(rf"^{key}: *(-?\d{{1,9}}(?:[.,]\d+)?)", header, re.MULTILINE)
        value = float(match[1].replace(",", ".")) if match else None
        if value is None or (value == 0 and not zero_allowed):
            raise InputError(f"the GENEActiv header has no usable {key!r}; download the file from the device again")
        return value

    gains = np.array([number(f"{axis} gain") for axis in "xyz"])
    offsets = np.array([number(f"{axis} offset", zero_allowed=True) for axis in "xyz"])
    lux_per_count = number("Lux", zero_allowed=True) / (number("Volts", zero_allowed=True) or np.nan)

    def read(notes: Notes) -> Iterator[Pages]:
        for texts, is_last in _page_texts(file):
            pages = _sound_pages(texts, is_last, notes)
            yield _decode(pages, gains, offsets, lux_per_count, notes)

    rate = number("Measurement Frequency")
    hints = Hints("GENEActiv .bin", rate=rate, utc_offset=stated_offset(header), ranges=stated_ranges(header))
    return [paged_table(read, _COLUMNS, hints)]


def _page_texts(file: IO[bytes]) -> Iterator[tuple[list[bytes], bool]]:
    """The pages in each chunk of the file, and whether that is its last page."""
    file.seek(0)
    rest = b""
    in_header = True
    while data := file.read(CHUNK_BYTES):
        *texts, rest = (rest[-CHUNK_BYTES:] + data).split(_PAGE_MARK)
        if texts:
            yield (texts[1:] if in_header else texts), False
            in_header = False
    if not in_header:
        yield [rest], True


def _sound_pages(texts: list[bytes], is_last: bool, notes: Notes) -> list[re.Match[bytes]]:
    """The fields of the pages that are whole. The file's last page may be cut short, and keeps its whole samples."""
    pages = []
    for text in texts:
        # A text that is as long as two pages is damaged, and not worth the search.
        page = _PAGE.search(text) if len(text) < 2 * _PAGE_DIGITS else None
        digit_count = len(page["digits"]) if page and _number(page["rate"]) >= 1 else 0
        sample_count = digit_count // _SAMPLE_DIGITS
        if is_last and digit_count < _PAGE_DIGITS:
            notes.warn(f"the file ends in the middle of a page, of which {sample_count} whole samples were kept")
        elif digit_count != _PAGE_DIGITS:
            notes.count("damaged_blocks_dropped")
            continue
        if page and sample_count:
            pages.append(page)
    return pages


def _number(text: bytes) -> float:
    return float(text.replace(b",", b"."))


def _decode(pages: list[re.Match[bytes]], gains: Floats, offsets: Floats, lux_per_count: float, notes: Notes) -> Pages:
    """The pages' samples in the units of `_COLUMNS`. A page whose time is no date is dropped."""
    stamps = dates.parse(pa.array([page["time"].decode() for page in pages], pa.string()), "local")
    notes.count("damaged_blocks_dropped", int((~stamps.valid).sum()))
    pages = [page for page, valid in zip(pages, stamps.valid, strict=True) if valid]
    counts = np.array([len(page["digits"]) // _SAMPLE_DIGITS for page in pages], np.int64)
    digits = b"".join(page["digits"][: count * _SAMPLE_DIGITS] for page, count in zip(pages, counts, strict=True))

    # NumPy has no integer of 48 bits, so a sample is put together from three of 16.
    words = np.frombuffer(bytes.fromhex(digits.decode()), ">u2").reshape(-1, 3).astype(np.int64)
    samples = (words[:, 0] << 32) | (words[:, 1] << 16) | words[:, 2]
    axes = signed(samples[:, None] >> _AXIS_SHIFTS, _AXIS_BITS)
    acceleration = (axes * _HUNDREDTHS - offsets) / gains
    light = ((samples >> _LIGHT_SHIFT) & _LIGHT_MASK) * lux_per_count
    button = (samples >> _BUTTON_SHIFT) & 1
    temperatures = [_number(page["temperature"] or b"nan") for page in pages]
    values = np.column_stack([acceleration, light, button, np.repeat(temperatures, counts)])
    rates = np.array([_number(page["rate"]) for page in pages])
    return Pages(stamps.ns[stamps.valid], counts, rates, values)

"""Text from bytes, however they were saved."""

import codecs
import re

from rnsgp_pipe.errors import InputError

LEGACY = "cp1252"
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that begins with `head`: by its mark, else UTF-16 or UTF-8 if it fits, else `LEGACY`."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    pairs = len(head[:4096]) // 2
    even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
    if max(even, odd) > 0.6 * pairs and min(even, odd) < 0.2 * pairs:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return LEGACY
    return "utf-8"


def is_text(head: bytes) -> bool:
    """Whether the first bytes of a file are free of control characters, in the encoding that they suggest."""
    return not re.search(r"[\x00-\x08\x0e-\x19]", head.decode(detect_encoding(head), "ignore"))


def is_mostly_utf8(data: bytes) -> bool:
    """Whether a few bytes of a code page have strayed into UTF-8, as when a file was edited on two systems."""
    text = data.decode(errors="replace")
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count("\ufffd")


def decode_text(data: bytes, where: str) -> str:
    """A small file's text, with no byte-order mark and with "\\n" for every line end. Errors start with `where`."""
    encoding = detect_encoding(data + b"\n")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{where}: byte {error.start} is not {encoding} text; save the file as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")

"""Text from bytes, however they were saved."""

import codecs
import re

from rnsgp_pipe.errors import InputError

# The code page of Western Windows, which is assumed for text that is no Unicode.
LEGACY = "cp1252"
# In UTF-16 with no mark, every ASCII character has a zero byte, always on the same side of its pair. That is looked for
# in this many first bytes: zeros in most pairs on one side, and in few on the other.
_BYTES_TO_JUDGE = 4096
_MOST_PAIRS = 0.6
_FEW_PAIRS = 0.2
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
    start = head[:_BYTES_TO_JUDGE]
    pairs = len(start) // 2
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) > _MOST_PAIRS * pairs and min(even_zeros, odd_zeros) < _FEW_PAIRS * pairs:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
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
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    undecodable = text.count("\ufffd")
    return undecodable <= beyond_ascii / 2


def decode_text(data: bytes, where: str) -> str:
    """A small file's text, with no byte-order mark and with "\\n" for every line end. Errors start with `where`."""
    # With a line end behind it, a last byte cannot pass for the start of a UTF-8 character that was cut off.
    encoding = detect_encoding(data + b"\n")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{where}: byte {error.start} is not {encoding} text; save the file as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")

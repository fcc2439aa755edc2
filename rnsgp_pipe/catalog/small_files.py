"""Read the small files that describe a study: catalogs, model files and tables of subjects."""

import re

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location, file_system, reading
from rnsgp_pipe.readers.encoding import LEGACY, decode_text, detect_encoding

# Padding, and the end-of-file mark of DOS.
_TRAILING_JUNK = "\x00\x1a"
# The line above or below a block of Markdown, which comes along when an example is copied.
_CODE_FENCE = re.compile(r"(?m)^```\w*$")


def read_bytes(location: Location, limit: int) -> bytes:
    """All of a file, which is refused if it has more than `limit` bytes."""
    with reading(location):
        fs, path = file_system(location)
        with fs.open(path, "rb") as file:
            content: bytes = file.read(limit + 1)
    if len(content) > limit:
        raise InputError(f"{location}: larger than the limit of {limit // 2**20} MiB; is it the right file?")
    return content


def read_text(location: Location, limit: int, notes: list[str]) -> str:
    """A small text file in any encoding. A code page cannot be told for sure, so that guess goes into `notes`."""
    content = read_bytes(location, limit)
    text = decode_text(content, str(location))
    if detect_encoding(content + b"\n") == LEGACY:
        _refuse_mixed_encodings(content, location)
        notes.append(f"{location} is not UTF-8 and was read as {LEGACY}; save it as UTF-8 if names look wrong")
    return _CODE_FENCE.sub("", text.rstrip(_TRAILING_JUNK))


def _refuse_mixed_encodings(content: bytes, location: Location) -> None:
    """Refuse a file that is not UTF-8 as a whole but has UTF-8 letters, since no one encoding reads it rightly."""
    has_utf8_letters = not content.decode("utf-8", "ignore").isascii()
    if has_utf8_letters:
        before_first_bad_byte = content.decode("utf-8", "replace").partition("\ufffd")[0]
        line = before_first_bad_byte.count("\n") + 1
        raise InputError(f"{location}, line {line}: part of the file is not UTF-8 text; save all of it as UTF-8")

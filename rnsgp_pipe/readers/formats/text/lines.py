"""A text file as chunks of whole lines in UTF-8."""

import codecs
from collections.abc import Iterator
from typing import IO

import numpy as np

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.encoding import LEGACY
from rnsgp_pipe.readers.options import spell

CHUNK_BYTES = 2 << 20
_LEGACY_BYTES = "rnsgp-legacy"
_NEWLINE, _RETURN, _SPACE = b"\n\r "


def chunks(file: IO[bytes], encoding: str, size: int | None = None) -> Iterator[bytes]:
    """Lines end in \\n or \\r\\n. A last line with no line end comes alone, as the last chunk."""
    file.seek(0)
    wide = codecs.getincrementaldecoder(encoding)("replace") if encoding.startswith(("utf-16", "utf-32")) else None
    rest = b""
    while data := file.read(size or CHUNK_BYTES):
        data = rest + (wide.decode(data).encode() if wide else data)
        # A final \r may be the first half of a line end.
        end = data.rfind(b"\n") + 1
        end = max(end, data.rfind(b"\r", end, -1) + 1)
        chunk, rest = data[:end], data[end:].replace(b"\0", b"")
        _check_line_lengths(data if len(rest) > limits.LINE_BYTES else chunk)
        if chunk:
            yield _cleaned(chunk, "utf-8" if wide else encoding)
    if rest := rest.rstrip(b"\x1a"):
        yield _cleaned(rest, "utf-8" if wide else encoding)


def _check_line_lengths(data: bytes) -> None:
    start = 0
    while start + limits.LINE_BYTES < len(data):
        stop = start + limits.LINE_BYTES + 1
        end = data.rfind(b"\n", start, stop)
        end = end if end >= 0 else max(data.rfind(b"\r", start, stop), data.rfind(b"\0", start, stop))
        if end < 0:
            raise InputError(
                f"a line is longer than the limit of {limits.LINE_BYTES:,} bytes, so this is not a table with one "
                f"sample a row; if it is a device's own file, give {spell('format')}"
            )
        start = end + 1


def _cleaned(chunk: bytes, encoding: str) -> bytes:
    if not chunk.isascii():
        try:
            text = chunk.decode(encoding)
        except UnicodeDecodeError:
            text = chunk.decode(encoding, _LEGACY_BYTES if encoding == "utf-8" else "replace")
        chunk = text.replace("\ufeff", "").encode(errors="replace")
    if b"\0" in chunk:
        chunk = chunk.replace(b"\0", b"")
    if b"\r" in chunk and _has_lone_return(chunk):
        chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return chunk


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode(LEGACY, "replace"), error.end


codecs.register_error(_LEGACY_BYTES, _as_legacy)


def _has_lone_return(chunk: bytes) -> bool:
    codes = np.frombuffer(chunk, np.uint8)
    return bool(codes[-1] == _RETURN or ((codes[:-1] == _RETURN) & (codes[1:] != _NEWLINE)).any())


def count_lines(chunk: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == _NEWLINE))


def single_spaced(chunk: bytes) -> bytes:
    """Each run of spaces and tabs as one space, and none at either end of a line."""
    codes = np.frombuffer(b"\n" + chunk.replace(b"\t", b" ").replace(b"\r", b"") + b"\n", np.uint8)
    codes = codes[~((codes == _SPACE) & np.roll((codes == _SPACE) | (codes == _NEWLINE), -1))]
    codes = codes[~((codes == _SPACE) & np.roll(codes == _NEWLINE, 1))]
    return codes[1:-1].tobytes()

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
# The name of our codec error handler, which reads stray bytes within UTF-8 in the legacy encoding.
_LEGACY_BYTES = "rnsgp-legacy"
_DOS_END_OF_FILE = b"\x1a"
_NEWLINE, _RETURN, _SPACE = b"\n\r "


def chunks(file: IO[bytes], encoding: str, size: int | None = None) -> Iterator[bytes]:
    """The file in chunks of about `size` bytes, as UTF-8 lines that end in \\n or \\r\\n.

    A last line with no line end comes alone, as the last chunk.
    """
    file.seek(0)
    wide_decoder = None
    if encoding.startswith(("utf-16", "utf-32")):
        # In these a line end is not one byte, so they become UTF-8 before the lines are cut.
        wide_decoder = codecs.getincrementaldecoder(encoding)("replace")
        encoding = "utf-8"
    rest = b""
    while data := file.read(size or CHUNK_BYTES):
        if wide_decoder:
            data = wide_decoder.decode(data).encode()
        data = rest + data
        end = data.rfind(b"\n") + 1
        # A final \r may be the first half of a line end.
        end = max(end, data.rfind(b"\r", end, -1) + 1)
        chunk = data[:end]
        rest = data[end:].replace(b"\0", b"")
        _check_line_lengths(data if len(rest) > limits.LINE_BYTES else chunk)
        if chunk:
            yield _cleaned(chunk, encoding)
    if rest := rest.rstrip(_DOS_END_OF_FILE):
        yield _cleaned(rest, encoding)


def _check_line_lengths(data: bytes) -> None:
    """Raise if a stretch longer than the limit has no line end, nor a NUL byte of padding."""
    start = 0
    while start + limits.LINE_BYTES < len(data):
        stop = start + limits.LINE_BYTES + 1
        end = data.rfind(b"\n", start, stop)
        if end < 0:
            end = max(data.rfind(b"\r", start, stop), data.rfind(b"\0", start, stop))
        if end < 0:
            raise InputError(
                f"a line is longer than the limit of {limits.LINE_BYTES:,} bytes, so this is not a table with one "
                f"sample a row; if it is a device's own file, give {spell('format')}"
            )
        start = end + 1


def _cleaned(chunk: bytes, encoding: str) -> bytes:
    """A chunk as UTF-8, without byte-order marks and NUL bytes, and with no line that ends in a lone CR."""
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
    is_space = codes == _SPACE
    is_before_blank = np.roll(is_space | (codes == _NEWLINE), -1)
    codes = codes[~(is_space & is_before_blank)]
    is_line_start = np.roll(codes == _NEWLINE, 1)
    codes = codes[~((codes == _SPACE) & is_line_start)]
    return codes[1:-1].tobytes()

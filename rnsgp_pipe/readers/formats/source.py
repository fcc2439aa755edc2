"""From a path or URL to a `Table`: opening, unpacking and telling the formats apart by their first bytes."""

import bz2
import gzip
import io
import lzma
import os
import posixpath
import re
import tempfile
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.formats.candidates import is_candidate
from rnsgp_pipe.readers.names import sensor_named
from rnsgp_pipe.readers.notes import excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import Table

# Each of these modules has `open_table(file, name, options, stack)`, and is imported only when it is needed.
_MODULES = {
    "text": "text.table",
    "cwa": "cwa",
    "geneactiv": "geneactiv",
    "gt3x": "gt3x",
    "parquet": "frames",
    "netcdf": "arrays",
}
_SIGNATURES = {
    b"MD\xfc\x03": "cwa",
    b"Device Identity": "geneactiv",
    b"PAR1": "parquet",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"\x89HDF": "netcdf",
    b"PK\x03\x04": "gt3x",
}
_SUFFIXES = {".cwa": "cwa", ".gt3x": "gt3x", ".parquet": "parquet", ".nc": "netcdf"}
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_WORKBOOK = "this is a spreadsheet workbook; save the sheet as CSV"


def describe(source: object) -> str:
    """How messages name a source: a URL loses its user, password and query."""
    if not isinstance(source, str | os.PathLike):
        return type(source).__name__
    text = os.fsdecode(source)
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", text) if "://" in text else text


def open_table(
    source: object, options: ReadOptions, storage_options: Mapping[str, Any] | None, stack: ExitStack
) -> Table:
    """The table in `source`. What must be closed afterwards is left on `stack`."""
    if not isinstance(source, str | os.PathLike):
        return import_module("rnsgp_pipe.readers.formats.frames").memory_table(source)
    location = os.fsdecode(source)
    if "://" in location:
        filesystem, path = fsspec.core.url_to_fs(location, **(storage_options or {}))
    else:
        filesystem, path = LocalFileSystem(), os.path.expanduser(location)
    name = describe(source).replace("\\", "/").rstrip("/").rpartition("/")[2]
    if options.format == "zarr" or name.lower().endswith(".zarr") or _is_folder(filesystem, path):
        return import_module("rnsgp_pipe.readers.formats.arrays").zarr_table(location, storage_options, options)
    file, name = _unpacked(_opened(filesystem, path, stack), name, options.variable, stack)
    kind = options.format or _format_of(file, name)
    table = import_module(f"rnsgp_pipe.readers.formats.{_MODULES[kind]}").open_table(file, name, options, stack)
    # In a zip archive, it is the member's name that tells the sensor.
    return replace(table, hints=replace(table.hints, sensor=table.hints.sensor or sensor_named(name)))


def _is_folder(filesystem: Any, path: str) -> bool:
    # An HTTP server answers for a file as it does for a folder.
    return "http" not in filesystem.protocol and filesystem.isdir(path)


def _opened(filesystem: Any, path: str, stack: ExitStack) -> IO[bytes]:
    if isinstance(filesystem, LocalFileSystem):
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError("this is a pipe or a device, which cannot be read twice; save it to a file")
        return stack.enter_context(open(path, "rb"))
    if "http" not in filesystem.protocol:
        return stack.enter_context(filesystem.open(path, "rb"))
    # Many web servers cannot seek, so the file is copied to disk.
    copy = os.path.join(stack.enter_context(tempfile.TemporaryDirectory(prefix="rnsgp-")), "download")
    filesystem.get_file(path, copy)
    return stack.enter_context(open(copy, "rb"))


def _head(file: IO[bytes]) -> bytes:
    file.seek(0)
    head = file.read(16)
    file.seek(0)
    return head


def _format_of(file: IO[bytes], name: str) -> str:
    head = _head(file)
    if not head:
        raise InputError("the file is empty; export it again")
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(_WORKBOOK)
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    return _SUFFIXES.get(os.path.splitext(name)[1].lower(), "text")


def _unpacked(file: IO[bytes], name: str, wanted: str | None, stack: ExitStack) -> tuple[IO[bytes], str]:
    """The file inside an archive, and its name."""
    head = _head(file)
    for signature, module in _PACKERS.items():
        if head.startswith(signature):
            packed = file.seek(0, io.SEEK_END)
            file.seek(0)
            return io.BufferedReader(_Bounded(stack.enter_context(module.open(file)), packed)), name
    if not head.startswith(b"PK\x03\x04"):
        return file, name
    archive = stack.enter_context(zipfile.ZipFile(file))
    if "info.txt" in archive.namelist() and {"log.bin", "activity.bin"} & set(archive.namelist()):
        return file, name
    if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
        raise InputError(_WORKBOOK)
    members = [member for member in archive.namelist() if is_candidate(member)]
    named = [member for member in members if wanted in (member, posixpath.basename(member))]
    if len(named or members) != 1:
        raise InputError(
            f"the archive holds {len(members)} recordings ({', '.join(map(excerpt, members[:24]))}), not one; "
            f"choose with {spell('variable')}, or unpack it and name the folder"
        )
    member = (named or members)[0]
    return stack.enter_context(open_member(archive, member)), posixpath.basename(member)


def open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    member = archive.getinfo(name)
    _check_unpacked(member.file_size, member.compress_size)
    if member.header_offset < 0:
        raise zipfile.BadZipFile("a member starts before the archive does")
    try:
        return archive.open(member)
    # A password, or a method such as the Deflate64 that Windows uses for large files.
    except RuntimeError as error:
        cause = "it needs a password" if member.flag_bits & 1 else error
        raise InputError(f"cannot unpack {excerpt(name)} ({cause}); unpack the archive with another program") from None


def _check_unpacked(size: int, packed: int) -> None:
    if size > max(limits.UNPACKED_BYTES, limits.UNPACKED_RATIO * packed):
        raise InputError(
            f"the archive unpacks to more than the limit of {limits.UNPACKED_RATIO} times its size; "
            "if it really is a recording, unpack it first"
        )


class _Bounded(io.RawIOBase):
    """A decompressing file that stops at the limit on unpacked size."""

    def __init__(self, file: IO[bytes], packed: int) -> None:
        self._file, self._packed = file, packed

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            while self.read(1 << 20):
                pass
            whence = io.SEEK_CUR
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._file.read(len(buffer))
        except OSError as error:
            # gzip and bz2 report bad data in this way, with no number from the system.
            if error.errno is None and type(error) in (OSError, gzip.BadGzipFile):
                raise InputError(f"the archive is damaged or cut short ({error}); copy it again") from None
            raise
        _check_unpacked(self._file.tell(), self._packed)
        buffer[: len(data)] = data
        return len(data)

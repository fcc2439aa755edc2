"""From a path, a URL or an object in memory to its tables, by way of the registry of formats."""

import os
import posixpath
import zipfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import IO, Any

import pandas as pd

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.credentials import without_credentials
from rnsgp_pipe.files.location import is_folder, locate, open_seekable
from rnsgp_pipe.readers import registry
from rnsgp_pipe.readers.columns import holds_samples
from rnsgp_pipe.readers.formats import bids
from rnsgp_pipe.readers.formats.archives import choose_parts, decompressed, open_member
from rnsgp_pipe.readers.formats.bids_sidecars import sidecars_of
from rnsgp_pipe.readers.formats.frames import frames_table
from rnsgp_pipe.readers.formats.phone_gravity import chosen_tables
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.registry import Format
from rnsgp_pipe.readers.table import Hints, Table

# A larger workbook or MATLAB file is taken for a recording unseen, as a look would load it.
_MOST_LOOKED_AT_BYTES = 1 << 20
_ZIP_MAGIC = b"PK\x03\x04"


def describe(source: object) -> str:
    """How messages name a source: a URL loses its user, password and query."""
    return without_credentials(os.fsdecode(source)) if isinstance(source, str | os.PathLike) else type(source).__name__


def open_tables(
    source: object, options: ReadOptions, storage_options: Mapping[str, Any] | None, stack: ExitStack
) -> list[Table]:
    """The tables of the recording in `source`. What must be closed afterwards is left on `stack`."""
    if not isinstance(source, str | os.PathLike):
        return [_memory_table(source)]
    location = locate(source, storage_options)
    if options.format == "zarr" or location.name.lower().endswith(".zarr") or is_folder(location):
        return [_module(registry.formats()["zarr"]).zarr_table(location.url, storage_options, options)]
    file = open_seekable(location, stack)
    if not (options.format or options.names) and (sidecars := sidecars_of(location)):
        return [bids.open_table(decompressed(file, stack), location.name, sidecars, options, stack)]
    return _tables_in(file, location.name, options, stack)


def _module(kind: Format) -> ModuleType:
    """The module that reads a format. It is imported only now, as it may need an optional library."""
    return import_module(f"{__package__}.{kind.module}")


def _memory_table(source: Any, title: str | None = None) -> Table:
    """The table of a pandas or xarray object. `title` is the name of its format in messages."""
    if isinstance(source, pd.Series | pd.DataFrame):
        return frames_table(lambda: [source], title or "DataFrame")
    if type(source).__module__.startswith("xarray"):
        return _module(registry.formats()["netcdf"]).dataset_table(source, Hints(title or "xarray"))
    raise InputError("a recording must be a path, a URL, a pandas DataFrame or an xarray object")


def _format_of(file: IO[bytes], name: str) -> Format | None:
    """The format of a file, by its first bytes and its name. None stands for a zip archive of other files."""
    file.seek(0)
    if not (head := file.read(registry.HEAD_BYTES)):
        raise InputError("the file is empty; export it again")
    if not head.startswith(_ZIP_MAGIC):
        return registry.detect(head, name)
    with zipfile.ZipFile(file) as archive:
        members = set(archive.namelist())
    kind = registry.detect(head, name.lower().removesuffix(".zip"), members)
    # Some formats, such as .xlsx and .gt3x, are themselves zip archives.
    is_claimed = kind.read or kind.convert or (kind.members and not name.lower().endswith(".zip"))
    return kind if is_claimed or members.intersection(kind.members) else None


def _tables_in(
    file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack, is_member: bool = False
) -> list[Table]:
    """The tables of an open file of any format. `is_member` says that it lies in a zip archive."""
    file = decompressed(file, stack)
    kind = _format_of(file, name)
    forced = registry.formats().get(options.format or "")
    if kind is None and not (forced and forced.members):
        if is_member:
            raise InputError("the archive holds another archive; unpack it and name the folder")
        return _member_tables(stack.enter_context(zipfile.ZipFile(file)), options, stack)
    kind = forced or kind
    assert kind
    if kind.convert:
        raise InputError(f"this is a file of the kind '{kind.title}', which is not read; {kind.convert}")
    try:
        tables = [_users_table(kind, file)] if kind.read else _module(kind).open_tables(file, name, options, stack)
    except ModuleNotFoundError as error:
        if not kind.extra:
            raise
        raise InputError(f"reading this file needs {error.name}: pip install 'rnsgp-pipe[{kind.extra}]'") from error
    return [table if table.hints.part or not is_member else table.hinted(part=name) for table in tables]


def _members(archive: zipfile.ZipFile, wanted: str | None) -> list[str]:
    """The members to choose from. Those of a doubtful kind count only if one is `wanted`, or there are no others."""
    not_empty = [member.filename for member in archive.infolist() if member.file_size]
    names = [name for name in not_empty if registry.is_candidate(name)]
    if not names:
        raise InputError(
            "the archive holds 0 recordings, going by the names of its members; unpack it and name the file to read"
        )
    certain = [name for name in names if not registry.is_doubtful(name)]
    return names if wanted else certain or names


def _member_tables(archive: zipfile.ZipFile, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """The tables of those members of a zip archive that make one recording."""
    # With one member, `variable` is free to choose within it.
    has_several = sum(registry.is_candidate(name) for name in archive.namelist()) > 1
    wanted = options.variable if has_several else None
    names = _members(archive, wanted)
    variable_names_member = has_several or (options.variable or "").lower() in names[0].lower()
    member_options = replace(options, variable=None) if variable_names_member else options

    def open_part(name: str) -> list[Table]:
        member = stack.enter_context(open_member(archive, name))
        file_name = posixpath.basename(name)
        try:
            return _tables_in(member, file_name, member_options, stack, is_member=True)
        except InputError as error:
            raise InputError(f"in {file_name!r}, {error}" if has_several else str(error)) from None

    return chosen_tables(names, wanted, "the archive", open_part)


def _users_table(kind: Format, file: IO[bytes]) -> Table:
    """The table of a format that the user registered, whose function gives one object or a series of DataFrames."""

    def read() -> Any:
        assert kind.read
        file.seek(0)
        return kind.read(file)

    first = read()
    if isinstance(first, pd.Series | pd.DataFrame) or type(first).__module__.startswith("xarray"):
        return _memory_table(first, kind.title)
    return frames_table(read, kind.title)


def may_hold_samples(open_file: Callable[[], IO[bytes]], name: str, options: ReadOptions) -> bool:
    """Whether a look into a file finds samples, or damage that may hide some."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(open_file())
            size = file.seek(0, os.SEEK_END)
            kind = _format_of(decompressed(file, stack), name)
            if kind is None:
                names = _members(stack.enter_context(zipfile.ZipFile(file)), options.variable)
                return bool(choose_parts(names, options.variable, "variable", "the archive"))
            if kind.read or (kind is not registry.TEXT and size > _MOST_LOOKED_AT_BYTES):
                return not kind.convert
            return any(map(holds_samples, _tables_in(file, name, options, stack)))
        except InputError as error:
            # A choice of sheet or variable is the user's to make, and so is installing a library.
            undecided = "choose with" in str(error) and not name.lower().endswith(".zip")
            return undecided or "damaged" in str(error) or isinstance(error.__cause__, ImportError)
        # Libraries raise errors of any type on a damaged file, which is to fail in the run.
        except Exception:
            return True

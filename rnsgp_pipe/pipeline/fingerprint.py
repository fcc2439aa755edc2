"""Tell whether a result still belongs to its source and its settings.

A result records three digests: the fingerprint of its settings, the checksum of its source's content, and the stamp
of its source's size and dates. The stamp is cheap, and while it stays the same the source is not read again.
"""

import hashlib
import os
from collections.abc import Callable, Mapping
from typing import Any

from rnsgp_pipe import version
from rnsgp_pipe.catalog.specs import Joined, RecordingSpec, Simulation, Source, files_of
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.clutter import is_clutter
from rnsgp_pipe.files.location import Location, file_system, reading
from rnsgp_pipe.models import to_mapping
from rnsgp_pipe.readers.formats.bids_sidecars import sidecars_of
from rnsgp_pipe.store.nodes import digest, printable

SIMULATED = "simulated"

# The keys of fsspec's file information whose values change when a file is written. For local files, `created` is the
# inode's change time, which copying cannot preserve, and `ino` tells apart files written in the same instant.
_CHANGE_MARKS = ("mtime", "created", "ino", "ETag", "etag", "generation", "last_modified")
# A file is hashed 4 MiB at a time.
_PIECE_BYTES = 2**22
# The size that is assumed for a simulation, in bytes for each sample time.
_SIMULATED_BYTES_A_TICK = 24
# The size that is assumed for a folder: 1 TiB, so that a folder always counts as large.
_FOLDER_BYTES = 2**40


def fingerprint(spec: RecordingSpec, results_version: int | None = None) -> str:
    """Return a digest of all the settings that determine a result.

    `results_version` names an earlier version of the method; None is the present one. A setting that a later release
    adds must stay out of `to_mapping` at its default, or older results look changed.
    """
    by_channel = spec.model if isinstance(spec.model, Mapping) else {"": spec.model}
    models = {name: to_mapping(by_channel[name]) for name in sorted(by_channel)}
    other_settings = [to_mapping(settings) for settings in (spec.windows, spec.algorithm, spec.output)]
    method = version.RESULTS_VERSION if results_version is None else results_version
    return digest([method, spec.read.to_mapping(), models, *other_settings])


def describe(source: Source) -> str:
    """Return a source's name in the store: its path or URL without credentials, with " + " between joined files."""
    return SIMULATED if isinstance(source, Simulation) else printable(str(source))


def described_files(description: str) -> list[str]:
    """Split a description from `describe` back into its paths or URLs."""
    if description == SIMULATED:
        return []
    # A file's own name may have " + " in it.
    if os.path.exists(description):
        return [description]
    return description.split(" + ")


def is_gone(description: str, beside: Source | None = None) -> bool:
    """Decide whether the described source is known to have been removed. When in doubt, return False.

    The store keeps no credentials, so a URL is checked only if the source `beside` has a file of the same protocol,
    whose storage options can be borrowed.
    """
    lenders = files_of(beside) if beside else ()
    for path in described_files(description):
        if "://" not in path:
            if not os.path.exists(path):
                return True
            continue
        same_protocol = [file for file in lenders if _protocol(file.url) == _protocol(path)]
        if same_protocol:
            try:
                fs, path_in_fs = file_system(Location(path, same_protocol[0].storage_options))
                fs.info(path_in_fs)
            except Exception as error:  # Each fsspec back end has exceptions of its own.
                return isinstance(error, FileNotFoundError)
    return False


def _protocol(url: str) -> str:
    return url.partition("://")[0]


def stamp(source: Source) -> str | None:
    """Return a digest of the source's sizes and dates, or None if its file system reports nothing about changes."""
    if isinstance(source, Simulation):
        return checksum(source)
    if isinstance(source, Joined):
        stamps = [stamp(file) for file in source.files]
        return digest(stamps) if all(stamps) else None
    with reading(source):
        files = _files(source)
    marks = [_change_marks(info) for info in files.values()]
    if not all(marks):
        return None
    sizes = [info.get("size") for info in files.values()]
    return digest([list(files), sizes, marks, *_sidecar_digests(source)])


def _change_marks(info: Mapping[str, Any]) -> dict[str, Any]:
    return {key: info[key] for key in _CHANGE_MARKS if info.get(key)}


def checksum(source: Source, between: Callable[[], None] = lambda: None) -> str:
    """Return the SHA-256 of a file, or of the names and files in a folder.

    `between` is called after each piece is read, and can cancel the hashing by raising.
    """
    if isinstance(source, Simulation):
        return digest(source.to_mapping())
    if isinstance(source, Joined):
        return " + ".join(checksum(file, between) for file in source.files)
    total = hashlib.sha256()
    with reading(source):
        fs, root = file_system(source)
        for name in _files(source):
            total.update(name.encode(errors="backslashreplace"))
            with fs.open(root + name, "rb") as file:
                while piece := file.read(_PIECE_BYTES):
                    total.update(piece)
                    between()
    total.update("".join(_sidecar_digests(source)).encode())
    return total.hexdigest()


def _sidecar_digests(source: Location) -> list[str]:
    """Return a list with the digest of a BIDS file's sidecar metadata, or an empty list for any other file."""
    try:
        sidecars = sidecars_of(source)
    except InputError:
        return []  # Reading it will give the reason.
    return [] if sidecars is None else [digest(sidecars)]


def size(source: Source) -> int:
    """Estimate the number of bytes in a source. A folder is not walked, and counts as large."""
    if isinstance(source, Simulation):
        return _SIMULATED_BYTES_A_TICK * source.ticks
    if isinstance(source, Joined):
        return sum(size(file) for file in source.files)
    try:
        fs, path = file_system(source)
        info = fs.info(path)
    except Exception:  # Reading it will give the reason.
        return 0
    if info["type"] != "file":
        return _FOLDER_BYTES
    return info.get("size") or 0


def unchanged_stamp(source: Source, recorded: Mapping[str, Any]) -> tuple[bool, str | None]:
    """Return whether the source is unchanged since `recorded`, and the source's present stamp.

    The checksum is computed only if the stamp does not match. A source that cannot be read counts as changed.
    """
    try:
        stamp_now = stamp(source)
        has_same_stamp = stamp_now is not None and stamp_now == recorded["source_stamp"]
        is_unchanged = has_same_stamp or checksum(source) == recorded["source_checksum"]
    except InputError:
        return False, None
    return is_unchanged, stamp_now


def _files(source: Location) -> dict[str, Mapping[str, Any]]:
    """Return fsspec's information on each file, by its path below the source ("" if the source is itself a file)."""
    fs, root = file_system(source)
    info = fs.info(root)
    if info["type"] != "directory":
        return {"": info}
    files = sorted(fs.find(root, detail=True).items())
    return {path.removeprefix(root): info for path, info in files if not is_clutter(path)}

"""Tell whether a result still belongs to its source and its settings."""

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

# What fsspec's back ends call the things that change when a file is written. Locally, `created` is the inode's
# change time, which copying cannot preserve, and `ino` tells apart files that were written in the same instant.
_CHANGE_MARKS = ("mtime", "created", "ino", "ETag", "etag", "generation", "last_modified")
_PIECE_BYTES = 2**22


def fingerprint(spec: RecordingSpec, results_version: int | None = None) -> str:
    """A digest of everything but the data that decides a result, under this method or an earlier one.

    A setting that a later release adds must stay out of `to_mapping` at its default, or older results look changed.
    """
    by_channel = spec.model if isinstance(spec.model, Mapping) else {"": spec.model}
    models = {name: to_mapping(by_channel[name]) for name in sorted(by_channel)}
    plain = [to_mapping(each) for each in (spec.windows, spec.algorithm, spec.output)]
    method = version.RESULTS_VERSION if results_version is None else results_version
    return digest([method, spec.read.to_mapping(), models, *plain])


def describe(source: Source) -> str:
    return SIMULATED if isinstance(source, Simulation) else printable(str(source))


def described_files(description: str) -> list[str]:
    """The paths or URLs in what `describe` gave."""
    return (
        [] if description == SIMULATED else [description] if os.path.exists(description) else description.split(" + ")
    )


def is_gone(description: str, beside: Source | None = None) -> bool:
    """Whether a source is known to be there no more. A URL is looked up only with the options of one `beside` it."""
    for path in described_files(description):
        alike = (
            [each for each in files_of(beside) if each.url.split("://")[0] == path.split("://")[0]] if beside else []
        )
        if "://" not in path and not os.path.exists(path):
            return True
        if "://" in path and alike:
            try:
                fs, own = file_system(Location(path, alike[0].storage_options))
                fs.info(own)
            except Exception as error:  # Each fsspec back end has exceptions of its own.
                return isinstance(error, FileNotFoundError)
    return False


def stamp(source: Source) -> str | None:
    """A digest that is cheap to take and changes when the source does, or None if the source has no such mark."""
    if isinstance(source, Simulation):
        return checksum(source)
    if isinstance(source, Joined):
        stamps = [stamp(each) for each in source.files]
        return digest(stamps) if all(stamps) else None
    with reading(source):
        files = _files(source)
    marks = [{key: info[key] for key in _CHANGE_MARKS if info.get(key)} for info in files.values()]
    sizes = [info.get("size") for info in files.values()]
    return digest([list(files), sizes, marks, *_described_beside(source)]) if all(marks) else None


def checksum(source: Source, between: Callable[[], None] = lambda: None) -> str:
    """The SHA-256 of a file, or of the names and files in a folder. `between` is called after each piece."""
    if isinstance(source, Simulation):
        return digest(source.to_mapping())
    if isinstance(source, Joined):
        return " + ".join(checksum(each, between) for each in source.files)
    total = hashlib.sha256()
    with reading(source):
        fs, root = file_system(source)
        for name in _files(source):
            total.update(name.encode(errors="backslashreplace"))
            with fs.open(root + name, "rb") as file:
                while piece := file.read(_PIECE_BYTES):
                    total.update(piece)
                    between()
    total.update("".join(_described_beside(source)).encode())
    return total.hexdigest()


def _described_beside(source: Location) -> list[str]:
    """A digest of what a BIDS file's sidecars say of it, which is part of its data. Any other file has none."""
    try:
        sidecars = sidecars_of(source)
    except InputError:
        return []  # Reading it will give the reason.
    return [] if sidecars is None else [digest(sidecars)]


def size(source: Source) -> int:
    """Roughly how many bytes there are to read. A folder is not walked, and counts as large."""
    if isinstance(source, Simulation):
        return 24 * source.ticks
    if isinstance(source, Joined):
        return sum(size(each) for each in source.files)
    try:
        fs, path = file_system(source)
        info = fs.info(path)
    except Exception:  # Reading it will give the reason.
        return 0
    return (info.get("size") or 0) if info["type"] == "file" else 2**40


def unchanged_stamp(source: Source, found: Mapping[str, Any]) -> tuple[bool, str | None]:
    """Whether the source is the one with `source_stamp` and `source_checksum` in `found`, and its stamp now."""
    try:
        now = stamp(source)
        return (now is not None and now == found["source_stamp"]) or checksum(source) == found["source_checksum"], now
    except InputError:
        return False, None


def _files(source: Location) -> dict[str, Mapping[str, Any]]:
    """The files by their path below the source, which is "" if the source is itself a file."""
    fs, root = file_system(source)
    if (info := fs.info(root))["type"] != "directory":
        return {"": info}
    files = sorted(fs.find(root, detail=True).items())
    return {path.removeprefix(root): info for path, info in files if not is_clutter(path)}

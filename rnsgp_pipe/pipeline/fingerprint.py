"""Tell whether a result still belongs to its source and its settings."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rnsgp_pipe.catalog.study import Location, RecordingSpec, Simulation
from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.files.folder import file_system
from rnsgp_pipe.models import to_mapping
from rnsgp_pipe.store.nodes import digest
from rnsgp_pipe.store.summary import printable
from rnsgp_pipe.version import RESULTS_VERSION

Source = Location | Simulation

# What fsspec's back ends call the things that change when a file is written. Locally, `created` is the inode's
# change time, which copying cannot preserve.
_CHANGE_MARKS = ("mtime", "created", "ETag", "etag", "generation", "last_modified")
_PIECE_BYTES = 2**22


def fingerprint(spec: RecordingSpec) -> str:
    """A digest of everything but the data that decides a result."""
    by_channel = spec.model if isinstance(spec.model, Mapping) else {"": spec.model}
    models = {name: to_mapping(by_channel[name]) for name in sorted(by_channel)}
    plain = [to_mapping(each) for each in (spec.windows, spec.algorithm, spec.output)]
    return digest([RESULTS_VERSION, spec.read.to_mapping(), models, *plain])


def describe(source: Source) -> str:
    return "simulated" if isinstance(source, Simulation) else printable(str(source))


def stamp(source: Source) -> str | None:
    """A digest that is cheap to take and changes when the source does, or None if the source has no such mark."""
    if isinstance(source, Simulation):
        return checksum(source)
    with _explained(source):
        files = _files(source)
    marks = [{key: info[key] for key in _CHANGE_MARKS if info.get(key)} for info in files.values()]
    return digest([list(files), [info.get("size") for info in files.values()], marks]) if all(marks) else None


def checksum(source: Source, between: Callable[[], None] = lambda: None) -> str:
    """The SHA-256 of a file, or of the names and files in a folder. `between` is called after each piece."""
    if isinstance(source, Simulation):
        return digest(dataclasses.asdict(source))
    total = hashlib.sha256()
    with _explained(source):
        fs, root = file_system(source)
        for name in _files(source):
            total.update(name.encode(errors="backslashreplace"))
            with fs.open(root + name, "rb") as file:
                while piece := file.read(_PIECE_BYTES):
                    total.update(piece)
                    between()
    return total.hexdigest()


def size(source: Source) -> int:
    """Roughly how many bytes there are to read. A folder is not walked, and counts as large."""
    if isinstance(source, Simulation):
        return 24 * source.ticks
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
    return {path.removeprefix(root): info for path, info in sorted(fs.find(root, detail=True).items())}


@contextmanager
def _explained(source: Location) -> Iterator[None]:
    try:
        yield
    except (RnsgpError, MemoryError):
        raise
    except Exception as error:  # Each fsspec back end has exceptions of its own.
        cause = "no such file" if isinstance(error, FileNotFoundError) else getattr(error, "strerror", None) or error
        raise InputError(f"{source}: cannot be read ({cause}); check the path and the access rights") from None

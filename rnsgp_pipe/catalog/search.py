"""Find the recordings under a file, folder or glob, on any fsspec file system."""

import fnmatch
import os
import posixpath
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location, file_system, is_folder, reading, split_url
from rnsgp_pipe.readers import is_candidate
from rnsgp_pipe.readers.encoding import LEGACY, decode_text, detect_encoding

MAX_FOLDER_DEPTH = 32

_MAGIC = re.compile(r"[*?\[]")
_RESULT_PARTS = ("subjects", "summary", ".work")
_HOUSEKEEPING = re.compile(r"\..*|__MACOSX|__pycache__|\$RECYCLE\.BIN|System Volume Information|@eaDir")

Parts = tuple[str, ...]


class Found(NamedTuple):
    """A recording. `below` is its path under the folder, or the fixed part of the glob, that was searched."""

    location: Location
    below: Parts

    @property
    def parts(self) -> Parts:
        return self.location.parts


def read_text(location: Location, limit: int, notes: list[str]) -> str:
    """A small text file in any encoding. A code page cannot be told for sure, so that guess goes into `notes`."""
    with reading(location):
        fs, path = file_system(location)
        with fs.open(path, "rb") as file:
            content: bytes = file.read(limit + 1)
    if len(content) > limit:
        raise InputError(f"{location}: larger than the limit of {limit // 2**20} MiB; is it the right file?")
    text = decode_text(content, str(location))
    if detect_encoding(content + b"\n") == LEGACY:
        if not content.decode("utf-8", "ignore").isascii():
            line = content.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
            raise InputError(f"{location}, line {line}: part of the file is not UTF-8 text; save all of it as UTF-8")
        notes.append(f"{location} is not UTF-8 and was read as {LEGACY}; save it as UTF-8 if names look wrong")
    return re.sub(r"(?m)^```\w*$", "", text.rstrip("\x00\x1a"))


def find(location: Location) -> tuple[list[Found], list[Location]]:
    """The recordings that `location` names, and the other files met on the way. A file named outright always counts."""
    with reading(location):
        fs, path = file_system(location)
        if (exists := fs.exists(path)) and (not is_folder(location) or _is_store(location.name)):
            return [Found(location, (location.name,))], []
        base, pattern = (location, ()) if exists else _fixed_part(location)
        search = _Search(base, *file_system(base))
        search.match((), pattern)
    found = [Found(base.child(*parts), parts) for parts in sorted(search.recordings)]
    return found, [base.child(*parts) for parts in sorted(search.others)]


def _fixed_part(location: Location) -> tuple[Location, Parts]:
    """A glob's folder and the pattern under it. Brackets in the name of a folder that exists are no pattern."""
    head, path, tail = split_url(location.url)
    parts = path.rstrip("/").split("/")
    for index, part in enumerate(parts):
        if _MAGIC.search(part) and not location.is_web:
            fs, literal = file_system(Location(head + "/".join(parts[: index + 1]) + tail, location.storage_options))
            if not fs.exists(literal):
                folder = "/".join(parts[:index]) or ("" if head else "/")
                return Location(head + folder + tail, location.storage_options), tuple(parts[index:])
    raise FileNotFoundError


def _is_store(name: str) -> bool:
    return name.lower().endswith(".zarr")


@dataclass
class _Search:
    """One walk under `base`. Links are followed, but not in circles."""

    base: Location
    fs: Any
    root: str
    recordings: set[Parts] = field(default_factory=set)
    others: set[Parts] = field(default_factory=set)

    def match(self, folder: Parts, pattern: Parts) -> None:
        """Collect what `pattern` matches in `folder`; a folder that matches is taken whole."""
        step, rest = (pattern[0], pattern[1:]) if pattern else ("*", ())
        if step == "**":
            self.match(folder, rest)
        for name, is_directory in self._listing(folder):
            parts = (*folder, name)
            if _HOUSEKEEPING.fullmatch(name) and name != step:
                continue
            if step == "**":
                if rest and is_directory and not _is_store(name):
                    self.match(parts, pattern)
            elif name == step or fnmatch.fnmatchcase(name.lower(), step.lower()):
                if is_directory and not _is_store(name):
                    self.match(parts, rest)
                elif not rest:
                    self._take(parts)

    def _take(self, parts: Parts) -> None:
        wanted = is_candidate("/".join(parts)) and not self._is_result(parts)
        (self.recordings if wanted else self.others).add(parts)

    def _is_result(self, parts: Parts) -> bool:
        path = posixpath.join(self.root, *parts)
        return _is_store(parts[-1]) and any(self.fs.exists(f"{path}/{group}") for group in _RESULT_PARTS)

    def _listing(self, folder: Parts) -> list[tuple[str, bool]]:
        path = posixpath.join(self.root, *folder)
        if len(folder) > MAX_FOLDER_DEPTH:
            raise InputError(f"{self.base.child(*folder)}: more than {MAX_FOLDER_DEPTH} folders deep; name it itself")
        if self.base.is_local:
            above = {os.path.realpath(posixpath.join(self.root, *folder[:depth])) for depth in range(len(folder))}
            return [] if os.path.realpath(path) in above else [(each.name, each.is_dir()) for each in os.scandir(path)]
        entries = [(each["name"].rstrip("/"), each["type"]) for each in self.fs.ls(path, detail=True)]
        return [(posixpath.basename(name), kind == "directory") for name, kind in entries if name != path.rstrip("/")]

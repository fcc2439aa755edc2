"""Find the recordings under a file, folder or glob, on any fsspec file system."""

import fnmatch
import os
import posixpath
import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.exported import looks_exported
from rnsgp_pipe.files.location import Location, file_system, is_folder, reading, split_url
from rnsgp_pipe.readers import ReadOptions, is_recording
from rnsgp_pipe.readers.encoding import LEGACY, decode_text, detect_encoding
from rnsgp_pipe.readers.formats.bids_sidecars import beside_the_recordings
from rnsgp_pipe.readers.registry import is_doubtful

MAX_FOLDER_DEPTH = 32

# Why a file in a folder is passed over.
UNLIKE = "they do not look like recordings"
EXPORTED = "they are exports of results"
EMPTY = "they are empty"
COPY = "a recording of the same name lies beside them"
NOT_MOTION = "they are not among the motion recordings of their BIDS study"

_EXTENSION = re.compile(r"(?<=.)(\.[a-z][a-z0-9]{0,7})?(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)
_MAGIC = re.compile(r"[*?\[]")
_RESULT_PARTS = ("subjects", "summary", ".work")
_HOUSEKEEPING = re.compile(r"\..*|__MACOSX|__pycache__|\$RECYCLE\.BIN|System Volume Information|@eaDir")

Parts = tuple[str, ...]


class FoundFile(NamedTuple):
    """A recording. `below` is its path under the folder, or the fixed part of the glob, that was searched.

    `fields` has its subject, its name and its metadata, where the study's layout gives them.
    """

    location: Location
    below: Parts
    fields: Mapping[str, Any] = MappingProxyType({})

    @property
    def parts(self) -> Parts:
        return self.location.parts


def read_bytes(location: Location, limit: int) -> bytes:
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
        if not content.decode("utf-8", "ignore").isascii():
            line = content.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
            raise InputError(f"{location}, line {line}: part of the file is not UTF-8 text; save all of it as UTF-8")
        notes.append(f"{location} is not UTF-8 and was read as {LEGACY}; save it as UTF-8 if names look wrong")
    return re.sub(r"(?m)^```\w*$", "", text.rstrip("\x00\x1a"))


def find(location: Location, options: ReadOptions) -> tuple[list[FoundFile], dict[str, list[FoundFile]]]:
    """The recordings that `location` names, and the other files by their reason. A file named outright counts."""
    with reading(location):
        fs, path = file_system(location)
        if (exists := fs.exists(path)) and (not is_folder(location) or _is_store(location.name)):
            return [FoundFile(location, (location.name,))], {}
        base, pattern = (location, ()) if exists else _fixed_part(location)
        search = _FolderWalk(base, *file_system(base), options)
        search.match((), pattern)
    files: dict[str | None, list[FoundFile]] = {}
    for parts, reason in sorted(search.verdicts().items()):
        files.setdefault(reason, []).append(FoundFile(base.child(*parts), parts))
    return files.get(None, []), {reason: each for reason, each in files.items() if reason}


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


def without_extension(name: str) -> str:
    return _EXTENSION.sub("", name, count=1)


def _stem(parts: Parts) -> Parts:
    return *parts[:-1], without_extension(parts[-1])


def _is_store(name: str) -> bool:
    return name.lower().endswith(".zarr")


class _Listed(NamedTuple):
    name: str
    is_folder: bool
    is_empty: bool


@dataclass
class _FolderWalk:
    """One walk under `base`. Links are followed, but not in circles."""

    base: Location
    fs: Any
    root: str
    options: ReadOptions
    files: dict[Parts, _Listed] = field(default_factory=dict)

    def match(self, folder: Parts, pattern: Parts) -> None:
        """Collect what `pattern` matches in `folder`; a folder that matches is taken whole."""
        step, rest = (pattern[0], pattern[1:]) if pattern else ("*", ())
        if step == "**":
            self.match(folder, rest)
        for each in self._listing(folder):
            parts, is_walked = (*folder, each.name), each.is_folder and not _is_store(each.name)
            if _HOUSEKEEPING.fullmatch(each.name) and each.name != step:
                continue
            if step == "**":
                if rest and is_walked:
                    self.match(parts, pattern)
            elif each.name == step or fnmatch.fnmatchcase(each.name.lower(), step.lower()):
                if is_walked:
                    self.match(parts, rest)
                elif not rest:
                    self.files[parts] = each

    def verdicts(self) -> dict[Parts, str | None]:
        """Why each file is passed over, or None. An empty one with no good one beside it counts, and so will fail."""
        sidecars, others = beside_the_recordings(self.files, self.base.parts)
        files = {parts: listed for parts, listed in self.files.items() if parts not in sidecars and parts not in others}
        # A look into a remote file is mostly waiting.
        with ThreadPoolExecutor(1 if self.base.is_local else 16) as pool:
            reasons = dict(zip(files, pool.map(self._reason, files, files.values()), strict=True))
        reasons |= dict.fromkeys(others, NOT_MOTION)
        # A workbook or an archive named like a recording is taken for a copy of it, lest it be counted twice.
        originals = {_stem(parts) for parts, reason in reasons.items() if reason is None and not is_doubtful(parts[-1])}
        reasons |= {
            parts: COPY
            for parts, reason in reasons.items()
            if reason is None and is_doubtful(parts[-1]) and _stem(parts) in originals
        }
        filled = {parts[:-1] for parts, reason in reasons.items() if reason is None}
        return {
            parts: None if reason == EMPTY and parts[:-1] not in filled else reason for parts, reason in reasons.items()
        }

    def _reason(self, parts: Parts, listed: _Listed) -> str | None:
        path = posixpath.join(self.root, *parts)
        is_result = _is_store(listed.name) and any(self.fs.exists(f"{path}/{group}") for group in _RESULT_PARTS)
        if is_result or not is_recording("/".join(parts), lambda: self.fs.open(path, "rb"), self.options):
            return UNLIKE
        return EMPTY if listed.is_empty else EXPORTED if looks_exported(self.base.child(*parts)) else None

    def _listing(self, folder: Parts) -> list[_Listed]:
        path = posixpath.join(self.root, *folder)
        if len(folder) > MAX_FOLDER_DEPTH:
            raise InputError(f"{self.base.child(*folder)}: more than {MAX_FOLDER_DEPTH} folders deep; name it itself")
        if self.base.is_local:
            above = {os.path.realpath(posixpath.join(self.root, *folder[:depth])) for depth in range(len(folder))}
            found = [] if os.path.realpath(path) in above else list(os.scandir(path))
            return [_Listed(each.name, each.is_dir(), each.is_file() and not each.stat().st_size) for each in found]
        entries = [(each["name"].rstrip("/"), each["type"], each.get("size")) for each in self.fs.ls(path, detail=True)]
        return [
            _Listed(posixpath.basename(name), kind == "directory", kind == "file" and size == 0)
            for name, kind, size in entries
            if name != path.rstrip("/")
        ]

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
from rnsgp_pipe.readers.formats.bids_sidecars import beside_the_recordings
from rnsgp_pipe.readers.registry import is_doubtful

MAX_FOLDER_DEPTH = 32
# A look into a remote file is mostly waiting, so this many threads do it side by side.
REMOTE_LOOKS_AT_ONCE = 16

# Why a file in a folder is passed over.
UNLIKE = "they do not look like recordings"
EXPORTED = "they are exports of results"
EMPTY = "they are empty"
COPY = "a recording of the same name lies beside them"
NOT_MOTION = "they are not among the motion recordings of their BIDS study"

# The suffix of a format, of a compression, or both. The first starts with a letter, so `trial.2` has none.
_EXTENSION = re.compile(r"(?<=.)(\.[a-z][a-z0-9]{0,7})?(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)
_GLOB_CHARACTER = re.compile(r"[*?\[]")
# A Zarr store with any of these in it holds the results of a run, and is no recording.
_RESULT_PARTS = ("subjects", "summary", ".work")
# Hidden files, and the folders that operating systems and file servers keep for themselves.
_HOUSEKEEPING = re.compile(r"\..*|__MACOSX|__pycache__|\$RECYCLE\.BIN|System Volume Information|@eaDir")

# A path, split at its slashes.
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


def find(location: Location, options: ReadOptions) -> tuple[list[FoundFile], dict[str, list[FoundFile]]]:
    """The recordings in a file, folder or glob, and the other files there by the reason that they are passed over.

    A file that is named outright always counts as a recording.
    """
    with reading(location):
        fs, path = file_system(location)
        exists = fs.exists(path)
        if exists and (not is_folder(location) or _is_store(location.name)):
            return [FoundFile(location, (location.name,))], {}
        base, pattern = (location, ()) if exists else _split_glob(location)
        walk = _FolderWalk(base, *file_system(base), options)
        walk.collect((), pattern)

    recordings = []
    passed_over: dict[str, list[FoundFile]] = {}
    for parts, reason in sorted(walk.reasons().items()):
        file = FoundFile(base.child(*parts), parts)
        if reason is None:
            recordings.append(file)
        else:
            passed_over.setdefault(reason, []).append(file)
    return recordings, passed_over


def _split_glob(location: Location) -> tuple[Location, Parts]:
    """A glob's fixed folder and the pattern under it. Brackets in the name of a folder that exists are no pattern.

    Raises FileNotFoundError if `location`, which does not exist as it is written, is no glob either.
    """
    head, path, tail = split_url(location.url)

    def with_path(other_path: str) -> Location:
        return Location(head + other_path + tail, location.storage_options)

    parts = path.rstrip("/").split("/")
    for index, part in enumerate(parts):
        if _GLOB_CHARACTER.search(part) and not location.is_web:
            fs, literal_path = file_system(with_path("/".join(parts[: index + 1])))
            if not fs.exists(literal_path):
                top = "" if head else "/"
                folder = "/".join(parts[:index]) or top
                return with_path(folder), tuple(parts[index:])
    raise FileNotFoundError


def without_extension(name: str) -> str:
    return _EXTENSION.sub("", name, count=1)


def _stem(parts: Parts) -> Parts:
    return *parts[:-1], without_extension(parts[-1])


def _is_store(name: str) -> bool:
    """Whether this is a Zarr store, which is a folder that counts as one file."""
    return name.lower().endswith(".zarr")


class _Listed(NamedTuple):
    """An item in the listing of a folder."""

    name: str
    is_folder: bool
    is_empty: bool


@dataclass
class _FolderWalk:
    """Collects the `files` under the folder `base`, and judges which are recordings.

    `root` is the path of `base` on the file system `fs`. Links are followed, but not in circles.
    """

    base: Location
    fs: Any
    root: str
    options: ReadOptions
    files: dict[Parts, _Listed] = field(default_factory=dict)

    def collect(self, folder: Parts, pattern: Parts) -> None:
        """Add to `files` what `pattern` matches in `folder`. A folder that matches is taken whole."""
        step = pattern[0] if pattern else "*"
        rest = pattern[1:]
        if step == "**":
            # It may stand for no folder at all.
            self.collect(folder, rest)
        for item in self._listing(folder):
            if _HOUSEKEEPING.fullmatch(item.name) and item.name != step:
                continue
            parts = (*folder, item.name)
            is_walked = item.is_folder and not _is_store(item.name)
            if step == "**":
                if rest and is_walked:
                    self.collect(parts, pattern)
            elif item.name == step or fnmatch.fnmatchcase(item.name.lower(), step.lower()):
                if is_walked:
                    self.collect(parts, rest)
                elif not rest:
                    self.files[parts] = item

    def reasons(self) -> dict[Parts, str | None]:
        """Why each collected file is passed over, or None for a recording. BIDS sidecars are left out."""
        sidecars, not_motion = beside_the_recordings(self.files, self.base.parts)
        files = {parts: item for parts, item in self.files.items() if parts not in sidecars and parts not in not_motion}
        with ThreadPoolExecutor(1 if self.base.is_local else REMOTE_LOOKS_AT_ONCE) as pool:
            reasons = dict(zip(files, pool.map(self._reason, files, files.values()), strict=True))
        reasons |= dict.fromkeys(not_motion, NOT_MOTION)

        recordings = [parts for parts, reason in reasons.items() if reason is None]
        reasons |= dict.fromkeys(_copies(recordings), COPY)

        # An empty file with no recording beside it counts as one, so that it fails and the loss is seen.
        folders_with_recordings = {parts[:-1] for parts, reason in reasons.items() if reason is None}
        for parts, reason in reasons.items():
            if reason == EMPTY and parts[:-1] not in folders_with_recordings:
                reasons[parts] = None
        return reasons

    def _reason(self, parts: Parts, item: _Listed) -> str | None:
        """Why one file is passed over, whatever lies beside it, or None if it looks like a recording."""
        path = posixpath.join(self.root, *parts)
        is_result = _is_store(item.name) and any(self.fs.exists(f"{path}/{group}") for group in _RESULT_PARTS)
        if is_result or not is_recording("/".join(parts), lambda: self.fs.open(path, "rb"), self.options):
            return UNLIKE
        if item.is_empty:
            return EMPTY
        if looks_exported(self.base.child(*parts)):
            return EXPORTED
        return None

    def _listing(self, folder: Parts) -> list[_Listed]:
        """What is in a folder. A link back to a folder above it has nothing."""
        if len(folder) > MAX_FOLDER_DEPTH:
            raise InputError(
                f"{self.base.child(*folder)}: more than {MAX_FOLDER_DEPTH} folders deep; "
                "give this folder itself as the source"
            )
        path = posixpath.join(self.root, *folder)
        if not self.base.is_local:
            return _remote_listing(self.fs, path)
        above = {os.path.realpath(posixpath.join(self.root, *folder[:depth])) for depth in range(len(folder))}
        return [] if os.path.realpath(path) in above else _local_listing(path)


def _local_listing(path: str) -> list[_Listed]:
    listing = []
    for entry in list(os.scandir(path)):
        is_empty = entry.is_file() and not entry.stat().st_size
        listing.append(_Listed(entry.name, entry.is_dir(), is_empty))
    return listing


def _remote_listing(fs: Any, path: str) -> list[_Listed]:
    """What is in a folder of an fsspec file system, some of which list the folder itself too."""
    listing = []
    for entry in fs.ls(path, detail=True):
        entry_path = entry["name"].rstrip("/")
        if entry_path != path.rstrip("/"):
            is_empty = entry["type"] == "file" and entry.get("size") == 0
            listing.append(_Listed(posixpath.basename(entry_path), entry["type"] == "directory", is_empty))
    return listing


def _copies(recordings: list[Parts]) -> list[Parts]:
    """The workbooks and archives named like a recording beside them, which would otherwise be counted twice."""
    originals = {_stem(parts) for parts in recordings if not is_doubtful(parts[-1])}
    return [parts for parts in recordings if is_doubtful(parts[-1]) and _stem(parts) in originals]

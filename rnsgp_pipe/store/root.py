"""Tell what a folder holds, and find the nodes that a store has published, in any format."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self, TypeVar

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import WORK, Folder
from rnsgp_pipe.store import format1
from rnsgp_pipe.store.arrays import DamageError, damage
from rnsgp_pipe.store.nodes import (
    METADATA,
    SUBJECTS,
    SUMMARY,
    Node,
    manifest_key,
    member_names,
    read_manifest,
)
from rnsgp_pipe.store.publish import describe_group
from rnsgp_pipe.store.summary import Row, read_rows
from rnsgp_pipe.version import __version__

# Format 2 added the manifests. Format 3 only allows more: a recording may lack variables, and be compressed densely.
FORMAT_VERSION = 3
VERSION_KEY = "rnsgp_format_version"
UNLISTED_REMEDY = (
    "to list a recording that was copied in by hand, call `rnsgp merge` with this store as both source and output"
)

Found = TypeVar("Found")

_VERSION = re.compile(rb'"%s":\s*(\d+)' % VERSION_KEY.encode())
_IN_AN_UNUSED_FOLDER = {WORK, "lost+found"}


def format_of(folder: Folder) -> int | None:
    """The store's format, or None where a new store may be made. Anything else is refused.

    The root's attribute is not enough: xarray may have replaced it, and the root may be damaged.
    """
    # The attributes come first. What follows is huge once xarray has consolidated a cohort.
    head = folder.get(METADATA, 0, 2**12)
    stated = int(match[1]) if (match := _VERSION.search(head or b"")) else None
    if stated is not None and stated > FORMAT_VERSION:
        raise InputError(
            f"{folder.location}: the store has format version {stated}, but rnsgp-pipe {__version__} reads version "
            f"{FORMAT_VERSION}; upgrade rnsgp-pipe"
        )
    if stated == 1 and format1.has_root(folder):
        return 1
    if folder.exists(manifest_key(SUMMARY)) or any(folder.exists(manifest_key(path)) for path in listed_paths(folder)):
        return 2 if stated == 2 else FORMAT_VERSION
    if folder.exists(f"{SUMMARY}/seam_disagreement/{METADATA}"):
        return 1
    if stated is not None:
        return FORMAT_VERSION
    if head is None and not set(folder.names()) - _IN_AN_UNUSED_FOLDER and not folder.is_file():
        return None
    if head is None and folder.get(METADATA, 0, 1):
        return format_of(folder)  # Another shard has made the store since the first look.
    raise InputError(
        f"{folder.location}: this holds something other than rnsgp results, and is left as it is; name another path"
    )


def describe_root(folder: Folder) -> None:
    """Write the two groups at the top. They list no members, so they never change as recordings come.

    Consolidated metadata must list every member or be left out. Earlier releases wrote an empty object, which breaks
    the specification, and is replaced here.
    """
    describe_group(folder, "", {VERSION_KEY: FORMAT_VERSION})
    describe_group(folder, SUBJECTS, {})


def listed_paths(folder: Folder) -> list[str]:
    """Every folder where a recording could be."""
    subjects = (f"{SUBJECTS}/{name}" for name in member_names(folder, SUBJECTS))
    return [f"{subject}/{name}" for subject in subjects for name in member_names(folder, subject)]


class Contents(NamedTuple):
    """What a store has published, for readers."""

    folder: Folder
    format: int

    @classmethod
    def of(cls, folder: Folder) -> Self:
        if (found := format_of(folder)) is None:
            raise InputError(f"{folder.location}: there is no store here; check the path, or make one with `rnsgp run`")
        return cls(folder, found)

    @property
    def is_foreign(self) -> bool:
        """Whether this is a copy that xarray has made of a whole tree, in its own encoding."""
        return self.format == 1 and SUMMARY not in format1.node_paths(self.folder)

    def node(self, path: str) -> Node | None:
        return (format1.read_node if self.format == 1 else read_manifest)(self.folder, path)

    def paths(self) -> list[str]:
        return sorted(format1.node_paths(self.folder) - {SUMMARY}) if self.format == 1 else listed_paths(self.folder)

    def summary(self) -> Node | None:
        """None only if the first run has published nothing yet."""
        node = self.node(SUMMARY)
        if node is None and (self.folder.exists(f"{SUMMARY}/{METADATA}") or self.paths()):
            raise self.lost(SUMMARY)
        return node

    def rows(self) -> list[Row]:
        return self.steadily(lambda: [] if (node := self.summary()) is None else read_rows(self.folder, node))

    def unlisted(self, listed: Iterable[str]) -> list[str]:
        """The recordings that lie in the store but not at a path that the summary lists, as after copying by hand."""
        others = set(self.paths()).difference(listed)
        return sorted(path for path in others if self.folder.exists(manifest_key(path)))

    def lost(self, path: str) -> DamageError:
        is_there = any(self.folder.exists(f"{path}/{name}{METADATA}") for name in ("", "time/", "path/"))
        return damage(self.folder, path, "its manifest is missing" if is_there else "its files are missing")

    def steadily(self, read: Callable[[], Found]) -> Found:
        """What `read` finds in the summary, which a run in progress replaces every few seconds."""
        while True:
            before = self.folder.stamp(manifest_key(SUMMARY))
            try:
                return read()
            except DamageError:
                if self.folder.stamp(manifest_key(SUMMARY)) == before:
                    raise

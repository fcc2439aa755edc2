"""Tell what a folder holds, and find the nodes that a store has published, in any format.

A node describes a recording or the summary: its attributes, arrays and checksums. From format 2 on, it is recorded in a
file, its manifest.
"""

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
# The name of the store in the folder that `rnsgp restore` writes.
RESTORED_STORE = "results.zarr"
UNLISTED_REMEDY = (
    "to list a recording that was copied in by hand, call `rnsgp merge` with this store as both source and output"
)

Reading = TypeVar("Reading")

_VERSION = re.compile(rb'"%s":\s*(\d+)' % VERSION_KEY.encode())
# How much of the root's zarr.json is read to find the version. The attributes come first, and the rest is huge once
# xarray has consolidated a cohort's metadata.
_HEAD_BYTES = 2**12
# A folder that holds only these counts as empty.
_IN_AN_UNUSED_FOLDER = {WORK, "lost+found"}


def format_of(folder: Folder) -> int | None:
    """Return the store's format version, or None if the folder is unused. Raise `InputError` for any other content.

    The root's attribute is not enough: xarray may have replaced it, and the root may be damaged.
    """
    head = folder.get(METADATA, 0, _HEAD_BYTES)
    match = _VERSION.search(head or b"")
    stated = int(match[1]) if match else None
    if stated is not None and stated > FORMAT_VERSION:
        raise InputError(
            f"{folder.location}: the store has format version {stated}, but rnsgp-pipe {__version__} reads version "
            f"{FORMAT_VERSION}; upgrade rnsgp-pipe"
        )
    if stated == 1 and format1.has_root(folder):
        return 1
    if _has_manifests(folder):
        return 2 if stated == 2 else FORMAT_VERSION
    # This column identifies a summary that this package wrote, and only format 1 has a summary without manifests.
    if folder.exists(f"{SUMMARY}/seam_disagreement/{METADATA}"):
        return 1
    if stated is not None:
        return FORMAT_VERSION
    if head is None and not set(folder.names()) - _IN_AN_UNUSED_FOLDER and not folder.is_file():
        return None
    if head is None and folder.get(METADATA, 0, 1):
        return format_of(folder)  # Another shard has made the store since the first look.
    if folder.exists(f"{RESTORED_STORE}/{METADATA}"):
        raise InputError(
            f"{folder.location}: this folder is not a store, but has one in it; "
            f"name {folder.location.child(RESTORED_STORE)}"
        )
    raise InputError(
        f"{folder.location}: this holds something other than rnsgp results, and is left as it is; name another path"
    )


def _has_manifests(folder: Folder) -> bool:
    """Whether the summary or any recording has a manifest, as they do from format 2 on."""
    if folder.exists(manifest_key(SUMMARY)):
        return True
    return any(folder.exists(manifest_key(path)) for path in listed_paths(folder))


def describe_root(folder: Folder) -> None:
    """Write the zarr.json of the root and of /subjects. Neither lists members, so new recordings do not change them.

    Consolidated metadata must list every member or be left out. Earlier releases wrote an empty object, which breaks
    the specification, and is replaced here.
    """
    describe_group(folder, "", {VERSION_KEY: FORMAT_VERSION})
    describe_group(folder, SUBJECTS, {})


def listed_paths(folder: Folder) -> list[str]:
    """Every folder where a recording could be."""
    paths = []
    for subject in member_names(folder, SUBJECTS):
        subject_path = f"{SUBJECTS}/{subject}"
        paths += [f"{subject_path}/{name}" for name in member_names(folder, subject_path)]
    return paths


class Contents(NamedTuple):
    """What a store has published, for readers."""

    folder: Folder
    format: int

    @classmethod
    def of(cls, folder: Folder) -> Self:
        """The contents of the store in a folder, which must hold one."""
        format_version = format_of(folder)
        if format_version is None:
            raise InputError(f"{folder.location}: there is no store here; check the path, or make one with `rnsgp run`")
        return cls(folder, format_version)

    @property
    def is_foreign(self) -> bool:
        """Whether the store is a copy that xarray wrote in its own encoding, rather than this package's output."""
        return self.format == 1 and SUMMARY not in format1.node_paths(self.folder)

    def node(self, path: str) -> Node | None:
        """The recording or the summary that is published at `path`, if any."""
        if self.format == 1:
            return format1.read_node(self.folder, path)
        return read_manifest(self.folder, path)

    def paths(self) -> list[str]:
        """Every path where a recording may be published."""
        if self.format == 1:
            return sorted(format1.node_paths(self.folder) - {SUMMARY})
        return listed_paths(self.folder)

    def summary(self) -> Node | None:
        """The summary's node, or None if the first run has published nothing yet. A lost one is a `DamageError`."""
        node = self.node(SUMMARY)
        if node is None and (self.folder.exists(f"{SUMMARY}/{METADATA}") or self.paths()):
            raise self.lost(SUMMARY)
        return node

    def rows(self) -> list[Row]:
        """The summary's rows, one for each recording, finished or not."""

        def read() -> list[Row]:
            node = self.summary()
            return [] if node is None else read_rows(self.folder, node)

        return self.steadily(read)

    def unlisted(self, listed: Iterable[str]) -> list[str]:
        """Return the paths of the stored recordings that are not `listed` in the summary, as after copying by hand."""
        others = set(self.paths()).difference(listed)
        return sorted(path for path in others if self.folder.exists(manifest_key(path)))

    def lost(self, path: str) -> DamageError:
        """Return the error for a missing manifest at `path`, which says whether the node's other files are gone too."""
        # Look for the group's zarr.json, for a recording's `time` array, and for the summary's `path` column.
        keys = (f"{path}/{METADATA}", f"{path}/time/{METADATA}", f"{path}/path/{METADATA}")
        is_there = any(self.folder.exists(key) for key in keys)
        return damage(self.folder, path, "its manifest is missing" if is_there else "its files are missing")

    def steadily(self, read: Callable[[], Reading]) -> Reading:
        """Return the result of `read()`, retrying if it raises `DamageError` and the summary was replaced meanwhile.

        A run in progress replaces the summary every few seconds.
        """
        while True:
            before = self.folder.stamp(manifest_key(SUMMARY))
            try:
                return read()
            except DamageError:
                if self.folder.stamp(manifest_key(SUMMARY)) == before:
                    raise

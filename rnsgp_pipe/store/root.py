"""What a store has published. The root's consolidated metadata is the one record of it, replaced in one write."""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self, TypeVar

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import WORK, Folder, to_json
from rnsgp_pipe.store.arrays import Document
from rnsgp_pipe.store.nodes import METADATA, SUBJECTS, Key, Node, group_document
from rnsgp_pipe.store.summary import DONE, SUMMARY, Row, read_summary, write_summary
from rnsgp_pipe.version import __version__

FORMAT_VERSION = 1

Found = TypeVar("Found")

_VERSION_KEY = "rnsgp_format_version"
_CLUTTER = {WORK, ".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}


def read_root(folder: Folder) -> Document | None:
    """The root's zarr.json, or None where a new store may be made. Anything else is refused."""
    names = set() if (data := folder.get(METADATA)) else set(folder.names()) - _CLUTTER
    if data is None and not names and not folder.is_file():
        return None
    try:
        root = json.loads(data or b"")
        version = root["attributes"][_VERSION_KEY]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder.location}: this holds something other than rnsgp results, and is left as it is; name another path"
        ) from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{folder.location}: the store has format version {version}, but rnsgp-pipe {__version__} reads version "
            f"{FORMAT_VERSION}; upgrade rnsgp-pipe"
        )
    return root


def root_document(members: dict[str, Document]) -> Document:
    return group_document({_VERSION_KEY: FORMAT_VERSION}, members)


def published_nodes(folder: Folder) -> dict[str, Node]:
    """Every group of an existing store by path, the root's being "". The last store's are cached until it changes."""
    return _cached_nodes(_Version(folder.location.url, folder.stamp(METADATA), folder))


@dataclass(frozen=True)
class _Version:
    url: str
    stamp: str | None
    folder: Folder = field(compare=False)


@functools.lru_cache(maxsize=1)
def _cached_nodes(version: _Version) -> dict[str, Node]:
    if (root := read_root(version.folder)) is None:
        raise InputError(
            f"{version.folder.location}: there is no store here; check the path, or make one with `rnsgp run`"
        )
    return _nodes(root)


def steadily(folder: Folder, read: Callable[[], Found]) -> Found:
    """What `read` finds between two commits of a run that may be writing."""
    while True:
        before = folder.stamp(METADATA)
        try:
            found = read()
        except Exception:
            if folder.stamp(METADATA) == before:
                raise
        else:
            if folder.stamp(METADATA) == before:
                return found


def subject_document(node: Node, members: dict[str, Document] | None = None) -> Document:
    return group_document({"subject": node.attributes["subject"]}, members)


@dataclass
class Store:
    """The published state, which the holder of the lock edits and then commits."""

    folder: Folder
    recordings: dict[str, Node] = field(default_factory=dict)
    rows: dict[Key, Row] = field(default_factory=dict)
    summary: Node | None = None

    @classmethod
    def read(cls, folder: Folder) -> Self:
        nodes = {} if (root := read_root(folder)) is None else _nodes(root)
        recordings = {path: node for path, node in nodes.items() if path.startswith(f"{SUBJECTS}/") and node.arrays}
        store = cls(folder, recordings, summary=nodes.get(SUMMARY))
        for row in [] if store.summary is None else read_summary(folder, store.summary):
            if row.status != DONE:
                store.rows[row.key] = row
            elif row.path in recordings:
                store.rows[row.key] = Row.finished(row.path, recordings[row.path])
        return store

    def add(self, path: str, node: Node) -> None:
        row = Row.finished(path, node)
        self.recordings[path], self.rows[row.key] = node, row

    def commit(self) -> None:
        """Publish the recordings and the summary together."""
        if self.summary is None:
            # Until the root exists, a killed run would leave a folder that the next could not tell for its own.
            self.folder.write({METADATA: to_json(root_document({}))})
            self.folder.write({f"{SUBJECTS}/{METADATA}": to_json(group_document({}))})
        summary = write_summary(self.folder, self.rows.values(), 0 if self.summary is None else 1 - self.summary.slot)
        members = {SUBJECTS: group_document({}, {}), **summary.members(SUMMARY)}
        for path, node in self.recordings.items():
            members[path.rpartition("/")[0]] = subject_document(node, {})
            members |= node.members(path)
        self.folder.write({METADATA: to_json(root_document(members))})
        self.summary = summary
        summary.mirror(self.folder, SUMMARY)

    def settle(self) -> None:
        """Commit for the last time, into the first slot, so that the files do not depend on the run's history."""
        self.commit()
        assert self.summary is not None
        if self.summary.slot != 0:
            self.commit()
        self.summary.drop_predecessor(self.folder, SUMMARY)


def _nodes(root: Document) -> dict[str, Node]:
    nodes = {"": Node(root["attributes"], {})}
    for path, document in sorted(
        root["consolidated_metadata"]["metadata"].items(), key=lambda member: member[0].count("/")
    ):
        parent, _, name = path.rpartition("/")
        if document["node_type"] == "group":
            nodes[path] = Node(document.get("attributes", {}), {})
        elif parent:
            nodes[parent].arrays[name] = document
    return nodes

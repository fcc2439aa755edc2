"""Stores of format 1, whose one record is the root's consolidated metadata. They have no manifests and no checksums.

A node describes a recording or the summary: its attributes, arrays and checksums. Later formats keep it in a file, the
manifest. A shard is one file of an array, and is blank if it holds only the fill value.
"""

import functools
from collections.abc import Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rnsgp_pipe.files.folder import Folder
from rnsgp_pipe.store.additions import members_of
from rnsgp_pipe.store.arrays import CHECKSUM_DIGITS, DamageError, Document
from rnsgp_pipe.store.nodes import METADATA, RESULT_NAMES, SUBJECTS, SUMMARY, Node, consolidated, read_document
from rnsgp_pipe.store.summary import Row, is_own_column, read_rows

# These arrays may hold only the fill value. When xarray writes such an array again, it deletes the chunks.
_OFTEN_BLANK = (
    "window_start", "units", "converged", "widened", "seam_disagreement", "whiteness", "active_samples", "outlier",
    "reason",
)  # fmt: skip
# Placeholder attributes for a recording whose own were replaced by `to_zarr(mode="a")`. The summary's row supplies the
# other attributes.
_UNKNOWN: dict[str, Any] = {
    "source_checksum": "",
    "source_stamp": None,
    "fingerprint": "",
    "reader": {},
    "results_version": 1,
}
# A checksum that no values match, so that a damaged chunk is still known as such after the migration.
_UNREADABLE = "?" * CHECKSUM_DIGITS
# A zarr.json that starts like this was written by zarr-python, which indents its JSON. This package does not.
_INDENTED_START = b"{\n"


@dataclass(frozen=True)
class _Root:
    """A cache key for the root's zarr.json. `stamp` changes whenever that file does."""

    url: str
    stamp: str | None
    folder: Folder = field(compare=False)


class _StoreContents(NamedTuple):
    """The nodes by path, whether the root's metadata listed them, and whether xarray has `rewritten` the root."""

    nodes: dict[str, Node]
    is_from_root: bool
    rewritten: bool


def has_root(folder: Folder) -> bool:
    """Whether the root lists the store's nodes."""
    return _record(folder).is_from_root


def read_node(folder: Folder, path: str) -> Node | None:
    """The recording or the summary at `path`, if there is one."""
    record = _record(folder)
    node = record.nodes.get(path)
    if node is None:
        return None
    attributes = dict(node.attributes)
    # Every recording is written with a fingerprint, so one without it has had its attributes replaced.
    if path != SUMMARY and "fingerprint" not in attributes:
        row = next((row for row in _rows(folder) if row.path == path), None)
        if row is None:
            return None
        attributes = _attributes_from(row)
    checksums = _blank_shards(folder, path, node) if record.rewritten else {}
    return Node(attributes, node.arrays, checksums)


def _attributes_from(row: Row) -> dict[str, Any]:
    """Rebuild a recording's lost attributes, as far as possible, from its row in the summary."""
    return _UNKNOWN | {
        "subject": row.subject,
        "recording": row.name,
        "source": row.source,
        "metadata": dict(row.metadata),
        "summary": dict(row.figures),
    }


def _blank_shards(folder: Folder, path: str, node: Node) -> dict[str, list[str | None]]:
    """Return stand-in checksums, by array and shard, so that files which xarray deleted do not count as damage.

    A missing file gets "", which marks the shard as blank. An existing file gets None, which leaves it unchecked.
    """
    checksums: dict[str, list[str | None]] = {}
    for name in node.arrays:
        array = node.array(folder, path, name)
        # Format 1 has no CRC codec, so an array with one comes from xarray's copy of a store in a later format.
        if name in _OFTEN_BLANK or array.has_crc:
            keys = map(array.key, range(array.tiling.shards))
            checksums[name] = [None if folder.exists(key) else "" for key in keys]
    return checksums


def node_paths(folder: Folder) -> Set[str]:
    """The paths of the summary and of all recordings."""
    return _record(folder).nodes.keys()


def with_checksums(folder: Folder, path: str, node: Node) -> tuple[Node, str | None]:
    """Checksum a node's stored values. Return the node with these checksums, and the first read problem or None.

    A shard that cannot be read gets a checksum that nothing matches, so that it still counts as damaged.
    """
    checksums: dict[str, list[str | None]] = {}
    problem = None
    for name in node.arrays:
        try:
            array = node.array(folder, path, name)
        except DamageError as error:
            problem = problem or error.problem
            continue
        checksums[name] = []
        for shard in range(array.tiling.shards):
            try:
                values = array.read(folder, *array.tiling.span(shard))
                checksums[name].append(array.checksums(values))
            except DamageError as error:
                checksums[name].append(_UNREADABLE * (array.tiling.shard // array.tiling.chunk))
                problem = problem or error.problem
    return node._replace(checksums=checksums), problem


def _rows(folder: Folder) -> list[Row]:
    """The summary's rows, or none if there is no summary."""
    summary = read_node(folder, SUMMARY)
    return [] if summary is None else read_rows(folder, summary)


def _record(folder: Folder) -> _StoreContents:
    """Return the store's contents, which are read again only when the root's zarr.json has changed."""
    return _cached_record(_Root(folder.location.url, folder.stamp(METADATA), folder))


@functools.lru_cache(maxsize=1)
def _cached_record(root: _Root) -> _StoreContents:
    """Gather the package's arrays into nodes: from the root's list if it has one, or else by walking the store."""
    members = consolidated(read_document(root.folder, ""))
    is_from_root = f"{SUMMARY}/status" in members
    if not is_from_root:
        members = dict(members_of(root.folder, ""))
    nodes: dict[str, Node] = {}
    for member, document in members.items():
        path, _, name = member.rpartition("/")
        if _is_own(path, name, document):
            attributes = {} if path == SUMMARY else members.get(path, {}).get("attributes", {})
            node = nodes.setdefault(path, Node(attributes, arrays={}, checksums={}))
            node.arrays[name] = document
    rewritten = root.folder.get(METADATA, 0, len(_INDENTED_START)) == _INDENTED_START
    return _StoreContents(nodes, is_from_root, rewritten)


def _is_own(path: str, name: str, document: Document) -> bool:
    """Whether the member `name` of the group at `path` is an array that a run wrote, rather than the user."""
    if not isinstance(document, dict) or "shape" not in document:
        return False
    # xarray's own choice of compressor marks the user's arrays, even those with a name that a result could have.
    if "zstd" in str(document.get("codecs")):
        return False
    if path == SUMMARY:
        return is_own_column(name, document)
    # A recording's path is subjects/<subject>/<recording>.
    is_in_recording = path.startswith(f"{SUBJECTS}/") and path.count("/") == 2
    return is_in_recording and name in RESULT_NAMES

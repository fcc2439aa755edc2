"""A group with its arrays as one value, and the names that groups may have."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from rnsgp_pipe.files.folder import Folder, to_json
from rnsgp_pipe.store.arrays import Document, clear_slot, slot_of

METADATA = "zarr.json"
SUBJECTS = "subjects"

Key = tuple[str, str]
"""A recording's subject and name, as the user wrote them."""

_UNSAFE = re.compile(r"[^\w .,()+=@-]|^[ .]|[ .]$")
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|zarr\.json", re.IGNORECASE)
_LONGEST_BYTES = 200


def group_document(attributes: Mapping[str, Any], members: Mapping[str, Document] | None = None) -> Document:
    """A group's zarr.json, with consolidated metadata if `members` are given."""
    document: Document = {"attributes": dict(attributes), "zarr_format": 3, "node_type": "group"}
    if members is not None:
        # zarr-python needs the members of each group next to one another.
        ordered = {path: members[path] for path in sorted(members, key=lambda path: path.split("/"))}
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": ordered}
    return document


class Node(NamedTuple):
    """The metadata of a recording or of the summary."""

    attributes: dict[str, Any]
    arrays: dict[str, Document]

    @property
    def slot(self) -> int:
        return slot_of(next(iter(self.arrays.values())))

    def members(self, path: str) -> dict[str, Document]:
        """Its entries in the root's consolidated metadata."""
        arrays = {f"{path}/{name}": document for name, document in self.arrays.items()}
        return {path: group_document(self.attributes, {}), **arrays}

    def mirror(self, folder: Folder, path: str) -> None:
        """Write a published node's own zarr.json files, for readers that do not go through the root.

        The group is hidden meanwhile, so that they never see old arrays beside new ones.
        """
        folder.remove([f"{path}/{METADATA}"])
        for name in set(folder.names(path)) - set(self.arrays):
            folder.remove_tree(f"{path}/{name}")
        folder.write({f"{path}/{name}/{METADATA}": to_json(document) for name, document in self.arrays.items()})
        folder.write({f"{path}/{METADATA}": to_json(group_document(self.attributes, dict(self.arrays)))})

    def drop_predecessor(self, folder: Folder, path: str) -> None:
        clear_slot(folder, path, 1 - self.slot)


def digest(value: Any) -> str:
    return hashlib.sha256(to_json(value)).hexdigest()


def safe_name(name: str) -> str:
    """`name` if it can name a folder everywhere, and otherwise a likeness of it that is as unique."""
    likeness = _UNSAFE.sub("_", unicodedata.normalize("NFC", name))
    likeness = re.sub("^__+", "_", likeness).encode()[:_LONGEST_BYTES].decode(errors="ignore")
    if _RESERVED.fullmatch(likeness):
        likeness = f"_{likeness}"
    return name if name and likeness == name else _marked(likeness, name)


def _marked(likeness: str, name: str) -> str:
    return f"{likeness}~{digest(name)[:8]}"


class Names:
    """Gives each recording a path that no other has, even where the file system ignores case."""

    def __init__(self, known: Iterable[tuple[Key, str]]) -> None:
        self._paths: dict[tuple[str, ...], str] = {}
        for key, path in known:
            self._paths[key] = path
            self._paths[key[:1]] = path.rpartition("/")[0]
        self._taken = {_folded(path) for path in self._paths.values()}

    def path(self, key: tuple[str, ...]) -> str:
        if not key:
            return SUBJECTS
        if key not in self._paths:
            path = f"{self.path(key[:-1])}/{safe_name(key[-1])}"
            while _folded(path) in self._taken:
                path = _marked(path, key[-1])
            self._paths[key] = path
            self._taken.add(_folded(path))
        return self._paths[key]


def _folded(path: str) -> str:
    return unicodedata.normalize("NFKC", path.upper()).casefold()

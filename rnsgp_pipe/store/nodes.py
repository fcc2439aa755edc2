"""A recording or the summary as one value, its manifest, and the names that groups may have.

That value is a node, and the manifest is the file that holds it. A shard is one file of an array. A path is a group's
place in the store, and a file's key is its place there.
"""

import hashlib
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np

from rnsgp_pipe.files.folder import Folder, to_json
from rnsgp_pipe.models.variables import MEASURED, TIME, VARIABLES
from rnsgp_pipe.store.arrays import Array, Document, crc, damage, separator_of

METADATA = "zarr.json"
# The two groups at the top of a store.
SUBJECTS = "subjects"
SUMMARY = "summary"
# The summary's one dimension.
RECORDING = "recording"


class SumsName(StrEnum):
    """The tables of sums that a long recording has beside its results."""

    SIGNAL = "sums_signal"
    OBSERVED = "sums_observed"
    MOTION = "sums_motion"
    QUARTERS = "sums_quarters"
    STEPS = "sums_steps"
    RUNS = "sums_runs"
    RUN_FREQUENCY = "sums_run_frequency"


SUMS_NAMES = frozenset(name.value for name in SumsName)
# The names that a recording's own arrays can have.
RESULT_NAMES = frozenset([TIME, MEASURED, *VARIABLES, *SUMS_NAMES])

Key = tuple[str, str]
"""A recording's subject and name, as the user wrote them."""

# Characters that some file system or URL does not take, and a space or a dot at either end.
_UNSAFE = re.compile(r"[^\w .,()+=@-]|^[ .]|[ .]$")
# The names of Windows' devices, and of Zarr's own file.
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|zarr\.json", re.IGNORECASE)
# The longest name that is kept. File systems allow about 255 bytes, and a hash suffix may still be appended.
_LONGEST_BYTES = 200
# The length of the suffix that keeps an altered name unique, in hexadecimal digits of the original name's hash.
_MARK_DIGITS = 8


class Node(NamedTuple):
    """What a recording or the summary consists of: attributes, each array's zarr.json, and each shard's checksums.

    `arrays` and `checksums` are by the array's name. A shard's checksums are "" if it holds only the fill value and
    needs no file, and None if they are not known. An array has no checksums in a store of format 1.
    """

    attributes: dict[str, Any]
    arrays: dict[str, Document]
    checksums: dict[str, list[str | None]]

    @property
    def separator(self) -> str:
        """The separator in the chunk keys, which all of a node's arrays share."""
        return separator_of(next(iter(self.arrays.values())))

    def array(self, folder: Folder, path: str, name: str) -> Array:
        """Return the array `name`, set up to verify what it reads against this node's checksums."""
        array = Array.from_document(f"{path}/{name}", self.arrays.get(name, {}))
        if array is None:
            raise damage(folder, path, f"the description of {name} is missing or altered")
        return replace(array, expected=self.checksums.get(name))

    def values(self, folder: Folder, path: str, name: str) -> np.ndarray:
        """All values of the array `name`, read and checked."""
        array = self.array(folder, path, name)
        return array.read(folder, 0, array.tiling.rows)

    def add(self, array: Array, dimensions: Sequence[str], attributes: Mapping[str, Any], written: Mapping) -> None:
        """Add an array's zarr.json and checksums to this node. `written` has the checksums of its files, by key."""
        name = array.path.rpartition("/")[2]
        self.arrays[name] = array.document(dimensions, attributes)
        self.checksums[name] = [written.get(array.key(shard), "") for shard in range(array.tiling.shards)]

    def add_whole(
        self, path: str, separator: str, values: np.ndarray, dimensions: Sequence[str], attributes: Mapping[str, Any]
    ) -> dict[str, bytes]:
        """Add a single-chunk array to this node. Return {key: content} of its file, or {} if it is all fill values."""
        array = Array.whole(path, separator, values)
        checksums = array.checksums(values)
        self.add(array, dimensions, attributes, {array.key(0): checksums})
        return array.encode(0, values) if checksums else {}

    def brief(self) -> Self:
        """Return a small copy with only what planning needs, since a run keeps one for every recording.

        The `models` attribute keeps only the channels' names. Only the first array is kept, so that `separator` still
        works, and the checksums are dropped.
        """
        channels = dict.fromkeys(self.attributes.get("models", ()))
        name, document = next(iter(self.arrays.items()))
        return type(self)(self.attributes | {"models": channels}, {name: document}, {})


def manifest_key(path: str) -> str:
    """The key of the manifest of the node at `path`.

    It lies inside a coordinate's folder, where Zarr readers do not look and `to_zarr(mode="a")` changes nothing.
    """
    coordinate = RECORDING if path == SUMMARY else "channel"
    return f"{path}/{coordinate}/manifest.json"


def manifest_bytes(node: Node) -> bytes:
    """The content of a node's manifest: the node as JSON, with a CRC."""
    return _with_crc(to_json(node._asdict()))


def read_manifest(folder: Folder, path: str) -> Node | None:
    """The node that is published at `path`, if any."""
    if (data := folder.get(manifest_key(path))) is None:
        return None
    # The node's JSON runs up to the closing brace that `_with_crc` adds.
    body = data.partition(b',"node":')[2][:-1]
    if data != _with_crc(body):
        raise damage(folder, path, "its manifest is cut short or altered")
    return Node(**json.loads(body))


def _with_crc(body: bytes) -> bytes:
    return b'{"crc32c":"%08x","node":%s}' % (crc(body), body)


def group_document(attributes: Mapping[str, Any], members: Mapping[str, Document] | None = None) -> Document:
    """A group's zarr.json, with consolidated metadata if `members` are given."""
    document: Document = {"attributes": dict(attributes), "zarr_format": 3, "node_type": "group"}
    if members is not None:
        # zarr-python needs the members of each group next to one another.
        ordered = {path: members[path] for path in sorted(members, key=lambda path: path.split("/"))}
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": ordered}
    return document


def read_document(folder: Folder, path: str) -> Document | None:
    """The zarr.json of a group or an array, or None if it is missing or is no such thing."""
    try:
        document = json.loads(folder.get(below(path, METADATA)) or b"")
        if document["zarr_format"] != 3 or document["node_type"] not in ("group", "array"):
            return None
        attributes = document.setdefault("attributes", {})
    except (ValueError, KeyError, TypeError):
        return None
    return document if isinstance(attributes, dict) else None


def read_attributes(folder: Folder, path: str) -> dict[str, Any]:
    """The attributes in the zarr.json of a group or an array, or none if that cannot be read."""
    document = read_document(folder, path)
    return {} if document is None else document["attributes"]


def consolidated(document: Document | None) -> dict[str, Document]:
    """Return the members in a group's consolidated metadata, by relative path, or {} if there is no such metadata."""
    listing = (document or {}).get("consolidated_metadata")
    members = listing.get("metadata") if isinstance(listing, dict) else None
    return members if isinstance(members, dict) else {}


def member_names(folder: Folder, path: str) -> list[str]:
    """List the names in a group's folder that could be arrays or groups. On a web server the list is empty."""
    names = [] if folder.location.is_web else folder.names(path)
    return [name for name in names if name != METADATA and not name.startswith(".")]


def below(path: str, name: str) -> str:
    """The path of a member of the group at `path`. The root's path is empty."""
    return f"{path}/{name}" if path else name


def parent_of(path: str) -> str:
    """The path of the group that holds `path`, such as a recording's subject."""
    return path.rpartition("/")[0]


def printable(text: str) -> str:
    """Escape the surrogates that stand for undecodable bytes in a file name, which UTF-8 cannot encode."""
    return text.encode(errors="backslashreplace").decode()


def digest(value: Any) -> str:
    """The SHA-256 of a value's JSON, in hexadecimal."""
    return hashlib.sha256(to_json(value)).hexdigest()


def safe_name(name: str) -> str:
    """Return `name` if it is a valid folder name everywhere, and otherwise a sanitised form with a hash suffix."""
    likeness = _UNSAFE.sub("_", unicodedata.normalize("NFC", name))
    # Zarr reserves the names that begin with two underscores.
    likeness = re.sub("^__+", "_", likeness)
    likeness = likeness.encode()[:_LONGEST_BYTES].decode(errors="ignore")
    if _RESERVED.fullmatch(likeness):
        likeness = f"_{likeness}"
    return name if name and likeness == name else _marked(likeness, name)


def _marked(likeness: str, name: str) -> str:
    """Append a hash of the original `name` to its sanitised form `likeness`, so that different names stay distinct."""
    return f"{likeness}~{digest(name)[:_MARK_DIGITS]}"


class Names:
    """Gives each recording a path that no other has, even where the file system ignores case.

    `known` pairs recordings with the paths that they have already, and `taken` are further paths to avoid.
    """

    def __init__(self, known: Iterable[tuple[Key, str]], taken: Iterable[str] = ()) -> None:
        self._paths: dict[tuple[str, ...], str] = {}
        self._taken = {_folded(path) for path in taken}
        self.learn(known)

    def learn(self, known: Iterable[tuple[Key, str]]) -> None:
        """Register recordings that already have paths, so that they keep them and no others get them."""
        for key, path in known:
            self._paths[key] = path
            # `key[:1]` is (subject,), whose group is the recording's parent.
            self._paths[key[:1]] = parent_of(path)
        self._taken |= {_folded(path) for path in self._paths.values()}

    def path(self, key: tuple[str, ...]) -> str:
        """Return the path of a (subject,) or a (subject, recording), assigning an unused path to a new key."""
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
    """Normalise a path's case and Unicode form, so that paths which a file system might confuse compare equal."""
    return unicodedata.normalize("NFKC", path.upper()).casefold()

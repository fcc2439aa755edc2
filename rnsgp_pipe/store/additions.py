"""Find and keep additions: the arrays, groups and attributes that the user has added with xarray or Zarr.

Additions have no checksums, and are found by listing folders.

A node describes the arrays that this package wrote into a group. To set an addition aside is to move it to the group
/set_aside. A journal step is a set of files to write or remove.
"""

from collections.abc import Collection, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from rnsgp_pipe.files.folder import Folder, to_json
from rnsgp_pipe.store.arrays import Document, chunk_keys, separator_of
from rnsgp_pipe.store.journal import Step, removal
from rnsgp_pipe.store.nodes import (
    METADATA,
    SUBJECTS,
    Node,
    below,
    group_document,
    member_names,
    read_attributes,
    read_document,
)

# The group to which additions are moved when they no longer fit the results.
SET_ASIDE = "set_aside"
# A group in /set_aside is named after the additions' original path, cut to this many characters. File systems allow
# about 255 bytes in a name.
_MOST_NAME_CHARACTERS = 100


class Additions(NamedTuple):
    """The attributes that the user added to a group, and the zarr.json of each added member, by relative path."""

    attributes: dict[str, Any]
    members: dict[str, Document]

    @property
    def names(self) -> set[str]:
        """The names of the added arrays and groups that lie directly in the group."""
        return {_top_name(member) for member in self.members}

    def along(self, dimensions: Container[str]) -> set[str]:
        """Return the names of the added arrays that have any of `dimensions`, or of the top groups that hold them."""
        names = set()
        for member, document in self.members.items():
            if any(dimension in dimensions for dimension in dimensions_of(document)):
                names.add(_top_name(member))
        return names

    def without(self, names: Container[str]) -> "Additions":
        """Return these additions without the named arrays and groups, or anything inside those groups."""
        kept = {member: document for member, document in self.members.items() if _top_name(member) not in names}
        return Additions(self.attributes, kept)


def _top_name(member: str) -> str:
    return member.partition("/")[0]


def dimensions_of(document: Document) -> Sequence[str]:
    """The dimensions that an array's zarr.json names. A group has none."""
    return document.get("dimension_names") or ()


def find_additions(folder: Folder, path: str, own: Container[str], attributes: Collection[str]) -> Additions:
    """Find the additions to the group at `path`, given the names of the package's `own` members and `attributes`."""
    added = added_attributes(read_attributes(folder, path), attributes)
    return Additions(added, dict(members_of(folder, path, own)))


def added_attributes(stored: Mapping[str, Any], own: Collection[str]) -> dict[str, Any]:
    """Return the `stored` attributes of a group that the user added, given the names of the package's `own`.

    If exactly one of the package's attributes is missing, a stored name that differs from the missing name by one
    letter is taken as a corrupted form of that name, and is left out.
    """
    added = {name: value for name, value in stored.items() if name not in own}
    missing = [name for name in own if name not in stored]
    # Several missing attributes do not suggest corruption: xarray drops them all when it replaces attributes.
    if len(missing) != 1:
        return added
    return {name: value for name, value in added.items() if not _differ_by_one_letter(name, missing[0])}


def _differ_by_one_letter(one: str, other: str) -> bool:
    return len(one) == len(other) and sum(a != b for a, b in zip(one, other, strict=True)) == 1


def members_of(folder: Folder, path: str, skipped: Container[str] = ()) -> Iterator[tuple[str, Document]]:
    """Yield the relative path and zarr.json of each array and group below `path`, as in consolidated metadata."""
    for name in member_names(folder, path):
        if name in skipped:
            continue
        document = read_document(folder, below(path, name))
        if document is None:
            continue
        if document["node_type"] == "array":
            yield name, document
            continue
        yield name, group_document(document["attributes"], {})
        for member, member_document in members_of(folder, below(path, name)):
            yield f"{name}/{member}", member_document


def set_aside(
    folder: Folder, path: str, node: Node | None, added: Additions, names: Iterable[str], keep: bool = False
) -> list[Step]:
    """Copy the additions called `names` to a new group in /set_aside, with the coordinates that they have now.

    `node` is the result at `path`, or None if the group holds none. Returns the journal's steps: the first makes the
    new group visible, and unless `keep` the others remove the originals.
    """
    names = set(names)
    target = _unused_group(folder, path)
    folder.remove_tree(target)

    moved_keys = []
    for name in sorted(names):
        moved_keys += folder.walk(below(path, name))
    dimensions: set[str] = set()
    for member, document in added.members.items():
        if _top_name(member) in names:
            dimensions.update(dimensions_of(document))

    arrays = added.members | (node.arrays if node else {})
    coordinates = (dimensions & arrays.keys()) - names
    copied_keys = list(moved_keys)
    for name in coordinates:
        copied_keys += chunk_keys(folder, below(path, name), separator_of(arrays[name]))
        folder.write({f"{target}/{name}/{METADATA}": to_json(arrays[name])})
    prefix = below(path, "")
    folder.copy({key: f"{target}/{key.removeprefix(prefix)}" for key in copied_keys})

    attributes = added.attributes | {"taken_from": f"/{path}"}
    show_group: Step = {f"{target}/{METADATA}": to_json(group_document(attributes))}
    if read_document(folder, SET_ASIDE) is None:
        show_group[f"{SET_ASIDE}/{METADATA}"] = to_json(group_document({}))
    if keep:
        return [show_group]
    # An array's zarr.json goes before its chunks, or readers would see fill values in their place.
    metadata_keys = [key for key in moved_keys if key.endswith(METADATA)]
    return [show_group, removal(metadata_keys), removal(moved_keys)]


def _unused_group(folder: Folder, path: str) -> str:
    """Return an unused path, such as set_aside/S01.walk.2, for additions moved out of the group at `path`."""
    name = path.removeprefix(f"{SUBJECTS}/").replace("/", ".")
    stem = f"{SET_ASIDE}/{name[:_MOST_NAME_CHARACTERS] or 'root'}"
    number = 1
    while folder.exists(f"{stem}.{number}/{METADATA}"):
        number += 1
    return f"{stem}.{number}"

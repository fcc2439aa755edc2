"""What the user has added to a store with xarray or Zarr. It is found by listing, has no checksums, and is kept."""

from collections.abc import Collection, Container, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

from rnsgp_pipe.files.folder import Folder, to_json
from rnsgp_pipe.store.arrays import Document, chunk_keys, separator_of
from rnsgp_pipe.store.journal import Step
from rnsgp_pipe.store.nodes import METADATA, SUBJECTS, Node, below, group_document, member_names, read_document

SET_ASIDE = "set_aside"


class Additions(NamedTuple):
    """A group's further attributes, and the zarr.json of its further arrays and groups, by their paths below it."""

    attributes: dict[str, Any]
    members: dict[str, Document]

    @property
    def names(self) -> set[str]:
        return {member.partition("/")[0] for member in self.members}

    def along(self, dimensions: Container[str]) -> set[str]:
        """The names of the arrays on any of `dimensions`, and of the groups that hold such arrays."""
        found = (member for member, each in self.members.items() if any(d in dimensions for d in dimensions_of(each)))
        return {member.partition("/")[0] for member in found}

    def without(self, names: Container[str]) -> "Additions":
        kept = {member: each for member, each in self.members.items() if member.partition("/")[0] not in names}
        return Additions(self.attributes, kept)


def dimensions_of(document: Document) -> Sequence[str]:
    return document.get("dimension_names") or ()


def find_additions(folder: Folder, path: str, own: Container[str], attributes: Collection[str]) -> Additions:
    """All in the group at `path` but the members named in `own`, and its own `attributes`."""
    found = (read_document(folder, path) or {}).get("attributes", {})
    return Additions(added_attributes(found, attributes), dict(members_of(folder, path, own)))


def added_attributes(found: Mapping[str, Any], own: Collection[str]) -> dict[str, Any]:
    """The attributes that are not among a group's `own`, nor one of those with a letter changed by damage."""

    def is_misspelt(key: str, name: str) -> bool:
        return len(key) == len(name) and sum(a != b for a, b in zip(key, name, strict=True)) == 1

    missing = [name for name in own if name not in found]
    # When xarray has replaced the attributes, all of a recording's are missing.
    return {k: v for k, v in found.items() if k not in own and not (len(missing) == 1 and is_misspelt(k, missing[0]))}


def members_of(folder: Folder, path: str, skipped: Container[str] = ()) -> Iterator[tuple[str, Document]]:
    """Every array and group below `path`, as consolidated metadata would list it."""
    for name in member_names(folder, path):
        if name not in skipped and (document := read_document(folder, below(path, name))) is not None:
            if document["node_type"] == "array":
                yield name, document
            else:
                yield name, group_document(document["attributes"], {})
                yield from ((f"{name}/{member}", each) for member, each in members_of(folder, below(path, name)))


def set_aside(
    folder: Folder, path: str, node: Node | None, added: Additions, names: Iterable[str], keep: bool = False
) -> list[Step]:
    """Copy some additions to a new group in /set_aside, with the coordinates that they have now.

    The steps that are returned show that group and, unless `keep`, remove the originals.
    """
    names = set(names)
    stem = f"{SET_ASIDE}/{path.removeprefix(f'{SUBJECTS}/').replace('/', '.')[:100] or 'root'}"
    target = next(each for k in count(1) if not folder.exists(f"{(each := f'{stem}.{k}')}/{METADATA}"))
    folder.remove_tree(target)

    moved = [key for name in sorted(names) for key in folder.walk(below(path, name))]
    arrays = added.members | (node.arrays if node else {})
    used = {d for member, each in added.members.items() if member.split("/")[0] in names for d in dimensions_of(each)}
    copied = list(moved)
    for name in (used & arrays.keys()) - names:
        copied += chunk_keys(folder, below(path, name), separator_of(arrays[name]))
        folder.write({f"{target}/{name}/{METADATA}": to_json(arrays[name])})
    folder.copy({key: f"{target}/{key.removeprefix(below(path, ''))}" for key in copied})

    shown: Step = {f"{target}/{METADATA}": to_json(group_document(added.attributes | {"taken_from": f"/{path}"}))}
    if read_document(folder, SET_ASIDE) is None:
        shown[f"{SET_ASIDE}/{METADATA}"] = to_json(group_document({}))
    # An array's zarr.json goes before its chunks, or readers would see fill values in their place.
    hidden = [key for key in moved if key.endswith(METADATA)]
    return [shown] if keep else [shown, dict.fromkeys(hidden), dict.fromkeys(moved)]

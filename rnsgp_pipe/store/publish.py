"""Make a recording visible, replace it, move it and remove it, so that readers only ever see a whole one.

A node's manifest is the record of it, and this package reads by that. The zarr.json files repeat it for other readers.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from rnsgp_pipe.files.folder import Folder, to_json
from rnsgp_pipe.store import journal
from rnsgp_pipe.store.additions import Additions, added_attributes, dimensions_of, find_additions, set_aside
from rnsgp_pipe.store.arrays import OTHER_SEPARATOR, DamageError, Document, chunk_keys, is_laid_out_alike
from rnsgp_pipe.store.journal import Step
from rnsgp_pipe.store.nodes import (
    METADATA,
    RESULT_NAMES,
    Node,
    below,
    group_document,
    manifest_bytes,
    manifest_key,
    member_names,
    read_document,
    read_manifest,
)

# Where the manifest is lost, only these names tell a recording's own attributes from the user's.
_ATTRIBUTES = (
    "subject", "recording", "source", "source_checksum", "source_stamp", "source_size", "metadata", "models",
    "algorithm", "window", "overlap", "repairs", "reader", "rnsgp_version", "results_version", "fingerprint", "summary",
    "table", "rate", "max_gap", "filled_up_to", "limits", "warnings", "warning_categories", "lean",
    "not_stored",
)  # fmt: skip


def publish(folder: Folder, path: str, node: Node) -> None:
    """Show a recording whose chunks are written, in place of any that was there. It is safe to repeat."""
    journal.recover(folder, path)
    describe_subject(folder, path, node.attributes["subject"])
    if not folder.exists(manifest_key(path)) and not folder.exists(f"{path}/{METADATA}"):
        # The next run completes this from the manifest, so it needs no journal.
        journal.apply(folder, _first_steps(path, node, Additions({}, {})))
        return
    old = published(folder, path)
    added = additions_to(folder, path, old)
    unfit = added.along(_changed_dimensions(old, node, added)) | (added.names & node.arrays.keys())
    steps = set_aside(folder, path, old, added, unfit) if unfit else []
    steps += replacement_steps(folder, path, old, node, added.without(unfit))
    former = OTHER_SEPARATOR[node.separator]
    steps.append({key: None for name in node.arrays for key in chunk_keys(folder, f"{path}/{name}", former)})
    journal.carry_out(folder, path, steps)


def published(folder: Folder, path: str) -> Node | None:
    """The recording at `path`. If its manifest is damaged, the zarr.json files say as much as they can."""
    with suppress(DamageError):
        if (node := read_manifest(folder, path)) is not None:
            return node
    found = {name: read_document(folder, f"{path}/{name}") for name in member_names(folder, path)}
    arrays = {name: each for name, each in found.items() if each and _is_result(name, each)}
    attributes = (read_document(folder, path) or {}).get("attributes", {})
    return Node({key: attributes[key] for key in attributes if key in _ATTRIBUTES}, arrays, {}) if arrays else None


def replacement_steps(folder: Folder, path: str, old: Node | None, new: Node, added: Additions) -> list[Step]:
    """The arrays' own zarr.json files go first, so that no reader finds old arrays beside new ones.

    The old chunks stay, but for those of arrays that `new` lacks.
    """
    former = old.arrays if old else {}
    own = {key: value for key, value in added.attributes.items() if key not in new.attributes}
    return [
        {f"{path}/{name}/{METADATA}": None for name in former},
        {manifest_key(path): manifest_bytes(new)},
        group_file(path, new, Additions(own, added.members)),
        array_files(path, new.arrays),
        {key: None for name in former.keys() - new.arrays.keys() for key in folder.walk(f"{path}/{name}")},
    ]


def relabel(folder: Folder, path: str, attributes: Mapping[str, Any]) -> None:
    """Change attributes of a published recording. If this is interrupted, `refresh` completes it."""
    node = read_manifest(folder, path)
    assert node is not None
    node.attributes.update(attributes)
    folder.write({manifest_key(path): manifest_bytes(node)})
    refresh(folder, path, node)


def moving_steps(folder: Folder, path: str, target: str, attributes: Mapping[str, Any]) -> tuple[list[Step], ...]:
    """Copy a recording with its additions, and return the steps that show the copy and that remove the original."""
    node = read_manifest(folder, path)
    assert node is not None
    keys, added = folder.walk(path), additions_to(folder, path, node)
    described = {manifest_key(path), f"{path}/{METADATA}", *array_files(path, node.arrays)}
    folder.copy({key: target + key.removeprefix(path) for key in keys if key not in described})
    node.attributes.update(attributes)
    describe_subject(folder, target, node.attributes["subject"])
    return _first_steps(target, node, added), _removal_steps(path, keys)


def import_recording(source: Folder, path: str, node: Node, folder: Folder, target: str) -> None:
    """Copy a recording with its additions from another store, to a path that holds none, and show it.

    The files are not linked, so that damage to one store leaves the other whole.
    """
    added = additions_to(source, path, node)
    keys = [key for name in node.arrays for key in chunk_keys(source, f"{path}/{name}", node.separator)]
    keys += [key for name in added.names for key in source.walk(f"{path}/{name}")]
    copies = {key: target + key.removeprefix(path) for key in keys}
    # If this is killed before the last steps replace these, the next writer removes the copies.
    journal.write_down(folder, target, [dict.fromkeys(copies.values())])
    for key, copy in copies.items():
        folder.write({copy: source.read(key)})
    describe_subject(folder, target, node.attributes["subject"])
    journal.carry_out(folder, target, _first_steps(target, node, added))


def withdrawal_steps(folder: Folder, path: str) -> list[Step]:
    """The steps that remove a recording. Its additions are set aside."""
    node = published(folder, path)
    added = additions_to(folder, path, node)
    steps = set_aside(folder, path, node, added, added.names) if added.members or added.attributes else []
    own = [key for name in (node.arrays if node else ()) for key in folder.walk(f"{path}/{name}")]
    return steps + _removal_steps(path, own)


def make_room(folder: Folder, path: str, names: Iterable[str]) -> None:
    """Set aside the additions whose files a replacement with these variables would overwrite."""
    node = published(folder, path)
    added = additions_to(folder, path, node)
    if node is not None and (taken := added.names.intersection(names)):
        steps = set_aside(folder, path, node, added, taken)
        steps.insert(1, group_file(path, node, added.without(taken)))
        journal.carry_out(folder, path, steps)


def discard(folder: Folder, path: str, separator: str) -> None:
    """Delete the chunks that unfinished work has written with `separator`, unless they have been published since."""
    journal.recover(folder, path)
    node = published(folder, path)
    if node is None or node.separator != separator:
        names = RESULT_NAMES.intersection(member_names(folder, path)) - additions_to(folder, path, node).names
        journal.apply(
            folder, [{key: None for name in names for key in chunk_keys(folder, f"{path}/{name}", separator)}]
        )


def refresh(folder: Folder, path: str, node: Node, thorough: bool = False) -> None:
    """Bring a node's zarr.json files in line with its manifest and with the user's additions.

    The arrays' own files are looked at if the group's has changed, or if `thorough`.
    """
    group = group_file(path, node, additions_to(folder, path, node))
    is_current = all(folder.get(key) == data for key, data in group.items())
    if thorough or not is_current:
        wrong = {name: node.arrays[name] for name in wrongly_described(folder, path, node)}
        journal.apply(folder, [array_files(path, wrong), {} if is_current else group])


def wrongly_described(folder: Folder, path: str, node: Node) -> list[str]:
    """The arrays whose own zarr.json is missing or disagrees with the manifest."""
    return [name for name, each in node.arrays.items() if not agrees(read_document(folder, f"{path}/{name}"), each)]


def agrees(found: Document | None, wanted: Document) -> bool:
    """Whether an array's zarr.json says what it should. Further attributes are the user's."""
    if not isinstance(found, dict) or not isinstance(attributes := found.get("attributes"), dict):
        return False
    is_alike = is_laid_out_alike(found, wanted) and (found.get("zarr_format"), found.get("node_type")) == (3, "array")
    return is_alike and all(attributes.get(key) == value for key, value in wanted.get("attributes", {}).items())


def additions_to(folder: Folder, path: str, node: Node | None) -> Additions:
    """What the user has added to a node."""
    return find_additions(folder, path, node.arrays if node else (), node.attributes if node else ())


def describe_group(folder: Folder, path: str, attributes: Mapping[str, Any]) -> None:
    """Write the zarr.json of a group that holds nodes, unless it is right. The user's attributes stay."""
    found = read_document(folder, path)
    added = added_attributes((found or {}).get("attributes", {}), attributes)
    wanted = group_document({**attributes, **added})
    if found != wanted:
        folder.write({below(path, METADATA): to_json(wanted)})


def describe_subject(folder: Folder, path: str, subject: str) -> None:
    describe_group(folder, path.rpartition("/")[0], {"subject": subject})


def _is_result(name: str, document: Document) -> bool:
    return name in RESULT_NAMES and "chunk_key_encoding" in document and "long_name" in document["attributes"]


def _first_steps(path: str, node: Node, added: Additions) -> list[Step]:
    return [{manifest_key(path): manifest_bytes(node)}, array_files(path, node.arrays), group_file(path, node, added)]


def _removal_steps(path: str, keys: Iterable[str]) -> list[Step]:
    return [{f"{path}/{METADATA}": None}, {manifest_key(path): None}, dict.fromkeys(keys)]


def group_file(path: str, node: Node, added: Additions) -> Step:
    document = group_document(node.attributes | added.attributes, added.members | node.arrays)
    return {f"{path}/{METADATA}": to_json(document)}


def array_files(path: str, arrays: Mapping[str, Document]) -> Step:
    return {f"{path}/{name}/{METADATA}": to_json(document) for name, document in arrays.items()}


def _changed_dimensions(old: Node | None, new: Node, added: Additions) -> set[str]:
    """The dimensions along which additions would no longer line up: by length, or by their coordinate's values."""
    before, after = sizes(added.members | (old.arrays if old else {})), sizes(new.arrays)
    changed = {name for name in before.keys() & after.keys() if before[name] != after[name]}
    for name in before.keys() & (old.checksums.keys() if old else ()):
        assert old is not None
        is_comparable = name in new.arrays and _chunk_shape(old.arrays[name]) == _chunk_shape(new.arrays[name])
        if name not in new.arrays or (is_comparable and _all_checksums(old, name) != _all_checksums(new, name)):
            changed.add(name)
    return changed


def _chunk_shape(document: Document) -> list[int]:
    """The shape of what one checksum covers, however many of these a file holds."""
    within_file = document["codecs"][0].get("configuration", {}).get("chunk_shape")
    return within_file or document["chunk_grid"]["configuration"]["chunk_shape"]


def _all_checksums(node: Node, name: str) -> str:
    return "".join(checksums or "" for checksums in node.checksums[name])


def sizes(arrays: Mapping[str, Document]) -> dict[str, int]:
    """The length of each dimension."""
    return {
        d: size for each in arrays.values() for d, size in zip(dimensions_of(each), each.get("shape", ()), strict=False)
    }

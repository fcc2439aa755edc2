"""Make a recording visible, replace it, move it and remove it, so that readers only ever see a whole one.

A node describes a recording or the summary: its attributes, arrays and checksums. Its manifest is the file that records
it, and this package reads by that. The zarr.json files repeat it for other readers.

A step is a set of files to write or remove, which the journal completes if the run is killed. Additions are what the
user has added to a group; to set one aside is to move it to /set_aside. The separator in the names of chunk files is
"." or "/". A replacement takes the one that the old result does not use, so that both lie side by side.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from rnsgp_pipe.files.folder import Folder, to_json
from rnsgp_pipe.store import journal
from rnsgp_pipe.store.additions import Additions, added_attributes, dimensions_of, find_additions, set_aside
from rnsgp_pipe.store.arrays import OTHER_SEPARATOR, DamageError, Document, chunk_keys, is_laid_out_alike
from rnsgp_pipe.store.journal import Step, removal
from rnsgp_pipe.store.nodes import (
    METADATA,
    RESULT_NAMES,
    Node,
    below,
    group_document,
    manifest_bytes,
    manifest_key,
    member_names,
    parent_of,
    read_attributes,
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
    """Make a recording visible once its chunks are written, replacing any earlier result. This is safe to repeat."""
    journal.recover(folder, path)
    describe_subject(folder, path, node.attributes["subject"])
    if not folder.exists(manifest_key(path)) and not folder.exists(f"{path}/{METADATA}"):
        # Nothing is being replaced. If this is interrupted, the next run completes it from the manifest, without a
        # journal.
        journal.apply(folder, _first_steps(path, node, Additions(attributes={}, members={})))
        return
    old = published(folder, path)
    added = additions_to(folder, path, old)
    misaligned = added.along(_changed_dimensions(old, node, added))
    in_the_way = added.names & node.arrays.keys()
    unfit = misaligned | in_the_way
    steps = set_aside(folder, path, old, added, unfit) if unfit else []
    steps += replacement_steps(folder, path, old, node, added.without(unfit))
    steps.append(removal(chunk_keys_of(folder, path, node.arrays, OTHER_SEPARATOR[node.separator])))
    journal.carry_out(folder, path, steps)


def published(folder: Folder, path: str) -> Node | None:
    """Return the node at `path`, or None. If the manifest is lost or damaged, rebuild the node from zarr.json files."""
    with suppress(DamageError):
        if (node := read_manifest(folder, path)) is not None:
            return node
    arrays = {}
    for name in member_names(folder, path):
        document = read_document(folder, f"{path}/{name}")
        if document and _is_result(name, document):
            arrays[name] = document
    if not arrays:
        return None
    attributes = {key: value for key, value in read_attributes(folder, path).items() if key in _ATTRIBUTES}
    return Node(attributes, arrays, checksums={})


def replacement_steps(folder: Folder, path: str, old: Node | None, new: Node, added: Additions) -> list[Step]:
    """Return the steps that replace the node `old` with `new`, keeping the user's additions.

    The old arrays' zarr.json files are removed first, so that no reader finds old arrays beside new ones. Old chunks
    are removed only for the arrays that `new` lacks.
    """
    old_arrays = old.arrays if old else {}
    added_to_new = {key: value for key, value in added.attributes.items() if key not in new.attributes}
    return [
        removal(f"{path}/{name}/{METADATA}" for name in old_arrays),
        {manifest_key(path): manifest_bytes(new)},
        group_file(path, new, Additions(added_to_new, added.members)),
        array_files(path, new.arrays),
        removal(_all_keys_of(folder, path, old_arrays.keys() - new.arrays.keys())),
    ]


def relabel(folder: Folder, path: str, attributes: Mapping[str, Any]) -> None:
    """Change attributes of a published recording. If this is interrupted, `refresh` completes it."""
    node = read_manifest(folder, path)
    assert node is not None
    node.attributes.update(attributes)
    folder.write({manifest_key(path): manifest_bytes(node)})
    refresh(folder, path, node)


def moving_steps(folder: Folder, path: str, target: str, attributes: Mapping[str, Any]) -> tuple[list[Step], ...]:
    """Copy a recording and its additions. Return (steps to publish the copy, steps to remove the original)."""
    node = read_manifest(folder, path)
    assert node is not None
    keys = folder.walk(path)
    added = additions_to(folder, path, node)
    # These files would make the copy visible, so they are left to the steps.
    metadata_keys = {manifest_key(path), f"{path}/{METADATA}", *array_files(path, node.arrays)}
    folder.copy({key: target + key.removeprefix(path) for key in keys if key not in metadata_keys})
    node.attributes.update(attributes)
    describe_subject(folder, target, node.attributes["subject"])
    return _first_steps(target, node, added), _removal_steps(path, keys)


def import_recording(source: Folder, path: str, node: Node, folder: Folder, target: str) -> None:
    """Copy a recording and its additions from the store `source` to the unused path `target`, and publish the copy.

    The files are not linked, so that damage to one store leaves the other whole.
    """
    added = additions_to(source, path, node)
    keys = chunk_keys_of(source, path, node.arrays, node.separator)
    keys += _all_keys_of(source, path, added.names)
    copies = {key: target + key.removeprefix(path) for key in keys}
    # Journal the removal of the copies, so that the next writer cleans up after a kill. `carry_out` below replaces this
    # journal entry.
    journal.write_down(folder, target, [removal(copies.values())])
    for key, copy in copies.items():
        folder.write({copy: source.read(key)})
    describe_subject(folder, target, node.attributes["subject"])
    journal.carry_out(folder, target, _first_steps(target, node, added))


def withdrawal_steps(folder: Folder, path: str) -> list[Step]:
    """The steps that remove a recording. Its additions are set aside."""
    node = published(folder, path)
    added = additions_to(folder, path, node)
    steps = set_aside(folder, path, node, added, added.names) if added.members or added.attributes else []
    result_keys = _all_keys_of(folder, path, node.arrays if node else ())
    return steps + _removal_steps(path, result_keys)


def make_room(folder: Folder, path: str, names: Iterable[str]) -> None:
    """Set aside the additions that have any of these `names`, before a new result's arrays overwrite their files."""
    node = published(folder, path)
    added = additions_to(folder, path, node)
    in_the_way = added.names.intersection(names)
    if node is not None and in_the_way:
        show_copies, *remove_originals = set_aside(folder, path, node, added, in_the_way)
        unlist_originals = group_file(path, node, added.without(in_the_way))
        journal.carry_out(folder, path, [show_copies, unlist_originals, *remove_originals])


def discard(folder: Folder, path: str, separator: str) -> None:
    """Delete the chunks that unfinished work has written with `separator`, unless they have been published since."""
    journal.recover(folder, path)
    node = published(folder, path)
    if node is None or node.separator != separator:
        names = RESULT_NAMES.intersection(member_names(folder, path)) - additions_to(folder, path, node).names
        journal.apply(folder, [removal(chunk_keys_of(folder, path, names, separator))])


def refresh(folder: Folder, path: str, node: Node, thorough: bool = False) -> None:
    """Update a node's zarr.json files to match its manifest and the user's additions.

    The arrays' zarr.json files are checked only if the group's zarr.json is out of date, or if `thorough`.
    """
    group = group_file(path, node, additions_to(folder, path, node))
    is_current = all(folder.get(key) == data for key, data in group.items())
    if thorough or not is_current:
        wrong = {name: node.arrays[name] for name in wrongly_described(folder, path, node)}
        journal.apply(folder, [array_files(path, wrong), {} if is_current else group])


def wrongly_described(folder: Folder, path: str, node: Node) -> list[str]:
    """The arrays whose own zarr.json is missing or disagrees with the manifest."""
    names = []
    for name, wanted in node.arrays.items():
        if not agrees(read_document(folder, f"{path}/{name}"), wanted):
            names.append(name)
    return names


def agrees(stored: Document | None, wanted: Document) -> bool:
    """Return whether an array's `stored` zarr.json matches `wanted`, ignoring any attributes that the user added."""
    if not isinstance(stored, dict):
        return False
    attributes = stored.get("attributes")
    is_array = stored.get("zarr_format") == 3 and stored.get("node_type") == "array"
    if not (is_array and isinstance(attributes, dict) and is_laid_out_alike(stored, wanted)):
        return False
    return all(attributes.get(key) == value for key, value in wanted.get("attributes", {}).items())


def additions_to(folder: Folder, path: str, node: Node | None) -> Additions:
    """Find what the user has added to a node. If `node` is None, everything in the group counts as an addition."""
    if node is None:
        return find_additions(folder, path, own=(), attributes=())
    return find_additions(folder, path, node.arrays, node.attributes)


def describe_group(folder: Folder, path: str, attributes: Mapping[str, Any]) -> None:
    """Write the zarr.json of a group above the nodes, unless it is up to date. Keep the user's attributes."""
    stored = read_document(folder, path)
    added = added_attributes(stored["attributes"] if stored else {}, attributes)
    wanted = group_document({**attributes, **added})
    if stored != wanted:
        folder.write({below(path, METADATA): to_json(wanted)})


def describe_subject(folder: Folder, path: str, subject: str) -> None:
    """Write the zarr.json of the subject's group above the recording at `path`, unless that file is up to date."""
    describe_group(folder, parent_of(path), {"subject": subject})


def chunk_keys_of(folder: Folder, path: str, names: Iterable[str], separator: str) -> list[str]:
    """The keys of the chunk files with this separator, in the named arrays of the group at `path`."""
    keys = []
    for name in names:
        keys += chunk_keys(folder, f"{path}/{name}", separator)
    return keys


def _all_keys_of(folder: Folder, path: str, names: Iterable[str]) -> list[str]:
    """The keys of all files in the named members of the group at `path`."""
    keys = []
    for name in names:
        keys += folder.walk(f"{path}/{name}")
    return keys


def _is_result(name: str, document: Document) -> bool:
    """Whether a member of a recording looks like an array that a run wrote, where there is no manifest to say."""
    return name in RESULT_NAMES and "chunk_key_encoding" in document and "long_name" in document["attributes"]


def _first_steps(path: str, node: Node, added: Additions) -> list[Step]:
    """Return the steps that publish a node at an unused path: the manifest, the arrays, and finally the group."""
    return [{manifest_key(path): manifest_bytes(node)}, array_files(path, node.arrays), group_file(path, node, added)]


def _removal_steps(path: str, keys: Iterable[str]) -> list[Step]:
    """The steps that hide a node from other readers, then from this package, and then remove its files `keys`."""
    return [removal([f"{path}/{METADATA}"]), removal([manifest_key(path)]), removal(keys)]


def group_file(path: str, node: Node, added: Additions) -> Step:
    """The step that writes the zarr.json of a node's group, which lists its arrays and the user's additions."""
    document = group_document(node.attributes | added.attributes, added.members | node.arrays)
    return {f"{path}/{METADATA}": to_json(document)}


def array_files(path: str, arrays: Mapping[str, Document]) -> Step:
    """The step that writes the zarr.json of each of these arrays of the group at `path`."""
    return {f"{path}/{name}/{METADATA}": to_json(document) for name, document in arrays.items()}


def _changed_dimensions(old: Node | None, new: Node, added: Additions) -> set[str]:
    """Find the dimensions whose length or coordinate values change, so that additions on them no longer line up."""
    before = sizes(added.members | (old.arrays if old else {}))
    after = sizes(new.arrays)
    changed = {name for name in before.keys() & after.keys() if before[name] != after[name]}
    if old is not None:
        coordinates = before.keys() & old.checksums.keys()
        changed |= {name for name in coordinates if _is_coordinate_changed(name, old, new)}
    return changed


def _is_coordinate_changed(name: str, old: Node, new: Node) -> bool:
    """Whether a coordinate is gone or has other values. Checksums show that only if both are chunked alike."""
    if name not in new.arrays:
        return True
    is_comparable = _chunk_shape(old.arrays[name]) == _chunk_shape(new.arrays[name])
    return is_comparable and _all_checksums(old, name) != _all_checksums(new, name)


def _chunk_shape(document: Document) -> list[int]:
    """Return the shape of one chunk, which is what a checksum covers, even if a file holds several chunks."""
    # If a file holds several chunks, the first codec is Zarr's sharding codec, which gives their shape.
    within_file = document["codecs"][0].get("configuration", {}).get("chunk_shape")
    return within_file or document["chunk_grid"]["configuration"]["chunk_shape"]


def _all_checksums(node: Node, name: str) -> str:
    """The checksums of all of an array's chunks in one string, however they are spread over files."""
    return "".join(checksums or "" for checksums in node.checksums[name])


def sizes(arrays: Mapping[str, Document]) -> dict[str, int]:
    """The length of each dimension that these arrays have."""
    lengths: dict[str, int] = {}
    for document in arrays.values():
        lengths.update(zip(dimensions_of(document), document.get("shape", ()), strict=False))
    return lengths

"""Check a store against its manifests.

A node describes a recording or the summary: its attributes, its arrays, and the checksums of each shard, which is one
file of an array. The manifest is the file that records a node.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from rnsgp_pipe.files.folder import Folder, to_json
from rnsgp_pipe.store.arrays import DamageError
from rnsgp_pipe.store.journal import JOURNAL
from rnsgp_pipe.store.nodes import (
    METADATA,
    SUBJECTS,
    SUMMARY,
    Node,
    below,
    consolidated,
    group_document,
    parent_of,
    read_document,
)
from rnsgp_pipe.store.publish import agrees, wrongly_described
from rnsgp_pipe.store.root import Contents
from rnsgp_pipe.store.summary import DONE

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# How many items `side_by_side` works on at once, whatever the number of cores.
_THREADS = 8


class Findings(NamedTuple):
    """How many recordings were checked, the first problem of each damaged node by path, and the store's format.

    `unlisted` are the paths of recordings that the summary lacks.
    """

    recordings: int
    problems: dict[str, str]
    format: int
    unlisted: list[str]


def verify(folder: Folder, progress: Callable[[int, int], None] | None = None) -> Findings:
    """Read every value and every zarr.json that runs have written."""
    contents = Contents.of(folder)
    problems: dict[str, str] = {}
    try:
        rows = contents.rows()
        unlisted = contents.unlisted(row.path for row in rows)
    except DamageError as error:
        rows = []
        unlisted = []
        problems[SUMMARY] = error.problem
    done = {row.path for row in rows if row.status == DONE}
    # A journal entry means that publishing is unfinished. The zarr.json files may then be out of date, and are not
    # checked.
    is_settled = not folder.names(JOURNAL)
    listed_in_root = consolidated(read_document(folder, ""))

    def check(path: str) -> str | None:
        """The node's first problem, "" if it has none, or None if there is no node."""
        try:
            if (node := contents.node(path)) is None:
                return contents.lost(path).problem if path in done else None
            # `steadily` tries again, with the node read anew, if a run replaces the summary meanwhile.
            contents.steadily(lambda: check_values(folder, path, contents.node(path) or node))
        except DamageError as error:
            return error.problem
        if is_settled and (path in done or path == SUMMARY):
            return next(_metadata_problems(folder, path, node, listed_in_root), "")
        return ""

    paths = [SUMMARY, *sorted(done.union(contents.paths()))]
    checked = zip(paths, side_by_side(check, paths), strict=True)
    recordings = 0
    for number, (path, problem) in enumerate(checked, 1):
        if problem is not None and path != SUMMARY:
            recordings += 1
        if problem:
            problems.setdefault(path, problem)
        if progress:
            progress(number, len(paths))

    groups_above = {""}
    for path in done:
        groups_above |= {SUBJECTS, parent_of(path)}
    for path in sorted(groups_above):
        if not _is_group(read_document(folder, path)):
            problems[path or "/"] = f"{METADATA} is missing or altered"
    return Findings(recordings, problems, contents.format, unlisted)


def check_values(folder: Folder, path: str, node: Node) -> None:
    """Read and verify all of a node's values, a piece at a time. Raise `DamageError` at the first problem."""
    for name in node.arrays:
        array = node.array(folder, path, name)
        for start, stop in array.pieces():
            array.read(folder, start, stop)


def check_files(folder: Folder, path: str, node: Node) -> None:
    """Check, with a single folder listing, that a node's chunk files exist. Raise `DamageError` if one is missing."""
    present = set(folder.walk(path))
    for name, checksums in node.checksums.items():
        # The keys are those of `Array.key`, spelled out to spare the parsing of every array's zarr.json.
        stem = f"{path}/{name}/c{node.separator}"
        tail = f"{node.separator}0" * (len(node.arrays[name]["shape"]) - 1)
        for shard, shard_checksums in enumerate(checksums):
            if shard_checksums and f"{stem}{shard}{tail}" not in present:
                # Reading raises the error that names the file.
                array = node.array(folder, path, name)
                array.read(folder, *array.tiling.span(shard))


def side_by_side(function: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
    """Map `function` over `items` on threads, for work that mostly waits for files or decompresses them."""
    pool = ThreadPoolExecutor(_THREADS)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def _metadata_problems(folder: Folder, path: str, node: Node, listed_in_root: dict[str, dict]) -> Iterator[str]:
    """Yield a message for each zarr.json that disagrees with the manifest. Other Zarr readers rely on those files."""
    for name in wrongly_described(folder, path, node):
        yield f"{name}/{METADATA} is missing or altered"
    arrays = node.arrays.items()
    group = read_document(folder, path)
    if group is None or not _is_group(group):
        yield f"{METADATA} is missing or altered"
    # `to_zarr(mode="a")` leaves a group with the user's attributes and no consolidated metadata, which is no damage.
    elif group.get("consolidated_metadata"):
        listed = consolidated(group)
        lists_all_arrays = all(agrees(listed.get(name), document) for name, document in arrays)
        attributes = {key: group["attributes"].get(key) for key in node.attributes}
        if not lists_all_arrays or to_json(attributes) != to_json(node.attributes):
            yield f"{METADATA} is altered"
    if listed_in_root and not all(agrees(listed_in_root.get(below(path, name)), document) for name, document in arrays):
        yield f"the root's {METADATA} describes it wrongly"


def _is_group(document: dict | None) -> bool:
    """Whether a zarr.json is a group's, with no stray keys. The members that it lists are not looked at."""
    if document is None:
        return False
    blank = group_document({}, {})
    listing = document.get("consolidated_metadata")
    if listing and not isinstance(listing, dict):
        return False
    is_listing_sound = not listing or {**listing, "metadata": {}} == blank["consolidated_metadata"]
    return document["node_type"] == "group" and document.keys() <= blank.keys() and is_listing_sound

"""Check a store against its manifests."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from rnsgp_pipe.files.folder import Folder, to_json
from rnsgp_pipe.store.arrays import DamageError
from rnsgp_pipe.store.journal import JOURNAL
from rnsgp_pipe.store.nodes import METADATA, SUBJECTS, SUMMARY, Node, below, consolidated, group_document, read_document
from rnsgp_pipe.store.publish import agrees, wrongly_described
from rnsgp_pipe.store.root import Contents
from rnsgp_pipe.store.summary import DONE

Item = TypeVar("Item")
Found = TypeVar("Found")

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
    contents, problems = Contents.of(folder), dict[str, str]()
    try:
        rows = contents.rows()
        unlisted = contents.unlisted(row.path for row in rows)
    except DamageError as error:
        rows, unlisted, problems[SUMMARY] = [], [], error.problem
    done = {row.path for row in rows if row.status == DONE}
    # A run that was killed while it published leaves zarr.json files for the next to write.
    is_settled = not folder.names(JOURNAL)
    root = consolidated(read_document(folder, ""))

    def check(path: str) -> str | None:
        """The node's first problem, "" if it has none, or None if there is no node."""
        try:
            if (node := contents.node(path)) is None:
                return contents.lost(path).problem if path in done else None
            contents.steadily(lambda: check_values(folder, path, contents.node(path) or node))
        except DamageError as error:
            return error.problem
        is_described = is_settled and (path in done or path == SUMMARY)
        return next(_metadata_problems(folder, path, node, root), "") if is_described else ""

    paths, recordings = [SUMMARY, *sorted(done.union(contents.paths()))], 0
    for number, (path, problem) in enumerate(zip(paths, side_by_side(check, paths), strict=True), 1):
        recordings += problem is not None and path != SUMMARY
        if problem:
            problems.setdefault(path, problem)
        if progress:
            progress(number, len(paths))
    for path in sorted({"", *({SUBJECTS} if done else ()), *(path.rpartition("/")[0] for path in done)}):
        if not _is_group(read_document(folder, path)):
            problems[path or "/"] = f"{METADATA} is missing or altered"
    return Findings(recordings, problems, contents.format, unlisted)


def check_values(folder: Folder, path: str, node: Node) -> None:
    """Read all of a node, a piece at a time. Anything amiss is a `DamageError`."""
    for name in node.arrays:
        array = node.array(folder, path, name)
        for start, stop in array.pieces():
            array.read(folder, start, stop)


def check_files(folder: Folder, path: str, node: Node) -> None:
    """The quick check, by one listing: that no chunk file is missing."""
    present = set(folder.walk(path))
    for name, checksums in node.checksums.items():
        stem, tail = f"{path}/{name}/c{node.separator}", f"{node.separator}0" * (len(node.arrays[name]["shape"]) - 1)
        for shard in (k for k, each in enumerate(checksums) if each and f"{stem}{k}{tail}" not in present):
            array = node.array(folder, path, name)
            array.read(folder, *array.tiling.span(shard))


def side_by_side(function: Callable[[Item], Found], items: Iterable[Item]) -> Iterator[Found]:
    """`map` on threads, for work that mostly waits for files or decompresses them."""
    pool = ThreadPoolExecutor(_THREADS)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def _metadata_problems(folder: Folder, path: str, node: Node, root: dict[str, dict]) -> Iterator[str]:
    """Where the zarr.json files, by which other readers go, disagree with the manifest."""
    yield from (f"{name}/{METADATA} is missing or altered" for name in wrongly_described(folder, path, node))
    group = read_document(folder, path)
    if group is None or not _is_group(group):
        yield f"{METADATA} is missing or altered"
    # `to_zarr(mode="a")` leaves a group with the user's attributes and no consolidated metadata, which is no damage.
    elif group.get("consolidated_metadata"):
        members, own = consolidated(group), {key: group["attributes"].get(key) for key in node.attributes}
        is_whole = all(agrees(members.get(name), each) for name, each in node.arrays.items())
        if not is_whole or to_json(own) != to_json(node.attributes):
            yield f"{METADATA} is altered"
    if root and not all(agrees(root.get(below(path, name)), each) for name, each in node.arrays.items()):
        yield f"the root's {METADATA} describes it wrongly"


def _is_group(document: dict | None) -> bool:
    if document is None:
        return False
    listed = {**(document.get("consolidated_metadata") or {}), "metadata": {}}
    blank = group_document({}, {})
    is_listed_well = not document.get("consolidated_metadata") or listed == blank["consolidated_metadata"]
    return document["node_type"] == "group" and document.keys() <= blank.keys() and is_listed_well

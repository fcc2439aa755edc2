"""Join stores that were made apart. The sources are only read.

A key is a pair (subject, recording name), and a row is a recording's line in a store's summary. A node describes one
result: its attributes, arrays and checksums. The manifest is the file that holds the node.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import Folder
from rnsgp_pipe.pipeline.matching import counted_twice, origin
from rnsgp_pipe.pipeline.plan import in_short, put_in_order
from rnsgp_pipe.pipeline.work import retire, work_folder
from rnsgp_pipe.store import format1, publish
from rnsgp_pipe.store.lock import holders, locked
from rnsgp_pipe.store.nodes import SUBJECTS, SUMMARY, Key, Names, Node, member_names, read_document, read_manifest
from rnsgp_pipe.store.root import FORMAT_VERSION, Contents, format_of
from rnsgp_pipe.store.summary import DONE, FAILED, PENDING, Row
from rnsgp_pipe.store.verify import check_values, side_by_side
from rnsgp_pipe.store.writer import Store

# The attributes that must be equal for two results to count as the same, each with its wording in an error.
_MAKING = {
    "source_checksum": "their data",
    "fingerprint": "their settings",
    "results_version": "the version of the method",
    "metadata": "their metadata",
}


class MergeOutcome(NamedTuple):
    """The rows of the joined store, how many results were copied into it, and what its owner should know."""

    rows: list[Row]
    copied: int
    warnings: list[str]


class _Holding(NamedTuple):
    """A finished recording in one store: the store's contents, the recording's path, and its abridged node."""

    contents: Contents
    path: str
    node: Node

    @property
    def key(self) -> Key:
        return Row.finished(self.path, self.node).key

    def __str__(self) -> str:
        return f"{self.contents.folder.location}/{self.path}"


def merge(sources: Sequence[Folder], output: Folder, progress: Callable[[int, int], None]) -> MergeOutcome:
    """Copy into `output` the recordings that it lacks. If two different ones share a name, raise before copying."""
    format_of(output)
    stores = [Contents.of(source) for source in sources]
    if not any(contents.rows() for contents in stores):
        raise InputError(f"{sources[0].location}: there is nothing to merge yet; see `rnsgp status`")
    stores = [contents for contents in stores if not _is_same_place(contents.folder, output)]
    results: list[_Holding] = []
    for contents in stores:
        results += _results_in(contents)
    results = _one_of_each(results)
    unfinished: list[Row] = []
    for contents in stores:
        unfinished += [row for row in contents.rows() if row.status != DONE]

    with locked(output) as lease:
        store = Store(output)
        own_contents = Contents(output, format_of(output) or FORMAT_VERSION)
        present = [_Holding(own_contents, path, node) for path, node in store.recordings.items()]
        # The output's own results come first, so what follows them is what it lacks.
        newcomers = _one_of_each([*present, *results])[len(present) :]
        store.prepare(list(store.recordings), thorough=False)
        # `store.taken` holds the paths of groups that the user has created, which new results must avoid.
        names = Names([(row.key, row.path) for row in store.rows.values()], store.taken)
        keys = [result.key for result in newcomers] + [row.key for row in unfinished]
        paths = {key: names.path(key) for key in sorted(keys)}

        def copy(result: _Holding) -> Node:
            lease.check()
            return _copy(result, output, paths[result.key])

        # List the new recordings as pending first, so that if the merge is killed the summary shows what is missing.
        for result in newcomers:
            row = Row.finished(paths[result.key], result.node)
            store.rows[row.key] = replace(row, status=PENDING, figures={})
        _carry_over(store, unfinished, paths)
        store.commit()
        copied = zip(newcomers, side_by_side(copy, newcomers), strict=True)
        for number, (result, node) in enumerate(copied, 1):
            store.add(paths[result.key], node)
            progress(number, len(newcomers))
        _call_done(store, {result.key for result in results})
        lease.check()
        put_in_order(store)
    return MergeOutcome(list(store.rows.values()), len(newcomers), _warnings(stores, store))


def _is_same_place(first: Folder, second: Folder) -> bool:
    if first.location.is_local and second.location.is_local:
        return os.path.realpath(first.location.url) == os.path.realpath(second.location.url)
    return first.location.url.rstrip("/") == second.location.url.rstrip("/")


def _results_in(contents: Contents) -> list[_Holding]:
    """Return every result that a store has published, even if its summary lacks it. Raise for a bad manifest."""
    location = contents.folder.location
    if holders(contents.folder):
        raise InputError(f"{location}: a run is writing to this store; wait for it, or stop it")
    if contents.is_foreign:
        raise InputError(f"{location}: this is a copy that xarray has made; merge the store that it was made from")
    finished = {row.path for row in contents.rows() if row.status == DONE}
    results = []
    for path in sorted(finished.union(contents.paths())):
        if (node := contents.node(path)) is not None:
            results.append(_Holding(contents, path, node.brief()))
        elif path in finished:
            raise contents.lost(path)
    return results


def _one_of_each(results: Sequence[_Holding]) -> list[_Holding]:
    """Keep the first result of each key. Raise if a later one differs, or has user additions that the first lacks."""
    firsts: dict[Key, _Holding] = {}
    clashes = []
    for result in results:
        first = firsts.setdefault(result.key, result)
        if first is not result and (difference := _difference(first, result)):
            clashes.append(f"{'/'.join(result.key)}: {first} and {result} differ in {difference}")
    if clashes:
        listed = in_short(clashes, "\n  ")
        raise InputError(
            f"these recordings have the same name, but are not the same:\n  {listed}\n"
            "Nothing was copied. Rename one of each pair in a catalog and run that on its store, or make them alike."
        )
    return list(firsts.values())


def _difference(first: _Holding, second: _Holding) -> str | None:
    """Say why `first` cannot replace `second`, in words that follow "differ in". Return None if it can."""
    for attribute, meaning in _MAKING.items():
        if first.node.attributes.get(attribute) != second.node.attributes.get(attribute):
            return meaning
    if not first.node.attributes["fingerprint"]:
        return "ways that cannot be told, as their attributes were replaced"
    if not _additions(second).items() <= _additions(first).items():
        return "what was added to them"
    return None


def _additions(result: _Holding) -> dict[str, object]:
    """Return the files (as hashes) and attributes (as text) that the user has added to a recording, by name."""
    folder = result.contents.folder
    added = publish.additions_to(folder, result.path, result.contents.node(result.path))
    comparable: dict[str, object] = {}
    for name in added.names:
        for key in folder.walk(f"{result.path}/{name}"):
            comparable[key.removeprefix(result.path)] = hash(folder.read(key))
    for name, value in added.attributes.items():
        comparable[name] = repr(value)
    return comparable


def _copy(result: _Holding, output: Folder, path: str) -> Node:
    """Verify one recording and copy it to `path` in `output`, discarding any unfinished work for that path."""
    source = result.contents.folder
    node = result.contents.node(result.path)
    assert node is not None
    if result.contents.format == 1:
        # Stores of format 1 have no checksums, so compute them now.
        node = format1.with_checksums(source, result.path, node)[0]
    check_values(source, result.path, node)
    retire(output, work_folder(path))
    publish.import_recording(source, result.path, node, output, path)
    return node


def _carry_over(store: Store, unfinished: Sequence[Row], paths: dict[Key, str]) -> None:
    """Give the summary a row for each recording that no store has finished. A failed row replaces a pending one."""
    for row in unfinished:
        known = store.rows.get(row.key)
        if known is None or (known.status != DONE and row.status == FAILED):
            store.rows[row.key] = replace(row, path=paths[row.key])


def _call_done(store: Store, merged: set[Key]) -> None:
    """Mark the rows of the `merged` keys as done, also those whose results an earlier, killed merge had copied."""
    for path, node in list(store.recordings.items()):
        if Row.finished(path, node).key in merged:
            store.add(path, node, is_new=False)
    # Until a long table has been read it has one pending row, whose place its subjects take.
    for node in store.recordings.values():
        row = store.rows.get(origin(node.attributes))
        if "table" in node.attributes and row is not None and row.status != DONE:
            del store.rows[row.key]


def _warnings(sources: Sequence[Contents], store: Store) -> list[str]:
    """Return warnings about the merged store: duplicates, additions not copied, damage and mixed versions."""
    results = {Row.finished(path, node).label: node.attributes for path, node in store.recordings.items()}
    # `store.taken` holds the paths of the user's own groups. A group with a manifest is a copy of a recording.
    copies = [path for path in sorted(store.taken) if read_manifest(store.folder, path) is not None]
    left_behind = []
    for contents in sources:
        left_behind += [f"{contents.folder.location}/{name}" for name in _added_outside(contents)]
    findings = {
        "the same data is counted twice": [" and ".join(labels) for labels in counted_twice(results)],
        "these were added outside the recordings, and stay behind": left_behind,
        "these copies have the name of another recording, and stay out of the summary; move them away": copies,
        "damaged; run their sources with --overwrite": sorted(store.damaged),
    }
    messages = [f"{text}: {in_short(items, ', ')}" for text, items in findings.items() if items]
    if len({attributes["results_version"] for attributes in results.values()}) > 1:
        messages.append("the results come from several versions of the method, so the cohort is mixed")
    return messages


def _added_outside(contents: Contents) -> list[str]:
    """Return the paths of the groups and summary columns that the user has added outside the recordings."""
    folder = contents.folder
    groups = [name for name in member_names(folder, "") if name not in (SUBJECTS, SUMMARY)]
    for path in contents.paths():
        if read_document(folder, path) is not None and contents.node(path) is None:
            groups.append(path)
    columns = publish.additions_to(folder, SUMMARY, contents.summary()).names
    return groups + [f"{SUMMARY}/{name}" for name in sorted(columns)]

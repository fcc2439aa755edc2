"""A store as the run that holds its lock sees it: the recordings that it has, and the summary, which the run keeps."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from rnsgp_pipe.files.folder import WORK, Folder
from rnsgp_pipe.store import format1, journal, publish
from rnsgp_pipe.store.additions import Additions, members_of, set_aside
from rnsgp_pipe.store.arrays import FIRST_SEPARATOR, OTHER_SEPARATOR, DamageError, chunk_keys, separator_of
from rnsgp_pipe.store.journal import Step
from rnsgp_pipe.store.nodes import (
    METADATA,
    RECORDING,
    SUBJECTS,
    SUMMARY,
    Key,
    Node,
    consolidated,
    manifest_bytes,
    manifest_key,
    member_names,
    read_document,
    read_manifest,
)
from rnsgp_pipe.store.root import FORMAT_VERSION, Contents, describe_root, format_of
from rnsgp_pipe.store.summary import DONE, Row, encode_summary, is_own_column, read_rows
from rnsgp_pipe.store.verify import check_files, check_values, side_by_side

_MOVES_AT_ONCE = 200
_logger = logging.getLogger(__name__)


class Store:
    """Opening it changes nothing that a reader sees.

    `recordings` has the published ones in brief, and `damaged` the problems, by path; one whose manifest is lost is
    only in the second. `taken` are the user's groups among the recordings. `rows` are edited, and then committed.
    """

    # Whether no other shard is at work in the store.
    is_alone = True

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.recordings: dict[str, Node] = {}
        self.damaged: dict[str, str] = {}
        self.taken: set[str] = set()
        self.rows: dict[Key, Row] = {}
        self._migrated: dict[str, Node] = {}
        self._summary: Node | None = None
        self._labels: list[str] | None = None
        self._is_summary_whole = False

        self._recover()
        self._contents = Contents(folder, format_of(folder) or FORMAT_VERSION)
        if self._contents.format == 1:
            _logger.info("reading the store once, to take the checksums that its format lacked")
        self._read_summary()
        self._read_recordings()

    def in_turn(self) -> AbstractContextManager[None]:
        """Rows are added, removed and committed only within this. It matters to a store that shards share."""
        return nullcontext()

    def out_of_turn(self) -> AbstractContextManager[None]:
        """Lets other shards at the summary during slow work that does not concern it."""
        return nullcontext()

    def check(self, paths: Sequence[str], thorough: bool) -> None:
        """Look for damage to some recordings: for missing files or, if `thorough`, in every value."""

        def problem_of(path: str) -> str | None:
            try:
                if (node := read_manifest(self.folder, path)) is not None:
                    (check_values if thorough else check_files)(self.folder, path, node)
            except DamageError as error:
                return error.problem
            return None

        # A store of format 1 has just been read whole.
        if self._contents.format > 1:
            problems = zip(paths, self._each(problem_of, paths, is_heavy=thorough), strict=True)
            self.damaged |= {path: problem for path, problem in problems if problem}

    def prepare(self, paths: Sequence[str], thorough: bool) -> None:
        """Bring the store to the present format, and mend the zarr.json files of these recordings.

        All are looked at if `thorough`, or if xarray has written to the store since the last run.
        """
        folder = self.folder
        if thorough or self._contents.format == 1 or consolidated(read_document(folder, "")):
            paths = list(self.recordings)
        unfinished = {row.path for row in self.rows.values() if row.status != DONE}
        paths = sorted({*paths, *(unfinished & self.recordings.keys())})
        if self._contents.format == 1:
            folder.remove_tree(f"{WORK}/tables")
            folder.write({manifest_key(path): manifest_bytes(node) for path, node in self._migrated.items()})
            self._migrated.clear()

        def refresh(path: str) -> None:
            with suppress(DamageError):
                if (node := read_manifest(folder, path)) is not None:
                    publish.refresh(folder, path, node, thorough)

        # The root changes last: until then, readers may be going by its consolidated metadata.
        list(self._each(refresh, [SUMMARY, *paths]))
        for path in {path.rpartition("/")[0]: path for path in paths}.values():
            publish.describe_subject(folder, path, self.recordings[path].attributes["subject"])
        describe_root(folder)

    def add(self, path: str, node: Node, is_new: bool = True) -> None:
        """Count a published recording as done."""
        if is_new:
            self.damaged.pop(path, None)
        row = Row.finished(path, node)
        self.recordings[path], self.rows[row.key] = node.brief(), row

    def free_separator(self, path: str) -> str:
        """The separator for the chunks of a new result at `path`."""
        old = self.recordings.get(path) or (publish.published(self.folder, path) if path in self.damaged else None)
        return FIRST_SEPARATOR if old is None else OTHER_SEPARATOR[old.separator]

    def relabel(self, path: str, attributes: Mapping[str, Any]) -> None:
        publish.relabel(self.folder, path, attributes)
        self.recordings[path].attributes.update(attributes)

    def move(self, moves: Sequence[tuple[str, str, Mapping[str, Any]]]) -> None:
        """Give recordings other paths and attributes. What the user has added, here or in the summary, goes along."""
        for first in range(0, len(moves), _MOVES_AT_ONCE):
            showing, removing, labels = list[Step](), list[Step](), {}
            batch = moves[first : first + _MOVES_AT_ONCE]
            # If the run is killed before the commit's own steps replace these, the next one removes the copies.
            copies = (target + key.removeprefix(path) for path, target, _ in batch for key in self.folder.walk(path))
            journal.write_down(self.folder, SUMMARY, [dict.fromkeys(copies)])
            for path, target, attributes in batch:
                shown, removed = publish.moving_steps(self.folder, path, target, attributes)
                showing, removing = showing + shown, removing + removed
                node = self.recordings.pop(path)
                before = self.rows.pop(Row.finished(path, node).key, Row.finished(path, node))
                self.add(target, node := node._replace(attributes=node.attributes | dict(attributes)))
                labels[before.label] = Row.finished(target, node).label
                if path in self.damaged:
                    self.damaged[target] = self.damaged.pop(path)
            self._commit(showing, removing, labels)

    def withdraw(self, keys: Sequence[Key]) -> None:
        """Remove recordings, and set aside what the user has added to them."""
        for key in keys:
            path = self.rows.pop(key).path
            self.recordings.pop(path, None)
            self.damaged.pop(path, None)
            self._commit([], publish.withdrawal_steps(self.folder, path), {})

    def commit(self) -> None:
        """Publish the rows as the summary, unless it has them already."""
        self._commit([], [], {})

    def close(self) -> None:
        """Commit for the last time, and leave files that do not depend on how often that was done."""
        folder = self.folder
        self.commit()
        assert self._summary is not None
        if self._summary.separator != FIRST_SEPARATOR:
            self._is_summary_whole = False
            self.commit()
        former = OTHER_SEPARATOR[FIRST_SEPARATOR]
        keys = (key for name in self._summary.arrays for key in chunk_keys(folder, f"{SUMMARY}/{name}", former))
        journal.apply(folder, [dict.fromkeys(keys)])

        in_use = {path.rpartition("/")[0] for path in (*self.recordings, *self.damaged)}
        for path in {f"{SUBJECTS}/{name}" for name in member_names(folder, SUBJECTS)} - in_use:
            is_ours = (read_document(folder, path) or {}).get("attributes", {}).keys() == {"subject"}
            if is_ours and folder.walk(path) == [f"{path}/{METADATA}"]:
                journal.apply(folder, [{f"{path}/{METADATA}": None}])
        describe_root(folder)

    def _each(self, function: Callable[[str], Any], paths: Iterable[str], is_heavy: bool = False) -> Iterator[Any]:
        """Threads only slow down the reading of small local files."""
        return map(function, paths) if self.folder.location.is_local and not is_heavy else side_by_side(function, paths)

    def _recover(self) -> None:
        journal.recover(self.folder)

    def _read_summary(self) -> None:
        """A damaged summary is made again from the recordings. Its labels are still needed, for the user's columns."""
        folder, node = self.folder, None
        with suppress(DamageError):
            node = self._contents.node(SUMMARY)
        is_recorded = node is not None
        if node is None:
            arrays = {name: each for name, each in members_of(folder, SUMMARY) if is_own_column(name, each)}
            node = Node({}, arrays, {}) if arrays else None
        if node is None:
            return
        if self._contents.format == 1:
            node = self._migrated[SUMMARY] = format1.with_checksums(folder, SUMMARY, node)[0]
        self._summary = node
        with suppress(DamageError):
            self._labels = [path.removeprefix(f"{SUBJECTS}/") for path in node.values(folder, SUMMARY, "path")]
        with suppress(DamageError):
            # With a column in another order, xarray has also written the labels in that order.
            labels = node._replace(checksums={}).values(folder, SUMMARY, RECORDING).tolist()
            self._labels = labels if self._labels is None or sorted(labels) == sorted(self._labels) else self._labels
        with suppress(DamageError):
            self.rows = {row.key: row for row in read_rows(folder, node)}
            check_values(folder, SUMMARY, node)
            self._is_summary_whole = is_recorded

    def _read_recordings(self) -> None:
        finished = (row.path for row in self.rows.values() if row.status == DONE)
        self._read_recordings_at(sorted({*self._contents.paths(), *finished}))

    def _read_recordings_at(self, paths: Sequence[str]) -> None:
        listed = {row.path: row for row in self.rows.values()}
        found = self._each(self._look, paths, is_heavy=self._contents.format == 1)
        for path, (node, problem) in zip(paths, found, strict=True):
            group = None if node or problem else read_document(self.folder, path)
            if node is not None:
                row = Row.finished(path, node)
                if self.rows.setdefault(row.key, row).path != path:
                    self.taken.add(path)  # The user's copy of a recording.
                    continue
                self.recordings[path] = node
                if self.rows[row.key].status == DONE:
                    self.rows[row.key] = row
            elif path in listed and (group or listed[path].status == DONE):
                problem = problem or self._contents.lost(path).problem
            elif group and "fingerprint" not in group["attributes"]:
                self.taken.add(path)
            elif group:
                problem = self._contents.lost(path).problem
            if problem:
                self.damaged[path] = problem

    def _look(self, path: str) -> tuple[Node | None, str | None]:
        """A recording in brief, if its manifest can be read, and its first problem."""
        node = problem = None
        try:
            node = self._contents.node(path)
            if node is not None and self._contents.format == 1:
                self._migrated[path], problem = format1.with_checksums(self.folder, path, node)
        except DamageError as error:
            problem = error.problem
        return node and node.brief(), problem

    def _commit(self, before: list[Step], after: list[Step], renamed: Mapping[str, str]) -> None:
        """Replace the summary, in one journal with the steps that must come `before` and `after`."""
        folder, old = self.folder, self._summary
        rows = sorted(self.rows.values(), key=lambda row: row.key)
        added = publish.additions_to(folder, SUMMARY, old)
        separator = FIRST_SEPARATOR if old is None else OTHER_SEPARATOR[old.separator]
        node, files = encode_summary(rows, separator, added.names)
        if old is not None and self._is_summary_whole and node.checksums == old.checksums and not (before or after):
            return

        labels, realigning = [row.label for row in rows], list[Step]()
        if added.members:
            added = self._set_aside_unfit(added, node, labels)
        if labels != self._labels:
            self._clear_root()
            if self._labels is not None and added.along([RECORDING]):
                # A pending row gives way to the result that is renamed to it.
                displaced = {label: f"{label}/displaced" for label in renamed.values()}
                former_labels = [renamed.get(label, displaced.get(label, label)) for label in self._labels]
                added, realigning = self._realign(added, former_labels, labels)
        # The summary before last may have had a file where this one is blank.
        blank = [f"{SUMMARY}/{name}/c{separator}0" for name, checksums in node.checksums.items() if checksums == [""]]
        journal.apply(folder, [dict.fromkeys(blank)])
        folder.write(files)
        replacing = publish.replacement_steps(folder, SUMMARY, old, node, added)
        journal.carry_out(folder, SUMMARY, [*before, *replacing, *realigning, *after])
        self._summary, self._labels, self._is_summary_whole = node, labels, True

    def _set_aside_unfit(self, added: Additions, node: Node, labels: list[str]) -> Additions:
        """Set aside the additions to the summary that have the name of a new column, or that cannot follow its rows."""
        unfit = added.names & node.arrays.keys()
        for name in added.along([RECORDING]) if labels != self._labels else ():
            if self._labels is None or publish.sizes({name: added.members[name]}).get(RECORDING) != len(self._labels):
                unfit.add(name)
        if unfit:
            steps = set_aside(self.folder, SUMMARY, self._summary, added, unfit)
            if self._summary is not None:
                steps.insert(1, publish.group_file(SUMMARY, self._summary, added.without(unfit)))
            journal.carry_out(self.folder, SUMMARY, steps)
        return added.without(unfit)

    def _clear_root(self) -> None:
        """A tree does not open if its root has the summary's dimension with other labels."""
        documents = {name: read_document(self.folder, name) for name in member_names(self.folder, "")}
        added = Additions({}, {name: each for name, each in documents.items() if each and "shape" in each})
        if unfit := added.along([RECORDING]):
            journal.carry_out(self.folder, "", set_aside(self.folder, "", None, added, unfit))

    def _realign(self, added: Additions, old: list[str], new: list[str]) -> tuple[Additions, list[Step]]:
        """Write the user's columns for the new rows, beside the old. If that leaves out values, a copy is set aside."""
        # xarray takes longer to import than many runs do.
        from rnsgp_pipe.store.foreign import realigned

        folder, columns = self.folder, {name: added.members[name] for name in added.along([RECORDING])}
        documents, files, cut = realigned(folder, SUMMARY, columns, old, new)
        copying = set_aside(folder, SUMMARY, self._summary, added, cut, keep=True) if cut else []
        former = [
            key for name in columns for key in chunk_keys(folder, f"{SUMMARY}/{name}", separator_of(columns[name]))
        ]
        folder.remove(
            key for name in columns for key in chunk_keys(folder, f"{SUMMARY}/{name}", separator_of(documents[name]))
        )
        folder.write(files)
        steps = [*copying, publish.array_files(SUMMARY, documents), dict.fromkeys(former)]
        return Additions(added.attributes, added.members | documents), steps

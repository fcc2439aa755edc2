"""A store as the run that holds its lock sees it: the recordings that it has, and the summary, which the run keeps.

A node describes a recording or the summary: its attributes, arrays and checksums. Its manifest is the file that records
it. A row is a recording's line in the summary, and its label, such as S01/walk, is its coordinate there. To commit is
to write the rows as the summary, through the journal, whose steps the next run completes after a kill.

Additions are what the user has added to a group; to set one aside is to move it to /set_aside. The separator in the
names of chunk files is "." or "/". A replacement takes the one that the old node does not use, so that both lie side by
side. A shard is one of several runs that write to the store at once, and take turns at the summary.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from rnsgp_pipe.files.folder import WORK, Folder
from rnsgp_pipe.store import format1, journal, publish
from rnsgp_pipe.store.additions import Additions, members_of, set_aside
from rnsgp_pipe.store.arrays import FIRST_SEPARATOR, OTHER_SEPARATOR, DamageError, chunk_keys, separator_of
from rnsgp_pipe.store.journal import Step, removal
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
    parent_of,
    read_attributes,
    read_document,
    read_manifest,
)
from rnsgp_pipe.store.root import FORMAT_VERSION, Contents, describe_root, format_of
from rnsgp_pipe.store.summary import DONE, Row, encode_summary, is_own_column, read_rows
from rnsgp_pipe.store.verify import check_files, check_values, side_by_side

# The most recordings to move in one commit. Each commit rewrites the whole summary, and its journal holds the manifest
# of every moved recording.
_MOVES_AT_ONCE = 200
_logger = logging.getLogger(__name__)


class Store:
    """The recordings and the summary of a store that this run may write. Opening it changes nothing that a reader sees.

    `recordings` maps the path of each published recording to its abridged node (`Node.brief`). `damaged` maps the path
    of each damaged recording to a description of the problem. A recording whose manifest is lost is only in `damaged`.
    `taken` has the paths of the user's own groups among the recordings. `rows` are edited in memory, and then
    committed.
    """

    # Whether no other shard is at work in the store.
    is_alone = True

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.recordings: dict[str, Node] = {}
        self.damaged: dict[str, str] = {}
        self.taken: set[str] = set()
        self.rows: dict[Key, Row] = {}
        # The nodes of a store of format 1, with the checksums that `prepare` will write as their manifests.
        self._migrated: dict[str, Node] = {}
        # The summary as it is published, the labels of its rows if they can be read, and whether it is undamaged.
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
        """Return the context within which rows may be changed and committed. Only `SharedStore` takes a lock here."""
        return nullcontext()

    def out_of_turn(self) -> AbstractContextManager[None]:
        """Return a context for slow work, during which a `SharedStore` lets other shards change the summary."""
        return nullcontext()

    def check(self, paths: Sequence[str], thorough: bool) -> None:
        """Check the recordings at `paths` for missing files, or every value if `thorough`, and update `damaged`."""

        check_node = check_values if thorough else check_files

        def problem_of(path: str) -> str | None:
            try:
                if (node := read_manifest(self.folder, path)) is not None:
                    check_node(self.folder, path, node)
            except DamageError as error:
                return error.problem
            return None

        # A store of format 1 needs no check: every value was read when the store was opened.
        if self._contents.format > 1:
            problems = zip(paths, self._map_paths(problem_of, paths, is_heavy=thorough), strict=True)
            self.damaged |= {path: problem for path, problem in problems if problem}

    def prepare(self, paths: Sequence[str], thorough: bool) -> None:
        """Migrate the store to the current format, and repair the zarr.json files of the recordings at `paths`.

        Every recording is checked if `thorough`, or if xarray has written to the store since the last run.
        """
        folder = self.folder
        # Only xarray, or a run in format 1, lists members in the root.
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

        list(self._map_paths(refresh, [SUMMARY, *paths]))
        one_path_by_subject = {parent_of(path): path for path in paths}
        for path in one_path_by_subject.values():
            publish.describe_subject(folder, path, self.recordings[path].attributes["subject"])
        # The root changes last: until then, readers may be going by its consolidated metadata.
        describe_root(folder)

    def add(self, path: str, node: Node, is_new: bool = True) -> None:
        """Record a published recording as done. If `is_new`, also forget any damage to the result that it replaced."""
        if is_new:
            self.damaged.pop(path, None)
        row = Row.finished(path, node)
        self.recordings[path] = node.brief()
        self.rows[row.key] = row

    def free_separator(self, path: str) -> str:
        """Return the separator for a new result at `path`: the one that any existing result there does not use."""
        old = self.recordings.get(path)
        if old is None and path in self.damaged:
            old = publish.published(self.folder, path)
        return _separator_beside(old)

    def relabel(self, path: str, attributes: Mapping[str, Any]) -> None:
        """Change attributes of the recording at `path`, in the store and in `recordings`."""
        publish.relabel(self.folder, path, attributes)
        self.recordings[path].attributes.update(attributes)

    def move(self, moves: Sequence[tuple[str, str, Mapping[str, Any]]]) -> None:
        """Give recordings other paths and attributes. What the user has added, here or in the summary, goes along.

        Each move has a recording's path, its new path, and the attributes that change.
        """
        for first in range(0, len(moves), _MOVES_AT_ONCE):
            self._move_together(moves[first : first + _MOVES_AT_ONCE])

    def _move_together(self, moves: Sequence[tuple[str, str, Mapping[str, Any]]]) -> None:
        """Copy some recordings, and then in one commit show the copies and remove the originals."""
        copies = []
        for path, target, _ in moves:
            copies += [target + key.removeprefix(path) for key in self.folder.walk(path)]
        # Journal the removal of the copies, so that the next run cleans up after a kill. `_commit` below replaces this
        # journal entry.
        journal.write_down(self.folder, SUMMARY, [removal(copies)])

        showing: list[Step] = []
        removing: list[Step] = []
        renamed = {}
        for path, target, attributes in moves:
            show_copy, remove_original = publish.moving_steps(self.folder, path, target, attributes)
            showing += show_copy
            removing += remove_original

            old_node = self.recordings.pop(path)
            old_row = Row.finished(path, old_node)
            old_row = self.rows.pop(old_row.key, old_row)
            new_node = old_node._replace(attributes=old_node.attributes | dict(attributes))
            self.add(target, new_node)
            renamed[old_row.label] = Row.finished(target, new_node).label
            if path in self.damaged:
                self.damaged[target] = self.damaged.pop(path)
        self._commit(before=showing, after=removing, renamed=renamed)

    def withdraw(self, keys: Sequence[Key]) -> None:
        """Remove recordings, and set aside what the user has added to them."""
        for key in keys:
            path = self.rows.pop(key).path
            self.recordings.pop(path, None)
            self.damaged.pop(path, None)
            self._commit(before=[], after=publish.withdrawal_steps(self.folder, path), renamed={})

    def commit(self) -> None:
        """Publish the rows as the summary, unless it has them already."""
        self._commit(before=[], after=[], renamed={})

    def close(self) -> None:
        """Commit for the last time and clean up, so that the final files do not depend on the number of commits."""
        self.commit()
        assert self._summary is not None
        # Each commit changes the separator, and the last must have `FIRST_SEPARATOR`. Calling the summary damaged
        # forces one more commit.
        if self._summary.separator != FIRST_SEPARATOR:
            self._is_summary_whole = False
            self.commit()
        unused_separator = OTHER_SEPARATOR[FIRST_SEPARATOR]
        stale_keys = publish.chunk_keys_of(self.folder, SUMMARY, self._summary.arrays, unused_separator)
        journal.apply(self.folder, [removal(stale_keys)])
        self._remove_empty_subjects()
        describe_root(self.folder)

    def _remove_empty_subjects(self) -> None:
        """Remove the groups of the subjects that have no recordings left, unless the user has added to them."""
        folder = self.folder
        in_use = {parent_of(path) for path in (*self.recordings, *self.damaged)}
        subject_paths = {f"{SUBJECTS}/{name}" for name in member_names(folder, SUBJECTS)}
        for path in subject_paths - in_use:
            group_key = f"{path}/{METADATA}"
            is_ours = read_attributes(folder, path).keys() == {"subject"}
            if is_ours and folder.walk(path) == [group_key]:
                journal.apply(folder, [removal([group_key])])

    def _map_paths(self, function: Callable[[str], Any], paths: Iterable[str], is_heavy: bool = False) -> Iterator[Any]:
        """Map `function` over `paths`, on threads if the store is remote or `is_heavy`. Small local reads need none."""
        if self.folder.location.is_local and not is_heavy:
            return map(function, paths)
        return side_by_side(function, paths)

    def _recover(self) -> None:
        """Complete the changes that were interrupted when an earlier run was killed."""
        journal.recover(self.folder)

    def _read_summary(self) -> None:
        """Read the undamaged parts of the summary. The next commit rebuilds a damaged one from the recordings."""
        folder = self.folder
        node = None
        with suppress(DamageError):
            node = self._contents.node(SUMMARY)
        has_manifest = node is not None
        if node is None:
            members = members_of(folder, SUMMARY)
            columns = {name: document for name, document in members if is_own_column(name, document)}
            if not columns:
                return
            node = Node(attributes={}, arrays=columns, checksums={})
        if self._contents.format == 1:
            node, _ = format1.with_checksums(folder, SUMMARY, node)
            self._migrated[SUMMARY] = node
        self._summary = node
        self._read_labels(node)
        with suppress(DamageError):
            self.rows = {row.key: row for row in read_rows(folder, node)}
            check_values(folder, SUMMARY, node)
            self._is_summary_whole = has_manifest

    def _read_labels(self, summary: Node) -> None:
        """Read the order of the summary's rows, which the user's columns follow, even if other columns are damaged."""
        with suppress(DamageError):
            paths = summary.values(self.folder, SUMMARY, "path")
            self._labels = [path.removeprefix(f"{SUBJECTS}/") for path in paths]
        with suppress(DamageError):
            # If the user added a column with its rows in another order, xarray rewrote the label coordinate in that
            # order too. So read the coordinate without checksums, and prefer its order.
            unchecked = summary._replace(checksums={})
            labels = unchecked.values(self.folder, SUMMARY, RECORDING).tolist()
            if self._labels is None or sorted(labels) == sorted(self._labels):
                self._labels = labels

    def _read_recordings(self) -> None:
        """Read every recording that lies in the store, or that the summary says is done."""
        finished = (row.path for row in self.rows.values() if row.status == DONE)
        self._read_recordings_at(sorted({*self._contents.paths(), *finished}))

    def _read_recordings_at(self, paths: Sequence[str]) -> None:
        """Classify each of `paths` into `recordings`, `damaged` or `taken`, and update `rows` to match."""
        listed = {row.path: row for row in self.rows.values()}
        readings = self._map_paths(self._read_recording, paths, is_heavy=self._contents.format == 1)
        for path, (node, problem) in zip(paths, readings, strict=True):
            # Where there is no manifest, a zarr.json shows either a recording that lost it or a group of the user's.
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
            # Only recordings have a fingerprint, so this group is the user's.
            elif group and "fingerprint" not in group["attributes"]:
                self.taken.add(path)
            elif group:
                problem = self._contents.lost(path).problem
            if problem:
                self.damaged[path] = problem

    def _read_recording(self, path: str) -> tuple[Node | None, str | None]:
        """Return (abridged node, first problem) for the recording at `path`. Either may be None."""
        node = None
        problem = None
        try:
            node = self._contents.node(path)
            if node is not None and self._contents.format == 1:
                self._migrated[path], problem = format1.with_checksums(self.folder, path, node)
        except DamageError as error:
            problem = error.problem
        return (None if node is None else node.brief()), problem

    def _commit(self, before: list[Step], after: list[Step], renamed: Mapping[str, str]) -> None:
        """Replace the summary, in one journal with the steps that must come `before` and `after`.

        `renamed` has the new label of each row that was moved, by its old one, so that the user's columns can follow.
        """
        folder = self.folder
        old = self._summary
        rows = sorted(self.rows.values(), key=lambda row: row.key)
        added = publish.additions_to(folder, SUMMARY, old)
        separator = _separator_beside(old)
        node, files = encode_summary(rows, separator, added.names)
        is_unchanged = old is not None and self._is_summary_whole and node.checksums == old.checksums
        if is_unchanged and not before and not after:
            return

        labels = [row.label for row in rows]
        realigning: list[Step] = []
        if added.members:
            added = self._set_aside_unfit(added, node, labels)
        if labels != self._labels:
            self._clear_root()
            if self._labels is not None and added.along([RECORDING]):
                added, realigning = self._realign(added, _after_renaming(self._labels, renamed), labels)

        # The summary before last used the same separator, and may have left a chunk file for a column that now holds
        # only the fill value and so writes no file.
        blank_columns = [name for name, checksums in node.checksums.items() if checksums == [""]]
        journal.apply(folder, [removal(f"{SUMMARY}/{name}/c{separator}0" for name in blank_columns)])
        folder.write(files)
        replacing = publish.replacement_steps(folder, SUMMARY, old, node, added)
        journal.carry_out(folder, SUMMARY, [*before, *replacing, *realigning, *after])
        self._summary = node
        self._labels = labels
        self._is_summary_whole = True

    def _set_aside_unfit(self, added: Additions, node: Node, labels: list[str]) -> Additions:
        """Set aside the summary's additions that share a new column's name, or cannot be reindexed to new `labels`.

        Returns the remaining additions.
        """
        unfit = added.names & node.arrays.keys()
        if labels != self._labels:
            unfit |= {name for name in added.along([RECORDING]) if not self._fits_rows(name, added)}
        kept = added.without(unfit)
        if unfit:
            show_copies, *remove_originals = set_aside(self.folder, SUMMARY, self._summary, added, unfit)
            steps = [show_copies]
            if self._summary is not None:
                steps.append(publish.group_file(SUMMARY, self._summary, kept))
            journal.carry_out(self.folder, SUMMARY, steps + remove_originals)
        return kept

    def _fits_rows(self, name: str, added: Additions) -> bool:
        """Whether one of the additions is an array with a value for each row of the published summary."""
        if self._labels is None:
            return False
        return publish.sizes({name: added.members[name]}).get(RECORDING) == len(self._labels)

    def _clear_root(self) -> None:
        """Set aside the user's arrays in the root that lie along `recording`, before the summary's labels change.

        xarray cannot open a tree whose root and summary disagree on that dimension.
        """
        arrays = {}
        for name in member_names(self.folder, ""):
            document = read_document(self.folder, name)
            if document and "shape" in document:
                arrays[name] = document
        added = Additions(attributes={}, members=arrays)
        if unfit := added.along([RECORDING]):
            journal.carry_out(self.folder, "", set_aside(self.folder, "", node=None, added=added, names=unfit))

    def _realign(self, added: Additions, old: list[str], new: list[str]) -> tuple[Additions, list[Step]]:
        """Reindex the user's columns from the row labels `old` to `new`, and write the new chunks beside the old ones.

        A column that loses values is also copied to /set_aside. Returns the updated additions, and the journal steps
        that switch to the new chunks.
        """
        # xarray takes longer to import than many runs do.
        from rnsgp_pipe.store.foreign import realigned

        folder = self.folder
        columns = {name: added.members[name] for name in added.along([RECORDING])}
        documents, files, losing_values = realigned(folder, SUMMARY, columns, old, new)
        steps: list[Step] = []
        if losing_values:
            steps += set_aside(folder, SUMMARY, self._summary, added, losing_values, keep=True)

        old_keys = []
        leftover_keys = []
        for name in columns:
            old_keys += chunk_keys(folder, f"{SUMMARY}/{name}", separator_of(columns[name]))
            leftover_keys += chunk_keys(folder, f"{SUMMARY}/{name}", separator_of(documents[name]))
        folder.remove(leftover_keys)
        folder.write(files)
        steps += [publish.array_files(SUMMARY, documents), removal(old_keys)]
        return Additions(added.attributes, added.members | documents), steps


def _separator_beside(old: Node | None) -> str:
    """The separator that the chunk keys of a node do not use, so that its replacement can be written beside it."""
    return FIRST_SEPARATOR if old is None else OTHER_SEPARATOR[old.separator]


def _after_renaming(labels: list[str], renamed: Mapping[str, str]) -> list[str]:
    """Return `labels` after applying `renamed`, which maps old labels to new ones.

    A pending row may already have one of the new labels. That row gets a dummy label, so that reindexing drops it.
    """
    displaced = {label: f"{label}/displaced" for label in renamed.values()}
    new_labels = {**displaced, **renamed}
    return [new_labels.get(label, label) for label in labels]

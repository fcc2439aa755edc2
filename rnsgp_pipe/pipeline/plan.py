"""Compare a study with a store: what is current, what must be replaced, and what is left to do.

A job is one recording that is left to do. Its work folder holds what has been done of it so far, and to retire that
folder is to delete it with the chunks that it has not published. A row is a recording's line in the store's summary. A
shard is one of several runs that divide a study among them; its share is its own recordings, and a foreign row is
another shard's. The lease is the run's right to write to the store.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

from rnsgp_pipe import version
from rnsgp_pipe.catalog.specs import RecordingSpec, Study
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import WORK, to_json
from rnsgp_pipe.models import variables
from rnsgp_pipe.pipeline.fingerprint import SIMULATED, describe, fingerprint, is_gone, size, unchanged_stamp
from rnsgp_pipe.pipeline.matching import Attributes, counted_twice, former_keys, has_settings, origin, share_a_file
from rnsgp_pipe.pipeline.shards import Share
from rnsgp_pipe.pipeline.tables import TABLES, LongTable, read_table
from rnsgp_pipe.pipeline.work import INGESTED, JOBS, Ingested, Job, Part, read_destination, retire, work_folder
from rnsgp_pipe.readers.labels import plain_label
from rnsgp_pipe.store import publish
from rnsgp_pipe.store.additions import SET_ASIDE
from rnsgp_pipe.store.lock import REVOKED, Lease
from rnsgp_pipe.store.nodes import RESULT_NAMES, Key, Names, member_names, printable
from rnsgp_pipe.store.summary import DONE, PENDING, Row
from rnsgp_pipe.store.verify import side_by_side
from rnsgp_pipe.store.writer import Store

# A message names this many recordings, and counts the rest.
_ITEMS_SHOWN = 5


class Verdict(NamedTuple):
    """Whether a recording's published results are still current.

    `change` says why the results are out of date, and is None if they are current. `stamp` is the digest of the
    source's present size and dates, or None if no digest was computed.
    """

    change: str | None = None
    stamp: str | None = None


class Planner:
    """Makes the jobs of a run, and keeps the rows of the store's summary in step with them.

    A key is a pair (subject, recording name), and a path is where a result lies in the store. A recording of the
    study has one result, unless it is a long table, which has one for each of its subjects.

    `keys` are the results that this run answers for, and `kept` counts those that were current already.
    """

    def __init__(self, study: Study, share: Share, store: Store, lease: Lease, overwrite: bool) -> None:
        """Index the store's published results. Nothing is written until `jobs` is called.

        `overwrite` allows the run to replace finished results that are damaged or out of date.
        """
        self._store = store
        self._lease = lease
        self._share = share
        self._overwrite = overwrite
        self._subject_metadata = study.subjects
        self._specs = share.own_specs()
        # `Names` gives each new result an unused path. `store.taken` holds the paths of groups that the user has
        # created among the recordings, which must be avoided too.
        self._names = Names([(row.key, row.path) for row in store.rows.values()], store.taken)
        # The metadata of every row that the summary had before this run.
        self._stored_metadata = {key: row.metadata for key, row in store.rows.items()}
        # The paths of the published results, by the key of the recording that they came from. Other shards' results are
        # left out.
        self._result_paths: dict[Key, list[str]] = defaultdict(list)
        for path, node in store.recordings.items():
            if not share.is_foreign(Row.finished(path, node)):
                self._result_paths[origin(node.attributes)].append(path)
        # Arrays that the user has added are moved to the group /set_aside when they no longer fit the results. Note
        # what the group holds already, so that `warnings` reports only what this run moves there.
        self._set_aside_earlier = set(member_names(store.folder, SET_ASIDE))
        # The paths of the results that this run has found up to date, and keeps.
        self._current_paths: set[str] = set()
        # The work folders that interrupted runs have left.
        self._begun_work: set[str] = set()
        self._warnings: list[str] = []
        self.keys: set[Key] = set()
        self.kept = 0

    def jobs(self) -> list[Job]:
        """Return the jobs that are left to do, and list them as pending in the summary.

        If a finished result would have to be replaced and `overwrite` is off, raise before changing the store.
        """
        renamed = self._recognise()
        own_paths = self._paths_of_own_results()
        # Checking the sources is slow, so `out_of_turn` lets other shards write the summary meanwhile. The exception is
        # when results are about to be renamed, since another shard might claim those results.
        with nullcontext() if renamed else self._store.out_of_turn():
            verdicts = dict(zip(self._specs, side_by_side(self._verdict, self._specs), strict=True))
            self._store.check(own_paths, thorough=self._overwrite)
        if not self._overwrite:
            self._refuse_to_replace({key: verdict.change for key, verdict in verdicts.items() if verdict.change})

        self._lease.check()
        self._store.prepare(own_paths, thorough=self._overwrite)
        self._begun_work = self.clean_up(keep_all=True)
        self._forget_vanished()
        self._rename(renamed)
        self._announce_other_shards()

        jobs = []
        for key, spec in self._specs.items():
            verdict = verdicts[key]
            current_paths = self._still_current(key) if verdict.change else self._result_paths[key]
            if self._overwrite:
                current_paths = [path for path in current_paths if not self._needs_redoing(path)]
            for path in current_paths:
                self._keep(path, spec, verdict.stamp)
            if not self._are_all_results(current_paths):
                jobs += self._start(spec)
        self.commit()
        return jobs

    def split(self, job: Job, table: LongTable) -> list[Job]:
        """Return a job for each unfinished subject of a long table, and replace the table's row by the subjects'."""
        with self._store.in_turn():
            self._names.learn((row.key, row.path) for row in self._store.rows.values())
            return self._split(job, table)

    def _split(self, job: Job, table: LongTable) -> list[Job]:
        """Do the work of `split`. The caller ensures that no other shard writes the summary meanwhile."""
        store = self._store
        subject_keys = [(printable(subject), job.spec.name) for subject, _ in table.pieces]
        earlier_paths = {Row.finished(path, store.recordings[path]).key: path for path in self._result_paths[job.key]}
        for key in subject_keys:
            if key != job.key and key not in earlier_paths:
                self._check_is_free(key, job.spec)

        # Subjects that have left the table lose their results, and the table itself loses its row.
        store.withdraw([key for key in earlier_paths if key not in subject_keys])
        if job.key not in subject_keys:
            store.rows.pop(job.key, None)
            self.keys.discard(job.key)

        for key in subject_keys:
            if earlier_paths.get(key) in self._current_paths:
                path = earlier_paths[key]
                store.add(path, store.recordings[path], is_new=False)
        jobs = []
        for number, key in enumerate(subject_keys):
            if earlier_paths.get(key) not in self._current_paths:
                spec = self._spec_for_subject(job.spec, key[0])
                jobs.append(self._pending_job(spec, Part(job.key, number, len(subject_keys))))
        return jobs

    def commit(self) -> None:
        """Write the summary's rows into the store, provided that this run still holds its lock."""
        with self._store.in_turn():
            self._lease.check()
            self._store.commit()

    def clean_up(self, keep_all: bool = False) -> set[str]:
        """Remove the work folders that are no longer needed, and return the remaining ones.

        A folder is not needed once its work is published. Unless `keep_all` is set, the folders of recordings that are
        not pending are removed too. Other shards' folders are left alone while any other shard is running.
        """
        store = self._store
        work_folders = {f"{JOBS}/{name}" for name in store.folder.names(JOBS)}
        if not store.is_alone:
            work_folders -= {work_folder(row.path) for row in store.rows.values() if self._share.is_foreign(row)}
        kept_folders = set()
        for work in sorted(work_folders):
            if self._is_worth_resuming(work, keep_all):
                kept_folders.add(work)
            else:
                retire(store.folder, work)
        return kept_folders

    def _is_worth_resuming(self, work: str, keep_all: bool) -> bool:
        """Decide whether a work folder holds unpublished work that a job may still resume.

        The work's recording must be pending in the summary, unless `keep_all` is set.
        """
        destination = read_destination(self._store.folder, work)
        if destination is None:
            return False
        row = self._store.rows.get(tuple(destination["key"]))
        node = self._store.recordings.get(destination["path"])
        is_wanted = keep_all or (row is not None and row.status == PENDING)
        # New work names its chunk files with the separator ("." or "/") that the existing result does not use. So if
        # the result has the work's separator, the work has been published already.
        return is_wanted and (node is None or node.separator != destination["separator"])

    def warnings(self) -> list[str]:
        """Return the warnings to show at the end of the run, such as of outdated, duplicate or damaged results."""
        store = self._store
        results = {_named(Row.finished(path, node).key): node.attributes for path, node in store.recordings.items()}
        messages = list(self._warnings)

        def warn_of(items: list[str], text: str) -> None:
            if items:
                messages.append(f"{text}: {in_short(items, ', ')}")

        versions = {name: attributes["results_version"] for name, attributes in results.items()}
        outdated = [name for name in versions if versions[name] != version.RESULTS_VERSION]
        if_mixed = ", so the cohort is mixed" if len(set(versions.values())) > 1 else ""
        warn_of(
            outdated,
            f"{len(outdated)} of {len(results)} results come from an earlier method than this release's and are kept"
            f"{if_mixed}; run their sources with --overwrite to redo them",
        )
        duplicates = counted_twice(results)
        of_one_file = [names for names in duplicates if share_a_file(results[name] for name in names)]
        warn_of(
            [" and ".join(names) for names in of_one_file],
            "the same data is counted twice, as one file is in the store under two names; keep the file, and run "
            "again into a new output, with each file named once",
        )
        warn_of(
            [" and ".join(names) for names in duplicates if names not in of_one_file],
            "the same data is counted twice, as one file is a copy of another; move the copy out of the study, delete "
            "its result's folder under subjects/ in the store, and run with --overwrite",
        )
        has_new_recordings = not self.keys <= self._stored_metadata.keys()
        if has_new_recordings:
            warn_of(
                [name for name, attributes in results.items() if self._is_orphan(attributes)],
                "these results stay though their sources are gone, and are counted twice if a new recording is one of "
                "them, renamed and changed",
            )
        warn_of(
            [f"{path} ({problem})" for path, problem in store.damaged.items()],
            "damaged, and not redone; run their sources with --overwrite",
        )
        # Arrays that the user had added are moved to /set_aside when they no longer fit the results.
        set_aside = member_names(store.folder, SET_ASIDE)
        warn_of(
            [f"/{SET_ASIDE}/{name}" for name in set_aside if name not in self._set_aside_earlier],
            "what you had added no longer fits the results, and has been set aside in",
        )
        return messages

    def _is_orphan(self, attributes: Attributes) -> bool:
        """Decide whether a result lies outside this run and its source no longer exists."""
        return _key_of(attributes) not in self.keys and is_gone(attributes["source"])

    def _announce_other_shards(self) -> None:
        """List what other shards have yet to do as pending, so that the store never looks complete before it is."""
        rows = self._store.rows
        share = self._share
        if share.shard is None:
            return
        self._names.learn((row.key, row.path) for row in rows.values())
        listed_sources = {row.source for row in rows.values()} - {SIMULATED}
        for key, spec in share.specs.items():
            if key not in rows and describe(spec.source) not in listed_sources:
                rows[key] = share.pending_row(spec, self._names.path(key))
        rows |= {key: share.with_shard_named(row) for key, row in rows.items() if row.status == PENDING}

    def _attributes(self, path: str) -> dict[str, Any]:
        return self._store.recordings[path].attributes

    def _paths_of_own_results(self) -> list[str]:
        """Return the store paths of the published results of this run's recordings."""
        paths: list[str] = []
        for key in self._specs:
            paths += self._result_paths.get(key, ())
        return paths

    def _own_sources(self) -> set[str]:
        return {describe(spec.source) for spec in self._specs.values()}

    def _are_all_results(self, paths: list[str]) -> bool:
        """Decide whether `paths` covers a whole recording: one result, or one for each subject of a long table."""
        if not paths:
            return False
        table = self._attributes(paths[0]).get("table", {})
        return len(paths) >= table.get("subjects", 1)

    def _recognise(self) -> dict[Key, Key]:
        """Find the recordings whose results are stored under another name, and map each new key to the old key.

        A file that has not moved may get a new default name merely because it was reached through another folder. Such
        a recording takes back its stored name, unless the user chose the new name, and is not in the mapping.
        """
        newcomers = {key: spec for key, spec in self._specs.items() if key not in self._result_paths}
        unclaimed = {
            key: self._attributes(paths[0]) for key, paths in self._result_paths.items() if key not in self._specs
        }
        renamed = {}
        names_kept = []
        for key, former in former_keys(newcomers, unclaimed).items():
            spec = newcomers[key]
            is_name_given = spec.from_catalog or spec.is_subject_chosen
            is_same_file = unclaimed[former]["source"] == describe(spec.source)
            if is_same_file and not is_name_given:
                self._specs[former] = replace(self._specs.pop(key), subject=former[0], name=former[1])
                if "table" not in unclaimed[former]:
                    names_kept.append(f"{_named(former)}, not {_named(key)}")
            elif not any(self._is_taken(self._renamed_key(path, key), path) for path in self._result_paths[former]):
                self._result_paths[key] = self._result_paths.pop(former)
                renamed[key] = former
        if names_kept:
            self._warnings.append(
                f"these keep their names in the store, which a catalog can change: {in_short(names_kept, '; ')}"
            )
        return renamed

    def _renamed_key(self, path: str, key: Key) -> Key:
        """Return the new key of the result at `path` when its recording is renamed to `key`.

        A result from a long table keeps its subject, and only its recording name changes.
        """
        attributes = self._attributes(path)
        subject = attributes["subject"] if "table" in attributes else key[0]
        return subject, key[1]

    def _is_taken(self, key: Key, own_path: str) -> bool:
        """Decide whether a finished result other than the one at `own_path` has this key."""
        row = self._store.rows.get(key)
        if row is None or row.path == own_path:
            return False
        return row.path in self._store.recordings or row.status == DONE

    def _rename(self, renamed: Mapping[Key, Key]) -> None:
        """Give the results of renamed recordings their new labels, and move them to the paths of their new names.

        `renamed` maps each recording's new key, which the study uses, to the old key, which is still in the store. Only
        the new keys are needed here, since `_recognise` has already listed the results' paths under them.
        """
        store = self._store
        moves = []
        announcements = []
        for key in renamed:
            for number, path in enumerate(self._result_paths[key]):
                attributes = self._attributes(path)
                new_key = self._renamed_key(path, key)
                labels: dict[str, Any] = {"subject": new_key[0], "recording": new_key[1]}
                if "table" in attributes:
                    labels["table"] = attributes["table"] | {"key": list(key)}
                new_path = self._names.path(new_key)
                if new_path == path:
                    store.relabel(path, labels)
                    continue
                # A work folder is named after its path. What an interrupted run began at the old path is of no more
                # use, and what it began at the new one would clash with the result that moves there, so both go.
                for work in {work_folder(path), work_folder(new_path)} & self._begun_work:
                    retire(store.folder, work)
                moves.append((path, new_path, labels))
                announcements.append(f"{_named(_key_of(attributes))} is now {_named(new_key)}")
                self._result_paths[key][number] = new_path
                self._stored_metadata[new_key] = attributes["metadata"]
        store.move(moves)
        if announcements:
            self._warnings.append(f"results have been renamed with their sources: {in_short(announcements, ', ')}")

    def _verdict(self, key: Key) -> Verdict:
        """Compare a recording's published results with its settings and its source as they are now."""
        spec = self._specs[key]
        results = [self._attributes(path) for path in self._result_paths.get(key, ())]
        # The subjects of a long table usually share their settings and source, so check each combination only once.
        distinct_results = {_made_from(attributes): attributes for attributes in results}
        stamp = None
        for attributes in distinct_results.values():
            # In stores of format 1, rewriting a result's attributes with xarray erases the fingerprint (the digest of
            # the settings), which leaves nothing to compare.
            if not attributes["fingerprint"]:
                continue
            if not has_settings(attributes, spec):
                return Verdict("the settings have changed")
            is_same, stamp = unchanged_stamp(spec.source, attributes)
            if not is_same:
                return Verdict("the source has changed")
        return Verdict(None, stamp)

    def _needs_redoing(self, path: str) -> bool:
        """Decide whether `overwrite` replaces a result even though its source and settings have not changed."""
        attributes = self._attributes(path)
        has_unknown_settings = not attributes["fingerprint"]
        return (
            path in self._store.damaged
            or has_unknown_settings
            or attributes["results_version"] != version.RESULTS_VERSION
        )

    def _still_current(self, key: Key) -> list[str]:
        """Return the paths of any results that are up to date although their recording as a whole has changed.

        This happens only if a run was interrupted after replacing some, but not all, of a long table's subjects.
        """
        spec = self._specs[key]
        paths_by_making = defaultdict(list)
        for path in self._result_paths[key]:
            paths_by_making[_made_from(self._attributes(path))].append(path)
        if len(paths_by_making) <= 1:
            return []
        for (stored_fingerprint, _), paths in paths_by_making.items():
            if stored_fingerprint == fingerprint(spec) and _is_source_unchanged(spec, self._attributes(paths[0])):
                return paths
        return []

    def _keep(self, path: str, spec: RecordingSpec, stamp: str | None) -> None:
        """Count a published result as done, and bring its metadata and its source's description up to date.

        `stamp` is the digest of the source's size and dates now, or None to keep the stored one.
        """
        attributes = self._attributes(path)
        labels = {
            "source": describe(spec.source),
            "source_stamp": stamp or attributes["source_stamp"],
            "metadata": dict(self._spec_for_subject(spec, attributes["subject"]).metadata),
            # The content is unchanged, and so is its size. Only a result of store format 1 has none recorded.
            "source_size": attributes.get("source_size") or size(spec.source),
        }
        if to_json(attributes | labels) != to_json(attributes):
            self._store.relabel(path, labels)
        self._store.add(path, self._store.recordings[path], is_new=False)
        self._current_paths.add(path)
        self.keys.add(_key_of(attributes))
        self.kept += 1

    def _spec_for_subject(self, spec: RecordingSpec, subject: str) -> RecordingSpec:
        """Return a copy of `spec` for one subject, with the stored metadata and the subject's metadata merged in.

        For a recording that a catalog lists, the catalog is authoritative and the stored metadata is dropped.
        """
        stored = {} if spec.from_catalog else self._stored_metadata.get((subject, spec.name), {})
        of_subject = self._subject_metadata.get(plain_label(subject), {})
        return replace(spec, subject=subject, metadata={**stored, **spec.metadata, **of_subject})

    def _start(self, spec: RecordingSpec) -> list[Job]:
        """Return the recording's job or, for a long table that an earlier run has split, its subjects' jobs."""
        # An interrupted run leaves work folders, and with them a record of how it split each long table.
        table = read_table(self._store.folder, (spec.subject, spec.name)) if self._begun_work else None
        if table and table.fingerprint == fingerprint(spec) and _is_source_unchanged(spec, table.facts):
            try:
                return self.split(self._new_job(spec), table)
            except InputError:
                # The plain job below reads the source again, meets the same error, and reports it as its failure.
                pass
        return [self._pending_job(spec)]

    def _new_job(self, spec: RecordingSpec, part: Part | None = None) -> Job:
        path = self._names.path((spec.subject, spec.name))
        return Job(spec, fingerprint(spec), path, self._store.free_separator(path), self._lease, part)

    def _pending_job(self, spec: RecordingSpec, part: Part | None = None) -> Job:
        """Make a job and list it as pending in the summary.

        The job resumes an interrupted run's work if the source, the settings and the work folder's layout match.

        `part` says which subject of a long table it is, and is None for any other recording.
        """
        store = self._store
        folder = store.folder
        if not spec.from_catalog:
            stored = self._stored_metadata.get((spec.subject, spec.name), {})
            spec = replace(spec, metadata={**stored, **spec.metadata})
        job = self._new_job(spec, part)
        store.rows[job.key] = self._share.pending_row(spec, job.path)
        self.keys.add(job.key)

        if job.work in self._begun_work:
            ingested = folder.get_json(f"{job.work}/{INGESTED}")
            is_same_job = ingested is not None and read_destination(folder, job.work) == job.destination
            if is_same_job and _is_source_unchanged(spec, ingested):
                return replace(job, ingested=Ingested.from_json(ingested))
            retire(folder, job.work)

        was_listed = job.key in self._stored_metadata
        # Something may lie at the path already: the user's arrays with a result's name, or an unfinished run's chunks.
        if was_listed or job.path in store.damaged:
            publish.make_room(folder, job.path, _names_written(spec))
            publish.discard(folder, job.path, job.separator)
        return job

    def _check_is_free(self, key: Key, table: RecordingSpec) -> None:
        """Raise if `key`, the key of one subject of the long table `table`, belongs to another recording.

        The subject may replace an existing result only with `overwrite`, and only if that result's source is gone.
        """
        row = self._store.rows.get(key)
        has_result = row is not None and row.path in self._store.recordings
        is_orphan = row is not None and key not in self.keys and is_gone(row.source, table.source)
        is_foreign = self._share.is_foreign_key(key) or (row is not None and self._share.is_foreign(row))
        may_replace = is_orphan and self._overwrite
        if key in self.keys or is_foreign or (has_result and not may_replace):
            clash = f"{table.source}: its subject {key[0]!r} already has a recording named {key[1]!r}"
            if is_orphan:
                raise InputError(f"{clash}, from a file that is gone; add --overwrite to replace it")
            raise InputError(f"{clash}; rename one of the files")

    def _forget_vanished(self) -> None:
        """Drop stale rows from the summary.

        A pending or failed row is stale if its source is gone, or if this run will list that source afresh. Such a row
        reverts to the recording's published result, if there is one. With `overwrite`, a finished recording is dropped
        too if both its source and its folder in the store have been deleted.
        """
        store = self._store
        sources = self._own_sources()
        for key, row in list(store.rows.items()):
            if self._share.is_foreign(row):
                continue
            if row.status != DONE and (row.source in sources or is_gone(row.source)):
                if row.path in store.recordings:
                    store.add(row.path, store.recordings[row.path], is_new=False)
                elif row.path not in store.damaged:
                    del store.rows[key]
            elif self._overwrite and row.path in store.damaged and key not in self._specs:
                is_unwanted = is_gone(row.source) or row.source == SIMULATED
                if is_unwanted and not store.folder.walk(row.path):
                    store.withdraw([key])
                    self._warnings.append(f"{_named(key)} has left the summary, as its folder and its source are gone")

    def _refuse_to_replace(self, changes: Mapping[Key, str]) -> None:
        """Raise if any of this run's finished results is damaged, or is out of date for a reason in `changes`."""
        store = self._store
        sources = self._own_sources() - {SIMULATED}
        own_paths = set(self._paths_of_own_results())
        lines = [f"{_named(key)}: {change}" for key, change in changes.items()]
        for row in store.rows.values():
            is_of_this_run = row.path in own_paths or row.key in self._specs or row.source in sources
            if row.path in store.damaged and is_of_this_run:
                lines.append(f"{_named(row.key)}: it is damaged ({store.damaged[row.path]})")
        if lines:
            listed = in_short(lines, "\n  ")
            raise InputError(
                f"{store.folder.location} has finished results that this run would replace:\n  {listed}\n"
                "Add --overwrite to replace them, or name another store."
            )


def put_in_order(store: Store) -> None:
    """Write the final summary and delete interrupted runs' temporary files. No other run may be using the store."""
    store.close()
    for leftovers in (TABLES, REVOKED, f"{WORK}/partial"):
        store.folder.remove_tree(leftovers)


def _names_written(spec: RecordingSpec) -> set[str]:
    """Return the names of the arrays that a recording's result will have in the store."""
    optional = set(variables.on_axes(variables.TIME, variables.MEASURED)) - {"observed"}
    computed = (set(RESULT_NAMES) - optional) | set(variables.outputs(spec.channel_settings, spec.output.derivative))
    return {name for name in computed if spec.stores(name)}


def _key_of(attributes: Attributes) -> Key:
    return attributes["subject"], attributes["recording"]


def _made_from(attributes: Attributes) -> tuple[str, str]:
    """Return the digests of a result's settings and of its source's content."""
    return attributes["fingerprint"], attributes["source_checksum"]


def _is_source_unchanged(spec: RecordingSpec, recorded: Attributes) -> bool:
    is_same, _ = unchanged_stamp(spec.source, recorded)
    return is_same


def _named(key: Key) -> str:
    return "/".join(key)


def in_short(items: list[str], between: str) -> str:
    """Join the first few items with the separator `between`, and say how many more there are."""
    shown = items[:_ITEMS_SHOWN]
    if len(items) > _ITEMS_SHOWN:
        shown.append(f"and {len(items) - _ITEMS_SHOWN} more")
    return between.join(shown)

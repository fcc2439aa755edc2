"""Compare a study with a store: what is current, what must be replaced, and what is left to do."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

from rnsgp_pipe import version
from rnsgp_pipe.catalog.specs import RecordingSpec, Study
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import WORK, to_json
from rnsgp_pipe.models import variables
from rnsgp_pipe.pipeline.fingerprint import SIMULATED, describe, fingerprint, is_gone, size, unchanged_stamp
from rnsgp_pipe.pipeline.matching import counted_twice, former_keys, has_settings, origin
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

_SHOWN = 5


class Verdict(NamedTuple):
    """Why a recording's published results no longer belong to it, if they do not, and its source's stamp now."""

    change: str | None = None
    stamp: str | None = None


class Planner:
    """Makes the jobs of a run, and keeps the store's rows in step with them. `keys` are this run's recordings."""

    def __init__(self, study: Study, share: Share, store: Store, lease: Lease, overwrite: bool) -> None:
        self._store, self._lease, self._subjects, self._overwrite = store, lease, study.subjects, overwrite
        self._share = share
        self._specs = share.own_specs()
        self._names = Names([(row.key, row.path) for row in store.rows.values()], store.taken)
        self._metadata = {key: row.metadata for key, row in store.rows.items()}
        self._results: dict[Key, list[str]] = defaultdict(list)
        for path, node in store.recordings.items():
            if not share.is_foreign(Row.finished(path, node)):
                self._results[origin(node.attributes)].append(path)
        self._set_aside = set(member_names(store.folder, SET_ASIDE))
        self._current: set[str] = set()
        self._begun: set[str] = set()
        self._warnings: list[str] = []
        self.keys: set[Key] = set()
        self.kept = 0

    def jobs(self) -> list[Job]:
        """What is left to do. If results would have to be replaced without `overwrite`, nothing is changed."""
        renamed = self._recognise()
        paths = [path for key in self._specs for path in self._results.get(key, ())]
        # Results that are about to be renamed must not be claimed by another shard meanwhile.
        with nullcontext() if renamed else self._store.out_of_turn():
            verdicts = dict(zip(self._specs, side_by_side(self._verdict, self._specs), strict=True))
            self._store.check(paths, thorough=self._overwrite)
        if not self._overwrite:
            self._refuse({key: each.change for key, each in verdicts.items() if each.change})
        self._lease.check()
        self._store.prepare(paths, thorough=self._overwrite)
        self._begun = self.clean_up(keep_all=True)
        self._forget_vanished()
        self._rename(renamed)
        self._announce_other_shards()

        jobs = []
        for key, spec in self._specs.items():
            paths = self._still_current(key) if verdicts[key].change else self._results[key]
            paths = [path for path in paths if not (self._overwrite and self._needs_redoing(path))]
            for path in paths:
                self._keep(path, spec, verdicts[key].stamp)
            if not paths or len(paths) < self._attributes(paths[0]).get("table", {}).get("subjects", 1):
                jobs += self._start(spec)
        self.commit()
        return jobs

    def split(self, job: Job, table: LongTable) -> list[Job]:
        """The jobs of a long table's subjects, which take the table's place in the summary."""
        with self._store.in_turn():
            self._names.learn((row.key, row.path) for row in self._store.rows.values())
            return self._split(job, table)

    def _split(self, job: Job, table: LongTable) -> list[Job]:
        store, keys = self._store, [(printable(subject), job.spec.name) for subject, _ in table.pieces]
        own = {Row.finished(path, store.recordings[path]).key: path for path in self._results[job.key]}
        for key in keys:
            if key != job.key and key not in own:
                self._check_is_free(key, job.spec)
        store.withdraw([key for key in own if key not in keys])
        if job.key not in keys:
            store.rows.pop(job.key, None)
            self.keys.discard(job.key)
        for key in keys:
            if own.get(key) in self._current:
                store.add(own[key], store.recordings[own[key]], is_new=False)
        parts = [(key, Part(job.key, number, len(keys))) for number, key in enumerate(keys)]
        return [self._job(self._of(job.spec, key[0]), part) for key, part in parts if own.get(key) not in self._current]

    def commit(self) -> None:
        with self._store.in_turn():
            self._lease.check()
            self._store.commit()

    def clean_up(self, keep_all: bool = False) -> set[str]:
        """Retire work that was published or belongs to no pending recording, and return the folders of the rest."""
        folder, kept = self._store.folder, set()
        begun = {f"{JOBS}/{name}" for name in folder.names(JOBS)}
        if not self._store.is_alone:
            begun -= {work_folder(row.path) for row in self._store.rows.values() if self._share.is_foreign(row)}
        for work in sorted(begun):
            if (destination := read_destination(folder, work)) is not None:
                row, node = (
                    self._store.rows.get(tuple(destination["key"])),
                    self._store.recordings.get(destination["path"]),
                )
                is_wanted = keep_all or (row is not None and row.status == PENDING)
                if is_wanted and (node is None or node.separator != destination["separator"]):
                    kept.add(work)
                    continue
            retire(folder, work)
        return kept

    def warnings(self) -> list[str]:
        """What the owner of the store should know once the run has ended."""
        store = self._store
        results = {_named(Row.finished(path, node).key): node.attributes for path, node in store.recordings.items()}
        said = list(self._warnings)

        def say(items: Iterable[str], text: str) -> None:
            if items := list(items):
                said.append(f"{text}: {in_short(items, ', ')}")

        earlier = [name for name, found in results.items() if found["results_version"] != version.RESULTS_VERSION]
        mixed = ", so the cohort is mixed" * (len({found["results_version"] for found in results.values()}) > 1)
        say(
            earlier,
            f"{len(earlier)} of {len(results)} results come from an earlier method than this release's and are kept"
            f"{mixed}; run their sources with --overwrite to redo them",
        )
        say(
            (" and ".join(names) for names in counted_twice(results)),
            "the same data is counted twice; to drop one, delete its source and its folder in the store, and run with "
            "--overwrite",
        )
        if not self.keys <= self._metadata.keys():
            others = (
                name for name, found in results.items() if (found["subject"], found["recording"]) not in self.keys
            )
            say(
                (name for name in others if is_gone(results[name]["source"])),
                "these results stay though their sources are gone, and are counted twice if a new recording is one of "
                "them, renamed and changed",
            )
        say(
            (f"{path} ({problem})" for path, problem in store.damaged.items()),
            "damaged, and not redone; run their sources with --overwrite",
        )
        say(
            (f"/{SET_ASIDE}/{name}" for name in member_names(store.folder, SET_ASIDE) if name not in self._set_aside),
            "what you had added no longer fits the results, and has been set aside in",
        )
        return said

    def _announce_other_shards(self) -> None:
        """List what other shards have yet to do as pending, so that the store never looks complete before it is."""
        rows, share = self._store.rows, self._share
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

    def _recognise(self) -> dict[Key, Key]:
        """Give recordings the results that they have under other names, and return the former names that must change.

        A file that is named directly, such as by one subject's folder, keeps the name that it has in the store.
        """
        newcomers = {key: spec for key, spec in self._specs.items() if key not in self._results}
        others = {key: self._attributes(paths[0]) for key, paths in self._results.items() if key not in self._specs}
        renamed, unchanged = {}, []
        for key, former in former_keys(newcomers, others).items():
            is_name_given = newcomers[key].from_catalog or newcomers[key].is_subject_chosen
            if others[former]["source"] == describe(newcomers[key].source) and not is_name_given:
                self._specs[former] = replace(self._specs.pop(key), subject=former[0], name=former[1])
                unchanged += [f"{_named(former)}, not {_named(key)}"] * ("table" not in others[former])
            elif not any(self._is_finished(self._key_in(path, key), path) for path in self._results[former]):
                self._results[key], renamed[key] = self._results.pop(former), former
        if unchanged:
            self._warnings.append(
                f"these keep their names in the store, which a catalog can change: {in_short(unchanged, '; ')}"
            )
        return renamed

    def _key_in(self, path: str, key: Key) -> Key:
        """The key of the result at `path`, if the study's recording that gave it is `key`."""
        found = self._attributes(path)
        return found["subject"] if "table" in found else key[0], key[1]

    def _is_finished(self, key: Key, unless_at: str) -> bool:
        row = self._store.rows.get(key)
        return row is not None and row.path != unless_at and (row.path in self._store.recordings or row.status == DONE)

    def _rename(self, renamed: Mapping[Key, Key]) -> None:
        store, moves, told = self._store, [], []
        for key in renamed:
            for number, path in enumerate(self._results[key]):
                found, own = self._attributes(path), self._key_in(path, key)
                labels: dict[str, Any] = {"subject": own[0], "recording": own[1]}
                labels |= {"table": found["table"] | {"key": list(key)}} if "table" in found else {}
                if (target := self._names.path(own)) == path:
                    store.relabel(path, labels)
                    continue
                for work in {work_folder(path), work_folder(target)} & self._begun:
                    retire(store.folder, work)
                moves.append((path, target, labels))
                told.append(f"{_named((found['subject'], found['recording']))} is now {_named(own)}")
                self._results[key][number], self._metadata[own] = target, found["metadata"]
        store.move(moves)
        if told:
            self._warnings.append(f"results have been renamed with their sources: {in_short(told, ', ')}")

    def _verdict(self, key: Key) -> Verdict:
        spec, stamp = self._specs[key], None
        results = [self._attributes(path) for path in self._results.get(key, ())]
        # A result of format 1 has no fingerprint once xarray has replaced its attributes, so it cannot be compared.
        for found in {(each["fingerprint"], each["source_checksum"]): each for each in results}.values():
            if found["fingerprint"]:
                if not has_settings(found, spec):
                    return Verdict("the settings have changed")
                is_same, stamp = unchanged_stamp(spec.source, found)
                if not is_same:
                    return Verdict("the source has changed")
        return Verdict(None, stamp)

    def _needs_redoing(self, path: str) -> bool:
        found = self._attributes(path)
        is_unknown = not found["fingerprint"]
        return path in self._store.damaged or is_unknown or found["results_version"] != version.RESULTS_VERSION

    def _still_current(self, key: Key) -> list[str]:
        """An interrupted replacement leaves some of a table's subjects current, though others are out of date."""
        spec, by_making = self._specs[key], defaultdict(list)
        for path in self._results[key]:
            by_making[self._attributes(path)["fingerprint"], self._attributes(path)["source_checksum"]].append(path)
        for (settings, _), paths in by_making.items() if len(by_making) > 1 else ():
            if settings == fingerprint(spec) and unchanged_stamp(spec.source, self._attributes(paths[0]))[0]:
                return paths
        return []

    def _keep(self, path: str, spec: RecordingSpec, stamp: str | None) -> None:
        """Count a result as done. Its labels follow the study."""
        found = self._attributes(path)
        labels = {"source": describe(spec.source), "source_stamp": stamp or found["source_stamp"]}
        labels["metadata"] = dict(self._of(spec, found["subject"]).metadata)
        labels["source_size"] = found.get("source_size") or size(spec.source)
        if to_json(found | labels) != to_json(found):
            self._store.relabel(path, labels)
        self._store.add(path, self._store.recordings[path], is_new=False)
        self._current.add(path)
        self.keys.add((found["subject"], found["recording"]))
        self.kept += 1

    def _of(self, spec: RecordingSpec, subject: str) -> RecordingSpec:
        """The recording of one subject, with its metadata. Only a catalog changes what the store has of that."""
        known = {} if spec.from_catalog else self._metadata.get((subject, spec.name), {})
        return replace(
            spec, subject=subject, metadata={**known, **spec.metadata, **self._subjects.get(plain_label(subject), {})}
        )

    def _start(self, spec: RecordingSpec) -> list[Job]:
        table = read_table(self._store.folder, (spec.subject, spec.name)) if self._begun else None
        if table and table.fingerprint == fingerprint(spec) and unchanged_stamp(spec.source, table.facts)[0]:
            try:
                return self.split(self._new_job(spec), table)
            except InputError:
                pass  # The job fails with it, once it has read the table again.
        return [self._job(spec)]

    def _new_job(self, spec: RecordingSpec, part: Part | None = None) -> Job:
        path = self._names.path((spec.subject, spec.name))
        return Job(spec, fingerprint(spec), path, self._store.free_separator(path), self._lease, part)

    def _job(self, spec: RecordingSpec, part: Part | None = None) -> Job:
        """A pending job, which takes up earlier work if that came from the same source, settings and layout."""
        store, folder = self._store, self._store.folder
        if not spec.from_catalog:
            spec = replace(spec, metadata={**self._metadata.get((spec.subject, spec.name), {}), **spec.metadata})
        job = self._new_job(spec, part)
        store.rows[job.key] = self._share.pending_row(spec, job.path)
        self.keys.add(job.key)
        if job.work in self._begun:
            found = folder.get_json(f"{job.work}/{INGESTED}")
            is_own = found is not None and read_destination(folder, job.work) == job.destination
            if is_own and unchanged_stamp(spec.source, found)[0]:
                return replace(job, ingested=Ingested.from_json(found))
            retire(folder, job.work)
        if job.key in self._metadata or job.path in store.damaged:
            publish.make_room(folder, job.path, _names_written(spec))
            publish.discard(folder, job.path, job.separator)
        return job

    def _check_is_free(self, key: Key, table: RecordingSpec) -> None:
        """A table's subject may take the place only of a result whose own source is gone, and only with `overwrite`."""
        row = self._store.rows.get(key)
        is_held = row is not None and row.path in self._store.recordings
        is_orphan = row is not None and key not in self.keys and is_gone(row.source, table.source)
        is_foreign = self._share.is_foreign_key(key) or (row is not None and self._share.is_foreign(row))
        if key in self.keys or is_foreign or (is_held and not (is_orphan and self._overwrite)):
            raise InputError(
                f"{table.source}: its subject {key[0]!r} already has a recording named {key[1]!r}"
                + (
                    ", from a file that is gone; add --overwrite to replace it"
                    if is_orphan
                    else "; rename one of the files"
                )
            )

    def _forget_vanished(self) -> None:
        """Unfinished rows stay only if their source belongs to another command and is still there.

        With `overwrite`, a recording goes too if both its source and its folder in the store have been deleted.
        """
        store, sources = self._store, {describe(spec.source) for spec in self._specs.values()}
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

    def _refuse(self, changes: Mapping[Key, str]) -> None:
        store, sources = self._store, {describe(spec.source) for spec in self._specs.values()} - {SIMULATED}
        own = {path for key in self._specs for path in self._results.get(key, ())}
        lines = [f"{_named(key)}: {change}" for key, change in changes.items()]
        for row in store.rows.values():
            is_named = row.path in own or row.key in self._specs or row.source in sources
            if row.path in store.damaged and is_named:
                lines.append(f"{_named(row.key)}: it is damaged ({store.damaged[row.path]})")
        if lines:
            listed = in_short(lines, "\n  ")
            raise InputError(
                f"{store.folder.location} has finished results that this run would replace:\n  {listed}\n"
                "Add --overwrite to replace them, or name another store."
            )


def put_in_order(store: Store) -> None:
    """Close a store in which nobody else is at work, and remove what interrupted writers have left."""
    store.close()
    for leftovers in (TABLES, REVOKED, f"{WORK}/partial"):
        store.folder.remove_tree(leftovers)


def _names_written(spec: RecordingSpec) -> set[str]:
    optional = set(variables.on_axes(variables.TIME, variables.MEASURED)) - {"observed"}
    computed = (set(RESULT_NAMES) - optional) | set(variables.outputs(spec.channel_settings, spec.output.derivative))
    return {name for name in computed if spec.stores(name)}


def _named(key: Key) -> str:
    return "/".join(key)


def in_short(items: list[str], between: str) -> str:
    """The first few of some items, and how many more there are."""
    return between.join([*items[:_SHOWN], *[f"and {len(items) - _SHOWN} more"] * (len(items) > _SHOWN)])

"""Compare a study with a store: what is current, what must be replaced, and what is left to do."""

import os
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

from rnsgp_pipe.catalog.study import RecordingSpec, Study
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import to_json
from rnsgp_pipe.pipeline.fingerprint import describe, fingerprint, unchanged_stamp
from rnsgp_pipe.pipeline.tables import Table, read_table
from rnsgp_pipe.pipeline.work import JOBS, MANIFEST, TICKET, Job, Manifest, Part, retire, work_folder
from rnsgp_pipe.store.lock import Lease
from rnsgp_pipe.store.nodes import METADATA, SUBJECTS, Key, Names, Node
from rnsgp_pipe.store.root import Store
from rnsgp_pipe.store.summary import DONE, PENDING, Row, printable
from rnsgp_pipe.version import RESULTS_VERSION

_LOOKERS = 8
_SHOWN = 5


class Verdict(NamedTuple):
    """Why a recording's published results are out of date, if they are, and its source's stamp now."""

    change: str | None = None
    stamp: str | None = None


class Planner:
    """Makes the jobs of a run, and keeps the store's rows in step with them. `keys` are this run's recordings."""

    def __init__(self, study: Study, store: Store, lease: Lease) -> None:
        self._store, self._lease, self._subjects = store, lease, study.subjects
        renamed = (replace(s, subject=printable(s.subject), name=printable(s.name)) for s in study.recordings)
        self._specs = {(spec.subject, spec.name): spec for spec in renamed}
        self._names = Names([(row.key, row.path) for row in store.rows.values()])
        self._results: dict[Key, list[str]] = defaultdict(list)
        for path, node in store.recordings.items():
            self._results[_origin(node)].append(path)
        self._current: set[str] = set()
        self._begun: set[str] = set()
        self.keys: set[Key] = set()
        self.kept = 0

    def jobs(self, overwrite: bool) -> list[Job]:
        """What is left to do. If results would have to be replaced without `overwrite`, nothing is changed."""
        with ThreadPoolExecutor(_LOOKERS) as pool:
            verdicts = dict(zip(self._specs, pool.map(self._verdict, self._specs), strict=True))
        self._refuse_other_versions()
        if not overwrite:
            self._refuse_changes({key: each.change for key, each in verdicts.items() if each.change})
        self._forget_vanished()
        self._begun = self.clean_up(keep_all=True)

        jobs, relabelled = [], []
        for key, spec in self._specs.items():
            paths = self._current_results(key) if verdicts[key].change else self._results[key]
            relabelled += [path for path in paths if self._keep(path, spec, verdicts[key].stamp)]
            if not paths or len(paths) < _siblings(self._store.recordings[paths[0]]):
                jobs += self._start(spec)
        self._publish(relabelled)
        return jobs

    def split(self, job: Job, table: Table) -> list[Job]:
        """The jobs of a long table's subjects, which take the table's place in the summary."""
        keys = [(printable(subject), job.spec.name) for subject, _ in table.pieces]
        own = {Row.finished(path, self._store.recordings[path]).key: path for path in self._results[job.key]}
        for key in keys:
            row = self._store.rows.get(key)
            if key != job.key and key not in own and (key in self.keys or (row and row.status == DONE)):
                raise InputError(
                    f"{job.spec.source}: its subject {key[0]!r} already has a recording named {key[1]!r}; "
                    "rename one of the files"
                )
        self._withdraw({key: path for key, path in own.items() if key not in keys})
        if job.key not in keys and job.key not in own:
            self._store.rows.pop(job.key, None)
        self.keys -= {job.key} - set(keys)
        parts = [(key, Part(job.key, number, len(keys))) for number, key in enumerate(keys)]
        for key in set(keys) & {key for key, path in own.items() if path in self._current}:
            self._store.add(own[key], self._store.recordings[own[key]])
        return [self._job(self._of(job.spec, key[0]), part) for key, part in parts if own.get(key) not in self._current]

    def commit(self) -> None:
        self._lease.check()
        self._store.commit()

    def clean_up(self, keep_all: bool = False) -> set[str]:
        """Retire work that was published or belongs to no pending recording, and return the folders of the rest."""
        folder, published, kept = self._store.folder, self._store.recordings, set()
        for work in (f"{JOBS}/{name}" for name in folder.names(JOBS)):
            ticket = folder.get_json(f"{work}/{TICKET}") or {"key": [], "path": None}
            row, node = self._store.rows.get(tuple(ticket["key"])), published.get(ticket["path"])
            is_wanted = (keep_all and ticket["key"]) or (row is not None and row.status == PENDING)
            if is_wanted and (node is None or node.slot != ticket["slot"]):
                kept.add(work)
            else:
                retire(folder, work, published)
        if not keep_all:
            subjects = {path.rpartition("/")[0] for path in published}
            waiting = {row.path.rpartition("/")[0] for row in self._store.rows.values() if row.status == PENDING}
            for path in (
                {f"{SUBJECTS}/{name}" for name in folder.names(SUBJECTS) if name != METADATA} - subjects - waiting
            ):
                folder.remove([f"{path}/{METADATA}"])
                folder.prune(path)
        return kept

    def _verdict(self, key: Key) -> Verdict:
        spec, stamp = self._specs[key], None
        nodes = [self._store.recordings[path].attributes for path in self._results.get(key, ())]
        for found in {(each["fingerprint"], each["source_checksum"]): each for each in nodes}.values():
            if found["results_version"] != RESULTS_VERSION:
                return Verdict(f"made by rnsgp-pipe {found['rnsgp_version']}, whose results differ")
            if found["fingerprint"] != fingerprint(spec):
                return Verdict("the settings have changed")
            is_same, stamp = unchanged_stamp(spec.source, found)
            if not is_same:
                return Verdict("the source has changed")
        return Verdict(None, stamp)

    def _current_results(self, key: Key) -> list[str]:
        """An interrupted replacement leaves some of a table's subjects current, though others are out of date."""
        spec, by_making = self._specs[key], defaultdict(list)
        for path in self._results[key]:
            found = self._store.recordings[path].attributes
            by_making[found["fingerprint"], found["source_checksum"]].append(path)
        for (settings, _), paths in by_making.items() if len(by_making) > 1 else ():
            found = self._store.recordings[paths[0]].attributes
            if settings == fingerprint(spec) and unchanged_stamp(spec.source, found)[0]:
                return paths
        return []

    def _keep(self, path: str, spec: RecordingSpec, stamp: str | None) -> bool:
        """Count a result as done. Its labels follow the catalog; the answer is whether they changed."""
        node = self._store.recordings[path]
        labels = {"source": describe(spec.source), "source_stamp": stamp or node.attributes["source_stamp"]}
        labels["metadata"] = dict(self._of(spec, node.attributes["subject"]).metadata)
        self._store.add(path, Node(node.attributes | labels, node.arrays))
        self._current.add(path)
        self.keys.add(Row.finished(path, node).key)
        self.kept += 1
        return to_json(node.attributes | labels) != to_json(node.attributes)

    def _of(self, spec: RecordingSpec, subject: str) -> RecordingSpec:
        return replace(spec, subject=subject, metadata={**spec.metadata, **self._subjects.get(subject, {})})

    def _start(self, spec: RecordingSpec) -> list[Job]:
        table = read_table(self._store.folder, (spec.subject, spec.name)) if self._begun else None
        if table is None or table.fingerprint != fingerprint(spec) or not unchanged_stamp(spec.source, table.facts)[0]:
            return [self._job(spec)]
        try:
            return self.split(self._new_job(spec), table)
        except InputError:
            return [self._job(spec)]

    def _new_job(self, spec: RecordingSpec, part: Part | None = None) -> Job:
        path = self._names.path((spec.subject, spec.name))
        slot = 0 if (old := self._store.recordings.get(path)) is None else 1 - old.slot
        return Job(spec, fingerprint(spec), path, slot, self._lease, part)

    def _job(self, spec: RecordingSpec, part: Part | None = None) -> Job:
        """A pending job, which takes up earlier work if that came from the same source and settings."""
        job, folder = self._new_job(spec, part), self._store.folder
        self._store.rows[job.key] = Row(
            subject=spec.subject, name=spec.name, path=job.path, source=describe(spec.source), metadata=spec.metadata
        )
        self.keys.add(job.key)
        if job.work in self._begun:
            found = folder.get_json(f"{job.work}/{MANIFEST}")
            is_own = found is not None and folder.get_json(f"{job.work}/{TICKET}") == job.ticket
            if is_own and unchanged_stamp(spec.source, found)[0]:
                return replace(job, manifest=Manifest.from_json(found))
            retire(folder, job.work, self._store.recordings)
        return job

    def _publish(self, relabelled: Sequence[str]) -> None:
        """Commit the plan. Tickets let a later run finish the relabelling if this one is killed."""
        folder, published = self._store.folder, self._store.recordings
        for path in relabelled:
            retire(folder, work_folder(path), published)
        self._ticket({path: published[path].slot for path in relabelled})
        self.commit()
        for path in relabelled:
            retire(folder, work_folder(path), published)

    def _withdraw(self, paths: dict[Key, str]) -> None:
        """Remove the results of subjects that a replaced table no longer has."""
        if paths:
            self._ticket({path: self._store.recordings.pop(path).slot for path in paths.values()})
            for key in paths:
                self._store.rows.pop(key, None)
            self.commit()

    def _ticket(self, slots: dict[str, int]) -> None:
        tickets = {f"{work_folder(path)}/{TICKET}": {"key": [], "path": path, "slot": slots[path]} for path in slots}
        self._store.folder.write({key: to_json(ticket) for key, ticket in tickets.items()})

    def _forget_vanished(self) -> None:
        """Unfinished rows stay only if their source belongs to another command and is still there."""
        sources = {describe(spec.source) for spec in self._specs.values()}
        for key, row in list(self._store.rows.items()):
            if row.status != DONE and (
                row.source in sources or not ("://" in row.source or os.path.exists(row.source))
            ):
                del self._store.rows[key]
                if row.path in self._store.recordings:
                    self._store.add(row.path, self._store.recordings[row.path])

    def _refuse_changes(self, changes: dict[Key, str]) -> None:
        if changes:
            listed = _listed([f"{subject}/{name}: {change}" for (subject, name), change in changes.items()])
            raise InputError(
                f"{self._store.folder.location} has finished results that this run would replace:{listed}\n"
                "Add --overwrite to replace them, or name another store."
            )

    def _refuse_other_versions(self) -> None:
        others = [
            f"{path}: made by rnsgp-pipe {node.attributes['rnsgp_version']}"
            for path, node in self._store.recordings.items()
            if node.attributes["results_version"] != RESULTS_VERSION and _origin(node) not in self._specs
        ]
        if others:
            raise InputError(
                f"{self._store.folder.location} has results of another version, which are never mixed with this "
                f"one's:{_listed(others)}\nName their sources too and add --overwrite, or name another store."
            )


def _origin(node: Node) -> Key:
    """The recording of the study from which a result came."""
    found = node.attributes
    subject, name = found["table"]["key"] if "table" in found else (found["subject"], found["recording"])
    return subject, name


def _siblings(node: Node) -> int:
    return node.attributes.get("table", {}).get("subjects", 1)


def _listed(lines: Sequence[str]) -> str:
    more = [f"and {len(lines) - _SHOWN} more"] if len(lines) > _SHOWN else []
    return "".join(f"\n  {line}" for line in [*lines[:_SHOWN], *more])

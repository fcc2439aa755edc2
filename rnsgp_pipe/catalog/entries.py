"""A catalog file becomes candidates for recordings."""

import fnmatch
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rnsgp_pipe.catalog.bids import with_bids_fields
from rnsgp_pipe.catalog.document import YamlNode
from rnsgp_pipe.catalog.joining import without_sensor
from rnsgp_pipe.catalog.names import Pattern, RecordingToName, default_names
from rnsgp_pipe.catalog.search import EXPORTED, FoundFile, find, without_extension
from rnsgp_pipe.catalog.settings import (
    SECTIONS,
    Settings,
    built,
    cluster_settings,
    layered,
    load_yaml,
    path_in,
    with_fields,
)
from rnsgp_pipe.catalog.specs import ClusterSettings, Metadata, RecordingSpec
from rnsgp_pipe.catalog.subjects import listed_subjects, subject_table
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location
from rnsgp_pipe.readers.labels import plain_label
from rnsgp_pipe.readers.simulate import Simulation

CATALOG_VERSION = 1
MAX_COUNT = 100_000

_TOP_KEYS = ("version", "description", "defaults", "entries", "subjects", "cluster")
_ENTRY_KEYS = ("description", "path", "pattern", "exclude", "simulated", "count", "subject", "recording", *SECTIONS)


@dataclass
class Gathered:
    """What the sources have yielded so far."""

    candidates: list[RecordingToName] = field(default_factory=list)
    passed_over: dict[str, list[Location]] = field(default_factory=dict)
    clusters: list[ClusterSettings] = field(default_factory=list)
    subjects: dict[str, Metadata] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def search(self, location: Location, settings: Settings, is_alone: bool = True) -> list[FoundFile]:
        """The recordings under `location`. Exports count only if nothing else was asked for or found."""
        found, others = find(location, settings.read)
        if not found and is_alone:
            found = others.pop(EXPORTED, [])
        if not found and EXPORTED not in others:
            names = [each.location.name for files in others.values() for each in files]
            seen = f" (passed over: {', '.join(names[:5])})" * bool(names)
            raise InputError(f"{location}: no recordings here{seen}; check the path, or name each file itself")
        for reason, files in others.items():
            self.passed_over.setdefault(reason, []).extend(each.location for each in files)
        return with_bids_fields(found, self.notes)


def file_candidate(found: FoundFile, settings: Settings, origin: str, fields: Mapping[str, str]) -> RecordingToName:
    """`fields` may give the subject and the recording's name; its other keys are metadata."""
    subject, long_name = default_names(found)
    if settings.subject_from == "file":
        subject = without_sensor(without_extension(found.below[-1]))
        long_name = "_".join(found.below)
    is_named = "recording" in fields
    metadata = {**found.fields, **settings.metadata, **fields}
    fields = {**found.fields, **fields}
    subject, name = fields.get("subject", subject), fields.get("recording", without_extension(long_name))
    metadata = {key: value for key, value in metadata.items() if key not in {"subject", "recording"} & set(fields)}
    spec = _spec(subject, name, found.location, replace(settings, metadata=metadata))
    if found.fields:
        spec = replace(spec, is_subject_chosen=True)
    return RecordingToName(spec, origin, name if is_named else long_name, is_named, settings.join)


def gather_catalog(
    catalog: Location, base: Settings, overridden: Callable[[Settings], Settings], gathered: Gathered
) -> None:
    top = _checked_top(load_yaml(catalog, gathered.notes), catalog)
    defaults = layered(base, top["defaults"].fields(SECTIONS) if "defaults" in top else {}, catalog)
    if "cluster" in top:
        gathered.clusters.append(cluster_settings(top["cluster"], catalog))
    table = _gather_subjects(top["subjects"], catalog, gathered) if "subjects" in top else None
    for name, node in top["entries"].mapping().items():
        keys = {"path": node} if isinstance(node.value, str) and not node.is_null else node.fields(_ENTRY_KEYS)
        entry = _CatalogEntry(name, node.where, keys, overridden(layered(defaults, keys, catalog)))
        if ("path" in keys) == ("simulated" in keys):
            raise InputError(f"{node.where}: the entry {name!r} needs either `path` or `simulated`")
        listed = entry.files(catalog, table, gathered) if "path" in keys else entry.simulations()
        gathered.candidates += [each._replace(spec=replace(each.spec, from_catalog=True)) for each in listed]


def _checked_top(document: YamlNode, catalog: Location) -> dict[str, YamlNode]:
    if not (document.is_null or isinstance(document.value, dict)):
        raise document.refusal("a catalog, which starts with `version: 1`")
    version = document.fields(None).get("version")
    if version is not None and version.number() != CATALOG_VERSION:
        raise InputError(
            f"{version.where}: catalog version {version.value}, but this release reads {CATALOG_VERSION}; "
            "upgrade rnsgp-pipe"
        )
    top = document.fields(_TOP_KEYS)
    if version is None:
        raise InputError(f"{catalog}: the catalog has no version; put `version: {CATALOG_VERSION}` at its top")
    if "entries" not in top or not top["entries"].mapping():
        raise InputError(f"{catalog}: the catalog has no entries; add `entries:` with a name and a `path` under it")
    return top


def _gather_subjects(node: YamlNode, catalog: Location, gathered: Gathered) -> Location | None:
    """Returns the place of the table, if there is one, as it is no recording."""
    table = path_in(node, catalog) if isinstance(node.value, str) and not node.is_null else None
    subjects = built(node.where, subject_table, table, gathered.notes) if table else listed_subjects(node)
    for name, metadata in subjects.items():
        subject = plain_label(name)
        known = gathered.subjects.get(subject, {})
        if differing := [key for key in metadata if known.get(key, metadata[key]) != metadata[key]]:
            raise InputError(f"{node.where}: another catalog gives subject {subject!r} a different {differing[0]}")
        gathered.subjects[subject] = {**known, **metadata}
    return table


@dataclass(frozen=True)
class _CatalogEntry:
    name: str
    where: str
    keys: Mapping[str, YamlNode]
    settings: Settings

    def files(self, catalog: Location, table: Location | None, gathered: Gathered) -> list[RecordingToName]:
        self._refuse(("count",), "simulated")
        pattern = Pattern(self.keys["pattern"].text(), self.keys["pattern"].where) if "pattern" in self.keys else None
        excluded = [each.text() for each in self.keys["exclude"].items()] if "exclude" in self.keys else []
        candidates, names = [], self._names()
        for path in self.keys["path"].items():
            location = path_in(path, catalog, self.settings.storage_options)
            for found in built(path.where, gathered.search, location, self.settings):
                if not (table and found.location.url == table.url) and not _matches(found, excluded):
                    fields = (pattern.fields(found) if pattern else {}) | names
                    candidates.append(file_candidate(found, self.settings, f"entry {self.name!r}", fields))
        if not candidates:
            raise InputError(f"{self.where}: the entry {self.name!r} leaves no recording; check `path` and `exclude`")
        return candidates

    def simulations(self) -> Iterator[RecordingToName]:
        self._refuse(("pattern", "exclude"), "path")
        node, names = self.keys["simulated"], self._names()
        simulation = with_fields(Simulation(seed=0), node)
        if "seed" not in node.fields(None):
            raise InputError(f"{node.where}: a simulated entry needs a seed, as in `simulated: {{seed: 1}}`")
        subject, name = names.get("subject", self.name), names.get("recording", "simulated")
        for offset, suffix in enumerate(self._suffixes()):
            spec = _spec(subject + suffix, name, replace(simulation, seed=simulation.seed + offset), self.settings)
            yield RecordingToName(spec, f"entry {self.name!r}", name)

    def _suffixes(self) -> list[str]:
        if "count" not in self.keys:
            return [""]
        count = self.keys["count"].number()
        if not isinstance(count, int) or not 1 <= count <= MAX_COUNT:
            raise self.keys["count"].refusal(f"a whole number from 1 to {MAX_COUNT}")
        # The width is fixed, so that raising the count renames nobody.
        return [f"-{number:03d}" for number in range(1, count + 1)]

    def _names(self) -> dict[str, str]:
        names = {key: self.keys[key] for key in ("subject", "recording") if key in self.keys}
        for node in names.values():
            if not node.text():
                raise node.refusal("a name")
        return {key: node.text() for key, node in names.items()}

    def _refuse(self, keys: tuple[str, ...], companion: str) -> None:
        for key in keys:
            if key in self.keys:
                raise InputError(f"{self.keys[key].where}: `{key}` goes only with `{companion}`; remove it")


def _matches(found: FoundFile, patterns: list[str]) -> bool:
    """Whether a pattern fits the end of the path of the file, or of a folder above it that the search went through."""
    parts = [part.lower() for part in found.parts]
    for pattern in patterns:
        steps = pattern.lower().replace("\\", "/").removeprefix("./").replace("**/", "").strip("/").split("/")
        for end in range(max(len(steps), len(parts) - len(found.below) + 1), len(parts) + 1):
            pairs = zip(parts[end - len(steps) : end], steps, strict=True)
            if all(part == step or fnmatch.fnmatchcase(part, step) for part, step in pairs):
                return True
    return False


def _spec(subject: str, name: str, source: Location | Simulation, settings: Settings) -> RecordingSpec:
    shared: dict[str, Any] = {key: getattr(settings, key) for key in SECTIONS if key not in ("storage_options", "join")}
    is_chosen = settings.subject_from is not None
    return RecordingSpec(subject=subject, name=name, source=source, is_subject_chosen=is_chosen, **shared)

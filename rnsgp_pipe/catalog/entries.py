"""Turn the entries of a catalog file into candidates for recordings.

A candidate is one file or simulation with its settings. It may yet be joined with others (`joining`),
or renamed because another has the same name (`names`).
"""

import fnmatch
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain

from rnsgp_pipe.catalog.bids import with_bids_fields
from rnsgp_pipe.catalog.cluster_section import cluster_settings
from rnsgp_pipe.catalog.document import YamlNode
from rnsgp_pipe.catalog.joining import without_sensor
from rnsgp_pipe.catalog.names import Pattern, RecordingToName, default_names
from rnsgp_pipe.catalog.search import EXPORTED, FoundFile, find, without_extension
from rnsgp_pipe.catalog.settings import SECTIONS, Settings, built, layered, load_yaml, path_in, with_fields
from rnsgp_pipe.catalog.specs import ClusterSettings, Metadata, RecordingSpec
from rnsgp_pipe.catalog.subjects import listed_subjects, subject_table
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location
from rnsgp_pipe.readers.labels import plain_label
from rnsgp_pipe.readers.simulate import Simulation

CATALOG_VERSION = 1
# The most recordings that one simulated entry may ask for.
MAX_COUNT = 100_000

# How many of the files that were passed over are named when a folder has no recording.
_FILES_NAMED = 5
_TOP_KEYS = ("version", "description", "defaults", "entries", "subjects", "cluster")
_ENTRY_KEYS = ("description", "path", "pattern", "exclude", "simulated", "count", "subject", "recording", *SECTIONS)


@dataclass
class Gathered:
    """What the sources have yielded so far.

    `passed_over` has the files that are not recordings, by the reason, and `subjects` the metadata by subject.
    """

    candidates: list[RecordingToName] = field(default_factory=list)
    passed_over: dict[str, list[Location]] = field(default_factory=dict)
    clusters: list[ClusterSettings] = field(default_factory=list)
    subjects: dict[str, Metadata] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def search(self, location: Location, settings: Settings, is_alone: bool = True) -> list[FoundFile]:
        """The recordings under `location`. The other files there are added to `passed_over`.

        Exports of results count as recordings only if there is no other, and `location` is the only source.
        """
        recordings, others = find(location, settings.read)
        if not recordings and is_alone:
            recordings = others.pop(EXPORTED, [])
        if not recordings and EXPORTED not in others:
            names = [file.location.name for file in chain.from_iterable(others.values())]
            seen = f" (passed over: {', '.join(names[:_FILES_NAMED])})" if names else ""
            raise InputError(f"{location}: no recordings here{seen}; check the path, or name each file itself")
        for reason, files in others.items():
            self.passed_over.setdefault(reason, []).extend(file.location for file in files)
        return with_bids_fields(recordings, self.notes)


def file_candidate(file: FoundFile, settings: Settings, origin: str, fields: Mapping[str, str]) -> RecordingToName:
    """The candidate for one file, with its subject, name and metadata.

    `fields` are what the catalog's entry says of the file. They override the file's own (from BIDS), which
    override the names taken from its path. Their keys other than `subject` and `recording` are metadata.
    """
    subject, long_name = default_names(file)
    if settings.subject_from == "file":
        subject = without_sensor(without_extension(file.below[-1]))
        long_name = "_".join(file.below)

    all_fields = {**file.fields, **fields}
    subject = all_fields.get("subject", subject)
    name = all_fields.get("recording", without_extension(long_name))

    used_as_names = {"subject", "recording"} & set(all_fields)
    metadata = {**file.fields, **settings.metadata, **fields}
    metadata = {key: value for key, value in metadata.items() if key not in used_as_names}

    spec = _spec(subject, name, file.location, replace(settings, metadata=metadata))
    if file.fields:
        spec = replace(spec, is_subject_chosen=True)
    is_named = "recording" in fields
    return RecordingToName(spec, origin, name if is_named else long_name, is_named, settings.join)


def gather_catalog(
    catalog: Location, base: Settings, overridden: Callable[[Settings], Settings], gathered: Gathered
) -> None:
    """Read a catalog file, and add its candidates, subjects and cluster settings to `gathered`.

    An entry's settings are laid over the catalog's `defaults`, and those over `base`.
    Last, `overridden` applies what the caller asked for.
    """
    top = _checked_top(load_yaml(catalog, gathered.notes), catalog)
    default_sections = top["defaults"].fields(SECTIONS) if "defaults" in top else {}
    defaults = layered(base, default_sections, catalog)
    if "cluster" in top:
        gathered.clusters.append(cluster_settings(top["cluster"], catalog))
    subjects_table = _gather_subjects(top["subjects"], catalog, gathered) if "subjects" in top else None

    for name, node in top["entries"].mapping().items():
        keys = {"path": node} if _is_path(node) else node.fields(_ENTRY_KEYS)
        settings = overridden(layered(defaults, keys, catalog))
        if ("path" in keys) == ("simulated" in keys):
            raise InputError(f"{node.where}: the entry {name!r} needs either `path` or `simulated`")
        entry = _CatalogEntry(name, node.where, keys, settings)
        candidates = entry.files(catalog, subjects_table, gathered) if "path" in keys else entry.simulations()
        for candidate in candidates:
            spec = replace(candidate.spec, from_catalog=True)
            gathered.candidates.append(candidate._replace(spec=spec))


def _is_path(node: YamlNode) -> bool:
    """Whether a single value stands in the place of `key: value` lines. It is then taken for a path."""
    return isinstance(node.value, str) and not node.is_null


def _checked_top(document: YamlNode, catalog: Location) -> dict[str, YamlNode]:
    """The top-level sections of a catalog, which must have entries and a version that this release reads."""
    if not (document.is_null or isinstance(document.value, dict)):
        raise document.refusal("a catalog, which starts with `version: 1`")
    # The version comes first, since a later one may have keys that are unknown here.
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
    """Add the `subjects` section to `gathered`. If it names a table, return its location, as that is no recording."""
    table = path_in(node, catalog) if _is_path(node) else None
    subjects = built(node.where, subject_table, table, gathered.notes) if table else listed_subjects(node)
    for name, metadata in subjects.items():
        subject = plain_label(name)
        known = gathered.subjects.get(subject, {})
        for key, value in metadata.items():
            if known.get(key, value) != value:
                raise InputError(f"{node.where}: another catalog gives subject {subject!r} a different {key}")
        gathered.subjects[subject] = {**known, **metadata}
    return table


@dataclass(frozen=True)
class _CatalogEntry:
    """One of a catalog's `entries`: its `keys` as they were written, and the `settings` that hold for it."""

    name: str
    where: str
    keys: Mapping[str, YamlNode]
    settings: Settings

    @property
    def origin(self) -> str:
        return f"entry {self.name!r}"

    def files(self, catalog: Location, subjects_table: Location | None, gathered: Gathered) -> list[RecordingToName]:
        """A candidate for every recording under the entry's `path` that its `exclude` leaves in."""
        self._refuse(("count",), only_with="simulated")
        pattern = Pattern(self.keys["pattern"].text(), self.keys["pattern"].where) if "pattern" in self.keys else None
        exclusions = [glob.text() for glob in self.keys["exclude"].items()] if "exclude" in self.keys else []
        names = self._names()

        candidates = []
        for path in self.keys["path"].items():
            location = path_in(path, catalog, self.settings.storage_options)
            for file in built(path.where, gathered.search, location, self.settings):
                is_subjects_table = subjects_table and file.location.url == subjects_table.url
                if is_subjects_table or _is_excluded(file, exclusions):
                    continue
                fields = pattern.fields(file) if pattern else {}
                candidates.append(file_candidate(file, self.settings, self.origin, fields | names))
        if not candidates:
            raise InputError(f"{self.where}: the entry {self.name!r} leaves no recording; check `path` and `exclude`")
        return candidates

    def simulations(self) -> Iterator[RecordingToName]:
        """A candidate for every one of the entry's `count` simulated subjects, whose seeds count up from its own."""
        self._refuse(("pattern", "exclude"), only_with="path")
        names = self._names()
        node = self.keys["simulated"]
        simulation = with_fields(Simulation(seed=0), node)
        if "seed" not in node.fields(None):
            raise InputError(f"{node.where}: a simulated entry needs a seed, as in `simulated: {{seed: 1}}`")

        subject = names.get("subject", self.name)
        name = names.get("recording", "simulated")
        for offset, suffix in enumerate(self._subject_suffixes()):
            source = replace(simulation, seed=simulation.seed + offset)
            spec = _spec(subject + suffix, name, source, self.settings)
            yield RecordingToName(spec, self.origin, name)

    def _subject_suffixes(self) -> list[str]:
        """What tells the simulated subjects apart: -001, -002 and so on, or nothing if there is no `count`."""
        if "count" not in self.keys:
            return [""]
        count = self.keys["count"].number()
        if not isinstance(count, int) or not 1 <= count <= MAX_COUNT:
            raise self.keys["count"].refusal(f"a whole number from 1 to {MAX_COUNT}")
        # The width is fixed, so that raising the count renames nobody.
        return [f"-{number:03d}" for number in range(1, count + 1)]

    def _names(self) -> dict[str, str]:
        """The entry's `subject` and `recording`, as far as it gives them."""
        nodes = {key: self.keys[key] for key in ("subject", "recording") if key in self.keys}
        for node in nodes.values():
            if not node.text():
                raise node.refusal("a name")
        return {key: node.text() for key, node in nodes.items()}

    def _refuse(self, keys: tuple[str, ...], only_with: str) -> None:
        """Refuse any of the `keys`, which belong to the other kind of entry."""
        for key in keys:
            if key in self.keys:
                raise InputError(f"{self.keys[key].where}: `{key}` goes only with `{only_with}`; remove it")


def _is_excluded(file: FoundFile, globs: list[str]) -> bool:
    """Whether a glob fits the end of the path of the file, or of a folder above it that the search went through."""
    parts = [part.lower() for part in file.parts]
    searched_depth = len(parts) - len(file.below)
    for glob in globs:
        steps = _glob_steps(glob)
        first_end = max(len(steps), searched_depth + 1)
        for end in range(first_end, len(parts) + 1):
            pairs = zip(parts[end - len(steps) : end], steps, strict=True)
            if all(part == step or fnmatch.fnmatchcase(part, step) for part, step in pairs):
                return True
    return False


def _glob_steps(glob: str) -> list[str]:
    """The folders and the name in an `exclude` glob. It is tried at every depth, so `**/` is dropped."""
    path = glob.lower().replace("\\", "/")
    path = path.removeprefix("./").replace("**/", "")
    return path.strip("/").split("/")


def _spec(subject: str, name: str, source: Location | Simulation, settings: Settings) -> RecordingSpec:
    return RecordingSpec(
        subject=subject,
        name=name,
        source=source,
        read=settings.read,
        model=settings.model,
        windows=settings.windows,
        algorithm=settings.algorithm,
        output=settings.output,
        metadata=settings.metadata,
        is_subject_chosen=settings.subject_from is not None,
    )

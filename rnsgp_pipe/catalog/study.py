"""SOURCE arguments become the recordings of a run.

    study = load_study(sources, model=..., windows={"window": 2048}, read={...}, output={...}, storage_options={...})
    study.cluster                   # ClusterSettings: scheduler | workers | jobqueue(kind, jobs, options); host, tls
    study.notes                     # sentences for the user: files passed over, recordings renamed
    study.subjects                  # metadata by subject; already in each spec, but a long table's subjects need it
    for spec in study.recordings:   # RecordingSpec: frozen, picklable, sorted, never none
        spec.subject, spec.name     # the user's own text, which a store must encode; unique as a pair
        spec.source                 # Location(url, storage_options), Joined(files) or Simulation
        spec.read                   # ReadOptions
        spec.model                  # Calibration (pins), StateSpaceNSGP, or a dict of those by channel
        spec.windows, spec.algorithm, spec.output (rate, max_gap, derivative, fill, …), spec.metadata (JSON-ready)
        with open_source(spec) as stream: ...      # the readers' stream, for a file and a simulation alike

A `Location`'s `url` and `storage_options` may hold credentials; `str(location)` does not. Recordings are listed but not
opened, so a broken one fails later, alone, and the subjects of a long table are known only once it is read. Whatever is
wrong with the sources or the settings raises `InputError`.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from rnsgp_pipe import readers
from rnsgp_pipe.catalog.entries import Gathered, file_candidate, gather_catalog
from rnsgp_pipe.catalog.joining import joined, joined_by_clock
from rnsgp_pipe.catalog.names import distinct, note
from rnsgp_pipe.catalog.settings import Settings, checked_model, model_file, pinned
from rnsgp_pipe.catalog.specs import (
    TLS,
    ClusterSettings,
    JobQueue,
    Joined,
    Metadata,
    ModelSettings,
    Output,
    RecordingSpec,
    Study,
    files_of,
)
from rnsgp_pipe.catalog.subjects import notes_on_case
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location, PathLike, locate
from rnsgp_pipe.models import Algorithm
from rnsgp_pipe.readers import ReadOptions
from rnsgp_pipe.readers.labels import plain_label
from rnsgp_pipe.readers.simulate import SimulatedStream, Simulation

__all__ = [
    "TLS",
    "ClusterSettings",
    "JobQueue",
    "Joined",
    "Location",
    "Output",
    "RecordingSpec",
    "Simulation",
    "Study",
    "files_of",
    "load_study",
    "open_source",
]

# Settings by name that the caller lays over a catalog's.
Overrides = Mapping[str, Any] | None


def load_study(
    sources: PathLike | Iterable[PathLike],
    *,
    model: ModelSettings | PathLike | None = None,
    pins: Overrides = None,
    algorithm: Algorithm | None = None,
    windows: Overrides = None,
    read: Overrides = None,
    output: Overrides = None,
    storage_options: Overrides = None,
    join: bool | None = None,
    subject_from: str | None = None,
    defaults: Settings | None = None,
) -> Study:
    """List the recordings in catalogs (*.yaml, *.yml), files, folders and globs, given as paths or fsspec URLs.

    The keywords override every catalog. `model` (settings, or a model file) and `algorithm` replace the catalog's; the
    mappings replace its values key by key, `pins` those of the model. A value of None counts as not given.
    `defaults` hold where neither a catalog nor a keyword says anything.
    """
    storage_options = storage_options or {}
    if isinstance(model, str | os.PathLike):
        model = model_file(locate(os.fspath(model), storage_options))
    chosen_model = None if model is None else checked_model(model, "model")
    if not isinstance(algorithm, Algorithm | None):
        raise InputError(f"algorithm must be ADMM(...) or Subgradient(...), not {algorithm!r}")
    if not isinstance(join, bool | None):
        raise InputError(f"join must be True or False, not {join!r}")
    if subject_from not in (None, "folder", "file"):
        raise InputError(f"subject_from must be 'folder' or 'file', not {subject_from!r}")
    defaults = defaults or Settings()

    def overridden(settings: Settings) -> Settings:
        """`settings`, with the caller's keywords laid over them."""
        return replace(
            settings,
            model=pinned(chosen_model or settings.model, _without_none(pins), "model"),
            algorithm=algorithm or settings.algorithm,
            windows=replace(settings.windows, **_without_none(windows)),
            output=replace(settings.output, **_without_none(output)),
            read=ReadOptions.from_mapping(settings.read.to_mapping() | _without_none(read)),
            storage_options={**settings.storage_options, **storage_options},
            join=settings.join if join is None else join,
            subject_from=subject_from,
        )

    settings_without_catalog = overridden(defaults)
    paths = _paths(sources)
    gathered = Gathered()
    for path in paths:
        location = locate(path, storage_options)
        if _is_catalog(location):
            gather_catalog(location, defaults, overridden, gathered)
            continue
        origin = f"from {location}"
        for file in gathered.search(location, settings_without_catalog, is_alone=len(paths) == 1):
            gathered.candidates.append(file_candidate(file, settings_without_catalog, origin, {}))
    return _study(gathered, defaults.join_synchronised)


def open_source(spec: RecordingSpec) -> Any:
    """The stream of a recording's blocks, as `readers.open_recording` describes it."""
    if isinstance(spec.source, Simulation):
        return SimulatedStream(spec.source)
    files = files_of(spec.source)
    urls = [file.url for file in files]
    source = urls if isinstance(spec.source, Joined) else urls[0]
    return readers.open_recording(source, spec.read, files[0].storage_options)


def _without_none(overrides: Overrides) -> dict[str, Any]:
    return {key: value for key, value in (overrides or {}).items() if value is not None}


def _paths(sources: PathLike | Iterable[PathLike]) -> list[str]:
    """One source or several, as a list of paths and URLs."""
    listed = list(sources) if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
    if not listed or not all(isinstance(source, str | os.PathLike) for source in listed):
        raise InputError("give at least one source, each the path or URL of a catalog, a file, a folder or a glob")
    return [os.fspath(source) for source in listed]  # type: ignore[arg-type]


def _is_catalog(location: Location) -> bool:
    """Whether this is a YAML file. In a chained URL, such as `zip://a.yaml::b.zip`, the first link names the file."""
    first_link = str(location).partition("::")[0]
    return first_link.lower().endswith((".yaml", ".yml"))


def _study(gathered: Gathered, join_synchronised: bool) -> Study:
    """Join the candidates, give each a name of its own and its subject's metadata, and collect the notes."""
    if not gathered.candidates:
        raise InputError("these sources hold only exports of results; name the folder of the recordings")
    candidates, notes_on_joins = joined(gathered.candidates)
    if join_synchronised:
        candidates, notes_on_clocks = joined_by_clock(candidates)
        notes_on_joins += notes_on_clocks
    specs, notes_on_names = distinct(candidates)
    specs = [_with_subject_metadata(spec, gathered.subjects) for spec in specs]
    cluster = _shared_cluster(gathered.clusters)

    notes = (
        *gathered.notes,
        *notes_on_names,
        *_notes_on_passed_over(specs, gathered.passed_over),
        *_notes_on_unmatched_subjects(specs, gathered.subjects),
        *notes_on_case(specs, gathered.subjects),
        *notes_on_joins,
    )
    return Study(tuple(specs), cluster, notes, gathered.subjects)


def _with_subject_metadata(spec: RecordingSpec, subjects: Mapping[str, Metadata]) -> RecordingSpec:
    subject_metadata = subjects.get(plain_label(spec.subject), {})
    return replace(spec, metadata={**spec.metadata, **subject_metadata})


def _shared_cluster(clusters: list[ClusterSettings]) -> ClusterSettings:
    """The `cluster` section, on which all the catalogs that have one must agree."""
    if not clusters:
        return ClusterSettings()
    if any(cluster != clusters[0] for cluster in clusters):
        raise InputError("the catalogs have different `cluster` settings; keep them in one, or run each by itself")
    return clusters[0]


def _notes_on_passed_over(specs: list[RecordingSpec], passed_over: Mapping[str, list[Location]]) -> list[str]:
    """A note for each reason to pass files over. It leaves out the files that another source brought in."""
    urls_in_use: set[str] = set()
    for spec in specs:
        urls_in_use.update(file.url for file in files_of(spec.source))
    notes = []
    for reason, files in passed_over.items():
        unused = [str(file) for file in files if file.url not in urls_in_use]
        notes += note(f"passed over, as {reason}", unused)
    return notes


def _notes_on_unmatched_subjects(specs: list[RecordingSpec], subjects: Mapping[str, Metadata]) -> list[str]:
    """If the catalog lists subjects, notes on those with no recording, and on the recorded ones that it omits."""
    if not subjects:
        return []
    listed = set(subjects)
    recorded = {plain_label(spec.subject) for spec in specs}
    return [
        *note("listed under `subjects`, but with no file of their own", listed - recorded),
        *note("not listed under `subjects`", recorded - listed),
    ]

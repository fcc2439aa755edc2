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

Given = Mapping[str, Any] | None


def load_study(
    sources: PathLike | Iterable[PathLike],
    *,
    model: ModelSettings | PathLike | None = None,
    pins: Given = None,
    algorithm: Algorithm | None = None,
    windows: Given = None,
    read: Given = None,
    output: Given = None,
    storage_options: Given = None,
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
    chosen = None if model is None else checked_model(model, "model")
    if not isinstance(algorithm, Algorithm | None):
        raise InputError(f"algorithm must be ADMM(...) or Subgradient(...), not {algorithm!r}")
    if not isinstance(join, bool | None):
        raise InputError(f"join must be True or False, not {join!r}")
    if subject_from not in (None, "folder", "file"):
        raise InputError(f"subject_from must be 'folder' or 'file', not {subject_from!r}")
    defaults = defaults or Settings()

    def overridden(settings: Settings) -> Settings:
        return replace(
            settings,
            model=pinned(chosen or settings.model, _given(pins), "model"),
            algorithm=algorithm or settings.algorithm,
            windows=replace(settings.windows, **_given(windows)),
            output=replace(settings.output, **_given(output)),
            read=ReadOptions.from_mapping(settings.read.to_mapping() | _given(read)),
            storage_options={**settings.storage_options, **storage_options},
            join=settings.join if join is None else join,
            subject_from=subject_from,
        )

    gathered, plain = Gathered(), overridden(defaults)
    paths = _paths(sources)
    for source in paths:
        location = locate(source, storage_options)
        if str(location).partition("::")[0].lower().endswith((".yaml", ".yml")):
            gather_catalog(location, defaults, overridden, gathered)
        else:
            origin = f"from {location}"
            found = gathered.search(location, plain, is_alone=len(paths) == 1)
            gathered.candidates += [file_candidate(each, plain, origin, {}) for each in found]
    return _study(gathered, defaults.join_synchronised)


def open_source(spec: RecordingSpec) -> Any:
    """The stream of a recording's blocks, as `readers.open_recording` describes it."""
    if isinstance(spec.source, Simulation):
        return SimulatedStream(spec.source)
    urls = [each.url for each in files_of(spec.source)]
    source = urls if isinstance(spec.source, Joined) else urls[0]
    return readers.open_recording(source, spec.read, files_of(spec.source)[0].storage_options)


def _given(values: Given) -> dict[str, Any]:
    return {key: value for key, value in (values or {}).items() if value is not None}


def _paths(sources: PathLike | Iterable[PathLike]) -> list[str]:
    listed = list(sources) if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
    if not listed or not all(isinstance(each, str | os.PathLike) for each in listed):
        raise InputError("give at least one source, each the path or URL of a catalog, a file, a folder or a glob")
    return [os.fspath(each) for each in listed]  # type: ignore[arg-type]


def _study(gathered: Gathered, join_synchronised: bool) -> Study:
    if not gathered.candidates:
        raise InputError("these sources hold only exports of results; name the folder of the recordings")
    candidates, joins = joined(gathered.candidates)
    if join_synchronised:
        candidates, synchronised = joined_by_clock(candidates)
        joins += synchronised
    specs, notes = distinct(candidates)
    specs = [
        replace(spec, metadata={**spec.metadata, **gathered.subjects.get(plain_label(spec.subject), {})})
        for spec in specs
    ]
    if any(cluster != gathered.clusters[0] for cluster in gathered.clusters):
        raise InputError("the catalogs have different `cluster` settings; keep them in one, or run each by itself")
    taken = {each.url for spec in specs for each in files_of(spec.source)}
    for reason, locations in gathered.passed_over.items():
        notes += note(f"passed over, as {reason}", (str(each) for each in locations if each.url not in taken))
    present = {plain_label(spec.subject) for spec in specs}
    if gathered.subjects:
        notes += note("listed under `subjects`, but with no file of their own", set(gathered.subjects) - present)
        notes += note("not listed under `subjects`", present - set(gathered.subjects))
    notes += notes_on_case(specs, gathered.subjects)
    cluster = gathered.clusters[0] if gathered.clusters else ClusterSettings()
    return Study(tuple(specs), cluster, (*gathered.notes, *notes, *joins), gathered.subjects)

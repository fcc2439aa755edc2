"""Tell the two meanings of `--variable` apart: a result to store, and what to read of a file that holds several."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from rnsgp_pipe.catalog.study import RecordingSpec, Study, load_study, open_source
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location, PathLike
from rnsgp_pipe.models import variables
from rnsgp_pipe.readers.registry import DOUBTFUL, without_compression

# The files in which the readers look for a variable, a group, a member or a sensor by name.
_CONTAINER_SUFFIXES = (*DOUBTFUL, ".nc", ".nc4", ".zarr")
# A name that no file has. One that opens under it all the same ignores names.
_ABSENT_NAME = "no such variable"


class _Meanings(NamedTuple):
    """The `results` to store, and the name to read `in_file`. None leaves either as it is."""

    results: Sequence[str] | None
    in_file: str | None


def load_study_with_variables(
    sources: PathLike | Iterable[PathLike],
    *,
    variable: str | Iterable[str] | None,
    results: str | Iterable[str] | None,
    file_variable: str | None,
    read: Mapping[str, Any],
    output: Mapping[str, Any],
    **settings: Any,
) -> Study:
    """`load_study`, where `variable` may have either meaning, `results` has the first, and `file_variable` the second.

    A result's name that is given alone is the reader's if the file has such a variable, as it was in earlier releases.
    """
    names = _texts(variable, "variable")
    # The study may be loaded twice, and an iterator would then be spent.
    sources = list(sources) if isinstance(sources, Iterator) else sources

    def load(meanings: _Meanings) -> Study:
        return load_study(
            sources,
            read={**read, "variable": meanings.in_file},
            output={**output, "results": meanings.results},
            **settings,
        )

    meanings = _sorted_out(names, results, file_variable)
    study = load(meanings)
    if meanings.in_file in names and _first_container(study) is None:
        known = ", ".join(variables.FOR_EACH_SAMPLE)
        complaint = (
            f"--variable {meanings.in_file} names no result, and no file seems to hold variables; results are {known}"
        )
        if meanings.results is not None:
            raise InputError(complaint)
        return replace(study, notes=(*study.notes, complaint))

    names_one_result = len(names) == 1 and meanings.results == names
    is_ambiguous = names_one_result and results is None and file_variable is None
    if not is_ambiguous or not _is_in_file(names[0], study):
        return study
    study = load(_Meanings(results=None, in_file=names[0]))
    note = f"{names[0]} is read from the files, which have such a variable; to store only that result, give --results"
    return replace(study, notes=(*study.notes, note))


def _sorted_out(names: list[str], results: str | Iterable[str] | None, in_file: str | None) -> _Meanings:
    """Add each of the `names` to the `results` if it spells some, and otherwise take it as the name `in_file`."""
    chosen: list[str] = []
    for text in _texts(results, "results"):
        chosen += variables.split_names(text)
    for text in names:
        parts = variables.split_names(text)
        if parts and set(parts) <= set(variables.FOR_EACH_SAMPLE):
            chosen += parts
        else:
            in_file = text
    if not chosen and results is None:
        return _Meanings(None, in_file)
    return _Meanings(chosen, in_file)


def _first_container(study: Study) -> RecordingSpec | None:
    """The first recording whose file is of a kind that holds things by name, such as a workbook or an archive."""
    for spec in study.recordings:
        name = spec.source.name.lower() if isinstance(spec.source, Location) else ""
        if name.endswith(".zip") or without_compression(name).endswith(_CONTAINER_SUFFIXES):
            return spec
    return None


def _is_in_file(name: str, study: Study) -> bool:
    """Whether the study's first file that holds things by name has this one. Some files open under any name."""
    spec = _first_container(study)
    return spec is not None and _opens(spec, name) and not _opens(spec, _ABSENT_NAME)


def _opens(spec: RecordingSpec, name: str) -> bool:
    """Whether the recording can be opened when the reader is asked for the variable `name`."""
    try:
        with open_source(replace(spec, read=replace(spec.read, variable=name))):
            return True
    except InputError:
        return False


def _texts(given: str | Iterable[str] | None, keyword: str) -> list[str]:
    """The value of the argument `keyword`, which may be no text, one or several, as a list."""
    if given is None:
        return []
    texts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"{keyword} must be a name or a list of names, not {given!r}")
    return texts

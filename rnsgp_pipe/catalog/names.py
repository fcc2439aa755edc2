"""Subjects' and recordings' names from paths, and what happens when two coincide."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from rnsgp_pipe.catalog.search import FoundFile, without_extension
from rnsgp_pipe.catalog.specs import RecordingSpec
from rnsgp_pipe.errors import InputError

MAX_WILDCARDS = 12

# Only so many namesakes are searched for a repeat, so that the time stays linear if a whole study has one name.
_NAMESAKES_COMPARED = 8

# A `{field}` or a run of stars. A template that is split by it alternates between literal text and wildcards.
_WILDCARD = re.compile(r"(\{[^{}]*\}|\*+)")


class RecordingToName(NamedTuple):
    """A candidate for a recording, whose name may still change.

    `origin` says which source or entry asked for it. `long_name` has the file's extension, and is taken if a
    file of another format has the same name. It `is_named` if the catalog gave its name. `join` is the user's
    setting: whether to join it with the files of other sensors, or None if they did not say.
    """

    spec: RecordingSpec
    origin: str
    long_name: str
    is_named: bool = False
    join: bool | None = None


def note(heading: str, names: Iterable[str], shown: int = 5) -> list[str]:
    """A sentence that lists the first few names, or none if there are none."""
    listed = sorted(set(names))
    if not listed:
        return []
    more = f" and {len(listed) - shown} more" if len(listed) > shown else ""
    return [f"{heading}: {', '.join(listed[:shown])}{more}"]


def default_names(file: FoundFile) -> tuple[str, str]:
    """The subject and the recording's name, with its extension, that a file's path suggests.

    The subject is the first folder under the searched one, or else the file's own folder. The rest is the name.
    """
    if len(file.below) > 1:
        return file.below[0], "_".join(file.below[1:])
    subject = file.parts[-2] if len(file.parts) > 1 else "subject"
    return subject, file.below[0]


@dataclass(frozen=True)
class Pattern:
    """A template such as `{group}/{subject}_*.csv`, matched against the end of a path."""

    template: str
    where: str

    def __post_init__(self) -> None:
        pieces = _WILDCARD.split(self.template)
        literals = pieces[::2]
        wildcards = pieces[1::2]
        names = [wildcard[1:-1] for wildcard in wildcards if wildcard.startswith("{")]
        has_stray_brace = re.search("[{}]", "".join(literals))
        if not names or not all(map(str.isidentifier, names)) or has_stray_brace:
            raise InputError(f"{self.where}: a pattern names its fields in braces, as in '{{subject}}_*.csv'")
        if len(wildcards) > MAX_WILDCARDS:
            raise InputError(f"{self.where}: a pattern holds at most {MAX_WILDCARDS} fields and wildcards")

    def fields(self, file: FoundFile) -> dict[str, str]:
        """The text under each field. The file's extension is part of no field."""
        steps = self.template.strip("/").split("/")
        *folders, name = file.parts[-len(steps) :]
        matches = [_match(step, folder) for step, folder in zip(steps, folders, strict=False)]
        matches.append(_match_file_name(steps[-1], name))

        pairs: set[tuple[str, str]] = set()
        for match in matches:
            pairs.update(match or ())
        is_path_too_short = len(folders) + 1 < len(steps)
        has_field_with_two_values = len(dict(pairs)) < len(pairs)
        if None in matches or is_path_too_short or has_field_with_two_values:
            raise InputError(
                f"{self.where}: {file.location} does not fit the pattern {self.template!r}; "
                "change the pattern, or leave the file out with `exclude`"
            )
        return dict(sorted(pairs))


def _match_file_name(template: str, name: str) -> list[tuple[str, str]] | None:
    """`_match` for a file's name. It is tried without its extension first, so that no field takes that in."""
    stem = without_extension(name)
    template_stem = without_extension(template)
    template_extension = template[len(template_stem) :]

    match = _match(template, stem)
    if match is None and name.lower().endswith(template_extension.lower()):
        match = _match(template_stem, stem)
    if match is None:
        match = _match(template, name)
    return match


def _match(template: str, text: str) -> list[tuple[str, str]] | None:
    """The fields of `template` with their values in `text`, or None if it does not fit.

    Each field takes as little as it can. Atomic groups, `(?>...)`, keep the match linear in time.
    """
    start, *pieces = _WILDCARD.split(template)
    expression = re.escape(start)
    names = []
    for index in range(0, len(pieces), 2):
        wildcard, literal = pieces[index : index + 2]
        is_field = wildcard.startswith("{")
        if is_field:
            names.append(wildcard[1:-1])
        filling = "(.+?)" if is_field else ".*?"
        end = r"\Z" if index + 2 == len(pieces) else ""
        expression += f"(?>{filling}{re.escape(literal)}{end})"
    match = re.fullmatch(expression, text, re.IGNORECASE | re.DOTALL)
    return list(zip(names, match.groups(), strict=True)) if match else None


def distinct(candidates: Iterable[RecordingToName]) -> tuple[list[RecordingSpec], list[str]]:
    """The recordings in order, each under a name of its own, and a note on each that had to be renamed."""
    renamed = []
    notes = []
    for group in _by_name(candidates):
        long_names = [candidate.long_name for candidate in group]
        if len(group) > 1 and len(set(long_names)) == len(group):
            renamed += [_under_long_name(candidate) for candidate in group]
            subject = group[0].spec.subject
            notes.append(f"subject {subject}: {' and '.join(long_names)} keep their extensions, to tell them apart")
        else:
            renamed += group

    for first, *others in _by_name(renamed):
        if others:
            raise InputError(
                f"two recordings would both be {first.spec.name!r} of subject {first.spec.subject!r}: "
                f"{first.spec.source} ({first.origin}) and {others[0].spec.source} ({others[0].origin}); "
                "tell them apart with a catalog entry's `subject`, `recording` or `pattern`, or `exclude` one"
            )
    specs = [candidate.spec for candidate in renamed]
    return sorted(specs, key=lambda spec: (spec.subject, spec.name)), notes


def _under_long_name(candidate: RecordingToName) -> RecordingToName:
    return candidate._replace(spec=replace(candidate.spec, name=candidate.long_name))


def _by_name(candidates: Iterable[RecordingToName]) -> list[list[RecordingToName]]:
    """The candidates, grouped by subject and name. One that was asked for twice in the same way counts once."""
    groups: dict[tuple[str, str], list[RecordingToName]] = defaultdict(list)
    for candidate in candidates:
        group = groups[candidate.spec.subject, candidate.spec.name]
        is_repeat = any(candidate.spec == other.spec for other in group[:_NAMESAKES_COMPARED])
        if not is_repeat:
            group.append(candidate)
    return list(groups.values())

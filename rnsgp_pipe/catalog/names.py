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

_WILDCARD = re.compile(r"(\{[^{}]*\}|\*+)")


class RecordingToName(NamedTuple):
    """A recording, who asked for it, and the name it takes if a file of another format has the same.

    It `is_named` if the catalog gave its name, and `join` is the setting of that name.
    """

    spec: RecordingSpec
    origin: str
    long_name: str
    is_named: bool = False
    join: bool | None = None


def note(heading: str, names: Iterable[str], shown: int = 5) -> list[str]:
    """A sentence that lists the first few names, or none if there are none."""
    listed = sorted(set(names))
    more = f" and {len(listed) - shown} more" * (len(listed) > shown)
    return [f"{heading}: {', '.join(listed[:shown])}{more}"] if listed else []


def default_names(found: FoundFile) -> tuple[str, str]:
    """The subject is the first folder under the searched one, or else the file's own folder; the rest is the name."""
    if len(found.below) > 1:
        return found.below[0], "_".join(found.below[1:])
    return found.parts[-2] if len(found.parts) > 1 else "subject", found.below[0]


@dataclass(frozen=True)
class Pattern:
    """A template such as `{group}/{subject}_*.csv`, matched against the end of a path."""

    template: str
    where: str

    def __post_init__(self) -> None:
        pieces = _WILDCARD.split(self.template)
        names = [piece[1:-1] for piece in pieces[1::2] if piece[0] == "{"]
        if not names or not all(map(str.isidentifier, names)) or re.search("[{}]", "".join(pieces[::2])):
            raise InputError(f"{self.where}: a pattern names its fields in braces, as in '{{subject}}_*.csv'")
        if len(pieces) // 2 > MAX_WILDCARDS:
            raise InputError(f"{self.where}: a pattern holds at most {MAX_WILDCARDS} fields and wildcards")

    def fields(self, found: FoundFile) -> dict[str, str]:
        """The text under each field. The file's extension is part of no field."""
        steps = self.template.strip("/").split("/")
        *folders, name = found.parts[-len(steps) :]
        stem = without_extension(name)
        last = [(steps[-1], stem), (without_extension(steps[-1]), stem), (steps[-1], name)]
        if not name.lower().endswith(steps[-1][len(last[1][0]) :].lower()):
            del last[1]
        matches = [_match(step, folder) for step, folder in zip(steps, folders, strict=False)]
        matches.append(next((match for each in last if (match := _match(*each)) is not None), None))
        pairs = {pair for each in matches for pair in each or ()}
        if None in matches or len(folders) + 1 < len(steps) or len(dict(pairs)) < len(pairs):
            raise InputError(
                f"{self.where}: {found.location} does not fit the pattern {self.template!r}; "
                "change the pattern, or leave the file out with `exclude`"
            )
        return dict(sorted(pairs))


def _match(template: str, text: str) -> list[tuple[str, str]] | None:
    """Each field takes as little as it can. Atomic groups keep the match linear in time."""
    first, *pieces = _WILDCARD.split(template)
    expression, names = re.escape(first), []
    for index in range(0, len(pieces), 2):
        wildcard, literal = pieces[index : index + 2]
        names += [wildcard[1:-1]] if wildcard[0] == "{" else []
        end = r"\Z" if index + 2 == len(pieces) else ""
        expression += f"(?>{'(.+?)' if wildcard[0] == '{' else '.*?'}{re.escape(literal)}{end})"
    match = re.fullmatch(expression, text, re.IGNORECASE | re.DOTALL)
    return list(zip(names, match.groups(), strict=True)) if match else None


def distinct(candidates: Iterable[RecordingToName]) -> tuple[list[RecordingSpec], list[str]]:
    """The recordings in order, each under a name of its own, and a note on each that had to be renamed."""
    renamed, notes = [], []
    for group in _by_name(candidates):
        if len(group) > 1 and len({each.long_name for each in group}) == len(group):
            group = [each._replace(spec=replace(each.spec, name=each.long_name)) for each in group]
            names = " and ".join(each.long_name for each in group)
            notes.append(f"subject {group[0].spec.subject}: {names} keep their extensions, to tell them apart")
        renamed += group
    for first, *others in _by_name(renamed):
        if others:
            raise InputError(
                f"two recordings would both be {first.spec.name!r} of subject {first.spec.subject!r}: "
                f"{first.spec.source} ({first.origin}) and {others[0].spec.source} ({others[0].origin}); "
                "tell them apart with a catalog entry's `subject`, `recording` or `pattern`, or `exclude` one"
            )
    return sorted((each.spec for each in renamed), key=lambda spec: (spec.subject, spec.name)), notes


def _by_name(candidates: Iterable[RecordingToName]) -> list[list[RecordingToName]]:
    """Candidates that share a name. One that was asked for twice in the same way counts once."""
    groups: dict[tuple[str, str], list[RecordingToName]] = defaultdict(list)
    for candidate in candidates:
        group = groups[candidate.spec.subject, candidate.spec.name]
        if not any(candidate.spec == each.spec for each in group[:8]):
            group.append(candidate)
    return list(groups.values())

"""Know a recording again under another name, so that it is neither solved nor counted twice."""

import posixpath
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from rnsgp_pipe.catalog.specs import RecordingSpec
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.pipeline import fingerprint
from rnsgp_pipe.store.nodes import Key
from rnsgp_pipe.store.verify import side_by_side

Attributes = Mapping[str, Any]


def origin(found: Attributes) -> Key:
    """The recording of the study from which a result came: its own key, or that of its long table."""
    subject, name = found["table"]["key"] if "table" in found else (found["subject"], found["recording"])
    return subject, name


def has_settings(found: Attributes, spec: RecordingSpec) -> bool:
    """Whether a result was made with these settings, by whichever version of the method."""
    return found["fingerprint"] == fingerprint.fingerprint(spec, found["results_version"])


def former_keys(newcomers: Mapping[Key, RecordingSpec], others: Mapping[Key, Attributes]) -> dict[Key, Key]:
    """Which of the recordings that have no result are among the `others`, the results that the run does not name.

    Either the file and the settings are the same, or the content is the same and the other's file is gone.
    """
    by_source, by_size = defaultdict(list), defaultdict(list)
    for key, found in others.items():
        if found["source"] != fingerprint.SIMULATED:
            by_source[found["source"]].append(key)
            by_size[found.get("source_size") or posixpath.basename(found["source"])].append(key)

    def candidates(key: Key) -> list[Key]:
        spec, source = newcomers[key], fingerprint.describe(newcomers[key].source)
        if same_file := [each for each in by_source.get(source, ()) if has_settings(others[each], spec)]:
            return same_file
        # Only a size that matches is worth reading the file for. Format 1 has no sizes, so there the name must match.
        alike = by_size.get(fingerprint.size(spec.source), []) + by_size.get(posixpath.basename(source), [])
        with suppress(InputError):
            checksum = fingerprint.checksum(spec.source) if alike else None
            same = (each for each in alike if others[each]["source_checksum"] == checksum)
            return [each for each in same if _is_succeeded(others[each], each, spec)]
        return []

    matches: dict[Key, Key] = {}
    for key, found_keys in zip(newcomers, side_by_side(candidates, newcomers), strict=True) if by_source else ():
        free = [each for each in found_keys if each not in matches]
        if free:
            matches[min(free, key=lambda each: (each[0] != key[0]) + (each[1] != key[1]))] = key
    return {key: former for former, key in matches.items()}


def counted_twice(results: Mapping[str, Attributes]) -> list[list[str]]:
    """The groups of results that hold the same channels of the same data."""
    holders: dict[tuple[Any, ...], list[str]] = defaultdict(list)
    in_joined = {each for found in results.values() for each in _parts(found) if len(_parts(found)) > 1}
    for label, found in results.items():
        for checksum in _parts(found):
            # One file may well be read for several sensors or sheets, but not also as a part of a joined recording.
            detail = [] if checksum in in_joined else [*found.get("models", ()), found["summary"].get("samples")]
            holders[checksum, found["subject"] if "table" in found else None, *detail].append(label)
    return sorted(map(list, {tuple(sorted(set(labels))) for labels in holders.values() if len(set(labels)) > 1}))


def _parts(found: Attributes) -> list[str]:
    return [each for each in found["source_checksum"].split(" + ") if each]


def _is_succeeded(found: Attributes, key: Key, spec: RecordingSpec) -> bool:
    """A copy of a long table could not stand beside the original, as its subjects have the same names."""
    return ("table" in found and key[1] == spec.name) or fingerprint.is_gone(found["source"], spec.source)

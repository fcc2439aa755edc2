"""Know a recording again under another name, so that it is neither solved nor counted twice.

A key is a pair (subject, recording name). A long table is a file with a subject column: it is one recording of the
study, but gives a result for each subject. A joined recording is read from several files, one for each sensor.
"""

import posixpath
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from rnsgp_pipe.catalog.specs import RecordingSpec
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.pipeline import fingerprint
from rnsgp_pipe.store.nodes import Key
from rnsgp_pipe.store.verify import side_by_side

# The attributes of a published result.
Attributes = Mapping[str, Any]


def origin(result: Attributes) -> Key:
    """Return the key of the recording that a result came from: the result's own key, or its long table's."""
    if "table" in result:
        subject, name = result["table"]["key"]
        return subject, name
    return result["subject"], result["recording"]


def has_settings(result: Attributes, spec: RecordingSpec) -> bool:
    """Decide whether a result was made with the settings of `spec`, ignoring the version of the method."""
    return result["fingerprint"] == fingerprint.fingerprint(spec, result["results_version"])


def former_keys(newcomers: Mapping[Key, RecordingSpec], unclaimed: Mapping[Key, Attributes]) -> dict[Key, Key]:
    """Map the key of each renamed recording to the old key under which the store has its result.

    `newcomers` are the recordings without a result, and `unclaimed` the results that the run does not name. A recording
    matches a result if the file and the settings are the same, or if the content is the same and the result's own file
    is gone.
    """
    by_source = defaultdict(list)
    # Stores of format 1 do not record the source's size, so their results are indexed by file name instead.
    by_size_or_name = defaultdict(list)
    for former, result in unclaimed.items():
        if result["source"] != fingerprint.SIMULATED:
            by_source[result["source"]].append(former)
            by_size_or_name[result.get("source_size") or posixpath.basename(result["source"])].append(former)
    if not by_source:
        return {}

    def candidates_for(key: Key) -> list[Key]:
        spec = newcomers[key]
        source = fingerprint.describe(spec.source)
        same_file = [former for former in by_source.get(source, ()) if has_settings(unclaimed[former], spec)]
        if same_file:
            return same_file
        # A checksum means reading the whole file, so compute one only if some result has the same size or name.
        same_size = by_size_or_name.get(fingerprint.size(spec.source), [])
        same_name = by_size_or_name.get(posixpath.basename(source), [])
        alike = same_size + same_name
        with suppress(InputError):
            checksum = fingerprint.checksum(spec.source) if alike else None
            same_data = [former for former in alike if unclaimed[former]["source_checksum"] == checksum]
            return [former for former in same_data if _may_take_over(spec, unclaimed[former], former)]
        return []

    new_key_of: dict[Key, Key] = {}
    for key, candidates in zip(newcomers, side_by_side(candidates_for, newcomers), strict=True):
        free = [former for former in candidates if former not in new_key_of]
        if free:
            closest = min(free, key=lambda former: _differences(former, key))
            new_key_of[closest] = key
    return {key: former for former, key in new_key_of.items()}


def _differences(first: Key, second: Key) -> int:
    """Count the parts (subject and name) in which two keys differ: 0, 1 or 2."""
    return (first[0] != second[0]) + (first[1] != second[1])


def counted_twice(results: Mapping[str, Attributes]) -> list[list[str]]:
    """Find the results that hold the same channels of the same data, and return their labels in groups."""
    files_in_joined: set[str] = set()
    for result in results.values():
        checksums = _file_checksums(result)
        if len(checksums) > 1:
            files_in_joined.update(checksums)

    labels_by_data: dict[tuple[Any, ...], set[str]] = defaultdict(set)
    for label, result in results.items():
        for checksum in _file_checksums(result):
            table_subject = result["subject"] if "table" in result else None
            data = [checksum, table_subject]
            # A file may rightly give several results, one for each sensor or sheet, so compare the channels (the keys
            # of "models") and the length too. If the file is part of a joined recording, any second use is a duplicate.
            if checksum not in files_in_joined:
                channels = result.get("models", ())
                data += [*channels, result["summary"].get("samples")]
            labels_by_data[tuple(data)].add(label)

    groups = {tuple(sorted(labels)) for labels in labels_by_data.values() if len(labels) > 1}
    return sorted(map(list, groups))


def share_a_file(results: Iterable[Attributes]) -> bool:
    """Decide whether any two of these results were read from the very same file, rather than from copies of it."""
    files = [file for result in results for file in set(fingerprint.described_files(result["source"]))]
    return len(set(files)) < len(files)


def _file_checksums(result: Attributes) -> list[str]:
    """Return the checksum of each file from which a result was read. A joined recording has several."""
    return [checksum for checksum in result["source_checksum"].split(" + ") if checksum]


def _may_take_over(spec: RecordingSpec, result: Attributes, result_key: Key) -> bool:
    """Decide whether a recording is the renamed source of a result with the same data, rather than a copy.

    It counts as renamed if the result's own file is gone. A long table with the same name always counts as renamed,
    since its subjects' results would have the same keys as the original's.
    """
    is_same_table = "table" in result and result_key[1] == spec.name
    return is_same_table or fingerprint.is_gone(result["source"], spec.source)

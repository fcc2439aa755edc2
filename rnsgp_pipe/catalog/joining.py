"""Make one recording of the files that several sensors wrote during one wearing."""

import re
from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from rnsgp_pipe.catalog.names import RecordingToName, note
from rnsgp_pipe.catalog.search import REMOTE_LOOKS_AT_ONCE
from rnsgp_pipe.catalog.specs import Joined, files_of
from rnsgp_pipe.catalog.synchronised import started_together, synced_start
from rnsgp_pipe.files.location import Location
from rnsgp_pipe.readers.names import SENSORS, sensor_named

# A run of letters, which a capital also starts: `leftAcc` has two words.
_WORD = re.compile(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])")
_RATE = re.compile(r"\d+([.,]\d+)? ?hz(?![a-z])", re.IGNORECASE)
_OTHER_SENSORS = re.compile(r"pressure|baro(meter)?|temperature|humidity|illuminance|quaternion|orientation|gravity")
_SEPARATORS = "_-. "
# The name of a joined recording whose files' names have nothing in common.
_UNNAMED = "sensors"
# Only so many files of a group are searched for a repeat, so that the time stays linear if a group is huge.
_FILES_COMPARED = 16


def joined(candidates: Iterable[RecordingToName]) -> tuple[list[RecordingToName], list[str]]:
    """The candidates, with those of one wearing made one, and notes on what was joined or could be.

    Files to which a catalog's entry gives one name are joined. Files whose names differ only in the sensor,
    such as `walk_acc` and `walk_gyro`, are joined if the user asked for that. Their settings must be the same.
    """
    result: list[RecordingToName] = []
    groups: dict[tuple[str, ...], list[RecordingToName]] = defaultdict(list)
    for candidate in candidates:
        key = _group_of(candidate)
        if key is None:
            result.append(candidate)
        elif not any(candidate.spec == other.spec for other in groups[key][:_FILES_COMPARED]):
            groups[key].append(candidate)

    made = []
    ambiguous = []
    joinable = []
    for (subject, name, _), group in groups.items():
        label = f"{subject}/{name}"
        first = group[0]
        if len(group) == 1 or any(_settings(candidate) != _settings(first) for candidate in group):
            result += group
        elif not first.is_named and _repeats_a_sensor(group):
            result += group
            if first.join:
                ambiguous.append(label)
        elif not first.is_named and not first.join:
            result += group
            joinable.append(label)
        else:
            in_order = group if first.is_named else sorted(group, key=_sensor_order)
            result.append(_as_one_recording(in_order, name))
            made.append(f"{label} ({len(group)} files)")
    return result, [
        *note("joined into one recording", made),
        *note("not joined, as one sensor has several files", ambiguous),
        *note("these have a file for each sensor, which --join or `join: true` would make one recording", joinable),
    ]


def joined_by_clock(candidates: list[RecordingToName]) -> tuple[list[RecordingToName], list[str]]:
    """The candidates, with each subject's synchronised files of one start made one, and a note on those."""
    result: list[RecordingToName] = []
    by_subject: dict[str, dict[str, RecordingToName]] = defaultdict(dict)
    for candidate in candidates:
        spec = candidate.spec
        may_join = candidate.join and not candidate.is_named and isinstance(spec.source, Location)
        if not may_join:
            result.append(candidate)
            continue
        # A file that is listed twice is joined once. `distinct` decides on its other mention.
        first_mention = by_subject[spec.subject].setdefault(str(spec.source), candidate)
        if first_mention is not candidate and first_mention.spec != spec:
            result.append(candidate)

    made = []
    for subject, by_source in by_subject.items():
        files = [by_source[source] for source in sorted(by_source)]
        names_taken = {candidate.spec.name for candidate in files}
        joined_places: set[int] = set()
        for places in _synchronised_groups(files):
            group = [files[place] for place in places]
            name = _shared_name([candidate.spec.name for candidate in group])
            if name in names_taken:
                name = f"{group[0].spec.name}_{_UNNAMED}"
            names_taken.add(name)
            joined_places.update(places)
            result.append(_as_one_recording(group, name))
            made.append(f"{subject}/{name} ({len(group)} files)")
        result += [candidate for place, candidate in enumerate(files) if place not in joined_places]
    return result, note("joined into one recording, as their clocks were synchronised", made)


def _synchronised_groups(candidates: list[RecordingToName]) -> list[list[int]]:
    """The places in `candidates` of the files that were started together on one clock, and have the same settings."""
    if len(candidates) < 2:
        return []
    files = [files_of(candidate.spec.source)[0] for candidate in candidates]
    with ThreadPoolExecutor(1 if files[0].is_local else REMOTE_LOOKS_AT_ONCE) as pool:
        starts = list(pool.map(synced_start, files))
    settings = [_settings(candidate) for candidate in candidates]
    groups = []
    for places in started_together(starts):
        if all(settings[place] == settings[places[0]] for place in places):
            groups.append(places)
    return groups


def _shared_name(names: list[str]) -> str:
    """The words that all the names have, such as the date in `left_0820` and `right_0820`."""
    first, *others = (re.split(f"[{re.escape(_SEPARATORS)}]+", name) for name in names)
    in_all = set(first).intersection(*others)
    shared = [word for word in first if word and word in in_all]
    return "_".join(shared) or _UNNAMED


def without_sensor(name: str) -> str:
    """A file's name without the sensor that it mentions, so that `P001_acc` and `P001_gyro` are one subject's."""
    _, rest = _sensor_and_rest(name)
    return rest or name


def _group_of(candidate: RecordingToName) -> tuple[str, str, str] | None:
    """The subject, name and origin of the recording that this file may be part of, or None if it stays alone.

    The origin is given only with a name from a catalog, so that two entries that use one name are not joined.
    """
    spec = candidate.spec
    if candidate.join is False or not files_of(spec.source):
        return None
    if candidate.is_named:
        return spec.subject, spec.name, candidate.origin
    sensor, rest = _sensor_and_rest(spec.name)
    return None if sensor is None else (spec.subject, rest or _UNNAMED, "")


def _sensor_and_rest(name: str) -> tuple[str | None, str]:
    """The sensor that a name mentions last, and the name without it and without any rate, such as `100Hz`."""
    words = list(_WORD.finditer(name))
    mentions = [(sensor, word) for word in words if (sensor := sensor_named(word[0]))]
    if not mentions:
        mentions = [(word[0].lower(), word) for word in words if _OTHER_SENSORS.fullmatch(word[0].lower())]
    if not mentions:
        return None, name
    sensor, word = mentions[-1]
    pieces = _split_at_rates(name[: word.start()]) + _split_at_rates(name[word.end() :])
    trimmed = [piece.strip(_SEPARATORS) for piece in pieces]
    return sensor, "_".join(filter(None, trimmed))


def _split_at_rates(text: str) -> list[str]:
    return _RATE.sub("/", text).split("/")


def _sensor_of(candidate: RecordingToName) -> str | None:
    sensor, _ = _sensor_and_rest(candidate.spec.name)
    return sensor


def _repeats_a_sensor(group: list[RecordingToName]) -> bool:
    sensors = {_sensor_of(candidate) for candidate in group}
    return len(sensors) < len(group)


def _sensor_order(candidate: RecordingToName) -> tuple[int, str]:
    """A key that sorts the files of the `SENSORS` in that order, and any others after them by name."""
    sensor = _sensor_of(candidate) or ""
    rank = SENSORS.index(sensor) if sensor in SENSORS else len(SENSORS)
    return rank, sensor


def _settings(candidate: RecordingToName) -> tuple[Any, ...]:
    """All that files must agree on to be joined."""
    spec = candidate.spec
    storage_options = files_of(spec.source)[0].storage_options
    return candidate.join, spec.read, spec.model, spec.windows, spec.algorithm, spec.output, storage_options


def _as_one_recording(group: list[RecordingToName], name: str) -> RecordingToName:
    """One candidate called `name` for all the files of the group, with the settings that they share."""
    files: list[Location] = []
    for candidate in group:
        files += files_of(candidate.spec.source)
    first = group[0]
    spec = replace(first.spec, name=name, source=Joined(tuple(files)), metadata=_joint_metadata(group))
    return first._replace(spec=spec, long_name=name)


def _joint_metadata(group: list[RecordingToName]) -> dict[str, Any]:
    """The metadata of all the files. Where they differ, as in a pattern's `{sensor}`, their values are listed."""
    values_by_key = defaultdict(list)
    for candidate in group:
        for key, value in candidate.spec.metadata.items():
            values_by_key[key].append(value)

    metadata = {}
    for key, values in values_by_key.items():
        all_agree = values.count(values[0]) == len(values)
        metadata[key] = values[0] if all_agree else ", ".join(map(str, values))
    return metadata

"""Make one recording of the files that several sensors wrote during one wearing."""

import re
from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from rnsgp_pipe.catalog.names import RecordingToName, note
from rnsgp_pipe.catalog.specs import Joined, files_of
from rnsgp_pipe.catalog.synchronised import started_together, synced_start
from rnsgp_pipe.files.location import Location
from rnsgp_pipe.readers.names import SENSORS, sensor_named

_WORD = re.compile(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])")
_RATE = re.compile(r"\d+([.,]\d+)? ?hz(?![a-z])", re.IGNORECASE)
_OTHER_SENSORS = re.compile(r"pressure|baro(meter)?|temperature|humidity|illuminance|quaternion|orientation|gravity")
_SEPARATORS = "_-. "
_UNNAMED = "sensors"
# A look into a remote file is mostly waiting.
_LOOKS_AT_ONCE = 16


def joined(candidates: Iterable[RecordingToName]) -> tuple[list[RecordingToName], list[str]]:
    """The candidates, with those of one wearing made one, and notes on what was joined or could be."""
    result: list[RecordingToName] = []
    groups: dict[tuple[str, ...], list[RecordingToName]] = defaultdict(list)
    for each in candidates:
        if (key := _group_of(each)) is None:
            result.append(each)
        elif not any(each.spec == other.spec for other in groups[key][:16]):
            groups[key].append(each)

    made, could_be, ambiguous = [], [], []
    for (subject, name, _), group in groups.items():
        label, first = f"{subject}/{name}", group[0]
        if len(group) == 1 or any(_settings(each) != _settings(first) for each in group):
            result += group
        elif not first.is_named and len({_sensor_and_rest(each.spec.name)[0] for each in group}) < len(group):
            result += group
            ambiguous += [label] * bool(first.join)
        elif not first.is_named and not first.join:
            result += group
            could_be.append(label)
        else:
            result.append(_one_of(group if first.is_named else sorted(group, key=_rank), name))
            made.append(f"{label} ({len(group)} files)")
    return result, [
        *note("joined into one recording", made),
        *note("not joined, as one sensor has several files", ambiguous),
        *note("these have a file for each sensor, which --join or `join: true` would make one recording", could_be),
    ]


def joined_by_clock(candidates: list[RecordingToName]) -> tuple[list[RecordingToName], list[str]]:
    """The candidates, with each subject's synchronised files of one start made one, and a note on those."""
    result: list[RecordingToName] = []
    by_subject: dict[str, dict[str, RecordingToName]] = defaultdict(dict)
    for candidate in candidates:
        source = candidate.spec.source
        may_join = candidate.join and not candidate.is_named and isinstance(source, Location)
        # A file that is listed twice is joined once. `distinct` decides on its other mention.
        if may_join and str(source) not in by_subject[candidate.spec.subject]:
            by_subject[candidate.spec.subject][str(source)] = candidate
        elif not may_join or by_subject[candidate.spec.subject][str(source)].spec != candidate.spec:
            result.append(candidate)

    made = []
    for subject, by_source in by_subject.items():
        alone = [by_source[source] for source in sorted(by_source)]
        groups = _synchronised_groups(alone)
        taken = {candidate.spec.name for candidate in alone}
        for places in groups:
            group = [alone[place] for place in places]
            name = _shared_name([candidate.spec.name for candidate in group])
            if name in taken:
                name = f"{group[0].spec.name}_{_UNNAMED}"
            taken.add(name)
            result.append(_one_of(group, name))
            made.append(f"{subject}/{name} ({len(group)} files)")
        in_groups = {place for places in groups for place in places}
        result += [candidate for place, candidate in enumerate(alone) if place not in in_groups]
    return result, note("joined into one recording, as their clocks were synchronised", made)


def _synchronised_groups(candidates: list[RecordingToName]) -> list[list[int]]:
    """The places of the files that were started together on one clock, and are to be treated alike."""
    if len(candidates) < 2:
        return []
    files = [files_of(candidate.spec.source)[0] for candidate in candidates]
    with ThreadPoolExecutor(1 if files[0].is_local else _LOOKS_AT_ONCE) as pool:
        groups = started_together(list(pool.map(synced_start, files)))
    settings = [_settings(candidate) for candidate in candidates]
    return [places for places in groups if all(settings[place] == settings[places[0]] for place in places)]


def _shared_name(names: list[str]) -> str:
    """The words that all the names have, such as the date in `left_0820` and `right_0820`."""
    first, *others = (re.split(f"[{re.escape(_SEPARATORS)}]+", name) for name in names)
    return "_".join(word for word in first if word and all(word in words for words in others)) or _UNNAMED


def without_sensor(name: str) -> str:
    """A file's name without the sensor that it mentions, so that `P001_acc` and `P001_gyro` are one subject's."""
    return _sensor_and_rest(name)[1] or name


def _group_of(candidate: RecordingToName) -> tuple[str, str, str] | None:
    """The subject and name of the recording that this file may be part of. A name from one entry binds no other."""
    spec = candidate.spec
    if candidate.join is False or not files_of(spec.source):
        return None
    if candidate.is_named:
        return spec.subject, spec.name, candidate.origin
    sensor, rest = _sensor_and_rest(spec.name)
    return None if sensor is None else (spec.subject, rest or _UNNAMED, "")


def _sensor_and_rest(name: str) -> tuple[str | None, str]:
    """The sensor that a name mentions, and the name without it and without any rate."""
    words = list(_WORD.finditer(name))
    found = [(sensor, word) for word in words if (sensor := sensor_named(word[0]))]
    found = found or [(word[0].lower(), word) for word in words if _OTHER_SENSORS.fullmatch(word[0].lower())]
    if not found:
        return None, name
    sensor, word = found[-1]
    pieces = (piece.strip(_SEPARATORS) for side in (name[: word.start()], name[word.end() :]) for piece in _sides(side))
    return sensor, "_".join(filter(None, pieces))


def _sides(text: str) -> list[str]:
    return _RATE.sub("/", text).split("/")


def _rank(candidate: RecordingToName) -> tuple[int, str]:
    sensor = _sensor_and_rest(candidate.spec.name)[0] or ""
    return SENSORS.index(sensor) if sensor in SENSORS else len(SENSORS), sensor


def _settings(candidate: RecordingToName) -> tuple[Any, ...]:
    spec = candidate.spec
    options = files_of(spec.source)[0].storage_options
    return candidate.join, spec.read, spec.model, spec.windows, spec.algorithm, spec.output, options


def _one_of(group: list[RecordingToName], name: str) -> RecordingToName:
    """Metadata in which the files differ, such as a pattern's `{sensor}`, is listed."""
    metadata = {}
    for key in dict.fromkeys(key for each in group for key in each.spec.metadata):
        values = [each.spec.metadata[key] for each in group if key in each.spec.metadata]
        metadata[key] = values[0] if values.count(values[0]) == len(values) else ", ".join(map(str, values))
    source = Joined(tuple(file for each in group for file in files_of(each.spec.source)))
    return group[0]._replace(spec=replace(group[0].spec, name=name, source=source, metadata=metadata), long_name=name)

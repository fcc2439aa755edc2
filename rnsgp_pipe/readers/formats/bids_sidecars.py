"""The names of BIDS-Motion files, and what the small files beside one say about it.

This follows the Motion chapter of the Brain Imaging Data Structure, and its principle of inheritance.
"""

import csv
import json
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location, file_system, reading
from rnsgp_pipe.readers.encoding import decode_text

Parts = tuple[str, ...]

NOT_AVAILABLE = "n/a"
_FOLDERS_OF_COPIES = ("sourcedata", "derivatives")
_SIDECAR = re.compile(r".*\.json|(.*_)?(channels|events|scans|sessions|participants)\.tsv|README.*|CHANGES|LICENSE")
_MOTION_FILE = re.compile(r"(sub-[^_/]+(?:_[a-z]+-[^_/]+)*)_motion\.tsv(\.gz)?")
_MOST_SIDECAR_BYTES = 1 << 24
_REQUIRED_COLUMNS = ("name", "type", "units")


class Sidecars(NamedTuple):
    """A row of channels.tsv for each column, the fields of motion.json, and the `acq_time` in scans.tsv."""

    channels: list[dict[str, str]]
    fields: dict[str, Any]
    acquired: str | None


def entities_of(name: str) -> dict[str, str]:
    """The key-value pairs in the name of a motion file, such as sub and task. Any other name has none."""
    match = _MOTION_FILE.fullmatch(name)
    return dict(pair.split("-", 1) for pair in match[1].split("_")) if match else {}


def folders_above(location: Location) -> list[Location]:
    """From the file's own folder up to the study's. A file outside its subject's folder has only its own."""
    subject = f"sub-{entities_of(location.name)['sub']}"
    folders = [location.parent]
    # At most motion/ and ses-*/ lie between the file and its subject's folder.
    for _ in range(3):
        folders.append(folders[-1].parent)
        if folders[-2].name == subject:
            return folders
    return folders[:1]


def beside_the_recordings(paths: Collection[Parts], above: Parts) -> tuple[set[Parts], set[Parts]]:
    """Of the files below the folder `above`, those of a BIDS study that are no recordings: its sidecars, and the rest.

    The rest are other kinds of data, and the copies of its recordings in folders such as sourcedata/ and derivatives/.
    """
    motion = {path: _study_of((*above, *path)) for path in paths if entities_of(path[-1])}
    studies = {study for study in motion.values() if study is not None}
    sidecars = set()
    others = set()
    for path in paths if studies else ():
        whole = (*above, *path)
        study_depths = [depth for depth in range(len(whole)) if whole[:depth] in studies]
        for depth in study_depths:
            is_copy = whole[depth] in _FOLDERS_OF_COPIES
            if not is_copy and _SIDECAR.fullmatch(path[-1]):
                sidecars.add(path)
            elif is_copy or path not in motion:
                others.add(path)
    return sidecars, others - sidecars


def _study_of(path: Parts) -> Parts | None:
    """The folder above the subject's, if a motion file lies where BIDS puts it."""
    subject = f"sub-{entities_of(path[-1])['sub']}"
    if path[-2:-1] != ("motion",):
        return None
    # The path ends in sub-*/motion/file or in sub-*/ses-*/motion/file.
    depths = (len(path) - 3, len(path) - 4)
    return next((path[:depth] for depth in depths if depth >= 0 and path[depth] == subject), None)


def sidecars_of(location: Location) -> Sidecars | None:
    """What the files beside and above a BIDS motion file say about it.

    None for a file that is no BIDS motion file, or that has no channels.tsv and lies in no folder motion/.
    """
    if not entities_of(location.name):
        return None
    tables = list(_inherited(location, "channels.tsv"))
    if not tables and location.parent.name != "motion":
        return None
    if not tables:
        raise InputError("this BIDS file has no _channels.tsv to say what its columns are; put it beside the file")
    channels = read_rows(tables[-1], _REQUIRED_COLUMNS)
    fields: dict[str, Any] = {}
    for sidecar in _inherited(location, "motion.json"):
        fields |= _json_fields(sidecar)
    return Sidecars(channels, fields, _acquisition_time(location))


def exists(location: Location) -> bool:
    with reading(location):
        fs, path = file_system(location)
        return bool(fs.exists(path))


def read_rows(location: Location, required: tuple[str, ...]) -> list[dict[str, str]]:
    """The rows below the header that has the `required` columns. A cell that is not available is empty."""
    lines = re.split(r"\r\n|\r|\n", _text(location))
    for number, line in enumerate(lines):
        for delimiter in "\t;,|":
            header = [cell.strip().strip('"').lower() for cell in line.split(delimiter)]
            if set(required) <= set(header):
                rows = csv.reader(lines[number + 1 :], delimiter=delimiter)
                return [_by_column(header, row) for row in rows if any(map(str.strip, row))]
    raise InputError(f"{location.name} has no header with the columns {', '.join(required)}; add them, between tabs")


def _by_column(header: list[str], row: list[str]) -> dict[str, str]:
    """A row's trimmed cells by the names of their columns. One that is absent or not available is empty."""
    cells = ["" if cell.lower() == NOT_AVAILABLE else cell for cell in map(str.strip, row)]
    return dict(zip(header, cells + [""] * len(header), strict=False))


def _inherited(location: Location, ending: str) -> Iterator[Location]:
    """The sidecars that apply to a file, from the most general to its own: those whose names its own name includes."""
    file_pairs = {f"{key}-{value}" for key, value in entities_of(location.name).items()}
    if location.is_web:
        # A web server lists no folders.
        beside = location.parent.child(f"{location.name.rpartition('_')[0]}_{ending}")
        if exists(beside):
            yield beside
        return
    for folder in reversed(folders_above(location)):
        with reading(folder):
            fs, path = file_system(folder)
            names = [entry.rstrip("/").rpartition("/")[2] for entry in fs.ls(path, detail=False)]
        for name in sorted(names, key=lambda name: (name.count("_"), name)):
            *pairs, suffix = name.split("_")
            if suffix == ending and file_pairs.issuperset(pairs):
                yield folder.child(name)


def _json_fields(location: Location) -> dict[str, Any]:
    """The fields of a JSON sidecar, which must hold one object."""
    try:
        fields = json.loads(_text(location))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{location.name} is not JSON ({error}); correct it") from None
    if not isinstance(fields, dict):
        raise InputError(f'{location.name} must hold an object such as {{"SamplingFrequency": 100}}; correct it')
    return fields


def _acquisition_time(location: Location) -> str | None:
    """The `acq_time` of a motion file in its visit's scans.tsv, if there is one."""
    entities = entities_of(location.name)
    visit = "".join(f"{key}-{entities[key]}_" for key in ("sub", "ses") if key in entities)
    scans = location.parent.parent.child(f"{visit}scans.tsv")
    for row in read_rows(scans, ("filename",)) if exists(scans) else ():
        if re.split(r"[/\\]", row["filename"])[-1].removesuffix(".gz") == location.name.removesuffix(".gz"):
            return row.get("acq_time") or None
    return None


def _text(location: Location) -> str:
    """A sidecar's text, without NUL bytes or a DOS end-of-file mark at its end."""
    with reading(location):
        fs, path = file_system(location)
        with fs.open(path, "rb") as file:
            content = file.read(_MOST_SIDECAR_BYTES + 1)
    if len(content) > _MOST_SIDECAR_BYTES:
        raise InputError(f"{location.name} is larger than the limit of {_MOST_SIDECAR_BYTES >> 20} MiB; check it")
    return decode_text(content, location.name).rstrip("\0\x1a")

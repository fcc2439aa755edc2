"""MATLAB files. Variables of one length in one struct make a table, with the time or the rate that stands nearest."""

import functools
import io
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import scipy.io

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.formats.archives import check_unpacked
from rnsgp_pipe.readers.formats.frames import BATCH_ROWS, typed_table
from rnsgp_pipe.readers.names import interpret, sensor_named
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import Hints, Table

_RATE = re.compile(r"\b(fs|sr|srate|hz|(sampl\w* ?)?(rate|freq|frequency))\b")
_DEEPEST = 8
_COMPRESSED = 15
_NUMERIC = re.compile(rb"double|single|u?int\d+|logical")
Path = tuple[str, ...]
_OBJECT = object()  # stands for a table, timetable, datetime or other object that only MATLAB can unpack


@dataclass(frozen=True, eq=False)
class _TimedArray:
    """A vector or matrix whose longer side is time. `array` may be on disk."""

    path: Path
    array: Any

    @property
    def length(self) -> int:
        return max(self.array.shape)

    @property
    def width(self) -> int:
        return self.array.size // self.length

    @property
    def is_time(self) -> bool:
        return self.width == 1 and interpret(self.path[-1]).role == "time"

    @property
    def label(self) -> str:
        """The name, after that of its struct if only that says which sensor this is."""
        inherits = len(self.path) > 1 and sensor_named(self.path[-2]) and not sensor_named(self.path[-1])
        return " ".join(self.path[-2:]) if inherits and not self.is_time else self.path[-1]

    def rows(self, start: int, stop: int) -> Any:
        if len(self.array.shape) == 1:
            return self.array[start:stop][:, None]
        return self.array[start:stop] if self.array.shape[0] == self.length else self.array[:, start:stop].T


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    file.seek(0)
    try:
        values = dict(_new_values(file, stack) if file.read(10) == b"MATLAB 7.3" else _old_values(file))
    except (InputError, ImportError, MemoryError):
        raise
    # SciPy and h5py raise errors of any type on a damaged file.
    except Exception as error:
        raise InputError(f"the MATLAB file is damaged or cut short ({str(error)[:200]}); save it again") from None
    arrays = {path: value for path, value in values.items() if hasattr(value, "shape") and len(value.shape) <= 2}
    series = [_TimedArray(path, value) for path, value in arrays.items() if value.size > 1]
    groups = _chosen_groups(series, options.variable, any(value is _OBJECT for value in values.values()))
    scalars = {path: float(np.ravel(value[()])[0]) for path, value in arrays.items() if value.size == 1}
    labels = {path: value for path, value in values.items() if isinstance(value, list)}
    times = [_time_of(group, series) for group in groups]
    rates = [_rate_of(group, scalars) for group in groups]
    untimed = {(rate, group[0].length) for group, time, rate in zip(groups, times, rates, strict=True) if not time}
    if len(untimed) > len({rate for rate, _ in untimed}):
        raise _choice("its variables differ in length, but have no times or rates of their own", groups)
    return [
        _table(time + group, labels, Hints("MATLAB", rate=scalars.get(rate), part=".".join(group[0].path[:-1])))
        for group, time, rate in zip(groups, times, rates, strict=True)
    ]


def _old_values(file: IO[bytes]) -> Iterator[tuple[Path, Any]]:
    def flattened(path: Path, value: Any) -> Iterator[tuple[Path, Any]]:
        if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject):
            yield path, _OBJECT
        elif isinstance(value, dict):
            for key, inner in value.items():
                yield from flattened((*path, key), inner) if not key.startswith("__") else ()
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
            items = list(value if isinstance(value, list) else value.ravel())
            if all(isinstance(item, str) for item in items):
                yield path, [item.strip() for item in items]
            for number, item in enumerate(items, 1):
                yield from flattened((*path[:-1], f"{path[-1]}({number})"), item)
        elif isinstance(value, int | float | np.ndarray) and np.asarray(value).dtype.kind in "biuf":
            yield path, np.asarray(value)

    _check_unpacked_size(file)
    file.seek(0)
    return flattened((), scipy.io.loadmat(file, simplify_cells=True))


def _check_unpacked_size(file: IO[bytes]) -> None:
    """Each compressed variable begins with its size."""
    packed, size = file.seek(0, io.SEEK_END), 0
    file.seek(126)
    order = {b"IM": "<", b"MI": ">"}.get(file.read(2))
    while order and len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        end = file.tell() + length
        if kind == _COMPRESSED:
            size += struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(min(length, 1024)), 8))[1]
        file.seek(end)
    check_unpacked(size, packed)


def _new_values(file: IO[bytes], stack: ExitStack) -> Iterator[tuple[Path, Any]]:
    """Version 7.3 is HDF5, whose arrays stay on disk."""
    import h5py

    def text(node: Any) -> str:
        return "".join(map(chr, node[()].ravel()[:200])).strip("\0 ")

    def flattened(path: Path, node: Any) -> Iterator[tuple[Path, Any]]:
        kind = bytes(np.bytes_(node.attrs.get("MATLAB_class", b"double")))
        if len(path) > _DEEPEST or node.attrs.get("MATLAB_empty"):
            return
        if isinstance(node, h5py.Group):
            # Links may lead to other files.
            for key in (key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink)):
                yield from flattened((*path, key), node[key]) if not key.startswith("#") else ()
        elif h5py.check_ref_dtype(node.dtype):
            items = [root[reference] for reference in node[()].ravel()[: limits.COLUMNS]]
            if all(item.attrs.get("MATLAB_class") == b"char" for item in items):
                yield path, [text(item) for item in items]
            # A struct array keeps each field as a list of references, and a cell array is such a list itself.
            at = len(path) - (1 if kind == b"cell" or len(path) == 1 else 2)
            for number, item in enumerate(items, 1):
                yield from flattened((*path[:at], f"{path[at]}({number})", *path[at + 1 :]), item)
        elif _NUMERIC.fullmatch(kind) and node.dtype.kind in "biuf" and not (node.external or node.is_virtual):
            check_unpacked(node.nbytes, node.id.get_storage_size())
            yield path, node
        elif "MATLAB_object_decode" in node.attrs:
            yield path, _OBJECT

    root = stack.enter_context(h5py.File(file, "r"))
    return flattened((), root)


def _chosen_groups(series: list[_TimedArray], wanted: str | None, has_objects: bool) -> list[list[_TimedArray]]:
    """The variables that are wanted, or else those named after motion sensors, grouped by struct and length."""
    data = [each for each in series if not each.is_time]
    if wanted:
        keys = [tuple(key.strip().split(".")) for key in wanted.split(",")]
        if not all(any(each.path[: len(key)] == key for each in data) for key in keys):
            raise _choice(f"it has no numeric variable {wanted!r}", [data])
        data = [each for each in data if any(each.path[: len(key)] == key for key in keys)]
    # Settings and calibration matrices are short.
    longest = max((each.length for each in data), default=0)
    groups: dict[tuple[Path, int], list[_TimedArray]] = {}
    for each in (each for each in data if each.length >= min(longest, 16)):
        groups.setdefault((each.path[:-1], each.length), []).append(each)
    if has_objects and longest < 16:
        raise InputError(
            "this MATLAB file holds a table, timetable or other object, which only MATLAB can unpack; "
            "write it as CSV with writetable or writetimetable, or save plain arrays"
        )
    if not groups:
        raise InputError("this MATLAB file holds no vector or matrix of real numbers")
    sensors = {key: {_sensor(each) for each in group} - {None} for key, group in groups.items()}
    chosen = [key for key in groups if sensors[key]] or list(groups)
    named = [sensor for key in chosen for sensor in sensors[key]]
    asked_for = wanted is not None and len(chosen) <= len(wanted.split(","))
    if len(chosen) > 1 and not asked_for and (not named or len(named) > len(set(named))):
        raise _choice("it holds several recordings", [groups[key] for key in chosen])
    return [groups[key] for key in chosen]


def _sensor(series: _TimedArray) -> str | None:
    return interpret(series.label).sensor or sensor_named(series.label)


def _choice(cause: str, groups: list[list[_TimedArray]]) -> InputError:
    names = [f"{'.'.join(each.path)} ({each.length}×{each.width})" for group in groups for each in group]
    return InputError(f"{cause}; choose with {spell('variable')} among {', '.join(names[:24]) or 'nothing'}")


def _nearest(group: list[_TimedArray], paths: list[Path]) -> list[Path]:
    """Those of `paths` in the group's struct or the nearest above it, and of those, the ones for its sensor."""
    home, sensors = group[0].path[:-1], {_sensor(each) for each in group}
    paths = [p for p in paths if home[: len(p) - 1] == p[:-1] and sensor_named(p[-1]) in sensors | {None}]
    rank = {path: (len(path), sensor_named(path[-1]) is not None) for path in paths}
    return [path for path in paths if rank[path] == max(rank.values())]


def _time_of(group: list[_TimedArray], series: list[_TimedArray]) -> list[_TimedArray]:
    times = {each.path: each for each in series if each.is_time and each.length == group[0].length}
    return [times[path] for path in _nearest(group, list(times))]


def _rate_of(group: list[_TimedArray], scalars: dict[Path, float]) -> Path:
    """Where the group's rate stands; empty if nowhere, or if several disagree."""
    rates = [path for path, rate in scalars.items() if _RATE.search(interpret(path[-1]).words) and 1e-3 < rate < 1e7]
    found = _nearest(group, [path for path in rates if not re.search(r"cut|filter|heart", path[-1].lower())])
    return found[0] if len({scalars[path] for path in found}) == 1 else ()


def _headers(series: _TimedArray, labels: dict[Path, list[str]], alone: bool) -> list[str]:
    if series.width == 1:
        return [series.label]
    beside = [own for path, own in labels.items() if path[:-1] == series.path[:-1] and len(own) == series.width]
    if stated := [own for own in beside if any(interpret(name).role in ("motion", "time") for name in own)]:
        sensor = sensor_named(series.label) or ""
        return [f"{sensor} {name}".strip() if len(name) == 1 and name in "xyzXYZ" else name for name in stated[0]]
    axes = [f"{series.label} {axis}" for axis in "xyz"]
    if sensor_named(series.label) and series.width == 3:
        return axes
    if (
        sensor_named(series.label)
        and series.width == 4
        and (np.diff(series.rows(0, 100)[:, 0].astype(float)) > 0).all()
    ):
        return ["time", *axes]
    return ["" if alone else f"{series.label}_{column}" for column in range(series.width)]


def _table(group: list[_TimedArray], labels: dict[Path, list[str]], hints: Hints) -> Table:
    if (width := sum(each.width for each in group)) > limits.COLUMNS:
        raise InputError(f"there are {width:,} columns, more than the limit of {limits.COLUMNS:,}")
    alone = sum(each.width > 1 for each in group) == 1
    names = [name for each in group for name in _headers(each, labels, alone)]
    columns = [(each, column) for each in group for column in range(each.width)]
    step = max(256, min(BATCH_ROWS, 64 * BATCH_ROWS // width))

    def read(positions: Sequence[int]) -> Iterator[Sequence[pa.Array]]:
        for start in range(0, group[0].length, step):
            rows = functools.cache(functools.partial(_TimedArray.rows, start=start, stop=start + step))
            values = (rows(columns[position][0])[:, columns[position][1]] for position in positions)
            yield [pa.array(each.astype(each.dtype.newbyteorder("="))) for each in values]

    return typed_table(names, [""] * width, read, hints)

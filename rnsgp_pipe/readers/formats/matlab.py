"""MATLAB files. Variables of one length in one struct make a table, with the time or the rate that stands nearest."""

import functools
import io
import itertools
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
from rnsgp_pipe.readers.formats.frames import BATCH_ROWS, rows_in_a_batch, typed_table
from rnsgp_pipe.readers.names import interpret, sensor_named
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import Hints, Table

Path = tuple[str, ...]  # the names from a variable down to a field within it
_OBJECT = object()  # stands for a table, timetable, datetime or other object that only MATLAB can unpack

# A scalar is the sample rate if it has such a name, is no other kind of rate, and lies between these, in Hz.
_RATE = re.compile(r"\b(fs|sr|srate|hz|(sampl\w* ?)?(rate|freq|frequency))\b")
_OTHER_RATE = re.compile(r"cut|filter|heart")
_LOWEST_RATE = 1e-3
_HIGHEST_RATE = 1e7
# An array with fewer rows is taken for settings or a calibration matrix, unless there is no longer one.
_SHORTEST_SERIES = 16
# A first column that rises over so many rows is taken for the time.
_RISING_ROWS = 100
# A message lists so many variables, and quotes so much of a library's error.
_MOST_NAMES_LISTED = 24
_QUOTED_ERROR_CHARACTERS = 200

# Before version 7.3, the header ends in two letters that show the byte order. Each variable then has a tag of its
# type and its size, in 32 bits each.
_BYTE_ORDER_OFFSET = 126
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_TAG_BYTES = 8
_COMPRESSED_TYPE = 15
# So much of a compressed variable is read to unpack the tag within it.
_PEEK_BYTES = 1024

# Version 7.3 is followed no deeper than so many structs or cells, and its texts are cut to so many characters.
_HDF5_MAGIC = b"MATLAB 7.3"
_DEEPEST = 8
_LONGEST_TEXT = 200
_NUMERIC_CLASS = re.compile(rb"double|single|u?int\d+|logical")


@dataclass(frozen=True, eq=False)
class _TimedArray:
    """A vector or matrix whose longer side is time. `array` may be on disk."""

    path: Path
    array: Any

    @property
    def struct_path(self) -> Path:
        return self.path[:-1]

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
        """The samples from `start` to `stop`, on (time, column)."""
        if len(self.array.shape) == 1:
            return self.array[start:stop][:, None]
        return self.array[start:stop] if self.array.shape[0] == self.length else self.array[:, start:stop].T


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """A table for each group of variables that belongs to the recording."""
    values = _values(file, stack)
    arrays = {path: value for path, value in values.items() if hasattr(value, "shape") and len(value.shape) <= 2}
    series = [_TimedArray(path, array) for path, array in arrays.items() if array.size > 1]
    has_objects = any(value is _OBJECT for value in values.values())
    groups = _chosen_groups(series, options.variable, has_objects)
    scalars = {path: float(np.ravel(array[()])[0]) for path, array in arrays.items() if array.size == 1}
    labels = {path: value for path, value in values.items() if isinstance(value, list)}

    times = [_time_of(group, series) for group in groups]
    rate_paths = [_rate_of(group, scalars) for group in groups]
    # Groups that share one rate, or have none, can only be one recording if they are equally long.
    length_by_rate: dict[Path, int] = {}
    for group, time, rate_path in zip(groups, times, rate_paths, strict=True):
        length = group[0].length
        if not time and length_by_rate.setdefault(rate_path, length) != length:
            raise _ask_to_choose("its variables differ in length, but have no times or rates of their own", groups)

    tables = []
    for group, time, rate_path in zip(groups, times, rate_paths, strict=True):
        hints = Hints("MATLAB", rate=scalars.get(rate_path), part=".".join(group[0].struct_path))
        tables.append(_table(time + group, labels, hints))
    return tables


def _values(file: IO[bytes], stack: ExitStack) -> dict[Path, Any]:
    """Everything of use in the file, by its path: an array of real numbers, a list of texts, or `_OBJECT`."""
    file.seek(0)
    try:
        is_hdf5 = file.read(len(_HDF5_MAGIC)) == _HDF5_MAGIC
        return dict(_hdf5_values(file, stack) if is_hdf5 else _classic_values(file))
    except (InputError, ImportError, MemoryError):
        raise
    # SciPy and h5py raise errors of any type on a damaged file.
    except Exception as error:
        cause = str(error)[:_QUOTED_ERROR_CHARACTERS]
        raise InputError(f"the MATLAB file is damaged or cut short ({cause}); save it again") from None


def _classic_values(file: IO[bytes]) -> Iterator[tuple[Path, Any]]:
    """The values in a file from before version 7.3, which SciPy loads whole."""

    def flattened(path: Path, value: Any) -> Iterator[tuple[Path, Any]]:
        if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject):
            yield path, _OBJECT
        elif isinstance(value, dict):
            for key, inner in value.items():
                if not key.startswith("__"):
                    yield from flattened((*path, key), inner)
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
    """Refuse a file that would unpack beyond the limit, by the sizes that its compressed variables begin with."""
    packed_bytes = file.seek(0, io.SEEK_END)
    unpacked_bytes = 0
    file.seek(_BYTE_ORDER_OFFSET)
    order = _BYTE_ORDERS.get(file.read(2))
    while order and len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if kind == _COMPRESSED_TYPE:
            inner_tag = zlib.decompressobj().decompress(file.read(min(size, _PEEK_BYTES)), _TAG_BYTES)
            _, inner_size = struct.unpack(f"{order}II", inner_tag)
            unpacked_bytes += inner_size
        file.seek(end)
    check_unpacked(unpacked_bytes, packed_bytes)


def _hdf5_values(file: IO[bytes], stack: ExitStack) -> Iterator[tuple[Path, Any]]:
    """The values in a file of version 7.3. That is HDF5, whose arrays stay on disk."""
    import h5py

    def text(node: Any) -> str:
        return "".join(map(chr, node[()].ravel()[:_LONGEST_TEXT])).strip("\0 ")

    def flattened(path: Path, node: Any) -> Iterator[tuple[Path, Any]]:
        kind = bytes(np.bytes_(node.attrs.get("MATLAB_class", b"double")))
        if len(path) > _DEEPEST or node.attrs.get("MATLAB_empty"):
            return
        if isinstance(node, h5py.Group):
            for key in node:
                # Other links may lead to other files.
                is_stored_here = isinstance(node.get(key, getlink=True), h5py.HardLink)
                if is_stored_here and not key.startswith("#"):
                    yield from flattened((*path, key), node[key])
        elif h5py.check_ref_dtype(node.dtype):
            items = [root[reference] for reference in node[()].ravel()[: limits.COLUMNS]]
            if all(item.attrs.get("MATLAB_class") == b"char" for item in items):
                yield path, [text(item) for item in items]
            # A struct array keeps each field as a list of references, and a cell array is such a list itself.
            array_depth = len(path) - (1 if kind == b"cell" or len(path) == 1 else 2)
            for number, item in enumerate(items, 1):
                item_path = list(path)
                item_path[array_depth] += f"({number})"
                yield from flattened(tuple(item_path), item)
        elif _NUMERIC_CLASS.fullmatch(kind) and node.dtype.kind in "biuf" and not (node.external or node.is_virtual):
            check_unpacked(node.nbytes, node.id.get_storage_size())
            yield path, node
        elif "MATLAB_object_decode" in node.attrs:
            yield path, _OBJECT

    root = stack.enter_context(h5py.File(file, "r"))
    return flattened((), root)


def _chosen_groups(series: list[_TimedArray], wanted: str | None, has_objects: bool) -> list[list[_TimedArray]]:
    """The variables that are wanted, or else those named after motion sensors, grouped by struct and length."""
    signals = [array for array in series if not array.is_time]
    if wanted:
        signals = _named(signals, wanted)
    longest = max((signal.length for signal in signals), default=0)
    if has_objects and longest < _SHORTEST_SERIES:
        raise InputError(
            "this MATLAB file holds a table, timetable or other object, which only MATLAB can unpack; "
            "write it as CSV with writetable or writetimetable, or save plain arrays"
        )
    groups: dict[tuple[Path, int], list[_TimedArray]] = {}
    for signal in signals:
        if signal.length >= min(longest, _SHORTEST_SERIES):
            groups.setdefault((signal.struct_path, signal.length), []).append(signal)
    if not groups:
        raise InputError("this MATLAB file holds no vector or matrix of real numbers")

    chosen = [group for group in groups.values() if _sensors(group)] or list(groups.values())
    # Several groups are one recording if they hold different sensors, or if the user named as many.
    sensors = list(itertools.chain.from_iterable(map(_sensors, chosen)))
    are_different_sensors = bool(sensors) and len(sensors) == len(set(sensors))
    are_asked_for = wanted is not None and len(chosen) <= len(wanted.split(","))
    if len(chosen) > 1 and not are_asked_for and not are_different_sensors:
        raise _ask_to_choose("it holds several recordings", chosen)
    return chosen


def _named(signals: list[_TimedArray], wanted: str) -> list[_TimedArray]:
    """The signals at or below the paths in `wanted`, which is written like "trial.acc, trial.gyr"."""
    paths = [tuple(name.strip().split(".")) for name in wanted.split(",")]
    for path in paths:
        if not any(_is_within(signal.path, path) for signal in signals):
            raise _ask_to_choose(f"it has no numeric variable {wanted!r}", [signals])
    return [signal for signal in signals if any(_is_within(signal.path, path) for path in paths)]


def _is_within(path: Path, outer: Path) -> bool:
    return path[: len(outer)] == outer


def _sensors(group: list[_TimedArray]) -> set[str]:
    """The motion sensors that the variables are named after."""
    sensors = (interpret(array.label).sensor or sensor_named(array.label) for array in group)
    return {sensor for sensor in sensors if sensor is not None}


def _ask_to_choose(cause: str, groups: list[list[_TimedArray]]) -> InputError:
    """The error that lists the variables, with their sizes, for the user to choose from."""
    arrays = itertools.chain.from_iterable(groups)
    names = [f"{'.'.join(array.path)} ({array.length}×{array.width})" for array in arrays]
    listing = ", ".join(names[:_MOST_NAMES_LISTED]) or "nothing"
    return InputError(f"{cause}; choose with {spell('variable')} among {listing}")


def _nearest(group: list[_TimedArray], paths: list[Path]) -> list[Path]:
    """Those of `paths` that best belong to the group.

    They lie in its struct or the nearest one above it. There, one that is named after a sensor of the group comes
    before one that names none, and one that is named after another sensor never counts.
    """
    sensors = _sensors(group)
    ranks = {}
    for path in paths:
        sensor = sensor_named(path[-1])
        if _is_within(group[0].struct_path, path[:-1]) and (sensor is None or sensor in sensors):
            ranks[path] = (len(path), sensor is not None)
    return [path for path, rank in ranks.items() if rank == max(ranks.values())]


def _time_of(group: list[_TimedArray], series: list[_TimedArray]) -> list[_TimedArray]:
    """The nearest time vectors that are as long as the group; there may be none."""
    times = {array.path: array for array in series if array.is_time and array.length == group[0].length}
    return [times[path] for path in _nearest(group, list(times))]


def _rate_of(group: list[_TimedArray], scalars: dict[Path, float]) -> Path:
    """Where the group's rate stands; empty if nowhere, or if several disagree."""
    rate_paths = [path for path, value in scalars.items() if _is_sample_rate(path[-1], value)]
    nearest = _nearest(group, rate_paths)
    rates = {scalars[path] for path in nearest}
    return nearest[0] if len(rates) == 1 else ()


def _is_sample_rate(name: str, value: float) -> bool:
    is_named_so = _RATE.search(interpret(name).words) and not _OTHER_RATE.search(name.lower())
    return bool(is_named_so) and _LOWEST_RATE < value < _HIGHEST_RATE


def _headers(array: _TimedArray, labels: dict[Path, list[str]], is_only_matrix: bool) -> list[str]:
    """A name for each column of an array: from a list of `labels` in its struct, or else from its own name."""
    if array.width == 1:
        return [array.label]
    sensor = sensor_named(array.label)
    for path, names in labels.items():
        fits = path[:-1] == array.struct_path and len(names) == array.width
        if fits and any(interpret(name).role in ("motion", "time") for name in names):
            return [f"{sensor} {name}" if sensor and name.lower() in ("x", "y", "z") else name for name in names]

    axes = [f"{array.label} {axis}" for axis in "xyz"]
    if sensor and array.width == 3:
        return axes
    if sensor and array.width == 4:
        first_column = array.rows(0, _RISING_ROWS)[:, 0].astype(float)
        if (np.diff(first_column) > 0).all():
            return ["time", *axes]
    return ["" if is_only_matrix else f"{array.label}_{column}" for column in range(array.width)]


def _table(group: list[_TimedArray], labels: dict[Path, list[str]], hints: Hints) -> Table:
    """The columns of equally long arrays, side by side."""
    width = sum(array.width for array in group)
    if width > limits.COLUMNS:
        raise InputError(f"there are {width:,} columns, more than the limit of {limits.COLUMNS:,}")
    is_only_matrix = sum(array.width > 1 for array in group) == 1
    names: list[str] = []
    sources: list[tuple[_TimedArray, int]] = []
    for array in group:
        names += _headers(array, labels, is_only_matrix)
        sources += [(array, column) for column in range(array.width)]
    batch_rows = rows_in_a_batch(width, BATCH_ROWS)

    def read(positions: Sequence[int]) -> Iterator[Sequence[pa.Array]]:
        for start in range(0, group[0].length, batch_rows):
            # An array is read once for all its columns.
            rows_of = functools.cache(functools.partial(_TimedArray.rows, start=start, stop=start + batch_rows))
            columns = []
            for position in positions:
                array, column = sources[position]
                values = rows_of(array)[:, column]
                # Arrow takes only this machine's byte order.
                columns.append(pa.array(values.astype(values.dtype.newbyteorder("="))))
            yield columns

    return typed_table(names, [""] * width, read, hints)

"""Tables whose columns already have types: Parquet files and pandas DataFrames."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.formats.text.cells import Numbers
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import SAMPLE_ROWS, Batch, Hints, Table

BATCH_ROWS = 1 << 16
# A wide table is read in fewer rows at a time, to keep within so many cells, but in no fewer than these.
_BATCH_CELLS = 64 * BATCH_ROWS
_FEWEST_BATCH_ROWS = 256
_PARQUET_BUFFER_BYTES = 1 << 20
# The attributes that may state the rate, in order of preference, and the rate in Hz from which one is passed over.
_RATE_KEYS = ("nominal_rate", "sample_rate", "sampling_rate", "sampling_rate_hz", "sampling_frequency", "fs")
_HIGHEST_RATE = 1e9
Reader = Callable[[Sequence[int]], Iterator[Sequence[pa.Array]]]


def rows_in_a_batch(width: int, most_rows: int) -> int:
    """How many rows of `width` columns to read at a time."""
    return max(_FEWEST_BATCH_ROWS, min(most_rows, _BATCH_CELLS // max(1, width)))


def typed_table(names: list[str], units: list[str], read: Reader, hints: Hints) -> Table:
    """A table from `read`, which yields the columns at the positions that it is given."""
    if len(names) > limits.COLUMNS:
        raise InputError(f"there are {len(names):,} columns, more than the limit of {limits.COLUMNS:,}")

    def batches(wanted: Mapping[int, pa.DataType], notes: Notes) -> Iterator[Batch]:
        for columns in read(list(wanted)):
            yield {
                index: _converted(_plain(column), kind, names[index], notes)
                for (index, kind), column in zip(wanted.items(), columns, strict=True)
            }

    first = next(read(range(len(names))), None) if names else None
    if first is None or not len(first[0]):
        raise InputError("the table has no data rows")
    sample = [_sample(_plain(column[:SAMPLE_ROWS])) for column in first]
    return Table(names, units, sample, batches, hints)


def _plain(column: pa.Array) -> pa.Array:
    """A column in one piece and in a type that the reader knows: bytes and dates as text, and nulls as floats."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    text_tests = (pa.types.is_large_string, pa.types.is_string_view, pa.types.is_binary, pa.types.is_date)
    if any(test(column.type) for test in text_tests):
        return pc.cast(column, pa.string())
    return pc.cast(column, pa.float64()) if pa.types.is_null(column.type) else column


def _sample(column: pa.Array) -> pa.Array:
    """A column's first rows as the reader is to judge them: text that is mostly numbers counts as numbers."""
    if pa.types.is_string(column.type):
        plain, unreadable = Numbers(other_groups=False).clean(column)
        if 2 * unreadable.sum() < len(plain) - plain.null_count:
            return pc.cast(plain, pa.float64())
    return column


def _converted(column: pa.Array, kind: pa.DataType, name: str, notes: Notes) -> pa.Array:
    """A column as text or as numbers, whichever `kind` is. Text that is no number becomes NaN, and is counted."""
    if pa.types.is_string(kind):
        return pc.cast(column, kind)
    if not pa.types.is_string(column.type):
        return column
    plain, unreadable = Numbers(other_groups=False).clean(column)
    if unreadable.any():
        place = f"column {excerpt(name)}, {excerpt(column[int(unreadable.argmax())].as_py())}"
        notes.count("unreadable_cells", int(unreadable.sum()), place)
    return pc.cast(plain, pa.float64())


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """The one table of a Parquet file, without its nested columns."""
    parquet = pa.parquet.ParquetFile(file, buffer_size=_PARQUET_BUFFER_BYTES, pre_buffer=False)
    fields = [field for field in parquet.schema_arrow if not pa.types.is_nested(field.type)]
    names = [field.name for field in fields]

    def read(positions: Sequence[int]) -> Iterator[Sequence[pa.Array]]:
        chosen = [names[position] for position in positions]
        for batch in parquet.iter_batches(BATCH_ROWS, columns=chosen, use_threads=False):
            yield [batch.column(name) for name in chosen]

    units = [(field.metadata or {}).get(b"units", b"").decode(errors="replace") for field in fields]
    return [typed_table([_parquet_label(field) for field in fields], units, read, Hints("Parquet"))]


def _parquet_label(field: pa.Field) -> str:
    """A column's name. An index that pandas saved with no name is the time if it is of floats."""
    if not field.name.startswith("__index_level_"):
        return str(field.name)
    return "time" if pa.types.is_floating(field.type) else "index"


def to_arrow(values: Any) -> pa.Array:
    """Values as an Arrow array, or as text if they have no one type."""
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if pd.isna(value) is True else str(value) for value in values], pa.string())


def _label(key: object) -> str:
    """The name of a pandas column: the text of its levels, without the "Unnamed: 0" that pandas makes up."""
    parts = key if isinstance(key, tuple) else (key,)
    return " ".join(part for part in parts if isinstance(part, str) and not part.startswith("Unnamed: "))


def _frame_columns(frame: Any) -> list[tuple[str, pd.Series]]:
    """The name and the values of each level of a frame's index, and then of each column."""
    if not isinstance(frame, pd.Series | pd.DataFrame):
        raise InputError(f"a format's function must give DataFrames or an xarray object, not {type(frame).__name__}")
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    columns = []
    for number in range(frame.index.nlevels):
        level = frame.index.get_level_values(number)
        # An index of whole numbers with no name only numbers the rows, and one of floats is the time.
        if level.name or level.dtype.kind not in "iu":
            default_name = "time" if level.dtype.kind == "f" else ""
            columns.append((_label(level.name) or default_name, level.to_series()))
    for position, key in enumerate(frame.columns):
        columns.append((_label(key), frame.iloc[:, position]))
    return columns


def frames_table(frames: Callable[[], Iterable[Any]], title: str) -> Table:
    """A table of DataFrames that follow one another. `frames` starts a pass over them."""
    first_pass = frames()
    first = next(iter(first_pass), pd.DataFrame()) if isinstance(first_pass, Iterable) else first_pass
    names = [name for name, _ in _frame_columns(first)]

    def read(positions: Sequence[int]) -> Iterator[Sequence[pa.Array]]:
        for frame in frames():
            columns = _frame_columns(frame)
            if [name for name, _ in columns] != names:
                raise InputError("the DataFrames of one file must all have the same columns")
            for start in range(0, len(frame), BATCH_ROWS):
                yield [to_arrow(columns[position][1].iloc[start : start + BATCH_ROWS]) for position in positions]

    return typed_table(names, [""] * len(names), read, with_attributes(Hints(title), first.attrs, names))


def with_attributes(hints: Hints, attrs: Mapping[Any, Any], names: list[str]) -> Hints:
    """Add what the `attrs` of a DataFrame or an xarray object say."""
    rates = [attrs[key] for key in _RATE_KEYS if isinstance(attrs.get(key), int | float | np.number)]
    rate = next((float(rate) for rate in rates if 0 < rate < _HIGHEST_RATE), None)
    ranges = _ranges(attrs.get("sensor_range", {}), names)
    return replace(hints, rate=rate, utc=str(attrs.get("time_zone")) == "UTC", ranges=ranges)


def _ranges(stated: Any, names: list[str]) -> dict[str, tuple[float, float]]:
    """The limits by column that a `sensor_range` attribute states.

    It is a full scale or a pair of limits, for all columns or by name, perhaps as JSON. Anything else is ignored.
    """
    try:
        stated = json.loads(stated) if isinstance(stated, str) else stated
        by_name = stated if isinstance(stated, Mapping) else dict.fromkeys(names, stated)
        ranges = {}
        for name, extent in by_name.items():
            low, high = (-extent, extent) if np.ndim(extent) == 0 else extent
            ranges[name] = (float(low), float(high))
        return ranges
    except (ValueError, TypeError):
        return {}

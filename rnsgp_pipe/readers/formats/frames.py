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
_RATE_KEYS = ("nominal_rate", "sample_rate", "sampling_rate", "sampling_rate_hz", "sampling_frequency", "fs")
Reader = Callable[[Sequence[int]], Iterator[Sequence[pa.Array]]]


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
    return Table(names, units, [_sample(_plain(column[:SAMPLE_ROWS])) for column in first], batches, hints)


def _plain(column: pa.Array) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kinds = (pa.types.is_large_string, pa.types.is_string_view, pa.types.is_binary, pa.types.is_date)
    if any(test(column.type) for test in kinds):
        return pc.cast(column, pa.string())
    return pc.cast(column, pa.float64()) if pa.types.is_null(column.type) else column


def _sample(column: pa.Array) -> pa.Array:
    """Text that is mostly numbers counts as numbers."""
    if pa.types.is_string(column.type):
        plain, unreadable = Numbers(other_groups=False).clean(column)
        if 2 * unreadable.sum() < len(plain) - plain.null_count:
            return pc.cast(plain, pa.float64())
    return column


def _converted(column: pa.Array, kind: pa.DataType, name: str, notes: Notes) -> pa.Array:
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
    parquet = pa.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    fields = [field for field in parquet.schema_arrow if not pa.types.is_nested(field.type)]
    names = [field.name for field in fields]

    def read(positions: Sequence[int]) -> Iterator[Sequence[pa.Array]]:
        chosen = [names[position] for position in positions]
        for batch in parquet.iter_batches(BATCH_ROWS, columns=chosen, use_threads=False):
            yield [batch.column(name) for name in chosen]

    units = [(field.metadata or {}).get(b"units", b"").decode(errors="replace") for field in fields]
    # This is what pandas calls an index with no name.
    unnamed = {field.name: field.type for field in fields if field.name.startswith("__index_level_")}
    labels = [n if n not in unnamed else "time" if pa.types.is_floating(unnamed[n]) else "index" for n in names]
    return [typed_table(labels, units, read, Hints("Parquet"))]


def to_arrow(values: Any) -> pa.Array:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if pd.isna(value) is True else str(value) for value in values], pa.string())


def _label(key: object) -> str:
    parts = key if isinstance(key, tuple) else (key,)
    return " ".join(part for part in parts if isinstance(part, str) and not part.startswith("Unnamed: "))


def _frame_columns(frame: Any) -> list[tuple[str, pd.Series]]:
    if not isinstance(frame, pd.Series | pd.DataFrame):
        raise InputError(f"a format's function must give DataFrames or an xarray object, not {type(frame).__name__}")
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    columns = [(_label(key), frame.iloc[:, position]) for position, key in enumerate(frame.columns)]
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    # An index of whole numbers with no name only numbers the rows.
    indices = [(_label(level.name), level) for level in levels if level.name or level.dtype.kind not in "iu"]
    return [(name or "time" * (level.dtype.kind == "f"), level.to_series()) for name, level in indices] + columns


def frames_table(frames: Callable[[], Iterable[Any]], title: str) -> Table:
    """A table of DataFrames that follow one another. `frames` starts a pass over them."""
    given = frames()
    first = next(iter(given), pd.DataFrame()) if isinstance(given, Iterable) else given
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
    rate = next((float(rate) for rate in rates if 0 < rate < 1e9), None)
    ranges = _ranges(attrs.get("sensor_range", {}), names)
    return replace(hints, rate=rate, utc=str(attrs.get("time_zone")) == "UTC", ranges=ranges)


def _ranges(stated: Any, names: list[str]) -> dict[str, tuple[float, float]]:
    """A full scale or a pair of limits, for all columns or by name, perhaps as JSON. Anything else is not ours."""
    try:
        stated = json.loads(stated) if isinstance(stated, str) else stated
        by_name = stated if isinstance(stated, Mapping) else dict.fromkeys(names, stated)
        pairs = {name: (-each, each) if np.ndim(each) == 0 else each for name, each in by_name.items()}
        return {name: (float(low), float(high)) for name, (low, high) in pairs.items()}
    except (ValueError, TypeError):
        return {}

"""Tables whose columns already have types: Parquet files and pandas DataFrames."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import IO, Any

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


def open_table(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> Table:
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
    return typed_table(labels, units, read, Hints("Parquet"))


def to_arrow(values: Any) -> pa.Array:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if pd.isna(value) is True else str(value) for value in values], pa.string())


def memory_table(source: object) -> Table:
    if isinstance(source, pd.Series):
        source = source.to_frame()
    if isinstance(source, pd.DataFrame):
        return _frame_table(source)
    if type(source).__module__.startswith("xarray"):
        from rnsgp_pipe.readers.formats.arrays import dataset_table

        return dataset_table(source, Hints("xarray"))
    raise InputError("a recording must be a path, a URL, a pandas DataFrame or an xarray object")


def _label(key: object) -> str:
    parts = key if isinstance(key, tuple) else (key,)
    return " ".join(part for part in parts if isinstance(part, str) and not part.startswith("Unnamed: "))


def _frame_table(frame: pd.DataFrame) -> Table:
    columns = [(_label(key), frame.iloc[:, position]) for position, key in enumerate(frame.columns)]
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    # An index of whole numbers with no name only numbers the rows.
    indices = [(_label(level.name), level) for level in levels if level.name or level.dtype.kind not in "iu"]
    columns = [(name or "time" * (level.dtype.kind == "f"), level.to_series()) for name, level in indices] + columns

    def read(positions: Sequence[int]) -> Iterator[Sequence[pa.Array]]:
        for start in range(0, len(frame), BATCH_ROWS):
            yield [to_arrow(columns[position][1].iloc[start : start + BATCH_ROWS]) for position in positions]

    return typed_table([name for name, _ in columns], [""] * len(columns), read, Hints("DataFrame"))

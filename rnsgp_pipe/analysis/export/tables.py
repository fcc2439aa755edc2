"""Results as tables in Parquet or CSV: long, wide, or a row for each event or bout."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from rnsgp_pipe.analysis.bouts import bouts_of
from rnsgp_pipe.analysis.events import events
from rnsgp_pipe.analysis.selection import texts
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, blocks, seconds_after

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
DATE = pa.timestamp("ns")
# Text repeats, so it travels as numbers into a short list. The files hold ordinary text.
TEXT = pa.dictionary(pa.int32(), pa.string())
_RECORDING = [("subject", TEXT), ("recording", TEXT)]
SAMPLE_COLUMNS = [*_RECORDING, ("time", DATE), ("seconds", pa.float64())]
_CHANNEL = [("channel", TEXT), ("units", TEXT)]
# Each column of stamps in a table of events or bouts has one of seconds beside it.
_SECONDS = {"start": "start_seconds", "end": "end_seconds", "peak_time": "peak_seconds"}

# This turns a user's text into what the file holds, which for CSV must be safe in a spreadsheet.
Spell = Callable[[str], str]
# The values of a table by column, a block of rows at a time. A column that a block lacks is left empty.
Columns = Iterator[dict[str, Any]]


class ExportPiece(NamedTuple):
    """A stretch of the recording at `path`, and the stamp from which that recording's seconds count.

    `advance` is told each further share of the piece that has been written.
    """

    path: str
    subject: str
    name: str
    result: xr.Dataset
    origin: Any
    advance: Callable[[float], None]


class TableKind(NamedTuple):
    """A kind of table: its columns, and how a piece gives their values, with its text spelled by a function."""

    schema: pa.Schema
    columns: Callable[[ExportPiece, Spell], Columns]


def write_table(file: str, format: str, pieces: Iterable[ExportPiece], rows: TableKind) -> None:
    """Write the `pieces` to one file in the `format` "csv" or "parquet", as a table of the kind `rows`."""
    spell = inert if format == "csv" else str
    schema = pa.schema([field.with_name(spell(field.name)) for field in rows.schema])

    def batches() -> Iterator[pa.RecordBatch]:
        for piece in pieces:
            for columns in rows.columns(piece, spell):
                missing = pa.nulls(len(columns["subject"]))
                arrays = [_array(columns.get(field.name, missing)).cast(field.type) for field in rows.schema]
                yield pa.record_batch(arrays, schema=schema)

    with _writer(file, format, schema) as writer, ThreadPoolExecutor(1) as reader:
        # The next block is read while this one is encoded.
        read_next = partial(reader.submit, next, batches(), None)
        future = read_next()
        while (batch := future.result()) is not None:
            future = read_next()
            writer.write_batch(batch)
        if format == "parquet" and rows.schema.metadata:
            writer.add_key_value_metadata(rows.schema.metadata)


def write_frame(file: str, format: str, table: pd.DataFrame) -> None:
    """Write a small table at once, such as the summary."""
    # A column of Arrow has one type, so one that mixes several becomes text.
    mixed = [name for name in table if table[name].dtype == object and table[name].map(type).nunique() > 1]
    table = table.assign(**{name: table[name].map(str, na_action="ignore") for name in mixed})
    if format == "parquet":
        pyarrow.parquet.write_table(pa.Table.from_pandas(table, preserve_index=False), file)
    else:
        safe = table.map(lambda cell: inert(cell) if isinstance(cell, str) else cell).rename(columns=inert)
        pyarrow.csv.write_csv(pa.Table.from_pandas(safe, preserve_index=False), file)


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula. Quotes do not prevent that, but a leading apostrophe does."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def long_rows(variables: Mapping[str, np.dtype]) -> TableKind:
    """A row for each time and channel, so that any recordings fit one header."""
    values = [(name, _type(dtype)) for name, dtype in variables.items()]
    return TableKind(pa.schema(SAMPLE_COLUMNS + _CHANNEL + values), partial(_long, list(variables)))


def wide_rows(variables: Mapping[str, np.dtype], units: Mapping[str, str]) -> TableKind:
    """A row for each time. The signal's columns are named after the channels; other variables add their own name."""
    taken = {name for name, _ in SAMPLE_COLUMNS}
    names = {}
    for variable in sorted(variables, key=lambda name: name != "signal"):
        for channel in units:
            name = channel if variable == "signal" else f"{channel}_{variable}"
            while name in taken:
                name += "_"
            taken.add(name)
            names[variable, channel] = name
    values = [(name, _type(variables[variable])) for (variable, _), name in names.items()]
    return TableKind(pa.schema(SAMPLE_COLUMNS + values, {"units": json.dumps(units)}), partial(_wide, names))


def _writer(file: str, format: str, schema: pa.Schema) -> Any:
    """Open Arrow's writer for a CSV or Parquet file."""
    if format == "csv":
        return pyarrow.csv.CSVWriter(file, schema)
    text = [field.name for field in schema if field.type == TEXT]
    # Statistics let a reader skip to a subject or a time; for the values they would only cost time.
    searched = [name for name in schema.names if name in ("subject", "recording", "time", "seconds")]
    # Zstandard takes twice as long, which pays only for those regular columns.
    codecs = {name: "zstd" if name in searched else "snappy" for name in schema.names}
    return pyarrow.parquet.ParquetWriter(
        file, schema, compression=codecs, use_dictionary=text, write_statistics=searched, store_schema=False
    )


def _type(dtype: np.dtype) -> pa.DataType:
    """The type of a variable's column: flags stay flags, and all numbers become doubles."""
    return pa.bool_() if dtype.kind == "b" else pa.float64()


def _array(values: Any) -> pa.Array:
    """A column's values as an Arrow array, in which NaN is an empty cell."""
    if not isinstance(values, np.ndarray):
        return values
    missing = np.isnan(values) if values.dtype.kind == "f" else None
    return pa.array(values, mask=missing if missing is not None and missing.any() else None)


def label_columns(piece: ExportPiece, spell: Spell, count: int, channels: np.ndarray | None = None) -> dict[str, Any]:
    """The columns of text, for `count` rows that belong to the channels with these numbers."""

    def column(rows: np.ndarray, labels: Sequence[str]) -> pa.Array:
        """For each of `rows`, the label with that number."""
        codes, distinct = pd.factorize(np.array([spell(label) for label in labels], object))
        return pa.DictionaryArray.from_arrays(codes.astype(np.int32)[rows], pa.array(distinct, pa.string()), safe=False)

    same = np.zeros(count, np.intp)
    columns = {"subject": column(same, [piece.subject]), "recording": column(same, [piece.name])}
    if channels is not None:
        columns |= {name: column(channels, texts(piece.result[name])) for name in ("channel", "units")}
    return columns


def _samples(piece: ExportPiece, names: Iterable[str]) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """The columns of time, and the variables on (time, channel), a block at a time."""
    result = piece.result[[name for name in names if name in piece.result.data_vars]]
    if not result.data_vars:
        return
    dim = "observed_time" if "observed_time" in result.dims else "time"
    channel_count = piece.result.sizes["channel"]
    for time, block in blocks(result, dim, max(1, BLOCK_SAMPLES // channel_count)):
        dates = {"time": time} if time.dtype.kind == "M" else {}
        # A variable that is on time alone is repeated for each channel.
        shape = (len(time), channel_count)
        shaped = {name: np.broadcast_to(values.reshape(len(time), -1), shape) for name, values in block.items()}
        yield {"seconds": seconds_after(time, piece.origin), **dates}, shaped
        piece.advance(len(time) / result.sizes[dim])


def _long(names: Sequence[str], piece: ExportPiece, spell: Spell) -> Columns:
    """The columns of `long_rows` for the variables `names`. The channels of one time follow each other."""
    channel_count = piece.result.sizes["channel"]
    labels: dict[str, Any] = {}
    for times, block in _samples(piece, names):
        time_count = len(times["seconds"])
        row_count = time_count * channel_count
        # No block is longer than the first, so its labels serve for all.
        if not labels:
            labels = label_columns(piece, spell, row_count, np.tile(np.arange(channel_count), time_count))
        columns = {name: column[:row_count] for name, column in labels.items()}
        columns |= {name: column.repeat(channel_count) for name, column in times.items()}
        yield columns | {name: np.column_stack(list(values.T)).ravel() for name, values in block.items()}


def _wide(names: Mapping[tuple[str, str], str], piece: ExportPiece, spell: Spell) -> Columns:
    """The columns of `wide_rows`. `names` has the column's name for each variable and channel."""
    channels = texts(piece.result["channel"])
    for times, block in _samples(piece, dict.fromkeys(variable for variable, _ in names)):
        columns = label_columns(piece, spell, len(times["seconds"])) | times
        for variable, values in block.items():
            for number, channel in enumerate(channels):
                columns[names[variable, channel]] = values[:, number]
        yield columns


def _stretches(find: Callable[[xr.Dataset], pd.DataFrame], piece: ExportPiece, spell: Spell) -> Columns:
    """The columns of the table of events or bouts that `find` makes of a piece."""
    table = find(piece.result)
    piece.advance(1.0)
    if not len(table):
        return
    channels = pd.Index(texts(piece.result["channel"]))
    channel_numbers = channels.get_indexer(table.pop("channel").astype(str)) if "channel" in table else None
    columns = label_columns(piece, spell, len(table), channel_numbers)
    for name in table:
        values = table[name].to_numpy()
        if name in _SECONDS:
            columns[_SECONDS[name]] = seconds_after(values, piece.origin)
        # Elapsed times are no dates, so they are given in seconds alone.
        if values.dtype.kind != "m":
            columns[name] = values
    yield columns


def _stretch_rows(find: Callable[[xr.Dataset], pd.DataFrame], fields: list[Any], *times: str) -> TableKind:
    """A row for each stretch that `find` gives, with these `fields`, and each of `times` as a date and in seconds."""
    dates = [(name, DATE) for name in times]
    seconds = [(_SECONDS[name], pa.float64()) for name in times]
    return TableKind(pa.schema(_RECORDING + fields + dates + seconds), partial(_stretches, find))


EVENT_ROWS = _stretch_rows(events, [*_CHANNEL, ("peak", pa.float64())], "start", "end", "peak_time")
BOUT_ROWS = _stretch_rows(bouts_of, [("frequency", pa.float64()), ("duration", pa.float64())], "start", "end")

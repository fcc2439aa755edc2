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
_SECONDS = {"start": "start_seconds", "end": "end_seconds", "peak_time": "peak_seconds"}

Spell = Callable[[str], str]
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
    spell = inert if format == "csv" else str
    schema = pa.schema([each.with_name(spell(each.name)) for each in rows.schema])

    def batches() -> Iterator[pa.RecordBatch]:
        for piece in pieces:
            for columns in rows.columns(piece, spell):
                missing = pa.nulls(len(columns["subject"]))
                arrays = [_array(columns.get(each.name, missing)).cast(each.type) for each in rows.schema]
                yield pa.record_batch(arrays, schema=schema)

    with _writer(file, format, schema) as writer, ThreadPoolExecutor(1) as reader:
        # The next block is read while this one is encoded.
        upcoming = partial(reader.submit, next, batches(), None)
        future = upcoming()
        while (batch := future.result()) is not None:
            future = upcoming()
            writer.write_batch(batch)
        if format == "parquet" and rows.schema.metadata:
            writer.add_key_value_metadata(rows.schema.metadata)


def write_frame(file: str, format: str, table: pd.DataFrame) -> None:
    """A small table, such as the summary."""
    mixed = [name for name in table if table[name].dtype == object and table[name].map(type).nunique() > 1]
    table = table.assign(**{name: table[name].map(str, na_action="ignore") for name in mixed})
    if format == "parquet":
        pyarrow.parquet.write_table(pa.Table.from_pandas(table, preserve_index=False), file)
    else:
        safe = table.map(lambda cell: inert(cell) if isinstance(cell, str) else cell).rename(columns=inert)
        pyarrow.csv.write_csv(pa.Table.from_pandas(safe, preserve_index=False), file)


def inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, even in quotes, unless an apostrophe comes first."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def long_rows(variables: Mapping[str, np.dtype]) -> TableKind:
    """A row for each time and channel, so that any recordings fit one header."""
    values = [(name, _type(dtype)) for name, dtype in variables.items()]
    return TableKind(pa.schema(SAMPLE_COLUMNS + _CHANNEL + values), partial(_long, list(variables)))


def wide_rows(variables: Mapping[str, np.dtype], units: Mapping[str, str]) -> TableKind:
    """A row for each time. The signal's columns are named after the channels; other variables add their own name."""
    taken, names = {name for name, _ in SAMPLE_COLUMNS}, {}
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
    if format == "csv":
        return pyarrow.csv.CSVWriter(file, schema)
    text = [each.name for each in schema if each.type == TEXT]
    # Statistics let a reader skip to a subject or a time; for the values they would only cost time.
    searched = [each.name for each in schema if each.name in ("subject", "recording", "time", "seconds")]
    # Zstandard takes twice as long, which pays only for those regular columns.
    codecs = {each.name: "zstd" if each.name in searched else "snappy" for each in schema}
    return pyarrow.parquet.ParquetWriter(
        file, schema, compression=codecs, use_dictionary=text, write_statistics=searched, store_schema=False
    )


def _type(dtype: np.dtype) -> pa.DataType:
    return pa.bool_() if dtype.kind == "b" else pa.float64()


def _array(values: Any) -> pa.Array:
    """NaN becomes an empty cell."""
    if not isinstance(values, np.ndarray):
        return values
    missing = np.isnan(values) if values.dtype.kind == "f" else None
    return pa.array(values, mask=missing if missing is not None and missing.any() else None)


def label_columns(piece: ExportPiece, spell: Spell, count: int, channels: np.ndarray | None = None) -> dict[str, Any]:
    """The columns of text, for `count` rows that belong to the channels with these numbers."""

    def column(rows: np.ndarray, labels: Sequence[str]) -> pa.Array:
        codes, distinct = pd.factorize(np.array([spell(each) for each in labels], object))
        return pa.DictionaryArray.from_arrays(codes.astype(np.int32)[rows], pa.array(distinct, pa.string()), safe=False)

    same = np.zeros(count, np.intp)
    columns = {"subject": column(same, [piece.subject]), "recording": column(same, [piece.name])}
    if channels is not None:
        columns |= {name: column(channels, texts(piece.result[name])) for name in ("channel", "units")}
    return columns


def _samples(piece: ExportPiece, names: Iterable[str]) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """The columns of time, and the variables on (time, channel), a block at a time."""
    result = piece.result[[name for name in names if name in piece.result.data_vars]]
    dim, width = "observed_time" if "observed_time" in result.dims else "time", piece.result.sizes["channel"]
    for time, block in blocks(result, dim, max(1, BLOCK_SAMPLES // width)) if result.data_vars else ():
        dates = {"time": time} if time.dtype.kind == "M" else {}
        shaped = {
            name: np.broadcast_to(each.reshape(len(time), -1), (len(time), width)) for name, each in block.items()
        }
        yield {"seconds": seconds_after(time, piece.origin), **dates}, shaped
        piece.advance(len(time) / result.sizes[dim])


def _long(names: Sequence[str], piece: ExportPiece, spell: Spell) -> Columns:
    width, labels = piece.result.sizes["channel"], dict[str, Any]()
    for times, block in _samples(piece, names):
        count = len(times["seconds"])
        # No block is longer than the first.
        labels = labels or label_columns(piece, spell, count * width, np.tile(np.arange(width), count))
        columns = {name: each[: count * width] for name, each in labels.items()}
        columns |= {name: each.repeat(width) for name, each in times.items()}
        yield columns | {name: np.column_stack(list(values.T)).ravel() for name, values in block.items()}


def _wide(names: Mapping[tuple[str, str], str], piece: ExportPiece, spell: Spell) -> Columns:
    channels = texts(piece.result["channel"])
    for times, block in _samples(piece, dict.fromkeys(variable for variable, _ in names)):
        values = {names[name, each]: block[name][:, k] for name in block for k, each in enumerate(channels)}
        yield label_columns(piece, spell, len(times["seconds"])) | times | values


def _stretches(find: Callable[[xr.Dataset], pd.DataFrame], piece: ExportPiece, spell: Spell) -> Columns:
    found = find(piece.result)
    piece.advance(1.0)
    if not len(found):
        return
    known = pd.Index(texts(piece.result["channel"]))
    channels = known.get_indexer(found.pop("channel").astype(str)) if "channel" in found else None
    columns = label_columns(piece, spell, len(found), channels)
    for name in found:
        values = found[name].to_numpy()
        if name in _SECONDS:
            columns[_SECONDS[name]] = seconds_after(values, piece.origin)
        if values.dtype.kind != "m":
            columns[name] = values
    yield columns


def _stretch_rows(find: Callable[[xr.Dataset], pd.DataFrame], own: list[Any], *times: str) -> TableKind:
    stamps = [(name, DATE) for name in times] + [(_SECONDS[name], pa.float64()) for name in times]
    return TableKind(pa.schema(_RECORDING + own + stamps), partial(_stretches, find))


EVENT_ROWS = _stretch_rows(events, [*_CHANNEL, ("peak", pa.float64())], "start", "end", "peak_time")
BOUT_ROWS = _stretch_rows(bouts_of, [("frequency", pa.float64()), ("duration", pa.float64())], "start", "end")

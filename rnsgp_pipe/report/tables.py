"""Results as one long table: a row for each time and channel, so that any recordings fit under one header."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from rnsgp_pipe.report.selection import texts
from rnsgp_pipe.report.times import BLOCK_SAMPLES, blocks, seconds_after

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


class Piece(NamedTuple):
    """A stretch of the recording at `path`, and the stamp from which that recording's seconds count."""

    path: str
    result: xr.Dataset
    origin: Any


def write_parquet(file: str, pieces: Iterable[Piece], names: Sequence[str], count: int) -> None:
    schema = _schema(names)
    with pyarrow.parquet.ParquetWriter(file, schema, compression="zstd") as writer:
        for piece in pieces:
            for batch in _batches(piece, schema, str):
                writer.write_batch(batch)


def write_csv(file: str, pieces: Iterable[Piece], names: Sequence[str], count: int) -> None:
    schema = _schema(names)
    with pyarrow.csv.CSVWriter(file, schema) as writer:
        for piece in pieces:
            for batch in _batches(piece, schema, inert):
                writer.write_batch(batch)


def write_summary(file: str, table: pd.DataFrame) -> None:
    safe = table.map(lambda cell: inert(cell) if isinstance(cell, str) else cell).rename(columns=inert)
    pyarrow.csv.write_csv(pa.Table.from_pandas(safe, preserve_index=False), file)


def inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, even in quotes, unless an apostrophe comes first."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def _schema(names: Sequence[str]) -> pa.Schema:
    labels = [("subject", pa.string()), ("recording", pa.string()), ("time", pa.timestamp("ns"))]
    labels += [("seconds", pa.float64()), ("channel", pa.string()), ("units", pa.string())]
    return pa.schema(labels + [(name, pa.bool_() if name == "outlier" else pa.float64()) for name in names])


def _batches(piece: Piece, schema: pa.Schema, spell: Any) -> Iterator[pa.RecordBatch]:
    result = piece.result[[name for name in schema.names if name in piece.result.data_vars]]
    if not result.data_vars:
        return
    dim, width = "observed_time" if "observed_time" in result.dims else "time", result.sizes["channel"]
    labels = {name: [result.attrs[name]] * width for name in ("subject", "recording")}
    labels |= {name: texts(piece.result[name]) for name in ("channel", "units")}
    by_channel = {name: pa.array(map(spell, each), pa.string()) for name, each in labels.items()}
    for time, block in blocks(result, dim, max(1, BLOCK_SAMPLES // (2 * width))):
        channels = np.tile(np.arange(width), len(time))
        columns = {name: each.take(channels) for name, each in by_channel.items()}
        columns |= {name: values.ravel() for name, values in block.items()}
        columns["seconds"] = seconds_after(time, piece.origin).repeat(width)
        if time.dtype.kind == "M":
            columns["time"] = time.repeat(width)
        missing = pa.nulls(len(channels))
        arrays = [pa.array(columns.get(field.name, missing), from_pandas=True).cast(field.type) for field in schema]
        yield pa.record_batch(arrays, schema=schema)

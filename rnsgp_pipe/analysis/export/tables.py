"""Results as long tables, a row for each time and channel or for each event, so that any recordings fit one header."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from rnsgp_pipe.analysis.events import events
from rnsgp_pipe.analysis.selection import texts
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, blocks, seconds_after

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_DATE = pa.timestamp("ns")
_RECORDING = [("subject", pa.string()), ("recording", pa.string())]
_CHANNEL = [("channel", pa.string()), ("units", pa.string())]
_EVENT_TIMES = {"start": "start_seconds", "end": "end_seconds", "peak_time": "peak_seconds"}


class Piece(NamedTuple):
    """A stretch of the recording at `path`, and the stamp from which that recording's seconds count."""

    path: str
    result: xr.Dataset
    origin: Any


class Rows(NamedTuple):
    """A kind of table: its columns, and how a piece gives their values, with its text spelled by a function."""

    schema: pa.Schema
    columns: Callable[[Piece, Callable[[str], str]], Iterator[dict[str, Any]]]


def write_table(file: str, format: str, pieces: Iterable[Piece], rows: Rows) -> None:
    is_csv, schema = format == "csv", rows.schema
    open_writer = pyarrow.csv.CSVWriter if is_csv else partial(pyarrow.parquet.ParquetWriter, compression="zstd")
    with open_writer(file, schema) as writer:
        for piece in pieces:
            for columns in rows.columns(piece, inert if is_csv else str):
                missing = pa.nulls(len(columns["channel"]))
                arrays = [
                    pa.array(columns.get(each.name, missing), from_pandas=True).cast(each.type) for each in schema
                ]
                writer.write_batch(pa.record_batch(arrays, schema=schema))


def write_summary(file: str, table: pd.DataFrame) -> None:
    safe = table.map(lambda cell: inert(cell) if isinstance(cell, str) else cell).rename(columns=inert)
    pyarrow.csv.write_csv(pa.Table.from_pandas(safe, preserve_index=False), file)


def inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, even in quotes, unless an apostrophe comes first."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def sample_rows(names: Sequence[str]) -> Rows:
    labels = [*_RECORDING, ("time", _DATE), ("seconds", pa.float64()), *_CHANNEL]
    values = [(name, pa.bool_() if name == "outlier" else pa.float64()) for name in names]
    return Rows(pa.schema(labels + values), partial(_samples, names))


def _labels(result: xr.Dataset, spell: Callable[[str], str], channels: np.ndarray) -> dict[str, Any]:
    """The columns of text, for rows that belong to the channels with these numbers."""
    labels = {name: [result.attrs[name]] * result.sizes["channel"] for name in ("subject", "recording")}
    labels |= {name: texts(result[name]) for name in ("channel", "units")}
    return {name: pa.array(map(spell, each), pa.string()).take(channels) for name, each in labels.items()}


def _samples(names: Sequence[str], piece: Piece, spell: Callable[[str], str]) -> Iterator[dict[str, Any]]:
    result = piece.result[[name for name in names if name in piece.result.data_vars]]
    if not result.data_vars:
        return
    dim, width = "observed_time" if "observed_time" in result.dims else "time", result.sizes["channel"]
    for time, block in blocks(result, dim, max(1, BLOCK_SAMPLES // (2 * width))):
        columns = _labels(piece.result, spell, np.tile(np.arange(width), len(time)))
        columns |= {name: values.ravel() for name, values in block.items()}
        columns["seconds"] = seconds_after(time, piece.origin).repeat(width)
        if time.dtype.kind == "M":
            columns["time"] = time.repeat(width)
        yield columns


def _events(piece: Piece, spell: Callable[[str], str]) -> Iterator[dict[str, Any]]:
    if not len(found := events(piece.result)):
        return
    channels = pd.Index(texts(piece.result["channel"])).get_indexer(found["channel"])
    columns = _labels(piece.result, spell, channels) | {"peak": found["peak"].to_numpy()}
    for date, seconds in _EVENT_TIMES.items():
        columns[seconds] = seconds_after(time := found[date].to_numpy(), piece.origin)
        if time.dtype.kind == "M":
            columns[date] = time
    yield columns


EVENT_ROWS = Rows(
    pa.schema(
        [*_RECORDING, *_CHANNEL, ("peak", pa.float64())]
        + [(date, _DATE) for date in _EVENT_TIMES]
        + [(seconds, pa.float64()) for seconds in _EVENT_TIMES.values()]
    ),
    _events,
)

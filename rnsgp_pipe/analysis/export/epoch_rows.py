"""The table with a row for each epoch: ENMO, MAD and wear, beside the catalog's metadata."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rnsgp_pipe.analysis import times
from rnsgp_pipe.analysis.accelerometer import ChosenSensor, find_sensor, gravity_fit
from rnsgp_pipe.analysis.export.tables import (
    DATE,
    SAMPLE_COLUMNS,
    TEXT,
    Columns,
    ExportPiece,
    Spell,
    TableKind,
    label_columns,
)
from rnsgp_pipe.analysis.intensity import intensity, unworn_in
from rnsgp_pipe.analysis.selection import Selection, warn_by_note
from rnsgp_pipe.errors import InputError

_FIGURES = [
    ("local_time", DATE),
    ("enmo_mg", pa.float64()),
    ("mad_mg", pa.float64()),
    ("recorded_seconds", pa.float64()),
    ("wear_seconds", pa.float64()),
    ("worn", pa.bool_()),
]


@dataclass
class EpochRows:
    """Epochs of `length` nanoseconds on the local clock. Those without accelerometer data have no row."""

    selection: Selection
    length: int
    time_zone: str | None
    _sensors: dict[str, ChosenSensor] = field(default_factory=dict)

    def survey(self, paths: list[str], sensor_name: str | None) -> list[str]:
        """Find each recording's accelerometer, and return the paths of those that have one."""
        names = pd.Series(self.selection.table.index, self.selection.table["path"])
        sensor_notes, zone_notes = {}, {}
        for path in paths:
            result = self.selection.open(path)
            sensor, note = find_sensor(result, sensor_name)
            if sensor is None:
                sensor_notes[names[path]] = f"{note or 'there is no accelerometer'}, so it is left out"
                continue
            self._sensors[path] = sensor
            sensor_notes[names[path]] = note
            if times.local_zone(result, self.time_zone) is times.UNKNOWN_ZONE:
                zone_notes[names[path]] = times.NO_ZONE_NOTE
        warn_by_note(sensor_notes)
        warn_by_note(zone_notes)
        if not self._sensors:
            raise InputError(f"{self.selection}: no recording has an accelerometer in a known unit, so none has epochs")
        return list(self._sensors)

    def kind(self) -> TableKind:
        """The table's columns: times, figures, and then the metadata, with a prefix where a name is taken."""
        taken = {name for name, _ in SAMPLE_COLUMNS + _FIGURES}
        table = self.selection.table.set_index("path")
        metadata = {f"metadata_{key}" if key in taken else key: table[key] for key in self.selection.metadata}
        types = [(name, _type_of(values)) for name, values in metadata.items()]
        schema = pa.schema(SAMPLE_COLUMNS + _FIGURES + types)
        return TableKind(schema, lambda piece, spell: self._columns(piece, spell, metadata))

    def _columns(self, piece: ExportPiece, spell: Spell, metadata: Mapping[str, pd.Series]) -> Columns:
        """A piece's rows. Non-wear and the calibration are those of the whole recording, also if it is only a part."""
        result = self.selection.open(piece.path)
        sensor = self._sensors[piece.path]
        fit = gravity_fit(result, sensor)
        unworn = unworn_in(result, sensor)
        zone = times.local_zone(result, self.time_zone)
        grid = times.Epochs.on_clock(times.first_and_last(result)[0], self.length, zone)
        time_dtype = result.variables["time"].dtype

        done = 0.0
        for edges, share in times.epoch_spans(piece.result, grid):
            figures = intensity(result, sensor, fit, edges)
            recorded = figures.seconds()
            has_data = recorded > 0
            wear = figures.seconds(unworn)[has_data]
            start = edges[:-1][has_data]
            columns = label_columns(piece, spell, len(start)) | {
                "seconds": times.seconds_after(start.view(time_dtype), piece.origin),
                "enmo_mg": 1000 * figures.enmo[has_data],
                "mad_mg": 1000 * figures.mad[has_data],
                "recorded_seconds": recorded[has_data],
                "wear_seconds": wear,
                "worn": wear > recorded[has_data] / 2,
            }
            if time_dtype.kind == "M":
                columns["time"] = start.view(time_dtype)
                columns["local_time"] = times.on_local_clock(start, zone).view(time_dtype)
            for name, values in metadata.items():
                if not pd.isna(value := values[piece.path]):
                    columns[name] = _repeated(value, _type_of(values), spell, len(start))
            yield columns
            piece.advance(share - done)
            done = share


def _type_of(values: pd.Series) -> pa.DataType:
    """The type of a column of metadata: numbers and flags keep theirs, and all else is text."""
    return pa.from_numpy_dtype(values.dtype) if values.dtype.kind in "fiub" else TEXT


def _repeated(value: Any, kind: pa.DataType, spell: Spell, count: int) -> pa.Array:
    """A column that holds one value of metadata `count` times."""
    if kind == TEXT:
        return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [spell(str(value))])
    return pa.array(np.full(count, value))

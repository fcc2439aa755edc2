"""JSON as the Sensor Logger app writes it: one long list of records, each of which names its sensor.

Each sensor's records are written out as text, and then read like the app's CSV files.
"""

import codecs
import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.encoding import detect_encoding
from rnsgp_pipe.readers.formats.phone_gravity import chosen_tables
from rnsgp_pipe.readers.formats.text import table as text
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import Table

_BETWEEN = re.compile(r"[\s,\[\]\ufeff]*")
_MOST_SENSORS = 200
_NO_SAMPLES = ("metadata", "annotation")
_NOT_RECORDS = 'this JSON is not a list of records such as {"time": 0.01, "x": 0.1}; save the samples as CSV'


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    copies: dict[str, tuple[IO[bytes], list[str]]] = {}
    warnings: dict[str, None] = {}
    for record in _records(file, warnings):
        sensor = str(record.pop("sensor", ""))
        if sensor not in copies:
            if len(copies) == _MOST_SENSORS:
                raise InputError(f"the records name more than the limit of {_MOST_SENSORS} sensors")
            copy: IO[bytes] = stack.enter_context(tempfile.SpooledTemporaryFile(1 << 20))  # noqa: SIM115
            copies[sensor] = copy, list(record)
            copy.write(_line(list(record)))
        copy, keys = copies[sensor]
        copy.write(_line([record.pop(key, None) for key in keys]))
        if record and sensor.lower() not in _NO_SAMPLES and len(warnings) < 10:
            warnings[f"the field {next(iter(record))!r} is not in the first record of its kind and was not read"] = None
    sensors = [sensor for sensor in copies if sensor.lower() not in _NO_SAMPLES]
    if not sensors:
        raise InputError(_NOT_RECORDS)
    as_text = replace(options, delimiter="\t", encoding="utf-8", decimal=".", skip_rows=0, header_rows=1)

    def open_part(sensor: str) -> list[Table]:
        [table] = text.open_tables(copies[sensor][0], sensor or name, as_text, stack)
        kind = "Sensor Logger JSON" if table.hints.format.startswith("Sensor Logger") else "JSON"
        return [replace(table.hinted(format=kind, part=sensor, warnings=tuple(warnings)), layout={})]

    return chosen_tables(sensors, options.variable, "the file", open_part)


def _line(cells: list[Any]) -> bytes:
    line = "\0".join(
        cell if isinstance(cell, str) else str(int(cell)) if isinstance(cell, bool) else "" for cell in cells
    )
    return re.sub(r'[\t\r\n"]', " ", line).replace("\0", "\t").encode(errors="replace") + b"\n"


def _records(file: IO[bytes], warnings: dict[str, None]) -> Iterator[dict[str, Any]]:
    """The objects of a list, or of a file with one on each line. Numbers stay text, so that they keep every digit."""
    file.seek(0)
    decoder = codecs.getincrementaldecoder(detect_encoding(file.read(4096)))("replace")
    parser, pending, passed = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str), "", 0
    file.seek(0)
    while data := file.read(limits.LINE_BYTES):
        pending, position = pending + decoder.decode(data), 0
        while (position := _BETWEEN.match(pending, position).end()) < len(pending):  # type: ignore[union-attr]
            try:
                record, position = parser.raw_decode(pending, position)
            except (json.JSONDecodeError, RecursionError):
                break
            if not isinstance(record, dict):
                raise InputError(_NOT_RECORDS)
            # The app's HTTP push wraps the records in a payload.
            payload = record.get("payload")
            for each in payload if isinstance(payload, list) else [record]:
                yield from [_flat(each)] if isinstance(each, dict) else []
        pending, passed = pending[position:], passed + position
        if len(pending) > limits.LINE_BYTES:
            break
    if pending and (len(pending) > limits.LINE_BYTES or "}" in pending or passed < 2):
        raise InputError(f"the record at character {passed:,} is not JSON, or is too long for one sample")
    if pending:
        warnings["the file ends in the middle of a record, which was dropped"] = None


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """With the fields of inner objects beside the others: `values` as they are, and `acc` as acc_x and so on."""
    if "values" in record and "name" in record:
        record["sensor"] = record.pop("name")
    for key in [key for key, value in record.items() if isinstance(value, dict | list)]:
        inner = record.pop(key)
        if isinstance(inner, list):
            inner = dict(zip("xyz", inner, strict=True)) if len(inner) == 3 else {}
        record |= {name if key == "values" else f"{key}_{name}": value for name, value in inner.items()}
    return record

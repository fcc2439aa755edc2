"""JSON as the Sensor Logger app writes it: one long list of records, each of which names its sensor.

Each sensor's records are written out as text, and then read like the app's CSV files.
"""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.json_packets import PacketTimer, packets_in
from rnsgp_pipe.readers.formats.json_records import NOT_RECORDS, Record, records
from rnsgp_pipe.readers.formats.phone_gravity import chosen_tables
from rnsgp_pipe.readers.formats.text import table as text
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import Table

# Each sensor takes a temporary file, which moves from memory to disk at this size.
_MOST_SENSORS = 200
_SPOOL_BYTES = 1 << 20
_MOST_WARNINGS = 10
# The app lists these among its sensors.
_NO_SAMPLES = ("metadata", "annotation")


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """A table for each of the sensors in a JSON file that make one recording."""
    warnings: dict[str, None] = {}  # an ordered set
    copies = _text_copies(file, warnings, stack)
    sensors = [sensor for sensor in copies if sensor.lower() not in _NO_SAMPLES]
    if not sensors:
        raise InputError(NOT_RECORDS)
    as_text = replace(options, delimiter="\t", encoding="utf-8", decimal=".", skip_rows=0, header_rows=1)

    def open_part(sensor: str) -> list[Table]:
        [table] = text.open_tables(copies[sensor], sensor or name, as_text, stack)
        kind = "Sensor Logger JSON" if table.hints.format.startswith("Sensor Logger") else "JSON"
        return [replace(table.hinted(format=kind, part=sensor, warnings=tuple(warnings)), layout={})]

    return chosen_tables(sensors, options.variable, "the file", open_part)


def _text_copies(file: IO[bytes], warnings: dict[str, None], stack: ExitStack) -> dict[str, IO[bytes]]:
    """A temporary tab-separated file for each sensor. Its columns are the fields of the sensor's first record."""
    copies: dict[str, IO[bytes]] = {}
    fields: dict[str, list[str]] = {}
    for sensor, record in _samples(file, warnings):
        if sensor not in copies:
            if len(copies) == _MOST_SENSORS:
                raise InputError(f"the records name more than the limit of {_MOST_SENSORS} sensors")
            copies[sensor] = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_BYTES))  # noqa: SIM115
            fields[sensor] = list(record)
            copies[sensor].write(_line(fields[sensor]))
        cells = [record.pop(field, None) for field in fields[sensor]]
        copies[sensor].write(_line(cells))
        if record and sensor.lower() not in _NO_SAMPLES and len(warnings) < _MOST_WARNINGS:
            left_over = next(iter(record))
            warnings[f"the field {left_over!r} is not in the first record of its kind and was not read"] = None
    return copies


def _line(cells: list[Any]) -> bytes:
    """The cells as a tab-separated line. Tabs, line ends and quotes within them become spaces."""
    # Numbers are text already, as the parser leaves them so.
    line = "\0".join(cell if isinstance(cell, str) else _flag_or_nothing(cell) for cell in cells)
    return re.sub(r'[\t\r\n"]', " ", line).replace("\0", "\t").encode(errors="replace") + b"\n"


def _flag_or_nothing(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, bool) else ""


def _samples(file: IO[bytes], warnings: dict[str, None]) -> Iterator[tuple[str, Record]]:
    """A flat record for each sample, after the name of its sensor."""
    timers: dict[str, PacketTimer] = defaultdict(PacketTimer)
    for list_name, record in records(file, warnings):
        packets = packets_in(record)
        record = _flat(record)
        sensor = str(record.pop("sensor", list_name))
        if not packets:
            yield sensor, record
        for packet in packets:
            name = f"{sensor} {packet.sensor}".strip()
            yield from ((name, sample) for sample in timers[name].push(packet))
    for name, timer in timers.items():
        yield from ((name, sample) for sample in timer.finish())


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """With the fields of inner objects beside the others: `values` as they are, and `acc` as acc_x and so on."""
    if "values" in record and "name" in record:
        record["sensor"] = record.pop("name")
    nested_keys = [key for key, value in record.items() if isinstance(value, dict | list)]
    for key in nested_keys:
        inner = record.pop(key)
        if isinstance(inner, list):
            inner = dict(zip("xyz", inner, strict=True)) if len(inner) == 3 else {}
        record |= {name if key == "values" else f"{key}_{name}": value for name, value in inner.items()}
    return record

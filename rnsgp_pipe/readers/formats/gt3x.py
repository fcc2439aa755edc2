"""ActiGraph .gt3x files: a zip archive of `info.txt` and a log with one record for each second that was awake."""

import itertools
import re
import struct
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.pages import CHUNK_BYTES, Pages, paged_table, signed, triple
from rnsgp_pipe.readers.formats.source import open_member
from rnsgp_pipe.readers.formats.text.vendors import stated_offset
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import SECOND, Hints, Ints, Table

_RECORD = struct.Struct("<BBIH")  # separator, type, Unix seconds on the device's clock, payload size
_SEPARATOR = 0x1E
_ACTIVITY, _ACTIVITY2 = 0x00, 0x1A
# Counts to one g, by the start of the serial number, for firmware that does not state it.
_SCALES = {"NEO": 341.0, "CLE": 341.0, "MOS": 256.0, "TAS": 256.0}
_TICKS_TO_1970 = 621_355_968_000_000_000  # of 100 ns, from the year 1
_MOST_FALSE_STARTS = 100_000


class _Record(NamedTuple):
    kind: int
    second: int
    payload: bytes


def open_table(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> Table:
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = archive.namelist()
    if "info.txt" not in members or not {"log.bin", "activity.bin"} & set(members):
        raise InputError("this is not an ActiGraph .gt3x file, as it lacks info.txt or log.bin")
    with open_member(archive, "info.txt") as member:
        info = member.read(1 << 16).decode("utf-8-sig", "replace")
    serial = re.search(r"Serial Number: *(\w{3})", info)
    rate = _number(info, "Sample Rate")
    scale = _number(info, "Acceleration Scale", _SCALES.get(serial[1]) if serial else None)

    def read(notes: Notes) -> Iterator[Pages]:
        if "log.bin" in members:
            with open_member(archive, "log.bin") as log:
                for records in _records(log, notes):
                    yield from _pages(records, rate, scale, notes)
        else:
            start = (int(_number(info, "Start Date")) - _TICKS_TO_1970 + 5000) // 10_000 * 10**6
            with open_member(archive, "activity.bin") as activity:
                yield from _unbroken_pages(activity, start, rate, scale)

    return paged_table(read, triple("acc", "g"), Hints("ActiGraph .gt3x", rate=rate, utc_offset=stated_offset(info)))


def _number(info: str, key: str, default: float | None = None) -> float:
    match = re.search(rf"^{key}: *(\d{{1,18}}(?:[.,]\d+)?)", info, re.MULTILINE)
    if value := float(match[1].replace(",", ".")) if match else default:
        return value
    raise InputError(f"info.txt in the .gt3x file has no usable {key!r}; download the file from the device again")


def _records(log: IO[bytes], notes: Notes) -> Iterator[list[_Record]]:
    """The activity records of each chunk. After damage, reading resumes at the next record whose checksum holds."""
    data, lost, false_starts = b"", False, 0
    while more := log.read(CHUNK_BYTES):
        data += more
        running = b"\0" + np.bitwise_xor.accumulate(np.frombuffer(data, np.uint8)).tobytes()
        records, position = [], 0
        while position + _RECORD.size < len(data):
            separator, kind, second, size = _RECORD.unpack_from(data, position)
            end = position + _RECORD.size + size + 1
            # The file may end before a record whose size is damaged does, with sound records after it.
            if separator == _SEPARATOR and end > len(data) and len(more) == CHUNK_BYTES:
                break
            if (
                separator == _SEPARATOR
                and end <= len(data)
                and running[position] ^ running[end] == 0xFF
                and (not lost or data[end : end + 1] in (b"", b"\x1e"))
            ):
                # A payload of one byte marks a USB connection.
                if kind in (_ACTIVITY, _ACTIVITY2) and size > 1:
                    records.append(_Record(kind, second, data[position + _RECORD.size : end - 1]))
                position, lost = end, False
                continue
            following = data.find(_SEPARATOR, position + 1) % (len(data) + 1)
            if data[position:following].strip(b"\0\xff"):
                notes.count("damaged_blocks_dropped", not lost)
                lost, false_starts = True, false_starts + 1
            if false_starts > _MOST_FALSE_STARTS:
                raise InputError("log.bin in the .gt3x file is mostly damaged; download it from the device again")
            position = following
        data = data[position:]
        yield records
    if data.strip(b"\0\xff"):
        notes.warn("the file ends in the middle of a record, which was dropped")


def _twelve_bit(payloads: NDArray[np.uint8]) -> Ints:
    """Rows of packed 12-bit values, in the order y, x, z, as (sample, axis) in the order x, y, z."""
    count = payloads.shape[1] * 8 // 36
    octets = np.pad(payloads, ((0, 0), (0, -payloads.shape[1] % 3))).astype(np.int64).reshape(len(payloads), -1, 3)
    bits = (octets[..., 0] << 16) | (octets[..., 1] << 8) | octets[..., 2]
    values = signed(bits[..., None] >> np.array([12, 0]), 12).reshape(len(payloads), -1)
    return values[:, : 3 * count].reshape(-1, 3)[:, [1, 0, 2]]


def _pages(records: list[_Record], rate: float, scale: float, notes: Notes) -> Iterator[Pages]:
    for (kind, size), group in itertools.groupby(records, lambda record: (record.kind, len(record.payload))):
        alike = list(group)
        count = size * 8 // 36 if kind == _ACTIVITY else size // 6
        if not 0 < count <= rate + 1:
            notes.count("damaged_blocks_dropped", len(alike))
            continue
        payloads = np.frombuffer(b"".join(record.payload for record in alike), np.uint8).reshape(-1, size)
        if kind == _ACTIVITY:
            values = _twelve_bit(payloads) / scale
        else:
            values = np.ascontiguousarray(payloads[:, : 6 * count]).view("<i2").reshape(-1, 3) / scale
        starts = np.array([record.second for record in alike], np.int64) * SECOND
        yield Pages(starts, np.full(len(alike), count), np.full(len(alike), rate), values)


def _unbroken_pages(activity: IO[bytes], start: int, rate: float, scale: float) -> Iterator[Pages]:
    """The first .gt3x layout has no records, only samples from the start date on."""
    done = 0
    while len(data := activity.read(CHUNK_BYTES // 9 * 9)) > 4:
        values = _twelve_bit(np.frombuffer(data, np.uint8)[None]) / scale
        yield Pages(np.array([start + round(done * SECOND / rate)]), np.array([len(values)]), np.array([rate]), values)
        done += len(values)

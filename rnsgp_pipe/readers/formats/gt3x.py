"""ActiGraph .gt3x files: a zip archive of `info.txt` and a log with one record for each second that was awake."""

import itertools
import json
import re
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.archives import open_member
from rnsgp_pipe.readers.formats.pages import CHUNK_BYTES, Pages, paged_table, signed, triple
from rnsgp_pipe.readers.formats.text.vendors import stated_offset
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import SECOND, Floats, Hints, Ints, Table

_RECORD = struct.Struct("<BBIH")  # separator, type, Unix seconds on the device's clock, payload size
_SEPARATOR = 0x1E
_ACTIVITY, _ACTIVITY2, _ACTIVITY3 = 0, 26, 27  # 12 bits as y, x, z; 16 bits as x, y, z; 12 bits as x, y, z
_SAMPLES = (_ACTIVITY, _ACTIVITY2, _ACTIVITY3)
_PARAMETERS, _SENSOR_DATA = 21, 25
_EPOCHS = (9, 12, 15, 16)
_ACCEL_SCALE = 55
# Counts to one g, by the start of the serial number, for firmware that does not state it.
_SCALES = {"NEO": 341.0, "CLE": 341.0, "MRA": 341.0, "MOS": 256.0, "TAS": 256.0}
_IMU = "its IMU records (SENSOR_DATA: gyroscope and magnetometer) are not decoded; export them as CSV from ActiLife"
_TICKS_TO_1970 = 621_355_968_000_000_000  # of 100 ns, from the year 1
_MOST_FALSE_STARTS = 100_000


class _LogRecord(NamedTuple):
    kind: int
    second: int
    payload: bytes


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = archive.namelist()
    if "info.txt" not in members or not {"log.bin", "activity.bin"} & set(members):
        raise InputError("this is not an ActiGraph .gt3x file, as it lacks info.txt or log.bin")
    with open_member(archive, "info.txt") as member:
        info = member.read(1 << 16).decode("utf-8-sig", "replace")
    rate = _number(info, "Sample Rate")
    if not 1 <= rate <= 10_000:
        raise InputError(f"info.txt in the .gt3x file states a rate of {rate:g} Hz; download it from the device again")
    opening: list[_LogRecord] = []
    if "log.bin" in members:
        with open_member(archive, "log.bin") as log:
            opening = next(_records(log, Notes()), [])
    _refuse_what_is_not_decoded({record.kind for record in opening})
    in_g = _calibration(archive, rate) or _scaling(info, opening)
    # That firmware of the wGT3X-BT turned the axes about z.
    turned = _serial(info) == "MOS" and bool(re.search(r"^Firmware: *1\.6\.0\s*$", info, re.MULTILINE))

    def counts(notes: Notes) -> Iterator[Pages]:
        if "log.bin" in members:
            with open_member(archive, "log.bin") as log:
                for records in _records(log, notes):
                    yield from _pages(records, rate, turned, notes)
        else:
            start = (int(_number(info, "Start Date")) - _TICKS_TO_1970 + 5000) // 10_000 * 10**6
            if not 0 < start < 2**62:
                raise InputError("the 'Start Date' in info.txt lies outside the years 1970 to 2115")
            with open_member(archive, "activity.bin") as activity:
                yield from _unbroken_pages(activity, start, rate)

    def read(notes: Notes) -> Iterator[Pages]:
        return (pages._replace(values=in_g(pages.values)) for pages in counts(notes))

    low, high = (re.search(rf"^Acceleration {end}: *(-?\d+)", info, re.MULTILINE) for end in ("Min", "Max"))
    ranges = {"acc": (float(low[1]), float(high[1]))} if low and high else {}
    hints = Hints("ActiGraph .gt3x", rate=rate, utc_offset=stated_offset(info), ranges=ranges, sleeps=True)
    return [paged_table(read, triple("acc", "g"), hints)]


def _refuse_what_is_not_decoded(kinds: set[int]) -> None:
    if kinds.isdisjoint(_SAMPLES) and _SENSOR_DATA in kinds:
        raise InputError(f"this .gt3x file has no ACTIVITY records, and {_IMU}")
    if kinds.isdisjoint(_SAMPLES) and not kinds.isdisjoint(_EPOCHS):
        raise InputError("this .gt3x file holds only EPOCH records, which are activity counts and not raw acceleration")
    if kinds.isdisjoint(_SAMPLES) and (unknown := sorted(kind for kind in kinds if kind > _ACTIVITY3)):
        raise InputError(
            f"this .gt3x file has no ACTIVITY records, and those of type {', '.join(map(str, unknown))} are not "
            "decoded; export it as CSV from ActiLife"
        )


def _serial(info: str) -> str:
    return match[1] if (match := re.search(r"Serial Number: *(\w{3})", info)) else ""


def _scaling(info: str, opening: list[_LogRecord]) -> Callable[[Floats], Floats]:
    """From counts to g: by ACCEL_SCALE in the PARAMETERS record, else by info.txt, else by the serial number."""
    stated = (
        # A fraction of 24 bits and a power of two.
        int.from_bytes(fraction, "little", signed=True) * 2.0 ** (exponent - 23)
        for record in opening
        if record.kind == _PARAMETERS
        for space, key, fraction, exponent in struct.iter_unpack("<HH3sb", record.payload[: len(record.payload) & ~7])
        if (space, key) == (0, _ACCEL_SCALE)
    )
    scale = next((each for each in stated if each > 0), None)
    scale = scale or _number(info, "Acceleration Scale", _SCALES.get(_serial(info)))
    return lambda counts: counts / scale


def _calibration(archive: zipfile.ZipFile, rate: float) -> Callable[[Floats], Floats] | None:
    """From counts to g, for a device that leaves it to the reader to apply its calibration.json."""
    if "calibration.json" not in archive.namelist():
        return None
    with open_member(archive, "calibration.json") as member:
        text = member.read(1 << 20)
    try:
        stated = json.loads(text)
        if stated["isCalibrated"]:
            return None
        if (method := stated["calibrationMethod"]) != 2:
            raise LookupError(f"method {method} is not known")
        offsets = np.array([float(stated[f"offset{axis}_{rate:g}"]) for axis in "XYZ"])
        pairs = [[min(one, other) + max(one, other) for other in "XYZ"] for one in "XYZ"]
        hundredths = np.array([[float(stated[f"sensitivity{pair}_{rate:g}"]) for pair in row] for row in pairs])
        # The diagonal is counts to one g; the coupling of two axes is given as a change to a nominal 250.
        across = 250.0 * (1 - np.eye(3))
        with np.errstate(all="raise"):
            gains = 1 / (hundredths / 100 + across) - across / 250**2
    except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
        raise InputError(
            f"the samples are not calibrated, and calibration.json cannot be applied ({error!r}); "
            "export the file as CSV with ActiGraph's software"
        ) from None
    return lambda counts: (counts - offsets) @ gains


def _number(info: str, key: str, default: float | None = None) -> float:
    match = re.search(rf"^{key}: *(\d{{1,18}}(?:[.,]\d+)?)", info, re.MULTILINE)
    if value := (float(match[1].replace(",", ".")) if match else None) or default:
        return value
    raise InputError(f"info.txt in the .gt3x file has no usable {key!r}; download the file from the device again")


def _records(log: IO[bytes], notes: Notes) -> Iterator[list[_LogRecord]]:
    """The records of each chunk. After damage, reading resumes at the next record whose checksum holds."""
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
                if size > 1:
                    records.append(_LogRecord(kind, second, data[position + _RECORD.size : end - 1]))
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
    """Rows of packed 12-bit values, as (sample, axis)."""
    count = payloads.shape[1] * 8 // 36
    octets = np.pad(payloads, ((0, 0), (0, -payloads.shape[1] % 3))).astype(np.int64).reshape(len(payloads), -1, 3)
    bits = (octets[..., 0] << 16) | (octets[..., 1] << 8) | octets[..., 2]
    values = signed(bits[..., None] >> np.array([12, 0]), 12).reshape(len(payloads), -1)
    return values[:, : 3 * count].reshape(-1, 3)


def _pages(records: list[_LogRecord], rate: float, turned: bool, notes: Notes) -> Iterator[Pages]:
    """The samples of the records, in counts."""
    if any(record.kind == _SENSOR_DATA for record in records):
        notes.warn(f"the file's main accelerometer was read, but {_IMU}")
    records = [record for record in records if record.kind in _SAMPLES]
    for (kind, size), group in itertools.groupby(records, lambda record: (record.kind, len(record.payload))):
        alike = list(group)
        count = size // 6 if kind == _ACTIVITY2 else size * 8 // 36
        if not 0 < count <= rate + 1:
            notes.count("damaged_blocks_dropped", len(alike))
            continue
        payloads = np.frombuffer(b"".join(record.payload for record in alike), np.uint8).reshape(-1, size)
        if kind == _ACTIVITY2:
            values = np.ascontiguousarray(payloads[:, : 6 * count]).view("<i2").reshape(-1, 3)
        elif kind == _ACTIVITY3:
            values = _twelve_bit(payloads)
        else:
            y, x, z = _twelve_bit(payloads).T
            values = np.column_stack([y, -x, z] if turned else [x, y, z])
        starts = np.array([record.second for record in alike], np.int64) * SECOND
        yield Pages(starts, np.full(len(alike), count), np.full(len(alike), rate), values.astype(float))


def _unbroken_pages(activity: IO[bytes], start: int, rate: float) -> Iterator[Pages]:
    """The first .gt3x layout has no records, only samples from the start date on."""
    done = 0
    while len(data := activity.read(CHUNK_BYTES // 9 * 9)) > 4:
        values = _twelve_bit(np.frombuffer(data, np.uint8)[None])[:, [1, 0, 2]].astype(float)
        yield Pages(np.array([start + round(done * SECOND / rate)]), np.array([len(values)]), np.array([rate]), values)
        done += len(values)

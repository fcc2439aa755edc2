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

# A record is this head, its payload, and a checksum byte that brings the XOR of all its bytes to 0xFF.
_RECORD_HEAD = struct.Struct("<BBIH")  # separator, type, Unix seconds on the device's clock, payload size
_SEPARATOR = 0x1E
_SOUND_XOR = 0xFF
# Flash that was never written is all zeros or all ones.
_UNWRITTEN = b"\0\xff"
# A log is given up after so many separators that begin no record.
_MOST_FALSE_STARTS = 100_000

# The types of record, by ActiGraph's names.
_ACTIVITY = 0  # 12 bits as y, x, z
_ACTIVITY2 = 26  # 16 bits as x, y, z
_ACTIVITY3 = 27  # 12 bits as x, y, z
_SAMPLES = (_ACTIVITY, _ACTIVITY2, _ACTIVITY3)
_PARAMETERS = 21
_SENSOR_DATA = 25
_EPOCHS = (9, 12, 15, 16)
_IMU = "its IMU records (SENSOR_DATA: gyroscope and magnetometer) are not decoded; export them as CSV from ActiLife"

_WIDE_SAMPLE_BYTES = 6
_PACKED_VALUE_BITS = 12
_PACKED_SAMPLE_BITS = 3 * _PACKED_VALUE_BITS
# Two packed samples end on a whole byte.
_PACKED_PAIR_BYTES = 9

# An entry of the PARAMETERS record: address space, key, and a number as a fraction of 24 bits and a power of two.
_PARAMETER = struct.Struct("<HH3sb")
_ACCEL_SCALE = (0, 55)  # its address space and key
_FRACTION_BITS = 23  # beside the sign
# Counts to one g, by the start of the serial number, for firmware that does not state it.
_SCALES = {"NEO": 341.0, "CLE": 341.0, "MRA": 341.0, "MOS": 256.0, "TAS": 256.0}
# The one method of calibration.json that is known. It gives the coupling of two axes as a change to a nominal value.
_CALIBRATION_METHOD = 2
_NOMINAL_COUPLING = 250.0

# No more than this is read of info.txt and calibration.json, and a higher rate, in Hz, is taken for damage.
_INFO_BYTES = 1 << 16
_CALIBRATION_BYTES = 1 << 20
_HIGHEST_RATE = 10_000
# info.txt counts ticks of 100 ns from the year 1.
_TICKS_TO_1970 = 621_355_968_000_000_000
_TICKS_PER_MILLISECOND = 10_000
_LATEST_START_NS = 2**62


class _LogRecord(NamedTuple):
    """A record of log.bin: its type, its time in Unix seconds, and its payload."""

    kind: int
    second: int
    payload: bytes


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """The one table of a .gt3x file: the main accelerometer, in g."""
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = archive.namelist()
    has_log = "log.bin" in members
    if "info.txt" not in members or not (has_log or "activity.bin" in members):
        raise InputError("this is not an ActiGraph .gt3x file, as it lacks info.txt or log.bin")
    with open_member(archive, "info.txt") as member:
        info = member.read(_INFO_BYTES).decode("utf-8-sig", "replace")
    rate = _number(info, "Sample Rate")
    if not 1 <= rate <= _HIGHEST_RATE:
        raise InputError(f"info.txt in the .gt3x file states a rate of {rate:g} Hz; download it from the device again")

    first_records: list[_LogRecord] = []
    if has_log:
        with open_member(archive, "log.bin") as log:
            first_records = next(_records(log, Notes()), [])
    _refuse_what_is_not_decoded({record.kind for record in first_records})
    to_g = _calibration(archive, rate) or _scaling(info, first_records)
    # That firmware of the wGT3X-BT turned the axes about z.
    is_turned = _serial_prefix(info) == "MOS" and bool(re.search(r"^Firmware: *1\.6\.0\s*$", info, re.MULTILINE))

    def pages_in_counts(notes: Notes) -> Iterator[Pages]:
        if has_log:
            with open_member(archive, "log.bin") as log:
                for records in _records(log, notes):
                    yield from _pages(records, rate, is_turned, notes)
        else:
            start = _start(info)
            with open_member(archive, "activity.bin") as activity:
                yield from _unbroken_pages(activity, start, rate)

    def read(notes: Notes) -> Iterator[Pages]:
        return (pages._replace(values=to_g(pages.values)) for pages in pages_in_counts(notes))

    hints = Hints("ActiGraph .gt3x", rate=rate, utc_offset=stated_offset(info), ranges=_ranges(info), sleeps=True)
    return [paged_table(read, triple("acc", "g"), hints)]


def _start(info: str) -> int:
    """The start date in info.txt as nanoseconds since 1970, rounded to a millisecond."""
    ticks = int(_number(info, "Start Date")) - _TICKS_TO_1970
    milliseconds = (ticks + _TICKS_PER_MILLISECOND // 2) // _TICKS_PER_MILLISECOND
    start = milliseconds * 10**6
    if not 0 < start < _LATEST_START_NS:
        raise InputError(
            "the 'Start Date' in info.txt lies outside the years 1970 to 2115; download the file from the device again"
        )
    return start


def _ranges(info: str) -> dict[str, tuple[float, float]]:
    """The accelerometer's range in g, if info.txt states it."""
    low = re.search(r"^Acceleration Min: *(-?\d+)", info, re.MULTILINE)
    high = re.search(r"^Acceleration Max: *(-?\d+)", info, re.MULTILINE)
    return {"acc": (float(low[1]), float(high[1]))} if low and high else {}


def _refuse_what_is_not_decoded(kinds: set[int]) -> None:
    """If none of these types of record is raw acceleration, raise an error that says what the file holds instead."""
    if not kinds.isdisjoint(_SAMPLES):
        return
    if _SENSOR_DATA in kinds:
        raise InputError(f"this .gt3x file has no ACTIVITY records, and {_IMU}")
    if not kinds.isdisjoint(_EPOCHS):
        raise InputError("this .gt3x file holds only EPOCH records, which are activity counts and not raw acceleration")
    if unknown := sorted(kind for kind in kinds if kind > _ACTIVITY3):
        raise InputError(
            f"this .gt3x file has no ACTIVITY records, and those of type {', '.join(map(str, unknown))} are not "
            "decoded; export it as CSV from ActiLife"
        )


def _serial_prefix(info: str) -> str:
    """The first three letters of the serial number, which tell the model."""
    match = re.search(r"Serial Number: *(\w{3})", info)
    return match[1] if match else ""


def _scaling(info: str, records: list[_LogRecord]) -> Callable[[Floats], Floats]:
    """From counts to g: by ACCEL_SCALE in the PARAMETERS record, else by info.txt, else by the serial number."""
    counts_per_g = _logged_scale(records) or _number(info, "Acceleration Scale", _SCALES.get(_serial_prefix(info)))
    return lambda counts: counts / counts_per_g


def _logged_scale(records: list[_LogRecord]) -> float | None:
    """The first positive ACCEL_SCALE in a PARAMETERS record, in counts to one g."""
    for record in records:
        if record.kind != _PARAMETERS:
            continue
        whole_bytes = len(record.payload) // _PARAMETER.size * _PARAMETER.size
        for space, key, fraction, exponent in _PARAMETER.iter_unpack(record.payload[:whole_bytes]):
            scale: float = int.from_bytes(fraction, "little", signed=True) * 2.0 ** (exponent - _FRACTION_BITS)
            if (space, key) == _ACCEL_SCALE and scale > 0:
                return scale
    return None


def _calibration(archive: zipfile.ZipFile, rate: float) -> Callable[[Floats], Floats] | None:
    """From counts to g, for a device that leaves it to the reader to apply its calibration.json."""
    if "calibration.json" not in archive.namelist():
        return None
    with open_member(archive, "calibration.json") as member:
        text = member.read(_CALIBRATION_BYTES)
    try:
        stated = json.loads(text)
        if stated["isCalibrated"]:
            return None
        if (method := stated["calibrationMethod"]) != _CALIBRATION_METHOD:
            raise LookupError(f"method {method} is not known")
        offsets = np.array([float(stated[f"offset{axis}_{rate:g}"]) for axis in "XYZ"])
        # The matrix is symmetric, and only the pairs in alphabetical order are stated.
        pairs = ("XX", "XY", "XZ", "XY", "YY", "YZ", "XZ", "YZ", "ZZ")
        hundredths = np.array([float(stated[f"sensitivity{pair}_{rate:g}"]) for pair in pairs]).reshape(3, 3)
        # The diagonal is counts to one g, and the rest is the coupling of two axes.
        nominal = _NOMINAL_COUPLING * (1 - np.eye(3))
        with np.errstate(all="raise"):
            gains = 1 / (hundredths / 100 + nominal) - nominal / _NOMINAL_COUPLING**2
    except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
        raise InputError(
            f"the samples are not calibrated, and calibration.json cannot be applied ({error!r}); "
            "export the file as CSV with ActiGraph's software"
        ) from None
    return lambda counts: (counts - offsets) @ gains


def _number(info: str, key: str, default: float | None = None) -> float:
    """The number after `key` in info.txt, or the `default` if it is absent or zero."""
    match = re.search(rf"^{key}: *(\d{{1,18}}(?:[.,]\d+)?)", info, re.MULTILINE)
    stated = float(match[1].replace(",", ".")) if match else None
    if value := stated or default:
        return value
    raise InputError(f"info.txt in the .gt3x file has no usable {key!r}; download the file from the device again")


def _records(log: IO[bytes], notes: Notes) -> Iterator[list[_LogRecord]]:
    """The records of each chunk. After damage, reading resumes at the next record whose checksum holds."""
    data = b""
    after_damage = False
    false_starts = 0
    while chunk := log.read(CHUNK_BYTES):
        data += chunk
        may_continue = len(chunk) == CHUNK_BYTES
        # The XOR of data[a:b] is running_xor[a] ^ running_xor[b].
        running_xor = b"\0" + np.bitwise_xor.accumulate(np.frombuffer(data, np.uint8)).tobytes()
        records = []
        position = 0
        while (payload_start := position + _RECORD_HEAD.size) < len(data):
            separator, kind, second, size = _RECORD_HEAD.unpack_from(data, position)
            end = payload_start + size + 1
            has_separator = separator == _SEPARATOR
            is_whole = end <= len(data)
            # Wait for the record's rest. At the file's end its size may be damaged, with sound records after it.
            if has_separator and not is_whole and may_continue:
                break
            is_sound = has_separator and is_whole and running_xor[position] ^ running_xor[end] == _SOUND_XOR
            if is_sound and after_damage:
                # A checksum of one byte may hold by chance, so another record must follow.
                is_sound = end == len(data) or data[end] == _SEPARATOR
            if is_sound:
                # A payload of one byte marks a USB connection.
                if size > 1:
                    records.append(_LogRecord(kind, second, data[payload_start : end - 1]))
                position = end
                after_damage = False
                continue

            next_separator = data.find(_SEPARATOR, position + 1)
            if next_separator < 0:
                next_separator = len(data)
            if data[position:next_separator].strip(_UNWRITTEN):
                notes.count("damaged_blocks_dropped", not after_damage)
                after_damage = True
                false_starts += 1
            if false_starts > _MOST_FALSE_STARTS:
                raise InputError("log.bin in the .gt3x file is mostly damaged; download it from the device again")
            position = next_separator
        data = data[position:]
        yield records
    if data.strip(_UNWRITTEN):
        notes.warn("the file ends in the middle of a record, which was dropped")


def _packed_samples(byte_count: int) -> int:
    """How many whole samples of three 12-bit values fit in so many bytes."""
    return byte_count * 8 // _PACKED_SAMPLE_BITS


def _twelve_bit(payloads: NDArray[np.uint8]) -> Ints:
    """Unpack rows of 12-bit values, to (sample, axis). Every three bytes hold two values, the high bits first."""
    row_count, row_bytes = payloads.shape
    padded = np.pad(payloads, ((0, 0), (0, -row_bytes % 3)))
    triples = padded.astype(np.int64).reshape(row_count, -1, 3)
    pairs = (triples[..., 0] << 16) | (triples[..., 1] << 8) | triples[..., 2]
    shifts = np.array([_PACKED_VALUE_BITS, 0])
    values = signed(pairs[..., None] >> shifts, _PACKED_VALUE_BITS).reshape(row_count, -1)
    return values[:, : 3 * _packed_samples(row_bytes)].reshape(-1, 3)


def _pages(records: list[_LogRecord], rate: float, is_turned: bool, notes: Notes) -> Iterator[Pages]:
    """The samples of the records, in counts. Neighbours of one type and size are decoded together."""
    if any(record.kind == _SENSOR_DATA for record in records):
        notes.warn(f"the file's main accelerometer was read, but {_IMU}")
    records = [record for record in records if record.kind in _SAMPLES]
    for (kind, size), group in itertools.groupby(records, lambda record: (record.kind, len(record.payload))):
        alike = list(group)
        count = size // _WIDE_SAMPLE_BYTES if kind == _ACTIVITY2 else _packed_samples(size)
        # A record holds one second.
        if not 0 < count <= rate + 1:
            notes.count("damaged_blocks_dropped", len(alike))
            continue
        payloads = np.frombuffer(b"".join(record.payload for record in alike), np.uint8).reshape(-1, size)
        if kind == _ACTIVITY2:
            values = np.ascontiguousarray(payloads[:, : _WIDE_SAMPLE_BYTES * count]).view("<i2").reshape(-1, 3)
        elif kind == _ACTIVITY3:
            values = _twelve_bit(payloads)
        else:
            y, x, z = _twelve_bit(payloads).T
            values = np.column_stack([y, -x, z] if is_turned else [x, y, z])
        starts = np.array([record.second for record in alike], np.int64) * SECOND
        yield Pages(starts, np.full(len(alike), count), np.full(len(alike), rate), values.astype(float))


def _unbroken_pages(activity: IO[bytes], start: int, rate: float) -> Iterator[Pages]:
    """The samples of activity.bin, in counts. This first .gt3x layout has no records, only samples from `start` on."""
    chunk_bytes = CHUNK_BYTES // _PACKED_PAIR_BYTES * _PACKED_PAIR_BYTES
    samples_before = 0
    while _packed_samples(len(data := activity.read(chunk_bytes))):
        as_yxz = _twelve_bit(np.frombuffer(data, np.uint8)[None])
        values = as_yxz[:, [1, 0, 2]].astype(float)
        page_start = start + round(samples_before * SECOND / rate)
        yield Pages(np.array([page_start]), np.array([len(values)]), np.array([rate]), values)
        samples_before += len(values)

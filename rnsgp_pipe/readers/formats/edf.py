"""EDF and BDF files: a header, then records of equal length in which each signal has its own number of samples.

edfio decodes them a few megabytes at a time, each piece behind a copy of the header. There is a table for each rate.
"""

import datetime
import functools
import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import IO, Any

import edfio
import numpy as np
import pyarrow as pa

from rnsgp_pipe.damage.full_scale import possible_ranges, range_near
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.frames import typed_table
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import SECOND, Hints, Ints, Table

CHUNK_BYTES = 1 << 21
# The top of a 12-bit range is one step in 2,048 short of its bottom, and the header rounds both.
_ROUNDED = 1e-3
# A signal whose physical range is wider than this has no usable scale.
_WIDEST_RANGE = 1e100
# A record that is shorter or longer, or a longer file, is taken for damage. All are in seconds.
_SHORTEST_RECORD = 1e-6
_LONGEST_RECORD = 1e6
_LONGEST_FILE = 1e9
# The years that the reader's clock holds.
_FIRST_YEAR = 1824
_LAST_YEAR = 2115

# The fixed part of the header, and where its fields stand. All but the first byte are ASCII text.
_FIXED_BYTES = 256
_BDF_FIRST_BYTE = 0xFF
_RECORDING_ID = slice(88, 168)
_DAY = slice(168, 170)
_MONTH = slice(171, 173)
_YEAR = slice(174, 176)
_HOUR = slice(176, 178)
_MINUTE = slice(179, 181)
_SECOND = slice(182, 184)
_HEADER_SIZE = slice(184, 192)
_CONTINUITY = slice(195, 197)  # the end of EDF+C or EDF+D
_RECORD_COUNT = slice(236, 244)
_RECORD_DURATION = slice(244, 252)
_SIGNAL_COUNT = slice(252, 256)
# Two digits stand for the hundred years from this one on.
_FIRST_SHORT_YEAR = 1985
# The record count of a file that was still being written.
_UNKNOWN_COUNT = -1

# Each signal adds so many bytes to the header, where one field stands for all signals before the next field does.
_SIGNAL_BYTES = 256
_LABEL_BYTES = 16
_BYTES_BEFORE_SAMPLE_COUNT = 216
_SAMPLE_COUNT_BYTES = 8
# In EDF+, a record's annotations begin with its time in seconds.
_ONSET = re.compile(rb"([-+]\d{1,9}(?:\.\d*)?)\x14")


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """A table for each rate among the signals of an EDF or BDF file."""
    try:
        records = _Records(file)
        signals = records.decoded(records.read(0, 1)).signals
        units = [signal.physical_dimension for signal in signals]
        limits = [(signal.physical_min, signal.physical_max) for signal in signals]
        usable = [index for index, signal in enumerate(signals) if _has_scale(signal)]
        start = _start(records.header)
    except InputError:
        raise
    except (ValueError, ArithmeticError, LookupError) as error:
        raise InputError(f"the EDF header is damaged or cut short ({error}); export the file again") from None
    if not usable:
        raise InputError("this EDF file has no signal with a scale, only annotations or a damaged header")
    warnings = list(records.warnings)
    for index, signal in enumerate(signals):
        if index not in usable:
            warnings.append(f"signal {signal.label!r} has no scale in the header and was not read")

    def read(indices: list[int], positions: Sequence[int]) -> Iterator[Sequence[pa.Array]]:
        """The columns at `positions` of the table whose first is the time, and whose others are these signals."""
        count = signals[indices[0]].samples_per_data_record
        time_in_record = np.rint(np.arange(count) * (records.duration * SECOND / count)).astype(np.int64)
        for onsets, piece in records.pieces():
            time = (onsets[:, None] + time_in_record).ravel()
            stamps = time.view("m8[ns]") if start is None else (time + start).view("M8[ns]")
            yield [
                pa.array(piece.signals[indices[position - 1]].data if position else stamps) for position in positions
            ]

    by_sample_count: dict[int, list[int]] = {}
    for index in usable:
        by_sample_count.setdefault(signals[index].samples_per_data_record, []).append(index)
    tables = []
    for count, indices in by_sample_count.items():
        ranges = {}
        for index in indices:
            if sensor_range := _sensor_range(*sorted(limits[index])):
                ranges[signals[index].label] = sensor_range
        title = "BDF" if records.is_bdf else "EDF"
        hints = Hints(title, rate=count / records.duration, ranges=ranges, warnings=tuple(warnings))
        column_names = ["time", *(signals[index].label for index in indices)]
        column_units = ["", *(units[index] for index in indices)]
        tables.append(typed_table(column_names, column_units, functools.partial(read, indices), hints))
    return tables


def _has_scale(signal: Any) -> bool:
    """Whether the header's digital and physical ranges can turn a signal's counts into values."""
    physical_span = abs(signal.physical_max - signal.physical_min)
    return bool(signal.digital_min < signal.digital_max and 0 < physical_span < _WIDEST_RANGE)


def _sensor_range(low: float, high: float) -> tuple[float, float] | None:
    """The header's range, if it is a sensor's: alike on both sides, and a round number or a usual full scale.

    Many programs write the data's own extremes there, and those say nothing of saturation.
    """
    is_round = math.isclose(-low, float(f"{-low:.2g}"), rel_tol=1e-6)
    is_usual = range_near(-low, possible_ranges(""), _ROUNDED, _ROUNDED) is not None
    return (low, high) if math.isclose(-low, high, rel_tol=_ROUNDED) and (is_round or is_usual) else None


def _start(header: bytes) -> int | None:
    """Nanoseconds since 1970 on the device's clock, unless the date was made anonymous."""
    if header[_RECORDING_ID].startswith(b"Startdate X"):
        return None
    day, month, hour, minute, second = (int(header[field]) for field in (_DAY, _MONTH, _HOUR, _MINUTE, _SECOND))
    # EDF+ gives the whole year.
    if long_date := re.match(rb"Startdate \d\d-\w{3}-(\d{4})", header[_RECORDING_ID]):
        year = int(long_date[1])
    else:
        year = _FIRST_SHORT_YEAR + (int(header[_YEAR]) - _FIRST_SHORT_YEAR) % 100
    if not _FIRST_YEAR <= year <= _LAST_YEAR:
        raise InputError(
            f"the recording starts in {year}, outside the years {_FIRST_YEAR} to {_LAST_YEAR} that can be read"
        )
    start = datetime.datetime(year, month, day, hour, minute, second)
    return int(np.datetime64(start, "ns").view(np.int64))


class _Records:
    """The file's records, and what of the header it takes to cut the file between them."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        file.seek(0)
        fixed = file.read(_FIXED_BYTES)
        signal_count = int(fixed[_SIGNAL_COUNT])
        signal_fields = file.read(_SIGNAL_BYTES * max(signal_count, 0))
        self.header = fixed + signal_fields
        self.is_bdf = fixed[0] == _BDF_FIRST_BYTE
        self.duration = float(fixed[_RECORD_DURATION])  # of one record, in seconds
        self._has_breaks = fixed[_CONTINUITY] == b"+D"

        labels = _fields(signal_fields, _LABEL_BYTES, signal_count)
        count_fields = signal_fields[_BYTES_BEFORE_SAMPLE_COUNT * signal_count :]
        sample_counts = [int(field) for field in _fields(count_fields, _SAMPLE_COUNT_BYTES, signal_count)]
        has_duration = _SHORTEST_RECORD <= self.duration <= _LONGEST_RECORD
        if len(self.header) != int(fixed[_HEADER_SIZE]) or min(sample_counts) < 1 or not has_duration:
            raise ValueError("its sizes do not add up, or the records have no duration")

        sample_bytes = 3 if self.is_bdf else 2
        signal_starts = np.cumsum([0, *sample_counts]) * sample_bytes
        self._record_bytes = int(signal_starts[-1])
        self._annotations: slice | None = None
        for index, label in enumerate(labels):
            if label.strip().endswith(b"DF Annotations"):
                self._annotations = slice(signal_starts[index], signal_starts[index + 1])
                break

        stated_count = int(fixed[_RECORD_COUNT])
        data_bytes = file.seek(0, io.SEEK_END) - len(self.header)
        self._count, extra_bytes = divmod(data_bytes, self._record_bytes)
        if not self._count or self._count * self.duration > _LONGEST_FILE:
            raise InputError("this EDF file is damaged or cut short: it has no whole record, or lasts decades")
        self.warnings: list[str] = []
        if extra_bytes or stated_count not in (_UNKNOWN_COUNT, self._count):
            self.warnings.append(
                f"the header states {stated_count:,} records, but the {self._count:,} whole ones there were read"
            )

    def read(self, first: int, count: int) -> bytes:
        """The bytes of up to `count` records, from number `first` on."""
        self._file.seek(len(self.header) + first * self._record_bytes)
        return self._file.read(min(count, self._count - first) * self._record_bytes)

    def decoded(self, data: bytes) -> Any:
        """What edfio makes of these records, behind a header that counts only them."""
        header = bytearray(self.header)
        header[_RECORD_COUNT] = b"%-8d" % (len(data) // self._record_bytes)
        decode = edfio.read_bdf if self.is_bdf else edfio.read_edf
        return decode(bytes(header) + data, header_encoding="latin-1")

    def pieces(self) -> Iterator[tuple[Ints, Any]]:
        """The start of each record in nanoseconds, and the decoded signals, for one piece after another."""
        piece_records = max(1, CHUNK_BYTES // self._record_bytes)
        origin = self._onset(self.read(0, 1)) or 0.0
        for first in range(0, self._count, piece_records):
            data = self.read(first, piece_records)
            offsets = range(0, len(data), self._record_bytes)
            if self._has_breaks:
                onsets = [self._onset(data[offset : offset + self._record_bytes]) for offset in offsets]
                seconds = np.array(onsets, float)
            else:
                seconds = origin + (first + np.arange(len(offsets))) * self.duration
            if np.isnan(seconds).any():
                raise InputError("this EDF+ file has breaks, and the time of a record is damaged; export it again")
            yield np.rint(seconds * SECOND).astype(np.int64), self.decoded(data)

    def _onset(self, record: bytes) -> float | None:
        """A record's time in seconds, if its annotations state it."""
        match = _ONSET.match(record[self._annotations]) if self._annotations else None
        return float(match[1]) if match else None


def _fields(data: bytes, width: int, count: int) -> list[bytes]:
    """The first `count` fields of `width` bytes."""
    return [data[index * width : (index + 1) * width] for index in range(count)]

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
_ONSET = re.compile(rb"([-+]\d{1,9}(?:\.\d*)?)\x14")


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    try:
        records = _Records(file)
        signals = records.decoded(records.read(0, 1)).signals
        units = [signal.physical_dimension for signal in signals]
        limits = [(signal.physical_min, signal.physical_max) for signal in signals]
        usable = [
            index
            for index, signal in enumerate(signals)
            if signal.digital_min < signal.digital_max and 0 < abs(limits[index][1] - limits[index][0]) < 1e100
        ]
        start = _start(records.header)
    except InputError:
        raise
    except (ValueError, ArithmeticError, LookupError) as error:
        raise InputError(f"the EDF header is damaged or cut short ({error}); export the file again") from None
    unusable = [signal.label for index, signal in enumerate(signals) if index not in usable]
    warnings = records.warnings + [
        f"signal {label!r} has no scale in the header and was not read" for label in unusable
    ]
    if not usable:
        raise InputError("this EDF file has no signal with a scale, only annotations or a damaged header")

    def read(own: list[int], positions: Sequence[int]) -> Iterator[Sequence[pa.Array]]:
        count = signals[own[0]].samples_per_data_record
        within = np.rint(np.arange(count) * (records.duration * SECOND / count)).astype(np.int64)
        for onsets, piece in records.pieces():
            time = (onsets[:, None] + within).ravel()
            stamps = time.view("m8[ns]") if start is None else (time + start).view("M8[ns]")
            yield [pa.array(piece.signals[own[position - 1]].data if position else stamps) for position in positions]

    tables = []
    for count in dict.fromkeys(signals[index].samples_per_data_record for index in usable):
        own = [index for index in usable if signals[index].samples_per_data_record == count]
        hints = Hints(
            "BDF" if records.is_bdf else "EDF",
            rate=count / records.duration,
            ranges={signals[index].label: ends for index in own if (ends := _sensor_range(*sorted(limits[index])))},
            warnings=tuple(warnings),
        )
        names = ["time", *(signals[index].label for index in own)]
        tables.append(typed_table(names, ["", *(units[index] for index in own)], functools.partial(read, own), hints))
    return tables


def _sensor_range(low: float, high: float) -> tuple[float, float] | None:
    """The header's range, if it is a sensor's: alike on both sides, and a round number or a usual full scale.

    Many programs write the data's own extremes there, and those say nothing of saturation.
    """
    is_round = math.isclose(-low, float(f"{-low:.2g}"), rel_tol=1e-6)
    is_usual = range_near(-low, possible_ranges(""), _ROUNDED, _ROUNDED) is not None
    return (low, high) if math.isclose(-low, high, rel_tol=_ROUNDED) and (is_round or is_usual) else None


def _start(header: bytes) -> int | None:
    """Nanoseconds since 1970 on the device's clock, unless the date was made anonymous."""
    if re.match(rb"Startdate X", header[88:168]):
        return None
    day, month, hour, minute, second = (int(header[at : at + 2]) for at in (168, 171, 176, 179, 182))
    # EDF+ gives the whole year; two digits stand for 1985 to 2084.
    whole = re.match(rb"Startdate \d\d-\w{3}-(\d{4})", header[88:168])
    year = int(whole[1]) if whole else (int(header[174:176]) - 85) % 100 + 1985
    if not 1824 <= year <= 2115:
        raise InputError(f"the recording starts in {year}, outside the years 1824 to 2115 that can be read")
    return int(np.datetime64(datetime.datetime(year, month, day, hour, minute, second), "ns").view(np.int64))


class _Records:
    """The file's records, and what of the header it takes to cut the file between them."""

    def __init__(self, file: IO[bytes]) -> None:
        file.seek(0)
        fixed = file.read(256)
        count = int(fixed[252:256])
        self._file, self.header = file, fixed + file.read(256 * max(count, 0))
        self.is_bdf, self.duration = fixed[0] == 0xFF, float(fixed[244:252])
        labels = [self.header[256 + 16 * index :][:16].strip() for index in range(count)]
        samples = [int(self.header[256 + 216 * count + 8 * index :][:8]) for index in range(count)]
        if len(self.header) != int(fixed[184:192]) or min(samples) < 1 or not 1e-6 <= self.duration <= 1e6:
            raise ValueError("its sizes do not add up, or the records have no duration")
        ends = np.cumsum([0, *samples]) * (3 if self.is_bdf else 2)
        self._size = int(ends[-1])
        keeper = next((index for index, label in enumerate(labels) if label.endswith(b"DF Annotations")), None)
        self._onsets = None if keeper is None else slice(ends[keeper], ends[keeper + 1])
        self._has_breaks = fixed[195:197] == b"+D"
        stated, (whole, rest) = int(fixed[236:244]), divmod(file.seek(0, io.SEEK_END) - len(self.header), self._size)
        self._count, self.warnings = whole, list[str]()
        if not whole or whole * self.duration > 1e9:
            raise InputError("this EDF file is damaged or cut short: it has no whole record, or lasts decades")
        if rest or stated not in (-1, whole):
            self.warnings.append(f"the header states {stated:,} records, but the {whole:,} whole ones there were read")

    def read(self, first: int, count: int) -> bytes:
        self._file.seek(len(self.header) + first * self._size)
        return self._file.read(min(count, self._count - first) * self._size)

    def decoded(self, data: bytes) -> Any:
        header = self.header[:236] + b"%-8d" % (len(data) // self._size) + self.header[244:]
        return (edfio.read_bdf if self.is_bdf else edfio.read_edf)(header + data, header_encoding="latin-1")

    def pieces(self) -> Iterator[tuple[Ints, Any]]:
        """The start of each record in nanoseconds, and the decoded signals, for one piece after another."""
        step, origin = max(1, CHUNK_BYTES // self._size), self._onset(self.read(0, 1)) or 0.0
        for first in range(0, self._count, step):
            data = self.read(first, step)
            starts = range(0, len(data), self._size)
            seconds = origin + (first + np.arange(len(starts))) * self.duration
            if self._has_breaks:
                seconds = np.array([self._onset(data[start : start + self._size]) for start in starts], float)
            if np.isnan(seconds).any():
                raise InputError("this EDF+ file has breaks, and the time of a record is damaged; export it again")
            yield np.rint(seconds * SECOND).astype(np.int64), self.decoded(data)

    def _onset(self, record: bytes) -> float | None:
        match = _ONSET.match(record[self._onsets]) if self._onsets else None
        return float(match[1]) if match else None

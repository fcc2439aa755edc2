"""Axivity AX3 and AX6 files: a header of 1,024 bytes, then blocks of 512 that each carry a checksum."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.pages import CHUNK_BYTES, Pages, paged_table, triple
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.table import SECOND, Flags, Floats, Hints, Ints, Table

_HEADER_BYTES = 1024
_BLOCK = np.dtype(
    [
        ("magic", "S2"),
        ("length", "<u2"),
        ("fraction", "<u2"),
        ("session", "<u4"),
        ("sequence", "<u4"),
        ("stamp", "<u4"),
        ("light_and_scales", "<u2"),
        ("temperature", "<u2"),
        ("events", "u1"),
        ("battery", "u1"),
        ("rate", "u1"),
        ("packing", "u1"),
        ("stamped_sample", "<i2"),
        ("count", "<u2"),
        ("data", "u1", 480),
        ("checksum", "<u2"),
    ]
)
# The high half of `packing` is the number of axes; a low half of 0 means three axes in 32 bits, and 2 means int16.
_CAPACITY = {0x30: 120, 0x32: 80, 0x62: 40, 0x92: 26}


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    file.seek(0)
    if file.read(2) != b"MD":
        raise InputError("this is not an Axivity .cwa file, as it does not begin with their header")
    first = next((blocks for blocks in _sound_blocks(file, Notes()) if len(blocks)), None)
    if first is None:
        raise InputError("this Axivity .cwa file holds no readable samples; download it from the device again")
    packing = int(first["packing"][0])
    columns = triple("acc", "g")
    columns |= triple("gyr", "deg/s") if packing >> 4 >= 6 else {}
    columns |= triple("mag", "uT") if packing >> 4 == 9 else {}
    columns |= {"light": "ADC", "temperature": "°C"}

    def read(notes: Notes) -> Iterator[Pages]:
        for blocks in _sound_blocks(file, notes):
            alike = blocks["packing"] == packing
            if not alike.all():
                raise InputError(
                    "the sensors or the packing change within this .cwa file; export each session with Open Movement"
                )
            yield _decode(blocks, packing)

    return [paged_table(read, columns, Hints("Axivity .cwa", rate=float(_rates(first)[0]), ranges=_ranges(first[:1])))]


def _ranges(block: NDArray[Any]) -> dict[str, tuple[float, float]]:
    code, turning = int(block["rate"][0]), float(_gyroscope_range(block["light_and_scales"].astype(np.int64))[0])
    full = float(16 >> (code >> 6))
    return {"acc": (-full, full), "gyr": (-turning, turning)} if code else {}


def _gyroscope_range(scales: Ints) -> Floats:
    code = (scales >> 10) & 7
    return np.where(code, 8000 / 2.0**code, 2000)


def _sound_blocks(file: IO[bytes], notes: Notes) -> Iterator[NDArray[Any]]:
    position = file.seek(_HEADER_BYTES)
    while data := file.read(CHUNK_BYTES):
        count, extra = divmod(len(data), _BLOCK.itemsize)
        if extra:
            notes.warn("the file ends in the middle of a block, which was dropped")
        blocks = np.frombuffer(data, _BLOCK, count)
        words = np.frombuffer(data, "<u2", count * 256).reshape(count, 256)
        capacity = np.select([blocks["packing"] == key for key in _CAPACITY], list(_CAPACITY.values()))
        # The first firmware wrote a rate code of 0 and no checksum, and the rate in place of the stamped sample.
        adds_up = words.sum(axis=1, dtype=np.uint16) == 0
        checked = adds_up & (blocks["rate"] > 0)
        early = (blocks["rate"] == 0) & (adds_up | (blocks["checksum"] == 0) | ~checked.any())
        sound = (blocks["magic"] == b"AX") & _stamps(blocks)[1]
        if (unknown := sound & checked & (capacity == 0) & (blocks["count"] > 0)).any():
            raise InputError(
                f"this .cwa file packs its samples in a way that is not decoded (code "
                f"0x{blocks['packing'][unknown][0]:02x}); export it as CSV with Open Movement"
            )
        sound &= (checked | early) & (blocks["count"] <= capacity)
        sound[sound & early] = _states_its_rate(blocks[sound & early])
        # Flash that was never written is all zeros or all ones.
        damaged = ~sound & (words != words[:, :1]).any(axis=1)
        if damaged.any():
            place = f"byte {position + int(damaged.argmax()) * _BLOCK.itemsize}"
            notes.count("damaged_blocks_dropped", int(damaged.sum()), place)
        position += len(data)
        yield blocks[sound & (blocks["count"] > 0)]


def _states_its_rate(early: NDArray[Any]) -> Flags:
    """Which of the blocks with rate code 0 state the usual rate. Their stamps must bear that rate out."""
    if not len(early):
        return np.zeros(0, bool)
    rate, steps = np.median(early["stamped_sample"]), np.diff(_stamps(early)[0])
    usual = np.abs(steps - np.median(steps if len(steps) else 0)) <= 1
    seconds = steps[usual].sum()
    if not 0 < rate <= 3200 or abs(early["count"][:-1][usual].sum() / rate - seconds) > 2 + 0.2 * seconds:
        raise InputError(
            "this .cwa file has early blocks of rate code 0 whose rate cannot be told; export it with Open Movement"
        )
    return early["stamped_sample"] == rate


def _rates(blocks: NDArray[Any]) -> Floats:
    return np.where(blocks["rate"], 3200 / 2.0 ** (15 - (blocks["rate"] & 15)), blocks["stamped_sample"])


def _stamps(blocks: NDArray[Any]) -> tuple[Ints, Flags]:
    """Whole seconds since 1970 from the bit fields YYYYYYMM MMDDDDDh hhhhmmmm mmssssss, and which are dates."""
    packed = blocks["stamp"].astype(np.int64)
    year, month, day = packed >> 26, (packed >> 22) & 15, (packed >> 17) & 31
    hour, minute, second = (packed >> 12) & 31, (packed >> 6) & 63, packed & 63
    days = ((year + 30) * 12 + month - 1).astype("M8[M]").astype("M8[D]").astype(np.int64) + day - 1
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (hour < 24) & (minute < 60) & (second < 60)
    return ((days * 24 + hour) * 60 + minute) * 60 + second, valid


def _starts(blocks: NDArray[Any]) -> Ints:
    rates = _rates(blocks)
    fraction = np.where(blocks["fraction"] & 0x8000, blocks["fraction"] & 0x7FFF, 0) / 32768
    # The firmware moves the stamped sample back by the whole samples in the fraction, for readers that ignore it.
    stamped = blocks["stamped_sample"] + np.floor(fraction * np.floor(rates))
    offsets = np.where(blocks["rate"], fraction - stamped / rates, 0)
    return _stamps(blocks)[0] * SECOND + np.rint(offsets * SECOND).astype(np.int64)


def _decode(blocks: NDArray[Any], packing: int) -> Pages:
    capacity, axes = _CAPACITY[packing], packing >> 4
    data = np.ascontiguousarray(blocks["data"])
    scales = blocks["light_and_scales"].astype(np.int64)[:, None]
    # A column's values lie together, as the table wants them.
    columns = np.empty((axes + 2, len(blocks), capacity))
    if packing == 0x30:
        words = data.view("<i4")
        exponent = (words >> 30) & 3
        for axis in range(3):
            # Shifting an axis to the top and back extends its sign.
            np.multiply((words << (22 - 10 * axis)) >> 22 << exponent, 1 / 256, out=columns[axis])
    else:
        raw = data.view("<i2")[:, : capacity * axes].reshape(len(blocks), capacity, axes).transpose(2, 0, 1)
        columns[:3] = (raw[3:6] if axes > 3 else raw) / (256 << (scales >> 13))
        if axes > 3:
            columns[3:6] = raw[:3] * (_gyroscope_range(scales) / 32768)
        if axes > 6:
            columns[6:9] = raw[6:] / 16
    columns[axes] = scales & 0x3FF
    columns[axes + 1] = (blocks["temperature"][:, None] & 0x3FF) * (75 / 256) - 50
    counts = blocks["count"].astype(np.int64)
    values = columns.reshape(len(columns), -1).T
    if (counts < capacity).any():
        values = values[(np.arange(capacity) < counts[:, None]).ravel()]
    starts = _starts(blocks)
    if (early := blocks["rate"] == 0).any():
        starts[early] = _between_seconds(starts[early], counts[early] * SECOND / _rates(blocks[early]))
    return Pages(starts, counts, _rates(blocks), values)


def _between_seconds(stamps: Ints, lengths: Floats) -> Ints:
    """The starts of blocks whose stamps are cut to whole seconds: each follows the last as far as its stamp allows."""
    breaks = np.flatnonzero(np.abs(np.diff(stamps) - lengths[:-1]) > 1.1 * SECOND) + 1
    starts = []
    for own, spans in zip(np.split(stamps, breaks), np.split(lengths, breaks), strict=True):
        nominal = np.cumsum(spans) - spans
        lag = own - own[0] - nominal
        # A long run also shows by how much the true rate is off the nominal one.
        drift = np.polyfit(nominal, lag, 1)[0] * nominal if nominal[-1] > 120 * SECOND else 0
        starts.append(own[0] + np.rint(nominal + drift + (lag - drift).max()).astype(np.int64))
    return np.concatenate(starts)

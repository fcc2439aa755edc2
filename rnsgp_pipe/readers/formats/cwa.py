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

_HEADER_MAGIC = b"MD"
_HEADER_BYTES = 1024
_BLOCK_MAGIC = b"AX"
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
_BLOCK_WORDS = _BLOCK.itemsize // 2
Blocks = NDArray[Any]  # of the type _BLOCK

# `packing`: the high half is the number of axes. A low half of 0 means three axes in 32 bits, and 2 means int16.
_AXES_SHIFT = 4
_PACKED_IN_32_BITS = 0x30
_SAMPLES_BY_PACKING = {_PACKED_IN_32_BITS: 120, 0x32: 80, 0x62: 40, 0x92: 26}
_AXES_WITH_GYROSCOPE = 6
_AXES_WITH_MAGNETOMETER = 9
# A packed sample has 10 bits for each of x, y and z, from the low end, and above them an exponent of 2 bits.
_PACKED_AXIS_BITS = 10
_PACKED_EXPONENT_SHIFT = 30
_PACKED_EXPONENT_MASK = 0b11

# `rate`: each step of the low 4 bits below 15 halves the highest rate, and each of the top 2 bits the widest range.
_RATE_MASK = 0b1111
_HIGHEST_RATE_HZ = 3200
_RANGE_SHIFT = 6
_WIDEST_RANGE_G = 16

# `light_and_scales`: from the top, 3 bits that double the counts to one g, 3 that halve the gyroscope's range, and 10
# of light.
_ACC_SCALE_SHIFT = 13
_COUNTS_PER_G = 256
_GYR_RANGE_SHIFT = 10
_GYR_RANGE_MASK = 0b111
_GYR_BASE_RANGE_DPS = 8000
_GYR_DEFAULT_RANGE_DPS = 2000
_GYR_FULL_SCALE_COUNTS = 32768
_COUNTS_PER_MICROTESLA = 16
# Light and temperature are readings of a 10-bit converter.
_ADC_MASK = 0x3FF
_CELSIUS_PER_COUNT = 75 / 256
_CELSIUS_AT_ZERO = -50

# `fraction`: if the top bit is set, the others are the stamp's fraction of a second.
_HAS_FRACTION = 0x8000
_FRACTION_MASK = 0x7FFF
_FRACTIONS_PER_SECOND = 32768
# `stamp`: the width in bits of its year, month, day, hour, minute and second, from the top.
_STAMP_FIELD_BITS = (6, 4, 5, 5, 6, 6)
_STAMP_YEAR_ZERO = 2000

# The first firmware wrote "early" blocks: with a rate code of 0, no checksum, stamps in whole seconds, and the rate in
# place of the stamped sample. The time that they last at that rate may differ from their stamps' by this much.
_EARLY_SLACK_SECONDS = 2
_EARLY_SLACK_SHARE = 0.2
# Cutting stamps to whole seconds moves a step by less than one second, so a step that is further off is a break.
_EARLY_BREAK_NS = 1.1 * SECOND
# A run that is longer than this also shows by how much the true rate is off the nominal one.
_EARLY_DRIFT_NS = 120 * SECOND


def open_tables(file: IO[bytes], name: str, options: ReadOptions, stack: ExitStack) -> list[Table]:
    """The one table of a .cwa file. Its first sound block says which sensors it has, and their rate and ranges."""
    file.seek(0)
    if file.read(len(_HEADER_MAGIC)) != _HEADER_MAGIC:
        raise InputError("this is not an Axivity .cwa file, as it does not begin with their header")
    first_blocks = next((blocks for blocks in _sound_blocks(file, Notes()) if len(blocks)), None)
    if first_blocks is None:
        raise InputError("this Axivity .cwa file holds no readable samples; download it from the device again")
    packing = int(first_blocks["packing"][0])
    axes = packing >> _AXES_SHIFT
    columns = triple("acc", "g")
    if axes >= _AXES_WITH_GYROSCOPE:
        columns |= triple("gyr", "deg/s")
    if axes == _AXES_WITH_MAGNETOMETER:
        columns |= triple("mag", "uT")
    columns |= {"light": "ADC", "temperature": "°C"}

    def read(notes: Notes) -> Iterator[Pages]:
        for blocks in _sound_blocks(file, notes):
            if (blocks["packing"] != packing).any():
                raise InputError(
                    "the sensors or the packing change within this .cwa file; export each session with Open Movement"
                )
            yield _decode(blocks, packing)

    hints = Hints("Axivity .cwa", rate=float(_rates(first_blocks)[0]), ranges=_ranges(first_blocks))
    return [paged_table(read, columns, hints)]


def _ranges(blocks: Blocks) -> dict[str, tuple[float, float]]:
    """The sensors' ranges in g and deg/s, as the first block states them. An early block states none."""
    rate_code = int(blocks["rate"][0])
    if not rate_code:
        return {}
    acc_range = float(_WIDEST_RANGE_G >> (rate_code >> _RANGE_SHIFT))
    gyr_range = float(_gyroscope_range(blocks["light_and_scales"][:1].astype(np.int64))[0])
    return {"acc": (-acc_range, acc_range), "gyr": (-gyr_range, gyr_range)}


def _gyroscope_range(light_and_scales: Ints) -> Floats:
    code = (light_and_scales >> _GYR_RANGE_SHIFT) & _GYR_RANGE_MASK
    return np.where(code, _GYR_BASE_RANGE_DPS / 2.0**code, _GYR_DEFAULT_RANGE_DPS)


def _sound_blocks(file: IO[bytes], notes: Notes) -> Iterator[Blocks]:
    """For each chunk of the file, its undamaged blocks that hold samples. The damaged ones are counted in `notes`."""
    position = file.seek(_HEADER_BYTES)
    while data := file.read(CHUNK_BYTES):
        count, extra_bytes = divmod(len(data), _BLOCK.itemsize)
        if extra_bytes:
            notes.warn("the file ends in the middle of a block, which was dropped")
        blocks = np.frombuffer(data, _BLOCK, count)
        words = np.frombuffer(data, "<u2", count * _BLOCK_WORDS).reshape(count, _BLOCK_WORDS)
        sound = _are_sound(blocks, words)
        # Flash that was never written is all zeros or all ones.
        is_written = (words != words[:, :1]).any(axis=1)
        damaged = ~sound & is_written
        if damaged.any():
            place = f"byte {position + int(damaged.argmax()) * _BLOCK.itemsize}"
            notes.count("damaged_blocks_dropped", int(damaged.sum()), place)
        position += len(data)
        yield blocks[sound & (blocks["count"] > 0)]


def _are_sound(blocks: Blocks, words: NDArray[np.uint16]) -> Flags:
    """Which blocks have the right mark, a date, a checksum that holds and no more samples than fit.

    `words` are the same bytes on (block, word). With its checksum, a block's words add up to zero.
    """
    has_packing = [blocks["packing"] == packing for packing in _SAMPLES_BY_PACKING]
    capacity = np.select(has_packing, list(_SAMPLES_BY_PACKING.values()))
    adds_up = words.sum(axis=1, dtype=np.uint16) == 0
    checked = adds_up & (blocks["rate"] > 0)
    # Among blocks with checksums, a rate code of 0 may be damage.
    early = (blocks["rate"] == 0) & (adds_up | (blocks["checksum"] == 0) | ~checked.any())
    _, is_dated = _stamps(blocks)
    sound: Flags = (blocks["magic"] == _BLOCK_MAGIC) & is_dated

    unknown_packing = sound & checked & (capacity == 0) & (blocks["count"] > 0)
    if unknown_packing.any():
        raise InputError(
            f"this .cwa file packs its samples in a way that is not decoded (code "
            f"0x{blocks['packing'][unknown_packing][0]:02x}); export it as CSV with Open Movement"
        )
    sound &= (checked | early) & (blocks["count"] <= capacity)
    sound[sound & early] = _state_the_usual_rate(blocks[sound & early])
    return sound


def _state_the_usual_rate(early: Blocks) -> Flags:
    """Which of the early blocks state their median rate. Their stamps must bear that rate out."""
    if not len(early):
        return np.zeros(0, bool)
    rate = np.median(early["stamped_sample"])
    stamps, _ = _stamps(early)
    steps = np.diff(stamps)
    usual_step = np.median(steps if len(steps) else 0)
    is_usual = np.abs(steps - usual_step) <= 1
    seconds = steps[is_usual].sum()
    samples = early["count"][:-1][is_usual].sum()
    slack = _EARLY_SLACK_SECONDS + _EARLY_SLACK_SHARE * seconds
    if not 0 < rate <= _HIGHEST_RATE_HZ or abs(samples / rate - seconds) > slack:
        raise InputError(
            "this .cwa file has early blocks of rate code 0 whose rate cannot be told; export it with Open Movement"
        )
    return early["stamped_sample"] == rate


def _rates(blocks: Blocks) -> Floats:
    """The nominal rate of each block, in Hz."""
    halvings = _RATE_MASK - (blocks["rate"] & _RATE_MASK)
    return np.where(blocks["rate"], _HIGHEST_RATE_HZ / 2.0**halvings, blocks["stamped_sample"])


def _stamps(blocks: Blocks) -> tuple[Ints, Flags]:
    """The blocks' stamps in whole seconds since 1970, and which of them are dates."""
    packed = blocks["stamp"].astype(np.int64)
    fields = []
    for bits in reversed(_STAMP_FIELD_BITS):
        fields.append(packed & (2**bits - 1))
        packed >>= bits
    second, minute, hour, day, month, year = fields
    months = (year + _STAMP_YEAR_ZERO - 1970) * 12 + month - 1
    days = months.astype("M8[M]").astype("M8[D]").astype(np.int64) + day - 1
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (hour < 24) & (minute < 60) & (second < 60)
    return ((days * 24 + hour) * 60 + minute) * 60 + second, valid


def _starts(blocks: Blocks) -> Ints:
    """The time of each block's first sample in nanoseconds. A block's stamp is that of its `stamped_sample`."""
    rates = _rates(blocks)
    has_fraction = blocks["fraction"] & _HAS_FRACTION
    fraction = np.where(has_fraction, blocks["fraction"] & _FRACTION_MASK, 0) / _FRACTIONS_PER_SECOND
    # The firmware moves the stamped sample back by the whole samples in the fraction, for readers that ignore it.
    stamped_sample = blocks["stamped_sample"] + np.floor(fraction * np.floor(rates))
    offsets = np.where(blocks["rate"], fraction - stamped_sample / rates, 0)
    seconds, _ = _stamps(blocks)
    return seconds * SECOND + np.rint(offsets * SECOND).astype(np.int64)


def _decode(blocks: Blocks, packing: int) -> Pages:
    """The samples of blocks that share a `packing`, with a page for each block."""
    capacity = _SAMPLES_BY_PACKING[packing]
    columns = _columns(blocks, packing)
    counts = blocks["count"].astype(np.int64)
    values = columns.reshape(len(columns), -1).T
    if (counts < capacity).any():
        is_used = np.arange(capacity) < counts[:, None]
        values = values[is_used.ravel()]

    starts = _starts(blocks)
    early = blocks["rate"] == 0
    if early.any():
        durations = counts[early] * SECOND / _rates(blocks[early])
        starts[early] = _between_seconds(starts[early], durations)
    return Pages(starts, counts, _rates(blocks), values)


def _columns(blocks: Blocks, packing: int) -> Floats:
    """The motion axes, light and temperature in their units, on (column, block, place in the block)."""
    capacity = _SAMPLES_BY_PACKING[packing]
    axes = packing >> _AXES_SHIFT
    data = np.ascontiguousarray(blocks["data"])
    light_and_scales = blocks["light_and_scales"].astype(np.int64)[:, None]
    # A column's values lie together, as the table wants them.
    columns = np.empty((axes + 2, len(blocks), capacity))
    if packing == _PACKED_IN_32_BITS:
        words = data.view("<i4")
        exponent = (words >> _PACKED_EXPONENT_SHIFT) & _PACKED_EXPONENT_MASK
        spare_bits = 32 - _PACKED_AXIS_BITS
        for axis in range(3):
            # Shifting an axis to the top and back extends its sign.
            mantissa = (words << (spare_bits - _PACKED_AXIS_BITS * axis)) >> spare_bits
            np.multiply(mantissa << exponent, 1 / _COUNTS_PER_G, out=columns[axis])
    else:
        samples = data.view("<i2")[:, : capacity * axes].reshape(len(blocks), capacity, axes)
        raw = samples.transpose(2, 0, 1)
        # In the file a gyroscope comes before the accelerometer.
        has_gyroscope = axes >= _AXES_WITH_GYROSCOPE
        counts_per_g = _COUNTS_PER_G << (light_and_scales >> _ACC_SCALE_SHIFT)
        columns[:3] = (raw[3:6] if has_gyroscope else raw) / counts_per_g
        if has_gyroscope:
            columns[3:6] = raw[:3] * (_gyroscope_range(light_and_scales) / _GYR_FULL_SCALE_COUNTS)
        if axes == _AXES_WITH_MAGNETOMETER:
            columns[6:9] = raw[6:] / _COUNTS_PER_MICROTESLA
    columns[axes] = light_and_scales & _ADC_MASK
    columns[axes + 1] = (blocks["temperature"][:, None] & _ADC_MASK) * _CELSIUS_PER_COUNT + _CELSIUS_AT_ZERO
    return columns


def _between_seconds(stamps: Ints, durations: Floats) -> Ints:
    """The starts of blocks whose stamps are cut to whole seconds, all in nanoseconds.

    Between breaks, each block follows the last, and the run starts as early as leaves no block before its stamp.
    """
    breaks = np.flatnonzero(np.abs(np.diff(stamps) - durations[:-1]) > _EARLY_BREAK_NS) + 1
    starts = []
    for run_stamps, run_durations in zip(np.split(stamps, breaks), np.split(durations, breaks), strict=True):
        nominal = np.cumsum(run_durations) - run_durations
        lag = run_stamps - run_stamps[0] - nominal
        drift = np.polyfit(nominal, lag, 1)[0] * nominal if nominal[-1] > _EARLY_DRIFT_NS else 0
        elapsed = nominal + drift + (lag - drift).max()
        starts.append(run_stamps[0] + np.rint(elapsed).astype(np.int64))
    return np.concatenate(starts)

"""Time stamps written as numbers: their unit, their origin, and their exact value in nanoseconds."""

import functools
import math
import re
from collections.abc import Callable
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.columns import Column
from rnsgp_pipe.readers.names import time_unit
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import DAY, HOUR, SECOND, Floats, Table, as_flags, as_floats, finite
from rnsgp_pipe.readers.time.dates import ParsedStamps

NANOSECONDS = {"s": SECOND, "ms": 10**6, "us": 1000, "ns": 1, "min": 60 * SECOND, "h": HOUR, "days": DAY}
# Days from each origin to 1970.
ORIGINS = {"elapsed": 0, "unix": 0, "spreadsheet": 25_569, "matlab": 719_529}
_DECIMAL_UNITS = ("s", "ms", "us", "ns")
# Seconds since 2000 or 2001, which Polar and Apple count, must not pass for a date in the 1990s.
_YEAR_1999, _YEAR_2100 = 915_148_800 * SECOND, 4_102_444_800 * SECOND
# Differences of stamps must fit in 64 bits.
LIMIT = 2**62


class LostDigitsError(InputError):
    """The column is a clock, but a useless one."""


def check_digits(column: Column, options: ReadOptions) -> None:
    """Refuse stamps that a spreadsheet has cut to six digits, so that many rows share each."""
    values = finite(column.sample)
    stamps = np.unique(values)
    if options.shared_stamps or len(values) < 4 or len(stamps) > len(values) / 2:
        return
    # From a million on, six digits need an exponent, which makes the column one of fractions.
    has_exponent = stamps[0] >= 1e6 and pa.types.is_floating(column.sample.type)
    too_coarse = has_exponent or stamps[0] >= 1e9 or (stamps[0] >= 1e4 and len(stamps) <= 2 and len(values) > 200)
    if too_coarse and all(float(f"{stamp:.5e}") == stamp for stamp in stamps):
        raise LostDigitsError(
            f"the stamps in column {excerpt(column.name)}, such as {stamps[0]:g}, have lost all but six digits, as "
            f"when a spreadsheet saves them; export the file again, or give {spell('time_column', 'none')} and "
            f"{spell('sample_rate')}"
        )


def unpadded_reader(table: Table, column: Column) -> Callable[[pa.Array], ParsedStamps] | None:
    """How to read `seconds.count`, if the rows are in order only when the digits after the point are a whole count."""
    if pa.types.is_integer(column.sample.type) or not (np.diff(finite(column.sample)) < 0).any():
        return None
    texts = next(table.batches({column.index: pa.string()}, Notes()))[column.index][: len(column.sample)]
    fractions = _whole_and_fraction(texts).field(1)
    # A count has no leading zeros, whereas a decimal fraction has one a tenth of the time.
    if pc.any(pc.match_substring_regex(fractions, r"^0\d")).as_py():
        return None
    digits = 3 * math.ceil((pc.max(pc.utf8_length(fractions)).as_py() or 0) / 3)
    read = functools.partial(_counted, scale=10 ** (9 - digits))
    counted = read(texts)
    back = [(np.diff(stamps) < 0).sum() for stamps in (finite(column.sample[: len(texts)]), counted.ns[counted.valid])]
    return read if digits and counted.valid.mean() > 0.9 and back[0] > 4 * back[1] else None


def _whole_and_fraction(texts: pa.Array) -> pa.StructArray:
    pattern = r"^\s*(?P<whole>\d{1,10})[.,](?P<fraction>\d{1,9})\s*$"
    return pc.extract_regex(pc.cast(texts, pa.string()), pattern)


def _counted(texts: pa.Array, scale: int) -> ParsedStamps:
    parts = _whole_and_fraction(texts)
    whole, count = (pc.cast(each, pa.int64()).fill_null(0).to_numpy() for each in parts.flatten())
    valid = as_flags(parts.is_valid()) & (whole < LIMIT // SECOND) & (count * scale < SECOND)
    return ParsedStamps(np.where(valid, whole, 0) * SECOND + count * scale, valid)


def time_per_row(values: Floats) -> float | None:
    """The usual time from row to row, whatever their order, and also where many rows share a stamp."""
    stamps, counts = np.unique(values, return_counts=True)
    if len(stamps) < 2:
        return None
    return float(np.median(np.diff(stamps)) / np.median(counts))


def _exact_scale(unit: str) -> Fraction | None:
    """Nanoseconds to a unit such as "ms", "100us" or "30.517578125us"."""
    parts = re.fullmatch(r"(\d+(?:\.\d+)?)?(.*)", unit, re.DOTALL)
    assert parts
    known = time_unit(parts[2])
    return (Fraction(parts[1] or 1) or Fraction(1)) * NANOSECONDS[known] if known else None


def _scale_of(unit: str) -> int | None:
    """The same, for a unit that is a whole number of nanoseconds."""
    scale = _exact_scale(unit)
    return int(scale) if scale and scale.denominator == 1 else None


def fractional_tick(options: ReadOptions) -> float | None:
    """Nanoseconds to the tick that `time_unit` gives, if that is no whole number, as with a crystal of 32,768 Hz."""
    scale = _exact_scale(options.time_unit or "")
    if not scale or scale.denominator == 1:
        return None
    if options.time_origin not in (None, "elapsed"):
        raise InputError(
            f"ticks of {options.time_unit} can only count elapsed time; "
            f"give {spell('start_time')} in place of {spell('time_origin')}"
        )
    return float(scale)


def _origin(value: float, scale: int) -> str:
    """The origin from which `value` is a date between 1999 and 2100, if there is one."""
    for origin in ("spreadsheet", "matlab") if scale == DAY else ("unix",):
        if _YEAR_1999 < value * scale - ORIGINS[origin] * DAY < _YEAR_2100:
            return origin
    return "elapsed"


def unit_and_origin(column: Column, rate: float | None, options: ReadOptions, notes: Notes) -> tuple[int | None, str]:
    """Nanoseconds to one unit of the column, or None if it counts samples, and the name of its origin."""
    values = finite(column.sample)
    if not len(values):
        raise InputError(f"the time column {excerpt(column.name)} is empty; name another with {spell('time_column')}")
    value, step = float(np.median(values)), time_per_row(values)
    if options.time_unit == "samples":
        return None, "elapsed"
    if options.time_unit:
        scale: int | None = _scale_of(options.time_unit)
    elif options.time_origin in ("spreadsheet", "matlab"):
        scale = DAY
    else:
        scale = _stated(column, value, step, notes) or _inferred(column, value, step, rate, notes)
    return scale, options.time_origin or (_origin(value, scale) if scale else "elapsed")


def _stated(column: Column, value: float, step: float | None, notes: Notes) -> int | None:
    words = column.meaning.words
    unit = time_unit(column.unit)
    dated = [each for each in _DECIMAL_UNITS if _origin(value, NANOSECONDS[each]) == "unix"]
    if dated and unit != dated[0] and {"epoch", "epoc", "unix"} & set(words.split()):
        if unit:
            notes.warn(
                f"column {excerpt(column.header)} says {unit}, but is a date only in {dated[0]} and was read so; "
                f"{spell('time_unit')} overrides that"
            )
        return NANOSECONDS[dated[0]]
    return _scale_of(column.unit)


def _inferred(column: Column, value: float, step: float | None, rate: float | None, notes: Notes) -> int | None:
    scales, name = [NANOSECONDS[unit] for unit in _DECIMAL_UNITS], excerpt(column.name)
    for scale in (*scales, DAY):
        if _origin(value, scale) != "elapsed" and (step is None or 10_000 < step * scale < 2 * SECOND):
            if step and step * scale > SECOND / 2 and scale in scales[1:]:
                notes.warn(
                    f"column {name} states no unit and was read as Unix time, which gives a rate of only "
                    f"{SECOND / (step * scale):.3g} Hz; {spell('time_unit')} overrides that"
                )
            return scale
    if step is None:
        return SECOND
    if rate:
        for scale in scales:
            if 0.45 < step * scale * rate / SECOND < 2.2:
                return None if column.counts_rows else scale
        if column.counts_rows:
            return None
    if step < 1 or step > 2e6:
        unit = "s" if step < 1 else "ns"
        if not 1e-4 < step < 0.2:
            notes.warn(f"column {name} states no unit and was read in {unit}; {spell('time_unit')} overrides that")
        return NANOSECONDS[unit]
    readings = ", ".join(f"{SECOND / (step * NANOSECONDS[unit]):.4g} Hz in {unit}" for unit in ("s", "ms", "us"))
    raise InputError(
        f"the time unit of column {name} is ambiguous: its step of {step:g} is {readings}; "
        f"give {spell('time_unit')}, or {spell('sample_rate')} if it counts samples"
    )


def to_nanoseconds(column: pa.Array, scale: int, origin: str = "elapsed") -> ParsedStamps:
    """Numbers in units of `scale` nanoseconds, with every digit that their type holds."""
    shift = ORIGINS[origin] * DAY
    approximate = as_floats(column)
    with np.errstate(over="ignore"):
        valid = np.abs(approximate * scale - float(shift)) < LIMIT
    digits = round(math.log10(scale))
    if pa.types.is_integer(column.type) and not shift:
        return ParsedStamps(pc.cast(column.fill_null(0), pa.int64(), safe=False).to_numpy() * scale, valid)
    if pa.types.is_decimal128(column.type) and scale == 10**digits and not shift:
        exact = pc.cast(pc.round(column, digits), pa.decimal128(38, digits), safe=False)
        low_words = np.frombuffer(exact.buffers()[1], np.int64)[2 * exact.offset :: 2][: len(exact)]
        return ParsedStamps(low_words, valid & as_flags(column.is_valid()))
    values = np.where(valid, approximate, shift / scale)
    whole = np.floor(values)
    # Digits that a float64 of this size does not hold are rounding error: 0.01 s past an epoch must stay 0.01 s.
    size = float(np.median(np.abs(values[:: len(values) // 16 + 1]))) if len(values) else 0.0
    grain = 10 ** max(0, math.ceil(math.log10(max(np.spacing(size) * scale, 1.0))))
    fraction = np.rint((values - whole) * (scale / grain)).astype(np.int64) * grain
    return ParsedStamps((whole.astype(np.int64) - shift // scale) * scale + fraction, valid)

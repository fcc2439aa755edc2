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
from rnsgp_pipe.readers.table import DAY, HOUR, MINUTE, SECOND, Floats, Table, as_flags, as_floats, finite
from rnsgp_pipe.readers.time.dates import ParsedStamps

NANOSECONDS = {"s": SECOND, "ms": 10**6, "us": 1000, "ns": 1, "min": MINUTE, "h": HOUR, "days": DAY}
# Days from each origin to 1970.
ORIGINS = {"elapsed": 0, "unix": 0, "spreadsheet": 25_569, "matlab": 719_529}
_DECIMAL_UNITS = ("s", "ms", "us", "ns")
# Seconds since 2000 or 2001, which Polar and Apple count, must not pass for a date in the 1990s.
_YEAR_1999 = 915_148_800 * SECOND
_YEAR_2100 = 4_102_444_800 * SECOND
# Differences of stamps must fit in 64 bits.
LIMIT = 2**62

# Digits after the point are a count with no leading zeros if, as a fraction, they step back more than this many times
# as often, and if more than this share of the stamps can be read so.
UNPADDED_ADVANTAGE = 4
_UNPADDED_VALID_SHARE = 0.9

# Stamps that were cut to six digits are looked for among at least this many rows. Small ones, which have lost only
# their fraction, need many more.
_FEWEST_ROWS = 4
_FEWEST_ROWS_OF_SMALL_STAMPS = 201

# Numbers with no unit are dates only if their step then lies between these, in ns: rates of 100 kHz to 0.5 Hz.
_SHORTEST_DATED_STEP = 10_000
_LONGEST_DATED_STEP = 2 * SECOND
# A unit suits the stated rate if the step then lies between these multiples of one sample's time.
_FEWEST_SAMPLES_A_STEP = 0.45
_MOST_SAMPLES_A_STEP = 2.2
# With no rate, a step below 1 is in seconds. One above this is in ns, since even in µs it would last over 2 s.
_LEAST_STEP_IN_NS = 2e6
# A step between these is so usual in seconds, at 10 kHz to 5 Hz, that the guess needs no warning.
_SHORTEST_USUAL_STEP = 1e-4
_LONGEST_USUAL_STEP = 0.2
# The size of a batch's stamps is judged on up to this many of them.
_STAMPS_FOR_SIZE = 16


class LostDigitsError(InputError):
    """A column holds time stamps, but they have been rounded so far that they cannot time the rows."""


def check_digits(column: Column, options: ReadOptions) -> None:
    """Refuse stamps that a spreadsheet has cut to six digits, so that many rows share each."""
    values = finite(column.sample)
    stamps = np.unique(values)
    if options.shared_stamps or len(values) < _FEWEST_ROWS or len(stamps) > len(values) / 2:
        return
    smallest = stamps[0]
    # From a million on, six digits need an exponent, which makes the column one of fractions.
    has_exponent = smallest >= 1e6 and pa.types.is_floating(column.sample.type)
    is_unix_time = smallest >= 1e9
    # From ten thousand on, six digits leave at most one for the fraction.
    is_stuck = smallest >= 1e4 and len(stamps) <= 2 and len(values) >= _FEWEST_ROWS_OF_SMALL_STAMPS
    if (has_exponent or is_unix_time or is_stuck) and all(float(f"{stamp:.5e}") == stamp for stamp in stamps):
        raise LostDigitsError(
            f"the stamps in column {excerpt(column.name)}, such as {smallest:g}, have lost all but six digits, as "
            f"when a spreadsheet saves them; export the file again, or give {spell('time_column', 'none')} and "
            f"{spell('sample_rate')}"
        )


def unpadded_reader(table: Table, column: Column) -> Callable[[pa.Array], ParsedStamps] | None:
    """How to read `seconds.count`, if the rows are in order only when the digits after the point are a whole count.

    Such a logger writes 12.5 for 12 s and 5 ms. For any other column the result is None.
    """
    if pa.types.is_integer(column.sample.type) or not _steps_back(finite(column.sample)):
        return None
    first_batch = next(table.batches({column.index: pa.string()}, Notes()))
    texts = first_batch[column.index][: len(column.sample)]
    fractions = _whole_and_fraction(texts).field("fraction")
    # A count has no leading zeros, whereas a decimal fraction has one a tenth of the time.
    if pc.any(pc.match_substring_regex(fractions, r"^0\d")).as_py():
        return None
    longest = pc.max(pc.utf8_length(fractions)).as_py() or 0
    # The count is of milli-, micro- or nanoseconds.
    digits = 3 * math.ceil(longest / 3)
    read = functools.partial(_read_seconds_and_count, scale=SECOND // 10**digits)
    counted = read(texts)
    if not digits or counted.valid.mean() <= _UNPADDED_VALID_SHARE:
        return None
    back_as_fraction = _steps_back(finite(column.sample[: len(texts)]))
    back_as_count = _steps_back(counted.ns[counted.valid])
    return read if back_as_fraction > UNPADDED_ADVANTAGE * back_as_count else None


def _steps_back(stamps: np.ndarray) -> int:
    return int((np.diff(stamps) < 0).sum())


def _whole_and_fraction(texts: pa.Array) -> pa.StructArray:
    """The digits before and after the decimal mark, as text; null for a cell that is no such number."""
    pattern = r"^\s*(?P<whole>\d{1,10})[.,](?P<fraction>\d{1,9})\s*$"
    return pc.extract_regex(pc.cast(texts, pa.string()), pattern)


def _read_seconds_and_count(texts: pa.Array, scale: int) -> ParsedStamps:
    """Stamps written as `seconds.count`, with `scale` nanoseconds to a count."""
    parts = _whole_and_fraction(texts)
    seconds, count = (pc.cast(digits, pa.int64()).fill_null(0).to_numpy() for digits in parts.flatten())
    valid = as_flags(parts.is_valid()) & (seconds < LIMIT // SECOND) & (count * scale < SECOND)
    return ParsedStamps(np.where(valid, seconds, 0) * SECOND + count * scale, valid)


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
    base_unit = time_unit(parts[2])
    if not base_unit:
        return None
    # A multiple that is absent, or zero, counts as one.
    multiple = Fraction(parts[1] or 1) or Fraction(1)
    return multiple * NANOSECONDS[base_unit]


def _scale_of(unit: str) -> int | None:
    """Nanoseconds to a unit of time; None unless that is a whole number."""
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
    """The origin from which `value`, in units of `scale` ns, is a date between 1999 and 2100; else "elapsed"."""
    origins = ("spreadsheet", "matlab") if scale == DAY else ("unix",)
    for origin in origins:
        if _YEAR_1999 < value * scale - ORIGINS[origin] * DAY < _YEAR_2100:
            return origin
    return "elapsed"


def unit_and_origin(column: Column, rate: float | None, options: ReadOptions, notes: Notes) -> tuple[int | None, str]:
    """Nanoseconds to one unit of the column, or None if it counts samples, and the name of its origin."""
    values = finite(column.sample)
    if not len(values):
        raise InputError(f"the time column {excerpt(column.name)} is empty; name another with {spell('time_column')}")
    typical = float(np.median(values))
    step = time_per_row(values)
    if options.time_unit == "samples":
        return None, "elapsed"
    if options.time_unit:
        scale: int | None = _scale_of(options.time_unit)
    elif options.time_origin in ("spreadsheet", "matlab"):
        scale = DAY
    else:
        scale = _scale_in_header(column, typical, notes) or _inferred_scale(column, typical, step, rate, notes)
    if options.time_origin:
        return scale, options.time_origin
    return scale, _origin(typical, scale) if scale else "elapsed"


def _scale_in_header(column: Column, typical: float, notes: Notes) -> int | None:
    """Nanoseconds to the unit that a header states. If it says Unix time, the unit that makes a date prevails."""
    stated_unit = time_unit(column.unit)
    says_unix = {"epoch", "epoc", "unix"} & set(column.meaning.words.split())
    unit_of_date = next((unit for unit in _DECIMAL_UNITS if _origin(typical, NANOSECONDS[unit]) == "unix"), None)
    if says_unix and unit_of_date and unit_of_date != stated_unit:
        if stated_unit:
            notes.warn(
                f"column {excerpt(column.header)} says {stated_unit}, but is a date only in {unit_of_date} and was "
                f"read so; {spell('time_unit')} overrides that"
            )
        return NANOSECONDS[unit_of_date]
    return _scale_of(column.unit)


def _inferred_scale(column: Column, typical: float, step: float | None, rate: float | None, notes: Notes) -> int | None:
    """Nanoseconds to the unit of a column that states none, or None if it counts samples.

    The unit is that which makes the `typical` value a date, else that which makes the `step` suit the stated `rate`,
    and else the only one in which the step is plausible. If there are several, the column is refused.
    """
    name = excerpt(column.name)
    decimal_scales = [NANOSECONDS[unit] for unit in _DECIMAL_UNITS]
    for scale in (*decimal_scales, DAY):
        step_is_plausible = step is None or _SHORTEST_DATED_STEP < step * scale < _LONGEST_DATED_STEP
        if _origin(typical, scale) != "elapsed" and step_is_plausible:
            if step and step * scale > SECOND / 2 and scale < SECOND:
                notes.warn(
                    f"column {name} states no unit and was read as Unix time, which gives a rate of only "
                    f"{SECOND / (step * scale):.3g} Hz; {spell('time_unit')} overrides that"
                )
            return scale
    if step is None:
        return SECOND

    if rate:
        if column.counts_rows:
            return None
        for scale in decimal_scales:
            if _FEWEST_SAMPLES_A_STEP < step * scale * rate / SECOND < _MOST_SAMPLES_A_STEP:
                return scale

    if step < 1 or step > _LEAST_STEP_IN_NS:
        unit = "s" if step < 1 else "ns"
        if not _SHORTEST_USUAL_STEP < step < _LONGEST_USUAL_STEP:
            notes.warn(f"column {name} states no unit and was read in {unit}; {spell('time_unit')} overrides that")
        return NANOSECONDS[unit]
    rates = ", ".join(f"{SECOND / (step * NANOSECONDS[unit]):.4g} Hz in {unit}" for unit in ("s", "ms", "us"))
    raise InputError(
        f"the time unit of column {name} is ambiguous: its step of {step:g} is {rates}; "
        f"give {spell('time_unit')}, or {spell('sample_rate')} if it counts samples"
    )


def to_nanoseconds(column: pa.Array, scale: int, origin: str = "elapsed") -> ParsedStamps:
    """Numbers in units of `scale` nanoseconds, with every digit that their type holds."""
    origin_to_1970 = ORIGINS[origin] * DAY
    approximate = as_floats(column)
    with np.errstate(over="ignore"):
        valid = np.abs(approximate * scale - float(origin_to_1970)) < LIMIT

    if pa.types.is_integer(column.type) and not origin_to_1970:
        counts = pc.cast(column.fill_null(0), pa.int64(), safe=False).to_numpy()
        return ParsedStamps(counts * scale, valid)

    digits = round(math.log10(scale))
    if pa.types.is_decimal128(column.type) and scale == 10**digits and not origin_to_1970:
        # With so many digits after the point, a decimal is stored as its nanoseconds, in two words of 64 bits.
        exact = pc.cast(pc.round(column, digits), pa.decimal128(38, digits), safe=False)
        low_words = np.frombuffer(exact.buffers()[1], np.int64)[2 * exact.offset :: 2][: len(exact)]
        return ParsedStamps(low_words, valid & as_flags(column.is_valid()))

    values = np.where(valid, approximate, origin_to_1970 / scale)
    whole = np.floor(values)
    grain = _float_grain(values, scale)
    fraction = np.rint((values - whole) * (scale / grain)).astype(np.int64) * grain
    return ParsedStamps((whole.astype(np.int64) - origin_to_1970 // scale) * scale + fraction, valid)


def _float_grain(values: Floats, scale: int) -> int:
    """The finest power of ten, in nanoseconds, that floats of this size resolve in units of `scale`.

    Finer digits are rounding error: 0.01 s past an epoch must stay 0.01 s.
    """
    some_values = values[:: len(values) // _STAMPS_FOR_SIZE + 1]
    size = float(np.median(np.abs(some_values))) if len(values) else 0.0
    resolution = max(np.spacing(size) * scale, 1.0)
    return 10 ** max(0, math.ceil(math.log10(resolution)))

"""What every format is turned into before its columns are interpreted, and the blocks that come of it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rnsgp_pipe.readers.names import Meaning
from rnsgp_pipe.readers.notes import Notes

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Batch = Mapping[int, pa.Array]

# The key in a batch, if it has one, that flags the rows which only hold a lost sample's place.
LOST = -1
# A table's columns are interpreted from this many first rows, its "sample".
SAMPLE_ROWS = 2000
# Times are whole nanoseconds throughout the readers.
SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 3600 * SECOND
DAY = 24 * HOUR
YEAR = 365 * DAY


@dataclass(frozen=True)
class Hints:
    """What a file says about itself outside its columns."""

    format: str
    rate: float | None = None
    start: int | None = None  # ns since 1970 of the first row, for a table with no time column
    utc: bool = False  # whether `start`, and dates with no offset, are UTC rather than a local clock
    utc_offset: str | None = None
    date_order: str | None = None
    sensor: str | None = None  # that columns named only x, y and z belong to
    units: Mapping[str, str] = field(default_factory=dict)  # by sensor, where the header has none
    may_fill_idle: bool = True  # with held values; a device's own file leaves a gap instead
    sleeps: bool = False  # whether the device stops sampling while it lies still, for whole seconds
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of measurement, by sensor or header
    column_rates: Mapping[int, float] = field(default_factory=dict)  # by position, where each column states its own
    part: str = ""  # the member, sheet or variable, where a file has several
    has_empty_cells: bool = False  # whether a null is an empty cell, rather than a way to store NaN
    warnings: tuple[str, ...] = ()
    guessed_encoding: str | None = None  # a code page, which no file states
    meanings: tuple[Meaning, ...] = ()  # of the columns, where the format declares them and their names say nothing
    stated_options: Mapping[str, Any] = field(default_factory=dict)  # which hold unless the user gives others


@dataclass(frozen=True)
class Table:
    """Named columns. `batches` starts a pass over those asked for, by position, with the type that is wanted."""

    names: list[str]  # "" where a column has none
    units: list[str]
    sample: list[pa.Array]  # the first rows
    batches: Callable[[Mapping[int, pa.DataType], Notes], Iterator[Batch]]
    hints: Hints
    layout: Mapping[str, Any] = field(default_factory=dict)  # what was guessed, under the names of the options

    def hinted(self, **hints: Any) -> "Table":
        """A copy of the table with some of its hints replaced."""
        return replace(self, hints=replace(self.hints, **hints))


@dataclass(frozen=True)
class SampleBlock:
    """Samples of one subject, in time order. The package's docstring gives the contract."""

    time: Ints
    values: Floats
    subject: str | None = None
    restart: bool = False


def is_numeric(column: pa.Array) -> bool:
    """Whether a column's type is one of numbers. Booleans count, as 0 and 1."""
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(column.type) for test in tests)


def as_floats(column: pa.Array) -> Floats:
    """A numeric column, with NaN for null."""
    return pc.cast(column, pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def as_flags(column: pa.Array) -> Flags:
    """A boolean column, with False for null."""
    return column.fill_null(False).to_numpy(zero_copy_only=False)


def finite(column: pa.Array) -> Floats:
    """The finite values of a numeric column, without its empty cells."""
    values = as_floats(column)
    return values[np.isfinite(values)]

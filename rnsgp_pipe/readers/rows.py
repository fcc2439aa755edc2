"""A table, understood: its clock, its channels and its subjects, and a pass over its rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.columns import Column, channel_columns, describe_columns, left_out, matching
from rnsgp_pipe.readers.formats.text.cells import Numbers
from rnsgp_pipe.readers.names import SENSORS, sensor_measured
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.subjects import SubjectNames, check_count, subject_columns, with_leading_labels
from rnsgp_pipe.readers.table import LOST, Batch, Flags, Floats, Ints, Table, as_flags, as_floats
from rnsgp_pipe.readers.time.clock import Clock
from rnsgp_pipe.readers.time.column import choose_clock
from rnsgp_pipe.readers.time.numeric import LIMIT
from rnsgp_pipe.readers.time.several import clock_groups, group_clocks

_USUAL_CODES = (-99999, -9999, -999, 9999, 99999)


class SubjectRows(NamedTuple):
    """Rows of one subject, in the order of the file."""

    subject: str | None
    ticks: Ints | None  # None if only the rate tells the time
    values: Floats


def interpret_tables(
    tables: list[Table], file_name: str, options: ReadOptions, among_files: bool
) -> tuple[list["Reading"], list[Column]]:
    """A reading for each clock of a file that has channels to read, and all the file's columns."""
    notes = [Notes() for _ in tables]
    described = [describe_columns(table, file_name, options, own) for table, own in zip(tables, notes, strict=True)]
    moves = [any(c.meaning.role == "motion" or sensor_measured(c.meaning) for c in own) for own in described]
    readings, unread = list[Reading](), list[Column]()
    for table, columns, own, has_motion in zip(tables, described, notes, moves, strict=True):
        keys = options.channels
        if keys not in (None, ("all",)) and (among_files or len(tables) > 1):
            keys = tuple(key for key in keys or () if matching(columns, key))
        if keys == () or (keys is None and any(moves) and not has_motion):
            unread += columns
        else:
            readings += _interpreted(table, columns, replace(options, channels=keys), own)
    for reading in readings[:1]:
        reading.left_out = reading.left_out + left_out(unread, ())
    order = (*SENSORS, None)
    if not options.channels:
        readings.sort(key=lambda reading: order.index(reading.channels[0].meaning.sensor))
    return readings, [column for columns in described for column in columns]


def _interpreted(table: Table, columns: list[Column], options: ReadOptions, notes: Notes) -> list["Reading"]:
    options = options.or_else(table.hints.stated_options)
    for warning in table.hints.warnings:
        notes.warn(warning)
    columns = with_leading_labels(table, columns, options, notes)
    subjects = subject_columns(table, columns, options, notes)
    if subjects:
        check_count(table, subjects)
    others = [column for column in columns if column not in subjects]
    groups, times = clock_groups(table, others, options)
    clocks = [] if groups else [choose_clock(table, others, options, notes, one_wearer=not subjects)]
    taken = {column.index for column in subjects + times}.union(*(clock.columns for clock in clocks))
    channels = channel_columns(columns, taken, options, notes)
    parts = [(channels, table.hints.rate)]
    if groups:
        if strays := [each.name for each in channels if not any(each in group.members for group in groups)]:
            raise InputError(
                f"column {excerpt(strays[0])} has neither a time column nor a rate; see {spell('channels')}"
            )
        groups = [group._replace(members=[each for each in channels if each in group.members]) for group in groups]
        groups = [group for group in groups if group.members]
        clocks = group_clocks(table, groups, times, others, options, notes)
        parts = [(group.members, group.rate or table.hints.rate) for group in groups]
    if subjects:
        # Each subject's own clock has its own origin, which the first rows cannot give.
        clocks = [replace(c, offset=0, absolute=False, utc=False) if c.offset else c for c in clocks]
    used = taken.union((column.index for column in channels), *(clock.columns for clock in clocks))
    unused = [c.name for c in columns if c.index not in used and (c.header or c.sample.null_count < len(c.sample))]
    numbers = [Numbers(other_groups=False).normalise(code) for code in options.missing or ()]
    shared = (subjects, notes, unused, left_out(columns, used), [float(code) for code in numbers if code], bool(groups))
    return [
        Reading(table, own, clock, options.sample_rate or rate, *shared)
        for (own, rate), clock in zip(parts, clocks, strict=True)
    ]


@dataclass(eq=False)
class Reading:
    """The channels of a table that share a clock."""

    table: Table
    channels: list[Column]
    clock: Clock
    rate: float | None  # as stated
    subjects: list[Column]
    notes: Notes  # of what was guessed in understanding the table
    unused: list[str]  # all other columns
    left_out: list[str]  # those of them that hold measurements
    missing_codes: list[float]
    ends_early: bool  # whether the table may go on below, for a faster sensor
    _doubts_spelling: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        for column in self.channels:
            self.check_spelling(f"{column.name} {column.unit}".strip())

    def range_of(self, column: Column) -> tuple[float, float] | None:
        """The limits of measurement that the file states for a channel."""
        ranges = self.table.hints.ranges
        # A range in a preamble is for the sensor's usual unit, and says nothing of counts.
        in_unit = f"{column.meaning.sensor} {column.meaning.unit or column.unit}"
        found = ranges.get(column.header) or ranges.get(in_unit) or ranges.get(column.meaning.sensor or "")
        return found if found and np.isfinite(found).all() and found[0] < found[1] else None

    def check_spelling(self, name: str) -> None:
        """Warn of a name that depends on the guess of a code page."""
        encoding = self.table.hints.guessed_encoding
        if encoding and re.search(r"[^\x00-\x7f°µ²]", name) and not self._doubts_spelling:
            self._doubts_spelling = True
            self.notes.warn(
                f"the file is not UTF-8 and was read as {encoding}; if {excerpt(name)} is misspelt, "
                f"give {spell('encoding')}"
            )

    def rows(self, notes: Notes) -> Iterator[SubjectRows]:
        """One pass over the table. What concerns the file rather than one subject goes into `notes`."""
        wanted = dict(self.clock.columns) | {column.index: pa.string() for column in self.subjects}
        wanted |= {column.index: pa.float64() for column in self.channels}
        count, names, places = 0, SubjectNames(self.subjects, notes), dict[str | None, _EmptyRows]()
        for batch in self.table.batches(wanted, notes):
            if LOST in batch and (self.clock.read or self.subjects):
                batch = {index: column.filter(pc.invert(batch[LOST])) for index, column in batch.items()}
            values = self._values(batch, notes)
            if len(values):
                empty = self._empty(batch)
                ticks, valid = self._ticks(batch, count, values, notes)
                for subject, rows in _by_subject(names(batch) if self.subjects else None, valid, notes):
                    if ticks is None:
                        yield SubjectRows(subject, None, values[rows])
                        continue
                    own = places.get(subject) or places.setdefault(subject, _EmptyRows())
                    kept = own.push(ticks[rows], values[rows], None if empty is None else empty[rows])
                    yield from [SubjectRows(subject, *kept)] if len(kept[0]) else []
            count += len(values)
        if not self.ends_early:
            notes.count("rows_without_values_dropped", sum(own.dropped for own in places.values()))
        if 2 * notes.repairs["rows_without_time_dropped"] > count:
            raise InputError(
                f"most time stamps cannot be read ({self.clock.description}): {'; '.join(notes.warnings)}. "
                f"Check {spell('time_column')}, {spell('time_unit')}, {spell('date_order')} and {spell('time_format')}"
            )
        if self.clock.read:
            # With time stamps, an empty row changes nothing.
            del notes.repairs["empty_rows_skipped"], notes.repairs["empty_rows_kept"]

    def _values(self, batch: Batch, notes: Notes) -> Floats:
        values = np.column_stack([as_floats(batch[column.index]) for column in self.channels])
        if (infinite := np.isinf(values)).any():
            notes.count("infinite_values", int(infinite.sum()))
            values[infinite] = np.nan
        if self.missing_codes:
            coded = np.isin(values, self.missing_codes)
            notes.count("missing_codes", int(coded.sum()))
            values[coded] = np.nan
        elif values.shape[1] > 1:
            extreme = values[np.abs(values[:, 0]) >= 999]
            for code in np.intersect1d(extreme[(extreme == extreme[:, :1]).all(axis=1), 0], _USUAL_CODES):
                notes.warn(f"some rows hold {code:g} throughout; if that means missing, give {spell('missing')}")
        return values

    def _empty(self, batch: Batch) -> Flags | None:
        """The rows in which every channel's cell is empty, if there can be any."""
        cells = [batch[column.index] for column in self.channels]
        if not self.table.hints.has_empty_cells or not all(each.null_count for each in cells):
            return None
        return np.logical_and.reduce([as_flags(each.is_null()) for each in cells])

    def _ticks(self, batch: Batch, rows_before: int, values: Floats, notes: Notes) -> tuple[Ints | None, Flags | None]:
        """The ticks, unless counting rows gives them, and which rows to keep, unless that is all."""
        number = np.arange(rows_before, rows_before + len(values)) if self.ends_early else None
        if self.clock.read is None:
            return None if self.subjects else number, None
        ticks, readable = self.clock.read(batch)
        valid = readable & (ticks > -LIMIT) & (ticks < LIMIT)
        lost = ~valid
        if number is not None:
            # Below a sensor's last sample, its columns are empty or filled up with zeros.
            lost &= ~np.isnan(values).all(axis=1)
            valid &= (ticks != 0) | values.any(axis=1) | (number == 0)
        if lost.any():
            row = int(lost.argmax())
            cell = pc.cast(batch[next(iter(self.clock.columns))][row : row + 1], pa.string())[0].as_py() or ""
            place = f"data row {rows_before + row + 1}, {excerpt(cell)}"
            place += ", outside the years 1824 to 2115 that can be read" * bool(readable[row] or _is_out_of_range(cell))
            notes.count("rows_without_time_dropped", int(lost.sum()), place)
        return ticks, None if valid.all() else valid


def _is_out_of_range(cell: str) -> bool:
    if re.fullmatch(r"\s*[-+]?\d+\.?\d*([eE]\+?\d+)?\s*", cell):
        return True
    years = re.findall(r"(?<![\d.,+])\d{4}(?=[-/. ])|(?<=\d[-/.]\d\d[-/.])\d{4}\b|(?<=[-/])\d{4}(?= |$)", cell)
    return bool(years) and not 1824 <= int(years[0]) <= 2115


class _EmptyRows:
    """Drops one subject's rows that have a time and no values, unless they lie in a hole between two samples."""

    def __init__(self) -> None:
        self._last: int | None = None  # the tick of the last row with values
        self._waiting: list[Ints] = []  # of the empty rows since
        self._step = 0.0
        self._dropped = 0

    @property
    def dropped(self) -> int:
        return self._dropped + sum(map(len, self._waiting))

    def push(self, ticks: Ints, values: Floats, empty: Flags | None) -> tuple[Ints, Floats]:
        if not self._step and len(ticks) > 1:
            self._step = float(np.median(np.abs(np.diff(ticks[:256]))))
        if empty is None and not self._waiting:
            self._last = int(ticks[-1])
            return ticks, values
        if empty is not None and empty.all():
            self._waiting.append(ticks)
            return ticks[:0], values[:0]
        earlier = sum(map(len, self._waiting))
        ticks = np.concatenate([*self._waiting, ticks])
        empty = np.concatenate([np.ones(earlier, bool), np.zeros(len(values), bool) if empty is None else empty])
        values = np.concatenate([np.full((earlier, values.shape[1]), np.nan), values])
        filled = ticks[~empty]
        end, passed = int(np.flatnonzero(~empty)[-1]) + 1, np.cumsum(~empty)
        before = np.append(filled[0] if self._last is None else self._last, filled)[passed[:end]]
        after = np.append(filled, filled[-1])[passed[:end]]
        low, high = np.minimum(before, after), np.maximum(before, after)
        kept = ~empty[:end] | ((low < ticks[:end]) & (ticks[:end] < high) & (high - low > 1.5 * self._step))
        self._last, self._waiting = int(filled[-1]), [ticks[end:]] if end < len(ticks) else []
        self._dropped += int((~kept).sum())
        return ticks[:end][kept], values[:end][kept]


def _by_subject(
    names: pa.Array | None, valid: Flags | None, notes: Notes
) -> Iterator[tuple[str | None, Ints | Flags | slice]]:
    """Each subject of a batch, with its valid rows."""
    if names is None:
        if valid is None or valid.any():
            yield None, slice(None) if valid is None else valid
        return
    named = as_flags(pc.not_equal(names, ""))
    notes.count("rows_without_subject_dropped", int((~named if valid is None else ~named & valid).sum()))
    kept = np.flatnonzero(named if valid is None else named & valid)
    encoded = names.take(kept).dictionary_encode()
    codes = encoded.indices.to_numpy()
    groups = np.split(kept[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    yield from zip(encoded.dictionary.to_pylist(), groups, strict=False)

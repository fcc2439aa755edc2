"""A table, understood: its clock, its channels and its subjects, and a pass over its rows."""

import re
from collections import defaultdict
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
from rnsgp_pipe.readers.time.several import Group, clock_groups, group_clocks

# Values that loggers write for "missing". They only give a warning, unless the option `missing` names them.
_USUAL_MISSING_CODES = (-99999, -9999, -999, 9999, 99999)
_SMALLEST_CODE = min(map(abs, _USUAL_MISSING_CODES))
# The whole years that lie within `LIMIT` nanoseconds of 1970.
_FIRST_YEAR = 1824
_LAST_YEAR = 2115
_PLAIN_NUMBER = re.compile(r"\s*[-+]?\d+\.?\d*([eE]\+?\d+)?\s*")
# Four digits at the start of a date, after its day and month, or at its end.
_YEAR_IN_DATE = re.compile(r"(?<![\d.,+])\d{4}(?=[-/. ])|(?<=\d[-/.]\d\d[-/.])\d{4}\b|(?<=[-/])\d{4}(?= |$)")
# The usual step between a subject's rows is measured on this many first ones.
_ROWS_FOR_STEP = 256
# Two samples have a hole between them if they lie more than this many usual steps apart.
_HOLE_STEPS = 1.5


class SubjectRows(NamedTuple):
    """Rows of one subject, in the order of the file."""

    subject: str | None
    ticks: Ints | None  # None if only the rate tells the time
    values: Floats


def interpret_tables(
    tables: list[Table], file_name: str, options: ReadOptions, among_files: bool
) -> tuple[list["Reading"], list[Column]]:
    """A reading for each clock of a file that has channels to read, and all the file's columns.

    `among_files` says that other files are read with the same options, and may hold some of the channels named there.
    """
    notes_by_table = [Notes() for _ in tables]
    columns_by_table = [
        describe_columns(table, file_name, options, notes) for table, notes in zip(tables, notes_by_table, strict=True)
    ]
    all_columns = [column for columns in columns_by_table for column in columns]
    file_has_motion = _has_motion(all_columns)
    one_of_several = among_files or len(tables) > 1

    readings: list[Reading] = []
    unread: list[Column] = []
    for table, columns, notes in zip(tables, columns_by_table, notes_by_table, strict=True):
        keys = options.channels
        if one_of_several and keys is not None and keys != ("all",):
            keys = tuple(key for key in keys if matching(columns, key))
        is_side_table = keys is None and file_has_motion and not _has_motion(columns)
        if keys == () or is_side_table:
            unread += columns
        else:
            readings += _interpret_table(table, columns, replace(options, channels=keys), notes)
    if readings:
        readings[0].left_out = readings[0].left_out + left_out(unread, ())
    if not options.channels:
        sensor_order = (*SENSORS, None)
        readings.sort(key=lambda reading: sensor_order.index(reading.channels[0].meaning.sensor))
    return readings, all_columns


def _has_motion(columns: list[Column]) -> bool:
    return any(column.meaning.role == "motion" or sensor_measured(column.meaning) for column in columns)


def _interpret_table(table: Table, columns: list[Column], options: ReadOptions, notes: Notes) -> list["Reading"]:
    """Find a table's subjects, clocks and channels, and make a reading for every clock."""
    options = options.or_else(table.hints.stated_options)
    for warning in table.hints.warnings:
        notes.warn(warning)

    columns = with_leading_labels(table, columns, options, notes)
    subjects = subject_columns(table, columns, options, notes)
    if subjects:
        check_count(table, subjects)
    others = [column for column in columns if column not in subjects]

    # There are groups only if the sensors have clocks of their own.
    groups, time_columns = clock_groups(table, others, options)
    taken = {column.index for column in subjects + time_columns}
    if groups:
        channels = channel_columns(columns, taken, options, notes)
        groups = _groups_of_channels(groups, channels)
        clocks = group_clocks(table, groups, time_columns, others, options, notes)
    else:
        clocks = [choose_clock(table, others, options, notes, one_wearer=not subjects)]
        taken.update(clocks[0].columns)
        channels = channel_columns(columns, taken, options, notes)
    if subjects:
        # Each subject's own clock has its own origin, which the first rows cannot give.
        clocks = [replace(clock, offset=0, absolute=False, utc=False) if clock.offset else clock for clock in clocks]

    used = taken | {column.index for column in channels}
    for clock in clocks:
        used.update(clock.columns)
    unused = [column.name for column in columns if column.index not in used and not column.is_blank]
    measurements_left_out = left_out(columns, used)
    codes = [Numbers(other_groups=False).normalise(code) for code in options.missing or ()]
    missing_codes = [float(code) for code in codes if code]
    return [
        Reading(
            table=table,
            channels=group.members,
            clock=clock,
            rate=options.sample_rate or group.rate or table.hints.rate,
            subjects=subjects,
            notes=notes,
            unused=unused,
            left_out=measurements_left_out,
            missing_codes=missing_codes,
            ends_early=bool(groups),
        )
        for group, clock in zip(groups or [Group(channels)], clocks, strict=True)
    ]


def _groups_of_channels(groups: list[Group], channels: list[Column]) -> list[Group]:
    """The groups that hold any of the channels, with only those as their members. Every channel needs a group."""
    for channel in channels:
        if not any(channel in group.members for group in groups):
            raise InputError(
                f"column {excerpt(channel.name)} has neither a time column nor a rate; "
                f"leave it out by naming the others with {spell('channels')}"
            )
    narrowed = []
    for group in groups:
        if members := [channel for channel in channels if channel in group.members]:
            narrowed.append(group._replace(members=members))
    return narrowed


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

    @property
    def channel_names(self) -> list[str]:
        return [column.name for column in self.channels]

    def range_of(self, column: Column) -> tuple[float, float] | None:
        """The limits of measurement that the file states for a channel."""
        ranges = self.table.hints.ranges
        sensor = column.meaning.sensor
        # A range in a preamble is for the sensor's usual unit, and says nothing of counts.
        sensor_and_unit = f"{sensor} {column.meaning.unit or column.unit}"
        limits = ranges.get(column.header) or ranges.get(sensor_and_unit) or ranges.get(sensor or "")
        if limits and np.isfinite(limits).all() and limits[0] < limits[1]:
            return limits
        return None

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
        wanted = dict(self.clock.columns)
        wanted |= {column.index: pa.string() for column in self.subjects}
        wanted |= {column.index: pa.float64() for column in self.channels}
        subject_names = SubjectNames(self.subjects, notes)
        empty_row_filters: defaultdict[str | None, _EmptyRows] = defaultdict(_EmptyRows)
        row_count = 0
        for batch in self.table.batches(wanted, notes):
            if LOST in batch and (self.clock.read or self.subjects):
                # A row holds a lost sample's place only where counting the rows tells the time.
                batch = {index: column.filter(pc.invert(batch[LOST])) for index, column in batch.items()}
            values = self._values(batch, notes)
            if not len(values):
                continue
            empty = self._empty(batch)
            ticks, valid = self._ticks(batch, row_count, values, notes)
            names = subject_names(batch) if self.subjects else None
            for subject, rows in _by_subject(names, valid, notes):
                if ticks is None:
                    yield SubjectRows(subject, None, values[rows])
                    continue
                empty_rows = None if empty is None else empty[rows]
                kept_ticks, kept_values = empty_row_filters[subject].push(ticks[rows], values[rows], empty_rows)
                if len(kept_ticks):
                    yield SubjectRows(subject, kept_ticks, kept_values)
            row_count += len(values)

        if not self.ends_early:
            dropped = sum(row_filter.dropped for row_filter in empty_row_filters.values())
            notes.count("rows_without_values_dropped", dropped)
        if 2 * notes.repairs["rows_without_time_dropped"] > row_count:
            raise InputError(
                f"most time stamps cannot be read ({self.clock.description}): {'; '.join(notes.warnings)}. "
                f"Check {spell('time_column')}, {spell('time_unit')}, {spell('date_order')} and {spell('time_format')}"
            )
        if self.clock.read:
            # With time stamps, an empty row changes nothing.
            del notes.repairs["empty_rows_skipped"], notes.repairs["empty_rows_kept"]

    def _values(self, batch: Batch, notes: Notes) -> Floats:
        """A batch's values on (row, channel), with NaN for infinities and for the user's codes for missing."""
        values = np.column_stack([as_floats(batch[column.index]) for column in self.channels])
        infinite = np.isinf(values)
        if infinite.any():
            notes.count("infinite_values", int(infinite.sum()))
            values[infinite] = np.nan
        if self.missing_codes:
            coded = np.isin(values, self.missing_codes)
            notes.count("missing_codes", int(coded.sum()))
            values[coded] = np.nan
        elif values.shape[1] > 1:
            _warn_of_missing_codes(values, notes)
        return values

    def _empty(self, batch: Batch) -> Flags | None:
        """The rows in which every channel's cell is empty, if there can be any."""
        columns = [batch[column.index] for column in self.channels]
        if not self.table.hints.has_empty_cells or not all(cells.null_count for cells in columns):
            return None
        return np.logical_and.reduce([as_flags(cells.is_null()) for cells in columns])

    def _ticks(self, batch: Batch, rows_before: int, values: Floats, notes: Notes) -> tuple[Ints | None, Flags | None]:
        """A batch's ticks (None if counting the rows gives them), and which rows to keep (None for all)."""
        row_numbers = np.arange(rows_before, rows_before + len(values)) if self.ends_early else None
        if self.clock.read is None:
            ticks = None if self.subjects else row_numbers
            return ticks, None
        ticks, readable = self.clock.read(batch)
        valid = readable & (ticks > -LIMIT) & (ticks < LIMIT)
        lost = ~valid
        if row_numbers is not None:
            # Below a sensor's last sample, its columns are empty or filled up with zeros.
            lost &= ~np.isnan(values).all(axis=1)
            valid &= (ticks != 0) | values.any(axis=1) | (row_numbers == 0)
        if lost.any():
            row = int(lost.argmax())
            stamps = batch[next(iter(self.clock.columns))]
            cell = pc.cast(stamps[row : row + 1], pa.string())[0].as_py() or ""
            place = f"data row {rows_before + row + 1}, {excerpt(cell)}"
            if readable[row] or _is_out_of_range(cell):
                place += f", outside the years {_FIRST_YEAR} to {_LAST_YEAR} that can be read"
            notes.count("rows_without_time_dropped", int(lost.sum()), place)
        return ticks, None if valid.all() else valid


def _warn_of_missing_codes(values: Floats, notes: Notes) -> None:
    """Warn of rows in which all channels hold the same usual code for missing, such as -9999."""
    extreme_rows = values[np.abs(values[:, 0]) >= _SMALLEST_CODE]
    all_alike = (extreme_rows == extreme_rows[:, :1]).all(axis=1)
    for code in np.intersect1d(extreme_rows[all_alike, 0], _USUAL_MISSING_CODES):
        notes.warn(f"some rows hold {code:g} throughout; if that means missing, give {spell('missing')}")


def _is_out_of_range(cell: str) -> bool:
    """Whether a stamp that could not be read is well formed, so that its size must be what is wrong."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return True
    years = _YEAR_IN_DATE.findall(cell)
    return bool(years) and not _FIRST_YEAR <= int(years[0]) <= _LAST_YEAR


class _EmptyRows:
    """Drops one subject's rows that have a time and no values, unless they lie in a hole between two samples."""

    def __init__(self) -> None:
        self._last_filled: int | None = None  # the tick of the last row with values
        self._waiting: list[Ints] = []  # the ticks of the empty rows since
        self._step = 0.0  # the usual one, in ticks
        self._dropped = 0

    @property
    def dropped(self) -> int:
        """The number of rows dropped, counting those that no sample has followed."""
        return self._dropped + sum(map(len, self._waiting))

    def push(self, ticks: Ints, values: Floats, empty: Flags | None) -> tuple[Ints, Floats]:
        """Take the next rows, and give those to keep. Empty rows at the end wait for the next sample."""
        if not self._step and len(ticks) > 1:
            self._step = float(np.median(np.abs(np.diff(ticks[:_ROWS_FOR_STEP]))))
        if empty is None:
            if not self._waiting:
                self._last_filled = int(ticks[-1])
                return ticks, values
            empty = np.zeros(len(values), bool)
        elif empty.all():
            self._waiting.append(ticks)
            return ticks[:0], values[:0]

        waiting_rows = sum(map(len, self._waiting))
        ticks = np.concatenate([*self._waiting, ticks])
        empty = np.concatenate([np.ones(waiting_rows, bool), empty])
        values = np.concatenate([np.full((waiting_rows, values.shape[1]), np.nan), values])

        end = int(np.flatnonzero(~empty)[-1]) + 1
        kept = ~empty[:end] | self._in_holes(ticks[:end], empty[:end])
        self._last_filled = int(ticks[end - 1])
        self._waiting = [ticks[end:]] if end < len(ticks) else []
        self._dropped += int((~kept).sum())
        return ticks[:end][kept], values[:end][kept]

    def _in_holes(self, ticks: Ints, empty: Flags) -> Flags:
        """Which rows lie strictly between the samples above and below them, where those leave room for another."""
        filled_ticks = ticks[~empty]
        filled_so_far = np.cumsum(~empty)
        tick_above_all = filled_ticks[0] if self._last_filled is None else self._last_filled
        above = np.append(tick_above_all, filled_ticks)[filled_so_far]
        below = np.append(filled_ticks, filled_ticks[-1])[filled_so_far]
        # The rows may run backwards in time.
        earlier = np.minimum(above, below)
        later = np.maximum(above, below)
        return (earlier < ticks) & (ticks < later) & (later - earlier > _HOLE_STEPS * self._step)


def _by_subject(
    names: pa.Array | None, valid: Flags | None, notes: Notes
) -> Iterator[tuple[str | None, Ints | Flags | slice]]:
    """Each subject of a batch, with an index of its valid rows. `valid` is None if all rows are."""
    if names is None:
        if valid is None:
            yield None, slice(None)
        elif valid.any():
            yield None, valid
        return
    named = as_flags(pc.not_equal(names, ""))
    unnamed = ~named
    if valid is not None:
        named = named & valid
        unnamed = unnamed & valid
    notes.count("rows_without_subject_dropped", int(unnamed.sum()))
    kept = np.flatnonzero(named)
    encoded = names.take(kept).dictionary_encode()
    codes = encoded.indices.to_numpy()
    sorted_by_subject = kept[np.argsort(codes, kind="stable")]
    subject_ends = np.cumsum(np.bincount(codes))
    rows_by_subject = np.split(sorted_by_subject, subject_ends[:-1])
    yield from zip(encoded.dictionary.to_pylist(), rows_by_subject, strict=False)

"""A table, understood: its clock, its channels and its subjects, and a pass over its rows."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.columns import channel_columns, describe_columns
from rnsgp_pipe.readers.formats.text.cells import Numbers
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.subjects import SubjectNames, subject_columns
from rnsgp_pipe.readers.table import LOST, Batch, Flags, Floats, Ints, Table, as_flags, as_floats
from rnsgp_pipe.readers.time.column import choose_clock
from rnsgp_pipe.readers.time.numeric import LIMIT

_USUAL_CODES = (-99999, -9999, -999, 9999, 99999)


class Rows(NamedTuple):
    subject: str | None
    ticks: Ints | None  # None if only the rate tells the time
    values: Floats


class Reading:
    def __init__(self, table: Table, file_name: str, options: ReadOptions) -> None:
        self.table, self.notes = table, Notes()
        self._doubts_spelling = False
        if table.hints.warning:
            self.notes.warn(table.hints.warning)
        self.columns = describe_columns(table, file_name, options, self.notes)
        self.subjects = subject_columns(table, self.columns, options, self.notes)
        others = [column for column in self.columns if column not in self.subjects]
        self.clock = choose_clock(table, others, options, self.notes)
        self._wanted = dict(self.clock.columns) | {column.index: pa.string() for column in self.subjects}
        self.channels = channel_columns(self.columns, self._wanted, options, self.notes)
        self._wanted |= {column.index: pa.float64() for column in self.channels}
        self.unused = [
            c.name
            for c in self.columns
            if c.index not in self._wanted and (c.header or c.sample.null_count < len(c.sample))
        ]
        self.rate = options.sample_rate or table.hints.rate
        codes = (Numbers(other_groups=False).normalise(code) for code in options.missing or ())
        self._missing_codes = [float(code) for code in codes if code]
        for column in self.channels:
            self.check_spelling(f"{column.name} {column.unit}".strip())

    def check_spelling(self, name: str) -> None:
        """Warn of a name that depends on the guess of a code page."""
        encoding = self.table.hints.guessed_encoding
        if encoding and re.search(r"[^\x00-\x7f°µ²]", name) and not self._doubts_spelling:
            self._doubts_spelling = True
            self.notes.warn(
                f"the file is not UTF-8 and was read as {encoding}; if {excerpt(name)} is misspelt, "
                f"give {spell('encoding')}"
            )

    def rows(self, notes: Notes) -> Iterator[Rows]:
        """One pass over the table. What concerns the file rather than one subject goes into `notes`."""
        count, names = 0, SubjectNames(self.subjects, notes)
        for batch in self.table.batches(self._wanted, notes):
            if LOST in batch and (self.clock.read or self.subjects):
                batch = {index: column.filter(pc.invert(batch[LOST])) for index, column in batch.items()}
            values = self._values(batch, notes)
            if len(values):
                ticks, valid = self._ticks(batch, count, notes)
                yield from _by_subject(names(batch) if self.subjects else None, ticks, valid, values, notes)
            count += len(values)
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
        if self._missing_codes:
            coded = np.isin(values, self._missing_codes)
            notes.count("missing_codes", int(coded.sum()))
            values[coded] = np.nan
        elif values.shape[1] > 1:
            extreme = values[np.abs(values[:, 0]) >= 999]
            for code in np.intersect1d(extreme[(extreme == extreme[:, :1]).all(axis=1), 0], _USUAL_CODES):
                notes.warn(f"some rows hold {code:g} throughout; if that means missing, give {spell('missing')}")
        return values

    def _ticks(self, batch: Batch, rows_before: int, notes: Notes) -> tuple[Ints | None, Flags | None]:
        if self.clock.read is None:
            return None, None
        ticks, valid = self.clock.read(batch)
        valid = valid & (ticks > -LIMIT) & (ticks < LIMIT)
        if valid.all():
            return ticks, None
        row = int(valid.argmin())
        cell = pc.cast(batch[next(iter(self.clock.columns))][row : row + 1], pa.string())[0].as_py()
        place = f"data row {rows_before + row + 1}, {excerpt(cell or '')}"
        notes.count("rows_without_time_dropped", int((~valid).sum()), place)
        return ticks, valid


def _by_subject(
    names: pa.Array | None, ticks: Ints | None, valid: Flags | None, values: Floats, notes: Notes
) -> Iterator[Rows]:
    if names is None:
        if valid is None or ticks is None:
            yield Rows(None, ticks, values)
        elif valid.any():
            yield Rows(None, ticks[valid], values[valid])
        return
    named = as_flags(pc.not_equal(names, ""))
    notes.count("rows_without_subject_dropped", int((~named if valid is None else ~named & valid).sum()))
    kept = np.flatnonzero(named if valid is None else named & valid)
    encoded = names.take(kept).dictionary_encode()
    codes = encoded.indices.to_numpy()
    groups = np.split(kept[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    for name, rows in zip(encoded.dictionary.to_pylist(), groups, strict=False):
        yield Rows(name, None if ticks is None else ticks[rows], values[rows])

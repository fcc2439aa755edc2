"""A table, understood: its clock, its channels and its subjects, and a pass over its rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.clock import choose_clock
from rnsgp_pipe.readers.columns import channel_columns, describe_columns, subject_column
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.numeric_time import LIMIT
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import Batch, Flags, Floats, Ints, Table, as_flags, as_floats
from rnsgp_pipe.readers.text.cells import Numbers


class Rows(NamedTuple):
    subject: str | None
    ticks: Ints | None  # None if only the rate tells the time
    values: Floats


class Reading:
    def __init__(self, table: Table, file_name: str, options: ReadOptions) -> None:
        self.table, self.notes = table, Notes()
        if table.hints.warning:
            self.notes.warn(table.hints.warning)
        self.columns = describe_columns(table, file_name, options, self.notes)
        self.subject = subject_column(self.columns, options, self.notes)
        others = [column for column in self.columns if column is not self.subject]
        self.clock = choose_clock(table, others, options, self.notes)
        self._wanted = dict(self.clock.columns) | ({self.subject.index: pa.string()} if self.subject else {})
        self.channels = channel_columns(self.columns, self._wanted, options)
        self._wanted |= {column.index: pa.float64() for column in self.channels}
        self.unused = [
            c.name
            for c in self.columns
            if c.index not in self._wanted and (c.header or c.sample.null_count < len(c.sample))
        ]
        self.rate = options.sample_rate or table.hints.rate
        codes = (Numbers(other_groups=False).normalise(code) for code in options.missing or ())
        self._missing_codes = [float(code) for code in codes if code]

    def rows(self, notes: Notes) -> Iterator[Rows]:
        """One pass over the table. What concerns the file rather than one subject goes into `notes`."""
        count = 0
        for batch in self.table.batches(self._wanted, notes):
            values = self._values(batch, notes)
            if len(values):
                yield from self._by_subject(batch, *self._ticks(batch, count, notes), values, notes)
            count += len(values)
        if 2 * notes.repairs["rows_without_time_dropped"] > count:
            raise InputError(
                f"most time stamps cannot be read ({self.clock.description}): {'; '.join(notes.warnings)}. "
                f"Check {spell('time_column')}, {spell('time_unit')}, {spell('date_order')} and {spell('time_format')}"
            )
        if self.clock.read:
            # With time stamps, an empty row changes nothing.
            del notes.repairs["empty_rows_skipped"]

    def _values(self, batch: Batch, notes: Notes) -> Floats:
        values = np.column_stack([as_floats(batch[column.index]) for column in self.channels])
        if (infinite := np.isinf(values)).any():
            notes.count("infinite_values", int(infinite.sum()))
            values[infinite] = np.nan
        if self._missing_codes:
            coded = np.isin(values, self._missing_codes)
            notes.count("missing_codes", int(coded.sum()))
            values[coded] = np.nan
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
        self, batch: Batch, ticks: Ints | None, valid: Flags | None, values: Floats, notes: Notes
    ) -> Iterator[Rows]:
        if self.subject is None:
            if valid is None or ticks is None:
                yield Rows(None, ticks, values)
            elif valid.any():
                yield Rows(None, ticks[valid], values[valid])
            return
        names = pc.utf8_trim_whitespace(batch[self.subject.index]).fill_null("")
        named = as_flags(pc.not_equal(names, ""))
        notes.count("rows_without_subject_dropped", int((~named if valid is None else ~named & valid).sum()))
        kept = np.flatnonzero(named if valid is None else named & valid)
        encoded = names.take(kept).dictionary_encode()
        codes = encoded.indices.to_numpy()
        groups = np.split(kept[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
        for name, rows in zip(encoded.dictionary.to_pylist(), groups, strict=False):
            yield Rows(name, None if ticks is None else ticks[rows], values[rows])

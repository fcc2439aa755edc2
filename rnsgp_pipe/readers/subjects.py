"""Long tables: which columns say whose row it is."""

import re
import unicodedata
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import limits
from rnsgp_pipe.readers.columns import Column, find, is_none
from rnsgp_pipe.readers.names import time_unit
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import Batch, Flags, Table, as_flags, finite, is_numeric
from rnsgp_pipe.readers.time import dates
from rnsgp_pipe.readers.time.counter import counts_packets

_SOURCE = re.compile(r"(sensor|device|imu|node) ?(type|name|id|no|number)?|id|name|address|mac")
# These may as well name an activity, so they count only if they take turns.
_PERHAPS_SOURCE = re.compile(rf"{_SOURCE.pattern}|type|tag|channel|axis")
_MOST_STREAMS = 64


def subject_columns(table: Table, columns: list[Column], options: ReadOptions, notes: Notes) -> list[Column]:
    """The column that names the subject, and the one that tells several sensors' rows apart."""
    if options.subject_column is not None:
        keys = [key for key in options.subject_column if not is_none(key)]
        return [find(columns, key, "subject_column")[0] for key in keys]
    filled = [column for column in columns if column.sample.null_count < len(column.sample)]
    found = [column for column in filled if column.meaning.role == "subject"][:1]
    readings = [column for column in filled if is_numeric(column.sample) and column.meaning.role != "time"]
    for column in filled:
        if not _has_few_values(column) or column in found or readings == [column]:
            continue
        if _takes_turns(column, found) or (not found and _names_sources(column, table)):
            notes.warn(
                f"each value of column {excerpt(column.name)} is read as a recording of its own; "
                f"{spell('subject_column', found[0].name if found else 'none')} reads them as one"
            )
            return [*found, column]
    return found


def with_leading_labels(table: Table, columns: list[Column], options: ReadOptions, notes: Notes) -> list[Column]:
    """Where no name marks a subject, leading columns that keep their value for long are labels, not time or data.

    The first is the subject if it changes and no value comes back later, or if its values take turns.
    """
    filled = [column for column in columns if column.sample.null_count < len(column.sample)]
    if table.hints.meanings or (options.channels and options.time_column is not None):
        return columns
    if any(column.meaning.role in ("time", "subject", "motion") for column in filled[:1]) or any(
        column.meaning.role in ("time", "subject") or _is_stamp(column) for column in filled if column.header
    ):
        return columns
    count = next((n for n, column in enumerate(filled) if not _may_be_label(column, options)), 0)
    labels, rest = filled[:count], filled[count:]
    if not labels:
        return columns
    first, timed = labels[0], _is_stamp(rest[0]) or rest[0].rises
    turns, is_text = _changes(first).mean() > 0.25, pa.types.is_string(first.sample.type)
    in_seconds = timed and pa.types.is_floating(rest[0].sample.type)
    if not is_text and not in_seconds and _counts_seconds(first, options.sample_rate or table.hints.rate, timed):
        return columns
    # Without a time column behind them, only readings that do change show that these are none.
    if not timed and (turns or not all(_changes(each).mean() > 0.5 for each in rest[:3])):
        return columns
    numbered = not is_text or re.search(r"\d", first.sample.drop_null()[0].as_py())
    is_subject = numbered and options.subject_column is None and (turns or _has_one_run_each(first, table))
    if is_subject:
        notes.warn(
            f"each value of column {excerpt(first.name)} is read as a subject; "
            f"{spell('subject_column', 'none')} reads them as one"
        )
    elif not timed and not is_text and not finite(first.sample).any():
        return columns
    roles = dict.fromkeys(labels if timed else labels[:1], "auxiliary") | ({first: "subject"} if is_subject else {})
    return [replace(c, meaning=replace(c.meaning, role=roles[c])) if c in roles else c for c in columns]


def _is_stamp(column: Column) -> bool:
    if not pa.types.is_string(column.sample.type):
        return pa.types.is_temporal(column.sample.type)
    return bool(dates.kind_of(column.sample.drop_null()[0].as_py()))


def _may_be_label(column: Column, options: ReadOptions) -> bool:
    is_time = options.time_column in (column.index, column.name) or time_unit(column.unit) or _is_stamp(column)
    if is_time or column.meaning.role not in ("other", "auxiliary", "counter") or len(column.sample) < 8:
        return False
    if counts_packets(column):
        return False
    if not is_numeric(column.sample):
        return pa.types.is_string(column.sample.type)
    values = finite(column.sample)
    whole = len(values) and ((values == np.rint(values)) & (values >= 0) & (values < 1e8)).all()
    return bool(whole and len(np.unique(values)) <= len(values) / 4)


def _counts_seconds(column: Column, rate: float | None, timed: bool) -> bool:
    """Whether a column that goes up by one at even intervals holds whole seconds. Without a rate, nothing shows it."""
    steps = np.diff(finite(column.sample))
    runs = np.diff(np.flatnonzero(steps))
    if len(runs) < 2 or not np.isin(steps, (0, 1)).all() or np.ptp(runs) > 2 + 0.1 * np.median(runs):
        return False
    if not rate and not timed:
        raise InputError(
            f"column {excerpt(column.name)} goes up by one every {np.median(runs):g} rows, so it may hold whole "
            f"seconds or number the subjects; give {spell('time_column', column.index)}, or {spell('sample_rate')}"
        )
    return bool(rate and abs(np.median(runs) / rate - 1) < 0.2)


def _has_one_run_each(column: Column, table: Table) -> bool:
    seen: dict[str, None] = {}
    for batch in table.batches({column.index: pa.string()}, Notes()):
        cells = pc.utf8_trim_whitespace(batch[column.index]).drop_null()
        for name in pc.run_end_encode(cells.filter(pc.not_equal(cells, ""))).values.to_pylist():
            if name in seen and name != next(reversed(seen)):
                return False
            seen[name] = None
        if len(seen) > limits.SUBJECTS:
            break
    return len(seen) > 1


def check_count(table: Table, columns: list[Column]) -> None:
    """Refuse too many subjects from their names alone, before any of their samples is worked on."""
    names, seen = SubjectNames(columns, Notes()), set[str]()
    for batch in table.batches({column.index: pa.string() for column in columns}, Notes()):
        seen.update(pc.unique(names(batch)).to_pylist())
        if len(seen) - ("" in seen) > limits.SUBJECTS:
            raise InputError(f"more than the limit of {limits.SUBJECTS:,} subjects; check {spell('subject_column')}")


def _has_few_values(column: Column) -> bool:
    sample = column.sample
    if not (pa.types.is_string(sample.type) or pa.types.is_integer(sample.type)) or 2 * sample.null_count > len(sample):
        return False
    return bool(pc.count_distinct(sample).as_py() <= min(_MOST_STREAMS, len(sample) / 4))


def _changes(column: Column) -> Flags:
    return as_flags(pc.not_equal(column.sample[1:], column.sample[:-1]))


def _takes_turns(column: Column, subjects: list[Column]) -> bool:
    """Whether the value changes from row to row, as no label does."""
    if not _PERHAPS_SOURCE.fullmatch(column.meaning.words):
        is_text = pa.types.is_string(column.sample.type) and not dates.kind_of(column.sample.drop_null()[0].as_py())
        if not is_text or column.meaning.role != "other":
            return False
    changes = _changes(column)
    for subject in subjects:
        changes = changes & ~_changes(subject)
    return bool(changes.mean() > (0.01 if _SOURCE.fullmatch(column.meaning.words) else 0.25))


def _names_sources(column: Column, table: Table) -> bool:
    if not _SOURCE.fullmatch(column.meaning.words):
        return False
    seen = set[str]()
    # The second source may begin anywhere in the file.
    for batch in table.batches({column.index: pa.string()}, Notes()):
        seen |= {name.strip() for name in pc.unique(batch[column.index]).drop_null().to_pylist()} - {""}
        if len(seen) > 1:
            return True
    return False


class SubjectNames:
    """Gives each row of one pass its subject's name, which is empty if it has none."""

    def __init__(self, columns: list[Column], notes: Notes) -> None:
        self._columns, self._notes = columns, notes
        self._above: dict[int, str | None] = {}

    def __call__(self, batch: Batch) -> pa.Array:
        parts = [self._part(column, batch[column.index]) for column in self._columns]
        return (parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, "-")).fill_null("")

    def _part(self, column: Column, cells: pa.Array) -> pa.Array:
        encoded = cells.dictionary_encode()
        spelt = [unicodedata.normalize("NFC", name.strip()) or None for name in encoded.dictionary.to_pylist()]
        names = pa.array(spelt, pa.string()).take(encoded.indices)
        if 2 * column.sample.null_count <= len(column.sample):
            return names
        # Merged cells of a spreadsheet leave the name on a subject's first row only.
        above = pa.array([self._above.get(column.index)], pa.string())
        filled = pc.fill_null_forward(pa.concat_arrays([above, names]))
        self._above[column.index] = filled[-1].as_py()
        self._notes.count("subjects_filled_down", names.null_count - filled[1:].null_count)
        return filled[1:]

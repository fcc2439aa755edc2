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

# The names of a column that says which sensor or device a row comes from.
_SOURCE = re.compile(r"(sensor|device|imu|node) ?(type|name|id|no|number)?|id|name|address|mac")
# These may as well name an activity, so they count only if they take turns.
_PERHAPS_SOURCE = re.compile(rf"{_SOURCE.pattern}|type|tag|channel|axis")
# A column that tells sensors apart has at most this many values.
_MOST_STREAMS = 64
# A label has each of its values on at least this many rows, on average.
_ROWS_TO_A_LABEL = 4
_FEWEST_ROWS_TO_JUDGE = 8
# A whole number from here on is a time stamp rather than a label.
_LARGEST_LABEL = 1e8
# Values take turns if they change in more than this share of the rows. Far less will do under a name like "sensor".
_TURNS_SHARE = 0.25
_TURNS_SHARE_OF_SOURCE = 0.01
# A sensor's readings change in more than this share of the rows.
_READING_CHANGE_SHARE = 0.5
# Whole seconds hold nearly equal numbers of rows: these spread by at most so many rows, plus this share of the usual
# number, which is within the last share of the stated rate.
_SECOND_SPREAD_ROWS = 2
_SECOND_SPREAD_SHARE = 0.1
_RATE_TOLERANCE = 0.2


def subject_columns(table: Table, columns: list[Column], options: ReadOptions, notes: Notes) -> list[Column]:
    """The column that names the subject, and the one that tells several sensors' rows apart. Either may be absent."""
    if options.subject_column is not None:
        keys = [key for key in options.subject_column if not is_none(key)]
        return [find(columns, key, "subject_column")[0] for key in keys]
    filled = [column for column in columns if column.has_values]
    subjects = [column for column in filled if column.meaning.role == "subject"][:1]
    measurements = [column for column in filled if is_numeric(column.sample) and column.meaning.role != "time"]
    for column in filled:
        is_only_measurement = measurements == [column]
        if not _has_few_values(column) or column in subjects or is_only_measurement:
            continue
        if _takes_turns(column, subjects) or (not subjects and _names_sources(column, table)):
            notes.warn(
                f"each value of column {excerpt(column.name)} is read as a recording of its own; "
                f"{spell('subject_column', subjects[0].name if subjects else 'none')} reads them as one"
            )
            return [*subjects, column]
    return subjects


def with_leading_labels(table: Table, columns: list[Column], options: ReadOptions, notes: Notes) -> list[Column]:
    """The columns, with leading ones that keep their value for long marked as labels, so as not to be time or data.

    This is for tables whose headers do not say what is what. The first label is the subject if it changes and no
    value comes back later, or if its values take turns.
    """
    filled = [column for column in columns if column.has_values]
    roles_are_given = table.hints.meanings or (options.channels and options.time_column is not None)
    if roles_are_given or _headers_show_roles(filled):
        return columns
    label_count = next((position for position, column in enumerate(filled) if not _may_be_label(column, options)), 0)
    if not label_count:
        return columns
    labels = filled[:label_count]
    rest = filled[label_count:]
    first = labels[0]

    time_follows = _is_stamp(rest[0]) or rest[0].rises
    seconds_follow = time_follows and pa.types.is_floating(rest[0].sample.type)
    takes_turns = _changes(first).mean() > _TURNS_SHARE
    rate = options.sample_rate or table.hints.rate
    if not first.is_text and not seconds_follow and _counts_seconds(first, rate, time_follows):
        return columns
    # With no time column behind it, the first column may be a still sensor's axis, unless the next three do change.
    if not time_follows and (takes_turns or not all(map(_changes_like_a_reading, rest[:3]))):
        return columns

    # Text with no digit in it more likely names an activity.
    is_numbered = not first.is_text or re.search(r"\d", _first_cell(first))
    is_subject = is_numbered and options.subject_column is None and (takes_turns or _has_one_run_each(first, table))
    if is_subject:
        notes.warn(
            f"each value of column {excerpt(first.name)} is read as a subject; "
            f"{spell('subject_column', 'none')} reads them as one"
        )
    elif not time_follows and not first.is_text and not finite(first.sample).any():
        # Nothing but zeros.
        return columns
    roles = dict.fromkeys(labels if time_follows else [first], "auxiliary")
    if is_subject:
        roles[first] = "subject"
    return [_with_role(column, roles[column]) if column in roles else column for column in columns]


def _headers_show_roles(filled: list[Column]) -> bool:
    """Whether a table begins with a column of a known role, or has a named column of times or subjects anywhere."""
    if filled and filled[0].meaning.role in ("time", "subject", "motion"):
        return True
    named = [column for column in filled if column.header]
    return any(column.meaning.role in ("time", "subject") or _is_stamp(column) for column in named)


def _with_role(column: Column, role: str) -> Column:
    return replace(column, meaning=replace(column.meaning, role=role))


def _first_cell(column: Column) -> str:
    """The first filled cell of a text column."""
    return column.sample.drop_null()[0].as_py()


def _changes_like_a_reading(column: Column) -> bool:
    return bool(_changes(column).mean() > _READING_CHANGE_SHARE)


def _is_stamp(column: Column) -> bool:
    """Whether a column holds dates or times of day, by its type or by its first text."""
    if not column.is_text:
        return pa.types.is_temporal(column.sample.type)
    return bool(dates.kind_of(_first_cell(column)))


def _may_be_label(column: Column, options: ReadOptions) -> bool:
    """Whether a column that is no clock holds text, or a few whole numbers that each fill several rows."""
    is_time = options.time_column in (column.index, column.name) or time_unit(column.unit) or _is_stamp(column)
    if is_time or column.meaning.role not in ("other", "auxiliary", "counter"):
        return False
    if len(column.sample) < _FEWEST_ROWS_TO_JUDGE or counts_packets(column):
        return False
    if not is_numeric(column.sample):
        return column.is_text
    values = finite(column.sample)
    like_a_label = (values == np.rint(values)) & (values >= 0) & (values < _LARGEST_LABEL)
    return bool(len(values) and like_a_label.all() and len(np.unique(values)) <= len(values) / _ROWS_TO_A_LABEL)


def _counts_seconds(column: Column, rate: float | None, time_follows: bool) -> bool:
    """Whether a column goes up by one after about `rate` rows, as whole seconds do.

    With neither a rate nor a time column, such a column could as well number the subjects, and the file is refused.
    """
    steps = np.diff(finite(column.sample))
    run_lengths = np.diff(np.flatnonzero(steps))
    if len(run_lengths) < 2 or not np.isin(steps, (0, 1)).all():
        return False
    usual_length = np.median(run_lengths)
    if np.ptp(run_lengths) > _SECOND_SPREAD_ROWS + _SECOND_SPREAD_SHARE * usual_length:
        return False
    if not rate and not time_follows:
        raise InputError(
            f"column {excerpt(column.name)} goes up by one every {usual_length:g} rows, so it may hold whole "
            f"seconds or number the subjects; give {spell('time_column', column.index)}, or {spell('sample_rate')}"
        )
    return bool(rate and abs(usual_length / rate - 1) < _RATE_TOLERANCE)


def _has_one_run_each(column: Column, table: Table) -> bool:
    """Whether a column has several values in the whole file, and none comes back once another has followed it."""
    seen: set[str] = set()
    previous = None
    for batch in table.batches({column.index: pa.string()}, Notes()):
        cells = pc.utf8_trim_whitespace(batch[column.index]).drop_null()
        filled_cells = cells.filter(pc.not_equal(cells, ""))
        for name in pc.run_end_encode(filled_cells).values.to_pylist():
            if name in seen and name != previous:
                return False
            seen.add(name)
            previous = name
        if len(seen) > limits.SUBJECTS:
            break
    return len(seen) > 1


def check_count(table: Table, columns: list[Column]) -> None:
    """Refuse too many subjects from their names alone, before any of their samples is worked on."""
    subject_names = SubjectNames(columns, Notes())
    seen: set[str] = set()
    for batch in table.batches({column.index: pa.string() for column in columns}, Notes()):
        seen.update(pc.unique(subject_names(batch)).to_pylist())
        seen.discard("")
        if len(seen) > limits.SUBJECTS:
            raise InputError(f"more than the limit of {limits.SUBJECTS:,} subjects; check {spell('subject_column')}")


def _is_mostly_empty(column: Column) -> bool:
    return bool(column.sample.null_count > len(column.sample) / 2)


def _has_few_values(column: Column) -> bool:
    """Whether a well-filled column of text or whole numbers has few enough values to tell sensors apart."""
    sample = column.sample
    if not (column.is_text or pa.types.is_integer(sample.type)) or _is_mostly_empty(column):
        return False
    return bool(pc.count_distinct(sample).as_py() <= min(_MOST_STREAMS, len(sample) / _ROWS_TO_A_LABEL))


def _changes(column: Column) -> Flags:
    """For every first row but the top one, whether its value differs from that above."""
    return as_flags(pc.not_equal(column.sample[1:], column.sample[:-1]))


def _takes_turns(column: Column, subjects: list[Column]) -> bool:
    """Whether a column that may name a sensor changes from row to row within a subject, as no label does."""
    words = column.meaning.words
    if not _PERHAPS_SOURCE.fullmatch(words):
        is_plain_text = column.is_text and not _is_stamp(column)
        if not is_plain_text or column.meaning.role != "other":
            return False
    changes = _changes(column)
    for subject in subjects:
        changes = changes & ~_changes(subject)
    least_share = _TURNS_SHARE_OF_SOURCE if _SOURCE.fullmatch(words) else _TURNS_SHARE
    return bool(changes.mean() > least_share)


def _names_sources(column: Column, table: Table) -> bool:
    """Whether a column with a name like "sensor" or "device" has more than one value in the whole file."""
    if not _SOURCE.fullmatch(column.meaning.words):
        return False
    seen: set[str] = set()
    # The second source may begin anywhere in the file.
    for batch in table.batches({column.index: pa.string()}, Notes()):
        names = pc.unique(batch[column.index]).drop_null().to_pylist()
        seen |= {name.strip() for name in names} - {""}
        if len(seen) > 1:
            return True
    return False


class SubjectNames:
    """Gives each row of one pass its subject's name, which is empty if it has none."""

    def __init__(self, columns: list[Column], notes: Notes) -> None:
        self._columns = columns
        self._notes = notes
        self._last_names: dict[int, str | None] = {}  # of the batch before, by column

    def __call__(self, batch: Batch) -> pa.Array:
        """The names in the next batch. Those of several columns are joined by hyphens."""
        parts = [self._names_in(column, batch[column.index]) for column in self._columns]
        names = parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, "-")
        return names.fill_null("")

    def _names_in(self, column: Column, cells: pa.Array) -> pa.Array:
        """One column's cells, trimmed and in one Unicode spelling, with null for an empty one."""
        encoded = cells.dictionary_encode()
        distinct = [unicodedata.normalize("NFC", name.strip()) or None for name in encoded.dictionary.to_pylist()]
        names = pa.array(distinct, pa.string()).take(encoded.indices)
        if not _is_mostly_empty(column):
            return names
        # Merged cells of a spreadsheet leave the name on a subject's first row only.
        name_above = pa.array([self._last_names.get(column.index)], pa.string())
        filled = pc.fill_null_forward(pa.concat_arrays([name_above, names]))
        self._last_names[column.index] = filled[-1].as_py()
        self._notes.count("subjects_filled_down", names.null_count - filled[1:].null_count)
        return filled[1:]

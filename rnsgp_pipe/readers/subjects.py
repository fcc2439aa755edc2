"""Long tables: which columns say whose row it is."""

import re
import unicodedata

import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.readers.columns import Column, find, is_none
from rnsgp_pipe.readers.notes import Notes, excerpt
from rnsgp_pipe.readers.options import ReadOptions, spell
from rnsgp_pipe.readers.table import Batch, Flags, Table, as_flags, is_numeric
from rnsgp_pipe.readers.time import dates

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

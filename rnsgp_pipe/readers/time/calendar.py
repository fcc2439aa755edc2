"""Dates and times of day written as plain numbers: a column for each field, or one number such as 20240315103000."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.readers.columns import Column
from rnsgp_pipe.readers.table import HOUR, SECOND, Batch, as_floats, is_numeric
from rnsgp_pipe.readers.time import dates
from rnsgp_pipe.readers.time.dates import ParsedStamps
from rnsgp_pipe.readers.time.numeric import to_nanoseconds

_FIELDS = {
    "year": "years?|yyyy|yr",
    "month": "months?",
    "day": "days?",
    "hour": "hours?|hh|hr|h",
    "minute": "minutes?|mins?|mm",
    "second": "seconds?|secs?|ss|s",
}
_SCALES = {"hour": HOUR, "minute": 60 * SECOND, "second": SECOND}


def field_columns(second: Column, columns: list[Column]) -> dict[str, Column]:
    """The columns from the hour, or from the year, down to `second`; empty if that is not one of such a set."""
    if not (match := re.fullmatch(rf"(\w+ )?(?:{_FIELDS['second']})", second.meaning.words)):
        return {}
    found = {
        field: column
        for column in columns
        for field, pattern in _FIELDS.items()
        if re.fullmatch(rf"{match[1] or ''}(?:{pattern})", column.meaning.words)
        and is_numeric(column.sample)
        and column.sample.null_count < len(column.sample)
    }
    if len(found) == len(_FIELDS):
        return found
    return {field: found[field] for field in _SCALES} if found.keys() >= _SCALES.keys() else {}


def read_fields(fields: Mapping[str, Column], batch: Batch) -> ParsedStamps:
    parts = [to_nanoseconds(batch[fields[field].index], scale) for field, scale in _SCALES.items()]
    if "year" in fields:
        year, month, day = (
            np.nan_to_num(as_floats(batch[fields[field].index]), nan=-1).clip(-1, 9999).astype(np.int64)
            for field in ("year", "month", "day")
        )
        parts.append(dates.from_fields(np.where((year >= 0) & (year < 100), year + 2000, year), month, day))
    return dates.added(*parts)


def read_compact(column: pa.Array) -> ParsedStamps:
    """Stamps of 14 digits, with any further ones for the part below a second."""
    texts = pc.utf8_trim_whitespace(pc.cast(column, pa.string()))
    spelt = pc.replace_substring_regex(texts, r"^(20\d{6})(\d{6})[.,]?(\d*)$", r"\1T\2.\3")
    return dates.parse(pc.utf8_rtrim(spelt, "."), "local")


def is_compact(column: Column) -> bool:
    filled = column.sample.drop_null()
    if pa.types.is_floating(filled.type):
        filled = pc.cast(pc.floor(filled), pa.int64(), safe=False)
    return bool(len(filled) and read_compact(filled[:1]).valid[0] and read_compact(filled).valid.mean() > 0.99)

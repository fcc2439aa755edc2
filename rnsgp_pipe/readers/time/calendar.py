"""Dates and times of day written as plain numbers: a column for each field, or one number such as 20240315103000."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rnsgp_pipe.readers.columns import Column
from rnsgp_pipe.readers.table import HOUR, MINUTE, SECOND, Batch, Ints, as_floats, is_numeric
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
_NANOSECONDS_OF_FIELD = {"hour": HOUR, "minute": MINUTE, "second": SECOND}
# A column holds compact stamps if its first cell is one, and so are more than this share of the others.
_COMPACT_SHARE = 0.99


def field_columns(second: Column, columns: list[Column]) -> dict[str, Column]:
    """The columns from the hour, or from the year, down to `second`; empty if that is not one of such a set."""
    match = re.fullmatch(rf"(\w+ )?(?:{_FIELDS['second']})", second.meaning.words)
    if not match:
        return {}
    # The columns of a set share their first word, if they have two, as in "utc hour" and "utc second".
    prefix = match[1] or ""
    fields = {}
    for column in columns:
        if not is_numeric(column.sample) or not column.has_values:
            continue
        for field, pattern in _FIELDS.items():
            if re.fullmatch(rf"{prefix}(?:{pattern})", column.meaning.words):
                fields[field] = column
    if len(fields) == len(_FIELDS):
        return fields
    if fields.keys() >= _NANOSECONDS_OF_FIELD.keys():
        return {field: fields[field] for field in _NANOSECONDS_OF_FIELD}
    return {}


def read_fields(fields: Mapping[str, Column], batch: Batch) -> ParsedStamps:
    """The stamps that the columns of `field_columns` give together. A year of two digits is one since 2000."""

    def date_field(field: str) -> Ints:
        """A field as whole numbers of up to four digits, with -1 for an empty cell, which makes no valid date."""
        values = as_floats(batch[fields[field].index])
        return np.nan_to_num(values, nan=-1).clip(-1, 9999).astype(np.int64)

    parts = [to_nanoseconds(batch[fields[field].index], scale) for field, scale in _NANOSECONDS_OF_FIELD.items()]
    if "year" in fields:
        year = date_field("year")
        has_two_digits = (year >= 0) & (year < 100)
        year = np.where(has_two_digits, year + 2000, year)
        parts.append(dates.from_fields(year, date_field("month"), date_field("day")))
    return dates.added(*parts)


def read_compact(column: pa.Array) -> ParsedStamps:
    """Stamps of 14 digits, with any further ones for the part below a second."""
    texts = pc.utf8_trim_whitespace(pc.cast(column, pa.string()))
    spelt = pc.replace_substring_regex(texts, r"^(20\d{6})(\d{6})[.,]?(\d*)$", r"\1T\2.\3")
    return dates.parse(pc.utf8_rtrim(spelt, "."), "local")


def is_compact(column: Column) -> bool:
    """Whether a numeric column holds stamps such as 20240315103000."""
    filled = column.sample.drop_null()
    if pa.types.is_floating(filled.type):
        filled = pc.cast(pc.floor(filled), pa.int64(), safe=False)
    return bool(
        len(filled) and read_compact(filled[:1]).valid[0] and read_compact(filled).valid.mean() > _COMPACT_SHARE
    )

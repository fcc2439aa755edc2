"""The cells of the report's table of recordings."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from rnsgp_pipe.analysis.selection import Selection


class Column(NamedTuple):
    """`show` spells a figure; a column without it holds text."""

    key: str
    heading: str
    meaning: str = ""
    show: Callable[[float], str] | None = None


class Cell(NamedTuple):
    """`order` is the number to sort by, if the text is not."""

    text: str
    order: float | None
    flagged: bool


def spell_duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.3g} s"


def _share(value: float) -> str:
    """Only none and all are shown as 0% and 100%."""
    return "<1%" if 0 < value < 0.01 else ">99%" if 0.99 < value < 1 else f"{value:.0%}"


_NAMES = (Column("subject", "Subject"), Column("name", "Recording"), Column("status", "Status"))
_FIGURES = (
    Column("duration", "Duration", "from the first sample to the last", spell_duration),
    Column("rate", "Rate", "measured sampling rate", "{:.4g} Hz".format),
    Column("gaps", "Gaps", "number of gaps in the time stamps", "{:,.0f}".format),
    Column("longest_gap", "Longest gap", "", spell_duration),
    Column("missing", "Missing", "share of values that are missing", _share),
    Column("repairs", "Repairs", "rows and stamps that the reader repaired", "{:,.0f}".format),
    Column("noise_std", "Noise", "standard deviation of the measurement noise", "{:.3g}".format),
    Column("active", "In events", "share of time that the signal moves at least twice as freely as usual", _share),
    Column("converged", "Converged", "share of windows whose solver met its tolerance", _share),
    Column("seam_disagreement", "Seam", "largest disagreement of two windows, in units of the noise", "{:.3f}".format),
    Column("whiteness", "Whiteness", "lag-one correlation of the residuals; 0 is white", "{:+.2f}".format),
)


def columns(selection: Selection) -> list[Column]:
    numeric = {name for name in selection.metadata if selection.table[name].dtype.kind == "f"}
    metadata = [Column(name, name, "", "{:.15g}".format if name in numeric else None) for name in selection.metadata]
    return [*_NAMES, *_FIGURES, *metadata]


def cell(row: dict[str, Any], column: Column, flagged: bool) -> Cell:
    value = row[column.key]
    if column.show is None:
        return Cell(str(value), None, flagged)
    if not math.isfinite(value):
        return Cell("", None, flagged)
    unit = f" {row['units']}" if column.key == "noise_std" else ""
    return Cell(column.show(value) + unit, float(value), flagged)

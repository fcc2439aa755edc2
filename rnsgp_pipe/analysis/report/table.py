"""The report's table of recordings, and why one is worth a look. The thresholds are rules of thumb."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rnsgp_pipe.analysis.report.notes import without_folders
from rnsgp_pipe.damage.shares import flagged_share
from rnsgp_pipe.store.summary import DONE

# A recording is worth a look if it passes one of these limits.
_FEWEST_SAMPLES = 100
# Shares of its samples. Missing and bridged ones count only as far as a marked loss does not explain them.
_MOST_LOST = 0.01
_MOST_MISSING = 0.05
_MOST_BRIDGED = 0.05
_MOST_REBUILT = 0.01
_MOST_READER_REPAIRS = 0.01
# In the hold-out trial: the error over that of a straight line, and the share of hidden samples in the 95% band.
_MOST_HOLDOUT_ERROR = 1.05
_LEAST_HOLDOUT_COVERAGE = 0.85
# The residual's root mean square, as a share of the data's spread.
_MOST_CHANGED = 0.5
# The longest gap, as a share of the duration.
_MOST_GAP_SHARE = 0.1
# The share of windows whose solver met its tolerance.
_LEAST_CONVERGED = 0.95
# The disagreement of two windows, in units of the noise.
_MOST_SEAM = 0.5
# The size of the residuals' lag-one correlation.
_MOST_CORRELATION = 0.5
# The factor between its noise and the median of those in the same unit, if there are at least so many of them.
_MOST_NOISE_RATIO = 3.0
_FEWEST_NOISE_PEERS = 5

# A cell with more letters than this has the class `long` of report.css.
_LONG_TEXT = 20


class ReportColumn(NamedTuple):
    """A column of the table. `key` is its name in the summary, and `meaning` explains its heading.

    `show` turns a figure into text; a column without it holds text. One that `is_diagnostic` is behind a switch.
    """

    key: str
    heading: str
    meaning: str = ""
    show: Callable[[float], str] | None = None
    is_diagnostic: bool = False


class Cell(NamedTuple):
    """A cell of the table. `order` is the number to sort by, if not by the text; `style` has classes of report.css."""

    text: str
    order: float | None
    style: str


class RowWords(NamedTuple):
    """What is said above a recording's plot: how it fared, and why it is worth a look, a line for each reason."""

    verdict: str
    reasons: list[str]
    is_done: bool


def spell_duration(seconds: float) -> str:
    """A duration in words, in the largest unit of which it has at least two."""
    for size, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.3g} s"


def spell_share(value: float) -> str:
    """A share as a percentage, with two digits below 10%. Only none and all are shown as 0% and 100%."""
    if 0 < value < 0.1:
        return "<0.01%" if value < 1e-4 else f"{100 * value:.2g}%"
    return ">99%" if 0.99 < value < 1 else f"{value:.0%}"


def spell_trial(error: float, coverage: float) -> str:
    """The result of the hold-out trial, as the end of a sentence."""
    return f"bridged with {error:.2f} of a line's error, and the band covers {spell_share(coverage)}"


_WHY = "worth a look?"
_NAMES = (ReportColumn("subject", "Subject"), ReportColumn("name", "Recording"))
_DAMAGE = (
    ReportColumn("lost", "Lost", "share of the sensor's samples that the file lacks, or has a filler for", spell_share),
    ReportColumn("rebuilt_share", "Rebuilt", "share of measured values that were saturated", spell_share),
    ReportColumn(
        "holdout_error",
        "How well",
        "error in hidden gaps like the real ones, over that of a straight line; lower is better",
        "{:.2f} × line".format,
    ),
    ReportColumn("holdout_coverage", "Band covers", "share of those hidden samples in the 95% band", spell_share),
)
_STATE = (ReportColumn(_WHY, "Worth a look"), ReportColumn("status", "Status"))
_METHOD = ReportColumn("results_version", "Method", "version of the method that gave the result", "{:.0f}".format)
_RECORDING = (
    ReportColumn("duration", "Duration", "from the first sample to the last", spell_duration),
    ReportColumn("rate", "Rate", "measured sampling rate", "{:.4g} Hz".format),
    ReportColumn(
        "changed", "Changed", "root mean square of the residual, as a share of the data's spread", spell_share
    ),
    ReportColumn("bridged_share", "Bridged", "share of values that were lost, and filled in", spell_share),
    ReportColumn("gaps", "Gaps", "number of gaps in the time stamps", "{:,.0f}".format),
    ReportColumn("longest_gap", "Longest gap", "", spell_duration),
    ReportColumn("missing", "Missing", "share of values that are missing", spell_share),
    ReportColumn("repairs", "Repairs", "rows and stamps that the reader repaired", "{:,.0f}".format),
)
_SOLVER = (
    ReportColumn("noise_std", "Noise", "standard deviation of the measurement noise", "{:.2g}".format),
    ReportColumn(
        "active", "In events", "share of time that the signal moves at least twice as freely as usual", spell_share
    ),
    ReportColumn("converged", "Converged", "share of windows whose solver met its tolerance", spell_share),
    ReportColumn(
        "seam_disagreement", "Seam", "largest disagreement of two windows, in units of the noise", "{:.2f}".format
    ),
    ReportColumn("whiteness", "Whiteness", "lag-one correlation of the residuals; 0 is white", "{:+.2f}".format),
)


class ReportTable:
    """The summary's rows as the report shows them. Older stores and results in memory lack some of the figures."""

    def __init__(self, summary: pd.DataFrame, metadata: Sequence[str]) -> None:
        self._metadata = summary[list(metadata)].reset_index(drop=True)
        rows = summary.drop(columns=list(metadata)).reset_index(drop=True)
        figures = [column.key for column in (*_DAMAGE, _METHOD, *_RECORDING, *_SOLVER)]
        wanted = ["samples", "channels", "bridged", "clipped", *figures]
        rows = rows.assign(**{name: np.nan for name in wanted if name not in rows})
        rows = rows.assign(**{name: "" for name in ("reason", "units", "source") if name not in rows})
        # The page fills these in: each recording's warnings, and whether its device stops recording while at rest.
        self.warnings: list[list[str]] = [[] for _ in range(len(rows))]
        self.sleeps = np.zeros(len(rows), bool)
        # The summary does not count the signal's values, so these stand in until a recording is drawn.
        values = rows["samples"] * rows["channels"]
        measured = values * (1 - rows["missing"].fillna(0.0))
        self.rows = rows.assign(
            bridged_share=list(map(flagged_share, rows["bridged"], values)),
            rebuilt_share=list(map(flagged_share, rows["clipped"], measured)),
        )

    def complete(self, row: int, figures: dict[str, Any]) -> None:
        """Take the figures that were found while a recording was drawn, where the summary has none.

        The summary's counts say nothing of the length of an even grid, so shares are always taken.
        """
        for name, value in figures.items():
            if name.endswith("_share") or pd.isna(known := self.rows.loc[row, name]) or known == "":
                self.rows.loc[row, name] = value

    def forget(self, row: int, name: str) -> None:
        """Drop a figure of the summary that would not mean what it does elsewhere on the page."""
        self.rows.loc[row, name] = np.nan

    def methods(self) -> dict[int, int]:
        """How many finished recordings each version of the method gave."""
        versions = self.rows.loc[self.rows["status"] == DONE, "results_version"].dropna()
        return {int(version): int(count) for version, count in versions.value_counts().sort_index().items()}

    def columns(self) -> list[ReportColumn]:
        """The columns to show, in their order. A figure that no recording has is left out."""

        def known(columns: Sequence[ReportColumn]) -> list[ReportColumn]:
            return [column for column in columns if self.rows[column.key].notna().any()]

        metadata = [
            ReportColumn(f"metadata {name}", str(name), "", "{:.15g}".format if values.dtype.kind == "f" else None)
            for name, values in self._metadata.items()
        ]
        method = [_METHOD] if len(self.methods()) > 1 else []
        diagnostics = [column._replace(is_diagnostic=True) for column in known(_SOLVER)]
        return [*_NAMES, *known(_DAMAGE), *_STATE, *method, *known(_RECORDING), *metadata, *diagnostics]

    def cells(self) -> list[list[Cell]]:
        """The table's body, row by row."""
        columns = self.columns()
        flags = self.flags()
        rows = self.rows.join(self._metadata.add_prefix("metadata "))
        rows[_WHY] = ["; ".join(reasons.values()) for reasons in flags]
        cells = []
        for row, reasons in zip(rows.to_dict("records"), flags, strict=True):
            cells.append([_cell(row, column, flagged=column.key in reasons) for column in columns])
        return cells

    def words(self) -> list[RowWords]:
        """For each row, what is said above its plot."""
        words = []
        for row, flags, warnings in zip(self.rows.to_dict("records"), self.flags(), self.warnings, strict=True):
            marks = "; ".join(text for column, text in flags.items() if column not in ("status", "warnings"))
            reasons = [row["reason"] or flags.get("status"), marks and f"Worth a look: {marks}."]
            reasons += [f"Warning: {without_folders(text, row['source'])}" for text in warnings]
            words.append(RowWords(_verdict(row), [reason for reason in reasons if reason], row["status"] == DONE))
        return words

    def is_flagged(self) -> list[bool]:
        """For each row, whether it is worth a look."""
        return [bool(reasons) for reasons in self.flags()]

    def flags(self) -> list[dict[str, str]]:
        """For each row, the columns that stand out and what to say of each."""
        table = self.rows
        flags = [
            {} if status == DONE and not reason else {"status": without_folders(reason, source) or status}
            for status, reason, source in zip(table["status"], table["reason"], table["source"], strict=True)
        ]
        for column, stands_out, text in self._rules():
            for row in np.flatnonzero(stands_out):
                flags[row][column] = text
        for row_flags, warnings, source in zip(flags, self.warnings, table["source"], strict=True):
            if warnings:
                heading = "warning" if len(warnings) == 1 else f"{len(warnings)} warnings"
                row_flags["warnings"] = f"{heading}: {without_folders(warnings[0], source)}"
        return flags

    def _rules(self) -> list[tuple[str, pd.Series, str]]:
        """For each rule of thumb: the column that it marks, the rows that break it, and what to say of them."""
        table = self.rows
        is_done = table["status"] == DONE
        version = table["results_version"].where(is_done)
        peers = table["noise_std"].where(is_done).groupby(table["units"])
        has_peers = peers.transform("count") >= _FEWEST_NOISE_PEERS
        noise_ratio = (table["noise_std"] / peers.transform("median")).where(has_peers)

        # Lost samples are also bridged or missing, and one mark says enough.
        much_lost = table["lost"] > _MOST_LOST
        unexplained = table[["bridged_share", "missing"]].sub(table["lost"].where(much_lost, 0.0), axis=0)
        unexplained.loc[self.sleeps] = 0.0
        much_missing = unexplained["missing"] > _MOST_MISSING
        much_bridged = (unexplained["bridged_share"] > _MOST_BRIDGED) & ~much_missing
        has_long_gap = (table["longest_gap"] > _MOST_GAP_SHARE * table["duration"]) & ~self.sleeps
        return [
            ("lost", much_lost, "samples lost"),
            ("holdout_error", table["holdout_error"] > _MOST_HOLDOUT_ERROR, "worse than a line"),
            ("holdout_coverage", table["holdout_coverage"] < _LEAST_HOLDOUT_COVERAGE, "band too narrow"),
            ("results_version", version < version.max(), "earlier method"),
            ("duration", table["samples"] < _FEWEST_SAMPLES, "very short"),
            ("changed", table["changed"] > _MOST_CHANGED, "much changed"),
            ("bridged_share", much_bridged, "much bridged"),
            ("rebuilt_share", table["rebuilt_share"] > _MOST_REBUILT, "often saturated"),
            ("missing", much_missing, "many missing values"),
            ("longest_gap", has_long_gap, "long gap"),
            ("repairs", table["repairs"] > _MOST_READER_REPAIRS * table["samples"], "many repairs"),
            ("noise_std", noise_ratio > _MOST_NOISE_RATIO, "noisier than the cohort"),
            ("noise_std", noise_ratio < 1 / _MOST_NOISE_RATIO, "quieter than the cohort"),
            ("converged", table["converged"] < _LEAST_CONVERGED, "not converged"),
            ("seam_disagreement", table["seam_disagreement"] > _MOST_SEAM, "windows disagree"),
            ("whiteness", table["whiteness"].abs() > _MOST_CORRELATION, "residuals not white"),
        ]


def _verdict(row: dict[Any, Any]) -> str:
    """Say in sentences how much of a recording was lost and saturated, and how well its gaps are bridged."""
    sentences = []
    # A figure that is not known is NaN, which fails each of these comparisons.
    if row["lost"] >= 0:
        sentences.append(
            f"{spell_share(row['lost'])} of the samples were lost." if row["lost"] else "Nothing was lost."
        )
    if row["rebuilt_share"] > 0:
        sentences.append(f"{spell_share(row['rebuilt_share'])} were saturated, and are rebuilt.")
    if row["holdout_error"] >= 0 and row["holdout_coverage"] >= 0:
        trial = spell_trial(row["holdout_error"], row["holdout_coverage"])
        sentences.append(f"On this recording, gaps like yours are {trial}.")
    return " ".join(sentences)


def _cell(row: dict[Any, Any], column: ReportColumn, flagged: bool) -> Cell:
    """One recording's cell in one column. It is `flagged` if its figure makes the recording worth a look."""
    value = row[column.key]
    style = ["flag"] if flagged else []
    if column.is_diagnostic:
        style.append("diagnostic")
    if column.key == _WHY:
        # A failure's reason is all that its row has to say, so it is never cut.
        return Cell(value, None, "why whole" if row["reason"] else "why")
    if column.show is None:
        if len(str(value)) > _LONG_TEXT:
            style.append("long")
        return Cell(str(value), None, " ".join(style))
    if not math.isfinite(value):
        return Cell("", None, " ".join(style))
    unit = f" {row['units']}" if column.key == "noise_std" else ""
    return Cell(column.show(value) + unit, float(value), " ".join(style))

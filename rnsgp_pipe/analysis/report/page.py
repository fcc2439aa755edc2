"""The report: one HTML file that holds its data, its script and its plotting library."""

import base64
import hashlib
import json
import os
import posixpath
import zlib
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from plotly.offline import get_plotlyjs

from rnsgp_pipe.analysis.envelope import COLOURS
from rnsgp_pipe.analysis.report.cohort_table import cell, columns, spell_duration
from rnsgp_pipe.analysis.report.flags import flags
from rnsgp_pipe.analysis.report.view import view
from rnsgp_pipe.analysis.selection import Names, Selection, select
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.output import destination, head, published
from rnsgp_pipe.store.summary import DONE
from rnsgp_pipe.version import __version__

# Bins, summed over all channels of all recordings, decide the page's size.
BIN_BUDGET = 600_000
FEWEST_BINS = 200
MOST_BINS = 4000
MOST_BINS_ALONE = 20_000

_ASSETS = ("html", "css", "js")
_MARK = b'<meta name="generator" content="rnsgp-pipe'


def write_report(
    store: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    subjects: Names = None,
    storage_options: Mapping[str, Any] | None = None,
) -> str:
    """Write a store's report, by default beside it, and return its path. An earlier report is replaced."""
    selection = select(store, subjects, None, storage_options)
    target = destination(output, selection.store, ".html")
    if (existing := head(target, 512)) not in (None, b"") and _MARK not in existing:
        raise InputError(f"{target}: this exists and is not a report, so it is left as it is; name another output")
    with published(target) as partial, open(partial, "w", encoding="utf-8", newline="\n") as file:
        file.write(_page(selection))
    return str(target)


def _page(selection: Selection) -> str:
    table, shown, found = selection.table, columns(selection), flags(selection.table)
    bins = _bins(table, [bool(each) for each in found])
    rows = [
        {
            "cells": [cell(row, column, column.key in reasons) for column in shown],
            "flags": list(reasons.values()),
            "view": _packed(json.dumps(view(selection.open(row["path"]), count))) if count else "",
        }
        for row, reasons, count in zip(table.to_dict("records"), found, bins, strict=True)
    ]
    assets = {name: (files(__package__) / "assets" / f"report.{name}").read_text("utf-8") for name in _ASSETS}
    library = get_plotlyjs()
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(assets["html"]).render(
        title=posixpath.basename(str(selection.store)),
        version=__version__,
        totals=_totals(table, found),
        columns=shown,
        rows=rows,
        colours=json.dumps(COLOURS),
        style=assets["css"],
        script=assets["js"],
        library=_packed(library),
        script_hashes=" ".join(map(_script_hash, (assets["js"], library))),
    )


def _bins(table: pd.DataFrame, flagged: list[bool]) -> list[int]:
    """Each recording's share of the budget. If that cannot go round, flagged recordings come first."""
    channels = table["channels"].where(table["status"] == DONE, 0).to_numpy(int)
    most = max(MOST_BINS, MOST_BINS_ALONE // max(int((channels > 0).sum()), 1))
    each = int(np.clip(BIN_BUDGET // max(channels.sum(), 1), FEWEST_BINS, most))
    order = np.argsort(np.logical_not(flagged), kind="stable")
    spent_before = np.empty(len(table), int)
    spent_before[order] = (np.cumsum(channels[order]) - channels[order]) * each
    return np.where((channels > 0) & (spent_before < BIN_BUDGET), each, 0).tolist()


def _totals(table: pd.DataFrame, found: list[dict[str, str]]) -> list[tuple[str, str]]:
    states = [(f"{count:,}", str(status)) for status, count in table["status"].value_counts().items()]
    return [
        (f"{table['subject'].nunique():,}", "subjects"),
        (f"{len(table):,}", "recordings"),
        *states,
        (f"{sum(map(bool, found)):,}", "worth a look"),
        (spell_duration(table["duration"].sum()), "recorded"),
    ]


def _packed(text: str) -> str:
    return base64.b64encode(zlib.compress(text.encode())).decode()


def _script_hash(script: str) -> str:
    """The page's policy lets only these scripts run, and nothing be fetched."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"

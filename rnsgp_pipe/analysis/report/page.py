"""The report: one HTML file that holds its data, its script and its plotting library."""

import base64
import hashlib
import json
import re
import warnings
import zlib
from collections.abc import Hashable, Mapping
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from rnsgp_pipe.analysis.envelope import COLOURS, FITTED
from rnsgp_pipe.analysis.needs import damage_note, require_stored
from rnsgp_pipe.analysis.report.notes import warnings_of, with_usable_zone
from rnsgp_pipe.analysis.report.table import ReportTable, spell_duration
from rnsgp_pipe.analysis.report.view import View
from rnsgp_pipe.analysis.selection import Names, Progress, Results, Selection, listed, select
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import Location, PathLike
from rnsgp_pipe.files.output import head, published
from rnsgp_pipe.readers.repair.idle import device_sleeps
from rnsgp_pipe.store.summary import DONE
from rnsgp_pipe.version import __version__

# The page holds up to this many samples, summed over all channels of all recordings, which bounds its size.
ROOM = 1_800_000
# A recording is drawn with room for at least this many samples of each channel, or not at all.
LEAST_ROOM = 600

# The room for each recording shrinks by this factor at a time, until all fit.
_ROOM_SHRINK = 0.95
_SCRIPTS = ("series.js", "times.js", "plot.js", "cohort.js", "days.js", "page.js")
# A report, and one of only some subjects, is known by these marks within the first bytes of its file.
_MARK = b'<meta name="generator" content="rnsgp-pipe'
_MARK_OF_PART = b'<meta name="part"'
_HEAD_BYTES = 512
# The subjects' names take up to this many letters in the name of their report.
_LONGEST_SUFFIX = 40
_ZLIB_LEVEL = 4


def write_report(
    store: Results,
    output: PathLike | None = None,
    *,
    subjects: Names = None,
    dim: Hashable | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: Progress = None,
) -> str:
    """Write one HTML page that shows what was done to each recording, and needs no network.

    Parameters
    ----------
    store : str, path, xarray.Dataset or xarray.DataTree
        The path or URL of a store, or what `smooth` or `open_results` returned.
    output : str or path, optional
        By default beside the store, with the suffix .html. An earlier report is replaced, and no other file. A page of
        some subjects does not replace the whole study's unless it is named here, but gets their names in its own.
    subjects : str or list of str, optional
        Only these, which so get all the room on the page.
    dim : str, optional
        The time dimension of a result in memory, if it cannot be told.
    storage_options : dict, optional
        For fsspec, if the store is a URL.
    progress : callable, optional
        Called now and then with the samples that have been read, and their total.

    Returns
    -------
    str
        The page's path.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> result = rp.smooth(rp.simulate(duration=5))
    >>> rp.write_report(result, "walk.html")
    '...walk.html'
    """
    selection = select(store, subjects, None, storage_options, dim)
    target = selection.output(output, ".html")
    if output is None and _is_part(selection) and _holds_whole_study(target):
        names = re.sub(r"[^\w-]+", "_", "-".join(selection.table["subject"].unique()))
        target = selection.output(None, f"-{names[:_LONGEST_SUFFIX]}.html")
        if _holds_whole_study(target):
            raise InputError(f"{target}: this is the report of a whole study, so it is left as it is; name the output")
    if (existing := head(target, _HEAD_BYTES)) not in (None, b"") and _MARK not in existing:
        raise InputError(f"{target}: this exists and is not a report, so it is left as it is; name another output")
    with published(target) as partial, open(partial, "w", encoding="utf-8", newline="\n") as file:
        file.write(_page(selection, progress))
    return str(target)


def _is_part(selection: Selection) -> bool:
    """Whether only some of the study's recordings were chosen."""
    return len(selection.table) < len(selection.sources)


def _holds_whole_study(target: Location) -> bool:
    """Whether the file exists and is the report of a whole study."""
    existing = head(target, _HEAD_BYTES) or b""
    return _MARK in existing and _MARK_OF_PART not in existing


def _page(selection: Selection, progress: Progress) -> str:
    """The report's HTML."""
    table = ReportTable(selection.table, selection.metadata)
    for row, path in enumerate(table.rows["path"]):
        if path in selection.held:
            table.complete(row, _size(selection.held[path], path))
    _add_warnings(selection, table)
    views = _views(selection, table, progress)
    # Drawing has added figures to the table, so the flags are taken only now.
    flagged = table.is_flagged()
    script = '"use strict";\n' + "\n".join(map(_asset, _SCRIPTS))
    library = (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(_asset("report.html")).render(
        title=_title(selection.store),
        version=__version__,
        totals=_totals(table.rows, sum(flagged)),
        mixed=_note_on_mixed_methods(table.methods()),
        part=_note_on_part(selection),
        columns=table.columns(),
        rows=[
            {"cells": cells, "flagged": is_flagged, "view": view, "words": json.dumps(words._asdict())}
            for cells, is_flagged, view, words in zip(table.cells(), flagged, views, table.words(), strict=True)
        ],
        palette={name.replace(" ", "-"): colour for name, colour in COLOURS.items()},
        style=_asset("report.css"),
        script=script,
        library=_deflated(library.encode()),
        script_hashes=" ".join(map(_script_hash, (script, library))),
    )


def _title(store: Location | None) -> str:
    """The store's name, or its folder's where it has the name that `rnsgp restore` gives to every store."""
    if store is None:
        return "Results"
    return (store.parent.name or store.name) if store.name == "results.zarr" else store.name


def _add_warnings(selection: Selection, table: ReportTable) -> None:
    """Give each finished row what its recording was warned of, whether or not there will be room to draw it."""
    for row in np.flatnonzero(table.rows["status"] == DONE).tolist():
        subject, name, path = table.rows.loc[row, ["subject", "name", "path"]]
        result = selection.opener(path)()
        require_stored(result, ["observed", *FITTED], "a report")
        table.warnings[row] = warnings_of(result.attrs)
        table.sleeps[row] = device_sleeps(result.attrs)
        if note := damage_note(result):
            table.warnings[row].insert(0, note)
        _, complaint = with_usable_zone(result)
        if complaint:
            table.warnings[row].insert(0, complaint)
            warnings.warn(f"{subject}/{name}: {complaint}", stacklevel=4)
        if result["observed"].dims != result["signal"].dims:
            # The summary leaves out what the move to an even grid changes, while the channels' figures include it.
            table.forget(row, "changed")


def _note_on_part(selection: Selection) -> str:
    """The sentence that says which subjects the page shows, or "" if it shows the whole study."""
    if not _is_part(selection):
        return ""
    share = f"{len(selection.table):,} of the study's {len(selection.sources):,} recordings"
    return f"This page shows only {listed(selection.table['subject'].unique())}: {share}."


def _size(result: xr.Dataset, path: str) -> dict[str, int]:
    """The numbers of samples and channels of a result in memory, which has no summary and may lack variables."""
    require_stored(result, ["observed", *FITTED], "a report")
    if missing := [name for name in ("observed", *FITTED) if name not in result]:
        raise InputError(f"{path}: a report needs {', '.join(missing)} too; give all that smooth returned")
    return {"samples": result["observed"].shape[0], "channels": result.sizes["channel"]}


def _views(selection: Selection, table: ReportTable, progress: Progress) -> list[str]:
    """Read each recording that there is room for, and give its packed `View`. The other rows get "".

    Figures that turn up on the way are put into the `table`.
    """
    room = _room(table.rows, table.is_flagged())
    samples = table.rows["samples"].where(room > 0, 0).to_numpy(int)
    total = int(samples.sum())
    views = [""] * len(room)
    for row in np.flatnonzero(room).tolist():
        result, _ = with_usable_zone(selection.open(table.rows["path"][row]))
        samples_before = int(samples[:row].sum())

        def advance(share: float, before: int = samples_before, size: int = int(samples[row])) -> None:
            if progress:
                progress(before + round(share * size), total)

        view = View(result, int(room[row]), advance)
        table.complete(row, view.figures())
        views[row] = _deflated(view.packed())
    return views


def _room(table: pd.DataFrame, flagged: list[bool]) -> np.ndarray:
    """How many samples of each channel each recording may take.

    What short recordings leave goes to the long ones. If the least cannot go round, flagged recordings come first.
    """
    is_done = table["status"] == DONE
    channels = table["channels"].where(is_done, 0).to_numpy(int)
    samples = table["samples"].where(is_done, 0).to_numpy(int)
    allowance = ROOM
    while allowance > LEAST_ROOM and channels @ np.minimum(samples, allowance) > ROOM:
        allowance = max(int(_ROOM_SHRINK * allowance), LEAST_ROOM)

    taken = channels * np.minimum(samples, allowance)
    flagged_first = np.argsort(np.logical_not(flagged), kind="stable")
    taken_so_far = np.empty(len(table), int)
    taken_so_far[flagged_first] = np.cumsum(taken[flagged_first])
    fits = (taken_so_far <= ROOM) | (len(table) == 1)
    return np.where((channels > 0) & fits, allowance, 0)


def _totals(table: pd.DataFrame, flagged: int) -> list[tuple[str, str]]:
    """The figures at the top of the page, each with the words after it."""

    def counted(count: int, noun: str) -> tuple[str, str]:
        return f"{count:,}", noun if count == 1 else f"{noun}s"

    return [
        counted(table["subject"].nunique(), "subject"),
        counted(len(table), "recording"),
        *((f"{count:,}", str(status)) for status, count in table["status"].value_counts().items()),
        (f"{flagged:,}", "worth a look"),
        (spell_duration(table["duration"].sum()), "recorded"),
    ]


def _note_on_mixed_methods(methods: dict[int, int]) -> str:
    """A warning if several versions of the method were used. `methods` counts the recordings of each."""
    if len(methods) < 2:
        return ""
    counts = ", ".join(f"{count:,} by version {version}" for version, count in methods.items())
    return (
        f"This cohort is mixed: its recordings were restored by different versions of the method ({counts}). "
        "Run again with --overwrite to renew those from an earlier method before you compare them."
    )


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")


def _deflated(data: bytes) -> str:
    """Compress bytes into text that can stand in the page. `inflate` in series.js is the inverse."""
    return base64.b64encode(zlib.compress(data, _ZLIB_LEVEL)).decode()


def _script_hash(script: str) -> str:
    """A script's entry in the page's content security policy, which lets no other run and nothing be fetched."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"

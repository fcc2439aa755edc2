"""The cohort's table, one row a recording, and its form as Zarr arrays.

A node describes the table's arrays. A figure is a number about a finished recording, and metadata is what the user has
said of a recording or its subject.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rnsgp_pipe.files.folder import Folder
from rnsgp_pipe.store.arrays import Document
from rnsgp_pipe.store.nodes import RECORDING, SUBJECTS, SUMMARY, Key, Names, Node

# A recording's status.
DONE = "done"
PENDING = "pending"
FAILED = "failed"
# Appended to a row's `reason` when an attempt to replace an existing result has failed.
EARLIER_RESULT = " (the earlier result is still in the store)"

# The columns of text, which are fields of `Row`, with their long names.
_LABELS = {
    "subject": "subject's name",
    "name": "recording's name",
    "path": "recording's node in the store",
    "source": "where the data came from",
    "status": "done, pending or failed",
    "reason": "why the recording failed",
}
# The columns of numbers, with their long names and units.
_FIGURES = {
    "samples": ("number of samples", "1"),
    "channels": ("number of channels", "1"),
    "duration": ("time from the first sample to the last", "s"),
    "rate": ("measured sampling rate", "Hz"),
    "gaps": ("number of gaps in the time stamps", "1"),
    "longest_gap": ("longest gap in the time stamps", "s"),
    "missing": ("share of values that are missing", "1"),
    "lost": ("share of the sensor's samples that the file lacks, or holds only a filler for", "1"),
    "holdout_error": ("error in hidden gaps like the real ones, over a straight line's; the mean over channels", "1"),
    "holdout_coverage": ("share of those hidden samples that the 95% band covered; the mean over channels", "1"),
    "repairs": ("number of repairs", "1"),
    "noise_std": ("median standard deviation of the noise", "see the units variable"),
    "active": ("share of samples that lie in an event", "1"),
    "converged": ("share of windows that converged", "1"),
    "seam_disagreement": ("largest disagreement of neighbouring windows, in standard deviations of the noise", "1"),
    "whiteness": ("lag-one correlation of the innovations, in the channel where it is furthest from zero", "1"),
    "bridged": ("number of values that lie in a loss of samples", "1"),
    "clipped": ("number of measured values that were saturated", "1"),
    "changed": ("size of observed − signal, as a share of the spread of observed", "1"),
    "results_version": ("version of the method that gave the result", "1"),
}
_OWN_COLUMNS = (RECORDING, "units", *_LABELS, *_FIGURES)
# Matches a metadata key that can be used unchanged as a column name: a letter or digit, followed by any letters,
# digits, underscores, spaces and hyphens.
_PLAIN_KEY = re.compile(r"[^\W_][\w -]*")
# Whole numbers past this, such as serial numbers, would be rounded as floats.
_LARGEST_EXACT_INTEGER = 2**53


@dataclass(frozen=True, kw_only=True)
class Row:
    """One recording's line in the summary. Only a finished one has `figures`."""

    subject: str
    name: str
    path: str
    source: str
    status: str = PENDING
    reason: str = ""
    metadata: Mapping[str, Any] = field(default_factory=dict)
    figures: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def finished(cls, path: str, node: Node) -> Self:
        """The row of the recording that is published at `path`, from its attributes."""
        attributes = node.attributes
        return cls(
            subject=attributes["subject"],
            name=attributes["recording"],
            path=path,
            source=attributes["source"],
            status=DONE,
            metadata=attributes["metadata"],
            figures=attributes["summary"] | {"results_version": attributes["results_version"]},
        )

    @property
    def key(self) -> Key:
        return self.subject, self.name

    @property
    def label(self) -> str:
        """The row's coordinate in the summary, such as S01/walk."""
        return self.path.removeprefix(f"{SUBJECTS}/")


def encode_summary(rows: Sequence[Row], separator: str, taken: Iterable[str]) -> tuple[Node, dict[str, bytes]]:
    """Encode `rows` as a node and its chunk files. `taken` names the user's columns, which metadata must not reuse."""
    node = Node(attributes={}, arrays={}, checksums={})
    files: dict[str, bytes] = {}
    for name, (values, attributes) in _columns(rows, set(taken)).items():
        files |= node.add_whole(f"{SUMMARY}/{name}", separator, values, [RECORDING], attributes)
    return node, files


def read_rows(folder: Folder, node: Node) -> list[Row]:
    """The rows of the summary that `node` describes. Blank figures and metadata are left out of them."""

    def column(name: str) -> list[Any]:
        return node.values(folder, SUMMARY, name).tolist()

    metadata_keys = {name: _metadata_key(document) for name, document in node.arrays.items()}
    # An earlier release wrote fewer figures, and its metadata may have the name of a later one.
    figure_names = [name for name in (*_FIGURES, "units") if name in node.arrays and metadata_keys[name] is None]
    labels = {name: column(name) for name in _LABELS}
    figures = {name: column(name) for name in figure_names}
    metadata = {key: column(name) for name, key in metadata_keys.items() if key is not None}

    rows = []
    for number in range(len(labels["path"])):
        fields = {name: values[number] for name, values in labels.items()}
        rows.append(Row(**fields, metadata=_filled_cells(metadata, number), figures=_filled_cells(figures, number)))
    return rows


def _filled_cells(columns: Mapping[str, list[Any]], row: int) -> dict[str, Any]:
    """Return one row of `columns` as a dict, without the cells that are NaN or empty text."""
    return {name: values[row] for name, values in columns.items() if not _is_blank(values[row])}


def _metadata_key(document: Document) -> str | None:
    """Return the metadata key whose values a column holds, given its zarr.json, or None for any other column."""
    return document.get("attributes", {}).get("metadata_key")


def is_own_column(name: str, document: Document) -> bool:
    """Decide, without a manifest, whether this package wrote a column rather than the user."""
    key = _metadata_key(document)
    if key is not None:
        # These are the names that `_columns` gives to metadata.
        return name.rstrip("_") == key or name.startswith(("metadata_", f"{key}~"))
    return name in _OWN_COLUMNS and "long_name" in document.get("attributes", {})


def _columns(rows: Sequence[Row], taken: set[str]) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    """Each column's values and attributes, by name: the labels, the figures, and one for each key of the metadata."""
    labels = _texts(row.label for row in rows)
    columns = {RECORDING: (labels, {"long_name": "subject's node and recording's node"})}
    for name, meaning in _LABELS.items():
        columns[name] = _texts(getattr(row, name) for row in rows), {"long_name": meaning}
    for name, (meaning, units) in _FIGURES.items():
        values = np.array([row.figures.get(name) for row in rows], np.float64)
        columns[name] = values, {"long_name": meaning, "units": units}
    columns["units"] = _texts(row.figures.get("units") for row in rows), {"long_name": "unit of noise_std"}

    keys: set[str] = set()
    for row in rows:
        keys.update(row.metadata)
    # A column is a folder, so its name must be safe and unique just as a subject's is.
    folder_names = Names(())
    for key in sorted(keys):
        is_free = _PLAIN_KEY.fullmatch(key) and key.lower() not in _OWN_COLUMNS and key not in taken
        wanted_name = key if is_free else f"metadata_{key}"
        # `Names` gives a whole path, of which only the last part is wanted.
        name = folder_names.path((wanted_name,)).rpartition("/")[2]
        while name in columns or name in taken:
            name += "_"
        columns[name] = _metadata_column([row.metadata.get(key) for row in rows]), {"metadata_key": key}
    return columns


def _metadata_column(values: Sequence[Any]) -> np.ndarray:
    """Return `values` as floats, with NaN for None, if no value would change. Otherwise return them as strings."""
    if all(value is None or _is_exact_as_float(value) for value in values):
        return np.array(values, np.float64)
    return _texts(values)


def _is_exact_as_float(value: Any) -> bool:
    return type(value) is float or (type(value) is int and abs(value) <= _LARGEST_EXACT_INTEGER)


def _texts(values: Iterable[Any]) -> np.ndarray:
    return np.array([_text(value) for value in values], object)


def _text(value: Any) -> str:
    """A cell of a text column: empty for None, and JSON for anything but text."""
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False)


def _is_blank(value: Any) -> bool:
    return value == "" or (isinstance(value, float) and np.isnan(value))

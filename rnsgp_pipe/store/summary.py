"""The cohort's table, one row a recording, and its form as Zarr arrays."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rnsgp_pipe.files.folder import Folder
from rnsgp_pipe.store.arrays import Document
from rnsgp_pipe.store.nodes import RECORDING, SUBJECTS, SUMMARY, Key, Names, Node

DONE, PENDING, FAILED = "done", "pending", "failed"
# Ends the reason of a recording whose replacement failed.
EARLIER_RESULT = " (the earlier result is still in the store)"

_LABELS = {
    "subject": "subject's name",
    "name": "recording's name",
    "path": "recording's node in the store",
    "source": "where the data came from",
    "status": "done, pending or failed",
    "reason": "why the recording failed",
}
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
        found = node.attributes
        return cls(
            subject=found["subject"],
            name=found["recording"],
            path=path,
            source=found["source"],
            status=DONE,
            metadata=found["metadata"],
            figures=found["summary"] | {"results_version": found["results_version"]},
        )

    @property
    def key(self) -> Key:
        return self.subject, self.name

    @property
    def label(self) -> str:
        return self.path.removeprefix(f"{SUBJECTS}/")


def encode_summary(rows: Sequence[Row], separator: str, taken: Iterable[str]) -> tuple[Node, dict[str, bytes]]:
    """The table's description and its chunk files. Metadata columns avoid the names that the user has `taken`."""
    node, files = Node({}, {}, {}), dict[str, bytes]()
    for name, (values, attributes) in _columns(rows, set(taken)).items():
        files |= node.add_whole(f"{SUMMARY}/{name}", separator, values, [RECORDING], attributes)
    return node, files


def read_rows(folder: Folder, node: Node) -> list[Row]:
    def columns(names: Mapping[str, str]) -> dict[str, list[Any]]:
        return {key: node.values(folder, SUMMARY, name).tolist() for key, name in names.items()}

    def given(found: Mapping[str, list[Any]], row: int) -> dict[str, Any]:
        return {key: values[row] for key, values in found.items() if not _is_blank(values[row])}

    keys = {name: document.get("attributes", {}).get("metadata_key") for name, document in node.arrays.items()}
    labels = columns({name: name for name in _LABELS})
    figures = columns({name: name for name in (*_FIGURES, "units") if name in keys and keys[name] is None})
    metadata = columns({key: name for name, key in keys.items() if key is not None})
    return [
        Row(**{name: labels[name][k] for name in labels}, metadata=given(metadata, k), figures=given(figures, k))
        for k in range(len(labels["path"]))
    ]


def is_own_column(name: str, document: Document) -> bool:
    """Whether a column is the run's, not the user's, where there is no manifest to say."""
    attributes = document.get("attributes", {})
    if (key := attributes.get("metadata_key")) is not None:
        return name.rstrip("_") == key or name.startswith(("metadata_", f"{key}~"))
    return name in _OWN_COLUMNS and "long_name" in attributes


def _columns(rows: Sequence[Row], taken: set[str]) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    labels = _texts(row.label for row in rows)
    columns = {RECORDING: (labels, {"long_name": "subject's node and recording's node"})}
    for name, meaning in _LABELS.items():
        columns[name] = _texts(getattr(row, name) for row in rows), {"long_name": meaning}
    for name, (meaning, units) in _FIGURES.items():
        values = np.array([row.figures.get(name) for row in rows], np.float64)
        columns[name] = values, {"long_name": meaning, "units": units}
    columns["units"] = _texts(row.figures.get("units") for row in rows), {"long_name": "unit of noise_std"}

    names = Names(())
    for key in sorted({key for row in rows for key in row.metadata}):
        is_free = re.fullmatch(r"[^\W_][\w -]*", key) and key.lower() not in _OWN_COLUMNS and key not in taken
        name = names.path((key if is_free else f"metadata_{key}",)).rpartition("/")[2]
        while name in columns or name in taken:
            name += "_"
        columns[name] = _metadata_column([row.metadata.get(key) for row in rows]), {"metadata_key": key}
    return columns


def _metadata_column(values: Sequence[Any]) -> np.ndarray:
    given = [value for value in values if value is not None]
    # Whole numbers past 2**53, such as serial numbers, would be rounded as floats.
    if all(type(value) is float or (type(value) is int and abs(value) <= 2**53) for value in given):
        return np.array(values, np.float64)
    return _texts(values)


def _texts(values: Iterable[Any]) -> np.ndarray:
    return np.array([_text(value) for value in values], object)


def _text(value: Any) -> str:
    return "" if value is None else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _is_blank(value: Any) -> bool:
    return value == "" or (isinstance(value, float) and np.isnan(value))

"""The cohort's table, one row a recording, and its form as Zarr arrays."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rnsgp_pipe.files.folder import Folder
from rnsgp_pipe.store.arrays import Array, read_vector
from rnsgp_pipe.store.nodes import SUBJECTS, Key, Names, Node

SUMMARY = "summary"
DONE, PENDING, FAILED = "done", "pending", "failed"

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
    "repairs": ("number of repairs", "1"),
    "noise_std": ("median standard deviation of the noise", "see the units variable"),
    "active": ("share of samples that lie in an event", "1"),
    "converged": ("share of windows that converged", "1"),
    "seam_disagreement": ("largest disagreement of neighbouring windows, in standard deviations of the noise", "1"),
    "whiteness": ("lag-one correlation of the innovations, in the channel where it is furthest from zero", "1"),
}
_DIMENSION = "recording"
_OWN_COLUMNS = (_DIMENSION, "units", *_LABELS, *_FIGURES)


@dataclass(frozen=True, kw_only=True)
class Row:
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
            figures=found["summary"],
        )

    @property
    def key(self) -> Key:
        return self.subject, self.name


def write_summary(folder: Folder, rows: Iterable[Row], slot: int) -> Node:
    """Write the chunks, and return the metadata that would publish them."""
    files: dict[str, bytes] = {}
    arrays = {}
    for name, (values, attributes) in _columns(sorted(rows, key=lambda row: row.key)).items():
        array = Array.whole(f"{SUMMARY}/{name}", slot, values)
        files |= array.encode(0, values)
        arrays[name] = array.document([_DIMENSION], attributes)
    folder.write(files)
    return Node({}, arrays)


def read_summary(folder: Folder, node: Node) -> list[Row]:
    """The rows without their figures, which finished recordings carry themselves."""

    def column(name: str) -> list[Any]:
        return read_vector(folder, f"{SUMMARY}/{name}", node.arrays[name]).tolist()

    labels = {name: column(name) for name in _LABELS}
    keys = {name: document["attributes"].get("metadata_key") for name, document in node.arrays.items()}
    metadata = {key: column(name) for name, key in keys.items() if key is not None}
    return [
        Row(
            **{name: values[k] for name, values in labels.items()},
            metadata={key: values[k] for key, values in metadata.items() if not _is_blank(values[k])},
        )
        for k in range(len(labels["path"]))
    ]


def _columns(rows: Sequence[Row]) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    labels = _texts(row.path.removeprefix(f"{SUBJECTS}/") for row in rows)
    columns = {_DIMENSION: (labels, {"long_name": "subject's node and recording's node"})}
    for name, meaning in _LABELS.items():
        columns[name] = _texts(getattr(row, name) for row in rows), {"long_name": meaning}
    for name, (meaning, units) in _FIGURES.items():
        values = np.array([row.figures.get(name) for row in rows], np.float64)
        columns[name] = values, {"long_name": meaning, "units": units}
    columns["units"] = _texts(row.figures.get("units") for row in rows), {"long_name": "unit of noise_std"}

    names = Names(())
    for key in sorted({key for row in rows for key in row.metadata}):
        is_free = re.fullmatch(r"[^\W_][\w -]*", key) and key.lower() not in _OWN_COLUMNS
        name = names.path((key if is_free else f"metadata_{key}",)).rpartition("/")[2]
        while name in columns:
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


def printable(text: str) -> str:
    """`text` with the stray bytes of a file name spelled out, as UTF-8 cannot hold them."""
    return text.encode(errors="backslashreplace").decode()

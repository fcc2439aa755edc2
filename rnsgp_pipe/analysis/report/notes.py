"""What the run warned of in a recording, and what the report itself must warn of."""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from rnsgp_pipe.analysis.times import local_zone
from rnsgp_pipe.errors import InputError


def reader_findings(attributes: Mapping[str, Any]) -> Mapping[str, Any]:
    """What the reader noted of a file. A stored recording nests it; a result in memory has it among its attributes."""
    return attributes["reader"] if isinstance(attributes.get("reader"), Mapping) else attributes


def warnings_of(attributes: Mapping[str, Any]) -> list[str]:
    """The warnings in a recording's attributes, each once: those of the run, and then those of the reader."""
    texts: list[str] = []
    for said in (attributes.get("warnings"), reader_findings(attributes).get("warnings")):
        if isinstance(said, list | tuple):
            texts += map(str, said)
    return list(dict.fromkeys(texts))


def with_usable_zone(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """The result without a `time_zone` in its metadata that is not known, and what to say if it had one."""
    try:
        local_zone(result)
    except InputError as error:
        metadata = {key: value for key, value in result.attrs.get("metadata", {}).items() if key != "time_zone"}
        return result.assign_attrs(metadata=metadata), f"{error}; the report shows this recording without it"
    return result, ""


def without_folders(text: str, source: str) -> str:
    """A message in which the recording's files go by their names alone, so that the reason comes into view."""
    for path in source.split(" + "):
        if folder := re.match(r".*[/\\]", path):
            # Only where the folder begins a path: at the start, or after a space, a quote or a bracket.
            text = re.sub(rf"(?<![^\s'\"(]){re.escape(folder[0])}", "", text)
    return text

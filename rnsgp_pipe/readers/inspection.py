"""What a reader understood of a file."""

from collections.abc import Mapping
from typing import Any

from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.stream import open_recording


def inspect(
    source: Any, options: ReadOptions | None = None, storage_options: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    with open_recording(source, options, storage_options) as stream:
        for _ in stream:
            pass
    return {"channels": list(stream.channels), "units": list(stream.units), **stream.attributes()}


def render_inspection(found: Mapping[str, Any]) -> str:
    return "\n".join(f"{key}: {value}" for key, value in found.items())

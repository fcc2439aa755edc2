"""A whole recording as a labelled array."""

import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.source import describe
from rnsgp_pipe.readers.notes import ReadWarning
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.stream import Block, Stream, open_recording

_MOST_PADDING_BYTES = 1 << 30


def read(
    source: Any, *, subject: str | None = None, storage_options: Mapping[str, Any] | None = None, **options: Any
) -> xr.DataArray:
    """Read a recording into memory, as a DataArray on (time, channel) in the file's own units.

    `source` is a path, an fsspec URL, a pandas DataFrame or an xarray object. `options` override what the reader
    would work out; docs/formats.md lists them. A long table of several subjects gives (subject, time, channel) on the
    union of their times, unless `subject` picks one.

    The attributes say what was found. `repairs` is JSON and `warnings` has one a line, so that the array can be saved
    as it is. Warnings are also issued, as `ReadWarning`.
    """
    name = describe(source)
    blocks: dict[str | None, list[Block]] = {}
    with open_recording(source, ReadOptions.from_mapping(options, "read"), storage_options) as stream:
        for block in stream:
            if block.restart or block.subject not in blocks:
                blocks[block.subject] = []
            if subject is None or block.subject == str(subject):
                blocks[block.subject].append(block)
    arrays = {each: _labelled(stream, own) for each, own in blocks.items() if own}
    if not arrays:
        known = ", ".join(map(repr, list(blocks)[:24])) if stream.has_subjects else "no subject column"
        raise InputError(f"{name}: there is no subject {subject!r}; the table has {known}")
    array = next(iter(arrays.values())) if len(arrays) == 1 else _stacked(arrays, name)
    for warning in array.attrs["warnings"].splitlines():
        warnings.warn(f"{name}: {warning}", ReadWarning, stacklevel=2)
    return array


def _labelled(stream: Stream, blocks: list[Block]) -> xr.DataArray:
    subject = blocks[0].subject
    coords = {
        "time": np.concatenate([block.time for block in blocks]).view("M8[ns]" if stream.absolute else "m8[ns]"),
        "channel": np.array(stream.channels, object),
        "units": ("channel", np.array(stream.units, object)),
    } | ({} if subject is None else {"subject": subject})
    attrs = {key: value for key, value in stream.attributes(subject).items() if value is not None}
    attrs |= {"repairs": json.dumps(attrs["repairs"]), "warnings": "\n".join(attrs["warnings"])}
    return xr.DataArray(np.concatenate([block.values for block in blocks]), coords, ("time", "channel"), attrs=attrs)


def _stacked(arrays: Mapping[str | None, xr.DataArray], name: str) -> xr.DataArray:
    parts = list(arrays.values())
    times = np.unique(np.concatenate([part.time.values for part in parts]))
    padding = (len(times) * len(parts) - sum(len(part) for part in parts)) * parts[0].shape[1] * 8
    if padding > _MOST_PADDING_BYTES:
        raise InputError(
            f"{name}: its {len(parts)} subjects share too few times to fit in one array; "
            "pick one with subject=, or give the file to `rnsgp run`"
        )
    stacked = xr.concat([part.reindex(time=times) for part in parts], "subject", combine_attrs="drop_conflicts")
    said = {subject: part.attrs["warnings"].splitlines() for subject, part in arrays.items()}
    common = set.intersection(*map(set, said.values()))
    lines = (line if line in common else f"{subject}: {line}" for subject, own in said.items() for line in own)
    repairs = {subject: json.loads(part.attrs["repairs"]) for subject, part in arrays.items()}
    return stacked.assign_attrs(
        repairs=json.dumps({subject: own for subject, own in repairs.items() if own}),
        warnings="\n".join(dict.fromkeys(lines)),
    )

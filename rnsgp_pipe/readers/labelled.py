"""A whole recording as a labelled array."""

import json
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.location import locate
from rnsgp_pipe.readers.notes import MOST_LISTED, ReadWarning
from rnsgp_pipe.readers.options import ReadOptions
from rnsgp_pipe.readers.stream import Stream, open_recording
from rnsgp_pipe.readers.table import SampleBlock

# Subjects on one time axis have NaN at each other's times. A table that would need more of it than this is refused.
_MOST_PADDING_BYTES = 1 << 30


def read(
    source: Any, *, subject: str | None = None, storage_options: Mapping[str, Any] | None = None, **options: Any
) -> xr.DataArray:
    """Read a recording into memory, in the file's own units.

    Parameters
    ----------
    source : path, URL, DataFrame, xarray object, or a list of those
        A list holds the sensors of one wearing. They are joined on the union of their time stamps, with NaN where a
        channel has no sample, and the coordinate `sensor` tells which channels share theirs.
    subject : str, optional
        The one to read from a long table of several subjects.
    storage_options : mapping, optional
        For the fsspec file system of a URL.
    **options
        Override what the reader would work out; docs/formats.md lists them.

    Returns
    -------
    xarray.DataArray
        On (time, channel), with the coordinate `units`; for a long table on (subject, time, channel). The attributes
        say what was found. Tables among them, such as `repairs` and `sensor_range`, are JSON, and `warnings` has one a
        line, so that the array can be saved as it is. Warnings are also issued, as `ReadWarning`.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> _ = open("acc.csv", "w").write("time (s),x (g),y (g),z (g)\\n0.00,0.1,0.0,1.0\\n0.02,0.2,0.1,0.9\\n")
    >>> _ = open("gyro.csv", "w").write("time (s),x,y,z\\n0.01,5.0,1.5,0.5\\n0.03,4.0,2.5,0.0\\n")
    >>> rp.read("acc.csv").channel.values.tolist()
    ['acc_x', 'acc_y', 'acc_z']
    >>> rp.read(["acc.csv", "gyro.csv"]).sel(channel="gyr_x").values
    array([nan,  5., nan,  4.])
    """
    blocks: dict[str | None, list[SampleBlock]] = {}
    read_options = ReadOptions.from_mapping(options, "read")
    with open_recording(source, read_options, storage_options) as stream:
        name = stream.name
        for block in stream:
            if block.restart or block.subject not in blocks:
                blocks[block.subject] = []
            if subject is None or block.subject == str(subject):
                blocks[block.subject].append(block)
    arrays = {label: _labelled(stream, kept) for label, kept in blocks.items() if kept}
    if not arrays:
        known = ", ".join(map(repr, list(blocks)[:MOST_LISTED])) if stream.has_subjects else "no subject column"
        raise InputError(f"{name}: there is no subject {subject!r}; the table has {known}")
    array = next(iter(arrays.values())) if len(arrays) == 1 else _stacked(arrays, name)
    sources = source if isinstance(source, list | tuple) else [source]
    if files := [str(locate(item)) for item in sources if isinstance(item, str | os.PathLike)]:
        array.attrs["source"] = " + ".join(files)
    if read_options.repeats:
        array.attrs["repeats"] = read_options.repeats
    for warning in array.attrs["warnings"].splitlines():
        warnings.warn(f"{name}: {warning}", ReadWarning, stacklevel=2)
    return array


def _labelled(stream: Stream, blocks: list[SampleBlock]) -> xr.DataArray:
    """One subject's blocks as an array on (time, channel)."""
    subject = blocks[0].subject
    nanoseconds = np.concatenate([block.time for block in blocks])
    coords: dict[str, Any] = {
        "time": nanoseconds.view("datetime64[ns]" if stream.absolute else "timedelta64[ns]"),
        "channel": np.array(stream.channels, object),
        "units": ("channel", np.array(stream.units, object)),
    }
    if subject is not None:
        coords["subject"] = subject
    if len(set(stream.sensors)) > 1:
        coords["sensor"] = ("channel", np.array(stream.sensors, object))
    attrs = flat_attributes(stream.attributes(subject))
    values = np.concatenate([block.values for block in blocks])
    return xr.DataArray(values, coords, ("time", "channel"), attrs=attrs)


def flat_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """A stream's attributes as netCDF can hold them: tables as JSON, and a warning on each line."""
    present = {key: value for key, value in attributes.items() if value is not None}
    present["warnings"] = "\n".join(present["warnings"])
    return {key: json.dumps(value) if isinstance(value, dict | list) else value for key, value in present.items()}


def _stacked(arrays: Mapping[str | None, xr.DataArray], name: str) -> xr.DataArray:
    """The arrays of several subjects as one on (subject, time, channel), on the union of their times."""
    parts = list(arrays.values())
    times = np.unique(np.concatenate([part.time.values for part in parts]))
    padded_rows = len(times) * len(parts) - sum(len(part) for part in parts)
    row_bytes = parts[0].sizes["channel"] * parts[0].dtype.itemsize
    if padded_rows * row_bytes > _MOST_PADDING_BYTES:
        raise InputError(
            f"{name}: its {len(parts)} subjects share too few times to fit in one array; "
            "pick one with subject=, or give the file to `rnsgp run`"
        )
    stacked = xr.concat([part.reindex(time=times) for part in parts], "subject", combine_attrs="drop_conflicts")
    repairs = {subject: json.loads(part.attrs["repairs"]) for subject, part in arrays.items()}
    return stacked.assign_attrs(
        repairs=json.dumps({subject: counts for subject, counts in repairs.items() if counts}),
        warnings=_joint_warnings(arrays),
    )


def _joint_warnings(arrays: Mapping[str | None, xr.DataArray]) -> str:
    """The subjects' warnings, one a line. One that not all of them have begins with its subject's name."""
    by_subject = {subject: array.attrs["warnings"].splitlines() for subject, array in arrays.items()}
    common = set.intersection(*map(set, by_subject.values()))
    lines = []
    for subject, subject_lines in by_subject.items():
        lines += [line if line in common else f"{subject}: {line}" for line in subject_lines]
    return "\n".join(dict.fromkeys(lines))

"""A file becomes labelled blocks of samples, with its time stamps repaired.

    with open_recording(path_or_url, ReadOptions(), storage_options=None) as stream:
        stream.channels, stream.units    # tuples of str; a unit that the file does not state is ""
        stream.absolute                  # True: ns since 1970 (datetime64[ns]); False: elapsed ns (timedelta64[ns])
        stream.has_subjects              # True for a long table with a subject column
        for block in stream:             # one pass; never the whole recording in memory
            block.subject                # str in a long table, otherwise None
            block.time                   # int64 (n,), n >= 1, strictly increasing across a subject's blocks
            block.values                 # float64 (n, channel); NaN is missing, and nothing is infinite
            block.restart                # True: discard all that you hold of this subject; it starts again here
        stream.attributes(subject)       # after the last block; `subject` is None unless has_subjects

Blocks of different subjects may interleave. `restart` comes at most once for a subject, when its rows turn out not to
be in time order; the sorted data then follow from their beginning. A stream yields at least one block or raises.
Whatever is wrong with the input raises `InputError`, at opening or while iterating, and the message names the file.

The attributes are JSON-ready: `format` (str), `rows` (in the file), `samples` (after repair), `sample_rate` (measured,
in Hz; None for one sample), `nominal_rate` (as stated, or None), `time_zone` ("UTC" when absolute times are UTC; None
when they are an unknown local clock or elapsed), `utc_offset` (as the file states it, or None), `gaps` (count),
`longest_gap_s`, `repairs` ({name: count}, only those that were made) and `warnings` (list of sentences).

Also here:

    ReadOptions.from_mapping(mapping, where), .to_mapping()     `OPTIONS` lists (name, help, parse) for flags
    is_candidate(path) -> bool           whether a file, or a *.zarr folder, found in a folder counts as a recording
    decode_text(data, where) -> str      a small text file's bytes, whatever their encoding
    inspect(source, options, storage_options) -> dict, render_inspection(that) -> str (plain text, not markup)
    read(source, **options) -> DataArray

Importing this package or its `options` loads neither pandas, pyarrow nor xarray.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rnsgp_pipe.readers.encoding import decode_text
from rnsgp_pipe.readers.formats.candidates import is_candidate
from rnsgp_pipe.readers.options import OPTIONS, ReadOptions

if TYPE_CHECKING:
    from rnsgp_pipe.readers.inspection import inspect, render_inspection
    from rnsgp_pipe.readers.labelled import read
    from rnsgp_pipe.readers.stream import Block, Stream, open_recording

_LAZY = {
    "Block": "stream",
    "Stream": "stream",
    "inspect": "inspection",
    "open_recording": "stream",
    "read": "labelled",
    "render_inspection": "inspection",
}

__all__ = [
    "OPTIONS",
    "Block",
    "ReadOptions",
    "Stream",
    "decode_text",
    "inspect",
    "is_candidate",
    "open_recording",
    "read",
    "render_inspection",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)

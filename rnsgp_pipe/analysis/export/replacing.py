"""Which existing files a command may replace: its own earlier output, and never what may be someone's data."""

from rnsgp_pipe.analysis.selection import Selection
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.exported import looks_exported
from rnsgp_pipe.files.location import Location
from rnsgp_pipe.files.output import head

# A file holds next to nothing if it is text of under this many bytes, in no more than this many lines.
_HEAD_BYTES = 2**12
_STUB_LINES = 2


def check_replaceable(target: Location, selection: Selection, overwrite: bool) -> None:
    """Raise unless `target` is new, or `overwrite` is given and it is an export or holds next to nothing.

    The store knows its own sources, but not those of a folder that has moved, nor the table of participants.
    """
    selection.refuse_source(target)
    if (start := head(target, _HEAD_BYTES)) is None:
        return
    is_stub = len(start) < _HEAD_BYTES and len(start.splitlines()) <= _STUB_LINES and b"\0" not in start
    if not (is_stub or looks_exported(target)):
        raise InputError(
            f"{target}: this exists and is no export, so it may be a source and even --overwrite leaves it; name "
            "another output, or delete it"
        )
    if not overwrite:
        raise InputError(f"{target}: this exists; name another output, or replace it with --overwrite")

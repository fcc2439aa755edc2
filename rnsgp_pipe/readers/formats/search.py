"""Which of the files in a folder are recordings."""

import posixpath
from collections.abc import Callable
from typing import IO

from rnsgp_pipe.readers import registry
from rnsgp_pipe.readers.options import ReadOptions


def is_recording(path: str, open_file: Callable[[], IO[bytes]], options: ReadOptions | None = None) -> bool:
    """Whether a file that was found in a folder counts as a recording.

    The name decides, so that a broken recording still counts and fails with its reason. Only where other things share
    the suffix, as logs and tables of participants do, is the file opened.
    """
    if not (counts := registry.is_candidate(path)) or not registry.is_doubtful(path):
        return counts
    # Most searches open nothing, and are spared loading pandas and pyarrow.
    from rnsgp_pipe.readers.formats.source import may_hold_samples

    return may_hold_samples(open_file, posixpath.basename(path), options or ReadOptions())

"""Changes to several files that must all be made, even if the run is killed half way.

The steps are written down first, in one file, and the next run carries out any that it finds.

Each node, which is a recording, the summary or another group, has at most one such file. A key is a file's path in the
store.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from rnsgp_pipe.files.folder import WORK, Folder, to_json
from rnsgp_pipe.store.nodes import digest

JOURNAL = f"{WORK}/journal"
# A node's file in the journal is named by this many hexadecimal digits of its path's hash.
_NAME_DIGITS = 20

Step = dict[str, bytes | None]
"""The JSON to write into each file, by key, or None to remove the file. Within a step the order is not fixed."""


def removal(keys: Iterable[str]) -> Step:
    """The step that removes these files."""
    return dict.fromkeys(keys)


def carry_out(folder: Folder, path: str, steps: Sequence[Step]) -> None:
    """Make changes to the node at `path`, step by step, such that the next run completes them if this one is killed."""
    write_down(folder, path, steps)
    apply(folder, steps)
    folder.remove([_key(path)])


def write_down(folder: Folder, path: str, steps: Sequence[Step]) -> None:
    """Record `steps` in the journal for the next run to complete, replacing any earlier steps for this node."""
    folder.write({_key(path): to_json([_as_text(step) for step in steps])})


def recover(folder: Folder, path: str | None = None) -> None:
    """Complete the changes that were interrupted, to the node at `path` or to any."""
    keys = [f"{JOURNAL}/{name}" for name in folder.names(JOURNAL)] if path is None else [_key(path)]
    for key in keys:
        text_steps = folder.get_json(key)
        if text_steps is not None:
            apply(folder, [_as_bytes(step) for step in text_steps])
            folder.remove([key])


def apply(folder: Folder, steps: Sequence[Step]) -> None:
    """Make the changes without recording them in the journal, and delete any folders that end up empty."""
    written: set[str] = set()
    removed: set[str] = set()
    for step in steps:
        files = {key: data for key, data in step.items() if data is not None}
        unwanted = [key for key, data in step.items() if data is None]
        folder.write(files)
        folder.remove(unwanted)
        written.update(files)
        removed.update(unwanted)
    folder.prune_above(removed - written)


def _as_text(step: Step) -> dict[str, Any]:
    return {key: data and data.decode() for key, data in step.items()}


def _as_bytes(step: dict[str, Any]) -> Step:
    return {key: text and text.encode() for key, text in step.items()}


def _key(path: str) -> str:
    """Return the key of the journal file for the node at `path`."""
    return f"{JOURNAL}/{digest(path)[:_NAME_DIGITS]}"

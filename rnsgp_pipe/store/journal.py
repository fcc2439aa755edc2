"""Changes to several files that must all be made, even if the run is killed half way.

The steps are written down first, in one file, and the next run carries out any that it finds.
"""

from collections.abc import Sequence

from rnsgp_pipe.files.folder import WORK, Folder, to_json
from rnsgp_pipe.store.nodes import digest

JOURNAL = f"{WORK}/journal"

Step = dict[str, bytes | None]
"""Files of JSON to write, or with None any files to remove, in no set order."""


def carry_out(folder: Folder, path: str, steps: Sequence[Step]) -> None:
    """Make the changes to the node at `path`, step by step."""
    write_down(folder, path, steps)
    apply(folder, steps)
    folder.remove([_key(path)])


def write_down(folder: Folder, path: str, steps: Sequence[Step]) -> None:
    """Leave steps for the next run, in place of any that were left for this node."""
    texts = [{key: data and data.decode() for key, data in step.items()} for step in steps]
    folder.write({_key(path): to_json(texts)})


def recover(folder: Folder, path: str | None = None) -> None:
    """Complete the changes that were interrupted, to the node at `path` or to any."""
    for key in [f"{JOURNAL}/{name}" for name in folder.names(JOURNAL)] if path is None else [_key(path)]:
        if (texts := folder.get_json(key)) is not None:
            apply(folder, [{name: text and text.encode() for name, text in step.items()} for step in texts])
            folder.remove([key])


def apply(folder: Folder, steps: Sequence[Step]) -> None:
    for step in steps:
        folder.write({key: data for key, data in step.items() if data is not None})
        folder.remove(key for key, data in step.items() if data is None)
    removed = {key for step in steps for key, data in step.items() if data is None}
    folder.prune_above(removed - {key for step in steps for key, data in step.items() if data is not None})


def _key(path: str) -> str:
    return f"{JOURNAL}/{digest(path)[:20]}"

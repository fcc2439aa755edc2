"""A long table with a subject column is read once, and its rows are set aside by subject."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.files.folder import WORK, Folder, to_json
from rnsgp_pipe.pipeline.products import pack, unpack
from rnsgp_pipe.pipeline.work import Job, Part
from rnsgp_pipe.store.nodes import Key, digest

TABLES = f"{WORK}/tables"

# Subjects may interleave, so rows are held until there are this many values in all.
_HELD_VALUES = 2**23


class LongTable(NamedTuple):
    """`pieces` has each subject with the numbers of its files; `facts` are the manifest's fields that all share."""

    fingerprint: str
    facts: dict[str, Any]
    pieces: list[tuple[str, list[int]]]
    readers: list[dict[str, Any]]


class _SpilledRows(NamedTuple):
    time: np.ndarray
    values: np.ndarray
    restart: bool = False


def table_folder(key: Key) -> str:
    return f"{TABLES}/{digest(key)[:20]}"


def spill(job: Job, blocks: Iterable[Any]) -> dict[str, list[int]]:
    """Write the blocks to numbered files, and return each subject's numbers in time order."""
    pieces: dict[str, list[int]] = {}
    held: dict[str, list[Any]] = defaultdict(list)
    values = files = 0

    def flush() -> None:
        nonlocal files, values
        for subject, waiting in held.items():
            rows = {name: np.concatenate([getattr(block, name) for block in waiting]) for name in ("time", "values")}
            job.write({f"{table_folder(job.key)}/{files}": pack([rows])})
            pieces[subject].append(files)
            files += 1
        held.clear()
        values = 0

    job.folder.remove([f"{table_folder(job.key)}/table"])
    for block in blocks:
        if block.restart or block.subject not in pieces:
            pieces[block.subject], held[block.subject] = [], []
        held[block.subject].append(block)
        if (values := values + block.values.size) >= _HELD_VALUES:
            flush()
    flush()
    return pieces


def write_table(job: Job, table: LongTable) -> LongTable:
    job.write({f"{table_folder(job.key)}/table": to_json(table)})
    return table


def read_table(folder: Folder, key: Key) -> LongTable | None:
    return None if (fields := folder.get_json(f"{table_folder(key)}/table")) is None else LongTable(*fields)


def part_blocks(folder: Folder, part: Part, table: LongTable) -> Iterator[_SpilledRows]:
    for number in table.pieces[part.number][1]:
        (rows,) = unpack(folder.read(f"{table_folder(part.table)}/{number}"))
        yield _SpilledRows(rows["time"], rows["values"])

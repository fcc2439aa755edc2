"""A long table with a subject column is read once, and its rows are set aside by subject.

A job is one recording to be done. Here that is the whole table, and each subject later gets a job of its own.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rnsgp_pipe.files.folder import WORK, Folder, to_json
from rnsgp_pipe.pipeline.products import pack, unpack
from rnsgp_pipe.pipeline.work import FOLDER_NAME_DIGITS, Job, Part
from rnsgp_pipe.store.nodes import Key, digest

TABLES = f"{WORK}/tables"

# Subjects may interleave, so rows are held until there are this many values in all, which take 64 MiB.
_HELD_VALUES = 2**23


class LongTable(NamedTuple):
    """A long table that has been read and split by subject.

    `facts` are the fields of `Ingested` that all subjects share. `pieces` has each subject with the numbers of the
    files that hold its rows, and `readers` has what the reader noted of each subject, in the same order.
    """

    fingerprint: str
    facts: dict[str, Any]
    pieces: list[tuple[str, list[int]]]
    readers: list[dict[str, Any]]


class _SpilledRows(NamedTuple):
    """Rows that are read back from one of a subject's files, with the fields of a reader's block."""

    time: np.ndarray
    values: np.ndarray
    restart: bool = False


def table_folder(key: Key) -> str:
    return f"{TABLES}/{digest(key)[:FOLDER_NAME_DIGITS]}"


def spill(job: Job, blocks: Iterable[Any]) -> dict[str, list[int]]:
    """Write a reader's blocks to numbered files, and return the numbers of each subject's files in time order."""
    folder = table_folder(job.key)
    pieces: dict[str, list[int]] = {}
    held_blocks: dict[str, list[Any]] = defaultdict(list)
    held_values = 0
    next_number = 0

    def flush() -> None:
        nonlocal next_number, held_values
        for subject, waiting in held_blocks.items():
            rows = {
                "time": np.concatenate([block.time for block in waiting]),
                "values": np.concatenate([block.values for block in waiting]),
            }
            job.write({f"{folder}/{next_number}": pack([rows])})
            pieces[subject].append(next_number)
            next_number += 1
        held_blocks.clear()
        held_values = 0

    # The file "table" marks the splitting as complete, so remove any earlier one before replacing the rows' files.
    job.folder.remove([f"{folder}/table"])
    for block in blocks:
        if block.restart or block.subject not in pieces:
            pieces[block.subject] = []
            held_blocks[block.subject] = []
        held_blocks[block.subject].append(block)
        held_values += block.values.size
        if held_values >= _HELD_VALUES:
            flush()
    flush()
    return pieces


def write_table(job: Job, table: LongTable) -> LongTable:
    """Store the table's description, which marks its splitting as complete, and return it."""
    job.write({f"{table_folder(job.key)}/table": to_json(table)})
    return table


def read_table(folder: Folder, key: Key) -> LongTable | None:
    """Read the description of a long table that has been split, or return None if there is none for `key`."""
    fields = folder.get_json(f"{table_folder(key)}/table")
    return None if fields is None else LongTable(*fields)


def part_blocks(folder: Folder, part: Part, table: LongTable) -> Iterator[_SpilledRows]:
    """Read one subject's rows back, in time order."""
    _, file_numbers = table.pieces[part.number]
    for number in file_numbers:
        (rows,) = unpack(folder.read(f"{table_folder(part.table)}/{number}"))
        yield _SpilledRows(rows["time"], rows["values"])

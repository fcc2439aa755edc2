"""Join the files of an array that was written a block at a time into a few large ones.

The chunks are copied as they are, so nothing is compressed twice, and their checksums still hold.

A shard is one file of an array. A file or a chunk is blank if it holds only the fill value, and is then not stored.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from rnsgp_pipe.files.folder import Folder
from rnsgp_pipe.store.arrays import BLANK_CHECKSUM, Array, Tiling

# The number of blocks that are joined into one file. A week of three axes at 100 Hz then takes ten files of 150 MB each
# when decompressed, which is still a suitable size for a Dask block.
BLOCKS_IN_FILE = 24


class PackedFile(NamedTuple):
    """One file of a packed array, by key, with the checksums of its chunks."""

    key: str
    data: bytes
    checksums: str


def packed_array(blocks: Array, path: str) -> Array:
    """Describe an array at `path` with the same chunks as `blocks`, but `BLOCKS_IN_FILE` times as many in a file."""
    rows, chunk, block = blocks.tiling
    return replace(blocks, path=path, tiling=Tiling.fitted(rows, chunk, BLOCKS_IN_FILE * block))


def packed_files(folder: Folder, blocks: Array, packed: Array, written: Mapping[str, str]) -> Iterator[PackedFile]:
    """The files of `packed` that are not blank, one at a time. `written` has the checksums of the blocks, by key.

    A block that is lost or altered is a `DamageError`.
    """
    for shard in range(packed.tiling.shards):
        first = shard * BLOCKS_IN_FILE
        chunks: list[bytes | None] = []
        checksums = ""
        for block in range(first, min(first + BLOCKS_IN_FILE, blocks.tiling.shards)):
            if own_checksums := written.get(blocks.key(block)):
                chunks += blocks.compressed_chunks(folder, block)
                checksums += own_checksums
            else:
                chunks += [None] * blocks.tiling.chunks_in(block)
                checksums += BLANK_CHECKSUM * blocks.tiling.chunks_in(block)
        if any(chunks):
            yield PackedFile(packed.key(shard), packed.file_of(chunks), checksums)

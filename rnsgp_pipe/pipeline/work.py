"""An unfinished recording: what tasks are told about it, and the files in which they leave their work.

Each unit of each stage ends by writing a marker, so the names in a recording's work folder say what is left to do.
Every file's content depends only on the source and the settings, which makes every task safe to repeat.

A unit is one piece of a stage's work, such as a block of samples, and its marker is the last file that it writes. A
job's lease is its run's right to write to the store. A shard, here, is one file of a Zarr array.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from rnsgp_pipe.catalog.study import RecordingSpec
from rnsgp_pipe.files.folder import WORK, Folder, to_json
from rnsgp_pipe.models.variables import MEASURED, TIME, on_axes
from rnsgp_pipe.pipeline.products import WORK_LAYOUT, Product
from rnsgp_pipe.store.arrays import DENSE, FAST, Array, Tiling
from rnsgp_pipe.store.lock import Lease
from rnsgp_pipe.store.nodes import Key, digest
from rnsgp_pipe.store.publish import discard

JOBS = f"{WORK}/jobs"
# The file in a work folder that holds `Job.destination`. It is written before any other.
DESTINATION = "destination"
# The file in a work folder that holds `Ingested`. It is written once the source has been read completely.
INGESTED = "ingest.0"
# A work folder is named by this many digits of a digest, so its name is short and safe whatever the recording's is.
FOLDER_NAME_DIGITS = 20


class Part(NamedTuple):
    """One subject of a long table: the table's key, the subject's number in it, and how many subjects it has."""

    table: Key
    number: int
    subjects: int


@dataclass(frozen=True)
class Ingested:
    """What is known of a recording once it has been read.

    `tiling` says how the rows are divided into blocks. `starts` has the first time of each block and `end` the last
    time of the recording, in nanoseconds, which represent dates if `absolute` is set. `reader` holds the reader's
    notes. If several sensors were joined, `sensors` has the fields of each one's `Sensor`.
    """

    tiling: Tiling
    channels: list[str]
    units: list[str]
    absolute: bool
    starts: list[int]
    end: int
    reader: dict[str, Any]
    source_stamp: str | None
    source_checksum: str
    sensors: Sequence[Any] = ()

    def to_json(self) -> bytes:
        return to_json(asdict(self))

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> Self:
        return cls(**{**document, "tiling": Tiling(*document["tiling"])})


@dataclass(frozen=True)
class Job:
    """A recording that is to be solved and published at `path`. It holds locations, never data.

    `fingerprint` is the digest of the settings. `separator` is the "." or "/" in the names of the chunk files. It
    differs from the separator of any earlier result at `path`, so that old and new chunks can coexist until the new
    result is published. `part` is None unless the recording is one subject of a long table, and `ingested` is None
    until the source has been read.
    """

    spec: RecordingSpec
    fingerprint: str
    path: str
    separator: str
    lease: Lease
    part: Part | None = None
    ingested: Ingested | None = None

    @property
    def key(self) -> Key:
        return self.spec.subject, self.spec.name

    @property
    def folder(self) -> Folder:
        return self.lease.folder

    @property
    def work(self) -> str:
        """The recording's work folder in the store."""
        return work_folder(self.path)

    @property
    def source_facts(self) -> Ingested:
        """Return `ingested`, which must not be None. For use in the stages that follow reading."""
        assert self.ingested is not None, "the recording has not been read"
        return self.ingested

    @property
    def destination(self) -> dict[str, Any]:
        """Return the record that identifies a work folder: its recording, settings, layout and chunk location."""
        return {
            "key": list(self.key),
            "path": self.path,
            "separator": self.separator,
            "fingerprint": self.fingerprint,
            "is_part": self.part is not None,
            "layout": WORK_LAYOUT,
        }

    def file_of(self, product: Product[Any], number: int) -> str:
        return f"{self.work}/{product.file(number)}"

    def array(self, name: str, dtype: Any, tiling: Tiling, columns: int | None = None) -> Array:
        """Describe a variable's array at its final path in the store. Packed output is compressed more densely."""
        compression = DENSE if self.spec.output.is_packed else FAST
        return Array(f"{self.path}/{name}", self.separator, np.dtype(dtype), tiling, columns, compression=compression)

    def blocks(self, name: str, dtype: Any, tiling: Tiling, columns: int | None = None) -> Array:
        """Describe the array into which the stages write a per-sample variable, one block at a time.

        This is the final array, unless the variable will later be packed into fewer files or is not to be kept. In
        those cases it is a temporary array in the work folder.
        """
        array = self.array(name, dtype, tiling, columns)
        is_final = self.stores(name) and (tiling.shards == 1 or not self.spec.output.is_packed)
        return array if is_final else replace(array, path=f"{self.work}/blocks/{name}")

    def stores(self, name: str) -> bool:
        """Decide whether the published result includes the variable `name`.

        When results are resampled, `MEASURED` is the axis of the input's own time stamps. That axis is kept only if a
        kept variable uses it.
        """
        if name == MEASURED:
            return any(map(self.spec.stores, on_axes(MEASURED)))
        return self.spec.stores(name)

    def inputs(self, tiling: Tiling, channels: int) -> tuple[Array, Array]:
        """Return the arrays that hold the input's time stamps and measured values."""
        name = TIME if self.spec.output.rate is None else MEASURED
        return self.blocks(name, np.int64, tiling), self.blocks("observed", np.float64, tiling, channels)

    def write(self, files: Mapping[str, bytes]) -> None:
        """Write files into the store, provided that the run still holds its lock."""
        self.lease.check()
        self.folder.write(files)

    def write_shard(self, array: Array, shard: int, values: np.ndarray) -> dict[str, str]:
        """Write one file of an array, and return the file's checksums by its key, for the recording's manifest.

        A shard that holds only the fill value has empty checksums, and is not written. The exception is the input
        arrays, which are always written: the stages read them back, and must be able to tell that a file is lost.
        """
        checksums = array.checksums(values)
        name = array.path.rpartition("/")[2]
        is_input = name.startswith((TIME, "observed"))
        if checksums or is_input:
            self.write(array.encode(shard, values))
        return {array.key(shard): checksums}


class Unit(NamedTuple):
    """A piece of one step's work on a recording: the block or sensor of that `number`, or the whole recording."""

    job: Job
    number: int


def work_folder(path: str) -> str:
    """Return the work folder of the recording that will be published at `path`."""
    return f"{JOBS}/{digest(path)[:FOLDER_NAME_DIGITS]}"


def read_destination(folder: Folder, work: str) -> dict[str, Any] | None:
    """Read the `Job.destination` saved in a work folder. Return None if that file is absent or unreadable."""
    try:
        return folder.get_json(f"{work}/{DESTINATION}")
    except ValueError:
        return None


def retire(folder: Folder, work: str) -> None:
    """Remove a work folder, and any chunks that its job wrote into the store but did not publish.

    The `INGESTED` file is deleted first and the `DESTINATION` file last. If the process is killed half way, the next
    run therefore cannot resume the work, but still knows which chunks to remove.
    """
    if (destination := read_destination(folder, work)) is not None:
        folder.remove([f"{work}/{INGESTED}"])
        discard(folder, destination["path"], destination["separator"])
        folder.remove(key for key in folder.walk(work) if key != f"{work}/{DESTINATION}")
    folder.remove_tree(work)

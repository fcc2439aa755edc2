"""What a store holds and how far its unfinished recordings have come, also while a run is writing."""

from collections import Counter
from typing import Any, NamedTuple

from rnsgp_pipe.files.folder import Folder
from rnsgp_pipe.pipeline.products import SMOOTHED, SUMMARIES
from rnsgp_pipe.pipeline.shards import Shard
from rnsgp_pipe.pipeline.work import INGESTED, JOBS, Ingested, work_folder
from rnsgp_pipe.store.arrays import Tiling
from rnsgp_pipe.store.lock import holders
from rnsgp_pipe.store.root import Contents
from rnsgp_pipe.store.summary import DONE, FAILED, PENDING, Row


class Status(NamedTuple):
    """The state of a store, as `rnsgp status` shows it.

    `rows` are the summary's. `progress` describes the pending recordings that have been begun, by path. `runs` are
    the processes that hold the lock, and `unlisted` the paths of recordings that the summary lacks.
    """

    rows: list[Row]
    progress: dict[str, str]
    runs: list[dict[str, Any]]
    unlisted: list[str]

    def awaited_shards(self) -> list[Shard]:
        """Return the shards that have recordings left to do."""
        return sorted({shard for row in self.rows if (shard := Shard.awaited_by(row)) is not None})

    def to_mapping(self) -> dict[str, Any]:
        """Return the status as the mapping that `rnsgp status --json` prints."""
        counts = Counter(row.status for row in self.rows)
        return {
            **{status: counts[status] for status in (DONE, PENDING, FAILED)},
            "locked": bool(self.runs),
            "recordings": [_shown_fields(row) for row in self.rows],
            "awaited_shards": [str(shard) for shard in self.awaited_shards()],
            "unlisted": self.unlisted,
        }


def _shown_fields(row: Row) -> dict[str, str]:
    return {name: getattr(row, name) for name in ("subject", "name", "path", "status", "reason")}


def read_status(folder: Folder) -> Status:
    """Look at a store without locking or changing it."""
    contents = Contents.of(folder)
    rows = contents.rows()
    begun = {f"{JOBS}/{name}" for name in folder.names(JOBS)}
    underway = [row.path for row in rows if row.status == PENDING and work_folder(row.path) in begun]
    progress = {path: _progress(folder, work_folder(path)) for path in underway}
    return Status(rows, progress, holders(folder), contents.unlisted(row.path for row in rows))


def _progress(folder: Folder, work: str) -> str:
    """Say in words how far a recording has come, from the files in its work folder."""
    document = folder.get_json(f"{work}/{INGESTED}")
    if document is None:
        return "being read"
    # A stage leaves a file such as "solve.3" for each block that it has done.
    products = [name.partition(".")[0] for name in folder.names(work)]
    ingested = Ingested.from_json(document)
    # A joined sensor is stored as the fields of a `Sensor`, of which the third is its tiling.
    tilings = [Tiling(*sensor[2]) for sensor in ingested.sensors]
    blocks = sum(tiling.shards for tiling in tilings) or ingested.tiling.shards
    return f"{products.count(SUMMARIES.name)} of {blocks} blocks solved, {products.count(SMOOTHED.name)} written"

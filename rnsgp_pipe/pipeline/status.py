"""What a store holds and how far its unfinished recordings have come, also while a run is writing."""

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
    """`progress` describes the pending recordings that have been begun, by path. `runs` hold the lock.

    `unlisted` are the paths of recordings that the summary lacks.
    """

    rows: list[Row]
    progress: dict[str, str]
    runs: list[dict[str, Any]]
    unlisted: list[str]

    def awaited_shards(self) -> list[Shard]:
        """The shards that have recordings left to do."""
        return sorted({shard for row in self.rows if (shard := Shard.awaited_by(row)) is not None})

    def to_mapping(self) -> dict[str, Any]:
        counts = {name: sum(row.status == name for row in self.rows) for name in (DONE, PENDING, FAILED)}
        fields = ("subject", "name", "path", "status", "reason")
        recordings = [{name: getattr(row, name) for name in fields} for row in self.rows]
        missing = {"awaited_shards": list(map(str, self.awaited_shards())), "unlisted": self.unlisted}
        return {**counts, "locked": bool(self.runs), "recordings": recordings, **missing}


def read_status(folder: Folder) -> Status:
    contents = Contents.of(folder)
    rows = contents.rows()
    begun = {f"{JOBS}/{name}" for name in folder.names(JOBS)}
    underway = [row.path for row in rows if row.status == PENDING and work_folder(row.path) in begun]
    progress = {path: _progress(folder, work_folder(path)) for path in underway}
    return Status(rows, progress, holders(folder), contents.unlisted(row.path for row in rows))


def _progress(folder: Folder, work: str) -> str:
    if (found := folder.get_json(f"{work}/{INGESTED}")) is None:
        return "being read"
    products = [name.partition(".")[0] for name in folder.names(work)]
    ingested = Ingested.from_json(found)
    blocks = sum(Tiling(*sensor[2]).shards for sensor in ingested.sensors) or ingested.tiling.shards
    return f"{products.count(SUMMARIES.name)} of {blocks} blocks solved, {products.count(SMOOTHED.name)} written"

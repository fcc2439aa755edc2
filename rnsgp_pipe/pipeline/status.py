"""What a store holds and how far its unfinished recordings have come, also while a run is writing."""

from typing import Any, NamedTuple

from rnsgp_pipe.files.folder import Folder
from rnsgp_pipe.pipeline.products import SMOOTHED, SUMMARIES
from rnsgp_pipe.pipeline.work import INGESTED, JOBS, Ingested, work_folder
from rnsgp_pipe.store.arrays import Tiling
from rnsgp_pipe.store.lock import holders
from rnsgp_pipe.store.root import Contents
from rnsgp_pipe.store.summary import DONE, FAILED, PENDING, Row


class Status(NamedTuple):
    """`progress` describes the pending recordings that have been begun, by path. `runs` hold the lock."""

    rows: list[Row]
    progress: dict[str, str]
    runs: list[dict[str, Any]]

    def to_mapping(self) -> dict[str, Any]:
        counts = {name: sum(row.status == name for row in self.rows) for name in (DONE, PENDING, FAILED)}
        fields = ("subject", "name", "path", "status", "reason")
        recordings = [{name: getattr(row, name) for name in fields} for row in self.rows]
        return {**counts, "locked": bool(self.runs), "recordings": recordings}


def read_status(folder: Folder) -> Status:
    rows = Contents.of(folder).rows()
    begun = {f"{JOBS}/{name}" for name in folder.names(JOBS)}
    underway = [row.path for row in rows if row.status == PENDING and work_folder(row.path) in begun]
    return Status(rows, {path: _progress(folder, work_folder(path)) for path in underway}, holders(folder))


def _progress(folder: Folder, work: str) -> str:
    if (found := folder.get_json(f"{work}/{INGESTED}")) is None:
        return "being read"
    products = [name.partition(".")[0] for name in folder.names(work)]
    ingested = Ingested.from_json(found)
    blocks = sum(Tiling(*sensor[2]).shards for sensor in ingested.sensors) or ingested.tiling.shards
    return f"{products.count(SUMMARIES.name)} of {blocks} blocks solved, {products.count(SMOOTHED.name)} written"

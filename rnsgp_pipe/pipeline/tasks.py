"""The stages of a recording, and the one task that runs any of them on a worker."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

from rnsgp_pipe import version
from rnsgp_pipe.catalog.specs import files_of
from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.files.folder import StoreError
from rnsgp_pipe.pipeline.stages.grid import grid_of
from rnsgp_pipe.pipeline.work import Job, Unit, retire
from rnsgp_pipe.store.nodes import Node
from rnsgp_pipe.store.summary import printable


class Stage(NamedTuple):
    """`function` is imported only where it runs, as Numba takes seconds to load. A `batched` one takes many units.

    `units` counts a recording's units, and `cost` is the stage's rough share of its time. A `marked` stage leaves a
    file for each unit, named as by `marker`.
    """

    name: str
    function: str
    units: Callable[[Job], int]
    cost: float = 0.0
    batched: bool = False
    marked: bool = True

    def marker(self, number: int) -> str:
        return f"{self.name}.{number}"


def _output_blocks(job: Job) -> int:
    return (grid_of(job) or job.found).tiling.shards


STAGES = {
    stage.name: stage
    for stage in (
        Stage("ingest", "ingest.ingest", lambda job: 1, cost=0.1, marked=False),
        Stage("calibrate", "stages.solving.calibrate", lambda job: len(job.found.channels), cost=0.05),
        Stage("solve", "stages.solving.solve", lambda job: job.found.tiling.shards, cost=0.6, batched=True),
        Stage("scan", "stages.solving.scan", lambda job: 1),
        Stage("smooth", "stages.smoothing.smooth", _output_blocks, cost=0.24, batched=True),
        Stage("finish", "stages.finishing.finish", lambda job: 1, marked=False),
        Stage("tidy", "tasks.tidy", lambda job: 1, marked=False),
    )
}


class Failure(NamedTuple):
    """The outcome of a unit whose recording cannot be done. Other recordings go on."""

    reason: str


class Published(NamedTuple):
    """The unit of the stage after publication."""

    job: Job
    node: Node


def share_done(job: Job, stage_name: str, units_left: int) -> float:
    """How far a recording has come, by the rough cost of each stage."""
    names = list(STAGES)
    earlier = sum(STAGES[name].cost for name in names[: names.index(stage_name)])
    stage = STAGES[stage_name]
    return earlier + stage.cost * (1 - units_left / stage.units(job))


def own_version() -> str:
    return f"{version.__version__} (results version {version.RESULTS_VERSION})"


def version_refusal(worker: str, found: str, wanted: str) -> InputError:
    return InputError(f"{worker} has rnsgp-pipe {found}, but this run has {wanted}; install the same everywhere")


def perform(wanted_version: str, stage_name: str, units: Sequence[Any]) -> list[Any] | RnsgpError:
    """The outcome of each unit, or the error that must stop the run.

    Nothing is raised, since Dask would log the task's arguments, which may hold credentials.
    """
    if wanted_version != own_version():
        return version_refusal("a worker", own_version(), wanted_version)
    stage = STAGES[stage_name]
    try:
        units[0].job.lease.check()
        # A worker may have died after doing some of these, but before it could say so.
        left = [k for k, unit in enumerate(units) if not _is_done(stage, unit)]
        outcomes = dict(zip(left, _outcomes(stage, [units[k] for k in left]), strict=True))
    except StoreError as error:
        return error
    return [outcomes.get(k) for k in range(len(units))]


def load_solver() -> None:
    """Threads that enter Numba's and SciPy's circular imports at different modules can see them half loaded."""
    import_module("rnsgp_pipe.pipeline.stages.finishing")


def tidy(unit: Published) -> None:
    unit.job.lease.check()
    retire(unit.job.folder, unit.job.work, {unit.job.path: unit.node})


def reason_for(error: BaseException, job: Job) -> str:
    if isinstance(error, RnsgpError):
        text = str(error)
    elif isinstance(error, MemoryError):
        text = "out of memory; use fewer workers or a smaller window"
    else:
        text = f"unexpected {type(error).__name__}: {error}"
    return printable(scrub(text, *files_of(job.spec.source), job.folder.location))


def _is_done(stage: Stage, unit: Unit) -> bool:
    return stage.marked and unit.job.folder.exists(f"{unit.job.work}/{stage.marker(unit.number)}")


def _outcomes(stage: Stage, units: Sequence[Any]) -> list[Any]:
    """Batch-mates of a unit that fails are done again by themselves."""
    if len(units) == 1 or (units and stage.batched):
        try:
            if stage.name != "ingest":
                load_solver()
            module, _, name = stage.function.rpartition(".")
            function = getattr(import_module(f"rnsgp_pipe.pipeline.{module}"), name)
            return function(units) if stage.batched else [function(units[0])]
        except StoreError:
            raise
        except Exception as error:
            if len(units) == 1:
                units[0].job.lease.check()
                return [Failure(reason_for(error, units[0].job))]
    return [outcome for unit in units for outcome in _outcomes(stage, [unit])]

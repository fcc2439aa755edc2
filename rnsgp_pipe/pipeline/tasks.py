"""The stages of a recording, and the one task that runs any of them on a worker."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from rnsgp_pipe import version
from rnsgp_pipe.catalog.specs import files_of
from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.files.folder import StoreError
from rnsgp_pipe.models.variables import MEASURED, TIME
from rnsgp_pipe.pipeline.stages.finishing import finish
from rnsgp_pipe.pipeline.stages.recording import Recording
from rnsgp_pipe.pipeline.stages.stored import StoredRecording
from rnsgp_pipe.pipeline.work import Job, Unit
from rnsgp_pipe.store.nodes import Node, printable

_STAGES = "rnsgp_pipe.pipeline.stages"


class Stage(NamedTuple):
    """`units` counts a recording's pieces of work, and `cost` is the stage's rough share of its time.

    A stage with a `module` is the function of its name there, which is imported only where it runs, as Numba takes
    seconds to load. It takes many units at once, and leaves a file for each, named as by `marker`.
    """

    name: str
    module: str | None = None
    units: Callable[[Recording], int] = lambda recording: 1
    cost: float = 0.0

    def marker(self, number: int) -> str:
        return f"{self.name}.{number}"


STAGES = {
    stage.name: stage
    for stage in (
        Stage("ingest", cost=0.1),
        # A recording of one block takes all the stages from here to "finish" in one task.
        Stage("short"),
        Stage("survey", "solving", lambda each: len(each.blocks), cost=0.02),
        Stage("calibrate", "solving", lambda each: len(each.sensors), cost=0.03),
        Stage("solve", "solving", lambda each: len(each.blocks), cost=0.55),
        Stage("scan", "solving", lambda each: len(each.sensors)),
        Stage("smooth", "smoothing", lambda each: each.tiling(TIME).shards, cost=0.29),
        Stage("flag", "smoothing", lambda each: each.tiling(MEASURED).shards * each.is_resampled),
        Stage("finish"),
        Stage("tidy"),
    )
}


class Failure(NamedTuple):
    """The outcome of a unit whose recording cannot be done. Other recordings go on."""

    reason: str


class Published(NamedTuple):
    """The unit of the stage after publication."""

    job: Job
    node: Node


def share_done(stage_name: str, share_of_stage: float) -> float:
    """How far a recording has come, by the rough cost of each stage."""
    names = list(STAGES)
    earlier = sum(STAGES[name].cost for name in names[: names.index(stage_name)])
    return earlier + STAGES[stage_name].cost * share_of_stage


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
    import_module(f"{_STAGES}.sequence")


def tidy(unit: Published) -> None:
    unit.job.lease.check()
    unit.job.folder.remove_tree(unit.job.work)


def reason_for(error: BaseException, job: Job) -> str:
    if isinstance(error, RnsgpError):
        text = str(error)
    elif isinstance(error, MemoryError):
        text = "out of memory; use fewer workers or a smaller window"
    else:
        text = f"unexpected {type(error).__name__}: {error}"
    return printable(scrub(text, *files_of(job.spec.source), job.folder.location))


def _is_done(stage: Stage, unit: Unit) -> bool:
    return stage.module is not None and unit.job.folder.exists(f"{unit.job.work}/{stage.marker(unit.number)}")


def _outcomes(stage: Stage, units: Sequence[Any]) -> list[Any]:
    """Units are done together if they can be. If that fails, or it is unclear whom a warning concerns, each alone."""
    if len(units) == 1 or (units and (stage.module or stage.name == "short")):
        try:
            return _together(stage, units)
        except StoreError:
            raise
        except Exception as error:
            if len(units) == 1:
                units[0].job.lease.check()
                return [Failure(reason_for(error, units[0].job))]
    return [outcome for unit in units for outcome in _outcomes(stage, [unit])]


def _together(stage: Stage, units: Sequence[Any]) -> list[Any]:
    if stage.name == "ingest":
        return [import_module("rnsgp_pipe.pipeline.ingest").ingest(units[0].job)]
    if stage.name == "tidy":
        tidy(units[0])
        return [None]
    load_solver()
    recordings = {unit.job.path: StoredRecording.of(unit.job) for unit in units}
    with _WARNINGS.kept_with(recordings):
        if stage.name == "short":
            return import_module(f"{_STAGES}.sequence").run_stages(recordings.values(), lambda each: each, _finish)
        if stage.name == "finish":
            return [_finish(each) for each in recordings.values()]
        function = getattr(import_module(f"{_STAGES}.{stage.module}"), stage.name)
        function([(recordings[job.path], number) for job, number in units])
    for recording in recordings.values():
        recording.commit()
    return [None] * len(units)


def _finish(recording: StoredRecording) -> Node:
    return finish(recording.job, recording.result())


class _Warnings:
    """Keeps the warnings of a task with its recordings, while other threads' are shown as ever.

    Python's filters belong to the whole process, so they are changed by the first task and put back by the last.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._restore, self._thread = threading.Lock(), 0, ExitStack(), threading.local()

    @contextmanager
    def diverted(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._restore.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("always", category=UserWarning, module=r"rnsgp_pipe\.")
                warnings.showwarning = partial(self._show, warnings.showwarning)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore.close()

    @contextmanager
    def kept_with(self, recordings: dict[str, StoredRecording]) -> Iterator[None]:
        """A warning that names no `recording`, and might concern any of several, is raised instead."""
        self._thread.recordings = recordings
        try:
            with self.diverted():
                yield
        finally:
            self._thread.recordings = None

    def _show(self, otherwise: Callable[..., None], warning: Any, category: type, *rest: Any, **named: Any) -> None:
        if not (recordings := getattr(self._thread, "recordings", None)) or not issubclass(category, UserWarning):
            return otherwise(warning, category, *rest, **named)
        key = next(iter(recordings)) if len(recordings) == 1 else getattr(warning, "recording", None)
        if key not in recordings:
            raise warning
        recordings[key].warnings[printable(str(warning))] = category.__name__


_WARNINGS = _Warnings()
diverted_warnings = _WARNINGS.diverted

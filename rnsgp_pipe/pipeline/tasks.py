"""The steps in which a run takes a recording through the stages, and the task that runs any of them on a worker.

A job is one recording to be done. A step's work on it is cut into units, such as one block of samples or one sensor,
and a task is some units of one step. The stages leave their findings, the products, as files in the job's work folder.
A node describes a finished result, and a lease is the run's right to write to the store.
"""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NamedTuple

from rnsgp_pipe import version
from rnsgp_pipe.catalog.specs import files_of
from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.files.folder import StoreError
from rnsgp_pipe.kernels.shared_setting import SharedSetting
from rnsgp_pipe.pipeline import fingerprint
from rnsgp_pipe.pipeline.stages.finishing import finish
from rnsgp_pipe.pipeline.stages.recording import BLOCK_VALUES
from rnsgp_pipe.pipeline.stages.sequence import STAGES, Stage, run_stages
from rnsgp_pipe.pipeline.stages.stored import StoredRecording
from rnsgp_pipe.pipeline.work import Job, Unit
from rnsgp_pipe.store.nodes import Node, printable

# The assumed bytes per value in a source file, for estimating the size of a recording that has not been read yet.
_BYTES_A_VALUE = 16


class Failure(NamedTuple):
    """The outcome of a unit whose recording cannot be done. Other recordings go on."""

    reason: str


class Published(NamedTuple):
    """A job whose result `node` has been published. It is the unit of the step that tidies up."""

    job: Job
    node: Node


class RunStep(NamedTuple):
    """One step of a run: a processing stage, or a step around the stages, such as reading or publishing.

    `run` takes some units and returns the outcome of each. It gets several at once only if `is_batched` is set.
    `weight` returns the number of values in one unit of a job, and `cost` is the step's rough fraction of a run's time.
    `stage` is None for a step that is not one of the stages; such a step has one unit for each recording.
    """

    name: str
    run: Callable[[Sequence[Any]], list[Any]]
    weight: Callable[[Job], int]
    cost: float = 0.0
    is_batched: bool = False
    stage: Stage | None = None

    def count_units(self, job: Job) -> int:
        """Return the number of units in this step of a job. `stage.over` says what a stage iterates over."""
        return 1 if self.stage is None else self.stage.over.count(StoredRecording.of(job))

    def marker(self, number: int) -> str | None:
        """Return the name of the file that marks unit `number` as done, or None if this step is not a stage."""
        return None if self.stage is None else self.stage.marker.file(number)


def _values_in_source(job: Job) -> int:
    return fingerprint.size(job.spec.source) // _BYTES_A_VALUE


def _values_in_recording(job: Job) -> int:
    return job.source_facts.tiling.rows * len(job.source_facts.channels)


def _values_in_block(job: Job) -> int:
    """Return the number of values in one block. `tiling.shard` is the number of rows in a full block."""
    tiling = job.source_facts.tiling
    return min(tiling.rows, tiling.shard) * len(job.source_facts.channels)


@contextmanager
def _opened(units: Sequence[Unit]) -> Iterator[dict[str, StoredRecording]]:
    """Open the units' recordings and yield them by path. Warnings issued meanwhile are saved with the recordings."""
    load_solver()
    recordings = {unit.job.path: StoredRecording.of(unit.job) for unit in units}
    with _WARNINGS.kept_with(recordings):
        yield recordings


def _ingest(units: Sequence[Unit]) -> list[Any]:
    """Read the units' sources into the store."""
    # The readers are needed only where the tasks run.
    from rnsgp_pipe.pipeline.ingest import ingest

    if _values_in_source(units[0].job) < BLOCK_VALUES:
        return [ingest(unit.job) for unit in units]
    # Calibration needs the whole file, so solving cannot overlap with reading a large file. Loading the solver can, so
    # do that on a second thread.
    with ThreadPoolExecutor(1) as helper:
        return [ingest(unit.job, once_open=partial(helper.submit, start_solver)) for unit in units]


def start_solver() -> None:
    """Load the solver and start Numba ahead of time. A failure is reported later, by the stage that needs them."""
    load_solver()
    from rnsgp_pipe.kernels.starting import start_numba

    start_numba()


def _run_stage(stage: Stage, units: Sequence[Unit]) -> list[None]:
    """Do some units of one stage, and write its products into their work folders."""
    with _opened(units) as recordings:
        # `function()` imports the stage's function, which takes pairs of a recording and a unit's number.
        stage.function()([(recordings[job.path], number) for job, number in units])
    for recording in recordings.values():
        recording.commit(stage.makes)
    return [None] * len(units)


def _finish(units: Sequence[Unit]) -> list[Node]:
    """Publish recordings that have been through all the stages."""
    with _opened(units) as recordings:
        return [finish(recording.job, recording.result()) for recording in recordings.values()]


def _run_stages_and_finish(units: Sequence[Unit]) -> list[Node]:
    """Take recordings of one block through all the stages, and publish them."""
    with _opened(units) as recordings:
        run_stages(list(recordings.values()))
        return [finish(recording.job, recording.result()) for recording in recordings.values()]


def _tidy(units: Sequence[Published]) -> list[None]:
    """Remove the work folders of recordings that have been published."""
    for unit in units:
        unit.job.lease.check()
        unit.job.folder.remove_tree(unit.job.work)
    return [None] * len(units)


def _step_of(stage: Stage) -> RunStep:
    """Wrap a stage as a step, whose units are weighed as one block or as the whole recording."""
    weight = _values_in_block if stage.over.is_by_block else _values_in_recording
    return RunStep(stage.name, partial(_run_stage, stage), weight, stage.cost, is_batched=True, stage=stage)


INGEST = RunStep("ingest", _ingest, _values_in_source, cost=0.1)
# A recording of one block takes all the stages in one task, and so needs no files for their products.
SHORT = RunStep("short", _run_stages_and_finish, _values_in_recording, is_batched=True)
FINISH = RunStep("finish", _finish, _values_in_recording)
TIDY = RunStep("tidy", _tidy, _values_in_recording)
STEPS = (INGEST, SHORT, *map(_step_of, STAGES), FINISH, TIDY)

_STEPS_BY_NAME = {step.name: step for step in STEPS}


def step_after(step: RunStep) -> RunStep:
    return STEPS[STEPS.index(step) + 1]


def share_done(step: RunStep, share_of_step: float) -> float:
    """Estimate the fraction of a recording's work that is done once `share_of_step` of `step` is done."""
    earlier_steps = STEPS[: STEPS.index(step)]
    return sum(earlier.cost for earlier in earlier_steps) + step.cost * share_of_step


def own_version() -> str:
    return f"{version.__version__} (results version {version.RESULTS_VERSION})"


def version_refusal(worker: str, installed: str, wanted: str) -> InputError:
    """Build the error for a worker whose version of the package differs from the run's."""
    return InputError(f"{worker} has rnsgp-pipe {installed}, but this run has {wanted}; install the same everywhere")


def perform(wanted_version: str, step_name: str, units: Sequence[Any]) -> list[Any] | RnsgpError:
    """Run one task on a worker, and return the outcome of each unit, or an error that must stop the run.

    A unit that was done already has the outcome None. Nothing is raised, since Dask would log the task's arguments,
    which may hold credentials.
    """
    if wanted_version != own_version():
        return version_refusal("a worker", own_version(), wanted_version)
    step = _STEPS_BY_NAME[step_name]
    try:
        units[0].job.lease.check()
        # Skip finished units: an earlier worker may have done some and died before reporting them.
        undone = {position: unit for position, unit in enumerate(units) if not _is_done(step, unit)}
        outcomes = dict(zip(undone, _outcomes(step, list(undone.values())), strict=True))
    except StoreError as error:
        return error
    return [outcomes.get(position) for position in range(len(units))]


def load_solver() -> None:
    """Import the modules of all the stages, in a fixed order.

    Threads that enter Numba's and SciPy's circular imports at different modules can see them half loaded.
    """
    for stage in STAGES:
        stage.function()


def reason_for(error: BaseException, job: Job) -> str:
    """Describe why a recording failed, for the summary, with any credentials removed."""
    if isinstance(error, RnsgpError):
        text = str(error)
    elif isinstance(error, MemoryError):
        text = "out of memory; use fewer workers or a smaller window"
    else:
        text = f"unexpected {type(error).__name__}: {error}"
    return printable(scrub(text, *files_of(job.spec.source), job.folder.location))


def _is_done(step: RunStep, unit: Unit) -> bool:
    """Decide whether a unit is done, by looking for its marker: the file that its stage writes last."""
    return step.stage is not None and unit.job.folder.exists(unit.job.file_of(step.stage.marker, unit.number))


def _outcomes(step: RunStep, units: Sequence[Any]) -> list[Any]:
    """Run a step on some units and return each unit's outcome, which is a `Failure` if the unit raised.

    A batched step first tries all the units together. If that raises, each unit is rerun alone, so that the error (or a
    warning that names no recording) is attributed to the right recording.
    """
    if len(units) == 1 or (units and step.is_batched):
        try:
            return step.run(units)
        except StoreError:
            raise
        except Exception as error:
            if len(units) == 1:
                units[0].job.lease.check()
                return [Failure(reason_for(error, units[0].job))]
    outcomes = []
    for unit in units:
        outcomes += _outcomes(step, [unit])
    return outcomes


class _Warnings:
    """Saves the warnings of a task with the task's recordings. Other threads' warnings are shown as usual.

    Python's warning filters are global to the process, so the first task to start changes them, and the last task to
    end restores them.
    """

    def __init__(self) -> None:
        self._thread = threading.local()
        self.diverted: Callable[[], AbstractContextManager[None]] = SharedSetting(self._divert).held

    @contextmanager
    def _divert(self) -> Iterator[None]:
        """Route warnings to `_show`, and stop Python from suppressing repeats of this package's warnings."""
        with warnings.catch_warnings():
            warnings.filterwarnings("always", category=UserWarning, module=r"rnsgp_pipe\.")
            warnings.showwarning = partial(self._show, warnings.showwarning)
            yield

    @contextmanager
    def kept_with(self, recordings: dict[str, StoredRecording]) -> Iterator[None]:
        """Save the warnings that this thread issues in `recordings`, a mapping by path.

        If there are several recordings and a warning names none of them, the warning is raised as an error, so that
        `_outcomes` reruns each recording alone.
        """
        self._thread.recordings = recordings
        try:
            with self.diverted():
                yield
        finally:
            self._thread.recordings = None

    def _show(self, show_as_usual: Callable[..., None], warning: Any, category: type, *rest: Any, **named: Any) -> None:
        """Replace `warnings.showwarning`: save a task's warning in the recording that the warning concerns."""
        recordings = getattr(self._thread, "recordings", None)
        if not recordings or not issubclass(category, UserWarning):
            return show_as_usual(warning, category, *rest, **named)
        path = next(iter(recordings)) if len(recordings) == 1 else getattr(warning, "recording", None)
        if path not in recordings:
            raise warning
        recordings[path].warnings[printable(str(warning))] = category.__name__


_WARNINGS = _Warnings()
diverted_warnings = _WARNINGS.diverted

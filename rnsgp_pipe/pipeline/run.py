"""Smooth a study into a store.

A job is one recording that is left to do. A shard is one of several runs that divide a study among them, and write to
one store at once.
"""

import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, fields, replace
from importlib import import_module
from statistics import median
from typing import Any, NamedTuple

from rnsgp_pipe.catalog.specs import ModelSettings
from rnsgp_pipe.catalog.study import ClusterSettings, Study
from rnsgp_pipe.catalog.variable_names import load_study_with_variables
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.files.folder import Folder, PathLike, folder_at
from rnsgp_pipe.models import Algorithm, Calibration, StateSpaceNSGP, checks, variables
from rnsgp_pipe.models.serialise import unknown_key
from rnsgp_pipe.pipeline import fingerprint
from rnsgp_pipe.pipeline.children import ThreadAndChildren
from rnsgp_pipe.pipeline.executors import Executor, Threads
from rnsgp_pipe.pipeline.plan import Planner, put_in_order
from rnsgp_pipe.pipeline.remarks import remarks
from rnsgp_pipe.pipeline.scheduler import Report, Scheduler
from rnsgp_pipe.pipeline.shards import Shard, Share
from rnsgp_pipe.pipeline.tasks import diverted_warnings
from rnsgp_pipe.pipeline.work import Job
from rnsgp_pipe.readers import OPTIONS
from rnsgp_pipe.store.lock import TURNS, locked
from rnsgp_pipe.store.root import format_of
from rnsgp_pipe.store.shared import shared_store
from rnsgp_pipe.store.summary import DONE, FAILED, PENDING, Row
from rnsgp_pipe.store.writer import Store

# Starting a process costs about as much as this many short recordings.
RECORDINGS_A_PROCESS = 32

# A study's recordings count as short if the median size of their sources is below 4 MiB.
_SHORT_BYTES = 2**22
# The median size is estimated from about this many sources, since each size is a request to the file system.
_SIZES_SAMPLED = 9
_logger = logging.getLogger(__name__)


class RunResult(NamedTuple):
    """What `run` did.

    Attributes
    ----------
    solved : int
        The recordings that this run finished.
    kept : int
        Those that it found finished already.
    failed : dict
        Why each of the others failed, by (subject, name).

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> solved, kept, failed = rp.RunResult(2, 0, {("ann", "walk"): "the file is empty"})
    >>> list(failed)
    [('ann', 'walk')]
    """

    solved: int
    kept: int
    failed: dict[tuple[str, str], str]


@dataclass(frozen=True, kw_only=True)
class Resources:
    """The caller's choice of where to do the work. At most one field may be set, and it overrides the catalog."""

    client: Any = None
    scheduler: str | None = None
    workers: int | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        for name in ("workers", "threads"):
            checks.count(self, name, at_least=1, optional=True)
        given = [name for name, value in vars(self).items() if value is not None]
        if len(given) > 1:
            raise InputError(f"give only one of {' and '.join(given)}")


class StudyOutcome(NamedTuple):
    """The summary's rows for a run's recordings, the store as the run left it, and warnings about the store.

    `is_complete` is False for a shard that ends while others still work, or have recordings left to do.
    """

    rows: list[Row]
    kept: int
    store: Store
    warnings: list[str]
    is_complete: bool = True


def run(
    sources: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    client: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    threads: int | None = None,
    model: ModelSettings | PathLike | None = None,
    algorithm: Algorithm | None = None,
    window: int | None = None,
    overlap: int | None = None,
    rate: float | None = None,
    max_gap: float | None = None,
    fill: bool | None = None,
    derivative: bool | None = None,
    variable: str | Iterable[str] | None = None,
    results: str | Iterable[str] | None = None,
    file_variable: str | None = None,
    lean: bool | None = None,
    join: bool | None = None,
    subject_from: str | None = None,
    overwrite: bool = False,
    shard: str | tuple[int, int] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    **settings: Any,
) -> RunResult:
    """Restore the recordings of a study into a Zarr store.

    Only what the store lacks is done. A recording that fails does so alone, with a warning. Whatever is given here
    overrides the catalog.

    Parameters
    ----------
    sources : path or iterable of paths
        Catalogs, files, folders or globs, as paths or fsspec URLs.
    output : path
        The store to make, or to resume.
    client : dask.distributed.Client, optional
        Where to work. By default that is a thread on each core, unless the catalog names a cluster.
    scheduler : str, optional
        Instead, the address of a Dask scheduler.
    workers, threads : int, optional
        Instead, this many processes on this machine, or threads of this process.
    model : StateSpaceNSGP, mapping of them by channel name, or path of a model file, optional
        By default each channel of each recording gets its own, from `calibrate`.
    algorithm : ADMM or Subgradient, optional
        How each window is solved.
    window, overlap : int, optional
        The samples in a window's core, and those on either side of it.
    rate : float, optional
        Give the results on an even grid of this many Hz.
    max_gap : float, optional
        The longest gap to bridge, in seconds. The default is 10 with `fill`. With `rate` alone it is 1, or ten usual
        steps if that is longer.
    fill : bool, optional
        Put back the rows that are absent, at the sensor's own sample times. Measured samples keep their times and
        values.
    derivative : bool, optional
        Add the signal's time derivative and its standard deviation.
    variable : str or list of str, optional
        Names of results, such as "signal", choose what is stored for each sample. Any other name is the variable to
        read of a file that has several, as in `read`. So is a result's name that is given alone, if the file has it.
    results, file_variable : optional
        The first meaning of `variable` alone, and the second.
    lean : bool, optional
        Store fewer digits, in few files, as `rnsgp restore` does.
    join : bool, optional
        Make one recording of files whose names differ only in the sensor.
    subject_from : {"folder", "file"}, optional
        Whether a subject is named after its folder, as by default, or after each file.
    overwrite : bool
        Replace finished results that are damaged, or whose source, settings or method have changed.
    shard : str or pair of int, optional
        "I/N" or (I, N): do only the I-th of N fixed shares of the recordings, counted from 1. The shards of one study
        may write to one store at once, and in any order.
    storage_options : mapping, optional
        For fsspec, to reach the sources and the store.
    **settings
        Those that `calibrate` can pin, such as `restore=False` or `outliers=True`, and the options of `read`.

    Returns
    -------
    RunResult
        How many recordings were solved and kept, and why any failed.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.simulate(seed=1, duration=5).to_pandas().to_csv("walk.csv")
    >>> rp.run("walk.csv", "out.zarr", threads=1)
    RunResult(solved=1, kept=0, failed={})
    >>> rp.run("walk.csv", "out.zarr")
    RunResult(solved=0, kept=1, failed={})
    """
    pins, read_options = _split_settings(settings)
    resources = Resources(client=client, scheduler=scheduler, workers=workers, threads=threads)
    study = load_study_with_variables(
        sources,
        model=model,
        pins=pins,
        algorithm=algorithm,
        windows={"window": window, "overlap": overlap},
        read=read_options,
        output={"rate": rate, "max_gap": max_gap, "derivative": derivative, "fill": fill, "lean": lean},
        variable=variable,
        results=results,
        file_variable=file_variable,
        join=join,
        subject_from=subject_from,
        storage_options=storage_options,
    )
    outcome = run_study(study, folder_at(output, storage_options), resources, overwrite, shard=shard)
    rows = outcome.rows
    for text, category in remarks(rows, outcome.store):
        if category is None:
            _logger.warning("%s", text)
        else:
            warning_class = getattr(import_module("rnsgp_pipe"), category, UserWarning)
            warnings.warn(text, warning_class, stacklevel=2)
    for text in outcome.warnings:
        warnings.warn(text, stacklevel=2)
    failed = {row.key: row.reason for row in rows if row.status == FAILED}
    if failed:
        first = next(iter(failed.values()))
        warnings.warn(f"{len(failed)} of {len(rows)} recordings failed; see /summary. The first: {first}", stacklevel=2)
    done = sum(row.status == DONE for row in rows)
    return RunResult(solved=done - outcome.kept, kept=outcome.kept, failed=failed)


def _split_settings(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Sort the further keywords of `run` into the model's and the reader's. An unknown one is an error."""
    model_names = [field.name for field in fields(Calibration)]
    reader_names = [option.name for option in OPTIONS]
    for name in settings.keys() - {*model_names, *reader_names}:
        raise unknown_key(name, [*(run.__kwdefaults__ or ()), *model_names, *reader_names], "run")
    pins = {name: settings.get(name) for name in model_names}
    read_options = {name: settings.get(name) for name in reader_names}
    return pins, read_options


def run_study(
    study: Study,
    folder: Folder,
    resources: Resources,
    overwrite: bool,
    report: Report | None = None,
    may_spawn: bool = False,
    shard: str | tuple[int, int] | None = None,
) -> StudyOutcome:
    """Solve the recordings of a study that the store in `folder` lacks. Both `run` and the command come here.

    `report` is told of the progress. `may_spawn` allows child processes where they are faster than threads, and is
    only for a program whose main script is safe to import again.
    """
    share = Share(study.recordings, None if shard is None else Shard.parse(shard))
    _check_outputs(study)
    for note in study.notes:
        _logger.info("%s", note)
    # This raises if the folder holds something other than a store. Check before even the lock is written there.
    format_of(folder)
    cluster = study.cluster
    if resources != Resources():
        cluster = replace(cluster, scheduler=resources.scheduler, workers=resources.workers, jobqueue=None)
    is_left_to_us = resources == Resources() and cluster == ClusterSettings()
    with ExitStack() as stack:
        # A wrong address is found before the store is touched, but no workers are started until there is work.
        executor = stack.enter_context(_executor(cluster, resources)) if cluster.scheduler else None
        planner, store, jobs = stack.enter_context(_writing(study, share, folder, overwrite))
        if jobs:
            if may_spawn and is_left_to_us and _are_many_and_short(jobs):
                executor = stack.enter_context(closing(ThreadAndChildren(_processes_worth_having(jobs))))
            opening = nullcontext(executor) if executor else _executor(cluster, resources)
            with diverted_warnings(), opening as chosen:
                Scheduler(store, planner, chosen, report=report or (lambda *progress: None)).run(jobs)

    rows = [store.rows[key] for key in sorted(planner.keys)]
    awaits_other_shards = any(row.status == PENDING and share.is_foreign(row) for row in store.rows.values())
    messages = [*planner.warnings(), *_one_subject_warning(study, store)]
    return StudyOutcome(rows, planner.kept, store, messages, is_complete=store.is_alone and not awaits_other_shards)


@contextmanager
def _writing(study: Study, share: Share, folder: Folder, overwrite: bool) -> Iterator[tuple[Planner, Store, list[Job]]]:
    """Lock the store, and yield the planner, the store and the jobs. Then clean up, unless other shards still run."""
    seat = share.seat()
    # A seat is a shard's place in the lock that the shards share; they take turns at writing the summary. A run of the
    # whole study has no seat, and locks the store for itself.
    if seat is None:
        with locked(folder) as lease:
            store = Store(folder)
            planner = Planner(study, share, store, lease, overwrite)
            yield planner, store, planner.jobs()
            lease.check()
            planner.clean_up()
            put_in_order(store)
            folder.remove_tree(TURNS)
        return
    with shared_store(folder, seat, share) as shared:
        planner = Planner(study, share, shared, shared.lease, overwrite)
        jobs = planner.jobs()
        shared.end_turn()
        yield planner, shared, jobs
        shared.begin_last_turn()
        if shared.is_alone:
            planner.clean_up()
            put_in_order(shared)
        shared.leave()


def _one_subject_warning(study: Study, store: Store) -> list[str]:
    """Return a list with one warning if all recordings were put under one subject by default, or else no warning.

    A flat folder with a file for each person would otherwise pass for one person, with plausible figures.
    """
    subjects = {row.subject for row in store.rows.values()}
    is_by_default = not any(spec.from_catalog or spec.is_subject_chosen for spec in study.recordings)
    if not is_by_default or len(study.recordings) < 2 or subjects != {study.recordings[0].subject}:
        return []
    return [
        f"all {len(study.recordings)} recordings count as one subject, {study.recordings[0].subject}, after their "
        "folder; if each file is another person's, give --subject-from file, and otherwise --subject-from folder"
    ]


def _check_outputs(study: Study) -> None:
    """Reject, before any work starts, the output settings and models that would fail or have no effect."""
    for spec in study.recordings:
        if spec.output.max_gap is not None and spec.output.rate is None and not spec.output.fill:
            raise InputError("max_gap (--max-gap) does nothing alone; give fill (--fill) or rate (--rate) too")
        computed = ["observed", *variables.outputs(spec.channel_settings, spec.output.derivative)]
        for name in spec.output.results or ():
            if name not in computed:
                raise InputError(f"the result {name} (--variable) needs {variables.VARIABLES[name].given.words}")
        # Import the solvers only if a check needs them. They take seconds to load, and a run that has nothing to do, or
        # runs on a cluster, may not need them otherwise.
        for settings in spec.channel_settings:
            if spec.output.derivative:
                from rnsgp_pipe.calibration.calibrate import can_differentiate

                can_differentiate(settings)
            if isinstance(settings, StateSpaceNSGP) and type(settings) is not StateSpaceNSGP:
                from rnsgp_pipe.inference.blocks import check_model

                check_model(settings)


def _are_many_and_short(jobs: Sequence[Job]) -> bool:
    """Decide whether the jobs are many and short enough for processes to be faster than threads.

    Short recordings spend most of their time in Python, where threads must take turns, and processes need not.
    """
    if _processes_worth_having(jobs) < 2:
        return False
    stride = max(1, len(jobs) // _SIZES_SAMPLED)
    return median(fingerprint.size(job.spec.source) for job in jobs[::stride]) < _SHORT_BYTES


def _processes_worth_having(jobs: Sequence[Job]) -> int:
    """Return how many processes have enough jobs to repay their start-up, up to one for each core."""
    return min(_usable_cores(), len(jobs) // RECORDINGS_A_PROCESS)


def _usable_cores() -> int:
    """Return Dask's count of the cores, which respects the limits of a batch job or a container."""
    from dask.system import CPU_COUNT

    return CPU_COUNT


@contextmanager
def _executor(cluster: ClusterSettings, resources: Resources) -> Iterator[Executor]:
    """Open the place where tasks run: a Dask cluster if one is named, and otherwise threads of this process."""
    with ExitStack() as stack:
        if resources.client is None and not (cluster.scheduler or cluster.workers or cluster.jobqueue):
            yield stack.enter_context(closing(Threads(resources.threads or _usable_cores())))
        else:
            # Importing distributed takes longer than many runs do.
            from rnsgp_pipe.pipeline.cluster.executor import on_cluster

            yield stack.enter_context(on_cluster(cluster, resources.client))

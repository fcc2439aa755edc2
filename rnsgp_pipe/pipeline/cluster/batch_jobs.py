"""Workers in the jobs of a batch system, through dask-jobqueue.

A job, here, is a batch job, and a node is one of the cluster's machines.
"""

import asyncio
import logging
import math
import os
import re
import shlex
import signal
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import IO, Any, NamedTuple

import dask
import distributed
from dask.utils import parse_bytes

from rnsgp_pipe.catalog.specs import TLS, ClusterSettings, JobQueue
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.pipeline.cluster.job_status import job_statuses
from rnsgp_pipe.pipeline.cluster.supervisor import JobStatus, Supervisor, supervised

LOOPBACK = "127.0.0.1"

# dask-jobqueue's module and class for the kinds that do not follow the pattern of `slurm.SLURMCluster`.
_CLASSES = {"local": "local.LocalCluster", "moab": "moab.MoabCluster", "htcondor": "htcondor.HTCondorCluster"}
# Our tasks leave no data with Dask, so a worker that paused for memory would have nothing to free, and never resume.
_NO_PAUSE = "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False"
# The most lines that an error quotes from the end of a job's log.
_LOG_LINES = 3
# The most bytes that are read from the end of the log to find those lines.
_LOG_BYTES = 600
# Matches the names that the batch systems give to log files. ID is replaced by the job's number.
_LOG_NAME = r"(.*-)?ID(\..*)?\.(err|out|ER|OU)|.*\.[eo]ID"
# The resources by which a user may have asked SGE for memory already.
_SGE_MEMORY_REQUEST = re.compile(r"(mem\w*|h_rss|h_data|\bvf)=")
_MEBIBYTE = 2**20
_logger = logging.getLogger(__name__)


@contextmanager
def batch_jobs(settings: ClusterSettings, security: distributed.Security | None) -> Iterator[tuple[Any, Supervisor]]:
    """Start a Dask scheduler in this process and submit its batch jobs. Yield the cluster and its supervisor."""
    queue = settings.jobqueue
    assert queue is not None
    cluster_class = _cluster_class(queue.kind)
    try:
        options = _options(queue, settings.host, settings.tls)
        cluster = cluster_class(**options, security=security, silence_logs=logging.CRITICAL)
    except (ValueError, TypeError, RuntimeError, OSError) as error:
        raise InputError(f"cannot start a {queue.kind} cluster: {error}") from None
    launcher_class = _ScriptsHere if queue.kind == "local" else _BatchSystem
    launcher = launcher_class(queue.kind, cluster)
    with cluster, supervised(cluster, launcher, queue.jobs, settings.patience) as supervisor:
        yield cluster, supervisor


def _cluster_class(kind: str) -> Any:
    """Import dask-jobqueue's cluster class for a kind of batch system, such as "slurm"."""
    module, _, name = _CLASSES.get(kind, f"{kind}.{kind.upper()}Cluster").partition(".")
    # Importing dask-jobqueue makes Ctrl-C exit with status 0, which would mean that all is done.
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        return getattr(import_module(f"dask_jobqueue.{module}"), name)
    except ImportError:
        raise InputError("batch jobs need dask-jobqueue; install rnsgp-pipe[jobqueue]") from None
    finally:
        if signal.getsignal(signal.SIGINT) is not on_interrupt:
            signal.signal(signal.SIGINT, on_interrupt)


def _out_of_the_terminals_reach(job_class: Any) -> Any:
    """Subclass a dask-jobqueue job class so that its commands run in their own session, where Ctrl-C misses them.

    If Ctrl-C killed a submission half way, the job might be queued without its number being known, and could then not
    be cancelled.
    """

    class DetachedJob(job_class):
        @staticmethod
        async def _call(command: list[str], **options: Any) -> str:
            return await job_class._call(command, start_new_session=True, **options)

    return DetachedJob


class _BatchSystem:
    """A `Launcher` that submits the scripts which dask-jobqueue writes."""

    noun = "batch job"

    def __init__(self, kind: str, cluster: Any) -> None:
        self._kind = kind
        self._cluster = cluster
        self._job_class = _out_of_the_terminals_reach(cluster.new_spec["cls"])

    async def start(self, name: str) -> Any:
        return await self._job(name)

    async def statuses(self, jobs: Sequence[Any]) -> list[JobStatus]:
        return await job_statuses(self._kind, [job.job_id for job in jobs])

    async def stop(self, job: Any) -> None:
        await job.close()

    def last_words(self, job: Any) -> str:
        """Return a sentence to append to an error: the end of the job's log, or where to look for the log."""
        log_name = re.compile(_LOG_NAME.replace("ID", re.escape(job.job_id)))
        with suppress(OSError):
            logs = [path for path in Path(job.log_directory or ".").iterdir() if log_name.fullmatch(path.name)]
            for log in sorted(logs):
                with log.open("rb") as file:
                    if ending := _ending(file):
                        return f". {log} ends: {ending}"
        if job.log_directory:
            return f". Its log may be in {job.log_directory}"
        return ". Set log_directory to get its log"

    def refusal(self, error: Exception) -> InputError:
        """Build the error for a failed submission, quoting what the batch system wrote to standard error."""
        stderr = str(error).rpartition("stderr:")[2]
        said = " ".join(stderr.split() or str(error).split()) or "no answer"
        remedy = "is this a submit node?" if isinstance(error, FileNotFoundError) else "check the jobqueue's options"
        return InputError(f"cannot submit {self._kind} jobs ({said}); {remedy}")

    def may_pass(self, error: Exception) -> bool:
        """Decide whether a failed submission is worth retrying, which it is unless the submit command is missing."""
        return not isinstance(error, FileNotFoundError)

    def _job(self, name: str) -> Any:
        """Create a dask-jobqueue job, which is submitted when it is awaited."""
        scheduler = self._cluster.scheduler
        # The certificates are among the worker's arguments already, in quotes.
        options = self._cluster.new_spec["options"] | {"security": None}
        job = self._job_class(scheduler.contact_address or scheduler.address, name=name, **options)
        if job.job_header and " " in (job.log_directory or ""):
            # dask-jobqueue leaves the paths of the logs, after -e and -o, without quotes.
            log_path = rf"(?m)(?<= -[eoEO] )({re.escape(job.log_directory)}.*)$"
            job.job_header = re.sub(log_path, r'"\1"', job.job_header)
        return job


class _Script(NamedTuple):
    process: asyncio.subprocess.Process
    log: IO[bytes]


class _ScriptsHere(_BatchSystem):
    """Runs the scripts on this machine. dask-jobqueue would split them at every space, also inside quotes."""

    async def start(self, name: str) -> _Script:
        log = tempfile.TemporaryFile()  # noqa: SIM115
        streams: dict[str, Any] = {"stdin": asyncio.subprocess.DEVNULL, "stdout": log, "stderr": log}
        script = self._job(name).job_script()
        return _Script(await asyncio.create_subprocess_shell(script, start_new_session=True, **streams), log)

    async def statuses(self, jobs: Sequence[_Script]) -> list[JobStatus]:
        codes = (job.process.returncode for job in jobs)
        return [JobStatus("running") if code is None else JobStatus("ended", f"exit status {code}") for code in codes]

    async def stop(self, job: _Script) -> None:
        with job.log:
            os.killpg(job.process.pid, signal.SIGKILL)
            await job.process.wait()

    def last_words(self, job: _Script) -> str:
        return f". Its output ends: {_ending(job.log)}"


def _ending(log: IO[bytes]) -> str:
    """Return the last lines of a log, joined into one line."""
    size = log.seek(0, os.SEEK_END)
    log.seek(max(0, size - _LOG_BYTES))
    lines = log.read().decode(errors="replace").strip().splitlines()
    return " | ".join(lines[-_LOG_LINES:])


def _options(queue: JobQueue, host: str | None, tls: TLS | None) -> dict[str, Any]:
    """Build the keyword arguments of a dask-jobqueue cluster.

    Paths are shell-quoted here, since dask-jobqueue joins the worker's command line without quoting.
    """
    configured = _configured(queue.kind)
    options = {**queue.options, **_listening(queue, host)}
    python = configured.get("python") or sys.executable
    # A Python of the user's own may be a whole command, as for a container.
    options["python"] = shlex.quote(python) if os.path.exists(python) else python
    prologue = configured.get("job-script-prologue") or configured.get("env-extra") or []
    options["job_script_prologue"] = [*prologue, _NO_PAUSE]
    if "local_directory" in options:
        options["local_directory"] = shlex.quote(options["local_directory"])
    if tls is not None:
        for flag, path in (("ca-file", tls.ca_file), ("cert", tls.cert), ("key", tls.key or tls.cert)):
            options["worker_extra_args"] += [f"--tls-{flag}", shlex.quote(path)]
    if queue.kind == "sge":
        environment = options.pop("parallel_environment", "smp")
        options["job_extra_directives"] = _sge_requests(options, configured, environment)
    # dask-jobqueue has no keywords for these.
    if requests := [f"--{name}={options.pop(name)}" for name in ("qos", "constraint") if name in options]:
        options["job_extra_directives"] = [*_own_directives(configured), *requests]
    return options


def _configured(kind: str) -> dict[str, Any]:
    """Return Dask's settings for a batch system, with underscores in their names normalised to hyphens."""
    return {name.replace("_", "-"): value for name, value in dask.config.get(f"jobqueue.{kind}", {}).items()}


def _own_directives(configured: dict[str, Any]) -> list[str]:
    """Return the extra job directives from the user's Dask settings, under the present or the former key."""
    return list(configured.get("job-extra-directives") or configured.get("job-extra") or [])


def _sge_requests(options: dict[str, Any], configured: dict[str, Any], environment: str) -> list[str]:
    """Return the user's SGE directives, plus requests for cores and memory if the user has made none.

    `environment` names SGE's parallel environment. SGE counts memory per core, so the job's memory is divided.
    """
    directives = _own_directives(configured)
    resource_spec = options.get("resource_spec") or configured.get("resource-spec") or ""
    requested = " ".join([*directives, resource_spec])
    cores = options.get("cores") or configured.get("cores")
    memory = options.get("memory") or configured.get("memory")
    if cores and cores > 1 and "-pe " not in requested:
        directives.append(f"-pe {environment} {cores}")
    if cores and memory and not _SGE_MEMORY_REQUEST.search(requested):
        mebibytes_a_core = math.ceil(parse_bytes(memory) / cores / _MEBIBYTE)
        directives.append(f"-l mem_free={mebibytes_a_core}M")
    return directives


def _listening(queue: JobQueue, host: str | None) -> dict[str, Any]:
    """Return the options that bind the scheduler and workers to loopback, unless other addresses are configured.

    Left alone, dask-jobqueue opens both, and their dashboards, on every interface.
    """
    configured = _configured(queue.kind)
    scheduler = {
        "dashboard": False,
        "dashboard_address": f"{LOOPBACK}:0",
        **(configured.get("scheduler-options") or {}),
    }
    worker = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", *(configured.get("worker-extra-args") or [])]
    interface = queue.options.get("interface") or configured.get("interface")
    is_address_configured = interface or "host" in scheduler or "interface" in scheduler
    if host is not None or not is_address_configured:
        scheduler["host"] = host or LOOPBACK
    if scheduler.get("host") in (LOOPBACK, "localhost") and not interface:
        worker = ["--host", LOOPBACK, *worker]
        if queue.kind != "local":
            _logger.info("the scheduler listens on loopback; for other nodes, set the jobqueue's interface or the host")
    return {"scheduler_options": scheduler, "worker_extra_args": worker}

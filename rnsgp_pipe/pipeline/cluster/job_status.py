"""Ask a batch system whether a job is queued, running or over."""

import asyncio
import re
from contextlib import suppress
from typing import NamedTuple

from rnsgp_pipe.pipeline.cluster.supervisor import JobStatus

ANSWER_SECONDS = 20.0


class _Query(NamedTuple):
    """A command, the pattern that finds the state in its answer, and patterns for that state. ID is the job's number.

    `forgotten` fits the answer about a job that ended a while ago.
    """

    command: tuple[str, ...]
    state: str
    queued: str
    running: str
    ended: str
    forgotten: str


# SLURM lists these as pending for ever.
_NEVER_STARTS = (
    "Partition(TimeLimit|NodeLimit|Config)|BadConstraints|DependencyNeverSatisfied|Invalid(Account|QOS)"
    r"|Max\w+Per(Job|Node)|launch.failed"
)
_QUERIES = {
    "slurm": _Query(
        ("squeue", "-h", "-j", "ID", "-o", "%T %r"),
        r"\b([A-Z][A-Z_]*\b.*)",
        "PENDING|PD|CONFIGURING|CF|REQUEUE|SUSPENDED|RESV_DEL_HOLD",
        r"RUNNING|R\b",
        rf"COMPLET|CANCELLED|FAILED|TIMEOUT|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|BOOT_FAIL|DEADLINE|.*({_NEVER_STARTS})",
        r"Invalid job id|\A\s*\Z",
    ),
    "pbs": _Query(("qstat", "-f", "ID"), r"job_state = (\w)", "[QHWTSU]", "[RB]", "[CEFX]", "Unknown Job|has finished"),
    # The list of all the user's jobs, since the answer about one job does not give its state.
    "sge": _Query(
        ("qstat",), r"(?m)^\s*ID\s+\S+\s+\S+\s+\S+\s+(\S+)", "h?R?q?w|Rq|[sST]", "h?R?[rt]", "[Ed]", r"\Ajob-ID|\A\s*\Z"
    ),
    "lsf": _Query(
        ("bjobs", "-noheader", "-o", "stat", "ID"), r"\A\s*([A-Z]{3,})", "PEND|.SUSP", "RUN", "DONE|EXIT", "not found"
    ),
    "oar": _Query(
        ("oarstat", "-s", "-j", "ID"),
        r"ID: (\w+)",
        "Waiting|Hold|toLaunch",
        "Launching|Running",
        "Termin|Error|Finish",
        "(?!)",
    ),
    "moab": _Query(
        ("checkjob", "ID"),
        r"State: (\w+)",
        "Idle|Deferred|Hold",
        "Starting|Running",
        "Completed|Removed|Vacated",
        "invalid job",
    ),
    # A job that is held (5) has met an error, and starts only if someone releases it.
    "htcondor": _Query(("condor_q", "ID", "-af", "JobStatus"), r"\A\s*(\d)", "[17]", "[26]", "[345]", r"\A\s*\Z"),
}


async def job_status(kind: str, job_id: str) -> JobStatus:
    """The state is "unknown" unless the batch system gives an answer that we understand."""
    if (query := _QUERIES.get(kind)) is None:
        return JobStatus("unknown")
    program = query.command[0]
    try:
        code, out, err = await _output([job_id if word == "ID" else word for word in query.command])
    except OSError as error:
        return JobStatus("unknown", f"{program} gives no answer ({error.strerror or 'it takes too long'})")
    if not code and (found := re.search(query.state.replace("ID", re.escape(job_id)), out)):
        for state in ("ended", "queued", "running"):
            if re.match(getattr(query, state), found[1]):
                return JobStatus(state, f"{program} says {found[1].removesuffix(' None').strip()}")  # type: ignore[arg-type]
    elif (not code or (out + err).strip()) and re.search(query.forgotten, (out + err).strip()):
        return JobStatus("ended", f"{program} no longer lists it")
    return JobStatus("unknown", f"{program} answers {' '.join((err or out).split())[:200]!r}")


async def _output(command: list[str]) -> tuple[int | None, str, str]:
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*command, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe)
    try:
        out, err = await asyncio.wait_for(process.communicate(), ANSWER_SECONDS)
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
    return process.returncode, out.decode(errors="replace"), err.decode(errors="replace")

"""Ask a batch system whether jobs are queued, held, running or over."""

import asyncio
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from rnsgp_pipe.pipeline.cluster.supervisor import JobStatus

# How long the batch system has to answer, before the state counts as unknown.
ANSWER_SECONDS = 20.0

# A pattern that never matches.
_NOTHING = "(?!)"
# A message quotes this many characters of an answer that is not understood.
_LONGEST_QUOTE = 200


class _Query(NamedTuple):
    """How to ask one kind of batch system about jobs: a command, and regular expressions for its answer.

    ID stands for one job's number. In `command`, IDS stands for all the numbers as separate arguments, and ID,ID for
    one comma-separated list; a command with no placeholder lists all the user's jobs. `state` captures a job's state
    from the answer, and the fields named after a `JobStatus` state match the start of that text. If the job is not
    listed and `forgotten` matches the answer, the job ended a while ago.
    """

    command: tuple[str, ...]
    state: str
    queued: str
    running: str
    ended: str
    forgotten: str
    held: str = _NOTHING
    impossible: str = _NOTHING


# The reasons for which SLURM keeps a job pending for ever.
_NEVER_STARTS = (
    "Partition(TimeLimit|Config)|BadConstraints|DependencyNeverSatisfied|Invalid(Account|QOS)"
    r"|Max\w+Per(Job|Node)|QOSMin|(QOS|Account)NotAllowed|MaxMemPerLimit"
)
# The SLURM states and reasons that last until someone acts. PartitionNodeLimit is here, and not in `_NEVER_STARTS`,
# because nodes may only be down for a while.
_HELD = "JobHeld|requeued.in.held|SPECIAL_EXIT|_HOLD|PartitionNodeLimit"
_QUERIES = {
    "slurm": _Query(
        command=("squeue", "-h", "-j", "ID,ID", "-o", "%i %T %r"),
        state=r"(?m)^\s*ID (.*)",
        queued="PENDING|PD|CONFIGURING|CF|REQUEUE|SUSPENDED",
        running=r"RUNNING|R\b",
        ended="COMPLET|CANCELLED|FAILED|TIMEOUT|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|BOOT_FAIL|DEADLINE|.*launch.failed",
        forgotten=r"Invalid job id|\A\s*\Z|\A\d+ [A-Z]",
        held=f".*({_HELD})",
        impossible=f"PENDING.*({_NEVER_STARTS})",
    ),
    "pbs": _Query(
        command=("qstat", "-f", "IDS"),
        # The state's letter, and all up to "Can Never Run" if that comes before the next job.
        state=r"(?s)Job Id: ID\b.*?job_state = (\w(?:(?:(?!Job Id:).)*?Can Never Run)?)",
        queued="[QWTSU]",
        running="[RB]",
        ended="[CEFX]",
        forgotten=r"Unknown Job Id\D*ID\b|\bID\S* Job has finished",
        held="H",
        impossible="(?s)Q.*Can Never Run",
    ),
    # The list of all the user's jobs, since the answer about one job does not give its state.
    "sge": _Query(
        command=("qstat",),
        state=r"(?m)^\s*ID\s+\S+\s+\S+\s+\S+\s+(\S+)",
        queued="R?q?w|Rq|[sST]",
        running="h?R?[rt]",
        ended="[Ed]",
        forgotten=r"(?i)\Ajob-id|\A\s*\Z",
        held="hR?q?w",
    ),
    "lsf": _Query(
        command=("bjobs", "-noheader", "-o", "stat", "ID"),
        state=r"\A\s*([A-Z]{3,})",
        queued="PEND|[US]SUSP",
        running="RUN",
        ended="DONE|EXIT",
        forgotten="not found",
        held="PSUSP",
    ),
    "oar": _Query(
        command=("oarstat", "-s", "-j", "ID"),
        state=r"ID: (\w+)",
        queued="Waiting|toLaunch",
        running="Launching|Running",
        ended="Termin|Error|Finish",
        forgotten=_NOTHING,
        held="Hold",
    ),
    "moab": _Query(
        command=("checkjob", "ID"),
        state=r"State: (\w+)",
        queued="Idle|Deferred",
        running="Starting|Running",
        ended="Completed|Removed|Vacated",
        forgotten="invalid job",
        held="Hold",
    ),
    # HTCondor's codes: 1 idle, 2 running, 3 removed, 4 completed, 5 held, 6 transferring output, 7 suspended. A held
    # job has met an error and would wait for someone to release it, so it counts as ended.
    "htcondor": _Query(
        command=("condor_q", "ID", "-af", "JobStatus"),
        state=r"\A\s*(\d)",
        queued="[17]",
        running="[26]",
        ended="[345]",
        forgotten=r"\A\s*\Z",
    ),
}


async def job_statuses(kind: str, job_ids: Sequence[str]) -> list[JobStatus]:
    """Return each job's status, using one query for all jobs where possible to limit the batch system's load.

    The state is "unknown" unless the batch system gives an answer that we understand.
    """
    query = _QUERIES.get(kind)
    if query is None or not job_ids:
        return [JobStatus("unknown")] * len(job_ids)
    takes_one_job = "ID" in query.command
    if not takes_one_job:
        return await _ask(query, job_ids)
    statuses = []
    for job_id in job_ids:
        statuses += await _ask(query, [job_id])
    return statuses


async def _ask(query: _Query, job_ids: Sequence[str]) -> list[JobStatus]:
    """Run the query's command once, and read the status of each of these jobs from its answer."""
    placeholders = {"ID": job_ids, "IDS": job_ids, "ID,ID": [",".join(job_ids)]}
    command: list[str] = []
    for word in query.command:
        command += placeholders.get(word, [word])
    try:
        answer = await _output(command)
    except OSError as error:
        silence = JobStatus("unknown", f"{command[0]} gives no answer ({error.strerror or 'it takes too long'})")
        return [silence] * len(job_ids)
    return [_status_in(query, job_id, *answer) for job_id in job_ids]


def _status_in(query: _Query, job_id: str, code: int | None, out: str, err: str) -> JobStatus:
    """Parse one job's status from a query's exit `code`, standard output and standard error.

    The output is searched even if the command failed, since it may fail for one job and still list the others.

    A command may fail over one job and still tell of the others.
    """
    program = query.command[0]
    said = (out + err).strip()
    if listing := re.search(query.state.replace("ID", re.escape(job_id)), out):
        # PBS gives its verdict many lines below the state.
        words = re.sub(r"(?s)\n.*(?=Can Never Run)", ", ", listing[1]).removesuffix(" None").strip()
        for state in ("ended", "impossible", "held", "queued", "running"):
            if re.match(getattr(query, state), words):
                return JobStatus(state, f"{program} says {words}")  # type: ignore[arg-type]
    elif (not code or said) and re.search(query.forgotten.replace("ID", re.escape(job_id)), said):
        return JobStatus("ended", f"{program} no longer lists it")
    return JobStatus("unknown", f"{program} answers {' '.join((err or out).split())[:_LONGEST_QUOTE]!r}")


async def _output(command: list[str]) -> tuple[int | None, str, str]:
    """Run a command, and return its exit status, output and errors. It is killed if it takes too long."""
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*command, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe)
    try:
        out, err = await asyncio.wait_for(process.communicate(), ANSWER_SECONDS)
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
    return process.returncode, out.decode(errors="replace"), err.decode(errors="replace")

"""Ask a batch system whether jobs are queued, held, running or over."""

import asyncio
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from rnsgp_pipe.pipeline.cluster.supervisor import JobStatus

ANSWER_SECONDS = 20.0

_NOTHING = "(?!)"
_LONGEST_QUOTE = 200


class _Query(NamedTuple):
    """A command, the pattern that finds a job's state in its answer, and patterns for that state.

    ID is one job's number. In a command, IDS gives all the numbers as words, and ID,ID as one list; a command with no
    number lists all the user's jobs. `forgotten` fits the answer if a job that it lacks ended a while ago.
    """

    command: tuple[str, ...]
    state: str
    queued: str
    running: str
    ended: str
    forgotten: str
    held: str = _NOTHING
    impossible: str = _NOTHING


# SLURM lists these as pending for ever.
_NEVER_STARTS = (
    "Partition(TimeLimit|Config)|BadConstraints|DependencyNeverSatisfied|Invalid(Account|QOS)"
    r"|Max\w+Per(Job|Node)|QOSMin|(QOS|Account)NotAllowed|MaxMemPerLimit"
)
# These last until someone acts. Too few nodes in a partition may also mean that some are down for a while.
_HELD = "JobHeld|requeued.in.held|SPECIAL_EXIT|_HOLD|PartitionNodeLimit"
_QUERIES = {
    "slurm": _Query(
        ("squeue", "-h", "-j", "ID,ID", "-o", "%i %T %r"),
        r"(?m)^\s*ID (.*)",
        "PENDING|PD|CONFIGURING|CF|REQUEUE|SUSPENDED",
        r"RUNNING|R\b",
        "COMPLET|CANCELLED|FAILED|TIMEOUT|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|BOOT_FAIL|DEADLINE|.*launch.failed",
        r"Invalid job id|\A\s*\Z|\A\d+ [A-Z]",
        held=f".*({_HELD})",
        impossible=f"PENDING.*({_NEVER_STARTS})",
    ),
    "pbs": _Query(
        ("qstat", "-f", "IDS"),
        r"(?s)Job Id: ID\b.*?job_state = (\w(?:(?:(?!Job Id:).)*?Can Never Run)?)",
        "[QWTSU]",
        "[RB]",
        "[CEFX]",
        r"Unknown Job Id\D*ID\b|\bID\S* Job has finished",
        held="H",
        impossible="(?s)Q.*Can Never Run",
    ),
    # The list of all the user's jobs, since the answer about one job does not give its state.
    "sge": _Query(
        ("qstat",),
        r"(?m)^\s*ID\s+\S+\s+\S+\s+\S+\s+(\S+)",
        "R?q?w|Rq|[sST]",
        "h?R?[rt]",
        "[Ed]",
        r"(?i)\Ajob-id|\A\s*\Z",
        held="hR?q?w",
    ),
    "lsf": _Query(
        ("bjobs", "-noheader", "-o", "stat", "ID"),
        r"\A\s*([A-Z]{3,})",
        "PEND|[US]SUSP",
        "RUN",
        "DONE|EXIT",
        "not found",
        held="PSUSP",
    ),
    "oar": _Query(
        ("oarstat", "-s", "-j", "ID"),
        r"ID: (\w+)",
        "Waiting|toLaunch",
        "Launching|Running",
        "Termin|Error|Finish",
        _NOTHING,
        held="Hold",
    ),
    "moab": _Query(
        ("checkjob", "ID"),
        r"State: (\w+)",
        "Idle|Deferred",
        "Starting|Running",
        "Completed|Removed|Vacated",
        "invalid job",
        held="Hold",
    ),
    # A job that is held (5) has met an error, and starts only if someone releases it.
    "htcondor": _Query(("condor_q", "ID", "-af", "JobStatus"), r"\A\s*(\d)", "[17]", "[26]", "[345]", r"\A\s*\Z"),
}


async def job_statuses(kind: str, job_ids: Sequence[str]) -> list[JobStatus]:
    """Each job's status, from one question where the batch system allows: it serves a whole site.

    The state is "unknown" unless it gives an answer that we understand.
    """
    if (query := _QUERIES.get(kind)) is None or not job_ids:
        return [JobStatus("unknown")] * len(job_ids)
    if "ID" not in query.command:
        return await _ask(query, job_ids)
    return [status for job_id in job_ids for status in await _ask(query, [job_id])]


async def _ask(query: _Query, job_ids: Sequence[str]) -> list[JobStatus]:
    numbers = {"ID": job_ids, "IDS": job_ids, "ID,ID": [",".join(job_ids)]}
    command = [part for word in query.command for part in numbers.get(word, [word])]
    try:
        answer = await _output(command)
    except OSError as error:
        silence = JobStatus("unknown", f"{command[0]} gives no answer ({error.strerror or 'it takes too long'})")
        return [silence] * len(job_ids)
    return [_status_in(query, job_id, *answer) for job_id in job_ids]


def _status_in(query: _Query, job_id: str, code: int | None, out: str, err: str) -> JobStatus:
    """What an answer says of one job. A command may fail over one job and still tell of the others."""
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
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*command, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe)
    try:
        out, err = await asyncio.wait_for(process.communicate(), ANSWER_SECONDS)
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
    return process.returncode, out.decode(errors="replace"), err.decode(errors="replace")

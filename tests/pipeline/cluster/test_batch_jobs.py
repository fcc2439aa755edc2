"""The cluster example and the batch systems' job scripts, with stand-ins for their commands."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import dask
import distributed
import pytest
import yaml

import rnsgp_pipe as rp
from benchmarks import integrity
from rnsgp_pipe.pipeline.cluster import executor, supervisor
from rnsgp_pipe.pipeline.cluster.job_status import job_statuses

pytest.importorskip("dask_jobqueue")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs setsid and the interface lo")

EXAMPLE = Path(__file__).parents[3] / "pipelines"
PATIENCE = 600
# A job's number is that of its process group. The files `refuse.N` refuse the Nth call, and `hold` keeps jobs queued.
SUBMIT = """#!/bin/sh
cd "{root}"
echo >> calls
if [ -e "refuse.$(wc -l < calls)" ]; then echo invalid partition >&2; exit 1; fi
for script; do :; done
setsid sh -c "exec > slurm-\\$\\$.out 2>&1; while [ -e hold ]; do sleep 0.1; done
$(cat "$script")
touch ended/\\$\\$" >/dev/null 2>&1 &
cp "$script" "queue/$!"
echo $!
"""
CANCEL = """#!/bin/sh
kill -9 "-$1"
touch "{root}/cancelled/$1"
"""
LIST = """#!/bin/sh
cd "{root}"
for job in $(echo "$3" | tr , " "); do
    if [ -e "ended/$job" ]; then continue; fi
    if [ -e hold ]; then echo "$job PENDING Priority"; else echo "$job RUNNING None"; fi
done
"""


class BatchSystem:
    def __init__(self, root):
        self.root = root
        for name in ("bin", "queue", "cancelled", "ended"):
            (root / name).mkdir()
        for name, text in {"sbatch": SUBMIT, "qsub": SUBMIT, "scancel": CANCEL, "qdel": CANCEL, "squeue": LIST}.items():
            self.install(name, text.format(root=root))

    def install(self, name, text):
        (self.root / "bin" / name).write_text(text)
        (self.root / "bin" / name).chmod(0o755)

    def jobs(self, folder="queue"):
        return {int(path.name) for path in (self.root / folder).iterdir()}

    def script(self, job):
        return (self.root / f"queue/{job}").read_text()

    def refuse(self, *calls):
        for call in calls:
            (self.root / f"refuse.{call}").touch()


@pytest.fixture
def batch(tmp_path, monkeypatch):
    system = BatchSystem(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{Path(sys.executable).parent}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(supervisor, "FIRST_WAIT_SECONDS", 0.02)
    monkeypatch.setattr(supervisor, "_LOOK_SECONDS", 0.02)
    monkeypatch.setattr(executor, "_RECOUNT_SECONDS", 0.1)
    yield system
    for job in system.jobs() - system.jobs("cancelled"):
        with suppress(ProcessLookupError):
            os.killpg(job, signal.SIGKILL)


def write_catalog(study, jobqueue, **cluster):
    settings = {"jobqueue": {"kind": "slurm", "cores": 1, "memory": "4GB", **jobqueue}, **cluster}
    Path("c.yaml").write_text(study.catalog.read_text() + yaml.safe_dump({"cluster": settings}))
    return "c.yaml"


def test_the_example_replaces_a_job_that_expires(reference, store, batch):
    """The job has several processes without saying so, and the first attempt to replace it is refused."""
    example = yaml.load((EXAMPLE / "cluster.yaml").read_text(), yaml.BaseLoader)["cluster"]["jobqueue"]
    del example["processes"]
    write_catalog(reference, example | {"jobs": 1, "cores": 2, "interface": "lo"})
    batch.refuse(2)
    with subprocess.Popen([EXAMPLE / "cluster.sh", "c.yaml", store], start_new_session=True) as run:
        try:
            while run.poll() is None and not list(store.glob(".work/*/*/*")):
                time.sleep(0.01)
            (first,) = batch.jobs()
            os.killpg(first, signal.SIGKILL)
            Path(f"ended/{first}").touch()
            assert run.wait(PATIENCE) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)
    assert "#SBATCH -t 01:00:00" in batch.script(first) and "--nworkers 2" in batch.script(first)
    assert len(batch.jobs()) == 2 and batch.jobs() == batch.jobs("cancelled")
    assert integrity.file_digests(store) == reference.digests and store.with_suffix(".html").exists()


def test_pbs_with_spaces_in_paths_and_the_key_in_the_certificate(reference, store, batch):
    pytest.importorskip("cryptography")
    keys = distributed.Security.temporary()
    Path("my keys").mkdir()
    Path("my keys/both.pem").write_text(keys.tls_client_key + keys.tls_ca_file)
    Path("my env").symlink_to(sys.prefix)
    options = {"kind": "pbs", "queue": "short", "local_directory": "my scratch", "log_directory": "my logs"}
    write_catalog(reference, options, tls={"ca_file": "my keys/both.pem", "cert": "my keys/both.pem"})
    with dask.config.set({"jobqueue.pbs.python": f"{batch.root}/my env/bin/python"}):
        rp.run("c.yaml", store)
    (job,) = batch.jobs()
    assert "#PBS -q short" in batch.script(job) and '#PBS -o "my logs/"' in batch.script(job)
    assert " tls://127.0.0.1" in batch.script(job) and Path("my scratch").is_dir() and batch.jobs("cancelled") == {job}
    assert integrity.file_digests(store) == reference.digests


def test_sge_asks_for_cores_and_memory_and_its_workers_never_pause(reference, store, batch, monkeypatch):
    # Any worker is past this share of its memory from the start.
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE", "0.001")
    batch.refuse(1)
    rp.run(write_catalog(reference, {"kind": "sge", "cores": 2, "processes": 1, "memory": "4GiB", "queue": "a"}), store)
    (job,) = batch.jobs()
    assert {"#$ -q a", "#$ -pe smp 2", "#$ -l mem_free=2048M"} <= set(batch.script(job).splitlines())
    assert batch.jobs("cancelled") == {job} and integrity.file_digests(store) == reference.digests


def test_a_job_that_cannot_be_submitted_is_a_clear_error(reference, store, batch):
    batch.refuse(*range(1, 9))
    with pytest.raises(rp.InputError, match=r"(?s)cannot submit slurm jobs.*invalid partition.*after 5 attempts"):
        rp.run(write_catalog(reference, {}), store)
    assert len(Path("calls").read_text()) == 5


def test_a_machine_without_the_batch_system_is_refused_at_once(reference, store, batch, monkeypatch):
    monkeypatch.setenv("PATH", str(batch.root / "queue"))
    with pytest.raises(rp.InputError, match=r"is this a submit node\?\nOnce"):
        rp.run(write_catalog(reference, {}), store)


@pytest.mark.parametrize("kind", ["slurm", "local"])
def test_jobs_that_die_before_their_workers_connect_end_the_run(reference, store, batch, kind):
    message = r"(?s)before its workers connected.*ends: .*/no/such/python.*after 5 attempts"
    with dask.config.set({f"jobqueue.{kind}.python": "/no/such/python"}), pytest.raises(rp.RnsgpError, match=message):
        rp.run(write_catalog(reference, {"kind": kind, "jobs": 2}), store)
    assert len(batch.jobs()) == 10 * (kind == "slurm") and batch.jobs() == batch.jobs("cancelled")


def test_a_queued_job_is_waited_for_only_while_the_batch_system_says_so(reference, store, batch):
    # The waits between twelve questions add up to several times the run's patience.
    batch.install("squeue", "#!/bin/sh\necho >> asked\n[ $(wc -l < asked) -le 12 ] && echo $3 PENDING Priority\n")
    Path("hold").touch()
    with pytest.raises(rp.RnsgpError, match=r"nothing has run for 0.3 s: a batch job may be queued or dead"):
        rp.run(write_catalog(reference, {}, patience=0.3), store)
    assert len(Path("asked").read_text()) > 12 and len(batch.jobs()) == 1 and batch.jobs() == batch.jobs("cancelled")


def test_a_held_job_ends_the_run_and_one_question_serves_all_jobs(reference, store, batch):
    answer = 'echo "$3" >> asked; for job in $(echo "$3" | tr , " "); do echo "$job PENDING JobHeldAdmin"; done'
    batch.install("squeue", f"#!/bin/sh\n{answer}\n")
    Path("hold").touch()
    options = {"jobs": 12, "qos": "long", "constraint": "avx2"}
    with pytest.raises(rp.RnsgpError, match=r"a batch job is held \(squeue says PENDING JobHeldAdmin\)"):
        rp.run(write_catalog(reference, options, patience=0.3), store)
    questions = Path("asked").read_text().split()
    assert len(questions) < 5 * 12 and len(questions[-1].split(",")) == 12
    assert len(batch.jobs()) == 12 and batch.jobs() == batch.jobs("cancelled")
    assert {"#SBATCH --qos=long", "#SBATCH --constraint=avx2"} <= set(batch.script(min(batch.jobs())).splitlines())


PBS = "Job Id: {}.head\n  job_state = Q\n\nJob Id: {}.head\n  job_state = Q\n  comment = Can Never Run: ncpus"
SGE = "job-ID prior name user state at\n-----\n 421 0.5 dask ann r 01/02/2025\n  42 0.5 dask ann {} 01/02/2025"


@pytest.mark.parametrize(
    ("kind", "program", "answer", "code", "state"),
    [
        ("slurm", "squeue", "421 RUNNING None\n42 PENDING Resources", 0, "queued"),
        ("slurm", "squeue", "42 PENDING PartitionTimeLimit", 0, "impossible"),
        ("slurm", "squeue", "42 PENDING QOSMinCpuNotSatisfied", 0, "impossible"),
        ("slurm", "squeue", "42 PENDING AccountNotAllowed", 0, "impossible"),
        ("slurm", "squeue", "42 PENDING QOSMaxJobsPerUserLimit", 0, "queued"),
        ("slurm", "squeue", "42 PENDING JobHeldAdmin", 0, "held"),
        ("slurm", "squeue", "42 PENDING job requeued in held state", 0, "held"),
        ("slurm", "squeue", "42 RUNNING None", 0, "running"),
        ("slurm", "squeue", "42 TIMEOUT TimeLimit", 0, "ended"),
        ("slurm", "squeue", "421 RUNNING None", 0, "ended"),
        ("slurm", "squeue", "slurm_load_jobs error: Invalid job id specified", 1, "ended"),
        ("slurm", "squeue", "", 0, "ended"),
        ("slurm", "squeue", "slurm_load_jobs error: Unable to contact slurm controller", 1, "unknown"),
        ("slurm", "squeue", "", 1, "unknown"),
        ("pbs", "qstat", "Job Id: 42.head\n    job_state = Q", 0, "queued"),
        ("pbs", "qstat", "Job Id: 42.head\n    job_state = H", 0, "held"),
        ("pbs", "qstat", PBS.format(42, 43), 0, "queued"),
        ("pbs", "qstat", PBS.format(41, 42), 0, "impossible"),
        ("pbs", "qstat", "qstat: Unknown Job Id 42.head", 153, "ended"),
        ("sge", "qstat", SGE.format("hqw"), 0, "held"),
        ("pbs", "qstat", "qstat: 42.head Job has finished, use -x or -H", 35, "ended"),
        ("sge", "qstat", SGE.format("qw"), 0, "queued"),
        ("sge", "qstat", SGE.format("r"), 0, "running"),
        ("sge", "qstat", SGE.format("Eqw"), 0, "ended"),
        ("sge", "qstat", SGE.rpartition("\n")[0], 0, "ended"),
        ("sge", "qstat", "error: commlib error", 1, "unknown"),
        ("lsf", "bjobs", "PEND", 0, "queued"),
        ("lsf", "bjobs", "Job <42> is not found", 255, "ended"),
        ("htcondor", "condor_q", "2", 0, "running"),
        ("oar", "oarstat", "42: Waiting", 0, "queued"),
        ("moab", "checkjob", "job 42\nState: Completed", 0, "ended"),
        ("moab", "another", "", 0, "unknown"),
    ],
)
def test_what_the_batch_system_answers(batch, kind, program, answer, code, state):
    batch.install(program, f"#!/bin/sh\nprintf '%s\\n' '{answer}' >&{2 if code else 1}\nexit {code}\n")
    assert asyncio.run(job_statuses(kind, ["42"]))[0].state == state

"""A real SLURM of one node, which these tests start on loopback and stop again."""

import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import yaml

import rnsgp_pipe as rp
from benchmarks import integrity
from rnsgp_pipe.pipeline.cluster import supervisor

PATIENCE = 300
HERE = Path(__file__).parent
PROGRAMS = ("mungekey", "munged", "slurmctld", "slurmd", "sbatch", "squeue", "scancel", "sinfo")
SEARCH_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])


def settings(folder, controller_port, node_port):
    return {
        "ClusterName": "tests",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmctldPort": controller_port,
        "SlurmdPort": node_port,
        # Each daemon then listens at the host's own address alone.
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthInfo": f"socket={folder}/munge.socket",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "node.pid",
        "MailProg": shutil.which("true"),
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_Core_Memory",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "MessageTimeout": 60,
        "KillWait": 1,
        "ReturnToService": 2,
        # The node is taken to have what is stated here, whatever the machine has.
        "SlurmdParameters": "config_overrides",
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=6 RealMemory=12000",
        "PartitionName": "all Nodes=localhost Default=YES MaxTime=5:00:00 State=UP",
    }


def why_no_slurm():
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=SEARCH_PATH)]:
        return f"needs SLURM, but {missing[0]} is not installed: apt-get install slurm-wlm munge"
    if os.geteuid() != 0:
        return "only root can start SLURM's daemons"
    with suppress(OSError):
        if socket.gethostbyname(socket.gethostname()) == "127.0.0.1":
            return None
    return "the host's name does not resolve to 127.0.0.1, so SLURM would not stay on loopback"


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def call(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=PATIENCE).stdout


def queue(*states):
    return call("squeue", "-h", "-o", "%i", *(["-t", ",".join(states)] if states else [])).split()


@contextmanager
def daemon(*command):
    with subprocess.Popen(command, stdin=subprocess.DEVNULL) as process:
        try:
            yield psutil.Process(process.pid)
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()


@pytest.fixture(scope="module")
def slurm():
    if reason := why_no_slurm():
        pytest.skip(reason)
    with ExitStack() as stack:
        # munged refuses a socket that not everyone can reach, as under pytest's own folders.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        folder.chmod(0o755)
        lines = [f"{name}={value}\n" for name, value in settings(folder, *free_ports()).items()]
        (folder / "slurm.conf").write_text("".join(lines))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("PATH", SEARCH_PATH)

        call("mungekey", "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        stack.enter_context(daemon("munged", "--foreground", f"--socket={folder}/munge.socket", *files))
        wait_until((folder / "munge.socket").exists)
        commands = [("slurmctld", "-D"), ("slurmd", "-D", "-N", "localhost")]
        daemons = [stack.enter_context(daemon(*command)) for command in commands]
        wait_until(lambda: call("sinfo", "-h", "-o", "%t").strip() == "idle")
        connections = [connection for process in daemons for connection in process.net_connections()]
        assert {connection.laddr.ip for connection in connections if connection.status == "LISTEN"} == {"127.0.0.1"}
        yield


@pytest.fixture(autouse=True)
def no_jobs_left(slurm, tmp_path, monkeypatch):
    """Whatever becomes of a test, none of its jobs outlives it."""
    monkeypatch.chdir(tmp_path)
    yield
    if jobs := queue():
        call("scancel", *jobs)
    wait_until(lambda: not queue())


def write_catalog(study, **options):
    jobqueue = {"kind": "slurm", "cores": 1, "memory": "4GB", "interface": "lo", **options}
    Path("c.yaml").write_text(study.catalog.read_text() + yaml.safe_dump({"cluster": {"jobqueue": jobqueue}}))
    return "c.yaml"


@contextmanager
def run_whose_first_worker_hangs(catalog, store):
    tripwire = str(HERE / "tripwire.py")
    trap = {"TRIP_AT": r"solve\.1", "TRIP_DOES": "hang", "TRIP_ONCE": str(Path("sprung").resolve())}
    trap["DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS"] = repr(["--preload", shlex.quote(tripwire)])
    command = [sys.executable, tripwire, "run", catalog, "-o", store]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=os.environ | trap, start_new_session=True, **pipes) as run:
        try:
            yield run
        finally:
            run.kill()


def wait_for_the_hang(run):
    wait_until(lambda: Path("sprung").exists() or run.poll() is not None)
    assert run.poll() is None, run.stdout.read()


def test_a_job_array_makes_the_store_of_one_run(reference, store):
    script = HERE.parents[2] / "pipelines/array.sh"
    call("sbatch", "--array=1-3", script, "3", "run", reference.catalog, "-o", store)
    wait_until(lambda: not queue())
    logs = [path.read_text() for path in Path().glob("slurm-*.out")]
    assert len(logs) == 3 and all("1 done (1 solved" in log for log in logs), logs
    assert integrity.file_digests(store) == reference.digests


def test_a_cancelled_worker_is_replaced(reference, store):
    with run_whose_first_worker_hangs(write_catalog(reference), store) as run:
        wait_for_the_hang(run)
        call("scancel", *queue())
        output = run.communicate(timeout=PATIENCE)[0]
    assert run.returncode == 0 and "a batch job has ended; starting another" in output, output
    assert integrity.file_digests(store) == reference.digests
    assert not queue("PENDING", "RUNNING")


def test_ctrl_c_however_often_cancels_every_job_and_is_no_success(reference, store):
    # The node has memory for one of these jobs, so the others wait.
    with run_whose_first_worker_hangs(write_catalog(reference, jobs=3, memory="8GB"), store) as run:
        wait_for_the_hang(run)
        assert len(queue("PENDING")) == 2
        while run.poll() is None:
            os.killpg(run.pid, signal.SIGINT)
            time.sleep(0.02)
        output = run.communicate()[0]
    assert run.returncode == 130 and "Traceback" not in output, output
    assert not queue("PENDING", "RUNNING")
    wait_until(lambda: not queue())
    reference.check_resumes(store)


@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP"])
def test_one_ctrl_c_or_a_lost_terminal_cancels_every_job(reference, store, name):
    with run_whose_first_worker_hangs(write_catalog(reference, jobs=2, memory="8GB"), store) as run:
        wait_until(lambda: len(queue()) == 2 or run.poll() is not None)
        os.killpg(run.pid, signal.Signals[name])
        output = run.communicate(timeout=PATIENCE)[0]
    assert run.returncode == 130, output
    assert not queue("PENDING", "RUNNING")


def test_a_job_that_can_never_start_is_blamed_on_what_it_asks_for(reference, store, monkeypatch):
    monkeypatch.setattr(supervisor, "FIRST_WAIT_SECONDS", 0.2)
    with pytest.raises(rp.InputError, match=r"can never start \(squeue says PENDING Partition\w+\).*walltime"):
        rp.run(write_catalog(reference, walltime="9:00:00"), store)
    assert not queue("PENDING", "RUNNING")

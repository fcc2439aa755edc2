"""The cluster example and the batch systems' job scripts, with stand-ins for the commands that submit and cancel."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

import rnsgp_pipe as rp
from benchmarks import integrity

pytest.importorskip("dask_jobqueue")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs setsid and the interface lo")

EXAMPLE = Path(__file__).parents[2] / "pipelines"
PATIENCE = 600
# A job's number is that of its process group.
SUBMIT = """#!/bin/sh
for script; do :; done
setsid sh -c "$(cat "$script")" >/dev/null 2>&1 &
cp "$script" "{queue}/$!"
echo $!
"""
CANCEL = """#!/bin/sh
kill -9 "-$1"
touch "{queue}/../cancelled/$1"
"""


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """The folder that gets each submitted script, named by its job's number."""
    for name in ("bin", "queue", "cancelled"):
        (tmp_path / name).mkdir()
    for name, text in {"sbatch": SUBMIT, "qsub": SUBMIT, "scancel": CANCEL, "qdel": CANCEL}.items():
        (tmp_path / "bin" / name).write_text(text.format(queue=tmp_path / "queue"))
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{Path(sys.executable).parent}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    yield tmp_path / "queue"
    for job in jobs_in(tmp_path / "queue") - jobs_in(tmp_path / "cancelled"):
        with suppress(ProcessLookupError):
            os.killpg(job, signal.SIGKILL)


def jobs_in(folder):
    return {int(path.name) for path in folder.iterdir()}


def write_catalog(reference, jobqueue):
    Path("c.yaml").write_text(reference.catalog.read_text() + yaml.safe_dump({"cluster": {"jobqueue": jobqueue}}))


def test_the_example_replaces_a_job_that_expires(reference, store, queue, monkeypatch):
    example = yaml.load((EXAMPLE / "cluster.yaml").read_text(), yaml.BaseLoader)["cluster"]["jobqueue"]
    write_catalog(reference, example | {"jobs": 1, "cores": 2, "processes": 2, "interface": "lo"})
    monkeypatch.setenv("DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT", "1s")
    with subprocess.Popen([EXAMPLE / "cluster.sh", "c.yaml", store], start_new_session=True) as run:
        try:
            while run.poll() is None and not list(store.glob(".work/jobs/*/calibrate.*")):
                time.sleep(0.01)
            (first,) = jobs_in(queue)
            os.killpg(first, signal.SIGKILL)
            assert run.wait(PATIENCE) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)
    assert "#SBATCH -t 01:00:00" in (queue / str(first)).read_text()
    assert len(jobs_in(queue)) == 2 and jobs_in(queue) == jobs_in(queue.with_name("cancelled"))
    assert integrity.file_digests(store) == reference.digests and store.with_suffix(".html").exists()


@pytest.mark.parametrize(("kind", "directive"), [("pbs", "#PBS -q short"), ("sge", "#$ -q short")])
def test_other_batch_systems(reference, store, queue, kind, directive):
    write_catalog(reference, {"kind": kind, "cores": 1, "memory": "4GB", "queue": "short"})
    rp.run("c.yaml", store)
    (job,) = jobs_in(queue)
    assert directive in (queue / str(job)).read_text() and jobs_in(queue.with_name("cancelled")) == {job}
    assert integrity.file_digests(store) == reference.digests


def test_a_job_that_cannot_be_submitted_is_a_clear_error(reference, store, queue):
    (queue.with_name("bin") / "sbatch").write_text("#!/bin/sh\necho invalid partition >&2\nexit 1\n")
    write_catalog(reference, {"kind": "slurm", "cores": 1, "memory": "4GB"})
    with pytest.raises(rp.InputError, match=r"(?s)cannot submit slurm jobs.*invalid partition"):
        rp.run("c.yaml", store)

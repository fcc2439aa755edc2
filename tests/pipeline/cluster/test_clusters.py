"""Real schedulers, worker processes and an S3 server, all on loopback."""

import json
import logging
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import distributed
import fsspec
import psutil
import pytest
import xarray as xr

import rnsgp_pipe as rp
from benchmarks import integrity
from rnsgp_pipe import cli
from rnsgp_pipe.catalog.study import load_study
from rnsgp_pipe.pipeline import scheduler as driver
from rnsgp_pipe.pipeline.cluster import executor as clusters

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")

PATIENCE = 300


@contextmanager
def trapped_run(source, store, at, does, *options, once=True):
    trap = {"TRIP_AT": at, "TRIP_DOES": does, "TRIP_ONCE": str(store.with_name("sprung")) if once else ""}
    command = [sys.executable, Path(__file__).with_name("tripwire.py"), "run", source, "-o", store, *options]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=os.environ | trap, start_new_session=True, **pipes) as run:
        try:
            yield run
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def listening(processes):
    return {each.laddr.ip for process in processes for each in process.net_connections() if each.status == "LISTEN"}


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    offline = {"AWS_EC2_METADATA_DISABLED": "true"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, env=offline, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_threads_and_processes_give_identical_stores(reference, client, tmp_path):
    ways = [{"threads": 3}, {"client": client}, {"scheduler": client.scheduler.address}, {"workers": 2}]
    for number, way in enumerate(ways):
        rp.run(reference.catalog, tmp_path / f"{number}.zarr", **way)
        assert integrity.file_digests(tmp_path / f"{number}.zarr") == reference.digests
    assert client.status == "running"


STAGES = {
    "ingest": r"observed/c\.1",
    "calibrate": r"calibrate\.0",
    "solve": r"solve\.2",
    "scan": r"edges\.1",
    "smooth": r"magnitude/c\.1",
    "finish": "/nu/c",
    "publish": r"subjects/.*/nu/zarr",
}


@pytest.mark.parametrize("stage", STAGES)
def test_a_run_killed_in_each_stage_resumes(reference, store, stage):
    # A worker process costs more than the whole run, and writes the same files as a thread.
    where = "--workers" if stage == "smooth" else "--threads"
    with trapped_run(reference.catalog, store, STAGES[stage], "kill the run", where, "1") as run:
        run.communicate(timeout=PATIENCE)
    assert run.returncode == -signal.SIGKILL
    assert list(store.glob(".work/claims/*"))
    reference.check_resumes(store)


def test_a_worker_killed_in_mid_task_changes_nothing(reference, store):
    with trapped_run(reference.catalog, store, r"solve\.1", "kill the worker", "--workers", "2") as run:
        output = run.communicate(timeout=PATIENCE)[0]
    assert run.returncode == 0 and store.with_name("sprung").exists(), output
    assert integrity.file_digests(store) == reference.digests


def test_the_tasks_of_a_suspended_worker_go_to_an_idle_one(reference, store):
    with trapped_run(reference.catalog, store, r"solve\.1", "suspend the worker", "--workers", "2") as run:
        output = run.communicate(timeout=PATIENCE)[0]
    assert run.returncode == 0 and "may be suspended" in output, output
    assert integrity.file_digests(store) == reference.digests


def test_a_worker_that_restarts_too_slowly_for_dask_is_replaced(reference, store, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT", "10ms")
    with trapped_run(reference.catalog, store, r"solve\.1", "kill the worker", "--workers", "1") as run:
        output = run.communicate(timeout=PATIENCE)[0]
    assert run.returncode == 0 and "a worker has ended; starting another" in output
    assert integrity.file_digests(store) == reference.digests


def test_a_recording_that_keeps_killing_workers_fails_alone(write_csv, store, monkeypatch):
    for name in ("deadly", "harmless"):
        folder = write_csv(f"{name}/a.csv").parents[1]
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    with trapped_run(folder, store, "deadly/a/observed", "kill the worker", "--workers", "1", once=False) as run:
        output = run.communicate(timeout=PATIENCE)[0]
    assert run.returncode == 1 and "deadly/a: its workers kept dying" in output
    assert rp.open_results(store, "summary").status.values.tolist() == ["failed", "done"]


@pytest.mark.parametrize("where", ["--workers", "--threads"])
def test_status_during_a_run_and_ctrl_c(reference, store, capsys, where):
    with trapped_run(reference.catalog, store, r"solve\.2", "hang", where, "1") as run:
        wait_until(store.with_name("sprung").exists)
        family = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
        assert listening(family) == ({"127.0.0.1"} if where == "--workers" else set())
        assert cli.main(["status", str(store)]) == 0
        shown = capsys.readouterr().out
        assert "2 of 3 blocks solved" in shown and f"locked by process {run.pid}" in shown
        os.killpg(run.pid, signal.SIGINT)
        # The task would sleep for ten minutes, and the pipe stays open until every process has gone.
        output = run.communicate(timeout=60)[0]
        wait_until(lambda: not any(integrity.is_alive(process) for process in family))
    assert run.returncode == 130 and output.endswith("run the same command again to resume\n")
    assert "Traceback" not in output and not list(store.glob(".work/claims/*"))
    reference.check_resumes(store)


def test_submission_is_bounded_and_tasks_carry_no_data(reference, client, store, monkeypatch):
    sizes, in_flight, submit = [], [], clusters.Distributed.submit

    def watched(self, stage, units, deliver):
        sizes.append(len(distributed.protocol.pickle.dumps(units)))
        in_flight.append(len(client.futures))
        submit(self, stage, units, deliver)

    monkeypatch.setattr(driver, "MOST_UNITS", 1)
    monkeypatch.setattr(clusters.Distributed, "submit", watched)
    rp.run(reference.catalog, store, client=client)
    assert len(sizes) > 15 and max(in_flight) <= 6 and max(sizes) < 20_000


@pytest.mark.parametrize("joins", ["first", "later"])
def test_a_worker_of_another_version_is_refused(reference, client, store, monkeypatch, joins):
    def pose_as(version):
        import rnsgp_pipe.version

        rnsgp_pipe.version.__version__ = version

    client.run(pose_as, "0.0.0")
    if joins == "later":
        monkeypatch.setattr(clusters, "_refuse_other_versions", lambda client: None)
    try:
        with pytest.raises(rp.InputError, match=rf"worker .*has rnsgp-pipe 0\.0\.0 .* this run has {rp.__version__}"):
            rp.run(reference.catalog, store, client=client)
    finally:
        client.run(pose_as, rp.__version__)
    assert not list(store.glob("subjects/*/*"))


def test_a_worker_that_compiles_says_so_to_the_user(reference, client, store, caplog):
    def announce_next_scan():
        from rnsgp_pipe.inference import blocks

        def scan(*given, real=blocks.scan):
            blocks.scan = real
            logging.getLogger("rnsgp_pipe.kernels").info("compiling a kernel")
            return real(*given)

        blocks.scan = scan

    client.run(announce_next_scan)
    with caplog.at_level(logging.INFO, "rnsgp_pipe"):
        rp.run(reference.catalog, store, client=client)
    assert "compiling a kernel" in caplog.messages


def test_batch_jobs_over_tls_from_a_catalog(reference, store, tmp_path, monkeypatch):
    pytest.importorskip("dask_jobqueue")
    pytest.importorskip("cryptography")
    keys = distributed.Security.temporary()
    (tmp_path / "cert.pem").write_text(keys.tls_ca_file)
    (tmp_path / "key.pem").write_text(keys.tls_client_key)
    cluster = """
cluster:
  jobqueue: {kind: local, jobs: 1, cores: 1, memory: 4GB}
  tls: {ca_file: cert.pem, cert: cert.pem, key: key.pem}
"""
    (tmp_path / "c.yaml").write_text(reference.catalog.read_text() + cluster)
    seen, close, before = {}, clusters.Distributed.close, set(psutil.Process().children(recursive=True))

    def noting(self):
        started = set(psutil.Process().children(recursive=True)) - before
        seen.update(started=started, listening=listening([psutil.Process(), *started]), workers=self._client.nthreads())
        close(self)

    monkeypatch.setattr(clusters.Distributed, "close", noting)
    rp.run(tmp_path / "c.yaml", store)
    assert integrity.file_digests(store) == reference.digests
    assert seen["listening"] == {"127.0.0.1"} and [address[:15] for address in seen["workers"]] == ["tls://127.0.0.1"]
    wait_until(lambda: not any(integrity.is_alive(process) for process in seen["started"]))


@pytest.fixture
def bucket(monkeypatch):
    """The storage options of an S3 server of our own, which has the bucket "study"."""
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "dummy-key-id", "secret": "dummy-secret", "endpoint_url": endpoint}
    s3 = fsspec.filesystem("s3", **options)
    s3.mkdir("study")
    yield options
    s3.rm("study", recursive=True)
    server.stop()


def test_from_and_to_s3_on_a_worker(bucket, client, write_csv, store, caplog):
    s3, file = fsspec.filesystem("s3", use_listings_cache=False, **bucket), write_csv("ann/a.csv")
    s3.pipe({"study/in/ann/a.csv": file.read_bytes(), "study/in/bob/a.csv": b"nothing\n"})
    places = ("s3://study/in", "s3://study/out.zarr")
    with caplog.at_level(logging.INFO), pytest.warns(UserWarning, match="s3://study/in/bob/a.csv"):
        assert rp.run(*places, storage_options=bucket, client=client, window=4)[:2] == (1, 0)
    s3.rm("study/in/bob/a.csv")
    assert rp.run(*places, storage_options=bucket, window=4) == (0, 1, {})
    assert rp.run(*places, storage_options=bucket, overwrite=True) == (1, 0, {})

    rp.run(file.parents[1], store)
    local = integrity.recordings_in(rp.open_results(store))["subjects/ann/a"]
    plain = xr.open_datatree(places[1], engine="zarr", storage_options=bucket)
    for tree in plain, rp.open_results(places[1], storage_options=bucket):
        xr.testing.assert_equal(tree["subjects/ann/a"].to_dataset(), local)
    stored = s3.cat(s3.find("study/out.zarr"))
    # A replaced array spells its chunks' keys with the other separator, and only this summary tells of a failure.
    remote = sorted(key.removeprefix("study/out.zarr/").replace("/", ".") for key in stored if "reason/c" not in key)
    assert remote == sorted(".".join(path.relative_to(store).parts) for path in store.rglob("*") if path.is_file())
    assert b"dummy" not in b"".join(stored.values()) and "dummy" not in caplog.text + json.dumps(
        client.get_worker_logs()
    )


def test_shards_write_to_s3_at_once(bucket, write_csv, pinned):
    study = [write_csv(f"S{number}/a.csv", seed=number) for number in range(2)]
    options = {"storage_options": bucket, "model": pinned, "threads": 1}
    with ThreadPoolExecutor(2) as pool:
        shards = pool.map(lambda shard: rp.run(study, "s3://study/array.zarr", shard=shard, **options), ["1/2", "2/2"])
    assert list(shards) == [(1, 0, {})] * 2
    assert not fsspec.filesystem("s3", use_listings_cache=False, **bucket).find("study/array.zarr/.work")
    assert rp.run(study, "s3://study/array.zarr", **options) == (0, 2, {})


def test_the_real_cohort_from_and_to_s3(imu, bucket):
    fsspec.filesystem("s3", **bucket).put(str(imu / "cohort"), "study/cohort", recursive=True)
    recordings = load_study("s3://study/cohort", storage_options=bucket).recordings
    assert (len(recordings), len({spec.subject for spec in recordings})) == (27, 13)
    assert rp.run("s3://study/cohort/2-User[12]", "s3://study/out.zarr", storage_options=bucket) == (2, 0, {})
    summary = rp.open_results("s3://study/out.zarr", "summary", storage_options=bucket)
    assert summary.subject.values.tolist() == ["2-User1", "2-User2"]


def set_status(status, dask_worker):
    """Pause or resume a worker, as its memory monitor would."""
    dask_worker.memory_manager.memory_pause_fraction = False
    dask_worker.status = distributed.Status[status]


@pytest.fixture
def threads_as_workers():
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, protocol="tcp", **local
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_tasks_are_taken_from_a_paused_worker(reference, threads_as_workers, store, monkeypatch):
    client, perform, stranded = threads_as_workers, clusters.tasks.perform, []
    scheduler, (first, second) = client.cluster.scheduler, client.cluster.workers.values()

    def switch(worker, status):
        worker.loop.add_callback(set_status, status, worker)
        wait_until(lambda: scheduler.workers[worker.address].status == distributed.Status[status])

    def pausing(version, stage, units):
        # A recording's blocks are submitted together, and only the first worker takes any, so some must wait there.
        if stage == "solve" and not stranded:
            wait_until(lambda: first.state.ready)
            switch(first, "paused")
            stranded.append(len(first.state.ready))
            switch(second, "running")
        return perform(version, stage, units)

    monkeypatch.setattr(clusters.tasks, "perform", pausing)
    monkeypatch.setattr(clusters.Distributed, "most_tasks", lambda self: 16)
    monkeypatch.setattr(driver, "MOST_UNITS", 1)
    scheduler.WORKER_SATURATION = float("inf")
    client.sync(scheduler.extensions["stealing"].stop)
    switch(second, "paused")
    rp.run(reference.catalog, store, client=client)
    assert stranded[0] > 0 and integrity.file_digests(store) == reference.digests


@pytest.mark.parametrize(("fault", "message"), [("paused", "paused for lack of memory"), ("gone", "has no workers")])
def test_a_cluster_that_can_do_nothing_ends_the_run(reference, threads_as_workers, store, fault, message):
    client = threads_as_workers
    client.run(set_status, "paused") if fault == "paused" else client.cluster.scale(0)
    (catalog := store.with_name("c.yaml")).write_text(reference.catalog.read_text() + "cluster: {patience: 0.5}")
    with pytest.raises(rp.RnsgpError, match=f"nothing has run for 0.5 s: .*{message}"):
        rp.run(catalog, store, client=client)
    assert not list(store.glob(".work/claims/*"))

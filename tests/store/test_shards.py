"""Job arrays: any number of shards write to one store."""

import json
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import rnsgp_pipe as rp
from benchmarks.integrity import file_digests
from rnsgp_pipe.catalog.study import load_study
from rnsgp_pipe.files import folder as storage
from rnsgp_pipe.pipeline.shards import Shard, Share
from rnsgp_pipe.store import lock

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def expected(lab):
    """The digests of one run on a study with a broken file, a long table, and names that differ only in case."""
    for seed, name in enumerate(["ann/walk", "Ann/walk", "ann/rest", "bob/walk", "cat/walk"]):
        lab.write(f"{name}.csv", seed)
    lab.write("many/table.csv", 9, subjects=["ann", "dan", "eve"])
    (lab.study / "bob/broken.csv").write_text("time (s),acc_x (g)\n")
    rp.run(lab.study, lab.folder / "one.zarr", model=lab.model, threads=1)
    return file_digests(lab.folder / "one.zarr")


def run_shard(lab, number, total, store=None):
    return rp.run(lab.study, store or lab.store, model=lab.model, threads=1, shard=(number, total))


@pytest.mark.parametrize("total", [1, 3, 9])
def test_shards_in_any_order_and_repeated_make_the_store_of_one_run(lab, expected, total):
    numbers = random.Random(total).sample(range(1, total + 1), total)
    assert sum(run_shard(lab, number, total).solved for number in numbers) == 8
    assert file_digests(lab.store) == expected
    assert run_shard(lab, numbers[0], total).solved == 0
    assert file_digests(lab.store) == expected


@pytest.mark.parametrize("total", [2, 7])
def test_shards_that_start_together_on_no_store_make_the_store_of_one_run(lab, expected, total):
    with ThreadPoolExecutor(total) as pool:
        outcomes = list(pool.map(lambda number: run_shard(lab, number, total), range(1, total + 1)))
    assert sum(outcome.solved for outcome in outcomes) == 8
    assert file_digests(lab.store) == expected


def test_a_shard_leaves_the_work_of_one_that_is_under_way(lab, expected, monkeypatch):
    put, has_begun, may_go_on = storage._LocalFolder._put, threading.Event(), threading.Event()

    def pausing(folder, path, data):
        if "/rest/signal/" in path:
            has_begun.set()
            may_go_on.wait(120)
        put(folder, path, data)

    monkeypatch.setattr(storage._LocalFolder, "_put", pausing)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(run_shard, lab, 1, 2)
        try:
            assert has_begun.wait(120)
            run_shard(lab, 2, 2)
            for rival in ((1, 2), (2, 3), None):
                with pytest.raises(rp.InputError, match="another run is writing"):
                    lab.run(shard=rival)
        finally:
            may_go_on.set()
        first.result()
    assert file_digests(lab.store) == expected


def test_status_names_what_is_missing(lab, expected, rnsgp):
    run_shard(lab, 3, 7)
    said = rnsgp("status", lab.store).out
    assert "1 done, 6 pending" in said and "unfinished shards of 7: 1-2,4-7" in said and "pending: cat/walk" in said
    assert json.loads(rnsgp("status", lab.store, "--json").out)["awaited_shards"][:3] == ["1/7", "2/7", "4/7"]
    lab.run()
    assert file_digests(lab.store) == expected


def test_failed_recordings_pass_only_when_allowed(lab, expected, rnsgp):
    call = ("run", lab.study, "-o", lab.store, "--model", lab.model, "--shard", "4/7")
    assert rnsgp(*call).code == 1
    allowed = rnsgp(*call, "--allow-failures")
    assert allowed.code == 0 and "failed: bob/broken" in allowed.out


def test_the_shard_of_restore_that_ends_last_writes_the_tables(small_study, tmp_path, rnsgp, pinned):
    rp.save_model(pinned, tmp_path / "model.yaml")
    call = ("restore", small_study.sources, "-o", tmp_path / "out", "--model", tmp_path / "model.yaml")
    assert rnsgp(*call, "--shard", "2/2").code == 0
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["results.zarr"]
    assert rnsgp(*call, "--shard", "1/2").code == 0
    people = (tmp_path / "out/people.csv").read_text("utf-8")
    assert "ann" in people and "bob" in people and (tmp_path / "out/report.html").exists()


@pytest.mark.parametrize("shard", ["0/4", "5/4", "1/0", "2", "a/b", "/4", "1.5/4"])
def test_a_wrong_shard_is_refused_before_the_store_is_made(lab, rnsgp, shard):
    code, _, err = rnsgp("run", lab.write("a.csv", 1), "-o", lab.store, "--shard", shard)
    assert code == 2 and "from 1 to N" in err and not lab.store.exists()


def test_shares_are_even_and_hold_each_recording_once(lab):
    for number in range(11):
        lab.write(f"S{number}/walk.csv", number)
    recordings = load_study(lab.study).recordings
    for total in range(1, 14):
        shares = [list(Share(recordings, Shard(number, total)).own_specs()) for number in range(1, total + 1)]
        assert [key for share in shares for key in share] == [(spec.subject, spec.name) for spec in recordings]
        assert max(map(len, shares)) - min(map(len, shares)) <= 1


def test_a_shard_that_dies_in_its_turn_holds_nobody_up(lab, expected):
    script = f"""
import os
from rnsgp_pipe.files.folder import folder_at
from rnsgp_pipe.store import lock
folder = folder_at({str(lab.store)!r})
with lock.turn(folder), lock.locked(folder, lock.Seat("array", 1)):
    os._exit(0)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    run_shard(lab, 2, 2), run_shard(lab, 1, 2)
    assert file_digests(lab.store) == expected


def test_a_turn_on_another_machine_is_taken_over_once_its_heart_stops(lab, monkeypatch):
    monkeypatch.setattr(lock, "is_running", lambda claim: None)
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.1)
    folder = storage.folder_at(lab.store)
    with lock.turn(folder) as silent:
        claim = folder.read(silent.key)
    folder.write({silent.key: claim})
    with lock.turn(folder), pytest.raises(rp.RnsgpError, match="taken over"):
        silent.check()

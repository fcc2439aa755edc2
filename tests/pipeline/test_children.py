"""The executor with which the command does many short recordings."""

import multiprocessing
import threading

import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.catalog.study import load_study
from rnsgp_pipe.files.folder import folder_at
from rnsgp_pipe.pipeline import children, executors
from rnsgp_pipe.pipeline import run as running


@pytest.fixture
def cohort(tmp_path, monkeypatch):
    for seed in range(3):
        (tmp_path / f"data/S{seed}").mkdir(parents=True)
        rp.simulate(seed=seed, duration=5, gap=0).to_pandas().to_csv(tmp_path / f"data/S{seed}/walk.csv")
    (tmp_path / "data/S0/broken.csv").write_text("time,acc_x\n")
    monkeypatch.setattr(running, "RECORDINGS_A_PROCESS", 1)
    monkeypatch.setattr(running, "_usable_cores", lambda: 2)
    for name in children._THREAD_LIMITS:
        monkeypatch.setenv(name, "1")
    return tmp_path


def files_of_run(cohort, name, may_spawn):
    study = load_study([cohort / "data"])
    outcome = running.run_study(study, folder_at(cohort / name), running.Resources(), False, may_spawn=may_spawn)
    assert [row.status for row in outcome.rows] == ["failed", "done", "done", "done"]
    files = (file for file in (cohort / name).rglob("*") if file.is_file())
    return {file.relative_to(cohort / name): file.read_bytes() for file in files}


def test_children_make_the_same_store_though_one_dies_and_none_is_left(cohort, monkeypatch):
    perform, started = children._Child.perform, []

    def perform_but_kill_the_first(child, stage, units):
        if not started:
            child.kill()
        started.append(child)
        return perform(child, stage, units)

    expected = files_of_run(cohort, "threads.zarr", may_spawn=False)
    # The parent's own thread would be done before any child had loaded.
    monkeypatch.setattr(executors.Threads, "_serve", lambda self: None)
    monkeypatch.setattr(children._Child, "perform", perform_but_kill_the_first)
    assert files_of_run(cohort, "children.zarr", may_spawn=True) == expected
    assert len(set(started)) == 2
    assert not set(multiprocessing.active_children()) & {child._process for child in started}


def test_the_parent_does_it_all_where_no_process_can_be_started(cohort, monkeypatch):
    was_tried = threading.Event()

    def refuse():
        was_tried.set()
        raise BlockingIOError

    monkeypatch.setattr(children, "_Child", refuse)
    assert files_of_run(cohort, "alone.zarr", may_spawn=True) == files_of_run(cohort, "threads.zarr", may_spawn=False)
    assert was_tried.is_set()

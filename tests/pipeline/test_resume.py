"""A store between runs: what is noticed, what is kept, and what any moment of a run looks like."""

import errno
import json
import os
import re
import shutil
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

import rnsgp_pipe as rp
from benchmarks import integrity
from rnsgp_pipe.files import folder as storage
from rnsgp_pipe.store import lock


@contextmanager
def snapshots(store, into, monkeypatch):
    """Copies of the store as a kill would leave it, after the first two changes of each kind."""
    copies, counts, mutex = [], {}, threading.RLock()

    def watched(name):
        change = getattr(storage._LocalFolder, name)

        def call(folder, target, *rest):
            with mutex:
                for each in [[key] for key in target] if name == "remove" else [target]:
                    change(folder, each, *rest)
                    kind = name, kind_of(str(each))
                    counts[kind] = counts.get(kind, 0) + 1
                    if counts[kind] in (1, 4) or kind[1] == "root":
                        ignore = shutil.ignore_patterns("claims")
                        copies.append(shutil.copytree(store, into / f"{len(copies)}.zarr", ignore=ignore))

        return call

    def kind_of(path):
        work = r"claims|destination|journal|(ingest|calibrate|u|solve|edges|scan|smooth)\.\d|jobs$"
        kinds = rf"{work}|manifest|summary|observed/c|signal/c|nu/\w|subjects/[^/]+/[^/]+/zarr"
        found = re.search(kinds, path.removeprefix(str(store)))
        return re.sub(r"\d", "", found[0]) if found else "root" if path == f"{store}/zarr.json" else "other"

    with monkeypatch.context() as patch:
        for name in ("_put", "remove", "remove_tree"):
            patch.setattr(storage._LocalFolder, name, watched(name))
        yield copies


def test_any_moment_of_a_run_is_safe_and_resumes(reference, store, tmp_path, monkeypatch):
    with snapshots(store, tmp_path, monkeypatch) as copies:
        rp.run(reference.catalog, store, threads=1)
    assert {reference.check_resumes(copy) for copy in copies} >= {5, 0, 4}


def test_any_moment_of_a_replacement_shows_the_old_or_the_new(write_csv, store, tmp_path, monkeypatch):
    file = write_csv("a.csv")
    rp.run(file, store, derivative=True)
    old = integrity.recordings_in(rp.open_results(store))
    with snapshots(store, tmp_path, monkeypatch) as copies:
        rp.run(file, store, rate=30, overwrite=True, threads=1)
    new, digests = integrity.recordings_in(rp.open_results(store)), integrity.file_digests(store)
    assert not any("derivative" in key for key in digests) and old.keys() == new.keys()
    for number, copy in enumerate(copies):
        assert integrity.check_shows_only_whole_results(copy, old, new) == set(old)
        if number % 3:
            rp.run(file, copy, rate=30, overwrite=True)
            assert integrity.file_digests(copy) == digests
        else:
            rp.run(file, copy, derivative=True, overwrite=True)
            assert integrity.check_shows_only_whole_results(copy, old) and not (copy / ".work").exists()


def test_a_second_run_solves_only_the_new_subject(write_csv, store):
    folder = write_csv("ann/a.csv").parents[1]
    rp.run(folder, store)
    before = integrity.file_digests(store)
    assert rp.run(folder, store, overwrite=True) == (0, 1, {})
    assert integrity.file_digests(store) == before
    write_csv("bob/a.csv", seed=1)
    with integrity.counting_solves() as solved:
        assert rp.run(folder, store) == (1, 1, {})
    assert len(solved) == 1
    assert rp.run(write_csv("cy/a.csv", seed=2), store) == (1, 0, {})
    assert len(rp.open_results(store)["subjects"].children) == 3


@pytest.mark.parametrize("change", ["source", "settings"])
def test_a_change_is_noticed_and_needs_overwrite(write_csv, store, monkeypatch, change):
    file = write_csv("a.csv", [0, 0.01, 0.02, 0.03], acc_x=[1.5, 2.5, 1.5, 3.5])
    rp.run(file, store)
    before, options, times = integrity.file_digests(store), {}, file.stat()
    if change == "source":
        file.write_text(file.read_text().replace("3.5", "4.5"))
        os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))
    else:
        options = {"overlap": 7}
    with pytest.raises(rp.InputError, match=r"(?s)data/a: .*--overwrite"):
        rp.run(file, store, **options)
    assert integrity.file_digests(store) == before
    assert rp.run(file, store, overwrite=True, **options) == (1, 0, {})


def test_moved_files_and_new_metadata_solve_nothing(write_csv, store, tmp_path):
    folder, catalog = write_csv("ann/a.csv").parents[1], tmp_path / "c.yaml"
    rp.run(folder, store)
    shutil.copytree(folder, tmp_path / "moved")
    catalog.write_text("version: 1\nentries: {all: {path: moved, metadata: {age: 40}}}")
    assert rp.run(catalog, store) == (0, 1, {})
    assert rp.open_results(store, "summary").age.values.tolist() == [40]
    own = json.loads((store / "subjects/ann/a/zarr.json").read_text())["attributes"]
    assert own["metadata"] == {"age": 40} and "moved" in own["source"]


def test_a_failed_replacement_keeps_the_old_result(write_csv, store):
    file = write_csv("a.csv")
    rp.run(file, store)
    old, text = integrity.recordings_in(rp.open_results(store)), file.read_text()
    file.write_text("")
    with pytest.warns(UserWarning, match="earlier result is still in the store"):
        rp.run(file, store, overwrite=True)
    assert integrity.check_shows_only_whole_results(store, old)
    file.write_text(text)
    assert rp.run(file, store) == (0, 1, {})


@contextmanager
def full_disk(monkeypatch, after):
    """Every write fails half way once a file whose name matches `after` is in place."""
    write_bytes, replace, full = storage._write_file, os.replace, threading.Event()

    def failing(path, data):
        write_bytes(path, data[: len(data) // 2] if full.is_set() else data)
        if full.is_set() and Path(path).stat().st_size < len(data):
            raise OSError(errno.ENOSPC, "No space left on device")

    def noting(source, target):
        replace(source, target)
        if re.search(after, str(target)):
            full.set()

    with monkeypatch.context() as patch:
        patch.setattr(storage, "_write_file", failing)
        patch.setattr(os, "replace", noting)
        with pytest.raises(rp.RnsgpError, match=r"the disk is full.*same command again"):
            yield


@pytest.mark.parametrize("after", ["claims", r"solve\.1", "/nu/c"])
def test_a_full_disk_is_a_clear_error_and_the_run_resumes(reference, store, monkeypatch, after):
    with full_disk(monkeypatch, after):
        rp.run(reference.catalog, store, threads=1)
    reference.check_resumes(store)


@pytest.mark.parametrize("change", ["source", "settings"])
def test_unfinished_work_is_not_mixed_with_a_change(write_csv, store, tmp_path, monkeypatch, change):
    file = write_csv("a.csv", [k / 100 for k in range(900)])
    with full_disk(monkeypatch, r"solve\.1"):
        rp.run(file, store, window=4, threads=1)
    options = {"window": 8} if change == "settings" else {"window": 4}
    if change == "source":
        write_csv("a.csv", seed=1)
    for each in (store, tmp_path / "fresh.zarr"):
        rp.run(file, each, **options)
    assert integrity.file_digests(store) == integrity.file_digests(tmp_path / "fresh.zarr")


def test_unfinished_work_of_an_earlier_layout_is_redone(reference, store, monkeypatch):
    with full_disk(monkeypatch, r"smooth\.0"):
        rp.run(reference.catalog, store, threads=1)
    (models,) = store.glob(".work/jobs/*/calibrate.0")
    # Commit f542e4c named no layout, and kept plain mappings where there are now records.
    models.write_bytes(re.sub(rb'"#":"\w+",', b"", models.read_bytes()))
    destination = json.loads(models.with_name("destination").read_text())
    del destination["layout"]
    models.with_name("destination").write_text(json.dumps(destination))
    assert not rp.run(reference.catalog, store, threads=1).failed
    assert integrity.file_digests(store) == reference.digests


def test_a_run_that_loses_its_lock_stops_writing(reference, store, monkeypatch):
    put = storage._LocalFolder._put

    def taken_over(folder, path, data):
        put(folder, path, data)
        if "calibrate" in path:
            shutil.rmtree(store / lock.CLAIMS, ignore_errors=True)

    with monkeypatch.context() as patch, pytest.raises(rp.RnsgpError, match="taken over"):
        patch.setattr(lock, "HEARTBEAT_SECONDS", 1000)
        patch.setattr(storage._LocalFolder, "_put", taken_over)
        rp.run(reference.catalog, store, threads=1)
    assert len(list(store.glob(".work/jobs/*/calibrate.*"))) == 1
    reference.check_resumes(store)

"""A run on a store that has results: under other names, of an earlier method, or for only part of the study."""

import shutil
import warnings
from unittest.mock import Mock

import numpy as np
import pytest
import xarray as xr

import rnsgp_pipe as rp
from benchmarks.integrity import file_digests
from rnsgp_pipe import version
from rnsgp_pipe.store.writer import Store

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def run(store, pinned):
    return lambda source, **options: rp.run(source, store, model=pinned, threads=1, **options)


@pytest.fixture
def study(write_csv):
    write_csv("ann/walk.csv", seed=1)
    return write_csv("bob/walk.csv", seed=2).parents[1]


@pytest.fixture
def table(write_csv):
    def write(name, seed=0):
        y = np.random.default_rng(seed).normal(size=100)
        return write_csv(name, np.repeat(np.arange(50) / 100, 2), subject=["ann", "bob"] * 50, acc_x=y)

    return write


def summary(store):
    return rp.open_results(store, "summary").to_dataset().to_dataframe()


def test_an_upgrade_keeps_results_and_shows_a_mixed_cohort(run, study, store, write_csv, monkeypatch):
    run(study)
    old = version.RESULTS_VERSION
    monkeypatch.setattr(version, "RESULTS_VERSION", old + 1)
    write_csv("cy/walk.csv", seed=3)
    with pytest.warns(UserWarning, match=r"2 of 3 results come from an earlier method.* mixed.*--overwrite"):
        assert run(study) == (1, 2, {})
    assert summary(store).results_version.tolist() == [old, old, old + 1]
    with pytest.raises(rp.InputError, match="settings have changed"):
        run(study, units="g")
    assert run(study, overwrite=True) == (2, 1, {})
    assert set(summary(store).results_version) == {old + 1}


def test_a_run_on_one_subjects_folder_keeps_what_the_catalog_gave(run, study, store, write_csv, tmp_path):
    write_csv("ann/day1/rest.csv", seed=3)
    (catalog := tmp_path / "c.yaml").write_text("version: 1\nentries: {all: {path: data, metadata: {age: 40}}}")
    run(catalog)
    before = summary(store)
    assert run(study / "bob") == (0, 1, {})
    with pytest.warns(UserWarning, match="ann/day1_rest, not day1/rest"):
        assert run(study / "ann") == (0, 2, {})
    assert summary(store).equals(before)
    write_csv("bob/walk.csv", seed=4)
    assert run(study / "bob", overwrite=True) == (1, 0, {})
    assert summary(store).age.tolist() == [40] * 3

    catalog.write_text("version: 1\nentries: {all: {path: data}}")
    assert run(catalog) == (0, 3, {}) and "age" not in summary(store)


def test_a_renamed_subject_takes_its_result_and_additions_along(run, study, store):
    run(study)
    with warnings.catch_warnings(action="ignore"):
        xr.Dataset({"x": ("channel", [5])}, attrs={"by": "me"}).to_zarr(store, group="subjects/ann/walk", mode="a")
    before = rp.open_results(store, "subjects/ann/walk").to_dataset().load()
    (study / "ann").rename(study / "anna")
    with pytest.warns(UserWarning, match="ann/walk is now anna/walk"):
        assert run(study) == (0, 2, {})
    tree = xr.open_datatree(store)
    assert sorted(tree["subjects"].children) == summary(store).subject.tolist() == ["anna", "bob"]
    assert tree["subjects/anna/walk"].to_dataset().equals(before)
    assert [tree["subjects/anna/walk"].attrs[key] for key in ("subject", "by")] == ["anna", "me"]


def test_a_renaming_that_is_killed_leaves_no_copy_behind(run, study, store, monkeypatch):
    run(study)
    before = file_digests(store)
    (study / "ann").rename(study / "anna")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "_commit", Mock(side_effect=KeyboardInterrupt))
        run(study)
    (study / "anna").rename(study / "ann")
    assert run(study) == (0, 2, {}) and file_digests(store) == before


def test_a_catalog_can_rename_a_recording(run, study, store, tmp_path):
    run(study / "ann")
    (tmp_path / "c.yaml").write_text("version: 1\nentries: {a: {path: data/ann/walk.csv, subject: P1, recording: r}}")
    with pytest.warns(UserWarning, match="ann/walk is now P1/r"):
        assert run(tmp_path / "c.yaml") == (0, 1, {})


def test_what_may_be_counted_twice_is_warned_of(run, study, write_csv):
    run(study)
    shutil.copytree(study / "ann", study / "ann2")
    with pytest.warns(UserWarning, match="same data is counted twice.*ann/walk and ann2/walk"):
        assert run(study) == (1, 2, {})
    shutil.rmtree(study / "bob")
    write_csv("robert/walk.csv", seed=5)
    with pytest.warns(UserWarning) as said:
        run(study)
    assert any("sources are gone" in str(each.message) and "bob/walk" in str(each.message) for each in said)


def test_a_copy_is_dropped_as_the_warning_says(run, study, store, tmp_path):
    run(study)
    shutil.copytree(study / "ann", study / "ann2")
    with pytest.warns(UserWarning, match="a copy of another; move the copy out of the study"):
        run(study)
    shutil.move(study / "ann2", tmp_path / "aside")
    shutil.rmtree(store / "subjects/ann2/walk")
    with pytest.warns(UserWarning, match="ann2/walk has left the summary"):
        assert run(study, overwrite=True) == (0, 2, {})
    assert summary(store).subject.tolist() == ["ann", "bob"]


def test_the_only_file_of_two_results_is_to_be_kept(run, write_csv, tmp_path, pinned):
    study = write_csv("ann/walk.csv").parent
    run(study)
    changes = {"subject_from": "file", "units": "g"}
    with pytest.warns(UserWarning, match="under two names; keep the file.*new output.*ann/walk and walk/walk") as said:
        run(study, overwrite=True, **changes)
    assert not any("delete" in str(warning.message) for warning in said)
    rp.run(study, tmp_path / "new.zarr", model=pinned, threads=1, **changes)
    assert summary(tmp_path / "new.zarr").subject.tolist() == ["walk"]


def test_sensors_that_are_there_apart_and_joined_are_counted_twice(run, write_csv):
    y = np.random.default_rng(0).normal(size=(2, 300))
    write_csv("ann/walk_acc.csv", acc_x=y[0])
    folder = write_csv("ann/walk_gyro.csv", gyr_x=y[1]).parent
    with pytest.warns(UserWarning, match="all 2 recordings count as one subject, ann"):
        run(folder)
    with pytest.warns(UserWarning, match="keep the file.*ann/walk and ann/walk_acc, ann/walk and ann/walk_gyro"):
        assert run(folder, join=True) == (1, 0, {})


@pytest.mark.parametrize("carry", [shutil.move, shutil.copytree])
def test_a_long_table_is_found_after_its_folder_has_moved(run, table, store, tmp_path, carry):
    run(folder := table("all.csv").parent)
    moved = carry(folder, tmp_path / "moved")
    assert run(moved) == (0, 2, {})
    assert set(summary(store).source) == {str(moved / "all.csv")}
    (moved / "all.csv").rename(moved / "everyone.csv")
    with pytest.warns(UserWarning, match="ann/all is now ann/everyone"):
        assert run(moved) == (0, 2, {})


def test_a_long_table_that_has_moved_and_changed_needs_overwrite(run, table, store):
    run(first := table("first/all.csv"))
    first.unlink()
    with pytest.warns(UserWarning) as said:
        run(second := table("second/all.csv", seed=1))
    assert "file that is gone; add --overwrite" in str(said[-1].message)
    assert run(second, overwrite=True) == (2, 0, {})
    assert summary(store).index.tolist() == ["ann/all", "bob/all"]

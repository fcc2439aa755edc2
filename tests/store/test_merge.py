"""Stores that were made apart are joined, by `rnsgp merge` or by hand."""

import shutil

import pytest
import xarray as xr

import rnsgp_pipe as rp
from benchmarks.integrity import file_digests


@pytest.fixture
def apart(lab):
    """Runs some sources of the study into a store of their own."""
    lab.write("ann/walk.csv", 1), lab.write("bob/walk.csv", 2), lab.write("cat/walk.csv", 3)

    def run(name, *subjects, **options):
        sources = [lab.study / subject for subject in subjects]
        rp.run(sources, lab.folder / name, model=lab.model, threads=1, **options)
        return lab.folder / name

    return run


@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_merge_is_the_store_of_one_run_and_can_be_repeated(lab, apart, rnsgp):
    (lab.study / "cat/broken.csv").write_text("time (s),acc_x (g)\n")
    first, second = apart("a.zarr", "ann", "bob"), apart("b.zarr", "bob", "cat")
    whole, before = apart("whole.zarr", "ann", "bob", "cat"), file_digests(first)
    for copied in (3, 0):
        code, out, _ = rnsgp("merge", first, second, "-o", lab.store)
        assert code == 0 and f"{copied} copied; 3 done, 0 pending, 1 failed" in out
        assert file_digests(lab.store) == file_digests(whole)
    assert file_digests(first) == before


def test_shards_with_a_store_each_merge_into_the_store_of_one_run(lab, apart, rnsgp):
    lab.write("many/table.csv", 9, subjects=["dan", "eve"])
    parts = [apart(f"{number}.zarr", "", shard=(number, 2)) for number in (1, 2)]
    assert rnsgp("merge", *parts, "-o", lab.store).code == 0
    assert file_digests(lab.store) == file_digests(apart("whole.zarr", ""))


@pytest.mark.parametrize("difference", ["data", "settings"])
def test_a_clash_is_refused_by_name_and_nothing_is_written(lab, apart, rnsgp, difference):
    first = apart("a.zarr", "ann", "bob")
    if difference == "data":
        lab.write("bob/walk.csv", 7)
    second = apart("b.zarr", "bob", "cat", window=512 if difference == "settings" else None)
    before = file_digests(first)
    for call in ((first, second, "-o", lab.store), (second, "-o", first)):
        code, _, err = rnsgp("merge", *call)
        assert code == 2 and "bob/walk: " in err and f"differ in their {difference}" in err and "cat/walk" not in err
    assert not lab.store.exists() and file_digests(first) == before


def test_damage_is_not_merged(lab, apart, rnsgp):
    first = apart("a.zarr", "ann")
    next(path for path in (first / "subjects/ann/walk/signal").rglob("*0") if path.is_file()).unlink()
    code, _, err = rnsgp("merge", first, "-o", lab.store)
    assert code != 0 and "ann/walk" in err and "0 done, 1 pending" in rnsgp("status", lab.store).out


def test_additions_go_with_their_recording_and_others_are_named(lab, apart, rnsgp):
    apart(lab.store.name, "ann")
    lab.add(xr.Dataset({"peak": ("k", [3.0])}), "subjects/ann/walk")
    lab.add(xr.Dataset({"score": ("recording", [4.0])}), "summary")
    joined = lab.folder / "joined.zarr"
    code, _, err = rnsgp("merge", lab.store, apart("b.zarr", "bob"), "-o", joined)
    assert code == 0 and "summary/score" in err
    assert rp.open_results(joined, "subjects/ann/walk")["peak"].values == [3.0]
    code, _, err = rnsgp("merge", lab.store, "-o", apart("c.zarr", "ann"))
    assert code == 2 and "what was added" in err


def test_the_same_data_under_two_names_is_warned_of(lab, apart, rnsgp):
    shutil.copytree(lab.study / "ann", lab.study / "twin")
    code, _, err = rnsgp("merge", apart("a.zarr", "ann"), apart("b.zarr", "twin"), "-o", lab.store)
    assert code == 0 and "counted twice: ann/walk and twin/walk" in err


def test_a_recording_that_was_copied_in_by_hand_is_named_until_it_is_listed(lab, apart, rnsgp):
    apart(lab.store.name, "ann")
    shutil.copytree(apart("b.zarr", "bob") / "subjects/bob", lab.store / "subjects/bob")
    code, out, _ = rnsgp("verify", lab.store)
    assert code == 1 and "not in the summary: subjects/bob/walk" in out and "all is whole" not in out
    assert "not in the summary: subjects/bob/walk" in rnsgp("status", lab.store).out
    assert "subjects/bob/walk" in rnsgp("export", lab.store, "-o", lab.folder / "tables").err
    assert rnsgp("merge", lab.store, "-o", lab.store).code == 0
    assert file_digests(lab.store) == file_digests(apart("whole.zarr", "ann", "bob"))

"""format-1.zip is `rnsgp run` of the catalog inside it, by release 0.1.0, and must never be made again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rnsgp_pipe as rp
from benchmarks.integrity import file_digests
from rnsgp_pipe import version

WALK = "subjects/S01/walk"


@pytest.fixture
def old(lab, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), lab.folder)
    monkeypatch.setattr(version, "RESULTS_VERSION", max(2, version.RESULTS_VERSION))
    lab.command = "run", lab.folder / "catalog.yaml", "-o", lab.store, "--overlap", 256
    return lab


def test_it_opens_as_it_is(old, rnsgp):
    before, tree = file_digests(old.store), old.tree()
    (row,) = tree["summary"].to_dataset().to_dataframe().itertuples()
    assert (row.status, row.group) == ("done", "control")
    dataset = tree[row.path].to_dataset()
    assert dataset.signal.shape == (300, 3) and dataset.time[1] == np.datetime64("2025-01-06T09:00:00.01")
    assert abs(dataset.signal - dataset.observed).max() < 0.1 and (dataset.signal_std > 0).all()
    assert [rnsgp(command, old.store).code for command in ("status", "report", "export", "verify")] == [0] * 4
    assert file_digests(old.store) == before


def test_a_shard_or_a_merge_brings_it_to_the_present_format(old, rnsgp):
    signal, merged = old.open(WALK).signal.load(), old.folder / "merged.zarr"
    assert rnsgp("merge", old.store, "-o", merged).code == 0
    assert [rnsgp(*old.command, "--shard", shard).code for shard in ("2/2", "1/2")] == [0, 0]
    for store in (merged, old.store):
        code, out, _ = rnsgp("verify", store)
        assert code == 0 and "no checksums" not in out
        xr.testing.assert_equal(rp.open_results(store, WALK).signal, signal)


def test_the_same_command_keeps_its_results_warns_and_adds_checksums(old, rnsgp):
    before = old.tree()
    code, _, err = rnsgp(*old.command, "--quiet")
    assert code == 0 and "earlier method" in err and "--overwrite" in err
    after = old.tree()
    assert after.attrs == {"rnsgp_format_version": 3} and after[WALK].to_dataset().equals(before[WALK].to_dataset())
    assert all(each.equals(after["summary"][name]) for name, each in before["summary"].data_vars.items())
    assert rnsgp(*old.command, "--rate", 10).code == 2

    shutil.copy(old.store / WALK / "observed/c.0.0", old.store / WALK / "signal/c.0.0")
    assert rnsgp("verify", old.store).code == 1
    code, _, err = rnsgp(*old.command, "--overwrite")
    assert code == 0 and "warning" not in err
    assert old.tree()["summary"].results_version.item() == version.RESULTS_VERSION


@pytest.mark.parametrize(("file", "kept"), [("signal/c.0.0", None), ("time/c.0", 30), ("channel/c.0", 0)])
def test_a_lost_or_cut_file_is_found_without_checksums(old, rnsgp, file, kept):
    path = old.store / WALK / file
    path.unlink() if kept is None else path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(rp.RnsgpError, match=f"{WALK} is damaged: {file}"):
        old.open(WALK).load()
    assert (rnsgp("verify", old.store).code, rnsgp(*old.command).code) == (1, 2)
    # A run on other sources migrates the store, and must not take the damage for data.
    old.run(old.write("ann/walk.csv", 1))
    assert rnsgp("verify", old.store).code == 1


def test_a_lost_root_is_made_again(old, rnsgp):
    before = old.open(WALK).load()
    (old.store / "zarr.json").unlink()
    assert old.open(WALK).identical(before) and rnsgp("verify", old.store).code == 1
    assert rnsgp(*old.command).code == 0 and old.tree()[WALK].to_dataset().equals(before)


def test_additions_are_kept_though_they_have_replaced_the_only_record_of_the_attributes(old, rnsgp):
    before = old.open(WALK).load()
    old.add(before[["signal", "widened", "window_start"]].rename(signal="mine").drop_attrs(), WALK)
    old.add(xr.Dataset({"score": ("recording", [7.0])}), "summary")
    old.add(xr.Dataset(attrs={"by": "me"}), None)
    assert old.open(WALK).drop_vars("mine").equals(before) and rnsgp("verify", old.store).code == 0
    for flags in ([], ["--overwrite"]):
        assert rnsgp(*old.command, *flags).code == 0
        tree = old.tree()
        assert tree[WALK].mine.equals(before.signal) and tree[WALK].attrs["metadata"] == {"group": "control"}
        assert tree["summary"].score.item() == 7 and tree.attrs["by"] == "me"

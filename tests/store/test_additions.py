"""What the user writes into a store with xarray stays there."""

import json

import numpy as np
import pytest
import xarray as xr

import rnsgp_pipe as rp

WALK = "subjects/ann/walk"


def add_to_walk(lab):
    energy = (lab.open(WALK).signal ** 2).drop_attrs().load()
    lab.add(xr.Dataset({"energy": energy, "gain": ("channel", [2.0])}, attrs={"note": "mine"}), WALK)
    return energy


@pytest.mark.parametrize("group", ["", "mine", "mine/deep", "subjects/stats", "subjects/ann/notes", f"{WALK}/notes"])
def test_a_group_beside_the_results_is_kept(pair, rnsgp, group):
    mine = xr.Dataset({"x": ("k", [1, 2, 3])}, attrs={"by": "me"})
    pair.add(mine, group or None)
    assert pair.open(group).x.values.tolist() == [1, 2, 3] and rnsgp("verify", pair.store).code == 0
    pair.write("ann/walk.csv", 3), pair.write("ann/notes.csv", 4)
    assert pair.run(overwrite=True) == (2, 1, {})
    found = pair.tree()[group or "/"]
    assert found.x.values.tolist() == [1, 2, 3] and found.attrs["by"] == "me"
    assert (pair.store / "zarr.json").stat().st_size < 200


def test_variables_and_attributes_of_a_recording_outlive_runs_and_mending(pair, rnsgp):
    own, energy = pair.open(WALK).attrs, add_to_walk(pair)
    assert json.loads((pair.store / WALK / "zarr.json").read_text())["attributes"] == {"note": "mine"}
    assert pair.open(WALK).attrs == own | {"note": "mine"}
    assert [rnsgp(command, pair.store).code for command in ("verify", "status", "export")] == [0, 0, 0]
    assert pair.run() == (0, 2, {})
    assert pair.tree()[WALK].attrs == own | {"note": "mine"}
    # Each replacement changes the separator of the chunk keys, and the user's arrays have one of the two.
    for lost in ("signal/c.0.0", "channel/manifest.json"):
        (pair.store / WALK / lost).unlink()
        assert pair.run(overwrite=True) == (1, 1, {}) and not pair.said
        found = pair.tree()[WALK]
        assert found.energy.equals(energy) and found.attrs == own | {"note": "mine"}


def test_a_whole_long_recording_can_be_written_back_with_one_more_variable(long_lab, lab, rnsgp):
    lab.restore(long_lab.store)
    recording = lab.open(WALK)
    lab.add(recording.assign(twice=2 * recording.signal), WALK)
    assert rnsgp("verify", lab.store).code == 0
    found = lab.open(WALK)
    assert found.chunks["time"] == (32768, 32768, 4464) and (found.twice == 2 * found.signal).all()


def test_what_no_longer_fits_is_set_aside_with_its_times(pair):
    energy = add_to_walk(pair)
    pair.write("ann/walk.csv", 3, rows=50)
    pair.run(overwrite=True)
    tree = pair.tree()
    assert "/set_aside/ann.walk.1" in pair.said and "energy" not in tree[WALK] and tree[WALK].gain.item() == 2
    assert tree["set_aside/ann.walk.1"].energy.equals(energy.reset_coords(drop=True))


def test_a_variable_whose_name_a_new_result_takes_is_set_aside(pair):
    pair.add(xr.Dataset({"derivative": (("time", "channel"), np.ones((60, 1)))}), WALK)
    rp.save_model(rp.StateSpaceNSGP(**vars(rp.load_model(pair.model)) | {"nu": 1.5}), pair.model)
    pair.run(derivative=True, overwrite=True)
    tree = pair.tree()
    assert (tree["set_aside/ann.walk.1"].derivative == 1).all() and (tree[WALK].derivative != 1).all()


def test_columns_of_the_summary_follow_their_rows(pair):
    columns = {"score": [1, 2], "ok": [True, False], "word": ["a", "b"], "day": np.array([0, 1], "M8[D]")}
    mine = xr.Dataset({name: ("recording", each) for name, each in columns.items()}, attrs={"by": "me"})
    pair.add(mine.assign(grid=(("k", "recording"), [[1.5, 2.5]])), "summary")
    pair.write("al/walk.csv", 3)
    pair.run()
    (pair.study / "ann").rename(pair.study / "zoe")
    (pair.store / "summary/recording/c.0").write_bytes(b"damaged")
    pair.run()
    found = pair.tree()["summary"]
    assert found.subject.values.tolist() == ["al", "bob", "zoe"] and found.attrs == {"by": "me"}
    np.testing.assert_array_equal(
        [found.score, found.ok, found.grid[0]], [[np.nan, 2, 1], [np.nan, 0, 1], [np.nan, 2.5, 1.5]]
    )
    np.testing.assert_array_equal(found.day, np.array(["NaT", 1, 0], "M8[D]"))
    assert found.word.values.tolist() == ["", "b", "a"] and "set_aside" not in pair.said
    assert len(rp.summarise(pair.store)) == 3


def test_a_column_written_in_another_order_ends_on_the_right_rows(pair):
    labels = np.array(["bob/walk", "ann/walk"], object)
    pair.add(xr.Dataset({"score": ("recording", [2.0, 1.0])}, {"recording": labels}), "summary")
    with pytest.raises(rp.RnsgpError, match=r"summary is damaged: recording/c\.0 holds other values"):
        pair.open("summary")
    pair.run()
    assert pair.tree()["summary"].score.to_series().to_dict() == {"ann/walk": 1, "bob/walk": 2}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_whole_tree_can_be_written_back(pair, rnsgp):
    tree = xr.open_datatree(pair.store).load()
    tree["summary/score"] = 2 * tree["summary"].samples
    tree.to_zarr(pair.store, mode="a")
    assert rnsgp("verify", pair.store).code == 0 and pair.run() == (0, 2, {})
    xr.testing.assert_identical(pair.tree(), tree)


def test_a_column_keeps_its_name_when_the_catalog_wants_it_too(pair):
    pair.add(xr.Dataset({"age": ("recording", [1.0, 2.0])}), "summary")
    (pair.folder / "c.yaml").write_text("version: 1\nentries: {all: {path: study, metadata: {age: 40}}}")
    pair.run(pair.folder / "c.yaml")
    found = pair.tree()["summary"]
    assert (found.age.values.tolist(), found.metadata_age.values.tolist()) == ([1, 2], [40, 40])


def test_additions_to_a_subject_that_leaves_a_table_are_set_aside(lab):
    lab.write("all.csv", 1, subjects=["ann", "bob"])
    lab.run()
    lab.add(xr.Dataset({"score": ("recording", [1.0, 2.0])}), "summary")
    lab.add(xr.Dataset({"mark": ("time", np.arange(60))}), "subjects/bob/all")
    lab.add(lab.open("summary")[["samples"]].drop_attrs(), None)
    lab.write("all.csv", 2, subjects=["ann"])
    lab.run(overwrite=True)
    tree = lab.tree()
    assert tree["summary"].score.values.tolist() == [1] and list(tree["subjects"].children) == ["ann"]
    assert tree["set_aside/summary.1"].score.sel(recording="bob/all") == 2
    assert tree["set_aside/bob.all.1"].mark.sum() == 1770 and tree["set_aside/root.1"].samples.size == 2


def test_an_unreadable_addition_does_not_take_the_results_with_it(pair):
    pair.add(xr.Dataset({"x": ("time", np.arange(60))}), WALK)
    file = pair.store / WALK / "x/zarr.json"
    file.write_text(file.read_text().replace("zstd", "zzzz"))
    with pytest.warns(UserWarning, match=f"{WALK}/x is left out"):
        assert np.isfinite(pair.open(WALK).signal).all()

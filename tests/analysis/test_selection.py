"""Every analysis takes a store, a tree or a Dataset, however its dimensions are named and ordered."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from tests.analysis.made import START, moving, result_of, stamps

pytestmark = pytest.mark.filterwarnings("ignore:.*gravity calibration declined", "ignore:1 of 5 recordings")


def usual():
    on = np.zeros((400, 3), bool)
    on[100:250] = True
    marks = {"rhythmic": on, "frequency": np.where(on, 2.0, np.nan), "magnitude": 1.0 + 9 * on}
    return result_of(moving(400), stamps(400, 20), **marks)


SPELLINGS = {
    "another name": lambda result: result.rename(time="t"),
    "transposed": lambda result: result.rename(time="stamp", channel="axis").transpose("axis", "stamp"),
    "seconds": lambda result: result.assign_coords(time=np.arange(400) * 0.05).rename(time="seconds"),
    "milliseconds": lambda result: result.assign_coords(time=result.time.values.astype("M8[ms]")),
    "zoned": lambda result: result.assign_coords(time=result.indexes["time"].tz_localize("Asia/Tokyo")),
    "unit as attribute": lambda r: r.drop_vars("units").assign(
        signal=r.signal.drop_vars("units").assign_attrs(units="g")
    ),
    "lazy": lambda result: result.chunk(),
    "unlabelled": lambda result: result.drop_vars("channel"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_result_in_memory_gives_the_same_figures_however_it_is_spelled(spelling, tmp_path):
    result = SPELLINGS[spelling](usual())
    (time,) = (result[dim].to_index() for dim in result.dims if result.sizes[dim] == 400)
    for name in ("enmo", "spread", "worn"):
        np.testing.assert_allclose(result.rnsgp.epochs(5)[name], rp.epochs(usual(), 5)[name])
    pd.testing.assert_frame_equal(result.rnsgp.summarise(), rp.summarise(usual()))
    assert result.rnsgp.bouts().values.tolist() == [[time[100], time[249], 2.0, 7.45]]
    np.testing.assert_array_equal(result.rnsgp.events().peak, rp.events(usual()).peak)
    table = pd.read_parquet(*result.rnsgp.export(tmp_path / "a.parquet", wide=True))
    np.testing.assert_array_equal(table.iloc[:, 4:], usual().signal)
    np.testing.assert_allclose(table.seconds, np.arange(400) / 20)
    np.testing.assert_array_equal(xr.load_dataset(result.rnsgp.to_netcdf(tmp_path / "a.nc")).signal, usual().signal)
    assert len(result.rnsgp.to_dataframe()) == 1200


def test_one_series_is_a_recording_of_one_channel(tmp_path):
    series = usual().sel(channel="acc_z")
    for result, name in ((series, "acc_z"), (series.drop_vars(["channel", "units"]), "value")):
        np.testing.assert_allclose(rp.epochs(result, 20).level.sel(channel=name), [[series.signal.mean()]])
        assert list(rp.bouts(result).start) == [START + np.timedelta64(5, "s")]
        assert pd.read_csv(*rp.export(result, tmp_path / f"{name}.csv", wide=True)).columns[-1] == name


def test_subjects_and_their_coordinates_become_recordings_and_metadata():
    both = xr.concat([usual(), usual()], pd.Index(["ann", "bob"], name="subject"))
    both = both.assign_coords(group=("subject", ["control", "patient"]))
    assert rp.summarise(both)[["subject", "group"]].values.tolist() == [["ann", "control"], ["bob", "patient"]]
    assert list(rp.epochs(both, subjects="bob").group) == ["patient"]


def test_a_lazy_result_is_solved_once_and_only_on_request():
    reads = []

    def noted(values):
        reads.append(values.size)
        return values

    lazy = usual().chunk()
    lazy["signal"] = lazy.signal.copy(data=lazy.signal.data.map_blocks(noted, meta=np.empty((0, 0))))
    found = rp.epochs(lazy, 5)
    assert not reads
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_allclose(found.compute(), rp.epochs(usual(), 5).compute())
    assert reads == [1200]


def test_a_store_its_tree_and_one_of_its_nodes_agree(store):
    tree, expected = rp.open_results(store), rp.summarise(store, "recording")
    pd.testing.assert_frame_equal(tree.rnsgp.summarise("recording"), expected)
    pd.testing.assert_frame_equal(rp.summarise(xr.open_datatree(store, engine="zarr"), "recording"), expected)
    for part in (tree["subjects/grid"], tree["subjects/grid/simulated"]):
        found, row = part.rnsgp.summarise().iloc[0], expected.set_index("subject").loc["grid"]
        assert (found.subject, found.enmo_mg, found.group) == ("grid", row.enmo_mg, "control")
    found = rp.events(store, dim="time")
    assert len(found[found.subject == "grid"]) == len(rp.events(tree["subjects/grid/simulated"])) and len(found)


def test_a_stored_recording_has_a_short_way_to_a_dataframe_and_to_netcdf(store, results, tmp_path):
    node, expected = rp.open_results(store, "subjects/007/plain"), results["007"]
    table = node.rnsgp.to_dataframe()
    assert table.index.names == ["time", "channel"] and "converged" not in table
    np.testing.assert_array_equal(table.signal, expected.signal.values.ravel())
    pd.testing.assert_frame_equal(
        node.rnsgp.to_dataframe("signal"), expected.signal.to_pandas(), check_names=False, check_column_type=False
    )
    xr.testing.assert_equal(xr.load_dataset(node.rnsgp.to_netcdf(tmp_path / "a.nc")), expected)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("not a DataArray", lambda: rp.epochs(usual().signal)),
        ("no smoothed recording", lambda: rp.bouts(usual()[["observed"]])),
        ("no dimension 't'", lambda: rp.summarise(usual(), dim="t")),
        ("name the output", lambda: rp.export(usual())),
        ("holds no samples", lambda: rp.epochs(usual().isel(time=slice(0)))),
    ],
)
def test_what_is_no_result_is_named(message, call):
    with pytest.raises(rp.InputError, match=message):
        call()

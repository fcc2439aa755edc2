"""Opening a store: lazily, in part, and as objects that behave as xarray's own."""

import json
import pickle
import re
import shutil

import numpy as np
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.files.folder import Folder
from rnsgp_pipe.files.location import locate
from rnsgp_pipe.store import time_index
from rnsgp_pipe.store.results import open_node

PATH = "subjects/s/r"


@pytest.fixture(scope="module")
def stored(tmp_path_factory, pinned):
    """A store of five chunks in three shards, and the same recording in memory with an ordinary index."""
    folder = tmp_path_factory.mktemp("stored")
    (folder / "c.yaml").write_text(
        "version: 1\nentries: {a: {subject: s, recording: r, simulated: {seed: 1, duration: 820}}}"
    )
    rp.run(folder / "c.yaml", folder / "out.zarr", model=pinned, window=512, threads=1)
    return folder / "out.zarr", xr.open_dataset(folder / "out.zarr", group=PATH, engine="zarr").load()


@pytest.fixture
def lazy(stored, monkeypatch):
    monkeypatch.setattr(time_index, "LOADED_STAMPS", 10_000)
    return lambda: rp.open_results(stored[0])[PATH].to_dataset()


@pytest.fixture
def reads(monkeypatch):
    """The key and the size of all that is read from any store."""
    found, get = [], Folder.get

    def counted(folder, key, *span):
        found.append((key, len((data := get(folder, key, *span)) or b"")))
        return data

    monkeypatch.setattr(Folder, "get", counted)
    return found


def in_memory(signal):
    return xr.DataArray(signal.values, {"time": signal.time.values, "channel": signal.channel.values})


def test_a_minute_reads_only_its_chunks(stored, lazy, reads):
    def share(name):
        size = sum(file.stat().st_size for file in (stored[0] / PATH / name).glob("c*"))
        return sum(size for key, size in reads if key.startswith(f"{PATH}/{name}/")) / size

    dataset = lazy()
    assert repr(dataset + 1) and dataset._repr_html_()
    assert share("signal") == 0 and share("time") < 2
    reads.clear()
    minute = dataset.signal.sel(time="2025-01-06T09:06").load()
    xr.testing.assert_identical(minute, stored[1].signal.sel(time="2025-01-06T09:06"))
    assert 0 < share("signal") < 0.3 and "index" not in vars(dataset.xindexes["time"])


@pytest.mark.parametrize(
    "use",
    [
        lambda d: d.sel(time=slice("2025-01-06T09:05:20", "2025-01-06T09:05:40")),
        lambda d: d.sel(time=slice("2025-01-06T09:02", None)).sel(time=slice(None, "2025-01-06T09:08")),
        lambda d: d.sel(time=slice(np.datetime64("2020-01-01"), np.datetime64("2021-01-01"))),
        lambda d: d.sel(time=slice(d.time[16383], d.time[16384])),
        lambda d: d.sel(time=np.datetime64("2025-01-06T09:06:01"), method="nearest"),
        lambda d: d.sel(time=d.time[[5, 50_000]].values),
        lambda d: d.sel(time=d.time[-1]),
        lambda d: d.isel(time=slice(10, None, 2)).sel(time="2025-01-06T09:11"),
        lambda d: d.isel(time=slice(None, None, -1000)),
        lambda d: d.isel(time=[3, 1]),
        lambda d: d - d.copy(deep=True),
        lambda d: d.isel(time=slice(100, None)) - d.isel(time=slice(None, -100)),
        lambda d: d - d[:100],
        lambda d: d[200:300] - d,
        lambda d: d + in_memory(d)[50:],
        lambda d: xr.merge([d[:100].rename("a"), d], join="outer", compat="equals").a,
        lambda d: d.reindex(time=d.time.values[::7]),
        lambda d: xr.concat([d[:100], d[100:]], "time"),
        lambda d: d.roll(time=3, roll_coords=True),
        lambda d: d.map_blocks(lambda block: block * 2),
        lambda d: pickle.loads(pickle.dumps(d))[40_000:40_100],
        lambda d: d[30_000:40_000][2_000:5_000, 1:][-10:],
        lambda d: d[5:5],
        lambda d: d.where(d > 0, -d).rolling(time=3).max(),
        lambda d: xr.apply_ufunc(np.maximum, d, d.shift(time=1), dask="parallelized"),
        lambda d: d.resample(time="4min").max(),
        lambda d: d.rename(time="t").sel(t="2025-01-06T09:01"),
        lambda d: xr.concat([d.isel(time=slice(0, 20_000)), d.isel(time=slice(-20_000, None))], "time"),
        lambda d: d.isel(channel=0).to_series().to_xarray(),
    ],
)
def test_the_lazy_index_acts_as_an_ordinary_one(stored, lazy, use):
    signal = lazy().signal
    assert type(signal.xindexes["time"]) is time_index.LazyTimeIndex
    found, expected = use(signal), use(stored[1].signal)
    for name in expected.coords:
        np.testing.assert_array_equal(found[name], expected[name])
    np.testing.assert_array_equal(found, expected)


def test_the_lazy_index_overrides_one_private_method_which_xarray_still_calls(lazy):
    inherited = set(dir(xr.indexes.PandasIndex))
    assert {name for name in vars(time_index.LazyTimeIndex) if re.match("_[a-z]", name)} & inherited == {"_copy"}
    dataset = lazy()
    assert dataset.copy(deep=True).xindexes["time"] is dataset.xindexes["time"]
    assert "index" not in vars(dataset.xindexes["time"])


def test_xarray_still_refuses_to_align_a_plain_subclass_with_its_base():
    """When this fails, `EqualToBase` is no longer needed."""

    class Plain(xr.indexes.PandasIndex):
        pass

    ordinary = xr.DataArray([1.0, 2.0], {"time": [0, 1]})
    with pytest.raises(ValueError, match="index"):
        xr.align(ordinary.drop_indexes("time").set_xindex("time", Plain), ordinary[:1])


@pytest.mark.parametrize("rows", [5, -1, slice(16_000, 33_000), slice(None, None, -9000), [70_000, 3, 3], slice(4, 2)])
def test_without_dask_any_selection_is_right(stored, rows):
    node = open_node(locate(stored[0]), PATH)
    assert node.signal.chunks is None
    for channels in (slice(None), 1, [2, 0]):
        xr.testing.assert_identical(node.signal[rows, channels], stored[1].signal[rows, channels])


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_long_recording_is_copied_by_to_zarr(stored, lazy, tmp_path):
    dataset = lazy()
    assert dataset.chunks["time"] == dataset.signal.chunks[0]
    dataset.to_zarr(tmp_path / "copy.zarr")
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "copy.zarr").load(), stored[1])


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("opened", [rp.open_results, xr.open_datatree])
def test_a_copy_of_the_whole_tree_opens_too(pair, tmp_path, opened):
    opened(pair.store).to_zarr(tmp_path / "copy.zarr")
    xr.testing.assert_equal(rp.open_results(tmp_path / "copy.zarr").load(), pair.tree())
    assert rp.epochs(tmp_path / "copy.zarr", 1).samples.sum() == 120


def test_opening_one_recording_reads_no_more_in_a_larger_cohort(pair, reads):
    def cost():
        reads.clear()
        pair.open("subjects/ann/walk").load()
        return sorted(reads)

    before, root = cost(), (pair.store / "zarr.json").stat()
    pair.write("cy/walk.csv", 3)
    pair.run()
    assert cost() == before and not [key for key, _ in before if "summary" in key or "bob" in key]
    assert (pair.store / "zarr.json").stat().st_ino == root.st_ino and root.st_size < 200


def test_a_store_opens_from_a_web_server(stored, web_server):
    shutil.copytree(stored[0], web_server.root / "out.zarr")
    found = rp.open_results(f"{web_server.url}/out.zarr")[PATH]
    xr.testing.assert_identical(found.signal[40_000:40_100], stored[1].signal[40_000:40_100])


def test_what_is_not_there_is_named(stored, tmp_path):
    with pytest.raises(rp.InputError, match="no store here"):
        rp.open_results(tmp_path / "nothing.zarr")
    with pytest.raises(rp.InputError, match="no finished 'subjects/t'"):
        rp.open_results(stored[0], "subjects/t")
    assert not list(tmp_path.iterdir())


def test_a_newer_format_is_refused_by_name(pair):
    root = json.loads((pair.store / "zarr.json").read_text())
    root["attributes"]["rnsgp_format_version"] = 4
    (pair.store / "zarr.json").write_text(json.dumps(root))
    for use in (lambda: pair.open("summary"), lambda: pair.run(overwrite=True)):
        with pytest.raises(rp.InputError, match=r"format version 4, but .* reads version 3; upgrade"):
            use()

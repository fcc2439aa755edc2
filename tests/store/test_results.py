"""Opening a store: lazily, in part, and from an earlier release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from zarr.storage import LocalStore

import rnsgp_pipe as rp
from rnsgp_pipe import cli
from rnsgp_pipe.store import results, time_index

FORMAT_1 = Path(__file__).with_name("format-1.zip")


@pytest.fixture(scope="module")
def hour(tmp_path_factory):
    """An hour in a store, and the same recording in memory with an ordinary index."""
    folder = tmp_path_factory.mktemp("hour")
    (folder / "c.yaml").write_text(
        "version: 1\nentries: {a: {subject: s, recording: r, simulated: {seed: 1, duration: 3600}}}"
    )
    rp.run(folder / "c.yaml", folder / "out.zarr")
    return folder / "out.zarr", xr.open_dataset(folder / "out.zarr", group="subjects/s/r", engine="zarr").load()


@pytest.fixture
def lazy(hour, monkeypatch):
    for module in (results, time_index):
        monkeypatch.setattr(module, "LOADED_STAMPS", 50_000)
    return lambda: rp.open_results(hour[0])["subjects/s/r"].to_dataset()


def test_a_minute_reads_only_its_chunks(hour, lazy, monkeypatch):
    read, get = [], LocalStore.get

    async def counted(self, key, *rest, **named):
        found = await get(self, key, *rest, **named)
        read.append((key.partition("/")[0], len(found or ())))
        return found

    monkeypatch.setattr(LocalStore, "get", counted)
    dataset = lazy()
    assert "signal" not in dict(read) and sum(name == "time" for name, _ in read) <= 4
    minute = dataset.signal.sel(time="2025-01-06T09:20").load()
    xr.testing.assert_identical(minute, hour[1].signal.sel(time="2025-01-06T09:20"))
    for name, share in ("signal", 0.1), ("time", 0.5):
        stored = sum(file.stat().st_size for file in (hour[0] / "subjects/s/r" / name).iterdir())
        assert 0 < sum(size for each, size in read if each == name) < share * stored


@pytest.mark.parametrize(
    "use",
    [
        lambda d: d.sel(time=slice("2025-01-06T09:32:50", "2025-01-06T09:33:10")),
        lambda d: d.sel(time=slice("2025-01-06T09:10", None)).sel(time=slice(None, "2025-01-06T09:40")),
        lambda d: d.sel(time=slice(np.datetime64("2020-01-01"), np.datetime64("2021-01-01"))),
        lambda d: d.sel(time=slice(d.time[16383], d.time[16384])),
        lambda d: d.sel(time=np.datetime64("2025-01-06T09:33:01"), method="nearest"),
        lambda d: d.sel(time=d.time[[5, 200_000]].values),
        lambda d: d.sel(time=d.time[-1]),
        lambda d: d.isel(time=slice(10, None, 2)).sel(time="2025-01-06T09:59"),
        lambda d: d.isel(time=slice(None, None, -1000)),
        lambda d: d.isel(time=[3, 1]),
        lambda d: d - d.copy(deep=True),
        lambda d: d.isel(time=slice(100, None)) - d.isel(time=slice(None, -100)),
        lambda d: d.resample(time="20min").max(),
        lambda d: d.rename(time="t").sel(t="2025-01-06T09:01"),
        lambda d: xr.concat([d.isel(time=slice(0, 60_000)), d.isel(time=slice(-60_000, None))], "time"),
        lambda d: d.isel(channel=0).to_series().to_xarray(),
    ],
)
def test_the_lazy_index_acts_as_an_ordinary_one(hour, lazy, use):
    signal = lazy().signal
    assert isinstance(signal.xindexes["time"], time_index.LazyTimeIndex)
    found, expected = use(signal), use(hour[1].signal)
    for name in expected.coords:
        np.testing.assert_array_equal(found[name], expected[name])
    np.testing.assert_array_equal(found, expected)


def test_what_is_not_there_is_named(hour, tmp_path):
    with pytest.raises(rp.InputError, match="no store here"):
        rp.open_results(tmp_path / "nothing.zarr")
    with pytest.raises(rp.InputError, match="no finished 'subjects/t'"):
        rp.open_results(hour[0], "subjects/t")
    assert not list(tmp_path.iterdir())


def test_a_store_of_format_1_still_opens(store):
    """It is `rnsgp run` of the catalog inside it, by release 0.1.0, and must never be made again."""
    shutil.unpack_archive(FORMAT_1, store.parent)
    for tree in rp.open_results(store), xr.open_datatree(store, engine="zarr"):
        (row,) = tree["summary"].to_dataset().to_dataframe().itertuples()
        assert (row.status, row.group) == ("done", "control")
        dataset = tree[row.path].to_dataset()
        assert dataset.signal.shape == (300, 3) and dataset.time[1] == np.datetime64("2025-01-06T09:00:00.01")
        assert abs(dataset.signal - dataset.observed).max() < 0.1 and (dataset.signal_std > 0).all()
    assert cli.main(["status", str(store)]) == cli.main(["report", str(store)]) == cli.main(["export", str(store)]) == 0


def test_a_newer_format_is_refused_by_name(reference, store):
    shutil.copytree(reference.store, store)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["rnsgp_format_version"] = 2
    (store / "zarr.json").write_text(json.dumps(root))
    for use in (rp.open_results, lambda path: rp.run(reference.catalog, path, overwrite=True)):
        with pytest.raises(rp.InputError, match=r"format version 2, but .* reads version 1; upgrade"):
            use(store)

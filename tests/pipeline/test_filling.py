"""Absent rows come back at the sensor's own sample times."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.catalog.specs import Output
from rnsgp_pipe.models import to_mapping
from rnsgp_pipe.pipeline import filling
from rnsgp_pipe.readers.table import SampleBlock

MS = 10**6


def wave(t):
    return np.sin(5 * t) + np.random.default_rng(0).normal(0, 0.02, len(t))


def kept_rows(count, share_lost, seed=0):
    kept = np.random.default_rng(seed).random(count) > share_lost
    kept[[0, -1]] = True
    return kept


def filled_times(time, values, sensors, cuts=()):
    blocks = map(SampleBlock, np.split(time, cuts), np.split(values, cuts))
    filled = list(filling.filled_blocks(blocks, sensors, 10.0))
    return np.concatenate([block.time for block in filled]), np.concatenate([block.values for block in filled])


@pytest.mark.parametrize("seed", range(6))
def test_joined_sensors_get_their_own_times_back_however_the_blocks_are_cut(seed, monkeypatch):
    monkeypatch.setattr(filling, "_PAGE_ROWS", 500)
    rng = np.random.default_rng(seed)
    whole = [np.arange(4000) * 10 * MS, 3 * MS + np.arange(1000) * 40 * MS]
    kept = [kept_rows(len(own), 0.3, seed) for own in whole]
    kept[0][1000:1900] = False  # for over a page of the other sensor's rows
    kept[1][600:800] = False
    time = np.union1d(whole[0][kept[0]], whole[1][kept[1]])
    values = np.column_stack([np.where(np.isin(time, own), time, np.nan) for own in whole])

    all_times, all_values = filled_times(time, values, [[0], [1]], np.sort(rng.integers(1, len(time), 9)))

    np.testing.assert_array_equal(all_times, np.union1d(*whole))
    np.testing.assert_array_equal(all_values[np.isin(all_times, time)], values)
    assert np.isnan(all_values[~np.isin(all_times, time)]).all()


def test_synchronised_sensors_with_rounded_stamps_keep_one_row_an_instant():
    time = np.rint(np.arange(900) * 1000 / 60).astype(int) * MS
    values = np.column_stack([np.zeros(900), np.where(kept_rows(900, 0.3), 0.0, np.nan)])
    np.testing.assert_array_equal(filled_times(time, values, [[0], [1]])[0], time)


def test_a_restart_forgets_the_rows_before_it():
    def block(steps, **flags):
        return SampleBlock(np.array(steps) * MS, np.zeros((len(steps), 1)), **flags)

    filled = list(filling.filled_blocks([block([50, 51]), block([*range(20), 22], restart=True)], [], 10.0))
    assert [own.restart for own in filled] == [True, False]
    assert np.concatenate([own.time for own in filled]).tolist() == [k * MS for k in range(23)]


@pytest.mark.parametrize("kind", ["seconds", "zoned", "lazy"])
def test_smooth_gives_what_it_would_for_rows_of_nan(kind, pinned):
    t = np.arange(600) / 64
    kept = kept_rows(600, 0.45)
    stamps = pd.Timestamp("2024-05-01", tz="Europe/Helsinki") + pd.to_timedelta(t, "s") if kind == "zoned" else t
    whole = xr.DataArray(np.where(kept, wave(t), np.nan), {"time": stamps}, ["time"])
    damaged = whole[kept].chunk(time=100) if kind == "lazy" else whole[kept]

    result = rp.smooth(damaged, pinned, fill=True, restore=True)

    assert (result.signal.chunks is not None) == (kind == "lazy")
    xr.testing.assert_allclose(result.compute(), rp.smooth(whole, pinned, restore=True))
    np.testing.assert_array_equal(result.bridged, ~kept)
    assert rp.smooth(damaged, pinned).sizes["time"] == kept.sum()


@pytest.mark.parametrize(("max_gap", "added"), [(None, 900), (12.0, 2000), (1.0, 0)])
def test_longer_gaps_stay_absent(max_gap, added, pinned):
    t = np.r_[0:200, 1100:1300, 2400:2600] / 100
    result = rp.smooth(pd.Series(wave(t), t), pinned, fill=True, max_gap=max_gap)
    assert result.sizes["time"] == len(t) + added
    assert np.isin(t, result.time).all()


def test_a_run_of_several_blocks_fills_as_smooth_does(write_csv, stored, pinned):
    t = np.arange(9000) / 100
    kept = kept_rows(9000, 0.23)
    file = write_csv("ann/walk.csv", t[kept], acc_x=wave(t)[kept])
    options = {"fill": True, "window": 64, "overlap": 32, "restore": True}

    result = stored(file, model=pinned, **options)

    np.testing.assert_array_equal(result.bridged[:, 0], ~kept)
    in_memory = rp.smooth(rp.read(file), pinned, **options)
    np.testing.assert_array_equal(result.observed, in_memory.observed)
    np.testing.assert_allclose(result.signal, in_memory.signal, atol=1e-3)


def test_a_run_says_what_is_lost_and_names_the_remedy(write_csv, store, rnsgp, tmp_path):
    kept = np.arange(400) % 4 != 1
    file = write_csv("ann/walk.csv", (np.arange(400) / 100)[kept])
    assert "25% of the samples are lost; --fill" in rnsgp("run", file, "-o", store).out
    assert rp.open_results(store)["summary"]["lost"].values == pytest.approx([0.25])

    (catalog := tmp_path / "study.yaml").write_text("version: 1\nentries: {a: {path: data, output: {fill: true}}}")
    out = rnsgp("run", catalog, "-o", store, "--overwrite").out
    assert " 400 " in out and "25%" in out and "--fill" not in out


def test_a_fingerprint_without_fill_is_that_of_earlier_releases():
    assert to_mapping(Output()) == {"type": "Output", "derivative": False}
    assert to_mapping(Output(fill=True))["fill"] is True


def test_a_joined_sensor_is_bridged_through_its_loss_but_not_long_before_its_start(write_csv, stored, pinned):
    t = np.arange(2000) / 100
    late = np.r_[500:1000, 1400:2000] / 100 + 0.005
    write_csv("ann/walk_acc.csv", t, acc_x=wave(t))
    folder = write_csv("ann/walk_gyro.csv", late, gyr_x=wave(late)).parent

    result = stored(folder, model=pinned, restore=True, join=True, fill=True)

    seconds = result.time.values / np.timedelta64(1, "s")
    gyroscope = result.sel(channel="gyr_x")
    assert len(seconds) == 2000 + 1500 and not result.bridged.sel(channel="acc_x")[:-1].any()
    assert gyroscope.bridged[(seconds > 10.001) & (seconds < 13.999)].all()
    assert not gyroscope.bridged[(seconds > 5.004) & (seconds < 9.996)].any()
    assert gyroscope.signal[seconds < 4].isnull().all() and gyroscope.signal[seconds > 4.01].notnull().all()

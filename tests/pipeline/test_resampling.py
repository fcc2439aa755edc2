"""Results at other times than the samples': the even grid, and sensors that were joined."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import rnsgp_pipe as rp
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.pipeline.stages import memory
from rnsgp_pipe.pipeline.stages.grid import grid_over
from tests.pipeline.test_run import FIXED

# With u held at zero, solving on the union of two sets of times is the same model.
STATIONARY = rp.StateSpaceNSGP(
    noise_variance=4e-4, length_scale=rp.Process(1.0, magnitude=0), magnitude=rp.Process(0.0, magnitude=0)
)
SMALL = {"window": 4, "overlap": 4}


def seconds(time):
    return np.asarray(time) / np.timedelta64(1, "s")


def wave(t, seed=0):
    return np.sin(t) + np.random.default_rng(seed).normal(0, 0.02, len(t))


def exact(t, y, at):
    union = np.union1d(t, at)
    fit = rp.solve(STATIONARY, union, pd.Series(y, t).reindex(union).to_numpy())
    return {name: getattr(fit, name)[np.isin(union, at)] for name in ("signal", "signal_std")}


@pytest.mark.parametrize("rate", [100.0, 0.7, 37.0, 450.0])
def test_an_even_grid_equals_the_smoother_at_those_times(write_csv, stored, rate):
    t = np.delete(np.arange(3000) / 100, np.r_[400:430, 1000:1900])
    y = wave(t)
    holed = np.where((t > 21) & (t < 28), np.nan, y)
    file = write_csv("a.csv", t, acc_x=y, acc_y=holed)
    on_disk = stored(file, model=STATIONARY, rate=rate, **SMALL)
    assert on_disk.observed_samples.sum() == np.isfinite(on_disk.observed).sum()
    for result in on_disk, rp.smooth(rp.read(file), STATIONARY, rate=rate, **SMALL):
        grid = seconds(result.time)
        np.testing.assert_allclose(grid, np.arange(int(29.99 * rate + 1e-6) + 1) / rate, atol=1e-9, rtol=0)
        np.testing.assert_array_equal(result.observed, rp.read(file))
        assert result.observed.dims == ("observed_time", "channel") and (result.rate, result.max_gap) == (rate, 1)
        for channel, values in ("acc_x", y), ("acc_y", holed):
            missing = ((grid > 9.99) & (grid < 19)) | ((channel == "acc_y") & (grid > 21) & (grid < 28))
            for name, expected in exact(t, values, grid).items():
                found = result[name].sel(channel=channel)
                np.testing.assert_allclose(found, np.where(missing, np.nan, expected), atol=2e-4, rtol=0)


def test_max_gap_bridges_and_an_absurd_grid_is_refused(write_csv, stored, tmp_path):
    file = write_csv("a.csv", np.delete(np.arange(900) / 100, np.s_[300:600]))
    spread = stored(file, rate=10, max_gap=5, restore=False).signal_std.values[:, 0]
    assert np.isfinite(spread).all() and spread[45] > 2 * spread[15]
    with pytest.warns(UserWarning, match="lower the rate"):
        rp.run(file, tmp_path / "fine.zarr", rate=1e8)
    with pytest.raises(rp.InputError, match="too large to hold in memory"):
        rp.smooth(rp.read(file), STATIONARY, rate=1e7)


@given(
    st.integers(-(10**18), 2 * 10**18),
    st.integers(0, 10**10),
    st.sampled_from([Fraction(100), Fraction(37), Fraction(7, 10), Fraction(512, 5), Fraction(1, 3)]),
)
def test_a_grid_is_the_multiples_of_its_period_within_the_recording(start, span, rate):
    grid, period = grid_over(start, start + span, float(rate), 10), 10**9 / rate
    near = range(int(start / period) - 2, int((start + span) / period) + 3)
    later = [time for time in (int((k * period + Fraction(1, 2)) // 1) for k in near) if time >= start]
    assert grid.times(0, grid.tiling.rows).tolist() == ([t for t in later if t <= start + span] or later[:1])
    assert grid.times(grid.tiling.rows - 1, grid.tiling.rows)[0] == grid.times(0, grid.tiling.rows)[-1]


def test_grids_of_recordings_that_overlap_line_up(pinned):
    grids = []
    for start in "2025-03-01 09:00:00.013", "2025-03-01 09:00:01.507":
        series = pd.Series(wave(np.arange(300) / 100), pd.date_range(start, periods=300, freq="10ms", tz="Asia/Tokyo"))
        grids.append(rp.smooth(series, pinned, rate=30).indexes["time"])
        assert series.index[0] <= grids[-1][0] < series.index[0] + pd.Timedelta(seconds=1 / 30)
    shared = grids[1][grids[1] <= grids[0][-1]]
    assert len(shared) == 45 and shared.isin(grids[0]).all()


def test_a_long_break_costs_only_its_time_stamps(write_csv, stored, store, pinned, monkeypatch):
    t = np.r_[np.arange(1000), 3_600_000 + np.arange(1000)] / 100
    smoothed, real = [], blocks.smooth_blocks
    monkeypatch.setattr(blocks, "smooth_blocks", lambda *a, **k: smoothed.extend(k["at"]) or real(*a, **k))
    result = stored(write_csv("a.csv", t, acc_x=wave(t), acc_y=wave(t), acc_z=wave(t)), model=pinned, rate=25)
    assert result.sizes["time"] == 900_250 and result.signal.notnull().sum() == 3 * 500
    assert len(list(store.glob("subjects/*/*/signal/c*"))) == 2 and len(list(store.rglob("*"))) < 200
    assert sum(len(before) for before, _ in smoothed) <= 3 * 2 * 2000


@pytest.fixture
def sensors(write_csv):
    """Two files of one wearing: the second is slower, starts later, ends sooner, and has a wild sample."""
    fast, slow = np.arange(1500) / 100, (523 + 40 * np.arange(290)) / 1000
    wild = wave(slow, 2) + 3 * (np.arange(290) == 200)
    return write_csv("w_acc.csv", fast, acc_x=wave(fast), acc_y=wave(fast, 1)), write_csv("w_mag.csv", slow, mag_x=wild)


@pytest.mark.parametrize("rate", [None, 30.0])
def test_joined_sensors_are_each_solved_on_their_own_samples(sensors, stored, monkeypatch, rate):
    solved, real = [], blocks.solve_blocks
    monkeypatch.setattr(blocks, "solve_blocks", lambda given, *rest: solved.extend(given) or real(given, *rest))
    on_disk = stored(sensors[0].parent, join=True, model=STATIONARY, rate=rate, **SMALL)
    # The slow sensor also gets the recording's first and last time.
    assert sum(block.stop - block.start for block in solved) == 2 * 1500 + 290 + 2
    joined = rp.read(list(sensors))
    monkeypatch.setattr(memory, "_BLOCK_SAMPLES", 512)
    in_memory = rp.smooth(joined, STATIONARY, rate=rate, **SMALL)
    xr.testing.assert_identical(rp.smooth(joined.chunk(time=700), STATIONARY, rate=rate, **SMALL).compute(), in_memory)
    for result in on_disk, in_memory:
        np.testing.assert_array_equal(result.observed, joined)
        for channel in joined.channel.values:
            own, at = joined.sel(channel=channel).dropna("time"), seconds(result.time)
            too_late = at > seconds(own.time)[-1] + 1
            assert too_late.any() == (channel == "mag_x")
            for name, expected in exact(seconds(own.time), own.values, at).items():
                found = result[name].sel(channel=channel)
                np.testing.assert_allclose(found, np.where(too_late, np.nan, expected), atol=2e-4, rtol=0)
    counted = joined.notnull().values
    spans = zip(on_disk.window_start.values, on_disk.window_stop.values, strict=True)
    assert abs(on_disk.observed_samples - [counted[a:b].sum(axis=0) for a, b in spans]).max() <= 1
    assert on_disk.observed_samples.sum() == counted.sum() and on_disk.summary["missing"] < 0.001


@pytest.mark.parametrize("rate", [None, 7.0])
def test_a_joined_sensors_flags_stay_at_its_samples(sensors, stored, rate):
    options = {"model": STATIONARY, "outliers": True, "rate": rate, **SMALL}
    for result in stored(sensors[0].parent, join=True, **options), rp.smooth(rp.read(list(sensors)), **options):
        rows, channels = np.nonzero(result.outlier.values)
        assert result.outlier.dims[0] == ("observed_time" if rate else "time")
        assert seconds(result.outlier[result.outlier.dims[0]][rows]).tolist() == [8.523] and channels.tolist() == [2]


@pytest.mark.parametrize(
    ("name", "changes", "window"),
    [
        ("outlier", {"outliers": rp.Outliers()}, 4),
        ("signal_map", {"objective": "joint", "penalty": rp.L1(1.0, rp.Difference(1))}, 512),
    ],
)
def test_beside_a_grid_results_about_samples_keep_their_stamps(write_csv, stored, name, changes, window):
    y = np.random.default_rng(0).normal(0, 0.02, 300) + 0.3 * np.isin(np.arange(300), [133, 277])
    file, options = write_csv("a.csv", acc_x=y), {"model": replace(FIXED, **changes), "window": window, "overlap": 8}
    plain, beside = stored(file, **options)[name], stored(file, rate=7, overwrite=True, **options)[name]
    assert beside.dims == ("observed_time", "channel")
    np.testing.assert_array_equal(beside, plain)
    assert np.flatnonzero(beside > 0.15).tolist() == [133, 277]


def test_absent_rows_are_bridged_as_missing_values_are():
    t = np.arange(1500) / 100
    truth = np.sin(4 * np.pi * t) + 0.5 * np.sin(8 * np.pi * t)
    lost = np.arange(1500) % 250 // 30 == 4
    y = xr.DataArray(np.where(lost, np.nan, truth + np.random.default_rng(0).normal(0, 0.02, 1500)), {"time": t})
    holed, shortened = rp.smooth(y, rate=100), rp.smooth(y.dropna("time"), rate=100)
    line = np.std((np.interp(t, t[~lost], y[~lost]) - truth)[lost])
    for result in holed, shortened:
        np.testing.assert_array_equal(result.bridged, lost)
        assert np.std((result.signal - truth)[lost]) < 0.2 * line
    assert abs(holed.signal - shortened.signal).max() < 0.02

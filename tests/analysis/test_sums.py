"""The sums that a store keeps, against the pass over its samples. A Dataset in the user's hands takes that pass."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.analysis import intensity, tally
from rnsgp_pipe.pipeline.stages import recording, summing
from rnsgp_pipe.readers.repair.losses import Losses
from rnsgp_pipe.store import results
from tests.analysis.made import postures

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:Failed to open Zarr store with consolidated")

RATE = 50
GAIN, OFFSET = np.array([1.03, 0.97, 1.02]), np.array([0.03, -0.02, 0.04])
PATH = "subjects/ann/walk"
ROUNDING_MG = 1e-4


def damaged_walk():
    """Six postures and a walk across midnight, with absent rows, empty cells, fillers, a long gap and a rail."""
    rng = np.random.default_rng(0)
    t = np.arange(150 * RATE) / RATE
    walk = [0, 0, 1] + np.sin(2 * np.pi * np.outer(t, [0.9, 1.8, 1.8]) + [0, 1, 2]) * [0.2, 0.3, 0.6]
    true = np.vstack([postures(np.vstack([np.eye(3), -np.eye(3)]), 12, RATE), walk + rng.normal(0, 0.02, walk.shape)])
    values = (GAIN * true + OFFSET).clip(-1.6, 1.6)
    values[5000:5020] = values[6100:6300, 1] = np.nan
    values[7000:7090] = values[7500:7506] = 0
    time = pd.Timestamp("2025-01-06T23:57:41.3") + pd.to_timedelta(np.arange(len(values)) * 20, "ms")
    time += pd.to_timedelta(75 * (np.arange(len(values)) > 9000), "min")
    table = pd.DataFrame(values, time.rename("time"), [f"acc_{axis} (g)" for axis in "xyz"])
    return table[(rng.random(len(table)) > 0.02) & (np.arange(len(table)) // 100 != 80)]


def run(folder, block_windows=4, joined=False, threads=1, **options):
    (folder / "ann").mkdir()
    (table := damaged_walk()).to_csv(folder / "ann" / ("walk_acc.csv" if joined else "walk.csv"))
    if joined:
        turns = table[::2].shift(freq="7ms").set_axis([f"gyr_{axis} (deg/s)" for axis in "xyz"], axis=1)
        turns.to_csv(folder / "ann" / "walk_gyr.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(summing, "FEWEST_ROWS", 0)
        patch.setattr(summing, "SHARD_ROWS", 64)
        patch.setattr(summing, "CHUNK_ROWS", 16)
        patch.setattr(recording, "BLOCK_WINDOWS", block_windows)
        rp.run(folder / "ann", folder / "out.zarr", threads=threads, window=256, overlap=64, **options)
    return folder / "out.zarr"


@pytest.fixture(scope="module")
def summed(tmp_path_factory):
    return run(tmp_path_factory.mktemp("summed"))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("rnsgp_pipe.store.sums.CHUNK_ROWS", 16)


@pytest.fixture
def rows_read(monkeypatch):
    counts, read = {}, results._Stored.read

    def counted(self, start, stop):
        name = self.array.path.removeprefix(f"{PATH}/")
        counts[name] = counts.get(name, 0) + stop - start
        return read(self, start, stop)

    monkeypatch.setattr(results._Stored, "read", counted)
    return counts


def assert_same_tables(store):
    for by in ("subject", "day"):
        ours, expected = (
            rp.summarise(given, by, gravity_calibration=False) for given in (store, rp.open_results(store))
        )
        pd.testing.assert_frame_equal(ours, expected, rtol=1e-6, atol=1e-9)
    pd.testing.assert_frame_equal(rp.bouts(store), rp.bouts(rp.open_results(store)), check_exact=True)
    return ours


def test_without_a_calibration_the_tables_are_those_of_the_samples(summed):
    days = assert_same_tables(summed)
    assert len(days) == 2 and days.lost_share.nunique() == 2
    assert (days[["bout_minutes", "bridged_share", "rebuilt_share"]].sum() > 0).all()


@pytest.mark.parametrize("options", [{"rate": 40}, {"joined": True}, {"fill": True}], ids=str)
def test_also_on_a_grid_or_with_joined_sensors(tmp_path, options):
    store = run(tmp_path, **options)
    assert list(store.glob("subjects/*/*/sums_motion"))
    assert_same_tables(store)


def test_a_calibration_is_carried_by_the_probes(summed):
    raw, ours, exact = (
        rp.epochs(given, "5s", align="clock", gravity_calibration=calibrates)[["enmo", "mad"]].compute() * 1000
        for given, calibrates in ((summed, False), (summed, True), (rp.open_results(summed), True))
    )
    assert abs(raw - exact).enmo.max() > 25
    for name in ("enmo", "mad"):
        error = (ours - exact)[name]
        assert ROUNDING_MG < abs(error).max() < 8 and abs(error.mean()) < 0.3


@pytest.mark.parametrize(("length", "align"), [("5s", "clock"), ("1min", "clock"), ("7s", "start"), (0.25, "clock")])
def test_epochs_of_any_length_are_those_of_the_samples(summed, length, align):
    names = ["enmo", "mad", "wear_time", "worn"]
    ours, exact = (
        rp.epochs(given, length, align=align, gravity_calibration=False)[names].compute()
        for given in (summed, rp.open_results(summed))
    )
    xr.testing.assert_allclose(ours, exact, atol=ROUNDING_MG / 1000)


def test_no_pass_over_the_samples_is_needed(summed, rows_read, monkeypatch):
    monkeypatch.setattr(intensity, "samples", None)
    monkeypatch.setattr(tally, "measured_blocks", None)
    monkeypatch.setattr(Losses, "add", None)
    # ENMO's interval reads a bounded number of damaged stretches, and finds them in the sums.
    monkeypatch.setattr("rnsgp_pipe.analysis.enmo_interval._drawn_changes", lambda *stretch: np.zeros(2))
    rp.summarise(summed, "day", thresholds=[25])
    rp.epochs(summed, "1min", align="clock")[["enmo", "worn"]].compute()
    assert rows_read["sums_motion"] and not {"rhythmic", "clipped"} & rows_read.keys()


def test_the_sums_do_not_depend_on_blocks_or_threads(summed, tmp_path):
    stores = summed, run(tmp_path, block_windows=1, threads=2)
    one, other = (xr.open_zarr(store, group=PATH) for store in stores)
    xr.testing.assert_equal(one.signal, other.signal)
    for name in ("sums_motion", "sums_signal", "sums_observed"):
        xr.testing.assert_equal(one[name], other[name])
    xr.testing.assert_allclose(one.sums_quarters, other.sums_quarters, rtol=1e-12)
    tables = [rp.summarise(store, "day") for store in stores]
    interval = ["enmo_mg_low", "enmo_mg_high"]
    pd.testing.assert_frame_equal(*(table.drop(columns=interval) for table in tables), rtol=1e-12)
    # The interval is drawn from `signal_std`, of which a block keeps more digits the larger its largest value is.
    xr.testing.assert_allclose(one.signal_std, other.signal_std, rtol=2**-11)
    pd.testing.assert_frame_equal(*(table[interval] for table in tables), rtol=1e-6)


def test_each_second_has_its_count_of_damage(summed):
    stored = xr.open_zarr(summed, group=PATH)
    for table, flag in (("sums_signal", "bridged"), ("sums_observed", "clipped")):
        counts = pd.DataFrame(stored[table].values, columns=stored[table].attrs["columns"]).set_index("second")
        expected = stored[flag].sum("channel").to_pandas().groupby(stored.time.values.view("i8") // 10**9).sum()
        assert counts[flag].to_dict() == expected.to_dict() and expected.any()


def test_a_changed_or_cut_recording_never_takes_the_sums(summed, tmp_path):
    assert not any(name.startswith("sums") for name in rp.open_results(summed, PATH).variables)
    stored = xr.open_zarr(summed, group=PATH)
    doubled = stored.assign(signal=2 * stored.signal)
    assert rp.summarise(doubled).enmo_mg[0] > 5 * rp.summarise(summed).enmo_mg[0]
    (path,) = rp.export(summed, tmp_path / "bouts.csv", bouts=True, end=100)
    assert pd.read_csv(path).end_seconds.max() <= 100


def test_other_outputs_do_not_show_them(summed, tmp_path):
    pytest.importorskip("h5netcdf")
    (path,) = rp.export(summed, tmp_path / "walk.nc")
    with xr.open_dataset(path) as exported:
        assert "signal" in exported and not any(name.startswith("sums") for name in exported.variables)


def test_damage_to_the_sums_is_found(summed, tmp_path, rnsgp):
    copy = shutil.copytree(summed, tmp_path / "copy.zarr")
    assert rnsgp("verify", copy).code == 0
    (copy / PATH / "sums_motion" / "c.1.0").unlink()
    verified = rnsgp("verify", copy)
    assert verified.code != 0 and "sums_motion" in verified.out + verified.err
    with pytest.raises(rp.RnsgpError, match="sums_motion"):
        rp.summarise(copy)


def test_a_replacement_without_sums_leaves_none(summed, tmp_path):
    copy = shutil.copytree(summed, tmp_path / "copy.zarr")
    rp.run(summed.parent / "ann", copy, threads=1, overwrite=True)
    assert not list(copy.glob("subjects/*/*/sums*"))


def test_a_dask_client_does_the_work(summed):
    distributed = pytest.importorskip("distributed")
    expected = rp.summarise(summed)
    on_loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, n_workers=1, **on_loopback) as client:
        pd.testing.assert_frame_equal(rp.summarise(summed), expected)
        assert "tally_stored" in client.cluster.scheduler.task_prefixes

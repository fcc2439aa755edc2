"""Recordings side by side, and a variable for each sensor."""

import dask
import numpy as np
import pandas as pd
import pint_xarray  # noqa: F401
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.analysis import stack as stacking
from rnsgp_pipe.store import time_index

CATALOG = """version: 1
entries: {all: {path: study}}
subjects: {ann: {group: patient, start: late}, bob: {group: control}}
"""


def ramp(seconds, start, names=("acc_x (g)", "acc_y (g)")):
    """Each channel is a straight line in time, so its right value is known between the samples too."""
    index = pd.Index(pd.Timestamp(start) + pd.to_timedelta(seconds, "s").round("us"), name="time")
    return pd.DataFrame({name: (number + 1) * seconds for number, name in enumerate(names)}, index)


@pytest.fixture(scope="module")
def store(tmp_path_factory, pinned):
    """ann has 6 s at 100 Hz, with none from 2 s to 3 s. bob has 4 s at 40 Hz, on another day and one channel."""
    folder = tmp_path_factory.mktemp("stack")
    tables = {
        "ann": ramp(np.r_[0:201, 300:601] / 100, "2024-03-01T09:00"),
        "bob": ramp(np.arange(161) / 40, "2024-05-07T17:30:00.123", ["acc_y (g)"]),
    }
    for subject, table in tables.items():
        (folder / "study" / subject).mkdir(parents=True)
        table.to_csv(folder / "study" / subject / "walk.csv")
    (folder / "study.yaml").write_text(CATALOG)
    rp.run(folder / "study.yaml", folder / "out.zarr", model=pinned, threads=1)
    return folder / "out.zarr"


def refuse_to_compute(*arguments, **options):
    raise AssertionError("computed")


@pytest.mark.parametrize("opened", [str, rp.open_results])
def test_each_recording_lies_on_the_time_since_its_start(store, opened, monkeypatch):
    monkeypatch.setattr(stacking, "BLOCK_ROWS", 127)
    monkeypatch.setattr(time_index, "LOADED_STAMPS", 100)
    stacked = rp.stack(opened(store), "observed")
    seconds = np.arange(601) / 100
    expected = np.full((2, 601, 2), np.nan)
    expected[0] = seconds[:, None] * [1, 2]
    expected[0, 201:300] = np.nan
    expected[1, :401, 1] = seconds[:401]
    np.testing.assert_allclose(stacked, expected, atol=1e-9)
    np.testing.assert_allclose(stacked.elapsed / np.timedelta64(1, "s"), seconds)
    np.testing.assert_allclose(stacked.sel(elapsed=slice("1s", "1500ms"))[0, :, 0], seconds[100:151])
    assert stacked.start.values[1] == np.datetime64("2024-05-07T17:30:00.123")


def test_it_is_lazy_and_carries_the_metadata(store):
    with dask.config.set(scheduler=refuse_to_compute):
        stacked = rp.stack(store, rate=10)
        patients = stacked.sel(recording=stacked.group == "patient")
        means = stacked.groupby("group").mean()
    assert patients.subject.values.tolist() == ["ann"] and patients.metadata_start.item() == "late"
    assert means.sizes == {"group": 2, "elapsed": 61, "channel": 2}
    np.testing.assert_array_equal(patients[0, :21], rp.open_results(store, "subjects/ann/walk").signal[:201:10])


@pytest.mark.parametrize("dropped", [[], ["observed"]])
def test_joined_sensors_keep_their_own_rate_and_have_no_false_gaps(dropped, tmp_path, pinned):
    (folder := tmp_path / "ann").mkdir()
    ramp(np.arange(301) / 100, "2024-03-01T09:00").to_csv(folder / "walk_acc.csv")
    ramp(np.arange(300) / 100, "2024-03-01T09:00:00.002", ["gyr_x (deg/s)"]).to_csv(folder / "walk_gyro.csv")
    rp.run(folder, tmp_path / "out.zarr", model=pinned, join=True, threads=1)
    stacked = rp.stack(rp.open_results(tmp_path / "out.zarr", "subjects/ann/walk").to_dataset().drop_vars(dropped))
    assert stacked.rate == 100 and stacked.shape == (1, 301, 3)
    assert stacked[0, 1:-1].notnull().all()


def test_what_cannot_be_stacked_is_named(store):
    with pytest.raises(rp.InputError, match="no variable 'noise_std'"):
        rp.stack(store, "noise_std")
    with pytest.raises(rp.InputError, match="rate must be"):
        rp.stack(store, rate=0)
    tree = rp.open_results(store)
    tree["subjects/bob/walk"] = tree["subjects/bob/walk"].to_dataset().assign_coords(units=("channel", ["mg"]))
    with pytest.raises(rp.InputError, match="acc_y is in 'g' in ann/walk, but in 'mg' in bob/walk"):
        rp.stack(tree)


def ones(units, name=None):
    coords = {"channel": list(units), "units": ("channel", list(units.values()))}
    return xr.DataArray(np.ones((2, len(units))), coords, ("time", "channel"), name)


def triple(sensor, unit):
    return {f"{sensor}_{axis}": unit for axis in "xyz"}


def test_pint_reads_each_sensor_as_what_it_is():
    units = triple("left_acc", "g") | triple("right_acc", "mG") | triple("gyr", "°/s") | triple("mag", "G")
    recording = ones(units | {"pressure": "hPa", "temperature": "°C", "light": "ADC"})
    before = recording.copy(deep=True)
    sensors = recording.rnsgp.by_sensor()
    assert sensors.left_acc.dims == ("time", "axis") and sensors.pressure.dims == ("time",)
    assert sensors.light.attrs == {"original_units": "ADC"}
    sizes = {"left_acc": ("standard_gravity", 1), "right_acc": ("standard_gravity", 1e-3), "gyr": ("deg/s", 1)}
    sizes |= {"mag": ("T", 1e-4), "pressure": ("Pa", 100), "temperature": ("K", 274.15)}
    for name, (unit, size) in sizes.items():
        np.testing.assert_allclose(sensors.pint.quantify()[name].pint.to(unit).pint.magnitude, size)
    xr.testing.assert_identical(recording, before)


def test_a_result_keeps_the_kind_of_its_unit():
    assert rp.by_sensor(ones(triple("acc", "g"), "derivative")).acc.attrs["units"] == "(m/s^2)/s"
    scales = rp.by_sensor(ones(triple("acc", "g"), "length_scale")).acc
    assert scales.attrs["units"] == "s" and (scales == 1).all()


def test_axes_are_put_in_order_and_other_sensors_keep_theirs():
    recording = ones({"acc_z": "m/s²", "acc_x": "m/s²", "acc_y": "m/s²", "gyr_x": "rad/s", "gyr_y": "rad/s"})
    sensors = rp.by_sensor((recording * [3, 1, 2, 4, 5]).chunk())
    assert sensors.acc.chunks and sensors.acc[0].values.tolist() == [1, 2, 3]
    assert sensors.gyr.gyr_axis.values.tolist() == ["gyr_x", "gyr_y"]

"""Which of a phone's accelerations is read, and in what unit."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp

pytestmark = pytest.mark.filterwarnings("ignore::rnsgp_pipe.ReadWarning")

ROWS = 30_000
SECONDS = np.arange(ROWS) / 100
LINEAR = np.random.default_rng(0).normal(0, 1, (ROWS, 3)).round(4)
GRAVITY = (9.81 * np.c_[np.sin(SECONDS / 9), 0 * SECONDS, np.cos(SECONDS / 9)]).round(4)


def sensor(values, rows=slice(None)):
    columns = {"time": 1_710_410_400 * 10**9 + np.arange(ROWS) * 10**7, "seconds_elapsed": SECONDS}
    return pd.DataFrame(columns | dict(zip("zyx", values.T[::-1], strict=True)))[rows]


def archive(path, **tables):
    with zipfile.ZipFile(path, "w") as file:
        for name, table in tables.items():
            file.writestr(f"{name}.csv", table.to_csv(index=False))
    return path


def test_android_gives_its_total_acceleration(tmp_path):
    tables = {"Accelerometer": sensor(LINEAR), "Gravity": sensor(GRAVITY), "TotalAcceleration": sensor(LINEAR + 3)}
    recording = rp.read(archive(tmp_path / "walk.zip", **tables))
    np.testing.assert_allclose(recording, LINEAR + 3)
    assert set(recording.units.values) == {"m/s2"}


def test_ios_gives_the_sum_of_acceleration_and_gravity(tmp_path):
    tables = {"Accelerometer": sensor(LINEAR), "Gravity": sensor(GRAVITY), "AccelerometerUncalibrated": sensor(LINEAR)}
    recording = rp.read(path := archive(tmp_path / "walk.zip", **tables))
    np.testing.assert_allclose(recording, LINEAR + GRAVITY, atol=1e-9)
    assert "Gravity was added" in recording.attrs["warnings"]
    np.testing.assert_allclose(rp.read(path, variable="Accelerometer"), LINEAR)
    assert set(rp.read(path, variable="AccelerometerUncalibrated").units.values) == {""}


def test_gravity_is_interpolated_in_json_but_not_carried_across_a_gap(tmp_path):
    tables = {"Accelerometer": sensor(LINEAR, slice(600)), "Gravity": sensor(GRAVITY, slice(0, 401, 4))}
    records = [{"sensor": name} | row for name in tables for row in tables[name].astype(str).to_dict("records")]
    (path := tmp_path / "walk.json").write_text(json.dumps(records))
    recording = rp.read(path)
    np.testing.assert_allclose(recording[:400], (LINEAR + GRAVITY)[:400], atol=1e-3)
    assert recording[430:].isnull().all() and set(recording.units.values) == {"m/s2"}


def test_another_apps_gravity_is_not_added(tmp_path):
    tables = {"Accelerometer": sensor(LINEAR), "Gravity": sensor(GRAVITY)}
    plain = {
        name: table.drop(columns="time").rename(columns={"seconds_elapsed": "t (s)"}) for name, table in tables.items()
    }
    np.testing.assert_allclose(rp.read(archive(tmp_path / "walk.zip", **plain)), LINEAR)


@pytest.mark.parametrize(
    ("name", "header", "channel", "unit"),
    [
        ("Strap_MAGN.txt", "{} [G]", "mag_x", "gauss"),
        ("Strap_MAGN.txt", "{} [mG]", "mag_x", "mgauss"),
        ("Strap_ACC.txt", "{} [G]", "acc_x", "g"),
        ("near_magnet.txt", "Acc{} [g]", "acc_x", "g"),
    ],
)
def test_g_in_a_magnetometers_file_is_gauss(tmp_path, name, header, channel, unit):
    table = pd.DataFrame(LINEAR[:100], pd.Index(SECONDS[:100], name="t [s]"), [header.format(axis) for axis in "XYZ"])
    table.to_csv(tmp_path / name, sep=";")
    first = rp.read(tmp_path / name).isel(channel=0)
    assert (first.channel.item(), first.units.item()) == (channel, unit)

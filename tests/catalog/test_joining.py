import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.catalog.study import files_of, load_study


def files(study):
    return {f"{s.subject}/{s.name}": [file.name for file in files_of(s.source)] for s in study.recordings}


def made(root, names, entry=None, **options):
    for name in names:
        (root / "data" / name).parent.mkdir(parents=True, exist_ok=True)
        (root / "data" / name).write_text("x")
    (root / "c.yaml").write_text(f"version: 1\nentries:\n  study: {entry}\n")
    return load_study(root / ("c.yaml" if entry else "data"), **options)


@pytest.mark.parametrize(
    ("names", "name"),
    [
        (["walk_acc.csv", "walk_gyro.csv", "walk_mag.csv.gz", "walk_baro.csv"], "walk"),
        (["AccelWalk2.csv", "GyroWalk2.csv"], "Walk2"),
        (["7_Accelerometer_100.000Hz_1.4.csv", "7_Magnetometer_20.000Hz_1.4.csv", "7_Pressure_7.3Hz_1.4.csv"], "7_1.4"),
        (["day 1/Accelerometer.csv", "day 1/Gyroscope.csv"], "day 1"),
        (["acc/walk.csv", "gyr/walk.csv"], "walk"),
        (["ACC.csv", "GYRO.csv"], "sensors"),
    ],
)
def test_files_that_differ_only_in_the_sensor(tmp_path, names, name):
    paths = [f"S1/{file}" for file in names] + ["S1/run_acc.csv", "S2/walk_gyro.csv"]
    expected = {f"S1/{name}": [file.rpartition("/")[2] for file in names]}
    expected |= {"S1/run_acc": ["run_acc.csv"], "S2/walk_gyro": ["walk_gyro.csv"]}
    assert files(made(tmp_path, paths, join=True)) == expected
    assert files(made(tmp_path, paths, "{path: data, join: yes}")) == expected
    assert files(load_study([tmp_path / "data", tmp_path / "data"], join=True)) == expected
    apart = made(tmp_path, paths)
    assert (
        len(apart.recordings) == len(paths)
        and f"--join or `join: true` would make one recording: S1/{name}" in apart.notes[-1]
    )
    assert not made(tmp_path, paths, "{path: data, join: false}").notes


def test_two_files_of_one_sensor_are_not_joined(tmp_path):
    study = made(tmp_path, ["S1/a_acc_50Hz.csv", "S1/a_acc_100Hz.csv", "S1/a_gyr.csv"], join=True)
    assert len(study.recordings) == 3 and "one sensor has several files: S1/a" in study.notes[0]


def test_an_entry_joins_the_files_that_it_gives_one_name(tmp_path):
    names = ["S1/1_left.csv", "S1/1_right.csv", "S1/2_left.csv"]
    study = made(tmp_path, names, "{path: data, pattern: '{recording}_{foot}', metadata: {site: A}}")
    assert files(study) == {"S1/1": ["1_left.csv", "1_right.csv"], "S1/2": ["2_left.csv"]}
    assert study.recordings[0].metadata == {"site": "A", "foot": "left, right"} and "S1/1 (2 files)" in study.notes[0]
    listed = "path: [data/S1/2_left.csv, data/S1/1_right.csv], recording: both"
    assert files(made(tmp_path, names, f"{{{listed}}}")) == {"S1/both": ["2_left.csv", "1_right.csv"]}
    with pytest.raises(rp.InputError, match="would both be 'both'"):
        made(tmp_path, names, f"{{{listed}, join: false}}")


def test_the_real_cohort(imu):
    joined = files(load_study(imu / "cohort", join=True))
    (several,) = (names for names in joined.values() if len(names) > 1)
    assert len(joined) == 24 and [name.split("_")[0] for name in several] == ["117"] * 4


def test_a_joined_recording_is_run_and_follows_each_of_its_files(tmp_path, pinned):
    def write(sensor, t, level):
        values = level + np.random.default_rng(0).normal(0, 0.02, len(t))
        table = np.column_stack([1.6e9 + t, values])
        np.savetxt(tmp_path / f"S1/walk_{sensor}.csv", table, "%.3f", ",", header=f"time (s),{sensor}_x", comments="")

    (tmp_path / "S1").mkdir()
    write("acc", np.arange(200) / 100, 1.0)
    write("gyr", 0.505 + np.arange(100) / 50, 0.0)
    (catalog := tmp_path / "c.yaml").write_text("version: 1\nentries: {all: {path: S1, join: true}}")
    options = {"model": pinned, "threads": 1}
    assert rp.run(catalog, tmp_path / "out.zarr", **options) == (1, 0, {})
    observed = rp.open_results(tmp_path / "out.zarr", "subjects/S1/walk").observed
    assert observed.channel.values.tolist() == ["acc_x", "gyr_x"] and observed.sizes["time"] == 300
    assert observed.count("time").values.tolist() == [200, 100]
    assert rp.run(catalog, tmp_path / "out.zarr", **options) == (0, 1, {})
    write("gyr", 0.505 + np.arange(101) / 50, 0.0)
    with pytest.raises(rp.InputError, match="the source has changed"):
        rp.run(catalog, tmp_path / "out.zarr", **options)

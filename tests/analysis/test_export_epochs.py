"""The table of epochs."""

import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from tests.analysis.test_summarise import cohort, evening

pytestmark = pytest.mark.filterwarnings("ignore:.*gravity calibration declined", "ignore:1 of 5 recordings")


@pytest.mark.parametrize("length", [True, "5s", 7, "1D"])
def test_it_holds_the_figures_of_epochs(tmp_path, length):
    result = evening(group="control", age=70).drop_isel(time=range(2000, 3000)).assign_attrs(time_zone="UTC")
    (path,) = rp.export(result, tmp_path / "epochs.parquet", epochs=length, time_zone="Asia/Kolkata")
    table = pd.read_parquet(path)
    epochs = rp.epochs(result, 60 if length is True else length, align="clock", time_zone="Asia/Kolkata").compute()
    epochs = epochs.isel(recording=0).dropna("epoch", subset=["enmo"])
    np.testing.assert_array_equal(table.local_time, epochs.local_time)
    np.testing.assert_allclose(table[["enmo_mg", "mad_mg"]].T / 1000, [epochs.enmo, epochs.mad], atol=1e-12)
    np.testing.assert_allclose(table[["wear_seconds", "worn"]].T.astype(float), [epochs.wear_time, epochs.worn])
    assert set(table.local_time - table.time) == {pd.Timedelta("5.5h")}
    assert set(zip(table.group, table.age, strict=True)) == {("control", 70)}


def test_a_part_is_judged_by_the_whole_recording(tmp_path):
    (path,) = rp.export(evening(), tmp_path / "part.csv", epochs=60, start="2025-01-07T00:55", end="2025-01-07T01:01")
    assert list(pd.read_csv(path).worn) == [False] * 5 + [True] * 2


def test_a_recording_without_an_accelerometer_is_named_and_left_out(tmp_path):
    gyroscope = evening(name="gyro").assign_coords(channel=["gyr_x", "gyr_y", "gyr_z"], units=("channel", ["dps"] * 3))
    with pytest.warns(UserWarning, match="ann/gyro: there is no accelerometer"):
        (path,) = rp.export(cohort(evening(), gyroscope), tmp_path / "epochs.csv", epochs="1h")
    assert list(pd.read_csv(path).recording) == ["evening"] * 6
    with pytest.raises(rp.InputError, match="none has epochs"), pytest.warns(UserWarning, match="left out"):
        rp.export(gyroscope, tmp_path / "none.csv", epochs=True)


def test_the_command_gives_the_table_of_people_again_and_keeps_text_inert(store, rnsgp, tmp_path):
    command = ("export", store, "-o", path := tmp_path / "epochs.csv", "--epochs", "5s")
    assert rnsgp(*command).code == 0 and rnsgp(*command, "--overwrite").code == 0
    table = pd.read_csv(path)
    assert "'@SUM(A1)" in set(table.filter(like="note").iloc[:, 0]) and "'=SUM(A1)" in set(table.subject)
    grid = table[table.subject == "grid"]
    expected = rp.summarise(store, subjects="grid").enmo_mg[0]
    assert np.average(grid.enmo_mg, weights=grid.wear_seconds) == pytest.approx(expected)
    assert "positive number" in rnsgp("export", store, "-o", tmp_path / "bad.csv", "--epochs", "0").err

"""From files to figures: a miscalibrated accelerometer, alone and joined to a gyroscope, as stamped and on a grid."""

import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from tests.analysis.made import postures, stamps

CATALOG = """\
version: 1
entries:
  alone: {path: a_acc.csv, subject: alone}
  joined: {path: "b_*.csv", subject: joined, join: true}
  grid: {path: "c_*.csv", subject: grid, join: true, output: {rate: 20}}
"""

pytestmark = pytest.mark.filterwarnings("ignore:.*same")


@pytest.fixture(scope="module")
def sensors(tmp_path_factory, pinned):
    folder, rng = tmp_path_factory.mktemp("sensors"), np.random.default_rng(0)
    shaking = np.array([0, 0, 1]) + 0.5 * np.sin(np.arange(200) / 2)[:, None] + rng.normal(0, 0.003, (200, 3))
    true = np.vstack([postures(rng.normal(size=(20, 3)), rate=20), shaking])
    acc = pd.DataFrame(1.03 * true + 0.04, stamps(1400, 20), [f"acc_{axis} (g)" for axis in "xyz"])
    gyr = pd.DataFrame(rng.normal(0, 0.02, (3500, 1)), stamps(3500, 50) + np.timedelta64(7, "ms"), ["gyr_x (deg/s)"])
    for name, table in {"a_acc": acc, "b_acc": acc, "b_gyr": gyr, "c_acc": acc + 1e-6, "c_gyr": gyr}.items():
        table.to_csv(folder / f"{name}.csv", index_label="time")
    (folder / "catalog.yaml").write_text(CATALOG)
    model = rp.StateSpaceNSGP(noise_variance=1e-5, length_scale=pinned.length_scale, magnitude=pinned.magnitude)
    rp.run(folder / "catalog.yaml", folder / "out.zarr", model=model, threads=1)
    return folder / "out.zarr", np.linalg.norm(true, axis=1)


def test_the_run_stores_the_calibration_and_leaves_the_signal_as_measured(sensors):
    for node in rp.open_results(sensors[0])["subjects"].leaves:
        acc = node.to_dataset().sel(channel=["acc_x", "acc_y", "acc_z"])
        np.testing.assert_allclose(acc.gravity_gain, 1.03, atol=0.002)
        np.testing.assert_allclose(acc.gravity_offset, 0.04, atol=0.002)
        first = acc.isel(time=slice(5, 30))
        corrected = rp.apply_gravity_calibration(first).signal
        np.testing.assert_allclose(np.linalg.norm(corrected.mean("time")), 1, atol=0.003)
        assert abs(np.linalg.norm(first.signal.mean("time")) - 1) > 0.01


def test_the_figures_are_the_accelerometers_own_however_it_is_stored(sensors):
    store, norm = sensors
    found = rp.epochs(store, 10).compute()
    expected = np.maximum(norm - 1, 0).reshape(7, 200).mean(axis=1)
    np.testing.assert_allclose(found.enmo, [expected] * 3, atol=0.002)
    np.testing.assert_allclose(found.wear_time, 10, atol=0.06)
    assert found.gravity_calibrated.all()

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from tests.analysis.made import postures, result_of, stamps

GAIN, OFFSET = np.array([1.03, 0.97, 1.02]), np.array([0.04, -0.04, 0.02])
TRUE = postures(np.random.default_rng(0).normal(size=(20, 3)))
TIME = stamps(len(TRUE), 10)


def test_one_call_applies_the_calibration_and_a_second_changes_nothing():
    result = result_of((GAIN * TRUE + OFFSET) * 9.80665, TIME, units="m/s2")
    corrected = result.rnsgp.apply_gravity_calibration()
    np.testing.assert_allclose(corrected.signal / 9.80665, TRUE, atol=0.002)
    np.testing.assert_allclose(corrected.gravity_offset / 9.80665, OFFSET, atol=0.002)
    np.testing.assert_allclose(corrected.signal_std, result.signal_std / corrected.gravity_gain)
    assert corrected.gravity_error_before[0] > 0.02 and corrected.gravity_error_after[0] < 0.002
    xr.testing.assert_equal(corrected.observed, result.signal)
    xr.testing.assert_identical(rp.apply_gravity_calibration(corrected), corrected)
    xr.testing.assert_allclose(rp.epochs(corrected).enmo, rp.epochs(result).enmo)


def test_the_figures_use_it_and_say_so():
    result = result_of(GAIN * TRUE + OFFSET, TIME)
    found, raw = rp.epochs(result), rp.epochs(result, gravity_calibration=False)
    assert found.gravity_calibrated.all() and not raw.gravity_calibrated.any()
    assert found.enmo.max() < 0.002 and raw.enmo.min() > 0.01
    assert list(rp.summarise(result).gravity_calibration) == ["applied"]


def test_one_posture_is_declined_in_words():
    result = result_of(GAIN * postures([[0, 0, 1]] * 20) + OFFSET, TIME)
    with pytest.warns(UserWarning, match="do not cover the sphere"):
        xr.testing.assert_equal(rp.apply_gravity_calibration(result).signal, result.signal)
    with pytest.warns(UserWarning, match="did not rest in enough orientations"):
        assert "do not cover the sphere" in rp.summarise(result).gravity_calibration[0]
    assert not rp.epochs(result).gravity_calibrated.any()


def test_each_subject_of_one_dataset_has_its_own_coefficients():
    parts = [result_of(gain * TRUE, TIME) for gain in (GAIN, GAIN[::-1])]
    both = xr.concat(parts, pd.Index(["ann", "bob"], name="subject")).rename(channel="axis", time="t")
    corrected = rp.apply_gravity_calibration(both.transpose("axis", "t", "subject"))
    np.testing.assert_allclose(corrected.gravity_gain.transpose("subject", "axis"), [GAIN, GAIN[::-1]], atol=0.002)
    np.testing.assert_allclose(corrected.signal.sel(subject="bob").T, TRUE, atol=0.002)


def test_it_lowers_the_error_of_a_real_sensor_on_its_six_faces(imu):
    values = np.loadtxt(imu / "studies/imucal/example_ferraris_session.csv", delimiter=",", skiprows=1)[:, 4:]
    # The coefficients come from the six faces alone. The sensor rests again later, where they are tried.
    fitted = rp.apply_gravity_calibration(result_of(values[:6000], stamps(6000, 204.8), units=""))
    later = values[np.r_[6400:6700, 7800:7990, 9650:10200]]
    corrected = (later - fitted.gravity_offset.values) / fitted.gravity_gain.values
    before, after = (np.abs(np.linalg.norm(each, axis=1) / 9.80665 - 1).mean() for each in (later, corrected))
    assert before > 0.05 and after < 0.003

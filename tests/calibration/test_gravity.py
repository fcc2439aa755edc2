import numpy as np
import pytest

from rnsgp_pipe.calibration import gravity
from tests.analysis.made import AXES, postures

FACES = np.vstack([np.eye(3), -np.eye(3)])


def calibrated(values, block=10**9, observed=None):
    time, names = np.arange(len(values)) * 10**8, (AXES, ["g"] * 3)
    parts = [slice(k, k + block) for k in range(0, len(values), block)]
    surveys = [gravity.survey(time[k], values[k].T, None if observed is None else observed[k].T, *names) for k in parts]
    return gravity.calibrate(surveys[::-1], *names)


@pytest.mark.parametrize("seed", range(8))
def test_a_gain_of_3_percent_and_an_offset_of_40_mg_are_recovered_to_2_mg(seed):
    rng = np.random.default_rng(seed)
    gain, offset = 1 + 0.03 * rng.choice([-1, 1], 3), 0.04 * rng.choice([-1, 1], 3)
    still = postures(FACES if seed < 2 else rng.normal(size=(30, 3)), seconds=10, noise=0.006, seed=seed)
    lift = [1.08 * postures([[0.3, 0.2, 1]], seed=seed)] * (seed >= 4)
    found = calibrated(gain * np.vstack([still, rng.normal(0.5, 0.3, (500, 3)), *lift]) + offset)
    assert (np.abs(found["gravity_gain"] - gain) + np.abs(found["gravity_offset"] - offset)).max() < 0.002
    assert 0.001 < found["gravity_error_after"][0] < found["gravity_error_before"][0] / 3


def test_the_blocks_do_not_matter():
    values = 1.03 * postures(np.random.default_rng(0).normal(size=(20, 3))) + 0.04
    for block in (3, 47):
        for name, expected in calibrated(values).items():
            np.testing.assert_allclose(calibrated(values, block)[name], expected, rtol=1e-8)


RING = [np.cos(a) * np.array([1, -1, 0]) + np.sin(a) * np.array([1, 1, -2]) for a in np.arange(0, 6.2, 0.2)]
POLES = np.random.default_rng(0).normal([[1, 1, 1], [-1, -1, -1]] * 9, 0.08)


@pytest.mark.parametrize("directions", [[[0, 0, 1]] * 9, FACES[:5], [[1, 1, 1], [-1, -1, -1]] * 9, RING, POLES])
def test_postures_that_leave_a_coefficient_free_are_declined(directions):
    found = calibrated(1.03 * postures(directions, seconds=10) + 0.04)
    assert (found["gravity_gain"] == 1).all() and (found["gravity_offset"] == 0).all()
    assert found["gravity_error_before"][0] > 0.02 and np.isnan(found["gravity_error_after"]).all()


def test_a_gap_is_no_still_period():
    values = postures(FACES)
    assert np.isnan(calibrated(values, observed=values * np.nan)["gravity_error_before"]).all()


@pytest.mark.parametrize(
    ("channels", "units", "expected"),
    [
        ("gx gy gz az ay ax", ["dps"] * 3 + ["g"] * 3, [(5, 4, 3)]),
        ("mag_x mag_y mag_z accX accY accZ", ["G"] * 6, [(3, 4, 5)]),
        ("lin_acc_x lin_acc_y lin_acc_z x_acc y_acc z_acc", ["m/s2"] * 6, [(3, 4, 5), (0, 1, 2)]),
        ("vertical forward sideways pressure", ["mg"] * 3 + ["Pa"], [(0, 1, 2)]),
        ("angle_acc_x angle_acc_y angle_acc_z acc_x acc_y acc_z", [""] * 6, [(3, 4, 5)]),
        ("acc_x acc_y", ["g"] * 2, []),
        ("x y z", ["uT"] * 3, []),
    ],
)
def test_accelerometers_are_found_by_name_and_unit(channels, units, expected):
    assert [each.axes for each in gravity.accelerometers(channels.split(), units)] == expected

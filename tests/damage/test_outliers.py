import numpy as np
import pytest

import rnsgp_pipe as rp
from tests.solvers import series


def test_wild_samples_are_flagged_and_an_impact_survives():
    t, f, y = series.bursts(4000)
    impact, wild = np.array([0.8, 2.5, 3.0, 1.2, -0.9, -0.4]), [150, 900, 1023, 2200]
    y[1000:1006] += impact
    y[wild] += [4, -3, 5, 1]
    result = rp.smooth(series.labelled(t, y), outliers=True, window=1024)
    assert np.flatnonzero(result.outlier).tolist() == wild
    np.testing.assert_allclose(result.signal[wild], f[wild], atol=0.1)
    np.testing.assert_allclose(result.signal[1000:1006], f[1000:1006] + impact, atol=0.25)
    assert "outlier" not in rp.smooth(series.labelled(t, y), restore=False)


def test_a_peak_that_is_cut_off_is_not_wild():
    t, _, y = series.bursts(4000, noise=0.005)
    y[900] = 1.45
    result = rp.smooth(series.labelled(t, np.minimum(y, 1.45)), outliers=True)
    assert not result.outlier.any()
    np.testing.assert_array_equal(result.clipped, y >= 1.45)


@pytest.mark.parametrize("settings", [{}, {"outliers": True}, {"outliers": True, "restore": False}])
@pytest.mark.parametrize("places", [[700], [0, 1499], [700, 701, 702, 710]])
def test_a_corrupt_value_spoils_nothing(settings, places):
    t, f, y = series.bursts(1500)
    y[places] = -32768
    result = rp.smooth(series.labelled(t, y), **settings)
    assert np.flatnonzero(result.outlier).tolist() == places
    assert not result.clipped.any()
    assert float(result.noise_std) == pytest.approx(0.03, rel=0.15)
    assert series.rms(result.signal - f) < 0.018


def test_a_hard_impact_is_no_corrupt_value():
    t, _, y = series.bursts(1500, noise=0.003)
    y[900:907] += [2.0, 15.0, -9.0, 5.0, -2.5, 1.0, -0.3]
    result = rp.smooth(series.labelled(t, y))
    assert not result.outlier.any()
    np.testing.assert_allclose(result.signal[900:907], y[900:907], atol=0.05)

import numpy as np
import pytest

import rnsgp_pipe as rp
from tests.paper import reference
from tests.solvers import series


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_a_stationary_model_predicts_as_a_dense_gp_before_between_and_after(nu):
    t, y = series.uneven(40)
    fixed = {"length_scale": rp.Process(0.0, magnitude=0.0), "magnitude": rp.Process(0.0, magnitude=0.0)}
    at = np.append(np.random.default_rng(0).uniform(-0.5, t[-1] + 0.5, 30), [t[3], t[3]])
    found = rp.predict(series.model(nu, initial_variance=1.0, **fixed), t, y, at)
    times = np.append(t, at)
    prior = reference.matern(nu, times, times, 1.0, 1.0)
    mean, covariance = reference.regression(prior, np.append(y - 2.5, at * np.nan), 0.01)
    np.testing.assert_allclose(found.signal, 2.5 + mean[40:], rtol=1e-8)
    np.testing.assert_allclose(found.signal_std**2, np.diag(covariance)[40:], rtol=1e-7)


def test_new_times_change_nothing_at_the_samples():
    model, (t, y) = series.model(1.5), series.uneven(80)
    found, fit = (
        rp.predict(model, t, y, np.append(t, t + 0.004), derivative=True),
        rp.solve(model, t, y, derivative=True),
    )
    for name in ("signal", "signal_std", "derivative", "derivative_std"):
        np.testing.assert_allclose(getattr(found, name)[:80], getattr(fit, name), rtol=1e-8)


def test_a_short_gap_widens_the_band_and_a_long_one_stays_missing():
    t, _, y = series.bursts(2000)
    keep = ~((t > 3) & (t < 3.3) | (t > 14) & (t < 17))
    model = rp.calibrate(t[keep], y[keep])
    found = rp.predict(model, t[keep], y[keep], [2.5, 3.15, 15.5, 25.0])
    assert found.signal_std[1] > 3 * found.signal_std[0]
    assert np.isnan(found.signal).tolist() == [False, False, True, True]
    assert np.isfinite(rp.predict(model, t[keep], y[keep], [15.5, 25.0], max_gap=np.inf).signal).all()


def test_datetimes_give_what_seconds_give():
    t, _, y = series.bursts(200)
    stamps = np.datetime64("2024-03-01", "ns") + np.arange(200) * np.timedelta64(10, "ms")
    by_stamp = rp.predict(series.model(), stamps, y, stamps[:9] + np.timedelta64(4, "ms"))
    np.testing.assert_allclose(by_stamp.signal, rp.predict(series.model(), t, y, t[:9] + 0.004).signal, rtol=1e-8)

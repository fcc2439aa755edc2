from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rnsgp_pipe as rp
from benchmarks import signals
from rnsgp_pipe.solvers.series import Problem, steps_of
from rnsgp_pipe.solvers.statespace.backends import smooth_given
from tests.paper import reference
from tests.solvers import series

ORDERS = pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])


@ORDERS
def test_the_posterior_is_that_of_dense_algebra_on_uneven_times(nu):
    t, y = series.uneven(60)
    model = series.model(nu, strength=0.1, noise_variance=np.random.default_rng(2).uniform(0.003, 0.03, 60))
    fit = rp.solve(model, t, y)
    assert np.ptp(fit.u_length_scale) > 0.1 and np.ptp(fit.u_magnitude) > 0.1
    prior = reference.signal_covariance(model, t, series.u_of(fit))
    mean, covariance = reference.regression(prior, y - model.mean, model.noise_variance)
    np.testing.assert_allclose(fit.signal, mean + model.mean, rtol=1e-8)
    np.testing.assert_allclose(fit.signal_std**2, np.diag(covariance), rtol=1e-7)


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_the_derivative_is_that_of_a_dense_gp(nu):
    t, y = series.uneven(40)
    fixed = {"length_scale": rp.Process(0.0, magnitude=0.0), "magnitude": rp.Process(0.0, magnitude=0.0)}
    fit, nudge = rp.solve(series.model(nu, initial_variance=1.0, **fixed), t, y, derivative=True), 1e-4
    times, unseen = np.concatenate([t, t + nudge, t - nudge]), np.full(80, np.nan)
    mean, covariance = reference.regression(reference.matern(nu, times, times, 1, 1), np.append(y - 2.5, unseen), 0.01)
    slope = np.hstack([np.zeros((40, 40)), np.eye(40), -np.eye(40)]) / (2 * nudge)
    np.testing.assert_allclose(fit.derivative, slope @ mean, atol=1e-3)
    np.testing.assert_allclose(fit.derivative_std**2, np.diag(slope @ covariance @ slope.T), rtol=5e-3)


@settings(max_examples=60)
@given(st.sampled_from([0.5, 1.5, 2.5]), st.floats(-12, 18), st.floats(-12, 12), st.floats(-14, 4), st.integers(0, 99))
def test_variances_stay_positive_at_extreme_settings(nu, log_length, log_magnitude, log_noise, seed):
    t, y = series.uneven(50, seed)
    model = series.model(nu, length_scale=rp.Process(log_length), magnitude=rp.Process(log_magnitude))
    noise, u = np.full(50, 10.0**log_noise), np.random.default_rng(seed).normal(0, 4, (2, 50))
    posterior = smooth_given(Problem(model, steps_of(t), y, noise), u)
    assert np.isfinite(posterior["signal"]).all()
    assert (posterior["signal_std"] > 0).all() and np.isfinite(posterior["signal_std"]).all()


@ORDERS
@pytest.mark.parametrize("window", [1, 7, 64, 333, 5000])
def test_stitched_windows_equal_one_smoother_also_across_a_long_gap(nu, window):
    t, y = series.uneven(1000)
    y[300:600], t[800:] = np.nan, t[800:] + 40
    # A length-scale as long as the gap: no overlap could make up for a wrong boundary.
    model = series.model(nu, length_scale=rp.Process(2.5, 0.3, 0.6, rp.L1(1.0)))
    result = rp.smooth(series.labelled(t, y), model, rp.ADMM(max_iterations=5000), window=window, overlap=3)
    u = np.log([result.length_scale, result.magnitude]) - [[2.5], [-0.2]]
    whole = smooth_given(Problem(model, steps_of(t), y, np.full(1000, 0.01)), u)
    np.testing.assert_allclose(result.signal, whole["signal"], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(result.signal_std**2, whole["signal_std"] ** 2, rtol=1e-9)


def test_windows_agree_with_a_whole_solve_on_the_real_cohort_and_at_their_seams(imu):
    errors, at_seams = [], []
    for index, path in enumerate(signals.cohort_files()):
        _, t, y = signals.channel(path, f"acc_{'xyz'[index % 3]}", slice(30_000))
        model = rp.calibrate(t, y)
        windowed = rp.smooth(series.labelled(t, y), model).signal.values
        errors.append((windowed - rp.solve(model, t, y).signal) / model.noise_variance**0.5)
        at_seams += [errors[-1][seam - 16 : seam + 16] for seam in range(4096, len(t), 4096)]
    worst, overall, seams = max(map(series.rms, errors)), *(series.rms(np.concatenate(e)) for e in (errors, at_seams))
    print(f"in noise deviations: worst recording {worst:.5f}, all {overall:.5f}, at the seams {seams:.5f}")
    assert worst < 0.01
    assert seams < 1.5 * overall


def test_a_seam_that_disagrees_is_solved_again_with_more_overlap():
    t, _, y = series.bursts(3000)
    model = replace(rp.calibrate(t, y), initial_variance=1.0)
    none, little = (rp.smooth(series.labelled(t, y), model, window=200, overlap=overlap) for overlap in (0, 16))
    assert little.seam_disagreement < 0.5 * none.seam_disagreement

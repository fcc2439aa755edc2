import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import rnsgp_pipe as rp
from rnsgp_pipe.calibration.calibrate import choose_models
from rnsgp_pipe.calibration.noise import quantile
from rnsgp_pipe.calibration.sampling import draw_sample, sample_spans
from rnsgp_pipe.calibration.trials import Trials, TrialStretch
from rnsgp_pipe.models import Calibration
from tests.solvers import series


def noise_std(t, y, **pinned):
    return rp.calibrate(t, y, **pinned).noise_variance ** 0.5


def draw(nu, length_scale, t):
    model = rp.StationaryGP(nu=nu, length_scale=length_scale, magnitude=1.0, noise_variance=0.01)
    return rp.sample(model, t, seed=0).signal.ravel()


def test_with_no_settings_the_noise_halves_and_the_band_is_honest():
    t, f, y = series.bursts(6000)
    result = rp.smooth(series.labelled(t, y))
    assert series.rms(result.signal - f) < 0.55 * 0.03
    assert 0.9 < (abs(result.signal - f) < 1.96 * result.signal_std).mean() < 0.995


def test_the_rectangular_signal_gives_its_levels_and_its_two_jumps():
    runs = [(f, rp.smooth(series.labelled(t, y))) for t, f, y in map(series.rectangular, range(30))]
    assert np.mean([series.rms(result.signal - f) for f, result in runs]) < 0.95e-2
    assert sum(rp.events(result)["start"].tolist() == [0.33, 0.66] for _, result in runs) >= 28


@settings(max_examples=12)
@given(st.floats(-6, 6), st.floats(-1e3, 1e3), st.sampled_from([0.0, 1.7e9]), st.integers(0, 9), st.booleans())
def test_a_change_of_unit_offset_or_clock_changes_the_result_by_just_that(power, offset, origin, seed, jumps):
    t, _, y = series.rectangular(seed) if jumps else series.bursts(1500, seed)
    unit = 10.0**power
    plain, moved = rp.smooth(series.labelled(t, y)), rp.smooth(series.labelled(t + origin, (y + offset) * unit))
    # Times near 1.7e9 are themselves rounded, by 2e-5 of a step.
    tolerance = 1e-3 if origin else 1e-5
    np.testing.assert_allclose(moved.signal / unit - offset, plain.signal, atol=tolerance * float(plain.noise_std))
    np.testing.assert_allclose(moved.signal_std / unit, plain.signal_std, rtol=tolerance)
    np.testing.assert_allclose(moved.length_scale, plain.length_scale, rtol=10 * tolerance)


@pytest.mark.parametrize("level", [0.003, 0.03, 0.3])
def test_white_noise_is_measured_whether_or_not_the_recording_rests(level):
    t, _, y = series.bursts(8000, noise=level)
    restless = np.sin(11 * t) + 0.3 * np.sin(29 * t) + np.random.default_rng(0).normal(0, level, len(t))
    assert noise_std(t, y) == pytest.approx(level, rel=0.1)
    assert noise_std(t, restless) == pytest.approx(level, rel=0.15)


def test_noise_that_the_sensor_low_passed_is_still_removed():
    t, f, y = series.bursts(8000)
    coloured = signal.lfilter(*signal.butter(2, 0.4), y - f)
    resting = f == 1
    error = rp.smooth(series.labelled(t, f + coloured)).signal.values - f
    assert series.rms(error[resting]) < 0.7 * coloured.std()


@pytest.mark.parametrize("band", [(4, 9), (5, 12)])
def test_the_tremor_of_a_body_at_rest_is_not_taken_for_noise(band):
    rng = np.random.default_rng(0)
    tremor = signal.lfilter(*signal.butter(2, band, "bandpass", fs=100), rng.normal(0, 0.015, 10_000))
    assert noise_std(np.arange(10_000) / 100, 1 + tremor + rng.normal(0, 0.001, 10_000)) < 0.0015


def test_quantisation_sets_a_floor_under_the_noise():
    t, _, y = series.bursts(8000, noise=1e-4)
    assert noise_std(t, np.round(y / 0.016 + 0.3) * 0.016) == pytest.approx(0.016 / 12**0.5, rel=0.3)


def test_a_named_still_stretch_gives_the_noise():
    t, _, y = series.bursts(3000)
    y[700:1200] += np.random.default_rng(1).normal(0, 0.1, 500)
    assert noise_std(t + 50, y, still=(7, 12)) == pytest.approx(y[700:1200].std(), rel=0.01)
    with pytest.raises(rp.InputError, match="holds 0 samples"):
        rp.calibrate(t, y, still=(100, 200))


def test_every_pin_is_kept():
    t, _, y = series.bursts(1500)
    model = rp.calibrate(
        t, y, nu=2.5, noise_variance=0.002, mean=0.5, u_length_scale=0.7, u_magnitude=0.4, strength=0.3
    )
    assert (model.nu, model.noise_variance, model.mean) == (2.5, 0.002, 0.5)
    assert {(each.length_scale, each.magnitude, each.penalty) for each in model.processes} == {(0.7, 0.4, rp.L1(0.3))}
    process = rp.Process(0.1, 2.0, 0.5, rp.L1(1.0, rp.Difference()), transform="softplus")
    model = rp.calibrate(t, y, magnitude=process, length_scale_baseline=-1.0, objective="joint")
    assert (model.magnitude, model.length_scale.baseline, model.objective) == (process, -1.0, "joint")
    assert rp.calibrate(*series.rectangular(0)[::2], differentiable=True).nu > 0.5
    variances = np.linspace(5e-4, 2e-3, 1500)
    np.testing.assert_array_equal(rp.calibrate(t, y, noise_variance=variances).noise_variance, variances)
    with pytest.raises(rp.InputError, match="nearest is 'noise_variance'"):
        rp.calibrate(t, y, noise_varience=1.0)


@pytest.mark.parametrize("samples", [1, 1025, 40_000, 10**9])
def test_the_sample_is_bounded_and_reaches_both_ends(samples):
    spans = sample_spans(samples)
    assert (spans[0].start, spans[-1].stop) == (0, samples)
    assert sum(span.stop - span.start for span in spans) <= 2**15


def test_data_that_the_sample_misses_are_still_found():
    t, y = np.arange(600_000) / 100, np.full(600_000, np.nan)
    y[3000:9000] = series.bursts(6000)[2]
    assert noise_std(t, y) == pytest.approx(0.03, rel=0.2)
    assert rp.smooth(series.labelled(t, y)).noise_std == pytest.approx(noise_std(t, y))


@pytest.mark.parametrize("y", [[3.0], [3.0, 3.0], [3.0] * 500, [np.nan, 3.0, np.nan], [0.0] * 9])
def test_a_constant_comes_back(y):
    result = rp.smooth(series.labelled(np.arange(len(y)) / 100, y))
    np.testing.assert_allclose(result.signal, np.nanmean(y), atol=1e-8)
    assert ((result.signal_std > 0) & (result.signal_std < 1e-6)).all()


def test_a_channel_without_data_stays_missing():
    result = rp.smooth(series.labelled(np.arange(50.0), np.full(50, np.nan)))
    assert result.signal.isnull().all()


@pytest.mark.parametrize("restore", [True, False])
def test_the_penalty_holds_u_at_exactly_zero_here_and_there(restore):
    t, _, y = series.bursts(2000)
    assert (series.u_of(rp.solve(rp.calibrate(t, y, restore=restore), t, y)) == 0).mean() > 0.03


@pytest.mark.parametrize("restore", [True, False])
def test_each_variant_is_chosen_where_it_fits(restore):
    t, rng = np.arange(4000) / 100, np.random.default_rng(0)
    noise = rng.normal(0, 0.03, len(t))
    strikes = signal.lfilter([1], [1, -1.2, 0.5], rng.normal(size=len(t)) * (np.arange(len(t)) % 40 < 5))
    steady = draw(1.5, 0.02, t)
    pins = {"restore": restore, "nu": 1.5, "noise_variance": 0.03**2}
    brisk, calm = (rp.calibrate(t, y + noise, **pins).magnitude for y in (strikes, steady))
    assert brisk.length_scale == pytest.approx(0.15)
    assert calm.magnitude == 0.15


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_fit_from_the_spectrum_is_close_to_that_of_maximum_likelihood(nu):
    t = np.arange(4096) / 100
    rows = draw(nu, 0.15, t).reshape(4, -1) + np.random.default_rng(0).normal(0, 0.1, (4, 1024))
    stretches = [TrialStretch(np.full(1024, 0.01), y, np.full(1024, 0.01), np.zeros(1024)) for y in rows]
    quick, exact = (Trials(stretches, quick=each).stationary(nu) for each in (True, False))
    np.testing.assert_allclose(quick, exact, rtol=0.3)


@pytest.mark.parametrize("damage", [{"dropouts": 0.2}, {"dropouts": 0.3, "dropout_length": 0.01}, {"saturation": 1.15}])
def test_damage_leaves_the_model_much_as_it_was(damage):
    axes = (rp.simulate(1, duration=60, **each).sel(channel="acc_z") for each in ({}, damage))
    whole, damaged = (rp.calibrate(each.time, each, nu=1.5) for each in axes)
    assert damaged.noise_variance == pytest.approx(whole.noise_variance, rel=0.2)
    for name in ("length_scale", "magnitude"):
        assert getattr(damaged, name).baseline == pytest.approx(getattr(whole, name).baseline, abs=0.6)


def test_recordings_get_the_same_models_together_as_alone():
    def sample(seed):
        y, steps = rp.simulate(seed, duration=6, gap=0).values.T, np.full(600, 0.01)
        return draw_sample(lambda span: (steps[span], y[:, span]), 600, [Calibration()] * 3)

    assert choose_models([sample(1), sample(2)]) == choose_models([sample(1)]) + choose_models([sample(2)])


def test_restoration_and_components_are_passed_on():
    t, _, y = series.rectangular(0)
    plain, swinging = rp.calibrate(t, y, restore=False), rp.calibrate(t, y, components=(rp.Oscillator(2.0),))
    assert (plain.restore, plain.follow_noise, plain.error_floor, plain.objective) == (False, False, 0, "joint")
    assert (swinging.restore, swinging.components, swinging.objective) == (True, (rp.Oscillator(2.0),), "marginal")
    with pytest.raises(rp.InputError, match="'marginal' with components"):
        rp.calibrate(t, y, components=(rp.Oscillator(2.0),), objective="joint")


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::rnsgp_pipe.NoiseWarning")
@settings(max_examples=150)
@given(
    st.sampled_from([2, 3, 9, 40, 64, 70, 130, 600, 1100]),
    st.sampled_from([0.01, 0.08, 1.0]),
    st.sets(st.sampled_from(["uneven", "scattered", "sparse", "held", "rounded", "corrupt", "step", "straight"])),
    st.integers(0, 99),
)
def test_any_series_gets_a_model_with_no_complaint_from_numpy(n, step, faults, seed):
    rng = np.random.default_rng(seed)
    t = step * (np.cumsum(rng.uniform(0.1, 2, n)) if "uneven" in faults else np.arange(n))
    y = np.arange(n) / 8 if "straight" in faults else rng.normal(size=n)
    y[n // 2 :] += 50 * ("step" in faults)
    y[: n * 9 // 10 * ("held" in faults)] = 0
    y = (y / 3).round() if "rounded" in faults else y
    y[rng.integers(n, size=int("corrupt" in faults))] = 1e9
    y[rng.random(n) < 0.6 * ("scattered" in faults) + 0.35 * ("sparse" in faults)] = np.nan
    model = rp.calibrate(t, y)
    assert model.noise_variance <= max(np.nanmax(y**2, initial=0), 1e-9) * 10


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=30), st.floats(0, 1))
def test_the_quick_quantile_is_numpys(values, share):
    assert quantile(np.array(values), share) == pytest.approx(np.quantile(values, share), abs=1e-8)

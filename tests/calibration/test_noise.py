"""With no settings, motion must not be taken for noise, and the band must hold for noise that is not textbook."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import rnsgp_pipe as rp
from rnsgp_pipe.calibration.noise_level import noise_scale
from tests.solvers import series

pytestmark = pytest.mark.filterwarnings("error::rnsgp_pipe.NoiseWarning")

T = np.arange(3000) / 100
WHITE = np.random.default_rng(1).standard_normal((3, 6000))


def smooth(t, y, unit=None, **settings):
    recording = xr.DataArray(y, {"time": t}, ("channel", "time")[-np.ndim(y) :], attrs={"units": unit} if unit else {})
    return rp.smooth(recording, **settings)


def kept(t, y, unit=None):
    """The least share of an axis's spread that is left."""
    return float((smooth(t, y, unit).signal.std("time") / np.std(y, axis=-1)).min())


def coverage(result, f, part=slice(None)):
    return float((abs(result.signal - f) <= 1.96 * result.signal_std)[part].mean())


def slow_walk():
    """Heel strikes that ring at 20 Hz, on three axes, sampled at 12.5 Hz with no filter."""
    rng, strikes = np.random.default_rng(0), np.zeros((3, 10_000))
    at = np.cumsum(rng.integers(50, 60, 175))
    strikes[:, at] = rng.normal(1, 0.2, (3, len(at))) * [[0.1], [0.3], [0.6]]
    ringing = signal.lfilter([1], [1, -1.8 * np.cos(0.4 * np.pi), 0.81], strikes)
    return np.arange(1250) / 12.5, ringing[:, ::8] + 0.002 * WHITE[:, :1250]


@pytest.mark.parametrize("unit", [None, "g"])
def test_steady_walking_at_a_low_rate_is_kept(unit):
    t, y = slow_walk()
    assert min(kept(t, y, unit), kept(t, y[2], unit)) > 0.9
    assert smooth(t, y[2], restore=False).signal.std() < 0.7 * y[2].std(), "the plain estimate does flatten it"


def test_real_walking_and_running_at_a_low_rate_are_kept(imu):
    for path in (next(imu.glob(f"cohort/*/{number}_*.csv")) for number in (98, 119)):
        recording = rp.read(path)[::8]
        assert (rp.smooth(recording).signal.std("time") > 0.95 * recording.std("time")).all()


def test_noise_at_a_low_rate_is_still_measured():
    result = rp.smooth(rp.simulate(3, rate=12.5, duration=60, noise=0.04))
    np.testing.assert_allclose(result.noise_std, 0.04, rtol=0.2)


@pytest.mark.parametrize("frequency", [100 / 6, 25, 31.7, 48])
@pytest.mark.parametrize("lost", [0, 0.2])
def test_a_tone_is_kept_and_the_noise_is_found_beneath_it(frequency, lost):
    y = 1 + np.sin(2 * np.pi * frequency * T + 0.7) + 0.02 * WHITE[0, :3000]
    y[np.random.default_rng(0).random(len(y)) < lost] = np.nan
    model = rp.calibrate(T, y)
    assert model.noise_variance**0.5 == pytest.approx(0.02, rel=0.4)
    assert lost or rp.solve(model, T, y).signal.std() > 0.99 * y.std()


@pytest.mark.parametrize("rate", [25, 50])
def test_exercise_that_never_rests_is_kept(rate):
    t = np.arange(3000) / rate
    y = sum(np.sin(2 * np.pi * 2.7 * k * t + k * k) / k for k in range(1, 9)) + 0.02 * WHITE[0, :3000]
    assert kept(t, y) > 0.99


def test_a_short_rest_bounds_the_noise():
    y = signal.lfilter(*signal.butter(2, 0.5), 0.2 * WHITE[0, :3000]) + np.sin(3 * T)
    y[:100] = 0.002 * WHITE[1, :100]
    assert rp.calibrate(T, y).noise_variance ** 0.5 < 0.015


def test_a_channel_that_looks_white_is_warned_of_unless_something_says_what_it_is():
    t, f, y = series.bursts(1500)
    white = 1 + 0.03 * WHITE[0, :1500]
    with pytest.warns(rp.NoiseWarning, match="looks like white noise.*`still`"):
        smooth(t, white)
    with pytest.warns(rp.NoiseWarning):
        smooth(t, 10 * white, "g")
    assert kept(t, white, "g") < 0.2, "small for its unit"
    assert smooth(t, [white, y]).signal[0].std() < 0.006, "as noisy as its sibling"
    assert smooth(t, white, still=(0, 3)).signal.std() < 0.01
    assert kept(8 * t, 10 * white, "g") > 0.99, "too large for its unit, at a rate that motion can fill"
    assert smooth(8 * t, [10 * white, f + 0.01 * WHITE[1, :1500]]).signal[0].std() > 0.29, "unlike its sibling"


def test_a_channel_that_is_all_low_passed_noise_is_kept_with_a_warning_and_a_wide_band():
    y = signal.lfilter(*signal.butter(4, 0.35), WHITE[0, :3000])
    with pytest.warns(rp.NoiseWarning, match="has been kept"):
        result = smooth(T, y)
    assert result.signal.std() > 0.95 * y.std()
    assert coverage(result, 0) > 0.9


@pytest.mark.parametrize("order", [1, -1])
def test_the_band_follows_noise_that_changes_tenfold(order):
    t, f, _ = series.bursts(6000)
    level = np.repeat([0.01, 0.1][::order], 3000)
    result = smooth(t, f + level * WHITE[0], window=1024)
    for each in (0.01, 0.1):
        assert 0.9 < coverage(result, f, level == each) < 0.998
        assert series.rms((result.signal - f)[level == each]) < 0.7 * each
    assert not rp.calibrate(t, f + level * WHITE[0], noise_variance=1e-4).follow_noise


def test_motion_is_not_taken_for_a_rise_of_the_noise():
    steps, strikes = np.full(3000, 0.01), signal.lfilter([1], [1, 0.5, 0.7], np.arange(3000) % 55 == 0)
    for motion in (strikes, np.sin(2 * np.pi * 41 * T), signal.lfilter(*signal.butter(4, 0.2), WHITE[1, :3000])):
        assert noise_scale(steps, motion + 0.002 * WHITE[0, :3000], 0.002**2).max() == 1


@pytest.mark.parametrize("seed", range(5))
def test_the_noise_level_needs_only_nearby_samples(seed):
    rng, steps = np.random.default_rng(seed), np.full(12_000, 0.01)
    y = np.repeat(rng.choice([1, 4, 10], 12), 1000) * rng.standard_normal(12_000)
    y[rng.integers(12_000, size=100)] = np.nan
    whole, (start, stop) = noise_scale(steps, y, 1.0), (rng.integers(3000), 9000 + rng.integers(3000))
    assert whole.max() > 10
    part = noise_scale(steps[start:stop], y[start:stop], 1.0, start)
    np.testing.assert_array_equal(part[2048:-2048], whole[start + 2048 : stop - 2048])


@pytest.mark.parametrize(("order", "corner"), [(2, 0.25), (4, 0.2), (2, 0.1), (1, 0.08)])
def test_the_band_holds_under_low_passed_noise(order, corner):
    t, f, _ = series.bursts(6000)
    noise = signal.lfilter(*signal.butter(order, 2 * corner), WHITE[0])
    result = smooth(t, f + 0.03 * noise / noise.std())
    assert coverage(result, f) > 0.9
    assert series.rms(result.signal - f) < 0.03 > result.signal_std.mean() / 1.2


@pytest.mark.parametrize("noise", [0, 0.005])
def test_the_band_holds_under_coarse_rounding(noise):
    truth = rp.simulate(1, duration=40, noise=0)
    result = rp.smooth((16 * rp.simulate(1, duration=40, noise=noise)).round() / 16)
    assert (abs(result.signal - truth) <= 1.96 * result.signal_std).mean("time").min() > 0.93
    assert result.signal_std.median() < 1.1 / 16 / 12**0.5


@pytest.mark.parametrize("frequency", [1, 5])
def test_a_square_wave_is_neither_rounding_nor_saturation(frequency):
    y = np.sign(np.sin(2 * np.pi * frequency * T + 0.1))
    result = smooth(T, y)
    np.testing.assert_allclose(result.signal, y, atol=1e-3)
    assert not result.clipped.any()


def test_noise_that_dithers_the_rounding_leaves_the_band_alone():
    t, _, y = series.bursts(3000)
    assert rp.calibrate(t, (32 * y).round() / 32).error_floor < 0.006


def test_vibration_far_above_the_motion_is_removed():
    f = 30 * np.sin(4 * T) ** 5
    shaking = signal.lfilter(*signal.butter(2, 0.8, "high"), WHITE[0, :3000]) * (4 + 3 * np.sin(2 * T))
    assert series.rms(smooth(T, f + shaking + 0.3 * WHITE[1, :3000]).signal - f) < 0.35 * shaking.std()
    tone = 5 * np.sin(2 * np.pi * 42 * T)
    assert series.rms(smooth(T, f + tone + 0.1 * WHITE[1, :3000]).signal - f - tone) < 0.2, "but a tone is kept"


def test_a_slow_sensor_that_repeats_its_values_has_its_own_noise():
    _, f, y = series.bursts(900, noise=0.02)
    with warnings.catch_warnings(action="ignore", category=rp.ReadWarning):
        result = smooth(np.arange(6300) / 700, np.repeat(y, 7)).isel(time=slice(None, None, 7))
    assert float(result.noise_std) == pytest.approx(0.02, rel=0.15)
    assert coverage(result, f) > 0.9

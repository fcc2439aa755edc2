"""Rebuilding saturated peaks, and the band around them."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal as filters
from scipy import stats

from benchmarks import saturation
from rnsgp_pipe.models.restorers import Window
from rnsgp_pipe.restoration.intervals import value_at_score
from rnsgp_pipe.restoration.peaks import bank, peaks_in
from rnsgp_pipe.restoration.peaks.inequalities import Inequalities
from rnsgp_pipe.solvers.statespace.sums.magnitudes import Prior, magnitude_derivatives, newton_step

NOISE = 0.01


def rebuilt(truth, rail, lost=False):
    """`truth` is on (time) or (time, channel), at 100 Hz."""
    truth = truth.reshape(len(truth), -1)
    y = np.where(np.reshape(lost, (-1, 1)), np.nan, truth.clip(-rail, rail))
    side = (y >= rail).astype(np.int8) - (y <= -rail)
    signal, signal_std = peaks_in(Window(np.arange(len(y)) / 100, y, side, np.full(y.shape, NOISE**2)))
    return signal.squeeze(), signal_std.squeeze(), side.squeeze()


def bursts(samples, seed):
    """Smooth random motion, whose strength comes and goes."""
    rng = np.random.default_rng(seed)
    motion = filters.lfilter(*filters.butter(2, 6, fs=100), rng.normal(size=samples))
    strength = filters.lfilter(*filters.butter(2, 1, fs=100), rng.normal(size=samples))
    return motion / motion.std() * np.exp(0.4 * strength / strength.std()) + rng.normal(0, NOISE, samples)


def bump(width, samples=1500):
    """A swing of 4, with a standard deviation of `width` samples."""
    rows = np.arange(samples)
    sway = 0.2 * np.sin(rows / 50) + np.random.default_rng(0).normal(0, NOISE / 3, samples)
    return sway + 4 * np.exp(-0.5 * ((rows - samples / 2) / width) ** 2)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_only_saturated_samples_get_an_answer_and_it_lies_beyond_the_rail():
    truth = bursts(3000, 0)
    signal, signal_std, side = rebuilt(truth, 2.0)
    np.testing.assert_array_equal(np.isnan(signal), side == 0)
    assert (side * signal > 2.0)[side != 0].all()
    assert (signal_std[side != 0] >= NOISE).all()
    assert rms((signal - truth)[side != 0]) < 0.7 * rms((2.0 * side - truth)[side != 0])


def test_the_band_is_neither_too_narrow_nor_too_wide():
    truth = np.column_stack([bursts(4000, seed) for seed in range(4)])
    signal, signal_std, side = rebuilt(truth, 2.0)
    is_cut = side != 0
    moments = signal[is_cut], signal_std[is_cut], 2.0 * side[is_cut]

    low, high = (value_at_score(score, *moments) for score in (-1.96, 1.96))
    assert 0.92 < np.mean((low < truth[is_cut]) & (truth[is_cut] < high)) < 0.98
    assert 0.85 < rms((signal - truth)[is_cut] / signal_std[is_cut]) < 1.2


def test_a_long_run_is_iterated_until_it_has_risen():
    truth = bump(26)
    signal, signal_std, side = rebuilt(truth, 2.5)
    is_cut = side != 0
    assert rms((signal - truth)[is_cut]) < 0.45 * rms(2.5 - truth[is_cut])
    assert (np.abs(signal - truth) < 2 * signal_std)[is_cut].all()


@pytest.mark.parametrize(("width", "samples"), [(400, 3000), (3500, 12000)])
def test_a_run_too_long_to_rebuild_gets_a_band_that_says_so(width, samples):
    truth = bump(width, samples)
    signal, signal_std, side = rebuilt(truth, 2.5)
    is_cut = side != 0
    assert is_cut.sum() > 512
    assert 0.5 < rms((signal - truth)[is_cut]) / np.median(signal_std[is_cut]) < 1.2
    assert (value_at_score(1.96, signal, signal_std, 2.5) > truth)[is_cut].all()


def test_a_lone_impact_is_raised_by_its_flanks():
    truth = 0.1 * bursts(2000, 1)
    truth[1000:1006] = [0.5, 3.0, 10.0, 2.0, -3.0, 0.5]
    signal, signal_std, _ = rebuilt(truth, 8.0)
    assert 9.3 < signal[1002] < 12
    assert 1.2 < signal_std[1002] < 3.5


def test_peaks_are_rebuilt_among_lost_samples():
    truth, lost = bursts(4000, 2), np.random.default_rng(0).random(4000) < 0.25
    signal, _, side = rebuilt(truth, 2.0, lost)
    assert np.isnan(signal[(side == 0) & ~lost]).all()
    is_in_peak = lost & (np.roll(side, 1) * np.roll(side, -1) == 1)
    assert is_in_peak.sum() > 10
    assert (np.abs(signal[is_in_peak]) > 2.0).all()
    assert rms((signal - truth)[side != 0]) < 0.7 * rms((2.0 * side - truth)[side != 0])


def test_a_peak_does_not_depend_on_what_is_fitted_beside_it():
    quick, slow = 2 * bursts(1500, 3), bump(40)
    np.testing.assert_array_equal(rebuilt(np.column_stack([quick, slow]), 2.5)[0][:, 0], rebuilt(quick, 2.5)[0])


def test_an_inequality_gives_the_moments_of_a_truncated_gaussian():
    """With one site, expectation propagation is exact. The prior is N(0.2, 0.5²) and the rail is −0.1, from below."""
    site = Inequalities(np.array([-0.1, 0.3]), np.array([-1, 0]), np.full(2, 1e-12))
    site.precision = np.array([1.0])
    for _ in range(40):
        weight = 1 / (0.25 + 1 / site.precision)
        site.improve((site.value - 0.2) * weight, weight)
    variance = 1 / (4 + site.precision)
    mean = variance * (0.8 + site.precision * site.value)
    np.testing.assert_allclose(np.ravel([mean, variance]), stats.truncnorm(-np.inf, -0.6, 0.2, 0.5).stats(), rtol=1e-6)


def test_the_hierarchys_compiled_step_equals_the_plain_one():
    rng, strides = np.random.default_rng(0), 37
    magnitudes = bank.Magnitudes(rng.uniform(0.1, 2, bank.COUNT), strides * bank.STRIDE)
    expected, kept = magnitudes.log.copy(), {}
    for _ in range(2):
        down, up = rng.exponential(1, (2, strides, bank.COUNT))
        magnitudes.improve(down, up)
        gradient, curvature = magnitude_derivatives(down, up) * np.array([1, bank.CURVATURE_SHARE])[:, None, None]
        for level in bank._LEVELS:
            cell, members = np.arange(strides) // level.hold, list(range(level.first, level.stop))
            prior = Prior.of(np.full(cell[-1] + 1, level.hold * bank.STRIDE), level.time_scale, level.magnitude)
            for own in [members] if level.is_shared else [[j] for j in members]:
                u = kept.get((level, own[0]), np.zeros(cell[-1] + 1))
                sums = (np.bincount(cell, each[:, own].sum(axis=1)) for each in (gradient, curvature))
                kept[level, own[0]] = newton_step(prior, u, *sums)
                change = (kept[level, own[0]] - u)[cell, None]
                expected[:, own] += change
                gradient[:, own] += curvature[:, own] * change
    np.testing.assert_allclose(magnitudes.log, expected, atol=1e-12)


def test_real_falls_are_rebuilt_with_an_interval_that_holds(imu):
    held_out = [trial for person, trial in saturation.falls() if person in saturation.HELD_OUT]
    samples = pd.concat([saturation.scored_samples(trial, with_peers=False) for trial in held_out])
    figures = saturation.figures([samples], saturation.TRUTH_TOLERANCE)
    assert figures[saturation.OURS] < 0.68
    assert figures["covers"] > 0.9
    assert 5.5 < figures["width"] < 7

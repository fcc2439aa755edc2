"""The methods of the default restorer, each against a slow version, and the hold-out trial that blends them."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import rnsgp_pipe as rp
from rnsgp_pipe.damage.losses import count_losses, pattern_of
from rnsgp_pipe.damage.runs import runs_of
from rnsgp_pipe.restoration.gaps import analogues
from rnsgp_pipe.restoration.gaps.banded import Equations

pytestmark = pytest.mark.filterwarnings("ignore::rnsgp_pipe.NoiseWarning")


def gait(rows, seed=0):
    """Three axes of sharp strides whose pace wanders, under coloured noise, at 100 Hz. Also gives the phase."""
    rng = np.random.default_rng(seed)
    phase = np.cumsum(0.06 * (1 + lfilter([0.008], [1, -0.995], rng.normal(size=rows))))
    strides = np.column_stack([np.exp(5 * np.cos(phase) - 5), np.sin(phase) ** 3, np.sin(2 * phase + np.sin(phase))])
    return strides + lfilter([0.02], [1, -0.8], rng.normal(size=(rows, 3)), axis=0), phase


def dropouts(rows, length, seed=0):
    rng, lost = np.random.default_rng(seed), np.zeros(rows, bool)
    for first in range(0, rows - 10 * length, 10 * length):
        start = first + rng.integers(1, 9 * length)
        lost[start : start + length] = True
    return lost


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def over_a_line(signal, truth, lost):
    rows = np.arange(len(truth))
    lines = np.column_stack([np.interp(rows, rows[~lost], y[~lost]) for y in truth.T])
    return np.mean([rms((signal - truth)[lost, c]) / rms((lines - truth)[lost, c]) for c in range(truth.shape[1])])


@pytest.mark.parametrize("seed", range(4))
def test_the_banded_gaussian_is_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    rows, channels, order = 40, int(rng.integers(1, 4)), int(rng.integers(1, 6))
    size = (order + 1) * channels
    unknown = np.flatnonzero(rng.random(rows * channels) < 0.4)
    root, weights = rng.normal(size=(size, channels)), rng.uniform(0.5, 2, rows - order)
    prior, target = rng.uniform(0.1, 1, len(unknown)), rng.normal(size=len(unknown))
    spans = [slice(row * channels, row * channels + size) for row in range(rows - order)]
    precision, covariance = np.zeros((2, rows * channels, rows * channels))
    for span, weight in zip(spans, weights, strict=True):
        precision[span, span] += weight * root @ root.T
    inverse = np.linalg.inv(precision[np.ix_(unknown, unknown)] + np.diag(prior))
    covariance[np.ix_(unknown, unknown)] = inverse

    equations = Equations(unknown, rows, channels, order)
    gaussian = equations.solve(root @ root.T, weights, prior, target)
    np.testing.assert_allclose(gaussian.mean, inverse @ target, atol=1e-9)
    np.testing.assert_allclose(gaussian.variance, inverse.diagonal(), atol=1e-9)
    summed = sum(weight * covariance[span, span] for span, weight in zip(spans, weights, strict=True))
    np.testing.assert_allclose(equations.summed_covariance(gaussian, weights, size), summed, atol=1e-9)


def test_the_nearest_places_are_those_that_sorting_gives():
    rng = np.random.default_rng(0)
    common, own = rng.normal(size=500).astype(np.float32), rng.normal(size=(7, 500)).astype(np.float32)
    nearest = np.empty((7, 20), np.int64)
    analogues._select_least(common, own, nearest)
    np.testing.assert_array_equal(np.sort(nearest), np.sort(np.argsort(common + own)[:, :20]))


@pytest.mark.parametrize("seed", range(5))
def test_the_pattern_of_losses_is_that_of_the_runs_wherever_blocks_are_cut(seed):
    rng = np.random.default_rng(seed)
    shared = np.repeat(rng.random(300) < 0.2, rng.integers(1, 6, 300))
    lost = np.array([shared, shared, rng.random(len(shared)) < 0.1, np.zeros(len(shared), bool)])
    lost[:, [0, -1]] = False
    pieces = np.split(np.where(lost, np.nan, 1.0), np.unique(rng.integers(1, len(shared), 40)), axis=1)
    pattern = pattern_of(map(count_losses, pieces))
    for gaps, own in zip(pattern.gaps, lost, strict=True):
        np.testing.assert_array_equal(gaps, np.bincount(np.diff(runs_of(own))[:, 0], minlength=len(gaps)))
    assert pattern.groups == [[0, 1], [2]]


@pytest.mark.parametrize("length", [1, 20])
def test_the_band_is_neither_too_narrow_nor_too_wide_and_the_trial_says_what_happened(length):
    truth, _ = gait(20_000)
    lost = dropouts(len(truth), length)
    result = rp.smooth(np.where(lost[:, None], np.nan, truth), sample_rate=100)
    scores = ((result.signal.values - truth) / result.signal_std.values)[lost]
    assert 0.93 < np.mean(np.abs(scores) < 1.96) < 0.975
    assert 0.93 < result.holdout_coverage.mean() < 0.975
    ratio = over_a_line(result.signal.values, truth, lost)
    assert ratio < (0.3 if length > 1 else 1.0)
    assert result.holdout_error.mean() == pytest.approx(ratio, rel=0.15)


def test_the_trial_mends_a_band_that_starts_out_wrong(monkeypatch):
    from rnsgp_pipe.restoration.gaps import methods

    def overconfident(*given, real=methods.autoregression):
        guess = real(*given)
        return guess._replace(variance=guess.variance / 9)

    monkeypatch.setattr(methods, "autoregression", overconfident)
    truth, _ = gait(6000)
    lost = dropouts(len(truth), 1)
    result = rp.smooth(np.where(lost[:, None], np.nan, truth), sample_rate=100)
    assert 0.92 < np.mean((np.abs(result.signal.values - truth) < 1.96 * result.signal_std.values)[lost]) < 0.98


def test_where_nothing_beats_a_line_the_result_is_no_worse_than_one():
    truth = np.cumsum(np.random.default_rng(0).normal(size=(8000, 3)), axis=0)
    lost = dropouts(len(truth), 30)
    result = rp.smooth(np.where(lost[:, None], np.nan, truth), sample_rate=100)
    assert over_a_line(result.signal.values, truth, lost) < 1.03


def test_a_whole_recording_has_no_trial_and_any_restorer_gets_one():
    truth, _ = gait(5000)
    assert rp.smooth(truth, sample_rate=100).holdout_error.isnull().all()
    y = np.where(dropouts(len(truth), 10)[:, None], np.nan, truth)
    np.testing.assert_allclose(rp.smooth(y, sample_rate=100, restore=rp.StraightLine()).holdout_error, 1.0)


def test_a_sensor_on_other_stamps_tells_what_happened_in_a_long_gap():
    """The motion is random, so the lost sensor's own past says nothing about it."""
    rows = 6000
    motion = lfilter([1], np.poly([0.93] * 3), np.random.default_rng(0).normal(size=(2 * rows, 3)), axis=0)
    motion = motion / motion.std() + np.random.default_rng(1).normal(0, 0.005, motion.shape)
    lost = dropouts(rows, 80)
    y = np.full((2 * rows, 6), np.nan)
    truth = np.tanh(motion[::2, ::-1])
    y[::2, :3], y[1::2, 3:] = np.where(lost[:, None], np.nan, truth), motion[1::2]
    names = [f"{place}_acc_{axis}" for place in ("shank", "thigh") for axis in "xyz"]
    coords = {"time": np.arange(2 * rows) / 200, "channel": names, "sensor": ("channel", [*"aaabbb"])}
    recording = xr.DataArray(y, coords, ("time", "channel"))
    result = rp.smooth(recording, rate=100)
    assert over_a_line(result.signal.values[:rows, :3], truth, lost) < 0.2
    xr.testing.assert_identical(rp.smooth(recording.chunk(time=5000), rate=100).compute(), result)


def test_a_store_a_lazy_result_and_one_in_memory_agree_whatever_the_blocks(tmp_path, monkeypatch):
    from rnsgp_pipe.pipeline.stages import memory

    truth, _ = gait(30_000)
    lost = dropouts(len(truth), 25) | (np.random.default_rng(1).random(len(truth)) < 0.03)
    lost[8100:8300] = True
    coords = {"time": np.arange(len(truth)) / 100, "channel": ["acc_x", "acc_y", "acc_z"]}
    recording = xr.DataArray(np.where(lost[:, None], np.nan, truth), coords, ("time", "channel"))
    whole = rp.smooth(recording, window=1024)
    monkeypatch.setattr(memory, "_BLOCK_SAMPLES", 8192)
    xr.testing.assert_identical(rp.smooth(recording.chunk(time=7000), window=1024).compute(), whole)

    recording.to_pandas().to_csv(tmp_path / "walk.csv")
    rp.run(tmp_path / "walk.csv", tmp_path / "out.zarr", threads=1)
    summary = rp.open_results(tmp_path / "out.zarr", "summary")
    assert summary["holdout_error"].item() == pytest.approx(whole.holdout_error.mean().item(), rel=0.02)
    assert summary["holdout_coverage"].item() == pytest.approx(whole.holdout_coverage.mean().item(), abs=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_any_mixture_of_gaps_on_odd_channels_gives_finite_values_near_the_data(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([20, 60, 300, 2500]))
    truth = gait(rows, seed)[0][:, rng.integers(0, 3, rng.integers(1, 8))] * 10.0 ** rng.integers(-6, 7)
    if seed % 3 == 0:
        truth[:, 0] = np.round(truth[:, 0] / np.abs(truth).max()) if seed % 2 else 5.0
    lost = np.repeat(rng.random((rows, truth.shape[1])) < 0.4, rng.geometric(0.3, rows), axis=0)[:rows]
    lost = lost[:, :1] | np.zeros(truth.shape, bool) if seed % 2 else lost
    lost[rows // 2 : rows // 2 + 3] = False
    result = rp.smooth(np.where(lost, np.nan, truth), sample_rate=float(rng.choice([5, 100, 1000])))
    assert np.isfinite(result.signal).all() and (result.signal_std > 0).all()
    assert (np.abs(result.signal.values - truth).max(axis=0) <= 3 * np.ptp(truth, axis=0) + 1e-6).all()


def test_a_neighbour_that_misleads_gets_next_to_no_weight_even_from_a_few_gaps():
    from rnsgp_pipe.restoration.gaps import blend, methods

    errors = np.random.default_rng(0).normal(size=(4, 60)) * [[1.0], [0.9], [0.9], [4.0]]
    errors[:, :3] *= 20
    guesses = methods.Guesses(errors, np.ones(errors.shape), np.full(60, 1), np.ones(60, bool))
    blends = blend.fit_blends(guesses, np.zeros(60), np.arange(60))
    assert blends[1, 0, methods.NEIGHBOURS] < 0.1


def test_a_loss_at_the_start_of_a_rest_has_the_band_of_a_rest():
    truth, _ = gait(3000)
    truth[:1000] = np.random.default_rng(0).normal(0, 0.002, (1000, 3))
    truth[:3] = np.nan
    assert rp.smooth(truth, sample_rate=100).signal_std[:3].max() < 0.02


def test_a_trial_that_cannot_hide_the_gaps_that_matter_gives_no_figure():
    y, _ = gait(1000)
    y[20:220:20] = y[400:800] = np.nan
    assert rp.smooth(y, sample_rate=100).holdout_error.isnull().all()


class Seven(rp.Restorer):
    def restore(self, window):
        return np.full(window.y.shape, 7.0), 1.0


def test_slow_sensors_that_take_turns_are_whole_but_for_their_own_gaps():
    y = gait(2000)[0][:, :2]
    y[1::2, 0] = y[::2, 1] = y[1001:1041, 0] = np.nan
    is_restored = rp.smooth(y, sample_rate=100, restore=Seven()).signal.values > 3
    assert is_restored[1002:1041, 0].all()
    assert is_restored.sum() <= 42


def test_a_gap_that_begins_with_a_block_is_restored_on_a_grid_as_any_other(monkeypatch):
    from rnsgp_pipe.pipeline.stages import memory

    y = gait(10_000)[0]
    y[8192:8210] = np.nan
    whole = rp.smooth(y, sample_rate=100, rate=330, window=1024)
    monkeypatch.setattr(memory, "_BLOCK_SAMPLES", 8192)
    xr.testing.assert_allclose(rp.smooth(y, sample_rate=100, rate=330, window=1024), whole, rtol=0, atol=1e-9)

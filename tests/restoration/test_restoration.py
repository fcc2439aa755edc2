import itertools
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.models import Windows
from rnsgp_pipe.solvers.series import steps_of

MODEL = rp.StateSpaceNSGP(
    nu=1.5,
    noise_variance=1e-4,
    mean=1.0,
    length_scale=rp.Process(-2.5, magnitude=0.0),
    magnitude=rp.Process(-1.5, length_scale=0.3),
    restore=True,
)


def walk(n=3000, seed=0, cadence=1.8):
    """Steps with a ringing impact, a wavering cadence and a drifting posture, at 100 Hz."""
    rng, t = np.random.default_rng(seed), np.arange(n) / 100
    phase = np.cumsum(cadence + 0.08 * np.sin(t * 0.9 + seed)) / 100
    impact = np.exp(-8 * (phase % 1)) * np.sin(45 * (phase % 1))
    y = 1 + 0.3 * np.sin(2 * np.pi * phase) * (1 + 0.2 * np.sin(t)) + 0.4 * impact + 0.1 * np.sin(0.2 * t)
    return t, y + rng.normal(0, 0.01, n)


def dropouts(n, length=30):
    return np.arange(n) % 293 >= 293 - length


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def smooth(t, y, **settings):
    return rp.smooth(xr.DataArray(y, {"time": t}, ("channel", "time")[-y.ndim :]), **{"model": MODEL, **settings})


def test_dropouts_are_bridged_far_better_than_by_a_line_with_a_band_that_covers():
    (t, truth), lost = walk(), dropouts(3000)
    y = np.where(lost, np.nan, truth)
    found, plain = rp.solve(MODEL, t, y), rp.solve(replace(MODEL, restore=False), t, y)
    assert rms((found.signal - truth)[lost]) < 0.25 * rms((np.interp(t, t[~lost], y[~lost]) - truth)[lost])
    assert np.mean((np.abs(found.signal - truth) < 1.96 * found.signal_std)[lost]) > 0.92
    np.testing.assert_array_equal(found.bridged, lost)
    np.testing.assert_array_equal(found.signal[~lost], plain.signal[~lost])
    assert plain.bridged is None


def test_a_gap_in_the_stamps_is_bridged_as_nan_is():
    (t, truth), lost = walk(), dropouts(3000)
    with_nan = rp.solve(MODEL, t, np.where(lost, np.nan, truth))
    predicted = rp.predict(MODEL, t[~lost], truth[~lost], t[lost])
    on_grid = smooth(t[~lost], truth[~lost], rate=100.0)
    for signal, std in ((predicted.signal, predicted.signal_std), (on_grid.signal[lost], on_grid.signal_std[lost])):
        np.testing.assert_allclose(signal, with_nan.signal[lost], atol=1e-4)
        np.testing.assert_allclose(std, with_nan.signal_std[lost], atol=1e-4)
    np.testing.assert_array_equal(on_grid.bridged, lost)


def test_the_derivative_in_a_gap_is_that_of_the_signal():
    (t, truth), lost = walk(1500), dropouts(1500)
    found = rp.solve(MODEL, t, np.where(lost, np.nan, truth), derivative=True)
    slope = np.gradient(found.signal, t)[lost]
    assert rms(found.derivative[lost] - slope) < 0.2 * rms(slope)
    assert (found.derivative_std[lost] > 0).all()


def test_the_samples_of_a_slow_sensor_among_nan_are_not_losses():
    t, y = walk(1000)
    y[np.arange(1000) % 4 > 0] = np.nan
    assert not rp.solve(MODEL, t[:-3], y[:-3]).bridged.any()


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("change", [{}, {"restore": False}, {"outliers": rp.Outliers()}])
def test_saturated_peaks_are_rebuilt_under_any_model(side, change):
    t, truth = walk(1500)
    limit = np.percentile(truth, 93)
    cut = truth >= limit
    result = smooth(t, side * np.minimum(truth, limit), model=replace(MODEL, **change))
    signal = side * result.signal.values
    np.testing.assert_array_equal(result.clipped, cut)
    assert (signal[cut] >= limit - 1e-9).all()
    assert rms((signal - truth)[cut]) < 0.5 * rms(limit - truth[cut])
    assert np.mean((np.abs(signal - truth) < 1.96 * result.signal_std.values)[cut]) > 0.8


def test_a_gap_that_begins_in_an_impact_does_not_overshoot():
    t = np.arange(2000) / 400
    since = (t - 0.3) % 1.1
    truth = (
        1 + 4.5 * np.exp(-since / 0.02) * np.sin(np.pi * since / 0.012) + np.random.default_rng(0).normal(0, 0.01, 2000)
    )
    first = np.flatnonzero(np.diff(since) < 0)[2] + 3
    for length in (40, 200, 700):
        y = truth.copy()
        y[first : first + length] = np.nan
        signal = rp.solve(replace(MODEL, length_scale=rp.Process(-1.0, magnitude=0.0)), t, y).signal
        assert truth.min() - 0.6 < signal.min() <= signal.max() < truth.max() + 0.6


def test_the_other_axes_help_where_only_one_is_lost():
    rng, lost = np.random.default_rng(0), dropouts(1500, 12)
    shared = np.convolve(rng.normal(0, 0.1, 1500), np.hanning(9), "same")
    y = 1 + np.array([[1.0], [-0.6]]) * shared + rng.normal(0, 0.01, (2, 1500))
    truth, t = y[0].copy(), np.arange(1500) / 100
    y[0, lost] = np.nan
    together, alone = (rms((smooth(t, each).signal.values[0] - truth)[lost]) for each in (y, y[:1]))
    assert together < 0.75 * alone


@pytest.mark.parametrize("seed", range(2))
def test_no_result_depends_on_where_blocks_are_cut(seed):
    n, rng, plan = 11_000, np.random.default_rng(seed), Windows(int(1000 + 24 * seed), 32)
    t, truth = walk(n, seed)
    y = np.where(dropouts(n, 40), np.nan, np.minimum(truth, 1.45))
    cuts = np.sort(rng.choice(np.arange(1, 11), 3, replace=False)) * plan.window
    for cut in (*cuts, 2048, 8192):
        y[cut - 25 : cut + 20] = np.nan
    found = []
    for edges in ([0, n], [0, *cuts.tolist(), n]):
        parts = []
        for start, stop in itertools.pairwise(edges):
            seen = slice(max(start - blocks.halo(plan), 0), stop + blocks.halo(plan))
            parts.append(
                blocks.Block(
                    MODEL, plan, steps_of(t)[seen], y[seen], start, stop, start - seen.start, limits=(None, 1.45)
                )
            )
        solved = blocks.solve_blocks(parts)
        boundary = blocks.scan(MODEL, np.concatenate([each.windows["summary"] for each in solved]))["boundary"]
        rows = np.split(boundary, [edge // plan.window for edge in edges[1:-1]])
        results = blocks.smooth_blocks(parts, [each.samples for each in solved], rows)
        found.append({name: np.concatenate([each.samples[name] for each in results]) for name in results[0].samples})
    for name in found[0]:
        np.testing.assert_array_equal(found[0][name], found[1][name], err_msg=name)


@pytest.mark.parametrize("seed", range(12))
def test_any_damage_gives_finite_results(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 17, 60, 700, 2300]))
    t = np.cumsum(rng.choice([1.0, rng.uniform(1e-3, 1), 40.0, 1e5], n, p=[0.7, 0.27, 0.02, 0.01])) * 10 ** rng.uniform(
        -3, 0
    )
    y = walk(n, seed)[1].clip(*np.sort(rng.uniform(0.5, 1.6, 2))) * (seed % 5 > 0)
    y[1:][rng.random(n - 1) < rng.uniform(0, 0.8)] = np.nan
    start = rng.integers(1, n)
    y[start : start + rng.integers(900)] = np.nan
    found = rp.solve(replace(MODEL, outliers=rp.Outliers(clip_high=np.nanmax(y))), t, y)
    assert np.isfinite([found.signal, found.signal_std]).all()
    assert not found.bridged[~np.isnan(y)].any()

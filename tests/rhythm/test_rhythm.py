import numpy as np
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.rhythm import cadence as rhythm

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


def smooth(t, y, **settings):
    return rp.smooth(xr.DataArray(y, {"time": t}, ("channel", "time")[-y.ndim :]), **{"model": MODEL, **settings})


def day():
    """Twenty seconds each of rest, of walking, and of rest with a change of posture."""
    t, steps = walk(6000)
    y = np.random.default_rng(1).normal(0, 0.01, (3, 6000))
    angle = 0.7 * (1 + np.tanh(2 * (t - 50)))
    y[0] += np.where((t > 20) & (t < 40), steps, np.cos(angle)) + 0.2 * np.exp(-4 * (t - 50) ** 2) * np.sin(6 * t)
    y[1] += np.sin(angle)
    return t, y


def test_rhythm_is_on_only_in_the_walk_and_on_the_axis_that_moves():
    t, y = day()
    result = smooth(t, y)
    [bout] = rp.bouts(result).itertuples()
    assert (bout.start, bout.end) == pytest.approx((20, 40), abs=1.2)
    assert not result.rhythmic[1:].any()
    inside = (t > 22) & (t < 38)
    np.testing.assert_allclose(result.frequency[0, inside], 1.8 + 0.08 * np.sin(0.9 * t[inside]), rtol=0.025)
    np.testing.assert_array_equal(np.isnan(result.frequency), ~result.rhythmic)


def test_it_is_the_penalty_that_keeps_rhythm_off(monkeypatch):
    rng = np.random.default_rng(0)
    y = np.array([np.convolve(rng.normal(0, 0.1, 6000), np.hanning(9), "same") for _ in range(3)])
    assert smooth(day()[0], y).rhythmic.mean() < 0.02
    monkeypatch.setattr(rhythm, "STRENGTH", 0.0)
    assert smooth(day()[0], y).rhythmic.mean() > 0.5


def test_vibration_too_fast_to_follow_is_not_taken_for_a_slow_rhythm():
    t = np.arange(3000) / 100
    assert not smooth(t, 1 + np.sin(2 * np.pi * 22 * t)).rhythmic.any()

"""What the three steps decide for each window: a second solve at a bad seam, and the count of active samples."""

import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.inference import blocks, seams
from rnsgp_pipe.models import Windows
from rnsgp_pipe.solvers.series import steps_of
from tests.solvers import series


def three_steps(model, t, y, plan):
    block = blocks.Block(model, plan, steps_of(t), y, 0, len(y))
    [solved] = blocks.solve_blocks([block])
    scanned = blocks.scan(model, solved.windows["summary"])
    [smoothed] = blocks.smooth_blocks([block], [solved.samples], [scanned["boundary"]])
    return solved.samples | smoothed.samples, solved.windows | scanned | smoothed.windows


def test_the_windows_beside_a_seam_that_disagrees_take_their_u_from_a_wider_solve(monkeypatch):
    (t, _, y), model = series.bursts(2000), series.model(1.5, strength=0.02, noise_variance=9e-4, mean=1.0)
    samples, windows = three_steps(model, t, y, Windows(100, 16))
    limit = seams.LARGE_DISAGREEMENT
    monkeypatch.setattr(seams, "LARGE_DISAGREEMENT", np.inf)
    (narrow, first), (wide, _) = (three_steps(model, t, y, Windows(100, overlap)) for overlap in (16, 64))
    bad = first["seam_disagreement"] > limit
    beside = bad | np.roll(bad, 1)
    assert 0 < beside.sum() < len(beside)
    np.testing.assert_array_equal(windows["widened"], beside)
    expected = np.where(np.repeat(beside, 100), wide["u_magnitude"], narrow["u_magnitude"])
    np.testing.assert_array_equal(samples["u_magnitude"], expected)
    assert windows["seam_disagreement"][bad].mean() < 0.5 * first["seam_disagreement"][bad].mean()


@pytest.mark.parametrize(("transform", "baseline"), [("exp", -1.0), ("softplus", 2.0)])
def test_active_samples_are_those_whose_increments_are_doubled_and_those_of_the_events(transform, baseline):
    t, y = series.uneven(200)
    y[60:90] += np.random.default_rng(1).normal(0, 3, 30)
    process = rp.Process(baseline, 0.3, 1.5, rp.L1(0.1), transform=transform)
    model = series.model(length_scale=process, magnitude=process)
    samples, windows = three_steps(model, t, y, Windows())
    length, magnitude = (samples[name] / process.value() for name in ("length_scale", "magnitude"))
    doubled = magnitude / np.sqrt(length) > 2
    assert doubled.sum() != np.sum(magnitude * np.sqrt(length) > 2)
    assert windows["active"].sum() == doubled.sum() > 0
    events = rp.events(rp.smooth(series.labelled(t, y), model))
    assert np.sum(np.searchsorted(t, events["end"]) - np.searchsorted(t, events["start"])) == doubled.sum()

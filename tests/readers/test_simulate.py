import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.readers import simulate
from rnsgp_pipe.readers.simulate import SimulatedStream, Simulation


def test_the_seed_alone_decides_the_values(monkeypatch):
    whole = rp.simulate(3, duration=200)
    monkeypatch.setattr(simulate, "BLOCK_SAMPLES", 1)
    assert rp.simulate(3, duration=200).identical(whole)
    assert not np.allclose(rp.simulate(4, duration=200), whole)


def test_it_rests_under_gravity_and_walks_at_its_cadence():
    truth = rp.simulate(1, duration=900, noise=0, gap=0, activity=0.4, cadence=1.5).values
    resting = (np.diff(truth, axis=0) == 0).all(axis=1)
    np.testing.assert_allclose(np.linalg.norm(truth[1:][resting], axis=1), 1.0)
    assert resting.mean() == pytest.approx(1 - 0.4 - 0.06, abs=0.05)
    frequency, power = np.fft.rfftfreq(len(truth), 0.01), abs(np.fft.rfft(truth[:, 2]))
    assert frequency[np.argmax(power * (frequency > 0.3))] == pytest.approx(1.5, rel=0.1)
    assert truth.max() > 2


def test_the_noise_is_what_was_asked_for():
    noise = rp.simulate(1, noise=0.05) - rp.simulate(1, noise=0)
    assert float(noise.std()) == pytest.approx(0.05, rel=0.02)


@pytest.mark.parametrize("settings", [{}, {"duration": 0.001}, {"duration": 7, "rate": 85.7}, {"rate": 0.01}])
def test_the_attributes_describe_the_blocks(settings):
    stream = SimulatedStream(Simulation(seed=0, **settings))
    time = np.concatenate([block.time for block in stream])
    steps, found = np.diff(time) / 1e9, stream.attributes()
    gaps = steps[steps > 1.5 / stream.simulation.rate]
    assert (steps > 0).all()
    assert (found["samples"], found["gaps"]) == (len(time), len(gaps))
    assert found["longest_gap_s"] == pytest.approx(gaps.max(initial=0))


def test_years_start_with_a_block_of_bounded_size():
    assert len(next(iter(SimulatedStream(Simulation(seed=0, duration=1e9)))).time) <= simulate.BLOCK_SAMPLES


def test_damage_takes_samples_away_and_cuts_peaks_off_and_changes_nothing_else(monkeypatch):
    whole, damage = rp.simulate(2, duration=90), {"dropouts": 0.1, "dropout_length": 0.5, "saturation": 1.2}
    damaged = rp.simulate(2, duration=90, **damage)
    lost = damaged.isnull().all("channel").values
    assert lost.mean() == pytest.approx(0.1, abs=0.01)
    assert np.median(np.diff(np.flatnonzero(np.diff(lost, prepend=False)))[::2]) == 50
    assert whole.max() > 1.2
    np.testing.assert_array_equal(damaged[~lost], whole[~lost].clip(-1.2, 1.2))
    monkeypatch.setattr(simulate, "BLOCK_SAMPLES", 1)
    assert rp.simulate(2, duration=90, **damage).identical(damaged)


def test_damage_that_is_off_is_no_part_of_a_simulations_identity():
    assert len(Simulation(seed=0).to_mapping()) == 8
    assert Simulation(seed=0, dropouts=0.1, saturation=2).to_mapping().keys() >= {"dropout_length", "saturation"}

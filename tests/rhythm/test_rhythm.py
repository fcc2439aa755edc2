import numpy as np
import pytest
import xarray as xr
from scipy import signal

import rnsgp_pipe as rp
from rnsgp_pipe.rhythm import cadence as rhythm
from rnsgp_pipe.rhythm import marking
from rnsgp_pipe.rhythm.look_alikes import drop_look_alikes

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
    monkeypatch.setattr(marking, "drop_look_alikes", lambda frames, is_on: None)
    rng = np.random.default_rng(0)
    y = np.array([np.convolve(rng.normal(0, 0.1, 6000), np.hanning(9), "same") for _ in range(3)])
    assert smooth(day()[0], y).rhythmic.mean() < 0.02
    monkeypatch.setattr(rhythm, "STRENGTH", 0.0)
    assert smooth(day()[0], y).rhythmic.mean() > 0.5


def test_vibration_too_fast_to_follow_is_not_taken_for_a_slow_rhythm():
    t = np.arange(3000) / 100
    assert not smooth(t, 1 + np.sin(2 * np.pi * 22 * t)).rhythmic.any()


UPRIGHT = np.array([[0.0], [0.0], [1.0]])
ACCELEROMETER = ["acc_x", "acc_y", "acc_z"]


def trunk(seconds=30, rate=100, sway=0.1):
    """Three axes in g, with 1.8 steps a second and a `sway` to the side in each stride."""
    phase = 2 * np.pi * 1.8 * np.arange(seconds * rate) / rate
    motion = np.array([0.12 * np.cos(phase), sway * np.sin(phase / 2), 0.25 * np.sin(phase)])
    return UPRIGHT + motion + np.random.default_rng(0).normal(0, 0.004, motion.shape)


def recording(y, rate=100, names=ACCELEROMETER, units="g"):
    units = ("channel", np.broadcast_to(units, len(y)))
    return xr.DataArray(
        y, {"channel": names, "time": np.arange(y.shape[1]) / rate, "units": units}, ("channel", "time")
    )


def seconds_in_bouts(y, **labels):
    return rp.bouts(rp.smooth(recording(y, **labels))).duration.sum()


@pytest.mark.filterwarnings("ignore:gravity calibration", "ignore:.*the tables describe")
def test_each_sensor_has_its_own_bouts():
    fidgeting = UPRIGHT + signal.lfilter(np.hanning(30), 1, np.random.default_rng(1).normal(0, 0.12, (3, 3000)))
    names = [f"{place}_{axis}" for place in ("wrist", "hip") for axis in ACCELEROMETER]
    result = rp.smooth(recording(np.vstack([fidgeting, trunk()]), names=names))
    assert rp.summarise(result, sensor="hip_acc").bout_minutes[0] == pytest.approx(0.5, abs=0.01)
    assert rp.summarise(result, sensor="wrist_acc").bout_minutes[0] == 0
    assert rp.bouts(result).frequency.tolist() == pytest.approx([1.8], abs=0.02)


@pytest.mark.filterwarnings("ignore:gravity calibration")
def test_the_cadence_is_the_accelerometers_and_is_said_to_count_steps_or_strides():
    stride = 2 * np.pi * 0.9 * np.arange(3000) / 100
    turning = np.array([20 * np.sin(stride), 10 * np.sin(2 * stride), 30 * np.cos(stride)])
    turning += np.random.default_rng(1).normal(0, 0.2, turning.shape)
    names = ["gyr_x", "gyr_y", "gyr_z", *ACCELEROMETER]
    result = rp.smooth(recording(np.vstack([turning, trunk()]), names=names, units=["deg/s"] * 3 + ["g"] * 3))
    for channels, cadence, counts in ((names, 1.8, "steps"), (names[:3], 0.9, "strides"), (["acc_z"], 1.8, "")):
        row = rp.summarise(result.sel(channel=channels)).iloc[0]
        assert (row.cadence_hz, row.cadence_counts) == (pytest.approx(cadence, abs=0.02), counts)


@pytest.mark.parametrize(("lost_samples", "bouts"), [(80, 1), (200, 3)])
def test_a_loss_of_over_a_second_ends_a_bout_however_it_is_saved(lost_samples, bouts):
    whole, kept = recording(trunk()), np.arange(3000) % 1000 < 1000 - lost_samples
    kept[2500:] = True
    with_nan = whole.where(xr.DataArray(kept, dims="time"))
    for result in (rp.smooth(with_nan), rp.smooth(whole[:, kept]), rp.smooth(whole[:, kept], fill=True)):
        table = rp.bouts(result)
        assert len(table) == bouts
        assert table.duration.sum() == pytest.approx(30 - (bouts - 1) * lost_samples / 100, abs=0.1)


@pytest.mark.parametrize(("one_g", "zero"), [(4096, 0), (4096, 32768), (341, 2048)])
def test_counts_have_bouts_wherever_their_zero_is(one_g, zero):
    assert seconds_in_bouts(np.rint(trunk() * one_g) + zero, units="") > 29
    swaying = UPRIGHT + (trunk() - UPRIGHT) / 25
    assert seconds_in_bouts(np.rint(swaying * one_g) + zero, units="") == 0


@pytest.mark.parametrize(("unit", "scale"), [("dps", 1), ("°/sec", 1), ("rad s-1", np.pi / 180)])
def test_a_small_sway_is_rest_in_any_spelling_of_the_unit(unit, scale):
    turning = scale * (trunk(20) - UPRIGHT)
    assert seconds_in_bouts(8 * turning, names=list("xyz"), units=unit) == 0
    assert seconds_in_bouts(200 * turning, names=list("xyz"), units=unit) > 19


def test_the_bounce_of_a_car_is_seldom_a_bout():
    rng = np.random.default_rng(2)
    bounce = signal.lfilter(*signal.iirpeak(1.4, 1.7, 50), rng.normal(size=(3, 15_000)))
    bounce *= np.array([[0.02], [0.02], [0.05]]) / bounce.std()
    assert seconds_in_bouts(UPRIGHT + bounce + rng.normal(0, 0.01, bounce.shape), rate=50) < 0.05 * 300


@pytest.mark.parametrize(
    ("start", "period", "is_kept"), [(52, 14, True), (52, 28, True), (52, 20, False), (70, 14, False)]
)
def test_a_doubtful_stretch_is_kept_only_beside_plain_walking_of_its_period(start, period, is_kept):
    motion = np.random.default_rng(0).normal(0, 0.1, (3, 500))
    motion[:, :200] = np.sin(2 * np.pi * np.arange(200) / 14)
    periods = np.where(np.arange(100) < 40, 14.0, period)
    ones = np.ones(100)
    frames = rhythm.Frames(ones, ones, ones, 20 / periods, periods, np.ones((3, 100), bool), motion, np.zeros(500), 20)
    is_on = np.isin(np.arange(100), [*range(40), *range(start, start + 10)])
    drop_look_alikes(frames, is_on)
    assert is_on.sum() == 40 + 10 * is_kept


@pytest.mark.parametrize(("number", "least", "most"), [(97, 0.6, 1.0), (95, 0.0, 0.1)])
def test_slow_walking_on_the_head_is_a_bout_and_rising_from_a_chair_is_not(imu, number, least, most):
    head = rp.read(next(imu.glob(f"cohort/*/{number}_*Accelerometer*")))
    assert least <= rp.bouts(rp.smooth(head)).duration.sum() / (len(head) / 100) <= most


@pytest.mark.parametrize("hertz", [7, 10, 11.3, 12.5])
def test_vibration_is_found_at_its_own_frequency_or_not_at_all(hertz):
    vibration = 0.3 * np.sin(2 * np.pi * hertz * np.arange(2000) / 100)
    y = UPRIGHT + vibration + np.random.default_rng(0).normal(0, 0.004, (3, 2000))
    assert rp.bouts(rp.smooth(recording(y))).frequency.tolist() == pytest.approx([7] * (hertz == 7), abs=0.1)


@pytest.mark.filterwarnings("ignore::rnsgp_pipe.NoiseWarning")
def test_a_slow_sensor_finds_a_walk_but_not_white_noise_or_a_rhythm_at_half_its_rate():
    assert seconds_in_bouts(trunk(60, 5), rate=5) > 55
    assert seconds_in_bouts(UPRIGHT + np.random.default_rng(0).normal(0, 0.1, (3, 3000)), rate=5) < 0.01 * 600
    assert seconds_in_bouts(trunk(60, 4, sway=0.04), rate=4) == 0

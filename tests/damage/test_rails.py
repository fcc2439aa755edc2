"""Each way in which a rail shows, from the file or the array to the flags and the signal."""

import json
import warnings

import edfio
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal
from scipy.spatial.transform import Rotation

import rnsgp_pipe as rp
from benchmarks import integrity
from rnsgp_pipe.damage.rotated import furthest_samples
from rnsgp_pipe.damage.saturation import limits
from rnsgp_pipe.damage.wrapping import unwrapped

T = np.arange(2000) / 100
NOISE = np.random.default_rng(0).normal(0, 0.004, (len(T), 3))
PHASE = 2 * np.pi * 2.3 * T
STEPS = (1 + 0.1 * np.sin(T))[:, None] * np.c_[0.5 * np.sin(PHASE + 1), 0.4 * np.cos(PHASE / 2), 1.2 * np.sin(PHASE)]
RUN = STEPS + np.array([0, 0, 1]) + NOISE


def recording(y, unit="g", names=("acc_x", "acc_y", "acc_z")):
    units = [unit] * len(names) if isinstance(unit, str) else unit
    return xr.DataArray(y, {"time": T, "channel": list(names), "units": ("channel", units)}, ("time", "channel"))


def flagged(result):
    return np.argwhere(result.clipped.values).tolist()


def fall(*peaks):
    """Each peak is a row, an axis and a value, which has steep flanks."""
    y = RUN / 2
    for row, axis, value in peaks:
        y[row - 2 : row + 3, axis] = value * np.array([0.3, 0.6, 1, 0.7, 0.2])
    return y


SPELLINGS = {
    "counts": lambda counts: counts,
    "g": lambda counts: counts / 1024,
    "g, to three places": lambda counts: (counts / 1024).round(3),
    "m/s2": lambda counts: (counts * 9.81 / 1024).round(5),
    "a data sheet's rounded gain": lambda counts: counts * 0.000976,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("count", "is_rail"), [(8191, True), (-8192, True), (8100, False), (-7000, False)])
def test_one_sample_at_the_converters_end_is_saturated(spelling, count, is_rail):
    y = SPELLINGS[spelling](np.rint(1024 * fall((500, 0, count / 1024))[:, 0]))
    assert [level for level in limits(y) if level is not None] == [y[500]] * is_rail


def test_the_other_side_and_the_other_axes_share_a_rail():
    y = fall((500, 0, 7.3), (900, 0, -7.28), (1300, 1, 7.33), (1700, 2, 6.9))
    assert not flagged(rp.smooth(recording(y)))
    y[499:502, 0] = 7.3
    assert flagged(rp.smooth(recording(y))) == [[499, 0], [500, 0], [501, 0], [900, 0], [1300, 1]]
    assert [1300, 1] not in flagged(rp.smooth(recording(y, names=("hip_x", "arm_x", "arm_y"))))


def test_an_axis_that_goes_further_shows_that_a_value_is_no_rail():
    y = fall((500, 0, 4.0)).round(2)
    assert flagged(rp.smooth(recording(y))) == [[500, 0]]
    assert not flagged(rp.smooth(recording(fall((500, 0, 4.0), (900, 1, 5.5)).round(2))))


@pytest.mark.parametrize("share", [0.36, 0.6])
def test_over_a_third_of_the_samples_may_be_saturated(share):
    rail = np.quantile(RUN[:, 2], 1 - share)
    assert limits(np.minimum(RUN[:, 2], rail)) == (None, rail)


def test_a_force_that_rests_at_zero_is_not_saturated():
    assert limits(np.maximum(RUN[:, 0], 0)) == (None, None)


@pytest.mark.parametrize(("unit", "scale", "stated"), [("g", 1, 6), ("m/s2", 9.81, 6), ("m/s2", 9.81, 58.8)])
def test_a_stated_range_finds_the_rail_inside_it_and_spares_other_sensors(unit, scale, stated):
    y = fall((500, 0, 5.93), (900, 2, 5.93)) * scale
    given = recording(y, [unit, unit, "deg/s"], ("acc_x", "acc_y", "gyr_x"))
    assert not flagged(rp.smooth(given))
    assert flagged(rp.smooth(given, sensor_range={"acc": stated, "gyr": 2000})) == [[500, 0]]


def test_a_range_is_an_option_of_reading_and_of_a_run(tmp_path):
    table = pd.DataFrame(fall((500, 0, 5.93)), pd.Index(T, name="time (s)"), ["ax (g)", "ay (g)", "az (g)"])
    table.to_csv(path := tmp_path / "fall.csv")
    assert json.loads(rp.read(path, sensor_range="acc=6,gyr=2000").attrs["sensor_range"])["acc_y"] == [-6, 6]
    rp.run(path, tmp_path / "out.zarr", sensor_range={"acc": 6}, workers=1)
    (stored,) = integrity.recordings_in(rp.open_results(tmp_path / "out.zarr")).values()
    assert flagged(stored.transpose("time", "channel", ...)) == [[500, 0]]
    with pytest.raises(rp.InputError, match=r"fall\.csv.*no channel 'wrist'"):
        rp.read(path, sensor_range="wrist=6")
    with pytest.warns(rp.ReadWarning, match="names none of the channels"):
        rp.read(path, sensor_range="gyr=2000")


@pytest.mark.parametrize("given", [-8, "acc=fast", {"acc": (8, 2)}, {}, True, {"gyr": 2000}])
def test_a_range_that_cannot_be_used_is_refused(given):
    with pytest.raises(rp.InputError, match="sensor_range"):
        rp.smooth(recording(RUN), sensor_range=given)


def test_a_range_that_the_values_pass_gets_a_warning():
    with pytest.warns(rp.SaturationWarning, match="acc_z: the values go beyond the stated range"):
        assert not flagged(rp.smooth(recording(RUN), sensor_range=1.5))


@pytest.mark.parametrize("window", [None, 256])
def test_values_that_wrap_round_are_put_back(window):
    given = recording(((RUN + 2) % 4 - 2).round(4))
    result = rp.smooth(given.chunk(time=512) if window else given, window=window).compute()
    assert result.clipped.values[RUN > 2].all()
    assert result.clipped.values[RUN < 1.99].sum() == 0
    assert np.abs(result.signal.values - RUN).max() < 0.06
    xr.testing.assert_equal(result.observed, given)


def test_a_run_that_saturated_before_it_wrapped_is_still_saturated():
    y = np.array([0, 100, -500, -1200, -1800, 1998, 1998, 1998, -1500, -600, 0, 0.0])
    mended, wrapped = unwrapped(y, 2000.0)
    assert (mended[5:8].tolist(), wrapped.side.tolist()) == ([-2002] * 3, [-1] * 3)


def test_a_square_wave_and_a_ringing_impact_do_not_wrap():
    square = 1.99 * np.sign(np.sin(9 * T + 0.1)) + NOISE[:, 0] / 2
    ringing = np.array([0, 0, 0.2, 1.1, 1.8, -1.6, 0.9, -0.4, 0.1, 0])
    for y in (square, ringing):
        assert not len(unwrapped(y, 2.0)[1].rows)


BLURS = {
    "calibrated": lambda y: y @ np.array([[1, 0.02, 0.03], [0.01, 1, -0.03], [-0.02, 0.01, 1.01]]),
    "filtered": lambda y: signal.filtfilt(*signal.butter(4, 20, fs=100), y, axis=0),
}


@pytest.mark.parametrize("blur", BLURS)
def test_a_blurred_rail_is_found_and_named(blur):
    truth, given = BLURS[blur](RUN), BLURS[blur](RUN.clip(-2, 2))
    with pytest.warns(rp.SaturationWarning, match="acc_z: .* blurred"):
        result = rp.smooth(recording(given))
    is_cut = RUN > 2.05
    assert result.clipped.values[is_cut].mean() > 0.95
    assert np.std((result.signal.values - truth)[is_cut]) < 0.5 * np.std((given - truth)[is_cut])


@pytest.mark.parametrize("chunk", [None, 700])
def test_the_rail_of_a_rotated_sensor_is_found_on_all_axes(chunk):
    turn = Rotation.from_euler("xyz", [35, -25, 50], degrees=True).as_matrix()
    truth, given = RUN @ turn.T, recording((RUN.clip(-2, 2) @ turn.T).round(4))
    with pytest.warns(rp.SaturationWarning, match="rotated"):
        result = rp.smooth(given.chunk(time=chunk) if chunk else given).compute()
    clipped, is_cut = result.clipped.values, RUN[:, 2] > 2
    assert clipped[is_cut].all()
    assert not clipped[RUN[:, 2] < 1.99].any()
    assert np.linalg.norm((result.signal.values - truth)[is_cut]) < 0.5 * np.linalg.norm((given.values - truth)[is_cut])
    assert not flagged(rp.smooth(recording(truth.round(4))))


def test_the_furthest_samples_do_not_depend_on_the_pieces():
    samples, ranges = (3 * RUN.T).round(1), np.array([2.0])
    pieces = [furthest_samples(piece, ranges) for piece in np.split(samples, [300, 1100], axis=1)]
    np.testing.assert_array_equal(furthest_samples(np.hstack(pieces), ranges), furthest_samples(samples, ranges))


def test_crests_at_a_usual_range_are_no_rail():
    crests = np.c_[np.sin(PHASE), np.cos(PHASE), 1 + np.sin(PHASE)] + NOISE
    with warnings.catch_warnings(action="error", category=rp.SaturationWarning):
        assert not flagged(rp.smooth(recording(crests)))


@pytest.mark.parametrize("symmetric", [False, True])
def test_an_edf_range_that_is_the_datas_own_is_no_rail(symmetric, tmp_path):
    def written(y):
        extent = (-np.abs(y).max(), np.abs(y).max()) if symmetric else None
        return edfio.EdfSignal(y, 100, label="acc_x", physical_dimension="g", physical_range=extent)

    edfio.Edf([written(fall((500, 0, 5.437))[:, 0])]).write(tmp_path / "fall.edf")
    assert not flagged(rp.smooth(rp.read(tmp_path / "fall.edf")))


@pytest.mark.parametrize("name", ["peaks_wrap_round", "clipped_then_aligned", "clipped_then_filtered"])
@pytest.mark.filterwarnings("ignore::rnsgp_pipe.SaturationWarning")
def test_reported_kinds_of_saturation_are_mended(name, imu):
    if not (imu / "reported").exists():
        pytest.skip(f"needs the invented files in {imu / 'reported'}")
    expected = json.loads((imu / "reported/expected.json").read_text("utf-8"))[f"{name}.csv"]
    truth = pd.read_csv(imu / "reported" / expected["truth"])
    restored = rp.smooth(rp.read(imu / f"reported/{name}.csv")).signal.values[truth.row, truth.channel]
    assert np.sqrt(np.mean((restored - truth.value) ** 2)) < expected["max_rmse"]

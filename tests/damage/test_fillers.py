"""Losses in disguise are found, and whole data that resemble them are left alone."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.analysis.envelope import Traces
from rnsgp_pipe.damage.fillers.finding import FillerKind, find_fillers, lost_together, span_to_judge
from rnsgp_pipe.readers.repair import fillers as counting

AXES = ["acc_x", "acc_y", "acc_z"]
KINDS = {
    "zeros": FillerKind.ZERO,
    "repeats": FillerKind.REPEAT,
    "lines": FillerKind.LINE,
    "sentinels": FillerKind.SENTINEL,
}
pytestmark = pytest.mark.filterwarnings("ignore::rnsgp_pipe.ReadWarning")


def walk(rows=3000, seed=0):
    """A trunk accelerometer in g at 100 Hz, on (time, axis)."""
    rng = np.random.default_rng(seed)
    phase = 2 * np.pi * 1.8 * np.arange(rows) / 100
    motion = np.column_stack([0.5 * np.sin(phase + 1), 0.4 * np.sin(phase / 2), np.sin(phase)])
    return np.round([0.1, 0.2, 1] + 0.3 * motion + rng.normal(0, 0.008, (rows, 3)), 5)


def losses(rows, seed, lengths=(3, 5, 9, 20, 60)):
    rng = np.random.default_rng(seed)
    lost = np.zeros(rows, bool)
    for start in range(100, rows - 300, 300):
        start += rng.integers(100)
        lost[start : start + rng.choice(lengths)] = True
    return lost


def disguised(y, lost, disguise):
    table = pd.DataFrame(np.where(lost[:, None], np.nan, y))
    filled = {
        "nan": table,
        "zeros": table.fillna(0.0),
        "repeats": table.ffill(),
        "lines": table.interpolate().round(5),
        "sentinels": table.fillna(-32768.0),
    }
    return filled[disguise].to_numpy().copy()


def labelled(y, names=AXES):
    coords = {"time": np.arange(len(y)) / 100, "channel": names, "units": ("channel", ["g"] * len(names))}
    return xr.DataArray(y, coords, ("time", "channel"))


def kinds_of(y):
    axes = y.shape[1]
    kinds = find_fillers(y.T, [list(range(axes))], [1] * axes)
    return np.zeros(y.shape, int) if kinds is None else kinds.T


def write(path, y):
    table = pd.DataFrame(y, pd.Index(np.arange(len(y)) / 100, name="time (s)"), [f"{axis} (g)" for axis in AXES])
    table.to_csv(path)
    return path


@pytest.mark.parametrize("seed", range(12))
def test_one_loss_in_every_disguise_is_found_at_the_same_rows(seed):
    y, lost = walk(seed=seed), losses(3000, seed)
    for disguise, kind in KINDS.items():
        np.testing.assert_array_equal(kinds_of(disguised(y, lost, disguise)), kind * np.tile(lost, (3, 1)).T, disguise)


@pytest.mark.parametrize("disguise", KINDS)
def test_a_disguised_loss_gives_the_result_of_an_open_one(disguise):
    y, lost = walk(1500), losses(1500, 1)
    plain = rp.smooth(labelled(disguised(y, lost, "nan")))
    recording = labelled(disguised(y, lost, disguise))
    with pytest.warns(rp.ReadWarning, match=f"stand for lost samples.*: {lost.sum()}$"):
        result = rp.smooth(recording)
    for name in ("signal", "signal_std", "bridged", "clipped", "rhythmic"):
        np.testing.assert_array_equal(result[name], plain[name], name)
    np.testing.assert_array_equal(result.bridged[:, 0], lost)
    np.testing.assert_array_equal(result.observed, recording)
    pd.testing.assert_frame_equal(rp.summarise(result), rp.summarise(plain))
    xr.testing.assert_equal(rp.epochs(result, "5s"), rp.epochs(plain, "5s"))


@pytest.mark.parametrize("rate", [None, 40])
def test_fillers_are_not_drawn_or_taken_for_the_sensors_unit(rate):
    lost = np.arange(1500) % 30 == 7
    result = rp.smooth(labelled(disguised(walk(1500), lost, "sentinels")), rate=rate)
    [(data, _)] = Traces(result)
    assert np.nanmin(data.values["observed"]) > -1
    assert 50 < rp.summarise(result).enmo_mg.item() < 150


def test_only_the_sensor_that_lost_samples_is_flagged():
    lost = losses(1500, 2)
    y = np.hstack([walk(1500), disguised(walk(1500, seed=1), lost, "repeats")])
    result = rp.smooth(labelled(y, [*AXES, "wrist_x", "wrist_y", "wrist_z"]))
    np.testing.assert_array_equal(result.bridged, lost[:, None] & (np.arange(6) >= 3))
    assert lost_together([f"column_{number}" for number in range(7)], [""] * 7) == [[0, 1, 2], [3, 4, 5, 6]]


def test_zeros_between_a_slower_sensors_samples_are_bridged():
    y, between = walk(1500), np.arange(1500) % 4 > 0
    result = rp.smooth(labelled(disguised(y, between, "zeros")))
    np.testing.assert_array_equal(result.bridged[:, 2], between)
    assert np.sqrt(np.mean((result.signal - y) ** 2)) < 0.02


def test_many_single_repeats_are_losses_if_the_motion_went_on_meanwhile():
    lost = np.random.default_rng(0).random(3000) < 0.2
    is_flagged = kinds_of(disguised(walk(), lost, "repeats"))[:, 0] > 0
    assert is_flagged[lost].mean() > 0.8
    assert not is_flagged[~lost].any()


def test_short_zeros_in_a_gyroscope_are_found_while_it_turns():
    y, lost = 300 * (walk() - [0.1, 0.2, 1]), losses(3000, 3, lengths=(1, 3, 9))
    assert (kinds_of(disguised(y, lost, "zeros"))[lost] == FillerKind.ZERO).mean() > 0.6


@pytest.mark.parametrize(("code", "axes"), [(-9999, [1]), (32767, [0, 2]), (-16.0, [0, 1, 2]), (9.97e36, [0, 1, 2])])
def test_scattered_sentinels_are_found_on_their_own_axes(code, axes):
    y = walk()
    lost = (np.random.default_rng(0).random((3000, 1)) < 0.1) & np.isin(range(3), axes)
    y[lost] = code
    np.testing.assert_array_equal(kinds_of(y), FillerKind.SENTINEL * lost)


def test_a_run_of_sentinels_may_be_of_any_length():
    lost = (np.arange(12000) > 500) & (np.arange(12000) < 11000)
    np.testing.assert_array_equal(kinds_of(disguised(walk(12000), lost, "sentinels")).all(axis=1), lost)


def whole_lookalikes():
    rng = np.random.default_rng(0)
    rows = np.arange(6000)
    y = walk(6000)
    square = np.tile((rows // 7 % 2)[:, None], 3) * [1.0, 2.0, 3.0]
    yield "quantised rest", np.round(rng.normal([0, 0, 64], 0.5, (6000, 3)))
    yield "a gyroscope's quantised rest", np.round(rng.normal(0, 1.5, (6000, 3)))
    yield "a square wave", square
    yield "a square wave between codes", square[:, :1] * 9999
    yield "a slow sensor", y[rows // 5 * 5]
    yield "a sensor read a little too often", y[(rows * 0.93).astype(int)]
    for ratio in (2, 2.3, 4):
        yield f"upsampled {ratio} times", np.column_stack([np.interp(rows / ratio, rows, axis) for axis in y.T])
    yield "plateaus", np.clip(y[:, 2:] * [1.0, 1.01, 0.99], 0.8, 1.2)
    yield "a plateau in one series", np.clip(y[:, 2:], 0.8, 1.2)
    yield "the rails of 16 bits", np.clip(np.round((y - [0.1, 0.2, 1]) * 3e5), -32768, 32767)
    yield "a sine without noise", np.sin(rows[:, None] / 90)
    yield "a floor at zero", np.maximum(y[:, 2:] - 1, 0)


@pytest.mark.parametrize("y", [pytest.param(y, id=name) for name, y in whole_lookalikes()])
def test_whole_data_stay_as_they_are(y):
    assert not kinds_of(y).any()


@pytest.mark.parametrize("seed", range(3))
def test_no_verdict_depends_on_where_blocks_are_cut(seed):
    rng = np.random.default_rng(seed)
    y = np.round(walk(30000, seed), 3)
    for disguise in KINDS:
        lost = np.zeros(len(y), bool)
        for start, length in zip(rng.integers(1, 27000, 8), [1, 1, 2, 4, 30, 200, 1500, 2500], strict=True):
            lost[start : start + length] = True
        y = disguised(y, lost, disguise)
    whole = kinds_of(y)
    assert len(np.unique(whole)) == 5
    for start in rng.integers(0, 29000, 12):
        first, after = span_to_judge(start, start + 1000, len(y))
        np.testing.assert_array_equal(kinds_of(y[first:after])[start - first :][:1000], whole[start : start + 1000])


def test_a_lazy_recording_has_the_same_fillers_and_slow_channels():
    y = np.hstack([disguised(walk(1500), losses(1500, 0), "lines"), walk(1500)[np.arange(1500) // 5 * 5, :1]])
    recording = labelled(y, [*AXES, "pressure"])
    lazy = rp.smooth(recording.chunk(time=700)).compute()
    assert lazy.bridged.any()
    xr.testing.assert_identical(lazy, rp.smooth(recording))


@pytest.mark.parametrize("disguise", KINDS)
def test_the_reader_counts_fillers_and_keeps_their_values(disguise, tmp_path):
    lost = losses(3000, 0, lengths=(3, 5, 9))
    y = disguised(walk(), lost, disguise)
    with pytest.warns(rp.ReadWarning, match="stand for lost samples"):
        recording = rp.read(write(tmp_path / "a.csv", y))
    np.testing.assert_array_equal(recording, y)
    assert json.loads(recording.attrs["repairs"]) == {f"lost_as_{disguise}": lost.sum()}
    assert recording.attrs["lost"] == pytest.approx(lost.mean())


def test_the_readers_count_does_not_depend_on_its_batches(monkeypatch):
    lost = losses(20000, 0)
    y = disguised(walk(20000), lost, "lines")
    monkeypatch.setattr(counting, "_BATCH_ROWS", 1500)
    missing = []
    count = counting.FillerCount([[0, 1, 2]], counting.Held(), counting.Notes(), lambda _, own: missing.append(own))
    for rows in np.array_split(np.arange(20000), 23):
        count.add(rows, y[rows])
    count.finish()
    assert len(missing) > 5
    np.testing.assert_array_equal(np.concatenate(missing)[:, 1], lost)


def test_a_run_bridges_fillers_across_its_blocks(tmp_path):
    lost = losses(6000, 0, lengths=(5, 9))
    lost[4090:4099] = True
    path = write(tmp_path / "a.csv", disguised(walk(6000), lost, "zeros"))
    rp.run(path, tmp_path / "a.zarr", window=64, overlap=32)
    [result] = [node for node in rp.open_results(tmp_path / "a.zarr").subtree if "signal" in node.data_vars]
    np.testing.assert_array_equal(result.bridged[:, 0], lost)
    assert not result.observed[lost].any()


def test_fillers_can_be_kept(tmp_path):
    y = disguised(walk(1500), losses(1500, 0, lengths=(5,)), "repeats")
    with warnings.catch_warnings():
        warnings.simplefilter("error", rp.ReadWarning)
        assert not rp.smooth(rp.read(write(tmp_path / "a.csv", y), idle="keep")).bridged.any()
        rp.smooth(labelled(y), restore=False)


@pytest.mark.parametrize("disguise", KINDS)
def test_one_series_shows_its_fillers_to_solve(disguise):
    lost = np.zeros(1500, bool)
    lost[[*range(300, 309), *range(806, 815)]] = True
    t, y = np.arange(1500) / 100, disguised(walk(1500), lost, disguise)[:, 2]
    fit = rp.solve(rp.calibrate(t, y), t, y)
    np.testing.assert_array_equal(fit.bridged, lost)
    assert not fit.clipped.any()
    assert np.abs(fit.signal - walk(1500)[:, 2]).max() < 0.05


def test_a_long_loss_at_the_start_is_bridged():
    """The motion is so quick that the first sample says nothing of the recording's start."""
    y = np.convolve(np.random.default_rng(0).normal(size=2000), np.hanning(9), "same")
    y[:1000] = np.nan
    result = rp.smooth(y, sample_rate=100)
    assert np.isfinite(result.signal).all()
    np.testing.assert_array_equal(result.bridged, np.isnan(y))


@pytest.mark.parametrize("disguise", ["repeats", "lines"])
@pytest.mark.parametrize(("rows", "is_said"), [(30_000, True), (70_000, False)])
def test_as_few_fillers_as_chance_makes_are_counted_but_not_warned_of(disguise, rows, is_said):
    lost = np.isin(np.arange(rows), range(500, 505))
    coordinates = {"time": np.arange(rows) / 100, "channel": AXES}
    recording = xr.DataArray(disguised(walk(rows), lost, disguise), coordinates)
    found = rp.read(recording).attrs
    assert json.loads(found["repairs"]) == {f"lost_as_{disguise}": 5}
    assert ("lost samples" in found["warnings"]) == is_said
    with warnings.catch_warnings(record=True, action="always") as said:
        rp.smooth(recording)
    assert any("lost samples" in str(warning.message) for warning in said) == is_said

"""ENMO, MAD and non-wear, through `rp.epochs`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.analysis import accelerometer, epochs, intensity
from tests.analysis.made import AXES, START, moving, result_of, stamps


def by_pandas(values, time, length, origin="start"):
    groups = pd.Series(np.linalg.norm(values, axis=1), time).resample(length, origin=origin)
    return groups.agg(lambda norm: (norm - 1).clip(lower=0).mean()), groups.agg(lambda n: (n - n.mean()).abs().mean())


def figures(result, *arguments, **options):
    return rp.epochs(result, *arguments, **options).compute().isel(recording=0)


@pytest.mark.parametrize(("length", "align"), [("5s", "start"), ("7s", "clock"), ("1min", "clock")])
@pytest.mark.parametrize("kept", [100, 10**6])
def test_enmo_and_mad_match_their_definitions_across_blocks_and_tasks(monkeypatch, length, align, kept):
    monkeypatch.setattr(accelerometer, "BLOCK_SAMPLES", 333)
    monkeypatch.setattr(intensity, "_KEPT_SAMPLES", kept)
    monkeypatch.setattr(epochs, "_TASK_NS", 40 * 10**9)
    time = np.delete(stamps(4000, 30, START + np.timedelta64(13_400, "ms")), np.s_[1000:1700])
    found = figures(result_of(values := moving(len(time)), time), length, align=align)
    enmo, mad = by_pandas(values, time, length, "start" if align == "start" else "start_day")
    np.testing.assert_allclose(found.enmo, enmo, atol=1e-12)
    np.testing.assert_allclose(found.mad, mad, atol=1e-12)
    np.testing.assert_array_equal(found.worn, enmo.notna())
    assert found.start == enmo.index[0] and found.wear_time.sum() == pytest.approx(3300 / 30)


@pytest.mark.parametrize(
    ("unit", "one_g"),
    [("G", 1), ("mg", 1e3), ("m/s2", 9.80665), ("m/(s^2)", 9.80665), ("m/s²", 9.80665), ("1/64 g", 64)],
)
def test_any_known_unit_gives_figures_in_g(unit, one_g):
    found = figures(result_of(moving(100) * one_g, stamps(100, 10), units=unit))
    np.testing.assert_allclose(found.enmo, by_pandas(moving(100), stamps(100, 10), "1min")[0])


@pytest.mark.parametrize(
    ("unit", "one_g", "message", "is_known"),
    [("", 9.80665, "m/s² is assumed", True), ("", 4096, "not stated", False), ("counts", 1, "not known", False)],
)
def test_a_unit_is_never_guessed_in_silence(unit, one_g, message, is_known):
    with pytest.warns(UserWarning, match=message):
        found = figures(result_of(moving(100) * one_g, stamps(100, 10), units=unit))
    np.testing.assert_allclose(found.enmo, by_pandas(moving(100), stamps(100, 10), "1min")[0] if is_known else np.nan)


def test_one_of_two_accelerometers_is_chosen_by_name():
    names = [f"{side}_{axis}" for side in ("left", "right") for axis in AXES]
    both = result_of(np.hstack([moving(100), moving(100, 1)]), stamps(100, 10), names)
    with pytest.warns(UserWarning, match="describe the accelerometer 'left_acc'.*--sensor"):
        np.testing.assert_allclose(figures(both).mad, by_pandas(moving(100), stamps(100, 10), "1min")[1])
    found = figures(both, sensor="Right_Acc")
    np.testing.assert_allclose(found.mad, by_pandas(moving(100, 1), stamps(100, 10), "1min")[1])
    with pytest.raises(rp.InputError, match="no recording has an accelerometer 'hip'"), pytest.warns(match="left_acc"):
        figures(both, sensor="hip")


@pytest.mark.parametrize("block", [17, 10**6])
def test_short_losses_count_as_restored_and_long_ones_not_at_all(monkeypatch, block):
    monkeypatch.setattr(accelerometer, "BLOCK_SAMPLES", block)
    signal, time = moving(1000), stamps(1000, 50)
    observed, counted = signal.copy(), np.ones(1000, bool)
    observed[:7] = observed[240:265] = observed[600:700, 1] = observed[-3:] = np.nan
    counted[:7] = counted[600:700] = counted[-3:] = False
    found = figures(result_of(signal, time, observed=observed), 5)
    for ours, expected in zip(
        (found.enmo, found.mad), by_pandas(signal[counted], time[counted], "5s", START), strict=True
    ):
        np.testing.assert_allclose(ours, expected)
    assert found.wear_time.sum() == pytest.approx(counted.sum() / 50)


def test_a_joined_gyroscope_changes_nothing_of_the_accelerometers_figures():
    own = result_of(moving(500), stamps(500, 50, START + np.timedelta64(2, "s")))
    other = stamps(3000, 200, START + np.timedelta64(1, "ms"))
    gyroscope = result_of(moving(3000, 1), other, ["gyr_x", "gyr_y", "gyr_z"], "deg/s")
    joined = xr.concat([gyroscope[["observed"]], own[["observed"]]], "channel", join="outer")
    # The signal is given at every stamp. Where it is not the accelerometer's own, it must not count.
    joined["signal"] = joined.observed.fillna(5.0)
    found, alone = figures(joined, 4, align="clock"), figures(own, 4, align="clock")
    for name in ("enmo", "mad", "wear_time"):
        np.testing.assert_allclose(found[name][:3], alone[name])
    assert not found.worn[3] and found.samples.sel(channel="acc_x").sum() == 500

    joined["observed"].loc[own.time[100:110], list(AXES)] = np.nan
    joined["signal"] = joined.observed.fillna(5.0)
    norms = np.linalg.norm(own.signal, axis=1)
    norms[100:110] = 75**0.5
    np.testing.assert_allclose(figures(joined, 60).enmo, np.maximum(norms - 1, 0).mean())


def test_non_wear_is_an_hour_in_which_two_axes_are_still(monkeypatch):
    monkeypatch.setattr(epochs, "_TASK_NS", 2 * 3600 * 10**9)
    values, minute = moving(12 * 600) * 9.80665, 10
    quiet = moving(12 * 600, 1, 0.008) * 9.80665
    values[70 * minute : 200 * minute] = quiet[70 * minute : 200 * minute]
    values[300 * minute : 355 * minute] = quiet[300 * minute : 355 * minute]
    values[420 * minute : 480 * minute, :2] = quiet[420 * minute : 480 * minute, :2]
    values[540 * minute : 660 * minute, 0] = 0
    result = result_of(values, stamps(len(values), minute / 60), units="m/s2")
    np.testing.assert_array_equal(np.flatnonzero(~figures(result).worn), np.r_[75:195, 420:480])
    np.testing.assert_allclose(figures(result, "4h").wear_time / 60, [120, 180, 240])
    stretches = (intensity.nonwear(result) - START) / pd.Timedelta("1min")
    np.testing.assert_array_equal(stretches, [[75, 195], [420, 480]])


@pytest.mark.parametrize(("moved", "worn"), [([1, 2], 0), ([0, 1, 2], 1)])
def test_a_quarter_with_one_still_axis_does_not_interrupt_non_wear(moved, worn):
    values = moving(9 * 150, size=0.003)
    values[600:750, moved] = moving(150)[:, moved]
    assert figures(result_of(values, stamps(len(values), 1 / 6)), "15min").worn.sum() == worn


def test_days_begin_at_local_midnight_also_when_summer_time_does():
    time = stamps(3 * 24 * 6, 1 / 600, np.datetime64("2025-03-29T05:00", "ns"))
    result = result_of(moving(len(time)), time).assign_attrs(time_zone="UTC")
    found = figures(result, "1D", align="clock", time_zone="Europe/Helsinki")
    np.testing.assert_array_equal(found.local_time, np.arange("2025-03-29", "2025-04-02", dtype="M8[D]"))
    np.testing.assert_array_equal(found.samples[:, 0] / 6, [17, 23, 24, 8])
    listed = result.assign_attrs(metadata={"time_zone": "Europe/Helsinki"})
    np.testing.assert_array_equal(figures(listed, "1D", align="clock").enmo, found.enmo)
    with pytest.warns(UserWarning, match="midnight UTC"):
        np.testing.assert_array_equal(figures(result, "1D", align="clock").samples[:, 0] / 6, [19, 24, 24, 5])
    own_clock = figures(result.drop_attrs(), "1D", align="clock", time_zone="Europe/Helsinki")
    np.testing.assert_array_equal(own_clock.samples[:, 0] / 6, [19, 24, 24, 5])
    hours = figures(result, "1h", align="clock", time_zone="Asia/Kolkata")
    assert hours.local_time[0] == np.datetime64("2025-03-29T10:00") and hours.samples[0, 0] == 3

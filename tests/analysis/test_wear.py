"""Non-wear, valid days and the cycle of 24 hours."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.analysis.intensity import nonwear
from tests.analysis.made import moving, result_of, stamps

pytestmark = pytest.mark.filterwarnings("ignore:.*gravity calibration declined")

MIDNIGHT = np.datetime64("2025-01-06", "ns")
PER_HOUR = 720
# The routine's ENMO in mg, for each hour of the day.
ROUTINE = np.repeat([5.0, 30.0, 150.0, 45.0], [8, 9, 1, 6])


def days(enmo_by_hour, off=(), start=MIDNIGHT, name="week"):
    """A sample in each epoch, from a sensor that turns all the time, but lies still in the hours `off`."""
    hour = np.arange(len(enmo_by_hour)).repeat(PER_HOUR)
    is_off = np.isin(hour, off)
    size = np.where(is_off, 1, 1 + np.asarray(enmo_by_hour)[hour] / 1000)
    angle = np.where(is_off, 0, np.arange(len(hour)))
    values = size[:, None] * np.c_[np.sin(angle), 0 * angle, np.cos(angle)]
    return result_of(values, stamps(len(hour), PER_HOUR / 3600, start)).assign_attrs(subject="ann", recording=name)


def together(*results):
    return xr.DataTree.from_dict({f"ann/{result.recording}": result for result in results})


def test_nights_off_raise_the_mean_over_wear_but_not_that_over_the_cycle():
    always = rp.summarise(days(np.tile(ROUTINE, 3))).iloc[0]
    by_day_only = rp.summarise(days(np.tile(ROUTINE, 3), off=np.r_[24:32, 48:56])).iloc[0]
    assert by_day_only.enmo_mg > 1.2 * always.enmo_mg
    for row in (always, by_day_only):
        assert row.enmo_24h_mg == pytest.approx(ROUTINE.mean())
        assert row.above_40mg_minutes_per_day == pytest.approx(7 * 60)
        assert row.above_100mg_minutes_per_day == pytest.approx(60)
        assert (row.valid_days, row.wear_note) == (3, "")


def test_a_day_is_completed_from_the_other_days_and_says_if_it_is_valid():
    result = days(np.r_[ROUTINE, 2 * ROUTINE, ROUTINE], off=np.r_[24:32, 48:57])
    table = rp.summarise(result, "day")
    assert list(table.valid_days) == [1, 1, 0]
    second = np.r_[ROUTINE[:8], 2 * ROUTINE[8:]].mean()
    np.testing.assert_allclose(table.enmo_24h_mg, [ROUTINE.mean(), second, np.nan])
    assert table.wear_note[2] == "no 24-hour figures: worn for under 16 hours"
    assert [rp.summarise(result, valid_hours=hours).valid_days[0] for hours in (10, 16, 20)] == [3, 2, 1]


def test_an_hour_that_was_never_worn_leaves_no_figure_for_the_cycle():
    row = rp.summarise(days(np.tile(ROUTINE, 2), off=[3, 27])).iloc[0]
    assert row.valid_days == 2 and row.filter(regex="24h|per_day").isna().all()
    assert "never worn in 1 of" in row.wear_note


def test_five_minutes_are_too_short_to_judge():
    result = result_of(moving(3000), stamps(3000, 10))
    row = rp.summarise(result).iloc[0]
    assert np.isnan(row.enmo_24h_mg) and row.valid_days == 0 and "too short to judge" in row.wear_note
    assert nonwear(result) is None


def test_recordings_share_the_local_day_and_two_sensors_do_not_double_it():
    morning = days(ROUTINE[:12], name="morning")
    afternoon = days(ROUTINE[12:], start=MIDNIGHT + np.timedelta64(12, "h"), name="afternoon")
    row = rp.summarise(together(morning, afternoon)).iloc[0]
    assert row.valid_days == 1 and row.enmo_24h_mg == pytest.approx(ROUTINE.mean())
    with pytest.warns(UserWarning, match="overlap"):
        assert rp.summarise(together(morning, days(ROUTINE[:12], name="hip"))).valid_days[0] == 0
    in_utc = days(ROUTINE).assign_attrs(time_zone="UTC")
    assert [rp.summarise(in_utc, time_zone=zone).valid_days[0] for zone in ("+02:00", "+12:00")] == [1, 0]


def test_without_dates_one_recording_has_a_cycle_and_two_have_none():
    dated = days(ROUTINE)
    undated = dated.assign_coords(time=dated.time.values - MIDNIGHT + np.timedelta64(10, "h"))
    assert rp.summarise(undated).enmo_24h_mg[0] == pytest.approx(ROUTINE.mean())
    row = rp.summarise(together(undated, undated.assign_attrs(recording="again"))).iloc[0]
    assert row.valid_days == 2 and np.isnan(row.enmo_24h_mg) and "no dates" in row.wear_note


@pytest.mark.parametrize(("twitch", "wear_hours"), [(0.3, 6), (0.1, 0)])
def test_a_night_with_three_twitches_an_hour_is_wear(twitch, wear_hours):
    values = moving(6 * 3600, size=0.003)
    values[600::1200] += twitch
    assert pd.DataFrame(values).rolling(3600).std().max(axis=None) < 0.013
    assert rp.summarise(result_of(values, stamps(len(values), 1))).wear_hours[0] == pytest.approx(wear_hours)


@pytest.mark.parametrize(("unit", "scale", "gravity"), [("g", 1, 0), ("m/s2", 9.81, 0), ("g", 9.81, 1)])
def test_an_acceleration_that_does_not_average_one_g_has_no_enmo(unit, scale, gravity):
    values = scale * (moving(3000, size=0.6) + np.array([0, 0, gravity - 1]))
    result = result_of(values, stamps(3000, 50), units=unit)
    with pytest.warns(UserWarning, match="does not average 1 g.*--units"):
        row = rp.summarise(result).iloc[0]
    assert row[["enmo_mg", "mad_mg", "above_40mg_minutes"]].isna().all() and "no gravity" in row.wear_note
    assert row.recorded_hours == pytest.approx(1 / 60)
    with pytest.warns(UserWarning, match="does not average 1 g.*--units"):
        assert rp.epochs(result).enmo.isnull().all()


def test_a_start_of_zeros_does_not_hide_gravity():
    values = moving(100_000)
    values[:17_000] = 0
    assert rp.summarise(result_of(values, stamps(len(values), 50))).enmo_mg[0] > 50


def test_a_recording_without_gravity_does_not_dilute_the_others():
    linear = result_of(moving(3000) - [0, 0, 1], stamps(3000, 10, MIDNIGHT - np.timedelta64(1, "D")))
    with pytest.warns(UserWarning, match="does not average 1 g.*--units"):
        table = rp.summarise(together(days([50.0]), linear.assign_attrs(subject="ann", recording="linear")))
    assert table.enmo_mg[0] == pytest.approx(50)


def test_of_two_accelerometers_the_one_with_gravity_is_used():
    names = [f"{sensor}_{axis}" for sensor in ("acc", "total_acc") for axis in "xyz"]
    both = result_of(np.hstack([moving(500) - [0, 0, 1], moving(500)]), stamps(500, 50), names)
    with pytest.warns(UserWarning, match="describe the accelerometer 'total_acc'"):
        assert rp.summarise(both).enmo_mg[0] > 50

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from tests.analysis.made import result_of, stamps

pytestmark = pytest.mark.filterwarnings("ignore:.*gravity calibration declined", "ignore:1 of 5 recordings")


def evening(subject="ann", name="evening", start="2025-01-06T21:00", **metadata):
    """Six hours at 1 Hz: 3 at 20 mg, one on the table, half an hour at 200 mg and the rest at 50 mg."""
    size = np.repeat([1.02, 1.3, 1.2, 1.05], np.array([180, 60, 30, 90]) * 60)
    angle = np.where(size == 1.3, 0, np.arange(len(size)))
    values = size[:, None] * np.c_[np.sin(angle), 0 * angle, np.cos(angle)]
    frequency, observed = np.full(values.shape, np.nan), values.copy()
    frequency[170 * 60 : 180 * 60 + 121, 2], frequency[240 * 60 : 270 * 60 + 1, 0] = 1.5, 2.0
    observed[100:103] = np.nan
    marks = {"bridged": np.isnan(observed), "clipped": values > 1.19, "rhythmic": np.isfinite(frequency)}
    time = stamps(len(size), 1, np.datetime64(start, "ns"))
    result = result_of(values, time, observed=observed, frequency=frequency, **marks)
    return result.assign_attrs(subject=subject, recording=name, metadata=metadata)


def cohort(*results):
    return xr.DataTree.from_dict({f"{each.subject}/{each.recording}": each for each in results})


def test_each_figure_of_a_person():
    (row,) = rp.summarise(result := evening(group="control")).to_dict("records")
    expected = {
        "subject": "ann",
        "recordings": 1,
        "recorded_hours": 6,
        "wear_hours": 5,
        "enmo_mg": (180 * 20 + 30 * 200 + 90 * 50) / 300,
        "mad_mg": 0,
        "above_40mg_minutes": 120,
        "above_100mg_minutes": 30,
        "above_400mg_minutes": 0,
        "bouts": 2,
        "bout_minutes": 42,
        "cadence_hz": 2,
        "lost_share": 3 / 21600,
        "bridged_share": 3 / 21600,
        "rebuilt_share": int(result.clipped.sum()) / (3 * 21597),
        "gravity_calibration": "declined: no still periods",
        "cadence_counts": "",
        "enmo_mg_low": row["enmo_mg_low"],
        "enmo_mg_high": row["enmo_mg_high"],
        "valid_days": 0,
        "enmo_24h_mg": np.nan,
        **{f"above_{level}mg_minutes_per_day": np.nan for level in (40, 100, 400)},
        "wear_note": "no 24-hour figures: never worn in 19 of the day's 24 hours",
        "group": "control",
    }
    assert row == pytest.approx(expected, abs=1e-9, nan_ok=True) and list(row) == list(expected)


def test_days_split_at_local_midnight_and_add_up():
    days = rp.summarise(evening(), "day")
    assert list(days.day) == [pd.Timestamp("2025-01-06"), pd.Timestamp("2025-01-07")]
    columns = ["wear_hours", "enmo_mg", "bouts", "bout_minutes", "cadence_hz"]
    np.testing.assert_allclose(days[columns], [[3, 20, 1, 10, 1.5], [2, 87.5, 1, 32, 2]])
    in_utc = evening().assign_attrs(time_zone="UTC")
    np.testing.assert_allclose(rp.summarise(in_utc, "day", time_zone="+02:00").recorded_hours, [1, 5])


def test_a_persons_recordings_are_pooled_and_a_gyroscopes_walks_are_not_counted_again():
    gyroscope = evening(name="gyro").assign_coords(channel=["gyr_x", "gyr_y", "gyr_z"], units=("channel", ["dps"] * 3))
    later = evening(name="later", start="2025-01-08T21:00", age=70, visit=2)
    tree = cohort(evening(age=70, visit=1), later, gyroscope, evening("bob", age=60, visit=1))
    people = rp.summarise(tree)
    columns = ["recordings", "wear_hours", "bout_minutes", "age", "visit"]
    np.testing.assert_allclose(people[columns], [[3, 10, 84, 70, np.nan], [1, 5, 42, 60, 1]])
    each = rp.summarise(tree, "recording").set_index(["subject", "recording"])
    assert np.isnan(each.enmo_mg["ann", "gyro"]) and each.bout_minutes["ann", "gyro"] == 42


def test_time_that_is_counted_twice_is_named():
    with pytest.warns(UserWarning, match="ann/evening and ann/hip overlap"):
        rp.summarise(cohort(evening(), evening(name="hip", start="2025-01-06T22:00")))


def test_a_jump_of_the_clock_by_years_costs_nothing():
    result = evening()
    jumped = result.assign_coords(time=result.time.values + (np.arange(21600) >= 3600) * np.timedelta64(36500, "D"))
    with pytest.warns(UserWarning, match="has no samples, and long gaps count in no figure"):
        np.testing.assert_allclose(rp.summarise(jumped, "day").recorded_hours, [1, 2, 3])


def test_an_earlier_result_has_no_bouts_and_says_why():
    with pytest.warns(UserWarning, match="no figures for bouts.*--overwrite"):
        table = rp.summarise(evening().drop_vars(["rhythmic", "frequency", "bridged", "clipped"]))
    assert table[["bout_minutes", "bridged_share"]].isna().all(axis=None) and table.wear_hours[0] == pytest.approx(5)


def test_the_command_writes_the_same_table(store, rnsgp, tmp_path):
    code, _, err = rnsgp("summarise", store, "-o", path := tmp_path / "people.csv")
    assert code == 0 and "007/broken (failed)" in err
    written, expected = pd.read_csv(path, dtype={"subject": str}), rp.summarise(store)
    assert list(written) == list(expected) and "'=SUM(A1)" in set(written.subject)
    np.testing.assert_allclose(written.enmo_mg, expected.enmo_mg)
    assert expected.enmo_mg.notna().sum() == 3
    assert rnsgp("summarise", store, "-o", path).code == 2
    assert rnsgp("summarise", store, "-o", path, "--by", "day", "--overwrite").code == 0
    assert set(pd.read_csv(path).day.dropna()) == {"2025-01-06"}
    assert "wear_hours" in rnsgp("summarise", store, "--subject", "grid").out


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("by must", {"by": "week"}),
        ("valid_hours must", {"valid_hours": 25}),
        ("of mg", {"thresholds": [0.1]}),
        ("time_zone must", {"time_zone": "Mars"}),
    ],
)
def test_a_wrong_request_is_named(message, options):
    with pytest.raises(rp.InputError, match=message):
        rp.summarise(evening(), **options)

"""Ways of writing the time, and the rule for each fault in it."""

import numpy as np
import pytest

from rnsgp_pipe.errors import InputError
from tests.readers.helpers import EPOCH, ROWS, START, VALUES, assert_whole, cells, read, repairs, seconds, stamp, table

pytestmark = pytest.mark.usefixtures("any_blocks")


@pytest.fixture
def timed(write):
    """Read rows of VALUES, by default the first ones, under the given stamps."""

    def timed(stamps, rows=None, header="time", **options):
        rows = range(len(stamps)) if rows is None else rows
        return read(write(table(f"{header},ax,ay,az", lambda n: f"{stamps[n]},{cells(rows[n])}", len(rows))), **options)

    return timed


DATED = {
    "Unix s": lambda n: f"{EPOCH + n / 100:.2f}",
    "Unix ms": lambda n: EPOCH * 10**3 + n * 10,
    "Unix us": lambda n: EPOCH * 10**6 + n * 10**4,
    "Unix ns": lambda n: EPOCH * 10**9 + n * 10**7,
    "Unix ms with an exponent": lambda n: f"{EPOCH * 10**3 + n * 10:.12E}",
    "spreadsheet days": lambda n: f"{25_569 + (EPOCH + n / 100) / 86_400:.12f}",
    "ISO": lambda n: stamp(n, "%Y-%m-%dT%H:%M:%S.%f"),
    "ISO in UTC": lambda n: stamp(n, "%Y-%m-%dT%H:%M:%S.%fZ"),
    "ISO with an offset": lambda n: stamp(n, "%Y-%m-%dT15:%M:%S.%f+05:30", start="2024-03-15T00:30"),
    "day first": lambda n: stamp(n, "%d/%m/%Y %H:%M:%S.%f"),
    "month first": lambda n: stamp(n, "%m/%d/%Y %I:%M:%S.%f %p"),
    "dots": lambda n: stamp(n, '"%d.%m.%Y %H:%M:%S,%f"'),
    "month's name": lambda n: stamp(n, "%d-%b-%Y %H:%M:%S.%f"),
    "no separators": lambda n: stamp(n, "%Y%m%d%H%M%S%f"),
}


@pytest.mark.parametrize("kind", DATED)
def test_dated_stamps(kind, timed):
    recording = timed([DATED[kind](n) for n in range(ROWS)])
    assert_whole(recording)
    assert abs(recording.time.values[0] - START) <= np.timedelta64(1, "us")
    assert repairs(recording) == {}


@pytest.mark.parametrize(("header", "step"), [("t", 0.01), ("Time [ms]", 10), ("time_us", 10**4), ("time", 10**7)])
def test_elapsed_stamps(header, step, timed):
    assert_whole(timed([n * step for n in range(ROWS)], header=header))


def test_an_ambiguous_unit_is_asked_for(timed):
    stamps = range(0, 10 * ROWS, 10)
    with pytest.raises(InputError, match=r"recording.csv: .*ambiguous.*100 Hz in ms.*--time-unit"):
        timed(stamps)
    assert_whole(timed(stamps, time_unit="ms"))
    assert_whole(timed(stamps, sample_rate=100))


def test_day_and_month_are_asked_for_unless_midnight_shows_them(timed):
    stamps = [stamp(n, "%d/%m/%Y %H:%M:%S.%f", start="2024-04-03T10:00") for n in range(ROWS)]
    with pytest.raises(InputError, match=r"day and month.*date_order=dmy"):
        timed(stamps)
    assert timed(stamps, date_order="mdy").time.values[0] == np.datetime64("2024-03-04T10:00")
    overnight = timed([stamp(n, "%d/%m/%Y %H:%M:%S.%f", start="2024-04-03T23:59:57") for n in range(ROWS)])
    assert overnight.time.values[0] == np.datetime64("2024-04-03T23:59:57")
    assert_whole(overnight)


@pytest.mark.parametrize(
    ("header", "spell", "options"),
    [
        ("time (ms)", lambda n: (64_000 + 10 * n) % 2**16, {}),
        ("micros", lambda n: (2**32 - 10**6 + 10**4 * n) % 2**32, {}),
        ("counter", lambda n: n % 256, {"sample_rate": 100}),
        ("time (ms)", lambda n: 10 * n % 3000, {"time_wrap": 3000}),
        ("time", lambda n: stamp(n, "%H:%M:%S.%f", start="2024-03-15T23:59:58"), {}),
    ],
)
def test_a_counter_that_wraps(header, spell, options, timed):
    recording = timed([spell(n) for n in range(ROWS)], header=header, **options)
    assert_whole(recording)
    assert repairs(recording) == {"counter_wraps": 1}


@pytest.mark.parametrize(
    ("rows", "counts"),
    [
        (np.sort(np.r_[0:400, 0:400:10]), {"repeated_rows_dropped": 40}),
        (np.repeat(np.r_[0:400], 2), {"repeated_rows_dropped": 400}),
        (np.r_[0:250, 200:400], {"repeated_rows_dropped": 50, "backward_steps_sorted": 1}),
        (np.r_[0:100, 200:300, 100:200, 300:400], {"backward_steps_sorted": 1}),
        (np.r_[200:400, 0:200], {"backward_steps_sorted": 1}),
        (np.r_[0:7, 8, 7, 9:400], {"backward_steps_sorted": 1}),
        (np.r_[0:400][::-1], {"backward_steps_sorted": 399}),
    ],
)
@pytest.mark.parametrize("origin", [0, EPOCH])
def test_repeated_and_misplaced_rows(rows, counts, origin, timed):
    recording = timed([f"{origin + n / 100:.2f}" for n in rows], rows)
    assert_whole(recording)
    assert repairs(recording) == counts


def test_different_values_on_one_stamp(timed):
    stamps = np.r_[0:101, 100:399] / 100
    mean, first = timed(stamps), timed(stamps, shared_stamps="first")
    np.testing.assert_allclose(mean[100], VALUES[100:102, :3].mean(axis=0))
    np.testing.assert_array_equal(first, np.delete(VALUES[:ROWS, :3], 101, axis=0))
    assert (repairs(mean), repairs(first)) == ({"shared_stamps_averaged": 1}, {"shared_stamps_dropped": 1})
    with pytest.raises(InputError, match="share a time stamp"):
        timed(stamps, shared_stamps="refuse")


def test_rows_of_two_sensors_on_one_stamp_are_joined(write):
    rows = table("t,ax,ay,az,gx,gy,gz", lambda n: f"{n / 100},{cells(n)},,,\n{n / 100},,,,{cells(n, first=3)}")
    recording = read(write(rows))
    assert_whole(recording, columns=range(6))
    assert repairs(recording) == {"partial_rows_joined": ROWS}


def test_whole_seconds_are_spread_even_where_the_first_is_partial(timed):
    recording = timed([stamp(n + 10, "%Y-%m-%d %H:%M:%S", rate=25) for n in range(ROWS)])
    assert_whole(recording, rate=25)
    assert recording.time.values[0] == START + np.timedelta64(400, "ms")
    assert repairs(recording) == {"shared_stamps_spread": ROWS}


@pytest.mark.parametrize("options", [{}, {"time_zone": "Europe/Berlin"}])
def test_the_end_of_summer_time(options, timed):
    starts = ["2024-10-27T02:59:58"] * 200 + ["2024-10-27T01:59:58"] * 200
    recording = timed([stamp(n, start=start) for n, start in enumerate(starts)], **options)
    assert_whole(recording)
    assert repairs(recording) == {"summer_time_changes": 1}
    assert recording.time.values[0] == np.datetime64("2024-10-27T00:59:58" if options else starts[0])


def test_the_start_of_summer_time_is_a_gap_unless_the_zone_is_given(timed):
    stamps = [stamp(n, start="2024-03-31T01:59:58" if n < 200 else "2024-03-31T02:59:58") for n in range(ROWS)]
    attrs = timed(stamps).attrs
    assert attrs["longest_gap_s"] == 3600.01
    assert "summer time" in attrs["warnings"]
    assert_whole(timed(stamps, time_zone="Europe/Berlin"))


@pytest.mark.parametrize(
    "stamps",
    [
        np.r_[0:250, 0:150] / 100,
        np.r_[90_000:90_250, 0:150] / 100,
        [stamp(n, start=START if n < 250 else "2000-01-01") for n in range(ROWS)],
        [stamp(n if n < 250 else n - 100) for n in range(ROWS)],
    ],
)
def test_a_clock_that_is_reset(stamps, timed):
    recording = timed(stamps)
    assert_whole(recording)
    assert repairs(recording) == {"clock_resets": 1}
    assert_whole(timed(stamps, backward_time="continue"))
    with pytest.raises(InputError, match="steps back at data row 251"):
        timed(stamps, backward_time="refuse")


@pytest.mark.parametrize(
    ("odd", "repair"),
    [(0, "stray_stamps_dropped"), (2 * EPOCH * 1000, "stray_stamps_dropped"), ("", "rows_without_time_dropped")],
)
def test_one_bad_stamp_costs_one_row(odd, repair, timed):
    recording = timed([odd if n == 123 else EPOCH * 1000 + 10 * n for n in range(ROWS)])
    np.testing.assert_array_equal(recording, np.delete(VALUES[:ROWS, :3], 123, axis=0))
    assert repairs(recording) == {repair: 1}


def test_a_true_rate_off_the_nominal_one_is_kept(timed):
    recording = timed(np.arange(ROWS) / 97, sample_rate=100)
    assert_whole(recording, rate=97)
    assert "-3.0% from the nominal 100 Hz" in recording.attrs["warnings"]


def test_a_break_of_days_is_a_gap(timed):
    times = np.arange(ROWS) / 100 + 3 * 86_400 * (np.arange(ROWS) >= 150)
    recording = timed([f"{EPOCH + time:.2f}" for time in times])
    np.testing.assert_allclose(seconds(recording), times, rtol=0, atol=1e-9)
    assert (recording.attrs["gaps"], recording.attrs["sample_rate"], repairs(recording)) == (1, 100, {})
    assert "3.0 days" in recording.attrs["warnings"]


@pytest.mark.parametrize(("fill", "repair"), [("0,0,0", "idle_zero_rows"), (cells(99), "idle_held_rows")])
def test_idle_sleep_is_missing(fill, repair, write):
    path = write(table("t,ax,ay,az", lambda n: f"{n / 100},{fill if 100 <= n < 350 else cells(n)}"))
    recording, expected = read(path), VALUES[:ROWS, :3].copy()
    expected[100:350] = np.nan
    np.testing.assert_array_equal(recording, expected)
    assert repairs(recording) == {repair: 250}
    assert not read(path, idle="keep").isnull().any()


def test_a_coarse_sensor_at_rest_is_not_asleep(write):
    counts = np.rint(VALUES[:, :3] * 3 * (np.arange(4000) < 100)[:, None] + [0, 0, 64]).astype(int)
    recording = read(write(table("t,ax,ay,az", lambda n: ",".join(map(str, [n / 100, *counts[n]])))))
    np.testing.assert_array_equal(recording, counts[:ROWS])


def test_an_empty_row_takes_time_only_on_request(write):
    path = write(table("ax,ay,az", lambda n: ",," if n == 7 else cells(n)))
    skipped, kept = (read(path, sample_rate=100, empty_rows=rule) for rule in (None, "missing"))
    assert (len(skipped), repairs(skipped)) == (ROWS - 1, {"empty_rows_skipped": 1})
    assert (len(kept), repairs(kept)) == (ROWS, {"empty_rows_kept": 1})
    assert kept[7].isnull().all()

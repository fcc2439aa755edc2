"""Stamps and counters as devices really write them, and the count of what was lost."""

import json

import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.cli import main
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.repair.bursts import Bursts
from tests.readers.helpers import EPOCH, START, VALUES, assert_whole, cells, read, repairs, seconds, stamp, table

ROWS = 3000
# The numbers of the samples that are left when 20 are lost, three times.
WITH_GAPS = np.delete(np.arange(ROWS), np.r_[300:320, 1200:1220, 2500:2520])


@pytest.fixture
def saved(write):
    """Save rows of VALUES behind the given columns."""

    def saved(columns, name="recording.csv", axes="ax,ay,az"):
        rows = list(zip(*columns.values(), strict=True))
        text = table(",".join([*columns, axes]), lambda n: ",".join([*map(str, rows[n]), cells(n)]), len(rows))
        return write(text, name)

    return saved


def arrivals(samples, seed=0):
    """When a radio link with stalls delivers samples of 100 Hz, in whole milliseconds."""
    rng = np.random.default_rng(seed)
    stalls = rng.uniform(20, 90, len(samples)) * (rng.random(len(samples)) < 0.05)
    return np.maximum.accumulate(1000 + 10 * samples + rng.exponential(5, len(samples)) + stalls).astype(int)


@pytest.mark.parametrize("share", [0, 0.05, 0.5, 0.7])
@pytest.mark.parametrize("jitter_ms", [0, 0.7])
def test_the_lost_share_and_the_sensors_own_rate(share, jitter_ms, saved):
    rng = np.random.default_rng(1)
    kept = np.flatnonzero(rng.random(ROWS) >= share)
    attrs = read(saved({"time (ms)": 10 * kept + rng.normal(0, jitter_ms, len(kept))})).attrs
    assert attrs["sample_rate"] == pytest.approx(100, rel=0.01)
    assert attrs["lost"] == pytest.approx(1 - len(kept) / (np.ptp(kept) + 1), abs=0.005)


@pytest.mark.parametrize(("pause_s", "lost"), [(4, 0.5), (61, 0)])
def test_a_break_is_no_loss(pause_s, lost, saved):
    time = np.arange(400) / 100 + pause_s * (np.arange(400) >= 200)
    assert read(saved({"t": time.round(2)})).attrs["lost"] == lost


def test_a_late_stamp_is_no_loss(saved):
    time = 10.0 * np.arange(400)
    time[10::50] += 8
    assert read(saved({"time (ms)": time})).attrs["lost"] == 0


def test_empty_cells_are_lost_unless_the_sensor_is_slower(write, any_blocks, capsys):
    def row(n):
        acc = ",," if n < 10 or 200 <= n < 230 else cells(n)
        return f"{n / 100},{acc},{cells(n, first=3) if n % 5 == 0 else ',,'}"

    path = write(table("t,ax,ay,az,mx,my,mz", row))
    attrs = read(path).attrs
    assert list(json.loads(attrs["channel_lost"]).values()) == [0.1, 0.1, 0.1, 0, 0, 0]
    assert attrs["lost"] == pytest.approx(0.05)
    assert main(["inspect", str(path)]) == 0
    assert "5.0% of the samples (acc_x 10.0%," in capsys.readouterr().out


def test_joined_sensors_are_counted_apart(saved):
    acc = saved({"t": WITH_GAPS / 100}, "acc.csv")
    gyro = saved({"t": np.arange(900) / 30}, "gyro.csv", "gx,gy,gz")
    attrs = read([acc, gyro]).attrs
    assert list(json.loads(attrs["channel_lost"]).values()) == [0.02, 0.02, 0.02, 0, 0, 0]
    assert attrs["lost"] == pytest.approx(0.01)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("samples", "gaps"), [(np.arange(ROWS), 0), (WITH_GAPS, 3)])
def test_a_delay_that_is_made_up_is_no_gap(samples, gaps, seed, saved):
    recording = read(saved({"time (ms)": arrivals(samples, seed)}))
    np.testing.assert_array_equal(recording, VALUES[: len(samples), :3])
    assert recording.attrs["gaps"] == gaps
    assert recording.attrs["lost"] == pytest.approx(1 - len(samples) / ROWS, abs=0.001)
    assert np.quantile(np.abs(seconds(recording) - samples / 100), 0.99) < 0.005


def test_times_from_arrival_do_not_depend_on_the_blocks():
    samples = np.delete(np.arange(50_000), np.r_[16_370:16_400, 40_000:40_500])
    stamps = arrivals(samples) * 10**6
    values = np.random.default_rng(0).normal(size=(len(stamps), 1))

    def placed(block):
        bursts = Bursts(None, Notes(), only_regular=False)
        starts = range(0, len(stamps) + block, block)
        parts = [bursts.push(stamps[n : n + block], values[n : n + block], n >= len(stamps)) for n in starts]
        return np.concatenate([time for time, _ in parts])

    whole = placed(len(stamps))
    np.testing.assert_array_equal(placed(777), whole)
    assert np.quantile(np.abs(whole / 1e6 - 1000 - 10 * samples), 0.999) < 5


def test_rows_on_a_late_stamp_keep_their_places(saved, any_blocks):
    time = 10 * np.arange(400)
    time[100:102] = time[102]
    time[301] = time[300]
    recording = read(saved({"time (ms)": time}))
    assert_whole(recording)
    assert repairs(recording) == {"shared_stamps_spread": 5}


@pytest.mark.parametrize("share", [0, 0.4])
def test_stamps_that_lose_their_last_digits_on_the_way(share, saved, any_blocks):
    kept = np.flatnonzero(np.random.default_rng(0).random(7000) >= share)[:4000]
    exact = kept * 1000 / 51.2
    rounded = np.where(np.arange(len(kept)) < 2200, exact.round(), exact.round(-2))
    recording = read(saved({"time (ms)": np.sort(rounded)}))
    np.testing.assert_array_equal(recording, VALUES[:, :3])
    assert recording.attrs["lost"] == pytest.approx(1 - len(kept) / (np.ptp(kept) + 1), abs=0.005)
    assert np.abs(1000 * seconds(recording) - exact + exact[0]).max() < 150


@pytest.mark.parametrize(
    "count",
    [lambda n: n // 4 % 256, lambda n: n // 4 * 1.0, lambda n: 2 * n % 256],
    ids=["packets", "as floats", "by two"],
)
def test_a_counter_of_packets_or_in_steps_of_two(count, saved, any_blocks):
    recording = read(saved({"PacketCounter": count(WITH_GAPS)}), sample_rate=100)
    np.testing.assert_array_equal(recording, VALUES[: len(WITH_GAPS), :3])
    np.testing.assert_allclose(seconds(recording), WITH_GAPS / 100, atol=1e-9)


def test_a_loss_of_over_half_a_counters_range(saved, any_blocks):
    samples = np.delete(np.arange(ROWS), np.r_[1200:1380])
    recording = read(saved({"seq": samples % 256}), sample_rate=100)
    np.testing.assert_allclose(seconds(recording), samples / 100, atol=1e-9)


def test_a_lone_zero_in_a_running_clock_is_dropped(saved, any_blocks):
    # The clock also passes through zero when it wraps.
    time = (2**16 - 15_000 + 10 * np.arange(ROWS)) % 2**16
    invalid = np.arange(500, 1300, 7)
    time[invalid] = 0
    recording = read(saved({"time (ms)": time}))
    np.testing.assert_array_equal(recording, np.delete(VALUES[:ROWS, :3], invalid, axis=0))
    assert repairs(recording) == {"counter_wraps": 1, "stray_stamps_dropped": len(invalid)}


@pytest.mark.parametrize(("first", "dropped"), [("0,0,0", 1), (cells(999), 0)])
def test_a_first_row_of_zeros_long_before_the_rest_is_dropped(first, dropped, write):
    recording = read(
        write(table(f"time,ax,ay,az\n{EPOCH - 86_400},{first}", lambda n: f"{EPOCH + n / 100},{cells(n)}"))
    )
    assert len(recording) == 401 - dropped
    assert repairs(recording).get("stray_stamps_dropped", 0) == dropped


@pytest.mark.parametrize("options", [{}, {"sample_rate": 100}])
def test_a_counter_beside_arrival_stamps_finds_single_losses(options, saved, any_blocks):
    samples = np.delete(np.arange(ROWS), np.arange(50, ROWS, 97))
    host = EPOCH * 1000 + arrivals(samples)
    recording = read(saved({"Sample Index": samples % 256, "Timestamp": host}), **options)
    np.testing.assert_allclose(seconds(recording), samples / 100, atol=0.002)
    assert recording.time.values[0] == np.datetime64(int(host[0]), "ms")


@pytest.mark.parametrize("count", [lambda samples: np.arange(len(samples)), lambda samples: samples % 256])
def test_a_counter_that_hides_a_loss_is_not_trusted(count, saved):
    samples = np.delete(np.arange(ROWS), np.r_[1000:1256])
    recording = read(saved({"index": count(samples), "Timestamp": EPOCH * 1000 + arrivals(samples)}))
    np.testing.assert_allclose(seconds(recording), samples / 100, atol=0.02)


@pytest.mark.parametrize(("drift", "jump_s"), [(0.002, 0), (0, 0), (0, 2)])
def test_a_sensors_clock_takes_the_hosts_pace_but_not_its_jumps(drift, jump_s, saved, any_blocks):
    time = np.arange(ROWS) / 10
    host = EPOCH + time + np.random.default_rng(0).exponential(0.01, ROWS) + jump_s * (time > 250)
    recording = read(saved({"host_time": host.round(3), "sensor_time (s)": (500 + time * (1 + drift)).round(6)}))
    np.testing.assert_allclose(seconds(recording), time, rtol=0, atol=0.002 if drift else 1e-9)
    assert ("ppm from the host's" in recording.attrs["warnings"]) == bool(drift)


def test_the_files_of_one_device_join_on_its_clock(saved):
    def file(name, axes, delay_rows):
        phone = [stamp(n + delay_rows) for n in range(400)]
        return saved({"Phone timestamp": phone, "sensor timestamp [ns]": 10**15 + 10**7 * np.arange(400)}, name, axes)

    acc = file("acc.csv", "ax,ay,az", 0)
    recording = read([acc, file("gyro.csv", "gx,gy,gz", 41)])
    assert_whole(recording, columns=(0, 1, 2, 0, 1, 2))
    assert recording.time.values[0] == START
    # A second accelerometer is another device.
    assert len(read([acc, file("other.csv", "ax,ay,az", 41)])) == 441


def phone_log(**columns):
    """A table of 10 Hz with a column for each axis of the sensors, which are given with their first stamps."""
    frame = {}
    for name, first in columns.items():
        if isinstance(first, float):
            frame[f"{name}Timestamp_sinceReboot"] = first + np.arange(100) / 10
        else:
            frame |= {f"{name}{axis}": VALUES[:100, n] for n, axis in enumerate("XYZ")}
    return pd.DataFrame(frame)


def test_a_date_that_never_changes_dates_nothing(write):
    log = phone_log(accelerometer=70.0, accelerometerAcceleration=None, gyro=70.02, gyroRotation=None)
    log["activityActivityStartDate"] = "2024-03-15T07:00:00.000Z"
    log["loggingTime"] = [stamp(n, "%Y-%m-%dT%H:%M:%S.%fZ", rate=10) for n in range(100)]
    assert read(write(log.to_csv(index=False))).time.values[0] == START


def test_a_channel_takes_the_clock_that_bears_its_own_name(write):
    log = phone_log(gyroRotation=None, gyro=70.0, motionRotationRate=None, motion=70.083, motionUserAcceleration=None)
    first_row = read(write(log.to_csv(index=False)))[0]
    assert first_row.count() == 3


def test_a_clock_that_ignores_the_end_of_summer_time(saved, any_blocks):
    stamps = [stamp(n, rate=1 / 30, start="2024-10-27T01:00") for n in range(400)]
    recording = read(saved({"time": stamps}), time_zone="Europe/Berlin")
    assert_whole(recording, rate=1 / 30)
    assert recording.time.values[0] == np.datetime64("2024-10-26T23:00")
    assert "ran on through the end of summer time at 2024-10-27T03:00:00" in recording.attrs["warnings"]


def test_ticks_that_are_no_whole_number_of_nanoseconds(saved):
    path = saved({"timestamp": (2**24 - 32_000 + 320 * np.arange(400)) % 2**24})
    assert_whole(read(path, time_unit="30.517578125us"), rate=102.4)
    with pytest.raises(InputError, match="only count elapsed time"):
        read(path, time_unit="30.517578125us", time_origin="unix")
    with pytest.raises(InputError, match="a multiple such as"):
        read(path, time_unit="0.0us")


def damaged(imu, folder):
    files = sorted((imu / "damaged" / folder).glob("*.csv"))
    if not files:
        pytest.skip(f"needs the recordings in {imu / 'damaged' / folder}")
    return files


@pytest.mark.parametrize("folder", ["dot_arm", "dot_legs"])
def test_the_lost_share_of_real_files_agrees_with_their_counters(imu, folder):
    for path in damaged(imu, folder):
        lines = path.read_text(encoding="latin-1").splitlines()
        counts = [int(line.split(",")[0]) for line in lines if line[:1].isdigit()]
        assert read(path).attrs["lost"] == pytest.approx(1 - len(counts) / (np.ptp(counts) + 1), abs=0.001), path


@pytest.mark.filterwarnings("ignore::rnsgp_pipe.ConvergenceWarning")
def test_the_lost_share_of_real_files_agrees_with_their_rounded_stamps(imu, pinned):
    for path in damaged(imu, "forth"):
        stamps = pd.read_csv(path, header=None)[10].to_numpy()
        samples = np.ptp(stamps) / 1000 * 51.2 + 1
        recording = read(path, time_column=10, time_unit="ms", channels=[1, 4, 5, 6])
        assert len(recording) == len(stamps)
        assert recording.attrs["lost"] == pytest.approx(1 - len(stamps) / samples, abs=0.01)
        assert rp.smooth(recording, model=pinned, fill=True).sizes["time"] == pytest.approx(samples, rel=0.01)


@pytest.mark.parametrize("folder", ["badminton", "weda"])
def test_real_files_stamped_on_arrival_are_whole_and_even(imu, folder):
    for path in damaged(imu, folder):
        recording = read(path)
        steps = np.diff(seconds(recording))
        assert len(recording) == recording.attrs["rows"], path
        assert steps.max() < 1.01 * steps.min(), path

"""Several files, or several clocks in one, as one recording."""

import json

import numpy as np
import pandas as pd
import pytest

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import join
from tests.readers.helpers import ACC, EPOCH, GYR, START, VALUES, assert_whole, cells, read, seconds, stamp, table

ACC_TEXT = table("epoch (ms),x (g),y (g),z (g)", lambda n: f"{EPOCH * 1000 + 10 * n},{cells(n)}")
GYR_TEXT = table(
    "epoch (ms),x (deg/s),y (deg/s),z (deg/s)", lambda n: f"{EPOCH * 1000 + 35 + 25 * n},{cells(n, first=3)}", 200
)


def own(recording, channels):
    return recording.sel(channel=channels).dropna("time")


def test_each_sample_keeps_its_time_and_unit(write, monkeypatch, any_blocks):
    monkeypatch.setattr(join, "BLOCK_ROWS", 64)
    lines = GYR_TEXT.splitlines(True)
    late_rows_first = "".join([lines[0], *lines[1:100], *lines[150:], *lines[100:150]])
    recording = read([write(ACC_TEXT, "a.csv"), write(late_rows_first, "g.csv")])
    assert len(recording) == len({10 * n for n in range(400)} | {35 + 25 * n for n in range(200)})
    assert_whole(own(recording, ACC))
    assert_whole(own(recording, GYR), 40, 200, (3, 4, 5))
    assert own(recording, GYR).time.values[0] == START + np.timedelta64(35, "ms")
    assert list(recording.units.values) == ["g"] * 3 + ["deg/s"] * 3
    assert list(recording.sensor.values) == ["acc"] * 3 + ["gyr"] * 3
    assert json.loads(recording.attrs["channel_rates"]) == dict.fromkeys(ACC, 100) | dict.fromkeys(GYR, 40)
    assert recording.attrs["warnings"].startswith("g.csv: time steps back")


def test_options_name_channels_of_any_file(write):
    paths = [write(ACC_TEXT, "a.csv"), write(GYR_TEXT, "g.csv")]
    recording = read(paths, channels="acc_z,gyr_*", units="gyr_*=dps")
    assert (list(recording.channel.values), list(recording.units.values)) == (["acc_z", *GYR], ["g"] + ["dps"] * 3)
    assert_whole(read(paths, channels="acc_*"))
    with pytest.raises(InputError, match="no column 'mag_x'"):
        read(paths, channels="acc_*,mag_x")


@pytest.mark.parametrize(
    ("names", "prefixes"),
    [
        (("walk_left_acc.csv", "walk_right_acc.csv"), ("left", "right")),
        (("IMU_1.csv", "IMU_2.csv"), ("sensor1", "sensor2")),
    ],
)
def test_sensors_of_one_kind_are_named_after_their_files(names, prefixes, write):
    recording = read([write(ACC_TEXT, name) for name in names])
    assert list(recording.channel.values) == [f"{prefix}_{name}" for prefix in prefixes for name in ACC]
    assert_whole(recording, columns=(0, 1, 2) * 2)


def test_clocks_that_cannot_be_compared_are_refused(write):
    utc, elapsed = write(ACC_TEXT, "a.csv"), write(table("t,gx,gy,gz", lambda n: f"{2 + n / 100},{cells(n)}"), "e.csv")
    local = write(table("time,gx,gy,gz", lambda n: f"{stamp(n, start='2024-03-15T12:00')},{cells(n)}"), "l.csv")
    for other, remedy in ((elapsed, {"start_time": "2024-03-15T10:00Z"}), (local, {"time_zone": "+02:00"})):
        with pytest.raises(InputError, match=f"one time axis.*{other.name}.*{next(iter(remedy))}"):
            read([utc, other])
        assert_whole(read([utc, other], **remedy), columns=(0, 1, 2) * 2)
    assert "do not all overlap" in read([utc, local], time_zone="UTC").attrs["warnings"]
    for files, message in (
        ([], "empty"),
        ([utc, utc], "twice"),
        ([utc, utc.with_name("gone")], r"^\S*gone: there is no"),
    ):
        with pytest.raises(InputError, match=message):
            read(files)


def test_a_start_time_keeps_the_sensors_offsets():
    frames = [
        pd.DataFrame(VALUES[:50, :3], start + np.arange(50) / 100, names) for start, names in ((7.5, ACC), (7.25, GYR))
    ]
    recording = read(frames, start_time="2024-03-15T10:00")
    assert [own(recording, names).time.values[0] - START for names in (ACC, GYR)] == [np.timedelta64(250, "ms"), 0]


def test_long_tables_are_joined_subject_by_subject(write):
    def long(names, subjects):
        return table(f"subject,t,{names}", lambda n: f"{subjects[n // 200]},{n % 200 / 100},{cells(n)}")

    recording = read([write(long("ax,ay,az", "AB"), "a.csv"), write(long("gx,gy,gz", "BC"), "g.csv")])
    np.testing.assert_array_equal(recording.sel(subject="B"), np.c_[VALUES[200:400, :3], VALUES[:200, :3]])
    assert recording.sel(subject="C", channel=ACC).isnull().all()


def side_by_side(header, row, padding=""):
    """200 rows at 100 Hz beside 400 at 200 Hz."""

    def line(n):
        slow = [f"{n / 100}", *cells(n).split(",")] if n < 200 else [padding] * 4
        return ",".join(row(slow, [f"{n / 200}", *cells(n, first=3).split(",")]))

    return table(header, line)


def paired(*sensors):
    return [cell for time, *values in sensors for value in values for cell in (time, value)]


NAMES = [f"{sensor} {axis} ({unit})" for sensor, unit in (("ACC", "G"), ("GYRO", "deg/s")) for axis in "XYZ"]
DELSYS = "Application:, Trigno Discover (2.1)\nCollection Length (seconds):, 2.0\nSensor 1 (71), \nsensor mode: 65, \n"
CLOCKS = {
    "named, before": side_by_side("acc_time,ax,ay,az,gyro_time,gx,gy,gz", lambda a, g: a + g),
    "named, both first": side_by_side("t_gyr,t_acc,ax,ay,az,gx,gy,gz", lambda a, g: [g[0], *a, *g[1:]]),
    "one name, before": side_by_side("time,ax,ay,az,time,gx,gy,gz", lambda a, g: a + g),
    "one name, after": side_by_side("ax,ay,az,time,gx,gy,gz,time.1", lambda a, g: a[1:] + a[:1] + g[1:] + g[:1]),
    "two names": side_by_side("time,ax,ay,az,clock,gx,gy,gz", lambda a, g: a + g),
    "numbered": side_by_side("t1 (s),ax,ay,az,t2 (s),gx,gy,gz", lambda a, g: a + g),
    "one for each channel": side_by_side(",".join(f"X [s],{name}" for name in NAMES), paired),
    "filled up with zeros": side_by_side(",".join(f"X[s],{name}" for name in NAMES), paired, "0"),
    "Trigno Discover": side_by_side(
        DELSYS
        + ", ".join(f"{name.split(' (')[0]} Time Series (s), {name}" for name in NAMES)
        + "".join(
            "\n" + ", ".join([f", {a}"] * 3 + [f", {g}"] * 3) for a, g in (("100 Hz", "200 Hz"), ("0.01 s", "0.005 s"))
        ),
        paired,
        " ",
    ),
    "a row of rates": side_by_side(
        ",".join(NAMES) + "\n100 Hz,100 Hz,100 Hz,0.2kHz,200Hz,200.0 Hz", lambda a, g: a[1:] + g[1:]
    ),
}


@pytest.mark.parametrize("layout", CLOCKS)
def test_each_sensor_lies_on_its_own_clock(layout, write, any_blocks):
    path = write(CLOCKS[layout])
    recording = read(path)
    assert (list(recording.channel.values), recording.attrs["warnings"]) == (ACC + GYR, "")
    assert_whole(own(recording, ACC), rows=200)
    assert_whole(own(recording, GYR), rate=200, columns=(3, 4, 5))
    assert_whole(read(path, channels="acc_*"), rows=200)


def test_clocks_in_a_table_with_no_header(write):
    recording = read(write(side_by_side("", lambda a, g: a + g)))
    assert_whole(own(recording, ["column_1", "column_2", "column_3"]), rows=200)
    assert_whole(own(recording, ["column_5", "column_6", "column_7"]), rate=200, columns=(3, 4, 5))


def test_time_and_elapsed_that_keep_step_are_one_clock(write):
    text = table("time,ax,ay,az,elapsed,gx,gy,gz", lambda n: f"{5 + n / 100},{cells(n)},{n / 100},{cells(n, first=3)}")
    assert_whole(read(write(text)), columns=range(6))


def test_two_clocks_that_part_late_in_the_file(write):
    text = table(
        "acc_t,ax,ay,az,gyr_t,gx,gy,gz", lambda n: f"{n / 100},{cells(n)},{n / 100 + (n > 2500)},{cells(n)}", 3000
    )
    assert seconds(own(read(write(text)), GYR))[-1] == pytest.approx(30.99)


def test_sensor_clocks_take_their_date_from_the_logging_time(write):
    header = "loggingTime,accelerometerTimestamp_sinceReboot(s),ax,ay,az,gyroTimestamp_sinceReboot(s),gx,gy,gz"
    text = table(
        header, lambda n: f"{stamp(n + n % 3 / 4)},{900 + n / 100},{cells(n)},{900.004 + n / 100:.3f},{cells(n)}"
    )
    recording = read(write(text))
    for names, delay in ((ACC, 0), (GYR, 4)):
        assert_whole(own(recording, names))
        assert own(recording, names).time.values[0] == START + np.timedelta64(delay, "ms")

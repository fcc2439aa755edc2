"""Layouts that invite a silent misreading: which column is time, which are data, and which rows are samples."""

import json

import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.repair.held import held_rows, rows_to_a_sample, without_repeats
from tests.readers.helpers import (
    ACC,
    EPOCH,
    GYR,
    ROWS,
    START,
    VALUES,
    assert_whole,
    cells,
    read,
    repairs,
    seconds,
    stamp,
    table,
)

JITTER = np.random.default_rng(1).uniform(0, 0.9, 4000) * (np.arange(4000) > 0)


@pytest.mark.parametrize(
    ("row", "options"),
    [
        (lambda s, n: f"{s},Walking,{49 * 10**12 + n * 10**7},{cells(n)};", {}),
        (lambda s, n: f"{s} 3 {n / 100} {cells(n, 3, ' ')}", {}),
        (lambda s, n: f"{s},{stamp(n)},{cells(n)}", {}),
        (lambda s, n: f"{s},{cells(n)}", {"sample_rate": 100}),
    ],
)
@pytest.mark.parametrize("rows", [150, 2100])
def test_a_leading_subject_number_is_not_the_time(row, options, rows, write):
    recording = read(write("".join(f"{row(s, n)}\n" for s in (7, 12) for n in range(rows))), **options)
    assert list(recording.subject.values) == ["7", "12"]
    for each in recording:
        assert_whole(each, rows=rows)


@pytest.mark.parametrize("label", ["33", "S07,walk"])
def test_one_subjects_label_does_not_hide_the_time(label, write):
    assert_whole(read(write(table("", lambda n: f"{label},{n / 100},{cells(n)}"))))


def test_whole_seconds_or_subjects_are_asked_for(write):
    path = write(table("", lambda n: f"{n // 100},{cells(n)}"))
    with pytest.raises(InputError, match=r"seconds or number the subjects.*--time-column 0.*--sample-rate"):
        read(path)
    assert_whole(read(path, sample_rate=100))
    assert_whole(read(path, time_column=0))
    assert read(path, sample_rate=20).sizes["subject"] == 4


@pytest.mark.parametrize(
    ("header", "logged", "own"),
    [
        ("loggingTime,sensorTimestamp (s)", lambda n: stamp(n) + "Z", lambda n: 9000 + n / 100),
        ("host_time,timestamp", lambda n: f"{EPOCH + n / 100:.6f}", lambda n: 123_456 + 10 * n),
        ("received time,device time", lambda n: f"{EPOCH + n / 100:.6f}", lambda n: stamp(n)),
    ],
)
def test_the_sensors_clock_wins_over_a_jittering_one(header, logged, own, write):
    recording = read(write(table(f"{header},ax,ay,az", lambda n: f"{logged(n + JITTER[n])},{own(n)},{cells(n)}")))
    assert_whole(recording)
    assert recording.time.values[0] == START


@pytest.mark.parametrize(("origin", "digits", "mark"), [(EPOCH, 9, "."), (EPOCH, 6, ","), (0, 3, ".")])
def test_a_fraction_without_its_leading_zeros(origin, digits, mark, write, any_blocks):
    def row(n):
        return f"{origin + n // 100}.{n % 100 * 10 ** (digits - 2)};{cells(n, 3, ';')}".replace(".", mark)

    recording = read(write(table("time (s);ax;ay;az", row)))
    assert_whole(recording)
    assert repairs(recording) == {}


@pytest.mark.parametrize(
    "spell",
    [
        lambda n: f"{EPOCH + 8000 + n:.5e}",
        lambda n: "1.7105E+12",
        lambda n: "45366.4",
        lambda n: f"{123_456_789 + 10 * n:.5E}",
    ],
)
@pytest.mark.parametrize("options", [{}, {"sample_rate": 100}])
def test_stamps_cut_to_six_digits_are_refused(spell, options, write):
    path = write(table("time,ax,ay,az", lambda n: f"{spell(n)},{cells(n)}"))
    with pytest.raises(InputError, match=r"lost all but six digits.*time_column=none.*sample_rate"):
        read(path, **options)
    assert_whole(read(path, time_column="none", sample_rate=100))


@pytest.mark.parametrize("year", ["1601-01-01", "2200-01-01", "9999-12-31"])
def test_a_date_out_of_range_names_the_range(year, write):
    with pytest.raises(InputError, match="outside the years 1824 to 2115"):
        read(write(table("time,ax,ay,az", lambda n: f"{year} {stamp(n, '%H:%M:%S.%f')},{cells(n)}")))


@pytest.mark.parametrize("force", ["f_{}", "F{}", "fb_{}", "Specific force {}"])
def test_specific_force_is_the_accelerometer(force, write):
    header = ",".join(["t", *map(force.format, "xyz"), "w_x,w_y,w_z,phi"])
    path = write(table(header, lambda n: f"{n / 100},{cells(n, 7)}"))
    assert list(read(path).channel.values) == ACC + GYR
    assert_whole(read(path, channels="w_*"), columns=(3, 4, 5))


def test_columns_that_are_left_out_are_named(write, rnsgp):
    path = write(table("t,packet,Fx (N),Fy (N),Fz (N),gx,gy,gz,temp", lambda n: f"{n / 100},{n},{cells(n, 7)}"))
    recording = read(path)
    assert json.loads(recording.attrs["left_out"]) == ["Fx", "Fy", "Fz", "temp"]
    assert "no accelerometer was found" in recording.attrs["warnings"]
    assert "not read  packet, Fx, Fy, Fz, temp" in rnsgp("inspect", path).out
    unnamed = read(write(table("", lambda n: f"{cells(n)},{n // 150}")), sample_rate=100)
    assert_whole(unnamed)
    assert unnamed.attrs["left_out"] == '["column_3"]'


@pytest.mark.parametrize("ratio", [1.5, 2, 2.5, 7, 12.3])
def test_a_slow_sensors_repeats_are_no_samples(ratio, write):
    path = write(table("t,ax,ay,az,mx,my,mz", lambda n: f"{n / 100},{cells(n)},{cells(int(n / ratio), first=3)}", 800))
    recording = read(path)
    assert not recording.isnull().any()
    assert list(json.loads(recording.attrs["held_channels"])) == ["mag_x", "mag_y", "mag_z"]
    for attrs in (recording.attrs, {}):
        samples = without_repeats(recording.values.T, held_rows(attrs, recording.channel.values, recording.values.T))
        np.testing.assert_array_equal(samples[:3].T, VALUES[:800, :3])
        np.testing.assert_array_equal(samples[3][~np.isnan(samples[3])], VALUES[: int(799 / ratio) + 1, 3])
    kept = read(path, repeats="keep")
    assert held_rows(kept.attrs, kept.channel.values, kept.values.T) == [1] * 6


def test_repeats_by_chance_or_by_design_are_samples():
    rng, n = np.random.default_rng(0), np.arange(3000)
    coarse = [np.rint(rng.normal(offset, noise, len(n))) for noise in (0.2, 0.35, 0.5, 1, 2, 4) for offset in (0, 0.4)]
    for values in (*coarse, np.sign(np.sin(n / 8)), n // 7, np.rint(20 * np.sin(n / 90))):
        assert rows_to_a_sample(values.astype(float)) == 1


def test_repeats_do_not_collapse_the_noise(write):
    t = np.arange(900) / 30
    y = np.repeat(0.3 * np.sin(3 * t) + np.random.default_rng(0).normal(0, 0.02, len(t)), 7)
    result = rp.smooth(read(write(table("t,ax", lambda n: f"{n / 210:.6f},{y[n]:.4f}", len(y)))))
    assert result.noise_std.item() == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize(("size", "apart", "jitter"), [(4, 1, 0), (12, 0.3, 15), (2, 0.1, 0)])
def test_samples_stamped_on_arrival_are_spread(size, apart, jitter, write, any_blocks):
    def arrival(n):
        packet = n // size + 5 * (n >= 2400)
        return f"{packet * size * 10 + JITTER[packet] * jitter + n % size * apart:.1f},{cells(n)}"

    path = write(table("time (ms),ax,ay,az", arrival, 3000))
    recording = read(path)
    np.testing.assert_array_equal(recording, VALUES[:3000, :3])
    np.testing.assert_allclose(np.delete(np.diff(seconds(recording)), 2399), 0.01, rtol=0.01 if jitter else 1e-6)
    assert (recording.attrs["gaps"], repairs(recording)) == (1, {"bursts_spread": 3000})
    assert seconds(read(path, bursts="keep"))[1] == pytest.approx(apart / 1000)


def test_lost_samples_are_no_bursts(write):
    kept = np.flatnonzero(np.random.default_rng(0).random(1500) < 0.25)
    for times in (kept, np.flatnonzero(np.arange(4000) % 100 < 50)):
        text = table("time (ms),ax,ay,az", lambda n, times=times: f"{times[n] * 10},{cells(n)}", len(times))
        np.testing.assert_allclose(seconds(read(write(text))), (times - times[0]) / 100)


@pytest.mark.parametrize("odd", ["0,,,", "0.00", "1.995,,,", "4.00,,,", "77,,,"])
@pytest.mark.parametrize("at", [201, ROWS + 1])
def test_a_time_with_no_values_is_no_sample(odd, at, write):
    lines = table("t,ax,ay,az", lambda n: f"{n / 100},{cells(n)}").splitlines()
    recording = read(write("\n".join([*lines[:at], odd, *lines[at:], ""])))
    assert_whole(recording)
    assert "clock_resets" not in repairs(recording)


def test_empty_rows_in_a_hole_keep_its_times(write, any_blocks):
    recording = read(write(table("t,ax,ay,az", lambda n: f"{n / 100},{',,' if 50 <= n < 350 else cells(n)}")))
    np.testing.assert_allclose(seconds(recording), np.arange(ROWS) / 100)
    assert recording.isnull().all("channel").sum() == 300


def labelled(pattern, count=3):
    return lambda n: pattern.format(*VALUES[n, :count], ms=10 * n, stamp=stamp(n, "%H:%M:%S.%f"))


SERIAL = {
    "stamps and a header": ("10:00:00.000 -> MPU6050 ready\n10:00:00.000 -> ax\tay\taz", "{stamp} -> {}\t{}\t{}", ACC),
    "stamps alone": ("", "{stamp} -> {}, {}, {}", ["column_1", "column_2", "column_3"]),
    "stamps and labels": ("", "{stamp} -> AcX = {} | AcY = {} | AcZ = {}", ACC),
    "the plotter's labels": ("Initializing...", "millis:{ms},ax:{},ay:{},az:{}", ACC),
    "a label before three": ("", "t(ms)={ms} Acc: {}, {}, {} Gyr: {}, {}, {}", ACC + GYR),
    "a tuple": ("", "Acceleration: ({}, {}, {})", ACC),
    "no stamps": ("", "aX: {}  aY: {}  aZ: {}", ACC),
    "a line for each sensor": (
        "Adafruit MPU6050 test!\nAccelerometer range set to: +-8G",
        "Acceleration X: {}, Y: {}, Z: {} m/s^2\nRotation X: {}, Y: {}, Z: {} rad/s\nTemperature: 24.5 degC\n",
        ACC + GYR,
    ),
}


@pytest.mark.parametrize("layout", SERIAL)
def test_a_serial_monitors_output(layout, write):
    header, pattern, channels = SERIAL[layout]
    rate = {} if "stamp" in pattern or "{ms}" in pattern else {"sample_rate": 100}
    recording = read(write(table(header, labelled(pattern, len(channels))), "capture.txt"), **rate)
    assert list(recording.channel.values) == channels
    assert_whole(recording, columns=range(len(channels)))
    assert recording.units.values[0] == ("m/s^2" if "m/s" in pattern else "")


@pytest.mark.parametrize("rates", ["100 Hz;100 Hz;100 Hz", "100,0Hz;100,0Hz;100,0Hz\n0,01 s;0,01 s;0,01 s"])
def test_a_row_of_rates(rates, write):
    recording = read(write(table(f"ax;ay;az\n{rates}", lambda n: cells(n, 3, ";").replace(".", ","))))
    assert_whole(recording)
    assert list(recording.channel.values) == ACC


@pytest.mark.parametrize(("delimiter", "cell"), [(",", '"{:.3f}"'), (";", "{:.3f}"), ("\t", "{:.3f}")])
def test_decimal_commas_after_a_long_run_of_zeros(delimiter, cell, write, any_blocks):
    values = VALUES[:ROWS, :3].round(3)
    values[0] = 1.234
    rows = [delimiter.join(cell.format(value).replace(".", ",") for value in row) for row in values]
    text = "\n".join([delimiter.join(ACC), *[delimiter.join("000")] * 13_000, *rows, ""])
    np.testing.assert_array_equal(read(write(text), sample_rate=30)[13_000:], values)


def test_a_range_in_the_preamble_is_for_its_unit_only(write):
    def ranges(unit):
        header = f"# accelerometer range: ±16 g\n# gyro full scale = 2000 dps\nt,ax ({unit}),gx (deg/s)"
        return json.loads(read(write(table(header, lambda n: f"{n / 100},{cells(n, 2)}"))).attrs["sensor_range"])

    assert ranges("g") == {"acc_x": [-16, 16], "gyr_x": [-2000, 2000]}
    assert ranges("counts") == {"gyr_x": [-2000, 2000]}


def test_an_overview_marks_the_odd_recordings(tmp_path, rnsgp):
    def text(unit="g", rate=100, axes="xyz"):
        header = ",".join(["t", *(f"a{axis} ({unit})" for axis in axes)])
        return table(header, lambda n: f"{n / rate},{cells(n, len(axes))}", 50)

    files = {"a": text(), "b": text(rate=98), "c": text("m/s2"), "d": text(rate=50), "e": text(axes="xy"), "f": "t\n"}
    for name, content in files.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "walk.csv").write_text(content)
    code, out, _ = rnsgp("inspect", tmp_path)
    assert code == 1
    assert [line[:3] for line in out.splitlines()[:6]] == ["  a", "  b", "! c", "! d", "! e", "! f"]
    assert "another unit than the rest" in out.splitlines()[2]
    (tmp_path / "study.yaml").write_text("version: 1\nentries: {all: {path: '[a-f]/*.csv'}}\n")
    rows = json.loads(rnsgp("inspect", tmp_path / "study.yaml", "--json").out)
    assert [row["odd"] for row in rows] == [[], [], ["unit"], ["rate"], ["channels"], ["refused"]]
    for name in "ab":
        (tmp_path / name / "gyro.csv").write_text(text("dps", 25).replace(",a", ",g"))
    code, out, _ = rnsgp("inspect", tmp_path / "a", tmp_path / "b/*.csv")
    assert (code, out.splitlines()[-1]) == (0, "recordings: 4; unlike the rest: 0; refused: 0")

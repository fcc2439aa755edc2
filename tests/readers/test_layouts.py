"""Layouts of devices, apps and data sets, written here with known values."""

import numpy as np
import pytest

from rnsgp_pipe.errors import InputError
from tests.readers.helpers import ACC, EPOCH, GYR, MAG, START, VALUES, assert_whole, cells, read, stamp, table


def ms(n):
    return EPOCH * 1000 + 10 * n


def ns(n):
    return EPOCH * 10**9 + 10**7 * n


ROS = (
    "%time,field.header.seq,field.header.stamp,field.header.frame_id,"
    + ",".join(f"field.orientation.{axis}" for axis in "xyzw")
    + ",field.orientation_covariance0,"
    + ",".join(f"field.{name}.{axis}" for name in ("angular_velocity", "linear_acceleration") for axis in "xyz")
)
GYR_FIRST = (3, 4, 5, 0, 1, 2)

# name: (file name, header, row, channels, the columns of VALUES that they hold, first unit, whether dated)
LAYOUTS = {
    "older MetaBase": (
        "MetaWear_Accelerometer.csv",
        "epoc (ms),timestamp (+0100),elapsed (s),x-axis (g),y-axis (g),z-axis (g)",
        lambda n: f"{ms(n)},{stamp(n, '%Y-%m-%dT%H.%M.%S.%f')},{n / 100:.3f},{cells(n)}",
        *(ACC, None, "g", True),
    ),
    "phyphox": (
        "Raw Data.csv",
        '"Time (s)",' + ",".join(f'"Acceleration {a} (m/s^2)"' for a in "xyz") + ',"Absolute acceleration (m/s^2)"',
        lambda n: ",".join(f"{value:.9E}" for value in (n / 100, *VALUES[n, :4])),
        *(ACC, None, "m/s^2", False),
    ),
    "phyphox in German": (
        "Raw Data.csv",
        '"Zeit (s)";' + ";".join(f'"Gyroskop {a} (rad/s)"' for a in "xyz") + ';"Absolut (rad/s)"',
        lambda n: ";".join(f"{value:.9E}" for value in (n / 100, *VALUES[n, :4])).replace(".", ","),
        *(GYR, None, "rad/s", False),
    ),
    "Sensor Logger": (
        "Gyroscope.csv",
        "time,seconds_elapsed,z,y,x",
        lambda n: f"{ns(n)},{n / 100 + 0.0731},{cells(n)}",
        *(GYR, (2, 1, 0), "rad/s", True),
    ),
    "Physics Toolbox": (
        "sensor.csv",
        "time,gFx,gFy,gFz,TgF",
        lambda n: f"{stamp(n, '%H:%M:%S:%f')},{cells(n, 4)}",
        *(ACC, None, "", False),
    ),
    "SensorLog": (
        "log.csv",
        "loggingTime(txt),loggingSample(N),accelerometerTimestamp_sinceReboot(s),"
        + ",".join(f"accelerometerAcceleration{axis}(G)" for axis in "XYZ"),
        lambda n: f"{stamp(n)} +0000,{n + 1},{8123.5 + n / 100:.6f},{cells(n)}",
        *(ACC, None, "g", True),
    ),
    "EuRoC": (
        "data.csv",
        "#timestamp [ns],"
        + ",".join([*(f"w_RS_S_{a} [rad s^-1]" for a in "xyz"), *(f"a_RS_S_{a} [m s^-2]" for a in "xyz")]),
        lambda n: f"{ns(n)},{cells(n, 6)}",
        *(ACC + GYR, GYR_FIRST, "m s^-2", True),
    ),
    "TUM": (
        "accelerometer.txt",
        "# accelerometer data\n# file: 'desk.bag'\n# timestamp ax ay az",
        lambda n: f"{EPOCH + n / 100:.6f} {cells(n, 3, ' ')}",
        *(ACC, None, "", True),
    ),
    "rostopic": (
        "imu.csv",
        ROS,
        lambda n: f"{ns(n) + 900_000 + n % 7 * 500_000},{n},{ns(n)},imu,{cells(n, 4, first=6)},-1.0,{cells(n, 6)}",
        *(ACC + GYR, GYR_FIRST, "", True),
    ),
    "ROS 2 seconds and nanoseconds": (
        "imu.csv",
        "header.stamp.sec,header.stamp.nanosec," + ",".join(f"linear_acceleration.{axis}" for axis in "xyz"),
        lambda n: f"{ns(n) // 10**9},{ns(n) % 10**9},{cells(n)}",
        *(ACC, None, "", True),
    ),
    "PX4": (
        "sensor_combined_0.csv",
        "timestamp,gyro_rad[0],gyro_rad[1],gyro_rad[2],gyro_integral_dt,accelerometer_timestamp_relative,"
        "accelerometer_m_s2[0],accelerometer_m_s2[1],accelerometer_m_s2[2],accelerometer_integral_dt",
        lambda n: f"{ms(n) * 1000},{cells(n)},4000,0,{cells(n, first=3)},4000",
        *([f"{name}[{n}]" for name in ("accelerometer_m_s2", "gyro_rad") for n in range(3)], GYR_FIRST, "", True),
    ),
    "ArduPilot": (
        "imu.csv",
        "TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ,EG,EA,T",
        lambda n: f"{81_000_000 + n * 10_000},0,{cells(n, 6)},0,0,{40 + VALUES[n, 7]:.2f}",
        *(ACC + GYR, GYR_FIRST, "", False),
    ),
    "Polar": (
        "Polar_H10_ACC.txt",
        "Phone timestamp;sensor timestamp [ns];X [mg];Y [mg];Z [mg]",
        lambda n: f"{stamp(n // 36 * 36, '%Y-%m-%dT%H:%M:%S.%f')};{599_616_000 * 10**9 + n * 10**7};{cells(n, 3, ';')}",
        *(ACC, None, "mg", False),
    ),
    "WitMotion": (
        "data.txt",
        "time\tDeviceName\tAccX(g)\tAccY(g)\tAccZ(g)\tAsX(°/s)\tAsY(°/s)\tAsZ(°/s)\tAngleX(°)\tAngleY(°)\tAngleZ(°)",
        lambda n: "\t".join([stamp(n), "WT901(c3:7a)", cells(n, 9, "\t")]),
        *(ACC + GYR, None, "g", True),
    ),
    "Gulf Coast Data Concepts": (
        "DATA-001.CSV",
        ";Title, Gulf Coast Data Concepts, X16-1D\n;Start_time, 2024-03-15, 10:00:00.000\n;SampleRate, 100,Hz\n"
        ";Deadband, 0, counts\n;Headers, time,Ax,Ay,Az",
        lambda n: f"{n / 100:.3f},{cells(n)}",
        *(ACC, None, "", False),
    ),
    "OpenLog Artemis": (
        "dataLog00001.TXT",
        "rtcDate,rtcTime,aX,aY,aZ,gX,gY,gZ,mX,mY,mZ,imu_degC,output_Hz,",
        lambda n: f"{stamp(n, '%m/%d/%Y,%H:%M:%S.%f')[:-1]},{cells(n, 9)},27.5,100.0,",
        *(ACC + GYR + MAG, None, "", True),
    ),
    "Arduino serial monitor": (
        "capture.txt",
        "Initializing I2C devices...\nMPU6050 connection successful\nmillis\tax\tay\taz",
        lambda n: "\t".join([str(1200 + 10 * n), cells(n, 3, "\t")]),
        *(ACC, None, "", False),
    ),
    "LabVIEW": (
        "test.lvm",
        "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\n***End_of_Header***\t\n\t\nChannels\t3\t\t\t\n"
        "Samples\t400\t400\t400\t\nX0\t0.0E+0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.01\t0.01\t0.01\t\n***End_of_Header***\t\t\t\t\n"
        "X_Value\tAcc X\tAcc Y\tAcc Z\tComment",
        lambda n: "\t".join([f"{n / 100:.6f}", cells(n, 3, "\t")]),
        *(ACC, None, "", False),
    ),
    "Campbell TOA5": (
        "logger.dat",
        '"TOA5","CR6","CR6","1234","CR6.Std.09","CPU:a.CR6","5511","Fast"\n"TIMESTAMP","RECORD","AccX","AccY","AccZ"\n'
        '"TS","RN","g","g","g"\n"","","Smp","Smp","Smp"',
        lambda n: f'"{stamp(n).rstrip("0").rstrip(".")}",{n},{cells(n)}',
        *(ACC, None, "g", True),
    ),
    "Movesense": (
        "acc_stream.csv",
        "timestamp (ms),x,y,z",
        lambda n: f"{50_123 + 10 * n},{cells(n)}",
        *(ACC, None, "", False),
    ),
    "a sensor for each side": (
        "gait.csv",
        "t," + ",".join(f"{side}_acc_{axis}" for side in ("right", "left") for axis in "xyz"),
        lambda n: f"{n / 100},{cells(n, 6)}",
        *([f"{side}_{name}" for side in ("left", "right") for name in ACC], GYR_FIRST, "", False),
    ),
    "anatomical axes": (
        "trunk.csv",
        "# fs = 100 Hz\nTime,AccV,AccML,AccAP,Turn",
        lambda n: f"{n},{cells(n)},0",
        *(["AccV", "AccML", "AccAP"], None, "", False),
    ),
    "R's row numbers": (
        "export.csv",
        '"","time","x","y","z"',
        lambda n: f'"{n + 1}",{stamp(n)},{cells(n)}',
        *(["x", "y", "z"], None, "", True),
    ),
    "numpy.savetxt": (
        "array.txt",
        "",
        lambda n: " ".join(f"{value:.18e}" for value in (n / 100, *VALUES[n, :3])),
        *(["column_1", "column_2", "column_3"], None, "", False),
    ),
    "a column for each field of the date": (
        "tag.csv",
        "Year,Month,Day,Hour,Minute,Second,Millisecond,ax,ay,az",
        lambda n: f"{stamp(n, '%Y,%m,%d,%H,%M,%S,%f')},{cells(n)}",
        *(ACC, None, "", True),
    ),
    "Technosmart": (
        "tag.csv",
        "Tag ID,Date,Time,X,Y,Z,Activity,Battery (V)",
        lambda n: f"A12,{stamp(n, '%d/%m/%Y,%H:%M:%S.%f')},{cells(n)},Active,{'3.9' * (n % 100 == 0)}",
        *(["x", "y", "z"], None, "", True),
    ),
    "units after underscores": (
        "log.csv",
        "time_ms,acc_x_mps2,acc_y_mps2,acc_z_mps2,gyro_x_dps,gyro_y_dps,gyro_z_dps,label",
        lambda n: f"{10 * n},{cells(n, 6)},walk",
        *(ACC + GYR, None, "mps2", False),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_reads_with_no_options(layout, write):
    name, header, row, channels, columns, unit, dated = LAYOUTS[layout]
    recording = read(write(table(header, row), name))
    assert list(recording.channel.values) == channels
    assert_whole(recording, columns=columns or range(len(channels)))
    assert recording.units.values[0] == unit
    assert recording.time.values[0] == START if dated else recording.time.dtype.kind == "m"


def test_nanoseconds_keep_every_digit(write):
    stamps = 1_403_636_579_758_555_392 + np.cumsum(np.random.default_rng(1).integers(4_999_000, 5_001_000, 400))
    for spell in (str, lambda n: f"{n // 10**9}.{n % 10**9:09}"):
        recording = read(write(table("#timestamp,ax,ay,az", lambda n, spell=spell: f"{spell(stamps[n])},{cells(n)}")))
        np.testing.assert_array_equal(recording.time.values.view(np.int64), stamps)


def test_only_motion_is_read_unless_others_are_chosen(write):
    header = "time,packet,ax,ay,az,magnitude,light (lux),button,label"
    path = write(table(header, lambda n: f"{n / 100},{n},{cells(n, 5)},0,sit"))
    assert list(read(path).channel.values) == ACC
    assert_whole(read(path, channels="light,acc_z"), columns=(4, 2))
    assert list(read(path, channels="all").channel.values) == ["packet", *ACC, "magnitude", "light", "button"]
    assert list(read(path, channels="acc_*,6", units="acc_*=g").units.values) == ["g", "g", "g", "lux"]
    with pytest.raises(InputError, match=r"no column 'gyr_x'; there are .*'acc_x'"):
        read(path, channels="gyr_x")


def test_columns_of_one_name_stay_apart(write):
    recording = read(write(table("time,force,force,force", lambda n: f"{n / 100},{cells(n)}")))
    assert list(recording.channel.values) == ["force", "force_2", "force_3"]
    assert "more than one column is called 'force'" in recording.attrs["warnings"]
    assert_whole(recording)


def test_bare_columns_need_only_a_rate(write):
    path = write(table("", cells))
    with pytest.raises(InputError, match="give sample_rate"):
        read(path)
    recording = read(path, sample_rate=50, names="acc_z,acc_y,acc_x", start_time="2024-03-15T12:00:00+02:00")
    assert_whole(recording, rate=50, columns=(2, 1, 0))
    assert recording.time.values[0] == START

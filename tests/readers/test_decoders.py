"""The binary decoders, on files whose every value is known."""

import json
import struct

import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats import edf as edf_format
from tests.readers import devices
from tests.readers.devices import cwa, edf, gt3x, gt3x_log, gt3x_record
from tests.readers.helpers import ACC, GYR, MAG, START, read, repairs, seconds

COUNTS = np.random.default_rng(0).integers(-2048, 2048, (1200, 9))
XYZ = COUNTS[:, :3]


def assert_decoded(recording, values, rate, channels=ACC):
    assert list(recording.channel.values) == channels
    np.testing.assert_allclose(recording, values, rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(seconds(recording), np.arange(len(values)) / rate, rtol=0, atol=1e-8)
    assert recording.time.values[0] == START


def ranges(recording):
    return json.loads(recording.attrs["sensor_range"])


def test_cwa_with_16_bits(write):
    recording = read(write(cwa(XYZ), "walk.cwa"))
    assert_decoded(recording, XYZ / 256, 100)
    assert ranges(recording) == {name: [-8, 8] for name in ACC}
    assert json.loads(recording.attrs["left_out"]) == ["light", "temperature"]
    assert read(write(cwa(XYZ)), channels="light,temperature").values[0].tolist() == [300, 25]


def test_cwa_with_three_axes_and_an_exponent_in_32_bits(write):
    mantissas, exponents = XYZ // 4, np.arange(len(XYZ)) % 4
    words = exponents << 30 | (mantissas & 0x3FF) @ [1, 1 << 10, 1 << 20]
    recording = read(write(cwa(words, 120, hz=50, size=0, rate=0x09)))
    assert_decoded(recording, mantissas * 2 ** exponents[:, None] / 256, 50)
    assert ranges(recording)["acc_x"] == [-16, 16]


@pytest.mark.parametrize(("axes", "per_block"), [(6, 40), (9, 26)])
def test_cwa_with_a_gyroscope_first(axes, per_block, write):
    recording = read(write(cwa(COUNTS[:, :axes], per_block, axes=axes, scales=4 << 13 | 4 << 10)))
    expected = np.hstack([COUNTS[:, 3:6] / 4096, COUNTS[:, :3] * 500 / 32768, COUNTS[:, 6:axes] / 16])
    assert_decoded(recording, expected, 100, (ACC + GYR + MAG)[:axes])
    assert ranges(recording)["gyr_z"] == [-500, 500]


@pytest.mark.parametrize("hz", [100, 50])
def test_early_cwa_blocks_state_their_rate_and_have_no_checksum(hz, write):
    assert_decoded(read(write(cwa(XYZ, hz=hz, early_rate=hz))), XYZ / 256, hz)


def test_early_cwa_blocks_before_later_ones(write):
    both = cwa(XYZ, early_rate=100)[: 1024 + 5 * 512] + cwa(XYZ)[1024 + 5 * 512 :]
    assert_decoded(read(write(both)), XYZ / 256, 100)


@pytest.mark.parametrize("settings", [{"early_rate": 20}, {"early_rate": -3}])
def test_early_cwa_blocks_with_no_true_rate_are_refused_by_name(settings, write):
    with pytest.raises(InputError, match="rate code 0"):
        read(write(cwa(XYZ, **settings)))


def test_a_cwa_block_that_fails_its_checksum_is_a_gap(write):
    data = bytearray(cwa(XYZ))
    data[1024 + 512 + 100] ^= 1
    recording = read(write(bytes(data)))
    np.testing.assert_array_equal(recording, np.delete(XYZ, np.s_[80:160], axis=0) / 256)
    assert (repairs(recording), recording.attrs["gaps"]) == ({"damaged_blocks_dropped": 1}, 1)


def test_an_unknown_cwa_packing_is_refused_by_name(write):
    with pytest.raises(InputError, match=r"not decoded \(code 0x31\)"):
        read(write(cwa(XYZ, size=1)))


@pytest.mark.parametrize("kind", [0, 26, 27])
def test_gt3x_records(kind, write):
    stated = "Acceleration Scale: 512,0\r\nAcceleration Min: -4.0\r\nAcceleration Max: 4.0"
    recording = read(write(gt3x(gt3x_record(kind, 0, b"\x5a") + gt3x_log(XYZ, kind), extra=stated)))
    assert_decoded(recording, XYZ / 512, 30)
    assert ranges(recording)["acc_y"] == [-4, 4]


def test_the_makers_example_of_a_gt3x_record(write):
    record = gt3x_record(0, 0, bytes.fromhex("006008EBD007009EBF007008EBF0"))
    assert read(write(gt3x(record, "NEO1"))).values.round(3).tolist()[:2] == [
        [0.023, 0.018, -0.947],
        [0.026, 0.021, -0.941],
    ]


@pytest.mark.parametrize(("serial", "scale"), [("MRA1", 341), ("NEO1", 341), ("CLE1", 341), ("MOS2", 256)])
def test_the_serial_number_gives_the_gt3x_scale(serial, scale, write):
    assert_decoded(read(write(gt3x(gt3x_log(XYZ), serial))), XYZ / scale, 30)
    first_layout = gt3x(devices.twelve_bit(XYZ[:, [1, 0, 2]]), serial, member="activity.bin")
    assert_decoded(read(write(first_layout)), XYZ / scale, 30)


@pytest.mark.parametrize(("word", "scale"), [(0x0A400000, 512), (0x09554000, 341)])
def test_accel_scale_comes_before_info_txt(word, scale, write):
    parameters = gt3x_record(21, 0, struct.pack("<HHIHHI", 1, 55, 0x01400000, 0, 55, word))
    assert_decoded(read(write(gt3x(parameters + gt3x_log(XYZ), extra="Acceleration Scale: 256"))), XYZ / scale, 30)


@pytest.mark.parametrize(("serial", "firmware"), [("MOS2", "1.6.0"), ("MOS2", "1.6.01"), ("TAS1", "1.6.0")])
def test_one_firmware_turned_the_axes(serial, firmware, write):
    turned = (serial, firmware) == ("MOS2", "1.6.0")
    expected = XYZ[:, [1, 0, 2]] * [1, -1, 1] if turned else XYZ
    assert_decoded(read(write(gt3x(gt3x_log(XYZ), serial, firmware))), expected / 256, 30)


def test_calibration_json_is_applied_unless_the_device_has(write):
    stated = {"offsetX": 30, "offsetY": -10, "offsetZ": 5, "sensitivityXY": 0, "sensitivityXZ": -5000}
    stated |= {"sensitivityYZ": 0, "sensitivityXX": 25_000, "sensitivityYY": 20_000, "sensitivityZZ": 40_000}
    stated = {f"{key}_30": value for key, value in stated.items()} | {"isCalibrated": False, "calibrationMethod": 2}

    def recording(**changes):
        return read(write(gt3x(gt3x_log(XYZ, 27), calibration=stated | changes)))

    x, y, z = (XYZ - [30, -10, 5]).T
    assert_decoded(recording(), np.column_stack([x / 250 + z / 1000, y / 200, z / 400 + x / 1000]), 30)
    assert_decoded(recording(isCalibrated=True), XYZ / 256, 30)
    for changes in ({"calibrationMethod": 7}, {"sensitivityXX_30": 0}, {"offsetY_30": None}):
        with pytest.raises(InputError, match=r"calibration\.json cannot be applied"):
            recording(**changes)


@pytest.mark.parametrize(("kind", "name"), [(25, "SENSOR_DATA"), (9, "EPOCH"), (99, "type 99")])
def test_gt3x_records_that_are_not_decoded_are_named(kind, name, write):
    with pytest.raises(InputError, match=name):
        read(write(gt3x(gt3x_record(kind, 0, bytes(range(60))))))


def test_a_gt3x_file_with_damage_and_imu_records_says_so(write):
    log = bytearray(gt3x_log(XYZ) + gt3x_record(25, 0, b"abc"))
    log[200] ^= 1
    recording = read(write(gt3x(bytes(log))))
    np.testing.assert_array_equal(recording, np.delete(XYZ, np.s_[30:60], axis=0) / 256)
    assert repairs(recording) == {"damaged_blocks_dropped": 1}
    assert "SENSOR_DATA" in recording.attrs["warnings"]


def test_geneactiv(write):
    path = write(devices.geneactiv(XYZ), "walk.bin")
    recording = read(path)
    assert_decoded(recording, (100 * XYZ - [100, -200, 300]) / [25_000, 25_500, 26_000], 100)
    assert (recording.attrs["utc_offset"], ranges(recording)["acc_z"]) == ("+01:00", [-8, 8])
    assert read(path, channels="light,button,temperature").values[0].tolist() == [50, 1, 21.5]


SIGNALS = {f"Accel {axis}": XYZ[:200, n].reshape(4, 50) for n, axis in enumerate("XYZ")}


@pytest.mark.parametrize("bdf", [False, True])
def test_edf_with_a_rate_for_each_signal(bdf, write, monkeypatch):
    monkeypatch.setattr(edf_format, "CHUNK_BYTES", 2000)
    ecg, turning = COUNTS[:500, 3].reshape(4, 125), COUNTS[:80, 4].reshape(4, 20)
    path = write(edf({"ECG": ecg, "Gyro X": turning, **SIGNALS}, bdf=bdf))
    recording = read(path)
    assert_decoded(recording[:, :3].dropna("time"), XYZ[:200] / 1000, 50)
    assert_decoded(recording[:, 3:].dropna("time"), turning.reshape(-1, 1) / 1000, 20, ["gyr_x"])
    assert (recording.attrs["left_out"], ranges(recording)["acc_x"]) == ('["ECG"]', [-8, 8])
    assert_decoded(read(path, channels="ECG"), ecg.reshape(-1, 1) / 1000, 125, ["ECG"])


@pytest.mark.parametrize("bdf", [False, True])
def test_edf_with_breaks(bdf, write):
    recording = read(write(edf(SIGNALS, [0.5, 1.5, 10, 11], bdf)))
    assert recording.time.values[0] == START + np.timedelta64(500, "ms")
    np.testing.assert_allclose(seconds(recording)[::50], [0, 1, 9.5, 10.5])
    np.testing.assert_allclose(recording, XYZ[:200] / 1000, atol=1e-12)


def test_edf_that_is_anonymous_or_cut_short(write):
    recording = read(write(edf(SIGNALS, date="01.01.85", recording="Startdate X X X X")[:-10]))
    assert (recording.time.values[0], len(recording)) == (np.timedelta64(0), 150)
    assert "states 4 records" in recording.attrs["warnings"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("damaged", "lost"), [(False, 0.0), (True, 11 / 40)])
def test_idle_sleep_is_no_loss_unless_damage_may_have_made_the_gaps(damaged, lost, write):
    awake = [*range(10), 11, *range(21, 40)]
    log = bytearray().join(gt3x_record(26, n, XYZ[30 * n :][:30].astype("<i2").tobytes()) for n in awake)
    log[500] ^= damaged
    recording = read(write(gt3x(bytes(log))))
    assert recording.attrs["lost"] == pytest.approx(lost)
    result = rp.smooth(recording)
    assert rp.summarise(result)["lost_share"].item() == pytest.approx(lost)

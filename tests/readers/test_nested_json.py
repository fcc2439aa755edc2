"""JSON whose records lie inside other objects, or hold several samples each."""

import json

import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.readers import limits
from tests.readers.helpers import ACC, GYR, ROWS, VALUES, assert_whole, read, seconds


def axes(rows, first=0):
    return [dict(zip("xyz", row, strict=True)) for row in VALUES[rows, first : first + 3].tolist()]


def packet(start, size=8):
    rows = slice(start, start + size)
    return {"ArrayAcc": axes(rows), "ArrayGyro": axes(rows, 3), "Timestamp": 5000 + 10 * start}


PACKETS = [packet(start) for start in range(0, ROWS, 8)]
SAMPLES = [{"time": 10 * row, **dict(zip(ACC + GYR, VALUES[row, :6].tolist(), strict=True))} for row in range(ROWS)]
LAYOUTS = {
    "wrapped packets": json.dumps({"Meas": {"IMU6": PACKETS}}),
    "beside other fields": json.dumps({"serial": "x:1", "app": {"v": 2}, "data": PACKETS, "end": [1, 2]}, indent=1),
    "a packet on each line": "\n".join(map(json.dumps, PACKETS)),
    "packets under a key each": json.dumps({"data": [{"imu": own} for own in PACKETS]}),
    "wrapped samples": json.dumps({"date": "2024-03-15", "samples": SAMPLES}),
}


@pytest.mark.parametrize("piece", [limits.LINE_BYTES, 2003, 2500], ids=["whole", "in pieces", "in other pieces"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_sample_comes_back_at_its_time(layout, piece, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", piece)
    (tmp_path / "log.json").write_text(LAYOUTS[layout])
    recording = read(tmp_path / "log.json", time_unit="ms")
    assert list(recording.channel) == ACC + GYR
    assert_whole(recording, columns=range(6))


def test_a_lost_packet_is_a_gap_and_stretches_nothing(tmp_path):
    (tmp_path / "log.json").write_text(json.dumps({"Meas": {"IMU6": PACKETS[:5] + PACKETS[6:]}}))
    recording = read(tmp_path / "log.json", time_unit="ms")
    np.testing.assert_allclose(seconds(recording), np.delete(np.arange(ROWS), range(40, 48)) / 100)
    assert recording.attrs["gaps"] == 1


def test_a_slower_sensor_in_the_packets_keeps_its_own_rate(tmp_path):
    packets = [own | {"ArrayGyro": own["ArrayGyro"][::4]} for own in PACKETS]
    (tmp_path / "log.json").write_text(json.dumps(packets))
    turning = read(tmp_path / "log.json", time_unit="ms").sel(channel="gyr_x").dropna("time")
    np.testing.assert_array_equal(turning, VALUES[:ROWS:4, 3])
    np.testing.assert_allclose(seconds(turning), np.arange(0, ROWS, 4) / 100)


def test_a_long_file_that_is_cut_short_keeps_its_whole_packets(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 2000)
    (tmp_path / "log.json").write_text(LAYOUTS["wrapped packets"][:-200])
    with pytest.warns(rp.ReadWarning, match="middle of a record"):
        assert len(rp.read(tmp_path / "log.json", time_unit="ms")) == ROWS - 8


def test_one_packet_does_not_tell_the_rate(tmp_path):
    (tmp_path / "log.json").write_text(json.dumps(PACKETS[:1]))
    with pytest.raises(rp.InputError, match=r"log\.json: the packets' stamps never advance"):
        read(tmp_path / "log.json", time_unit="ms")

"""The public recordings against their stated values, and the binary decoders against an independent one."""

import json

import numpy as np
import pytest

import rnsgp_pipe as rp
from benchmarks.data import listed_files
from rnsgp_pipe.cli import main
from rnsgp_pipe.errors import InputError
from tests.readers.helpers import read, repairs, seconds

COUNTS = "formats/ggirread/ActiGraph61.csv"
OPTIONS = {
    "formats/gaitmap/imu_sample.csv": {"sample_rate": 204.8},
    "formats/scikit_kinematics/data_polulu.txt": {"time_column": 9, "time_unit": "ms"},
}
# The reader gives a unit as the file spells it, and none where the file has none.
SPELLINGS = {"none": {""}, "m/s2": {"m/s2", "m/(s^2)", ""}}


def flags(name):
    return [text for key, value in OPTIONS.get(name, {}).items() for text in ("--" + key.replace("_", "-"), str(value))]


@pytest.fixture(scope="module")
def expected():
    return {row["file"]: row for row in listed_files() if row["rows"] and row["file"] != COUNTS}


def numbers(text):
    return [float(word) for word in text.split()]


def stated(folder):
    if not (folder / "expected.json").exists():
        pytest.skip(f"needs the stated values in {folder / 'expected.json'}")
    return json.loads((folder / "expected.json").read_text())


def test_every_awkward_layout_reads_to_its_stated_values(imu):
    settled = {
        "stamps_lost_digits.csv": {"time_column": "none", "sample_rate": 100},
        "subject_before_time.txt": {"subject": "7"},
        "zeros_then_decimal_commas.csv": {"idle": "keep"},
    }
    for name, facts in stated(imu / "awkward").items():
        recording = read(imu / "awkward" / name, **facts.get("options", {}), **settled.get(name, {}))
        # Of two files with several sensors, the values of only the first are stated.
        joined = name in ("two_clocks.csv", "phone_export.zip")
        recording = recording[:, :3].dropna("time") if joined else recording
        assert (list(recording.channel.values), len(recording)) == (facts["channels"], facts["rows"]), name
        assert seconds(recording)[-1] == pytest.approx(facts["span_s"], abs=2e-6), name
        np.testing.assert_allclose(recording[[0, -1]], [facts["first"], facts["last"]], atol=1e-12, err_msg=name)


def test_a_labs_workbook_and_hdf5_file(imu):
    import openpyxl

    text, book = (read(imu / f"studies/agread/example-IMU.{suffix}") for suffix in ("csv", "xlsx"))
    assert book.channel.identical(text.channel)
    # The two hold different seconds of one recording.
    rows = list(openpyxl.load_workbook(imu / "studies/agread/example-IMU.xlsx").active.values)[11:]
    np.testing.assert_array_equal(book, [row[1:4] + row[5:11] for row in rows])
    np.testing.assert_array_equal(book.time, np.array([row[0] for row in rows], "M8[ns]"))
    assert list(json.loads(text.attrs["held_channels"])) == ["mag_x", "mag_y", "mag_z"]
    broad = read(next((imu / "studies/broad").glob("*.hdf5")))
    assert (broad.shape, broad.attrs["sample_rate"]) == ((53_711, 9), pytest.approx(2000 / 7))


@pytest.mark.parametrize("folder", ["formats", "cohort"])
def test_every_file_reads_to_its_stated_values(imu, expected, folder, capsys):
    names = [name for name in expected if name.startswith(folder)]
    assert len(names) > 20
    for name in names:
        facts = expected[name]
        assert main(["inspect", str(imu / name), "--json", *flags(name)]) == 0, name
        report = json.loads(capsys.readouterr().out)
        axes = [int(column) for column in facts["columns"].split()]
        assert report["columns"][: len(axes)] == axes, name
        assert report["rows"] == int(facts["rows"]), name
        assert report["rows"] - report["samples"] == int(facts["repeated_rows"]), name
        assert report["first_rows"][0]["values"][:3] == pytest.approx(numbers(facts["first_values"]), abs=1e-6), name
        assert report["last_rows"][-1]["values"][:3] == pytest.approx(numbers(facts["last_values"]), abs=1e-6), name
        assert report["units"][0] in SPELLINGS.get(facts["unit"], {facts["unit"]}), name
        assert report["gaps"] == int(facts["gaps"]), name
        assert not any(report["missing"]), name
        if facts["duration_s"]:
            assert report["duration_s"] == pytest.approx(float(facts["duration_s"]), abs=1e-4), name
        if facts["rate_hz"]:
            assert report["sample_rate"] == pytest.approx(float(facts["rate_hz"]), rel=0.02), name
        if facts["start_unix_ms"]:
            start = np.datetime64(int(facts["start_unix_ms"]), "ms")
            assert np.datetime64(report["first_rows"][0]["time"]) == start, name


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (COUNTS, "activity counts summed over epochs of 5 s"),
        ("formats/gaitmap/imu_sample.csv", "no sampling rate; give sample_rate"),
        (
            "formats/scikit_kinematics/data_polulu.txt",
            r"time_column.*time_unit.*rise as a clock does: 9.*--time-column 9",
        ),
    ],
)
def test_a_refusal_says_why(imu, name, message):
    with pytest.raises(InputError, match=message):
        read(imu / name)


def test_repairs_are_counted(imu):
    assert repairs(read(imu / "formats/xio_gait_tracking/short_walk.csv")) == {"repeated_rows_dropped": 205}
    assert "middle of a page" in read(imu / "formats/ggirread/GENEActiv_testfile.bin").attrs["warnings"]


@pytest.mark.parametrize(
    "name",
    [
        "ggirread/ax3_testfile.cwa",
        "ggirread/ax6_testfile.cwa",
        "ggirread/GENEActiv_testfile.bin",
        "ggir/actigraph_testfile.gt3x",
    ],
)
def test_binary_files_agree_with_actfast(imu, name):
    import actfast

    tables = actfast.read(str(imu / "formats" / name))["timeseries"]
    theirs = tables["acceleration" if name.endswith(".gt3x") else "high_frequency"]
    ours = read(imu / "formats" / name)[: len(theirs["datetime"])]
    assert len(ours) >= 4800
    np.testing.assert_allclose(ours.values[:, :3], theirs["acceleration"], atol=1e-5)
    if "ax6" in name:
        np.testing.assert_allclose(ours.values[:, 3:], theirs["gyroscope"], atol=1e-3)
    # actfast spaces a block's samples at the nominal rate, and this reader evenly up to the next block.
    assert np.abs(ours.time.values.view(np.int64) - theirs["datetime"]).max() < 30e6


def test_a_cwa_file_agrees_with_the_vendors_export(imu):
    exported = read(imu / "formats/ggir/ax3_testfile_unix_timestamps.csv")
    # The export lacks one sample, and its stamps show which.
    rows = np.cumsum(np.rint(np.diff(seconds(exported), prepend=0) * 100)).astype(int)
    decoded = read(imu / "formats/ggirread/ax3_testfile.cwa")[rows]
    np.testing.assert_allclose(decoded, exported, atol=1e-6)
    np.testing.assert_allclose(seconds(decoded), seconds(exported), atol=0.02)


@pytest.mark.parametrize("name", ["ggirread/ax3_testfile.cwa", "ggirread/GENEActiv_testfile.bin"])
def test_a_damaged_block_leaves_a_gap(imu, name, write):
    whole, data = read(imu / "formats" / name), bytearray((imu / "formats" / name).read_bytes())
    data[len(data) // 2 + 100] ^= 0x80
    damaged = read(write(bytes(data), "damaged"))
    assert repairs(damaged) == {"damaged_blocks_dropped": 1}
    assert damaged.attrs["gaps"] == 1
    assert len(whole) - len(damaged) in (120, 300)
    np.testing.assert_array_equal(damaged[-1000:], whole[-1000:])


def test_every_format_runs_into_a_store(imu, expected, tmp_path, pinned):
    import xarray as xr

    names = [name for name in expected if name.startswith("formats")]
    entries = {f"s{n}": {"path": str(imu / name), "read": OPTIONS.get(name, {})} for n, name in enumerate(names)}
    for subject, entry in entries.items():
        entry |= {"subject": subject, "recording": "only"}
    (tmp_path / "all.yaml").write_text(json.dumps({"version": 1, "entries": entries}))
    rp.run(tmp_path / "all.yaml", tmp_path / "out.zarr", model=pinned, threads=1)
    tree = xr.open_datatree(tmp_path / "out.zarr", engine="zarr")
    for subject, name in zip(entries, names, strict=True):
        stored, recording = tree[f"subjects/{subject}/only"], read(imu / name, **OPTIONS.get(name, {}))
        np.testing.assert_array_equal(stored["observed"], recording, err_msg=name)
        np.testing.assert_array_equal(stored["time"], recording.time, err_msg=name)
        assert np.isfinite(stored["signal"]).all(), name

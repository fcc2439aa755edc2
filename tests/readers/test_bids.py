"""BIDS-Motion: one file with its sidecars, and a study's folder."""

import json
from functools import partial

import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.catalog.study import load_study
from tests.readers.helpers import ACC, GYR, ROWS, START, VALUES, assert_whole, cells, read, seconds, table

# The names say nothing, or the wrong thing, so that only the types can have been used.
IMU = [(f"time{n}", axis, "ACCEL", "hip", "m/s^2") for n, axis in enumerate("xyz")]
LATENCY = ("lag", "n/a", "LATENCY", "n/a", "s")


def three_axes(row):
    return cells(row, 3, "\t")


def write(root, subject="01", session=None, channels=IMU, row=three_axes, acquired=None, header="", **fields):
    visit = [f"sub-{subject}", *([f"ses-{session}"] if session else [])]
    (folder := root.joinpath(*visit, "motion")).mkdir(parents=True, exist_ok=True)
    stem = "_".join([*visit, "task-walk", "tracksys-imu"])
    rows = [("name", "component", "type", "tracked_point", "units"), *channels]
    (folder / f"{stem}_channels.tsv").write_text("".join("\t".join(row) + "\n" for row in rows))
    (folder / f"{stem}_motion.json").write_text(json.dumps({"SamplingFrequency": 100} | fields))
    (path := folder / f"{stem}_motion.tsv").write_text(table(header, row))
    if acquired:
        scans = folder.parent / "_".join([*visit, "scans.tsv"])
        scans.write_text(f"filename\tacq_time\neeg/other.edf\t2020-01-01T00:00:00\nmotion/{path.name}\t{acquired}\n")
    return path


def sidecar(path, ending):
    return path.with_name(path.name.replace("motion.tsv", ending))


def test_channels_and_units_come_from_their_table(tmp_path):
    channels = [(f"c{axis}", axis, "GYRO", "LeftFoot", "rad/s") for axis in "zyx"] + IMU
    channels += [("subject", "n/a", "MISC", "n/a", "n/a"), ("accel_x", "x", "POS", "hip", "m")]
    path = write(tmp_path, channels=channels, row=lambda row: f"{cells(row, 6, chr(9))}\t{row % 2}\t{row / 7}")
    recording = rp.read(path)
    assert list(recording.channel) == ACC + GYR
    assert list(recording.units) == ["m/s^2"] * 3 + ["rad/s"] * 3
    assert_whole(recording, columns=(3, 4, 5, 2, 1, 0))
    assert_whole(rp.read(path, channels="cx"), columns=[2])


def test_tracked_points_tell_two_sensors_apart(tmp_path):
    channels = [(f"{point}{axis}", axis, "ACCEL", point, "g") for point in ("LeftFoot", "RightFoot") for axis in "xyz"]
    recording = rp.read(write(tmp_path, channels=channels, row=lambda row: cells(row, 6, "\t")))
    assert list(recording.channel) == [f"{point}_{name}" for point in ("LeftFoot", "RightFoot") for name in ACC]


def test_a_position_that_rises_is_no_clock(tmp_path):
    channels = [(f"heel_{axis}", axis, "POS", "heel", "m") for axis in "xyz"]
    recording = rp.read(write(tmp_path, channels=channels, row=lambda row: f"{row / 80}\t{cells(row, 2, chr(9))}"))
    assert list(recording.channel) == ["heel_x", "heel_y", "heel_z"] and seconds(recording)[100] == 1


def test_the_measured_rate_comes_before_the_nominal_one(tmp_path):
    assert_whole(rp.read(write(tmp_path, SamplingFrequencyEffective=99.5)), rate=99.5)
    assert_whole(rp.read(write(tmp_path, SamplingFrequencyEffective="n/a")), rate=100)
    assert_whole(rp.read(write(tmp_path), sample_rate=50), rate=50)


def test_latencies_tell_the_time_from_the_start_of_the_scan(tmp_path):
    latencies = (np.arange(ROWS) + 7 * (np.arange(ROWS) >= 200)) / 100
    path = write(
        tmp_path, "01", "a", [*IMU, LATENCY], lambda row: f"{three_axes(row)}\t{latencies[row]}", "2024-03-15T10:00:00"
    )
    recording = read(path)
    np.testing.assert_allclose(seconds(recording), latencies)
    assert recording.time.values[0] == START and recording.attrs["gaps"] == 1


def test_a_date_that_was_moved_to_1800_gives_elapsed_time(tmp_path):
    with pytest.warns(rp.ReadWarning, match="year 1800"):
        assert rp.read(write(tmp_path, acquired="1800-12-31T05:05:05.022")).time.values[0] == np.timedelta64(0, "s")


@pytest.mark.parametrize(
    ("first", "expected"),
    [
        ("0\t1\t2", [0, 1, 2]),
        ("n/a\tn/a\t0.5", [np.nan, np.nan, 0.5]),
        ("-999\t0\t1", [np.nan, 0, 1]),
        ("oops\t4\t1", [np.nan, 4, 1]),
    ],
)
def test_the_first_line_is_a_sample(first, expected, tmp_path):
    recording = read(write(tmp_path, row=lambda row: three_axes(row) if row else first, MissingValues="-999"))
    np.testing.assert_array_equal(recording, [expected, *VALUES[1:ROWS, :3]])


def test_a_header_of_the_channels_names_gives_their_order(tmp_path):
    assert_whole(rp.read(write(tmp_path, header="time2\ttime0\ttime1")), columns=(1, 2, 0))


def test_sidecars_are_inherited_from_the_folders_above(tmp_path):
    path = write(tmp_path)
    sidecar(path, "channels.tsv").rename(tmp_path / "tracksys-imu_channels.tsv")
    sidecar(path, "motion.json").write_text('{"TaskName": "walk"}')
    (tmp_path / "motion.json").write_text('{"SamplingFrequency": 10}')
    (tmp_path / "task-walk_motion.json").write_text('{"SamplingFrequency": 50}')
    (tmp_path / "task-work_motion.json").write_text('{"SamplingFrequency": 20}')
    assert_whole(rp.read(path), rate=50)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda root: write(root, channels=IMU[:2]), "3 columns, but its _channels.tsv lists 2"),
        (lambda root: write(root, channels=[*IMU, LATENCY]), "3 columns, but its _channels.tsv lists 4"),
        (lambda root: write(root, SamplingFrequency="fast"), "SamplingFrequency .* not 'fast'"),
        (lambda root: write(root, acquired="3/4/24"), "acq_time"),
        (lambda root: sidecar(write(root), "channels.tsv").unlink(), "no _channels.tsv"),
        (lambda root: sidecar(write(root), "motion.json").unlink(), "no _motion.json"),
        (lambda root: sidecar(write(root), "motion.json").write_text("{"), "_motion.json is not JSON"),
    ],
)
def test_a_fault_in_a_sidecar_is_named(spoil, message, tmp_path):
    spoil(tmp_path)
    with pytest.raises(rp.InputError, match=rf"_motion\.tsv: .*{message}"):
        rp.read(next(tmp_path.rglob("*_motion.tsv")))


@pytest.fixture
def study(tmp_path):
    root = tmp_path / "studies" / "gait"
    for first, (subject, session) in enumerate([("01", "pre"), ("01", "post"), ("02", "pre")]):
        write(root, subject, session, row=partial(cells, delimiter="\t", first=first))
    write(root / "derivatives" / "filtered", "01", "pre")
    (root / "sourcedata").mkdir()
    (root / "sourcedata" / "walk.csv").write_text(table("t,x,y,z", lambda row: f"{row / 100},{cells(row)}"))
    (root / "dataset_description.json").write_text('{"Name": "Gait", "BIDSVersion": "1.10.0"}')
    (root / "participants.tsv").write_text("participant_id\tage\tgroup\nsub-01\t71\tpatient\nsub-02\tn/a\tcontrol\n")
    (root / "sub-01" / "sub-01_sessions.tsv").write_text("session_id\tdose\nses-pre\t0\nses-post\t2.5\n")
    return root


@pytest.mark.parametrize("source", ["gait", ".", "gait/**/*.tsv"])
def test_a_study_gives_subjects_visits_and_metadata(study, source):
    loaded = load_study(str(study.parent / source))
    [note] = loaded.notes
    assert "not among the motion recordings" in note and "derivatives" in note and "channels" not in note
    specs = loaded.recordings
    assert [(spec.subject, spec.name) for spec in specs] == [
        (f"sub-{subject}", f"ses-{session}_task-walk_tracksys-imu")
        for subject, session in (("01", "post"), ("01", "pre"), ("02", "pre"))
    ]
    walk = {"task": "walk", "tracksys": "imu"}
    assert specs[0].metadata == {"age": 71, "group": "patient", "dose": 2.5, "session": "post", **walk}
    assert specs[2].metadata == {"age": None, "group": "control", "session": "pre", **walk}


def test_a_run_follows_the_sidecars(study, tmp_path, pinned):
    def run(**options):
        rp.run(study, tmp_path / "out.zarr", model=pinned, threads=1, **options)
        return rp.open_results(tmp_path / "out.zarr", "summary").to_dataset()

    summary = run()
    assert summary.status.values.tolist() == ["done"] * 3
    assert summary.group.values.tolist() == ["patient", "patient", "control"]
    next(study.glob("sub-02/**/*_motion.json")).write_text('{"SamplingFrequency": 50}')
    np.testing.assert_allclose(run(overwrite=True).rate, [100, 100, 50])

"""The registry, and the files that labs keep: workbooks, MATLAB and JSON."""

import datetime
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import rnsgp_pipe as rp
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import ReadOptions, is_candidate, is_recording, limits, registry
from tests.readers.devices import MOMENT, archive, ods, xlsx
from tests.readers.helpers import ACC, EPOCH, GYR, START, VALUES, assert_whole, cells, read, seconds, table

N = 60
TIME = np.arange(N) / 100
DATA = VALUES[:N]
TEXT = table("time (s),x,y,z", lambda n: f"{n / 100},{cells(n)}", N)


def rows(header=("time (s)", "ax", "ay", "az"), time=lambda n: n / 100, first=0):
    return [list(header)] + [[time(n), *DATA[n, first : first + 3].tolist()] for n in range(N)]


@pytest.fixture
def acme(monkeypatch):
    monkeypatch.setattr(registry, "ADDED", {})

    @rp.register_format("acme", suffixes=["ACME"], signature=b"AC.E")
    def _(file):
        file.seek(4)
        while data := file.read(24 * 25):
            frame = pd.DataFrame(np.frombuffer(data).reshape(-1, 3), columns=["ax", "ay", "az"])
            frame.attrs = {"sample_rate": 100, "sensor_range": 16}
            yield frame

    return b"AC.E" + DATA[:, :3].tobytes()


def test_a_users_format_is_found_by_its_bytes_its_suffix_and_its_name(acme, write):
    for path in (write(acme, "misnamed.csv"), write(archive({"walk.acme": acme}), "walk.zip")):
        assert_whole(recording := read(path), rows=N)
    assert (recording.attrs["format"], json.loads(recording.attrs["sensor_range"])["acc_x"]) == ("acme", [-16, 16])
    assert_whole(read(write(b"ACME" + acme[4:]), format="acme"), rows=N)
    assert is_candidate("ann/walk.acme.gz")
    with pytest.raises(InputError, match="no built-in one has"):
        rp.register_format("cwa")


def test_a_users_format_travels_to_another_process(acme, write):
    code = "import pickle, sys, rnsgp_pipe as rp; o = pickle.load(sys.stdin.buffer); "
    code += "print(rp.read(sys.argv[1], **o.to_mapping()).shape)"
    options = pickle.dumps(ReadOptions(format="acme"))
    done = subprocess.run([sys.executable, "-c", code, write(acme)], input=options, capture_output=True, timeout=300)
    assert done.stdout.decode().strip() == f"({N}, 3)", done.stderr


def test_the_docs_tables_are_the_registrys():
    page = (Path(__file__).parents[2] / "docs/formats.md").read_text("utf-8")
    for markdown in registry.markdown_tables():
        assert markdown in page, f"docs/formats.md should have:\n{markdown}"


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (b"\x02\x50\x00\x00" + bytes(600), "gait", "C3D.*ezc3d"),
        (b"#ROSBAG V2.0\n" + bytes(99), "imu.csv", "ROS bag.*rostopic"),
        (b"SQLite format 3\0" + bytes(99), "imu.db3", "ROS 2 bag"),
        (b"SQLite format 3\0" + bytes(99), "wrist.agd", "read the .gt3x"),
        (bytes(range(256)), "thigh.datx", "activPAL.*PALanalysis"),
        (archive({"acc.npy": b"\x93NUMPY"}), "walk.npz", "NumPy"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_known_format_that_is_not_read_is_named(content, name, message, write):
    with pytest.raises(InputError, match=message):
        read(write(content, name))


def test_a_missing_library_names_the_extra(write, monkeypatch):
    monkeypatch.delitem(sys.modules, "rnsgp_pipe.readers.formats.edf", raising=False)
    monkeypatch.setitem(sys.modules, "edfio", None)
    with pytest.raises(InputError, match=r"needs edfio: pip install 'rnsgp-pipe\[formats\]'"):
        read(write(b"\xffBIOSEMI" + bytes(300)))


def mat(version="5", **variables):
    scipy.io.savemat(saved := io.BytesIO(), variables, format=version, do_compression=version == "5")
    return saved.getvalue()


def mat73(**variables):
    """As MATLAB writes it: HDF5 behind a text header, with every array transposed."""

    def put(group, items):
        for name, value in items.items():
            if isinstance(value, dict):
                put(group.create_group(name), value)
            else:
                group[name] = np.atleast_2d(value).T.astype(float)
            group[name].attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(value, dict) else "double")

    with h5py.File(saved := io.BytesIO(), "w", userblock_size=512) as file:
        put(file, variables)
    return b"MATLAB 7.3 MAT-file".ljust(512) + saved.getvalue()[512:]


def test_in_a_folder_the_content_decides_where_the_suffix_does_not():
    people = [["subject", "age", "height"], *([n, 20 + n % 9, 170] for n in range(80))]
    files = {
        "s1/imu.log": (table("", lambda n: cells(n, 6, "\t")).encode(), True),
        "s1/run.log": (
            table("", lambda n: f"2024-03-15 10:00:{n % 60:02} INFO wrote block {n} of the file").encode(),
            False,
        ),
        "s1/phone.zip": (archive({"Accelerometer.csv": TEXT, "Gyroscope.csv": TEXT}), True),
        "s1/cut.zip": (archive({"walk.csv": TEXT})[:-30], True),
        "photos.zip": (archive({"a.jpg": b"\xff\xd8"}), False),
        "backup.zip": (archive({"s1/walk.csv": TEXT, "s2/walk.csv": TEXT}), False),
        "s1/walk.xlsx": (xlsx(data=rows()), True),
        "s1/sides.xlsx": (xlsx(left=rows(), right=rows()), True),
        "people.xlsx": (xlsx(people=people), False),
        "s1/walk.mat": (mat(acc=DATA[:, :3]), True),
        "fit.mat": (mat(gains=np.eye(3)), False),
        "dataset_description.json": (b'{"Name": "gait", "BIDSVersion": "1.9.0"}', False),
        "s1/broken.csv": (b"\0\1\2", True),
        "s1/gait.c3d": (b"\x02\x50\x00\x00", False),
    }
    found = {name: is_recording(name, lambda data=data: io.BytesIO(data)) for name, (data, _) in files.items()}
    assert found == {name: counts for name, (_, counts) in files.items()}


TIMES = {
    "dates": lambda n: MOMENT + datetime.timedelta(milliseconds=10 * n),
    "Unix ms": lambda n: EPOCH * 1000 + 10 * n,
    "text": lambda n: f"2024-03-15T10:00:00.{n:02}",
}


@pytest.mark.parametrize(("save", "time"), [*((xlsx, time) for time in TIMES), (ods, "Unix ms")])
def test_a_workbook_reads_as_text_does(save, time, write):
    data = [["Gait study"], [], *rows(("time", "Acc X (g)", "Acc Y (g)", "Acc Z (g)"), TIMES[time])]
    recording = read(write(save(notes=[["visit", 2], ["strap loose"]], data=data)))
    assert_whole(recording, rows=N)
    assert (recording.time.values[0], list(recording.units.values)) == (START, ["g"] * 3)


def test_times_of_day_in_a_workbook(write):
    for time in (lambda n: TIMES["dates"](n).time(), lambda n: datetime.timedelta(hours=30, milliseconds=10 * n)):
        assert_whole(read(write(xlsx(data=rows(("time", "ax", "ay", "az"), time)))), rows=N)


def test_the_choice_of_sheet(write):
    path = write(xlsx(left=rows(), right=rows(first=3)), "walk.xlsx")
    with pytest.raises(InputError, match=r"2 recordings \('left', 'right'\).*--sheet"):
        read(path)
    for sheet in ("right", 1):
        assert_whole(read(path, sheet=sheet), rows=N, columns=(3, 4, 5))
    bare = ("time (s)", "x", "y", "z")
    sensors = read(write(xlsx(Gyroscope=rows(bare, first=3), Accelerometer=rows(bare))))
    assert list(sensors.channel.values) == ACC + GYR
    assert_whole(sensors, rows=N, columns=range(6))


@pytest.mark.parametrize(
    "save", [lambda data: xlsx(data=data), lambda data: pd.DataFrame(data).to_csv(header=False, index=False)]
)
def test_a_second_table_in_the_margin_is_left_out(save, write):
    data = [row + ([None, n, 2.5, 3.5] if n > 5 else [None] * 4) for n, row in enumerate(rows())]
    recording = read(write(save(data)))
    assert_whole(recording, rows=N)
    assert "beyond the empty column 4" in recording.attrs["warnings"]


def test_text_that_is_named_as_a_workbook(write):
    assert_whole(read(write(TEXT.replace(",", "\t"), "export.xls", "utf-16")), rows=N)


def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_loaded(write):
    with zipfile.ZipFile(io.BytesIO(xlsx(data=rows()))) as book:
        members = {name: book.read(name).replace(b'r="D61"', b'r="XFD1048576"') for name in book.namelist()}
    with pytest.raises(InputError, match=f"limit of {limits.EMPTY_CELLS:,} mostly empty cells"):
        read(write(archive(members)))


MATLAB = {
    "matrices and a rate": {"acc": DATA[:, :3], "gyro": DATA[:, 3:6].T, "Fs": 100, "R": np.eye(3)},
    "vectors and a time": {"t": TIME, **dict(zip(["ax", "ay", "az", "gx", "gy", "gz"], DATA.T, strict=False))},
    "a struct": {"imu": {"time": TIME, "accel": DATA[:, :3], "gyr": DATA[:, 3:6]}, "force": VALUES[:, 0]},
    "a struct for each": {"acc": dict(zip("xyz", DATA.T, strict=False)), "gyr": {"data": DATA[:, 3:6]}, "rate": 100},
    "time in the matrices": {"acc": np.c_[TIME, DATA[:, :3]], "gyr": np.c_[TIME, DATA[:, 3:6]]},
}


@pytest.mark.parametrize("save", [mat, mat73])
@pytest.mark.parametrize("layout", MATLAB)
def test_matlab(save, layout, write):
    recording = read(write(save(**MATLAB[layout])))
    assert list(recording.channel.values) == ACC + GYR
    assert_whole(recording, rows=N, columns=range(6))


def test_a_plain_matlab_matrix(write):
    data = np.c_[TIME, DATA[:, :3]]
    assert_whole(read(write(mat("4", data=data), "old.mat")), rows=N)
    labelled = read(write(mat(data=data, labels=np.array(["time", "az", "ay", "ax"], object))))
    assert_whole(labelled, rows=N, columns=(2, 1, 0))


def test_the_choice_of_matlab_variable(write):
    trials = np.array([{"acc": DATA[:, :3]}, {"acc": DATA[:, 3:6]}], object)
    path = write(mat(trial=trials, fs=100))
    with pytest.raises(InputError, match=r"several recordings.*--variable.*trial\(2\)\.acc \(60×3\)"):
        read(path)
    assert_whole(read(path, variable="trial(2)"), rows=N, columns=(3, 4, 5))
    uneven = {"acc": DATA[:, :3], "mag": DATA[:20, 3:6]}
    with pytest.raises(InputError, match="differ in length"):
        read(write(mat(**uneven, fs=100)))
    both = read(write(mat(**uneven, fs_acc=100, fs_mag=25)))
    np.testing.assert_allclose(seconds(both[:, 3].dropna("time")), np.arange(20) / 25)


def records(sensor, first, step=1):
    for n in range(0, N, step):
        stamp = {"sensor": sensor, "time": str(EPOCH * 10**9 + n * 10**7 + 1), "seconds_elapsed": str(n / 100)}
        yield stamp | {axis: str(DATA[n, first + column]) for column, axis in reversed(list(enumerate("xyz")))}


def as_pushed(every):
    payload = [
        {"name": r["sensor"].lower(), "time": int(r["time"]), "values": {a: r.get(a) for a in "xyz"}} for r in every
    ]
    return "\n".join(json.dumps({"messageId": n, "payload": payload[n : n + 50]}) for n in range(0, len(payload), 50))


@pytest.mark.parametrize("spell", [json.dumps, lambda every: json.dumps(every, indent=2), as_pushed])
def test_sensor_loggers_json(spell, write, monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 9000)
    every = [*records("Gyroscope", 3, 2), *records("Gravity", 6), *records("TotalAcceleration", 0)]
    path = write(spell([*every, {"sensor": "Metadata", "time": "0", "device name": "a},{b"}]), "walk.json")
    recording = read(path)
    assert list(recording.channel.values) == ACC + GYR
    assert_whole(recording[:, :3], rows=N)
    np.testing.assert_array_equal(recording[::2, 3:], DATA[::2, 3:6])
    assert recording.time.values[0] == START + np.timedelta64(1, "ns")
    assert_whole(read(path, variable="Gravity"), rows=N, columns=(6, 7, 8))


def test_json_that_is_cut_short_or_no_list_of_samples(write):
    recording = read(write(json.dumps(list(records("Accelerometer", 0)))[:-20], "walk.json"))
    assert_whole(recording, rows=N - 1)
    assert "middle of a record" in recording.attrs["warnings"]
    with pytest.raises(InputError, match="not a list of records"):
        read(write("[1, 2, 3]", "walk.json"))

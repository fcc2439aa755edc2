"""Archives, Parquet, netCDF, Zarr, objects in memory and long tables."""

import bz2
import gzip
import io
import json
import lzma
import random
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from rnsgp_pipe.errors import InputError
from tests.readers.helpers import ACC, GYR, ROWS, START, VALUES, assert_whole, cells, read, repairs, stamp, table

TEXT = table("time,ax,ay,az", lambda n: f"{stamp(n)},{cells(n)}")
TIMES = START + np.arange(ROWS) * np.timedelta64(10, "ms")
FRAME = pd.DataFrame(VALUES[:ROWS, :3], columns=ACC)


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"export/{name}.csv", content)
    return packed.getvalue()


PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zip": lambda data: zipped(walk=data)}


@pytest.mark.parametrize("suffix", PACKERS)
def test_an_archive_is_known_by_its_bytes(suffix, write):
    for content in (TEXT.encode(), TEXT.encode("utf-16"), FRAME.assign(time=TIMES).to_parquet()):
        assert_whole(read(write(PACKERS[suffix](content), "misnamed.csv")))


@pytest.mark.parametrize("suffix", PACKERS)
def test_a_damaged_archive_says_so(suffix, write):
    data = PACKERS[suffix](TEXT.encode())
    for spoilt in (data[:-100], data[:500] + bytes(8) + data[508:]):
        with pytest.raises(InputError, match="damaged or cut short"):
            read(write(spoilt, f"walk.csv.{suffix}"))


def test_a_zip_of_several_sensors_is_one_recording(write):
    bare = table("time (s),x,y,z", lambda n: f"{n / 100},{cells(n)}")
    members = {"Gyroscope": bare, "Accelerometer": bare, "AccelerometerUncalibrated": bare, "Magnetometer": ""}
    path = write(zipped(**members, Location=bare, Metadata="version\n3\n"), "export.zip")
    recording = read(path)
    assert list(recording.channel.values) == ACC + GYR
    assert_whole(recording, columns=(0, 1, 2, 0, 1, 2))
    assert "'AccelerometerUncalibrated.csv', 'Location.csv' passed over" in recording.attrs["warnings"]
    with pytest.raises(InputError, match=r"holds 2 recordings \('ann_acc.csv', 'bob_acc.csv'\).*--variable"):
        read(write(zipped(ann_acc=bare, bob_acc=bare), "people.zip"))
    assert list(read(path, variable="Gyroscope.csv").channel.values) == ["gyr_x", "gyr_y", "gyr_z"]
    assert list(read(path, variable="Accelerometer.csv").channel.values) == ACC


def test_a_url():
    with fsspec.open("memory://readers/walk.csv", "w") as file:
        file.write(TEXT)
    assert_whole(read("memory://readers/walk.csv"))


FRAMES = {
    "a column of dates": FRAME.assign(time=TIMES),
    "dates in ms": FRAME.assign(when=TIMES.astype("M8[ms]")),
    "dates as text": FRAME.assign(time=TIMES.astype(str)),
    "Unix ns": FRAME.assign(timestamp=TIMES.view(np.int64)),
    "an index of dates": FRAME.set_index(TIMES),
    "an index in a zone": FRAME.set_index(pd.DatetimeIndex(TIMES, tz="UTC").tz_convert("Asia/Tokyo")),
    "an index of durations": FRAME.set_index(TIMES - START),
    "an index of seconds": FRAME.set_index(np.arange(ROWS) / 100),
    "nullable numbers and a label": FRAME.convert_dtypes().assign(time=TIMES, label=pd.Categorical(["sit"] * ROWS)),
    "numbers as text": FRAME.astype(str).assign(time=TIMES),
    "shuffled rows": FRAME.assign(time=TIMES).sample(frac=1, random_state=0),
    "two levels of names": FRAME.set_axis(pd.MultiIndex.from_product([["acc"], list("xyz")]), axis=1).set_index(TIMES),
}


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("saved", [False, True], ids=["DataFrame", "Parquet"])
def test_a_typed_table(kind, saved, write):
    frame = FRAMES[kind].copy()
    recording = read(write(frame.to_parquet(row_group_size=150), "walk.parquet") if saved else frame)
    assert_whole(recording)
    assert list(recording.channel.values) == ACC
    assert recording.time.values[0] == (np.timedelta64(0) if kind.endswith(("durations", "seconds")) else START)
    pd.testing.assert_frame_equal(frame, FRAMES[kind])


def test_a_frame_with_no_time_needs_a_rate():
    with pytest.raises(InputError, match=r"^DataFrame: .*give sample_rate"):
        read(FRAME)
    assert_whole(read(FRAME, sample_rate=50), rate=50)
    assert_whole(read(FRAME["acc_y"], sample_rate=50), rate=50, columns=[1])


DATASETS = {
    "a variable a channel": xr.Dataset({name: ("time", FRAME[name], {"units": "g"}) for name in ACC}, {"time": TIMES}),
    "channel first": xr.Dataset(
        {"acc": (("axis", "time"), FRAME.values.T, {"units": "g"})}, {"time": TIMES, "axis": list("xyz")}
    ),
    "elapsed seconds": xr.Dataset(
        {"acc": (("t", "axis"), FRAME.values, {"units": "g"})}, {"t": ("t", np.arange(ROWS) / 100, {"units": "s"})}
    ),
    "only a rate": xr.Dataset({"acc": (("n", "axis"), FRAME.values, {"units": "g"})}, attrs={"sample_rate": 100}),
}
SAVERS = {
    "walk.nc": lambda data, path: data.to_netcdf(path, engine="scipy"),
    "walk.nc4": lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
    "walk.zarr": lambda data, path: data.to_zarr(path, consolidated=False),
    "old.zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
}


@pytest.mark.filterwarnings("ignore:.*Zarr V3 specification")
@pytest.mark.parametrize("name", [None, *SAVERS])
def test_labelled_arrays(name, tmp_path):
    # What `read` returns can be saved as it is, and read again.
    for n, dataset in enumerate([*DATASETS.values(), read(FRAMES["a column of dates"], units="g")]):
        if name:
            SAVERS[name](dataset, tmp_path / f"{n}{name}")
        recording = read(tmp_path / f"{n}{name}" if name else dataset)
        assert_whole(recording)
        assert (list(recording.channel.values), list(recording.units.values)) == (ACC, ["g"] * 3)


def test_a_group_is_chosen_with_variable(tmp_path):
    left = DATASETS["a variable a channel"]
    xr.DataTree.from_dict({"left": left, "right": -left}).to_netcdf(tmp_path / "both.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=r"--variable.*left, right"):
        read(tmp_path / "both.nc")
    assert_whole(-read(tmp_path / "both.nc", variable="right"))


@pytest.mark.parametrize("role", ["filters", "compressor"])
def test_a_pickled_zarr_array_is_refused_unread(role, tmp_path):
    DATASETS["a variable a channel"].to_zarr(tmp_path / "walk.zarr", zarr_format=2, consolidated=False)
    metadata = tmp_path / "walk.zarr/time/.zarray"
    codec = {"id": "pickle", "protocol": 5}
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {role: [codec] if role == "filters" else codec}))
    with pytest.raises(InputError, match="stored with pickle"):
        read(tmp_path / "walk.zarr")


@pytest.mark.parametrize("name", ["walk.parquet", "walk.nc", "walk.nc4"])
def test_a_file_cut_short_says_so(name, tmp_path):
    path = tmp_path / name
    SAVERS.get(name, lambda data, path: data.to_dataframe().to_parquet(path))(DATASETS["a variable a channel"], path)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="damaged or cut short"):
        read(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"time,ax,ay,az\n", "no data rows"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "workbook is damaged.*save the sheet as CSV"),
        (random.Random(0).randbytes(5000), "neither text nor a known binary format"),
    ],
    ids=["empty", "only a header", "workbook", "noise"],
)
def test_what_is_no_recording_is_named(content, message, write):
    with pytest.raises(InputError, match=message):
        read(write(content))


SUBJECTS = ["007", "7", "Zoë/../x"]
ORDERS = {
    "grouped": [(s, n) for s in range(3) for n in range(ROWS)],
    "interleaved": [(s, n) for n in range(ROWS) for s in range(3)],
    "shuffled": random.Random(0).sample([(s, n) for s in range(3) for n in range(ROWS)], 3 * ROWS),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", ["text", "DataFrame", "Parquet"])
def test_a_long_table(order, kind, write, any_blocks):
    rows = [(SUBJECTS[s], n / 100, *VALUES[n, 3 * s : 3 * s + 3]) for s, n in ORDERS[order]]
    frame = pd.DataFrame(rows, columns=["participant", "time", *ACC])
    source = frame if kind == "DataFrame" else write(frame.to_csv() if kind == "text" else frame.to_parquet())
    together = read(source)
    assert together.dims == ("subject", "time", "channel")
    assert sorted(together.subject.values) == SUBJECTS
    for s, subject in enumerate(SUBJECTS):
        assert_whole(together.sel(subject=subject), columns=range(3 * s, 3 * s + 3))
    assert_whole(read(source, subject="7"), columns=(3, 4, 5))
    with pytest.raises(InputError, match=r"no subject '8'.*'007'"):
        read(source, subject="8")


def test_a_subject_dimension():
    array = xr.DataArray(
        VALUES[:ROWS, :6].reshape(ROWS, 2, 3), {"time": TIMES, "subject": ["a", "b"], "channel": ACC}, name="imu"
    )
    assert_whole(read(array, subject="b"), columns=(3, 4, 5))


def test_a_subject_named_on_its_first_row_only(write):
    rows = table("subject,t,ax,ay,az", lambda n: f"{'AB'[n // 200] * (n % 200 == 0)},{n % 200 / 100},{cells(n)}")
    recording = read(write(rows), subject="B")
    np.testing.assert_array_equal(recording, VALUES[200:ROWS, :3])
    assert repairs(recording) == {"subjects_filled_down": ROWS - 2}


def test_sensors_that_take_turns_are_kept_apart(write):
    rows = table("t,sensor,x,y,z", lambda n: f"{n / 100},ACC,{cells(n)}\n{n / 100 + 0.001:.3f},GYR,{cells(n, first=3)}")
    recording = read(write(rows), subject="GYR")
    assert_whole(recording, columns=(3, 4, 5))
    assert "a recording of its own" in recording.attrs["warnings"]

"""`xr.open_dataset` of a recording's file."""

import gc
import gzip
import pickle
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.backend import RecordingBackend
from rnsgp_pipe.readers.table import SampleBlock
from rnsgp_pipe.store import decoded, time_index
from tests.readers import devices
from tests.readers.helpers import cells, read, table

COUNTS = np.random.default_rng(0).integers(-2000, 2000, (2400, 3))
TEXT = table("time (s),x (g),y (g),z (g)", lambda row: f"{row / 100},{cells(row)}", 1000)
FILES = {
    "wrist.cwa": devices.cwa(COUNTS),
    "wrist.bin": devices.geneactiv(COUNTS),
    "wrist.gt3x": devices.gt3x(devices.gt3x_log(COUNTS)),
    "wrist.edf": devices.edf({"acc_x": COUNTS[:, 0].reshape(-1, 100), "gyr_x": COUNTS[:600, 1].reshape(-1, 25)}),
    "wrist.csv.gz": gzip.compress(TEXT.encode()),
    "disordered.csv": table("time (s),x,y,z", lambda row: f"{(row + 300) % 1000 / 100},{cells(row)}", 1000).encode(),
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Where the decoded samples wait. Small files have several chunks here, and a lazy index."""
    monkeypatch.setattr(decoded, "CHUNK_ROWS", 256)
    monkeypatch.setattr(time_index, "LOADED_STAMPS", 500)
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture
def wrist(tmp_path):
    (tmp_path / "wrist.cwa").write_bytes(FILES["wrist.cwa"])
    return tmp_path / "wrist.cwa"


def open_dataset(path, **options):
    return xr.open_dataset(path, engine=RecordingBackend, **options)


@pytest.mark.filterwarnings("ignore::rnsgp_pipe.ReadWarning")
@pytest.mark.parametrize("name", FILES)
def test_any_selection_is_that_of_read(name, tmp_path):
    (tmp_path / name).write_bytes(FILES[name])
    assert RecordingBackend().guess_can_open(tmp_path / name)
    dataset, whole = open_dataset(tmp_path / name, cache=False), read(tmp_path / name)
    assert dataset.attrs == whole.attrs
    assert [variable.attrs.get("units", "") for variable in dataset.values()] == list(whole.units)
    for rows in (slice(None), slice(250, 520), slice(256, 512), slice(None, None, -97), [900, 3, 3], -1, slice(5, 5)):
        part = dataset.isel(time=rows)
        np.testing.assert_array_equal(part.time, whole.time[rows])
        np.testing.assert_array_equal(part.to_dataarray().T, whole[rows])


def test_opening_loads_nothing_and_a_slice_only_its_chunks(wrist, monkeypatch):
    spans, original = [], decoded._ChunkFile.read
    monkeypatch.setattr(decoded._ChunkFile, "read", lambda *given: spans.append(given[1:]) or original(*given))
    for chunks in (None, {}):
        dataset = open_dataset(wrist, chunks=chunks)
        assert dataset.acc_y.sel(time="2024-03-15T10:00:07").values.tolist() == (COUNTS[700:800, 1] / 256).tolist()
        assert max(stop - start for _, start, stop in spans) <= 256
        assert {column for column, _, _ in spans} == {0, 2}


def test_rows_that_are_sent_again_in_order_replace_the_first_ones():
    time, values = np.arange(600), COUNTS[:600].astype(float)
    blocks = [SampleBlock(time[300:], values[300:]), SampleBlock(time, values, restart=True)]
    file = decoded._ChunkFile(blocks)
    assert file.rows == 600
    np.testing.assert_array_equal(file.read(0, 0, 600), time)
    np.testing.assert_array_equal(file.read(1, 0, 600).view(float), values[:, 0])


def test_the_temporary_file_goes_and_the_data_stay_at_hand(wrist, scratch):
    with open_dataset(wrist, cache=False) as dataset:
        travelled = pickle.loads(pickle.dumps(dataset))
        assert len(list(scratch.iterdir())) == 1
    assert not list(scratch.iterdir())
    for copy in (dataset, travelled):
        np.testing.assert_array_equal(copy.acc_x, COUNTS[:, 0] / 256)
    del dataset, travelled, copy
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_file_that_has_changed_is_not_read_under_its_old_times(wrist):
    dataset = open_dataset(wrist)
    dataset.close()
    wrist.write_bytes(devices.cwa(COUNTS + 1))
    with pytest.raises(rp.InputError, match=r"wrist\.cwa: the file has changed"):
        dataset.load()


def test_the_options_of_read_apply(tmp_path):
    path = tmp_path / "people.csv"
    path.write_text(table("subject,x (g),y (g),z (g)", lambda row: f"{'ab'[row // 200]},{cells(row)}"))
    everyone = open_dataset(path, sample_rate=50, drop_variables="acc_z")
    assert list(everyone) == ["acc_x", "acc_y"] and everyone.acc_x.attrs == {"units": "g"}
    one = open_dataset(path, sample_rate=50, subject="b")
    xr.testing.assert_identical(one.acc_x, everyone.acc_x.sel(subject="b"))
    with pytest.raises(rp.InputError, match="no subject 'c'"):
        open_dataset(path, sample_rate=50, subject="c")


def test_smoothing_gives_what_it_does_of_read(tmp_path, pinned):
    (tmp_path / "walk.csv").write_text(TEXT)
    expected = rp.smooth(read(tmp_path / "walk.csv"), pinned)
    xr.testing.assert_equal(rp.smooth(open_dataset(tmp_path / "walk.csv"), pinned).signal, expected.signal)


def test_the_files_of_other_engines_are_left_to_them(tmp_path):
    files = {"a.nc": b"CDF\x01", "a.h5": b"\x89HDF", "a.dat": b"\x89HDF", "a.bin": b"GRIB\0", "a.zarr.zip": b"PK"}
    files |= {"a.nc.gz": b"", "a.json": b'{"version": 1, "refs": {}}', "a.tif": b"II*\0"}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "a.zarr").mkdir()
    for path in (*tmp_path.iterdir(), "s3://bucket/a.zarr", b"CDF\x01", {}):
        assert not RecordingBackend().guess_can_open(path), path


def test_the_entry_point_imports_nothing_heavy():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    module, _, name = project["entry-points"]["xarray.backends"]["rnsgp"].partition(":")
    code = f"""import sys, xarray
before = set(sys.modules)
from {module} import {name}
{name}().guess_can_open("a.nc")
print(*set(sys.modules) - before)"""
    added = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    packages = {name.partition(".")[0] for name in added} - sys.stdlib_module_names
    assert "rnsgp_pipe" in packages and packages <= {"rnsgp_pipe", "lazy_loader", "wrapt"}

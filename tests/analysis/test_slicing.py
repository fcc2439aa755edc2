"""A minute out of a long recording costs a minute's chunks."""

import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.files.folder import Folder
from rnsgp_pipe.store import time_index

CATALOG = "version: 1\nentries: {long: {simulated: {seed: 1, duration: 7200}}}"
PATH = "subjects/long/simulated"
MODEL = rp.StateSpaceNSGP(
    noise_variance=4e-4, length_scale=rp.Process(0.0, magnitude=0.0), magnitude=rp.Process(0.0, magnitude=0.0)
)


@pytest.fixture(scope="module")
def long_store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    (folder / "c.yaml").write_text(CATALOG)
    rp.run(folder / "c.yaml", folder / "out.zarr", model=MODEL, threads=1)
    return folder / "out.zarr"


@pytest.fixture
def share_read(long_store, monkeypatch):
    """The share of a variable's stored bytes that has been read. Time stamps stay on disk, as they do for a week."""
    monkeypatch.setattr(time_index, "LOADED_STAMPS", 100_000)
    get, reads = Folder.get, {}

    def counted(self, key, start=None, stop=None):
        found = get(self, key, start, stop)
        reads[key, (start, stop)] = 0 if found is None else len(found)
        return found

    def share(name):
        stored = sum(file.stat().st_size for file in (long_store / PATH / name).rglob("*") if file.is_file())
        return sum(size for (key, _), size in reads.items() if key.startswith(f"{PATH}/{name}/")) / stored

    monkeypatch.setattr(Folder, "get", counted)
    return share


def test_selecting_a_minute(long_store, share_read):
    result = rp.open_results(long_store, PATH).to_dataset()
    minute = result.signal.sel(time=slice("2025-01-06 09:40", "2025-01-06 09:40")).values
    assert minute.shape == (6000, 3)
    # Two hours are 44 chunks: a minute lies in one or two, and bisection finds each end in six.
    assert 0 < share_read("signal") < 2.5 / 44
    assert 0 < share_read("time") < 12 / 44
    assert share_read("observed") == 0
    np.testing.assert_array_equal(minute, result.signal.values[240_000:246_000])
    assert share_read("signal") > 0.9


def test_exporting_a_minute(long_store, share_read, tmp_path):
    (path,) = rp.export(long_store, tmp_path / "minute.parquet", start=2400, end=2459.99, variables="signal")
    assert len(pd.read_parquet(path)) == 6000 * 3
    assert 0 < share_read("signal") < 2.5 / 44
    assert share_read("observed") == 0

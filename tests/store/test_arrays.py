"""Our shards against zarr-python's reading of them, and the small pure parts of the store."""

import tempfile

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from rnsgp_pipe.catalog.study import Location
from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.files.folder import folder_at, to_json
from rnsgp_pipe.models.variables import round_result
from rnsgp_pipe.pipeline.stages.grid import in_long_gap, neighbours, sightings
from rnsgp_pipe.store.arrays import OTHER_SEPARATOR, Array, Tiling, chunk_keys
from rnsgp_pipe.store.nodes import Names, safe_name


@settings(max_examples=40)
@given(
    rows=st.integers(1, 200),
    chunk=st.integers(1, 40),
    chunks=st.integers(1, 4),
    columns=st.sampled_from([None, 1, 3]),
    dtype=st.sampled_from(["float64", "int64", "bool"]),
    separator=st.sampled_from("./"),
    data=st.data(),
)
def test_zarr_reads_what_we_write(rows, chunk, chunks, columns, dtype, separator, data):
    values = np.random.default_rng(rows).integers(-2, 3, (columns or 1, rows)).astype(dtype)
    values = values if columns else values[0]
    array = Array("group/a", separator, values.dtype, Tiling.fitted(rows, chunk, chunk * chunks), columns)
    start = data.draw(st.integers(0, rows - 1))
    stop = data.draw(st.integers(start + 1, rows))
    with tempfile.TemporaryDirectory() as path:
        folder = folder_at(path)
        for shard in range(array.tiling.shards):
            folder.write(array.encode(shard, values[..., slice(*array.tiling.span(shard))]))
        folder.write({"group/a/zarr.json": to_json(array.document(["time", "channel"][: values.ndim], {}))})
        np.testing.assert_array_equal(zarr.open_array(f"{path}/group/a", mode="r")[start:stop], values.T[start:stop])
        np.testing.assert_array_equal(array.read(folder, start, stop), values[..., start:stop])
        assert not chunk_keys(folder, "group/a", OTHER_SEPARATOR[separator])
        folder.remove(chunk_keys(folder, "group/a", separator))
        assert folder.walk("group") == ["group/a/zarr.json"]


@pytest.mark.parametrize("name", ["signal", "signal_std", "magnitude"])
@pytest.mark.parametrize("noise", [1e-30, 1e-9, 0.03, 1e6])
@pytest.mark.parametrize("level", [0.0, 1.0, 1e5, 1e11, 1e17])
def test_rounding_stays_far_below_the_noise(name, noise, level):
    exact = noise * (level + np.random.default_rng(0).normal(size=1000))
    exact[5] = np.nan
    rounded = exact.copy()
    round_result(name, rounded, noise)
    np.testing.assert_allclose(rounded, exact, rtol=0, atol=noise / 500)
    assert level > 1e11 or not np.array_equal(rounded, exact, equal_nan=True)


@given(st.lists(st.tuples(st.text("aAß./_~ é\u0301\0:", max_size=3), st.text("aA./", max_size=2)), unique=True))
def test_names_neither_escape_nor_collide(keys):
    names = Names([])
    paths = [names.path(key) for key in keys]
    assert len({path.casefold() for path in paths}) == len(keys)
    for path in paths:
        assert len(parts := path.split("/")) == 3
        assert not any(part == "" or part.startswith((".", "__")) or part.endswith((".", " ")) for part in parts)
    later = Names(zip(keys[::2], paths[::2], strict=True))
    assert [later.path(key) for key in keys[::2]] == paths[::2]


def test_ordinary_names_are_kept_and_reserved_ones_are_not():
    ordinary = ["1A-User10", "José Ñ", "walk_100.000Hz_1.4.5", "被験者1", "trial (2)"]
    assert [safe_name(name) for name in ordinary] == ordinary
    for name in ("NUL", "com1.csv", "zarr.json", "x" * 300):
        assert safe_name(name) != name and len(safe_name(name)) < 255


@given(st.lists(st.booleans(), min_size=1, max_size=30), st.integers(1, 7), st.integers(1, 8))
def test_long_gaps_are_found_across_windows(present, window, longest):
    time = (np.cumsum(np.arange(len(present)) % 3 + 1) - 20) * 10**9
    y = np.where(present, 1.0, np.nan)
    near = neighbours(**sightings(time, y, window))
    for k, start in enumerate(range(0, len(y), window)):
        own = slice(start, start + window)
        times = np.arange(time[own][0], time[own][-1] + 1, 10**9 // 2)
        seen = np.concatenate([near["seen_before"][k : k + 1], time[own][present[own]], near["seen_after"][k : k + 1]])
        known = time[present] / 1e9
        widths = [min(known[known >= t], default=t) - max(known[known <= t], default=t) for t in times / 1e9]
        assert in_long_gap(times, seen, longest).tolist() == [width > longest for width in widths]


def test_credentials_are_scrubbed(monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "from-the-environment")
    place = Location("ftp://ann:pass%21word@127.0.0.1/a.csv", {"client_kwargs": {"token": "from-the-options"}})
    text = f"{place.url} pass!word from-the-options from-the-environment 'http://127.0.0.1/b?sig=abc'"
    assert scrub(text, place) == "ftp://127.0.0.1/a.csv *** *** *** 'http://127.0.0.1/b'"

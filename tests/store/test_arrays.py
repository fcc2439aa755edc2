"""Our shards against zarr-python's reading of them, and against damage."""

import random
import tempfile
from dataclasses import replace

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.integrity import DAMAGES
from rnsgp_pipe.files.folder import folder_at, to_json
from rnsgp_pipe.store.arrays import OTHER_SEPARATOR, Array, DamageError, Tiling, chunk_keys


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


@pytest.mark.parametrize("has_crc", [True, False])
@pytest.mark.parametrize("values", [np.sin(np.arange(600.0)).reshape(2, 300).round(1), np.array([*"ab"] * 150, object)])
def test_damage_to_a_shard_never_gives_other_values(tmp_path, values, has_crc):
    """Without the CRC codec, as after a migration, damaged bytes reach the decompressor."""
    tiling = Tiling(300, 128, 384) if values.ndim > 1 else Tiling(300, 300, 300)
    array = replace(Array.whole("g/a", ".", values), tiling=tiling, has_crc=has_crc)
    array, folder, rng, refused = (
        replace(array, expected=[array.checksums(values)]),
        folder_at(tmp_path),
        random.Random(0),
        0,
    )
    for kind in [*DAMAGES, *["cut"] * 20, *["changed"] * 276]:
        folder.write(array.encode(0, values))
        DAMAGES[kind](tmp_path / array.key(0), rng)
        try:
            np.testing.assert_array_equal(array.read(folder, 0, 300), values)
        except DamageError:
            refused += 1
    assert refused == 300 if has_crc else refused > 150

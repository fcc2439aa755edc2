"""A store as other implementations of Zarr, and plain web servers, see it."""

import json
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import tensorstore
import xarray as xr
import zarr

import rnsgp_pipe as rp

PATH = "subjects/ann/walk"


def test_every_group_has_only_the_fields_of_the_specification(long_lab):
    documents = [json.loads(file.read_text()) for file in long_lab.store.rglob("zarr.json")]
    groups = [document for document in documents if document["node_type"] == "group"]
    assert len(groups) == 7
    for group in groups:
        assert group.keys() <= {"zarr_format", "node_type", "attributes", "consolidated_metadata"}
        if "consolidated_metadata" in group:
            listing = group["consolidated_metadata"]
            assert listing == {"kind": "inline", "must_understand": False, "metadata": listing.get("metadata")}


@pytest.mark.parametrize("path", [PATH, "summary"])
def test_tensorstore_and_zarrs_read_every_array_of_numbers(long_lab, path):
    assert_read_alike(long_lab, path)


def test_they_read_a_lean_store_too(lab):
    lab.write("ann/walk.csv", 1, rows=70_000)
    lab.run(window=512, lean=True)
    assert_read_alike(lab, PATH)


def assert_read_alike(lab, path):
    ours = lab.open(path)
    numeric = [name for name, variable in ours.variables.items() if variable.dtype.kind in "fiubmM"]
    assert len(numeric) > 10
    for name in numeric:
        folder = str(lab.store / path / name)
        expected = ours[name].values.view(np.int64) if ours[name].dtype.kind in "mM" else ours[name].values
        theirs = tensorstore.open({"driver": "zarr3", "kvstore": {"driver": "file", "path": folder}}).result()
        assert theirs.domain.labels == ours[name].dims
        np.testing.assert_array_equal(theirs.read().result(), expected)
        # Unless it is strict, zarrs hands what it cannot read back to zarr-python.
        with zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline", "codec_pipeline.strict": True}):
            np.testing.assert_array_equal(zarr.open_array(folder, mode="r")[:], expected)


def test_the_root_of_an_earlier_release_opens_and_is_mended_by_the_next_run(pair, rnsgp):
    before = pair.tree()
    root = pair.store / "zarr.json"
    root.write_text(json.dumps(json.loads(root.read_text()) | {"consolidated_metadata": {}}))
    xr.testing.assert_identical(pair.tree(), before)
    assert rnsgp("verify", str(pair.store)).code == 0
    pair.run()
    assert "consolidated_metadata" not in json.loads(root.read_text())
    xr.testing.assert_identical(pair.tree(), before)


def test_a_web_server_may_ignore_ranges(long_lab, tmp_path):
    shutil.copytree(long_lab.store, tmp_path / "out.zarr")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            served = rp.open_results(f"http://127.0.0.1:{server.server_port}/out.zarr")[PATH].signal
            for rows in (slice(0, 100), slice(20_000, 20_100), slice(None)):
                xr.testing.assert_identical(served[rows], long_lab.open(PATH).signal[rows])
        finally:
            server.shutdown()

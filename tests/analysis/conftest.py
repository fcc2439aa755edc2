import numpy as np
import pytest
import xarray as xr

import rnsgp_pipe as rp

CATALOG = """\
version: 1
entries:
  markup:
    subject: <script>window.ran = true</script>
    simulated: {seed: 1, duration: 100}
    metadata: {group: control, age: 9, "<i>note": "@SUM(A1)"}
  formula:
    subject: =SUM(A1)
    simulated: {seed: 2, duration: 45}
    metadata: {group: patient, age: 70}
  grid:
    simulated: {seed: 3, duration: 40}
    output: {rate: 20}
    metadata: {group: control, age: 10}
  plain:
    path: [plain.csv, broken.csv]
    subject: "007"
    read: {channels: all}
    metadata: {group: patient}
"""


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """Hostile names, a gap, an even grid, a recording with no dates and other channels, and a failure."""
    folder = tmp_path_factory.mktemp("report")
    t = 5 + np.arange(1500) / 50
    y = 1000 + (t > 12) + np.random.default_rng(0).normal(0, 0.02, len(t))
    y[600:800] = np.nan
    rows = "".join(f"{stamp:.2f},{value:.4f}\n".replace("nan", "") for stamp, value in zip(t, y, strict=True))
    (folder / "plain.csv").write_text(f"time (s),<b>load</b> (N)\n{rows}")
    (folder / "broken.csv").write_text("nothing to read\n")
    (folder / "catalog.yaml").write_text(CATALOG)
    with pytest.warns(UserWarning, match="1 of 5 recordings failed"):
        rp.run(folder / "catalog.yaml", folder / "out.zarr", threads=1)
    return folder / "out.zarr"


@pytest.fixture(scope="session")
def results(store):
    """Each finished recording by its subject, as plain xarray reads it."""
    tree = xr.open_datatree(store, engine="zarr")
    return {node.attrs["subject"]: node.to_dataset().load() for node in tree["subjects"].leaves}

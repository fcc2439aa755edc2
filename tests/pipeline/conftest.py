import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from benchmarks import integrity

# Small windows make small blocks: the long recording has three, and the short ones share a task.
CATALOG = """
version: 1
defaults:
  windows: {window: 64, overlap: 32}
entries:
  long: {simulated: {seed: 1, duration: 100}}
  short: {count: 2, simulated: {seed: 10, duration: 8}}
"""


@pytest.fixture
def write_csv(tmp_path):
    """Writes a file under tmp_path/data: the given times and columns, or else a short random walk."""

    def write(name, t=None, seed=0, **columns):
        t = np.arange(300) / 100 if t is None else np.asarray(t)
        rng = np.random.default_rng(seed)
        columns = columns or {"acc_x": np.cumsum(rng.normal(0, 0.01, len(t))) + rng.normal(0, 0.02, len(t))}
        path = tmp_path / "data" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"time (s)": t, **columns}).to_csv(path, index=False)
        return path

    return write


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def stored(store):
    """Runs a source of one recording into `store`, and loads its result."""

    def run(source, **options):
        assert not rp.run(source, store, threads=1, **options).failed
        (result,) = integrity.recordings_in(rp.open_results(store)).values()
        return result

    return run


class Reference:
    """A small study and its undisturbed store."""

    def __init__(self, folder):
        self.catalog, self.store = folder / "catalog.yaml", folder / "reference.zarr"
        self.catalog.write_text(CATALOG)
        rp.run(self.catalog, self.store, threads=1)
        self.digests = integrity.file_digests(self.store)
        self.whole = integrity.recordings_in(rp.open_results(self.store))

    def check_resumes(self, store):
        """The store shows nothing unfinished, and a run that solves only what is left makes it identical."""
        published = integrity.check_shows_only_whole_results(store, self.whole)
        left = integrity.blocks_left(store, integrity.block_counts(self.whole), published)
        with integrity.counting_solves() as solved:
            rp.run(self.catalog, store, threads=1)
        assert len(solved) == 3 * left
        assert integrity.file_digests(store) == self.digests
        return left


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    return Reference(tmp_path_factory.mktemp("reference"))

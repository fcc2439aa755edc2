import shutil
import warnings

import numpy as np
import pytest
import xarray as xr

import rnsgp_pipe as rp


class Lab:
    """A study's folder and its store, with a pinned model so that a run is quick."""

    def __init__(self, folder, model):
        self.folder, self.study, self.store = folder, folder / "study", folder / "out.zarr"
        self.model = folder / "model.yaml"
        rp.save_model(model, self.model)

    def write(self, name, seed, rows=60, subjects=None):
        """A source of one channel, or a long table of some subjects."""
        values = np.random.default_rng(seed).normal(0, 0.02, (len(subjects or [0]), rows)).round(5)
        lines = ["subject," * bool(subjects) + "time (s),acc_x (g)"]
        for subject, series in zip([f"{each}," for each in subjects or ()] or [""], values, strict=True):
            lines += [f"{subject}{k / 100},{value}" for k, value in enumerate(series)]
        (path := self.study / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join(lines))
        return path

    def run(self, source=None, **options):
        """The run's counts. Its warnings are kept in `said`."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = rp.run(source or self.study, self.store, model=self.model, threads=1, **options)
        self.said = "\n".join(str(each.message) for each in caught)
        return result

    def add(self, dataset, group, **options):
        """What a user does to add variables. Zarr warns that its consolidated metadata is not standard."""
        with warnings.catch_warnings(action="ignore"):
            dataset.to_zarr(self.store, group=group, mode="a", **options)

    def open(self, path):
        return rp.open_results(self.store, path).to_dataset()

    def tree(self):
        """All of the store, which this package and plain xarray must see alike, and without a warning."""
        with warnings.catch_warnings(action="error"):
            ours = rp.open_results(self.store).load()
            # Left to its default, xarray also follows a root that a user has consolidated, and else says this.
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated metadata")
            xr.testing.assert_identical(ours, xr.open_datatree(self.store, engine="zarr").load())
        return ours

    def labels(self):
        return self.open("summary").recording.values.tolist()

    def restore(self, copy):
        shutil.rmtree(self.store, ignore_errors=True)
        shutil.copytree(copy, self.store)


@pytest.fixture
def lab(tmp_path, pinned):
    return Lab(tmp_path, pinned)


@pytest.fixture
def pair(lab):
    """A lab that has run ann/walk and bob/walk."""
    lab.write("ann/walk.csv", 1), lab.write("bob/walk.csv", 2)
    lab.run()
    return lab


@pytest.fixture(scope="session")
def long_lab(tmp_path_factory, pinned):
    """ann/walk has three shards of two chunks, and bob/walk is short. Change nothing in it."""
    lab = Lab(tmp_path_factory.mktemp("long"), pinned)
    lab.write("ann/walk.csv", 1, rows=70_000), lab.write("bob/walk.csv", 2)
    lab.run(window=512)
    return lab

"""The kernels' cache as a first run meets it: empty under several workers, damaged, and with nowhere to write."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import rnsgp_pipe as rp
from benchmarks import integrity
from rnsgp_pipe.kernels import compiler

CATALOG = """
version: 1
defaults:
  model:
    type: StateSpaceNSGP
    noise_variance: 4e-4
    length_scale: {baseline: 0, magnitude: 0}
    magnitude: {baseline: -2, length_scale: 0.5, penalty: {strength: 0.1}}
entries:
  S: {count: 4, simulated: {seed: 1, duration: 5}}
"""


GENERAL_SOLVER = """
  G:
    simulated: {seed: 9, duration: 0.5, gap: 0}
    model: {magnitude: {baseline: -2, magnitude: 0.1, nu: 1.5, transform: softplus}}
"""


def run_in(folder, store, *options, catalog=CATALOG, **environment):
    """What the command says on standard error. Its store must be that of this process, whose cache is warm."""
    (folder / "c.yaml").write_text(catalog)
    command = [sys.executable, "-m", "rnsgp_pipe", "run", "c.yaml", "-o", store, *options]
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    done = subprocess.run(command, cwd=folder, env=inherited | environment, capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stdout + done.stderr
    rp.run(folder / "c.yaml", folder / "warm.zarr")
    assert integrity.file_digests(folder / store) == integrity.file_digests(folder / "warm.zarr")
    return done.stderr


def test_several_workers_fill_a_cold_cache_and_the_next_run_uses_it(tmp_path):
    cache = str(tmp_path / "cache")
    assert "compiling" in run_in(tmp_path, "first.zarr", "--workers", "2", NUMBA_CACHE_DIR=cache)
    assert "compiling" not in run_in(tmp_path, "second.zarr", NUMBA_CACHE_DIR=cache)


def test_an_install_with_nowhere_to_cache_runs_and_names_the_remedy(tmp_path):
    package = Path(rp.__file__).parent
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file where a folder should be does.
    blocked = tmp_path / package.name / "kernels/__pycache__"
    blocked.touch()
    (tmp_path / package.name / "solvers/statespace/general/__pycache__").touch()
    said = run_in(
        tmp_path, "out.zarr", catalog=CATALOG + GENERAL_SOLVER, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)
    )
    assert "set NUMBA_CACHE_DIR" in said


def doubled_on_lanes():
    def double(frame, spec):
        frame.lane.value = 2 * frame.lane.value

    space = compiler.Workspace(compiler.Layout({"value": ()}, {}), 0)
    space.lane["value"][:] = 3
    space.run(double, (), np.zeros((1, 1)), np.zeros((1, 1)))
    return space.lane["value"][0]


def double(value):
    return 2 * value


@pytest.mark.parametrize("call", [doubled_on_lanes, lambda: compiler.scalar_kernel(double)(3)])
@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbi", 40), ("nbc", 0)])
def test_a_cache_file_that_is_emptied_or_cut_is_written_again(call, suffix, kept, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert call() == 6
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert call() == 6
    assert path.stat().st_size > 40

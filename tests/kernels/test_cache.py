"""The kernels' cache as a first run meets it: empty under several workers, and with nowhere to write."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import rnsgp_pipe as rp
from benchmarks import integrity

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


def run_in(folder, store, *options, **environment):
    """What the command says on standard error. Its store must be that of this process, whose cache is warm."""
    (folder / "c.yaml").write_text(CATALOG)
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
    assert "set NUMBA_CACHE_DIR" in run_in(tmp_path, "out.zarr", HOME=str(blocked), XDG_CACHE_HOME=str(blocked))

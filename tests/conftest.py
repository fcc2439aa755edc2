import os
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import rnsgp_pipe as rp
from rnsgp_pipe import cli

# Tests run side by side, one to a core, where the linear algebra's own threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1, "blas")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def imu():
    """The folder of real recordings."""
    folder = os.environ.get("RNSGP_DATA")
    if not folder:
        pytest.skip("needs the real recordings: run `make data`, and set RNSGP_DATA to their folder")
    return Path(folder)


class Finished(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def rnsgp(capsys):
    """The command line, in this process: `code, out, err = rnsgp("status", store)`."""

    def run(*arguments):
        capsys.readouterr()
        try:
            code = cli.main([str(each) for each in arguments])
        except SystemExit as stop:
            code = stop.code or 0
        return Finished(code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def pinned():
    """A model for `rp.simulate`'s recordings, which spares a test the calibration."""
    return rp.StateSpaceNSGP(
        noise_variance=4e-4, length_scale=rp.Process(-2.0), magnitude=rp.Process(-2.0, penalty=rp.L1(1.0))
    )


class Study(NamedTuple):
    sources: Path
    store: Path


@pytest.fixture(scope="session")
def small_study(tmp_path_factory):
    """ann/walk.csv, ann/rest.csv and bob/walk.csv, of 12 s on three axes, and their store, made with no settings.

    All tests share them: change only `study_copy`.
    """
    folder = tmp_path_factory.mktemp("small")
    for seed, name in enumerate(["ann/walk", "ann/rest", "bob/walk"]):
        table = rp.simulate(seed=seed, duration=12, gap=0.5).transpose("time", "channel").to_pandas()
        (path := folder / f"study/{name}.csv").parent.mkdir(parents=True, exist_ok=True)
        table.add_suffix(" (g)").to_csv(path, float_format="%.4f")
    rp.run(folder / "study", folder / "out.zarr", threads=1)
    return Study(folder / "study", folder / "out.zarr")


@pytest.fixture
def study_copy(small_study, tmp_path):
    """A copy of `small_study`, as after a move: a run finds every result current."""
    return Study(*(Path(shutil.copytree(each, tmp_path / each.name)) for each in small_study))


class _AzureLike(SimpleHTTPRequestHandler):
    """Serves ranges of files, but like Azure none that is counted from the end."""

    def do_GET(self):
        first, _, last = self.headers.get("Range", "").removeprefix("bytes=").partition("-")
        path = Path(self.translate_path(self.path))
        if not (first or last) or not path.is_file():
            return super().do_GET()
        if not first:
            return self.send_error(416)
        content = path.read_bytes()
        part = content[int(first) : int(last) + 1 if last else None]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {first}-{int(first) + len(part) - 1}/{len(content)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        self.wfile.write(part)

    def log_message(self, *arguments):
        pass


class WebServer(NamedTuple):
    root: Path
    url: str


@pytest.fixture
def web_server(tmp_path):
    """An HTTP server on loopback for the files under `root`."""
    (root := tmp_path / "served").mkdir()
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_AzureLike, directory=root)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield WebServer(root, f"http://127.0.0.1:{server.server_port}")
        server.shutdown()

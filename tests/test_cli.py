import json
import logging
import os
import subprocess
import sys

import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe import cli
from rnsgp_pipe.cli import main
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.pipeline import run as running
from rnsgp_pipe.readers import OPTIONS


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = np.column_stack([np.arange(400) / 100, np.random.default_rng(0).normal(0, 0.02, 400)])
    (tmp_path / "data/ann").mkdir(parents=True)
    np.savetxt("data/ann/walk.csv", rows, delimiter=",", header="time (s),acc_x (g)", comments="")
    return tmp_path / "data"


def test_help_loads_no_heavy_library():
    script = "import sys, atexit; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    script += "; from rnsgp_pipe.cli import main; main()"
    shown = subprocess.run([sys.executable, "-c", script, "run", "--help"], capture_output=True, text=True, check=True)
    assert {"numba", "dask", "zarr", "scipy", "xarray", "pandas", "argparse"} & set(shown.stderr.split()) == {
        "argparse"
    }
    assert all(f"--{option.name.replace('_', '-')}" in shown.stdout for option in OPTIONS)


@pytest.mark.parametrize("imports", ["rnsgp_pipe, xarray", "xarray, rnsgp_pipe"])
def test_the_accessor_is_there_whichever_is_imported_first(imports):
    script = f"import {imports}; xarray.DataArray([1.0]).rnsgp.smooth"
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)


def test_run_prints_progress_and_results_apart(data, capsys):
    assert main(["run", "data", "-o", "out.zarr"]) == 0
    out, err = capsys.readouterr()
    assert out.splitlines()[2].split()[:5] == ["ann", "walk", "400", "0:00:04", "100"]
    assert "1 done (1 solved, 0 already current), 0 failed" in out and "1 of 1 recordings done" in err
    assert main(["run", "data", "-o", "out.zarr", "--quiet"]) == 0
    assert capsys.readouterr() == ("", "")


def test_a_failure_gives_status_1_and_names_stay_text(data, capsys):
    for subject, text in ("[bold]x\x1b[2J", ""), ("[red]y", (data / "ann/walk.csv").read_text()):
        (data / subject).mkdir()
        (data / subject / "walk.csv").write_text(text)
    assert main(["run", "data", "-o", "out.zarr"]) == 1
    assert main(["status", "out.zarr"]) == 0
    out = capsys.readouterr().out
    assert out.count("failed: [bold]x\\x1b[2J/walk: ") == 2 and "[red]y " in out and "\x1b" not in out
    assert "2 done, 0 pending, 1 failed" in out
    main(["status", "out.zarr", "--json"])
    assert [row["status"] for row in json.loads(capsys.readouterr().out)["recordings"]] == ["failed", "done", "done"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs file names that are not UTF-8")
def test_a_folder_name_in_a_legacy_encoding(data):
    os.rename(data / "ann", os.fsencode(data) + b"/Jos\xe9")
    assert main(["run", "data", "-o", "out.zarr"]) == 0
    assert rp.open_results("out.zarr", "summary").subject.values[0].startswith("Jos")


def test_flags_reach_the_run(data):
    rp.save_model(rp.calibrate(np.arange(400) / 100, np.sin(np.arange(400) / 30), nu=1.5), "model.yaml")
    flags = "--model model.yaml --rate 20 --derivative --outliers --window 128 --overlap 16 --units m/s^2 --threads 1"
    assert main(["run", "data", "-o", "out.zarr", *flags.split()]) == 0
    stored = rp.open_results("out.zarr", "subjects/ann/walk")
    assert (stored.sizes["time"], stored.sizes["window"], stored.attrs["overlap"], stored.nu.item()) == (80, 4, 16, 1.5)
    assert stored.derivative.attrs["units"] == "(m/s^2)/s" and stored.outlier.dtype == bool
    assert main(["run", "data", "-o", "out.zarr", "--still", "0", "2", "--overwrite"]) == 0
    assert rp.open_results("out.zarr", "subjects/ann/walk").noise_std.item() == pytest.approx(0.02, rel=0.3)


def test_compiling_is_announced_once(data, capsys, monkeypatch):
    def scan(*given, real=blocks.scan):
        for _ in range(2):
            logging.getLogger("rnsgp_pipe.kernels").info("compiling [this]")
        return real(*given)

    monkeypatch.setattr(blocks, "scan", scan)
    main(["run", "data", "-o", "out.zarr"])
    assert capsys.readouterr().err.count("compiling [this]") == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("run nothing.csv -o out.zarr", "nothing.csv"),
        ("run data -o data", "something other than"),
        ("run data -o out.zarr --window 0", "window"),
        ("run data -o out.zarr --workers 0", "workers"),
        ("run data -o out.zarr --max-gap 3", "--rate"),
        ("run data -o nowhere://x", "cannot open this URL"),
        ("run data -o out.zarr --scheduler nonsense://127.0.0.1:1", "cannot connect"),
        ("inspect nothing.csv", "nothing.csv"),
        ("status out.zarr", "no store here"),
        ("report out.zarr", "no store here"),
        ("export out.zarr", "no store here"),
    ],
)
def test_a_wrong_call_gives_status_2(data, capsys, call, message):
    assert main(call.split()) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err and os.listdir() == ["data"]


@pytest.mark.parametrize("call", ["", "run data", "run data -o a --workers 1 --scheduler b", "inspect a --decimal x"])
def test_bad_usage_gives_status_2(call):
    with pytest.raises(SystemExit, match="2"):
        main(call.split())


def test_inspect_report_and_export(data, capsys):
    assert main(["inspect", "data/ann/walk.csv", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rows"] == 400
    assert main(["inspect", "data/ann/walk.csv"]) == 0
    assert "acc_x" in capsys.readouterr().out
    main(["run", "data", "-o", "out.zarr", "-q"])
    assert main(["report", "out.zarr"]) == 0
    assert main(["export", "out.zarr", "--format", "csv", "--subject", "ann", "--end", "1"]) == 0
    written = capsys.readouterr().out.splitlines()
    assert {os.path.splitext(path)[1] for path in written if os.path.getsize(path)} == {".html", ".csv"}


@pytest.mark.parametrize(("flags", "workers"), [([], 2), (["--threads", "1"], None)])
def test_the_command_takes_processes_for_many_short_files(data, monkeypatch, flags, workers):
    def stop(cluster, resources):
        raise rp.RnsgpError(f"{cluster.workers} workers")

    def stop_children(cores):
        raise rp.RnsgpError(f"{cores} workers")

    (data / "ann/rest.csv").write_text((data / "ann/walk.csv").read_text())
    monkeypatch.setattr(running, "RECORDINGS_A_PROCESS", 1)
    monkeypatch.setattr(running, "_usable_cores", lambda: 8)
    monkeypatch.setattr(running, "_executor", stop)
    monkeypatch.setattr(running, "ThreadAndChildren", stop_children)
    arguments = cli.build_parser().parse_args(["run", "data", "-o", "out.zarr", *flags])
    for arguments.is_own_process, expected in (True, workers), (False, None):
        with pytest.raises(rp.RnsgpError, match=f"^{expected} workers"):
            arguments.command(arguments)

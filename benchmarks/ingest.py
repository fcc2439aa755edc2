"""Peak memory and time of reading a large CSV into repaired blocks, beside `pyarrow.csv` streaming the same file.

    python -m benchmarks.ingest [--gigabytes 2] [--repeats 3] [--only metabase elapsed iso]
    python -m benchmarks.ingest --memory [--scale 1]    (other formats, at a usual size and at ten times it)

Each pass runs in a process of its own, with the file in the page cache and imports left out of the time. pyarrow is
given the column types, and is credited with the best of its settings. Set TMPDIR to choose where the file is written.
"""

import argparse
import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

RATE = 100
START_MS = 1_574_109_185_479
PIECE_ROWS = 200_000
PEER_SETTINGS = [(threads, block) for threads in (False, True) for block in (1 << 20, 4 << 20)]


class Measured(NamedTuple):
    rows: int
    wall: float
    cpu: float
    peak: int


def _readings(names: list[str], rows: np.ndarray, digits: int) -> dict[str, Any]:
    rng = np.random.default_rng(int(rows[0]))
    return {name: rng.normal(0, 0.5, len(rows)).round(digits) for name in names}


def _metabase(rows: np.ndarray) -> pa.Table:
    epoch = START_MS + rows * (1000 // RATE)
    axes = _readings([f"{axis}-axis (g)" for axis in "xyz"], rows, 3)
    return pa.table({"epoch (ms)": epoch, "time (-13:00)": epoch.view("M8[ms]"), "elapsed (s)": rows / RATE, **axes})


def _elapsed(rows: np.ndarray) -> pa.Table:
    return pa.table({"time": rows / RATE, **_readings(["ax", "ay", "az", "gx", "gy", "gz"], rows, 6)})


def _iso(rows: np.ndarray) -> pa.Table:
    return pa.table({"time": (START_MS + rows * (1000 // RATE)).view("M8[ms]"), **_readings(list("xyz"), rows, 4)})


LAYOUTS = {"metabase": _metabase, "elapsed": _elapsed, "iso": _iso}


def write_csv(path: Path, layout: str, size: float) -> int:
    """Write about `size` bytes, and return the number of rows."""
    rows = 0
    with path.open("wb") as file:
        while file.tell() < size:
            piece = LAYOUTS[layout](np.arange(rows, rows + PIECE_ROWS))
            pa.csv.write_csv(piece, file, pa.csv.WriteOptions(include_header=not rows))
            rows += PIECE_ROWS
    return rows


def timed(count_rows: Callable[[], int]) -> Measured:
    wall, cpu = time.perf_counter(), time.process_time()
    rows = count_rows()
    return Measured(rows, time.perf_counter() - wall, time.process_time() - cpu, _peak_bytes())


def _peak_bytes() -> int:
    # On Linux, getrusage would count the parent's memory before the exec.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def ours(path: Path) -> Measured:
    from rnsgp_pipe.readers import open_recording

    def count_rows() -> int:
        with open_recording(path) as stream:
            return sum(len(block.time) for block in stream)

    return timed(count_rows)


def peer(path: Path, layout: str, threads: bool, block: int) -> Measured:
    read = pa.csv.ReadOptions(use_threads=threads, block_size=block)
    convert = pa.csv.ConvertOptions(column_types=LAYOUTS[layout](np.arange(2)).schema)
    return timed(lambda: sum(batch.num_rows for batch in pa.csv.open_csv(path, read, convert_options=convert)))


def apart(function: Callable[..., Measured], *arguments: Any) -> Measured:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def compare(folder: Path, layout: str, size: float, repeats: int) -> bool:
    path = folder / f"{layout}.csv"
    rows = write_csv(path, layout, size)
    own, theirs = [], []
    for _ in range(repeats):
        own.append(apart(ours, path))
        theirs += [apart(peer, path, layout, *setting) for setting in PEER_SETTINGS]
    if {run.rows for run in own + theirs} != {rows}:
        sys.exit(f"{layout}: not every pass read all {rows:,} rows")
    own_wall = min(run.wall for run in own)
    own_cpu = min(run.cpu for run in own)
    peer_wall = min(run.wall for run in theirs)
    peer_cpu = min(run.cpu for run in theirs)
    peak = max(run.peak for run in own)
    print(
        f"{layout:<9} {path.stat().st_size / 1e9:.2f} GB, {rows:>10,} rows: peak {peak / 1e6:.0f} MB; "
        f"wall {own_wall:.2f} s, pyarrow {peer_wall:.2f} s, ratio {own_wall / peer_wall:.2f}; "
        f"CPU {own_cpu:.2f} s, pyarrow {peer_cpu:.2f} s, ratio {own_cpu / peer_cpu:.2f}",
        flush=True,
    )
    path.unlink()
    return peak < 1e9 and own_wall <= 2 * peer_wall


def _axes(minutes: float) -> np.ndarray:
    return np.random.default_rng(0).normal(0, 0.5, (round(minutes * 60) * RATE, 3)).round(4)


def _workbook(path: Path, values: np.ndarray) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["time (s)", "ax", "ay", "az"])
    for row, own in enumerate(values.tolist()):
        sheet.append([row / RATE, *own])
    book.save(path)


def _matlab(path: Path, values: np.ndarray) -> None:
    import scipy.io

    scipy.io.savemat(path, {"acc": values, "fs": RATE})


def _matlab_hdf5(path: Path, values: np.ndarray) -> None:
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        file["acc"], file["fs"] = values.T, [[RATE]]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def _edf(path: Path, values: np.ndarray) -> None:
    import edfio

    kind: Any
    kind, signal = (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    kind([signal(own, RATE, label=f"acc {axis}") for axis, own in zip("xyz", values.T, strict=True)]).write(path)


def _json(path: Path, values: np.ndarray) -> None:
    with path.open("w") as file:
        for row, (x, y, z) in enumerate(values.tolist()):
            record = {"sensor": "Accelerometer", "time": str(START_MS * 10**6 + row * 10**7), "z": z, "y": y, "x": x}
            file.write(("," if row else "[") + json.dumps(record))
        file.write("]")


# name: (suffix, writer, usual minutes)
OTHER_FORMATS = {
    "workbook": (".xlsx", _workbook, 10),
    "Sensor Logger JSON": (".json", _json, 10),
    "MATLAB 5 to 7": (".mat", _matlab, 60),
    "MATLAB 7.3": (".mat", _matlab_hdf5, 60),
    "EDF": (".edf", _edf, 60),
    "BDF": (".bdf", _edf, 60),
}


def print_memory(folder: Path, scale: float) -> None:
    print("| format | usual | file | peak | ten times: file | peak |\n" + "| --- " * 6 + "|")
    for name, (suffix, write, minutes) in OTHER_FORMATS.items():
        cells = [name, f"{minutes * scale:g} min"]
        for values in (_axes(minutes * scale), _axes(10 * minutes * scale)):
            write(path := folder / f"walk{suffix}", values)
            if (measured := apart(ours, path)).rows != len(values):
                sys.exit(f"{name}: {measured.rows:,} of {len(values):,} rows were read")
            cells += [f"{size / 1e6:.0f} MB" for size in (path.stat().st_size, measured.peak)]
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gigabytes", type=float, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    parser.add_argument("--memory", action="store_true")
    parser.add_argument("--scale", type=float, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="rnsgp-ingest-") as folder:
        if arguments.memory:
            return print_memory(Path(folder), arguments.scale)
        size = arguments.gigabytes * 1e9
        met = [compare(Path(folder), layout, size, arguments.repeats) for layout in arguments.only]
    print("target (under 1 GB, at most twice pyarrow's wall time):", "met" if all(met) else "MISSED")


if __name__ == "__main__":
    main()

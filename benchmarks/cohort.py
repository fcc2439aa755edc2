"""Whether a recording costs the same in a large store as in a small one; and a cohort with broken files, run twice.

python -m benchmarks.cohort [--recordings 5000] [--subjects 1000] [--broken 10] [-- further options of rnsgp run]
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import xarray as xr

import rnsgp_pipe as rp

FEW = 100
# With no calibration and two seconds of data, what a recording costs is mostly the store's doing.
PINNED = rp.StateSpaceNSGP(noise_variance=4e-4, length_scale=rp.Process(-2.0), magnitude=rp.Process(-2.0))
BROKEN = (
    b"",
    b"time,acc_x,acc_y,acc_z\n",
    b"The battery was flat, so nothing was recorded.\n",
    np.random.default_rng(0).bytes(4096),
    b"\x1f\x8b\x08\x00 a compressed file cut short",
)


def write_cohort(folder: Path, subjects: int, broken: int, seconds: float) -> set[str]:
    """One CSV file a subject. Returns the subjects whose file is broken."""
    unlucky = {int(k): BROKEN[n % len(BROKEN)] for n, k in enumerate(np.linspace(0, subjects - 1, broken))}
    for k in range(subjects):
        file = folder / f"S{k:04d}" / "walk.csv"
        file.parent.mkdir(parents=True)
        if k in unlucky:
            file.write_bytes(unlucky[k])
            continue
        recording = rp.simulate(k, duration=seconds)
        columns = {"time (s)": (recording.time.values - recording.time.values[0]) / np.timedelta64(1, "s")}
        columns |= {f"{name} (g)": recording.sel(channel=name).values.round(4) for name in recording.channel.values}
        pyarrow.csv.write_csv(pa.table(columns), file)
    return {f"S{k:04d}" for k in unlucky}


def rnsgp(*arguments: object) -> tuple[subprocess.CompletedProcess[str], float]:
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "rnsgp_pipe", *map(str, arguments)], capture_output=True, text=True)
    return done, time.perf_counter() - began


def cpu_seconds(action: Callable[[], object], repeats: int = 1) -> float:
    """The least of some tries, on all threads."""
    taken = []
    for _ in range(repeats):
        began = time.process_time()
        action()
        taken.append(time.process_time() - began)
    return min(taken)


def costs(scratch: Path, recordings: int) -> dict[str, float]:
    folder = scratch / str(recordings)
    store = scratch / f"{recordings}.zarr"
    path = "subjects/S0001/walk"
    write_cohort(folder, recordings, 0, 2.0)
    return {
        "run, ms a recording": 1e3 * cpu_seconds(lambda: rp.run(folder, store, model=PINNED)) / recordings,
        "run again, ms a recording": 1e3 * cpu_seconds(lambda: rp.run(folder, store, model=PINNED)) / recordings,
        "open one, ms": 1e3 * cpu_seconds(lambda: rp.open_results(store, path).load(), 10),
        "open one with plain xarray, ms": 1e3 * cpu_seconds(lambda: xr.open_dataset(store, group=path).load(), 10),
        "open the summary, ms": 1e3 * cpu_seconds(lambda: rp.open_results(store, "summary"), 10),
        "bytes in the root's zarr.json": (store / "zarr.json").stat().st_size,
        "files a recording": sum(entry.is_file() for entry in (store / path).rglob("*")),
    }


def compare_sizes(recordings: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        # Loading the kernels would flatter the larger run.
        costs(Path(scratch), 2)
        few, many = costs(Path(scratch), FEW), costs(Path(scratch), recordings)
    print(f"| CPU time | {FEW} recordings | {recordings} recordings | ratio |\n|---|---|---|---|")
    for name in few:
        print(f"| {name} | {few[name]:.3g} | {many[name]:.3g} | {many[name] / few[name]:.2f} |")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--recordings", type=int, default=5000, help=f"tiny recordings to compare with {FEW}; 0 skips")
    parser.add_argument("--subjects", type=int, default=1000, help="size of the cohort with broken files; 0 skips")
    parser.add_argument("--broken", type=int, default=10)
    parser.add_argument("--seconds", type=float, default=60.0, help="length of each of its recordings, at 100 Hz")
    parser.add_argument("options", nargs="*")
    arguments = parser.parse_args()
    if arguments.recordings:
        compare_sizes(arguments.recordings)
    if arguments.subjects:
        run_twice(arguments)


def run_twice(arguments: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, store = Path(scratch, "cohort"), Path(scratch, "out.zarr")
        broken = write_cohort(folder, arguments.subjects, arguments.broken, arguments.seconds)
        # Compiling is not part of the first run's time.
        rnsgp("run", folder / "S000[0-9]", "-o", Path(scratch, "warm.zarr"))
        seconds = []
        for title in ("first run", "second run"):
            done, took = rnsgp("run", folder, "-o", store, *arguments.options)
            counts = re.sub(r": [^:]*$", "", done.stdout.splitlines()[-1])
            print(f"{title:<11} {took:7.1f} s  exit status {done.returncode}  {counts}")
            seconds.append(took)
        rows = json.loads(rnsgp("status", store, "--json")[0].stdout)["recordings"]

    named = {row["subject"] for row in rows if row["status"] == "failed" and "walk.csv" in row["reason"]}
    print(f"{sum(row['status'] == 'done' for row in rows)} results, {len(named)} reasons that name the file")
    print(f"second run / first run: {seconds[1] / seconds[0]:.3f}")
    assert named == broken


if __name__ == "__main__":
    main()

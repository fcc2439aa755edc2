"""A day of .cwa from the file to the table of people, beside actipy: time, memory, and the size of the store.

    python -m venv actipy-env && actipy-env/bin/pip install actipy    (it needs Java, and is for academic use only)
    python -m benchmarks.day --actipy actipy-env/bin/python [--hours 24] [--repeats 3] [--keep FOLDER]

Without --actipy only our own figures are printed. Each program is a process of its own on two cores, start-up included,
after one call on a short file has filled its caches. They take turns, and each is credited with its fastest turn.
Memory is the peak of a program's largest process, so actipy's Java is not added to its Python.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.tables import markdown

CORES = 2
# Long enough to have several blocks and sums, and so to need every kernel that a day does.
WARM_UP_HOURS = 1.0
ACTIPY = """
import sys, actipy, numpy as np
data, _ = actipy.read_device(
    sys.argv[1], lowpass_hz=20, calibrate_gravity=True, detect_nonwear=True, resample_hz="uniform", verbose=False
)
print(1000 * np.nanmean(np.maximum(np.linalg.norm(data[["x", "y", "z"]].to_numpy(), axis=1) - 1, 0)))
"""


class ProgramCost(NamedTuple):
    """Seconds until the mean ENMO was there and until the end, CPU seconds, peak memory in MB, and that ENMO in mg."""

    to_table: float
    to_end: float
    cpu: float
    memory: float
    enmo: float


def _call(*command: object) -> tuple[str, float, float, float]:
    """What a command printed, its seconds, its CPU seconds and its peak memory in MB."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen([str(word) for word in command], stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        output.seek(0)
        errors.seek(0)
        if status:
            raise SystemExit(f"{command[0]} failed:\n{errors.read()}")
        memory = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        return output.read(), seconds, usage.ru_utime + usage.ru_stime, memory


def restore(source: Path, output: Path) -> ProgramCost:
    shutil.rmtree(output, ignore_errors=True)
    began = time.time()
    command = ("-m", "rnsgp_pipe", "restore", source, "-o", output, "--quiet", "--threads", CORES)
    _, seconds, cpu, memory = _call(sys.executable, *command)
    people = output / "people.csv"
    return ProgramCost(people.stat().st_mtime - began, seconds, cpu, memory, pd.read_csv(people)["enmo_mg"].item())


def actipy(python: Path, source: Path) -> ProgramCost:
    printed, seconds, cpu, memory = _call(python, "-c", ACTIPY, source)
    return ProgramCost(seconds, seconds, cpu, memory, float(printed.split()[-1]))


def _build(path: Path, hours: float) -> Path:
    """In another process, since a child's peak memory starts from its parent's."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _call(sys.executable, "-m", "benchmarks.wrist_day", path, "--hours", hours)
    return path


def cost_table(ours: ProgramCost, peer: ProgramCost | None) -> pd.DataFrame:
    labels = [
        "seconds to the table of people",
        "seconds with the report and the other files",
        "CPU seconds, with those",
        "peak memory (MB), with those",
        "mean ENMO (mg)",
    ]
    table = pd.DataFrame({"figure": labels, "`rnsgp restore`": ours})
    if peer is not None:
        table["actipy"] = peer
        table["ratio"] = table["`rnsgp restore`"] / table["actipy"]
    return table


def size_table(store: Path, source: Path) -> pd.DataFrame:
    """The largest variables and the whole store, as multiples of the source's size."""
    sizes = pd.Series({path: path.stat().st_size for path in store.rglob("*") if path.is_file()})
    by_variable = sizes.groupby(lambda path: path.parent.name).agg(["sum", "count"])
    table = by_variable.sort_values("sum", ascending=False).head(7)
    table.loc["the whole store"] = by_variable.sum()
    shares = table["sum"] / source.stat().st_size
    return pd.DataFrame({"variable": table.index, "times the file": shares, "files": table["count"]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--actipy", type=Path, metavar="PYTHON", help="an interpreter that has actipy")
    parser.add_argument("--hours", type=float, default=24.0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="leave the file and the results here")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])

    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        short = _build(Path(temporary) / "warm-up" / "wrist.cwa", WARM_UP_HOURS)
        source = _build(folder / "wearer" / "wrist.cwa", arguments.hours)
        ours, peer = [], []
        for path in [short, *[source] * arguments.repeats]:
            ours.append(restore(path, folder / "restored"))
            if arguments.actipy:
                peer.append(actipy(arguments.actipy, path))
        print(f"{arguments.hours:g} hours in {source.stat().st_size / 1e6:.1f} MB\n")
        print(markdown(cost_table(min(ours[1:]), min(peer[1:], default=None))), end="\n\n")
        print(markdown(size_table(folder / "restored" / "results.zarr", source)))


if __name__ == "__main__":
    main()

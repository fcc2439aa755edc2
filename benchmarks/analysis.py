"""The time of epochs, summarise and export over that of the run, and their memory for a recording ten times as long.

python -m benchmarks.analysis [--hours 12] [--rate 100] [--longer 10]

Each is a process of its own, start-up included.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.tables import markdown

EPOCHS = "import sys, rnsgp_pipe as rp; rp.epochs(sys.argv[1]).compute()"


def measured(*arguments: object) -> tuple[float, float]:
    """Python's seconds with these arguments, and its peak memory in MB."""
    began = time.perf_counter()
    quiet = subprocess.DEVNULL
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"python {' '.join(map(str, arguments))} failed")
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(hours: float, rate: float) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        catalog, store, table = (Path(scratch, name) for name in ("catalog.yaml", "out.zarr", "out.parquet"))
        entry = f"{{simulated: {{seed: 0, duration: {hours * 3600}, rate: {rate}}}}}"
        catalog.write_text(f"version: 1\nentries: {{S: {entry}}}")
        rnsgp = ("-m", "rnsgp_pipe")
        commands = {
            "run": (*rnsgp, "run", catalog, "-o", store, "--quiet"),
            "epochs": ("-c", EPOCHS, store),
            "summarise": (*rnsgp, "summarise", store, "--by", "day"),
            "Parquet export": (*rnsgp, "export", store, "-o", table),
            "wide Parquet export": (*rnsgp, "export", store, "-o", table, "--wide", "--overwrite"),
        }
        found = {name: measured(*command) for name, command in commands.items()}
    return pd.DataFrame(found, ["seconds", "MB"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=12.0, help="of three axes")
    parser.add_argument("--rate", type=float, default=100.0, help="in Hz")
    parser.add_argument("--longer", type=float, default=0.0, help="also measure a recording this many times as long")
    options = parser.parse_args()
    measure(0.02, options.rate)  # Compiles the kernels.
    table = measure(options.hours, options.rate)
    table.insert(1, "of the run's time", table["seconds"] / table["seconds"]["run"])
    if options.longer:
        table[f"memory at {options.longer:g} times the length"] = (
            measure(options.longer * options.hours, options.rate)["MB"] / table["MB"]
        )
    print(markdown(table.reset_index(names=f"{options.hours:g} hours")))


if __name__ == "__main__":
    main()

"""The CPU time of epochs, summarise and export over that of the run, their memory, and the size of the store's sums.

python -m benchmarks.analysis [--hours 72] [--rate 100] [--longer 10] [--samples] [--keep FOLDER]

Each is a process of its own, start-up included. The commands that read every sample are run only with `--samples`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.tables import markdown

ENMO = "import sys, rnsgp_pipe as rp; rp.epochs(sys.argv[1], align='clock')[['enmo', 'worn']].compute()"
EPOCHS = "import sys, rnsgp_pipe as rp; rp.epochs(sys.argv[1]).compute()"


def measured(*arguments: object) -> tuple[float, float]:
    """Python's CPU seconds with these arguments, and its peak memory in MB."""
    quiet = subprocess.DEVNULL
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"python {' '.join(map(str, arguments))} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(folder: Path, hours: float, rate: float, reads_samples: bool) -> pd.DataFrame:
    """Each command's CPU seconds and memory. The store is left in `folder`, which must be new."""
    folder.mkdir(parents=True)
    catalog, store, table = (folder / name for name in ("catalog.yaml", "out.zarr", "out.parquet"))
    entry = f"{{simulated: {{seed: 0, duration: {hours * 3600}, rate: {rate}}}}}"
    catalog.write_text(f"version: 1\nentries: {{S: {entry}}}")
    rnsgp = ("-m", "rnsgp_pipe")
    export = (*rnsgp, "export", store, "-o", table, "--overwrite")
    commands = {
        "run": (*rnsgp, "run", catalog, "-o", store, "--quiet"),
        "summarise": (*rnsgp, "summarise", store),
        "summarise by day, another threshold": (*rnsgp, "summarise", store, "--by", "day", "--threshold", 70),
        "export of 5 s epochs": (*export, "--epochs", "5s"),
        "ENMO and wear by the minute": ("-c", ENMO, store),
    }
    if reads_samples:
        commands["all figures by the minute"] = ("-c", EPOCHS, store)
        commands["Parquet export"] = export
        commands["wide Parquet export"] = (*export, "--wide")
    costs = {name: measured(*command) for name, command in commands.items()}
    return pd.DataFrame(costs, ["CPU seconds", "MB"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=72.0, help="of three axes")
    parser.add_argument("--rate", type=float, default=100.0, help="in Hz")
    parser.add_argument("--longer", type=float, default=0.0, help="also measure a recording this many times as long")
    parser.add_argument("--samples", action="store_true", help="also run the commands that read every sample")
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the store")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch, "warm-up"), 0.02, options.rate, False)  # Compiles the kernels.
        folder = options.keep or Path(scratch, "measured")
        table = measure(folder, options.hours, options.rate, options.samples)
        table.insert(1, "of the run's", table["CPU seconds"] / table["CPU seconds"]["run"])
        if options.longer:
            longer = measure(Path(scratch, "longer"), options.longer * options.hours, options.rate, options.samples)
            table[f"memory at {options.longer:g} times the length"] = longer["MB"] / table["MB"]
        sizes = [file.stat().st_size for file in folder.glob("out.zarr/subjects/*/*/sums_*/*")]
    print(markdown(table.reset_index(names=f"{options.hours:g} hours")))
    ratio = table["CPU seconds"]["summarise"] / table["CPU seconds"]["run"]
    print(f"\nsummarise takes {ratio:.3f} of the run's CPU time")
    print(f"The sums take {sum(sizes) / (options.hours * 3600 * options.rate):.2f} bytes a row, in {len(sizes)} files")


if __name__ == "__main__":
    main()

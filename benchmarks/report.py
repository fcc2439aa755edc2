"""The report's size, time and memory for one long recording and for a large cohort.

python -m benchmarks.report [--days 7] [--subjects 1000]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def rnsgp(*arguments: object) -> tuple[float, float]:
    """The command's seconds, and its peak memory in MB."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "rnsgp_pipe", *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"rnsgp {arguments[0]} failed")
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(title: str, subjects: int, seconds: float) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        catalog, store, page = (Path(scratch, name) for name in ("catalog.yaml", "out.zarr", "out.html"))
        entry = f"{{count: {subjects}, simulated: {{seed: 0, duration: {seconds}}}}}"
        catalog.write_text(f"version: 1\nentries: {{S: {entry}}}")
        run, _ = rnsgp("run", catalog, "-o", store, "--quiet")
        took, memory = rnsgp("report", store, "-o", page)
        size = page.stat().st_size / 1e6
        print(f"{title:<28} page {size:4.1f} MB  memory {memory:4.0f} MB  {took:4.0f} s, {took / run:.2f} of the run's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=float, default=7.0, help="0 to leave the long recording out")
    parser.add_argument("--subjects", type=int, default=1000, help="0 to leave the cohort out")
    arguments = parser.parse_args()
    if arguments.days:
        measure(f"{arguments.days:g} days at 100 Hz", 1, arguments.days * 86400)
    if arguments.subjects:
        measure(f"{arguments.subjects} subjects, a minute each", arguments.subjects, 60)


if __name__ == "__main__":
    main()

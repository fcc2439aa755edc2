"""The report's time over the run's, its memory for ten days over that for one, and the page's size.

python -m benchmarks.report [--hours 12] [--days 10] [--rate 12.5] [--subjects 0]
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


def measure(title: str, seconds: float, rate: float = 100.0, subjects: int = 1) -> float:
    """Run and report simulated recordings on three axes, print the figures, and return the report's memory."""
    with tempfile.TemporaryDirectory() as scratch:
        catalog, store, page = (Path(scratch, name) for name in ("catalog.yaml", "out.zarr", "out.html"))
        entry = f"{{count: {subjects}, simulated: {{seed: 0, duration: {seconds}, rate: {rate}}}}}"
        catalog.write_text(f"version: 1\nentries: {{S: {entry}}}")
        run, _ = rnsgp("run", catalog, "-o", store, "--quiet")
        took, memory = rnsgp("report", store, "-o", page)
        size = page.stat().st_size / 1e6
    figures = f"page {size:4.1f} MB  memory {memory:4.0f} MB  {took:5.1f} s, {took / run:.2f} of the run's {run:.1f} s"
    print(f"{title:<28} {figures}", flush=True)
    return memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=12.0, help="of the timed recording; 0 to leave it out")
    parser.add_argument("--days", type=float, default=10.0, help="for memory, beside a tenth of it; 0 to leave it out")
    parser.add_argument("--rate", type=float, default=12.5, help="of those days, in Hz")
    parser.add_argument("--subjects", type=int, default=0, help="in a cohort of one-minute recordings")
    arguments = parser.parse_args()
    measure("a minute, which warms up", 60)
    if arguments.hours:
        measure(f"{arguments.hours:g} hours at 100 Hz", arguments.hours * 3600)
    if arguments.days:
        short, long = (
            measure(f"{days:g} days at {arguments.rate:g} Hz", days * 86400, arguments.rate)
            for days in (arguments.days / 10, arguments.days)
        )
        print(f"ten times the length takes {long / short:.2f} times the memory")
    if arguments.subjects:
        measure(f"{arguments.subjects} subjects, a minute each", 60, subjects=arguments.subjects)


if __name__ == "__main__":
    main()

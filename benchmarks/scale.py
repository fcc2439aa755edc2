"""The cost of a whole run on three axes at 100 Hz: a day on one core and two, ten days, and one-minute recordings.

    python -m benchmarks.scale [--hours 24] [--days 10] [--short 300] [--repeats 1] [--on workers threads] [--cold]

Times are those of the whole command, start-up included, with the kernels already compiled. Start-up is the time for
ten seconds of data. A "day" has `--hours` hours and is read from Zarr; the long recording repeats it `--days` times.
That needs about 6 GB of scratch space, and TMPDIR chooses where. `--days 1` and `--short 0` leave those parts out.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import psutil

RATE = 100
CHANNELS = 3
CHUNKS_A_DAY = 32


class Measured(NamedTuple):
    """`peaks` are the largest resident bytes of the command's own process, and of any process that it started."""

    seconds: float
    peaks: tuple[int, int]
    output: str


def write_recording(path: Path, seconds: int) -> Path:
    """A simulated recording, with the codecs that xarray chooses."""
    import rnsgp_pipe as rp

    day = rp.simulate(seed=1, duration=seconds, rate=RATE, gap=0).drop_attrs().to_dataset(name="acc")
    day = day.assign_coords({name: day[name].astype(object) for name in ("channel", "units")})
    chunk = -(-seconds * RATE // CHUNKS_A_DAY)
    encoding = {
        "acc": {"chunks": (chunk, CHANNELS)},
        "time": {"chunks": (chunk,), "units": "nanoseconds since 1970-01-01"},
    }
    day.to_zarr(path, encoding=encoding, consolidated=False)
    return path


def repeat_day(day: Path, days: int) -> Path:
    import zarr

    path = shutil.copytree(day, day.with_name("long.zarr"))
    stamps, values = (zarr.open_array(path / name, mode="r+") for name in ("time", "acc"))
    first: Any = stamps[:]
    rows = len(first)
    stamps.resize((days * rows,))
    values.resize((days * rows, CHANNELS))
    for k in range(1, days):
        stamps[k * rows : (k + 1) * rows] = first + k * rows * (10**9 // RATE)
        for chunk in range(CHUNKS_A_DAY):
            shutil.copytree(path / f"acc/c/{chunk}", path / f"acc/c/{k * CHUNKS_A_DAY + chunk}", copy_function=os.link)
    return path


def measure(*arguments: object) -> Measured:
    """Run `python -m` with these arguments, and watch the memory of all its processes."""
    began = time.perf_counter()
    peaks = Counter[int]()
    with subprocess.Popen([sys.executable, "-m", *map(str, arguments)], stdout=subprocess.PIPE, text=True) as run:
        while True:
            with suppress(psutil.Error):
                parent = psutil.Process(run.pid)
                for process in (parent, *parent.children(recursive=True)):
                    peaks[process.pid] = max(peaks[process.pid], peak_bytes(process))
            with suppress(subprocess.TimeoutExpired):
                output = run.communicate(timeout=0.25)[0]
                break
    seconds = time.perf_counter() - began
    assert run.returncode == 0, output
    return Measured(seconds, (peaks.pop(run.pid, 0), max(peaks.values(), default=0)), output)


def peak_bytes(process: psutil.Process) -> int:
    """The kernel's own high-water mark where there is one, since sampling misses short peaks."""
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        kibibytes = status.split("VmHWM:")[1].split()[0]
        return 1024 * int(kibibytes)
    return process.memory_info().rss


def smooth(source: Path, kind: str | None = None, count: int = 0, name: str = "out.zarr") -> Measured:
    store = source.with_name(name)
    shutil.rmtree(store, ignore_errors=True)
    program = "benchmarks.scale" if (kind, count) == ("threads", 1) else "rnsgp_pipe"
    options = [f"--{kind}", count] if kind else []
    return measure(program, "run", source, "-o", store, "--quiet", *options)


def run_with_timed_kernels() -> None:
    """Be the `rnsgp` command, and print the processor's seconds in all threads and within the compiled kernels."""
    from rnsgp_pipe import cli
    from rnsgp_pipe.pipeline import process

    process.dedicate()
    from rnsgp_pipe.kernels.compiler import Workspace

    spent = Counter[str]()
    run = Workspace.run

    def timed(space: Workspace, formula: Any, spec: tuple, *rows: Any) -> None:
        space.compiled(formula, spec)
        began = time.thread_time_ns()
        run(space, formula, spec, *rows)
        spent[formula.__name__] += time.thread_time_ns() - began

    Workspace.run = timed  # type: ignore[method-assign, assignment]
    assert cli.main() == 0
    print(time.process_time(), spent.total() / 1e9, spent["iterate"] / 1e9)


def print_overhead(runs: list[Measured], start_up: float) -> None:
    figures = [(run.seconds, *map(float, run.output.split())) for run in runs]
    elapsed, processor, kernels, admm = (median(column) for column in zip(*figures, strict=True))
    print(f"a day with --threads 1: {kernels:.1f} s in the compiled kernels, {admm:.1f} s of it in ADMM's iterations")
    print(f"  the run: {elapsed:.1f} s, {elapsed / kernels:.2f} times the kernels")
    print(f"  less {start_up:.1f} s of start-up: {(elapsed - start_up) / kernels:.2f} times")
    print(f"  processor time, with the threads that read and write: {processor:.1f} s, {processor / kernels:.2f} times")


def print_bytes(store: Path, rows: int) -> None:
    sizes = Counter[str]()
    for file in store.glob("subjects/*/*/*/*"):
        sizes[file.parent.name] += file.stat().st_size
    largest = ", ".join(f"{name} {size / rows / CHANNELS:.1f}" for name, size in sizes.most_common(6))
    print(f"bytes a sample and channel: {sizes.total() / rows / CHANNELS:.1f} ({largest})")


def print_length(kind: str, days: int, long: Measured, short: list[Measured]) -> None:
    ratio = long.seconds / median(run.seconds for run in short)
    print(f"{days} days with --{kind} 2: {long.seconds:.1f} s, {ratio:.1f} times a day")
    titles = ("client and scheduler", "largest worker") if kind == "workers" else ("the process",)
    for k, title in enumerate(titles):
        small = median(run.peaks[k] for run in short)
        large = long.peaks[k]
        print(f"  peak of {title}: {small / 1e6:.0f} MB, then {large / 1e6:.0f} MB ({large / small - 1:+.0%})")


def print_ceiling(day: Path, alone: float) -> None:
    """Two runs that share nothing but the machine show what its second core is worth."""
    with ThreadPoolExecutor(2) as pool:
        both = max(run.seconds for run in pool.map(partial(smooth, day, "workers", 1), ("a.zarr", "b.zarr")))
    print(f"  two separate runs with --workers 1, at once: {both:.1f} s, speed-up {2 * alone / both:.2f}")


def print_short(day: Path, seconds: int, count: int) -> None:
    """With no option, as a user would run either."""
    from benchmarks.cohort import write_cohort

    cohort = day.with_name("cohort")
    write_cohort(cohort, count, broken=0, seconds=60)
    # Both in seconds of the run for a second of data.
    long = smooth(day).seconds / seconds
    short = smooth(cohort).seconds / (60 * count)
    files = sum(path.is_file() for path in day.with_name("out.zarr").glob("subjects/**/*")) / count
    print(f"{count} one-minute CSV files: {60 * short * count:.1f} s, and {files:.0f} files in the store for each")
    print(f"  a sample costs {short / long:.1f} times one in a day's recording")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--days", type=int, default=10)
    parser.add_argument("--short", type=int, default=300, help="how many one-minute recordings")
    parser.add_argument("--repeats", type=int, default=1, help="of the runs of a day on one core and on two")
    parser.add_argument("--on", nargs="+", choices=("threads", "workers"), default=("workers", "threads"))
    parser.add_argument("--cold", action="store_true", help="begin with no kernel compiled")
    arguments = parser.parse_args()
    seconds = CHUNKS_A_DAY * max(1, round(3600 * arguments.hours / CHUNKS_A_DAY))
    with tempfile.TemporaryDirectory() as scratch:
        # An installed package has its bytecode.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        if arguments.cold:
            os.environ["NUMBA_CACHE_DIR"] = scratch
        day = write_recording(Path(scratch, f"{seconds}.zarr"), seconds)
        brief = write_recording(Path(scratch, "10.zarr"), 10)
        first = smooth(day, "threads", 2).seconds
        print(f"a day's first run{', with an empty cache' * arguments.cold}, --threads 2: {first:.1f} s")
        print_bytes(day.with_name("out.zarr"), seconds * RATE)
        help_seconds = median(measure("rnsgp_pipe", "--help").seconds for _ in range(3))
        print(f"rnsgp --help: {help_seconds:.2f} s")
        if arguments.short:
            print_short(day, seconds, arguments.short)
        long = repeat_day(day, arguments.days)
        for kind in arguments.on:
            ones = []
            twos = []
            for _ in range(arguments.repeats):
                ones.append(smooth(day, kind, 1))
                twos.append(smooth(day, kind, 2))
            idle = [median(smooth(brief, kind, count).seconds for _ in range(arguments.repeats)) for count in (1, 2)]
            if kind == "threads":
                print_overhead(ones, idle[0])
            one = median(run.seconds for run in ones)
            two = median(run.seconds for run in twos)
            print(f"a day with --{kind} 1: {one:.1f} s, 2: {two:.1f} s, speed-up {one / two:.2f}")
            print(f"  less {idle[0]:.1f} s and {idle[1]:.1f} s of start-up: {(one - idle[0]) / (two - idle[1]):.2f}")
            if kind == "workers":
                print_ceiling(day, one)
            if arguments.days > 1:
                print_length(kind, arguments.days, smooth(long, kind, 2), twos)


if __name__ == "__main__":
    if sys.argv[1:2] == ["run"]:
        run_with_timed_kernels()
    else:
        main()

"""A day and ten days at 100 Hz on three axes, Zarr to Zarr: overhead, speed-up, memory and bytes.

    python -m benchmarks.scale [--days 10] [--repeats 3] [--only overhead speedup length startup]

Times are those of the whole command, start-up included, with the kernels already compiled. Ten days need about
12 GB of scratch space; set TMPDIR to choose where.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import psutil

DAY = 86_400
VALUES_A_SECOND = 300
RNSGP = (sys.executable, "-m", "rnsgp_pipe")


class Measured(NamedTuple):
    """`peaks` are the largest resident bytes of the command's own process, and of any process that it started."""

    seconds: float
    peaks: tuple[int, int]
    output: str


def write_source(path: Path, seconds: float) -> Path:
    """A simulated recording as xarray writes it by default, a piece at a time."""
    import numpy as np
    import xarray as xr

    from rnsgp_pipe.pipeline.simulate import SimulatedStream, Simulation

    stream = SimulatedStream(Simulation(seed=1, duration=seconds))
    encoding = {"acc": {"chunks": (2**18, 3)}, "time": {"chunks": (2**18,), "units": "nanoseconds since 1970-01-01"}}
    for block in stream:
        piece = xr.Dataset({"acc": (("time", "channel"), block.values, {"units": "g"})})
        piece = piece.assign_coords(time=block.time.view("datetime64[ns]"))
        if path.exists():
            piece.to_zarr(path, append_dim="time", consolidated=False)
        else:
            named = piece.assign_coords(channel=np.array(stream.channels, object))
            named.to_zarr(path, encoding=encoding, consolidated=False)
    return path


def measure(*command: object) -> Measured:
    began, peaks = time.perf_counter(), Counter[int]()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as run:
        while True:
            with suppress(psutil.Error):
                for process in (own := psutil.Process(run.pid), *own.children(recursive=True)):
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
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def smooth(source: Path, *options: object, program: tuple[str, ...] = RNSGP) -> Measured:
    store = source.with_name("out.zarr")
    shutil.rmtree(store, ignore_errors=True)
    return measure(*program, "run", source, "-o", store, "--quiet", *options)


def run_with_timed_kernels(arguments: list[str]) -> None:
    """Run the command on one core, so that its helper threads gain nothing, and print the seconds in the solver."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    from rnsgp_pipe import cli
    from rnsgp_pipe.solvers import blocks, calibrate

    spent = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*given: Any, **named: Any) -> Any:
            began = time.perf_counter()
            result = function(*given, **named)
            spent.append(time.perf_counter() - began)
            return result

        return call

    for module, name in (
        (blocks, "solve_blocks"),
        (blocks, "scan"),
        (blocks, "smooth_blocks"),
        (calibrate, "choose_model"),
    ):
        setattr(module, name, timed(getattr(module, name)))
    assert cli.main(arguments) == 0
    print(sum(spent))


def overhead(day: Path, repeats: int) -> None:
    runs = [smooth(day, "--threads", 1, program=(sys.executable, "-m", "benchmarks.scale")) for _ in range(repeats)]
    whole, kernels = median(run.seconds for run in runs), median(float(run.output) for run in runs)
    ratio = median(run.seconds / float(run.output) for run in runs)
    print(f"a day on one core: {whole:.1f} s, {kernels:.1f} s in the solver: ratio {ratio:.2f} (target: at most 1.4)")
    sizes = Counter[str]()
    for file in day.with_name("out.zarr").glob("subjects/*/*/*/*"):
        sizes[file.parent.name] += file.stat().st_size
    each = ", ".join(f"{name} {size / DAY / VALUES_A_SECOND:.1f}" for name, size in sizes.most_common(6))
    print(f"bytes a sample and channel: {sizes.total() / DAY / VALUES_A_SECOND:.1f} ({each})")


def speedup(day: Path, repeats: int) -> None:
    for flag in ("--threads", "--workers"):
        pairs = [[smooth(day, flag, count).seconds for count in (1, 2)] for _ in range(repeats)]
        one, two = (median(times) for times in zip(*pairs, strict=True))
        print(f"a day with {flag} 1: {one:.1f} s, {flag} 2: {two:.1f} s: speed-up {one / two:.2f} (target: 1.7)")


def length(day: Path, days: float) -> None:
    long = write_source(day.with_name("long.zarr"), days * DAY)
    for flag in ("--threads", "--workers"):
        one, many = smooth(day, flag, 2), smooth(long, flag, 2)
        ratio = many.seconds / one.seconds
        print(f"{days:g} days with {flag} 2: {many.seconds:.1f} s, {ratio:.1f} times a day (target: {1.1 * days:.3g})")
        titles = ("client and scheduler", "largest worker") if flag == "--workers" else ("the one process",)
        for title, small, large in zip(titles, one.peaks, many.peaks, strict=False):
            print(f"  peak of {title}: {small / 1e6:.0f} MB, then {large / 1e6:.0f} MB ({large / small - 1:+.0%})")


def main() -> None:
    parts = ("overhead", "speedup", "length", "startup")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=float, default=10)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    if "startup" in arguments.only:
        print(f"rnsgp --help: {median(measure(*RNSGP, '--help').seconds for _ in range(5)):.2f} s (target: under 1)")
    if set(arguments.only) == {"startup"}:
        return
    with tempfile.TemporaryDirectory() as scratch:
        day = write_source(Path(scratch, "day.zarr"), DAY)
        print(f"a first run, which compiles any kernel that is not cached: {smooth(day).seconds:.1f} s")
        if "overhead" in arguments.only:
            overhead(day, arguments.repeats)
        if "speedup" in arguments.only:
            speedup(day, arguments.repeats)
        if "length" in arguments.only:
            length(day, arguments.days)


if __name__ == "__main__":
    run_with_timed_kernels(sys.argv[1:]) if sys.argv[1:2] == ["run"] else main()

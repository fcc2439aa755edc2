"""Kill a run with worker processes at random moments, and check the store before and after it is resumed.

    python -m benchmarks.soak [--moments 50] [--seed 0]

In some further runs one worker is killed instead, and the run must finish by itself.
"""

import argparse
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

import rnsgp_pipe as rp
from benchmarks import integrity

CHANNELS = 3
CATALOG = """
version: 1
defaults:
  windows: {window: 512, overlap: 128}
entries:
  long: {count: 2, simulated: {seed: 1, duration: 2400}}
  short: {count: 6, simulated: {seed: 10, duration: 40}}
"""


def start(catalog: Path, store: Path) -> tuple[subprocess.Popen[bytes], float]:
    """The run, in a process group of its own, and the moment at which its workers began to write."""
    command = [sys.executable, "-m", "rnsgp_pipe", "run", str(catalog), "-o", str(store), "--workers", "2", "--quiet"]
    run = subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL)
    while run.poll() is None and not (store / ".work/jobs").exists():
        time.sleep(0.005)
    return run, time.monotonic()


def kill_a_worker(run: subprocess.Popen[bytes], rng: random.Random) -> bool:
    with suppress(psutil.Error, IndexError):
        children = psutil.Process(run.pid).children(recursive=True)
        rng.choice([child for child in children if child.num_threads() > 3]).kill()
        return True
    return False


def stage_reached(store: Path) -> str:
    markers = {path.name.partition(".")[0] for path in store.glob(".work/jobs/*/*")}
    later = [stage for stage in ("destination", "ingest", "calibrate", "solve", "scan", "smooth") if stage in markers]
    if list(store.glob("subjects/*/*/zarr.json")):
        return "with some recordings published"
    return f"after the first {later[-1]} file" if later else "before any work"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--moments", type=int, default=50, help="times that the whole run is killed")
    parser.add_argument("--workers-killed", type=int, default=10, help="further runs in which one worker is killed")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, seen = random.Random(arguments.seed), Counter[str]()

    with tempfile.TemporaryDirectory() as scratch:
        catalog, store = Path(scratch, "catalog.yaml"), Path(scratch, "out.zarr")
        catalog.write_text(CATALOG)
        rp.run(catalog, store)
        digests, whole = integrity.file_digests(store), integrity.recordings_in(rp.open_results(store))
        shutil.rmtree(store)
        run, began = start(catalog, store)
        while run.poll() is None and (store / ".work").exists():
            time.sleep(0.005)
        length = time.monotonic() - began
        assert run.wait() == 0
        assert integrity.file_digests(store) == digests

        while (moment := seen.total()) < arguments.moments + arguments.workers_killed:
            shutil.rmtree(store)
            run, _ = start(catalog, store)
            time.sleep(rng.uniform(0, length))
            # A moment that comes after the run's end does not count, and another is drawn.
            if moment >= arguments.moments:
                seen["one worker killed"] += kill_a_worker(run, rng)
                assert run.wait() == 0
            else:
                kill_group(run)
                seen[f"run killed {stage_reached(store)}"] += run.returncode != 0
                resume(catalog, store, whole)
            assert integrity.file_digests(store) == digests, f"moment {moment}: the store differs"

    for outcome, count in sorted(seen.items()):
        print(f"{count:4d}  {outcome}")
    print(f"{seen.total()} stores identical to the undisturbed one; nothing unfinished shown; no block solved twice")


def kill_group(run: subprocess.Popen[bytes]) -> None:
    members = []
    with suppress(psutil.Error, ProcessLookupError):
        members = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, signal.SIGKILL)
    run.wait()
    while any(integrity.is_alive(member) for member in members):
        time.sleep(0.01)


def resume(catalog: Path, store: Path, whole: integrity.Recordings) -> None:
    published = integrity.check_shows_only_whole_results(store, whole)
    left = integrity.blocks_left(store, integrity.block_counts(whole), published)
    with integrity.counting_solves() as solved:
        rp.run(catalog, store)
    assert len(solved) == CHANNELS * left


if __name__ == "__main__":
    main()

"""What checksums cost a run, and whether damage to any file of a store is found and mended.

    python -m benchmarks.integrity [--hours 6] [--short 200]
    python -m benchmarks.integrity --damage

The checks on an interrupted store are here too, for the soak run and the tests.
"""

import argparse
import hashlib
import json
import random
import shutil
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import psutil
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.files.folder import folder_at
from rnsgp_pipe.inference import blocks
from rnsgp_pipe.pipeline.stages import finishing
from rnsgp_pipe.pipeline.work import work_folder
from rnsgp_pipe.store import arrays, publish
from rnsgp_pipe.store.verify import verify

Recordings = dict[str, xr.Dataset]


def _change_a_byte(file: Path, rng: random.Random) -> None:
    data = bytearray(file.read_bytes())
    data[rng.randrange(len(data))] ^= rng.randrange(1, 256)
    file.write_bytes(data)


DAMAGES: dict[str, Callable[[Path, random.Random], object]] = {
    "deleted": lambda file, rng: file.unlink(),
    "cut": lambda file, rng: file.write_bytes(file.read_bytes()[: rng.randrange(1, file.stat().st_size)]),
    "emptied": lambda file, rng: file.write_bytes(b""),
    "changed": _change_a_byte,
}


def file_digests(store: Path) -> dict[str, str]:
    """Every file and folder of a store. Two stores with equal digests are identical to the last byte."""
    return {
        path.relative_to(store).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""
        for path in sorted(store.rglob("*"))
    }


def recordings_in(tree: xr.DataTree) -> Recordings:
    nodes = (node for node in tree.subtree if node.path.startswith("/subjects/") and node.has_data)
    return {node.path.lstrip("/"): node.to_dataset().load() for node in nodes}


def check_shows_only_whole_results(store: Path, *wholes: Recordings) -> set[str]:
    """Assert that every reader sees only recordings that are in one of `wholes`, and return the published paths."""
    if not (store / "zarr.json").exists():
        assert not list(store.glob("subjects/*"))
        return set()
    # With nothing consolidated in the root, readers see the same whether they ask for that or not.
    assert "consolidated_metadata" not in json.loads((store / "zarr.json").read_text())
    # Zarr warns of the folders of unfinished work.
    with warnings.catch_warnings(action="ignore"):
        tree = xr.open_datatree(store, engine="zarr")
    plain, published = recordings_in(tree), recordings_in(rp.open_results(store))
    direct = {
        file.parent.relative_to(store).as_posix(): xr.open_dataset(file.parent, engine="zarr").load()
        for file in store.glob("subjects/*/*/zarr.json")
        if file.parent.relative_to(store).as_posix() not in plain
    }
    for seen in (published, plain, direct):
        for path, dataset in seen.items():
            assert any(path in whole and dataset.equals(whole[path]) for whole in wholes), f"{path} is not whole"
    if "summary" in tree:
        table = tree["summary"].to_dataset().to_dataframe()
        assert set(table.path[table.status == "done"]) <= set(plain) <= set(published)
    return set(published)


def blocks_left(store: Path, blocks_by_path: dict[str, int], finished: set[str]) -> int:
    """How many blocks a run must still solve, going by the markers on disk."""
    unfinished = (path for path in blocks_by_path if path not in finished)
    return sum(blocks_by_path[path] - len(list((store / work_folder(path)).glob("solve.*"))) for path in unfinished)


def block_counts(whole: Recordings) -> dict[str, int]:
    def count(observed: xr.DataArray) -> int:
        return -(-len(observed) // observed.encoding["preferred_chunks"][observed.dims[0]])

    return {path: count(dataset.observed) for path, dataset in whole.items()}


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def counting_solves() -> Iterator[list[int]]:
    """Collects the first sample of each block that this process solves, once for each channel."""
    starts: list[int] = []
    solve_blocks = blocks.solve_blocks

    def counted(given: Sequence[blocks.Block], *rest: Any) -> list[blocks.Solved]:
        starts.extend(block.start for block in given)
        return solve_blocks(given, *rest)

    with mock.patch.object(blocks, "solve_blocks", counted):
        yield starts


def simulated(folder: Path, count: int, seconds: float) -> Path:
    catalog = folder / f"{count}-{seconds:g}.yaml"
    catalog.write_text(f"version: 1\nentries: {{s: {{count: {count}, simulated: {{seed: 1, duration: {seconds}}}}}}}")
    return catalog


def print_cost(title: str, catalog: Path) -> None:
    """The CPU time in all that takes, writes or tests a checksum, against that of the whole run."""
    spent = [0.0]

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.thread_time()
            result = function(*arguments)
            spent[0] += time.thread_time() - began
            return result

        return call

    places: list[tuple[Any, str]] = [(arrays.Array, name) for name in ("checksums", "_with_crc", "_without_crc")]
    with ExitStack() as stack:
        for owner, name in [*places, (publish, "manifest_bytes"), (finishing, "check_files")]:
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        began = time.process_time()
        rp.run(catalog, catalog.with_suffix(".zarr"), threads=1)
        whole = time.process_time() - began
    began = time.process_time()
    assert not verify(folder_at(catalog.with_suffix(".zarr"))).problems
    checking = (time.process_time() - began) / whole
    print(f"{title}: checksums take {spent[0] / whole:.1%} of the run; verify takes {checking:.0%} of it")


def damage_every_file(folder: Path, seed: int) -> None:
    """Each file in each way. The reader must give the original values or our error, and a run must restore them."""
    catalog = simulated(folder, 1, 5)
    store = folder / "damaged.zarr"
    original = folder / "original.zarr"
    rp.run(catalog, original)
    whole = rp.open_results(original).load()
    rng = random.Random(seed)
    seen = Counter[str]()
    for file in sorted(path.relative_to(original) for path in original.rglob("*") if path.is_file()):
        for kind, damage in DAMAGES.items():
            shutil.rmtree(store, ignore_errors=True)
            shutil.copytree(original, store)
            damage(store / file, rng)
            try:
                assert rp.open_results(store).load().equals(whole), f"{file} {kind}: wrong values"
                read = "the original values"
            except rp.RnsgpError:
                read = "an error"
            is_found = bool(verify(folder_at(store)).problems)
            assert is_found or (file.name == "zarr.json" and kind == "changed"), f"{file} {kind}: not found"
            rp.run(catalog, store, overwrite=True, threads=1)
            assert xr.open_datatree(store).equals(whole) and not verify(folder_at(store)).problems, f"{file} {kind}"
            seen[f"reading gave {read}; verify {'found it' if is_found else 'passed'}; mended"] += 1
    for outcome, count in sorted(seen.items()):
        print(f"{count:4d}  {outcome}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=6.0, help="length of the long recording, at 100 Hz")
    parser.add_argument("--short", type=int, default=200, help="number of one-minute recordings")
    parser.add_argument("--damage", action="store_true", help="damage every file of a store instead")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if arguments.damage:
            return damage_every_file(folder, arguments.seed)
        # Loading the kernels would flatter the share.
        rp.run(simulated(folder, 2, 61), folder / "warm.zarr")
        print_cost(f"{arguments.hours:g} hours", simulated(folder, 1, 3600 * arguments.hours))
        print_cost(f"{arguments.short} recordings of a minute", simulated(folder, arguments.short, 60))


if __name__ == "__main__":
    main()

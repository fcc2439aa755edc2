"""Checks on a store that was interrupted, shared by the soak run and the tests."""

import hashlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import psutil
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.pipeline.work import work_folder
from rnsgp_pipe.solvers.statespace import blocks

Recordings = dict[str, xr.Dataset]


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
    # Zarr warns of the folders of unfinished work.
    with warnings.catch_warnings(action="ignore"):
        tree = xr.open_datatree(store, engine="zarr")
        unconsolidated = recordings_in(xr.open_datatree(store, engine="zarr", consolidated=False))
    plain, published = recordings_in(tree), recordings_in(rp.open_results(store))
    direct = {
        file.parent.relative_to(store).as_posix(): xr.open_dataset(file.parent, engine="zarr").load()
        for file in store.glob("subjects/*/*/zarr.json")
    }
    for seen in (published, plain, unconsolidated, direct):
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

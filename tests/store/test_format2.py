"""format-2.zip is `rnsgp run` of the catalog inside it, by commit f542e4c, and must never be made again."""

import shutil
from pathlib import Path

import pytest
import xarray as xr

from benchmarks.integrity import file_digests

WALK = "subjects/S01/walk"


@pytest.fixture
def old(lab):
    shutil.unpack_archive(Path(__file__).with_name("format-2.zip"), lab.folder)
    return lab


def test_it_opens_as_it_is(old, rnsgp):
    before, tree = file_digests(old.store), old.tree()
    assert tree.attrs == {"rnsgp_format_version": 2} and tree[WALK].signal.shape == (300, 3)
    assert [rnsgp(command, old.store).code for command in ("status", "report", "export", "verify")] == [0] * 4
    assert file_digests(old.store) == before


@pytest.mark.parametrize("shard", [(), ("--shard", "1/1")])
def test_the_same_command_migrates_it_and_rewrites_no_recording(old, rnsgp, shard):
    before, files = old.open(WALK).load(), file_digests(old.store / WALK)
    assert rnsgp("run", old.folder / "catalog.yaml", "-o", old.store, *shard).code == 0
    after = old.tree()
    assert after.attrs == {"rnsgp_format_version": 3} and file_digests(old.store / WALK) == files
    xr.testing.assert_identical(after[WALK].to_dataset(), before)
    assert rnsgp("verify", old.store).code == 0

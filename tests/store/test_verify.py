"""Damage is found by every reader, and mended by a run."""

import json
import random
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from benchmarks.integrity import DAMAGES, file_digests

WALK = "subjects/ann/walk"


@pytest.fixture
def copy(long_lab, lab):
    lab.study = long_lab.study
    lab.restore(long_lab.store)
    return lab


def exported(store):
    return pd.read_parquet(rp.export(store, store.with_suffix(".parquet"), overwrite=True)[0])


READERS = {
    "tree": lambda store: {node.path: node.to_dataset(inherit=False).load() for node in rp.open_results(store).leaves},
    "epochs": lambda store: rp.epochs(store, 100).load(),
    "export": exported,
    "summarise": rp.summarise,
}


def is_same(found, original):
    if isinstance(found, dict):
        return found.keys() == original.keys() and all(found[key].equals(original[key]) for key in found)
    return found.equals(original)


@pytest.fixture(scope="module")
def originals(long_lab):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(long_lab.folder)
        return {name: read(long_lab.store) for name, read in READERS.items()}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(16))
def test_any_damage_gives_the_original_values_or_a_clear_error_and_is_mended(copy, originals, rnsgp, seed):
    """`python -m benchmarks.integrity --damage` does this to every file."""
    rng, store = random.Random(seed), copy.store
    kind = ["c.*", "c.*", "manifest.json", "zarr.json"][seed // 4]
    file = rng.choice(sorted(store.rglob(kind)))
    list(DAMAGES.values())[seed % 4](file, rng)

    for name, read in READERS.items():
        try:
            assert is_same(read(store), originals[name]), name
        except rp.RnsgpError as error:
            assert file.parents[1].relative_to(store).as_posix() in str(error) and "--overwrite" in str(error)
    assert rnsgp("status", store).code in (0, 1)
    assert seed % 8 or rnsgp("report", store).code in (0, 1)
    assert rnsgp("verify", store).code == 1
    copy.run(window=512, overwrite=True)
    assert rnsgp("verify", store).code == 0
    assert is_same(READERS["tree"](store), originals["tree"])


def test_a_lost_chunk_is_named_by_each_command_and_only_its_recording_is_redone(copy, rnsgp):
    (copy.store / WALK / "time/c.1").unlink()
    for command in ("export", "report", "verify"):
        code, out, err = rnsgp(command, copy.store)
        assert code == 1 and all(words in out + err for words in (WALK, "time/c.1 is missing", "--overwrite"))
    assert not copy.store.with_suffix(".parquet").exists()
    with pytest.raises(rp.InputError, match=r"(?s)ann/walk: it is damaged .*--overwrite"):
        copy.run(window=512)
    assert copy.run(copy.study / "bob", window=512, overwrite=True) == (0, 1, {})
    assert copy.run(window=512, overwrite=True) == (1, 1, {}) and not copy.said


def test_a_sound_file_in_the_wrong_place_is_found(copy):
    shutil.copy(copy.store / WALK / "signal/c.0.0", copy.store / WALK / "signal/c.1.0")
    signal = copy.open(WALK).signal
    assert np.isfinite(signal[:1000]).all()
    with pytest.raises(rp.RnsgpError, match=r"signal/c\.1\.0 holds other values"):
        signal.load()


@pytest.mark.parametrize(
    ("group", "key"), [("", "rnsgp_format_version"), (WALK, "overlap"), ("subjects/ann", "subject")]
)
def test_a_damaged_key_is_not_taken_for_the_users_attribute(pair, group, key):
    before, file = file_digests(pair.store), pair.store / group / "zarr.json"
    file.write_text(file.read_text().replace(f'"{key}"', f'"X{key[1:]}"'))
    pair.run()
    assert file_digests(pair.store) == before


def test_plain_xarray_notices_a_changed_byte_too(copy):
    DAMAGES["changed"](copy.store / "subjects/bob/walk/signal/c.0.0", random.Random(0))
    with pytest.raises(ValueError, match="checksum"):
        xr.open_dataset(copy.store, group="subjects/bob/walk").load()


@pytest.mark.parametrize("lost", [WALK, "subjects/ann", "subjects", "summary"])
def test_a_lost_folder_is_found_and_made_again(pair, rnsgp, lost):
    before = file_digests(pair.store)
    shutil.rmtree(pair.store / lost)
    with pytest.raises(rp.RnsgpError, match="files are missing"):
        rp.open_results(pair.store)
    assert rnsgp("verify", pair.store).code == 1
    pair.run(overwrite=True)
    assert file_digests(pair.store) == before


def test_a_recording_leaves_when_both_its_source_and_its_folder_are_deleted(pair, rnsgp):
    shutil.rmtree(pair.store / WALK), shutil.rmtree(pair.study / "ann")
    assert pair.run() == (0, 1, {}) and "damaged" in pair.said and len(pair.labels()) == 2
    assert pair.run(overwrite=True) == (0, 1, {}) and "ann/walk has left" in pair.said
    assert pair.labels() == ["bob/walk"] and rnsgp("verify", pair.store).code == 0
    assert list(pair.tree()["subjects"].children) == ["bob"]


def test_only_the_damaged_subject_of_a_long_table_is_redone(lab):
    lab.write("all.csv", 1, subjects=["ann", "bob", "cy"])
    lab.run()
    before = lab.tree()
    (lab.store / "subjects/ann/all/channel/manifest.json").unlink()
    (lab.store / "subjects/bob/all/signal/c.0.0").write_bytes(b"")
    assert lab.run(overwrite=True) == (2, 1, {})
    xr.testing.assert_identical(lab.tree(), before)


def test_a_tree_from_before_a_replacement_raises(pair):
    stale = rp.open_results(pair.store)
    # The second replacement has the file names of the original again.
    for seed in (3, 4):
        pair.write("ann/walk.csv", seed)
        pair.run(overwrite=True)
        with pytest.raises(rp.RnsgpError, match=f"{WALK} has been replaced.*open the store again"):
            stale[WALK].signal.compute()
    assert np.isfinite(stale["subjects/bob/walk"].signal).all()


def test_a_listing_that_is_no_mapping_is_reported_as_damage(pair, rnsgp):
    file = pair.store / WALK / "zarr.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"consolidated_metadata": "garbled"}))
    finished = rnsgp("verify", pair.store)
    assert finished.code == 1
    assert "zarr.json is missing or altered" in finished.out + finished.err

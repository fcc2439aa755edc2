"""Stores with chosen variables, and lean ones, against a store that has everything."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import xarray as xr

import rnsgp_pipe as rp
from benchmarks.integrity import file_digests
from rnsgp_pipe.files.folder import Folder, StoreError
from rnsgp_pipe.models.variables import FOR_EACH_SAMPLE
from rnsgp_pipe.pipeline.stages import recording, summing
from rnsgp_pipe.store import packing

WALK = "subjects/ann/walk"
ROWS = 5000


@pytest.fixture
def lab(lab, pinned):
    rp.save_model(replace(pinned, restore=True), lab.model)
    return lab


@pytest.fixture
def blocks(lab, monkeypatch):
    """ann/walk has ten blocks of two chunks, four of which go into a packed file. One block has lost samples."""
    monkeypatch.setattr(recording, "BLOCK_WINDOWS", 2)
    monkeypatch.setattr(recording, "CHUNK_SAMPLES", 256)
    monkeypatch.setattr(packing, "BLOCKS_IN_FILE", 4)
    source = lab.write("ann/walk.csv", 1, rows=ROWS)
    lines = source.read_text().splitlines()
    lines[2700:2720] = [line.partition(",")[0] + "," for line in lines[2700:2720]]
    source.write_text("\n".join(lines))
    return lab


def run_beside(lab, name, **options):
    other = copy.copy(lab)
    other.store = lab.folder / name
    assert other.run(window=256, overlap=64, **options).solved == 1
    return other


def on_samples(result):
    return set(result.data_vars) & set(FOR_EACH_SAMPLE)


def chunk_files(lab, name):
    return sorted(path.name for path in (lab.store / WALK / name).glob("c.*"))


@pytest.mark.parametrize("rate", [None, 50])
def test_chosen_variables_are_those_of_a_whole_store_in_fewer_files(blocks, rnsgp, rate):
    whole = run_beside(blocks, "whole.zarr", rate=rate)
    chosen = run_beside(blocks, "chosen.zarr", rate=rate, variable=["signal", "bridged"])
    result = chosen.tree()[WALK].to_dataset()
    assert on_samples(result) == {"signal", "bridged"} and result.bridged.any() and "observed_time" not in result
    xr.testing.assert_equal(result, whole.open(WALK)[list(result.data_vars)])
    xr.testing.assert_equal(chosen.open("summary"), whole.open("summary"))
    assert len(chunk_files(whole, "signal")) == 10
    assert chunk_files(chosen, "signal") == ["c.0.0", "c.1.0", "c.2.0"] and chunk_files(chosen, "bridged") == ["c.1.0"]
    assert not (chosen.store / WALK / "observed").exists() and not (chosen.store / ".work").exists()
    assert rnsgp("verify", chosen.store).code == 0


def test_joined_sensors_give_the_same_sums_whatever_is_stored(blocks, monkeypatch):
    monkeypatch.setattr(summing, "FEWEST_ROWS", 0)
    source = (blocks.study / "ann/walk.csv").rename(blocks.study / "ann/walk_Accelerometer.csv")
    slower = source.read_text().replace("acc_x (g)", "gyr_x (deg/s)").splitlines()[::2]
    source.with_name("walk_Gyroscope.csv").write_text("\n".join(slower))
    labs = run_beside(blocks, "whole.zarr", join=True), run_beside(blocks, "few.zarr", join=True, variable="signal")
    whole, few = (xr.open_zarr(lab.store, group=WALK, consolidated=False).load() for lab in labs)
    assert few.sizes["channel"] == 2 and few.sums_signal[:, 2].sum() > 0
    xr.testing.assert_equal(few, whole[list(few.data_vars)])


def test_a_lean_store_is_within_its_stated_errors_and_far_smaller(blocks, pinned):
    labs = run_beside(blocks, "whole.zarr"), run_beside(blocks, "lean.zarr", lean=True)
    whole, lean = (lab.tree()[WALK].to_dataset() for lab in labs)
    assert on_samples(whole) - on_samples(lean) == {"outlier"}
    exact = ["observed", "bridged", "clipped"]
    xr.testing.assert_equal(lean[exact], whole[exact])
    assert 1 / 256 < abs(lean.signal - whole.signal).max() / np.sqrt(pinned.noise_variance) < 1 / 128 + 1 / 512
    for name, error in {"signal_std": 1 / 128, "length_scale": 1 / 32, "magnitude": 1 / 32}.items():
        assert 0 < abs(lean[name] / whole[name] - 1).max() < 1.05 * error
    sizes = [sum(path.stat().st_size for path in (lab.store / WALK / "signal").glob("c.*")) for lab in labs]
    assert sizes[1] < 0.7 * sizes[0]
    assert "outlier" in run_beside(blocks, "flagged.zarr", lean=True, outliers=True).open(WALK)


def test_damage_to_a_packed_file_is_found_and_mended(blocks, rnsgp):
    lab = run_beside(blocks, "lean.zarr", lean=True)
    good, path = lab.open(WALK).load(), lab.store / WALK / "signal/c.1.0"
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    code, out, err = rnsgp("verify", lab.store)
    assert code == 1 and "signal/c.1.0" in out + err
    assert lab.run(window=256, overlap=64, lean=True, overwrite=True).solved == 1
    xr.testing.assert_equal(lab.open(WALK), good)


def stop_while_packing(lab, monkeypatch):
    write = Folder.write

    def write_until_full(folder, files):
        if f"{WALK}/signal/c.1.0" in files:
            raise StoreError("the disk is full")
        write(folder, files)

    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(Folder, "write", write_until_full)
        run_beside(lab, "out.zarr", lean=True)
    assert chunk_files(lab, "signal") == ["c.0.0"]


def test_a_run_that_stops_while_packing_resumes_to_the_same_bytes(blocks, monkeypatch):
    stop_while_packing(blocks, monkeypatch)
    run_beside(blocks, "out.zarr", lean=True)
    assert file_digests(blocks.store) == file_digests(run_beside(blocks, "once.zarr", lean=True).store)


@pytest.mark.parametrize("is_lost", [True, False])
def test_a_block_that_is_damaged_before_packing_is_not_published(blocks, monkeypatch, is_lost):
    stop_while_packing(blocks, monkeypatch)
    (block,) = blocks.store.glob(".work/jobs/*/blocks/signal/c.5.0")
    block.unlink() if is_lost else block.write_bytes(b"x" + block.read_bytes()[1:])
    (reason,) = blocks.run(window=256, overlap=64, lean=True).failed.values()
    assert "c.5.0" in reason and chunk_files(blocks, "signal") == []
    run_beside(blocks, "out.zarr", lean=True)


def test_choosing_other_variables_is_a_change_of_settings(blocks, rnsgp):
    lab = run_beside(blocks, "out.zarr", variable="signal,signal_std")
    assert lab.run(window=256, overlap=64, results=["signal_std", "signal"]).kept == 1
    with pytest.raises(rp.InputError, match="--overwrite"):
        lab.run(window=256, overlap=64)
    for options, names in (({}, {"observed", "signal", "signal_std"}), ({"variable": "signal"}, {"signal"})):
        lab.run(window=256, overlap=64, overwrite=True, **options)
        assert on_samples(lab.tree()[WALK]) & {"observed", "signal", "signal_std"} == names
    assert len(chunk_files(lab, "signal")) == 3 and not (lab.store / WALK / "observed").exists()
    assert rnsgp("verify", lab.store).code == 0


ANALYSES = {
    "summarise": lambda lab: rp.summarise(lab.store),
    "epochs": lambda lab: rp.epochs(lab.store, "1s").compute(),
    "events": lambda lab: rp.events(lab.store),
    "bouts": lambda lab: rp.bouts(lab.store),
    "stack": lambda lab: rp.stack(lab.store, variable="signal_std").compute(),
    "export": lambda lab: rp.export(lab.store, lab.folder / "out.csv", variables="magnitude"),
    "report": lambda lab: rp.write_report(lab.store),
    "plot": lambda lab: rp.plot(lab.open(WALK)),
    "interval": lambda lab: rp.interval(lab.open(WALK)),
}


@pytest.mark.parametrize("stored", ["signal", "clipped"])
def test_whatever_lacks_a_variable_names_the_option(lab, stored):
    lab.write("ann/walk.csv", 1, rows=300)
    lab.run(variable=stored)
    for name, analyse in ANALYSES.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                analyse(lab)
            except rp.InputError as error:
                warnings.warn(str(error), stacklevel=1)
        assert any("--variable " in str(warning.message) for warning in caught), name


def test_a_result_that_would_not_be_computed_or_is_misspelt_is_refused(lab, rnsgp):
    lab.write("ann/walk.csv", 1)
    for flags, remedy in {
        ("--variable", "derivative"): "--derivative",
        ("--variable", "signal", "--variable", "signal_sd"): "signal_std",
        ("--results", "sgnal"): "signal_std",
    }.items():
        code, _, err = rnsgp("run", lab.study, "-o", lab.store, *flags)
        assert code == 2 and remedy in err and not lab.store.exists()


def test_a_catalog_chooses_too(lab):
    lab.write("ann/walk.csv", 1)
    catalog = lab.folder / "catalog.yaml"
    catalog.write_text(
        "version: 1\ndefaults: {output: {results: [signal, observed], lean: true}}\n"
        "entries: {ann: {path: study/ann/walk.csv}}"
    )
    lab.run(catalog)
    result = lab.open(lab.open("summary").path.item())
    assert on_samples(result) == {"signal", "observed"} and result.attrs["lean"]


@pytest.mark.parametrize(
    ("flags", "level", "is_whole"),
    [
        (["--variable", "other"], 2, True),
        (["--variable", "signal"], 1, True),
        (["--variable", "other", "--variable", "signal"], 2, False),
        (["--file-variable", "signal", "--results", "signal"], 1, False),
    ],
)
def test_variable_still_chooses_what_to_read_of_a_file(lab, rnsgp, flags, level, is_whole):
    noise = np.random.default_rng(0).normal(0, 0.02, (200, 3))
    scipy.io.savemat(source := lab.folder / "walk.mat", {"signal": 1 + noise, "other": 2 + noise[:150]})
    assert rnsgp("run", source, "-o", lab.store, "--sample-rate", 100, "--model", lab.model, *flags).code == 0
    result = lab.open(lab.open("summary").path.item())
    assert abs(result.signal.mean() - level) < 0.1 and ("signal_std" in result) == is_whole

import pickle
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe import InputError
from rnsgp_pipe.catalog.study import Location, load_study


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def names(study):
    return [(spec.subject, spec.name) for spec in study.recordings]


def entry(root, text):
    (root / "catalog.yaml").write_text(f"version: 1\nentries:\n  study: {text}\n", encoding="utf-8")
    return load_study(root / "catalog.yaml")


def test_each_sub_folder_is_a_subject(tmp_path):
    touch(tmp_path, "007/walk.csv.gz", "007/visit 2/walk.CSV", "José/a_1.4.5.cwa", "José/._a.csv", "README.md")
    touch(tmp_path, ".git/x.csv", "__MACOSX/007/walk.csv")
    study = load_study(tmp_path)
    assert names(study) == [("007", "visit 2_walk"), ("007", "walk"), ("José", "a_1.4.5")]
    assert "README.md" in study.notes[0]
    assert pickle.loads(pickle.dumps(study)) == study


@pytest.mark.parametrize("source", [".", "S1", "S1/", "S1/walk.csv", "*", "*/*.csv", "**/*.csv", "S?/w*", "**"])
def test_a_file_has_one_name_however_it_is_reached(tmp_path, monkeypatch, source):
    root = tmp_path / "study [2024]"
    touch(root, "S1/walk.csv")
    monkeypatch.chdir(root)
    (spec,) = load_study([source, "S1/walk.csv"]).recordings
    assert (spec.subject, spec.name, spec.source) == ("S1", "walk", Location(str(root / "S1/walk.csv")))


def test_the_real_cohort(imu):
    study = load_study(imu / "cohort")
    assert (len(study.recordings), len({spec.subject for spec in study.recordings})) == (27, 13)


def test_links_are_followed_but_not_in_circles(tmp_path):
    touch(tmp_path, "elsewhere/walk.csv", "study/S2/run.csv")
    (tmp_path / "study/S1").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "study/S2/again").symlink_to(tmp_path / "study")
    assert names(load_study(tmp_path / "study")) == [("S1", "walk"), ("S2", "run")]


def test_a_zarr_folder_is_a_recording_unless_it_holds_results(tmp_path):
    touch(tmp_path, "S1/walk.zarr/zarr.json", "out.zarr/summary/zarr.json", "begun.zarr/.work/lock")
    assert names(load_study(tmp_path)) == [("S1", "walk")]


def test_two_formats_of_one_name_keep_their_extensions(tmp_path):
    touch(tmp_path, "S1/walk.csv", "S1/walk.cwa")
    study = load_study(tmp_path)
    assert names(study) == [("S1", "walk.csv"), ("S1", "walk.cwa")]
    assert "walk.csv and walk.cwa" in study.notes[0]


def test_two_files_never_share_a_name(tmp_path):
    touch(tmp_path, "a/S1/walk.csv", "b/S1/walk.csv")
    with pytest.raises(InputError, match=r"a/S1/walk.csv.*b/S1/walk.csv"):
        load_study([tmp_path / "a", tmp_path / "b"])


def test_one_file_with_two_settings_is_refused(tmp_path):
    touch(tmp_path, "S1/walk.csv")
    with pytest.raises(InputError, match=r"entry 'study'.*entry 'other'"):
        entry(tmp_path, "S1\n  other: {path: S1, windows: {window: 64}}")


@pytest.mark.parametrize(
    ("source", "message"), [("nowhere.csv", "no such file"), ("*.cwa", "no recordings"), (".", "passed over: a.pdf")]
)
def test_a_source_without_recordings_is_refused(tmp_path, source, message):
    touch(tmp_path, "a.pdf")
    with pytest.raises(InputError, match=message):
        load_study(tmp_path / source)


@pytest.mark.parametrize("ending", ["", ".csv", ".*"])
def test_a_pattern_gives_names_and_metadata(tmp_path, ending):
    touch(tmp_path, "data/control/007_walk_fast.csv", "data/control/old/x.csv", "data/control/007_test.csv")
    pattern = "{group}/{subject}_{recording}" + ending
    (spec,) = entry(tmp_path, f"{{path: data, pattern: '{pattern}', exclude: [old, '*_test.csv']}}").recordings
    assert (spec.subject, spec.name, spec.metadata) == ("007", "walk_fast", {"group": "control"})


@pytest.mark.parametrize("pattern", ["{subject}-*.csv", "{subject}/{subject}_*", "{subject}_*.cwa", "*a" * 11 + "{x}b"])
def test_a_file_that_misses_the_pattern_is_refused(tmp_path, pattern):
    touch(tmp_path, f"data/S1_{'a' * 200}.csv")
    with pytest.raises(InputError, match="does not fit the pattern"):
        entry(tmp_path, f"{{path: data, pattern: '{pattern}'}}")


def test_paths_are_relative_to_a_remote_catalog(tmp_path):
    fs, root = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    fs.pipe({f"{root}/data/S1/walk.csv": b"", f"{root}/data/S2/run.csv": b""})
    fs.pipe(f"{root}/plans/c.yaml", b"version: 1\nentries: {all: ../data/*/*.csv}")
    study = load_study(f"{root}/plans/c.yaml", storage_options={"secret": "hunter2"})
    assert study == load_study(f"{root}/data", storage_options={"secret": "hunter2"})
    assert study.recordings[1].source == Location(f"{root}/data/S2/run.csv", {"secret": "hunter2"})
    assert "hunter2" not in repr(study)
    fs.rm(root, recursive=True)


def test_a_folder_inside_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "study.zip", "w") as archive:
        archive.writestr("data/S1/walk.csv", "content")
    (spec,) = load_study(f"zip://data::{tmp_path}/study.zip").recordings
    assert (spec.subject, spec.name) == ("S1", "walk")
    with fsspec.open(spec.source.url) as file:
        assert file.read() == b"content"


def test_a_location_prints_without_credentials():
    shown = repr(Location("https://ann:hunter2@example.org/walk.csv?token=hunter2"))
    assert "example.org/walk.csv" in shown
    assert "hunter2" not in shown


def test_an_empty_file_is_passed_over_only_beside_a_good_one(tmp_path):
    touch(tmp_path, "S1/Accelerometer.csv", "S1/AccelerometerUncalibrated.csv", "S2/Accelerometer.csv")
    (tmp_path / "S1/Accelerometer.csv").write_text("x")
    study = load_study(tmp_path)
    assert names(study) == [("S1", "Accelerometer"), ("S2", "Accelerometer")]
    assert "they are empty" in study.notes[0] and "Uncalibrated" in study.notes[0]


def test_the_search_takes_every_format_that_can_be_read(tmp_path):
    pytest.importorskip("python_calamine")
    samples = pd.DataFrame({"time": np.arange(200) / 100, **dict.fromkeys(["ax", "ay", "az"], np.sin(np.arange(200)))})
    people = pd.DataFrame({"subject": ["S1", "S2"], "group": ["a", "b"], "age": [54, 61]})
    touch(tmp_path, "S1/~$c.xlsx", "S1/photo.jpg")
    for name in ("a.log", "b.zip"):
        samples.to_csv(
            tmp_path / "S1" / name,
            index=False,
            compression={"method": "zip", "archive_name": "b.csv"} if "zip" in name else None,
        )
    for name, table in {
        "S1/c.xlsx": samples,
        "S1/e.xlsx": samples,
        "S1/d.ods": samples,
        "demographics.xlsx": people,
    }.items():
        table.to_excel(tmp_path / name, index=False)
    (tmp_path / "S1/e.edf").write_text("broken, and so to fail in the run")
    (tmp_path / "analysis.log").write_text("started at 10:00\nread 2 subjects\n")
    study = load_study(tmp_path)
    assert [spec.source.name for spec in study.recordings] == ["a.log", "b.zip", "c.xlsx", "d.ods", "e.edf"]
    assert "demographics.xlsx" in str(study.notes) and "analysis.log" in str(study.notes)
    assert "of the same name lies beside them" in study.notes[0] and "e.xlsx" in study.notes[0]


def test_exports_in_the_study_are_not_recordings(study_copy):
    sources, store = study_copy
    before = load_study(sources).recordings
    rp.export(store, sources / "export", format="csv")
    rp.export(store, sources / "all.parquet")
    rp.export(store, sources / "ann/ann.csv", subjects="ann")
    (sources / "export").rename(sources / "tables")
    for given in (sources, sources / "**/*", [sources / name for name in ("ann", "bob", "tables")]):
        study = load_study(given)
        assert study.recordings == before and "they are exports" in study.notes[0]
    assert names(load_study(sources / "tables/ann")) == [("ann", "rest"), ("ann", "walk")]
    assert names(load_study(sources / "ann/ann.csv")) == [("ann", "ann")]

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.analysis.export import netcdf, tables
from rnsgp_pipe.files.exported import looks_exported
from rnsgp_pipe.files.location import locate
from tests.analysis.made import moving, result_of, stamps

pytestmark = pytest.mark.filterwarnings("ignore:1 of . recordings")

SERIES = ["observed", "signal", "signal_std", "length_scale", "magnitude"]


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_SAMPLES", 12_000)
    monkeypatch.setattr(netcdf, "BLOCK_SAMPLES", 3000)


def read_table(path):
    if str(path).endswith(".parquet"):
        return pd.read_parquet(path)
    return pd.read_csv(path, dtype={"subject": str}, parse_dates=["time"], engine="pyarrow")


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_table_holds_exactly_what_the_store_does(store, results, tmp_path, suffix):
    (path,) = rp.export(store, tmp_path / f"all.{suffix}", subjects=["007", "=SUM(A1)"])
    table = read_table(path)
    assert list(table)[:11] == ["subject", "recording", "time", "seconds", "channel", "units", *SERIES]
    assert set(table.columns[6:]) == {name for name, each in results["007"].items() if "time" in each.dims}
    plain, dated = table[table.subject == "007"], table[table.subject != "007"]
    for rows, result in ((plain, results["007"]), (dated, results["=SUM(A1)"])):
        expected = result[SERIES].to_dataframe(["time", "channel"]).reset_index()
        np.testing.assert_array_equal(rows[SERIES], expected[SERIES])
        np.testing.assert_array_equal(rows[["channel", "units"]], expected[["channel", "units"]])
    np.testing.assert_array_equal(dated.time[::3], results["=SUM(A1)"].time)
    np.testing.assert_allclose(plain.seconds, 5 + np.arange(1500) / 50)
    assert plain.time.isna().all()


def test_netcdf_opens_as_the_store_does(store, results, tmp_path):
    (path,) = rp.export(store, tmp_path / "all.nc")
    with xr.open_datatree(path) as tree:
        found = {node.attrs["subject"]: node.to_dataset().load() for node in tree.leaves}
    assert found.keys() == results.keys()
    for subject, result in results.items():
        xr.testing.assert_equal(found[subject], result)
        assert json.loads(found[subject].attrs["models"]) == result.attrs["models"]
        assert found[subject].signal.attrs == result.signal.attrs


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_the_events_of_a_cohort_are_one_table(store, results, tmp_path, suffix):
    (path,) = rp.export(store, tmp_path / f"events.{suffix}", events=True)
    table = (
        pd.read_parquet(path) if suffix == "parquet" else pd.read_csv(path, dtype={"subject": str}, engine="pyarrow")
    )
    assert len(table) == sum(len(rp.events(result)) for result in results.values())
    formula = "=SUM(A1)" if suffix == "parquet" else "'=SUM(A1)"
    expected = rp.events(results["=SUM(A1)"])
    assert len(expected) > 0
    for name in ("start", "end", "channel", "peak", "peak_time"):
        np.testing.assert_array_equal(table[name][table.subject == formula], expected[name])
    undated = table[table.subject == "007"]
    assert undated.start.isna().all() and ((undated.start_seconds <= 12) & (undated.end_seconds > 12)).any()


def test_a_folder_gets_a_file_for_each_recording_and_no_cell_is_a_formula(store, tmp_path):
    paths = rp.export(store, tmp_path / "tables", format="csv", variables="signal")
    assert sorted(map(Path, paths)) == sorted((tmp_path / "tables").rglob("*.csv"))
    assert len(paths) == 4 + 1
    cells = {cell for path in paths for row in csv.reader(Path(path).read_text("utf-8").splitlines()) for cell in row}
    assert {"'=SUM(A1)", "'@SUM(A1)", "<script>window.ran = true</script>", "failed"} <= cells
    assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))]


@pytest.mark.parametrize(
    ("start", "end"),
    [
        (10, 12.5),
        ("10", "12.5"),
        ("2025-01-06 09:00:10", 12.5),
        ("2025-01-06T11:00:10+02:00", "2025-01-06T09:00:12.5Z"),
    ],
)
def test_a_time_range_includes_both_ends(store, results, tmp_path, start, end):
    (path,) = rp.export(store, tmp_path / "part.nc", subjects="=SUM(A1)", start=start, end=end)
    xr.testing.assert_equal(xr.load_dataset(path).signal, results["=SUM(A1)"].signal[1000:1251])


def test_on_a_grid_the_data_keep_their_own_stamps(store, results, tmp_path):
    signal = read_table(*rp.export(store, tmp_path / "signal.parquet", subjects="grid"))
    data = read_table(*rp.export(store, tmp_path / "data.parquet", subjects="grid", variables="observed"))
    np.testing.assert_array_equal(signal.signal, results["grid"].signal.values.ravel())
    np.testing.assert_array_equal(data.time[::3], results["grid"].observed_time)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("no subject '07'; the nearest: '007'", {"subjects": "07"}),
        ("no variable 'sigal'; the nearest: 'signal'", {"variables": "sigal"}),
        ("none of these recordings is finished", {"recordings": "broken"}),
        ("007/plain has no dates", {"start": "2025-01-06"}),
        ("ISO date", {"start": "01/02/2025"}),
        ("no samples from", {"start": 20, "end": 10}),
        ("no samples from the start to -5.0;", {"end": -5}),
        ("no samples from 100000.0 to the end;", {"start": 1e5}),
        ("the name says csv", {"format": "parquet"}),
        ("a table of its own", {"variables": ["observed", "signal"]}),
        ("name no variables", {"variables": "signal", "events": True}),
        ("one at a time", {"wide": True, "bouts": True}),
    ],
)
def test_a_wrong_request_writes_nothing(store, tmp_path, message, options):
    with pytest.raises(rp.InputError, match=message):
        rp.export(store, tmp_path / "a.csv", **options)
    assert not list(tmp_path.iterdir())


def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_one(store, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    target = tmp_path / "a.csv"
    target.write_text("mine")
    with pytest.raises(rp.InputError, match="--overwrite"):
        rp.export(store, target)
    with pytest.raises(rp.InputError, match="inside the store"):
        rp.export(store, store / "a.csv")
    monkeypatch.setattr(tables, "seconds_after", full_disk)
    with pytest.raises(rp.RnsgpError, match="No space left"):
        rp.export(store, target, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_output_may_be_a_url(store, tmp_path):
    (url,) = rp.export(store, f"memory://{tmp_path.name}/a.parquet", subjects="007")
    assert len(pd.read_parquet(url)) == 1500


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_wide_table_has_a_row_for_each_time_and_a_column_for_each_channel(store, results, rnsgp, tmp_path, suffix):
    path = tmp_path / f"wide.{suffix}"
    assert rnsgp("export", store, "--wide", "-o", path).code == 0
    table, axes = read_table(path), ["acc_x", "acc_y", "acc_z"]
    assert list(table) == ["subject", "recording", "time", "seconds", "<b>load</b>", *axes]
    np.testing.assert_array_equal(table[table.subject == "grid"][axes], results["grid"].signal)
    np.testing.assert_array_equal(table[table.subject == "grid"].time, results["grid"].time)
    assert table[table.subject == "007"][axes].isna().all(axis=None)
    own = read_table(rp.export(store, tmp_path, format=suffix, subjects="grid", wide=True, variables=SERIES[1:3])[0])
    assert list(own)[4:] == axes + [f"{axis}_signal_std" for axis in axes]


def test_a_wide_column_never_mixes_units_or_takes_anothers_name(tmp_path):
    one, other = (result_of(moving(5), stamps(5, 1), ["time", "=b", "c"], unit) for unit in ("g", "mg"))
    assert list(pd.read_csv(*rp.export(one, tmp_path / "a.csv", wide=True)))[4:] == ["time_", "'=b", "c"]
    with pytest.raises(rp.InputError, match="in 'g' and in 'mg'"):
        rp.export(xr.DataTree.from_dict({"one": one, "other": other}), tmp_path / "b.csv", wide=True)


def test_bouts_are_a_table_too(tmp_path):
    on = np.arange(60).reshape(20, 3) > 30
    result = result_of(moving(20), stamps(20, 10), rhythmic=on, frequency=np.where(on, 2.0, np.nan))
    table = pd.read_parquet(*rp.export(result, tmp_path / "a.parquet", bouts=True))
    pd.testing.assert_frame_equal(table[list(rp.bouts(result))], rp.bouts(result))
    assert (table.start_seconds[0], table.end_seconds[0]) == (1.0, 1.9)


def test_one_file_does_not_leave_out_a_failed_recording_in_silence(store, rnsgp, tmp_path):
    with pytest.warns(UserWarning, match=r"left out: 007/broken \(failed\)"):
        rp.export(store, tmp_path / "a.parquet", subjects="007")
    code, _, err = rnsgp("export", store, "-o", tmp_path / "b.parquet", "--start", 42, "--end", 43)
    assert code == 0 and "007/broken (failed)" in err and "grid/simulated: no samples" in err


def test_no_command_writes_over_a_source(small_study, study_copy, rnsgp, tmp_path):
    """`study_copy` stands for a study that has moved, so that the store names none of its files."""
    (link := tmp_path / "link").symlink_to(small_study.sources)
    (people := tmp_path / "participants.csv").write_text("subject,age\nann,30\nbob,40\n")
    files = [people, *small_study.sources.rglob("*.*"), *study_copy.sources.rglob("*.*")]
    before, store = [file.read_bytes() for file in files], small_study.store
    for folder in (small_study.sources, link, study_copy.sources):
        for command in (
            ("export", store, "-o", folder, "--format", "csv"),
            ("export", store, "-o", folder / "bob/walk.csv", "--subject", "ann"),
            ("summarise", store, "-o", folder / "ann/rest.csv"),
            ("summarise", store, "-o", people),
        ):
            code, _, err = rnsgp(*command, "--overwrite")
            assert code == 2 and "source" in err
    assert [file.read_bytes() for file in files] == before
    assert not list(study_copy.sources.rglob("summary.csv"))


def test_an_export_that_became_a_source_is_not_replaced(tmp_path):
    result = result_of(moving(5), stamps(5, 1))
    (path,) = rp.export(result, tmp_path / "a.csv", wide=True)
    with pytest.raises(rp.InputError, match="is a source"):
        rp.export(result.assign_attrs(source=f"other.csv + {path}"), path, overwrite=True)


def test_every_kind_of_export_is_known_by_its_content_and_may_be_replaced(store, small_study, tmp_path):
    paths = rp.export(store, tmp_path / "folder", subjects="grid")
    for name, options in {"a.csv": {}, "b.csv": {"wide": True}, "c.parquet": {"events": True}, "d.nc": {}}.items():
        paths += rp.export(store, tmp_path / name, subjects="grid", end=1, **options)
    for path in paths:
        copy = shutil.copy(path, tmp_path / f"copy{Path(path).suffix}")
        assert looks_exported(locate(copy))
        assert rp.export(store, copy, subjects="grid", end=1, overwrite=True)
    assert not looks_exported(locate(small_study.sources / "ann/walk.csv"))

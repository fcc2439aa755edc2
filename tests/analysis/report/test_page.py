import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.analysis.report import page
from rnsgp_pipe.analysis.report.table import ReportTable
from rnsgp_pipe.version import RESULTS_VERSION
from tests.analysis.made import moving, result_of, stamps


def cohort(size):
    healthy = {"status": "done", "reason": "", "samples": 6e7, "channels": 3, "duration": 6e5, "longest_gap": 3.0}
    healthy |= {"missing": 0.0, "repairs": 2.0, "noise_std": 0.01, "units": "g", "converged": 1.0, "changed": 0.01}
    healthy |= {"bridged": 9.0, "clipped": 9.0, "results_version": 2.0}
    healthy |= {"lost": 0.001, "holdout_error": 0.6, "holdout_coverage": 0.94}
    return pd.DataFrame({**healthy, "seam_disagreement": 0.01, "whiteness": 0.1}, range(size))


@pytest.mark.parametrize(
    ("column", "value", "text"),
    [
        ("status", "pending", "pending"),
        ("results_version", 1, "earlier method"),
        ("lost", 0.02, "samples lost"),
        ("holdout_error", 1.2, "worse than a line"),
        ("holdout_coverage", 0.7, "band too narrow"),
        ("changed", 0.8, "much changed"),
        ("bridged", 2e7, "much bridged"),
        ("clipped", 2e7, "often saturated"),
        ("missing", 0.2, "many missing values"),
        ("longest_gap", 86400, "long gap"),
        ("repairs", 1e6, "many repairs"),
        ("noise_std", 0.04, "noisier than the cohort"),
        ("noise_std", 0.002, "quieter than the cohort"),
        ("converged", 0.5, "not converged"),
        ("seam_disagreement", 2, "windows disagree"),
        ("whiteness", -0.7, "residuals not white"),
    ],
)
def test_only_the_odd_recording_is_flagged(column, value, text):
    table = cohort(8)
    table.loc[7, ["units", "noise_std"]] = "deg/s", 0.5
    table.loc[2, column] = value
    shown = {"bridged": "bridged_share", "clipped": "rebuilt_share"}.get(column, column)
    assert ReportTable(table, ()).flags() == [{}] * 2 + [{shown: text}] + [{}] * 5


@pytest.mark.parametrize("size", [1, 27, 1000, 20_000])
def test_the_room_is_not_exceeded_and_goes_to_flagged_recordings_first(size):
    room = page._room(cohort(size), [False] * (size - 1) + [True])
    assert 3 * room.sum() <= page.ROOM
    assert room[-1] >= page.LEAST_ROOM
    assert np.count_nonzero(room) == min(size, 1000)


def test_only_a_report_is_replaced(store, tmp_path):
    path = tmp_path / "report.html"
    assert rp.write_report(store, path, subjects="007") == rp.write_report(store, path, subjects="grid") == str(path)
    assert "<td>grid</td>" in path.read_text("utf-8")
    assert "<td>007</td>" not in path.read_text("utf-8")
    path.write_text("mine")
    with pytest.raises(rp.InputError, match="not a report"):
        rp.write_report(store, path)
    assert path.read_text() == "mine"


def test_a_page_of_some_subjects_leaves_that_of_the_whole_study(study_copy):
    whole = Path(rp.write_report(study_copy.store))
    before = whole.read_bytes()
    part = Path(rp.write_report(study_copy.store, subjects="ann"))
    assert part == whole.with_stem(f"{whole.stem}-ann")
    assert whole.read_bytes() == before
    assert rp.write_report(study_copy.store, whole, subjects="ann") == str(whole)


def test_progress_rises_to_all_the_samples(small_study, tmp_path):
    calls = []
    rp.write_report(small_study.store, tmp_path / "r.html", progress=lambda *now: calls.append(now))
    assert calls == [(1150, 3450), (2300, 3450), (3450, 3450)]


def test_a_mixed_cohort_is_said_to_be_so(study_copy, monkeypatch):
    def page_text():
        return Path(rp.write_report(study_copy.store)).read_text("utf-8")

    assert not re.search('id="mixed"|>Method<|earlier method', page_text())
    for name, module in list(sys.modules.items()):
        if name.startswith("rnsgp_pipe.") and "RESULTS_VERSION" in vars(module):
            monkeypatch.setattr(module, "RESULTS_VERSION", RESULTS_VERSION + 1)
    table = rp.simulate(seed=9, duration=12).to_pandas()
    table.add_suffix(" (g)").to_csv(study_copy.sources / "bob/later.csv")
    with pytest.warns(UserWarning, match="--overwrite"):
        rp.run(study_copy.sources, study_copy.store, threads=1)
    text = page_text()
    assert f"(3 by version {RESULTS_VERSION}, 1 by version {RESULTS_VERSION + 1})" in text
    assert text.count("earlier method</div>") == 3


def test_a_source_is_not_replaced_even_if_it_is_empty(study_copy):
    rp.run(study_copy.sources, study_copy.store, threads=1)
    (source := study_copy.sources / "ann/walk.csv").write_text("")
    with pytest.raises(rp.InputError, match="a source"):
        rp.write_report(study_copy.store, source)
    assert source.read_text() == ""


@pytest.mark.filterwarnings("ignore:1 of 1 recordings failed")
def test_a_store_in_which_nothing_is_finished_says_why(tmp_path):
    (tmp_path / "broken.csv").write_text("card full\n")
    rp.run(tmp_path / "broken.csv", tmp_path / "out.zarr", threads=1)
    assert "no data rows" in Path(rp.write_report(tmp_path / "out.zarr")).read_text("utf-8")


def test_a_result_in_memory_needs_an_output_and_its_variables(tmp_path):
    result = result_of(moving(50), stamps(50, 10))
    with pytest.raises(rp.InputError, match="name the output"):
        rp.write_report(result)
    with pytest.raises(rp.InputError, match="needs magnitude"):
        rp.write_report(result.drop_vars("magnitude"), tmp_path / "r.html")
    people = result.astype(np.float32).expand_dims(subject=["ann", "bob"])
    assert "<td>bob</td>" in Path(rp.write_report(people, tmp_path / "r.html")).read_text("utf-8")

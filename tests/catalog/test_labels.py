"""Labels that look alike, and rows that are no subjects."""

import unicodedata

import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.catalog.study import load_study
from tests.analysis.made import moving, result_of, stamps


def decomposed(text):
    return unicodedata.normalize("NFD", text)


def study_with(folder, table):
    (folder / "people.csv").write_text(table, "utf-8")
    entry = "{simulated: {seed: 1, duration: 1}, subject: José M}"
    (folder / "study.yaml").write_text(f"version: 1\nsubjects: people.csv\nentries: {{a: {entry}}}", "utf-8")
    return load_study(folder / "study.yaml")


def test_look_alikes_in_a_table_are_one_label(tmp_path):
    rows = [decomposed("José\xa0M,témoin âgé"), "S2,témoin\u202fâgé\u200b", "S3,patient"]
    study = study_with(tmp_path, "\n".join(["subject,group", *rows]))
    assert [row["group"] for row in study.subjects.values()] == ["témoin âgé", "témoin âgé", "patient"]
    assert study.recordings[0].metadata == {"group": "témoin âgé"}
    assert not any("only in case" in note for note in study.notes)


def test_labels_that_differ_in_case_stay_apart_with_a_note(tmp_path):
    study = study_with(tmp_path, "subject,group\nJosé M,Control\nS2,control\n")
    assert "labels of `group` differ only in case, and are kept apart: Control and control" in study.notes


@pytest.mark.parametrize("last", ["old,Total,n = 2", "Mean (SD):,,57 (5)", ",Summe,115"])
def test_a_row_of_totals_is_no_subject(tmp_path, last):
    study = study_with(tmp_path, f"group,subject,age\nold,José M,54\nold,Max,61\n{last}\n")
    assert {name: row["age"] for name, row in study.subjects.items()} == {"José M": 54, "Max": 61}
    assert any("line 4" in note and "totals" in note for note in study.notes)


@pytest.mark.filterwarnings("ignore")
def test_the_table_of_people_merges_look_alikes_and_finds_them_by_any_spelling():
    result = result_of(moving(100), stamps(100, 10))
    labels = [("José M", "témoin"), (decomposed("José\xa0M"), "témoin"), ("Ann", decomposed("témoin"))]
    nodes = {
        f"s/r{number}": result.assign_attrs(subject=subject, metadata={"group": group})
        for number, (subject, group) in enumerate(labels)
    }
    tree = xr.DataTree.from_dict(nodes)
    people = rp.summarise(tree)
    assert list(people.recordings) == [2, 1] and people.group.nunique() == 1
    assert list(rp.summarise(tree, subjects=decomposed("José M ")).recordings) == [2]

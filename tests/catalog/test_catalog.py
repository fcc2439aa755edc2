import contextlib
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import rnsgp_pipe as rp
from rnsgp_pipe.catalog.study import TLS, JobQueue, Output, load_study
from rnsgp_pipe.models import Calibration, Windows
from rnsgp_pipe.readers import ReadOptions

CATALOG = """\
version: 1
defaults:
  model:
    noise_variance: 1e-3
    outliers: yes
  windows:
    window: 2048
    overlap: 128
  read:
    sample_rate: 12.5
    channels: [acc_x, 2]
  metadata:
    site: Zürich
entries:
  study:
    path: data/*.csv
    subject: 007
    recording: no
    model:
      nu: 1.5
    windows:
      overlap: 64
    output:
      derivative: true
"""
SIMULATED = "version: 1\nentries:\n  a:\n    simulated: {seed: 1}\n"
MODEL = rp.StateSpaceNSGP(noise_variance=1e-5, length_scale=rp.Process(2.0, penalty=rp.L1(8)), magnitude=rp.Process(-1))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("catalog")
    (folder / "data").mkdir()
    (folder / "data/walk.csv").touch()
    return folder


def load(folder, content, **overrides):
    (folder / "c.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_study(folder / "c.yaml", **overrides)


def test_an_entry_overrides_the_defaults_key_by_key(folder):
    (spec,) = load(folder, CATALOG).recordings
    assert (spec.subject, spec.name, spec.source.url) == ("007", "no", str(folder / "data/walk.csv"))
    assert spec.model == Calibration(nu=1.5, noise_variance=0.001, outliers=rp.Outliers())
    assert (spec.windows, spec.output) == (Windows(2048, 64), Output(derivative=True))
    assert spec.read == ReadOptions(sample_rate=12.5, channels=("acc_x", 2))
    assert spec.metadata == {"site": "Zürich"}


def test_the_caller_overrides_the_catalog(folder):
    overrides = {"windows": {"window": 99, "overlap": None}, "read": {"sample_rate": 50}, "output": {"rate": 10}}
    (spec,) = load(folder, CATALOG, pins={"outliers": False}, algorithm=rp.ADMM(rho=3), **overrides).recordings
    assert (spec.model, spec.algorithm) == (Calibration(nu=1.5, noise_variance=0.001), rp.ADMM(rho=3))
    assert (spec.windows, spec.output) == (Windows(99, 64), Output(rate=10, derivative=True))
    assert spec.read == ReadOptions(sample_rate=50, channels=("acc_x", 2))


@pytest.mark.parametrize("model", [MODEL, {"acc_x": MODEL, "007": MODEL}])
def test_a_model_file(folder, model):
    rp.save_model(model, folder / "model.yaml")
    assert load(folder, SIMULATED + "    model: model.yaml").recordings[0].model == model
    assert load(folder, CATALOG, model=folder / "model.yaml").recordings[0].model == model


def test_a_whole_model_in_the_catalog(folder):
    text = "{type: StateSpaceNSGP, noise_variance: 1e-5, magnitude: {baseline: -1},"
    text += " length_scale: {baseline: 2, penalty: {strength: 8}}}"
    assert load(folder, f"{SIMULATED}    model: {text}").recordings[0].model == MODEL


def test_metadata_keeps_what_was_typed(folder):
    text = "{id: 007, smoker: no, dose: 1e-3, at: 12:30, day: 2024-03-01, fit: true, n: 12, code: '12', none: }"
    assert load(folder, f"{SIMULATED}    metadata: {text}").recordings[0].metadata == {
        "id": "007",
        "smoker": "no",
        "dose": 0.001,
        "at": "12:30",
        "day": "2024-03-01",
        "fit": True,
        "n": 12,
        "code": "12",
        "none": None,
    }


SPELLINGS = {
    "byte-order mark": CATALOG.encode("utf-8-sig"),
    "UTF-16": CATALOG.encode("utf-16"),
    "UTF-16 without a mark": CATALOG.encode("utf-16-be"),
    "code page": CATALOG.encode("cp1252"),
    "CRLF": CATALOG.replace("\n", "\r\n"),
    "CR": CATALOG.replace("\n", "\r"),
    "tabs": CATALOG.replace("  ", "\t"),
    "no-break spaces": CATALOG.replace(" ", "\xa0").replace(",\xa0", ", "),
    "decimal comma": CATALOG.replace("12.5", "12,5").replace("1.5", "1,5"),
    "letter case": CATALOG.replace("version", "Version").replace("sample_rate", "Sample-Rate").replace("nu:", "NU:"),
    "curly quotes": CATALOG.replace("007", "“007”"),
    "backslashes": CATALOG.replace("data/", ".\\data\\"),
    "document marks": f"---\n{CATALOG}---\n",
    "code fence": f"```yaml\n{CATALOG}```\n",
    "merge key": CATALOG.replace("  windows:\n    window", "  windows: &w\n    window").replace(
        "      overlap: 64", "      overlap: 64\n      <<: *w"
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_as_people_save_it(folder, spelling):
    study = load(folder, SPELLINGS[spelling])
    assert study.recordings == load(folder, CATALOG).recordings
    assert any("cp1252" in note for note in study.notes) == (spelling == "code page")


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))
FAULTS = {
    "line 8: unknown key 'overlpa'; the nearest is 'overlap'": CATALOG.replace("overlap: 128", "overlpa: 128"),
    "nearest is 'noise_variance'": CATALOG.replace("noise_variance", "noise_var"),
    "nearest is 'sample_rate'": CATALOG.replace("sample_rate", "samplerate"),
    "nearest is 'entries'": CATALOG.replace("entries", "entry"),
    "line 5: the key 'a' is given twice": SIMULATED + "  a: data",
    "the key 'version' is given twice": SIMULATED + "Version: 1",
    "line 7: Windows: window must be a whole number": CATALOG.replace("2048", "2,048"),
    "line 7: indented with a tab": CATALOG.replace("    window:", "\twindow:"),
    "line 13: part of the file is not UTF-8": CATALOG.encode().replace(b"rich", b"rich\xe9"),
    "version 2, but this release reads 1": "version: 2\nnew_key: 1",
    "has no version": "",
    "has no entries": "version: 1",
    "second YAML document": f"{SIMULATED}---\n{SIMULATED}",
    "either `path` or `simulated`": SIMULATED + "    path: data",
    "needs a seed": SIMULATED.replace("seed", "duration"),
    "not BatchNSGP": f"{SIMULATED}    model: {{type: BatchNSGP, noise_variance: 1, magnitude: {{baseline: 0}},"
    " length_scale: {baseline: 0}}",
    "tag .* is not allowed": SIMULATED + "description: !!python/object/apply:os.getcwd []",
    "levels deep": "[" * 40 + "]" * 40,
    "once aliases are expanded": ALIASES,
    "no anchor": "a: &a [*a]",
    "limit of 16 MiB": "#" * (2**24 + 1),
    "nothing in a catalog is executed": SIMULATED + "cluster: {jobqueue: {kind: slurm, job_script_prologue: [ls]}}",
    "expected one word": SIMULATED + 'cluster: {jobqueue: {kind: slurm, queue: "short\\nls"}}',
    "workers must be left out": SIMULATED + "cluster: {scheduler: 'tcp://127.0.0.1:8786', workers: 2}",
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(folder, message):
    with pytest.raises(rp.InputError, match=rf"c\.yaml.*{message}"):
        load(folder, FAULTS[message])


@given(st.integers(0, len(CATALOG)), st.integers(0, 30), st.text("{}[]:,-*&!|>'\"#%@ \n\t\0\\e1.~?", max_size=6))
def test_damage_gives_a_study_or_our_own_error(folder, at, cut, junk):
    with contextlib.suppress(rp.InputError):
        assert load(folder, CATALOG[:at] + junk + CATALOG[at + cut :]).recordings


def test_cluster_settings(folder):
    (folder / "ca.pem").touch()
    queue = "{kind: SLURM, jobs: 4, cores: 8, memory: 16 GB, walltime: 12:00:00, account: 0042}"
    cluster = load(folder, f"{SIMULATED}cluster: {{jobqueue: {queue}, tls: {{ca_file: ca.pem, cert: ca.pem}}}}").cluster
    options = {"cores": 8, "memory": "16GB", "walltime": "12:00:00", "account": "0042"}
    assert cluster.jobqueue == JobQueue("slurm", 4, options)
    assert cluster.tls == TLS(str(folder / "ca.pem"), str(folder / "ca.pem"))


@pytest.mark.parametrize(
    "table",
    [
        "subject,group,kg\n007,control,70.5\nJosé,patient,\n".encode(),
        "Study 4\r\n\r\ngroup;Subject ID;kg;\r\ncontrol;007;70,5;\r\npatient;José;n/a;\r\n;;;\r\n".encode("cp1252"),
        'participant_id\tgroup\tkg\n"007"\tcontrol\t7.05E1\nJosé\tpatient'.encode("utf-16"),
    ],
)
def test_a_table_of_subjects(tmp_path, table):
    for subject in ("007", unicodedata.normalize("NFD", "José"), "S3"):
        (tmp_path / subject).mkdir()
        (tmp_path / subject / "walk.csv").touch()
    (tmp_path / "people.csv").write_bytes(table)
    study = load(tmp_path, "version: 1\nsubjects: people.csv\nentries: {all: .}")
    expected = [{"group": "control", "kg": 70.5}, {"group": "patient", "kg": None}, {}]
    assert [spec.metadata for spec in study.recordings] == expected
    assert "not listed under `subjects`: S3" in study.notes


def test_the_shipped_catalog_has_two_groups_of_different_people():
    recordings = load_study(Path(__file__).parents[2] / "data_catalog.yaml").recordings
    assert [spec.metadata["group"] for spec in recordings] == ["control"] * 3 + ["patient"] * 3
    assert len({spec.source.seed for spec in recordings}) == 6


@pytest.mark.parametrize("section", ["model", "windows", "read", "metadata", "algorithm", "output"])
def test_an_empty_section_restores_the_default(folder, section):
    defaults = CATALOG.partition("entries:")[0] + "  algorithm: {rho: 3}\n  output: {rate: 5}\n"
    entry = "entries:\n  a:\n    path: data\n"
    plain, kept, reset = (
        getattr(load(folder, text).recordings[0], section)
        for text in ("version: 1\n" + entry, defaults + entry, f"{defaults}{entry}    {section}:\n")
    )
    assert reset == plain != kept


def test_an_empty_setting_of_the_model_restores_the_default(folder):
    text = (
        SIMULATED + "    model: {differentiable: , nu: }\ndefaults: {model: {differentiable: true, nu: 1.5, mean: 1}}"
    )
    assert load(folder, text).recordings[0].model == Calibration(mean=1)


def column_of(folder, cells):
    (folder / "people.csv").write_text("subject,bmi\n" + "".join(f'S{k},"{cell}"\n' for k, cell in enumerate(cells)))
    study = load(folder, SIMULATED + "subjects: people.csv")
    return [metadata["bmi"] for metadata in study.subjects.values()], "\n".join(study.notes)


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!", "#¡VALOR!", "#NV", "Err:502", "#####"])
def test_a_failed_formula_is_a_missing_value(folder, cell):
    values, notes = column_of(folder, ["21.5", cell, "30"])
    assert values == [21.5, None, 30] and f"bmi is missing where a formula failed: S1 ({cell})" in notes


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["21", "-", "?"], [21, None, None]),
        (["+", "-", "#1"], ["+", "-", "#1"]),
        (["21,5", "1,250", "3"], [21.5, 1.25, 3]),
        (["−3.5", "７０．５", "1,082.25", "1.082,25", "1\xa0082,25"], [-3.5, 70.5, 1082.25, 1082.25, 1082.25]),
        (["1.200.3", "007", "2²"], ["1.200.3", "007", "2²"]),
        (["1,250", "2,500"], ["1,250", "2,500"]),
    ],
)
def test_the_whole_column_decides_what_a_cell_is(folder, cells, values):
    assert column_of(folder, cells)[0] == values


def test_a_word_among_numbers_is_pointed_out(folder):
    values, notes = column_of(folder, ["21", "22", "ca. 30"])
    assert values == [21, 22, "ca. 30"] and "bmi is text, as these are not numbers: S2 (ca. 30)" in notes


def test_subjects_in_a_workbook(folder):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["Study 4"], ["Subject", "group", "bmi"], [7, "control", 21.5], ["008", "patient", "#DIV/0!"]):
        book.active.append(row)
    book.save(folder / "people.xlsx")
    expected = {"7": {"group": "control", "bmi": 21.5}, "008": {"group": "patient", "bmi": None}}
    assert load(folder, SIMULATED + "subjects: people.xlsx").subjects == expected

"""Run each page's ```python and ```sh blocks in order, and follow its links."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import rnsgp_pipe as rp
from pipelines import commands
from rnsgp_pipe.catalog.study import load_study

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.M | re.S)
# A call of our command that needs nothing of a shell, and so no process of its own.
PLAIN_CALL = re.compile(r"rnsgp(?P<words>( +([\w./:=,+@%-]+|'[^']*'))*)(?P<may_fail> +\|\| echo .*)?( +#.*)?")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path, monkeypatch, rnsgp, request):
    if page.parent.name == "start":
        # These pages work on the public recordings, where `make data` puts them.
        (tmp_path / "data").symlink_to(request.getfixturevalue("imu").resolve())
    shutil.copy(ROOT / "data_catalog.yaml", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    # As in a script or a notebook, so that a class which a page defines can travel to a worker.
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        lines = [line for line in code.replace("\\\n", " ").splitlines() if line.strip() and line[0] != "#"]
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif all(map(PLAIN_CALL.fullmatch, lines)):
            for call in map(PLAIN_CALL.fullmatch, lines):
                finished = rnsgp(*shlex.split(call["words"]))
                assert finished.code in ((0, 1) if call["may_fail"] else (0,)), f"{call[0]}\n{finished.err}"
        else:
            run = subprocess.run(["bash", "-euc", code], capture_output=True, text=True, timeout=600)
            assert run.returncode == 0, f"{code}\n{run.stderr}"
    run_r_examples(page)


def run_r_examples(page):
    """They read what the page's other examples wrote. GGIR is not installed, and the page says that it is not run."""
    blocks = re.findall(r"^```r\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    code = "\n".join(block for block in blocks if "library(GGIR)" not in block)
    if not code:
        return
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(data.table)"]).returncode:
        pytest.skip("the examples in Python ran, but those in R need Rscript and the package data.table")
    Path("examples.R").write_text(code, "utf-8")
    run = subprocess.run(["Rscript", "examples.R"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", ["catalog.md", "clusters.md"])
def test_the_example_catalogs_load(page, tmp_path):
    walk = rp.simulate(duration=5)
    samples = walk.to_pandas().to_csv()
    files = dict.fromkeys(["study/ann/trial1_left.csv", "study/ann/trial1_right.csv", "lab/1/ann_walk.csv"], samples)
    files |= dict.fromkeys(["wrist/ann/week.cwa", "tls/cert.pem", "tls/key.pem"], "not read while loading")
    files["participants.csv"] = "subject,group\nann,control\n"
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    rp.save_model(rp.calibrate(walk.time, walk[:, 0]), tmp_path / "lab-model.yaml")

    blocks = re.findall(r"^```yaml\n(.*?)^```", (ROOT / "docs" / page).read_text("utf-8"), re.M | re.S)
    assert blocks
    for block in blocks:
        version = "" if "version:" in block else "version: 1\n"
        entries = "" if "entries:" in block else "entries: {all: study}\n"
        (tmp_path / "catalog.yaml").write_text(version + entries + block, "utf-8")
        assert load_study(tmp_path / "catalog.yaml").recordings


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_page_of_commands_is_what_the_parser_says():
    assert commands.PAGE.read_text("utf-8") == commands.page(), "run `python -m pipelines.commands`"


@pytest.mark.skipif(shutil.which("bash") is None, reason="needs bash")
def test_the_script_for_a_job_array_restores_a_study(tmp_path):
    (script,) = re.findall(r"^```bash\n(#!.*?)^```", (ROOT / "docs/clusters.md").read_text("utf-8"), re.M | re.S)
    script = script.replace("/shared", str(tmp_path)).replace("shards=200", "shards=2")
    (tmp_path / "venv/bin").mkdir(parents=True)
    (tmp_path / "venv/bin/activate").write_text(f'PATH="{Path(sys.executable).parent}:$PATH"')
    for seed, subject in enumerate(["S01", "S02"]):
        (tmp_path / "recordings" / subject).mkdir(parents=True)
        samples = rp.simulate(seed=seed, duration=5).to_pandas().add_suffix(" (g)")
        samples.to_csv(tmp_path / "recordings" / subject / "walk.csv")

    for task in "21":
        subprocess.run(["bash", "-ec", script], env=os.environ | {"SLURM_ARRAY_TASK_ID": task}, check=True)
    assert list(pd.read_csv(tmp_path / "results/people.csv")["subject"]) == ["S01", "S02"]

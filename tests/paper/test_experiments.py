import pkgutil
import re
from pathlib import Path

import numpy as np
import pandas as pd

import rnsgp_pipe as rp
from pipelines import human_motion, paper_table


def test_every_function_that_the_docs_give_for_an_equation_exists():
    page = (Path(__file__).parents[2] / "docs/paper.md").read_text("utf-8")
    names = re.findall(r"`((?:models|kernels|solvers)\.[\w.]+)`", page)
    assert len(names) > 30
    for name in names:
        pkgutil.resolve_name(f"rnsgp_pipe.{name}")


def test_the_table_has_every_method_and_its_figures(tmp_path):
    paper_table.main(["--runs", "1", "--causes", "-o", str(tmp_path)])
    rows = [line.split(" | ") for line in (tmp_path / "table.md").read_text("utf-8").splitlines()[2:11]]
    errors = {row[0][2:]: float(row[3].split()[0]) for row in rows}
    assert list(errors) == list(paper_table.PUBLISHED)
    assert errors["R-SS-NSGP ADMM"] < errors["R-NSGP ADMM"] < errors["GP"]
    assert len(list(tmp_path.glob("figure-*.png"))) == 6


def test_human_motion_converts_g_and_compares_both_settings(tmp_path, capsys):
    values = rp.simulate(seed=1, duration=15, gap=0).sel(channel="acc_z").values
    pd.DataFrame({"time (s)": np.arange(len(values)) / 100, "acc_z (g)": values}).to_csv(
        tmp_path / "a.csv", index=False
    )
    np.testing.assert_allclose(human_motion.load(str(tmp_path / "a.csv"), None, 0, 99, {}).y, 9.80665 * values)
    human_motion.main([str(tmp_path / "a.csv"), "-o", str(tmp_path)])
    shown = capsys.readouterr().out
    assert "not public" in shown and shown.count("| R-SS-NSGP |") == 2
    assert len(list(tmp_path.glob("human-motion-*.png"))) == 2

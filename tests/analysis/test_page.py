import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.analysis.report import page
from rnsgp_pipe.analysis.report.flags import flags


def cohort(size):
    healthy = {"status": "done", "reason": "", "samples": 6e7, "channels": 3, "duration": 6e5, "longest_gap": 3.0}
    healthy |= {"missing": 0.0, "repairs": 2.0, "noise_std": 0.01, "units": "g", "converged": 1.0}
    return pd.DataFrame({**healthy, "seam_disagreement": 0.01, "whiteness": 0.1}, range(size))


@pytest.mark.parametrize(
    ("column", "value", "text"),
    [
        ("status", "pending", "pending"),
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
    assert flags(table) == [{}] * 2 + [{column: text}] + [{}] * 5


@pytest.mark.parametrize("size", [1, 27, 1000, 20_000])
def test_the_bins_stay_within_budget_and_go_to_flagged_recordings_first(size):
    bins = np.array(page._bins(cohort(size), [False] * (size - 1) + [True]))
    assert 3 * bins.sum() <= page.BIN_BUDGET
    assert bins[-1] >= page.FEWEST_BINS
    assert np.count_nonzero(bins) == min(size, 1000)


def test_only_a_report_is_replaced(store, tmp_path):
    path = tmp_path / "report.html"
    assert rp.write_report(store, path, subjects="007") == rp.write_report(store, path, subjects="grid") == str(path)
    assert "<td>grid</td>" in path.read_text("utf-8")
    assert "<td>007</td>" not in path.read_text("utf-8")
    path.write_text("mine")
    with pytest.raises(rp.InputError, match="not a report"):
        rp.write_report(store, path)
    assert path.read_text() == "mine"

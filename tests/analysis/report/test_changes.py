"""What is added up block by block, against plain loops over whole arrays."""

import json
from itertools import groupby, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rnsgp_pipe as rp
from rnsgp_pipe.analysis.envelope import Samples
from rnsgp_pipe.analysis.report.changes import Changes, MarkedStretch, MarkedStretches, shares_of
from rnsgp_pipe.analysis.report.spans import merged
from rnsgp_pipe.analysis.report.view import View
from tests.analysis.made import moving, result_of, stamps


def cuts(rng, samples):
    return pairwise(np.unique([0, *rng.integers(0, samples, rng.integers(12)), samples]))


@given(st.integers(1, 300), st.floats(0, 1), st.booleans(), st.integers(0, 2**16))
def test_stretches_do_not_depend_on_the_blocks(samples, share, has_sizes, seed):
    rng = np.random.default_rng(seed)
    t, marked, sizes = np.cumsum(rng.random(samples)), rng.random(samples) < share, rng.random(samples)
    found = MarkedStretches()
    for start, stop in cuts(rng, samples):
        part = slice(start, stop)
        found.add(t[part], marked[part], Samples(start, t[part], {}), sizes[part] if has_sizes else None)
    runs = [list(rows) for is_set, rows in groupby(range(samples), marked.__getitem__) if is_set]
    expected = [MarkedStretch(r[0], t[r[0]], t[r[-1]], len(r), sizes[r].max() if has_sizes else len(r)) for r in runs]
    assert (found.count, found.samples) == (len(runs), marked.sum())
    assert set(found.largest()) <= set(expected)
    assert [each.size for each in found.largest()[:10]] == sorted((each.size for each in expected), reverse=True)[:10]


@given(st.integers(0, 2**16))
def test_the_shares_of_a_channel_far_from_zero(seed):
    rng = np.random.default_rng(seed)
    t, y, residual = np.arange(200.0), 1e9 + rng.normal(size=200), rng.normal(0, 0.1, 200)
    lost = rng.random(200) < 0.3
    y[lost] = residual[lost] = np.nan
    values = {"observed": y, "residual": residual, "rebuilt": y > 1e9 + 1, "bridged": lost, "signal": t}
    changes = Changes(0, 0.1)
    for start, stop in cuts(rng, 200):
        block = Samples(start, t[start:stop], {name: each[None, start:stop] for name, each in values.items()})
        changes.add(block, block)
    changed = np.sqrt(np.nanmean(residual**2)) / np.nanstd(y)
    expected = {"changed": changed, "bridged": lost.mean(), "rebuilt": values["rebuilt"][~lost].mean()}
    assert shares_of([changes]) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:.*over a fifth of the time has no samples")
def test_the_report_and_summarise_give_the_same_shares():
    """One channel lacks half of its data, and a part of that lies in a gap too long to have a signal."""
    observed, signal = moving(1000), moving(1000)
    observed[:500, 0] = np.nan
    signal[:300, 0] = np.nan
    clipped = np.zeros(observed.shape, bool)
    clipped[600:650, 0] = True
    result = result_of(signal, stamps(1000, 50), observed=observed, bridged=np.isnan(observed), clipped=clipped)
    reported = View(result, 1000, lambda share: None).figures()
    summarised = rp.summarise(result, gravity_calibration=False).iloc[0]
    assert reported["bridged_share"] == summarised["bridged_share"] == 200 / 2700
    assert reported["rebuilt_share"] == summarised["rebuilt_share"] == 50 / 2500


def test_days_without_dates_have_the_figures_of_summarise():
    seconds = 10.0 * np.arange(12_960)
    clipped = np.zeros((len(seconds), 3), bool)
    clipped[-432:] = True
    result = result_of(moving(len(seconds)), seconds.astype("m8[s]").astype("m8[ns]"), clipped=clipped)
    days = json.loads(View(result, 1000, lambda share: None).packed().partition(b"\n")[0])["days"]
    assert [(day["cells"][:2], day["cells"][-1]) for day in days] == [
        (["day 1", "24.0 h"], "0%"),
        (["day 2", "12.0 h"], "10%"),
    ]


def test_spans_that_are_merged_to_save_room_keep_their_cadence():
    spans = np.array([[0.0, 2, 100], [1, 60, 110], [1.2, 1.8, 2.5]])
    assert merged(spans, 1).T.tolist() == [[0, 60, 59, 2, 1.8], [100, 110, 10, 1, 2.5]]

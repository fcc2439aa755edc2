import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rnsgp_pipe as rp
from rnsgp_pipe.analysis import bouts
from tests.analysis.made import moving, result_of, stamps


def sample_by_sample(result):
    time, on, frequency = result.time.values, result.rhythmic.values, result.frequency.values
    between_gaps = np.cumsum(np.diff(time, prepend=time[0]) > np.timedelta64(1, "s"))
    for (is_on, _), rows in itertools.groupby(range(len(time)), lambda k: (on[k].any(), between_gaps[k])):
        if is_on:
            rows = list(rows)
            yield time[rows[0]], time[rows[-1]], np.median(frequency[rows][on[rows]])


def drawn(seed, count=600):
    rng = np.random.default_rng(seed)
    on = (rng.random((count // 20, 3)) < 0.3).repeat(20, axis=0)
    frequency = np.where(on, rng.uniform(1, 3, (count // 6, 3)).repeat(6, axis=0), np.nan)
    time = stamps(count, 50) + np.cumsum(rng.choice([0, 500, 5000], count, p=[0.98, 0.01, 0.01])).astype("m8[ms]")
    return result_of(moving(count), time, rhythmic=on, frequency=frequency)


@pytest.mark.parametrize(("seed", "block"), [(0, 7), (1, 20), (2, 101), (3, 10_000)])
def test_a_bout_lasts_while_any_channel_is_rhythmic_whatever_the_blocks(monkeypatch, seed, block):
    monkeypatch.setattr(bouts, "BLOCK_SAMPLES", block)
    found, expected = rp.bouts(result := drawn(seed)), list(sample_by_sample(result))
    assert list(found) == ["start", "end", "frequency", "duration"] and len(expected) > 3
    for name, values in zip(found, zip(*expected, strict=True), strict=False):
        np.testing.assert_array_equal(found[name], values)
    np.testing.assert_allclose(found.duration, (found.end - found.start).dt.total_seconds())


def test_without_rhythm_the_table_is_empty_and_keeps_its_types():
    found = rp.bouts(result_of(moving(10), stamps(10, 50)))
    assert found.empty and found.start.dtype == "M8[ns]" and found.frequency.dtype == float


def test_each_subject_of_one_dataset_has_its_own_bouts():
    one = drawn(0)
    both = xr.concat([one, drawn(1).assign_coords(time=one.time)], pd.Index(["ann", "bob"], name="subject"))
    found = rp.bouts(both)
    assert list(found)[:3] == ["subject", "recording", "start"] and set(found.subject) == {"ann", "bob"}
    pd.testing.assert_frame_equal(found[found.subject == "ann"].iloc[:, 2:], rp.bouts(one))


def test_a_result_from_before_there_were_bouts_names_the_remedy():
    with pytest.raises(rp.InputError, match=r"no `rhythmic`.*--overwrite"):
        rp.bouts(drawn(0).drop_vars(["rhythmic", "frequency"]))

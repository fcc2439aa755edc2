"""The shares that were lost and bridged, in the table of people."""

import numpy as np
import pandas as pd
import pytest

import rnsgp_pipe as rp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def wave(time):
    return pd.DataFrame({"acc_x": np.sin(np.arange(len(time)) / 9)}, time)


@pytest.mark.parametrize("rate", [None, 37.0, 50.0, 100.0])
@pytest.mark.parametrize("pattern", [[1, 1, 1, 0], [1, 1, 0, 1, 0, 1, 0, 1, 0]], ids=["a quarter", "nearly half"])
def test_the_bridged_share_is_the_lost_share_on_any_grid(pattern, rate, pinned):
    kept = np.resize(np.array(pattern, bool), 1801)
    time = np.arange(1801) / 50 + 0.003
    result = rp.smooth(wave(time)[kept], pinned, restore=rp.StraightLine(), fill=True, rate=rate)
    row = rp.summarise(result).iloc[0]
    assert row.lost_share == pytest.approx(1 - kept.mean(), abs=0.001)
    assert row.bridged_share == pytest.approx(1 - kept.mean(), abs=0.01)


def test_each_day_has_its_own_lost_share_and_a_person_their_sum(pinned, tmp_path):
    time = pd.date_range("2024-05-01 23:59:50", periods=1000, freq="20ms", name="time")
    kept = (np.arange(1000) < 500) | (np.arange(1000) % 5 != 2)
    wave(time)[kept].to_csv(tmp_path / "walk.csv")
    rp.run(tmp_path / "walk.csv", tmp_path / "out.zarr", model=pinned, threads=1)
    for results in (tmp_path / "out.zarr", rp.smooth(wave(time)[kept], pinned)):
        assert rp.summarise(results, "day").lost_share.tolist() == pytest.approx([0.0, 0.2])
        assert rp.summarise(results).lost_share.tolist() == pytest.approx([0.1])


def test_a_failed_replacement_leaves_the_person_in_the_table(study_copy):
    before = rp.summarise(study_copy.store)
    (study_copy.sources / "bob/walk.csv").write_text("")
    assert rp.run(*study_copy, threads=1, overwrite=True).failed
    with pytest.warns(UserWarning, match="bob/walk could not be redone"):
        pd.testing.assert_frame_equal(rp.summarise(study_copy.store), before)
